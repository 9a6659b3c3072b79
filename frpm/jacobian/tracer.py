"""Tracing numbers: they record what a function does to them, and follow forced branches."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from frpm.jacobian.graph import Graph, Step, evaluate_step
from frpm.jacobian.number import Number
from frpm.jacobian.rules import TracingError

MOST_BRANCHES_ON_A_PATH = 200


class Tape(Graph):
    """A graph being recorded, with the branches taken on the present path."""

    def __init__(self) -> None:
        super().__init__()
        self.known: dict[int, Any] = {}  # values of the inputs that have one, and what follows
        self.follows_values = False
        self.forced: Sequence[bool] = ()
        self.taken: dict[int, bool] = {}

    def inputs(self, kind: str, count: int, values: Any = None) -> list["Tracer"]:
        nodes = [self.input(kind, position) for position in range(count)]
        if values is not None:
            self.known.update(zip(nodes, np.asarray(values, dtype=float)))
        return [Tracer(self, node) for node in nodes]

    def node_of(self, value: Any) -> int:
        if not isinstance(value, Tracer):
            return self.literal(value)
        if value.tape is not self:
            raise TracingError("the function kept a variable from an earlier call")
        return value.node

    def value_of(self, node: int) -> float:
        for ancestor in self.ancestors(node, self.known.__contains__):
            step = self.steps[ancestor]
            if step.name == "variable":
                raise TracingError("a variable was used as a whole number or an index")
            self.known[ancestor] = evaluate_step(step, [self.known[k] for k in step.operands])
        return float(self.known[node])

    def decide(self, condition: int) -> bool:
        """The outcome of a branch: as before on this path, else as forced, else true."""
        if self.follows_values or condition in self.literals:
            return self.value_of(condition) != 0
        name, operands, _ = self.steps[condition]
        if name == "less_equal":
            opposite = self.apply("less", *reversed(operands))
            if opposite in self.taken:
                return not self.taken[opposite]
        if condition not in self.taken:
            count = len(self.taken)
            if count >= MOST_BRANCHES_ON_A_PATH:
                raise TracingError("a loop's length depends on a variable")
            self.taken[condition] = self.forced[count] if count < len(self.forced) else True
        return self.taken[condition]

    def start_path(self, forced: Sequence[bool]) -> Mapping[int, bool]:
        self.forced, self.taken = forced, {}
        return self.taken


class Tracer(Number):
    __slots__ = ("node", "tape")

    def __init__(self, tape: Tape, node: int) -> None:
        self.tape, self.node = tape, node

    def _apply(self, name: str, operands: Sequence[Any]) -> "Tracer":
        return Tracer(self.tape, self.tape.apply(name, *map(self.tape.node_of, operands)))

    def _pick(self, table: tuple[float, ...]) -> "Tracer":
        return Tracer(self.tape, self.tape.insert(Step("pick", (self.node,), table)))

    def __bool__(self) -> bool:
        return self.tape.decide(self.node)

    def __index__(self) -> int:
        # A constant may count a loop: each solve traces anew, so a new value is seen.
        return int(self.tape.value_of(self.node))

    def __format__(self, specification: str) -> str:
        return repr(self)

    def __repr__(self) -> str:
        return "<traced number>"

    def __deepcopy__(self, memo: Any) -> "Tracer":
        return self

    @property
    def real(self) -> "Tracer":
        return self
