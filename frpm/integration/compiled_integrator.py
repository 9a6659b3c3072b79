"""Integrate an `ODESystem` with an explicit Runge-Kutta method, forward or backward in time.

This is the Python side: it checks the arguments, allocates the arrays and explains a failure. The
loop itself, with its equations and its step control, is in `stepper.py`.
"""

import ctypes
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from frpm.autodiff.functions import Batch
from frpm.integration.ode import (
    BLOWN_UP,
    DeadEnd,
    Guard,
    IntegrationFailure,
    ODESolution,
    ODESystem,
    OutOfSteps,
    Sliding,
)
from frpm.integration.tableaus import dense_basis, tableau

if TYPE_CHECKING:
    from frpm.integration.model_calls import ModelCall

MAX_STEPS = 100_000  # the default limit, on accepted and rejected steps together
# The compiled loop cannot allocate. If it fills the arrays that record its steps, the integration
# is repeated with larger ones.
SPARE_CAPACITY = 64  # steps that the first arrays hold, beyond two for each leg
AMPLE_CAPACITY = 4096  # the same where a step takes little memory, or a repeat would be slow
CAPACITY_GROWTH = 8  # the factor from one try to the next
TINY = 1e-300  # stands for a tolerance of zero, which would be divided by
# An event this near the end, as a fraction of the span, is ignored: the end lies on the surface,
# to the integration's error. It is 10 times the tolerance, within these limits.
IGNORED_TAIL = 1e-10, 1e-7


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
    guard: Guard | None = None,
    ends_after: float = math.inf,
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
        guard: It locates the events of a single run, and sets the modes, which follow q in the
            system's point. The dense output is then always kept.
        ends_after: If it is finite, the integration ends where the guard's last surface is first
            crossed, after this much time. Any later legs arrive at that state.

    Raises:
        IntegrationFailure: If a state blows up, a rate is not finite, the steps run out, or the
            motion slides along a switching surface.
    """
    from frpm.integration import stepper  # Numba loads only when something is integrated
    from frpm.integration.event_search import SAMPLES

    initial, q = np.asarray(start, dtype=float), np.asarray(parameters, dtype=float)
    edges, rule = np.array(times, dtype=float), tableau(method)
    legs, size = len(edges) - 1, len(system.labels)
    count, dense = (len(guard.states), True) if guard else (0, dense)
    runs, width = initial.size // size, size + 1 + q.shape[-1] + count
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
    callbacks: list[object] = []  # kept alive while the loop runs

    def call_of(called: ODESystem, results: np.ndarray) -> "ModelCall":
        if called.function is None:
            return called.address, False, called.constants, points, results
        kind = ctypes.CFUNCTYPE(ctypes.c_int)
        callbacks.append(callback := kind(_callback(called.function, points, results, raised)))
        address = ctypes.cast(callback, ctypes.c_void_p).value or 0
        return address, True, called.constants, points, results

    model = call_of(system, rates)
    events, watch, step_modes = (0, 0.0, math.inf), None, np.empty((0, 0))
    if guard:
        tail = np.clip(10 * rtol, *IGNORED_TAIL) * abs(edges[-1] - edges[0])
        events = count, (-1.0 if math.isfinite(ends_after) else float(tail)), float(ends_after)
        margins = np.zeros((len(SAMPLES) + 2, count))
        quick = guard.margins.address if guard.margins else 0
        watch = call_of(guard.system, np.zeros((1, 3 * count))), margins, np.zeros(count), quick

    arrivals, stages = np.empty((legs, initial.size)), np.zeros((len(rule.nodes), initial.size))
    capacity = int(fixed_steps.sum()) + 1 if steps is not None else 2 * legs + SPARE_CAPACITY
    if callbacks or not dense:
        capacity = max(capacity, min(max_steps, AMPLE_CAPACITY))
    elif guard:
        capacity += CAPACITY_GROWTH * SPARE_CAPACITY
    status = stepper.ARRAYS_FULL
    while status == stepper.ARRAYS_FULL:
        step_starts, step_legs = np.empty(capacity), np.empty(capacity, dtype=np.int64)
        polynomials = np.empty((capacity if dense else 0, len(rule.dense) + 1, initial.size))
        work = np.full((4, initial.size), np.nan)
        if guard:
            step_modes = np.zeros((capacity + 1, 2 * count + 1))
        status, taken, time, component = stepper.advance(
            model,
            (rule.coupling, rule.nodes, rule.stages, rule.errors, rule.error_order, rule.dense),
            (float(rtol), tolerances, fixed_steps, int(max_steps)),
            edges, by_leg, starts.reshape(legs, -1),
            arrivals, step_starts, step_legs, polynomials, work, stages, events, watch, step_modes,
        )  # fmt: skip
        capacity *= CAPACITY_GROWTH

    if status == stepper.RAISED:
        raise raised[0]
    if guard and status == stepper.SLIDES:
        raise _sliding(system, float(time), guard.states[component])
    if status == stepper.STEP_LIMIT and guard:
        events_met = np.count_nonzero(step_modes[:taken, count:-1].any(axis=1))
        if 2 * events_met > taken:
            reason = (
                f"the limit of {max_steps} steps is reached: the model has switched {events_met} "
                "times, as it does if it rounds a state finely"
            )
            raise OutOfSteps(float(time), reason)
    if status not in (stepper.DONE, stepper.ENDED):
        sizes = np.maximum(np.abs(initial.ravel()), tolerances / max(rtol, TINY))
        failure = _failure(system, status, float(time), component, work[0], sizes, max_steps)
        if isinstance(failure, DeadEnd):
            failure.point = points[component // size]
        raise failure
    modes = crossed = None
    if guard:
        modes, crossed = step_modes[:taken, :count], step_modes[: taken + 1, count:-1] != 0
        _cut_short(polynomials[:taken], step_modes[:taken, -1])
        if status == stepper.ENDED:
            arrivals[step_legs[taken - 1] if taken else 0 :] = work[0]
        else:
            crossed[-1] = False
    return ODESolution(
        arrivals.reshape(legs, *initial.shape),
        np.append(step_starts[:taken], time),
        step_legs[:taken],
        polynomials[:taken] if dense else None,
        modes,
        crossed,
    )


def _cut_short(polynomials: np.ndarray, fractions: np.ndarray) -> None:
    """Write each step's dense output again, in place, for the fraction of it that was kept."""
    if len(cut := np.flatnonzero(fractions < 1)):
        terms = polynomials.shape[1] - 1
        theta = np.sin(np.pi / 2 * np.arange(1, terms + 1) / terms) ** 2  # Chebyshev's points
        changes = dense_basis(np.outer(fractions[cut], theta), terms) @ polynomials[cut, 1:]
        polynomials[cut, 1:] = np.linalg.solve(dense_basis(theta, terms), changes)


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


def _sliding(system: ODESystem, time: float, states: Sequence[int]) -> Sliding:
    """The failure on a switching surface that reads these states."""
    names = " and ".join(system.labels[k] for k in states) or "the time"
    reason = (
        f"the motion slides along a switch on {names}: the rates on both sides lead back to it, "
        "as when friction sticks"
    )
    return Sliding(time, reason, state=min(states, default=0))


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
        reason = f"{system.labels[k]} blows up, reaching {state[k]:.3g}"
        return (IntegrationFailure if status == stepper.STEP_LIMIT else DeadEnd)(
            time, reason, state=k
        )
    label = system.labels[k := component % len(system.labels)]
    has_roots = system.program is not None and "root" in system.program.names
    hint = " (the model calls find_root, which gives NaN where it finds no root)" * has_roots
    if status == stepper.NOT_FINITE:
        failure = DeadEnd(time, f"the rate of {label} is not finite{hint}", state=k)
        failure.has_no_value = True
        return failure
    if status == stepper.STEP_LIMIT:
        return OutOfSteps(
            time,
            f"the limit of {max_steps} steps is reached: {label} keeps the steps short, so its "
            "dynamics are stiff or fast, or switch back and forth",
            state=k,
        )
    reason = f"the step size shrinks to zero, because the rate of {label} is singular there{hint}"
    return DeadEnd(time, reason, state=k)
