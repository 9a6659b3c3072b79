"""Fit Radau segments to a propagated phase, so that it can be stored like any solution.

Each leg between known kinks and jumps starts as one segment. A segment is halved until its
polynomials match the propagation to the accuracy, and then neighbors are joined where one segment
would do. It is cut at a change of branch instead, if one is known within it. So an unknown kink
gets a break, and an unknown jump a segment of negligible width.

No halving removes the scatter that rounding puts in the samples, so an error within it is accepted.
It is each column's own noise, plus |dv/dt|·δt for the spacing δt of the times.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from frpm.model.guesses import Span
from frpm.solution.grid import Grid, barycentric_weights, lagrange_basis
from frpm.solution.radau import radau_grid, radau_rule

DEGREE = 8  # the number of nodes in a segment
MIN_WIDTH = 1e-11  # as a fraction of the phase: so narrow a segment holds a jump, and gets one node
MIN_SPACINGS = 100  # the same in spacings of t, which are wider at a late epoch
MAX_SPLITS = 5000  # after this many, the remaining segments are accepted with their errors
MAX_STEPS_CHECKED = 24  # ends of the integrator's steps at which one segment's error is checked
SCATTER = 10.0  # times the noise of the samples: what interpolation can make of it

# From times within a leg, and that leg, to the values there, of shape (times, columns).
Sampler = Callable[[np.ndarray, Span], np.ndarray]


@dataclass(frozen=True)
class _FittedSegment:
    span: Span
    leg: Span
    values: np.ndarray  # at its start and its nodes
    error: float  # the largest, relative to each column's size
    fits: bool = True  # whether all that rounding does not explain is within the accuracy


class SegmentFit:
    """The fit of one phase.

    Args:
        sample: Gives the values to be fitted.
        steps: The times that bound the integrator's steps, in the order of integration.
        branches: Those of them at which a kink or a jump may lie.
        sizes: By column, the size against which its error is measured.
        noise: By column, what the rounding of the states changes it by.
        continuous: By column, whether its polynomial passes through the segment's start, as a
            state's does. A control's passes through the nodes alone.
        accuracy: The relative error that is allowed.
    """

    def __init__(
        self,
        sample: Sampler,
        steps: np.ndarray,
        branches: np.ndarray,
        sizes: np.ndarray,
        noise: np.ndarray,
        continuous: np.ndarray,
        accuracy: float,
    ) -> None:
        self._sample, self._sizes, self._continuous = sample, sizes, continuous
        self._steps, self._span = np.sort(steps), (steps[0], steps[-1])
        self._branches, self._noise, self._accuracy = branches, noise, accuracy
        self._time_spacing = np.spacing(np.abs(steps).max())
        self._min_width = max(MIN_WIDTH * np.ptp(steps), MIN_SPACINGS * self._time_spacing)
        self._points = (radau_rule(DEGREE).points + 1) / 2  # the start and the nodes, in [0, 1]
        self._point_weights = barycentric_weights(self._points)
        self._node_weights = barycentric_weights(self._points[1:])

    def over(self, edges: list[float]) -> tuple[Grid, np.ndarray, float]:
        """Fit the legs between these times.

        Returns the grid, the values at its points, and the largest relative error between them.
        """
        start, end = self._span
        if start == end:
            return radau_grid([0, 1], [1]), self._sample(np.array(self._span), self._span), 0.0
        segments = self._joined(self._halved(edges))
        breaks = [0.0, *((segment.span[1] - start) / (end - start) for segment in segments)]
        grid = radau_grid(breaks, [len(segment.values) - 1 for segment in segments])
        values = np.vstack([segments[0].values[0], *(segment.values[1:] for segment in segments)])
        return grid, values, max(segment.error for segment in segments)

    def _halved(self, edges: list[float]) -> list[_FittedSegment]:
        """Segments that meet the accuracy, in the order of integration."""
        pending = deque((leg, leg) for leg in pairwise(edges))
        segments, splits = [], 0
        while pending:
            (first, last), leg = pending.popleft()
            segment = self._segment((first, last), leg)
            if segment.fits or splits == MAX_SPLITS:
                segments.append(segment)
            else:
                middle, splits = self._cut(first, last), splits + 1
                pending += [((first, middle), leg), ((middle, last), leg)]
        return sorted(segments, key=lambda segment: abs(segment.span[0] - self._span[0]))

    def _cut(self, first: float, last: float) -> float:
        """The change of branch that is nearest the middle of a segment, or else that middle."""
        distances = np.abs(self._branches - (middle := (first + last) / 2))
        is_inside = distances.min(initial=np.inf) < abs(last - first) / 2 - self._min_width
        return float(self._branches[distances.argmin()]) if is_inside else middle

    def _joined(self, segments: list[_FittedSegment]) -> list[_FittedSegment]:
        """Join neighbors, since halving leaves ever shorter segments on each side of a kink."""
        joined = segments[:1]
        for segment in segments[1:]:
            if segment.leg == joined[-1].leg:
                both = self._segment((joined[-1].span[0], segment.span[1]), segment.leg)
                if both.fits:
                    joined[-1] = both
                    continue
            joined.append(segment)
        return joined

    def _segment(self, span: Span, leg: Span) -> _FittedSegment:
        """Sample one segment at its points, and measure its error between them."""
        first, width = span[0], span[1] - span[0]
        if abs(width) <= self._min_width:
            return _FittedSegment(span, leg, self._sample(np.array(span), leg), 0.0)
        # The integrator's steps crowd around anything sudden, so their ends are checked too.
        steps = self._steps[slice(*self._steps.searchsorted(sorted(span), "right"))]
        steps = steps[:: len(steps) // MAX_STEPS_CHECKED + 1]
        midpoints = (self._points[1:] + self._points[:-1]) / 2
        checks = np.concatenate([[0.0], midpoints, (steps - first) / width])
        times = first + width * np.concatenate([self._points, checks])
        times[DEGREE] = span[1]  # exactly, whatever the rounding
        values, expected = np.split(self._sample(times, leg), [DEGREE + 1])
        if first == leg[0] != self._span[0]:
            # The point on a break is the last node of the segment before it, in the previous leg.
            values[0] = self._sample(times[:1], (self._span[0], first))[0]
        offsets = checks[:, None] - self._points
        through_points = lagrange_basis(offsets, self._point_weights) @ values
        through_nodes = lagrange_basis(offsets[:, 1:], self._node_weights) @ values[1:]
        fitted = np.where(self._continuous, through_points, through_nodes)
        errors = np.nan_to_num(np.abs(fitted - expected)).max(axis=0)
        noise = self._noise + np.ptp(values, axis=0) / abs(width) * self._time_spacing
        fits = not (errors > self._accuracy * self._sizes + SCATTER * noise).any()
        error = np.nan_to_num(errors / self._sizes).max()
        return _FittedSegment(span, leg, values, float(error), fits)
