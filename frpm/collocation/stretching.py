"""A moving mesh: let the NLP stretch each segment, so that the mesh follows what it resolves.

A switch, or the sharp corner of a stiff state, needs short segments round it. On a fixed mesh it
cannot then move, for it would leave them, and the solver converges with it at the wrong time. The
Hamiltonian shows this. If a segment of duration h is stretched by the factor σ, the objective
changes by H·h·(σ − 1), so there is a gain wherever H differs between segments.

Here each σ is a variable, which multiplies the segment's rates and integrands. With s the segment's
share of its phase, the NLP also has

    the constraint  Σ s (σ − 1) = 0,        and the cost  ρ/2 Σ s (σ − 1)².

The cost settles the breaks whose place does not matter. At the solution the segments are given
their new lengths, and it is then one of the plain NLP on that mesh.

Only a phase whose model does not read the time can be stretched, since t is not moved with it.
"""

import numpy as np

from frpm.autodiff.functions import PointFunction
from frpm.solution.grid import Grid
from frpm.solution.radau import radau_grid

MAX_STRETCH = 1.5  # and its inverse; a segment's error grows as a high power of its length


class StretchedFunction:
    """A phase's function with σ as one more input, which multiplies its first `timed` results."""

    def __init__(self, function: PointFunction, inputs: int, timed: int) -> None:
        self._function, self._timed = function, timed
        (results, variables), (first, second) = function.jacobian_pattern, function.hessian_pattern
        self._is_timed, read = results < timed, np.unique(variables[results < timed])
        self._to_input = (self._is_timed[:, None] & (variables[:, None] == read)).astype(float)
        self.jacobian_pattern = np.r_[results, :timed], np.r_[variables, [inputs] * timed]
        self.hessian_pattern = np.r_[first, np.full(len(read), inputs)], np.r_[second, read]

    def values(self, points: np.ndarray) -> np.ndarray:
        return self._stretched(self._function.values(points[:, :-1].copy()), points)

    def jacobian(self, points: np.ndarray, scale: np.ndarray) -> np.ndarray:
        own, stretch = points[:, :-1].copy(), points[:, -1:]
        entries = self._function.jacobian(own, scale[:-1]) * np.where(self._is_timed, stretch, 1.0)
        return np.hstack([entries, self._function.values(own)[:, : self._timed]])

    def hessian(self, points: np.ndarray, scale: np.ndarray, weights: np.ndarray) -> np.ndarray:
        own, results = points[:, :-1].copy(), self._function.jacobian_pattern[0]
        gradients = np.nan_to_num(self._function.jacobian(own, scale[:-1]), posinf=0, neginf=0)
        entries = self._function.hessian(own, scale[:-1], self._stretched(weights, points))
        return np.hstack([entries, (gradients * weights[:, results]) @ self._to_input])

    def _stretched(self, by_result: np.ndarray, points: np.ndarray) -> np.ndarray:
        by_result = by_result.copy()
        by_result[:, : self._timed] *= points[:, -1:]
        return by_result


def stretched_grid(grid: Grid, stretches: np.ndarray) -> Grid:
    """The grid with each segment's length multiplied by its σ."""
    ends = np.cumsum(np.diff(grid.breaks) * stretches)
    return radau_grid(np.append(0.0, ends / ends[-1]), grid.degrees, grid.flipped, grid.constant)
