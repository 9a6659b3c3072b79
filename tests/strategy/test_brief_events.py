"""What a model does between two nodes, because of the time alone, is found or reported."""

import numpy as np
import pytest
from scipy.optimize import linprog

import frpm


def dosed(rate, **changes):
    arguments = {"final_time": 24, "terminal_cost": lambda start, end, p: end.x} | changes
    return frpm.Problem(
        states={"x": frpm.State(initial=0)}, dynamics=lambda t, x, u, p: [rate(t, p)], **arguments
    )


def battery(price):
    return frpm.Problem(
        states={"charge": frpm.State(initial=2, final=2, lower=0.4, upper=4)},
        controls={name: frpm.Control(lower=0, upper=1) for name in ("buy", "sell")},
        final_time=24,
        dynamics=lambda t, x, u, p: [0.9 * u.buy - u.sell / 0.9],
        running_cost=lambda t, x, u, p: price(t) * (u.sell - u.buy),
        maximize=True,
    )


PULSE = dosed(lambda t, p: 100.0 if 18 <= t < 18.25 else 0.0)
HIDDEN = dosed(lambda t, p: 1e4 * (abs(t - 7.3) < 1e-4))
SMOOTH = dosed(lambda t, p: np.exp(-(((t - 18.1) / 0.02) ** 2)))
LATE = dosed(
    lambda t, p: 100.0 * (1e9 + 18 <= t < 1e9 + 18.25), initial_time=1e9, final_time=1e9 + 24
)
BACKWARD = dosed(lambda t, p: 100.0 * (-18.25 <= t < -18), final_time=-24)
SPIKE = battery(lambda t: 3000 if 18 <= t < 18.25 else 50)


@pytest.mark.parametrize("options", [{}, {"points": "standard"}])
@pytest.mark.parametrize(
    ("problem", "dose"),
    [(PULSE, 25), (HIDDEN, 2), (SMOOTH, 0.02 * np.pi**0.5), (LATE, 25), (BACKWARD, -25)],
)
def test_refinement_finds_a_pulse(problem, dose, options):
    solution = frpm.solve(problem, **options)
    assert solution.objective == pytest.approx(dose, rel=1e-6)
    assert solution.verified and solution.verify().propagation_error["x"].relative < 1e-5


@pytest.mark.parametrize(("problem", "dose"), [(PULSE, 25), (HIDDEN, 2)])
def test_shooting_and_simulation_stop_at_a_pulse(problem, dose):
    assert frpm.solve(problem, method="shooting").objective == pytest.approx(dose, rel=1e-6)
    assert frpm.simulate(problem).final_state["x"] == pytest.approx(dose, rel=1e-6)


def test_shooting_finds_a_smooth_pulse():
    solution = frpm.solve(SMOOTH, method="shooting")
    assert solution.verified
    assert solution.objective == pytest.approx(0.02 * np.sqrt(np.pi), rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"nodes": 2, "segments": 96}])
def test_a_battery_sells_into_a_spike(options):
    solution = frpm.solve(SPIKE, **options)
    assert solution.verified
    assert solution.objective == pytest.approx(0.25 * (3000 - 50 / 0.81), rel=1e-6)


def test_a_fixed_mesh_that_misses_an_event_is_not_verified():
    with pytest.warns(frpm.SolveWarning, match="state 'x' near t = 18"):
        assert not frpm.solve(PULSE, nodes=10).verify().passed
    with pytest.warns(frpm.SolveWarning, match=r"jumps at t = 18 and again at 18\.25"):
        assert not frpm.solve(SPIKE, nodes=10).verified


@pytest.mark.parametrize("options", [{}, {"nodes": 3, "segments": 24}])
def test_an_hourly_tariff_gives_the_optimum_of_its_linear_program(options):
    price = 60 + 40 * np.random.default_rng(0).uniform(-1, 1, 24)
    sums = np.tril(np.ones((24, 24)))
    gain = np.hstack([0.9 * sums, -sums / 0.9])
    room = np.repeat([2, 1.6], 24)
    best = linprog(np.r_[price, -price], np.vstack([gain, -gain]), room, gain[-1:], [0], (0, 1))
    solution = frpm.solve(battery(lambda t: price[min(int(t), 23)]), **options)
    assert solution.verified and solution.objective == pytest.approx(-best.fun, rel=1e-6)


def test_a_constant_that_moves_a_jump_is_followed_by_a_sweep_and_has_no_sensitivity(tmp_path):
    parameters = {"stop": 18.25, "rate": 100}
    problem = dosed(lambda t, p: p.rate if 18 <= t < p.stop else 0.0, parameters=parameters)
    solution = frpm.solve(problem)
    assert solution.sensitivity("rate").objective == pytest.approx(0.25)
    with pytest.raises(frpm.ProblemError, match="moves a jump in time"):
        solution.sensitivity("stop")
    stops = np.linspace(18.2, 18.3, 5)
    cases = frpm.sweep(problem, {"stop": stops}, out=tmp_path / "doses.db", workers=1)
    assert cases["objective"] == pytest.approx(100 * (stops - 18), rel=1e-6)
