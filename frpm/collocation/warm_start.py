"""A solver's starting point and multipliers, from a guess or from a trajectory on any mesh.

This inverts the maps of `extraction.py`: ν_i = −λ(t_i), and μ_i = |k| w_i η(t_i).
"""

from collections.abc import Mapping

import numpy as np

from frpm.collocation.extraction import TIME_NAMES, is_endpoint_bound, node_durations
from frpm.collocation.nlp_layout import NO_ROW, POINT_AT, NLPLayout, PhaseIndices
from frpm.jacobian.hybrid import NO_VARIABLE
from frpm.model.ends_model import END, START
from frpm.model.guesses import Guess
from frpm.model.numeric_phase import SIDES
from frpm.solution.trajectory import PhaseTrajectory, Trajectory
from frpm.solvers.nlp import Multipliers
from frpm.strategy.guesses import matching_phases


def starting_point(layout: NLPLayout, guess: Guess) -> np.ndarray:
    """The scaled variables z that sample a guess, moved within their bounds."""
    # The entry at the end takes what is written to no variable.
    x = np.zeros(len(layout.lower) + 1)
    for phase, curve in zip(layout.phases, guess.curves):
        np.add.at(x, phase.columns, curve(phase.grid.fractions) * phase.shares())
    x[layout.instants], x[layout.parameters] = guess.instants, guess.parameters
    for stretches in layout.stretches.values():
        x[stretches.columns] = 1.0
    z = (x[:-1] - layout.offset) / layout.scale
    return np.clip(z, layout.lower, layout.upper)


def starting_multipliers(layout: NLPLayout, trajectory: Trajectory) -> Multipliers | None:
    """The scaled multipliers that sample a trajectory's; None unless it has every costate."""
    model = layout.model
    arcs = matching_phases(model.numeric, trajectory)
    if arcs is None or trajectory.barrier is None:
        return None
    rows, bounds = np.zeros(len(layout.row_lower) + 1), np.zeros(len(layout.lower) + 1)
    for phase, arc in zip(layout.phases, arcs):
        variables = phase.model.numeric.variables
        names = [name for name, variable in variables.items() if variable.integrated]
        if any(n not in arc.costate or arc.layout.shapes[n] != variables[n].shape for n in names):
            return None
        costates = np.column_stack([arc.costate[name] for name in names])
        nodes = phase.grid.fractions[phase.grid.nodes]
        rows[phase.defects] = -(arc.grid.interpolation(nodes, nodes_only=True) @ costates)
        _spread_densities(phase, arc, rows, bounds)
    for constraint, number in zip(model.ends.scalar_constraints, layout.end_rows):
        owner = trajectory if constraint.quantity.phase is None else arcs[constraint.quantity.phase]
        rows[number] = _component(owner.multiplier, constraint.quantity.name, constraint.component)
    for instant, column in enumerate(layout.instants):
        bounds[column] = _component(
            arcs[max(instant - 1, 0)].multiplier, TIME_NAMES[instant > 0], 0
        )
    for name, part in model.parameters.free.slices.items():
        for k, column in enumerate(layout.parameters[part]):
            bounds[column] = _component(trajectory.multiplier, name, k)
    size = layout.scaling.objective
    # A quantity has one multiplier, and its sign says to which of its limits it belongs.
    return Multipliers(
        _signed(rows[:-1], layout.row_lower, layout.row_upper) * layout.row_scale / size,
        _signed(bounds[:-1], layout.lower, layout.upper) * layout.scale / size,
        trajectory.barrier,
    )


def _signed(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Zero each multiplier whose sign belongs to a limit that does not exist."""
    allowed = np.isfinite(np.where(values > 0, upper, lower)) & np.isfinite(values)
    return np.where(allowed, values, 0.0)


def _component(multipliers: Mapping[str, np.ndarray], name: str, component: int) -> float:
    values = np.ravel(multipliers.get(name, []))
    return values[component] if component < len(values) else 0.0


def _spread_densities(
    phase: PhaseIndices, arc: PhaseTrajectory, rows: np.ndarray, bounds: np.ndarray
) -> None:
    """Write one phase's multipliers of bounds and path constraints into `bounds` and `rows`."""
    model, grid = phase.model, phase.grid
    durations = node_durations(phase, arc.duration)[:, 0]

    def at_nodes(name: str, component: int) -> np.ndarray:
        known = arc.density.get(name, np.zeros(len(arc.grid.fractions)))
        known = known.reshape(len(known), -1)[arc.grid.nodes]
        if component >= known.shape[1]:
            return 0 * durations
        # A density has jumps and spikes, round which a polynomial would ring.
        old, new = arc.grid.fractions[arc.grid.nodes], grid.fractions[grid.nodes]
        is_same = arc.grid is grid
        return durations * (
            known[:, component] if is_same else np.interp(new, old, known[:, component])
        )

    is_endpoint = {side: is_endpoint_bound(phase, side) for side in (START, END)}

    def at_end(name: str, component: int, side: int) -> float:
        """The multiplier of an end that is tied to a parameter belongs to the row that says so."""
        variable = model.numeric.variables.get(name)
        if variable and any(c.component == component for c in variable.ends[side].limits.tied()):
            return 0.0
        return _component(arc.multiplier, f"{name}.{SIDES[side]}", component)

    for j, (variable, k) in enumerate(model.numeric.components):
        np.add.at(bounds, phase.columns[grid.nodes, j], at_nodes(variable.name, k))
        for side, point in POINT_AT.items():
            if is_endpoint[side][j] and phase.columns[point, j] != NO_VARIABLE:
                bounds[phase.columns[point, j]] = at_end(variable.name, k, side)
    for k, constraint in enumerate(model.path_constraints):
        rows[phase.path_rows[grid.nodes, k]] = at_nodes(
            constraint.quantity.name, constraint.component
        )
        if (number := phase.path_rows[grid.noncollocated, k]) != NO_ROW:
            rows[number] = at_end(
                constraint.quantity.name, constraint.component, START if grid.flipped else END
            )
