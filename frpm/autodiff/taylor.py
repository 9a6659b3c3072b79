"""Truncated Taylor arithmetic on a program: all partial derivatives up to any order.

Every step y = f(a, b) obeys

    dy = f_a·da + f_b·db,

where the partials f_a and f_b come from `rules.RULES` and are themselves steps of the graph. Each
product g·da is a term, with the factor g and the operand a. By Leibniz's rule (`monomials.py`), a
term's derivatives of order d need those of a up to order d, but those of g only up to d - 1. So
this one rule gives every order, and no primitive needs a recurrence of its own.

`schedule` lists the terms. `unrolled` writes them out as nodes of a graph, which can be compiled,
and `taylor_loops.py` runs them over arrays.

A variable is active if derivatives are taken through it, and so is every step that depends on one.
An argument named `active` is a mask with bit j set if variable j is active; -1 stands for all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from frpm.autodiff.differentiate import CACHED_MODELS
from frpm.autodiff.graph import Graph, Program, replay
from frpm.autodiff.kernels import interpreted
from frpm.autodiff.monomials import Monomials
from frpm.autodiff.rules import STEEP_AT_EDGE, has_partials
from frpm.autodiff.tracing.tracer import Tape

# The kinds of term, by what each adds to the series of its target.
LINEAR = 0  # g·da for a factor g that is not active: the operand's series, scaled
CHAIN = 1  # g·da for an active factor: Leibniz's rule
STEEP = 2  # as CHAIN, but nothing where g is not finite and the operand's gradient is zero
WHEN = 3  # da where the factor, a condition, is true
UNLESS = 4  # da where it is false
_CHAINS = (CHAIN, STEEP)


class TaylorTerm(NamedTuple):
    """One term g·da of dy. The target y, the factor g and the operand a are steps of a program."""

    kind: int
    target: int
    factor: int
    operand: int
    order: int  # the highest at which the target is needed


@dataclass(frozen=True, eq=False)
class TaylorSchedule:
    """The work of Taylor arithmetic on a program, whose steps include the factors.

    First evaluate the steps. Then, for each order d in turn, add up the terms with `order` ≥ d.
    """

    program: Program
    terms: tuple[TaylorTerm, ...]
    results: tuple[int, ...]

    def work(self, basis: Monomials) -> int:
        """About how many products one evaluation takes."""
        ends = basis.starts[1:]
        return len(self.program.steps) + sum(
            int(basis.chain.first[ends[t.order]] if t.kind in _CHAINS else ends[t.order])
            for t in self.terms
        )


@lru_cache(maxsize=CACHED_MODELS)
def schedule(program: Program, order: int, active: int = -1) -> TaylorSchedule:
    """List the terms that the derivatives of a program's results need, up to `order`."""
    tape = Tape()
    nodes = tape.load(program.steps)
    results = [nodes[k] for k in program.levels[0]]
    terms: dict[int, list[TaylorTerm]] = {}
    # The results are needed to the full order, their factors to one order less, and so on.
    pending = results
    for degree in range(order, 0, -1):
        factors = []
        stack = list(pending)
        while stack:
            if (node := stack.pop()) not in terms and tape.reach[node] & active:
                terms[node] = _terms_of(tape, node, degree, active)
                stack += [term.operand for term in terms[node]]
                factors += [term.factor for term in terms[node] if term.kind in _CHAINS]
        pending = factors
    listed = [term for node in sorted(terms) for term in terms[node]]
    used = results + [node for t in listed for node in (t.target, t.factor, t.operand)]
    needed = tape.program(used)
    at = dict(zip(used, needed.levels[0]))
    renumbered = (
        TaylorTerm(t.kind, at[t.target], at[t.factor], at[t.operand], t.order) for t in listed
    )
    return TaylorSchedule(needed, tuple(renumbered), needed.levels[0][: len(results)])


def _terms_of(tape: Tape, node: int, order: int, active: int) -> list[TaylorTerm]:
    """The terms of one step: one for each active operand."""
    name, operands, _ = tape.steps[node]
    if name == "select":
        parts = [(WHEN, operands[0], operands[1]), (UNLESS, operands[0], operands[2])]
    elif (square := tape.under_squared_root(node)) is not None:
        parts = [(LINEAR, tape.one, square)]
    elif name == "multiply" and operands[0] == operands[1]:  # d(a²) = 2a·da
        parts = [(CHAIN, tape.apply("add", *operands), operands[0])]
    else:
        parts = []
        for position, operand in enumerate(operands):
            if has_partials(name) and tape.reach[operand] & active:
                factor = tape.partial(node, position)
                if name == "root" and factor == tape.zero:  # as for its guess
                    continue
                kind = STEEP if name in STEEP_AT_EDGE else CHAIN
                parts.append((kind if tape.reach[factor] & active else LINEAR, factor, operand))
    return [
        TaylorTerm(kind, node, factor, operand, order)
        for kind, factor, operand in parts
        if tape.reach[operand] & active
    ]


def unrolled(
    graph: Graph, plan: TaylorSchedule, basis: Monomials, variables: Sequence[Sequence[int]]
) -> list[list[int]]:
    """Write a schedule out in `graph`, and return the nodes of each result's series.

    `variables` holds the nodes of each variable's series.
    """
    values = replay(graph, plan.program, {"variable": [series[0] for series in variables]})
    rows = [
        list(variables[step.data])
        if step.name == "variable"
        else [value] + [graph.zero] * (basis.size - 1)
        for step, value in zip(plan.program.steps, values)
    ]
    first, of_partial, of_operand, weights = (column.tolist() for column in basis.chain)
    apply, zero = graph.apply, graph.zero

    def chain(factor: list[int], operand: list[int], entry: int) -> int:
        total = zero
        for k in range(first[entry], first[entry + 1]):
            weighted = apply("multiply", graph.literal(weights[k]), factor[of_partial[k]])
            total = apply("add", total, apply("multiply", weighted, operand[of_operand[k]]))
        return total

    for degree in range(1, basis.order + 1):
        for term in (term for term in plan.terms if term.order >= degree):
            target, factor, operand = rows[term.target], rows[term.factor], rows[term.operand]
            if term.kind == STEEP:
                condition = _is_dropped(graph, factor[0], operand[1 : basis.count + 1])
            else:
                condition = factor[0]
            for entry in range(*basis.starts[degree : degree + 2]):
                part = chain(factor, operand, entry) if term.kind in _CHAINS else operand[entry]
                if term.kind == LINEAR:
                    part = apply("multiply", factor[0], part)
                elif term.kind != CHAIN:
                    sides = (part, zero) if term.kind == WHEN else (zero, part)
                    part = apply("select", condition, *sides)
                target[entry] = apply("add", target[entry], part)
    return [rows[result] for result in plan.results]


def _is_dropped(graph: Graph, factor: int, gradient: Sequence[int]) -> int:
    """A node that tests whether a STEEP term adds nothing."""
    apply, zero = graph.apply, graph.zero
    dropped = apply("subtract", graph.one, graph.is_finite(factor))
    for entry in gradient:
        dropped = apply("select", apply("equal", entry, zero), dropped, zero)
    return dropped


def at_an_edge(
    program: Program, constants: np.ndarray, points: np.ndarray, order: int, active: int = -1
) -> np.ndarray:
    """Flags, by point and result, of where the derivatives of this order cannot be trusted.

    At an edge of its domain, as at sqrt(0), a primitive's derivative is infinite, and a STEEP term
    takes its product with a zero gradient as zero. That suits a first derivative, but drops terms
    from the higher ones. A result is flagged if such a term contributes to it.
    """
    clear = np.zeros((len(points), len(program.levels[0])), dtype=bool)
    if order < 2 or not any(step.name in STEEP_AT_EDGE for step in program.steps):
        return clear
    plan = schedule(program, order, active)
    of_factors = replace(plan.program, levels=(tuple(term.factor for term in plan.terms),))
    factors = interpreted(of_factors, constants)(points).T
    steep = np.array([term.kind == STEEP for term in plan.terms], dtype=bool)
    if np.isfinite(factors[steep]).all():
        return clear

    # Both by step and point. A term contributes where its operand is active on the branch taken.
    is_active, doubtful = np.zeros((2, len(plan.program.steps), len(points)), dtype=bool)
    is_active[[step.name == "variable" for step in plan.program.steps]] = True
    contributing = []
    for term, factor in zip(plan.terms, factors):
        applies = factor == 0 if term.kind == UNLESS else (factor != 0) | (term.kind in _CHAINS)
        contributes = applies & is_active[term.operand]
        contributing.append(contributes)
        is_active[term.target] |= contributes
        doubtful[term.target] |= contributes & ~np.isfinite(factor) & (term.kind == STEEP)

    # Pass the flags on until no more appear, since a factor may come after its target.
    count = 0
    while doubtful.sum() > count:
        count = int(doubtful.sum())
        for term, contributes in zip(plan.terms, contributing):
            by_factor = doubtful[term.factor] & (term.kind in _CHAINS and term.order > 1)
            doubtful[term.target] |= contributes & (by_factor | doubtful[term.operand])
    return doubtful[list(plan.results)].T
