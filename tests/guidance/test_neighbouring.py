"""Neighbouring-optimal gains, against closed forms and against solves from nearby states."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import frpm
from frpm import Control, Free, Phase, State, problems

TIMES = np.linspace(0, 0.98, 15)


def cart(**changes):
    problem = frpm.Problem(
        states={"x": State(initial=1, final=0), "v": State(initial=0, final=0)},
        controls={"u": Control()},
        final_time=1,
        dynamics=lambda t, x, u, p: [x.v, u.u],
        running_cost=lambda t, x, u, p: u.u**2 / 2,
    )
    return problem.replace(**changes)


def scalar(final=None, **changes):
    states = {"x": State(initial=1, final=final)}
    return cart(**{"states": states, "dynamics": lambda t, x, u, p: u.u, **changes})


def law_of(problem, **options):
    with warnings.catch_warnings(action="ignore", category=frpm.SolveWarning):
        return frpm.solve(problem, **options).feedback()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "options", [{}, {"nodes": 30}, {"nodes": 8, "segments": 3, "points": "standard"}]
)
def test_a_linear_quadratic_problem_has_its_riccati_gains(sign, options):
    """A cross term x u in the cost is one half of a terminal cost x²."""
    problem = scalar(
        running_cost=lambda t, x, u, p: sign * (x.x**2 + u.u**2 + x.x * u.u),
        terminal_cost=lambda start, end, p: -sign * end.x**2 / 2,
        maximize=sign < 0,
    )
    law = frpm.solve(problem, **options).feedback()
    assert_allclose(law.gain(TIMES).ravel(), np.tanh(1 - TIMES), rtol=1e-7)
    assert law.message == "Neighbouring-optimal gains."


def test_toward_a_fixed_end_the_gains_grow_and_it_says_so():
    with pytest.warns(frpm.SolveWarning, match=r"without limit toward t = 1,.*the last 0\.00.*Qf="):
        law = frpm.solve(cart()).feedback()
    assert_allclose(law.gain(TIMES)[:, 0], np.c_[6 / (1 - TIMES) ** 2, 4 / (1 - TIMES)], rtol=1e-6)
    assert not law.gain([0.9999, 1, 2]).any()

    off = cart(states={"x": State(initial=1.2), "v": State(initial=-0.5)})
    flight = frpm.simulate(off, controls=law)
    assert flight.objective == pytest.approx(6 * 1.2**2 - 6 * 1.2 * 0.5 + 2 * 0.5**2, rel=1e-2)
    assert abs(flight.final_state["x"]) < 1e-5 and abs(flight.final_state["v"]) < 1e-2


def test_a_free_final_time():
    """For the cost T + ∫ u²/2 dt the speed is √2 from any distance, so the gain is zero."""
    free = {"final_time": Free(guess=1), "terminal_cost": lambda start, end, p: end.t}
    assert_allclose(law_of(scalar(0, **free)).gain(0.7 * TIMES), 0, atol=1e-6)
    # With x²/2 in the running cost too, H = 0 gives u = −√(2 + x²).
    law = law_of(scalar(0, running_cost=lambda t, x, u, p: (u.u**2 + x.x**2) / 2, **free))
    t = TIMES * law.nominal.final_time
    x = law.nominal.at(t).state["x"]
    assert_allclose(law.gain(t).ravel(), x / np.sqrt(2 + x**2), atol=1e-6)


def test_a_control_on_its_bound_has_no_gain():
    problem = scalar(
        controls={"u": Control(lower=-0.5)},
        final_time=3,
        running_cost=lambda t, x, u, p: x.x**2 + u.u**2,
    )
    law = law_of(problem)
    assert (law.gain([0, 0.5, 0.9]) == 0).all()
    assert_allclose(law.gain([1.1, 2]).ravel(), np.tanh([1.9, 1]), rtol=1e-6)


def test_an_end_condition_that_the_dynamics_imply_does_no_harm():
    states = {"x": State(initial=1, final=0), "y": State(initial=2, final=0)}
    law = law_of(cart(states=states, dynamics=lambda t, x, u, p: [u.u, 2 * u.u]))
    assert_allclose(law.gain(TIMES)[:, 0] @ [1, 2], 1 / (1 - TIMES), rtol=1e-6)


def test_a_state_bound_that_is_active_at_the_end_alone_is_an_end_condition():
    problem = scalar(states={"x": State(initial=1, lower=0)}, terminal_cost=lambda s, e, p: 9 * e.x)
    assert_allclose(law_of(problem).gain(TIMES).ravel(), 1 / (1 - TIMES), rtol=1e-6)


def test_an_end_limit_that_is_not_active_is_no_end_condition():
    assert_allclose(law_of(scalar(Free(lower=-5))).gain(TIMES), 0, atol=1e-7)


def test_a_parameter_of_the_model_is_held_and_one_of_the_ends_is_not():
    problem = scalar(
        "goal",
        parameters={"goal": Free(), "wind": Free()},
        dynamics=lambda t, x, u, p: u.u + p.wind,
        terminal_cost=lambda start, end, p: (p.goal**2 + p.wind**2) / 2,
    )
    law = law_of(problem)
    assert_allclose(law.gain(TIMES).ravel(), 1 / (2 - TIMES), rtol=1e-6)
    assert law.message.endswith("keep their values: wind.")


def steered(t, x, u, p):
    thrust = (2 + np.sin(t)) * np.array([np.cos(u.angle), np.sin(u.angle)])
    return {"r": x.v, "v": thrust - [0.1 * x.v[0] ** 2, 0.5]}


def two_stages():
    """The first ends at a speed, with a jump. The second alone has a fixed duration."""
    stage = Phase(
        states={"r": State(size=2), "v": State(size=2)},
        controls={"angle": Control(guess=0.5)},
        dynamics=steered,
        duration=Free(guess=1, lower=0.1),
    )
    speed = frpm.BoundaryConstraint(lambda start, end, p: end.v @ end.v, equals=3)
    start = {"r": State(size=2, initial=0), "v": State(initial=[0.3, 0.1], size=2)}
    end = {"r": State(size=2, final=[None, 3]), "v": State(size=2, final=[4, 0])}
    return frpm.Problem(
        phases={
            "a": stage.replace(states=start, constraints={"speed": speed}),
            "b": stage.replace(duration=0.5, running_cost=lambda t, x, u, p: 0.1 * u.angle**2),
            "c": stage.replace(states=end),
        },
        links={"drag": frpm.Link("a", "b", jump=lambda end, p: {"v": -0.05 * end.v * end.v[0]})},
        terminal_cost=lambda start, end, p: end.t,
    )


def throttled():
    """A burn, a coast and a burn, with a unit vector for the direction."""
    return frpm.Problem(
        states={
            "r": State(size=2, initial=[0, 1], final=[4, 0]),
            "v": State(size=2, initial=[0, 0.5], final=0),
        },
        controls={
            "on": Control(lower=0, upper=1),
            "d": Control(size=2, guess=([1, -0.3], [-1, 0.3])),
        },
        final_time=5,
        dynamics=lambda t, x, u, p: {"r": x.v, "v": u.on * u.d},
        constraints={"unit": frpm.PathConstraint(lambda t, x, u, p: u.d @ u.d, equals=1)},
        running_cost=lambda t, x, u, p: u.on,
    )


NEARBY = {
    "a free time": (problems.get("brachistochrone"), [0.0, 0.2, 0.5]),
    "a bound on the way": (cart(controls={"u": Control(upper=4.5)}), [0.0, 0.3, 0.6]),
    "a mixed limit": (
        cart(
            constraints={
                "power": frpm.PathConstraint(lambda t, x, u, p: u.u * (1 + x.v**2), upper=7)
            }
        ),
        [0.0, 0.2, 0.4],
    ),
    "an integral": (
        cart(constraints={"area": frpm.IntegralConstraint(lambda t, x, u, p: x.x**2, upper=0.3)}),
        [0.0],  # later, a new solve would know how much of the integral is spent
    ),
    "a norm away from zero": (
        cart(
            controls={"u": Control(size=2, guess=1)},
            states={"x": State(size=2, initial=[1, 0], final=[0, 2]), "m": State(initial=3)},
            dynamics=lambda t, x, u, p: {
                "x": u.u * [1, 1 + t] / x.m,
                "m": -0.1 * np.linalg.norm(u.u),
            },
            running_cost=lambda t, x, u, p: u.u @ u.u,
        ),
        [0.0, 0.3],
    ),
    "phases": (two_stages(), [0.0, 0.4]),
    "switches": (throttled(), [0.0, 0.4]),
    "the shuttle": (problems.get("shuttle"), [100, 900, 1500]),
}


def started_from(problem, state):
    name, first = next(iter(problem.phases.items())) if problem.phases else ("", problem)
    states = {n: State(**{**vars(s), "initial": state[n]}) for n, s in first.states.items()}
    first = first.replace(states=states)
    return problem.replace(phases={**problem.phases, name: first}) if name else first


@pytest.mark.parametrize("name", NEARBY)
def test_the_gains_predict_a_solve_from_a_nearby_state_to_second_order(name):
    problem, times = NEARBY[name]
    law = law_of(problem, accuracy=1e-8)
    nominal, random = law.nominal, np.random.default_rng(0)
    moves = {
        n: np.ptp(v, axis=0) * random.uniform(0.3, 1, v[0].shape) for n, v in nominal.state.items()
    }
    errors = []
    for size in (8e-3, 2e-3):
        start = {n: nominal.state[n][0] + size * move for n, move in moves.items()}
        with warnings.catch_warnings(action="ignore", category=frpm.SolveWarning):
            again = frpm.solve(started_from(problem, start), guess=nominal, accuracy=1e-10)
        solved = np.array([np.hstack([*again.at(t).control.values()]) for t in times])
        before = np.array([np.hstack([*nominal.at(t).control.values()]) for t in times])
        predicted = np.array([law(t, again.at(t).state) for t in times])
        errors.append(np.abs(predicted - solved).max() / np.abs(solved - before).max())
    assert errors[1] < 0.04 and errors[1] < errors[0] / 3


@pytest.mark.parametrize("off", [0.01, 1])
def test_a_lander_that_ends_at_full_thrust_lands_softly(off):
    """Its steering alone must meet the end conditions, so its last gains are wild."""
    problem = frpm.Problem(
        states={
            "r": State(size=2, initial=[-2000, 1500], final=0),
            "v": State(size=2, initial=[60, -30], final=[0, -1]),
            "m": State(initial=1500),
        },
        controls={"T": Control(lower=1000, upper=3900, guess=3000), "tilt": Control(guess=-0.3)},
        final_time=Free(guess=70),
        dynamics=lambda t, x, u, p: {
            "r": x.v,
            "v": u.T / x.m * np.array([np.sin(u.tilt), np.cos(u.tilt)]) - [0, 1.62],
            "m": -u.T / 3000,
        },
        running_cost=lambda t, x, u, p: u.T**2 / 1e6,
    )
    options = {"until": lambda t, x, u, p: x.r[1], "parameters": {"r.initial[1]": 1500 + off}}
    flight = frpm.simulate(problem, controls=law_of(problem), **options)
    assert_allclose(flight.final_state["v"], [0, -1], atol=0.02)


def test_it_says_that_switches_do_not_move():
    assert "switches at t = " in law_of(throttled()).message


def oscillator(duration, final):
    """x = 0 is an extremal of ∫ u² − x² dt, which is no minimum beyond a conjugate point."""
    states = {"x": State(initial=0, final=final, guess=0)}
    cost = {"running_cost": lambda t, x, u, p: u.u**2 - x.x**2}
    return scalar(states=states, final_time=duration, **cost)


def test_near_a_conjugate_point():
    """The gain is the cotangent of the time to go. With a free end, it would blow up on the way."""
    t = np.array([0, 1, 2.5])
    assert_allclose(law_of(oscillator(3.1, 0), nodes=12).gain(t).ravel(), 1 / np.tan(3.1 - t), 1e-6)


@pytest.mark.parametrize(("duration", "final", "time"), [(4, 0, "0.858"), (2, None, "0.429")])
def test_beyond_a_conjugate_point(duration, final, time):
    """One node cannot show the solver that there is a way down."""
    with pytest.raises(frpm.ProblemError, match=rf"conjugate point at t = {time}.*feedback\(Q="):
        law_of(oscillator(duration, final), nodes=1, solver="slsqp", coarse_first=False)


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (problems.get("goddard"), {}, r"'T' is on a singular arc from t = 1[34].* to 2[12].*\(Q="),
        (problems.get("moon-lander"), {}, r"on their limits throughout.*\(Q="),
        (problems.get("bryson-denham"), {}, r"state 'x' is active from t = 0\.3.*\(Q="),
        (
            cart(controls={"u": Control(initial=0, rate_lower=-90)}),
            {},
            "rate 'u.rate'",
        ),
        # The control rests on the corner throughout a coast about the middle.
        (cart(running_cost=lambda t, x, u, p: u.u**2 + 9 * abs(u.u)), {}, "corner .* t = 0.[345]"),
        (cart(dynamics=lambda t, x, u, p: [x.v, u.u - abs(x.x - 0.5)]), {}, "corner .* t = 0.[45]"),
        (
            scalar(0.9, running_cost=lambda t, x, u, p: u.u**2 + abs(u.u) * 9 * t),
            {},
            "controls rest",
        ),
        (
            cart(controls={"u": Control(rate_lower=-40, rate_upper=40, initial=0, final=0)}),
            {},
            "u.rate",
        ),
        (problems.get("earth-mars"), {}, "rests on a corner"),
        (problems.get("goddard-three-phase"), {}, "singular arc"),
        (cart(running_cost=None), {}, "no cost"),
        (cart(), {"method": "shooting"}, "by collocation"),
        (cart(controls={"u": Control(lower=-1, upper=1)}), {"nodes": 5}, "only an optimum"),
    ],
)
def test_where_there_are_no_gains_it_says_why(problem, options, cause):
    with pytest.raises(frpm.ProblemError, match=cause):
        law_of(problem, **options)


def test_the_law_says_when_its_solution_is_not_verified():
    problem = problems.get("scalar-analytic")
    assert "not verified" in law_of(problem, nodes=3).message
    assert "not verified" not in law_of(problem).message
