"""Propagate the states alone, so that no step passes over a pulse or loses a small state.

Time is normalized, and the span is cut into segments at `breaks`, as in `multiple_shooting.py`.

- Every propagation stops at the time events, which are known beforehand.
- The integrator locates each jump that a state sets off (`integration/event_search.py`).
- `searched` also finds the features that depend on the states, or are smooth
  (`simulation/stops.py`). It takes each step that holds one again, with stops. If no step's result
  changes, nothing was missed. Otherwise it propagates again with those stops, and so on.
- `fitted_control` holds the error of each state to its own least size (`state_sizes.py`).
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from frpm.autodiff.graph import Program
from frpm.autodiff.intervals import abrupt_steps
from frpm.autodiff.kernels import interpreted
from frpm.correction.state_sizes import samples_of, state_sizes, step_noise
from frpm.integration.compiled_integrator import MAX_STEPS
from frpm.integration.events import branch_changes
from frpm.integration.motion import EquationsOfMotion, typical_sizes
from frpm.integration.ode import IntegrationFailure, ODESolution
from frpm.integration.variational import VariationalEquations
from frpm.model.model import as_points
from frpm.model.switching_functions import SwitchingFunctions
from frpm.simulation.stops import MAX_REPEATS, NO_STOPS, feature_places

SIZING_TOLERANCE = 1e-8  # of a propagation that only measures the states' sizes
FINEST_TOLERANCE = 2e-15  # any less is lost in rounding
LOOSEST_TENSOR_TOLERANCE = 1e-5  # the most to which rounding may raise the tensors' tolerance
MISSED = 100.0  # a step has missed something if stops change it by this many times its tolerance
STEPS_BESIDE = 2  # on each side of an event, in which the search for features sees that event
MAX_SIZINGS = 6  # each can follow a decay by about SIZING_TOLERANCE further
SIZE_RATIO = 1e3  # a size is measured again if it was assumed this many times too large
OFFSET_RATIO = 100.0  # a magnitude of more than this many times the range is an offset
# A more accurate propagation may take this many times the steps, and so many more. One that
# needs more is chasing rounding error.
ACCURATE_STEP_RATIO, SPARE_STEPS = 10, 10_000


class ErrorControl(NamedTuple):
    """A step's error in the state y is kept under tol·size + rtol·|y|."""

    tol: float
    sizes: np.ndarray
    rtol: float | None = None  # the default is `tol`


class Searched(NamedTuple):
    """A propagation with dense output, and what the search along it found."""

    propagation: ODESolution
    stops: np.ndarray  # with which another integration along the same trajectory misses nothing
    unresolved: float | None = None  # the time from which a step may still have missed something


class Propagator:
    """The motion over the segments between `breaks`.

    In each method, `starts` has the state at the start of each segment, and `static` is
    (p, t0, tf). Each may raise `IntegrationFailure`.
    """

    def __init__(self, motion: EquationsOfMotion, breaks: np.ndarray) -> None:
        self.motion, self.breaks = motion, breaks
        self._equations = VariationalEquations(motion, 0, np.zeros((motion.parameter_count + 2, 0)))
        self._time_conditions: Program | None = None
        self._time_events: tuple[bytes, np.ndarray] = b"", NO_STOPS  # the latest, by `static`
        self.abrupt_steps: list[str] = []  # the names of the steps that can make a pulse
        if motion.program is not None:
            self.abrupt_steps = abrupt_steps(motion.program).names
            if motion.has_branches:
                conditions = SwitchingFunctions(motion.program).of_time_alone(len(motion.labels))
                self._time_conditions = conditions if conditions.steps else None

    def time_events(self, static: np.ndarray) -> np.ndarray:
        """Each τ at which a condition on the time alone changes."""
        if self._time_conditions is not None and self._time_events[0] != static.tobytes():
            branch = interpreted(self._time_conditions, self.motion.constants)

            def branch_at(tau: np.ndarray) -> np.ndarray:
                states = np.zeros((len(tau), len(self.motion.labels)))
                return np.nan_to_num(branch(_points(states, tau, static)))

            self._time_events = static.tobytes(), branch_changes(branch_at)
        return self._time_events[1]

    def integrate(
        self,
        starts: np.ndarray,
        static: np.ndarray,
        control: ErrorControl,
        stops: np.ndarray | None = None,
        dense: bool = True,
        max_steps: int = MAX_STEPS,
    ) -> ODESolution:
        """One propagation. The default `stops` are the time events."""
        return self._equations.integrate(
            starts[0], static, self.breaks, control.tol, control.sizes, rtol=control.rtol,
            restarts=starts, stops=self.time_events(static) if stops is None else stops,
            dense=dense, max_steps=max_steps,
        )  # fmt: skip

    def searched(
        self,
        starts: np.ndarray,
        static: np.ndarray,
        control: ErrorControl,
        max_steps: int = MAX_STEPS,
    ) -> Searched:
        """A propagation in which no step has passed over a feature of the traced rates."""
        stops = self.time_events(static)
        for _ in range(MAX_REPEATS + 1):
            propagation = self.integrate(starts, static, control, stops, max_steps=max_steps)
            if not len(inner := self._features(propagation, static)):
                return Searched(propagation, stops)
            if (missed := self._first_missed(propagation, static, control, inner)) is None:
                return Searched(
                    propagation, np.union1d(stops, _apart_from_events(inner, propagation))
                )
            stops = np.union1d(stops, inner)
            stops = np.union1d(stops, propagation.steps[propagation.steps <= missed[0]])
        assert missed is not None
        return Searched(propagation, stops, self.motion.time_at(static, *missed))

    def _features(self, propagation: ODESolution, static: np.ndarray) -> np.ndarray:
        if not self.abrupt_steps or (program := self.motion.program) is None:
            return NO_STOPS
        return feature_places(
            program,
            self.motion.constants,
            lambda tau: _points(propagation.at(tau), tau, static),
            propagation.steps,
        )

    def _first_missed(
        self, propagation: ODESolution, static: np.ndarray, control: ErrorControl, inner: np.ndarray
    ) -> tuple[float, int] | None:
        """The start of the first step whose result changes with these stops, and in which state."""
        steps, starts = propagation.steps, samples_of(propagation)[:-1]
        ends = propagation.within(np.arange(len(starts)), np.ones(len(starts)))
        again = self._equations.integrate(
            starts[0], static, steps, control.tol, control.sizes, rtol=control.rtol,
            restarts=starts, stops=inner, max_steps=step_limit(propagation),
        ).arrivals  # fmt: skip
        allowed = control.tol * control.sizes + (control.rtol or control.tol) * np.abs(ends)
        differs = np.abs(again - ends) > MISSED * allowed
        differs &= np.diff(np.searchsorted(inner, steps))[:, None] > 0
        for step, state in np.argwhere(differs).tolist():
            return float(steps[step]), state
        return None

    def fitted_control(
        self, starts: np.ndarray, static: np.ndarray, tol: float, rough: Searched
    ) -> tuple[ErrorControl, np.ndarray]:
        """The control that holds each state to `tol` of its least size, and the `step_noise`.

        A propagation shows a size only down to its own error, so the `rough` one is repeated.
        Where the integrator cannot keep to such sizes, the states' magnitudes stand in.
        """
        propagation, measured = rough.propagation, state_sizes(rough.propagation)
        limit = step_limit(propagation)
        typical = assumed = typical_sizes(measured.magnitude)
        noise = step_noise(self.motion, propagation, static)
        with suppress(IntegrationFailure):
            for _ in range(MAX_SIZINGS):
                sizes = np.where(measured.least > 0, measured.least, typical)
                sizes = np.maximum(sizes, noise / SIZING_TOLERANCE)
                if (SIZE_RATIO * sizes >= assumed).all():
                    break
                control = ErrorControl(SIZING_TOLERANCE, assumed := sizes)
                propagation = self.integrate(starts, static, control, rough.stops, True, limit)
                measured = state_sizes(propagation)
                noise = step_noise(self.motion, propagation, static)
        moves = measured.magnitude > 0
        share = OFFSET_RATIO * measured.motion[moves] / measured.magnitude[moves]
        rtol = max(tol * share.min(initial=1.0), min(tol, FINEST_TOLERANCE))
        control = ErrorControl(tol, np.maximum(sizes, noise / tol), rtol)
        try:
            self.integrate(starts, static, control, rough.stops, False, limit)
        except IntegrationFailure:
            return ErrorControl(tol, np.maximum(typical, noise / tol)), noise
        return control, noise


def _apart_from_events(places: np.ndarray, propagation: ODESolution) -> np.ndarray:
    """Leave out the places in the steps beside a located event, which needs no stops."""
    events = propagation.steps.searchsorted(propagation.mode_changes)
    beside = events[:, None] + np.arange(-STEPS_BESIDE, STEPS_BESIDE)
    return places[~np.isin(propagation.steps.searchsorted(places) - 1, beside)]


def step_limit(propagation: ODESolution) -> int:
    """The most steps that a more accurate propagation along the same trajectory may take."""
    return ACCURATE_STEP_RATIO * len(propagation.legs) + SPARE_STEPS


def _points(states: np.ndarray, tau: np.ndarray, static: np.ndarray) -> np.ndarray:
    return as_points(states, tau, (static[-2], static[-1]), static[:-2])
