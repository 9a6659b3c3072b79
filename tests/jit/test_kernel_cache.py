"""A model's kernel is kept on disk, and is used again only for the same graph."""

import os

import numpy as np
import pytest

from frpm.autodiff import emit
from frpm.autodiff.graph import Graph, Operation
from frpm.autodiff.kernels import Kernel
from frpm.jit import cache, machine_code


@pytest.fixture
def files(tmp_path, monkeypatch):
    kept = cache.KernelFiles()
    kept._folder = tmp_path
    monkeypatch.setattr(machine_code, "_files", lambda: kept)
    return tmp_path


@pytest.fixture
def compilations(monkeypatch):
    found, compile_module = [], machine_code._object_code
    monkeypatch.setattr(
        machine_code, "_object_code", lambda m: found.append(m) or compile_module(m)
    )
    return found


def value_at_one(factor, table=(5.0, 7.0)):
    """Compile factor · table[x], and evaluate it at x = 1."""
    graph = Graph()
    entry = graph.insert(Operation("pick", (graph.input("variable", 0),), table))
    program = graph.program([graph.apply("multiply", graph.literal(factor), entry)])
    code = emit.compile_loop(program)
    return Kernel(program, code.run, np.empty(0), code)(np.ones((1, 1))).item()


def test_only_another_graph_is_compiled_and_a_table_is_no_part_of_the_code(files, compilations):
    assert [value_at_one(2.0), value_at_one(2.0), value_at_one(2.0, (0.0, 11.0))] == [14, 14, 22]
    assert len(compilations) == 1
    assert value_at_one(3.0) == 21 and len(compilations) == 2


@pytest.mark.parametrize("damage", [lambda b: b[:-50], lambda b: b"", lambda b: b[:99] + b[:98:-1]])
def test_a_damaged_kernel_is_compiled_again_and_mended(files, compilations, damage):
    value_at_one(2.0)
    (path,) = files.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [value_at_one(2.0), value_at_one(2.0), len(compilations)] == [14, 14, 2]


def test_the_kernel_of_one_graph_is_not_taken_for_another(files):
    value_at_one(2.0)
    (first,) = files.iterdir()
    value_at_one(3.0)
    (second,) = set(files.iterdir()) - {first}
    second.write_bytes(first.read_bytes())
    assert value_at_one(3.0) == 21


def test_the_oldest_kernels_make_room(files, monkeypatch):
    monkeypatch.setattr(cache, "MAX_KERNELS", 5)
    for k in range(8):
        value_at_one(2.0 + k)
    assert len(os.listdir(files)) == 5


def test_a_folder_that_has_gone_costs_only_the_compiling(files):
    files.rmdir()
    assert value_at_one(2.0) == 14


@pytest.mark.skipif(os.name != "posix", reason="it reads the bits of the mode")
def test_no_other_user_can_read_the_kernels():
    assert cache.KernelFiles()._folder.stat().st_mode & 0o077 == 0
