"""The KKT system of an NLP with long polynomials, solved by GMRES with a low-order preconditioner.

On a polynomial of N nodes the D block is dense, and a factorization costs N³. But let M be the
matrix that integrates the polynomial through the nodes over each gap between two points. It turns
the defects ζ = w·(D X) − w·k·f into exact differences,

    (M ζ)_i = X_i − X_(i−1) − ∫ k f dτ over gap i.

The integral is close to a weighted mean of f at the two ends of the gap. With that in its place,
each defect joins only two neighbouring nodes. This is the preconditioner: the same Newton system,
with the defects' Jacobian of that low-order scheme. Each node is then a stage of `kkt_numeric`, so
its factorization costs N. M is applied to the defects' residuals before a solve with those factors,
and Mᵀ to their multipliers after it.

The error of the preconditioner lies in ∂f alone, and is integrated, so it is small for smooth steps
and for rough ones alike. GMRES then needs 10 to 40 iterations on any mesh, and each costs a few
products with a dense N × N matrix. The idea is that of spectral deferred correction.

Both systems approximate one second variation, so the preconditioner's inertia stands for the true
one. The dense factorization checks that now and then, and takes over for good if they differ or if
GMRES stalls, as it may on a singular arc.
"""

import numpy as np

from frpm.forks import cached_property
from frpm.jit.loops import indices
from frpm.solvers.native.barrier import SlackForm
from frpm.solvers.native.gmres import gmres
from frpm.solvers.native.kkt import KKTSystem
from frpm.solvers.native.kkt_analysis import analysis_of
from frpm.solvers.native.slack_elimination import Diagonals, assemble, full_residual

# GMRES stops at this relative error in the step.
STEP_ERROR = 1e-8
# It has stalled if it needs more iterations than this, which cost about a dense factorization.
MAX_ITERATIONS = 100
# Of so many times that the preconditioner shows a wrong inertia, one is checked.
INERTIA_CHECK_INTERVAL = 10


class IterativeKKTSystem:
    """It has the methods of a `KKTSystem`.

    Attributes:
        is_direct: Whether the dense factorization has taken over.
    """

    def __init__(self, form: SlackForm) -> None:
        structure = form.nlp.structure
        assert structure.low_order is not None
        self.form, self._polynomials, self.is_direct = form, structure.polynomials, False
        self._low_order_jacobian = _LowOrderJacobian(form)
        self._low_order = KKTSystem(form, self._low_order_jacobian.pattern, structure.low_order)
        # The true matrix without the polynomials, which is multiplied by and never factored.
        self._listed = analysis_of(form, form.jacobian_pattern, structure).reduction
        self._values = np.empty(self._listed.pattern.shape[1]), Diagonals.allocate(self._listed)
        self._zeros = np.zeros(len(form.free) + form.constraint_count)
        self._wrong_inertias = 0

    def factor(
        self,
        hessian: np.ndarray,
        jacobian: np.ndarray,
        variable_diagonal: np.ndarray,
        constraint_diagonal: np.ndarray,
    ) -> int | None:
        self._matrix = hessian, jacobian, variable_diagonal, constraint_diagonal
        if self.is_direct:
            return self._factor_directly()
        assemble(self._listed, *self._matrix, *self._values)
        low_order = self._low_order_jacobian.entries(jacobian)
        surplus = self._low_order.factor(hessian, low_order, variable_diagonal, constraint_diagonal)
        self._wrong_inertias += surplus != 0
        if surplus != 0 and self._wrong_inertias % INERTIA_CHECK_INTERVAL == 0:
            surplus = self._factor_directly()
            self.is_direct = surplus == 0
        return surplus

    def solve(self, variable_side: np.ndarray, constraint_side: np.ndarray) -> np.ndarray | None:
        if not self.is_direct:
            right_side = np.concatenate([variable_side, constraint_side])
            solution = gmres(
                lambda step: self._preconditioned(self._times(step)),
                self._preconditioned(right_side.copy()),
                STEP_ERROR,
                MAX_ITERATIONS,
            )
            if solution is not None:
                # Σ magnifies any error in the tiny steps beside active bounds. The preconditioner
                # has the same Σ, so one step of iterative refinement removes it.
                return solution + self._preconditioned(right_side - self._times(solution))
            self.is_direct = True
            if self._factor_directly() != 0:
                return None
        return self._direct.solve(variable_side, constraint_side)

    def solve_unrefined(self, variable_side: np.ndarray, constraint_side: np.ndarray) -> np.ndarray:
        solution = self.solve(variable_side, constraint_side)
        return self._zeros + np.nan if solution is None else solution

    def _times(self, step: np.ndarray) -> np.ndarray:
        """The true KKT matrix times (Δv, Δy)."""
        product, size = np.empty(len(step)), len(self.form.free)
        full_residual(self._listed, *self._values, self._zeros, step, product)
        product *= -1
        for block in self._polynomials:
            block.add_product(step, product[size:])
            block.add_transposed_product(step[size:], product)
        return product

    def _preconditioned(self, residual: np.ndarray) -> np.ndarray:
        """The solution of the low-order system for this right side, which is overwritten."""
        size = len(self.form.free)
        of_constraints = residual[size:]
        for block in self._polynomials:
            of_constraints[block.rows] = block.integration @ of_constraints[block.rows]
        step = self._low_order.solve_unrefined(residual[:size], of_constraints)
        multipliers = step[size:]
        for block in self._polynomials:
            multipliers[block.rows] = block.integration.T @ multipliers[block.rows]
        return step

    @cached_property
    def _direct(self) -> KKTSystem:
        """The system with the D blocks entry by entry."""
        patterns = [block.pattern() for block in self._polynomials]
        return KKTSystem(self.form, indices(np.hstack([self.form.jacobian_pattern, *patterns])))

    def _factor_directly(self) -> int | None:
        hessian, jacobian, *diagonals = self._matrix
        whole = np.concatenate([jacobian, *(block.entries() for block in self._polynomials)])
        return self._direct.factor(hessian, whole, *diagonals)


AnyKKTSystem = KKTSystem | IterativeKKTSystem


def kkt_system(form: SlackForm) -> AnyKKTSystem:
    """The KKT system of this NLP: iterative if it has long polynomials."""
    return IterativeKKTSystem(form) if form.nlp.structure.polynomials else KKTSystem(form)


class _LowOrderJacobian:
    """The Jacobian of the low-order scheme, from the listed entries of the true one.

    Each entry in a polynomial's defect is shared between the two gaps beside its node. The
    differences X_i − X_(i−1) follow them.
    """

    def __init__(self, form: SlackForm) -> None:
        rows, columns = form.jacobian_pattern
        own, other = np.ones(form.constraint_count), np.zeros(form.constraint_count)
        other_row, differences, signs = np.zeros(len(own), dtype=np.uint32), [], []
        for block in form.nlp.structure.polynomials:
            own[block.rows] = block.low_order.diagonal()[:, None]
            gaps, nodes = (block.low_order - np.diag(block.low_order.diagonal())).nonzero()
            other[block.rows[nodes]] = block.low_order[gaps, nodes, None]
            other_row[block.rows[nodes]] = block.rows[gaps]
            for points, sign in ((block.columns[1:], 1.0), (block.columns[:-1], -1.0)):
                differences.append([block.rows.ravel(), points.ravel()])
                signs.append(np.full(points.size, sign))
        (self._shared,) = other[rows].nonzero()
        self._own, self._other = own[rows], other[rows[self._shared]]
        self._signs = np.concatenate(signs)
        shared = other_row[rows[self._shared]], columns[self._shared]
        self.pattern = indices(np.hstack([form.jacobian_pattern, shared, *differences]))

    def entries(self, listed: np.ndarray) -> np.ndarray:
        return np.concatenate([self._own * listed, self._other * listed[self._shared], self._signs])
