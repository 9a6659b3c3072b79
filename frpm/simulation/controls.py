"""The control law u(t, x) of a simulation, from every form in which a user may give it."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping

import numpy as np
from numpy.typing import ArrayLike

from frpm.arguments import as_floats
from frpm.errors import ProblemError, unknown_name
from frpm.model import returns
from frpm.model.fields import Fields, Shape
from frpm.model.guesses import Span, read_curve
from frpm.model.model import Model
from frpm.model.phase_model import PhaseModel
from frpm.solution.trajectory import PhaseTrajectory

UserLaw = Callable[..., object]  # f(t), f(t, x) or f(t, x, p)
# One control: a constant, (first, last), (times, values) or a function.
ControlInput = ArrayLike | tuple[ArrayLike, ArrayLike] | UserLaw | None
# Several: a dict by name, or one function that returns them all.
Commands = Mapping[str, ControlInput] | UserLaw

_Law = Callable[[float, Fields], object]  # of t and x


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
    """One phase's controls as a function of time and state. Calling it saturates them.

    A control takes its own law if it has one, or else its entry from the function that gives
    several controls together, or else its declared guess.

    Attributes:
        knots: The times at which the controls are known to have a kink or a jump.
        lower, upper: The bounds at which they saturate.
        functions: Each of the user's functions that it calls, with its number of arguments.
    """

    def __init__(self, model: Model, phase: PhaseModel, span: Span, free: np.ndarray) -> None:
        self._phase, self._span, self._p = phase, span, model.parameters.fields(free)
        self._known_names = _control_names(model)
        self._own_laws: dict[str, _Law] = {}
        self._joint_law: _Law | None = None
        self.knots: list[float] = []
        self.functions: list[tuple[UserLaw, int]] = []
        bounds = [phase.numeric.variables[n].limits.numbers(free) for n in phase.controls.shapes]
        self.lower = np.hstack([[], *(lower for lower, _ in bounds)])
        self.upper = np.hstack([[], *(upper for _, upper in bounds)])

    def apply(self, given: Commands, span: Span) -> None:
        """Use these commands, in place of earlier ones. A (first, last) ramps over `span`."""
        if callable(given):
            self._own_laws, self._joint_law = {}, self._from_function(given, "controls")
            return
        for name, shape in self._phase.controls.shapes.items():
            if given.get(name) is not None:
                self._own_laws[name] = self._from_input(name, given[name], shape, span)

    def follow(self, solved: PhaseTrajectory) -> None:
        """Use a solution's controls, by the time since the phase began. They hold past its end."""
        start, duration = self._span[0], solved.duration or math.inf
        self.knots += (start + solved.grid.breaks * solved.duration).tolist()
        shared = [
            name
            for name, shape in self._phase.controls.shapes.items()
            if name in solved.control and solved.layout.shapes[name] == shape
        ]

        def law(t: float, x: Fields) -> dict[str, np.ndarray]:
            values = solved.at_instant(min(max((t - start) / duration, 0.0), 1.0))
            return {name: values[solved.layout.slices[name]] for name in shared}

        self._joint_law = law

    def __call__(self, t: float, x: Fields) -> np.ndarray:
        return np.minimum(np.maximum(self.commanded(t, x), self.lower), self.upper)

    def commanded(self, t: float, x: Fields) -> np.ndarray:
        """The controls before saturation, as one flat vector."""
        layout, place = self._phase.controls, self._phase.numeric.place
        if not layout.size:
            return np.empty(0)
        joint, values = self._joint_values(t, x), np.empty(layout.size)
        for name, part in layout.slices.items():
            if name not in self._own_laws and name not in joint:
                self._own_laws[name] = self._from_guess(name)
            value = self._own_laws[name](t, x) if name in self._own_laws else joint[name]
            numbers = returns.flatten(value, f"control {name!r}{place}")
            if len(numbers) not in (1, part.stop - part.start):
                raise ProblemError(
                    f"control {name!r}{place} is given {len(numbers)} values at t = {t:g}, "
                    f"and needs {part.stop - part.start}"
                )
            values[part] = numbers
        return values

    def _joint_values(self, t: float, x: Fields) -> Mapping[str, object]:
        """What the function for several controls gives, by name."""
        if self._joint_law is None:
            return {}
        result, layout = self._joint_law(t, x), self._phase.controls
        if isinstance(result, Mapping):
            _check_names(result, self._known_names, "what controls returned")
            return result
        label = f"controls{self._phase.numeric.place}"
        return layout.split(np.array(returns.by_name(result, label, layout)))

    def _from_guess(self, name: str) -> _Law:
        """The declared guess of a control. A ramp is stretched over the simulated span."""
        numeric = self._phase.numeric
        guess, shape = numeric.declared.controls[name].guess, numeric.layout.shapes[name]
        if callable(guess):
            return lambda t, x: guess(t)
        if guess is None:
            ends = numeric.variables[name].guess(np.array(numeric.span))
            return self._from_input(name, tuple(ends.reshape(2, *shape)), shape, self._span)
        return self._from_input(name, guess, shape, self._span)

    def _from_input(self, name: str, value: object, shape: Shape, span: Span) -> _Law:
        """The law of one control from a `ControlInput`. This also notes its knots."""
        label = f"control {name!r}{self._phase.numeric.place}"
        if callable(value):
            return self._from_function(value, label)
        if (times := _table_times(value, shape, label)) is not None:
            # A table is read over its own times, which need not overlap the phase's.
            ends = times[0], times[-1]
            is_backward = self._span[1] < self._span[0]
            table = read_curve(value, shape, ends if is_backward else (min(ends), max(ends)), label)
            self.knots += times.tolist()
            return lambda t, x: table(np.array([t]))
        ramp, (low, high) = read_curve(value, shape, span, label), sorted(span)
        self.knots += span
        return lambda t, x: ramp(np.array([min(max(t, low), high)]))

    def _from_function(self, function: UserLaw, label: str) -> _Law:
        count = _required_arguments(function)
        if count not in (1, 2, 3):
            raise ProblemError(
                f"the function for {label} takes {inspect.signature(function)}; it must take "
                "(t), (t, x) or (t, x, p)"
            )
        self.functions.append((function, count))
        return lambda t, x: function(*(np.float64(t), x, self._p)[:count])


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


def _table_times(value: object, shape: Shape, label: str) -> np.ndarray | None:
    """The times of a (times, values), or None if the value has another form."""
    if not isinstance(value, tuple) or len(value) != 2:
        return None
    times, values = (as_floats(part, label) for part in value)
    is_table = values.ndim > len(shape) or times.shape == values.shape != shape
    return times if is_table and times.ndim == 1 and times.size else None
