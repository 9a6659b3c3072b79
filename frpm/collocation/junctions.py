"""Find where a control switches, or a limit becomes active or inactive, and put a break there."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from frpm.collocation.meshes import SHORTEST_SEGMENT
from frpm.model.model import Model
from frpm.scaling.scales import Scaling
from frpm.solution.grid import Grid
from frpm.solution.radau import quadrature
from frpm.solution.trajectory import Trajectory

ACTIVE = 1e-4  # a limit is active within this share of its quantity's scale
JUMP = 0.15  # a quantity switches if it leaves a limit by this share of its range ...
MAX_NODES_IN_A_JUMP = 3  # ... within this many nodes
NEAR_A_BREAK = 0.15  # of a segment's length: a junction this near a break moves that break


@dataclass(frozen=True)
class Junction:
    """A switch of a control, or the start or end of a stretch on a limit."""

    fraction: float
    is_switch: bool  # the control jumps there


def find_junctions(
    model: Model, scaling: Scaling, trajectory: Trajectory, number: int
) -> list[Junction]:
    """Those of every bound and path constraint in one phase, in order."""
    phase, arc = model.phases[number], trajectory.phases[number]
    nodes, weights = arc.grid.fractions[arc.grid.nodes], quadrature(arc.grid)
    values = arc.values[arc.grid.nodes]
    rows = phase.function.values(trajectory.points(model, number, values, nodes))
    quantities = np.hstack([values, rows[:, phase.first_path_result :]])
    lower = np.r_[phase.lower, [constraint.lower for constraint in phase.path_constraints]]
    upper = np.r_[phase.upper, [constraint.upper for constraint in phase.path_constraints]]
    scale = np.r_[scaling.variables[number], scaling.path_constraints[number]]
    may_jump = np.ones(len(scale), dtype=bool)
    may_jump[[*phase.integrated, *(phase.width + k for k in phase.state_constraints)]] = False
    is_held = np.zeros(quantities.shape, dtype=bool)
    if arc.grid.constant is not None:
        is_held[:, : phase.width] = arc.grid.constant[arc.grid.segment_of_node]
    found: list[Junction] = []
    for j in np.flatnonzero(lower < upper):
        for slacks in (quantities[:, j] - lower[j], upper[j] - quantities[:, j]):
            if np.isfinite(slacks).all():
                found += _of_one_limit(
                    slacks / scale[j], nodes, weights, may_jump[j], is_held[:, j]
                )
    return sorted(found, key=lambda junction: junction.fraction)


def _of_one_limit(
    slacks: np.ndarray, nodes: np.ndarray, weights: np.ndarray, may_jump: bool, is_held: np.ndarray
) -> list[Junction]:
    """Those of one limit, from its scaled slack at each node. Constant pieces need none."""
    active, found = slacks < ACTIVE, []
    for k in np.flatnonzero((active[1:] != active[:-1]) & ~is_held[1:] & ~is_held[:-1]).tolist():
        # Look from the active side to the other, whichever way that is in time.
        if active[k]:
            found.append(_leaving(slacks, nodes, weights, k, may_jump))
        else:
            mirror = _leaving(
                slacks[::-1], 1 - nodes[::-1], weights[::-1], len(slacks) - k - 2, may_jump
            )
            found.append(Junction(1 - mirror.fraction, mirror.is_switch))
    return found


def _leaving(
    slacks: np.ndarray, nodes: np.ndarray, weights: np.ndarray, last: int, may_jump: bool
) -> Junction:
    """The junction after `last`, the last node on the limit."""
    beyond, ahead = slacks[last + 1 :], nodes[last + 1 :]
    if may_jump and len(beyond) > MAX_NODES_IN_A_JUMP:
        spread = MAX_NODES_IN_A_JUMP - 1
        level, slope = beyond[spread], np.diff(beyond[spread:][:2]) / np.diff(ahead[spread:][:2])
        # Past a corner the slack grows steadily; past a switch it has reached its level.
        if (
            level > JUMP * slacks.max()
            and abs(slope[0]) * (ahead[spread] - nodes[last]) < level / 2
        ):
            # A clean switch at this time has the same effect as the nodes that blur it.
            window = slice(max(last - 1, 0), last + 1 + spread)
            edge = weights[: window.stop].sum()
            return Junction(float(edge - weights[window] @ slacks[window] / level), True)
    # A limit on a state is left tangentially.
    rise = beyond[:2] if may_jump else np.sqrt(np.abs(beyond[:2]))
    if len(rise) == 2 and rise[1] > rise[0]:
        crossing = ahead[0] - rise[0] * (ahead[1] - ahead[0]) / (rise[1] - rise[0])
        return Junction(float(max(crossing, nodes[last])), False)
    return Junction(float(nodes[last] + ahead[0]) / 2, False)


class PlacedBreaks(NamedTuple):
    """Where a grid's breaks go to meet its junctions."""

    breaks: np.ndarray  # the old ones, of which some have moved
    is_switch: np.ndarray  # by break
    inserted: dict[int, list[float]]  # by segment, the new ones
    moved: np.ndarray  # by segment, how far its breaks have moved onto switches


def place_breaks(
    grid: Grid, junctions: list[Junction], misses: np.ndarray, may_move: bool
) -> PlacedBreaks:
    """Move a break onto each junction that is near one, and add one at each other.

    `misses` marks the segments that fall short of the accuracy. The others are left alone.
    """
    breaks, widths = grid.breaks.copy(), np.diff(grid.breaks)
    inserted: dict[int, list[float]] = {}
    moved = np.zeros(len(widths))
    for junction in sorted(junctions, key=lambda junction: not junction.is_switch):
        at = junction.fraction
        k = int(np.searchsorted(grid.breaks[1:-1], at))
        nearest = k + int(at - grid.breaks[k] > widths[k] / 2)
        distance = abs(at - grid.breaks[nearest])
        beside = slice(nearest - 1, nearest + 1)
        if distance > NEAR_A_BREAK * widths[k] or nearest in (0, len(widths)):
            others = [*grid.breaks[k : k + 2], *inserted.get(k, [])]
            room = min(abs(at - other) for other in others)
            least = NEAR_A_BREAK * widths[k] / (1 if k in inserted else 10)
            if misses[k] and 0 < at < 1 and room > max(least, SHORTEST_SEGMENT):
                inserted.setdefault(k, []).append(at)
        elif (
            may_move
            and breaks[nearest] == grid.breaks[nearest]
            and misses[beside].any()
            and all(abs(at - other) > distance for other in inserted.get(k, []))
        ):
            breaks[nearest] = at
            moved[beside] += distance * junction.is_switch
    for k, places in inserted.items():
        places[:] = [at for at in places if breaks[k] < at < breaks[k + 1]]
    is_switch = np.zeros(len(breaks), dtype=bool)
    is_switch[[np.abs(breaks - j.fraction).argmin() for j in junctions if j.is_switch]] = True
    return PlacedBreaks(breaks, is_switch, inserted, moved)
