"""A solution as a function of time inside another model: what `at(t)` gives for a variable t.

Each quantity becomes a piecewise polynomial (`piecewise.py`) when it is first read, and then acts
as a table does. So it is compiled with the model, and a read outside its span is reported in the
same way. It equals what `at` gives for a number, but for two things:

- A control's small jumps between segments are only the error of its mesh, and would stall a solver.
  They are closed, by passing each polynomial through its neighbour's node as well.
- Outside its span a quantity follows its tangent, unless the trajectory is periodic.

An output is the solution's own graph at those variables. Without a model, it is interpolated.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any, Literal, TypeAlias

import numpy as np

from frpm.arguments import ModelValue
from frpm.autodiff.calls import call_program
from frpm.autodiff.graph import Program
from frpm.autodiff.kernels import interpreted
from frpm.autodiff.rules import ADNumber
from frpm.errors import Named, ProblemError
from frpm.model.fields import Shape
from frpm.model.model import Model
from frpm.solution.derived_outputs import DerivedOutputs
from frpm.solution.periodicity import Period
from frpm.solution.piecewise import Pieces, PiecewisePolynomial, fitted, joined
from frpm.solution.trajectory import (
    CONTROL_JUMP,
    Arrays,
    PhaseTrajectory,
    Trajectory,
    rounding_margin,
)
from frpm.tables.lookup import Extent, Lookup, TableEntries, choose
from frpm.tables.seams import Seams

Kind: TypeAlias = Literal["state", "control", "rate", "output"]
_VARIABLES: tuple[Kind, ...] = ("state", "control", "rate")  # in the order of a model's point


class TracedTrajectory:
    """The phases of these `numbers`, to be read at any kind of number. It can be pickled."""

    def __init__(
        self,
        trajectory: Trajectory,
        derived: DerivedOutputs,
        model: Model | None,
        numbers: Sequence[int],
        period: Period | None,
        name: str,
    ) -> None:
        self._phases = {k: trajectory.phases[k] for k in numbers}
        self._outputs = {k: derived.phases[k].output for k in numbers}
        self._period, self._name = period, name or "at(t)"
        ends = np.unique([phase.span for phase in self._phases.values()])
        if len(ends) < 2 or not np.isfinite(ends).all():
            raise ProblemError("a solution must have a duration to be read at a variable time")
        called = f"the solution {name!r}" if name else "a solution"
        label = f"the span of {called} that the model reads with at(t)"
        self._extent = Extent(label, "its time", ends[0], ends[-1], is_watched=period is None)
        margin = rounding_margin(ends)
        self._owners, self._starts = self._in_the_order_of_time(ends)
        self._starts[0], self._end = ends[0] - margin, ends[-1] + margin

        self._programs: dict[tuple[int, str], Program | None] = {}  # by phase and output
        self._free = self._constants = np.empty(0)
        if model is not None:
            self._free = trajectory.free_parameters(model)
            self._constants = model.parameters.constant_values
            for k in numbers:
                for output, quantity in model.phases[k].outputs.items():
                    self._programs[k, output] = model.phases[k].traced.program(quantity.expressions)
        self._shapes = {kind: self._shapes_of(kind) for kind in (*_VARIABLES, "output")}
        self._polynomials: dict[tuple[Kind, str], PiecewisePolynomial] = {}

    def _in_the_order_of_time(self, ends: np.ndarray) -> tuple[list[int], list[float]]:
        """The phases that own the time in turn, and from when. The one declared last prevails."""
        owners: list[int] = []
        starts: list[float] = []
        for start, stop in pairwise(ends.tolist()):
            spans = ((k, sorted(phase.span)) for k, phase in self._phases.items())
            owner = max(k for k, (low, high) in spans if low <= start and stop <= high)
            if not owners or owner != owners[-1]:
                yields = bool(owners) and owners[-1] > owner
                starts.append(math.nextafter(start, math.inf) if yields else start)
                owners.append(owner)
        return owners, starts

    def _stored(self, number: int, kind: Kind) -> Arrays:
        return self._outputs[number] if kind == "output" else getattr(self._phases[number], kind)

    def _shapes_of(self, kind: Kind) -> dict[str, Shape]:
        """By name, the largest shape that a quantity has in any phase."""
        shapes: dict[str, Shape] = {}
        for number in self._phases:
            for name, values in self._stored(number, kind).items():
                shapes[name] = max(shapes.get(name, ()), values.shape[1:])
        return shapes

    def values(self, kind: Kind, t: ModelValue) -> Named[ModelValue]:
        """The quantities of one kind by name, each of which is computed when it is read."""
        return _OnDemand(
            {name: partial(self._read, kind, name, t) for name in self._shapes[kind]}, kind
        )

    def _read(self, kind: Kind, name: str, t: ModelValue) -> ModelValue:
        shape = self._shapes[kind][name]

        def formula(time: ModelValue) -> ModelValue:
            components = self._components(kind, name, time)
            return tuple(components) if len(components) > 1 else components[0]

        lookup = Lookup(formula, self._name, (self._extent,), math.prod(shape))
        return lookup.vector([t]).reshape(np.shape(t) + shape) if shape else lookup([t])

    def _components(self, kind: Kind, name: str, t: ModelValue) -> list[ModelValue]:
        having = [k for k in self._owners if name in self._outputs[k]]
        if kind == "output" and having and all(self._programs.get((k, name)) for k in having):
            return self._output_by_graph(name, t)
        curve = self._polynomial(kind, name)
        return curve(self._wrapped(t, curve.has_corner_at_ends))

    def _wrapped(self, t: ModelValue, is_corner: bool) -> ModelValue:
        if self._period is None:
            return t
        return self._period.wrapped(t, TableEntries if is_corner else Seams)

    def _polynomial(self, kind: Kind, name: str) -> PiecewisePolynomial:
        if (kind, name) not in self._polynomials:
            parts = [self._pieces(number, kind, name) for number in self._owners]
            whole = joined(parts, self._starts, self._end)
            self._polynomials[kind, name] = PiecewisePolynomial(whole)
        return self._polynomials[kind, name]

    def _pieces(self, number: int, kind: Kind, name: str) -> Pieces:
        """Those of one phase. A component that it lacks is NaN."""
        phase, width = self._phases[number], math.prod(self._shapes[kind][name])
        count = len(phase.grid.fractions)
        own = self._stored(number, kind).get(name, np.empty((count, 0))).reshape(count, -1)
        lower, upper = np.full(width, -np.inf), np.full(width, np.inf)
        is_control = kind == "rate" or (kind == "control" and f"{name}.rate" not in phase.rate)
        if is_control and own.size:
            lower[: own.shape[1]], upper[: own.shape[1]] = phase.limits[name]

        def values_at(tau: np.ndarray) -> np.ndarray:
            values = np.full((len(tau), width), np.nan)
            if kind == "output" and own.size:
                values[:, : own.shape[1]] = phase.interpolate_output(own, tau)
            elif is_control and own.size:
                values[:, : own.shape[1]] = _without_small_jumps(phase, own, tau)
            elif own.size:
                values[:, : own.shape[1]] = phase.grid.interpolation(tau) @ own
            return values

        return fitted(phase, values_at, (lower, upper))

    def _output_by_graph(self, name: str, t: ModelValue) -> list[ModelValue]:
        width, time = math.prod(self._shapes["output"][name]), self._wrapped(t, is_corner=False)
        found: list[ModelValue] = []
        for number, start in zip(self._owners, self._starts):
            program = self._programs.get((number, name))
            own = self._call(program, number, t) if program else []
            own += [math.nan + np.zeros(np.shape(t))[()]] * (width - len(own))
            found = [choose(time >= start, *pair) for pair in zip(own, found)] if found else own
        return found

    def _call(self, program: Program, number: int, t: ModelValue) -> list[ModelValue]:
        """A program of one phase's point: its variables, the time, and the free parameters."""
        read = {step.data for step in program.steps if step.name == "variable"}
        point: list[ModelValue] = []
        for kind in _VARIABLES:
            for name, values in self._stored(number, kind).items():
                size = math.prod(values.shape[1:])
                is_read = not read.isdisjoint(range(len(point), len(point) + size))
                point += self._components(kind, name, t)[:size] if is_read else [0.0] * size
        point += [self._wrapped(t, is_corner=True), *self._free]
        if isinstance(t, ADNumber):
            return call_program(program, point, self._constants)
        points = np.stack(np.broadcast_arrays(*point), axis=-1).reshape(-1, len(point))
        columns = interpreted(program, self._constants)(points).T
        return [column.reshape(np.shape(t))[()] for column in columns]


def _without_small_jumps(
    phase: PhaseTrajectory, control: np.ndarray, tau: np.ndarray
) -> np.ndarray:
    """A control's polynomials, which meet at each break where they nearly do."""
    grid = phase.grid
    size = max(np.ptp(control, axis=0).max(), CONTROL_JUMP * np.abs(control).max())
    is_small = np.abs(grid.jumps_at_breaks(control)) <= CONTROL_JUMP * size
    # By segment and component. The noncollocated end has no neighbour.
    closes = np.pad(is_small, [(1, 0) if grid.flipped else (0, 1), (0, 0)])
    with_neighbour, alone = (grid.interpolation(tau, only) @ control for only in (False, True))
    return np.where(closes[grid.segment_at(tau)], with_neighbour, alone)


class _OnDemand(Named[Any]):
    """Values by name, from a function for each."""

    def __getitem__(self, name: str) -> ModelValue:
        return super().__getitem__(name)()

    def get(self, name: str, default: Any = None) -> Any:
        return super().get(name, lambda: default)()

    def __repr__(self) -> str:
        return repr(dict(self))
