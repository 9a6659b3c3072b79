"""Newton's method for the equations F(x, a) = 0 of a `root` step, as one compiled function.

It serves every set of equations, whose kernel it calls by address. That kernel gives F, the
Jacobian J = ∂F/∂x, and a bound ε·E on the rounding error in F (`implicit.py`).

    Stop     when |Fᵢ| ≤ ε·Eᵢ for every i. No unit of x or of F enters this test, and it leaves x so
             accurate that even finite differences can be taken through the root.
    Step     along Δ = -J⁻¹·F, projected on the bounds, and halved until it lowers ‖F‖ or ‖J⁻¹·F‖.
             The first norm does not depend on the units of x, nor the second on those of F.
    Or else  along the steepest descent of ‖F‖, where J is singular or Δ leads nowhere.
    Restart  beside a guess from which no step leads. With one unknown, restart also from a
             bisection towards a bound at which F has the other sign.

The function has the signature of a kernel (`emit.py`), so any other kernel can call it:

    a row of points   the guess, the lower bounds and the upper bounds, n of each; then a
    constants         the address of the equations' kernel, n, the iteration limit, and tol
    a row of out      the root, or NaN; the last iterate; the status; the number of iterations
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from frpm.autodiff.emit import call_kernel
from frpm.jit.loops import kernel_loop

# The statuses.
FOUND, UNDEFINED, STALLED, ITERATION_LIMIT = range(4)

EPSILON = 2.0**-52
# In multiples of the bound on its rounding: the F that is still a root if no step can lower it.
ROUNDING_MARGIN = 16.0
# An unknown whose root is zero has no size of its own. It gets this fraction of the largest one's.
MIN_SIZE = 1e-8
# However flat F is, a step moves an unknown by at most max(|x|, 1), so that an angle keeps to its
# turn. That limit grows by this factor each time that it cuts short a step over which F is linear:
LIMIT_GROWTH = 4.0
LINEAR_DECREASE = 0.99  # that is, one which gives this share of the predicted fall in ‖F‖
NUDGE = 1e-3  # of max(|x|, 1): how far beside the guess a restart is
# The fraction of a norm that a full step must remove. Newton's must remove much, or a step far
# beyond the range of its linear model could pass by luck.
NEWTON_DECREASE = 0.25
DESCENT_DECREASE = 1e-4
MAX_HALVINGS = 24
MAX_BISECTIONS = 64  # Newton's method goes on from there

_helper: Callable[[Any], Any] = numba.njit(
    error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True
)


@_helper
def _evaluate(address: int, x: np.ndarray, a: np.ndarray, values: np.ndarray) -> float:
    """Fill `values` with F, E and the rows of J, and return ‖F‖. It is NaN if F is not finite."""
    point = x.reshape(1, len(x))
    call_kernel(address, (point, a, point, values.reshape(1, len(values)), 0))
    norm = 0.0
    for i in range(len(x)):
        norm = math.hypot(norm, values[i])
    return norm if math.isfinite(norm) else math.nan


@_helper
def _is_within_rounding(values: np.ndarray, n: int, size: float, margin: float) -> bool:
    """Whether |Fᵢ| ≤ margin·ε·Eᵢ for every i. `size` is that of the largest unknown."""
    for i in range(n):
        rounding = values[n + i]
        for j in range(n):
            rounding += abs(values[(2 + i) * n + j]) * MIN_SIZE * size
        if not (values[i] == 0 or abs(values[i]) <= margin * EPSILON * rounding < math.inf):
            return False
    return True


@_helper
def _invert(values: np.ndarray, work: np.ndarray) -> None:
    """Reduce [J, I] to [I, J⁻¹] in `work`, with partial pivoting. A singular J leaves NaNs."""
    n = len(work)
    for i in range(n):
        for j in range(n):
            work[i, j], work[i, n + j] = values[(2 + i) * n + j], 1.0 if i == j else 0.0
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(work[i, k]) > abs(work[best, k]):
                best = i
        pivot = work[best, k]
        for j in range(2 * n):
            entry = work[best, j] / pivot
            work[best, j] = work[k, j]
            work[k, j] = entry
        for i in range(n):
            factor = work[i, k] if i != k else 0.0
            for j in range(2 * n):
                work[i, j] -= factor * work[k, j]


@_helper
def _newton_step(work: np.ndarray, values: np.ndarray, step: np.ndarray) -> float:
    """Fill `step` with -J⁻¹·F, for the inverse that is in `work`, and return its norm."""
    n, norm = len(step), 0.0
    for i in range(n):
        step[i] = 0.0
        for j in range(n):
            step[i] -= work[i, n + j] * values[j]
        norm = math.hypot(norm, step[i])
    return norm


@_helper
def _descent_step(values: np.ndarray, step: np.ndarray) -> None:
    """Fill `step` with -Jᵀ·F, each entry divided by the squared norm of its column of J."""
    n = len(step)
    for j in range(n):
        gradient, squares = 0.0, 0.0
        for i in range(n):
            gradient += values[(2 + i) * n + j] * values[i]
            squares += values[(2 + i) * n + j] ** 2
        step[j] = -gradient / squares if squares > 0 else 0.0


@_helper
def _iterate(settings: np.ndarray, given: np.ndarray, x: np.ndarray) -> tuple[int, int]:
    """Move x towards a root. Returns the status, and the number of iterations."""
    address, n, max_iterations, tol = int(settings[0]), len(x), int(settings[2]), settings[3]
    lower, upper, a = given[n : 2 * n], given[2 * n : 3 * n], given[3 * n :]
    values, trial_values = np.empty(n * (n + 2)), np.empty(n * (n + 2))
    work, step, next_step, trial = np.empty((n, 2 * n)), np.empty(n), np.empty(n), np.empty(n)
    limits = np.ones(n)
    norm, iterations, has_moved = _evaluate(address, x, a, values), 0, True
    if math.isnan(norm):
        return UNDEFINED, 0
    while True:
        size = 0.0
        for j in range(n):
            size = max(size, abs(x[j]), abs(min(max(given[j], lower[j]), upper[j])))
        if _is_within_rounding(values, n, size, 1.0):
            return FOUND, iterations
        if iterations == max_iterations or not has_moved:
            if norm <= tol or _is_within_rounding(values, n, size, ROUNDING_MARGIN):
                return FOUND, iterations
            return (ITERATION_LIMIT if has_moved else STALLED), iterations

        _invert(values, work)
        length, has_moved = _newton_step(work, values, step), False
        for is_newton in (True, False):
            if has_moved or (is_newton and not math.isfinite(length)):
                continue
            if not is_newton:
                _descent_step(values, step)
            fraction, limiting = 1.0, -1
            for j in range(n):
                allowed = limits[j] * max(abs(x[j]), 1.0) / abs(step[j])
                if allowed < fraction:
                    fraction, limiting = allowed, j
            for halvings in range(MAX_HALVINGS):
                for j in range(n):
                    trial[j] = min(max(x[j] + fraction * step[j], lower[j]), upper[j])
                trial_norm = _evaluate(address, trial, a, trial_values)
                kept = 1 - (NEWTON_DECREASE if is_newton else DESCENT_DECREASE) * fraction
                # Far from a root, the fall over a limited step may be lost in the rounding of F.
                has_moved = trial_norm < kept * norm or (trial_norm == kept * norm and not halvings)
                if is_newton and not has_moved:
                    has_moved = _newton_step(work, trial_values, next_step) < kept * length
                # An edge of the domain, where J is not finite, would be a dead end.
                has_moved = has_moved and (trial_norm == 0 or math.isfinite(trial_values.sum()))
                if has_moved:
                    for j in range(n):
                        x[j] = trial[j]
                    is_linear = trial_norm <= (1 - LINEAR_DECREASE * fraction) * norm
                    if limiting >= 0 and is_linear and not halvings:
                        limits[limiting] *= LIMIT_GROWTH
                    values, trial_values, norm = trial_values, values, trial_norm
                    iterations += 1
                    break
                fraction /= 2


@_helper
def _bisect(address: int, given: np.ndarray, x: np.ndarray) -> bool:
    """Move the one unknown to a change of sign between it and a bound, if there is one."""
    a, values, trial = given[3:], np.empty(3), np.empty(1)
    _evaluate(address, x, a, values)
    sign = np.sign(values[0])
    for far in (given[1], given[2]):
        trial[0] = far
        _evaluate(address, trial, a, values)
        if math.isfinite(far) and sign * values[0] <= 0:
            for _ in range(MAX_BISECTIONS):
                trial[0] = (x[0] + far) / 2
                _evaluate(address, trial, a, values)
                if sign * values[0] > 0:
                    x[0] = trial[0]
                else:
                    far = trial[0]
            x[0] = far
            return True
    return False


def _solve(
    points: np.ndarray, settings: np.ndarray, weights: np.ndarray, out: np.ndarray, level: int
) -> None:
    """Solve the equations for each row of `points`. `weights` and `level` are not used."""
    n = int(settings[1])
    for row in range(len(points)):
        given, x = points[row], out[row, n : 2 * n]
        status, iterations, is_defined = UNDEFINED, 0, True
        for j in range(n):
            lower, upper = given[n + j], given[2 * n + j]
            x[j] = min(max(given[j], lower), upper)
            is_defined = is_defined and math.isfinite(given[j]) and lower <= upper
        if is_defined:
            status, iterations = _iterate(settings, given, x)
            if status == STALLED and not iterations:
                for j in range(n):  # unevenly, since the guess may lie on a plane of symmetry
                    nudge = NUDGE * (1 + j / n) * max(abs(x[j]), 1.0)
                    moved = x[j] + nudge if x[j] + nudge <= given[2 * n + j] else x[j] - nudge
                    x[j] = max(moved, given[n + j])
                status, iterations = _iterate(settings, given, x)
            if status != FOUND and n == 1 and _bisect(int(settings[0]), given, x):
                status, more = _iterate(settings, given, x)
                iterations += more
        for j in range(n):
            out[row, j] = x[j] if status == FOUND else math.nan
        out[row, 2 * n], out[row, 2 * n + 1] = status, iterations


def newton_loop() -> numba.core.dispatcher.Dispatcher:
    """The compiled function. It is built on first use, or loaded from the cache on disk."""
    return kernel_loop(_solve)
