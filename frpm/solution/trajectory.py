"""A trajectory with its costates and multipliers, by name and in the user's units.

It needs no model, so it is also what a file stores and what a warm start reads. Within a phase,
tau = (t - t0) / (tf - t0) runs from 0 to 1, and every array has a row for each point of the
phase's `Grid`: the N nodes, and the one noncollocated end. In a segment with n nodes,

- a state is the polynomial of degree n through the nodes and both ends of the segment;
- a control is the polynomial of degree n - 1 through the nodes alone, clipped to its bounds.

A control with a rate limit is treated as a state, and its rate as a control.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from frpm.forks import cached_property
from frpm.model.fields import Layout
from frpm.model.guesses import Span
from frpm.model.model import Model, as_points
from frpm.solution.grid import GAUSS_OFFSETS, ON_A_BREAK, Grid, gauss_points

Arrays = Mapping[str, np.ndarray]
# A value in a result: a float for a scalar, and an array for a vector or for many times. Which it
# is depends on the problem's declarations, and a union would make users narrow it at every use.
FloatOrArray: TypeAlias = Any

# A control jumps at a break if its two sides differ by more than this fraction of its range.
CONTROL_JUMP = 1e-3
# A time may lie outside a span by this fraction of the span's length, and count as its end.
SPAN_ROUNDING = 1e-9


def rounding_margin(times: np.ndarray) -> float:
    """How far apart two times of a trajectory that covers `times` may be, and count as one."""
    return SPAN_ROUNDING * np.ptp(times) + 4 * np.spacing(np.abs(times).max())


@dataclass(frozen=True, eq=False)
class PhaseTrajectory:
    """One phase of a trajectory. The fields are stored in files under their names."""

    name: str
    grid: Grid
    span: Span  # (t0, tf)
    state: Arrays
    control: Arrays
    rate: Arrays  # of each control that has a rate limit, under "name.rate"
    limits: Mapping[str, tuple[np.ndarray, np.ndarray]]  # of variables and path constraints
    costate: Arrays = field(default_factory=dict)  # of states, and of controls with a rate limit
    density: Arrays = field(default_factory=dict)  # path multipliers, per unit of time
    multiplier: Arrays = field(default_factory=dict)  # of conditions that have a single value

    @cached_property
    def variables(self) -> Arrays:
        return {**self.state, **self.control, **self.rate}

    @cached_property
    def layout(self) -> Layout:
        """Which columns of `values` belong to each variable."""
        return Layout({name: v.shape[1:] for name, v in self.variables.items()}, "variable")

    @cached_property
    def values(self) -> np.ndarray:
        """All the variables, of shape (points, columns)."""
        return np.concatenate([v.reshape(len(v), -1) for v in self.variables.values()], axis=1)

    @cached_property
    def continuous(self) -> np.ndarray:
        """For each column, whether it is a state or a control with a rate limit."""
        flags = [name in self.state or f"{name}.rate" in self.rate for name in self.variables]
        return np.repeat(flags, [math.prod(shape) for shape in self.layout.shapes.values()])

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bound of each column."""
        lower, upper = zip(*(self.limits[name] for name in self.variables))
        return np.concatenate(lower), np.concatenate(upper)

    @property
    def duration(self) -> float:
        """tf - t0, which is negative if time runs backward."""
        return self.span[1] - self.span[0]

    def times(self, tau: np.ndarray) -> np.ndarray:
        """t0 + tau (tf - t0), and exactly tf where tau is 1."""
        return np.where(tau == 1, self.span[1], self.span[0] + tau * self.duration)

    def point_times(self) -> np.ndarray:
        return self.times(self.grid.fractions)

    def tau_at(self, times: np.ndarray) -> np.ndarray:
        """The inverse of `times`, clipped to the phase. It is 0 in a phase with no duration."""
        return np.clip((times - self.span[0]) / (self.duration or np.inf), 0.0, 1.0)

    def contains(self, times: np.ndarray, margin: float) -> np.ndarray:
        """For each time, whether it is within `margin` of the span."""
        return (times >= min(self.span) - margin) & (times <= max(self.span) + margin)

    def dense_tau(self, samples: int) -> np.ndarray:
        """At least so many values of tau, for drawing. They include every point."""
        count = math.ceil(samples / self.grid.node_count)
        return np.append(self.grid.between(np.arange(count) / count), 1.0)

    def at(self, tau: np.ndarray) -> np.ndarray:
        """The variables' polynomials, of shape (len(tau), columns)."""
        values = self.grid.interpolation(tau) @ self.values
        if (controls := ~self.continuous).any():
            unclipped = self.grid.interpolation(tau, nodes_only=True) @ self.values[:, controls]
            lower, upper = self.bounds
            values[:, controls] = np.clip(unclipped, lower[controls], upper[controls])
        return values

    def at_gauss_points(self, edges: np.ndarray) -> np.ndarray:
        """`at` the three Gauss points between each two edges. Those of the grid's gaps are kept."""
        if edges is self.grid.fractions:
            return self._between_nodes
        return self.at(gauss_points(edges[:-1], edges[1:]))

    @cached_property
    def _between_nodes(self) -> np.ndarray:
        return self.at(self.grid.between(GAUSS_OFFSETS))

    def interpolate_output(self, stored: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """Interpolate a function of the variables that is known only at the points.

        The polynomial passes through both ends of a segment, like a state's. It uses the nodes
        alone where a control jumps, or the function is not finite, at the end that is no node.
        """
        grid, controls = self.grid, self.values[:, ~self.continuous]
        ends = grid.firsts[:-1] if grid.flipped else grid.firsts[1:]
        just_inside = grid.fractions[ends] + (10 * ON_A_BREAK if grid.flipped else -10 * ON_A_BREAK)
        jumps = np.abs(grid.interpolation(just_inside, nodes_only=True) @ controls - controls[ends])
        size = np.maximum(np.ptp(controls, axis=0), CONTROL_JUMP * np.abs(controls).max(axis=0))
        end_is_usable = (jumps <= CONTROL_JUMP * size).all(axis=1)
        end_is_usable &= np.isfinite(stored[ends]).reshape(len(ends), -1).all(axis=1)

        values = grid.interpolation(tau, nodes_only=True) @ stored
        with_end = end_is_usable[grid.segment_at(tau)] | (tau == grid.fractions[grid.noncollocated])
        values[with_end] = grid.interpolation(tau[with_end]) @ stored
        return values


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The phases in their declared order, and the values that they share."""

    phases: tuple[PhaseTrajectory, ...]
    parameter: Arrays  # constants and free parameters
    multiplier: Arrays = field(default_factory=dict)  # of conditions that belong to no one phase
    barrier: float | None = None  # the solver's last barrier parameter; None without multipliers

    @property
    def instants(self) -> np.ndarray:
        """The initial time, followed by the final time of each phase."""
        return np.array([self.phases[0].span[0], *(phase.span[1] for phase in self.phases)])

    def free_parameters(self, model: Model) -> np.ndarray:
        """The values of the model's free parameters, as one vector."""
        if not (names := model.parameters.free.shapes):
            return np.empty(0)
        return np.concatenate([[], *(self.parameter[name] for name in names)], axis=None)

    def points(self, model: Model, phase: int, values: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """The arguments of a phase's functions: each row of `values` with its time and p."""
        return as_points(values, tau, self.phases[phase].span, self.free_parameters(model))


def phase_trajectory(
    model: Model,
    number: int,
    grid: Grid,
    span: Span,
    values: np.ndarray,
    free: np.ndarray,
) -> PhaseTrajectory:
    """A phase without multipliers, from `values` of shape (points, columns) in the model's order.

    `free` has the free parameters, on which limits may depend.
    """
    phase = model.phases[number]
    by_kind: dict[str, dict[str, np.ndarray]] = {"state": {}, "control": {}, "rate": {}}
    for name, own in phase.numeric.layout.split(values).items():
        by_kind[phase.numeric.variables[name].kind][name] = own
    state, control, rate = by_kind.values()
    quantities = phase.variables | phase.constraints
    limits = {name: q.limits.numbers(free) for name, q in quantities.items() if q.limits}
    return PhaseTrajectory(phase.name, grid, span, state, control, rate, limits)
