"""Tell distinct local optima from repeats of one, and rank them."""

from collections.abc import Iterable

import numpy as np

from frpm.scaling.scales import Scaling
from frpm.solution.data import SolutionData
from frpm.solution.ranking import cost_of, error_margin, is_better_solution

# Two solutions are one optimum if they are within these shares of each other:
SAME_OBJECTIVE = 1e-3  # of the objective, beyond its errors
SAME_MOTION = 0.05  # of the range of each state, of the time span, and of each free parameter
AT_REST = 0.01  # of its scale: the least range that a quantity is taken to have
MAX_TIES = 2  # of one objective, as mirror images are. More are taken for one flat optimum
TAU = np.linspace(0, 1, 33)  # where the states are compared


def rank(solution: SolutionData) -> tuple[bool, bool, float]:
    """A key that sorts the verified first and then the converged, each by their objective."""
    cost = cost_of(solution) if solution.converged else 0.0
    return not solution.verified, not solution.converged, cost


def is_same_optimum(one: SolutionData, other: SolutionData, scaling: Scaling) -> bool:
    """Controls are not compared: an angle may differ by a turn, and a singular one by chatter."""
    allowed = SAME_OBJECTIVE * max(abs(one.objective), AT_REST * scaling.objective)
    if abs(one.objective - other.objective) > allowed + error_margin(one) + error_margin(other):
        return False
    first, second = one.trajectory, other.trajectory
    if np.abs(first.instants - second.instants).max() > SAME_MOTION * np.ptp(first.instants):
        return False
    free = np.array([np.hstack([(), *map(np.ravel, _free(s))]) for s in (one, other)])
    sizes = np.maximum(np.abs(free).max(axis=0), AT_REST * scaling.parameters)
    if (np.ptp(free, axis=0) > SAME_MOTION * sizes).any():
        return False
    for arcs, scale in zip(zip(first.phases, second.phases), scaling.variables):
        count = sum(values[0].size for values in arcs[0].state.values())
        states = np.array([arc.at(TAU)[:, :count] for arc in arcs])
        ranges = np.maximum(np.ptp(states, axis=(0, 1)), AT_REST * scale[:count])
        if (np.ptp(states, axis=0) > SAME_MOTION * ranges).any():
            return False
    return True


def _free(solution: SolutionData) -> list[float | np.ndarray]:
    return [solution.parameter[name] for name in solution.record.free or ()]


def distinct(solutions: Iterable[SolutionData], scaling: Scaling) -> list[SolutionData]:
    """The first of each optimum among these, in their order."""
    found: list[SolutionData] = []
    for solution in solutions:
        if not any(is_same_optimum(solution, other, scaling) for other in found):
            found.append(solution)
    return found


def without_flat_repeats(optima: list[SolutionData]) -> list[SolutionData]:
    """Sorted optima, with only the first of many that have one objective.

    Where something has no effect on the objective, as a wait in a circular orbit, each start ends
    on another of a whole family of optima.
    """
    ties: list[list[SolutionData]] = []
    for found in optima:
        if ties and not is_better_solution(ties[-1][0], found):
            ties[-1].append(found)
        else:
            ties.append([found])
    return [found for tied in ties for found in tied[: 1 if len(tied) > MAX_TIES else None]]
