"""The corners of a model, on which Newton's method cannot rest, and a smooth form of each.

**A fold** is where a function y changes its slope by Δ as an argument s passes a knot k: that of
abs, min, max, clip, a linear table, or an `if` whose two sides meet. Two variables are added,

    s − k = s⁺ − s⁻,    s⁺ ≥ 0,    s⁻ ≥ 0,    and y becomes    y + Δ·(s⁺ − max(s − k, 0)),

in which the two changes of slope cancel. So |s| becomes s⁺ + s⁻. Where that s is a control, s⁺ − s⁻
takes its place, and its bounds become theirs. The form is exact where s⁺·s⁻ = 0, which holds by
itself if the Hamiltonian is convex across the fold, as it is wherever an optimum rests there. The
cost ρ·s⁺·s⁻ enforces it elsewhere, and is zero at the solution (the exact penalty of Leyffer,
López-Calva and Nocedal, SIAM J. Optim. 17, 2006). For a control that is replaced, ρ starts at 0.

**A norm** √Σ aᵢ² is not smooth at zero. It becomes a magnitude n ≥ 0, with a direction d:

    aᵢ = n·dᵢ,    d·d = 1.

Where each aᵢ is a control, n·dᵢ takes that control's place. This is always exact.

**An angle** θ = arccos c has an infinite slope at c = 1, and is NaN past it. But θ² is analytic
in c, and is taken from its series. A constraint a·θ ≤ b becomes (a²θ² + b²) / 2b ≤ b, which has
the same value and gradient on its limit, and so the same multiplier. In any other use, under a
small angle θ₀, θ becomes

    (θ² + θ₀²) / 2θ₀,

which meets it smoothly at θ₀. That is exact unless the angle is smaller where it matters.

`exactness.py` checks each solution. If it is inexact, `revision.py` raises ρ and lowers θ₀.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from frpm.autodiff.differentiate import differentiate
from frpm.autodiff.graph import replay
from frpm.autodiff.rules import SWITCHING, Scalar, apply, select
from frpm.autodiff.tracing.tracer import Tracer
from frpm.equivalents.graphs import ORDERINGS, GraphCopy, ModelGraph

SMALL_ANGLE = 1e-2  # θ₀ at first, in radians
# θ² = Σ aₖ·(1 − c)ᵏ. Under this value of 1 − c, the six terms are exact to rounding.
SERIES_RANGE = 1e-2
ANGLE_SQUARED = (2.0, 1 / 3, 4 / 45, 1 / 35, 16 / 1575, 8 / 2079)


class Added(NamedTuple):
    """A variable that a corner adds: a control in a phase, or a free parameter at the ends."""

    name: str
    size: int
    lower: float
    scale: float = math.nan  # NaN leaves it to be chosen
    upper: float = math.inf


@dataclass(frozen=True, eq=False)
class Fold:
    """`nodes` are the first after the branch that are continuous, and `size` is that of s.

    If s is a control that s⁺ and s⁻ replace, `controls` holds it, and `room` their upper bounds.
    """

    argument: int
    knot: int | float  # a node, or a number
    nodes: tuple[int, ...] = ()
    size: float = math.nan
    controls: tuple[int, ...] = ()
    room: tuple[float, float] = math.inf, math.inf

    def __eq__(self, other: object) -> bool:  # node 3 is not the number 3.0
        return isinstance(other, Fold) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[object, ...]:
        return self.argument, self.knot, isinstance(self.knot, int)

    def added(self, graph: ModelGraph) -> list[Added]:
        label, sides = graph.label([self.argument]), zip(("above", "below"), self.room)
        return [Added(f"{label} {side} a corner", 1, 0.0, self.size, room) for side, room in sides]

    def distance(self, values: np.ndarray) -> np.ndarray:
        """s − k, from the values of the graph's nodes."""
        return values[self.argument] - (values[k] if isinstance(k := self.knot, int) else k)

    def exact(self, values: np.ndarray) -> np.ndarray:
        """The added variables, by point."""
        return np.fmax(self.distance(values)[:, None] * [1, -1], 0.0)

    def conditions(self, copy: GraphCopy, added: Sequence[Scalar]) -> list[Scalar]:
        """What must equal zero."""
        return [] if self.controls else [self._distance(copy) - added[0] + added[1]]

    def replacements(self, added: Sequence[Any] | np.ndarray) -> list[Any]:
        """What takes the place of each of `controls`."""
        return [added[0] - added[1] for _ in self.controls]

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
        tape, count = copy.tape, max(copy.tape.reach).bit_length()
        piece, is_alone = self._piece(copy, node, side, tape.input("variable", count))
        derivatives = differentiate(tape.program([piece]), second=False)
        inputs = [tape.input("variable", j) for j in range(count)]
        along, at_the_knot = (
            replay(tape, derivatives.program, {"variable": [*inputs, s]})
            for s in (copy.nodes[self.argument], self._knot(copy))
        )
        (value,), entries, _ = derivatives.program.levels
        gradient = dict(zip(derivatives.jacobian_pattern[1].tolist(), entries))
        slope = at_the_knot[gradient[count]] if count in gradient else tape.zero
        return along[value], slope, is_alone

    def _piece(self, copy: GraphCopy, node: int, side: int, s: int) -> tuple[int, bool]:
        """A node's copy with `s` for the argument, and its branches as they are beside the knot."""
        tape, knot = copy.tape, self._knot(copy)
        beside = knot
        if not isinstance(self.knot, int):
            beside = tape.literal(math.nextafter(self.knot, side * math.inf))
        piece, is_alone = {self.argument: s}, True
        for k in copy.source.upstream(node):
            name, operands, _ = copy.source.steps[k]
            if copy.nodes[k] == knot or k in piece or piece.keys().isdisjoint(operands):
                continue
            new = [piece.get(j, copy.nodes[j]) for j in operands]
            if name in ORDERINGS and self.argument in operands and k not in copy.held:
                position = operands.index(self.argument)
                if copy.nodes[operands[1 - position]] == knot:
                    piece[k] = tape.literal((side < 0) == (position == 0))
                    continue
                new[position] = beside
            piece[k], is_alone = copy.of(k, new), is_alone and name not in SWITCHING
        return piece.get(node, copy.nodes[node]), is_alone


@dataclass(frozen=True)
class Norm:
    """`terms` are the aᵢ, each a node and its factor. `controls` are they, if d replaces them."""

    node: int
    terms: tuple[tuple[int, float], ...]
    controls: tuple[int, ...] = field(default=(), compare=False)
    size: float = field(default=math.nan, compare=False)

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

    def replacements(self, added: Sequence[Any] | np.ndarray) -> list[Any]:
        """What takes the place of each of `controls`."""
        pairs = zip(self.terms, added[1:]) if self.controls else ()
        return [added[0] * direction / factor for (_, factor), direction in pairs]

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
            others = Counter(factors_of(copy.source, node)) - Counter({self.node: 2})
            return math.prod(
                (Tracer(copy.tape, copy.nodes[k]) for k in others.elements()), start=square
            )
        return select(square < self.small**2, (square / self.small + self.small) / 2, angle)

    def squared_limits(self, copy: GraphCopy) -> dict[int, Scalar]:
        """The new form of each constraint that is linear in the angle, by its result's number."""
        graph, tape, found = copy.source, copy.tape, {}
        at = [graph.values(graph.samples, {self.node: angle})[graph.results] for angle in (0, 1, 2)]
        for k, limits in graph.limits.items():
            offset, slope = at[0][k], at[1][k] - at[0][k]
            is_linear = slope.all() and np.allclose(at[2][k] - at[1][k], slope, rtol=1e-9, atol=0)
            finite = filter(math.isfinite, set(limits))
            binding = [limit for limit in finite if ((limit - offset) * slope > 0).all()]
            if not is_linear or len(binding) > 1:  # one square cannot keep two limits
                continue
            without, with_one = (
                Tracer(tape, copy.varied(graph.results[k], self.node, angle))
                for angle in (tape.zero, tape.one)
            )
            a, square = with_one - without, self._angle_and_square(copy)[1]
            if binding:
                b = binding[0] - without
                found[k] = without + (a * a * square + b * b) / (2 * b)
            else:  # it asks for an angle of zero
                found[k] = without + a * square / self.small
        return found

    def _angle_and_square(self, copy: GraphCopy) -> tuple[Scalar, Scalar]:
        graph = copy.source
        cosine = Tracer(
            copy.tape, copy.nodes[_unclipped(graph, graph.steps[self.node].operands[0])]
        )
        angle, versine = apply("arccos", cosine), 1 - cosine
        series: Scalar = 0.0
        for coefficient in reversed(ANGLE_SQUARED):
            series = (series + coefficient) * versine
        # Past c = 1 there is no angle. This goes on smoothly, and falls steadily.
        series = select(versine < 0, versine * (2 + versine / (3 - versine)), series)
        return angle, select(versine < SERIES_RANGE, series, angle * angle)


Corner: TypeAlias = Fold | Norm | Angle


def _unclipped(graph: ModelGraph, node: int) -> int:
    """A cosine without the clip to ±1 that guards its arccos."""
    name, operands, _ = graph.steps[node]
    kept = [k for k in operands[1:] if abs(graph.literals.get(k, 0.0)) != 1]
    is_a_clip = name == "select" and len(kept) == 1 and kept[0] in graph.steps[operands[0]].operands
    return _unclipped(graph, kept[0]) if is_a_clip else node


def factors_of(graph: ModelGraph, node: int, depth: int = 3) -> list[int]:
    """Those of a product, as far as so many multiplications below it."""
    name, operands, _ = graph.steps[node]
    if name != "multiply" or not depth:
        return [node]
    return [factor for k in operands for factor in factors_of(graph, k, depth - 1)]
