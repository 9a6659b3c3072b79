"""Coarse meshes first, refinement, and the verdict between the nodes."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_are

import frpm
from frpm import problems

IPOPT = pytest.param("ipopt", marks=pytest.mark.ipopt)


def doubted(problem, words, **options):
    with pytest.warns(frpm.SolveWarning, match=words):
        solution = frpm.solve(problem, **options)
    assert solution.converged and not solution.verified
    return solution


def test_a_fine_mesh_is_reached_through_coarse_ones_unless_that_is_turned_off():
    orbit = problems.get("orbit-raising")
    climbed, direct = (frpm.solve(orbit, nodes=250, coarse_first=flag) for flag in (True, False))
    assert [step.nodes for step in climbed.history] == [24, 100, 250]
    assert [step.nodes for step in direct.history] == [250]
    assert climbed.iterations == sum(step.iterations for step in climbed.history)
    assert climbed.objective == pytest.approx(direct.objective, abs=1e-10)


def test_a_wrong_coarse_solution_is_not_built_on():
    solution = doubted(problems.get("hypersensitive"), "does not hold", nodes=10, segments=20)
    assert "not trusted" in solution.history[1].note


@pytest.mark.parametrize("solver", ["native", IPOPT])
@pytest.mark.parametrize(
    ("name", "mesh"),
    [
        ("shuttle", {"nodes": 60}),
        ("shuttle", {}),
        ("delta-iii", {"nodes": 6, "segments": 3}),
        ("moon-lander", {}),
        ("goddard", {}),
        ("bryson-denham", {"nodes": 5, "segments": 10, "points": "standard"}),
    ],
)
def test_a_solve_from_its_own_solution_takes_at_most_five_iterations(name, mesh, solver):
    first = frpm.solve(problems.get(name), solver=solver, **mesh)
    again = frpm.solve(problems.get(name), solver=solver, guess=first, **mesh)
    assert again.iterations <= 5
    assert again.objective == pytest.approx(first.objective, rel=1e-7)


@pytest.mark.parametrize("segments", [10, 20, 50, 100])
def test_the_false_optimum_of_a_chattering_thrust_is_not_verified(segments):
    solution = doubted(problems.get("goddard"), "'T' chatters", nodes=4, segments=segments)
    assert solution.objective > 18555  # above the true optimum
    assert not solution.verify()


def test_standard_points_do_not_chatter_there():
    solution = frpm.solve(problems.get("goddard"), nodes=4, segments=50, points="standard")
    assert solution.verified and solution.objective == pytest.approx(18550.868, abs=0.05)


def test_refinement_on_standard_points():
    solution = frpm.solve(problems.get("shuttle"), points="standard")
    assert np.degrees(solution.objective) == pytest.approx(30.62547, abs=2e-5)


def test_a_mesh_that_misses_the_boundary_layers_raises_the_alarm():
    solution = doubted(problems.get("hypersensitive"), "does not hold", nodes=4, segments=10)
    assert solution.mesh_error > 1 and solution.objective > 10


def test_refinement_puts_short_segments_in_the_layers_and_long_ones_between():
    lengths = np.diff(frpm.solve(problems.get("hypersensitive")).phase["main"].breaks)
    assert lengths[0] < 2 and lengths[-1] < 2 and lengths.max() > 2000 and len(lengths) < 30


def test_breaks_of_the_users_own_on_the_junctions_are_exact():
    solution = frpm.solve(problems.get("bryson-denham"), nodes=4, segments=[1 / 3, 2 / 3])
    assert solution.objective == pytest.approx(4, abs=1e-7)


@pytest.mark.parametrize("accuracy", [1e-3, 1e-6, 1e-9])
def test_the_true_error_is_about_the_accuracy(accuracy):
    solution = frpm.solve(problems.get("scalar-analytic"), accuracy=accuracy)
    times = np.linspace(0, 2, 501)
    error = solution.at(times).state["y"] - 4 / (1 + 3 * np.exp(2.5 * times))
    assert solution.mesh_error <= accuracy and np.abs(error).max() < 3 * accuracy


def test_an_accuracy_that_cannot_be_had_is_said():
    noisy = frpm.Problem(
        states={"x": frpm.State(initial=0)},
        dynamics=lambda t, x, u, p: np.sin(1e7 * t),
        final_time=1,
    )
    doubted(noisy, "not to the accuracy 1e-06, for the next mesh.* would be too large")


def test_a_jump_in_the_dynamics_is_found():
    problem = frpm.Problem(
        states={"x": frpm.State(initial=0)},
        dynamics=lambda t, x, u, p: 1.0 if t < 1 / np.pi else -2.0,
        final_time=1,
    )
    assert frpm.solve(problem).final_state["x"] == pytest.approx(3 / np.pi - 2, abs=1e-5)


@pytest.mark.parametrize("mesh", [{}, {"nodes": 80}])
def test_strongly_unstable_dynamics(mesh):
    # Left alone, an error would grow by exp(60).
    a, b = np.array([[0.0, 1.0], [9.0, 0.0]]), np.array([[0.0], [1.0]])
    problem = frpm.Problem(
        states={"x": frpm.State(size=2, initial=[1, 0])},
        controls={"u": frpm.Control()},
        dynamics=lambda t, x, u, p: a @ x.x + b[:, 0] * u.u,
        running_cost=lambda t, x, u, p: x.x @ x.x + u.u**2,
        final_time=20,
    )
    solution = frpm.solve(problem, solver="native", **mesh)
    assert solution.objective == pytest.approx(solve_continuous_are(a, b, np.eye(2), 1)[0, 0])
    flight = solution.verify()
    assert flight.passed and flight.restarted


@pytest.mark.parametrize("limit", [1e3, 1e6, 1e12])
def test_bounds_that_stand_for_none_do_not_spoil_the_answer(limit):
    wide = {"lower": -limit, "upper": limit}
    problem = frpm.Problem(
        states={
            "x": frpm.State(initial=0, final=1, **wide),
            "v": frpm.State(initial=0, final=0, **wide),
        },
        controls={"u": frpm.Control(**wide)},
        dynamics=lambda t, x, u, p: [x.v, u.u - np.sin(x.x)],
        running_cost=lambda t, x, u, p: (u.u - np.sin(x.x)) ** 2,
        final_time=1,
    )
    solution = frpm.solve(problem)
    times = np.linspace(0, 1, 101)
    assert solution.objective == pytest.approx(12, rel=1e-6)
    assert solution.at(times).state["v"] == pytest.approx(6 * times * (1 - times), abs=1e-5)


@pytest.mark.parametrize(("length", "time"), [(1e-6, 1e3), (1e7, 1e-4)])
def test_the_answer_does_not_depend_on_the_units(length, time):
    problem = frpm.Problem(
        states={
            "x": frpm.State(initial=0, final=2 * length),
            "y": frpm.State(initial=0, final=2 * length),
            "v": frpm.State(initial=0),
        },
        controls={"u": frpm.Control(guess=0.5)},
        parameters={"g": 9.81 * length / time**2},
        dynamics=problems.get("brachistochrone").dynamics,
        final_time=frpm.Free(guess=time),
        terminal_cost=lambda start, end, p: end.t,
    )
    assert frpm.solve(problem).objective / time == pytest.approx(0.824338669439, rel=1e-6)


@pytest.mark.parametrize("guess", [None, 2.0, 3.0])
@pytest.mark.parametrize("turn", [2 * np.pi, 360])
def test_an_angle_without_bounds_comes_out_without_whole_turns(guess, turn):
    def dynamics(t, x, u, p):
        return [np.cos(u.heading * p.radians) - x.y, np.sin(u.heading * p.radians)]

    zermelo = frpm.Problem(
        states={"x": frpm.State(initial=3.66, final=0), "y": frpm.State(initial=-1.86, final=0)},
        controls={"heading": frpm.Control(guess=guess and guess * turn / (2 * np.pi))},
        parameters={"radians": 2 * np.pi / turn},
        dynamics=dynamics,
        final_time=frpm.Free(guess=4, lower=0.1),
        terminal_cost=lambda start, end, p: end.t,
    )
    solution = frpm.solve(zermelo)
    assert solution.objective == pytest.approx(5.458, abs=5e-4)  # Bryson and Ho
    assert np.ptp(solution.control["heading"]) == pytest.approx(turn * 135 / 360, rel=1e-2)


@pytest.mark.parametrize("unit", ["", "m"])
@pytest.mark.parametrize("options", [{}, {"nodes": 14, "solver": "slsqp"}])
def test_a_vector_of_positions_and_speeds_with_a_tiny_cost(options, unit):
    n, duration, start = 0.0011, 4000, np.array([-1000.0, -2000, 0, 0])
    a = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [3 * n**2, 0, 0, 2 * n], [0, 0, -2 * n, 0]])
    b = np.eye(4)[:, 2:]
    rendezvous = frpm.Problem(
        states={"s": frpm.State(size=4, initial=start, final=0, unit=unit)},
        controls={"push": frpm.Control(size=2)},
        dynamics=lambda t, x, u, p: a @ x.s + b @ u.push,
        running_cost=lambda t, x, u, p: u.push @ u.push,
        final_time=duration,
    )
    flow = expm(np.block([[-a, b @ b.T], [0 * a, a.T]]) * duration)
    gramian, miss = flow[4:, 4:].T @ flow[:4, 4:], flow[4:, 4:].T @ start
    least = miss @ np.linalg.solve(gramian, miss)
    assert frpm.solve(rendezvous, **options).objective == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("mesh", [{}, {"nodes": 6}])
def test_a_last_rate_that_affects_nothing_follows_the_others(mesh):
    ramp = frpm.Problem(
        states={"a": frpm.State(initial=0)},
        controls={"b": frpm.Control(initial=0, rate_lower=-1, rate_upper=1)},
        dynamics=lambda t, x, u, p: u.b,
        terminal_cost=lambda start, end, p: end.a,
        maximize=True,
        duration=1,
    )
    solution = frpm.solve(ramp, tol=1e-10, **mesh)  # the last rate is off by about 10 √tol
    assert solution.objective == pytest.approx(0.5)
    assert solution.control["b"] == pytest.approx(solution.time, abs=3e-4)


def test_idle_rate_limits_are_not_taken_for_chatter():
    shuttle, limits = problems.get("shuttle"), {"rate_lower": -0.02, "rate_upper": 0.02}
    controls = {name: replace(control, **limits) for name, control in shuttle.controls.items()}
    solution = frpm.solve(shuttle.replace(controls=controls), nodes=5, segments=10)
    assert solution.verified and np.degrees(solution.objective) == pytest.approx(30.625, abs=5e-3)
