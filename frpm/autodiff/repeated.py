"""One small function, applied to many groups of a point's variables.

The ends of many phases often have the same condition, such as the edge of a shadow. As one program
they are too long to compile. As one function at many points they need a single short kernel.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from frpm.autodiff.differentiate import CACHED_MODELS
from frpm.autodiff.functions import PointFunction
from frpm.autodiff.graph import Program


@lru_cache(maxsize=CACHED_MODELS)
def renumbered(program: Program) -> tuple[Program, list[int]]:
    """The program with its variables numbered from 0 in their order, and their old numbers."""
    read = sorted(step.data for step in program.steps if step.name == "variable")
    steps = tuple(
        step._replace(data=read.index(step.data)) if step.name == "variable" else step
        for step in program.steps
    )
    return Program(steps, program.levels, program.ends), read


class RepeatedFunction:
    """A `PointFunction` whose result k is `function` of the variables `groups[k]`, which ascend."""

    def __init__(self, function: PointFunction, groups: Sequence[Sequence[int]]) -> None:
        self._function, self._groups = function, np.array(groups)
        columns = self._groups[:, function.jacobian_pattern[1]]
        self.jacobian_pattern = np.arange(len(groups)).repeat(columns.shape[1]), columns.ravel()
        # Two groups may share variables, and so an entry of the Hessian.
        pairs = np.array([self._groups[:, side].ravel() for side in function.hessian_pattern])
        (first, second), places = np.unique(pairs, axis=1, return_inverse=True)
        self.hessian_pattern, self._places = (first, second), places.ravel()

    def _gathered(self, points: np.ndarray) -> np.ndarray:
        return points[:, self._groups].reshape(-1, self._groups.shape[1])

    def values(self, points: np.ndarray) -> np.ndarray:
        return self._function.values(self._gathered(points)).reshape(len(points), -1)

    def jacobian(self, points: np.ndarray, scale: np.ndarray) -> np.ndarray:
        entries = self._function.jacobian(self._gathered(points), scale[self._groups[0]])
        return entries.reshape(len(points), -1)

    def hessian(self, points: np.ndarray, scale: np.ndarray, weights: np.ndarray) -> np.ndarray:
        own = self._gathered(points), scale[self._groups[0]], weights.reshape(-1, 1)
        entries = np.zeros((len(points), len(self.hessian_pattern[0])))
        np.add.at(entries.T, self._places, self._function.hessian(*own).reshape(len(points), -1).T)
        return entries
