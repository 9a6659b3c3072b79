"""The filter line search of Wächter and Biegler (2006), with second-order corrections.

A trial point v + α Δv is judged by its constraint violation θ = ‖h‖₁ and its barrier objective φ.
Let θ₀ and φ₀ be those of the current iterate, and m = ∇φᵀΔv the directional derivative. Where
the iterate is nearly feasible, θ₀ ≤ θ_min, and the step promises enough descent,

    m < 0   and   α (−m)^s_φ > θ₀^s_θ                (the switching condition),

the trial point must lower the objective:

    φ ≤ φ₀ + η_φ α m                                 (the Armijo condition).

Otherwise it may improve either measure:

    θ ≤ (1 − γ_θ) θ₀   or   φ ≤ φ₀ − γ_φ θ₀          (sufficient decrease).

It must also be acceptable to the filter, a list of earlier pairs (θ, φ) that prevents cycling. The
current iterate joins the filter unless the step meets both the switching and the Armijo condition.

The length α starts at the fraction-to-the-boundary limit, and is halved until a point is accepted.
If the first trial fails without lowering θ, second-order corrections are tried first: they solve
the same KKT system with α h(v) + h(trial) in place of h(v), to allow for the nonlinearity of the
constraints. `barrier` defines the other symbols.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from frpm.solvers.native.barrier import FirstDerivatives, Point, SlackForm, max_step_length

# τ_min: a step may always go this fraction of the way to a bound.
MIN_BOUNDARY_FRACTION = 0.99
# γ_θ: the relative decrease in the violation that counts as sufficient.
VIOLATION_MARGIN = 1e-5
# γ_φ: the decrease in the objective that counts as sufficient, per unit of violation.
OBJECTIVE_MARGIN = 1e-8
# η_φ: the fraction of the predicted descent that the Armijo condition asks for.
ARMIJO_FRACTION = 1e-8
# s_θ: the power of the violation in the switching condition.
SWITCHING_VIOLATION_POWER = 1.1
# s_φ: the power of the predicted descent in the switching condition.
SWITCHING_DESCENT_POWER = 2.3
# θ_max, over the first violation or 1, whichever is larger: no greater violation is accepted.
MAX_VIOLATION_RATIO = 1e4
# θ_min, in the same measure: below it an iterate counts as nearly feasible.
SMALL_VIOLATION_RATIO = 1e-4
# γ_α: the safety factor on the shortest step that a linear model says could be accepted.
MIN_LENGTH_SAFETY = 0.05
# Backtracking stops at this length, whatever that model says.
MIN_LENGTH = 1e-14
# p^max: the second-order corrections to try on one step.
MAX_CORRECTIONS = 4
# κ_soc: a further correction is tried only if the last one cut the violation to this fraction.
CORRECTION_PROGRESS = 0.99
# The filter is emptied once it has shortened this many steps running (filter_reset_trigger).
BLOCKED_STEPS_BEFORE_RESET = 5
# It is emptied in that way no more often than this (max_filter_resets).
MAX_RESETS = 5
# A relative rise in the objective below this is taken for rounding.
OBJECTIVE_ROUNDING = 10 * np.finfo(float).eps


class Direction(NamedTuple):
    """A solution of the KKT system."""

    primal: np.ndarray  # Δv
    dual: np.ndarray  # Δy


class AcceptedStep(NamedTuple):
    """The next iterate, and the direction and the length α that reach it."""

    point: Point
    derivatives: FirstDerivatives
    direction: Direction
    length: float
    backtracks: int = 0  # how often the longest step was halved


# Solves the current KKT system with the given vector in place of the residual h.
DirectionForResidual = Callable[[np.ndarray], Direction | None]


def boundary_fraction(barrier: float) -> float:
    """τ, the fraction of the way to a bound that one step may go."""
    return max(MIN_BOUNDARY_FRACTION, 1 - barrier)


class Filter:
    """Pairs (θ, φ). A new point must be no worse than each of them in one of the two measures."""

    def __init__(self, first_violation: float) -> None:
        self.max_violation = MAX_VIOLATION_RATIO * max(1.0, first_violation)
        self.small_violation = SMALL_VIOLATION_RATIO * max(1.0, first_violation)
        self._entries: list[tuple[float, float]] = []

    def accepts(self, violation: float, objective: float) -> bool:
        return violation <= self.max_violation and all(
            violation <= theta or objective <= phi for theta, phi in self._entries
        )

    def add(self, violation: float, objective: float) -> None:
        """Add an iterate, less the margins of sufficient decrease."""
        entry = (1 - VIOLATION_MARGIN) * violation, objective - OBJECTIVE_MARGIN * violation
        self._entries.append(entry)

    def clear(self) -> None:
        self._entries.clear()


class LineSearch:
    """The line search of one solve. It keeps the filter from one iteration to the next."""

    def __init__(self, form: SlackForm, first: Point) -> None:
        self.form, self.filter = form, Filter(first.violation)
        self._blocked_steps = self._resets = 0

    def search(
        self,
        start: Point,
        direction: Direction,
        directional_derivative: float,
        barrier: float,
        direction_for: DirectionForResidual,
    ) -> AcceptedStep | None:
        """Backtrack along `direction` to an acceptable point. None if there is none."""
        self._start, self._barrier = start, barrier
        self._start_objective = start.barrier_objective(barrier)
        self._descent = -directional_derivative
        self._blocked = False  # whether the last trial to be rejected was rejected by the filter
        length = max_length = self.max_length(start, direction, barrier)
        min_length, backtracks = min(self._min_length(), max_length), 0
        while length >= min_length:
            trial = self.form.point(start.v + length * direction.primal)
            step = self._accept(trial, direction, length, length)
            if not step and length == max_length and start.violation <= trial.violation < np.inf:
                step = self._second_order_correction(trial, length, direction_for)
            if step:
                self._reset_filter_if_blocking()
                return step._replace(backtracks=backtracks)
            length, backtracks = length / 2, backtracks + 1
        return None

    def max_length(self, start: Point, direction: Direction, barrier: float) -> float:
        """The longest step that the fraction-to-the-boundary rule allows."""
        fraction = boundary_fraction(barrier)
        return max_step_length(self.form.bounds, start.bound_slacks, direction.primal, fraction)

    def _min_length(self) -> float:
        """The length below which, by a linear model, no test of acceptance can be met."""
        violation, length = self._start.violation, VIOLATION_MARGIN
        if self._descent > 0:
            length = min(length, OBJECTIVE_MARGIN * violation / self._descent)
            if violation <= self.filter.small_violation:
                length = min(length, self._switching_length())
        return max(MIN_LENGTH_SAFETY * length, MIN_LENGTH)

    def _switching_length(self) -> float:
        """The length above which the switching condition holds."""
        if self._descent <= 0:
            return np.inf
        # NumPy's powers overflow to infinity, where Python's raise an error.
        descent = np.float64(self._descent) ** SWITCHING_DESCENT_POWER
        return np.float64(self._start.violation) ** SWITCHING_VIOLATION_POWER / descent

    def _accept(
        self, trial: Point, direction: Direction, length: float, uncorrected_length: float
    ) -> AcceptedStep | None:
        """Test a trial point, and update the filter if it is accepted.

        A corrected step is held to the descent that the step before its correction predicted.
        """
        if trial.violation == np.inf:
            return None
        start_violation, start_objective = self._start.violation, self._start_objective
        objective = trial.barrier_objective(self._barrier)
        decrease = start_objective - objective + OBJECTIVE_ROUNDING * abs(start_objective)
        switching = uncorrected_length > self._switching_length()
        armijo = bool(decrease >= ARMIJO_FRACTION * uncorrected_length * self._descent)
        if switching and start_violation <= self.filter.small_violation:
            improves = armijo
        else:
            less_violation = trial.violation <= (1 - VIOLATION_MARGIN) * start_violation
            improves = bool(less_violation or decrease >= OBJECTIVE_MARGIN * start_violation)
        if not improves:
            self._blocked = False
            return None
        if not self.filter.accepts(trial.violation, objective):
            self._blocked = True
            return None
        derivatives = self.form.first_derivatives(trial)
        if derivatives is None:
            return None
        if not (switching and armijo):
            self.filter.add(start_violation, start_objective)
        return AcceptedStep(trial, derivatives, direction, length)

    def _second_order_correction(
        self, trial: Point, uncorrected_length: float, direction_for: DirectionForResidual
    ) -> AcceptedStep | None:
        """Correct a rejected step for the residual that it left, until it is accepted."""
        residual, length = self._start.residual, uncorrected_length
        for _ in range(MAX_CORRECTIONS):
            residual = length * residual + trial.residual
            direction = direction_for(residual)
            if direction is None:
                return None
            last_violation = trial.violation
            length = self.max_length(self._start, direction, self._barrier)
            trial = self.form.point(self._start.v + length * direction.primal)
            if step := self._accept(trial, direction, length, uncorrected_length):
                return step
            if not trial.violation <= CORRECTION_PROGRESS * last_violation:
                return None
        return None

    def _reset_filter_if_blocking(self) -> None:
        """Empty a filter that keeps shortening steps, since its entries are then out of date."""
        self._blocked_steps = self._blocked_steps + 1 if self._blocked else 0
        if self._blocked_steps >= BLOCKED_STEPS_BEFORE_RESET and self._resets < MAX_RESETS:
            self.filter.clear()
            self._blocked_steps, self._resets = 0, self._resets + 1
