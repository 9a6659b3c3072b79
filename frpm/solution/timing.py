"""What the objective loses because the mesh holds a switch or a junction at the wrong time.

Such an error may leave no residual between the nodes, so `error_estimate.py` adds it.

A switch can only fall between two nodes. With the jumps Δu in a control and Δη in its multiplier
across a gap of length Δt, the objective loses about |Δu·Δη|·Δt / 4 by that.

A junction is where a limit on the states becomes active or inactive. The solver moves it onto the
break between two segments if it lies within the quadrature weight w of that break's node. The
costates λ and the rates f then both jump there, whereas Δλ·Δf = 0 at a true junction. The objective
loses up to |Δλ·Δf|·w / 6 by that.

In a constant piece of a control, ∂H/∂u vanishes only on average. The control would rise where that
derivative is negative, and fall where it is positive, by about its step to the next piece. The
loss is that step times ∫ |∂H/∂u| dt / 2. On a bound, only the part that points inward counts.
"""

import numpy as np

from frpm.model.phase_model import PhaseModel
from frpm.solution.phase_sizes import finite
from frpm.solution.radau import quadrature
from frpm.solution.trajectory import PhaseTrajectory

ON_A_BOUND = 1e-3  # of its range: a control this near to a bound may be held there by it


def switch_losses(
    phase: PhaseModel, arc: PhaseTrajectory, rows: np.ndarray, at_a_jump: np.ndarray
) -> np.ndarray:
    """By segment, the most that the objective loses because a switch lies between two nodes.

    `rows` are the path constraints at the points. `at_a_jump` marks the inner breaks that lie on a
    jump of the model, where a switch belongs.
    """
    losses, grid = np.zeros(arc.grid.node_count), arc.grid
    if arc.density:
        pairs = [
            (arc.density[name], values) for name, values in {**arc.control, **arc.rate}.items()
        ]
        for k, constraint in enumerate(phase.path_constraints):
            if (
                k not in phase.state_constraints
                and constraint.lower < constraint.upper
                and constraint.is_limited
            ):
                density = arc.density[constraint.quantity.name].reshape(len(rows), -1)
                pairs.append((density[:, constraint.component], rows[:, k]))
        for density, values in pairs:
            changes = np.abs((density[1:] - density[:-1]) * (values[1:] - values[:-1]))
            losses += changes.reshape(len(losses), -1).sum(axis=1)
        losses[grid.noncollocated] = losses[grid.firsts[1:-1][at_a_jump] - (not grid.flipped)] = 0.0
    losses *= abs(arc.duration) * np.diff(grid.fractions) / 4
    return np.maximum.reduceat(losses, grid.firsts[:-1])


def junction_losses(
    arc: PhaseTrajectory, costates: np.ndarray, rates: np.ndarray, may_be_junction: np.ndarray
) -> np.ndarray:
    """By segment, the most that the objective loses because a junction has fallen on its break.

    `costates` and `rates` are by point, and `may_be_junction` by inner break.
    """
    grid = arc.grid
    if not may_be_junction.any():
        return np.zeros(len(grid.degrees))
    products = grid.jumps_at_breaks(costates) * grid.jumps_at_breaks(rates)
    weights = abs(arc.duration) * quadrature(grid)[grid.firsts[1:-1] - grid.flipped]
    losses = may_be_junction * finite(np.abs(products.sum(axis=1))) * weights / 6
    return np.append(losses, 0.0) if grid.flipped else np.append(0.0, losses)


def path_multipliers(phase: PhaseModel, arc: PhaseTrajectory) -> np.ndarray:
    """η by node and path constraint. A variable's limit by a parameter counts as a bound."""
    found = np.zeros((len(arc.values), len(phase.path_constraints)))
    for k, constraint in enumerate(phase.path_constraints):
        if arc.density and (name := constraint.quantity.name) not in phase.variables:
            found[:, k] = arc.density[name].reshape(len(found), -1)[:, constraint.component]
    return found[arc.grid.nodes]


def constant_piece_losses(
    phase: PhaseModel,
    arc: PhaseTrajectory,
    points: np.ndarray,
    weights: np.ndarray,
    scale: np.ndarray,
) -> np.ndarray:
    """By segment, what the objective loses because controls are held constant over it.

    `points` of the model and `weights` of its results in H are by point, and `scale` is by input.
    """
    grid, (lower, upper) = arc.grid, arc.bounds
    if grid.constant is None or not arc.costate:
        return np.zeros(len(grid.degrees))
    weights = np.sign(arc.duration) * weights[grid.nodes]
    weights[:, phase.first_path_result :] = path_multipliers(phase, arc)
    results, inputs = phase.function.jacobian_pattern
    entries = finite(phase.function.jacobian(points[grid.nodes], scale) * weights[:, results])
    gradient = quadrature(grid)[:, None] * (entries @ (inputs[:, None] == np.arange(phase.width)))
    up, down = (np.add.reduceat(np.fmax(s * gradient, 0), grid.firsts[:-1]) for s in (-1, 1))

    values = arc.values[grid.nodes]
    first, last = values[grid.firsts[:-1]], values[grid.firsts[1:] - 1]
    steps = np.pad(np.abs(first[1:] - last[:-1]), ((1, 1), (0, 0)))
    room, reach = np.minimum(first - lower, upper - first), np.ptp(values, axis=0)
    moves = np.where(room < ON_A_BOUND * reach, reach, np.maximum(steps[:-1], steps[1:]))
    return abs(arc.duration) * (np.minimum(up, down) * moves * grid.constant).sum(axis=1)
