"""Trace user functions of one point into a shared graph, and build solver functions from it.

Each function is first called on floats, at a few sample points, to find the shape of its result.
It is then traced, and its graph is checked against those values. A function that cannot be traced
is kept as Python, and its derivatives come from finite differences.
"""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from frpm.arguments import ModelValue
from frpm.autodiff.arrays import wrap
from frpm.autodiff.differences import MAX_MODEL_STEP_ROOT, DifferencedFunction
from frpm.autodiff.differentiate import CACHED_MODELS
from frpm.autodiff.functions import (
    Batch,
    JoinedFunction,
    PointFunction,
    Runner,
    dense_patterns,
    from_graph,
)
from frpm.autodiff.graph import Operation, Program
from frpm.autodiff.kernels import compiled, interpreted
from frpm.autodiff.overrides import objects
from frpm.autodiff.plain_calls import PlainCall
from frpm.autodiff.schemes import FALLBACK_SCHEME, STENCILS
from frpm.autodiff.tracing.agreement import agree, agree_far_away
from frpm.autodiff.tracing.branches import Untraceable, at_definition, trace
from frpm.autodiff.tracing.rebinding import Rebinder
from frpm.autodiff.tracing.tracer import Tape
from frpm.errors import ProblemError
from frpm.model.fields import Fields, Shape
from frpm.model.parameters import Parameters
from frpm.model.user_function import OVERSTEP, Callables, UserFunction, call_at, check_signature
from frpm.tables.lookup import TABLE_READS, Extent, Watch, note_read, watching

# A weighted sum of slots, as (slot, coefficient) pairs. The empty one is zero.
Expression: TypeAlias = tuple[tuple[int, float], ...]

# The most components of the constraints along one phase, or of those on the ends. At this size a
# compilation or an iteration, which a time limit cannot interrupt, takes seconds.
MAX_CONSTRAINTS = 1000
# How many graphs are remembered: several functions for each model that stays compiled.
CACHED_ANALYSES = 8 * CACHED_MODELS


@dataclass(frozen=True)
class Slots:
    """The slots that hold one user function's results, with their shape and its label."""

    indices: range
    shape: Shape
    label: str


@dataclass
class _Analysis:
    """What has been worked out from one graph, for every later trace that gives the same graph.

    Attributes:
        checked: The user's code whose trace, as the graph's newest results, passed the full checks.
        programs: The programs that were taken from the graph, by their expressions.
        coordinates: Those of the coordinates at which tables are read, by their nodes.
    """

    checked: set[tuple[object, ...]] = field(default_factory=set)
    programs: dict[tuple[Expression, ...], Program | None] = field(default_factory=dict)
    coordinates: dict[tuple[int, ...], Program] = field(default_factory=dict)


@lru_cache(maxsize=CACHED_ANALYSES)
def _analysis_of(steps: tuple[Operation, ...], nodes: tuple[int | None, ...]) -> _Analysis:
    return _Analysis()


class TracedFunctions:
    """The user functions of one kind of point, a phase's or the ends', in one graph.

    Slots number the entries of the point first, and then the results of each function added.

    Attributes:
        samples: Points near the guess, of shape (n, width), at which functions are checked.
        width: The length of a point. The free parameters are its last entries.
        user_functions: Each function that was added, with its slots.
        untraced: Why a function could not be traced, by its label.
    """

    def __init__(self, parameters: Parameters, samples: np.ndarray) -> None:
        self.parameters, self.samples, self.width = parameters, samples, samples.shape[1]
        self._tape = Tape()
        self._variables = objects(self._tape.inputs("variable", self.width))
        constants = parameters.constant_values
        self._constants = objects(self._tape.inputs("constant", len(constants), constants))
        # The graph's node for each slot, or None for a result of an untraced function.
        self._nodes: list[int | None] = [variable.node for variable in self._variables]
        self.user_functions: list[tuple[UserFunction, range]] = []
        self._raising: list[int] = []  # the functions with a branch that raises
        self._analysis = self._analysis_with([])
        self.untraced: dict[str, str] = {}
        self._constraint_components = 0
        self._slots: list[Slots] = []  # of each function
        self._replay: Iterator[Slots] | None = None

    def holds_for(self, parameters: Parameters) -> bool:
        """Whether the graph is valid for these values too: it has none built in that differs."""
        ours, theirs = self.parameters.constant_values, parameters.constant_values
        return all(ours[k] == theirs[k] for k in self._tape.fixed_constants)

    def has_the_graph_of(self, other: "TracedFunctions") -> bool:
        return self._tape is other._tape

    def is_unchanged_by(self, parameters: Parameters, expressions: Sequence[Expression]) -> bool:
        """Whether the expressions read no constant that has another value among these."""
        ours, theirs = self.parameters.constant_values, parameters.constant_values
        if (program := self.program(expressions)) is None or self._raising:
            return False  # the user's function is called, with all of them
        return all(ours[k] == theirs[k] for k in program.constants)

    def with_parameters(self, parameters: Parameters) -> "TracedFunctions":
        """The same graph, with other values for the parameters."""
        changed = copy(self)
        changed.parameters = parameters
        return changed

    def replayed(self) -> "TracedFunctions":
        """A copy whose `add` gives the slots of each function in turn again, and calls nothing."""
        again = copy(self)
        again._replay, again._constraint_components = iter(self._slots), 0
        return again

    def count_constraint(self, label: str, components: int) -> None:
        """Add a constraint's components to the total, and refuse a total above the limit."""
        self._constraint_components += components
        if self._constraint_components > MAX_CONSTRAINTS:
            raise ProblemError(
                f"{label} brings the constraints to {self._constraint_components} components; "
                f"the limit is {MAX_CONSTRAINTS} along each phase, and {MAX_CONSTRAINTS} for "
                "all boundary and link constraints together"
            )

    def add(self, function: UserFunction, is_constraint: bool = False) -> Slots:
        """Check and trace a function, and give its results the next slots."""
        if self._replay is not None:
            return next(self._replay)
        check_signature(function)
        with np.errstate(all="ignore"), PlainCall(), watching(watch := Watch()):
            results = [function.call(function.functions, *self._arguments(x)) for x in self.samples]
        if watch.overruns:  # a read at a fixed number leaves no mark in the graph
            note_read(self._tape)
        values = [function.read(result, function.label) for result in results]
        if len({len(numbers) for numbers in values}) > 1 or not values[0]:
            raise ProblemError(
                f"{function.label} must return as many values each time, at least one"
            )
        if is_constraint:
            self.count_constraint(function.label, len(values[0]))
        indices = range(len(self._nodes), len(self._nodes) + len(values[0]))
        self.user_functions.append((function, indices))
        try:
            with PlainCall():
                self._nodes += self._trace(function, np.array(values, dtype=float))
        except Untraceable as reason:
            self._nodes += [None] * len(indices)
            self._analysis = self._analysis_with([])
            self.untraced[function.label] = str(reason)
        first = results[0]
        is_scalar = np.isscalar(first) or (isinstance(first, np.ndarray) and not first.ndim)
        self._slots.append(Slots(indices, () if is_scalar else (len(indices),), function.label))
        return self._slots[-1]

    def _analysis_with(self, new_nodes: list[int]) -> _Analysis:
        return _analysis_of(tuple(self._tape.steps), (*self._nodes, *new_nodes))

    def _arguments(self, point: np.ndarray) -> tuple[np.ndarray, Fields]:
        return point.copy(), self.parameters.fields(point[self._first_parameter :])

    @property
    def _first_parameter(self) -> int:
        return self.width - self.parameters.free.size

    def _check_stateless(self, function: UserFunction, expected: np.ndarray) -> None:
        """Check that the newest function's results depend on its arguments alone."""
        number = len(self.user_functions) - 1
        if not agree(self.run(number, self.samples[::-1])[::-1], expected):
            cause = (
                "it gives different values for the same arguments, so it is random or remembers "
                "earlier calls, and neither its derivatives nor the solution can be trusted"
            )
            raise Untraceable(at_definition(function.functions, cause))
        # Users often store a value in the dynamics, which come first, and read it elsewhere.
        after = []
        for sample in self.samples[:2] if number else ():
            self.run(0, sample[None])
            after.append(self.run(number, self.samples))
        if after and not agree(after[0], after[1]):
            raise ProblemError(
                f"{function.label} reads a value that {self.user_functions[0][0].label} stored. "
                "They are not called in turn, so compute it in a helper function that both call"
            )

    def _trace(self, function: UserFunction, expected: np.ndarray) -> list[int]:
        """The nodes of a function's results. `expected` holds its values at the samples."""

        def call(functions: Callables) -> list[ModelValue]:
            point = self._variables.copy()
            p = self.parameters.fields(point[self._first_parameter :], self._constants)
            return function.read(function.call(functions, wrap(point), p), function.label)

        try:
            recorded = trace(self._tape, function.functions, call)
        except Untraceable:
            self._check_stateless(function, expected)  # its error, if any, explains more
            raise
        self._analysis = analysis = self._analysis_with(recorded.nodes)
        slots = tuple(((slot, 1.0),) for slot in self.user_functions[-1][1])
        if (program := analysis.programs.get(slots)) is None:
            program = analysis.programs[slots] = self._tape.program(recorded.nodes)
        graph = interpreted(program, self.parameters.constant_values)
        code = tuple(getattr(f, "__code__", type(f)) for f in function.functions)
        if not (code in analysis.checked and agree(graph(self.samples), expected)):
            self._check_stateless(function, expected)
            self._check_graph(function, graph, expected)
            analysis.checked.add(code)
        if recorded.may_raise:
            self._raising.append(len(self.user_functions) - 1)
        return recorded.nodes

    def _check_graph(self, function: UserFunction, graph: Batch, expected: np.ndarray) -> None:
        """Check that the graph agrees with the function, at the samples and far from them."""
        # Far away a copy is called, so that any state that the function keeps is not disturbed.
        copies = Rebinder(stand_ins=False).rebind(function.functions)

        def call_copy(point: np.ndarray) -> list[ModelValue]:
            return function.read(function.call(copies, *self._arguments(point)), function.label)

        agrees_here = agree(graph(self.samples), expected)
        if not (agrees_here and agree_far_away(graph, call_copy, self.samples)):
            cause = "its trace gives other values than the function itself"
            raise Untraceable(at_definition(function.functions, cause))

    def run(self, number: int, points: np.ndarray, nearby: bool = False) -> np.ndarray:
        """Call one user function in plain Python at each point; see `call_at`."""
        function, indices = self.user_functions[number]
        with PlainCall():
            return call_at(function, len(indices), self.parameters, points, self.samples[0], nearby)

    def reads(self, expression: Expression) -> list[int]:
        """The entries of a point that an expression depends on: by its graph, or else by trial."""
        found: set[int] = set()
        for slot, _ in expression:
            if (node := self._nodes[slot]) is not None:
                found.update(self._tape.variables_of(node))
            else:
                found.update(np.flatnonzero(self._dependence_by_trial([((slot, 1.0),)])).tolist())
        return sorted(found)

    def _dependence_by_trial(self, expressions: Sequence[Expression]) -> np.ndarray:
        """Whether each expression changes with each entry, of shape (width, expressions).

        Each entry in turn is exchanged among the samples.
        """
        evaluate = self.evaluator(expressions, nearby=True)
        unmoved = evaluate(self.samples)
        depends = np.zeros((self.width, len(expressions)), dtype=bool)
        for column in set().union(*map(self._may_read, expressions)):
            moved = self.samples.copy()
            moved[:, column] = np.roll(moved[:, column], 1)
            depends[column] = (evaluate(moved) != unmoved).any(axis=0)
        return depends

    def is_traced(self, expressions: Sequence[Expression]) -> bool:
        return all(
            self._nodes[slot] is not None for expression in expressions for slot, _ in expression
        )

    def may_use(self, expressions: Sequence[Expression], primitives: Iterable[str]) -> bool:
        """Whether the expressions may use one of these operations. Untraced code always may."""
        program = self.program(expressions)
        return program is None or not program.names.isdisjoint(primitives)

    @property
    def reads_tables(self) -> bool:
        """Whether a traced function read a table at a traced number, or outside its range."""
        return self._tape in TABLE_READS

    def table_coordinates(self) -> tuple[list[Extent], Program] | None:
        """The axis of each coordinate at which a table is read, and the program that gives them.

        None if the graph does not show them all.
        """
        reads = TABLE_READS.get(self._tape, {})
        if self.untraced or None in reads:
            return None
        known = [read for read in reads if read and read[0].is_watched]
        nodes, programs = tuple(node for _, node in known), self._analysis.coordinates
        if nodes not in programs:
            programs[nodes] = self._tape.program(nodes)
        return [extent for extent, _ in known], programs[nodes]

    def is_zero(self, slot: int) -> bool:
        return self._nodes[slot] == self._tape.zero

    def _function_of(self, slot: int) -> int:
        return next(k for k, (_, indices) in enumerate(self.user_functions) if slot in indices)

    def _result_slots(self, expressions: Sequence[Expression]) -> list[int]:
        """The slots in the expressions that are results of functions, not entries of the point."""
        return sorted({slot for terms in expressions for slot, _ in terms if slot >= self.width})

    def variable_equal_to(self, expression: Expression) -> int | None:
        """The entry of the point that an expression is identical to, if there is one."""
        program = self.program([expression])
        if program is None or [step.name for step in program.steps] != ["variable"]:
            return None
        return program.steps[0].data

    def program(self, expressions: Sequence[Expression]) -> Program | None:
        """The part of the graph that computes the expressions, or None if one is untraced."""
        programs = self._analysis.programs
        if (key := tuple(expressions)) not in programs:
            programs[key] = self._extract(key)
        return programs[key]

    def _extract(self, expressions: Sequence[Expression]) -> Program | None:
        tape, results = self._tape, []
        for expression in expressions:
            result = tape.zero
            for slot, coefficient in expression:
                if (node := self._nodes[slot]) is None:
                    return None
                term = tape.apply("multiply", tape.literal(coefficient), node)
                result = tape.apply("add", result, term)
            results.append(result)
        return tape.program(results)

    def evaluator(
        self, expressions: Sequence[Expression], own: bool = False, nearby: bool = False
    ) -> Batch:
        """A function from points to values of shape (points, expressions), with nothing compiled.

        With `own`, the user's own functions are called and the graph is not used. With `nearby`, a
        point at which one of them raises gives NaN.
        """
        slots = self._result_slots(expressions)
        by_graph = [slot for slot in slots if not own and self._nodes[slot] is not None]
        by_call = sorted({self._function_of(slot) for slot in set(slots) - set(by_graph)})
        program = self.program([((slot, 1.0),) for slot in by_graph])
        assert program is not None
        kernel = interpreted(program, self.parameters.constant_values)

        @np.errstate(all="ignore")
        def evaluate(points: np.ndarray) -> np.ndarray:
            values = np.zeros((len(points), len(self._nodes)))
            values[:, : self.width], values[:, by_graph] = points, kernel(points)
            for number in by_call:
                values[:, self.user_functions[number][1]] = self.run(number, points, nearby)
            results = np.zeros((len(points), len(expressions)))
            for column, expression in enumerate(expressions):
                for slot, coefficient in expression:
                    results[:, column] += coefficient * values[:, slot]
            return results

        return evaluate

    def function(
        self, expressions: Sequence[Expression], scheme: str, runner: Runner = compiled
    ) -> PointFunction:
        """The expressions as a function with a Jacobian and a Hessian, by this derivative scheme.

        Traced expressions are compiled together. The others are differenced, in groups by the
        untraced functions that they call.
        """
        groups: dict[frozenset[int], list[int]] = {}  # positions, by untraced functions
        for k, expression in enumerate(expressions):
            untraced = (
                self._function_of(slot) for slot, _ in expression if self._nodes[slot] is None
            )
            groups.setdefault(frozenset(untraced), []).append(k)
        if len(groups) > 1:
            parts = [
                (self.function([expressions[k] for k in positions], scheme, runner), positions)
                for positions in groups.values()
            ]
            return JoinedFunction(parts)
        if (program := self.program(expressions)) is not None:
            function = from_graph(
                program,
                self.width,
                self.parameters.constant_values,
                scheme,
                runner=runner,
                max_step_root=MAX_MODEL_STEP_ROOT,
            )
        else:
            function = DifferencedFunction(
                self.evaluator(expressions),
                dense_patterns([self._may_read(expression) for expression in expressions]),
                STENCILS.get(scheme, STENCILS[FALLBACK_SCHEME]),
                nearby=self.evaluator(expressions, nearby=True),
                dependencies=self._dependence_by_trial(expressions),
                max_step_root=MAX_MODEL_STEP_ROOT,
            )
        used = {self._function_of(slot) for slot in self._result_slots(expressions)}
        raising = [number for number in self._raising if number in used]
        return _RaisingFunction(function, self, raising) if raising else function

    def _may_read(self, expression: Expression) -> list[int]:
        """Like `reads`, but an untraced function is taken to read all of its inputs."""
        found: set[int] = set()
        for slot, _ in expression:
            node = self._nodes[slot]
            if node is None:
                found.update(self.user_functions[self._function_of(slot)][0].inputs)
            else:
                found.update(self._tape.variables_of(node))
        return sorted(found)


class _RaisingFunction:
    """A compiled function that raises where the user's would.

    A graph gives NaN on a branch that raises, so at those points the user's functions are called.
    If they do not raise, the point is only just outside the domain, and is read from just inside.
    """

    def __init__(
        self, function: PointFunction, traced: TracedFunctions, numbers: list[int]
    ) -> None:
        self._function, self._traced, self._numbers = function, traced, numbers
        self.jacobian_pattern = function.jacobian_pattern
        self.hessian_pattern = function.hessian_pattern

    def values(self, points: np.ndarray) -> np.ndarray:
        values = self._function.values(points)
        if (outside := np.isnan(values).any(axis=1)).any():
            for number in self._numbers:
                self._traced.run(number, points[outside])
            inside = self._moved_inside(points[outside])
            near, far = map(self._function.values, (inside, 2 * inside - points[outside]))
            values[outside] = 2 * near - far
        return values

    def jacobian(self, points: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return self._function.jacobian(self._moved_inside(points), scale)

    def hessian(self, points: np.ndarray, scale: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._function.hessian(self._moved_inside(points), scale, weights)

    def _moved_inside(self, points: np.ndarray) -> np.ndarray:
        outside = np.isnan(self._function.values(points)).any(axis=1, keepdims=True)
        return np.where(outside, points + OVERSTEP * (self._traced.samples[0] - points), points)
