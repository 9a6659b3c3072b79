"""The numeric factorization of the reduced KKT system, stage by stage, and its solution.

`kkt_symbolic` defines a stage's unknowns X, L and R = (V, A). For the right side r, they obey

    [ W     Gᵀ   W_xr ] [ X ]   [ r_x ]
    [ G     0    B    ] [ L ] = [ r_l ]
    [ W_rx  Bᵀ   M    ] [ R ]   [ r_r ].

Condensing. G is factored by LU, one diagonal block at a time. The linearized defects then give the
states in terms of the rest,

    X = X₀ + Z R,   with X₀ = G⁻¹ r_l and Z = −G⁻¹B.

Substituting this eliminates X and L, and leaves the condensed system C R = c, where

    C = M + Zᵀ W Z + W_rx Z + Zᵀ W_xr,     c = r_r − W_rx X₀ + Zᵀ (r_x − W X₀).

Recursion. C_vv is factored as LDLᵀ with pivoting, which gives the stage's own unknowns in terms of
its neighbours,

    V = C_vv⁻¹ c_v − K A,   with the gains K = C_vv⁻¹ C_va.

The Schur complement C_aa − C_av K, and the right side c_a − C_av C_vv⁻¹ c_v, pass to the next
stage. The stages are the segments from the last in time to the first, so this is a Riccati
recursion, and the Schur complement is the Hessian of the cost to go. The final stage is a dense
border of parameters, times and end conditions, and has no neighbours.

Back-substitution runs through the stages in reverse, and so forwards in time. It finds V and X from
the formulas above, and then L = G⁻ᵀ (r_x − W X − W_xr R).

Inertia. The inertias of the pivots add up to that of the matrix. Each pair of a state and a defect
has one negative eigenvalue, and the other negative eigenvalues are those of each C_vv.

Storage. Matrices are flat, in LAPACK's column-major order. Z and G are held transposed, so that a
row of Z is contiguous. C overwrites the lower triangle of M. Indices in inner loops are unsigned:
they need no test for a negative value, so the loops can be vectorized. `EliminationPlan` lists the
columns of the tables `scatter`, `coupling` and `hessian`.
"""

from typing import NamedTuple

import numpy as np

from frpm.jit import Floats, Indices, inner, loop
from frpm.solvers.native.dense import (
    LOWER,
    MARGIN,
    MAX_SMALL_BLOCK,
    NO,
    RIGHT,
    TRANSPOSE,
    UNIT,
    UPPER,
    band_rows,
    divide_banded,
    divide_small,
    factor_small,
    fortran,
    swap_rows,
)
from frpm.solvers.native.kkt_symbolic import (
    BAND,
    BLOCKS,
    COUPLING,
    DENSE,
    FIRST,
    HEAD,
    HESSIAN,
    LU,
    NOT_IN_R,
    OWN,
    REST,
    SCATTER,
    SCHUR,
    SIZE,
    STATES,
    STORE,
    WIDTH,
    EliminationPlan,
    M,
    Z,
)

# What `factor` returns in place of a count.
SINGULAR = -1  # some C_vv is singular, and so is the matrix
UNSTABLE = -2  # some G is singular or some Z is too large, so condensing cannot be used

# The largest entry of Z that is trusted. Rounding in C grows as its square, and spoils the inertia.
MAX_GROWTH = 1e6
# The columns in one panel of a blocked product or factorization.
PANEL = 64


class Factors(NamedTuple):
    """The arrays that a factorization fills in."""

    values: Floats  # the matrix's entries, then those of the Schur complements
    store: Floats  # the dense storage of every stage
    pivots: Indices  # LAPACK's signed pivot indices, each at the number of its unknown
    work: Floats

    @classmethod
    def allocate(cls, plan: EliminationPlan) -> "Factors":
        stages = plan.stages
        work = (np.maximum(stages[:, STATES], PANEL) * (stages[:, WIDTH] + 1)).max()
        pivots = np.empty(stages[-1, FIRST] + 1, dtype=np.uint32)
        store = np.zeros(MARGIN + stages[-1, STORE] + 1)[MARGIN:]
        return cls(np.empty(stages[-1, SCHUR]), store, pivots, np.empty(work))


@inner
def _add_multiple(
    to: Floats, start: int, of: Floats, origin: int, factor: float, count: int
) -> None:
    """to[start:] += factor * of[origin:], for `count` entries."""
    target, source = np.uint64(start), np.uint64(origin)
    for k in range(np.uint64(count)):
        to[target + k] += factor * of[source + k]


@inner
def _clear(array: Floats, count: int) -> None:
    for k in range(np.uint64(count)):
        array[k] = 0.0


@inner
def _eliminate_states(plan: EliminationPlan, s: int, factors: Factors) -> bool:
    """Factor G, and overwrite B with Z = −G⁻¹B. False if G is singular or Z is too large."""
    stage, values = plan.stages[s], factors.values
    z, width = factors.store[stage[Z] :], stage[WIDTH]
    for k in range(np.uint64(stage[STATES] * width)):
        z[k] = -z[k]
    for b in range(stage[BLOCKS], plan.stages[s + 1, BLOCKS]):
        head, size, band = plan.blocks[b, HEAD], plan.blocks[b, SIZE], plan.blocks[b, BAND]
        lu, order = factors.store[plan.blocks[b, LU] :], factors.pivots[stage[FIRST] + head :]
        if band != DENSE:
            height = band_rows(band)
            nonsingular = fortran("dgbtrf", (size, size, band, band, lu, height, order, 0)) == 0
        elif size <= MAX_SMALL_BLOCK:
            nonsingular = factor_small(lu, size, order)
        else:
            nonsingular = fortran("dgetrf", (size, size, lu, size, order, 0)) == 0
        if not nonsingular:
            return False
        if width == 0:
            continue
        # Block forward substitution: subtract the earlier blocks' rows, and divide by this block.
        for e in range(plan.blocks[b, COUPLING], plan.blocks[b + 1, COUPLING]):
            row, column = plan.coupling[e, 0], plan.coupling[e, 1]
            _add_multiple(z, row * width, z, column * width, -values[plan.coupling[e, 2]], width)
        rows = z[head * width :]
        if band != DENSE:
            divide_banded(lu, size, band, order, rows, width)
            continue
        if size <= MAX_SMALL_BLOCK:
            divide_small(lu, size, rows, width)
        else:
            fortran("dtrsm", (RIGHT, UPPER, NO, NO, width, size, 1.0, lu, size, rows, width))
            fortran("dtrsm", (RIGHT, LOWER, NO, UNIT, width, size, 1.0, lu, size, rows, width))
        # Undo the interchanges of the pivoting, which LAPACK counts from 1.
        for i in range(size - 1, -1, -1):
            swap_rows(rows, i, np.int64(order[i]) - 1, width)
    bounded = True
    for k in range(np.uint64(stage[STATES] * width)):
        bounded &= abs(z[k]) <= MAX_GROWTH
    return bounded


@inner
def _condense(plan: EliminationPlan, s: int, factors: Factors) -> None:
    """Overwrite the lower triangle of M with that of C = M + Zᵀ(W Z + W_xr) + W_rx Z."""
    stage, product = plan.stages[s], factors.work
    states, width = stage[STATES], stage[WIDTH]
    z, m = factors.store[stage[Z] :], factors.store[stage[M] :]
    # The sparse products: W Z + W_xr goes into `product`, and W_rx Z straight into M.
    _clear(product, states * width)
    for e in range(stage[HESSIAN], plan.stages[s + 1, HESSIAN]):
        i, place = plan.hessian[e, 0], plan.hessian[e, 2]
        value = factors.values[plan.hessian[e, 3]]
        if place != NOT_IN_R:
            product[i * width + place] += value
            _add_multiple(m, place * width, z, i * width, value, width)
        else:
            j = plan.hessian[e, 1] - stage[FIRST]
            _add_multiple(product, i * width, z, j * width, value, width)
            if i != j:
                _add_multiple(product, j * width, z, i * width, value, width)
    # The dense product with Zᵀ, in panels that skip most of the upper triangle.
    for c in range(0, width if states else 0, PANEL):
        columns = PANEL if c + PANEL < width else width - c
        fortran("dgemm", (NO, TRANSPOSE, width - c, columns, states, 1.0, product[c:], width,
                          z[c:], width, 1.0, m[c * width + c :], width))  # fmt: skip


@inner
def _eliminate_own(plan: EliminationPlan, s: int, factors: Factors) -> int:
    """Factor C_vv, and find the gains and the Schur complement for the next stage.

    Returns the number of negative eigenvalues of C_vv, or SINGULAR.
    """
    stage = plan.stages[s]
    own, width = stage[OWN], stage[WIDTH]
    m, pivots = factors.store[stage[M] :], factors.pivots[stage[FIRST] + 2 * stage[STATES] :]
    negative = 0
    if own:
        if fortran("dsytrf", (LOWER, own, m, width, pivots, factors.work, own * PANEL, 0)) != 0:
            return SINGULAR
        # A 2×2 pivot has one eigenvalue of each sign. LAPACK marks both of its rows by a negative
        # index, which is huge when read as unsigned.
        paired = 0
        for i in range(own):
            paired += pivots[i] > own
            negative += (pivots[i] <= own) & (m[i * width + i] < 0)
        negative += paired // 2
    if own and width > own:
        # The gains K are stored in the upper right of M, which is otherwise unused.
        for a in range(own, width):
            for v in range(own):
                m[a * width + v] = m[v * width + a]
        gains, neighbours = m[own * width :], width - own
        fortran("dsytrs", (LOWER, own, neighbours, m, width, pivots, gains, width, 0))
        fortran("dgemm", (NO, NO, neighbours, neighbours, own, -1.0, m[own:], width, gains,
                          width, 1.0, gains[own:], width))  # fmt: skip
    position = stage[SCHUR]
    for a in range(own, width):
        for b in range(own, a + 1):
            factors.values[position] = m[b * width + a]
            position += 1
    return negative


@loop
def factor(plan: EliminationPlan, factors: Factors) -> int:
    """Factor the matrix whose entries are in `factors.values`.

    Returns its number of negative eigenvalues, or SINGULAR, or UNSTABLE.
    """
    negative = 0
    for s in range(len(plan.stages) - 1):
        stage, following = plan.stages[s], plan.stages[s + 1]
        store = factors.store[stage[STORE] :]
        _clear(store, following[STORE] - stage[STORE])
        for e in range(np.uint64(stage[SCATTER]), np.uint64(following[SCATTER])):
            store[plan.scatter[e, 0]] += factors.values[plan.scatter[e, 1]]
        if not _eliminate_states(plan, s, factors):
            return UNSTABLE
        _condense(plan, s, factors)
        own_negative = _eliminate_own(plan, s, factors)
        if own_negative == SINGULAR:
            return SINGULAR
        negative += own_negative + stage[STATES]
    return negative


@inner
def _state_residual(
    plan: EliminationPlan, s: int, values: Floats, right: Floats, out: Floats, residual: Floats
) -> None:
    """Fill `residual` with r_x − W X − W_xr R, for X and R in `out`. Unsolved unknowns are zero."""
    first = plan.stages[s, FIRST]
    for i in range(plan.stages[s, STATES]):
        residual[i] = right[first + i]
    for e in range(plan.stages[s, HESSIAN], plan.stages[s + 1, HESSIAN]):
        i, j, value = plan.hessian[e, 0], plan.hessian[e, 1], values[plan.hessian[e, 3]]
        residual[i] -= value * out[j]
        if plan.hessian[e, 2] == NOT_IN_R and j != first + i:
            residual[j - first] -= value * out[first + i]


@inner
def _solve_block(
    plan: EliminationPlan, b: int, factors: Factors, first: int, how: int, vector: Floats
) -> None:
    """Divide block b's part of a stage's `vector` by that block: of G if `how` is TRANSPOSE."""
    head, size, band = plan.blocks[b, HEAD], plan.blocks[b, SIZE], plan.blocks[b, BAND]
    lu, pivots = factors.store[plan.blocks[b, LU] :], factors.pivots[first + head :]
    if band == DENSE:
        fortran("dgetrs", (how, size, 1, lu, size, pivots, vector[head:], size, 0))
    else:
        rows = band_rows(band)
        fortran("dgbtrs", (how, size, band, band, 1, lu, rows, pivots, vector[head:], size, 0))


@inner
def _eliminate_right_side(
    plan: EliminationPlan, s: int, factors: Factors, right: Floats, out: Floats
) -> None:
    """Put X₀ in `out`. In `right`, put C_vv⁻¹ c_v on V, and the next stage's right side on A."""
    stage, values, store = plan.stages[s], factors.values, factors.store
    first, states, own, width = stage[FIRST], stage[STATES], stage[OWN], stage[WIDTH]
    rest = plan.rest[stage[REST] :]
    residual, c = factors.work, factors.work[states:]
    # X₀ = G⁻¹ r_l.
    x = out[first:]
    for i in range(states):
        x[i] = right[first + states + i]
    for b in range(stage[BLOCKS], plan.stages[s + 1, BLOCKS]):
        for e in range(plan.blocks[b, COUPLING], plan.blocks[b + 1, COUPLING]):
            row, column = plan.coupling[e, 0], plan.coupling[e, 1]
            x[row] -= values[plan.coupling[e, 2]] * x[column]
        _solve_block(plan, b, factors, first, TRANSPOSE, x)
    # c = r_r − W_rx X₀ + Zᵀ (r_x − W X₀).
    _state_residual(plan, s, values, right, out, residual)
    for k in range(width):
        c[k] = right[rest[k]]
    for e in range(stage[HESSIAN], plan.stages[s + 1, HESSIAN]):
        place = plan.hessian[e, 2]
        if place != NOT_IN_R:
            c[place] -= values[plan.hessian[e, 3]] * x[plan.hessian[e, 0]]
    if states and width:
        z = store[stage[Z] :]
        fortran("dgemv", (NO, width, states, 1.0, z, width, residual, 1, 1.0, c, 1))
    # C_vv⁻¹ c_v, and c_a − C_av C_vv⁻¹ c_v.
    if own:
        m, pivots = store[stage[M] :], factors.pivots[first + 2 * states :]
        fortran("dsytrs", (LOWER, own, 1, m, width, pivots, c, own, 0))
        fortran("dgemv", (NO, width - own, own, -1.0, m[own:], width, c, 1, 1.0,
                          c[own:], 1))  # fmt: skip
    for k in range(width):
        right[rest[k]] = c[k]


@inner
def _back_substitute(
    plan: EliminationPlan, s: int, factors: Factors, right: Floats, out: Floats
) -> None:
    """Put the stage's V, X and L in `out`, which already holds its neighbours A."""
    stage, values, store = plan.stages[s], factors.values, factors.store
    first, states, own, width = stage[FIRST], stage[STATES], stage[OWN], stage[WIDTH]
    rest, r = plan.rest[stage[REST] :], factors.work
    # V = C_vv⁻¹ c_v − K A.
    for k in range(width):
        r[k] = right[rest[k]] if k < own else out[rest[k]]
    if own and width > own:
        gains = store[stage[M] + own * width :]
        fortran("dgemv", (NO, own, width - own, -1.0, gains, width, r[own:], 1, 1.0, r, 1))
    for k in range(own):
        out[rest[k]] = r[k]
    # X = X₀ + Z R.
    if states and width:
        z = store[stage[Z] :]
        fortran("dgemv", (TRANSPOSE, width, states, 1.0, z, width, r, 1, 1.0, out[first:], 1))
    # L = G⁻ᵀ (r_x − W X − W_xr R).
    multipliers = out[first + states :]
    _state_residual(plan, s, values, right, out, multipliers)
    for b in range(plan.stages[s + 1, BLOCKS] - 1, stage[BLOCKS] - 1, -1):
        _solve_block(plan, b, factors, first, NO, multipliers)
        for e in range(plan.blocks[b, COUPLING], plan.blocks[b + 1, COUPLING]):
            row, column = plan.coupling[e, 0], plan.coupling[e, 1]
            multipliers[column] -= values[plan.coupling[e, 2]] * multipliers[row]


@loop
def solve(
    plan: EliminationPlan, factors: Factors, order: Indices, vector: Floats, work: Floats
) -> None:
    """Overwrite the right side in `vector` with the solution. Unknown u is `vector[order[u]]`."""
    right, out = work[: len(order)], work[len(order) :]
    for u in range(len(order)):
        right[u], out[u] = vector[order[u]], 0.0
    for s in range(len(plan.stages) - 1):
        _eliminate_right_side(plan, s, factors, right, out)
    for s in range(len(plan.stages) - 2, -1, -1):
        _back_substitute(plan, s, factors, right, out)
    for u in range(len(order)):
        vector[order[u]] = out[u]
