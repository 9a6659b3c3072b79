"""The interface between a method and an NLP solver: what a solver is given, and what it returns.

Every solver takes the nonlinear program (NLP)

    minimize f(z)   subject to   lower ≤ z ≤ upper,   row_lower ≤ c(z) ≤ row_upper,

in which the variables, the constraints and the objective are all scaled to about 1. Equal limits
fix a variable, or make a constraint an equality. Each constraint is a row of the Jacobian
J = ∂c/∂z, hence the names that start with `row`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Protocol

import numpy as np

Status = Literal[
    "optimal",
    "acceptable",
    "infeasible",
    "unbounded",
    "stalled",
    "iteration_limit",
    "time_limit",
    "stopped",
]
CONVERGED = ("optimal", "acceptable")

# The error that is still "acceptable" where rounding or differencing keeps `tol` out of reach
# (IPOPT's acceptable_tol).
ACCEPTABLE_ERROR = 1e-6
# The steps that may bring no progress at such an error (IPOPT's acceptable_iter).
ACCEPTABLE_STEPS = 8
# The barrier parameter of a cold start (IPOPT's mu_init).
FIRST_BARRIER = 0.1
# How far a cold start is moved inside its bounds (IPOPT's bound_push).
COLD_PUSH = 1e-2
# Scaled variables of this size show that the problem is unbounded.
UNBOUNDED_SIZE = 1e10

# A variable is taken to lie this many times its relative dual residual from the optimum.
STEP_PER_RESIDUAL = 1e2

NO_BLOCK = -1  # the block of a variable that is not a state, or a constraint that is not a defect


class SolverError(ValueError):
    """A solver is missing, or cannot take this NLP or these options."""


@dataclass(frozen=True)
class PolynomialBlock:
    """The D block of some long polynomials of one degree, held as D and not entry by entry.

    It is a constant part of the Jacobian, which adds `matrix @ z[columns]` to the constraints
    `rows`. Each column of those two tables is one polynomial.

    Attributes:
        matrix: w·D, of shape (N, N + 1).
        rows: The defects, of shape (N, polynomials).
        columns: The values at the points, of shape (N + 1, polynomials).
        integration: M, of shape (N, N), with `M @ matrix @ x` = `np.diff(x)`.
        low_order: An approximation of M that has only one diagonal beside the main one.
    """

    matrix: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    integration: np.ndarray
    low_order: np.ndarray

    def add_product(self, z: np.ndarray, constraints: np.ndarray) -> None:
        constraints[self.rows] += self.matrix @ z[self.columns]

    def add_transposed_product(self, multipliers: np.ndarray, gradient: np.ndarray) -> None:
        product = self.matrix.T @ multipliers[self.rows]
        gradient[self.columns[0]] += product[0]  # apart, since it may end another polynomial
        gradient[self.columns[1:]] += product[1:]

    def pattern(self) -> np.ndarray:
        """The rows and the columns of `entries`."""
        return np.reshape(np.broadcast_arrays(self.rows[:, None], self.columns), (2, -1))

    def entries(self) -> np.ndarray:
        return self.matrix.repeat(self.rows.shape[1])


@dataclass(frozen=True)
class Structure:
    """How the NLP divides into stages, which the native solver eliminates in order.

    In collocation a stage is a segment of the mesh. The last stage is the border, which holds what
    couples the others: times, parameters and end conditions.

    A block pairs some variables of one stage (states) with as many equality constraints (their
    defects), whose Jacobian in those variables is invertible. These constraints may also depend on
    the stage's blocks of a lower number, on its variables that are in no block, and on later
    stages. Any other constraint joins the first stage that it depends on, or else the border.

    Attributes:
        variable_stage: The stage of each variable.
        variable_block: The block of each variable within its stage, or NO_BLOCK.
        row_block: The block of each constraint within its stage, or NO_BLOCK.
        border_rows: Marks the constraints that join the border, whatever they depend on.
        end_rows: Marks those of them that depend on only a few variables, unlike an integral.
        variable_weight: The time that each variable stands for, as about 1 on a coarse mesh.
        row_weight: The same for each constraint.
        closing_stage: For each stage, the later one that stands in for the border. A constraint of
            `border_rows` joins that of the last stage it depends on. None is the border for all.
        band_order: For each variable and then each constraint, a key that sorts those of a block
            so that its Jacobian lies near the diagonal. None keeps their order.
        polynomials: Parts of the Jacobian that its pattern and its entries leave out. Only an NLP
            for the native solver may have any.
        low_order: With those, the structure in which each of their nodes is a stage.
    """

    variable_stage: np.ndarray
    variable_block: np.ndarray
    row_block: np.ndarray
    border_rows: np.ndarray
    end_rows: np.ndarray
    variable_weight: np.ndarray
    row_weight: np.ndarray
    closing_stage: np.ndarray | None = None
    band_order: np.ndarray | None = None
    polynomials: tuple[PolynomialBlock, ...] = ()
    low_order: "Structure | None" = None


class NonlinearProgram(Protocol):
    """The NLP of the module's docstring.

    A pattern gives the rows and the columns of a sparse matrix's entries. Entries that share a
    place are added. The Hessian's pattern covers only its lower triangle.
    """

    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    jacobian_pattern: tuple[np.ndarray, np.ndarray]
    hessian_pattern: tuple[np.ndarray, np.ndarray]
    structure: Structure

    def values(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective f and the constraints c."""

    def first_derivatives(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of f, and the entries of the Jacobian of c."""

    def hessian(
        self, z: np.ndarray, multipliers: np.ndarray, objective_factor: float, /
    ) -> np.ndarray:
        """The entries of the Hessian of the Lagrangian, objective_factor·f + multipliers·c."""


@dataclass(frozen=True)
class Multipliers:
    """The Lagrange multipliers of a solution, in the signs of ∇f + Jᵀ·constraints + bounds = 0.

    So a multiplier is positive at an active upper limit, and negative at an active lower one.

    Attributes:
        constraints: One for each constraint.
        bounds: One for each variable.
        barrier: The barrier parameter that they go with, at which a warm start begins.
    """

    constraints: np.ndarray
    bounds: np.ndarray
    barrier: float


@dataclass(frozen=True)
class QuadraticPenalty:
    """The cost ½·weight·Δ² on the change Δ of a quantity, in place of its limits in a sensitivity.

    Attributes:
        variable: The variable that is penalized, or None for the first of `constraints`.
        constraints: The inequality constraints whose limits are dropped.
        weight: Zero leaves the quantity free, and infinity holds it fixed.
    """

    variable: int | None
    constraints: np.ndarray
    weight: float


class IterationReport(NamedTuple):
    """The progress of a solver at one iterate, in the NLP's scaled units."""

    iteration: int
    objective: float
    infeasibility: float  # the largest violation of a constraint
    optimality: float  # the largest entry of the Lagrangian's gradient; NaN if it is not known
    restoring: bool = False  # whether the solver is in feasibility restoration


@dataclass(frozen=True)
class SolverSettings:
    """The settings of one run of a solver.

    Attributes:
        tol: The tolerance on the optimality conditions.
        max_iterations: The run ends with "iteration_limit" after this many iterations.
        callback: Is called with each iterate, and may return a status to end the run with.
        options: The solver's own options, by name.
        first_barrier: The barrier parameter with which an interior-point solver starts cold.
        acceptable_steps: The native solver ends as "acceptable" after this many steps running with
            an acceptable error and no progress.
        is_consistent: Whether the derivatives are those of the values. If they are smoothed, a
            step that had to be shortened is no sign of a singular Hessian.
        is_near: Whether a warm start is likely to be within the reach of full Newton steps. The
            native solver then tries those first.
    """

    tol: float
    max_iterations: int
    callback: Callable[[IterationReport], Status | None] = lambda report: None
    options: Mapping[str, object] = field(default_factory=dict)
    first_barrier: float = FIRST_BARRIER
    acceptable_steps: int = ACCEPTABLE_STEPS
    is_consistent: bool = True
    is_near: bool = False

    def after(self, steps: int) -> "SolverSettings":
        """Those for the rest of a run whose first steps were reported, and then given up."""

        def callback(report: IterationReport) -> Status | None:
            is_new = report.iteration > 0
            return (
                self.callback(report._replace(iteration=report.iteration + steps))
                if is_new
                else None
            )

        return replace(self, max_iterations=self.max_iterations - steps, callback=callback)


@dataclass(frozen=True)
class SolverResult:
    """The last iterate of a run, whether or not it converged."""

    status: Status
    z: np.ndarray
    multipliers: Multipliers
    iterations: int
    detail: str = ""  # a sentence from the solver on why it failed, if it has one

    def after(self, steps: int) -> "SolverResult":
        """This result, with so many steps before it counted in."""
        return replace(self, iterations=self.iterations + steps)


# Solves an NLP from a starting z. Multipliers ask for a warm start, and None for a cold one.
Solver = Callable[[NonlinearProgram, np.ndarray, Multipliers | None, SolverSettings], SolverResult]


def lagrangian_gradient(
    nlp: NonlinearProgram, z: np.ndarray, multipliers: np.ndarray
) -> np.ndarray:
    """∇f + Jᵀ·multipliers at z, without the terms of the bounds."""
    gradient, entries = nlp.first_derivatives(z)
    return gradient + transposed_product(nlp, entries, multipliers)


def transposed_product(
    nlp: NonlinearProgram, entries: np.ndarray, multipliers: np.ndarray, absolute: bool = False
) -> np.ndarray:
    """Jᵀ·multipliers, given the Jacobian's entries. If `absolute`, the sum of the terms' sizes."""
    rows, columns = nlp.jacobian_pattern
    size = np.abs if absolute else np.asarray
    product = np.bincount(columns, size(entries * multipliers.take(rows)), len(nlp.lower))
    for block in nlp.structure.polynomials:
        replace(block, matrix=size(block.matrix)).add_transposed_product(size(multipliers), product)
    return product


def constraint_violation(nlp: NonlinearProgram, values: np.ndarray) -> np.ndarray:
    """How far each constraint's value lies outside its limits: positive above, negative below."""
    return values - np.clip(values, nlp.row_lower, nlp.row_upper)


def optimality_gap(nlp: NonlinearProgram, result: SolverResult, is_curved: bool = False) -> float:
    """An estimate of how far f is from the nearby minimum, from what is left of the KKT conditions:

        Σ |multiplier × distance from its limit| + Σ |dual residual × step|.

    The first sum covers both the slack of an inequality and the residual of an equality. A
    quantity's reach is 1, or its own magnitude if that is more, and no distance counts beyond it.
    The step is that reach if the residual is as large as its terms, and less as they cancel.
    If the NLP is small and `is_curved`, as least squares are, the step is at most Newton's.
    """
    z, multipliers, is_free = result.z, result.multipliers, nlp.lower < nlp.upper
    gradient, entries = nlp.first_derivatives(z)
    of_constraints = transposed_product(nlp, entries, multipliers.constraints)
    residual = np.abs(signed := gradient + of_constraints + multipliers.bounds)
    magnitudes = np.abs(gradient) + transposed_product(nlp, entries, multipliers.constraints, True)
    step = np.minimum(STEP_PER_RESIDUAL * residual / np.maximum(magnitudes, 1e-300), 1.0)
    step = (step * np.maximum(np.abs(z), 1.0))[is_free]
    if is_curved:
        step = np.fmin(step, np.abs(_newton_step(nlp, result, entries, signed)))
    gap = (residual[is_free] * step).sum()
    for values, lower, upper, weights in (
        (z, nlp.lower, nlp.upper, multipliers.bounds * is_free),
        (nlp.values(z)[1], nlp.row_lower, nlp.row_upper, multipliers.constraints),
    ):
        distances = np.abs(values - np.where(weights > 0, upper, lower))
        gap += np.abs(weights) @ np.minimum(distances, np.maximum(np.abs(values), 1.0))
    return float(gap)


def _newton_step(
    nlp: NonlinearProgram, result: SolverResult, entries: np.ndarray, residual: np.ndarray
) -> np.ndarray | float:
    """That of the free variables, for a dual residual and the equalities alone. NaN if singular."""
    is_free, is_equality = nlp.lower < nlp.upper, nlp.row_lower == nlp.row_upper
    W, A = np.zeros((len(is_free),) * 2), np.zeros((len(is_equality), len(is_free)))
    np.add.at(W, nlp.hessian_pattern, nlp.hessian(result.z, result.multipliers.constraints, 1.0))
    np.add.at(A, nlp.jacobian_pattern, entries)
    W, A = (W + np.tril(W, -1).T)[np.ix_(is_free, is_free)], A[np.ix_(is_equality, is_free)]
    kkt = np.block([[W, A.T], [A, np.zeros((len(A),) * 2)]])
    try:
        return np.linalg.solve(kkt, np.append(-residual[is_free], np.zeros(len(A))))[: len(W)]
    except np.linalg.LinAlgError:
        return np.nan


def max_violation(nlp: NonlinearProgram, z: np.ndarray) -> float:
    """The largest violation of a constraint at z."""
    return float(np.abs(constraint_violation(nlp, nlp.values(z)[1])).max(initial=0.0))


def pushed_inside(
    z: np.ndarray, lower: np.ndarray, upper: np.ndarray, distance: np.ndarray | float
) -> np.ndarray:
    """z, kept `distance` inside its bounds, or that fraction of an interval narrower than 1."""
    margin = distance * np.minimum(1.0, upper - lower)
    return np.clip(z, lower + margin, upper - margin)


def pairs_within(group_sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the lower triangle of a block-diagonal matrix, row by row.

    These are the pairs (i, j) with j ≤ i that share a group, for items listed group by group.
    """
    rank = _joined_ranges(group_sizes)
    first = np.arange(len(rank)).repeat(rank + 1)
    return first, first - rank[first] + _joined_ranges(rank + 1)


def _joined_ranges(lengths: np.ndarray) -> np.ndarray:
    """0, 1, ..., length − 1 for each length, in one array."""
    return np.arange(lengths.sum()) - (lengths.cumsum() - lengths).repeat(lengths)
