"""The compiled elimination of stages, and the two sweeps of a solve. See `plan` for the symbols.

The defects give the states in terms of the rest: X = X₀ + Z·R, with Z = -G⁻¹B. Matrices are flat
and in LAPACK's column order; Z and G are held transposed, so that a row of Z is contiguous.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from frpm.solvers.native.lapack import LOWER, NO, RIGHT, TRANSPOSE, UNIT, UPPER, fortran
from frpm.solvers.native.plan import (
    BLOCKS,
    CURVATURE,
    FIRST,
    OWN,
    PASSED,
    REMAINDER,
    REST,
    REST_SIZE,
    STATES,
    M,
    Plan,
    Z,
)

SINGULAR, UNSTABLE = -1, -2
# The reduced Hessian loses the square of the growth in Z, and with it the inertia.
LARGEST_GROWTH = 1e6
PANEL = 64


class Factors(NamedTuple):
    lu: np.ndarray
    z: np.ndarray
    m: np.ndarray
    pivots: np.ndarray
    work: np.ndarray

    @classmethod
    def allocate(cls, plan: Plan) -> "Factors":
        stages = plan.stages
        width = np.maximum(stages[:, STATES], PANEL)
        sizes = plan.blocks[-1, 2], stages[-1, Z], stages[-1, M]
        lu, z, m = (np.empty(size + 1) for size in sizes)
        work = np.empty((width * (stages[:, REST_SIZE] + 1)).max())
        return cls(lu, z, m, np.empty(stages[-1, FIRST] + 1, dtype=np.int32), work)


_FLOATS, _INDICES, _TABLE = numba.float64[::1], numba.int64[::1], numba.int64[:, ::1]
_PLAN = numba.types.NamedTuple([_TABLE, _TABLE, _INDICES, *[_TABLE] * 5], Plan)
_FACTORS = numba.types.NamedTuple([*[_FLOATS] * 3, numba.int32[::1], _FLOATS], Factors)


def _compiled(*arguments: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile on import, or load from the cache, so that no solve's time includes it."""
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        try:
            return numba.njit(arguments, cache=True, **options)(function)
        except RuntimeError:  # nowhere to keep a cache
            return numba.njit(arguments, **options)(function)

    return decorate


_helper = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@_helper
def _add_multiple(to: Any, start: int, of: Any, origin: int, factor: float, count: int) -> None:
    # Unsigned indices need no check for wrapping round, so the loop is vectorized.
    target, source = np.uint64(start), np.uint64(origin)
    for k in range(np.uint64(count)):
        to[target + k] += factor * of[source + k]


@_helper
def _clear(array: Any, count: int) -> None:
    for k in range(count):
        array[k] = 0.0


@_helper
def _eliminate_states(plan: Plan, s: int, values: Any, factors: Factors) -> bool:
    """Factor G block by block and turn -B into Z. False if G is singular or Z too large."""
    stage, z, pivots = plan.stages[s], factors.z, factors.pivots
    width = stage[REST_SIZE]
    for b in range(stage[BLOCKS], plan.stages[s + 1, BLOCKS]):
        head, size = plan.blocks[b, 0], plan.blocks[b, 1]
        lu, order = factors.lu[plan.blocks[b, 2] :], pivots[stage[FIRST] + head :]
        if fortran("dgetrf", (size, size, lu, size, order, 0)) != 0:
            return False
        if width == 0:
            continue
        for e in range(plan.blocks[b, 3], plan.blocks[b + 1, 3]):
            row, column = plan.coupling[e, 0], plan.coupling[e, 1]
            value = values[plan.coupling[e, 2]]
            _add_multiple(z, stage[Z] + row * width, z, stage[Z] + column * width, -value, width)
        rows = z[stage[Z] + head * width :]
        fortran("dtrsm", (RIGHT, UPPER, NO, NO, width, size, 1.0, lu, size, rows, width))
        fortran("dtrsm", (RIGHT, LOWER, NO, UNIT, width, size, 1.0, lu, size, rows, width))
        for i in range(size - 1, -1, -1):
            j = order[i] - 1
            if j != i:
                here, there = np.uint64(i * width), np.uint64(j * width)
                for k in range(np.uint64(width)):
                    rows[here + k], rows[there + k] = rows[there + k], rows[here + k]
    bounded = True
    for k in range(np.uint64(stage[Z]), np.uint64(plan.stages[s + 1, Z])):
        bounded &= abs(z[k]) <= LARGEST_GROWTH
    return bounded


@_helper
def _condense(plan: Plan, s: int, values: Any, factors: Factors) -> None:
    """Add ZᵀWZ + W_rx·Z + Zᵀ·W_xr to the lower triangle of M."""
    stage, product = plan.stages[s], factors.work
    states, width = stage[STATES], stage[REST_SIZE]
    z, m = factors.z[stage[Z] :], factors.m[stage[M] :]
    _clear(product, states * width)
    for e in range(stage[CURVATURE], plan.stages[s + 1, CURVATURE]):
        i, place, value = plan.curvature[e, 0], plan.curvature[e, 2], values[plan.curvature[e, 3]]
        if place >= 0:
            product[i * width + place] += value
            _add_multiple(m, place * width, z, i * width, value, width)
        else:
            j = plan.curvature[e, 1] - stage[FIRST]
            _add_multiple(product, i * width, z, j * width, value, width)
            if i != j:
                _add_multiple(product, j * width, z, i * width, value, width)
    for c in range(0, width if states else 0, PANEL):
        columns = PANEL if c + PANEL < width else width - c
        fortran("dgemm", (NO, TRANSPOSE, width - c, columns, states, 1.0, product[c:], width,
                          z[c:], width, 1.0, m[c * width + c :], width))  # fmt: skip


@_helper
def _eliminate_rest(plan: Plan, s: int, values: Any, factors: Factors) -> int:
    """Factor M on V and pass what is left on A to the next stage. Count negative eigenvalues."""
    stage = plan.stages[s]
    own, width = stage[OWN], stage[REST_SIZE]
    m, pivots = factors.m[stage[M] :], factors.pivots[stage[FIRST] + 2 * stage[STATES] :]
    negative = 0
    if own:
        if fortran("dsytrf", (LOWER, own, m, width, pivots, factors.work, own * PANEL, 0)) != 0:
            return SINGULAR
        paired = 0  # a pivot of two rows has one eigenvalue of each sign
        for i in range(own):
            paired += pivots[i] < 0
            negative += (pivots[i] > 0) & (m[i * width + i] < 0)
        negative += paired // 2
    if own and width > own:
        # The unused upper right of M takes the gains, M_vv⁻¹·M_va.
        for a in range(own, width):
            for v in range(own):
                m[a * width + v] = m[v * width + a]
        gains, others = m[own * width :], width - own
        fortran("dsytrs", (LOWER, own, others, m, width, pivots, gains, width, 0))
        fortran("dgemm", (NO, NO, others, others, own, -1.0, m[own:], width, gains, width, 1.0,
                          gains[own:], width))  # fmt: skip
    position = stage[PASSED]
    for a in range(own, width):
        for b in range(own, a + 1):
            values[position] = m[b * width + a]
            position += 1
    return negative


@_compiled(_PLAN, _FLOATS, _FACTORS)
def factor(plan: Plan, values: np.ndarray, factors: Factors) -> int:
    """Return the number of negative eigenvalues, or SINGULAR, or UNSTABLE."""
    _clear(factors.lu, len(factors.lu))
    _clear(factors.z, len(factors.z))
    _clear(factors.m, len(factors.m))
    for e in range(len(plan.diagonal)):
        factors.lu[plan.diagonal[e, 0]] += values[plan.diagonal[e, 1]]
    for e in range(len(plan.inputs)):
        factors.z[plan.inputs[e, 0]] -= values[plan.inputs[e, 1]]
    negative = 0
    for s in range(len(plan.stages) - 1):
        if not _eliminate_states(plan, s, values, factors):
            return UNSTABLE
        for e in range(plan.stages[s, REMAINDER], plan.stages[s + 1, REMAINDER]):
            factors.m[plan.remainder[e, 0]] += values[plan.remainder[e, 1]]
        _condense(plan, s, values, factors)
        found = _eliminate_rest(plan, s, values, factors)
        if found == SINGULAR:
            return SINGULAR
        negative += found + plan.stages[s, STATES]
    return negative


@_helper
def _unbalanced(plan: Plan, s: int, values: Any, right: Any, out: Any, force: Any) -> None:
    """The right side on X, less W times the unknowns found so far; the others are zero."""
    first = plan.stages[s, FIRST]
    for i in range(plan.stages[s, STATES]):
        force[i] = right[first + i]
    for e in range(plan.stages[s, CURVATURE], plan.stages[s + 1, CURVATURE]):
        i, j, value = plan.curvature[e, 0], plan.curvature[e, 1], values[plan.curvature[e, 3]]
        force[i] -= value * out[j]
        if plan.curvature[e, 2] < 0 and j != first + i:
            force[j - first] -= value * out[first + i]


@_helper
def _sweep_forward(plan: Plan, s: int, values: Any, factors: Factors, right: Any, out: Any) -> None:
    stage = plan.stages[s]
    first, states, own, width = stage[FIRST], stage[STATES], stage[OWN], stage[REST_SIZE]
    rest, force, reduced = plan.rest[stage[REST] :], factors.work, factors.work[states:]
    for i in range(states):
        out[first + i] = right[first + states + i]
    for b in range(stage[BLOCKS], plan.stages[s + 1, BLOCKS]):
        for e in range(plan.blocks[b, 3], plan.blocks[b + 1, 3]):
            value = values[plan.coupling[e, 2]]
            out[first + plan.coupling[e, 0]] -= value * out[first + plan.coupling[e, 1]]
        head, size, lu = first + plan.blocks[b, 0], plan.blocks[b, 1], plan.blocks[b, 2]
        fortran("dgetrs", (TRANSPOSE, size, 1, factors.lu[lu:], size, factors.pivots[head:],
                           out[head:], size, 0))  # fmt: skip
    _unbalanced(plan, s, values, right, out, force)
    for k in range(width):
        reduced[k] = right[rest[k]]
    for e in range(stage[CURVATURE], plan.stages[s + 1, CURVATURE]):
        if plan.curvature[e, 2] >= 0:
            value = values[plan.curvature[e, 3]]
            reduced[plan.curvature[e, 2]] -= value * out[first + plan.curvature[e, 0]]
    if states and width:
        z = factors.z[stage[Z] :]
        fortran("dgemv", (NO, width, states, 1.0, z, width, force, 1, 1.0, reduced, 1))
    if own:
        m, pivots = factors.m[stage[M] :], factors.pivots[first + 2 * states :]
        fortran("dsytrs", (LOWER, own, 1, m, width, pivots, reduced, own, 0))
        fortran("dgemv", (NO, width - own, own, -1.0, m[own:], width, reduced, 1, 1.0,
                          reduced[own:], 1))  # fmt: skip
    for k in range(width):
        right[rest[k]] = reduced[k]


@_helper
def _sweep_back(plan: Plan, s: int, values: Any, factors: Factors, right: Any, out: Any) -> None:
    stage = plan.stages[s]
    first, states, own, width = stage[FIRST], stage[STATES], stage[OWN], stage[REST_SIZE]
    rest, known = plan.rest[stage[REST] :], factors.work
    for k in range(width):
        known[k] = right[rest[k]] if k < own else out[rest[k]]
    if own and width > own:
        gains = factors.m[stage[M] + own * width :]
        fortran("dgemv", (NO, own, width - own, -1.0, gains, width, known[own:], 1, 1.0, known, 1))
    for k in range(own):
        out[rest[k]] = known[k]
    if states and width:
        z = factors.z[stage[Z] :]
        fortran("dgemv", (TRANSPOSE, width, states, 1.0, z, width, known, 1, 1.0, out[first:], 1))
    force = out[first + states :]
    _unbalanced(plan, s, values, right, out, force)
    for b in range(plan.stages[s + 1, BLOCKS] - 1, stage[BLOCKS] - 1, -1):
        head, size, lu = plan.blocks[b, 0], plan.blocks[b, 1], plan.blocks[b, 2]
        fortran("dgetrs", (NO, size, 1, factors.lu[lu:], size, factors.pivots[first + head :],
                           force[head:], size, 0))  # fmt: skip
        for e in range(plan.blocks[b, 3], plan.blocks[b + 1, 3]):
            force[plan.coupling[e, 1]] -= values[plan.coupling[e, 2]] * force[plan.coupling[e, 0]]


@_compiled(_PLAN, _FLOATS, _FACTORS, _FLOATS, _FLOATS)
def solve(
    plan: Plan, values: np.ndarray, factors: Factors, right: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out`, which must be zero. `right` is overwritten."""
    for s in range(len(plan.stages) - 1):
        _sweep_forward(plan, s, values, factors, right, out)
    for s in range(len(plan.stages) - 2, -1, -1):
        _sweep_back(plan, s, values, factors, right, out)


@_compiled(_INDICES, _INDICES, _FLOATS, _FLOATS, _FLOATS)
def add_product(rows: Any, columns: Any, entries: Any, x: Any, out: Any) -> None:
    """out += A·x for a sparse A."""
    for e in range(len(entries)):
        out[np.uint64(rows[e])] += entries[e] * x[np.uint64(columns[e])]
