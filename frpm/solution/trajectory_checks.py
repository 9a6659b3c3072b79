"""What a trajectory shows to be doubtful in its model, whichever method found it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from frpm.integration.events import find_time_events
from frpm.model.constraints import slot_expressions
from frpm.model.ends_model import EndsLayout
from frpm.model.model import Model
from frpm.model.roots import first_missing_root
from frpm.model.table_overruns import TableKey, find_overruns, may_read_tables, suspects
from frpm.model.traced_functions import Expression
from frpm.model.units import with_unit
from frpm.solution.assessment import Finding
from frpm.solution.fit import points_at
from frpm.solution.trajectory import Trajectory
from frpm.tables.lookup import Overrun

RUNAWAY_TIME = 1e4  # times its guess: no guess is that crude, so such a duration has run away
COLLAPSED_TIME = 1e-2  # of its guess: so short a duration may belong to a trivial optimum


def missed_events(model: Model, trajectory: Trajectory) -> Iterator[Finding]:
    """Where the model jumps twice in time with no node between, as at a brief pulse.

    Such a trajectory may obey the dynamics, and yet pass up all that the pulse had to offer.
    """
    free = trajectory.free_parameters(model)
    for phase, arc in zip(model.phases, trajectory.phases):
        jumps, nodes = (
            find_time_events(phase, arc.span, free).jumps,
            arc.grid.fractions[arc.grid.nodes],
        )
        # More jumps than nodes are the steps of a fine table, which the nodes sample.
        if 1 < len(jumps) <= len(nodes):
            for k in np.flatnonzero(np.diff(nodes.searchsorted(jumps)) == 0)[:1]:
                first, last = arc.times(jumps[k : k + 2])
                message = (
                    f"The model jumps at t = {first:.8g} and again at {last:.8g}"
                    f"{phase.numeric.place}, and the solve never looked between the two. Put a "
                    "break or the end of a phase on each."
                )
                yield Finding("missed_event", message, phase=phase.name, time=float(first))


def runaway_times(model: Model, trajectory: Trajectory) -> Iterator[Finding]:
    """The durations that grew far beyond their guesses, or all shrank, with no bound to stop them.

    A rocket that is to end at rest has a local optimum in which it never leaves its pad.
    """
    guessed, found = np.ptp(model.timeline.guess), np.ptp(trajectory.instants)
    may_vanish = all(low <= 0 <= high for low, high in model.timeline.durations)
    if may_vanish and found < COLLAPSED_TIME * guessed:
        message = (
            f"The duration shrank from a guess of {guessed:.3g} to {found:.3g}: if the trajectory "
            "is a trivial one, give the duration a lower bound."
        )
        yield Finding("runaway_time", message, "duration")
    for phase, arc in zip(model.phases, trajectory.phases):
        start, end = model.timeline.span(phase.number)
        is_unbounded = model.timeline.upper[phase.number + 1] == np.inf
        if is_unbounded and abs(arc.duration) > RUNAWAY_TIME * abs(end - start) > 0:
            message = (
                f"The duration{phase.numeric.place} grew from a guess of {end - start:.3g} to "
                f"{arc.duration:.3g}: if longer is always better, there is no optimum, and it "
                "needs an upper bound."
            )
            yield Finding("runaway_time", message, "duration", phase.name)


def missing_roots(model: Model, trajectory: Trajectory) -> Iterator[Finding]:
    """Where the model uses a root that is not found: first in each phase, and at the ends."""
    for phase, arc in zip(model.phases, trajectory.phases):
        sums = [*phase.results, *(s for q in phase.outputs.values() for s in q.expressions)]
        tau = arc.grid.fractions[arc.grid.nodes]
        points = trajectory.points(model, phase.number, arc.values[arc.grid.nodes], tau)
        if found := first_missing_root(phase.traced, sums, points):
            time = float(points[found[0], phase.width])
            when = f"t = {with_unit(time, model.problem.time_unit, 4)}{phase.numeric.place}"
            message = f"The model uses a NaN at {when}, because {found[1]}."
            yield Finding("no_root", message, phase=phase.name, time=time)
    if found := first_missing_root(model.ends.traced, *_at_the_ends(model, trajectory)):
        message = f"A terminal cost, end condition or link uses a NaN, because {found[1]}."
        yield Finding("no_root", message)


def _at_the_ends(model: Model, trajectory: Trajectory) -> tuple[list[Expression], np.ndarray]:
    """All that is computed from the ends of the phases, and their one point, as a row."""
    values_by_phase, ends = [arc.values for arc in trajectory.phases], model.ends
    point = EndsLayout.pack(values_by_phase, trajectory.instants, trajectory.free_parameters(model))
    jumps = (total for jump in ends.jumps.get(None, []) for total in slot_expressions(jump.indices))
    return [*ends.results, *jumps], point[None]


class _TableRead(NamedTuple):
    """A read outside a table, and where on the trajectory it is made."""

    overrun: Overrun
    phase: str = ""
    place: str = ""  # the phase in words, if there are several
    time: float | None = None  # None in a function of the ends, which may read several times


def table_overruns(
    model: Model, trajectory: Trajectory, quickly: bool = False
) -> Iterator[Finding]:
    """One finding for each table that is read outside its range, the worst first.

    The worst is the one that is left by the largest fraction of an axis's length. To be done
    `quickly`, it calls the user's functions at only a few of the points that are in doubt.
    """
    by_table: dict[TableKey, list[_TableRead]] = {}
    for read in _reads_outside(model, trajectory, quickly):
        by_table.setdefault(read.overrun.table.extents, []).append(read)
    for reads in sorted(by_table.values(), key=lambda reads: -_worst(reads).overrun.relative):
        yield _table_finding(reads, model.problem.time_unit)


def _worst(reads: list[_TableRead]) -> _TableRead:
    return max(reads, key=lambda read: read.overrun.relative)


def _reads_outside(model: Model, trajectory: Trajectory, quickly: bool) -> Iterator[_TableRead]:
    """Those along each phase in turn, and then those in the functions of the ends."""
    for phase, arc in zip(model.phases, trajectory.phases):
        if may_read_tables(phase.traced):
            grid, values, controls = arc.grid, arc.values.copy(), ~arc.continuous
            # At the noncollocated end a control is only an extrapolation.
            values[grid.noncollocated, controls] = values[grid.nodes][grid.noncollocated, controls]
            points = trajectory.points(model, phase.number, values, grid.fractions)
            sums = [*phase.results, *(s for q in phase.outputs.values() for s in q.expressions)]
            places = [(sums, points)]
            for terms in model.ends.sample_terms[phase.number]:
                at_samples = points_at(model, trajectory, phase.number, terms)
                places.append((list(terms.sampled.quantity.expressions), at_samples))
            for sums, points in places:
                points = points[suspects(phase.traced, points, quickly)]
                for k, overrun in find_overruns(phase.traced, sums, points) if len(points) else ():
                    time = float(points[k, phase.width])
                    yield _TableRead(overrun, phase.name, phase.numeric.place, time)
    if may_read_tables(model.ends.traced):
        sums, point = _at_the_ends(model, trajectory)
        if len(suspects(model.ends.traced, point, quickly)):
            for _, overrun in find_overruns(model.ends.traced, sums, point):
                yield _TableRead(overrun)


def _table_finding(reads: list[_TableRead], time_unit: str) -> Finding:
    """The worst of one table's reads, with the times of the first and the last."""
    worst = _worst(reads)
    table, extent, x, *_ = worst.overrun
    if worst.time is None:
        when = "in a terminal cost, end condition or link"
    else:
        when = f"at t = {with_unit(worst.time, time_unit, 4)}{worst.place}"
        times = [with_unit(read.time, time_unit, 4) for read in reads if read.time is not None]
        if times[0] != times[-1]:
            when += f" (first outside at {times[0]}, last at {times[-1]})"
    message = (
        f"The trajectory leaves {extent.table}: {extent.axis} reaches {x:.6g}, "
        f"{extent.excess(x):.3g} {'above' if x > extent.upper else 'below'} its range of "
        f"{extent.lower:g} to {extent.upper:g}, {when}."
    )
    return Finding("table_range", message, table.name, worst.phase, worst.time)
