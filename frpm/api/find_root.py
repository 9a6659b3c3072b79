"""`frpm.find_root`: the root of a function, by Newton's method or a higher-order corrector."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from frpm.arguments import ModelValue, as_floats, check_function
from frpm.autodiff.arrays import has_ad_number, wrap
from frpm.autodiff.at_point import PlainFunction
from frpm.autodiff.overrides import objects
from frpm.autodiff.plain_calls import PlainCall, is_differentiated, note_failure
from frpm.autodiff.rules import ADNumber, ScalarArray, TracingError
from frpm.autodiff.tracing.branches import TracingWarning, Untraceable, at_definition
from frpm.correction.correctors import corrector_named
from frpm.correction.iteration import CorrectorSettings, iterate, read_settings
from frpm.correction.residual import FunctionResidual, Residual
from frpm.correction.surrogate import Box, surrogate_residual
from frpm.errors import ProblemError
from frpm.model.roots import ImplicitRoot, implicit_root
from frpm.model.units import counted
from frpm.solution.trajectory import FloatOrArray

RootBound = (
    ArrayLike | ADNumber | Sequence[float | ADNumber | None] | None
)  # None leaves that entry unbounded


@dataclass(frozen=True, eq=False)
class Root:
    """What `frpm.find_root` returns: the last iterate, and how the iteration ended.

    Attributes:
        x: The last iterate, in the shape of the guess. It is the root if `converged`. Inside a
            model, it is NaN otherwise.
        converged: Whether the norm of `residual` is within `tol`, and `x` within its bounds.
        iterations: The number of steps taken.
        message: The outcome in words, with the reason for a failure.
        residual: The function's value at `x`, in the shape that the function returns.
        method: The name of the corrector that was used.
        iterates: Every iterate from the guess on, along the first axis.
        status: "optimal" if it converged; else "infeasible", "iteration_limit" or "stalled".

    Example:
        >>> import frpm
        >>> root = frpm.find_root(lambda x: x**2 - 2, 1.0, method="newton")
        >>> root.status, root.iterations, root.iterates[:3].round(4).tolist()
        ('optimal', 4, [1.0, 1.5, 1.4167])
    """

    x: FloatOrArray
    converged: bool
    iterations: int
    message: str
    residual: FloatOrArray
    method: str
    iterates: np.ndarray = field(repr=False)
    status: str


def find_root(
    function: PlainFunction,
    guess: ArrayLike | ADNumber | Sequence[float | ADNumber],
    *,
    method: str | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    lower: RootBound = None,
    upper: RootBound = None,
    safeguards: bool = True,
    box: Box | None = None,
) -> Root:
    """Solve `function(x) = 0` for a number or an array `x`, with exact derivatives to order 4.

    Halley's method, TORS and FORS follow Sharan, Eapen, Singla and Melton, "A Higher-Order
    Differential Correction Scheme for the Two-Point Boundary Value Problem".

    It also works inside a model's functions, under `frpm.derivative` and on dual numbers. There
    `function`, the guess and the bounds may use the model's variables, and `x` has derivatives of
    every order by the implicit function theorem. A compiled, safeguarded Newton iteration then
    takes the place of `method`, and goes on to rounding, for up to 100 steps. If it finds no root,
    `x` is NaN. Of the result, only `x`, `converged` and `residual` are traced.

    Args:
        function: Takes `x`, and returns at least as many values as `x` has entries, in any shape.
        guess: The first iterate, which also gives the shape of `x`.
        method: "newton", "halley", "tors", "fors", "super-halley", "super-halley-4" or
            "reversion-2", "-3" or "-4". The default, "auto", is "fors" for up to 6 unknowns,
            "halley" for up to 16, and "newton" for more.
        tol: The root is found when the 2-norm of the function's value is at most this (1e-10).
        max_iterations: The limit on the number of steps (50).
        lower, upper: Bounds on `x`: one number, or one for each entry with None for no bound. A
            root outside them does not count as converged.
        safeguards: Whether each step must lower the residual and keep within the bounds. Without
            them, the iteration is the textbook's.
        box: Two corners, `(lower, upper)`. Derivatives then come from a `Surrogate` that starts
            on this box, and the function is only ever called with plain numbers.

    Returns:
        A `Root`. If the iteration did not converge, it holds the last iterate and says why.

    Example:
        Kepler's equation, for an eccentricity of 0.9 and a mean anomaly of 0.3:

        >>> import numpy as np
        >>> import frpm
        >>> root = frpm.find_root(lambda anomaly: anomaly - 0.9 * np.sin(anomaly) - 0.3, 0.3)
        >>> root.converged, round(float(root.x), 6)
        (True, 1.103518)

        The derivative of that root by the mean anomaly, which is 1 / (1 - e cos E):

        >>> def eccentric(mean):
        ...     return frpm.find_root(lambda E: E - 0.9 * np.sin(E) - mean, mean).x
        >>> round(frpm.derivative(eccentric, 0.3), 4)
        1.6818
    """
    check_function(function, "find_root")
    start = _read_numbers(guess, "guess")
    low = _read_bound(lower, "lower", start.shape, -np.inf)
    high = _read_bound(upper, "upper", start.shape, np.inf)
    corrector = corrector_named(method, start.size or 1)
    settings = read_settings(corrector, tol, max_iterations, safeguards, (low, high))
    has_variables = has_ad_number((start, low, high))
    is_inside = has_variables or is_differentiated()
    # Inside a model a guess may be NaN at some points, as any of its other numbers may.
    if not start.size or not (is_inside or np.isfinite(start).all()):
        raise ProblemError(f"guess is {guess!r}; it must be one or more finite numbers")
    if not has_ad_number((low, high)) and (low > high if is_inside else ~(low < high)).any():
        raise ProblemError(f"lower={lower!r} must be below upper={upper!r} in every entry")
    if not (is_inside or settings.within_bounds(start.ravel())):
        raise ProblemError(f"the guess {guess!r} is outside lower={lower!r}, upper={upper!r}")
    if not is_inside and (box is not None or not has_ad_number(_value_at(function, start))):
        return _by_corrector(function, start, settings, box)

    reason = "find_root is given box=, and so takes only plain numbers"
    if box is None:
        try:
            found = implicit_root(function, start, (low, high), tol, max_iterations)
        except Untraceable as error:
            reason = f"the function of find_root cannot be traced ({error})"
        else:
            return _reported(function, _as_root(found, start))
    # The function's own exception, if it raises one, says the most.
    if has_ad_number(_value_at(function, start)) or has_variables:
        raise TracingError(reason)
    within = np.clip(start.ravel(), low, high).reshape(start.shape)
    return _reported(function, _by_corrector(function, within, settings, box))


@np.errstate(all="ignore")
def _value_at(function: PlainFunction, x: ScalarArray) -> object:
    with PlainCall(is_model=False):
        return function(wrap(x.copy()) if x.ndim else x[()])


def _by_corrector(
    function: PlainFunction, start: np.ndarray, settings: CorrectorSettings, box: Box | None
) -> Root:
    """The root of a function of plain numbers."""
    with PlainCall(is_model=False):
        equations = FunctionResidual(function, start)
        if equations.equation_count < start.size:
            raise ProblemError(
                f"the function returns {counted(equations.equation_count, 'value')} for "
                f"{start.size} unknowns; it must return at least one for each"
            )
        residual: Residual = equations
        if box is not None:
            residual = surrogate_residual(equations.values, box, start.shape, settings)
        run = iterate(residual, start.ravel(), settings)
    if equations.untraced and not is_differentiated():  # else the caller warns, if it matters
        warnings.warn(
            f"the function cannot be traced ({equations.untraced}), so it was differenced, to "
            "order 2 at most. With box=, a surrogate gives every order",
            TracingWarning,
            stacklevel=3,
        )
    iterates = np.reshape(run.iterates, (-1, *start.shape))
    return Root(
        x=iterates[-1].copy(),
        converged=run.converged,
        iterations=run.iterations,
        message=run.message,
        residual=run.value.reshape(equations.value_shape)[()],
        method=settings.corrector.name,
        iterates=iterates,
        status=run.status,
    )


def _as_root(found: ImplicitRoot, start: ScalarArray) -> Root:
    """The result inside a model. Its iterates are only the first and the last."""
    x, first = found.x.reshape(start.shape), found.x[0]
    converged: ModelValue = first == first  # only NaN differs from itself
    if isinstance(converged, np.bool_):
        converged = bool(converged)
    return Root(
        x=x[()] if start.ndim else first,
        converged=converged,
        iterations=found.iterations,
        message=f"Not converged: {found.failure}." if found.failure else "Converged.",
        residual=found.residual.reshape(start.shape) if start.ndim else found.residual[0],
        method="newton",
        iterates=wrap(np.array([np.asarray(start), np.asarray(x)])),
        status=found.status,
    )


def _reported(function: PlainFunction, root: Root) -> Root:
    """The result as a model gets it: NaN if it failed, with the reason left for the messages."""
    if root.status == "optimal":
        return root
    reason = root.message.removeprefix("Not converged: ").rstrip(".")
    note_failure(f"find_root finds no root ({at_definition(function, reason)})")
    return replace(root, x=root.x * np.nan)


def _read_numbers(given: object, name: str) -> ScalarArray:
    """An array of floats, or of objects if it holds a traced or dual number."""
    return objects(given).copy() if has_ad_number(given) else as_floats(given, name)


def _read_bound(given: object, name: str, shape: tuple[int, ...], default: float) -> ScalarArray:
    """A flat array with a bound for each unknown. `default` stands in for None."""
    if isinstance(given, list | tuple):
        given = [default if item is None else item for item in given]
    bound = _read_numbers(default if given is None else given, name)
    if bound.shape not in ((), shape):
        raise ProblemError(f"{name} has shape {bound.shape}, and the guess has {shape}")
    return np.broadcast_to(bound, shape).ravel()
