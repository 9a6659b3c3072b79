import json
import subprocess
import sys
from pathlib import Path

import pytest
from correction_cases import ZERMELO_ROOT

import frpm
from frpm import problems
from frpm.cli.app import run
from frpm.cli.list_and_new import listed_problems
from frpm.cli.solve import polished

THROW = """\
import frpm

problem = frpm.Problem(
    states={"h": frpm.State(initial=0, final=0), "v": frpm.State(unit="m/s")},
    parameters={"g": 2.0},
    final_time=3,
    dynamics=lambda t, x, u, p: [x.v, -p.g],
)

def measure(found):
    return {"apex": found.trajectory.at(1.5).state["h"]}
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("throw.py").write_text(THROW)
    return lambda line: (run(line.split()), *capsys.readouterr())


def test_the_process_prints_one_json_object():
    line = "-m frpm correct zermelo --method fors --guess 0.59,-1.77,6.46 --json"
    root = Path(frpm.__file__).parents[1]
    done = subprocess.run(
        [sys.executable, *line.split()], capture_output=True, cwd=root, check=True
    )
    report = json.loads(done.stdout)
    assert (report["converged"], report["iterations"]) == (True, 3)
    assert report["unknowns"] == pytest.approx(ZERMELO_ROOT, abs=1e-9)


HOP = """\
import frpm

def coast(duration, **states):
    return frpm.Phase(states=states, dynamics=lambda t, x, u, p: [x.v, 0], duration=duration)

problem = frpm.Problem(
    phases={
        "wait": coast(1, x=frpm.State(initial=0), v=frpm.State(initial="v0")),
        "go": coast(frpm.Free(guess=1), x=frpm.State(final=7), v=frpm.State(final=3)),
    },
    parameters={"v0": 1.0, "dv": frpm.Free(guess=1)},
    links={"burn": frpm.Link("wait", "go", jump=lambda end, p: {"v": p.dv})},
)
"""


def test_phases_with_an_impulse(command):
    Path("hop.py").write_text(HOP)
    status, out, _ = command("correct hop.py --out hop.h5 --plot hop.png --json")
    report = json.loads(out)
    assert status == 0 and report["names"] == ["dv", "go.duration"]
    assert report["unknowns"] == pytest.approx([2, 2]) and report["final_time"] == pytest.approx(3)
    assert "go.duration" in command("show hop.h5")[1]
    status, out, _ = command("follow hop.py v0 --until 4 --guess hop.h5 --json")
    assert status == 0 and json.loads(out)["members"][-1]["unknowns"] == pytest.approx([-1, 1])


def test_a_file_with_its_own_measures(command):
    status, out, _ = command("correct throw.py --set g=4 --out trajectory.h5")
    rows = [" ".join(line.split()) for line in out.splitlines()]
    assert status == 0
    assert {"v.initial 6 m/s", "apex 4.5"} <= set(rows)
    assert frpm.load("trajectory.h5").final_state["v"] == pytest.approx(-6)


def test_a_failure_has_status_one_and_strict_json(command):
    status, out, err = command("correct zermelo --guess 0,0,1 --json --out trajectory.h5")
    report = json.loads(out)
    assert (status, report["converged"], report["residual"]) == (1, False, None)
    assert "cannot be propagated" in err
    assert not Path("trajectory.h5").exists()


def test_the_flags_and_keys_of_solve(command):
    status, out, _ = command("correct throw.py --segments 0.2,0.5 --report a.html --quiet --json")
    report = json.loads(out)
    assert (status, report["status"], report["verified"]) == (0, "optimal", True)
    assert report["message"] in Path("a.html").read_text(encoding="utf-8")
    status, out, err = command("follow throw.py g --max-iterations 0 --quiet --json")
    assert (status, err.count("limit of 0 iterations")) == (1, 1)


def test_a_family_as_json_a_table_and_a_plot(command):
    status, out, _ = command("follow lyapunov x0 --until 0.786052029136 --json --plot family.png")
    last = json.loads(out)["members"][-1]
    assert status == 0
    assert last["measures"]["period"] == pytest.approx(3.805450750284, abs=1e-8)
    assert Path("family.png").stat().st_size
    status, out, _ = command("follow throw.py g --until 100 --max-steps 2")
    assert status == 1
    assert "limit of 2 steps" in out
    assert out.splitlines()[3].split() == ["2", "3", "m/s", "2.25"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("correct zermello", "did you mean 'zermelo'"),
        ("correct shuttle", "has controls"),
        ("correct zermelo --guess a,b", "give numbers"),
        ("correct zermelo --guess 1,2", "2 values"),
        ("correct zermelo --method fours", "did you mean 'fors'"),
        ("correct throw.py --out throw.py", "would overwrite"),
        ("follow halo x0", "no parameter named 'x0'"),
        ("follow halo z0 --axes x", "two names"),
        ("follow halo z0 --axes z0,perod", "did you mean 'period'"),
    ],
)
def test_bad_input_has_status_two(command, line, words):
    status, out, err = command(line)
    assert (status, out) == (2, "")
    assert words in err


def test_the_list_has_the_boundary_value_problems():
    assert "x0 = 0.836" in dict(listed_problems())["lyapunov"]


def test_a_solution_that_cannot_be_polished_is_kept(capsys):
    direct = frpm.solve(problems.get("bryson-denham"), accuracy=1e-3)
    kept, report = polished(direct)
    assert kept is direct
    assert not report["applied"]
    assert "upper limit" in capsys.readouterr().err


def test_solve_polishes_where_it_can(command):
    status, out, _ = command("solve orbit-raising --nodes 40 --polish --json")
    report = json.loads(out)
    assert (status, report["verified"], report["polish"]["applied"]) == (0, True, True)
    assert abs(report["objective"] - 0.095123383019) < 1e-11
    assert 1e-11 < report["polish"]["distance"]["objective"] < 1e-9
    assert "Polished" in command("solve brachistochrone --polish")[1]
    status, out, err = command("solve bryson-denham --polish --json")
    assert (status, json.loads(out)["polish"]["applied"]) == (0, False)
    assert "upper limit" in err


def test_list_shows_the_boundary_value_problems(command):
    assert {"zermelo", "lyapunov", "halo", "halo-l2"} <= set(command("list")[1].split())
