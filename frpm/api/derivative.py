"""`frpm.derivative`: check its arguments, choose the scheme, and warn of a doubtful result."""

import reprlib
import warnings
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from frpm.autodiff.at_point import differenced_derivative, program_at, traced_derivative
from frpm.autodiff.graph import Program
from frpm.autodiff.monomials import size_fault
from frpm.autodiff.plain_calls import PlainCall
from frpm.autodiff.schemes import FALLBACK_SCHEME, STENCILS, scheme_named
from frpm.autodiff.taylor import at_an_edge
from frpm.autodiff.tracing.branches import TracingWarning, Untraceable


def derivative(
    f: Callable[[Any], ArrayLike],
    x: ArrayLike,
    order: int = 1,
    deriv: str = "dual",
    step: ArrayLike | None = None,
) -> float | np.ndarray:
    """Return a derivative of `f` at `x`: a number, a gradient, a Jacobian, a Hessian or a tensor.

    Args:
        f: A function of one number or array, which returns a real number or an array of them.
        x: The point at which to differentiate: a finite number, or an array of any shape.
        order: Which derivative to return. Orders 3 to 20 come from Taylor arithmetic, and need
            `deriv="dual"` and a function that can be traced.
        deriv: The scheme. "dual" and "complex" (the complex step) give first derivatives that
            are exact to rounding. "cd3" (or "fd"), "cd5" and "cd7" are central differences on 3,
            5 and 7 points. "forward" and "backward" are one-sided differences.
        step: An absolute step: one number, or one for each entry of `x`. The default balances
            truncation against rounding, for a function that varies on a scale of max(|x|, 1).
            "dual" takes no step, and ignores it.

    Returns:
        An array with the shape of `f(x)`, followed by the shape of `x` once for each order. It is
        a float if both `x` and `f(x)` are numbers.

    Raises:
        ValueError: An argument is invalid, or `order` is above 2 and `f` cannot be traced.

    Warns:
        TracingWarning: `f` cannot be traced, so "cd3" replaces "dual" or "complex".
        RuntimeWarning: A derivative of order 2 or more passes through a root or a norm at zero.

    Example:
        >>> import frpm
        >>> import numpy as np
        >>> frpm.derivative(np.sin, 0.0)
        1.0
        >>> def f(z):
        ...     return z[0] ** 2 * z[1]
        >>> frpm.derivative(f, [2.0, 3.0]).tolist()
        [12.0, 4.0]
        >>> frpm.derivative(f, [2.0, 3.0], order=2).tolist()
        [[6.0, 4.0], [4.0, 0.0]]
    """
    scheme = scheme_named(deriv)
    if not callable(f):
        raise ValueError(f"f must be a function, and is {f!r}")
    if not isinstance(order, int | np.integer) or order < 1 or (order > 2 and scheme != "dual"):
        raise ValueError(f"order is {order!r}; it must be 1 or 2, or higher with deriv='dual'")
    order, point = int(order), _real_array(x, "x must be")
    if not point.size or not np.isfinite(point).all():
        raise ValueError(f"x must be one or more finite numbers, and is {x!r}")
    steps = None if step is None else _read_step(step, point, scheme)
    with PlainCall(is_model=False):
        value = _real_array(f(point.copy()[()]), "f must return")
    if order > 2 and (fault := size_fault(point.size, order)):
        raise ValueError(fault)

    if scheme in STENCILS:
        result = differenced_derivative(f, point, value, order, scheme, steps)
    else:
        try:
            program = program_at(f, point)
            if scheme == "complex" and order == 2 and steps is not None:
                _read_step(steps, point.ravel(), FALLBACK_SCHEME)  # a real difference uses it too
            result = traced_derivative(f, program, point, value, order, scheme, steps)
        except Untraceable as reason:
            cause = f"f cannot be traced ({reason})"
            if order > 2:
                raise ValueError(f"{cause}, and differences reach order 2 only") from None
            message = f"{cause}, so {FALLBACK_SCHEME} replaces {scheme}"
            warnings.warn(message, TracingWarning, stacklevel=2)
            result = differenced_derivative(f, point, value, order)
        else:
            _warn_at_an_edge(program, point, order, result)
    return result if result.ndim else float(result)


def _real_array(given: object, requirement: str) -> np.ndarray:
    with suppress(TypeError, ValueError):
        array = np.asarray(given)
        if array.dtype.kind in "fiub" or all(isinstance(item, Real) for item in array.flat):
            return array.astype(float)
    raise ValueError(f"{requirement} a real number or an array of them, not {reprlib.repr(given)}")


def _read_step(step: ArrayLike, point: np.ndarray, scheme: str) -> np.ndarray:
    """Check `step`, and return one for each entry of `point`, flat."""
    steps = _real_array(step, "step must be")
    if steps.shape not in ((), point.shape):
        raise ValueError(f"step has shape {steps.shape}; give one number, or x's {point.shape}")
    if not (np.isfinite(steps) & (steps > 0)).all():
        raise ValueError(f"step must be positive and finite, and is {step!r}")
    if scheme in STENCILS and (point + steps == point).any():
        raise ValueError(f"step is {step!r}, which is too small to change x")
    return np.broadcast_to(steps, point.shape).ravel()


def _warn_at_an_edge(program: Program, point: np.ndarray, order: int, result: np.ndarray) -> None:
    """Warn if a result looks finite although it passes through an infinite derivative."""
    doubtful = at_an_edge(program, np.empty(0), point.reshape(1, -1), order)[0]
    if np.isfinite(result.reshape(len(doubtful), point.size**order)[doubtful]).any():
        warnings.warn(
            "f takes a root, a norm or the like where its derivative is infinite, as sqrt's is at "
            f"zero, so its derivative of order {order} may be wrong or may not exist. Write f "
            "without it there, for instance as a series in the squared norm",
            RuntimeWarning,
            stacklevel=3,
        )
