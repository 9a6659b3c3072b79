"""Choose the scales of a problem before it is solved. Here is the list of all scaling rules.

s_v is the scale of a variable v, x' = f the dynamics, T a phase's duration, J the objective, L the
running cost, F a constraint or J, and ⟨·⟩ the mean magnitude along the guess. A declared `scale=`
overrides every rule. Otherwise a variable takes the first size that it is given.

From the declarations, in model/sizes.py:
    range_of_guess                max − min of the guess and the end values
    quarter_of_bounds             (upper − lower) / 4
    are_bounds_idle               unless the bounds are far wider than the guess
    magnitude_of_guess            max |guess|
    pool_over_phases              a name has one range and one magnitude over all phases
    share_within_vector           the components of a vector with a unit have one size
    shortest_adjacent_duration    for a time, the guessed duration of its phase

From the dynamics, in from_dynamics.py:
    travel                        s_x = T ⟨f⟩
    driven_travel                 s_x = T ⟨∂f/∂v⟩ s_v
    size_to_move_states           s_v = s_x / (T ⟨∂f/∂v⟩)
    borrow_within_vectors         the largest size among the vector's other components
    replace_idle_bounds           the first three of these overrule bounds far wider than they find
    widen_by_travel               s_x is raised towards T ⟨f⟩ / 10, if it is less

For what is still unsized, from the objective and the constraints, in from_constraints.py:
    size_to_meet_violations       the move that meets a constraint which no sized variable can
    size_to_help_with_violations  the move that meets any other, at most like the sized variables'
    distance_to_minimum           ⟨∂J/∂v⟩ / ⟨∂²J/∂v²⟩
    smallest_effective_size       a floor under those three
    distance_to_limits            if J is linear, the move that uses up a constraint's slack

Then from those sizes, in from_dynamics.py again:
    borrow_from_other_phases      the size of the same name in another phase
    size_parameters_by_dynamics   s_p = s_x / (T ⟨∂f/∂p⟩)
    size_states_by_hessian        s_x = T ⟨∂²f/∂v∂w⟩ s_v s_w / 2
    size_states_by_unit_controls  s_x = T ⟨∂f/∂u⟩, for a control that is left with the scale 1
Any other variable has the scale 1. And in this file:
    keep_unit_scales              if the last nine rules all give sizes near 1, 1 is kept

The offsets, the constraints and the objective, in this file:
    middle_of_guess               offset = (min + max) / 2
    size_by_jacobian              s_F = max ⟨∂F/∂v⟩ s_v
    size_of_limits                for a constraint that is flat at the guess, |limit|
    objective_by_duration         s_J = T ⟨L⟩ for a free T, if that is far larger
    objective_by_hessian          s_J = max ⟨∂²J/∂v∂w⟩ s_v s_w / 2, if that is far larger

These are only the first scales. `strategy/rescaling.py` corrects them by the sizes of a solution.

Each rule's docstring names the kind of problem that needs it. tests/scaling/test_scaling_rules.py
has such a problem, which without the rule fails, or must be rescaled and solved again.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from frpm.model.constraints import ScalarConstraint
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.scaling.from_constraints import size_by_objective_and_constraints
from frpm.scaling.from_dynamics import (
    Draft,
    borrow_from_other_phases,
    borrow_within_vectors,
    replace_idle_bounds,
    size_by_dynamics,
    size_parameters_by_dynamics,
    size_states_by_hessian,
    size_states_by_unit_controls,
    widen_by_travel,
)
from frpm.scaling.quadratic_model import OBJECTIVE, TrajectorySamples, integrals, running_cost_index
from frpm.scaling.scales import TOLERATED_MISFIT, Scaling, split_joined

# A constraint counts as flat at the guess if it changes by less than this fraction of its limit.
NEGLIGIBLE_CHANGE = 1e-9


@np.errstate(all="ignore")
def choose_scaling(
    model: Model, guess: Guess | None = None, taus: Sequence[np.ndarray] = ()
) -> Scaling:
    """Apply the rules along `guess` or the declared one, at each phase's `taus` or at even times.

    The rules of `model/sizes.py` have been applied already, always to the declared guess.
    """
    samples = TrajectorySamples(model, guess or model.numeric.guess, taus)
    draft = _declared_scales(samples)
    for phase in range(len(model.phases)):
        size_by_dynamics(draft, phase)
        borrow_within_vectors(draft, phase)
        replace_idle_bounds(draft, phase)
        widen_by_travel(draft, phase)
    if draft.all_unsized().any():
        _size_the_rest(draft)

    scaling = scale_functions(samples, draft.scaling)
    objective = scaling.objective
    if objective < (by_hessian := objective_by_hessian(samples, scaling)) / TOLERATED_MISFIT:
        objective = by_hessian
    return replace(scaling, objective=objective or 1.0)


def _declared_scales(samples: TrajectorySamples) -> Draft:
    """The sizes that the declarations give, with each variable centred on its guess."""
    model, guess, sizes = samples.model, samples.guess, samples.model.sizes
    scaling = Scaling(
        offsets=[middle_of_guess(values) for values in samples.values],
        variables=[np.nan_to_num(size, nan=1.0) for size in sizes.variables],
        # The offset of a fixed time is its value in the NLP, whatever the guess says.
        instant_offsets=np.clip(guess.instants, model.timeline.lower, model.timeline.upper),
        instants=sizes.instants,
        parameter_offsets=guess.parameters,
        parameters=np.nan_to_num(sizes.parameters, nan=1.0),
        path_constraints=[],
        end_constraints=np.empty(0),
        objective=1.0,
    )
    unsized = [np.isnan(size) for size in sizes.variables]
    return Draft(samples, scaling, unsized, np.isnan(sizes.parameters) & ~model.parameters.varied)


def middle_of_guess(values: np.ndarray) -> np.ndarray:
    """offset = (min + max) / 2 of each variable's samples.

    For a variable that moves little beside its value, such as a frequency within a narrow band.
    """
    return (values.min(axis=0) + values.max(axis=0)) / 2


def _size_the_rest(draft: Draft) -> None:
    """Size the variables that the guess leaves at rest, and that no sized variable reaches."""
    phases, estimated = range(len(draft.unsized)), draft.all_unsized()
    size_by_objective_and_constraints(draft)
    for phase in [*phases, *reversed(phases)]:  # a size may pass to a later or an earlier phase
        borrow_from_other_phases(draft, phase)
        size_by_dynamics(draft, phase)
        borrow_within_vectors(draft, phase)
    for phase in phases:
        size_parameters_by_dynamics(draft, phase)
        size_states_by_hessian(draft, phase)
        size_states_by_unit_controls(draft, phase)
    keep_unit_scales(draft, estimated)


def keep_unit_scales(draft: Draft, estimated: np.ndarray) -> None:
    """Put the `estimated` scales back to 1, if none of them is far from it.

    For a model in well-chosen units, such as impulses in km/s. These estimates are rough, and to
    weigh the components of one vector differently can lead a solver to a poorer optimum.
    """
    scaling = draft.scaling
    found = scaling.joined()[estimated]
    if (np.maximum(found, 1 / found) < TOLERATED_MISFIT).all():
        masks = split_joined(draft.samples.model, estimated)
        for scale, mask in zip([*scaling.variables, scaling.parameters], masks):
            scale[mask] = 1.0


def scale_functions(samples: TrajectorySamples, scaling: Scaling) -> Scaling:
    """Add the scales of the constraints and the objective to those of the variables.

    The objective's is 0 if it is flat along the samples.
    """
    model = samples.model
    along, at_ends = size_by_jacobian(samples, scaling)
    objective = float(at_ends[OBJECTIVE])
    if (by_duration := objective_by_duration(samples)) > TOLERATED_MISFIT * objective:
        objective = by_duration
    path_constraints = [
        _constraint_scales(phase.path_constraints, sizes[phase.first_path_result :])
        for phase, sizes in zip(model.phases, along)
    ]
    end_constraints = _constraint_scales(model.ends.scalar_constraints, at_ends[OBJECTIVE + 1 :])
    return replace(
        scaling,
        path_constraints=path_constraints,
        end_constraints=end_constraints,
        objective=objective,
    )


def size_by_jacobian(
    samples: TrajectorySamples, scaling: Scaling
) -> tuple[list[np.ndarray], np.ndarray]:
    """s_F = max over v of ⟨∂F/∂v⟩ s_v: for each phase's results, and for the endpoint results.

    The largest entry in each row of the scaled Jacobian is then near 1, whatever the unit of the
    constraint or the objective. An integral adds T times the size of its integrand.
    """
    along, at_ends = [], samples.at_ends(scaling).linear_changes().max(axis=1)
    for k, duration in enumerate(samples.durations):
        along.append(samples.along(k, scaling).linear_changes().max(axis=1))
        for integrand, total in integrals(samples.model, k):
            at_ends[total] += duration * along[k][integrand]
    for _, effects, moves in samples.at_given_times(scaling):
        at_ends += (effects.jacobian * moves).max(axis=1)
    return along, at_ends


def _constraint_scales(constraints: Sequence[ScalarConstraint], changes: np.ndarray) -> np.ndarray:
    """The declared scale; else the change from the Jacobian; else the limit's size; else 1."""
    limits = size_of_limits(constraints)
    if_flat = np.where(limits > 0, limits, 1.0)
    sizes = np.where(changes > NEGLIGIBLE_CHANGE * limits, changes, if_flat)
    declared = np.array([constraint.declared_scale for constraint in constraints])
    return np.where(np.isnan(declared), sizes, declared)


def size_of_limits(constraints: Sequence[ScalarConstraint]) -> np.ndarray:
    """s_F = the larger magnitude of each constraint's finite limits; 0 if it has none.

    For a constraint with no gradient at the guess, such as u² ≤ limit at u = 0.
    """
    limits = np.array([[c.lower, c.upper] for c in constraints]).reshape(-1, 2)
    return np.where(np.isfinite(limits), np.abs(limits), 0.0).max(axis=1)


def objective_by_duration(samples: TrajectorySamples) -> float:
    """s_J = Σ T ⟨L⟩, over the phases that have a running cost L and a free duration.

    For least time written as L = 1, which has no gradient and yet grows with the duration.
    """
    model, total = samples.model, 0.0
    for k, phase in enumerate(model.phases):
        if phase.running_cost and model.timeline.is_free(k):
            total += samples.integrated_results(k)[running_cost_index(model, k)]
    return float(total)


def objective_by_hessian(samples: TrajectorySamples, scaling: Scaling) -> float:
    """s_J = max ⟨∂²J/∂v∂w⟩ s_v s_w / 2, summed over the terminal, running and measured costs.

    For a cost with no gradient at the guess, such as the integral of u² at u = 0.
    """
    model = samples.model
    total = samples.at_ends(scaling).quadratic_changes(OBJECTIVE).max(initial=0.0)
    for k, (phase, duration) in enumerate(zip(model.phases, samples.durations)):
        if phase.running_cost:
            changes = samples.along(k, scaling).quadratic_changes(running_cost_index(model, k))
            total += duration * changes.max(initial=0.0)
    for _, effects, moves in samples.at_given_times(scaling):
        total += (effects.curvature * moves**2).max() / 2
    return float(total)
