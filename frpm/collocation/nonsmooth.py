"""Find the jumps and kinks of a model that lie on a solution's trajectory.

An NLP solver follows derivatives. They do not show what is gained by meeting a jump sooner or
later, so a solution that crosses one may not be optimal. And they have no limit at a kink, so the
solver cannot converge onto one.

Both searches look at the values of the model's functions, and not at its switching functions as
`integration/events.py` does. They must serve a model that is not traced, and a kink such as that of
a norm at zero, where no branch changes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from frpm.model.ends_model import START
from frpm.model.labels import variable_names
from frpm.model.model import Model
from frpm.model.phase_model import PhaseModel
from frpm.scaling.scales import ROUNDING_LEVEL, Scaling
from frpm.solution.features import Features
from frpm.solution.phase_sizes import finite
from frpm.solution.trajectory import Trajectory

PARTS = 4  # into which an interval is cut, to find the part that holds a jump
ROUNDS = 12  # of that cutting. Over 4⁻¹² of an interval, a smooth function hardly changes
MAX_CANDIDATES = 16  # the intervals that are followed after the first round
NEAR = 1e-3  # in scales: the distance on each side of a point at which functions are compared
FARTHER = 10.0  # times that, for a second comparison that tells a kink from a smooth bend


class Jump(NamedTuple):
    """The largest jump of a rate or the running cost in one phase, at a time that can move."""

    phase: PhaseModel
    result: int
    time: float
    share: float  # in its term of the Hamiltonian, over the sum of the terms' magnitudes
    loss: float  # an estimate of what the objective loses, which goes as the square of that share


class _Intervals(NamedTuple):
    """Straight lines in the model's inputs, with a row for each."""

    starts: np.ndarray
    ends: np.ndarray
    weights: np.ndarray  # of the rates and the running cost in H

    def moving_only(self, entries: np.ndarray) -> "_Intervals":
        return self._replace(ends=np.where(entries, self.ends, self.starts))


@np.errstate(all="ignore")
def jumps_crossed(
    model: Model, scaling: Scaling, trajectory: Trajectory, features: Sequence[Features]
) -> list[Jump]:
    """The largest jump in each phase that has any.

    A jump is measured by its effect on the Hamiltonian H = λ·f + L. The controls are held, since
    they may rightly jump. A jump counts only if the solver could move it.
    """
    crossed = []
    for phase, solved, found, movable in zip(
        model.phases, trajectory.phases, features, _movable(model)
    ):
        # With no cost the costates are noise.
        if not (solved.costate and phase.may_jump and model.has_cost):
            continue
        is_traced = phase.traced.is_traced(phase.results)
        may_cross = len(found.edges) or not (is_traced and found.is_complete)
        if not (may_cross or movable[phase.width + 1 :].any()):
            continue
        # Between each point and the next, with one more point between any two changes of branch.
        switches = found.switches.mean(axis=1)
        places = np.union1d(solved.grid.fractions, (switches[1:] + switches[:-1]) / 2)
        points = trajectory.points(model, phase.number, solved.at(places), places)
        costates = np.column_stack(list(solved.costate.values()))
        costates = solved.grid.interpolation(places, nodes_only=True) @ costates
        weights = np.column_stack([costates, np.full(len(points), model.sign)])
        magnitude = np.abs(weights * phase.function.values(points)[:, : weights.shape[1]]).sum(1)
        size = np.nanmax(magnitude) if np.isfinite(magnitude).any() else np.inf

        is_held = np.isin(np.arange(len(movable)), phase.algebraic)
        path = _Intervals(points[:-1], points[1:], weights[:-1]).moving_only(~is_held)
        moves = NEAR * scaling.of_point(model, phase.number) * (movable & ~is_held)
        # A threshold that is a parameter may have come to rest on an end of the phase.
        is_parameter = np.arange(len(moves)) > phase.width
        searched = [_across(points[[0, -1]], weights[[0, -1]], moves * is_parameter)]
        searched += _crossings(phase, path, movable, moves, size) if may_cross else []
        located, jumps = _largest_jumps(phase, _Intervals(*map(np.vstack, zip(*searched))))
        candidate, term = np.unravel_index(jumps.argmax(), jumps.shape)
        if (largest := float(jumps[candidate, term])) > 0:
            size = max(size, largest)
            loss = (largest / size) ** 2 * size * abs(solved.duration)
            time = float(located.starts[candidate, phase.width])
            crossed.append(Jump(phase, int(term), time, largest / size, loss))
    return crossed


def _crossings(
    phase: PhaseModel, path: _Intervals, movable: np.ndarray, moves: np.ndarray, size: float
) -> list[_Intervals]:
    """Intervals that hold each jump on the path which the solver can move. `size` is that of H.

    Either what it can change crosses a threshold, as an altitude does. Or what it cannot, such as
    the time of a fixed phase, crosses a threshold that it can: the `moves` then pass that jump.
    """
    found = [path.moving_only(movable)]
    if not movable[: phase.width + 1].all():
        located, jumps = _largest_jumps(phase, path)
        is_jump = jumps.max(axis=1) > ROUNDING_LEVEL * size
        found.append(_across(located.starts[is_jump], located.weights[is_jump], moves))
    return found


def _across(points: np.ndarray, weights: np.ndarray, moves: np.ndarray) -> _Intervals:
    """An interval through each point for each entry that `moves`, from one side to the other."""
    steps = np.diag(moves)[moves > 0]
    starts, ends = ((points[:, None] + side * steps).reshape(-1, len(moves)) for side in (-1, 1))
    return _Intervals(starts, ends, weights.repeat(len(steps), axis=0))


def _movable(model: Model) -> list[np.ndarray]:
    """By phase, which entries of the point the solver can change. A clock, for one, it cannot."""
    found: list[np.ndarray] = []
    for phase, facts in zip(model.phases, model.end_facts):
        free = model.parameters.lower < model.parameters.upper
        movable = np.concatenate([~facts.fixed[START], [False], free])
        movable[phase.algebraic] = True
        movable[: phase.width + 1] |= model.timeline.is_free(phase.number)
        reads = [phase.traced.reads(rate) for rate in phase.rates] if phase.may_jump else []
        for _ in reads:
            movable[phase.integrated] |= [movable[inputs].any() for inputs in reads]
        found.append(movable)
    return found


def _largest_jumps(phase: PhaseModel, intervals: _Intervals) -> tuple[_Intervals, np.ndarray]:
    """Narrow each interval onto the part where H changes unevenly.

    Returns the narrowed intervals, and the magnitude of the change over each in each term of H, of
    shape (candidates, terms). Only a jump leaves a change that is not tiny.
    """
    starts, ends, weights = intervals
    for _ in range(ROUNDS):
        # A part keeps the points that were evaluated, or rounding could lose a jump at its end.
        points = np.linspace(starts, ends, PARTS + 1, axis=1)
        values = phase.function.values(points.reshape(-1, starts.shape[1]))[:, : weights.shape[1]]
        # By interval, part and term.
        changes = np.diff(values.reshape(len(starts), PARTS + 1, -1), axis=1) * weights[:, None]
        unevenness = np.abs(changes - np.median(changes, axis=1, keepdims=True)).sum(axis=2)
        unevenness = np.nan_to_num(unevenness, posinf=0.0)
        kept = np.argsort(-unevenness.max(axis=1))[:MAX_CANDIDATES]
        parts = unevenness[kept].argmax(axis=1)
        starts, ends = points[kept, parts], points[kept, parts + 1]
        weights, jumps = weights[kept], changes[kept, parts]
    return _Intervals(starts, ends, weights), np.abs(finite(jumps))


@np.errstate(all="ignore")
def kinks_met(
    model: Model,
    scaling: Scaling,
    trajectory: Trajectory,
    least: int = 2,
    within: float = NEAR,
    in_controls: bool = False,
) -> list[str]:
    """A clause for each phase in which `least` nodes lie on a kink, to `within` a scale.

    With `in_controls`, only a kink in a control counts.
    """
    clauses = []
    for phase, solved in zip(model.phases, trajectory.phases):
        nodes = solved.grid.nodes
        values, tau = solved.values[nodes], solved.grid.fractions[nodes]
        points = trajectory.points(model, phase.number, values, tau)
        counts = _nodes_on_kinks(phase, points, scaling.of_point(model, phase.number), within)
        results, inputs = phase.function.jacobian_pattern
        counts *= np.isin(inputs, phase.algebraic) | (not in_controls)
        if counts.max(initial=0) >= least:
            variable = variable_names(phase)[inputs[entry := counts.argmax()]][0]
            clauses.append(f"{phase.result_labels[results[entry]]} has a corner in {variable}")
    return clauses


def _nodes_on_kinks(
    phase: PhaseModel, points: np.ndarray, scale: np.ndarray, within: float
) -> np.ndarray:
    """For each entry of the phase's Jacobian, the number of points at which it jumps.

    Across a kink an entry changes about as much nearby as FARTHER away. If the function is
    smooth, it changes in proportion to the distance.
    """
    function, (results, inputs) = phase.function, phase.function.jacobian_pattern
    # A smooth function may bend as sharply, as x / (x + 1e-4) does, so the graph must agree.
    readers = phase.kinked_inputs
    may_kink = np.array(
        [j < phase.width and j in readers[k] for k, j in zip(results, inputs)], bool
    )
    largest = np.abs(np.nan_to_num(function.jacobian(points, scale))).max(axis=0)
    counts = np.zeros(len(results), dtype=int)
    for j in np.unique(inputs[may_kink]):
        moves = np.outer([within, FARTHER * within], scale * (np.arange(len(scale)) == j))
        near, far = (
            np.abs(
                function.jacobian(points + move, scale) - function.jacobian(points - move, scale)
            )
            for move in moves
        )
        counts += ((near > far / 2) & (near > largest / 10)).sum(axis=0) * (
            may_kink & (inputs == j)
        )
    return counts
