"""A two-point boundary value problem, and how a traced model gives one.

ẏ = f(y, t, p),    ψ(y(tf), z) = 0,    z = (y(t0), p, t0, tf) = offset + matrix θ

y   The states: the model's own, then the integral in each integral constraint.
z   The *inputs* of a propagation. Its *static* values are the free parameters p and both times.
θ   The *unknowns*: the inputs that the model neither fixes nor ties to another input.
ψ   The *conditions*: final values, and boundary and integral constraints that are equalities.

Several phases are written in this form too (`phases.py`). Their links are among the conditions.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from frpm.autodiff.graph import Graph, Program, replay
from frpm.autodiff.monomials import Monomials, monomials
from frpm.autodiff.taylor import schedule
from frpm.autodiff.taylor_loops import series_function
from frpm.correction.phases import PhaseLayout, equations_of_motion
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
    # By unknown, whether it is a state at the start of a later phase. Those are judged as nodes.
    is_continued: np.ndarray | bool = False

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

    The inputs here are the model's alone: each phase's initial states, the free parameters and the
    instants. They leave out the integrals' initial values.
    """

    indices: np.ndarray  # of the unknowns among the inputs
    names: tuple[str, ...]
    units: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray
    offset: np.ndarray  # inputs = offset + matrix θ
    matrix: np.ndarray
    conditions: list[int]  # indices into the model's endpoint constraints
    selection: np.ndarray  # θ = selection @ inputs
    is_continued: np.ndarray  # by unknown: whether it is a state that the phase before determines
    vectors: tuple[slice, ...]  # the inputs of each declared state and free parameter
    declared_scales: np.ndarray  # by input, or NaN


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
    parameters, times, several = model.parameters, model.timeline, len(model.phases) > 1
    names: list[str] = []
    units: list[str] = []
    vectors, bounds, continued, scales = [], [], [], []
    for phase, facts in zip(model.phases, model.end_facts):
        count, first, numeric = phase.states.size, len(names), phase.numeric
        vectors += [slice(first + s.start, first + s.stop) for s in phase.states.slices.values()]
        prefix = f"{phase.name}." if several else ""
        names += [prefix + name for name in component_names(phase.states, ".initial")]
        units += [variable.unit for variable, _ in numeric.components][:count]
        continued.append(numeric.joined(lambda variable: variable.continued)[:count])
        scales.append(numeric.joined(lambda variable: variable.declared_scale)[:count])
        given = np.array(facts.bounds[START])[:, :count]
        bounds.append(np.where(continued[-1], [[-np.inf], [np.inf]], given))
    for name, part in parameters.free.slices.items():
        vectors.append(slice(len(names) + part.start, len(names) + part.stop))
        units += [parameters.units[name]] * (part.stop - part.start)
    names += [*component_names(parameters.free), "initial_time"]
    names += [f"{phase.name}.final_time" if several else "final_time" for phase in model.phases]
    units += [model.problem.time_unit] * len(times.guess)
    lower, upper = np.hstack(
        [*bounds, [parameters.lower, parameters.upper], [times.lower, times.upper]]
    )
    affine, is_unknown, conditions = _eliminate_ties(model, lower, upper)

    # Among several phases, one that declares a duration has that as its unknown, with its bounds.
    selection, first_instant = np.eye(len(names)), len(names) - len(times.guess)
    for k, phase in enumerate(model.phases if several else ()):
        start, end = first_instant + times.starts[k], first_instant + k + 1
        if phase.numeric.declared.duration is None or not is_unknown[end] or affine[start, end]:
            continue
        limits = times.durations[k]
        if not affine[start, :-1].any():  # from a fixed start, the end's bounds hold all limits
            limits = lower[end] - affine[start, -1], upper[end] - affine[start, -1]
        affine += np.outer(affine[:, end], affine[start])
        names[end], selection[end, start] = f"{phase.name}.duration", -1.0
        lower[end], upper[end] = limits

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
        selection=selection[indices],
        is_continued=np.isin(indices, np.flatnonzero(np.concatenate(continued))),
        vectors=tuple(vectors),
        declared_scales=np.concatenate([*scales, parameters.declared_scale, times.declared_scale]),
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
        *(k for p in model.phases for k in layout.variables(p.number, START)[: p.states.size]),
        *range(layout.first_parameter, ends.traced.width),
        *range(layout.first_instant, layout.first_parameter),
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


def boundary_value_problem(model: Model, unknowns: Unknowns) -> BoundaryValueProblem:
    """The problem that a model with no controls and no cost states."""
    motion, layout, ends = equations_of_motion(model), PhaseLayout(model), model.ends
    constraints = [ends.scalar_constraints[k] for k in unknowns.conditions]
    final_slots = [k for phase in model.phases for k in ends.layout.variables(phase.number, END)]
    targets = np.zeros(len(motion.labels))
    for constraint in constraints:
        slots = [slot for slot, _ in constraint.expression]
        if len(slots) == 1 and slots[0] in final_slots:
            targets[final_slots.index(slots[0])] = abs(constraint.lower)
    tau = np.linspace(0.0, 1.0, GUESS_SAMPLES)
    guesses = np.hstack([phase.numeric.guess(tau) for phase in model.phases])
    count, integral_count = layout.state_count, layout.size - layout.state_count
    offset, matrix = layout.fixed.copy(), np.zeros((len(layout.fixed), len(unknowns.names)))
    offset[layout.inputs], matrix[layout.inputs] = unknowns.offset, unknowns.matrix
    return BoundaryValueProblem(
        motion=motion,
        conditions=_conditions(model, layout, unknowns.conditions),
        offset=offset,
        matrix=matrix,
        names=unknowns.names,
        state_scales=np.r_[unknowns.declared_scales[:count], np.full(integral_count, np.nan)],
        condition_scales=np.array([constraint.declared_scale for constraint in constraints]),
        target_magnitudes=targets,
        guess_magnitudes=np.pad(np.abs(guesses).max(axis=0), (0, integral_count)),
        vectors=tuple(part for part in unknowns.vectors if part.stop <= count),
        is_continued=unknowns.is_continued,
    )


def _conditions(model: Model, layout: PhaseLayout, numbers: list[int]) -> Program | VectorFunction:
    """ψ(y(tf), z): each of these endpoint constraints, with its integrals, less its value."""
    ends, size = model.ends, layout.size
    constraints = [ends.scalar_constraints[k] for k in numbers]
    # The endpoint functions take each phase's initial and final states, the instants and p. Find
    # each in (y(tf), z).
    free, instants = np.split(
        size + layout.inputs[layout.state_count :], [model.parameters.free.size]
    )
    states = [np.r_[size + np.r_[part], part] for part in layout.states]
    arguments = np.concatenate([*states, instants, free]).tolist()
    integrals: dict[int, list[int]] = {number: [] for number in numbers}
    for part, terms in zip(layout.integrals, ends.integral_terms):
        for k, number in terms:
            integrals.get(number, []).append(part.start + k)

    expressions = [constraint.expression for constraint in constraints]
    program = ends.traced.program(expressions)
    if program is None:
        evaluate = ends.traced.evaluator(expressions, nearby=True)

        def untraced(point: np.ndarray) -> np.ndarray:
            added = [
                point[own].sum() - constraint.lower
                for own, constraint in zip(integrals.values(), constraints)
            ]
            return evaluate(point[None, arguments])[0] + added

        return untraced
    graph, results = Graph(), []
    nodes = replay(graph, program, {"variable": [graph.input("variable", k) for k in arguments]})
    for result, constraint, own in zip(program.levels[0], constraints, integrals.values()):
        value = nodes[result]
        for k in own:
            value = graph.apply("add", value, graph.input("variable", k))
        results.append(graph.apply("subtract", value, graph.literal(constraint.lower)))
    return graph.program(results)
