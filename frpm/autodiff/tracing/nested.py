"""Trace a function of some unknowns that closes over the numbers of the function around it.

The unknowns get a tape of their own. An operation that involves none of them still goes to the
outer tape, or is done in dual or plain arithmetic. Its result enters the inner tape as a parameter.
"""

import math
from collections.abc import Callable
from itertools import count
from typing import Any, NamedTuple

from frpm.autodiff.arrays import wrap
from frpm.autodiff.graph import Operation, Program
from frpm.autodiff.overrides import objects
from frpm.autodiff.rules import ADNumber, Scalar
from frpm.autodiff.tracing.branches import trace
from frpm.autodiff.tracing.tracer import Tape, Tracer

_DEPTHS = count(1)  # a tape that is begun later lies within those that are still open


class _InnerTape(Tape):
    """A tape whose variables are the unknowns, and then each outer number that it meets."""

    def __init__(self, unknown_count: int) -> None:
        super().__init__()
        self.depth = next(_DEPTHS)
        self.numbers: list[Scalar] = list(self.inputs("variable", unknown_count))
        self._positions: dict[tuple[int, int], int] = {}

    def node_of(self, value: Any) -> int:
        if not isinstance(value, ADNumber) or value.depth >= self.depth:
            return super().node_of(value)
        key = (id(value.tape), value.node) if isinstance(value, Tracer) else (id(value), -1)
        if key not in self._positions:
            self._positions[key] = len(self.numbers)
            self.numbers.append(value)
        return self.input("variable", self._positions[key])


class Closure(NamedTuple):
    """A program whose variables are the unknowns and then `parameters`, and its tape."""

    program: Program
    parameters: list[Scalar]
    tape: Tape


def trace_closure(function: Callable[[Any], object], shape: tuple[int, ...]) -> Closure:
    """Trace all the paths of a function of an array of this shape. Raises `Untraceable`.

    Plain numbers become parameters too. So the program is the same whatever values the function
    closes over, and is compiled only once.
    """
    size = math.prod(shape)
    tape = _InnerTape(size)
    unknowns = objects(tape.numbers).reshape(shape)
    recorded = trace(tape, function, lambda copy: list(objects(copy(wrap(unknowns.copy()))).flat))
    program = tape.program(recorded.nodes)
    steps, parameters = list(program.steps), []
    for k, (name, _, data) in enumerate(steps):
        if name == "variable" and data >= size:
            parameters.append(tape.numbers[data])
        elif name == "literal" and float.fromhex(data) not in (0, 1):
            parameters.append(float.fromhex(data))
        else:
            continue
        steps[k] = Operation("variable", data=size + len(parameters) - 1)
    return Closure(Program(tuple(steps), program.levels, program.ends), parameters, tape)
