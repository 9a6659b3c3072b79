"""The barrier problem that the native solver works on, and the quantities that measure an iterate.

Each inequality constraint gets a slack variable s, which takes over its limits. With v = (z, s)
the NLP has the slack form

    minimize f(v)   subject to   h(v) = 0,   d(v) ≥ 0.

The residual h is c(z) − s for an inequality, and c(z) less its required value for an equality.
Each finite bound k, on the variable j, has the bound slack

    d_k = side_k·(v_j − limit_k),   with side_k = +1 for a lower bound and −1 for an upper one.

For the barrier parameter μ, and with w_k the time weight of the variable, the barrier problem is

    minimize φ(v) = f(v) − μ ∑_k w_k log d_k   subject to   h(v) = 0.

With J = ∂h/∂v, the constraint multipliers y and the bound multipliers ν > 0, its optimality
conditions are

    ∇f + Jᵀy − ∑_k ν_k ∇d_k = 0      (the left side is the dual residual)
    h = 0
    ν_k d_k = μ w_k                (complementarity; these points form the central path)

Linearizing the last gives the step of the bound multipliers in terms of the primal step,

    Δν_k = (μ w_k − ν_k Δd_k) / d_k − ν_k,   with Δd_k = side_k·Δv_j.

So Newton's method needs only the KKT system in Δv and Δy,

    [ W + Σ   Jᵀ ] [ Δv ]     [ ∇φ + Jᵀy ]
    [ J       0  ] [ Δy ] = − [ h        ],

where W is the Hessian of f + yᵀh, and the diagonal matrix Σ (`sigma`) sums ν_k / d_k over the
bounds of each variable. A variable whose bounds are equal is fixed: it has no barrier term, and
no step.
"""

import math
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from frpm.jit.loops import Flags, Floats, Indices, add_product, indices, loop
from frpm.jit.views import Struct
from frpm.solvers.nlp import NonlinearProgram

# Bounds are widened by this much, so that the feasible set has an interior even where the
# constraints force a variable onto a bound (IPOPT's bound_relax_factor).
BOUND_RELAXATION = 1e-10
# The last μ, as a fraction of the tolerance.
LAST_BARRIER_RATIO = 1e-2
# κ_Σ: a bound multiplier stays within this factor of its value on the central path.
MAX_CENTRALITY_RATIO = 1e10
# s_max: optimality is measured relative to the multipliers, once their mean exceeds this.
TYPICAL_MULTIPLIER = 100.0
# The relative rounding error of a double. A bound slack is not resolved below this times its limit.
UNIT_ROUNDOFF = 1.1e-16
# Keeps the logarithm finite where the limit is zero.
MIN_BOUND_SLACK = 1e-300


@dataclass(frozen=True, eq=False)
class Bounds(Struct):
    """The finite bounds of the variables that are not fixed, with one entry for each bound."""

    variable: Indices  # j, its index in v
    side: Floats  # +1 for a lower bound, −1 for an upper one
    limit: Floats
    weight: Floats  # w


class Point(NamedTuple):
    """A primal iterate, with the values of the functions there."""

    v: np.ndarray  # the variables, then the slacks
    objective: float  # f
    residual: np.ndarray  # h
    bound_slacks: np.ndarray  # d
    violation: float  # θ = ‖h‖₁; infinite where the model is not finite
    infeasibility: float  # ‖h‖∞
    log_slacks: float  # ∑ w log d

    def barrier_objective(self, barrier: float) -> float:
        """φ, for the barrier parameter μ."""
        return self.objective - barrier * self.log_slacks


class FirstDerivatives(NamedTuple):
    gradient: np.ndarray  # of f, in v
    jacobian: np.ndarray  # the entries of ∂c/∂z; the slacks' entries, all −1, are not stored


class Stationarity(NamedTuple):
    """The terms of an iterate's error that do not depend on μ. `solver` defines that error."""

    lagrangian_gradient: np.ndarray  # ∇f + Jᵀy
    dual_residual: np.ndarray
    largest: float  # of its magnitudes over the free variables, divided by `scale`
    least_complementarity: float  # of ν d / w
    greatest_complementarity: float
    scale: float  # S; it exceeds 1 only where large multipliers magnify the rounding

    def error(self, point: Point, barrier: float) -> float:
        """E_μ. It is NaN if the dual residual is."""
        above, below = self.greatest_complementarity - barrier, barrier - self.least_complementarity
        return max(self.largest, point.infeasibility, max(above, below) / self.scale)


class SlackForm:
    """An NLP in slack form: it evaluates f, h, d and their derivatives as functions of v.

    Attributes:
        inequalities: The constraints that have a slack, in the order of the slacks.
        free: For each entry of v, whether it can move.
        lower, upper: The relaxed bounds of v.
        weight: The time weight of each entry of v.
    """

    def __init__(self, nlp: NonlinearProgram, tol: float) -> None:
        self.tol, self.jacobian_pattern = tol, indices(nlp.jacobian_pattern)
        self.variable_count, self.constraint_count = len(nlp.lower), len(nlp.row_lower)
        self._is_inequality = is_inequality = nlp.row_lower < nlp.row_upper
        self.inequalities = indices(is_inequality.nonzero()[0])
        self._slack_gradient = np.zeros(len(self.inequalities))
        self.free = np.concatenate([nlp.lower < nlp.upper, is_inequality[is_inequality]])
        slack_weight = nlp.structure.row_weight[is_inequality]
        self.weight = np.concatenate([nlp.structure.variable_weight, slack_weight])
        limits = self._take_limits(nlp)
        bounded, is_upper = (self.free & np.isfinite(limits)).T.nonzero()
        self._bounded = is_upper * len(self.free) + bounded  # among the flat limits
        self.bounds = Bounds(
            indices(bounded), 1.0 - 2 * is_upper, limits.take(self._bounded), self.weight[bounded]
        )

    def with_limits_of(self, nlp: NonlinearProgram) -> "SlackForm":
        """The form of another NLP, which differs in its numbers alone."""
        form, bounds = copy(self), self.bounds
        limits = form._take_limits(nlp).take(self._bounded)
        form.bounds = Bounds(bounds.variable, bounds.side, limits, bounds.weight)
        return form

    def _take_limits(self, nlp: NonlinearProgram) -> np.ndarray:
        """Read the NLP's limits, and return `lower` and `upper` as two rows."""
        self.nlp, is_inequality = nlp, self._is_inequality
        self._required_values = np.where(is_inequality, 0.0, nlp.row_lower)
        parts = nlp.lower, nlp.row_lower[is_inequality], nlp.upper, nlp.row_upper[is_inequality]
        limits = np.concatenate(parts).reshape(2, -1)
        relaxation = min(BOUND_RELAXATION, self.tol) * self.free
        self.lower, self.upper = limits[0], limits[1]
        self.lower -= relaxation
        self.upper += relaxation
        return limits

    def with_slacks(self, z: np.ndarray) -> np.ndarray:
        """v, with each slack equal to the value of its constraint at z."""
        return np.concatenate([z, self.nlp.values(z)[1][self.inequalities]])

    def point(self, v: np.ndarray) -> Point:
        """Evaluate the objective, the residual and the bound slacks at v."""
        objective, constraints = self.nlp.values(v[: self.variable_count])
        residual = constraints - self._required_values
        bound_slacks = np.empty(len(self.bounds.side))
        violation, infeasibility, log_slacks = _measure_point(
            self.bounds, self.inequalities, v, residual, bound_slacks
        )
        if not math.isfinite(violation + objective):
            violation = infeasibility = math.inf
        return Point(v, objective, residual, bound_slacks, violation, infeasibility, log_slacks)

    def first_derivatives(self, point: Point) -> FirstDerivatives | None:
        """The gradient and the Jacobian, or None if an entry is not finite."""
        gradient, jacobian = self.nlp.first_derivatives(point.v[: self.variable_count])
        if not math.isfinite(gradient.dot(gradient) + jacobian.dot(jacobian)):
            return None
        gradient = np.concatenate([gradient, self._slack_gradient])
        return FirstDerivatives(gradient, np.ascontiguousarray(jacobian))

    def hessian(
        self, point: Point, multipliers: np.ndarray, objective_factor: float = 1.0
    ) -> np.ndarray:
        """The entries of W, in the NLP's pattern. The slacks enter linearly, and have none."""
        entries = self.nlp.hessian(point.v[: self.variable_count], multipliers, objective_factor)
        return np.ascontiguousarray(entries)

    def jacobian_times(self, jacobian: np.ndarray, step: np.ndarray) -> np.ndarray:
        """J·step, for a step in v."""
        product = np.zeros(self.constraint_count)
        add_product(self.jacobian_pattern, jacobian, step, product, 1)
        for block in self.nlp.structure.polynomials:
            block.add_product(step, product)
        product[self.inequalities] -= step[self.variable_count :]
        return product

    def transpose_times(self, jacobian: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Jᵀy, with an entry for each of v."""
        product = np.zeros(len(self.free))
        add_product(self.jacobian_pattern, jacobian, multipliers, product, 0)
        for block in self.nlp.structure.polynomials:
            block.add_transposed_product(multipliers, product)
        product[self.variable_count :] = -multipliers.take(self.inequalities)
        return product

    def optimality(
        self,
        point: Point,
        derivatives: FirstDerivatives,
        multipliers: np.ndarray,
        bound_multipliers: np.ndarray,
    ) -> Stationarity:
        """Measure how far an iterate is from the optimality conditions."""
        gradient = self.transpose_times(derivatives.jacobian, multipliers)
        gradient += derivatives.gradient
        residual = gradient.copy()
        figures = _measure_optimality(
            self.bounds, self.free, point.bound_slacks, multipliers, bound_multipliers, residual
        )
        return Stationarity(gradient, residual, *figures)

    def summed_by_variable(self, by_bound: np.ndarray) -> np.ndarray:
        """For each entry of v, the sum over its bounds."""
        return np.bincount(self.bounds.variable, by_bound, len(self.free)).astype(float, copy=False)

    def signed_multipliers(self, bound_multipliers: np.ndarray) -> np.ndarray:
        """−∑_k ν_k ∇d_k: one multiplier for each entry of v, positive at an upper bound."""
        return 0.0 - self.summed_by_variable(self.bounds.side * bound_multipliers)

    def barrier_terms(
        self, point: Point, bound_multipliers: np.ndarray, barrier: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of the barrier term, ∇φ − ∇f, and the diagonal of Σ."""
        gradient, sigma = np.zeros(len(self.free)), np.zeros(len(self.free))
        _add_barrier(self.bounds, point.bound_slacks, bound_multipliers, barrier, gradient, sigma)
        return gradient, sigma

    def central_multipliers(self, point: Point, barrier: float) -> np.ndarray:
        """The bound multipliers on the central path, ν = μ w / d."""
        return barrier * self.bounds.weight / point.bound_slacks


@loop
def _measure_point(
    bounds: Bounds, inequalities: Indices, v: Floats, residual: Floats, bound_slacks: Floats
) -> tuple[float, float, float]:
    """Subtract the slacks from `residual`, and fill in `bound_slacks`.

    Returns ‖h‖₁, ‖h‖∞ and ∑ w log d.
    """
    first_slack = len(v) - len(inequalities)
    for k in range(len(inequalities)):
        residual[inequalities[k]] -= v[first_slack + k]
    violation = infeasibility = log_slacks = 0.0
    for i in range(len(residual)):
        violation += abs(residual[i])
        infeasibility = max(infeasibility, abs(residual[i]))
    for k in range(len(bound_slacks)):
        slack = bounds.side[k] * (v[bounds.variable[k]] - bounds.limit[k])
        bound_slacks[k] = max(slack, UNIT_ROUNDOFF * abs(bounds.limit[k]) + MIN_BOUND_SLACK)
        log_slacks += bounds.weight[k] * math.log(bound_slacks[k])
    return violation, infeasibility, log_slacks


@loop
def _measure_optimality(
    bounds: Bounds,
    free: Flags,
    bound_slacks: Floats,
    multipliers: Floats,
    bound_multipliers: Floats,
    gradient: Floats,
) -> tuple[float, float, float, float]:
    """Turn `gradient` from ∇f + Jᵀy into the dual residual, by adding the bounds' terms.

    Returns the last four fields of `Stationarity`.
    """
    largest, least, greatest, total = 0.0, math.inf, -math.inf, 0.0
    for k in range(len(bound_slacks)):
        gradient[bounds.variable[k]] -= bounds.side[k] * bound_multipliers[k]
        complementarity = bound_slacks[k] * bound_multipliers[k] / bounds.weight[k]
        least, greatest = min(least, complementarity), max(greatest, complementarity)
        total += bound_multipliers[k]
    for i in range(len(multipliers)):
        total += abs(multipliers[i])
    for j in range(len(free)):
        if free[j] and (abs(gradient[j]) > largest or math.isnan(gradient[j])):
            largest = abs(gradient[j])
    mean = total / max(len(multipliers) + len(bound_slacks), 1)
    scale = max(1.0, mean / TYPICAL_MULTIPLIER)
    return largest / scale, least, greatest, scale


@loop
def _add_barrier(
    bounds: Bounds,
    bound_slacks: Floats,
    bound_multipliers: Floats,
    barrier: float,
    gradient: Floats,
    sigma: Floats,
) -> None:
    """Add each bound's −μ w ∇d / d to `gradient`, and its ν / d to `sigma`."""
    for k in range(len(bound_slacks)):
        j = bounds.variable[k]
        gradient[j] -= barrier * bounds.weight[k] * bounds.side[k] / bound_slacks[k]
        sigma[j] += bound_multipliers[k] / bound_slacks[k]


@loop
def max_step_length(bounds: Bounds, bound_slacks: Floats, step: Floats, fraction: float) -> float:
    """The fraction-to-the-boundary rule: the largest α ≤ 1 with d + α Δd ≥ (1 − fraction)·d."""
    largest_decrease = fraction
    for k in range(len(bound_slacks)):
        decrease = -bounds.side[k] * step[bounds.variable[k]] / bound_slacks[k]
        largest_decrease = max(largest_decrease, decrease)
    return fraction / largest_decrease


@loop
def update_bound_multipliers(
    bounds: Bounds,
    bound_slacks: Floats,
    step: Floats,
    new_bound_slacks: Floats,
    barrier: float,
    fraction: float,
    multipliers: Floats,
) -> None:
    """Move the bound multipliers along the Δν that goes with the primal `step`, in place.

    A first pass finds their step length by the fraction-to-the-boundary rule. A second takes the
    step, and keeps each multiplier within a factor of the central path at the new point.
    """
    largest_decrease = fraction
    for is_second_pass in range(2):
        for k in range(len(bound_slacks)):
            target = barrier * bounds.weight[k]
            slack_step = bounds.side[k] * step[bounds.variable[k]]
            change = (target - multipliers[k] * slack_step) / bound_slacks[k] - multipliers[k]
            if is_second_pass:
                moved = multipliers[k] + fraction / largest_decrease * change
                central = target / new_bound_slacks[k]
                moved = max(moved, central / MAX_CENTRALITY_RATIO)
                multipliers[k] = min(moved, central * MAX_CENTRALITY_RATIO)
            else:
                largest_decrease = max(largest_decrease, -change / multipliers[k])
