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
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from frpm.autodiff import taylor_loops
from frpm.autodiff.differentiate import CACHED_MODELS
from frpm.autodiff.functions import Batch
from frpm.autodiff.graph import Graph, Program
from frpm.autodiff.kernels import interpreted
from frpm.autodiff.monomials import Monomials, monomials
from frpm.autodiff.taylor import schedule, unrolled
from frpm.forks import cached_property
from frpm.integration.compiled_integrator import MAX_STEPS, integrate
from frpm.integration.ode import (
    IntegrationFailure,
    ODESolution,
    ODESystem,
    compiled_system,
    python_system,
)
from frpm.integration.right_hand_sides import in_normalized_time, in_physical_time
from frpm.model.switching_functions import SwitchingFunctions

# Unrolled into its own code, a series runs several times faster than in the shared loops. With more
# products than this, that code takes too long to compile.
MAX_UNROLLED_PRODUCTS = 5_000


@dataclass(frozen=True, eq=False)
class EquationsOfMotion:
    """dx/dt = f(x, t, p), as a function of the point [x, t, p]."""

    rates: Program | Batch  # a Python function, if the model is not traced
    constants: np.ndarray  # the values of the program's constants
    labels: Sequence[str]  # the name of each state
    parameter_count: int  # the length of p

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """f at each row of `points`."""
        if isinstance(self.rates, Program):
            return interpreted(self.rates, self.constants)(points)
        return self.rates(points)

    @cached_property
    def has_branches(self) -> bool:
        """Whether the traced rates choose a branch by the value of any variable."""
        if not isinstance(self.rates, Program):
            return False
        return any(function.reads for function in SwitchingFunctions(self.rates).functions)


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
        self._parameter_jacobian = parameter_jacobian[:, : basis.count]
        labels = [
            f"a derivative of {label}" if monomial else label
            for label in motion.labels
            for monomial in basis.names
        ]
        if isinstance(motion.rates, Program):
            self._system = self._traced_system(motion, motion.rates, labels, often)
        else:
            assert order == 0
            self._system = _untraced_system(motion.rates, labels)

    def _traced_system(
        self, motion: EquationsOfMotion, rates: Program, labels: list[str], often: bool
    ) -> ODESystem:
        """The system of the series' coefficients. Its point is [series, τ, q, ∂q/∂v]."""
        basis, jacobian, size = self.basis, self._parameter_jacobian, len(motion.labels)
        program = in_normalized_time(rates, size, size + 1 + motion.parameter_count)
        depends_on_v = [True] * size + [False] + [row.any() for row in jacobian]
        varying = sum(1 << k for k, depends in enumerate(depends_on_v) if depends)
        plan = schedule(program, basis.order, varying)
        if often and plan.work(basis) <= MAX_UNROLLED_PRODUCTS:
            code = _unrolled_program(program, basis, varying, tuple(map(tuple, jacobian.tolist())))
            return compiled_system(code, motion.constants, labels)

        # For each variable of F: where its value is in the point, where its higher coefficients
        # start, and how many of those there are.
        tau, count = len(labels), basis.count
        first_derivative = tau + 1 + len(jacobian)
        places = (
            *((k, k + 1, basis.size - 1) for k in range(0, tau, basis.size)),
            (tau, 0, 0),
            *((tau + 1 + k, first_derivative + k * count, count) for k in range(len(jacobian))),
        )
        constants = np.concatenate([taylor_loops.packed(plan, basis, places), motion.constants])
        width = first_derivative + jacobian.size
        return ODESystem(labels, width, taylor_loops.address(), constants, program=plan.program)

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
        held = np.concatenate([parameters, self._parameter_jacobian.ravel()])
        edges, ends = tau, None
        if stops is not None and len(stops):
            edges, max_steps = np.union1d(tau, stops), max_steps + len(stops)
            ends = np.searchsorted(edges, np.asarray(tau))
            if (given := restarts) is not None:
                restarts = np.full((len(edges) - 1, series.size), np.nan)
                restarts[ends[:-1]] = given
        try:
            found = integrate(
                self._system, series.ravel(), edges, held, rtol=rtol or tol,
                atol=tol * sizes.ravel(), dense=dense, max_steps=max_steps, restarts=restarts,
            )  # fmt: skip
        except IntegrationFailure as failure:
            start, end = parameters[-2:]
            raise type(failure)(start + failure.time * (end - start), failure.reason) from None
        if ends is None:
            return found
        legs = np.searchsorted(ends[1:], found.legs, "right")
        return ODESolution(found.arrivals[ends[1:] - 1], found.steps, legs, found.polynomials)

    def sizes(self, states: np.ndarray, variables: np.ndarray) -> np.ndarray:
        """The typical size of each coefficient, (states, basis.size), from those of x and v."""
        return states[:, None] / [variables[list(name)].prod() for name in self.basis.names]


@lru_cache(maxsize=CACHED_MODELS)
def _unrolled_program(
    rates: Program, basis: Monomials, varying: int, jacobian: tuple[tuple[float, ...], ...]
) -> Program:
    """The rates of the series' coefficients as one program, with ∂q/∂v built in as literals."""
    graph, size = Graph(), len(rates.levels[0]) * basis.size
    point = [graph.input("variable", k) for k in range(size + 1 + len(jacobian))]
    series = [point[k : k + basis.size] for k in range(0, size, basis.size)]
    for value, gradient in zip(point[size:], ((), *jacobian)):  # τ, and then q
        linear = [value, *map(graph.literal, gradient)]
        series.append(linear + [graph.zero] * (basis.size - len(linear)))
    results = unrolled(graph, schedule(rates, basis.order, varying), basis, series)
    return graph.program([node for coefficients in results for node in coefficients])


def _untraced_system(rates: Batch, labels: list[str]) -> ODESystem:
    def normalized(points: np.ndarray) -> np.ndarray:
        physical, duration = in_physical_time(points, len(labels))
        return duration * rates(physical)

    return python_system(normalized, labels)


def typical_sizes(values: np.ndarray) -> np.ndarray:
    """The magnitudes of the values, raised to 1, or to the largest of them if that is below 1."""
    magnitudes = np.abs(values)
    return np.maximum(magnitudes, min(1.0, magnitudes.max(initial=0.0)) or 1.0)


def parameter_and_time_sizes(parameters: np.ndarray) -> np.ndarray:
    """The typical sizes of q = (p, t0, tf): |p|, and the duration for both times. 0 becomes 1."""
    duration = parameters[-1] - parameters[-2]
    sizes = np.abs([*parameters[:-2], duration, duration])
    return np.where(sizes > 0, sizes, 1.0)
