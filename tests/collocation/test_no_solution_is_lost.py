"""Whatever ends a solve, its result is the most accurate solution that converged."""

from dataclasses import replace

import numpy as np
import pytest

import frpm
from frpm.solvers import load_solver

SHUTTLE = frpm.problems.get("shuttle")
LATITUDE = np.radians(30.625474)  # Betts


@pytest.fixture
def fail_from(monkeypatch):
    """Makes every run end with this status, from the NLPs with so many variables on."""

    def arrange(variables, status):
        def solve(nlp, z, multipliers, settings):
            if len(z) < variables:
                return load_solver("native")(nlp, z, multipliers, settings)
            result = load_solver("native")(nlp, z, multipliers, replace(settings, max_iterations=0))
            return replace(result, status=status, z=0 * z)

        monkeypatch.setattr("frpm.strategy.budget.load_solver", lambda name: solve)

    return arrange


def most_accurate(solution):
    return min((s for s in solution.history if s.status == "optimal"), key=lambda s: s.mesh_error)


@pytest.mark.parametrize("status", ["infeasible", "stalled", "iteration_limit"])
def test_a_finer_mesh_that_fails_leaves_the_one_before(fail_from, status):
    fail_from(1000, status)
    with pytest.warns(frpm.SolveWarning, match="did not converge on a mesh of .* relative error"):
        solution = frpm.solve(SHUTTLE, solver="native")
    assert solution.converged and not solution.verified
    assert solution.nodes == most_accurate(solution).nodes
    assert solution.objective == pytest.approx(LATITUDE, rel=1e-4)
    assert "No trajectory" not in solution.message and "corner" not in solution.message


def test_a_fixed_mesh_that_fails_leaves_a_coarser_one(fail_from):
    fail_from(1000, "infeasible")
    with pytest.warns(frpm.SolveWarning, match="not on the mesh that was asked for"):
        solution = frpm.solve(SHUTTLE, nodes=10, segments=20, solver="native")
    assert solution.converged and not solution.verified and solution.nodes < 200
    assert solution.objective == pytest.approx(LATITUDE, rel=1e-2)


@pytest.mark.parametrize("limit", ["max_iterations", "callback"])
def test_a_limit_leaves_the_best_mesh_that_converged(limit):
    *earlier, last = frpm.solve(SHUTTLE).history[:4]
    most = sum(step.iterations for step in earlier) + 1
    value = most if limit == "max_iterations" else lambda progress: progress.iteration >= most
    with pytest.warns(frpm.SolveWarning, match=f"in a run on {last.nodes} nodes"):
        solution = frpm.solve(SHUTTLE, **{limit: value})
    assert solution.status == ("stopped" if limit == "callback" else "iteration_limit")
    best = most_accurate(solution)
    assert (solution.nodes, solution.objective) == (best.nodes, best.objective)
    assert "relative error of" in solution.message and np.isfinite(solution.mesh_error)


def test_a_trajectory_that_was_feasible_with_its_time_held_is_kept(monkeypatch):
    def solve(nlp, z, multipliers, settings):
        result = load_solver("native")(nlp, z, multipliers, settings)
        time = nlp.layout.instants[-1]
        return replace(result, status="infeasible") if nlp.lower[time] < nlp.upper[time] else result

    monkeypatch.setattr("frpm.strategy.budget.load_solver", lambda name: solve)
    monkeypatch.setattr("frpm.api.prepared._by_way_of_shooting", lambda solve, first, a, budget: a)
    cart = frpm.Problem(
        states={"x": frpm.State(initial=0, final=1), "v": frpm.State(initial=0, final=0)},
        controls={"a": frpm.Control()},
        dynamics=lambda t, x, u, p: [x.v, u.a],
        running_cost=lambda t, x, u, p: 1 + u.a**2,
        final_time=frpm.Free(guess=1),
    )
    with pytest.warns(frpm.SolveWarning, match="is feasible, but its times were held"):
        solution = frpm.solve(cart, solver="native")
    assert solution.status == "stalled" and solution.verify().passed
    assert (solution.final_time, solution.objective) == pytest.approx((3, 3 + 12 / 27))


def test_a_limit_on_the_way_to_a_fixed_mesh_leaves_a_coarser_one():
    first = frpm.solve(SHUTTLE, nodes=5, segments=200).history[0]
    with pytest.warns(frpm.SolveWarning, match=f"earlier run, on {first.nodes} nodes"):
        solution = frpm.solve(SHUTTLE, nodes=5, segments=200, max_iterations=first.iterations + 1)
    assert (solution.nodes, solution.mesh_error) == (1000, first.mesh_error)


def test_a_root_of_a_positive_state_is_not_called_a_corner():
    tank = frpm.Problem(
        states={"level": frpm.State(initial=1, final=9, lower=0.5)},
        controls={"inflow": frpm.Control(lower=0, upper=1.1)},
        dynamics=lambda t, x, u, p: u.inflow - np.sqrt(x.level),
        final_time=2,
    )
    with pytest.warns(frpm.SolveWarning):
        solution = frpm.solve(tank, solver="native")
    assert solution.status == "infeasible" and "corner" not in solution.message
