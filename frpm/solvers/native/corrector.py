"""Newton's method from a start that is close to a solution, and on or near its active bounds.

Such a start is the solution on another mesh, or for other numbers. An interior-point step would
stop short at each bound that becomes active, and would then creep. These steps are full ones, with
no line search, at the last barrier parameter μ of a solve. `barrier` defines the symbols. Each
bound's multiplier ν and slack d are tied to the one number q = ν/w − d by

    (ν/w)·d = μ,   so that the larger of ν/w and d is (|q| + √(q² + 4μ)) / 2.

A step changes q linearly, and every q gives a positive pair. So a step may cross a bound, which
then becomes active (q > 0). Until the steps converge, d may differ from the distance d(v) between
the variable and its bound.

When the NLP's numbers change, the first step reuses the factors of the last solution. It is then
the tangent of the solution, to first order, and costs only a back-substitution.

Each factorization must have the inertia of a minimum, and there is at least one, since new numbers
can turn a minimum into a saddle point without moving it. If one does not have it, or if the steps
do not converge, the caller turns to the interior-point method.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from frpm.jit.loops import Flags, Floats, loop
from frpm.jit.views import Struct
from frpm.solvers.native.barrier import LAST_BARRIER_RATIO, Bounds, SlackForm
from frpm.solvers.native.inertia import MIN_DUAL_REGULARIZATION, regularized_constraints
from frpm.solvers.native.iterative import kkt_system
from frpm.solvers.nlp import (
    IterationReport,
    Multipliers,
    NonlinearProgram,
    SolverResult,
    SolverSettings,
    Status,
)

# The steps that may be taken towards one solution.
MAX_STEPS = 20
# The corrector gives up after more than this many steps running that do not lower its least error.
MAX_STEPS_WITHOUT_PROGRESS = 4
# The first steps, up to this many, skip iterative refinement for as long as they make progress.
UNREFINED_STEPS = 6
# Factors are reused while each step cuts the error to this fraction, and the active set holds.
REUSE_CONTRACTION = 0.03
# The values of δ_w to try. Where the minimum is not unique, a small one selects the nearest.
PRIMAL_REGULARIZATIONS = (0.0, 1e-8, 1e-6)


class WarmStart(NamedTuple):
    """A saved primal-dual iterate, which is quicker to resume from than a solver's result."""

    v: Floats
    multipliers: Floats
    bound_multipliers: Floats
    bound_slacks: Floats
    active: Flags


@dataclass(frozen=True, eq=False)
class _BoundState(Struct):
    """The corrector's unknowns for each bound. The compiled steps update them in place."""

    multipliers: Floats  # ν
    slacks: Floats  # d
    active: Flags  # q > 0
    sigma: Floats  # ν/d, as it was at the corrector's last factorization


@loop
def _update_bounds(
    bounds: Bounds, state: _BoundState, barrier: float, distances: Floats, step: Floats, v: Floats
) -> None:
    """Update `state` for the `step` that has led to `v`, and clip `v` to its bounds.

    `distances` are d(v) before the step.
    """
    for k in range(len(distances)):
        # Δd comes from the step and not from v, whose rounding a large ν/d would magnify.
        slack_step = distances[k] - state.slacks[k] + bounds.side[k] * step[bounds.variable[k]]
        multiplier = state.multipliers[k] - state.sigma[k] * slack_step
        q = multiplier / bounds.weight[k] - (state.slacks[k] + slack_step)
        larger = (abs(q) + math.sqrt(q**2 + 4 * barrier)) / 2
        smaller = barrier / larger
        state.active[k] = q > 0
        state.multipliers[k] = bounds.weight[k] * (larger if q > 0 else smaller)
        state.slacks[k] = smaller if q > 0 else larger
    for k in range(len(distances)):
        if bounds.side[k] * (v[bounds.variable[k]] - bounds.limit[k]) < 0:
            v[bounds.variable[k]] = bounds.limit[k]


@loop
def _make_right_side(
    bounds: Bounds, state: _BoundState, distances: Floats, dual_residual: Floats
) -> None:
    """Overwrite the dual residual r with a corrector step's right side, −r − ∑ (ν/d)(d(v) − d)∇d.

    The second term makes the step bring the `distances` d(v) into agreement with d.
    """
    for j in range(len(dual_residual)):
        dual_residual[j] = -dual_residual[j]
    for k in range(len(distances)):
        mismatch = distances[k] - state.slacks[k]
        dual_residual[bounds.variable[k]] -= bounds.side[k] * state.sigma[k] * mismatch


class NewtonCorrector:
    """Holds a primal-dual iterate of an NLP, and takes it to the solution.

    Attributes:
        steps: How many the last `follow` took that it has reported, whether or not it converged.
        first_lagrangian: The Lagrangian where it started: the optimum, to first order.
        derivatives, lagrangian_gradient: At the iterate.
        hessian: Where the KKT matrix was last factored.
    """

    def __init__(self, form: SlackForm) -> None:
        self.form, self.system = form, kkt_system(form)
        self._barrier = form.tol * LAST_BARRIER_RATIO
        self._dual_regularization = MIN_DUAL_REGULARIZATION * regularized_constraints(form.nlp)
        self._sigma = np.zeros(len(form.bounds.side))
        self._has_factors = False  # of a solution nearby
        self.steps, self.first_lagrangian = 0, math.nan

    def start_at(self, z: np.ndarray, multipliers: Multipliers) -> None:
        """Start from a solver's result."""
        form, bounds = self.form, self.form.bounds
        v = form.with_slacks(z)
        self._v = np.where(form.free, np.clip(v, form.lower, form.upper), v)
        self._multipliers = multipliers.constraints
        signed = np.concatenate([multipliers.bounds, multipliers.constraints[form.inequalities]])
        bound_multipliers = np.maximum(-bounds.side * signed[bounds.variable], 0.0)
        slacks = bounds.side * (self._v[bounds.variable] - bounds.limit)
        active = np.empty(len(slacks), dtype=bool)
        self.bound_state = state = _BoundState(bound_multipliers, slacks, active, self._sigma)
        # A step of zero puts each pair (ν, d) on the central path.
        _update_bounds(bounds, state, self._barrier, slacks, np.zeros(len(v)), self._v)

    def warm_start(self) -> WarmStart:
        """A copy of the current iterate, for `resume`."""
        state = self.bound_state
        arrays = self._v, self._multipliers, state.multipliers, state.slacks, state.active
        return WarmStart(*(array.copy() for array in arrays))

    def resume(self, start: WarmStart) -> None:
        """Start from an iterate that `warm_start` saved."""
        self._v, self._multipliers, *of_bounds = (array.copy() for array in start)
        self.bound_state = _BoundState(of_bounds[0], of_bounds[1], of_bounds[2], self._sigma)

    def change_to(self, nlp: NonlinearProgram) -> None:
        """Go on in another NLP, which has other numbers but the same pattern and kinds of limit."""
        self.form = self.form.with_limits_of(nlp)

    @np.errstate(all="ignore")
    def follow(self, settings: SolverSettings, is_patient: bool = True) -> SolverResult | None:
        """Step to the minimum, or until the settings end the run. None if the steps fail.

        Unless it `is_patient`, it fails at the first step that does not lower the error.
        """
        self._v = np.minimum(np.maximum(self._v, self.form.lower), self.form.upper)
        reuses_factors, self._has_factors = self._has_factors, False
        factored_active_set = None
        last_error = least_error = math.inf
        self.steps = steps_without_progress = 0
        for steps in range(MAX_STEPS):
            error, optimality = self._evaluate()
            steps_without_progress = 0 if error < least_error else steps_without_progress + 1
            if (
                not error < math.inf
                or steps_without_progress > MAX_STEPS_WITHOUT_PROGRESS * is_patient
            ):
                return None
            self.steps, least_error, point = steps, min(error, least_error), self._point
            if not steps:
                of_bounds = self.bound_state.multipliers @ point.bound_slacks
                self.first_lagrangian = (
                    point.objective + self._multipliers @ point.residual - of_bounds
                )
            report = IterationReport(steps, point.objective, point.infeasibility, optimality)
            status = settings.callback(report)
            if error <= settings.tol:
                self._has_factors = factored_active_set is not None or self._refactor()
                return self._result("optimal") if self._has_factors else None
            if status or steps >= settings.max_iterations:
                return self._result(status or "iteration_limit")

            active_set = self.bound_state.active.tobytes()
            is_stale = active_set != factored_active_set or error > REUSE_CONTRACTION * last_error
            if is_stale and (steps or not reuses_factors):
                if not self._refactor(may_regularize=is_patient):
                    return None
                factored_active_set = active_set
            if not self._step(refine=steps >= UNREFINED_STEPS or steps_without_progress > 0):
                return None
            last_error = error
        return None

    def _refactor(self, may_regularize: bool = True) -> bool:
        np.divide(self.bound_state.multipliers, self.bound_state.slacks, out=self._sigma)
        return self.factor(self.form.summed_by_variable(self._sigma), may_regularize)

    def factor(self, diagonal: np.ndarray, may_regularize: bool = True) -> bool:
        """Factor the KKT matrix at the iterate. False unless it has the inertia of a minimum."""
        self.hessian = hessian = self.form.hessian(self._point, self._multipliers)
        jacobian = self.derivatives.jacobian
        for primal in PRIMAL_REGULARIZATIONS if may_regularize else (0.0,):
            regularized = diagonal + primal * self.form.weight if primal else diagonal
            if self.system.factor(hessian, jacobian, regularized, self._dual_regularization) == 0:
                return True
        return False

    def _step(self, refine: bool) -> bool:
        """Take one step with the current factors. False if they are too inaccurate."""
        bounds, distances, size = self.form.bounds, self._point.bound_slacks, len(self._v)
        _make_right_side(bounds, self.bound_state, distances, self._dual_residual)
        solve = self.system.solve if refine else self.system.solve_unrefined
        if (step := solve(self._dual_residual, -self._point.residual)) is None:
            return False
        self._v, self._multipliers = self._v + step[:size], self._multipliers + step[size:]
        _update_bounds(bounds, self.bound_state, self._barrier, distances, step, self._v)
        return True

    def _evaluate(self) -> tuple[float, float]:
        """Evaluate the NLP at the iterate. Returns E_0 (see `solver`), and its first term."""
        form = self.form
        self._point = point = form.point(self._v)
        if point.violation == math.inf or (derivatives := form.first_derivatives(point)) is None:
            return math.inf, math.inf
        self.derivatives = derivatives
        found = form.optimality(point, derivatives, self._multipliers, self.bound_state.multipliers)
        self.lagrangian_gradient, self._dual_residual = (
            found.lagrangian_gradient,
            found.dual_residual,
        )
        return found.error(point, 0.0), found.largest

    def _result(self, status: Status) -> SolverResult:
        form, n = self.form, self.form.variable_count
        signed = form.signed_multipliers(self.bound_state.multipliers)
        bounds = np.where(form.free, signed, -self.lagrangian_gradient)[:n]
        z = np.minimum(np.maximum(self._v[:n], form.nlp.lower), form.nlp.upper)
        return SolverResult(
            status, z, Multipliers(self._multipliers, bounds, self._barrier), self.steps
        )
