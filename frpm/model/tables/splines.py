"""Every table is a tensor product of B-splines. The methods differ in knots and coefficients."""

import math
from collections.abc import Sequence
from operator import mul
from typing import Any

import numpy as np

from frpm.model.tables.entries import Entries, choose

METHODS = ("linear", "cubic", "monotone")
OUTSIDE_RULES = ("extend", "linear", "hold")

Fit = tuple[np.ndarray, np.ndarray]  # knots, and coefficients along the first axis


def _linear(points: np.ndarray, values: np.ndarray) -> Fit:
    return np.concatenate([points[:1], points, points[-1:]]), values


def _not_a_knot(points: np.ndarray, values: np.ndarray) -> Fit:
    from scipy.interpolate import make_interp_spline

    spline = make_interp_spline(points, values, k=min(3, len(points) - 1))
    return spline.t, spline.c


def _monotone(points: np.ndarray, values: np.ndarray) -> Fit:
    """With double knots, the coefficients are the inner Bézier points of each cubic piece.

    PCHIP's slopes keep those between the piece's end values, so no later axis can overshoot.
    """
    from scipy.interpolate import PchipInterpolator

    with np.errstate(over="ignore"):  # the harmonic mean of tiny slopes
        slopes = PchipInterpolator(points, values)(points, nu=1)
    thirds = np.diff(points).reshape(-1, *[1] * (values.ndim - 1)) / 3
    coefficients = np.repeat(values, 2, axis=0)
    coefficients[1:-1:2] += thirds * slopes[:-1]
    coefficients[2::2] -= thirds * slopes[1:]
    return np.repeat(np.concatenate([points[:1], points, points[-1:]]), 2), coefficients


_FITS = {"linear": _linear, "cubic": _not_a_knot, "monotone": _monotone}


class _Basis:
    """The B-splines along one axis."""

    def __init__(self, knots: np.ndarray, count: int, outside: str) -> None:
        self.degree = len(knots) - count - 1
        self.knots, self.inner = Entries(knots), Entries(knots[self.degree + 1 : count])
        self.lower, self.upper, self.outside = float(knots[0]), float(knots[-1]), outside

    def at(self, x: Any) -> tuple[Any, list[Any]]:
        """The first B-spline that is not zero at x, and the values of those that are not."""
        first, degree, near = self.inner.count_up_to(x), self.degree, x
        if self.outside != "extend":
            near = choose(x < self.lower, self.lower, choose(x > self.upper, self.upper, x))
        knots = self.knots.run(first + 1, 2 * degree)
        values: list[Any] = [1.0]
        for order in range(1, degree + 1):  # the recurrence of Cox and de Boor
            raised, carried = [], 0.0
            for k, value in enumerate(values, degree):
                left = knots[k - order]
                distance = near - left
                if order == degree and self.outside == "linear":
                    # A B-spline's slope has the same two terms, with the degree as distance.
                    distance = distance + degree * (x - near)
                share = value * (distance / (knots[k] - left))
                raised.append(carried + (value - share))
                carried = share
            values = [*raised, carried]
        return first, values


class Spline:
    """Takes floats, arrays of one shape, or carrying numbers: one for each axis."""

    def __init__(
        self, axes: Sequence[np.ndarray], values: np.ndarray, method: str, outside: str
    ) -> None:
        self._bases = []
        for k, points in enumerate(axes):
            knots, fitted = _FITS[method](points, np.moveaxis(values, k, 0))
            self._bases.append(_Basis(knots, len(fitted), outside))
            values = np.moveaxis(fitted, 0, k)
        self._strides = [math.prod(values.shape[k + 1 :]) for k in range(values.ndim)]
        self._coefficients = Entries(values)

    def __call__(self, *point: Any) -> Any:
        corner, weights = 0, []
        for basis, stride, x in zip(self._bases, self._strides, point):
            first, values = basis.at(x)
            corner = corner + first * stride
            weights.append(values)
        return self._weighted_sum(weights, 0, corner)

    def _weighted_sum(self, weights: list[list[Any]], axis: int, start: Any) -> Any:
        count, stride = len(weights[axis]), self._strides[axis]
        if axis == len(weights) - 1:
            terms = self._coefficients.run(start, count)
        else:
            terms = [
                self._weighted_sum(weights, axis + 1, start + k * stride) for k in range(count)
            ]
        return sum(map(mul, weights[axis], terms))
