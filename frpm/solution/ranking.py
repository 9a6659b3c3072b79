"""Compare two solutions of one problem."""

import numpy as np

from frpm.solution.data import SolutionData

SAFETY = 10.0  # the factor on an objective's estimated error


def cost_of(solution: SolutionData) -> float:
    """The objective, in the sign that is minimized."""
    return -solution.objective if solution.record.maximize else solution.objective


def error_margin(solution: SolutionData) -> float:
    """A difference in the objective that may be no more than its error."""
    return SAFETY * float(np.nan_to_num(solution.objective_error))


def is_cheaper(found: SolutionData, than: SolutionData) -> bool:
    """Whether its objective is better by more than the two errors."""
    return cost_of(than) - cost_of(found) > error_margin(found) + error_margin(than)


def is_better_solution(found: SolutionData, than: SolutionData) -> bool:
    """Whether it is more to be trusted, or as much and gains more than the two errors."""
    trust, other = ((s.converged, s.verified) for s in (found, than))
    if trust != other or not found.verified:
        return trust > other
    return is_cheaper(found, than)
