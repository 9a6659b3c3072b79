"""Propagate one phase of a simulation under its control law, to a time or to an event.

With the saturated control u = u(t, x), the running cost L and the integrands g of the integral
constraints, the integrated vector y = (x, J, G) obeys

    dx/dt = f(t, x, u, p),    dJ/dt = L(t, x, u, p),    dG/dt = g(t, x, u, p)

These are the user's own functions, so nothing is compiled. Where they can be traced, the
propagation is then searched for pulses that its steps passed over (`stops.py`).
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import NoReturn

import numpy as np

from frpm.autodiff.graph import Program
from frpm.autodiff.intervals import abrupt_steps
from frpm.autodiff.plain_calls import PlainCall
from frpm.errors import ProblemError
from frpm.integration.events import find_time_events
from frpm.integration.ode import IntegrationFailure
from frpm.integration.rounding import rounding_noise
from frpm.integration.scipy_integrator import IntegratorStep, ScipyIntegrator, just_inside
from frpm.model import returns
from frpm.model.fields import Fields
from frpm.model.guesses import Span
from frpm.model.model import Model, as_points
from frpm.model.phase_model import PhaseModel
from frpm.simulation.controls import ControlLaw
from frpm.simulation.endings import Event, EventMonitor
from frpm.simulation.programs import programs_to_search
from frpm.simulation.stops import MAX_REPEATS, feature_places
from frpm.solution.radau import radau_grid

MAX_STEP = 0.01  # as a fraction of the phase: a longer step could pass over an untraced pulse
SMALL_STATE = 1e-3  # a state is accurate in relative terms down to this fraction of its size
AT_REST = 100  # spacings of a state's value: a smaller move is only rounding
SAME_TIME = 1e-11  # as a fraction of the phase: knots closer than this are one
NODES_PER_STEP = 8  # through which a polynomial repeats the dense output of a step
NOISE_SAMPLES = 16  # times at which the noise of the controls is measured
MISSED = 1e3  # stops have shown something new if they change y by this many times the tolerance


class PhasePropagation:
    """The propagation of one phase from `initial_state`, and its dense output afterward.

    Attributes:
        times: The start, and the end of each step that has been taken.
        sizes: The typical size of each entry of y.
        origin: What each entry of y is measured from: zero, or its initial value if it stays near.
        control_sizes: Those of the controls.
        unresolved: The time from which a step may still have passed over a pulse, or None.
        is_sampled: Whether a control law or the event could not be traced, and so not searched.
    """

    def __init__(
        self,
        model: Model,
        phase: PhaseModel,
        law: ControlLaw,
        free: np.ndarray,
        initial_state: np.ndarray,
    ) -> None:
        self._phase, self._law = phase, law
        self._free, self._p = free, model.parameters.fields(free)
        costs = (model.problem.running_cost, phase.numeric.declared.running_cost)
        self._running_costs = [cost for cost in costs if cost is not None]
        count = phase.states.size
        integrands = phase.result_labels[len(phase.rates) + 1 : phase.first_path_result]
        integrals = [f"the cost{phase.numeric.place}", *integrands]
        self._labels = phase.integrated_labels[:count] + integrals
        self._initial = np.concatenate([initial_state, np.zeros(len(integrals))])
        guessed = np.nan_to_num(model.sizes.variables[phase.number], nan=1.0)
        self.sizes = np.concatenate([guessed[:count], np.ones(len(integrals))])
        self.origin = np.zeros(len(self.sizes))
        self.control_sizes = guessed[count : count + phase.controls.size]
        self.times: list[float] = []
        self.unresolved: float | None = None
        self.is_sampled = False
        self._steps: list[IntegratorStep] = []
        self._no_root = ""  # a sentence on the latest root that the model did not find
        self._stops: list[float] = []  # the times that bound the features found so far

    def propagate(self, span: Span, length: float, tolerance: float, event: Event | None) -> bool:
        """Integrate over `span`, or up to the event. Returns whether the event occurred.

        `length` is the expected duration, as a magnitude. Raises `ProblemError` if the integration
        cannot go on, or the user's own exception if that is why.
        """
        occurred = self._integrate(span, length, tolerance, event)
        if self._move_the_origin(tolerance):
            occurred = self._integrate(span, length, tolerance, event)
        programs, self.is_sampled = programs_to_search(self._phase, self._law, event)
        for _ in range(MAX_REPEATS):
            if not (stops := self._feature_times(programs)):
                return occurred
            times = np.array(self.times)
            before = np.array([self._y_at(t) for t in self.times])
            self._stops += [*stops, *self.times[1:-1]]
            occurred = self._integrate(span, length, tolerance, event)
            # The same steps, cut finer. So only what they had missed can make a difference.
            shared = np.abs(times - span[0]) <= abs(self.times[-1] - span[0])
            after = np.array([self._y_at(t) for t in times[shared].tolist()])
            sizes = SMALL_STATE * self.sizes + np.abs(before - self.origin).max(axis=0)
            differs = (np.abs(after - before[shared]) > MISSED * tolerance * sizes).any(axis=1)
            if not differs.any():
                return occurred
        self.unresolved = float(times[differs.argmax()])
        return occurred

    def _move_the_origin(self, tolerance: float) -> bool:
        """Measure from its initial value each state that moves little beside that. True if any.

        A tolerance relative to the value would leave such a motion unresolved.
        """
        moves = (
            np.reshape([step.move for step in self._steps], (-1, len(self.sizes))) - self._initial
        )
        ranges, rounding = np.abs(moves).max(axis=0, initial=0.0), np.spacing(np.abs(self._initial))
        is_far = (ranges < SMALL_STATE * np.abs(self._initial)) & (ranges > AT_REST * rounding)
        self.origin[is_far] = self._initial[is_far]
        self.sizes[is_far] = np.maximum(ranges, rounding / (SMALL_STATE * tolerance))[is_far]
        return bool(is_far.any())

    def _feature_times(self, programs: list[Program]) -> list[float]:
        """The times within the steps that bound the narrow features of these programs."""
        phase, span = self._phase, (self.times[0], self.times[-1])
        if span[0] == span[1] or not any(abrupt_steps(program).names for program in programs):
            return []
        count, duration = phase.states.size, span[1] - span[0]
        edges = (np.array(self.times) - span[0]) / duration
        breaks = np.unique(np.round(edges / SAME_TIME)) / round(1 / SAME_TIME)
        grid = radau_grid(breaks, np.full(len(breaks) - 1, NODES_PER_STEP))
        rows = self.sample(span[0] + grid.fractions * duration, span)
        controls = np.clip(rows[:, len(self.sizes) :], self._law.lower, self._law.upper)
        values = np.zeros((len(rows), phase.width))
        values[:, : count + phase.controls.size] = np.hstack([rows[:, :count], controls])

        def points_at(tau: np.ndarray) -> np.ndarray:
            """By interpolation, since the search reads far more points than the steps have."""
            return as_points(
                grid.interpolation(tau, nodes_only=True) @ values, tau, span, self._free
            )

        constants = phase.traced.parameters.constant_values
        places = [feature_places(program, constants, points_at, edges) for program in programs]
        return list(span[0] + np.concatenate(places) * duration)

    def _integrate(self, span: Span, length: float, tolerance: float, event: Event | None) -> bool:
        """One propagation, with the stops that are known."""
        start, end = span
        self.times, self._steps, y = [start], [], self._initial
        if start == end:
            return False
        # A first call shows which controls fall back on their guesses, and so adds their knots.
        self._law.commanded(float(np.clip(start, *just_inside(*span))), self._x(y))
        monitor = EventMonitor(self._checked(event), start, length) if event else None
        integrator = ScipyIntegrator(
            self._labels,
            SMALL_STATE * self.sizes,
            tolerance,
            length,
            max_step=lambda t: MAX_STEP * max(length, abs(t - start)),
            origin=self.origin,
        )
        try:
            for step in integrator.steps(self._rates, self.edges(span, self._stops), y):
                y = step.origin + step.move
                crossing = monitor.crossing(step) if monitor else None
                self._steps.append(step)
                self.times.append(float(step.t if crossing is None else crossing))
                if crossing is not None:
                    return True
        except IntegrationFailure as failure:
            if monitor and monitor.is_at_event:
                return True
            self._explain(failure, y)
        return False

    def edges(self, span: Span, stops: Sequence[float] = ()) -> list[float]:
        """The span's ends, with the controls' knots, the time events and these stops between."""
        (low, high), duration = sorted(span), span[1] - span[0]
        events = span[0] + find_time_events(self._phase, span, self._free).switches * duration
        edges, gap = [low], SAME_TIME * abs(duration)
        for knot in sorted([*self._law.knots, *events.tolist()]):
            if edges[-1] + gap < knot < high - gap:
                edges.append(knot)
        edges = sorted({*edges, high, *(stop for stop in stops if low < stop < high)})
        return edges if duration >= 0 else edges[::-1]

    def sample(self, times: np.ndarray, leg: Span) -> np.ndarray:
        """A row of y and the commanded (unsaturated) controls at each time.

        At an end of `leg`, where a control may jump, it takes its value from inside the leg.
        """
        rows = [self._y_at(t) for t in times.tolist()]
        inside = np.clip(times, *just_inside(*leg))
        controls = [self._law.commanded(t, self._x(y)) for t, y in zip(inside, rows)]
        return np.hstack([rows, controls])

    def noise(self) -> np.ndarray:
        """The most that rounding changes each column of `sample` by."""
        span = self.times[0], self.times[-1]

        def row(t: float, y: np.ndarray) -> np.ndarray:
            inside = float(np.clip(t, *just_inside(*span)))
            return np.append(y, self._law.commanded(inside, self._x(y)))

        times = self.times[:: len(self.times) // NOISE_SAMPLES + 1]
        return np.abs([rounding_noise(row, t, self._y_at(t)) for t in times]).max(axis=0)

    def _y_at(self, t: float) -> np.ndarray:
        if not self._steps:
            return self._initial
        sign = np.sign(self.times[-1] - self.times[0])
        after = bisect_left(self.times, sign * t, 1, len(self._steps), key=lambda end: sign * end)
        return self._steps[after - 1](t)

    def _x(self, y: np.ndarray) -> Fields:
        return Fields(self._phase.states, y[: self._phase.states.size].copy())

    def _arguments(self, t: float, y: np.ndarray) -> tuple[float, Fields, Fields, Fields]:
        """(t, x, u, p), for a user's function."""
        x = self._x(y)
        return np.float64(t), x, Fields(self._phase.controls, self._law(t, x)), self._p

    def _rates(self, t: float, y: np.ndarray) -> np.ndarray:
        phase, arguments = self._phase, self._arguments(t, y)
        dynamics = phase.numeric.declared.dynamics
        assert dynamics is not None
        with PlainCall() as call:
            rates = returns.by_name(
                dynamics(*arguments), f"dynamics{phase.numeric.place}", phase.states
            )
            costs = (returns.one_number(f(*arguments), "running_cost") for f in self._running_costs)
            rates.append(sum(cost for (cost,) in costs))
            for name in phase.integrands:
                rates += returns.flatten(phase.sources[name](*arguments), f"constraint {name!r}")
        if call.failures:
            self._no_root = f". At t = {t:.9g}, {call.failures.pop()}"
        return np.array(rates, dtype=float)

    def _checked(self, event: Event) -> Callable[[float, np.ndarray], float]:
        """The event as a function of t and y, which refuses a result that cannot cross zero."""
        label = f"the event{self._phase.numeric.place}"

        def g(t: float, y: np.ndarray) -> float:
            (value,) = returns.one_number(event(*self._arguments(t, y)), label)
            if isinstance(value, bool | np.bool_):
                raise ProblemError(
                    f"{label} returned True or False; return a number that crosses zero, such "
                    "as x.h - 100"
                )
            if np.isnan(value):
                raise ProblemError(f"{label} is NaN at t = {t:.9g}")
            return float(value)

        return g

    def _explain(self, failure: IntegrationFailure, y: np.ndarray) -> NoReturn:
        """Raise the user's own exception with a note of the time, or else a `ProblemError`."""
        where = f"at t = {failure.time:.9g}"
        if failure.raised is not None:
            failure.raised.add_note(f"In the simulation {where}{self._phase.numeric.place}.")
            raise failure.raised from None
        _, x, u, _ = self._arguments(failure.time, y)
        values = f"x = {x} and u = {u}" if len(u) else f"x = {x}"
        advice = ". End it sooner with until= to see how it got there" if self._steps else ""
        raise ProblemError(
            f"the simulation cannot go on {where}: {failure.reason}. There {values}"
            f"{self._no_root}{advice}"
        ) from None
