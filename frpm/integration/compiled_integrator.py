"""Integrate an `ODESystem` with an explicit Runge-Kutta method, forward or backward in time.

This is the Python side: it checks the arguments, allocates the arrays and explains a failure. The
loop itself, with its equations and its step control, is in `stepper.py`.
"""

import ctypes
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from frpm.autodiff.functions import Batch
from frpm.integration.ode import BLOWN_UP, IntegrationFailure, ODESolution, ODESystem, OutOfSteps
from frpm.integration.tableaus import tableau

MAX_STEPS = 100_000  # the default limit, on accepted and rejected steps together
# The compiled loop cannot allocate. If it fills the arrays that record its steps, the integration
# is repeated with larger ones.
SPARE_CAPACITY = 64  # steps that the first arrays hold, beyond two for each leg
AMPLE_CAPACITY = 4096  # the same where a step takes little memory, or a repeat would be slow
CAPACITY_GROWTH = 8  # the factor from one try to the next
TINY = 1e-300  # stands for a tolerance of zero, which would be divided by


def integrate(
    system: ODESystem,
    start: ArrayLike,
    times: ArrayLike,
    parameters: ArrayLike = (),
    *,
    method: str = "dop853",
    rtol: float = 1e-10,
    atol: ArrayLike = 1e-10,
    controlled: ArrayLike = True,
    steps: ArrayLike | None = None,
    dense: bool = False,
    max_steps: int = MAX_STEPS,
    restarts: np.ndarray | None = None,
) -> ODESolution:
    """Integrate dy/dt = f(y, t, q) through `times`, restarting the method at each of them.

    Several *runs*, each with its own initial value and parameters, can be integrated together with
    one sequence of steps.

    Args:
        system: The right-hand side f.
        start: The initial value, of shape (states,) or (runs, states).
        times: The ends of the legs, in the order of integration.
        parameters: q, of shape (parameters,), (runs, parameters) or (legs, runs, parameters).
        method: "dop853", "dopri5" or "rk4".
        rtol, atol: The local error of a state y is kept under atol + rtol·|y|. `atol` may be given
            by state.
        controlled: By state, whether its error enters the step control.
        steps: The number of equal steps in each leg, with no error control. "rk4" needs it.
        dense: Whether to keep the dense output, so that the solution can be read at any time.
        max_steps: The limit on the steps, rejected ones included.
        restarts: By leg, the states from which it starts. Where it is NaN, a state continues from
            the leg before.

    Raises:
        IntegrationFailure: If a state blows up, a rate is not finite, or the steps run out.
    """
    from frpm.integration import stepper  # Numba loads only when something is integrated

    initial, q = np.asarray(start, dtype=float), np.asarray(parameters, dtype=float)
    edges, rule = np.array(times, dtype=float), tableau(method)
    legs, size = len(edges) - 1, len(system.labels)
    runs, width = initial.size // size, size + 1 + q.shape[-1]
    if initial.shape[-1] != size or width < system.width or legs < 1:
        raise ValueError("the start, the times or the parameters do not fit the system")
    if steps is None and not rule.error_order:
        raise ValueError(f"{method} has no error estimate, so it needs a number of steps")
    if not np.isfinite(edges).all():
        raise IntegrationFailure(edges[0], "the span of time is not finite")

    starts = _filled(np.nan if restarts is None else restarts, (legs, *initial.shape))
    starts[0] = initial
    tolerances = np.where(controlled, np.maximum(atol, TINY), np.inf)
    tolerances = _filled(tolerances, initial.shape).ravel()
    fixed_steps = _filled(0 if steps is None else steps, (legs,), np.int64)
    by_leg = _filled(q, (legs, runs, q.shape[-1]))
    points, rates = np.zeros((runs, width)), np.zeros((runs, size))
    raised: list[BaseException] = []
    callback, address = None, system.address
    if system.function:
        callback = ctypes.CFUNCTYPE(ctypes.c_int)(_callback(system.function, points, rates, raised))
        address = ctypes.cast(callback, ctypes.c_void_p).value or 0

    arrivals, stages = np.empty((legs, initial.size)), np.zeros((len(rule.nodes), initial.size))
    capacity = int(fixed_steps.sum()) + 1 if steps is not None else 2 * legs + SPARE_CAPACITY
    if callback or not dense:
        capacity = max(capacity, min(max_steps, AMPLE_CAPACITY))
    status = stepper.ARRAYS_FULL
    while status == stepper.ARRAYS_FULL:
        step_starts, step_legs = np.empty(capacity), np.empty(capacity, dtype=np.int64)
        polynomials = np.empty((capacity if dense else 0, len(rule.dense) + 1, initial.size))
        work = np.full((4, initial.size), np.nan)
        status, taken, time, component = stepper.advance(
            (address, callback is not None, system.constants, points, rates),
            (rule.coupling, rule.nodes, rule.stages, rule.errors, rule.error_order, rule.dense),
            (float(rtol), tolerances, fixed_steps, int(max_steps)),
            edges, by_leg, starts.reshape(legs, -1),
            arrivals, step_starts, step_legs, polynomials, work, stages,
        )  # fmt: skip
        capacity *= CAPACITY_GROWTH

    if status == stepper.RAISED:
        raise raised[0]
    if status != stepper.DONE:
        sizes = np.maximum(np.abs(initial.ravel()), tolerances / max(rtol, TINY))
        raise _failure(system, status, float(time), component, work[0], sizes, max_steps)
    return ODESolution(
        arrivals.reshape(legs, *initial.shape),
        np.append(step_starts[:taken], edges[-1]),
        step_legs[:taken],
        polynomials[:taken] if dense else None,
    )


def _filled(values: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    """The values broadcast into a new contiguous array, as the compiled loop needs."""
    array = np.empty(shape, dtype=dtype)
    array[...] = values
    return array


def _callback(
    function: Batch, points: np.ndarray, rates: np.ndarray, raised: list[BaseException]
) -> Callable[[], int]:
    """What the compiled loop calls to fill `rates` from `points`. It returns 0 on success.

    An exception cannot pass through compiled code, so it is kept in `raised`.
    """

    def evaluate() -> int:
        try:
            rates[:] = function(points) if np.isfinite(points).all() else np.nan
        except BaseException as error:
            raised.append(error)
        return len(raised)

    return evaluate


def _failure(
    system: ODESystem,
    status: int,
    time: float,
    component: int,
    state: np.ndarray,
    sizes: np.ndarray,
    max_steps: int,
) -> IntegrationFailure:
    """Explain the stepper's status. A state that has blown up is blamed before `component`."""
    from frpm.integration import stepper

    with np.errstate(all="ignore"):
        growth = np.nan_to_num(np.abs(state) / sizes)[: len(system.labels)]
    if growth.max() > BLOWN_UP:
        k = int(growth.argmax())
        return IntegrationFailure(time, f"{system.labels[k]} blows up, reaching {state[k]:.3g}")
    label = system.labels[component % len(system.labels)]
    has_roots = system.program is not None and "root" in system.program.names
    hint = " (the model calls find_root, which gives NaN where it finds no root)" * has_roots
    if status == stepper.NOT_FINITE:
        return IntegrationFailure(time, f"the rate of {label} is not finite{hint}")
    if status == stepper.STEP_LIMIT:
        return OutOfSteps(
            time,
            f"the limit of {max_steps} steps is reached: {label} keeps the steps short, so its "
            "dynamics are stiff or fast, or switch back and forth",
        )
    return IntegrationFailure(
        time, f"the step size shrinks to zero, because the rate of {label} is singular there{hint}"
    )
