"""Find derivatives that mislead: those of a model that rounds, or that steps near the solution.

A staircase is flat wherever it has a derivative, so a solver sees none of its slope. Each variable
is moved a finite way to either side. By the mean value theorem, a short step δ from a to b changes
a continuous function F by between F'(a)·δ and F'(b)·δ, to third order, even across a kink. What is
left over is *unexplained*. It is a jump if it does not vanish as the step is narrowed.

F is the Hamiltonian along a phase, and the terminal cost at the ends. A jump counts only if it is
downhill, and if it outweighs F's curvature on the way there.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from frpm.autodiff.functions import PointFunction
from frpm.autodiff.graph import Graph, Program
from frpm.autodiff.rules import DISCONTINUOUS
from frpm.model.ends_model import EndsLayout
from frpm.model.fields import component_names
from frpm.model.model import Model
from frpm.solution.assessment import Finding
from frpm.solution.phase_sizes import ROUNDING, evenly_spread, hamiltonian_weights
from frpm.solution.sizes import SolutionSizes
from frpm.solution.trajectory import Trajectory
from frpm.tables.seams import is_wrap

ROUNDINGS = ("floor", "rint", "fine_rint")
# How far a variable is moved, in its size or scale. A model that rounds has steps everywhere, while
# a branch that lies well away from the solution is no fault.
REACH_OF_ROUNDING = 1.0
REACH_OF_A_BRANCH = 0.1
PARTS = 8  # into which a move, and then its worst part, is cut
ROUNDS = 5  # of that narrowing: a smooth step under 8⁻⁶ of the move counts as a jump
PERSISTENT = 0.1  # a jump keeps at least this share of its unexplained slope
NODES = 6  # of a phase, from which the moves start. Half of them must find a jump
UNTRACED_NODES = 2
NOTABLE_GAIN = 1e-4  # relative, in the objective

MISLEADS = (
    "It may not be optimal, for {} changes in steps with {}, and its derivative does not show "
    "them. Take the rounding or the step out of the model, or smooth it."
)


ROUNDS_A_VARIABLE = (
    "The model rounds a value that depends on {}, and a solver sees no slope in such steps. Take "
    "the rounding out, or smooth it."
)


class _Moves(NamedTuple):
    """Straight moves of a function's point, with a row for each."""

    starts: np.ndarray
    steps: np.ndarray
    weights: np.ndarray  # of the function's results in F

    def chosen(self, rows: np.ndarray) -> "_Moves":
        return _Moves(*(field[rows] for field in self))


def _unexplained(
    function: PointFunction, scale: np.ndarray, moves: _Moves
) -> tuple[np.ndarray, np.ndarray]:
    """By move and part: the unexplained change in F, and F less its tangent at the move's start."""
    shares = np.linspace(0, 1, PARTS + 1)
    points = (moves.starts[:, None] + shares[:, None] * moves.steps[:, None]).reshape(
        -1, len(scale)
    )
    (results, inputs), shape = function.jacobian_pattern, (len(moves.starts), PARTS + 1, -1)
    terms = function.values(points).reshape(shape) * moves.weights[:, None]
    factors = (moves.weights[:, results] * moves.steps[:, inputs])[:, None]
    entries = function.jacobian(points, scale).reshape(len(terms), PARTS + 1, len(results))
    slopes = np.where(factors != 0, entries * factors, 0.0).sum(axis=2) / PARTS
    values, noise = terms.sum(axis=2), ROUNDING * np.abs(terms).sum(axis=2).max(axis=1)[:, None]
    changes, ends = np.diff(values), (slopes[:, :-1], slopes[:, 1:])
    explained = np.clip(changes, np.minimum(*ends) - noise, np.maximum(*ends) + noise)
    unexplained = np.nan_to_num(changes - explained, posinf=0, neginf=0)
    return unexplained, (changes - slopes[:, :1]).cumsum(axis=1)


def _gains(function: PointFunction, scale: np.ndarray, moves: _Moves, least: float) -> np.ndarray:
    """What F falls by through jumps along each move, or zero where that is under `least`."""
    unexplained, beyond_the_tangent = _unexplained(function, scale, moves)
    gains = np.fmax.reduce(-np.maximum(unexplained.cumsum(axis=1), beyond_the_tangent), axis=1)
    rows = np.flatnonzero(gains > least)
    moves, unexplained = moves.chosen(rows), unexplained[rows]
    threshold = PERSISTENT * unexplained.min(axis=1)
    for _ in range(ROUNDS):
        if not len(rows):
            break
        steps, threshold = moves.steps / PARTS, threshold / PARTS
        moves = _Moves(
            moves.starts + unexplained.argmin(axis=1)[:, None] * steps, steps, moves.weights
        )
        unexplained = _unexplained(function, scale, moves)[0]
        kept = unexplained.min(axis=1) < threshold
        rows, moves = rows[kept], moves.chosen(kept)
        unexplained, threshold = unexplained[kept], threshold[kept]
    return np.where(np.isin(np.arange(len(gains)), rows), gains, 0.0)


def _stepped_inputs(
    function: PointFunction,
    points: np.ndarray,
    weights: np.ndarray,
    scale: np.ndarray,
    targets: tuple[np.ndarray, np.ndarray],
    least: float,
) -> list[int]:
    """The inputs in which F jumps downhill by `least`, from at least half of the points.

    `targets` has the lowest and the highest value to move each input to, by point.
    """
    reaches = np.stack([target - points for target in targets])
    side, point, entry = np.nonzero(reaches)
    if not len(side):
        return []
    steps = np.eye(len(scale))[entry] * reaches[side, point, entry, None]
    found = np.zeros(reaches.shape, dtype=bool)
    try:
        gains = _gains(function, scale, _Moves(points[point], steps, weights[point]), least)
    except Exception:  # the model may refuse a point so far from the solution
        return []
    found[side, point, entry] = gains > 0
    return np.flatnonzero(found.any(axis=0).mean(axis=0) >= 0.5).tolist()


def _end_names(model: Model) -> list[str]:
    """The name of each input of the ends' function."""
    variables = (component_names(phase.numeric.layout) for phase in model.phases)
    times, parameters = ["t"] * len(model.timeline.guess), component_names(model.parameters.free)
    return [*(name for own in variables for name in 2 * own), *times, *parameters]


def _rounded_inputs(program: Program | None) -> list[int]:
    graph = Graph()
    nodes = graph.load(program.steps if program else ())
    rounded = (k for k in nodes if graph.steps[k].name in ROUNDINGS and not is_wrap(graph.steps, k))
    return [j for k in rounded for j in graph.variables_of(k)]


def roundings(model: Model) -> Iterator[Finding]:
    """For a solve that failed: advice, if the traced model rounds anything but the time."""
    ends, parameters = model.ends, component_names(model.parameters.free)
    names = [_end_names(model)[j] for j in _rounded_inputs(ends.traced.program(ends.results))]
    for phase in model.phases:
        own = [*component_names(phase.numeric.layout), "t", *parameters]
        names += [own[j] for j in _rounded_inputs(phase.traced_results) if j != phase.width]
    if names:
        listed = ", ".join(map(repr, dict.fromkeys(names)))
        yield Finding("advice", ROUNDS_A_VARIABLE.format(listed), names[0])


@np.errstate(all="ignore")
def staircases(
    model: Model,
    sizes: SolutionSizes,
    trajectory: Trajectory,
    by_constants: bool = False,
    located: Callable[[int], frozenset[int]] = lambda phase: frozenset(),
) -> Iterator[Finding]:
    """One for each variable in which the model steps; with `by_constants`, for each varied one.

    `located` gives the entries of a phase's point whose steps the method's derivatives do include.
    """
    parameters, free = model.parameters, trajectory.free_parameters(model)
    names = component_names(parameters.free)
    is_moved = parameters.varied if by_constants else parameters.lower < parameters.upper
    free_lower = np.where(is_moved, -np.inf if by_constants else parameters.lower, free)
    free_upper = np.where(is_moved, np.inf if by_constants else parameters.upper, free)
    least = NOTABLE_GAIN * sizes.size.objective + sizes.rounding.objective

    def targets(
        points: np.ndarray, reach: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`lower` and `upper` bound the entries before the parameters; NaN marks a fixed one."""
        lower, upper = np.append(lower, free_lower), np.append(upper, free_upper)
        reach = reach * ~np.isnan(lower)
        reach[: len(reach) - len(free)] *= not by_constants
        lowest = np.fmax(points - reach, np.fmin(lower, points))
        return lowest, np.fmin(points + reach, np.fmax(upper, points))

    for phase, arc in zip(model.phases, trajectory.phases):
        k, traced = phase.number, phase.traced
        if not (phase.may_jump and arc.costate and arc.duration):
            continue
        count = NODES if traced.is_traced(phase.results) else UNTRACED_NODES
        nodes = evenly_spread(arc.grid, count) + arc.grid.flipped
        points = trajectory.points(model, k, arc.values[nodes], arc.grid.fractions[nodes])
        scale = sizes.solver.of_point(model, k)
        reach = REACH_OF_ROUNDING if traced.may_use(phase.results, ROUNDINGS) else REACH_OF_A_BRANCH
        reach *= np.maximum(sizes.size.of_point(model, k), scale)
        # A pole would pass for a step, so only what a branch reads is moved.
        reach *= np.isin(
            np.arange(len(scale)), list(set().union(*phase.kinked_inputs) - located(k))
        )
        ends = targets(points, reach, *(np.append(bound, np.nan) for bound in arc.bounds))
        weights = arc.duration * hamiltonian_weights(model, trajectory, k)[nodes]
        for j in _stepped_inputs(phase.function, points, weights, scale, ends, least):
            name = [*component_names(phase.numeric.layout), "t", *names][j]
            message = MISLEADS.format(f"the model{phase.numeric.place}", repr(name))
            yield Finding("misleading_derivative", message, name, phase.name)

    traced, results = model.ends.traced, model.ends.results[:1]
    if traced.may_use(results, DISCONTINUOUS):
        point = EndsLayout.pack(
            [arc.values for arc in trajectory.phases], trajectory.instants, free
        )
        scale, timeline = sizes.solver.of_ends(), model.timeline
        reach = REACH_OF_ROUNDING if traced.may_use(results, ROUNDINGS) else REACH_OF_A_BRANCH
        bounds = (
            np.concatenate([
                *(np.where(facts.fixed[end], np.nan, facts.bounds[end][side])
                  for facts in model.end_facts for end in (0, 1)),
                times,
            ])
            for side, times in enumerate((timeline.lower, timeline.upper))
        )  # fmt: skip
        ends = targets(point[None], reach * np.maximum(sizes.size.of_ends(), scale), *bounds)
        weights = model.sign * np.eye(1, len(model.ends.results))
        labels = _end_names(model)
        for j in _stepped_inputs(model.ends.function, point[None], weights, scale, ends, least):
            message = MISLEADS.format("the terminal cost", repr(labels[j]))
            yield Finding("misleading_derivative", message, labels[j])
