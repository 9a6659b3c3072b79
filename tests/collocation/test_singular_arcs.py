"""Refinement on singular arcs: it cures chatter, or gives up with its best solution."""

import numpy as np
import pytest
from fermenter import FERMENTER
from known_problems import known

import frpm
from frpm.collocation import adaptation


@pytest.fixture(scope="module")
def without_chatter():
    """On standard points this problem needs no cure."""
    solution = frpm.solve(FERMENTER, points="standard")
    assert not any("chatter" in step.note for step in solution.history)
    return solution


@pytest.mark.parametrize("points", [None, "flipped"])
def test_refinement_cures_chatter(points, without_chatter):
    solution = frpm.solve(FERMENTER, points=points, max_iterations=1500)
    assert solution.verified and solution.verify().passed
    assert solution.objective == pytest.approx(without_chatter.objective, rel=1e-6)
    assert solution.settings["points"] == "flipped" and solution.nodes < 400


def test_a_break_on_a_jump_in_time_suits_both_kinds_of_points():
    with_a_bonus = FERMENTER.replace(running_cost=lambda t, x, u, p: 10.0 * (t > 20))
    flipped, standard = (frpm.solve(with_a_bonus, points=points) for points in (None, "standard"))
    assert flipped.verified and standard.verified
    assert flipped.objective == pytest.approx(standard.objective, rel=1e-6)


def test_a_constant_piece_has_one_value_and_survives_a_warm_start(tmp_path):
    solution = frpm.solve(known("fuller").problem)
    ((phase, name, segments),) = solution.settings["constant_pieces"]
    breaks = solution.phase[phase].breaks
    for k in segments:
        within = np.linspace(breaks[k], breaks[k + 1], 7)[1:-1]
        assert np.ptp(solution.at(within).control[name]) < 1e-9
    solution.save(tmp_path / "pieces.h5")
    again = frpm.solve(known("fuller").problem, guess=frpm.load(tmp_path / "pieces.h5"))
    assert again.verified and again.nodes == solution.nodes
    assert again.settings["constant_pieces"] == solution.settings["constant_pieces"]


def test_refinement_without_progress_gives_up_and_says_why(monkeypatch):
    for name, value in (("CHEAP_WORK", 0), ("MIN_GAIN", 1e9), ("PATIENCE", 2)):
        monkeypatch.setattr(adaptation, name, value)
    with pytest.warns(frpm.SolveWarning, match="more meshes did not halve the error"):
        solution = frpm.solve(FERMENTER, points="flipped")
    assert solution.converged and not solution.verified and len(solution.history) < 8


def test_on_a_fixed_mesh_the_first_advice_is_to_refine():
    with pytest.warns(frpm.SolveWarning, match=r"chatters.*\. Leave out nodes, so that refinement"):
        frpm.solve(FERMENTER, nodes=4, segments=12)


def test_a_hamiltonian_that_is_concave_in_a_control_is_named_as_the_cause():
    # The state follows t/3 at any mean rate of 1/3, and u = ±1 in turn is cheaper than u = 1/3.
    follower = frpm.Problem(
        states={"x": frpm.State(initial=0)},
        controls={"u": frpm.Control(lower=-1, upper=1, guess=0.1)},
        dynamics=lambda t, x, u, p: [u.u],
        running_cost=lambda t, x, u, p: 100 * (x.x - t / 3) ** 2 + 1 - 0.1 * u.u**2,
        final_time=1,
    )
    with pytest.warns(frpm.SolveWarning, match="'u' .* concave .* rate limit"):
        assert not frpm.solve(follower, nodes=4, segments=5, solver="native").verified
