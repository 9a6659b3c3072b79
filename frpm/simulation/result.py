"""From a flight to the result of `frpm.simulate`: its trajectory, its record and its findings."""

import math
import time
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from frpm.model.guesses import Span
from frpm.model.model import as_points
from frpm.model.units import with_unit
from frpm.simulation.fitting import SegmentFit
from frpm.simulation.path_limits import path_violations
from frpm.simulation.propagation import PhasePropagation
from frpm.simulation.simulator import Flight
from frpm.simulation.stops import missed_event, sampled
from frpm.solution.assessment import Finding, assess
from frpm.solution.derived_outputs import DerivedOutputs, derived_outputs
from frpm.solution.grid import Grid
from frpm.solution.radau import radau_rule
from frpm.solution.record import SIMULATED, Record
from frpm.solution.trajectory import PhaseTrajectory, Trajectory, phase_trajectory
from frpm.solution.trajectory_checks import missing_roots, table_overruns

MIN_RANGE = 1e-3  # a quantity's size is its range, and at least this fraction of its scale
NOTICEABLE = 1e-6  # a saturation or a violation is reported above this fraction of the size
BEHIND = 1e-3  # the same for a control that a rate limit keeps from its command
POOR_FIT = 10.0  # the error of the fit is reported above this many times the accuracy


@np.errstate(all="ignore")
def simulation_result(
    flight: Flight, accuracy: float, started: float
) -> tuple[Trajectory, DerivedOutputs, Record]:
    """The parts of the solution. `started` is the `time.perf_counter()` of the user's call."""
    model = flight.model
    phases, errors = zip(*(_fitted(flight, each, accuracy) for each in flight.phases))
    trajectory = Trajectory(phases, model.parameters.by_name(flight.free))
    findings = [*remarks_on(flight), *_exceeded_limits(flight, trajectory, accuracy)]
    if max(errors) > POOR_FIT * accuracy:
        message = f"Between its points it is only accurate to {max(errors):.1e}."
        findings.append(Finding("accuracy", message))
    findings += [*table_overruns(model, trajectory), *missing_roots(model, trajectory)]
    derived = derived_outputs(model, trajectory)
    record = record_of(flight, derived, findings, max(errors), accuracy, started)
    return trajectory, derived, record


def record_of(
    flight: Flight,
    derived: DerivedOutputs,
    findings: Iterable[Finding],
    mesh_error: float,
    accuracy: float,
    started: float,
) -> Record:
    model, (first, last) = flight.model, flight.instants[[0, -1]]
    cost = sum(each.at_steps.y[-1, each.phase.states.size] for each in flight.phases)
    cost += model.ends.traced.evaluator([model.ends.cost])(flight.ends_point)[0, 0]
    cost += model.sign * sum(each.misfit.sum() for each in derived.measurement.values()) / 2
    end = f"the event at t = {last:.9g}" if flight.phases[-1].loop.event else f"t = {last:.9g}"
    return Record(
        name=model.problem.name,
        status=SIMULATED,
        assessment=assess(
            "simulation", False, f"Simulated from t = {first:.9g} to {end}.", findings
        ),
        objective=float(cost),
        maximize=bool(model.problem.maximize),
        mesh_error=mesh_error,
        solver="",
        deriv="",
        solve_seconds=time.perf_counter() - started,
        time_unit=model.problem.time_unit,
        objective_unit=model.objective_unit,
        unit=model.units,
        settings={"accuracy": accuracy},
    )


def remarks_on(flight: Flight) -> Iterator[Finding]:
    """The controls that saturate, and what the integrator may have missed."""
    found: dict[str, Finding] = {}  # by name, in the first phase in which it happens
    for each in flight.phases:
        _, y, commanded, _ = each.at_steps
        within = each.loop.saturated(commanded, each.setting)
        applied = each.loop.applied(commanded, y, each.setting)
        sizes = _sizes(applied, each.control_sizes, 0.0)
        saturates = (np.abs(commanded - within) > NOTICEABLE * sizes).any(axis=0)
        lags = (np.abs(within - applied) > BEHIND * sizes).any(axis=0)
        for name, part in each.phase.controls.slices.items():
            for key, flags, where in (
                (name, saturates, "a bound"),
                (f"{name}.rate", lags, "a rate limit"),
            ):
                if flags[part].any():
                    message = f"The control {name} saturates at {where}."
                    found.setdefault(key, Finding("saturated", message, key, each.phase.name))
        if each.unresolved is not None:
            yield missed_event(each.unresolved, each.phase.name)
    yield from found.values()
    yield from sampled(
        flight.model, any(None in each.loop.programs_to_search for each in flight.phases)
    )


def _sizes(values: np.ndarray, guessed: np.ndarray, origin: np.ndarray | float) -> np.ndarray:
    scale = np.maximum(guessed, np.abs(values - origin).max(axis=0))
    return np.maximum(np.ptp(values, axis=0), MIN_RANGE * scale)


def _fitted(
    flight: Flight, propagation: PhasePropagation, accuracy: float
) -> tuple[PhaseTrajectory, float]:
    """The propagation on Radau segments, and the error of that fit."""
    phase, loop, setting = propagation.phase, propagation.loop, propagation.setting
    n, first_control = phase.states.size, loop.first_slewing

    def sample(times: np.ndarray, leg: Span) -> np.ndarray:
        """The states, the cost, the integrals, and then the controls."""
        _, y, commanded, _ = propagation.sample(times, leg)
        return np.hstack([y[:, :first_control], loop.applied(commanded, y, setting)])

    guessed = np.r_[propagation.sizes[:first_control], propagation.control_sizes]
    origin = np.pad(setting.origin[:first_control], (0, phase.controls.size))
    sizes = _sizes(sample(propagation.times, propagation.span), guessed, origin)
    noise = np.delete(propagation.noise(), slice(first_control, len(loop.labels)))
    continuous = np.arange(len(sizes)) < first_control
    continuous[first_control + phase.integrated[n:] - n] = True
    fit = SegmentFit(
        sample, propagation.times, propagation.branch_changes, sizes, noise, continuous, accuracy
    )
    grid, values, error = fit.over(propagation.edges().tolist())
    return on_a_grid(
        flight, propagation, grid, np.delete(values, slice(n, first_control), axis=1)
    ), error


def on_a_grid(
    flight: Flight, propagation: PhasePropagation, grid: Grid, values: np.ndarray
) -> PhaseTrajectory:
    """A phase from its states and controls at a grid's points. This adds the controls' rates."""
    phase, span = propagation.phase, propagation.span
    if len(rate_limited := phase.integrated[phase.states.size :]):
        at_nodes = [
            radau_rule(degree).differentiation @ values[first : first + degree + 1, rate_limited]
            for first, degree in zip(grid.firsts.tolist(), grid.degrees.tolist())
        ]
        halves = (
            np.repeat(np.diff(grid.breaks), grid.degrees) * ((span[1] - span[0]) or math.inf) / 2
        )
        rates = np.vstack(at_nodes) / halves[:, None]
        values = np.hstack([values, np.vstack([rates[0], rates])])  # the start is no node
    return phase_trajectory(flight.model, phase.number, grid, span, values, flight.free)


def limit_exceeded(name: str, amount: float, unit: str, phase: str, when: float) -> Finding:
    message = f"A limit of {name} is exceeded by {with_unit(amount, unit, 3)} at t = {when:.8g}."
    return Finding("limit_exceeded", message, name, phase, when)


def enforced_rates(propagation: PhasePropagation) -> list[str]:
    """The names of the rates whose limits the propagation has kept to."""
    variables = (
        propagation.phase.numeric.variables.values() if len(propagation.loop.slewing) else ()
    )
    return [variable.name for variable in variables if variable.kind == "rate"]


def _exceeded_limits(flight: Flight, trajectory: Trajectory, accuracy: float) -> Iterator[Finding]:
    """One finding for each variable or path constraint that exceeds a limit in any phase."""
    worst: dict[str, tuple[float, str, float]] = {}  # by name: the violation, phase and time
    for propagation, fitted in zip(flight.phases, trajectory.phases):
        points_at = partial(_points_at, fitted, flight.free)
        errors_at = partial(_errors_at, fitted, accuracy)
        for found in path_violations(propagation.phase, points_at, fitted.grid, errors_at, 0.0):
            violation = abs(found.value - found.limit)
            is_worst = math.inf > violation > worst.get(found.name, (0.0,))[0]
            if is_worst and found.name not in enforced_rates(propagation):
                worst[found.name] = violation, fitted.name, found.time
    for name, (violation, where, when) in worst.items():
        yield limit_exceeded(name, violation, flight.model.units[name], where, when)


def unnoticeable(values: np.ndarray, accuracy: float) -> np.ndarray:
    """The change of each variable that is not noticeable, or that the errors may have made."""
    return max(NOTICEABLE, POOR_FIT * accuracy) * np.ptp(values, axis=0)


def _errors_at(fitted: PhaseTrajectory, accuracy: float, tau: np.ndarray) -> np.ndarray:
    return np.tile(unnoticeable(fitted.values, accuracy), (len(tau), 1))


def _points_at(fitted: PhaseTrajectory, free: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """At a point of the grid it takes the stored values, which `at` may round to a break's."""
    values, fractions = fitted.at(tau), fitted.grid.fractions
    nearest = np.searchsorted(fractions[:-1], tau)
    np.copyto(values, fitted.values[nearest], where=(fractions[nearest] == tau)[:, None])
    return as_points(values, tau, fitted.span, free)
