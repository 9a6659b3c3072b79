"""`frpm.propagate` across switches and up to `until`, against closed forms differentiated alone."""

import numpy as np
import pytest
from scipy.special import erf, erfinv, j0

import frpm


def assert_tensors(found, closed_form, at, tol=1e-8):
    for order in range(found.order + 1):
        expected = frpm.derivative(closed_form, at, order) if order else closed_form(np.array(at))
        assert found.tensor(order) == pytest.approx(np.array(expected), rel=tol, abs=tol)


def rocket(t, x, u, p):
    if x.m > p.dry:
        return {"h": x.v, "v": p.thrust / x.m, "m": -p.thrust / 3}
    return {"h": x.v, "v": 0.0, "m": 0.0}


@pytest.mark.parametrize("order", [1, 2, 4])
def test_a_stage_that_runs_dry(order):
    def final(z):
        m, dry, thrust, start, end = z
        burn, v = 3 * (m - dry) / thrust, 3 * np.log(m / dry)
        return [3 * burn - 3 * dry * v / thrust + v * (end - start - burn), v, dry]

    found = frpm.propagate(
        rocket, {"h": 0, "v": 0, "m": 2}, 5, parameters={"dry": 1, "thrust": 1.5}, order=order,
        wrt=["m", "dry", "thrust", "initial_time", "final_time"],
    )  # fmt: skip
    assert_tensors(found, final, [2, 1, 1.5, 0, 5])
    if order < 4:
        assert_tensors(found.again(m=2.5, dry=0.7), final, [2.5, 0.7, 1.5, 0, 5])


@pytest.mark.parametrize("end", [2.0, -2.0])
def test_friction_reverses_with_the_motion(end):
    def final(z):  # pushed back by 3 against a friction of 1
        x, v = z
        first, second = (4, 2) if end > 0 else (2, 4)
        rest = end - v / first
        return [x + v**2 / (2 * first) - second * rest**2 / 2, -second * rest]

    at = [0.0, np.sign(end)]
    found = frpm.propagate(lambda t, x, u, p: [x[1], -3 - np.sign(x[1])], at, end, order=3)
    assert_tensors(found, final, at)


@pytest.mark.parametrize("offset", [0.5, 0.999999])
def test_an_eclipse_even_one_that_is_grazed(offset):
    def flyby(t, x, u, p):
        is_dark = x.a > 0 and x.a**2 + x.b**2 > 0 and np.hypot(x.a - 37, x.b) < 1
        return {"a": 1.0, "b": 0.0, "dark": 1.0 if is_dark else 0.0}

    def final(z):
        return [99, z[0], 2 * np.sqrt(1 - z[0] ** 2)]

    found = frpm.propagate(flyby, {"a": -1, "b": offset, "dark": 0}, 100, wrt="b", order=2)
    assert_tensors(found, final, [offset], 1e-6)


@pytest.mark.parametrize(
    "speed",
    [
        lambda x: 1 + np.floor(x),
        lambda x: np.rint(x + 0.5),
        lambda x: np.array([1.0, 2, 3, 4])[np.searchsorted([1, 2, 3], x)],
        lambda x: 1 + 1.0 * (x > 1) + np.heaviside(2 * x - 4, 0.5),
        lambda x: 1 + 0.5 * (x > 1) + 0.5 * (x - 1 >= 0) + (max(x - 2, 0) > 0),
    ],
)
def test_two_bodies_cross_the_steps_of_a_table_at_the_same_instants(speed):
    found = frpm.propagate(lambda t, x, u, p: [speed(x[0]), speed(x[1])], [0.5, 0.5], 1.2, order=2)
    assert_tensors(found, lambda z: 2 + 3 * (1.2 - 0.5 - (1 - z)), [0.5, 0.5])


def test_a_corner_and_a_time_that_is_a_parameter():
    def dynamics(t, x, u, p):
        return [1.0, abs(x[0]) ** 3, np.where(t > p.on, t, 0.0)]

    def final(z):
        return [z[0] + 3, z[1] + ((z[0] + 3) ** 4 + z[0] ** 4) / 4, z[2] + (9 - z[3] ** 2) / 2]

    found = frpm.propagate(dynamics, [-1, 0, 0], 3, parameters={"on": 1}, order=5, wrt=["x", "on"])
    assert_tensors(found, final, [-1.0, 0, 0, 1])


def test_a_branch_with_no_value_past_its_switch():
    def dynamics(t, x, u, p):
        return [1.0, 1 + (-x[0]) ** 2.5 if x[0] < 0 else 0.0]

    found = frpm.propagate(dynamics, [-1, 0], 2)
    assert_tensors(found, lambda z: [z[0] + 2, z[1] - z[0] + (-z[0]) ** 3.5 / 3.5], [-1.0, 0])
    with pytest.warns(RuntimeWarning, match="at t = 1, a rate has an infinite derivative"):
        frpm.propagate(dynamics, [-1, 0], 2, order=2)


def test_friction_that_sticks_is_named_and_a_block_at_rest_is_not():
    def block(t, x, u, p):
        return {"x": x.v, "v": p.push - np.sign(x.v)}

    with pytest.raises(frpm.ProblemError, match=r"t = 2: the motion slides .* state 'v'"):
        frpm.propagate(block, {"x": 0, "v": 1}, 5, parameters={"push": 0.5})
    resting = frpm.propagate(block, {"x": 0, "v": 0}, 5, parameters={"push": 0})
    assert resting.final_state["x"] == 0
    pushed = frpm.propagate(block, {"x": 0, "v": 0}, 2, parameters={"push": 3}, wrt="push")
    assert_tensors(pushed, lambda z: [2 * (z[0] - 1)] * 2, [3.0])
    stopped = frpm.propagate(
        block, {"x": 0, "v": 1}, 5, parameters={"push": 0.5}, until=lambda t, x, u, p: x.v
    )
    assert_tensors(stopped, lambda z: [z[0] + z[1] ** 2, 0], [0, 1.0])


@pytest.mark.parametrize("horizon", [10, 1e9, -10])
def test_until_moves_the_final_time_to_every_order(horizon):
    def flight(z):
        h, v, g, start = z
        speed = np.sign(horizon) * np.sqrt(v**2 + 2 * g * h)
        return [0 * h, -speed, start + (v + speed) / g]

    found = frpm.propagate(
        lambda t, x, u, p: [x.v, -p.g], {"h": 2, "v": 1}, horizon, parameters={"g": 3},
        initial_time=1, order=4, wrt=["h", "v", "g", "initial_time"], until=lambda t, x, u, p: x.h,
    )  # fmt: skip
    at = np.array([2.0, 1, 3, 1])
    assert_tensors(found, lambda z: flight(z)[:2], at)
    assert found.final_time == found.time[-1] == pytest.approx(flight(at)[2], abs=1e-11)
    for order in range(1, 5):
        expected = frpm.derivative(lambda z: flight(z)[2], at, order)
        assert found.final_time_tensor(order) == pytest.approx(expected, abs=1e-8)
    change = np.array([0.01, -0.01, 0.02, 0.1])
    assert found.predict(change) == pytest.approx(flight(at + change)[:2], abs=1e-9)
    assert found.state["h"][-1] == pytest.approx(0, abs=1e-11)
    with pytest.raises(frpm.ProblemError, match="outside the span"):
        found.at(horizon)


@pytest.mark.parametrize("y", [0.0, 1e-13, -1e-13])
def test_a_half_period_from_a_start_on_the_plane(y):
    def kepler(t, x, u, p):
        return {"r": x.v, "v": -x.r / np.linalg.norm(x.r) ** 3}

    def half_period(speed):
        return np.pi * (2 - speed**2) ** -1.5

    start = {"r": [1, y], "v": [0, 1.1]}
    found = frpm.propagate(kepler, start, 100, wrt="v", until=lambda t, x, u, p: x.r[1])
    assert found.final_time == pytest.approx(half_period(1.1), abs=1e-9)
    assert found.final_time_tensor()[1] == pytest.approx(frpm.derivative(half_period, 1.1))
    assert found.transition[1] == pytest.approx(0, abs=1e-10)
    assert found.again(v=[0, 0.9]).final_time == pytest.approx(half_period(0.9), abs=1e-9)
    with pytest.raises(frpm.ProblemError, match="until does not cross zero from t = 0 to"):
        found.again(v=[0, 1.5])


def test_until_finds_a_brief_crossing_and_serves_untraced_code():
    def drift(t, x, u, p):
        return [1.0]

    brief = frpm.propagate(
        drift, [0], 100, until=lambda t, x, u, p: np.exp(-((x[0] - 61) ** 2) * 1e4) - 0.5
    )
    assert brief.final_time == pytest.approx(61 - np.sqrt(np.log(2) / 1e4), abs=1e-10)
    bessel = frpm.propagate(drift, [0], 5, order=0, until=lambda t, x, u, p: j0(x[0]))
    assert bessel.final_time == pytest.approx(2.404825557696)
    untraced = frpm.propagate(
        lambda t, x, u, p: [1 + 0 * j0(x[0])],
        [0],
        5,
        order=0,
        until=lambda t, x, u, p: erf(t) - 0.5,
    )
    assert untraced.final_time == pytest.approx(erfinv(0.5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"until": 3}, "until"),
        ({"until": lambda t: t}, "until.*t, x, u, p"),
        ({"until": lambda t, x, u, p: [t, t]}, "until returns 2 values"),
        ({"until": lambda t, x, u, p: j0(t)}, "until cannot be traced"),
        ({"until": lambda t, x, u, p: 1.0}, "does not cross zero"),
        ({"until": lambda t, x, u, p: t - 9, "order": 0}, "does not cross zero"),
        ({"until": lambda t, x, u, p: t - 1, "wrt": "final_time"}, "only the horizon"),
    ],
)
def test_a_faulty_until_is_refused(options, message):
    with pytest.raises(frpm.ProblemError, match=message):
        frpm.propagate(lambda t, x, u, p: [1.0], [0], 5, **options)


def test_a_condition_that_only_rounding_changes_is_no_event():
    def twins(t, x, u, p):  # the two are equal but for rounding
        return [1.0, 2.0 if (x[0] + 0.1) + 0.2 > x[0] + 0.3 else 2.0 + 0 * x[1] ** 2 + 1e-30 * t]

    assert frpm.propagate(twins, [0.3, 0], 7, order=2).final_state["x"] == pytest.approx([7.3, 14])


@pytest.mark.parametrize("decimals", [9, 12])
def test_a_rounding_that_drops_noise_has_no_events_and_its_mean_slope(decimals):
    swing = frpm.propagate(lambda t, x, u, p: [x[1], -np.round(x[0], decimals)], [1, 0], 2)
    rotation = np.array([[np.cos(2), np.sin(2)], [-np.sin(2), np.cos(2)]])
    assert swing.final_state["x"] == pytest.approx(rotation[:, 0], abs=1e-8)
    assert swing.transition == pytest.approx(rotation, abs=1e-8)


def test_many_reversals_and_sliding_far_from_the_origin():
    period = 4 * np.sqrt(2)
    swings = frpm.propagate(lambda t, x, u, p: [x[1], -np.sign(x[0])], [1, 0], 60 * period)
    assert swings.final_state["x"] == pytest.approx([1, 0], abs=1e-9)
    assert swings.transition == pytest.approx(np.array([[1, 0], [30 * period, 1]]), abs=1e-7)
    with pytest.raises(frpm.ProblemError, match=r"t = 1(\.0000\d)?: the motion slides"):
        frpm.propagate(lambda t, x, u, p: [-np.sign(x[0] - 1e9)], [1e9 + 1], 20)


def test_until_may_lie_on_the_edge_of_the_models_domain():
    found = frpm.propagate(
        lambda t, x, u, p: [1, np.sqrt(1 - x[0])], [0, 0], 3, order=0,
        until=lambda t, x, u, p: x[0] - 1,
    )  # fmt: skip
    assert found.final_state["x"] == pytest.approx([1, 2 / 3], abs=1e-10)
