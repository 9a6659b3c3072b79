"""Measure one phase of a solution, for `sizes.py`, which gives the rules and the symbols."""

from typing import NamedTuple

import numpy as np

from frpm.autodiff.functions import PointFunction
from frpm.autodiff.schemes import EPSILON
from frpm.model.given_times import COST, SampleEffects, sample_effects
from frpm.model.model import Model
from frpm.scaling.scales import Scaling
from frpm.solution.fit import points_at
from frpm.solution.grid import Grid
from frpm.solution.radau import quadrature
from frpm.solution.trajectory import Trajectory

FLOOR = 1e-2  # of the move that a variable could have made: the least size that it is given
MAX_CHAIN_LENGTH = 4  # a floor passes along so many states, as from thrust to speed to position
ROUNDING = 50 * EPSILON  # of a magnitude: what a sum of some hundred terms may lose
SLIGHT = 1e-6  # of its scale: a state that travels less may be moved by its rate's rounding alone
LAST_BITS = 8 * EPSILON  # of a variable: a change that makes each term of a rate round afresh
RELAXATION = 2e-10  # of its scale: a solver may pass a limit by this much on purpose
# The weight of second-order terms in the stake. They size a cost whose minimum is zero, but a heavy
# penalty that is not paid must not hide the rest.
SECOND_ORDER = 1e-5
STAKE_OF_A_SAMPLE = 500.0  # at most. With `MIN_OBJECTIVE` it gives ½, the misfit of its noise
VANISHED = 1e-4  # of a usual duration: a free phase that is shorter may have shrunk to nothing ...
ACTIVE = 1e-3  # ... if its limit has a multiplier of this share of the terms that it balances
DIFFERENCED_NODES = 8  # of a phase, at which derivatives are sampled if they are not exact


class Effects(NamedTuple):
    """How strongly each input of a function acts, as mean magnitudes."""

    jacobian: np.ndarray  # by result and input
    gradient: np.ndarray  # of the function's part in the Lagrangian, by input
    curvature: np.ndarray  # that part's second derivative by each input
    sampled: np.ndarray | None = None  # through terms at given times, by the ends' result and input

    def changes(self, moves: np.ndarray) -> np.ndarray:
        """The most that each result changes when one input makes its move."""
        return (self.jacobian * moves).max(axis=1, initial=0.0)

    def cost(self, moves: np.ndarray) -> float:
        """What the Lagrangian changes by when each input makes its move."""
        return float(self.gradient @ moves + self.curvature @ moves**2 / 2)


def affordable(gradient: np.ndarray, curvature: np.ndarray, budget: float) -> np.ndarray:
    """The move d with gradient·d + curvature·d²/2 = budget; infinite if that says nothing."""
    if not 0 < budget < np.inf:
        return np.full(len(gradient), np.inf)
    return 2 * budget / (gradient + np.sqrt(gradient**2 + 2 * curvature * budget))


def finite(values: np.ndarray) -> np.ndarray:
    """The values, with zero for each that is not finite."""
    is_finite = np.isfinite(values)
    if np.count_nonzero(is_finite) == values.size:  # quicker than `all` on small arrays
        return values
    return np.where(is_finite, values, 0.0)


def evenly_spread(grid: Grid, count: int) -> np.ndarray:
    """The numbers, among the grid's nodes, of so many that are spread evenly in time."""
    return np.cumsum(quadrature(grid)).searchsorted((np.arange(count) + 0.5) / count)


def curvatures(
    function: PointFunction, points: np.ndarray, scale: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The magnitudes of the diagonal of the Hessian of Σ weight·result, by point and input."""
    first, second = function.hessian_pattern
    diagonal, on_diagonal = np.zeros(points.shape), first == second
    if on_diagonal.any():
        diagonal[:, first[on_diagonal]] = function.hessian(points, scale, weights)[:, on_diagonal]
    return np.abs(finite(diagonal))


def hamiltonian_weights(model: Model, trajectory: Trajectory, number: int) -> np.ndarray:
    """The weight in H of each of a phase's results, by point: λ, ±1 for L, and the integrands'."""
    phase, arc = model.phases[number], trajectory.phases[number]
    weights, cost = np.zeros((len(arc.values), len(phase.results))), len(phase.rates)
    weights[:, cost] = model.sign
    if arc.costate:
        weights[:, :cost] = finite(np.column_stack(list(arc.costate.values())))
        for component, row in model.ends.integral_terms[number]:
            constraint = model.ends.scalar_constraints[row]
            home = constraint.quantity.phase  # the last, if a phase was cut at its switches
            owner = trajectory if home is None else trajectory.phases[home]
            if (known := owner.multiplier.get(constraint.quantity.name)) is not None:
                weights[:, cost + 1 + component] = np.ravel(known)[constraint.component]
    return weights


class VariableSizes(NamedTuple):
    """By variable of a phase. `SolutionSizes` describes the fields."""

    size: np.ndarray
    rounding: np.ndarray
    natural: np.ndarray
    missed: np.ndarray


class _Nodes(NamedTuple):
    """Some nodes of a phase: their indices, quadrature weights, points, and weights in H."""

    indices: np.ndarray
    shares: np.ndarray
    points: np.ndarray
    weights: np.ndarray

    def thinned(self, count: int) -> "_Nodes":
        if len(self.indices) <= count:
            return self
        firsts = np.linspace(0, len(self.indices), count + 1).astype(int)
        kept, shares = (firsts[1:] + firsts[:-1]) // 2, np.add.reduceat(self.shares, firsts[:-1])
        return _Nodes(self.indices[kept], shares, self.points[kept], self.weights[kept])


class PhaseSizes:
    """What one phase shows of its sizes. Arrays are by input: the variables, t, then p.

    Attributes:
        middle, ranges: Of each input along the phase. A parameter's range is the move it is given.
        missed: The move of each state that its rate or an end condition asks for, and is not made.
        effects: Those of the inputs on the phase's functions.
        in_cost, in_rates: The phase's parts of the stake: in the cost's own terms, and in λ·f.
    """

    def __init__(
        self, model: Model, scaling: Scaling, trajectory: Trajectory, number: int, moves: np.ndarray
    ) -> None:
        """`moves` are those of the parameters."""
        self._phase, self._arc = phase, arc = model.phases[number], trajectory.phases[number]
        self._scale, self._offset = scaling.of_point(model, number), scaling.offsets[number]
        grid, states, cost = arc.grid, phase.integrated, len(phase.rates)
        points = trajectory.points(model, number, finite(arc.values), grid.fractions)
        high, low = points.max(axis=0), points.min(axis=0)
        self.middle, self.ranges = (high + low) / 2, high - low
        self.ranges[phase.width], self.ranges[phase.width + 1 :] = 0.0, moves
        self._magnitudes = np.maximum(high, -low)

        weights = hamiltonian_weights(model, trajectory, number)[grid.nodes]
        indices = np.arange(len(points))[grid.nodes]
        self._nodes = nodes = _Nodes(indices, quadrature(grid), points[grid.nodes], weights)
        values = finite(phase.function.values(nodes.points))
        means, travel = nodes.shares @ np.abs(values), arc.duration * nodes.shares @ values
        self.missed, self._speeds = np.zeros((2, len(self.ranges)))
        self.missed[states] = np.abs(points[-1, states] - points[0, states] - travel[:cost])
        self._speeds[states] = means[:cost]
        self._hamiltonian_terms = float(nodes.shares @ np.abs(values * weights).sum(axis=1))
        self.in_cost = abs(arc.duration) * float(means[cost]) * model.timeline.is_free(number)
        is_exact = model.scheme_in_use == "dual"
        self._differentiate(nodes if is_exact else nodes.thinned(DIFFERENCED_NODES))
        if terms := model.ends.sample_terms[number]:
            at_samples = [points_at(model, trajectory, number, each) for each in terms]
            count = sum(len(each.samples) for each in terms if each.sampled.is_measurement)
            self._add(
                sample_effects(terms, at_samples, self._scale, len(model.ends.results)), count
            )
        if phase.may_read_time and phase.may_jump:  # ∫ |∂H/∂t| dt misses the jumps in time
            variation = np.abs(np.diff((values * weights).sum(axis=1))).sum()
            self.effects.gradient[phase.width] = max(self.effects.gradient[phase.width], variation)

    def _differentiate(self, nodes: _Nodes) -> None:
        """Set the effects, and add the terms of the stake that need derivatives.

        Those are Σ_v ∫ |weight · ∂F/∂v| move_v dt: for F = L over all inputs v, and for F = f over
        the inputs that are no states.
        """
        phase, (_, shares, points, weights) = self._phase, nodes
        (results, inputs), cost = phase.function.jacobian_pattern, len(phase.rates)
        entries = finite(phase.function.jacobian(points, self._scale))
        terms, durations = entries * weights[:, results], abs(self._arc.duration) * shares
        gradient = durations @ np.abs(terms @ (inputs[:, None] == np.arange(points.shape[1])))
        gradient[phase.integrated] += shares @ np.abs(weights[:, :cost])
        curvature = curvatures(phase.function, points, self._scale, weights)
        self.effects = Effects(self._mean_jacobian(nodes, entries), gradient, durations @ curvature)

        # A state moves from its mean, and a control also by being applied at all. Neither moves by
        # more than its value, since a term such as log u is only steep close to zero.
        moves = np.abs(points - shares @ points)
        moves[:, phase.algebraic] = np.maximum(moves, self._scale)[:, phase.algebraic]
        moves = np.minimum(moves, np.abs(points))
        moves[:, phase.width :] = self.ranges[phase.width :]
        changes = durations @ (np.abs(terms) * moves[:, inputs])
        is_chosen = (inputs[:, None] != phase.integrated).all(axis=1)
        self.in_rates = float(changes[(results != cost) & is_chosen].sum())
        self.in_cost += float(changes[results == cost].sum())
        self.in_cost += SECOND_ORDER * float(durations @ (curvature * moves**2).sum(axis=1))

    def _add(self, sampled: SampleEffects, count: int) -> None:
        """Add the terms at given times to the effects, and `count` measured values to the stake."""
        jacobian, gradient, curvature, _ = self.effects
        gradient, curvature = gradient + sampled.jacobian[COST], curvature + sampled.curvature
        self.effects = Effects(jacobian, gradient, curvature, sampled.jacobian)
        moves = self.ranges / 4  # about the mean distance from the middle
        worth = sampled.jacobian[COST] @ moves + SECOND_ORDER * sampled.curvature @ moves**2
        # Precise data make that huge, yet an error matters once it shows beside their noise.
        self.in_cost += min(worth, STAKE_OF_A_SAMPLE * count)

    def _mean_jacobian(self, nodes: _Nodes, entries: np.ndarray) -> np.ndarray:
        """⟨∂F/∂v⟩. An obstacle's mean is weighted by its multiplier, for most of it is far away."""
        phase, magnitudes = self._phase, np.abs(entries)
        results, inputs = phase.function.jacobian_pattern
        means = nodes.shares @ magnitudes
        for k in phase.state_constraints if self._arc.density else ():
            constraint, own = phase.path_constraints[k], results == phase.first_path_result + k
            density = self._arc.density[constraint.quantity.name]
            density = density.reshape(len(density), -1)[nodes.indices, constraint.component]
            nearness = nodes.shares * np.abs(finite(density))
            if (weighted := nearness @ magnitudes[:, own]).any():
                means[own] = weighted / nearness.sum()
        jacobian = np.zeros((len(phase.results), len(self._scale)))
        jacobian[results, inputs] = means
        return jacobian

    def has_vanished(self, by_time: float, usual: float) -> bool:
        """Whether the duration rests on a limit of zero, and no state moves or is asked to.

        `by_time` is the terminal cost's derivative by the final time, and `usual` a duration.
        """
        known, duration = self._arc.multiplier, abs(self._arc.duration)
        states = self._phase.integrated
        if not duration < VANISHED * usual or (self.ranges > self._scale / 2)[states].any():
            return False
        multiplier = sum(abs(float(known.get(name, 0.0))) for name in ("duration", "final_time"))
        solved_to = np.maximum(usual * self._speeds, np.minimum(self._scale, self._magnitudes))
        noise = RELAXATION * solved_to + ROUNDING * self._magnitudes
        is_active = not duration or multiplier > ACTIVE * (self._hamiltonian_terms + by_time)
        return is_active and bool((self.missed <= self.ranges / 2 + noise).all())

    def assume_duration(self, by_time: float, usual: float) -> None:
        """For a phase that has vanished: count what it could have done in a usual duration."""
        self.missed[:] = 0.0
        self.ranges = np.maximum(self.ranges, FLOOR * usual * self._speeds)
        self.in_cost += FLOOR * usual * (self._hamiltonian_terms + by_time)

    def _reach(self, duration: float) -> np.ndarray:
        """T ⟨∂f/∂v⟩ / (1 + T ω): how far a unit of each other input moves each state.

        ω is the largest √|∂f_i/∂x_j · ∂f_j/∂x_i|: a lag's bandwidth, or a spring's frequency.
        """
        states = self._phase.integrated
        rates = self.effects.jacobian[: len(states)]
        feedback = np.sqrt(rates[:, states] * rates[:, states].T).max(axis=1, keepdims=True)
        reach = duration * rates / (1 + duration * feedback)
        reach[np.arange(len(states)), states] = reach[:, self._phase.width] = 0.0
        return reach

    def variables(self, budget: float, parameters: np.ndarray, duration: float) -> VariableSizes:
        """`budget` is what a move may cost, and `parameters` the moves those could have made."""
        reach, ranges = self._reach(duration), np.maximum(self.ranges, self.missed)
        rounding = self._rounding(reach)
        missed = self._missed_beyond_noise(reach, rounding)
        by_cost = affordable(self.effects.gradient, self.effects.curvature, budget)
        could_move = self._possible_moves(by_cost, parameters, reach, ranges)
        is_constant = (could_move == 0) & (ranges <= rounding)  # so it shows no size of its own
        could_move = np.where(is_constant, self._scale, could_move) * (missed <= ranges / 2)

        size = np.maximum(np.maximum(ranges, FLOOR * could_move), rounding)
        natural = np.where(ranges < FLOOR * could_move, could_move, size)
        # A variable may stray far where it costs next to nothing. That is no scale for the rest.
        natural = np.minimum(natural, np.maximum(self._scale, by_cost / FLOOR))
        width = self._phase.width
        return VariableSizes(*(v[:width] for v in (size, rounding, natural, missed / size)))

    def _rounding(self, reach: np.ndarray) -> np.ndarray:
        """Each input's rounding level: of its value, of its scaled form, and of a state's rate.

        A state that nothing moves, such as the spin of a symmetric body, has no size but its scale.
        So all that the solver's arithmetic leaves in it counts as rounding.
        """
        width, states = self._phase.width, self._phase.integrated
        rounding, scaled_form = ROUNDING * self._magnitudes, np.zeros(len(self._scale))
        scaled_form[:width] = np.spacing(self._scale[:width]) + np.spacing(np.abs(self._offset))
        duration, speeds = abs(self._arc.duration), self._speeds[states]
        is_slight = (speeds > 0) & (duration * speeds < SLIGHT * self._scale[states])
        noise = self._cancellation() * is_slight if is_slight.any() else 0.0
        is_inert = (speeds <= noise) & ~self.effects.jacobian[: len(states)].any(axis=1)
        scaled_form[states[is_inert]] *= ROUNDING / EPSILON
        # One that follows its rate is held to that motion, however far too large its scale is.
        moving = states[(speeds > noise) & (duration * speeds > self.ranges[states] / 2)]
        scaled_form[moving] = np.spacing(np.abs(self._offset[moving]))
        rounding += scaled_form
        rounding[states] += reach @ rounding + duration * noise
        for _ in range(MAX_CHAIN_LENGTH):  # a control's rounding reaches a position by its speed
            passed_on = np.minimum((reach * rounding).max(axis=1), np.spacing(self._scale[states]))
            rounding[states] = np.maximum(rounding[states], passed_on)
        return rounding

    def _cancellation(self) -> np.ndarray:
        """The noise of each rate, whose terms may cancel: its change with the variables' last bits.

        The lesser change of two opposite ones is taken, since one of them may cross a jump.
        """
        nodes, function, rates = self._nodes, self._phase.function, len(self._phase.rates)
        change = LAST_BITS * nodes.points * np.sin(np.arange(1, len(self._scale) + 1))
        change[:, self._phase.width :] = 0.0
        try:
            here, ahead, behind = (function.values(nodes.points + k * change) for k in (0, 1, -1))
        except Exception:  # the model may refuse a point just beyond a bound
            return np.zeros(rates)
        least = finite(np.minimum(np.abs(ahead - here), np.abs(behind - here)))
        return ROUNDING / EPSILON * nodes.shares @ least[:, :rates]

    def _missed_beyond_noise(self, reach: np.ndarray, rounding: np.ndarray) -> np.ndarray:
        """`missed`, less what rounding and the solver's relaxation of the bounds explain."""
        width, relaxed = self._phase.width, np.zeros(len(self._scale))
        is_bounded = np.isfinite(self._arc.bounds).any(axis=0)
        relaxed[:width] = is_bounded * RELAXATION * self._scale[:width]
        missed = self.missed - rounding - relaxed
        missed[self._phase.integrated] -= reach @ relaxed
        return missed

    def _possible_moves(
        self, by_cost: np.ndarray, parameters: np.ndarray, reach: np.ndarray, ranges: np.ndarray
    ) -> np.ndarray:
        """The moves that could have been made: a control's by its cost, a state's by its inputs."""
        states, moves = self._phase.integrated, np.minimum(by_cost, self._scale)
        moves[self._phase.width + 1 :], moves[states] = parameters, 0.0
        for _ in range(MAX_CHAIN_LENGTH):
            # A variable that moves passes on its own range, so that a loop cannot inflate a floor.
            passed_on = np.where(ranges < FLOOR * moves, moves, ranges)
            moves[states] = np.minimum((reach * passed_on).max(axis=1), self._scale[states])
        return moves
