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

Each quantity also has a *rounding* level, and an error below that counts as none.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from frpm.autodiff.functions import PointFunction
from frpm.model.ends_model import EndsLayout
from frpm.model.model import Model
from frpm.scaling.scales import Scaling
from frpm.solution.radau import quadrature
from frpm.solution.trajectory import Trajectory

FLOOR = 1e-2  # of the move that a variable could have made: the least size that it is given
MAX_CHAIN_LENGTH = 4  # a floor passes along so many states, as from thrust to speed to position
ROUNDING = 50 * np.finfo(float).eps  # of a magnitude: what a sum of some hundred terms may lose
# The objective's error is relative to its value, but to no less than the first and no more than the
# second multiple of the stake. The value may be zero, or mostly a constant.
MIN_OBJECTIVE = 1e-3
MAX_OBJECTIVE = 1e2
# The weight of second-order terms in the stake. They size a cost whose minimum is zero, but a heavy
# penalty that is not paid must not hide the rest.
SECOND_ORDER = 1e-5
# A free phase has vanished if it is shorter than the first figure times its scale, and its limit
# has a multiplier of at least the second times the terms that this balances.
VANISHED = 1e-4
ACTIVE = 1e-3
RELAXATION = 2e-10  # of its scale: a solver may exceed an inequality by this much on purpose
DIFFERENCED_NODES = 8  # of a phase, at which derivatives are sampled if they are not exact
TINY = 1e-300  # stands for a size of zero


def relative(error: np.ndarray, size: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """What exceeds the rounding level of an error's magnitude, over the size."""
    return np.maximum(np.abs(error) - rounding, 0.0) / np.maximum(size, TINY)


class Effects(NamedTuple):
    """How strongly each input of a function acts, as mean magnitudes."""

    jacobian: np.ndarray  # by result and input
    gradient: np.ndarray  # of the function's part in the Lagrangian, by input
    curvature: np.ndarray  # that part's second derivative by each input

    def changes(self, moves: np.ndarray) -> np.ndarray:
        """The most that each result changes when one input makes its move."""
        return (self.jacobian * moves).max(axis=1, initial=0.0)

    def cost(self, moves: np.ndarray) -> float:
        """What the Lagrangian changes by when each input makes its move."""
        return float(self.gradient @ moves + self.curvature @ moves**2 / 2)

    def affordable(self, stake: float) -> np.ndarray:
        """The move of each input that costs the stake. It is infinite if the input costs nothing."""
        root = self.gradient + np.sqrt(self.gradient**2 + 2 * self.curvature * stake)
        return np.where(root > 0, 2 * stake / root, np.inf) if 0 < stake < np.inf else root + np.inf


@dataclass(frozen=True)
class SolutionSizes:
    """Amounts for every quantity of a solution, laid out as the solver's scales are.

    Attributes:
        size: What each quantity's error is relative to. The offsets are the solution's middle.
        rounding: The rounding level of each.
        solver: The scales with which the solution was found.
        natural: The scales that would suit the variables: the size of one that moves, and for one
            at rest the move that it could have made.
        stake: V, in the objective's unit.
        effects: Those within each phase, and then those at the ends.
        vanished: For each phase, whether its free duration has shrunk to nothing.
        durations: The length of each phase, or a usual length for one that has vanished.
        missed: By phase and variable, the move that is asked for and not made, over the size.
    """

    size: Scaling
    rounding: Scaling
    solver: Scaling
    natural: Scaling
    stake: float
    effects: tuple[Effects, ...]
    vanished: tuple[bool, ...]
    durations: list[float]
    missed: list[np.ndarray]

    def of_objective(self, error: float) -> float:
        """An error in the objective, as a relative one."""
        return float(max(abs(error) - self.rounding.objective, 0.0)) / float(self.size.objective)


def hamiltonian_weights(model: Model, trajectory: Trajectory, number: int) -> np.ndarray:
    """The weight in H of each of a phase's results, by point: λ, ±1 for L, and the integrands'."""
    phase, arc = model.phases[number], trajectory.phases[number]
    weights, cost = np.zeros((len(arc.values), len(phase.results))), len(phase.rates)
    weights[:, cost] = model.sign
    if arc.costate:
        weights[:, :cost] = _finite(np.column_stack(list(arc.costate.values())))
        for component, row in model.ends.integral_terms[number]:
            constraint = model.ends.scalar_constraints[row]
            owner = trajectory if constraint.quantity.phase is None else arc
            if (known := owner.multiplier.get(constraint.quantity.name)) is not None:
                weights[:, cost + 1 + component] = np.ravel(known)[constraint.component]
    return weights


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


def _curvatures(
    function: PointFunction, points: np.ndarray, scale: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The magnitudes of the diagonal of the Hessian of Σ weight·result, by point and input."""
    first, second = function.hessian_pattern
    diagonal, on_diagonal = np.zeros(points.shape), first == second
    if on_diagonal.any():
        diagonal[:, first[on_diagonal]] = function.hessian(points, scale, weights)[:, on_diagonal]
    return np.abs(_finite(diagonal))


class _PhaseSizes:
    """Measures one phase. Its arrays have an entry for each input: the variables, t, then p."""

    def __init__(
        self, model: Model, scaling: Scaling, trajectory: Trajectory, number: int, moves: np.ndarray
    ) -> None:
        """`moves` are those of the parameters."""
        self.phase, self.arc = phase, arc = model.phases[number], trajectory.phases[number]
        grid, function, duration = arc.grid, phase.function, abs(arc.duration)
        self.scale, self.offset = scaling.of_point(model, number), scaling.offsets[number]
        nodes, shares = np.arange(len(grid.fractions))[grid.nodes], quadrature(grid)
        is_sampled = model.scheme_in_use != "dual" and len(nodes) > DIFFERENCED_NODES
        points = trajectory.points(model, number, _finite(arc.values), grid.fractions)
        high, low = points.max(axis=0), points.min(axis=0)
        self.middle, self.ranges, self.magnitudes = (
            (high + low) / 2,
            high - low,
            np.maximum(high, -low),
        )
        self.ranges[phase.width], self.ranges[phase.width + 1 :] = 0.0, moves
        values, cost = _finite(function.values(points[nodes])), len(phase.rates)
        states, travel = phase.integrated, arc.duration * shares @ values[:, :cost]
        # The moves that are asked for and were not made, and the mean magnitude of each rate.
        self.missed, self.speeds = np.zeros((2, len(self.ranges)))
        self.speeds[states] = shares @ np.abs(values[:, :cost])
        self.missed[states] = np.abs(points[-1, states] - points[0, states] - travel)
        weights = hamiltonian_weights(model, trajectory, number)[nodes]
        self.hamiltonian_terms = float(shares @ np.abs(values * weights).sum(axis=1))
        # The two parts of the stake: in the cost's own terms, and through the costates.
        self.in_cost = self.in_rates = 0.0
        if model.timeline.is_free(number):
            self.in_cost = duration * float(shares @ np.abs(values[:, cost]))
        points = points[nodes]
        if is_sampled:
            firsts = np.linspace(0, len(nodes), DIFFERENCED_NODES + 1).astype(int)
            middles, shares = (firsts[1:] + firsts[:-1]) // 2, np.add.reduceat(shares, firsts[:-1])
            nodes, points, weights = nodes[middles], points[middles], weights[middles]
        self._differentiate(nodes, points, weights, shares)

    def _differentiate(
        self, nodes: np.ndarray, points: np.ndarray, weights: np.ndarray, shares: np.ndarray
    ) -> None:
        """Set the effects, and add to the stake. `shares` are the points' quadrature weights."""
        phase, function, durations = (
            self.phase,
            self.phase.function,
            abs(self.arc.duration) * shares,
        )
        (results, inputs), states, cost = (
            function.jacobian_pattern,
            phase.integrated,
            len(phase.rates),
        )
        entries = _finite(function.jacobian(points, self.scale))
        jacobian = np.zeros((len(phase.results), points.shape[1]))
        jacobian[results, inputs] = shares @ np.abs(entries)
        for k in phase.state_constraints if self.arc.density else ():
            # An obstacle counts where its multiplier is, and not where it is far away.
            constraint, own = phase.path_constraints[k], results == phase.first_path_result + k
            density = self.arc.density[constraint.quantity.name]
            nearness = shares * np.abs(
                density.reshape(len(density), -1)[nodes, constraint.component]
            )
            if 0 < (total := nearness.sum()) < np.inf:
                near = nearness @ np.abs(entries[:, own]) / total
                if near.any():
                    jacobian[results[own], inputs[own]] = near
        terms = entries * weights[:, results]
        gradient = durations @ np.abs(terms @ (inputs[:, None] == np.arange(points.shape[1])))
        gradient[states] += shares @ np.abs(weights[:, :cost])
        curvatures = _curvatures(function, points, self.scale, weights)
        self.effects = Effects(jacobian, gradient, durations @ curvatures)

        # A state moves from its median, and a control also by being applied at all. Neither moves
        # by more than its value, since a term such as log u is only steep close to zero.
        moves = np.abs(points - np.median(points, axis=0))
        moves[:, phase.algebraic] = np.maximum(moves, self.scale)[:, phase.algebraic]
        moves = np.minimum(moves, np.abs(points))
        moves[:, phase.width :] = self.ranges[phase.width :]
        changes = durations @ (np.abs(terms) * moves[:, inputs])
        self.in_cost += float(changes[results == cost].sum())
        self.in_cost += SECOND_ORDER * float(durations @ (curvatures * moves**2).sum(axis=1))
        self.in_rates += float(
            changes[(results != cost) & (inputs[:, None] != states).all(axis=1)].sum()
        )

    def has_vanished(self, by_time: float, usual: float) -> bool:
        """`by_time` is the terminal cost's derivative by the final time, and `usual` a duration."""
        known, duration = self.arc.multiplier, abs(self.arc.duration)
        multiplier = sum(abs(float(known.get(name, 0.0))) for name in ("duration", "final_time"))
        is_active = not duration or multiplier > ACTIVE * (self.hamiltonian_terms + by_time)
        if not (is_active and duration < VANISHED * usual):
            return False
        noise = RELAXATION * usual * self.speeds + ROUNDING * self.magnitudes
        if (self.missed > self.ranges / 2 + noise).any():
            return False
        self.missed[:] = 0.0
        self.ranges = np.maximum(self.ranges, FLOOR * usual * self.speeds)
        self.in_cost += FLOOR * usual * (self.hamiltonian_terms + by_time)
        return True

    def _reach(self, duration: float) -> np.ndarray:
        """T ⟨∂f/∂v⟩ / (1 + T ω): how far a unit of each other input moves each state.

        ω is the largest √|∂f_i/∂x_j · ∂f_j/∂x_i|, which is a lag's bandwidth or a spring's frequency.
        """
        states = self.phase.integrated
        rates = self.effects.jacobian[: len(states)]
        feedback = np.sqrt(rates[:, states] * rates[:, states].T).max(axis=1, keepdims=True)
        reach = duration * rates / (1 + duration * feedback)
        reach[np.arange(len(states)), states] = reach[:, self.phase.width] = 0.0
        return reach

    def measured(
        self, budget: float, parameters: np.ndarray, duration: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The variables' sizes, rounding levels and natural scales.

        `parameters` are the moves that those could have made, and `budget` is what one may cost.
        """
        width, states = self.phase.width, self.phase.integrated
        ranges = np.maximum(self.ranges, self.missed)
        reach, affordable = self._reach(duration), self.effects.affordable(budget)
        rounding = ROUNDING * self.magnitudes
        rounding[:width] += np.spacing(self.scale[:width]) + np.spacing(np.abs(self.offset))
        rounding[states] += reach @ rounding

        could_move = np.minimum(affordable, self.scale)
        could_move[width + 1 :], could_move[states] = parameters, 0.0
        for _ in range(MAX_CHAIN_LENGTH):
            # A variable that moves passes on its own range, so that a loop cannot inflate a floor.
            natural = np.where(ranges < FLOOR * could_move, could_move, ranges)
            could_move[states] = np.minimum((reach * natural).max(axis=1), self.scale[states])
        # A state that nothing drives and that does not move is a constant: it has no size.
        could_move[states] += (
            self.scale[states] * ((could_move == 0) & (ranges <= rounding))[states]
        )
        relaxed = np.zeros(len(ranges))  # a solver may pass a bound a little, which is then undone
        relaxed[:width] = np.isfinite(self.arc.bounds).any(axis=0) * RELAXATION * self.scale[:width]
        self.missed[states] -= rounding[states] + relaxed[states] + reach @ relaxed
        could_move[states] *= (self.missed <= ranges / 2)[states]
        size = np.maximum(np.maximum(ranges, FLOOR * could_move), rounding)
        natural = np.where(ranges < FLOOR * could_move, could_move, size)
        # Where a variable costs next to nothing it may stray far, and that is no scale for the rest.
        natural = np.minimum(natural, np.maximum(self.scale, affordable / FLOOR))
        return size[:width], rounding[:width], natural[:width]


def _add_missed_ends(
    model: Model, scaling: Scaling, phases: list[_PhaseSizes], point: np.ndarray, at_ends: Effects
) -> None:
    """For each end condition that is missed, note the move of the state that would soonest meet it."""
    ends, scales = model.ends, scaling.of_ends()[: model.ends.layout.first_instant]
    values = _finite(ends.function.values(point[None])[0, 1:]).tolist()
    for row, (constraint, value) in enumerate(zip(ends.scalar_constraints, values)):
        miss = max(constraint.lower - value, value - constraint.upper)
        if constraint.lower < constraint.upper:
            miss -= RELAXATION * scaling.end_constraints[row]
        gradient = at_ends.jacobian[1 + row, : len(scales)]
        if miss > ROUNDING * (at_ends.jacobian[1 + row] @ np.abs(point)) and gradient.any():
            is_link = row in ends.continuity_constraints  # which the later phase must follow
            entry = constraint.expression[0][0] if is_link else int((gradient * scales).argmax())
            number, variable = ends.layout.variable_at(entry)
            missed = phases[number].missed
            missed[variable] = max(missed[variable], min(miss / gradient[entry], scales[entry]))


def _at_the_ends(model: Model, scaling: Scaling, point: np.ndarray) -> Effects:
    function, count, scale = model.ends.function, len(model.ends.results), scaling.of_ends()
    jacobian = np.zeros((count, len(point)))
    jacobian[function.jacobian_pattern] = np.abs(_finite(function.jacobian(point[None], scale)[0]))
    return Effects(
        jacobian, jacobian[0], _curvatures(function, point[None], scale, np.eye(1, count))[0]
    )


def _by_instant(model: Model, durations: list[float]) -> np.ndarray:
    """For each free instant, the shortest of the phases that it bounds; zero for a fixed one."""
    timeline = model.timeline
    sizes = np.full(len(timeline.guess), np.inf)
    np.minimum.at(sizes, timeline.starts, durations)
    sizes[1:] = np.minimum(sizes[1:], durations)
    return np.where(timeline.lower < timeline.upper, sizes, 0.0)


@np.errstate(all="ignore")
def solution_sizes(
    model: Model, scaling: Scaling, trajectory: Trajectory, objective: float = 0.0, gap: float = 0.0
) -> SolutionSizes:
    """The sizes of a trajectory that was found with these scales.

    `objective` is its value, and `gap` how far that may be from the optimum.
    """
    arcs, instants, free = trajectory.phases, trajectory.instants, trajectory.free_parameters(model)
    is_free = model.parameters.lower < model.parameters.upper
    applied = np.minimum(np.abs(free), scaling.parameters) * is_free
    phases = [_PhaseSizes(model, scaling, trajectory, k, applied) for k in range(len(arcs))]
    point = EndsLayout.pack([arc.values for arc in arcs], instants, free)
    at_ends = _at_the_ends(model, scaling, point)
    _add_missed_ends(model, scaling, phases, point, at_ends)
    effects, by_time = (
        (*(p.effects for p in phases), at_ends),
        at_ends.gradient[model.ends.layout.first_instant + 1 :],
    )
    usual = np.minimum(scaling.instants[1:], np.ptp(instants))  # for a phase that has vanished
    vanished = tuple(map(_PhaseSizes.has_vanished, phases, by_time, usual))
    moved = replace(
        scaling,
        offsets=[p.middle[: p.phase.width] for p in phases],
        variables=[p.ranges[: p.phase.width] for p in phases],
        instant_offsets=instants,
        instants=_by_instant(model, [abs(arc.duration) for arc in arcs]),
        parameter_offsets=free,
        parameters=applied,
    )
    in_cost = sum(p.in_cost for p in phases) + scaling.least_stake
    in_cost += float(
        at_ends.gradient @ (moves := moved.of_ends()) + SECOND_ORDER * at_ends.curvature @ moves**2
    )
    stake = in_cost + sum(p.in_rates for p in phases)
    # With no costates, nothing shows what a move is worth.
    budget = max(stake, gap) if arcs[0].costate else np.inf

    totals = (sum(e[kind][len(e[kind]) - len(free) :] for e in effects) for kind in (1, 2))
    affordable = Effects(np.empty(0), *totals).affordable(budget)
    parameters = np.minimum(affordable, scaling.parameters) * is_free
    durations = [usual[k] if vanished[k] else abs(arc.duration) for k, arc in enumerate(arcs)]
    sizes, roundings, naturals = zip(
        *(p.measured(budget, parameters, T) for p, T in zip(phases, durations))
    )
    times = _by_instant(model, durations)
    natural = replace(
        moved,
        variables=list(naturals),
        instants=times,
        parameters=np.where(applied < FLOOR * parameters, parameters, np.abs(free)),
    )
    size = replace(
        natural, variables=list(sizes), parameters=np.maximum(applied, FLOOR * parameters)
    )
    rounding = replace(
        moved,
        variables=list(roundings),
        instants=ROUNDING * np.abs(instants),
        parameters=ROUNDING * np.abs(free),
    )
    least = MIN_OBJECTIVE * in_cost  # without the costates, which redundant constraints inflate
    most = MAX_OBJECTIVE * stake if arcs[0].costate else np.inf
    of_objective = max(min(abs(objective), most), least, TINY) if model.has_cost else 1.0
    noise = ROUNDING * abs(objective) + cost_of(model, effects, rounding)
    return SolutionSizes(
        replace(with_constraints(model, durations, effects, size, scaling), objective=of_objective),
        replace(with_constraints(model, durations, effects, rounding), objective=noise),
        scaling,
        natural,
        stake,
        effects,
        vanished,
        durations,
        [p.missed[: p.phase.width] / np.maximum(own, TINY) for p, own in zip(phases, sizes)],
    )


def cost_of(model: Model, effects: tuple[Effects, ...], moves: Scaling) -> float:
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
    if if_flat is not None:
        for row in ends.continuity_constraints:
            (after, _), (before, _), *_ = ends.scalar_constraints[row].expression
            at_ends[row] = min(of_ends[after], of_ends[before])
        path = [np.where(new > 0, new, old) for new, old in zip(path, if_flat.path_constraints)]
        at_ends = np.where(at_ends > 0, at_ends, if_flat.end_constraints)
    return replace(moves, path_constraints=path, end_constraints=at_ends)
