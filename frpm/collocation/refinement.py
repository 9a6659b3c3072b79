"""hp refinement: choose the next mesh from the error estimate on this one.

A segment's "miss" is its error over what the accuracy allows. Where that is above 1, the segment
gets the first of these remedies that suits it:

1. Breaks at what makes it not smooth: the knots of a table in time, or a narrow feature.
2. If it is short and a control is rough, constant pieces of that control (`constant_pieces.py`).
3. A break on each switch or junction (`junctions.py`), or a nearby break moved onto it.
4. Shorter pieces, if the objective loses by constant ones, or by the gap beside a switch.
5. A brief constant piece beside a switch, if the control rings there.
6. A higher degree, if the error falls fast with it. On a smooth segment of degree N it falls as
   exp(−σN), and σN is estimated as ln(the states' travel / their error), so the degree needed is

       N' = N (1 + ln(miss / AIM) / σN).

7. A split into equal parts.

Neighbours that are far more accurate than they need be are merged.
"""

import dataclasses
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from frpm.collocation import constant_pieces
from frpm.collocation.junctions import find_junctions, place_breaks
from frpm.collocation.meshes import SHORTEST_SEGMENT
from frpm.collocation.timed_breaks import break_places, with_timed_breaks
from frpm.integration.events import fixed_time_events
from frpm.model.model import Model
from frpm.scaling.scales import Scaling
from frpm.solution.accuracy import limit_shortfall, motion_shortfalls, timing_shortfalls
from frpm.solution.error_estimate import ErrorEstimate, phase_errors
from frpm.solution.grid import Grid, Mesh
from frpm.solution.radau import radau_grid
from frpm.solution.trajectory import Trajectory, phase_trajectory

LOWEST_DEGREE = 4  # of a new segment
PIECE_DEGREE = 3  # of a new one with a constant control, which is short and smooth
SPLIT_DEGREE = 6  # the most that the parts of a split segment get
HIGHEST_DEGREE = 12  # beyond it, a split is cheaper than a higher degree
MAX_PARTS = 4  # into which one round splits a segment
MAX_KNOTS = 30  # of a table in time: a segment with no more is cut at each, and else split
AIM = 0.1  # a new mesh aims at this share of the accuracy
LIMIT_DECAY = 0.6  # a limit's violation falls with the degree at this share of its rate so far
# A break that misses a switch by some fraction of the phase causes up to this multiple as error.
SWITCH_LEVERAGE = 30.0
PROGRESS = 5.0  # moving a break must cut the error by this factor, to be tried alone again
WASTEFUL = 1e-2  # of the accuracy: two neighbours with less error than this may be merged ...
MERGED = 1e-1  # ... if the merged segment then has less than this
# After these rounds a mesh only grows, so that refinement cannot go round in circles.
ROUNDS_WITH_MERGES = 10
ROUNDS_WITH_MOVES = 14
TOO_SHORT = HIGHEST_DEGREE * SHORTEST_SEGMENT  # to be split


class _Segment(NamedTuple):
    """A segment of the next mesh, with what the round after must know of how it came about."""

    start: float
    degree: int
    constant: np.ndarray  # by variable, whether it is held constant
    raised: bool = False  # whether its degree was just raised
    has_constant_ends: bool = False
    miss_before_move: float = math.inf  # if only one of its breaks was just moved


class Refiner:
    """Makes the meshes of one refinement, and remembers how it made the last."""

    def __init__(self, model: Model, accuracy: float) -> None:
        self.model, self.accuracy, self.rounds = model, accuracy, 0
        self._last_segments: dict[int, list[_Segment]] = {}

    def refine(self, scaling: Scaling, trajectory: Trajectory, errors: ErrorEstimate) -> Mesh:
        """The next mesh."""
        self.scaling, self.trajectory, self.errors = scaling, trajectory, errors
        self.rounds += 1
        motions = motion_shortfalls(errors, self.accuracy)
        timings = timing_shortfalls(errors, self.accuracy)
        mesh = tuple(map(self._refine_phase, range(len(motions)), motions, timings))
        return with_timed_breaks(self.model, mesh)

    def _refine_phase(self, number: int, motion: np.ndarray, timing: np.ndarray) -> Grid:
        grid = self.trajectory.phases[number].grid
        limits = limit_shortfall(grid, self.errors.phases[number], self.accuracy)
        if max(motion.max(), limits.max(), timing.max()) <= 1:
            return grid
        phase = _PhaseRefinement(self, number, motion, limits, timing)
        self._last_segments[number] = segments = phase.segments(self._last_segments.get(number, []))
        starts, degrees, constant, *_ = zip(*segments)
        return radau_grid([*starts, 1.0], degrees, grid.flipped, np.array(constant))


class _PhaseRefinement:
    """One round in one phase. `motion`, `limits` and `timing` are each segment's misses."""

    def __init__(
        self,
        refiner: Refiner,
        number: int,
        motion: np.ndarray,
        limits: np.ndarray,
        timing: np.ndarray,
    ) -> None:
        model, trajectory, sizes = refiner.model, refiner.trajectory, refiner.errors.sizes
        self._refiner, self._number, self._arc = refiner, number, trajectory.phases[number]
        self._errors, grid = refiner.errors.phases[number], self._arc.grid
        self._motion, self._timing = motion, timing
        self._misses = misses = np.maximum(np.maximum(motion, limits), timing)
        self._needed = self._needed_degrees(np.maximum(motion, timing), limits)
        self._knots = break_places(fixed_time_events(model, number), grid.flipped)

        self._junctions = find_junctions(model, refiner.scaling, trajectory, number)
        may_move = refiner.rounds <= ROUNDS_WITH_MOVES
        self._placed = place_breaks(grid, self._junctions, misses > 1, may_move)
        self._rough = constant_pieces.rough_controls(model, sizes, trajectory, number)
        self._may_hold = constant_pieces.may_hold(
            model, sizes, trajectory, number, self._rough, refiner.accuracy
        )

    def segments(self, remembered: list[_Segment]) -> list[_Segment]:
        """Those of the next mesh. `remembered` are those that the last round made."""
        grid, breaks, merged = self._arc.grid, self._placed.breaks.tolist(), self._mergeable()
        held = np.zeros_like(self._rough) if grid.constant is None else grid.constant
        found: list[_Segment] = []
        for k, degree in enumerate(grid.degrees.tolist()):
            same = _Segment(breaks[k], degree, held[k])
            if k - 1 in merged:
                first = found.pop()
                same = _Segment(first.start, max(first.degree, degree), first.constant & held[k])
            if self._misses[k] <= 1 or breaks[k + 1] - breaks[k] < TOO_SHORT:
                found.append(same)
            else:
                past = remembered[k] if len(remembered) == len(held) else same
                same = same._replace(has_constant_ends=past.has_constant_ends)
                found += self._remedy(k, same, breaks[k + 1], past)
        return found

    def _remedy(self, k: int, same: _Segment, end: float, past: _Segment) -> list[_Segment]:
        """What takes the place of segment k, which misses. The module's docstring lists these."""
        start, degree = same.start, same.degree
        miss, flipped = self._misses[k], self._arc.grid.flipped
        switch_before, switch_after = self._placed.is_switch[k : k + 2].tolist()

        def cut(edges: Iterable[float], new_degree: int) -> list[_Segment]:
            return [_Segment(edge, new_degree, same.constant) for edge in (start, *edges)]

        def evenly(parts: int) -> np.ndarray:
            return np.linspace(start, end, parts + 1)[1:-1]

        knots = self._knots[slice(*self._knots.searchsorted([start + TOO_SHORT, end - TOO_SHORT]))]
        if 0 < len(knots) <= MAX_KNOTS:
            return cut(knots, LOWEST_DEGREE)
        if k in self._errors.narrow:
            return cut(_around(*self._errors.narrow[k], start, end), _split_degree(degree))
        if self._may_hold[k]:
            pieces = cut(evenly(constant_pieces.PIECES), PIECE_DEGREE)
            return [piece._replace(constant=same.constant | self._rough[k]) for piece in pieces]
        if k in self._placed.inserted:
            return cut(sorted(self._placed.inserted[k]), _split_degree(degree + 1))
        # The losses from timing go as the square of a length.
        if self._timing[k] > 1 and same.constant.any():
            if (ramps := constant_pieces.on_a_ramp(self._arc, k)).any():
                ramps = constant_pieces.together(self._refiner.model.phases[self._number], ramps)
                return [same._replace(constant=same.constant & ~ramps)]
            if (share := constant_pieces.switch_within(self._arc, k)) is not None:
                return cut([start + share * (end - start)], degree)
            return cut(evenly(min(math.ceil(math.sqrt(2 * self._timing[k])), MAX_PARTS)), degree)
        if self._timing[k] > 1 and (switch_before if flipped else switch_after):
            share = min(math.sqrt(AIM / self._timing[k]), 0.5)
            near = start + (end - start) * (share if flipped else 1 - share)
            return cut([near], max(degree, LOWEST_DEGREE))
        explained = SWITCH_LEVERAGE * self._placed.moved[k] / self._refiner.accuracy
        if self._motion[k] < explained and miss * PROGRESS < past.miss_before_move:
            return [same._replace(miss_before_move=miss)]
        if self._rough[k].any() and (switch_before or switch_after) and not same.has_constant_ends:
            moment = min(math.sqrt(self._refiner.accuracy), (end - start) / MAX_PARTS)
            first = _Segment(start, PIECE_DEGREE, same.constant | self._rough[k])
            middle = same._replace(start=start + moment * switch_before, has_constant_ends=True)
            last = first._replace(start=end - moment)
            return [first] * switch_before + [middle] + [last] * switch_after
        if self._needed[k] <= HIGHEST_DEGREE and not past.raised:
            # If a higher degree fails to mend it, the segment is not smooth.
            return [same._replace(degree=max(int(self._needed[k]), degree + 1), raised=True)]
        parts = math.ceil((min(miss, 1e30) / AIM) ** (1 / SPLIT_DEGREE))
        return cut(evenly(min(max(parts, 2), MAX_PARTS)), _split_degree(degree + 1))

    @np.errstate(all="ignore")
    def _needed_degrees(self, motion: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """N' for each segment, if its errors go on falling with the degree as they have so far."""
        arc, errors = self._arc, self._errors
        sizes = self._refiner.errors.sizes.size.variables[self._number]
        steps = np.abs(np.diff(arc.values / sizes, axis=0))[:, arc.continuous]
        travel = np.add.reduceat(steps, arc.grid.firsts[:-1]).max(axis=1)
        excess = np.maximum(errors.limits, errors.control_limits)
        falls = np.log(travel / errors.motion), -LIMIT_DECAY * np.log(excess)
        growth = [
            np.where(miss > 1, np.log(miss / AIM) / np.maximum(fall, 1e-3), 0.0)
            for miss, fall in zip((motion, limits), falls)
        ]
        return np.ceil(arc.grid.degrees * (1 + np.maximum(*growth)))

    def _mergeable(self) -> set[int]:
        """The segments that can join the next: the solution is tried on the merged mesh."""
        refiner, arc, grid, number = self._refiner, self._arc, self._arc.grid, self._number
        model, trajectory, accuracy = refiner.model, refiner.trajectory, refiner.accuracy
        pairs: list[int] = []
        kept = self._placed.breaks != grid.breaks
        kept[[np.abs(grid.breaks - found.fraction).argmin() for found in self._junctions]] = True
        kept |= np.isin(grid.breaks, self._knots)
        spare = (self._misses < WASTEFUL) & (grid.degrees > 1)
        spare &= refiner.rounds <= ROUNDS_WITH_MERGES
        for k in np.flatnonzero(spare[:-1] & spare[1:] & ~kept[1:-1]).tolist():
            if not pairs or pairs[-1] < k - 1:
                pairs.append(k)
        if not pairs:
            return set()
        firsts, degrees = np.array(pairs), grid.degrees.copy()
        degrees[firsts] = np.maximum(degrees[firsts], degrees[firsts + 1])
        breaks, degrees = np.delete(grid.breaks, firsts + 1), np.delete(degrees, firsts + 1)
        trial, arcs = radau_grid(breaks, degrees, grid.flipped), list(trajectory.phases)
        values, free = arc.at(trial.fractions), trajectory.free_parameters(model)
        arcs[number] = phase_trajectory(model, number, trial, arc.span, values, free)
        sampled = dataclasses.replace(trajectory, phases=tuple(arcs))
        errors = phase_errors(model, refiner.errors.sizes, sampled, number)
        after = np.maximum(errors.motion / accuracy, limit_shortfall(trial, errors, accuracy))
        return {k for rank, k in enumerate(pairs) if after[k - rank] < MERGED}


def _around(first: float, last: float, start: float, end: float) -> list[float]:
    """The breaks within a segment that make one part of the stretch from `first` to `last`."""
    inner = first, max(last, first + TOO_SHORT)
    return [edge for edge in inner if start + TOO_SHORT < edge < end - TOO_SHORT]


def _split_degree(degree: int) -> int:
    return min(max(degree, LOWEST_DEGREE), SPLIT_DEGREE)
