"""Finite steps in a control or a parameter whose derivative shows the solver nothing.

A solver stops where the derivatives are under its tolerance. They are so at an inflection, as that
of p³ at zero, in a dead band, and on a slope that is slight beside the variable's scale but goes on
for a long way. So such a variable is moved to either side, by steps that grow until they reach its
bounds, and the Lagrangian is evaluated with all else held:

    Λ = terminal cost + Σ_phases ∫ H dt,    H = L + λ·f.

A fall in Λ proves nothing, for the constraints may forbid the step. It only shows where to restart.
"""

from typing import NamedTuple

import numpy as np

from frpm.autodiff.functions import PointFunction
from frpm.model.ends_model import EndsLayout
from frpm.model.model import Model
from frpm.solution.phase_sizes import ROUNDING, evenly_spread, finite, hamiltonian_weights
from frpm.solution.sizes import SolutionSizes
from frpm.solution.trajectory import Trajectory

# In the variable's scale: close together at first, to see a nonlinear model, and then far apart.
STEPS = np.concatenate([np.logspace(-1, 1, 5), np.logspace(2, 18, 17)])
BLIND = 1e-4  # of the objective: a variable's derivative shows nothing if its scale is worth less
NOTABLE = 1e-2  # of the objective: the shortest step that gains this much is the one to take
NODES = 8  # of a phase, at which H is evaluated for a parameter


class BetterParameters(NamedTuple):
    """The free parameters after the best step in any one, and what a restart from them may gain."""

    values: np.ndarray
    prospect: float = 0.0


def steps_from(values: np.ndarray, scale: float, lower: float, upper: float) -> np.ndarray:
    """Where each of the values is moved to, of shape (values, steps), with the shortest first."""
    return np.clip(values[:, None] + scale * np.outer(STEPS, [1, -1]).ravel(), lower, upper)


def step_to_take(gains: np.ndarray, objective_size: float) -> np.ndarray:
    """In each row of `gains`, the first step that gains notably, or else the best one."""
    return np.minimum(gains, NOTABLE * objective_size).argmax(axis=1)


def falls(before: np.ndarray, after: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How far Σ weight·result falls, beyond its rounding. The results are on the last axis."""
    rounding = ROUNDING * (np.abs(weights) * (np.abs(before) + np.abs(after))).sum(axis=-1)
    return finite((weights * (before - after)).sum(axis=-1) - rounding)


@np.errstate(all="ignore")
def better_parameters(
    model: Model, sizes: SolutionSizes, trajectory: Trajectory
) -> BetterParameters:
    """Step each free parameter on which Λ hardly depends, to first order."""
    parameters, free = model.parameters, trajectory.free_parameters(model)
    best, scales = BetterParameters(free), sizes.solver.parameters
    if not (len(free) and model.has_cost and trajectory.phases[0].costate):
        return best
    gradient = np.sum([each.gradient[-len(free) :] for each in sizes.effects], axis=0)
    is_blind = gradient * scales <= BLIND * sizes.size.objective + sizes.rounding.objective
    for j in np.flatnonzero(is_blind & (parameters.lower < parameters.upper)).tolist():
        values = steps_from(free[[j]], scales[j], parameters.lower[j], parameters.upper[j])[0]
        gains = _gains_of_a_parameter(model, sizes, trajectory, j - len(free), values)
        k = step_to_take(gains[None], sizes.size.objective)[0]
        if gains[k] > best.prospect:
            best = BetterParameters(np.where(np.arange(len(free)) == j, values[k], free), gains[k])
    return best


def _gains_of_a_parameter(
    model: Model, sizes: SolutionSizes, trajectory: Trajectory, entry: int, values: np.ndarray
) -> np.ndarray:
    """The fall in Λ for each of its values. `entry` counts from the end of a function's inputs."""
    arcs, free, ends = trajectory.phases, trajectory.free_parameters(model), model.ends
    point = EndsLayout.pack([arc.values for arc in arcs], trajectory.instants, free)
    weights = model.sign * np.eye(1, len(ends.results))
    gains = _mean_falls(ends.function, point[None], weights, entry, values)
    for number, (phase, arc) in enumerate(zip(model.phases, arcs)):
        nodes = evenly_spread(arc.grid, NODES) + arc.grid.flipped
        points = trajectory.points(model, number, arc.values[nodes], arc.grid.fractions[nodes])
        duration = sizes.signed_duration(model, trajectory, number)
        weights = duration * hamiltonian_weights(model, trajectory, number)[nodes]
        gains += _mean_falls(phase.function, points, weights, entry, values)
    return gains


def _mean_falls(
    function: PointFunction, points: np.ndarray, weights: np.ndarray, entry: int, values: np.ndarray
) -> np.ndarray:
    """The mean over the points of the fall in Σ weight·result, as one input takes each value."""
    before, found = function.values(points), np.full(len(values), -np.inf)
    for k, value in enumerate(values):
        moved = points.copy()
        moved[:, entry] = value
        try:
            after = function.values(moved)
        except Exception:  # the model may refuse a value so far from the solution
            continue
        found[k] = falls(before, after, weights).mean()
    return found
