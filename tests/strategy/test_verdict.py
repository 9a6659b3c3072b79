"""A verified answer is right, whatever the guess, the bounds, the units and the method.

Each file in `misleading` is a problem on which a solver meets its tolerance at a wrong answer.
"""

import runpy
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

import frpm
from frpm import BoundaryConstraint, Control, Free, PathConstraint, Phase, State

FOLDER = Path(__file__).parent / "misleading"
# Those that cannot be solved as they are stated: the kind of their fault, and what it names.
REFUSED = {
    "log_utility_unbounded": ("unbounded", ""),
    "rounded_cost": ("misleading_derivative", "x"),
}
SOLVABLE = sorted({path.stem for path in FOLDER.glob("*.py")} - set(REFUSED))


@cache
def case(name):
    return runpy.run_path(str(FOLDER / f"{name}.py"))


def solve(problem, **options):
    with warnings.catch_warnings(action="ignore", category=frpm.SolveWarning):
        return frpm.solve(problem, **{"solver": "native"} | options)


def is_right(name, solution):
    expected, tolerance = case(name)["EXPECTED"], case(name)["TOLERANCE"]
    return expected is not None and abs(solution.objective - expected) <= tolerance


def kinds(solution):
    return [found.kind for found in solution.findings]


def cart(**changes):
    """From rest to rest over a unit of length and of time, for which the least effort is 12."""
    given = {
        "states": {"x": State(initial=0, final=1), "v": State(initial=0, final=0)},
        "controls": {"u": Control()},
        "final_time": 1,
        "dynamics": lambda t, x, u, p: [x.v, u.u],
        "running_cost": lambda t, x, u, p: u.u**2,
    }
    return frpm.Problem(**given | changes)


@pytest.mark.parametrize("name", SOLVABLE)
def test_a_misleading_problem_is_solved(name):
    solution = solve(case(name)["problem"])
    assert solution.verified and is_right(name, solution)
    assert solution.verify().passed


@pytest.mark.parametrize("name", REFUSED)
def test_one_that_cannot_be_names_its_cause(name):
    solution = solve(case(name)["problem"])
    assert not solution.verified
    assert (solution.findings[0].kind, solution.findings[0].name) == REFUSED[name]


def test_an_objective_that_grows_slowly_without_limit_is_unbounded():
    assert solve(case("log_utility_unbounded")["problem"]).status == "unbounded"


OTHER_WAYS = {
    "shooting": {"method": "shooting"},
    "fixed mesh": {"nodes": 5, "segments": 8},
    "ipopt": pytest.param({"solver": "ipopt"}, marks=pytest.mark.ipopt),
}
QUICK = [
    "big_m", "cruise_then_dock", "far_from_origin", "flat_inflection", "flat_worst_point",
    "keep_out_circle", "log_utility_unbounded", "narrow_if_on_state", "rounded_cost",
    "vanished_phase", "wall_at_earth_radius", "weak_control", "wide_bound_control",
]  # fmt: skip


@pytest.mark.parametrize("options", OTHER_WAYS.values(), ids=OTHER_WAYS)
@pytest.mark.parametrize("name", QUICK)
def test_no_other_method_verifies_a_wrong_answer(name, options):
    solution = solve(case(name)["problem"], max_iterations=500, **options)
    expected, tolerance = case(name)["EXPECTED"], case(name)["TOLERANCE"]
    if solution.verified and not is_right(name, solution):  # as a fixed mesh may be, if it says so
        assert "nodes" in options
        assert abs(solution.objective - expected) < tolerance + 10 * solution.objective_error < 0.1


def test_the_loss_by_a_small_jump_is_in_the_objective_error():
    solution = solve(case("small_jump")["problem"], nodes=4, segments=10)
    loss = solution.objective - case("small_jump")["EXPECTED"]
    assert 0 < loss < 10 * solution.objective_error < 100 * loss


@pytest.mark.parametrize("nodes", [6, 12, 24])
def test_the_objective_error_follows_that_of_a_coarse_mesh(nodes):
    solution = solve(frpm.problems.get("bryson-denham"), nodes=nodes)
    error = abs(solution.objective - 4)
    assert error / 10 < solution.objective_error < 100 * error


@pytest.mark.parametrize("points", ["flipped", "standard"])
@pytest.mark.parametrize("ramp", [0.065, 0.175, 0.24])
@pytest.mark.parametrize("drift", [0, 2])
def test_a_junction_just_beside_a_break_is_resolved(drift, ramp, points):
    # Relative to the drift, the speed rises along a parabola to its limit, and falls the same way.
    top = 1 / (1 - 2 * ramp / 3)
    problem = cart(
        states={"x": State(initial=0, final=1 + drift / 2), "v": State(initial=0, final=drift)},
        constraints={"speed": PathConstraint(lambda t, x, u, p: x.v - drift * t, upper=top)},
    )
    solution, least = solve(problem, points=points), 8 * top**2 / (3 * ramp) + drift**2
    assert solution.verified and solution.objective == pytest.approx(least, rel=1e-6)
    assert abs(solution.objective - least) < 10 * solution.objective_error


@pytest.mark.parametrize("mesh", [{"nodes": 12}, {"nodes": 3, "segments": 30}, {}])
def test_the_objective_error_includes_what_the_end_values_of_a_control_cost(mesh):
    # The control may jump, so its end values cost nothing in the limit of a fine mesh.
    solution = solve(cart(controls={"u": Control(initial=0, final=0)}), **mesh)
    assert solution.verified
    assert solution.objective_error == pytest.approx(solution.objective - 12, rel=0.5)


@pytest.mark.parametrize("maximize", [False, True])
def test_the_objective_error_includes_that_of_an_integral_constraint(maximize):
    # The greatest steady speed v with ∫ v² / (1.05 - t) dt = v² ln 21 ≤ 1.
    fuel = frpm.IntegralConstraint(lambda t, x, u, p: p.v**2 / (1.05 - t), upper=1)
    problem = frpm.Problem(
        states={"x": State(initial=0)},
        parameters={"v": Free(guess=1)},
        dynamics=lambda t, x, u, p: [p.v],
        constraints={"fuel": fuel},
        terminal_cost=lambda start, end, p: end.x if maximize else -end.x,
        maximize=maximize,
        final_time=1,
    )
    solution = solve(problem, nodes=4, segments=4)
    error = abs(abs(solution.objective) - np.log(21) ** -0.5)
    assert solution.objective_error == pytest.approx(error, rel=0.1)


def test_a_penalty_that_is_not_paid_does_not_hide_the_rest_of_the_cost():
    soft = cart(
        states={"x": State(initial=0), "v": State(initial=0, final=0)},
        controls={"u": Control(lower=-100, upper=1e5)},
        terminal_cost=lambda start, end, p: 1e9 * (end.x - 1) ** 2,
    )
    solution = solve(soft)
    assert solution.verified and solution.objective == pytest.approx(12, rel=1e-5)


def test_a_target_that_is_a_constraint_is_met_far_from_the_origin():
    there = BoundaryConstraint(lambda start, end, p: end.x - 1e10, equals=1)
    states = {"x": State(initial=1e10), "v": State(initial=0, final=0)}
    solution = solve(cart(states=states, constraints={"there": there}))
    assert solution.verified and solution.objective == pytest.approx(12, rel=1e-4)


@pytest.mark.parametrize("cost", [lambda t, x, u, p: u.u, lambda t, x, u, p: x.x**2 + u.u**2])
def test_an_optimum_that_is_at_rest_is_verified(cost):
    states = {"x": State(initial=0), "v": State(initial=0)}
    solution = solve(
        cart(states=states, controls={"u": Control(lower=0, upper=1)}, running_cost=cost)
    )
    assert solution.verified and abs(solution.objective) <= solution.objective_error < 1e-6
    assert solution.verify().passed


@pytest.mark.parametrize("shift", [1e-3, 0.1, 1, 100])
def test_a_small_departure_from_an_orbit_is_not_verified_at_a_wrong_cost(shift):
    mu, radius, duration = 3.986004418e14, 6778e3, 1500
    n = np.sqrt(mu / radius**3)

    def on_orbit(t, lead=0.0):
        return radius * np.array([np.cos(n * t + lead), np.sin(n * t + lead)])

    def velocity(t, lead=0.0):
        return n * on_orbit(t, lead + np.pi / 2)

    problem = cart(
        states={
            name: State(size=2, initial=f(0), final=f(duration, shift / radius), guess=f, unit="m")
            for name, f in {"r": on_orbit, "v": velocity}.items()
        },
        controls={"u": Control(size=2)},
        dynamics=lambda t, x, u, p: {"r": x.v, "v": u.u - mu * x.r / np.linalg.norm(x.r) ** 3},
        running_cost=lambda t, x, u, p: u.u @ u.u,
        final_time=duration,
    )
    # The least effort of the Clohessy-Wiltshire equations, by their Gramian.
    a = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [3 * n**2, 0, 0, 2 * n], [0, 0, -2 * n, 0]])
    blocks = expm(duration * np.block([[-a, np.diag([0, 0, 1, 1])], [0 * a, a.T]]))
    least = shift**2 * np.linalg.inv(blocks[4:, 4:].T @ blocks[:4, 4:])[1, 1]
    solution = solve(problem)
    assert not solution.verified or solution.objective == pytest.approx(least, rel=1e-4, abs=0)
    if shift >= 0.1:
        assert solve(problem, nodes=20).objective == pytest.approx(least, rel=1e-4, abs=0)


def test_a_burn_of_a_second_after_a_coast_of_months_is_timed_to_rounding():
    end = 200 * 86400
    solution = solve(
        cart(
            states={"v": State(initial=0, final=2)},
            dynamics=lambda t, x, u, p: [u.u * (t > end - 1)],
            final_time=end,
        )
    )
    assert solution.verified and abs(solution.objective - 4) < solution.objective_error < 4e-6


def test_a_scale_that_the_user_gave_stays_and_cannot_loosen_the_verdict():
    states = {
        "x": State(initial=0, final=1, scale=1e12),
        "v": State(initial=0, final=0, scale=1e12),
    }
    solution = solve(cart(states=states))
    assert not solution.verified or solution.objective == pytest.approx(12)
    assert solution.scaling.variables[0][0] == 1e12


def test_verify_judges_a_move_by_its_own_length():
    """The controls of a move of 1 m do not make one of 1.2 m, however far from the origin."""

    def far(gain):
        states = {"x": State(initial=1e9, final=1e9 + 1), "v": State(initial=0, final=0)}
        return cart(states=states, dynamics=lambda t, x, u, p: [gain * x.v, u.u])

    solution = solve(far(1.0))
    assert solution.verify(far(1.0)).passed
    assert solution.verify(far(1.2)).propagation_error["x"].relative == pytest.approx(0.2, rel=0.3)
    assert not solution.verify(far(1.2)).passed


@pytest.mark.parametrize("form", ["distance", "squared"])
def test_a_path_through_a_small_obstacle_fails_on_a_fixed_mesh_and_in_verify(form):
    def clearance(t, x, u, p):
        squared = (x.x - 4321) ** 2 + (x.y - 4323) ** 2
        return np.sqrt(squared) - 20 if form == "distance" else squared - 400

    route = frpm.Problem(
        states={"x": State(initial=0, final=1e4), "y": State(initial=0, final=1e4)},
        controls={"a": Control(guess=0.8)},
        final_time=Free(guess=700),
        dynamics=lambda t, x, u, p: [20 * np.cos(u.a), 20 * np.sin(u.a)],
        constraints={"clear": PathConstraint(clearance, lower=0)},
        terminal_cost=lambda start, end, p: end.t,
    )
    solution = solve(route, nodes=20)
    fault = solution.findings[0]
    assert (solution.verified, fault.kind, fault.name) == (False, "limit_exceeded", "clear")
    assert fault.time == pytest.approx(4322 * np.sqrt(2) / 20, abs=1)
    assert not solution.verify().passed


PULSES = {  # each has an integral of 1, and fits between any two of the usual samples
    "gaussian": lambda s: np.exp(-((s / 1e-5) ** 2)) / (1e-5 * np.sqrt(np.pi)),
    "tanh": lambda s: (np.tanh(s / 1e-6 + 10) - np.tanh(s / 1e-6 - 10)) / 4e-5,
    "window": lambda s: 1e3 if abs(s) < 5e-4 else 0.0,
}


@pytest.mark.parametrize("clock", ["time", "state"])
@pytest.mark.parametrize("pulse", PULSES)
def test_no_pulse_is_too_narrow(pulse, clock):
    """A constant control of −1 undoes the push."""
    problem = cart(
        states={"s": State(initial=0), "y": State(initial=0, final=0)},
        dynamics=lambda t, x, u, p: [
            1.0,
            u.u + PULSES[pulse]((t if clock == "time" else x.s) - 0.431),
        ],
    )
    solution = solve(problem)
    assert solution.verified and solution.objective == pytest.approx(1, rel=1e-4)
    coarse = solve(problem, nodes=10)  # it is cut at the edges of a window, which then suffices
    assert coarse.verified == ((pulse, clock) == ("window", "state"))
    assert not coarse.verified or coarse.objective == pytest.approx(1, rel=1e-6)


def test_a_model_that_is_not_traced_says_what_sampling_can_miss():
    with pytest.warns(frpm.TracingWarning):
        solution = frpm.solve(cart(dynamics=lambda t, x, u, p: [x.v, np.ldexp(u.u.real.item(), 0)]))
    assert solution.verified and kinds(solution) == ["sampled"]


STAIRCASES = {
    "in a rate": {"dynamics": lambda t, x, u, p: [x.v, u.u + np.floor(50 * x.x) / 1e4]},
    "in the cost": {"running_cost": lambda t, x, u, p: u.u**2 + round(100 * x.x, 5)},
    "in small units": {"running_cost": lambda t, x, u, p: u.u**2 + 1e10 * round(x.x / 1e8, 9)},
}


@pytest.mark.parametrize("changes", STAIRCASES.values(), ids=STAIRCASES)
def test_a_staircase_is_not_verified_and_has_no_sensitivities(changes):
    solution = solve(cart(parameters={"k": 1.0}, **changes), nodes=20)
    assert not solution.verified and solution.findings[0].kind == "misleading_derivative"
    with pytest.raises(frpm.ProblemError, match="steps with 'x'"):
        solution.sensitivity("k")


@pytest.mark.parametrize("method", ["collocation", "shooting"])
def test_a_rounding_that_drops_noise_is_no_staircase(method):
    # u'' = -50, so u = 6 - 12t + 25·(t - t² - 1/6), and the cost is 12 + 50 - 125/36.
    rounded = cart(running_cost=lambda t, x, u, p: u.u**2 + round(100 * x.x, 9))
    solution = solve(rounded, method=method)
    assert solution.verified and solution.objective == pytest.approx(62 - 125 / 36)


def test_a_constant_that_is_rounded_has_no_sensitivity():
    rounded = cart(parameters={"k": 1.234}, running_cost=lambda t, x, u, p: round(p.k, 1) * u.u**2)
    with pytest.raises(frpm.ProblemError, match="no derivative by 'k'"):
        solve(rounded).sensitivity("k")


def test_an_angle_that_wraps_round_is_no_staircase():
    def cost(t, x, u, p):
        return u.u**2 + np.sin(np.mod(7 * x.x, 2 * np.pi)) - np.sin(7 * x.x)

    solution = solve(cart(running_cost=cost))
    assert solution.verified and solution.objective == pytest.approx(12)


def test_a_solve_that_fails_on_a_staircase_names_the_rounding():
    steps = BoundaryConstraint(lambda start, end, p: np.floor(end.x), lower=5)
    problem = cart(
        states={"x": State(initial=0), "v": State(initial=0)}, constraints={"far": steps}
    )
    solution = solve(problem)
    assert not solution.converged
    assert ("advice", "x") in [(found.kind, found.name) for found in solution.findings]


def test_a_phase_that_is_best_left_out_is_verified_with_a_remark():
    def leg(rate, duration, **start):
        return Phase(
            states={"x": State(**start)}, dynamics=lambda t, x, u, p: [rate], duration=duration
        )

    phases = {"gain": leg(1.0, 1, initial=0), "lose": leg(-1.0, Free(guess=0.5))}
    solution = solve(frpm.Problem(phases=phases, terminal_cost=lambda s, e, p: e.x, maximize=True))
    assert solution.verified and solution.objective == pytest.approx(1)
    assert [(found.kind, found.phase) for found in solution.findings] == [
        ("vanished_phase", "lose")
    ]


def test_a_best_control_that_chatters_is_not_verified():
    """Switching between ±1 ever faster has a cost that tends to −1, which no control attains."""
    problem = cart(
        states={"x": State(initial=0)},
        controls={"u": Control(lower=-1, upper=1)},
        dynamics=lambda t, x, u, p: [u.u],
        running_cost=lambda t, x, u, p: 1e3 * x.x**2 + u.u**2 - 2 * u.u**4,
    )
    solution = solve(problem, nodes=4, segments=3)
    assert not solution.verified or solution.objective < -0.9


def test_each_case_of_a_sweep_gets_the_verdict(tmp_path):
    """The flat point stays stationary as the gain changes sign, so no Newton step leaves it."""
    problem = replace(
        case("flat_inflection")["problem"],
        parameters={"gain": -1.0},
        controls={"u": Control(lower=0, upper=1)},
        dynamics=lambda t, x, u, p: [u.u**2 + p.gain * u.u**3],
    )
    cases = frpm.sweep(problem, {"gain": [-0.5, -0.9, -1.5, -2]}, out=tmp_path / "a.db", workers=1)
    assert cases["verified"].all()
    assert cases["objective"] == pytest.approx([0, 0, -0.5, -1], abs=1e-5)


def test_the_message_states_the_accuracy_that_was_reached():
    solution = solve(frpm.problems.get("bryson-denham"), nodes=12)
    worst = solution.record.excursions[0]
    assert solution.verified and f"{worst.violation:.2g}" in solution.message
    checks = {check.name: check for check in solution.record.checks}
    assert all(check.passed for check in checks.values())
    assert checks["limits"].value == pytest.approx(worst.violation * 9, rel=0.01)


def test_a_message_keeps_the_digits_of_an_epoch():
    wall = cart(
        states={"x": State(initial=0, final=0, upper=0.05), "v": State(initial=1, final=-1)},
        initial_time=1.7e9,
        final_time=1.7e9 + 1,
    )
    assert "t = 1700000000." in str(solve(wall, nodes=8).record.excursions[0])


@pytest.mark.parametrize("form", [np.hypot, lambda dx, dy: dx**2 + dy**2])
def test_a_path_that_clips_a_small_obstacle_is_judged_by_its_depth(form):
    def line(miss):
        clear = PathConstraint(lambda t, x, u, p: form(x.x - 437, x.y + miss), lower=form(2.0, 0))
        return frpm.Problem(
            states={"x": State(initial=0), "y": State(initial=-4.37)},
            dynamics=lambda t, x, u, p: [1000, 10],
            constraints={"clear": clear},
            final_time=1,
        )

    assert not solve(line(1.5), nodes=4).verified
    assert solve(line(1.99), nodes=4).verified


@pytest.mark.parametrize("spin", [0.0, 1e-3])
def test_a_state_that_only_rounding_moves_is_at_rest(spin):
    """A symmetric body keeps its spin: the two terms of that rate cancel, but only to rounding."""
    inertia = np.array([0.013, 0.037, 0.037])

    def euler(t, x, u, p):
        return {"w": (np.array([0, *u.torque]) - np.cross(x.w, inertia * x.w)) / inertia}

    turn = frpm.Problem(
        states={"w": State(size=3, initial=[spin, 0, 0], final=[None, 3, 4], guess=[0.01, 1, 2])},
        controls={"torque": Control(size=2)},
        dynamics=euler,
        running_cost=lambda t, x, u, p: u.torque @ u.torque,
        final_time=10,
    )
    solution = frpm.solve(turn)
    # The spin only turns the transverse rate, so a steady torque along that rate is the least.
    assert solution.objective == pytest.approx((0.037 * 5) ** 2 / 10, rel=1e-6)
    assert solution.verified and not any(step.note == "rescaled" for step in solution.history)
