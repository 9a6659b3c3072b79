"""Enclosures hold every value, and a step is abrupt only where a feature can hide."""

import numpy as np
import pytest

from frpm.autodiff.graph import Graph
from frpm.autodiff.intervals import AbruptSteps, Interval, enclosures
from frpm.autodiff.kernels import interpreted
from frpm.autodiff.rules import RULES

NO_CONSTANTS = np.empty(0)
BINARY = {"add", "subtract", "multiply", "divide", "power", "arctan2"}
BINARY |= {"less", "less_equal", "equal"}


def one_step(name, *operands):
    """The program of one primitive. An operand is a variable's number, or a float."""
    graph = Graph()
    nodes = [
        graph.literal(k) if isinstance(k, float) else graph.input("variable", k) for k in operands
    ]
    return graph.program([graph.apply(name, *nodes)])


CASES = [(name, *range(3 if name == "select" else 1 + (name in BINARY))) for name in RULES]
CASES += [("power", 0, exponent) for exponent in (-3.0, -2.0, -0.5, 1.5, 3.0, 4.0)]
CASES += [("multiply", 0, 0), ("multiply", 0, -2.0), ("divide", 1.0, 0), ("power", 2.0, 0)]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_an_enclosure_holds_every_value_in_its_box(case):
    random, program = np.random.default_rng(0), one_step(*case)
    lower = random.normal(0, 3, (3, 400))
    upper = lower + 10 ** random.uniform(-3, 1, lower.shape)
    with np.errstate(all="ignore"):
        found = enclosures(program, NO_CONSTANTS, Interval(lower, upper))[-1]
    for _ in range(30):
        values = interpreted(program, NO_CONSTANTS)(random.uniform(lower, upper).T)[:, 0]
        slack, defined = 1e-12 * (1 + np.abs(values)), np.isfinite(values)
        assert ((found.lower <= values + slack) & (values - slack <= found.upper))[defined].all()


@pytest.mark.parametrize(
    ("case", "abrupt", "smooth"),
    [
        (("less", 0, 1.0), (0.999, 1.001), (1.001, 50)),
        (("floor", 0), (0.9, 1.1), (1.1, 1.9)),
        (("divide", 1.0, 0), (1e-6, 1e-2), (1e-6, 1.5e-6)),
        (("exp", 0), (-1e6, 0), (-1e6, -50)),
        (("tanh", 0), (-100, 100), (100, 1e4)),
        (("sin", 0), (0, 7), (100, 101)),
        (("arctan", 0), (-30, 30), (30, 50)),
        (("power", 0, -1.5), (1e-3, 1), (1, 1.5)),
    ],
    ids=str,
)
def test_a_step_is_abrupt_where_samples_could_miss_what_it_does(case, abrupt, smooth):
    lower, upper = np.array([[abrupt, smooth]], dtype=float).transpose(2, 0, 1)
    found = AbruptSteps(one_step(*case)).within(NO_CONSTANTS, Interval(lower, upper))
    assert found.tolist() == [[True, False]]


def test_a_polynomial_has_no_abrupt_step():
    assert AbruptSteps(one_step("multiply", 0, 1)).names == []
    assert AbruptSteps(one_step("divide", 0, 3.0)).names == []
