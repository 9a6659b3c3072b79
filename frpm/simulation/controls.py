"""The control law u(t, x) of a simulation, from every form in which a user may give it."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from frpm.arguments import ModelValue, as_floats
from frpm.errors import ProblemError, unknown_name
from frpm.guidance.law import PhaseLaw, flying
from frpm.model import returns
from frpm.model.fields import Fields, Shape
from frpm.model.guesses import Line, read_curve
from frpm.model.model import Model
from frpm.model.phase_model import PhaseModel
from frpm.tables.lookup import TableEntries, choose

UserLaw = Callable[..., object]  # f(t), f(t, x) or f(t, x, p)
# One control: a constant, (first, last), (times, values) or a function.
ControlInput = ArrayLike | tuple[ArrayLike, ArrayLike] | UserLaw | None
# Several: a dict by name, or one function that returns them all.
Commands = Mapping[str, ControlInput] | UserLaw


class Timing(NamedTuple):
    """When one flight is expected to start and end. While a law is traced, these are variables."""

    start: ModelValue  # of the phase
    end: ModelValue
    first: ModelValue  # of all phases together
    last: ModelValue


class _Arguments(NamedTuple):
    t: ModelValue
    x: Fields
    p: Fields
    timing: Timing
    functions: Sequence[UserLaw]  # the user's, or the copies of them that tracing makes


class _Source(NamedTuple):
    """What gives one control, or several."""

    value: Callable[[_Arguments], object]
    # The times at which it is known to have a kink or a jump.
    knots: Callable[[Timing], ArrayLike] = lambda timing: ()


def commands_by_phase(model: Model, controls: object) -> list[tuple[Commands, Commands]]:
    """Check the user's `controls`. For each phase: what is given for all, and what for it alone."""
    if controls is None or callable(controls):
        return [({} if controls is None else controls, {})] * len(model.phases)
    if not isinstance(controls, Mapping):
        raise ProblemError(
            "controls must be a dict by name, a function or a solution, "
            f"not {type(controls).__name__}"
        )
    known = _control_names(model)
    # A name that is both a phase's and a control's means the phase only if it holds a dict.
    by_phase = {
        name: controls[name]
        for name in model.problem.phases
        if name in controls and (name not in known or isinstance(controls[name], Mapping))
    }
    for_all = {name: value for name, value in controls.items() if name not in by_phase}
    _check_names(for_all, known, "controls")
    for phase in model.phases:
        given, label = by_phase.get(phase.name, {}), f"controls{phase.numeric.place}"
        if isinstance(given, Mapping):
            _check_names(given, phase.controls.shapes, label)
        elif not callable(given):
            raise ProblemError(f"{label} must be a dict by name or a function")
    return [(for_all, by_phase.get(phase.name, {})) for phase in model.phases]


class ControlLaw:
    """One phase's controls, before they saturate, as a traceable function of time and state.

    A control takes its own law if it has one, or else its entry from the function that gives
    several controls together, or else its declared guess.

    Attributes:
        functions: Each of the user's functions that it may call, with its number of arguments.
        called: The numbers of those that it has called so far.
    """

    def __init__(self, model: Model, phase: PhaseModel) -> None:
        self._phase, self._known_names = phase, _control_names(model)
        self._is_backward = model.timeline.directions[phase.number] < 0
        self.functions: list[tuple[UserLaw, int]] = []
        self.called: set[int] = set()
        self._guessed: dict[str, _Source] = {}  # the guesses that it has fallen back on so far
        self._own: dict[str, _Source] = {}
        self._joint: _Source | None = None
        self._guesses = {name: self._from_guess(name) for name in phase.controls.shapes}

    def apply(self, given: Commands, over_all_phases: bool) -> None:
        """Use these commands, in place of earlier ones. A (first, last) may span all phases."""
        if callable(given):
            self._own, self._joint = {}, self._from_function(given, "controls")
            return
        for name, shape in self._phase.controls.shapes.items():
            if given.get(name) is not None:
                self._own[name] = self._from_input(name, given[name], shape, over_all_phases)

    def follow(self, law: PhaseLaw, by_the_clock: bool) -> None:
        """Use a solution's controls or a feedback law: by the clock, or from the phase's start."""
        shapes = self._phase.controls.shapes
        shared = [name for name, shape in law.controls.shapes.items() if shapes.get(name) == shape]

        def delay(timing: Timing) -> ModelValue:
            return 0.0 if by_the_clock else timing.start - law.nominal.span[0]

        def value(at: _Arguments) -> dict[str, np.ndarray]:
            controls = law(at.t - delay(at.timing), at.x) if shared else np.empty(0)
            return {name: controls[law.controls.slices[name]] for name in shared}

        self._joint = _Source(value, lambda timing: law.knots + delay(timing) if shared else ())

    def knots(self, timing: Timing) -> np.ndarray:
        """The times at which the controls may have a kink or a jump."""
        sources = [*(self._guessed | self._own).values(), *filter(None, [self._joint])]
        return np.concatenate([[], *(source.knots(timing) for source in sources)])

    def __call__(
        self,
        t: ModelValue,
        x: Fields,
        p: Fields,
        timing: Timing,
        functions: Sequence[UserLaw] | None = None,
    ) -> list[ModelValue]:
        """The controls as one flat list. `functions` stand in for the user's own."""
        layout, place, values = self._phase.controls, self._phase.numeric.place, []
        at = _Arguments(t, x, p, timing, functions or [function for function, _ in self.functions])
        joint = self._joint_values(at) if layout.size else {}
        for name, part in layout.slices.items():
            if name in self._own:
                value = self._own[name].value(at)
            elif name in joint:
                value = joint[name]
            else:
                value = self._guessed.setdefault(name, self._guesses[name]).value(at)
            numbers, count = (
                returns.flatten(value, f"control {name!r}{place}"),
                part.stop - part.start,
            )
            if len(numbers) not in (1, count):
                when = f" at t = {t:g}" if isinstance(t, float) else ""
                raise ProblemError(
                    f"control {name!r}{place} is given {len(numbers)} values{when}, "
                    f"and needs {count}"
                )
            values += numbers * (count // len(numbers))
        return values

    def _joint_values(self, at: _Arguments) -> Mapping[str, object]:
        """What the function for several controls gives, by name."""
        if self._joint is None:
            return {}
        result, layout = self._joint.value(at), self._phase.controls
        if isinstance(result, Mapping):
            _check_names(result, self._known_names, "what controls returned")
            return result
        numbers = returns.by_name(result, f"controls{self._phase.numeric.place}", layout)
        return {name: numbers[part] for name, part in layout.slices.items()}

    def _from_guess(self, name: str) -> _Source:
        """The declared guess of a control. A ramp is stretched over the simulated span."""
        numeric = self._phase.numeric
        guess, shape = numeric.declared.controls[name].guess, numeric.layout.shapes[name]
        if callable(guess):
            return self._call(guess, 1)
        if guess is None:
            guess = tuple(numeric.variables[name].guess(np.array(numeric.span)).reshape(2, *shape))
        return self._from_input(name, guess, shape, over_all_phases=False)

    def _from_input(self, name: str, value: object, shape: Shape, over_all_phases: bool) -> _Source:
        """The source of one control from a `ControlInput`."""
        label = f"control {name!r}{self._phase.numeric.place}"
        if callable(value):
            return self._from_function(value, label)
        if (table := _as_table(value, shape, label)) is not None:
            # A table is read over its own times, which need not overlap the phase's.
            times, values = table
            ends = times[0], times[-1]
            read_curve(value, shape, ends if self._is_backward else (min(ends), max(ends)), label)
            order = slice(None, None, -1 if ends[1] < ends[0] else 1)
            return _Source(_straight_lines(times[order], values[order]), lambda timing: times)
        line = read_curve(value, shape, (0.0, 1.0), label)
        assert isinstance(line, Line)
        if (line.first == line.last).all():
            return _Source(lambda at: line.first)
        span = slice(2, 4) if over_all_phases else slice(0, 2)
        return _Source(partial(_ramp, line, span), lambda timing: timing[span])

    def _from_function(self, function: UserLaw, label: str) -> _Source:
        count = _required_arguments(function)
        if count not in (1, 2, 3):
            raise ProblemError(
                f"the function for {label} takes {inspect.signature(function)}; it must take "
                "(t), (t, x) or (t, x, p)"
            )
        return self._call(function, count)

    def _call(self, function: UserLaw, count: int) -> _Source:
        number = len(self.functions)
        self.functions.append((function, count))

        def value(at: _Arguments) -> object:
            self.called.add(number)
            with flying(self._phase.name):
                return at.functions[number](*at[:count])

        return _Source(value)


def _ramp(line: Line, span: slice, at: _Arguments) -> list[ModelValue]:
    """From the first value to the last over a span of the timing, and constant outside that."""
    start, end = at.timing[span]
    share = (at.t - start) / choose(end == start, np.inf, end - start)
    share = choose(share < 0, 0.0, choose(share > 1, 1.0, share))
    return [first + share * (last - first) for first, last in zip(line.first, line.last)]


def _straight_lines(times: np.ndarray, values: np.ndarray) -> Callable[[_Arguments], object]:
    """Interpolation between rising times, with a step where one repeats, and constant outside."""
    columns, gaps = values.reshape(len(times), -1), np.diff(times)[:, None]
    slopes = np.pad(np.diff(columns, axis=0) / np.where(gaps > 0, gaps, np.inf), [(1, 1), (0, 0)])
    knots, starts = TableEntries(times), TableEntries(np.r_[times[0], times])
    levels = np.vstack([columns[0], columns])
    lines = [(TableEntries(level), TableEntries(slope)) for level, slope in zip(levels.T, slopes.T)]

    def value(at: _Arguments) -> list[ModelValue]:
        k = knots.count_up_to(at.t)
        return [level[k] + slope[k] * (at.t - starts[k]) for level, slope in lines]

    return value


def _control_names(model: Model) -> Collection[str]:
    return dict.fromkeys(name for phase in model.phases for name in phase.controls.shapes)


def _check_names(given: Collection[str], known: Collection[str], label: str) -> None:
    for name in given:
        if name not in known:
            raise ProblemError(f"{label}: {unknown_name(name, 'control', known)}")


def _required_arguments(function: UserLaw) -> int:
    """The number of arguments with no default, so `lambda t, gain=2` is a function of time."""
    try:
        declared = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a built-in with no signature
        return 1
    positional = [a for a in declared if a.kind not in (a.KEYWORD_ONLY, a.VAR_KEYWORD)]
    required = sum(a.default is a.empty and a.kind != a.VAR_POSITIONAL for a in positional)
    return required or min(len(positional), 1)


def _as_table(value: object, shape: Shape, label: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The arrays of a (times, values), or None if the value has another form."""
    if not isinstance(value, tuple) or len(value) != 2:
        return None
    times, values = (as_floats(part, label) for part in value)
    is_table = values.ndim > len(shape) or times.shape == values.shape != shape
    return (times, values) if is_table and times.ndim == 1 and times.size else None
