"""hp refinement: choose the next mesh from the error estimate on this one.

A segment's "miss" is its error over what the accuracy allows. Where that is above 1, a break goes
on any switch or junction, or on each side of a narrow feature. If there is none, the degree is
raised where the error falls fast with it, and the segment is split where it does not. On a smooth
segment of degree N the error falls as exp(−σN), and σN is estimated as ln(the states' travel /
their error), so the degree needed is

    N' = N (1 + ln(miss / AIM) / σN).

Neighbours that are far more accurate than they need be are merged.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from frpm.collocation.junctions import Junction, find_junctions
from frpm.collocation.meshes import SHORTEST_SEGMENT
from frpm.collocation.timed_breaks import with_timed_breaks
from frpm.model.model import Model
from frpm.scaling.scales import Scaling
from frpm.solution.accuracy import limit_shortfall, motion_shortfalls, timing_shortfalls
from frpm.solution.error_estimate import ErrorEstimate, PhaseErrors, phase_errors
from frpm.solution.grid import Grid, Mesh
from frpm.solution.radau import radau_grid
from frpm.solution.trajectory import Trajectory, phase_trajectory

LOWEST_DEGREE = 4  # of a new segment
SPLIT_DEGREE = 6  # the most that the parts of a split segment get
HIGHEST_DEGREE = 12  # beyond it, a split is cheaper than a higher degree
MAX_PARTS = 4  # into which one round splits a segment
AIM = 0.1  # a new mesh aims at this share of the accuracy
LIMIT_DECAY = 0.6  # a limit's violation falls with the degree at this share of its rate so far
NEAR_A_BREAK = 0.15  # of a segment's length: a junction this near a break moves that break
# A break that misses a switch by some fraction of the phase causes up to this multiple as error.
SWITCH_LEVERAGE = 30.0
PROGRESS = 5.0  # moving a break must cut the error by this factor, to be tried alone again
MOMENT = 0.1  # times the root of the accuracy: so short a segment may have degree 1
WASTEFUL = 1e-2  # of the accuracy: two neighbours with less error than this may be merged ...
MERGED = 1e-1  # ... if the merged segment then has less than this
# After these rounds a mesh only grows, so that refinement cannot go round in circles.
ROUNDS_WITH_MERGES = 10
ROUNDS_WITH_MOVES = 14


class _NextSegment(NamedTuple):
    """A segment of the next mesh, with what the round after must know of how it came about."""

    start: float
    degree: int
    raised: bool = False  # whether its degree was just raised
    has_constant_ends: bool = False
    miss_before_move: float = math.inf  # if only one of its breaks was just moved


class Refiner:
    """Makes the meshes of one refinement, and remembers how it made the last."""

    def __init__(self, model: Model, accuracy: float) -> None:
        self.model, self.accuracy, self.rounds = model, accuracy, 0
        self._last_segments: dict[int, list[_NextSegment]] = {}

    def refine(self, scaling: Scaling, trajectory: Trajectory, errors: ErrorEstimate) -> Mesh:
        """The next mesh."""
        self.scaling, self.trajectory, self.sizes = scaling, trajectory, errors.sizes
        self.rounds += 1
        motions = motion_shortfalls(errors, self.accuracy)
        timings = timing_shortfalls(errors, self.accuracy)
        mesh = tuple(map(self._refine_phase, range(len(motions)), errors.phases, motions, timings))
        return with_timed_breaks(self.model, mesh)

    def _refine_phase(
        self, number: int, errors: PhaseErrors, motion: np.ndarray, timing: np.ndarray
    ) -> Grid:
        """One phase's next grid. `motion` and `timing` are each segment's misses."""
        grid = self.trajectory.phases[number].grid
        limits = limit_shortfall(grid, errors, self.accuracy)
        misses = np.maximum(np.maximum(motion, limits), timing)
        if misses.max() <= 1:
            return grid
        before = self._last_segments.get(number, [])
        if len(before) != len(grid.degrees):
            before = list(map(_NextSegment, grid.breaks, grid.degrees.tolist()))
        junctions = find_junctions(self.model, self.scaling, self.trajectory, number)
        breaks, inserted, explained = self._place_junctions(grid, junctions, misses)
        merged = self._mergeable(number, misses, breaks != grid.breaks, junctions)
        needed = self._needed_degrees(number, errors, np.maximum(motion, timing), limits)
        switches = np.zeros(len(breaks), dtype=bool)
        switches[[np.abs(breaks - j.fraction).argmin() for j in junctions if j.is_switch]] = True
        segments: list[_NextSegment] = []
        for k, old in enumerate(before):
            start, end = breaks[k : k + 2]
            if k - 1 in merged:
                segments[-1] = _NextSegment(
                    segments[-1].start, max(segments[-1].degree, old.degree)
                )
            elif misses[k] <= 1:
                segments.append(_NextSegment(start, old.degree))
            elif k in errors.narrow:
                edges = _around(*errors.narrow[k], start, end)
                segments += [_NextSegment(edge, _split_degree(old.degree)) for edge in edges]
            elif k in inserted:
                edges = [start, *sorted(inserted[k])]
                segments += [_NextSegment(edge, _split_degree(old.degree + 1)) for edge in edges]
            elif timing[k] > 1 and switches[k + (not grid.flipped)]:
                # The first gap beyond the break is too long, and the loss goes as its square.
                share = min(math.sqrt(AIM / timing[k]), 0.5)
                near = start + (end - start) * (share if grid.flipped else 1 - share)
                segments += [
                    _NextSegment(edge, max(old.degree, LOWEST_DEGREE)) for edge in (start, near)
                ]
            elif motion[k] < explained[k] and misses[k] * PROGRESS < old.miss_before_move:
                segments.append(_NextSegment(start, old.degree, miss_before_move=misses[k]))
            elif motion[k] <= 1 and (
                held_constant := self._with_constant_ends(old, start, end, *switches[k : k + 2])
            ):
                segments += held_constant
            elif needed[k] <= HIGHEST_DEGREE and not old.raised:
                # If a higher degree fails to mend it, the segment is not smooth.
                segments.append(_NextSegment(start, int(needed[k]), raised=True))
            else:
                segments += _split(start, end, old.degree, misses[k])
        self._last_segments[number] = segments
        starts = [segment.start for segment in segments]
        return radau_grid([*starts, 1.0], [segment.degree for segment in segments], grid.flipped)

    def _with_constant_ends(
        self, old: _NextSegment, start: float, end: float, switch_before: bool, switch_after: bool
    ) -> list[_NextSegment]:
        """Segments of degree 1 beside a switch, to keep a control from ringing past its limit."""
        moment = math.sqrt(self.accuracy) * MOMENT
        if end - start < max(old.degree, MAX_PARTS) * moment and not _is_shortest(start, end):
            edges = np.linspace(start, end, max(old.degree, MAX_PARTS) + 1)[:-1]
            return [_NextSegment(edge, 1) for edge in edges]
        if old.has_constant_ends or _is_shortest(start, end) or not (switch_before or switch_after):
            return []
        middle = _NextSegment(start + moment * switch_before, old.degree, has_constant_ends=True)
        first, last = [_NextSegment(start, 1)], [_NextSegment(end - moment, 1)]
        return [*first[: int(switch_before)], middle, *last[: int(switch_after)]]

    def _place_junctions(
        self, grid: Grid, junctions: list[Junction], misses: np.ndarray
    ) -> tuple[np.ndarray, dict[int, list[float]], np.ndarray]:
        """The breaks after any moves, new ones by segment, and the miss that a move may explain."""
        breaks, widths = grid.breaks.copy(), np.diff(grid.breaks)
        inserted: dict[int, list[float]] = {}
        explained = np.zeros(len(widths))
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
                if misses[k] > 1 and 0 < at < 1 and room > max(least, SHORTEST_SEGMENT):
                    inserted.setdefault(k, []).append(at)
            elif (
                breaks[nearest] == grid.breaks[nearest]
                and misses[beside].max() > 1
                and self.rounds <= ROUNDS_WITH_MOVES
                and all(abs(at - other) > distance for other in inserted.get(k, []))
            ):
                breaks[nearest] = at
                explained[beside] += SWITCH_LEVERAGE * distance / self.accuracy * junction.is_switch
        for k, places in inserted.items():
            places[:] = [at for at in places if breaks[k] < at < breaks[k + 1]]
        return breaks, inserted, explained

    @np.errstate(all="ignore")
    def _needed_degrees(
        self, number: int, errors: PhaseErrors, motion: np.ndarray, limits: np.ndarray
    ) -> np.ndarray:
        """N' for each segment, if its errors go on falling with the degree as they have so far."""
        arc = self.trajectory.phases[number]
        sizes = self.sizes.size.variables[number]
        steps = np.abs(np.diff(arc.values / sizes, axis=0))[:, arc.continuous]
        travel = np.add.reduceat(steps, arc.grid.firsts[:-1]).max(axis=1)
        excess = np.maximum(errors.limits, errors.control_limits)
        falls = np.log(travel / errors.motion), -LIMIT_DECAY * np.log(excess)
        growth = [
            np.where(miss > 1, np.log(miss / AIM) / np.maximum(fall, 1e-3), 0.0)
            for miss, fall in zip((motion, limits), falls)
        ]
        return np.ceil(arc.grid.degrees * (1 + np.maximum(*growth)))

    def _mergeable(
        self, number: int, misses: np.ndarray, moved: np.ndarray, junctions: list[Junction]
    ) -> set[int]:
        """The segments that can join the next: the solution is tried on the merged mesh."""
        arc = self.trajectory.phases[number]
        grid = arc.grid
        pairs: list[int] = []
        held = moved.copy()
        held[[np.abs(grid.breaks - junction.fraction).argmin() for junction in junctions]] = True
        spare = (misses < WASTEFUL) & (grid.degrees > 1) & (self.rounds <= ROUNDS_WITH_MERGES)
        for k in np.flatnonzero(spare[:-1] & spare[1:] & ~held[1:-1]).tolist():
            if not pairs or pairs[-1] < k - 1:
                pairs.append(k)
        if not pairs:
            return set()
        firsts, degrees = np.array(pairs), grid.degrees.copy()
        degrees[firsts] = np.maximum(degrees[firsts], degrees[firsts + 1])
        breaks, degrees = np.delete(grid.breaks, firsts + 1), np.delete(degrees, firsts + 1)
        trial = radau_grid(breaks, degrees, grid.flipped)
        free = self.trajectory.free_parameters(self.model)
        arcs = list(self.trajectory.phases)
        arcs[number] = phase_trajectory(
            self.model, number, trial, arc.span, arc.at(trial.fractions), free
        )
        sampled = dataclasses.replace(self.trajectory, phases=tuple(arcs))
        errors = phase_errors(self.model, self.sizes, sampled, number)
        after = np.maximum(
            errors.motion / self.accuracy, limit_shortfall(trial, errors, self.accuracy)
        )
        return {k for rank, k in enumerate(pairs) if after[k - rank] < MERGED}


def _around(first: float, last: float, start: float, end: float) -> list[float]:
    """The starts of the parts of a segment, of which one is the stretch from `first` to `last`."""
    room = HIGHEST_DEGREE * SHORTEST_SEGMENT
    inner = first, max(last, first + room)
    return [start, *(edge for edge in inner if start + room < edge < end - room)]


def _is_shortest(start: float, end: float) -> bool:
    """Whether a segment is too short to split."""
    return end - start < HIGHEST_DEGREE * SHORTEST_SEGMENT


def _split_degree(degree: int) -> int:
    return min(max(degree, LOWEST_DEGREE), SPLIT_DEGREE)


def _split(start: float, end: float, degree: int, miss: float) -> list[_NextSegment]:
    """Equal parts, enough to bring the miss down to AIM at the order SPLIT_DEGREE."""
    if _is_shortest(start, end):
        return [_NextSegment(start, degree)]
    parts = math.ceil((min(miss, 1e30) / AIM) ** (1 / SPLIT_DEGREE))
    edges = np.linspace(start, end, min(max(parts, 2), MAX_PARTS) + 1)[:-1]
    return [_NextSegment(edge, _split_degree(degree + 1)) for edge in edges]
