"""Iterate the shooting residual to a root, and adapt its scales on the way.

F is that of `multiple_shooting.py`. With G its equations before scaling and D(x) the scales that
the propagation at x gives them, a root must satisfy

    ‖D(x)⁻¹ G(x)‖ ≤ tol.

A wild guess has large scales, which make any residual look small. So `solve` alternates:

1. Hold D fixed, and run the corrector (`iteration.py`).
2. Measure the scales at the last iterate. If they have changed by much, adopt them and go to 1.

`with_features` continues a run in which a step of the integrator may have passed over a pulse.
"""

import dataclasses

import numpy as np

from frpm.correction.bvp import BoundaryValueProblem
from frpm.correction.iteration import CorrectorRun, CorrectorSettings, iterate, resume
from frpm.correction.multiple_shooting import MultipleShooting
from frpm.correction.residual import Residual, jacobian_of
from frpm.integration.ode import IntegrationFailure

MAX_RESCALINGS = 8  # in one solve
ROOT_SCALE_RATIO = 2.0  # a root is judged again if its own scales differ by more than this factor
STALL_SCALE_RATIO = 100.0  # the same where the iteration has stalled, which new scales may cure
VANISHED = 1e-25  # states that have shrunk to this fraction of the guess's are converging to zero
UNSTABLE = 1e5  # an entry of the scaled Jacobian that lifts the integrator's error above `tol`


class ShootingSolver(MultipleShooting):
    """The shooting residual, with the iteration that finds its root."""

    def __init__(self, bvp: BoundaryValueProblem, breaks: np.ndarray) -> None:
        super().__init__(bvp, breaks)
        self._guess_scales = np.zeros(self.state_count)  # of the states, at the start of `solve`

    def solve(
        self, guess: np.ndarray, settings: CorrectorSettings, surrogate: Residual | None = None
    ) -> CorrectorRun:
        """Iterate to a root, with the tensors of a `surrogate` of F if one is given."""
        residual = surrogate or self
        self.integrator.budget.begin_solve()
        self.rescale(guess)
        self._guess_scales = self.integrator.scales.states
        return self._with_own_scales(residual, iterate(residual, guess, settings), settings)

    def with_features(
        self, run: CorrectorRun, settings: CorrectorSettings, surrogate: Residual | None = None
    ) -> CorrectorRun:
        """Continue the run with every propagation searched, if a feature may have misled it.

        That is so if the propagation of its last iterate has a feature, or if the run stalled:
        F is discontinuous where only some propagations see a pulse.
        """
        integrator = self.integrator
        may_miss_features = not integrator.always_searches and integrator.propagator.abrupt_steps
        if not may_miss_features or not np.isfinite(run.norms[-1]):
            return run
        if not (has_features := self._has_features(run.x)) and run.status != "stalled":
            return run
        residual = surrogate or self
        integrator.always_searches = True
        integrator.budget.begin_solve()
        self.rescale(run.x)
        run = self._with_own_scales(residual, resume(residual, run, settings), settings)
        integrator.always_searches = has_features or self._has_features(run.x)
        return run

    def _has_features(self, x: np.ndarray) -> bool:
        """Whether the propagation at x needs more stops than the time events."""
        static = self.bvp.inputs(x)[self.state_count :]
        time_events = self.integrator.propagator.time_events(static)
        try:
            return len(self.integrator.searched(x).stops) > len(time_events)
        except IntegrationFailure:  # in a pulse that the scales do not allow for
            return True

    def _with_own_scales(
        self, residual: Residual, run: CorrectorRun, settings: CorrectorSettings
    ) -> CorrectorRun:
        """Resume the run with the scales of its last iterate, until those no longer change."""
        for rescalings in range(MAX_RESCALINGS + 1):
            done = run.iterations
            may_continue = (
                0 < done < settings.max_iterations
                and not self.integrator.budget.is_spent
                and np.isfinite(run.norms[-1])
            )
            if not (run.converged or may_continue):
                break
            ratio = ROOT_SCALE_RATIO if run.converged else STALL_SCALE_RATIO
            if not self._rescale_if_changed(run.x, ratio):
                break
            # The last round takes no step, so that the final x is judged by its own scales.
            limit = settings.max_iterations if rescalings < MAX_RESCALINGS else done
            run = resume(residual, run, dataclasses.replace(settings, max_iterations=limit))
            if not run.converged and run.iterations == done:
                break
        self.integrator.budget.end_solve()
        return run if run.converged else dataclasses.replace(run, message=self._diagnosis(run))

    def _rescale_if_changed(self, x: np.ndarray, ratio: float) -> bool:
        """Adopt the scales at x if any differs by more than `ratio`, and return whether it did.

        Otherwise the old ones stay, so that a later propagation repeats the one that was judged.
        """
        integrator = self.integrator
        restore = integrator.checkpoint()
        old_scales, first_steps = integrator.scales, integrator.budget.first_steps
        self.rescale(x)
        integrator.budget.first_steps = first_steps
        has_vanished = (integrator.scales.states <= VANISHED * self._guess_scales).all()
        if not has_vanished and old_scales.largest_ratio(integrator.scales) > ratio:
            return True
        restore()
        return False

    def _diagnosis(self, run: CorrectorRun) -> str:
        """The message of a run that did not converge, with what the propagation adds to it."""
        if not np.isfinite(run.norms[-1]):
            which = "an iterate" if run.iterations else "the guess"
            message = f"Not converged: {which} cannot be propagated ({self.failure})."
            return message if self.failure else run.message
        message = run.message
        if self.failure:
            message += f" The last trial could not be propagated ({self.failure})."
        with np.errstate(all="ignore"):
            gain = np.abs(jacobian_of(self.tensors(run.x, None, 1)) * self.variable_scales).max()
        if not gain > UNSTABLE:
            return message
        segments = self.segment_count
        remedy = "segments=" if segments == 1 else f"more than segments={segments}"
        return (
            f"{message} The dynamics magnify a perturbation {gain:.0e} times, which is too "
            f"unstable to shoot across: try {remedy}, with a guess= for each state."
        )
