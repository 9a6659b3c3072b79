"""Propagate one phase leg by leg, and find the derivatives of each leg's end.

The end of a leg, y⁺, depends on the states x at its start and on its inputs w (`dynamics.py`). Its
*transition matrix* is

    [∂y⁺/∂x  ∂y⁺/∂w],

whose block for the states is the state transition matrix Φ. A *direction* is one column of it: a
state, or an input that can move. Each direction has one run of the variational equations
(`integration/right_hand_sides.py`), seeded with that direction's scale. All the runs share their
steps, and each leg starts afresh from the seeds, so the number of runs does not grow with
the number of knots.

A *stop* is a value of τ within a leg at which a step must end, so that none passes over a pulse
(`pulses.py`). It changes neither the legs nor their inputs.
"""

from dataclasses import dataclass, replace

import numpy as np

from frpm.autodiff.schemes import COMPLEX_STEP
from frpm.forks import cached_property
from frpm.integration.compiled_integrator import integrate
from frpm.integration.ode import IntegrationFailure, ODESolution, ODESystem, OutOfSteps
from frpm.model.guesses import Curve
from frpm.model.model import Model
from frpm.scaling.scales import Scaling
from frpm.shooting.dynamics import LEG_INPUTS, LegDynamics
from frpm.shooting.layout import CONTINUED, ShootingLayout
from frpm.shooting.options import IntegratorOptions
from frpm.simulation.stops import NO_STOPS

MAX_STEPS = 10_000  # the default limit in one phase
MAX_UNTRACED_STEPS = 1000  # the same for a model that runs in Python, where a step is far slower
STEPS_FOR_A_LEG = 5  # that limit grows by this many for each edge
DIFFERENCED_TOLERANCE = 1e-7  # the tightest for perturbations whose rates are finite differences


@dataclass(frozen=True)
class PropagatedPhase:
    inputs: np.ndarray  # by leg
    states: np.ndarray  # by edge. At a break, those that start the new segment
    solution: ODESolution  # of y. The integrals start from zero in each leg
    stops: np.ndarray

    @property
    def integrals(self) -> np.ndarray:
        """The integral over the phase of the running cost, and then of each integrand."""
        return self.solution.arrivals[:, self.states.shape[1] :].sum(axis=0)


class PhasePropagator:
    """Integrates one phase for any values of the NLP's variables.

    Its methods take those as `variables`, in the user's units.

    Attributes:
        state_count: The number of integrated variables, which are called states here.
        terms: The number of terms in a control's polynomial.
        instants, parameters: The NLP's columns of t0 and tf, and of all the free parameters.
        point_scale: The scale of each entry of the phase's point.
        sizes: The scale of each entry of y. It is infinite for an integral that nothing limits.
        moving: The numbers of the inputs that can move, and so are directions.
        complex_step: The imaginary perturbation, relative to a direction's scale.
    """

    def __init__(
        self,
        model: Model,
        scaling: Scaling,
        number: int,
        layout: ShootingLayout,
        integration: IntegratorOptions,
        variable_count: int,
    ) -> None:
        phase, timeline = model.phases[number], model.timeline
        self.phase, self.layout, self.integration = phase, layout, integration
        self.variable_count, self.state_count = variable_count, len(phase.integrated)
        self.point_scale = scale = scaling.of_point(model, number)
        self.terms = terms = layout.spline.degree + 1
        self.dynamics = dynamics = LegDynamics(model, number, terms, scale)
        self.instants = np.array([timeline.starts[number], number + 1])
        self.parameters = len(timeline.guess) + np.arange(model.parameters.free.size)
        # The columns of the inputs that are the same in every leg.
        self._shared = np.concatenate([self.instants, self.parameters[dynamics.parameters]])
        self.complex_step = COMPLEX_STEP

        integral_sizes = np.full(dynamics.size - self.state_count, np.inf)
        integral_sizes[0] = scaling.objective
        for component, constraint in model.ends.integral_terms[number]:
            integral_sizes[1 + component] = scaling.end_constraints[constraint]
        self.sizes = np.concatenate([scale[phase.integrated], integral_sizes])

        input_scale = np.r_[
            np.tile(scale[phase.algebraic], terms),
            scaling.instants[self.instants],
            scaling.parameters[dynamics.parameters],
        ]
        can_move = np.r_[
            np.tile((phase.lower < phase.upper)[phase.algebraic], terms),
            (timeline.lower < timeline.upper)[self.instants],
            np.ones(len(dynamics.parameters), dtype=bool),
        ]
        self.moving = np.flatnonzero(can_move)
        self._direction_scale = np.concatenate([scale[phase.integrated], input_scale[self.moving]])

    def compile(self) -> None:
        """Build the machine code now, so that it is not timed as part of a solve."""
        _ = self.dynamics.plain, self.dynamics.perturbed

    @property
    def coefficient_inputs(self) -> int:
        """The number of inputs that hold the controls' polynomials. t0 and tf come next."""
        return self.terms * len(self.phase.algebraic)

    @cached_property
    def input_jacobian(self) -> np.ndarray:
        """∂w/∂variables, of shape (legs, moving inputs, variables). It is constant."""
        layout, controls, first = self.layout, len(self.phase.algebraic), self.coefficient_inputs
        jacobian = np.zeros((len(layout.edges) - 1, first + len(self._shared), self.variable_count))
        for j, columns in enumerate(layout.coefficients.T):
            jacobian[:, j:first:controls, columns] = layout.polynomials
        jacobian[:, first + np.arange(len(self._shared)), self._shared] = 1.0
        return jacobian[:, self.moving]

    def propagate(
        self,
        variables: np.ndarray,
        continued: np.ndarray,
        integration: IntegratorOptions | None = None,
        dense: bool = False,
        stops: np.ndarray = NO_STOPS,
    ) -> PropagatedPhase:
        """Integrate y over the phase. Raises `IntegrationFailure`.

        `continued` holds the initial values of the states that have no initial variable.
        `integration` replaces the usual options.
        """
        layout, n, edges = self.layout, self.state_count, self.layout.edges
        legs, first = len(edges) - 1, self.coefficient_inputs
        inputs = np.empty((legs, self.dynamics.input_count))
        inputs[:, :first] = (layout.polynomials @ variables[layout.coefficients]).reshape(legs, -1)
        inputs[:, first:-LEG_INPUTS] = variables[self._shared]
        inputs[:, -2], inputs[:, -1] = edges[:-1], edges[1:] - edges[:-1]

        # The states continue (NaN) except at a break, and the integrals restart in every leg.
        starts = np.where(layout.starts == CONTINUED, continued, variables[layout.starts])
        restarts = np.zeros((legs, self.dynamics.size))
        restarts[:, :n] = np.nan
        restarts[layout.breaks, :n] = starts
        options = integration or self.integration
        atol = options.tolerance * self.sizes
        solution = self._over_legs(
            self.dynamics.plain, options, stops, restarts, inputs[:, None], atol, dense
        )
        states = np.concatenate([starts[:1], solution.arrivals[:, :n]])
        states[layout.breaks] = starts
        return PropagatedPhase(inputs, states, solution, stops)

    def curve(self, variables: np.ndarray, propagated: PropagatedPhase) -> Curve:
        """The variables along a dense propagation. An edge belongs to the leg that it ends."""
        phase, layout = self.phase, self.layout
        lower, upper = phase.lower[phase.algebraic], phase.upper[phase.algebraic]

        def at(tau: np.ndarray) -> np.ndarray:
            values = np.empty((len(tau), phase.width))
            values[:, phase.integrated] = propagated.solution.at(tau)[:, : self.state_count]
            controls = layout.spline.basis(np.nextafter(tau, 0.0)) @ variables[layout.coefficients]
            values[:, phase.algebraic] = np.clip(controls, lower, upper)
            return values

        return at

    def perturb_legs(self, propagated: PropagatedPhase) -> ODESolution:
        """Integrate the variational equations over each leg. `transitions` reads the result."""
        restarts, inputs = self._seeded_runs(propagated, np.arange(len(propagated.inputs)))
        # The perturbations enter the error norm, since the states alone may be at rest.
        tolerance = self.integration.tolerance
        looser = tolerance if self.dynamics.is_traced else max(tolerance, DIFFERENCED_TOLERANCE)
        atol = np.concatenate([tolerance * self.sizes, looser * self._seed_size * self.sizes])
        system, stops = self.dynamics.perturbed, propagated.stops
        return self._over_legs(system, self.integration, stops, restarts, inputs, atol)

    def perturb_steps(self, propagated: PropagatedPhase, by_leg: ODESolution) -> ODESolution:
        """Repeat each step of `perturb_legs` from fresh seeds, with dense output.

        This gives the transition matrix from the start of each step to any point within it.
        """
        restarts, inputs = self._seeded_runs(propagated, by_leg.legs)
        system, options = self.dynamics.perturbed, self.integration
        return self._integrate(system, options, by_leg.steps, restarts, inputs, dense=True)

    def transitions(self, runs: np.ndarray) -> np.ndarray:
        """Transition matrices, (..., y, directions), from perturbed states, (..., runs, 2·y)."""
        return np.swapaxes(runs[..., self.dynamics.size :], -1, -2) / self._seeds

    @property
    def _seed_size(self) -> float:
        return self.complex_step if self.dynamics.scheme == "complex" else 1.0

    @property
    def _seeds(self) -> np.ndarray:
        return self._seed_size * self._direction_scale

    def _seeded_runs(
        self, propagated: PropagatedPhase, legs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The initial values and inputs of the runs, for successive intervals in these legs."""
        n, size, width = self.state_count, self.dynamics.size, self.dynamics.input_count
        runs, seeds = np.arange(len(self._direction_scale)), self._seeds
        restarts = np.zeros((len(legs), len(runs), 2 * size))
        restarts[:, :, :n] = propagated.states[legs, None]
        restarts[1:][legs[1:] == legs[:-1], :, :n] = np.nan  # within a leg, the states continue
        restarts[:, runs[:n], size + runs[:n]] = seeds[:n]
        inputs = np.zeros((len(legs), len(runs), 2 * width))
        inputs[:, :, :width] = propagated.inputs[legs, None]
        inputs[:, runs[n:], width + self.moving] = seeds[n:]
        return restarts, inputs

    def _over_legs(
        self,
        system: ODESystem,
        options: IntegratorOptions,
        stops: np.ndarray,
        restarts: np.ndarray,
        inputs: np.ndarray,
        atol: np.ndarray,
        dense: bool = False,
    ) -> ODESolution:
        """Integrate over the legs, which the stops cut into pieces."""
        edges = self.layout.edges
        cuts = np.union1d(edges, stops) if len(stops) else edges
        steps = None
        if options.steps is not None:  # each piece's share of them, rounded up
            shares = np.maximum(np.diff(cuts), 1 / len(cuts) if len(stops) else 0.0)
            steps = np.ceil(options.steps * shares * (1 - 1e-9))
        if not len(stops):
            return self._integrate(system, options, edges, restarts, inputs, atol, steps, dense)
        legs, on_edges = edges.searchsorted(cuts[1:]) - 1, cuts.searchsorted(edges)
        starts = np.full((len(legs), *restarts.shape[1:]), np.nan)  # at a stop, all of y continues
        starts[on_edges[:-1]] = restarts
        pieces = self._integrate(system, options, cuts, starts, inputs[legs], atol, steps, dense)
        return replace(pieces, arrivals=pieces.arrivals[on_edges[1:] - 1], legs=legs[pieces.legs])

    def _integrate(
        self,
        system: ODESystem,
        options: IntegratorOptions,
        edges: np.ndarray,
        restarts: np.ndarray,
        inputs: np.ndarray,
        atol: np.ndarray | float = 0.0,
        steps: np.ndarray | int | None = 1,
        dense: bool = False,
    ) -> ODESolution:
        """Call the integrator. It takes `steps` between two edges, or with None meets `atol`."""
        if steps is None:
            default = MAX_STEPS if self.dynamics.is_traced else MAX_UNTRACED_STEPS
            max_steps = options.max_steps or default + STEPS_FOR_A_LEG * len(edges)
        else:
            max_steps = len(edges) + int(np.sum(steps))
        try:
            return integrate(
                system, restarts[0], edges, inputs, method=options.method, rtol=options.tolerance,
                atol=atol, steps=steps, dense=dense,
                max_steps=max_steps, restarts=restarts,
            )  # fmt: skip
        except IntegrationFailure as failure:
            start, end = inputs[0, 0, self.coefficient_inputs :][:2]
            time = float(start + failure.time * (end - start))
            advice = "; raise max_steps to allow more" if isinstance(failure, OutOfSteps) else ""
            raise type(failure)(time, failure.reason + advice) from None

    def time_at(self, variables: np.ndarray, tau: float) -> float:
        start, end = variables[self.instants]
        return start + tau * (end - start)

    def limit_points(self, variables: np.ndarray, propagated: PropagatedPhase) -> np.ndarray:
        """The phase's point (variables, t, parameters) at each of its limit points."""
        phase, limits = self.phase, self.layout.limits
        points = np.empty((len(limits.edges), len(self.point_scale)))
        points[:, phase.integrated] = propagated.states[limits.edges]
        points[:, phase.algebraic] = limits.basis @ variables[self.layout.coefficients]
        start, end = variables[self.instants]
        points[:, phase.width] = start + self.layout.edges[limits.edges] * (end - start)
        points[:, phase.width + 1 :] = variables[self.parameters]
        return points

    def limit_point_jacobian(self, state_jacobian: np.ndarray) -> np.ndarray:
        """That of `limit_points`, (points, entries, variables), from that of the states by edge."""
        phase, limits = self.phase, self.layout.limits
        jacobian = np.zeros((len(limits.edges), len(self.point_scale), self.variable_count))
        jacobian[:, phase.integrated] = state_jacobian[limits.edges]
        for j, columns in zip(phase.algebraic, self.layout.coefficients.T):
            jacobian[:, j, columns] = limits.basis
        tau = self.layout.edges[limits.edges]
        jacobian[:, phase.width, self.instants] = np.column_stack([1 - tau, tau])
        jacobian[:, phase.width + 1 + np.arange(len(self.parameters)), self.parameters] = 1.0
        return jacobian
