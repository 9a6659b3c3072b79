"""Sweeps on a real Dask cluster, on the loopback, whose workers lack the user's files."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress

import pytest
from sweep_cases import assert_complete, mover, wait_until

import frpm
from frpm.workers import cluster

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    def __init__(self, site):
        self._site, self._folder = site, site.folder.parent / "elsewhere"
        self._folder.mkdir()
        file = self._folder / "scheduler.json"
        self.scheduler = self._dask("scheduler", "--port", 0, "--scheduler-file", file)

        def address():
            with suppress(OSError, ValueError):
                return json.loads(file.read_text())["address"]

        self.address = wait_until(address)

    def _dask(self, *arguments):
        silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        scratch = {"DASK_TEMPORARY_DIRECTORY": str(self._folder)}
        command = ["-m", "dask", *arguments, *LOOPBACK]
        return self._site.launch(command, self._folder, env=scratch, **silent)

    def add_worker(self):
        return self._dask("worker", self.address, "--nthreads", 1, "--no-nanny")


def test_a_sweep_that_loses_a_dask_worker_carries_on(site):
    dask = Cluster(site)
    workers = [dask.add_worker().pid for _ in range(2)]
    sweep, worker, earlier = site.start_and_hold("--scheduler", dask.address)
    assert worker in workers
    os.kill(worker, signal.SIGKILL)
    site.release()
    assert site.finish(sweep)[0] == 0
    assert_complete(site.db, site.goals, earlier)


def test_a_search_runs_on_a_dask_worker(site):
    dask = Cluster(site)
    dask.add_worker()
    (optimum,) = frpm.search(mover(), starts=3, scheduler=dask.address)
    assert optimum.objective == pytest.approx(0.5) and optimum.verify().passed


def test_flights_under_a_law_run_on_a_dask_worker(site):
    dask = Cluster(site)
    dask.add_worker()
    options = {"controls": frpm.solve(mover()).feedback(R=1, Qf=1), "scheduler": dask.address}
    db = frpm.monte_carlo(mover(), {"x.initial": [-1, 1]}, out=site.db, **options)
    assert db["x.final"] == pytest.approx([0.5, 1.5])


def test_a_sweep_that_loses_its_scheduler_says_so_and_resumes_locally(site):
    dask = Cluster(site)
    dask.add_worker()
    sweep, _, earlier = site.start_and_hold("--scheduler", dask.address)
    dask.scheduler.kill()
    status, _, err = site.finish(sweep)
    assert status == 2
    assert "has gone" in err.splitlines()[-1]
    site.release()
    assert site.run("--workers", 1)[0] == 0
    assert_complete(site.db, site.goals, earlier)


def run_impatiently(site, address):
    script = f"""\
from frpm.cli import main
from frpm.workers import cluster
cluster.SECONDS_BEFORE_A_NOTICE, cluster.SECONDS_WITHOUT_WORKERS = -1, 0.7
cluster.SECONDS_TO_CONNECT = {cluster.SECONDS_TO_CONNECT if address.startswith("tcp") else 0.5}
main()
"""
    flags = ["--vary", "goal=1,2", "--nodes", 3, "--out", site.db, "--scheduler", address]
    status, _, err = site.finish(site.launch(["-c", script, "sweep", "model.py", *flags]))
    assert status == 2
    assert not list(site.db.parent.glob("cases.db*"))
    return err


def test_a_cluster_with_no_worker_is_no_hang(site):
    err = run_impatiently(site, Cluster(site).address)
    assert "has no worker; waiting" in err
    assert "has had no worker" in err.splitlines()[-1]


def test_an_unreachable_scheduler_is_no_hang(site):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))  # the port is ours, and nothing listens on it
        err = run_impatiently(site, f"127.0.0.1:{deaf.getsockname()[1]}")
    assert "cannot reach a Dask scheduler at 127.0.0.1" in err.splitlines()[-1]


def test_an_address_of_an_unknown_kind_is_one_error(site):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        err = run_impatiently(site, f"http://127.0.0.1:{deaf.getsockname()[1]}")
    assert "unknown address scheme 'http'" in err.splitlines()[-1] and "Traceback" not in err


def test_without_dask_the_error_has_the_install_command(out, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(frpm.ProblemError, match=r"pip install '.\[cluster\]'"):
        frpm.sweep(mover(), {"goal": [1, 2]}, out=out, scheduler="never used")
    assert not out.exists()
