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

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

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


class ScalesAndLimits(NamedTuple):
    """By number. A quantity is offset + scale·z, and `lower` and `upper` are in its own unit."""

    offset: np.ndarray
    scale: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def scaled_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The limits on z."""
        return (self.lower - self.offset) / self.scale, (self.upper - self.offset) / self.scale


class Numbering:
    """Numbers an NLP's variables, or its constraints, and keeps the scale and limits of each."""

    def __init__(self) -> None:
        self.count = 0
        self._parts: list[np.ndarray] = []

    def take(
        self,
        wanted: np.ndarray,
        offset: ArrayLike,
        scale: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
    ) -> np.ndarray:
        """Numbers for the true entries of `wanted`, and -1 for the rest, in its shape."""
        numbers = np.full(wanted.shape, -1)
        taken = int(np.count_nonzero(wanted))
        numbers[wanted] = self.count + np.arange(taken)
        self.count += taken
        table = np.empty((4, *wanted.shape))
        table[0], table[1], table[2], table[3] = offset, scale, lower, upper
        self._parts.append(table[:, wanted])
        return numbers

    def table(self) -> ScalesAndLimits:
        """Those of every number taken so far."""
        return ScalesAndLimits(*np.hstack(self._parts))


class NLPLayout:
    """The number of every variable and constraint, with its scale and its scaled limits.

    `instants`, `parameters` and `end_rows` hold numbers as `PhaseIndices` does. `offset`, `scale`,
    `lower` and `upper` are by column; `row_scale`, `row_lower` and `row_upper` are by row.
    """

    def __init__(self, model: Model, scaling: Scaling, mesh: Mesh, moving: bool = False) -> None:
        self.model, self.scaling, self.mesh = model, scaling, mesh
        self._variables, self._rows = Numbering(), Numbering()
        self.phases = [
            self._number_phase(phase, grid, facts)
            for phase, grid, facts in zip(model.phases, mesh, model.end_facts)
        ]
        times, parameters, ends = model.timeline, model.parameters, model.ends
        self.instants = self._variables.take(
            times.lower < times.upper, scaling.instant_offsets, scaling.instants,
            times.lower, times.upper,
        )  # fmt: skip
        self.parameters = self._variables.take(
            np.ones(parameters.free.size, dtype=bool), scaling.parameter_offsets,
            scaling.parameters, parameters.lower, parameters.upper,
        )  # fmt: skip
        limited = np.array([c.is_limited for c in ends.scalar_constraints], dtype=bool)
        limits = _limits_of(ends.scalar_constraints)
        self.end_rows = self._rows.take(limited, 0.0, scaling.end_constraints, *limits)
        self.extrapolation_rows = [
            self._number_noncollocated_controls(phase) for phase in self.phases
        ]
        self.stretches = {
            phase.number: self._number_stretches(grid)
            for phase, grid in zip(model.phases, mesh)
            if moving and not phase.may_read_time
        }
        variables, rows = self._variables.table(), self._rows.table()
        self.offset, self.scale, self.row_scale = variables.offset, variables.scale, rows.scale
        self.lower, self.upper = variables.scaled_limits()
        self.row_lower, self.row_upper = rows.scaled_limits()

    def by_row(self, amounts: Scaling) -> np.ndarray:
        """For each row, its entry in something that is laid out as the scales are."""
        found = np.empty(len(self.row_scale) + 1)  # the last takes what is written to no row
        for k, phase in enumerate(self.phases):
            found[phase.defects] = amounts.variables[k][phase.model.integrated]
            found[phase.path_rows] = amounts.path_constraints[k]
            found[self.extrapolation_rows[k]] = amounts.variables[k]
        found[self.end_rows] = amounts.end_constraints
        return found[:-1]

    def _number_phase(self, phase: PhaseModel, grid: Grid, facts: EndFacts) -> PhaseIndices:
        scaling, number, shape = self.scaling, phase.number, (len(grid.fractions), phase.width)
        lower, upper = np.empty((2, *shape))
        lower[:] = np.where(phase.constant_states, -np.inf, phase.lower)
        upper[:] = np.where(phase.constant_states, np.inf, phase.upper)
        pinned = np.tile(phase.lower == phase.upper, (shape[0], 1))
        imposed = np.zeros((shape[0], len(phase.path_constraints)), dtype=bool)
        imposed[grid.nodes] = [constraint.is_limited for constraint in phase.path_constraints]
        for side, point in POINT_AT.items():  # the ends have limits of their own
            lower[point], upper[point] = facts.bounds[side]
            pinned[point] |= facts.fixed[side]
            for k in phase.state_constraints:
                imposed[point, k] = (
                    phase.path_constraints[k].is_limited and k not in facts.settled[side]
                )
        exists = np.ones(shape, dtype=bool)
        exists[grid.noncollocated, phase.algebraic] = False
        owners = _owners_of_columns(grid, phase.width)
        exists &= owners == np.arange(shape[0])[:, None]
        scale = scaling.variables[number]
        columns = self._variables.take(exists, scaling.offsets[number], scale, lower, upper)
        columns = columns[owners, np.arange(phase.width)]
        every_defect = np.ones((grid.node_count, len(phase.integrated)), dtype=bool)
        defects = self._rows.take(every_defect, 0.0, scale[phase.integrated], 0.0, 0.0)
        limits = _limits_of(phase.path_constraints)
        path_rows = self._rows.take(imposed, 0.0, scaling.path_constraints[number], *limits)
        return PhaseIndices(phase, grid, quadrature(grid), columns, pinned, defects, path_rows)

    def _number_stretches(self, grid: Grid) -> Stretches:
        segments = np.ones(len(grid.degrees), dtype=bool)
        columns = self._variables.take(segments, 1.0, 1.0, 1 / MAX_STRETCH, MAX_STRETCH)
        return Stretches(columns, int(self._rows.take(segments[:1], 0.0, 1.0, 0.0, 0.0)[0]))

    def _number_noncollocated_controls(self, indices: PhaseIndices) -> np.ndarray:
        """Add the controls needed at the noncollocated end. Returns their rows, by variable."""
        phase, noncollocated = indices.model, indices.grid.noncollocated
        side = START if indices.grid.flipped else END
        facts, scale = self.model.end_facts[phase.number], self.scaling.variables[phase.number]
        needed = (indices.columns[noncollocated] == NO_VARIABLE) & facts.read[side]
        offsets = self.scaling.offsets[phase.number]
        columns = self._variables.take(needed, offsets, scale, *facts.bounds[side])
        indices.columns[noncollocated, needed] = columns[needed]
        # A control with a rate limit has that point on its polynomial, and nothing else fixes it.
        undetermined = np.zeros(phase.width, dtype=bool)
        rates = slice(phase.states.size + phase.controls.size, None)
        undetermined[phase.integrated[phase.states.size :]] = (
            phase.lower[rates] < phase.upper[rates]
        )
        undetermined &= ~(facts.read[side] | facts.fixed[side] | phase.constant_states)
        return self._rows.take(needed | undetermined, 0.0, scale, 0.0, 0.0)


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


def _limits_of(constraints: list[ScalarConstraint]) -> tuple[list[float], list[float]]:
    return [c.lower for c in constraints], [c.upper for c in constraints]
