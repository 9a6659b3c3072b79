"""Lift all the corners of one phase, or of the ends: the variables that they add, and the graph."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from frpm.autodiff.tracing.tracer import Tape, Tracer
from frpm.equivalents.corners import Added, Angle, Fold, Norm
from frpm.equivalents.form import Form, Place
from frpm.equivalents.graphs import GraphCopy, ModelGraph
from frpm.equivalents.switches import Held

FIRMER = 30.0  # the factor by which each step of firmness raises ρ, and lowers θ₀
RELAXED_NORM = 0.5  # of its scale: the least guess of a norm whose direction is relaxed


class Lifted(NamedTuple):
    """The nodes of a graph with its corners lifted. Each condition is 0, or at least its floor."""

    results: list[int]
    penalty: int
    conditions: list[int]
    floors: tuple[float, ...]


class Lifting:
    """The corners that a form has in one place.

    Attributes:
        added: The variables that they add, by a name that the model does not use.
        size: The number of their components.
        replaced: The controls whose place they take.
        split: Of those, each that a fold replaces, with the components that are s⁺ and s⁻.
    """

    def __init__(self, graph: ModelGraph, form: Form, place: Place) -> None:
        self._graph, self._factor, self._is_relaxed = graph, FIRMER**form.firmness, form.is_relaxed
        # A split control starts with no penalty, which would make a convex problem nonconvex.
        self._split_factor = self._factor / FIRMER if form.firmness else 0.0
        self.added: dict[str, Added] = {}
        self.split: dict[int, tuple[int, int]] = {}
        self.size, self._corners = 0, []
        for corner in form.corners_in(place):
            if isinstance(corner, Angle):
                corner = replace(corner, small=corner.small / self._factor)
            first = self.size
            for variable in corner.added(graph):
                name = variable.name
                while name in self.added or name in graph.names:
                    name += "'"
                self.added[name], self.size = variable, self.size + variable.size
            self._corners.append((corner, slice(first, self.size)))
            if isinstance(corner, Fold):
                self.split |= dict.fromkeys(corner.controls, (first, first + 1))
        self._norms = [(c, part) for c, part in self._corners if isinstance(c, Norm)]
        self._replacing = [(c, part) for c, part in self._corners if not isinstance(c, Angle)]
        self.replaced = [j for corner, _ in self._replacing for j in corner.controls]

    def exact(self, points: np.ndarray) -> np.ndarray:
        """The added variables at these points of the user's model."""
        if not self.size:
            return np.empty((len(points), 0))
        values = self._graph.values(points)
        return np.nan_to_num(np.hstack([corner.exact(values) for corner, _ in self._corners]))

    def guess(self, points: np.ndarray) -> np.ndarray:
        """The same, but a relaxed norm is kept from zero, where its direction has no effect."""
        added = self.exact(points)
        for norm, part in self._norms if self._is_relaxed else ():
            magnitude, direction = added[:, part][:, :1], added[:, part][:, 1:]
            raised = np.hypot(magnitude, RELAXED_NORM * norm.size)
            added[:, part] = np.hstack([raised, direction * magnitude / raised])
        return added

    def replacements(self, added: Sequence[Any] | np.ndarray) -> list[Any]:
        """The value of each of `replaced`, from a value or a row for each added variable."""
        return [v for corner, part in self._replacing for v in corner.replacements(added[part])]

    def lifted(
        self, tape: Tape, inputs: Sequence[int], added: Sequence[int], held: Held, stake: float
    ) -> Lifted:
        """Copy the graph with these nodes for its inputs. ρ is `stake`, times the firmness."""
        numbers, inputs = [Tracer(tape, node) for node in added], list(inputs)
        for j, value in zip(self.replaced, self.replacements(numbers)):
            inputs[j] = tape.node_of(value)
        copy = GraphCopy(self._graph, tape, inputs, held)
        corners = [(corner, numbers[part]) for corner, part in self._corners]

        def rewrite(node: int) -> None:
            for corner, own in corners:
                if node in corner.nodes:
                    copy.nodes[node] = tape.node_of(corner.smooth(copy, node, own))

        results, penalty = copy.completed(rewrite).results, Tracer(tape, tape.zero)
        conditions: list[int] = []
        floors: list[float] = []
        for corner, own in corners:
            found = list(map(tape.node_of, corner.conditions(copy, own)))
            conditions, floors = conditions + found, floors + [0.0] * len(found)
            if isinstance(corner, Fold):
                if factor := self._split_factor if corner.controls else self._factor:
                    penalty += stake * factor * corner.penalty(own)
            elif isinstance(corner, Angle):
                for k, value in corner.squared_limits(copy).items():
                    results[k] = tape.node_of(value)
            elif self._is_relaxed:
                floors[-len(found)] = -np.inf  # that of d·d − 1
        return Lifted(results, penalty.node, conditions, tuple(floors))
