"""Choose more limit points, where a solution exceeds an inequality between those that it has.

This is an exchange method: solve, impose each limit where it is violated, and solve again. It uses
the scanned estimate of the error, so it finds an obstacle that is far narrower than the spacing.
"""

import numpy as np

from frpm.solution.error_estimate import PhaseErrors
from frpm.solution.grid import gauss_points
from frpm.solution.trajectory import PhaseTrajectory

# A violated stretch is cut into this many parts. The violation that is left falls as the square of
# their width, and an obstacle cannot slip between the points by a small change in the timing.
PARTS = 4


@np.errstate(all="ignore")
def violated_places(arc: PhaseTrajectory, errors: PhaseErrors, allowed: float) -> np.ndarray:
    """Values of τ across each stretch in which an inequality is exceeded by more than `allowed`.

    That is relative to the quantity's size. An equality is imposed at the knots, and is left out.
    """
    if not any(found.relative > allowed for found in errors.excursions):
        return np.empty(0)
    edges, points, _, gauge = errors.samples
    values = arc.at_gauss_points(edges)  # `points` holds them clipped to their bounds
    constraints = gauge.phase.function.values(points)[:, gauge.phase.first_path_result :]
    limited = gauge.limited_values(values, constraints)
    excess = gauge.excess(limited, gauge.sizes(points, limited))
    # Each sample stands for the span of τ that is nearest to it.
    tau = gauss_points(edges[:-1], edges[1:])
    bounds = np.r_[0.0, (tau[:-1] + tau[1:]) / 2, 1.0]
    places = [np.empty(0)]
    for column in excess.T[gauge.lower < gauge.upper]:
        changes = np.flatnonzero(np.diff(column > 0, prepend=False, append=False))
        for first, last in changes.reshape(-1, 2):
            if column[first:last].max() > allowed:
                places.append(np.linspace(bounds[first], bounds[last], PARTS + 1))
    return np.unique(np.concatenate(places))
