"""One quantity of a trajectory as a piecewise polynomial of time, in a form that can be traced.

On piece i, with its centre cᵢ and half its duration rᵢ,

    y(t) = Σₖ aᵢₖ·sᵏ,      s = (t - cᵢ) / rᵢ,   from -1 to 1.

Each segment of a mesh is a piece. One of high degree is halved until the degree MAX_DEGREE matches
it to rounding, so the size of a traced read does not depend on the mesh. Before and after the span
there is one more piece, the tangent, along which a solver's iterates can find their way back.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from frpm.arguments import ModelValue
from frpm.solution.grid import ON_A_BREAK
from frpm.solution.trajectory import PhaseTrajectory
from frpm.tables.lookup import TableEntries, choose
from frpm.tables.seams import Seams

MAX_DEGREE = 11  # powers of s up to this lose under three digits to cancellation
FIT_TOLERANCE = 1e-12  # of the quantity's size, for the last two Chebyshev coefficients
MAX_HALVINGS = 14  # enough for the ends of a polynomial through a thousand nodes
# A piece is left as it is if its error is under NOISE tolerances, and fell by under MIN_GAIN.
NOISE, MIN_GAIN = 1e5, 8.0
MAX_ROUGH = 1000  # if more pieces than this are rough at once, a larger noise makes them so
# Two pieces meet in a corner if their values differ by this fraction of the quantity's range,
CORNER_IN_VALUE = 1e-5
# or their slopes by this fraction of its steepest. Less than that is the error of the mesh.
CORNER_IN_SLOPE = 0.05
# A piece is clipped to a bound only if it passes it by more than this fraction of its size. So a
# control that rides on its bound does not seem to switch back and forth.
OVERSHOOT = 1e-7


class Pieces(NamedTuple):
    """Polynomials in the order of time. Each array has a row for each piece."""

    starts: np.ndarray  # the first time that belongs to it
    centres: np.ndarray
    radii: np.ndarray  # negative where time runs backward
    coefficients: np.ndarray  # (pieces, MAX_DEGREE + 1, components)
    lower: np.ndarray  # (pieces, components): the bounds to which it is clipped
    upper: np.ndarray

    def rows(self, chosen: slice | np.ndarray | list[int]) -> "Pieces":
        return Pieces(*(field[chosen] for field in self))

    def values_and_slopes(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of each piece at a time of its own, before clipping: both (pieces, components)."""
        s, by_power = (
            ((times - self.centres) / self.radii)[:, None],
            self.coefficients.swapaxes(0, 1),
        )
        slopes = polynomial.polyval(s, polynomial.polyder(by_power), tensor=False)
        return polynomial.polyval(s, by_power, tensor=False), slopes / self.radii[:, None]


class ChebyshevSeries(NamedTuple):
    """A function of tau as a Chebyshev series between each two edges, which increase."""

    edges: np.ndarray
    coefficients: np.ndarray  # (pieces, degree + 1, components)


def chebyshev_series(
    values_at: Callable[[np.ndarray], np.ndarray],
    edges: np.ndarray,
    roughness: Callable[[np.ndarray, np.ndarray], np.ndarray],
    degree: int = MAX_DEGREE,
    max_halvings: int = MAX_HALVINGS,
) -> ChebyshevSeries:
    """Interpolate a function between these edges, and halve the pieces that are rough.

    `values_at` gives a column for each component. `roughness` takes the middle and the coefficients
    of each piece, and gives its error over what is allowed.
    """
    samples = chebyshev.chebpts1(degree + 1)
    to_series = np.linalg.inv(chebyshev.chebvander(samples, degree))
    starts, ends, before = edges[:-1], edges[1:], np.empty(0)
    kept_starts, kept_series = [], []
    for halvings in range(max_halvings + 1):
        middles, halves = (starts + ends) / 2, (ends - starts) / 2
        values = values_at((middles[:, None] + halves[:, None] * samples).ravel())
        series = to_series @ values.reshape(len(middles), degree + 1, -1)
        errors = roughness(middles, series)
        is_rough = (errors > 1) & (halvings < max_halvings and (errors > 1).sum() <= MAX_ROUGH)
        if halvings:  # where a small error falls in neither half, it is noise
            is_noise = (before < NOISE) & (errors.reshape(2, -1).min(axis=0) > before / MIN_GAIN)
            is_rough &= ~np.tile(is_noise, 2)
        kept_starts.append(starts[~is_rough])
        kept_series.append(series[~is_rough])
        if not is_rough.any():
            break
        starts, middles, ends, before = (each[is_rough] for each in (starts, middles, ends, errors))
        starts, ends = np.append(starts, middles), np.append(middles, ends)
    order = np.argsort(starts := np.concatenate(kept_starts))
    return ChebyshevSeries(np.append(starts[order], edges[-1]), np.concatenate(kept_series)[order])


def fitted(
    phase: PhaseTrajectory,
    values_at: Callable[[np.ndarray], np.ndarray],
    bounds: tuple[np.ndarray, np.ndarray],
) -> Pieces:
    """The pieces of a function of tau that is a polynomial on each segment of the phase.

    `values_at` gives a column for each component, and so do the `bounds`.
    """
    grid, degree = phase.grid, min(int(phase.grid.degrees.max()), MAX_DEGREE)

    sizes = np.abs(np.nan_to_num(values_at(grid.fractions))).max(axis=0)

    def roughness(middles: np.ndarray, series: np.ndarray) -> np.ndarray:
        tails = np.nan_to_num(np.abs(series[:, -2:]) / np.where(sizes > 0, sizes, np.inf))
        is_exact = grid.degrees[grid.segment_at(middles)] <= degree
        return np.where(is_exact, 0.0, tails.max(axis=(1, 2)) / FIT_TOLERANCE)

    return in_time(phase, chebyshev_series(values_at, grid.breaks, roughness, degree), bounds)


def in_time(
    phase: PhaseTrajectory, series: ChebyshevSeries, bounds: tuple[np.ndarray, np.ndarray]
) -> Pieces:
    """A series in the tau of this phase, as pieces in its time."""
    edges, terms = series.edges, series.coefficients.shape[1]
    to_powers = np.zeros((MAX_DEGREE + 1, terms))
    for k in range(terms):
        to_powers[: k + 1, k] = chebyshev.cheb2poly(np.eye(k + 1)[k])
    # A break belongs to the segment that has a node on it, as in `Grid.segment_at`.
    times, is_forward = phase.times(edges), phase.duration > 0
    nudge = np.maximum(ON_A_BREAK * abs(phase.duration), 2 * np.spacing(np.abs(times)))
    times = times + (nudge if phase.grid.flipped == is_forward else -nudge)
    pieces = Pieces(
        times[:-1] if is_forward else times[1:],
        phase.times((edges[1:] + edges[:-1]) / 2),
        np.diff(edges) / 2 * (phase.duration or 1.0),
        to_powers @ series.coefficients,
        *(np.tile(bound, (len(edges) - 1, 1)) for bound in bounds),
    )
    return pieces if is_forward else pieces.rows(slice(None, None, -1))


def joined(parts: Sequence[Pieces], starts: Sequence[float], end: float) -> Pieces:
    """Each part from its start to the next one's or to `end`, with a tangent on either side."""
    kept = []
    for part, start, stop in zip(parts, starts, [*starts[1:], end]):
        first, last = np.searchsorted(part.starts[1:], [start, stop], side="right")
        own = part.rows(np.arange(first, last + 1))
        own.starts[0] = start
        kept.append(own)
    inside = Pieces(*map(np.concatenate, zip(*kept)))

    times, ends = np.array([starts[0], end]), inside.rows([0, -1])
    lines = np.zeros_like(ends.coefficients)
    lines[:, 0], lines[:, 1] = ends.values_and_slopes(times)
    tangents = Pieces(np.array([-np.inf, end]), times, np.ones(2), lines, ends.lower, ends.upper)
    in_order = tangents.rows([0]), _clipped_where_needed(inside), tangents.rows([1])
    whole = Pieces(*map(np.concatenate, zip(*in_order)))
    return whole._replace(starts=np.maximum.accumulate(whole.starts))


def _clipped_where_needed(pieces: Pieces) -> Pieces:
    samples = chebyshev.chebpts2(8 * MAX_DEGREE)
    values = polynomial.polyvander(samples, MAX_DEGREE) @ pieces.coefficients
    allowed = OVERSHOOT * np.abs(np.nan_to_num(values)).max()
    return pieces._replace(
        lower=np.where(values.min(axis=1) < pieces.lower - allowed, pieces.lower, -np.inf),
        upper=np.where(values.max(axis=1) > pieces.upper + allowed, pieces.upper, np.inf),
    )


class PiecewisePolynomial:
    """Evaluates joined `Pieces` on a float, an array of floats, or a traced or dual number.

    Attributes:
        has_corner_at_ends: Whether there is a corner if the end of the span is joined to its start.
    """

    def __init__(self, pieces: Pieces) -> None:
        joins = pieces.starts[1:]
        before = pieces.rows(slice(-1)).values_and_slopes(joins)
        after = pieces.rows(slice(1, None)).values_and_slopes(joins)
        inner = pieces.rows(slice(1, -1))
        within = inner.values_and_slopes(inner.centres)
        values, slopes = (np.nan_to_num(np.vstack(each)) for each in zip(before, after, within))
        allowed = (
            CORNER_IN_VALUE * np.ptp(values, axis=0).max() + OVERSHOOT * np.abs(values).max(),
            CORNER_IN_SLOPE * np.abs(slopes).max()
            + OVERSHOOT * np.abs(values).max() / np.abs(inner.radii).mean(),
        )
        is_corner, self.has_corner_at_ends = np.zeros(len(joins), dtype=bool), False
        for left, right, limit in zip(before, after, allowed):
            is_corner |= ~(np.abs(left - right) <= limit).all(axis=1)
            self.has_corner_at_ends |= not (np.abs(left[-1] - right[0]) <= limit).all()
        self._corners, self._seams = TableEntries(joins[is_corner]), Seams(joins[~is_corner])

        self._centres, self._radii = TableEntries(pieces.centres), TableEntries(pieces.radii)
        degree = np.flatnonzero(np.nan_to_num(pieces.coefficients).any(axis=(0, 2))).max(initial=0)
        # By component, from the highest power down.
        by_power = pieces.coefficients[:, degree::-1].transpose(2, 1, 0)
        self._coefficients = [list(map(TableEntries, powers)) for powers in by_power]
        self._lower, self._upper = (
            [TableEntries(bound) if np.isfinite(bound).any() else None for bound in side.T]
            for side in (pieces.lower, pieces.upper)
        )

    def __call__(self, t: ModelValue) -> list[ModelValue]:
        """The value of each component."""
        piece = self._seams.count_up_to(t) + self._corners.count_up_to(t)
        s = (t - self._centres[piece]) / self._radii[piece]
        components = []
        for (highest, *others), lower, upper in zip(self._coefficients, self._lower, self._upper):
            value = highest[piece]
            for coefficient in others:  # Horner's rule
                value = value * s + coefficient[piece]
            if lower is not None:
                value = choose(value < lower[piece], lower[piece], value)
            if upper is not None:
                value = choose(value > upper[piece], upper[piece], value)
            components.append(value)
        return components
