"""Cure chatter that persists through refinement although it is damped (see `damping.py`).

Damping is measured in the objective's scale. That comes from the guess, and where it is far below
the objective, the damping is too light: so the first cure is heavier damping. The curvature that
feeds chatter has the opposite sign on the other kind of Radau points, which are the second.
"""

from dataclasses import replace

from frpm.collocation.damping import Damped, chattering
from frpm.collocation.run import ROUGH_TOL, CollocationAttempt, CollocationTrial, run
from frpm.collocation.timed_breaks import with_timed_breaks
from frpm.scaling.scales import Scaling
from frpm.solution.accuracy import FALSE_OPTIMUM
from frpm.solution.radau import radau_grid
from frpm.strategy.budget import Budget
from frpm.strategy.options import Options

PERSISTENT = 2  # meshes in a row on which damped chatter still falsifies the objective
HEAVY_SCALE = 10.0  # times the objective; beyond this, the solver's tolerance would show in it
CURE_BARRIER = 1e-4  # the controls must leave the bounds between which they chatter
MAX_CURE_ITERATIONS = 300  # as for a cold start


def _heavier_damping(
    last: CollocationTrial, attempt: CollocationAttempt
) -> CollocationTrial | None:
    if (size := HEAVY_SCALE * abs(attempt.objective)) < 2 * last.scaling.objective:
        return None
    heavier = replace(last, scaling=replace(last.scaling, objective=size))
    return heavier.next(mesh=attempt.trial.mesh, note="damped more heavily, against chatter")


def _other_points(last: CollocationTrial, attempt: CollocationAttempt) -> CollocationTrial | None:
    mesh = tuple(radau_grid(g.breaks, g.degrees, not g.flipped) for g in attempt.trial.mesh)
    points = "flipped" if mesh[0].flipped else "standard"
    mesh = with_timed_breaks(last.model, mesh, may_add=False)
    return last.next(mesh=mesh, note=f"changed to {points} points, against chatter")


class ChatterCures:
    """Watches the meshes of one refinement, and tries each cure at most once."""

    def __init__(self, options: Options, budget: Budget) -> None:
        self._budget, self._persisted = budget, 0
        self._cures = [_heavier_damping] + [_other_points] * (options.points is None)

    def chattering_in(self, attempt: CollocationAttempt, scaling: Scaling) -> Damped:
        """The controls, and their rates, that chatter on the latest mesh."""
        found = chattering(attempt.trial.model, scaling, attempt.trajectory, rates=True)
        persists = found & attempt.trial.damped and attempt.errors.objective > FALSE_OPTIMUM
        self._persisted = self._persisted + 1 if persists else 0
        return found

    def cured(
        self, last: CollocationTrial, attempt: CollocationAttempt
    ) -> CollocationAttempt | None:
        """If chatter persists, a solution on the same segments by the next cure that converges."""
        while self._persisted >= PERSISTENT and self._cures:
            if (trial := self._cures.pop(0)(last, attempt)) is None:
                continue
            trial = replace(
                trial, start=attempt.solved, rough_tol=ROUGH_TOL, barrier=CURE_BARRIER,
                max_iterations=MAX_CURE_ITERATIONS,
            )  # fmt: skip
            if (found := run(trial, self._budget)).converged or self._budget.interrupted:
                self._persisted = 0
                return found
        return None
