"""Roots that meet the scaled conditions and are wrong, in disguises that must not matter."""

import dataclasses
import math

import numpy as np
import pytest
from scipy import special

import frpm
from frpm import Free, State
from frpm.correction.polish import polish
from frpm.model.model import Model
from frpm.model.numeric_problem import numeric_problem
from frpm.problems import earth_moon
from frpm.solution.assessment import Check, Finding, assess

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


def kinds(result):
    return [finding.kind for finding in result.findings]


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


@pytest.mark.parametrize("segments", [1, 4])
@pytest.mark.parametrize(
    ("first", "last"), [(1e12, 1), (1, 1e-12), (1e-9, 1e-20), (1e18, 1e-6), (1e-12, 1), (1, 1e12)]
)
def test_the_time_to_decay_or_grow_by_many_orders(first, last, segments):
    time = abs(math.log(first / last))
    problem = frpm.Problem(
        states={"x": State(initial=first, final=last)},
        final_time=Free(guess=0.7 * time),
        dynamics=lambda t, x, u, p: [x.x if last > first else -x.x],
    )
    found = frpm.correct(problem, segments=segments)
    assert found.verified
    assert found.final_time == pytest.approx(time, rel=1e-9)


def test_an_unknown_that_acts_only_on_the_tail_of_a_decay():
    problem = frpm.Problem(
        states={"x": State(initial=1e12, final=5)},
        parameters={"source": Free(guess=1)},
        final_time=30,
        dynamics=lambda t, x, u, p: [p.source - x.x],
    )
    found = frpm.correct(problem)
    assert found.verified
    assert found.unknowns[0] == pytest.approx(5 - 1e12 * math.exp(-30), rel=1e-9)


def test_a_propagation_keeps_a_decay_accurate():
    decay = frpm.propagate(lambda t, x, u, p: [-x[0], 1.0], [1e12, 0], 50)
    assert decay.final_state["x"][0] == pytest.approx(1e12 * math.exp(-50), rel=1e-9, abs=0)
    assert decay.transition[0, 0] == pytest.approx(math.exp(-50), rel=1e-9, abs=0)


@pytest.mark.parametrize("segments", [1, 3])
@pytest.mark.parametrize(("offset", "unit"), [(1e9, 1), (1e6, 1), (0, 1e-12), (1, 1e-8), (0, 1e12)])
def test_an_oscillator_under_an_offset_or_in_other_units(offset, unit, segments):
    problem = frpm.Problem(
        states={
            "x": State(initial=offset, final=offset + unit),
            "v": State(initial=Free(guess=1.1 * unit)),
            "clock": State(initial=0),
        },
        final_time=1,
        dynamics=lambda t, x, u, p: [x.v, offset - x.x, 1.0],
    )
    found = frpm.correct(problem, segments=segments)
    assert found.verified
    rounding = 20 * np.spacing(offset) / unit
    assert found.unknowns[0] / unit == pytest.approx(1 / math.sin(1), rel=1e-9 + rounding)


def test_a_propagation_under_an_offset():
    swing = frpm.propagate(lambda t, x, u, p: [x[1], -np.sin(x[0] - 1e9)], [1e9, 1], 3)
    centred = frpm.propagate(lambda t, x, u, p: [x[1], -np.sin(x[0])], [0, 1], 3)
    assert swing.final_state["x"] - [1e9, 0] == pytest.approx(centred.final_state["x"], abs=5e-6)
    assert swing.transition == pytest.approx(centred.transition, abs=5e-6)


def test_conditions_that_contradict_each_other_in_tiny_units():
    problem = frpm.Problem(
        states={
            "x": State(initial=0, final=1e-12),
            "v": State(guess=1e-12, final=2e-12),
            "clock": State(initial=0),
        },
        final_time=1,
        dynamics=lambda t, x, u, p: [x.v, 0.0, 1.0],
    )
    assert not frpm.correct(problem).converged


def oscillator(first, last, time=math.pi, force=0.0, guess=1.0):
    return frpm.Problem(
        states={"x": State(initial=first, final=last), "v": State(initial=Free(guess=guess))},
        final_time=time,
        dynamics=lambda t, x, u, p: [x.v, force * np.sin(t) - x.x],
    )


@pytest.mark.parametrize("segments", [1, 3])
@pytest.mark.parametrize("guess", [1, 1e13])
@pytest.mark.parametrize(
    "ends", [(0, 1), (1, 0), (0, 1e-9), (0, 1, 3 * math.pi), (0, 0, math.pi, 1.0)]
)
def test_a_resonance_has_no_solution(ends, guess, segments):
    assert not frpm.correct(oscillator(*ends, guess=guess), segments=segments).converged


@pytest.mark.parametrize("guess", [0, 2, 1e3])
def test_a_resonance_and_a_start_from_rest_under_an_offset(guess):
    def swing(time):
        return frpm.Problem(
            states={"x": State(initial=1e9, final=1e9 + 1), "v": State(guess=guess)},
            final_time=time,
            dynamics=lambda t, x, u, p: [x.v, 1e9 - x.x],
        )

    assert not frpm.correct(swing(math.pi)).converged
    found = frpm.correct(swing(math.pi / 2))
    assert found.verified
    assert found.unknowns[0] == pytest.approx(1, abs=20 * np.spacing(1e9))


def periodic(acceleration, guess, time=2 * math.pi):
    return frpm.Problem(
        states={"x": State(initial="a", final="a"), "v": State(initial="b", final="b")},
        parameters={"a": Free(guess=guess), "b": Free()},
        final_time=time,
        dynamics=lambda t, x, u, p: [x.v, acceleration(t, x.x)],
    )


@pytest.mark.parametrize(("force", "centre"), [(1e-9, 0), (1e-20, 0), (1e-6, 1e3)])
def test_no_forced_resonance_is_periodic_however_weak(force, centre):
    # Each period changes x by -π times the force.
    problem = periodic(lambda t, x: centre - x + force * np.sin(t), centre + 100)
    assert not frpm.correct(problem, method="newton").converged


@pytest.mark.parametrize("centre", [0, 1e6])
def test_a_free_oscillation_is_periodic_and_no_equilibrium(centre):
    found = frpm.correct(periodic(lambda t, x: centre - x, centre + 1))
    assert found.verified
    assert not found.findings


def test_a_resonance_is_named():
    assert "no solution" in frpm.correct(oscillator(0, 1)).message


@pytest.mark.parametrize("segments", [1, 3])
@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-8])
def test_a_near_resonance_has_one(gap, segments):
    found = frpm.correct(oscillator(0, 1, math.pi - gap), segments=segments)
    assert found.verified
    assert found.unknowns[0] == pytest.approx(1 / math.sin(math.pi - gap), rel=1e-14 / gap + 1e-9)


@pytest.mark.parametrize("segments", [1, 3])
def test_one_of_a_line_of_solutions_is_verified(segments):
    found = frpm.correct(oscillator(1, -1), segments=segments)
    assert found.verified
    assert found.final_state["x"] == pytest.approx(-1, abs=1e-10)


@pytest.mark.filterwarnings("ignore::frpm.SolveWarning")
@pytest.mark.parametrize("target", [0, 1])
def test_an_asymptote_is_never_reached(target):
    problem = frpm.Problem(
        states={"x": State(initial=3, final=target)},
        final_time=Free(guess=5),
        dynamics=lambda t, x, u, p: [target - x.x],
    )
    assert not frpm.correct(problem).verified


def reaching_one(speed, guess=0.5):
    return frpm.Problem(
        states={"x": State(initial=0, final=1)},
        parameters={"k": Free(guess=guess)},
        final_time=1,
        dynamics=lambda t, x, u, p: [speed(p.k)],
    )


@pytest.mark.parametrize("speed", [np.tanh, lambda k: 1 - np.exp(-k), lambda k: k / (1 + k)])
def test_a_parameter_that_runs_along_an_asymptote_is_not_verified(speed):
    with pytest.warns(frpm.SolveWarning, match="do not determine k"):
        assert not frpm.correct(reaching_one(speed)).verified


@pytest.mark.parametrize(("speed", "root"), [(lambda k: np.tanh(k) / np.tanh(8), 8), (np.cos, 0)])
def test_a_parameter_that_is_weakly_determined_is_verified(speed, root):
    found = frpm.correct(reaching_one(speed))
    assert found.verified
    assert found.unknowns[0] == pytest.approx(root, abs=1e-6)


def test_an_unknown_whose_value_is_zero():
    problem = frpm.Problem(
        states={"x": State(initial=0, final=math.sin(2)), "drift": State(guess=1)},
        final_time=2,
        dynamics=lambda t, x, u, p: [x.drift + np.cos(t), 0.0],
    )
    found = frpm.correct(problem)
    assert found.verified
    assert found.unknowns[0] == pytest.approx(0, abs=1e-13)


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


def test_a_bound_under_an_offset():
    states = {"x": State(initial=1e9, final=1e9, upper=1e9 + 2), "v": State(guess=1)}
    throw = frpm.Problem(states=states, final_time=3, dynamics=lambda t, x, u, p: [x.v, -2.0])
    assert "1000000002.2" in frpm.correct(throw).message


def half_orbit(x, z, vy):
    crosses = State(initial=0, final=0)
    guesses = {name: State(guess=value) for name, value in {"x": x, "z": z, "vy": vy}.items()}
    return frpm.Problem(
        states={name: guesses.get(name, crosses) for name in ("x", "y", "z", "vx", "vy", "vz")},
        parameters={"mu": 0.0121505856},
        final_time=0.7555997,
        dynamics=earth_moon.dynamics,
    )


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_the_nrho_is_not_left_for_the_libration_point(method):
    found = frpm.correct(half_orbit(1.02, -0.18, -0.1), method=method)
    assert found.verified
    assert found.unknowns == pytest.approx([1.022028, -0.182101, -0.103271], abs=1e-6)


@pytest.mark.parametrize("segments", [1, 3])
@pytest.mark.parametrize("tol", [None, 1e-4])
def test_an_equilibrium_that_is_reached_to_tolerance_warns(tol, segments):
    with pytest.warns(frpm.SolveWarning, match="equilibrium"):
        found = frpm.correct(half_orbit(1.15, 0.01, 0.01), tol=tol, segments=segments)
    assert found.converged
    assert kinds(found) == ["equilibrium"]


@pytest.mark.parametrize(("damping", "drain"), [(1e-2, 0), (1e-4, 0), (1e-2, 0.01)])
def test_a_damped_oscillator_is_periodic_only_at_rest(damping, drain):
    problem = frpm.Problem(
        states={
            "x": State(initial="a", final="a"),
            "v": State(initial=0, final=0),
            "mass": State(initial=100),
        },
        parameters={"a": Free(guess=2)},
        final_time=Free(guess=6.3, lower=1),
        dynamics=lambda t, x, u, p: [x.v, 5 - x.x - damping * x.v, -drain],
    )
    with pytest.warns(frpm.SolveWarning, match="equilibrium"):
        found = frpm.correct(problem)
    assert kinds(found) == ["equilibrium"]
    assert found.parameter["a"] == pytest.approx(5, abs=1e-9)


def test_a_straight_course_is_no_equilibrium():
    problem = frpm.Problem(
        states={"x": State(initial=0), "y": State(initial=0, final=0)},
        parameters={"heading": Free(guess=0.3)},
        final_time=1,
        dynamics=lambda t, x, u, p: [np.cos(p.heading), np.sin(p.heading)],
    )
    assert not frpm.correct(problem).findings


def test_a_root_that_takes_no_time_warns():
    problem = frpm.Problem(
        states={"h": State(initial=0, final=0), "v": State(initial=3)},
        final_time=Free(guess=0.5),
        dynamics=lambda t, x, u, p: [x.v, -2.0],
    )
    with pytest.warns(frpm.SolveWarning, match="takes no time"):
        frpm.correct(problem)


def test_a_resonance_that_a_second_unknown_hides():
    # After one orbit, no velocity changes the radial position in the Clohessy-Wiltshire equations.
    rendezvous = frpm.Problem(
        states={"r": State(size=2, initial=[0, 0], final=[1, 2]), "v": State(size=2, guess=1)},
        final_time=2 * math.pi,
        dynamics=lambda t, x, u, p: {"r": x.v, "v": [3 * x.r[0] + 2 * x.v[1], -2 * x.v[0]]},
    )
    assert not frpm.correct(rendezvous).converged


@pytest.mark.parametrize("guess", [5, 60])
def test_a_decay_from_any_guess_and_its_limit(guess):
    problem = frpm.Problem(
        states={"x": State(initial=1e12, final=1)},
        final_time=Free(guess=guess),
        dynamics=lambda t, x, u, p: [-x.x],
    )
    assert frpm.correct(problem).final_time == pytest.approx(math.log(1e12), rel=1e-9)
    floor = {"floor": frpm.PathConstraint(lambda t, x, u, p: x.x, lower=1.1)}
    assert frpm.correct(problem.replace(constraints=floor)).status == "infeasible"


def test_a_root_that_rounding_leaves_open_is_not_verified():
    problem = frpm.Problem(
        states={"x": State(initial=1e13, final=1e13 + 5), "v": State(guess=1)},
        final_time=1,
        dynamics=lambda t, x, u, p: [x.v, 0.0],
    )
    with pytest.warns(frpm.SolveWarning, match="v.initial"):
        found = frpm.correct(problem)
    assert found.converged
    assert not found.verified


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


def transfer(disturbance=lambda t: 0.0, **more):
    """x' = u + d(t) from 0 to 3 in a time of 1. If d adds up to D, the least ∫u² is (3 - D)²."""
    return frpm.Problem(
        states={"x": State(initial=0, final=3)},
        controls={"u": frpm.Control()},
        final_time=1,
        dynamics=lambda t, x, u, p: [u.u + disturbance(t)],
        running_cost=lambda t, x, u, p: u.u**2,
        **more,
    )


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


@pytest.mark.filterwarnings("ignore::frpm.SolveWarning")
@pytest.mark.parametrize("origin", [500, 4.2e7, 1.5e11])
def test_a_polished_objective_error_includes_rounding(origin):
    problem = transfer().replace(states={"x": State(initial=origin, final=origin + 3)})
    direct = frpm.solve(problem)
    if origin > 1e11:
        with pytest.warns(frpm.SolveWarning, match="nearer origin"):
            found = direct.polish()
    else:
        found = direct.polish()
        assert found.verified
    # The cost is the distance squared, so an error e in x changes it by 6 e.
    assert abs(found.objective - 9) <= found.objective_error
    assert 1 <= found.objective_error / np.spacing(origin) <= 1e3


def test_polishing_renews_the_verdict_and_keeps_what_it_cannot_cure():
    direct = frpm.solve(transfer())
    doubts = [Finding("accuracy", "Coarse."), Finding("not_optimal", "A better one is known.")]
    record = dataclasses.replace(
        direct.record,
        assessment=assess("optimum", True, "", doubts),
        checks=(Check("dynamics", 1.0, 0.1),),
        objective_error=1.0,
    )
    found = frpm.Solution(direct.trajectory, direct.derived, record).polish(transfer())
    assert kinds(found) == ["not_optimal"]
    assert not found.verified
    assert not found.record.checks
    assert abs(found.objective - 9) <= 10 * found.objective_error < 1e-10
