"""The bounds and path constraints of a phase, checked along a propagation and between its points.

A quantity q(v) violates a limit if it lies further outside than the errors e of the variables v can
explain:

    max(q - upper, lower - q)  >  Σ_j |q(v + e_j) - q(v)|.

This needs no size of q itself, so it depends on neither an offset nor the form of a constraint. A
keep-out zone counts the same as a distance and as its square, however small it is.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from frpm.autodiff.functions import Batch
from frpm.model.phase_model import PhaseModel
from frpm.simulation.stops import feature_places
from frpm.solution.excursions import distance_outside
from frpm.solution.features import MAX_PEAKS, PARTS, PEAK_PARTS, Along, hidden_peaks
from frpm.solution.grid import Grid

ROUNDING = 2e-14  # the error that rounding leaves in a variable, as a fraction of its magnitude
CANCELLATION = 1e-15  # the same as a fraction of its range, which is left where it returns to zero
ROWS_AT_ONCE = 1000  # points that are evaluated together, to save calls where there are few
ZOOMS = 8  # on each peak; one narrows its bracket by 4, and so the error of its height by 16


class Violation(NamedTuple):
    """The point at which one component of a variable or a constraint is furthest outside."""

    name: str
    label: str
    value: float  # NaN if it has none there
    limit: float
    time: float


def error_bound(evaluate: Batch, points: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Σ_j |q(v + e_j) - q(v)| at each point v, for each result q of `evaluate`."""
    values = evaluate(points)
    bound = ROUNDING * np.abs(np.nan_to_num(values, posinf=0.0, neginf=0.0))
    shifts = np.eye(points.shape[1])[errors.any(axis=0)]
    at_once = max(ROWS_AT_ONCE // max(len(points), 1), 1)
    for first in range(0, len(shifts), at_once):
        moves = shifts[first : first + at_once, None] * errors
        moved = evaluate(np.vstack([*(points + moves), *(points - moves)]))
        # The smaller side, since the other may lie across a jump or outside the domain.
        sides = np.abs(moved.reshape(2, len(moves), *values.shape) - values)
        bound += np.nan_to_num(np.fmin(*sides), posinf=0.0).sum(axis=0)
    return bound


def point_errors(points: np.ndarray, errors: np.ndarray, touching: float) -> np.ndarray:
    """e at each of a trajectory's points (variables, t, p), from the variables' `errors`.

    To those it adds rounding, and the fraction `touching` of the variable's range or of its own
    magnitude, whichever is less.
    """
    magnitudes, spread = np.abs(points), np.ptp(points, axis=0)
    rounding = ROUNDING * magnitudes + CANCELLATION * spread
    errors = np.pad(errors, [(0, 0), (0, points.shape[1] - errors.shape[1])])
    return errors + rounding + touching * np.minimum(magnitudes, spread)


def _summits(excess_at: Along, places: np.ndarray) -> np.ndarray:
    """Where the highest violations peak, from `places` that sample each but may miss its top."""
    excess = np.pad(excess_at(places), [(1, 1), (0, 0)], constant_values=-np.inf)
    middle = excess[1:-1]
    peaks, limits = np.nonzero((middle > 0) & (middle > excess[:-2]) & (middle >= excess[2:]))
    if not len(peaks):
        return np.empty(0)
    heights = middle[peaks, limits] / np.fmax.reduce(middle, axis=0)[limits]
    highest = np.argsort(-heights)[:MAX_PEAKS]
    peaks, limits, each = peaks[highest], limits[highest], np.arange(len(highest))
    before, after = places[np.maximum(peaks - 1, 0)], places[np.minimum(peaks + 1, len(places) - 1)]
    for _ in range(ZOOMS):
        cuts = np.linspace(before, after, PEAK_PARTS + 1, axis=1)
        at_cuts = excess_at(cuts.ravel()).reshape(*cuts.shape, -1)[each, :, limits]
        top = np.nan_to_num(at_cuts, nan=-np.inf).argmax(axis=1)
        before = cuts[each, np.maximum(top - 1, 0)]
        after = cuts[each, np.minimum(top + 1, PEAK_PARTS)]
    return cuts[each, top]


@np.errstate(all="ignore")
def path_violations(
    phase: PhaseModel, points_at: Along, grid: Grid, errors_at: Along, touching: float
) -> Iterator[Violation]:
    """The worst of each limit that is violated, after the first NaN of each that has one.

    `errors_at` gives the variables' errors, and `touching` is as for `point_errors`.
    """
    limited = np.flatnonzero(np.isfinite(phase.lower) | np.isfinite(phase.upper))
    paths = [path for path in phase.path_constraints if path.is_limited]
    if not len(limited) and not paths:
        return
    components = [phase.numeric.components[j] for j in limited]
    names = [(v.name, phase.variables[v.name].label(k)) for v, k in components]
    names += [(path.quantity.name, path.label) for path in paths]
    lower = np.r_[phase.lower[limited], [path.lower for path in paths]]
    upper = np.r_[phase.upper[limited], [path.upper for path in paths]]
    expressions = [path.expression for path in paths]
    of_paths = phase.traced.evaluator(expressions)

    def evaluate(points: np.ndarray) -> np.ndarray:
        return np.hstack([points[:, limited], of_paths(points)])

    def excess_at(places: np.ndarray) -> np.ndarray:
        return distance_outside(evaluate(points_at(places)), lower, upper)

    places = grid.fractions
    if program := phase.traced.program([e for e in expressions if phase.traced.is_traced([e])]):
        constants = phase.traced.parameters.constant_values
        if len(edges := feature_places(program, constants, points_at, grid.breaks)):
            edges = np.union1d(edges, grid.breaks)
            places = np.union1d(places, np.linspace(edges[:-1], edges[1:], PARTS + 1))
    places = np.union1d(places, hidden_peaks(excess_at, places, excess_at(places)))
    places = np.union1d(places, _summits(excess_at, places))

    points = points_at(places)
    values = evaluate(points)
    is_undefined = np.isnan(values) & (places > 0)[:, None]  # motion from rest may start with 0/0
    for column in np.flatnonzero(is_undefined.any(axis=0)):
        time = points[is_undefined[:, column].argmax(), phase.width]
        yield Violation(*names[column], np.nan, np.nan, float(time))
    excess = distance_outside(values, lower, upper)
    outside = np.flatnonzero((excess > 0).any(axis=1))
    if not len(outside):
        return
    errors = point_errors(points, errors_at(places), touching)
    allowed = error_bound(evaluate, points[outside], errors[outside])
    excess = np.where(excess[outside] > allowed, excess[outside], 0.0)
    for column in np.flatnonzero(excess.any(axis=0)):
        k = outside[excess[:, column].argmax()]
        value = values[k, column]
        limit = lower[column] if value < lower[column] else upper[column]
        yield Violation(*names[column], float(value), float(limit), float(points[k, phase.width]))
