"""A compiled loop is loaded from disk only if it is whole and its sources are unchanged."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import frpm
from frpm.jit import cache as jit_cache

LOOP = """\
from frpm.helpers import times_gain
from frpm.jit.loops import loop


@loop
def amplified(x: float) -> float:
    return times_gain(x)
"""
HELPERS = """\
from frpm import constants
from frpm.jit.loops import inner


@inner
def times_gain(x: float) -> float:
    return constants.GAIN * x
"""
RUN = "from frpm.probe import amplified as f; print(f(1.0), len(f.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    """A small frpm with one loop, whose constant lies two imports away."""
    folder = tmp_path / "frpm"
    folder.mkdir()
    uncompiled = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(frpm.__file__).with_name("jit"), folder / "jit", ignore=uncompiled)
    sources = {"__init__": "", "probe": LOOP, "helpers": HELPERS, "constants": "GAIN = 2.0\n"}
    for name, text in sources.items():
        (folder / f"{name}.py").write_text(text)
    return folder


def result_and_hits(package):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-B", "-c", RUN], cwd=package.parent, env=environment, text=True,
        capture_output=True, check=True,
    )  # fmt: skip
    return done.stdout.split()


def test_a_change_to_an_imported_file_compiles_the_loop_again(package):
    assert result_and_hits(package) == ["2.0", "0"]
    constants = package / "constants.py"
    stamp = constants.stat()
    constants.write_text("GAIN = 3.0\n")
    os.utime(constants, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert result_and_hits(package) == ["3.0", "0"]
    assert result_and_hits(package) == ["3.0", "1"]


def test_a_damaged_cache_is_compiled_again_and_mended(package):
    result_and_hits(package)
    cut, flipped = sorted(package.rglob("*.nbc"))[::-1]
    cut.write_bytes(cut.read_bytes()[:-100])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    assert result_and_hits(package) == ["2.0", "0"]
    assert result_and_hits(package) == ["2.0", "1"]


def test_the_solver_is_keyed_on_the_files_that_its_loops_import(monkeypatch):
    from frpm.solvers.native import dense, kkt_numeric, kkt_symbolic

    read, seen = jit_cache._read, set()
    monkeypatch.setattr(jit_cache, "_read", lambda file: seen.add(file) or read(file))
    jit_cache.source_digest.__wrapped__(Path(kkt_numeric.__file__))
    assert {Path(module.__file__) for module in (dense, kkt_symbolic, kkt_numeric)} <= seen
