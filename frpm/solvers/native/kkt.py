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
from frpm.solvers.native import kkt_numeric
from frpm.solvers.native.barrier import SlackForm
from frpm.solvers.native.kkt_analysis import Ordering, analysis_of
from frpm.solvers.native.slack_elimination import (
    Diagonals,
    assemble,
    expand_solution,
    full_residual,
    reduce_right_side,
)
from frpm.solvers.nlp import Structure

# Iterative refinement stops at this relative residual (IPOPT's residual_ratio_max).
GOOD_RESIDUAL = 1e-10
# A solution with a larger relative residual than this is rejected, and the next method is tried.
USABLE_RESIDUAL = 1e-6
# The solves with one set of factors for one right side, the first among them.
MAX_REFINEMENTS = 6
# Refinement also stops when a step fails to cut the residual to this fraction.
REFINEMENT_PROGRESS = 0.5


class KKTSystem:
    """The KKT matrix of one NLP. `factor` takes each set of values.

    The Jacobian's pattern and the structure are the NLP's own, unless others are given.
    """

    def __init__(
        self, form: SlackForm, pattern: np.ndarray | None = None, structure: Structure | None = None
    ) -> None:
        self.form, m = form, form.constraint_count
        pattern = form.jacobian_pattern if pattern is None else pattern
        self.analysis = analysis_of(form, pattern, structure or form.nlp.structure)
        self._diagonals = Diagonals.allocate(self.analysis.reduction)
        self._reduced, self._constraint_side = np.empty(form.variable_count + m), np.empty(m)
        self._residual = np.empty(len(form.free) + m)
        self._method: _StagewiseFactorization | _SparseLU  # the one that holds the current factors

    @cached_property
    def _condensed(self) -> "_StagewiseFactorization":
        return _StagewiseFactorization(self.analysis.condensed, always_pivots=False)

    @cached_property
    def _pivoted(self) -> "_StagewiseFactorization":
        return _StagewiseFactorization(self.analysis.pivoted, always_pivots=True)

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
        defects_are_regularized = constraint_diagonal.dot(self.analysis.is_defect)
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
        assemble(self.analysis.reduction, *self._matrix, method.values, self._diagonals)
        return kkt_numeric.factor(method.plan, method.factors)

    def _surplus(self, negative: int) -> int | None:
        return (
            None if negative == kkt_numeric.SINGULAR else negative - self.analysis.expected_negative
        )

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
        matrix = self.analysis.reduction, self._method.values, self._diagonals
        reduced, constraint_side = self._reduced, self._constraint_side
        reduce_right_side(*matrix, right_side, reduced, constraint_side)
        self._method.solve(reduced)
        expand_solution(*matrix, right_side, reduced, constraint_side, solution)
        return solution

    def _refined_solution(self, right_side: np.ndarray) -> tuple[np.ndarray, float]:
        """The best solution that iterative refinement finds, and its relative residual."""
        best, best_error, residual = np.zeros(len(right_side)), np.inf, right_side
        matrix = self.analysis.reduction, self._method.values, self._diagonals
        for _ in range(MAX_REFINEMENTS):
            solution = self._add_solution(residual, best.copy())
            residual = self._residual
            error = full_residual(*matrix, right_side, solution, residual)
            made_progress = error < REFINEMENT_PROGRESS * best_error
            if error < best_error:
                best, best_error = solution, error
            if not made_progress or error <= GOOD_RESIDUAL:
                break
        return best, best_error


class _StagewiseFactorization:
    """An order of elimination, stage by stage, with the storage for its factors."""

    def __init__(self, ordering: Ordering, always_pivots: bool) -> None:
        self.order, self.plan = ordering
        self.factors = kkt_numeric.Factors.allocate(self.plan, always_pivots)
        self.values, self._work = self.factors.values, np.empty(2 * len(self.order))

    def solve(self, vector: np.ndarray) -> None:
        """Overwrite a right side of the reduced system with its solution."""
        kkt_numeric.solve(self.plan, self.factors, self.order, vector, self._work)


class _SparseLU:
    """SciPy's sparse LU of the reduced matrix. It costs far more, and does not give the inertia."""

    def __init__(self, system: KKTSystem, values: np.ndarray) -> None:
        from scipy.sparse import coo_array, diags_array
        from scipy.sparse.linalg import splu

        self.values, self.kept = values, np.flatnonzero(system.analysis.kept)
        rows, columns = system.analysis.reduction.pattern.astype(np.int64)
        half = coo_array((values[: len(rows)], (rows, columns))).tocsr()[self.kept][:, self.kept]
        self.lu = splu((half + half.T - diags_array(half.diagonal())).tocsc())

    def solve(self, vector: np.ndarray) -> None:
        """Overwrite a right side of the reduced system with its solution."""
        vector[self.kept] = self.lu.solve(vector[self.kept])
