"""`frpm.prepare`: a re-solve gives what a solve of its own would, and builds nothing again."""

import copy
import pickle

import numpy as np
import pytest
from parametric_cases import EVERYWHERE, MESH, STAGED

import frpm
from frpm import Control, Free, State, problems
from frpm.autodiff import emit
from frpm.collocation import kept_nlp
from frpm.strategy import pipeline

GAIN = 1.0


def cart(**changes):
    """From (x, v) to rest at 0 in the time T, the least ∫ a²/2 dt is `effort`."""
    return frpm.Problem(
        states={"x": State(initial=1, final=0), "v": State(initial=0, final=0)},
        controls={"a": Control()},
        parameters={"mass": 1.0},
        dynamics=lambda t, x, u, p: [x.v, GAIN * u.a / p.mass],
        running_cost=lambda t, x, u, p: u.a**2 / 2,
        final_time=2,
    ).replace(**changes)


def effort(x, v, duration, mass=1.0):
    return mass**2 * (6 * x**2 / duration**3 + 6 * x * v / duration**2 + 2 * v**2 / duration)


def started(problem, **options):
    solver = frpm.prepare(problem, **({"nodes": 4, "segments": 3} | options))
    solver.solve()
    return solver


def was_moved(solution):
    return [step.note for step in solution.history] == [kept_nlp.MOVED]


def test_each_value_holds_until_it_is_given_again():
    solver = started(cart())
    steps = [
        ({"initial_state": {"x": 2, "v": -1}}, effort(2, -1, 2)),
        ({"parameters": {"mass": 1.5}}, effort(2, -1, 2, 1.5)),
        ({"initial_time": 0.5}, effort(2, -1, 1.5, 1.5)),
        ({"initial_state": {"v": 0.3}}, effort(2, 0.3, 1.5, 1.5)),
        ({}, effort(2, 0.3, 1.5, 1.5)),
    ]
    for given, expected in steps:
        solution = solver.solve(**given)
        assert solution.objective == pytest.approx(expected, rel=1e-8)
        assert solution.verified and was_moved(solution)
    assert (solution.state["x"][0], solution.initial_time, solution.final_time) == (2, 0.5, 2)
    assert frpm.solve(solver.problem, nodes=4).objective == pytest.approx(expected)


@pytest.mark.parametrize("mesh", [{"nodes": 4, "segments": 6}, {}], ids=["fixed", "refined"])
def test_a_minimum_that_becomes_a_saddle_point_is_left(mesh):
    # x = 0 is stationary for every k, but a minimum only while k > −π²/4.
    problem = frpm.Problem(
        states={"x": State(initial=0), "s": State(initial=0, final="reach")},
        controls={"u": Control(lower=-2, upper=2), "w": Control()},
        parameters={"k": 1.0, "reach": 1.0},
        dynamics=lambda t, x, u, p: [u.u, u.w],
        running_cost=lambda t, x, u, p: u.u**2 + u.w**2 + p.k * x.x**2,
        final_time=1,
    )
    ramp = 4 - 10 * 4 / 3  # the cost of u = 2 throughout, which the optimum beats
    for reach in (1.0, 1.5):  # the start is stationary, or one step with the old factors is
        solver, values = frpm.prepare(problem, **mesh), {"k": -10.0, "reach": reach}
        first = solver.solve()
        solver.solve(parameters={"reach": 1.0})
        assert solver.solve(parameters=values).objective < ramp + reach**2
        warm = frpm.solve(problem, parameters=values, guess=first, **mesh)
        assert warm.objective < ramp + reach**2


@pytest.mark.parametrize("weight", [1e4, 1e9])
def test_a_solution_that_leaves_its_scales_is_still_solved_to_the_tolerance(weight):
    problem = frpm.Problem(
        states={"x": State(initial=0)},
        controls={"u": Control(lower=-2, upper=2)},
        parameters={"k": weight, "goal": 1.0},
        dynamics=lambda t, x, u, p: [u.u],
        running_cost=lambda t, x, u, p: p.k * u.u**2,
        terminal_cost=lambda start, end, p: p.k * (end.x - p.goal) ** 2,
        final_time=1,
    )
    solution = started(problem).solve(parameters={"k": 1, "goal": 0.5})
    assert solution.final_state["x"] == pytest.approx(0.25, abs=1e-6) and solution.verified


def test_a_regulator_stays_verified_as_it_comes_to_rest():
    problem = frpm.Problem(
        states={"x": State(initial=1), "v": State(initial=0)},
        controls={"u": Control(lower=-1, upper=1)},
        dynamics=lambda t, x, u, p: [x.v, u.u],
        running_cost=lambda t, x, u, p: x.x**2 + x.v**2 + u.u**2,
        duration=5,
    )
    solver = frpm.prepare(problem, nodes=4, segments=6)
    plan = solver.solve()
    for t in range(1, 25):
        plan = solver.solve(initial_time=t, initial_state=plan.at(t).state)
        assert plan.verified
    assert abs(plan.state["x"][0]) < 1e-7


def test_a_declared_duration_recedes_and_the_model_reads_the_new_times():
    tracking = frpm.Problem(
        states={"x": State(initial=0)},
        controls={"u": Control()},
        dynamics=lambda t, x, u, p: [u.u],
        running_cost=lambda t, x, u, p: (u.u - np.cos(t)) ** 2 + 1,
        duration=1.5,
    )
    solver = started(tracking, nodes=8)
    for time in (0.3, 0.6, 40.0):
        found = solver.solve(initial_time=time, initial_state={"x": np.sin(time)})
        assert (found.initial_time, found.final_time) == pytest.approx((time, time + 1.5))
        assert found.state["x"] == pytest.approx(np.sin(found.time), abs=1e-6)


@pytest.mark.parametrize("options", [{"nodes": 8, "segments": 3}, {}])
def test_the_rest_of_an_optimum_is_the_optimum_from_there(options):
    solver = frpm.prepare(problems.get("brachistochrone"), **options)
    first = solver.solve()
    for time in np.linspace(0.1, 0.8, 8):
        later = solver.solve(initial_state=first.at(time).state, initial_time=time)
        assert later.verified and later.final_time == pytest.approx(0.824338669439, abs=1e-6)


@pytest.mark.parametrize("lower", [None, 1])
def test_a_free_final_time_stays_ahead_of_a_start_that_passes_its_guess(lower):
    problem = cart(
        final_time=Free(guess=2, lower=lower), running_cost=lambda t, x, u, p: 1 + u.a**2 / 2
    )
    found = started(problem).solve(initial_time=50.0)
    assert found.verified and found.final_time - 50 == pytest.approx(18**0.25, rel=1e-6)


@pytest.mark.parametrize("problem", [EVERYWHERE, STAGED])
def test_parameters_act_wherever_they_are_named(problem):
    nominal = {n: v for n, v in problem.parameters.items() if not isinstance(v, Free)}
    solver, random, values = started(problem, **MESH, tol=1e-10), np.random.default_rng(0), {}
    for name, value in nominal.items():  # one at a time, for each takes another way
        values[name] = value * random.uniform(0.97, 0.99, np.shape(value))
        found = solver.solve(parameters={name: values[name]})
        own = frpm.solve(problem, parameters=values, tol=1e-11, **MESH)
        assert found.verified and found.objective == pytest.approx(own.objective, rel=1e-7)
        for field in ("state", "output", "constraint", "parameter"):
            for key, expected in getattr(own, field).items():
                assert getattr(found, field)[key] == pytest.approx(expected, abs=2e-4, nan_ok=True)


def test_nothing_is_traced_compiled_or_judged_again(monkeypatch):
    calls = []
    solver = started(cart(dynamics=lambda t, x, u, p: calls.append(t) or [x.v, u.a / p.mass]))
    calls.clear()
    with monkeypatch.context() as patch:
        patch.setattr(emit, "compile_loop", None)
        patch.setattr(pipeline, "solution_of", None)
        found = solver.solve(parameters={"mass": 2}, initial_state={"x": 1.2}, initial_time=0.1)
        assert found.converged and found.at(0.1).control["a"] == pytest.approx(-14.4 / 1.9**2)
    assert found.verified and not calls and type(found) is frpm.Solution


def test_the_model_is_a_snapshot_even_for_a_new_guess(monkeypatch):
    solver = started(cart())
    monkeypatch.setitem(globals(), "GAIN", 5.0)
    assert solver.solve(initial_state={"x": 2}).objective == pytest.approx(effort(2, 0, 2))
    assert solver.solve(guess={"a": 1.0}).objective == pytest.approx(effort(2, 0, 2))


def test_a_verdict_that_is_read_late_is_that_of_its_own_values(tmp_path):
    solver = started(cart())
    found = [
        solver.solve(parameters={"mass": m}, initial_state={"x": m})
        for m in (1.1, 1.2, 1.3, 1.4, 1.5)
    ]
    seconds = found[0].solve_seconds
    found[1].save(tmp_path / "early.h5")
    copies = (
        found[0],
        frpm.load(tmp_path / "early.h5"),
        pickle.loads(pickle.dumps(found[2])),
        copy.copy(found[3]),
    )
    for solution, m in zip(copies, (1.1, 1.2, 1.3, 1.4)):
        assert solution.verified and solution.objective == pytest.approx(effort(m, 0, 2, m))
    assert found[0].solve_seconds == seconds and found[0].verify().passed
    assert found[4].sensitivity("mass").objective == pytest.approx(2 * effort(1.5, 0, 2, 1.5) / 1.5)


def test_a_solution_that_does_not_hold_between_its_nodes_warns_when_it_is_judged():
    wavy = cart(
        parameters={"rate": 0.1}, dynamics=lambda t, x, u, p: [x.v + np.sin(p.rate * t), u.a]
    )
    found = started(wavy).solve(parameters={"rate": 40.0})
    assert found.converged
    with pytest.warns(frpm.SolveWarning, match="between its nodes"):
        assert not found.verified


def test_without_nodes_every_solve_meets_the_accuracy():
    solver = frpm.prepare(problems.get("bryson-denham"), accuracy=1e-5)
    for wall in (0.06, 0.07, 0.1, 0.15):
        found = solver.solve(parameters={"wall": wall})
        assert found.verified and found.objective == pytest.approx(4 / (9 * wall), rel=1e-5)


def test_after_a_failure_it_starts_from_the_last_solution_that_converged():
    solver = started(cart(controls={"a": Control(lower=-3, upper=3)}))
    with pytest.warns(frpm.SolveWarning):
        assert not solver.solve(initial_state={"x": 50}).converged
    found = solver.solve(initial_state={"x": 1.1})
    assert was_moved(found) and found.objective == pytest.approx(effort(1.1, 0, 2))


def test_scales_follow_a_state_that_shrinks_to_nothing():
    solver = started(cart())
    for x in np.geomspace(1, 1e-8, 25):
        found = solver.solve(initial_state={"x": x})
        error = abs(found.objective - effort(x, 0, 2))
        assert found.verified and error <= 2 * found.objective_error < 2e-5 * found.objective


@pytest.mark.parametrize(
    ("limit", "status"),
    [({"max_iterations": 0}, "iteration_limit"), ({"time_limit": 0}, "time_limit")],
)
def test_a_limit_holds_for_one_call(limit, status):
    solver = started(cart())
    with pytest.warns(frpm.SolveWarning):
        stopped = solver.solve(initial_state={"x": 3}, **limit)
    assert (stopped.status, stopped.iterations, stopped.verified) == (status, 0, False)
    assert solver.solve().objective == pytest.approx(effort(3, 0, 2))


def test_a_free_start_or_a_free_parameter_can_be_fixed_later():
    states = {"x": State(initial=Free(guess=1, lower=1), final=0), "v": State(final=0, initial=0)}
    solver = started(cart(states=states, parameters={"mass": Free(guess=2, lower=1, upper=3)}))
    assert solver.solve(initial_state={"x": 2}).objective == pytest.approx(
        effort(2, 0, 2), rel=1e-6
    )
    assert solver.solve(parameters={"mass": 2}).objective == pytest.approx(effort(2, 0, 2, 2))


def test_a_parameter_that_names_the_start_takes_its_place_back():
    states = {"x": State(initial="x0", final=0), "v": State(initial=0, final=0)}
    solver = started(cart(states=states, parameters={"mass": 1.0, "x0": 1.0}))
    for given, x in [
        ({"initial_state": {"x": 2}}, 2),
        ({"parameters": {"mass": 1}}, 2),
        ({"parameters": {"x0": 3}}, 3),
    ]:
        assert solver.solve(**given).state["x"][0] == x


def test_vectors_are_copied_and_their_components_can_be_set():
    problem = frpm.Problem(
        states={"r": State(size=2, initial=0, final="goal")},
        controls={"u": Control(size=2)},
        parameters={"goal": [1.0, 1.0]},
        dynamics=lambda t, x, u, p: {"r": u.u},
        running_cost=lambda t, x, u, p: u.u @ u.u,
        final_time=1,
    )
    solver, goal, start = started(problem), np.array([2.0, 1.0]), np.array([0.5, 0.0])
    solver.solve(parameters={"goal": goal}, initial_state={"r": start})
    goal[:] = start[:] = 100
    assert solver.solve(parameters={"goal[1]": 3}).objective == pytest.approx(1.5**2 + 3**2)


def test_a_constant_that_counts_a_loop_is_traced_anew():
    def cost(t, x, u, p):
        return sum(u.a**2 / 2 for _ in range(p.copies))

    solver = started(cart(parameters={"mass": 1.0, "copies": 1}, running_cost=cost))
    assert solver.solve(parameters={"copies": 3}).objective == pytest.approx(3 * effort(1, 0, 2))


@pytest.mark.parametrize("options", [{"method": "shooting"}, {"nodes": 4, "solver": "slsqp"}])
def test_other_methods_and_solvers_take_new_values_too(options):
    solver = frpm.prepare(cart(), **options)
    solver.solve()
    found = solver.solve(parameters={"mass": 2}, initial_state={"x": 1.5}, initial_time=0.5)
    assert found.verified and found.objective == pytest.approx(effort(1.5, 0, 1.5, 2), rel=1e-5)
    assert found.solver == options.get("solver", "native")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"initial_state": {"y": 1}}, "initial_state.*'y'"),
        ({"initial_state": {"x": np.nan}}, "state 'x'.*finite"),
        ({"initial_state": {"x": [1, 2]}}, "state 'x'.*shape"),
        ({"initial_state": {"x": 9}}, "state 'x'.*outside its bounds"),
        ({"initial_state": [1, 0]}, "initial_state"),
        ({"initial_time": 2.5}, "2.5.*final time"),
        ({"initial_time": 2}, "t = 2"),
        ({"initial_time": "soon"}, "initial_time"),
        ({"parameters": {"mas": 1}}, "'mas'.*'mass'"),
        ({"parameters": {"mass": np.nan}}, "'mass' is NaN"),
        ({"max_iterations": -1}, "max_iterations"),
        ({"guess": {"b": 1}}, "'b'"),
    ],
)
def test_a_faulty_value_is_named_and_changes_nothing(given, words):
    states = {"x": State(initial=1, final=0, upper=5), "v": State(initial=0, final=0)}
    solver = started(cart(states=states))
    with pytest.raises(frpm.ProblemError, match=words):
        solver.solve(**({"parameters": {"mass": 7}} | given))
    assert solver.solve().objective == pytest.approx(effort(1, 0, 2))


def test_an_unknown_option_is_named():
    with pytest.raises(frpm.ProblemError, match=r"prepare.*'node'"):
        frpm.prepare(cart(), node=4)
