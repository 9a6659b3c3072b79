"""From the NLP's solution to a trajectory with costates and multipliers, in the user's units.

The costate map. Let ν_i be the multiplier of the defect ζ_i = w_i (Σ_j D_ij X_j − k f_i), and μ_i
that of a path constraint or a bound c_i at node i (symbols as in `transcription.py`). Then

    λ(t_i) = −ν_i,        η(t_i) = μ_i / (|k| w_i)

are the costate, and the constraint's multiplier as a density in time. With them the Lagrangian is

    Φ + Σ_i k w_i (L + λ·f + η·c)_i − Σ_i w_i λ_i·(D X)_i,

which is the quadrature of Φ + ∫ (H + η·c − λ·ẋ) dt, with H = L + λ·f. Radau quadrature is exact for
λ·ẋ, so the last sum can be integrated by parts, and the KKT conditions become Pontryagin's at the
nodes: ∂(H + η·c)/∂u = 0 and dλ/dt = −∂(H + η·c)/∂x. At the noncollocated end, λ and η are
extrapolated. `warm_start.py` is the inverse map.

Source: D'Onofrio, Sagliano and Arslantas, AIAA 2016-0867, for the transcription.
"""

import dataclasses

import numpy as np

from frpm.collocation.nlp_layout import NO_ROW, POINT_AT, NLPLayout, PhaseIndices
from frpm.jacobian.hybrid import NO_VARIABLE
from frpm.model.constraints import Quantity
from frpm.model.ends_model import END, START
from frpm.model.model import Model
from frpm.model.numeric_phase import SIDES
from frpm.solution.grid import Grid
from frpm.solution.trajectory import PhaseTrajectory, Trajectory, phase_trajectory
from frpm.solvers.nlp import Multipliers

TIME_NAMES = ("initial_time", "final_time")
# A density below this share of its largest value belongs to an inactive limit.
INACTIVE = 1e-5

_ByName = dict[str, np.ndarray]


def physical(
    model: Model, layout: NLPLayout, z: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Unscale z: each phase's variables by point, the phases' times, and the free parameters."""
    x = layout.offset + layout.scale * z
    times, parameters, phases = model.timeline, model.parameters, []
    chosen = x[layout.parameters].clip(parameters.lower, parameters.upper)
    for phase, facts in zip(layout.phases, model.end_facts):
        values, noncollocated = x[phase.columns], phase.grid.noncollocated
        absent = phase.columns[noncollocated] == NO_VARIABLE
        values[noncollocated, absent] = phase.grid.extended(values[phase.grid.nodes])[
            noncollocated, absent
        ]
        for name, variable in phase.model.numeric.variables.items() if len(chosen) else ():
            if not variable.integrated:  # a limit by a parameter is not imposed at this point
                part = noncollocated, phase.model.numeric.layout.slices[name]
                values[part] = np.clip(values[part], *variable.limits.numbers(chosen))
        # Scaling rounds, and a bound or a fixed start should hold to the last digit.
        own = phase.model
        values = np.where(own.constant_states, values, values.clip(own.lower, own.upper))
        values[0] = values[0].clip(*facts.bounds[START])
        phases.append(values)
    return phases, x[layout.instants].clip(times.lower, times.upper), chosen


def extract(model: Model, layout: NLPLayout, z: np.ndarray, multipliers: Multipliers) -> Trajectory:
    """The trajectory that z and the solver's multipliers stand for.

    `model` is that of the layout, or a copy of it with other parameter values.
    """
    values, instants, free = physical(model, layout, z)
    # Unscaled. The zero at the end serves the index that stands for no row, or no variable.
    size = layout.scaling.objective
    rows = np.concatenate([multipliers.constraints * size / layout.row_scale, [0.0]])
    bounds = np.concatenate([multipliers.bounds * size / layout.scale, [0.0]])
    at_ends, arcs = _endpoint_multipliers(layout, rows, bounds), []
    for k, phase in enumerate(layout.phases):
        span = model.timeline.span(k, instants)
        arc = phase_trajectory(model, k, phase.grid, span, values[k], free)
        arcs.append(_with_multipliers(arc, phase, rows, bounds, at_ends[k]))
    parameters = model.parameters.by_name(free)
    return Trajectory(tuple(arcs), parameters, at_ends[None], multipliers.barrier)


def _endpoint_multipliers(
    layout: NLPLayout, rows: np.ndarray, bounds: np.ndarray
) -> dict[int | None, _ByName]:
    """Those of endpoint constraints, times and parameters, by phase; None is the whole problem."""
    model = layout.model
    of_parameters = model.parameters.free.split(bounds[layout.parameters])
    found: dict[int | None, _ByName] = {phase.number: {} for phase in model.phases}
    found[None] = {name: np.array(value) for name, value in of_parameters.items()}
    for constraint, row in zip(model.ends.scalar_constraints, layout.end_rows):
        quantity = constraint.quantity
        _add(found[quantity.phase], quantity, "", constraint.component, rows[row])
    for instant in np.flatnonzero(layout.instants != NO_VARIABLE).tolist():
        owner, name = found[max(instant - 1, 0)], TIME_NAMES[instant > 0]
        owner[name] = owner.get(name, np.zeros(())) + bounds[layout.instants[instant]]
        if instant and model.numeric.phases[instant - 1].declared.duration is not None:
            # After a fixed start, the limits of a duration are bounds on the final time.
            after_fixed = layout.instants[model.timeline.starts[instant - 1]] == NO_VARIABLE
            owner["duration"] = owner.get("duration", np.zeros(())) + after_fixed * owner[name]
    return found


def _add(found: _ByName, quantity: Quantity, suffix: str, component: int, value: float) -> None:
    """Add a value to one component of a quantity's multiplier."""
    found.setdefault(quantity.name + suffix, np.zeros(quantity.shape)).flat[component] += value


def is_endpoint_bound(phase: PhaseIndices, side: int) -> np.ndarray:
    """By variable, whether its bound at this end has a multiplier of its own, and not a density."""
    if (side == START) == phase.grid.flipped:
        return phase.columns[POINT_AT[side]] != NO_VARIABLE
    is_endpoint = np.zeros(phase.model.width, dtype=bool)
    is_endpoint[phase.model.integrated] = side == START
    return is_endpoint


def node_durations(phase: PhaseIndices, duration: float) -> np.ndarray:
    """k·w: the time that each node stands for in the quadrature, as a column."""
    return phase.weights[:, None] * (abs(duration) or 1.0)


def _with_multipliers(
    arc: PhaseTrajectory,
    phase: PhaseIndices,
    rows: np.ndarray,
    bounds: np.ndarray,
    at_ends: _ByName,
) -> PhaseTrajectory:
    """The phase with its costates and densities. `rows` and `bounds` are unscaled multipliers."""
    model, grid = phase.model, phase.grid
    on_bounds, on_rows = bounds[phase.columns] * phase.shares(), rows[phase.path_rows]
    for side in (START, END):
        point, is_endpoint = POINT_AT[side], is_endpoint_bound(phase, side)
        for j in is_endpoint.nonzero()[0].tolist():
            variable, k = model.numeric.components[j]
            if on_bounds[point, j] or variable.ends[side].given.any():
                quantity = model.variables[variable.name]
                _add(at_ends, quantity, f".{SIDES[side]}", k, on_bounds[point, j])
        on_bounds[point, is_endpoint] = 0.0
    suffix = f".{SIDES[START if grid.flipped else END]}"
    for k in np.flatnonzero(phase.path_rows[grid.noncollocated] != NO_ROW).tolist():
        constraint, value = model.path_constraints[k], on_rows[grid.noncollocated, k]
        _add(at_ends, constraint.quantity, suffix, constraint.component, value)

    layout = model.limited_layout
    totals = np.zeros((len(grid.fractions), layout.size))
    totals[:, : model.width] = on_bounds
    for k, constraint in enumerate(model.path_constraints):
        column = layout.slices[constraint.quantity.name].start + constraint.component
        totals[:, column] += on_rows[:, k]
    densities = _extended_densities(grid, totals[grid.nodes] / node_durations(phase, arc.duration))
    # The costate map: λ = −ν.
    costates = model.integrated_layout.split(grid.extended(-rows[phase.defects]))
    return dataclasses.replace(
        arc, costate=costates, density=layout.split(densities), multiplier=at_ends
    )


def _extended_densities(grid: Grid, at_nodes: np.ndarray) -> np.ndarray:
    """Densities at all points, from those at the nodes.

    Each is extrapolated if its constraint stays active, and else takes the nearest node's value.
    """
    densities = grid.extended(at_nodes)
    near = densities[grid.extrapolation[0]]
    active = (np.abs(near) > INACTIVE * np.abs(at_nodes).max(axis=0)).all(axis=0)
    smooth = active & (densities[grid.noncollocated] * near[grid.noncollocated] > 0)
    densities[grid.noncollocated] = np.where(
        smooth, densities[grid.noncollocated], near[grid.noncollocated]
    )
    return densities
