"""What `frpm check` does: examine a problem and its guess without solving it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from frpm.api.inputs import GuessInput, read_problem
from frpm.autodiff.differentiate import differentiate
from frpm.autodiff.kernels import MAX_COMPILED_STEPS
from frpm.autodiff.schemes import SCHEMES
from frpm.collocation.meshes import MAX_BLOCK_ENTRIES, block_entries, read_mesh
from frpm.collocation.nlp_layout import NO_ROW, PhaseIndices
from frpm.collocation.not_finite import not_finite
from frpm.collocation.transcription import Transcription
from frpm.collocation.warm_start import starting_point
from frpm.model.constraints import ScalarConstraint
from frpm.model.ends_model import CONTINUITY, EndsModel
from frpm.model.guesses import Guess
from frpm.model.labels import variable_names
from frpm.model.model import Model
from frpm.model.parameters import ParameterValues
from frpm.model.phase_model import PhaseModel
from frpm.model.problem import Problem
from frpm.model.units import instant, with_unit
from frpm.scaling.rules import choose_scaling
from frpm.solution.trajectory_checks import table_overruns
from frpm.solvers.nlp import COLD_PUSH, pushed_inside
from frpm.strategy.guesses import as_guess, sampled

NODES = 20  # in each phase, at which the guess is sampled
NEGLIGIBLE = 1e-6  # a violation, as a share of its quantity's scale


@dataclass(frozen=True)
class CheckedFunction:
    """One of the user's functions, and how fast a path it takes."""

    label: str
    traced: bool
    compiled: bool
    reason: str  # why it is not both


@dataclass(frozen=True)
class Disagreement:
    """The largest difference between two scaled Jacobians, and the row that holds it."""

    size: float
    row: str


@dataclass(frozen=True)
class Checkup:
    """All that the examination found."""

    model: Model
    guess: Guess
    functions: list[CheckedFunction]
    violations: list[str]
    not_finite: str  # what would keep a solver from starting, if anything
    disagreements: dict[str, Disagreement]  # with `model.scheme_in_use`, by scheme


@np.errstate(all="ignore")
def check_up(problem: Problem, parameters: ParameterValues, earlier: GuessInput) -> Checkup:
    """Trace the model, and measure what its guess violates. `earlier` is another guess."""
    numeric, start = read_problem(problem, parameters, earlier)
    guess = as_guess(numeric, start)
    model = Model.of(numeric, "dual", guess)
    room = MAX_BLOCK_ENTRIES / sum(block_entries(phase, 1) for phase in numeric.phases)
    mesh = read_mesh(numeric, min(NODES, int(math.sqrt(room))), None, flipped=True)
    nlp = Transcription(model, choose_scaling(model), mesh)
    z = starting_point(nlp.layout, guess)
    # A solver starts a little inside the bounds, so a singularity on one does no harm.
    inside = pushed_inside(z, nlp.lower, nlp.upper, COLD_PUSH)
    fault = not_finite(nlp, inside, raising=True)
    violations = list(_violations(nlp, guess, z))
    if not fault:
        along = sampled(model, guess, mesh, within_bounds=True)
        violations += [found.message for found in table_overruns(model, along)]
    if not fault and (on_a_bound := not_finite(nlp, z)):
        violations.append(f"{on_a_bound}; that is on a bound, and a solver starts inside it")
    parts: list[PhaseModel | EndsModel] = [*model.phases, model.ends]
    functions = [function for part in parts for function in _functions(part)]
    disagreements = {} if fault else dict(_disagreements(nlp, guess, inside))
    return Checkup(model, guess, functions, violations, fault, disagreements)


def _functions(part: PhaseModel | EndsModel) -> Iterator[CheckedFunction]:
    """The functions of a phase, or of the ends. They share a kernel: all are compiled, or none."""
    traced, obstacle = part.traced, ""
    if (program := traced.program(part.results)) is None:
        obstacle = "it is differenced together with one that is not traced"
    elif len(differentiate(program).program.steps) > MAX_COMPILED_STEPS:
        obstacle = "the model is too large to repay compiling"
    given = part.sampled if isinstance(part, PhaseModel) else []
    results = [*part.results, *(total for each in given for total in each.quantity.expressions)]
    needed = {slot for total in results for slot, _ in total}
    for user_function, slots in traced.user_functions:
        untraced = traced.untraced.get(user_function.label, "")
        reason = untraced or (obstacle if needed.intersection(slots) else "no solver calls it")
        yield CheckedFunction(user_function.label, not untraced, not reason, reason)


def _miss(
    label: str,
    unit: str,
    values: np.ndarray,
    limits: tuple[float, float],
    scale: float,
    times: np.ndarray | None = None,
) -> Iterator[str]:
    """The worst of these values, if it is beyond the limits. A NaN is reported elsewhere."""
    values, (lower, upper) = np.atleast_1d(values), limits
    excess = np.where(np.isfinite(values), np.maximum(lower - values, values - upper), 0.0)
    if excess[k := excess.argmax()] > NEGLIGIBLE * scale:
        rule = "" if lower == upper else "at least " if values[k] < lower else "at most "
        limit = with_unit(np.clip(values[k], lower, upper), unit)
        when = "" if times is None else f" at t = {instant(times[k])}"
        yield f"{label} is {with_unit(values[k], unit)}{when}, and must be {rule}{limit}"


def _constraint_miss(
    constraint: ScalarConstraint,
    values: np.ndarray,
    scale: float,
    free: np.ndarray,
    first_free: int,
    times: np.ndarray | None = None,
) -> Iterator[str]:
    """Its expression is its quantity less any free parameter that limits it, which is put back."""
    terms = constraint.parameter_terms
    shift = -sum(sign * free[slot - first_free] for slot, sign in terms)
    is_continuity = constraint.quantity.kind == CONTINUITY
    label = "the gap in " * is_continuity + constraint.label
    limits = constraint.lower + shift, constraint.upper + shift
    return _miss(label, constraint.quantity.unit, values + shift, limits, scale, times)


def _violations(nlp: Transcription, guess: Guess, z: np.ndarray) -> Iterator[str]:
    """The bounds, constraints and dynamics that the guess violates. z is it, within its bounds."""
    layout, ends, free = nlp.layout, nlp.model.ends, guess.parameters
    rows, scales = nlp.values(z)[1] * layout.row_scale, layout.row_scale
    drifts: list[str] = []
    for number, indices in enumerate(layout.phases):
        phase, fractions = indices.model, indices.grid.fractions
        points = nlp.model.points(number, guess.curves[number](fractions), fractions, guess)
        times, sizes = points[:, phase.width], nlp.scaling.variables[number]
        yield from _bound_misses(phase, points, sizes)
        for constraint, places in zip(phase.path_constraints, indices.path_rows.T):
            if len(imposed := places[places != NO_ROW]):
                scale, when = scales[imposed[0]], times[places != NO_ROW]
                yield from _constraint_miss(
                    constraint, rows[imposed], scale, free, phase.width + 1, when
                )
        for name, values in phase.observer(phase.outputs)(points[indices.grid.nodes]).items():
            if len(broken := np.argwhere(~np.isfinite(values))):
                time = times[indices.grid.nodes][broken[0, 0]]
                yield f"output {name!r}{phase.numeric.place} is not finite at t = {instant(time)}"
        drifts += _drifts(indices, rows, sizes)
    for constraint, k in zip(ends.scalar_constraints, layout.end_rows):
        if k != NO_ROW:
            yield from _constraint_miss(
                constraint, rows[k], scales[k], free, ends.layout.first_parameter
            )
    yield from drifts


def _bound_misses(phase: PhaseModel, points: np.ndarray, sizes: np.ndarray) -> Iterator[str]:
    """The limits that the NLP holds as bounds: those along the path, and initial values."""
    starts = phase.numeric.end_limits(0)
    for j, (label, unit) in enumerate(variable_names(phase)):
        if not phase.constant_states[j]:
            bounds = phase.lower[j], phase.upper[j]
            yield from _miss(label, unit, points[:, j], bounds, sizes[j], points[:, phase.width])
        if j in phase.integrated:
            limits = starts[0][j], starts[1][j]
            yield from _miss(f"the initial value of {label}", unit, points[0, j], limits, sizes[j])


def _drifts(indices: PhaseIndices, rows: np.ndarray, sizes: np.ndarray) -> Iterator[str]:
    """By how much each guessed state departs from its dynamics."""
    labels = variable_names(indices.model)
    for j, defects in zip(indices.model.integrated, indices.defects.T):
        # Each defect carries its quadrature weight, so their sum is an integral over time.
        if NEGLIGIBLE * sizes[j] < (gap := np.abs(rows[defects]).sum()) < np.inf:
            yield f"{labels[j][0]} departs from its dynamics by {with_unit(gap, labels[j][1], 3)}"


def _disagreements(
    nlp: Transcription, guess: Guess, z: np.ndarray
) -> Iterator[tuple[str, Disagreement]]:
    """How far the Jacobian by each other scheme is from the one in use."""
    rows = np.append(np.full(len(z), len(nlp.row_lower)), nlp.jacobian_pattern[0])
    reference, labels = np.concatenate(nlp.first_derivatives(z)), _row_labels(nlp)
    for scheme in SCHEMES:
        model = Model.of(nlp.model.numeric, scheme, guess)
        if model.scheme_in_use == scheme != nlp.model.scheme_in_use:
            entries = np.concatenate(
                Transcription(model, nlp.scaling, nlp.mesh).first_derivatives(z)
            )
            errors = np.abs(entries - reference) / np.maximum(np.abs(reference), 1.0)
            worst = errors.argmax()  # a NaN, if there is one
            yield scheme, Disagreement(errors[worst], labels[rows[worst]] if errors[worst] else "")


def _row_labels(nlp: Transcription) -> np.ndarray:
    """One for each row, then the objective's; the last takes what is written to no row."""
    labels = np.full(len(nlp.row_lower) + 2, "the objective", dtype=object)
    for indices in nlp.layout.phases:
        labels[indices.defects] = indices.model.result_labels[: len(indices.model.integrated)]
        labels[indices.path_rows] = [
            constraint.label for constraint in indices.model.path_constraints
        ]
    labels[nlp.layout.end_rows] = [
        constraint.label for constraint in nlp.model.ends.scalar_constraints
    ]
    return labels
