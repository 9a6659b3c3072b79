"""Singular arcs, high-order state limits, stiff systems and poor guesses, at the default accuracy.

The slow problems of these kinds are in `scripts/robustness.py`.
"""

import pytest
from known_problems import known
from scipy.integrate import solve_ivp

import frpm

QUICK = """
    aero_plane_change airliner aly_chan battery_year bilimoria_wie false_unbounded firm_investment
    fuller heat_above_profile kinetic_batch_reactor lee_ramirez markov_infinite_barrier
    obstacle_post penicillin robbins
""".split()  # noqa: SIM905


@pytest.mark.parametrize("name", QUICK)
def test_it_is_verified_and_right(name):
    case = known(name)
    solution = frpm.solve(case.problem, solver="native")
    assert solution.verified
    assert solution.objective == pytest.approx(case.EXPECTED, abs=case.TOLERANCE)


def test_stiff_kinetics_whose_first_scales_are_far_too_large():
    """Robertson's reactions. The straight guess gives the product a scale of over 1e15."""

    def rates(t, y):
        fed, back, made = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [back - fed, fed - back - made, made]

    kinetics = frpm.Problem(
        states={name: frpm.State(initial=float(name == "a")) for name in "abc"},
        dynamics=lambda t, x, u, p: rates(t, [x.a, x.b, x.c]),
        terminal_cost=lambda start, end, p: end.a,
        final_time=4000,
    )
    exact = solve_ivp(rates, (0, 4000), [1, 0, 0], "Radau", rtol=1e-10, atol=1e-14).y[0, -1]
    solution = frpm.solve(kinetics, solver="native")
    assert solution.verified and solution.verify().passed
    assert solution.objective == pytest.approx(exact, rel=2e-6)
