"""Evaluate a table as a tensor product of B-splines.

    f(x, y, ...) = Σ c[i, j, ...] B[i](x) B[j](y) ...

The methods differ only in their knots and coefficients c. "linear" has degree 1, and c is the data.
"cubic" takes both from SciPy's not-a-knot interpolating spline, one axis after another. "monotone"
has degree 3 and double knots (monotone.py).

On the knots t, the basis of degree d follows from the Cox-de Boor recurrence

    B[i, d] = w[i, d] B[i, d-1] + (1 - w[i+1, d]) B[i+1, d-1],
    w[i, d] = (x - t[i]) / (t[i+d] - t[i]).

Only d + 1 of them are nonzero at any x, so the size of a traced read hardly grows with the table.
The components of a vector have their own coefficients, and share the B-splines.

Along a periodic axis, x is first brought into the range by whole periods. The knots then go on past
both ends as the points of the neighbouring periods would, so the ends join like any two pieces.
"""

import math
from collections.abc import Sequence
from operator import mul

import numpy as np

from frpm.arguments import ModelValue
from frpm.tables.lookup import TableEntries, choose
from frpm.tables.monotone import monotone_coefficients
from frpm.tables.seams import Marks, Seams, wrapped

METHODS = ("linear", "cubic", "monotone")
OUTSIDE_RULES = ("extend", "linear", "hold", "periodic")


def _fit(
    axes: Sequence[np.ndarray], values: np.ndarray, method: str, periodic: Sequence[bool]
) -> tuple[list[np.ndarray], np.ndarray]:
    """The knots along each axis, and the coefficients, of one component."""
    if method == "monotone":
        axes, values = _with_neighbouring_periods(axes, values, periodic)
    knots = [np.pad(points, 1, "edge") for points in axes]
    if method == "monotone":
        return [np.repeat(single, 2) for single in knots], monotone_coefficients(axes, values)
    if method == "cubic":
        from scipy.interpolate import make_interp_spline

        for k, points in enumerate(axes):
            if periodic[k] and len(points) > 2:  # two points make a constant
                # The ends are made equal again, as a fit along another axis may round them apart.
                closed = values.take(np.arange(len(points)) % (len(points) - 1), axis=k)
                spline = make_interp_spline(points, closed, bc_type="periodic", axis=k)
            else:
                spline = make_interp_spline(points, values, k=min(3, len(points) - 1), axis=k)
            knots[k], values = spline.t, np.moveaxis(spline.c, 0, k)
    return knots, values


def _with_neighbouring_periods(
    axes: Sequence[np.ndarray], values: np.ndarray, periodic: Sequence[bool]
) -> tuple[list[np.ndarray], np.ndarray]:
    """The grid with one more point beyond each end of its periodic axes.

    PCHIP's slope at a point depends on its two neighbours alone, so both ends then get the same.
    """
    longer = list(axes)
    for k in np.flatnonzero(periodic).tolist():
        points, period = axes[k], axes[k][-1] - axes[k][0]
        longer[k] = np.r_[points[-2] - period, points, points[1] + period]
        values = values.take([-2, *range(len(points)), 1], axis=k)
    return longer, values


class _Basis:
    """The `count` B-splines along the axis of these `points`, with the rule for outside it."""

    def __init__(
        self, points: np.ndarray, knots: np.ndarray, count: int, outside: str, is_smooth: bool
    ) -> None:
        thresholds = Seams if is_smooth else TableEntries
        self.degree = len(knots) - count - 1
        self.knots, self.inner = TableEntries(knots), thresholds(knots[self.degree + 1 : count])
        self.lower, self.upper, self.outside = float(points[0]), float(points[-1]), outside
        self.period = (Seams if is_smooth else Marks)([self.upper - self.lower])
        self.ends = (TableEntries if outside == "hold" else thresholds)([self.lower, self.upper])

    def at(self, x: ModelValue) -> tuple[ModelValue, list[ModelValue]]:
        """The index of the first B-spline that is nonzero at x, and the degree + 1 values."""
        if self.outside == "periodic":
            x = wrapped(x, self.lower, self.period)
        first, degree, clipped = self.inner.count_up_to(x), self.degree, x
        if self.outside in ("linear", "hold"):
            is_below, is_above = x < self.ends.beside(x, 0), x > self.ends.beside(x, 1)
            clipped = choose(is_below, self.lower, choose(is_above, self.upper, x))
        knots = self.knots.run(first + 1, 2 * degree)
        values: list[ModelValue] = [1.0]
        for order in range(1, degree + 1):
            # Each value of the lower degree gives w of itself to one B-spline, and 1 - w to the
            # one before it.
            raised, carried = [], 0.0
            for k, value in enumerate(values, degree):
                left = knots[k - order]
                distance = clipped - left
                if order == degree and self.outside == "linear":
                    # Add B'(clipped) (x - clipped). The derivative has the recurrence's two
                    # terms, with the degree in place of the distance.
                    distance = distance + degree * (x - clipped)
                weighted = value * (distance / (knots[k] - left))
                raised.append(carried + (value - weighted))
                carried = weighted
            values = [*raised, carried]
        return first, values


class Spline:
    """A fitted table. Call it with a float, an array or a traced number for each axis.

    The last axis of `values` holds the components. If there are several, it returns a tuple.
    """

    def __init__(
        self, axes: Sequence[np.ndarray], values: np.ndarray, method: str, outside: Sequence[str]
    ) -> None:
        periodic = [rule == "periodic" for rule in outside]
        self._components: list[TableEntries] = []
        for component in np.moveaxis(values, -1, 0):
            knots, coefficients = _fit(axes, component, method, periodic)
            self._components.append(TableEntries(coefficients))
        shape = coefficients.shape
        self._bases = [
            _Basis(points, along, count, rule, is_smooth=method != "linear")
            for points, along, count, rule in zip(axes, knots, shape, outside)
        ]
        self._strides = [math.prod(shape[k + 1 :]) for k in range(len(shape))]

    def __call__(self, *point: ModelValue) -> ModelValue:
        corner, weights = 0, []
        for basis, stride, x in zip(self._bases, self._strides, point):
            first, values = basis.at(x)
            corner = corner + first * stride
            weights.append(values)
        sums = [self._weighted_sum(entries, weights, 0, corner) for entries in self._components]
        return tuple(sums) if len(sums) > 1 else sums[0]

    def _weighted_sum(
        self, entries: TableEntries, weights: list[list[ModelValue]], axis: int, start: ModelValue
    ) -> ModelValue:
        """Sum over this axis and those after it, from the flat index `start` of a coefficient."""
        count, stride = len(weights[axis]), self._strides[axis]
        if axis == len(weights) - 1:
            terms = entries.run(start, count)
        else:
            terms = [
                self._weighted_sum(entries, weights, axis + 1, start + k * stride)
                for k in range(count)
            ]
        return sum(map(mul, weights[axis], terms))
