"""Find what a model does between the samples of a trajectory: pulses, branches and peaks of limits.

No fixed set of samples finds every narrow feature, so two searches add samples where they matter.

- `narrow_features` bounds the traced graph over each gap, by interval arithmetic
  (`autodiff/intervals.py`). A gap over which some step may be abrupt is cut into parts, and so on,
  until every step is smooth over each part, or a change of branch is pinned down.
- `hidden_peaks` follows a limit whose samples leave room for a violation between them, as they do
  beside a small obstacle. It needs values alone, so it serves an untraced model too.

Places are fractions τ of the phase.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from frpm.autodiff.graph import Program
from frpm.autodiff.intervals import Interval, abrupt_steps
from frpm.model.phase_model import PhaseModel

PARTS = 16  # into which a gap is cut
ROUNDS = 7  # of that cutting: a feature under 16⁻⁷ = 4e-9 of a gap is not resolved
# With more parts than this in a round, a step is dropped where it is abrupt in most parts of a gap.
# What fills a gap is not narrow, and the usual cause is a trajectory that runs along a branch.
MANY_PARTS = 1024
MOST_OF_A_GAP = 0.75
MAX_PARTS = 40_000  # in a round; the search then stops, and says so
_THIRDS = np.linspace(0.0, 1.0, 4)

PEAK_PARTS = 8  # into which an interval that may hold a peak is cut
PEAK_ROUNDS = 10
MAX_PEAKS = 128  # intervals that are cut in one round: those with the most room

Along = Callable[[np.ndarray], np.ndarray]  # from n places to an array of n rows


class Features(NamedTuple):
    """What `narrow_features` found, as increasing places."""

    edges: np.ndarray  # of the smallest parts over which a step is still abrupt
    switches: np.ndarray  # (n, 2): those that stay so however small, as where a branch changes
    is_complete: bool = True  # false if there were too many to follow


NO_FEATURES = Features(np.empty(0), np.empty((0, 2)))


def narrow_features(phase: PhaseModel, points_at: Along, edges: np.ndarray) -> Features:
    """The features of the phase's traced functions within the gaps between these edges.

    `points_at` gives the model's points (variables, t, p) along the trajectory, which must be
    close to a cubic over each gap.
    """
    constants = phase.traced.parameters.constant_values
    return program_features(phase.traced_results, constants, points_at, edges, phase)


def program_features(
    program: Program,
    constants: np.ndarray,
    points_at: Along,
    edges: np.ndarray,
    phase: PhaseModel | None = None,
) -> Features:
    """The same for any program. Only with a `phase` are the variables held within its bounds."""
    steps = abrupt_steps(program)
    if not steps.names:
        return NO_FEATURES
    parts = np.column_stack([edges[:-1], edges[1:]])
    abrupt = steps.within(constants, _boxes(phase, points_at, parts))
    smallest: list[np.ndarray] = []
    for _ in range(ROUNDS):
        kept = abrupt.any(axis=0)
        parts, abrupt = parts[kept], abrupt[:, kept]
        if not 0 < len(parts) * PARTS <= MAX_PARTS:
            return Features(np.unique(np.vstack([*smallest, parts])), parts[:0], not len(parts))
        cuts = np.linspace(parts[:, 0], parts[:, 1], PARTS + 1, axis=1)
        finer = np.column_stack([cuts[:, :-1].ravel(), cuts[:, 1:].ravel()])
        within = steps.within(constants, _boxes(phase, points_at, finer))
        within = within.reshape(*abrupt.shape, PARTS) & abrupt[:, :, None]
        if within.any(axis=0).sum() * PARTS > MANY_PARTS:
            within &= within.mean(axis=2, keepdims=True) < MOST_OF_A_GAP
        smallest.append(parts[(abrupt & ~within.any(axis=2)).any(axis=0)])
        parts, abrupt = finer, within.reshape(len(abrupt), -1)
    switches = parts[abrupt.any(axis=0)]
    return Features(np.unique(np.vstack([*smallest, switches])), switches)


def _boxes(phase: PhaseModel | None, points_at: Along, parts: np.ndarray) -> Interval:
    """Bounds on each entry of the point over each part, of shape (entries, parts).

    A cubic passes the range of four even samples by less than their largest second difference.
    """
    places = parts[:, :1] + (parts[:, 1:] - parts[:, :1]) * _THIRDS
    a, b, c, d = points_at(places.T.ravel()).T.reshape(-1, 4, len(parts)).swapaxes(0, 1)
    margin = np.maximum(np.abs(a - 2 * b + c), np.abs(b - 2 * c + d)) / 4
    lower = np.minimum(np.minimum(a, b), np.minimum(c, d)) - margin
    upper = np.maximum(np.maximum(a, b), np.maximum(c, d)) + margin
    if phase is None:
        return Interval(lower, upper)
    for end in (lower, upper):
        variables = end[: phase.width]
        np.clip(variables, phase.lower[:, None], phase.upper[:, None], out=variables)
    return Interval(lower, upper)


@np.errstate(all="ignore")
def hidden_peaks(
    excess_at: Along, places: np.ndarray, excess: np.ndarray, tolerance: float
) -> np.ndarray:
    """More places at which to check the limits, so that no violation is much worse than is seen.

    `excess` is `excess_at(places)`: how far each limit is exceeded, of shape (places, limits).
    Near a peak that is concave, so it stays under the chords of the two neighbouring intervals,
    extended. An interval is cut while that leaves room for more than `tolerance`, and for twice
    the worst violation that is known.
    """
    added = [np.empty(0)]
    for _ in range(PEAK_ROUNDS if excess.size else 0):
        widths = np.diff(places)[:, None]
        slopes, unknown = np.diff(excess, axis=0) / widths, np.full((1, excess.shape[1]), np.nan)
        from_before = excess[:-1] + widths * np.vstack([unknown, slopes[:-1]])
        from_after = excess[1:] - widths * np.vstack([slopes[1:], unknown])
        known = np.fmax.reduce(excess, axis=0)
        room = np.fmin(from_before, from_after) - np.fmax(2 * known, tolerance)
        room = np.fmax.reduce(room, axis=1, initial=0.0)
        if not len(cut := np.flatnonzero(room)):
            break
        cut = cut[np.argsort(-room[cut])[:MAX_PEAKS]]
        inner = np.linspace(places[cut], places[cut + 1], PEAK_PARTS + 1)[1:-1].ravel()
        added.append(inner)
        places, order = np.unique(np.concatenate([places, inner]), return_index=True)
        excess = np.vstack([excess, excess_at(inner)])[order]
    return np.unique(np.concatenate(added))
