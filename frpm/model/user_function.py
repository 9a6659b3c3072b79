"""Call a user's function in plain Python, with no tracing, at one point or at many."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from types import FunctionType
from typing import TypeAlias

import numpy as np

from frpm.errors import ProblemError
from frpm.model.fields import Fields
from frpm.model.parameters import Parameters
from frpm.model.returns import Reader

# A solver may exceed a bound slightly: by less than this fraction of the distance to a point well
# inside the bounds.
OVERSTEP = 1e-7

Callables: TypeAlias = tuple[Callable[..., object], ...]


@dataclass(frozen=True)
class UserFunction:
    """A user's function, with what is needed to call it at a point.

    Attributes:
        label: Its name in messages.
        signature: The arguments that it must take, as in "t, x, u, p".
        functions: The function itself, followed by any jumps that are applied before it is called.
        call: `call(functions, point, p)` builds the arguments from a point and calls it. The
            functions are passed in because tracing replaces them with copies.
        read: Flattens and checks its result.
        inputs: The entries of the point that it can read.
    """

    label: str
    signature: str
    functions: Callables
    call: Callable[[Callables, np.ndarray, Fields], object]
    read: Reader
    inputs: Sequence[int]


def check_signature(function: UserFunction) -> None:
    """Refuse a function that cannot take its arguments, or that names them in another order."""
    own, expected = function.functions[0], function.signature.split(", ")
    if isinstance(own, FunctionType) and not vars(own):  # the usual case is told far more quickly
        code = own.__code__
        if (
            list(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]) == expected
            and not code.co_kwonlyargcount
        ):
            return
    try:
        signature = inspect.signature(own)
    except (TypeError, ValueError):  # a built-in with no signature
        return
    try:
        signature.bind(*function.signature.split(","))
    except TypeError:
        raise ProblemError(
            f"{function.label} takes {signature}, but is called with ({function.signature})"
        ) from None
    names = list(signature.parameters)
    if names != expected and sorted(names) == sorted(expected):
        raise ProblemError(
            f"{function.label} takes ({', '.join(names)}), but is called with "
            f"({function.signature}): put its arguments in that order"
        )


@np.errstate(all="ignore")
def call_at(
    function: UserFunction,
    count: int,
    parameters: Parameters,
    points: np.ndarray,
    inside: np.ndarray,
    nearby: bool = False,
) -> np.ndarray:
    """The function's results, of shape (points, count). It is known to work at the point `inside`.

    A function may raise just outside its domain, as at the edge of an interpolator's range. If a
    point is within `OVERSTEP` of the domain, the result is extrapolated linearly from two points
    towards `inside`. Farther out the error is raised, unless the points are only `nearby` ones of
    a finite difference or a search, which get NaN.
    """
    call, read, functions, label = function.call, function.read, function.functions, function.label
    first = points.shape[1] - parameters.free.size

    def attempt(point: np.ndarray) -> np.ndarray | None:
        with suppress(Exception):
            result = call(functions, point.copy(), parameters.fields(point[first:]))
            return np.array(read(result, label), dtype=float)
        return None

    values: list[Sequence[float] | np.ndarray] = []
    for k, (point, p) in enumerate(zip(points.copy(), _each_p(parameters, points[:, first:]))):
        try:
            values.append(read(call(functions, point, p), label))
        except Exception:
            if attempt(points[k]) is not None or attempt(inside) is None:
                raise  # the error does not come from where the point lies
            near, far = (attempt(points[k] + n * OVERSTEP * (inside - points[k])) for n in (1, 2))
            if near is not None and far is not None:
                values.append(2 * near - far)
            elif nearby:
                values.append([np.nan] * count)
            else:
                raise
    if any(len(row) != count for row in values):
        raise ProblemError(f"{label} must return as many values each time")
    return np.array(values, dtype=float).reshape(len(points), count)


def _each_p(parameters: Parameters, free: np.ndarray) -> Iterator[Fields]:
    """An unmodified `p` for each row of free parameters.

    Building one costs as much as calling a small model, so one of scalar constants is reused.
    """
    if free.size or any(parameters.layout.shapes.values()):
        yield from map(parameters.fields, free)
        return
    p = parameters.fields(np.empty(0))
    pristine = dict(vars(p))
    for _ in free:
        vars(p).update(pristine)  # undoes any assignment to a field
        yield p
