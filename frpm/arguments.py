"""Types and checks of arguments, so that every call refuses a bad one in the same words.

Each check returns the value in a plain form, or raises a `ProblemError` that starts with `label`.
"""

import math
import reprlib
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, Protocol, TypeAlias

import numpy as np

from frpm.errors import ProblemError, unknown_name

MIN_GAP = 1e-8  # the least distance between two fractions of a phase


class HasArray(Protocol):
    """A NumPy array or scalar, or anything that converts to one, such as a pandas Series."""

    def __array__(self) -> np.ndarray: ...


# One number, or a vector or a matrix of them. Unlike NumPy's ArrayLike, it excludes text.
Numbers: TypeAlias = float | HasArray | Sequence[float | HasArray | Sequence[float | HasArray]]
# A value inside a model's function: a float, a traced or dual number, or an array of either. Which
# it is depends on a declaration's `size` and on the caller, so no static type can tell.
ModelValue: TypeAlias = Any


def choice(value: object, label: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        close = get_close_matches(str(value).lower(), choices, n=1)
        hint = f"; did you mean {close[0]!r}?" if close else ""
        raise ProblemError(f"{label} is {value!r}; choose one of {', '.join(choices)}{hint}")
    return value


def number_within(value: object, label: str, minimum: float, maximum: float) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not minimum <= float(value) <= maximum
    ):
        allowed = (
            f"from {minimum:g} to {maximum:g}" if maximum < math.inf else f"of at least {minimum:g}"
        )
        raise ProblemError(f"{label} is {value!r}; it must be a number {allowed}")
    return float(value)


def whole_number(value: object, label: str, minimum: int, maximum: float = math.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not minimum <= int(value) <= maximum
    ):
        allowed = f" from {minimum} to {maximum}" if maximum < math.inf else f", {minimum} or more"
        raise ProblemError(f"{label} is {value!r}; it must be a whole number{allowed}")
    return int(value)


def mapping(value: object, label: str) -> dict[str, Any]:
    """A copy of a dict by name. None gives an empty one."""
    if value is not None and not isinstance(value, Mapping):
        raise ProblemError(f"{label} must be a dict by name, not {type(value).__name__}")
    return dict(value or {})


def check_function(value: object, label: str) -> None:
    if not callable(value):
        raise ProblemError(f"{label} needs a function, and was given {value!r}")


def by_phase(value: object, label: str, names: Sequence[str]) -> list[Any]:
    """A value for each phase, from one for all or a dict by phase. One left out is None."""
    if not isinstance(value, Mapping):
        return [value] * len(names)
    for name in value:
        if name not in names:
            raise ProblemError(f"{label}: {unknown_name(name, 'phase', names)}")
    return [value.get(name) for name in names]


def fractions(
    value: Any, label: str, minimum: int, maximum: int, with_ends: bool = True
) -> np.ndarray:
    """Increasing fractions of a phase, from 0 to 1, given as a list or as a count.

    A count, from `minimum` to `maximum`, gives evenly spaced fractions; `minimum` itself gives
    only 0 and 1. `with_ends` adds 0 and 1 to a list that lacks them.
    """
    if not isinstance(value, list | tuple | range) and not np.ndim(value):
        return np.linspace(0.0, 1.0, whole_number(value, label, minimum, maximum) + 2 - minimum)
    found = as_floats(value, label)
    if found.ndim != 1 or not ((found >= 0) & (found <= 1)).all():
        raise ProblemError(
            f"{label} is {value!r}; give a count, or fractions of the phase, from 0 to 1"
        )
    if not 1 <= len(found) <= maximum:
        raise ProblemError(f"{label} lists {len(found)} fractions; give 1 to {maximum}")
    if with_ends:
        found = np.r_[[0.0] * (0 not in found), found, [1.0] * (1 not in found)]
    if np.diff(found).min(initial=math.inf) < MIN_GAP:
        raise ProblemError(f"{label} is {value!r}; the fractions must increase")
    return found


def as_floats(value: object, label: str) -> np.ndarray:
    """A new float array of any shape. Text, complex numbers and ragged lists are refused."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ProblemError(f"{label} has rows of different lengths") from None
    if array.dtype.kind not in "fiub" and not all(isinstance(v, Real) for v in array.flat):
        raise ProblemError(f"{label} is {reprlib.repr(value)}; it must be made of real numbers")
    return array.astype(float)
