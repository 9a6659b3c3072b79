"""The complex step: first derivatives without a subtraction, and so exact to rounding.

For a real analytic function, f(x + ih) = f(x) + ih·f'(x) - h²·f''(x)/2 - ih³·f'''(x)/6 + ..., so

    f'(x) = Im f(x + ih) / h + O(h²).

Nothing cancels, so h can be tiny. The Hessian is a central difference of such derivatives.

`complexify` rewrites a graph in real arithmetic on the two parts of each z = a + ib, so that it
compiles as any other graph does. No formula here subtracts nearly equal numbers when b is tiny.
Branches follow the unperturbed values, so the method also works through `abs`, `max` and `if`.
The real parts would not do for that: the real part of (0 + ih)² is below zero.

Source: A. R. Campbell, "Numerical Analysis of Complex-Step Differentiation in Spacecraft Trajectory
Optimization Problems", 2011.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from frpm.autodiff.differences import Batch, DifferencedFunction
from frpm.autodiff.differentiate import CACHED_MODELS, Pattern
from frpm.autodiff.elementwise import maximum, minimum
from frpm.autodiff.graph import Operation, Program
from frpm.autodiff.rules import RULES, Scalar, apply, select
from frpm.autodiff.schemes import COMPLEX_STEP, STENCILS, Stencil
from frpm.autodiff.tracing.tracer import Tape, Tracer

# Beyond this, tanh is 1 to rounding, and its formula would overflow.
TANH_SATURATION = 300.0
# Between the step and its square. At the zero of a root, a smaller part is taken as zero.
NEGLIGIBLE = 1e-40


class _Complex(NamedTuple):
    real: Scalar
    imag: Scalar


def _multiply(z: _Complex, w: _Complex) -> _Complex:
    return _Complex(z.real * w.real - z.imag * w.imag, z.real * w.imag + z.imag * w.real)


def _divide(z: _Complex, w: _Complex) -> _Complex:
    ratio = w.imag / w.real
    denominator = w.real + w.imag * ratio
    return _Complex(
        (z.real + z.imag * ratio) / denominator, (z.imag - z.real * ratio) / denominator
    )


def _exp(z: _Complex) -> _Complex:
    return _Complex(np.exp(z.real) * np.cos(z.imag), np.exp(z.real) * np.sin(z.imag))


def _log(z: _Complex) -> _Complex:
    """log z = log a + log(1 + (b/a)²)/2 + i·arctan(b/a)."""
    ratio = z.imag / z.real
    return _Complex(np.log(z.real) + 0.5 * np.log1p(ratio * ratio), np.arctan(ratio))


def _is_zero(z: _Complex) -> Scalar:
    """Whether the real part is zero, or below zero by no more than a square of the step."""
    return select(z.real <= 0, z.real > -NEGLIGIBLE, False)


def _sqrt(z: _Complex) -> _Complex:
    """√z = r + ib/(2r), where r² = (|z| + a)/2. It is NaN for a < 0, as in real arithmetic."""
    real = np.sqrt(select(_is_zero(z), 0.5 * abs(z.imag), z.real))
    ratio = select(_is_zero(z), 0.0, z.imag / z.real)
    real = real * np.sqrt(0.5 + 0.5 * np.sqrt(1 + ratio * ratio))
    return _Complex(real, select(z.imag == 0, 0.0, 0.5 * z.imag / real))


def _power(z: _Complex, w: _Complex) -> _Complex:
    """zʷ = aᶜ·(1 + ib/a)ʷ·exp(id·log a) for w = c + id. If d = 0, it holds for a < 0 too."""
    ratio = select(z.imag == 0, 0.0, z.imag / z.real)
    from_base = _exp(_multiply(w, _log(_Complex(1.0, ratio))))
    phase = select(w.imag == 0, 0.0, w.imag * np.log(z.real))
    general = _multiply(_Complex(z.real**w.real, 0.0), from_base)
    general = _multiply(general, _exp(_Complex(0.0, phase)))
    # At a = 0 a root's derivative is infinite, so an imaginary part of order h³ must count as zero.
    is_negligible = select(w.real < 1, abs(z.imag) < NEGLIGIBLE, False)
    base = _Complex(0.0, select(is_negligible, 0.0, z.imag))
    at_zero = _first_order("power", base, _Complex(w.real, 0.0))
    return _Complex(*(select(_is_zero(z), a, b) for a, b in zip(at_zero, general)))


def _sin(z: _Complex) -> _Complex:
    return _Complex(np.sin(z.real) * np.cosh(z.imag), np.cos(z.real) * np.sinh(z.imag))


def _cos(z: _Complex) -> _Complex:
    return _Complex(np.cos(z.real) * np.cosh(z.imag), -np.sin(z.real) * np.sinh(z.imag))


def _sinh(z: _Complex) -> _Complex:
    return _Complex(np.sinh(z.real) * np.cos(z.imag), np.cosh(z.real) * np.sin(z.imag))


def _cosh(z: _Complex) -> _Complex:
    return _Complex(np.cosh(z.real) * np.cos(z.imag), np.sinh(z.real) * np.sin(z.imag))


def _tanh(z: _Complex) -> _Complex:
    real = minimum(maximum(z.real, -TANH_SATURATION), TANH_SATURATION)
    denominator = np.cosh(2 * real) + np.cos(2 * z.imag)
    return _Complex(np.sinh(2 * real) / denominator, np.sin(2 * z.imag) / denominator)


def _arctan(z: _Complex) -> _Complex:
    a, b = z
    real = 0.5 * apply("arctan2", 2 * a, 1 - a * a - b * b)
    return _Complex(real, 0.25 * np.log1p(4 * b / (a * a + (1 - b) ** 2)))


def _first_order(name: str, *operands: _Complex) -> _Complex:
    """f(a) + i·b·f'(a), which is f(a + i·b) to rounding for the steps in use."""
    reals = [z.real for z in operands]
    value = apply(name, *reals)
    terms = (
        select(z.imag == 0, 0.0, partial(value, *reals) * z.imag)
        for partial, z in zip(RULES[name].partials, operands)
    )
    return _Complex(value, sum(terms))


_FORMULAS: dict[str, Callable[..., _Complex]] = {
    "add": lambda z, w: _Complex(z.real + w.real, z.imag + w.imag),
    "subtract": lambda z, w: _Complex(z.real - w.real, z.imag - w.imag),
    "negative": lambda z: _Complex(-z.real, -z.imag),
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "sqrt": _sqrt,
    "exp": _exp,
    "log": _log,
    "sin": _sin,
    "cos": _cos,
    "tan": lambda z: _divide(_sin(z), _cos(z)),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "arctan": _arctan,
}


@lru_cache(maxsize=CACHED_MODELS)
def complexify(values: Program, width: int, with_real: bool = False) -> Program:
    """Rewrite a program of `width` variables in complex arithmetic.

    The new program takes `width` real parts, followed by as many imaginary parts. Its results are
    the imaginary parts of the old results, preceded by their real parts if `with_real`.
    """
    tape = Tape()
    zero = Tracer(tape, tape.zero)
    unperturbed = [Tracer(tape, node) for node in tape.load(values.steps)]
    numbers: list[_Complex] = []
    for (name, operands, data), value in zip(values.steps, unperturbed):
        arguments = [numbers[k] for k in operands]
        if name == "variable":
            numbers.append(_Complex(value, Tracer(tape, tape.input(name, data + width))))
        elif name == "select":
            sides = zip(*arguments[1:])
            numbers.append(_Complex(*(select(unperturbed[operands[0]], a, b) for a, b in sides)))
        elif name == "root":  # to first order, as in `_first_order`
            terms = (
                select(z.imag == 0, 0.0, Tracer(tape, tape.partial(value.node, k)) * z.imag)
                for k, z in enumerate(arguments)
                if tape.node_of(z.imag) != tape.zero
            )
            numbers.append(_Complex(value, sum(terms, zero)))
        elif name not in RULES or not RULES[name].partials:  # fixed or piecewise constant
            numbers.append(_Complex(value, zero))
        elif all(tape.node_of(z.imag) == tape.zero for z in arguments):  # real operands
            step = Operation(name, tuple(tape.node_of(z.real) for z in arguments), data)
            numbers.append(_Complex(Tracer(tape, tape.insert(step)), zero))
        elif name in _FORMULAS:
            numbers.append(_FORMULAS[name](*arguments))
        else:
            numbers.append(_first_order(name, *arguments))
    results = [numbers[k] for k in values.levels[0]]
    reals = [z.real for z in results] if with_real else []
    return tape.program([tape.node_of(part) for part in reals + [z.imag for z in results]])


class ComplexStepFunction(DifferencedFunction):
    """A `PointFunction` whose Jacobian is Im f(x + ih) / h, and whose Hessian differences that.

    `imaginary_parts` evaluates the program that `complexify` gives.
    """

    def __init__(
        self,
        values: Batch,
        imaginary_parts: Batch,
        patterns: tuple[Pattern, Pattern],
        step: np.ndarray | None = None,
    ) -> None:
        super().__init__(values, patterns, STENCILS["cd3"], step)
        self._imaginary_parts = imaginary_parts

    def _column(self, points: np.ndarray, scale: np.ndarray, column: int) -> np.ndarray:
        """The derivatives with respect to one variable, by point and result."""
        step = (COMPLEX_STEP * scale if self._step is None else self._step)[column]
        perturbed = np.hstack([points, np.zeros_like(points)])
        perturbed[:, points.shape[1] + column] = step
        return self._imaginary_parts(perturbed) / step

    def jacobian(self, points: np.ndarray, scale: np.ndarray) -> np.ndarray:
        rows, columns = self.jacobian_pattern
        entries = np.empty((len(points), len(rows)))
        for column in np.unique(columns):
            derivatives = self._column(points, scale, column)
            entries[:, columns == column] = derivatives[:, rows[columns == column]]
        return entries

    @np.errstate(all="ignore")
    def second_differences(
        self, points: np.ndarray, scale: np.ndarray, weights: np.ndarray, stencil: Stencil
    ) -> np.ndarray:
        """Hᵢⱼ = (gᵢ(x + δ·eⱼ) - gᵢ(x - δ·eⱼ)) / 2δ for the gradient g, whatever the `stencil`."""
        steps = self._steps(points, scale, root=3)
        entries = np.empty((len(points), len(self.hessian_pattern[0])))
        for k, (i, j) in enumerate(zip(*self.hessian_pattern)):
            shift = np.zeros_like(points)
            shift[:, j] = steps[:, j]
            change = self._column(points + shift, scale, i) - self._column(points - shift, scale, i)
            total = np.where(weights == 0, 0.0, change * weights).sum(axis=1)
            entries[:, k] = total / (2 * steps[:, j])
        return entries
