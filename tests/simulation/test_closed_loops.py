"""Which integrator a simulation runs on, and the option that enforces rate limits."""

import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose

import frpm
from frpm import Control, Phase, State
from frpm.integration.scipy_integrator import ScipyIntegrator

T = np.linspace(0, 1, 101)


def opaque(function):
    """The same law, by a way that cannot be traced."""
    return lambda t, x: function(struct.unpack("d", struct.pack("d", t))[0], x)


both_ways = pytest.mark.parametrize(("way", "atol"), [(lambda f: f, 1e-7), (opaque, 3e-5)])


def drift(final_time=2, **control):
    return frpm.Problem(
        states={"x": State(initial=0)},
        controls={"u": Control(**control)},
        final_time=final_time,
        dynamics=lambda t, x, u, p: u.u,
    )


@pytest.mark.parametrize(
    ("controls", "arrival"),
    [
        ({"u": lambda t, x: 2 - x.x}, np.log(2)),
        ({"u": lambda t, x: 4 if x.x < 0.5 else 1}, 0.625),
        ({"u": ([0, 0.25, 0.25], [2, 2, 1])}, 0.75),
        ({"u": (0, 4)}, 1),
        (frpm.simulate(drift(), controls={"u": 2}), 0.5),
        (frpm.simulate(drift(), controls={"u": 2}).feedback(Q=1, R=1), 0.5),
    ],
)
def test_a_traced_loop_needs_no_python_integrator(controls, arrival, monkeypatch):
    monkeypatch.delattr(ScipyIntegrator, "steps")
    flight = frpm.simulate(drift(), controls=controls, until=lambda t, x, u, p: x.x - 1)
    assert flight.final_time == pytest.approx(arrival, rel=1e-9)


def test_an_untraced_law_flies_in_python():
    law = {"u": opaque(lambda t, x: 2 - x.x + 0 * t)}
    flight = frpm.simulate(drift(), controls=law, until=lambda t, x, u, p: x.x - 1)
    assert flight.final_time == pytest.approx(np.log(2), rel=1e-9)
    assert [found.kind for found in flight.findings] == ["sampled"]


def test_a_model_that_raises_beyond_its_event_or_before_it(monkeypatch):
    def dynamics(t, x, u, p):
        if x.x > 1:
            raise ValueError("underground")
        return 1 + t

    monkeypatch.delattr(ScipyIntegrator, "steps")
    problem = drift().replace(dynamics=dynamics)
    flight = frpm.simulate(problem, until=lambda t, x, u, p: x.x - 1)
    assert flight.final_time == pytest.approx(np.sqrt(3) - 1, rel=1e-9)
    with pytest.raises(ValueError, match=r"(?s)underground.*t = 0\.73205"):
        frpm.simulate(problem, until=lambda t, x, u, p: x.x - 2)


def test_a_guess_that_is_not_used_need_not_be_traced():
    problem = drift(guess=lambda t: opaque(lambda t, x: t)(t, None))
    assert frpm.simulate(problem, controls=lambda t: 1).findings == ()
    assert frpm.simulate(problem).final_state["x"] == pytest.approx(2)


def test_tracing_does_not_disturb_a_law_that_remembers():
    latched = []

    def law(t, x):
        if t > 1:
            latched.append(t)
        return 0 if latched else 1

    assert frpm.simulate(drift(), controls=law).final_state["x"] == pytest.approx(1, abs=0.03)


def test_a_solution_of_no_duration_is_followed():
    instant = frpm.simulate(drift(), controls={"u": 3}, until=0)
    for controls in (instant, instant.feedback(Q=1, R=1)):
        flight = frpm.simulate(drift(), controls=controls)
        assert flight.final_state["x"] == pytest.approx(6)


def test_an_event_on_a_control_and_one_that_is_nan():
    flight = frpm.simulate(drift(), controls=lambda t, x: 2 - x.x, until=lambda t, x, u, p: u.u - 1)
    assert flight.final_time == pytest.approx(np.log(2), rel=1e-9)
    with pytest.raises(frpm.ProblemError, match="event is NaN"):
        frpm.simulate(drift(), until=lambda t, x, u, p: np.sqrt(1 - t) + 1)


@both_ways
def test_a_step_becomes_a_ramp_at_the_rate_limit(way, atol):
    problem, law = drift(rate_lower=-4, rate_upper=2), {"u": way(lambda t, x: float(0.2 < t < 1.3))}
    flight, t = frpm.simulate(problem, controls=law, rate_limits=True), 2 * T
    expected = np.interp(t, [0.2, 0.7, 1.3, 1.55], [0, 1, 1, 0])
    assert_allclose(flight.at(t).control["u"], expected, atol=atol)
    assert flight.final_state["x"] == pytest.approx(0.25 + 0.6 + 0.125, abs=atol)
    assert [(f.kind, f.name) for f in flight.findings][:1] == [("saturated", "u.rate")]
    assert frpm.simulate(problem, controls=law).final_state["x"] == pytest.approx(1.1)


@both_ways
def test_a_control_falls_behind_its_command_and_catches_it_up(way, atol):
    """The command 3 t² − 2 t³ is faster than 1 from t₁, and the ramp from there meets it again."""
    first = (3 - np.sqrt(3)) / 6
    command = np.polynomial.Polynomial([0, 0, 3, -2])
    law = {"u": way(lambda t, x: 3 * t**2 - 2 * t**3)}
    flight = frpm.simulate(drift(1.2, rate_upper=1), controls=law, rate_limits=True)
    t = 1.2 * T
    expected = np.where(t < first, command(t), np.minimum(command(t), command(first) + t - first))
    assert_allclose(flight.at(t).control["u"], expected, atol=atol)


@both_ways
def test_a_feedback_law_from_a_declared_start_within_its_bounds(way, atol):
    """u = t until it meets its bound, stays there until 1 − x does, and then follows 1 − x."""
    problem = drift(3, initial=0, upper=0.5, rate_lower=-1, rate_upper=1)
    law = {"u": way(lambda t, x: 1 - x.x + 0 * t)}
    flight, t = frpm.simulate(problem, controls=law, rate_limits=True), 3 * T
    expected = np.minimum(np.minimum(t, 0.5), 0.5 * np.exp(1.25 - t))
    assert_allclose(flight.at(t).control["u"], expected, atol=atol)


def test_a_slow_command_is_not_changed_and_a_control_continues_into_the_next_phase():
    own = {
        name: getattr(drift(rate_lower=-1, rate_upper=1), name) for name in ("controls", "dynamics")
    }
    first = Phase(states={"x": State(initial=0)}, duration=1, **own)
    problem = frpm.Problem(phases={"a": first, "b": first.replace(states={"x": State()})})
    flight = frpm.simulate(problem, controls={"a": {"u": np.sin}, "b": {"u": 0}}, rate_limits=True)
    assert_allclose(flight.at(T, "a").control["u"], np.sin(T), atol=1e-7)
    assert_allclose(flight.at(1 + T, "b").control["u"], np.maximum(np.sin(1) - T, 0), atol=1e-7)


@both_ways
def test_rate_limits_backward_in_time(way, atol):
    problem, law = drift(-1, initial=0, rate_lower=-2, rate_upper=9), way(lambda t, x: 1 + 0 * t)
    flight = frpm.simulate(problem, controls={"u": law}, rate_limits=True)
    assert_allclose(flight.at(-T).control["u"], np.minimum(2 * T, 1), atol=atol)


def test_a_rate_has_the_unit_of_time():
    problem = drift(rate_upper=1, unit="m").replace(time_unit="s")
    assert "by 2 m/s" in frpm.simulate(problem, controls={"u": (0, 6)}).message


def test_an_initial_state_is_set_like_a_constant():
    assert frpm.simulate(drift(guess=1), parameters={"x.initial": 5}).final_state[
        "x"
    ] == pytest.approx(7)
    for wrong, cause in (({"x.initial": [1, 2]}, "shape"), ({"y.initial": 1}, "mean 'x.initial'")):
        with pytest.raises(frpm.ProblemError, match=cause):
            frpm.simulate(drift(), parameters=wrong)


def test_a_flight_that_blows_up_before_its_event_needs_no_python_integrator(monkeypatch):
    monkeypatch.delattr(ScipyIntegrator, "steps")
    with pytest.raises(frpm.ProblemError, match=r"t = 1\.5707.*blows up.*event had not occurred"):
        frpm.simulate(drift(), controls=lambda t, x: 1 + x.x**2, until=lambda t, x, u, p: x.x + 1)


def test_the_limits_are_not_the_option():
    with pytest.raises(frpm.ProblemError, match="True or False"):
        frpm.simulate(drift(), rate_limits={"u": 1})
