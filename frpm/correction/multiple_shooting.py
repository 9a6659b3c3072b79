"""The residual of a boundary value problem by single or multiple shooting, with its tensors.

The symbols y, z, θ and ψ are those of `bvp.py`. Time is normalized, t = t0 + τ (tf - t0), and is
cut into M segments at the breaks 0 = τ_0 < ... < τ_M = 1. Let φ_k(s) be the state at τ_k that is
propagated from the state s at τ_k-1, with the parameters and times of z(θ).

    Single shooting      x = θ                    F = ψ(φ_1(y(t0)), z)

    Multiple shooting    x = (θ, s_1, ..., s_M)   F = ⎡ ψ(s_M, z)        ⎤  conditions
                                                      ⎢ φ_1(y(t0)) - s_1 ⎥  continuity defects
                                                      ⎢ ...              ⎥
                                                      ⎣ φ_M(s_M-1) - s_M ⎦

The s_k are the *nodes*. Each equation is divided by its scale (`residual_scales.py`).

For the tensors, the states are propagated as truncated Taylor series, which solves the
variational equations of every order (`integration/variational.py`), and ψ is evaluated on
series too. A segment depends only on its first state and on the unknown parameters and times, so
its series are in those *local variables* alone, and give one block of each tensor.
"""

import dataclasses
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from frpm.autodiff.graph import Program
from frpm.autodiff.monomials import Monomials, monomials
from frpm.autodiff.taylor import schedule
from frpm.autodiff.taylor_loops import series_function
from frpm.correction.bvp import BoundaryValueProblem
from frpm.correction.iteration import CorrectorRun, CorrectorSettings, iterate, resume
from frpm.correction.propagator import (
    FINEST_TOLERANCE,
    LOOSEST_TENSOR_TOLERANCE,
    SIZING_TOLERANCE,
    ErrorControl,
    Propagator,
    Searched,
)
from frpm.correction.residual import (
    Residual,
    TensorBlock,
    Tensors,
    VectorFunction,
    assemble,
    finite_difference_tensors,
    jacobian_of,
)
from frpm.correction.residual_scales import ResidualScales, scales_of_propagation, state_scales
from frpm.correction.state_sizes import offset_noise, state_sizes, step_noise
from frpm.integration.compiled_integrator import MAX_STEPS
from frpm.integration.events import first_jump
from frpm.integration.ode import IntegrationFailure, ODESolution, OutOfSteps
from frpm.integration.variational import VariationalEquations, typical_sizes
from frpm.model.model import as_points

VALUE_TOLERANCE = 1e-13  # of the integrator, for F
TENSOR_TOLERANCE = 1e-10  # for the tensors, whose error slows convergence but moves no root
MAX_NODE_VARIABLES = 3000  # states times segments, since the Jacobian is dense

# A trial that takes this many times the steps of the last iterate has met a singularity.
STEP_GROWTH = 10
MIN_STEP_LIMIT = 1_000  # the steps that a trial may always take
# The same limit relative to the guess, so that a stray iteration cannot grow ever more costly.
TOTAL_STEP_GROWTH = 20
MIN_TOTAL_STEP_LIMIT = 3_000
MAX_EXHAUSTED_TRIALS = 30  # a solve gives up after so many trials have run out of steps

MAX_RESCALINGS = 8  # in one solve
ROOT_SCALE_RATIO = 2.0  # a root is judged again if its own scales differ by more than this factor
STALL_SCALE_RATIO = 100.0  # the same where the iteration has stalled, which new scales may cure
VANISHED = 1e-25  # states that have shrunk to this fraction of the guess's are converging to zero
UNSTABLE = 1e5  # an entry of the scaled Jacobian that lifts the integrator's error above `tol`


def max_segments(bvp: BoundaryValueProblem) -> int:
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
    """F and its tensors, and `solve`, which finds a root and adapts the scales on the way."""

    def __init__(self, bvp: BoundaryValueProblem, breaks: np.ndarray) -> None:
        """`breaks` are τ_0 to τ_M."""
        self.bvp, self.breaks = bvp, breaks
        self.segment_count = len(breaks) - 1
        self.state_count, self.unknown_count = len(bvp.motion.labels), bvp.matrix.shape[1]
        node_count = self.segment_count * self.state_count if self.segment_count > 1 else 0
        self.variable_count = self.unknown_count + node_count  # the length of x
        self.hyperplane: Hyperplane | None = None
        self.propagator = Propagator(bvp.motion, breaks)
        self.fitted_control: ErrorControl | None = None  # overrides that of the scales
        self._searches = False  # whether every propagation is searched for missed features
        self._latest_search: tuple[bytes, ErrorControl, Searched] | None = None  # with its x
        self.failure = ""  # why the latest propagation of F stopped short, if it did
        # If not, as for a model that is not traced or whose rates jump, they are differenced.
        self.has_exact_tensors = all(
            isinstance(function, Program) for function in (bvp.motion.rates, bvp.conditions)
        )

        self._scales = ResidualScales(
            states=np.ones(self.state_count),
            inputs=np.ones(len(bvp.offset)),
            nodes=np.ones(node_count),
            equations=np.ones(len(bvp.condition_scales) + node_count),
        )
        self._control = ErrorControl(VALUE_TOLERANCE, self._scales.states)
        self._tensor_tolerance = TENSOR_TOLERANCE
        self._guess_scales = np.zeros(self.state_count)  # of the states, at the start of `solve`

        self._step_limit = MAX_STEPS  # of the integrator, for a trial point
        self._latest_steps = 0  # that the latest propagation of F took
        self._first_steps = 0  # that the first iterate took
        self._exhausted_trials_left = np.inf

        # The Jacobian of the static values (p, t0, tf) in a segment's local variables. Those are
        # θ in single shooting, and else the segment's first state and the static unknowns.
        jacobian = bvp.matrix[self.state_count :]
        self._static_unknowns = np.flatnonzero(jacobian.any(axis=0))
        if self.segment_count > 1:
            by_state = np.zeros((len(jacobian), self.state_count))
            jacobian = np.hstack([by_state, jacobian[:, self._static_unknowns]])
        self._static_jacobian = jacobian
        self._equations_by_order: dict[int, VariationalEquations] = {}
        self._conditions_by_basis: dict[Monomials, VectorFunction] = {}

    def inputs(self, x: np.ndarray) -> np.ndarray:
        """z = (y(t0), p, t0, tf)."""
        return self.bvp.offset + self.bvp.matrix @ x[: self.unknown_count]

    @property
    def variable_scales(self) -> np.ndarray:
        """The scale of each entry of x."""
        of_unknowns = self._scales.inputs[np.abs(self.bvp.matrix).argmax(axis=0)]
        return np.r_[of_unknowns, self._scales.nodes]

    @property
    def row_scales(self) -> np.ndarray:
        """The scale of each entry of F. A hyperplane's is in its normal."""
        return np.append(self._scales.equations, [1.0] * (self.hyperplane is not None))

    @property
    def control(self) -> ErrorControl:
        """The integrator's error control, for F."""
        return self.fitted_control or self._control

    @property
    def _must_search(self) -> bool:
        """Whether a propagation is to be searched for pulses that its steps passed over."""
        return self._searches or self.fitted_control is not None

    def starts_and_static(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y(t0), s_1, ..., s_M-1, as (M, states); and (p, t0, tf)."""
        inputs, n = self.inputs(x), self.state_count
        states = np.concatenate([inputs[:n], x[self.unknown_count :]])
        return states.reshape(-1, n)[: self.segment_count], inputs[n:]

    def propagate(
        self, x: np.ndarray, dense: bool = False, max_steps: int = MAX_STEPS
    ) -> ODESolution:
        """The states alone over all segments, in τ. It may raise `IntegrationFailure`."""
        if self._must_search:
            return self.searched(x, max_steps).propagation
        starts, static = self.starts_and_static(x)
        return self.propagator.integrate(starts, static, self.control, None, dense, max_steps)

    def searched(self, x: np.ndarray, max_steps: int = MAX_STEPS) -> Searched:
        """The same, searched for features that a step has missed."""
        if (found := self._known_search(x)) is None:
            found = self.propagator.searched(*self.starts_and_static(x), self.control, max_steps)
            self._latest_search = x.tobytes(), self.control, found
        return found

    def _known_search(self, x: np.ndarray) -> Searched | None:
        latest = self._latest_search
        return (
            latest[2] if latest and latest[0] == x.tobytes() and latest[1] is self.control else None
        )

    def _tensor_stops(self, x: np.ndarray) -> np.ndarray:
        """The steps of a searched propagation, so that the tensors resolve all that it does."""
        found = self.searched(x) if self._must_search else self._known_search(x)
        if found is None:
            return self.propagator.time_events(self.inputs(x)[self.state_count :])
        return np.union1d(found.stops, found.propagation.steps)

    def first_iterate(self, unknowns: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """x, from guesses of θ and of the nodes, (M, states). Propagation fills in each NaN."""
        state, static = np.split(self.inputs(unknowns), [self.state_count])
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
        starts, static = self.starts_and_static(x)
        starts[1:] = np.nan
        propagation = self.propagator.searched(starts, static, self.control).propagation
        return np.r_[x[: self.unknown_count], propagation.arrivals.ravel()]

    def values(self, x: np.ndarray) -> np.ndarray:
        if self._exhausted_trials_left <= 0:
            return np.full(self._row_count, np.nan)
        try:
            propagation = self.propagate(x, max_steps=self._step_limit)
        except IntegrationFailure as failure:
            self.failure = str(failure)
            self._exhausted_trials_left -= isinstance(failure, OutOfSteps)
            return np.full(self._row_count, np.nan)
        self._latest_steps, self.failure = len(propagation.legs), ""
        return self.unscaled(x, propagation) / self.row_scales

    def unscaled(self, x: np.ndarray, propagation: ODESolution) -> np.ndarray:
        """F times its scales, from a propagation of x."""
        if self.segment_count == 1:
            value = self.conditions(np.concatenate([propagation.final, self.inputs(x)]))
        else:
            conditions = self.conditions(np.concatenate([x[-self.state_count :], self.inputs(x)]))
            defects = propagation.arrivals.ravel() - x[self.unknown_count :]
            value = np.concatenate([conditions, defects])
        if self.hyperplane is None:
            return value
        return np.append(value, self.hyperplane.normal @ (x - self.hyperplane.point))

    def tensors(self, x: np.ndarray, value: np.ndarray | None, order: int) -> Tensors:
        if value is not None:
            self._update_step_limit()
        if not self.has_exact_tensors:
            return finite_difference_tensors(
                lambda shift: self.values(x + shift), 0 * x, order, self.variable_scales
            )
        try:
            series_at = self._single_series if self.segment_count == 1 else self._multiple_series
            parts = series_at(x, order)
        except IntegrationFailure:
            if order > 1:  # Newton's step stands in
                return self.tensors(x, value, 1)
            return [np.full((self._row_count, len(x)), np.nan)]

        scales = self._scales.equations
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
        return len(self._scales.equations) + (self.hyperplane is not None)

    def _equations(self, order: int) -> VariationalEquations:
        if order not in self._equations_by_order:
            equations = VariationalEquations(self.bvp.motion, order, self._static_jacobian)
            self._equations_by_order[order] = equations
        return self._equations_by_order[order]

    def conditions(self, point: np.ndarray) -> np.ndarray:
        """ψ, not scaled, at the point (y(tf), z)."""
        return self._condition_series(monomials(0, 0), point[:, None])[:, 0]

    def _condition_jacobian(self, point: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Of ψ at the point (y(tf), z). The `scales` set the steps, if it is differenced."""
        if not isinstance(self.bvp.conditions, Program):
            return finite_difference_tensors(
                lambda shift: self.conditions(point + shift), 0 * point, 1, scales
            )[0]
        basis = monomials(len(point), 1)
        return basis.tensor(
            self._condition_series(basis, basis.linear(point, np.eye(len(point)))), 1
        )

    def _condition_series(self, basis: Monomials, series: np.ndarray) -> np.ndarray:
        """The series of ψ, from those of (y(tf), z). A ψ that is not traced gives only values."""
        conditions = self.bvp.conditions
        if not isinstance(conditions, Program):
            return conditions(series[:, 0])[:, None]
        if basis not in self._conditions_by_basis:
            plan, constants = schedule(conditions, basis.order), self.bvp.motion.constants
            self._conditions_by_basis[basis] = series_function(plan, basis, len(series), constants)
        return self._conditions_by_basis[basis](series)

    def _update_step_limit(self) -> None:
        """At a new iterate, set how many integrator steps its trial points may take."""
        self._first_steps = self._first_steps or self._latest_steps
        ceiling = min(max(TOTAL_STEP_GROWTH * self._first_steps, MIN_TOTAL_STEP_LIMIT), MAX_STEPS)
        self._step_limit = min(max(STEP_GROWTH * self._latest_steps, MIN_STEP_LIMIT), ceiling)

    def _tensor_step_limit(self, order: int) -> int:
        """The Jacobian is indispensable. A higher order is dropped if it takes too many steps."""
        return MAX_STEPS if order == 1 else self._step_limit

    def _single_series(self, x: np.ndarray, order: int) -> list[_SeriesBlock]:
        """The series of ψ(φ_1(y(t0)), z) in θ."""
        equations, inputs, n = self._equations(order), self.inputs(x), self.state_count
        input_series = equations.basis.linear(inputs, self.bvp.matrix)
        scales = equations.sizes(self._scales.states, self.variable_scales)
        propagation = equations.integrate(
            input_series[:n], inputs[n:], (0, 1), self._tensor_tolerance, scales,
            stops=self._tensor_stops(x), max_steps=self._tensor_step_limit(order),
        )  # fmt: skip
        point = np.vstack([propagation.final.reshape(n, -1), input_series])
        series = self._condition_series(equations.basis, point)
        return [_SeriesBlock(0, series, equations.basis, np.eye(self.unknown_count))]

    def _multiple_series(self, x: np.ndarray, order: int) -> list[_SeriesBlock]:
        """The series of each φ_k in its local variables, and of ψ in (s_M, θ)."""
        equations, inputs, n = self._equations(order), self.inputs(x), self.state_count
        seed = np.eye(n, self._static_jacobian.shape[1])  # the first n local variables are s_k-1
        starts = np.array(
            [equations.basis.linear(s, seed).ravel() for s in self.starts_and_static(x)[0]]
        )
        local_scales = np.r_[self._scales.states, self.variable_scales[self._static_unknowns]]
        scales = equations.sizes(self._scales.states, local_scales)
        propagation = equations.integrate(
            starts[0], inputs[n:], self.breaks, self._tensor_tolerance, scales,
            restarts=starts, stops=self._tensor_stops(x), max_steps=self._tensor_step_limit(order),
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
        series = self._condition_series(basis, basis.linear(np.r_[x[-n:], inputs], d_point))
        return [*blocks, _SeriesBlock(0, series, basis, selection)]

    def rescale(self, x: np.ndarray) -> None:
        """Take the scales from the propagation at x, and look for jumps in the rates along it."""
        inputs = self.inputs(x)
        initial, static = np.split(inputs, [self.state_count])
        self._first_steps = 0
        # These serve the integrator's error control, and remain if it fails.
        initial_scales = state_scales(self.bvp, np.abs(initial))
        self._scales = dataclasses.replace(self._scales, states=initial_scales)
        self._control = ErrorControl(VALUE_TOLERANCE, initial_scales)
        try:
            propagation = self.rough(x).propagation
        except IntegrationFailure:
            return
        # In a narrow pulse, the rounding of the time is as large as that of an offset.
        has_pulses = self._searches or len(self.propagator.time_events(static))
        noise = (step_noise if has_pulses else offset_noise)(self.bvp.motion, propagation, static)
        nodes = x[self.unknown_count :]
        floors = noise / VALUE_TOLERANCE
        self._scales = scales_of_propagation(
            self.bvp, propagation, inputs, nodes, self.conditions, self._condition_jacobian, floors
        )
        self._control = ErrorControl(VALUE_TOLERANCE, np.maximum(self._scales.states, floors))
        attainable = min((noise / self._scales.states).max(), LOOSEST_TENSOR_TOLERANCE)
        self._tensor_tolerance = max(TENSOR_TOLERANCE, attainable)
        if self.has_exact_tensors and self.bvp.motion.has_branches:
            self.has_exact_tensors = not self._rates_jump(propagation, static)

    def rough(self, x: np.ndarray) -> Searched:
        """A propagation that only shows the sizes of the states."""
        starts, static = self.starts_and_static(x)
        control = ErrorControl(SIZING_TOLERANCE, self._scales.states)
        if self._must_search:
            return self.propagator.searched(starts, static, control)
        stops = self.propagator.time_events(static)
        return Searched(self.propagator.integrate(starts, static, control, stops), stops)

    def fit_control(self, x: np.ndarray) -> None:
        """Integrate at the finest tolerance from now on, with the states' own sizes at x."""
        self.fitted_control = self.control  # from here on, every propagation is searched
        rough = self.rough(x)
        self.fitted_control, _ = self.propagator.fitted_control(
            *self.starts_and_static(x), FINEST_TOLERANCE, rough
        )
        self._first_steps, self._latest_steps = 0, len(self.searched(x).propagation.legs)
        self._update_step_limit()
        # The steps of finite differences must suit a small state too.
        inputs, magnitudes = self._scales.inputs.copy(), state_sizes(rough.propagation).magnitude
        np.copyto(inputs[: self.state_count], magnitudes, where=magnitudes > 0)
        self._scales = dataclasses.replace(self._scales, inputs=inputs)

    def scale_rows(self, scales: np.ndarray) -> None:
        """Divide F by these, until `rescale`. A hyperplane keeps its own scale."""
        equations = scales[: len(self._scales.equations)]
        self._scales = dataclasses.replace(self._scales, equations=equations)

    def _rates_jump(self, propagation: ODESolution, static: np.ndarray) -> bool:
        """Whether the rates jump at a time that x can move, an effect that the series miss."""
        motion, taus = self.bvp.motion, propagation.steps
        points = as_points(propagation.at(taus), taus, (static[-2], static[-1]), static[:-2])
        varied = self._scales.inputs[self.state_count :] * self._static_jacobian.any(axis=1)
        perturbations = np.r_[self._scales.states, varied[-2:].max(), varied[:-2]]  # of y, t and p
        assert isinstance(motion.rates, Program)
        return first_jump(motion.rates, motion.constants, points, perturbations, 1) is not None

    def solve(
        self, guess: np.ndarray, settings: CorrectorSettings, surrogate: Residual | None = None
    ) -> CorrectorRun:
        """Iterate to a root, with the tensors of a `surrogate` of this residual if one is given.

        A wild guess has large scales, which flatter the residual. So the iteration is resumed
        with the scales of its last iterate, until those no longer change.
        """
        residual = surrogate or self
        self._step_limit, self._exhausted_trials_left = MAX_STEPS, MAX_EXHAUSTED_TRIALS
        self.rescale(guess)
        self._guess_scales = self._scales.states
        return self._with_own_scales(residual, iterate(residual, guess, settings), settings)

    def with_features(
        self, run: CorrectorRun, settings: CorrectorSettings, surrogate: Residual | None = None
    ) -> CorrectorRun:
        """The run, continued with every propagation searched if a feature may have misled it.

        That is so if its last iterate has one, or if it stalled: F jumps about where
        only some propagations see a pulse.
        """
        if self._searches or not self.propagator.abrupt_steps or not np.isfinite(run.norms[-1]):
            return run
        if not (has_features := self._has_features(run.x)) and run.status != "stalled":
            return run
        residual, self._searches = surrogate or self, True
        self._step_limit, self._exhausted_trials_left = MAX_STEPS, MAX_EXHAUSTED_TRIALS
        self.rescale(run.x)
        run = self._with_own_scales(residual, resume(residual, run, settings), settings)
        self._searches = has_features or self._has_features(run.x)
        return run

    def _has_features(self, x: np.ndarray) -> bool:
        """Whether the propagation at x needs more stops than the time events."""
        time_events = self.propagator.time_events(self.inputs(x)[self.state_count :])
        try:
            return len(self.searched(x).stops) > len(time_events)
        except IntegrationFailure:  # in a pulse that the scales know nothing of
            return True

    def _with_own_scales(
        self, residual: Residual, run: CorrectorRun, settings: CorrectorSettings
    ) -> CorrectorRun:
        """Resume the run with the scales of its last iterate, until those no longer change."""
        for rescalings in range(MAX_RESCALINGS + 1):
            done = run.iterations
            may_continue = (
                0 < done < settings.max_iterations
                and self._exhausted_trials_left > 0
                and np.isfinite(run.norms[-1])
            )
            if not (run.converged or may_continue):
                break
            ratio = ROOT_SCALE_RATIO if run.converged else STALL_SCALE_RATIO
            if not self._rescale_if_changed(run.x, ratio):
                break
            # The last round takes no step, so that the final x is judged by its own scales.
            limit = settings.max_iterations if rescalings < MAX_RESCALINGS else done
            run = resume(residual, run, dataclasses.replace(settings, max_iterations=limit))
            if not run.converged and run.iterations == done:
                break
        self._exhausted_trials_left = np.inf
        return run if run.converged else dataclasses.replace(run, message=self._diagnosis(run))

    def _rescale_if_changed(self, x: np.ndarray, ratio: float) -> bool:
        """Adopt the scales at x if any differs by more than `ratio`, and return whether it did.

        Otherwise the old ones stay, so that a later propagation repeats the one that was judged.
        """
        old_scales, old_control, first_steps = self._scales, self._control, self._first_steps
        self.rescale(x)
        self._first_steps = first_steps
        has_vanished = (self._scales.states <= VANISHED * self._guess_scales).all()
        if not has_vanished and old_scales.largest_ratio(self._scales) > ratio:
            return True
        self._scales, self._control = old_scales, old_control
        return False

    def _diagnosis(self, run: CorrectorRun) -> str:
        """The message of a run that did not converge, with what the propagation adds to it."""
        if not np.isfinite(run.norms[-1]):
            which = "an iterate" if run.iterations else "the guess"
            message = f"Not converged: {which} cannot be propagated ({self.failure})."
            return message if self.failure else run.message
        message = run.message
        if self.failure:
            message += f" The last trial could not be propagated ({self.failure})."
        with np.errstate(all="ignore"):
            gain = np.abs(jacobian_of(self.tensors(run.x, None, 1)) * self.variable_scales).max()
        if not gain > UNSTABLE:
            return message
        segments = self.segment_count
        remedy = "segments=" if segments == 1 else f"more than segments={segments}"
        return (
            f"{message} The dynamics magnify a perturbation {gain:.0e} times, which is too "
            f"unstable to shoot across: try {remedy}, with a guess= for each state."
        )
