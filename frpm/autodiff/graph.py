"""The graph of a function's primitive operations, and the programs that are cut from it.

A `Graph` grows as a function is traced or differentiated. Equal operations share one node, and
operations on literals, on 0 or on 1 are simplified as they are added. A `Program` is the frozen
part of a graph that some results need, and is what gets cached, compiled or interpreted.

A step's name is a primitive of `rules.RULES`, or one of these:

    variable   An input to differentiate with respect to, which differs from point to point
    constant   An input that all points share, such as a fixed parameter
    weight     A result's factor in the sum whose Hessian is taken, such as its multiplier
    literal    A number that is part of the graph
    pick       An entry of a fixed table, at the index that its operand gives
    root       An unknown of the equations that its data holds, as `implicit.py` describes

A sweep stores a hash of these names and of the operands' order, so neither may change.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from frpm.autodiff.rules import COMPARISONS, RULES, apply
from frpm.forks import cached_property

INPUTS = ("variable", "constant", "weight")


class Operation(NamedTuple):
    """One step. `data` is an input's position, a literal in hex, a pick's table or an `Unknown`."""

    name: str
    operands: tuple[int, ...] = ()
    data: Any = None


@dataclass(frozen=True)
class Program:
    """Steps in the order of evaluation, and which of them are results.

    The results come in levels: 0 for the values and, in a differentiated program, 1 for the
    Jacobian's entries and 2 for the Hessian's. Level k needs only `steps[:ends[k]]`. Equal
    functions give equal programs, so a program is the key of every cache.
    """

    steps: tuple[Operation, ...]
    levels: tuple[tuple[int, ...], ...]
    ends: tuple[int, ...]

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[object, ...]:
        return Program, (self.steps, self.levels, self.ends)  # another process hashes otherwise

    @cached_property
    def _hash(self) -> int:
        return hash((self.steps, self.levels))

    @cached_property
    def evaluators(self) -> list[Callable[..., Any] | None]:
        """For each step but an input, the function that gives its value from its operands'."""
        return [None if step.name in INPUTS else _evaluator(step) for step in self.steps]

    @cached_property
    def constants(self) -> list[int]:
        """The positions of those that it reads."""
        return [step.data for step in self.steps if step.name == "constant"]

    @cached_property
    def names(self) -> frozenset[str]:
        """Those of the steps, and of the steps within the equations of its roots."""
        inner = (step.data.equations.program.names for step in self.steps if step.name == "root")
        return frozenset(step.name for step in self.steps).union(*inner)


class Graph:
    """Operations with shared subexpressions. A node is a position in `steps`.

    An operand always precedes its use. Bit j of `reach[node]` is set if the node depends on
    variable j. `literals` has the value of each node that is a literal.
    """

    def __init__(self) -> None:
        self.steps: list[Operation] = []
        self.reach: list[int] = []
        self.literals: dict[int, float] = {}
        self._nodes: dict[Operation, int] = {}
        self.zero, self.one = self.literal(0.0), self.literal(1.0)

    def insert(self, step: Operation) -> int:
        """The node of a step, which is added, unsimplified, unless the graph has it already."""
        node = self._nodes.get(step)
        if node is None:
            node = self._nodes[step] = len(self.steps)
            self.steps.append(step)
            reach = 1 << step.data if step.name == "variable" else 0
            for operand in step.operands:
                reach |= self.reach[operand]
            self.reach.append(reach)
            if step.name == "literal":
                self.literals[node] = float.fromhex(step.data)
        return node

    def literal(self, value: float) -> int:
        return self.insert(Operation("literal", data=(float(value) + 0.0).hex()))  # -0.0 to 0.0

    def input(self, kind: str, position: int) -> int:
        return self.insert(Operation(kind, data=position))

    def apply(self, name: str, *operands: int) -> int:
        """The node of a primitive applied to nodes, simplified where that is possible."""
        if all(map(self.literals.__contains__, operands)):
            with np.errstate(all="ignore"):
                return self.literal(float(apply(name, *(self.literals[k] for k in operands))))
        if name in ("add", "multiply"):
            operands = tuple(sorted(operands))
        simpler = self._simplify(name, *operands)
        return self.insert(Operation(name, operands)) if simpler is None else simpler

    def _simplify(self, name: str, a: int, b: int = -1, c: int = -1) -> int | None:
        """A simpler node with the same value, or None. Structural zeros drop out here.

        The operands of a sum or a product are sorted, so a zero or a one among them is `a`.
        """
        zero, one = self.zero, self.one
        if name == "add" and a == zero:
            return b
        if name == "multiply":
            if a in (zero, one):
                return zero if a == zero else b
            for factor, other in ((a, b), (b, a)):
                if self.literals.get(factor) == -1:
                    return self.apply("negative", other)
        if name == "subtract" and zero in (a, b):
            return a if b == zero else self.apply("negative", b)
        if name == "divide" and (a == zero or b == one):
            return a
        if name == "negative" and self.steps[a].name == "negative":
            return self.steps[a].operands[0]
        if name == "select":
            if b == c or a in self.literals:
                return b if self.literals.get(a, 1) else c
            if (b, c) == (one, zero) and self.steps[a].name in COMPARISONS:
                return a
        return None

    def is_finite(self, node: int) -> int:
        """A node that tests x - x == 0, which is false for infinity and NaN."""
        return self.apply("equal", self.apply("subtract", node, node), self.zero)

    def under_squared_root(self, node: int) -> int | None:
        """The node a, if this node is √a·√a, and else None.

        Differentiating a in its place keeps a squared norm smooth at zero.
        """
        name, operands, _ = self.steps[node]
        if name != "multiply" or operands[0] != operands[1]:
            return None
        root = self.steps[operands[0]]
        return root.operands[0] if root.name == "sqrt" else None

    def ancestors(self, node: int, skip: Callable[[int], bool]) -> Iterator[int]:
        """Yield the node and all that it depends on, operands first.

        The search stops at a node for which `skip` is true. The caller must make it true for each
        node that is yielded, or a shared node comes again.
        """
        path = [] if skip(node) else [node]
        while path:
            for operand in self.steps[path[-1]].operands:
                if not skip(operand):
                    path.append(operand)
                    break
            else:
                yield path.pop()

    def program(self, *levels: Sequence[int]) -> Program:
        """The program of the steps that these results need. Each argument is one level's nodes."""
        position: dict[int, int] = {}
        steps: list[Operation] = []
        ends, position_of = [], position.__getitem__
        for level in levels:
            for result in level:
                for node in self.ancestors(result, position.__contains__):
                    name, operands, data = self.steps[node]
                    position[node] = len(steps)
                    steps.append(Operation(name, tuple(map(position_of, operands)), data))
            ends.append(len(steps))
        results = tuple(tuple(position[node] for node in level) for level in levels)
        return Program(tuple(steps), results, tuple(ends))

    def load(self, steps: Iterable[Operation]) -> list[int]:
        """Copy a program's steps into this graph, and return their nodes."""
        nodes: list[int] = []
        for name, operands, data in steps:
            nodes.append(self.insert(Operation(name, tuple(nodes[k] for k in operands), data)))
        return nodes

    def variables_of(self, node: int) -> list[int]:
        """The positions of the variables that the node depends on."""
        bits, found = self.reach[node], []
        while bits:
            found.append((bits & -bits).bit_length() - 1)  # the lowest one
            bits &= bits - 1
        return found


def replay(graph: Graph, program: Program, inputs: Mapping[str, Sequence[int]]) -> list[int]:
    """Copy a program into a graph with its inputs substituted, and return the node of each step.

    `inputs` maps a kind of input, such as "variable", to the nodes that replace those inputs.
    """
    nodes: list[int] = []
    for name, operands, data in program.steps:
        arguments = tuple(nodes[k] for k in operands)
        if name in inputs:
            nodes.append(inputs[name][data])
        elif name in RULES:
            nodes.append(graph.apply(name, *arguments))
        else:
            nodes.append(graph.insert(Operation(name, arguments, data)))
    return nodes


def evaluate_step(step: Operation, operands: Sequence[float | np.ndarray]) -> Any:
    """The value of a step that is not an input, on floats or on arrays of them."""
    if step.name == "literal":
        return np.float64(float.fromhex(step.data))
    if step.name == "pick":
        index = np.fmin(np.fmax(operands[0], 0), len(step.data) - 1)  # NaN becomes 0
        return np.take(step.data, index.astype(int))
    if step.name == "root":
        return step.data.evaluate(operands)
    result = RULES[step.name].evaluate(*operands)
    return result.astype(float) if step.name in COMPARISONS else result


def _evaluator(step: Operation) -> Callable[..., Any]:
    """`evaluate_step` for one step, with as much as possible decided beforehand."""
    if step.name == "literal":
        value = evaluate_step(step, ())
        return lambda: value
    if step.name in RULES and step.name not in COMPARISONS:
        return RULES[step.name].evaluate
    return lambda *operands: evaluate_step(step, operands)
