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
from frpm.solution.grid import gauss_points

PARTS = 16  # into which a gap is cut
ROUNDS = 7  # of that cutting: a feature under 16⁻⁷ = 4e-9 of a gap is not resolved
ROUNDS_WITH_TABLES = 4  # in place of that, since each knot is a change of branch to follow
# With more parts than this in a round, a step is dropped where it is abrupt in most parts of a gap.
# What fills a gap is not narrow, and the usual cause is a trajectory that runs along a branch.
MANY_PARTS = 1024
MAX_SHARE_OF_A_GAP = 0.75
MAX_PARTS = 40_000  # in a round; the search then stops, and says so

PEAK_PARTS = 8  # into which an interval that may hold a peak is cut
PEAK_ROUNDS = 10
MAX_PEAKS = 128  # intervals that are cut in one round: those with the most room

# From the three Gauss points to the ends of their interval, by the parabola through them.
_SLOPE, _BEND = 0.25 / np.sqrt(0.15), 0.125 / 0.15

Along = Callable[[np.ndarray], np.ndarray]  # from n places to an array of n rows


class Features(NamedTuple):
    """What `narrow_features` found, as increasing places."""

    edges: np.ndarray  # of the smallest parts over which a step is still abrupt
    switches: np.ndarray  # (n, 2): those that stay so however small, as where a branch changes
    is_complete: bool = True  # false if there were too many to follow


NO_FEATURES = Features(np.empty(0), np.empty((0, 2)))


def narrow_features(
    phase: PhaseModel, points_at: Along, edges: np.ndarray, samples: np.ndarray, knots: np.ndarray
) -> Features:
    """The features of the phase's traced functions within the gaps between these edges.

    `points_at` gives the model's points (variables, t, p) along the trajectory, which must be
    close to a parabola over each gap. `samples` are those at the gaps' Gauss points. If any `knots`
    are given, they hold all the thresholds of t, as in a table of time, and those are not sought.
    """
    program, constants = phase.traced_results, phase.traced.parameters.constant_values
    located = phase.width if len(knots) else None
    found = program_features(program, constants, points_at, edges, phase, samples, located=located)
    if abrupt_steps(program, True, located).names == abrupt_steps(program, True, None).names:
        return found
    switches = np.vstack([found.switches, np.column_stack([knots, knots])])
    return found._replace(switches=switches[switches[:, 0].argsort()])


def program_features(
    program: Program,
    constants: np.ndarray,
    points_at: Along,
    edges: np.ndarray,
    phase: PhaseModel | None = None,
    samples: np.ndarray | None = None,
    branches: bool = True,
    located: int | None = None,
) -> Features:
    """The same for any program. Only with a `phase` are the variables held within its bounds.

    `branches` and `located` leave changes of branch out, as in `AbruptSteps`.
    """
    steps = abrupt_steps(program, branches, located)
    if not steps.names:
        return NO_FEATURES
    parts = np.column_stack([edges[:-1], edges[1:]])
    samples = points_at(gauss_points(*parts.T)) if samples is None else samples
    abrupt = steps.within(constants, _boxes(phase, samples))
    smallest: list[np.ndarray] = []
    for _ in range(ROUNDS_WITH_TABLES if "pick" in program.names else ROUNDS):
        kept = abrupt.any(axis=0)
        parts, abrupt = parts[kept], abrupt[:, kept]
        if not 0 < len(parts) * PARTS <= MAX_PARTS:
            return Features(np.unique(np.vstack([*smallest, parts])), parts[:0], not len(parts))
        cuts = np.linspace(parts[:, 0], parts[:, 1], PARTS + 1, axis=1)
        finer = np.column_stack([cuts[:, :-1].ravel(), cuts[:, 1:].ravel()])
        within = steps.within(constants, _boxes(phase, points_at(gauss_points(*finer.T))))
        within = within.reshape(*abrupt.shape, PARTS) & abrupt[:, :, None]
        if within.any(axis=0).sum() * PARTS > MANY_PARTS:
            within &= within.mean(axis=2, keepdims=True) < MAX_SHARE_OF_A_GAP
        smallest.append(parts[(abrupt & ~within.any(axis=2)).any(axis=0)])
        parts, abrupt = finer, within.reshape(len(abrupt), -1)
    switches = parts[abrupt.any(axis=0)]
    return Features(np.unique(np.vstack([*smallest, switches])), switches)


def _boxes(phase: PhaseModel | None, samples: np.ndarray) -> Interval:
    """Bounds on each entry of the point over each part, of shape (entries, parts).

    They hold the parabola through a part's three samples, with its bend once more for a margin.
    """
    first, middle, last = samples.T.reshape(samples.shape[1], -1, 3).transpose(2, 0, 1)
    radius = _SLOPE * np.abs(last - first) + 2 * _BEND * np.abs(first - 2 * middle + last)
    lower, upper = middle - radius, middle + radius
    if phase is None:
        return Interval(lower, upper)
    for variables in (lower[: phase.width], upper[: phase.width]):
        np.minimum(np.maximum(variables, phase.lower[:, None]), phase.upper[:, None], out=variables)
    return Interval(lower, upper)


@np.errstate(all="ignore")
def hidden_peaks(excess_at: Along, places: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """More places at which to check the limits, so that no violation is much worse than is seen.

    `excess` is `excess_at(places)`: how far each limit is exceeded, of shape (places, limits).
    Near a peak that is concave, so it stays under the chords of the two neighbouring intervals,
    extended. An interval is cut while that leaves room for a violation of more than twice the
    worst that is known.
    """
    added = [np.empty(0)]
    for _ in range(PEAK_ROUNDS if excess.size else 0):
        widths = np.diff(places)[:, None]
        slopes, unknown = np.diff(excess, axis=0) / widths, np.full((1, excess.shape[1]), np.nan)
        from_before = excess[:-1] + widths * np.vstack([unknown, slopes[:-1]])
        from_after = excess[1:] - widths * np.vstack([slopes[1:], unknown])
        known = np.fmax.reduce(excess, axis=0)
        room = np.fmin(from_before, from_after) - np.fmax(2 * known, 0.0)
        room = np.fmax.reduce(room, axis=1, initial=0.0)
        if not len(cut := np.flatnonzero(room)):
            break
        cut = cut[np.argsort(-room[cut])[:MAX_PEAKS]]
        inner = np.linspace(places[cut], places[cut + 1], PEAK_PARTS + 1)[1:-1].ravel()
        added.append(inner)
        places, order = np.unique(np.concatenate([places, inner]), return_index=True)
        excess = np.vstack([excess, excess_at(inner)])[order]
    return np.unique(np.concatenate(added))
