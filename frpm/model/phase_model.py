"""The functions that hold along one phase: dynamics, running cost, outputs and constraints."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import assert_never

import numpy as np

from frpm.arguments import ModelValue
from frpm.autodiff.functions import Batch, DualFunction, PointFunction
from frpm.autodiff.graph import Graph, Program
from frpm.autodiff.rules import DISCONTINUOUS, KINKED
from frpm.errors import ProblemError, unknown_name
from frpm.forks import cached_property
from frpm.model import returns
from frpm.model.constraints import Quantity, ScalarConstraint, constraints_on, slot_expressions
from frpm.model.declarations import (
    BoundaryConstraint,
    IntegralConstraint,
    Limited,
    PathConstraint,
    PointConstraint,
)
from frpm.model.fields import Fields, Layout, Shape, explaining_unknown_fields
from frpm.model.given_times import GivenTimes, Sampled, given_times_of
from frpm.model.limits import ParameterLookup, read_constraint_limits, read_scale
from frpm.model.numeric_problem import NumericProblem
from frpm.model.switching_functions import SwitchingFunctions
from frpm.model.traced_functions import Expression, Slots, TracedFunctions
from frpm.model.units import component_name
from frpm.model.user_function import UserFunction

# The cached properties of a `PhaseModel` that evaluate its results, and so hold constants.
_KERNELS = "function", "state_constraint_function", "rates_and_integrands"


class PhaseModel:
    """One phase as functions of its point: [variables, t, free parameters].

    Attributes:
        width: The number of variables (states, controls and rates), which is also the index of t.
        states, controls: The layouts of `x` and `u`.
        integrated: The indices of the variables with a differential equation: the states, and the
            controls with a rate limit.
        algebraic: The indices of the others: the remaining controls, and the rates.
        lower, upper: The bounds of the variables, of shape (width,).
        constant_states: Which variables are integrated and have equal bounds, of shape (width,).
        dynamics: The slots of the user's dynamics.
        rates: The time derivative of each integrated variable.
        running_cost: The sum of the problem's running cost and the phase's.
        variables, outputs, constraints, integrands: Quantities by name. `constraints` are the
            declared path constraints, and `integrands` belong to the integral constraints.
        path_constraints: The scalar constraints along the phase: on the variables whose limits
            cannot be bounds, and then the declared ones.
        declared_constraints: The problem's and the phase's, of every kind, as they were given.
        sources: The user's function behind each path or integral constraint.
        sampled: The measurements and point constraints that have times in this phase.
        between_nodes: Completes points that were interpolated. In a restated model, it gives the
            added variables the values that the user's own imply.
        kinds: What each name stands for, for messages.
    """

    def __init__(
        self, numeric_problem: NumericProblem, number: int, traced: TracedFunctions, scheme: str
    ) -> None:
        self.number, self._scheme, self._parameters = number, scheme, numeric_problem.parameters
        self.numeric = numeric = numeric_problem.phases[number]
        self.name, self.width = numeric.name, numeric.layout.size
        self.states, self.controls = numeric.layout_of("state"), numeric.layout_of("control")
        is_integrated = numeric.joined(lambda v: v.integrated)
        self.integrated, self.algebraic = map(np.flatnonzero, (is_integrated, ~is_integrated))
        self.between_nodes: Callable[[np.ndarray], np.ndarray] = lambda points: points
        self.traced = traced
        problem, phase = numeric_problem.problem, numeric.declared
        self._time_unit = problem.time_unit

        self.kinds = {
            "t": "the time",
            **dict.fromkeys([*problem.outputs, *phase.outputs], "an output: call its function"),
            **dict.fromkeys(problem.parameters, "a parameter"),
            **{name: f"a {variable.kind}" for name, variable in numeric.variables.items()},
        }
        assert phase.dynamics is not None  # a Problem refuses a phase with none
        read_rates = partial(returns.by_name, layout=self.states)
        self.dynamics = self._add("dynamics", phase.dynamics, read_rates)
        control_rates = range(self.states.size + self.controls.size, self.width)
        self.rates = slot_expressions([*self.dynamics.indices, *control_rates])
        costs = [f for f in (problem.running_cost, phase.running_cost) if f is not None]
        added = [self._add("running_cost", cost, returns.one_number) for cost in costs]
        self.running_cost: Expression = tuple((slots.indices[0], 1.0) for slots in added)

        self.output_functions = {**problem.outputs, **phase.outputs}
        self.variables = {name: self._variable(name) for name in numeric.variables}
        self.outputs = {name: self._output(name) for name in self.output_functions}
        self.constraints: dict[str, Quantity] = {}
        self.integrands: dict[str, Quantity] = {}
        self.sources: dict[str, returns.PathFunction] = {}
        self.declared_constraints = {**problem.constraints, **phase.constraints}
        for name, declared in self.declared_constraints.items():
            if isinstance(declared, PathConstraint):
                self.constraints[name] = self._constraint(name, declared)
            elif isinstance(declared, IntegralConstraint):
                self.integrands[name] = self._constraint(name, declared)
            elif not isinstance(declared, BoundaryConstraint | PointConstraint):  # see `EndsModel`
                assert_never(declared)
        self.sampled = [self._sampled(given) for given in given_times_of(numeric_problem, number)]
        self._set_bounds_and_constraints(is_integrated)

    def with_numbers(self, numeric_problem: NumericProblem) -> "PhaseModel":
        """A copy for a problem whose numbers differ, but not in the limits along this phase."""
        changed, parameters = copy(self), numeric_problem.parameters
        changed.numeric = numeric_problem.phases[self.number]
        if parameters is not self._parameters:
            changed._parameters, changed.traced = (
                parameters,
                self.traced.with_parameters(parameters),
            )
            vars(changed).pop("observe", None)
            for name in () if self.traced.is_unchanged_by(parameters, self.results) else _KERNELS:
                vars(changed).pop(name, None)
        return changed

    def arguments(self, point: np.ndarray, p: Fields) -> tuple[ModelValue, Fields, Fields, Fields]:
        """(t, x, u, p), from a point that starts with the variables and t."""
        count = self.states.size
        u = Fields(self.controls, point[count : count + self.controls.size])
        return point[self.width], Fields(self.states, point[:count]), u, p

    def _add(
        self,
        label: str,
        function: Callable[..., object],
        read: returns.Reader,
        is_constraint: bool = False,
    ) -> Slots:
        """Trace a function of (t, x, u, p). It cannot read the rates of controls."""
        first_rate = self.states.size + self.controls.size
        user_function = UserFunction(
            label + self.numeric.place,
            "t, x, u, p",
            (function,),
            lambda functions, point, p: functions[0](*self.arguments(point, p)),
            read,
            [*range(first_rate), *range(self.width, self.traced.width)],
        )
        with explaining_unknown_fields(user_function.label, self.kinds):
            return self.traced.add(user_function, is_constraint)

    def _quantity(self, name: str, kind: str, shape: Shape, slots: range) -> Quantity:
        """A quantity of this phase, as yet with no unit, limits or scale."""
        expressions, place = slot_expressions(slots), self.numeric.place
        return Quantity(name, kind, shape, "", expressions, phase=self.number, place=place)

    def _variable(self, name: str) -> Quantity:
        variable, part = self.numeric.variables[name], self.numeric.layout.slices[name]
        expressions = slot_expressions(range(part.start, part.stop))
        unit = variable.unit
        if variable.kind == "rate" and unit and self._time_unit:
            unit = unit.removesuffix("time") + self._time_unit
        kinds = name, variable.kind, variable.shape, unit
        return Quantity(
            *kinds, expressions, variable.limits, phase=self.number, place=self.numeric.place
        )

    def _output(self, name: str) -> Quantity:
        declared = self.output_functions[name]
        slots = self._add(f"output {name!r}", declared.function, returns.flatten)
        scale = read_scale(declared.scale, len(slots.indices), slots.label)
        quantity = self._quantity(name, "output", slots.shape, slots.indices)
        return replace(quantity, unit=declared.unit, declared_scale=scale)

    def _constraint(self, name: str, declared: PathConstraint | IntegralConstraint) -> Quantity:
        label = f"constraint {name!r}"
        if isinstance(declared.function, str):
            output = self.outputs[declared.function]
            quantity = replace(output, name=name, kind="constraint")
            self.traced.count_constraint(label + self.numeric.place, len(output.expressions))
            self.sources[name] = self.output_functions[declared.function].function
            # An integral has neither the unit nor the size of its integrand.
            like = output if isinstance(declared, PathConstraint) else None
        else:
            slots = self._add(
                label, declared.function, returns.constraint_values, is_constraint=True
            )
            quantity, like = self._quantity(name, "constraint", slots.shape, slots.indices), None
            self.sources[name] = declared.function
        return with_limits(quantity, declared, self._parameters.lookup, like)

    def _sampled(self, given: GivenTimes) -> Sampled:
        function, named = given.declared.function, self.variables | self.outputs
        if not isinstance(function, str):
            slots = self._add(
                given.label.removesuffix(self.numeric.place), function, returns.flatten
            )
            quantity = self._quantity(given.name, "constraint", slots.shape, slots.indices)
        elif function in named:
            quantity = named[function]
        else:
            reason = unknown_name(function, "state, control or output", named)
            raise ProblemError(f"{given.label}: {reason}")
        return Sampled(given, quantity, self.traced, self._scheme)

    @cached_property
    def costate_jumps(self) -> np.ndarray:
        """The fractions of the phase at which given times need a break in the mesh.

        The costates jump at every sample. But only controls follow them, so without any that are
        free the states are smooth through a measurement's times.
        """
        has_controls = (self.lower < self.upper)[self.algebraic].any()
        own = [s.given.fractions for s in self.sampled if has_controls or not s.is_measurement]
        return np.unique(np.concatenate([[], *own]))

    def _set_bounds_and_constraints(self, is_integrated: np.ndarray) -> None:
        self.lower, self.upper = self.numeric.bounds()
        # Equal bounds cannot remove a state from the NLP, as they do a control, since its defect
        # constraints need it. A path constraint holds it constant instead.
        self.constant_states = is_integrated & (self.lower == self.upper)
        self.path_constraints: list[ScalarConstraint] = []
        for name, quantity in {**self.variables, **self.constraints}.items():
            assert quantity.limits is not None
            conditions = quantity.limits.conditions()
            if name in self.variables:
                is_constant = self.constant_states[self.numeric.layout.slices[name]]
                conditions = [c for c in conditions if c.tie or is_constant[c.component]]
            self.path_constraints += constraints_on(quantity, conditions, self.width + 1)

    @cached_property
    def results(self) -> list[Expression]:
        """What `function` returns: the rates, running cost, integrands and path constraints."""
        integrands = [e for quantity in self.integrands.values() for e in quantity.expressions]
        return [
            *self.rates,
            self.running_cost,
            *integrands,
            *(constraint.expression for constraint in self.path_constraints),
        ]

    @property
    def first_path_result(self) -> int:
        """The index in `results` of the first path constraint."""
        return len(self.results) - len(self.path_constraints)

    @cached_property
    def integrated_layout(self) -> Layout:
        """That of the integrated variables, and so of the costates."""
        return Layout(
            {n: v.shape for n, v in self.numeric.variables.items() if v.integrated}, "state"
        )

    @cached_property
    def limited_layout(self) -> Layout:
        """That of all that can have limits along the phase: the variables, then the constraints."""
        quantities = self.variables | self.constraints
        return Layout({name: quantity.shape for name, quantity in quantities.items()}, "quantity")

    @cached_property
    def integrated_labels(self) -> list[str]:
        """The name of each integrated variable, as in "state 'h'", for messages."""
        components = (self.numeric.components[j] for j in self.integrated)
        return [self.variables[variable.name].label(k) for variable, k in components]

    @cached_property
    def result_labels(self) -> list[str]:
        """How a message names each of `results`."""
        return [
            *(f"the rate of {label}" for label in self.integrated_labels),
            f"running_cost{self.numeric.place}",
            *(q.label(k) for q in self.integrands.values() for k in range(len(q.expressions))),
            *(constraint.label for constraint in self.path_constraints),
        ]

    def result_name(self, result: int) -> str:
        """The user's name for the state, cost or constraint behind one of `results`."""
        if result < len(self.rates):
            variable, component = self.numeric.components[self.integrated[result]]
            return component_name(variable.name, variable.shape, component)
        integrands = [q.name for q in self.integrands.values() for _ in q.expressions]
        constraints = [constraint.quantity.name for constraint in self.path_constraints]
        return ["running_cost", *integrands, *constraints][result - len(self.rates)]

    @cached_property
    def function(self) -> PointFunction:
        """`results` with their Jacobian and Hessian, compiled on first use."""
        return self.traced.function(self.results, self._scheme)

    @cached_property
    def kinked_inputs(self) -> list[set[int]]:
        """For each result, the variables and parameters that it reads through a possible kink."""
        found, graph = [], Graph()
        for result in self.results:
            inputs = set(range(self.traced.width))
            if (program := self.traced.program([result])) is not None:
                kinks = (k for k in graph.load(program.steps) if graph.steps[k].name in KINKED)
                inputs = {j for kink in kinks for j in graph.variables_of(kink)}
            found.append(inputs - {self.width})
        return found

    @cached_property
    def may_read_time(self) -> bool:
        """Whether a result may depend on t. Untraced code may, if only over a short interval."""
        if self.sampled or not self.traced.is_traced(self.results):
            return True
        return any(self.width in self.traced.reads(s) for s in self.results)

    @cached_property
    def traced_results(self) -> Program:
        """The program of those results that are traced."""
        program = self.traced.program([r for r in self.results if self.traced.is_traced([r])])
        assert program is not None
        return program

    @cached_property
    def switching_functions(self) -> SwitchingFunctions:
        """The branch conditions g(t, x, u, p) of the traced results."""
        return SwitchingFunctions(self.traced_results)

    @cached_property
    def may_jump(self) -> bool:
        """Whether a result may be discontinuous: it has a branch or a step, or is untraced."""
        return self.traced.may_use(self.results, DISCONTINUOUS)

    @cached_property
    def state_constraints(self) -> dict[int, list[int]]:
        """The path constraints that no algebraic variable enters.

        Maps the index of each in `path_constraints` to the entries of the point that it reads.
        """
        reads = {
            k: self.traced.reads(constraint.expression)
            for k, constraint in enumerate(self.path_constraints)
        }
        algebraic = set(self.algebraic.tolist())
        return {k: found for k, found in reads.items() if algebraic.isdisjoint(found)}

    @cached_property
    def state_constraint_function(self) -> PointFunction:
        """The state constraints alone, for the noncollocated end, where the dynamics may fail."""
        expressions = [self.path_constraints[k].expression for k in self.state_constraints]
        return self.traced.function(expressions, self._scheme)

    @cached_property
    def rates_and_integrands(self) -> Batch:
        """A function from points to the values of `results`, without the path constraints."""
        if isinstance(compiled := vars(self).get("function"), DualFunction):
            return lambda points: compiled.values(points)[:, : self.first_path_result]
        return self.traced.evaluator(self.results[: self.first_path_result])

    @cached_property
    def observe(self) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        """A function from points to every output, path constraint and integrand, by name."""
        return self.observer(self.outputs | self.constraints | self.integrands)

    def observer(
        self, quantities: dict[str, Quantity], own: bool = False
    ) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        """A function from points to the values of these quantities, by name.

        With `own`, it calls the user's own functions instead of their graph.
        """
        layout = Layout({name: quantity.shape for name, quantity in quantities.items()}, "quantity")
        evaluate = self.traced.evaluator(
            [s for q in quantities.values() for s in q.expressions], own
        )
        return lambda points: layout.split(evaluate(points))


def with_limits(
    quantity: Quantity, declared: Limited, lookup: ParameterLookup, like: Quantity | None = None
) -> Quantity:
    """A constraint's quantity with its declared limits, unit and scale.

    A unit or a scale that is not declared comes from `like`, the output that the constraint names.
    """
    count, label = len(quantity.expressions), f"constraint {quantity.name!r}{quantity.place}"
    scale = read_scale(declared.scale, count, label)
    if like is not None and declared.scale is None and like.declared_scale is not None:
        scale = like.declared_scale
    unit = declared.unit or (like.unit if like else "")
    limits = read_constraint_limits(declared, count, label, lookup)
    return replace(quantity, unit=unit, limits=limits, declared_scale=scale)
