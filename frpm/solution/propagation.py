"""Propagate a solution's controls through the user's own functions, as an independent check.

Each phase is integrated open loop in its normalized time τ, from 0 to 1, with SciPy's integrators:

    dx/dτ = T·f(t0 + τ·T, x, u(τ), p)

Here T is the duration and u(τ) is the solution's interpolant of the controls. A control with a rate
limit is integrated from its rate, like a state. `verification.py` judges the result.

The integrator restarts at each break of the mesh, where a control may jump. But a fixed-step method
leaves thousands of equal segments under one smooth control, and those are taken a *run* at a time.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from itertools import pairwise

import numpy as np

from frpm.autodiff.plain_calls import PlainCall
from frpm.integration.events import find_time_events
from frpm.integration.ode import IntegrationFailure
from frpm.integration.scipy_integrator import Rates, ScipyIntegrator
from frpm.model import returns
from frpm.model.constraints import slot_expressions
from frpm.model.ends_model import EndsLayout
from frpm.model.fields import Fields, Layout
from frpm.model.model import Model
from frpm.model.phase_model import PhaseModel
from frpm.solution.error_estimate import phase_errors, scan
from frpm.solution.excursions import Excursion, LimitCheck
from frpm.solution.grid import lagrange_basis
from frpm.solution.sizes import SolutionSizes, relative
from frpm.solution.trajectory import PhaseTrajectory, Trajectory

TOLERANCE = 1e-11  # of the integrator, relative to each state's size
NOISE = 0.1  # of a state's rounding level: the least error that a step is held to
SAMPLES_BETWEEN_NODES = 8  # at which the limits are checked, as far as the next two allow
MIN_SAMPLES = 400  # in a phase
MAX_SAMPLES = 40_000  # in a phase
MAX_STEP_IF_TIME_DEPENDENT = 0.01  # in τ: a longer step could pass over a smooth pulse
MAX_RUN = 1 / 400  # in τ: the longest run of segments
SAME_IN_A_RUN = 1e-9  # relative: how far its widths may differ, and its controls from one curve
ROUNDED = 1e-12  # of a control's magnitude: its rounding, as extending a polynomial magnifies it
RUNAWAY = 1e3  # in its sizes: a state this far from its initial value ends the propagation
# The model may be singular at the noncollocated end, where the solver never evaluated it.
SINGULAR_START = 1e-3  # the fraction of the way to the first node that is then skipped
SINGULAR_END = 1 - 1e-4  # the τ at which the propagation then stops
_FLOATS = frozenset({float, np.float64})


def carried_over(
    model: Model, number: int, ends: list[np.ndarray], instants: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """The variables at the start of a phase, with those that continue taken from the phase before.

    `ends` holds each phase's first and last variables, of shape (2, width). Jumps are applied.
    """
    phase, first = model.phases[number], ends[number][0].copy()
    if (previous := phase.numeric.previous) is None:
        return first
    before, arrived = model.phases[previous], ends[previous][-1].copy()
    point = EndsLayout.pack(ends, instants, free)[None]
    for jump in model.ends.jumps.get(number, []):
        increments = model.ends.traced.evaluator(slot_expressions(jump.indices), own=True)
        arrived[: before.states.size] += increments(point)[0]
    for name, part in phase.numeric.layout.slices.items():
        if (continued := phase.numeric.variables[name].continued).any():
            source = arrived[before.numeric.layout.slices[name]]
            first[part] = np.where(continued, source, first[part])
    return first


class IndependentPropagation:
    """Propagates a whole solution when it is made. Raises `IntegrationFailure` if it cannot.

    With `restart`, the propagation is reset to the solution at each break of the mesh, and at
    least once in that many nodes. The errors of those legs are added up. This serves unstable
    dynamics, which carry any open-loop propagation away.

    Attributes:
        errors: By integrated variable and then by phase, the distance from the solution at each
            point but the first.
        relative: By integrated variable, the largest of those distances over the variable's size.
        limits: By limited quantity, its worst excursion.
    """

    def __init__(
        self, model: Model, sizes: SolutionSizes, trajectory: Trajectory, restart: int | None = None
    ) -> None:
        self._model, self._sizes, self._trajectory = model, sizes, trajectory
        self._restart, self._free = restart, trajectory.free_parameters(model)
        self._ends = [solved.values[[0, -1]] for solved in trajectory.phases]
        self.errors: dict[str, list[np.ndarray]] = {}
        self.relative: dict[str, float] = {}
        self.limits: dict[str, Excursion] = {}
        for phase, solved in zip(model.phases, trajectory.phases):
            try:
                with np.errstate(all="ignore"):
                    self._propagate_phase(phase, solved)
            except IntegrationFailure as failure:
                time = solved.span[0] + failure.time * solved.duration
                raise IntegrationFailure(time, failure.reason) from failure
            except Exception as error:  # from a jump or a constraint
                reason = f"the model raised {error!r}{phase.numeric.place}"
                raise IntegrationFailure(math.nan, reason) from error

    def _legs(self, solved: PhaseTrajectory) -> Iterator[tuple[range, int, int]]:
        """For each leg: the numbers of its segments, and those of its first and last points."""
        grid = solved.grid
        for run in _runs(solved):
            count = math.ceil(grid.degrees[run.start] / self._restart) if self._restart else 1
            edges = np.linspace(grid.firsts[run.start], grid.firsts[run.stop], count + 1)
            yield from ((run, a, b) for a, b in pairwise(edges.round().astype(int)))

    def _propagate_phase(self, phase: PhaseModel, solved: PhaseTrajectory) -> None:
        number, columns, intervals = phase.number, phase.integrated, solved.grid.node_count
        density = max(SAMPLES_BETWEEN_NODES, math.ceil(MIN_SAMPLES / intervals))
        density = min(density, max(2, MAX_SAMPLES // intervals))
        tau = np.append(solved.grid.between(np.arange(density) / density), 1.0)
        usual = phase_errors(self._model, self._sizes, self._trajectory, number)
        features = scan(self._model, self._trajectory, number, usual).edges
        tau, points = np.union1d(tau, features), tau[::density]
        on_points = tau.searchsorted(points)
        # The integrated columns of `sampled` are replaced by the propagation, leg by leg.
        sampled, expected = solved.at(tau), solved.values[:, columns]
        sizes, rounding = (s.variables[number] for s in (self._sizes.size, self._sizes.rounding))
        # The model's rounding is noise in the rates, which the integrator must not try to follow.
        tolerated = np.maximum(sizes, NOISE * rounding / TOLERANCE)[columns]
        integrator = _PhaseIntegrator(phase, solved, tolerated, self._model, self._free, features)

        instants = self._trajectory.instants
        state = carried_over(self._model, number, self._ends, instants, self._free)[columns]
        errors, earlier_error = np.zeros((intervals, phase.width)), np.zeros(len(columns))
        if self._restart:
            state, earlier_error = expected[0], np.abs(state - expected[0])
        sampled[0, columns] = state
        for run, first, last in self._legs(solved):
            samples = slice(on_points[first], on_points[last] + 1)
            states = integrator.over_leg(run, tau[samples], state)
            sampled[samples][1:, columns] = states
            at_points = states[on_points[first + 1 : last + 1] - on_points[first] - 1]
            error = earlier_error + np.abs(at_points - expected[first + 1 : last + 1])
            errors[first:last, columns], state = error, states[-1]
            if self._restart:
                state, earlier_error = expected[last], error[-1]
        self._ends[number][1, columns] = state
        self._record_errors(phase, errors, relative(errors, sizes, rounding))
        self._record_limits(phase, solved, sampled, tau)

    def _record_errors(self, phase: PhaseModel, errors: np.ndarray, shares: np.ndarray) -> None:
        for name, part in phase.numeric.layout.slices.items():
            if phase.numeric.variables[name].integrated:
                self.errors.setdefault(name, []).append(errors[:, part].max(axis=1))
                largest = np.nan_to_num(shares[:, part].max(), nan=np.inf)
                self.relative[name] = max(self.relative.get(name, 0.0), float(largest))

    def _record_limits(
        self, phase: PhaseModel, solved: PhaseTrajectory, values: np.ndarray, tau: np.ndarray
    ) -> None:
        """Check the bounds and path constraints at the samples, and keep the worst of each."""
        points = self._trajectory.points(self._model, phase.number, values, tau)
        expressions = [c.expression if c.is_limited else () for c in phase.path_constraints]
        evaluate = phase.traced.evaluator(expressions, own=True)
        constraints = np.full((len(points), len(expressions)), np.nan)
        kept, end = np.ones(len(points), dtype=bool), solved.grid.noncollocated
        kept[end] = False
        constraints[kept] = evaluate(points[kept])
        # The noncollocated end counts only if the model has a value there.
        with suppress(ArithmeticError, ValueError):
            constraints[~kept] = evaluate(points[~kept])
        check = LimitCheck(self._model, phase.number, self._sizes, self._free)
        limited = check.limited_values(points, constraints)
        kept[end] = np.isfinite(limited[end]).all()
        times, limited = solved.times(tau)[kept], limited[kept]
        excess = check.excess(limited, check.sizes(points[kept], limited))
        for excursion in check.worst(times, limited, excess):
            known = self.limits.get(excursion.name)
            if known is None or _severity(excursion) > _severity(known):
                self.limits[excursion.name] = excursion


class _PhaseIntegrator:
    """Integrates the legs of one phase, in order. No step crosses a time event or a feature."""

    def __init__(
        self,
        phase: PhaseModel,
        solved: PhaseTrajectory,
        sizes: np.ndarray,
        model: Model,
        free: np.ndarray,
        features: np.ndarray,
    ) -> None:
        self._phase, self._solved, self._sizes = phase, solved, sizes
        self._p, self._initial = model.parameters.fields(free), solved.values[0, phase.integrated]
        self._events = np.union1d(find_time_events(phase, solved.span, free).switches, features)
        self._labels = phase.integrated_labels
        max_step = MAX_STEP_IF_TIME_DEPENDENT if phase.may_read_time else math.inf
        t0 = solved.span[0] / (solved.duration or math.inf)  # in units of τ
        self._integrator = ScipyIntegrator(
            self._labels, sizes, TOLERANCE, 1.0, lambda _: max_step, self._initial, t0
        )

    def over_leg(self, run: range, tau: np.ndarray, state: np.ndarray) -> np.ndarray:
        """From the state at tau[0], those at all the later τ, which lie in one run of segments.

        Over a sliver at a singular end of the phase, the solution's own change is taken.
        """
        solved, columns, rates = self._solved, self._phase.integrated, self._rates(run)
        if tau[0] == 0 and not _has_initial_value(rates, state):
            tau = np.r_[SINGULAR_START * solved.grid.fractions[1], tau[1:]]
            state = state + solved.at(tau[:1])[0, columns] - self._initial
        try:
            return self._states_at(rates, tau, state)
        except IntegrationFailure as failure:
            if solved.grid.flipped or failure.time < SINGULAR_END:
                raise
            shortened = np.minimum(tau, max(SINGULAR_END, tau[0]))
            remainder = (solved.at(tau) - solved.at(shortened))[1:, columns]
            return self._states_at(rates, shortened, state) + remainder

    def _states_at(self, rates: Rates, tau: np.ndarray, state: np.ndarray) -> np.ndarray:
        first, last = tau[0], tau[-1]
        if first == last or not self._solved.duration:
            return np.tile(state, (len(tau) - 1, 1))
        events = self._events[(first < self._events) & (self._events < last)]
        states, done = np.empty((len(tau), len(state))), 1
        edges = [first, *events.tolist(), last]
        for step in self._integrator.steps(rates, edges, state):
            distance = np.abs(step.move) / self._sizes
            if distance.max() > RUNAWAY:
                label = self._labels[distance.argmax()]
                raise IntegrationFailure(step.t, f"{label} has run away from the solution")
            if (reached := int(tau.searchsorted(step.t, "right"))) > done:
                states[done:reached] = step(tau[done:reached])
                done = reached
        return states[1:]

    def _rates(self, run: range) -> Rates:
        """The derivative in τ of the integrated variables, within one run of segments.

        The model may change the states that it is given, so each call must get a copy.
        """
        phase, solved, p = self._phase, self._solved, self._p
        dynamics, read = phase.numeric.declared.dynamics, _rate_reader(phase.states)
        assert dynamics is not None
        controls = _controls_over(solved, run)
        start, duration = np.float64(solved.span[0]), solved.duration
        plain_call = PlainCall()

        def rates(tau: float, state: np.ndarray) -> np.ndarray:
            x, u = Fields(phase.states, state), Fields(phase.controls, controls(tau))
            with plain_call:
                return duration * np.array(read(dynamics(start + tau * duration, x, u, p)))

        def with_rate_limits(tau: float, state: np.ndarray) -> np.ndarray:
            point = np.empty(phase.width + 1)
            point[phase.integrated], point[phase.algebraic] = state, controls(tau)
            point[-1] = start + tau * duration
            with plain_call:
                state_rates = read(dynamics(*phase.arguments(point, p)))
            control_rates = point[phase.states.size + phase.controls.size : -1]
            return duration * np.concatenate([state_rates, control_rates])

        return with_rate_limits if solved.rate else rates


def _rate_reader(states: Layout) -> Callable[[object], Sequence[object]]:
    """`returns.by_name` for the dynamics, with a fast path for the usual dict of floats."""
    names = list(states.shapes)

    def read(result: object) -> Sequence[object]:
        if type(result) is dict and len(result) == len(names) == states.size:
            rates = list(map(result.get, names))
            if _FLOATS.issuperset(map(type, rates)):
                return rates
        return returns.by_name(result, "dynamics", states)

    return read


def _has_initial_value(rates: Rates, state: np.ndarray) -> bool:
    try:
        return bool(np.isfinite(rates(0.0, state.copy())).all())
    except Exception:  # if this is more than a singular point, the integrator meets it again
        return False


def _severity(excursion: Excursion) -> tuple[float, float]:
    """Orders excursions by their violation, and those with none by their nearness to the limit."""
    return excursion.relative, -abs(excursion.value - excursion.limit)


def _runs(solved: PhaseTrajectory) -> Iterator[range]:
    """The segments in order, with short and equal ones together if their controls are one curve."""
    grid, controls = solved.grid, solved.values[:, ~solved.continuous]
    widths, (points, weights) = np.diff(grid.breaks), grid.node_support
    # Each segment's polynomial, extended to the nodes of the next one.
    is_joined = np.abs(np.diff(widths)) <= SAME_IN_A_RUN * widths[1:]
    for nodes in points[1:].T if is_joined.any() else ():
        offsets = grid.fractions[nodes, None] - grid.fractions[points[:-1]]
        extended = np.einsum(
            "ij,ijk->ik", lagrange_basis(offsets, weights[:-1]), controls[points[:-1]]
        )
        allowed = SAME_IN_A_RUN * np.ptp(controls, axis=0) + ROUNDED * np.abs(controls[nodes])
        is_joined &= (np.abs(extended - controls[nodes]) <= allowed).all(axis=1)
    first = 0
    for segment in range(1, len(widths)):
        if not is_joined[segment - 1] or grid.breaks[segment + 1] - grid.breaks[first] > MAX_RUN:
            yield range(first, segment)
            first = segment
    yield range(first, len(widths))


def _controls_over(solved: PhaseTrajectory, run: range) -> Callable[[float], np.ndarray]:
    """The controls as a function of τ in a run of segments."""
    if len(run) == 1:
        return _control_interpolant(solved, run.start)
    breaks = solved.grid.breaks[run.start + 1 : run.stop].tolist()
    of_segment = cache(partial(_control_interpolant, solved))
    return lambda tau: of_segment(run.start + bisect_left(breaks, tau))(tau)


def _control_interpolant(solved: PhaseTrajectory, segment: int) -> Callable[[float], np.ndarray]:
    """The controls as a function of τ in one segment: as `solved.at` gives them, but far faster.

    It is the barycentric formula, u(τ) = Σ w_j·u_j/(τ - τ_j) / Σ w_j/(τ - τ_j), over the nodes τ_j.
    """
    grid, is_control = solved.grid, ~solved.continuous
    nodes = grid.points_of(segment, nodes_only=True)
    node_tau, values = grid.fractions[nodes], solved.values[nodes][:, is_control]
    weights = grid.node_support[1][segment, : len(node_tau)]
    # The column of ones gives the denominator.
    weighted = weights[:, None] * np.column_stack([values, np.ones(len(node_tau))])
    lower, upper = (bound[is_control] for bound in solved.bounds)
    at_nodes = dict(zip(node_tau.tolist(), values))

    def at(tau: float) -> np.ndarray:
        if (controls := at_nodes.get(tau)) is None:
            sums = np.reciprocal(tau - node_tau).dot(weighted)
            controls = sums[:-1] / sums[-1]
        return np.minimum(np.maximum(controls, lower), upper)

    return at
