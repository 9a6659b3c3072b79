"""Find a control that chatters, swinging back and forth within a few nodes.

Chatter has two causes. On a singular arc the quadrature's error can reward it, and a slight damping
of the control's highest mode cures that (`damping.py`). Or the model itself rewards it, as where
steering to both sides brakes a car. There is then no optimum, only ever faster swings, and each
finer mesh finds more of them. Between its own bounds such a control gets constant pieces
(`constant_pieces.py`). Elsewhere it is *calmed*: over that stretch the objective gets the penalty

    ε/2 ∫ (du/dτ)² dτ,

which does not vanish with the mesh, and so gives the problem a smooth optimum to converge to.
"""

import numpy as np

from frpm.integration.events import fixed_time_events
from frpm.model.model import Model
from frpm.scaling.scales import Scaling
from frpm.solution.grid import Grid
from frpm.solution.sizes import SolutionSizes
from frpm.solution.trajectory import Trajectory
from frpm.strategy.trial import Calmed, Damped

TURNS = 4  # reversals in a row that count as chatter
SWING = 0.1  # the share of the control's range by which each must move it
SMALL_SWING = 0.03  # likewise to be calmed, since small swings spread as the mesh is refined
STRETCH = 0.02  # of the phase: they must lie within this, and are calmed this far to either side
CALMING = 0.03  # ε, over the accuracy, in the sizes of the objective and the control
ON_A_BOUND = 1e-3  # of its size


def _quick_turns(grid: Grid, values: np.ndarray, least: float) -> np.ndarray:
    """The first and last node of each run of quick reversals. Only steps above `least` count."""
    longest_swing = max(2, grid.degrees.max() if len(grid.degrees) > 1 else 3)
    steps = np.diff(values)
    large = np.flatnonzero(np.abs(steps) > least)
    turns = large[1:][steps[large[1:]] * steps[large[:-1]] < 0]
    firsts, lasts = turns[: 1 - TURNS], turns[TURNS - 1 :]
    return np.column_stack([firsts, lasts])[lasts - firsts <= (TURNS // 2) * longest_swing]


def chattering(model: Model, scaling: Scaling, trajectory: Trajectory, rates: bool) -> Damped:
    """The controls, and perhaps their rates, that swing back and forth within a few nodes."""
    found = set()
    for phase, arc in zip(model.phases, trajectory.phases):
        controls = range(phase.states.size, phase.states.size + phase.controls.size)
        for j in phase.algebraic.tolist() if rates else controls:
            values = arc.values[arc.grid.nodes, j]
            size = max(np.ptp(values), SWING * scaling.variables[phase.number][j])
            if len(_quick_turns(arc.grid, values, SWING * size)):
                found.add((phase.number, j))
    return frozenset(found)


def stretches_to_calm(
    model: Model,
    sizes: SolutionSizes,
    trajectory: Trajectory,
    accuracy: float,
    calmed: tuple[Calmed, ...],
) -> tuple[Calmed, ...]:
    """Where a control chatters clear of its bounds, apart from the stretches that are `calmed`."""
    found: list[Calmed] = []
    for number, arc in enumerate(trajectory.phases):
        tau, (lower, upper) = arc.grid.fractions[arc.grid.nodes], arc.bounds
        events = fixed_time_events(model, number).switches
        for j in np.flatnonzero(~arc.continuous).tolist():
            values, size = arc.values[arc.grid.nodes, j], sizes.size.variables[number][j]
            is_free = np.minimum(values - lower[j], upper[j] - values) > ON_A_BOUND * size
            strength = CALMING * accuracy * sizes.size.objective / size**2
            for first, last in tau[_quick_turns(arc.grid, values, SMALL_SWING * size)].tolist():
                if events.searchsorted(first) < events.searchsorted(last):
                    continue  # the control may only follow the data
                new = Calmed(number, j, first - STRETCH, last + STRETCH, strength)
                is_known = any(old[:2] == new[:2] and old.start < last < old.end for old in calmed)
                if last - first < STRETCH and is_free[new.covers(tau)].all() and not is_known:
                    if found and found[-1][:2] == new[:2] and found[-1].end > new.start:
                        new = new._replace(start=found.pop().start)
                    found.append(new)
    return tuple(found)


def calmed_gaps(stretch: Calmed, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The node before each gap in the stretch, and its Δτ. A piece stands at its middle."""
    tau, segment = grid.fractions[grid.nodes], grid.segment_of_node
    if grid.constant is not None:
        middles = (grid.breaks[:-1] + grid.breaks[1:]) / 2
        tau = np.where(grid.constant[segment, stretch.variable], middles[segment], tau)
    gaps = np.flatnonzero(stretch.covers(tau[1:]) & (np.diff(tau) > 0))
    return gaps, np.diff(tau)[gaps]


def cost_of_calming(stretch: Calmed, trajectory: Trajectory) -> float:
    """The penalty's value, which stands for what the objective loses by it."""
    arc = trajectory.phases[stretch.phase]
    gaps, lengths = calmed_gaps(stretch, arc.grid)
    steps = np.diff(arc.values[arc.grid.nodes, stretch.variable])[gaps]
    return stretch.strength / 2 * float((steps**2 / lengths).sum())
