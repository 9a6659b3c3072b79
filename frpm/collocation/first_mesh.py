"""The mesh from which a solve starts, and which kind of Radau points it has.

A few equal segments serve a guess of straight lines. But a mesh that cannot follow the motion has
false optima, or no solution. So frpm counts the *swings* along the guess, in each of which one
of these crosses its range: a variable, a rate, a constraint, or an oscillation of the dynamics.
"""

from statistics import median

import numpy as np

from frpm.collocation.constant_pieces import with_pieces_of
from frpm.collocation.timed_breaks import with_timed_breaks
from frpm.model.ends_model import END, START
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.model.phase_model import PhaseModel
from frpm.scaling.scales import ROUNDING_LEVEL
from frpm.solution.grid import Grid, Mesh
from frpm.solution.phase_sizes import finite
from frpm.solution.radau import radau_grid, uniform_grid
from frpm.solution.record import Settings
from frpm.solution.trajectory import Trajectory
from frpm.strategy.guesses import matching_phases, with_its_resolution

FIRST_DEGREE = 4  # of the first mesh, which must be cheap and yet follow a smooth trajectory
FIRST_SEGMENTS = 6  # in each phase of it, at the least
# A segment costs about the square of the phase's variables. So the most segments are the first
# figure over that square, kept within the second two.
MAX_FIRST_WORK = 30_000
MAX_FIRST_SEGMENTS = 500, 3000
SEGMENTS_PER_SWING = 1.5  # three for a period, which leaves an error of about 1%
SIMULATED_NODES_PER_SEGMENT = 12  # a simulation is far more accurate than a first mesh need be
SAMPLES = (np.arange(401) + 0.5) / 401  # of a phase. A model may be singular at its very ends
STEADY = 1e-3  # of its magnitude: a quantity that varies less does not swing
LIGHT_DAMPING = 0.1  # an oscillation with a larger ratio of decay to frequency soon ends
MAX_STATES_FOR_MODES = 200  # the eigenvalues of more would cost as much as a solve

# An integrator's steps show where the motion is quick, but are more than a mesh needs.
MAX_SEGMENTS_AFTER_SHOOTING = 12
DEGREE_AFTER_SHOOTING = 5


def first_mesh(model: Model, guess: Guess | Trajectory, flipped: bool, earlier: Settings) -> Mesh:
    """The mesh of the solution that is the guess, if one is; else one that is sized for the guess.

    `earlier` holds that solution's settings.
    """
    arcs = matching_phases(model.numeric, guess) if isinstance(guess, Trajectory) else None
    grids = arcs and tuple(arc.grid for arc in arcs)
    if not (grids and isinstance(guess, Trajectory) and guess.barrier):
        start = guess if isinstance(guess, Guess) else with_its_resolution(model.numeric, guess)
        mesh = sized_mesh(model, start, flipped)
    elif earlier.get("method") == "shooting":
        mesh = tuple(_thinned(grid, flipped) for grid in grids)
    else:
        mesh = tuple(radau_grid(grid.breaks, grid.degrees, flipped) for grid in grids)
        mesh = with_pieces_of(model, mesh, earlier)
    return with_timed_breaks(model, mesh)


def sized_mesh(model: Model, guess: Guess, flipped: bool) -> Mesh:
    """A mesh that is just fine enough to follow the guess, and the model's motion along it."""
    return tuple(_sized_grid(model, phase, guess, flipped) for phase in model.phases)


@np.errstate(all="ignore")
def _sized_grid(model: Model, phase: PhaseModel, guess: Guess, flipped: bool) -> Grid:
    """Equal shares of the phase, with more breaks wherever something swings."""
    steps = guess.points[phase.number] if guess.points else None
    tau = SAMPLES if steps is None else np.union1d(SAMPLES, steps[1:-1])
    values = np.clip(guess.curves[phase.number](tau), phase.lower, phase.upper)
    points = model.points(phase.number, values, tau, guess)
    swings = _travel(values, phase.function.values(points))
    if model.has_measurements:  # the declared guess follows the data, which this one may smooth
        swings = np.maximum(swings, _travel(model.numeric.guess.curves[phase.number](tau)))
    swings = np.maximum(swings, _half_periods(model, phase, points) * np.diff(tau))
    needed = SEGMENTS_PER_SWING * swings
    if steps is not None:
        followed = np.interp(tau, steps, np.arange(len(steps)))
        needed = np.maximum(needed, np.diff(followed) / SIMULATED_NODES_PER_SEGMENT)
    if needed.sum() <= 2 * FIRST_SEGMENTS:
        return uniform_grid(FIRST_DEGREE, FIRST_SEGMENTS, flipped)
    total = np.append(0.0, np.cumsum(needed + FIRST_SEGMENTS * np.diff(tau)))
    count = round(min(total[-1], np.clip(MAX_FIRST_WORK / phase.width**2, *MAX_FIRST_SEGMENTS)))
    breaks = np.interp(np.linspace(0, total[-1], count + 1), total, np.r_[0, tau[1:-1], 1])
    return radau_grid(breaks, [FIRST_DEGREE] * count, flipped)


def _travel(*samples: np.ndarray) -> np.ndarray:
    """Between each two rows of the samples, the furthest that a column moves, over its range."""
    rows = np.concatenate([each.T for each in samples])  # NumPy reduces long rows far more quickly
    high, low = rows.max(axis=1), rows.min(axis=1)
    ranges = np.maximum(high - low, STEADY * np.maximum(high, -low))
    moving = (ranges > ROUNDING_LEVEL) & (ranges < np.inf)
    return (np.abs(np.diff(rows[moving])) / ranges[moving, None]).max(axis=0, initial=0.0)


def _half_periods(model: Model, phase: PhaseModel, points: np.ndarray) -> float:
    """How often the linearized dynamics swing in the phase: T·|Im s| / π, for their eigenvalue s.

    A mode that dies out within a swing does not count. The figure is the median of a few points.
    """
    states, (results, inputs) = phase.integrated, phase.function.jacobian_pattern
    some, duration = points[len(points) // 6 :: len(points) // 3], np.ptp(points[:, phase.width])
    if not 1 < len(states) <= MAX_STATES_FOR_MODES:
        return 0.0
    jacobians = np.zeros((len(some), len(phase.results), points.shape[1]))
    jacobians[:, results, inputs] = phase.function.jacobian(
        some, np.fmax(np.abs(some).max(axis=0), 1)
    )
    modes = np.linalg.eigvals(finite(jacobians[:, : len(states)][:, :, states]))
    lasting = np.where(np.abs(modes.real) < LIGHT_DAMPING * np.abs(modes.imag), modes.imag, 0.0)
    return float(median(lasting.max(axis=1).tolist()) * duration / np.pi)


def _thinned(steps: Grid, flipped: bool) -> Grid:
    count = min(len(steps.degrees), MAX_SEGMENTS_AFTER_SHOOTING)
    breaks = np.quantile(steps.breaks, np.linspace(0, 1, count + 1))
    return radau_grid(breaks, [DEGREE_AFTER_SHOOTING] * count, flipped)


@np.errstate(all="ignore")
def needs_standard_points(model: Model) -> bool:
    """Whether the model is singular at its final values alone, as sqrt(h) is at h = 0.

    Flipped Radau points put a node on the end of each phase, and standard points on its start.
    """
    traced = [phase for phase in model.phases if phase.traced.is_traced(phase.results)]
    return any(_is_singular(phase, END) for phase in traced) and not any(
        _is_singular(phase, START) for phase in traced
    )


def _is_singular(phase: PhaseModel, side: int) -> bool:
    """Whether the fixed values at this end, and they alone, make a value or derivative infinite."""
    fixed = np.flatnonzero(phase.numeric.joined(lambda v: v.ends[side].fixed))
    if not len(fixed):
        return False
    points = np.tile(phase.traced.samples[0], (2, 1))
    points[1, fixed] = phase.numeric.joined(lambda v: v.ends[side].limits.numbers()[0])[fixed]
    jacobian = phase.function.jacobian(points, np.ones(points.shape[1]))
    elsewhere, there = np.isfinite(np.hstack([phase.function.values(points), jacobian]))
    return bool((elsewhere & ~there).any())
