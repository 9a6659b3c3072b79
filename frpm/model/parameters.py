"""A problem's constants and free parameters, with the values given for one solve."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from copy import copy
from typing import TypeAlias

import numpy as np

from frpm.arguments import ModelValue, as_floats
from frpm.autodiff.arrays import wrap
from frpm.errors import ProblemError, unknown_name
from frpm.model.declarations import Constant, Free, Parameter
from frpm.model.fields import Fields, Layout
from frpm.model.limits import (
    End,
    Limit,
    Limits,
    Tie,
    middle,
    read_end,
    read_numbers,
    read_scale,
    shape_of,
)

MAX_FREE_PARAMETERS = 2000  # the most components that the free parameters may have together
_COMPONENT = re.compile(r"(.+?)\s*\[\s*(\d+(?:\s*,\s*\d+)*)\s*\]")

# New values, by a parameter's name or by a component's, as in "r0[2]".
ParameterValues: TypeAlias = Mapping[str, float | Sequence[float] | np.ndarray]


class _IntegerConstant(np.float64):
    """A float constant with a whole value, which a model may also use as a count or an index."""

    def __index__(self) -> int:
        return int(self)


class Parameters:
    """A problem's parameters in numbers.

    A free parameter that is given a value is pinned: both of its bounds equal that value. A
    constant named in `varied` is also made a pinned free parameter. It is then a variable of the
    NLP, by which the optimum can be differentiated.

    Attributes:
        layout: All parameters in their declared order, as in a model's `p`.
        free: The free parameters, followed by the varied constants.
        lower, upper, guess, declared_scale: Arrays of shape (free.size,).
        varied: Which of those components are varied.
        limits: The limits of each free parameter, which may be tied to another.
        pinned: The names of the declared free parameters that were given a value.
        constants: The value of each of the other constants.
        constant_values: The same values, flat.
        units: The unit of each parameter.
    """

    def __init__(
        self,
        declared: Mapping[str, Parameter],
        values: Mapping[str, object],
        guesses: Mapping[str, object],
        varied: Collection[str] = (),
    ) -> None:
        values = whole_values(declared, values)
        self.units = {
            name: value.unit if isinstance(value, Free | Constant) else ""
            for name, value in declared.items()
        }
        free = {name: value for name, value in declared.items() if isinstance(value, Free)}
        self.pinned = [name for name in free if name in values]
        constants = {n: _read_constant(n, v, values) for n, v in declared.items() if n not in free}
        shapes = {name: shape_of(value.size, f"parameter {name!r}") for name, value in free.items()}

        varied_constants = {name: constants.pop(name) for name in list(constants) if name in varied}
        shapes |= {name: value.shape for name, value in varied_constants.items()}
        free |= dict.fromkeys(varied_constants, Free())
        values = {**values, **{name: value.ravel() for name, value in varied_constants.items()}}
        self.free = Layout(shapes, "free parameter")
        if self.free.size > MAX_FREE_PARAMETERS:
            raise ProblemError(
                f"there are {self.free.size} free parameters; the limit is {MAX_FREE_PARAMETERS}"
            )
        self.varied = np.zeros(self.free.size, dtype=bool)
        for name in self.free.slices.keys() & set(varied):
            self.varied[self.free.slices[name]] = True

        self._take_constants(constants)
        shapes |= {name: value.shape for name, value in constants.items()}
        self.layout = Layout({name: shapes[name] for name in declared}, "parameter")
        # The permutation from [free parameters, constants] to the declared order.
        stored = Layout(shapes, "parameter").slices
        self._order = np.array(
            [k for name in declared for k in range(stored[name].start, stored[name].stop)], int
        )

        ends = {name: self._read_free(name, value, values) for name, value in free.items()}
        self.limits = {name: end.limits for name, end in ends.items()}
        self.lower = _joined(limits.numbers()[0] for limits in self.limits.values())
        self.upper = _joined(limits.numbers()[1] for limits in self.limits.values())
        guess = _joined(self._guess(name, end, guesses) for name, end in ends.items())
        guess = np.where(np.isnan(guess), middle(self.lower, self.upper), guess)
        self.guess = np.clip(guess, self.lower, self.upper)
        self.declared_scale = _joined(
            read_scale(free[name].scale, len(end.guess), f"parameter {name!r}")
            for name, end in ends.items()
        )

    def _take_constants(self, constants: dict[str, np.ndarray]) -> None:
        self.constants = constants
        self.constant_values = np.concatenate([[], *constants.values()], axis=None)
        self._integer_constants = [
            name for name, v in constants.items() if not v.shape and float(v).is_integer()
        ]

    def with_constants(
        self, declared: Mapping[str, Parameter], values: Mapping[str, object]
    ) -> "Parameters":
        """A copy with new whole values for some constants, of which no free parameter names any."""
        changed = copy(self)
        constants = dict(self.constants)
        for name, value in values.items():
            is_plain = isinstance(value, float) and not (constants[name].shape or math.isnan(value))
            constants[name] = (
                np.array(value) if is_plain else _read_constant(name, declared[name], values)
            )
        changed._take_constants(constants)
        return changed

    def _read_free(self, name: str, declared: Free, values: Mapping[str, object]) -> End:
        count = math.prod(self.free.shapes[name])
        end = read_end(declared, count, f"parameter {name!r}", self.lookup)
        if name not in values:
            return end
        pinned = read_numbers(values[name], count, f"the value of parameter {name!r}")
        lower, upper = end.limits.numbers()
        if ((pinned < lower) | (pinned > upper)).any():
            raise ProblemError(
                f"parameter {name!r} is set to {values[name]!r}, outside its bounds "
                f"{declared.lower!r} to {declared.upper!r}"
            )
        return End(Limits(tuple(pinned.tolist()), tuple(pinned.tolist())), pinned, end.given)

    @staticmethod
    def _guess(name: str, end: End, guesses: Mapping[str, object]) -> np.ndarray:
        if name not in guesses:
            return end.guess
        return read_numbers(guesses[name], len(end.guess), f"the guess of parameter {name!r}")

    def lookup(self, reference: str, label: str) -> list[Limit]:
        """The limits that "name" or "-name" stands for in a bound, an end value or a time."""
        name, sign = (reference[1:], -1.0) if reference.startswith("-") else (reference, 1.0)
        if name in self.constants:
            return list((sign * self.constants[name]).ravel().tolist())
        if name not in self.free.slices:
            raise ProblemError(f"{label}: {unknown_name(name, 'parameter', self.layout.shapes)}")
        part = self.free.slices[name]
        return [Tie(k, sign) for k in range(part.start, part.stop)]

    def fields(self, free: np.ndarray, constants: np.ndarray | None = None) -> Fields:
        """The `p` that a model receives. While tracing, `constants` holds traced numbers."""
        given = self.constant_values if constants is None else constants
        p = Fields(self.layout, wrap(np.concatenate([np.asarray(free), given])[self._order]))
        if constants is None:
            vars(p).update(
                {name: _IntegerConstant(self.constants[name]) for name in self._integer_constants}
            )
        return p

    def by_name(self, free: np.ndarray) -> dict[str, ModelValue]:
        """The value of every parameter, given the flat free ones."""
        return self.layout.split(np.concatenate([free, self.constant_values])[self._order])


def _joined(parts: Iterable[np.ndarray]) -> np.ndarray:
    """Flat arrays end to end. There may be none."""
    return np.concatenate([[], *parts])


def split_component(name: object, known: Collection[str]) -> tuple[str, tuple[int, ...]] | None:
    """Split "r0[2]" into ("r0", (2,)). None if the name is not a known parameter's component."""
    match = _COMPONENT.fullmatch(name) if isinstance(name, str) and name not in known else None
    if not match or match[1] not in known:
        return None
    return match[1], tuple(map(int, match[2].split(",")))


def whole_values(
    declared: Mapping[str, Parameter], values: Mapping[str, object]
) -> Mapping[str, ModelValue]:
    """The values by parameter name, with entries such as "r0[2]" merged into their arrays.

    The other components keep the value given for the whole parameter, or else the declared one.
    """
    if values.keys() <= declared.keys():
        return values
    whole = {name: value for name, value in values.items() if name in declared}
    vectors: dict[str, np.ndarray] = {}
    for name in (name for name in values if name not in declared):
        if (found := split_component(name, declared)) is None:
            raise ProblemError(unknown_name(name, "parameter", declared))
        parameter, index = found
        if parameter not in vectors:
            vectors[parameter] = _vector(parameter, declared[parameter], whole)
        if not (shape := vectors[parameter].shape):
            raise ProblemError(f"cannot set {name!r}: {parameter!r} is one number, not a vector")
        if len(index) != len(shape) or any(k >= size for k, size in zip(index, shape)):
            last = f"{parameter}[{','.join(str(size - 1) for size in shape)}]"
            raise ProblemError(f"cannot set {name!r}: the last component is {last!r}")
        value = as_floats(values[name], f"the value of {name!r}")
        if value.ndim or np.isnan(value):
            raise ProblemError(f"the value of {name!r} is {values[name]!r}; give one number")
        vectors[parameter][index] = value
    for name, vector in vectors.items():
        if np.isnan(vector).any():
            raise ProblemError(
                f"the free parameter {name!r} can only be pinned whole: set all of its components"
            )
    return whole | {name: vector.tolist() for name, vector in vectors.items()}


def _vector(name: str, declared: Parameter, values: Mapping[str, object]) -> np.ndarray:
    """A writable copy of a parameter's value, or NaNs for a free one that is not pinned."""
    if not isinstance(declared, Free):
        return _read_constant(name, declared, values).copy()
    shape = shape_of(declared.size, f"parameter {name!r}")
    label = f"the value of parameter {name!r}"
    if name not in values:
        return np.full(shape, np.nan)
    return read_numbers(values[name], math.prod(shape), label).reshape(shape)


def _read_constant(name: str, declared: Parameter, values: Mapping[str, object]) -> np.ndarray:
    label = f"parameter {name!r}"
    value = as_floats(declared.value if isinstance(declared, Constant) else declared, label)
    if isinstance(declared, Constant):
        read_scale(declared.scale, value.size, label)
    if name in values:
        new = as_floats(values[name], f"the value of {label}")
        if new.shape not in ((), value.shape):
            raise ProblemError(f"{label} has shape {value.shape}; its new value has {new.shape}")
        value = np.broadcast_to(new, value.shape).copy()
    if np.isnan(value).any():
        raise ProblemError(f"{label} is NaN")
    return value
