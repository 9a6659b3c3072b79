"""Refinement on singular arcs: it cures chatter, or gives up with its best solution."""

import numpy as np
import pytest
from fermenter import FERMENTER

import frpm
from frpm.collocation import adaptation, chatter


@pytest.fixture(scope="module")
def without_chatter():
    """On standard points this problem needs no cure."""
    solution = frpm.solve(FERMENTER, points="standard")
    assert not any("chatter" in step.note for step in solution.history)
    return solution


@pytest.fixture
def light_damping(monkeypatch):
    """Damping goes by the objective's scale, and the first one is far below the objective."""
    monkeypatch.setattr(chatter, "HEAVY_SCALE", 0.0)
    monkeypatch.setattr(adaptation, "rescaled", lambda trial, attempt: trial)


@pytest.mark.parametrize("points", [None, "flipped"])
def test_heavier_damping_cures_chatter_that_persists(points, without_chatter):
    solution = frpm.solve(FERMENTER, points=points, max_iterations=1500)
    assert solution.verified and solution.verify().passed
    assert solution.objective == pytest.approx(without_chatter.objective, rel=1e-6)
    assert solution.settings["points"] == "flipped" and solution.nodes < 400


def test_the_other_points_are_the_next_cure(light_damping, without_chatter):
    solution = frpm.solve(FERMENTER, max_iterations=1500)
    assert solution.verified and solution.settings["points"] == "standard"
    assert solution.objective == pytest.approx(without_chatter.objective, rel=1e-6)


def test_a_break_on_a_jump_in_time_suits_the_other_points(light_damping):
    with_a_bonus = FERMENTER.replace(running_cost=lambda t, x, u, p: 10.0 * (t > 20))
    changed, chosen = (frpm.solve(with_a_bonus, points=points) for points in (None, "standard"))
    assert changed.verified and changed.settings["points"] == "standard"
    assert changed.objective == pytest.approx(chosen.objective, rel=1e-6)
    assert changed.nodes < 1.5 * chosen.nodes


def test_refinement_without_progress_gives_up_and_says_why(light_damping, monkeypatch):
    monkeypatch.setattr(adaptation, "LARGE_MESH", 100)
    monkeypatch.setattr(adaptation, "MIN_GAIN", 1e3)
    with pytest.warns(frpm.SolveWarning, match="did not halve the error.*'feed' chatters"):
        solution = frpm.solve(FERMENTER, points="flipped")
    assert solution.converged and not solution.verified
    assert "Try points='standard'" in solution.message
    assert max(step.nodes for step in solution.history) < 400


def test_a_limit_leaves_the_last_mesh_that_converged(without_chatter):
    first, second, third = without_chatter.history[:3]
    limit = first.iterations + second.iterations + 2
    with pytest.warns(frpm.SolveWarning, match=f"on the next mesh, of {third.nodes} nodes"):
        solution = frpm.solve(FERMENTER, points="standard", max_iterations=limit)
    assert solution.status == "iteration_limit" and not solution.converged
    assert (solution.nodes, solution.objective) == (second.nodes, second.objective)
    assert "relative error of" in solution.message and np.isfinite(solution.mesh_error)


def test_on_a_fixed_mesh_the_first_advice_is_to_refine():
    with pytest.warns(frpm.SolveWarning, match=r"chatters.*\. Leave out nodes, so that refinement"):
        frpm.solve(FERMENTER, nodes=4, segments=12)
