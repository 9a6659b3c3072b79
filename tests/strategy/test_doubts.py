"""Answers that meet the first-order conditions and are still not optimal."""

import warnings

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import frpm


def crossing(running_cost, **changes):
    arguments = {
        "states": {"x": frpm.State(initial=0, final=1000)},
        "controls": {"v": frpm.Control(lower=0, upper=100, guess=10)},
        "dynamics": lambda t, x, u, p: u.v,
        "final_time": 100,
    }
    return frpm.Problem(running_cost=running_cost, **arguments | changes)


@pytest.mark.parametrize("mesh", [{}, {"nodes": 4, "segments": 50}])
@pytest.mark.usefixtures("as_written")
def test_a_cost_that_jumps_with_a_state_is_not_verified(mesh):
    toll = crossing(lambda t, x, u, p: u.v**2 + (300 if 400 < x.x < 600 else 0))
    with pytest.warns(frpm.SolveWarning, match="running_cost jumps at t = (40|39.9|60|59.9)"):
        solution = frpm.solve(toll, **mesh)
    assert solution.converged and not solution.verified


def burn(is_on, cost, guess):
    """With a burn until the time b, both costs are b²/2 - 6 b, which is least at b = 6."""
    return frpm.Problem(
        states={name: frpm.State(initial=0) for name in ("x", "v", "clock")},
        parameters={"cutoff": frpm.Free(guess=guess, lower=0, upper=10)},
        dynamics=lambda t, x, u, p: [x.v, 1.0 if is_on(t, x, p) else 0.0, 1.0],
        terminal_cost=lambda start, end, p: 4 * cost(end, p) - end.x,
        final_time=10,
    )


@pytest.mark.parametrize("cost", [lambda end, p: end.v, lambda end, p: p.cutoff])
@pytest.mark.parametrize(
    "is_on", [lambda t, x, p: t < p.cutoff, lambda t, x, p: x.clock < p.cutoff]
)
@pytest.mark.usefixtures("as_written")
def test_a_jump_whose_time_is_a_free_parameter_is_not_verified(is_on, cost):
    with pytest.warns(frpm.SolveWarning, match="state 'v' jumps"):
        solution = frpm.solve(burn(is_on, cost, guess=2), solver="native")
    assert not solution.verified


@pytest.mark.parametrize("wish", [2.5, 3.0, 3.7, 5.0])
def test_a_free_cutoff_is_found_wherever_it_falls_on_the_mesh(wish):
    assisted = burn(lambda t, x, p: t < p.cutoff, None, guess=2).replace(
        controls={"a": frpm.Control()},
        dynamics=lambda t, x, u, p: [x.v, u.a + (t < p.cutoff), 1.0],
        running_cost=lambda t, x, u, p: u.a**2,
        terminal_cost=lambda start, end, p: (end.x - 20) ** 2 + (p.cutoff - wish) ** 2,
    )

    def cost(cutoff):  # the control is a multiple of T − t, whose square has the integral T³/3
        time = assisted.final_time
        miss = 20 - cutoff * (time - cutoff / 2)
        return miss**2 / (1 + time**3 / 3) + (cutoff - wish) ** 2

    solution, best = frpm.solve(assisted, solver="native"), minimize_scalar(cost, bounds=(0, 6))
    assert solution.verified and solution.objective == pytest.approx(best.fun, rel=1e-6)


def test_a_jump_at_a_fixed_time_beside_a_free_parameter_does_no_harm():
    # Both halves are steady: 4 v₁ = v₂ and 50 (v₁ + v₂) = 1000. The fee is least at 3.
    fee = {"parameters": {"a": frpm.Free()}, "terminal_cost": lambda start, end, p: (p.a - 3) ** 2}
    solution = frpm.solve(crossing(lambda t, x, u, p: u.v**2 * (4 if t < 50 else 1), **fee))
    assert solution.objective == pytest.approx(50 * (4 * 4**2 + 16**2), rel=1e-6)


def test_a_jump_at_a_fixed_time_and_a_corner_that_is_crossed_do_no_harm():
    peak_hours = crossing(lambda t, x, u, p: u.v**2 * (4 if t < 50 else 1))
    assert frpm.solve(peak_hours).objective == pytest.approx(50 * (4 * 4**2 + 16**2), rel=1e-6)
    assert frpm.solve(crossing(lambda t, x, u, p: u.v**2 + abs(x.x - 300) / 10)).verified


@pytest.mark.usefixtures("as_written")
def test_a_corner_that_the_optimum_rests_on_is_rounded_and_named():
    thrifty = frpm.Problem(
        states={"x": frpm.State(initial=0, final=100), "v": frpm.State(initial=0, final=0)},
        controls={"a": frpm.Control(lower=-1, upper=1)},
        dynamics=lambda t, x, u, p: [x.v, u.a],
        running_cost=lambda t, x, u, p: abs(u.a),
        final_time=30,
    )
    with warnings.catch_warnings(action="ignore", category=frpm.SolveWarning):
        solution = frpm.solve(thrifty, solver="native")
    assert solution.converged and "Smoothing the corners" in solution.message
    assert solution.objective == pytest.approx(30 - np.sqrt(500), rel=1e-4)
    with pytest.warns(frpm.SolveWarning, match="running_cost has a corner in control 'a'"):
        assert not frpm.solve(thrifty, solver="native", accuracy=1e-9).verified


def test_a_smooth_rate_that_bends_sharply_is_not_called_a_corner():
    def uptake(t, x, u, p):
        eaten = x.cells * x.food / (x.food + 1e-4)
        return {"food": u.feed - eaten, "cells": eaten}

    culture = frpm.Problem(
        states={"food": frpm.State(initial=0, lower=0, scale=1), "cells": frpm.State(initial=1)},
        controls={"feed": frpm.Control(lower=0, upper=0.5)},
        dynamics=uptake,
        terminal_cost=lambda start, end, p: -end.cells,
        final_time=1,
    )
    with pytest.warns(frpm.SolveWarning):
        solution = frpm.solve(culture, nodes=8)
    assert not solution.verified and "corner" not in solution.message


def test_a_symmetric_guess_does_not_end_on_a_saddle():
    farthest = frpm.Problem(
        states={"x": frpm.State(initial=0)},
        controls={"u": frpm.Control(lower=-1, upper=1)},
        dynamics=lambda t, x, u, p: u.u,
        terminal_cost=lambda start, end, p: end.x**2,
        maximize=True,
        final_time=1,
    )
    assert frpm.solve(farthest).objective == pytest.approx(1)


def test_a_guess_through_the_middle_of_an_obstacle_goes_round_it():
    detour = frpm.Problem(
        states={"r": frpm.State(size=2, initial=[-2, 0], final=[2, 0])},
        controls={"v": frpm.Control(size=2)},
        dynamics=lambda t, x, u, p: u.v,
        running_cost=lambda t, x, u, p: u.v @ u.v,
        constraints={"clear": frpm.PathConstraint(lambda t, x, u, p: x.r @ x.r, lower=1)},
        final_time=1,
    )
    # Two tangents and the arc between them.
    assert frpm.solve(detour).objective == pytest.approx(
        (2 * np.sqrt(3) + np.pi / 3) ** 2, rel=1e-6
    )


def test_a_time_that_runs_away_is_pointed_out():
    leisurely = crossing(lambda t, x, u, p: u.v**2, final_time=frpm.Free(guess=100))
    with pytest.warns(frpm.SolveWarning, match="grew from a guess of 100|final_time runs away"):
        frpm.solve(leisurely)


def test_arguments_in_the_wrong_order_are_refused():
    with pytest.raises(frpm.ProblemError, match=r"takes \(x, t, u, p\).*in that order"):
        frpm.solve(crossing(lambda x, t, u, p: x.x))
