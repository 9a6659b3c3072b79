"""Solve again on better scales, until the solver's tolerance holds in the solution's own sizes.

The tolerance applies to scaled quantities, so on scales that are far off a solver can stop
anywhere. Two figures, relative to the solution's sizes (`solution/sizes.py`), show whether it has:
the violation of the NLP's constraints, and the optimality gap. A solution is *settled* if both are
small. Until then, each *pass* corrects the scales (`rescaling.py`) and solves on the same mesh.

Two kinds of problem never settle, and the passes tell them apart:

    the solution outgrows each new scale, and the objective gains     it is unbounded
    the solution shrinks with each new scale                          the optimum is at rest
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from frpm.scaling.scales import TOLERATED_MISFIT
from frpm.strategy.budget import Budget
from frpm.strategy.rescaling import (
    MAX_PASSES,
    MISSED,
    NOISE,
    UNSETTLED,
    corrected_scaling,
    with_obstacle_scales,
)
from frpm.strategy.trial import Attempt, MeshT, SolvedT, Trial

# The verdict allows this many times the solver's noise, or else the accuracy. It leaves room for a
# solver that rounding stops just short of its tolerance.
ALLOWANCE = 10.0
MAX_GROWTHS = 5  # passes in which a variable may grow and gain, before it is taken to run away
MAX_RUNAWAYS = 2  # passes that may end as unbounded, before the problem is taken to be so
MAX_PASS_ITERATIONS = 300  # of an interior-point solver, as for a cold start
MAX_FINISHING_ITERATIONS = 150  # from a rough solution to the full tolerance; it takes about five
WRONG = 0.1  # with a violation or a gap this large, the multipliers are no help to the next run
RESTART_BARRIER = 1e-4  # of a run that starts without the multipliers
NOTHING = 1e-30  # if the stake is still noise when the gap has shrunk by this, there is none


def unsettled_by(attempt: Attempt[MeshT, SolvedT]) -> float:
    """The larger of the relative violation and the relative gap."""
    solved = attempt.solved
    return max(solved.violation, solved.relative_gap)


def is_settled(attempt: Attempt[MeshT, SolvedT], leads_on: bool = False) -> bool:
    """Whether the solver met its tolerance in the solution's own sizes too."""
    allowed = NOISE * attempt.trial.tol
    if leads_on:  # it then need only be far below the mesh's error, which refinement goes by
        errors, is_rough = attempt.errors, attempt.trial.tol > attempt.trial.final_tol
        of_the_mesh = 1.0 if is_rough else max(errors.largest, errors.limits)
        allowed = max(allowed, min(NOISE * allowed, WRONG * min(of_the_mesh, 1.0)))
    # The gap is a bound, and mostly far above the true loss, so it need only pass the verdict.
    enough = min(attempt.trial.options.accuracy or np.inf, ALLOWANCE * NOISE * attempt.trial.tol)
    solved = attempt.solved
    return solved.violation <= allowed and solved.relative_gap <= max(allowed, enough)


def settled(
    attempt: Attempt[MeshT, SolvedT],
    run: Callable[[Trial[MeshT], Budget], Attempt[MeshT, SolvedT]],
    budget: Budget,
    leads_on: bool = False,
) -> Attempt[MeshT, SolvedT]:
    """The attempt, solved again on better scales until it is settled or none can be found.

    Less is asked of a run that `leads_on` to another.
    """
    passes = [attempt]
    while not budget.interrupted and _needs_a_pass(attempt, leads_on):
        if (outcome := _endless_outcome(passes)) is not None:
            return outcome
        runs = (run(trial, budget) for trial in _next_passes(attempt) if not budget.interrupted)
        found = next((f for f in runs if f.converged or _runs_away(passes[0], f)), None)
        if found is None or _gains_by_violation(attempt, found):
            break
        attempt = replace(found, objective_change=attempt.objective_change)
        passes.append(attempt)
    return attempt


def _needs_a_pass(attempt: Attempt[MeshT, SolvedT], leads_on: bool) -> bool:
    """A solver also calls a problem unbounded if a variable has only outgrown its scale."""
    if not attempt.converged:
        return attempt.status == "unbounded"
    if is_settled(attempt, leads_on):
        return False
    # If the mesh is the worse fault, its optimum may be a false one.
    return not attempt.errors.motion > max(WRONG, unsettled_by(attempt))


def _next_passes(attempt: Attempt[MeshT, SolvedT]) -> Iterator[Trial[MeshT]]:
    """The trials that may settle an attempt, in order."""
    trial, solved = attempt.trial, attempt.solved
    warm = attempt.next_trial(model=solved.model)
    if warm.is_interior_point:
        warm = replace(warm, max_iterations=MAX_PASS_ITERATIONS)
    if attempt.converged and trial.tol > trial.final_tol:
        # A rough solution's noise would pass for sizes, so it is first finished on its own scales.
        yield replace(warm, max_iterations=warm.max_iterations and MAX_FINISHING_ITERATIONS)
    scaling = corrected_scaling(solved.model, solved.trajectory, solved.sizes, trial.tol, UNSETTLED)
    if attempt.converged:
        scaling = with_obstacle_scales(scaling, solved)
    if scaling is solved.scaling:
        return
    warm = replace(warm, scaling=scaling, note="rescaled")
    if attempt.converged and unsettled_by(attempt) <= WRONG:
        yield warm
        return
    if attempt.converged:
        yield replace(warm, start=replace(solved.trajectory, barrier=None), barrier=RESTART_BARRIER)
    yield replace(warm, start=trial.guess)


def _runs_away(before: Attempt[MeshT, SolvedT], after: Attempt[MeshT, SolvedT]) -> bool:
    """Whether `after` ended as unbounded, and has a better objective than `before` to show for it.

    On the tiny scales of a solution at rest, any step outgrows them, and yet gains nothing.
    """
    gain = after.solved.model.sign * (before.objective - after.objective)
    return after.status == "unbounded" and not (before.converged and gain <= before.solved.gap)


def _gains_by_violation(before: Attempt[MeshT, SolvedT], after: Attempt[MeshT, SolvedT]) -> bool:
    """Whether a pass has traded the constraints for the objective, within the solver's tolerance.

    That can happen where the controls make only a tiny part of the states' motion. The multipliers
    from before the pass show what its violations are worth, unless a gap above the stake shows them
    to be noise.
    """
    old, new = before.solved, after.solved
    if not (before.converged and after.converged and old.gap < old.sizes.stake):
        return False
    if len(new.violations) != len(old.violations):  # shooting has added points to its limits
        return False
    multipliers = old.result.multipliers.constraints / old.by_constraint(old.scaling)
    added = np.maximum(new.violations - old.violations, 0.0)
    worth = old.scaling.objective * float(np.abs(multipliers) @ added)
    return old.sizes.of_objective(worth) > WRONG and new.violation > old.violation


def _endless_outcome(passes: list[Attempt[MeshT, SolvedT]]) -> Attempt[MeshT, SolvedT] | None:
    """The outcome, if rescaling will never end: the solution grows, or shrinks to nothing."""
    first, last = passes[0], passes[-1]
    runaways = [attempt for attempt in passes if attempt.status == "unbounded"]
    if len(runaways) > MAX_RUNAWAYS:
        return runaways[0]
    if sum(map(_has_grown, passes, passes[1:])) >= MAX_GROWTHS:
        return last.with_status("unbounded")
    if first.converged and last.converged and last.solved.violation < MISSED:
        stake, gap = last.solved.sizes.stake, last.solved.gap
        if stake <= TOLERATED_MISFIT * gap < NOTHING * first.solved.gap:
            scaling = replace(first.trial.scaling, least_stake=first.trial.scaling.objective)
            solved = replace(first.solved, scaling=scaling)
            return replace(first, trial=replace(first.trial, scaling=scaling), solved=solved)
    return last if len(passes) > MAX_PASSES else None


def _has_grown(before: Attempt[MeshT, SolvedT], after: Attempt[MeshT, SolvedT]) -> bool:
    """Whether the objective improved as some variable outgrew both its size and its scale."""
    earlier = np.maximum(before.solved.sizes.size.of_ends(), before.solved.scaling.of_ends())
    is_better = after.solved.model.sign * (before.objective - after.objective) > 0
    return is_better and bool(
        (after.solved.sizes.size.of_ends() > TOLERATED_MISFIT * earlier).any()
    )
