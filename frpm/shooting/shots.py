"""The NLP of direct shooting, and one evaluation of its functions: a *shot*.

Each phase is cut into segments at the breaks τ_k. The variables are the times t0 and tf of the
phases, the free parameters p, the states s_k at the start of each segment, and the coefficients c
of the controls' splines. An integrator gives the states x(τ) from all of those. The NLP is

    minimize     φ(ends, p) + Σ_phases ∫ L dt
    subject to   lower ≤ ψ(ends, p) ≤ upper              end conditions, links and integrals
                 x(τ_k⁻) - s_k = 0                        the defect at each inner break
                 lower ≤ g(t_i, x_i, u_i, p) ≤ upper      state bounds and path constraints,
                                                          at the limit points i
                 bounds on the times, p, s_k and c

where "ends" are the time, states and controls at both ends of every phase. Measurements add to φ,
and point constraints to ψ (`model/given_times.py`). In *single* shooting, every phase has one
segment. A state that continues from an earlier phase is then no variable: its link is solved for
it, and leaves the constraints.

The NLP's *functions* are numbered in that order: the objective, the end conditions, every phase's
defects, and every phase's limits. One more comes last and is always zero. It stands in if a problem
has no constraint, since a solver needs one. All are in the user's units here; `nlp.py` scales them.

The method follows A. R. Campbell, *Numerical Analysis of Complex-Step Differentiation in Spacecraft
Trajectory Optimization Problems*, 2011.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from frpm.errors import ProblemError
from frpm.model.ends_model import END, START, EndsLayout
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.scaling.scales import Scaling
from frpm.shooting.layout import CONTINUED, lay_out
from frpm.shooting.numbering import Numbering
from frpm.shooting.options import IntegratorOptions, ShootingPlan
from frpm.shooting.propagation import PhasePropagator, PropagatedPhase
from frpm.shooting.pulses import moved_stops, through_pulses

MAX_VARIABLES = 2000  # the NLP is dense, so the cost of an iteration grows as the cube of this
MAX_ENTRIES = 40_000_000  # in all the dense Jacobians together: 320 MB


@dataclass(frozen=True)
class Shot:
    """One propagation of all the phases."""

    variables: np.ndarray  # of the NLP, in the user's units
    phases: list[PropagatedPhase]
    ends: np.ndarray  # the point of the ends' function
    limit_points: list[np.ndarray]  # by phase, its point at each limit point
    functions: np.ndarray  # the objective, and then every constraint


class Shooter:
    """A problem transcribed for shooting: all that does not depend on the variables' values.

    Attributes:
        phases: The propagator of each phase.
        variables: The offset, scale and bounds of each variable.
        shared_count: The number of times and free parameters. They are the first variables, and
            the last entries of the ends' point.
        is_single: Whether this is single shooting.
        end_results: The results of the ends' function that are the NLP's first functions.
        links: By phase, the results of the ends' function that give its continued states.
        defects, limits: By phase, where those constraints are among the functions.
        function_scale, function_lower, function_upper: By function. The objective's scale is
            negative if it is maximized.
    """

    def __init__(
        self,
        model: Model,
        scaling: Scaling,
        plans: list[ShootingPlan],
        integration: IntegratorOptions,
    ) -> None:
        _check_variable_count(model, plans)
        self.model, self.scaling, self.plans, self.integration = model, scaling, plans, integration
        self.is_single = all(len(plan.breaks) == 2 for plan in plans)
        variables = Numbering()
        for owner, offset, scale in (
            (model.timeline, scaling.instant_offsets, scaling.instants),
            (model.parameters, scaling.parameter_offsets, scaling.parameters),
        ):
            variables.take(np.ones(len(scale), dtype=bool), offset, scale, owner.lower, owner.upper)
        self.shared_count = variables.count
        layouts = [
            lay_out(model, scaling, k, plan, self.is_single, variables)
            for k, plan in enumerate(plans)
        ]
        self.variables, self.variable_count = variables.table(), variables.count
        self.phases = [
            PhasePropagator(model, scaling, k, layout, integration, self.variable_count)
            for k, layout in enumerate(layouts)
        ]
        self._choose_end_results()
        self._number_functions()
        self._check_memory()
        # A link is evaluated with all the other end conditions, before the later phases have been
        # propagated. The guess fills their places until then.
        guess = model.numeric.guess
        values = [curve(np.array([0.0, 1.0])) for curve in guess.curves]
        self._guessed_ends = EndsLayout.pack(values, guess.instants, guess.parameters)

    def _choose_end_results(self) -> None:
        """Result 0 of the ends' function is the terminal cost, and result k + 1 is constraint k."""
        ends = self.model.ends
        continuity = np.array(ends.continuity_constraints if self.is_single else [], dtype=int)
        owners = np.array([ends.scalar_constraints[k].quantity.phase for k in continuity])
        self.links = [1 + continuity[owners == k] for k in range(len(self.phases))]
        limited = np.flatnonzero([constraint.is_limited for constraint in ends.scalar_constraints])
        self.end_results = np.append(0, 1 + np.setdiff1d(limited, continuity))

    def _number_functions(self) -> None:
        """Set each function's scale, and its limits from blocks of shape (2, functions)."""
        conditions = self.model.ends.scalar_constraints
        at_ends = [(0.0, 0.0)]
        at_ends += [(conditions[k].lower, conditions[k].upper) for k in self.end_results[1:] - 1]
        defects, limits = [], []
        for propagator in self.phases:
            count = propagator.state_count * (len(propagator.layout.breaks) - 1)
            defects.append(np.zeros((2, count)))
            points = propagator.layout.limits
            limits.append(np.vstack([points.lower[points.imposed], points.upper[points.imposed]]))
        blocks = [np.array(at_ends).T, *defects, *limits]
        self.function_lower, self.function_upper = np.hstack([*blocks, [[-1.0], [1.0]]])
        self.function_scale = self.by_function(self.scaling)
        parts = [slice(a, b) for a, b in pairwise(np.cumsum([block.shape[1] for block in blocks]))]
        self.defects, self.limits = parts[: len(self.phases)], parts[len(self.phases) :]

    def by_function(self, amounts: Scaling) -> np.ndarray:
        """For each function, its entry in something that is laid out as the scales are."""
        defects, limits = [], []
        for k, propagator in enumerate(self.phases):
            states, layout = amounts.variables[k][propagator.phase.integrated], propagator.layout
            defects.append(np.tile(states, len(layout.breaks) - 1))
            limited = np.append(states, amounts.path_constraints[k])
            limits.append(limited[np.nonzero(layout.limits.imposed)[1]])
        at_ends = amounts.end_constraints[self.end_results[1:] - 1]
        objective = [self.model.sign * amounts.objective]
        return np.concatenate([objective, at_ends, *defects, *limits, [1.0]])

    def _check_memory(self) -> None:
        rows = sum(len(p.layout.edges) * (len(p.point_scale) + len(p.moving)) for p in self.phases)
        rows += sum(
            len(at.edges) * len(p.point_scale) for p in self.phases for _, at in p.layout.samples
        )
        if (rows + self.function_count) * self.variable_count > MAX_ENTRIES:
            edges = sum(len(propagator.layout.edges) for propagator in self.phases)
            raise ProblemError(
                f"{self.variable_count} variables at {edges} points are too many for shooting. "
                "Use fewer knots, segments or limit_points, or collocation"
            )

    @property
    def function_count(self) -> int:
        return len(self.function_scale)

    @property
    def first_limit(self) -> int:
        """The number of the first function that is a limit along the path."""
        return self.limits[0].start

    def integral_results(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of a phase's integrals, and of the ends' results to which they are added.

        Integral 0 is the running cost, which is added to the terminal cost, result 0.
        """
        constraints = self.model.ends.integral_terms[number]
        pairs = np.array([(0, 0), *((component + 1, k + 1) for component, k in constraints)])
        return pairs[:, 0], pairs[:, 1]

    def end_places(self, number: int, side: int) -> tuple[np.ndarray, np.ndarray]:
        """Where a phase's states, and its controls, at one side are in the ends' point."""
        places, phase = self.model.ends.layout.variables(number, side), self.model.phases[number]
        return places[phase.integrated], places[phase.algebraic]

    def starting_values(self, guess: Guess) -> np.ndarray:
        """The variables that best represent a guess, within their bounds."""
        values = np.empty(self.variable_count)
        values[: self.shared_count] = np.concatenate([guess.instants, guess.parameters])
        for propagator, curve in zip(self.phases, guess.curves):
            layout, phase = propagator.layout, propagator.phase
            is_variable = layout.starts != CONTINUED
            at_breaks = curve(layout.edges[layout.breaks])[:, phase.integrated]
            values[layout.starts[is_variable]] = at_breaks[is_variable]
            if layout.coefficients.size:
                samples = np.clip(curve(layout.spline.samples), phase.lower, phase.upper)
                values[layout.coefficients] = layout.spline.fit(samples[:, phase.algebraic])
        return np.clip(values, self.variables.lower, self.variables.upper)

    @np.errstate(all="ignore")
    def shoot(
        self,
        variables: np.ndarray,
        integration: IntegratorOptions | None = None,
        dense: bool = False,
        nearby: Shot | None = None,
    ) -> Shot:
        """Propagate every phase, and evaluate every function. Raises `IntegrationFailure`.

        A `nearby` shot lends the times of its stops, which saves the search for pulses.
        """
        options = integration or self.integration
        end_function, ends = self.model.ends.function, self._guessed_ends.copy()
        ends[-self.shared_count :] = variables[: self.shared_count]
        functions, added = np.zeros(self.function_count), np.zeros(len(self.model.ends.results))
        phases, limit_points = [], []
        for k, propagator in enumerate(self.phases):
            layout, phase, n = propagator.layout, propagator.phase, propagator.state_count
            initial = self.end_places(k, START)[0]
            if len(self.links[k]):
                # A link is x_start - (x_before + jump). With x_start = 0, it gives -x_start.
                continued = initial[layout.starts[0] == CONTINUED]
                ends[continued] = 0.0
                ends[continued] = -end_function.values(ends[None])[0, self.links[k]]
            if not options.follows_pulses:
                propagated = propagator.propagate(variables, ends[initial], options, dense)
            elif nearby is None:
                propagated = propagator.propagate(variables, ends[initial], options, dense=True)
                propagated = through_pulses(propagator, variables, propagated, options)
            else:
                spans = nearby.variables[propagator.instants], variables[propagator.instants]
                stops = moved_stops(nearby.phases[k].stops, *spans)
                propagated = propagator.propagate(variables, ends[initial], options, dense, stops)
            phases.append(propagated)

            for side, index in ((START, 0), (END, -1)):
                states, controls = self.end_places(k, side)
                ends[states] = propagated.states[index]
                ends[controls] = variables[layout.coefficients[index]]
            components, results = self.integral_results(k)
            added[results] += propagated.integrals[components]
            for terms, places in layout.samples:
                points = propagator.points_at(places, variables, propagated)
                terms.add_to(added, terms.function.values(points))

            arrivals = propagated.solution.arrivals[layout.breaks[1:] - 1, :n]
            functions[self.defects[k]] = (arrivals - propagated.states[layout.breaks[1:]]).ravel()

            points = propagator.points_at(layout.limits, variables, propagated)
            limit_points.append(points)
            limited = points[:, phase.integrated]
            if phase.path_constraints:
                constraints = phase.function.values(points)[:, phase.first_path_result :]
                limited = np.hstack([limited, constraints])
            functions[self.limits[k]] = limited[layout.limits.imposed]
        at_ends = end_function.values(ends[None])[0] + added
        functions[: len(self.end_results)] = at_ends[self.end_results]
        return Shot(variables, phases, ends, limit_points, functions)

    def label(self, function: int, variables: np.ndarray) -> str:
        """The name of one of the NLP's functions, with its time, for a message."""
        if function == 0:
            return "the objective"
        if function < len(self.end_results):
            return self.model.ends.scalar_constraints[self.end_results[function] - 1].label
        for propagator, defects, limits in zip(self.phases, self.defects, self.limits):
            layout, phase = propagator.layout, propagator.phase
            if defects.start <= function < defects.stop:
                segment, quantity = divmod(function - defects.start, propagator.state_count)
                edge = layout.breaks[segment + 1]
            elif limits.start <= function < limits.stop:
                point, quantity = np.argwhere(layout.limits.imposed)[function - limits.start]
                edge = layout.limits.edges[point]
            else:
                continue
            labels = phase.integrated_labels + [c.label for c in phase.path_constraints]
            time = propagator.time_at(variables, layout.edges[edge])
            return f"{labels[quantity]} at t = {time:.6g}"
        raise IndexError(function)


def _check_variable_count(model: Model, plans: list[ShootingPlan]) -> None:
    count = sum(
        len(plan.knots) * len(phase.algebraic) + (len(plan.breaks) - 1) * len(phase.integrated)
        for phase, plan in zip(model.phases, plans)
    )
    if count > MAX_VARIABLES:
        raise ProblemError(
            f"shooting is dense and takes at most {MAX_VARIABLES} variables; these knots and "
            f"segments make {count}. Use fewer, or collocation"
        )
