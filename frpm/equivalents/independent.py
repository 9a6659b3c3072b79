"""A model along one of its states, L, in place of time: for a transfer of many revolutions.

On a mesh in time, each revolution moves as soon as an earlier one changes, and so leaves the nodes
that resolved it. Along the true longitude it stays where it is. With the rate ω = dL/dt, which must
keep its sign, the time becomes a state, and every rate and integrand is divided by ω:

    dx/dL = f / ω,        dt/dL = 1 / ω,        ∫ g dt = ∫ g / ω dL.

So L and t change places, in the variables and in the end conditions. On the way back, with the
Hamiltonian H̃ of the problem in L and the costate λ_t of its time,

    λ_L = −H̃,        H = −λ_t,        η = |ω|·η̃ for the density of a multiplier,

and the other costates are the same. The result is sampled on Radau segments in time, which are cut
until their polynomials agree with those in L.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from frpm.autodiff.rules import Scalar
from frpm.equivalents.monotone import SAMPLES, Course, courses_of, is_changed_by_a_link, position_of
from frpm.equivalents.results import as_the_users, with_findings
from frpm.errors import ProblemError
from frpm.model.angles import full_turn
from frpm.model.constraints import slot_expressions
from frpm.model.declarations import Free
from frpm.model.ends_model import END, START, EndsLayout
from frpm.model.fields import Layout
from frpm.model.guesses import Guess
from frpm.model.limits import End, Limits
from frpm.model.model import Model
from frpm.model.phase_model import PhaseModel
from frpm.model.restated import (
    Function,
    Replay,
    RestatedEnds,
    RestatedPhase,
    declared_results,
    declared_slots,
    restated_model,
    restated_numbers,
)
from frpm.model.traced_functions import Expression, TracedFunctions
from frpm.scaling.scales import Scaling
from frpm.solution.assessment import Finding
from frpm.solution.data import SolutionData
from frpm.solution.grid import GAUSS_OFFSETS, Grid
from frpm.solution.radau import radau_grid
from frpm.solution.trajectory import PhaseTrajectory, Trajectory, phase_trajectory
from frpm.strategy.guesses import as_guess, matching_phases

MORE_NODES = 2  # than a segment has in L: a polynomial in L is none in time
MAX_CUTS = 6  # times that a segment in time is halved
AGREEMENT = 0.1  # of the solution's own error: what sampling it in time may add ...
LEAST_ERROR = 1e-11  # ... but it need not be under this
CHORD_STEPS = 6  # that find the L of a time, from the nearest of ...
TABLE_POINTS = 16  # ... so many points in each gap between nodes


class AlongAState:
    """The model with the state `name` for its independent variable, and the maps between the two.

    The state's own place among the variables holds the time.

    Attributes:
        model: The new model.
        start: The start of the solve, as one of that model.
    """

    def __init__(self, source: Model, name: str, start: Guess | Trajectory) -> None:
        self.source, self._name = source, name
        self._positions = [position_of(phase, name) for phase in source.phases]
        # By phase, the source's variables in their new order. A control with a rate limit becomes a
        # state, and its rate a control, since that rate too is divided by ω.
        self._orders = [np.r_[phase.integrated, phase.algebraic] for phase in source.phases]
        if is_changed_by_a_link(source, name):
            raise ProblemError(f"independent={name!r} must be continuous, but a link changes it")
        guess = as_guess(source.numeric, start)
        courses = courses_of(source, guess, name)
        for phase, course in zip(source.phases, courses):
            if not course.is_monotone:
                raise ProblemError(
                    f"independent={name!r} must only rise or only fall{phase.numeric.place}, but "
                    "along the guess its rate is zero, changes sign, or opposes its own guess"
                )
        declared = courses_of(source, source.numeric.guess, name)
        is_usable = all(course.is_monotone for course in declared)
        usual = self._guess(source.numeric.guess, declared) if is_usable else None
        guess = self._guess(guess, courses)
        phases = [self._phase(phase, course) for phase, course in zip(source.phases, courses)]
        numeric = restated_numbers(source, phases, source.parameters, usual or guess, {})
        self.model = restated_model(source, numeric, phases, self._ends(EndsLayout(numeric)), guess)
        is_an_angle = full_turn(source.phases[0], self._positions[0]) is not None
        self.model = replace(self.model, winds=is_an_angle and len(phases) == 1)
        self.start = self._warm_start(start, guess) if isinstance(start, Trajectory) else guess

    def _guess(self, guess: Guess, courses: list[Course]) -> Guess:
        def curve(number: int, shares: np.ndarray, tau: np.ndarray) -> np.ndarray:
            in_time = np.interp(tau, shares, SAMPLES)
            values, (start, end) = (
                guess.curves[number](in_time).copy(),
                self.source.timeline.span(number, guess.instants),
            )
            values[:, self._positions[number]] = start + in_time * (end - start)
            return values[:, self._orders[number]]

        shares = [(c.values - c.values[0]) / (c.values[-1] - c.values[0]) for c in courses]
        instants = np.array([courses[0].values[0], *(course.values[-1] for course in courses)])
        curves = tuple(partial(curve, *pair) for pair in enumerate(shares))
        points = guess.points and tuple(
            np.interp(p, SAMPLES, s) for p, s in zip(guess.points, shares)
        )
        return Guess(instants, guess.parameters, curves, points)

    def _warm_start(self, start: Trajectory, guess: Guess) -> Guess | Trajectory:
        """The start on the same segments, with its costates."""
        arcs = matching_phases(self.source.numeric, start)
        layouts = [phase.numeric.layout.slices for phase in self.source.phases]
        if arcs is None or start.barrier is None or [arc.layout.slices for arc in arcs] != layouts:
            return guess
        found, free = [], guess.parameters
        for k, (phase, arc, j) in enumerate(zip(self.source.phases, arcs, self._positions)):
            breaks = _shares(arc.values[arc.grid.firsts, j])
            grid = radau_grid(
                breaks, np.maximum(arc.grid.degrees - MORE_NODES, 2), arc.grid.flipped
            )
            if not (np.diff(breaks) > 0).all():
                return guess
            tau = _inverted(arc, j, grid.fractions)
            values = arc.at(tau)
            results = phase.function.values(
                self.source.points(k, values, tau, as_guess(self.source.numeric, start))
            )
            weights = np.column_stack(list(arc.costate.values()))
            weights = np.column_stack(
                [
                    arc.grid.interpolation(tau, nodes_only=True) @ weights,
                    np.full(len(tau), self.source.sign),
                ]
            )
            weights[:, j] = -np.nan_to_num(weights * results[:, : weights.shape[1]]).sum(axis=1)
            values[:, j], span = arc.times(tau), self.model.timeline.span(k, guess.instants)
            own = phase_trajectory(self.model, k, grid, span, values[:, self._orders[k]], free)
            density = _densities(arc, tau, 1 / np.abs(results[:, j]))
            costate = _integrated(phase).split(weights[:, :-1])
            found.append(replace(own, costate=costate, density=density, multiplier=arc.multiplier))
        return Trajectory(
            tuple(found), self.source.parameters.by_name(free), start.multiplier, start.barrier
        )

    def _phase(self, phase: PhaseModel, course: Course) -> RestatedPhase:
        source, number, j = self.source, phase.number, self._positions[phase.number]
        state, component = phase.numeric.components[j]
        timeline, previous = source.timeline, phase.numeric.previous

        def end_at(instant: int, old: End) -> End:
            """The old end, with limits on the time in L's place. What is implied is left out."""
            lower, upper = (float(v[instant]) for v in (timeline.lower, timeline.upper))
            guess = np.where(np.arange(len(old.guess)) == component, np.nan, old.guess)
            return replace(
                old, limits=_with_limit(old.limits, component, lower, upper), guess=guess
            )

        initial = end_at(0, state.ends[START]) if previous is None else state.ends[START]
        clock = replace(
            state,
            unit="" if state.shape else source.problem.time_unit,
            limits=_with_limit(state.limits, component, None, None),
            ends=(initial, end_at(number + 1, state.ends[END])),
            declared_scale=np.where(
                np.arange(len(state.continued)) == component, np.nan, state.declared_scale
            ),
        )
        own = phase.numeric.variables | {state.name: clock}
        variables = {n: replace(v, kind="state") for n, v in own.items() if v.integrated}
        variables |= {n: replace(v, kind="control") for n, v in own.items() if not v.integrated}

        (lower, upper), (first, last) = (
            np.clip(
                [bound[j] for bound in phase.numeric.end_limits(side)],
                phase.lower[j],
                phase.upper[j],
            )
            for side in (START, END)
        )
        if course.values[-1] > course.values[0]:  # L cannot turn back
            first = max(first, lower if previous is None else -math.inf)
        else:
            last = min(last, upper if previous is None else math.inf)
        times = {"final_time": Free(lower=first, upper=last)}
        if previous is None:
            times["initial_time"] = Free(lower=lower, upper=upper)
        return RestatedPhase(
            name=phase.name,
            source=phase,
            after=None if previous is None else source.phases[previous].name,
            times=times,
            variables=variables,
            function_of=partial(self._function_of, phase),
            has_running_cost=bool(phase.running_cost),
        )

    def _function_of(self, phase: PhaseModel, chosen: range) -> Function:
        j, results = self._positions[phase.number], declared_results(phase)
        entries = np.r_[self._orders[phase.number].argsort(), phase.width : phase.traced.width]
        entries[[j, phase.width]] = phase.width, j
        is_per_time = chosen.start < phase.first_path_result
        expressions = results[chosen.start : chosen.stop] + results[j : j + is_per_time]
        evaluate = _function(phase.traced, expressions)

        def function(point: Sequence[Scalar]) -> Sequence[Scalar]:
            values = evaluate([point[k] for k in entries])
            if not is_per_time:
                return values
            return [(1.0 if k == j else v) / values[-1] for k, v in zip(chosen, values)]

        return function

    def _ends(self, layout: EndsLayout) -> RestatedEnds:
        ends, variables, on_the_state = self.source.ends, [], []
        instants = [layout.variables(0, START)[self._positions[0]]]
        for k, (order, j) in enumerate(zip(self._orders, self._positions)):
            both = np.array([layout.variables(k, side)[order.argsort()] for side in (START, END)])
            instants.append(both[END, j])
            both[:, j] = layout.instant(k, START), layout.instant(k, END)
            variables.append(both)
            on_the_state += [int(ends.layout.variables(k, side)[j]) for side in (START, END)]
        free = layout.first_parameter + np.arange(self.source.parameters.free.size)
        entries = EndsLayout.pack(variables, np.array(instants), free)
        evaluate = _function(ends.traced, [*slot_expressions(declared_slots(ends)), ()])
        tied = [
            c
            for c in ends.scalar_constraints
            if c.parameter_terms and c.expression[0][0] in on_the_state
        ]
        return RestatedEnds(
            entries=entries,
            function=lambda point: evaluate([point[k] for k in entries]),
            also_kept=[*ends.time_constraints, *tied],
        )

    def restored(self, found: SolutionData, scaling: Scaling) -> SolutionData:
        """The solution in time."""
        error = min(found.mesh_error, found.settings["accuracy"] or math.inf)
        tolerance = max(AGREEMENT * error, LEAST_ERROR) if found.converged else math.inf
        arcs, hamiltonians = zip(
            *(self._in_time(found, k, tolerance) for k in range(len(self._orders)))
        )
        trajectory = replace(found.trajectory, phases=arcs)

        def time_of(phase: str, at: float) -> float:
            k = next((k for k, arc in enumerate(arcs) if arc.name == phase), 0)
            along = found.trajectory.phases[k]
            return float(along.at(along.tau_at(np.array([at])))[0, self._positions[k]])

        def reworded(finding: Finding) -> Finding:
            message = finding.message.replace(f"state {self._name!r}", "the time")
            message = re.sub(r"\bt = ", f"{self._name} = ", message)
            time = None if finding.time is None else time_of(finding.phase, finding.time)
            return replace(finding, message=message, time=time)

        record, assessment = found.record, found.record.assessment
        record = replace(
            record,
            assessment=replace(assessment, findings=tuple(map(reworded, assessment.findings))),
            excursions=tuple(replace(e, time=time_of(e.phase, e.time)) for e in record.excursions),
        )
        remark = Finding("equivalent", f"The mesh was laid along {self._name!r}.", self._name)
        settings = {"independent": self._name}
        return as_the_users(
            self.source,
            scaling,
            trajectory,
            hamiltonians,
            with_findings(record, [remark]),
            settings,
        )

    @np.errstate(all="ignore")
    def _in_time(
        self, found: SolutionData, number: int, tolerance: float
    ) -> tuple[PhaseTrajectory, np.ndarray]:
        """One phase, with its Hamiltonian."""
        source, arc, j = self.source, found.trajectory.phases[number], self._positions[number]
        phase, free = source.phases[number], found.trajectory.free_parameters(source)
        span = float(arc.values[0, j]), float(arc.values[-1, j])

        def sampled(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The fractions in L, and the source's variables, at these shares of the time."""
            tau = _inverted(arc, j, shares)
            values = arc.at(tau)
            values[:, j] = arc.times(tau)
            return tau, values[:, self._orders[number].argsort()]

        def error_of(grid: Grid) -> np.ndarray:
            between = grid.between(GAUSS_OFFSETS[1:2])
            states = sampled(grid.fractions)[1][:, phase.integrated]
            errors = np.abs(
                grid.interpolation(between) @ states - sampled(between)[1][:, phase.integrated]
            )
            sizes = np.maximum(np.ptp(states, axis=0), 1e-4 * np.abs(states).max(axis=0))
            return np.maximum.reduceat(np.nan_to_num(errors / sizes).max(axis=1), grid.firsts[:-1])

        breaks = _shares(arc.values[arc.grid.firsts, j])
        breaks = breaks if (np.diff(breaks) > 0).all() else arc.grid.breaks
        grid = radau_grid(breaks, arc.grid.degrees + MORE_NODES, arc.grid.flipped)
        for _ in range(MAX_CUTS if tolerance < math.inf else 0):
            if not (is_cut := error_of(grid) > tolerance).any():
                break
            middles = (grid.breaks[:-1] + grid.breaks[1:])[is_cut] / 2
            grid = radau_grid(
                np.union1d(grid.breaks, middles), grid.degrees.repeat(1 + is_cut), grid.flipped
            )
        tau, values = sampled(grid.fractions)
        values[:, ~phase.constant_states] = np.clip(values, phase.lower, phase.upper)[
            :, ~phase.constant_states
        ]
        own = phase_trajectory(source, number, grid, span, values, free)
        points = np.column_stack([values, own.point_times(), np.tile(free, (len(tau), 1))])
        rate = phase.function.values(points)[:, j]
        from_nodes = arc.grid.interpolation(tau, nodes_only=True)
        costates = from_nodes @ np.column_stack(list(arc.costate.values()))
        hamiltonian, costates[:, j] = (
            -costates[:, j],
            -from_nodes @ found.derived.phases[number].hamiltonian,
        )
        multiplier = self._end_multipliers(phase, arc, costates[[0, -1], j])
        density = _densities(arc, tau, np.abs(rate))
        return replace(
            own, costate=_integrated(phase).split(costates), density=density, multiplier=multiplier
        ), hamiltonian

    def _end_multipliers(
        self, phase: PhaseModel, arc: PhaseTrajectory, costates: np.ndarray
    ) -> dict[str, Any]:
        """Those of L and of the time change places. Where L is fixed, its costate gives its own."""
        state, component = phase.numeric.components[self._positions[phase.number]]
        found = {name: np.array(value) for name, value in arc.multiplier.items()}
        for side, sign, name in ((START, -1, "initial"), (END, 1, "final")):
            own, of_the_state = f"{state.name}.{name}", found.pop(f"{name}_time", None)
            values = found.pop(own, np.zeros(state.shape))
            if self.source.timeline.is_free(phase.number) and (side == END or not phase.number):
                found[f"{name}_time"] = np.array(values.flat[component])
            if state.ends[side].given.any():
                values.flat[component] = (
                    sign * costates[side] if of_the_state is None else of_the_state
                )
                found[own] = values
        return found


def _function(traced: TracedFunctions, expressions: Sequence[Expression]) -> Function:
    """The expressions as a function of a point. If they could not be traced, neither can it."""
    if (program := traced.program(expressions)) is not None:
        return Replay(program, traced.parameters.constant_values)
    evaluate = traced.evaluator(expressions)
    return lambda point: list(evaluate(np.array([[float(entry) for entry in point]]))[0])


def _with_limit(limits: Limits, component: int, lower: float | None, upper: float | None) -> Limits:
    def replaced(side: tuple[Any, ...], limit: float | None) -> tuple[Any, ...]:
        limit = None if limit is None or math.isinf(limit) else limit
        return (*side[:component], limit, *side[component + 1 :])

    return Limits(replaced(limits.lower, lower), replaced(limits.upper, upper))


def _integrated(phase: PhaseModel) -> Layout:
    return Layout({n: v.shape for n, v in phase.numeric.variables.items() if v.integrated}, "state")


def _shares(values: np.ndarray) -> np.ndarray:
    """How far each value is along the way from the first to the last."""
    return (values - values[0]) / ((values[-1] - values[0]) or math.inf)


def _inverted(arc: PhaseTrajectory, column: int, shares: np.ndarray) -> np.ndarray:
    """The fractions of a phase at which a monotone state has made these shares of its way."""
    places = np.append(arc.grid.between(np.arange(TABLE_POINTS) / TABLE_POINTS), 1.0)
    at_points = _shares(arc.values[:, column])
    table = arc.grid.interpolation(places) @ at_points
    if not (np.diff(table) > 0).all():  # as in a solve that failed
        return shares
    tau = first = np.interp(shares, table, places)
    for _ in range(CHORD_STEPS):
        tau = tau + first - np.interp(arc.grid.interpolation(tau) @ at_points, table, places)
    return np.clip(tau, 0.0, 1.0)


def _densities(arc: PhaseTrajectory, tau: np.ndarray, factors: np.ndarray) -> dict[str, np.ndarray]:
    """The multipliers' densities at these fractions, times a factor at each. They keep their signs."""
    from_nodes, found = arc.grid.interpolation(tau, nodes_only=True), {}
    for name, values in arc.density.items():
        least, most = values.min(axis=0), values.max(axis=0)
        sampled = np.clip(from_nodes @ values, np.minimum(2 * least, 0), np.maximum(2 * most, 0))
        found[name] = (sampled.T * np.nan_to_num(factors)).T
    return found
