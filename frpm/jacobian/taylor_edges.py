"""Find where a higher derivative passes through the edge of a root, as that of a norm at zero.

The slope there is infinite, and its product with a flat argument is taken as zero. That serves a
first derivative, but drops terms from the higher ones.
"""

import numpy as np

from frpm.jacobian.graph import Graph, Program
from frpm.jacobian.kernels import interpreted
from frpm.jacobian.rules import STEEP_AT_EDGE
from frpm.jacobian.taylor import CHAIN, LINEAR, STEEP, UNLESS, WHEN, schedule, substitute


def results_at_an_edge(program: Program, point: np.ndarray, order: int) -> list[int]:
    """The positions of the results whose derivatives of this order cannot be trusted."""
    if not any(step.name in STEEP_AT_EDGE for step in program.steps):
        return []
    plan, graph = schedule(program, order), Graph()
    nodes = substitute(graph, plan.steps, [graph.input("variable", k) for k in range(point.size)])
    factors = graph.program([nodes[term.factor] for term in plan.terms] or [graph.zero])
    values = interpreted(factors, np.empty(0))(point.reshape(1, -1))[0]
    live = [
        (term, value)
        for term, value in zip(plan.terms, values)
        if not (value != 0 if term.kind == UNLESS else term.kind in (WHEN, LINEAR) and value == 0)
    ]
    moving = {k for k, step in enumerate(plan.steps) if step.name == "variable"}
    for term, _ in live:
        if term.operand in moving:
            moving.add(term.target)
    live = [(term, value) for term, value in live if term.operand in moving]
    spoiled = {term.target for term, value in live if term.kind == STEEP and not np.isfinite(value)}
    count = 0
    while count < (count := len(spoiled)):  # a factor may come after its target
        for term, _ in live:
            by_factor = term.kind in (CHAIN, STEEP) and term.order > 1 and term.factor in spoiled
            if by_factor or term.operand in spoiled:
                spoiled.add(term.target)
    return [k for k, result in enumerate(plan.results) if result in spoiled]
