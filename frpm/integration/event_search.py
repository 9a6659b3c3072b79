"""Find the first event within a step of the compiled integrator, and change the modes there.

The margins h (`held_branches.py`) are sampled along the step's dense output, in its fraction θ.

1. A sample lies past an event if h is below zero by more than its rounding error. So a motion that
   keeps g at zero does not switch at every rounding.
2. A brief crossing, such as a grazing eclipse, may lie between two samples. It leaves a local
   minimum among them. If the chords beside that leave room for a zero, golden sections follow it
   down, until it is past an event or the minimum is found.
3. Bisection then gives the first θ at which one of those h is negative.

The state there is just past the surface, so the model's own conditions give the new modes. It is a
few roundings past, if that takes a negligible time. A state that then stays still, as the mass of a
dry stage does, is on one side for every later reader of the trajectory.
"""

import math

import numpy as np

from frpm.integration.model_calls import ModelCall, call_kernel, call_python
from frpm.jit.loops import cached

# The values of θ. The two beside the ends show a minimum in the first or the last interval.
SAMPLES = np.array([0.0, 1e-3, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 1 - 1e-3, 1.0])
NO_EVENT, RAISED = 2.0, -1.0  # in place of a θ
ROOM = 2.0  # a minimum is followed if it is under this many times the fall of a chord beside it
SECTIONS = 40  # golden sections, which narrow a minimum to 1e-9 of the step
GOLDEN = 0.381966011250105
HALVINGS = 60
CLEAR = 4.0  # the motion has left a surface once the margin is this many times its noise
DEPTH = 16.0  # times its noise: how far past a surface an event is put
# The spare rows: the margin that a bisection seeks, and whether the motion has left each surface.
SOUGHT, HAS_LEFT = -1, -2
WHOLE, ONLY_MARGINS = np.False_, np.True_  # Python's own would each compile a variant

# The call of the guard, whose point ends with the modes; the margins, by sample and surface, with
# two spare rows; the direction in which each surface was last crossed; and the address of a kernel
# that gives the margins alone, or 0.
Watch = tuple[ModelCall, np.ndarray, np.ndarray, int]
# A step's start and length, the least and the greatest time at which to call the model, and a
# time that is negligible.
Step = tuple[float, float, float, float, float]

_inner = cached(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)


@_inner
def _is_crossed(watch: Watch, surface: int) -> bool:
    """Whether, at the guard's latest evaluation, a margin is negative by more than its noise."""
    results = watch[0][4]
    margin, noise = results[0, surface], results[0, 2 * len(watch[2]) + surface]
    return margin < 0 and not margin + noise >= 0


@_inner
def margins_at(watch: Watch, t: float, state: np.ndarray) -> int:
    """Evaluate the guard. Returns how many surfaces are crossed, or -1 if the model raised."""
    address, in_python, constants, points, results = watch[0]
    for i in range(len(state)):
        points[0, i] = state[i]
    points[0, len(state)] = t
    if not in_python:
        call_kernel(address, points, constants, results)
    elif call_python(address):
        return -1
    crossed, count = 0, len(watch[2])
    for j in range(count):
        crossed += _is_crossed(watch, j)
        if results[0, j] > CLEAR * results[0, 2 * count + j]:
            watch[1][HAS_LEFT, j] = 1.0
    return crossed


@_inner
def change_modes(watch: Watch, record: np.ndarray, is_event: bool) -> tuple[int, bool]:
    """Hold the modes of the guard's latest evaluation, and flag in `record` what was crossed.

    Returns a surface that was crossed the other way the last time, or -1; and whether the motion
    had left any of the crossed surfaces since it last crossed that one.
    """
    points, results, directions = watch[0][3], watch[0][4], watch[2]
    count, turned, had_left = len(directions), -1, False
    for j in range(count):
        mode = results[0, count + j]
        if not is_event:
            record[count + j] = directions[j] = 0.0
        elif results[0, j] <= 0 and mode != points[0, j - count]:
            direction = mode - points[0, j - count]
            if direction * directions[j] < 0:
                turned = j
            had_left |= watch[1][HAS_LEFT, j] != 0
            record[count + j], directions[j], watch[1][HAS_LEFT, j] = 1.0, direction, 0.0
        points[0, j - count] = mode
    return turned, had_left


@_inner
def _margins_within(
    watch: Watch,
    polynomial: np.ndarray,
    step: Step,
    theta: float,
    state: np.ndarray,
    only_margins: bool,
) -> int:
    """`margins_at` the fraction θ of a step, whose states there are left in `state`.

    The modes and the noise are most of the guard's work. They are left out with `only_margins`, and
    wherever the motion is clear of every surface. No surface then counts as crossed.
    """
    t, length, low, high, _ = step
    _, _, constants, points, results = watch[0]
    for i in range(len(state)):
        total = 0.0
        for row in range(len(polynomial) - 1, 0, -1):  # Horner's rule on `dense_basis`
            total = (total + polynomial[row, i]) * (theta if row % 2 else 1 - theta)
        points[0, i] = state[i] = polynomial[0, i] + total
    points[0, len(state)] = now = min(max(t + theta * length, low), high)
    if watch[3]:
        call_kernel(watch[3], points, constants, results)
        is_clear = True
        for j in range(len(watch[2])):
            is_clear &= results[0, j] >= 0 and watch[1][HAS_LEFT, j] != 0
        if is_clear or only_margins:
            return 0
    return margins_at(watch, now, state)


@_inner
def _within_a_dip(
    watch: Watch,
    polynomial: np.ndarray,
    step: Step,
    sample: int,
    surface: int,
    state: np.ndarray,
) -> float:
    """A θ past an event, near a sample at which a margin is least; or NO_EVENT or RAISED."""
    left, best, right = SAMPLES[sample - 1], SAMPLES[sample], SAMPLES[sample + 1]
    least = watch[1][sample, surface]
    for _ in range(SECTIONS):
        far = right if right - best > best - left else left
        probe = worse = best + GOLDEN * (far - best)
        if _margins_within(watch, polynomial, step, probe, state, WHOLE) < 0:
            return RAISED
        margin = watch[0][4][0, surface]
        if _is_crossed(watch, surface):
            return probe
        if margin < least:
            worse = best
            least, best = margin, probe
        if worse < best:
            left = worse
        else:
            right = worse
    return NO_EVENT


@_inner
def _bisect(
    watch: Watch,
    polynomial: np.ndarray,
    step: Step,
    before: float,
    after: float,
    state: np.ndarray,
) -> float:
    """The least θ at which a surface is crossed that is so at `after`, or RAISED."""
    results, sought, count = watch[0][4], watch[1][SOUGHT], len(watch[2])
    _margins_within(watch, polynomial, step, before, state, WHOLE)
    for j in range(count):
        sought[j] = results[0, j]
    _margins_within(watch, polynomial, step, after, state, WHOLE)
    for j in range(count):
        negligible = step[4] * (sought[j] - results[0, j]) / abs((after - before) * step[1])
        depth = DEPTH * results[0, 2 * count + j]
        depth = min(depth, negligible) if depth < math.inf and negligible > 0 else 0.0
        sought[j] = -depth if _is_crossed(watch, j) else -math.inf
    for _ in range(HALVINGS):
        middle = (before + after) / 2
        if _margins_within(watch, polynomial, step, middle, state, ONLY_MARGINS) < 0:
            return RAISED
        is_past = False
        for j in range(count):
            is_past |= results[0, j] < sought[j]
        before, after = (before, middle) if is_past else (middle, after)
    _margins_within(watch, polynomial, step, after, state, WHOLE)
    return after


@_inner
def first_event(
    watch: Watch,
    polynomial: np.ndarray,
    step: Step,
    state: np.ndarray,
) -> float:
    """The θ of the step's first event, with the states there in `state`; or NO_EVENT or RAISED."""
    results, margins = watch[0][4], watch[1]
    after = NO_EVENT
    for k in range(len(SAMPLES)):
        crossed = _margins_within(watch, polynomial, step, SAMPLES[k], state, WHOLE)
        if crossed < 0:
            return RAISED
        if crossed > 0:
            after = min(after, SAMPLES[k])
        for j in range(margins.shape[1]):
            margins[k, j] = results[0, j]

    for k in range(1, len(SAMPLES) - 1):
        ratio = (SAMPLES[k + 1] - SAMPLES[k]) / (SAMPLES[k] - SAMPLES[k - 1])
        for j in range(margins.shape[1]):
            least = margins[k, j]
            fall, rise = margins[k - 1, j] - least, margins[k + 1, j] - least
            has_room = least < ROOM * max(fall * ratio, rise / ratio)
            if SAMPLES[k - 1] < after and fall > 0 and rise >= 0 and has_room:
                after = min(after, _within_a_dip(watch, polynomial, step, k, j, state))
    if not 0 <= after <= 1:
        return after

    before = 0.0
    for k in range(len(SAMPLES)):
        if SAMPLES[k] < after:
            before = SAMPLES[k]
    return _bisect(watch, polynomial, step, before, after, state)
