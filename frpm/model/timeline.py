"""The times at which phases start and end: their bounds, guesses and constraints.

A problem of n phases has n + 1 such times, called instants. Instant 0 starts the first phase, and
instant k + 1 ends phase k. A phase starts at the instant that ends its predecessor, so time is
continuous by construction. A limit on a duration becomes a bound on the phase's end if its start
is fixed, and otherwise a constraint on the difference of two instants.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from frpm.errors import ProblemError
from frpm.model.declarations import Free, Time
from frpm.model.guesses import Span
from frpm.model.limits import Condition, End, read_end, read_numbers, read_scale
from frpm.model.parameters import Parameters
from frpm.model.phase import Phase, PhaseSequence

# The relative difference allowed between a sum of durations and the time that it should equal.
ROUNDING = 1e-12


@dataclass(frozen=True)
class TimeCondition:
    """A limit on an instant, or on a duration, that needs a constraint rather than a bound."""

    name: str  # "initial_time", "final_time" or "duration"
    phase: int
    instant: int
    since: int | None  # for a duration, the instant at which it starts
    condition: Condition


class Timeline:
    """The instants of a problem in numbers.

    Attributes:
        starts: For each phase, the number of the instant at which it starts.
        lower, upper, guess: For each instant, its bounds and its guess.
        declared_scale: For each instant, its scale, or NaN if none was given.
        durations: For each phase, the shortest and the longest that it may last.
        directions: For each phase, 1 if time runs forward, and -1 if backward.
        conditions: The limits that bounds cannot express.
    """

    def __init__(
        self,
        sequence: PhaseSequence,
        parameters: Parameters,
        guesses: Sequence[Mapping[str, object]],
    ) -> None:
        self._parameters = parameters
        phases, count = sequence.phases, len(sequence.phases) + 1
        self.starts = [0 if k is None else k + 1 for k in sequence.predecessors]
        self.lower, self.upper = np.full(count, -math.inf), np.full(count, math.inf)
        self.guess, self.declared_scale = np.full((2, count), np.nan)
        self.conditions: list[TimeCondition] = []
        self.directions: list[float] = []
        self.durations: list[tuple[float, float]] = []
        self._unguessed: set[int] = set()  # the instants for which the user suggests no value
        self._places = [f" of phase {name!r}" if sequence.is_declared else "" for name in phases]

        # Initial times come first, since reading a phase's end needs the limits on its start.
        initial_times = [[phase.initial_time] for phase in phases.values()]
        initial_times[0].append(sequence.initial_time)
        if all(value is None for value in initial_times[0]):
            initial_times[0] = [0.0]
        for k, values in enumerate(initial_times):
            for value in values:
                self._limit_instant("initial_time", k, self.starts[k], value, guesses[k])
        self._finish_guess(0, 0.0)
        for k, phase in enumerate(phases.values()):
            overall = sequence.final_time if k == len(phases) - 1 else None
            self._read_end_of_phase(k, phase, overall, guesses[k])
        self._move_start_guesses()
        if (self.lower == self.upper).all() and np.ptp(self.lower) == 0:
            raise ProblemError(f"the problem starts and ends at t = {self.lower[0]:g}")

    def span(self, phase: int, instants: np.ndarray | None = None) -> Span:
        """A phase's initial and final time, among these instants or the guessed ones."""
        times = self.guess if instants is None else instants
        return float(times[self.starts[phase]]), float(times[phase + 1])

    def is_free(self, phase: int) -> bool:
        """Whether the phase's start or its end may move."""
        return not (self._is_fixed(self.starts[phase]) and self._is_fixed(phase + 1))

    def _read(self, name: str, phase: int, value: Time, guesses: Mapping[str, object]) -> End:
        """Read a time argument. Its guess is its fixed value, else the new or declared guess."""
        label = name + self._places[phase]
        end = read_end(value, 1, label, self._parameters.lookup)
        lower, upper = end.limits.numbers(self._parameters.guess)
        guess = read_numbers(guesses[name], 1, f"the guess of {label}") if name in guesses else None
        guess = np.where(lower == upper, lower, end.guess if guess is None else guess)
        return End(end.limits, guess, end.given)

    def _narrow(self, instant: int, lower: float, upper: float, label: str) -> None:
        """Intersect an instant's bounds with these."""
        low, high = max(self.lower[instant], lower), min(self.upper[instant], upper)
        if low > high + ROUNDING * abs(high):
            raise ProblemError(
                f"{label} puts that instant {_when(lower, upper)}, but the other times put it "
                + _when(self.lower[instant], self.upper[instant])
            )
        self.lower[instant], self.upper[instant] = min(low, high), high

    def _limit_instant(
        self, name: str, phase: int, instant: int, value: Time, guesses: Mapping[str, object]
    ) -> None:
        """Apply an initial or a final time, if one is given, to its instant."""
        if value is None:
            return
        end = self._read(name, phase, value, guesses)
        (lower,), (upper,) = end.limits.numbers()
        self._narrow(instant, lower, upper, name + self._places[phase])
        self.conditions += [TimeCondition(name, phase, instant, None, c) for c in end.limits.tied()]
        self._set_guess_and_scale(instant, end.guess[0], value, name)

    def _set_guess_and_scale(self, instant: int, guess: float, value: Time, label: str) -> None:
        if not math.isnan(guess):
            self.guess[instant] = guess
        if isinstance(value, Free) and value.scale is not None:
            self.declared_scale[instant] = read_scale(value.scale, 1, label)[0]

    def _finish_guess(self, instant: int, default: float) -> None:
        """Give an instant the default guess if it has none, and clip it to its bounds."""
        if math.isnan(guess := self.guess[instant]):
            guess = default
            self._unguessed.add(instant)
        self.guess[instant] = np.clip(guess, self.lower[instant], self.upper[instant])

    def _read_end_of_phase(
        self, k: int, phase: Phase, overall: Time, guesses: Mapping[str, object]
    ) -> None:
        """Read phase k's final time and duration. For the last, `overall` is the problem's."""
        start, end, place = self.starts[k], k + 1, self._places[k]
        has_final_time = phase.final_time is not None or overall is not None
        if phase.duration is None and not has_final_time:
            raise ProblemError(f"final_time or duration{place} is missing; give a number or a Free")
        own_final_time = phase.final_time if place else overall  # a lone phase has the problem's
        if phase.duration is not None and own_final_time is not None:
            raise ProblemError(f"final_time and duration{place} are both given; give one")
        for value in (phase.final_time, overall):
            self._limit_instant("final_time", k, end, value, guesses)
        duration = self._read("duration", k, phase.duration, guesses)
        (shortest,), (longest,) = duration.limits.numbers()
        origin = self.guess[start]
        self._set_guess_and_scale(end, origin + duration.guess[0], phase.duration, "duration")
        # A new guess of the final time applies even if the phase is declared by its duration.
        new_guess = self._read("final_time", k, None, guesses).guess[0]
        self._set_guess_and_scale(end, new_guess, None, "final_time")
        self.conditions += [
            TimeCondition("duration", k, end, start, c) for c in duration.limits.tied()
        ]

        direction = self._direction(k, duration.guess[0], shortest, longest)
        both_fixed = self._is_fixed(start) and self._is_fixed(end)
        if k and both_fixed and phase.duration is None and direction != self.directions[start - 1]:
            raise ProblemError(
                f"final_time{place} is {self.lower[end]:g} and the phase starts at t = {origin:g}, "
                "so time would turn round. A final time is an instant; to give a length, or to "
                "turn round on purpose, use duration="
            )
        self.directions.append(direction)
        self._guess_end(k, shortest, longest)
        self._limit_duration(k, shortest, longest)

    def _guess_end(self, k: int, shortest: float, longest: float) -> None:
        """Complete the guess of phase k's end, within its bounds and those of the duration."""
        end, origin, direction = k + 1, self.guess[self.starts[k]], self.directions[k]
        low, high = max(shortest, self.lower[end] - origin), min(longest, self.upper[end] - origin)
        default = _default_duration(low, high) if direction > 0 else -_default_duration(-high, -low)
        self._finish_guess(end, origin + default)
        within = np.clip(self.guess[end], origin + shortest, origin + longest)
        self.guess[end] = np.clip(within, self.lower[end], self.upper[end])

    def _limit_duration(self, k: int, shortest: float, longest: float) -> None:
        """Impose phase k's duration limits. Unless a limit lets it pass zero, it keeps its sign."""
        start, end, place = self.starts[k], k + 1, self._places[k]
        direction, start_is_fixed = self.directions[k], self._is_fixed(start)
        # In a first phase with a fixed start, a bound on the final time counts as such a limit.
        bounds_count = start_is_fixed and k == 0
        if direction > 0:
            if shortest == -math.inf and not (bounds_count and math.isfinite(self.lower[end])):
                shortest = min(0.0, longest)
        elif longest == math.inf and not (bounds_count and math.isfinite(self.upper[end])):
            longest = max(0.0, shortest)
        self.durations.append((shortest, longest))

        if start_is_fixed:
            origin = self.guess[start]
            self._narrow(end, origin + shortest, origin + longest, f"duration{place}")
        elif not (
            shortest <= self.lower[end] - self.upper[start]
            and self.upper[end] - self.lower[start] <= longest
        ):  # the bounds of the two instants do not already imply the limits
            condition = Condition(0, None, shortest, longest)
            self.conditions.append(TimeCondition("duration", k, end, start, condition))

    def _direction(self, k: int, guess: float, shortest: float, longest: float) -> float:
        """1 if phase k runs forward, else -1: by its limits, its guess, or the phase before it."""
        start, end = self.starts[k], k + 1
        shortest = max(shortest, self.lower[end] - self.upper[start])
        longest = min(longest, self.upper[end] - self.lower[start])
        if shortest != longest and (shortest >= 0 or longest <= 0):
            return 1.0 if shortest >= 0 else -1.0
        # A crude guess of a later phase's start may lie past its fixed end, so it gives no sign.
        may_overshoot = k > 0 and self._is_fixed(end) and shortest != longest
        if math.isnan(guess) and start not in self._unguessed and not may_overshoot:
            guess = self.guess[end] - self.guess[start]
        if guess and not math.isnan(guess):
            return math.copysign(1.0, guess)
        return self.directions[start - 1] if start else 1.0

    def _move_start_guesses(self) -> None:
        """Move the guess of each free start that gives its phase a zero or forbidden duration."""
        self.guess = np.clip(self.guess, self.lower, self.upper)
        for k, (shortest, longest) in reversed(list(enumerate(self.durations))):
            start, end = self.starts[k], self.guess[k + 1]
            length, margin = end - self.guess[start], ROUNDING * abs(end)
            collapsed = not length and (start in self._unguessed or self._is_fixed(k + 1))
            if collapsed or not shortest - margin <= length <= longest + margin:
                even_duration = self.directions[k] * (abs(end - self.guess[0]) / (k + 1) or 1.0)
                moved = end - np.clip(even_duration, shortest, longest)
                self.guess[start] = np.clip(moved, self.lower[start], self.upper[start])

    def _is_fixed(self, instant: int) -> bool:
        return bool(self.lower[instant] == self.upper[instant])


def _when(earliest: float, latest: float) -> str:
    return (
        f"at t = {latest:g}" if earliest == latest else f"between t = {earliest:g} and {latest:g}"
    )


def _default_duration(shortest: float, longest: float) -> float:
    """A guess for a duration that has none."""
    if longest <= 0:
        return -_default_duration(-longest, -shortest) if shortest < 0 else 0.0
    shortest = max(shortest, 0.0)
    return (shortest + longest) / 2 if math.isfinite(longest) else max(1.0, 2 * shortest)
