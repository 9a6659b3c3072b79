"""The check of values against their limits, which every method shares.

For a quantity q with limits l ≤ q ≤ u, the signed distance outside them is

    d = max(q - u, l - q),

which is negative within the limits. It is judged relative to a size of q.

That size is the range of q along the phase, but at least the smaller of its own size (`sizes.py`)
and its limit. The range says little of a constraint that is mostly far from its limit. So the size
is at most Σ |∂q/∂v| size_v at the worst point, which makes d a distance in the variables.

An *obstacle* is an inequality that no control enters. Its size is also at most its *depth*: the
largest d that moving one variable within its size can reach. That is about the radius of a round
obstacle, so a path through its middle is wholly wrong.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from frpm.model.model import Model
from frpm.model.units import component_name, instant, with_unit
from frpm.solution.sizes import TINY, SolutionSizes

DEPTH_MOVES = 3.0 ** -np.arange(20)  # in a variable's size: those by which a depth is sought

ColumnLimits = np.ndarray | float  # one for each column of values, or one for all


@np.errstate(invalid="ignore")
def distance_outside(values: np.ndarray, lower: ColumnLimits, upper: ColumnLimits) -> np.ndarray:
    """d for each value: positive outside the limits, negative within, NaN for a NaN."""
    return np.maximum(values - upper, lower - values)


@dataclass(frozen=True)
class Excursion:
    """The point at which a quantity is furthest outside its limits, or nearest to one of them.

    `Verification.limits` holds one for each bounded variable and each path constraint.

    Attributes:
        name: The state, control or path constraint. A vector's component is named as "r[0]".
        phase: The name of the phase in which the point lies.
        time: The time of the point.
        value: The quantity's value there.
        limit: The limit that it exceeds, or comes nearest to.
        violation: By how much the limit is exceeded, in the quantity's unit. Zero if it holds.
        relative: The violation divided by the quantity's size along the phase.
        unit: The unit of `value`, `limit` and `violation`.

    Example:
        >>> import frpm
        >>> problem = frpm.Problem(
        ...     states={"x": frpm.State(initial=0.0, final=1.0, lower=-1.0, upper=1.5)},
        ...     controls={"u": frpm.Control()},
        ...     dynamics=lambda t, x, u, p: {"x": u.u},
        ...     running_cost=lambda t, x, u, p: u.u**2,
        ...     final_time=1.0,
        ... )
        >>> nearest = frpm.solve(problem).verify().limits["x"]
        >>> round(nearest.value, 6), nearest.limit, nearest.violation
        (1.0, 1.5, 0.0)
    """

    name: str
    phase: str
    time: float
    value: float
    limit: float
    violation: float
    relative: float
    unit: str

    def __str__(self) -> str:
        if np.isnan(self.value):
            limit = with_unit(self.limit, self.unit, 4)
            return f"{self.name} is not a number at t = {instant(self.time)}; its limit is {limit}"
        digits = 4  # and more, until the value and the limit visibly differ
        while self.violation and self.violation < abs(self.limit) * 10.0 ** (2 - digits):
            digits += 1
        value, limit = (with_unit(v, self.unit, digits) for v in (self.value, self.limit))
        if not self.violation:
            verb = "comes no nearer than"
        else:
            verb = "peaks at" if self.value > self.limit else "dips to"
        when = instant(self.time)
        return f"{self.name} {verb} {value} at t = {when}, against its limit of {limit}"


class LimitCheck:
    """The limits of one phase, to check samples of a trajectory against.

    There is a column for each bounded state or rate-limited control, and then one for each path
    constraint that has a limit. Other controls are clipped to their bounds, and need no check.
    """

    def __init__(self, model: Model, number: int, sizes: SolutionSizes, free: np.ndarray) -> None:
        """`free` holds the values of the free parameters, one of which may be a limit."""
        self.phase = phase = model.phases[number]
        self._point_sizes = sizes.size.of_point(model, number)
        self._scale = sizes.solver.of_point(model, number)  # for the steps of a difference
        bounded = (np.isfinite(phase.lower) | np.isfinite(phase.upper)) & ~phase.constant_states
        self._variables = phase.integrated[bounded[phase.integrated]]
        self._constraints = [k for k, path in enumerate(phase.path_constraints) if path.is_limited]
        constraints = [phase.path_constraints[k] for k in self._constraints]
        self.has_control = np.zeros(len(self._variables) + len(constraints), dtype=bool)
        self.has_control[len(self._variables) :] = [
            k not in phase.state_constraints for k in self._constraints
        ]
        components = [phase.numeric.components[j] for j in self._variables]
        self._quantities = [
            *((phase.variables[variable.name], k) for variable, k in components),
            *((path.quantity, path.component) for path in constraints),
        ]
        # The model holds q ≤ p, for a free parameter p, as q - p ≤ 0. The offset gives q back.
        first_parameter = phase.width + 1
        terms = [path.parameter_terms for path in constraints]
        self._offsets = np.array(
            [sum(-sign * free[slot - first_parameter] for slot, sign in term) for term in terms]
        )
        path_lower = [path.lower for path in constraints] + self._offsets
        path_upper = [path.upper for path in constraints] + self._offsets
        self.lower = np.append(phase.lower[self._variables], path_lower)
        self.upper = np.append(phase.upper[self._variables], path_upper)
        self._is_obstacle = ~self.has_control & (self.lower < self.upper)
        size, self._rounding = (
            np.append(
                s.variables[number][self._variables], s.path_constraints[number][self._constraints]
            )
            for s in (sizes.size, sizes.rounding)
        )
        limits = np.abs([self.lower, self.upper])
        limit = np.where(np.isfinite(limits), limits, 0.0).max(axis=0)
        self._min_size = np.where(limit > 0, np.minimum(size, limit), size)
        self._min_size[: len(self._variables)] = size[: len(self._variables)]

    def limited_values(self, points: np.ndarray, path_values: np.ndarray) -> np.ndarray:
        """q, (points, columns), from the variables and all path constraints at each point."""
        constraints = path_values[:, self._constraints] + self._offsets
        # NumPy reduces a few long columns much faster if each is contiguous.
        return np.vstack([points.T[self._variables], constraints.T]).T

    def multipliers(self, density: Mapping[str, np.ndarray]) -> np.ndarray:
        """Each column's multiplier, (points, columns), from a phase's densities by name."""
        found = [(density[quantity.name], k) for quantity, k in self._quantities]
        return np.column_stack([own.reshape(len(own), -1)[:, k] for own, k in found])

    def distances(self, values: np.ndarray) -> np.ndarray:
        """d for each value of q, less the rounding level of q."""
        return distance_outside(values, self.lower, self.upper) - self._rounding

    def excess(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """d over each column's size: negative within the limits, infinite where q is not finite."""
        return np.where(np.isfinite(values), self.distances(values) / sizes, np.inf)

    def sizes(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The size of each column. `points` are the model's points at which q has these values."""
        finite, distances = np.isfinite(values), self.distances(values)
        spread = values.max(0, where=finite, initial=-np.inf)
        spread -= values.min(0, where=finite, initial=np.inf)
        sizes, first = np.maximum(spread, self._min_size), len(self._variables)
        for column in first + np.flatnonzero((distances[:, first:] > 0).any(axis=0)):
            local = self._local_size(int(column), points[np.nanargmax(distances[:, column])])
            sizes[column] = np.fmin(sizes[column], local)
        return np.maximum(sizes, TINY)

    def of_obstacles(self, sizes: np.ndarray) -> np.ndarray:
        """By path constraint: its entry of `sizes` if it is an obstacle, and else infinity."""
        found = np.full(len(self.phase.path_constraints), np.inf)
        by_column = np.where(self._is_obstacle, sizes, np.inf)
        found[self._constraints] = by_column[len(self._variables) :]
        return found

    def _local_size(self, column: int, point: np.ndarray) -> float:
        """The most that the size of a path constraint may be, given its worst point."""
        phase, constraint = self.phase, self._constraints[column - len(self._variables)]
        results, inputs = phase.function.jacobian_pattern
        own = results == phase.first_path_result + constraint
        gradient = phase.function.jacobian(point[None], self._scale)[0, own]
        size = float(np.abs(gradient) @ self._point_sizes[inputs[own]]) or np.nan
        if self._is_obstacle[column]:
            return float(np.fmin(size, self._depth(column, point, inputs[own])))
        return size

    def _depth(self, column: int, point: np.ndarray, inputs: np.ndarray) -> float:
        """The largest d at the point, and where one of these inputs is moved to either side."""
        phase, moves = self.phase, np.concatenate([[0.0], DEPTH_MOVES, -DEPTH_MOVES])
        steps = np.diag(self._point_sizes)[inputs]
        points = (point + moves[:, None, None] * steps).reshape(-1, len(point))
        points[:, : phase.width] = np.clip(points[:, : phase.width], phase.lower, phase.upper)
        try:
            path_values = phase.function.values(points)[:, phase.first_path_result :]
        except Exception:  # the model may refuse a point so far from the solution
            return np.nan
        distances = self.distances(self.limited_values(points, path_values))[:, column]
        return float(np.fmax.reduce(distances, initial=0.0)) or np.nan

    def worst(self, times: np.ndarray, values: np.ndarray, excess: np.ndarray) -> list[Excursion]:
        """For each column, the point of the largest `excess`."""
        found = []
        for column, (quantity, component) in enumerate(self._quantities):
            k = int(excess[:, column].argmax())
            value, lower, upper = values[k, column], self.lower[column], self.upper[column]
            limit = upper if upper - value < value - lower or lower == -np.inf else lower
            relative = max(float(excess[k, column]), 0.0)
            excursion = Excursion(
                name=component_name(quantity.name, quantity.shape, component),
                phase=self.phase.name,
                time=float(times[k]),
                value=float(value),
                limit=float(limit),
                violation=float(abs(value - limit)) if relative else 0.0,
                relative=relative,
                unit=quantity.unit,
            )
            found.append(excursion)
        return found
