"""The scaling rules that size a variable by the objective and the constraints.

If every guess and end value is zero, only these tell a metre from a micrometre. The rules use the
model ΔF(d) = g d + h d² / 2 of `quadratic_model.py`. Each returns a size for every variable, in the
order of `Scaling.joined()`, or NaN where it has none. `size_by_objective_and_constraints` combines
them:

    asked = max(size_to_meet_violations, size_to_help_with_violations, distance_to_minimum)
    size  = max(asked, smallest_effective_size)        wherever something is asked
    size  = distance_to_limits                         if nothing is asked of any variable
"""

from collections.abc import Sequence

import numpy as np

from frpm.model.constraints import ScalarConstraint
from frpm.scaling.from_dynamics import Draft, sizes_to_move_phase
from frpm.scaling.quadratic_model import QuadraticModel, mean_magnitude, quadratic_problem
from frpm.scaling.scales import ROUNDING_LEVEL, TOLERATED_MISFIT, split_joined

# If the predicted fall of the objective exceeds this multiple of it, h is a rounding error.
MAX_PREDICTED_FALL = 1e3


class Demands:
    """What the objective and the constraints ask of the variables at the guess.

    The constraints are in one sequence: each phase's path constraints, then the end constraints.
    """

    def __init__(self, draft: Draft) -> None:
        samples, model = draft.samples, draft.samples.model
        self.unsized = draft.all_unsized()
        self.known_scales = samples.moves(draft.scaling.joined()) * ~self.unsized
        problem = quadratic_problem(samples, draft.scaling, self.unsized)
        self.objective = problem.objective
        self._fits = [*problem.path_constraints, problem.end_constraints]

        constraints = [
            *(phase.path_constraints for phase in model.phases),
            model.ends.scalar_constraints,
        ]
        slacks = list(map(_slacks, constraints, self._fits))
        self.violations = np.concatenate([mean_magnitude(np.minimum(s, 0.0)) for s in slacks])
        self.slacks = np.concatenate([mean_magnitude(s) for s in slacks]) * (self.violations == 0)
        # The most that one sized variable changes each constraint.
        self.known_changes = np.concatenate([self.known_change(fit) for fit in self._fits])
        # On a larger scale a variable would outweigh the sized ones, in a constraint or a rate.
        self.matching_sizes = np.fmin(
            _smallest(self.moves(self.known_changes)), _sizes_to_move_any_phase(draft)
        )

    def known_change(self, fit: QuadraticModel) -> np.ndarray:
        """The largest change in each result when one sized variable moves by its scale."""
        return fit.changes(self.known_scales).max(axis=1)

    def moves(self, changes: np.ndarray) -> np.ndarray:
        """The move d that changes each constraint by so much; of shape (constraints, variables)."""
        ends = np.cumsum([len(fit.jacobian) for fit in self._fits])
        parts = np.split(changes, ends[:-1])
        return _plausible(np.vstack([fit.moves(part) for fit, part in zip(self._fits, parts)]))


def size_by_objective_and_constraints(draft: Draft) -> None:
    """Size the unsized variables and parameters of which something is asked."""
    demands = Demands(draft)
    asked = np.fmax(size_to_meet_violations(demands), size_to_help_with_violations(demands))
    asked = np.fmax(asked, distance_to_minimum(demands))
    is_asked = demands.unsized & ~np.isnan(asked)
    if is_asked.any():
        sizes = np.where(is_asked, np.fmax(asked, smallest_effective_size(demands)), np.nan)
    else:
        sizes = np.where(demands.unsized, distance_to_limits(demands), np.nan)

    scales = [*draft.scaling.variables, draft.scaling.parameters]
    masks = [*draft.unsized, draft.unsized_parameters]
    for scale, unsized, size in zip(scales, masks, split_joined(draft.samples.model, sizes)):
        found = size > 0
        scale[found], unsized[found] = size[found], False


def size_to_meet_violations(demands: Demands) -> np.ndarray:
    """The largest d with ΔF(d) = the violation, of the constraints that no sized variable can meet.

    For a target that is stated as a constraint, on a state that starts at rest.
    """
    out_of_reach = demands.violations > TOLERATED_MISFIT * demands.known_changes
    return _largest(demands.moves(demands.violations)[out_of_reach])


def size_to_help_with_violations(demands: Demands) -> np.ndarray:
    """The same over all violated constraints, but no more than matches the sized variables.

    For a variable that shares a constraint with sized ones. If its effect is weak, the move that
    meets the constraint alone is huge, and as a scale would loosen the constraint's tolerance.
    """
    return np.minimum(_largest(demands.moves(demands.violations)), demands.matching_sizes)


def distance_to_minimum(demands: Demands) -> np.ndarray:
    """d = g / h of the objective: the Newton step along each variable.

    For tracking and least squares, where only the cost says how far to go.
    """
    objective = demands.objective
    gradient = objective.jacobian[0]
    distance = gradient / objective.hessian_diagonal[0]
    is_credible = distance * gradient < MAX_PREDICTED_FALL * abs(objective.values[0, 0])
    return _plausible(np.where(is_credible, distance, np.nan))


def smallest_effective_size(demands: Demands) -> np.ndarray:
    """The least d that changes a constraint, a state or the objective as a sized variable does.

    For a guess that happens to be almost feasible or almost optimal in one variable. What is asked
    of that variable is then tiny, and on such a scale the solver could not move it.
    """
    objective = demands.objective
    in_objective = _plausible(objective.moves(demands.known_change(objective)))[0]
    return np.fmin(demands.matching_sizes, in_objective)


def distance_to_limits(demands: Demands) -> np.ndarray:
    """The least d with ΔF(d) = the slack, of the constraints that hold.

    For an objective that is linear in the unsized variables, such as the greatest range on a given
    energy: only a constraint can stop them. With any other objective the constraint may be
    inactive, and says nothing of their size.
    """
    objective = demands.objective
    in_objective = (objective.jacobian[0] > 0) & demands.unsized
    if not in_objective.any() or objective.hessian_diagonal[0][in_objective].any():
        return np.full(len(in_objective), np.nan)
    return _smallest(demands.moves(demands.slacks))


def _slacks(constraints: Sequence[ScalarConstraint], fit: QuadraticModel) -> np.ndarray:
    """The distance to the nearer limit, negative if violated; of shape (points, constraints)."""
    lower, upper = np.array([[c.lower, c.upper] for c in constraints]).reshape(-1, 2).T
    return np.minimum(fit.values - lower, upper - fit.values)


def _sizes_to_move_any_phase(draft: Draft) -> np.ndarray:
    """`size_to_move_states` for every variable. A parameter takes the least over the phases."""
    variables, parameters = zip(*(sizes_to_move_phase(draft, k) for k in range(len(draft.unsized))))
    shared = _smallest(_plausible(np.array(parameters)))
    return np.append(_plausible(np.concatenate(variables)), shared)


def _plausible(sizes: np.ndarray) -> np.ndarray:
    """NaN for a size that no choice of units explains, but a rounding error in F or g does."""
    return np.where((sizes > ROUNDING_LEVEL) & (sizes < 1 / ROUNDING_LEVEL), sizes, np.nan)


def _smallest(sizes: np.ndarray) -> np.ndarray:
    """Of each column, ignoring NaN."""
    return np.fmin.reduce(sizes, axis=0, initial=np.nan)


def _largest(sizes: np.ndarray) -> np.ndarray:
    """Of each column, ignoring NaN."""
    return np.fmax.reduce(sizes, axis=0, initial=np.nan)
