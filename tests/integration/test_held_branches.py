import numpy as np
import pytest

import frpm
from frpm.autodiff.arrays import wrap
from frpm.autodiff.overrides import objects
from frpm.autodiff.tracing.tracer import Tape
from frpm.integration.held_branches import held_branches


def matrix(a, b):
    return wrap(objects([[a, 1, 2], [b, 3, a], [1, b, 5]]))


@pytest.mark.parametrize(
    ("rate", "surfaces"),
    [
        (lambda x: abs(x[0]) + np.maximum(x[1], 0) + np.minimum(x[0], 1), 0),
        (lambda x: np.where(x[0] > 0, x[0] ** 2, 0.0), 0),
        (lambda x: frpm.Table([0, 1, 2, 3, 4], [0, 1, 4, 2, 0])(x[0]), 0),
        (lambda x: frpm.Table([0, 1, 2, 3], [0, 1, 4, 0], outside="periodic")(x[0]), 0),
        (lambda x: frpm.standard_atmosphere(x[0]).density, 0),
        (lambda x: np.linalg.solve(matrix(*x), [1, 2, 3])[0], 0),
        (lambda x: np.sign(x[0]), 1),
        (lambda x: 1.0 * (abs(x[0]) < 1), 2),
    ],
)
def test_rates_that_cannot_jump_are_not_watched(rate, surfaces):
    tape = Tape()
    program = tape.program([tape.node_of(rate(tape.inputs("variable", 2))), tape.one])
    held = held_branches(program, 3, perturbed=0b11)
    assert (held.count if held else 0) == surfaces
