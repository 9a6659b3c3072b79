"""The corners of a model, on which Newton's method cannot rest, and a smooth form of each.

**A fold** is where a function y changes its slope by Δ as an argument s passes a knot k: that of
abs, min, max, clip, a linear table, or an `if` whose two sides meet. Two variables are added,

    s − k = s⁺ − s⁻,    s⁺ ≥ 0,    s⁻ ≥ 0,    and y becomes    y + Δ·(s⁺ − max(s − k, 0)),

in which the two changes of slope cancel. So |s| becomes s⁺ + s⁻. That is exact where s⁺·s⁻ = 0,
which holds by itself if the Hamiltonian is convex across the fold, as it is wherever an optimum
rests there. The cost ρ·s⁺·s⁻ enforces it elsewhere, and is zero at the solution (the exact penalty
of Leyffer, López-Calva and Nocedal, SIAM J. Optim. 17, 2006).

**A norm** √Σ aᵢ² is not smooth at zero. It becomes a magnitude n ≥ 0, with a direction d:

    aᵢ = n·dᵢ,    d·d = 1.

Where each aᵢ is a control, n·dᵢ takes that control's place. This is always exact.

**An angle** θ = arccos c has an infinite slope at c = 1, and is NaN just past it. But θ² is analytic
in c, and is taken from its series. A constraint a·θ ≤ b becomes (a²θ² + b²) / 2b ≤ b, which has
the same value and gradient on its limit, and so the same multiplier. In any other use, under a
small angle θ₀, θ becomes

    θ²·(3 − θ²/θ₀²) / 2θ₀,

which meets it smoothly at θ₀. That is exact unless the angle is smaller where it matters.

`revision.py` checks that the solution is exact, and if not, raises ρ and lowers θ₀.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import or_
from typing import NamedTuple, TypeAlias

import numpy as np

from frpm.autodiff.differentiate import differentiate
from frpm.autodiff.graph import replay
from frpm.autodiff.rules import JUMPING, Scalar, apply, select
from frpm.autodiff.tracing.tracer import Tracer
from frpm.equivalents.graphs import ORDERINGS, GraphCopy, ModelGraph

NEAR = 1e-2  # of what its argument may move: a point this near to a corner may be held there
FARTHER = 5.0  # times that. States rest on a fold if half the nodes so near it are `NEAR` it
ON = 1e-3  # likewise: one node this near may be what stops a solver, though the states only pass
MAX_FOLDS = 12  # that one look at a phase, or at the ends, may add: those with the most nodes
PROBE = 1e-5  # of what an argument may move: the step that tells a jump or a corner from a curve
NOISE = 1e-12  # of a value: a smaller difference may be rounding
PROBED_POINTS = 3
SMALL_ANGLE = 1e-2  # θ₀ at first, in radians
# θ² = Σ aₖ·(1 − c)ᵏ. Under this value of 1 − c, the five terms are exact to rounding.
SERIES_RANGE = 1e-2
ANGLE_SQUARED = (2.0, 1 / 3, 4 / 45, 1 / 35, 16 / 1575, 8 / 2079)


class Added(NamedTuple):
    """A variable that a corner adds: a control in a phase, or a free parameter at the ends."""

    name: str
    size: int
    lower: float
    scale: float = math.nan  # NaN leaves it to be chosen


@dataclass(frozen=True)
class Fold:
    """`nodes` are the first after the branch that are continuous, and `size` is that of s."""

    argument: int
    knot: int | float  # a node, or a number
    nodes: tuple[int, ...] = field(compare=False)
    size: float = field(compare=False)

    def added(self, graph: ModelGraph) -> list[Added]:
        label = graph.label([self.argument])
        return [Added(f"{label} {side} a corner", 1, 0.0, self.size) for side in ("above", "below")]

    def distance(self, values: np.ndarray) -> np.ndarray:
        """s − k, from the values of the graph's nodes."""
        return values[self.argument] - (values[k] if isinstance(k := self.knot, int) else k)

    def exact(self, values: np.ndarray) -> np.ndarray:
        """The added variables, by point."""
        return np.fmax(self.distance(values)[:, None] * [1, -1], 0.0)

    def conditions(self, copy: GraphCopy, added: Sequence[Scalar]) -> list[Scalar]:
        """What must equal zero."""
        return [self._distance(copy) - added[0] + added[1]]

    def penalty(self, added: Sequence[Scalar]) -> Scalar:
        return added[0] * added[1] / self.size**2

    def smooth(self, copy: GraphCopy, node: int, added: Sequence[Scalar]) -> Scalar:
        """The new form of one of `nodes`."""
        tape, distance = copy.tape, self._distance(copy)
        (below, slope, is_alone), (_, steeper, _) = (self._side(copy, node, s) for s in (-1, 1))
        change = Tracer(tape, tape.apply("subtract", steeper, slope))
        if is_alone and {slope, steeper} <= tape.literals.keys():  # two straight lines
            return Tracer(tape, below) + change * added[0]
        beyond = select(distance < 0, 0.0, distance)
        return Tracer(tape, copy.nodes[node]) + change * (added[0] - beyond)

    def _knot(self, copy: GraphCopy) -> int:
        return copy.nodes[k] if isinstance(k := self.knot, int) else copy.tape.literal(k)

    def _distance(self, copy: GraphCopy) -> Tracer:
        tape = copy.tape
        return Tracer(tape, tape.apply("subtract", copy.nodes[self.argument], self._knot(copy)))

    def _side(self, copy: GraphCopy, node: int, side: int) -> tuple[int, int, bool]:
        """The piece of y on one side, its slope ∂y/∂s at the knot, and whether y has no others."""
        tape, knot, count = copy.tape, self._knot(copy), max(copy.tape.reach).bit_length()
        beside = knot
        if not isinstance(self.knot, int):
            beside = tape.literal(math.nextafter(self.knot, side * math.inf))
        piece, is_alone = {self.argument: tape.input("variable", count)}, True
        for k in range(self.argument + 1, node + 1):
            name, operands, _ = copy.source.steps[k]
            if k == self.knot and isinstance(self.knot, int) or piece.keys().isdisjoint(operands):
                continue
            new = [piece.get(j, copy.nodes[j]) for j in operands]
            if name in ORDERINGS and self.argument in operands and k not in copy.held:
                position = operands.index(self.argument)
                if copy.nodes[operands[1 - position]] == knot:
                    piece[k] = tape.literal((side < 0) == (position == 0))
                    continue
                new[position] = beside
            piece[k] = copy.of(k, new)
        for k in copy.source.ancestors(node, (seen := set[int]()).__contains__):
            seen.add(k)
            name, operands, _ = copy.source.steps[k]
            if k in piece and name in JUMPING and knot not in (copy.nodes[j] for j in operands):
                is_alone = False
        derivatives = differentiate(tape.program([piece[node]]), second=False)
        inputs = [tape.input("variable", j) for j in range(count)]
        along, at_the_knot = (
            replay(tape, derivatives.program, {"variable": [*inputs, s]})
            for s in (copy.nodes[self.argument], knot)
        )
        (value,), entries, _ = derivatives.program.levels
        slopes = (at_the_knot[e] for e, j in zip(entries, derivatives.jacobian_pattern[1]) if j == count)
        return along[value], next(slopes, tape.zero), is_alone


@dataclass(frozen=True)
class Norm:
    """`terms` are the aᵢ, each a node and its factor. `controls` are they, if d replaces them."""

    node: int
    terms: tuple[tuple[int, float], ...]
    controls: tuple[int, ...] = field(default=(), compare=False)

    @property
    def nodes(self) -> tuple[int, ...]:
        return (self.node,)

    def added(self, graph: ModelGraph) -> list[Added]:
        label = graph.label(self.nodes)
        direction = Added(f"direction of {label}", len(self.terms), -math.inf, 1.0)
        return [Added(f"norm of {label}", 1, 0.0), direction]

    @np.errstate(all="ignore")
    def exact(self, values: np.ndarray) -> np.ndarray:
        terms = np.column_stack([factor * values[node] for node, factor in self.terms])
        norm = np.linalg.norm(terms, axis=1, keepdims=True)
        return np.hstack([norm, np.where(norm > 0, terms / norm, len(self.terms) ** -0.5)])

    def replacements(self, added: Sequence[Scalar]) -> dict[int, Scalar]:
        """What takes the place of each of `controls`."""
        pairs = zip(self.controls, self.terms, added[1:])
        return {j: added[0] * direction / factor for j, (_, factor), direction in pairs}

    def conditions(self, copy: GraphCopy, added: Sequence[Scalar]) -> list[Scalar]:
        found = [sum(direction * direction for direction in added[1:]) - 1]
        for (node, factor), direction in () if self.controls else zip(self.terms, added[1:]):
            found.append(factor * Tracer(copy.tape, copy.nodes[node]) - added[0] * direction)
        return found

    def smooth(self, copy: GraphCopy, node: int, added: Sequence[Scalar]) -> Scalar:
        return added[0]


@dataclass(frozen=True)
class Angle:
    """`nodes` are the arccos, and the products that have it twice for a factor."""

    node: int
    nodes: tuple[int, ...] = field(compare=False)
    small: float = field(default=SMALL_ANGLE, compare=False)  # θ₀

    def added(self, graph: ModelGraph) -> list[Added]:
        return []

    def exact(self, values: np.ndarray) -> np.ndarray:
        return np.empty((values.shape[1], 0))

    def conditions(self, copy: GraphCopy, added: Sequence[Scalar]) -> list[Scalar]:
        return []

    def smooth(self, copy: GraphCopy, node: int, added: Sequence[Scalar]) -> Scalar:
        angle, square = self._angle_and_square(copy)
        if node != self.node:
            others = Counter(_factors(copy.source, node)) - Counter({self.node: 2})
            return math.prod((Tracer(copy.tape, copy.nodes[k]) for k in others.elements()), start=square)
        share = square / self.small**2
        rounded = self.small / 2 * share * (3 - select(share < 0, 0.0, share))
        return select(share < 1, rounded, angle)

    def squared_limits(self, copy: GraphCopy) -> dict[int, Scalar]:
        """By the number of a result, the new form of each constraint that is linear in the angle."""
        graph, tape, found = copy.source, copy.tape, {}
        at = [graph.values(graph.samples, {self.node: angle})[graph.results] for angle in (0, 1, 2)]
        for k, limits in graph.limits.items():
            offset, slope = at[0][k], at[1][k] - at[0][k]
            is_linear = np.allclose(at[2][k] - at[1][k], slope, rtol=1e-9, atol=0) and slope.all()
            # A limit that asks for an angle above zero is either the only one, or has no square.
            sides = [(limit - offset) * slope > 0 for limit in dict.fromkeys(limits) if math.isfinite(limit)]
            binding = [limit for limit, side in zip(filter(math.isfinite, dict.fromkeys(limits)), sides) if side.all()]
            if is_linear and len(binding) == 1:
                without, with_one = (
                    Tracer(tape, copy.varied(graph.results[k], self.node, angle)) for angle in (tape.zero, tape.one)
                )
                a, b = with_one - without, binding[0] - without
                square = (a * a * self._angle_and_square(copy)[1] + b * b) / (2 * b)
                found[k] = square + without
        return found

    def _angle_and_square(self, copy: GraphCopy) -> tuple[Scalar, Scalar]:
        graph = copy.source
        cosine = Tracer(copy.tape, copy.nodes[_unclipped(graph, graph.steps[self.node].operands[0])])
        angle, versine = apply("arccos", cosine), 1 - cosine
        series: Scalar = 0.0
        for coefficient in reversed(ANGLE_SQUARED):
            series = (series + coefficient) * versine
        series = select(versine < 0, versine * (2 + versine / (3 - versine)), series)  # no angle
        return angle, select(versine < SERIES_RANGE, series, angle * angle)


Corner: TypeAlias = Fold | Norm | Angle


def _unclipped(graph: ModelGraph, node: int) -> int:
    """A cosine without the clip to ±1 that guards its arccos."""
    name, operands, _ = graph.steps[node]
    kept = [k for k in operands[1:] if abs(graph.literals.get(k, 0.0)) != 1]
    is_a_clip = name == "select" and len(kept) == 1 and kept[0] in graph.steps[operands[0]].operands
    return _unclipped(graph, kept[0]) if is_a_clip else node


def _factors(graph: ModelGraph, node: int, depth: int = 3) -> list[int]:
    """Those of a product, as far as so many multiplications below it."""
    name, operands, _ = graph.steps[node]
    if name != "multiply" or not depth:
        return [node]
    return [factor for k in operands for factor in _factors(graph, k, depth - 1)]


def _terms(graph: ModelGraph, node: int) -> list[tuple[int, float]] | None:
    """If the node is a weighted sum of squares: each one's root, as a node and a factor."""
    name, operands, _ = graph.steps[node]
    if name == "add":
        first, second = (_terms(graph, k) for k in operands)
        return first + second if first and second else None
    for depth in (1, 2, 3) if name == "multiply" else ():
        factors = _factors(graph, node, depth)
        weight = math.prod(graph.literals.get(k, 1.0) for k in factors)
        rest = [k for k in factors if k not in graph.literals]
        if weight > 0 and len(rest) == 2 and rest[0] == rest[1] and graph.reach[rest[0]]:
            return [(rest[0], math.sqrt(weight))]
    return None


def norms_in(graph: ModelGraph) -> Iterator[Norm]:
    for node in graph.named("sqrt"):
        if len(terms := _terms(graph, graph.steps[node].operands[0]) or ()) > 1:
            yield Norm(node, tuple(terms))


def angles_in(graph: ModelGraph) -> Iterator[Angle]:
    for node in graph.named("arccos"):
        products = [k for k in graph.downstream(node) if _factors(graph, k).count(node) == 2]
        yield Angle(node, (node, *sorted(products)))


class Irregular(NamedTuple):
    """By node, whether it jumps, and whether it only changes its slope, as an argument passes."""

    jumps: np.ndarray
    bends: np.ndarray


@np.errstate(all="ignore")
def irregular(graph: ModelGraph, points: np.ndarray, centres: dict[int, np.ndarray], steps: dict[int, float]) -> Irregular:
    """Set some nodes to their `centres`, by point, and move them by their `steps` to either side.

    A jump, or a change of slope, is as large over a tenth of the step as over all of it.
    """
    offsets = np.outer([1.0, 0.1], [-2, -1, 1, 2])
    overrides = {
        node: (centre[:, None] + offsets.ravel() * steps.get(node, 0.0)).ravel()
        for node, centre in centres.items()
    }
    values = graph.values(points.repeat(offsets.size, axis=0), overrides)
    values = values.reshape(len(values), len(points), *offsets.shape)
    noise = NOISE * np.abs(values).max(axis=(2, 3))
    wide, narrow = np.abs(values @ [0, -1, 1, 0]).transpose(2, 0, 1)
    jumps = ((narrow > wide / 2) & (narrow > noise)).any(axis=1)
    wide, narrow = np.abs(values @ [1, -1, -1, 1]).transpose(2, 0, 1)
    return Irregular(jumps, ((narrow > wide / 20) & (narrow > noise)).any(axis=1) & ~jumps)


def bent_results(graph: ModelGraph, norm: Norm, points: np.ndarray, size: float) -> np.ndarray:
    """The numbers of the results that have a corner where this norm is zero, as v·|v| has not."""
    centres = {node: np.zeros(len(points)) for node, _ in norm.terms}
    found = irregular(graph, points, centres, dict.fromkeys(centres, PROBE * size))
    return np.flatnonzero(found.bends[graph.results])


def corners_met(
    graph: ModelGraph, points: np.ndarray, scale: np.ndarray, known: Collection[Corner]
) -> list[Corner]:
    """The corners that may hold a solver at these points: a phase's nodes, or the ends' one.

    Those of controls count wherever they are reached, and those of states if the nodes rest there.
    """
    values, random = graph.values(points), np.random.default_rng(0)
    probed = points[np.linspace(0, len(points) - 1, 2 * PROBED_POINTS + 1).astype(int)]
    moves = NEAR * scale * random.choice([-1, 1], probed.shape) * random.uniform(0.5, 1, probed.shape)
    with np.errstate(all="ignore"):
        changes = np.nan_to_num(graph.values(probed + moves) - graph.values(probed)) / NEAR

    def nodes_held(distance: np.ndarray, size: float, reads: int) -> int:
        near, farther = ((np.abs(distance) <= n * NEAR * size).sum() for n in (1, FARTHER))
        if reads & graph.choices:
            return int(near + (distance.min() < 0 < distance.max()))
        is_on = np.abs(distance).min() <= ON * size
        return int(near * (is_on or (near > 1 and 2 * near >= farther)))

    def nearest(distance: np.ndarray) -> np.ndarray:
        return np.argsort(np.abs(distance))[:PROBED_POINTS]

    found: list[Corner] = []
    for angle in angles_in(graph):
        if angle not in known and not (values[angle.node] > FARTHER * SMALL_ANGLE).all():
            found.append(angle)
    for norm in norms_in(graph):
        size = float(np.median(np.abs(changes[[k for k, _ in norm.terms]]).max(axis=0)))
        if norm not in known and nodes_held(values[norm.node], size, graph.reach[norm.node]):
            if len(bent_results(graph, norm, points[nearest(values[norm.node])], size)):
                found.append(norm)
    held = []
    for argument, knot in _knots(graph):
        fold, both = Fold(argument, knot, (), 1.0), [argument, *[knot] * isinstance(knot, int)]
        distance, reads = fold.distance(values), reduce(or_, (graph.reach[k] for k in both))
        # What its scales let the argument move, unless its own range and the knot are far less.
        size = float(np.median(np.abs(np.subtract.reduce(changes[both]))))
        if not isinstance(knot, int):
            size = min(size, max(np.ptp(distance), abs(knot) or NEAR * size))
        if size > 0 and fold not in known and reads & ~graph.time:
            held.append((nodes_held(distance, size, reads), fold, size))
    folds: list[Corner] = []
    for count, fold, size in sorted(held, key=lambda entry: -entry[0]):
        if count and len(folds) < MAX_FOLDS:
            chosen = nearest(fold.distance(values))
            if nodes := _first_continuous(graph, fold, points[chosen], values[:, chosen], size):
                folds.append(Fold(fold.argument, fold.knot, nodes, size))
    return found + folds


def _knots(graph: ModelGraph) -> dict[tuple[int, int | float], None]:
    """Each argument and knot at which the graph branches, in order."""
    found: dict[tuple[int, int | float], None] = {}
    for node in graph.named(*ORDERINGS):
        argument, knot = graph.argument_and_threshold(node)
        assert knot is not None
        if graph.steps[knot].name == "pick":  # a table's search for its piece
            table = np.asarray(graph.steps[knot].data, dtype=float)
            found |= dict.fromkeys((argument, value) for value in table.tolist())
        elif knot in graph.literals:
            found[argument, graph.literals[knot]] = None
        elif graph.steps[knot].name != "select" or knot not in graph.downstream(argument):
            found[argument, knot] = None
    return found


def _first_continuous(
    graph: ModelGraph, fold: Fold, points: np.ndarray, values: np.ndarray, size: float
) -> tuple[int, ...]:
    """The nodes in which the fold first shows. There are none if the results jump, or are smooth."""
    knots = values[fold.argument] - fold.distance(values)
    centres = {fold.argument: knots} | ({fold.knot: knots} if isinstance(fold.knot, int) else {})
    jumps, bends = irregular(graph, points, centres, {fold.argument: PROBE * size})
    if jumps[graph.results].any() or not bends[graph.results].any():
        return ()
    return tuple(k for k in np.flatnonzero(bends).tolist() if jumps[[*graph.steps[k].operands]].any())
