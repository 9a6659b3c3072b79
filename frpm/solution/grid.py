"""The points of a phase, and the piecewise polynomials through them.

A polynomial is evaluated by the barycentric formula, which is stable at any degree. For the values
y_j at the points s_j, with the barycentric weights b_j,

    y(s) = Σ_j (b_j / (s − s_j)) y_j / Σ_j (b_j / (s − s_j)).

On a segment of N nodes a state has degree N, through all its points. A control has degree N − 1,
through the nodes alone.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from frpm.forks import cached_property

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    Matrix: TypeAlias = np.ndarray | csr_array  # it is dense if there is one segment

ON_A_BREAK = 1e-13  # a position this near a break is taken to lie on it
_TINY = 1e-200  # stands for a distance of zero, so that the formula gives that point's value
# Every solve on a grid interpolates to the same few places, so a grid keeps its small matrices.
MAX_KEPT = 12
MAX_KEPT_ENTRIES = 150_000
# The three Gauss-Legendre points on [0, 1], and their weights.
GAUSS_OFFSETS = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
GAUSS_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18


def gauss_points(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The three Gauss points of each interval, in order."""
    return (starts[:, None] + (ends - starts)[:, None] * GAUSS_OFFSETS).ravel()


def barycentric_weights(points: np.ndarray) -> np.ndarray:
    """b_j = 1 / Π_(m≠j) (s_j − s_m), up to a common factor."""
    gaps = points[:, None] - points
    np.fill_diagonal(gaps, 1.0)
    # The plain product underflows from about a hundred points.
    mantissas, exponents = np.frexp(gaps)
    mantissa, carry = np.frexp(mantissas.prod(axis=1))
    exponent = exponents.sum(axis=1) + carry
    return np.ldexp(1 / mantissa, exponent.min() - exponent)


def lagrange_basis(gaps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each point's Lagrange polynomial, from the distances s − s_j on the last axis."""
    terms = weights / np.where(gaps == 0, _TINY, gaps)
    return terms / terms.sum(axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Grid:
    """The mesh of one phase. Positions are fractions of the phase, from 0 to 1.

    `breaks` bound the segments, `degrees` count their nodes, and `fractions` are all the points.
    Neighbouring segments share the point on their break. Every point is a node but one, which is
    noncollocated: the start if the grid is flipped, else the end.

    `constant` marks, by segment and variable, the controls that take one value at all of a
    segment's nodes (`collocation/constant_pieces.py`). It is None if there are none.
    """

    breaks: np.ndarray
    degrees: np.ndarray
    fractions: np.ndarray
    flipped: bool
    constant: np.ndarray | None = None

    @cached_property
    def firsts(self) -> np.ndarray:
        """The index of the point on each break."""
        return np.concatenate([[0], np.cumsum(self.degrees)])

    @cached_property
    def segment_of_node(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.degrees)), self.degrees)

    @cached_property
    def node_count(self) -> int:
        return len(self.fractions) - 1

    @cached_property
    def nodes(self) -> slice:
        """The nodes among the points."""
        return slice(1, None) if self.flipped else slice(0, -1)

    @cached_property
    def noncollocated(self) -> int:
        """The index of the one point that is no node."""
        return 0 if self.flipped else -1

    def is_same_as(self, other: "Grid") -> bool:
        pairs = (self.fractions, other.fractions), (self.constant, other.constant)
        return all(np.array_equal(np.asarray(ours), np.asarray(theirs)) for ours, theirs in pairs)

    def points_of(self, segment: int, nodes_only: bool = False) -> slice:
        """One segment's points, among all."""
        first, last = self.firsts[segment : segment + 2]
        if not nodes_only:
            return slice(first, last + 1)
        return slice(first + self.flipped, last + self.flipped)

    def segment_at(self, fractions: np.ndarray) -> np.ndarray:
        """The segment of each position. A break belongs to the segment that has a node on it."""
        nudged = fractions + (-ON_A_BREAK if self.flipped else ON_A_BREAK)
        return np.searchsorted(self.breaks[1:-1], nudged)

    def _support(self, nodes_only: bool) -> tuple[np.ndarray, np.ndarray]:
        """The points and barycentric weights of each segment, padded with weightless ones."""
        counts = self.degrees + (not nodes_only)
        offsets = np.minimum(np.arange(counts.max()), counts[:, None] - 1)
        points = self.firsts[:-1, None] + (nodes_only and self.flipped) + offsets
        weights, widths = np.zeros(points.shape), np.diff(self.breaks)
        for count in np.unique(counts):
            alike = counts == count
            widest = np.argmax(widths * alike)
            weights[alike, :count] = barycentric_weights(self.fractions[points[widest, :count]])
        return points, weights

    @cached_property
    def point_support(self) -> tuple[np.ndarray, np.ndarray]:
        return self._support(False)

    @cached_property
    def node_support(self) -> tuple[np.ndarray, np.ndarray]:
        return self._support(True)

    def interpolation(self, fractions: np.ndarray, nodes_only: bool = False) -> "Matrix":
        """The matrix from values at all points to values at these fractions."""
        if len(fractions) * self.degrees.max() > MAX_KEPT_ENTRIES:
            return self._interpolation(fractions, nodes_only)
        key, kept = (fractions.tobytes(), nodes_only), self._kept
        if (matrix := kept.pop(key, None)) is None:
            matrix = self._interpolation(fractions, nodes_only)
        kept[key] = matrix  # the most recently used comes last
        for stale in list(kept)[:-MAX_KEPT]:
            kept.pop(stale, None)
        return matrix

    @cached_property
    def _kept(self) -> dict[tuple[bytes, bool], "Matrix"]:
        return {}

    def _interpolation(self, fractions: np.ndarray, nodes_only: bool) -> "Matrix":
        if len(self.degrees) == 1:
            (points,), (weights,) = self.node_support if nodes_only else self.point_support
            at_all_points = np.zeros(len(self.fractions))
            at_all_points[points] = weights
            return lagrange_basis(fractions[:, None] - self.fractions, at_all_points)
        from scipy.sparse import csr_array

        segments = self.segment_at(fractions)
        support = self.node_support if nodes_only else self.point_support
        points, weights = (table.take(segments, axis=0) for table in support)
        basis = lagrange_basis(fractions[:, None] - self.fractions[points], weights)
        starts = np.arange(len(fractions) + 1) * points.shape[1]
        shape = len(fractions), len(self.fractions)
        return csr_array((basis.ravel(), points.ravel(), starts), shape=shape)

    @cached_property
    def extrapolation(self) -> tuple[slice, np.ndarray]:
        """The nodes beside the noncollocated point, and the weight of each in the value there."""
        nodes = self.points_of(self.noncollocated % len(self.degrees), nodes_only=True)
        gaps = self.fractions[self.noncollocated] - self.fractions[nodes]
        return nodes, lagrange_basis(gaps, self.node_support[1][self.noncollocated, : len(gaps)])

    def extended(self, at_nodes: np.ndarray) -> np.ndarray:
        """Values at all points from those at the nodes, with the noncollocated one extrapolated."""
        values = np.empty((len(self.fractions), *at_nodes.shape[1:]))
        values[self.nodes] = at_nodes
        nodes, shares = self.extrapolation
        values[self.noncollocated] = shares @ values[nodes]
        return values

    def jumps_at_breaks(self, values: np.ndarray) -> np.ndarray:
        """At each inner break: the value at its node, less the other segment's extrapolation."""
        beyond = self.breaks[1:-1] + 2 * (ON_A_BREAK if self.flipped else -ON_A_BREAK)
        return values[self.firsts[1:-1]] - self.interpolation(beyond, nodes_only=True) @ values

    def between(self, offsets: np.ndarray) -> np.ndarray:
        """The fractions at these offsets within each gap between points, in order."""
        return (self.fractions[:-1, None] + np.diff(self.fractions)[:, None] * offsets).ravel()

    def __reduce__(self) -> tuple[object, ...]:
        return Grid, (self.breaks, self.degrees, self.fractions, self.flipped, self.constant)

    def __str__(self) -> str:
        count = len(self.degrees)
        return f"{self.node_count} nodes" + (f" in {count} segments" if count > 1 else "")


Mesh = tuple[Grid, ...]  # a grid for each phase


POINTS = ("flipped", "standard")


def node_count(mesh: Mesh) -> int:
    return sum(grid.node_count for grid in mesh)
