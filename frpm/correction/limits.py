"""The inequalities of a model, checked on a root.

A corrector imposes equalities and the unknowns' bounds alone. Every other limit is checked
afterwards, by the rule of `simulation/path_limits.py`.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from frpm.correction.phases import PhaseLayout
from frpm.model.ends_model import EndsLayout
from frpm.model.model import Model, as_points
from frpm.simulation.path_limits import error_bound, path_violations, point_errors
from frpm.solution.excursions import distance_outside
from frpm.solution.features import Along
from frpm.solution.grid import Grid

TOUCHING = 1e-8  # a limit is only touched if so small a relative change of the variables meets it
ERROR_MARGIN = 10.0  # on the estimated errors of a root


class LimitedValues(NamedTuple):
    """A quantity with its limits."""

    label: str
    values: np.ndarray | float  # one for each point, or a single number
    lower: float
    upper: float


def path_limits(model: Model, points: np.ndarray) -> Iterator[LimitedValues]:
    """Each variable of a lone phase, and then each path constraint, at its points (x, t, p)."""
    phase = model.phases[0]
    labels = [phase.variables[v.name].label(k) for v, k in phase.numeric.components]
    yield from map(LimitedValues, labels, points.T, phase.lower, phase.upper)
    evaluate = phase.traced.evaluator([path.expression for path in phase.path_constraints])
    for path, values in zip(phase.path_constraints, evaluate(points).T):
        yield LimitedValues(path.label, values, path.lower, path.upper)


def endpoint_limits(
    model: Model, values: np.ndarray, static: np.ndarray, integrals: np.ndarray
) -> Iterator[LimitedValues]:
    """Each endpoint or integral constraint, and then each instant.

    `values` are the variables along the phases, side by side. `static` is p and then the instants,
    and `integrals` has the integral of each integrand, phase by phase.
    """
    ends, times, layout = model.ends, model.timeline, PhaseLayout(model)
    free, instants = np.split(static, [model.parameters.free.size])
    evaluate = ends.traced.evaluator([each.expression for each in ends.scalar_constraints])
    by_phase = [values[:, part] for part in layout.states]
    totals = evaluate(EndsLayout.pack(by_phase, instants, free)[None])[0]
    for part, terms in zip(layout.integrals, ends.integral_terms):
        for integrand, number in terms:
            totals[number] += integrals[part.start - layout.state_count + integrand]
    for constraint, total in zip(ends.scalar_constraints, totals):
        yield LimitedValues(constraint.label, total, constraint.lower, constraint.upper)
    labels = ["initial_time", *(f"final_time{phase.numeric.place}" for phase in model.phases)]
    yield from map(LimitedValues, labels, instants, times.lower, times.upper)


@np.errstate(all="ignore")
def violated_limit(
    model: Model,
    grid: Grid,
    values_at: Along,
    static: np.ndarray,
    integrals: np.ndarray,
    errors_at: Along,
) -> str:
    """The first limit that is violated, as a clause for a message, or "" if all hold.

    `values_at` gives the variables at fractions of each phase, and `errors_at` their estimated
    errors. The rest is as for `endpoint_limits`. Endpoint equalities are left out, since they are
    the conditions that the root meets.
    """
    layout = PhaseLayout(model)
    free, instants = np.split(static, [model.parameters.free.size])

    def points_at(k: int, tau: np.ndarray) -> np.ndarray:
        span = model.timeline.span(k, instants)
        return as_points(values_at(tau)[:, layout.states[k]], tau, span, free)

    def margins_at(k: int, tau: np.ndarray) -> np.ndarray:
        return ERROR_MARGIN * errors_at(tau)[:, layout.states[k]]

    for k, phase in enumerate(model.phases):
        along = partial(points_at, k), grid, partial(margins_at, k)
        for found in path_violations(phase, *along, TOUCHING):
            return f"{found.label} {_in_words(found.value, found.limit)}, at t = {found.time:.6g}"

    def single_limits(ends: np.ndarray) -> list[LimitedValues]:
        """From the first and the last variables, `static` and the integrals, joined."""
        values, *rest = np.split(ends, np.cumsum([2 * layout.state_count, len(static)]))
        at_ends = endpoint_limits(model, values.reshape(2, -1), *rest)
        limits = [limited for limited in at_ends if limited.lower < limited.upper]
        for phase, part in zip(model.phases, layout.states):
            for (variable, k), value in zip(phase.numeric.components, values[part]):
                lower, upper = (bound[k] for bound in variable.ends[0].limits.numbers())
                label = f"the initial value of {variable.name!r}{phase.numeric.place}"
                limits.append(LimitedValues(label, value, lower, upper))
        return limits

    def end_errors(k: int) -> np.ndarray:
        errors = point_errors(points_at(k, grid.fractions), margins_at(k, grid.fractions), TOUCHING)
        return errors[[0, -1], : model.phases[k].width]

    def evaluate(rows: np.ndarray) -> np.ndarray:
        return np.array([[limited.values for limited in single_limits(row)] for row in rows])

    ends = np.r_[values_at(np.array([0.0, 1.0])).ravel(), static, integrals]
    for k, (label, value, lower, upper) in enumerate(single_limits(ends)):
        if lower <= value <= upper or not np.isfinite([lower, upper]).any():
            continue
        of_values = np.hstack([end_errors(phase.number) for phase in model.phases])
        others = TOUCHING * np.abs(np.r_[free, np.full(len(instants), np.ptp(instants)), integrals])
        allowed = error_bound(evaluate, ends[None], np.r_[of_values.ravel(), others][None])[0, k]
        if not distance_outside(np.asarray(value), lower, upper) <= allowed:
            return f"{label} {_in_words(float(value), lower if value < lower else upper)}"
    return ""


def _in_words(value: float, limit: float) -> str:
    if np.isnan(value):
        return "is NaN"
    digits = 6  # and more, until the two visibly differ
    while digits < 17 and f"{value:.{digits}g}" == f"{limit:.{digits}g}":
        digits += 1
    side = "below" if value < limit else "above"
    return f"is {value:.{digits}g}, {side} its limit {limit:.{digits}g}"
