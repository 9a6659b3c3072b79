import math
import os
import re
from pathlib import Path

import pytest

import frpm
from frpm import problems
from frpm.api.solution import Solution
from frpm.solution.verification import Verification


def test_the_shuttle_reads_in_degrees_and_tells_of_the_heating_peak(cli):
    run = cli("solve shuttle --nodes 200 --deriv dual")
    assert run.status == 0
    assert run.rows[0] == "shuttle: converged and verified"
    objective = re.search(r"Objective +(\S+)( ± \S+)? deg \(maximized\)", run.out)
    assert float(objective[1]) == pytest.approx(30.6255, abs=0.05)
    assert "Final time 2198.7 s" in run.rows
    assert "heating peaks at 70.14 BTU" in run.out
    assert any(row.startswith("gamma deg -1 -5 ") for row in run.rows)
    assert "Iteration 0" in run.err


def test_json_is_strict_and_in_the_models_units(cli):
    report = cli("solve shuttle --nodes 60 --set q_max=inf --json").json
    assert math.degrees(report["objective"]) == pytest.approx(34.14118, abs=1e-4)
    assert report["final_time"] == pytest.approx(2008.59, abs=0.01)
    assert report["final_state"]["h"] == pytest.approx(80000)
    assert report["parameters"]["q_max"] is None and report["parameters"]["h0"] == 260000
    assert 0 < report["propagation_error"]["h"]["mean"] < report["propagation_error"]["h"]["max"]
    assert report["converged"] is report["verified"] is True
    named = [report[key] for key in ("problem", "status", "solver", "deriv", "nodes")]
    assert named == ["shuttle", "optimal", "native", "dual", 60]


def test_flags_reach_the_solve_and_the_file_holds_the_propagation(cli, model):
    run = cli(
        "solve model.py --nodes 3,7,4 --segments 0.2,0.5 --deriv fd --tol 1e-9 --points standard "
        "--solver slsqp --solver-option ftol=1e-12 --max-iterations 90 --time-limit 500 "
        "--no-coarse-first --set goal=3 --out a.h5 --plot a.svg --quiet --json"
    )
    assert (run.status, run.err) == (0, "")
    assert run.json["objective"] == pytest.approx(4.5)
    assert run.json["problem"] == "model"
    saved = frpm.load("a.h5")
    assert saved.verify().passed
    assert saved.phase["main"].degrees.tolist() == [3, 7, 4]
    assert saved.phase["main"].breaks == pytest.approx([0, 0.2, 0.5, 1])
    expected = {
        "deriv": "cd3", "tol": 1e-9, "points": "standard", "solver": "slsqp", "time_limit": 500,
        "solver_options": {"ftol": 1e-12}, "max_iterations": 90, "coarse_first": False,
    }  # fmt: skip
    assert {name: saved.settings[name] for name in expected} == expected
    assert "<svg" in Path("a.svg").read_text()
    assert sorted(os.listdir()) == ["a.h5", "a.svg", "model.py"]


def test_the_mesh_may_be_laid_along_a_state(cli):
    report = cli("solve orbit-raising --independent phi --json").json
    assert report["verified"] and "laid along 'phi'" in report["message"]
    assert report["objective"] == pytest.approx(0.095123383019, rel=1e-6)


def test_a_solution_serves_as_its_own_guess(cli):
    cold = cli("solve shuttle --nodes 40 --no-verify --out a.h5 --json").json
    warm = cli("solve shuttle --nodes 40 --no-verify --guess a.h5 --out a.h5 --json").json
    assert warm["iterations"] <= 5 < cold["iterations"]
    assert warm["propagation_error"] == {}


def test_a_failed_solve_gives_its_reason_once_and_still_writes(cli, model):
    model(after="problem = problem.replace(controls={'u': frpm.Control(upper=0.5)})")
    run = cli("solve model.py --nodes 5 --out a.h5 --plot a.png")
    assert run.status == 1
    assert "NOT CONVERGED" in run.rows[0]
    assert (run.out + run.err).count("No trajectory was found") == 1
    assert not frpm.load("a.h5").converged
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    run = cli("solve model.py --nodes 5 --json")
    assert (run.status, run.json["verified"], run.json["propagation_error"]) == (1, False, {})


def test_a_propagation_that_fails_overrules_the_cheap_check(cli, model, monkeypatch):
    failed = Verification(False, "The propagation failed.", {}, {}, False)
    monkeypatch.setattr(Solution, "verify", lambda self: failed)
    run = cli("solve model.py --nodes 5 --json")
    assert (run.status, run.json["converged"], run.json["verified"]) == (0, True, False)
    assert "Warning: Converged. The propagation failed." in run.err
    assert "NOT VERIFIED" in cli("solve model.py --nodes 5").rows[0]


def test_phases_vectors_free_parameters_and_names_that_look_like_markup(cli):
    Path("two.py").write_text("""
import frpm
def leg(duration, **ends):
    state = frpm.State(size=2, unit="[/bold]", **ends)
    return frpm.Phase(states={"[red]r": state}, duration=duration, dynamics=lambda t, x, u, p: p.v)
problem = frpm.Problem(
    name=":rocket:",
    phases={"[/]": leg(1, initial=0), "b": leg(3, final=[8, -4])},
    parameters={"v": frpm.Free(size=2)},
)
""")
    rows = cli("solve two.py --nodes 3").rows
    assert rows[0] == ":rocket:: converged and verified"
    assert {"v [2, -1] (free)", "[/] 0 1 1 3", "b 1 4 3 3", "[red]r[1] [/bold] 0 -4"} <= set(rows)
    report = cli("solve two.py --nodes 3 --json").json
    assert report["final_state"]["[red]r"] == pytest.approx([8, -4])
    assert report["phases"]["b"] == {"initial_time": 1, "final_time": 4}


def test_a_tracing_warning_is_one_plain_line(cli, model):
    model(rate="float(repr(float(u.u)))")
    run = cli("solve model.py --nodes 4 --quiet --json")
    [line] = run.err.splitlines()
    assert line.startswith("Warning: dynamics could not be traced")
    assert (run.json["deriv"], run.json["objective"]) == ("cd3", pytest.approx(0.5))


def test_a_file_runs_as_a_module_among_its_siblings(cli, model):
    model(
        after="""
import dataclasses, pathlib, os
from cli_test_sibling import FACTOR

@dataclasses.dataclass
class Vehicle:
    goal: "float"

vehicle = Vehicle(FACTOR * float(pathlib.Path(__file__).with_name("goal.txt").read_text()))
problem = problem.replace(parameters={"goal": vehicle.goal})
os.chdir(os.path.dirname(__file__))
if __name__ == "__main__":
    raise RuntimeError
"""
    )
    home = Path.cwd()
    os.renames("model.py", "deep/model.py")
    Path("deep/cli_test_sibling.py").write_text("FACTOR = 2")
    Path("deep/goal.txt").write_text("2")
    run = cli("solve deep/model.py --nodes 4 --json --out a.h5")
    assert run.json["objective"] == pytest.approx(8)
    assert (home / "a.h5").exists()


def test_list_shows_every_built_in_with_its_constants(cli):
    run = cli("list")
    assert set(problems.names()) <= {row.split()[0] for row in run.rows}
    assert "q_max = 70 BTU/ft²/s" in run.rows


def test_version(cli):
    assert cli("--version").out == f"frpm {frpm.__version__}\n"


def test_the_starter_solves_and_is_never_overwritten(cli):
    assert cli("new ascent.py").status == 0
    report = cli("solve ascent.py --json").json
    assert report["verified"]
    assert report["final_state"]["h"] == pytest.approx(10_000)
    Path("ascent.py").write_text("mine")
    assert "exists already" in cli("new ascent.py").refusal
    assert Path("ascent.py").read_text() == "mine"
    assert "folder does not exist" in cli("new nowhere/a.py").refusal
    assert "must end in .py" in cli("new ascent").refusal


def test_sensitivities_reach_the_json_the_file_and_the_report(cli, tmp_path):
    run = cli("solve bryson-denham --sensitivities --json --out a.h5 --report a.html")
    assert run.json["sensitivities"]["wall"]["objective"] == pytest.approx(-36, rel=1e-4)
    assert re.search(r"Sensitivity to.*\nwall +-36\b", cli("show a.h5").out)
    assert "Sensitivity to" in (tmp_path / "a.html").read_text(encoding="utf-8")
    shot = cli("solve brachistochrone --method shooting --knots 3 --sensitivities --json")
    assert shot.json["converged"] and "by collocation" in shot.err
