"""`frpm monte-carlo`, and the other commands on its files and on a saved law."""

from pathlib import Path

import numpy as np
import pytest

import frpm

RUN = "monte-carlo model.py --workers 1 --out cases.db --vary x.initial=-0.2,0,0.4"
LAW = "controls = frpm.solve(problem).feedback(R=1, Qf=1)\ncontrols.save('law.h5')"


def test_the_file_gives_the_law_and_the_same_command_resumes(cli, model):
    model(after=LAW)
    first = cli(RUN)
    assert first.status == 0 and "3 cases, 3 reached the end, 3 within all limits" in first.out
    assert frpm.load("cases.db")["x.final"] == pytest.approx([0.9, 1, 1.2])
    assert "complete already" in cli(f"{RUN} --controls law.h5").out
    report = cli("show cases.db --json").json
    assert report["percentiles"]["x.final"]["50"] == pytest.approx(1) and report["violations"] == {}

    assert "It sets u from x" in cli("show law.h5").out
    assert cli("show law.h5 --json").json["controls"] == ["u"]
    for line in ("export law.h5 --out k.csv", "plot law.h5 --out k.png", "report law.h5"):
        assert cli(line).status == 0
    assert "K[u][x]" in Path("k.csv").read_text("utf-8")
    assert "--degrees" in cli("export law.h5 --out k.csv --degrees").refusal


@pytest.mark.parametrize(
    ("until", "times"),
    [("3", [3, 3, 3]), ("x=2", [2.2, 2, 1.6]), ("twice=2", [1.2, 1, 0.6])],
)
def test_when_to_stop(cli, model, until, times):
    output = "frpm.Output(lambda t, x, u, p: 2 * x.x)"
    model(after=f"problem = problem.replace(outputs={{'twice': {output}}})")
    cli("solve model.py --out best.h5")
    assert cli(f"{RUN} --controls best.h5 --until {until}").status == 0
    assert frpm.load("cases.db")["final_time"] == pytest.approx(times)


def test_an_initial_state_is_set(cli, model):
    model(after="controls = {'u': 1}")
    assert cli("monte-carlo model.py --out a.db --vary goal=1,2 --set x.initial=4").status == 0
    assert frpm.load("a.db")["x.final"] == pytest.approx([5, 5])


def test_broken_limits_and_failed_cases_are_shown(cli, model):
    limit = "frpm.PathConstraint(lambda t, x, u, p: x.x, lower=-0.1, unit='m')"
    model(
        after=f"problem = problem.replace(constraints={{'floor': {limit}}})\ncontrols = {{'u': 1}}"
    )
    result = cli(f"{RUN} --until x=0.2 --horizon 5")
    assert result.status == 1 and "floor 50% 0.1 m" in result.rows
    assert any(row.startswith("no_event 1 x.initial = 0.4 m") for row in result.rows)


def test_the_plots(cli, model):
    model(after=LAW)
    cli(f"{RUN} --vary goal=1,2")
    for arguments in (
        "x.initial x.final --ellipse",
        "x u --envelope",
        "x.final --x goal --y x.initial",
    ):
        assert cli(f"plot cases.db {arguments} --out a.png").status == 0
    assert np.ptp(frpm.load("cases.db")["goal"]) == 1
    assert "two columns" in cli("plot cases.db x.final --ellipse --out a.png").refusal
    assert "give one" in cli("plot cases.db a b --ellipse --envelope --out a.png").refusal
    assert "whole database" in cli("plot law.h5 --envelope --out a.png").refusal


@pytest.mark.parametrize(
    ("flags", "after", "cause"),
    [
        ("", "", "give the controls to fly"),
        ("--controls absent.h5", "", "cannot read"),
        ("--controls model.py", "", "text file"),
        ("--until y=1", "controls = None", "no state or output named 'y'"),
        ("--until soon", "controls = None", "--until"),
        ("--vary x=1,2", "controls = None", "named 'x.initial'"),
    ],
)
def test_bad_input(cli, model, flags, after, cause):
    model(after=after)
    assert cause in cli(f"{RUN} {flags}").refusal and not Path("cases.db").exists()
