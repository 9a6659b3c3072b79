"""No pulse or keep-out zone is too narrow for a correction, a propagation or a polish to see."""

import math

import numpy as np
import pytest
from correction_cases import kinds, transfer
from scipy import special

import frpm
from frpm import Free, State
from frpm.correction.polish import polish
from frpm.model.model import Model
from frpm.model.numeric_problem import numeric_problem

# Each gives an impulse of 1, centred on c and about w wide.
PULSES = {
    "if": lambda s, c, w: 1 / w if c - w / 2 <= s < c + w / 2 else 0.0,
    "where": lambda s, c, w: np.where(abs(s - c) < w / 2, 1 / w, 0.0),
    "squared": lambda s, c, w: np.where((s - c) ** 2 < w**2 / 4, 1 / w, 0.0),
    "gaussian": lambda s, c, w: np.exp(-(((s - c) / w) ** 2)) / (w * math.sqrt(math.pi)),
    "tanh": lambda s, c, w: (
        (np.tanh(9 * (s - c) / w + 4.5) - np.tanh(9 * (s - c) / w - 4.5)) / (2 * w)
    ),
    "triangle": lambda s, c, w: np.maximum(0.0, 1 - abs(s - c) / w) / w,
}


def coast(acceleration, v=None, final_time=100, **more):
    return frpm.Problem(
        states={"x": State(initial=0, final=100), "v": State(initial=v, guess=1)},
        final_time=final_time,
        dynamics=lambda t, x, u, p: [x.v, acceleration(t, x, p)],
        **more,
    )


@pytest.mark.parametrize(("width", "segments"), [(1, 1), (1e-3, 1), (1e-3, 3)])
@pytest.mark.parametrize("form", PULSES)
def test_a_burn_in_a_long_coast(form, width, segments):
    found = frpm.correct(coast(lambda t, x, p: PULSES[form](t, 50.5, width)), segments=segments)
    assert found.verified
    assert found.unknowns[0] == pytest.approx(0.505, abs=1e-9)


@pytest.mark.parametrize("form", PULSES)
def test_a_burn_with_a_free_final_time(form):
    problem = coast(lambda t, x, p: PULSES[form](t, 43.21, 0.01), v=1, final_time=Free(guess=90))
    found = frpm.correct(problem)
    assert found.verified
    assert found.final_time == pytest.approx((100 + 43.21) / 2, rel=1e-9)


@pytest.mark.parametrize("form", PULSES)
def test_a_burn_whose_size_and_time_are_unknown(form):
    problem = frpm.Problem(
        states={"x": State(initial=0, final=100), "v": State(initial=0, final=2)},
        parameters={"size": Free(guess=1), "when": Free(guess=31)},
        final_time=100,
        dynamics=lambda t, x, u, p: [x.v, p.size * PULSES[form](t, p.when, 0.05)],
    )
    found = frpm.correct(problem)
    assert found.verified
    assert found.unknowns == pytest.approx([2, 50], rel=1e-9)


@pytest.mark.parametrize("form", PULSES)
def test_pulses_that_a_state_sets_off(form):
    # v dv = a dx, so each pulse adds 2 to v².
    def kicks(x):
        return sum(PULSES[form](x.x, place, 0.02) for place in (21.3, 43.21, 77.7))

    problem = frpm.Problem(
        states={"x": State(initial=0, final=100), "v": State(initial=Free(guess=2.5), final=3)},
        final_time=Free(guess=40),
        dynamics=lambda t, x, u, p: [x.v, kicks(x)],
    )
    found = frpm.correct(problem)
    assert found.verified
    assert found.unknowns[0] == pytest.approx(math.sqrt(3), rel=1e-9)


@pytest.mark.parametrize("form", PULSES)
def test_a_propagation_and_its_tensors_see_a_burn(form):
    def dynamics(t, x, u, p):
        return [x[1], p.size * PULSES[form](t, 50.5, 0.01)]

    first = frpm.propagate(dynamics, [0, 1], 100, parameters={"size": 1}, wrt=["x", "size"])
    assert first.final_state["x"] == pytest.approx([149.5, 2], rel=1e-10)
    assert first.transition == pytest.approx(np.array([[1, 100, 49.5], [0, 1, 1]]), rel=1e-9)
    assert first.again(final_time=77).final_state["x"] == pytest.approx([103.5, 2], rel=1e-10)


@pytest.mark.parametrize("form", PULSES)
def test_a_simulation_sees_a_pulse_that_a_state_sets_off(form):
    problem = coast(lambda t, x, p: PULSES[form](x.x, 43.21, 0.01), v=1)
    assert frpm.simulate(problem).final_state["v"] == pytest.approx(math.sqrt(3), rel=1e-8)


@pytest.mark.parametrize("form", PULSES)
def test_a_family_keeps_its_burn(form):
    problem = coast(lambda t, x, p: p.size * PULSES[form](t, 50.5, 0.01), parameters={"size": 0})
    family = frpm.follow(problem, "size", until=1)
    assert family.complete
    assert family.unknowns[:, 0] == pytest.approx(1 - 0.495 * family.values, abs=1e-9)


def test_an_untraced_model_says_what_it_can_miss():
    problem = coast(lambda t, x, p: 0 * special.gamma(t + 1))
    with pytest.warns(frpm.TracingWarning):
        assert kinds(frpm.correct(problem)) == ["sampled"]
    assert "sampled" in kinds(frpm.simulate(problem))


# Each is at least zero outside a zone of radius r, at the distance d from its centre.
KEEP_OUTS = {
    "abs": lambda d, r: abs(d) - r,
    "squared": lambda d, r: d**2 - r**2,
    "norm": lambda d, r: np.sqrt(d**2 + (r / 2) ** 2) - r,
    "bump": lambda d, r: 0.5 - np.exp(-((d / r) ** 2)),
    "where": lambda d, r: np.where(abs(d) < r, -1.0, 1.0),
}


def crossing(constraint, offset=0.0):
    return frpm.Problem(
        states={"x": State(initial=offset, final=offset + 100), "v": State(guess=1)},
        final_time=100,
        dynamics=lambda t, x, u, p: [x.v, 0.0],
        constraints={"zone": frpm.PathConstraint(lambda t, x, u, p: constraint(x), lower=0)},
    )


@pytest.mark.parametrize(("radius", "offset"), [(0.2, 0), (1e-3, 0), (0.2, 1e9)])
@pytest.mark.parametrize("form", KEEP_OUTS)
def test_a_narrow_keep_out_zone(form, radius, offset):
    problem = crossing(lambda x: KEEP_OUTS[form](x.x - offset - 43.21, radius), offset)
    found = frpm.correct(problem)
    assert found.status == "infeasible"
    assert "'zone'" in found.message
    assert kinds(frpm.simulate(problem)) == ["limit_exceeded"]


def test_a_limit_that_is_only_touched_holds():
    problem = crossing(lambda x: abs(x.x - 43.21) * (100 - x.x))
    assert frpm.correct(problem).verified
    assert not frpm.simulate(problem).findings


DRIVEN = frpm.Problem(
    states={"x": State(initial=0), "v": State(initial=1)},
    controls={"u": frpm.Control()},
    final_time=100,
    dynamics=lambda t, x, u, p: [x.v, u.u],
)


@pytest.mark.parametrize("form", ["if", "gaussian"])
def test_a_simulation_sees_a_pulse_of_a_control_law(form):
    result = frpm.simulate(DRIVEN, controls={"u": lambda t: PULSES[form](t, 43.21, 0.01)})
    assert result.final_state["v"] == pytest.approx(2, rel=1e-9)


def test_a_simulation_sees_a_brief_event_and_names_an_untraced_law():
    law = {"u": lambda t: 0 * special.j0(t)}
    result = frpm.simulate(DRIVEN, controls=law, until=lambda t, x, u, p: abs(x.x - 43.21) - 0.01)
    assert result.final_time == pytest.approx(43.2, rel=1e-12)
    assert kinds(result) == ["sampled"]


def polished(direct, problem):
    """The direct solution, polished as if it were one of this problem."""
    return frpm.Solution.of(polish(direct, Model.of(numeric_problem(problem), "dual"), None))


@pytest.mark.parametrize("form", ["if", "gaussian"])
def test_polishing_sees_a_pulse_that_the_mesh_missed(form):
    found = polished(frpm.solve(transfer()), transfer(lambda t: PULSES[form](t, 0.4321, 1e-4) / 10))
    assert found.objective == pytest.approx(2.9**2, rel=1e-10)


def test_polishing_sees_a_zone_that_the_mesh_missed():
    zone = {"zone": frpm.PathConstraint(lambda t, x, u, p: (x.x - 1.2345) ** 2, lower=1e-8)}
    with pytest.raises(frpm.ProblemError, match="'zone'"):
        polished(frpm.solve(transfer()), transfer(constraints=zone))
