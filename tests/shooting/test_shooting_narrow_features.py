"""Shooting resolves pulses and obstacles that are far narrower than its steps and its knots."""

import re
import struct

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import frpm
from frpm import Control, Free, State


def gaussian(x, width):
    """Of unit area."""
    return np.exp(-((x / width) ** 2)) / (width * np.sqrt(np.pi))


def kicked(kick, **more):
    """A cart under a control and a disturbance, with the least ∫ a² dt."""
    states = {"x": State(initial=0, final=0), "v": State(initial=0, final=0)}
    return frpm.Problem(
        method="shooting",
        controls={"a": Control()},
        dynamics=lambda t, x, u, p: [x.v, u.a + kick(t)],
        **{"states": states, "final_time": 1000, "running_cost": lambda t, x, u, p: u.a**2} | more,
    )


# To undo a unit impulse at t = 637, from the controllability Gramian.
MISS = np.array([1000 - 637, 1])
LEAST_ENERGY = MISS @ np.linalg.solve([[1e9 / 3, 1e6 / 2], [1e6 / 2, 1e3]], MISS)
SMOOTH = kicked(lambda t: gaussian(t - 637, 0.05))


@pytest.mark.parametrize("options", [{}, {"segments": 3}, {"integrator": "rk4"}])
def test_a_smooth_pulse_is_followed(options):
    solution = frpm.solve(SMOOTH, knots=2, **options)
    assert solution.verified and solution.objective == pytest.approx(LEAST_ENERGY, rel=1e-6)


def test_a_jump_at_a_fixed_time_adds_nothing_to_the_estimated_error():
    solution = frpm.solve(kicked(lambda t: 0.2 * (634.5 <= t < 639.5)), knots=2)
    assert solution.objective == pytest.approx(LEAST_ENERGY, rel=1e-9)
    assert solution.objective_error < 1e-6 * LEAST_ENERGY


def test_a_burn_is_followed_as_the_final_time_moves():
    problem = kicked(
        lambda t: np.where((t > 300) & (t < 300.5), 2.0, 0.0),
        states={"x": State(initial=0, final=1000), "v": State(initial=1)},
        final_time=Free(guess=900),
        running_cost=lambda t, x, u, p: 1 + 1e6 * u.a**2,
    )
    best = minimize_scalar(lambda T: T + 3e6 * (1300.25 - 2 * T) ** 2 / T**3, bounds=(400, 900))
    solution = frpm.solve(problem, knots=2)
    assert solution.verified and solution.objective == pytest.approx(best.fun, rel=1e-7)


def test_a_pulse_that_a_state_sets_off_is_followed():
    """Through a thin layer, the speed falls by 1 whatever it was."""
    problem = frpm.Problem(
        method="shooting",
        states={"x": State(initial=0), "v": State(guess=9, final=4)},
        final_time=200,
        dynamics=lambda t, x, u, p: [x.v, -x.v * gaussian(x.x - 637, 0.05)],
    )
    solution = frpm.solve(problem)
    assert solution.verified and solution.state["v"][0] == pytest.approx(5, rel=1e-7)


@pytest.mark.filterwarnings("ignore::frpm.TracingWarning")
def test_the_advice_on_an_untraced_pulse_resolves_it():
    def dynamics(t, x, u, p):
        (untraced,) = struct.unpack("d", struct.pack("d", t))
        return [gaussian(untraced - 637, 0.5)]

    problem = frpm.Problem(
        method="shooting", states={"x": State(initial=0)}, final_time=1000, dynamics=dynamics
    )
    with pytest.warns(frpm.SolveWarning, match="stepped over.*give 'x' a scale"):
        missed = frpm.solve(problem)
    assert not missed.verified and missed.findings[0].time == pytest.approx(637, abs=2)
    breaks = [float(f) for f in re.search(r"segments=\[(.*?)\]", missed.message)[1].split(",")]
    solution = frpm.solve(
        problem.replace(states={"x": State(initial=0, scale=1)}),
        segments=breaks,
        integration_tol=1e-8,
    )
    assert solution.verified and solution.final_state["x"] == pytest.approx(1, rel=1e-6)


def test_limit_points_are_added_at_a_small_obstacle():
    """The obstacle is 1/1000 of the route, and the straight line passes 0.15 from its center."""
    zone = frpm.PathConstraint(lambda t, x, u, p: np.hypot(10 * t - 437, x.y + 0.15), lower=0.5)
    problem = frpm.Problem(
        method="shooting",
        states={"y": State(initial=0, final=0)},
        controls={"v": Control()},
        final_time=100,
        dynamics=lambda t, x, u, p: [u.v],
        running_cost=lambda t, x, u, p: u.v**2,
        constraints={"zone": zone},
    )
    solution = frpm.solve(problem, interpolation="constant", knots=[0.437])
    assert solution.verified
    assert solution.objective == pytest.approx(0.35**2 * (1 / 43.7 + 1 / 56.3), rel=1e-3)
