"""Dispersed flights of a thrown ball, whose every figure has a closed form."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sweep_cases import committed, mover, opaque, rows

import frpm
from frpm import Control, Free, Normal, State
from frpm.sweeps import identity
from frpm.workers import local

KEPT = Path(__file__).parent / "stored" / "version-2.db"
SPEEDS = np.array([10.0, 15, 20, 25, 30])


def ball(**changes):
    """Thrown up at v0, it lands at t = 2 v0 / g from a top of v0² / 2 g. `push` adds drift."""
    problem = frpm.Problem(
        states={
            "r": State(size=2, initial=0, unit="m"),
            "v": State(initial="v0", final=Free(lower=-27), unit="m/s"),
        },
        controls={"push": Control(lower=-1, upper=1, guess=0)},
        parameters={"v0": 20.0, "g": 10.0, "wind": 2.0, "ceiling": 25.0},
        final_time=Free(guess=4),
        dynamics=lambda t, x, u, p: {"r": [p.wind + u.push, x.v], "v": -p.g},
        outputs={"energy": frpm.Output(lambda t, x, u, p: p.g * x.r[1], unit="J/kg")},
        constraints={
            "roof": frpm.PathConstraint(lambda t, x, u, p: x.r[1], upper="ceiling", unit="m"),
            "field": frpm.BoundaryConstraint(lambda start, end, p: end.r[0], upper=7, unit="m"),
            "area": frpm.IntegralConstraint(lambda t, x, u, p: abs(x.v), upper=80),
        },
        running_cost=lambda t, x, u, p: 1,
    )
    return problem.replace(**changes)


def height(t, x, u, p):
    return x.r[1]


def throw(out, vary=None, problem=None, **options):
    options = {"controls": None, "until": height, "workers": 1} | options
    return frpm.monte_carlo(problem or ball(), vary or {"v0": SPEEDS}, out=out, **options)


def test_each_case_has_its_end_its_extremes_and_its_broken_limits(out):
    db, top = throw(out, workers=2), SPEEDS**2 / 20
    expected = {
        "final_time": SPEEDS / 5,
        "objective": SPEEDS / 5,
        "v.final": -SPEEDS,
        "r[0].final": 0.4 * SPEEDS,
        "energy.max": 10 * top,
        "energy.min": 0,
        "energy.final": 0,
        "roof.max": top,
        "roof.excess": np.maximum(top - 25, 0),
        "field": 0.4 * SPEEDS,
        "field.excess": np.maximum(0.4 * SPEEDS - 7, 0),
        "area": 2 * top,
        "area.excess": np.maximum(2 * top - 80, 0),
        "v.final.excess": np.maximum(SPEEDS - 27, 0),
        "push.max": 0,
    }
    for name, values in expected.items():
        assert_allclose(db[name], values, rtol=1e-7, atol=1e-9, err_msg=name)
    assert dict(db.violations()) == {"roof": 0.4, "field": 0.6, "area": 0.2, "v.final": 0.2}
    assert db["reached"].all() and db["verified"].tolist() == [True, True, False, False, False]
    assert db.unit["energy.max"] == "J/kg" and "2 within all limits" in repr(db)
    assert "roof is exceeded by 6.25 m at t = 2.5" in db["solve_message"][3]
    assert db[3].at(2.5).state["r"] == pytest.approx([5, 31.25]) and db[3].status == "simulated"
    assert db.interpolate(v0=12).final_time == pytest.approx(2.4)


def test_a_limit_may_be_dispersed_and_one_that_is_just_met_is_not_broken(out):
    db = throw(out, {"ceiling": [19, 20, 21]})
    assert_allclose(db["roof.excess"], [1, 0, 0], rtol=1e-7)
    states = {**ball().states, "r": State(size=2, initial=0, lower=0)}
    landed = throw(out.with_name("floor.db"), problem=ball(states=states))
    assert landed.violations()["r[1]"] == 0


def test_initial_states_are_dispersed_whole_or_by_component(out):
    vary = {"r.initial[0]": Normal(3, 1), "v.initial": Normal(20, 2)}
    db = throw(out, vary, samples=20, parameters={"r.initial[1]": 0, "wind": 5})
    assert_allclose(db["r[0].final"], db["r.initial[0]"] + db["v.initial"], rtol=1e-8)
    assert db.unit["v.initial"] == "m/s" and db[4].state["v"][0] == db["v.initial"][4]
    table = out.with_name("cases.csv")
    table.write_text("Run;V.initial (m/s)\n1;7,5\n2;12,5\n")
    db = frpm.monte_carlo(
        ball(), cases=table, controls=None, until=height, out=out.with_name("b.db")
    )
    assert_allclose(db["final_time"], [1.5, 2.5])


@pytest.mark.parametrize("rate_limits", [False, True])
def test_a_case_is_what_simulate_gives(out, rate_limits):
    problem = ball(controls={"push": Control(lower=-1, upper=1, rate_lower=-0.5, rate_upper=0.5)})
    problem = problem.replace(constraints={})  # `simulate` checks no limit on the ends
    law = frpm.simulate(problem, until=height).feedback(Q={"r[0]": 9}, R=1)
    options = {"controls": law, "until": height, "rate_limits": rate_limits}
    db = throw(out, {"wind": [1.5, 2, 3.5], "g": [9, 11]}, problem, **options)
    for k, values in enumerate(zip(db["wind"], db["g"])):
        alone = frpm.simulate(problem, parameters=dict(zip(db.varied, values)), **options)
        push = alone.at(np.linspace(0, alone.final_time, 20_001)).control["push"]
        assert db["r[0].final"][k] == pytest.approx(alone.final_state["r"][0], abs=1e-5)
        assert [db["push.min"][k], db["push.max"][k]] == pytest.approx(
            [push.min(), push.max()], abs=2e-4
        )
        assert {(f.kind, f.name) for f in db[k].findings} == {
            (f.kind, f.name) for f in alone.findings
        }
    assert db.violations()["push.rate"] == pytest.approx(0 if rate_limits else 2 / 3)


def test_phases_with_their_events_and_a_jump(out):
    first = frpm.Phase(
        states=ball().states,
        dynamics=ball().dynamics,
        controls=ball().controls,
        duration=Free(guess=4),
    )
    second = first.replace(states={"r": State(size=2), "v": State()})
    bounce = frpm.Link("up", "again", jump=lambda end, p: {"v": -1.5 * end.v})
    problem = frpm.Problem(
        phases={"up": first, "again": second}, links={"bounce": bounce},
        parameters=ball().parameters, outputs=ball().outputs,
    )  # fmt: skip
    db = throw(out, problem=problem, until={"up": height, "again": height})
    assert_allclose(db["final_time"], 0.3 * SPEEDS)
    assert_allclose(db["energy.max"], SPEEDS**2 / 2)


def test_a_case_that_fails_is_kept_with_its_reason(out):
    def dynamics(t, x, u, p):
        if x.v < -22:
            raise ValueError("too fast for the model")
        return ball().dynamics(t, x, u, p)

    with pytest.warns(frpm.SolveWarning, match="Of 4 cases, 3 failed"):
        db = throw(out, {"g": [10, -1], "v0": [20, 30]}, ball(dynamics=dynamics))
    assert db["solve_status"].tolist() == ["simulated", "error", "no_event", "no_event"]
    assert "too fast for the model" in db["solve_message"][1]
    assert (
        db["reached"].tolist() == [True, False, False, False] and np.isnan(db["v.final"][1:]).all()
    )
    assert len(db.where(solve_status="no_event")) == 2 and db.violations()["field"] == 1
    assert db.percentile("final_time", 99) == pytest.approx(4)


def test_an_untraced_law_and_a_constant_that_counts_a_loop(out):
    def dynamics(t, x, u, p):
        return {"r": [sum(u.push for _ in range(p.count)), x.v], "v": -p.g}

    problem = ball(dynamics=dynamics, parameters={**ball().parameters, "count": 1})
    for k, law in enumerate([lambda t: opaque(t) / 4, lambda t: t / 4]):
        db = throw(out.with_name(f"{k}.db"), {"count": [1, 3]}, problem, controls={"push": law})
        assert_allclose(db["r[0].final"], [2, 6], rtol=1e-7)


def test_a_gust_that_only_some_cases_have_is_not_stepped_over(out):
    def dynamics(t, x, u, p):
        return {"r": [p.wind * np.exp(-(((x.v - 7.3) / 1e-4) ** 2)), x.v], "v": -p.g}

    db = throw(out, {"wind": [0, 1e5, 2e5]}, ball(dynamics=dynamics), parameters={"v0": 21})
    assert_allclose(db["r[0].final"], np.sqrt(np.pi) * np.arange(3), rtol=1e-6)


def test_a_case_that_leaves_a_table_says_so(out):
    gravity = frpm.Table([-1, 30], [10, 10], method="linear", name="gravity")
    problem = ball(dynamics=lambda t, x, u, p: {"r": [0, x.v], "v": -gravity(x.r[1])})
    db = throw(out, problem=problem)
    assert ["gravity" in message for message in db["solve_message"]] == list(SPEEDS > 24)
    assert re.search(r"reaches (45|44\.9)", db["solve_message"][-1])


def test_workers_that_start_afresh_get_the_law(out, monkeypatch):
    monkeypatch.setattr(local.threading, "active_count", lambda: 2)
    law = frpm.simulate(ball(), until=height).feedback(R=1, Qf={"r[0]": 1})
    db = throw(out, {"r.initial[0]": [0.5, 1]}, controls=law)
    assert_allclose(db["r[0].final"] - 8, np.array([0.5, 1]) / 5, rtol=1e-6)


def test_a_stopped_run_resumes_to_the_same_results(out):
    vary, options = {"v0": Normal(20, 2)}, {"samples": 300, "seed": 3}
    part = throw(out, vary, progress=lambda progress: progress.done > 0, **options)
    earlier = committed(out)
    assert 0 < len(part) < 300
    db, whole = (
        throw(out, vary, workers=2, **options),
        throw(out.with_name("b.db"), vary, **options),
    )
    assert set(earlier) <= set(committed(out))
    assert_array_equal(db["roof.max"], whole["roof.max"])


def law_with(weight):
    return frpm.simulate(ball(), until=height).feedback(R=1, Qf={"r[0]": weight})


@pytest.mark.parametrize(
    ("before", "after", "cause"),
    [
        ({"controls": {"push": 0.1}}, {"controls": {"push": 0.2}}, "the controls changed"),
        ({"controls": law_with(1)}, {"controls": law_with(1.01)}, "the controls changed"),
        ({}, {"until": lambda t, x, u, p: x.r[1] + 1}, "the event changed"),
        ({"until": 2}, {"until": 3}, "until: 2 in the file, 3 now"),
        ({}, {"rate_limits": True}, "rate_limits"),
        ({}, {"parameters": {"r.initial[0]": 1}}, "r.initial"),
        ({}, {"vary": {"v0": SPEEDS[:2]}}, "a different plan"),
    ],
)
def test_other_flights_do_not_resume_it(out, before, after, cause):
    throw(out, **before)
    throw(out, **before)
    with pytest.raises(frpm.ProblemError, match=f"holds a Monte Carlo run with.*{cause}"):
        throw(out, **after)


def test_a_sweep_and_a_run_do_not_share_a_file(out):
    frpm.sweep(mover(), {"goal": [1, 2]}, out=out, nodes=3, workers=1)
    with pytest.raises(frpm.ProblemError, match=r"holds a sweep\. Choose"):
        frpm.monte_carlo(mover(), {"goal": [1, 2]}, controls=None, out=out)


def test_the_kept_file_of_version_2_opens_and_resumes(out, monkeypatch):
    """It was stopped part of the way, and another release may shape its graphs otherwise."""
    db = frpm.load(KEPT)
    assert (len(db), db.planned, rows(KEPT, "PRAGMA user_version")) == (3, 5, [(2,)])
    assert_allclose([case.final_time for case in db], SPEEDS[:3] / 5)
    shutil.copyfile(KEPT, out)
    monkeypatch.setattr(identity, "tracer_stamp", lambda: "another release")
    assert_allclose(throw(out)["roof.max"], SPEEDS**2 / 20)
    assert set(committed(KEPT)) <= set(committed(out))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"vary": {"v": [1, 2]}}, "named 'v.initial'"),
        ({"vary": {"r[1].initial": [1, 2]}}, r"named 'r.initial\[1\]'"),
        ({"vary": {"wnd": [1, 2]}}, "did you mean 'wind'"),
        ({"vary": {"v0": Normal(1, 1)}}, "number of samples"),
        ({"controls": {"psh": 1}}, "did you mean 'push'"),
        ({"controls": {"push": lambda t, x: x.speed}}, "same way.*no state named 'speed'"),
        ({"until": lambda t, x: 0}, r"called with \(t, x, u, p\)"),
        ({"accuracy": 1}, "accuracy is 1"),
        ({"workers": 0}, "workers is 0"),
    ],
)
def test_bad_input_leaves_no_file(out, options, cause):
    with pytest.raises(frpm.ProblemError, match=cause):
        throw(out, **options)
    assert not list(out.parent.iterdir())
