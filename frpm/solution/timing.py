"""What the objective loses because the mesh holds a switch or a junction at the wrong time.

Such an error may leave no residual between the nodes, so `error_estimate.py` adds it.

A switch can only fall between two nodes. With the jumps Δu in a control and Δη in its multiplier
across a gap of length Δt, the objective loses about |Δu·Δη|·Δt / 4 by that.

A junction is where a limit on the states becomes active or inactive. The solver moves it onto the
break between two segments if it lies within the quadrature weight w of that break's node. The
costates λ and the rates f then both jump there, whereas Δλ·Δf = 0 at a true junction. The objective
loses up to |Δλ·Δf|·w / 6 by that.
"""

import numpy as np

from frpm.model.phase_model import PhaseModel
from frpm.solution.phase_sizes import finite
from frpm.solution.radau import quadrature
from frpm.solution.trajectory import PhaseTrajectory


def switch_losses(phase: PhaseModel, arc: PhaseTrajectory, rows: np.ndarray) -> np.ndarray:
    """By segment, the most that the objective loses because a switch lies between two nodes.

    `rows` are the path constraints at the points.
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
        losses[grid.noncollocated] = 0.0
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
