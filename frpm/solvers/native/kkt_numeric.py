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

Recursion. C_vv is factored as LDLᵀ, in order for as long as that is stable and then with pivoting.
That gives the stage's own unknowns in terms of its neighbours,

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
row of Z is contiguous. C overwrites the lower triangle of M. `EliminationPlan` lists the columns of
the tables `scatter`, `coupling` and `hessian`.
"""

from dataclasses import dataclass

import numpy as np

from frpm.jit.loops import Floats, Indices, inner, loop
from frpm.jit.views import Struct
from frpm.solvers.native.dense import (
    PANEL,
    band_rows,
    divide_by_band,
    divide_by_lu,
    eliminate_in_order,
    eliminate_with_pivoting,
    factor_lu,
    solve_lu,
    solve_lu_transposed,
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
from frpm.solvers.native.lapack import LOWER, NO, TRANSPOSE, fortran
from frpm.solvers.native.rows import MARGIN, add_multiple, dot

# What `factor` returns in place of a count.
SINGULAR = -1  # some C_vv is singular, and so is the matrix
UNSTABLE = -2  # some G is singular or some Z is too large, so condensing cannot be used

# The largest entry of Z that is trusted. Rounding in C grows as its square, and spoils the inertia.
MAX_GROWTH = 1e6


@dataclass(frozen=True, eq=False)
class Factors(Struct):
    """The arrays that a factorization fills in."""

    values: Floats  # the matrix's entries, then those of the Schur complements
    store: Floats  # the dense storage of every stage
    pivots: Indices  # LAPACK's signed pivot indices, each at the number of its unknown
    in_order: Indices  # for each stage, how many of V were eliminated without pivoting
    work: Floats
    always_pivots: int  # 1 if none may be

    @classmethod
    def allocate(cls, plan: EliminationPlan, always_pivots: bool) -> "Factors":
        stages, widths = plan.stages, plan.stages[:, WIDTH] + 1
        work = (np.maximum(stages[:, STATES] + widths, PANEL) * widths).max()
        pivots, in_order = (np.empty(n, np.uint32) for n in (stages[-1, FIRST] + 1, len(stages)))
        store = np.zeros(MARGIN + stages[-1, STORE] + 1)[MARGIN:]
        return cls(
            np.empty(stages[-1, SCHUR]), store, pivots, in_order, np.empty(work), always_pivots
        )


@inner
def _clear(array: Floats, count: int) -> None:
    for k in range(count):
        array[k] = 0.0


@inner
def _eliminate_states(plan: EliminationPlan, s: int, factors: Factors) -> bool:
    """Factor G, and overwrite B with Z = −G⁻¹B. False if G is singular or Z is too large."""
    stage, blocks, coupling = plan.stages[s], plan.blocks, plan.coupling
    z, width, values = factors.store[stage[Z] :], stage[WIDTH], factors.values
    for k in range(stage[STATES] * width):
        z[k] = -z[k]
    for b in range(stage[BLOCKS], plan.stages[s + 1, BLOCKS]):
        head, size, band = blocks[b, HEAD], blocks[b, SIZE], blocks[b, BAND]
        lu, pivots = factors.store[blocks[b, LU] :], factors.pivots[stage[FIRST] + head :]
        # Block forward substitution: subtract the earlier blocks' rows, and divide by this block.
        for e in range(blocks[b, COUPLING], blocks[b + 1, COUPLING]):
            row, earlier = z[coupling[e, 0] * width :], z[coupling[e, 1] * width :]
            add_multiple(row, earlier, -values[coupling[e, 2]], 0, width)
        if band == DENSE:
            if not factor_lu(lu, size, pivots):
                return False
            if width:
                divide_by_lu(lu, size, pivots, z[head * width :], width)
        else:
            if fortran("dgbtrf", (size, size, band, band, lu, band_rows(band), pivots, 0)) != 0:
                return False
            divide_by_band(lu, size, band, pivots, z[head * width :], width)
    bounded = True
    for k in range(stage[STATES] * width):
        bounded &= abs(z[k]) <= MAX_GROWTH
    return bounded


@inner
def _condense(plan: EliminationPlan, s: int, factors: Factors) -> None:
    """Overwrite the lower triangle of M with that of C = M + S + Sᵀ.

    Here S = Zᵀ(T Z + W_xr), where W = T + Tᵀ. So each pair of entries of W is used just once.
    """
    stage, hessian, values = plan.stages[s], plan.hessian, factors.values
    states, width = stage[STATES], stage[WIDTH]
    z, m = factors.store[stage[Z] :], factors.store[stage[M] :]
    product, half = factors.work, factors.work[states * width :]
    _clear(product, states * width)
    for e in range(stage[HESSIAN], plan.stages[s + 1, HESSIAN]):
        i, j, value = hessian[e, 0], hessian[e, 1] - stage[FIRST], values[hessian[e, 3]]
        if hessian[e, 2] != NOT_IN_R:
            product[i * width + hessian[e, 2]] += value
        else:
            add_multiple(
                product[i * width :], z[j * width :], value / 2 if i == j else value, 0, width
            )
    fortran("dgemm", (NO, TRANSPOSE, width, width, states, 1.0, product, width, z, width, 0.0,
                      half, width))  # fmt: skip
    for a in range(width):
        for b in range(a, width):
            m[a * width + b] += half[a * width + b] + half[b * width + a]


@inner
def _eliminate_own(plan: EliminationPlan, s: int, factors: Factors) -> int:
    """Factor C_vv, and find the Schur complement for the next stage.

    Returns the number of negative eigenvalues of C_vv, or SINGULAR.
    """
    stage = plan.stages[s]
    own, width, m = stage[OWN], stage[WIDTH], factors.store[stage[M] :]
    factors.in_order[s] = done = eliminate_in_order(m, width, 0 if factors.always_pivots else own)
    negative = 0
    if done < own:
        rest, pivots = m[done * (width + 1) :], factors.pivots[stage[FIRST] + 2 * stage[STATES] :]
        negative = eliminate_with_pivoting(
            rest, width, own - done, width - own, pivots, factors.work
        )
        if negative < 0:
            return SINGULAR
    for v in range(done):
        negative += m[v * (width + 1)] < 0
    schur, position = factors.values, stage[SCHUR]
    for a in range(own, width):
        for b in range(own, a + 1):
            schur[position] = m[b * width + a]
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
        for e in range(stage[SCATTER], following[SCATTER]):
            store[plan.scatter[e, 0]] += factors.values[plan.scatter[e, 1]]
        if not _eliminate_states(plan, s, factors):
            return UNSTABLE
        if stage[STATES] and stage[WIDTH]:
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
    first, hessian = plan.stages[s, FIRST], plan.hessian
    for i in range(plan.stages[s, STATES]):
        residual[i] = right[first + i]
    for e in range(plan.stages[s, HESSIAN], plan.stages[s + 1, HESSIAN]):
        i, j, value = hessian[e, 0], hessian[e, 1], values[hessian[e, 3]]
        residual[i] -= value * out[j]
        if hessian[e, 2] == NOT_IN_R and j != first + i:
            residual[j - first] -= value * out[first + i]


@inner
def _solve_block(
    plan: EliminationPlan, b: int, factors: Factors, first: int, how: int, vector: Floats
) -> None:
    """Divide block b's part of a stage's `vector` by that block: of G if `how` is TRANSPOSE."""
    head, size, band, start = (
        plan.blocks[b, HEAD],
        plan.blocks[b, SIZE],
        plan.blocks[b, BAND],
        plan.blocks[b, LU],
    )
    lu, pivots, x = factors.store[start:], factors.pivots[first + head :], vector[head:]
    if band != DENSE:
        fortran("dgbtrs", (how, size, band, band, 1, lu, band_rows(band), pivots, x, size, 0))
    elif how == TRANSPOSE:
        solve_lu_transposed(lu, size, pivots, x)
    else:
        solve_lu(lu, size, pivots, x)


@inner
def _eliminate_right_side(
    plan: EliminationPlan, s: int, factors: Factors, right: Floats, out: Floats
) -> None:
    """Put X₀ in `out`. In `right`, put what is known of V, and the next stage's right side on A."""
    stage, values, coupling, hessian = plan.stages[s], factors.values, plan.coupling, plan.hessian
    first, states, own, width = stage[FIRST], stage[STATES], stage[OWN], stage[WIDTH]
    rest, z, m = plan.rest[stage[REST] :], factors.store[stage[Z] :], factors.store[stage[M] :]
    residual, c, x = factors.work, factors.work[states:], out[first:]
    # X₀ = G⁻¹ r_l.
    for i in range(states):
        x[i] = right[first + states + i]
    for b in range(stage[BLOCKS], plan.stages[s + 1, BLOCKS]):
        for e in range(plan.blocks[b, COUPLING], plan.blocks[b + 1, COUPLING]):
            x[coupling[e, 0]] -= values[coupling[e, 2]] * x[coupling[e, 1]]
        _solve_block(plan, b, factors, first, TRANSPOSE, x)
    # c = r_r − W_rx X₀ + Zᵀ (r_x − W X₀).
    _state_residual(plan, s, values, right, out, residual)
    for k in range(width):
        c[k] = right[rest[k]]
    for e in range(stage[HESSIAN], plan.stages[s + 1, HESSIAN]):
        if hessian[e, 2] != NOT_IN_R:
            c[hessian[e, 2]] -= values[hessian[e, 3]] * x[hessian[e, 0]]
    for i in range(states):
        add_multiple(c, z[i * width :], residual[i], 0, width)
    # Eliminate V: those that were taken in order, and then the others together.
    done = factors.in_order[s]
    for v in range(own):
        if v < done:
            c[v] *= 1 / m[v * (width + 1)]
        elif v == done:
            pivots = factors.pivots[first + 2 * states :]
            fortran(
                "dsytrs", (LOWER, own - v, 1, m[v * (width + 1) :], width, pivots, c[v:], own, 0)
            )
        add_multiple(c, m[v * width :], -c[v], v + 1 if v < done else own, width)
    for k in range(width):
        right[rest[k]] = c[k]


@inner
def _back_substitute(
    plan: EliminationPlan, s: int, factors: Factors, right: Floats, out: Floats
) -> None:
    """Put the stage's V, X and L in `out`, which already holds its neighbours A."""
    stage, values, coupling = plan.stages[s], factors.values, plan.coupling
    first, states, own, width = stage[FIRST], stage[STATES], stage[OWN], stage[WIDTH]
    rest, z, m = plan.rest[stage[REST] :], factors.store[stage[Z] :], factors.store[stage[M] :]
    # V = C_vv⁻¹ c_v − K A. Above its diagonal, M holds the gains of each unknown on later ones.
    r, done = factors.work, factors.in_order[s]
    for k in range(width):
        r[k] = right[rest[k]] if k < own else out[rest[k]]
    for k in range(width - 1, 0, -1):
        add_multiple(r, m[k * width :], -r[k], 0, own if k >= own else min(k, done))
    for k in range(own):
        out[rest[k]] = r[k]
    # X = X₀ + Z R.
    for i in range(states):
        out[first + i] += dot(z[i * width :], r, 0, width)
    # L = G⁻ᵀ (r_x − W X − W_xr R).
    multipliers = out[first + states :]
    _state_residual(plan, s, values, right, out, multipliers)
    for b in range(plan.stages[s + 1, BLOCKS] - 1, stage[BLOCKS] - 1, -1):
        _solve_block(plan, b, factors, first, NO, multipliers)
        for e in range(plan.blocks[b, COUPLING], plan.blocks[b + 1, COUPLING]):
            multipliers[coupling[e, 1]] -= values[coupling[e, 2]] * multipliers[coupling[e, 0]]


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
