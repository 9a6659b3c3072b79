"""A model with other parameter values, another initial state or another initial time.

The graphs hold for any of these, so nothing is traced or compiled again. Only the declarations that
a new value enters are read again, which takes a small part of a millisecond.
"""

from collections.abc import Collection, Iterator, Mapping
from copy import copy
from typing import Any, TypeVar

import numpy as np

from frpm.errors import Named, ProblemError, unknown_name
from frpm.model.declarations import Free, Time
from frpm.model.end_facts import end_facts
from frpm.model.ends_model import EndsModel
from frpm.model.limits import read_numbers
from frpm.model.model import Model
from frpm.model.numeric_problem import NumericProblem
from frpm.model.parameters import Parameters, ParameterValues
from frpm.model.phase import PhaseArguments
from frpm.model.phase_model import PhaseModel
from frpm.model.problem import Problem, phase_sequence
from frpm.model.timeline import Timeline

_LIMITS = "lower", "upper", "equals", "rate_lower", "rate_upper"
_TIMES = "initial_time", "final_time", "duration"
_Declared = TypeVar("_Declared")
_Owner = TypeVar("_Owner", bound=PhaseArguments)


def names_in(value: object) -> Iterator[str]:
    """The parameters that a declared limit, end value or time names."""
    if isinstance(value, str):
        yield value.removeprefix("-")
    elif isinstance(value, Free):
        yield from names_in([value.lower, value.upper])
    elif isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype.kind in "OU"
    ):
        for item in value.flat if isinstance(value, np.ndarray) else value:
            yield from names_in(item)


def _named(declarations: Collection[object], *arguments: str) -> set[str]:
    return set(names_in([getattr(d, name, None) for d in declarations for name in arguments]))


def _changed(declared: _Declared, **changes: object) -> _Declared:
    """`replace` without the constructor's checks, which reading the new values makes anyway."""
    changed = copy(declared)
    vars(changed).update(changes)
    return changed


def with_initial_state(problem: Problem, state: Mapping[str, Any]) -> Problem:
    """The problem with these declarations for the `initial` of its first phase's variables."""

    def started(owner: _Owner) -> _Owner:
        found: dict[str, object] = {}
        for kind, own in (("state", owner.states), ("control", owner.controls)):
            pairs = (
                (n, _changed(v, initial=state[n]) if n in state else v) for n, v in own.items()
            )
            found[f"{kind}s"] = Named(pairs, kind)
        return _changed(owner, **found)

    if not problem.phases:
        return started(problem)
    first = next(iter(problem.phases))
    phases = {**problem.phases, first: started(problem.phases[first])}
    return _changed(problem, phases=Named(phases, "phase"))


def with_initial_time(problem: Problem, declared: NumericProblem, time: float | str) -> Problem:
    """The problem with another `initial_time`. `declared` is the same as the user gave it.

    A free final time stays ahead of the start. So its guess moves along, and a bound that the start
    has passed is dropped, for it would let the duration pass through zero.
    """
    timeline = declared.timeline
    start = time if isinstance(time, float) else timeline.guess[0]

    def end_of(owner: PhaseArguments, phase: int) -> Time:
        if not isinstance(end := owner.final_time, Free):
            return end
        side, limits = (
            ("lower", timeline.lower)
            if timeline.directions[phase] > 0
            else ("upper", timeline.upper)
        )
        is_passed = timeline.directions[phase] * (start - limits[phase + 1]) > 0
        guess = timeline.guess[phase + 1] + start - timeline.guess[0]
        return _changed(end, guess=guess, **({side: None} if is_passed else {}))

    phases = {
        name: _changed(
            phase,
            final_time=end_of(declared.problem.phases[name], k),
            **({} if k else {"initial_time": None}),
        )
        for k, (name, phase) in enumerate(problem.phases.items())
    }
    end = end_of(declared.problem, len(declared.phases) - 1)
    return _changed(problem, initial_time=time, final_time=end, phases=Named(phases, "phase"))


def read_initial_state(numeric: NumericProblem, given: Mapping[str, Any]) -> dict[str, list[float]]:
    """New initial values by name, checked. They are those of the first phase."""
    phase, found = numeric.phases[0], {}
    for name, value in given.items():
        variable = phase.variables.get(name)
        if variable is None or variable.kind == "rate":
            known = [*phase.declared.states, *phase.declared.controls]
            raise ProblemError(f"initial_state{phase.place}: {unknown_name(name, 'state', known)}")
        count, label = len(variable.continued), f"the initial value of {variable.kind} {name!r}"
        found[name] = read_numbers(value, count, label).tolist()
    return found


class ValueChanger:
    """Gives new values to the models of one problem. It knows where each parameter is named."""

    def __init__(self, numeric: NumericProblem, is_optimized: bool = True) -> None:
        """Unless the models are optimized, what is known at their ends is not worked out again."""
        self._is_optimized = is_optimized
        problem, phases = numeric.problem, [phase.declared for phase in numeric.phases]
        declared = [{**phase.states, **phase.controls} for phase in phases]
        variables = [variable for own in declared for variable in own.values()]
        controls = [control for phase in phases for control in phase.controls.values()]
        constraints = [c for owner in (problem, *phases) for c in owner.constraints.values()]
        others = [*problem.links.values(), *problem.parameters.values()]
        # By phase and variable: in its initial value, and in the rest of its declaration.
        self._in_variables = [
            {n: (_named([v], "initial"), _named([v], *_LIMITS, "final")) for n, v in own.items()}
            for own in declared
        ]
        self._plain_constants = numeric.parameters.constants.keys() - _named(
            list(problem.parameters.values()), *_LIMITS
        )
        self._in_times = _named([problem, *phases], *_TIMES)
        self._along_phases = _named([*variables, *constraints], *_LIMITS)
        self._at_the_ends = _named([*constraints, *others], *_LIMITS) | self._in_times
        self._at_the_ends |= _named(variables, "final") | _named(controls, "initial")

    def changed(
        self, model: Model, problem: Problem, values: ParameterValues, names: Collection[str]
    ) -> Model | None:
        """The model of `problem`, which is the model's own or has a new start, at these values.

        `names` are those of the parameters that may differ from the model's. The guess stays as it
        was. Returns None if the graphs hold the value of one of them, as when it counts a loop,
        or if the model has terms at given times, which hold the constants too.
        """
        if model.has_given_times:
            return None
        old = model.numeric
        parameters = self._parameters(old, values, names) if names else old.parameters
        if names and not all(graph.holds_for(parameters) for graph in model.graphs):
            return None
        numeric = self._numeric(old, problem, parameters, names)

        phases = [phase.with_numbers(numeric) for phase in model.phases]
        if not self._along_phases.isdisjoint(names):
            phases = [
                PhaseModel(numeric, p.number, p.traced.replayed(), model.scheme) for p in phases
            ]
        ends = model.ends.with_numbers(numeric, phases)
        if not self._at_the_ends.isdisjoint(names) or _conditions(numeric) != _conditions(old):
            ends = EndsModel(numeric, phases, ends.traced.replayed(), model.scheme)
        facts = end_facts(ends, model.sizes) if self._is_optimized else model.end_facts
        return Model(numeric, model.scheme, model.sizes, tuple(phases), ends, facts)

    def _parameters(
        self, old: NumericProblem, values: ParameterValues, names: Collection[str]
    ) -> Parameters:
        declared = old.problem.parameters
        if self._plain_constants.issuperset(names):
            return old.parameters.with_constants(declared, {name: values[name] for name in names})
        parameters = Parameters(declared, values, {})
        parameters.guess = np.clip(old.parameters.guess, parameters.lower, parameters.upper)
        return parameters

    def _numeric(
        self, old: NumericProblem, problem: Problem, parameters: Parameters, names: Collection[str]
    ) -> NumericProblem:
        timeline, phases = old.timeline, []
        if problem.initial_time is not old.problem.initial_time or not self._in_times.isdisjoint(
            names
        ):
            timeline = _timeline(old, problem, parameters)
        for phase, named in zip(old.phases, self._in_variables):
            declared = phase.declared
            if problem is not old.problem:
                own = {"states": problem.states, "controls": problem.controls}
                declared = problem.phases.get(phase.name) or _changed(declared, **own)
            before = {**phase.declared.states, **phase.declared.controls}
            now = {**declared.states, **declared.controls}
            starts = [
                n for n in named if now[n] is not before[n] or not named[n][0].isdisjoint(names)
            ]
            wholly = [n for n in named if not named[n][1].isdisjoint(names)]
            phases.append(phase.read_again(declared, starts, wholly, parameters))
        return NumericProblem(problem, parameters, timeline, tuple(phases))


def _timeline(old: NumericProblem, problem: Problem, parameters: Parameters) -> Timeline:
    """The new times. The old guesses of the ends, moved with the start, keep the direction."""
    start, guess = problem.initial_time, old.timeline.guess
    ends = guess[1:] + (start - guess[0] if isinstance(start, float) else 0.0)
    timeline = Timeline(phase_sequence(problem), parameters, [{"final_time": t} for t in ends])
    first_duration = timeline.guess[1] - timeline.guess[0]
    if (
        timeline.directions != old.timeline.directions
        or first_duration * timeline.directions[0] < 0
    ):
        raise ProblemError(
            f"the initial time {timeline.guess[0]:g} lies beyond the final time "
            f"{timeline.guess[1]:g}{old.phases[0].place}"
        )
    return timeline


def _conditions(numeric: NumericProblem) -> list[object]:
    """Those limits of the times and of the initial values that are constraints, and not bounds."""
    initial = (
        v.ends[0].limits.tied() if v.integrated else v.ends[0].limits
        for v in numeric.phases[0].variables.values()
    )
    return [
        numeric.timeline.conditions,
        *initial,
        *(v.tied() for v in numeric.parameters.limits.values()),
    ]
