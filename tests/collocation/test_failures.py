"""A solve that fails says why, in the user's names."""

import numpy as np
import pytest

import frpm
from frpm import problems

IPOPT = pytest.param("ipopt", marks=pytest.mark.ipopt)
SOLVERS = ["native", IPOPT, "slsqp"]


def failed(problem, **options):
    with pytest.warns(frpm.SolveWarning) as caught:
        solution = frpm.solve(problem, **options)
    assert not solution.converged and not solution.verified
    assert [str(warning.message) for warning in caught] == [solution.message]
    return solution


def spring(lower=None, **changes):
    return frpm.Problem(
        states={"x": frpm.State(initial=1, lower=lower), "v": frpm.State(initial=0)},
        dynamics=lambda t, x, u, p: [x.v, -x.x],
        final_time=4,
        **changes,
    )


def cart(final=10, limit=1, **changes):
    return frpm.Problem(
        states={"x": frpm.State(initial=0, final=final, unit="m"), "v": frpm.State(initial=0)},
        controls={"push": frpm.Control(lower=-limit, upper=limit)},
        dynamics=lambda t, x, u, p: [x.v, u.push],
        final_time=2,
        **changes,
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_no_controls_and_no_cost(solver):
    solution = frpm.solve(spring(), nodes=16, solver=solver)
    assert solution.state["x"] == pytest.approx(np.cos(solution.time), abs=1e-9)


@pytest.mark.parametrize("mesh", [{}, {"nodes": 16}, {"nodes": 4, "segments": 30}])
@pytest.mark.parametrize("solver", ["auto", "native", IPOPT])
def test_a_bound_that_the_motion_must_break_is_named(solver, mesh):
    solution = failed(spring(lower=-0.5), solver=solver, **mesh)
    assert solution.status == "infeasible"
    assert "the lower bound of state 'x', -0.5" in solution.message


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_path_constraint_that_the_motion_must_break_is_named(solver):
    floor = {"floor": frpm.PathConstraint(lambda t, x, u, p: x.x, lower=-0.5)}
    assert "'floor'" in failed(spring(constraints=floor), nodes=16, solver=solver).message


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_end_out_of_reach_is_named_with_what_stands_in_the_way(solver):
    message = failed(cart(), nodes=10, solver=solver).message
    assert "the final value of 'x' misses its value of 10 m by" in message
    assert "the upper bound of control 'push', 1," in message


def test_the_miss_is_what_the_dynamics_leave():
    solution = failed(cart(), solver="native")
    assert "by 8 m" in solution.message  # a full push covers 2 m


@pytest.mark.parametrize("solver", ["native", IPOPT])
def test_a_variable_that_runs_away_is_named(solver):
    problem = cart(None, np.inf, terminal_cost=lambda start, end, p: end.x)
    solution = failed(problem, nodes=6, solver=solver)
    assert solution.status == "unbounded" and "control 'push' runs away" in solution.message


def test_an_output_that_goes_nan_is_named():
    problem = frpm.Problem(
        states={"fuel": frpm.State(initial=1), "range": frpm.State(initial=0)},
        dynamics=lambda t, x, u, p: [-1, np.sqrt(x.fuel)],
        final_time=2,
    )
    message = failed(problem, nodes=8).message
    assert "the rate of state 'range' " in message and "at t = 2, where state 'fuel' =" in message


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_end_condition_given_twice(solver):
    again = {"again": frpm.BoundaryConstraint(lambda start, end, p: end.x, equals=1)}
    problem = cart(1, 10, constraints=again, running_cost=lambda t, x, u, p: u.push**2)
    assert frpm.solve(problem, nodes=8, solver=solver).objective == pytest.approx(3 / 8)


@pytest.mark.parametrize("mesh", [{}, {"nodes": 14}])
@pytest.mark.parametrize("solver", ["native", IPOPT])
def test_a_unit_norm_that_the_dynamics_imply(solver, mesh):
    problem = frpm.Problem(
        states={"q": frpm.State(size=2, initial=[1, 0], final=[None, np.sin(1)])},
        controls={"spin": frpm.Control(guess=0.5)},
        dynamics=lambda t, x, u, p: [-u.spin * x.q[1], u.spin * x.q[0]],
        running_cost=lambda t, x, u, p: u.spin**2,
        constraints={"unit": frpm.BoundaryConstraint(lambda a, b, p: b.q @ b.q, equals=1)},
        final_time=1,
    )
    solution = frpm.solve(problem, solver=solver, **mesh)
    assert solution.objective == pytest.approx(1, abs=1e-6)
    assert solution.control["spin"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("mesh", [{}, {"nodes": 100}])
def test_limits_count_all_meshes_and_the_last_iterate_is_returned(mesh):
    shuttle = problems.get("shuttle")
    for most in (0, 3, 25):
        solution = failed(shuttle, max_iterations=most, **mesh)
        assert (solution.status, solution.iterations) == ("iteration_limit", most)
        assert solution.nodes == mesh.get("nodes", solution.nodes)
        assert np.isfinite(solution.state["h"]).all()
    assert failed(shuttle, time_limit=0, **mesh).status == "time_limit"


def test_the_callback_sees_every_iterate_and_can_stop_the_solve():
    seen = []
    solution = frpm.solve(problems.get("shuttle"), nodes=100, callback=seen.append)
    assert [progress.iteration for progress in seen] == list(range(solution.iterations + 1))
    assert seen[0].nodes < seen[-1].nodes == 100
    assert seen[-1].objective == pytest.approx(solution.objective)
    stopped = failed(problems.get("shuttle"), callback=lambda progress: progress.iteration == 4)
    assert (stopped.status, stopped.iterations) == ("stopped", 4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"nodes": 0}, "from 1 to 1000"),
        ({"nodes": 100_000}, "from 1 to 1000"),
        ({"nodes": 2.5}, "whole number"),
        ({"nodes": 10, "segments": 100_000}, "the limit is 200000"),
        ({"nodes": [3, 4], "segments": 3}, "2 degrees for 3 segments"),
        ({"nodes": 3, "segments": [0.6, 0.4]}, "must increase"),
        ({"segments": 4}, "needs nodes"),
        ({"accuracy": 0}, "accuracy is 0"),
        ({"tol": np.nan}, "tol is nan"),
        ({"solver": "snopt"}, "auto, native, ipopt, slsqp"),
        ({"deriv": "exact"}, "dual, complex"),
        ({"max_iterations": -1}, "max_iterations is -1"),
        ({"guess": "old.h5"}, "cannot read the guess old.h5"),
        ({"parameters": {"q": 1}}, "no parameter named 'q'"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(frpm.ProblemError, match=words):
        frpm.solve(problems.get("brachistochrone"), **options)


@pytest.mark.ipopt
def test_auto_turns_to_ipopt_when_the_native_solver_fails(monkeypatch):
    from frpm.solvers.native import corrector, inertia

    monkeypatch.setattr(inertia, "MAX_PRIMAL_REGULARIZATION", -1.0)  # no step can be found
    monkeypatch.setattr(corrector, "MAX_STEPS", 1)
    solution = frpm.solve(problems.get("brachistochrone"), nodes=10)
    assert solution.objective == pytest.approx(0.824338669439, abs=1e-8)
    assert solution.solver == "ipopt" and "with IPOPT" in solution.message
