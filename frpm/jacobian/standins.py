"""Stand-ins for NumPy, `math` and a few built-ins, whose arrays can hold carrying numbers."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from frpm.jacobian.arrays import call_function, call_ufunc, carries, extreme, wrap
from frpm.jacobian.elementwise import ELEMENTWISE
from frpm.jacobian.rules import Carrier

# A larger array is data, not a vector or a matrix that a model writes into.
LARGEST_WRITABLE_ARRAY = 10_000

_MATH = {
    **ELEMENTWISE,
    **{f"a{name}": ELEMENTWISE[f"arc{name}"] for name in ("sin", "cos", "tan", "tan2")},
    **{f"a{name}": ELEMENTWISE[f"arc{name}"] for name in ("sinh", "cosh", "tanh")},
    "pow": ELEMENTWISE["power"],
    "hypot": lambda *sides: np.sqrt(sum(side * side for side in sides)),
    "dist": lambda p, q: np.sqrt(sum((a - b) ** 2 for a, b in zip(p, q, strict=True))),
    "log": lambda x, base=math.e: np.log(x) / np.log(base),
    "fsum": sum,
    "prod": partial(reduce, ELEMENTWISE["multiply"]),
}
del _MATH["remainder"]  # math's differs from NumPy's


def writable(value: Any) -> Any:
    """A small float array as one into which a carrying number can be assigned."""
    if type(value) is np.ndarray and value.dtype == float:
        fits = value.ndim and value.size <= LARGEST_WRITABLE_ARRAY
        return wrap(value.astype(object)) if fits else value
    return value


class _UfuncStandIn:
    def __init__(self, ufunc: np.ufunc) -> None:
        self._ufunc = ufunc

    def __call__(self, *inputs: Any, **options: Any) -> Any:
        count = self._ufunc.nin
        if len(inputs) > count:
            options["out"] = inputs[count:]
        return call_ufunc(self._ufunc, "__call__", *inputs[:count], **options)

    def __getattr__(self, method: str) -> Any:
        return partial(call_ufunc, self._ufunc, method)


def _conversion(original: type, on_carrier: Callable[[Any], Any]) -> type:
    """A number type that converts a carrier without loss, and serves as a dtype as before."""

    class Checks(type):
        def __instancecheck__(cls, value: Any) -> bool:
            return isinstance(value, original) or (original is not int and _is_scalar(value))

        def __getattr__(cls, name: str) -> Any:
            return getattr(original, name)

    def convert(cls: type, value: Any = 0, *rest: Any) -> Any:
        return on_carrier(wrap(np.asarray(value))) if carries(value) else original(value, *rest)

    return Checks(original.__name__, (), {"__new__": convert, "dtype": np.dtype(original)})


def _is_scalar(value: Any) -> bool:
    return isinstance(value, Carrier)


BUILTINS: dict[str, Any] = {
    "min": extreme(min),
    "max": extreme(max),
    "float": _conversion(float, lambda value: value.item()),
    "int": _conversion(int, lambda value: ELEMENTWISE["trunc"](value.item())),
}
_FLOAT64 = _conversion(np.float64, lambda value: value)


def stand_in(value: Any) -> Any:
    """What a traced copy of a function sees in place of a NumPy or `math` object, or None."""
    if isinstance(value, np.ufunc):
        return _UfuncStandIn(value)
    if value is np.float64:
        return _FLOAT64
    if isinstance(value, type) or not callable(value) or not hasattr(value, "__name__"):
        return None
    package = (getattr(value, "__module__", None) or "").partition(".")[0]
    if package == "math" and value.__name__ in _MATH:
        carrying: Any = _MATH[value.__name__]
        return lambda *args: carrying(*args) if carries(args) else value(*args)
    if package == "numpy":
        return lambda *args, **kwargs: writable(call_function(value, *args, **kwargs))
    return None
