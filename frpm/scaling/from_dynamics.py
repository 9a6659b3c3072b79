"""The scaling rules that size a variable by the dynamics, x' = f(t, x, u, p).

T is a phase's duration, s_v the scale of a variable v, and ⟨·⟩ the mean magnitude along the guess.
`rules.py` gives the order in which the rules apply.
"""

from dataclasses import dataclass

import numpy as np

from frpm.model.sizes import IDLE_BOUNDS_RATIO
from frpm.scaling.quadratic_model import TrajectorySamples
from frpm.scaling.scales import (
    ROUNDING_LEVEL,
    STIFF,
    TOLERATED_MISFIT,
    Scaling,
    has_automatic_scale,
)

# A size passes along a chain of at most this many variables, as from position to speed to thrust.
MAX_CHAIN_LENGTH = 4
# A state's travel is a rounding error if it is below this fraction of what its inputs could cause.
NEGLIGIBLE_TRAVEL = 1e-9
# A state's scale is at least this fraction of its travel along the guess.
TRAVEL_FRACTION = 0.1


@dataclass(frozen=True)
class Draft:
    """Scales that are being chosen. The rules change the arrays in place."""

    samples: TrajectorySamples
    scaling: Scaling
    # Masks of the variables that have no size yet, and a scale of 1 meanwhile.
    unsized: list[np.ndarray]  # by phase
    unsized_parameters: np.ndarray

    def all_unsized(self) -> np.ndarray:
        """The masks in one, in the order of `Scaling.joined()`."""
        return np.concatenate([*self.unsized, self.unsized_parameters])


def size_by_dynamics(draft: Draft, phase: int) -> None:
    """Size what can be sized by `travel`, else `driven_travel`, else `size_to_move_states`."""
    draft.unsized[phase] &= ~_size_along_chains(draft, phase, draft.unsized[phase])


def _size_along_chains(draft: Draft, phase: int, wanted: np.ndarray) -> np.ndarray:
    """Set the scales of the `wanted` variables, and return the mask of those that were set.

    The three rules are repeated, since each new size may lead to another.
    """
    if not wanted.any() or not draft.samples.durations[phase]:
        return np.zeros_like(wanted)
    scales, states = draft.scaling.variables[phase], draft.samples.model.phases[phase].integrated
    effects = _effects_on_states(draft, phase)[:, : len(scales)]
    of_guess, driven = np.zeros((2, len(scales)))
    of_guess[states] = travel(draft, phase, possible=(effects * scales * ~wanted).max(axis=1))
    unsized = wanted
    for _ in range(MAX_CHAIN_LENGTH):
        driven[states] = driven_travel(effects, scales * ~unsized)
        to_move = size_to_move_states(effects, (scales * ~unsized)[states])
        sizes = np.where(of_guess > 0, of_guess, np.where(driven > 0, driven, to_move))
        found = unsized & (sizes > 0)
        scales[found] = sizes[found]
        unsized = unsized & ~found
    return wanted & ~unsized


def _effects_on_states(draft: Draft, phase: int) -> np.ndarray:
    """T ⟨∂f/∂v⟩: how far a unit of each input moves each state; of shape (states, inputs)."""
    sampled = draft.samples.along(phase, draft.scaling)
    states = draft.samples.model.phases[phase].integrated
    effects = (
        draft.samples.durations[phase] * sampled.linear_changes()[: len(states)] / sampled.scales
    )
    # A stiff state settles within its time constant, which then takes the place of T.
    stiffness = effects[np.arange(len(states)), states, None]  # T over the time constant
    return effects / np.where(stiffness > STIFF, stiffness, 1.0)


def travel(draft: Draft, phase: int, possible: np.ndarray) -> np.ndarray:
    """s_x = T ⟨f⟩: how far the guessed rates move each state; 0 if negligible beside `possible`.

    For a state that is guessed at zero and yet drifts, as under gravity or in a current.
    """
    distances = draft.samples.integrated_results(phase)[: len(possible)]
    return distances * (distances > NEGLIGIBLE_TRAVEL * possible)


def driven_travel(effects: np.ndarray, known_scales: np.ndarray) -> np.ndarray:
    """s_x = max over v of T ⟨∂f/∂v⟩ s_v: how far one sized variable can move each state.

    For a state that the guess leaves at rest, such as a speed under a bounded thrust.
    `known_scales` is 0 for a variable with no size.
    """
    return (effects * known_scales).max(axis=1)


def size_to_move_states(effects: np.ndarray, state_scales: np.ndarray) -> np.ndarray:
    """s_v = min over x of s_x / (T ⟨∂f/∂v⟩): what it takes to move a sized state by its scale.

    For a control with no bounds and no guess. It is 0 for an input that moves no sized state, and
    `state_scales` is 0 for a state with no size.
    """
    sized = state_scales > 0
    leverage = (effects[sized] / state_scales[sized, None]).max(axis=0, initial=0.0)
    return np.divide(1, leverage, out=np.zeros_like(leverage), where=leverage > ROUNDING_LEVEL)


def sizes_to_move_phase(draft: Draft, phase: int) -> tuple[np.ndarray, np.ndarray]:
    """`size_to_move_states` for one phase: of its own variables, and of the parameters."""
    scales, states = draft.scaling.variables[phase], draft.samples.model.phases[phase].integrated
    state_scales = (scales * ~draft.unsized[phase])[states]
    sizes = size_to_move_states(_effects_on_states(draft, phase), state_scales)
    return sizes[: len(scales)], sizes[len(scales) + 1 :]  # the time lies between


def size_parameters_by_dynamics(draft: Draft, phase: int) -> None:
    """Size a free parameter as a control is sized, by `size_to_move_states`.

    For a parameter with no guess that enters only the dynamics, such as a constant thrust.
    """
    if draft.unsized_parameters.any():
        _, sizes = sizes_to_move_phase(draft, phase)
        found = draft.unsized_parameters & (sizes > 0)
        draft.scaling.parameters[found] = sizes[found]
        draft.unsized_parameters[found] = False


def size_states_by_hessian(draft: Draft, phase: int) -> None:
    """s_x = T ⟨∂²f/∂v∂w⟩ s_v s_w / 2. With several such terms, the nearest to 1 within their range.

    For a state that accumulates a cost: a rate such as u² has no value and no gradient at rest.
    """
    samples = draft.samples
    for rate, state in enumerate(samples.model.phases[phase].integrated):
        if draft.unsized[phase][state]:
            changes = samples.along(phase, draft.scaling).quadratic_changes(rate)
            terms = samples.durations[phase] * changes
            terms = terms[terms > ROUNDING_LEVEL**2]
            if terms.size:
                draft.scaling.variables[phase][state] = np.clip(1.0, terms.min(), terms.max())


def size_states_by_unit_controls(draft: Draft, phase: int) -> None:
    """Leave each unsized control at the scale 1, and size by the dynamics from there.

    For the distance across a straight course, which only a heading that is guessed at zero moves.
    """
    draft.unsized[phase][draft.samples.model.phases[phase].algebraic] = False
    size_by_dynamics(draft, phase)


def borrow_within_vectors(draft: Draft, phase: int) -> None:
    """Give a vector's unsized components its largest scale, and size by the dynamics from those.

    For a state vector with no unit, of which the guess leaves some components at rest.
    """
    scales, unsized = draft.scaling.variables[phase], draft.unsized[phase]
    has_borrowed = False
    for vector in draft.samples.model.phases[phase].numeric.layout.slices.values():
        lacking = unsized[vector]
        if lacking.any() and not lacking.all():
            scales[vector][lacking] = scales[vector][~lacking].max()
            unsized[vector], has_borrowed = False, True
    if has_borrowed:
        size_by_dynamics(draft, phase)


def borrow_from_other_phases(draft: Draft, phase: int) -> None:
    """Give an unsized variable the scale that another phase has found for the same name.

    For a phase at rest, in a problem whose cost or target lies in another phase.
    """
    phases, scales, unsized = draft.samples.model.phases, draft.scaling.variables, draft.unsized
    for name, here in phases[phase].numeric.layout.slices.items():
        for k, other in enumerate(phases):
            there = other.numeric.layout.slices.get(name)
            if there and len(scales[k][there]) == len(scales[phase][here]):
                found = unsized[phase][here] & ~unsized[k][there]
                scales[phase][here][found] = scales[k][there][found]
                unsized[phase][here] &= ~found


def replace_idle_bounds(draft: Draft, phase: int) -> None:
    """Size by the dynamics a variable whose guess is zero, if its bounds suggest far more.

    For bounds such as ±1e9 that stand for no limit: a zero guess gives nothing to compare them to.
    """
    model, scales = draft.samples.model, draft.scaling.variables[phase]
    is_zero = ~draft.samples.values[phase].any(axis=0)
    doubtful = is_zero & ~np.isnan(model.sizes.variables[phase]) & (scales > 1)
    if doubtful.any():
        from_bounds = scales.copy()
        found = _size_along_chains(draft, phase, doubtful & has_automatic_scale(model, phase))
        are_idle = found & (IDLE_BOUNDS_RATIO * scales < from_bounds)
        scales[~are_idle] = from_bounds[~are_idle]


def widen_by_travel(draft: Draft, phase: int) -> None:
    """s_x ≥ TRAVEL_FRACTION T ⟨f⟩ / (1 + T ⟨∂f/∂x⟩), but by no more than TOLERATED_MISFIT times.

    For a state that grows far beyond its constant guess, such as the volume in a tank that is being
    filled. The travel T ⟨f⟩ is at most a quarter of the bounds' width, and the denominator keeps a
    fast, stable state from seeming to travel beyond its equilibrium.
    """
    samples, scales = draft.samples, draft.scaling.variables[phase]
    part = samples.model.phases[phase]
    states, rates = part.integrated, np.arange(len(part.integrated))
    width = (part.upper - part.lower)[states]
    least = TRAVEL_FRACTION * np.minimum(samples.integrated_results(phase)[rates], width / 4)
    if (least > scales[states]).any():
        decay = samples.along(phase, draft.scaling).linear_changes()[rates, states] / scales[states]
        least /= 1 + samples.durations[phase] * decay
        least = np.minimum(least, TOLERATED_MISFIT * scales[states])
        least *= has_automatic_scale(samples.model, phase)[states]
        scales[states] = np.maximum(scales[states], least)
