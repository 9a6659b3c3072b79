"""The derivative of a user's function at one point, by any scheme."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from frpm.jacobian.arrays import wrap
from frpm.jacobian.functions import DifferencedFunction, PointFunction, dense_patterns, from_graph
from frpm.jacobian.kernels import interpreted
from frpm.jacobian.overrides import objects
from frpm.jacobian.schemes import FALLBACK_SCHEME, STENCILS, scheme_named
from frpm.jacobian.tracer import Tape
from frpm.jacobian.tracing import TracingWarning, Untraceable, trace

AGREEMENT = 1e-9


def derivative(
    f: Callable[[Any], Any],
    x: ArrayLike,
    order: int = 1,
    deriv: str = "dual",
    step: ArrayLike | None = None,
) -> Any:
    """Return the first or second derivative of `f` at `x`.

    The result has the shape of `f(x)` followed by the shape of `x` once for each order: a float,
    a gradient, a Jacobian or a Hessian. `deriv` is dual, complex, cd3, cd5, cd7, forward or
    backward. `step` is an absolute step, one for all or one for each entry of `x`; by default it
    balances truncation against rounding. Dual numbers need none, and ignore it.
    """
    scheme = scheme_named(deriv)
    if order not in (1, 2):
        raise ValueError(f"order is {order!r}; it must be 1 or 2")
    point = np.array(x, dtype=float)
    if not np.isfinite(point).all():
        raise ValueError(f"x must be finite, and is {x!r}")
    steps = None if step is None else np.broadcast_to(np.array(step, float), point.shape).ravel()
    if steps is not None and not (np.isfinite(steps) & (steps > 0)).all():
        raise ValueError(f"step must be positive and finite, and is {step!r}")

    value = np.asarray(f(point.copy()[()]))
    if value.dtype.kind not in "fiub":
        raise ValueError(f"f must return real numbers, and returned {value.tolist()!r}")
    function = _point_function(f, point, value, scheme, steps)
    # A step of the size of x itself suits both large and small arguments.
    flat = point.reshape(1, -1)
    scale = np.maximum(np.abs(flat[0]), 1.0)
    result = np.zeros((value.size, *[point.size] * order))
    if order == 1:
        result[function.jacobian_pattern] = function.jacobian(flat, scale)[0]
    else:
        rows, columns = function.hessian_pattern
        hessian = getattr(function, "second_differences", function.hessian)
        entries = hessian(np.repeat(flat, value.size, axis=0), scale, np.eye(value.size))
        result[:, rows, columns] = result[:, columns, rows] = entries
    result = result.reshape(value.shape + point.shape * order)
    return result if result.ndim else float(result)


def _point_function(
    f: Any, point: np.ndarray, value: np.ndarray, scheme: str, step: np.ndarray | None
) -> PointFunction:
    if scheme not in STENCILS:
        try:
            return _traced(f, point, value, scheme, step)
        except Untraceable as reason:
            message = f"f cannot be traced ({reason}), so {FALLBACK_SCHEME} replaces {scheme}"
            warnings.warn(message, TracingWarning, stacklevel=3)
            scheme, step = FALLBACK_SCHEME, None

    def values(points: np.ndarray) -> np.ndarray:
        return np.array([np.ravel(f(row.reshape(point.shape).copy()[()])) for row in points], float)

    patterns = dense_patterns([list(range(point.size))] * value.size)
    return DifferencedFunction(values, patterns, STENCILS[scheme], step)


def _traced(
    f: Any, point: np.ndarray, value: np.ndarray, scheme: str, step: np.ndarray | None
) -> PointFunction:
    """Trace only the path that `point` takes, so that loops of any length can be followed."""
    tape = Tape()
    tape.follows_values = True
    variables = objects(tape.inputs("variable", point.size, point.ravel())).reshape(point.shape)
    nodes = trace(tape, f, lambda copy: list(objects(copy(wrap(variables.copy()))).flat)).nodes
    function = from_graph(tape.program(nodes), point.size, np.empty(0), scheme, interpreted, step)
    traced, own = function.values(point.reshape(1, -1))[0], value.ravel()
    if traced.size != own.size or not np.allclose(traced, own, AGREEMENT, AGREEMENT, True):
        raise Untraceable("its trace gives another value than the function itself")
    return function
