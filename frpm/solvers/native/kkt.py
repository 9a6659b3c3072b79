"""The KKT system of the slack form: its factorization, its inertia and its refined solution.

    [ W + diag(variable_diagonal)   Jᵀ                         ] [ Δv ]   [ variable_side   ]
    [ J                             −diag(constraint_diagonal) ] [ Δy ] = [ constraint_side ]

`barrier` defines the symbols. The slacks, and the inequality constraints outside the border, are
eliminated first (`slack_elimination`). There are three ways to factor the reduced system, and each
is tried when the one before is inaccurate:

1. Condensing (`kkt_numeric`): the defects eliminate the states of each segment. It fails where the
   dynamics are unstable over a long segment, and it cannot take regularized defects.
2. The same recursion over the stages, with each stage factored whole, with pivoting.
3. A general sparse LU, which can also pivot between stages.

Each solution is improved by iterative refinement against the full system, whose residual also
shows when a factorization is inaccurate.
"""

import numpy as np

from frpm.forks import cached_property
from frpm.jit import IndexTable, Indices, Integers, indices, loop
from frpm.solvers.native import kkt_numeric
from frpm.solvers.native.barrier import SlackForm
from frpm.solvers.native.kkt_symbolic import DEFECT, OTHER, STATE, make_plan
from frpm.solvers.native.slack_elimination import (
    Reduction,
    assemble,
    expand_solution,
    full_residual,
    reduce_right_side,
)
from frpm.solvers.nlp import NO_BLOCK, pairs_within

# Iterative refinement stops at this relative residual (IPOPT's residual_ratio_max).
GOOD_RESIDUAL = 1e-10
# A solution with a larger relative residual than this is rejected, and the next method is tried.
USABLE_RESIDUAL = 1e-6
# The solves with one set of factors for one right side, the first among them.
MAX_REFINEMENTS = 6
# Refinement also stops when a step fails to cut the residual to this fraction.
REFINEMENT_PROGRESS = 0.5


class KKTSystem:
    """The KKT matrix of one NLP. Its pattern is analysed once; `factor` takes each set of values.

    Attributes:
        kept: For each variable and then each constraint, whether the reduced system has it.
        stage, block: The stage and the block of each of those, as `Structure` defines them.
        reduction: The tables that lead from the full system to the reduced one.
    """

    def __init__(self, form: SlackForm) -> None:
        self.form = form
        nlp, structure = form.nlp, form.nlp.structure
        n, m = form.variable_count, form.constraint_count
        is_inequality = nlp.row_lower < nlp.row_upper
        eliminated = is_inequality & ~structure.border_rows
        penalized = ~is_inequality & structure.end_rows
        self.kept = np.concatenate([form.free[:n], ~eliminated])
        self.block = np.concatenate([structure.variable_block, structure.row_block])
        self._expected_negative = m - int(np.count_nonzero(eliminated))
        self._is_defect = structure.row_block != NO_BLOCK

        # A constraint joins the first stage in which it has a free variable.
        border = structure.variable_stage.max()
        variable_stage = np.where(form.free[:n], structure.variable_stage, border)
        constraint_stage = np.full(m, border)
        is_squared = (eliminated | penalized).astype(np.int64)
        squared = np.empty(form.jacobian_pattern.shape[1], dtype=np.uint32)
        count = _scan_jacobian(
            form.jacobian_pattern, variable_stage, is_squared, constraint_stage, squared
        )
        constraint_stage[structure.border_rows] = _stages_of_border_rows(form, variable_stage)
        self.stage = np.concatenate([structure.variable_stage, constraint_stage])

        self.reduction = _reduction_of(form, squared[:count], eliminated, penalized)
        self._reduced, self._constraint_side = np.empty(n + m), np.empty(m)
        self._residual = np.empty(len(form.free) + m)
        self._method: _StagewiseFactorization | _SparseLU  # the one that holds the current factors

    @cached_property
    def _condensed(self) -> "_StagewiseFactorization":
        return _StagewiseFactorization(self, condense=True)

    @cached_property
    def _pivoted(self) -> "_StagewiseFactorization":
        return _StagewiseFactorization(self, condense=False)

    def factor(
        self,
        hessian: np.ndarray,
        jacobian: np.ndarray,
        variable_diagonal: np.ndarray,
        constraint_diagonal: np.ndarray,
    ) -> int | None:
        """Factor the matrix, and return its negative eigenvalues beyond one for each constraint.

        A surplus of zero is the inertia of a minimum. None means that the matrix is singular.
        """
        self._matrix = hessian, jacobian, variable_diagonal, constraint_diagonal
        defects_are_regularized = constraint_diagonal @ self._is_defect
        if not defects_are_regularized:
            negative = self._factor_with(self._condensed)
            if negative != kkt_numeric.UNSTABLE:
                return self._surplus(negative)
        return self._surplus(self._factor_with(self._pivoted))

    def solve(self, variable_side: np.ndarray, constraint_side: np.ndarray) -> np.ndarray | None:
        """Return Δv and Δy, joined, or None if no method gives a usable residual."""
        right_side = np.concatenate([variable_side, constraint_side])
        while True:
            solution, error = self._refined_solution(right_side)
            if error <= USABLE_RESIDUAL:
                return solution
            if not self._factor_with_next_method():
                return None

    def solve_unrefined(self, variable_side: np.ndarray, constraint_side: np.ndarray) -> np.ndarray:
        """`solve` with no refinement and no check, for an iteration that corrects itself."""
        right_side = np.concatenate([variable_side, constraint_side])
        return self._add_solution(right_side, np.zeros(len(right_side)))

    def _factor_with(self, method: "_StagewiseFactorization") -> int:
        self._method = method
        assemble(self.reduction, *self._matrix, method.values)
        return kkt_numeric.factor(method.plan, method.factors)

    def _surplus(self, negative: int) -> int | None:
        return None if negative == kkt_numeric.SINGULAR else negative - self._expected_negative

    def _factor_with_next_method(self) -> bool:
        """Factor the same matrix by a more stable method. False if none is left, or it fails."""
        if isinstance(self._method, _SparseLU):
            return False
        if self._method is not self._pivoted:
            return self._surplus(self._factor_with(self._pivoted)) == 0
        try:
            self._method = _SparseLU(self, self._method.values)
        except RuntimeError:  # exactly singular
            return False
        return True

    def _add_solution(self, right_side: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """Solve once with the current factors, add the result to `solution`, and return that."""
        reduction, values = self.reduction, self._method.values
        reduced, constraint_side = self._reduced, self._constraint_side
        reduce_right_side(reduction, values, right_side, reduced, constraint_side)
        self._method.solve(reduced)
        expand_solution(reduction, values, right_side, reduced, constraint_side, solution)
        return solution

    def _refined_solution(self, right_side: np.ndarray) -> tuple[np.ndarray, float]:
        """The best solution that iterative refinement finds, and its relative residual."""
        best, best_error, residual = np.zeros(len(right_side)), np.inf, right_side
        values = self._method.values
        for _ in range(MAX_REFINEMENTS):
            solution = self._add_solution(residual, best.copy())
            residual = self._residual
            error = full_residual(self.reduction, values, right_side, solution, residual)
            made_progress = error < REFINEMENT_PROGRESS * best_error
            if error < best_error:
                best, best_error = solution, error
            if not made_progress or error <= GOOD_RESIDUAL:
                break
        return best, best_error


class _StagewiseFactorization:
    """An order of elimination, stage by stage, with the storage for its factors.

    Without `condense` no unknown counts as a state or a defect, so each stage is factored whole.
    """

    def __init__(self, system: KKTSystem, condense: bool) -> None:
        (kept,) = system.kept.nonzero()
        block = system.block[kept] if condense else np.full(len(kept), NO_BLOCK)
        kind = np.where(kept < system.form.variable_count, STATE, DEFECT)
        kind[block == NO_BLOCK] = OTHER
        stage = system.stage[kept]
        stage = (np.bincount(stage) > 0).cumsum()[stage] - 1  # renumbered without the empty ones
        # One key sorts by stage, then by the three kinds, then by block.
        key = (3 * stage + kind) * (block.max(initial=0) + 2) + block
        band_order = system.form.nlp.structure.band_order
        order = (
            key.argsort(kind="stable")
            if band_order is None
            else np.lexsort((band_order[kept], key))
        )
        self.order = indices(kept[order])
        position = np.full(len(system.kept), -1)
        position[self.order] = np.arange(len(kept))
        pattern = system.reduction.pattern
        self.plan = make_plan(stage[order], kind[order], block[order], position, pattern)
        self.factors = kkt_numeric.Factors.allocate(self.plan)
        self.values, self._work = self.factors.values, np.empty(2 * len(kept))

    def solve(self, vector: np.ndarray) -> None:
        """Overwrite a right side of the reduced system with its solution."""
        kkt_numeric.solve(self.plan, self.factors, self.order, vector, self._work)


class _SparseLU:
    """SciPy's sparse LU of the reduced matrix. It costs far more, and does not give the inertia."""

    def __init__(self, system: KKTSystem, values: np.ndarray) -> None:
        from scipy.sparse import coo_array, diags_array
        from scipy.sparse.linalg import splu

        self.values, self.kept = values, np.flatnonzero(system.kept)
        rows, columns = system.reduction.pattern.astype(np.int64)
        half = coo_array((values[: len(rows)], (rows, columns))).tocsr()[self.kept][:, self.kept]
        self.lu = splu((half + half.T - diags_array(half.diagonal())).tocsc())

    def solve(self, vector: np.ndarray) -> None:
        """Overwrite a right side of the reduced system with its solution."""
        vector[self.kept] = self.lu.solve(vector[self.kept])


def _stages_of_border_rows(form: SlackForm, variable_stage: np.ndarray) -> np.ndarray | int:
    """The closing stage after all of each one's variables that are not in the border."""
    structure, (rows, columns) = form.nlp.structure, form.jacobian_pattern
    border = int(structure.variable_stage.max())
    if structure.closing_stage is None:
        return border
    counts = structure.border_rows[rows] & (variable_stage[columns] < border)
    last = np.full(form.constraint_count, -1)  # which finds the border's own closing stage
    np.maximum.at(last, rows[counts], variable_stage[columns[counts]])
    return structure.closing_stage[last[structure.border_rows]]


@loop
def _scan_jacobian(
    pattern: IndexTable,
    variable_stage: Integers,
    is_squared: Integers,
    constraint_stage: Integers,
    squared: Indices,
) -> int:
    """Lower each constraint's stage to the first among its variables.

    Also lists in `squared` the entries of the rows that `is_squared` marks. Returns their count.
    """
    count = 0
    for e in range(pattern.shape[1]):
        row, column = pattern[0, e], pattern[1, e]
        constraint_stage[row] = min(constraint_stage[row], variable_stage[column])
        if is_squared[row]:
            squared[count] = e
            count += 1
    return count


def _reduction_of(
    form: SlackForm, squared: np.ndarray, eliminated: np.ndarray, penalized: np.ndarray
) -> Reduction:
    """Lay out the reduced matrix, given the Jacobian's entries in the rows that are squared."""
    n, m, hessian_pattern = form.variable_count, form.constraint_count, form.nlp.hessian_pattern
    rows, columns = form.jacobian_pattern
    squared = squared[rows[squared].argsort(kind="stable")]
    pairs = squared[np.array(pairs_within(np.bincount(rows[squared])))]
    hessian_count, jacobian_count = len(hessian_pattern[0]), len(rows)
    entry_count = hessian_count + jacobian_count + pairs.shape[1] + n + m
    pattern = np.empty((2, entry_count), dtype=np.uint32)
    for axis, jacobian_indices in enumerate((rows + np.uint32(n), columns)):
        parts = hessian_pattern[axis], jacobian_indices, columns[pairs[axis]], np.arange(n + m)
        np.concatenate(parts, out=pattern[axis], casting="unsafe")
    return Reduction(
        pattern=pattern,
        hessian_count=hessian_count,
        jacobian_count=jacobian_count,
        variable_count=n,
        squared=squared,
        pairs=pairs,
        inequalities=form.inequalities,
        free=form.free,
        eliminated=eliminated,
        penalized=penalized,
        diagonal=np.empty(len(form.free) + m),
        rho=np.empty(m),
        multiplier_ratio=np.empty(m),
    )
