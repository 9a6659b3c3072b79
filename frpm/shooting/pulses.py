"""Find the pulses that a propagation has stepped over, and propagate again with stops at them.

Step control sees only the rates at the stages, so a pulse between two stages leaves no trace in it.
The traced graph shows the pulse (`simulation/stops.py`), but only along a trajectory. Its place in
τ may move with a free time, a parameter or a state, so each propagation needs a search of its own.
That costs far more than the propagation. So a solve *follows pulses* only once one has been missed.
"""

import numpy as np

from frpm.autodiff.intervals import abrupt_steps
from frpm.integration.ode import IntegrationFailure
from frpm.model.model import as_points
from frpm.shooting.layout import merged
from frpm.shooting.options import IntegratorOptions
from frpm.shooting.propagation import PhasePropagator, PropagatedPhase
from frpm.simulation.stops import MAX_REPEATS, NO_STOPS, feature_places

# Stops show a missed pulse if they change y by more than this fraction of its range:
MISSED = 1e-6
MISSED_BY_FIXED_STEPS = 1e-2  # any stop changes their truncation error
GLOBAL_ERROR = 100.0  # times the tolerance: what other steps alone may change y by


def through_pulses(
    propagator: PhasePropagator,
    variables: np.ndarray,
    propagated: PropagatedPhase,
    options: IntegratorOptions,
) -> PropagatedPhase:
    """Repeat a dense propagation with more stops, until they show nothing new."""
    for _ in range(MAX_REPEATS):
        before, propagated = (
            propagated,
            _with_more_stops(propagator, variables, propagated, options),
        )
        if not _differ(propagator, before, propagated, options):
            break
    return propagated


def misses_a_pulse(
    propagator: PhasePropagator, variables: np.ndarray, propagated: PropagatedPhase
) -> bool:
    """Whether stops at the narrow features along a dense propagation would change it."""
    options = propagator.integration
    try:
        stopped = _with_more_stops(propagator, variables, propagated, options)
    except IntegrationFailure:
        return True
    return _differ(propagator, propagated, stopped, options)


def moved_stops(stops: np.ndarray, span: np.ndarray, new_span: np.ndarray) -> np.ndarray:
    """The values of τ at which the same times fall in a phase with another (t0, tf)."""
    start, end = span - new_span
    moved = stops + (start + stops * (end - start)) / (new_span[1] - new_span[0])
    return moved[(moved > 0) & (moved < 1)]


def _with_more_stops(
    propagator: PhasePropagator,
    variables: np.ndarray,
    propagated: PropagatedPhase,
    options: IntegratorOptions,
) -> PropagatedPhase:
    """The same object, if the search finds nothing."""
    if not len(found := _feature_places(propagator, variables, propagated)):
        return propagated
    stops = np.union1d(propagated.stops, found)
    return propagator.propagate(variables, propagated.states[0], options, True, stops)


def _feature_places(
    propagator: PhasePropagator, variables: np.ndarray, propagated: PropagatedPhase
) -> np.ndarray:
    program, (start, end) = propagator.dynamics.rates, variables[propagator.instants]
    if program is None or start == end or not abrupt_steps(program).names:
        return NO_STOPS
    curve, free = propagator.curve(variables, propagated), variables[propagator.parameters]

    def points_at(tau: np.ndarray) -> np.ndarray:
        return as_points(curve(tau), tau, (start, end), free)

    constants = propagator.phase.traced.parameters.constant_values
    steps = merged(propagator.layout.edges, propagated.solution.steps)
    return feature_places(program, constants, points_at, steps)


def _differ(
    propagator: PhasePropagator,
    before: PropagatedPhase,
    after: PropagatedPhase,
    options: IntegratorOptions,
) -> bool:
    if after is before:
        return False
    tau = after.solution.steps
    y = after.solution.at(tau)
    error = GLOBAL_ERROR * options.tolerance * (propagator.sizes + np.abs(y).max(axis=0))
    allowed = (MISSED_BY_FIXED_STEPS if options.steps else MISSED) * np.ptp(y, axis=0) + error
    return bool((np.abs(y - before.solution.at(tau)) > allowed).any())
