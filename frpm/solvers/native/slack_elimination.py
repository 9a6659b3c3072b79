"""Reduce the KKT system by eliminating its slacks and inequality constraints, and expand it again.

With the variables z and the slacks s written apart, and with the given diagonals D, the full system
has these equations, for the row J_i of the Jacobian of constraint i:

    (W + D_z) Δz + ∑_i J_iᵀ Δy_i = r_z
    D_s Δs_i − Δy_i = r_s
    J_i Δz − Δs_i − D_y Δy_i = r_y.

The second gives Δs_i = (r_s + Δy_i) / D_s, which turns the third into

    J_i Δz − e_i Δy_i = r_i,   with e_i = D_y + 1/D_s and r_i = r_y + r_s/D_s.

An equality constraint has no slack, so e_i = D_y and r_i = r_y. Adding ρ_i J_iᵀ times this equation
to the first changes no solution, and gives the reduced system

    (W + D_z + ∑_i ρ_i J_iᵀJ_i) Δz + ∑_i J_iᵀ u_i = r_z + ∑_i ρ_i J_iᵀ r_i
    J_i Δz − e_i / (1 − ρ_i e_i) · u_i = r_i,   in the unknowns u_i = (1 − ρ_i e_i) Δy_i.

A row with ρ_i > 0 is called squared. There are three kinds of constraint:

- Eliminated, with ρ_i = 1/e_i: the inequalities outside the border. Then u_i and its equation drop
  out, and afterwards Δy_i = ρ_i (J_i Δz − r_i).
- Penalized, with ρ_i near END_PENALTY: the equality conditions at the ends. Their multipliers are
  eliminated last, so without this term the last segments' pivots would be singular where only
  those conditions determine the controls.
- All others, with ρ_i = 0.

A full vector holds (z, s, y). A reduced vector holds (z, u), with unused places for the fixed
variables and the eliminated constraints.
"""

import math
from dataclasses import dataclass

import numpy as np

from frpm.jit.loops import Flags, Floats, IndexTable, Indices, loop
from frpm.jit.views import Struct

# ρ of a penalized constraint that is not regularized. It has the size of a scaled Hessian.
END_PENALTY = 1.0
# A residual is measured against the solution too, up to this multiple of the right side. The limit
# keeps the huge solution of a nearly singular system from looking accurate.
MAX_SOLUTION_RATIO = 1e6


@dataclass(frozen=True, eq=False)
class Reduction(Struct):
    """The tables that relate the full system to the reduced one.

    The reduced matrix is a list of values: those of W, those of the Jacobian, the products in
    ρ_i J_iᵀJ_i, and the diagonal. Only one of each symmetric pair is listed.
    """

    pattern: IndexTable  # the two indices of each value, in a reduced vector
    hessian_count: int
    jacobian_count: int
    variable_count: int
    squared: Indices  # the Jacobian's entries in the squared rows
    pairs: IndexTable  # the two of those entries that make each product
    inequalities: Indices  # the constraint of each slack
    free: Flags  # for each variable and slack, whether it can move
    eliminated: Flags  # for each constraint
    penalized: Flags  # for each constraint


@dataclass(frozen=True, eq=False)
class Diagonals(Struct):
    """What `assemble` finds besides the values of the reduced matrix."""

    given: Floats  # (D_z, D_s, D_y)
    rho: Floats  # ρ
    multiplier_ratio: Floats  # u / Δy, for the constraints that are not eliminated

    @classmethod
    def allocate(cls, reduction: Reduction) -> "Diagonals":
        count = len(reduction.eliminated)
        return cls(np.empty(len(reduction.free) + count), np.empty(count), np.empty(count))


@loop
def assemble(
    reduction: Reduction,
    hessian: Floats,
    jacobian: Floats,
    variable_diagonal: Floats,
    constraint_diagonal: Floats,
    values: Floats,
    diagonals: Diagonals,
) -> None:
    """Fill `values` with the reduced matrix. `variable_diagonal` is (D_z, D_s)."""
    n, primal_count = reduction.variable_count, len(variable_diagonal)
    start = reduction.hessian_count
    jacobian_values, products = values[start:], values[start + len(jacobian) :]
    diagonal = products[reduction.pairs.shape[1] :]

    # A second derivative that is not finite is left out, which can only slow convergence.
    for k in range(len(hessian)):
        values[k] = hessian[k] if math.isfinite(hessian[k]) else 0.0
    for k in range(len(jacobian)):
        jacobian_values[k] = jacobian[k]
    for j in range(primal_count):
        diagonals.given[j] = variable_diagonal[j]
    for j in range(n):
        diagonal[j] = variable_diagonal[j]

    e = diagonal[n:]  # until the last of these loops turns it into −e / (1 − ρe)
    for i in range(len(constraint_diagonal)):
        diagonals.given[primal_count + i] = e[i] = constraint_diagonal[i]
    for k in range(len(reduction.inequalities)):
        e[reduction.inequalities[k]] += 1 / variable_diagonal[n + k]
    for i in range(len(constraint_diagonal)):
        # The penalty falls as e grows, which keeps 1 − ρe above a half.
        penalty = END_PENALTY / (1 + 2 * END_PENALTY * e[i]) if reduction.penalized[i] else 0.0
        diagonals.rho[i] = 1 / e[i] if reduction.eliminated[i] else penalty
        diagonals.multiplier_ratio[i] = 1 - penalty * e[i]
        e[i] /= -diagonals.multiplier_ratio[i]

    rows, columns = reduction.pattern[0][start:], reduction.pattern[1][start:]
    for k in range(reduction.pairs.shape[1]):
        a, b = reduction.pairs[0, k], reduction.pairs[1, k]
        # Entries that share a place are summed, and the square of a + b has the term 2ab.
        count = 2.0 if a != b and columns[a] == columns[b] else 1.0
        products[k] = count * diagonals.rho[rows[a] - n] * jacobian[a] * jacobian[b]


@loop
def reduce_right_side(
    reduction: Reduction,
    values: Floats,
    diagonals: Diagonals,
    right: Floats,
    reduced: Floats,
    constraint_side: Floats,
) -> None:
    """From the full right side `right`, fill in the `reduced` one, and r_i in `constraint_side`."""
    n, primal_count = reduction.variable_count, len(reduction.free)
    for j in range(n):
        reduced[j] = right[j]
    for i in range(len(constraint_side)):
        constraint_side[i] = right[primal_count + i]
    for k in range(len(reduction.inequalities)):
        constraint_side[reduction.inequalities[k]] += right[n + k] / diagonals.given[n + k]
    for i in range(len(constraint_side)):
        reduced[n + i] = constraint_side[i]
    for k in range(len(reduction.squared)):
        entry = reduction.hessian_count + reduction.squared[k]
        i, j = reduction.pattern[0, entry] - n, reduction.pattern[1, entry]
        reduced[j] += values[entry] * diagonals.rho[i] * constraint_side[i]


@loop
def expand_solution(
    reduction: Reduction,
    values: Floats,
    diagonals: Diagonals,
    right: Floats,
    reduced: Floats,
    constraint_side: Floats,
    solution: Floats,
) -> None:
    """Recover (Δz, Δs, Δy) from the `reduced` solution, and add it to `solution`.

    `right` and `constraint_side` are as `reduce_right_side` left them. `reduced` is overwritten.
    """
    n, primal_count = reduction.variable_count, len(reduction.free)
    for j in range(n):
        reduced[j] = reduced[j] if reduction.free[j] else 0.0
        solution[j] += reduced[j]
    dy = reduced[n:]
    for i in range(len(constraint_side)):
        dy[i] /= diagonals.multiplier_ratio[i]
        if reduction.eliminated[i]:
            dy[i] = -diagonals.rho[i] * constraint_side[i]
    for k in range(len(reduction.squared)):
        entry = reduction.hessian_count + reduction.squared[k]
        i = reduction.pattern[0, entry] - n
        if reduction.eliminated[i]:
            dy[i] += diagonals.rho[i] * values[entry] * reduced[reduction.pattern[1, entry]]
    for k in range(len(reduction.inequalities)):
        slack = n + k
        solution[slack] += (right[slack] + dy[reduction.inequalities[k]]) / diagonals.given[slack]
    for i in range(len(constraint_side)):
        solution[primal_count + i] += dy[i]


@loop
def full_residual(
    reduction: Reduction,
    values: Floats,
    diagonals: Diagonals,
    right: Floats,
    solution: Floats,
    residual: Floats,
) -> float:
    """Fill `residual` with `right` less the full matrix times `solution`.

    Returns its relative size, ‖residual‖∞ / (‖right‖∞ + ‖solution‖∞), or infinity if it is not
    finite. The equations of fixed variables do not count.
    """
    n, primal_count = reduction.variable_count, len(reduction.free)
    start = reduction.hessian_count
    # The diagonal.
    for j in range(len(right)):
        product = diagonals.given[j] * solution[j]
        residual[j] = right[j] - product if j < primal_count else right[j] + product
    # W.
    rows, columns = reduction.pattern[0], reduction.pattern[1]
    for k in range(start):
        residual[rows[k]] -= values[k] * solution[columns[k]]
        if rows[k] != columns[k]:
            residual[columns[k]] -= values[k] * solution[rows[k]]
    # The Jacobian. Views that skip the slacks take a constraint's index in a reduced vector.
    shifted_residual, shifted_solution = residual[primal_count - n :], solution[primal_count - n :]
    rows, columns, jacobian = rows[start:], columns[start:], values[start:]
    for k in range(reduction.jacobian_count):
        shifted_residual[rows[k]] -= jacobian[k] * solution[columns[k]]
        residual[columns[k]] -= jacobian[k] * shifted_solution[rows[k]]
    # The slacks' entries in the Jacobian, which are −1.
    for k in range(len(reduction.inequalities)):
        residual[primal_count + reduction.inequalities[k]] += solution[n + k]
        residual[n + k] += solution[primal_count + reduction.inequalities[k]]

    residual_norm = right_norm = solution_norm = total = 0.0
    for j in range(len(right)):
        if j < primal_count and not reduction.free[j]:
            residual[j] = 0.0
            continue
        total += residual[j]  # a sum keeps a NaN, which `max` may drop
        residual_norm = max(residual_norm, abs(residual[j]))
        right_norm = max(right_norm, abs(right[j]))
        solution_norm = max(solution_norm, abs(solution[j]))
    if not math.isfinite(total):
        return math.inf
    if not right_norm:
        return 0.0
    return residual_norm / (right_norm + min(solution_norm, MAX_SOLUTION_RATIO * right_norm))
