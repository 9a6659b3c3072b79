"""The corrector's steps lead to the nearby root, and a stall is blamed on its true cause."""

import math
import re

import numpy as np
import pytest

import frpm
from frpm import Free, State


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize("guess", [0.500001, 0.502, 0.54, 6.51])
def test_a_guess_near_a_stationary_point_finds_the_nearest_root(guess, method):
    problem = frpm.Problem(
        states={"x": State(initial=0, final=0), "v": State(initial=1)},
        final_time=Free(guess=guess * math.pi),
        dynamics=lambda t, x, u, p: [x.v, -x.x],
    )
    found = frpm.correct(problem, method=method)
    assert not found.findings
    assert found.final_time == pytest.approx(round(guess) * math.pi, rel=1e-9)


def test_a_linear_problem_takes_one_step_however_long():
    problem = frpm.Problem(
        states={"x": State(initial=0, final=1), "v": State(initial=Free(guess=1e-9))},
        final_time=math.pi / 2,
        dynamics=lambda t, x, u, p: [x.v, -x.x],
    )
    found = frpm.correct(problem, method="newton")
    assert found.iterations == 1
    assert found.unknowns[0] == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize(("reach", "upper"), [(1.01, None), (0.9, 0.3)])
def test_a_stall_blames_a_bound_only_if_it_is_on_one(reach, upper):
    # With unit speed and gravity, the range is sin(2 angle).
    problem = frpm.Problem(
        states={"x": State(initial=0, final=reach), "y": State(initial=0, final=0)},
        parameters={"angle": Free(guess=0.25, upper=upper)},
        final_time=Free(guess=1),
        dynamics=lambda t, x, u, p: [np.cos(p.angle), np.sin(p.angle) - t],
    )
    found = frpm.correct(problem)
    assert found.status == "stalled"
    assert ("bound" in found.message) == (upper is not None)
    assert upper is None or re.search("angle.* 0.3", found.message)


def test_conditions_that_conflict_are_not_blamed_on_the_tolerance():
    problem = frpm.Problem(
        states={"x": State(initial=0, final=101), "v": State(guess=1, final=10)},
        final_time=10,
        dynamics=lambda t, x, u, p: [x.v, 0],
    )
    found = frpm.correct(problem)
    assert not found.converged
    assert "conflict" in found.message


def test_a_transfer_to_a_high_orbit_is_found_from_a_circular_guess():
    mu, low, high, angle = 3.986e5, 6678.0, 42164.0, math.radians(140)
    # The arc of a known ellipse, from its perigee, with the time from Kepler's equation.
    e = (high - low) / (low - high * math.cos(angle))
    a = low / (1 - e)
    anomaly = 2 * math.atan(math.sqrt((1 - e) / (1 + e)) * math.tan(angle / 2))
    problem = frpm.Problem(
        states={
            "r": State(
                size=2, initial=[low, 0], final=high * np.array([math.cos(angle), math.sin(angle)])
            ),
            "v": State(size=2, initial=Free(guess=[0, math.sqrt(mu / low)])),
        },
        final_time=(anomaly - e * math.sin(anomaly)) * math.sqrt(a**3 / mu),
        dynamics=lambda t, x, u, p: {"r": x.v, "v": -mu * x.r / np.linalg.norm(x.r) ** 3},
    )
    found = frpm.correct(problem)
    assert found.verified
    assert found.unknowns == pytest.approx([0, math.sqrt(mu * (1 + e) / low)], abs=1e-7)
