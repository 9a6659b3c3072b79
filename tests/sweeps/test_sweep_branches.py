"""A sweep does not spread a poor branch of local optima."""

import numpy as np
import pytest

import frpm
from frpm.sweeps.branches import cliffs


def wells(guess, maximize=False):
    """Move to x for a cost of x²/10 + (x² − 4)² − tilt·x + 30, with wells near ±2."""
    sign = -1 if maximize else 1
    return frpm.Problem(
        states={"x": frpm.State(initial=0, guess=(0, guess))},
        controls={"u": frpm.Control(guess=guess)},
        parameters={"tilt": -9.0},
        dynamics=lambda t, x, u, p: u.u,
        running_cost=lambda t, x, u, p: sign * u.u**2 / 10,
        terminal_cost=lambda a, b, p: sign * ((b.x**2 - 4) ** 2 - p.tilt * b.x + 30),
        final_time=1,
        maximize=maximize,
    )


def least_cost(tilt):
    cost = np.polynomial.Polynomial([46, -tilt, -7.9, 0, 1])
    return cost(cost.deriv().roots().real).min()


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("workers", [1, 2])
def test_a_branch_that_has_become_the_poorer_is_left(tmp_path, workers, maximize):
    """The first case is in the left well, which goes on as a local optimum through the sweep."""
    tilts = np.linspace(-9, 9, 19)
    db = frpm.sweep(wells(0, maximize), {"tilt": tilts}, out=tmp_path / "wells.db", workers=workers)
    expected = np.array(list(map(least_cost, tilts)))
    assert db["verified"].all()
    is_poor = ~np.isclose(np.abs(db["objective"]), expected, rtol=1e-6)
    # Two workers' chains may meet just past the crossing, where the branches are still close.
    assert np.count_nonzero(is_poor) < workers and (np.abs(tilts[is_poor]) <= 1).all()
    assert db[18].final_state["x"] > 2


def test_a_guess_that_suits_only_the_first_case_costs_no_other(tmp_path):
    """The rate is not finite at the guess of u once the floor has risen past it."""
    climb = frpm.Problem(
        states={"x": frpm.State(initial=0)},
        controls={"u": frpm.Control(guess=1)},
        parameters={"floor": 0.0},
        dynamics=lambda t, x, u, p: np.log(u.u - p.floor),
        running_cost=lambda t, x, u, p: u.u**2 / 2,
        terminal_cost=lambda a, b, p: -100 * b.x,
        final_time=1,
    )
    floors = np.linspace(0, 6, 4)
    db = frpm.sweep(climb, {"floor": floors}, out=tmp_path / "climb.db", workers=1)
    u = (floors + np.sqrt(floors**2 + 400)) / 2
    assert db["objective"] == pytest.approx(u**2 / 2 - 100 * np.log(u - floors))


def test_a_cliff_is_a_drop_far_steeper_than_the_rest():
    positions, costs = np.linspace(0, 1, 10)[:, None], 10 + np.arange(10.0)
    is_new = np.ones(10, dtype=bool)
    assert cliffs(positions, costs, is_new, 0) == {}
    costs[6:] += 50
    assert cliffs(positions, costs, is_new, 0) == {6: 5}
    assert cliffs(positions, costs, np.arange(10) > 5, 0) == {}
    costs[5] = np.nan  # not verified
    assert cliffs(positions, costs, is_new, 0) == {6: 4}
