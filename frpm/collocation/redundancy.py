"""A reformulation: drop the equality constraints that the dynamics already imply.

That is safe, because they are checked afterwards, by the solution's own sizes: an optimum of the
relaxed problem that meets them is an optimum of the user's. `dependence.py` finds them.
"""

from dataclasses import replace

from frpm.collocation.assessment import accuracy_missed, listed_constraints
from frpm.collocation.dependence import Dependence
from frpm.collocation.diagnosis import missed
from frpm.collocation.nlp_layout import NO_ROW
from frpm.collocation.run import (
    CollocationAttempt,
    CollocationTrial,
    SolveTrial,
    moved_to,
)
from frpm.model.model import ConstraintPlace, Model
from frpm.solution.accuracy import LIMIT_ALLOWANCE
from frpm.solution.assessment import Finding
from frpm.solution.verification import WRONG_LIMIT
from frpm.solvers.nlp import ACCEPTABLE_ERROR, CONVERGED, constraint_violation
from frpm.strategy.budget import Budget

DRIFT = 10.0  # a miss of this many times the sum of the segments' errors is not the mesh's doing
NEAR_MISS = (
    0.1  # relative; beyond it, the relaxed problem may have found another branch, such as -q
)

# Ends a refinement early. It is reported only if the reformulation then fails.
_DEPENDENT = Finding("accuracy", "Converged, but refinement stopped at dependent constraints.")


class DependenceWatch:
    """Looks for dependent constraints once in a refinement, and stops it if there are any.

    The search is slow, so it waits for a sign of trouble: the first run failed, or two runs did.
    """

    def __init__(self, first: CollocationTrial, budget: Budget) -> None:
        self._budget, self._may_search = budget, not first.reformulated

    def checked(self, attempt: CollocationAttempt) -> CollocationAttempt:
        failed = [step.status not in CONVERGED for step in self._budget.history]
        in_trouble = (failed[0] or sum(failed) > 1) and not self._budget.interrupted
        if self._may_search and in_trouble and attempt.converged:
            self._may_search = False
            if attempt.solved.dependence:
                return attempt.with_finding(_DEPENDENT)
        return attempt


def without_redundant_constraints(
    solve: SolveTrial, first: CollocationTrial, attempt: CollocationAttempt, budget: Budget
) -> CollocationAttempt:
    found = (attempt.solved.origin or attempt.solved).dependence
    first = replace(first, scaling=attempt.trial.scaling)  # better ones may have been found
    if found and (relaxed := _relaxed(solve, first, found, budget)):
        return relaxed
    return solve(first) if _DEPENDENT in attempt.findings else attempt


def _relaxed(
    solve: SolveTrial, first: CollocationTrial, found: Dependence, budget: Budget
) -> CollocationAttempt | None:
    """The attempt without the implied constraints, if it tells something of the whole problem."""
    model, accuracy, first_run = first.model, first.options.accuracy, len(budget.history)
    relaxed = solve(replace(first, model=model.without(found.implied)))
    if not relaxed.converged:
        return relaxed if budget.interrupted else None
    miss, text = _worst_miss(model, relaxed, found.implied)
    if not miss <= NEAR_MISS:
        return None
    dropped = listed_constraints(model, found.implied)
    budget.mark_as_retry(first_run, f"without imposing {dropped}, which the dynamics settle")
    drift = DRIFT * sum(phase.motion.sum() for phase in relaxed.errors.phases)
    if miss > max(drift, ACCEPTABLE_ERROR):
        message = f"The conditions conflict: where the others are met, {text}."
        return replace(relaxed.with_status("infeasible"), findings=(Finding("conflict", message),))
    if accuracy and miss > LIMIT_ALLOWANCE * accuracy and not relaxed.falls_short:
        return relaxed.with_finding(accuracy_missed(relaxed, text))
    return relaxed if accuracy or miss <= WRONG_LIMIT else None


def _worst_miss(
    model: Model, relaxed: CollocationAttempt, places: list[ConstraintPlace]
) -> tuple[float, str]:
    """The worst violation of the constraints that were dropped: relative, and in words."""
    whole = moved_to(replace(relaxed.trial, model=model), relaxed).solved
    nlp, layout, misses = whole.nlp, whole.nlp.layout, []
    amounts = constraint_violation(nlp, nlp.values(whole.result.z)[1]) * layout.row_scale
    for phase, k in places:
        rows = layout.end_rows[[k]] if phase is None else layout.phases[phase].path_rows[:, k]
        rows = rows[rows != NO_ROW]
        worst = rows[whole.relative_violations[rows].argmax()]
        text = missed(model.constraint_at((phase, k)), amounts[worst])
        misses.append((float(whole.relative_violations[worst]), text))
    return max(misses)
