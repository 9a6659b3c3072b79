"""The correctors: formulas for a step δ toward a root of F, from F and its tensors at x.

J is the Jacobian and F_k the k-th derivative tensor, in the notation of `residual.py`. The last
column is the order of convergence at a simple root.

*Newton, Halley, TORS and FORS* (the third- and fourth-order root solvers) write the Taylor series
as F + (J + F_2[δ]/2 + ...) δ = 0, and put the previous method's step into the bracket:

    δ₁ = -J⁻¹ F                                                                 2
    δ₂ = -(J + F_2[δ₁]/2)⁻¹ F                                                   3
    δ₃ = -(J + F_2[δ₂]/2 + F_3[δ₂, δ₂]/6)⁻¹ F                                   4
    δ₄ = -(J + F_2[δ₃]/2 + F_3[δ₃, δ₃]/6 + F_4[δ₃, δ₃, δ₃]/24)⁻¹ F              5

*Super-Halley* has order 3 with F_2 taken at x, and order 4 with F_2 taken at x + δ₁/3:

    δ = δ₁ - (J + F_2[δ₁])⁻¹ F_2[δ₁, δ₁] / 2                                    3 or 4

*Series reversion* inverts the Taylor series term by term, as δ = a + b + c + d:

    a = -J⁻¹ F                                                                  2
    b = -J⁻¹ F_2[a, a]/2                                                        3
    c = -J⁻¹ (F_2[a, b] + F_3[a, a, a]/6)                                       4
    d = -J⁻¹ (F_2[a, c] + F_2[b, b]/2 + F_3[a, a, b]/2 + F_4[a, a, a, a]/24)    5

Halley's method, TORS and FORS follow Sharan, Eapen, Singla and Melton, "A Higher-Order
Differential Correction Scheme for the Two-Point Boundary Value Problem".
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from frpm.arguments import choice
from frpm.autodiff.monomials import size_fault
from frpm.correction.residual import Tensor, Tensors, contract, jacobian_of
from frpm.errors import ProblemError

# The most unknowns for which "auto" picks each corrector. With more, its tensors cost more time
# than its fewer iterations save.
MAX_UNKNOWNS_FOR_FORS = 6
MAX_UNKNOWNS_FOR_HALLEY = 16
ROUNDING_IN_A_STEP = (
    1e-8  # of its largest entry: what an ill-conditioned solve may leave in another
)

HessianAt = Callable[[np.ndarray], Tensor]  # F_2 at a given displacement from x


@dataclass(frozen=True)
class Corrector:
    """One of the formulas, under the name by which `method=` picks it.

    `steps(F, tensors, hessian_at)` yields steps of rising order: Newton's first, and its own
    last. The iteration falls back on the earlier ones. With fewer tensors it yields fewer steps.
    """

    name: str
    order: int  # of the highest derivative that it uses
    steps: Callable[[np.ndarray, Tensors, HessianAt], Iterator[np.ndarray]]


def linear_step(matrix: np.ndarray, value: np.ndarray) -> np.ndarray:
    """-matrix⁻¹ value, by least squares where there is no inverse. NaN if either is not finite."""
    if not math.isfinite(matrix.sum() + value.sum()):
        return np.full(matrix.shape[1], np.nan)
    if matrix.shape[0] > matrix.shape[1]:  # an equation 0 = 0 says nothing
        kept = matrix.any(axis=1) | (value != 0)
        matrix, value = (matrix[kept], value[kept]) if kept.any() else (matrix, value)
    if matrix.shape[0] == matrix.shape[1]:
        with suppress(np.linalg.LinAlgError):
            return _with_exact_zeros(matrix, value, -np.linalg.solve(matrix, value))
    # Columns are scaled, so that the numerical rank does not depend on the unknowns' units.
    scales = np.abs(matrix).max(axis=0)
    scales[scales == 0] = 1.0
    return _with_exact_zeros(matrix, value, -np.linalg.lstsq(matrix / scales, value)[0] / scales)


def _with_exact_zeros(matrix: np.ndarray, value: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Remove the rounding from entries that equations with no miss hold at zero.

    The z of a planar arc must stay exactly zero, since it has no size by which to judge an error.
    """
    if value.all():
        return step
    effects = np.abs(step) * np.abs(matrix).max(axis=0)
    is_small = effects <= ROUNDING_IN_A_STEP * effects.max()
    if step[is_small].any():
        holding = (value == 0) & ~matrix[:, ~is_small].any(axis=1)
        of_rows, of_columns = independent_blocks(matrix[holding][:, is_small])
        rows, columns = (
            np.bincount(k, minlength=len(step) + len(value)) for k in (of_rows, of_columns)
        )
        step[np.flatnonzero(is_small)[(rows >= columns)[of_columns]]] = 0.0
    return step


def independent_blocks(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A label for each row and for each column. No nonzero entry joins two different labels."""
    from scipy.sparse import coo_array, csgraph

    (rows, columns), size = np.nonzero(matrix), sum(matrix.shape)
    links = coo_array((np.ones(len(rows)), (rows, len(matrix) + columns)), shape=(size, size))
    labels = csgraph.connected_components(links, directed=False)[1]
    return labels[: len(matrix)], labels[len(matrix) :]


def _newton_to_fors(value: np.ndarray, tensors: Tensors, _: HessianAt) -> Iterator[np.ndarray]:
    """δ₁, δ₂, δ₃ and δ₄, as far as there are tensors."""
    jacobian = jacobian_of(tensors)
    step = linear_step(jacobian, value)
    yield step
    for order in range(2, len(tensors) + 1):
        terms = [contract(tensors[k - 1], step) / math.factorial(k) for k in range(2, order + 1)]
        step = linear_step(sum(terms, jacobian), value)
        yield step


def _super_halley(
    value: np.ndarray, tensors: Tensors, hessian_at: HessianAt, ahead: float = 0.0
) -> Iterator[np.ndarray]:
    """δ₁, and then the super-Halley step with F_2 taken at x + `ahead` δ₁."""
    jacobian = jacobian_of(tensors)
    newton = linear_step(jacobian, value)
    yield newton
    if ahead or len(tensors) > 1:
        f2 = contract(hessian_at(ahead * newton) if ahead else tensors[1], newton)
        yield newton + linear_step(jacobian + f2, f2 @ newton) / 2


def _series_reversion(value: np.ndarray, tensors: Tensors, _: HessianAt) -> Iterator[np.ndarray]:
    """The partial sums of a + b + c + d, as far as there are tensors."""
    jacobian, order = jacobian_of(tensors), len(tensors)
    a = linear_step(jacobian, value)
    yield a
    f = {k: contract(tensors[k - 1], a) for k in range(2, order + 1)}  # F_k[a, ..., a]
    if order >= 2:
        b = linear_step(jacobian, f[2] @ a / 2)
        yield a + b
    if order >= 3:
        c = linear_step(jacobian, f[2] @ b + f[3] @ a / 6)
        yield a + b + c
    if order >= 4:
        f2_bb = contract(tensors[1], b) @ b
        d = linear_step(jacobian, f[2] @ c + f2_bb / 2 + f[3] @ b / 2 + f[4] @ a / 24)
        yield a + b + c + d


CORRECTORS = {
    corrector.name: corrector
    for corrector in (
        Corrector("newton", 1, _newton_to_fors),
        Corrector("halley", 2, _newton_to_fors),
        Corrector("tors", 3, _newton_to_fors),
        Corrector("fors", 4, _newton_to_fors),
        Corrector("super-halley", 2, _super_halley),
        Corrector("super-halley-4", 2, partial(_super_halley, ahead=1 / 3)),
        Corrector("reversion-2", 2, _series_reversion),
        Corrector("reversion-3", 3, _series_reversion),
        Corrector("reversion-4", 4, _series_reversion),
    )
}


def corrector_named(method: str | None, unknown_count: int) -> Corrector:
    """The corrector for a user's `method=`. It is refused if its tensors would be too large."""
    name = choice("auto" if method is None else method, "method", ["auto", *CORRECTORS])
    if name == "auto" and unknown_count <= MAX_UNKNOWNS_FOR_FORS:
        name = "fors"
    elif name == "auto":
        name = "halley" if unknown_count <= MAX_UNKNOWNS_FOR_HALLEY else "newton"
    if fault := size_fault(unknown_count, CORRECTORS[name].order):
        raise ProblemError(f"method {name!r}: {fault}")
    return CORRECTORS[name]
