"""The variational equations of any order: integrate states together with their derivatives.

In normalized time (`right_hand_sides.py`) the equations of motion are dx/dτ = F(x, τ, q), where
q = (p, t0, tf) holds the free parameters and both times. Let the initial state and q depend on some
variables v. The state is carried as its Taylor series in v, truncated at a chosen order:

    x(τ; v) = Σ_a x_a(τ)·v^a,      dx_a/dτ = [F(x(τ; v), τ, q(v))]_a

Here a is a multi-index, and [·]_a is the coefficient of v^a, which Taylor arithmetic on F's graph
gives exactly (`autodiff/taylor.py`). Order 0 is the motion itself. Order 1 is the equation of the
state transition matrix Φ = ∂x/∂v,

    dΦ/dτ = F_x·Φ + F_q·∂q/∂v,

and the higher orders give the state transition tensors, as in Sharan, Eapen, Singla and Melton,
*A Higher-Order Differential Correction Scheme for the Two-Point Boundary Value Problem*. Every
coefficient is a state of the integrator, so every one is under error control.

A model that switches takes two passes. The states alone locate its events (`held_branches.py`).
The series then follow from event to event with those modes held, and jump at each (`saltation.py`).
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from frpm.autodiff import taylor_loops
from frpm.autodiff.differentiate import CACHED_MODELS
from frpm.autodiff.functions import Batch
from frpm.autodiff.graph import Graph, Program
from frpm.autodiff.monomials import Monomials, monomials
from frpm.autodiff.taylor import schedule, unrolled
from frpm.integration.compiled_integrator import MAX_STEPS, integrate
from frpm.integration.held_branches import HeldBranches, held_branches
from frpm.integration.motion import EquationsOfMotion, typical_sizes
from frpm.integration.ode import (
    Guard,
    IntegrationFailure,
    ODESolution,
    ODESystem,
    compiled_system,
    python_system,
)
from frpm.integration.right_hand_sides import in_normalized_time, in_physical_time
from frpm.integration.saltation import Saltation
from frpm.jit.loops import address_of

# Unrolled into its own code, a series runs several times faster than in the shared loops. With more
# products than this, that code takes too long to compile.
MAX_UNROLLED_PRODUCTS = 5_000
# A zero of `until` is the one on which the motion starts, if it comes within this fraction of the
# span, and before any state has moved by this fraction of its typical size.
IGNORED_START = 1e-6


@dataclass(frozen=True, eq=False)
class SeriesSolution(ODESolution):
    """The solution for series that have passed through events, or may have.

    Attributes:
        at_event: If `until` ended it, the series of [x, τ] at that event, which moves with v.
        steep: The τ of the first event past which only the first derivatives are sure, if any.
    """

    at_event: np.ndarray | None = None
    steep: float | None = None


class VariationalEquations:
    """The equations of motion and their variational equations up to `order`, ready to integrate.

    Args:
        motion: The equations of motion. For an order above 0 they must be traced.
        order: The highest derivative that is carried.
        parameter_jacobian: ∂q/∂v, of shape (parameters + 2, variables).
        often: Whether they will be integrated many times. They then get machine code of their own,
            if they are small enough. Otherwise they run in shared loops, with nothing to compile.

    Attributes:
        basis: The monomials v^a, in the order of a series' coefficients.
    """

    def __init__(
        self,
        motion: EquationsOfMotion,
        order: int,
        parameter_jacobian: np.ndarray,
        often: bool = False,
    ) -> None:
        self.basis = basis = monomials(parameter_jacobian.shape[1] if order else 0, order)
        self._motion, self._often = motion, often
        self._parameter_jacobian = jacobian = parameter_jacobian[:, : basis.count]
        size = len(motion.labels)
        self._width = size + 1 + len(jacobian)  # of [x, τ, q]
        depends_on_v = [True] * size + [False] + [row.any() for row in jacobian]
        self._varying = sum(1 << k for k, depends in enumerate(depends_on_v) if depends)

        self._guard: Guard | None = None
        branches: HeldBranches | None = None
        if motion.program is None:
            assert order == 0
            self._of_states = self._of_series = self._untraced_system()
        else:
            program = in_normalized_time(motion.program, size, size + 1 + motion.parameter_count)
            ends = isinstance(motion.until, Program)
            if ends or motion.until is None:
                branches = held_branches(program, self._width, self._varying, order > 1, ends)
            rates = branches.rates if branches else program
            self._of_series = self._traced_system(rates, basis, branches.count if branches else 0)
            self._of_states = self._of_series
        if branches:
            self._saltation = Saltation(branches, motion.constants)
            self._of_states, guard = (
                self._traced_system(each, monomials(0, 0), branches.count)
                for each in (branches.rates, branches.guard)
            )
            self._guard = Guard(guard, branches.states)
        elif motion.until is not None:
            assert order == 0
            self._guard = self._untraced_guard(motion.until)

    def _traced_system(self, program: Program, basis: Monomials, modes: int) -> ODESystem:
        """The system of the series' coefficients. Its point is [series, τ, q, ∂q/∂v, modes]."""
        jacobian, constants = self._parameter_jacobian[:, : basis.count], self._motion.constants
        labels = [
            f"a derivative of {label}" if monomial else label
            for label in self._motion.labels
            for monomial in basis.names
        ]
        plan = schedule(program, basis.order, self._varying)
        tau, count = len(labels), basis.count
        first_derivative = tau + 1 + len(jacobian)
        first_mode = first_derivative + jacobian.size
        if self._often and plan.work(basis) <= MAX_UNROLLED_PRODUCTS:
            rows = tuple(map(tuple, jacobian.tolist()))
            size = len(self._motion.labels)
            code = _unrolled_program(program, basis, self._varying, rows, size, modes)
            return replace(
                compiled_system(code, constants), labels=labels, width=first_mode + modes
            )

        # For each variable of F: where its value is in the point, where its higher coefficients
        # start, and how many of those there are.
        places = (
            *((k, k + 1, basis.size - 1) for k in range(0, tau, basis.size)),
            (tau, 0, 0),
            *((tau + 1 + k, first_derivative + k * count, count) for k in range(len(jacobian))),
            *((first_mode + k, 0, 0) for k in range(modes)),
        )
        constants = np.concatenate([taylor_loops.packed(plan, basis, places), constants])
        width = first_mode + modes
        address = address_of(taylor_loops.loop())
        return ODESystem(labels, width, address, constants, program=plan.program)

    def _untraced_system(self) -> ODESystem:
        motion, width = self._motion, self._width

        def normalized(points: np.ndarray) -> np.ndarray:
            physical, duration = in_physical_time(points[:, :width], len(motion.labels))
            return duration * motion(physical)

        return python_system(normalized, motion.labels)

    def _untraced_guard(self, until: Program | Batch) -> Guard:
        """The guard of `until` alone, with no noise, and otherwise as in `held_branches.py`."""
        motion = self._motion

        def guard(points: np.ndarray) -> np.ndarray:
            physical, _ = in_physical_time(points[:, :-1], len(motion.labels))
            g, mode = motion.evaluate(until, physical), points[:, -1:]
            margin = np.where(np.sign(g) == mode, np.abs(g), -1.0)
            margin[np.isnan(g) & np.isnan(mode)] = 1.0
            return np.hstack([margin, np.sign(g), np.zeros_like(g)])

        return Guard(python_system(guard, motion.labels), [()])

    def integrate(
        self,
        series: np.ndarray,
        parameters: np.ndarray,
        tau: ArrayLike,
        tol: float,
        sizes: np.ndarray,
        *,
        dense: bool = False,
        max_steps: int = MAX_STEPS,
        restarts: np.ndarray | None = None,
        stops: np.ndarray | None = None,
        rtol: float | None = None,
    ) -> ODESolution:
        """Integrate through the normalized times `tau`. The result's states are flattened series.

        Args:
            series: Each state's coefficients at the first τ, of shape (states, basis.size).
            parameters: q: the free parameters, t0 and tf.
            tau: The ends of the legs.
            tol, sizes: The local error of a coefficient c is kept under tol·(size + |c|).
            dense, max_steps, restarts: As for `compiled_integrator.integrate`.
            stops: More values of τ at which a step must end. They need an increasing `tau`.
            rtol: The factor on |c|, if it is to differ from `tol`.

        Raises:
            IntegrationFailure: With the physical time t at which it occurred.
        """
        edges, ends = np.asarray(tau, dtype=float), None
        if stops is not None and len(stops):
            edges, max_steps = np.union1d(edges, stops), max_steps + len(stops)
            ends = np.searchsorted(edges, np.asarray(tau))
        starts = np.full((len(edges) - 1, series.size), np.nan)
        if restarts is not None:
            starts[slice(None) if ends is None else ends[:-1]] = restarts
        starts[0] = series.ravel()

        rtol, atol, entries = rtol or tol, tol * sizes.ravel(), self.basis.size
        try:
            if self._guard is None:
                held = np.concatenate([parameters, self._parameter_jacobian.ravel()])
                found = integrate(
                    self._of_series, starts[0], edges, held, rtol=rtol, atol=atol, dense=dense,
                    max_steps=max_steps, restarts=starts,
                )  # fmt: skip
            else:
                values, entries = starts[:, ::entries], 1
                found = integrate(
                    self._of_states, values[0], edges, parameters, rtol=rtol,
                    atol=atol[:: self.basis.size], max_steps=max_steps, restarts=values,
                    guard=self._guard, ends_after=self._ignored_start(values[0], parameters),
                )  # fmt: skip
                if self.basis.order:
                    entries, control = self.basis.size, (rtol, atol, dense, max_steps)
                    found = self._through_events(found, edges, starts, parameters, *control)
        except IntegrationFailure as failure:
            time = self._motion.time_at(parameters, failure.time, failure.state // entries)
            raise type(failure)(time, failure.reason) from None
        if ends is None:
            return found
        legs = np.searchsorted(ends[1:], found.legs, "right")
        return replace(found, arrivals=found.arrivals[ends[1:] - 1], legs=legs)

    def _ignored_start(self, initial: np.ndarray, parameters: np.ndarray) -> float:
        """The τ up to which a zero of `until` does not count. It is infinite with no `until`."""
        if self._motion.until is None:
            return math.inf
        *free, start, end = parameters
        rates = (end - start) * self._motion(np.array([[*initial, start, *free]]))[0]
        return IGNORED_START / np.fmax.reduce(np.abs(rates) / typical_sizes(initial), initial=1.0)

    def _through_events(
        self,
        located: ODESolution,
        edges: np.ndarray,
        starts: np.ndarray,
        parameters: np.ndarray,
        rtol: float,
        atol: np.ndarray,
        dense: bool,
        max_steps: int,
    ) -> SeriesSolution:
        """Integrate the series along the `located` solution of the states, which has the events."""
        basis, saltation, last = self.basis, self._saltation, located.steps[-1]
        by_leg = np.tile(parameters, (len(starts), 1))
        events = {located.steps[e.step]: e for e in saltation.events(located, by_leg, basis.order)}
        # The legs are cut into pieces, each of which has one set of modes.
        cuts = np.unique(np.r_[edges[edges < last], located.mode_changes, list(events), last])
        legs = np.searchsorted(edges, cuts[:-1], "right") - 1
        restarts = np.where((cuts[:-1] == edges[legs])[:, None], starts[legs], np.nan)
        held = np.tile(np.r_[parameters, self._parameter_jacobian.ravel()], (len(legs), 1))
        held = np.hstack([held, located.modes_from(cuts[:-1])])
        of_parameters = basis.linear(parameters, self._parameter_jacobian)

        def point_of(solution: ODESolution) -> np.ndarray:
            """The series of [x, τ, q] at its end."""
            tau = solution.steps[-1] * np.eye(1, basis.size)
            return np.vstack([solution.final.reshape(-1, basis.size), tau, of_parameters])

        arcs: list[ODESolution] = []  # from one event to the next
        steep = None
        for first, stop in pairwise([0, *cuts.searchsorted(list(events)), len(legs)]):
            if arcs:
                event = events[cuts[first]]
                is_steep = basis.order > 1 and saltation.is_steep(event)
                steep = cuts[first] if is_steep and steep is None else steep
                restarts[first] = saltation.across(event, basis, point_of(arcs[-1])).ravel()
            pieces = slice(first, stop)
            arc = integrate(
                self._of_series, restarts[first], cuts[first : stop + 1], held[pieces, None],
                rtol=rtol, atol=atol, dense=dense, max_steps=max_steps + stop - first,
                restarts=restarts[pieces],
            )  # fmt: skip
            arcs.append(replace(arc, legs=legs[first + arc.legs]))

        at_event = None
        if located.has_ended_early:
            at_event = saltation.at_the_end(located, basis, point_of(arcs[-1]))
        last_pieces = np.searchsorted(legs, np.arange(len(starts)), "right") - 1
        polynomials = [arc.polynomials for arc in arcs if arc.polynomials is not None]
        return SeriesSolution(
            arrivals=np.vstack([arc.arrivals for arc in arcs])[last_pieces],
            steps=np.concatenate([*(arc.steps[:-1] for arc in arcs), [last]]),
            legs=np.concatenate([arc.legs for arc in arcs]),
            polynomials=np.concatenate(polynomials) if dense else None,
            at_event=at_event,
            steep=steep,
        )

    def sizes(self, states: np.ndarray, variables: np.ndarray) -> np.ndarray:
        """The typical size of each coefficient, (states, basis.size), from those of x and v."""
        return states[:, None] / [variables[list(name)].prod() for name in self.basis.names]


@lru_cache(maxsize=CACHED_MODELS)
def _unrolled_program(
    rates: Program,
    basis: Monomials,
    varying: int,
    jacobian: tuple[tuple[float, ...], ...],
    states: int,
    modes: int,
) -> Program:
    """The rates of the series' coefficients as one program, with ∂q/∂v built in as literals."""
    graph, size = Graph(), states * basis.size
    point = [graph.input("variable", k) for k in range(size + 1 + len(jacobian))]
    first_mode = len(point) + len(jacobian) * basis.count
    point += [graph.input("variable", first_mode + k) for k in range(modes)]
    series = [point[k : k + basis.size] for k in range(0, size, basis.size)]
    for value, gradient in zip(point[size:], ((), *jacobian, *[()] * modes)):  # τ, q, modes
        linear = [value, *map(graph.literal, gradient)]
        series.append(linear + [graph.zero] * (basis.size - len(linear)))
    results = unrolled(graph, schedule(rates, basis.order, varying), basis, series)
    return graph.program([node for coefficients in results for node in coefficients])
