"""Each recovery and reformulation solves a problem that fails without it."""

import numpy as np
import pytest
from known_problems import known

import frpm
from frpm.api import prepared
from frpm.collocation.method import Collocation
from frpm.shooting.method import Shooting

pytestmark = [
    pytest.mark.filterwarnings("ignore::frpm.SolveWarning"),
    pytest.mark.usefixtures("as_written"),
]


def secrete(t, x, u, p):
    """Park and Ramirez's reactor. At the guess it makes next to no protein."""
    growth = 21.87 * x.sugar / ((x.sugar + 0.4) * (x.sugar + 62.5))
    making, dilution = x.sugar * np.exp(-5 * x.sugar) / (0.1 + x.sugar), u.feed / x.volume
    return {
        "secreted": 4.75 * growth / (0.12 + growth) * (x.made - x.secreted) - dilution * x.secreted,
        "made": making * x.cells - dilution * x.made,
        "cells": (growth - dilution) * x.cells,
        "sugar": -7.3 * growth * x.cells + dilution * (20 - x.sugar),
        "volume": u.feed,
    }


REACTOR = frpm.Problem(
    states={
        "secreted": frpm.State(initial=0),
        "made": frpm.State(initial=0),
        "cells": frpm.State(initial=1),
        "sugar": frpm.State(initial=5, lower=0),
        "volume": frpm.State(initial=1),
    },
    controls={"feed": frpm.Control(lower=0, upper=2)},
    dynamics=secrete,
    final_time=15,
    terminal_cost=lambda start, end, p: end.secreted * end.volume,
    maximize=True,
)


def reactor_by_shooting():
    return frpm.solve(REACTOR, method="shooting", knots=5, segments=1, integration_tol=1e-7)


def oscillator(start, end, limit, **more):
    return frpm.Problem(
        states={"x": frpm.State(initial=start, final=end), "v": frpm.State(initial=0, final=0)},
        controls={"u": frpm.Control(lower=-limit, upper=limit)},
        dynamics=lambda t, x, u, p: [x.v, u.u - x.x],
        **more,
    )


def swing_to_rest(start, guess):
    time = frpm.Free(guess=guess)
    return oscillator(start, 0, 1, final_time=time, terminal_cost=lambda start, end, p: end.t)


# From 7: an arc of radius 8 to the switching curve, three half swings, and an arc of radius 1.
SWING_TIME = np.arccos(127 / 128) + 3 * np.pi + np.arccos(1 / 16)


def solved(name, **options):
    case = known(name)
    found = frpm.solve(case.problem, solver="native", **options)
    return found, case.EXPECTED, case.TOLERANCE / abs(case.EXPECTED)


def a_guess_at_which_every_gradient_vanishes():
    # The cost is convex in the rate, so u = 1 throughout.
    cubed = frpm.Problem(
        states={"x": frpm.State(initial=0, final=1)},
        controls={"u": frpm.Control(guess=0)},
        dynamics=lambda t, x, u, p: u.u**3,
        running_cost=lambda t, x, u, p: u.u**4,
        final_time=1,
    )
    return frpm.solve(cubed, solver="native"), 1, 1e-6


def a_guess_through_the_earth():
    rocket = frpm.problems.get("delta-iii")
    pad = np.array(next(iter(rocket.phases.values())).states["r"].initial)
    with pytest.MonkeyPatch.context() as patch:  # the guess is taken as it is, as in one phase
        patch.setattr(prepared, "flown_if_absurd", lambda model, guess: None)
        guess = {"r": (pad, pad[[1, 0, 2]])}
        found = frpm.solve(rocket, guess=guess, solver="native", accuracy=1e-3)
    return found, 7529.712, 1e-4  # Benson


def too_short_a_time():
    return frpm.solve(swing_to_rest(7, guess=3), solver="native"), SWING_TIME, 1e-6


def a_state_that_outgrows_its_scale():
    return solved("aero_plane_change")


def a_warm_start_that_rests_on_a_kink():
    smooth = frpm.solve(cruise(lambda v: (v - 25) ** 2), nodes=5)
    with pytest.MonkeyPatch.context() as patch:  # which would start all over again
        patch.setattr(Collocation, "reformulations", ())
        found = frpm.solve(cruise(DRAG), guess=smooth, nodes=5, solver="native", coarse_first=False)
    return found, 10, 1e-4


def multipliers_that_mislead():
    return solved("obstacle_post")


def a_solution_that_was_quicker():
    nearer = frpm.solve(swing_to_rest(6, guess=12), solver="native")
    farther = swing_to_rest(7, guess=3)
    return frpm.solve(farther, guess=nearer, solver="native", coarse_first=False), SWING_TIME, 1e-6


def a_native_solver_that_finds_no_step(**options):
    from frpm.solvers.native import inertia

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inertia, "MAX_PRIMAL_REGULARIZATION", -1.0)
        found = frpm.solve(frpm.problems.get("brachistochrone"), nodes=10, **options)
    return found, 0.824338669439, 1e-7  # the cycloid


def the_same_from_a_solution():
    rough = frpm.solve(frpm.problems.get("brachistochrone"), nodes=4)
    return a_native_solver_that_finds_no_step(guess=rough, coarse_first=False)


def scales_from_a_guess_that_makes_nothing():
    reference = frpm.solve(REACTOR, accuracy=1e-3).objective
    return reactor_by_shooting(), reference, 0.05


def a_guess_that_blows_up():
    runaway = frpm.Problem(
        states={"y": frpm.State(initial=1, final=1)},
        controls={"c": frpm.Control()},
        dynamics=lambda t, x, u, p: x.y**2 + u.c,
        running_cost=lambda t, x, u, p: u.c**2,
        final_time=2,
    )
    return frpm.solve(runaway, method="shooting", knots=17), frpm.solve(runaway).objective, 1e-4


def a_norm_that_the_dynamics_conserve():
    turn = frpm.Problem(
        states={
            "d": frpm.State(size=2, initial=[1, 0], final=[np.cos(2), np.sin(2)]),
            "w": frpm.State(initial=0, final=0, guess=2),
        },
        controls={"torque": frpm.Control()},
        dynamics=lambda t, x, u, p: {"d": [-x.w * x.d[1], x.w * x.d[0]], "w": u.torque},
        running_cost=lambda t, x, u, p: u.torque**2,
        constraints={"norm": frpm.PathConstraint(lambda t, x, u, p: x.d @ x.d, equals=1)},
        final_time=1,
    )
    return frpm.solve(turn, solver="native", max_iterations=1500), 12 * 2**2, 1e-5


# Drag falls until a speed of 10 and then rises, so the best speed is 10 all the way.
DRAG = frpm.Table([0, 10, 40], [5, 1, 31], method="linear")


def cruise(drag):
    return frpm.Problem(
        states={"x": frpm.State(initial=0)},
        controls={"v": frpm.Control(lower=0, upper=40, guess=25)},
        dynamics=lambda t, x, u, p: u.v,
        running_cost=lambda t, x, u, p: drag(u.v),
        final_time=10,
    )


def an_optimum_on_a_kink():
    return frpm.solve(cruise(DRAG), nodes=5, solver="native"), 10, 1e-4


# One case for each entry of a method's list, in its order. A new entry needs a case here.
def a_guess_that_sticks():
    """Friction holds the block under the guessed force. Pushed back in full, it reverses at 1/4."""
    block = frpm.Problem(
        states={"x": frpm.State(initial=0), "v": frpm.State(initial=1)},
        controls={"force": frpm.Control(lower=-3, upper=3)},
        final_time=2,
        dynamics=lambda t, x, u, p: [x.v, u.force - np.sign(x.v)],
        terminal_cost=lambda start, end, p: end.x,
    )
    return frpm.solve(block, method="shooting", knots=3), 1 / 8 - 1.75**2, 1e-6


CASES = {
    (Collocation, "recoveries"): [
        a_guess_at_which_every_gradient_vanishes,
        a_guess_through_the_earth,
        a_state_that_outgrows_its_scale,
        too_short_a_time,
        a_native_solver_that_finds_no_step,
        a_warm_start_that_rests_on_a_kink,
        multipliers_that_mislead,
        a_solution_that_was_quicker,
        the_same_from_a_solution,
    ],
    (Collocation, "reformulations"): [a_norm_that_the_dynamics_conserve, an_optimum_on_a_kink],
    (Shooting, "recoveries"): [
        scales_from_a_guess_that_makes_nothing,
        a_guess_that_blows_up,
        a_guess_that_sticks,
    ],
    (Shooting, "reformulations"): [],
}
NEED_IPOPT = a_native_solver_that_finds_no_step, the_same_from_a_solution
EACH = [
    pytest.param(*key, k, case, id=case.__name__, marks=[pytest.mark.ipopt] * (case in NEED_IPOPT))
    for key, cases in CASES.items()
    for k, case in enumerate(cases)
]


def is_solved(case):
    try:
        solution, expected, tolerance = case()
    except frpm.ProblemError:
        return False
    return solution.verified and solution.objective == pytest.approx(expected, rel=tolerance)


def without_shooting(solve, first, attempt, budget):
    return attempt


def test_every_entry_has_a_case():
    assert {key: len(getattr(*key)) for key in CASES} == {k: len(v) for k, v in CASES.items()}


@pytest.mark.parametrize(("method", "kind", "position", "case"), EACH)
def test_it_is_needed(method, kind, position, case, monkeypatch):
    monkeypatch.setattr(prepared, "_by_way_of_shooting", without_shooting)
    assert is_solved(case)
    entries = getattr(method, kind)
    monkeypatch.setattr(method, kind, entries[:position] + entries[position + 1 :])
    assert not is_solved(case)


def test_shooting_is_the_last_resort(monkeypatch):
    monkeypatch.setattr(Collocation, "recoveries", ())
    assert is_solved(a_guess_through_the_earth)
    monkeypatch.setattr(prepared, "_by_way_of_shooting", without_shooting)
    assert not is_solved(a_guess_through_the_earth)


def test_shooting_gets_past_a_false_solution_on_the_first_mesh(monkeypatch):
    """With no bound on the sugar, a coarse mesh profits from a pole at a negative amount."""
    reference = frpm.solve(REACTOR, accuracy=1e-4).objective
    monkeypatch.setattr(Collocation, "recoveries", Collocation.recoveries[:1])
    unbounded = REACTOR.replace(states={**REACTOR.states, "sugar": frpm.State(initial=5)})
    solution = frpm.solve(unbounded, solver="native", accuracy=1e-4)
    assert solution.verified and solution.objective == pytest.approx(reference, rel=1e-3)


def test_a_warm_start_far_from_its_optimum_goes_back_to_a_coarse_mesh():
    nearer = frpm.solve(swing_to_rest(3, guess=5), nodes=4, segments=100)
    found = frpm.solve(swing_to_rest(7, guess=3), guess=nearer, solver="native")
    assert found.verified and found.objective == pytest.approx(SWING_TIME, rel=1e-6)
    assert found.history[0].nodes == 400 and found.history[1].nodes < 50


def test_the_message_says_how_a_solve_was_retried():
    solution, *_ = too_short_a_time()
    assert solution.history[0].status == "infeasible"
    assert "with more time" in solution.message
    assert "corners of the model smoothed" in an_optimum_on_a_kink()[0].message
