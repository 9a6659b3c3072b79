"""Inertia correction of the KKT matrix, and the search for negative curvature at a saddle point.

A Newton step is a descent direction if W + Σ is positive definite on the null space of J. That
holds exactly when the KKT matrix has one negative eigenvalue for each constraint, and none that is
zero. Following Wächter and Biegler (2006), the matrix is regularized until it has that inertia:

    [ W + Σ + δ_w·diag(w)   Jᵀ     ]
    [ J                     −δ_c·E ]

The primal regularization δ_w removes surplus negative eigenvalues. The dual regularization δ_c
makes up for a Jacobian of deficient rank. The diagonal matrix E selects the equality constraints
that are not defects: the others have full rank through their states or their slacks. `barrier`
defines the other symbols.
"""

from collections.abc import Callable

import numpy as np

from frpm.solvers.native.iterative import AnyKKTSystem
from frpm.solvers.native.line_search import Direction
from frpm.solvers.nlp import NO_BLOCK, NonlinearProgram

# δ_w⁰: the first δ_w to try, if no earlier iteration has needed one.
FIRST_PRIMAL_REGULARIZATION = 1e-4
# δ_w^min: the least δ_w other than zero.
MIN_PRIMAL_REGULARIZATION = 1e-20
# δ_w^max: beyond this, no step is found.
MAX_PRIMAL_REGULARIZATION = 1e20
# 1/κ_w⁻: the first δ_w to try is otherwise the last one that served, divided by this.
PRIMAL_DECREASE = 3
# κ_w⁺: δ_w grows by this factor after each failure.
PRIMAL_INCREASE = 8
# The larger κ_w⁺, for when no earlier δ_w shows the size that is needed.
FAST_PRIMAL_INCREASE = 100
# An earlier δ_w no longer shows that size once it has been exceeded by this factor.
STALE_RATIO = 1e5

# δ_c is never less than this, so redundant equality constraints need no second factorization.
MIN_DUAL_REGULARIZATION = 1e-10
# δ_c stops growing here.
MAX_DUAL_REGULARIZATION = 1e-4
# δ_c grows by this factor while the matrix seems singular.
DUAL_INCREASE = 100

# An eigenvalue of the reduced Hessian above minus this counts as zero, and shows no saddle point.
MIN_NEGATIVE_CURVATURE = 1e-4
# The search for the most negative eigenvalue gives up below minus this.
MAX_NEGATIVE_CURVATURE = 1e8
# That search brackets the eigenvalue within this factor.
BRACKET_RATIO = 4.0
# The steps of inverse iteration that then find its eigenvector.
INVERSE_ITERATIONS = 12


def regularized_constraints(nlp: NonlinearProgram) -> np.ndarray:
    """The diagonal of E: 1 for an equality constraint that is not a defect, and otherwise 0."""
    is_equality = nlp.row_lower == nlp.row_upper
    return (is_equality & (nlp.structure.row_block == NO_BLOCK)).astype(float)


class InertiaCorrection:
    """Finds the regularization for each iteration of one solve, starting from the last δ_w."""

    def __init__(self, system: AnyKKTSystem) -> None:
        self._system = system
        self._regularized = regularized_constraints(system.form.nlp)
        self._last_primal = 0.0  # the last δ_w that served and was not zero
        self.was_corrected = False  # whether the last direction needed a δ_w

    def newton_direction(
        self,
        hessian: np.ndarray,
        jacobian: np.ndarray,
        diagonal: np.ndarray,
        solve: Callable[[], Direction | None],
    ) -> Direction | None:
        """Factor the KKT matrix with the right inertia, and return the result of `solve`.

        `diagonal` is added to W. `solve` uses the factors, and returns None if they are too
        inaccurate. None is returned if no regularization helps.
        """
        weight = self._system.form.weight
        primal_regularization, dual_regularization = 0.0, MIN_DUAL_REGULARIZATION
        while primal_regularization <= MAX_PRIMAL_REGULARIZATION:
            variable_diagonal = diagonal
            if primal_regularization:
                variable_diagonal = diagonal + primal_regularization * weight
            constraint_diagonal = dual_regularization * self._regularized
            surplus = self._system.factor(hessian, jacobian, variable_diagonal, constraint_diagonal)
            if surplus == 0 and (direction := solve()):
                self._last_primal = primal_regularization or self._last_primal
                self.was_corrected = primal_regularization > 0
                return direction
            seems_singular = surplus is None or surplus <= 0
            if seems_singular and dual_regularization < MAX_DUAL_REGULARIZATION:
                dual_regularization *= DUAL_INCREASE
                if surplus is not None and surplus < 0:
                    continue  # too few negative eigenvalues, which a larger δ_w cannot mend
            primal_regularization = self._increased(primal_regularization)
        return None

    def _increased(self, primal_regularization: float) -> float:
        """The δ_w to try after this one has failed."""
        last = self._last_primal
        if primal_regularization == 0:
            if last:
                return max(last / PRIMAL_DECREASE, MIN_PRIMAL_REGULARIZATION)
            return FIRST_PRIMAL_REGULARIZATION
        if last and primal_regularization < STALE_RATIO * last:
            return primal_regularization * PRIMAL_INCREASE
        return primal_regularization * FAST_PRIMAL_INCREASE

    def negative_curvature_direction(
        self, hessian: np.ndarray, jacobian: np.ndarray, sigma: np.ndarray
    ) -> np.ndarray | None:
        """A step Δv with J·Δv = 0 and Δvᵀ(W + Σ)Δv < 0, or None if there is none.

        The least δ_w that corrects the inertia lies just beyond the most negative eigenvalue of
        the reduced Hessian. So inverse iteration with those factors converges to its eigenvector,
        which is scaled to a largest magnitude of 1 in z.
        """
        system, form = self._system, self._system.form
        dual = MIN_DUAL_REGULARIZATION * self._regularized
        primal = MIN_NEGATIVE_CURVATURE
        while system.factor(hessian, jacobian, sigma + primal * form.weight, dual) != 0:
            primal *= BRACKET_RATIO
            if primal > MAX_NEGATIVE_CURVATURE:
                return None
        if primal == MIN_NEGATIVE_CURVATURE:
            return None
        direction = np.random.default_rng(0).normal(size=len(sigma))
        for _ in range(INVERSE_ITERATIONS):
            solution = system.solve(direction * form.weight, np.zeros(form.constraint_count))
            if solution is None or not solution[: form.variable_count].any():
                return None
            direction = solution[: len(sigma)] / np.abs(solution[: form.variable_count]).max()
        return direction
