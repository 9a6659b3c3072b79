"""Feasibility restoration: a Levenberg-Marquardt descent of the violation, within the bounds.

Restoration ignores the objective, and minimizes the merit function

    ψ(v) − μ ∑_k w_k log d_k,   where ψ = ½ ∑_i h_i² / e_i

is the squared violation and e_i is the time weight of constraint i. The barrier parameter μ is its
own, and falls with ψ. A step solves

    [ Σ + λ √(2ψ) diag(w)   Jᵀ       ] [ Δv ]     [ −μ ∑_k w_k ∇d_k / d_k ]
    [ J                     −diag(e) ] [ y  ] = − [ h                     ].

Eliminating y shows this to be the Gauss-Newton step with the damping λ. It has the pattern of the
KKT system, so the same factorization serves. Where Gauss-Newton steps are slow, the rest of the
Hessian of ψ, ∑_i (h_i / e_i)·∇²h_i, is added if it keeps the inertia right. The step length comes
from Armijo backtracking. `barrier` defines the other symbols.
"""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from frpm.solvers.native.barrier import (
    FirstDerivatives,
    Point,
    SlackForm,
    max_step_length,
    update_bound_multipliers,
)
from frpm.solvers.native.iterative import AnyKKTSystem, kkt_system
from frpm.solvers.nlp import COLD_PUSH, NO_BLOCK, Multipliers, NonlinearProgram, pushed_inside

# A step goes no more than this fraction of the way to a bound.
BOUNDARY_FRACTION = 0.99
# The fraction of the predicted descent that a step must achieve.
ARMIJO_FRACTION = 1e-4
# Backtracking fails below this step length.
MIN_LENGTH = 1e-10

# The damping λ of the first step.
FIRST_DAMPING = 1e-2
# λ falls no lower than this.
MIN_DAMPING = 1e-12
# Restoration ends when λ exceeds this, since no step then lowers the merit function.
MAX_DAMPING = 1e12
# λ is divided by this after a step that needed no backtracking.
DAMPING_DECREASE = 5
# λ is multiplied by this after a step that did.
DAMPING_INCREASE = 4
# λ is multiplied by this when no step is found.
FAILED_DAMPING_INCREASE = 100

# The barrier ratio bounds μ ∑ w as a fraction of ψ. It starts at this value.
FIRST_BARRIER_RATIO = 1e-1
# It ends at this one.
LAST_BARRIER_RATIO = 1e-6
# It is divided by this each time that its barrier problem is solved.
BARRIER_RATIO_DECREASE = 10
# That problem is solved when the predicted descent is below this fraction of the ratio times ψ.
SOLVED_DESCENT = 0.1

# A step that leaves more than this fraction of ψ is slow, and the next one tries the Hessian.
SLOW_RATIO = 0.8
# The descent has stalled when, over this many iterates, ψ falls by less than the next constant.
STALL_ITERATES = 10
# The relative fall of ψ that counts as progress.
STALL_PROGRESS = 1e-3

# `least_violation` multiplies e by this for the defects, so that other constraints give way first.
STRICT_DEFECTS = 1e-5
# It takes at most this many steps.
MAX_STEPS = 200


class RestorationIterate(NamedTuple):
    """An iterate, with the multipliers of the merit function: those in conflict are large."""

    point: Point
    derivatives: FirstDerivatives
    multipliers: np.ndarray  # h / e
    bound_multipliers: np.ndarray


class _Merit:
    """The merit function, for the divisors e of the squared residuals."""

    def __init__(self, form: SlackForm, divisors: np.ndarray) -> None:
        self.form, self.divisors = form, divisors

    def multipliers(self, point: Point) -> np.ndarray:
        """h / e, the derivative of ψ in the residual."""
        return point.residual / self.divisors

    def squared_violation(self, point: Point) -> float:
        """ψ."""
        return 0.5 * point.residual @ self.multipliers(point)

    def value(self, point: Point, barrier: float) -> float:
        return self.squared_violation(point) - barrier * point.log_slacks

    def backtrack(
        self, start: Point, step: np.ndarray, derivative: float, barrier: float, length: float
    ) -> tuple[Point, FirstDerivatives, float] | None:
        """Halve `length` until the Armijo condition holds, for this directional derivative.

        Returns the point, its derivatives and the length, or None if no length will do.
        """
        start_value = self.value(start, barrier)
        while length >= MIN_LENGTH:
            trial = self.form.point(start.v + length * step)
            required = start_value + ARMIJO_FRACTION * length * derivative
            descends = self.value(trial, barrier) <= required and np.isfinite(trial.violation)
            if descends and (derivatives := self.form.first_derivatives(trial)):
                return trial, derivatives, length
            length /= 2
        return None


def restore_feasibility(
    form: SlackForm,
    system: AnyKKTSystem,
    point: Point,
    derivatives: FirstDerivatives,
    defect_factor: float = 1.0,
) -> Iterator[RestorationIterate]:
    """Yield the iterates of the descent from `point`. They end at a local minimum of ψ.

    `defect_factor` multiplies the divisors e of the defects.
    """
    structure, total_weight = form.nlp.structure, max(form.bounds.weight.sum(), 1.0)
    divisors = structure.row_weight * np.where(structure.row_block == NO_BLOCK, 1, defect_factor)
    merit = _Merit(form, divisors)
    no_hessian = np.zeros(len(form.nlp.hessian_pattern[0]))

    psi = merit.squared_violation(point)
    barrier_ratio, damping, is_slow = FIRST_BARRIER_RATIO, FIRST_DAMPING, False
    barrier = barrier_ratio * psi / total_weight
    bound_multipliers = form.central_multipliers(point, barrier)
    recent = deque([psi], maxlen=STALL_ITERATES)
    while damping <= MAX_DAMPING:
        barrier = min(barrier, barrier_ratio * psi / total_weight)
        barrier_gradient, diagonal = form.barrier_terms(point, bound_multipliers, barrier)
        diagonal += damping * np.sqrt(2 * psi) * form.weight
        jacobian, multipliers = derivatives.jacobian, merit.multipliers(point)
        hessian = form.hessian(point, multipliers, objective_factor=0.0) if is_slow else None
        if hessian is None or system.factor(hessian, jacobian, diagonal, divisors) != 0:
            system.factor(no_hessian, jacobian, diagonal, divisors)
        solution = system.solve(-barrier_gradient, -point.residual)
        if solution is None:
            damping *= FAILED_DAMPING_INCREASE
            continue

        step = solution[: len(point.v)]
        derivative = barrier_gradient @ step + multipliers @ form.jacobian_times(jacobian, step)
        max_length = max_step_length(form.bounds, point.bound_slacks, step, BOUNDARY_FRACTION)
        accepted = merit.backtrack(point, step, derivative, barrier, max_length)
        if accepted is None:
            damping *= FAILED_DAMPING_INCREASE
            continue

        old_slacks, old_psi = point.bound_slacks, psi
        point, derivatives, length = accepted
        psi = merit.squared_violation(point)
        update_bound_multipliers(
            form.bounds,
            old_slacks,
            step,
            point.bound_slacks,
            barrier,
            BOUNDARY_FRACTION,
            bound_multipliers,
        )
        yield RestorationIterate(point, derivatives, merit.multipliers(point), bound_multipliers)

        if length == max_length:
            damping = max(damping / DAMPING_DECREASE, MIN_DAMPING)
        else:
            damping *= DAMPING_INCREASE
        is_slow = psi > SLOW_RATIO * old_psi
        recent.append(psi)
        stalled = len(recent) == STALL_ITERATES and psi > (1 - STALL_PROGRESS) * recent[0]
        if stalled and barrier_ratio <= LAST_BARRIER_RATIO:
            return
        if stalled or -derivative < SOLVED_DESCENT * barrier_ratio * psi:
            barrier_ratio = max(barrier_ratio / BARRIER_RATIO_DECREASE, LAST_BARRIER_RATIO)


def least_violation(nlp: NonlinearProgram, z: np.ndarray) -> tuple[np.ndarray, Multipliers] | None:
    """A point near z that meets the defects if it can, and the other constraints most nearly.

    Its multipliers show which constraints and bounds conflict. Returns None if the model is not
    finite at z, or if no step from there is found.
    """
    form, n, push = SlackForm(nlp, tol=1e-8), len(z), COLD_PUSH**2
    v = form.with_slacks(pushed_inside(z, form.lower[:n], form.upper[:n], push))
    point = form.point(pushed_inside(v, form.lower, form.upper, push))
    if not np.isfinite(point.violation) or (derivatives := form.first_derivatives(point)) is None:
        return None
    iterates = restore_feasibility(form, kkt_system(form), point, derivatives, STRICT_DEFECTS)
    final = deque(islice(iterates, MAX_STEPS), maxlen=1)
    if not final:
        return None
    (last,) = final
    bounds = form.signed_multipliers(last.bound_multipliers)[:n]
    z = np.clip(last.point.v[:n], nlp.lower, nlp.upper)
    return z, Multipliers(last.multipliers, bounds, 0.0)
