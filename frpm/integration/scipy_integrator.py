"""Step SciPy's integrators through a user's own Python functions, and say why if they cannot go on.

Simulation and the independent check of a solution both integrate through this one wrapper. It uses
no traced graph and none of the compiled integrator, so it can catch a fault in either.

It starts with the explicit DOP853 method, and changes to the implicit BDF method if the dynamics
prove stiff. With the step size h and the eigenvalues λ of ∂f/∂y, they count as stiff if

    h·max(-Re λ) > STIFF_DECAY,

so that a step outlasts the fastest decay, and if the phase would take many such steps.

SciPy is given the time since the first edge, the *epoch*, so that it can take short steps however
late that is. Likewise it is given the states' *move* from an origin, so that its relative tolerance
need not apply to an offset.

A step is never held to less than the error that rounding causes in it. With the noise δf of the
rates (`rounding.py`) that is (I - h·∂f/∂y)⁻¹·h·δf. The inverse passes the noise on from one state
to the next, and damps it in one that decays fast.
"""

import math
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from itertools import pairwise
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from frpm.errors import ProblemError
from frpm.integration.ode import BLOWN_UP, IntegrationFailure
from frpm.integration.rounding import rounding_noise

if TYPE_CHECKING:
    from scipy.integrate import DenseOutput, OdeSolver

Rates = Callable[[float, np.ndarray], np.ndarray]  # f(t, y)

FIRST_STEP = 1e-3  # as a fraction of the phase
MAX_STEPS = 200_000  # in one leg
STIFF_DECAY = 1.0  # the step size, in time constants of the fastest decay, that shows stiffness
STIFF_STEPS = 300  # BDF is not worth its cost if fewer explicit steps would cover the phase
FIRST_STIFFNESS_TEST = 32  # after this many steps, and again each time that the count doubles
JACOBIAN_STEP = 1e-7  # the relative step of the forward differences for the Jacobian
PROGRESS_WINDOW = 2000  # the integration is stuck if this many steps...
MIN_PROGRESS = 1e-5  # ...cover less than this fraction of the phase
NOISE_INTERVAL = 8  # steps between two measurements of the noise in the rates
NOISE_ALLOWANCE = 4.0  # times the error from rounding, since an error estimate magnifies noise
NOTABLE_NOISE = 0.01  # of a state's tolerance: less noise is not worth a Jacobian
OVERFLOWING = BLOWN_UP**4  # a state that has grown by this factor is the cause of any NaN or error


@dataclass(frozen=True)
class IntegratorStep:
    """An accepted step from `t_old` to `t`. A call gives the states at any times within it."""

    t_old: float
    t: float
    move: np.ndarray  # of the states from their origin, at t
    epoch: float
    origin: np.ndarray
    dense_output: "DenseOutput"  # of the move, in the time since the epoch

    def __call__(self, t: float | np.ndarray) -> np.ndarray:
        return self.origin + self.dense_output(t - self.epoch).T


class ScipyIntegrator:
    """Integrates one phase, in order. The step size and the method carry over between calls.

    Args:
        labels: The name of each state, for the message of a failure.
        sizes: Their typical sizes. The local error of y is kept under tolerance·(size + |y|).
        tolerance: The relative tolerance.
        length: The expected length of the whole phase, in the independent variable.
        max_step: The limit on the step size, as a function of the independent variable.
        origin: That of the states. The |y| in their tolerance is measured from it.
        time_offset: What the rates add to the independent variable, which coarsens its rounding.
    """

    def __init__(
        self,
        labels: Sequence[str],
        sizes: np.ndarray,
        tolerance: float,
        length: float,
        max_step: Callable[[float], float],
        origin: np.ndarray,
        time_offset: float = 0.0,
    ) -> None:
        self._labels, self._sizes, self._tolerance = labels, sizes, tolerance
        self._length, self._max_step = length, max_step
        self._origin, self._time_offset = origin, time_offset
        self._step_size, self._is_stiff = FIRST_STEP * length, False
        self._step_count, self._next_stiffness_test = 0, FIRST_STIFFNESS_TEST
        self._fault: IntegrationFailure | None = None  # the model's latest, at a trial point

    def steps(
        self, rates: Rates, edges: Sequence[float], state: np.ndarray
    ) -> Iterator[IntegratorStep]:
        """Integrate from `state` through `edges`, restarting the method at each of them.

        Yields each accepted step. Raises `IntegrationFailure`.
        """
        epoch, t, move = edges[0], edges[0], state - self._origin
        offsets = np.append(abs(self._time_offset) + abs(epoch), self._origin)
        try:
            for first, last in pairwise(edges):
                guarded = self._guarded(rates, epoch, first, last)
                for solver in self._steps_of_leg(
                    guarded, first - epoch, last - epoch, move, offsets
                ):
                    before, t = t, last if solver.status == "finished" else epoch + solver.t
                    solver.max_step, move = self._max_step(t), solver.y
                    if t != before:  # a step may be shorter than the spacing of t
                        yield IntegratorStep(
                            before, t, move, epoch, self._origin, solver.dense_output()
                        )
        except IntegrationFailure as failure:
            raise IntegrationFailure(epoch + failure.time, failure.reason, failure.raised) from None

    def _steps_of_leg(
        self, guarded: Rates, first: float, last: float, state: np.ndarray, offsets: np.ndarray
    ) -> Iterator["OdeSolver"]:
        """Here and in the methods below, t is measured from the epoch and y from the origin."""
        self._fault = None
        if not np.isfinite(guarded(first, state)).all():
            raise self._diagnosis(guarded, first, state)
        solver, window_start = self._solver(guarded, first, last, state), first
        for count in range(1, MAX_STEPS):
            if count % NOISE_INTERVAL == 1:
                noise = self._error_from_rounding(guarded, solver, offsets)
                solver.atol = self._tolerance * self._sizes + NOISE_ALLOWANCE * noise
            try:
                solver.step()
            except ProblemError:
                raise
            except ValueError:  # BDF met a Jacobian that is not finite
                solver.status = "failed"
            if solver.status == "failed":
                raise self._diagnosis(guarded, solver.t, solver.y)
            if self._fault and solver.direction * (solver.t - self._fault.time) > 0:
                self._fault = None  # only a rejected step met it
            yield solver
            if solver.status == "finished":
                return
            self._step_size, self._step_count = solver.h_abs, self._step_count + 1
            if count % PROGRESS_WINDOW == 0:
                if abs(solver.t - window_start) < MIN_PROGRESS * self._length:
                    raise self._diagnosis(guarded, solver.t, solver.y)
                window_start = solver.t
            if not self._is_stiff and self._step_count >= self._next_stiffness_test:
                self._next_stiffness_test *= 2
                self._is_stiff = self._shows_stiffness(guarded, solver)
                if self._is_stiff:
                    solver = self._solver(guarded, solver.t, last, solver.y)
        raise IntegrationFailure(solver.t, f"the integrator has taken {MAX_STEPS} steps")

    def _solver(self, rates: Rates, first: float, last: float, state: np.ndarray) -> "OdeSolver":
        # Not SciPy's Radau method: its long steps are accurate at their ends, but not in between.
        method = import_module("scipy.integrate").BDF if self._is_stiff else _dop853()
        return method(
            rates, first, state, last, rtol=self._tolerance, atol=self._tolerance * self._sizes,
            first_step=min(self._step_size, abs(last - first)),
        )  # fmt: skip

    def _guarded(self, rates: Rates, epoch: float, first: float, last: float) -> Rates:
        """The rates on one leg, with NaN where the model fails. SciPy then tries a shorter step.

        `first` and `last` are times, and the result takes the time since the epoch and the move.
        """
        low, high = just_inside(first, last)
        undefined = np.full(len(self._sizes), np.nan)

        def guarded(t: float, state: np.ndarray) -> np.ndarray:
            if not math.isfinite(sum(state.tolist())):  # faster than NumPy, for a few numbers
                return undefined
            try:
                values = rates(min(max(epoch + t, low), high), self._origin + state)
            except ProblemError:
                raise
            except Exception as error:
                self._fault = IntegrationFailure(t, f"the model raised {error!r}", error)
                return undefined
            if not math.isfinite(sum(values.tolist())):
                k = int(np.isfinite(values).argmin())
                self._fault = IntegrationFailure(t, f"the rate of {self._labels[k]} is {values[k]}")
            return values

        return guarded

    def _error_from_rounding(
        self, rates: Rates, solver: "OdeSolver", offsets: np.ndarray
    ) -> np.ndarray:
        """That of each state, in a step of the present size."""
        step, fault = solver.direction * solver.h_abs, self._fault
        # Within the step, since the rates are not evaluated beyond the ends of the leg.
        middle = solver.t + min(step, solver.t_bound - solver.t, key=abs) / 2
        error = step * rounding_noise(rates, middle, solver.y, offsets)
        if (np.abs(error) > NOTABLE_NOISE * self._tolerance * self._sizes).any():
            jacobian = solver.J if self._is_stiff else self._jacobian(rates, solver)
            with suppress(np.linalg.LinAlgError):
                error = np.linalg.solve(np.eye(len(error)) - step * jacobian, error)
        self._fault = fault  # the probes are no part of the integration
        return np.where(np.isfinite(error), np.abs(error), 0.0)

    def _jacobian(self, rates: Rates, solver: "OdeSolver") -> np.ndarray:
        """∂f/∂y at the explicit method's present point, by forward differences."""
        shifts = JACOBIAN_STEP * np.maximum(np.abs(solver.y), self._sizes)
        shifted = np.array([rates(solver.t, solver.y + shift) for shift in np.diag(shifts)])
        return (shifted - solver.f).T / shifts

    def _shows_stiffness(self, rates: Rates, solver: "OdeSolver") -> bool:
        if solver.step_size * STIFF_STEPS > self._length:
            return False
        jacobian = solver.direction * self._jacobian(rates, solver)
        if not np.isfinite(jacobian).all():
            return False
        fastest_decay = -np.linalg.eigvals(jacobian).real.min()
        return bool(fastest_decay * solver.step_size > STIFF_DECAY)

    def _diagnosis(self, rates: Rates, t: float, state: np.ndarray) -> IntegrationFailure:
        """Why the integration stops here: a blow-up, the model's own fault, or a singularity."""
        fault, growth = self._fault, np.abs(state) / self._sizes
        fastest = int(np.nan_to_num(np.abs(rates(t, state)) / self._sizes).argmax())
        label = self._labels[fastest]
        if growth[fastest] > (BLOWN_UP if fault is None else OVERFLOWING):
            return IntegrationFailure(t, f"{label} blows up, reaching {state[fastest]:.3g}")
        if fault is not None:
            return IntegrationFailure(t, fault.reason, fault.raised)
        endless = "some rate switches back and forth without end"
        return IntegrationFailure(t, f"the rate of {label} is singular there, or {endless}")


@cache
def _dop853() -> type["OdeSolver"]:
    """SciPy's class, from its own folder if it is there, without the rest of `scipy.integrate`.

    That package imports most of SciPy, which takes longer than a solve and its propagation do.
    """
    import scipy

    alone = sys.modules.setdefault("frpm_scipy_ivp", ModuleType("frpm_scipy_ivp"))
    alone.__path__ = [os.path.join(scipy.__path__[0], "integrate", "_ivp")]
    try:
        return import_module("frpm_scipy_ivp.rk").DOP853
    except ImportError:
        return import_module("scipy.integrate").DOP853


def just_inside(first: float, last: float) -> tuple[float, float]:
    """The least and the greatest time at which to call the model on a leg.

    Exactly at an end, a control may already have jumped, and a rate such as sin(t)/t has no value.
    """
    low, high = sorted((first, last))
    rounding = max(1e-15 * (high - low), 2 * math.ulp(low), 2 * math.ulp(high))
    margin = min(rounding, (high - low) / 2)
    return low + margin, high - margin
