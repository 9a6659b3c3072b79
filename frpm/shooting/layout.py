"""Number the NLP's variables, cut each phase into legs, and choose where its limits are imposed.

The variables are the times at which phases start and end, the free parameters, and then, for each
phase, the states at the start of each segment and the coefficients of the controls.

An *edge* is a value of τ at which the integrator restarts: a joint of the spline, a break between
segments, a limit point, a given time, or a time at which the model jumps. A *leg* lies between two
edges, so within it each control is one polynomial.
"""

from dataclasses import dataclass

import numpy as np

from frpm.integration.events import fixed_time_events
from frpm.model.ends_model import END, START
from frpm.model.given_times import SampleTerms
from frpm.model.model import Model
from frpm.model.phase_model import PhaseModel
from frpm.scaling.scales import Scaling
from frpm.shooting.numbering import Numbering
from frpm.shooting.options import ShootingPlan
from frpm.shooting.splines import ControlSpline

# What `Numbering` gives in place of a column: the state continues from the phase before.
CONTINUED = -1
SAME_EDGE = 1e-9  # values of τ this near each other are one edge


@dataclass(frozen=True)
class Places:
    """Some edges at which the phase's point is needed."""

    edges: np.ndarray  # their numbers
    basis: np.ndarray  # the controls' basis at each


@dataclass(frozen=True)
class LimitPoints(Places):
    """The points at which a phase's state bounds and path constraints are imposed.

    The *limited quantities* are the integrated variables, and then the path constraints. An edge
    at which a control jumps appears twice.
    """

    lower: np.ndarray  # by point and limited quantity
    upper: np.ndarray
    imposed: np.ndarray  # by point and limited quantity: whether it is a constraint of the NLP


@dataclass(frozen=True)
class ShootingLayout:
    """One phase's legs, variables and limit points."""

    plan: ShootingPlan
    spline: ControlSpline
    edges: np.ndarray  # their values of τ
    polynomials: np.ndarray  # the spline's basis by leg, power and coefficient
    breaks: np.ndarray  # the number of the edge that starts each segment
    starts: np.ndarray  # the columns of the initial states, by segment and integrated variable
    coefficients: np.ndarray  # the columns of the spline, by coefficient and control
    limits: LimitPoints
    samples: list[tuple[SampleTerms, Places]]  # the terms at given times, each with its places


def lay_out(
    model: Model,
    scaling: Scaling,
    number: int,
    plan: ShootingPlan,
    is_single: bool,
    variables: Numbering,
) -> ShootingLayout:
    """The layout of one phase, whose variables are added to `variables`.

    In single shooting, a state that continues from the phase before has no initial variable.
    """
    phase = model.phases[number]
    states, controls = phase.integrated, phase.algebraic
    offset, scale = scaling.offsets[number], scaling.variables[number]
    spline = ControlSpline(plan.interpolation, plan.knots)

    lower, upper = _state_bounds(phase, len(plan.breaks) - 1)
    lower[0], upper[0] = (bound[states] for bound in model.end_facts[number].bounds[START])
    continued = np.zeros(lower.shape, dtype=bool)
    continued[0] = is_single & phase.numeric.joined(lambda v: v.continued)[states]
    starts = variables.take(~continued, offset[states], scale[states], lower, upper)
    coefficients = variables.take(
        np.ones((spline.count, len(controls)), dtype=bool),
        *(values[controls] for values in (offset, scale, phase.lower, phase.upper)),
    )

    inequalities, equalities = _where_to_impose(phase, plan, spline)
    jumps = fixed_time_events(model, number).jumps  # so that no step can pass over a pulse
    terms = model.ends.sample_terms[number]
    given = (np.sort(each.fractions) for each in terms)
    edges = merged(spline.joints, plan.breaks, *given, inequalities, equalities, jumps)
    breaks = _nearest(edges, plan.breaks[:-1])
    limits = _limit_points(model, number, spline, edges, inequalities, equalities)
    # An initial state that is a variable has bounds of its own, and needs no constraint.
    for edge, is_continued in zip(breaks, continued):
        limits.imposed[limits.edges == edge, : len(states)] &= is_continued
    polynomials = spline.polynomials(edges)
    samples = [(each, _places(edges, spline, each.fractions)) for each in terms]
    return ShootingLayout(
        plan, spline, edges, polynomials, breaks, starts, coefficients, limits, samples
    )


def merged(kept: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """The union of increasing arrays of τ. Of two within SAME_EDGE, the one given first stays."""
    for added in others:
        added = added[np.diff(added, prepend=-1.0) > SAME_EDGE]
        kept = np.union1d(kept, added[np.abs(kept[_nearest(kept, added)] - added) > SAME_EDGE])
    return kept


def _nearest(edges: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """The number of the edge that is nearest to each τ."""
    return np.searchsorted((edges[:-1] + edges[1:]) / 2, tau)


def _places(edges: np.ndarray, spline: ControlSpline, tau: np.ndarray) -> Places:
    """The edges at these τ. Where a control jumps, it has the value of the leg before."""
    return Places(_nearest(edges, tau), spline.basis(np.nextafter(tau, 0.0)))


def _state_bounds(phase: PhaseModel, count: int) -> np.ndarray:
    """The lower and upper bounds of the integrated variables, of shape (2, count, variables).

    A state whose bounds are equal has none here, since a path constraint holds it.
    """
    both = np.where(phase.constant_states, [[-np.inf], [np.inf]], [phase.lower, phase.upper])
    return np.repeat(both[:, None, phase.integrated], count, axis=1)


def _where_to_impose(
    phase: PhaseModel, plan: ShootingPlan, spline: ControlSpline
) -> tuple[np.ndarray, np.ndarray]:
    """The values of τ for the inequalities and for the path equalities. Either may be empty."""
    constraints, nowhere = phase.path_constraints, np.empty(0)
    has_limits = np.isfinite(_state_bounds(phase, 1)).any() or any(
        c.is_limited for c in constraints
    )
    has_equalities = any(c.lower == c.upper for c in constraints)
    # An equality can hold only at as many points as a control has coefficients.
    per_coefficient = (plan.knots[:-1] + plan.knots[1:]) / 2 if spline.degree == 0 else plan.knots
    return (
        plan.limit_points if has_limits else nowhere,
        per_coefficient if has_equalities else nowhere,
    )


def _limit_points(
    model: Model,
    number: int,
    spline: ControlSpline,
    edges: np.ndarray,
    inequalities: np.ndarray,
    equalities: np.ndarray,
) -> LimitPoints:
    phase, facts = model.phases[number], model.end_facts[number]
    n, constraints = len(phase.integrated), phase.path_constraints
    inequality_edges, equality_edges = _nearest(edges, inequalities), _nearest(edges, equalities)
    points = np.union1d(inequality_edges, equality_edges)

    # Where a control jumps, a constraint that reads it must hold on both sides. Those edges are
    # added again at the end, with the control of the leg before.
    doubled = np.empty(0, dtype=int)
    if spline.degree == 0 and len(phase.state_constraints) < len(constraints):
        doubled = np.intersect1d(inequality_edges, _nearest(edges, spline.joints[1:-1]))
    basis = spline.basis(np.concatenate([edges[points], edges[doubled - 1]]))
    first_doubled, points = len(points), np.concatenate([points, doubled])

    lower, upper = np.empty((2, len(points), n + len(constraints)))
    lower[:, :n], upper[:, :n] = _state_bounds(phase, len(points))
    lower[:, n:], upper[:, n:] = [c.lower for c in constraints], [c.upper for c in constraints]
    imposed = np.where(
        lower == upper,
        np.isin(points, equality_edges)[:, None],
        np.isin(points, inequality_edges)[:, None],
    )
    free_of_controls = [*range(n), *(n + k for k in phase.state_constraints)]
    imposed[first_doubled:, free_of_controls] = False

    # At the ends of the phase, leave out what the end conditions already decide.
    for side, edge in ((START, 0), (END, len(edges) - 1)):
        at_end = points == edge
        lower[at_end, :n], upper[at_end, :n] = (b[phase.integrated] for b in facts.bounds[side])
        for k in facts.settled[side]:
            imposed[at_end, n + k] = False
    imposed &= np.isfinite(lower) | np.isfinite(upper)
    return LimitPoints(points, basis, lower, upper, imposed)
