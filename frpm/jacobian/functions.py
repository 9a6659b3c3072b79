"""Functions of one point with sparse first and second derivatives, evaluated at many points."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from frpm.jacobian.complex_step import complexify
from frpm.jacobian.differentiate import Pattern, as_pattern, differentiate
from frpm.jacobian.graph import Program
from frpm.jacobian.kernels import Kernel, compiled
from frpm.jacobian.schemes import COMPLEX_STEP, STENCILS, Stencil, balanced_step

Batch = Callable[[np.ndarray], np.ndarray]  # a row of results for each row of points
Runner = Callable[[Program, np.ndarray], Kernel]


class PointFunction(Protocol):
    """Every array has a row for each point. `scale` holds the variables' typical sizes."""

    jacobian_pattern: Pattern
    hessian_pattern: Pattern

    def values(self, points: np.ndarray) -> np.ndarray: ...

    def jacobian(self, points: np.ndarray, scale: np.ndarray) -> np.ndarray: ...

    def hessian(self, points: np.ndarray, scale: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The lower triangle of the second derivative of the weighted sum of the values."""


class DualFunction:
    """Exact derivatives, from dual and hyper-dual arithmetic on the graph."""

    def __init__(self, program: Program, constants: np.ndarray, runner: Runner = compiled) -> None:
        derivatives = differentiate(program)
        self.jacobian_pattern = derivatives.jacobian_pattern
        self.hessian_pattern = derivatives.hessian_pattern
        self._kernel = runner(derivatives.program, constants)

    def values(self, points: np.ndarray) -> np.ndarray:
        return self._kernel(points)

    def jacobian(self, points: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return self._kernel(points, 1)

    def hessian(self, points: np.ndarray, scale: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._kernel(points, 2, weights)


class DifferencedFunction:
    """Derivatives from a stencil. The Hessian is always central, with a step of its own."""

    def __init__(
        self,
        values: Batch,
        patterns: tuple[Pattern, Pattern],
        stencil: Stencil,
        step: np.ndarray | None = None,
    ) -> None:
        self._values, self._stencil, self._step = values, stencil, step
        self.jacobian_pattern, self.hessian_pattern = patterns

    def values(self, points: np.ndarray) -> np.ndarray:
        return self._values(points)

    def _steps(self, points: np.ndarray, scale: np.ndarray, power: int) -> np.ndarray:
        if self._step is None:
            return balanced_step(points, scale, power)
        return np.broadcast_to(self._step, points.shape)

    def _shifted(self, points: np.ndarray, shifts: np.ndarray, *columns: int) -> np.ndarray:
        moved = points.copy()
        moved[:, columns] += shifts[:, columns]
        return self._values(moved)

    def jacobian(self, points: np.ndarray, scale: np.ndarray) -> np.ndarray:
        entries = self._difference(points, scale, self._stencil)
        # At the edge of the function's domain, one side may still be defined.
        for side in ("forward", "backward"):
            edge = ~np.isfinite(entries).all(axis=1)
            if edge.any():
                retried = self._difference(points[edge], scale, STENCILS[side])
                entries[edge] = np.where(np.isfinite(entries[edge]), entries[edge], retried)
        return entries

    @np.errstate(all="ignore")
    def _difference(self, points: np.ndarray, scale: np.ndarray, stencil: Stencil) -> np.ndarray:
        rows, columns = self.jacobian_pattern
        steps = self._steps(points, scale, stencil.order + 1)
        centre = self._values(points)
        entries = np.empty((len(points), len(rows)))
        for column in np.unique(columns):
            # Taking the centre out first keeps a large value's rounding out of the sum.
            change = sum(
                weight * (self._shifted(points, offset * steps, column) - centre)
                for offset, weight in zip(stencil.offsets, stencil.weights)
                if offset
            )
            slopes = change / steps[:, [column]]
            entries[:, columns == column] = slopes[:, rows[columns == column]]
        return entries

    def hessian(self, points: np.ndarray, scale: np.ndarray, weights: np.ndarray) -> np.ndarray:
        # Curvature that cannot be had at the edge of the domain only slows convergence.
        entries = self.second_differences(points, scale, weights)
        return np.nan_to_num(entries, posinf=0.0, neginf=0.0)

    @np.errstate(all="ignore")
    def second_differences(
        self, points: np.ndarray, scale: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        steps = self._steps(points, scale, 4)
        centre = self._values(points)

        def bend(*columns: int) -> np.ndarray:
            ahead, behind = (self._shifted(points, s, *columns) - centre for s in (steps, -steps))
            return np.where(weights == 0, 0.0, (ahead + behind) * weights).sum(axis=1)

        along = {column: bend(column) for column in np.union1d(*self.hessian_pattern)}
        entries = np.empty((len(points), len(self.hessian_pattern[0])))
        for k, (i, j) in enumerate(zip(*self.hessian_pattern)):
            change = along[i] if i == j else (bend(i, j) - along[i] - along[j]) / 2
            entries[:, k] = change / (steps[:, i] * steps[:, j])
        return entries


class ComplexStepFunction(DifferencedFunction):
    """The Jacobian is Im f(x + ih) / h, and the Hessian its central difference."""

    def __init__(
        self,
        values: Batch,
        imaginary_parts: Batch,
        patterns: tuple[Pattern, Pattern],
        step: np.ndarray | None = None,
    ) -> None:
        super().__init__(values, patterns, STENCILS["cd3"], step)
        self._imaginary_parts = imaginary_parts

    def _slopes(self, points: np.ndarray, scale: np.ndarray, column: int) -> np.ndarray:
        step = (COMPLEX_STEP * scale if self._step is None else self._step)[column]
        perturbed = np.hstack([points, np.zeros_like(points)])
        perturbed[:, points.shape[1] + column] = step
        return self._imaginary_parts(perturbed) / step

    def jacobian(self, points: np.ndarray, scale: np.ndarray) -> np.ndarray:
        rows, columns = self.jacobian_pattern
        entries = np.empty((len(points), len(rows)))
        for column in np.unique(columns):
            slopes = self._slopes(points, scale, column)
            entries[:, columns == column] = slopes[:, rows[columns == column]]
        return entries

    @np.errstate(all="ignore")
    def second_differences(
        self, points: np.ndarray, scale: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        steps = self._steps(points, scale, 3)
        entries = np.empty((len(points), len(self.hessian_pattern[0])))
        for k, (i, j) in enumerate(zip(*self.hessian_pattern)):
            shift = np.zeros_like(points)
            shift[:, j] = steps[:, j]
            change = self._slopes(points + shift, scale, i) - self._slopes(points - shift, scale, i)
            total = np.where(weights == 0, 0.0, change * weights).sum(axis=1)
            entries[:, k] = total / (2 * steps[:, j])
        return entries


def from_graph(
    program: Program,
    width: int,
    constants: np.ndarray,
    scheme: str,
    runner: Runner = compiled,
    step: np.ndarray | None = None,
) -> PointFunction:
    """Differentiate a traced function of `width` variables. Its sparsity follows from the graph."""
    if scheme == "dual":
        return DualFunction(program, constants, runner)
    derivatives = differentiate(program)
    patterns = derivatives.jacobian_pattern, derivatives.hessian_pattern
    values = runner(program, constants)
    if scheme == "complex":
        imaginary_parts = runner(complexify(program, width), constants)
        return ComplexStepFunction(values, imaginary_parts, patterns, step)
    return DifferencedFunction(values, patterns, STENCILS[scheme], step)


def dense_patterns(reads: list[list[int]]) -> tuple[Pattern, Pattern]:
    """The patterns of a function with no graph, from the variables that each result may read."""
    jacobian = [(row, column) for row, columns in enumerate(reads) for column in columns]
    hessian = {(i, j) for columns in set(map(tuple, reads)) for i in columns for j in columns}
    return as_pattern(jacobian), as_pattern(sorted((i, j) for i, j in hessian if i >= j))
