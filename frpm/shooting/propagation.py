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

An *event* is where the rates jump as the motion crosses a switching surface. The propagation of y
locates it, and the runs repeat its modes. They start afresh there too, and the saltation matrix S
(`integration/saltation.py`) joins the two parts of the leg: Φ = Φ_after·S·Φ_before.
"""

from dataclasses import dataclass, replace

import numpy as np

from frpm.autodiff.monomials import monomials
from frpm.autodiff.schemes import COMPLEX_STEP
from frpm.forks import cached_property
from frpm.integration.compiled_integrator import integrate
from frpm.integration.ode import Guard, IntegrationFailure, ODESolution, ODESystem, OutOfSteps
from frpm.integration.saltation import Event
from frpm.model.guesses import Curve
from frpm.model.model import Model
from frpm.scaling.scales import Scaling
from frpm.shooting.dynamics import LEG_INPUTS, LegDynamics
from frpm.shooting.layout import CONTINUED, Places, ShootingLayout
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


@dataclass(frozen=True)
class LegDerivatives:
    """The transition matrices of a phase's legs, and the steps and events that gave them."""

    transitions: np.ndarray  # (legs, y, directions)
    steps: np.ndarray  # the edges of the steps, in τ
    legs: np.ndarray  # by step
    events: dict[int, Event]  # by the step that each starts
    saltations: dict[int, np.ndarray]  # likewise: the transition matrix across it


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
        self.moving = dynamics.moving
        self._direction_scale = np.concatenate([scale[phase.integrated], input_scale[self.moving]])

    def compile(self) -> None:
        """Build the machine code now, so that it is not timed as part of a solve."""
        _ = self.dynamics.plain, self.dynamics.perturbed, self.dynamics.guard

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
        cuts, of_cuts, openers = self._pieces(stops)
        by_piece = restarts
        if len(stops):  # at a stop, all of y continues
            by_piece = np.full((len(of_cuts), self.dynamics.size), np.nan)
            by_piece[openers] = restarts
        solution = self._integrate(
            self.dynamics.plain, options, cuts, by_piece, inputs[of_cuts, None], atol,
            self._fixed_steps(options, cuts, stops), dense, self.dynamics.guard,
        )  # fmt: skip
        if len(stops):
            arrivals = solution.arrivals[np.append(openers[1:], 0) - 1]
            solution = replace(solution, arrivals=arrivals, legs=of_cuts[solution.legs])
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

    def perturb_legs(self, propagated: PropagatedPhase) -> LegDerivatives:
        """Integrate the variational equations over each leg."""
        solution, options, events = propagated.solution, self.integration, self._events(propagated)
        instants, stops = solution.steps[[event.step for event in events]], propagated.stops
        if solution.modes is not None:  # fixed steps are repeated one by one
            repeated = solution.steps if options.steps else solution.mode_changes
            stops = np.concatenate([stops, instants, repeated])
        cuts, legs, first = self._pieces(stops)
        at_events = cuts.searchsorted(instants)
        seeded = np.union1d(first, at_events) if events else first
        restarts, inputs = self._seeded_runs(propagated, cuts, legs)
        if len(seeded) < len(legs):
            restarts[np.setdiff1d(np.arange(len(legs)), seeded)] = np.nan
        # The perturbations enter the error norm, since the states alone may be at rest.
        tolerance = options.tolerance
        looser = tolerance if self.dynamics.is_traced else max(tolerance, DIFFERENCED_TOLERANCE)
        atol = np.concatenate([tolerance * self.sizes, looser * self._seed_size * self.sizes])
        steps = self._fixed_steps(options, cuts, stops)
        if steps is not None and solution.modes is not None:
            steps = np.ones(len(legs))
        runs = self._integrate(
            self.dynamics.perturbed, options, cuts, restarts, inputs, atol, steps
        )

        parts = self.transitions(runs.arrivals[np.append(seeded[1:], 0) - 1])
        saltations = [self.across(event, propagated, 1) for event in events]
        transitions = parts[seeded.searchsorted(first)] if events else parts
        for piece, saltation in zip(at_events.tolist(), saltations):
            leg, after = legs[piece], self.joined(saltation, parts[seeded.searchsorted(piece)])
            transitions[leg] = (
                after if piece == first[leg] else self.joined(transitions[leg], after)
            )
        started = runs.steps.searchsorted(instants).tolist()
        return LegDerivatives(
            transitions,
            runs.steps,
            legs[runs.legs],
            dict(zip(started, events)),
            dict(zip(started, saltations)),
        )

    def _events(self, propagated: PropagatedPhase) -> list[Event]:
        if propagated.solution.modes is None:
            return []
        return self.dynamics.saltation.events(propagated.solution, propagated.inputs, 1)

    def across(self, event: Event, propagated: PropagatedPhase, order: int) -> np.ndarray:
        """The derivative of this order, in the directions, of y just after an event.

        The first is a transition matrix, so the integrals start from zero before the event.
        """
        n, size = self.state_count, self.dynamics.size
        basis = monomials(n + len(self.moving), order)
        seeds = np.eye(len(event.point))[:, np.r_[:n, size + 1 + self.moving]]
        try:
            series = self.dynamics.saltation.across(event, basis, basis.linear(event.point, seeds))
        except IntegrationFailure as failure:
            raise self._in_time(failure, propagated.inputs[0]) from None
        return basis.tensor(series, order)

    def joined(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        """The transition matrix over two successive parts of one leg."""
        n = self.state_count
        whole = later[:, :n] @ earlier[:n]
        whole[:, n:] += later[:, n:]
        whole[n:] += earlier[n:]
        return whole

    def perturb_steps(self, propagated: PropagatedPhase, by_leg: LegDerivatives) -> ODESolution:
        """Repeat each step of `perturb_legs` from fresh seeds, with dense output.

        This gives the transition matrix from the start of each step to any point within it.
        """
        restarts, inputs = self._seeded_runs(propagated, by_leg.steps, by_leg.legs)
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
        self, propagated: PropagatedPhase, edges: np.ndarray, legs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The initial values and inputs of the runs, between each two `edges`, in these legs."""
        held = propagated.inputs[legs]
        if propagated.solution.modes is not None:
            held = np.hstack([held, propagated.solution.modes_from(edges[:-1])])
        n, size, width = self.state_count, self.dynamics.size, held.shape[1]
        runs, seeds = np.arange(len(self._direction_scale)), self._seeds
        restarts = np.zeros((len(legs), len(runs), 2 * size))
        restarts[:, :, :n] = propagated.states[legs, None]
        restarts[1:][legs[1:] == legs[:-1], :, :n] = np.nan  # within a leg, the states continue
        restarts[:, runs[:n], size + runs[:n]] = seeds[:n]
        inputs = np.zeros((len(legs), len(runs), 2 * width))
        inputs[:, :, :width] = held[:, None]
        inputs[:, runs[n:], width + self.moving] = seeds[n:]
        return restarts, inputs

    def _pieces(self, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cut the legs at the stops: the pieces' edges, their legs, and each leg's first piece."""
        edges = self.layout.edges
        cuts = np.union1d(edges, stops) if len(stops) else edges
        return cuts, edges.searchsorted(cuts[1:]) - 1, cuts.searchsorted(edges[:-1])

    @staticmethod
    def _fixed_steps(
        options: IntegratorOptions, cuts: np.ndarray, stops: np.ndarray
    ) -> np.ndarray | None:
        """Each piece's share of the fixed steps, rounded up. None if the steps are adaptive."""
        if options.steps is None:
            return None
        shares = np.maximum(np.diff(cuts), 1 / len(cuts) if len(stops) else 0.0)
        return np.ceil(options.steps * shares * (1 - 1e-9))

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
        guard: Guard | None = None,
    ) -> ODESolution:
        """Call the integrator. It takes `steps` between two edges, or with None meets `atol`."""
        if steps is None:
            default = MAX_STEPS if self.dynamics.is_traced else MAX_UNTRACED_STEPS
            max_steps = options.max_steps or default + STEPS_FOR_A_LEG * len(edges)
        else:
            max_steps = len(edges) + int(np.sum(steps)) + (MAX_STEPS if guard else 0)
        try:
            return integrate(
                system, restarts[0], edges, inputs, method=options.method, rtol=options.tolerance,
                atol=atol, steps=steps, dense=dense,
                max_steps=max_steps, restarts=restarts, guard=guard,
            )  # fmt: skip
        except IntegrationFailure as failure:
            raise self._in_time(failure, inputs[0, 0]) from None

    def _in_time(self, failure: IntegrationFailure, inputs: np.ndarray) -> IntegrationFailure:
        """A failure at some τ as one at that time, by the inputs of any leg."""
        start, end = inputs[self.coefficient_inputs :][:2]
        advice = "; raise max_steps to allow more" if isinstance(failure, OutOfSteps) else ""
        return type(failure)(float(start + failure.time * (end - start)), failure.reason + advice)

    def time_at(self, variables: np.ndarray, tau: float) -> float:
        start, end = variables[self.instants]
        return start + tau * (end - start)

    def points_at(
        self, places: Places, variables: np.ndarray, propagated: PropagatedPhase
    ) -> np.ndarray:
        """The phase's point (variables, t, parameters) at some of its edges."""
        phase = self.phase
        points = np.empty((len(places.edges), len(self.point_scale)))
        points[:, phase.integrated] = propagated.states[places.edges]
        points[:, phase.algebraic] = places.basis @ variables[self.layout.coefficients]
        start, end = variables[self.instants]
        points[:, phase.width] = start + self.layout.edges[places.edges] * (end - start)
        points[:, phase.width + 1 :] = variables[self.parameters]
        return points

    def point_jacobian(self, places: Places, state_jacobian: np.ndarray) -> np.ndarray:
        """That of `points_at`, (points, entries, variables), from that of the states by edge."""
        phase = self.phase
        jacobian = np.zeros((len(places.edges), len(self.point_scale), self.variable_count))
        jacobian[:, phase.integrated] = state_jacobian[places.edges]
        for j, columns in zip(phase.algebraic, self.layout.coefficients.T):
            jacobian[:, j, columns] = places.basis
        tau = self.layout.edges[places.edges]
        jacobian[:, phase.width, self.instants] = np.column_stack([1 - tau, tau])
        jacobian[:, phase.width + 1 + np.arange(len(self.parameters)), self.parameters] = 1.0
        return jacobian
