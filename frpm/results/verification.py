"""Fly a solution's controls through the user's own functions, with an independent integrator."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from frpm.model import returns
from frpm.model.ends_model import EndsLayout
from frpm.model.errors import Named
from frpm.model.model import Model
from frpm.model.rows import plain_sums
from frpm.model.scaling import Scaling
from frpm.model.units import with_unit
from frpm.results.excursions import Excursion, LimitGauge
from frpm.results.grid import lagrange_basis
from frpm.results.trajectory import Arc, Trajectory

FLIGHT_TOLERANCE = 1e-11
# These catch wrong answers, not small errors. Both are relative to a quantity's size.
WRONG_STATE, WRONG_LIMIT = 1e-2, 2e-2
LEAST_SIZE = 1e-2  # a state's size is its range, and at least this share of its scale
SAMPLES_IN_A_GAP, FEWEST_SAMPLES, MOST_SAMPLES = 8, 400, 40_000
MOST_CALLS_IN_A_GAP = 3000
RUNAWAY = 1e3
NODES_IN_A_LEG = 10  # where a long segment is restarted, if the flight is unstable


@dataclass(frozen=True)
class StateError:
    """The distance between the flight and the solution at the nodes, over all components."""

    mean: float
    max: float
    relative: float  # the largest, over the state's size


@dataclass(frozen=True)
class Verification:
    """The outcome of an independent flight. It is true if it `passed`.

    `restarted` says that the dynamics are unstable, so that the flight was started again from
    the solution at each segment; the errors are then those of the segments, added up.
    """

    passed: bool
    message: str
    propagation_error: Mapping[str, StateError]
    limits: Mapping[str, Excursion]
    restarted: bool

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        errors = self.propagation_error.items()
        lines = [f"  {name}: mean error {e.mean:.3g}, largest {e.max:.3g}" for name, e in errors]
        lines += [f"  {excursion}" for excursion in self.limits.values() if excursion.violation]
        return "\n".join([self.message, *lines])


class _Grounded(Exception):
    """The flight could not go on."""


def state_sizes(arc: Arc, scale: np.ndarray) -> np.ndarray:
    return np.maximum(np.ptp(arc.values, axis=0), LEAST_SIZE * scale)


def verify(model: Model, scaling: Scaling, trajectory: Trajectory) -> Verification:
    whole = _Flight(model, scaling, trajectory, restarted=False).judged()
    if whole.passed:
        return whole
    piecewise = _Flight(model, scaling, trajectory, restarted=True).judged()
    return piecewise if piecewise.passed or not whole.propagation_error else whole


class _Flight:
    def __init__(
        self, model: Model, scaling: Scaling, trajectory: Trajectory, restarted: bool
    ) -> None:
        self.model, self.scaling, self.trajectory = model, scaling, trajectory
        self.restarted, self.free = restarted, trajectory.free_parameters(model)
        self.ends = [arc.values[[0, -1]] for arc in trajectory.arcs]
        self.errors: dict[str, list[np.ndarray]] = {}
        self.relative: dict[str, float] = {}
        self.limits: dict[str, Excursion] = {}

    def judged(self) -> Verification:
        try:
            with np.errstate(all="ignore"):
                for number in range(len(self.ends)):
                    self._fly_phase(number)
        except _Grounded as reason:
            return Verification(False, f"The flight failed: {reason}.", {}, {}, self.restarted)
        joined = {name: np.concatenate(parts) for name, parts in self.errors.items()}
        errors = {
            name: StateError(float(error.mean()), float(error.max()), self.relative[name])
            for name, error in joined.items()
        }
        name = max(errors, key=lambda name: errors[name].relative)
        unit = next(p.variables[name].unit for p in self.model.phases if name in p.variables)
        faults = [str(e) for e in self.limits.values() if e.relative > WRONG_LIMIT]
        if errors[name].relative > WRONG_STATE:
            faults = [f"state {name!r} is off by up to {with_unit(errors[name].max, unit, 3)}"]
        if faults:
            message = f"The flight does not confirm the solution: {'; '.join(faults)}."
        else:
            how = " segment by segment, as the dynamics are unstable" * self.restarted
            message = f"The flight confirms the solution{how}."
        return Verification(
            not faults, message, Named(errors, "state"), Named(self.limits, "limit"), self.restarted
        )

    def _first_state(self, number: int) -> np.ndarray:
        """A state that continues goes on from the flight, with any jump taken there."""
        phase, ends = self.model.phases[number], self.model.ends
        first, previous = self.ends[number][0, : phase.states.size].copy(), phase.outline.previous
        if previous is None or self.restarted:
            return first
        before = self.model.phases[previous].states
        arrived = self.ends[previous][1, : before.size].copy()
        point = EndsLayout.pack(self.ends, self.trajectory.instants, self.free)[None]
        for jump in ends.jumps.get(number, []):
            arrived += ends.bundle.evaluator(plain_sums(jump.indices), own=True)(point)[0]
        for name, part in phase.states.slices.items():
            if (continued := phase.outline.variables[name].continued).any():
                first[part] = np.where(continued, arrived[before.slices[name]], first[part])
        return first

    def _legs(self, arc: Arc) -> Iterator[tuple[int, int, int]]:
        """A segment, and the first and last point of a stretch in it that is flown in one go."""
        for segment, (first, last) in enumerate(zip(arc.grid.firsts, arc.grid.firsts[1:])):
            count = math.ceil((last - first) / NODES_IN_A_LEG) if self.restarted else 1
            edges = np.linspace(first, last, count + 1).round().astype(int)
            yield from ((segment, a, b) for a, b in pairwise(edges))

    def _fly_phase(self, number: int) -> None:
        phase, arc = self.model.phases[number], self.trajectory.arcs[number]
        count, gaps = phase.states.size, arc.grid.node_count
        density = max(SAMPLES_IN_A_GAP, math.ceil(FEWEST_SAMPLES / gaps))
        density = min(density, max(2, MOST_SAMPLES // gaps))
        fractions = np.append(arc.grid.between(np.arange(density) / density), 1.0)
        values = arc.at(fractions)
        sizes = state_sizes(arc, self.scaling.variables[number])[:count]
        values[0, :count] = state = self._first_state(number)
        errors, carried = np.zeros((gaps, count)), np.zeros(count)
        for segment, first, last in self._legs(arc):
            samples = slice(first * density, last * density + 1)
            rates = self._rates(number, segment, (last - first) * MOST_CALLS_IN_A_GAP, sizes)
            flown = _integrate(rates, state, fractions[samples], sizes)
            values[samples, :count][1:] = flown[1:]
            planned = arc.values[first + 1 : last + 1, :count]
            errors[first:last] = carried + np.abs(flown[density::density] - planned)
            state = flown[-1]
            if self.restarted:
                state, carried = planned[-1], errors[last - 1]
        self.ends[number][1, :count] = state
        for name, part in phase.states.slices.items():
            self.errors.setdefault(name, []).append(errors[:, part].max(axis=1))
            relative = float((errors[:, part] / sizes[part]).max())
            self.relative[name] = max(self.relative.get(name, 0.0), relative)
        self._gauge_limits(number, values, fractions)

    def _gauge_limits(self, number: int, values: np.ndarray, fractions: np.ndarray) -> None:
        phase, arc = self.model.phases[number], self.trajectory.arcs[number]
        points = self.trajectory.points(self.model, number, values, fractions)
        totals = [row.total if row.is_limited else () for row in phase.path_rows]
        gauge = LimitGauge(phase, self.scaling, self.free)
        try:
            readings = gauge.read(points, phase.bundle.evaluator(totals, own=True)(points))
        except Exception as error:
            raise _Grounded(f"a constraint raised {error!r}") from error
        # The model may be singular at the end that is no node.
        kept = np.ones(len(points), dtype=bool)
        kept[arc.grid.bare] = np.isfinite(readings[arc.grid.bare]).all()
        for found in gauge.worst(arc.times(fractions)[kept], readings[kept]):
            known = self.limits.get(found.name)
            if known is None or _closeness(found) > _closeness(known):
                self.limits[found.name] = found

    def _rates(
        self, number: int, segment: int, most_calls: int, sizes: np.ndarray
    ) -> Callable[[float, np.ndarray], np.ndarray]:
        """The derivative of the states in the fraction of the phase."""
        phase, arc = self.model.phases[number], self.trajectory.arcs[number]
        dynamics, p = phase.outline.declared.dynamics, self.model.parameters.fields(self.free)
        assert dynamics is not None
        count, planned = phase.states.size, _polynomials(arc, segment)
        centre, calls = arc.values[arc.grid.firsts[segment], :count], iter(range(most_calls))

        def rates(fraction: float, state: np.ndarray) -> np.ndarray:
            time = arc.span[0] + fraction * arc.duration
            if next(calls, None) is None:
                raise _Grounded(f"the dynamics are too stiff or too rough near t = {time:.6g}")
            if (np.abs(state - centre) > RUNAWAY * sizes).any():
                return np.full(count, np.nan)  # the integrator shortens its step, or gives up
            point = np.concatenate([state, planned(fraction)[count:], [time]])
            try:
                result = dynamics(*phase.arguments(point, p))
            except Exception as error:
                raise _Grounded(f"the dynamics raised {error!r} at t = {time:.6g}") from error
            return arc.duration * np.array(returns.by_name(result, "dynamics", phase.states))

        return rates


def _closeness(excursion: Excursion) -> tuple[float, float]:
    return excursion.relative, -abs(excursion.value - excursion.limit)


def _polynomials(arc: Arc, segment: int) -> Callable[[float], np.ndarray]:
    """`Arc.at` for one instant of one segment, at a small part of its cost."""
    grid, loose = arc.grid, ~arc.continuous
    nodes, points = grid.points_of(segment, nodes_only=True), grid.points_of(segment)
    degree = grid.degrees[segment]
    by_nodes = grid.fractions[nodes], grid.node_support[1][segment, :degree], arc.values[nodes]
    by_points = grid.fractions[points], grid.point_support[1][segment, : degree + 1]
    lower, upper = arc.bounds

    def at(fraction: float) -> np.ndarray:
        values = lagrange_basis(fraction - by_nodes[0], by_nodes[1]) @ by_nodes[2]
        values = np.minimum(np.maximum(values, lower), upper)
        if not arc.rate:
            return values
        smooth = lagrange_basis(fraction - by_points[0], by_points[1]) @ arc.values[points]
        return np.where(loose, values, smooth)

    return at


def _integrate(
    rates: Callable[[float, np.ndarray], np.ndarray],
    state: np.ndarray,
    fractions: np.ndarray,
    sizes: np.ndarray,
) -> np.ndarray:
    from scipy.integrate import solve_ivp

    first, last = fractions[0], fractions[-1]
    # A rate may have a limit, but no value, at the very ends: sin(t)/t, for one.
    margin = 1e-14 * (last - first)
    result = solve_ivp(
        lambda fraction, x: rates(min(max(fraction, first + margin), last - margin), x),
        (first, last),
        state,
        "DOP853",
        t_eval=fractions,
        rtol=FLIGHT_TOLERANCE,
        atol=FLIGHT_TOLERANCE * sizes,
        first_step=(fractions[1] - first),
    )
    if not result.success or not np.isfinite(result.y).all():
        raise _Grounded("it runs away from the solution, or the dynamics are not finite on it")
    return result.y.T
