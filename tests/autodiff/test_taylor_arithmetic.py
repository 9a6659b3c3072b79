import itertools
import math

import numpy as np
import pytest
from scipy import special

import frpm
from frpm.autodiff import taylor_loops
from frpm.autodiff.at_point import program_at
from frpm.autodiff.graph import Graph
from frpm.autodiff.kernels import interpreted
from frpm.autodiff.monomials import monomials
from frpm.autodiff.rules import RULES
from frpm.autodiff.taylor import schedule, unrolled

ANALYTIC = [
    np.sqrt, np.exp, np.expm1, np.log, np.log1p, np.sin, np.cos, np.tan, np.arcsin, np.arccos,
    np.arctan, np.sinh, np.cosh, np.tanh, np.arcsinh, np.arctanh, special.erf, special.erfc,
    lambda x: np.arccosh(x + 1), lambda x: x**2.5, lambda x: x**x, lambda x: -(1 - x) / (2 + x),
]  # fmt: skip


def by_cauchy(function, x, order, radius=0.25):
    """The derivative of an analytic function, from its values on a circle."""
    values = function(x + radius * np.exp(2j * np.pi * np.arange(64) / 64))
    return (np.fft.fft(values)[order] / 64).real * math.factorial(order) / radius**order


@pytest.mark.parametrize("function", ANALYTIC)
def test_each_primitive_agrees_with_cauchys_integral(function):
    def composed(x):
        return function(0.5 + 0.3 * np.sin(x))

    for order in (3, 6):
        expected = by_cauchy(composed, 0.1, order)
        assert frpm.derivative(composed, 0.1, order) == pytest.approx(expected, rel=1e-7, abs=1e-9)


def test_the_loops_know_every_primitive():
    assert set(taylor_loops._NAMES) == {*RULES, "variable", "constant", "literal", "pick", "root"}


def test_arctan2_floor_and_a_very_high_order():
    expected = by_cauchy(lambda x: np.arctan(x * x / (1 + x)), 0.7, 4)
    found = frpm.derivative(lambda x: np.arctan2(x * x, 1 + x), 0.7, 4)
    assert found == pytest.approx(expected, rel=1e-9)
    assert frpm.derivative(lambda x: np.floor(x) * np.rint(x) * x**3, 2.7, 3) == pytest.approx(36)
    assert frpm.derivative(np.log, 1.0, 20) == pytest.approx(-math.factorial(19), rel=1e-13)


def test_mixed_derivatives_fill_a_symmetric_tensor():
    rates, x = np.array([0.5, -1.5, 2.0]), np.array([0.1, 0.2, 0.3])
    found = frpm.derivative(lambda z: [np.exp(rates @ z), z[0] ** 2 * z[1] * z[2]], x, 4)
    assert found.shape == (2, 3, 3, 3, 3)
    assert found[0] == pytest.approx(np.einsum("i,j,k,l", *[rates] * 4) * np.exp(rates @ x))
    for index in itertools.product(range(3), repeat=4):
        assert found[1][index] == (2 if sorted(index) == [0, 0, 1, 2] else 0)


def test_branches_tables_and_edges():
    cubic = frpm.Table(np.arange(6.0), np.arange(6.0) ** 3)
    assert frpm.derivative(cubic, 2.3, 3) == pytest.approx(6)
    assert frpm.derivative(lambda x: np.where(x > 0, np.sqrt(abs(x)), x**3), -1.0, 3) == 6
    assert frpm.derivative(lambda x: np.sqrt(np.maximum(x, 0)), -1.0, 3) == 0
    assert np.isnan(frpm.derivative(lambda x: np.log(x) if x > 0 else np.nan, -1.0, 3))


def test_unrolled_series_equal_those_of_the_loops():
    def function(z):
        speed = np.sqrt(np.maximum(z[0], 0))
        return [np.where(z[1] > 0, z[0] * np.log(z[1]), 1 / z[1]), speed * np.sin(z[1]), speed**2]

    basis, graph = monomials(2, 4), Graph()
    plan = schedule(program_at(function, np.ones(2)), 4)
    inputs = [
        [graph.input("variable", k * basis.size + j) for j in range(basis.size)] for k in (0, 1)
    ]
    written = graph.program([node for row in unrolled(graph, plan, basis, inputs) for node in row])
    for values in ([0.7, 0.4], [-0.7, -0.4]):
        series = np.random.default_rng(0).normal(size=(2, basis.size))
        series[:, 0] = values
        expected = taylor_loops.series_function(plan, basis, 2)(series)
        found = interpreted(written, np.empty(0))(series.reshape(1, -1))
        assert np.isfinite(expected).all()
        assert found.ravel() == pytest.approx(expected.ravel(), rel=1e-12, abs=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.sin, 1.0, 3, "cd5"), "higher with deriv='dual'"),
        ((np.sin, 1.0, 0), "1 or 2"),
        ((np.sin, 1.0, 500), "the limit is 20"),
        ((np.sum, np.ones(200), 4), "too many"),
        ((special.j0, 1.0, 3), "cannot be traced"),
    ],
)
def test_an_order_beyond_the_limits_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        frpm.derivative(*arguments)
