"""The smooth equivalent of a model: its corners lifted, and a phase for each stretch on one branch.

Corners add controls and path constraints to a phase, or free parameters and constraints to the
ends (`corners.py`). The user's variables keep their meaning, and so do their costates and the
multipliers of the user's constraints. So the way back is to join the stretches of each phase, and
to leave out what was added.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from frpm.autodiff.rules import Scalar
from frpm.autodiff.tracing.tracer import Tape, Tracer
from frpm.equivalents.corners import Added, Angle, Corner, Fold, Norm
from frpm.equivalents.graphs import GraphCopy, ModelGraph
from frpm.equivalents.joining import cut, cut_grid, joined
from frpm.equivalents.switches import WHOLE, Held, Stretches, Switches
from frpm.model.declarations import Free
from frpm.model.ends_model import END, START, EndsLayout
from frpm.model.guesses import Guess
from frpm.model.limits import End, Limits
from frpm.model.model import Model
from frpm.model.numeric_phase import Variable
from frpm.model.parameters import Parameters
from frpm.model.restated import (
    AddedConstraint,
    Replay,
    RestatedEnds,
    RestatedPhase,
    restated_model,
    restated_numbers,
)
from frpm.scaling.scales import Scaling
from frpm.solution.grid import Mesh
from frpm.solution.trajectory import PhaseTrajectory, Trajectory, phase_trajectory
from frpm.strategy.guesses import as_guess, matching_phases

FIRMER = 30.0  # the factor by which each step of firmness raises ρ, and lowers θ₀
WARM_BARRIER = 1e-5  # the least from which a warm start finds the multipliers that it lacks
LARGEST_STEP_BACK = 1e-3  # of a gap between points, to put a crossing's node on its own side

# The names of the added constraints.
_CORNERS, _BOUNDS, _CROSSING = "(corners)", "(bounds of controls)", "(crossing of a switch)"

Graphs = Mapping[int | None, ModelGraph]  # by the number of a phase; None stands for the ends


@dataclass(frozen=True)
class Form:
    """What decides the smooth equivalent. With no corner and no held branch, it is the model."""

    stretches: tuple[Stretches, ...]  # by phase
    corners: tuple[tuple[int | None, Corner], ...] = ()  # each with its place, as in `Graphs`
    firmness: int = 0

    @property
    def is_held(self) -> bool:
        return any(stretches != WHOLE for stretches in self.stretches)

    @property
    def is_as_written(self) -> bool:
        return not (self.corners or self.is_held)

    def corners_in(self, place: int | None) -> list[Corner]:
        return [corner for own, corner in self.corners if own == place]


class _Rewritten(NamedTuple):
    """The nodes of a graph with its corners lifted."""

    results: list[int]
    penalty: int
    conditions: list[int]


class _Lifting:
    """The corners of one phase, or of the ends, and the variables that they add there."""

    def __init__(self, graph: ModelGraph, corners: Sequence[Corner], firmness: int) -> None:
        self.graph, self._factor = graph, FIRMER**firmness
        self.corners = [
            replace(c, small=c.small / self._factor) if isinstance(c, Angle) else c for c in corners
        ]
        self.added: dict[str, Added] = {}
        self._parts: list[slice] = []
        self.size = 0
        for corner in self.corners:
            own = corner.added(graph)
            for variable in own:
                self.added[_unique(variable.name, [*self.added, *graph.names])] = variable
            self._parts.append(slice(self.size, self.size + sum(v.size for v in own)))
            self.size = self._parts[-1].stop

    def exact(self, points: np.ndarray) -> np.ndarray:
        """The added variables at these points of the user's model."""
        if not self.size:
            return np.empty((len(points), 0))
        values = self.graph.values(points)
        return np.nan_to_num(np.hstack([corner.exact(values) for corner in self.corners]))

    def replacements(self, added: Sequence[Any]) -> dict[int, Any]:
        """By control that a norm replaces, its value, from those of the added variables."""
        norms = (pair for pair in zip(self.corners, self._parts) if isinstance(pair[0], Norm))
        return {j: v for c, part in norms for j, v in c.replacements(added[part]).items()}  # type: ignore[union-attr]

    def rewritten(
        self, tape: Tape, inputs: Sequence[int], added: Sequence[int], held: Held, stake: float
    ) -> _Rewritten:
        """Copy the graph with these nodes for its inputs. ρ is `stake`, times the firmness."""
        numbers = [Tracer(tape, node) for node in added]
        replaced = {j: tape.node_of(value) for j, value in self.replacements(numbers).items()}
        inputs = [replaced.get(j, node) for j, node in enumerate(inputs)]
        copy = GraphCopy(self.graph, tape, inputs, held)
        lifted = [(corner, numbers[part]) for corner, part in zip(self.corners, self._parts)]

        def rewrite(node: int) -> None:
            for corner, own in lifted:
                if node in corner.nodes:
                    copy.nodes[node] = tape.node_of(corner.smooth(copy, node, own))

        results = copy.completed(rewrite).results
        for angle in (corner for corner in self.corners if isinstance(corner, Angle)):
            for k, value in angle.squared_limits(copy).items():
                results[k] = tape.node_of(value)
        penalty: Scalar = sum(c.penalty(own) for c, own in lifted if isinstance(c, Fold))
        conditions = [value for corner, own in lifted for value in corner.conditions(copy, own)]
        penalty = tape.node_of(stake * self._factor * penalty)
        return _Rewritten(results, penalty, list(map(tape.node_of, conditions)))


class SmoothEquivalent:
    """The equivalent of `source` in this form, with the maps between their trajectories.

    `start` is where its solve will begin, and `scaling` that of the source. Each stretch ends past
    its surface by the share `margin` of g, so that a state which then rests there has crossed.

    Attributes:
        model: The equivalent.
        start: The start, in its variables and phases.
        parts: By phase of the source, the numbers of the phases that stand for it.
    """

    def __init__(
        self,
        source: Model,
        graphs: Graphs,
        switches: Sequence[Switches],
        form: Form,
        start: Guess | Trajectory,
        scaling: Scaling,
        margin: float,
    ) -> None:
        self.source, self.form, self._switches = source, form, switches
        self._stake, self._margin = source.sign * scaling.objective, margin
        self._liftings = {
            place: _Lifting(graph, form.corners_in(place), form.firmness)
            for place, graph in graphs.items()
        }
        counts = np.cumsum([0, *map(len, form.stretches)]).tolist()
        self.parts = [range(first, last) for first, last in zip(counts, counts[1:])]
        self._edges = [np.array([0.0, *(s.end for s in own)]) for own in form.stretches]
        # By phase, where each of the source's variables stands among the equivalent's.
        self._columns = []
        for phase in source.phases:
            columns = np.arange(phase.width)
            columns[phase.states.size + phase.controls.size :] += self._liftings[phase.number].size
            self._columns.append(columns)

        declared = self._guess(source.numeric.guess)
        parameters = self._parameters(declared.parameters)
        phases = [found for k in range(len(source.phases)) for found in self._phases(k, parameters)]
        times = {"initial_time": source.problem.initial_time}
        if len(self.parts[-1]) == 1:
            times["final_time"] = source.problem.final_time
        numeric = restated_numbers(source, phases, parameters, declared, times)
        guess = self._guess(as_guess(source.numeric, start))
        ends = self._ends(EndsLayout(numeric), parameters)
        self.model = restated_model(source, numeric, phases, ends, guess)
        self.start = self._warm_start(start, guess) if isinstance(start, Trajectory) else guess

    def mesh(self, given: Mesh) -> Mesh:
        """A mesh of the source, cut at the crossings."""
        return tuple(
            cut_grid(grid, first, last)
            for grid, edges in zip(given, self._edges)
            for first, last in zip(edges, edges[1:])
        )

    def stretches_of(self, trajectory: Trajectory, number: int) -> Stretches:
        """Those of one phase of the source, with the ends that they have on this trajectory."""
        lengths = np.cumsum([abs(trajectory.phases[k].duration) for k in self.parts[number]])
        ends = lengths / lengths[-1] if lengths[-1] > 0 else self._edges[number][1:]
        return tuple(replace(s, end=end) for s, end in zip(self.form.stretches[number], ends))

    def own_values(self, number: int, values: np.ndarray) -> np.ndarray:
        """The source's variables in its phase `number`, from rows of the equivalent's."""
        phase, own = self.source.phases[number], values[:, self._columns[number]]
        added = values.T[phase.states.size + phase.controls.size :]
        for j, control in self._liftings[number].replacements(added).items():
            own[:, j] = np.clip(control, phase.lower[j], phase.upper[j])
        return own

    def own_ends(self, point: np.ndarray) -> np.ndarray:
        """The source's ends' point, from the equivalent's."""
        return point[self._entries]

    def restored(self, trajectory: Trajectory) -> Trajectory:
        """A trajectory of the equivalent, in the source's variables and phases."""
        source = self.source
        free = trajectory.free_parameters(source)
        arcs = []
        for phase, parts in zip(source.phases, self.parts):
            own = [self._own_arc(phase.number, trajectory.phases[k], free) for k in parts]
            whole = joined(own)
            arcs.append(self._on_their_own_sides(phase.number, whole, own, free))
        known = {*source.units, *source.problem.links}
        multiplier = {name: v for name, v in trajectory.multiplier.items() if name in known}
        parameter = source.parameters.by_name(free)
        return Trajectory(tuple(arcs), parameter, multiplier, trajectory.barrier)

    def _own_arc(self, number: int, arc: PhaseTrajectory, free: np.ndarray) -> PhaseTrajectory:
        phase, values = self.source.phases[number], self.own_values(number, arc.values)
        constant = None if arc.grid.constant is None else arc.grid.constant[:, self._columns[number]]
        for corner in self._liftings[number].corners if constant is not None else ():
            if isinstance(corner, Norm):
                constant[:, list(corner.controls)] = False  # type: ignore[index]
        grid = replace(arc.grid, constant=constant if np.any(constant) else None)
        own = phase_trajectory(self.source, number, grid, arc.span, values, free)
        density = {name: arc.density[name] for name in own.limits if name in arc.density}
        if density and (bounded := self._bounded_controls(number)):
            by_column = np.column_stack([density[name] for name in phase.variables])
            by_column[:, list(self._liftings[number].replacements(arc.values.T))] = 0.0
            by_column[:, bounded] = arc.density[_BOUNDS].reshape(len(values), -1)
            density |= phase.numeric.layout.split(by_column)
        added = tuple(self._liftings[number].added)
        multiplier = {n: v for n, v in arc.multiplier.items() if not n.startswith((*added, _CORNERS, _CROSSING))}
        return replace(own, costate=arc.costate, density=density, multiplier=multiplier)

    def _on_their_own_sides(
        self, number: int, arc: PhaseTrajectory, parts: list[PhaseTrajectory], free: np.ndarray
    ) -> PhaseTrajectory:
        """Move each node at a crossing back by a hair, so that the model gives it its own branch."""
        if len(parts) == 1 or not arc.grid.flipped:
            return arc
        stretches, values, fractions = self.form.stretches[number], arc.values.copy(), arc.grid.fractions
        nodes = np.cumsum([part.grid.node_count for part in parts[:-1]])
        if nodes[-1] >= len(values) - 1:  # a stretch had vanished
            return arc
        points = np.column_stack([values, arc.times(fractions), np.tile(free, (len(values), 1))])
        steps = (points[nodes - 1] - points[nodes]) * np.isin(np.arange(points.shape[1]), self.source.phases[number].integrated)
        wanted, moved = [stretch.branch for stretch in stretches[:-1]], points[nodes]
        for share in np.geomspace(LARGEST_STEP_BACK, 1e-12, 19):
            trial = points[nodes] + share * steps
            is_right = self._switches[number].branches(trial) == wanted
            moved[is_right] = trial[is_right]
        values[nodes] = moved[:, : values.shape[1]]
        by_name = arc.layout.split(values)
        state, control = ({name: by_name[name] for name in kind} for kind in (arc.state, arc.control))
        return replace(arc, state=state, control=control)

    def _guess(self, guess: Guess) -> Guess:
        source, instants, curves, points = self.source, [guess.instants[0]], [], []
        for number, edges in enumerate(self._edges):
            start, end = source.timeline.span(number, guess.instants)
            instants += [*(start + edges[1:-1] * (end - start)), end]
            for first, last in zip(edges, edges[1:]):
                curves.append(partial(self._curve, guess, number, first, last))
                steps = (guess.points[number] - first) / (last - first) if guess.points else edges[:0]
                points.append(np.r_[0.0, steps[(steps > 0) & (steps < 1)], 1.0])
        ends = [curve(np.array([0.0, 1.0])) for curve in guess.curves]
        added = self._liftings[None].exact(EndsLayout.pack(ends, guess.instants, guess.parameters)[None])
        free = np.append(guess.parameters, added)
        return Guess(np.array(instants), free, tuple(curves), tuple(points) if guess.points else None)

    def _curve(self, guess: Guess, number: int, first: float, last: float, tau: np.ndarray) -> np.ndarray:
        """The equivalent's variables along the stretch between two fractions of a phase."""
        phase, lifting, tau = self.source.phases[number], self._liftings[number], first + tau * (last - first)
        values = np.clip(guess.curves[number](tau), phase.lower, phase.upper)
        added = lifting.exact(self.source.points(number, values, tau, guess))
        values[:, list(lifting.replacements(added.T))] = 0.0
        rates = phase.states.size + phase.controls.size
        return np.hstack([values[:, :rates], added, values[:, rates:]])

    def _warm_start(self, start: Trajectory, guess: Guess) -> Guess | Trajectory:
        """The guess on the start's own mesh, with the start's multipliers."""
        arcs = matching_phases(self.source.numeric, start)
        if arcs is None or start.barrier is None:
            return guess
        found = []
        for arc, edges, parts in zip(arcs, self._edges, self.parts):
            for k, first, last in zip(parts, edges, edges[1:]):
                part, span = cut(arc, first, last), self.model.timeline.span(k, guess.instants)
                values = guess.curves[k](part.grid.fractions)
                own = phase_trajectory(self.model, k, part.grid, span, values, guess.parameters)
                found.append(replace(own, costate=part.costate, density=part.density, multiplier=part.multiplier))
        parameter = self.model.parameters.by_name(guess.parameters)
        return Trajectory(tuple(found), parameter, start.multiplier, max(start.barrier, WARM_BARRIER))

    def _parameters(self, guess: np.ndarray) -> Parameters:
        """The source's parameters, and after its free ones those that the ends' corners add."""
        old, lifting = self.source.parameters, self._liftings[None]
        if not lifting.size:
            return old
        added = {name: Free(lower=v.lower, size=v.size, scale=None if np.isnan(v.scale) else v.scale) for name, v in lifting.added.items()}
        guesses, first = old.free.split(old.guess), old.free.size
        values = {**old.constants, **{name: guesses[name] for name in old.pinned}}
        for name, variable in lifting.added.items():
            guesses[name], first = guess[first : first + variable.size], first + variable.size
        return Parameters({**self.source.problem.parameters, **added}, values, guesses)

    def _bounded_controls(self, number: int) -> list[int]:
        """The controls that a norm replaces, and whose bounds thus become path constraints."""
        phase, lifting = self.source.phases[number], self._liftings[number]
        replaced = lifting.replacements(np.zeros(lifting.size))
        return [j for j in replaced if np.isfinite([phase.lower[j], phase.upper[j]]).any()]

    def _phases(self, number: int, parameters: Parameters) -> list[RestatedPhase]:
        """One for each stretch of a phase of the source."""
        source, stretches = self.source, self.form.stretches[number]
        phase, lifting, columns = source.phases[number], self._liftings[number], self._columns[number]
        previous, width = phase.numeric.previous, phase.width + lifting.size
        after = None if previous is None else self._name(previous, len(self.parts[previous]) - 1)
        bounded, found = self._bounded_controls(number), []
        by_branch: dict[int, tuple[Tape, list[int], int]] = {}
        for k, stretch in enumerate(stretches):
            if stretch.branch not in by_branch:
                tape, first = Tape(), phase.states.size + phase.controls.size
                point = [tape.input("variable", j) for j in range(width + 1 + parameters.free.size)]
                inputs = [*(point[j] for j in columns), *point[width:]]
                added, (start, end) = point[first : first + lifting.size], source.timeline.span(number)
                results, penalty, conditions = lifting.rewritten(
                    tape, inputs, added, stretch.held, self._stake / ((end - start) or 1.0)
                )
                cost = len(phase.rates)
                results[cost] = tape.apply("add", results[cost], penalty)
                replaced = lifting.replacements([Tracer(tape, node) for node in added])
                results += [*conditions, *(replaced[j].node for j in bounded)]
                by_branch[stretch.branch] = tape, results, len(conditions)
            tape, results, count = by_branch[stretch.branch]
            constraints = [AddedConstraint(_CORNERS, (0.0,) * count, (0.0,) * count)] * bool(count)
            limits = (tuple(bound[bounded].tolist()) for bound in (phase.lower, phase.upper))
            constraints += [AddedConstraint(_BOUNDS, *limits)] * bool(bounded)
            found.append(
                RestatedPhase(
                    name=self._name(number, k),
                    source=phase,
                    after=found[-1].name if found else after,
                    times=self._times(number, k),
                    variables=self._variables(number, k),
                    function_of=partial(_function_of, tape, results, parameters.constant_values),
                    added=constraints,
                    has_running_cost=results[len(phase.rates)] != tape.zero,
                )
            )
        return found

    def _name(self, number: int, stretch: int) -> str:
        """A name that no phase of the user's can have, unless the phase is whole."""
        name = self.source.phases[number].name
        return name if len(self.parts[number]) == 1 else f"{name}\n{stretch}"

    def _times(self, number: int, stretch: int) -> dict[str, Any]:
        declared, timeline = self.source.phases[number].numeric.declared, self.source.timeline
        times = {"initial_time": None if stretch else declared.initial_time}
        if len(self.parts[number]) == 1:
            return times | {"final_time": declared.final_time, "duration": declared.duration}
        if stretch == len(self.parts[number]) - 1:
            lower, upper = timeline.lower[number + 1], timeline.upper[number + 1]
            return times | {"final_time": Free(lower=lower, upper=upper)}
        start, end = timeline.span(number)
        return times | {"duration": Free(lower=0) if end >= start else Free(upper=0)}

    def _variables(self, number: int, stretch: int) -> dict[str, Variable]:
        """The states and controls, the added controls, and the rates."""
        phase, lifting = self.source.phases[number], self._liftings[number]
        replaced = lifting.replacements(np.zeros(lifting.size))
        own: dict[str, Variable] = {}
        for name, variable in phase.numeric.variables.items():
            count, first = len(variable.continued), phase.numeric.layout.slices[name].start
            initial, final = variable.ends
            if stretch:
                initial = _free_end(count)
                variable = replace(variable, continued=np.full(count, variable.integrated))
            if stretch < len(self.parts[number]) - 1:
                final = _free_end(count)
            lower, upper = (
                tuple(0.0 if first + k in replaced else limit for k, limit in enumerate(side))
                for side in (variable.limits.lower, variable.limits.upper)
            )
            own[name] = replace(variable, limits=Limits(lower, upper), ends=(initial, final))
        added = {name: _added_control(name, v, variable) for name, v in lifting.added.items()}
        rates = {name: own.pop(name) for name, v in list(own.items()) if v.kind == "rate"}
        return own | added | rates

    def _ends(self, layout: EndsLayout, parameters: Parameters) -> RestatedEnds:
        source, tape, count = self.source, Tape(), self.source.parameters.free.size
        point = [tape.input("variable", j) for j in range(layout.first_parameter + parameters.free.size)]
        free = list(range(layout.first_parameter, len(point)))
        variables = [
            np.array([layout.variables(parts[0], START), layout.variables(parts[-1], END)])[:, columns]
            for parts, columns in zip(self.parts, self._columns)
        ]
        instants = [layout.first_instant, *(layout.instant(parts[-1], END) for parts in self.parts)]
        self._entries = EndsLayout.pack(variables, np.array(instants), np.array(free[:count], int))
        inputs, added = [point[j] for j in self._entries], [point[j] for j in free[count:]]
        results, penalty, conditions = self._liftings[None].rewritten(tape, inputs, added, {}, self._stake)
        zeros = (0.0,) * len(conditions)
        constraints: list[tuple[AddedConstraint, int | None]] = []
        constraints += [(AddedConstraint(_CORNERS, zeros, zeros), None)] * bool(conditions)
        for number, parts in enumerate(self.parts):
            for k, stretch in zip(parts, self.form.stretches[number][:-1]):
                assert stretch.crossing is not None
                own = [*layout.variables(k, END)[self._columns[number]], layout.instant(k, END), *free]
                conditions.append(self._switches[number].g(tape, [point[j] for j in own], stretch.crossing))
                past = (self._margin * stretch.crossing.size,)
                constraints.append((AddedConstraint(_CROSSING, past, past), k))
        function = Replay(tape.program([*results, penalty, *conditions]), parameters.constant_values)
        on_times = [
            c
            for c in source.ends.time_constraints
            if c.quantity.phase is not None and len(self.parts[c.quantity.phase]) > 1
        ]
        return RestatedEnds(entries=self._entries, function=function, added=constraints, also_kept=on_times)


def _function_of(tape: Tape, results: list[int], constants: np.ndarray, chosen: range) -> Callable[..., Any]:
    return Replay(tape.program(results[chosen.start : chosen.stop]), constants)


def _free_end(count: int) -> End:
    nothing = (None,) * count
    return End(Limits(nothing, nothing), np.full(count, np.nan), np.zeros(count, dtype=bool))


def _added_control(name: str, added: Added, like: Variable) -> Variable:
    count = added.size
    return replace(
        like, name=name, kind="control", shape=(count,) if count > 1 else (), unit="",
        limits=Limits((added.lower,) * count, (None,) * count), ends=(_free_end(count),) * 2,
        declared_scale=np.full(count, added.scale), integrated=False,
        continued=np.zeros(count, dtype=bool),
    )  # fmt: skip


def _unique(name: str, taken: Sequence[str]) -> str:
    return next(n for n in (name + "'" * k for k in range(len(taken) + 1)) if n not in taken)
