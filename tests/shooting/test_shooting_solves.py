import json
import pickle

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import frpm
from frpm import problems
from frpm.cli.app import run

ASCENT = problems.get("lunar-ascent")


def one_state(rate, final_time, initial=1.0, final=None, **more):
    return frpm.Problem(
        method="shooting",
        states={"y": frpm.State(initial=initial, final=final)},
        controls={"c": frpm.Control(guess=0)},
        final_time=final_time,
        dynamics=lambda t, x, u, p: {"y": rate(x.y, u.c)},
        running_cost=lambda t, x, u, p: u.c**2,
        **more,
    )


def test_a_problem_with_no_constraint_and_its_objectives_error():
    solution = frpm.solve(problems.get("scalar-analytic"), method="shooting")
    exact = -4 / (1 + 3 * np.exp(5))
    assert solution.objective == pytest.approx(exact, rel=1e-6)
    assert abs(solution.objective / exact - 1) < 2 * solution.mesh_error < 2e-6


def test_a_problem_with_nothing_to_choose_is_propagated_backward():
    problem = frpm.Problem(
        method="shooting",
        states={"y": frpm.State(initial=1)},
        final_time=-2,
        dynamics=lambda t, x, u, p: [x.y],
    )
    solution = frpm.solve(problem)
    assert solution.verified and solution.final_state["y"] == pytest.approx(np.exp(-2), rel=1e-10)
    assert "knots" not in solution.message
    with pytest.warns(frpm.SolveWarning, match="The state y dips to"):
        bounded = frpm.solve(problem.replace(states={"y": frpm.State(initial=1, lower=0.5)}))
    assert bounded.status == "infeasible"


def test_constant_controls_on_uneven_knots_find_a_switch_and_keep_their_bounds():
    problem = frpm.Problem(
        states={"x": frpm.State(initial=0, final=1), "v": frpm.State(initial=0, final=0)},
        controls={"a": frpm.Control(lower=-1, upper=3)},
        final_time=frpm.Free(guess=2),
        dynamics=lambda t, x, u, p: [x.v, u.a],
        terminal_cost=lambda start, end, p: end.t,
    )
    steps = frpm.solve(problem, method="shooting", interpolation="constant", knots=[0.25, 0.6])
    assert steps.final_time == pytest.approx(np.sqrt(8 / 3), abs=1e-7)
    assert steps.at([0.1, 0.5, 1.5]).control["a"] == pytest.approx([3, -1, -1], abs=1e-6)
    assert steps.verify()
    # A cubic that rang beyond the bounds would beat the true optimum, and fail verification.
    smooth = frpm.solve(problem, method="shooting", knots=9)
    assert smooth.final_time > steps.final_time
    assert smooth.verify().propagation_error["v"].max < 1e-8


def test_a_limit_that_is_broken_between_its_points_is_reported():
    problem = problems.get("bryson-denham")
    with pytest.warns(frpm.SolveWarning, match=r"x peaks at 0\.2.* limit_points"):
        loose = frpm.solve(problem, method="shooting", knots=5, limit_points=[0.1, 0.9])
    assert loose.converged and not loose.verified and not loose.verify()
    held = frpm.solve(problem, method="shooting", interpolation="linear", knots=[1 / 3, 2 / 3])
    assert held.verified
    assert held.objective == pytest.approx(4, abs=2e-3)


def test_a_path_limits_multiplier_is_a_density():
    problem = one_state(
        lambda y, c: c,
        2,
        terminal_cost=lambda start, end, p: -4 * end.y,
        constraints={"most": frpm.PathConstraint(lambda t, x, u, p: u.c, upper=0.5)},
    )
    solution = frpm.solve(problem, knots=3, interpolation="linear", limit_points=3)
    assert solution.multiplier["most"] == pytest.approx(3, abs=1e-5)
    bounded = problem.replace(constraints={}, controls={"c": frpm.Control(upper=0.5)})
    assert frpm.solve(bounded, knots=6).multiplier["c"] == pytest.approx(3, abs=1e-5)


def test_phases_with_an_equality_along_the_path():
    solution = frpm.solve(problems.get("goddard-three-phase"), method="shooting")
    assert solution.verified and solution.verify()
    assert solution.objective == pytest.approx(18550.871864, rel=1e-7)


def test_segments_hold_an_unstable_arc():
    solution = frpm.solve(one_state(lambda y, c: y + c, 40, final=0), segments=20, knots=81)
    assert solution.verified
    assert solution.objective == pytest.approx(2, rel=1e-3)


def test_a_guess_that_cannot_be_propagated_whole_is_retried_in_segments():
    solution = frpm.solve(one_state(lambda y, c: y**2 + c, 2, final=1), knots=17)
    assert solution.verified and "8 segments" in solution.message
    reference = frpm.solve(one_state(lambda y, c: y**2 + c, 2, final=1), method="collocation")
    assert solution.objective == pytest.approx(reference.objective, rel=1e-4)


def test_a_propagation_that_fails_names_the_time_and_the_state():
    with pytest.raises(
        frpm.ProblemError, match=r"at t = 1, state 'y' blows up.* Use more segments"
    ):
        frpm.solve(one_state(lambda y, c: y**2 + c, 2), segments=1)
    with pytest.raises(frpm.ProblemError, match=r"at t = 0\.0\d+, the limit of .* state 'y'"):
        frpm.solve(one_state(lambda y, c: c - 1e6 * y, 2))
    with pytest.raises(frpm.ProblemError, match="limit of 3 steps"):
        frpm.solve(ASCENT, max_steps=3)


def test_an_impossible_problem_is_explained():
    with pytest.warns(frpm.SolveWarning, match="the final value of 'y' misses"):
        solution = frpm.solve(one_state(lambda y, c: np.tanh(c), 1, final=5), knots=3, segments=1)
    assert not solution.converged and not solution.verified


def test_too_few_fixed_steps_are_found_out_and_more_are_chosen():
    problem = problems.get("orbit-raising")
    options = {"method": "shooting", "knots": 5, "integrator": "rk4", "limit_points": 2}
    with pytest.warns(frpm.SolveWarning, match="relative error .* more steps"):
        coarse = frpm.solve(problem, steps=60, **options)
    assert coarse.converged and coarse.mesh_error > 1e-3
    chosen = frpm.solve(problem, **options)
    assert chosen.verified and chosen.mesh_error < 1e-6 and chosen.settings["steps"] > 100


def test_a_rate_that_jumps_keeps_its_exact_derivatives():
    # The crossing of y = 2 comes after 1/(1 + c), so y(2) = 8 - 3/(1 + c) + 2c.
    problem = one_state(
        lambda y, c: c + (1 if y < 2 else 4), 2, terminal_cost=lambda start, end, p: -end.y
    )
    solution = frpm.solve(problem, interpolation="constant", knots=2)
    c = solution.control["c"][0]
    assert 4 * c == pytest.approx(2 + 3 / (1 + c) ** 2, abs=1e-7)
    assert solution.deriv == "dual" and solution.verified


def test_a_model_that_drops_the_imaginary_part_is_differenced_and_says_so():
    line = CubicSpline([-9, 0, 9], [9, 0, -9])
    problem = one_state(lambda y, c: float(line(y)) + c, 1, final=0)
    with pytest.warns(frpm.TracingWarning, match="drop the imaginary part"):
        solution = frpm.solve(problem, deriv="complex", knots=5)
    assert solution.verified and solution.deriv == "cd3"
    assert solution.objective == pytest.approx(2 / np.expm1(2), rel=1e-5)


def test_limits_on_the_solve_end_it():
    seen = []
    for status, options in (
        ("iteration_limit", {"max_iterations": 2}),
        ("time_limit", {"time_limit": 0}),
        ("stopped", {"callback": lambda progress: seen.append(progress) or True}),
    ):
        with pytest.warns(frpm.SolveWarning):
            assert frpm.solve(ASCENT, **options).status == status
    assert seen[0].objective == pytest.approx(300)


def test_a_solution_is_saved_loaded_pickled_and_plotted(tmp_path):
    problem = problems.get("transfer-impulsive")
    solution = frpm.solve(problem)
    solution.save(tmp_path / "transfer.h5")
    for copy in (frpm.load(tmp_path / "transfer.h5"), pickle.loads(pickle.dumps(solution))):
        assert dict(copy.settings) == dict(solution.settings)
        assert (copy.at(9000.0).state["r"] == solution.at(9000.0).state["r"]).all()
        assert copy.verify(problem)
        assert frpm.solve(problem, guess=copy).iterations <= 3
    solution.plot("v", path=tmp_path / "transfer.png")
    assert (tmp_path / "transfer.png").stat().st_size > 1000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nodes": 20}, "nodes is an option of collocation, and this problem's default"),
        ({"points": "standard"}, "points is an option of collocation"),
        ({"coarse_first": False}, "coarse_first is an option of collocation"),
        ({"method": "collocation", "knots": 5}, "knots is an option of shooting"),
        ({"method": "collocation", "steps": 5}, "steps is an option of shooting"),
        ({"method": "shoot"}, "method is 'shoot'"),
        ({"interpolation": "hull"}, "interpolation is 'hull'"),
        ({"interpolation": "quadratic", "knots": 2}, "at least 3"),
        ({"knots": 1}, "knots is 1"),
        ({"knots": 2.5}, "knots is 2.5"),
        ({"knots": [0.5, 0.2]}, "must increase"),
        ({"knots": [0, np.nan]}, "knots"),
        ({"knots": {"mian": 5}}, "mian"),
        ({"knots": 5, "accuracy": 1e-4}, "give only one"),
        ({"segments": 1500}, "at most 2000 variables"),
        ({"limit_points": []}, "limit_points lists 0"),
        ({"integrator": "euler"}, "integrator is 'euler'"),
        ({"steps": 20}, "steps does not apply to the integrator dop853"),
        ({"integrator": "rk4", "integration_tol": 1e-8}, "integration_tol does not apply"),
        ({"integration_tol": 0}, "integration_tol is 0"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(frpm.ProblemError, match=message):
        frpm.solve(ASCENT, **options)


def test_the_command_line(capfd):
    flags = "--interpolation linear --knots 0.25,0.5,0.75 --integrator rk4 --steps 20"
    assert run(["solve", "lunar-ascent", "--json", *flags.split()]) == 0
    report = json.loads(capfd.readouterr().out)
    assert report["method"] == "shooting" and report["verified"]
    assert report["final_time"] == pytest.approx(272.7060560, abs=2e-7)
    assert run(["solve", "lunar-ascent", "--segments", "2"]) == 0
    assert "cubic controls on 5 knots" in capfd.readouterr().out
    assert run(["solve", "lunar-ascent", "--knots", "many"]) == 2
    assert "--knots is 'many'" in capfd.readouterr().err
