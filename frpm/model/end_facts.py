"""Find which bounds and path constraints are redundant at the two ends of each phase.

A fixed end value, or continuity with the phase before, often implies a bound or a state constraint
there. Imposing both would make the active constraints linearly dependent and their multipliers
indeterminate, so a method leaves out what is implied.
"""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from frpm.errors import ProblemError
from frpm.model.constraints import ScalarConstraint
from frpm.model.ends_model import END, START, EndsModel
from frpm.model.limits import End
from frpm.model.numeric_phase import SIDES
from frpm.model.phase_model import PhaseModel
from frpm.model.sizes import Sizes

# The relative amount by which a fixed end may exceed a limit, since it often lies exactly on it.
ROUNDING = 1e-9


@dataclass(frozen=True)
class EndFacts:
    """What is known at the ends of one phase. Each field is indexed by START and END."""

    fixed: list[np.ndarray]  # a mask of the variables whose value is given
    bounds: list[tuple[np.ndarray, np.ndarray]]  # the bounds that no constraint there implies
    settled: list[set[int]]  # the path constraints that fixed values or continuity imply
    read: list[np.ndarray]  # a mask of the variables that a terminal cost or constraint reads


def end_facts(ends: EndsModel, sizes: Sizes) -> list[EndFacts]:
    """The facts of each phase. Raises `ProblemError` if a fixed end violates a path constraint."""
    imposed = [c.expression for c in ends.scalar_constraints if c.is_limited]
    read = np.zeros(ends.traced.width, dtype=bool)
    read[ends.traced.reads(tuple(chain(ends.cost, *imposed)))] = True
    facts = []
    for phase in ends.phases:
        given = [phase.numeric.end_limits(side) for side in (START, END)]
        values = [_fixed_values(ends, phase, side, *given[side]) for side in (START, END)]
        fixed = [~np.isnan(value) for value in values]
        linked = _linked(ends, phase)
        settled = [
            _implied_by_fixed_values(ends, phase, side, values[side], sizes)
            for side in (START, END)
        ]
        settled[START] |= _imposed_before(ends, phase, linked)
        bounds = [
            _bounds(ends, phase, side, given[side], fixed[side], linked) for side in (START, END)
        ]
        reads = [read[ends.layout.variables(phase.number, side)] for side in (START, END)]
        facts.append(EndFacts(fixed, bounds, settled, reads))
    return facts


def _varied_values(ends: EndsModel, end: End) -> dict[int, float]:
    """The values of the components of an end that equal a varied parameter, by component."""
    parameters = ends.numeric.parameters
    return {
        component: tie.sign * parameters.lower[tie.parameter]
        for component, tie, lower, upper in end.limits.tied()
        if tie and lower == upper and parameters.varied[tie.parameter]
    }


def _fixed_values(
    ends: EndsModel, phase: PhaseModel, side: int, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The variables' values at one end, of shape (width,), with NaN where one is not fixed."""
    values = np.where(lower == upper, lower, np.nan)
    for name, variable in (
        phase.numeric.variables.items() if ends.numeric.parameters.free.size else ()
    ):
        for k, value in _varied_values(ends, variable.ends[side]).items():
            values[phase.numeric.layout.slices[name].start + k] = value
    return values


def _linked(ends: EndsModel, phase: PhaseModel) -> dict[int, int]:
    """Map each variable that continues with no jump to its index in the phase before."""
    if phase.numeric.previous is None:
        return {}
    before, linked = ends.phases[phase.numeric.previous], {}
    for name, variable in phase.numeric.variables.items():
        for k in np.flatnonzero(variable.continued).tolist():
            source = before.numeric.layout.slices[name].start + k
            jumps = ends.jumps.get(phase.number, []) if variable.kind == "state" else []
            if all(ends.traced.is_zero(jump.indices[source]) for jump in jumps):
                linked[phase.numeric.layout.slices[name].start + k] = source
    return linked


def _bounds(
    ends: EndsModel,
    phase: PhaseModel,
    side: int,
    given: tuple[np.ndarray, np.ndarray],
    fixed: np.ndarray,
    linked: dict[int, int],
) -> tuple[np.ndarray, np.ndarray]:
    """The variables' bounds at one end, without those that are implied there."""
    implied = phase.constant_states | (fixed & (phase.lower < phase.upper))
    lower, upper = np.where(implied, -np.inf, phase.lower), np.where(implied, np.inf, phase.upper)
    if side == START and phase.numeric.previous is not None:
        before = ends.phases[phase.numeric.previous]
        for here, there in linked.items():
            lower[here] = -np.inf if before.lower[there] >= lower[here] else lower[here]
            upper[here] = np.inf if before.upper[there] <= upper[here] else upper[here]
    if side == START:  # these limits are bounds, where those at the end are constraints
        own = phase.integrated
        lower[own], upper[own] = np.maximum(lower, given[0])[own], np.minimum(upper, given[1])[own]
    return lower, upper


def _implied_by_fixed_values(
    ends: EndsModel,
    phase: PhaseModel,
    side: int,
    values: np.ndarray,
    sizes: Sizes,
) -> set[int]:
    """The state constraints that read only fixed values at one end. Raises if one is violated."""
    if not phase.state_constraints:
        return set()
    timeline, parameters = ends.numeric.timeline, ends.numeric.parameters
    instant = phase.number + 1 if side == END else timeline.starts[phase.number]
    lower = np.concatenate([values, [timeline.lower[instant]], parameters.lower])
    fixed = lower == np.concatenate([values, [timeline.upper[instant]], parameters.upper])
    settled = {k for k, reads in phase.state_constraints.items() if fixed[reads].all()}
    point = np.where(fixed, lower, phase.traced.samples[0])
    for k in sorted(settled):
        constraint = phase.path_constraints[k]
        evaluate = phase.traced.evaluator([constraint.expression])
        value = evaluate(point[None])[0, 0]
        excess = max(constraint.lower - value, value - constraint.upper)
        if excess > ROUNDING * abs(value):
            # Allow what rounding in the variables could explain, which matters if the limit is 0.
            scale = np.nan_to_num(
                [*sizes.variables[phase.number], sizes.instants[instant]], nan=1.0
            )
            shifts = np.eye(len(scale), len(point)) * (ROUNDING * scale)[:, None]
            if not excess <= np.nansum(np.abs(evaluate(point + shifts) - value)):
                raise ProblemError(_violation(constraint, SIDES[side], value))
    return settled


def _violation(constraint: ScalarConstraint, side: str, value: float) -> str:
    limit = (
        f"below {constraint.lower:.10g}"
        if value < constraint.lower
        else f"above {constraint.upper:.10g}"
    )
    return f"the fixed {side} values violate {constraint.label}: it is {value:.10g} there, {limit}"


def _imposed_before(ends: EndsModel, phase: PhaseModel, linked: dict[int, int]) -> set[int]:
    """The state constraints that the phase before already imposes on the same values at its end."""
    if phase.numeric.previous is None:
        return set()
    before = ends.phases[phase.numeric.previous]

    def identity(owner: PhaseModel, constraint: ScalarConstraint) -> tuple[object, ...]:
        name, component = constraint.quantity.name, constraint.component
        ties = [(s - owner.width, c) for s, c in constraint.parameter_terms]
        return (
            id(owner.sources.get(name)),
            name,
            component,
            constraint.lower,
            constraint.upper,
            *ties,
        )

    # A function may read its variables by position, so they must stand in the same places.
    known = {identity(before, constraint) for constraint in before.path_constraints}
    return {
        k
        for k, reads in phase.state_constraints.items()
        if identity(phase, phase.path_constraints[k]) in known
        and all(j >= phase.width or linked.get(j) == j for j in reads)
    }
