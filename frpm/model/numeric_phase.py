"""Read the declarations of each phase into numbers: the bounds, ends and guess of its variables.

A control u with a rate limit is integrated like a state, u' = r. Its rate r is then a variable of
its own, named "u.rate", whose bounds are the rate limits.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from frpm.errors import ProblemError, unknown_name
from frpm.forks import cached_property
from frpm.model.declarations import Control, Free, Parameter, State
from frpm.model.fields import Layout, Shape
from frpm.model.guesses import Curve, Line, Span, read_guess
from frpm.model.limits import (
    End,
    Limits,
    component_label,
    middle,
    read_end,
    read_limits,
    read_scale,
    shape_of,
)
from frpm.model.measurement import Measurement, read_data
from frpm.model.parameters import Parameters
from frpm.model.phase import Phase, PhaseSequence
from frpm.model.timeline import Timeline

SIDES = ("initial", "final")


MAX_VARIABLES = 1000  # the most components that the states and controls of a phase may have


@dataclass(frozen=True)
class Variable:
    """A state, a control, or the rate of a control that has a rate limit."""

    name: str
    kind: str  # "state", "control" or "rate"
    shape: Shape
    unit: str
    limits: Limits  # along the phase
    ends: tuple[End, End]  # the initial and the final value
    declared_scale: np.ndarray  # NaN if none was given
    guess: Curve  # a function of time
    integrated: bool  # it has a differential equation: a state, or a control with a rate limit
    continued: np.ndarray  # which components continue from the phase before


@dataclass(frozen=True)
class NumericPhase:
    """A phase in numbers. Its variables are the states, the controls and the rates, in order."""

    name: str
    declared: Phase
    previous: int | None  # the number of the phase that it follows
    span: Span  # as guessed
    variables: dict[str, Variable]
    place: str  # " in phase 'name'" if the problem has phases, for messages

    @cached_property
    def layout(self) -> Layout:
        return Layout({name: v.shape for name, v in self.variables.items()}, "variable")

    def layout_of(self, kind: str) -> Layout:
        return Layout({n: v.shape for n, v in self.variables.items() if v.kind == kind}, kind)

    def joined(self, read: Callable[[Variable], np.ndarray | float]) -> np.ndarray:
        """`read(variable)` of all variables, end to end, with an entry for each component."""
        pairs = ((read(v), len(v.continued)) for v in self.variables.values())
        return np.concatenate([p if isinstance(p, np.ndarray) else [p] * n for p, n in pairs])

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds of the variables along the phase, by component."""
        return _joined_limits([v.limits for v in self.variables.values()])

    def end_limits(self, side: int) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper limits on the initial values (side 0) or the final ones (side 1)."""
        return _joined_limits([v.ends[side].limits for v in self.variables.values()])

    def guess(self, fractions: np.ndarray) -> np.ndarray:
        """The guess at these fractions of the phase, of shape (fractions, components)."""
        if (lines := self._lines) is not None:
            return lines[0] + fractions[:, None] * lines[1]
        times = self.span[0] + fractions * (self.span[1] - self.span[0])
        return np.concatenate([variable.guess(times) for variable in self.variables.values()], 1)

    @cached_property
    def _lines(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The first values and the changes of the guesses, if all are lines over this phase."""
        guesses = [variable.guess for variable in self.variables.values()]
        lines = [g for g in guesses if isinstance(g, Line) and g.span == self.span]
        if len(lines) < len(guesses) or self.span[0] == self.span[1]:
            return None
        first, last = (np.concatenate(ends) for ends in zip(*((g.first, g.last) for g in lines)))
        return first, last - first

    def read_again(
        self,
        declared: Phase,
        starts: Collection[str],
        wholly: Collection[str],
        parameters: Parameters,
    ) -> "NumericPhase":
        """The phase with some initial values read anew, and all the limits of some variables.

        The guesses stay as they are.
        """
        if declared is self.declared and not (starts or wholly):
            return self
        reader = _PhaseReader(parameters, self.span, None, {}, self.place)
        variables = dict(self.variables)
        for name, old in self.variables.items():
            own = declared.states.get(name) or declared.controls.get(name)
            if own and name in wholly:
                limits, ends = reader.limits_and_ends(name, own)
                variables[name] = replace(old, limits=limits, ends=ends)
                if isinstance(own, Control) and old.integrated:
                    variables[f"{name}.rate"] = reader.rate(variables[name], own)
            elif own and name in starts:
                label = f"the initial value of {old.kind} {name!r}{self.place}"
                initial = read_end(own.initial, len(old.continued), label, parameters.lookup)
                _check_end(initial, old.limits, label)
                variables[name] = replace(old, ends=(initial, old.ends[1]))
        changed = NumericPhase(self.name, declared, self.previous, self.span, variables, self.place)
        vars(changed)["layout"] = self.layout
        return changed

    @cached_property
    def components(self) -> list[tuple[Variable, int]]:
        """For each entry of the flat layout, its variable and its index in that variable."""
        return [(v, k) for v in self.variables.values() for k in range(math.prod(v.shape))]


def _joined_limits(limits: list[Limits]) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = zip(*(each.numbers() for each in limits))
    return np.concatenate(lower), np.concatenate(upper)


def read_declarations(
    sequence: PhaseSequence,
    declared: Mapping[str, Parameter],
    values: Mapping[str, object],
    guesses: Mapping[str, object],
    varied: Collection[str] = (),
) -> tuple[Parameters, Timeline, tuple[NumericPhase, ...]]:
    """Read the parameters, then the times, then each phase. A fault raises `ProblemError`."""
    overall, by_phase = _split_guesses(sequence, declared, guesses)
    parameters = Parameters(declared, values, overall, varied)
    timeline = Timeline(sequence, parameters, by_phase)
    whole_span = timeline.guess[0], timeline.guess[-1]
    phases: list[NumericPhase] = []
    for k, (name, phase) in enumerate(sequence.phases.items()):
        previous, span = sequence.predecessors[k], timeline.span(k)
        place = f" in phase {name!r}" if sequence.is_declared else ""
        new_guesses = {n: (value, whole_span) for n, value in overall.items()}
        new_guesses |= {n: (value, span) for n, value in by_phase[k].items()}
        before = None if previous is None else phases[previous]
        measurements = {**sequence.measurements, **phase.measurements}
        reader = _PhaseReader(parameters, span, before, new_guesses, place, measurements)
        phases.append(NumericPhase(name, phase, previous, span, reader.variables(phase), place))
    return parameters, timeline, tuple(phases)


def _split_guesses(
    sequence: PhaseSequence, parameters: Mapping[str, Parameter], guesses: Mapping[str, object]
) -> tuple[dict[str, object], list[dict[str, object]]]:
    """Check the names in a dict of guesses, and split it: the whole problem's, and each phase's.

    The guess of a time goes to the phase that has that time.
    """
    phases, times = sequence.phases, ["initial_time", "final_time", "duration"]
    variables = {name: [*phase.states, *phase.controls] for name, phase in phases.items()}
    free = [name for name, value in parameters.items() if isinstance(value, Free)]
    nested = {k: v for k, v in guesses.items() if k in phases and isinstance(v, Mapping)}
    overall = {k: v for k, v in guesses.items() if k not in nested}

    def check_names(given: Mapping[str, object], known: list[str]) -> None:
        for name in given.keys() - set(known):
            if name in parameters and name not in free:
                raise ProblemError(f"guess: {name!r} is a constant; set it with parameters=")
            if sequence.is_declared and isinstance(given[name], Mapping):
                raise ProblemError(f"guess: {unknown_name(name, 'phase', phases)}")
            raise ProblemError(f"guess: {unknown_name(name, 'variable', known)}")

    all_variables = list(dict.fromkeys(name for names in variables.values() for name in names))
    overall_times = times if len(phases) == 1 else times[:2]  # a duration is one phase's
    check_names(overall, all_variables + free + overall_times)
    for name, given in nested.items():
        check_names(given, variables[name] + times)
    by_phase = [dict(nested.get(name, {})) for name in phases]
    for name, phase in zip(times, (0, -1, 0)):
        if name in overall and name not in free:
            by_phase[phase].setdefault(name, overall[name])
    return overall, by_phase


@dataclass(frozen=True)
class _PhaseReader:
    """Reads the variables of one phase."""

    parameters: Parameters
    span: Span
    previous: NumericPhase | None
    guesses: dict[str, tuple[object, Span]]  # those that replace declared ones, with their spans
    place: str
    measurements: Mapping[str, Measurement] = field(default_factory=dict)

    def variables(self, phase: Phase) -> dict[str, Variable]:
        declared: dict[str, State | Control] = {**phase.states, **phase.controls}
        count = sum(math.prod(shape_of(v.size, f"{n!r}{self.place}")) for n, v in declared.items())
        if count > MAX_VARIABLES:
            raise ProblemError(
                f"there are {count} states and controls{self.place}; the limit is {MAX_VARIABLES}"
            )
        variables = {name: self._variable(name, value) for name, value in declared.items()}
        for name, control in phase.controls.items():
            if variables[name].integrated:
                variables[f"{name}.rate"] = self.rate(variables[name], control)
        return variables

    def limits_and_ends(
        self, name: str, declared: State | Control
    ) -> tuple[Limits, tuple[End, End]]:
        kind = "state" if isinstance(declared, State) else "control"
        label, lookup = f"{kind} {name!r}{self.place}", self.parameters.lookup
        count = math.prod(shape_of(declared.size, label))
        limits = read_limits(declared.lower, declared.upper, count, label, lookup)
        initial = read_end(declared.initial, count, f"the initial value of {label}", lookup)
        final = read_end(declared.final, count, f"the final value of {label}", lookup)
        for side, end in zip(SIDES, (initial, final)):
            _check_end(end, limits, f"the {side} value of {label}")
        return limits, (initial, final)

    def _variable(self, name: str, declared: State | Control) -> Variable:
        kind = "state" if isinstance(declared, State) else "control"
        label = f"{kind} {name!r}{self.place}"
        shape = shape_of(declared.size, label)
        count, (limits, (initial, final)) = math.prod(shape), self.limits_and_ends(name, declared)
        integrated = isinstance(declared, State) or not (
            declared.rate_lower is None and declared.rate_upper is None
        )

        # A component continues from the phase before unless it has an initial value of its own.
        before = self.previous.variables.get(name) if self.previous else None
        if before is None or before.kind != kind:
            before, continued = None, np.zeros(count, dtype=bool)
        else:
            continued = ~initial.given & integrated & before.integrated
        if before is not None and before.shape != shape:
            if continued.any():
                raise ProblemError(
                    f"{label} has shape {shape}, and cannot continue the one of shape "
                    f"{before.shape} in the phase before. Rename it, or give initial="
                )
            before = None

        value, span = self.guesses.get(name, (declared.guess, self.span))
        if value is None:
            guess = self._default_guess(limits, (initial, final), before)
            guess = self._through_the_data(name, count, guess)
        else:
            guess = read_guess(value, shape, span, label)
        scale = read_scale(declared.scale, count, label)
        ends = initial, final
        return Variable(
            name, kind, shape, declared.unit, limits, ends, scale, guess, integrated, continued
        )

    def _default_guess(
        self, limits: Limits, ends: tuple[End, End], before: Variable | None
    ) -> Curve:
        """The guess of a variable that has none: a line between its two ends.

        The start comes from the initial value, else the phase before, else the final value, else
        the bounds. The end comes from the final value, else the start.
        """
        free = self.parameters.guess
        first, last = (suggested(end, free) for end in ends)
        if before is not None:
            first = np.where(np.isnan(first), before.guess(np.array(self.span[:1]))[0], first)
        first = np.where(np.isnan(first), last, first)
        first = np.where(np.isnan(first), middle(*limits.numbers(free)), first)
        last = np.where(np.isnan(last), first, last)
        first, last = (np.clip(v, *end.limits.numbers(free)) for v, end in zip((first, last), ends))
        return Line(first, last, self.span)

    def _through_the_data(self, name: str, count: int, otherwise: Curve) -> Curve:
        """The line through a variable's measurements in this phase, for each component with any."""
        own = [(n, m) for n, m in self.measurements.items() if m.function == name]
        data = [read_data(m, f"measurement {n!r}") for n, m in own]
        data = [each for each in data if each.values[0].size == count]  # the model refuses others
        if not data:
            return otherwise
        times = np.concatenate([each.times for each in data])
        values = np.vstack([each.values.reshape(-1, count) for each in data])
        is_inside = (times >= min(self.span)) & (times <= max(self.span))
        lines = {}
        for k, column in enumerate(values.T):
            if (is_used := is_inside & ~np.isnan(column)).any():
                distinct, places = np.unique(times[is_used], return_inverse=True)
                lines[k] = distinct, np.bincount(places, column[is_used]) / np.bincount(places)

        def guess(t: np.ndarray) -> np.ndarray:
            found = otherwise(t)
            for k, line in lines.items():
                found[:, k] = np.interp(t, *line)
            return found

        return guess

    def rate(self, control: Variable, declared: Control) -> Variable:
        count, label = math.prod(control.shape), f"the rate of control {control.name!r}{self.place}"
        lookup = self.parameters.lookup
        limits = read_limits(declared.rate_lower, declared.rate_upper, count, label, lookup)
        free_end = read_end(None, count, label, lookup)
        rest = np.clip(np.zeros(count), *limits.numbers(self.parameters.guess))
        unit = f"{control.unit}/time" if control.unit else ""
        return Variable(
            name=f"{control.name}.rate",
            kind="rate",
            shape=control.shape,
            unit=unit,
            limits=limits,
            ends=(free_end, free_end),
            declared_scale=np.full(count, np.nan),
            guess=Line(rest, rest, self.span),
            integrated=False,
            continued=np.zeros(count, dtype=bool),
        )


def suggested(end: End, free_parameters: np.ndarray) -> np.ndarray:
    """An end's guess, else the middle of its limits if both are finite, else NaN."""
    lower, upper = end.limits.numbers(free_parameters)
    found = [
        min(
            max(
                (low + high) / 2 if math.isnan(guess) and math.isfinite(high - low) else guess, low
            ),
            high,
        )
        for guess, low, high in zip(end.guess.tolist(), lower.tolist(), upper.tolist())
    ]
    return np.array(found)


def _check_end(end: End, limits: Limits, label: str) -> None:
    """Refuse an end value that lies outside the variable's bounds."""
    sides = (side.tolist() for side in (*end.limits.numbers(), *limits.numbers()))
    for k, (low, high, lower, upper) in enumerate(zip(*sides)):
        if low > upper or high < lower:
            label = component_label(label, k, len(end.guess))
            value = f"{low:g}" if low == high else f"between {low:g} and {high:g}"
            raise ProblemError(f"{label} is {value}, outside its bounds {lower:g} to {upper:g}")
