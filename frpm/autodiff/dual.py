"""Dual and hyper-dual numbers: exact first and second derivatives, with no graph.

A dual number is a + b·ε with ε² = 0. A Taylor series in ε therefore ends after two terms:

    f(a + b·ε) = f(a) + b·f'(a)·ε.

A hyper-dual number has two such units, with ε₁² = ε₂² = 0 but ε₁ε₂ ≠ 0:

    f(a + b·ε₁ + c·ε₂ + d·ε₁ε₂) = f(a) + b·f'(a)·ε₁ + c·f'(a)·ε₂ + (d·f'(a) + b·c·f''(a))·ε₁ε₂.

No step is taken and no difference formed, so the derivatives are exact to rounding. A solve does
this same arithmetic once, on the graph (`differentiate.py`), and not on these objects.

Source: D'Onofrio, Sagliano and Arslantas, "Exact Hybrid Jacobian Computation for Optimal Trajectory
Generation via Dual Number Theory", AIAA 2016-0867, for dual numbers in trajectory optimization.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from frpm.autodiff.operators import OverloadedNumber
from frpm.autodiff.rules import COMPARISONS, RULES, ADNumber, Scalar, TracingError, apply


class _DualBase(OverloadedNumber):
    """A real number with infinitesimal parts. Comparisons look at the real part alone."""

    __slots__: tuple[str, ...] = ("real",)
    real: float

    def _apply(self, name: str, operands: Sequence[Scalar]) -> Scalar:
        if name == "select":
            return operands[1] if operands[0] else operands[2]
        if any(isinstance(x, ADNumber) and type(x) is not type(self) for x in operands):
            for x in operands:
                if isinstance(x, ADNumber) and x.depth:  # an unknown of `find_root`
                    return x._apply(name, operands)
            raise TypeError(f"a {type(self).__name__} combines only with its own kind or a float")
        reals = [np.float64(x.real if isinstance(x, _DualBase) else x) for x in operands]
        value = apply(name, *reals)
        if name in COMPARISONS:
            return value
        return self._chain(name, np.float64(value), reals, operands)

    def _chain(
        self, name: str, value: float, reals: Sequence[float], operands: Sequence[Scalar]
    ) -> Scalar:
        """The result of a primitive, given its `value` at the operands' real parts."""
        raise NotImplementedError

    def _pick(self, table: tuple[float, ...]) -> float:
        return table[0 if np.isnan(self.real) else int(self.real)]

    def __index__(self) -> int:
        """The number as an index, if it is whole and has no derivative to lose."""
        if any(getattr(self, name) for name in self.__slots__) or not self.real.is_integer():
            raise TracingError(f"{self} is not a whole number")
        return int(self.real)

    def __bool__(self) -> bool:
        return self.real != 0

    def __format__(self, specification: str) -> str:
        parts = (format(getattr(self, name), specification) for name in ("real", *self.__slots__))
        return f"{type(self).__name__}({', '.join(parts)})"

    def __repr__(self) -> str:
        return format(self)


class Dual(_DualBase):
    """The number `real + dual·ε`, where ε² = 0.

    `f(Dual(x, 1.0)).dual` is the derivative of f at x, exact to rounding. Python's operators and
    NumPy's functions accept it, and comparisons look at its real part. `float` and the functions of
    `math` refuse it, because they would drop the derivative.

    Args:
        real: The value.
        dual: The coefficient of ε: 1 for the variable of differentiation, and 0 for a constant.
            In a result, it is the derivative.

    Example:
        >>> import frpm
        >>> import numpy as np
        >>> x = frpm.Dual(4.0, 1.0)
        >>> x * np.sqrt(x)  # x^1.5 and its derivative, at 4
        Dual(8.0, 3.0)
    """

    __slots__ = ("dual",)

    def __init__(self, real: float, dual: float = 0.0) -> None:
        self.real, self.dual = float(real), float(dual)

    def _chain(
        self, name: str, value: float, reals: Sequence[float], operands: Sequence[Scalar]
    ) -> Scalar:
        terms = (
            partial(value, *reals) * x.dual
            for partial, x in zip(RULES[name].partials, operands)
            if isinstance(x, Dual) and x.dual != 0
        )
        return Dual(value, float(sum(terms)))


class HyperDual(_DualBase):
    """The number `real + eps1·ε₁ + eps2·ε₂ + eps12·ε₁ε₂`, where ε₁² = ε₂² = 0.

    `f(HyperDual(x, 1.0, 1.0))` holds the first derivative of f at x in `eps1` and in `eps2`,
    and the second in `eps12`. For a mixed derivative, give one variable `eps1=1` and another
    `eps2=1`. It works wherever a `Dual` does, but the two kinds do not mix.

    Args:
        real: The value.
        eps1: The coefficient of ε₁: the derivative along a first direction.
        eps2: The coefficient of ε₂: the derivative along a second direction.
        eps12: The coefficient of ε₁ε₂: the second derivative, along both directions.

    Example:
        >>> import frpm
        >>> a, b = frpm.HyperDual(2.0, eps1=1.0), frpm.HyperDual(5.0, eps2=1.0)
        >>> a**3 * b  # f, ∂f/∂a, ∂f/∂b and ∂²f/∂a∂b
        HyperDual(40.0, 60.0, 8.0, 12.0)
    """

    __slots__ = ("eps1", "eps2", "eps12")

    def __init__(
        self, real: float, eps1: float = 0.0, eps2: float = 0.0, eps12: float = 0.0
    ) -> None:
        self.real, self.eps1, self.eps2, self.eps12 = map(float, (real, eps1, eps2, eps12))

    def _chain(
        self, name: str, value: float, reals: Sequence[float], operands: Sequence[Scalar]
    ) -> Scalar:
        # A hyper-dual number is a dual number in ε₁ whose two parts are dual numbers in ε₂.
        inner = [
            Dual(real, x.eps2) if isinstance(x, HyperDual) else real
            for real, x in zip(reals, operands)
        ]
        result: Any = apply(name, *inner)
        along_eps1 = Dual(0.0)
        for partial, x in zip(RULES[name].partials, operands):
            if isinstance(x, HyperDual) and (x.eps1 or x.eps12):
                along_eps1 += partial(result, *inner) * Dual(x.eps1, x.eps12)
        return HyperDual(value, along_eps1.real, result.dual, along_eps1.dual)
