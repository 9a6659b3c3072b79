"""Two tests of optimality that the KKT conditions do not make: Pontryagin's, on H = L + λ·f.

**The minimum principle.** The optimal control minimizes H over all admissible controls, where a
solver only makes it stationary. So other controls are sampled at the nodes, and

    gain = ∫ (H(u*) − min over the samples of H(u)) dt

is what the objective would gain by them, to first order. A sample is first moved onto the path
constraints that controls enter, such as a unit norm. The principle also holds in a phase that has
shrunk to nothing, whose controls the NLP leaves arbitrary: its guessed duration is used there.

A control that an end condition reads is *tied*: its polynomial must bend to meet that condition,
whereas the optimal control would jump there. The gain in that segment is an error of the mesh,
which no restart can collect.

If H does not depend on a control at all, as where all the costates vanish, the principle says
nothing of it. Only a restart from another value can then show whether the point is a minimum. A
control on which H depends but little is also tried far beyond the samples (`finite_steps.py`).

**The Hamiltonian.** H is constant in a phase whose model does not read the time. The KKT conditions
fix only its mean, which is the transversality condition of a free end.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from frpm.model.angles import full_turn
from frpm.model.ends_model import END, START
from frpm.model.model import Model
from frpm.model.sizes import IDLE_BOUNDS_RATIO
from frpm.solution.finite_steps import BLIND, falls, step_to_take, steps_from
from frpm.solution.phase_sizes import ROUNDING, evenly_spread, finite, hamiltonian_weights
from frpm.solution.radau import quadrature
from frpm.solution.sizes import SolutionSizes
from frpm.solution.trajectory import PhaseTrajectory, Trajectory

SAMPLES = 24  # of the controls at each node. Each node has others, so together they are dense
SCREENED_NODES = 16  # of a phase are tried first; a gain among them has all the nodes tried
UNTRACED_NODES = 8  # in place of that, where each sample is a call of the user's function
SCREENED_JUMPS = 4  # in the controls and in H, beside which the nodes are among the first too
JUMP = 0.25  # of its range: a quantity that changes by more from node to node jumps
REACH = 4.0  # times its magnitude or scale: how far a control with no bounds is sampled
NEAR = 4  # one sample in so many is drawn in toward the solution, to this share of its distance:
NEARNESS = 0.1
NEARLY = 0.8  # of the best gain: a sample that gains this much does nearly as well
PROJECTIONS = 6  # Gauss-Newton steps that move a sample onto the path constraints
ADMISSIBLE = 1e-7  # of a constraint's size: a sample that violates it by more is not used
NEGLIGIBLE = 1e-7  # of the objective: a gain or a loss below this is the solver's noise
NEARLY_A_TURN = 0.99  # of a whole one, as between the bounds ±3.14
_GOLDEN = (np.sqrt(5) - 1) / 2


class BetterControls(NamedTuple):
    """What the minimum principle finds in one phase. The gains are in the objective's unit."""

    values: np.ndarray  # the phase's variables at its points, with the best controls
    gain: float = 0.0
    prospect: float = 0.0  # what a restart from them may gain: infinite if H cannot tell
    control: int = 0  # the variable that changes most
    time: float = 0.0  # where the gain is largest
    tied_loss: float = 0.0  # the gain where the controls are tied, which is no part of `gain`
    is_concave: bool = False  # whether H is so in that control there, which rewards chatter


@np.errstate(all="ignore")
def better_controls(
    model: Model,
    sizes: SolutionSizes,
    trajectory: Trajectory,
    number: int,
    damped: frozenset[int] = frozenset(),
) -> BetterControls:
    """Apply the minimum principle to one phase.

    The NLP has a cost on the variables in `damped`, which balances a slope of H in them. So what
    that slope would gain does not count.
    """
    phase, arc = model.phases[number], trajectory.phases[number]
    last_control = phase.states.size + phase.controls.size  # H is linear in the rates after it
    varied = [j for j in phase.algebraic if j < last_control and phase.lower[j] < phase.upper[j]]
    controls = np.array(varied, dtype=int)
    duration, vanished = sizes.durations[number], sizes.vanished[number]
    if not (len(controls) and duration and arc.costate and model.has_cost):
        return BetterControls(arc.values)
    sampler = _Sampler(model, sizes, trajectory, number, controls, damped)
    shares, noise = quadrature(arc.grid), NEGLIGIBLE * sizes.size.objective
    count = SCREENED_NODES if phase.traced.is_traced(phase.results) else UNTRACED_NODES
    tied = _tied_nodes(model, arc, number)
    nodes = np.union1d(evenly_spread(arc.grid, count), sampler.beside_jumps())
    nodes = np.union1d(nodes, tied[[0, -1]]) if len(tied) else nodes
    screened, gains, spreads = sampler.best(nodes)
    spreads = np.where(sampler.is_constrained | sampler.is_damped, np.inf, duration * spreads)
    flat, weak = spreads <= noise, spreads <= BLIND * sizes.size.objective
    if duration * gains.mean() <= noise and not weak.any():
        return BetterControls(arc.values)

    best, gains, _ = sampler.best(np.arange(arc.grid.node_count), screened[gains.argmax()])
    tied_loss = 0.0 if vanished else duration * float(shares[tied] @ gains[tied])
    best[tied], gains[tied] = arc.values[arc.grid.nodes][tied][:, controls], 0.0
    values, gain = arc.values.copy(), duration * float(shares @ gains)
    changes = np.abs(best - values[arc.grid.nodes][:, controls]) / sampler.widths
    most, time = int((gains @ changes).argmax()), arc.point_times()[arc.grid.nodes]
    prospect = np.inf if flat.any() else gain
    best[:, flat] = (sampler.lower + _GOLDEN**0.5 * sampler.widths)[flat]
    for j in np.flatnonzero(weak).tolist():
        stepped, by_the_step = sampler.finite_step(j, sizes.size.objective / duration)
        best[:, j] = np.where(duration * by_the_step > noise, stepped, best[:, j])
        prospect = max(prospect, duration * float(shares @ by_the_step))
    values[arc.grid.nodes, controls] = best
    node = int(gains.argmax())
    where = controls[most], float(time[node])
    return BetterControls(
        values,
        0.0 if vanished else gain,
        prospect,
        *where,
        tied_loss,
        sampler.is_concave(node, most),
    )


def _tied_nodes(model: Model, arc: PhaseTrajectory, number: int) -> np.ndarray:
    """Those of the first or the last segment, if a condition at that end reads a control."""
    segments, is_read = arc.grid.segment_of_node, model.end_facts[number].read
    at_start, at_end = (is_read[end][model.phases[number].algebraic].any() for end in (START, END))
    return np.flatnonzero((segments == 0) & at_start | (segments == segments[-1]) & at_end)


@lru_cache(maxsize=16)
def _places(nodes: int, controls: int) -> np.ndarray:
    """Uniform samples of a little more than the unit box, clipped so that some lie on its faces."""
    shape = nodes, controls + SAMPLES, controls
    return np.clip(np.random.default_rng(0).uniform(-0.1, 1.1, shape), 0.0, 1.0)


class _Sampler:
    """Evaluates H at samples of one phase's controls. Its arrays have a row for each node."""

    def __init__(
        self,
        model: Model,
        sizes: SolutionSizes,
        trajectory: Trajectory,
        number: int,
        controls: np.ndarray,
        damped: frozenset[int],
    ) -> None:
        self.is_damped = np.array([j in damped for j in controls])
        self._phase, arc = model.phases[number], trajectory.phases[number]
        phase, nodes, self._controls = self._phase, arc.grid.nodes, controls
        self._points = trajectory.points(
            model, number, arc.values[nodes], arc.grid.fractions[nodes]
        )
        direction = np.sign(sizes.signed_duration(model, trajectory, number))
        self._weights = direction * hamiltonian_weights(model, trajectory, number)[nodes]
        self._scale = sizes.solver.of_point(model, number)

        solved = self._points[:, controls]
        declared = np.fmax(model.sizes.variables[number], self._scale[: phase.width])[controls]
        reach = REACH * np.maximum(np.abs(solved).max(axis=0), declared)
        self._bounds = lower, upper = tuple(bound[controls] for bound in arc.bounds)
        reach[upper - lower < IDLE_BOUNDS_RATIO * reach] = np.inf
        self.lower = np.maximum(lower, solved.min(axis=0) - reach)
        self.widths = np.minimum(upper, solved.max(axis=0) + reach) - self.lower

        mixed = [
            k
            for k, constraint in enumerate(phase.path_constraints)
            if constraint.is_limited and k not in phase.state_constraints
        ]
        constraints = [phase.path_constraints[k] for k in mixed]
        self._mixed = [phase.first_path_result + k for k in mixed]  # among the phase's results
        # A control that a constraint reads has a part to play, even if H does not read it.
        reads = [j for c in constraints for j in phase.traced.reads(c.expression)]
        self.is_constrained = (controls[:, None] == np.array(reads)).any(axis=1)
        self._limits = np.array([[c.lower, c.upper] for c in constraints]).reshape(-1, 2).T
        self._allowed = ADMISSIBLE * sizes.solver.path_constraints[number][mixed]

    def best(
        self, nodes: np.ndarray, shared: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best controls at these nodes, and how much lower H is for them.

        The third result is the mean change in H when each control alone is varied. Controls that
        are `shared` are preferred wherever they do nearly as well, so that an angle does not come
        out with other whole turns at each node.
        """
        controls, solved, weights = self._controls, self._points[nodes], self._weights[nodes]
        gradient = self._gradient(solved, weights)
        stepped = self._newton_step(solved, weights, gradient)
        samples = np.hstack([self._spread(nodes), stepped[:, None]])
        if shared is not None:
            samples = np.hstack([samples, np.tile(shared, (len(nodes), 1, 1))])
        points = np.repeat(solved, samples.shape[1], axis=0)
        points[:, controls] = samples.reshape(-1, len(controls))
        terms = self._values(solved) * weights
        here = np.repeat(terms.sum(axis=1), samples.shape[1])
        weights = np.repeat(weights, samples.shape[1], axis=0)
        results = self._values(points)
        gains = here - np.einsum("ij,ij->i", results, weights)
        alone = np.abs(gains.reshape(len(nodes), -1)[:, : len(controls)]).mean(axis=0)
        if self._mixed:
            # Within an inequality, a sample that gains nothing is not worth moving.
            is_worth = (gains > 0) | (self._limits[0] == self._limits[1]).any()
            moved = np.flatnonzero(is_worth & ~self._is_admissible(results))
            points[moved] = self._projected(points[moved])
            results = self._values(points[moved])
            gain = here[moved] - np.einsum("ij,ij->i", results, weights[moved])
            gains[moved] = np.where(self._is_admissible(results), gain, 0.0)
        gains = finite(gains).reshape(len(nodes), -1)
        if self.is_damped.any():
            moves = points[:, controls].reshape(samples.shape) - solved[:, None, controls]
            gains -= np.maximum(-moves * (gradient * self.is_damped)[:, None], 0.0).sum(axis=2)
        chosen, rounding = gains.argmax(axis=1), ROUNDING * np.abs(terms).sum(axis=1)
        if shared is not None:
            chosen[gains[:, -1] >= NEARLY * gains.max(axis=1)] = samples.shape[1] - 1
        gain = np.fmax(gains.max(axis=1) - rounding, 0.0)
        best = points[np.arange(len(nodes)) * samples.shape[1] + chosen]
        return np.where(gain[:, None] > 0, best, solved)[:, controls], gain, alone

    def beside_jumps(self) -> np.ndarray:
        """The nodes on both sides of the largest jumps in the controls, and of those in H.

        However brief a stretch in another local minimum of H is, it begins or ends with both.
        """
        hamiltonian = np.einsum("ij,ij->i", self._values(self._points), self._weights)
        before = []
        for values in (self._points[:, self._controls], hamiltonian[:, None]):
            steps = finite(np.abs(np.diff(values, axis=0)) / np.ptp(values, axis=0)).max(axis=1)
            largest = np.argsort(-steps)[:SCREENED_JUMPS]
            before.append(largest[steps[largest] > JUMP])
        return (np.concatenate(before)[:, None] + [0, 1]).ravel()

    def finite_step(self, j: int, objective_size: float) -> tuple[np.ndarray, np.ndarray]:
        """One control after its step, and the fall in H. `objective_size` is per unit of time."""
        control, points, (lower, upper) = self._controls[j], self._points, self._bounds
        values = steps_from(points[:, control], self._scale[control], lower[j], upper[j])
        moved = np.repeat(points, values.shape[1], axis=0)
        moved[:, control] = values.ravel()
        after = self._values(moved).reshape(*values.shape, -1)
        gains = falls(self._values(points)[:, None], after, self._weights[:, None])
        taken = np.arange(len(points)), step_to_take(gains, objective_size)
        return values[taken], np.maximum(gains[taken], 0.0)

    def _spread(self, nodes: np.ndarray) -> np.ndarray:
        """Samples by node, sample and control: each control alone, and then all together."""
        count, solved = len(self._controls), self._points[nodes][:, self._controls]
        places = _places(len(nodes), count)
        samples = self.lower + places * self.widths
        samples[:, count::NEAR] += (1 - NEARNESS) * (solved[:, None] - samples[:, count::NEAR])
        samples[:, :count] = np.where(np.eye(count), samples[:, :count], solved[:, None])
        return samples

    def _gradient(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """H_u, by node and control."""
        results, inputs = (function := self._phase.function).jacobian_pattern
        entries = function.jacobian(points, self._scale) * weights[:, results]
        return finite(entries) @ (inputs[:, None] == self._controls)

    def _newton_step(
        self, points: np.ndarray, weights: np.ndarray, gradient: np.ndarray
    ) -> np.ndarray:
        """u − H_u / H_uu for each control in which H is convex. It does not depend on a scale.

        An angle that passes one bound comes round from the other, if they are a whole turn apart.
        """
        curvature, (lower, upper) = self._curvature(points, weights), self._bounds
        stepped = points[:, self._controls] - np.where(curvature > 0, gradient / curvature, 0.0)
        sides = (stepped > upper).astype(int) - (stepped < lower)
        for j in np.flatnonzero(sides.any(axis=0) & (upper - lower > NEARLY_A_TURN * 2 * np.pi)):
            turn = full_turn(self._phase, self._controls[j])
            if turn and upper[j] - lower[j] > NEARLY_A_TURN * turn:
                stepped[:, j] -= turn * sides[:, j]
        return np.clip(stepped, lower, upper)

    def _curvature(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The diagonal of H_uu, by node and control."""
        function, controls = self._phase.function, self._controls
        first, second = function.hessian_pattern
        hessian = finite(function.hessian(points, self._scale, weights))
        return hessian @ ((first[:, None] == controls) & (second[:, None] == controls))

    def is_concave(self, node: int, j: int) -> bool:
        """Whether H is concave in control j at this node, and that control has two bounds."""
        curvature = self._curvature(self._points[[node]], self._weights[[node]])[0, j]
        return bool(curvature < 0 and np.isfinite(self._bounds[1][j] - self._bounds[0][j]))

    def _values(self, points: np.ndarray) -> np.ndarray:
        """The phase's results. A model may refuse a control, which is then not admissible."""
        try:
            return self._phase.function.values(points)
        except Exception:
            return self._phase.traced.evaluator(self._phase.results, nearby=True)(points)

    def _violations(self, results: np.ndarray) -> np.ndarray:
        """Those of the constraints that controls enter, from the phase's results."""
        values, (lower, upper) = results[:, self._mixed], self._limits
        return values - np.minimum(np.maximum(values, lower), upper)

    def _is_admissible(self, results: np.ndarray) -> np.ndarray:
        return (np.abs(self._violations(results)) <= self._allowed).all(axis=1)

    def _projected(self, points: np.ndarray) -> np.ndarray:
        """The points, with their controls moved toward the constraints that they violate.

        Each constraint in turn takes its least step, as in Kaczmarz's method.
        """
        function, controls, (lower, upper) = self._phase.function, self._controls, self._bounds
        results, inputs = function.jacobian_pattern
        # By constraint: its entries of the Jacobian, and their map to the controls in their widths.
        owns = [np.flatnonzero(results == result) for result in self._mixed]
        to_controls = [(inputs[own, None] == controls) * self.widths for own in owns]
        outside = np.arange(len(points))
        for _ in range(PROJECTIONS if len(points) else 0):
            violations = self._violations(self._values(points[outside]))
            is_outside = (np.abs(violations) > self._allowed).any(axis=1)
            outside, violations = outside[is_outside], violations[is_outside]
            if not len(outside):
                break
            moving = points[outside]
            try:
                entries = function.jacobian(moving, self._scale)
            except Exception:  # as in `_values`
                break
            step = np.zeros((len(outside), len(controls)))
            for own, to_control, violation in zip(owns, to_controls, violations.T):
                normal = entries[:, own] @ to_control
                left = (violation + np.einsum("ij,ij->i", normal, step)) * (violation != 0)
                step -= finite((left / np.einsum("ij,ij->i", normal, normal))[:, None] * normal)
            moved = moving[:, controls] + step * self.widths
            points[outside[:, None], controls] = np.minimum(np.maximum(moved, lower), upper)
        return points


def restart_from(
    model: Model,
    sizes: SolutionSizes,
    trajectory: Trajectory,
    found: list[BetterControls],
    revives_all: bool,
) -> Trajectory:
    """A start for another solve, with these controls.

    A vanished phase gets its time back if its controls may gain, or with `revives_all`.
    """
    arcs: list[PhaseTrajectory] = []
    for number, (arc, better) in enumerate(zip(trajectory.phases, found)):
        by_name, duration = arc.layout.split(better.values), arc.duration
        if better.prospect or revives_all:
            duration = sizes.signed_duration(model, trajectory, number)
        span = arc.span[0], arc.span[0] + duration  # `as_guess` moves the later phases along
        arcs.append(replace(arc, span=span, control={n: by_name[n] for n in arc.control}))
    return replace(trajectory, phases=tuple(arcs), barrier=None)


@np.errstate(all="ignore")
def hamiltonian_variation(
    model: Model, sizes: SolutionSizes, trajectory: Trajectory, numbers: list[int]
) -> float:
    """∫ |H − its median| dt over those of these phases that do not read the time.

    It is relative to the stake (`sizes.py`), and NaN if there is no such phase.
    """
    variations = []
    for phase, arc in zip(model.phases, trajectory.phases):
        if phase.number in numbers and arc.costate and model.has_cost and not phase.may_read_time:
            nodes = arc.grid.nodes
            points = trajectory.points(
                model, phase.number, arc.values[nodes], arc.grid.fractions[nodes]
            )
            weights = hamiltonian_weights(model, trajectory, phase.number)[nodes]
            hamiltonian = (phase.function.values(points) * weights).sum(axis=1)
            median = np.sort(hamiltonian)[len(hamiltonian) // 2]
            deviations = np.abs(hamiltonian - median)
            variations.append(abs(arc.duration) * float(quadrature(arc.grid) @ deviations))
    if not variations:
        return np.nan
    variation = max(sum(variations) - sizes.rounding.objective, 0.0)
    return variation / max(sizes.stake, sizes.size.objective)
