"""The steps of a solve, which collocation and shooting share.

    trial   = method.first_trial(scaling, guess)
    attempt = method.run(trial)                    transcribe, solve, estimate the error
              if it failed: the first of method.recoveries that converges
    attempt = method.refine(attempt)               the same run and recoveries, on each mesh
              if the solver's scales misled it: rescale, and refine again (`settling.py`)
              if it falls short: method.reformulations, each of which solves a changed model
              if other controls or parameters may gain: restart from them (`optimality.py`)
    result  = the attempt's trajectory, with the assessment of it

A `Method` supplies each step. This file only puts them in order.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Protocol

from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.model.units import with_unit
from frpm.scaling.scales import Scaling
from frpm.solution.assessment import Check, Finding, assess
from frpm.solution.data import SolutionData
from frpm.solution.derived_outputs import derived_outputs
from frpm.solution.error_estimate import UNTRACED_PARTS
from frpm.solution.fit import Estimates, poor_fits
from frpm.solution.phase_sizes import ROUNDING
from frpm.solution.record import Record, Settings, Sparsity
from frpm.solution.trajectory import Trajectory
from frpm.solution.trajectory_checks import (
    missed_events,
    missing_roots,
    runaway_times,
    table_overruns,
)
from frpm.strategy.budget import Budget
from frpm.strategy.optimality import Optimality, improved, optimality_of
from frpm.strategy.settling import settled
from frpm.strategy.trial import Attempt, MeshT, SolvedT, Trial

NOTABLE_EXCURSION = 1e-4  # relative: the opening of a message names a limit exceeded by more
MAX_SETTLINGS = 3  # rounds of rescaling and then refining again; one is nearly always enough

Solve = Callable[[Trial[MeshT]], Attempt[MeshT, SolvedT]]
# Given a way to solve and refine, the first trial and the best attempt so far, it returns a better
# attempt at the same problem, or the one that it was given.
Reformulation = Callable[
    [Solve[MeshT, SolvedT], Trial[MeshT], Attempt[MeshT, SolvedT], Budget], Attempt[MeshT, SolvedT]
]
# It is shown each attempt, and told whether that is the last. It may raise, to end the solve.
Review = Callable[[Attempt[Any, Any], bool], None]


@dataclass(frozen=True)
class Recovery(Generic[MeshT, SolvedT]):
    """Another way to the solution after a failed run. Both functions are given that failure."""

    name: str  # it completes "The solve was retried ..."; a trial may give its own instead
    applies: Callable[[Attempt[MeshT, SolvedT]], bool]
    trials: Callable[[Attempt[MeshT, SolvedT]], Iterable[Trial[MeshT]]]


class MethodReport(NamedTuple):
    """What a method has to say of its final attempt."""

    findings: Sequence[Finding]
    has_opening: bool  # whether the first finding is worded to open the message
    checks: Sequence[Check]
    settings: Settings
    mesh_error: float
    deriv: str
    sparsity: Sparsity
    hidden_error: float = 0.0  # what the objective may lose in ways that this method alone has
    estimates: Estimates | None = None


class Method(Protocol[MeshT, SolvedT]):
    """A direct method: a way to turn the optimal control problem into a sequence of NLPs."""

    @property
    def recoveries(self) -> Sequence[Recovery[MeshT, SolvedT]]:
        """In the order in which they are tried."""

    @property
    def reformulations(self) -> Sequence[Reformulation[MeshT, SolvedT]]:
        """Likewise."""

    def first_trial(
        self, scaling: Scaling, guess: Guess | Trajectory, budget: Budget
    ) -> Trial[MeshT]:
        """Choose the mesh and the start of the first run."""

    def run(self, trial: Trial[MeshT], budget: Budget) -> Attempt[MeshT, SolvedT]:
        """Build the trial's NLP, solve it, and record the run."""

    def choose(self, attempts: Sequence[Attempt[MeshT, SolvedT]]) -> Attempt[MeshT, SolvedT]:
        """Of a run and its retries, which all failed, the one that best explains why."""

    def refine(
        self, attempt: Attempt[MeshT, SolvedT], solve: Solve[MeshT, SolvedT], budget: Budget
    ) -> Attempt[MeshT, SolvedT]:
        """Go from the first attempt to the mesh, or the accuracy, that was asked for."""

    def report(self, attempt: Attempt[MeshT, SolvedT], budget: Budget) -> MethodReport:
        """Judge the final attempt by the user's own model, whatever a reformulation solved."""


def solve(
    method: Method[MeshT, SolvedT],
    scaling: Scaling,
    start: Guess | Trajectory,
    budget: Budget,
    last_resorts: Sequence[Reformulation[MeshT, SolvedT]] = (),
    review: Review | None = None,
    guess: Guess | None = None,
) -> SolutionData:
    """The whole pipeline, from the guess to the assessed solution.

    `last_resorts` follow the method's own reformulations. They may use another method. `guess` is
    the user's, if the start is a solution that was found from it.
    """

    def run_once(trial: Trial[MeshT], budget: Budget) -> Attempt[MeshT, SolvedT]:
        attempt = method.run(trial, budget)
        if review and not budget.interrupted:
            review(attempt, False)
        return attempt

    def run(trial: Trial[MeshT]) -> Attempt[MeshT, SolvedT]:
        attempt = run_with_recoveries(method, run_once, budget, trial)
        return settled(attempt, method.run, budget, leads_on=True)

    def run_and_refine(trial: Trial[MeshT]) -> Attempt[MeshT, SolvedT]:
        attempt = method.refine(run(trial), run, budget)
        for _ in range(MAX_SETTLINGS):
            if attempt.falls_short or (again := settled(attempt, method.run, budget)) is attempt:
                break
            attempt = method.refine(again, run, budget)
        return attempt.scanned

    first = method.first_trial(scaling, start, budget)
    first = replace(first, guess=guess or first.guess)
    attempt, again = run_and_refine(first), replace(first, reformulated=True)
    for reformulation in (*method.reformulations, *last_resorts):
        if attempt.falls_short and not budget.interrupted:
            found = reformulation(run_and_refine, again, attempt, budget)
            is_refuted = any(finding.kind == "conflict" for finding in found.findings)
            if found.has_solution or is_refuted or not attempt.has_solution:
                attempt = found
    attempt = improved(attempt, run_and_refine, budget)
    if review:
        review(attempt, True)
    return solution_of(first.model, attempt, method.report(attempt, budget), budget)


def run_with_recoveries(
    method: Method[MeshT, SolvedT],
    run: Callable[[Trial[MeshT], Budget], Attempt[MeshT, SolvedT]],
    budget: Budget,
    trial: Trial[MeshT],
) -> Attempt[MeshT, SolvedT]:
    """Run a trial, and then the recoveries' trials, until one converges or the budget ends."""
    attempts = [run(trial, budget)]
    retries = _retries(method.recoveries, attempts[0])
    while not (attempts[-1].converged or budget.interrupted):
        if (retry := next(retries, None)) is None:
            return method.choose(attempts)
        attempts.append(run(retry, budget))
    return attempts[-1]


def _retries(
    recoveries: Sequence[Recovery[MeshT, SolvedT]], failed: Attempt[MeshT, SolvedT]
) -> Iterator[Trial[MeshT]]:
    for recovery in recoveries:
        for trial in recovery.trials(failed) if recovery.applies(failed) else ():
            yield replace(trial, recovery=trial.recovery or recovery.name)


def solution_of(
    model: Model, attempt: Attempt[MeshT, SolvedT], report: MethodReport, budget: Budget
) -> SolutionData:
    """Add the findings that do not depend on the method, and give the verdict."""
    trajectory, options = attempt.trajectory, attempt.trial.options
    findings, summary, optimality = list(report.findings), "", Optimality()
    if attempt.converged:
        optimality = optimality_of(attempt, report.hidden_error)
        findings += optimality.findings
        if not any(found.is_fault for found in findings):
            findings += missed_events(model, trajectory)
        findings += _only_sampled(attempt)
        if not any(found.is_fault for found in findings):
            summary = _accuracy_reached(attempt, report, optimality.objective_error)
        elif not report.has_opening:
            summary = "Converged."
    if attempt.status == "acceptable":
        text = f"The solver could not reach tol = {options.tol:g}, and stopped near it."
        findings.append(Finding("loose_tolerance", text))
    if ways := dict.fromkeys(how for _, how in sorted(budget.retries.items())):
        findings.append(Finding("retried", f"The solve was retried {'; '.join(ways)}."))
    findings += table_overruns(model, trajectory)
    findings += missing_roots(model, trajectory) if attempt.converged else []
    findings += runaway_times(model, trajectory) if attempt.status != "unbounded" else []
    pinned = {"pinned": model.parameters.pinned} if model.parameters.pinned else {}
    derived = derived_outputs(model, trajectory)
    derived = replace(derived, estimates=report.estimates)
    findings += poor_fits(derived.measurement) if attempt.converged else []
    record = Record(
        name=model.problem.name,
        status=attempt.status,
        assessment=assess("optimum", attempt.converged, summary, findings),
        objective=attempt.objective + 0.0,
        objective_error=optimality.objective_error,
        checks=(*report.checks, *optimality.checks) if attempt.converged else (),
        maximize=bool(model.problem.maximize),
        mesh_error=report.mesh_error,
        solver=attempt.trial.solver,
        deriv=report.deriv,
        solve_seconds=budget.seconds,
        time_unit=model.problem.time_unit,
        objective_unit=model.objective_unit,
        unit=model.units,
        settings={**options.settings(), **report.settings, **pinned},
        history=tuple(budget.history),
        iterates=tuple(budget.iterates),
        excursions=tuple(attempt.errors.excursions),
        sparsity=report.sparsity,
    )
    return SolutionData(trajectory, derived, record, model, attempt.solved.scaling)


def _accuracy_reached(
    attempt: Attempt[MeshT, SolvedT], report: MethodReport, objective_error: float
) -> str:
    """The opening of the message of a verified solution."""
    in_states = max(report.checks[0].value, ROUNDING)
    opening = f"Converged, with a relative error of about {in_states:.0e} in the states"
    if (model := attempt.solved.model).has_cost:
        size = attempt.solved.sizes.size.objective
        if objective_error < size:
            opening += f" and {max(objective_error / size, ROUNDING):.0e} in the objective"
        else:
            amount = with_unit(objective_error, model.objective_unit, 1)
            opening += f", and an absolute one of {amount} in the objective"
    worst = max(attempt.errors.excursions, key=lambda found: found.relative, default=None)
    if worst is None or worst.relative < NOTABLE_EXCURSION:
        return f"{opening}."
    amount = with_unit(worst.violation, worst.unit, 2)
    passed = f"{worst.name} passes its limit by {amount}"
    return f"{opening}. Between the points at which it is imposed, {passed}."


def _only_sampled(attempt: Attempt[MeshT, SolvedT]) -> Iterator[Finding]:
    """What the check between the nodes can miss, in the first phase that it could not bound."""
    for phase, features in zip(attempt.solved.model.phases, attempt.solved.features):
        if not (phase.traced.is_traced(phase.results) and features.is_complete):
            why = "is not traced" if features.is_complete else "has too many branches to follow"
            width = abs(attempt.trajectory.phases[phase.number].duration) / UNTRACED_PARTS / 2
            what = (
                f"a pulse or an obstacle that lasts under {width:.1g}"
                if features.is_complete
                else "a pulse"
            )
            message = (
                f"The model{phase.numeric.place} {why}, so it was only sampled between the nodes, "
                f"and {what} may have been missed."
            )
            yield Finding("sampled", message, phase=phase.name)
            return
