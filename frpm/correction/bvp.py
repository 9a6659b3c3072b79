"""A two-point boundary value problem, and how a traced model of one phase gives one.

ẏ = f(y, t, p),    ψ(y(tf), z) = 0,    z = (y(t0), p, t0, tf) = offset + matrix θ

y   The states: the model's own, then the integral in each integral constraint.
z   The *inputs* of a propagation. Its *static* values are the free parameters p and both times.
θ   The *unknowns*: the inputs that the model neither fixes nor ties to another input.
ψ   The *conditions*: final values, and boundary and integral constraints that are equalities.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from frpm.autodiff.graph import Graph, Program, replay
from frpm.autodiff.monomials import Monomials, monomials
from frpm.autodiff.taylor import schedule
from frpm.autodiff.taylor_loops import series_function
from frpm.correction.residual import VectorFunction, finite_difference_tensors
from frpm.errors import ProblemError
from frpm.integration.motion import EquationsOfMotion
from frpm.model.declarations import Constant, Free
from frpm.model.ends_model import END, START
from frpm.model.fields import component_names
from frpm.model.model import Model
from frpm.model.parameters import Parameters, ParameterValues
from frpm.model.problem import Problem

GUESS_SAMPLES = 17  # the even times at which a state's guess is read, to find its magnitude


@dataclass(frozen=True, eq=False)
class BoundaryValueProblem:
    """The problem of the module's docstring, with what is known of its scales."""

    motion: EquationsOfMotion  # f
    conditions: Program | VectorFunction  # ψ, of y(tf) followed by z; a function if not traced
    offset: np.ndarray  # (inputs,)
    matrix: np.ndarray  # (inputs, unknowns)
    names: tuple[str, ...]  # of the unknowns
    state_scales: np.ndarray  # as declared, or NaN for one that is to be chosen
    condition_scales: np.ndarray  # likewise
    target_magnitudes: np.ndarray | float = 0.0  # of each state's fixed final value, or zero
    guess_magnitudes: np.ndarray | float = 0.0  # the largest of each state's guess
    vectors: tuple[slice, ...] = ()  # the components of each declared state

    def inputs(self, x: np.ndarray) -> np.ndarray:
        """z = (y(t0), p, t0, tf), from a vector that begins with θ."""
        return self.offset + self.matrix @ x[: self.matrix.shape[1]]


class BoundaryConditions:
    """Evaluates ψ and its derivatives, not scaled. A `point` is y(tf) followed by z."""

    def __init__(self, bvp: BoundaryValueProblem) -> None:
        self._function, self._constants = bvp.conditions, bvp.motion.constants
        self._compiled: dict[Monomials, VectorFunction] = {}

    def __call__(self, point: np.ndarray) -> np.ndarray:
        return self.series(monomials(0, 0), point[:, None])[:, 0]

    def jacobian(self, point: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """∂ψ/∂point. If ψ is not traced, `scales` set the steps of its finite differences."""
        if not isinstance(self._function, Program):
            return finite_difference_tensors(
                lambda shift: self(point + shift), 0 * point, 1, scales
            )[0]
        basis = monomials(len(point), 1)
        return basis.tensor(self.series(basis, basis.linear(point, np.eye(len(point)))), 1)

    def series(self, basis: Monomials, point: np.ndarray) -> np.ndarray:
        """The Taylor series of ψ, from those of the point. An untraced ψ gives only its values."""
        if not isinstance(self._function, Program):
            return self._function(point[:, 0])[:, None]
        if basis not in self._compiled:
            plan = schedule(self._function, basis.order)
            self._compiled[basis] = series_function(plan, basis, len(point), self._constants)
        return self._compiled[basis](point)


@dataclass(frozen=True, eq=False)
class Unknowns:
    """A model's unknowns θ, and the equalities that remain to determine them.

    The inputs here are the model's alone, without the integrals' initial values.
    """

    indices: np.ndarray  # of the unknowns among the inputs
    names: tuple[str, ...]
    units: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray
    offset: np.ndarray  # inputs = offset + matrix θ
    matrix: np.ndarray
    conditions: list[int]  # indices into the model's endpoint constraints


def with_free_parameters(
    problem: Problem, names: Collection[str], values: ParameterValues | None = None
) -> Problem:
    """A copy of the problem in which these constants are free, with their values as guesses.

    Derivatives can then be taken with respect to them. `values` overrides the declared values.
    """
    given = Parameters(problem.parameters, values or {}, {})
    parameters = dict(problem.parameters)
    for name in names:
        if name not in given.constants:
            raise ProblemError(
                f"parameter {name!r} is a Free; to be varied, it must be declared as a constant"
            )
        value, declared = given.constants[name], problem.parameters[name]
        if value.ndim > 1 or not np.isfinite(value).all():
            raise ProblemError(
                f"parameter {name!r} is {value.tolist()}; to be varied, it must be a finite "
                "number or vector"
            )
        scale = declared.scale if isinstance(declared, Constant) else None
        size = value.size if value.ndim else None
        parameters[name] = Free(guess=value, size=size, unit=given.units[name], scale=scale)
    return problem.replace(parameters=parameters) if names else problem


def read_unknowns(model: Model) -> Unknowns:
    """The inputs whose bounds leave them open, less those that are tied to other inputs."""
    phase, parameters, times = model.phases[0], model.parameters, model.timeline
    state_count = phase.states.size
    state_lower, state_upper = (bound[:state_count] for bound in model.end_facts[0].bounds[START])
    lower = np.r_[state_lower, parameters.lower, times.lower]
    upper = np.r_[state_upper, parameters.upper, times.upper]
    affine, is_unknown, conditions = _eliminate_ties(model, lower, upper)

    names = component_names(phase.states, ".initial") + component_names(parameters.free)
    names += ["initial_time", "final_time"]
    units = [variable.unit for variable, _ in phase.numeric.components][:state_count]
    for name, shape in parameters.free.shapes.items():
        units += [parameters.units[name]] * math.prod(shape)
    units += [model.problem.time_unit] * 2
    indices = np.flatnonzero(is_unknown)
    return Unknowns(
        indices=indices,
        names=tuple(names[k] for k in indices),
        units=tuple(units[k] for k in indices),
        lower=lower[indices],
        upper=upper[indices],
        offset=affine[:, -1],
        matrix=affine[:, indices],
        conditions=conditions,
    )


def _eliminate_ties(
    model: Model, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Substitute out each input that a declaration ties to others, as `initial="x0"` does.

    Returns the matrix A of z = A (z, 1), in which only the unknowns' columns and the last are
    not zero; which inputs are unknowns; and the endpoint equalities that are not ties.
    """
    ends, layout = model.ends, model.ends.layout
    # Where each input stands in the argument of the endpoint functions.
    input_slots = [
        *layout.variables(0, START)[: model.phases[0].states.size],
        *range(layout.first_parameter, ends.traced.width),
        layout.instant(0, START),
        layout.instant(0, END),
    ]
    is_unknown = lower < upper
    affine = np.column_stack([np.diag(is_unknown * 1.0), np.where(is_unknown, 0.0, lower)])
    conditions = []
    for number, constraint in enumerate(ends.scalar_constraints):
        if constraint.lower != constraint.upper:
            continue
        terms = constraint.expression
        inputs = [input_slots.index(slot) if slot in input_slots else -1 for slot, _ in terms]
        is_tie = len(inputs) > 1 and min(inputs) >= 0 and constraint.quantity.kind != "constraint"
        if not (is_tie and is_unknown[inputs[0]] and not affine[inputs[1:], inputs[0]].any()):
            conditions.append(number)
            continue
        # The tie is z_tied + Σ weight z_k = value. Put that for z_tied wherever it occurs.
        tied, others = inputs[0], zip(inputs[1:], terms[1:])
        change = -np.sum([weight * affine[k] for k, (_, weight) in others], axis=0)
        change[-1] += constraint.lower
        change[tied] -= 1.0
        affine += np.outer(affine[:, tied], change)
        is_unknown[tied] = False
    return affine, is_unknown, conditions


def equations_of_motion(model: Model) -> EquationsOfMotion:
    """f, for a model with no controls: the states' rates, and then the integrands."""
    phase, constants = model.phases[0], model.parameters.constant_values
    state_count, parameter_count = len(phase.rates), model.parameters.free.size
    integrands = slice(state_count + 1, phase.first_path_result)  # after the running cost
    expressions = [*phase.rates, *phase.results[integrands]]
    labels = [f"state {name!r}" for name in component_names(phase.states)]
    labels += [f"the integral of {label}" for label in phase.result_labels[integrands]]
    # The model's functions take (y, t, p) without the integrals.
    time = len(expressions)
    arguments = [*range(state_count), *range(time, time + 1 + parameter_count)]
    program = phase.traced.program(expressions)
    if program is None:
        evaluate = phase.traced.evaluator(expressions, nearby=True)
        return EquationsOfMotion(
            lambda points: evaluate(points[:, arguments]), constants, labels, parameter_count
        )
    graph = Graph()
    nodes = replay(graph, program, {"variable": [graph.input("variable", k) for k in arguments]})
    rates = graph.program([nodes[k] for k in program.levels[0]])
    return EquationsOfMotion(rates, constants, labels, parameter_count)


def boundary_value_problem(model: Model, unknowns: Unknowns) -> BoundaryValueProblem:
    """The problem that a model with no controls and no cost states."""
    motion, phase, ends = equations_of_motion(model), model.phases[0], model.ends
    state_count = phase.states.size
    integral_count = len(motion.labels) - state_count
    constraints = [ends.scalar_constraints[k] for k in unknowns.conditions]

    final_slots = list(ends.layout.variables(0, END)[:state_count])
    targets = np.zeros(len(motion.labels))
    for constraint in constraints:
        slots = [slot for slot, _ in constraint.expression]
        if len(slots) == 1 and slots[0] in final_slots:
            targets[final_slots.index(slots[0])] = abs(constraint.lower)
    guesses = phase.numeric.guess(np.linspace(0.0, 1.0, GUESS_SAMPLES))
    declared_scales = phase.numeric.joined(lambda variable: variable.declared_scale)
    integrals = [state_count] * integral_count  # inserted after the states, to start from zero
    return BoundaryValueProblem(
        motion=motion,
        conditions=_conditions(model, motion, unknowns.conditions),
        offset=np.insert(unknowns.offset, integrals, 0.0),
        matrix=np.insert(unknowns.matrix, integrals, 0.0, axis=0),
        names=unknowns.names,
        state_scales=np.r_[declared_scales, np.full(integral_count, np.nan)],
        condition_scales=np.array([constraint.declared_scale for constraint in constraints]),
        target_magnitudes=targets,
        guess_magnitudes=np.pad(np.abs(guesses).max(axis=0), (0, integral_count)),
        vectors=tuple(phase.states.slices.values()),
    )


def _conditions(
    model: Model, motion: EquationsOfMotion, numbers: list[int]
) -> Program | VectorFunction:
    """ψ(y(tf), z): each of these endpoint constraints, with its integral if any, less its value."""
    ends, state_count, y_count = model.ends, model.phases[0].states.size, len(motion.labels)
    constraints = [ends.scalar_constraints[k] for k in numbers]
    # The endpoint functions take (x(t0), x(tf), t0, tf, p). Find each in (y(tf), y(t0), p, t0, tf).
    *parameters, t0, tf = range(2 * y_count, 2 * y_count + motion.parameter_count + 2)
    arguments = [*range(y_count, y_count + state_count), *range(state_count), t0, tf, *parameters]
    integral_of = {number: state_count + k for k, number in ends.integral_terms[0]}
    integrals = [integral_of.get(number) for number in numbers]

    expressions = [constraint.expression for constraint in constraints]
    program = ends.traced.program(expressions)
    if program is None:
        evaluate = ends.traced.evaluator(expressions, nearby=True)

        def untraced(point: np.ndarray) -> np.ndarray:
            added = [
                (0.0 if k is None else point[k]) - constraint.lower
                for k, constraint in zip(integrals, constraints)
            ]
            return evaluate(point[None, arguments])[0] + added

        return untraced
    graph, results = Graph(), []
    nodes = replay(graph, program, {"variable": [graph.input("variable", k) for k in arguments]})
    for result, constraint, k in zip(program.levels[0], constraints, integrals):
        integral = graph.zero if k is None else graph.input("variable", k)
        value = graph.apply("add", nodes[result], integral)
        results.append(graph.apply("subtract", value, graph.literal(constraint.lower)))
    return graph.program(results)
