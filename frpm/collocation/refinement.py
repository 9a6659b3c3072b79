"""Choose the next mesh from the errors on this one.

In a segment that misses the accuracy, a break goes on any switch or junction. If there is none,
the degree is raised where the error falls fast with it, and the segment is split where it does
not. Neighbours that are far better than they need be are merged.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from frpm.collocation.between_nodes import Errors, PhaseErrors, phase_errors
from frpm.collocation.junctions import Junction, find_junctions
from frpm.collocation.meshes import SHORTEST_SEGMENT, Mesh
from frpm.collocation.radau import radau_grid
from frpm.model.model import Model
from frpm.model.scaling import Scaling
from frpm.results.grid import Grid
from frpm.results.trajectory import Trajectory, arc_of
from frpm.results.verification import state_sizes

LOWEST_DEGREE, SPLIT_DEGREE, HIGHEST_DEGREE = 4, 6, 12
MOST_PARTS = 4
# A limit is passed by the control's error, which is an order larger than the state's.
LIMIT_ALLOWANCE = 10.0
AIM = 0.2  # a new mesh aims at this share of the accuracy
# A junction within this share of a segment's length from its break moves that break.
NEAR_A_BREAK = 0.15
# A break that misses a switch by some fraction of the phase causes up to this multiple as error.
SWITCH_LEVERAGE = 30.0
WASTEFUL, MERGED = 1e-2, 1e-1  # shares of the accuracy, before and after a merge
# Later meshes only grow, so that refinement cannot go round in circles.
ROUNDS_WITH_MERGES, ROUNDS_WITH_MOVES = 10, 14


class _Segment(NamedTuple):
    start: float
    degree: int


def shortfall(errors: PhaseErrors, accuracy: float) -> np.ndarray:
    """By what factor each segment misses the accuracy."""
    return np.maximum(errors.motion, errors.limits / LIMIT_ALLOWANCE) / accuracy


def is_accurate(errors: Errors, accuracy: float) -> bool:
    return all(shortfall(phase, accuracy).max() <= 1 for phase in errors.phases)


class Refiner:
    def __init__(self, model: Model, accuracy: float) -> None:
        self.model, self.accuracy, self.rounds = model, accuracy, 0
        self._raised: set[tuple[int, float, float]] = set()

    def refine(self, scaling: Scaling, trajectory: Trajectory, errors: Errors) -> Mesh:
        self.scaling, self.trajectory = scaling, trajectory
        self.rounds += 1
        return tuple(self._refine_phase(k, phase) for k, phase in enumerate(errors.phases))

    def _refine_phase(self, number: int, errors: PhaseErrors) -> Grid:
        grid, misses = self.trajectory.arcs[number].grid, shortfall(errors, self.accuracy)
        if misses.max() <= 1:
            return grid
        junctions = find_junctions(self.model, self.scaling, self.trajectory, number)
        breaks, inserted, explained = self._place_junctions(grid, junctions, misses)
        merged = self._mergeable(number, misses, breaks != grid.breaks, junctions)
        decay = self._decay(number, errors)
        segments: list[_Segment] = []
        for k, degree in enumerate(grid.degrees.tolist()):
            edges = [breaks[k], *sorted(inserted.get(k, [])), breaks[k + 1]]
            if k - 1 in merged:
                segments[-1] = _Segment(segments[-1].start, max(segments[-1].degree, degree))
            elif misses[k] <= 1 or k in explained:
                segments.append(_Segment(edges[0], degree))
            elif len(edges) > 2:
                segments += [_Segment(edge, _split_degree(degree)) for edge in edges[:-1]]
            else:
                segments += self._improved(number, edges[0], edges[1], degree, misses[k], decay[k])
        starts, degrees = zip(*segments)
        return radau_grid([*starts, 1.0], degrees, grid.flipped)

    def _place_junctions(
        self, grid: Grid, junctions: list[Junction], misses: np.ndarray
    ) -> tuple[np.ndarray, dict[int, list[float]], set[int]]:
        """The breaks after any moves, new ones by segment, and the segments that a move mends."""
        breaks, widths = grid.breaks.copy(), np.diff(grid.breaks)
        inserted: dict[int, list[float]] = {}
        explained: set[int] = set()
        moved = set()
        for junction in sorted(junctions, key=lambda junction: not junction.is_switch):
            at = junction.fraction
            k = int(np.searchsorted(grid.breaks[1:-1], at))
            nearest = k + int(at - grid.breaks[k] > widths[k] / 2)
            distance = abs(at - grid.breaks[nearest])
            if distance > NEAR_A_BREAK * widths[k]:
                apart = all(abs(at - x) > NEAR_A_BREAK * widths[k] for x in inserted.get(k, []))
                if misses[k] > 1 and apart and 0 < at < 1 and widths[k] > 100 * SHORTEST_SEGMENT:
                    inserted.setdefault(k, []).append(at)
            elif 0 < nearest < len(widths) and nearest not in moved:
                beside = nearest - 1, nearest
                if misses[[*beside]].max() > 1 and self.rounds <= ROUNDS_WITH_MOVES:
                    moved.add(nearest)
                    breaks[nearest] = at
                    cause = SWITCH_LEVERAGE * distance / self.accuracy * junction.is_switch
                    explained.update(j for j in beside if misses[j] < cause)
        return breaks, inserted, explained - inserted.keys()

    def _decay(self, number: int, errors: PhaseErrors) -> np.ndarray:
        """How fast the logarithm of each segment's error has fallen with each degree so far."""
        arc = self.trajectory.arcs[number]
        sizes = state_sizes(arc, self.scaling.variables[number])
        steps = np.abs(np.diff(arc.values / sizes, axis=0))[:, arc.continuous]
        travel = np.add.reduceat(steps, arc.grid.firsts[:-1]).max(axis=1)
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.log(travel / errors.motion) / arc.grid.degrees, posinf=0.0)

    def _improved(
        self, number: int, start: float, end: float, degree: int, miss: float, decay: float
    ) -> list[_Segment]:
        gain = math.log(min(miss, 1e30) / AIM)
        needed = degree + math.ceil(gain / max(decay, 1e-3))
        # A segment that a higher degree has failed to mend is not smooth.
        if needed <= HIGHEST_DEGREE and (number, start, end) not in self._raised:
            self._raised.add((number, start, end))
            return [_Segment(start, needed)]
        parts = min(max(math.ceil(math.exp(gain / SPLIT_DEGREE)), 2), MOST_PARTS)
        if end - start < parts * SHORTEST_SEGMENT:
            return [_Segment(start, degree)]
        edges = np.linspace(start, end, parts + 1)[:-1]
        return [_Segment(edge, _split_degree(degree + 1)) for edge in edges]

    def _mergeable(
        self, number: int, misses: np.ndarray, moved: np.ndarray, junctions: list[Junction]
    ) -> set[int]:
        """The segments that can join the next: the solution is tried on the merged mesh."""
        arc = self.trajectory.arcs[number]
        grid = arc.grid
        pairs: list[int] = []
        held = moved.copy()
        held[[np.abs(grid.breaks - junction.fraction).argmin() for junction in junctions]] = True
        spare = (misses < WASTEFUL) & (self.rounds <= ROUNDS_WITH_MERGES)
        for k in np.flatnonzero(spare[:-1] & spare[1:] & ~held[1:-1]).tolist():
            if not pairs or pairs[-1] < k - 1:
                pairs.append(k)
        if not pairs:
            return set()
        firsts, degrees = np.array(pairs), grid.degrees.copy()
        degrees[firsts] = np.maximum(degrees[firsts], degrees[firsts + 1])
        kept = np.delete(grid.breaks, firsts + 1), np.delete(degrees, firsts + 1)
        trial = radau_grid(*kept, grid.flipped)
        free = self.trajectory.free_parameters(self.model)
        arcs = list(self.trajectory.arcs)
        arcs[number] = arc_of(self.model, number, trial, arc.span, arc.at(trial.fractions), free)
        sampled = dataclasses.replace(self.trajectory, arcs=tuple(arcs))
        after = shortfall(phase_errors(self.model, self.scaling, sampled, number), self.accuracy)
        return {k for rank, k in enumerate(pairs) if after[k - rank] < MERGED}


def _split_degree(degree: int) -> int:
    return min(max(degree, LOWEST_DEGREE), SPLIT_DEGREE)
