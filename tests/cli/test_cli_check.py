from pathlib import Path

import pytest

import frpm
from frpm.api.check import check_up
from frpm.problems import get


def test_violations_come_in_the_users_names_and_units(cli):
    Path("bad.py").write_text("""
import numpy as np
import frpm
problem = frpm.Problem(
    states={"x": frpm.State(initial=0, final=10, guess=(1, 3), unit="m")},
    controls={"u": frpm.Control(upper=np.pi / 2, guess=np.pi, unit="rad")},
    parameters={"peak": frpm.Free(guess=2)},
    final_time=4,
    dynamics=lambda t, x, u, p: [2.0],
    outputs={"root": frpm.Output(lambda t, x, u, p: np.sqrt(-x.x))},
    constraints={
        "roof": frpm.PathConstraint(lambda t, x, u, p: 2 * x.x, upper="peak", unit="m"),
        "met": frpm.PathConstraint(lambda t, x, u, p: x.x, lower=-1),
        "span": frpm.BoundaryConstraint(lambda start, end, p: end.x - start.x, lower=7),
        "total": frpm.IntegralConstraint(lambda t, x, u, p: t, equals=1),
    },
)
""")
    run = cli("check bad.py")
    assert run.status == 0
    assert {
        "main 1 1 2 0 4",
        "the initial value of state 'x' is 1 m, and must be 0 m",
        "the final value of 'x' is 3 m, and must be 10 m",
        "control 'u' is 180 deg at t = 0, and must be at most 90 deg",
        "constraint 'roof' is 6 m at t = 4, and must be at most 2 m",
        "constraint 'span' is 3, and must be at least 7",
        "constraint 'total' is 8, and must be 1",
        "dynamics traced and compiled",
    } <= set(run.rows)
    assert "output 'root' is not finite" in run.out
    assert "'met' is" not in run.out


def test_the_departure_from_the_dynamics_is_an_integral_over_time(cli, model):
    # The guess climbs at 3 m/s for a second, with a rate of zero.
    assert "state 'x' departs from its dynamics by 3 m" in cli("check model.py --set goal=3").rows


def test_a_solution_violates_nothing(cli, model):
    cli("solve model.py --nodes 4 --out a.h5")
    assert "The guess violates nothing." in cli("check model.py --guess a.h5").rows


def test_a_guess_that_is_not_finite_is_bad_input(cli, model):
    model(rate="1 / u.u")
    run = cli("check model.py")
    assert run.status == 2
    assert "NOT FINITE" in run.rows[0]
    assert "the rate of state 'x' is infinite" in run.err
    assert "control 'u' = 0 m/s" in run.err


def test_a_singularity_on_a_bound_is_no_fault(cli, model):
    bounded = "problem = problem.replace(controls={'u': frpm.Control(lower=0, guess=0)})"
    model(rate="1 / u.u", after=bounded)
    run = cli("check model.py")
    assert run.status == 0
    assert "that is on a bound" in run.out


def test_a_kink_shows_as_a_disagreement(cli, model):
    assert "disagree" not in cli("check model.py").out
    model(rate="abs(u.u)")
    assert "The schemes disagree in the rate of state 'x'." in cli("check model.py").out


def test_an_untraced_function_is_named_and_nothing_passes_for_dual(cli, model):
    model(rate="float(repr(float(u.u)))")
    run = cli("check model.py")
    assert run.status == 0
    assert any(row.startswith("dynamics NOT TRACED") and "line 6" in row for row in run.rows)
    assert any(row.startswith("running_cost traced, not compiled") for row in run.rows)
    assert "Jacobian against cd3" in run.out
    assert not any(row.startswith("complex") for row in run.rows)


def test_each_scheme_is_as_close_to_dual_as_its_kind_allows():
    found = check_up(get("brachistochrone"), {}, None).disagreements
    assert list(found) == ["complex", "cd3", "cd5", "cd7", "forward", "backward"]
    assert found["complex"].size == pytest.approx(0, abs=1e-14)
    assert 0 < found["cd3"].size < found["forward"].size < 1e-6


def test_a_guess_that_leaves_a_table_is_named():
    thrust = frpm.Table([0, 1, 2, 3], [0, 5, 4, 0], name="thrust")
    sled = frpm.Problem(
        states={"v": frpm.State(initial=0)}, dynamics=lambda t, x, u, p: [thrust(t)], final_time=20
    )
    assert any(
        "thrust" in text and "0 to 3" in text for text in check_up(sled, {}, None).violations
    )
