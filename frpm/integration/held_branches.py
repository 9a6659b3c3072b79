"""Rewrite a model that branches so that it is smooth between events.

Each comparison of a with b belongs to the *switching surface* g = a - b = 0, and each rounding of a
to the surfaces at which its result steps. The *mode* m of a surface is the branch that is in force:

    comparison    m = sign g            margin h = m·g, or -|g| if m = 0
    floor a       m = floor a           margin h = min(a - m, m + 1 - a)
    rint a        m = rint a            margin h = 1/2 - |a - m|

With the modes *held* as extra variables, the rates F(y, τ, q, m) are smooth, also a little way past
a surface. The modes are right while every margin is positive or zero, and an *event* is where one
turns negative. `event_search.py` locates it, and `saltation.py` carries derivatives across it.

Not every surface needs this. Where the rates are continuous, as in `abs`, `min`, `max` or a spline,
first derivatives are right without an event. Nor does an event that no perturbation can move change
any derivative, nor an exchange of rows within `np.linalg.solve`.
"""

import math
from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import or_

from frpm.autodiff.differentiate import CACHED_MODELS
from frpm.autodiff.graph import Graph, Operation, Program
from frpm.autodiff.rules import COMPARISONS, RULES, SWITCHING
from frpm.tables.seams import is_seam

SUBSTITUTION_DEPTH = 6  # operations, over which two branches are compared on their surface
NOISE = 1e-15  # the rounding error of a g, relative to the magnitudes that cancel in it
# The primitives whose domain has an edge with a finite value: their first operand's range.
DOMAINS = {
    "sqrt": (0.0, math.inf),
    "power": (0.0, math.inf),
    "arcsin": (-1.0, 1.0),
    "arccos": (-1.0, 1.0),
    "arccosh": (1.0, math.inf),
}

# ("compare", a, b) with the nodes a < b, or ("floor", a, zero), or ("rint", a, zero).
_Surface = tuple[str, int, int]


@dataclass(frozen=True, eq=False)
class HeldBranches:
    """The programs of a model with held modes. Their variables are [y, τ, q, m].

    The surfaces are in the order of evaluation, so one depends only on the modes of earlier ones.
    """

    rates: Program  # F. Past the edge of a branch's domain, as of sqrt's, it has the edge's value
    strict_rates: Program  # the same, but NaN there
    guard: Program  # each margin h, each mode as the model would choose it, and each h's noise
    margins: Program  # each h alone
    functions: Program  # each g. For a rounding it is the operand, which has the same gradient
    width: int  # the length of [y, τ, q]
    states: tuple[tuple[int, ...], ...]  # by surface, the entries of y that its g reads
    upstream: tuple[int, ...]  # by surface, a bit for each surface on whose mode its g depends
    is_comparison: tuple[bool, ...]
    is_terminal: bool  # whether the last surface ends the integration

    @property
    def count(self) -> int:
        """The number of surfaces."""
        return len(self.states)


@lru_cache(maxsize=CACHED_MODELS)
def held_branches(
    program: Program,
    width: int,
    perturbed: int,
    corners: bool = False,
    terminal: bool = False,
    exempt: tuple[int, ...] = (),
) -> HeldBranches | None:
    """Hold the branches of dy/dτ = F(y, τ, q) that need it. It returns None if none does.

    Args:
        program: That of F.
        width: The length of [y, τ, q].
        perturbed: Bit k is set if derivatives are taken through variable k.
        corners: Whether to hold the surfaces at which only a derivative of F jumps, too.
        terminal: Whether the program has one more result, at whose zero the integration ends.
        exempt: The steps whose surfaces are held only if another surface reads them.
    """
    if not terminal and SWITCHING.isdisjoint(program.names):
        return None
    graph = Graph()
    nodes = graph.load(program.steps)
    results = [nodes[k] for k in program.levels[0]]
    ending = [("compare", results.pop(), graph.zero)] if terminal else []
    unneeded = {_surface_of(graph.steps[nodes[k]]) for k in exempt}
    nodes, size = sorted(set(nodes)), len(results)

    along_path = (2 << size) - 1  # the bits of y and τ
    bits: dict[_Surface, int] = {}
    for node in nodes:
        if graph.steps[node].name in SWITCHING - {"equal"} and graph.reach[node] & along_path:
            bits.setdefault(_surface_of(graph.steps[node]), 1 << len(bits))
    read = _surfaces_read(graph, nodes, bits, only_jumps=False)
    notable = read if corners else _surfaces_read(graph, nodes, bits, only_jumps=True)
    in_rates = reduce(or_, (notable[node] for node in results), 0)
    in_rates &= ~sum(bits.get(surface, 0) for surface in unneeded)
    needed = sum(bit for s, bit in bits.items() if bit & in_rates and _reach(graph, s) & perturbed)
    # A switching function must be smooth itself, so the surfaces that it reads are held as well.
    for _, a, b in [surface for surface, bit in bits.items() if bit & needed] + ending:
        needed |= read.get(a, 0) | read.get(b, 0)
    held = [surface for surface, bit in bits.items() if bit & needed]
    if not (surfaces := held + ending):
        return None

    modes = [graph.input("variable", width + k) for k in range(len(surfaces))]
    strict, extended = (_hold(graph, nodes, dict(zip(held, modes)), edge) for edge in (False, True))
    functions = [graph.apply("subtract", strict[a], strict[b]) for _, a, b in surfaces]
    margins = [_margin(graph, s[0], g, m) for s, g, m in zip(surfaces, functions, modes)]
    rates = [strict[node] for node in results]
    if not program.names.isdisjoint(DOMAINS):
        # Where the model itself has no value, it must have none here, unless that is past the end.
        is_past = graph.apply("less", margins[-1], graph.zero) if terminal else graph.zero
        rates = [
            graph.apply("select", graph.apply("add", graph.is_finite(n), is_past), extended[n], n)
            for n in results
        ]
    return HeldBranches(
        rates=graph.program(rates),
        strict_rates=graph.program([strict[node] for node in results]),
        guard=graph.program(
            margins + [_own_mode(graph, s) for s in surfaces] + _noise(graph, functions)
        ),
        margins=graph.program(margins),
        functions=graph.program(functions),
        width=width,
        states=tuple(tuple(k for k in range(size) if _reach(graph, s) >> k & 1) for s in surfaces),
        upstream=tuple(graph.reach[g] >> width for g in functions),
        is_comparison=tuple(kind == "compare" for kind, _, _ in surfaces),
        is_terminal=terminal,
    )


def _surface_of(step: Operation) -> _Surface:
    """Comparisons of the same two nodes share a surface, as the three in `np.sign` do."""
    if step.name in COMPARISONS:
        return "compare", min(step.operands), max(step.operands)
    return step.name, step.operands[0], 0  # node 0 of any graph is zero


def _reach(graph: Graph, surface: _Surface) -> int:
    return graph.reach[surface[1]] | graph.reach[surface[2]]


def _surfaces_read(
    graph: Graph, nodes: list[int], bits: dict[_Surface, int], only_jumps: bool
) -> dict[int, int]:
    """By node, the bits of the surfaces that it depends on, or of those at which it may jump."""
    found = dict.fromkeys(_pivots(graph, nodes), 0)
    for node in [node for node in nodes if node not in found]:
        name, operands, _ = step = graph.steps[node]
        if only_jumps and name == "select" and _branches_meet(graph, *operands):
            operands = graph.steps[operands[0]].operands + operands[1:]
        counts = name in SWITCHING and not (only_jumps and is_seam(graph.steps, node))
        own = bits.get(_surface_of(step), 0) if counts else 0
        found[node] = reduce(or_, (found[operand] for operand in operands), own)
    return found


def _pivots(graph: Graph, nodes: list[int]) -> set[int]:
    """The conditions |a| < |b| that exchange a and b, to divide by the larger: partial pivoting."""
    steps, used = graph.steps, set(nodes)

    def magnitude(node: int) -> int:
        is_negative = graph.apply("less", node, graph.zero)
        return graph.apply("select", is_negative, graph.apply("negative", node), node)

    found, divisors = (
        set(),
        {steps[node].operands[1] for node in nodes if steps[node].name == "divide"},
    )
    for node in reversed(nodes):
        if node in divisors and steps[node].name == "select":
            condition, b, a = steps[node].operands
            compares = steps[condition] == Operation("less", (magnitude(a), magnitude(b)))
            if compares and graph.apply("select", condition, a, b) in used:
                found.add(condition)
                divisors.add(a)
    return found


def _branches_meet(graph: Graph, condition: int, if_true: int, if_false: int) -> bool:
    """Whether two branches on a comparison of a with b are one expression once a is set to b."""
    name, operands, _ = graph.steps[condition]
    if name not in ("less", "less_equal"):
        return False
    a, b = operands[::-1] if operands[0] in graph.literals else operands

    def on_surface(node: int, depth: int) -> int:
        name, operands, _ = graph.steps[node]
        if node == a:
            return b
        if not (depth and name in RULES and node > a and node != b):
            return node
        return graph.apply(name, *(on_surface(operand, depth - 1) for operand in operands))

    return on_surface(if_true, SUBSTITUTION_DEPTH) == on_surface(if_false, SUBSTITUTION_DEPTH)


def _hold(
    graph: Graph, nodes: list[int], modes: dict[_Surface, int], extend: bool
) -> dict[int, int]:
    """A copy of each node, with the `modes` in place of their conditions.

    With `extend`, an operand outside its primitive's domain is moved to the edge.
    """
    apply, copies = graph.apply, {graph.zero: graph.zero}
    for node in nodes:
        name, given, data = step = graph.steps[node]
        operands = [copies[operand] for operand in given]
        mode = modes.get(_surface_of(step)) if name in SWITCHING else None
        if mode is not None and name in COMPARISONS:  # a < b is g < 0, and so is m < 0
            sides = (mode, graph.zero) if given[0] <= given[1] else (graph.zero, mode)
            copies[node] = apply(name, *sides)
        elif mode is not None:
            copies[node] = mode
        elif name in RULES:
            if extend and name in DOMAINS:
                lower, upper = map(graph.literal, DOMAINS[name])
                value, a = apply(name, *operands), operands[0]
                edge = apply("select", apply("less", upper, a), upper, lower)
                operands[0] = apply("select", apply("equal", value, value), a, edge)
            copies[node] = apply(name, *operands)
        else:
            copies[node] = graph.insert(Operation(name, tuple(operands), data))
    return copies


def _margin(graph: Graph, kind: str, g: int, mode: int) -> int:
    """h, as in the module's table. It is -∞ if only one of g and the mode is NaN."""
    apply, zero = graph.apply, graph.zero

    def least(a: int, b: int) -> int:
        return apply("select", apply("less", a, b), a, b)

    if kind == "compare":
        on_it = least(g, apply("negative", g))
        margin = apply("select", apply("equal", mode, zero), on_it, apply("multiply", mode, g))
    else:
        below = graph.literal(0.5 if kind == "rint" else 0.0)
        fraction = apply("add", apply("subtract", g, mode), below)
        margin = least(fraction, apply("subtract", graph.one, fraction))
    agree = apply("equal", apply("equal", g, g), apply("equal", mode, mode))
    return apply("select", agree, margin, graph.literal(-math.inf))


def _noise(graph: Graph, functions: list[int]) -> list[int]:
    """For each g, the rounding error that its sums and products may leave in it."""
    apply, sizes = graph.apply, dict[int, int]()
    for g in functions:
        for node in graph.ancestors(g, sizes.__contains__):
            name, operands, _ = graph.steps[node]
            if name in ("add", "subtract", "multiply"):
                combine = "multiply" if name == "multiply" else "add"
                sizes[node] = apply(combine, *(sizes[operand] for operand in operands))
            elif name == "negative":
                sizes[node] = sizes[operands[0]]
            elif name == "select":
                sizes[node] = apply(name, operands[0], sizes[operands[1]], sizes[operands[2]])
            else:
                is_negative = apply("less", node, graph.zero)
                sizes[node] = apply("select", is_negative, apply("negative", node), node)
    return [apply("multiply", graph.literal(NOISE), sizes[g]) for g in functions]


def _own_mode(graph: Graph, surface: _Surface) -> int:
    """The mode that the model's own conditions give."""
    (kind, a, b), apply = surface, graph.apply
    if kind != "compare":
        return apply(kind, a)
    sign = apply("subtract", apply("less", b, a), apply("less", a, b))
    g = apply("subtract", a, b)
    return apply("select", apply("equal", g, g), sign, graph.literal(math.nan))
