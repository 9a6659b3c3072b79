"""Choose where a control is held constant over a segment, while the states keep their degree.

At a switch, or where it chatters, a control is no polynomial. Its interpolant rings, and the
states' error falls only as the segment's length h. A finer mesh also gives the NLP more freedom
that nothing pins. A *constant piece* cannot ring or leave its bounds, so the states converge at
their full order. The price is a loss in the objective, of order h² (`solution/timing.py`).

So a control is held where it is rough, and where the Hamiltonian shows that loss to be small:

    loss = ∫ H(ū) − H(u) + 2·max(η·(c(ū) − c(u)), 0) dt,

with ū the control's mean over each piece, and η the multiplier of a path constraint c. The last
term is the cost of backing off from a limit that ū would pass.
"""

from dataclasses import replace

import numpy as np

from frpm.collocation.damping import variable_keys
from frpm.collocation.junctions import ACTIVE
from frpm.model.model import Model
from frpm.model.phase_model import PhaseModel
from frpm.solution.grid import Mesh
from frpm.solution.phase_sizes import finite, hamiltonian_weights
from frpm.solution.radau import legendre_mode, quadrature
from frpm.solution.record import Settings
from frpm.solution.sizes import SolutionSizes
from frpm.solution.timing import path_multipliers
from frpm.solution.trajectory import PhaseTrajectory, Trajectory

ROUGH = 0.04  # of a control's range in a segment: a jump leaves more in its two highest modes
LOWEST_MODE = 3  # that counts as one of those, since a smooth arc may well be a parabola
STILL = 0.03  # of its size: a control that moves less in a segment neither switches nor chatters
LEAVING = 1e-3  # of its size: one that moves this far off a bound has a corner there
SHORT = 0.02  # of its phase: a longer segment may hold a smooth arc too, which steps would spoil
AFFORDABLE = 10.0  # times the accuracy: one more split cuts such a loss to the accuracy
PIECES = 3  # into which a segment is cut, when a control is first held in it
RAMP = 0.2  # of its range: a control that moves less over a piece's two breaks does not switch
NEAR_A_BOUND = 0.02  # of the width between its bounds


def rough_controls(
    model: Model, sizes: SolutionSizes, trajectory: Trajectory, number: int
) -> np.ndarray:
    """By segment and variable, whether it is a control that may be held, and is not smooth."""
    arc, size = trajectory.phases[number], sizes.size.variables[number]
    grid = arc.grid
    values, starts = arc.values[grid.nodes], grid.firsts[:-1]
    ranges = np.maximum.reduceat(values, starts) - np.minimum.reduceat(values, starts)
    modes = np.zeros(ranges.shape)
    for orders in (grid.degrees - 1, np.maximum(grid.degrees - 2, 0)):  # damping removes the first
        weights = legendre_mode(grid, orders) * (orders >= LOWEST_MODE)[grid.segment_of_node]
        modes = np.hypot(modes, np.add.reduceat(weights[:, None] * values, starts))
    is_rough = (modes > ROUGH * ranges) & (ranges > STILL * size)
    room = np.minimum(values - arc.bounds[0], arc.bounds[1] - values) / size
    leaves_a_bound = (np.minimum.reduceat(room, starts) < ACTIVE) & (ranges > LEAVING * size)
    phase = model.phases[number]
    return together(phase, is_rough | leaves_a_bound) & _may_be_held(phase)


def together(phase: PhaseModel, marks: np.ndarray) -> np.ndarray:
    """Marks by variable, spread to the controls that share a path constraint with a marked one.

    On a limit to a vector's norm, holding one component alone would distort the others.
    """
    marks = marks.copy()
    for constraint in phase.path_constraints:
        joined = [j for j in phase.traced.reads(constraint.expression) if j in phase.algebraic]
        marks[..., joined] = marks[..., joined].any(axis=-1, keepdims=True)
    return marks


def _may_be_held(phase: PhaseModel) -> np.ndarray:
    """By variable. An equality takes one control's freedom at every node, so that one may not."""
    allowed = np.isin(np.arange(phase.traced.width), phase.algebraic)
    for k, constraint in enumerate(phase.path_constraints):
        if constraint.lower == constraint.upper:
            reads = phase.traced.reads(constraint.expression)
            allowed[slice(None) if k in phase.state_constraints else reads] = False
    return allowed[: phase.width]


@np.errstate(all="ignore")
def may_hold(
    model: Model,
    sizes: SolutionSizes,
    trajectory: Trajectory,
    number: int,
    held: np.ndarray,
    accuracy: float,
) -> np.ndarray:
    """By segment, whether it is short, and loses little as `PIECES` that hold these controls."""
    phase, arc = model.phases[number], trajectory.phases[number]
    grid, shares = arc.grid, quadrature(arc.grid)
    if not (candidates := held.any(axis=1) & (np.diff(grid.breaks) <= SHORT)).any():
        return candidates
    segment, starts, values = grid.segment_of_node, grid.firsts[:-1], arc.values[grid.nodes]
    means = np.add.reduceat(shares[:, None] * values, starts) / np.diff(grid.breaks)[:, None]
    before, after = (
        phase.function.values(trajectory.points(model, number, v, grid.fractions[grid.nodes]))
        for v in (values, np.where(held[segment], means[segment], values))
    )
    changes = finite(after - before)
    in_h = (changes * hamiltonian_weights(model, trajectory, number)[grid.nodes]).sum(axis=1)
    on_limits = 2 * np.fmax(changes[:, phase.first_path_result :] * path_multipliers(phase, arc), 0)
    losses = np.abs(np.add.reduceat(shares * in_h, starts))
    losses += np.add.reduceat(shares * on_limits.sum(axis=1), starts)
    losses *= abs(arc.duration) / PIECES**2
    return candidates & (losses <= AFFORDABLE * accuracy * sizes.size.objective)


def on_a_ramp(arc: PhaseTrajectory, segment: int) -> np.ndarray:
    """By variable, whether its constant piece is a small step among others of the same sign."""
    grid = arc.grid
    assert grid.constant is not None
    nodes, values = grid.points_of(segment, nodes_only=True), arc.values
    beside = np.clip([nodes.start - 1, nodes.start, nodes.stop], 0, len(values) - 1)
    before, after = np.diff(values[beside], axis=0)
    is_small = np.abs(before + after) < RAMP * np.ptp(values, axis=0)
    return grid.constant[segment] & (before * after > 0) & is_small


def switch_within(arc: PhaseTrajectory, segment: int) -> float | None:
    """Where a clean switch would have the effect of a piece that lies between two at their bounds.

    It is a share of the segment, and None if no control of this piece is such a one.
    """
    grid, (lower, upper) = arc.grid, arc.bounds
    if grid.constant is None or not 0 < segment < len(grid.degrees) - 1:
        return None
    nodes = grid.points_of(segment, nodes_only=True)
    for j in np.flatnonzero(grid.constant[segment] & np.isfinite(upper - lower)):
        values = arc.values[[nodes.start - 1, nodes.start, nodes.stop], j]
        before, here, after = (values - lower[j]) / (upper[j] - lower[j])
        if abs(after - before) > 1 - NEAR_A_BOUND and NEAR_A_BOUND < here < 1 - NEAR_A_BOUND:
            return float((after - here) / (after - before))
    return None


def pieces_as_settings(model: Model, mesh: Mesh) -> Settings:
    """The constant pieces as a solution records them: phase, control, and their segments."""
    keys, listed = variable_keys(model), []
    for number, grid in enumerate(mesh):
        for j, held in enumerate(() if grid.constant is None else grid.constant.T):
            if held.any():
                listed.append([*keys[number, j], np.flatnonzero(held).tolist()])
    return {"constant_pieces": listed} if listed else {}


def with_pieces_of(model: Model, mesh: Mesh, settings: Settings) -> Mesh:
    """The mesh of the solution that has these settings, with the constant pieces that it had."""
    places, grids = {tuple(name): key for key, name in variable_keys(model).items()}, list(mesh)
    held = [np.zeros((len(g.degrees), p.width), dtype=bool) for g, p in zip(mesh, model.phases)]
    for phase, name, segments in settings.get("constant_pieces", ()):
        number, j = places.get((phase, name), (0, None))
        if j is not None and _may_be_held(model.phases[number])[j]:
            held[number][segments, j] = True
            grids[number] = replace(mesh[number], constant=held[number])
    return tuple(grids)
