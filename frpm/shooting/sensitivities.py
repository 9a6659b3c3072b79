"""The Jacobian of a shot, by the chain rule over its legs, links and phases.

Let v be the NLP's variables, and S_l = ∂x_l/∂v the sensitivity of the states at edge l. With the
transition matrix of leg l (`propagation.py`) and its inputs w_l,

    ∂y⁺_l/∂v = (∂y⁺_l/∂x)·S_l + (∂y⁺_l/∂w)·∂w_l/∂v

The rows of this for the states are S_(l+1), unless a segment starts there. Then S_(l+1) selects
that segment's initial variables, and the difference of the two is the Jacobian of the defect. The
other rows, summed over the legs, are the gradients of the integrals.

A continued state starts from its link, x_start = x_before + jump, so S_0 follows from the earlier
phases. Each end condition ψ and each limit g then has the gradient ψ'·∂ends/∂v or g'·∂point/∂v. A
term at a given time is chained as a limit is, and added to the objective or to its end condition.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from frpm.autodiff.functions import dense_jacobian
from frpm.model.ends_model import END, START
from frpm.shooting.layout import CONTINUED
from frpm.shooting.propagation import LegDerivatives, PhasePropagator, PropagatedPhase
from frpm.shooting.shots import Shooter, Shot


@dataclass(frozen=True)
class Partials:
    """The Jacobian of each part of a shot, in that part's own arguments. Lists are by phase."""

    transitions: list[np.ndarray]  # (legs, y, directions)
    path_constraints: list[np.ndarray]  # (limit points, constraints, entries of the phase's point)
    samples: list[list[np.ndarray]]  # by terms at given times: (samples, results, entries)
    ends: np.ndarray  # (results of the ends' function, entries of its point)
    solutions: list[LegDerivatives]  # with the steps and the events that gave the transitions


@dataclass(frozen=True)
class ShotSensitivities:
    """Jacobians in the NLP's variables, which are on the last axis. Lists are by phase."""

    partials: Partials
    states: list[np.ndarray]  # S, by edge
    limit_points: list[np.ndarray]  # of the phase's point, by limit point
    ends: np.ndarray  # of the ends' point
    functions: np.ndarray  # of the objective and the constraints


@np.errstate(all="ignore")
def partials_of(shooter: Shooter, shot: Shot) -> Partials:
    """Integrate the variational equations, and differentiate the constraints where they apply.

    What the NLP does not use is set to zero, so that a NaN there cannot spread through the
    products of `chain`. Raises `IntegrationFailure`.
    """
    model, scale = shooter.model, shooter.scaling.of_ends()
    ends = dense_jacobian(model.ends.function, shot.ends[None], scale, len(model.ends.results))[0]
    is_used = np.isin(np.arange(len(ends)), np.concatenate([shooter.end_results, *shooter.links]))
    ends[~is_used] = 0.0
    transitions, path_constraints, samples, solutions = [], [], [], []
    for k, propagator in enumerate(shooter.phases):
        solutions.append(solution := propagator.perturb_legs(shot.phases[k]))
        transitions.append(solution.transitions)
        path = _path_jacobian(propagator, shot.limit_points[k])
        path_constraints.append(path)
        samples.append(list(_sample_jacobians(propagator, shot.variables, shot.phases[k])))
        # A variable that cannot move needs no finite derivative.
        is_fixed = propagator.phase.lower == propagator.phase.upper
        starts_fixed = model.end_facts[k].fixed[START] | is_fixed
        _zero_if_not_finite(ends, model.ends.layout.variables(k, START)[starts_fixed])
        _zero_if_not_finite(path[:1], np.flatnonzero(starts_fixed))
        _zero_if_not_finite(path, np.flatnonzero(is_fixed))
    return Partials(transitions, path_constraints, samples, ends, solutions)


def _path_jacobian(propagator: PhasePropagator, points: np.ndarray) -> np.ndarray:
    """That of the path constraints at the limit points, and zero where one is not imposed."""
    phase = propagator.phase
    if not phase.path_constraints:
        return np.zeros((len(points), 0, points.shape[1]))
    jacobian = dense_jacobian(phase.function, points, propagator.point_scale, len(phase.results))
    jacobian = jacobian[:, phase.first_path_result :]
    jacobian[~propagator.layout.limits.imposed[:, propagator.state_count :]] = 0.0
    return jacobian


def _sample_jacobians(
    propagator: PhasePropagator, variables: np.ndarray, propagated: PropagatedPhase
) -> Iterator[np.ndarray]:
    for terms, places in propagator.layout.samples:
        points = propagator.points_at(places, variables, propagated)
        yield dense_jacobian(terms.function, points, propagator.point_scale, terms.size)


def _zero_if_not_finite(jacobian: np.ndarray, columns: np.ndarray) -> None:
    if len(columns) and not np.isfinite(chosen := jacobian[..., columns]).all():
        jacobian[..., columns] = np.where(np.isfinite(chosen), chosen, 0.0)


def pattern_of(shooter: Shooter) -> np.ndarray:
    """Which variables each function may depend on, as booleans of shape (functions, variables).

    It is the chain rule on positive stand-ins for the partials, whose sums cannot cancel.
    """
    model = shooter.model
    ends = np.zeros((len(model.ends.results), model.ends.traced.width))
    ends[model.ends.function.jacobian_pattern] = 1.0
    ends[np.concatenate(shooter.links)] *= -1  # `chain` negates a link
    transitions, path_constraints, samples = [], [], []
    for propagator in shooter.phases:
        phase, n = propagator.phase, propagator.state_count
        legs, directions = len(propagator.layout.edges) - 1, n + len(propagator.moving)
        # With entries of 1/n, a product of many neither overflows nor vanishes.
        transitions.append(np.full((legs, propagator.dynamics.size, directions), 1 / n))
        jacobian = np.zeros((len(phase.results), len(propagator.point_scale)))
        jacobian[phase.function.jacobian_pattern] = 1.0
        path_constraints.append(jacobian[phase.first_path_result :])
        own = []
        for terms, places in propagator.layout.samples:
            own.append(np.zeros((len(places.edges), terms.size, len(propagator.point_scale))))
            own[-1][:, *terms.function.jacobian_pattern] = 1.0
        samples.append(own)
    stand_ins = Partials(transitions, path_constraints, samples, ends, [])
    return chain(shooter, stand_ins, magnitudes=True).functions != 0


@np.errstate(all="ignore")
def chain(shooter: Shooter, partials: Partials, magnitudes: bool = False) -> ShotSensitivities:
    """Apply the chain rule forward, in the order of `Shooter.shoot`.

    With `magnitudes` it takes |∂w/∂v|, for `pattern_of`.
    """
    count, shared = shooter.variable_count, shooter.shared_count
    ends = np.zeros((partials.ends.shape[1], count))
    ends[-shared:, :shared] = np.eye(shared)
    functions = np.zeros((shooter.function_count, count))
    added = np.zeros((len(partials.ends), count))  # by integrals, and terms at given times
    all_states, all_points = [], []
    for k, (propagator, transitions) in enumerate(zip(shooter.phases, partials.transitions)):
        layout, n = propagator.layout, propagator.state_count
        inputs = np.abs(propagator.input_jacobian) if magnitudes else propagator.input_jacobian
        continued = -partials.ends[shooter.links[k]] @ ends
        states, arrivals = _along_legs(propagator, transitions, inputs, continued)
        all_states.append(states)

        for side, index in ((START, 0), (END, -1)):
            end_states, end_controls = shooter.end_places(k, side)
            ends[end_states] = states[index]
            ends[end_controls, layout.coefficients[index]] = 1.0
        components, results = shooter.integral_results(k)
        added[results] += arrivals[:, n:].sum(axis=0)[components]
        for (terms, places), by_point in zip(layout.samples, partials.samples[k]):
            terms.add_to(added, by_point @ propagator.point_jacobian(places, states))

        defects = arrivals[layout.breaks[1:] - 1, :n] - states[layout.breaks[1:]]
        functions[shooter.defects[k]] = defects.reshape(-1, count)

        points = propagator.point_jacobian(layout.limits, states)
        all_points.append(points)
        limited = [points[:, propagator.phase.integrated], partials.path_constraints[k] @ points]
        functions[shooter.limits[k]] = np.concatenate(limited, axis=1)[layout.limits.imposed]
    chosen = shooter.end_results
    functions[: len(chosen)] = partials.ends[chosen] @ ends + added[chosen]
    return ShotSensitivities(partials, all_states, all_points, ends, functions)


def _along_legs(
    propagator: PhasePropagator, transitions: np.ndarray, inputs: np.ndarray, continued: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """S at each edge and ∂y⁺/∂v for each leg, from ∂w/∂v and the S_0 of the continued states."""
    layout, n = propagator.layout, propagator.state_count
    states = np.zeros((len(layout.edges), n, propagator.variable_count))
    segment, state = np.nonzero(layout.starts != CONTINUED)
    states[layout.breaks[segment], state, layout.starts[segment, state]] = 1.0
    states[0, layout.starts[0] == CONTINUED] = continued
    arrivals = transitions[:, :, n:] @ inputs
    breaks = set(layout.breaks.tolist())
    for leg, by_states in enumerate(transitions[:, :, :n]):
        arrivals[leg] += by_states @ states[leg]
        if leg + 1 not in breaks:
            states[leg + 1] = arrivals[leg, :n]
    return states, arrivals
