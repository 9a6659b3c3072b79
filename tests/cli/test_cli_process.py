"""What only a process of its own can show: signals, file descriptors and terminals."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import frpm

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and terminals")

INTERRUPT = "os.kill(os.getpid(), signal.SIGINT)"


def launch(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **variables):
    environment = os.environ | {"PYTHONPATH": str(Path(frpm.__file__).parents[1])} | variables
    return subprocess.Popen(
        [sys.executable, "-m", "frpm", *arguments.split()],
        stdout=stdout,
        stderr=stderr,
        env=environment,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def finish(arguments, **options):
    process = launch(arguments, **options)
    out, err = process.communicate()
    assert "Traceback" not in (err or "")
    return process.returncode, out, err


def test_nothing_that_a_model_prints_reaches_the_json(model):
    model(
        statement="print('from the model')",
        after="""
import atexit, ctypes, os, sys
os.write(1, b"from the descriptor")
ctypes.CDLL(None).puts(b"from C")
atexit.register(print, "from a hook")
atexit.register(lambda: print("heavy:", {"h5py", "matplotlib", "rich"} & set(sys.modules)))
""",
    )
    status, out, err = finish("solve model.py --nodes 4 --json")
    assert (status, json.loads(out)["objective"]) == (0, pytest.approx(0.5))
    assert all(f"from {origin}" in err for origin in ("the model", "the descriptor", "C", "a hook"))
    assert "heavy: set()" in err


@pytest.mark.ipopt
def test_ipopts_own_log_goes_to_stderr(model):
    status, out, err = finish("solve model.py --solver ipopt --solver-option print_level=5 --json")
    assert (status, json.loads(out)["solver"]) == (0, "ipopt")
    assert "EXIT: Optimal" in err


def test_an_ascii_terminal_gets_one_updating_line_and_the_summary(model):
    import pty

    model(after="problem = problem.replace(name='θ', time_unit='±s²')")
    ours, theirs = pty.openpty()
    process = launch("solve model.py --nodes 4", theirs, theirs, PYTHONIOENCODING="ascii")
    os.close(theirs)
    shown = b""
    with suppress(OSError):  # how a terminal ends, on Linux
        while chunk := os.read(ours, 4096):
            shown += chunk
    os.close(ours)
    assert process.wait() == 0
    first_line, rest = shown.decode("ascii").split("\n", 1)
    assert "\rCompiling" in first_line
    assert "\rIteration 0" in first_line
    assert "\rObjective 0.5" in first_line  # before the independent check
    assert r"\u03b8: converged and verified" in rest.split("\n")[0]
    assert "1 +/-s2" in rest


def test_a_closed_pipe_does_not_stop_the_work(model):
    reader, writer = os.pipe()
    os.close(reader)
    status, _, _ = finish("solve model.py --nodes 4 --out a.h5", stdout=writer, stderr=writer)
    os.close(writer)
    assert status == 0
    assert frpm.load("a.h5").objective == pytest.approx(0.5)


def test_ctrl_c_stops_even_where_exceptions_are_swallowed(model):
    model(
        statement=f"ctypes.CFUNCTYPE(None)(lambda: {INTERRUPT})()",
        after="import ctypes, os, signal",
    )
    assert finish("solve model.py --out a.h5 --quiet") == (130, "", "Interrupted.\n")
    assert os.listdir() == ["model.py"]


def test_ctrl_c_while_writing_leaves_a_whole_file_and_no_other(model):
    model(after=f"import os, signal; os.fsync = lambda descriptor: {INTERRUPT}")
    status, _, _ = finish("solve model.py --nodes 4 --out a.h5 --plot a.png")
    assert status == 130
    assert sorted(os.listdir()) == ["a.h5", "model.py"]
    assert frpm.load("a.h5").objective == pytest.approx(0.5)
