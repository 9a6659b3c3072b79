"""The Newton system of the slack form: its factorization, inertia and refined solution.

    [ W + diag(variable_diagonal)   Jᵀ                  ] [dv]   [variable side]
    [ J                             -diag(row_diagonal) ] [dy] = [row side     ]

Slacks, and inequality rows outside the border, are folded into W. There are three ways to solve
the rest, each tried when the one before is inaccurate: condensing, a pivoted factorization of each
whole stage, and a general sparse LU.
"""

from functools import cached_property
from typing import Any

import numpy as np

from frpm.solvers.native import sweeps
from frpm.solvers.native.plan import DEFECT, FIRST, OTHER, PASSED, STATE, make_plan, pairs_within
from frpm.solvers.native.slack_form import SlackForm
from frpm.solvers.nlp import NO_BLOCK

# Adding this multiple of CᵀC for the end conditions C changes no step, and keeps the last
# segments' pivots regular when only those conditions hold the controls.
END_PENALTY = 1.0
GOOD_RESIDUAL, USABLE_RESIDUAL = 1e-10, 1e-6
MOST_REFINEMENTS = 6


class _Elimination:
    """One order of elimination, with the storage for its factors."""

    def __init__(self, system: "NewtonSystem", condense: bool) -> None:
        block = system.block if condense else np.full_like(system.block, NO_BLOCK)
        is_row = np.arange(len(block)) >= system.form.variable_count
        kind = np.where(block == NO_BLOCK, OTHER, np.where(is_row, DEFECT, STATE))
        kept = np.flatnonzero(system.kept)
        stage = np.unique(system.stage[kept], return_inverse=True)[1]
        order = np.lexsort((block[kept], kind[kept], stage))
        self.order = kept[order]
        position = np.empty(len(block), dtype=np.int64)
        position[self.order] = np.arange(len(kept))
        first, second = system.pattern
        used = system.kept[first] & system.kept[second]
        used[system.diagonal_start :][kind == DEFECT] = False
        sources = np.flatnonzero(used)
        entries = position[first[sources]], position[second[sources]], sources
        self.plan = make_plan(stage[order], kind[self.order], block[self.order], entries, len(used))
        self.factors = sweeps.Factors.allocate(self.plan)
        self.values = np.empty(self.plan.stages[-1, PASSED])

    def factor(self, parts: list[np.ndarray]) -> int:
        np.concatenate(parts, out=self.values[: sum(map(len, parts))])
        return sweeps.factor(self.plan, self.values, self.factors)

    def solve(self, right: np.ndarray) -> np.ndarray:
        out = np.zeros(self.plan.stages[-1, FIRST])
        sweeps.solve(self.plan, self.values, self.factors, right[self.order], out)
        solution = np.zeros(len(right))
        solution[self.order] = out
        return solution


class _SparseLU:
    """Pivots across stages, at a far higher cost, and tells no inertia."""

    def __init__(self, system: "NewtonSystem", parts: list[np.ndarray]) -> None:
        from scipy.sparse import coo_array, diags_array
        from scipy.sparse.linalg import splu

        self.kept = np.flatnonzero(system.kept)
        half = coo_array((np.concatenate(parts), system.pattern)).tocsr()[self.kept][:, self.kept]
        self.lu = splu((half + half.T - diags_array(half.diagonal())).tocsc())

    def solve(self, right: np.ndarray) -> np.ndarray:
        solution = np.zeros(len(right))
        solution[self.kept] = self.lu.solve(right[self.kept])
        return solution


class NewtonSystem:
    def __init__(self, form: SlackForm) -> None:
        self.form = form
        nlp, structure, n = form.nlp, form.nlp.structure, form.variable_count
        rows, columns = nlp.jacobian_pattern
        is_inequality = nlp.row_lower < nlp.row_upper
        self._folded = is_inequality & ~structure.border_rows
        self._penalized = ~is_inequality & structure.end_rows
        self.kept = np.concatenate([form.free[:n], ~self._folded])
        self.block = np.concatenate([structure.variable_block, structure.row_block])
        self.expected_negative = int(np.count_nonzero(~self._folded))

        border = structure.variable_stage.max() + 1
        row_stage = np.full(form.row_count, border - 1)
        reached = np.where(form.free[:n], structure.variable_stage, border)
        np.minimum.at(row_stage, rows, reached[columns])
        row_stage[structure.border_rows] = border - 1
        self.stage = np.concatenate([structure.variable_stage, row_stage])

        squared = np.flatnonzero((self._folded | self._penalized)[rows])
        self._squared = squared[np.argsort(rows[squared], kind="stable")]
        self._squared_pattern = rows[self._squared], columns[self._squared]
        a, b = (self._squared[k] for k in pairs_within(np.bincount(rows[squared])))
        self._pairs, self._pair_rows = (a, b), rows[a]
        # Two entries in one place meet twice in the square of their sum.
        self._pair_counts = np.where((columns[a] == columns[b]) & (a != b), 2.0, 1.0)
        every = np.arange(len(self.kept))
        self.pattern = (
            np.concatenate([nlp.hessian_pattern[0], rows + n, columns[a], every]),
            np.concatenate([nlp.hessian_pattern[1], columns, columns[b], every]),
        )
        self.diagonal_start = len(self.pattern[0]) - len(every)
        self._off_diagonal = np.not_equal(*nlp.hessian_pattern)
        self._method: Any = None

    @cached_property
    def _condensed(self) -> _Elimination:
        return _Elimination(self, condense=True)

    @cached_property
    def _pivoted(self) -> _Elimination:
        return _Elimination(self, condense=False)

    def factor(
        self,
        hessian: np.ndarray,
        jacobian: np.ndarray,
        variable_diagonal: np.ndarray,
        row_diagonal: np.ndarray,
    ) -> int | None:
        """Return how many negative eigenvalues there are beyond one for each row.

        Zero means that the step minimizes its model. None means that the matrix is singular.
        """
        form, n = self.form, self.form.variable_count
        self._hessian, self._jacobian = hessian, jacobian
        self._variable_diagonal, self._row_diagonal = variable_diagonal, row_diagonal
        softness = row_diagonal.copy()
        softness[form.inequalities] += 1 / variable_diagonal[n:]
        # A penalty on a soft row would change the step, so it yields as the row softens.
        penalty = self._penalized * END_PENALTY / (1 + 2 * END_PENALTY * softness)
        self._stiffness = np.divide(1, softness, out=penalty.copy(), where=self._folded)
        self._multiplier_ratio = 1 - penalty * softness
        a, b = self._pairs
        products = self._stiffness[self._pair_rows] * self._pair_counts * jacobian[a] * jacobian[b]
        softness /= -self._multiplier_ratio
        self._parts = [hessian, jacobian, products, variable_diagonal[:n], softness]
        if not row_diagonal[form.nlp.structure.row_block != NO_BLOCK].any():
            self._method = self._condensed
            negative = self._condensed.factor(self._parts)
            if negative != sweeps.UNSTABLE:
                return self._surplus(negative)
        self._method = self._pivoted
        return self._surplus(self._pivoted.factor(self._parts))

    def _surplus(self, negative: int) -> int | None:
        return None if negative == sweeps.SINGULAR else negative - self.expected_negative

    def solve(self, variable_side: np.ndarray, row_side: np.ndarray) -> np.ndarray | None:
        """Return dv and dy, joined; None if no method gives a usable residual."""
        right = np.concatenate([variable_side * self.form.free, row_side])
        while True:
            solution, residual = self._refined(right)
            if residual <= USABLE_RESIDUAL:
                return solution
            if not self._escalate():
                return None

    def _escalate(self) -> bool:
        if isinstance(self._method, _SparseLU):
            return False
        if self._method is not self._pivoted:
            self._method = self._pivoted
            return self._surplus(self._pivoted.factor(self._parts)) == 0
        try:
            self._method = _SparseLU(self, self._parts)
        except RuntimeError:  # exactly singular
            return False
        return True

    def _refined(self, right: np.ndarray) -> tuple[np.ndarray, float]:
        size = np.abs(right).max()
        best, best_error = np.zeros(len(right)), np.inf if size else 0.0
        remainder = right
        for _ in range(MOST_REFINEMENTS if size else 0):
            solution = best + self._solve_once(remainder)
            remainder = right - self._times(solution)
            error = np.abs(remainder).max() / (size + min(np.abs(solution).max(), 1e6 * size))
            improved = error < 0.5 * best_error
            if error < best_error:
                best, best_error = solution, error
            if not improved or error <= GOOD_RESIDUAL:
                break
        return best, best_error

    def _solve_once(self, right: np.ndarray) -> np.ndarray:
        form, n, size = self.form, self.form.variable_count, len(self.form.free)
        slack_side, slack_diagonal = right[n:size], self._variable_diagonal[n:]
        reduced = np.concatenate([right[:n], right[size:]])
        row_side = reduced[n:]
        row_side[form.inequalities] += slack_side / slack_diagonal
        rows, columns = self._squared_pattern
        entries = self._jacobian[self._squared]
        sweeps.add_product(columns, rows, entries, self._stiffness * row_side, reduced)

        solution = self._method.solve(reduced)
        dz, dy = solution[:n], solution[n:] / self._multiplier_ratio
        change = np.zeros(form.row_count)
        sweeps.add_product(rows, columns, entries, dz, change)
        dy = np.where(self._folded, self._stiffness * (change - row_side), dy)
        return np.concatenate([dz, (slack_side + dy[form.inequalities]) / slack_diagonal, dy])

    def _times(self, solution: np.ndarray) -> np.ndarray:
        form = self.form
        dv, dy = solution[: len(form.free)], solution[len(form.free) :]
        top = self._variable_diagonal * dv + form.transpose_times(self._jacobian, dy)
        first, second = form.nlp.hessian_pattern
        sweeps.add_product(first, second, self._hessian, dv, top)
        sweeps.add_product(second, first, self._hessian * self._off_diagonal, dv, top)
        bottom = form.times(self._jacobian, dv) - self._row_diagonal * dy
        return np.concatenate([top * form.free, bottom])
