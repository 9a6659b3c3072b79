"""`PointFunction`, the interface through which the methods get a model's sparse derivatives.

A point function maps one point to a vector of results, and is evaluated at many points in a call:
at all the nodes of a phase, for instance. `from_graph` makes one by any scheme.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Protocol

import numpy as np

from frpm.autodiff.complex_step import ComplexStepFunction, complexify
from frpm.autodiff.differences import Batch as Batch
from frpm.autodiff.differences import DifferencedFunction
from frpm.autodiff.differentiate import Pattern, as_pattern, differentiate
from frpm.autodiff.graph import Program
from frpm.autodiff.kernels import Kernel, compiled
from frpm.autodiff.schemes import STENCILS

# Makes a kernel from a program and its constants: `compiled` or `interpreted`.
Runner = Callable[[Program, np.ndarray], Kernel]


class PointFunction(Protocol):
    """A function with sparse first and second derivatives, evaluated at many points at once.

    Every array has a row for each point. `scale` holds the variables' typical sizes, from which
    a scheme that needs a step takes it.
    """

    jacobian_pattern: Pattern  # the result and the variable of each entry
    hessian_pattern: Pattern  # the two variables of each entry, in the lower triangle

    def values(self, points: np.ndarray) -> np.ndarray:
        """The results: (points, results) from (points, variables)."""

    def jacobian(self, points: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The Jacobian, with a column for each entry of `jacobian_pattern`."""

    def hessian(self, points: np.ndarray, scale: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The Hessian of Σᵢ weightᵢ·resultᵢ, with a column for each entry of `hessian_pattern`."""


def dense_jacobian(
    function: PointFunction, points: np.ndarray, scale: np.ndarray, result_count: int
) -> np.ndarray:
    """The Jacobian at each point, of shape (points, results, variables)."""
    matrices = np.zeros((len(points), result_count, points.shape[1]))
    matrices[:, *function.jacobian_pattern] = function.jacobian(points, scale)
    return matrices


def dense_hessian(
    function: PointFunction, points: np.ndarray, scale: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The Hessian of the weighted sum of the results, of shape (points, variables, variables)."""
    entries, (rows, columns) = function.hessian(points, scale, weights), function.hessian_pattern
    matrices = np.zeros((*points.shape, points.shape[1]))
    matrices[:, rows, columns] = matrices[:, columns, rows] = entries
    return matrices


class DualFunction:
    """A point function with exact derivatives, from dual and hyper-dual arithmetic on the graph."""

    def __init__(
        self,
        program: Program,
        constants: np.ndarray,
        runner: Runner = compiled,
        second: bool = True,
    ) -> None:
        derivatives = differentiate(program, second)
        self.jacobian_pattern = derivatives.jacobian_pattern
        self.hessian_pattern = derivatives.hessian_pattern
        self._kernel = runner(derivatives.program, constants)

    def values(self, points: np.ndarray) -> np.ndarray:
        return self._kernel(points)

    def jacobian(self, points: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return self._kernel(points, 1)

    def hessian(self, points: np.ndarray, scale: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._kernel(points, 2, weights)


class JoinedFunction:
    """Several point functions of the same variables, joined into one.

    `parts` pairs each function with the positions of its results among those of the whole.
    """

    def __init__(self, parts: Sequence[tuple[PointFunction, list[int]]]) -> None:
        self._parts = parts
        self._count = sum(len(places) for _, places in parts)
        self.jacobian_pattern = as_pattern(
            [(places[i], j) for f, places in parts for i, j in zip(*f.jacobian_pattern)]
        )
        entries = [list(zip(*function.hessian_pattern)) for function, _ in parts]
        position = {entry: k for k, entry in enumerate(sorted(set().union(*entries)))}
        self.hessian_pattern = as_pattern(list(position))
        self._positions = [[position[entry] for entry in part] for part in entries]

    def values(self, points: np.ndarray) -> np.ndarray:
        values = np.empty((len(points), self._count))
        for function, places in self._parts:
            values[:, places] = function.values(points)
        return values

    def jacobian(self, points: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.hstack([function.jacobian(points, scale) for function, _ in self._parts])

    def hessian(self, points: np.ndarray, scale: np.ndarray, weights: np.ndarray) -> np.ndarray:
        entries = np.zeros((len(points), len(self.hessian_pattern[0])))
        for (function, places), positions in zip(self._parts, self._positions):
            entries[:, positions] += function.hessian(points, scale, weights[:, places])
        return entries


def from_graph(
    program: Program,
    width: int,
    constants: np.ndarray,
    scheme: str,
    runner: Runner = compiled,
    step: np.ndarray | None = None,
    second: bool = True,
    max_step_root: int | None = None,
) -> PointFunction:
    """The point function of a traced program, with derivatives by `scheme`.

    Every scheme takes its sparsity from the graph. `width` is the number of variables. Without
    `second`, the Hessian has no entries. `step` and `max_step_root` are as in
    `DifferencedFunction`.
    """
    if scheme == "dual":
        return DualFunction(program, constants, runner, second)
    derivatives = differentiate(program, second)
    patterns = derivatives.jacobian_pattern, derivatives.hessian_pattern
    values = runner(program, constants)
    if scheme == "complex":
        imaginary_parts = runner(complexify(program, width), constants)
        return ComplexStepFunction(values, imaginary_parts, patterns, step)
    return DifferencedFunction(
        values, patterns, STENCILS[scheme], step, max_step_root=max_step_root
    )


def dense_patterns(reads: list[list[int]]) -> tuple[Pattern, Pattern]:
    """The Jacobian's and Hessian's patterns, if result i may depend on each of `reads[i]`."""
    jacobian = [(row, column) for row, columns in enumerate(reads) for column in columns]
    hessian = {(i, j) for columns in set(map(tuple, reads)) for i in columns for j in columns}
    return as_pattern(jacobian), as_pattern(sorted((i, j) for i, j in hessian if i >= j))


class SmoothedFunction:
    """A point function with averaged derivatives, so that a solver can rest on a kink.

    The values are exact. With δⱼ = `width` times the scale of variable j, the Jacobian is the
    mean of the exact one within δⱼ on either side:

        Jᵢⱼ = (fᵢ(x + δⱼ·eⱼ) - fᵢ(x - δⱼ·eⱼ)) / 2δⱼ.

    At a kink that blends the derivatives of the two sides, as the optimality conditions allow.
    Only the `kinked` variables are treated so. The Hessian is the exact derivative of this
    Jacobian, made symmetric.
    """

    def __init__(self, function: PointFunction, width: float, kinked: Collection[int]) -> None:
        self.exact, self._width = function, width
        self.jacobian_pattern = results, inputs = function.jacobian_pattern
        self._kinked = np.intersect1d(inputs, list(kinked)).astype(int)
        reads = [inputs[results == result].tolist() for result in np.unique(results)]
        self.hessian_pattern = dense_patterns(reads)[1]

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.exact.values(points)

    def _shifts(self, scale: np.ndarray) -> Iterator[tuple[int, np.ndarray, float]]:
        """For each kinked variable j: j, the shift δⱼ·eⱼ, and 2δⱼ."""
        for column in self._kinked.tolist():
            step = self._width * scale[column]
            yield column, step * (np.arange(len(scale)) == column), 2 * step

    @np.errstate(all="ignore")
    def jacobian(self, points: np.ndarray, scale: np.ndarray) -> np.ndarray:
        (results, inputs), values = self.jacobian_pattern, self.exact.values
        entries = np.array(self.exact.jacobian(points, scale))
        for column, shift, span in self._shifts(scale):
            change = values(points + shift) - values(points - shift)
            mean = change[:, results[inputs == column]] / span
            exact = entries[:, inputs == column]
            entries[:, inputs == column] = np.where(np.isfinite(mean), mean, exact)
        return entries

    @np.errstate(all="ignore")
    def hessian(self, points: np.ndarray, scale: np.ndarray, weights: np.ndarray) -> np.ndarray:
        (results, inputs), exact_jacobian = self.jacobian_pattern, self.exact.jacobian
        by_input = inputs[:, None] == np.arange(len(scale))
        matrix = np.zeros((len(points), len(scale), len(scale)))
        first, second = self.exact.hessian_pattern
        matrix[:, first, second] = matrix[:, second, first] = self.exact.hessian(
            points, scale, weights
        )
        for column, shift, span in self._shifts(scale):
            change = exact_jacobian(points + shift, scale) - exact_jacobian(points - shift, scale)
            change = np.where(np.isfinite(change), change, 0.0) * weights[:, results]
            matrix[:, column] = change @ by_input / span
        smooth = np.setdiff1d(np.arange(len(scale)), self._kinked)[:, None]
        matrix[:, smooth, self._kinked] = matrix[:, self._kinked, smooth]
        first, second = self.hessian_pattern
        return (matrix[:, first, second] + matrix[:, second, first]) / 2
