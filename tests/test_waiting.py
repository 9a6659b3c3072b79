"""A call loads only what it needs, and the first run gets help with its compiling."""

import os
import subprocess
import sys

import pytest

SOLVE = """
import sys
from frpm.cli.app import run
assert run(["solve", "brachistochrone", "--nodes", "12", "--json"]) == 0
print(*sys.modules)
"""


def python(*arguments, **variables):
    environment = os.environ | variables
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, check=True, env=environment
    )


def test_a_solve_loads_no_compiler_and_none_of_the_other_features():
    python("-c", SOLVE)  # fills the caches
    done = python("-c", SOLVE)
    unwanted = {"frpm.sweeps", "frpm.shooting", "frpm.cli.sweep", "h5py", "matplotlib", "rich"}
    unwanted |= {"scipy.integrate", "scipy.optimize", "numba.np.linalg"}
    assert unwanted.isdisjoint(done.stdout.splitlines()[-1].split())
    assert done.stderr.index("Objective 0.8243") < done.stderr.index("Propagating")


def test_the_helper_compiles_from_the_last_loop_until_it_meets_the_first_process(monkeypatch):
    from frpm.jit import first_run

    compiled = []

    def imported(module):
        for k in range(4) if module == first_run.MODULES[0] else ():
            first_run.postponed.append(lambda k=k: compiled.append(k) or k > 1)

    monkeypatch.setattr(first_run, "postponed", None)
    monkeypatch.setattr(first_run, "import_module", imported)
    first_run.compile_from_the_last()
    assert compiled == [3, 2, 1]


@pytest.mark.skipif(
    not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2,
    reason="needs two cores",
)
def test_the_first_run_takes_some_of_its_loops_from_the_helper(tmp_path):
    hits = "from frpm.autodiff.emit import _run; print(len(_run.stats.cache_hits))"
    done = python("-c", f"import frpm.api.prepared; {hits}", NUMBA_CACHE_DIR=str(tmp_path))
    assert (done.stdout.strip(), done.stderr) == ("1", "")
