"""The maps between a model's trajectories and those along a state, L (`independent_model.py`).

With the rate ω = dL/dt, the Hamiltonian H̃ of the problem in L, and the costate λ_t of its time,

    λ_L = −H̃,        H = −λ_t,        η = |ω|·η̃ for the density of a multiplier,

and the other costates are the same. Here H and H̃ include each integral constraint's integrand
times its multiplier, which the Hamiltonian of a solution leaves out. The result is sampled on Radau
segments in time, which are halved until their polynomials agree with those in L.
"""

import math
import re
from dataclasses import replace
from functools import partial

import numpy as np

from frpm.equivalents.independent_model import model_along, order_of
from frpm.equivalents.monotone import SAMPLES, Course, courses_of, is_changed_by_a_link, position_of
from frpm.equivalents.results import as_the_users, revised, with_findings
from frpm.errors import ProblemError
from frpm.model.ends_model import END, START
from frpm.model.fields import Layout
from frpm.model.guesses import Guess
from frpm.model.model import Model, as_points
from frpm.model.phase_model import PhaseModel
from frpm.scaling.scales import Scaling
from frpm.solution.assessment import Finding
from frpm.solution.data import SolutionData
from frpm.solution.grid import Grid
from frpm.solution.phase_sizes import finite, hamiltonian_weights
from frpm.solution.radau import radau_grid
from frpm.solution.record import Record
from frpm.solution.trajectory import Arrays, PhaseTrajectory, Trajectory, phase_trajectory
from frpm.strategy.guesses import as_guess, matching_phases

MORE_NODES = 2  # than a segment has in L: a polynomial in L is none in time
MAX_CUTS = 6  # times that a segment in time is halved
AGREEMENT = 0.1  # of the solution's own error: what sampling it in time may add ...
MIN_ERROR = 1e-11  # ... but it need not be under this
STEADY = 1e-4  # of its magnitude: the least range by which a state's error is measured
CHORD_STEPS = 6  # that find the L of a time, from the nearest of ...
TABLE_POINTS = 16  # ... so many points in each gap between nodes
SLOW = 0.02  # of its usual rate: a state that moves more slowly may be about to turn back

STOPS = "The rate of {!r} comes near zero, so it may be no fit independent variable."


class AlongAState:
    """The model with the state `name` for its independent variable, and the maps between the two.

    Attributes:
        model: The new model.
        start: The start of the solve, as one of that model.
    """

    def __init__(self, source: Model, name: str, start: Guess | Trajectory) -> None:
        self._source, self._name = source, name
        self._positions = [position_of(phase, name) for phase in source.phases]
        if is_changed_by_a_link(source, name):
            raise ProblemError(f"independent={name!r} must be continuous, but a link changes it")
        given, declared = as_guess(source.numeric, start), source.numeric.guess
        courses, usual = (courses_of(source, guess, name) for guess in (given, declared))
        for phase, course in zip(source.phases, courses):
            if not course.is_monotone:
                raise ProblemError(
                    f"independent={name!r} must only rise or only fall{phase.numeric.place}, but "
                    "along the guess its rate is zero, changes sign, or opposes its own guess"
                )
        guess = self._guess(given, courses)
        declared = self._guess(declared, usual) if all(c.is_monotone for c in usual) else guess
        self.model = model_along(source, name, declared, guess)
        self.start = self._warm_start(start, guess) if isinstance(start, Trajectory) else guess

    def _guess(self, guess: Guess, courses: list[Course]) -> Guess:
        shares = [_shares(course.values) for course in courses]

        def curve(number: int, tau: np.ndarray) -> np.ndarray:
            in_time = np.interp(tau, shares[number], SAMPLES)
            start, end = self._source.timeline.span(number, guess.instants)
            values = guess.curves[number](in_time)[:, order_of(self._source.phases[number])]
            values[:, self._positions[number]] = start + in_time * (end - start)
            return values

        instants = np.array([courses[0].values[0], *(course.values[-1] for course in courses)])
        curves = tuple(partial(curve, number) for number in range(len(courses)))
        points = (np.interp(own, SAMPLES, s) for own, s in zip(guess.points or (), shares))
        return Guess(instants, guess.parameters, curves, tuple(points) or None)

    def _warm_start(self, start: Trajectory, guess: Guess) -> Guess | Trajectory:
        """The start on the same segments, with its costates, if it has this model's variables."""
        source, arcs = self._source, matching_phases(self._source.numeric, start)
        layouts = [phase.numeric.layout.slices for phase in source.phases]
        if arcs is None or start.barrier is None or [arc.layout.slices for arc in arcs] != layouts:
            return guess
        found, free = [], guess.parameters
        for phase, arc, j in zip(source.phases, arcs, self._positions):
            breaks, k = _shares(arc.values[arc.grid.firsts, j]), phase.number
            if not (np.diff(breaks) > 0).all():
                return guess
            degrees = np.maximum(arc.grid.degrees - MORE_NODES, MORE_NODES)
            grid = radau_grid(breaks, degrees, arc.grid.flipped)
            values = arc.at(tau := _inverted(arc, j, grid.fractions))
            results = phase.function.values(as_points(values, tau, arc.span, free))
            weights = hamiltonian_weights(source, replace(start, phases=tuple(arcs)), k)
            weights = arc.grid.interpolation(tau, nodes_only=True) @ weights
            weights[:, j] = -finite(weights * results).sum(axis=1)
            values[:, j], span = arc.times(tau), self.model.timeline.span(k, guess.instants)
            own = phase_trajectory(self.model, k, grid, span, values[:, order_of(phase)], free)
            costate = _integrated(phase).split(weights[:, : len(phase.rates)])
            density = _densities(arc, tau, 1 / np.abs(results[:, j]))
            found.append(replace(own, costate=costate, density=density, multiplier=arc.multiplier))
        return replace(start, phases=tuple(found), parameter=source.parameters.by_name(free))

    def restored(self, found: SolutionData, scaling: Scaling) -> SolutionData:
        """The solution in time. `scaling` is that of the source."""
        error = min(found.mesh_error, found.settings["accuracy"] or math.inf)
        tolerance = max(AGREEMENT * error, MIN_ERROR) if found.converged else math.inf
        phases = [self._in_time(found, phase, tolerance) for phase in self._source.phases]
        trajectory = replace(found.trajectory, phases=tuple(arc for arc, _ in phases))
        hamiltonians, settings = [h for _, h in phases], {"independent": self._name}
        record = self._record(found)
        restored = as_the_users(self._source, scaling, trajectory, hamiltonians, record, settings)
        if restored.verified or not nearly_stops(self._source, trajectory, self._name):
            return restored
        return revised(restored, [Finding("advice", STOPS.format(self._name), self._name)])

    def _record(self, found: SolutionData) -> Record:
        """What it calls t is L, in its words; its findings and excursions get their true times."""
        name, arcs, record = self._name, found.trajectory.phases, found.record

        def time_of(phase: str, at: float) -> float:
            k = next((k for k, arc in enumerate(arcs) if arc.name == phase), 0)
            return float(arcs[k].at(arcs[k].tau_at(np.array([at])))[0, self._positions[k]])

        def reworded(finding: Finding) -> Finding:
            message = finding.message.replace(f"state {name!r}", "the time")
            time = None if finding.time is None else time_of(finding.phase, finding.time)
            return replace(
                finding, message=re.sub(r"\bt = ", lambda _: f"{name} = ", message), time=time
            )

        findings = tuple(map(reworded, record.assessment.findings))
        record = replace(
            record,
            assessment=replace(record.assessment, findings=findings),
            excursions=tuple(replace(e, time=time_of(e.phase, e.time)) for e in record.excursions),
        )
        remark = Finding("equivalent", f"The mesh was laid along {name!r}.", name)
        return with_findings(record, [remark])

    @np.errstate(all="ignore")
    def _in_time(
        self, found: SolutionData, phase: PhaseModel, tolerance: float
    ) -> tuple[PhaseTrajectory, np.ndarray]:
        """One phase, with its Hamiltonian."""
        number, free = phase.number, found.trajectory.free_parameters(self._source)
        arc, j = found.trajectory.phases[number], self._positions[number]
        grid = _grid_in_time(arc, j, tolerance)
        tau = _inverted(arc, j, grid.fractions)
        values = _changed_over(arc, j, tau)[:, order_of(phase).argsort()]
        values = np.where(phase.constant_states, values, np.clip(values, phase.lower, phase.upper))
        span = float(arc.values[0, j]), float(arc.values[-1, j])
        own = phase_trajectory(self._source, number, grid, span, values, free)

        weights = hamiltonian_weights(self.model, found.trajectory, number)
        weights = (
            arc.grid.interpolation(tau, nodes_only=True) @ weights[:, : phase.first_path_result]
        )
        results = phase.function.values(as_points(values, grid.fractions, span, free))
        terms, rate = weights * results[:, : phase.first_path_result], results[:, j]
        costates, terms[:, j] = weights[:, : len(phase.rates)], weights[:, j]
        hamiltonian = -costates[:, j] - terms[:, len(phase.rates) + 1 :].sum(axis=1)
        costates[:, j] = -terms.sum(axis=1) / rate
        # The dynamics may be singular at the noncollocated end.
        costates = np.where(np.isfinite(costates), costates, grid.extended(costates[grid.nodes]))
        own = replace(
            own,
            costate=_integrated(phase).split(costates),
            density=_densities(arc, tau, np.abs(rate)),
            multiplier=self._end_multipliers(phase, arc, costates[[0, -1], j]),
        )
        return own, hamiltonian

    def _end_multipliers(
        self, phase: PhaseModel, arc: PhaseTrajectory, costates: np.ndarray
    ) -> Arrays:
        """Those of L and of the time change places. Where L is fixed, its costate gives its own."""
        state, component = phase.numeric.components[self._positions[phase.number]]
        timeline, found = self._source.timeline, {n: np.array(v) for n, v in arc.multiplier.items()}
        ends = (START, "initial", -1, 0), (END, "final", 1, phase.number + 1)
        for side, end, sign, instant in ends:
            of_the_state = found.pop(f"{end}_time", sign * costates[side])
            values = found.pop(f"{state.name}.{end}", np.zeros(state.shape))
            if timeline.lower[instant] < timeline.upper[instant] and (instant or not phase.number):
                found[f"{end}_time"] = np.array(values.flat[component])
            if state.ends[side].given.any():
                values.flat[component], found[f"{state.name}.{end}"] = of_the_state, values
        if phase.numeric.declared.duration is not None and "final_time" in found:
            found.setdefault("duration", found["final_time"])  # after a fixed start they are one
        return found


@np.errstate(all="ignore")
def nearly_stops(model: Model, trajectory: Trajectory, name: str) -> bool:
    """Whether this state's rate falls far below its usual one, somewhere on a trajectory."""
    for phase, arc in zip(model.phases, trajectory.phases):
        rates = np.diff(arc.values[:, position_of(phase, name)]) / np.diff(arc.grid.fractions)
        if not (rates / np.median(rates) > SLOW).all():
            return True
    return False


def _grid_in_time(arc: PhaseTrajectory, j: int, tolerance: float) -> Grid:
    """The segments of an arc along L, cut until polynomials in time follow its states."""
    breaks, flipped = _shares(arc.values[arc.grid.firsts, j]), arc.grid.flipped
    breaks = breaks if (np.diff(breaks) > 0).all() else arc.grid.breaks
    grid = radau_grid(breaks, arc.grid.degrees + MORE_NODES, flipped)
    for _ in range(MAX_CUTS if tolerance < math.inf else 0):
        places = grid.fractions, grid.between(np.array([0.5]))
        states, between = (
            _changed_over(arc, j, _inverted(arc, j, s))[:, arc.continuous] for s in places
        )
        sizes = np.maximum(np.ptp(states, axis=0), STEADY * np.abs(states).max(axis=0))
        errors = finite(np.abs(grid.interpolation(places[1]) @ states - between) / sizes)
        is_cut = np.maximum.reduceat(errors.max(axis=1), grid.firsts[:-1]) > tolerance
        if not is_cut.any():
            break
        middles = (grid.breaks[:-1] + grid.breaks[1:])[is_cut] / 2
        grid = radau_grid(
            np.union1d(grid.breaks, middles), grid.degrees.repeat(1 + is_cut), flipped
        )
    return grid


def _changed_over(arc: PhaseTrajectory, j: int, tau: np.ndarray) -> np.ndarray:
    """An arc's variables at these fractions, with its own independent variable in column j."""
    values = arc.at(tau)
    values[:, j] = arc.times(tau)
    return values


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
    # A control may jump at a break, so a node that belongs there must not miss it.
    breaks = arc.grid.breaks[(arc.grid.breaks[1:] + arc.grid.breaks[:-1]).searchsorted(2 * tau)]
    return np.where(np.abs(tau - breaks) < MIN_ERROR, breaks, np.clip(tau, 0.0, 1.0))


def _densities(arc: PhaseTrajectory, tau: np.ndarray, factors: np.ndarray) -> Arrays:
    """The multipliers' densities at these fractions, each times a factor. They keep their signs."""
    from_nodes, found = arc.grid.interpolation(tau, nodes_only=True), {}
    for name, values in arc.density.items():
        least, most = np.minimum(2 * values.min(axis=0), 0), np.maximum(2 * values.max(axis=0), 0)
        found[name] = (np.clip(from_nodes @ values, least, most).T * finite(factors)).T
    return found
