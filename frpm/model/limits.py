"""Read bounds, end values and scales as a user writes them, component by component.

A limit is a number, None, or a parameter's name. A constant's name is replaced by its value. A free
parameter's name becomes a `Tie`: x ≤ p is then no bound on x, but the constraint x - p ≤ 0.

Each reader takes the number of components, `count`, and a `label` for its error messages.
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Integral, Real
from typing import NamedTuple, TypeAlias

import numpy as np

from frpm.arguments import as_floats
from frpm.errors import ProblemError
from frpm.forks import cached_property
from frpm.model.declarations import Constant, Free, Limited
from frpm.model.fields import Shape

# A limit of this magnitude or more counts as infinite, since other tools write "none" that way.
NO_LIMIT = 1e19


class Tie(NamedTuple):
    """A limit that is a free parameter's component, or its negative."""

    parameter: int  # its index among the components of the free parameters
    sign: float


Limit: TypeAlias = float | Tie | None
# From a parameter's name, and a label for errors, to a limit for each of its components.
ParameterLookup: TypeAlias = Callable[[str, str], list[Limit]]


class Condition(NamedTuple):
    """lower ≤ value - tie ≤ upper, for one component. With no tie, that term is zero."""

    component: int
    tie: Tie | None
    lower: float
    upper: float


@dataclass(frozen=True)
class Limits:
    """A lower and an upper limit for each component of a quantity."""

    lower: tuple[Limit, ...]
    upper: tuple[Limit, ...]

    def numbers(self, parameters: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper arrays at these free parameters. Without them, a tie is infinite."""
        untied = parameters is None or not len(parameters) or not self.tied()
        return self._untied_numbers if untied else self._numbers(parameters)

    @cached_property
    def _untied_numbers(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self._numbers(None)
        lower.setflags(write=False)
        upper.setflags(write=False)
        return lower, upper

    def _numbers(self, parameters: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        def number(limit: Limit, absent: float) -> float:
            if isinstance(limit, Tie):
                return absent if parameters is None else limit.sign * parameters[limit.parameter]
            return absent if limit is None else limit

        lower = np.array([number(limit, -math.inf) for limit in self.lower], dtype=float)
        return lower, np.array([number(limit, math.inf) for limit in self.upper], dtype=float)

    def _numeric(self) -> Iterator[Condition]:
        """The conditions whose limits are numbers.

        Infinite ones are kept, so that the graph is the same when a constant makes one finite.
        """
        for k, (low, high) in enumerate(zip(*self.numbers())):
            if isinstance(self.lower[k], float) or isinstance(self.upper[k], float):
                yield Condition(k, None, low, high)

    def tied(self) -> tuple[Condition, ...]:
        """The conditions whose limits are free parameters."""
        return self._tied

    @cached_property
    def _tied(self) -> tuple[Condition, ...]:
        return tuple(self._each_tied())

    def _each_tied(self) -> Iterator[Condition]:
        for k, (low, high) in enumerate(zip(self.lower, self.upper)):
            if isinstance(low, Tie):
                yield Condition(k, low, 0.0, 0.0 if low == high else math.inf)
            if isinstance(high, Tie) and low != high:
                yield Condition(k, high, -math.inf, 0.0)

    def conditions(self) -> list[Condition]:
        return [*self._numeric(), *self.tied()]


def shape_of(size: object, label: str) -> Shape:
    if size is None:
        return ()
    if isinstance(size, bool) or not isinstance(size, Integral) or int(size) < 1:
        raise ProblemError(f"{label} has size={size!r}; a size is a whole number, at least 1")
    return (int(size),)


def _is_time(label: str) -> bool:
    """Whether a label is that of a time argument. The user's own names stand in quotes."""
    return re.match(r"""[^'"]*\b(initial_time|final_time|duration)\b""", label) is not None


def _per_component(value: object, count: int, label: str) -> list[object]:
    """One entry for each component, from a list of them or from one for all."""
    items = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(items, list | tuple):
        return [items] * count
    if len(items) != count:
        advice = ""
        if count == 1:
            vectors = "a time is one number" if _is_time(label) else "a vector variable needs size="
            advice = f"; {vectors}, and a range is Free(lower=, upper=)"
        raise ProblemError(f"{label} has {len(items)} values, and needs {count}{advice}")
    return [item.tolist() if isinstance(item, np.ndarray) else item for item in items]


def _advice_on_limit(item: object) -> str:
    if isinstance(item, Free | Constant):
        return "declare it in parameters=, and give its name here"
    if isinstance(item, list | tuple):
        return "give a flat list, with one entry for each component"
    if callable(item) and not isinstance(item, type):
        return "a limit that varies goes inside a constraint's function"
    return "give a number, a parameter's name or None"


def component_label(label: str, component: int, count: int) -> str:
    return f"{label} (component {component})" if count > 1 else label


def _read_limit(value: object, count: int, label: str, lookup: ParameterLookup) -> list[Limit]:
    """One side's limit for each component."""
    if isinstance(value, str):
        found = lookup(value, label)
        value = found[0] if len(found) == 1 else found
    limits: list[Limit] = []
    for item in [value] * count if isinstance(value, Tie) else _per_component(value, count, label):
        if isinstance(item, str):
            limits += _read_limit(item, 1, label, lookup)
        elif item is None or isinstance(item, Tie):
            limits.append(item)
        elif not isinstance(item, float | int | Real) or math.isnan(item):
            raise ProblemError(f"{label} is {item!r}; {_advice_on_limit(item)}")
        else:
            number = float(item)
            limits.append(math.copysign(math.inf, number) if abs(number) >= NO_LIMIT else number)
    return limits


def read_limits(
    lower: object, upper: object, count: int, label: str, lookup: ParameterLookup
) -> Limits:
    limits = Limits(
        tuple(_read_limit(lower, count, f"the lower bound of {label}", lookup)),
        tuple(_read_limit(upper, count, f"the upper bound of {label}", lookup)),
    )
    for k, (low, high) in enumerate(zip(*limits.numbers())):
        if low > high or low == math.inf or high == -math.inf:
            raise ProblemError(
                f"{component_label(label, k, count)} has crossed bounds: nothing lies between "
                f"lower={low:g} and upper={high:g}"
            )
    return limits


def _read_equality(value: object, count: int, label: str, lookup: ParameterLookup) -> Limits:
    """Equal lower and upper limits. A component given as None has neither."""
    limits = tuple(_read_limit(value, count, label, lookup))
    if any(isinstance(limit, float) and math.isinf(limit) for limit in limits):
        raise ProblemError(
            f"{label} is infinite, as any magnitude from {NO_LIMIT:g} on is taken to be; give a "
            "finite number, in a larger unit if need be, or leave it free"
        )
    return Limits(limits, limits)


def read_constraint_limits(
    declared: Limited, count: int, label: str, lookup: ParameterLookup
) -> Limits:
    """A constraint's limits. With none declared, it equals zero."""
    if declared.lower is None and declared.upper is None:
        equals = 0.0 if declared.equals is None else declared.equals
        return _read_equality(equals, count, f"equals= of {label}", lookup)
    if declared.equals is not None:
        raise ProblemError(
            f"{label} has equals= as well as lower= or upper=; give one or the other"
        )
    return read_limits(declared.lower, declared.upper, count, label, lookup)


@dataclass(frozen=True)
class End:
    """What is declared of a variable's initial or final value, of a time, or of a parameter."""

    limits: Limits
    guess: np.ndarray  # NaN where there is none
    given: np.ndarray  # False for a component that was left as None

    @property
    def fixed(self) -> np.ndarray:
        return np.equal(*self.limits.numbers())


def read_end(value: object, count: int, label: str, lookup: ParameterLookup) -> End:
    """Read a number, a parameter's name, None or a `Free`, or a list of them."""
    if isinstance(value, Free):
        if value.size not in (None, count):
            raise ProblemError(f"{label} has size={value.size!r}, and needs {count}")
        limits = read_limits(value.lower, value.upper, count, label, lookup)
        read_scale(value.scale, count, label)
        guess = np.full(count, np.nan)
        if value.guess is not None:
            guess = read_numbers(value.guess, count, f"the guess of {label}")
        return End(limits, guess, np.ones(count, dtype=bool))
    if isinstance(value, list | tuple) and any(isinstance(item, Free) for item in value):
        ends = [read_end(item, 1, label, lookup) for item in _per_component(value, count, label)]
        lower = tuple(end.limits.lower[0] for end in ends)
        limits = Limits(lower, tuple(end.limits.upper[0] for end in ends))
        return End(limits, np.hstack([e.guess for e in ends]), np.hstack([e.given for e in ends]))
    limits = _read_equality(value, count, label, lookup)
    return End(limits, np.full(count, np.nan), np.array([v is not None for v in limits.lower]))


def read_numbers(value: object, count: int, label: str) -> np.ndarray:
    """Finite numbers of shape (count,), from as many or from one for all."""
    numbers = as_floats(value, label)
    if numbers.shape not in ((), (count,)):
        may_be_vector = count == 1 and numbers.ndim == 1 and not _is_time(label)
        advice = "; give size= to make a vector" * may_be_vector
        needed = (count,) if count > 1 else ()
        raise ProblemError(f"{label} has shape {numbers.shape}, and needs shape {needed}{advice}")
    if not np.isfinite(numbers).all():
        raise ProblemError(f"{label} is {value!r}; it must be finite")
    return np.full(count, numbers)


def read_scale(value: object, count: int, label: str) -> np.ndarray:
    """Positive scales of shape (count,), or NaN if they are left to be chosen automatically."""
    if value is None:
        return np.full(count, np.nan)
    scale = read_numbers(value, count, f"the scale of {label}")
    if (scale <= 0).any():
        raise ProblemError(f"the scale of {label} is {value!r}; it must be positive")
    return scale


def middle(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The middle of two finite bounds, else the allowed value nearest zero."""
    both = np.isfinite(lower) & np.isfinite(upper)
    centre = (np.where(both, lower, 0.0) + np.where(both, upper, 0.0)) / 2
    return np.clip(centre, lower, upper)
