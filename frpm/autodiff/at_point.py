"""Dense derivatives of a plain function f(x) at one point, by any scheme and to any order.

A solve compiles a model once and evaluates it at many points. Here there is one point, so only the
path that it takes is traced, and the graph is interpreted and not compiled.

Throughout, `point` is x, of any shape, and `value` is f(x). A derivative of order k has the shape
`value.shape + k * point.shape`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from frpm.autodiff.arrays import wrap
from frpm.autodiff.differences import DifferencedFunction
from frpm.autodiff.functions import PointFunction, dense_patterns, from_graph
from frpm.autodiff.graph import Program
from frpm.autodiff.kernels import interpreted
from frpm.autodiff.monomials import monomials
from frpm.autodiff.overrides import objects
from frpm.autodiff.plain_calls import PlainCall
from frpm.autodiff.schemes import FALLBACK_SCHEME, STENCILS
from frpm.autodiff.taylor import schedule
from frpm.autodiff.tracing.branches import Untraceable, at_definition, trace
from frpm.autodiff.tracing.tracer import Tape

# The relative and absolute difference allowed between a function's value and its trace's.
TRACE_TOLERANCE = 1e-9

# From a number or an array to a number, an array or a nested list.
PlainFunction = Callable[[Any], object]


def program_at(f: PlainFunction, point: np.ndarray) -> Program:
    """Trace f along the one path that `point` takes, so that a loop may have any length."""
    tape = Tape()
    tape.follows_values = True
    variables = objects(tape.inputs("variable", point.size, point.ravel())).reshape(point.shape)
    nodes = trace(tape, f, lambda copy: list(objects(copy(wrap(variables.copy()))).flat)).nodes
    return tape.program(nodes)


def series_at(
    f: PlainFunction,
    point: np.ndarray,
    value: np.ndarray,
    order: int,
    program: Program | None = None,
) -> np.ndarray:
    """All derivatives up to `order`: a row for each entry of `value`, ordered as in `Monomials`.

    `program` is `program_at(f, point)`, if the caller has it. Raises `Untraceable`.
    """
    from frpm.autodiff.taylor_loops import series_function

    basis = monomials(point.size, order)
    evaluate = series_function(schedule(program or program_at(f, point), order), basis, point.size)
    series = evaluate(basis.linear(point.ravel(), np.eye(point.size)))
    _check_trace(f, series[:, 0], value.ravel())
    return series


def traced_derivative(
    f: PlainFunction,
    program: Program,
    point: np.ndarray,
    value: np.ndarray,
    order: int,
    scheme: str,
    steps: np.ndarray | None,
) -> np.ndarray:
    """A derivative from f's `program`: by `dual` or `complex`, or by Taylor series above order 2.

    Raises `Untraceable` if the program does not reproduce `value`.
    """
    if order > 2:
        series = series_at(f, point, value, order, program)
        return _shaped(monomials(point.size, order).tensor(series, order), point, value, order)
    function = from_graph(program, point.size, np.empty(0), scheme, interpreted, steps, order == 2)
    _check_trace(f, function.values(point.reshape(1, -1))[0], value.ravel())
    return _dense_derivative(function, point, value, order, scheme)


def differenced_derivative(
    f: PlainFunction,
    point: np.ndarray,
    value: np.ndarray,
    order: int,
    scheme: str = FALLBACK_SCHEME,
    steps: np.ndarray | None = None,
) -> np.ndarray:
    """A derivative of order 1 or 2 by finite differences, which call f on plain floats.

    `steps` has an absolute step for each entry of `point`, flat, or is None for the default.
    """

    def values(points: np.ndarray) -> np.ndarray:
        with PlainCall(is_model=False):
            results = [np.asarray(f(row.reshape(point.shape).copy()[()])) for row in points]
        return np.array([result.ravel() for result in results], float)

    patterns = dense_patterns([list(range(point.size))] * value.size)
    function = DifferencedFunction(values, patterns, STENCILS[scheme], steps)
    return _dense_derivative(function, point, value, order, scheme)


def _dense_derivative(
    function: PointFunction, point: np.ndarray, value: np.ndarray, order: int, scheme: str
) -> np.ndarray:
    """The Jacobian, or a Hessian for each result, filled in from the sparse entries."""
    flat = point.reshape(1, -1)
    scale = np.maximum(np.abs(flat[0]), 1.0)  # a large argument gets a step in proportion
    result = np.zeros((value.size, *[point.size] * order))
    if order == 1:
        result[function.jacobian_pattern] = function.jacobian(flat, scale)[0]
    else:
        # One copy of the point for each result, with a weight of 1 on that result alone.
        points, weights = np.repeat(flat, value.size, axis=0), np.eye(value.size)
        if isinstance(function, DifferencedFunction):
            stencil = STENCILS.get(scheme, STENCILS[FALLBACK_SCHEME])
            entries = function.second_differences(points, scale, weights, stencil)
        else:
            entries = function.hessian(points, scale, weights)
        rows, columns = function.hessian_pattern
        result[:, rows, columns] = result[:, columns, rows] = entries
    return _shaped(result, point, value, order)


def _shaped(tensor: np.ndarray, point: np.ndarray, value: np.ndarray, order: int) -> np.ndarray:
    tensor[np.isnan(value.ravel())] = np.nan  # log has no derivative at -1, though 1/x is finite
    return tensor.reshape(value.shape + point.shape * order)


def _check_trace(f: PlainFunction, traced: np.ndarray, value: np.ndarray) -> None:
    if traced.size != value.size or not np.allclose(
        traced, value, rtol=TRACE_TOLERANCE, atol=TRACE_TOLERANCE, equal_nan=True
    ):
        raise Untraceable(at_definition(f, "its trace gives other values than the function does"))
