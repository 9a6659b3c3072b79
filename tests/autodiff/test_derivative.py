import math

import numpy as np
import pytest
from closed_forms import FORMS, linear
from scipy import special

import frpm
from frpm.autodiff.at_point import program_at
from frpm.autodiff.complex_step import complexify
from frpm.autodiff.differentiate import differentiate
from frpm.autodiff.kernels import compiled, interpreted
from frpm.autodiff.rules import RULES
from frpm.autodiff.taylor import at_an_edge
from frpm.autodiff.tracing.branches import trace
from frpm.autodiff.tracing.tracer import Tape

# The relative errors of the first and second derivative, with the default step.
ERRORS = {
    "dual": (1e-14, 1e-14),
    "complex": (1e-14, 1e-9),
    "cd3": (1e-9, 1e-6),
    "fd": (1e-9, 1e-6),
    "cd5": (1e-11, 1e-8),
    "cd7": (1e-12, 1e-9),
    "forward": (1e-6, 1e-3),
    "backward": (1e-6, 1e-3),
}


@pytest.mark.parametrize("deriv", ["dual", "complex"])
@pytest.mark.parametrize("name", FORMS)
def test_each_function_matches_its_closed_form(name, deriv):
    f, first, second, domain = FORMS[name]
    for x in np.linspace(*domain, 3):
        assert frpm.derivative(f, x, deriv=deriv) == pytest.approx(first(x), 1e-11, 1e-12)
        tolerance = 1e-10 if deriv == "dual" else 1e-7
        assert frpm.derivative(f, x, 2, deriv) == pytest.approx(second(x), tolerance, tolerance)


def test_compiled_kernels_match_the_closed_forms_for_every_primitive():
    forms, tape = [*FORMS.values(), linear(lambda x: round(x, 9), 1)], Tape()
    variables = tape.inputs("variable", len(forms))
    nodes = [
        trace(tape, form[0], lambda f, x=x: [f(x)]).nodes[0] for form, x in zip(forms, variables)
    ]
    program = tape.program(nodes)
    assert {step.name for step in program.steps} >= {*RULES, "pick"}
    points = np.column_stack([np.linspace(*form[3], 5) for form in forms])
    values, firsts, seconds = (
        np.array([[form[k](x) for form, x in zip(forms, row)] for row in points], float)
        for k in range(3)
    )
    found = differentiate(program)
    for run in (compiled, interpreted):
        kernel = run(found.program, np.empty(0))
        assert kernel(points) == pytest.approx(values, 1e-11, 1e-12)
        levels = (1, found.jacobian_pattern, firsts), (2, found.hessian_pattern, 2 * seconds)
        for level, (rows, columns), expected in levels:
            assert (rows == columns).all()
            dense = np.zeros_like(points)
            dense[:, rows] = kernel(points, level, np.full_like(points, 2.0))
            assert dense == pytest.approx(expected, 1e-10, 1e-10)
    imaginary = compiled(complexify(program, len(forms)), np.empty(0))
    step = np.full_like(points, 1e-30)
    assert imaginary(np.hstack([points, step])) / step == pytest.approx(firsts, 1e-11, 1e-12)


def polar(z):
    return np.array([z[0] * np.cos(z[1]), z[0] ** 2 * math.sin(z[1]), 7.0])


@pytest.mark.parametrize("deriv", ERRORS)
def test_every_scheme_gives_every_shape(deriv):
    first, second = ERRORS[deriv]
    r, c, s = 1.5, math.cos(0.4), math.sin(0.4)
    jacobian = np.array([[c, -r * s], [2 * r * s, r * r * c], [0, 0]])
    hessians = np.array(
        [[[0, -s], [-s, -r * c]], [[2 * s, 2 * r * c], [2 * r * c, -r * r * s]], np.zeros((2, 2))]
    )
    for order, expected, error in ((1, jacobian, first), (2, hessians, second)):
        found = frpm.derivative(polar, [r, 0.4], order, deriv)
        assert found == pytest.approx(expected, error, error)
        found = frpm.derivative(lambda z: polar(z)[1], (r, 0.4), order, deriv)
        assert found == pytest.approx(expected[1], error, error)
        scalar = frpm.derivative(math.exp, 1, order, deriv)
        assert type(scalar) is float
        assert scalar == pytest.approx(math.e, error)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("deriv", "rate"),
    [("forward", 1), ("backward", 1), ("cd3", 2), ("complex", 2), ("cd5", 4), ("cd7", 6)],
)
def test_the_error_falls_at_the_schemes_order(deriv, rate, order):
    def f(z):
        return np.exp(z[0] + 0.3 * z[1])

    exact = np.array([1, 0.3]) if order == 1 else np.outer([1, 0.3], [1, 0.3])
    coarse, fine = (
        abs(frpm.derivative(f, [0, 0], order, deriv, step) - exact).max() for step in (0.1, 0.05)
    )
    if (deriv, order) == ("complex", 2):  # the errors of its two steps cancel on the diagonal
        assert math.log2(coarse / fine) > rate - 0.1
    else:
        assert math.log2(coarse / fine) == pytest.approx(rate, abs=0.1)


def test_a_matrix_argument_keeps_its_shape():
    matrix = np.array([[2.0, 1.0, 0.0], [0.5, 3.0, 1.0], [1.0, 0.0, 4.0]])
    cofactors = np.linalg.det(matrix) * np.linalg.inv(matrix).T
    assert frpm.derivative(np.linalg.det, matrix) == pytest.approx(cofactors, 1e-13)


def test_a_loop_of_any_length_is_followed():
    def anomaly(mean):
        angle = 0.0
        while abs(miss := angle - 0.3 * math.sin(angle) - mean) > 1e-14:
            angle -= miss / (1 - 0.3 * math.cos(angle))
        return angle

    assert frpm.derivative(anomaly, 1.0) == pytest.approx(1 / (1 - 0.3 * math.cos(anomaly(1.0))))


def test_a_squared_norm_is_smooth_at_zero():
    assert frpm.derivative(lambda v: np.linalg.norm(v) ** 2, [0, 0], 2) == pytest.approx(
        2 * np.eye(2)
    )
    assert frpm.derivative(lambda v: np.linalg.norm(v) * v, [0, 0]) == pytest.approx(
        np.zeros((2, 2))
    )


def test_where_there_is_no_derivative_none_is_given():
    assert frpm.derivative(np.sqrt, 0.0) == math.inf
    with np.errstate(invalid="ignore"):
        assert math.isnan(frpm.derivative(np.log, -1.0))


@pytest.mark.parametrize("deriv", ["dual", "complex"])
def test_an_untraceable_function_is_differenced_with_one_warning(deriv):
    with pytest.warns(frpm.TracingWarning, match=r"test_derivative.py, line \d+.*j0") as caught:
        first = frpm.derivative(lambda x: special.j0(x), 1.3, deriv=deriv)
    assert len(caught) == 1
    assert first == pytest.approx(-special.j1(1.3), 1e-9)


def test_an_error_that_the_function_hides_gives_no_false_zero():
    def f(x):
        try:
            return special.gamma(x)
        except Exception:
            return 1.0  # the value at 2, so that only the derivative can tell

    with pytest.warns(frpm.TracingWarning, match="special.gamma"):
        assert frpm.derivative(f, 2.0) == pytest.approx(1 - np.euler_gamma, 1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"f": 3.0}, "f must be a function"),
        ({"f": lambda x: None}, "f must return a real number"),
        ({"f": lambda x: 1j * x}, "f must return a real number"),
        ({"f": lambda x: [1.0, [2.0, 3.0]]}, "f must return a real number"),
        ({"x": "one"}, "x must be a real number"),
        ({"x": np.array([1j])}, "x must be a real number"),
        ({"x": None}, "x must be a real number"),
        ({"x": []}, "one or more finite"),
        ({"x": [1.0, np.nan]}, "one or more finite"),
        ({"order": 3, "deriv": "cd3"}, "1 or 2"),
        ({"order": 1.0}, "1 or 2"),
        ({"deriv": "cd4"}, "choose one of dual"),
        ({"step": 0}, "positive"),
        ({"step": [1e-3] * 3}, r"shape \(3,\).*\(2,\)"),
        ({"step": 1e-30, "deriv": "cd3"}, "too small"),
        ({"step": 1e-30, "deriv": "complex", "order": 2}, "too small"),
    ],
)
def test_bad_input_is_refused_with_the_cause(change, message):
    with pytest.raises(ValueError, match=message):
        frpm.derivative(**{"f": np.sum, "x": [1.0, 2.0], **change})


def test_a_root_at_zero_affects_only_the_results_and_points_that_pass_through_it():
    def f(x):
        length = np.hypot(x[0], x[1])
        return [np.cos(length), length**2, np.sqrt(max(x[0] - 1, 0.0)), x[1] ** 3]

    program, points = program_at(f, np.ones(2)), np.array([[0.0, 0.0], [0.5, 0.0], [1.0, 0.0]])
    found = at_an_edge(program, np.empty(0), points, 2)
    assert np.argwhere(found).tolist() == [[0, 0], [2, 2]]
    assert not at_an_edge(program, np.empty(0), points, 1).any()
    assert np.argwhere(at_an_edge(program, np.empty(0), points, 2, 0b10)).tolist() == [[0, 0]]
    with pytest.warns(RuntimeWarning, match="may be wrong"):
        frpm.derivative(f, [0.0, 0.0], order=2)
