"""Build the smooth equivalent of a model: its corners lifted, and a phase for each stretch.

Corners add controls and path constraints to a phase, or free parameters and constraints to the ends
(`corners.py`). A stretch holds one branch, and ends on its crossing (`switches.py`). A phase's
variables are the user's states and controls, then the added controls, and then the rates. A control
that is replaced is pinned to zero.
"""

from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from frpm.autodiff.tracing.tracer import Tape, Tracer
from frpm.equivalents.corners import Added
from frpm.equivalents.form import Form, Source
from frpm.equivalents.lifting import Lifting
from frpm.equivalents.switches import WHOLE, Stretch
from frpm.model.declarations import Free
from frpm.model.ends_model import END, START, EndsLayout
from frpm.model.guesses import Guess, Span
from frpm.model.limits import End, Limits
from frpm.model.model import Model
from frpm.model.numeric_phase import Variable
from frpm.model.parameters import Parameters
from frpm.model.restated import (
    AddedConstraint,
    Function,
    Replay,
    RestatedEnds,
    RestatedPhase,
    restated_model,
    restated_numbers,
)

# The names of the added constraints.
CORNERS, BOUNDS = "(corners)", "(bounds of controls)"
CROSSING, AVOIDANCE = "(crossing of a switch)", "(avoiding a switch)"
CLEARANCE = 400.0  # times the margin, by which a surface is avoided: the error between nodes


class SmoothLayout:
    """Where the source's phases and variables stand in the equivalent.

    Attributes:
        liftings: By place.
        parts: By phase of the source, the numbers of the phases that stand for it.
        edges: Likewise, the fractions of it at which they meet, with 0 and 1.
        first_added: Likewise, the position of the first added control among their variables.
        columns: Likewise, the positions of its own variables.
    """

    def __init__(self, source: Source, form: Form) -> None:
        self.source, self.form = source, form
        self.liftings = {k: Lifting(graph, form, k) for k, graph in source.graphs.items()}
        counts = accumulate(map(len, form.stretches), initial=0)
        self.parts = [range(*ends) for ends in pairwise(counts)]
        self.edges = [np.array([0.0, *(s.end for s in own)]) for own in form.stretches]
        self.first_added = [p.states.size + p.controls.size for p in source.model.phases]
        self.columns = [
            np.arange(p.width) + (np.arange(p.width) >= first) * self.liftings[p.number].size
            for p, first in zip(source.model.phases, self.first_added)
        ]

    def bounded(self, number: int) -> list[int]:
        """The controls that a norm replaces, and whose bounds thus become path constraints."""
        phase = self.source.model.phases[number]
        is_bounded = np.isfinite(phase.lower) | np.isfinite(phase.upper)
        lifting = self.liftings[number]
        return [j for j in lifting.replaced if is_bounded[j] and j not in lifting.split]

    def entries(self, ends: EndsLayout) -> np.ndarray:
        """The positions of the source's ends' point in that of the equivalent."""
        variables = [
            np.array([ends.variables(parts[0], START), ends.variables(parts[-1], END)])[:, columns]
            for parts, columns in zip(self.parts, self.columns)
        ]
        instants = [ends.first_instant, *(ends.instant(parts[-1], END) for parts in self.parts)]
        free = ends.first_parameter + np.arange(self.source.model.parameters.free.size)
        return EndsLayout.pack(variables, np.array(instants), free)


def smooth_model(layout: SmoothLayout, declared: Guess, start: Guess, margin: float) -> Model:
    """The equivalent, with this for its declared guess. Its solve will begin near `start`.

    Each stretch ends past its surface by the share `margin` of g, so that a state which then rests
    there has crossed it.
    """
    source = layout.source.model
    parameters, phases = _parameters(layout, declared.parameters), list[RestatedPhase]()
    for number, phase in enumerate(source.phases):
        previous = phase.numeric.previous
        after = None if previous is None else phases[layout.parts[previous][-1]].name
        builder = _PhaseBuilder(layout, number, parameters, margin)
        for k, part in enumerate(layout.parts[number]):
            first = phases[-1].name if k else after
            since = part if k else 0 if previous is None else layout.parts[previous][-1] + 1
            phases.append(builder.stretch(k, first, tuple(start.instants[[since, part + 1]])))
    times = {"initial_time": source.problem.initial_time}
    if len(layout.parts[-1]) == 1:
        times["final_time"] = source.problem.final_time
    numeric = restated_numbers(source, phases, parameters, declared, times)
    ends = _ends(layout, EndsLayout(numeric), parameters, margin)
    return restated_model(source, numeric, phases, ends, start)


def _parameters(layout: SmoothLayout, guess: np.ndarray) -> Parameters:
    """The source's parameters, and after its free ones those that the ends' corners add."""
    model, lifting = layout.source.model, layout.liftings[None]
    if not lifting.size:
        return model.parameters
    old, declared = model.parameters, dict(model.problem.parameters)
    guesses, first = old.free.split(old.guess), old.free.size
    values = {**old.constants, **{name: guesses[name] for name in old.pinned}}
    for name, (_, size, lower, scale, _) in lifting.added.items():
        declared[name] = Free(lower=lower, size=size, scale=None if np.isnan(scale) else scale)
        guesses[name], first = guess[first : first + size], first + size
    return Parameters(declared, values, guesses)


class _PhaseBuilder:
    """Makes the stretches of one phase of the source. Those on one branch share their graph."""

    def __init__(
        self, layout: SmoothLayout, number: int, parameters: Parameters, margin: float
    ) -> None:
        self._layout, self._number, self._margin = layout, number, margin
        self._phase, self._lifting = layout.source.model.phases[number], layout.liftings[number]
        self._stretches, self._constants = layout.form.stretches[number], parameters.constant_values
        self._tape, width = Tape(), self._phase.width + self._lifting.size
        point = [self._tape.input("variable", j) for j in range(width + 1 + parameters.free.size)]
        self._inputs = [*(point[j] for j in layout.columns[number]), *point[width:]]
        self._added = point[layout.first_added[number] :][: self._lifting.size]
        self._by_branch: dict[int, tuple[list[int], list[AddedConstraint]]] = {}

    def stretch(self, k: int, after: str | None, span: Span) -> RestatedPhase:
        """Number k of them, which is guessed to last from one of these times to the other."""
        stretch, name = self._stretches[k], self._phase.name
        if stretch.branch not in self._by_branch:
            self._by_branch[stretch.branch] = self._on_a_branch(stretch)
        results, added = self._by_branch[stretch.branch]
        if depths := self._avoided(k, span):
            clear = (-CLEARANCE * self._margin,) * len(depths)
            avoidance = AddedConstraint(AVOIDANCE, (-np.inf,) * len(depths), clear)
            results, added = [*results, *depths], [*added, avoidance]
        return RestatedPhase(
            name=name if len(self._stretches) == 1 else f"{name}\n{k}",  # no user's name is so
            source=self._phase,
            after=after,
            times=self._times(k),
            variables=self._variables(k),
            function_of=partial(self._function_of, results),
            added=added,
            has_running_cost=results[len(self._phase.rates)] != self._tape.zero,
        )

    def _function_of(self, results: list[int], chosen: range) -> Function:
        return Replay(self._tape.program(results[chosen.start : chosen.stop]), self._constants)

    def _on_a_branch(self, stretch: Stretch) -> tuple[list[int], list[AddedConstraint]]:
        """The nodes of the results, with those of the added constraints after them."""
        source, tape, phase, lifting = self._layout.source, self._tape, self._phase, self._lifting
        start, end = source.model.timeline.span(self._number)
        stake = source.model.sign * source.scaling.objective / ((end - start) or 1.0)
        lifted = lifting.lifted(tape, self._inputs, self._added, stretch.held, stake)
        results, added, cost = lifted.results + lifted.conditions, [], len(phase.rates)
        results[cost] = tape.apply("add", results[cost], lifted.penalty)
        if lifted.conditions:
            added.append(AddedConstraint(CORNERS, lifted.floors, (0.0,) * len(lifted.floors)))
        if bounded := self._layout.bounded(self._number):
            controls = lifting.replacements([Tracer(tape, node) for node in self._added])
            results += [controls[lifting.replaced.index(j)].node for j in bounded]
            lower, upper = (tuple(side[bounded].tolist()) for side in (phase.lower, phase.upper))
            added.append(AddedConstraint(BOUNDS, lower, upper))
        return results, added

    def _avoided(self, k: int, span: Span) -> list[int]:
        """For each region that the stretch must stay out of, how deep it is in it.

        Where the stretch itself starts or ends on such a surface, that fades away toward the end.
        """
        layout, tape, found = self._layout, self._tape, []
        (first, last), stretch = layout.edges[self._number][k : k + 2], self._stretches[k]
        bounding = self._stretches[k - 1].crossing if k else None, stretch.crossing
        time = Tracer(tape, self._inputs[self._phase.width])
        for number, avoided in layout.form.avoided:
            is_here = number == self._number and first <= avoided.place <= last
            if is_here and avoided.branch == stretch.branch:
                depth = layout.source.switches[number].depth(tape, self._inputs, avoided)
                touch = span[0] + (avoided.place - first) / (last - first) * (span[1] - span[0])
                for crossing, end in zip(bounding, span):
                    if crossing is not None and end != touch:
                        depth -= np.maximum(2 * (time - touch) / (end - touch) - 1, 0.0) ** 3
                found.append(tape.node_of(depth))
        return found

    def _times(self, k: int) -> dict[str, Any]:
        declared, timeline = self._phase.numeric.declared, self._layout.source.model.timeline
        times = {"initial_time": None if k else declared.initial_time}
        if len(self._stretches) == 1:
            return times | {"final_time": declared.final_time, "duration": declared.duration}
        if k == len(self._stretches) - 1:
            lower, upper = timeline.lower[self._number + 1], timeline.upper[self._number + 1]
            return times | {"final_time": Free(lower=lower, upper=upper)}
        start, end = timeline.span(self._number)
        return times | {"duration": Free(lower=0) if end >= start else Free(upper=0)}

    def _variables(self, k: int) -> dict[str, Variable]:
        numeric, own = self._phase.numeric, dict[str, Variable]()
        implied = self._layout.source.switches[self._number].implied_bounds
        changed = {(side, j): 0.0 for j in self._lifting.replaced for side in (0, 1)}
        changed |= {} if self._stretches == WHOLE else dict.fromkeys(implied)  # type: ignore[arg-type]
        for name, variable in numeric.variables.items():
            count, first = len(variable.continued), numeric.layout.slices[name].start
            lower, upper = (
                tuple(changed.get((side, j), limit) for j, limit in enumerate(limits, first))
                for side, limits in enumerate((variable.limits.lower, variable.limits.upper))
            )
            initial = _free_end(count) if k else variable.ends[START]
            final = _free_end(count) if k < len(self._stretches) - 1 else variable.ends[END]
            continued = np.full(count, variable.integrated) if k else variable.continued
            own[name] = replace(
                variable, limits=Limits(lower, upper), ends=(initial, final), continued=continued
            )
        added = {n: _added_control(n, v, variable) for n, v in self._lifting.added.items()}
        rates = {name: own.pop(name) for name, v in list(own.items()) if v.kind == "rate"}
        return own | added | rates


def _ends(
    layout: SmoothLayout, ends: EndsLayout, parameters: Parameters, margin: float
) -> RestatedEnds:
    """The source's, with their corners lifted, and with g = 0 at the end of each stretch."""
    source, tape, entries = layout.source, Tape(), layout.entries(ends)
    point = [tape.input("variable", j) for j in range(ends.first_parameter + parameters.free.size)]
    free = point[ends.first_parameter :]
    inputs, added = [point[j] for j in entries], free[source.model.parameters.free.size :]
    stake = source.model.sign * source.scaling.objective
    results, penalty, conditions, _ = layout.liftings[None].lifted(tape, inputs, added, {}, stake)
    zeros = (0.0,) * len(conditions)
    constraints: list[tuple[AddedConstraint, int | None]] = []
    constraints += [(AddedConstraint(CORNERS, zeros, zeros), None)] if conditions else []
    for number, parts in enumerate(layout.parts):
        for k, stretch in zip(parts, layout.form.stretches[number]):
            if stretch.crossing is not None:
                own = [*ends.variables(k, END)[layout.columns[number]], ends.instant(k, END)]
                inputs = [*(point[j] for j in own), *free]
                conditions.append(source.switches[number].g(tape, inputs, stretch.crossing))
                past = (margin * stretch.crossing.size,)
                constraints.append((AddedConstraint(CROSSING, past, past), k))
    # The limits on the times of a phase that is cut are no part of its stretches' declarations.
    is_cut = {number: len(parts) > 1 for number, parts in enumerate(layout.parts)}
    on_times = source.model.ends.time_constraints
    return RestatedEnds(
        entries=entries,
        function=Replay(tape.program([*results, penalty, *conditions]), parameters.constant_values),
        added=constraints,
        also_kept=[c for c in on_times if is_cut[c.quantity.phase or 0]],
    )


def _free_end(count: int) -> End:
    nothing = (None,) * count
    return End(Limits(nothing, nothing), np.full(count, np.nan), np.zeros(count, dtype=bool))


def _added_control(name: str, added: Added, like: Variable) -> Variable:
    count, upper = added.size, added.upper if added.upper < np.inf else None
    return replace(
        like, name=name, kind="control", shape=(count,) if count > 1 else (), unit="",
        limits=Limits((added.lower,) * count, (upper,) * count), ends=(_free_end(count),) * 2,
        declared_scale=np.full(count, added.scale), integrated=False,
        continued=np.zeros(count, dtype=bool),
    )  # fmt: skip
