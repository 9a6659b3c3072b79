"""The interior-point iteration, after Wächter and Biegler (2006). `barrier` defines the symbols.

The error of an iterate in the barrier problem is

    E_μ = max(‖dual residual‖∞ / S,  ‖h‖∞,  max_k |ν_k d_k / w_k − μ| / S),

where S ≥ 1 allows for large multipliers. Each iteration has these steps:

1. Stop if E_0 ≤ tol.
2. While E_μ ≤ κ_ε μ, lower the barrier parameter to min(κ_μ μ, μ^θ_μ), or by less if the solve
   has been slow.
3. Solve the KKT system for a Newton direction, with its inertia corrected (`inertia`).
4. Find a step length (`line_search`). If there is none, reduce the violation (`restoration`).
5. Move v and y by that length, and ν by as much of its own step as keeps it positive.
"""

import numpy as np

from frpm.solvers.native.barrier import (
    LAST_BARRIER_RATIO,
    SlackForm,
    max_step_length,
    update_bound_multipliers,
)
from frpm.solvers.native.corrector import NewtonCorrector
from frpm.solvers.native.inertia import InertiaCorrection, regularized_constraints
from frpm.solvers.native.iterative import AnyKKTSystem, kkt_system
from frpm.solvers.native.line_search import AcceptedStep, Direction, LineSearch, boundary_fraction
from frpm.solvers.native.restoration import restore_feasibility
from frpm.solvers.nlp import (
    ACCEPTABLE_ERROR,
    COLD_PUSH,
    CONVERGED,
    NO_BLOCK,
    UNBOUNDED_SIZE,
    IterationReport,
    Multipliers,
    NonlinearProgram,
    SolverError,
    SolverResult,
    SolverSettings,
    Status,
    max_violation,
    pushed_inside,
)

# κ_ε: a barrier problem counts as solved when its error is within this multiple of μ.
BARRIER_ERROR_RATIO = 10.0
# κ_μ: the linear rate at which μ falls.
BARRIER_FACTOR = 0.2
# θ_μ: the superlinear rate at which μ falls.
BARRIER_POWER = 1.5
# After this many iterations, μ falls by no more than the next constant at a time. An iterate that
# is far from the central path creeps along its bounds, and a slow solve is the sign of that risk.
QUICK_ITERATIONS = 4
MIN_BARRIER_FACTOR = 0.1
# A warm start and a restoration raise μ to this multiple of the squared infeasibility.
BARRIER_PER_INFEASIBILITY = 1e-3
# They raise it no higher than this.
MAX_RAISED_BARRIER = 1e-2

# λ_max: a least-squares estimate of y with a larger entry is discarded, and y starts at zero.
MAX_FIRST_MULTIPLIER = 1e3
# The dual regularization of that estimate, for equality constraints that are redundant.
ESTIMATE_REGULARIZATION = 1e-8

# At an acceptable error, progress is to cut the least error so far to this fraction.
PROGRESS_RATIO = 0.5
# The steps in one solve that may be taken from a feasible point against the line search's verdict.
MAX_FORCED_STEPS = 10

# A step that was halved this many times raises the damping of the next.
DAMPED_BACKTRACKS = 2
# A step that was not halved divides the damping by this.
DAMPING_DECREASE = 10
# More damping than this would inflate the multipliers, since the constraints then force the step.
MAX_DAMPING = 1e3

# After a failed line search, restoration cuts the violation to this fraction.
RESTORED_FRACTION = 0.5
# A step is jammed if it is shorter than this, and leaves a violation above the next constant.
JAMMED_LENGTH = 0.1
# The violation θ above which an iterate is far from feasible.
JAMMED_VIOLATION = 1.0
# Restoration also starts after this many jammed steps running, which only inflate the multipliers.
MAX_JAMMED_STEPS = 4
# It then cuts the violation to this fraction.
UNJAMMED_FRACTION = 0.1

# The saddle points that one solve may leave.
MAX_SADDLES = 3
# The largest change of a scaled variable in the step off a saddle point.
SADDLE_STEP = 0.1
# That step goes no more than this fraction of the way to a bound.
SADDLE_BOUNDARY_FRACTION = 0.5
# After it μ is at least this, so that the iterates can move away from their bounds again.
SADDLE_BARRIER = 1e-5


def solve(
    nlp: NonlinearProgram, z: np.ndarray, warm: Multipliers | None, settings: SolverSettings
) -> SolverResult:
    """Solve the NLP from z, with a warm start if multipliers are given."""
    if settings.options:
        raise SolverError(f"the native solver has no option {min(settings.options)!r}")
    form = SlackForm(nlp, settings.tol)
    with np.errstate(all="ignore"):
        if warm is None or not settings.is_near:
            return _InteriorPoint(form, kkt_system(form), settings).run(z, warm)
        corrector = NewtonCorrector(form)
        corrector.start_at(z, warm)
        if result := corrector.follow(settings, is_patient=False):
            return result
        rest = settings.after(corrector.steps)
        return _InteriorPoint(form, corrector.system, rest).run(z, warm).after(corrector.steps)


class _Termination(Exception):
    """Ends the iteration, from any of its steps."""

    def __init__(self, status: Status, detail: str = "") -> None:
        self.status, self.detail = status, detail


class _InteriorPoint:
    """The state of one solve.

    The iterate is `point` (v) with its `derivatives`, `multipliers` (y), `bound_multipliers` (ν)
    and `barrier` (μ).
    """

    def __init__(self, form: SlackForm, system: AnyKKTSystem, settings: SolverSettings) -> None:
        self.form, self.system, self.settings = form, system, settings
        self.nlp = nlp = form.nlp
        self.inertia = InertiaCorrection(self.system)
        self.last_barrier = settings.tol * LAST_BARRIER_RATIO

        # The proximal term acts on variables that neither two bounds nor the defects confine.
        unconfined = ~(np.isfinite(nlp.lower) & np.isfinite(nlp.upper))
        unconfined &= nlp.structure.variable_block == NO_BLOCK
        self.proximal_weight = form.weight * np.append(unconfined, np.zeros(len(form.inequalities)))

        self.multipliers = np.zeros(form.constraint_count)
        self.bound_multipliers = np.zeros(len(form.bounds.side))
        self.dual_residual = np.zeros(len(form.free))
        self.error = self.best_error = np.inf
        self.damping = 0.0
        self.iterations = self.saddles = 0
        self.acceptable_steps = self.forced_steps = self.jammed_steps = 0

    def run(self, z: np.ndarray, warm: Multipliers | None) -> SolverResult:
        try:
            if warm is None:
                self._start_cold(z)
            else:
                self._start_warm(z, warm)
            self.line_search = LineSearch(self.form, self.point)
            while True:
                try:
                    self._check_termination()
                    self._lower_barrier()
                    self._step()
                except _Termination as end:
                    # After a warm start, the inertia of any step shows whether this is a minimum.
                    is_shown = warm is not None and self.iterations > 0
                    may_be_saddle = not is_shown or self.inertia.was_corrected
                    if not (end.status in CONVERGED and may_be_saddle and self._leave_saddle()):
                        raise
        except _Termination as end:
            return self._result(end)

    # The starting point

    def _start_cold(self, z: np.ndarray) -> None:
        self.barrier = self.settings.first_barrier
        self._start_inside_bounds(z, np.full(len(self.form.free), COLD_PUSH))
        self.bound_multipliers = self.form.bounds.weight / np.maximum(self.point.bound_slacks, 1.0)
        self._estimate_multipliers()

    def _start_warm(self, z: np.ndarray, warm: Multipliers) -> None:
        """Start near the central path, with each bound slack at least about μ w / ν."""
        form = self.form
        self.barrier = max(warm.barrier, self.last_barrier)
        self._raise_barrier(max_violation(self.nlp, z))
        signed = np.concatenate([warm.bounds, warm.constraints[form.inequalities]])
        density = np.maximum(np.abs(signed) / form.weight, np.sqrt(self.barrier))
        self._start_inside_bounds(z, np.minimum(self.barrier / density, COLD_PUSH))
        self.multipliers = warm.constraints.copy()
        given = -form.bounds.side * signed[form.bounds.variable]
        central = form.central_multipliers(self.point, self.barrier)
        self.bound_multipliers = np.maximum(given, central)

    def _start_inside_bounds(self, z: np.ndarray, distance: np.ndarray) -> None:
        """Set the first point, with each variable and slack this far from its bounds."""
        form, n = self.form, len(z)
        v = form.with_slacks(pushed_inside(z, form.lower[:n], form.upper[:n], distance[:n]))
        v[n:] = pushed_inside(v[n:], form.lower[n:], form.upper[n:], distance[n:])
        self.point = form.point(v)
        derivatives = form.first_derivatives(self.point)
        if derivatives is None or self.point.violation == np.inf:
            raise _Termination("stalled", "The model is not finite at the starting point.")
        self.derivatives = derivatives

    def _estimate_multipliers(self) -> None:
        """Choose y to minimize the dual residual, by a KKT system with diag(w) for W + Σ."""
        form, (gradient, jacobian) = self.form, self.derivatives
        no_hessian = np.zeros(len(self.nlp.hessian_pattern[0]))
        regularization = regularized_constraints(self.nlp) * ESTIMATE_REGULARIZATION
        if self.system.factor(no_hessian, jacobian, form.weight, regularization) != 0:
            return
        variable_side = -(form.signed_multipliers(self.bound_multipliers) + gradient)
        solution = self.system.solve(variable_side, np.zeros(form.constraint_count))
        if solution is not None:
            estimate = solution[len(variable_side) :]
            if np.abs(estimate).max(initial=0.0) <= MAX_FIRST_MULTIPLIER:
                self.multipliers = estimate

    # Convergence

    def _check_termination(self) -> None:
        self.stationarity = found = self.form.optimality(
            self.point, self.derivatives, self.multipliers, self.bound_multipliers
        )
        self.dual_residual, self.error = found.dual_residual, found.error(self.point, 0.0)
        interruption = self._report(found.largest)
        if self.error <= self.settings.tol:
            raise _Termination("optimal")
        no_progress = self._is_acceptable() and self.error > PROGRESS_RATIO * self.best_error
        self.acceptable_steps = self.acceptable_steps + 1 if no_progress else 0
        self.best_error = min(self.best_error, self.error)
        if self.acceptable_steps >= self.settings.acceptable_steps:
            raise _Termination("acceptable")
        if interruption:
            raise _Termination(interruption)
        z = self.point.v[: self.form.variable_count]
        if z.dot(z) > UNBOUNDED_SIZE**2:
            raise _Termination("unbounded")

    def _is_acceptable(self) -> bool:
        return self.error <= ACCEPTABLE_ERROR

    def _is_out_of_iterations(self) -> bool:
        return self.iterations >= self.settings.max_iterations

    def _report(self, optimality: float, restoring: bool = False) -> Status | None:
        """Show the iterate to the callback. Returns a status if it or the limit ends the solve."""
        objective, infeasibility = self.point.objective, self.point.infeasibility
        report = IterationReport(self.iterations, objective, infeasibility, optimality, restoring)
        status = self.settings.callback(report)
        return status or ("iteration_limit" if self._is_out_of_iterations() else None)

    # The barrier parameter

    def _lower_barrier(self) -> None:
        has_no_bounds = not len(self.bound_multipliers)
        while self.barrier > self.last_barrier and (
            has_no_bounds
            or self.stationarity.error(self.point, self.barrier)
            <= BARRIER_ERROR_RATIO * self.barrier
        ):
            lowered = min(BARRIER_FACTOR * self.barrier, self.barrier**BARRIER_POWER)
            if self.iterations > QUICK_ITERATIONS:
                lowered = max(lowered, MIN_BARRIER_FACTOR * self.barrier)
            # The solve ends with the first μ below the tolerance, so go straight to the last.
            self.barrier = lowered if 2 * lowered > self.settings.tol else self.last_barrier
            self.line_search.filter.clear()

    def _raise_barrier(self, infeasibility: float) -> None:
        """Raise μ at an infeasible point, whose steps would otherwise jam against the bounds."""
        raised = min(BARRIER_PER_INFEASIBILITY * infeasibility**2, MAX_RAISED_BARRIER)
        if raised > self.barrier:
            self.barrier = raised

    # The step

    def _step(self) -> None:
        """Take a Newton step, or restore feasibility if none is acceptable."""
        step = self._newton_step()
        if step is None:
            if self._is_acceptable():
                raise _Termination("acceptable")
            if self.point.infeasibility <= self.settings.tol:
                raise _Termination("stalled")
            self._restore(RESTORED_FRACTION)
            return
        self._take(step)
        is_jammed = step.length < JAMMED_LENGTH and self.point.violation > JAMMED_VIOLATION
        self.jammed_steps = self.jammed_steps + 1 if is_jammed else 0
        if self.jammed_steps >= MAX_JAMMED_STEPS and not self._is_out_of_iterations():
            self.jammed_steps = 0
            if interruption := self._report(np.nan, restoring=True):  # of the step just taken
                raise _Termination(interruption)
            self._restore(UNJAMMED_FRACTION)

    def _newton_step(self) -> AcceptedStep | None:
        """Solve the KKT system, and search along its direction. None if either fails."""
        form, point, (gradient, jacobian) = self.form, self.point, self.derivatives
        barrier_gradient, sigma = form.barrier_terms(point, self.bound_multipliers, self.barrier)
        variable_side = -(self.stationarity.lagrangian_gradient + barrier_gradient)

        def direction_for(residual: np.ndarray) -> Direction | None:
            solution, size = self.system.solve(variable_side, -residual), len(variable_side)
            return None if solution is None else Direction(solution[:size], solution[size:])

        hessian = form.hessian(point, self.multipliers)
        diagonal = sigma + min(point.infeasibility, 1.0) * self.proximal_weight
        diagonal += self.damping * form.weight
        direction = self.inertia.newton_direction(
            hessian, jacobian, diagonal, lambda: direction_for(point.residual)
        )
        if direction is None:
            return None
        derivative = float(gradient.dot(direction.primal) + barrier_gradient.dot(direction.primal))
        step = self.line_search.search(point, direction, derivative, self.barrier, direction_for)
        if step and self.settings.is_consistent:
            curvature = variable_side.dot(direction.primal) + direction.dual.dot(point.residual)
            self._adapt_damping(step, abs(curvature) / form.weight.dot(direction.primal**2))
        return step or self._forced_step(direction)

    def _adapt_damping(self, step: AcceptedStep, curvature: float) -> None:
        """Choose the Levenberg-Marquardt damping λ that the next step adds to W, as λ·diag(w).

        Where W is nearly singular, as on a singular arc, a long move that gains almost nothing
        dominates the direction, and backtracking shortens the useful part with it. With the
        `curvature` κ along the direction, λ = κ (2^backtracks − 1) shortens that move alone.
        """
        if step.backtracks >= DAMPED_BACKTRACKS:
            self.damping = min(self.damping + curvature * (2**step.backtracks - 1), MAX_DAMPING)
        elif not step.backtracks:
            self.damping /= DAMPING_DECREASE

    def _forced_step(self, direction: Direction) -> AcceptedStep | None:
        """The longest step, if the line search has failed at a feasible point.

        There is then nothing to restore, and the likely cause of the failure is rounding.
        """
        if self.point.infeasibility > self.settings.tol or self.forced_steps >= MAX_FORCED_STEPS:
            return None
        self.forced_steps += 1
        length = self.line_search.max_length(self.point, direction, self.barrier)
        trial = self.form.point(self.point.v + length * direction.primal)
        if trial.violation > ACCEPTABLE_ERROR:
            return None
        derivatives = self.form.first_derivatives(trial)
        return None if derivatives is None else AcceptedStep(trial, derivatives, direction, length)

    def _take(self, step: AcceptedStep) -> None:
        update_bound_multipliers(
            self.form.bounds,
            self.point.bound_slacks,
            step.direction.primal,
            step.point.bound_slacks,
            self.barrier,
            boundary_fraction(self.barrier),
            self.bound_multipliers,
        )
        self.point, self.derivatives = step.point, step.derivatives
        self.multipliers = self.multipliers + step.length * step.direction.dual
        self.iterations += 1

    def _restore(self, fraction: float) -> None:
        """Cut the violation to this fraction, at a point that the filter accepts."""
        form, step_filter, old_barrier = self.form, self.line_search.filter, self.barrier
        self._raise_barrier(self.point.infeasibility)
        if self.barrier != old_barrier:
            step_filter.clear()
        step_filter.add(self.point.violation, self.point.barrier_objective(self.barrier))
        target = fraction * self.point.violation
        for iterate in restore_feasibility(form, self.system, self.point, self.derivatives):
            self.point, self.derivatives, self.multipliers, self.bound_multipliers = iterate
            self.iterations += 1
            point = self.point
            accepted = step_filter.accepts(point.violation, point.barrier_objective(self.barrier))
            if point.infeasibility <= self.settings.tol or (accepted and point.violation <= target):
                if not accepted:
                    step_filter.clear()
                self.multipliers = np.zeros(form.constraint_count)
                self.bound_multipliers = form.central_multipliers(point, self.barrier)
                return
            if interruption := self._report(np.nan, restoring=True):
                raise _Termination(interruption)
        is_nearly_feasible = self.point.infeasibility <= ACCEPTABLE_ERROR
        raise _Termination("stalled" if is_nearly_feasible else "infeasible")

    def _leave_saddle(self) -> bool:
        """Step from a converged point along a direction of negative curvature, if there is one."""
        if self.saddles >= MAX_SADDLES or self._is_out_of_iterations():
            return False
        form, point = self.form, self.point
        _, sigma = form.barrier_terms(point, self.bound_multipliers, self.barrier)
        hessian, jacobian = form.hessian(point, self.multipliers), self.derivatives.jacobian
        direction = self.inertia.negative_curvature_direction(hessian, jacobian, sigma)
        if direction is None:
            return False
        length = SADDLE_STEP * max_step_length(
            form.bounds, point.bound_slacks, SADDLE_STEP * direction, SADDLE_BOUNDARY_FRACTION
        )
        trial = form.point(point.v + length * direction)
        if trial.violation == np.inf or (derivatives := form.first_derivatives(trial)) is None:
            return False
        self.point, self.derivatives = trial, derivatives
        self.line_search = LineSearch(form, trial)
        self.barrier = max(self.barrier, SADDLE_BARRIER)
        central = form.central_multipliers(trial, self.barrier)
        self.bound_multipliers = np.maximum(self.bound_multipliers, central)
        self.saddles += 1
        self.iterations += 1
        self.acceptable_steps, self.best_error = 0, np.inf
        return True

    def _result(self, end: _Termination) -> SolverResult:
        form, n = self.form, self.form.variable_count
        if end.status == "infeasible":
            # The multipliers are those of restoration, in which the objective has no part.
            self.dual_residual = form.transpose_times(self.derivatives.jacobian, self.multipliers)
        # The multiplier of a fixed variable is whatever cancels its dual residual.
        signed = form.signed_multipliers(self.bound_multipliers)
        bounds = np.where(form.free, signed, -self.dual_residual)[:n]
        z = np.clip(self.point.v[:n], self.nlp.lower, self.nlp.upper)
        multipliers = Multipliers(self.multipliers, bounds, self.barrier)
        return SolverResult(end.status, z, multipliers, self.iterations, end.detail)
