"""The error between the nodes, where collocation imposes nothing.

The polynomials x(t) and u(t) leave the residual r(t) = ẋ(t) − f(t, x(t), u(t)), which is zero at
the nodes. Since ẋ interpolates f at the nodes, r is f's interpolant less f itself. For a segment
that starts at t_a, with the costates λ:

    a state's error        e(t) = ∫ from t_a to t of r dt,   relative to the state's size;
    the objective's error  δJ = Σ_segments ∫ λ·r dt,         relative to the objective.

The first is how far the state is from where its own dynamics would take it. The second is a
dual-weighted residual: the first-order change in the optimum if the dynamics were f + r. It exposes
a false optimum that the states' errors let through. A running cost or an integrand counts as one
more state, whose costate is 1 or its constraint's multiplier. The integrals use three Gauss points
in each gap between nodes, and bounds and path constraints are checked at the same points. `scan`
finds where a gap must be cut into parts for those points to miss nothing. All sizes are the
solution's own (`sizes.py`).

The costates jump at a measurement, which their polynomials cannot show. So each sample s adds
∂J/∂x_s · e(t_s) to δJ.

A stiff state, which decays at the rate κ, forgets its residual within the time 1/κ. So what a gap
of length Δt adds to its error is divided by 1 + κΔt.

`timing.py` adds what the objective loses by a misplaced switch or junction.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from frpm.integration.events import MARGIN, find_time_events, model_time_events
from frpm.model.given_times import SampleTerms
from frpm.model.model import Model
from frpm.model.phase_model import PhaseModel
from frpm.model.units import instant
from frpm.scaling.scales import STIFF
from frpm.solution.excursions import Excursion, LimitCheck
from frpm.solution.features import NO_FEATURES, Features, hidden_peaks, narrow_features
from frpm.solution.fit import points_at
from frpm.solution.grid import GAUSS_WEIGHTS, Grid, gauss_points
from frpm.solution.phase_sizes import FLOOR, finite, hamiltonian_weights
from frpm.solution.radau import quadrature
from frpm.solution.sizes import SolutionSizes, relative
from frpm.solution.timing import constant_piece_losses, junction_losses, switch_losses
from frpm.solution.trajectory import PhaseTrajectory, Trajectory

UNTRACED_PARTS = 256  # more gaps in a phase whose model is not traced, and can only be sampled
SAME_EVENT = 1e-8  # of a phase: a feature this near a time event is that event
ON_A_LIMIT = 1e-3  # of its size: a quantity this near to its limit may be at a junction
NARROW = 0.25  # of a gap: a stretch this short that holds a segment's error needs a segment itself
NEGLIGIBLE = 1e-3  # of the largest error in a segment: the edge of such a stretch


class Place(NamedTuple):
    """A quantity and a time: in words, and as a `Finding` holds them."""

    words: str
    name: str
    phase: str
    time: float


class Samples(NamedTuple):
    """Where an estimate looked: at three Gauss points between each two edges."""

    edges: np.ndarray
    points: np.ndarray  # of the model
    distances: np.ndarray  # outside each of the gauge's limits
    gauge: LimitCheck


@dataclass(frozen=True)
class PhaseErrors:
    """By segment. All but `cost` and `timing` are relative to the quantity's size."""

    motion: np.ndarray  # in each segment, the largest of any state, cost or integral
    limits: np.ndarray  # in each segment, the furthest that a limit on the states is violated
    control_limits: np.ndarray  # the same for the limits that a control enters
    cost: np.ndarray  # what each segment adds to the objective's error, with its sign
    timing: np.ndarray  # what the objective may lose as a switch or a junction is misplaced
    worst: Place  # of the largest error
    excursions: list[Excursion]
    obstacle_sizes: np.ndarray  # by path constraint (`excursions.py`); infinite for any other kind
    narrow: dict[int, tuple[float, float]]  # by segment, the short stretch that holds its error
    samples: Samples


@dataclass(frozen=True)
class ErrorEstimate:
    """The estimate for all phases. The figures are relative, and the largest of any segment.

    `motion` is the error in the states, `limits` the violation of bounds and path constraints, and
    `objective` the error in the objective.
    """

    phases: tuple[PhaseErrors, ...]
    sizes: SolutionSizes

    @property
    def objective_size(self) -> float:
        return self.sizes.size.objective

    @property
    def motion(self) -> float:
        return float(max(phase.motion.max() for phase in self.phases))

    @property
    def limits(self) -> float:
        return float(max(max(p.limits.max(), p.control_limits.max()) for p in self.phases))

    @property
    def objective(self) -> float:
        return self.sizes.of_objective(float(sum(phase.cost.sum() for phase in self.phases)))

    @property
    def timing(self) -> float:
        return float(sum(phase.timing.sum() for phase in self.phases)) / self.objective_size

    @property
    def largest(self) -> float:
        return max(self.motion, self.objective)

    @property
    def worst(self) -> Place:
        return max(self.phases, key=lambda phase: phase.motion.max()).worst

    @property
    def excursions(self) -> list[Excursion]:
        return [found for phase in self.phases for found in phase.excursions]


def estimate_errors(model: Model, sizes: SolutionSizes, trajectory: Trajectory) -> ErrorEstimate:
    """The estimate from the usual samples."""
    numbers = range(len(model.phases))
    return ErrorEstimate(tuple(phase_errors(model, sizes, trajectory, k) for k in numbers), sizes)


@np.errstate(all="ignore")
def scan(model: Model, trajectory: Trajectory, number: int, usual: PhaseErrors) -> Features:
    """Where a phase needs more samples than the `usual` estimate took: at features and peaks."""
    phase, arc, samples = model.phases[number], trajectory.phases[number], usual.samples
    gauge, edges = samples.gauge, samples.edges
    inequalities = gauge.lower < gauge.upper

    def points_at(places: np.ndarray) -> np.ndarray:
        return _points(model, trajectory, number, arc.at(places), places)

    def distances_at(places: np.ndarray) -> np.ndarray:
        values = arc.at(places)
        results = phase.function.values(_points(model, trajectory, number, values, places))
        limited = gauge.limited_values(values, results[:, phase.first_path_result :])
        return gauge.distances(limited)[:, inequalities]

    knots = np.empty(0)
    if not model.timeline.is_free(number):
        knots = model_time_events(phase, arc.span, trajectory.free_parameters(model)).switches
    found = narrow_features(phase, points_at, edges, samples.points, knots)
    if not inequalities.any():
        return found
    places, distances = gauss_points(edges[:-1], edges[1:]), samples.distances[:, inequalities]
    if len(found.edges):
        edges = np.union1d(edges, found.edges)
        distances = distances_at(places := gauss_points(edges[:-1], edges[1:]))
    peaks = hidden_peaks(distances_at, places, distances)
    known = np.fmax.reduce(distances, axis=0, initial=0.0)
    if len(peaks) and (distances_at(peaks) > 2 * known).any():
        return found._replace(edges=np.union1d(found.edges, peaks))
    return found


def _points(
    model: Model, trajectory: Trajectory, number: int, values: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """The model need not be defined beyond the bounds, so the variables are held within them."""
    phase = model.phases[number]
    inside = np.minimum(np.maximum(values, phase.lower), phase.upper)
    return phase.between_nodes(trajectory.points(model, number, inside, places))


@np.errstate(all="ignore")
def phase_errors(
    model: Model,
    sizes: SolutionSizes,
    trajectory: Trajectory,
    number: int,
    features: Features = NO_FEATURES,
) -> PhaseErrors:
    """The estimate for one phase. A *part* is a gap between points, or a piece of one."""
    phase, arc = model.phases[number], trajectory.phases[number]
    grid, count, free = arc.grid, phase.first_path_result, trajectory.free_parameters(model)
    edges = _edges(phase, arc, free, features)
    on_breaks, widths = edges.searchsorted(grid.fractions[grid.firsts]), np.diff(edges)
    firsts, gaps = on_breaks[:-1], grid.fractions.searchsorted(edges[1:]) - 1
    places, values = gauss_points(edges[:-1], edges[1:]), arc.at_gauss_points(edges)
    points = _points(model, trajectory, number, values, places)
    on_the_grid = trajectory.points(model, number, arc.values, grid.fractions)
    on_the_grid[grid.noncollocated] = points[-1]  # not used, and perhaps singular
    at_points, between = phase.function.values(on_the_grid), phase.function.values(points)

    # The residual, and what it adds to the objective and to each state over each part.
    from_nodes, lengths = grid.interpolation(places, nodes_only=True), arc.duration * widths
    residual = (from_nodes @ at_points[:, :count] - between[:, :count]).reshape(
        len(widths), -1, count
    )
    in_h = hamiltonian_weights(model, trajectory, number)
    weights = in_h[:, :count]
    costates = from_nodes @ weights
    cost = lengths * ((costates.reshape(residual.shape) * residual).sum(axis=2) @ GAUSS_WEIGHTS)
    gains = lengths[:, None] * (GAUSS_WEIGHTS @ residual)
    if (decay := _decay_rates(model, sizes, on_the_grid, number, arc)) is not None:
        gains[:, : decay.shape[1]] /= 1 + decay[gaps] * widths[:, None]
    size, rounding = _sizes(model, sizes, trajectory, number, at_points[grid.nodes, :count])
    broken = ~np.isfinite(gains)
    running = np.cumsum(np.where(broken, 0.0, gains), axis=0)
    at_breaks = np.vstack([np.zeros(count), running])[firsts]
    local = running - at_breaks.repeat(np.diff(on_breaks), axis=0)
    for terms in model.ends.sample_terms[number]:
        if terms.sampled.is_measurement:
            cost += _misfit_errors(
                model, sizes, trajectory, number, terms, edges, local - gains, local
            )
    local = np.where(broken, np.inf, relative(local, size, rounding))
    part, result = map(int, np.unravel_index(local.argmax(), local.shape))
    label = [*phase.integrated_labels, *phase.result_labels[len(phase.integrated) :]][result]
    time = float(arc.span[0] + edges[part + 1] * arc.duration)

    gauge = LimitCheck(model, number, sizes, free)
    limited_values = gauge.limited_values(values, between[:, count:])
    limit_sizes = gauge.sizes(points, limited_values)
    distances, excess = gauge.distances(limited_values), gauge.excess(limited_values, limit_sizes)
    excursions = []
    if sizes.vanished[number]:  # its controls are arbitrary, and there is no time between its nodes
        excess = np.minimum(excess, 0.0)
    elif (excess > 0).any():
        excursions = gauge.worst(points[:, phase.width], limited_values, excess)
    narrow = {}
    if len(edges) > len(grid.fractions):
        in_limits = excess.reshape(len(widths), -1).max(axis=1, initial=0.0)
        in_states = relative(gains, size, rounding).max(axis=1)
        narrow = _narrow(grid, edges, np.fmax(in_limits, in_states), features.switches)
    beside_breaks = firsts[1:] * len(GAUSS_WEIGHTS) - grid.flipped  # on the side of each one's node
    # Where the model itself jumps in time, the controls, λ and f may rightly jump too.
    at_a_jump = _is_at(find_time_events(phase, arc.span, free).jumps, grid.breaks[1:-1])
    on_a_limit = (excess[beside_breaks][:, ~gauge.has_control] > -ON_A_LIMIT).any(axis=1)
    timing = switch_losses(phase, arc, at_points[:, count:], at_a_jump)
    timing += junction_losses(arc, weights, at_points[:, :count], on_a_limit & ~at_a_jump)
    if grid.constant is not None:
        scale = sizes.solver.of_point(model, number)
        timing += constant_piece_losses(phase, arc, on_the_grid, in_h, scale)
    excess = np.maximum.reduceat(excess, firsts * len(GAUSS_WEIGHTS))
    return PhaseErrors(
        motion=np.maximum.reduceat(local.max(axis=1), firsts),
        limits=excess[:, ~gauge.has_control].max(axis=1, initial=0.0),
        control_limits=excess[:, gauge.has_control].max(axis=1, initial=0.0),
        cost=np.add.reduceat(finite(cost), firsts),
        timing=timing,
        worst=Place(
            f"{label} near t = {instant(time)}", phase.result_name(result), phase.name, time
        ),
        excursions=[found for found in excursions if found.violation],
        obstacle_sizes=gauge.of_obstacles(limit_sizes),
        narrow=narrow,
        samples=Samples(edges, points, distances, gauge),
    )


def _misfit_errors(
    model: Model,
    sizes: SolutionSizes,
    trajectory: Trajectory,
    number: int,
    terms: SampleTerms,
    edges: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
) -> np.ndarray:
    """Σ ∂J/∂x_s · e(t_s) over each part's samples. e runs from `before` to `after` in a part."""
    states, tau = model.phases[number].integrated, terms.fractions
    points = points_at(model, trajectory, number, terms)
    entries = model.sign * terms.function.jacobian(points, sizes.solver.of_point(model, number))
    gradients = entries @ (terms.function.jacobian_pattern[1][:, None] == states)
    parts = edges[1:-1].searchsorted(tau)
    shares = ((tau - edges[parts]) / np.diff(edges)[parts])[:, None]
    errors = (before[parts] + shares * (after[parts] - before[parts]))[:, : len(states)]
    return np.bincount(parts, (gradients * errors).sum(axis=1), len(before))


@np.errstate(all="ignore")
def gain_by_excursions(arc: PhaseTrajectory, errors: PhaseErrors) -> float:
    """∫ |η|·violation dt: what the objective may have gained by exceeding limits between nodes."""
    if not (arc.density and errors.excursions):
        return 0.0
    edges, _, distances, gauge = errors.samples
    densities = np.abs(gauge.multipliers(arc.density))
    after = arc.grid.fractions.searchsorted(edges[1:])
    violations = GAUSS_WEIGHTS @ np.fmax(distances, 0.0).reshape(len(after), len(GAUSS_WEIGHTS), -1)
    by_part = finite(np.maximum(densities[after - 1], densities[after]) * violations).sum(axis=1)
    return abs(arc.duration) * float(np.diff(edges) @ by_part)


def _decay_rates(
    model: Model, sizes: SolutionSizes, points: np.ndarray, number: int, arc: PhaseTrajectory
) -> np.ndarray | None:
    """κT = −T ∂f_i/∂x_i where that is positive, by gap and state; None if none is stiff."""
    phase, rates = model.phases[number], np.arange(len(model.phases[number].integrated))
    if abs(arc.duration) * sizes.effects[number].jacobian[rates, phase.integrated].max() < STIFF:
        return None
    results, inputs = phase.function.jacobian_pattern
    own = np.flatnonzero(np.append(phase.integrated, -1)[np.minimum(results, len(rates))] == inputs)
    entries = phase.function.jacobian(points[arc.grid.nodes], sizes.solver.of_point(model, number))
    decay = np.zeros((len(entries), len(rates)))
    decay[:, results[own]] = np.fmax(-arc.duration * entries[:, own], 0.0)
    return np.minimum(decay, np.vstack([decay[:1], decay[:-1]]))


def _narrow(
    grid: Grid, edges: np.ndarray, errors: np.ndarray, switches: np.ndarray
) -> dict[int, tuple[float, float]]:
    """The stretches that hold all of a segment's error, and are far shorter than their gap."""
    found = {}
    for segment, (first, last) in enumerate(pairwise(edges.searchsorted(grid.breaks).tolist())):
        own = errors[first:last]
        if last - first > grid.degrees[segment] and own.max() > 0:
            notable = first + np.flatnonzero(own >= NEGLIGIBLE * own.max())
            start, end = edges[notable[0]], edges[notable[-1] + 1]
            after = grid.fractions.searchsorted(end)
            if end - start < NARROW * (grid.fractions[after] - grid.fractions[after - 1]):
                found[segment] = _beside(start, switches, grid), _beside(end, switches, grid)
    return found


def _beside(place: float, switches: np.ndarray, grid: Grid) -> float:
    """A break at a change of branch, on the side where its node sees its own segment's branch."""
    near = switches[np.abs(switches[:, 0] - place) < SAME_EVENT]
    if not len(near):
        return float(place)
    return float(near.min() - MARGIN if grid.flipped else near.max() + MARGIN)


def _edges(
    phase: PhaseModel, arc: PhaseTrajectory, free: np.ndarray, features: Features
) -> np.ndarray:
    """The edges of the parts to integrate over: the points, the time events and the features."""
    points, added = arc.grid.fractions, features.edges
    if not (len(added) or phase.may_jump):
        return points
    events = find_time_events(phase, arc.span, free)
    added = added[~_is_at(events.switches, added)]  # the search for time events places those better
    if not phase.traced.is_traced(phase.results):
        added = np.append(added, (np.arange(UNTRACED_PARTS) + 0.382) / UNTRACED_PARTS)
    if not len(added := np.union1d(added[(added > 0) & (added < 1)], events.switches)):
        return points
    after = points.searchsorted(added)
    room = np.minimum(points[after] - added, added - points[after - 1])
    return np.sort(np.concatenate([points, added[room > 2 * events.margin]]))


def _is_at(events: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Whether each place is one of these time events."""
    return events.searchsorted(places - SAME_EVENT) < events.searchsorted(places + SAME_EVENT)


def _sizes(
    model: Model, sizes: SolutionSizes, trajectory: Trajectory, number: int, at_nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The size and the rounding level of each state, the running cost and each integral."""
    states, arc = model.phases[number].integrated, trajectory.phases[number]
    totals = abs(arc.duration) * (quadrature(arc.grid) @ np.abs(at_nodes[:, len(states) :]))
    least, rounding = np.full(len(totals), np.inf), np.zeros(len(totals))
    least[0] = FLOOR * max(sizes.stake, sizes.size.objective)
    rounding[0] = sizes.rounding.objective
    for component, row in model.ends.integral_terms[number]:
        if model.ends.scalar_constraints[row].is_limited:  # one with no limit does not count
            least[1 + component] = FLOOR * sizes.size.end_constraints[row]
            rounding[1 + component] = sizes.rounding.end_constraints[row]
    return (
        np.append(sizes.size.variables[number][states], np.maximum(totals, least)),
        np.append(sizes.rounding.variables[number][states], rounding),
    )
