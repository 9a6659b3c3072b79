"""Simulate a problem's phases in order, and make the result's trajectory, record and findings."""

import math
import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from frpm.errors import ProblemError
from frpm.model.ends_model import EndsLayout
from frpm.model.guesses import Guess, Span
from frpm.model.model import Model, as_points
from frpm.model.phase_model import PhaseModel
from frpm.model.units import with_unit
from frpm.simulation.controls import Commands, ControlLaw
from frpm.simulation.endings import Ending
from frpm.simulation.fitting import SegmentFit
from frpm.simulation.path_limits import path_violations
from frpm.simulation.propagation import PhasePropagation
from frpm.simulation.stops import missed_event, sampled
from frpm.solution.assessment import Assessment, Finding, assess
from frpm.solution.derived_outputs import DerivedOutputs, derived_outputs
from frpm.solution.grid import Grid
from frpm.solution.propagation import carried_over
from frpm.solution.radau import radau_rule
from frpm.solution.record import SIMULATED, Record
from frpm.solution.trajectory import PhaseTrajectory, Trajectory, phase_trajectory
from frpm.solution.trajectory_checks import missing_roots, table_overruns

INTEGRATOR_MARGIN = 1e-3  # the integrator's tolerance over the accuracy, since its errors add up
MIN_RANGE = 1e-3  # a quantity's size is its range, and at least this fraction of its scale
NOTICEABLE = 1e-6  # a saturation or a violation is reported above this fraction of the size
POOR_FIT = 10.0  # the error of the fit is reported above this many times the accuracy


class Simulation:
    """One simulation. Call `simulate_phase` for each phase in order, and then `result`.

    `guess` gives the free parameters, and the times and initial states that are not fixed.
    """

    def __init__(self, model: Model, guess: Guess, endings: list[Ending], accuracy: float) -> None:
        self._model, self._guess, self._endings, self._accuracy = model, guess, endings, accuracy
        self._free, self._instants = guess.parameters, guess.instants.copy()
        self._ends = [np.zeros((2, phase.width)) for phase in model.phases]  # first and last values
        self._phases: list[PhaseTrajectory] = []
        self._saturated: dict[str, str] = {}  # by control, the first phase in which it saturates
        self._missed: list[Finding] = []
        self._is_sampled = False  # whether a control law or an event could not be traced
        self._running_cost = self._fit_error = 0.0

    @np.errstate(all="ignore")
    def simulate_phase(
        self, phase: PhaseModel, for_all: Commands, own: Commands, followed: PhaseTrajectory | None
    ) -> None:
        """Propagate the next phase.

        Its controls are its `own` commands, or else those `for_all` phases, or else those of the
        `followed` phase of a solution.
        """
        model, number, ending = self._model, phase.number, self._endings[phase.number]
        span = ending.expected_span(float(self._instants[model.timeline.starts[number]]))
        law = ControlLaw(model, phase, span, self._free)
        if followed is not None:
            law.follow(followed)
        law.apply(for_all, self._whole_span() if len(model.phases) > 1 else span)
        law.apply(own, span)

        self._ends[number][0] = self._declared_start(phase, from_solution=followed is not None)
        first = carried_over(model, number, self._ends, self._instants, self._free)
        if not np.isfinite(first).all():
            raise ProblemError(f"a jump makes the initial state{phase.numeric.place} not finite")

        propagation = PhasePropagation(model, phase, law, self._free, first[: phase.states.size])
        allowed = ending.allowed_span(span)
        length = min(abs(span[1] - span[0]) or math.inf, abs(allowed[1] - allowed[0]))
        tolerance = INTEGRATOR_MARGIN * self._accuracy
        occurred = propagation.propagate(allowed, length, tolerance, ending.event)
        if ending.event and not occurred:
            raise ProblemError(
                f"the event{phase.numeric.place} never occurs: it does not cross zero from t = "
                f"{allowed[0]:g} to the horizon at t = {allowed[1]:g}. Give a longer horizon=, "
                "or a time as until= to see the trajectory"
            )
        if propagation.unresolved is not None:
            self._missed.append(missed_event(propagation.unresolved, phase.name))
        self._is_sampled |= propagation.is_sampled
        fitted = self._fitted(phase, propagation, law)
        self._phases.append(fitted)
        self._ends[number], self._instants[number + 1] = fitted.values[[0, -1]], fitted.span[1]

    def result(self, started: float) -> tuple[Trajectory, DerivedOutputs, Record]:
        """The parts of the solution. `started` is the `time.perf_counter()` of the user's call."""
        model = self._model
        trajectory = Trajectory(tuple(self._phases), model.parameters.by_name(self._free))
        outputs = derived_outputs(model, trajectory)
        at_ends = EndsLayout.pack(self._ends, self._instants, self._free)[None]
        terminal_cost = model.ends.traced.evaluator([model.ends.cost], own=True)(at_ends)[0, 0]
        record = Record(
            name=model.problem.name,
            status=SIMULATED,
            assessment=self._assessment(trajectory),
            objective=float(self._running_cost + terminal_cost),
            maximize=bool(model.problem.maximize),
            mesh_error=self._fit_error,
            solver="",
            deriv="",
            solve_seconds=time.perf_counter() - started,
            time_unit=model.problem.time_unit,
            objective_unit=model.objective_unit,
            unit=model.units,
            settings={"accuracy": self._accuracy},
        )
        return trajectory, outputs, record

    def _whole_span(self) -> Span:
        """From the start of the first phase to the given or guessed end of the last."""
        end = self._endings[-1].time
        return self._instants[0], self._guess.instants[-1] if end is None else end

    def _declared_start(self, phase: PhaseModel, from_solution: bool) -> np.ndarray:
        """The guessed variables at the start, with each state moved within its limits there."""
        first = self._guess.curves[phase.number](np.zeros(1))[0].copy()
        for name, part in phase.states.slices.items():
            variable = phase.numeric.variables[name]
            initial = variable.ends[0]
            if not from_solution:
                first[part] = np.where(np.isnan(initial.guess), first[part], initial.guess)
            first[part] = np.clip(first[part], *variable.limits.numbers(self._free))
            first[part] = np.clip(first[part], *initial.limits.numbers(self._free))
        return first

    def _fitted(
        self, phase: PhaseModel, propagation: PhasePropagation, law: ControlLaw
    ) -> PhaseTrajectory:
        """The propagation on Radau segments. This also notes its cost, error and saturations."""
        span, steps = (propagation.times[0], propagation.times[-1]), np.array(propagation.times)
        # The columns of a sample are the states, the cost, the integrals, and then the controls.
        cost_column, first_control = phase.states.size, len(propagation.sizes)
        unbounded = np.full(first_control, np.inf)
        lower, upper = np.r_[-unbounded, law.lower], np.r_[unbounded, law.upper]

        commanded = propagation.sample(steps, span)
        saturated = np.clip(commanded, lower, upper)
        guessed_sizes = np.r_[propagation.sizes, propagation.control_sizes]
        origin = np.pad(propagation.origin, (0, phase.controls.size))
        scale = np.maximum(guessed_sizes, np.abs(saturated - origin).max(axis=0))
        sizes = np.maximum(np.ptp(saturated, axis=0), MIN_RANGE * scale)
        saturates = (np.abs(commanded - saturated) > NOTICEABLE * sizes).any(axis=0)
        for name, part in phase.controls.slices.items():
            if saturates[first_control:][part].any():
                self._saturated.setdefault(name, phase.name)

        def sample(times: np.ndarray, leg: Span) -> np.ndarray:
            return np.clip(propagation.sample(times, leg), lower, upper)

        rate_limited = phase.integrated[phase.states.size :] - phase.states.size
        continuous = np.arange(len(sizes)) < first_control
        continuous[first_control + rate_limited] = True
        fit = SegmentFit(sample, steps, sizes, propagation.noise(), continuous, self._accuracy)
        grid, values, error = fit.over(propagation.edges(span))
        self._running_cost += values[-1, cost_column]
        self._fit_error = max(self._fit_error, error)

        states, controls = values[:, :cost_column], values[:, first_control:]
        duration = (span[1] - span[0]) or math.inf
        rates = _derivative_in_tau(grid, controls[:, rate_limited]) / duration
        variables = np.hstack([states, controls, rates])
        return phase_trajectory(self._model, phase.number, grid, span, variables, self._free)

    def _assessment(self, trajectory: Trajectory) -> Assessment:
        first, last = self._instants[[0, -1]]
        end = f"the event at t = {last:.9g}" if self._endings[-1].event else f"t = {last:.9g}"
        findings = [
            Finding("saturated", f"The control {name} saturates at a bound.", name, phase)
            for name, phase in self._saturated.items()
        ]
        findings += [*self._missed, *self._exceeded_limits()]
        if self._fit_error > POOR_FIT * self._accuracy:
            message = f"Between its points it is only accurate to {self._fit_error:.1e}."
            findings.append(Finding("accuracy", message))
        findings += [
            *table_overruns(self._model, trajectory),
            *missing_roots(self._model, trajectory),
            *sampled(self._model, self._is_sampled),
        ]
        return assess("simulation", False, f"Simulated from t = {first:.9g} to {end}.", findings)

    def _exceeded_limits(self) -> Iterator[Finding]:
        """One finding for each variable or path constraint that exceeds a limit in any phase."""
        worst: dict[str, tuple[float, str, float]] = {}  # by name: the violation, phase and time
        for phase, fitted in zip(self._model.phases, self._phases):
            points_at = partial(self._points_at, fitted)
            errors_at = partial(self._errors_at, fitted)
            for found in path_violations(phase, points_at, fitted.grid, errors_at, 0.0):
                violation = abs(found.value - found.limit)
                if math.inf > violation > worst.get(found.name, (0.0,))[0]:
                    worst[found.name] = violation, phase.name, found.time
        for name, (violation, where, when) in worst.items():
            amount = with_unit(violation, self._model.units[name], 3)
            message = f"A limit of {name} is exceeded by {amount} at t = {when:.8g}."
            yield Finding("limit_exceeded", message, name, where, when)

    def _errors_at(self, fitted: PhaseTrajectory, tau: np.ndarray) -> np.ndarray:
        """The changes of the variables that are not noticeable, or that the fit may have made."""
        share = max(NOTICEABLE, POOR_FIT * self._accuracy)
        return np.tile(share * np.ptp(fitted.values, axis=0), (len(tau), 1))

    def _points_at(self, fitted: PhaseTrajectory, tau: np.ndarray) -> np.ndarray:
        """At a point of the grid it takes the stored values, which `at` may round to a break's."""
        values, fractions = fitted.at(tau), fitted.grid.fractions
        nearest = np.searchsorted(fractions[:-1], tau)
        np.copyto(values, fitted.values[nearest], where=(fractions[nearest] == tau)[:, None])
        return as_points(values, tau, fitted.span, self._free)


def _derivative_in_tau(grid: Grid, values: np.ndarray) -> np.ndarray:
    """The derivative of each column in the fraction τ of the phase, at each point of the grid."""
    at_nodes = [
        radau_rule(int(degree)).differentiation @ values[grid.points_of(k)] * 2 / width
        for k, (degree, width) in enumerate(zip(grid.degrees, np.diff(grid.breaks)))
    ]
    return grid.extended(np.vstack(at_nodes))
