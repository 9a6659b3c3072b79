"""show, plot, export and report on a sweep's database."""

import csv
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import frpm


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """A turn to `goal` costs goal^2/2. Case 1 is not done, and case 3 is out of reach."""
    problem = frpm.Problem(
        states={"x": frpm.State(initial=0, final="goal", unit="rad")},
        controls={"u": frpm.Control(lower=-5, upper=5)},
        parameters={"goal": 1.0},
        final_time=1,
        dynamics=lambda t, x, u, p: {"x": u.u},
        running_cost=lambda t, x, u, p: u.u**2 / 2,
    )
    path = tmp_path_factory.mktemp("swept") / "turn.db"
    with pytest.warns(frpm.SolveWarning, match="1 failed"):
        frpm.sweep(problem, vary={"goal": [1, 2, 3, 9]}, out=path, nodes=3, workers=1)
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("DELETE FROM cases WHERE case_id = 1")
    return path


@pytest.fixture(autouse=True)
def kept(cli, swept):
    shutil.copy(swept, "turn.db")


def column(path, heading):
    with open(path, encoding="utf-8-sig") as file:
        return [float(row[heading] or "nan") for row in csv.DictReader(file)]


def test_show_gives_the_summary(cli):
    assert cli("show turn.db").rows[0] == "turn.db: 3 of 4 cases, 2 converged, 2 verified"
    assert cli("show turn.db --json").json["ranges"]["objective"]["max"] == pytest.approx(4.5)


@pytest.mark.parametrize(
    ("names", "label"),
    [
        ("", "objective"),
        ("x.final --x objective", "x.final (deg)"),
        ("x", "2 of 2 converged cases"),
        ("--x t", "x (deg)"),
        ("x --case 3", "NOT CONVERGED"),
    ],
)
def test_plot_tells_columns_from_trajectories(cli, names, label):
    assert cli(f"plot turn.db {names} --out a.svg").status == 0
    assert label in Path("a.svg").read_text()


def test_export_writes_the_table(cli):
    cli("export turn.db --out a.csv --degrees")
    np.testing.assert_allclose(column("a.csv", "x.final (deg)"), np.degrees([1, 3, np.nan]))
    assert column("a.csv", "case_id") == [0, 2, 3]


def test_a_case_is_picked_by_its_number_and_not_its_position(cli):
    assert cli("show turn.db --case 2 --json").json["objective"] == pytest.approx(4.5)
    cli("export turn.db --case 2 --samples 3 --out a.csv")
    assert column("a.csv", "x (rad)") == pytest.approx([0, 1.5, 3])
    assert cli("report turn.db --case 2").out == "Wrote turn-2.html\n"
    assert "4.5" in Path("turn-2.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("show turn.db --case 1", "has not been done yet"),
        ("show turn.db --case -1", "they run from 0 to 3"),
        ("report turn.db", "pick it with --case N"),
        ("export turn.db --out a.csv --step 1", "pick it with --case N"),
        ("export turn.db --out a.mat", "must end in .csv"),
        ("plot turn.db objective x --out a.svg", "columns or trajectories"),
        ("plot turn.db objectve --out a.svg", "columns are: case_id, goal"),
        ("show a.h5 --case 0", "a.h5 is not one"),
    ],
)
def test_refusals(cli, line, message):
    frpm.load("turn.db")[0].save("a.h5")
    assert message in cli(line).refusal
