"""Join the graphs of a phase's rates, its law and its event into that of the closed loop.

`closed_loop.py` has the equations. The variables are [y − origin, t], followed by the fields of a
`Setting`. So one graph, and its machine code, serve every flight of a Monte Carlo run.
"""

from collections.abc import Mapping
from typing import NamedTuple

from frpm.autodiff.differentiate import differentiate
from frpm.autodiff.graph import Graph, Program, replay
from frpm.autodiff.rules import SWITCHING
from frpm.integration.held_branches import HeldBranches, held_branches
from frpm.model.phase_model import PhaseModel
from frpm.simulation.controls import Timing

SETTLING = 1e-2  # the time constant τ, as a fraction of the phase


class LoopGraph(NamedTuple):
    rates: Program  # dy/dt
    held: HeldBranches | None  # the same with its branches held, and the event; None if it has none


def loop_graph(
    phase: PhaseModel,
    rates: Program,
    command: Program,
    event: Program | None,
    slewing: list[int],
    direction: float,
    has_known_knots: bool,
) -> LoopGraph:
    """The graph of one phase.

    Args:
        phase: Its model.
        rates, event: The programs of (f, L, g) and of the event, at the phase's point.
        command: That of the law, at the point [x, t, timing, free parameters].
        slewing: The numbers of the controls that are integrated.
        direction: 1 if time runs forward, else −1.
        has_known_knots: Whether the law changes its branch only at times that are known.
    """
    graph, n, m = Graph(), phase.states.size, phase.controls.size
    apply, first_slewing, bounded = graph.apply, len(rates.levels[0]), phase.width - n
    size, free = first_slewing + len(slewing), phase.traced.parameters.free.size
    counts = size, 1, len(Timing._fields), free, bounded, bounded, len(slewing), 1, size
    positions = iter(range(sum(counts)))
    move, t, timing, p, lower, upper, band, length, origin = (
        [graph.input("variable", next(positions)) for _ in range(count)] for count in counts
    )
    y = [apply("add", *pair) for pair in zip(origin, move)]

    def where_less(a: int, b: int, if_less: int, otherwise: int) -> int:
        return apply("select", apply("less", a, b), if_less, otherwise)

    def clipped(value: int, k: int) -> int:
        """Within the bounds of control or rate k, as far as it declares any."""
        variable, component = phase.numeric.components[n + k]
        if variable.limits.lower[component] is not None:
            value = where_less(value, lower[k], lower[k], value)
        if variable.limits.upper[component] is not None:
            value = where_less(upper[k], value, upper[k], value)
        return value

    # To locate a saturation would mean evaluating the law many more times in every step. It is only
    # a kink, which the step control passes at less cost. Known knots need no locating either.
    commanded = _called(graph, command, y[:n] + t + timing + p)
    first_exempt = 0 if has_known_knots else len(graph.steps)
    c = [clipped(value, k) for k, value in enumerate(commanded)]
    exempt = [k for k in range(first_exempt, len(graph.steps)) if graph.steps[k].name in SWITCHING]

    integrated = dict(zip(slewing, y[first_slewing:]))
    u = [integrated.get(k, c[k]) for k in range(m)]
    point = y[:n] + u + [graph.zero] * (bounded - m) + t + p
    results = _called(graph, rates, point)
    speeds = dict(enumerate(results[:n])) | {size: graph.one}  # by variable: of x, and of t
    for j, k in enumerate(slewing):
        gap = apply("multiply", graph.literal(direction), apply("subtract", c[k], u[k]))
        settling = apply("divide", gap, apply("multiply", graph.literal(SETTLING), length[0]))
        rate = clipped(apply("add", _time_derivative(graph, c[k], speeds), settling), m + j)
        rate = where_less(band[j], gap, upper[m + j], rate)
        results.append(where_less(gap, apply("negative", band[j]), lower[m + j], rate))

    whole = graph.program(results + (_called(graph, event, point) if event else []), exempt)
    y_and_t = (2 << size) - 1  # as bits
    held = held_branches(whole, sum(counts), y_and_t, True, event is not None, whole.levels[1])
    return LoopGraph(graph.program(results), held)


def _called(graph: Graph, program: Program, variables: list[int]) -> list[int]:
    """The nodes of a program's results, with these nodes for its variables."""
    nodes = replay(graph, program, {"variable": variables})
    return [nodes[k] for k in program.levels[0]]


def _time_derivative(graph: Graph, node: int, speeds: Mapping[int, int]) -> int:
    """The node of Σ ∂node/∂v · dv/dt, from that of dv/dt for each variable v that moves."""
    derivatives, total = differentiate(graph.program([node]), second=False), graph.zero
    nodes, variables = replay(graph, derivatives.program, {}), derivatives.jacobian_pattern[1]
    for variable, entry in zip(variables.tolist(), derivatives.program.levels[1]):
        term = graph.apply("multiply", nodes[entry], speeds.get(variable, graph.zero))
        total = graph.apply("add", total, term)
    return total
