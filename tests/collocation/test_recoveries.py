"""The order of the retries, with a solver that is told how each of its runs ends."""

import numpy as np
import pytest

import frpm
from frpm.solvers.nlp import Multipliers, SolverResult

SLIDE = frpm.problems.get("brachistochrone")
pytestmark = pytest.mark.filterwarnings("ignore::frpm.SolveWarning")


@pytest.fixture
def script(monkeypatch):
    """Takes the statuses to give, and returns the runs: each solver, and its fixed variables."""

    def follow(*statuses):
        runs, remaining = [], list(statuses)

        def load(name):
            def run(nlp, z, warm, settings):
                runs.append((name, np.count_nonzero(nlp.lower == nlp.upper)))
                multipliers = Multipliers(np.zeros(len(nlp.row_lower)), np.zeros(len(z)), 1e-6)
                return SolverResult(remaining.pop(0) if remaining else "stopped", z, multipliers, 1)

            return run

        monkeypatch.setattr("frpm.strategy.budget.load_solver", load)
        monkeypatch.setattr("frpm.collocation.recoveries.load_solver", load)
        return runs

    return follow


def test_ipopt_comes_last_and_serves_its_own_retry_alone(script):
    runs = script(*["stalled"] * 5, "optimal")
    frpm.solve(SLIDE)
    assert [name for name, _ in runs[:7]] == ["native"] * 5 + ["ipopt", "native"]
    assert sum(name == "ipopt" for name, _ in runs) == 1


def test_held_times_are_released_by_a_second_run(script):
    earlier = frpm.solve(SLIDE, nodes=8)
    runs = script("iteration_limit", "infeasible", "optimal", "stalled", "stalled")
    solution = frpm.solve(SLIDE, nodes=8, guess=earlier, coarse_first=False)
    assert [fixed - runs[0][1] for _, fixed in runs] == [0, 0, 1, 0, 0]
    assert (solution.status, solution.solver) == ("stalled", "native")  # the held run was feasible
