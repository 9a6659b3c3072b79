"""`linearize`, and gains from weights, against closed forms and SciPy's Riccati solutions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

import frpm
from frpm import Control, Phase, State

TIMES = np.linspace(0, 1, 23)


def drift(**changes):
    states, controls = {"x": State(initial=1)}, {"u": Control()}
    problem = frpm.Problem(
        states=states, controls=controls, final_time=1, dynamics=lambda t, x, u, p: u.u
    )
    return problem.replace(**changes)


def pendulum(unit=1.0):
    """Its angle is in multiples of `unit`."""
    return frpm.Problem(
        states={"a": State(initial=0.3 / unit), "w": State(initial=0)},
        controls={"torque": Control(), "brake": Control(lower=0, upper=1)},
        final_time=4,
        dynamics=lambda t, x, u, p: [
            x.w / unit,
            -np.sin(x.a * unit) + (1 + t) * u.torque - u.brake * x.w,
        ],
    )


def swing(unit=1.0):
    return frpm.simulate(pendulum(unit), controls={"torque": np.cos, "brake": 0.2})


def test_the_jacobians_along_a_trajectory():
    flight, t = swing(), 4 * TIMES
    A, B = flight.linearize(t)
    angle, rate = flight.at(t).state.values()
    assert_allclose(A, [[[0, 1], [-np.cos(a), -0.2]] for a in angle], atol=1e-12)
    assert_allclose(B, [[[0, 0], [1 + s, -w]] for s, w in zip(t, rate)], atol=1e-12)
    assert [m.shape for m in flight.linearize(1.5)] == [(2, 2), (2, 2)]


def test_a_control_with_a_rate_limit_is_a_control_and_vectors_are_flat():
    problem = drift(
        states={"r": State(size=2, initial=1), "m": State(initial=2)},
        controls={"u": Control(size=2, guess=3, rate_upper=1)},
        dynamics=lambda t, x, u, p: {"r": u.u[::-1] / x.m, "m": 0},
    )
    A, B = frpm.simulate(problem).linearize(0.5)
    assert_allclose(A, [[0, 0, -0.75], [0, 0, -0.75], [0, 0, 0]], atol=1e-12)
    assert_allclose(B, [[0, 0.5], [0.5, 0], [0, 0]], atol=1e-12)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e5])
def test_time_varying_gains_in_any_unit(unit):
    flight, Q, R, Qf = swing(), [[2, 0.5], [0.5, 1]], [[1, 0.2], [0.2, 3]], np.diag([50.0, 0])

    def riccati(t, entries):
        (A, B), P = flight.linearize(t), entries.reshape(2, 2)
        return -(A.T @ P + P @ A - P @ B @ np.linalg.solve(R, B.T) @ P + Q).ravel()

    t = 4 * TIMES[::-1]
    P = solve_ivp(riccati, (4, 0), Qf.ravel(), "DOP853", t, rtol=1e-9, atol=1e-11).y.T
    expected = np.linalg.solve(R, flight.linearize(t)[1].swapaxes(1, 2)) @ P.reshape(-1, 2, 2)
    S = np.diag([unit, 1])
    law = swing(unit).feedback(S @ Q @ S, R, S @ Qf @ S)
    assert_allclose(law.gain(t) / [unit, 1], expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("r", [1, 1e-4, 1e-10])
def test_a_long_horizon_gives_the_steady_gains_however_cheap_the_control(r):
    A, B = np.array([[0, 1], [2, -1]]), np.array([[0], [1]])
    problem = drift(
        states={"x": State(size=2, initial=0)},
        final_time=40,
        dynamics=lambda t, x, u, p: A @ x.x + B @ [u.u],
    )
    law = frpm.simulate(problem).feedback(Q={"x": 1, "x[0]": 4}, R={"u": r})
    assert_allclose(law.gain(3), B.T @ solve_continuous_are(A, B, np.diag([4, 1]), r) / r, 1e-6)


@pytest.mark.parametrize("weight", [0.01, 1, 1e8])
def test_a_terminal_weight_of_any_size(weight):
    t = np.append(TIMES, 1 - np.geomspace(1e-8, 1e-2, 7))
    law = frpm.simulate(drift()).feedback(R=1, Qf=weight)
    assert_allclose(law.gain(t).ravel(), 1 / (1 / weight + (1 - t)), rtol=1e-6)


def test_backward_in_time():
    law = frpm.simulate(drift(duration=-1)).feedback(Q=1, R=1)
    assert_allclose(law.gain(-TIMES).ravel(), -np.tanh(1 - TIMES), atol=1e-8)


def staged():
    """x' = u for a second. Then x doubles, there is a coast, and x' = u beside a new state."""
    first = Phase(
        **{name: getattr(drift(), name) for name in ("states", "controls", "dynamics")}, duration=1
    )
    coast = Phase(states={"x": State()}, dynamics=lambda t, x, u, p: 0, duration=1)
    states = {"y": State(initial=5), "x": State()}
    last = first.replace(states=states, dynamics=lambda t, x, u, p: [0, u.u])
    links = {
        "double": frpm.Link("first", "coast", jump=lambda end, p: {"x": end.x}),
        "triple": frpm.Link("last", None, jump=lambda end, p: {"x": 2 * end.x}),
    }
    return frpm.Problem(phases={"first": first, "coast": coast, "last": last}, links=links)


def test_the_cost_to_go_passes_through_phases_and_jumps():
    law = frpm.simulate(staged()).feedback(R={"u": 1}, Qf={"x": 1})
    at_two = 1 / (1 / 9 + 1)
    assert_allclose(law.gain(2.25), [[0, 1 / (1 / 9 + 0.75)]], atol=1e-8)
    assert_allclose(law.gain(0.25), [[1 / (1 / (4 * at_two) + 0.75)]], rtol=1e-8)
    assert law.gain(1.5).shape == (0, 1) and law.gain(1, phase="first") == pytest.approx(4 * at_two)
    with pytest.raises(frpm.ProblemError, match="one phase at a time"):
        law.gain([0.5, 2.5])

    # The law costs P δx², of which the terminal weight takes (3 x)² from this closed form.
    phases = dict(staged().phases)
    phases["first"] = phases["first"].replace(states={"x": State(initial=1.1)})
    flight = frpm.simulate(staged().replace(phases=phases), controls=law)
    assert flight.final_state["x"] - 6 == pytest.approx(0.6 / (1 + 4 * at_two) / 10, rel=1e-6)


def test_branches_add_their_costs():
    stem, limb = staged().phases["first"], staged().phases["coast"]
    problem = frpm.Problem(phases={"stem": stem, "a": limb, "b": limb.replace(after="stem")})
    law = frpm.simulate(problem).feedback(Q=1, R=1)
    assert law.gain(1, phase="stem") == pytest.approx(2)


def test_the_law_takes_the_states_in_any_form_and_coasts_past_its_ends():
    flight = swing()
    law, x = flight.feedback(Q=[1, 1], R=2), np.array([0.5, -0.1])
    for t, held in ((1.3, 1.3), (-1, 0), (9, 4)):
        (a, w), (torque, brake) = (
            group.values() for group in (flight.at(held).state, flight.at(held).control)
        )
        rates = np.array([w, -np.sin(a) + (1 + held) * torque - brake * w])
        expected = [torque, brake] - law.gain(held) @ (x - [a, w] - (t - held) * rates)
        assert_allclose(law.gain(t), law.gain(held), atol=1e-7)
        for form in (x, list(x), {"w": x[1], "a": x[0]}):
            assert_allclose(law(t, form), expected, atol=1e-10 if t == held else 1e-5)
        assert law(t, x).brake == law(t, x)["brake"] == law(t, x)[1]


def test_a_law_inside_a_users_own_is_traced():
    law = frpm.simulate(drift(final_time=30)).feedback(Q=4, R=1)
    biased = frpm.simulate(drift(), controls=lambda t, x: law(t, {"x": x.x + 0.5}))
    assert biased.final_state["x"] == pytest.approx(0.5 + 0.5 * np.exp(-2))
    assert biased.findings == ()


def test_a_law_inside_a_users_own_knows_the_phase_that_is_flown():
    law = frpm.simulate(staged()).feedback(R={"u": 1}, Qf={"x": 1})
    assert len(law(1.5, {"x": 2})) == 0
    options = {"until": {"first": 1.5}, "parameters": {"x.initial": 1.1}}
    wrapped = frpm.simulate(
        staged(), controls=lambda t, x: law(t, dict(zip("xy", x[::-1]))), **options
    )
    assert wrapped.findings == ()
    assert wrapped.at(1.25).control["u"] == pytest.approx(
        law(1.25, wrapped.at(1.25).state, "first").u
    )


def test_a_late_phase_is_followed_from_its_own_start_only_if_it_has_a_duration():
    law = frpm.simulate(drift(), controls={"u": (0, 2)}).feedback(Q=1, R=1)  # x* = 1 + t²
    by_the_clock = drift(initial_time=0.5, states={"x": State(initial=1.25)})
    assert frpm.simulate(by_the_clock, controls=law).final_state["x"] == pytest.approx(2)
    delayed = frpm.simulate(drift(initial_time=7, duration=1), controls=law)
    assert delayed.at(7.5).state["x"] == pytest.approx(1.25)


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        ({"Q": 1}, "needs R"),
        ({"R": 1}, "Q or Qf"),
        ({"Q": {"aa": 1}, "R": 1}, "did you mean 'a'"),
        ({"Q": 1, "R": {"torque": 1}}, "no weight for the control 'brake'"),
        ({"Q": 1, "R": [[1, 1], [1, 1]]}, "R is singular"),
        ({"Q": np.eye(3), "R": 1}, r"needs \(2, 2\) for the states a, w"),
        ({"Q": {"a": [1, 2]}, "R": 1}, r"Q\['a'\] has shape"),
        ({"Qf": {"w": -1}, "R": 1}, "negative weight -1 for 'w'"),
        ({"Q": [[1, 2], [2, 1]], "R": 1}, "negative eigenvalue"),
        ({"Q": [[1, 1], [0, 1]], "R": 1}, "not symmetric"),
        ({"Q": np.nan, "R": 1}, "NaN"),
        ({"Q": "big", "R": 1}, "real numbers"),
        ({}, "only an optimum"),
    ],
)
def test_bad_weights(weights, cause):
    with pytest.raises(frpm.ProblemError, match=cause):
        swing().feedback(**weights)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda flight, law: flight.linearize(5), "outside the span"),
        (lambda flight, law: law.gain(np.nan), "finite time"),
        (lambda flight, law: law.gain(1, phase="mian"), "did you mean 'main'"),
        (lambda flight, law: law([1, 2], [0, 0]), "one time"),
        (lambda flight, law: law(1, [0]), r"needs 2 \(a, w\)"),
        (lambda flight, law: law(1, {"a": 0}), "needs the state 'w'"),
        (lambda flight, law: frpm.simulate(staged(), controls=law), "law with other phases"),
    ],
)
def test_bad_calls(call, cause):
    flight = swing()
    with pytest.raises(frpm.ProblemError, match=cause):
        call(flight, flight.feedback(Q=1, R=1))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"controls": {}, "dynamics": lambda t, x, u, p: 1}, "no controls"),
        ({"states": {"x": State(size=101)}, "dynamics": lambda t, x, u, p: x.x}, "limit .* is 100"),
    ],
)
def test_problems_that_have_no_law(changes, cause):
    with pytest.raises(frpm.ProblemError, match=cause):
        frpm.simulate(drift(**changes)).feedback(Q=1, R=1)
