"""Optima that rest on a corner of the model, against closed forms."""

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.optimize import minimize_scalar

import frpm
from frpm import Control, Free, PathConstraint, Problem, State

# A unit mass goes 100 m in 30 s, from rest to rest, with at most 1 m/s². On the least fuel it burns
# for BURN at each end. The primer is ±1 at the two switches, and linear in time.
COAST = np.sqrt(500)
BURN = (30 - COAST) / 2
ALONG = np.array([0.6, 0.8, 0.0])
DRAG = frpm.Table([0, 10, 20, 25, 30, 40], [9, 6, 3, 2, 5, 12], method="linear")
UP = np.array([0, 0, 1.0])


def cart(running_cost, **changes):
    arguments = {
        "states": {"x": State(initial=0, final=100), "v": State(initial=0, final=0)},
        "controls": {"a": Control(lower=-1, upper=1)},
        "dynamics": lambda t, x, u, p: [x.v, u.a],
        "final_time": 30,
    }
    return Problem(running_cost=running_cost, **arguments | changes)


def in_space(thrust, **controls):
    return Problem(
        states={
            "r": State(size=3, initial=0, final=100 * ALONG),
            "v": State(size=3, initial=0, final=0),
        },
        controls=controls,
        dynamics=lambda t, x, u, p: {"r": x.v, "v": thrust(u)},
        running_cost=lambda t, x, u, p: norm(thrust(u)),
        constraints={"engine": PathConstraint(lambda t, x, u, p: norm(thrust(u)), upper=1)},
        final_time=30,
    )


def solved(problem, **options):
    solution = frpm.solve(problem, solver="native", **options)
    assert solution.verified and [f for f in solution.findings if f.kind == "equivalent"]
    assert "Smoothing" not in solution.message
    return solution


def primer(times):
    return 2 * (times - 15) / COAST


def test_an_absolute_value_with_its_costates_and_multipliers():
    solution = solved(cart(lambda t, x, u, p: abs(u.a)), accuracy=1e-12)
    assert solution.objective == pytest.approx(2 * BURN, rel=1e-9)
    assert solution.costate["x"] == pytest.approx(-2 / COAST, abs=1e-6)
    # The objective is stationary in a switch's time, so that is found to the root of the accuracy.
    assert solution.costate["v"] == pytest.approx(primer(solution.time), rel=1e-6, abs=1e-6)
    assert set(solution.control) == {"a"} and solution.verify().passed
    assert set(solution.multiplier) == {
        "x",
        "v",
        "a",
        "x.initial",
        "v.initial",
        "x.final",
        "v.final",
    }
    # On a bound, the multiplier is what the primer has beyond the price of the fuel.
    beyond = -np.sign(primer(solution.time)) * np.maximum(np.abs(primer(solution.time)) - 1, 0)
    assert solution.multiplier["a"][1:] == pytest.approx(beyond[1:], abs=1e-4)


def test_fixed_thrusters_need_no_finer_mesh_than_controls_split_by_hand():
    both_ways = Control(size=3, lower=0, upper=1)
    free = {"constraints": {}}
    fixed = in_space(lambda u: u.T, T=Control(size=3, lower=-1, upper=1)).replace(
        running_cost=lambda t, x, u, p: np.abs(u.T).sum(), **free
    )
    by_hand = in_space(lambda u: u.P - u.M, P=both_ways, M=both_ways).replace(
        running_cost=lambda t, x, u, p: np.sum(u.P + u.M), **free
    )
    solution, peer = solved(fixed), frpm.solve(by_hand, solver="native")
    assert solution.objective == pytest.approx(np.sum(30 - np.sqrt(900 - 400 * ALONG)), rel=1e-5)
    assert all(step.status == "optimal" for step in solution.history)
    assert solution.nodes < 2 * peer.nodes


@pytest.mark.parametrize("mass", [1, 500, 5e3, 5e4])
def test_a_little_propellant_of_a_large_mass(mass):
    states = {**cart(None).states, "m": State(initial=mass)}
    flow = cart(None, states=states, dynamics=lambda t, x, u, p: [x.v, u.a, -abs(u.a) / 300])
    solution = solved(flow.replace(terminal_cost=lambda start, end, p: end.m, maximize=True))
    assert 300 * (mass - solution.objective) == pytest.approx(2 * BURN, rel=1e-3)


def test_a_reward_for_an_absolute_value_is_not_collected_on_both_sides_at_once():
    # u² − |u| is least at u = ±1/2, and the end is reached at 1/2 throughout.
    well = Problem(
        states={"x": State(initial=0, final=0.5)},
        controls={"u": Control(lower=-1, upper=1)},
        dynamics=lambda t, x, u, p: [u.u],
        running_cost=lambda t, x, u, p: u.u**2 - abs(u.u),
        final_time=1,
    )
    solution = frpm.solve(well, solver="native")
    assert solution.verified and solution.objective == pytest.approx(-0.25, abs=1e-6)


def test_fuel_that_must_be_spent_is_not_spent_on_both_sides_at_once():
    # The least effort needs only 10 of it.
    spent = frpm.IntegralConstraint(lambda t, x, u, p: abs(u.a), equals=12)
    solution = frpm.solve(cart(lambda t, x, u, p: u.a**2, constraints={"spent": spent}))
    assert solution.verified
    times = np.linspace(0, 30, 30_001)
    assert np.trapezoid(abs(solution.at(times).control["a"]), times) == pytest.approx(12, rel=1e-3)


def test_a_lifting_is_not_followed_by_the_model_as_written_on_a_given_mesh():
    with pytest.warns(frpm.SolveWarning, match="between its nodes"):
        coarse = frpm.solve(cart(lambda t, x, u, p: abs(u.a)), nodes=40, solver="native")
    assert all(step.status == "optimal" for step in coarse.history)


def test_a_norm_with_its_costates_and_multipliers():
    solution = solved(in_space(lambda u: u.T, T=Control(size=3)), accuracy=1e-12)
    assert solution.objective == pytest.approx(2 * BURN, rel=1e-9)
    assert solution.costate["r"] == pytest.approx(
        np.tile(-2 / COAST * ALONG, (len(solution.time), 1)), abs=1e-6
    )
    assert solution.costate["v"] == pytest.approx(np.outer(primer(solution.time), ALONG), abs=1e-6)
    assert solution.at([1, 15, 29]).control["T"] == pytest.approx(
        np.outer([1, 0, -1], ALONG), abs=1e-6
    )
    beyond = np.maximum(np.abs(primer(solution.time)) - 1, 0)
    # Beside a switch, a piece of constant control has one multiplier for all of its nodes.
    is_clear = np.abs(np.abs(primer(solution.time)) - 1) > 0.01
    is_clear[0] = False
    assert solution.multiplier["engine"][is_clear] == pytest.approx(beyond[is_clear], abs=1e-4)
    assert solution.verify().passed


@pytest.mark.parametrize(
    "problem",
    [
        cart(lambda t, x, u, p: np.sqrt(u.a**2)),
        cart(lambda t, x, u, p: u.a if u.a > 0 else -u.a),
        cart(lambda t, x, u, p: 2 * max(u.a, 0)),
        cart(lambda t, x, u, p: np.interp(u.a, [-1, 0, 1], [1, 0, 1])),
        in_space(lambda u: [u.a, u.b, 0], a=Control(), b=Control()),
        in_space(lambda u: u.T / 1000, T=Control(size=3, lower=-900, upper=900, guess=10)),
        in_space(lambda u: u.T, T=Control(size=3, final=-ALONG)),
    ],
    ids=["root", "if", "max", "interp", "scalars", "scaled and bounded", "with an end value"],
)
def test_however_the_least_fuel_is_written(problem):
    assert solved(problem).objective == pytest.approx(2 * BURN, rel=1e-6)


def test_the_bounds_of_a_vector_keep_their_multipliers():
    boxed = in_space(lambda u: u.T, T=Control(size=3, lower=-0.8, upper=0.8)).replace(
        constraints={}
    )
    solution = solved(boxed)
    # H is stationary in each component: λ + T/|T| + η = 0 wherever the engine is on.
    thrust, is_on = solution.control["T"], norm(solution.control["T"], axis=1) > 0.5
    is_on[0] = False
    direction = thrust[is_on] / norm(thrust[is_on], axis=1, keepdims=True)
    assert np.abs(thrust).max() == pytest.approx(0.8, abs=1e-7)
    balance = solution.costate["v"][is_on] + direction + solution.multiplier["T"][is_on]
    assert np.median(np.abs(balance).max(axis=1)) < 1e-6 < np.abs(solution.multiplier["T"]).max()


def test_a_budget_of_fuel_as_an_integral_constraint():
    fuel = frpm.IntegralConstraint(lambda t, x, u, p: abs(u.a), upper=2 * BURN)
    quickest = cart(None, final_time=Free(guess=25), constraints={"fuel": fuel})
    solution = solved(quickest.replace(terminal_cost=lambda start, end, p: end.t), accuracy=1e-8)
    assert solution.final_time == pytest.approx(30, rel=1e-6)
    # T = 200/fuel + fuel/2
    assert solution.multiplier["fuel"] == pytest.approx(50 / BURN**2 - 0.5, rel=1e-3)


def test_a_control_that_rests_on_the_corner_of_a_table():
    cruise = Problem(
        states={"x": State(initial=0, final=1000)},
        controls={"v": Control(lower=1, upper=40, guess=12)},
        dynamics=lambda t, x, u, p: u.v,
        running_cost=lambda t, x, u, p: DRAG(u.v),
        final_time=Free(guess=60),
    )
    solution = solved(cruise)
    assert solution.objective == pytest.approx(1000 * 2 / 25, rel=1e-6)
    assert solution.control["v"] == pytest.approx(25, rel=1e-6)
    assert solution.costate["x"] == pytest.approx(-2 / 25, rel=1e-6)


def test_a_state_that_rests_on_the_corner_of_a_table():
    """Toward the knot a = −λ falls as the table's slope k, so each ramp lasts √(2·3/k)."""
    cruise = Problem(
        states={"v": State(initial=22, final=28)},
        controls={"a": Control()},
        dynamics=lambda t, x, u, p: u.a,
        running_cost=lambda t, x, u, p: DRAG(x.v) + u.a**2 / 2,
        final_time=20,
    )
    solution = solved(cruise, accuracy=1e-10)
    ramps = sum(2 / 3 * 3**1.5 * np.sqrt(2 * k) for k in (0.2, 0.6))
    assert solution.objective == pytest.approx(40 + ramps, rel=1e-9)
    time = solution.time
    costate = -0.2 * np.maximum(np.sqrt(30) - time, 0) - 0.6 * np.maximum(
        time - 20 + np.sqrt(10), 0
    )
    is_clear = np.abs(time[:, None] - [np.sqrt(30), 20 - np.sqrt(10)]).min(axis=1) > 0.5
    assert solution.costate["v"][is_clear] == pytest.approx(costate[is_clear], abs=1e-6)


def test_a_clip_is_the_same_as_bounds():
    def effort(t, x, u, p):
        return u.a**2

    bounded = frpm.solve(
        cart(effort, controls={"a": Control(lower=-0.5, upper=0.5)}), accuracy=1e-8
    )
    clipped = cart(effort, controls={"a": Control()})
    clipped = clipped.replace(dynamics=lambda t, x, u, p: [x.v, np.clip(u.a, -0.5, 0.5)])
    assert solved(clipped).objective == pytest.approx(bounded.objective, rel=1e-6)


@pytest.mark.parametrize("miss", [lambda r: norm(r - ALONG), lambda r: np.abs(r - ALONG).sum()])
def test_a_terminal_cost_that_goes_to_zero(miss):
    problem = Problem(
        states={"r": State(size=3, initial=0)},
        controls={"v": Control(size=3)},
        dynamics=lambda t, x, u, p: u.v,
        running_cost=lambda t, x, u, p: u.v @ u.v,
        terminal_cost=lambda start, end, p: 5 * miss(end.r),
        final_time=1,
    )
    solution = solved(problem)
    assert solution.objective == pytest.approx(1, rel=1e-6) and not solution.parameter
    assert solution.costate["r"][-1] == pytest.approx(-2 * ALONG, abs=1e-6)


@pytest.mark.parametrize("method", ["collocation", "shooting"])
def test_an_impulse_that_hohmanns_transfer_does_not_need(method):
    half = np.pi * 1.25**1.5

    def coast(**ends):
        def turned(t, angle):
            return np.array([np.cos(angle + np.pi * t / half), np.sin(angle + np.pi * t / half)])

        return frpm.Phase(
            states={
                "r": State(size=2, guess=lambda t: (1 + 0.5 * t / half) * turned(t, 0), **ends),
                "v": State(size=2, guess=lambda t: 0.9 * turned(t, np.pi / 2)),
            },
            dynamics=lambda t, x, u, p: {"r": x.v, "v": -x.r / norm(x.r) ** 3},
            duration=half / 2,
        )

    def total(start, end, p):
        return norm(start.v - [0, 1]) + norm(p.dv) + norm(end.v - [0, -(1.5**-0.5)])

    transfer = Problem(
        phases={"out": coast(initial=[1, 0]), "on": coast(final=[-1.5, 0])},
        parameters={"dv": Free(size=2, guess=[0.05, 0.02])},
        links={"midway": frpm.Link("out", "on", jump=lambda end, p: {"v": p.dv})},
        terminal_cost=total,
    )
    solution = solved(transfer, method=method)
    hohmann = np.sqrt(1.2) - 1 + (1 - np.sqrt(0.8)) / np.sqrt(1.5)
    assert solution.objective == pytest.approx(hohmann, rel=1e-6)
    assert list(solution.parameter) == ["dv"] and norm(solution.parameter["dv"]) < 1e-6


def pointing(running_cost=None, **constraints):
    """Move as far in x as can be, along a unit vector that is guessed to point straight up."""
    return Problem(
        states={"r": State(size=3, initial=0)},
        controls={"d": Control(size=3, guess=UP)},
        dynamics=lambda t, x, u, p: u.d,
        running_cost=running_cost,
        terminal_cost=lambda start, end, p: -end.r[0],
        constraints={"unit": PathConstraint(lambda t, x, u, p: u.d @ u.d, equals=1), **constraints},
        final_time=1,
    )


def test_a_limit_on_an_arccos_keeps_its_multiplier():
    solution = solved(
        pointing(cone=PathConstraint(lambda t, x, u, p: np.arccos(u.d @ UP), upper=0.3))
    )
    assert solution.objective == pytest.approx(-np.sin(0.3), rel=1e-6)
    assert solution.multiplier["cone"] == pytest.approx(np.cos(0.3), rel=1e-6)

    def room(t, x, u, p):
        return 10 - np.degrees(np.arccos(np.clip(u.d @ UP / norm(u.d), -1, 1)))

    solution = solved(pointing(cone=PathConstraint(room, lower=0)))
    assert solution.objective == pytest.approx(-np.sin(np.radians(10)), rel=1e-6)


def test_the_square_of_a_small_arccos():
    solution = solved(pointing(lambda t, x, u, p: 50 * np.arccos(u.d @ UP) ** 2), accuracy=1e-9)
    best = minimize_scalar(lambda angle: 50 * angle**2 - np.sin(angle))
    assert solution.objective == pytest.approx(best.fun, rel=1e-6)


def test_a_slew_that_comes_to_rest_on_the_square_of_an_arccos():
    """A regulator of the angle, from 1 rad: J = 5·tanh(T/5)."""
    target = np.array([np.cos(1), 0.6 * np.sin(1), 0.8 * np.sin(1)])
    slew = Problem(
        states={"b": State(size=3, initial=[1, 0, 0])},
        controls={"w": Control(size=3)},
        dynamics=lambda t, x, u, p: np.cross(u.w, x.b),
        running_cost=lambda t, x, u, p: np.arccos(x.b @ target / norm(x.b)) ** 2 + 25 * u.w @ u.w,
        final_time=120,
    )
    solution = frpm.solve(slew, solver="native")
    assert solution.verified and solution.objective == pytest.approx(5 * np.tanh(24), rel=1e-7)


def test_a_norm_that_stays_clear_of_zero_keeps_its_sensitivities():
    """Least ∫ |a|²/2 + k·|a| dt for a change of speed of 1: a is steady, and J = 1/2 + k."""
    push = Problem(
        states={"v": State(size=3, initial=0, final=ALONG)},
        controls={"a": Control(size=3)},
        parameters={"k": 0.3},
        dynamics=lambda t, x, u, p: u.a,
        running_cost=lambda t, x, u, p: u.a @ u.a / 2 + p.k * norm(u.a),
        final_time=1,
    )
    assert solved(push).sensitivity("k").objective == pytest.approx(1, rel=1e-6)


def test_a_solution_on_a_corner_is_saved_and_is_a_guess(tmp_path):
    problem = in_space(lambda u: u.T, T=Control(size=3))
    solved(problem).save(tmp_path / "fuel.h5")
    again = solved(problem.replace(final_time=32), guess=frpm.load(tmp_path / "fuel.h5"))
    assert again.objective == pytest.approx(32 - np.sqrt(32**2 - 400), rel=1e-6)
