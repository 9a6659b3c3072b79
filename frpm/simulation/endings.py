"""When each phase of a simulation ends: as guessed, at a given time, or at an event."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from frpm.arguments import by_phase
from frpm.errors import ProblemError
from frpm.integration.events import locate_zero
from frpm.integration.scipy_integrator import IntegratorStep
from frpm.model.fields import Fields
from frpm.model.guesses import Guess, Span
from frpm.model.limits import read_numbers
from frpm.model.model import Model

Event = Callable[[float, Fields, Fields, Fields], float]  # g(t, x, u, p): a phase ends at its zero
Until = float | Event

HORIZON = 100.0  # how long an event is waited for by default, in guessed durations
CHECKS_IN_A_STEP = 4  # points in each step of the integrator at which the sign of g is checked
# A crossing within this fraction of the expected duration is the zero on which the phase starts.
IGNORED_START = 1e-6
# A model may have no value past its event. If the integration fails with |g| under this fraction of
# its largest value, the event has occurred.
EVENT_REACHED = 1e-8


@dataclass(frozen=True)
class Ending:
    """How one phase ends: at `time`, at `event`, or else as guessed."""

    place: str  # " in phase 'name'", or nothing, for messages
    guessed: Span
    has_duration: bool  # it declares a duration, so its end moves with its start
    has_fixed_end: bool
    is_only_phase: bool
    time: float | None
    event: Event | None
    horizon: float | None  # how long the event is waited for, if the user said

    def expected_span(self, start: float) -> Span:
        """The phase's times, given its true start: earlier phases may not have ended as guessed."""
        duration = self.guessed[1] - self.guessed[0]
        end = self.guessed[1] if self.time is None else self.time
        starts_past_end = (end - start) * (duration or 1.0) < 0
        end_may_move = self.event is not None or not self.has_fixed_end
        keeps_duration = self.has_duration or (starts_past_end and end_may_move)
        if self.time is None and start != self.guessed[0] and keeps_duration:
            return start, start + duration
        if starts_past_end and not self.is_only_phase:
            raise ProblemError(
                f"the simulation{self.place} starts at t = {start:g}, which is past its end at "
                f"t = {end:g}. Give until= as a dict by phase"
            )
        return start, end

    def allowed_span(self, expected: Span) -> Span:
        """The times over which to integrate: up to the horizon, if the phase ends at an event."""
        if self.event is None:
            return expected
        duration = self.guessed[1] - self.guessed[0]
        length = self.horizon or HORIZON * (abs(duration) or 1.0)
        return expected[0], expected[0] + math.copysign(length, duration)


def read_endings(model: Model, guess: Guess, until: object, horizon: object) -> list[Ending]:
    """Check the user's `until` and `horizon`, and return each phase's ending."""
    names, timeline = [phase.name for phase in model.phases], model.timeline
    untils = by_phase(until if isinstance(until, Mapping) else {names[-1]: until}, "until", names)
    endings = []
    for phase, end, wait in zip(model.phases, untils, by_phase(horizon, "horizon", names)):
        place, k = phase.numeric.place, phase.number
        event = end if callable(end) else None
        time = None if event or end is None else float(read_numbers(end, 1, f"until{place}")[0])
        wait = None if wait is None else float(read_numbers(wait, 1, f"horizon{place}")[0])
        if wait is not None and wait <= 0:
            raise ProblemError(
                f"horizon{place} is {wait:g}; it is a duration, and must be positive"
            )
        ends_at_final_time = k == len(names) - 1 and model.problem.final_time is not None
        ending = Ending(
            place,
            guessed=timeline.span(k, guess.instants),
            has_duration=phase.numeric.declared.duration is not None and not ends_at_final_time,
            has_fixed_end=bool(timeline.lower[k + 1] == timeline.upper[k + 1]),
            is_only_phase=len(names) == 1,
            time=time,
            event=event,
            horizon=wait,
        )
        endings.append(ending)
    return endings


def check_event(event: Event, place: str) -> None:
    try:
        signature = inspect.signature(event)
    except (TypeError, ValueError):  # a built-in with no signature
        return
    try:
        signature.bind("t", "x", "u", "p")
    except TypeError:
        raise ProblemError(
            f"the event{place} takes {signature}, but is called with (t, x, u, p)"
        ) from None


class EventMonitor:
    """Looks along each step of the integrator, in order, for the first change in the sign of g.

    Args:
        g: The event function, of the time and the integrated vector.
        start: The time at which the phase starts.
        length: Its expected duration, as a magnitude.
    """

    def __init__(
        self, g: Callable[[float, np.ndarray], float], start: float, length: float
    ) -> None:
        self._g, self._start, self._ignored = g, start, IGNORED_START * length
        self._sign = 0.0  # that of g so far, or 0 until it has one
        self._last_time = start
        self._last_magnitude = self._max_magnitude = 0.0

    @property
    def is_at_event(self) -> bool:
        """Whether g has all but reached zero, without crossing it."""
        return self._last_magnitude < EVENT_REACHED * self._max_magnitude

    def crossing(self, step: IntegratorStep) -> float | None:
        """The time of the event, if it lies in this step."""
        if abs(step.t - self._start) <= self._ignored:
            return None
        times = np.linspace(step.t_old, step.t, CHECKS_IN_A_STEP + 1)
        earliest = self._start + np.sign(step.t - step.t_old) * self._ignored
        times[np.abs(times - self._start) < self._ignored] = earliest

        def has_crossed(t: float) -> bool:
            return self._sign * self._g(t, step(t)) <= 0

        # Once g has a sign, the start of a step was checked as the end of the one before.
        for t in (times[1:] if self._sign else times).tolist():
            value = self._g(t, step(t))
            if self._sign and self._sign * value <= 0:
                return locate_zero(has_crossed, self._last_time, t)
            self._sign, self._last_time, self._last_magnitude = np.sign(value), t, abs(value)
            self._max_magnitude = max(self._max_magnitude, abs(value))
        return None
