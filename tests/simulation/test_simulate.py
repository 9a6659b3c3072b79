import math
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from result_cases import DECAY_BACKWARD, MOVE, STAGED, solved
from scipy.interpolate import CubicSpline

import frpm
from frpm import Control, Free, Phase, State, problems

T = np.linspace(0, 1, 203)
BALL = frpm.Problem(
    states={"h": State(initial=0), "v": State(initial="v0")},
    parameters={"g": 10.0, "v0": Free(guess=20)},
    final_time=Free(guess=1),
    dynamics=lambda t, x, u, p: [x.v, -p.g],
)


def one_state(dynamics, initial=1, final_time=2, **more):
    states = {"x": State(initial=initial)}
    return frpm.Problem(states=states, final_time=final_time, dynamics=dynamics, **more)


def findings(result):
    return [(finding.kind, finding.name) for finding in result.record.assessment.findings]


def height(t, x, u, p):
    return x.h


@pytest.mark.parametrize(
    "controls",
    [
        {"u": (6, -6)},
        {"u": ([0, 0.3, 1], [6, 2.4, -6])},
        {"u": lambda t, slope=12: 6 - slope * t},
        {"u": CubicSpline([0, 1], [6, -6])},
        lambda t: [6 - 12 * t],
        lambda t, x: {"u": 6 - 12 * t + (6 * t - 6 * t**2 - x.v)},
        lambda t, x, p: 6 - 12 * t,
    ],
)
def test_every_form_of_a_control(controls):
    result = frpm.simulate(MOVE, controls=controls)
    sample = result.at(T)
    assert_allclose(sample.state["x"], 3 * T**2 - 2 * T**3, atol=1e-9)
    assert_allclose(sample.output["power"], (6 - 12 * T) * (6 * T - 6 * T**2), atol=1e-8)
    assert result.objective == pytest.approx(6, rel=1e-9)


def test_a_control_left_out_takes_its_guess_over_the_simulated_time():
    problem = MOVE.replace(controls={"u": Control(guess=(0, 6))})
    assert frpm.simulate(problem).final_state["v"] == pytest.approx(3)
    assert frpm.simulate(problem, until=2).final_state["v"] == pytest.approx(6)
    assert frpm.simulate(problem, controls=lambda t: {}).final_state["v"] == pytest.approx(3)
    assert frpm.simulate(problem, controls={"u": 2}).final_state["x"] == pytest.approx(1)


def test_feedback_over_many_swings():
    problem = MOVE.replace(parameters={"k": 1.0})
    law = {"u": lambda t, x, p: p.k * (1 - x.x)}
    result = frpm.simulate(problem, controls=law, until=30, parameters={"k": 4})
    assert_allclose(result.at(30 * T).state["x"], 1 - np.cos(60 * T), atol=1e-7)
    assert_allclose(result.at(30 * T).control["u"], 4 * np.cos(60 * T), atol=2e-7)


def test_a_control_saturates_and_the_kink_gets_a_break():
    problem = MOVE.replace(controls={"u": Control(upper=1)})
    result = frpm.simulate(problem, controls={"u": lambda t: 3 * t})
    assert_allclose(result.at(T).control["u"], np.minimum(3 * T, 1), atol=1e-7)
    assert result.final_state["v"] == pytest.approx(5 / 6, rel=1e-9)
    assert findings(result) == [("saturated", "u")] and " u " in result.message
    assert np.abs(result.phase["main"].breaks - 1 / 3).min() < 1e-6 and result.nodes < 60


@pytest.mark.parametrize("declared", [Control(), Control(rate_lower=-1, rate_upper=1)])
@pytest.mark.parametrize(
    "step", [([0, 0.3, 0.3, 1], [1, 1, -1, -1]), lambda t, x: 1 if x.x < 0.045 else -1]
)
def test_a_jump_in_a_control(step, declared):
    problem = MOVE.replace(controls={"u": declared})
    result = frpm.simulate(problem, controls={"u": step}, until=0.8)
    t = 0.8 * T
    assert_allclose(result.at(t).control["u"], np.where(t < 0.3, 1, -1), atol=1e-7)
    assert_allclose(result.at(t).state["v"], np.minimum(t, 0.6 - t), atol=1e-8)
    assert findings(result) == [("limit_exceeded", "u.rate")] * (declared.rate_upper is not None)


def test_a_short_pulse_is_not_stepped_over():
    result = frpm.simulate(MOVE, controls={"u": lambda t: 0.613 < t < 0.618})
    assert result.final_state["v"] == pytest.approx(0.005, rel=1e-6)
    assert result.at(0.615).control["u"] == pytest.approx(1)


def test_costs_and_constraints_are_evaluated():
    constraints = {
        "area": frpm.IntegralConstraint(lambda t, x, u, p: abs(t - 0.6), upper=9),
        "low": frpm.PathConstraint(lambda t, x, u, p: 2 * x.x, upper=5),
        "gain": frpm.BoundaryConstraint(lambda start, end, p: end.x - start.x, equals=0),
    }
    problem = one_state(
        lambda t, x, u, p: 1,
        constraints=constraints,
        running_cost=lambda t, x, u, p: np.cos(9 * t),
        terminal_cost=lambda start, end, p: end.x,
        maximize=True,
    )
    result = frpm.simulate(problem)
    assert result.objective == pytest.approx(3 + np.sin(18) / 9, rel=1e-9)
    assert [result.constraint[name] for name in ("area", "gain")] == pytest.approx([1.16, 2])
    assert_allclose(result.constraint["low"], 2 + 2 * result.time)
    assert findings(result) == [("limit_exceeded", "low")]
    assert re.search(r"low .* by 1 at t = 2\.", result.message)


@pytest.mark.parametrize("v0", [20, 0.01, 400])
def test_an_event_that_is_zero_at_the_start(v0):
    result = frpm.simulate(BALL, until=height, parameters={"v0": v0})
    assert result.final_time == pytest.approx(v0 / 5, rel=1e-9)
    assert result.final_state["v"] == pytest.approx(-v0, rel=1e-9)


def test_an_event_beyond_which_the_model_has_no_value():
    problem = one_state(lambda t, x, u, p: -1 + 0 * math.sqrt(x.x))
    assert frpm.simulate(problem, until=lambda t, x, u, p: x.x).final_time == pytest.approx(1)


def test_an_event_that_never_occurs():
    with pytest.raises(frpm.ProblemError, match=r"never occurs.*horizon at t = 100\b"):
        frpm.simulate(BALL, until=height, parameters={"v0": 1000})
    result = frpm.simulate(BALL, until=height, parameters={"v0": 1000}, horizon=300)
    assert result.final_time == pytest.approx(200)


def test_a_simulation_that_leaves_a_table_says_so():
    table = frpm.Table([0, 1, 2], [1, 1, 1], method="linear")
    assert "reaches 3" in frpm.simulate(one_state(lambda t, x, u, p: table(x.x))).message


def test_backward_in_time():
    assert_allclose(frpm.simulate(DECAY_BACKWARD).at(T).state["x"], np.exp(1 - T), rtol=1e-8)
    result = frpm.simulate(DECAY_BACKWARD, until=lambda t, x, u, p: x.x - 10)
    assert result.final_time == pytest.approx(1 - np.log(10))


def test_a_simulation_of_no_length():
    assert frpm.simulate(BALL, until=0).at(0).state["v"] == 20


def test_a_late_epoch():
    problem = one_state(lambda t, x, u, p: -x.x, initial_time=1e9, final_time=1e9 + 2)
    result = frpm.simulate(problem)
    assert result.final_state["x"] == pytest.approx(np.exp(-2)) and result.nodes < 100


def test_stiff_dynamics_with_a_boundary_layer():
    result = frpm.simulate(one_state(lambda t, x, u, p: -1e6 * (x.x - np.cos(t)) - np.sin(t), 2))
    t = np.geomspace(1e-8, 2, 50)
    assert_allclose(result.at(t).state["x"], np.cos(t) + np.exp(-1e6 * t), atol=1e-7)


def test_a_bounce_starts_on_the_event_that_ended_the_phase_before():
    def hop(**initial):
        states = {name: State(initial=initial.get(name)) for name in "hv"}
        return Phase(states=states, duration=Free(guess=1), dynamics=lambda t, x, u, p: [x.v, -10])

    problem = frpm.Problem(
        phases={"a": hop(h=0, v=7), "b": hop(), "c": hop()},
        links={
            "bounce": frpm.Link("a", "b", jump=lambda end, p: {"v": -1.5 * end.v}),
            "catch": frpm.Link("c", None, jump=lambda end, p: {"v": -end.v}),
        },
    )
    result = frpm.simulate(problem, until={"a": height, "b": height})
    assert [phase.final_time for phase in result.phase.values()] == pytest.approx([1.4, 2.1, 3.1])
    assert dict(result.final_state) == pytest.approx({"h": -8.5, "v": 0})
    with pytest.raises(frpm.ProblemError, match="phase 'c' starts at t = 2"):
        frpm.simulate(problem, until=1.5)


def test_phases_with_a_branch_vectors_and_a_rate_limit():
    controls = {"w": [1, 2], "turn": {"b": (0, 1)}}
    result = frpm.simulate(STAGED, controls=controls, parameters={"drop": 1.5})
    assert_allclose(result.at(4).state["r"], [1, -4])
    assert dict(result.final_state) == pytest.approx({"m": 2.5, "a": 0.5})
    assert result.objective == pytest.approx(1) and result.verify()
    assert frpm.solve(STAGED, nodes=6, guess=result).objective == pytest.approx(1, abs=1e-6)


def test_a_solution_is_followed_with_its_free_parameters_and_other_constants():
    result = frpm.simulate(STAGED, controls=solved(STAGED), parameters={"g": 3})
    assert_allclose(result.at(4).state["r"], [1, -7], atol=1e-6)
    assert dict(result.final_state) == pytest.approx({"m": 2.5, "a": 0.5}, abs=1e-6)


def test_the_shuttles_optimal_controls_reach_the_target():
    problem = problems.get("shuttle")
    result = frpm.simulate(problem, controls=solved(problem, 100))
    assert result.final_time == solved(problem, 100).final_time
    assert result.final_state["h"] == pytest.approx(80000, abs=2)


def test_the_result_is_a_solution_but_no_failure(tmp_path):
    result = frpm.simulate(MOVE, controls={"u": 1})
    result.save(tmp_path / "result.h5")
    loaded = frpm.load(tmp_path / "result.h5")
    assert (loaded.status, loaded.converged, dict(loaded.costate)) == ("simulated", False, {})
    assert "simulated" in repr(loaded) and "not" not in repr(loaded)
    assert loaded.plot(path=tmp_path / "result.png").get_suptitle() == "move: simulated"
    assert frpm.solve(MOVE, guess=loaded).objective == pytest.approx(6)


@pytest.mark.parametrize(
    ("dynamics", "cause"),
    [
        (lambda t, x, u, p: x.x**2, r"t = (1|0\.9999\d*): state 'x' blows up"),
        (lambda t, x, u, p: 1000 * x.x, r"t = 0\.\d+: state 'x' blows up"),
        (lambda t, x, u, p: np.sqrt(1.5 - t), r"t = 1\.5: the rate of state 'x' is nan"),
        (lambda t, x, u, p: np.log(x.x - 1), r"t = 0: the rate of state 'x' is -inf"),
        (lambda t, x, u, p: -np.sign(x.x), r"t = 1.*'x'.*switches back and forth"),
    ],
)
def test_a_simulation_that_cannot_go_on_says_when_and_why(dynamics, cause):
    with pytest.raises(frpm.ProblemError, match=cause):
        frpm.simulate(one_state(dynamics))


def test_the_models_own_exception_surfaces():
    with pytest.raises(ValueError, match=r"(?s)math domain error.*t = 0\.5"):
        frpm.simulate(MOVE, controls={"u": lambda t: math.sqrt(0.5 - t)})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"controls": {"uu": 1}}, "did you mean 'u'"),
        ({"controls": lambda t: {"uu": 1}}, "did you mean 'u'"),
        ({"controls": lambda t: [1, 2]}, "2 values for 1 control"),
        ({"controls": {"u": lambda t: None}}, "`return` missing"),
        ({"controls": {"u": lambda t, x, u, p: 0}}, r"must take \(t\), \(t, x\)"),
        ({"controls": {"u": ([0, 1], [1, 2, 3])}}, r"^control 'u' has"),
        ({"controls": {"u": ([0, 1, 0.5], [1, 2, 3])}}, "unsorted"),
        ({"controls": {"u": np.nan}}, "must be finite"),
        ({"controls": {"u": lambda t: np.nan}}, r"u=nan"),
        ({"controls": 3}, "must be a dict"),
        ({"until": "soon"}, "until"),
        ({"until": np.inf}, "must be finite"),
        ({"until": {"mian": 1}}, "did you mean 'main'"),
        ({"until": lambda t, x: x.x}, r"called with \(t, x, u, p\)"),
        ({"until": lambda t, x, u, p: x.x > 1}, "True or False"),
        ({"horizon": -1}, "must be positive"),
        ({"accuracy": 0}, "accuracy is 0"),
        ({"parameters": {"g": 1}}, "no parameter"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(frpm.ProblemError, match=cause):
        frpm.simulate(MOVE, **options)


def test_an_exceeded_limit_is_given_at_its_peak():
    distance = frpm.PathConstraint(lambda t, x, u, p: np.hypot(x.x - 437, 0.6), lower=2)
    problem = one_state(lambda t, x, u, p: 10, 0, 100, constraints={"zone": distance})
    (found,) = frpm.simulate(problem).findings
    assert "by 1.4 at t = 43.7." in found.message and found.time == pytest.approx(43.7)
