"""The Runge-Kutta loop and its step control. It is compiled once, and calls any model by address.

A step of size h from (t, y), with the tableau's a, b, c and e (`tableaus.py`), computes

    k_i = f(t + c_i·h, y + h·Σ_j a_ij·k_j)          the stages
    y⁺  = y + h·Σ_j b_j·k_j                         the new state
    δ   = h·Σ_j e_j·k_j,   δ' = h·Σ_j e'_j·k_j      the error estimate, and one of lower order

The last stage is f(t + h, y⁺), so it is also the first stage of the next step. With the weights
w = atol + rtol·max(|y|, |y⁺|), the error norms are E = max |δ|/w and E' = max |δ'|/w, and

    error = E² / √(E² + 0.01·E'²)

This is how SciPy's DOP853 combines its estimates of orders 5 and 3, but in the maximum norm, so
that many easy components cannot hide a hard one. With δ' = 0 it is E. A step is accepted if
error ≤ 1. The next step, or the next try, has the size

    h·SAFETY·error^(-1/q),   where the estimate goes as h^q,

held between MIN_FACTOR·h and MAX_FACTOR·h. It does not grow directly after a rejection.

Several runs advance together with one sequence of steps. Their states are joined in one vector.

A single run may have held modes (`held_branches.py`). Each accepted step is then searched for an
event, and is cut short there. The method restarts from that point with the new modes.
"""

import math

import numpy as np

from frpm.integration.event_search import Watch, change_modes, first_event, margins_at
from frpm.integration.model_calls import ModelCall, call_kernel, call_python
from frpm.jit.loops import cached

# The statuses of `advance`.
DONE, NOT_FINITE, STEP_VANISHED, STEP_LIMIT, ARRAYS_FULL, RAISED, SLIDES, ENDED = range(8)
# What `_evaluate_stage` returns, unless it is the number of a component that is not finite.
NO_FAULT, MODEL_RAISED = -1, -2

SAFETY = 0.9  # the next step aims this far under the size that would just meet the tolerance
MIN_FACTOR = 0.2  # the most that a step shrinks at once
MAX_FACTOR = 6.0  # the most that it grows
FIRST_STEP = 0.02  # as a fraction of the whole span
MIN_OPENING_STEP = 1e-6  # as a fraction of a leg: the least step that is tried first in it
STRETCH = 1.02  # a step grows by this factor rather than leave a sliver at the end of a leg
ROUNDING = 4.5e-16  # two machine epsilons: the relative resolution of a time
# Across a jump in a rate, even the shortest step may miss the tolerance by this factor.
JUMP_ALLOWANCE = 1e4

# Events. SAME_EVENT and QUICK_RETURN are fractions of the time that has passed.
SAME_EVENT = 1e-13  # events this close are recorded as one
QUICK_RETURN = 1e-7  # a surface crossed back this soon, or never left, has turned the motion round
MAX_RETURNS = 40  # after so many of those in a row, the motion slides along the surface
MIN_ELAPSED = 1e-5  # of the whole span: the least that counts as having passed
# The dense output is least accurate inside a step, so a step that holds an event is taken again.
RETAKEN_FROM = 100.0  # shortest steps: an event that is nearer the start needs no such repeat
RETAKEN_TO = 0.95  # nor does one after this fraction of the step
JUST_PAST = 1.002  # the repeated step, over the time to the event

# The arguments of `advance`, as plain tuples, which Numba unpacks at no cost.
# The fields of a `Tableau`:
Coefficients = tuple[np.ndarray, np.ndarray, int, np.ndarray, int, np.ndarray]
# rtol, atol by component, the number of fixed steps by leg (0 if adaptive), and the step limit:
StepControl = tuple[float, np.ndarray, np.ndarray, int]
# The number of held modes, the distance from the end within which an event is ignored, and that
# from the start after which the last surface ends the integration (infinite if it never does):
EventControl = tuple[int, float, float]

_compiled = cached()
_inlined = cached(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, _nrt=False)


@_inlined
def _combine(
    weights: np.ndarray, row: int, count: int, stages: np.ndarray, step: float, total: np.ndarray
) -> None:
    """total = step·Σ weights[row, j]·stages[j], over the first `count` stages."""
    for i in range(len(total)):
        total[i] = 0.0
    # Four stages in each pass: with few states, a pass costs more than its arithmetic.
    whole = count - count % 4
    for j in range(0, whole, 4):
        a, b = step * weights[row, j], step * weights[row, j + 1]
        c, d = step * weights[row, j + 2], step * weights[row, j + 3]
        for i in range(len(total)):
            first = a * stages[j, i] + b * stages[j + 1, i]
            total[i] += first + (c * stages[j + 2, i] + d * stages[j + 3, i])
    for j in range(whole, count):
        weight = step * weights[row, j]
        for i in range(len(total)):
            total[i] += weight * stages[j, i]


@_inlined
def _evaluate_stage(
    model: ModelCall, t: float, state: np.ndarray, change: np.ndarray, stages: np.ndarray, row: int
) -> int:
    """Set stages[row] = f(t, state + change).

    Returns NO_FAULT, MODEL_RAISED, or the number of the first component that is not finite.
    """
    address, in_python, constants, points, rates = model
    runs, size = rates.shape
    for run in range(runs):
        offset = np.uint64(run * size)  # an unsigned index needs no check for wrapping round
        for k in range(np.uint64(size)):
            points[run, k] = state[offset + k] + change[offset + k]
        points[run, size] = t
    if not in_python:
        call_kernel(address, points, constants, rates)
    elif call_python(address):
        return MODEL_RAISED
    finite = True
    for run in range(runs):  # with no early exit, this loop is vectorized
        offset = np.uint64(run * size)
        for k in range(np.uint64(size)):
            stages[row, offset + k] = rates[run, k]
            finite &= abs(rates[run, k] + points[run, k]) < math.inf
    for run in range(0 if finite else runs):
        for i in range(size):
            if not math.isfinite(rates[run, i] + points[run, i]):
                return run * size + i
    return NO_FAULT


@_inlined
def _error_norm(
    state: np.ndarray,
    change: np.ndarray,
    estimate: np.ndarray,
    low_order: np.ndarray,
    rtol: float,
    atol: np.ndarray,
    worst: int,
) -> tuple[float, int]:
    """The step's error over its tolerance, and the component that sets it (else `worst`)."""
    error = low_order_error = 0.0
    for i in range(len(state)):
        weight = atol[i] + rtol * max(abs(state[i]), abs(state[i] + change[i]))
        low_order_error = max(low_order_error, abs(low_order[i]) / weight)
        if abs(estimate[i]) > error * weight:
            error, worst = abs(estimate[i]) / weight, i
    if error > 0:
        error *= error / math.hypot(error, 0.1 * low_order_error)
    return error, worst


@_compiled
def advance(
    model: ModelCall,
    method: Coefficients,
    control: StepControl,
    times: np.ndarray,
    parameters: np.ndarray,
    starts: np.ndarray,
    arrivals: np.ndarray,
    step_starts: np.ndarray,
    step_legs: np.ndarray,
    polynomials: np.ndarray,
    work: np.ndarray,
    stages: np.ndarray,
    events: EventControl,
    watch: Watch | None,
    step_modes: np.ndarray,
) -> tuple[int, int, float, int]:
    """Integrate leg by leg, and fill `arrivals`, `step_starts`, `step_legs` and `polynomials`.

    A NaN in `starts` continues from the leg before. An empty `polynomials` means no dense output.
    The first row of `work` is left with the last state.

    With held modes, which need the dense output, it fills a row of `step_modes` for each step: the
    modes, a flag for each surface that was crossed at its start, and the fraction of its
    polynomial that it keeps. One more row has the flags of an event that ended the integration.
    With no `watch`, Numba compiles a loop that leaves all of that out.

    Returns the status, the number of accepted steps, the time reached, and the component that is
    not finite or that limited the step size, or the surface along which the motion slides.
    """
    coupling, nodes, last, errors, error_order, dense = method
    rtol, atol, fixed_steps, max_steps = control
    points, size = model[3], model[4].shape[1]
    state, change, estimate, low_order = work[0], work[1], work[2], work[3]
    count, ignored_tail, ends_after = events
    taken = tried = worst = returns = 0
    first, second = np.intp(0), np.intp(1)  # a literal would compile a variant of each helper
    span, last_event, first_return = abs(times[-1] - times[0]), times[0], times[0]
    # The next step's size, and what it was before it was shortened for an event, or else zero.
    wanted, usual, is_halved = FIRST_STEP * span, 0.0, False
    for leg in range(len(times) - 1):
        # Load the leg's initial value and parameters.
        t, end = times[leg], times[leg + 1]
        for i in range(len(state)):
            if not math.isnan(starts[leg, i]):
                state[i] = starts[leg, i]
        for run in range(len(points)):
            for i in range(parameters.shape[2]):
                points[run, size + 1 + i] = parameters[leg, run, i]

        # The model is evaluated only in [low, high], just inside the leg. Exactly at an end it may
        # already have switched, or have no value.
        length, resolution = abs(end - t), ROUNDING * max(abs(t), abs(end))
        margin = min(resolution, length / 2)
        low, high = min(t, end) + margin, max(t, end) - margin

        # A new initial value has its own modes. The method starts with the first step's rates.
        is_new, is_fresh, opened = not math.isnan(starts[leg, 0]), True, t
        if watch is not None and is_new:
            if margins_at(watch, low if end > t else high, state) < 0:
                return RAISED, taken, t, worst
            change_modes(watch, step_modes[taken], False)

        fixed_left, max_factor = fixed_steps[leg], MAX_FACTOR
        wanted = max(wanted, MIN_OPENING_STEP * length)
        shortest = 4 * max(resolution, ROUNDING * length)
        spacing, is_at_event = length / max(fixed_left, 1), False
        while is_fresh or t != end:
            if is_fresh:  # at the start of a leg or at an event: change the modes, and restart
                now, is_fresh = min(max(t, low), high), False
                if watch is not None and abs(times[-1] - t) > ignored_tail:
                    crossed = margins_at(watch, now, state)
                    if crossed < 0:
                        return RAISED, taken, t, worst
                    if crossed > 0 or is_at_event:
                        before = points[0, -1]
                        turned, had_left = change_modes(watch, step_modes[taken], True)
                        changes_sign = before != 0 and before * points[0, -1] <= 0
                        if changes_sign and abs(t - times[0]) > ends_after:
                            return ENDED, taken, t, worst
                        elapsed = max(abs(t - times[0]), MIN_ELAPSED * span)
                        if had_left and abs(t - last_event) > QUICK_RETURN * elapsed:
                            returns = 0
                        first_return = first_return if returns else t
                        returns, last_event = returns + (turned >= 0), t
                        if returns > MAX_RETURNS:
                            return SLIDES, taken, first_return, turned
                is_at_event = False
                if t == end:
                    break
                for i in range(len(state)):
                    change[i] = 0.0
                fault = _evaluate_stage(model, now, state, change, stages, first)
                if fault != NO_FAULT:
                    return RAISED if fault == MODEL_RAISED else NOT_FINITE, taken, t, fault

            # Choose the step. Fixed steps end on an even grid, also after an event.
            if fixed_left > 0:
                wanted = abs(end - t) - (fixed_left - 1) * spacing
            wanted = max(wanted, shortest)
            is_shortest = wanted <= shortest
            allowed = JUMP_ALLOWANCE if is_shortest else 1.0
            ends_leg = STRETCH * wanted >= abs(end - t)
            step = (end if ends_leg else t + math.copysign(wanted, end - t)) - t
            tried += 1
            if tried > max_steps:
                return STEP_LIMIT, taken, t, worst
            if taken == len(step_starts):
                return ARRAYS_FULL, taken, t, worst

            # Evaluate the stages. Those after `last` serve the dense output of an accepted step.
            error, fault = 0.0, NO_FAULT
            for row in range(1, len(nodes) if len(polynomials) else last + 1):
                _combine(coupling, row, row, stages, step, change)
                stage_time = min(max(t + nodes[row] * step, low), high)
                fault = _evaluate_stage(model, stage_time, state, change, stages, row)
                if fault != NO_FAULT:
                    break
                if row == last and fixed_left == 0:
                    _combine(errors, first, last + 1, stages, step, estimate)
                    _combine(errors, second, last + 1, stages, step, low_order)
                    error, worst = _error_norm(
                        state, change, estimate, low_order, rtol, atol, worst
                    )
                    if not error <= allowed:
                        break
            if fault == MODEL_RAISED or (fault >= 0 and fixed_left > 0):
                return RAISED if fault == MODEL_RAISED else NOT_FINITE, taken, t, fault

            # Reject the step, if its error is too large or a stage is not finite.
            factor = SAFETY * max(error, 1e-30) ** (-1.0 / max(error_order, 1))
            if fault >= 0 or not error <= allowed:
                shrink = factor if fault < 0 and factor > MIN_FACTOR else MIN_FACTOR
                wanted, max_factor = abs(step) * shrink, 1.0
                if is_shortest:
                    if fault >= 0:
                        return NOT_FINITE, taken, t, fault
                    return STEP_VANISHED, taken, t, worst
                continue

            # Accept it: record it, and advance the state.
            step_starts[taken], step_legs[taken] = opened, leg
            for row in range(polynomials.shape[1] if len(polynomials) else 0):
                if row:
                    _combine(dense, row - 1, len(nodes), stages, step, change)
                for i in range(len(state)):
                    polynomials[taken, row, i] = change[i] if row else state[i]
            if watch is not None:
                negligible = SAME_EVENT * abs(t + step - times[0])
                within = t, step, low, high, negligible
                theta = first_event(watch, polynomials[taken], within, change)
                if theta < 0:
                    return RAISED, taken, t, worst
                reached = end if ends_leg and theta == 1 else t + theta * step
                is_fresh = theta <= 1 and abs(times[-1] - reached) > ignored_tail
                if is_fresh and fixed_left == 0 and theta * abs(step) > RETAKEN_FROM * shortest:
                    # One step from event to event would hide how far the states move in between.
                    if t == last_event and not is_halved:
                        wanted, is_halved, is_fresh = theta * abs(step) / 2, True, False
                        continue
                    if theta < RETAKEN_TO and usual == 0:
                        wanted, usual, is_fresh = JUST_PAST * theta * abs(step), wanted, False
                        continue
                for i in range(count):
                    step_modes[taken, i] = points[0, i - count]
                step_modes[taken, 2 * count] = theta if is_fresh else 1.0
                if is_fresh:
                    for i in range(len(state)):
                        state[i] = change[i]
                    is_at_event, is_halved, wanted, usual = True, False, max(usual, wanted), 0.0
                    t = reached if (end - reached) * step > 0 else end
                    elapsed = max(abs(t - times[0]), MIN_ELAPSED * span)
                    if t == end or abs(t - opened) > SAME_EVENT * elapsed:
                        taken, opened = taken + 1, t
                    continue
            _combine(coupling, last, last, stages, step, change)
            for i in range(len(state)):
                state[i] += change[i]
                stages[0, i] = stages[last, i]
            t = end if ends_leg else t + step
            taken, opened, fixed_left = taken + 1, t, max(fixed_left - 1, 0)
            # A step that the end of its leg cut short says little about the next one.
            grown = abs(step) * min(factor, max_factor)
            wanted = max(grown, min(wanted, abs(step) * factor)) if ends_leg else grown
            max_factor, usual = MAX_FACTOR, usual if abs(step) < usual else 0.0
        for i in range(len(state)):
            arrivals[leg, i] = state[i]
    return DONE, taken, times[-1], worst
