import dataclasses
import math
import pickle
import warnings

import numpy as np
import pytest
from correction_cases import kinds, transfer

import frpm
from frpm import Control, Free, State, problems
from frpm.solution.assessment import Check, Finding, assess


def solved(problem, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", frpm.SolveWarning)  # the meshes are coarse on purpose
        return frpm.solve(problem, **options)


def regulator(**changes):
    """Least ∫(x² + u²)/2 with x' = u from 1: the cost over a time T is tanh(T)/2."""
    return frpm.Problem(
        states={"x": State(initial=1)},
        controls={"u": Control()},
        final_time=2,
        dynamics=lambda t, x, u, p: [u.u],
        running_cost=lambda t, x, u, p: (x.x**2 + u.u**2) / 2,
    ).replace(**changes)


def test_orbit_raising_to_twelve_digits(tmp_path):
    problem = problems.get("orbit-raising")
    direct = solved(problem, nodes=40)
    polished = direct.polish()
    assert abs(polished.objective - 0.095123383019) < 1e-11
    assert polished.distance.objective == abs(direct.objective - polished.objective) > 1e-11
    radii = polished.at(direct.time).state["r"]
    assert polished.distance.state["r"] == pytest.approx(np.abs(radii - direct.state["r"]).max())
    start = [values[0] for values in polished.costate.values()]
    assert start == pytest.approx([-0.43606618, 0, -0.00229296, -0.52258465], abs=1e-8)
    assert polished.hamiltonian == pytest.approx(-0.005225897, abs=1e-9)
    assert pickle.loads(pickle.dumps(polished)).distance == polished.distance

    direct.save(tmp_path / "direct.h5")
    loaded = frpm.load(tmp_path / "direct.h5")
    with pytest.raises(frpm.ProblemError, match=r"polish\(problem\)"):
        loaded.polish()
    assert loaded.polish(problem, segments=4).objective == pytest.approx(polished.objective, 1e-11)
    polished.save(tmp_path / "polished.h5")
    again = frpm.solve(problem, guess=frpm.load(tmp_path / "polished.h5"))
    assert again.objective == pytest.approx(polished.objective, abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "objective"),
    [
        ({}, math.tanh(2) / 2),
        ({"final_time": 40}, 0.5),  # too unstable for one segment
        ({"final_time": -2, "maximize": True}, -math.tanh(2) / 2),
        (
            {"states": {"x": State()}, "terminal_cost": lambda start, end, p: -start.x},
            -1 / (2 * math.tanh(2)),
        ),
        (
            {
                "controls": {"u": Control(), "gain": Control(lower=1, upper=1)},
                "dynamics": lambda t, x, u, p: [u.gain * u.u],
            },
            math.tanh(2) / 2,
        ),
    ],
)
def test_regulators_in_closed_form(changes, objective):
    polished = solved(regulator(**changes), nodes=20 if objective == 0.5 else 4).polish()
    assert polished.objective == pytest.approx(objective, abs=1e-12)
    assert polished.verify().passed


def test_a_free_time_and_a_free_parameter():
    # With u = (b - 1)/T, the cost is T + (b - 1)²/(2T) + (b - 5)²/2.
    problem = regulator(
        states={"x": State(initial=1, final="b")},
        parameters={"b": Free(guess=3)},
        final_time=Free(guess=2, lower=0.1),
        running_cost=lambda t, x, u, p: 1 + u.u**2 / 2,
        terminal_cost=lambda start, end, p: (p.b - 5) ** 2 / 2,
    )
    polished = solved(problem, nodes=4, tol=1e-4).polish()
    assert polished.parameter["b"] == pytest.approx(5 - math.sqrt(2), abs=1e-12)
    assert polished.final_time == pytest.approx((4 - math.sqrt(2)) / math.sqrt(2), abs=1e-12)


def test_a_parameter_in_the_dynamics_and_a_free_start():
    # The control and the drift share the work equally, so the cost is T + 1/(4T) over a time T.
    problem = regulator(
        states={"x": State(initial=0, final=1)},
        parameters={"drift": Free(guess=0.3)},
        initial_time=Free(guess=0),
        final_time=1,
        dynamics=lambda t, x, u, p: [u.u + p.drift],
        running_cost=lambda t, x, u, p: 1 + (u.u**2 + p.drift**2) / 2,
    )
    polished = solved(problem, nodes=4, tol=1e-4).polish()
    assert [polished.parameter["drift"], polished.initial_time] == pytest.approx(
        [1, 0.5], abs=1e-12
    )


def test_an_integral_constraint_gives_the_first_eigenvalue():
    problem = regulator(
        states={"x": State(initial=0, final=0, guess=lambda t: 6 * t * (1 - t))},
        final_time=1,
        running_cost=lambda t, x, u, p: u.u**2,
        constraints={"norm": frpm.IntegralConstraint(lambda t, x, u, p: x.x**2, equals=1)},
    )
    polished = solved(problem, nodes=6).polish()
    assert polished.objective == pytest.approx(math.pi**2, abs=1e-10)
    assert polished.multiplier["norm"] == pytest.approx(-(math.pi**2), abs=1e-10)


def test_a_control_on_the_unit_circle():
    problem = problems.get("orbit-raising-bryson")
    polished = solved(problem, nodes=30).polish()
    assert polished.objective == pytest.approx(solved(problem, accuracy=1e-8).objective, abs=1e-7)
    assert np.hypot(*polished.control.values()) == pytest.approx(1, abs=1e-10)


def test_the_shuttle_in_its_own_units():
    polished = solved(problems.get("shuttle"), nodes=50, parameters={"q_max": np.inf}).polish()
    assert math.degrees(polished.objective) == pytest.approx(34.1412, abs=1e-4)
    assert np.abs(polished.hamiltonian).max() < 1e-12


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"controls": {"u": Control(lower=-0.5)}}, "control 'u' is on its lower limit"),
        ({"states": {"x": State(initial=1, final=Free(lower=0.8))}}, "final value of 'x'"),
        ({"final_time": Free(lower=1, upper=2)}, "final_time is on its lower limit"),
        ({"controls": {"u": Control(rate_lower=-9)}}, "rate limit"),
        ({"controls": {"u": Control(final=0)}}, "at an end reads control 'u'"),
        ({"controls": {"u": Control(), "idle": Control()}}, "flat in control 'idle'"),
        ({"dynamics": lambda t, x, u, p: [u.u * (1.0 if t < 1 else 1.1)]}, "kink or a jump"),
        ({"dynamics": lambda t, x, u, p: [u.u - (0.0 if x.x > 0.6 else 1e-3)]}, "jump near"),
    ],
)
def test_where_it_does_not_apply_it_says_why(changes, reason):
    with pytest.raises(frpm.ProblemError, match=reason):
        solved(regulator(**changes), nodes=8).polish()


def test_several_phases_and_a_failed_solve_are_refused():
    plain = regulator()
    phase = frpm.Phase(
        states=plain.states, controls=plain.controls, dynamics=plain.dynamics, duration=1
    )
    twice = frpm.Problem(phases={"a": phase, "b": phase}, running_cost=plain.running_cost)
    with pytest.raises(frpm.ProblemError, match="single phase"):
        solved(twice, nodes=4).polish()
    with pytest.raises(frpm.ProblemError, match="no costates"):
        solved(problems.get("orbit-raising"), nodes=10, max_iterations=1).polish()


@pytest.mark.filterwarnings("ignore::frpm.SolveWarning")
@pytest.mark.parametrize("origin", [500, 4.2e7, 1.5e11])
def test_a_polished_objective_error_includes_rounding(origin):
    problem = transfer().replace(states={"x": State(initial=origin, final=origin + 3)})
    direct = frpm.solve(problem)
    if origin > 1e11:
        with pytest.warns(frpm.SolveWarning, match="nearer origin"):
            found = direct.polish()
    else:
        found = direct.polish()
        assert found.verified
    # The cost is the distance squared, so an error e in x changes it by 6 e.
    assert abs(found.objective - 9) <= found.objective_error
    assert 1 <= found.objective_error / np.spacing(origin) <= 1e3


def test_polishing_renews_the_verdict_and_keeps_what_it_cannot_cure():
    direct = frpm.solve(transfer())
    doubts = [Finding("accuracy", "Coarse."), Finding("not_optimal", "A better one is known.")]
    record = dataclasses.replace(
        direct.record,
        assessment=assess("optimum", True, "", doubts),
        checks=(Check("dynamics", 1.0, 0.1),),
        objective_error=1.0,
    )
    found = frpm.Solution(direct.trajectory, direct.derived, record).polish(transfer())
    assert kinds(found) == ["not_optimal"]
    assert not found.verified
    assert not found.record.checks
    assert abs(found.objective - 9) <= 10 * found.objective_error < 1e-10
