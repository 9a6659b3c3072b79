"""A compiled loop reads arrays and records as Python does, and refuses those of another type."""

import copy
import pickle
from dataclasses import dataclass

import numpy as np
import pytest

from frpm.jit.loops import Flags, Floats, FloatTable, Indices, indices, inner, loop
from frpm.jit.views import Struct


@dataclass(frozen=True, eq=False)
class Selection(Struct):
    table: FloatTable
    rows: Indices
    is_used: Flags
    skipped: int


@inner
def total(values: Floats) -> float:
    found = 0.0
    for k in range(len(values)):
        found += values[k]
    return found


def sums(selection: Selection, out: Floats) -> int:
    for k in range(len(selection.rows)):
        row = selection.table[selection.rows[k]]
        if selection.is_used[k]:
            out[k] = total(row[selection.skipped :]) + total(row[1:2]) + selection.table[k, 0]
    return selection.table.shape[1] - selection.rows[0] - 9


def selection():
    table = np.arange(12.0).reshape(3, 4) ** 2
    return Selection(table, indices([2, 0, 1]), np.array([True, False, True]), 2)


compiled_sums = loop(sums)


@pytest.mark.parametrize(
    "kept", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_a_loop_gives_what_numpy_does(kept):
    out = np.zeros(3)
    assert compiled_sums(kept(selection()), out) == -7
    assert out.tolist() == [100 + 121 + 81 + 0, 0, 36 + 49 + 25 + 64]


@pytest.mark.parametrize("out", [np.zeros(3, dtype=int), np.zeros(6)[::2], np.zeros((3, 1)), [0.0]])
def test_an_array_of_another_kind_is_refused(out):
    with pytest.raises(TypeError):
        compiled_sums(selection(), out)
    with pytest.raises((TypeError, AttributeError)):
        Selection(np.zeros((2, 2)), out, np.ones(3, dtype=bool), 0)
