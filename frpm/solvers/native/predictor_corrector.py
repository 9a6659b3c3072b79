"""Follow a solution of the NLP as its parameters change, and differentiate it in them.

The parameters p are fixed variables of the NLP. So a new value changes nothing else: the NLP and
its order of elimination are built once, and its Hessian and Jacobian hold the exact derivatives in
p. `barrier` defines the other symbols.

Predictor. Differentiating the optimality conditions gives the tangent of the solution,

    [ W + Σ   Jᵀ ] [ Δv ]     [ W_vp ]
    [ J       0  ] [ Δy ] = − [ J_p  ] Δp.

It uses the last factorization of the solution before, even if the start is another solution
nearby, and so costs only a back-substitution. The same system gives the sensitivities.

Corrector. Full Newton steps follow, with no line search, at the last barrier parameter μ of a
solve. Each bound's multiplier ν and slack d are tied to the one number q = ν/w − d by

    (ν/w)·d = μ,   so that the larger of ν/w and d is (|q| + √(q² + 4μ)) / 2.

A step changes q linearly, and every q gives a positive pair. So a step may cross a bound, which
then becomes active (q > 0), where an interior-point step would stop short of it. Until the steps
converge, d may differ from the distance d(v) between the variable and its bound.

Each factorization must have the inertia of a minimum. If one does not, or if the steps do not
converge, the caller turns to an ordinary solve.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from frpm.jit.loops import Flags, Floats, loop
from frpm.jit.views import Struct
from frpm.solvers.native.barrier import Bounds, SlackForm, measure_optimality, multiplier_scale
from frpm.solvers.native.inertia import MIN_DUAL_REGULARIZATION, regularized_constraints
from frpm.solvers.native.iterative import kkt_system
from frpm.solvers.native.solver import LAST_BARRIER_RATIO
from frpm.solvers.nlp import Multipliers, NonlinearProgram, QuadraticPenalty, SolverResult

# The steps that may be taken towards one solution, the predictor among them.
MAX_STEPS = 20
# The corrector gives up after more than this many steps running that do not lower its least error.
MAX_STEPS_WITHOUT_PROGRESS = 4
# The first steps, up to this many, skip iterative refinement for as long as they make progress.
UNREFINED_STEPS = 6
# Factors are reused while each step cuts the error to this fraction, and the active set holds.
REUSE_CONTRACTION = 0.03
# The values of δ_w to try. Where the minimum is not unique, a small one selects the nearest.
PRIMAL_REGULARIZATIONS = (0.0, 1e-8, 1e-6)

# For sensitivities, ν/d is multiplied by this on active bounds and divided by it on the others.
SHARPENING = 1e6
# Neither that nor a penalty raises an entry of Σ above this.
MAX_SIGMA = 1e8
# The entry of Σ that stands for no bound. Not zero, since a slack's elimination divides by it.
MIN_SIGMA = 1e-30
# Sharpening is not used for a parameter whose sensitivities it changes by more than this fraction.
MAX_SHARPENING_CHANGE = 0.1

# `KKTSystem.solve`, or `KKTSystem.solve_unrefined`.
_KKTSolve = Callable[[np.ndarray, np.ndarray], np.ndarray | None]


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


class PredictorCorrector:
    """Holds a primal-dual solution, and moves it as the parameters z[columns] change."""

    def __init__(self, nlp: NonlinearProgram, columns: np.ndarray, tol: float) -> None:
        self.nlp, self.columns, self.tol = nlp, columns, tol
        self.barrier = tol * LAST_BARRIER_RATIO
        self.form = SlackForm(nlp, tol)
        self.system = kkt_system(self.form)
        self._dual_regularization = MIN_DUAL_REGULARIZATION * regularized_constraints(nlp)
        self._sigma = np.zeros(len(self.form.bounds.side))
        self._can_predict = False  # whether the system holds the factors of a solution nearby

        # W_vp: the Hessian's entries that pair a parameter with another variable.
        first, second = nlp.hessian_pattern
        first_is_parameter = np.isin(first, columns)
        (entries,) = (first_is_parameter != np.isin(second, columns)).nonzero()
        self._mixed_entries = entries
        self._mixed_parameters = np.where(first_is_parameter, first, second)[entries]
        self._mixed_variables = np.where(first_is_parameter, second, first)[entries].astype(np.intp)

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
        self._state = _BoundState(bound_multipliers, slacks, active, self._sigma)
        # A step of zero puts each pair (ν, d) on the central path.
        _update_bounds(bounds, self._state, self.barrier, slacks, np.zeros(len(v)), self._v)

    def warm_start(self) -> WarmStart:
        """A copy of the current iterate, for `resume`."""
        state = self._state
        arrays = self._v, self._multipliers, state.multipliers, state.slacks, state.active
        return WarmStart(*map(np.copy, arrays))

    def resume(self, start: WarmStart) -> None:
        """Start from an iterate that `warm_start` saved."""
        self._v, self._multipliers, bound_multipliers, slacks, active = map(np.copy, start)
        self._state = _BoundState(bound_multipliers, slacks, active, self._sigma)

    @np.errstate(all="ignore")
    def follow(self, values: np.ndarray, tol: float = 0.0) -> SolverResult | None:
        """Move to the minimum for these values of the parameters. None if it is not reached.

        `tol` may loosen the tolerance. The predictor is skipped if there are no factors for it.
        """
        predicted, self._can_predict = self._can_predict, False
        if predicted:
            tangent = self._tangent(values - self._v[self.columns], self.system.solve_unrefined)
            self._take(tangent, self._state.slacks)
        self._v[self.columns] = values

        last_error = least_error = np.inf
        steps_without_progress, factored_active_set = 0, None
        for steps in range(int(predicted), MAX_STEPS):
            error = self._evaluate()
            if error <= max(tol, self.tol):
                self._can_predict = predicted or factored_active_set is not None
                return self._result(steps)
            if error < least_error:
                steps_without_progress, least_error = 0, error
            else:
                steps_without_progress += 1
            if not math.isfinite(error) or steps_without_progress > MAX_STEPS_WITHOUT_PROGRESS:
                return None
            active_set = self._state.active.tobytes()
            if active_set != factored_active_set or error > REUSE_CONTRACTION * last_error:
                np.divide(self._state.multipliers, self._state.slacks, out=self._sigma)
                if not self._factor(self._summed_by_variable(self._sigma)):
                    return None
            if not self._correct(refine=steps >= UNREFINED_STEPS or steps_without_progress > 0):
                return None
            last_error, factored_active_set = error, active_set
        return None

    @np.errstate(all="ignore")
    def sensitivities(
        self, penalties: Sequence[QuadraticPenalty]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The derivatives of f, z and y in the parameters, at the solution that `follow` found.

        Their shapes are (parameters,), (parameters, variables) and (parameters, constraints). The
        last two are NaN if the minimum is too flat to have derivatives.

        The barrier leaves a bound that is nearly or barely active in between the two cases, so Σ
        is sharpened to treat each as strictly active or inactive. That is undone where it changes
        the result much: beside a switch, whether one node is on its bound is an accident of the
        mesh.
        """
        form, n = self.form, self.form.variable_count
        self._can_predict = False
        sigma = self._state.multipliers / self._state.slacks
        raised = np.maximum(sigma, np.minimum(SHARPENING * sigma, MAX_SIGMA))
        sharp_sigma = np.where(self._state.active, raised, sigma / SHARPENING)
        smooth = self._tangents(sigma, penalties)
        sharp = self._tangents(sharp_sigma, penalties)
        squared_change = (sharp - smooth)[:, :n] ** 2 @ form.weight[:n]
        squared_size = smooth[:, :n] ** 2 @ form.weight[:n]
        use_sharp = squared_change <= MAX_SHARPENING_CHANGE**2 * squared_size
        tangents = np.where(use_sharp[:, None], sharp, smooth)
        return self.objective_gradient(), tangents[:, :n], tangents[:, len(form.free) :]

    def objective_gradient(self) -> np.ndarray:
        """df/dp at that solution. At an optimum it is the Lagrangian's partial derivative."""
        return self._lagrangian_gradient[self.columns]

    def _tangents(self, sigma: np.ndarray, penalties: Sequence[QuadraticPenalty]) -> np.ndarray:
        """The tangent for a unit change of each parameter, as rows, given each bound's ν/d."""
        form, diagonal = self.form, self._summed_by_variable(sigma)
        weights = defaultdict[int, float](float)  # the nodes of a constant piece share one variable
        for penalty in penalties:
            slacks = form.variable_count + form.inequalities.searchsorted(penalty.constraints)
            penalized = slacks[0] if penalty.variable is None else penalty.variable
            diagonal[slacks] = MIN_SIGMA
            weights[penalized] += penalty.weight
        diagonal[list(weights)] = np.clip(list(weights.values()), MIN_SIGMA, MAX_SIGMA)
        units = np.eye(len(self.columns))
        if not self._factor(diagonal):
            return np.full((len(units), len(form.free) + form.constraint_count), np.nan)
        return np.array([self._tangent(unit, self.system.solve) for unit in units])

    def _tangent(self, change: np.ndarray, solve: _KKTSolve) -> np.ndarray:
        """Δv and Δy, joined, for the change Δp of the parameters. NaN if `solve` fails."""
        form = self.form
        change_in_v = np.zeros(len(form.free))
        change_in_v[self.columns] = change
        products = self._hessian[self._mixed_entries] * change_in_v[self._mixed_parameters]
        gradient_change = np.bincount(self._mixed_variables, products, len(change_in_v))
        residual_change = form.jacobian_times(self._derivatives.jacobian, change_in_v)
        step = solve(-gradient_change, -residual_change)
        if step is None:
            return np.full(len(change_in_v) + form.constraint_count, np.nan)
        step[self.columns] = change
        return step

    def _correct(self, refine: bool) -> bool:
        """Take one corrector step with the current factors. False if they are too inaccurate."""
        distances = self._point.bound_slacks
        _make_right_side(self.form.bounds, self._state, distances, self._dual_residual)
        solve = self.system.solve if refine else self.system.solve_unrefined
        step = solve(self._dual_residual, -self._point.residual)
        if step is None:
            return False
        self._take(step, distances)
        return True

    def _take(self, step: np.ndarray, distances: np.ndarray) -> None:
        """Add Δv and Δy to the iterate, whose variables were at these distances from the bounds."""
        size = len(self._v)
        self._v, self._multipliers = self._v + step[:size], self._multipliers + step[size:]
        _update_bounds(self.form.bounds, self._state, self.barrier, distances, step, self._v)

    def _evaluate(self) -> float:
        """Evaluate the NLP at the iterate, and return its error E_0, as `solver` defines it."""
        form, bound_multipliers = self.form, self._state.multipliers
        self._point = point = form.point(self._v)
        if point.violation == np.inf or (derivatives := form.first_derivatives(point)) is None:
            return np.inf
        self._derivatives = derivatives
        self._lagrangian_gradient = form.transpose_times(derivatives.jacobian, self._multipliers)
        self._lagrangian_gradient += derivatives.gradient
        self._dual_residual = self._lagrangian_gradient.copy()
        optimality, _, complementarity = measure_optimality(
            form.bounds, form.free, point.bound_slacks, bound_multipliers, self._dual_residual
        )
        scale = multiplier_scale(self._multipliers, bound_multipliers)
        return float(np.max([point.infeasibility, optimality / scale, complementarity / scale]))

    def _summed_by_variable(self, sigma: np.ndarray) -> np.ndarray:
        """The diagonal of Σ, from the ν/d of each bound."""
        return np.bincount(self.form.bounds.variable, sigma, len(self.form.free)).astype(float)

    def _factor(self, diagonal: np.ndarray) -> bool:
        """Factor the KKT matrix at the iterate. False unless it has the inertia of a minimum."""
        self._hessian = hessian = self.form.hessian(self._point, self._multipliers)
        jacobian = self._derivatives.jacobian
        for primal in PRIMAL_REGULARIZATIONS:
            regularized = diagonal + primal * self.form.weight if primal else diagonal
            if self.system.factor(hessian, jacobian, regularized, self._dual_regularization) == 0:
                return True
        return False

    def _result(self, steps: int) -> SolverResult:
        form, n = self.form, self.form.variable_count
        signed = form.signed_multipliers(self._state.multipliers)
        bounds = np.where(form.free, signed, -self._lagrangian_gradient)[:n]
        # The parameters have left the values at which the NLP's bounds fix them.
        z = self._v[:n]
        z = np.where(form.free[:n], np.clip(z, self.nlp.lower, self.nlp.upper), z)
        multipliers = Multipliers(self._multipliers, bounds, self.barrier)
        return SolverResult("optimal", z, multipliers, steps)
