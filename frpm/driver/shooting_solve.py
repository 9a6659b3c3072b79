"""Solve by shooting: get a first solution, and refine what the user left open."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from frpm.collocation.between_nodes import LEAST_OBJECTIVE
from frpm.collocation.transfer import as_guess
from frpm.driver.options import Options
from frpm.driver.shooting_options import Resolution, ShootingOptions
from frpm.driver.shooting_outcome import Verdict, solution_of
from frpm.driver.shooting_runner import CannotStart, ShootingAttempt, ShootingRunner
from frpm.model.errors import ProblemError
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.model.scaling import adapt_scaling
from frpm.results.solution import Solution
from frpm.results.trajectory import Trajectory

MOST_COLD_ITERATIONS = 200
RETRIES = ((16, 8), (32, 32))  # intervals between knots, and segments
INTERVALS_FOR_A_SOLUTION = 16
# Two coarse sets of knots can agree by both missing the same detail.
TRUSTED_INTERVALS = 32
MOST_INTERVALS, MOST_LIMIT_INTERVALS, MOST_STEPS = 128, 640, 20_000
MOST_REFINED_VARIABLES = 700
# As multiples of the accuracy: a change in the objective, and an excursion past a limit.
SETTLED, LIMIT_ALLOWANCE = 0.5, 100.0


def solve_by_shooting(
    model: Model,
    options: Options,
    shooting: ShootingOptions,
    start: Guess | Trajectory,
    earlier: Mapping[str, Any],
    accuracy_is_given: bool,
    started: float,
) -> Solution:
    """`earlier` holds the settings of the solution that is the guess, if one is."""
    runner, resolution = ShootingRunner(model, options, shooting, started), Resolution()
    guess = start if isinstance(start, Guess) else as_guess(model.outline, start)
    is_near = isinstance(start, Trajectory)
    if is_near:
        runner.scaling = adapt_scaling(model, runner.declared_scaling, guess)
        resolution = _resolution_of(earlier)
    attempt, fault = _first_solution(runner, resolution, guess, is_near)
    verdict = Verdict(attempt, first_fault=fault)
    if attempt.converged:
        runner.scaling = adapt_scaling(model, runner.declared_scaling, attempt.guess)
        verdict = _refined(runner, attempt)
    return solution_of(runner, verdict, accuracy_is_given)


def _resolution_of(earlier: Mapping[str, Any]) -> Resolution:
    if earlier.get("method") != "shooting":
        return Resolution(INTERVALS_FOR_A_SOLUTION)
    knots, segments = (max(map(len, earlier[name].values())) - 1 for name in ("knots", "segments"))
    return Resolution(min(max(knots, Resolution.intervals), MOST_INTERVALS), segments)


def _tries(runner: ShootingRunner, first: Resolution) -> Iterator[tuple[Resolution, str]]:
    yield first, ""
    more_knots, more_segments = (runner.shooting.is_open(name) for name in ("knots", "breaks"))
    for intervals, segments in RETRIES if more_knots or more_segments else ():
        changes = ["more knots"] * more_knots + [f"{segments} segments"] * more_segments
        chosen = Resolution(max(intervals, first.intervals), segments)
        yield chosen, f"retried with {' and '.join(changes)}"


def _first_solution(
    runner: ShootingRunner, first: Resolution, guess: Guess, is_near: bool
) -> tuple[ShootingAttempt, str]:
    """If nothing converges, the first failure; and why the guess could not be flown, if so."""
    failures, fault = [], ""
    most = None if runner.solver == "slsqp" or runner.stencil else MOST_COLD_ITERATIONS
    for resolution, note in _tries(runner, first):
        try:
            attempt = runner.run(
                resolution, guess, is_near=is_near, most_iterations=most, note=note
            )
        except CannotStart as reason:
            fault = fault if note else f"at the guess, {reason}"
            continue
        except ProblemError:
            if not note:
                raise
            break  # too large for a dense method
        if attempt.converged or runner.interrupted:
            return attempt, fault
        failures.append(attempt)
    if not failures:
        raise ProblemError(f"{fault}. Change the guess, add a bound, or use collocation")
    return failures[0], fault


def _refined(runner: ShootingRunner, attempt: ShootingAttempt) -> Verdict:
    """Double the knots until the objective settles, and keep the fewest that are enough."""
    accuracy = runner.options.accuracy
    assert accuracy is not None
    best = last = _sharpened(runner, attempt, accuracy)
    if not runner.shooting.is_open("knots"):
        return Verdict(best)
    change, intervals = math.nan, best.resolution.intervals
    while True:
        intervals = max(2 * intervals, TRUSTED_INTERVALS * (best is not last))
        controls = sum(len(phase.algebraic) for phase in runner.model.phases)
        if intervals > MOST_INTERVALS or intervals * controls > MOST_REFINED_VARIABLES:
            return Verdict(best, change, "refinement adds no more")
        finer = _again(runner, last, intervals=intervals)
        if finer is None:
            reason = (
                "the solve was cut short" if runner.interrupted else "more knots did not converge"
            )
            return Verdict(best, change, reason)
        last = _sharpened(runner, finer, accuracy)
        size = max(abs(last.objective), LEAST_OBJECTIVE * runner.scaling.objective)
        change = abs(last.objective - best.objective) / size
        if change > SETTLED * accuracy or best.errors.limits > LIMIT_ALLOWANCE * accuracy:
            best = last
        is_settled = (
            change <= SETTLED * accuracy and best.errors.limits <= LIMIT_ALLOWANCE * accuracy
        )
        if is_settled and intervals >= TRUSTED_INTERVALS:
            return Verdict(best, change)


def _sharpened(
    runner: ShootingRunner, attempt: ShootingAttempt, accuracy: float
) -> ShootingAttempt:
    """Add fixed steps while the flight is inaccurate, and limit points while a limit is passed."""
    while True:
        now, changes = attempt.resolution, {}
        if runner.shooting.steps_are_open and attempt.drift.error > accuracy:
            factor = min(10.0, (4 * attempt.drift.error / accuracy) ** 0.25)
            changes["steps"] = min(math.ceil(now.steps * factor), MOST_STEPS)
        if runner.shooting.is_open("limit_points") and _passes_an_inequality(attempt, accuracy):
            changes["limit_intervals"] = min(4 * now.limit_intervals, MOST_LIMIT_INTERVALS)
        if dataclasses.replace(now, **changes) == now:
            return attempt
        if (sharper := _again(runner, attempt, **changes)) is None:
            return attempt
        attempt = sharper


def _passes_an_inequality(attempt: ShootingAttempt, accuracy: float) -> bool:
    """An equality is imposed at the knots, so more limit points would not help it."""
    phases = attempt.program.shooter.model.phases
    equalities = {r.quantity.name for p in phases for r in p.path_rows if r.lower == r.upper}
    return any(
        found.relative > LIMIT_ALLOWANCE * accuracy and found.name.split("[")[0] not in equalities
        for found in attempt.errors.excursions
    )


def _again(
    runner: ShootingRunner, attempt: ShootingAttempt, **changes: int
) -> ShootingAttempt | None:
    """Solve from an attempt at another resolution. None if that fails."""
    if not runner.interrupted:
        with suppress(CannotStart):
            resolution = dataclasses.replace(attempt.resolution, **changes)
            most = None if runner.solver == "slsqp" or runner.stencil else MOST_COLD_ITERATIONS
            found = runner.run(resolution, attempt, most_iterations=most)
            return found if found.converged else None
    return None
