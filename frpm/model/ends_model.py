"""The functions of the phases' ends: terminal costs, end conditions, links and integral limits.

With y the ends' point, each scalar constraint has the form

    lower ≤ b(y) + Σ ∫ g(t, x, u, p) dt ≤ upper,

where the sum is over the phases that it covers. The model gives b; a method adds the integrals,
as `integral_terms` says. An integral constraint has b = 0, less a free parameter used as its limit.
The others have no integral. Measurements and point constraints add terms at given times in the same
way, as `sample_terms` says. Continuity into a phase is x(start) - x(end before) - jump = 0.
"""

import dataclasses
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from functools import partial
from itertools import accumulate
from typing import TypeAlias

import numpy as np

from frpm.autodiff.functions import DualFunction, JoinedFunction, PointFunction
from frpm.autodiff.graph import Program
from frpm.autodiff.kernels import compiled_for_a_point
from frpm.autodiff.repeated import RepeatedFunction, renumbered
from frpm.errors import ProblemError
from frpm.forks import cached_property
from frpm.model import returns
from frpm.model.constraints import Quantity, ScalarConstraint, constraints_on, slot_expressions
from frpm.model.declarations import (
    BoundaryConstraint,
    Limited,
    Link,
    LinkConstraint,
)
from frpm.model.fields import Fields, Layout, explaining_unknown_fields
from frpm.model.given_times import COST, Sampled, SampleTerms
from frpm.model.limits import Condition
from frpm.model.numeric_phase import SIDES
from frpm.model.numeric_problem import NumericProblem
from frpm.model.phase import PhaseArguments
from frpm.model.phase_model import PhaseModel, with_limits
from frpm.model.traced_functions import Expression, Slots, TracedFunctions
from frpm.model.user_function import Callables, UserFunction

START, END = 0, 1
PhaseEnd: TypeAlias = tuple[int, int]  # a phase's number, and START or END
CONTINUITY = "the continuity of"  # the kind of a quantity that joins a state across two phases
MANY_ALIKE = 3  # so many conditions that differ only in their variables share a kernel ...
LONG = 20  # ... if they have more steps than this


class EndsLayout:
    """The indices in the ends' point: [each phase's start and end, instants, free parameters]."""

    def __init__(self, numeric: NumericProblem) -> None:
        self._starts = numeric.timeline.starts
        self._widths = [phase.layout.size for phase in numeric.phases]
        self._offsets = [2 * total for total in accumulate(self._widths, initial=0)]
        self.first_instant = self._offsets[-1]
        self.first_parameter = self.first_instant + len(numeric.phases) + 1

    def variables(self, phase: int, side: int) -> np.ndarray:
        first = self._offsets[phase] + side * self._widths[phase]
        return np.arange(first, first + self._widths[phase])

    def variable_at(self, index: int) -> tuple[int, int]:
        """The phase and the variable to which an index belongs."""
        phase = bisect_right(self._offsets, index) - 1
        return phase, int(index - self._offsets[phase]) % self._widths[phase]

    def instant(self, phase: int, side: int) -> int:
        return self.first_instant + (phase + 1 if side == END else self._starts[phase])

    def point(self, phase: int, side: int) -> np.ndarray:
        """The indices of a phase's variables at one end, followed by that of its time."""
        return np.concatenate([self.variables(phase, side), [self.instant(phase, side)]])

    @staticmethod
    def pack(
        ends: Sequence[np.ndarray], instants: np.ndarray, parameters: np.ndarray
    ) -> np.ndarray:
        """Build the ends' point. Of each array in `ends`, the first and last rows are used."""
        return np.concatenate([*[v[k] for v in ends for k in (0, -1)], instants, parameters])


class EndsModel:
    """The terminal cost and the constraints on the ends, as functions of the ends' point.

    Attributes:
        cost: The sum of all terminal costs.
        constraints: The declared boundary, integral and link constraints.
        scalar_constraints: Their components, and the constraints that come from end values,
            continuity, times and the bounds of parameters.
        declared_rows: The indices of the scalar constraints that are such components.
        continuity_constraints: The indices of the scalar constraints that join phases.
        time_constraints: Those of them that limit a time or a duration.
        integral_terms: For each phase, pairs of a component of its integrands and the index of a
            scalar constraint to which its integral adds.
        sample_terms: For each phase, what its measurements and point constraints add to `results`.
        jumps: The slots of the jumps into each phase, by its number; under None, of those after
            the last phase.
    """

    def __init__(
        self,
        numeric: NumericProblem,
        phases: Sequence[PhaseModel],
        traced: TracedFunctions,
        scheme: str,
    ) -> None:
        self.numeric, self.phases, self._scheme = numeric, phases, scheme
        self.layout, self.traced = EndsLayout(numeric), traced
        self.scalar_constraints: list[ScalarConstraint] = []
        self.constraints: list[Quantity] = []
        self.declared_rows: list[int] = []
        self.continuity_constraints: list[int] = []
        self.time_constraints: list[ScalarConstraint] = []
        self.integral_terms: list[list[tuple[int, int]]] = [[] for _ in phases]
        self.sample_terms: list[list[SampleTerms]] = [[] for _ in phases]
        self.cost: Expression = ()
        self.jumps: dict[int | None, list[Slots]] = {}
        self._add_declared()
        self._add_times_and_parameters()

    def with_numbers(self, numeric: NumericProblem, phases: Sequence[PhaseModel]) -> "EndsModel":
        """A copy for a problem whose numbers differ, but not in the limits of these constraints."""
        changed = copy(self)
        changed.numeric, changed.phases = numeric, phases
        if numeric.parameters is not self.numeric.parameters:
            changed.traced = self.traced.with_parameters(numeric.parameters)
            if not self.traced.is_unchanged_by(numeric.parameters, self.results):
                vars(changed).pop("function", None)
        return changed

    def _add_declared(self) -> None:
        """Add the jumps, the costs, and the constraints on all but times and parameters."""
        problem, phases = self.numeric.problem, self.phases
        names = [phase.name for phase in phases]
        self._final_jumps: Callables = ()
        for name, link in problem.links.items():
            if isinstance(link, Link) and link.jump:
                self._add_jump(name, link, link.jump, names)
                if link.b is None:
                    self._final_jumps += (link.jump,)
        self._add_cost_and_constraints(problem, None)
        for phase in phases:
            self._add_cost_and_constraints(phase.numeric.declared, phase.number)
            self._add_variable_ends(phase)
            self._add_continuity(phase)
        for name, link in problem.links.items():
            if isinstance(link, LinkConstraint):
                sides = (END, START) if link.ends is None else map(SIDES.index, link.ends)
                ends = list(zip(map(names.index, (link.a, link.b)), sides))
                slots = self._add(
                    f"link {name!r}", "end, start, p", link.function, ends, is_constraint=True
                )
                self._add_constraint(self._quantity(name, slots, None), link)
        self._add_sample_terms()

    def _add_sample_terms(self) -> None:
        """Add the rows of each point constraint, and the terms at given times."""
        rows: dict[str, range] = {}  # by the constraint's label
        shapes: dict[tuple[str, bool], tuple[int, ...]] = {}
        sign = -1.0 if self.numeric.problem.maximize else 1.0
        for phase, terms in zip(self.phases, self.sample_terms):
            for sampled in phase.sampled:
                given, shape = sampled.given, sampled.quantity.shape
                is_joined = sampled.is_measurement or given.owner is None
                key = given.name if is_joined else given.label, sampled.is_measurement
                if shapes.setdefault(key, shape) != shape:
                    raise ProblemError(f"{given.label} must have as many values in every phase")
                if sampled.is_measurement:
                    values = sampled.data.values[given.samples].reshape(len(given.samples), -1)
                    samples, components = np.nonzero(~np.isnan(values))
                    targets = np.full(len(samples), COST)
                else:
                    if given.label not in rows:
                        rows[given.label] = self._add_point_constraint(sampled)
                    samples, components, targets = self._terms_in(rows[given.label], sampled)
                terms.append(SampleTerms(sampled, samples, components, targets, sign))

    def _add_point_constraint(self, sampled: Sampled) -> range:
        """Add a component for each time and each value of f. Returns their scalar constraints."""
        first = len(self.scalar_constraints)
        self._add_constraint(*sampled.as_a_constraint())
        return range(first, len(self.scalar_constraints))

    def _terms_in(self, rows: range, sampled: Sampled) -> tuple[np.ndarray, ...]:
        """Of a point constraint's rows in one phase: their samples, components and results."""
        flat = np.array([self.scalar_constraints[row].component for row in rows], dtype=int)
        times, components = np.divmod(flat, len(sampled.quantity.expressions))
        is_own = np.isin(times, sampled.given.samples)
        samples = sampled.given.samples.searchsorted(times[is_own])
        return samples, components[is_own], np.array(rows, dtype=int)[is_own] + 1

    @cached_property
    def results(self) -> list[Expression]:
        """What `function` returns: the cost, then each scalar constraint without its integral."""
        return [self.cost, *(constraint.expression for constraint in self.scalar_constraints)]

    @cached_property
    def function(self) -> PointFunction:
        """`results` with derivatives. A long condition that many ends share is compiled once."""
        alike: dict[Program, dict[int, list[int]]] = {}  # the variables of each, by its position
        is_worthwhile = len(self.phases) >= MANY_ALIKE and self._scheme == "dual"
        for k, expression in enumerate(self.results if is_worthwhile else ()):
            if (program := self.traced.program([expression])) and len(program.steps) > LONG:
                program, read = renumbered(program)
                alike.setdefault(program, {})[k] = read
        parts: list[tuple[PointFunction, list[int]]] = []
        for program, own in alike.items():
            if len(own) >= MANY_ALIKE and "variable" in program.names:
                one = DualFunction(program, self.numeric.parameters.constant_values)
                parts.append((RepeatedFunction(one, list(own.values())), list(own)))
        rest = sorted(set(range(len(self.results))).difference(*(own for _, own in parts)))
        others = [self.results[k] for k in rest]
        function = self.traced.function(others, self._scheme, compiled_for_a_point)
        return JoinedFunction([(function, rest), *parts]) if parts else function

    def sides_of(self, row: int) -> tuple[int, int]:
        """The entries of the point that a continuity constraint joins: the earlier, the later."""
        (after, _), (before, _), *_ = self.scalar_constraints[row].expression
        return before, after

    def _fields(self, end: PhaseEnd, point: np.ndarray, p: Fields, jumps: Callables) -> Fields:
        """The `start` or `end` that a user's function receives, after applying these jumps."""
        phase = self.phases[end[0]]
        shapes = phase.states.shapes | phase.controls.shapes | {"t": ()}
        layout, values = Layout(shapes, "state or control"), point[self._field_indices(end)]
        for jump in jumps:
            increments = jump(Fields(layout, values.copy()), p)
            values[: phase.states.size] += returns.by_name(increments, "jump", phase.states, False)
        return Fields(layout, values)

    def _field_indices(self, end: PhaseEnd) -> np.ndarray:
        """The indices of the states, the controls and the time at one end."""
        phase, indices = self.phases[end[0]], self.layout.point(*end)
        count = phase.states.size + phase.controls.size
        indices[count] = indices[-1]
        return indices[: count + 1]

    def _inputs(self, ends: Sequence[PhaseEnd]) -> list[int]:
        fields = [int(k) for end in ends for k in self._field_indices(end)]
        return [*fields, *range(self.layout.first_parameter, self.traced.width)]

    def _add(
        self,
        label: str,
        signature: str,
        function: Callable[..., object],
        ends: Sequence[PhaseEnd],
        read: returns.Reader = returns.constraint_values,
        after_jumps: bool = False,
        is_constraint: bool = False,
    ) -> Slots:
        """Trace a function of these ends. With `after_jumps`, its last includes the final jumps."""

        def call(functions: Callables, point: np.ndarray, p: Fields) -> object:
            earlier = [self._fields(end, point, p, ()) for end in ends[:-1]]
            return functions[0](*earlier, self._fields(ends[-1], point, p, functions[1:]), p)

        functions = (function, *(self._final_jumps if after_jumps else ()))
        user_function = UserFunction(label, signature, functions, call, read, self._inputs(ends))
        with explaining_unknown_fields(label, self.phases[ends[-1][0]].kinds):
            return self.traced.add(user_function, is_constraint)

    def _add_jump(
        self, name: str, link: Link, jump: returns.JumpFunction, names: list[str]
    ) -> None:
        """Trace a jump, and check that each state that it changes continues into the next phase."""
        source = self.phases[names.index(link.a)]
        read = partial(returns.by_name, layout=source.states, complete=False)
        slots = self._add(
            f"the jump of link {name!r}", "end, p", jump, [(source.number, END)], read
        )
        target = None if link.b is None else names.index(link.b)
        self.jumps.setdefault(target, []).append(slots)
        if target is None:
            return
        changes = self.traced.evaluator(slot_expressions(slots.indices))(self.traced.samples) != 0
        for state, part in source.states.slices.items():
            after = self.phases[target].numeric.variables.get(state)
            continued = np.zeros(part.stop - part.start, dtype=bool)
            if after is not None and after.shape == source.states.shapes[state]:
                continued = after.continued
            if (changes[:, part] & ~continued).any():
                raise ProblemError(
                    f"link {name!r} changes {state!r}, which does not continue into phase "
                    f"{link.b!r}: that phase lacks the state, or gives it an initial= of its own"
                )

    def _quantity(self, name: str, slots: Slots, phase: int | None) -> Quantity:
        """A constraint's quantity, as yet with no unit, limits or scale."""
        place = "" if phase is None else self.phases[phase].numeric.place
        expressions = slot_expressions(slots.indices)
        return Quantity(name, "constraint", slots.shape, "", expressions, phase=phase, place=place)

    def _add_constraint(
        self, quantity: Quantity, declared: Limited, like: Quantity | None = None
    ) -> None:
        quantity = with_limits(quantity, declared, self.numeric.parameters.lookup, like)
        assert quantity.limits is not None
        self.constraints.append(quantity)
        first = len(self.scalar_constraints)
        self._impose(quantity, quantity.limits.conditions())
        self.declared_rows += range(first, len(self.scalar_constraints))

    def _impose(self, quantity: Quantity, conditions: Iterable[Condition]) -> None:
        self.scalar_constraints += constraints_on(quantity, conditions, self.layout.first_parameter)

    def _add_cost_and_constraints(self, declared: PhaseArguments, phase: int | None) -> None:
        """Add the terminal cost and the constraints of one phase, or with None of the problem."""
        covered = self.phases if phase is None else [self.phases[phase]]
        ends = (covered[0].number, START), (covered[-1].number, END)
        place = "" if phase is None else covered[0].numeric.place
        add = partial(self._add, signature="start, end, p", ends=ends, after_jumps=phase is None)
        if declared.terminal_cost is not None:
            label, cost = f"terminal_cost{place}", declared.terminal_cost
            slots = add(label, function=cost, read=returns.one_number)
            self.cost += ((slots.indices[0], 1.0),)
        for name, constraint in declared.constraints.items():
            label, function = f"constraint {name!r}{place}", constraint.function
            if name in covered[0].integrands:
                self._add_integral(name, constraint, covered, phase)
            elif not isinstance(constraint, BoundaryConstraint):
                continue  # a path or point constraint belongs to its phase's model
            elif isinstance(function, str):
                slots = self._add_final_output(label, covered[-1], function, phase is None)
                like = covered[-1].outputs[function]
                self._add_constraint(self._quantity(name, slots, phase), constraint, like)
            else:
                slots = add(label, function=function, is_constraint=True)
                self._add_constraint(self._quantity(name, slots, phase), constraint)

    def _add_final_output(
        self, label: str, phase: PhaseModel, output: str, after_jumps: bool
    ) -> Slots:
        """Trace an output at the end of a phase, for a boundary constraint that names it."""
        end = phase.number, END

        def call(functions: Callables, point: np.ndarray, p: Fields) -> object:
            values, count = point[self.layout.point(*end)], phase.states.size
            values[:count] = self._fields(end, point, p, functions[1:])[:count]
            return functions[0](*phase.arguments(values, p))

        jumps = self._final_jumps if after_jumps else ()
        functions = (phase.output_functions[output].function, *jumps)
        user_function = UserFunction(
            label, "t, x, u, p", functions, call, returns.flatten, self._inputs([end])
        )
        return self.traced.add(user_function, is_constraint=True)

    def _add_integral(
        self, name: str, declared: Limited, covered: Sequence[PhaseModel], phase: int | None
    ) -> None:
        """Add an integral constraint, and note which integrands of the phases add to it."""
        integrand, first = covered[0].integrands[name], len(self.scalar_constraints)
        place = "" if phase is None else integrand.place
        empty = ((),) * len(integrand.expressions)
        self._add_constraint(
            dataclasses.replace(integrand, expressions=empty, phase=phase, place=place), declared
        )
        for model in covered:
            layout = Layout({n: q.shape for n, q in model.integrands.items()}, "integrand")
            if layout.shapes[name] != integrand.shape:
                raise ProblemError(f"constraint {name!r} must return as many values in every phase")
            for number in range(first, len(self.scalar_constraints)):
                component = layout.slices[name].start + self.scalar_constraints[number].component
                self.integral_terms[model.number].append((component, number))

    def _end_quantity(self, phase: PhaseModel, name: str, side: int) -> Quantity:
        """A variable's initial or final value, named as in "x.final"."""
        variable, part = phase.variables[name], phase.numeric.layout.slices[name]
        return dataclasses.replace(
            variable,
            name=f"{name}.{SIDES[side]}",
            kind=f"the {SIDES[side]} value of",
            expressions=slot_expressions(self.layout.variables(phase.number, side)[part].tolist()),
            limits=phase.numeric.variables[name].ends[side].limits,
        )

    def _add_variable_ends(self, phase: PhaseModel) -> None:
        for name, variable in phase.numeric.variables.items():
            for side, end in enumerate(variable.ends):
                # Numeric limits on an integrated variable's initial value are bounds; see EndFacts.
                as_bounds = side == START and variable.integrated
                conditions = end.limits.tied() if as_bounds else end.limits.conditions()
                if conditions:
                    self._impose(self._end_quantity(phase, name, side), conditions)

    def _add_continuity(self, phase: PhaseModel) -> None:
        """Add x(start) - x(end of the phase before) - jumps = 0 for each continued component."""
        if phase.numeric.previous is None:
            return
        before = self.phases[phase.numeric.previous]
        for name, variable in phase.numeric.variables.items():
            if not variable.continued.any():
                continue
            start = self._end_quantity(phase, name, START)
            part = before.numeric.layout.slices[name]
            sources = [self.layout.variables(before.number, END)[part].tolist()]
            if variable.kind == "state":
                sources += [list(slots.indices[part]) for slots in self.jumps.get(phase.number, [])]
            expressions = tuple(
                value + tuple((slots[k], -1.0) for slots in sources)
                for k, value in enumerate(start.expressions)
            )
            quantity = dataclasses.replace(
                start,
                name=f"{name}.link",
                kind=CONTINUITY,
                expressions=expressions,
                limits=None,
            )
            first = len(self.scalar_constraints)
            continued = np.flatnonzero(variable.continued).tolist()
            self._impose(quantity, [Condition(k, None, 0.0, 0.0) for k in continued])
            self.continuity_constraints += range(first, len(self.scalar_constraints))

    def _add_times_and_parameters(self) -> None:
        """Add the limits on times and free parameters that bounds cannot express."""
        first, parameters = self.layout.first_instant, self.numeric.parameters
        for time in self.numeric.timeline.conditions:
            value: Expression = ((first + time.instant, 1.0),)
            if time.since is not None:
                value += ((first + time.since, -1.0),)
            unit, place = self.numeric.problem.time_unit, self.phases[time.phase].numeric.place
            quantity = Quantity(time.name, "the", (), unit, (value,), phase=time.phase, place=place)
            self._impose(quantity, [time.condition])
            self.time_constraints.append(self.scalar_constraints[-1])
        for name, part in parameters.free.slices.items():
            slots = range(self.layout.first_parameter, self.traced.width)[part]
            shape, unit = parameters.free.shapes[name], parameters.units[name]
            quantity = Quantity(name, "parameter", shape, unit, slot_expressions(slots))
            self._impose(quantity, parameters.limits[name].tied())
