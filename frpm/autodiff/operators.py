"""Python's operators and the attributes of a NumPy float, for traced and dual numbers."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from frpm.autodiff.arrays import ADArray, NumpyProtocols, call_ufunc, wrap
from frpm.autodiff.elementwise import ELEMENTWISE, rounded
from frpm.autodiff.overrides import objects
from frpm.autodiff.rules import ADNumber, Scalar, TracingError, refuse_complex

SCALARS = (ADNumber, float, int, np.floating, np.integer, np.bool_)

# An operator gives a number of the same class, an array, a float or a bool, as its operands decide.
_Operator: TypeAlias = Callable[..., Any]


def _unary(name: str) -> _Operator:
    return lambda self: ELEMENTWISE[name](self)


def _binary(name: str, reflected: bool = False) -> _Operator:
    def operator(self: ADNumber, other: object) -> object:
        operands = (other, self) if reflected else (self, other)
        if isinstance(other, SCALARS):
            return ELEMENTWISE[name](*operands)
        # A list times a number repeats the list, which Python does after `NotImplemented`.
        if isinstance(other, np.ndarray) or (type(other) in (list, tuple) and name != "multiply"):
            return call_ufunc(getattr(np, name), "__call__", *operands)
        refuse_complex(other)
        return NotImplemented

    return operator


def _with_reflection(name: str) -> tuple[_Operator, _Operator]:
    return _binary(name), _binary(name, reflected=True)


class OverloadedNumber(ADNumber, NumpyProtocols):
    """A traced or dual number that behaves as a NumPy float does, but refuses to become one."""

    __slots__ = ()
    __hash__ = None  # type: ignore[assignment]
    shape, ndim, size = (), 0, 1

    __add__, __radd__ = _with_reflection("add")
    __sub__, __rsub__ = _with_reflection("subtract")
    __mul__, __rmul__ = _with_reflection("multiply")
    __truediv__, __rtruediv__ = _with_reflection("divide")
    __floordiv__, __rfloordiv__ = _with_reflection("floor_divide")
    __mod__, __rmod__ = _with_reflection("remainder")
    __pow__, __rpow__ = _with_reflection("power")
    __and__, __rand__ = _with_reflection("logical_and")
    __or__, __ror__ = _with_reflection("logical_or")
    __xor__, __rxor__ = _with_reflection("logical_xor")
    __lt__, __gt__ = _with_reflection("less")
    __le__, __ge__ = _with_reflection("less_equal")
    __eq__ = _binary("equal")
    __ne__ = _binary("not_equal")
    __neg__, __pos__ = _unary("negative"), _unary("positive")
    __abs__, __invert__ = _unary("absolute"), _unary("logical_not")
    __floor__, __ceil__, __trunc__ = _unary("floor"), _unary("ceil"), _unary("trunc")

    def __divmod__(self, other: Scalar) -> tuple[Scalar, Scalar]:
        return self // other, self % other

    def __rdivmod__(self, other: Scalar) -> tuple[Scalar, Scalar]:
        return other // self, other % self

    def __round__(self, decimals: int = 0) -> Scalar:
        return rounded(self, decimals)

    round = __round__

    def __float__(self) -> float:
        raise TracingError(
            "a dual number was converted to a plain float, which would drop its derivative; "
            "use NumPy's functions on it"
        )

    def __getattr__(self, name: str) -> _Operator:
        # On a plain object array, np.sin calls each entry's method `sin`.
        if name in ELEMENTWISE:
            return lambda *others: ELEMENTWISE[name](self, *others)
        if name in ("item", "copy", "squeeze", "sum", "min", "max", "any", "all", "tolist"):
            return lambda axis=None, out=None: self  # np.sum and its like pass both
        if name in ("astype", "reshape", "ravel", "flatten"):
            return lambda *args: wrap(getattr(objects(self).view(ADArray), name)(*args))
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
