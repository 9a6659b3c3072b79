"""The mesh from which a solve starts, and the second way in to a fixed one."""

import numpy as np
import pytest

import frpm


def pump(periods, **changes):
    """Pumping at resonance to an amplitude of 1. Both |u| and the cost are 1 / (π periods)."""
    given = {
        "states": {"x": frpm.State(initial=0, final=1), "v": frpm.State(initial=0, final=0)},
        "controls": {"u": frpm.Control(lower=-0.05, upper=0.05)},
        "dynamics": lambda t, x, u, p: [x.v, u.u - x.x],
        "running_cost": lambda t, x, u, p: u.u**2,
        "final_time": 2 * np.pi * periods,
    }
    return frpm.Problem(**given | changes)


@pytest.mark.parametrize("periods", [10, 60])
def test_it_follows_the_oscillation_of_the_dynamics(periods):
    solution = frpm.solve(pump(periods), solver="native")
    assert solution.history[0].status == "optimal" and solution.history[0].segments >= 3 * periods
    assert solution.verified
    assert solution.objective == pytest.approx(1 / (np.pi * periods), rel=1e-6)


def test_a_mesh_that_damps_the_motion_away_does_not_loosen_the_verdict():
    """On far too few nodes the swing dies out by itself, and the optimum seems to be at rest."""
    periods, states = 40, {"x": frpm.State(initial=1, final=0), "v": frpm.State(initial=0, final=0)}
    stop = pump(periods, states=states, controls={"u": frpm.Control()})
    solution = frpm.solve(stop, nodes=4, segments=45, accuracy=1e-6)
    assert solution.history[0].objective < 1e-3 / periods
    assert solution.verified and solution.objective_error < 1e-5 * solution.objective
    assert solution.objective == pytest.approx(1 / (np.pi * periods), rel=2e-6)


def test_a_smooth_guess_gets_a_small_one():
    assert frpm.solve(frpm.problems.get("brachistochrone")).history[0].nodes == 24


def test_a_simulated_guess_keeps_its_resolution_where_it_is_quick():
    def dynamics(t, x, u, p):
        return u.u - x.x + 5 * np.sin(400 * t) * np.exp(-(((t - 7) / 0.2) ** 2))

    shaken = frpm.Problem(
        states={"x": frpm.State(initial=1)},
        controls={"u": frpm.Control()},
        dynamics=dynamics,
        running_cost=lambda t, x, u, p: x.x**2 + u.u**2,
        final_time=10,
    )
    flight = frpm.simulate(shaken, controls={"u": 0})
    with pytest.warns(frpm.SolveWarning):
        start = frpm.solve(shaken, guess=flight, max_iterations=0)
    assert np.count_nonzero(np.abs(start.time - 7) < 0.5) > 100
    assert np.count_nonzero(start.time < 5) < 50


def test_with_an_accuracy_the_given_mesh_is_where_refinement_starts():
    solution = frpm.solve(frpm.problems.get("bryson-denham"), nodes=3, segments=5, accuracy=1e-7)
    assert (solution.history[0].nodes, solution.history[0].segments) == (15, 5)
    assert solution.verified and solution.objective == pytest.approx(4, rel=1e-7)


def test_a_false_optimum_on_a_fixed_mesh_is_left_by_way_of_a_refined_one():
    shuttle = frpm.problems.get("shuttle")
    guess = {"alpha": np.radians(-20), "beta": np.radians(-10), "final_time": 3000}
    with pytest.warns(frpm.SolveWarning, match="does not hold between its nodes"):
        false = frpm.solve(shuttle, nodes=30, guess=guess, coarse_first=False, solver="native")
    assert np.degrees(false.objective) < 30.5
    found = frpm.solve(shuttle, nodes=30, guess=guess, solver="native")
    assert found.verified and found.nodes == 30 and "refined mesh" in found.message
    assert np.degrees(found.objective) == pytest.approx(30.6255, abs=0.01)  # Betts
