"""The maps between a model's trajectories and those of its smooth equivalent (`smooth_model.py`).

The user's variables keep their meaning there, and so do their costates and the multipliers of the
user's constraints. So the way back is to join the stretches of each phase, and to leave out what
was added.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from frpm.equivalents.form import Form, Source
from frpm.equivalents.joining import cut, cut_grid, joined, lasting
from frpm.equivalents.smooth_model import (
    AVOIDANCE,
    BOUNDS,
    CLEARANCE,
    CORNERS,
    CROSSING,
    SmoothLayout,
    smooth_model,
)
from frpm.equivalents.switches import WHOLE, Stretches
from frpm.model.ends_model import EndsLayout
from frpm.model.guesses import Guess
from frpm.solution.grid import Mesh
from frpm.solution.radau import quadrature
from frpm.solution.trajectory import PhaseTrajectory, Trajectory, phase_trajectory
from frpm.strategy.guesses import as_guess, matching_phases

WARM_BARRIER = 1e-5  # the least from which a warm start finds the multipliers that it lacks
# Of a gap between points: the steps back that may put a crossing's node on its own side.
STEPS_BACK = np.geomspace(1e-3, 1e-12, 19)


class SmoothEquivalent(SmoothLayout):
    """The equivalent of a model in one form. `margin` is as in `smooth_model`.

    Attributes:
        model: The equivalent.
        start: The start of its solve, in its variables and phases.
    """

    def __init__(
        self, source: Source, form: Form, start: Guess | Trajectory, margin: float
    ) -> None:
        super().__init__(source, form)
        numeric, self._margin = source.model.numeric, margin
        guess = self.guess(as_guess(numeric, start))
        self.model = smooth_model(self, self.guess(numeric.guess), guess, margin)
        for number, parts in enumerate(self.parts):
            is_changed = form.corners_in(number) or form.stretches[number] != WHOLE
            if not (is_changed or self.liftings[None].size):  # so it need not be compiled again
                self.model.phases[parts[0]].function = source.model.phases[number].function
            for k in parts if self.liftings[number].size else ():
                self.model.phases[k].between_nodes = partial(self._made_exact, number)
        self.start = self._warm_start(start, guess) if isinstance(start, Trajectory) else guess

    def mesh(self, given: Mesh) -> Mesh:
        """A mesh of the source, cut at the crossings."""
        pairs = zip(given, self.edges)
        return tuple(cut_grid(grid, *ends) for grid, edges in pairs for ends in pairwise(edges))

    def guess(self, guess: Guess) -> Guess:
        """A guess of the source, as one of the equivalent."""
        instants, curves, points = [guess.instants[0]], [], []
        for number, edges in enumerate(self.edges):
            start, end = self.source.model.timeline.span(number, guess.instants)
            instants += [*(start + edges[1:-1] * (end - start)), end]
            steps = guess.points[number] if guess.points else np.empty(0)
            for first, last in pairwise(edges):
                curves.append(partial(self._curve, guess, number, first, last))
                within = steps[(first < steps) & (steps < last)]
                points.append(np.r_[0.0, (within - first) / (last - first), 1.0])
        ends = [curve(np.array([0.0, 1.0])) for curve in guess.curves]
        point = EndsLayout.pack(ends, guess.instants, guess.parameters)
        free = np.append(guess.parameters, self.liftings[None].exact(point[None]))
        return Guess(np.array(instants), free, tuple(curves), guess.points and tuple(points))

    def _curve(
        self, guess: Guess, number: int, first: float, last: float, tau: np.ndarray
    ) -> np.ndarray:
        """The equivalent's variables along the stretch between two fractions of a phase."""
        model, lifting, tau = self.source.model, self.liftings[number], first + tau * (last - first)
        phase, rates = model.phases[number], self.first_added[number]
        values = guess.curves[number](tau).copy()
        points = model.points(number, np.clip(values, phase.lower, phase.upper), tau, guess)
        values[:, lifting.replaced] = 0.0
        return np.hstack([values[:, :rates], lifting.guess(points), values[:, rates:]])

    def _warm_start(self, start: Trajectory, guess: Guess) -> Guess | Trajectory:
        """The guess on the start's own mesh, with the start's multipliers."""
        arcs, model = matching_phases(self.source.model.numeric, start), self.model
        if arcs is None or start.barrier is None:
            return guess
        found = []
        for arc, edges, parts in zip(arcs, self.edges, self.parts):
            for k, ends in zip(parts, pairwise(edges)):
                grid, multipliers = cut(arc, *ends)
                span, values = (
                    model.timeline.span(k, guess.instants),
                    guess.curves[k](grid.fractions),
                )
                own = phase_trajectory(model, k, grid, span, values, guess.parameters)
                zeros = {n: np.zeros((len(values), len(low))) for n, (low, _) in own.limits.items()}
                multipliers["density"] = zeros | multipliers["density"]
                found.append(replace(own, **multipliers))
        parameter, barrier = model.parameters.by_name(guess.parameters), start.barrier
        return Trajectory(tuple(found), parameter, start.multiplier, max(barrier, WARM_BARRIER))

    def own_points(self, number: int, points: np.ndarray) -> np.ndarray:
        """Rows of the equivalent's points, or of its variables, as the source's in this phase."""
        phase, lifting = self.source.model.phases[number], self.liftings[number]
        own = np.hstack([points[:, self.columns[number]], points[:, phase.width + lifting.size :]])
        controls = lifting.replacements(points.T[self.first_added[number] :])
        for j, control in zip(lifting.replaced, controls):
            own[:, j] = np.clip(control, phase.lower[j], phase.upper[j])
        return own

    def _made_exact(self, number: int, points: np.ndarray) -> np.ndarray:
        """Points of the equivalent, with the added variables that the source's own imply.

        The two parts of a split control stay. The barrier keeps both a little above zero, and
        taking that out between the nodes alone would count as an error of every segment.
        """
        lifting, first = self.liftings[number], self.first_added[number]
        added = lifting.exact(self.own_points(number, points))
        parts = [k for pair in lifting.split.values() for k in pair]
        added[:, parts] = points[:, first:][:, parts]
        return np.hstack([points[:, :first], added, points[:, first + lifting.size :]])

    def stretches_of(self, trajectory: Trajectory, number: int) -> Stretches:
        """Those of one phase of the source, with the ends that they have on this trajectory."""
        lengths = np.cumsum([abs(trajectory.phases[k].duration) for k in self.parts[number]])
        ends = lengths / lengths[-1] if lengths[-1] > 0 else self.edges[number][1:]
        return tuple(replace(s, end=end) for s, end in zip(self.form.stretches[number], ends))

    def cost_of_margins(self, trajectory: Trajectory) -> float:
        """What it costs, by the multipliers, to end past each surface and to keep clear of some."""
        stretches, cost = (s for own in self.form.stretches for s in own), 0.0
        for stretch, arc in zip(stretches, trajectory.phases):
            if stretch.crossing and CROSSING in arc.multiplier:
                cost += stretch.crossing.size * np.abs(arc.multiplier[CROSSING]).sum()
            if AVOIDANCE in arc.density:
                weights = abs(arc.duration) * quadrature(arc.grid)
                cost += CLEARANCE * np.sum(weights @ np.abs(arc.density[AVOIDANCE][arc.grid.nodes]))
        return float(self._margin * cost)

    def restored(self, trajectory: Trajectory) -> Trajectory:
        """A trajectory of the equivalent, in the source's variables and phases."""
        source, arcs = self.source.model, []
        free = trajectory.free_parameters(source)
        for number, parts in enumerate(self.parts):
            own = [self._own_arc(number, trajectory.phases[k], free) for k in parts]
            arcs.append(self._on_their_own_sides(number, own, free))
        added = {*self.liftings[None].added, CORNERS}
        multiplier = {name: v for name, v in trajectory.multiplier.items() if name not in added}
        parameter = source.parameters.by_name(free)
        return Trajectory(tuple(arcs), parameter, multiplier, trajectory.barrier)

    def _own_arc(self, number: int, arc: PhaseTrajectory, free: np.ndarray) -> PhaseTrajectory:
        model, lifting, grid = self.source.model, self.liftings[number], arc.grid
        if grid.constant is not None:
            constant = grid.constant[:, self.columns[number]]
            constant[:, lifting.replaced] = False
            grid = replace(grid, constant=constant if constant.any() else None)
        values, numeric = self.own_points(number, arc.values), model.phases[number].numeric
        own = phase_trajectory(model, number, grid, arc.span, values, free)
        density = {name: arc.density[name] for name in own.limits if name in arc.density}
        if density and lifting.replaced:
            by_column = np.column_stack([density[name] for name in numeric.variables])
            by_column[:, lifting.replaced] = 0.0
            if bounded := self.bounded(number):
                by_column[:, bounded] = arc.density[BOUNDS].reshape(len(values), -1)
            for j, (above, below) in lifting.split.items():
                parts = np.column_stack([arc.density[name] for name in lifting.added])
                on_upper_bounds = np.fmax(parts, 0.0)
                by_column[:, j] = on_upper_bounds[:, above] - on_upper_bounds[:, below]
            density |= numeric.layout.split(by_column)
        added = (*lifting.added, CORNERS, CROSSING, AVOIDANCE)
        multiplier = {n: v for n, v in arc.multiplier.items() if not n.startswith(added)}
        return replace(own, costate=arc.costate, density=density, multiplier=multiplier)

    def _on_their_own_sides(
        self, number: int, arcs: list[PhaseTrajectory], free: np.ndarray
    ) -> PhaseTrajectory:
        """The stretches joined. The node at a crossing goes back a hair, onto its own branch."""
        whole, kept = joined(arcs), lasting(arcs)[:-1]
        if not (kept and whole.grid.flipped):
            return whole
        states, values = self.source.model.phases[number].integrated, whole.values.copy()
        nodes = np.cumsum([arcs[k].grid.node_count for k in kept])
        wanted = [self.form.stretches[number][k].branch for k in kept]
        points = np.column_stack([values, whole.point_times(), np.tile(free, (len(values), 1))])
        for share in STEPS_BACK:
            moved = points[nodes]
            moved[:, states] += share * (points[nodes - 1] - moved)[:, states]
            is_right = self.source.switches[number].branches(moved) == wanted
            values[nodes[is_right]] = moved[is_right, : values.shape[1]]
        by_name = whole.layout.split(values)
        state, control = ({n: by_name[n] for n in kind} for kind in (whole.state, whole.control))
        return replace(whole, state=state, control=control)
