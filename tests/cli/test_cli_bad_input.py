import errno
import math
import os
import sys
from pathlib import Path

import pytest

import frpm
from frpm.cli.errors import CommandError
from frpm.cli.flags import read_parameters
from frpm.problems import get


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("shutle", "did you mean 'shuttle'?"),
        ("model", "did you mean model.py?"),
        ("missing.py", "missing.py: there is no such file"),
        ("./", "it is a folder"),
        ("shuttle --nodes 0", "from 1 to 1000"),
        ("shuttle --nodes 100000", "from 1 to 1000"),
        ("shuttle --nodes 2.5", "give a whole number"),
        ("shuttle --nodes 5 --segments few", "give a count"),
        ("shuttle --starts 0", "starts"),
        ("shuttle --workers 2", "--workers belongs to a search"),
        ("shuttle --deriv exact", "choose one of dual"),
        ("shuttle --tol nan", "tol is nan"),
        ("shuttle --set qmax=60", "did you mean 'q_max'?"),
        ("shuttle --set q_max", "needs NAME=VALUE"),
        ("shuttle --set q_max=hot", "'hot' is no value"),
        ("shuttle --set q_max=nan", "NaN"),
        ("shuttle --set q_max=1,2", "takes one value"),
        ("shuttle --set q_max=1deg", "cannot be given in degrees"),
        ("shuttle --guess missing.h5", "missing.h5"),
        ("shuttle --guess model.py", "model.py"),
    ],
)
def test_bad_arguments_get_one_line(cli, model, monkeypatch, arguments, expected):
    # On a busy machine, the first import of the solver would count as slow compiling.
    monkeypatch.setattr("frpm.cli.streams.SECONDS_BETWEEN_LOG_LINES", 600)
    run = cli(f"solve {arguments} --json")
    assert expected in run.refusal
    assert len(run.err.splitlines()) == 1


def test_an_unknown_flag_is_bad_input(cli):
    assert "--nodes" in cli("solve shuttle --node 5").refusal


def test_missing_cyipopt_gives_the_install_command(cli, model, monkeypatch):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    monkeypatch.delitem(sys.modules, "frpm.solvers.ipopt", raising=False)
    run = cli("solve model.py --solver ipopt --quiet")
    assert "install -c conda-forge cyipopt" in run.refusal
    assert len(run.err.splitlines()) == 1


@pytest.mark.parametrize("command", ["solve", "check"])
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"statement": "1 +"}, "model.py, line 5: SyntaxError"),
        ({"statement": "raise ValueError('[/b] no')"}, "model.py, line 5: ValueError: [/b] no"),
        ({"statement": "np.linalg.inv(np.zeros((2, 2)))"}, "model.py, line 5: LinAlgError"),
        ({"rate": "u.uu"}, "model.py, line 6: "),
        ({"after": "import no_such_thing"}, "model.py, line 16: ModuleNotFoundError"),
        ({"after": "raise SystemExit(0)"}, "model.py, line 16: SystemExit"),
        ({"after": "problem.replace(states={})"}, "model.py, line 16: there are no states"),
        ({"after": "ascent = problem; del problem"}, "write `problem = ascent`"),
        ({"after": "problem = 3"}, "must be a frpm.Problem, not int"),
        ({"after": "\0"}, "is not Python source"),
    ],
)
def test_a_faulty_file_is_named_with_its_line(cli, model, command, change, expected):
    model(**change)
    assert expected in cli(f"{command} model.py").refusal


def test_a_model_that_raises_in_the_middle_of_a_solve(cli, model):
    model(statement="if u.u > 2: raise OverflowError('too fast')")
    run = cli("solve model.py --nodes 4 --set goal=3 --out a.h5")
    assert run.refusal == "Error: model.py, line 5: OverflowError: too fast"
    assert os.listdir() == ["model.py"]


def test_a_fault_in_a_sibling_names_both_files(cli, model):
    Path("cli_test_air.py").write_text("def density():\n    return 1 / 0\n")
    model(statement="import cli_test_air; cli_test_air.density()")
    refusal = cli("solve model.py").refusal
    assert "cli_test_air.py, line 2: ZeroDivisionError" in refusal
    assert "model.py, line 5" in refusal


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--out nowhere/a.h5", "its folder does not exist"),
        ("--out .", "it is a folder"),
        ("--plot a.docx", "cannot write a plot as .docx"),
        ("--out ./model.py", "would overwrite the problem's file"),
        ("--plot link.png", "would overwrite the problem's file"),
        ("--out a.png --plot ./a.png", "would overwrite --out"),
        ("--guess old --plot old", "would overwrite the guess"),
        ("--out aero.py", "Python source"),
    ],
)
def test_outputs_are_checked_before_solving(cli, model, monkeypatch, flags, expected):
    monkeypatch.setattr(frpm, "solve", lambda *_, **__: pytest.fail("the solve started"))
    Path("link.png").symlink_to("model.py")
    assert expected in cli(f"solve model.py {flags}").refusal
    assert sorted(os.listdir()) == ["link.png", "model.py"]


def test_a_full_disk_costs_neither_the_answer_nor_the_old_file(cli, model, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("a.h5").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    run = cli("solve model.py --nodes 4 --out a.h5 --json")
    assert (run.status, run.json["objective"]) == (2, pytest.approx(0.5))
    assert "a.h5: No space left" in run.err
    assert Path("a.h5").read_text() == "old"
    assert sorted(os.listdir()) == ["a.h5", "model.py"]


PARAMETERS = {
    "bare": 0.0,
    "radians": frpm.Constant(0, unit="rad/s"),
    "degrees": frpm.Constant(0, unit="deg"),
    "vector": frpm.Free(size=3),
    "matrix": [[1, 0], [0, 1]],
}


def settable():
    problem = get("shuttle")
    return problem.replace(parameters={**problem.parameters, **PARAMETERS})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("bare=-180deg", -math.pi),
        ("bare=-inf", -math.inf),
        ("radians = 90 deg", math.pi / 2),
        ("radians=2", 2),
        ("degrees=-1deg", -1),
        ("vector=1,180deg,3", [1, math.pi, 3]),
        ("vector=[1, 2, 3]", [1, 2, 3]),
        ("vector=4", 4),
        ("matrix=1,2,3,4", [[1, 2], [3, 4]]),
    ],
)
def test_values_of_set(text, expected):
    assert list(read_parameters([text], settable()).values()) == [expected]


def test_a_vector_of_the_wrong_length_gives_both_counts():
    with pytest.raises(CommandError, match=r"takes 3 values.*given 2"):
        read_parameters(["vector=1,2"], settable())
