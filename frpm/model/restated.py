"""A model that is put together from the traced functions of another, as in `frpm/equivalents`.

The new model has variables and phases of its own. Its functions are no user's code: they replay
the other model's graph, perhaps rewritten. They are traced and compiled like any others, so every
method can solve the result.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from frpm.autodiff.graph import Program, replay
from frpm.autodiff.kernels import interpreted
from frpm.autodiff.rules import Scalar
from frpm.autodiff.tracing.tracer import Tracer
from frpm.model import returns
from frpm.model.constraints import Quantity, ScalarConstraint, slot_expressions
from frpm.model.declarations import Constraint, PathConstraint
from frpm.model.ends_model import EndsModel
from frpm.model.fields import Fields
from frpm.model.guesses import Curve, Guess, Span
from frpm.model.limits import Limits
from frpm.model.model import Model
from frpm.model.numeric_phase import NumericPhase, Variable
from frpm.model.numeric_problem import NumericProblem
from frpm.model.parameters import Parameters
from frpm.model.phase import Phase, PhaseSequence
from frpm.model.phase_model import PhaseModel
from frpm.model.problem import Problem
from frpm.model.timeline import Timeline
from frpm.model.traced_functions import Expression, Slots, TracedFunctions
from frpm.model.user_function import UserFunction

# From a point of the new model, of plain or traced numbers, to some results.
Function: TypeAlias = Callable[[Sequence[Scalar]], Sequence[Scalar]]


@dataclass(frozen=True)
class Replay:
    """A program as a `Function`, which can be traced again. Equal programs give equal functions."""

    program: Program
    constants: np.ndarray = field(compare=False)

    def __call__(self, point: Sequence[Scalar]) -> Sequence[Scalar]:
        tape = next((entry.tape for entry in point if isinstance(entry, Tracer)), None)
        if tape is None:
            kernel = interpreted(self.program, self.constants)
            return list(kernel(np.array([point], dtype=float))[0])
        inputs = {
            "variable": [tape.node_of(entry) for entry in point],
            "constant": [tape.input("constant", k) for k in range(len(self.constants))],
        }
        nodes = replay(tape, self.program, inputs)
        return [Tracer(tape, nodes[k]) for k in self.program.levels[0]]


def declared_results(phase: PhaseModel) -> list[Expression]:
    """A phase's rates, running cost, integrands and declared path constraints, in that order."""
    quantities = (phase.integrands | phase.constraints).values()
    return [*phase.rates, phase.running_cost, *(e for q in quantities for e in q.expressions)]


def declared_slots(ends: EndsModel) -> list[int]:
    """The slots of the ends that hold the results of the user's functions."""
    return [slot for _, slots in ends.traced.user_functions for slot in slots]


class AddedConstraint(NamedTuple):
    """A constraint that the new model has and the other has not."""

    name: str
    lower: tuple[float, ...]
    upper: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class RestatedPhase:
    """A phase of the new model.

    Attributes:
        source: The phase of the other model that it stands for, or stands for a part of.
        times: Its `initial_time`, `final_time` and `duration`, as `Phase` takes them.
        variables: In order: states, controls, rates. Their guesses are not used.
        function_of: Gives the function of the phase's point for a range of its results. These are
            the `declared_results` of `source`, followed by the components of `added`.
    """

    name: str
    source: PhaseModel
    after: str | None
    times: Mapping[str, Any]
    variables: dict[str, Variable]
    function_of: Callable[[range], Function]
    added: Sequence[AddedConstraint] = ()
    has_running_cost: bool


@dataclass(frozen=True, kw_only=True)
class RestatedEnds:
    """The ends of the new model. It takes over the other's cost, jumps and declared constraints.

    Attributes:
        entries: For each entry of the other's ends' point, the one that stands for it here.
        function: Of this model's ends' point. It returns the other's `declared_slots`, one more
            term of the cost, and the components of `added`.
        added: Each with the number of its phase here, or None.
        also_kept: Other constraints to take over, such as those on times.
    """

    entries: np.ndarray
    function: Function
    added: Sequence[tuple[AddedConstraint, int | None]] = ()
    also_kept: Sequence[ScalarConstraint] = field(default_factory=list)


class _Heading(Problem):
    """What a restated model keeps of its problem. It has no phases, and nothing to check."""

    def __post_init__(self) -> None:
        pass


def restated_numbers(
    source: Model,
    phases: Sequence[RestatedPhase],
    parameters: Parameters,
    guess: Guess,
    times: Mapping[str, Any],
) -> NumericProblem:
    """The new problem in numbers. `times` has its own `initial_time` and `final_time`."""
    functions: dict[object, Callable[..., Any]] = {}
    declared = {phase.name: _declaration(phase, parameters, functions) for phase in phases}
    sequence = PhaseSequence(declared, True, times.get("initial_time"), times.get("final_time"))
    starts = [0 if k is None else k + 1 for k in sequence.predecessors]
    guesses = [
        {"initial_time": guess.instants[start], "final_time": guess.instants[k + 1]}
        for k, start in enumerate(starts)
    ]
    timeline, numeric = Timeline(sequence, parameters, guesses), []
    for k, (phase, previous) in enumerate(zip(phases, sequence.predecessors)):
        span, sizes = timeline.span(k), [len(v.continued) for v in phase.variables.values()]
        variables = {
            name: replace(v, guess=partial(_in_time, guess.curves[k], span, slice(end - size, end)))
            for (name, v), size, end in zip(phase.variables.items(), sizes, accumulate(sizes))
        }
        place = phase.source.numeric.place
        numeric.append(
            NumericPhase(phase.name, declared[phase.name], previous, span, variables, place)
        )
    problem = source.problem
    kept = "name", "maximize", "time_unit", "parameters"
    heading = _Heading(**{name: getattr(problem, name) for name in kept})
    return NumericProblem(heading, parameters, timeline, tuple(numeric))


def restated_model(
    source: Model,
    numeric: NumericProblem,
    phases: Sequence[RestatedPhase],
    ends: RestatedEnds,
    near: Guess,
) -> Model:
    """Trace the new model, near this guess of it."""
    sources = [phase.source.number for phase in phases]
    model = Model.of(numeric, source.scheme, near, partial(_Ends, source.ends, sources, ends))
    return replace(model, winds=source.winds and len(phases) == 1)


def _in_time(curve: Curve, span: Span, columns: slice, times: np.ndarray) -> np.ndarray:
    return curve((times - span[0]) / ((span[1] - span[0]) or np.inf))[:, columns]


def _declaration(
    phase: RestatedPhase, parameters: Parameters, functions: dict[object, Callable[..., Any]]
) -> Phase:
    """The phase as a user would declare it, but for its variables.

    `functions` remembers each state constraint's function. Where two phases meet, one that both
    have is imposed only once, if they hold it as the same object.
    """
    source, variables = phase.source, phase.variables.values()
    unread = (0.0,) * sum(len(v.continued) for v in variables if v.kind == "rate")

    def wrapped(results: range, is_scalar: bool = False) -> Callable[..., Any]:
        function = phase.function_of(results)

        def of_the_phase(t: Scalar, x: Fields, u: Fields, p: Fields) -> object:
            free = (entry for name in parameters.free.shapes for entry in np.ravel(p[name]))
            values = function([*x, *u, *unread, t, *free])
            return values[0] if is_scalar else values

        return of_the_phase

    constraints: dict[str, Constraint] = {}
    cost = len(source.rates)
    first, given = cost + 1, source.declared_constraints
    for name, quantity in (source.integrands | source.constraints).items():
        results = range(first, first := first + len(quantity.expressions))
        function = wrapped(results, not quantity.shape)
        if name in source.constraints:
            key = id(source.sources[name]), phase.function_of(results), unread, *phase.variables
            function = functions.setdefault(key, function)
        scale = quantity.declared_scale
        scale = None if scale is None or np.isnan(scale).any() else scale
        changes: dict[str, Any] = {"function": function, "unit": quantity.unit, "scale": scale}
        constraints[name] = replace(given[name], **changes)
    for added in phase.added:
        function = wrapped(range(first, first := first + len(added.lower)))
        constraints[added.name] = PathConstraint(function, lower=added.lower, upper=added.upper)
    states = sum(len(v.continued) for v in variables if v.kind == "state")
    return Phase(
        dynamics=wrapped(range(states)),
        running_cost=wrapped(range(cost, cost + 1)) if phase.has_running_cost else None,
        constraints=constraints,
        after=phase.after,
        **phase.times,
    )


class _Ends(EndsModel):
    """`sources` has, for each phase, the number of the other model's phase that it stands for."""

    def __init__(
        self,
        source: EndsModel,
        sources: Sequence[int],
        restated: RestatedEnds,
        numeric: NumericProblem,
        phases: Sequence[PhaseModel],
        traced: TracedFunctions,
        scheme: str,
    ) -> None:
        self._source, self._sources, self._restated = source, list(sources), restated
        super().__init__(numeric, phases, traced, scheme)

    def _add_declared(self) -> None:
        source, restated, old = self._source, self._restated, declared_slots(self._source)

        def of_the_ends(point: np.ndarray, p: Fields) -> object:
            return restated.function(list(point))

        def call(functions: Any, point: np.ndarray, p: Fields) -> object:
            return functions[0](point, p)

        inputs = range(self.traced.width)
        function = UserFunction(
            "the ends", "point, p", (of_the_ends,), call, returns.flatten, inputs
        )
        new = list(self.traced.add(function).indices)
        self._slots = dict(enumerate(restated.entries.tolist())) | dict(zip(old, new))
        penalty, *added = new[len(old) :]
        self.cost = self._moved(source.cost)
        self.cost += () if self.traced.is_zero(penalty) else ((penalty, 1.0),)
        for target, jumps in source.jumps.items():
            if target is not None:  # those after the last phase are part of the functions already
                self.jumps[self._sources.index(target)] = [self._moved_jump(j) for j in jumps]
        for row, constraint in enumerate(source.scalar_constraints):
            if row in source.declared_rows or any(
                constraint is kept for kept in restated.also_kept
            ):
                self._take_over(row, constraint)
        for (name, lower, upper), phase in restated.added:
            slots, added = slot_expressions(added[: len(lower)]), added[len(lower) :]
            shape = (len(slots),) if len(slots) > 1 else ()
            quantity = Quantity(name, "constraint", shape, "", slots, phase=phase)
            self._impose(quantity, Limits(lower, upper).conditions())
        for phase_model in self.phases:
            self._add_variable_ends(phase_model)
            self._add_continuity(phase_model)

    def _moved(self, expression: Expression) -> Expression:
        return tuple((self._slots[slot], coefficient) for slot, coefficient in expression)

    def _moved_jump(self, jump: Slots) -> Slots:
        first = self._slots[jump.indices[0]]
        return replace(jump, indices=range(first, first + len(jump.indices)))

    def _take_over(self, row: int, constraint: ScalarConstraint) -> None:
        """It goes to the last phase that stands for its own, and an integral covers all of them."""
        quantity, here = constraint.quantity, len(self.scalar_constraints)
        parts = [k for k, source in enumerate(self._sources) if source == quantity.phase]
        quantity = replace(
            quantity,
            expressions=tuple(map(self._moved, quantity.expressions)),
            phase=parts[-1] if parts else None,
        )
        moved = replace(
            constraint, quantity=quantity, expression=self._moved(constraint.expression)
        )
        self.scalar_constraints.append(moved)
        self.declared_rows.append(here)  # so that a restatement of this model keeps it too
        for terms, source in zip(self.integral_terms, self._sources):
            terms += [(part, here) for part, to in self._source.integral_terms[source] if to == row]
