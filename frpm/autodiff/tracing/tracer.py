"""Traced numbers, and the tape that records their operations and decides their branches."""

import itertools
import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from frpm.autodiff.graph import Graph, Operation, evaluate_step
from frpm.autodiff.operators import OverloadedNumber
from frpm.autodiff.rules import COMPARISONS, RULES, Scalar, TracingError, refuse_complex

# The most paths through one function. Each costs a run, and n independent `if`s make 2ⁿ.
MAX_PATHS = 512
# More branches than this on one path are taken for a loop whose length depends on a variable.
MAX_BRANCHES_ON_A_PATH = 200
# The most values that a traced index into a list may take. Each is a path.
MAX_INDEX_VALUES = 100
AS_AN_INDEX = "a variable was used as a whole number or an index (np.searchsorted can give one)"


class Tape(Graph):
    """A graph that is being recorded, with the branches taken on the present path.

    Attributes:
        known: The values of the inputs that were given one, and of nodes evaluated from them.
        fixed_constants: The positions of the constants whose values were used, and so are built in.
        follows_values: Whether those values decide every branch, so that one path is traced.
        follows_constants: Whether they decide the branches that depend on no variable.
        paths: How many paths have been found.
        forced: The outcomes that the present path must give its first branches.
        taken: The outcome of each condition that the path has met, in order.
        ranges: For a node that the path has compared with literals, the interval that it lies in.
        depth: Above 0 if its function is traced within another one (`nested.py`).
        root_partials: The nodes of the partial derivatives that the unknowns of a root share.
    """

    def __init__(self) -> None:
        super().__init__()
        self.known: dict[int, float] = {}
        self.fixed_constants: set[int] = set()
        self.follows_values = False
        self.follows_constants = False
        self.paths = 1
        self.forced: Sequence[bool] = ()
        self.taken: dict[int, bool] = {}
        self.ranges: dict[int, tuple[float, float]] = {}
        self.depth = 0
        self.root_partials: dict[Hashable, dict[int, list[int]]] = {}

    def inputs(self, kind: str, count: int, values: ArrayLike | None = None) -> list["Tracer"]:
        """Traced numbers for the first `count` inputs of a kind, such as "variable"."""
        nodes = [self.input(kind, position) for position in range(count)]
        if values is not None:
            self.known.update(zip(nodes, np.asarray(values, dtype=float)))
        return [Tracer(self, node) for node in nodes]

    def node_of(self, value: Any) -> int:
        """The node of a traced number of this tape, or a literal for a plain number."""
        if not isinstance(value, Tracer):
            refuse_complex(value)
            return self.literal(value)
        if value.tape is not self:
            raise TracingError("the function kept a variable from an earlier call")
        return value.node

    def partial(self, node: int, position: int) -> int:
        """The node of a step's partial derivative with respect to one of its operands."""
        name, operands, data = self.steps[node]
        if name == "root":
            return data.partial(self, operands, position)
        numbers = [
            np.float64(self.literals[k]) if k in self.literals else Tracer(self, k)
            for k in (node, *operands)
        ]
        with np.errstate(all="ignore"):
            return self.node_of(RULES[name].partials[position](*numbers))

    def value_of(self, node: int) -> float:
        """Evaluate a node from the inputs whose values are known."""
        for ancestor in self.ancestors(node, self.known.__contains__):
            step = self.steps[ancestor]
            if step.name == "variable":
                raise TracingError(AS_AN_INDEX)
            self.known[ancestor] = evaluate_step(step, [self.known[k] for k in step.operands])
            self._note_constants(step.operands)
        self._note_constants([node])
        return float(self.known[node])

    def _note_constants(self, used: Sequence[int]) -> None:
        steps = (self.steps[node] for node in used)
        self.fixed_constants.update(step.data for step in steps if step.name == "constant")

    def decide(self, condition: int) -> bool:
        """The outcome of a branch on `condition`.

        Known values or the path's earlier branches decide it if they can. Otherwise it is a new
        branch, whose outcome is the forced one, or true if none is forced.
        """
        is_constant = self.follows_constants and not self.reach[condition]
        if self.follows_values or is_constant or condition in self.literals:
            return self.value_of(condition) != 0
        if condition in self.taken:
            return self.taken[condition]
        name, operands, _ = self.steps[condition]
        if name not in ("less", "less_equal"):
            return self._branch(condition)
        opposite = self.apply("less" if name == "less_equal" else "less_equal", *operands[::-1])
        if opposite in self.taken:
            return not self.taken[opposite]
        if not any(operand in self.literals for operand in operands):
            return self._branch(condition)
        return self._compare_with_literal(condition)

    def _compare_with_literal(self, condition: int) -> bool:
        """Decide a comparison with a literal, from the node's interval if that settles it.

        So n thresholds on one quantity, as in a layered atmosphere, give n + 1 paths and not 2ⁿ.
        """
        name, (left, right), _ = self.steps[condition]
        true_below = right in self.literals
        node, limit = (left, self.literals[right]) if true_below else (right, self.literals[left])
        if (name == "less_equal") == true_below:  # the limit itself belongs to the lower side
            limit = math.nextafter(limit, math.inf)
        low, high = self.ranges.get(node, (-math.inf, math.inf))
        if high < limit or low >= limit:
            return (high < limit) == true_below
        outcome = self._branch(condition)
        is_below = outcome == true_below
        self.ranges[node] = (low, math.nextafter(limit, -math.inf)) if is_below else (limit, high)
        return outcome

    def _branch(self, condition: int) -> bool:
        """Record a new branch on this path, and return its outcome."""
        count = len(self.taken)
        if count >= MAX_BRANCHES_ON_A_PATH:
            raise TracingError("a loop's length depends on a variable")
        if count >= len(self.forced):
            self.paths += 1
            if self.paths > MAX_PATHS:
                raise TracingError(f"the function's branches make more than {MAX_PATHS} paths")
        self.taken[condition] = self.forced[count] if count < len(self.forced) else True
        return self.taken[condition]

    def start_path(self, forced: Sequence[bool]) -> Mapping[int, bool]:
        """Begin a path. The outcomes that it returns are filled in as the function runs."""
        self.forced, self.taken, self.ranges = forced, {}, {}
        return self.taken

    def possible_values(self, node: int) -> set[float]:
        """The values that a node can take, if it is a count, as np.searchsorted gives."""
        name, operands, _ = step = self.steps[node]
        if name == "literal":
            return {self.literals[node]}
        if name in COMPARISONS:
            return {0.0, 1.0}
        if name == "select":
            found = self.possible_values(operands[1]) | self.possible_values(operands[2])
        elif name in ("add", "subtract", "multiply", "negative", "floor"):
            choices = itertools.product(*map(self.possible_values, operands))
            found = {float(evaluate_step(step, choice)) for choice in choices}
        else:
            raise TracingError(AS_AN_INDEX)
        if len(found) > MAX_INDEX_VALUES:
            raise TracingError(f"an index takes more than {MAX_INDEX_VALUES} values")
        return found


@numbers.Real.register
class Tracer(OverloadedNumber):
    """A traced number: a node of a tape. An operation on it adds a node, and `if` a branch."""

    __slots__ = ("node", "tape")

    def __init__(self, tape: Tape, node: int) -> None:
        self.tape, self.node = tape, node

    @property
    def depth(self) -> int:
        return self.tape.depth

    def _apply(self, name: str, operands: Sequence[Scalar]) -> "Tracer":
        tape = innermost_tape(operands) or self.tape
        return Tracer(tape, tape.apply(name, *map(tape.node_of, operands)))

    def _pick(self, table: tuple[float, ...]) -> "Tracer":
        return Tracer(self.tape, self.tape.insert(Operation("pick", (self.node,), table)))

    def __bool__(self) -> bool:
        return self.tape.decide(self.node)

    def __index__(self) -> int:
        # A constant may count a loop: a new value of it is then traced anew.
        if self.tape.follows_values or not self.tape.reach[self.node]:
            return int(self.tape.value_of(self.node))
        # Each comparison below is a branch, so every possible value gets a path.
        *others, last = sorted(self.tape.possible_values(self.node))
        return int(next((value for value in others if self == value), last))

    def __float__(self) -> float:
        """A constant's value, for a library, whose result enters the graph as a literal."""
        if self.tape.reach[self.node]:
            raise TracingError("a variable was passed to code that takes only plain floats")
        return self.tape.value_of(self.node)

    def __format__(self, specification: str) -> str:
        return repr(self)

    def __repr__(self) -> str:
        return "<traced number>"

    def __deepcopy__(self, memo: object) -> "Tracer":
        return self

    @property
    def real(self) -> "Tracer":
        return self


def innermost_tape(values: Sequence[Scalar]) -> Tape | None:
    """The tape that records an operation on these numbers, or None if none of them is traced."""
    found = None
    for value in values:
        if type(value) is Tracer and (found is None or value.tape.depth > found.depth):
            found = value.tape
    return found
