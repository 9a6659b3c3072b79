"""A trajectory with its multipliers, by name and in the user's units, apart from any model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from frpm.model.fields import Layout
from frpm.model.guesses import Span
from frpm.model.model import Model, as_points
from frpm.results.grid import Grid

Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Arc:
    """One phase. A control with a rate limit has its rate under "name.rate", and a costate."""

    name: str
    grid: Grid
    span: Span
    state: Arrays
    control: Arrays
    rate: Arrays
    limits: Mapping[str, tuple[np.ndarray, np.ndarray]]  # of variables and path constraints
    costate: Arrays = field(default_factory=dict)
    density: Arrays = field(default_factory=dict)  # multipliers along the path
    multiplier: Arrays = field(default_factory=dict)  # those of single conditions

    @cached_property
    def variables(self) -> Arrays:
        return {**self.state, **self.control, **self.rate}

    @cached_property
    def layout(self) -> Layout:
        return Layout({name: v.shape[1:] for name, v in self.variables.items()}, "variable")

    @cached_property
    def values(self) -> np.ndarray:
        """A row for each point."""
        return np.column_stack(list(self.variables.values()))

    @cached_property
    def continuous(self) -> np.ndarray:
        """The columns whose polynomials pass through both ends of a segment."""
        flags = [name in self.state or f"{name}.rate" in self.rate for name in self.variables]
        return np.repeat(flags, [math.prod(shape) for shape in self.layout.shapes.values()])

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = zip(*(self.limits[name] for name in self.variables))
        return np.concatenate(lower), np.concatenate(upper)

    @property
    def duration(self) -> float:
        return self.span[1] - self.span[0]

    def times(self, fractions: np.ndarray) -> np.ndarray:
        return np.where(fractions == 1, self.span[1], self.span[0] + fractions * self.duration)

    def at(self, fractions: np.ndarray) -> np.ndarray:
        """Rows like those of `values`. Between nodes a control is kept within its bounds."""
        values = self.grid.interpolation(fractions) @ self.values
        if (loose := ~self.continuous).any():
            by_nodes = self.grid.interpolation(fractions, nodes_only=True) @ self.values[:, loose]
            values[:, loose] = np.clip(by_nodes, *(bound[loose] for bound in self.bounds))
        return values


@dataclass(frozen=True, eq=False)
class Trajectory:
    arcs: tuple[Arc, ...]
    parameter: Arrays
    multiplier: Arrays = field(default_factory=dict)  # of what belongs to no one phase
    barrier: float | None = None  # the solver's last; None if there are no multipliers

    @property
    def instants(self) -> np.ndarray:
        return np.array([self.arcs[0].span[0], *(arc.span[1] for arc in self.arcs)])

    def free_parameters(self, model: Model) -> np.ndarray:
        return np.hstack([[], *(self.parameter[name] for name in model.parameters.free.shapes)])

    def points(
        self, model: Model, phase: int, values: np.ndarray, fractions: np.ndarray
    ) -> np.ndarray:
        """Points for the functions of the model that this trajectory belongs to."""
        return as_points(values, fractions, self.arcs[phase].span, self.free_parameters(model))


def arc_of(
    model: Model,
    number: int,
    grid: Grid,
    span: Span,
    values: np.ndarray,
    free: np.ndarray,
) -> Arc:
    """An arc without multipliers, from values in the order of the model's variables."""
    phase = model.phases[number]
    by_name = phase.outline.layout.split(values)
    state, control, rate = (
        {name: by_name[name] for name, v in phase.outline.variables.items() if v.kind == kind}
        for kind in ("state", "control", "rate")
    )
    quantities = phase.variables | phase.constraints
    limits = {name: q.limits.numbers(free) for name, q in quantities.items() if q.limits}
    return Arc(phase.name, grid, span, state, control, rate, limits)
