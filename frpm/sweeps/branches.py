"""Find the cases of a sweep that may lie on a poorer branch of optima than their neighbours.

Along one branch the objective changes smoothly with the parameters. Where two branches meet there
is a *cliff*: between two neighbouring cases it changes far faster than it usually does. The case on
top is solved again from the one below, and if that gains, the cliff has moved on to the next case.
"""

import numpy as np

NEIGHBOURS_PER_DIMENSION = 2  # on a grid, those on either side
MAX_NEIGHBOURS = 8
CLIFF_SLOPE = 3.0  # times the median slope between neighbours
CLIFF_HEIGHT = 1e-2  # of the objective
MIN_GAIN = 1e-4  # of the objective: a result must gain this to replace a verified one


def cliffs(
    positions: np.ndarray, costs: np.ndarray, is_new: np.ndarray, eps: float
) -> dict[int, int]:
    """For each case on top of a cliff, the neighbour that lies most steeply below it.

    Args:
        positions: The cases' scaled points.
        costs: Their objectives, in the sign that is minimized; NaN unless they are verified.
        is_new: Marks those that are new since the last search, as the foot of a cliff must be.
        eps: As in `KDTree.query`.
    """
    from scipy.spatial import KDTree

    cases = np.flatnonzero(np.isfinite(costs))
    count = min(NEIGHBOURS_PER_DIMENSION * positions.shape[1], MAX_NEIGHBOURS, len(cases) - 1)
    if count < 1:
        return {}
    distances, nearby = KDTree(positions[cases]).query(positions[cases], range(2, count + 2), eps)
    below, tops = cases[nearby], costs[cases, None]
    drops = tops - costs[below]
    slopes = np.divide(drops, distances, out=np.zeros(drops.shape), where=distances > 0)
    is_cliff = slopes > CLIFF_SLOPE * np.median(np.abs(slopes))
    is_cliff &= (drops > CLIFF_HEIGHT * np.abs(tops)) & is_new[below]
    steepest = np.where(is_cliff, slopes, 0.0).argmax(axis=1)
    return {int(cases[k]): int(below[k, steepest[k]]) for k in np.flatnonzero(is_cliff.any(axis=1))}


def gains(cost: float, than: float) -> bool:
    return cost < than - MIN_GAIN * abs(than)
