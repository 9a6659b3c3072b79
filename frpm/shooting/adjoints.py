"""The costates of a shot, and from them the Hessian of its Lagrangian.

Let Λ be the Lagrangian: the weighted sum of the NLP's functions. Let m be its weights on the
integrals, whose integrands are G, and let H = λ·f + m·G. The costate λ(τ) = ∂Λ/∂x(τ) obeys

    dλ/dτ = -T·∂H/∂x

It is found backward from the transition matrices, with no integration of its own. Over step k of
the integrator, let Φ = ∂x/∂x_k and Γ = ∂(integrals)/∂x_k. Then

    λ_k = Φᵀ·λ_(k+1) + Γᵀ·m,         and within the step    λ(τ) = Φ(τ)⁻ᵀ·(λ_k - Γ(τ)ᵀ·m)

Φ is taken afresh over each step, so it is near the identity and safe to invert. At the end of a
phase, λ is the gradient of the terms of Λ on the ends. Going backward, it gains μ·∂g/∂x at a limit
point with the multiplier μ, and likewise at a given time. Just before a break it is the multiplier
of that defect. At an event, where the states and integrals jump by the map J
(`integration/saltation.py`), it becomes J_xᵀ·(λ, m).

With D = ∂point/∂v, the sensitivity of a model function's point to the NLP's variables v,

    ∇²Λ = Dᵀ·∇²(terms on the ends)·D + Σ_limit points Dᵀ·∇²(μ·g)·D + Σ_phases ∫ Dᵀ·∇²(T·H)·D dτ
          + Σ_events Dᵀ·∇²((λ, m)·J)·D

Terms at given times enter as limit points do. The costates account for the second derivatives of
the states, so those are never propagated. The integral is taken by Gauss quadrature over each step,
with ∇²(T·H) = T·∇²H + ∇T·∇Hᵀ + ∇H·∇Tᵀ.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np

from frpm.autodiff.functions import PointFunction, dense_hessian, dense_jacobian
from frpm.integration.ode import IntegrationFailure, ODESolution
from frpm.model.ends_model import END, START
from frpm.shooting.dynamics import LEG_INPUTS
from frpm.shooting.layout import CONTINUED
from frpm.shooting.propagation import LegDerivatives, PhasePropagator, PropagatedPhase
from frpm.shooting.sensitivities import Partials, ShotSensitivities
from frpm.shooting.shots import Shooter, Shot
from frpm.solution.phase_sizes import finite

MAX_NODES = 4  # of the Gauss rule in each step
MANY_STEPS = 6  # a phase with this many gets only one node for each term of a control's polynomial
MIN_NODES = 2  # but no fewer than this


@dataclass(frozen=True)
class Adjoint:
    """The costates of one phase, and the Lagrangian's weights on its parts."""

    propagator: PhasePropagator
    by_step: ODESolution  # of the variational equations, seeded afresh in each step
    costates: np.ndarray  # λ_k, at the start of each step, and after any event there
    integral_weights: np.ndarray  # m
    limit_multipliers: np.ndarray  # μ, by limit point and limited quantity

    def within(
        self, steps: np.ndarray, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, its Jacobian in the step's directions, and λ, at the fractions θ of these steps."""
        runs, n = self.by_step.within(steps, theta), self.propagator.state_count
        transitions = self.propagator.transitions(runs)
        phi_transposed = np.swapaxes(transitions[..., :n, :n], -1, -2)
        from_integrals = self.integral_weights @ transitions[..., n:, :n]
        remaining = (self.costates[steps] - from_integrals)[..., None]
        try:
            costates = np.linalg.solve(phi_transposed, remaining)
        except np.linalg.LinAlgError:  # a long fixed step can make Φ singular
            costates = np.linalg.pinv(phi_transposed) @ remaining
        return runs[..., 0, :n], transitions[..., :n, :], costates[..., 0]


def adjoints_of(
    shooter: Shooter, shot: Shot, partials: Partials, weights: np.ndarray
) -> tuple[list[Adjoint], np.ndarray]:
    """Sweep backward through the phases, for these weights of the NLP's functions.

    Returns each phase's adjoint, and the weight of every result of the ends' function. Those
    include the multipliers of the links that single shooting has eliminated.
    """
    end_weights, adjoints = np.zeros(len(partials.ends)), []
    end_weights[shooter.end_results] = weights[: len(shooter.end_results)]
    for k, propagator in reversed(list(enumerate(shooter.phases))):
        layout, n = propagator.layout, propagator.state_count
        components, results = shooter.integral_results(k)
        integral_weights = np.bincount(
            components, end_weights[results], propagator.dynamics.size - n
        )
        defect_weights = weights[shooter.defects[k]].reshape(-1, n)
        before_breaks = dict(zip(layout.breaks[1:].tolist(), defect_weights))

        # The jump of the costates at each edge, from the limits and the given times.
        multipliers = np.zeros(layout.limits.imposed.shape)
        multipliers[layout.limits.imposed] = weights[shooter.limits[k]]
        from_path = (multipliers[:, None, n:] @ partials.path_constraints[k])[:, 0]
        jumps = np.zeros((len(layout.edges), n))
        at_points = multipliers[:, :n] + from_path[:, propagator.phase.integrated]
        np.add.at(jumps, layout.limits.edges, at_points)
        for (terms, places), by_point in zip(layout.samples, partials.samples[k]):
            at_samples = (terms.weights(end_weights)[:, None] @ by_point)[:, 0]
            np.add.at(jumps, places.edges, at_samples[:, propagator.phase.integrated])

        by_step = propagator.perturb_steps(shot.phases[k], partials.solutions[k])
        transitions = propagator.transitions(by_step.arrivals)[:, :, :n]
        costates = integral_weights @ transitions[:, n:]  # Γᵀ·m; the loop adds Φᵀ·λ
        end_gradient = end_weights @ partials.ends
        costate, edge = end_gradient[shooter.end_places(k, END)[0]], len(layout.edges)
        saltations = partials.solutions[k].saltations
        for step, leg in reversed(list(enumerate(partials.solutions[k].legs.tolist()))):
            if leg + 1 < edge:  # this is the last step of its leg
                edge = leg + 1
                costate = before_breaks[edge] if edge in before_breaks else costate + jumps[edge]
            costate = costates[step] = costates[step] + costate @ transitions[step, :n]
            if step in saltations:
                costate = np.r_[costate, integral_weights] @ saltations[step][:, :n]

        # A link's multiplier makes the Lagrangian stationary in the initial state that it gives.
        at_start = costate + jumps[0] + end_gradient[shooter.end_places(k, START)[0]]
        end_weights[shooter.links[k]] = -at_start[layout.starts[0] == CONTINUED]
        adjoints.append(Adjoint(propagator, by_step, costates, integral_weights, multipliers))
    return adjoints[::-1], end_weights


@np.errstate(all="ignore")
def lagrangian_hessian(
    shooter: Shooter,
    shot: Shot,
    sensitivities: ShotSensitivities,
    weights: np.ndarray,
    gauss_newton: bool = False,
) -> np.ndarray:
    """∇²Λ as a dense matrix in the user's units, for these weights of the NLP's functions.

    With `gauss_newton` it lacks the curvature of the dynamics, the links and the residuals.
    """
    adjoints, end_weights = adjoints_of(shooter, shot, sensitivities.partials, weights)
    if gauss_newton:
        end_weights[np.concatenate(shooter.links)] = 0.0
    function, scale = shooter.model.ends.function, shooter.scaling.of_ends()
    at_ends = _dense_hessian(function, shot.ends[None], scale, end_weights[None])
    total = _congruence(at_ends, sensitivities.ends[None])
    for k, (propagator, adjoint) in enumerate(zip(shooter.phases, adjoints)):
        by_leg, phase = sensitivities.partials.solutions[k], propagator.phase
        by_step = _step_hessians(
            adjoint, shot.phases[k].inputs[by_leg.legs], shot.variables, gauss_newton
        )
        of_steps, of_events = _direction_jacobians(adjoint, by_leg, sensitivities.states[k])
        total += _congruence(by_step, of_steps)
        if by_leg.events and not gauss_newton:
            total += _congruence(_event_hessians(adjoint, by_leg, shot.phases[k]), of_events)
        if phase.path_constraints:
            points, multipliers = shot.limit_points[k], adjoint.limit_multipliers
            on_results = np.zeros((len(points), len(phase.results)))
            on_results[:, phase.first_path_result :] = multipliers[:, propagator.state_count :]
            at_points = _dense_hessian(phase.function, points, propagator.point_scale, on_results)
            total += _congruence(at_points, sensitivities.limit_points[k])
        for terms, places in propagator.layout.samples:
            points = propagator.points_at(places, shot.variables, shot.phases[k])
            on_results = terms.weights(end_weights)
            of_terms = terms.gauss_newton if gauss_newton else terms.function
            at_points = _dense_hessian(of_terms, points, propagator.point_scale, on_results)
            total += _congruence(
                at_points, propagator.point_jacobian(places, sensitivities.states[k])
            )
    return total


def _dense_hessian(
    function: PointFunction, points: np.ndarray, scale: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The Hessian of the weighted results at each point, with zero for what is not finite."""
    return finite(dense_hessian(function, points, scale, weights))


def _congruence(hessians: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
    """Σ jacobianᵀ·hessian·jacobian, over the first axis of both."""
    count = jacobians.shape[-1]
    return jacobians.reshape(-1, count).T @ (hessians @ jacobians).reshape(-1, count)


def _direction_jacobians(
    adjoint: Adjoint, by_leg: LegDerivatives, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobian in v of the directions of each step, and of each event just before a step.

    They are its initial states and its leg's inputs. `states` is the sensitivity at each edge.
    """
    propagator, n, legs = adjoint.propagator, adjoint.propagator.state_count, by_leg.legs
    jacobian = np.concatenate([states[legs], propagator.input_jacobian[legs]], axis=1)
    transitions = propagator.transitions(adjoint.by_step.arrivals)[:, :n]
    of_events = []
    for step, continues in enumerate(np.append(legs[1:] == legs[:-1], False).tolist()):
        if step in by_leg.saltations:
            of_events.append(jacobian[step].copy())
            jacobian[step, :n] = by_leg.saltations[step][:n] @ jacobian[step]
        if continues:  # the next step is in the same leg
            jacobian[step + 1, :n] = transitions[step] @ jacobian[step]
    return jacobian, np.array(of_events)


def _event_hessians(
    adjoint: Adjoint, by_leg: LegDerivatives, propagated: PropagatedPhase
) -> np.ndarray:
    """∇²((λ, m)·J) at each event, in its directions. It is zero where it is not finite."""
    count = adjoint.propagator.state_count + len(adjoint.propagator.moving)
    hessians = np.zeros((len(by_leg.events), count, count))
    for hessian, (step, event) in zip(hessians, by_leg.events.items()):
        weights = np.r_[adjoint.costates[step], adjoint.integral_weights]
        with suppress(IntegrationFailure):
            hessian += np.tensordot(weights, adjoint.propagator.across(event, propagated, 2), 1)
    return hessians


@cache
def _gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _step_hessians(
    adjoint: Adjoint, inputs: np.ndarray, variables: np.ndarray, gauss_newton: bool
) -> np.ndarray:
    """∫ Dᵀ·∇²(T·H)·D dτ over each step, with D in the step's own directions.

    `inputs` holds those of each step's leg. The result is (steps, directions, directions).
    """
    propagator, edges = adjoint.propagator, adjoint.by_step.steps
    phase, n, places = propagator.phase, propagator.state_count, propagator.dynamics.places
    scale, moving = propagator.point_scale, propagator.moving
    lengths = np.diff(edges)[:, None]
    count = max(propagator.terms, MIN_NODES) if len(lengths) >= MANY_STEPS else MAX_NODES
    theta, gauss_weights = _gauss_rule(count)
    tau = edges[:-1, None] + lengths * theta  # by step and node
    states, state_jacobian, costates = adjoint.within(np.arange(len(lengths))[:, None], theta)

    # The phase's point at each node, and D, the Jacobian of its entries at `places`.
    by_inputs = _linear_entries(propagator, tau, inputs)
    points = np.empty((*tau.shape, len(scale)))
    points[..., phase.width + 1 :] = variables[propagator.parameters]
    points[..., places[:n]] = states
    points[..., places[n:]] = (by_inputs @ inputs[:, None, :, None])[..., 0]
    d = np.zeros((*tau.shape, len(places), n + len(moving)))
    d[..., :n, :], d[..., n:, n:] = state_jacobian, by_inputs[..., moving]

    # The weights that make H of the phase's results, times those of the quadrature.
    weights = np.zeros((*tau.shape, len(phase.results)))
    weights[..., :n] = 0.0 if gauss_newton else costates
    weights[..., n : propagator.dynamics.size] = adjoint.integral_weights
    weights *= (lengths * gauss_weights)[..., None]

    points, weights = points.reshape(tau.size, -1), weights.reshape(tau.size, -1)
    d = d.reshape(tau.size, len(places), -1)
    hessian = _dense_hessian(phase.function, points, scale, weights)[:, places[:, None], places]
    duration = np.diff(variables[propagator.instants])
    at_nodes = duration * (np.swapaxes(d, 1, 2) @ hessian @ d)

    start = propagator.coefficient_inputs  # the input t0; tf is the next
    duration_gradient = np.r_[np.zeros(n), 1.0 * (moving == start + 1) - (moving == start)]
    if duration_gradient.any():
        jacobian = dense_jacobian(phase.function, points, scale, len(phase.results))
        jacobian = np.where(np.isfinite(jacobian), jacobian, 0.0)[:, :, places]
        mixed = duration_gradient[:, None] * (weights[:, None] @ jacobian @ d)
        at_nodes += mixed + np.swapaxes(mixed, 1, 2)
    return at_nodes.reshape(*tau.shape, *at_nodes.shape[1:]).sum(axis=1)


def _linear_entries(propagator: PhasePropagator, tau: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """The matrix that gives the controls, t and the parameters from a leg's inputs, at each τ.

    `tau` is (steps, nodes), and the result (steps, nodes, entries, inputs).
    """
    controls, start = len(propagator.phase.algebraic), propagator.coefficient_inputs
    parameters = len(propagator.dynamics.parameters)
    matrix = np.zeros((*tau.shape, controls + 1 + parameters, inputs.shape[1]))
    leg_start, leg_length = inputs[:, [-2]], inputs[:, [-1]]
    powers = ((tau - leg_start) / leg_length)[..., None] ** np.arange(propagator.terms)
    for j in range(controls):
        matrix[..., j, j:start:controls] = powers
    matrix[..., controls, start], matrix[..., controls, start + 1] = 1 - tau, tau
    matrix[..., controls + 1 :, start + 2 : -LEG_INPUTS] = np.eye(parameters)
    return matrix
