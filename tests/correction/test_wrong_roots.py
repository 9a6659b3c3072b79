"""Roots that meet the scaled conditions and are wrong, in disguises that must not matter."""

import math

import numpy as np
import pytest
from correction_cases import kinds

import frpm
from frpm import Free, State
from frpm.problems import earth_moon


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


def reaching_one(speed):
    return frpm.Problem(
        states={"x": State(initial=0, final=1)},
        parameters={"k": Free(guess=0.5)},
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
