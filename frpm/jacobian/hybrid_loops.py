"""The dynamics block and the time columns of the hybrid Jacobian, and the Hessian, compiled.

Each loop runs over the points of one placed function, and differentiates its contributions

    a·T·g(t, x, u, p),   with T = tf − t0 and t = t0 + τ·T.

Here τ in [0, 1] is a point's place in the whole phase, and not in its segment.
`hybrid` explains this form; for a defect, g is the dynamics f. A contribution that is not timed
lacks the factor T. The NLP's variables are scaled, so each derivative is also multiplied by the
scale of its variable. Throughout, i is a point, k a contribution, j an input of the function, and
e an entry of its sparse Jacobian or Hessian.

A loop that fills `out` from `position` returns where it ended. Given a `pattern` that is not
empty, it also writes each entry's row and column there, so that the two cannot disagree.
"""

import math
from dataclasses import dataclass

from frpm.jit.loops import (
    Flags,
    FlagTable,
    Floats,
    FloatTable,
    IndexTable,
    Integers,
    IntegerTable,
    inner,
    loop,
)
from frpm.jit.views import Struct

# The columns of `PlacementArrays.contributions`.
RESULT = 0  # which of the function's results is g
TIMED = 1  # 1 if the contribution has the factor T, and otherwise 0
DG_DT = 2  # which entry of the function's Jacobian is ∂g/∂t

T0, TF = 0, 1  # the positions of the two times in an array that holds both


@dataclass(frozen=True, eq=False)
class PlacementArrays(Struct):
    """A `Placement` and its `TimeMap`, as compiled code takes them. An index of −1 means none."""

    columns: IntegerTable
    offsets: Floats
    scale: Floats
    pinned: FlagTable
    rows: IntegerTable
    factors: FloatTable
    contributions: IntegerTable
    jacobian_entries: IntegerTable  # the contribution and the input of each entry of ∂g
    hessian_entries: IntegerTable  # the two inputs of each entry of ∂²g
    coupled_to_time: Flags  # the inputs that have a mixed second derivative with t0 or tf
    time_input: int
    tau: Floats
    time_columns: Integers
    time_offsets: Floats
    time_scale: Floats


@inner
def _coefficient(placed: PlacementArrays, i: int, k: int, duration: float) -> float:
    """What multiplies g: a·T if the contribution is timed, and otherwise a."""
    return placed.factors[i, k] * (duration if placed.contributions[k, TIMED] else 1.0)


@inner
def _put(
    out: Floats, pattern: IndexTable, position: int, row: int, column: int, value: float
) -> int:
    """Write one entry, and return the position of the next."""
    out[position] = value
    if pattern.shape[1]:
        pattern[0, position], pattern[1, position] = row, column
    return position + 1


@inner
def _put_lower(
    out: Floats, pattern: IndexTable, position: int, a: int, b: int, value: float
) -> int:
    """Write the entry (a, b) of a symmetric matrix into its lower triangle."""
    return _put(out, pattern, position, a if a > b else b, b if a > b else a, value)


# The values


@loop
def gather_inputs(placed: PlacementArrays, z: Floats, points: FloatTable) -> float:
    """Fill `points` with the function's inputs at z, in physical units, and return T."""
    t0 = placed.time_offsets[T0]
    duration = placed.time_offsets[TF] - t0
    if placed.time_columns[T0] >= 0:
        change = placed.time_scale[T0] * z[placed.time_columns[T0]]
        t0 += change
        duration -= change
    if placed.time_columns[TF] >= 0:
        duration += placed.time_scale[TF] * z[placed.time_columns[TF]]
    for i in range(len(points)):
        for j in range(len(placed.scale)):
            column = placed.columns[i, j]
            points[i, j] = placed.offsets[j] + (placed.scale[j] * z[column] if column >= 0 else 0.0)
        if placed.time_input >= 0:
            points[i, placed.time_input] = t0 + placed.tau[i] * duration
    return duration


@loop
def add_contributions(
    placed: PlacementArrays, values: FloatTable, duration: float, rows: Floats
) -> None:
    """Add each a·T·g to its row, given the function's `values` at each point."""
    for i in range(len(values)):
        for k in range(len(placed.contributions)):
            if placed.factors[i, k] != 0:
                g = values[i, placed.contributions[k, RESULT]]
                rows[placed.rows[i, k]] += _coefficient(placed, i, k, duration) * g


# The dynamics block


@loop
def dynamics_block(
    placed: PlacementArrays,
    jacobian: FloatTable,
    duration: float,
    objective_row: int,
    gradient: Floats,
    out: Floats,
    pattern: IndexTable,
    position: int,
) -> int:
    """Write the dynamics block, a·T·∂g/∂(x, u, p). The objective's part is added to `gradient`.

    An entry of the function's `jacobian` that is not finite is set to zero, in place, if it cannot
    matter: if its input is pinned, or its result contributes nothing.
    """
    for i in range(len(jacobian)):
        for e in range(len(placed.jacobian_entries)):
            k, j = placed.jacobian_entries[e, 0], placed.jacobian_entries[e, 1]
            if not math.isfinite(jacobian[i, e]) and (
                k < 0 or placed.pinned[i, j] or placed.factors[i, k] == 0
            ):
                jacobian[i, e] = 0.0
            if k >= 0 and placed.columns[i, j] >= 0:
                row, column = placed.rows[i, k], placed.columns[i, j]
                value = _coefficient(placed, i, k, duration) * jacobian[i, e] * placed.scale[j]
                if row == objective_row:
                    gradient[column] += value
                else:
                    position = _put(out, pattern, position, row, column, value)
    return position


# The time columns


@inner
def t0_column(a: float, duration: float, tau: float, g: float, dg_dt: float, scale: float) -> float:
    """One entry of the t0 column: ∂(a·T·g)/∂t0 = −a·g + (1 − τ)·a·T·∂g/∂t, times t0's scale."""
    return -scale * a * g + scale * (1 - tau) * (a * duration) * dg_dt


@inner
def tf_column(a: float, duration: float, tau: float, g: float, dg_dt: float, scale: float) -> float:
    """One entry of the tf column: ∂(a·T·g)/∂tf = a·g + τ·a·T·∂g/∂t, times tf's scale."""
    return scale * a * g + scale * tau * (a * duration) * dg_dt


@loop
def time_columns(
    placed: PlacementArrays,
    values: FloatTable,
    jacobian: FloatTable,
    duration: float,
    objective_row: int,
    gradient: Floats,
    out: Floats,
    pattern: IndexTable,
    position: int,
) -> int:
    """Write the columns of t0 and tf, if free. The objective's part is added to `gradient`."""
    for end in range(2):
        column, scale = placed.time_columns[end], placed.time_scale[end]
        if column < 0:
            continue
        for i in range(len(values)):
            tau = placed.tau[i]
            for k in range(len(placed.contributions)):
                timed, e = placed.contributions[k, TIMED], placed.contributions[k, DG_DT]
                if not timed and e < 0:
                    continue
                # Without the factor T, the term in g drops out and 1 takes the place of T.
                g = values[i, placed.contributions[k, RESULT]] if timed else 0.0
                span = duration if timed else 1.0
                dg_dt = jacobian[i, e] if e >= 0 else 0.0
                if end == TF:
                    value = tf_column(placed.factors[i, k], span, tau, g, dg_dt, scale)
                else:
                    value = t0_column(placed.factors[i, k], span, tau, g, dg_dt, scale)
                if placed.rows[i, k] == objective_row:
                    gradient[column] += value
                else:
                    position = _put(out, pattern, position, placed.rows[i, k], column, value)
    return position


# The Hessian of the Lagrangian


@loop
def weigh_results(
    placed: PlacementArrays, multipliers: Floats, duration: float, weights: FloatTable
) -> None:
    """Fill `weights` with y·a·T, the weight of each result in the Lagrangian at each point."""
    for i in range(len(weights)):
        for k in range(len(placed.contributions)):
            weight = multipliers[placed.rows[i, k]] * _coefficient(placed, i, k, duration)
            weights[i, placed.contributions[k, RESULT]] = weight


@inner
def _time_derivatives(placed: PlacementArrays, i: int, end: int) -> tuple[float, float]:
    """The derivatives of T, and of t at point i, in the scaled variable of t0 or tf."""
    scale, tau = placed.time_scale[end], placed.tau[i]
    return (scale, scale * tau) if end == TF else (-scale, scale * (1 - tau))


@loop
def lagrangian_hessian(
    placed: PlacementArrays,
    jacobian: FloatTable,
    hessian: FloatTable,
    multipliers: Floats,
    work: FloatTable,
    out: Floats,
    pattern: IndexTable,
    position: int,
) -> int:
    """Write the lower triangle of the Hessian of the Lagrangian L = ∑ y·a·T·g.

    `hessian` holds H = ∑_k y·a·T·∂²g at each point, which is the block in (x, u, p). The entries
    in the times are analytic. Let S = ∑_k y·a·g over the timed contributions, let r and s each be
    t0 or tf, and let a subscript denote a derivative. Then each point adds, for an input j,

        L_jr = T_r·S_j + t_r·H_jt
        L_rs = (T_r·t_s + T_s·t_r)·S_t + t_r·t_s·H_tt.
    """
    s_gradient, h_time = work[0], work[1]  # S_j and H_jt
    time = placed.time_input
    column_t0, column_tf = placed.time_columns[T0], placed.time_columns[TF]
    t0_t0 = t0_tf = tf_tf = 0.0
    for i in range(len(hessian)):
        for j in range(len(placed.scale)):
            s_gradient[j] = h_time[j] = 0.0

        # The block in (x, u, p).
        for e in range(len(placed.hessian_entries)):
            a, b, value = placed.hessian_entries[e, 0], placed.hessian_entries[e, 1], hessian[i, e]
            if not math.isfinite(value) and (placed.pinned[i, a] or placed.pinned[i, b]):
                value = 0.0
            first, second = placed.columns[i, a], placed.columns[i, b]
            if first >= 0 and second >= 0:
                value *= placed.scale[a] * placed.scale[b]
                position = _put_lower(out, pattern, position, first, second, value)
            elif a == time or b == time:
                h_time[b if a == time else a] = value
        if column_t0 < 0 and column_tf < 0:
            continue

        # L_jr.
        for e in range(len(placed.jacobian_entries)):
            k, j = placed.jacobian_entries[e, 0], placed.jacobian_entries[e, 1]
            if k >= 0 and placed.contributions[k, TIMED]:
                weight = multipliers[placed.rows[i, k]] * placed.factors[i, k]
                s_gradient[j] += weight * jacobian[i, e]
        for end in range(2):
            time_column = placed.time_columns[end]
            if time_column < 0:
                continue
            d_duration, d_time = _time_derivatives(placed, i, end)
            for j in range(len(placed.scale)):
                column = placed.columns[i, j]
                if placed.coupled_to_time[j] and column >= 0:
                    value = (d_duration * s_gradient[j] + d_time * h_time[j]) * placed.scale[j]
                    position = _put_lower(out, pattern, position, column, time_column, value)

        # L_rs, summed over the points.
        duration_0, time_0 = _time_derivatives(placed, i, T0)
        duration_f, time_f = _time_derivatives(placed, i, TF)
        s_t, h_tt = s_gradient[time], h_time[time]
        t0_t0 += (2 * s_t * duration_0 + h_tt * time_0) * time_0
        t0_tf += s_t * (duration_0 * time_f + duration_f * time_0) + h_tt * time_0 * time_f
        tf_tf += (2 * s_t * duration_f + h_tt * time_f) * time_f
    if column_t0 >= 0:
        position = _put(out, pattern, position, column_t0, column_t0, t0_t0)
    if column_t0 >= 0 and column_tf >= 0:
        position = _put_lower(out, pattern, position, column_t0, column_tf, t0_tf)
    if column_tf >= 0:
        position = _put(out, pattern, position, column_tf, column_tf, tf_tf)
    return position
