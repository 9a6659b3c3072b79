"""Find the corners in a model's graph that a solve needs lifted (`corners.py`).

A norm or an absolute value of controls and an angle that a control enters are lifted from the
start, since the default guess lies right on them. Any other corner is lifted once a run has got
stuck near it. The graph only shows where the model branches: whether the results bend there is
found by moving the argument across it.
"""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from frpm.equivalents.corners import SMALL_ANGLE, Angle, Corner, Fold, Norm, factors_of
from frpm.equivalents.form import Form, Place, Source
from frpm.equivalents.graphs import ORDERINGS, ModelGraph
from frpm.model.ends_model import EndsLayout
from frpm.solution.radau import quadrature
from frpm.solution.trajectory import Trajectory

# Distances from a corner, as shares of how far its argument may move.
NEAR = 1e-2  # a control this near may be held there. So may states ...
FARTHER = 5e-2  # ... if half of the time that they are this near they are that near
PROBE = 1e-5  # the step that tells a jump or a corner from a curve
NOISE = 1e-12  # of a value: a smaller difference may be rounding
PROBED_POINTS = 3
MAX_FOLDS = 12  # that one search of a phase, or of the ends, may add: those with the most nodes


def corners_expected(source: Source, number: int) -> list[Corner]:
    """A phase's angles that controls enter, and its norms of controls that may go to zero.

    An absolute value is the norm of one term, and is lifted as a fold.
    """
    phase, graph = source.model.phases[number], source.graphs[number]
    found: list[Corner] = [a for a in _angles(graph) if graph.reach[a.node] & graph.choices]
    norms = [n for n in _norms(graph) if all(graph.reach[k] & graph.choices for k, _ in n.terms)]
    two_sided = sum(1 << int(j) for j in phase.algebraic if phase.lower[j] < 0 < phase.upper[j])
    folds = [fold for fold in _absolute_values(graph) if graph.reach[fold.argument] & two_sided]
    if not (norms or folds):
        return found
    points = graph.samples.copy()
    points[:, phase.algebraic] = np.clip(0.0, phase.lower, phase.upper)[phase.algebraic]
    search, at_rest = (
        _Search(source, number, graph.samples, np.ones(len(points)), False),
        graph.values(points),
    )
    for norm in norms:
        square = graph.steps[norm.node].operands[0]
        floors = (
            low for k, (low, _) in graph.limits.items() if graph.results[k] in (norm.node, square)
        )
        if at_rest[norm.node].any() or max(floors, default=0.0) > 0:
            continue
        norm = search.completed(norm, found)
        if (search.bent_by(norm) < graph.first_limit).any():  # a rate or a cost, not only a limit
            found.append(norm)
    for fold in folds:
        if not fold.distance(at_rest).any():
            fold = search.located(search.sized(fold), slice(graph.first_limit))
            found += [search.splitting(fold, found)] if fold.nodes and fold.size > 0 else []
    return found


def corners_met(
    source: Source, form: Form, trajectory: Trajectory, places: Iterable[Place], is_feasible: bool
) -> list[tuple[Place, Corner]]:
    """The corners that `form` has not lifted, and that may hold a solver on this trajectory.

    Those of controls count wherever they are reached. Those of states count if nodes rest there,
    on a trajectory that `is_feasible`, or nearly.
    """
    model, found = source.model, []
    for place in places:
        if place is None:
            values, free = (
                [arc.values for arc in trajectory.phases],
                trajectory.free_parameters(model),
            )
            points = EndsLayout.pack(values, trajectory.instants, free)[None]
            shares = np.ones(1)
        else:
            arc, nodes = trajectory.phases[place], trajectory.phases[place].grid.nodes
            points = trajectory.points(model, place, arc.values[nodes], arc.grid.fractions[nodes])
            shares = quadrature(arc.grid)
        search = _Search(source, place, points, shares, is_feasible)
        found += [(place, corner) for corner in search.met(form.corners_in(place))]
    return found


class _Irregular(NamedTuple):
    """By node, whether it jumps, and whether it only changes its slope, as an argument passes."""

    jumps: np.ndarray
    bends: np.ndarray


class _Search:
    """At some points of one place: a phase's nodes, or the ends' one, with their shares of time."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        source: Source,
        place: Place,
        points: np.ndarray,
        shares: np.ndarray,
        is_feasible: bool,
    ) -> None:
        self._source, self._place = source, place
        self._points, self._shares, self._is_feasible = points, shares, is_feasible
        self._graph = graph = source.graphs[place]
        self._values, scaling, random = (
            graph.values(points),
            source.scaling,
            np.random.default_rng(0),
        )
        scale = scaling.of_ends() if place is None else scaling.of_point(source.model, place)
        probed = points[np.linspace(0, len(points) - 1, 2 * PROBED_POINTS + 1).astype(int)]
        moves = random.choice([-1, 1], probed.shape) * random.uniform(0.5, 1, probed.shape)
        changes = graph.values(probed + NEAR * scale * moves) - graph.values(probed)
        self._moves = (
            np.nan_to_num(changes) / NEAR
        )  # of each node, as the variables move by their scales

    def met(self, known: Collection[Corner]) -> list[Corner]:
        graph, values, found = self._graph, self._values, list[Corner]()
        for angle in _angles(graph):
            if angle not in known and not (values[angle.node] > 5 * SMALL_ANGLE).all():
                found.append(angle)
        for norm in (n for n in _norms(graph) if n not in known):
            norm = self.completed(norm, [*known, *found])
            is_held = self._nodes_held(values[norm.node], norm.size, graph.reach[norm.node])
            if is_held and len(self.bent_by(norm)):
                found.append(norm)
        held = sorted(self._folds_held(known), key=lambda pair: -pair[0])
        folds = (self.located(fold) for _, fold in held)
        return [*found, *islice((fold for fold in folds if fold.nodes), MAX_FOLDS)]

    def completed(self, norm: Norm, others: Collection[Corner]) -> Norm:
        """The norm with its size, and with its terms' controls if only bounds limit them."""
        terms = np.array([factor * self._moves[node] for node, factor in norm.terms])
        norm = replace(norm, size=float(np.median(np.abs(terms).max(axis=0))))
        steps = [self._graph.steps[node] for node, _ in norm.terms]
        if self._place is None or any(step.name != "variable" for step in steps):
            return norm
        controls = tuple(step.data for step in steps)
        is_plain = self._plain(others).issuperset(controls) and len(set(controls)) == len(controls)
        return replace(norm, controls=controls) if is_plain else norm

    def splitting(self, fold: Fold, others: Collection[Corner]) -> Fold:
        """The fold of |s| with its control, if that is s and only bounds limit it."""
        name, _, j = self._graph.steps[fold.argument]
        if self._place is None or name != "variable" or j not in self._plain(others):
            return fold
        phase = self._source.model.phases[self._place]
        return replace(fold, controls=(j,), room=(float(phase.upper[j]), -float(phase.lower[j])))

    def _plain(self, others: Collection[Corner]) -> set[int]:
        """The controls that only bounds limit, and that none of these corners replaces."""
        assert self._place is not None
        model = self._source.model
        phase, read = model.phases[self._place], np.any(model.end_facts[self._place].read, axis=0)
        return {
            j
            for j in phase.algebraic.tolist()
            if phase.lower[j] < phase.upper[j]
            and not (read[j] or phase.numeric.components[j][0].limits.tied())
        }.difference(*(other.controls for other in others if not isinstance(other, Angle)))

    def bent_by(self, norm: Norm) -> np.ndarray:
        """The numbers of the results that have a corner where this norm is zero. v·|v| has none."""
        nearest = self._nearest(self._values[norm.node])
        centres = {node: np.zeros(len(nearest)) for node, _ in norm.terms}
        steps = {node: PROBE * norm.size / factor for node, factor in norm.terms}
        return np.flatnonzero(self._irregular(nearest, centres, steps).bends[self._graph.results])

    def _nearest(self, distance: np.ndarray) -> np.ndarray:
        return np.argsort(np.abs(distance))[:PROBED_POINTS]

    def _nodes_held(self, distance: np.ndarray, size: float, reads: int) -> int:
        """How many nodes a corner may hold. `reads` has the bits of its argument's variables."""
        near, farther = (np.abs(distance) <= share * size for share in (NEAR, FARTHER))
        if reads & self._graph.choices:
            return int(near.sum() + (distance.min() < 0 < distance.max()))
        rests = near.sum() > 1 and 2 * self._shares @ near >= self._shares @ farther
        return int(near.sum()) if rests and self._is_feasible else 0

    def _folds_held(self, known: Collection[Corner]) -> Iterator[tuple[int, Fold]]:
        """Each branch of the graph that may hold nodes, with their number."""
        graph = self._graph
        for fold in (self.sized(fold) for fold in _folds(graph) if fold not in known):
            distance, reads = fold.distance(self._values), graph.reach[fold.argument]
            size = fold.size
            if isinstance(fold.knot, int):
                reads |= graph.reach[fold.knot]
            else:  # a scale may be that of all the phases, and far above this one's range
                size = min(size, max(np.ptp(distance), abs(fold.knot) or NEAR * size))
            if (
                size > 0
                and reads & ~graph.time
                and (count := self._nodes_held(distance, size, reads))
            ):
                yield count, replace(fold, size=float(size))

    def sized(self, fold: Fold) -> Fold:
        """The fold with its size: how far its argument moves from its knot, by the scales."""
        moves = self._moves[fold.argument]
        if isinstance(fold.knot, int):
            moves = moves - self._moves[fold.knot]
        return replace(fold, size=float(np.median(np.abs(moves))))

    def located(self, fold: Fold, results: slice = slice(None)) -> Fold:
        """The fold with the nodes in which it first shows.

        It has none if any result jumps there, or if these `results` are all smooth.
        """
        graph, distance = self._graph, fold.distance(self._values)
        nearest = self._nearest(distance)
        knots = (self._values[fold.argument] - distance)[nearest]
        centres = dict.fromkeys(
            [k for k in (fold.argument, fold.knot) if isinstance(k, int)], knots
        )
        jumps, bends = self._irregular(nearest, centres, {fold.argument: PROBE * fold.size})
        if jumps[graph.results].any() or not bends[graph.results][results].any():
            return fold
        bent = np.flatnonzero(bends).tolist()
        nodes = tuple(k for k in bent if jumps[list(graph.steps[k].operands)].any())
        return replace(fold, nodes=nodes)

    @np.errstate(all="ignore")
    def _irregular(
        self, chosen: np.ndarray, centres: dict[int, np.ndarray], steps: dict[int, float]
    ) -> _Irregular:
        """At the chosen points, set some nodes to `centres`, and move them by `steps` to each side.

        A jump, or a change of slope, is as large over a tenth of the step as over all of it.
        """
        offsets = np.outer([1.0, 0.1], [-2, -1, 1, 2])
        overrides = {
            node: (centre[:, None] + offsets.ravel() * steps.get(node, 0.0)).ravel()
            for node, centre in centres.items()
        }
        values = self._graph.values(self._points[chosen].repeat(offsets.size, axis=0), overrides)
        values = values.reshape(len(values), len(chosen), *offsets.shape)
        noise = NOISE * np.abs(values).max(axis=(2, 3))
        wide, narrow = np.abs(values @ [0, -1, 1, 0]).transpose(2, 0, 1)
        jumps = ((narrow > wide / 2) & (narrow > noise)).any(axis=1)
        wide, narrow = np.abs(values @ [1, -1, -1, 1]).transpose(2, 0, 1)
        return _Irregular(jumps, ((narrow > wide / 20) & (narrow > noise)).any(axis=1) & ~jumps)


def _folds(graph: ModelGraph) -> Collection[Fold]:
    """One for each argument and knot at which the graph branches, as yet with no nodes."""
    found: list[Fold] = []
    for node in graph.named(*ORDERINGS):
        argument, knot = graph.argument_and_threshold(node)
        assert knot is not None
        if graph.steps[knot].name == "pick":  # a table's search for its piece
            found += [Fold(argument, k) for k in np.asarray(graph.steps[knot].data, float).tolist()]
        elif knot in graph.literals:
            found.append(Fold(argument, graph.literals[knot]))
        elif graph.steps[knot].name != "select" or knot not in graph.downstream(argument):
            found.append(Fold(argument, knot))
    return dict.fromkeys(found)


def _absolute_values(graph: ModelGraph) -> Collection[Fold]:
    """The folds of |s|, which the graph has as −s if s < 0, and else s.

    One is left out if another branch reads its controls, as in a dead band.
    """
    found, conditions = [], graph.named(*ORDERINGS)
    for node in graph.named("select"):
        condition, below, above = graph.steps[node].operands
        is_negated = graph.steps[below][:2] == ("negative", (above,))
        if is_negated and graph.steps[condition][:2] == ("less", (above, graph.zero)):
            controls = graph.reach[above] & graph.choices
            if not any(graph.reach[k] & controls for k in conditions if k != condition):
                found.append(Fold(above, 0.0))
    return dict.fromkeys(found)


def _norms(graph: ModelGraph) -> Iterator[Norm]:
    for node in graph.named("sqrt"):
        if len(terms := _terms(graph, graph.steps[node].operands[0]) or ()) > 1:
            yield Norm(node, tuple(terms))


def _terms(graph: ModelGraph, node: int) -> list[tuple[int, float]] | None:
    """If the node is a weighted sum of squares: each one's root, as a node and a factor."""
    name, operands, _ = graph.steps[node]
    if name == "add":
        first, second = (_terms(graph, k) for k in operands)
        return first + second if first and second else None
    for depth in (1, 2, 3) if name == "multiply" else ():
        factors = factors_of(graph, node, depth)
        weight = math.prod(graph.literals.get(k, 1.0) for k in factors)
        rest = [k for k in factors if k not in graph.literals]
        if weight > 0 and len(rest) == 2 and rest[0] == rest[1] and graph.reach[rest[0]]:
            return [_unscaled(graph, rest[0], math.sqrt(weight))]
    return None


def _unscaled(graph: ModelGraph, node: int, factor: float) -> tuple[int, float]:
    """A node times a factor, with any number that multiplies or divides it moved to the factor."""
    name, operands, _ = graph.steps[node]
    if name == "divide" and graph.literals.get(operands[1]):
        return _unscaled(graph, operands[0], factor / graph.literals[operands[1]])
    for number, other in (operands, operands[::-1]) if name == "multiply" else ():
        if graph.literals.get(number):
            return _unscaled(graph, other, factor * graph.literals[number])
    return node, factor


def _angles(graph: ModelGraph) -> Iterator[Angle]:
    for node in graph.named("arccos"):
        products = [k for k in graph.downstream(node) if factors_of(graph, k).count(node) == 2]
        yield Angle(node, (node, *sorted(products)))
