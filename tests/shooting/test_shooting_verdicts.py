import dataclasses

import numpy as np
import pytest
from scipy.linalg import expm

import frpm
from frpm.shooting import refinement
from frpm.strategy import pipeline
from frpm.strategy.budget import Budget

RATE, START = 0.00113, np.array([-1000, -5000, 0, 1.7])
A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [3 * RATE**2, 0, 0, 2 * RATE], [0, 0, -2 * RATE, 0]])
B = np.eye(4)[:, 2:]
RENDEZVOUS = frpm.Problem(
    method="shooting",
    states={"s": frpm.State(size=4, initial=START, final=0)},
    controls={"a": frpm.Control(size=2)},
    final_time=4000,
    dynamics=lambda t, x, u, p: A @ x.s + B @ u.a,
    running_cost=lambda t, x, u, p: u.a @ u.a / 2,
)
BOOSTER = frpm.Problem(
    method="shooting",
    states={"pitch": frpm.State(initial=0.1, final=0), "q": frpm.State(initial=0, final=0)},
    controls={"gimbal": frpm.Control(lower=-0.15, upper=0.15)},
    final_time=10,
    dynamics=lambda t, x, u, p: [x.q, 4 * np.sin(x.pitch) + 6 * np.sin(u.gimbal)],
    running_cost=lambda t, x, u, p: x.pitch**2 + u.gimbal**2,
)


def least_energy():
    """From the controllability Gramian."""
    blocks = expm(np.block([[-A, B @ B.T], [0 * A, A.T]]) * 4000)
    transition = blocks[4:, 4:].T
    miss = transition @ START
    return miss @ np.linalg.solve(transition @ blocks[:4, 4:], miss) / 2


@pytest.fixture(scope="module")
def upright():
    return frpm.solve(BOOSTER, method="collocation")


@pytest.mark.parametrize("options", [{"deriv": "cd3"}, {"solver": "slsqp"}])
def test_a_tiny_objective_reaches_its_optimum(options):
    solution = frpm.solve(RENDEZVOUS, knots=9, **options)
    assert solution.verified
    assert solution.objective == pytest.approx(least_energy(), rel=1e-4)


def test_an_early_stop_is_restarted_and_is_doubted_while_that_helps(monkeypatch):
    solve = Budget.call_solver

    def stop_early(budget, trial, *arguments, **named):
        if budget.history:
            return solve(budget, trial, *arguments, **named)
        result = solve(budget, dataclasses.replace(trial, max_iterations=3), *arguments, **named)
        return dataclasses.replace(result, status="acceptable")

    monkeypatch.setattr(Budget, "call_solver", stop_early)
    monkeypatch.setattr(refinement, "rescaled", lambda trial, attempt: trial)
    monkeypatch.setattr(pipeline, "settled", lambda attempt, *_, **__: attempt)
    solution = frpm.solve(RENDEZVOUS, knots=9, solver="slsqp")
    assert solution.history[1].note == "restarted"
    assert solution.objective < 0.99 * solution.history[0].objective
    monkeypatch.setattr(refinement, "MAX_RESTARTS", 1)
    with pytest.warns(frpm.SolveWarning, match="a restart still improves"):
        assert not frpm.solve(RENDEZVOUS, knots=9, solver="slsqp").verified


def test_a_solution_on_an_unstable_arc_is_held_by_segments(upright):
    solution = frpm.solve(BOOSTER, guess=upright, knots=33)
    assert solution.verified and len(solution.settings["segments"]["main"]) > 2
    assert solution.objective == pytest.approx(upright.objective, rel=1e-2)


def test_a_result_much_worse_than_its_guess_is_not_verified():
    best = frpm.solve(RENDEZVOUS, method="collocation")
    crude = {"interpolation": "constant", "knots": [0.01]}
    with pytest.warns(frpm.SolveWarning, match="much worse than the guess's, 0.00015096"):
        solution = frpm.solve(RENDEZVOUS, guess=best, **crude)
    assert solution.converged and not solution.verified
    farther = RENDEZVOUS.replace(states={"s": frpm.State(size=4, initial=2 * START, final=0)})
    solution = frpm.solve(farther, guess=best)
    assert solution.verified
    assert solution.objective == pytest.approx(4 * least_energy(), rel=1e-5)


def test_segments_do_not_start_from_a_tumbling_propagation(upright):
    solution = frpm.solve(BOOSTER, segments=10, knots=33)
    assert solution.objective == pytest.approx(upright.objective, rel=1e-2)


def test_a_solution_on_the_most_knots_stays_verified_as_its_own_guess(monkeypatch):
    monkeypatch.setattr(refinement, "MAX_INTERVALS", 8)
    first = frpm.solve(RENDEZVOUS)
    second = frpm.solve(RENDEZVOUS, guess=first)
    assert first.verified and second.verified
    assert "the limit of 9 knots was reached" in second.message
    assert second.mesh_error == pytest.approx(first.mesh_error, rel=1e-2)


def test_the_limit_that_ends_refinement_is_named():
    with pytest.warns(frpm.SolveWarning, match="the callback stopped the solve"):
        frpm.solve(RENDEZVOUS, solver="slsqp", callback=lambda progress: progress.nodes > 5)
    needed = frpm.solve(RENDEZVOUS, solver="slsqp", knots=5).iterations
    with pytest.warns(frpm.SolveWarning, match="max_iterations cut the solve short"):
        frpm.solve(RENDEZVOUS, solver="slsqp", max_iterations=needed + 1)


def test_too_few_steps_or_unknowns_come_with_advice():
    with pytest.raises(frpm.ProblemError, match="raise max_steps"):
        frpm.solve(RENDEZVOUS, max_steps=3)
    with pytest.warns(frpm.SolveWarning, match="4 to 2: use more knots"):
        frpm.solve(RENDEZVOUS, knots=2, interpolation="constant", segments=1)


def test_a_spline_that_costs_much_of_the_objective_comes_with_advice():
    regulator = frpm.Problem(
        method="shooting",
        states={"x": frpm.State(initial=1)},
        controls={"u": frpm.Control()},
        final_time=20,
        dynamics=lambda t, x, u, p: [u.u],
        running_cost=lambda t, x, u, p: x.x**2 + u.u**2,
    )
    crude, fine = (frpm.solve(regulator, knots=count) for count in (3, 33))
    assert crude.verified and crude.objective > 1.5 * np.tanh(20)
    assert (crude.findings[0].kind, crude.findings[0].name) == ("advice", "knots")
    assert fine.objective == pytest.approx(np.tanh(20), rel=1e-3) and not fine.findings


def test_the_many_steps_of_rk4_are_verified_a_run_at_a_time():
    calls = []

    def dynamics(t, x, u, p):
        calls.append(t)
        return [u.u]

    problem = frpm.Problem(
        method="shooting",
        states={"x": frpm.State(initial=0, final=1)},
        controls={"u": frpm.Control()},
        final_time=1,
        dynamics=dynamics,
        running_cost=lambda t, x, u, p: (u.u - t) ** 2,
    )
    solution = frpm.solve(problem, knots=3, interpolation="constant", integrator="rk4", steps=4000)
    calls.clear()
    check = solution.verify()
    assert check.passed and check.propagation_error["x"].relative < 1e-9
    assert len(calls) < 3 * 4000  # a restart at each step takes 17 calls
