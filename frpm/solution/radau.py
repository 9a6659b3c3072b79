"""Radau points, their quadrature weights and their differentiation matrix.

The N flipped Radau nodes on [-1, 1] are the roots of P_N − P_(N−1), where P is the Legendre
polynomial: τ = 1, and the N − 1 roots of the Jacobi polynomial P^(1,0). The point τ_0 = −1 is added
for the states, and is not collocated. With the barycentric weights b_j = 1 / Π_(m≠j) (τ_j − τ_m) of
all N + 1 points,

    D_ij = (b_j / b_i) / (τ_i − τ_j)  for i ≠ j,      D_ii = −Σ_(j≠i) D_ij,
    w_i ∝ (1 + τ_i) b_i²,                             Σ w_i = 2.

The quadrature is exact to degree 2N − 2. Standard points are the mirror image of flipped ones.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike
from scipy.linalg import eigvalsh_tridiagonal

from frpm.solution.grid import Grid, barycentric_weights


@dataclass(frozen=True)
class RadauRule:
    """One segment on [-1, 1]: N + 1 points, of which all but one end are nodes."""

    points: np.ndarray
    weights: np.ndarray  # of the nodes
    differentiation: np.ndarray  # from values at the points to derivatives at the nodes


def _interior_nodes(count: int) -> np.ndarray:
    """The roots of P^(1,0) of this degree, as the eigenvalues of its three-term recurrence.

    `scipy.special.roots_jacobi` gives the same, but every solve would wait for its import.
    """
    if count == 0:
        return np.empty(0)
    k = np.arange(count)
    beside = np.sqrt(k[1:] * (k[1:] + 1.0)) / (2 * k[1:] + 1)
    return eigvalsh_tridiagonal(-1 / ((2 * k + 1.0) * (2 * k + 3)), beside)


@lru_cache(maxsize=64)
def radau_rule(degree: int, flipped: bool = True) -> RadauRule:
    """The rule of one segment with `degree` nodes."""
    if not flipped:
        mirror = radau_rule(degree)
        return RadauRule(
            -mirror.points[::-1], mirror.weights[::-1], -mirror.differentiation[::-1, ::-1]
        )
    points = np.concatenate([[-1.0], _interior_nodes(degree - 1), [1.0]])
    barycentric = barycentric_weights(points)
    gaps = points[:, None] - points + np.eye(degree + 1)
    matrix = barycentric / barycentric[:, None] / gaps
    # A constant has a derivative of zero, which gives the diagonal with the least rounding.
    np.fill_diagonal(matrix, 0.0)
    np.fill_diagonal(matrix, -matrix.sum(axis=1))
    weights = barycentric[1:] ** 2 * (1 + points[1:])
    return RadauRule(points, 2 * weights / weights.sum(), matrix[1:])


def radau_grid(
    breaks: ArrayLike, degrees: ArrayLike, flipped: bool = True, constant: np.ndarray | None = None
) -> Grid:
    """A phase's grid: segments between these fractions of it, with these numbers of nodes."""
    breaks, degrees = np.array(breaks, dtype=float), np.array(degrees, dtype=np.int64)
    local = np.concatenate([radau_rule(n, flipped).points[:-1] for n in degrees.tolist()])
    starts, widths = (np.repeat(v, degrees) for v in (breaks[:-1], np.diff(breaks)))
    fractions = np.append(starts + widths * (local + 1) / 2, 1.0)
    return Grid(breaks, degrees, fractions, flipped, constant if np.any(constant) else None)


@lru_cache(maxsize=8)
def uniform_grid(degree: int, segments: int = 1, flipped: bool = True) -> Grid:
    """A grid of equal segments."""
    return radau_grid(np.linspace(0, 1, segments + 1), [degree] * segments, flipped)


@lru_cache(maxsize=8)
def quadrature(grid: Grid) -> np.ndarray:
    """Each node's quadrature weight, as a share of the phase: they add up to 1."""
    local = np.concatenate([radau_rule(n, grid.flipped).weights for n in grid.degrees.tolist()])
    shares = local * np.repeat(np.diff(grid.breaks), grid.degrees) / 2
    shares.flags.writeable = False
    return shares


def legendre_mode(grid: Grid, orders: np.ndarray) -> np.ndarray:
    """Each node's weight in one Legendre mode of its segment's polynomial through the nodes.

    `orders` is by segment. The weighted sum is the root mean square of that mode, with its sign.
    """
    segment, widths = grid.segment_of_node, np.diff(grid.breaks)[grid.segment_of_node]
    rules = (radau_rule(n, grid.flipped) for n in grid.degrees.tolist())
    local = np.concatenate([rule.points[grid.nodes] for rule in rules])
    modes = legvander(local, orders.max())[np.arange(len(local)), orders[segment]]
    return modes * np.sqrt(2 * orders[segment] + 1) * quadrature(grid) / widths
