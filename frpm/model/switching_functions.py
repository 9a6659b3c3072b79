"""The conditions by which a traced model chooses a branch.

Each `if`, `abs`, `min`, `max`, rounding and table look-up of the user's code leaves a comparison or
a rounding in the graph. The model can be nonsmooth where one of these changes its value: for a
comparison a < b, at a zero of the switching function g(t, x, u, p) = a - b.
`integration/events.py` locates those points.
"""

from typing import NamedTuple

from frpm.autodiff.graph import Graph, Program
from frpm.autodiff.rules import SWITCHING


class SwitchingFunction(NamedTuple):
    node: int  # in the graph of its `SwitchingFunctions`
    reads: int  # bit k is set if it depends on variable k of the model's point


class SwitchingFunctions:
    """The branch conditions of a program, each listed once with the variables that it reads.

    The programs that the methods return give the *branch* of each chosen condition: 0 or 1 for a
    comparison, and a whole number for a rounding. So an event is a change in a result.
    """

    def __init__(self, program: Program) -> None:
        self._graph = graph = Graph()
        self.functions = tuple(
            SwitchingFunction(node, graph.reach[node])
            for node in graph.load(program.steps)
            if graph.steps[node].name in SWITCHING
        )

    def reading_any_of(self, variables: int) -> Program:
        """Those that read at least one of the variables whose bits are set."""
        return self._graph.program([g.node for g in self.functions if g.reads & variables])

    def of_time_alone(self, time: int) -> Program:
        """Those that read t, which is variable number `time`, and no state or control.

        The states and controls come before t in a point. The parameters, after it, may be read.
        """
        up_to_time = (2 << time) - 1
        chosen = [g.node for g in self.functions if g.reads & up_to_time == 1 << time]
        return self._graph.program(chosen)
