"""The NLP's variables (columns) and constraints (rows): their order, scales and limits.

Columns run through each phase's points. Then come the free times, the free parameters, and any
control that an endpoint constraint needs at the noncollocated end. Rows run through each phase's
defects and path constraints. Then come the endpoint constraints, and the extrapolations that define
those controls. What a moving mesh adds comes last among both.

Two choices matter:

- A path constraint that no control enters is imposed at the noncollocated end too, unless fixed
  values or a link already settle it there. Without that, `goddard-three-phase` has a false optimum.
- A fixed initial state is a bound, but a fixed final one is a constraint. Each segment's defects
  then stay square in its unknown states, so the native solver can eliminate them.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from frpm.collocation.stretching import MAX_STRETCH
from frpm.jacobian.hybrid import NO_VARIABLE
from frpm.model.constraints import ScalarConstraint
from frpm.model.end_facts import EndFacts
from frpm.model.ends_model import END, START
from frpm.model.model import Model
from frpm.model.phase_model import PhaseModel
from frpm.scaling.scales import Scaling
from frpm.solution.grid import Grid, Mesh
from frpm.solution.radau import quadrature

NO_ROW = -1
POINT_AT = {START: 0, END: -1}  # the index of a phase's point at each of its ends


@dataclass(frozen=True)
class PhaseIndices:
    """One phase's columns and rows. NO_VARIABLE and NO_ROW mark those that do not exist."""

    model: PhaseModel
    grid: Grid
    weights: np.ndarray  # each node's quadrature weight; they add up to 1
    columns: np.ndarray  # by point and variable
    pinned: np.ndarray  # likewise: whether it is fixed, by a bound or by a constraint
    defects: np.ndarray  # by node and integrated variable
    path_rows: np.ndarray  # by point and path constraint

    def shares(self) -> np.ndarray | float:
        """By point and variable, its share of its column: under 1 only in a constant piece."""
        grid = self.grid
        if grid.constant is None:
            return 1.0
        of_segment = self.weights / np.diff(grid.breaks)[grid.segment_of_node]
        shares = np.ones(self.columns.shape)
        shares[grid.nodes] = np.where(grid.constant[grid.segment_of_node], of_segment[:, None], 1)
        return shares


class Stretches(NamedTuple):
    """In a phase whose mesh moves (`stretching.py`): each segment's σ, and the row of their sum."""

    columns: np.ndarray
    row: int


class _Counter:
    """Numbers an NLP's variables, or its constraints."""

    def __init__(self) -> None:
        self.count = 0

    def take(self, wanted: np.ndarray) -> np.ndarray:
        """Numbers for the true entries of `wanted`, and -1 for the rest, in its shape."""
        numbers, first = np.full(wanted.shape, -1), self.count
        self.count += int(np.count_nonzero(wanted))
        numbers[wanted] = np.arange(first, self.count)
        return numbers


class NLPLayout:
    """The number of every variable and constraint, with its scale and its scaled limits.

    `instants`, `parameters` and `end_rows` hold numbers as `PhaseIndices` does. `offset`, `scale`,
    `lower` and `upper` are by column; `row_scale`, `row_lower` and `row_upper` are by row.
    """

    def __init__(self, model: Model, scaling: Scaling, mesh: Mesh, moving: bool = False) -> None:
        self.model, self.scaling, self.mesh = model, scaling, mesh
        self._variables, self._rows = _Counter(), _Counter()
        self.phases = [
            self._number_phase(phase, grid, facts)
            for phase, grid, facts in zip(model.phases, mesh, model.end_facts)
        ]
        times, parameters = model.timeline, model.parameters
        is_free, every = times.lower < times.upper, np.ones(parameters.free.size, dtype=bool)
        self.instants = self._variables.take(is_free)
        self.parameters = self._variables.take(every)
        self.end_rows = self._rows.take(_are_limited(model.ends.scalar_constraints))
        self.extrapolation_rows = [
            self._number_noncollocated_controls(phase) for phase in self.phases
        ]
        self.stretches = {
            phase.number: self._number_stretches(grid)
            for phase, grid in zip(model.phases, mesh)
            if moving and not phase.may_read_time
        }
        self._take_scales()
        self._take_limits()

    def with_numbers_of(self, model: Model) -> "NLPLayout | None":
        """The layout for a model with other numbers. None if other limits exist, or are equal."""
        old, changed = self.model, copy(self)
        if _kinds_of_limit(model) != _kinds_of_limit(old):
            return None
        changed.model = model
        changed.phases = [
            replace(own, model=phase) for own, phase in zip(self.phases, model.phases)
        ]
        if model.timeline is not old.timeline:
            # A fixed time is its offset. A free one keeps its scaled value if it follows the start.
            times, offsets = model.timeline, self.scaling.instant_offsets
            recedes = (
                self.instants[0] == NO_VARIABLE
                and model.numeric.phases[0].declared.duration is not None
            )
            moved = offsets + (times.lower[0] - offsets[0] if recedes else 0.0)
            offsets = np.where(self.instants == NO_VARIABLE, times.lower, moved)
            changed.scaling = replace(self.scaling, instant_offsets=offsets)
            changed._take_scales()
        changed._take_limits()
        return changed if changed._kinds == self._kinds else None

    def _take_scales(self) -> None:
        scaling = self.scaling
        # Here and below, a last entry takes what is written to no column, or to no row.
        offset, scale = np.ones((2, self._variables.count + 1))
        for k, phase in enumerate(self.phases):
            offset[phase.columns], scale[phase.columns] = scaling.offsets[k], scaling.variables[k]
        offset[self.instants], scale[self.instants] = scaling.instant_offsets, scaling.instants
        offset[self.parameters] = scaling.parameter_offsets
        scale[self.parameters] = scaling.parameters
        self.offset, self.scale, self.row_scale = offset[:-1], scale[:-1], self.by_row(scaling)

    def _take_limits(self) -> None:
        model = self.model
        limits, row_limits = np.empty((2, len(self.scale) + 1)), np.zeros((2, self._rows.count + 1))
        for indices, facts in zip(self.phases, model.end_facts):
            phase, columns = indices.model, indices.columns
            limits[0][columns] = np.where(phase.constant_states, -np.inf, phase.lower)
            limits[1][columns] = np.where(phase.constant_states, np.inf, phase.upper)
            for side, point in POINT_AT.items():  # the ends have limits of their own
                limits[:, columns[point]] = facts.bounds[side]
            row_limits[:, indices.path_rows] = _limits_of(phase.path_constraints)[:, None]
        for stretches in self.stretches.values():
            limits[:, stretches.columns] = [[1 / MAX_STRETCH], [MAX_STRETCH]]
        limits[:, self.instants] = model.timeline.lower, model.timeline.upper
        limits[:, self.parameters] = model.parameters.lower, model.parameters.upper
        row_limits[:, self.end_rows] = _limits_of(model.ends.scalar_constraints)
        self.lower, self.upper = limits = (limits[:, :-1] - self.offset) / self.scale
        self.row_lower, self.row_upper = row_limits = row_limits[:, :-1] / self.row_scale
        self._kinds = [
            kind.tobytes()
            for both in (limits, row_limits)
            for kind in (np.isfinite(both), both[0] < both[1])
        ]

    def by_row(self, amounts: Scaling) -> np.ndarray:
        """For each row, its entry in something that is laid out as the scales are."""
        found = np.ones(self._rows.count + 1)  # the last takes what is written to no row
        for k, phase in enumerate(self.phases):
            found[phase.defects] = amounts.variables[k][phase.model.integrated]
            found[phase.path_rows] = amounts.path_constraints[k]
            found[self.extrapolation_rows[k]] = amounts.variables[k]
        found[self.end_rows] = amounts.end_constraints
        return found[:-1]

    def _number_phase(self, phase: PhaseModel, grid: Grid, facts: EndFacts) -> PhaseIndices:
        shape = len(grid.fractions), phase.width
        pinned = np.tile(phase.lower == phase.upper, (shape[0], 1))
        imposed = np.zeros((shape[0], len(phase.path_constraints)), dtype=bool)
        imposed[grid.nodes] = [constraint.is_limited for constraint in phase.path_constraints]
        for side, point in POINT_AT.items():
            pinned[point] |= facts.fixed[side]
            for k in phase.state_constraints:
                imposed[point, k] = (
                    phase.path_constraints[k].is_limited and k not in facts.settled[side]
                )
        exists = np.ones(shape, dtype=bool)
        exists[grid.noncollocated, phase.algebraic] = False
        owners = _owners_of_columns(grid, phase.width)
        exists &= owners == np.arange(shape[0])[:, None]
        columns = self._variables.take(exists)[owners, np.arange(phase.width)]
        defects = self._rows.take(np.ones((grid.node_count, len(phase.integrated)), dtype=bool))
        path_rows = self._rows.take(imposed)
        return PhaseIndices(phase, grid, quadrature(grid), columns, pinned, defects, path_rows)

    def _number_stretches(self, grid: Grid) -> Stretches:
        segments = np.ones(len(grid.degrees), dtype=bool)
        return Stretches(self._variables.take(segments), int(self._rows.take(segments[:1])[0]))

    def _number_noncollocated_controls(self, indices: PhaseIndices) -> np.ndarray:
        """Add the controls needed at the noncollocated end. Returns their rows, by variable."""
        phase, noncollocated = indices.model, indices.grid.noncollocated
        side = START if indices.grid.flipped else END
        facts = self.model.end_facts[phase.number]
        needed = (indices.columns[noncollocated] == NO_VARIABLE) & facts.read[side]
        columns = self._variables.take(needed)
        indices.columns[noncollocated, needed] = columns[needed]
        # A control with a rate limit has that point on its polynomial, and nothing else fixes it.
        undetermined = np.zeros(phase.width, dtype=bool)
        rates = slice(phase.states.size + phase.controls.size, None)
        undetermined[phase.integrated[phase.states.size :]] = (
            phase.lower[rates] < phase.upper[rates]
        )
        undetermined &= ~(facts.read[side] | facts.fixed[side] | phase.constant_states)
        return self._rows.take(needed | undetermined)


def _owners_of_columns(grid: Grid, width: int) -> np.ndarray:
    """By point and variable, the point whose column it has.

    The nodes of a constant piece share that of the one on a break, which may be the phase's end.
    """
    owners = np.arange(len(grid.fractions))[:, None].repeat(width, axis=1)
    if grid.constant is not None:
        segment = grid.segment_of_node
        on_break = grid.firsts[segment + grid.flipped, None]
        owners[grid.nodes] = np.where(grid.constant[segment], on_break, owners[grid.nodes])
    return owners


def _limits_of(constraints: list[ScalarConstraint]) -> np.ndarray:
    return np.array([[c.lower for c in constraints], [c.upper for c in constraints]])


def _are_limited(constraints: list[ScalarConstraint]) -> np.ndarray:
    return np.array([constraint.is_limited for constraint in constraints], dtype=bool)


def _kinds_of_limit(model: Model) -> list[object]:
    """What decides, besides the graphs, which variables and constraints an NLP has."""
    groups = [*(phase.path_constraints for phase in model.phases), model.ends.scalar_constraints]
    masks = [mask for facts in model.end_facts for mask in (*facts.fixed, *facts.read)]
    masks.append(model.timeline.lower < model.timeline.upper)
    return [
        [[(c.expression, c.is_limited) for c in group] for group in groups],
        [facts.settled for facts in model.end_facts],
        [mask.tobytes() for mask in masks],
    ]
