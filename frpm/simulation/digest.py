"""From a flight to one case of a Monte Carlo run: its figures, and a coarse trajectory.

The figures come from the integrator's own dense output, so they are as accurate as it is. The
trajectory is only for looking at, since thousands are stored.

A limit counts as broken as in `path_limits.py`: by more than unnoticeable changes in the variables
could explain.
"""

from functools import cache

import numpy as np

from frpm.autodiff.functions import Batch
from frpm.autodiff.kernels import compiled
from frpm.model.constraints import Quantity, ScalarConstraint
from frpm.model.ends_model import EndsLayout
from frpm.model.model import Model, as_points
from frpm.model.phase_model import PhaseModel
from frpm.simulation.path_limits import error_bound
from frpm.simulation.propagation import PhasePropagation
from frpm.simulation.result import (
    NOTICEABLE,
    enforced_rates,
    limit_exceeded,
    on_a_grid,
    record_of,
    remarks_on,
    unnoticeable,
)
from frpm.simulation.simulator import Flight
from frpm.solution.assessment import Finding
from frpm.solution.data import SolutionData
from frpm.solution.derived_outputs import DerivedOutputs, derived_outputs
from frpm.solution.extremes import Extremes, Measures, add_measures, extremes, layout_of
from frpm.solution.grid import barycentric_weights, lagrange_basis
from frpm.solution.radau import radau_grid, radau_rule
from frpm.solution.trajectory import Arrays, PhaseTrajectory, Trajectory
from frpm.solution.trajectory_checks import missing_roots, table_overruns

# The stored trajectory. Its segments cover equal numbers of the integrator's steps, and are doubled
# until the states are accurate to a fraction of their ranges.
DEGREE = 8
FIRST_SEGMENTS, MAX_SEGMENTS = 14, 896
STORED_ACCURACY = 3e-3
ZOOMS = 2  # on each extreme (`solution/extremes.py`)
MIN_GAP = 1e-6  # as a fraction of the phase: over less, a control's mean rate would be noise

Quantities = dict[str, Quantity]


def watched(phase: PhaseModel) -> Quantities:
    """What has its extremes recorded: the variables that have a limit, outputs and constraints."""
    limited = {
        name: phase.variables[name]
        for name, variable in phase.numeric.variables.items()
        if {*variable.limits.lower, *variable.limits.upper} != {None}
    }
    return limited | phase.outputs | phase.constraints


def end_limits(model: Model) -> list[ScalarConstraint]:
    """The inequalities on the ends. An equality is a target, which no dispersed flight meets."""
    return [
        row
        for k, row in enumerate(model.ends.scalar_constraints)
        if row.lower < row.upper
        and (k in model.ends.declared_rows or row.quantity.name.endswith(".final"))
    ]


@np.errstate(all="ignore")
def digest(flight: Flight, accuracy: float, started: float) -> tuple[SolutionData, Measures]:
    """The case's trajectory with its findings, and the "min", "max" and "excess" of its quantities.

    `started` is the `time.perf_counter()` at which the case began.
    """
    model, figures, integrals = flight.model, _Figures(flight, accuracy), list[Arrays]()
    for propagation in flight.phases:
        phase = propagation.phase
        totals = propagation.at_steps.y[-1, phase.states.size + 1 :]
        integrals.append(layout_of(phase.integrands).split(totals))
        figures.add_phase(propagation)
    phases, errors = zip(*(_coarse(flight, propagation) for propagation in flight.phases))
    trajectory = Trajectory(phases, model.parameters.by_name(flight.free))
    derived = derived_outputs(model, trajectory, integrals)
    figures.add_ends(integrals, derived)
    findings = [*(found for _, found in figures.worst.values()), *remarks_on(flight)]
    findings += [
        *table_overruns(model, trajectory, quickly=True),
        *missing_roots(model, trajectory),
    ]
    record = record_of(flight, derived, findings, max(errors), accuracy, started)
    return SolutionData(trajectory, derived, record), figures.measures


@cache
def _segment() -> tuple[np.ndarray, np.ndarray]:
    """The middles of the gaps in a segment from 0 to 1, and the matrix from its points to them."""
    points = (radau_rule(DEGREE).points + 1) / 2
    middles = (points[1:] + points[:-1]) / 2
    return middles, lagrange_basis(middles[:, None] - points, barycentric_weights(points))


def _coarse(flight: Flight, propagation: PhasePropagation) -> tuple[PhaseTrajectory, float]:
    """A phase's stored trajectory, and the largest error of its states over their ranges."""
    phase, at_steps, (middles, to_middles) = propagation.phase, propagation.at_steps, _segment()
    n, steps, count = phase.states.size, at_steps.tau, FIRST_SEGMENTS
    ranges = np.maximum(np.ptp(at_steps.y[:, :n], axis=0), NOTICEABLE * propagation.sizes[:n])
    while True:
        breaks = np.unique(np.append(steps[np.arange(count) * len(steps) // count], 1.0))
        grid = radau_grid(breaks, np.full(len(breaks) - 1, DEGREE))
        checks = (breaks[:-1, None] + np.outer(np.diff(breaks), middles)).ravel()
        values = propagation.variables_at(np.append(grid.fractions, checks))
        values, expected = values[: -len(checks)], values[-len(checks) :, :n]
        fitted = to_middles @ values[grid.firsts[:-1, None] + np.arange(DEGREE + 1), :n]
        error = float((np.abs(fitted.reshape(-1, n) - expected) / ranges).max())
        if error <= STORED_ACCURACY or count >= min(MAX_SEGMENTS, len(steps)):
            break
        count *= 2
    values[[0, -1]] = at_steps.variables[[0, -1]]  # exactly, whatever the rounding
    return on_a_grid(flight, propagation, grid, values[:, : n + phase.controls.size]), error


class _Figures:
    """The extremes and the broken limits of one flight.

    Attributes:
        measures: The figures so far.
        worst: By name, the largest excess of each limit that is broken, with its finding.
    """

    def __init__(self, flight: Flight, accuracy: float) -> None:
        self._flight, self._accuracy = flight, accuracy
        self.measures: Measures = {}
        self.worst: dict[str, tuple[float, Finding]] = {}

    def add_phase(self, propagation: PhasePropagation) -> None:
        quantities, at_steps = watched(propagation.phase), propagation.at_steps
        rates = {name: quantity for name, quantity in quantities.items() if quantity.kind == "rate"}
        others = {name: quantity for name, quantity in quantities.items() if name not in rates}
        evaluate, span, free = (
            _evaluator(propagation.phase, others),
            propagation.span,
            self._flight.free,
        )

        def points_at(tau: np.ndarray) -> np.ndarray:
            return as_points(propagation.variables_at(tau), tau, span, free)

        values = evaluate(as_points(at_steps.variables, at_steps.tau, span, free))
        found = extremes(lambda tau: evaluate(points_at(tau)), at_steps.tau, values, ZOOMS)
        excess = _excess(found, *self._limits(others))
        if len(outside := np.flatnonzero(excess)):
            points = points_at(found.places.flat[outside])
            errors = np.zeros(points.shape)
            errors[:, : propagation.phase.width] = unnoticeable(at_steps.variables, self._accuracy)
            allowed = error_bound(evaluate, points, errors)[:, outside % excess.shape[1]].diagonal()
            excess.flat[outside[excess.flat[outside] <= allowed]] = 0.0
        self._add(propagation, others, found, excess)
        if rates:
            found, limits = _extreme_rates(propagation), self._limits(rates)
            if enforced_rates(propagation):
                found = found._replace(values=np.clip(found.values, *limits))
            excess = _excess(found, *limits)
            excess[excess <= unnoticeable(found.values, self._accuracy)] = 0.0
            self._add(propagation, rates, found, excess)

    def _limits(self, quantities: Quantities) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper limit of each component. An output has none."""
        pairs = [
            q.limits.numbers(self._flight.free)
            if q.limits
            else np.outer([-np.inf, np.inf], np.ones(len(q.expressions)))
            for q in quantities.values()
        ]
        lower, upper = np.concatenate([np.empty((2, 0)), *pairs], axis=1)
        return lower, upper

    def _add(
        self,
        propagation: PhasePropagation,
        quantities: Quantities,
        found: Extremes,
        excess: np.ndarray,
    ) -> None:
        layout, (start, end) = layout_of(quantities), propagation.span
        for kind, row in zip(("min", "max", "excess"), (*found.values, excess.max(axis=0))):
            add_measures(self.measures, kind, layout, row)
        for name, part in layout.slices.items() if excess.any() else ():
            tau = found.places[:, part].flat[excess[:, part].argmax()]
            when = start + tau * (end - start)
            self._note(quantities[name], excess[:, part].max(), propagation.phase.name, when)

    def _note(self, quantity: Quantity, excess: float, phase: str, when: float) -> None:
        if excess > self.worst.get(quantity.name, (0.0,))[0]:
            finding = limit_exceeded(quantity.name, excess, quantity.unit, phase, float(when))
            self.worst[quantity.name] = excess, finding

    def add_ends(self, integrals: list[Arrays], derived: DerivedOutputs) -> None:
        """Add the limits at the ends and at given times. `integrals` has each phase's, by name."""
        flight = self._flight
        if not (rows := end_limits(flight.model)):
            return
        evaluate = flight.model.ends.traced.evaluator([row.expression for row in rows])
        errors = [unnoticeable(p.at_steps.variables, self._accuracy)[None] for p in flight.phases]
        point = flight.ends_point
        bounds = error_bound(
            evaluate, point, EndsLayout.pack(errors, 0 * flight.instants, 0 * flight.free)[None]
        )
        for row, value, allowed in zip(rows, evaluate(point)[0], bounds[0]):
            quantity, name = row.quantity, row.quantity.name
            covered = integrals if quantity.phase is None else [integrals[quantity.phase]]
            if quantity.times:
                covered = [
                    (
                        derived if quantity.phase is None else derived.phases[quantity.phase]
                    ).constraint
                ]
            total = sum(np.ravel(own[name])[row.component] for own in covered if name in own)
            amount = max(row.lower - value - total, value + total - row.upper)
            excess = np.zeros(len(quantity.expressions))
            if amount > allowed + NOTICEABLE * abs(total):
                excess[row.component] = amount
                last = flight.phases[-1 if quantity.phase is None else quantity.phase]
                when = quantity.time_of(row.component) if quantity.times else last.span[1]
                self._note(quantity, amount, last.phase.name, when)
            add_measures(self.measures, "excess", layout_of({name: quantity}), excess)


def _evaluator(phase: PhaseModel, quantities: Quantities) -> Batch:
    """From the phase's points to the components of these quantities."""
    expressions = [e for quantity in quantities.values() for e in quantity.expressions]
    if expressions and (program := phase.traced.program(expressions)):
        return compiled(program, phase.traced.parameters.constant_values)
    return phase.traced.evaluator(expressions)


def _excess(found: Extremes, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """How far the least lies under its limit, and the greatest over its own; else zero."""
    return np.fmax([lower - found.values[0], found.values[1] - upper], 0.0)


def _extreme_rates(propagation: PhasePropagation) -> Extremes:
    """Of the controls' mean rates over the steps, in which a jump shows too."""
    at_steps, phase = propagation.at_steps, propagation.phase
    kept = np.flatnonzero(np.diff(at_steps.tau, prepend=-1.0) > MIN_GAP)
    kept = kept if len(kept) > 1 else kept[[0, 0]]  # a phase with no duration
    controls = at_steps.variables[kept[:, None], phase.integrated[phase.states.size :]]
    gaps = np.diff(propagation.times[kept])[:, None]
    means = np.diff(controls, axis=0) / np.where(gaps, gaps, np.inf)
    return extremes(np.copy, at_steps.tau[kept[1:]], means, zooms=0)
