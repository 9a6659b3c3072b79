"""The hybrid Jacobian of a collocation NLP, and the Hessian of its Lagrangian.

The NLP's rows, with the objective as the last, are a constant linear map of the variables plus
the values of functions at points. So the Jacobian has three parts: the pseudospectral block, the
dynamics block, and the time columns. Each class here builds its indices and its values together.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frpm.jacobian.differentiate import Pattern
from frpm.jacobian.functions import PointFunction

NO_VARIABLE = -1


@dataclass(frozen=True)
class Entries:
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def pseudospectral_block(
    differentiation: Entries, defect_rows: np.ndarray, state_columns: np.ndarray
) -> Entries:
    """D ⊗ I. The index arrays have a row for each node or point, and a column for each state."""
    return Entries(
        defect_rows[differentiation.rows].ravel(),
        state_columns[differentiation.columns].ravel(),
        np.repeat(differentiation.values, defect_rows.shape[1]),
    )


@dataclass(frozen=True)
class Clock:
    """How a function's points depend on the initial and final time, t0 and tf.

    A point lies at t = t0 + fraction·(tf - t0). Results marked `timed` are multiplied by tf - t0.
    """

    input: int  # the position of t among the function's variables
    fractions: np.ndarray
    timed: np.ndarray
    columns: np.ndarray  # of t0 and tf, or NO_VARIABLE for one that is fixed
    offsets: np.ndarray
    scale: np.ndarray

    def span(self, z: np.ndarray) -> tuple[float, float]:
        """The initial time and the duration."""
        shift = np.where(self.columns == NO_VARIABLE, 0.0, z[self.columns] * self.scale)
        return self.offsets[0] + shift[0], self.offsets[1] - self.offsets[0] + shift[1] - shift[0]

    def free_ends(self) -> list[tuple[int, float, np.ndarray]]:
        """For each free time: its column, and the derivatives of tf - t0 and of t in it."""
        ends = zip(self.columns, self.scale, (-1.0, 1.0), (1 - self.fractions, self.fractions))
        return [
            (column, stretch * scale, shift[:, None] * scale)
            for column, scale, stretch, shift in ends
            if column != NO_VARIABLE
        ]


@dataclass(frozen=True)
class Placement:
    """Where a function stands in the NLP. Two-dimensional arrays have a row for each point.

    Its variable j at point i is `offsets[j] + scale[j] * z[columns[i, j]]`. Its result
    `results[k]`, times `factors[i, k]`, is added to the row `rows[i, k]`.
    """

    function: PointFunction
    result_count: int
    columns: np.ndarray
    offsets: np.ndarray
    scale: np.ndarray
    pinned: np.ndarray  # variables that cannot move, whose derivatives need not exist
    results: np.ndarray
    rows: np.ndarray
    factors: np.ndarray
    clock: Clock | None = None


class Term:
    """A placed function's share of the rows, the Jacobian and the Hessian."""

    def __init__(self, placement: Placement) -> None:
        self.placement = p = placement
        self._free_ends = p.clock.free_ends() if p.clock else []
        self._timed = p.clock.timed if p.clock else np.zeros(len(p.results), dtype=bool)
        self._time = p.clock.input if p.clock else NO_VARIABLE
        self._has_column = p.columns[0] != NO_VARIABLE

        slot = np.full(p.result_count, -1)
        slot[p.results] = np.arange(len(p.results))
        results, self._inputs = p.function.jacobian_pattern
        self._slots = slot[results]
        self._direct = np.flatnonzero((self._slots >= 0) & self._has_column[self._inputs])
        self._in_time = np.flatnonzero((self._slots >= 0) & (self._inputs == self._time))
        self._moving = np.union1d(np.flatnonzero(self._timed), self._slots[self._in_time])

        first, second = p.function.hessian_pattern
        self._curved = np.flatnonzero(self._has_column[first] & self._has_column[second])
        with_time = (first == self._time) | (second == self._time)
        self._curved_in_time = np.flatnonzero(with_time)
        self._partners = np.where(first == self._time, second, first)[with_time]
        self._stretched = np.flatnonzero(
            (self._slots >= 0) & np.r_[self._timed, False][self._slots]
        )
        crossed = np.union1d(self._partners, self._inputs[self._stretched])
        self._crossed = crossed[self._has_column[crossed]]

    def points(self, z: np.ndarray) -> np.ndarray:
        p = self.placement
        points = p.offsets + np.where(self._has_column, p.scale, 0.0) * z[p.columns]
        if p.clock:
            start, duration = p.clock.span(z)
            points[:, p.clock.input] = start + p.clock.fractions * duration
        return points

    def _factors(self, z: np.ndarray) -> np.ndarray:
        p = self.placement
        return p.factors * np.where(self._timed, p.clock.span(z)[1], 1.0) if p.clock else p.factors

    def values(self, z: np.ndarray) -> np.ndarray:
        return self.placement.function.values(self.points(z))[:, self.placement.results]

    def shares(self, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        return (self._factors(z) * values).ravel()

    def slopes(self, z: np.ndarray) -> np.ndarray:
        p = self.placement
        slopes = p.function.jacobian(self.points(z), p.scale)
        if not np.isfinite(slopes).all():
            slopes[~np.isfinite(slopes) & p.pinned[:, self._inputs]] = 0.0
        return slopes

    def dynamics_pattern(self) -> Pattern:
        p, kept = self.placement, self._direct
        return p.rows[:, self._slots[kept]].ravel(), p.columns[:, self._inputs[kept]].ravel()

    def dynamics_block(self, z: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """-k ∂f/∂(x, u, p) and the like for other rows, from the derivative scheme."""
        kept = self._direct
        scale = self.placement.scale[self._inputs[kept]]
        return (self._factors(z)[:, self._slots[kept]] * slopes[:, kept] * scale).ravel()

    def time_pattern(self) -> Pattern:
        rows = self.placement.rows[:, self._moving].ravel()
        columns = np.array([column for column, _, _ in self._free_ends], dtype=np.int64)
        return np.tile(rows, len(columns)), np.repeat(columns, len(rows))

    def time_columns(self, z: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Analytic: the stretch of the duration, and ∂f/∂t where the model depends on time."""
        if not self._free_ends:
            return np.empty(0)
        rates = np.zeros_like(values)
        rates[:, self._slots[self._in_time]] = slopes[:, self._in_time]
        by_stretch, by_shift = (
            self.placement.factors * self._timed * values,
            self._factors(z) * rates,
        )
        return np.concatenate(
            [
                (stretch * by_stretch + shift * by_shift)[:, self._moving].ravel()
                for _, stretch, shift in self._free_ends
            ]
        )

    def hessian_pattern(self) -> Pattern:
        p = self.placement
        first, second = (p.columns[:, side[self._curved]].ravel() for side in self._pairs())
        firsts, seconds = [first], [second]
        for k, (column, _, _) in enumerate(self._free_ends):
            others = np.array([other for other, _, _ in self._free_ends[: k + 1]])
            firsts.append(np.concatenate([p.columns[:, self._crossed].ravel(), others]))
            seconds.append(np.full(len(firsts[-1]), column))
        first, second = np.concatenate(firsts), np.concatenate(seconds)
        return np.maximum(first, second), np.minimum(first, second)

    def _pairs(self) -> Pattern:
        return self.placement.function.hessian_pattern

    def hessian(self, z: np.ndarray, slopes: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        p = self.placement
        first, second = self._pairs()
        weights = np.zeros((len(p.rows), p.result_count))
        weights[:, p.results] = multipliers[p.rows] * self._factors(z)
        curvature = p.function.hessian(self.points(z), p.scale, weights)
        if not np.isfinite(curvature).all():
            curvature[~np.isfinite(curvature) & (p.pinned[:, first] | p.pinned[:, second])] = 0.0
        parts = [(curvature * (p.scale[first] * p.scale[second]))[:, self._curved].ravel()]
        if self._free_ends:
            parts += self._time_curvature(slopes, curvature, multipliers)
        return np.concatenate(parts)

    def _time_curvature(
        self, slopes: np.ndarray, curvature: np.ndarray, multipliers: np.ndarray
    ) -> list[np.ndarray]:
        p, kept = self.placement, self._stretched
        by_stretch, by_shift = np.zeros((2, *p.columns.shape))
        terms = (multipliers[p.rows] * p.factors)[:, self._slots[kept]] * slopes[:, kept]
        np.add.at(by_stretch.T, self._inputs[kept], terms.T)
        by_shift[:, self._partners] = curvature[:, self._curved_in_time]
        time_stretch, time_shift = by_stretch[:, [self._time]], by_shift[:, [self._time]]
        parts = []
        for k, (_, stretch, shift) in enumerate(self._free_ends):
            mixed = (stretch * by_stretch + shift * by_shift) * p.scale
            parts.append(mixed[:, self._crossed].ravel())
            for _, other_stretch, other_shift in self._free_ends[: k + 1]:
                both = time_stretch * (stretch * other_shift + other_stretch * shift)
                parts.append((both + time_shift * shift * other_shift).sum(axis=0))
        return parts


def _joined(patterns: Sequence[Pattern]) -> Pattern:
    rows, columns = zip(*patterns)
    return np.concatenate(rows), np.concatenate(columns)


class HybridAssembler:
    """Sums the linear block and the terms. Entries that share a place are to be added."""

    def __init__(self, linear: Entries, placements: Sequence[Placement], row_count: int) -> None:
        from scipy.sparse import csr_array

        self.linear, self.row_count = linear, row_count
        self.terms = [Term(placement) for placement in placements]
        shape = row_count, int(linear.columns.max()) + 1
        self._linear_map = csr_array((linear.values, (linear.rows, linear.columns)), shape=shape)
        self._share_rows = np.concatenate([placement.rows.ravel() for placement in placements])
        self.dynamics_pattern = _joined([term.dynamics_pattern() for term in self.terms])
        self.time_pattern = _joined([term.time_pattern() for term in self.terms])
        self.hessian_pattern = _joined([term.hessian_pattern() for term in self.terms])
        # Solvers ask for values, slopes and curvature at one point in turn.
        self._z = np.empty(0)
        self._values: list[np.ndarray] = []
        self._slopes: list[np.ndarray] = []

    def _values_at(self, z: np.ndarray) -> list[np.ndarray]:
        if not np.array_equal(z, self._z):
            self._values, self._slopes = [term.values(z) for term in self.terms], []
            self._z = z.copy()
        return self._values

    def _slopes_at(self, z: np.ndarray) -> list[np.ndarray]:
        self._values_at(z)
        self._slopes = self._slopes or [term.slopes(z) for term in self.terms]
        return self._slopes

    @np.errstate(all="ignore")
    def rows(self, z: np.ndarray) -> np.ndarray:
        shares = [term.shares(z, values) for term, values in zip(self.terms, self._values_at(z))]
        nonlinear = np.bincount(self._share_rows, np.concatenate(shares), self.row_count)
        return self._linear_map @ z[: self._linear_map.shape[1]] + nonlinear

    @np.errstate(all="ignore")
    def dynamics_block(self, z: np.ndarray) -> np.ndarray:
        pairs = zip(self.terms, self._slopes_at(z))
        return np.concatenate([term.dynamics_block(z, slopes) for term, slopes in pairs])

    @np.errstate(all="ignore")
    def time_columns(self, z: np.ndarray) -> np.ndarray:
        triples = zip(self.terms, self._values_at(z), self._slopes_at(z))
        return np.concatenate([term.time_columns(z, *known) for term, *known in triples])

    @np.errstate(all="ignore")
    def hessian(self, z: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        pairs = zip(self.terms, self._slopes_at(z))
        return np.concatenate([term.hessian(z, slopes, multipliers) for term, slopes in pairs])
