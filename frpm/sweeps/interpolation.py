"""Estimate a trajectory between cases, as a weighted mean of the cases around it.

With p_i the scaled parameters of case i, and p those that are asked for, the weights satisfy

    w_i ≥ 0,    Σ w_i = 1,    Σ w_i p_i = p,

so the estimate is exact for whatever is linear in the parameters, and otherwise of second order in
the cases' spacing. On a grid they are the multilinear weights of the cell around p. Among scattered
cases they solve the linear program

    minimize Σ w_i |p_i − p|²  subject to the three conditions,

whose solution is the barycentric weights in the Delaunay simplex around p. So no triangulation is
built, which would be slow in many dimensions.

Every quantity y of the trajectory is then y(s) = Σ w_i y_i(s), at equal fractions s of each phase.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from frpm.api.solution import Solution
from frpm.errors import ProblemError
from frpm.model.units import with_unit
from frpm.solution.assessment import assess
from frpm.solution.derived_outputs import DerivedOutputs, PhaseOutputs
from frpm.solution.record import INTERPOLATED
from frpm.solution.trajectory import Arrays, PhaseTrajectory, Trajectory
from frpm.sweeps.plans import positions_of
from frpm.sweeps.targets import Target

POSITION_TOL = 1e-9  # a point this near a case, as a fraction of a parameter's range, is on it
MIN_WEIGHT = 1e-9  # a smaller one from the linear program is rounding
MAX_GRID_AXES = 8  # with more, a cell has too many corners, and a simplex is used
CANDIDATES_PER_AXIS = 100  # the linear program first tries so many of the nearest cases
MAX_CASES_NAMED = 8  # in the estimate's message


def weights_at(
    points: np.ndarray, point: np.ndarray, targets: Sequence[Target]
) -> dict[int, float]:
    """The nonzero weights for `point`, by case. `points` has shape (cases, targets)."""
    # Nothing lies between a number and infinity, so a lifted limit makes a family of its own.
    is_alike = np.where(np.isfinite(point), np.isfinite(points), points == point).all(axis=1)
    cases = np.flatnonzero(is_alike)
    if not len(cases):
        raise ProblemError("cannot interpolate there: no case is infinite in just those parameters")
    positions, position = positions_of(points[cases]), positions_of(point, points[cases])
    for k, target in enumerate(targets):
        column = positions[:, k]
        if not column.min() - POSITION_TOL <= position[k] <= column.max() + POSITION_TOL:
            numbers = point[k], points[cases, k].min(), points[cases, k].max()
            value, low, high = (with_unit(number, target.unit) for number in numbers)
            raise ProblemError(
                f"cannot extrapolate: {target.name!r} is {value}, and the cases run from {low} "
                f"to {high}"
            )
    distinct, first_with = np.unique(positions, axis=0, return_index=True)
    axes = [np.unique(column) for column in distinct.T]
    is_grid = math.prod(map(len, axes)) == len(distinct)
    if is_grid and sum(len(axis) > 1 for axis in axes) <= MAX_GRID_AXES:
        weights = _multilinear_weights(axes, position)
    else:
        weights = _simplex_weights(distinct, position)
    return {int(cases[first_with[k]]): weight for k, weight in weights.items()}


def _multilinear_weights(axes: list[np.ndarray], position: np.ndarray) -> dict[int, float]:
    """The weights of a cell's corners, by their index in the sorted and flattened grid."""
    sides = []  # for each axis, the index and weight of one or two of its values
    for axis, value in zip(axes, position):
        nearest, above = int(np.abs(axis - value).argmin()), int(axis.searchsorted(value))
        if abs(axis[nearest] - value) <= POSITION_TOL:
            sides.append([(nearest, 1.0)])
        else:
            fraction = (value - axis[above - 1]) / (axis[above] - axis[above - 1])
            sides.append([(above - 1, 1 - fraction), (above, fraction)])
    weights = {}
    for corner in product(*sides):
        flat_index = 0
        for axis, (index, _) in zip(axes, corner):
            flat_index = flat_index * len(axis) + index
        weights[flat_index] = float(math.prod(weight for _, weight in corner))
    return weights


def _simplex_weights(positions: np.ndarray, position: np.ndarray) -> dict[int, float]:
    """The solution of the module's linear program, by row of `positions`."""
    from scipy.optimize import linprog

    offsets = positions - position
    squared_distances = (offsets**2).sum(axis=1)
    order = np.argsort(squared_distances)
    if squared_distances[order[0]] <= POSITION_TOL**2:
        return {int(order[0]): 1.0}
    # The constraints are Σ w_i (p_i − p) = 0 and Σ w_i = 1, scaled by the farthest candidate.
    right_side = np.append(np.zeros(len(position)), 1.0)
    for candidates in (order[: CANDIDATES_PER_AXIS * len(position)], order):
        farthest = squared_distances[candidates[-1]]
        matrix = np.vstack([offsets[candidates].T / np.sqrt(farthest), np.ones(len(candidates))])
        costs = squared_distances[candidates] / farthest
        result = linprog(costs, A_eq=matrix, b_eq=right_side, method="highs-ds")
        if result.status == 0:
            is_used = result.x > MIN_WEIGHT
            weights = result.x[is_used] / result.x[is_used].sum()
            return dict(zip(candidates[is_used].tolist(), weights.tolist()))
    raise ProblemError("cannot extrapolate: the cases do not surround those values")


@dataclass(frozen=True)
class _Averager:
    """Takes weighted means of what is given for each case, in the order of the weights."""

    weights: Sequence[float]

    def __call__(self, values: Sequence[ArrayLike]) -> np.ndarray:
        total = sum(weight * np.asarray(value) for weight, value in zip(self.weights, values))
        # A value that all cases share, such as an infinite limit, stays exactly as it is.
        is_shared = np.all([np.equal(values[0], value) for value in values], axis=0)
        return np.where(is_shared, values[0], total)

    def by_name(self, groups: Sequence[Mapping[str, ArrayLike]]) -> dict[str, np.ndarray]:
        return {name: self([group[name] for group in groups]) for name in groups[0]}


def weighted_mean(parts: Mapping[int, tuple[Solution, float]]) -> Solution:
    """The mean of solutions, each given with its weight by case, on the mesh of the heaviest."""
    solutions, weights = zip(*sorted(parts.values(), key=lambda part: -part[1]))
    mean = _Averager(weights)
    trajectories = [solution.trajectory for solution in solutions]
    derived = [solution.derived for solution in solutions]
    phases, phase_outputs = zip(
        *(
            _mean_phase(mean, [t.phases[k] for t in trajectories], [d.phases[k] for d in derived])
            for k in range(len(trajectories[0].phases))
        )
    )
    trajectory = Trajectory(phases, mean.by_name([t.parameter for t in trajectories]))
    outputs = DerivedOutputs(
        phase_outputs,
        mean.by_name([d.constraint for d in derived]),
        mean.by_name([d.final_state for d in derived]),
    )
    record = replace(
        solutions[0].record,
        status=INTERPOLATED,
        assessment=assess("interpolation", False, _message(parts)),
        objective=float(mean([solution.objective for solution in solutions])),
        objective_error=np.nan,
        checks=(),
        mesh_error=np.nan,
        solve_seconds=0.0,
        history=(),
        excursions=(),
        iterates=(),
    )
    return Solution(trajectory, outputs, record)


def _mean_phase(
    mean: _Averager, phases: Sequence[PhaseTrajectory], outputs: Sequence[PhaseOutputs]
) -> tuple[PhaseTrajectory, PhaseOutputs]:
    """The mean of one phase over the cases, on the first case's mesh."""
    first = phases[0]
    fractions = first.grid.fractions

    def mean_histories(groups: Sequence[Arrays]) -> dict[str, np.ndarray]:
        return mean.by_name([_resampled(p, group, fractions) for p, group in zip(phases, groups)])

    values = first.layout.split(mean([_values_at(phase, fractions) for phase in phases]))
    t0, tf = mean([phase.span for phase in phases]).tolist()
    limits = mean.by_name([phase.limits for phase in phases])
    trajectory = PhaseTrajectory(
        name=first.name,
        grid=first.grid,
        span=(t0, tf),
        state={name: values[name] for name in first.state},
        control={name: values[name] for name in first.control},
        rate={name: values[name] for name in first.rate},
        limits={name: (lower, upper) for name, (lower, upper) in limits.items()},
        costate=mean_histories([phase.costate for phase in phases]),
    )
    return trajectory, PhaseOutputs(
        output=mean_histories([each.output for each in outputs]),
        path_constraint=mean_histories([each.path_constraint for each in outputs]),
        constraint=mean.by_name([each.constraint for each in outputs]),
        hamiltonian=mean_histories([{"H": each.hamiltonian} for each in outputs])["H"],
    )


def _values_at(phase: PhaseTrajectory, fractions: np.ndarray) -> np.ndarray:
    return phase.values if np.array_equal(phase.grid.fractions, fractions) else phase.at(fractions)


def _resampled(phase: PhaseTrajectory, histories: Arrays, fractions: np.ndarray) -> Arrays:
    if np.array_equal(phase.grid.fractions, fractions):
        return histories
    return {name: phase.interpolate_output(values, fractions) for name, values in histories.items()}


def _message(parts: Mapping[int, tuple[Solution, float]]) -> str:
    if len(parts) > MAX_CASES_NAMED:
        source = f"{len(parts)} cases"
    else:
        source = ("cases " if len(parts) > 1 else "case ") + ", ".join(map(str, sorted(parts)))
    if unverified := sum(not solution.verified for solution, _ in parts.values()):
        source += f", {unverified} of them not verified"
    return (
        f"Interpolated from {source}. It has not been solved, and need not obey the dynamics or "
        "the limits."
    )
