"""Refine what the user left open: the scales, the knots, the limit points and the fixed steps."""

import math
from dataclasses import replace

import numpy as np

from frpm.shooting.limit_points import violated_places
from frpm.shooting.options import Resolution
from frpm.shooting.run import ShootingAttempt, ShootingTrial, run
from frpm.solution.accuracy import WRONG_OBJECTIVE
from frpm.solution.assessment import Finding
from frpm.solvers.nlp import ACCEPTABLE_ERROR
from frpm.strategy.budget import Budget
from frpm.strategy.rescaling import rescaled

MAX_RESTARTS = 6  # from one solution; if the last still gains, the result is in doubt
MAX_SHARPENINGS = 8  # runs with more limit points or fixed steps, on one set of knots
STALE_MULTIPLIERS = 1e-6  # after the objective's scale shrinks by this, the multipliers were noise
TRUSTED_INTERVALS = 32  # two coarser sets of knots can agree by both missing the same detail
# The NLP is dense, so its cost grows as the cube of its size. These keep a run to seconds.
MAX_INTERVALS = 128
MAX_COEFFICIENTS = 700
MAX_LIMIT_POINTS = 640  # that are added to a phase
MAX_FIXED_STEPS = 20_000
SETTLED = 0.5  # times the accuracy: a change in the objective that needs no more knots
LIMIT_ALLOWANCE = 100.0  # times the accuracy: how far a limit may be exceeded between its points

_INTERRUPTIONS = {
    "time_limit": "time_limit cut the solve short",
    "iteration_limit": "max_iterations cut the solve short",
    "stopped": "the callback stopped the solve",
}


class KnotRefinement:
    """One refinement, to a relative `accuracy`. The findings that it adds are clauses."""

    def __init__(self, accuracy: float, budget: Budget) -> None:
        self._accuracy, self._budget = accuracy, budget

    def refined(self, first: ShootingAttempt) -> ShootingAttempt:
        """Double the knots until the objective settles, and keep the fewest that are enough."""
        best = last = self._sharpened(self._confirmed(first))
        if not best.trial.mesh.options.is_open("knots"):
            return best
        controls = sum(len(phase.algebraic) for phase in best.trial.model.phases)
        change, intervals = math.nan, best.trial.mesh.intervals
        while True:
            intervals *= 2
            if best is not last:  # two sets agree, so go straight to one that can confirm them
                intervals = max(intervals, TRUSTED_INTERVALS)
            if intervals > MAX_INTERVALS:
                reason = f"the limit of {MAX_INTERVALS + 1} knots was reached"
            elif intervals * controls > MAX_COEFFICIENTS:
                reason = f"more knots would exceed the limit of {MAX_COEFFICIENTS} coefficients"
            elif finer := self._solved_on(last, replace(last.trial.mesh, intervals=intervals)):
                last = self._sharpened(finer)
                change = _change(best, last)
                if change > SETTLED * self._accuracy or not self._keeps_its_limits(best):
                    best = last
                is_settled = change <= SETTLED * self._accuracy and self._keeps_its_limits(best)
                if is_settled and intervals >= TRUSTED_INTERVALS:
                    return replace(best, objective_change=change)
                continue
            else:
                reason = "more knots did not converge"
            return self._unsettled(best, change, reason)

    def _keeps_its_limits(self, attempt: ShootingAttempt) -> bool:
        return attempt.errors.limits <= LIMIT_ALLOWANCE * self._accuracy

    def _unsettled(self, best: ShootingAttempt, change: float, reason: str) -> ShootingAttempt:
        """A solve that began on the most knots that it can have is judged against half as many."""
        half = best.trial.mesh.intervals // 2
        is_unjudged = math.isnan(change) and half >= Resolution.intervals
        halved = replace(best.trial.mesh, intervals=half)
        if is_unjudged and (coarser := self._solved_on(best, halved)):
            change = _change(self._sharpened(coarser), best)
            if change <= SETTLED * self._accuracy and 2 * half >= TRUSTED_INTERVALS:
                return replace(best, objective_change=change)
        reason = _INTERRUPTIONS.get(self._budget.interrupted or "", reason)
        if not math.isnan(change):
            moved = f"moved the objective by {change:.0e} of itself"
            reason += f", and the last knots that were added {moved}"
        was_asked_for = best.trial.options.given.get("accuracy") is not None
        if was_asked_for or self._budget.interrupted or not change <= WRONG_OBJECTIVE:
            finding = Finding("accuracy", f"not to the accuracy {self._accuracy:g}: {reason}")
        else:
            finding = Finding("advice", f"More knots may improve it: {reason}.")
        return replace(best, objective_change=change).with_finding(finding)

    def _sharpened(self, attempt: ShootingAttempt) -> ShootingAttempt:
        """Add fixed steps while the integration is inaccurate, and limit points likewise."""
        for _ in range(MAX_SHARPENINGS):
            now, error = attempt.trial.mesh, attempt.solved.drift.error
            steps, added = now.steps, self._more_limit_points(attempt)
            if now.options.steps_are_open and error > self._accuracy:
                factor = min(10.0, (4 * error / self._accuracy) ** 0.25)  # RK4 has order 4
                steps = min(math.ceil(now.steps * factor), MAX_FIXED_STEPS)
            if steps == now.steps and not added:
                break
            finer = replace(now, steps=steps, limit_points={**now.limit_points, **added})
            if (sharper := self._solved_on(attempt, finer)) is None:
                break
            attempt = sharper
        return attempt

    def _more_limit_points(self, attempt: ShootingAttempt) -> dict[int, np.ndarray]:
        """For each phase that needs more and may have them, all that are then added to it."""
        mesh, more = attempt.trial.mesh, {}
        for k, propagator in enumerate(attempt.solved.nlp.shooter.phases):
            if (
                mesh.options.phases[k].limit_points is None
                and propagator.layout.limits.imposed.any()
            ):
                arc, errors = attempt.trajectory.phases[k], attempt.scanned.errors.phases[k]
                found = violated_places(arc, errors, LIMIT_ALLOWANCE * self._accuracy)
                earlier = mesh.limit_points.get(k, found[:0])
                if len(earlier) < len(points := np.union1d(earlier, found)) <= MAX_LIMIT_POINTS:
                    more[k] = points
        return more

    def _solved_on(self, attempt: ShootingAttempt, mesh: Resolution) -> ShootingAttempt | None:
        """Solve from an attempt at another resolution. None if that fails."""
        found = self._run(attempt.next_trial(mesh=mesh))
        return self._confirmed(found) if found and found.converged else None

    def _run(self, trial: ShootingTrial) -> ShootingAttempt | None:
        if self._budget.interrupted:
            return None
        attempt = run(trial, self._budget)
        return None if attempt.solved.start_fault else attempt

    def _confirmed(self, attempt: ShootingAttempt) -> ShootingAttempt:
        """Restart from a solution until neither new scales nor a fresh start improve it.

        A tolerance means little on scales that are far off, and an acceptable stop may be early.
        """
        for _ in range(MAX_RESTARTS):
            former, guess = attempt.trial, attempt.solved.guess
            trial = rescaled(former, attempt)
            is_rescaled = trial is not former
            if not is_rescaled and attempt.status != "acceptable":
                return attempt
            attempt = replace(attempt, trial=trial)  # later runs take the new scales in any case
            are_stale = trial.scaling.objective < STALE_MULTIPLIERS * former.scaling.objective
            start = guess if are_stale else attempt.solved
            found = self._run(
                trial.next(start=start, note="rescaled" if is_rescaled else "restarted")
            )
            if (why := self._budget.interrupted) and not (found and found.converged):
                doubt = f"{_INTERRUPTIONS[why]} before a restart could confirm the optimum"
                return replace(attempt, findings=(Finding("not_optimal", doubt),))
            if found is None:
                return attempt
            size = found.solved.sizes.size.objective
            gain = trial.model.sign * (attempt.objective - found.objective) / size
            if not found.converged:
                slacks = found.solved.nlp.slacks(found.solved.result.z)
                if not (slacks.min() >= -ACCEPTABLE_ERROR and gain > self._accuracy):
                    return attempt
                found = self._run(found.next_trial(note="restarted"))
                if found is None or not found.converged:
                    return _still_improving(attempt, gain)
            elif not is_rescaled and gain <= self._accuracy:
                return found if gain >= -self._accuracy else attempt
            attempt = found
        return _still_improving(attempt, gain) if gain > self._accuracy else attempt


def _change(coarse: ShootingAttempt, fine: ShootingAttempt) -> float:
    return fine.solved.sizes.of_objective(fine.objective - coarse.objective)


def _still_improving(attempt: ShootingAttempt, gain: float) -> ShootingAttempt:
    doubt = (
        f"a restart still improves the objective by {gain:.0e} of itself: give the variables a "
        "scale, or try another deriv or solver"
    )
    return replace(attempt, findings=(Finding("not_optimal", doubt),))
