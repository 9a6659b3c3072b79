"""The integration for shooting: its scales, its error control, and its limit on steps.

The symbols are those of `multiple_shooting.py`. The error of each step in a state y is kept under

    tol · size + rtol · |y|.

                            tol                 size
    To measure the states   SIZING_TOLERANCE    the state's scale
    For F                   VALUE_TOLERANCE     max(scale, noise / tol)
    For the tensors         TENSOR_TOLERANCE    the scale; tol rises to the largest noise / scale
    To refine a root        FINEST_TOLERANCE    the state's least size (`state_sizes.py`)

The *noise* is the error that rounding alone causes in a step. `rescale` measures it along a rough
propagation, with the scales of `residual_scales.py`. They stay fixed until the next call, so that
the corrector sees one function F.

A *searched* propagation is checked for features, such as pulses, that a step passed over
(`propagator.py`). That costs more, so it is done only on request and while a root is refined.
"""

import copy
import dataclasses
from collections.abc import Callable

import numpy as np

from frpm.autodiff.graph import Program
from frpm.correction.bvp import BoundaryConditions, BoundaryValueProblem
from frpm.correction.propagator import (
    FINEST_TOLERANCE,
    LOOSEST_TENSOR_TOLERANCE,
    SIZING_TOLERANCE,
    ErrorControl,
    Propagator,
    Searched,
)
from frpm.correction.residual_scales import ResidualScales, scales_of_propagation, state_scales
from frpm.correction.state_sizes import offset_noise, state_sizes, step_noise
from frpm.integration.compiled_integrator import MAX_STEPS
from frpm.integration.ode import IntegrationFailure, ODESolution

VALUE_TOLERANCE = 1e-13  # of the integrator, for F
TENSOR_TOLERANCE = 1e-10  # for the tensors, whose error slows convergence but moves no root

# A trial that takes this many times the steps of the last iterate has met a singularity.
TRIAL_STEP_RATIO = 10
MIN_STEP_LIMIT = 1_000  # the steps that a trial may always take
# The same limit relative to the guess, so that a stray iteration cannot grow ever more costly.
TOTAL_STEP_RATIO = 20
MIN_TOTAL_STEP_LIMIT = 3_000
MAX_EXHAUSTED_TRIALS = 30  # a solve gives up after so many trials have run out of steps


class StepBudget:
    """Limits the integrator's steps at the corrector's trial points, where a bad one is costly."""

    def __init__(self) -> None:
        self.limit = MAX_STEPS  # for one trial point
        self.latest_steps = 0  # that the latest propagation of F took
        self.first_steps = 0  # that the first iterate took; zero until `update` sets it
        self.exhausted_trials_left = np.inf  # how many more trials may run out of steps

    @property
    def is_spent(self) -> bool:
        """Whether so many trials have run out of steps that the solve gives up."""
        return self.exhausted_trials_left <= 0

    def begin_solve(self) -> None:
        """Lift the limit, and start to count the trials that run out of steps."""
        self.limit, self.exhausted_trials_left = MAX_STEPS, MAX_EXHAUSTED_TRIALS

    def end_solve(self) -> None:
        """Stop counting the trials that run out of steps."""
        self.exhausted_trials_left = np.inf

    def update(self) -> None:
        """At a new iterate, set the limit for its trial points from the steps that it took."""
        self.first_steps = self.first_steps or self.latest_steps
        ceiling = min(max(TOTAL_STEP_RATIO * self.first_steps, MIN_TOTAL_STEP_LIMIT), MAX_STEPS)
        self.limit = min(max(TRIAL_STEP_RATIO * self.latest_steps, MIN_STEP_LIMIT), ceiling)


class ShootingIntegrator:
    """Propagates the segments from x, and holds the scales and the error control for doing so."""

    def __init__(
        self, bvp: BoundaryValueProblem, breaks: np.ndarray, conditions: BoundaryConditions
    ) -> None:
        self._bvp, self._conditions = bvp, conditions
        self._segment_count = len(breaks) - 1
        self._state_count, self._unknown_count = len(bvp.motion.labels), bvp.matrix.shape[1]
        self.propagator = Propagator(bvp.motion, breaks)
        self.budget = StepBudget()

        node_count = self._segment_count * self._state_count if self._segment_count > 1 else 0
        self.scales = ResidualScales(
            states=np.ones(self._state_count),
            inputs=np.ones(len(bvp.offset)),
            nodes=np.ones(node_count),
            equations=np.ones(len(bvp.condition_scales) + node_count),
        )
        self.usual_row_scales = self.scales.equations  # from `rescale`, whatever `scale_rows` does
        self.scaled_control = ErrorControl(VALUE_TOLERANCE, self.scales.states)  # from `rescale`
        self.fitted_control: ErrorControl | None = None  # from `fit_control`; it takes precedence
        self.tensor_tolerance = TENSOR_TOLERANCE
        # False if the model is not traced. Finite differences are then used.
        self.has_exact_tensors = all(
            isinstance(function, Program) for function in (bvp.motion.rates, bvp.conditions)
        )

        self.always_searches = False  # whether every propagation is searched
        self._latest_search: tuple[bytes, ErrorControl, Searched] | None = None  # with its x

    @property
    def control(self) -> ErrorControl:
        """The integrator's error control, for F."""
        return self.fitted_control or self.scaled_control

    @property
    def _must_search(self) -> bool:
        """Whether a propagation is to be searched for pulses that its steps passed over."""
        return self.always_searches or self.fitted_control is not None

    def starts_and_static(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The segments' first states y(t0), s_1, ..., s_M-1, as (M, states); and (p, t0, tf)."""
        inputs, n = self._bvp.inputs(x), self._state_count
        states = np.concatenate([inputs[:n], x[self._unknown_count :]])
        return states.reshape(-1, n)[: self._segment_count], inputs[n:]

    def propagate(
        self, x: np.ndarray, dense: bool = False, max_steps: int = MAX_STEPS
    ) -> ODESolution:
        """Propagate the states over all segments, in τ. It may raise `IntegrationFailure`."""
        if self._must_search:
            return self.searched(x, max_steps).propagation
        starts, static = self.starts_and_static(x)
        return self.propagator.integrate(starts, static, self.control, None, dense, max_steps)

    def searched(self, x: np.ndarray, max_steps: int = MAX_STEPS) -> Searched:
        """Propagate, and search for features that a step missed. The latest result is cached."""
        if (found := self._known_search(x)) is None:
            found = self.propagator.searched(*self.starts_and_static(x), self.control, max_steps)
            self._latest_search = x.tobytes(), self.control, found
        return found

    def _known_search(self, x: np.ndarray) -> Searched | None:
        """The cached search, if it was made at this x with the current error control."""
        latest = self._latest_search
        return (
            latest[2] if latest and latest[0] == x.tobytes() and latest[1] is self.control else None
        )

    def tensor_stops(self, x: np.ndarray) -> np.ndarray:
        """The τ at which the tensors' integration must stop, to resolve what a search found."""
        found = self.searched(x) if self._must_search else self._known_search(x)
        if found is None:
            return self.propagator.time_events(self._bvp.inputs(x)[self._state_count :])
        return np.union1d(found.stops, found.propagation.steps)

    def rescale(self, x: np.ndarray) -> None:
        """Take the scales from the propagation at x."""
        inputs = self._bvp.inputs(x)
        initial, static = np.split(inputs, [self._state_count])
        self.budget.first_steps = 0
        # The initial state gives the scales for the rough propagation. They remain if it fails.
        initial_scales = state_scales(self._bvp, np.abs(initial))
        self.scales = dataclasses.replace(self.scales, states=initial_scales)
        self.scaled_control = ErrorControl(VALUE_TOLERANCE, initial_scales)
        try:
            propagation = self.rough(x).propagation
        except IntegrationFailure:
            return
        # In a narrow pulse, the rounding of the time is as large as that of an offset.
        has_pulses = self.always_searches or len(self.propagator.time_events(static))
        noise = (step_noise if has_pulses else offset_noise)(self._bvp.motion, propagation, static)
        nodes = x[self._unknown_count :]
        floors = noise / VALUE_TOLERANCE
        conditions = self._conditions
        self.scales = scales_of_propagation(
            self._bvp, propagation, inputs, nodes, conditions, conditions.jacobian, floors
        )
        self.usual_row_scales = self.scales.equations
        self.scaled_control = ErrorControl(VALUE_TOLERANCE, np.maximum(self.scales.states, floors))
        attainable = min((noise / self.scales.states).max(), LOOSEST_TENSOR_TOLERANCE)
        self.tensor_tolerance = max(TENSOR_TOLERANCE, attainable)

    def checkpoint(self) -> Callable[[], None]:
        """A function that restores the scales, the error control and the step budget of now."""
        saved = vars(self) | {"budget": copy.copy(self.budget)}
        return lambda: vars(self).update(saved)

    def rough(self, x: np.ndarray) -> Searched:
        """A propagation that only shows the sizes of the states."""
        starts, static = self.starts_and_static(x)
        control = ErrorControl(SIZING_TOLERANCE, self.scales.states)
        if self._must_search:
            return self.propagator.searched(starts, static, control)
        stops = self.propagator.time_events(static)
        return Searched(self.propagator.integrate(starts, static, control, stops), stops)

    def fit_control(self, x: np.ndarray) -> None:
        """Integrate at the finest tolerance from now on, with the states' own sizes at x."""
        self.fitted_control = self.control  # from here on, every propagation is searched
        rough = self.rough(x)
        self.fitted_control, _ = self.propagator.fitted_control(
            *self.starts_and_static(x), FINEST_TOLERANCE, rough
        )
        self.budget.latest_steps = len(self.searched(x).propagation.legs)
        self.budget.first_steps = 0
        self.budget.update()
        # The steps of finite differences must suit a small state too.
        inputs, magnitudes = self.scales.inputs.copy(), state_sizes(rough.propagation).magnitude
        np.copyto(inputs[: self._state_count], magnitudes, where=magnitudes > 0)
        self.scales = dataclasses.replace(self.scales, inputs=inputs)

    def scale_rows(self, scales: np.ndarray) -> None:
        """Divide F by these, until `rescale`. A hyperplane keeps its own scale."""
        equations = scales[: len(self.scales.equations)]
        self.scales = dataclasses.replace(self.scales, equations=equations)
