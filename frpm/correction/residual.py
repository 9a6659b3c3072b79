"""The equations F(x) = 0 that a corrector solves, and their derivative tensors.

For m equations in n unknowns, F_k is the tensor of k-th derivatives, with no factorial:

    F_k[i, j₁, ..., j_k] = ∂ᵏF_i / ∂x_j₁ ... ∂x_j_k,    of shape (m, n, ..., n).

F_1 is the Jacobian J. F_k[a, b, ...] contracts the last axes with the vectors a, b, ..., so that

    F(x + δ) = F + J δ + F_2[δ, δ]/2 + F_3[δ, δ, δ]/6 + ...

`FunctionResidual` is the residual of a user's function. `multiple_shooting.py` has that of a
boundary value problem, and `surrogate.py` that of a black box.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from frpm.arguments import as_floats
from frpm.autodiff.at_point import PlainFunction, differenced_derivative, series_at
from frpm.autodiff.monomials import monomials
from frpm.autodiff.tracing.branches import Untraceable
from frpm.errors import ProblemError
from frpm.model.units import counted

# The finite-difference steps for F_1 and for F_2, as fractions of each variable's scale. They
# suit values that carry an integrator's error.
DIFFERENCE_STEPS = 1e-5, 1e-3

VectorFunction = Callable[[np.ndarray], np.ndarray]


class TensorBlock(NamedTuple):
    """The derivatives of some consecutive equations, which depend only on y = `selection` @ x."""

    first_row: int
    tensor: np.ndarray  # in y: (equations, len(y), ..., len(y))
    selection: np.ndarray  # (len(y), n)


@dataclass(frozen=True, eq=False)
class BlockTensor:
    """An F_k with k ≥ 2, stored as the few dense blocks in which it is not zero.

    In multiple shooting each segment reads few of the unknowns, and a dense F_k would not fit in
    memory. `@` contracts the last axis with a vector, as it does for an array.
    """

    row_count: int
    blocks: list[TensorBlock]

    def __matmul__(self, step: np.ndarray) -> "Tensor":
        contracted = [
            TensorBlock(first_row, tensor @ (selection @ step), selection)
            for first_row, tensor, selection in self.blocks
        ]
        return assemble(self.row_count, contracted)


Tensor = np.ndarray | BlockTensor
Tensors = Sequence[Tensor]  # F_1, F_2, ...


def assemble(row_count: int, blocks: list[TensorBlock]) -> Tensor:
    """The sum of the blocks: a dense matrix if they are matrices, and else a `BlockTensor`."""
    if blocks[0].tensor.ndim > 2:
        return BlockTensor(row_count, blocks)
    matrix = np.zeros((row_count, blocks[0].selection.shape[1]))
    for first_row, tensor, selection in blocks:
        matrix[first_row : first_row + len(tensor)] += tensor @ selection
    return matrix


def contract(tensor: Tensor, step: np.ndarray) -> np.ndarray:
    """The (m, n) matrix F_k[δ, ..., δ], with k - 1 copies of the step δ."""
    while isinstance(tensor, BlockTensor) or tensor.ndim > 2:
        tensor = tensor @ step
    return tensor


def jacobian_of(tensors: Tensors) -> np.ndarray:
    """F_1, which is always a dense matrix."""
    jacobian = tensors[0]
    assert isinstance(jacobian, np.ndarray)
    return jacobian


def norm(value: np.ndarray) -> float:
    """The 2-norm, which does not overflow for a large residual."""
    return math.hypot(*value.tolist())


def finite_difference_tensors(
    function: VectorFunction, x: np.ndarray, order: int, scales: np.ndarray | None = None
) -> list[np.ndarray]:
    """F_1, and F_2 if `order` asks for it. Higher differences would be mostly noise.

    Without the `scales` of x, the steps are the defaults of `frpm.derivative`.
    """
    value = np.asarray(function(x.copy()), dtype=float)
    return [
        differenced_derivative(
            function, x, value, k, steps=None if scales is None else step * scales
        )
        for k, step in enumerate(DIFFERENCE_STEPS[:order], 1)
    ]


class Residual(ABC):
    """F, and a source of its derivatives."""

    @property
    def variable_scales(self) -> np.ndarray | None:
        """The scale of each entry of x, if it is known."""
        return None

    @abstractmethod
    def values(self, x: np.ndarray) -> np.ndarray:
        """F(x), (m,). It is NaN where F is not defined."""

    @abstractmethod
    def tensors(self, x: np.ndarray, value: np.ndarray | None, order: int) -> Tensors:
        """F_1 up to F_order at x, or as many of them as are available.

        `value` is F(x) if x is an accepted iterate, and None at any other point.
        """

    def improve(self, x: np.ndarray) -> bool:
        """Make approximate tensors more accurate near x, and return whether that was possible."""
        return False


class FunctionResidual(Residual):
    """A user's function, with its argument and its value flattened.

    Its tensors are exact, from a trace at each iterate. If it cannot be traced they are finite
    differences, and `untraced` holds the reason.
    """

    def __init__(self, function: PlainFunction, guess: np.ndarray) -> None:
        self._function, self._shape = function, guess.shape
        self.untraced = ""
        first = self._call(guess)  # an exception at the guess must reach the user
        self.value_shape, self.equation_count = first.shape, first.size

    @np.errstate(all="ignore")
    def _call(self, x: np.ndarray) -> np.ndarray:
        argument = x.reshape(self._shape).copy()[()]  # a float, if the guess was one
        return as_floats(self._function(argument), "the function's result")

    def values(self, x: np.ndarray) -> np.ndarray:
        try:
            value = self._call(x).ravel()
        except (ArithmeticError, ValueError):  # what `math` and SciPy raise outside a domain
            return np.full(self.equation_count, np.nan)
        if len(value) != self.equation_count:
            raise ProblemError(
                f"the function returns {counted(len(value), 'value')} at x = {x}, and "
                f"{self.equation_count} at the guess; it must return as many each time"
            )
        return value

    def tensors(self, x: np.ndarray, value: np.ndarray | None, order: int) -> Tensors:
        value = self.values(x) if value is None else value
        if not np.isfinite(value).all():
            return []
        if not self.untraced:
            try:
                series = series_at(self._function, x.reshape(self._shape), value, order)
                return monomials(len(x), order).tensors(series)
            except Untraceable as reason:
                self.untraced = str(reason)
        return finite_difference_tensors(self.values, x, order)
