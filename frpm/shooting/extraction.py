"""Turn the result of shooting into a trajectory, with a Radau segment on each integration step.

The segments hold the integrator's dense output and the controls' polynomials exactly. The costates
and multipliers are written as those of a collocation NLP on that mesh. So all the code that reads,
checks, explains or saves the result of collocation serves shooting too.
"""

from dataclasses import dataclass, replace

import numpy as np

from frpm.collocation.extraction import extract
from frpm.collocation.nlp_layout import NLPLayout, PhaseIndices
from frpm.integration.events import find_time_events
from frpm.model.guesses import Guess
from frpm.shooting.adjoints import Adjoint, adjoints_of
from frpm.shooting.layout import CONTINUED, merged
from frpm.shooting.nlp import ShootingNLP
from frpm.shooting.propagation import PhasePropagator, PropagatedPhase
from frpm.shooting.shots import Shooter, Shot
from frpm.solution.grid import Grid
from frpm.solution.radau import radau_grid
from frpm.solution.trajectory import Trajectory, phase_trajectory
from frpm.solvers.nlp import Multipliers, SolverResult

# Enough for the degree of each method's dense output, and for a cubic control.
NODES_IN_A_STEP = {"dop853": 7, "dopri5": 5, "rk4": 4}
AFTER = 200.0  # margins: a segment this long has its first node past an event one margin into it


@dataclass(frozen=True)
class CollocationForm:
    """The result of shooting, as that of a collocation NLP on the trajectory's mesh."""

    trajectory: Trajectory
    layout: NLPLayout
    result: SolverResult


def guess_from(shooter: Shooter, shot: Shot) -> Guess:
    """A dense shot as a guess, from which a run on other knots or segments can start."""
    variables, times = shot.variables, len(shooter.model.timeline.guess)
    curves = tuple(p.curve(variables, found) for p, found in zip(shooter.phases, shot.phases))
    return Guess(variables[:times], variables[times : shooter.shared_count], curves)


def _grid(propagator: PhasePropagator, propagated: PropagatedPhase, variables: np.ndarray) -> Grid:
    """A break at a jump is put just before it, so that its node sees its own segment's branch.

    A located event has another just after it. A state may stay on its switch from there on, and a
    polynomial that started before the event would keep crossing it.
    """
    start, end = variables[propagator.instants].tolist()
    events = find_time_events(propagator.phase, (start, end), variables[propagator.parameters])
    located = propagated.solution.mode_changes
    before, after = (
        np.union1d(events.jumps, located) - events.margin,
        located + AFTER * events.margin,
    )
    at_jumps = merged(np.array([0.0, 1.0]), before, after[after < 1])
    breaks = merged(at_jumps, propagator.layout.edges, propagated.solution.steps)
    return radau_grid(breaks, [NODES_IN_A_STEP[propagator.integration.method]] * (len(breaks) - 1))


@np.errstate(all="ignore")
def collocation_form(nlp: ShootingNLP, result: SolverResult, shot: Shot) -> CollocationForm:
    """`shot` is the dense propagation at the solver's result."""
    shooter, model = nlp.shooter, nlp.shooter.model
    mesh = tuple(_grid(*pair, shot.variables) for pair in zip(shooter.phases, shot.phases))
    layout, solved = NLPLayout(model, shooter.scaling, mesh), guess_from(shooter, shot)
    values = [curve(grid.fractions) for curve, grid in zip(solved.curves, mesh)]

    # A spare entry at the end takes what is written to the index -1, which means "no variable".
    point = np.zeros(len(layout.lower) + 1)
    for numbers, at_points in zip(layout.phases, values):
        point[numbers.columns] = at_points
    point[layout.instants], point[layout.parameters] = solved.instants, solved.parameters
    z = (point[:-1] - layout.offset) / layout.scale
    multipliers = _multipliers(nlp, result, shot, layout)
    trajectory = extract(model, layout, z, multipliers)

    # `extract` clips the states to their bounds. Those of shooting must show where they exceed one.
    phases = []
    for k, (clipped, at_points) in enumerate(zip(trajectory.phases, values)):
        exact = phase_trajectory(model, k, clipped.grid, clipped.span, at_points, solved.parameters)
        phases.append(replace(clipped, state=exact.state, control=exact.control))
    return CollocationForm(
        replace(trajectory, phases=tuple(phases)),
        layout,
        replace(result, z=z, multipliers=multipliers),
    )


def _multipliers(
    nlp: ShootingNLP, result: SolverResult, shot: Shot, layout: NLPLayout
) -> Multipliers:
    """The scaled multipliers of the collocation NLP. Zero where the shot has no derivatives."""
    shooter = nlp.shooter
    # Both have a spare entry at the end, for the index -1.
    constraints, bounds = np.zeros(len(layout.row_lower) + 1), np.zeros(len(layout.lower) + 1)
    shooting_bounds = result.multipliers.bounds / shooter.variables.scale
    shared = np.concatenate([layout.instants, layout.parameters])
    bounds[shared] = shooting_bounds[: shooter.shared_count]
    if (sensitivities := nlp.sensitivities(result.z)) is not None:
        weights = nlp.weights(result.multipliers.constraints)
        adjoints, end_weights = adjoints_of(shooter, shot, sensitivities.partials, weights)
        constraints[layout.end_rows] = end_weights[1:]
        for numbers, adjoint in zip(layout.phases, adjoints):
            constraints[numbers.defects] = -_costates_at_nodes(adjoint, numbers.grid)
            _spread_control_bounds(numbers, adjoint.propagator, shooting_bounds, bounds)
            _spread_limits(numbers, adjoint, shooting_bounds, constraints, bounds)
    return Multipliers(
        constraints[:-1] * layout.row_scale, bounds[:-1] * layout.scale, result.multipliers.barrier
    )


def _costates_at_nodes(adjoint: Adjoint, grid: Grid) -> np.ndarray:
    tau, steps = grid.fractions[grid.nodes], adjoint.by_step.steps
    step = np.searchsorted(steps[1:-1], tau)
    return adjoint.within(step, (tau - steps[step]) / np.diff(steps)[step])[2]


def _spread_control_bounds(
    numbers: PhaseIndices,
    propagator: PhasePropagator,
    shooting_bounds: np.ndarray,
    bounds: np.ndarray,
) -> None:
    """Spread the multiplier μ_j of each coefficient's bound as the density μ_j·B_j(τ)/∫B_j dτ."""
    grid, layout = numbers.grid, propagator.layout
    basis = layout.spline.basis(np.nextafter(grid.fractions[grid.nodes], 0.0)) / layout.spline.areas
    density = basis @ shooting_bounds[layout.coefficients]
    columns = numbers.columns[grid.nodes, propagator.phase.algebraic]
    bounds[columns] = numbers.weights[:, None] * density


def _spread_limits(
    numbers: PhaseIndices,
    adjoint: Adjoint,
    shooting_bounds: np.ndarray,
    constraints: np.ndarray,
    bounds: np.ndarray,
) -> None:
    """Spread the multipliers of the state bounds and path constraints over the nodes.

    Each one, divided by the span of τ that is nearest to its limit point, is a density. That is
    interpolated linearly to the nodes, and multiplied by their quadrature weights.
    """
    propagator, grid = adjoint.propagator, numbers.grid
    layout, n = propagator.layout, propagator.state_count
    # By edge and limited quantity. At a break, a state's bound is that of a variable.
    multipliers = np.zeros((len(layout.edges), adjoint.limit_multipliers.shape[1]))
    np.add.at(multipliers, layout.limits.edges, adjoint.limit_multipliers)
    at_breaks = np.where(layout.starts == CONTINUED, 0.0, shooting_bounds[layout.starts])
    multipliers[layout.breaks, :n] += at_breaks
    imposed = np.zeros(multipliers.shape, dtype=bool)
    np.logical_or.at(imposed, layout.limits.edges, layout.limits.imposed)
    imposed[layout.breaks, :n] = True

    indices = np.hstack([numbers.columns[:, propagator.phase.integrated], numbers.path_rows])
    for j in range(multipliers.shape[1]):
        target, used = bounds if j < n else constraints, imposed[:, j].copy()
        # If collocation too has this limit at the initial point, it keeps its own multiplier.
        if indices[0, j] >= 0:
            target[indices[0, j]], used[0] = multipliers[0, j], False
        if used.any():
            tau = layout.edges[used]
            spans = np.diff(np.r_[0.0, (tau[:-1] + tau[1:]) / 2, 1.0])
            density = np.interp(grid.fractions[grid.nodes], tau, multipliers[used, j] / spans)
            target[indices[grid.nodes, j]] = numbers.weights * density
