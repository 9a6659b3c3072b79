"""Shooting across rates that jump where a state crosses a surface."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import frpm
from frpm import Control, Free, State
from frpm.shooting import run


def refraction(t, x, u, p):
    """The heading is a parameter in each medium."""
    speed, heading = (1.0, p.below) if x.y < 1 else (p.speed, p.above)
    return [speed * np.cos(heading), speed * np.sin(heading)]


LIGHT = frpm.Problem(
    method="shooting",
    states={"x": State(initial=0, final=2), "y": State(initial=0, final=2)},
    parameters={"below": Free(guess=0.8), "above": Free(guess=0.7), "speed": 2.0},
    final_time=Free(guess=2),
    dynamics=refraction,
    terminal_cost=lambda start, end, p: end.t,
)


@pytest.mark.parametrize(
    "options",
    [{}, {"segments": 4}, {"deriv": "complex"}, {"integrator": "rk4"}, {"integrator": "dopri5"}],
)
def test_light_obeys_snells_law_and_its_costates_jump(options):
    quickest = minimize_scalar(lambda x: np.hypot(x, 1) + np.hypot(2 - x, 1) / 2, tol=1e-12)
    found = frpm.solve(LIGHT, **options)
    below, above = found.parameter["below"], found.parameter["above"]
    assert found.verified and found.objective == pytest.approx(quickest.fun, abs=1e-7)
    assert np.cos(below) == pytest.approx(np.cos(above) / 2, abs=1e-7)
    slowness = np.where(found.state["y"] < 1, np.sin(below), np.sin(above) / 2)
    assert found.costate["y"] == pytest.approx(-slowness, abs=1e-6)
    assert found.hamiltonian == pytest.approx(-1, abs=1e-6)


def test_a_reversal_against_dry_friction():
    # Pushed back by F against a friction of 1, the block stops after 1/(F + 1).
    def cost(force):
        stop = 1 / (force + 1)
        return stop / 2 - (force - 1) * (2 - stop) ** 2 / 2 + 0.25 * force**2

    block = frpm.Problem(
        states={"x": State(initial=0), "v": State(initial=1)},
        controls={"force": Control(guess=2)},
        final_time=2,
        dynamics=lambda t, x, u, p: [x.v, -u.force - np.sign(x.v)],
        running_cost=lambda t, x, u, p: u.force**2 / 8,
        terminal_cost=lambda start, end, p: end.x,
    )
    found = frpm.solve(block, method="shooting", interpolation="constant", knots=2)
    best = minimize_scalar(cost, bounds=(1, 9), method="bounded", options={"xatol": 1e-10})
    assert found.objective == pytest.approx(best.fun, abs=1e-8)
    assert found.control["force"] == pytest.approx(best.x, abs=1e-6)
    with pytest.raises(frpm.ProblemError, match=r"t = 0.8, the motion slides .* state 'v'"):
        frpm.solve(block, method="shooting", guess={"force": 0.25}, segments=1, knots=2)


def test_the_best_load_of_a_stage_that_runs_dry():
    # The final speed is 3·ln(m0), which pays for the load up to m0 = 3.
    stage = frpm.Problem(
        states={"v": State(initial=0), "m": State(initial=Free(guess=2))},
        final_time=5,
        dynamics=lambda t, x, u, p: [3 / x.m, -1] if x.m > 1 else [0, 0],
        terminal_cost=lambda start, end, p: start.m - end.v,
    )
    found = frpm.solve(stage, method="shooting")
    assert found.verified and found.state["m"][0] == pytest.approx(3, abs=1e-7)
    assert found.costate["m"] == pytest.approx(np.where(found.time < 2, -3 / found.state["m"], 0))


@pytest.mark.parametrize("options", [{}, {"segments": 3}, {"interpolation": "constant"}])
def test_the_jacobian_and_the_hessian_match_differences_across_events(options, monkeypatch):
    def dynamics(t, x, u, p):
        lit = x.a**2 + 0.3 * u.c > p.edge or t < 0.3 * p.edge
        return [x.b + 0.1 * np.floor(3 * x.b), (u.c * x.b if lit else -0.5) - x.a + (u.c > 0.55)]

    problem = frpm.Problem(
        states={"a": State(initial=Free(guess=0.1), final=0), "b": State(initial=1.1)},
        controls={"c": Control(guess=(0.2, 0.7))},
        parameters={"edge": Free(guess=0.6)},
        final_time=Free(guess=4),
        dynamics=dynamics,
        running_cost=lambda t, x, u, p: np.where(x.b > 0.2, u.c**2, x.a * t),
    )

    class Checked(Exception):
        pass

    def check(trial, nlp, z, *_):
        assert len(nlp.sensitivities(z).partials.solutions[0].events) >= 4
        weights = np.cos(np.arange(len(nlp.imposed)))
        rows, step = np.r_[0, nlp.imposed], 1e-5
        moves = [(z + d, z - d) for d in step * np.eye(len(z))[nlp.lower < nlp.upper]]
        slopes = np.array([nlp.functions(a) - nlp.functions(b) for a, b in moves]) / (2 * step)
        assert nlp.jacobian(z)[:, nlp.lower < nlp.upper] == pytest.approx(slopes.T, 1e-5, 1e-5)
        hessian = np.zeros((len(z), len(z)))
        hessian[nlp.hessian_pattern[::-1]] = hessian[nlp.hessian_pattern] = nlp.hessian(
            z, weights, 1
        )
        changes = [np.r_[1, weights] @ (nlp.jacobian(a) - nlp.jacobian(b))[rows] for a, b in moves]
        free = np.ix_(*[nlp.lower < nlp.upper] * 2)
        expected = np.array(changes)[:, nlp.lower < nlp.upper] / (2 * step)
        assert hessian[free] == pytest.approx(expected, abs=2e-3 * np.abs(expected).max())
        raise Checked

    monkeypatch.setattr(run, "_solved", check)
    with pytest.raises(Checked):
        frpm.solve(problem, method="shooting", knots=4, **options)
