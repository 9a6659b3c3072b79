"""Direct shooting's part in each step of the pipeline (`strategy/pipeline.py`)."""

from dataclasses import replace

from frpm.autodiff.schemes import STENCILS
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.scaling.scales import Scaling
from frpm.shooting import refinement
from frpm.shooting.assessment import compared_with_its_guess, report
from frpm.shooting.options import Resolution, ShootingOptions
from frpm.shooting.recoveries import RECOVERIES, best_start, failure_to_report, held_close
from frpm.shooting.run import (
    ShootingAttempt,
    ShootingTrial,
    SolveTrial,
    compiled,
    run,
    shooter_for,
)
from frpm.solution.record import Settings
from frpm.solution.trajectory import Trajectory
from frpm.strategy.budget import Budget
from frpm.strategy.options import Options
from frpm.strategy.rescaling import rescaled_for
from frpm.strategy.trial import Trial

INTERVALS_FOR_A_SOLUTION = 16  # a guess that is a solution has detail that fewer knots would lose


class Shooting:
    """Direct single or multiple shooting, with spline controls.

    `earlier` holds the settings of the solution that is the guess, if one is.
    """

    recoveries = RECOVERIES
    reformulations = ()
    run = staticmethod(run)
    choose = staticmethod(failure_to_report)
    report = staticmethod(report)

    def __init__(
        self, options: Options, earlier: Settings, own: ShootingOptions, model: Model
    ) -> None:
        self._model, self._options, self._earlier = model, options, earlier
        # A model that is not traced is differenced at each point, which takes far fewer calls.
        stencil = model.scheme if model.scheme in STENCILS and not model.untraced else None
        self._coarsest = Resolution(own, stencil)

    def first_trial(
        self, scaling: Scaling, guess: Guess | Trajectory, budget: Budget
    ) -> ShootingTrial:
        trial = Trial.first(self._model, self._options, scaling, guess, self._coarsest)
        if isinstance(guess, Guess) and self._model.has_measurements:
            return held_close(trial, compiled(shooter_for(trial), budget))
        if isinstance(guess, Guess):
            return replace(trial, start=best_start(trial, compiled(shooter_for(trial), budget)))
        trial = rescaled_for(trial, guess)
        trial = replace(trial, mesh=self._resolution_of_the_guess())
        return held_close(trial, compiled(shooter_for(trial), budget))

    def _resolution_of_the_guess(self) -> Resolution:
        coarsest, earlier = self._coarsest, self._earlier
        if earlier.get("method") != "shooting":
            return replace(coarsest, intervals=INTERVALS_FOR_A_SOLUTION)
        intervals, segments = (
            max(map(len, earlier[n].values())) - 1 for n in ("knots", "segments")
        )
        intervals = min(max(intervals, coarsest.intervals), refinement.MAX_INTERVALS)
        return replace(coarsest, intervals=intervals, segments=segments)

    def refine(
        self, attempt: ShootingAttempt, solve: SolveTrial, budget: Budget
    ) -> ShootingAttempt:
        """A finer run that fails is not retried, since the coarser solution is a true one."""
        if not attempt.converged:
            return attempt
        assert self._options.accuracy is not None  # only `nodes` takes it away
        refined = refinement.KnotRefinement(self._options.accuracy, budget).refined(attempt)
        return compared_with_its_guess(refined, attempt.trial.scaling)
