"""The residual of a boundary value problem by single or multiple shooting, with its tensors.

The symbols y, z, θ and ψ are those of `bvp.py`. Time is normalized, t = t0 + τ (tf - t0), and is
cut into M segments at the breaks 0 = τ_0 < ... < τ_M = 1. Let φ_k(s) be the state at τ_k that is
propagated from the state s at τ_k-1, with the parameters and times of z(θ).

    Single shooting      x = θ                    F = ψ(φ_1(y(t0)), z)

    Multiple shooting    x = (θ, s_1, ..., s_M)   F = ⎡ ψ(s_M, z)        ⎤  conditions
                                                      ⎢ φ_1(y(t0)) - s_1 ⎥  continuity defects
                                                      ⎢ ...              ⎥
                                                      ⎣ φ_M(s_M-1) - s_M ⎦

The s_k are the *nodes*. Each equation is divided by its scale. `shooting_integrator.py` keeps the
scales and propagates the states, and `shooting_solver.py` iterates to a root. With more unknowns
than conditions, F has the further rows of `least_step.py`.

For the tensors, the states are propagated as truncated Taylor series, which solves the
variational equations of every order (`integration/variational.py`), and ψ is evaluated on
series too. A segment depends only on its first state and on the unknown parameters and times, so
its series are in those *local variables* alone, and give one block of each tensor.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from frpm.autodiff.monomials import Monomials, monomials
from frpm.correction.bvp import BoundaryConditions, BoundaryValueProblem
from frpm.correction.least_step import LeastStep, Linearization
from frpm.correction.residual import (
    Residual,
    TensorBlock,
    Tensors,
    assemble,
    finite_difference_tensors,
    jacobian_of,
)
from frpm.correction.shooting_integrator import TENSOR_TOLERANCE, ShootingIntegrator
from frpm.integration.compiled_integrator import MAX_STEPS
from frpm.integration.motion import typical_sizes
from frpm.integration.ode import IntegrationFailure, ODESolution, OutOfSteps
from frpm.integration.variational import VariationalEquations

MAX_NODE_VARIABLES = 3000  # states times segments, since the Jacobian is dense


def max_segments(bvp: BoundaryValueProblem) -> int:
    """The most segments that multiple shooting may use for this problem."""
    return max(1, MAX_NODE_VARIABLES // len(bvp.state_scales))


class Hyperplane(NamedTuple):
    """The equation normal · (x - point) = 0, which continuation appends to F."""

    normal: np.ndarray
    point: np.ndarray


class _SeriesBlock(NamedTuple):
    """The Taylor series of consecutive equations, in the local variables `selection` @ x."""

    first_row: int
    series: np.ndarray  # (equations, entries of the basis), not yet scaled
    basis: Monomials
    selection: np.ndarray


class MultipleShooting(Residual):
    """The residual F of the module's docstring, and its tensors."""

    def __init__(self, bvp: BoundaryValueProblem, breaks: np.ndarray) -> None:
        """`breaks` are τ_0 to τ_M."""
        self.bvp, self.breaks = bvp, breaks
        self.conditions = BoundaryConditions(bvp)
        self.integrator = ShootingIntegrator(bvp, breaks, self.conditions)
        self.segment_count = len(breaks) - 1
        self.state_count, self.unknown_count = len(bvp.motion.labels), bvp.matrix.shape[1]
        node_count = self.segment_count * self.state_count if self.segment_count > 1 else 0
        self.variable_count = self.unknown_count + node_count  # the length of x
        self.least_step: LeastStep | None = None
        self.hyperplane: Hyperplane | None = None
        self.failure = ""  # why the latest propagation of F stopped short, if it did

        # The Jacobian of the static values (p, t0, tf) in a segment's local variables. Those are
        # θ in single shooting, and else the segment's first state and the static unknowns.
        jacobian = bvp.matrix[self.state_count :]
        self._static_unknowns = np.flatnonzero(jacobian.any(axis=0))
        if self.segment_count > 1:
            by_state = np.zeros((len(jacobian), self.state_count))
            jacobian = np.hstack([by_state, jacobian[:, self._static_unknowns]])
        self._static_jacobian = jacobian
        self._equations_by_order: dict[int, VariationalEquations] = {}

    @property
    def has_exact_tensors(self) -> bool:
        """Whether the tensors come from the variational equations, and not finite differences."""
        return self.integrator.has_exact_tensors

    @property
    def variable_scales(self) -> np.ndarray:
        """The scale of each entry of x."""
        of_unknowns = self.integrator.scales.inputs[np.abs(self.bvp.matrix).argmax(axis=0)]
        return np.r_[of_unknowns, self.integrator.scales.nodes]

    @property
    def row_scales(self) -> np.ndarray:
        """The scale of each entry of F. Those of the appended rows are in their own entries."""
        scales = self.integrator.scales.equations
        return np.append(scales, [1.0] * (self._row_count - len(scales)))

    def rescale(self, x: np.ndarray) -> None:
        """Take the scales of x and of F from the propagation at x."""
        self.integrator.rescale(x)

    def first_iterate(self, unknowns: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """x, from guesses of θ and of the nodes, (M, states). Propagation fills in each NaN."""
        state, static = np.split(self.bvp.inputs(unknowns), [self.state_count])
        parts = [unknowns]
        for k, guess in enumerate(nodes if self.segment_count > 1 else ()):
            if np.isnan(guess).any():
                span, equations = self.breaks[k : k + 2], self._equations(0)
                with suppress(IntegrationFailure):  # the previous node then stands in
                    scales = typical_sizes(state)
                    state = equations.integrate(state, static, span, TENSOR_TOLERANCE, scales).final
            state = np.where(np.isnan(guess), state, guess)
            parts.append(state)
        return np.concatenate(parts)

    def continuous(self, x: np.ndarray) -> np.ndarray:
        """x with the nodes that its unknowns lead to, so that it has no defects."""
        if self.segment_count == 1:
            return x
        starts, static = self.integrator.starts_and_static(x)
        starts[1:] = np.nan
        searched = self.integrator.propagator.searched(starts, static, self.integrator.control)
        return np.r_[x[: self.unknown_count], searched.propagation.arrivals.ravel()]

    def values(self, x: np.ndarray) -> np.ndarray:
        """F(x), scaled. It is NaN if the propagation fails or the step budget is spent."""
        budget = self.integrator.budget
        if budget.is_spent:
            return np.full(self._row_count, np.nan)
        try:
            propagation = self.integrator.propagate(x, max_steps=budget.limit)
        except IntegrationFailure as failure:
            self.failure = str(failure)
            budget.exhausted_trials_left -= isinstance(failure, OutOfSteps)
            return np.full(self._row_count, np.nan)
        budget.latest_steps, self.failure = len(propagation.legs), ""
        return self.unscaled(x, propagation) / self.row_scales

    def unscaled(self, x: np.ndarray, propagation: ODESolution) -> np.ndarray:
        """F times its scales, from a propagation of x."""
        inputs = self.bvp.inputs(x)
        if self.segment_count == 1:
            value = self.conditions(np.concatenate([propagation.final, inputs]))
        else:
            conditions = self.conditions(np.concatenate([x[-self.state_count :], inputs]))
            defects = propagation.arrivals.ravel() - x[self.unknown_count :]
            value = np.concatenate([conditions, defects])
        if self.least_step is not None:
            value = np.append(value, np.zeros(self.unknown_count))
        if self.hyperplane is None:
            return value
        return np.append(value, self.hyperplane.normal @ (x - self.hyperplane.point))

    def tensors(self, x: np.ndarray, value: np.ndarray | None, order: int) -> Tensors:
        """F_1 up to F_order, scaled. F_1 alone if a higher order cannot be integrated."""
        if value is not None:
            self.integrator.budget.update()
        tensors = self._tensors(x, order)
        if self.least_step is not None:
            count, jacobian = len(self.integrator.scales.equations), jacobian_of(tensors)
            jacobian[count : count + self.unknown_count] = self._least_step_rows(
                self.least_step, x, None if value is None else value[:count], jacobian[:count]
            )
        return tensors

    def _least_step_rows(
        self, least: LeastStep, x: np.ndarray, value: np.ndarray | None, jacobian: np.ndarray
    ) -> np.ndarray | float:
        """C, from F and J without it. The first iterate gives the unknowns their sizes."""
        usual = self.integrator.usual_row_scales  # in which the rank of J is judged
        ratios = self.integrator.scales.equations / usual
        jacobian, value = jacobian * ratios[:, None], None if value is None else value * ratios
        if least.sizes is None:
            try:
                propagation = self.integrator.rough(x).propagation
            except IntegrationFailure:
                return np.nan
            scales, inputs = self.integrator.scales, self.bvp.inputs(x)
            ends = np.r_[propagation.final, inputs]
            linearization = Linearization(
                inputs,
                propagation.at(propagation.steps),
                self.conditions(ends),
                self.conditions.jacobian(ends, np.r_[scales.states, scales.inputs]),
                jacobian,
                usual,
                self.variable_scales,
            )
            least.measure(linearization)
        return least.rows(jacobian, self.variable_scales, x, value)

    def _tensors(self, x: np.ndarray, order: int) -> Tensors:
        if not self.has_exact_tensors:
            return finite_difference_tensors(
                lambda shift: self.values(x + shift), 0 * x, order, self.variable_scales
            )
        try:
            series_at = self._single_series if self.segment_count == 1 else self._multiple_series
            parts = series_at(x, order)
        except IntegrationFailure as failure:
            if order > 1:  # Newton's step stands in
                return self._tensors(x, 1)
            self.failure = str(failure)
            return [np.full((self._row_count, len(x)), np.nan)]
        return self._scaled_tensors(parts, order)

    def _scaled_tensors(self, parts: list[_SeriesBlock], order: int) -> Tensors:
        """Assemble F_1 up to F_order from the series of the segments and of ψ."""
        scales = self.integrator.scales.equations
        blocks: list[list[TensorBlock]] = [[] for _ in range(order)]
        for row, series, basis, selection in parts:
            scaled = series / scales[row : row + len(series), None]
            for of_order, tensor in zip(blocks, basis.tensors(scaled)):
                of_order.append(TensorBlock(row, tensor, selection))
        tensors = [assemble(self._row_count, of_order) for of_order in blocks]
        # The terms -s_k of the defects, and the hyperplane, are linear: they enter F_1 alone.
        jacobian = jacobian_of(tensors)
        defects = np.arange(len(self.bvp.condition_scales), len(scales))
        jacobian[defects, np.arange(self.unknown_count, self.variable_count)] -= 1 / scales[defects]
        if self.hyperplane is not None:
            jacobian[-1] = self.hyperplane.normal
        return tensors

    @property
    def _row_count(self) -> int:
        appended = (self.least_step is not None) * self.unknown_count + (
            self.hyperplane is not None
        )
        return len(self.integrator.scales.equations) + appended

    def _equations(self, order: int) -> VariationalEquations:
        """The variational equations of this order, in a segment's local variables."""
        if order not in self._equations_by_order:
            equations = VariationalEquations(self.bvp.motion, order, self._static_jacobian)
            self._equations_by_order[order] = equations
        return self._equations_by_order[order]

    def _tensor_step_limit(self, order: int) -> int:
        """The most steps for this order. Only the Jacobian is needed at any cost."""
        return MAX_STEPS if order == 1 else self.integrator.budget.limit

    def _single_series(self, x: np.ndarray, order: int) -> list[_SeriesBlock]:
        """The series of ψ(φ_1(y(t0)), z) in θ."""
        equations, inputs, n = self._equations(order), self.bvp.inputs(x), self.state_count
        input_series = equations.basis.linear(inputs, self.bvp.matrix)
        scales = equations.sizes(self.integrator.scales.states, self.variable_scales)
        propagation = equations.integrate(
            input_series[:n], inputs[n:], (0, 1), self.integrator.tensor_tolerance, scales,
            stops=self.integrator.tensor_stops(x), max_steps=self._tensor_step_limit(order),
        )  # fmt: skip
        point = np.vstack([propagation.final.reshape(n, -1), input_series])
        series = self.conditions.series(equations.basis, point)
        return [_SeriesBlock(0, series, equations.basis, np.eye(self.unknown_count))]

    def _multiple_series(self, x: np.ndarray, order: int) -> list[_SeriesBlock]:
        """The series of each φ_k in its local variables, and of ψ in (s_M, θ)."""
        equations, inputs, n = self._equations(order), self.bvp.inputs(x), self.state_count
        seed = np.eye(n, self._static_jacobian.shape[1])  # the first n local variables are s_k-1
        first_states, _ = self.integrator.starts_and_static(x)
        starts = np.array([equations.basis.linear(s, seed).ravel() for s in first_states])
        state_scales = self.integrator.scales.states
        local_scales = np.r_[state_scales, self.variable_scales[self._static_unknowns]]
        scales = equations.sizes(state_scales, local_scales)
        propagation = equations.integrate(
            starts[0], inputs[n:], self.breaks, self.integrator.tensor_tolerance, scales,
            restarts=starts, stops=self.integrator.tensor_stops(x),
            max_steps=self._tensor_step_limit(order),
        )  # fmt: skip

        # The constant Jacobians in x of θ, of z, and of the state at each break.
        d_unknowns, d_nodes = np.split(np.eye(self.variable_count), [self.unknown_count])
        d_inputs = self.bvp.matrix @ d_unknowns
        d_states = [d_inputs[:n], *np.split(d_nodes, self.segment_count)]
        blocks = []
        for k, arrival in enumerate(propagation.arrivals):
            row = len(self.bvp.condition_scales) + k * n
            selection = np.vstack([d_states[k], d_unknowns[self._static_unknowns]])
            blocks.append(_SeriesBlock(row, arrival.reshape(n, -1), equations.basis, selection))

        selection = np.vstack([d_states[-1], d_unknowns])
        basis = monomials(len(selection), order)
        d_point = np.vstack([d_states[-1], d_inputs]) @ selection.T
        series = self.conditions.series(basis, basis.linear(np.r_[x[-n:], inputs], d_point))
        return [*blocks, _SeriesBlock(0, series, basis, selection)]
