"""The graph of a phase's functions, or of the ends', to evaluate node by node and to copy."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from frpm.autodiff.graph import Graph, Operation, evaluate_step
from frpm.autodiff.rules import RULES
from frpm.autodiff.tracing.tracer import Tape
from frpm.model.constraints import slot_expressions
from frpm.model.fields import component_names
from frpm.model.model import Model
from frpm.model.restated import declared_results, declared_slots
from frpm.tables.seams import Seams, is_seam

ORDERINGS = ("less", "less_equal")

# By node: a value to take the place of its own, or a function that makes one from its own.
Overrides = Mapping[int, float | np.ndarray | Callable[[np.ndarray], np.ndarray]]


class ModelGraph(Graph):
    """The functions of one phase, or with `number` None those of the ends. All must be traced.

    Attributes:
        results: The nodes of a phase's `declared_results`, or of the ends' `declared_slots`.
        first_limit: The results from here on are path constraints.
        limits: By the number of a result, its lower and upper limit, if they are numbers.
        choices: The bits of the variables that can jump: the controls, or at the ends all.
        time: The bit of t, or 0 at the ends.
    """

    def __init__(self, model: Model, number: int | None) -> None:
        super().__init__()
        self.number, self.constants = number, model.parameters.constant_values
        self.parameters = component_names(model.parameters.free)
        if number is None:
            traced, expressions = model.ends.traced, slot_expressions(declared_slots(model.ends))
            self.first_limit, self.choices, self.time = len(expressions), -1, 0
            constraints, first = model.ends.scalar_constraints, 0
            self.names = [""] * (traced.width - len(self.parameters)) + self.parameters
        else:
            phase = model.phases[number]
            traced, expressions = phase.traced, tuple(declared_results(phase))
            self.first_limit = first = phase.first_path_result
            constraints = phase.path_constraints
            self.choices, self.time = bits(phase.algebraic.tolist()), 1 << phase.width
            self.names = [*component_names(phase.numeric.layout), "t", *self.parameters]
        limits = {c.expression: (c.lower, c.upper) for c in constraints}
        self.limits = {
            k: limits[e] for k, e in enumerate(expressions) if k >= first and e in limits
        }
        program, self.samples = traced.program(expressions), traced.samples
        assert program is not None
        nodes: list[int] = []
        for name, operands, data in program.steps:
            nodes.append(self._add(Operation(name, tuple(nodes[k] for k in operands), data)))
        self.results = [nodes[k] for k in program.levels[0]]

    def _add(self, step: Operation) -> int:
        """Insert a step, but √(a·a) as |a|, so that it is one kind of corner however written."""
        if step.name == "sqrt":
            name, factors, _ = self.steps[step.operands[0]]
            if name == "multiply" and (a := factors[0]) == factors[1]:
                is_negative = self.apply("less", a, self.zero)
                return self.apply("select", is_negative, self.apply("negative", a), a)
        return self.insert(step)

    def named(self, *names: str) -> list[int]:
        """The nodes of these operations that depend on a variable, but for a spline's seams."""
        found = (k for k, step in enumerate(self.steps) if step.name in names and self.reach[k])
        return [k for k in found if not is_seam(self.steps, k)]

    def argument_and_threshold(self, condition: int) -> tuple[int, int | None]:
        """A condition's operands, with any knot or constant second. A rounding has only one."""
        first, *second = self.steps[condition].operands
        if (
            second
            and self.reach[second[0]]
            and (not self.reach[first] or self.steps[first].name == "pick")
        ):
            return second[0], first
        return first, second[0] if second else None

    def downstream(self, node: int) -> set[int]:
        """The node, and all that depend on it."""
        found = {node}
        for k in range(node + 1, len(self.steps)):
            if not found.isdisjoint(self.steps[k].operands):
                found.add(k)
        return found

    def upstream(self, node: int) -> list[int]:
        """All that the node depends on, and the node itself, in order."""
        found = {node}
        for k in range(node, 0, -1):
            if k in found:
                found.update(self.steps[k].operands)
        return sorted(found)

    def label(self, nodes: Iterable[int]) -> str:
        """The names of the variables that these nodes read, for a message."""
        read = sorted({j for node in nodes for j in self.variables_of(node)})
        names = dict.fromkeys(self.names[j].partition("[")[0] for j in read)
        return ", ".join(filter(None, names)) or "the end values"

    @np.errstate(all="ignore")
    def values(self, points: np.ndarray, overrides: Overrides | None = None) -> np.ndarray:
        """Every node at these points, of shape (nodes, points).

        A cosine that rounding has put above 1 gives the angle 0.
        """
        values, overrides = np.empty((len(self.steps), len(points))), overrides or {}
        for k, step in enumerate(self.steps):
            if step.name == "variable":
                values[k] = points[:, step.data]
            elif step.name == "constant":
                values[k] = self.constants[step.data]
            elif step.name == "arccos":
                values[k] = np.arccos(np.minimum(values[step.operands[0]], 1.0))
            else:
                values[k] = evaluate_step(step, [values[j] for j in step.operands])
            if (given := overrides.get(k)) is not None:
                values[k] = given(values[k]) if callable(given) else given
        return values


class GraphCopy:
    """A `ModelGraph` as it is copied onto a tape, with other inputs and with some branches held.

    `nodes` has the new node of each one that is copied so far.
    """

    def __init__(
        self, source: ModelGraph, tape: Tape, inputs: Sequence[int], held: Mapping[int, float]
    ) -> None:
        self.source, self.tape, self.inputs, self.held = source, tape, inputs, held
        self.nodes: list[int] = []

    def of(self, node: int, operands: Sequence[int]) -> int:
        """A node's operation on these new operands, simplified where that is possible."""
        (name, _, data), tape = self.source.steps[node], self.tape
        if node in self.held:
            return tape.literal(self.held[node])
        if name == "variable":
            return self.inputs[data]
        if name in RULES:
            return tape.apply(name, *operands)
        step = Operation(name, tuple(operands), data)
        if name == "pick" and operands[0] in tape.literals and not isinstance(data, Seams):
            return tape.literal(evaluate_step(step, [tape.literals[operands[0]]]))
        return tape.insert(step)

    def completed(self, rewrite: Callable[[int], None] = lambda node: None) -> "GraphCopy":
        """Copy every node. After each, `rewrite` may put another in its place in `nodes`."""
        for k, step in enumerate(self.source.steps):
            self.nodes.append(self.of(k, [self.nodes[j] for j in step.operands]))
            rewrite(k)
        return self

    def varied(self, node: int, changed: int, new: int) -> int:
        """The copy of a node as it would be if that of an earlier one, `changed`, were `new`."""
        varied = {changed: new}
        for k in range(changed + 1, node + 1):
            if not varied.keys().isdisjoint(operands := self.source.steps[k].operands):
                varied[k] = self.of(k, [varied.get(j, self.nodes[j]) for j in operands])
        return varied.get(node, self.nodes[node])

    @property
    def results(self) -> list[int]:
        return [self.nodes[k] for k in self.source.results]


def bits(positions: Iterable[int]) -> int:
    return sum(1 << j for j in set(positions))
