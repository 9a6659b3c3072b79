"""Propagate one phase of a simulation under its control law, to a time or to an event.

A closed loop that is traced runs on the compiled integrator, which locates its event and each
change of branch. Any other runs on SciPy's, through the user's own functions. So does one that the
compiled integrator gives up on, as it may only be stiff.

Where the functions are traced, the propagation can then be searched for pulses that its steps
passed over (`stops.py`).
"""

import math
from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np

from frpm.autodiff.graph import Program
from frpm.autodiff.intervals import abrupt_steps
from frpm.errors import ProblemError
from frpm.integration.compiled_integrator import integrate
from frpm.integration.events import find_time_events
from frpm.integration.ode import DeadEnd, Guard, IntegrationFailure, ODESolution, compiled_system
from frpm.integration.rounding import rounding_noise
from frpm.integration.scipy_integrator import IntegratorStep, ScipyIntegrator, just_inside
from frpm.model.guesses import Span
from frpm.model.model import Model, as_points
from frpm.simulation.closed_loop import LAG, ClosedLoop, Setting
from frpm.simulation.controls import Timing
from frpm.simulation.endings import EVENT_REACHED, IGNORED_START, EventMonitor
from frpm.simulation.stops import MAX_REPEATS, feature_places
from frpm.solution.radau import radau_grid

INTEGRATOR_MARGIN = 1e-3  # the integrator's tolerance over the accuracy, since its errors add up
MAX_STEP = 0.01  # as a fraction of the phase: a longer step could pass over a pulse
MAX_COMPILED_STEPS = 50_000  # beyond those at the knots. More suggest stiff dynamics
LONG_GUARD = 200  # steps of a program, beyond which it pays to compile its margins apart
SMALL_STATE = 1e-3  # a state is accurate in relative terms down to this fraction of its size
AT_REST = 100  # spacings of a state's value: a smaller move is only rounding
SAME_TIME = 1e-11  # as a fraction of the phase: knots closer than this are one
SHORT_OF_THE_EDGE = 1e-10  # likewise: how far from a dead end a flight stops
EVENT_SAMPLES = 100  # at which the size of the event is then measured
NODES_PER_STEP = 8  # through which a polynomial repeats the dense output of a step
NOISE_SAMPLES = 16  # times at which the noise of the controls is measured
MISSED = 1e3  # stops have shown something new if they change y by this many times the tolerance


class Snapshots(NamedTuple):
    """A propagation at some times. Each array has a row for each."""

    tau: np.ndarray  # the fractions of its span
    y: np.ndarray
    commanded: np.ndarray  # the controls, before any limit
    variables: np.ndarray  # the states, the applied controls, and zeros for their rates


class _ScipySteps:
    """The dense output of SciPy's steps, as an `ODESolution` gives its own."""

    def __init__(self, start: float, move: np.ndarray) -> None:
        self.times, self.steps, self._first = [start], list[IntegratorStep](), move

    def at(self, times: np.ndarray) -> np.ndarray:
        """The move from the origin at each time."""
        moves, sign = np.tile(self._first, (len(times), 1)), np.sign(self.times[-1] - self.times[0])
        owner = np.searchsorted(sign * np.array(self.times[1:-1]), sign * times)
        for k in np.unique(owner) if self.steps else ():
            step = self.steps[k]
            moves[owner == k] = step.dense_output(times[owner == k] - step.epoch).T
        return moves


class PhasePropagation:
    """The propagation of one phase, and its dense output afterward.

    Args:
        loop: The phase with its law and its event.
        model: The model, with this flight's parameter values.
        timing: When the flight is expected to start and to end.
        span: The times over which to integrate, unless the event comes first.
        first: The variables at the start. Of the controls, only those that continue are read.
        free: The free parameters.
        accuracy: The relative error that is allowed in the end.

    Attributes:
        times: The start, and the end of each step.
        at_steps: The `Snapshots` at those times.
        occurred: Whether the event ended it.
        sizes: The typical size of each entry of y.
        control_sizes: Those of the controls.
        setting: Its numbers. The origin of y is zero, or the initial value of what stays near it.
        has_pulses: Whether `search` has found something that the first steps had missed.
        unresolved: The time from which a step may still have passed over a pulse, or None.

    Raises:
        ProblemError: If the integration cannot go on; or the user's own exception, if that is why.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        model: Model,
        timing: Timing,
        span: Span,
        first: np.ndarray,
        free: np.ndarray,
        accuracy: float,
    ) -> None:
        self.loop, self.phase, self._span = loop, model.phases[loop.phase.number], span
        self._parameters, self._tolerance = model.parameters, INTEGRATOR_MARGIN * accuracy
        n, m = self.phase.states.size, self.phase.controls.size
        guessed = model.sizes.variables[self.phase.number]
        guessed = np.where(np.isnan(guessed), 1.0, guessed)
        self.control_sizes, integrals = guessed[n : n + m], np.zeros(loop.first_slewing - n)
        self.sizes = np.concatenate([guessed[:n], integrals + 1, self.control_sizes[loop.slewing]])
        self._initial = np.concatenate([first[:n], integrals, first[n + loop.slewing]])

        length = min(abs(timing.end - timing.start) or math.inf, abs(span[1] - span[0]))
        bounds = [
            v.limits.numbers(free)
            for v in self.phase.numeric.variables.values()
            if v.kind != "state"
        ]
        lower, upper = (np.concatenate([[], *(pair[side] for pair in bounds)]) for side in (0, 1))
        self.setting = Setting(timing, free, lower, upper, np.empty(0), length, 0 * self.sizes)
        if len(loop.slewing):
            self._start_the_actuators(accuracy)

        self.occurred = self.has_pulses = False
        self.unresolved: float | None = None
        self._stops = np.empty(0)  # the times that bound the features found so far
        self._is_compiled = span[0] != span[1] and loop.graph is not None
        self._integrate()
        if self._move_the_origin():
            self._integrate()

    def _start_the_actuators(self, accuracy: float) -> None:
        """Start each integrated control on its command, unless it continues or has a start."""
        loop, setting, m = self.loop, self.setting, self.phase.controls.size
        p, start = self._parameters.fields(setting.free), self._just_after_the_start()
        commands = loop.saturated(loop.commanded(start, self._initial, p, setting), setting)
        for place, k in enumerate(loop.slewing.tolist(), loop.first_slewing):
            variable, j = self.phase.numeric.components[self.phase.states.size + k]
            if not variable.continued[j]:
                lowest, highest = variable.ends[0].limits.numbers(setting.free)
                self._initial[place] = min(max(commands[k], lowest[j]), highest[j])
        sizes = (self.sizes + np.abs(self._initial))[loop.first_slewing :]
        # A side with no limit gets one that takes no time to speak of.
        unlimited = sizes / (LAG * (setting.length or 1.0))
        setting.lower[m:] = np.where(np.isinf(setting.lower[m:]), -unlimited, setting.lower[m:])
        setting.upper[m:] = np.where(np.isinf(setting.upper[m:]), unlimited, setting.upper[m:])
        self.setting = setting._replace(band=accuracy * sizes)

    def _just_after_the_start(self) -> float:
        return float(np.clip(self._span[0], *just_inside(*self._span)))

    @property
    def span(self) -> Span:
        """From the start to where it ended."""
        return float(self.times[0]), float(self.times[-1])

    def _move_the_origin(self) -> bool:
        """Measure from its initial value each state that moves little beside that. True if any.

        A tolerance relative to the value would leave such a motion unresolved.
        """
        ranges = np.abs(self.at_steps.y - self._initial).max(axis=0)
        rounding = np.spacing(np.abs(self._initial))
        is_far = (ranges < SMALL_STATE * np.abs(self._initial)) & (ranges > AT_REST * rounding)
        self.setting.origin[is_far] = self._initial[is_far]
        self.sizes[is_far] = np.maximum(ranges, rounding / (SMALL_STATE * self._tolerance))[is_far]
        return bool(is_far.any())

    def search(self) -> None:
        """Look for pulses within the steps, and repeat with stops there until none is new."""
        programs = [program for program in self.loop.programs_to_search if program]
        for _ in range(MAX_REPEATS):
            if not len(stops := self._feature_times(programs)):
                return
            times, before = self.times, self.at_steps.y
            self._stops = np.concatenate([self._stops, stops, times[1:-1]])
            self._integrate()
            # The same steps, cut finer. So only what they had missed can make a difference.
            shared = np.abs(times - times[0]) <= abs(self.times[-1] - times[0])
            sizes = SMALL_STATE * self.sizes + np.abs(before - self.setting.origin).max(axis=0)
            changes = np.abs(self.y_at(times[shared]) - before[shared])
            differs = (changes > MISSED * self._tolerance * sizes).any(axis=1)
            if not differs.any():
                return
            self.has_pulses = True
        self.unresolved = float(times[differs.argmax()])

    def _feature_times(self, programs: list[Program]) -> np.ndarray:
        """The times within the steps that bound the narrow features of these programs."""
        span, branches = self.span, not self._is_compiled
        if span[0] == span[1] or not any(abrupt_steps(p, branches).names for p in programs):
            return np.empty(0)
        duration = span[1] - span[0]
        edges = self.at_steps.tau
        breaks = np.unique(np.round(edges / SAME_TIME)) / round(1 / SAME_TIME)
        grid = radau_grid(breaks, np.full(len(breaks) - 1, NODES_PER_STEP))
        values = self.variables_at(grid.fractions)

        def points_at(tau: np.ndarray) -> np.ndarray:
            """By interpolation, since the search reads far more points than the steps have."""
            inside = grid.interpolation(tau, nodes_only=True) @ values
            return as_points(inside, tau, span, self.setting.free)

        constants = self._parameters.constant_values
        places = [feature_places(p, constants, points_at, edges, branches) for p in programs]
        return span[0] + np.concatenate(places) * duration

    def _integrate(self) -> None:
        """One propagation, with the stops that are known."""
        try:
            if self._is_compiled:
                self._integrate_as_far_as_it_goes()
        except IntegrationFailure:
            self._is_compiled = False
        if not self._is_compiled:
            self._integrate_in_python()
        self.at_steps = self.sample(self.times)

    def _integrate_as_far_as_it_goes(self) -> None:
        """At a dead end, either the event has all but occurred, or the flight fails."""
        try:
            return self._integrate_compiled(self._span)
        except DeadEnd as raised:
            failure = raised
        loop, setting, start, edge = self.loop, self.setting, self._span[0], failure.time
        if math.ulp(edge) > SHORT_OF_THE_EDGE * setting.length:
            raise failure  # it may be only the rounding of t, which SciPy's wrapper allows for
        p, size = self._parameters.fields(setting.free), len(self.sizes)
        if loop.event and edge != start:
            self._integrate_compiled((start, edge - SHORT_OF_THE_EDGE * (edge - start)))
            every = slice(None, None, -(len(self.times) // EVENT_SAMPLES + 1))
            along = zip(self.times[every], self.y_at(self.times[every]))
            g = np.abs([loop.event_value(t, y, p, setting) for t, y in along])
            if self.occurred or g[0] < EVENT_REACHED * g.max():
                self.occurred = True
                return None
        y = setting.origin + failure.point[:size]
        if failure.has_no_value:
            try:
                rates = loop.rates(failure.point[size], y, p, setting)
            except Exception as error:
                rates, failure.raised = np.full(size, np.nan), error
            if np.isfinite(rates).all():
                raise failure  # only the graph has none
            k = int(np.isfinite(rates).argmin())
            failure.reason = f"the rate of {loop.labels[k]} is {rates[k]}"
        self._explain(failure, y, has_moved=edge != start)

    def _integrate_compiled(self, span: Span) -> None:
        assert self.loop.graph is not None
        (rates, held), setting = self.loop.graph, self.setting
        constants, guard = self._parameters.constant_values, None
        if held is not None:
            is_long = len(held.guard.steps) > LONG_GUARD
            margins = compiled_system(held.margins, constants) if is_long else None
            guard = Guard(compiled_system(held.guard, constants), held.states, margins)
            rates = held.rates
        knots = self.loop.law.knots(setting.timing)
        edges = _with_short_steps(_between(span, knots, self._stops), setting.length)
        found = integrate(
            compiled_system(rates, constants, self.loop.labels),
            self._initial - setting.origin,
            edges,
            setting.flat(),
            rtol=self._tolerance,
            atol=self._tolerance * SMALL_STATE * self.sizes,
            dense=True,
            max_steps=MAX_COMPILED_STEPS + 2 * len(edges),
            guard=guard,
            ends_after=IGNORED_START * setting.length if self.loop.event else math.inf,
        )
        if self.loop.event and found.modes is not None and np.isnan(found.modes[:, -1]).any():
            raise IntegrationFailure(math.nan, "the event is NaN")
        self._dense: ODESolution | _ScipySteps = found
        self.times: np.ndarray = found.steps
        self.occurred = found.has_ended_early

    def _integrate_in_python(self) -> None:
        loop, setting, (start, end) = self.loop, self.setting, self._span
        p, y, loop.no_root = self._parameters.fields(setting.free), self._initial, ""
        self._dense = dense = _ScipySteps(start, y - setting.origin)
        self.occurred, monitor = False, None
        if loop.event:
            monitor = EventMonitor(
                partial(loop.event_value, p=p, setting=setting), start, setting.length
            )
        integrator = ScipyIntegrator(
            loop.labels,
            SMALL_STATE * self.sizes,
            self._tolerance,
            setting.length,
            max_step=lambda t: MAX_STEP * max(setting.length, abs(t - start)),
            origin=setting.origin,
        )
        edges = _between(self._span, self._known_knots(self._span), self._stops).tolist()
        try:
            for step in (
                integrator.steps(partial(loop.rates, p=p, setting=setting), edges, y)
                if start != end
                else ()
            ):
                y = step.origin + step.move
                crossing = monitor.crossing(step) if monitor else None
                dense.steps.append(step)
                dense.times.append(float(step.t if crossing is None else crossing))
                if crossing is not None:
                    self.occurred = True
                    break
        except IntegrationFailure as failure:
            if not (monitor and monitor.is_at_event):
                self._explain(failure, y, has_moved=bool(dense.steps))
            self.occurred = True
        self.times = np.array(dense.times)

    def _known_knots(self, span: Span) -> np.ndarray:
        """The controls' knots and the time events of the model."""
        switches = find_time_events(self.phase, span, self.setting.free).switches
        return np.append(
            self.loop.law.knots(self.setting.timing), span[0] + switches * (span[1] - span[0])
        )

    def edges(self) -> np.ndarray:
        """The ends of its span, and the times between at which it is known to have a corner."""
        return _between(self.span, self._known_knots(self.span), np.empty(0))

    @property
    def branch_changes(self) -> np.ndarray:
        """The times at which the compiled integrator located a change of branch."""
        return self._dense.mode_changes if isinstance(self._dense, ODESolution) else np.empty(0)

    def y_at(self, times: np.ndarray) -> np.ndarray:
        """A row of y for each time."""
        return self.setting.origin + self._dense.at(times)

    def sample(self, times: np.ndarray, leg: Span | None = None) -> Snapshots:
        """At an end of `leg`, or else of the span, a control takes its value from inside."""
        y, (start, end), n = self.y_at(times), self.span, self.phase.states.size
        low, high = just_inside(*(leg or (start, end)))
        inside = np.minimum(np.maximum(times, low), high)
        commanded = self.loop.commands(inside, y, self._parameters, self.setting)
        variables = np.zeros((len(times), self.phase.width))
        variables[:, :n] = y[:, :n]
        variables[:, n : n + commanded.shape[1]] = self.loop.applied(commanded, y, self.setting)
        return Snapshots((times - start) / ((end - start) or 1.0), y, commanded, variables)

    def variables_at(self, tau: np.ndarray) -> np.ndarray:
        """The `Snapshots.variables` at these fractions of its span."""
        start, end = self.span
        return self.sample(start + tau * (end - start)).variables

    def noise(self) -> np.ndarray:
        """The most that rounding changes y, and then each commanded control."""

        def row(t: float, y: np.ndarray) -> np.ndarray:
            inside = np.clip([t], *just_inside(*self.span))
            return np.append(y, self.loop.commands(inside, y[None], self._parameters, self.setting))

        times = self.times[:: len(self.times) // NOISE_SAMPLES + 1]
        return np.abs([rounding_noise(row, *each) for each in zip(times, self.y_at(times))]).max(
            axis=0
        )

    def _explain(self, failure: IntegrationFailure, y: np.ndarray, has_moved: bool) -> NoReturn:
        """Raise the user's own exception with a note of the time, or else a `ProblemError`."""
        where = f"at t = {failure.time:.9g}"
        if failure.raised is not None:
            failure.raised.add_note(f"In the simulation {where}{self.phase.numeric.place}.")
            raise failure.raised from None
        p = self._parameters.fields(self.setting.free)
        _, x, u, _ = self.loop.arguments(failure.time, y, p, self.setting)
        values = f"x = {x} and u = {u}" if len(u) else f"x = {x}"
        advice = ". End it sooner with until= to see how it got there" if has_moved else ""
        if has_moved and self.loop.event:
            advice = ". Its event had not occurred. Give a time as until= to see how it got there"
        raise ProblemError(
            f"the simulation cannot go on {where}: {failure.reason}. There {values}"
            f"{self.loop.no_root}{advice}"
        ) from None


def _between(span: Span, knots: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The span's ends with these times between, in its order. Knots that all but meet are one."""
    (low, high), gap = sorted(span), SAME_TIME * abs(span[1] - span[0])
    knots = np.sort(knots[(knots > low + gap) & (knots < high - gap)])
    knots = knots[np.diff(knots, prepend=low) > gap]
    edges = np.concatenate(
        [[low], np.union1d(knots, stops[(stops > low) & (stops < high)]), [high]]
    )
    return edges if span[1] >= span[0] else edges[::-1]


def _with_short_steps(edges: np.ndarray, length: float) -> np.ndarray:
    """More edges, so that no leg exceeds MAX_STEP of `length`, or of the time that has passed."""
    passed = np.abs(edges - edges[0]) / length
    stretched = np.where(passed > 1, 1 + np.log(np.maximum(passed, 1.0)), passed) / MAX_STEP
    firsts = np.append(0, np.cumsum(np.ceil(np.diff(stretched)).astype(int).clip(1)))
    stretched = np.interp(np.arange(firsts[-1] + 1), firsts, stretched) * MAX_STEP
    passed = np.where(stretched > 1, np.exp(stretched - 1), stretched)
    finer = edges[0] + math.copysign(length, edges[-1] - edges[0]) * passed
    finer[firsts] = edges
    return finer
