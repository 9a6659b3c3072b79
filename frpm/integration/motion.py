"""The equations of motion that correction and `frpm.propagate` integrate, and typical sizes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frpm.autodiff.functions import Batch
from frpm.autodiff.graph import Graph, Program
from frpm.autodiff.kernels import interpreted
from frpm.forks import cached_property
from frpm.model.switching_functions import SwitchingFunctions


@dataclass(frozen=True, eq=False)
class EquationsOfMotion:
    """dx/dt = f(x, t, p), as a function of the point [x, t, p].

    The *static* values of a propagation are q = (p, t0, tf).
    """

    rates: Program | Batch  # a Python function, if the model is not traced
    constants: np.ndarray  # the values of the program's constants
    labels: Sequence[str]  # the name of each state
    parameter_count: int  # the length of p
    until: Program | Batch | None = None  # of the same point: a propagation ends at its zero
    # Phases that run side by side (`correction/phases.py`) have t from 0 to 1, and their own times
    # in p. This is then, by state, where its phase's initial and final time are in q.
    spans: Sequence[tuple[int, int]] = ()

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """f at each row of `points`."""
        return self.evaluate(self.rates, points)

    def evaluate(self, function: Program | Batch, points: np.ndarray) -> np.ndarray:
        """The rates or `until` at each row of `points`."""
        if isinstance(function, Program):
            return interpreted(function, self.constants)(points)
        return function(points)

    @cached_property
    def program(self) -> Program | None:
        """The rates, followed by `until` if that is traced too. None if the rates are not."""
        if not isinstance(self.rates, Program):
            return None
        if not isinstance(self.until, Program):
            return self.rates
        graph, results = Graph(), []
        for part in (self.rates, self.until):
            nodes = graph.load(part.steps)
            results += [nodes[k] for k in part.levels[0]]
        return graph.program(results)

    @cached_property
    def has_branches(self) -> bool:
        """Whether the traced rates choose a branch by the value of any variable."""
        if not isinstance(self.rates, Program):
            return False
        return any(function.reads for function in SwitchingFunctions(self.rates).functions)

    def time_at(self, static: np.ndarray, tau: float, state: int = 0) -> float:
        """The user's time at the fraction τ of the span of a state."""
        start, end = static[list(self.spans[state] if self.spans else (-2, -1))]
        return float(start + tau * (end - start))

    def static_sizes(self, static: np.ndarray) -> np.ndarray:
        """The typical sizes of q: |p|, and the whole duration for each time. 0 becomes 1."""
        sizes = np.abs(static)
        for times in ([-2, -1], np.unique(self.spans).astype(int)):
            sizes[times] = np.ptp(static[times]) if len(times) else 0.0
        return np.where(sizes > 0, sizes, 1.0)


def typical_sizes(values: np.ndarray) -> np.ndarray:
    """The magnitudes of the values, raised to 1, or to the largest of them if that is below 1."""
    magnitudes = np.abs(values)
    return np.maximum(magnitudes, min(1.0, magnitudes.max(initial=0.0)) or 1.0)
