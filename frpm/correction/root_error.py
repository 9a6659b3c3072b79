"""Measure the error and the noise of the shooting residual at a point. `root_check.py` judges them.

F and x are those of `multiple_shooting.py`, but here F and its Jacobian J are not scaled.

    F̂               F from a propagation with every step halved, which is far more accurate.
    δ = -J⁻¹ F̂      Newton's step to the true root.
    Δ(d)            |y(τ; x + d) - y(τ; x)|: the change that a step d makes in each state, and
                    likewise in (p, t0, tf). The *error* of the trajectory is Δ(δ).
    ν               The *noise* of each equation, which is the least miss that can be resolved:

                        ν = |F̂ - F| + |F̂(rounded inputs) - F̂| + ε |F|,

                    where ε is the machine precision. The middle term is measured by changing
                    the inputs by about ROUNDING of themselves, and multiplying by ε / ROUNDING.
    ρ               The *rounding* of each equation: a part of ν that needs no propagation. It is
                    ε Σ |∂ψ/∂v| |v| over the arguments v of a condition, and ε |s_k| for a defect.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from frpm.autodiff.schemes import EPSILON
from frpm.correction.correctors import linear_step
from frpm.correction.multiple_shooting import MultipleShooting
from frpm.correction.propagator import step_limit
from frpm.correction.residual import jacobian_of
from frpm.correction.state_sizes import ROUNDING, probe_signs, samples_of, state_sizes
from frpm.forks import cached_property
from frpm.integration.ode import IntegrationFailure, ODESolution

MAX_NOISE_FACTOR = 100.0  # a miss of more than this many times ν is certainly not noise


def comparison_times(propagation: ODESolution) -> np.ndarray:
    """The τ at which propagations are compared: both ends, and the middle of each step."""
    return np.r_[0.0, (propagation.steps[1:] + propagation.steps[:-1]) / 2, 1.0]


class Noise(NamedTuple):
    """What integration error and rounding do at a point."""

    equations: np.ndarray  # ν
    states: np.ndarray  # how far each state moves when the inputs change by ROUNDING


class MeasuredPoint:
    """The point x, with its trajectory, F and F̂. Measuring may raise `IntegrationFailure`."""

    def __init__(self, shooting: MultipleShooting, x: np.ndarray) -> None:
        self.shooting, self.x = shooting, x
        self.searched = shooting.integrator.searched(x)
        self.propagation = self.searched.propagation
        self._starts, self.static = shooting.integrator.starts_and_static(x)
        self.duration = abs(self.static[-1] - self.static[-2])
        self._times = comparison_times(self.propagation)
        self.states = self.propagation.at(self._times)  # (comparison times, states)
        self.ranges = state_sizes(self.propagation).motion  # by state; its magnitude if constant
        self.value = shooting.unscaled(x, self.propagation)  # F
        self._accurate = self._propagate_halved(self._starts, self.static)
        self.accurate_value = shooting.unscaled(x, self._accurate)  # F̂

    def _propagate_halved(self, starts: np.ndarray, static: np.ndarray) -> ODESolution:
        """Propagate these inputs, with each step of the propagation at x halved."""
        integrator = self.shooting.integrator
        time_events = integrator.propagator.time_events(static)
        stops = np.concatenate([self.propagation.steps, self._times, time_events])
        return integrator.propagator.integrate(
            starts, static, integrator.control, stops, max_steps=step_limit(self.propagation)
        )

    @cached_property
    def jacobian(self) -> np.ndarray:
        """J, not scaled."""
        scaled = jacobian_of(self.shooting.tensors(self.x, None, 1))
        return scaled * self.shooting.row_scales[:, None]

    @cached_property
    def ends(self) -> np.ndarray:
        """(y(tf), z), the argument of ψ."""
        return np.r_[self.propagation.final, self.shooting.bvp.inputs(self.x)]

    @cached_property
    def condition_jacobian(self) -> np.ndarray:
        """∂ψ/∂(y(tf), z), with zero for an entry that is not finite."""
        scales = self.shooting.integrator.scales
        matrix = self.shooting.conditions.jacobian(self.ends, np.r_[scales.states, scales.inputs])
        return np.where(np.isfinite(matrix), matrix, 0.0)

    def newton_step(self, value: np.ndarray, fixed: Sequence[int] = ()) -> np.ndarray:
        """-J⁻¹ value, by least squares if the entries `fixed` of x may not change.

        It is zero if J is not finite, so that only F̂ itself shows an error.
        """
        scales, step = self.shooting.row_scales, np.zeros(len(self.x))
        if len(free := np.setdiff1d(np.arange(len(step)), fixed)):
            step[free] = linear_step(self.jacobian[:, free] / scales[:, None], value / scales)
        return np.nan_to_num(step)

    def uncertain_steps(self, noise: np.ndarray) -> list[np.ndarray]:
        """The steps by which x may be in error: δ, and -J⁻¹ noise with two patterns of sign."""
        misses = [self.accurate_value, *(noise * probe_signs(len(noise)))]
        return [self.newton_step(miss) for miss in misses]

    def null_steps(self) -> list[np.ndarray]:
        """A step along the null vector of J, as long as the scales of x, if J is exactly singular.

        `newton_step` then leaves that direction out, though noise moves x along it without limit.
        The list is empty if J is regular or not square.
        """
        scales = self.shooting.variable_scales
        matrix = self.jacobian / self.shooting.row_scales[:, None]
        if len(matrix) != len(scales) or np.linalg.slogdet(matrix).sign != 0:
            return []
        return [np.linalg.svd(matrix * scales)[2][-1] * scales]

    def change_by(self, step: np.ndarray) -> np.ndarray:
        """Δ(step), of the states and then of (p, t0, tf), with a row for each comparison time."""
        starts, static = self.shooting.integrator.starts_and_static(self.x + step)
        try:
            moved = self._propagate_halved(starts, static).at(self._times) - self.states
        except IntegrationFailure:
            moved = np.full(self.states.shape, np.inf)
        return np.abs(np.hstack([moved, np.tile(static - self.static, (len(moved), 1))]))

    def rounding(self) -> np.ndarray:
        """ρ. That of a hyperplane is zero."""
        nodes = self.x[self.shooting.unknown_count :]
        magnitudes = np.r_[np.abs(self.condition_jacobian) @ np.abs(self.ends), np.abs(nodes)]
        return EPSILON * np.pad(magnitudes, (0, len(self.value) - len(magnitudes)))

    def noise(self) -> Noise:
        """Measure the noise by two probes, which change each input by about ROUNDING of itself."""
        inputs = np.r_[self._starts.ravel(), self.static]
        magnitudes = np.abs(inputs)
        # A fixed time is exact, so only the duration is rounded.
        is_unknown_time = self.shooting.bvp.matrix[-2:].any(axis=1)
        magnitudes[-2:] = np.where(is_unknown_time, magnitudes[-2:], self.duration)
        unmoved, values, state_changes = self._accurate.at(self._times), [], []
        for fractions in ROUNDING * probe_signs(len(inputs) + len(self.x)):
            of_inputs, of_x = np.split(fractions, [len(inputs)])
            starts, static = np.split(inputs + of_inputs * magnitudes, [self._starts.size])
            probe = self._propagate_halved(starts.reshape(self._starts.shape), static)
            values.append(self.shooting.unscaled(self.x * (1 - of_x), probe))
            state_changes.append(np.abs(probe.at(self._times) - unmoved).max(axis=0))
        rounding = np.abs(values - self.accurate_value).max(axis=0) * EPSILON / ROUNDING
        rounding += EPSILON * np.abs(self.value)
        truncation = np.abs(self.accurate_value - self.value)
        return Noise(truncation + rounding, np.max(state_changes, axis=0))

    def is_within(self, noise: np.ndarray) -> bool:
        """Whether |F| ≤ noise in every equation."""
        return bool((np.abs(self.value) <= noise).all())

    def final_sizes(self) -> np.ndarray:
        """By state, the smaller of its range and its local size at the end (`state_sizes.py`)."""
        y, steps = samples_of(self.propagation), self.propagation.steps
        local = np.maximum(np.abs(y[-1]), np.abs(y[-1] - y[-2]) / (steps[-1] - steps[-2]))
        return np.minimum(local, self.ranges)
