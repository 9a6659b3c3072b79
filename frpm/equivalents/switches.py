"""Switches on a state: where a trajectory crosses a surface g(t, x, p) = 0 of a jump in the model.

Between two crossings the model keeps to one branch, and is smooth. So a phase is cut into
*stretches*, each with its branch held, and each but the last ending where g = 0, at a free time.
The solver then sees what a crossing sooner or later would gain, and the costates jump there as
the optimality conditions ask:

    λ⁻ = λ⁺ + ν·∂g/∂x,        H⁻ = H⁺ − ν·∂g/∂t.

Nothing keeps a stretch on its own side of the surface. If its solution strays, the crossings of
that solution give the next sequence of stretches (`revision.py`). Only a visit that the optimum
shrinks to nothing becomes a path constraint, as when it skirts a shadow.

The motion *slides* where the branches on both sides lead back to the surface, as dry friction does
when it sticks. No sequence of crossings describes that.

Source: Bryson and Ho, Applied Optimal Control, section 3.6.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from frpm.autodiff.graph import Program
from frpm.autodiff.kernels import interpreted
from frpm.autodiff.rules import Scalar
from frpm.autodiff.tracing.tracer import Tape, Tracer
from frpm.equivalents.graphs import ORDERINGS, GraphCopy, ModelGraph
from frpm.forks import cached_property
from frpm.model.phase_model import PhaseModel
from frpm.solution.features import program_features
from frpm.solution.grid import gauss_points
from frpm.solution.phase_sizes import finite
from frpm.solution.staircases import ROUNDINGS

MAX_STRETCHES = 400  # in a phase. More crossings than this are chatter, or a fine staircase
TRIALS = 12  # of each condition, with the others at random, to see whether the model jumps there
NOISE = 1e-9  # of a result: a smaller difference between two branches is none
PARTS = 16  # into which an interval with a crossing is cut ...
ROUNDS = 7  # ... so many times
BRIEFEST = 1e-6  # of the phase: a stretch that is no longer has vanished
STEP = 1e-6  # of the phase: the step along each branch's rates that shows where it leads

Held = Mapping[int, float]  # the value of each condition on a branch, by its node
Along = Callable[[np.ndarray], np.ndarray]  # from fractions of a phase to the model's points


@dataclass(frozen=True)
class Crossing:
    """The condition that changes, with its value after and all the conditions' values before."""

    node: int
    before: Held = field(compare=False)
    after: float
    sizes: np.ndarray = field(compare=False)  # of each condition's g
    size: float = field(compare=False)  # of its own


@dataclass(frozen=True)
class Stretch:
    """A part of a phase on one branch. Two are equal if they give the same equations."""

    branch: int  # its number among the distinct branches that have been met
    held: Held = field(compare=False)
    crossing: Crossing | None  # at its end, unless it is the last
    end: float = field(compare=False)  # as a fraction of the phase


Stretches = tuple[Stretch, ...]
WHOLE: Stretches = (Stretch(-1, {}, None, 1.0),)  # a phase as it was written


@dataclass(frozen=True)
class Avoided:
    """A visit from one branch to another, which the optimum does better to leave out."""

    branch: int  # that of the stretch which stays clear
    crossing: Crossing  # by which the visit would begin
    place: float  # as a fraction of the phase


def without_vanished(stretches: Stretches, briefest: float) -> tuple[Stretches, list[Avoided]]:
    """The stretches without each visit that has shrunk to nothing, and those visits."""
    kept, vanished = list(stretches[:2]), []
    for after in stretches[2:]:
        before, visit = kept[-2:] if len(kept) > 1 else (after, None)
        is_brief = visit is not None and visit.end - before.end <= briefest
        if is_brief and before.branch == after.branch and before.crossing:
            vanished.append(Avoided(before.branch, before.crossing, before.end))
            del kept[-2:]
        kept.append(after)
    return tuple(kept), vanished


class _Samples(NamedTuple):
    """The conditions along a trajectory, by place and condition."""

    places: np.ndarray
    values: np.ndarray
    depths: np.ndarray  # |g|, over its size
    sizes: np.ndarray  # by condition
    branches: np.ndarray  # by place


class Switches:
    """The conditions on states, time and parameters at which one phase's model jumps.

    Those on time alone are left to the mesh (`timed_breaks.py`) if the phase's times are fixed and
    there are no others.
    """

    def __init__(self, phase: PhaseModel, graph: ModelGraph, has_free_time: bool) -> None:
        self._phase, self._graph = phase, graph
        self.nodes = _jumping(graph)
        if not has_free_time and all(graph.reach[node] == graph.time for node in self.nodes):
            self.nodes = []
        self._numbers: dict[Program, int] = {}
        self._branches: dict[bytes, int] = {}

    def g(self, tape: Tape, inputs: list[int], crossing: Crossing) -> int:
        """The node of the switching function, signed so that it is positive past the crossing."""
        nodes = GraphCopy(self._graph, tape, inputs, crossing.before).completed().nodes
        name, operands, _ = self._graph.steps[crossing.node]
        before, after = crossing.before[crossing.node], crossing.after
        if name in ORDERINGS:
            low, high = (nodes[k] for k in operands)
        else:
            low, high = tape.literal((before + after + (name == "floor")) / 2), nodes[operands[0]]
        return tape.apply("subtract", *((high, low) if after > before else (low, high)))

    def depth(self, tape: Tape, inputs: list[int], avoided: Avoided) -> Scalar:
        """How far a point is inside the branch that is avoided, in shares of g; negative outside.

        That branch may need other conditions too, as a shadow lies only behind its planet.
        """
        crossing = avoided.crossing
        depth = Tracer(tape, self.g(tape, inputs, crossing)) / crossing.size
        inside = {**crossing.before, crossing.node: crossing.after}
        for node, size in zip(self.nodes, crossing.sizes):
            undone = {**inside, node: 1 - inside[node]}
            is_gate = node != crossing.node and self._graph.steps[node].name in ORDERINGS
            if is_gate and self._numbered(np.array([[*undone.values()]]))[0] == avoided.branch:
                gate = Crossing(node, undone, inside[node], crossing.sizes, size)
                depth = np.minimum(depth, Tracer(tape, self.g(tape, inputs, gate)) / size)
        return depth

    @cached_property
    def implied_bounds(self) -> list[tuple[int, int]]:
        """The bounds at which a switch stops its state, as a tank's does when it runs dry.

        Each is a side, 0 for lower and 1 for upper, and a variable. With such a bound, no stretch
        could reach the branch beyond it.
        """
        graph, phase, found = self._graph, self._phase, []
        for node in self.nodes:
            argument, threshold = graph.argument_and_threshold(node)
            name, _, j = graph.steps[argument]
            if name != "variable" or j >= phase.states.size or threshold is None:
                continue
            level = graph.values(graph.samples)[threshold]
            for side, (bound, toward) in enumerate(((phase.lower, -np.inf), (phase.upper, np.inf))):
                beyond = graph.values(graph.samples, {argument: np.nextafter(level, toward)})
                if (level == bound[j]).all() and not beyond[graph.results[j]].any():
                    found.append((side, j))
        return found

    def branches(self, points: np.ndarray) -> np.ndarray:
        """The number of the branch at each point."""
        return self._numbered(self._evaluated(points)[0])

    def largest_jump(self, along: Along, edges: np.ndarray) -> float:
        """Of any result on this trajectory, relative to that result's largest magnitude.

        A surface on which the phase starts or ends counts too.
        """
        samples = self._sampled(along, edges)
        if (brackets := self._brackets(along, samples)) is None:
            return 0.0
        ends, inside = along(np.array([0.0, 1.0])), along(np.array([BRIEFEST, 1 - BRIEFEST]))
        outside = 2 * ends - inside
        is_on = self.branches(inside) != self.branches(outside)
        if not (len(brackets) or is_on.any()):
            return 0.0
        with np.errstate(all="ignore"):
            usual = self._phase.function.values(along(samples.places))
            sides = [inside[is_on], outside[is_on]]
            if len(brackets):
                sides = [np.vstack([along(own), side]) for own, side in zip(brackets.T, sides)]
            before, after = map(self._phase.function.values, sides)
            sizes = finite(np.abs(np.vstack([before, after, usual]))).max(axis=0)
            return float(np.nan_to_num(np.abs(after - before) / sizes).max())

    def strays(self, along: Along, edges: np.ndarray, held: Stretches, tolerance: float) -> bool:
        """Whether the trajectory leaves the branches that are held, by over this share of g."""
        samples = self._sampled(along, edges)
        owners = _owners(held, samples.places)
        values = np.array([[stretch.held[node] for node in self.nodes] for stretch in held])
        wanted, is_near = np.array([s.branch for s in held])[owners], samples.depths <= tolerance
        # A sample that is near a surface may as well lie on its other side.
        across = self._numbered(np.where(is_near, 1 - samples.values, samples.values))
        is_excused = (across == wanted) | (is_near & (samples.values != values[owners])).any(axis=1)
        return bool(((samples.branches != wanted) & ~is_excused).any())

    def stretches(
        self, along: Along, edges: np.ndarray, held: Stretches, tolerance: float
    ) -> Stretches | None:
        """Those of a trajectory, or None if there are too many.

        A visit to a branch does not count if it is very brief, or if it is no deeper than
        `tolerance` and is not among those that were `held`.
        """
        samples = self._sampled(along, edges)
        if (brackets := self._brackets(along, samples)) is None:
            return None
        ends = np.r_[0.0, brackets.mean(axis=1), 1.0]
        middles = (ends[:-1] + ends[1:]) / 2
        before, after = (self._evaluated(along(side))[0] for side in brackets.T)
        values, gaps = self._evaluated(along(middles))
        changed = (before != after).argmax(axis=1) if len(brackets) else np.empty(0, dtype=int)
        found: list[Stretch] = []
        for k, (branch, owner) in enumerate(zip(self._numbered(values), _owners(held, middles))):
            within = (ends[k] < samples.places) & (samples.places < ends[k + 1])
            depths = np.vstack([samples.depths[within], np.abs(gaps[k]) / samples.sizes])
            depth = depths[:, changed[max(k - 1, 0) : k + 1]].max(axis=0).min(initial=np.inf)
            is_shallow = depth <= tolerance and branch != held[owner].branch
            if (ends[k + 1] - ends[k] <= BRIEFEST or is_shallow) and (found or k < len(brackets)):
                continue
            crossing = None
            if k < len(brackets):
                j = changed[k]
                crossing = Crossing(
                    self.nodes[j],
                    self._held(before[k]),
                    after[k, j],
                    samples.sizes,
                    samples.sizes[j],
                )
            if found and found[-1].branch == branch:
                found.pop()
            found.append(Stretch(int(branch), self._held(values[k]), crossing, float(ends[k + 1])))
        return (*found[:-1], replace(found[-1], crossing=None, end=1.0))

    def sticking(self, along: Along, stretches: Stretches) -> Stretch | None:
        """The first stretch at whose crossing the branches on both sides lead to the surface."""
        phase, graph = self._phase, self._graph
        step = STEP * np.diff(along(np.array([0.0, 1.0]))[:, phase.width])[0]
        for first, second in pairwise(stretches):
            assert first.crossing is not None
            point, tape = along(np.array([first.end])), Tape()
            moved = point.repeat(3, axis=0)
            for row, stretch in enumerate((first, second), start=1):
                rates = graph.values(point, stretch.held)[graph.results[: len(phase.rates)], 0]
                moved[row, [*phase.integrated, phase.width]] += step * np.append(rates, 1.0)
            g = self.g(tape, _inputs(tape, graph), first.crossing)
            here, onward, back = interpreted(tape.program([g]), graph.constants)(moved)[:, 0]
            if back < here < onward:
                return first
        return None

    def approach(
        self, points: np.ndarray, rates: np.ndarray, duration: float
    ) -> tuple[int, np.ndarray]:
        """The condition between the two halves of the points, and how fast each side nears it.

        The states move at these rates, in a phase of this duration. The speeds are by half and row.
        """
        (values, gaps), phase, moved = self._evaluated(points), self._phase, points.copy()
        j = int((values[0] != values[-1]).argmax())
        moved[:, phase.integrated] += STEP * duration * rates
        moved[:, phase.width] += STEP * duration
        speeds = np.sign(gaps[:, j]) * (gaps[:, j] - self._evaluated(moved)[1][:, j])
        return self.nodes[j], speeds.reshape(2, -1)

    def label(self, node: int) -> str:
        """The names of the variables that a condition reads."""
        return self._graph.label([node])

    def riding(self, along: Along, stretches: Stretches, tolerance: float) -> Stretch | None:
        """The first stretch after whose crossing the motion keeps to the surface by its controls.

        A state that the new branch stops, such as the mass of an empty stage, does not count.
        """
        graph, states = self._graph, self._phase.integrated.tolist()
        for first, second in pairwise(stretches):
            assert first.crossing is not None
            tape, places = Tape(), np.linspace(first.end, second.end, PARTS)
            g = self.g(tape, inputs := _inputs(tape, graph), first.crossing)
            rates = GraphCopy(graph, tape, inputs, second.held).completed().results
            moves = any(
                rates[states.index(j)] != tape.zero for j in tape.variables_of(g) if j in states
            )
            depths = interpreted(tape.program([g]), graph.constants)(along(places))
            is_on = np.abs(depths).max() <= tolerance * first.crossing.size
            if moves and is_on and second.end - first.end > math.sqrt(tolerance):
                return first
        return None

    @cached_property
    def _program(self) -> Program:
        """The conditions' values, and then how far each is from changing."""
        tape, gaps = Tape(), []
        nodes = GraphCopy(self._graph, tape, _inputs(tape, self._graph), {}).completed().nodes
        for node in self.nodes:
            name, operands, _ = self._graph.steps[node]
            first, second = nodes[operands[0]], nodes[operands[-1]]
            if name in ROUNDINGS:
                first = tape.apply("add", first, tape.literal(0.5 * (name == "rint")))
                second = tape.apply("rint", first)
            gaps.append(tape.apply("subtract", first, second))
        return tape.program([*(nodes[node] for node in self.nodes), *gaps])

    def _evaluated(self, points: np.ndarray) -> list[np.ndarray]:
        """Both parts of `_program`, a hair from the points: sign(v) has no branch for v = 0."""
        number, floats = np.arange(1, points.shape[1] + 1), np.finfo(float)
        beside = points + number * (floats.eps * np.abs(points) + floats.tiny)
        return np.hsplit(interpreted(self._program, self._graph.constants)(beside), 2)

    def _held(self, values: np.ndarray) -> Held:
        return dict(zip(self.nodes, values.tolist()))

    def _numbered(self, values: np.ndarray) -> np.ndarray:
        """The branch of each row of values. Many rows give one, as `a and b` is false in three."""
        rows, inverse = np.unique(np.nan_to_num(values), axis=0, return_inverse=True)
        for row in rows[:MAX_STRETCHES]:
            if row.tobytes() not in self._branches:
                tape = Tape()
                copy = GraphCopy(self._graph, tape, _inputs(tape, self._graph), self._held(row))
                program = tape.program(copy.completed().results)
                self._branches[row.tobytes()] = self._numbers.setdefault(
                    program, len(self._numbers)
                )
        numbers = [self._branches.get(row.tobytes(), -2 - k) for k, row in enumerate(rows)]
        return np.array(numbers)[inverse.ravel()]

    def _sampled(self, along: Along, edges: np.ndarray) -> _Samples:
        """At the edges, between them, and between any two changes of a condition, however near."""
        features = program_features(self._program, self._graph.constants, along, edges)
        changes = np.sort(features.switches.mean(axis=1))
        places = np.r_[edges, gauss_points(edges[:-1], edges[1:]), (changes[1:] + changes[:-1]) / 2]
        places = np.unique(places)
        values, gaps = self._evaluated(along(places))
        sizes = np.fmax(np.fmax.reduce(np.abs(gaps), axis=0), np.finfo(float).tiny)
        return _Samples(places, values, np.abs(gaps) / sizes, sizes, self._numbered(values))

    def _brackets(self, along: Along, samples: _Samples) -> np.ndarray | None:
        """Two places close to either side of each change of branch; None if there are too many."""
        places, branches = samples.places[None], samples.branches[None]
        for rounds_left in reversed(range(ROUNDS + 1)):
            row, part = np.nonzero(np.diff(branches))
            brackets = np.column_stack([places[row, part], places[row, part + 1]])
            if len(brackets) >= MAX_STRETCHES:
                return None
            if not (rounds_left and len(brackets)):
                break
            places = np.linspace(brackets[:, 0], brackets[:, 1], PARTS + 1, axis=1)
            branches = self.branches(along(places.ravel())).reshape(places.shape)
        return brackets


def _owners(stretches: Stretches, places: np.ndarray) -> np.ndarray:
    return np.searchsorted([stretch.end for stretch in stretches[:-1]], places)


def _inputs(tape: Tape, graph: ModelGraph) -> list[int]:
    return [tape.input("variable", j) for j in range(len(graph.names))]


def _unless_nan(given: np.ndarray, own: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(given), own, given)


def _jumping(graph: ModelGraph) -> list[int]:
    """The conditions that read no control, and across which a result may be discontinuous.

    Each is tried both ways, with its argument put on its threshold. The conditions on other
    arguments are set at random, since one of them may hide the jump.
    """
    conditions = graph.named(*ORDERINGS, *ROUNDINGS)
    arguments = {node: graph.argument_and_threshold(node) for node in conditions}
    tried = [node for node in conditions if not graph.reach[node] & graph.choices]
    if not tried:
        return []
    # By condition, those that choose its threshold, as the earlier steps of a table's search do.
    searches = {
        node: [] if threshold is None else [k for k in graph.upstream(threshold) if k in arguments]
        for node, (_, threshold) in arguments.items()
    }
    random, count = np.random.default_rng(0), len(tried) * TRIALS
    of_column = np.repeat(tried, TRIALS)
    below = {argument: graph.downstream(argument) for argument, _ in arguments.values()}
    owners = np.array([arguments[node][0] for node in of_column])
    # By node: its value in each column, or NaN where it keeps its own.
    forced = {node: np.full(count, np.nan) for node in {*conditions, *below}}
    for node in graph.named(*ORDERINGS):
        is_apart = ~np.isin(owners, [a for a, nodes in below.items() if node in nodes])
        is_apart &= np.arange(count) % TRIALS > 0
        forced[node] = np.where(is_apart, random.integers(2, size=count), np.nan)
    points = graph.samples[np.arange(count) % len(graph.samples)]

    def evaluated() -> np.ndarray:
        overrides = {k: partial(_unless_nan, given) for k, given in forced.items()}
        return graph.values(points, overrides)

    values, sides = evaluated(), []
    for side in (0, 1):
        for node in tried:
            (argument, threshold), own = arguments[node], of_column == node
            if threshold is None:  # a rounding, from n − 1 to n
                shift = 0.5 * (graph.steps[node].name == "rint")
                level, forced[node][own] = values[node, own] - shift, values[node, own] - 1 + side
            else:
                level, forced[node][own] = values[threshold, own], side
                forced.setdefault(threshold, np.full(count, np.nan))[own] = level
                # A table's search may meet one knot twice, so hold the steps that chose it.
                for earlier in searches[node]:
                    forced[earlier][own] = values[earlier, own]
            forced[argument][own] = level
        sides.append(evaluated()[graph.results])
    with np.errstate(invalid="ignore"):
        differs = (np.abs(sides[0] - sides[1]) > NOISE * np.abs(sides).max(axis=0)).any(axis=0)
    # The steps of one search go together, and so do all the other conditions on an argument.
    firsts = {earlier[0] for earlier in searches.values() if earlier}
    roots = {node: [*searches[node], node][0] for node in tried}
    groups = {k: (arguments[k][0], root if root in firsts else None) for k, root in roots.items()}
    jumping = {groups[node] for node in of_column[differs].tolist()}
    return [node for node in tried if groups[node] in jumping]
