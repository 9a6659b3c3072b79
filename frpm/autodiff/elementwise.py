"""NumPy's and SciPy's elementwise functions, for one scalar, in terms of the primitives.

Choices are made by `select` and not by `if`, so none of them adds a path to a trace. A comparison
gives a number too, 1 or 0. `x == x` is false only for NaN.
"""

import math
from collections.abc import Callable
from functools import partial

from frpm.autodiff.rules import RULES, ADNumber, Scalar, apply, select

# The largest whole exponent for which a power is written as a product.
MAX_EXPANDED_POWER = 16
# A model that rounds to so many decimals is dropping noise, and does not mean a staircase.
FINE_DECIMALS = 6


def power(base: Scalar, exponent: Scalar) -> Scalar:
    """`base ** exponent`. A small whole power is a product: faster, and valid for any base."""
    if isinstance(exponent, ADNumber) or not isinstance(base, ADNumber):
        return apply("power", base, exponent)
    if exponent == 0.5:
        return apply("sqrt", base)
    if abs(exponent) <= MAX_EXPANDED_POWER and exponent == int(exponent):
        product = whole_power(base, abs(int(exponent)))
        return product if exponent >= 0 else 1 / product
    return apply("power", base, exponent)


def whole_power(base: Scalar, exponent: int) -> Scalar:
    """`base ** exponent` for an exponent of zero or more, by repeated squaring."""
    if exponent == 0:
        return 0 * base + 1
    if exponent == 1:
        return base
    half = whole_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def absolute(x: Scalar) -> Scalar:
    return select(x < 0, -x, x)


def sign(x: Scalar) -> Scalar:
    return select(x > 0, 1.0, select(x < 0, -1.0, select(x == 0, 0.0, math.nan)))


def _is_nan(x: Scalar) -> Scalar:
    return logical_not(x == x)


def maximum(a: Scalar, b: Scalar) -> Scalar:
    """The larger number, or NaN if either is NaN, as in np.maximum."""
    return select(b == b, select(a < b, b, a), b)


def minimum(a: Scalar, b: Scalar) -> Scalar:
    return select(b == b, select(b < a, b, a), b)


def logical_not(a: Scalar) -> Scalar:
    return a == 0


def logical_and(a: Scalar, b: Scalar) -> Scalar:
    return select(a, b != 0, False)


def logical_or(a: Scalar, b: Scalar) -> Scalar:
    return select(a, True, b != 0)


def logical_xor(a: Scalar, b: Scalar) -> Scalar:
    return select(a, b == 0, b != 0)


def _ceil(x: Scalar) -> Scalar:
    return -apply("floor", -x)


def _trunc(x: Scalar) -> Scalar:
    return select(x < 0, _ceil(x), apply("floor", x))


def _floors_to_minus_one(a: Scalar, b: Scalar) -> Scalar:
    """Whether NumPy takes a // b as -1 though a/b is zero: b is infinite, a has the other sign."""
    return select(absolute(b) == math.inf, select(b < 0, a > 0, a < 0), False)


def _finite_divisor(x: Scalar) -> Scalar:
    """x, or 1 if x is infinite. The quotient is zero then, and this avoids 0·∞."""
    return select(absolute(x) == math.inf, 1.0, x)


def _floor_divide(a: Scalar, b: Scalar) -> Scalar:
    quotient = apply("floor", a / b)
    return select(_floors_to_minus_one(a, b), quotient - 1, quotient)


def _remainder(a: Scalar, b: Scalar) -> Scalar:
    rest = a - _finite_divisor(b) * apply("floor", a / b)
    return select(_floors_to_minus_one(a, b), rest + b, rest)


def _heaviside(x: Scalar, at_zero: Scalar) -> Scalar:
    return select(x > 0, 1.0, select(x < 0, 0.0, select(x == x, at_zero, math.nan)))


def _expit(x: Scalar) -> Scalar:
    """1/(1 + e⁻ˣ), in a form that cannot overflow."""
    small = apply("exp", -absolute(x))
    return select(x < 0, small, 1.0) / (1 + small)


def rounded(x: Scalar, decimals: int = 0) -> Scalar:
    name = "fine_rint" if decimals >= FINE_DECIMALS else "rint"
    return apply(name, x * 10.0**decimals) / 10.0**decimals


def _log_add_exp(a: Scalar, b: Scalar) -> Scalar:
    """log(eᵃ + eᵇ) = max(a, b) + log(1 + exp(-|a - b|))."""
    return select(a < b, b, a) + apply("log1p", apply("exp", select(a < b, a - b, b - a)))


# By the name of the ufunc.
ELEMENTWISE: dict[str, Callable[..., Scalar]] = {
    **{name: partial(apply, name) for name in RULES if name not in ("select", "fine_rint")},
    "power": power,
    "float_power": power,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "real": lambda x: x,  # a ufunc on object arrays, from NumPy 2.5
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "cbrt": lambda x: select(x < 0, -1.0, 1.0) * power(absolute(x), 1 / 3),
    "hypot": lambda a, b: apply("sqrt", a * a + b * b),
    "exp2": lambda x: apply("exp", math.log(2) * x),
    "log2": lambda x: apply("log", x) / math.log(2),
    "log10": lambda x: apply("log", x) / math.log(10),
    "logaddexp": _log_add_exp,
    "exp10": lambda x: apply("exp", math.log(10) * x),
    "expit": _expit,
    "logit": lambda x: apply("log", x / (1 - x)),
    "ndtr": lambda x: 0.5 * apply("erfc", -x / math.sqrt(2)),
    "xlogy": lambda a, b: select(logical_and(a == 0, b <= 0), 0.0, a * apply("log", b)),
    "sindg": lambda x: apply("sin", x * (math.pi / 180)),
    "cosdg": lambda x: apply("cos", x * (math.pi / 180)),
    "tandg": lambda x: apply("tan", x * (math.pi / 180)),
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": lambda x: x * (180 / math.pi),
    "absolute": absolute,
    "fabs": absolute,
    "sign": sign,
    "copysign": lambda a, b: select(b < 0, -absolute(a), absolute(a)),
    "heaviside": _heaviside,
    "maximum": maximum,
    "minimum": minimum,
    "fmax": lambda a, b: select(a == a, select(a < b, b, a), b),
    "fmin": lambda a, b: select(a == a, select(b < a, b, a), b),
    "clip": lambda x, lower, upper: minimum(maximum(x, lower), upper),
    "ceil": _ceil,
    "trunc": _trunc,
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "fmod": lambda a, b: a - _finite_divisor(b) * _trunc(a / b),
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "not_equal": lambda a, b: logical_not(apply("equal", a, b)),
    "signbit": lambda x: x < 0,
    "isnan": _is_nan,
    "isinf": lambda x: absolute(x) == math.inf,
    "isfinite": lambda x: absolute(x) < math.inf,
    "logical_not": logical_not,
    "logical_and": logical_and,
    "logical_or": logical_or,
    "logical_xor": logical_xor,
    "invert": logical_not,
    "bitwise_and": logical_and,
    "bitwise_or": logical_or,
    "bitwise_xor": logical_xor,
}
