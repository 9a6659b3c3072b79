"""Singular arcs, high-order state limits, stiff systems and poor guesses, at the default accuracy.

The slow problems of these kinds are in `scripts/robustness.py`.
"""

import pytest
from known_problems import known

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
