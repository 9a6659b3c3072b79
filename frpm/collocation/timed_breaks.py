"""Put a mesh's breaks at the time events of the model (`integration/events.py`).

A polynomial converges slowly across a jump or a kink. With a break there, each segment sees only
smooth functions.
"""

import numpy as np

from frpm.integration.events import (
    MARGIN,
    NEIGHBORHOOD,
    TimeEvents,
    distinct_inside,
    fixed_time_events,
)
from frpm.model.model import Model
from frpm.model.phase_model import PhaseModel
from frpm.solution.grid import Grid, Mesh
from frpm.solution.radau import radau_grid

# With more events than this, they are the knots of a fine table, and only the jumps get breaks.
# Refinement adds one on a knot where the error calls for it.
MAX_KINKS = 64
# With more than this, each segment starts with one node, which is often exact for such data.
MANY_EVENTS = 1000
MIN_DEGREE = 6  # of a part of a segment, unless the whole segment had fewer nodes
NEAR_A_BREAK = 0.15  # a break within this fraction of a segment is moved to the event


def with_timed_breaks(model: Model, mesh: Mesh, may_add: bool = True) -> Mesh:
    """The mesh with a break at each time event, in the phases whose times are fixed.

    If not `may_add`, as for the user's own mesh, no break is added or noticeably moved. One that
    lies on a jump already is only put on the right side of it. But given times at which the
    costates jump always get breaks: no error between the nodes would show the lack of one.
    """
    grids = tuple(
        _with_breaks_at(
            _cut_at_given_times(grid, phase), fixed_time_events(model, phase.number), may_add
        )
        for phase, grid in zip(model.phases, mesh)
    )
    return mesh if grids == mesh else grids


def _cut_at_given_times(grid: Grid, phase: PhaseModel) -> Grid:
    """The grid with a break at each given time at which the costates jump."""
    if not (phase.sampled and len(places := phase.costate_jumps)):
        return grid
    places, near = distinct_inside(places, MARGIN), NEIGHBORHOOD * MARGIN
    if (grid.breaks.searchsorted(places - near) < grid.breaks.searchsorted(places + near)).all():
        return grid
    # A break close beside a given time gives way to it.
    widths, inner = np.diff(grid.breaks), grid.breaks[1:-1]
    room = np.maximum(NEAR_A_BREAK * np.minimum(widths[:-1], widths[1:]), near)
    is_kept = places.searchsorted(inner - room) == places.searchsorted(inner + room)
    breaks = np.union1d(places, np.r_[0.0, inner[is_kept], 1.0])
    parents = grid.segment_at((breaks[:-1] + breaks[1:]) / 2)
    degrees = degrees_of_parts(grid.degrees[parents], np.diff(breaks) / widths[parents])
    constant = None if grid.constant is None else grid.constant[parents]
    return radau_grid(breaks, degrees, grid.flipped, constant)


def degrees_of_parts(degrees: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each part of a segment that is cut takes its share of the nodes, down to a least degree."""
    return np.clip(np.ceil(degrees * shares), np.minimum(degrees, MIN_DEGREE), degrees)


def break_places(events: TimeEvents, flipped: bool, includes_kinks: bool = True) -> np.ndarray:
    """Where the breaks for these events go.

    The node on a break ends its segment, or starts it on standard Radau points. The break is put
    just beside the event, so that this node sees the branch of its own segment.
    """
    places = events.switches if includes_kinks else events.jumps
    return places + events.clearance * (-1 if flipped else 1)


def _with_breaks_at(grid: Grid, events: TimeEvents, may_add: bool) -> Grid:
    if not len(events.switches):
        return grid
    includes_kinks = may_add and len(events.switches) <= MAX_KINKS
    targets = break_places(events, grid.flipped, includes_kinks)
    breaks, widths, added = grid.breaks.copy(), np.diff(grid.breaks), []
    is_pinned = np.isin(breaks, [0.0, 1.0, *targets])
    for target in targets[~np.isin(targets, breaks)]:
        segment = int(np.searchsorted(grid.breaks[1:-1], target))
        nearest = segment + int(target - grid.breaks[segment] > widths[segment] / 2)
        max_move = NEAR_A_BREAK * widths[segment] if may_add else NEIGHBORHOOD * events.margin
        if not is_pinned[nearest] and abs(target - breaks[nearest]) <= max_move:
            breaks[nearest], is_pinned[nearest] = target, True
        elif may_add:
            added.append(target)
    breaks = np.sort(np.append(breaks, added))
    if np.array_equal(breaks, grid.breaks):
        return grid
    parents = grid.segment_at((breaks[:-1] + breaks[1:]) / 2) if added else slice(None)
    constant = None if grid.constant is None else grid.constant[parents]
    degrees = grid.degrees[parents]
    if len(added) > MANY_EVENTS:
        degrees = np.ones_like(degrees)
    return radau_grid(breaks, degrees, grid.flipped, constant)
