"""What is sent to workers, and how their replies are awaited."""

import importlib
import io
import multiprocessing
import pickle
import subprocess
import sys
from contextlib import ExitStack
from multiprocessing.connection import wait

import cloudpickle
import pytest

from frpm.workers import cluster, local, shipping

LIBRARY = """\
import threading
LOCK = threading.Lock()  # cannot be pickled

def density():
    with LOCK:
        return 1.25
"""
VEHICLE = "from air import density\n\ndef drag():\n    return 2 * density()\n"


@pytest.mark.parametrize(
    ("folder", "source", "is_recorded"),
    [
        ("libs", "air/__init__.py", True),
        ("libs", "air.py", True),
        ("site-packages", "air.py", False),
    ],
)
def test_libraries_on_the_import_path_stay_and_the_users_module_is_sent(
    tmp_path, monkeypatch, folder, source, is_recorded
):
    libraries, project = tmp_path / folder, tmp_path / "project"
    texts = {libraries / source: LIBRARY, project / "airframe.py": VEHICLE}
    # What an editable installation leaves in the user's project.
    texts[project / "airframe.egg-info" / "SOURCES.txt"] = "airframe.py\n"
    if is_recorded:
        texts[libraries / "air-1.0.dist-info" / "RECORD"] = f"{source},,\n"
    for path, text in texts.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    monkeypatch.syspath_prepend(libraries)
    monkeypatch.syspath_prepend(project)
    try:
        sent = shipping.ship(importlib.import_module("airframe").drag)
    finally:
        del sys.modules["airframe"], sys.modules["air"]
    worker = [sys.executable, "-c", "import pickle, sys; print(pickle.load(sys.stdin.buffer)())"]
    done = subprocess.run(worker, input=sent, cwd=libraries, capture_output=True, check=False)
    assert (done.stdout.strip(), done.stderr) == (b"2.5", b"")


def test_more_workers_are_heard_than_windows_waits_for_at_once(monkeypatch):
    def wait_as_on_windows(connections, timeout):
        if len(connections) > 63:
            raise ValueError("need at most 63 handles")
        return wait(connections, timeout)

    monkeypatch.setattr(local, "wait", wait_as_on_windows)
    monkeypatch.setattr(local, "_pickled_job", lambda job: None)
    pool = local.LocalPool(None, 130)
    with ExitStack() as stack:
        pipes = [[*map(stack.enter_context, multiprocessing.Pipe())] for _ in range(130)]
        pool._workers = [local._Worker(None, ours, True, True) for ours, _ in pipes]
        assert pool.receive(0.005) == []
        for number in (0, 64, 129):
            pipes[number][1].send([number])
        assert pool.receive(60) == [(pool._workers[number], [number]) for number in (0, 64, 129)]


def test_a_dask_scheduler_can_unpickle_the_task_without_frpm():
    class WithoutFrpm(pickle.Unpickler):
        def find_class(self, module, name):
            assert not module.startswith("frpm")
            return super().find_class(module, name)

    task = WithoutFrpm(io.BytesIO(cloudpickle.dumps(cluster._entry_point()))).load()
    reply = pickle.loads(task("frpm 0.0 on Python 2.7", "token", None, b""))
    assert "frpm 0.0 on Python 2.7" in reply.reason
