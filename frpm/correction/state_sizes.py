"""The sizes of the states, measured on a propagation, so that they depend on no unit or offset.

Over step k, of length h in τ, a state y has the *local size*

    max(|y_k|, |y_k+1|, |y_k+1 - y_k| / h).

The last term keeps it from vanishing where y merely crosses zero. An error must be small beside
the least local size, since what decays is read at its smallest and what grows carries its early
errors along. It must also be small beside the range of y, which an offset does not change.

The only floor is rounding. If rounding the point (y, t, p) changes the rate by δf, no step can be
more accurate than h δf, and to ask for that would shrink the steps without end. That noise
in one state reaches the rates of others in turn.
"""

from dataclasses import dataclass

import numpy as np

from frpm.autodiff.schemes import EPSILON
from frpm.integration.motion import EquationsOfMotion
from frpm.integration.ode import ODESolution
from frpm.model.model import as_points

ROUNDING = 1e3 * EPSILON  # a change under this fraction of a magnitude may be rounding alone
MAX_DECAY = 1e-40  # a state is followed down to this fraction of its largest magnitude
PROBE = 8.0  # a point is moved by this many times its rounding, to see the effect on the rates
LARGE_OFFSET = 1e3  # in ranges: the rounding of a smaller one is within an ordinary tolerance
OWN_ROUNDING = 20 * EPSILON  # of |y|: the integrator's relative tolerance covers so much noise


@dataclass(frozen=True, eq=False)
class StateSizes:
    """By state, the sizes of the module's docstring."""

    magnitude: np.ndarray  # the largest |y|
    motion: np.ndarray  # the range, or the magnitude if y is constant to rounding
    least: np.ndarray  # the smaller of that and the least local size; zero if y stays at zero


def samples_of(propagation: ODESolution) -> np.ndarray:
    """The states at the start of each step, and at the end of the last."""
    assert propagation.polynomials is not None
    return np.vstack([propagation.polynomials[:, 0], propagation.final])


def state_sizes(propagation: ODESolution) -> StateSizes:
    """The sizes along a propagation with dense output."""
    y = samples_of(propagation)
    magnitudes, spread = np.abs(y), np.ptp(y, axis=0)
    largest = magnitudes.max(axis=0)
    motion = np.where(spread > ROUNDING * largest, spread, largest)
    local = np.maximum(magnitudes[1:], magnitudes[:-1])
    local = np.maximum(local, np.abs(y[1:] - y[:-1]) / np.diff(propagation.steps)[:, None])
    least = np.minimum(local.min(axis=0, where=local > 0, initial=np.inf), motion)
    return StateSizes(largest, motion, np.maximum(least, MAX_DECAY * largest))


def probe_signs(count: int) -> np.ndarray:
    """Two fixed directions, (2, count), in which no two entries are equal."""
    k = np.arange(1, count + 1)
    return (1 + 0.5 * np.sin(k)) * np.array([np.ones(count), (-1.0) ** k])


@np.errstate(all="ignore")
def step_noise(
    motion: EquationsOfMotion, propagation: ODESolution, static: np.ndarray
) -> np.ndarray:
    """By state, the largest h δf that exceeds the rounding of y itself. `static` is (p, t0, tf)."""
    y, steps = samples_of(propagation), propagation.steps
    middles = (steps[1:] + steps[:-1]) / 2
    states = propagation.within(np.arange(len(middles)), np.full(len(middles), 0.5))
    points = as_points(states, middles, (static[-2], static[-1]), static[:-2])
    signs = probe_signs(points.shape[1])
    directions = np.vstack([0 * signs[0], signs, -signs])[:, None]
    lengths = np.diff(steps)[:, None] * abs(static[-1] - static[-2])
    covered = OWN_ROUNDING * np.maximum(np.abs(y[1:]), np.abs(y[:-1]))
    noise = np.zeros(points.shape[1])
    for _ in range(y.shape[1]):  # until the noise reaches no more states
        probes = points + PROBE * directions * (EPSILON * np.abs(points) + noise)
        rates = motion(probes.reshape(-1, points.shape[1])).reshape(len(probes), *states.shape)
        changes = np.nan_to_num(np.abs(rates[1:] - rates[0]), posinf=0.0)
        # The smaller of two opposite probes: a point that rests on a branch leaves it on one side.
        in_steps = np.minimum(changes[:2], changes[2:]).max(axis=0) / PROBE * lengths
        found = np.where(in_steps > covered, in_steps, 0.0).max(axis=0)
        if not len(reached := np.flatnonzero((found > 0) & (noise[: len(found)] == 0))):
            break
        noise[reached] = found[reached]
    return noise[: y.shape[1]]


def offset_noise(
    motion: EquationsOfMotion, propagation: ODESolution, static: np.ndarray
) -> np.ndarray:
    """The `step_noise` if a state or the time has a large offset, and else zeros, at less cost."""
    y = samples_of(propagation)
    spread = np.append(np.ptp(y, axis=0), motion.static_sizes(static))
    has_offset = np.abs(np.append(y[0], static)) > LARGE_OFFSET * spread
    return step_noise(motion, propagation, static) if has_offset.any() else np.zeros(y.shape[1])
