"""The NLP with a slack for each inequality row: minimize f(v) with c(v) = 0 and bounds on v."""

from dataclasses import dataclass

import numpy as np

from frpm.solvers.native.sweeps import add_product
from frpm.solvers.nlp import NLP

# Bounds give way by this much, so that a solution that must lie on one has an interior.
BOUND_RELAXATION = 1e-10


@dataclass(frozen=True)
class Point:
    v: np.ndarray  # the variables, then the slacks
    objective: float
    residual: np.ndarray
    gaps: np.ndarray  # the distance to each finite bound
    violation: float  # the 1-norm of the residual; infinite where the model is not finite
    log_gaps: float

    def barrier_objective(self, barrier: float) -> float:
        return self.objective - barrier * self.log_gaps


@dataclass(frozen=True)
class Slopes:
    gradient: np.ndarray
    jacobian: np.ndarray


class SlackForm:
    """Finite bounds are one list: a gap is `side * (v[bounded] - limit)`."""

    def __init__(self, nlp: NLP, tol: float) -> None:
        self.nlp = nlp
        self.variable_count, self.row_count = len(nlp.lower), len(nlp.row_lower)
        self.inequalities = np.flatnonzero(nlp.row_lower < nlp.row_upper)
        self._targets = np.where(nlp.row_lower < nlp.row_upper, 0.0, nlp.row_lower)
        lower = np.concatenate([nlp.lower, nlp.row_lower[self.inequalities]])
        upper = np.concatenate([nlp.upper, nlp.row_upper[self.inequalities]])
        self.free = lower < upper
        relaxation = min(BOUND_RELAXATION, tol) * self.free
        self.lower, self.upper = lower - relaxation, upper + relaxation
        below, above = (np.flatnonzero(self.free & np.isfinite(b)) for b in (lower, upper))
        self.bounded = np.concatenate([below, above])
        self.side = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._limit = np.concatenate([self.lower[below], self.upper[above]])
        self._smallest_gap = np.spacing(np.abs(self._limit)) / 2
        structure = nlp.structure
        self.weight = np.concatenate(
            [structure.variable_weight, structure.row_weight[self.inequalities]]
        )
        # A barrier weighted by time acts alike on every mesh.
        self.bound_weight = self.weight[self.bounded]

    def with_slacks(self, z: np.ndarray) -> np.ndarray:
        return np.concatenate([z, self.nlp.values(z)[1][self.inequalities]])

    def point(self, v: np.ndarray) -> Point:
        objective, rows = self.nlp.values(v[: self.variable_count])
        residual = rows - self._targets
        residual[self.inequalities] -= v[self.variable_count :]
        gaps = np.maximum(self.side * (v[self.bounded] - self._limit), self._smallest_gap)
        violation = float(np.abs(residual).sum())
        if not np.isfinite(violation + objective):
            violation = np.inf
        return Point(v, objective, residual, gaps, violation, self.bound_weight @ np.log(gaps))

    def slopes(self, point: Point) -> Slopes | None:
        """None where a derivative is not finite."""
        gradient, jacobian = self.nlp.slopes(point.v[: self.variable_count])
        if not np.isfinite(gradient.sum() + jacobian.sum()):
            return None
        return Slopes(np.concatenate([gradient, np.zeros(len(self.inequalities))]), jacobian)

    def curvature(self, point: Point, multipliers: np.ndarray, sigma: float = 1.0) -> np.ndarray:
        entries = self.nlp.curvature(point.v[: self.variable_count], multipliers, sigma)
        return np.where(np.isfinite(entries), entries, 0.0)

    def times(self, jacobian: np.ndarray, step: np.ndarray) -> np.ndarray:
        product = np.zeros(self.row_count)
        add_product(*self.nlp.jacobian_pattern, jacobian, step, product)
        product[self.inequalities] -= step[self.variable_count :]
        return product

    def transpose_times(self, jacobian: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        product = np.zeros(len(self.free))
        add_product(*self.nlp.jacobian_pattern[::-1], jacobian, multipliers, product)
        product[self.variable_count :] = -multipliers[self.inequalities]
        return product

    def gathered(self, per_bound: np.ndarray) -> np.ndarray:
        """Sum a value of each bound on its variable."""
        return np.bincount(self.bounded, per_bound, len(self.free)).astype(float, copy=False)

    def barrier_gradient(self, point: Point, barrier: float) -> np.ndarray:
        return self.gathered(-barrier * self.bound_weight * self.side / point.gaps)

    def gap_changes(self, step: np.ndarray) -> np.ndarray:
        return self.side * step[self.bounded]


def longest_step(positive: np.ndarray, change: np.ndarray, fraction: float) -> float:
    """The step length, at most 1, that uses up no more than this fraction of any entry."""
    return fraction / max(fraction, -(change / positive).min(initial=0.0))
