"""In a sensitivity, let the switches of bang-bang controls move, although the nodes cannot.

At a switch the controls jump by d, from one limit to another. Changing them by ε·d at a node that
stands for the time w has the effect of moving the switch by δ = ε·w. The change in the Hamiltonian
across the jump, ΔH, passes through zero at the switch, so that move costs |dΔH/dt|·δ² / 2. The NLP
lacks this second derivative. So at that node, a quadratic penalty with it replaces the two limits.
The nodes of a constant piece move together, and share one such penalty.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from frpm.collocation.nlp_layout import NO_ROW, PhaseIndices
from frpm.collocation.transcription import Transcription
from frpm.model.constraints import Quantity
from frpm.solution.trajectory import Trajectory
from frpm.solvers.nlp import QuadraticPenalty, SolverResult

CLEAR = 1e-3  # a node is on a limit if this near, with this share of the largest multiplier
# Between two such nodes, more than this many nodes and this share of the phase make an arc.
MAX_NODES_BETWEEN = 2
LONGEST_BETWEEN = 0.02
JUMP = 0.1  # a control jumps if it moves by this share of its range ...
ABRUPT = 3.0  # ... and by this many times its steps on either side
WEIGHT_PENALTY = 1e-8  # avoids a node of next to no weight, which would need an enormous change
STEP = 1e-6  # of a central difference along the jump


class _Edge(NamedTuple):
    """The first or the last node of a stretch on one limit."""

    node: int
    quantity: Quantity
    component: int
    density: float

    @property
    def key(self) -> tuple[str, int]:
        return self.quantity.name, self.component


def switch_penalties(
    nlp: Transcription, result: SolverResult, trajectory: Trajectory
) -> list[QuadraticPenalty]:
    phases = (_Switches(nlp, result, trajectory, phase) for phase in nlp.layout.phases)
    return [penalty for switches in phases for penalty in switches.penalties()]


class _Switches:
    """Those of one phase."""

    def __init__(
        self, nlp: Transcription, result: SolverResult, trajectory: Trajectory, phase: PhaseIndices
    ) -> None:
        self._nlp, self._result, self._phase = nlp, result, phase
        self._arc, nodes = trajectory.phases[phase.model.number], phase.grid.nodes
        self._places, values = phase.grid.fractions[nodes], self._arc.values[nodes]
        self._points = trajectory.points(nlp.model, phase.model.number, values, self._places)
        controls = values[:, phase.model.algebraic]
        least = CLEAR * nlp.scaling.variables[phase.model.number][phase.model.algebraic]
        self._controls = controls / np.maximum(np.ptp(controls, axis=0), least)

    def penalties(self) -> Iterator[QuadraticPenalty]:
        ends, starts = self._edges()
        pairs = [(a, b) for a in ends for b in starts if self._is_a_jump(a, b)]
        used: set[tuple[bool, int, str, int]] = set()
        # The two limits of one quantity belong together, before any others.
        for a, b in sorted(pairs, key=lambda p: (p[0].key != p[1].key, p[1].node - p[0].node)):
            if used.isdisjoint(both := {(False, a.node, *a.key), (True, b.node, *b.key)}):
                used |= both
                yield from self._at_a_switch(a, b)

    def _value(self, quantity: Quantity, component: int, points: np.ndarray) -> np.ndarray:
        return self._phase.model.traced.evaluator([quantity.expressions[component]])(points)[:, 0]

    def _edges(self) -> tuple[list[_Edge], list[_Edge]]:
        """Where stretches on the limits that controls enter end, and where they start."""
        model, arc, ends, starts = self._phase.model, self._arc, [], []
        for name, quantity in (model.variables | model.constraints).items():
            densities = arc.density[name].reshape(len(arc.values), -1)[arc.grid.nodes]
            for k, (density, lower, upper) in enumerate(zip(densities.T, *arc.limits[name])):
                reads = model.traced.reads(quantity.expressions[k])
                if lower == upper or not np.isin(reads, model.algebraic).any():
                    continue
                values = self._value(quantity, k, self._points)
                for side, limit in ((-1, lower), (1, upper)):
                    is_on = np.abs(values - limit) <= CLEAR * np.ptp(values)
                    is_on &= side * density > CLEAR * np.abs(density).max()
                    for node in np.flatnonzero(is_on[:-1] & ~is_on[1:]).tolist():
                        ends.append(_Edge(node, quantity, k, density[node]))
                    for node in np.flatnonzero(~is_on[:-1] & is_on[1:]).tolist():
                        starts.append(_Edge(node + 1, quantity, k, density[node + 1]))
        return ends, starts

    def _is_a_jump(self, end: _Edge, start: _Edge) -> bool:
        a, b, u = end.node, start.node, self._controls
        is_long = self._phase.weights[a + 1 : b].sum() > LONGEST_BETWEEN
        if b <= a or (b - a - 1 > MAX_NODES_BETWEEN and is_long):
            return False
        if end.key == start.key:
            return end.density * start.density < 0
        beside = np.abs([u[a] - u[max(a - 1, 0)], u[min(b + 1, len(u) - 1)] - u[b]]).max(axis=0)
        return bool((np.abs(u[b] - u[a]) > np.maximum(JUMP, ABRUPT * beside)).any())

    def _at_a_switch(self, end: _Edge, start: _Edge) -> Iterator[QuadraticPenalty]:
        a, b, weights = end.node, start.node, self._phase.weights
        window, jump = slice(a, b + 1), self._controls[b] - self._controls[a]
        still_to_jump = (self._controls[b] - self._controls[window]) @ jump / (jump @ jump)
        switch = weights[:a].sum() + weights[window] @ still_to_jump
        distances = np.abs(self._places[window] - switch) + WEIGHT_PENALTY / weights[window]
        released = a + int(distances.argmin())
        together = self._piece_of(released)
        if weight := self._penalty_weight(end, start, released):
            weight *= weights[together].sum() / weights[released] ** 2
            for node in {*range(a + 1, b), *together}:
                yield self._penalty(
                    end, node, weight * weights[node] if node in together else np.inf
                )
                if start.key != end.key:
                    yield self._penalty(start, node, 0.0)

    def _piece_of(self, node: int) -> list[int]:
        """The nodes that share a control's value with this one."""
        columns = self._phase.columns[self._phase.grid.nodes][:, self._phase.model.algebraic]
        return np.flatnonzero((columns == columns[node]).any(axis=1)).tolist()

    def _penalty_weight(self, end: _Edge, start: _Edge, released: int) -> float:
        """The second derivative of the switch's cost, by the quantity of the first limit.

        It is zero for a ramp between the limits, whose second derivative the NLP already has.
        """
        controls = self._phase.model.algebraic
        jump = (self._points[start.node] - self._points[end.node])[controls]
        before, after = (e.density * self._derivative(e, e.node, jump) for e in (end, start))
        rate = abs(after - before) / (self._places[start.node] - self._places[end.node])
        cost = rate * abs(self._arc.duration) * self._phase.weights[released] ** 2
        cost /= self._nlp.scaling.objective
        if not (travel := self._derivative(end, released, jump)):
            return 0.0
        # The jump between two nodes includes any smooth turning of a vector, which has a cost of
        # its own. A move along the limit's gradient goes as far without that.
        units = np.eye(len(controls)) * np.abs(jump).max()
        gradient = np.array([self._derivative(end, released, unit) for unit in units])
        direct = travel * (gradient @ units) / (gradient @ gradient)
        return cost / travel**2 if min(self._nlp_costs(released, jump, direct)) < cost else 0.0

    def _derivative(self, edge: _Edge, node: int, direction: np.ndarray) -> float:
        """The derivative of an edge's quantity at a node, along a direction in the controls."""
        beside = np.tile(self._points[node], (2, 1))
        beside[:, self._phase.model.algebraic] += np.outer([-STEP, STEP], direction)
        return np.diff(self._value(edge.quantity, edge.component, beside))[0] / (2 * STEP)

    def _nlp_costs(self, node: int, *moves: np.ndarray) -> Iterator[float]:
        """dᵀ·H·d with the NLP's Hessian H, for each of these moves d of one node's controls."""
        nlp, phase = self._nlp, self._phase
        columns = phase.columns[phase.grid.nodes][node, phase.model.algebraic]
        first, second = nlp.hessian_pattern
        entries = nlp.hessian(self._result.z, self._result.multipliers.constraints, 1.0)
        for move in moves:
            step = np.zeros(len(nlp.lower))
            step[columns] = move / nlp.layout.scale[columns]
            yield np.nansum(entries * step[first] * step[second] * (2 - (first == second)))

    def _penalty(self, edge: _Edge, node: int, weight: float) -> QuadraticPenalty:
        layout, phase, nodes = self._nlp.layout, self._phase, self._phase.grid.nodes
        own = [
            (constraint.quantity.name, constraint.component) == edge.key
            for constraint in phase.model.path_constraints
        ]
        rows = phase.path_rows[nodes][node, own]
        rows = rows[rows != NO_ROW]
        if edge.quantity.name not in phase.model.variables:
            return QuadraticPenalty(None, rows, weight * layout.row_scale[rows[0]] ** 2)
        column = phase.columns[nodes][node, edge.quantity.expressions[edge.component][0][0]]
        return QuadraticPenalty(column, rows, weight * layout.scale[column] ** 2)
