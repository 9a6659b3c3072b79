"""Say why a solve failed, in the user's names."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from frpm.collocation.extraction import physical
from frpm.collocation.nlp_layout import NO_ROW
from frpm.collocation.not_finite import not_finite
from frpm.collocation.transcription import Transcription
from frpm.jacobian.hybrid import NO_VARIABLE
from frpm.model.constraints import ScalarConstraint
from frpm.model.labels import Name, other_names, variable_names
from frpm.model.units import instant, with_unit
from frpm.solution.assessment import Fault, Finding
from frpm.solvers.nlp import (
    ACCEPTABLE_ERROR,
    SolverResult,
    constraint_violation,
    transposed_product,
)

MAX_NAMED = 3  # causes of one kind in a message
NOTABLE = 1e-2  # the share of the largest violation or multiplier that is worth naming
ON_A_BOUND = 1e-3  # scaled; an interior-point solver stops a little short of an active bound
HUGE = 1 / ACCEPTABLE_ERROR  # a scaled variable this large has run away
AFFORDABLE = 1e8  # operations in one factorization, up to which a second search is worth its time

Cause = tuple[float, str]  # how much it matters, and what to say

_OPENINGS = {
    "infeasible": "No trajectory was found that meets all the conditions",
    "unbounded": "The objective improves without limit",
    "stalled": "The solver can make no further progress",
    "iteration_limit": "The solver did not converge within the limit on iterations",
    "time_limit": "The time limit was reached",
    "stopped": "The callback stopped the solve",
}


@np.errstate(all="ignore")
def _explanation(nlp: Transcription, result: SolverResult) -> str:
    """A message on why the solver stopped, which names the constraints that are violated."""
    causes, opening = [], _OPENINGS[result.status]
    # A guess can make a scale tiny, so a large multiple of such a scale is no sign of a runaway.
    sizes = np.abs(result.z) * np.minimum(nlp.layout.scale, 1.0)
    if result.status == "unbounded" or sizes.max() > HUGE:
        sizes = sizes if sizes.max() > HUGE else np.abs(result.z)
        causes.append(_runaway(nlp, result.z, sizes))
    elif result.status not in ("time_limit", "stopped"):
        if result.status != "iteration_limit":
            last, result = result, _least_violation_on_the_dynamics(nlp, result)
            if result is not last and _obeys_the_dynamics(nlp, result.z):
                opening += ". Where the dynamics are kept"
        unmet = _notable(_violations(nlp, result.z))
        causes += unmet
        if unmet and result.status != "iteration_limit":
            causes += _notable(_blocking_limits(nlp, result))
    if result.status != "unbounded" and sizes.max() <= HUGE < np.abs(result.z).max():
        causes.append(_outgrown_scale(nlp, result.z))
    if nlp.last_not_finite is not None and (fault := not_finite(nlp, nlp.last_not_finite)):
        causes.append(f"in a trial step, {fault}")
    message = opening + (f": {'; '.join(causes)}." if causes else ".")
    return f"{message} {result.detail}".rstrip()


def _least_violation_on_the_dynamics(nlp: Transcription, result: SolverResult) -> SolverResult:
    """The point that violates the user's constraints least, among those that obey the dynamics.

    A solver spreads the violation over the defects, which says less.
    """
    from frpm.solvers.native.restoration import least_violation

    pairs = zip(nlp.model.phases, nlp.mesh)
    if sum(((phase.width * grid.degrees) ** 3.0).sum() for phase, grid in pairs) > AFFORDABLE:
        return result
    found = least_violation(nlp, result.z)
    if found is None or not any(_violations(nlp, found[0])):
        return result
    return dataclasses.replace(result, z=found[0], multipliers=found[1])


def _obeys_the_dynamics(nlp: Transcription, z: np.ndarray) -> bool:
    values = np.abs(nlp.values(z)[1])
    return all((values[p.defects].sum(axis=0) <= ACCEPTABLE_ERROR).all() for p in nlp.layout.phases)


def failure_finding(nlp: Transcription, result: SolverResult) -> Finding:
    """The fault of a run that did not converge."""
    kind: Fault = "unbounded" if result.status == "unbounded" else "not_converged"
    return Finding(kind, _explanation(nlp, result))


def _notable(causes: Iterator[Cause]) -> list[str]:
    ranked = sorted(causes, reverse=True)[:MAX_NAMED]
    return [text for size, text in ranked if size >= NOTABLE * ranked[0][0]]


def _times(nlp: Transcription, z: np.ndarray) -> list[np.ndarray]:
    instants = physical(nlp.model, nlp.layout, z)[1]
    spans = (nlp.model.timeline.span(k, instants) for k in range(len(nlp.mesh)))
    return [start + grid.fractions * (end - start) for (start, end), grid in zip(spans, nlp.mesh)]


def _variables(nlp: Transcription, z: np.ndarray) -> Iterator[tuple[Name, np.ndarray, list[str]]]:
    """Each variable's name, its columns, and where each of them stands in time."""
    layout = nlp.layout
    for phase, times in zip(layout.phases, _times(nlp, z)):
        places = np.array([f" at t = {instant(time)}" for time in times])
        for name, columns in zip(variable_names(phase.model), phase.columns.T):
            yield name, columns[columns != NO_VARIABLE], list(places[columns != NO_VARIABLE])
    for names, numbers in zip(other_names(nlp.model), (layout.instants, layout.parameters)):
        for name, column in zip(names, numbers):
            if column != NO_VARIABLE:
                yield name, np.array([column]), [""]


def _largest(nlp: Transcription, z: np.ndarray, sizes: np.ndarray, verb: str) -> str:
    causes = []
    for (label, unit), columns, places in _variables(nlp, z):
        k = sizes[columns].argmax()
        value = nlp.layout.offset[columns[k]] + nlp.layout.scale[columns[k]] * z[columns[k]]
        text = f"{label} {verb} {with_unit(value, unit, 3)}{places[k]}"
        causes.append((sizes[columns[k]], text))
    return "; ".join(_notable(iter(causes)))


def _runaway(nlp: Transcription, z: np.ndarray, sizes: np.ndarray) -> str:
    return f"{_largest(nlp, z, sizes, 'runs away, to')}, so a bound or a cost may be missing"


def _outgrown_scale(nlp: Transcription, z: np.ndarray) -> str:
    found = _largest(nlp, z, np.abs(z), "reaches")
    return f"{found}: that is over a million times the scale in use, so declare a scale or a guess"


def missed(constraint: ScalarConstraint, amount: float) -> str:
    """In words: this constraint misses its limit by `amount`, in its own unit."""
    unit = constraint.quantity.unit
    limit = with_unit(constraint.upper if amount > 0 else constraint.lower, unit)
    is_tied = bool(constraint.parameter_terms)
    target = "its value" if constraint.lower == constraint.upper else "its limit"
    target += "" if is_tied or constraint.quantity.limits is None else f" of {limit}"
    return f"{constraint.label} misses {target} by {with_unit(abs(amount), unit, 3)}"


def _violations(nlp: Transcription, z: np.ndarray) -> Iterator[Cause]:
    """The violated constraints and defects, each with its scaled violation."""
    layout = nlp.layout
    scaled = np.append(np.nan_to_num(constraint_violation(nlp, nlp.values(z)[1])), 0.0)
    amounts = scaled * np.append(layout.row_scale, 0.0)
    for constraint, number in zip(nlp.model.ends.scalar_constraints, layout.end_rows):
        if abs(scaled[number]) > ACCEPTABLE_ERROR:
            yield abs(scaled[number]), missed(constraint, amounts[number])
    for phase, times in zip(layout.phases, _times(nlp, z)):
        for constraint, rows in zip(phase.model.path_constraints, phase.path_rows.T):
            worst = np.abs(scaled[rows]).argmax()
            if (size := abs(scaled[rows[worst]])) > ACCEPTABLE_ERROR:
                when = instant(times[worst])
                yield size, f"{missed(constraint, amounts[rows[worst]])} at t = {when}"
        names = variable_names(phase.model)
        for j, rows in zip(phase.model.integrated, phase.defects.T):
            if (size := np.abs(scaled[rows]).sum()) > ACCEPTABLE_ERROR:
                worst = np.abs(scaled[rows] / phase.weights).argmax()
                when = instant(times[phase.grid.nodes][worst])
                gap = with_unit(np.abs(amounts[rows]).sum(), names[j][1], 3)
                # A condition that the user wrote says more than the dynamics that yield to it.
                text = f"{names[j][0]} departs from its dynamics by {gap}, most near t = {when}"
                yield size / len(phase.model.integrated) / 2, text


def _blocking_limits(nlp: Transcription, result: SolverResult) -> Iterator[Cause]:
    """The bounds and path constraints that are active, and keep the violation from falling."""
    z, layout = result.z, nlp.layout
    violation = np.nan_to_num(constraint_violation(nlp, nlp.values(z)[1]))
    entries = np.nan_to_num(nlp.first_derivatives(z)[1])
    descent = -transposed_product(nlp, entries, violation / nlp.structure.row_weight)
    pull = _normalized(descent) + _normalized(result.multipliers.bounds)
    for side, sign, bounds in (("lower", -1, nlp.lower), ("upper", 1, nlp.upper)):
        touching = (np.abs(z - bounds) < ON_A_BOUND) & (nlp.lower < nlp.upper)
        strength = np.where(touching, np.maximum(sign * pull, 0.0), 0.0)
        for (label, unit), numbers, places in _variables(nlp, z):
            if strength[numbers].any():
                k = strength[numbers].argmax()
                value = layout.offset[numbers[k]] + layout.scale[numbers[k]] * bounds[numbers[k]]
                bound = with_unit(np.round(value, 12), unit)
                text = f"the {side} bound of {label}, {bound}, stands in the way{places[k]}"
                yield strength[numbers].sum(), text
    pull = np.abs(_normalized(result.multipliers.constraints))
    for phase, times in zip(layout.phases, _times(nlp, z)):
        for constraint, numbers in zip(phase.model.path_constraints, phase.path_rows.T):
            strength = np.where(numbers == NO_ROW, 0.0, pull[numbers])
            if strength.max() > NOTABLE and np.abs(violation[numbers]).max() <= ACCEPTABLE_ERROR:
                when = instant(times[strength.argmax()])
                yield strength.sum(), f"{constraint.label} stands in the way at t = {when}"


def _normalized(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values) / (np.abs(np.nan_to_num(values)).max() or 1.0)
