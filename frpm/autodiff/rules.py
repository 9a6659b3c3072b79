"""The primitive operations and their partial derivatives, and the numbers that they apply to.

Whatever a model computes is reduced to the primitives in `RULES`. For y = f(a, b), a rule gives f
and the partials f_a and f_b, so that

    dy = f_a·da + f_b·db.

Dual numbers, the derivative graph and Taylor arithmetic all apply this chain rule, from this table.
"""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

# The errors of the trace under way in this thread, kept because a model may catch and hide one.
TRACING_ERRORS: ContextVar[list[Exception] | None] = ContextVar("tracing_errors", default=None)


class TracingError(TypeError):
    """An operation cannot be done on a traced or dual number without losing its derivative."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        if (errors := TRACING_ERRORS.get()) is not None:
            errors.append(self)


def refuse_complex(value: object) -> None:
    if isinstance(value, complex | np.complexfloating):
        raise TracingError(
            "complex numbers cannot be differentiated, so write out their real and imaginary parts"
        )


class ADNumber:
    """A number of automatic differentiation: a traced, dual or hyper-dual number.

    It acts as a float does, but also records or differentiates what is done to it. A subclass
    says how a primitive applies to it, and `operators.py` gives it Python's operators.
    """

    __slots__ = ()

    @property
    def depth(self) -> int:
        """How far within other functions it is traced. The deepest operand applies a primitive."""
        return 0

    def _apply(self, name: str, operands: Sequence["Scalar"]) -> "Scalar":
        """Apply the primitive `name` to operands of which this number is one."""
        raise NotImplementedError

    def _pick(self, table: tuple[float, ...]) -> "Scalar":
        """Return the table's entry at this number, which is whole and within the table."""
        raise NotImplementedError

    if TYPE_CHECKING:  # the operators, for type checkers; a comparison gives a number too

        def __add__(self, other: "Scalar") -> "Scalar": ...
        def __radd__(self, other: "Scalar") -> "Scalar": ...
        def __sub__(self, other: "Scalar") -> "Scalar": ...
        def __rsub__(self, other: "Scalar") -> "Scalar": ...
        def __mul__(self, other: "Scalar") -> "Scalar": ...
        def __rmul__(self, other: "Scalar") -> "Scalar": ...
        def __truediv__(self, other: "Scalar") -> "Scalar": ...
        def __rtruediv__(self, other: "Scalar") -> "Scalar": ...
        def __floordiv__(self, other: "Scalar") -> "Scalar": ...
        def __rfloordiv__(self, other: "Scalar") -> "Scalar": ...
        def __mod__(self, other: "Scalar") -> "Scalar": ...
        def __rmod__(self, other: "Scalar") -> "Scalar": ...
        def __pow__(self, other: "Scalar") -> "Scalar": ...
        def __rpow__(self, other: "Scalar") -> "Scalar": ...
        def __lt__(self, other: "Scalar") -> "Scalar": ...
        def __le__(self, other: "Scalar") -> "Scalar": ...
        def __gt__(self, other: "Scalar") -> "Scalar": ...
        def __ge__(self, other: "Scalar") -> "Scalar": ...
        def __neg__(self) -> "Scalar": ...
        def __abs__(self) -> "Scalar": ...
        def __float__(self) -> float: ...
        def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kw: Any) -> Any: ...


# A number that a model may be given or may return: a float, or a traced or dual number.
Scalar: TypeAlias = float | ADNumber
# An array of them: of floats, or of objects if any entry may be a traced or dual number.
ScalarArray: TypeAlias = np.ndarray


@dataclass(frozen=True)
class Rule:
    """How to evaluate a primitive, and its partial derivative with respect to each operand.

    A partial takes the result y, followed by the operands. It is written in NumPy, so it accepts
    traced and dual numbers too, and differentiating a partial gives the second derivative.
    A primitive with no partials is piecewise constant.
    """

    evaluate: Callable[..., Any]  # on floats, or on arrays of them
    partials: tuple[Callable[..., Scalar], ...] = ()


def _rule(evaluate: Callable[..., object], *partials: Callable[..., Scalar]) -> Rule:
    return Rule(evaluate, partials)


def _erf_derivative(x: Scalar) -> Scalar:
    return 2 / math.sqrt(math.pi) * np.exp(-x * x)


def _power_by_base(power: Scalar, base: Any, exponent: Any) -> Scalar:
    """∂aᵇ/∂a = b·aᵇ⁻¹. At a = b = 0 this gives zero, and not zero times infinity."""
    base = select(exponent == 0, select(base == 0, 1.0, base), base)
    return exponent * np.power(base, exponent - 1)


def _power_by_exponent(power: Scalar, base: Scalar, exponent: Scalar) -> Scalar:
    """∂aᵇ/∂b = aᵇ·log a, which is zero where aᵇ is."""
    return power * np.log(select(power == 0, 1.0, base))


RULES: dict[str, Rule] = {
    "add": _rule(np.add, lambda y, a, b: 1.0, lambda y, a, b: 1.0),
    "subtract": _rule(np.subtract, lambda y, a, b: 1.0, lambda y, a, b: -1.0),
    "multiply": _rule(np.multiply, lambda y, a, b: b, lambda y, a, b: a),
    "divide": _rule(np.divide, lambda y, a, b: 1 / b, lambda y, a, b: -y * (1 / b)),
    "negative": _rule(np.negative, lambda y, a: -1.0),
    "power": _rule(np.power, _power_by_base, _power_by_exponent),
    "sqrt": _rule(np.sqrt, lambda y, a: 0.5 / y),
    "exp": _rule(np.exp, lambda y, a: y),
    "expm1": _rule(np.expm1, lambda y, a: np.exp(a)),
    "log": _rule(np.log, lambda y, a: 1 / a),
    "log1p": _rule(np.log1p, lambda y, a: 1 / (1 + a)),
    "sin": _rule(np.sin, lambda y, a: np.cos(a)),
    "cos": _rule(np.cos, lambda y, a: -np.sin(a)),
    "tan": _rule(np.tan, lambda y, a: 1 + y * y),
    "arcsin": _rule(np.arcsin, lambda y, a: 1 / np.sqrt(1 - a * a)),
    "arccos": _rule(np.arccos, lambda y, a: -1 / np.sqrt(1 - a * a)),
    "arctan": _rule(np.arctan, lambda y, a: 1 / (1 + a * a)),
    "arctan2": _rule(
        np.arctan2, lambda y, a, b: b / (a * a + b * b), lambda y, a, b: -a / (a * a + b * b)
    ),
    "sinh": _rule(np.sinh, lambda y, a: np.cosh(a)),
    "cosh": _rule(np.cosh, lambda y, a: np.sinh(a)),
    "tanh": _rule(np.tanh, lambda y, a: 1 - y * y),
    "arcsinh": _rule(np.arcsinh, lambda y, a: 1 / np.sqrt(a * a + 1)),
    "arccosh": _rule(np.arccosh, lambda y, a: 1 / np.sqrt(a * a - 1)),
    "arctanh": _rule(np.arctanh, lambda y, a: 1 / (1 - a * a)),
    "erf": _rule(np.vectorize(math.erf, otypes=[float]), lambda y, a: _erf_derivative(a)),
    "erfc": _rule(np.vectorize(math.erfc, otypes=[float]), lambda y, a: -_erf_derivative(a)),
    "floor": _rule(np.floor),
    "rint": _rule(np.rint),
    # Rounding to many decimals. Its steps are too many to locate, so it has their mean slope.
    "fine_rint": _rule(np.rint, lambda y, a: 1.0),
    "less": _rule(np.less),
    "less_equal": _rule(np.less_equal),
    "equal": _rule(np.equal),
    # A select passes on the derivative of the chosen side alone, so it has no partials: a
    # product with zero would let a NaN on the other side through.
    "select": _rule(np.where),
}
COMPARISONS = frozenset({"less", "less_equal", "equal"})
SWITCHING = COMPARISONS | {"floor", "rint"}  # the primitives whose jumps are located
DISCONTINUOUS = SWITCHING | {"fine_rint"}
KINKED = DISCONTINUOUS | {"sqrt"}  # those that can make a kink, as in abs or a norm
# Primitives with a finite value but no finite derivative at an edge of their domain.
STEEP_AT_EDGE = frozenset({"sqrt", "power", "arcsin", "arccos", "arccosh", "arctan2"})


def has_partials(name: str) -> bool:
    """Whether a graph's step of this name has partial derivatives by its operands."""
    return name == "root" or (name in RULES and bool(RULES[name].partials))


def apply(name: str, *operands: Scalar) -> Scalar:
    """Apply a primitive to floats, or to traced or dual numbers."""
    for operand in operands:
        if isinstance(operand, ADNumber):
            return operand._apply(name, operands)
    result = RULES[name].evaluate(*map(np.float64, operands))
    return bool(result) if name in COMPARISONS else np.float64(result)


def select(condition: Scalar, if_true: Scalar, if_false: Scalar) -> Scalar:
    """`if_true if condition else if_false`, without adding a path to a trace."""
    if isinstance(condition, ADNumber):
        return condition._apply("select", (condition, if_true, if_false))
    return if_true if condition else if_false


def pick(table: tuple[float, ...], index: Scalar) -> Scalar:
    """`table[index]` for a table of floats, at an index that may be a traced or dual number."""
    return index._pick(table) if isinstance(index, ADNumber) else table[int(index)]
