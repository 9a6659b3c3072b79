"""The sizes by which a solution is judged. They are taken from the solution itself.

The solver's scales come from the guess and the bounds, so a scale that misleads the solver would
mislead its judge too. Here T is a phase's duration, H = L + λ·f, and ⟨·⟩ the mean magnitude along
the phase.

    a state                 its range in the phase, or the move that its rate or its ends ask for
    a control               its range in the phase
    a time, a parameter     the duration of the phase; the parameter's magnitude
    a constraint c          max over v of ⟨∂c/∂v⟩ size_v
    the objective           its value, kept within some factors of the *stake* V

The stake is what the choices are worth: how far the terms of the cost change as the variables move,
and those of λ·f as the controls and parameters do. A constant in the cost is no part of it.

A variable at rest has only the solver's noise for a range. So its size is at least FLOOR times the
move that it could have made:

    a control               d with T (⟨∂H/∂u⟩ d + ⟨∂²H/∂u²⟩ d²/2) = V, which costs the whole stake
    a state                 T ⟨∂f/∂v⟩ size_v / (1 + T ω), for the input v that moves it most

where ω is how fast the state's own feedback acts. The solver's scale caps such a move, so it can
make the judgement stricter, but never looser. A state that has not made a move which its rate or an
end condition asks for is not at rest, and has no floor.

For example, take a car that moves 100 m in a straight line, with a cost of ∫ a² dt + 1e6. The size
of its distance is 100 m, wherever the origin lies. The stake is of the order of ∫ a² dt, so the
constant hides nothing. Its sideways offset has no range, and so its size is 1% of how far a
sideways acceleration of that cost would have moved it.

Each quantity also has a *rounding* level, and an error below that counts as none. `phase_sizes.py`
measures each phase, and this file joins them.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from frpm.model.ends_model import END, EndsLayout
from frpm.model.model import Model
from frpm.scaling.scales import Scaling
from frpm.solution.phase_sizes import (
    FLOOR,
    RELAXATION,
    ROUNDING,
    SECOND_ORDER,
    Effects,
    PhaseSizes,
    affordable,
    curvatures,
    finite,
)
from frpm.solution.trajectory import Trajectory

# The objective's error is relative to its value, but to no less than the first and no more than the
# second multiple of the stake. The value may be zero, or mostly a constant.
MIN_OBJECTIVE = 1e-3
MAX_OBJECTIVE = 1e2
TINY = 1e-300  # stands for a size of zero


def relative(error: ArrayLike, size: ArrayLike, rounding: ArrayLike) -> np.ndarray:
    """What exceeds the rounding level of an error's magnitude, over the size."""
    return np.maximum(np.abs(error) - rounding, 0.0) / np.maximum(size, TINY)


@dataclass(frozen=True)
class SolutionSizes:
    """Amounts for every quantity of a solution, laid out as the solver's scales are.

    Attributes:
        size: What each quantity's error is relative to. The offsets are the solution's middle.
        rounding: The rounding level of each.
        solver: The scales with which the solution was found.
        natural: The scales that would suit the variables: the size of one that moves, and for one
            at rest the move that it could have made.
        missed: By phase and variable, the move that is asked for and not made, over the size.
        stake: V, in the objective's unit.
        rounding_in_variables: The part of the objective's rounding level that they cause.
        effects: Those within each phase, and then those at the ends.
        vanished: For each phase, whether its free duration has shrunk to nothing.
        durations: The length of each phase, or a usual length for one that has vanished.
    """

    size: Scaling
    rounding: Scaling
    solver: Scaling
    natural: Scaling
    missed: list[np.ndarray]
    stake: float
    rounding_in_variables: float
    effects: tuple[Effects, ...]
    vanished: list[bool]
    durations: list[float]

    def signed_duration(self, model: Model, trajectory: Trajectory, number: int) -> float:
        """tf − t0 of a phase. One that has vanished runs the way that it was guessed to."""
        if not self.vanished[number]:
            return trajectory.phases[number].duration
        start, end = model.timeline.span(number)
        return self.durations[number] * (1.0 if end >= start else -1.0)

    def of_objective(self, error: float) -> float:
        """An error in the objective, as a relative one."""
        return float(max(abs(error) - self.rounding.objective, 0.0)) / float(self.size.objective)


@np.errstate(all="ignore")
def solution_sizes(
    model: Model, scaling: Scaling, trajectory: Trajectory, objective: float = 0.0, gap: float = 0.0
) -> SolutionSizes:
    """The sizes of a trajectory that was found with these scales.

    `objective` is its value, and `gap` how far that may be from the optimum.
    """
    # How far each variable moves or is asked to, and how strongly it acts on each function.
    arcs, instants, free = trajectory.phases, trajectory.instants, trajectory.free_parameters(model)
    is_free, has_costates = model.parameters.lower < model.parameters.upper, bool(arcs[0].costate)
    applied = np.minimum(np.abs(free), scaling.parameters) * is_free  # a parameter's range
    phases = [PhaseSizes(model, scaling, trajectory, k, applied) for k in range(len(arcs))]
    point = EndsLayout.pack([arc.values for arc in arcs], instants, free)
    at_ends = _effects_at_the_ends(model, scaling, point)
    effects = (*(phase.effects for phase in phases), at_ends)
    _add_missed_ends(model, scaling, phases, point, at_ends)
    vanished, durations = _revive_vanished(model, scaling, trajectory, phases, at_ends)
    ranges = replace(
        scaling,
        offsets=[own.middle[: phase.width] for own, phase in zip(phases, model.phases)],
        variables=[own.ranges[: phase.width] for own, phase in zip(phases, model.phases)],
        instant_offsets=instants,
        instants=_by_instant(model, [abs(arc.duration) for arc in arcs]),
        parameter_offsets=free,
        parameters=applied,
    )

    # The stake, and from it the move that each variable could have made. With no costates, nothing
    # shows what a move is worth.
    in_cost, stake = _stake(phases, at_ends, ranges)
    budget = max(stake, gap) if has_costates else np.inf
    could_move = _moves_of_parameters(effects, scaling, budget) * is_free
    variables = [phase.variables(budget, could_move, T) for phase, T in zip(phases, durations)]
    natural = replace(
        ranges,
        variables=[own.natural for own in variables],
        instants=_by_instant(model, durations),
        parameters=np.where(applied < FLOOR * could_move, could_move, np.abs(free)),
    )

    # The sizes and the rounding levels: of the variables, the objective, and then the constraints.
    size = replace(
        natural,
        variables=[own.size for own in variables],
        parameters=np.maximum(applied, FLOOR * could_move),
        objective=_objective_size(model, objective, in_cost, stake if has_costates else np.inf),
    )
    rounding = replace(
        ranges,
        variables=[own.rounding for own in variables],
        instants=ROUNDING * np.abs(instants),
        parameters=ROUNDING * np.abs(free),
    )
    in_variables = _cost(model, effects, rounding)
    rounding = replace(rounding, objective=ROUNDING * abs(objective) + in_variables)
    return SolutionSizes(
        size=with_constraints(model, durations, effects, size, if_flat=scaling),
        rounding=with_constraints(model, durations, effects, rounding),
        solver=scaling,
        natural=natural,
        missed=[own.missed for own in variables],
        stake=stake,
        rounding_in_variables=in_variables,
        effects=effects,
        vanished=vanished,
        durations=durations,
    )


def _revive_vanished(
    model: Model,
    scaling: Scaling,
    trajectory: Trajectory,
    phases: list[PhaseSizes],
    at_ends: Effects,
) -> tuple[list[bool], list[float]]:
    """Measure each vanished phase as if it had a usual duration. Returns which, and all lengths."""
    vanished, durations = [], [abs(arc.duration) for arc in trajectory.phases]
    # A guess may be far too long, unless all the motion was seen to shrink to nothing.
    longest = np.inf if scaling.least_stake else np.ptp(trajectory.instants)
    for k, phase in enumerate(phases):
        by_time = at_ends.gradient[model.ends.layout.instant(k, END)]
        usual = min(scaling.instants[k + 1], longest)
        vanished.append(phase.has_vanished(by_time, usual))
        if vanished[k]:
            phase.assume_duration(by_time, usual)
            durations[k] = usual
    return vanished, durations


def _stake(phases: list[PhaseSizes], at_ends: Effects, ranges: Scaling) -> tuple[float, float]:
    """The part of V in the cost's own terms, and all of V, which has the terms of λ·f too."""
    moves = ranges.of_ends()
    in_cost = float(at_ends.gradient @ moves + SECOND_ORDER * at_ends.curvature @ moves**2)
    in_cost += sum(phase.in_cost for phase in phases) + ranges.least_stake
    return in_cost, in_cost + sum(phase.in_rates for phase in phases)


def _objective_size(model: Model, objective: float, in_cost: float, stake: float) -> float:
    """The objective's magnitude, kept within some factors of the stake.

    The lower limit uses only the stake `in_cost`, since redundant constraints inflate λ.
    """
    if not model.has_cost:
        return 1.0
    return max(min(abs(objective), MAX_OBJECTIVE * stake), MIN_OBJECTIVE * in_cost, TINY)


def _effects_at_the_ends(model: Model, scaling: Scaling, point: np.ndarray) -> Effects:
    function, count, scale = model.ends.function, len(model.ends.results), scaling.of_ends()
    jacobian = np.zeros((count, len(point)))
    jacobian[function.jacobian_pattern] = np.abs(finite(function.jacobian(point[None], scale)[0]))
    of_the_cost = curvatures(function, point[None], scale, np.eye(1, count))[0]
    return Effects(jacobian, jacobian[0], of_the_cost)


def _add_missed_ends(
    model: Model, scaling: Scaling, phases: list[PhaseSizes], point: np.ndarray, at_ends: Effects
) -> None:
    """For each end condition that is missed, note the move of the state that soonest meets it."""
    ends, scales = model.ends, scaling.of_ends()[: model.ends.layout.first_instant]
    values = finite(ends.function.values(point[None])[0, 1:])
    lower, upper = np.array([[c.lower, c.upper] for c in ends.scalar_constraints]).reshape(-1, 2).T
    misses = np.maximum(lower - values, values - upper)
    misses -= RELAXATION * scaling.end_constraints * (lower < upper)
    misses[[row for terms in ends.integral_terms for _, row in terms]] = 0.0
    for row in np.flatnonzero(misses > ROUNDING * (at_ends.jacobian[1:] @ np.abs(point))).tolist():
        gradient = at_ends.jacobian[1 + row, : len(scales)]
        entry = int((gradient * scales).argmax())
        if row in ends.continuity_constraints:  # the later phase must follow
            entry = ends.sides_of(row)[1]
        if gradient[entry]:
            number, variable = ends.layout.variable_at(entry)
            missed, move = phases[number].missed, min(misses[row] / gradient[entry], scales[entry])
            missed[variable] = max(missed[variable], move)


def _by_instant(model: Model, durations: list[float]) -> np.ndarray:
    """For each free instant, the shortest of the phases that it bounds; zero for a fixed one."""
    timeline = model.timeline
    sizes = np.array([np.inf, *durations])
    np.minimum.at(sizes, timeline.starts, durations)
    return np.where(timeline.lower < timeline.upper, sizes, 0.0)


def _moves_of_parameters(
    effects: tuple[Effects, ...], scaling: Scaling, budget: float
) -> np.ndarray:
    """Those that the parameters could have made. They are every function's last inputs."""
    if not (count := len(scaling.parameters)):
        return scaling.parameters
    gradient = np.sum([each.gradient[-count:] for each in effects], axis=0)
    curvature = np.sum([each.curvature[-count:] for each in effects], axis=0)
    return np.minimum(affordable(gradient, curvature, budget), scaling.parameters)


def _cost(model: Model, effects: tuple[Effects, ...], moves: Scaling) -> float:
    """What the objective changes by when every variable makes its move."""
    inputs = [*(moves.of_point(model, k) for k in range(len(model.phases))), moves.of_ends()]
    return sum(map(Effects.cost, effects, inputs))


def with_constraints(
    model: Model,
    durations: list[float],
    effects: tuple[Effects, ...],
    moves: Scaling,
    if_flat: Scaling | None = None,
) -> Scaling:
    """`moves`, with the most that each constraint changes when one variable makes its move.

    With `if_flat` these are sizes: a constraint that does not change takes its entry there, and a
    link between two phases takes that of its smaller side.
    """
    ends, of_ends, path = model.ends, moves.of_ends(), []
    at_ends = effects[-1].changes(of_ends)[1:]
    for phase, duration, along in zip(model.phases, durations, effects):
        changes = along.changes(moves.of_point(model, phase.number))
        path.append(changes[phase.first_path_result :])
        for component, row in ends.integral_terms[phase.number]:
            at_ends[row] += duration * changes[len(phase.rates) + 1 + component]
        if along.sampled is not None:
            at_ends += (along.sampled[1:] * moves.of_point(model, phase.number)).max(axis=1)
    if if_flat is not None:
        for row in ends.continuity_constraints:
            at_ends[row] = min(of_ends[side] for side in ends.sides_of(row))
        path = [np.where(new > 0, new, old) for new, old in zip(path, if_flat.path_constraints)]
        at_ends = np.where(at_ends > 0, at_ends, if_flat.end_constraints)
    return replace(moves, path_constraints=path, end_constraints=at_ends)
