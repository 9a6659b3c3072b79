"""A late epoch or a far origin costs neither accuracy beyond rounding, nor work."""

import numpy as np
import pytest

import frpm
from frpm import Control, State

EPOCH = 8e8  # where t is resolved to 1e-7
MAX_CALLS = 20_000  # of the dynamics; chasing the rounding takes millions


def counted(dynamics):
    calls = 0

    def limited(t, x, u, p):
        nonlocal calls
        if (calls := calls + 1) > MAX_CALLS:
            pytest.fail("the integrator has stalled")
        return dynamics(t, x, u)

    return limited


def test_a_burn_at_a_late_epoch_needs_few_points():
    problem = frpm.Problem(
        states={"x": State(initial=0), "v": State(initial=1)},
        initial_time=EPOCH,
        duration=100,
        dynamics=counted(lambda t, x, u: [x.v, 8.0 * (EPOCH + 50 <= t < EPOCH + 50.125)]),
    )
    result = frpm.simulate(problem)
    assert result.final_state["v"] == pytest.approx(2, abs=2e-6) and result.nodes < 100


@pytest.mark.parametrize("lag", [1, 1e-3])
def test_a_forced_lag_at_a_late_epoch_is_simulated_and_verified(lag):
    problem = frpm.Problem(
        states={"x": State(initial=0), "v": State(initial=0)},
        initial_time=EPOCH,
        duration=10,
        dynamics=counted(lambda t, x, u: [x.v, (np.sin(t - EPOCH) - x.v) / lag]),
    )
    result = frpm.simulate(problem)
    exact = (np.sin(10) - lag * np.cos(10) + lag * np.exp(-10 / lag)) / (1 + lag**2)
    assert result.final_state["v"] == pytest.approx(exact, abs=2e-6)
    assert result.verify().passed


def test_feedback_far_from_the_origin():
    radius = 4.2e7  # where x is resolved to 7e-9
    problem = frpm.Problem(
        states={"x": State(initial=radius), "v": State(initial=0.1)},
        controls={"a": Control()},
        final_time=100,
        dynamics=counted(lambda t, x, u: [x.v, u.a]),
    )
    result = frpm.simulate(problem, controls={"a": lambda t, x: -0.01 * (x.x - radius)})
    assert result.final_state["x"] - radius == pytest.approx(np.sin(10), abs=1e-7)
    assert result.nodes < 200 and result.verify().passed


def test_the_accuracy_is_relative_to_the_motion_and_not_to_an_offset():
    problem = frpm.Problem(
        states={"x": State(initial=1.5e11)},
        final_time=200,
        dynamics=counted(lambda t, x, u: [np.cos(t)]),
    )
    times = np.linspace(0, 200, 501)
    assert frpm.simulate(problem).at(times).state["x"] - 1.5e11 == pytest.approx(
        np.sin(times), abs=1e-3
    )
