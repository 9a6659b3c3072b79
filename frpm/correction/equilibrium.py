"""Tell whether a root is an equilibrium, which meets the conditions of any periodic orbit.

The symbols are those of `root_error.py`. A root is found only to within its error, so an
equilibrium comes out as a small motion about one. The weaker the damping, the larger that motion.
So a state is *at rest* if its range is no more than rounding and the root's error can explain:

    range of y ≤ AT_REST (ROUNDING |y| + σ) + ERROR_FACTOR Δ,

where σ is how far y moves when the inputs change by ROUNDING. The error Δ counts only if the root
is well determined. On a line of solutions it has no limit, and yet the motion is real.

A root is an equilibrium if every declared state is at rest that a condition reads or an unknown
moves. Any other, such as a clock or a draining mass, does the same at every root.
"""

import numpy as np

from frpm.correction.root_error import MeasuredPoint
from frpm.correction.state_sizes import ROUNDING, probe_signs

AT_REST = 0.03  # of a change by ROUNDING, which leaves 30 times the machine precision
ERROR_FACTOR = 4.0  # a range is twice an amplitude, and Δ is only an estimate
WELL_DETERMINED = 1e-8  # if Δ is no more than a change of the inputs by this fraction would cause
PROBE_STEP = 1e-3  # of each unknown's scale, to see which states it moves


def is_at_rest(point: MeasuredPoint, errors: np.ndarray, noise: np.ndarray | float) -> bool:
    """Whether the root is an equilibrium or takes no time. `errors` is Δ, and `noise` is σ."""
    count, vectors = point.shooting.state_count, point.shooting.bvp.vectors
    rounding = ROUNDING * np.abs(point.states[0]) + noise
    error = errors[:, :count].max(axis=0)
    error = np.where(error <= WELL_DETERMINED / ROUNDING * rounding, error, 0.0)
    moves = np.ptp(point.states, axis=0) > AT_REST * rounding + ERROR_FACTOR * error
    if vectors:
        moves[vectors[-1].stop :] = False  # the integrals
    if not moves.any():
        return True
    is_read = point.condition_jacobian[:, :count].any(axis=0)
    if (moves & is_read).any():
        return False
    is_moved = _moved_by_unknowns(point)
    return bool((is_read | is_moved).any() and not (moves & is_moved).any())


def _moved_by_unknowns(point: MeasuredPoint) -> np.ndarray:
    """By state, whether an unknown changes its path. An unknown time does not count."""
    shooting, count = point.shooting, point.shooting.state_count
    is_probed = np.zeros(len(point.x), dtype=bool)
    is_probed[: shooting.unknown_count] = ~shooting.bvp.matrix[-2:].any(axis=0)
    step = PROBE_STEP * shooting.variable_scales * probe_signs(len(point.x))[0] * is_probed
    change = (point.change_by(step) - point.change_by(0 * step))[:, :count]
    return ~(np.abs(change) <= ROUNDING * np.abs(point.states).max(axis=0)).all(axis=0)
