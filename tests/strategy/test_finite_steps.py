"""A variable whose derivative shows the solver nothing is tried with a finite step."""

import warnings

import numpy as np
import pytest

import frpm
from frpm import Control, Free, State

METHODS = ["collocation", "shooting"]


def solve(problem, **options):
    with warnings.catch_warnings(action="ignore", category=frpm.SolveWarning):
        return frpm.solve(problem, solver="native", **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("speed", "declared", "furthest"),
    [
        (lambda w: np.sin(w) ** 3, Free(lower=-np.pi / 2, upper=np.pi / 2), 1.0),
        (lambda w: np.maximum(w - 0.1, 0), Free(guess=0.05, lower=0, upper=1), 0.9),
    ],
    ids=["inflection", "dead band"],
)
def test_a_parameter_leaves_a_point_where_it_has_no_effect(speed, declared, furthest, method):
    problem = frpm.Problem(
        states={"x": State(initial=0)},
        parameters={"w": declared},
        dynamics=lambda t, x, u, p: [speed(p.w)],
        terminal_cost=lambda start, end, p: end.x,
        final_time=1,
        maximize=True,
    )
    solution = solve(problem, method=method)
    assert solution.verified and solution.objective == pytest.approx(furthest, rel=1e-6)


def rewarded(kind, upper):
    """A unit move costs 1, and q earns 1e-9 for each of its own units."""
    limits, states = {"guess": 1, "lower": 0, "upper": upper}, {"x": State(initial=0, final=1)}
    is_control = kind == "control"
    return frpm.Problem(
        states=states | {"earned": State(initial=0)},
        controls={"u": Control()} | ({"q": Control(**limits)} if is_control else {}),
        parameters={} if is_control else {"q": Free(**limits)},
        dynamics=lambda t, x, u, p: [u.u, u.q if is_control else p.q],
        running_cost=lambda t, x, u, p: u.u**2,
        terminal_cost=lambda start, end, p: -1e-9 * end.earned,
        final_time=1,
    )


@pytest.mark.parametrize("kind", ["control", "parameter"])
def test_a_slight_slope_is_followed_to_its_bound(kind):
    solution = solve(rewarded(kind, 5e8))
    assert solution.verified and solution.objective == pytest.approx(0.5, rel=1e-5)


@pytest.mark.parametrize("kind", ["control", "parameter"])
def test_a_slight_slope_with_no_bound_is_unbounded(kind):
    solution = solve(rewarded(kind, None))
    assert solution.status == solution.findings[0].kind == "unbounded"


def test_a_parameter_at_the_bottom_of_its_penalty_needs_no_restart():
    problem = rewarded("parameter", 5).replace(terminal_cost=lambda start, end, p: (p.q - 2) ** 2)
    solution = solve(problem)
    assert solution.verified and not solution.findings
    assert not any("finite step" in run.note for run in solution.history)


@pytest.mark.parametrize("method", METHODS)
def test_the_worst_control_is_left_however_large_the_objective_is_beside_the_gain(method):
    problem = frpm.Problem(
        states={"v": State(initial=7500)},
        controls={"angle": Control()},
        dynamics=lambda t, x, u, p: [1e-4 * np.cos(u.angle)],
        terminal_cost=lambda start, end, p: end.v,
        final_time=1000,
    )
    solution = solve(problem, method=method)
    assert solution.verified and solution.objective == pytest.approx(7499.9, abs=1e-5)
