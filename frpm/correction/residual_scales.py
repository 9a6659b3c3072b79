"""The scales that make the shooting residual nondimensional, so that `tol` is relative.

They are taken from a propagation. One that diverges must not set its own standard, or any miss
would look small. Unless the user declares a scale:

- A state's scale is its largest magnitude, or that of its final value if larger. It is capped at
  MAX_CREDIBLE_RATIO times what its ends, its guess and its initial rate suggest.
  It is at least so large that the integrator's tolerance stays above rounding.
- A condition's scale is the most that it changes when one variable v_j changes by its scale:
  max_j |∂ψ/∂v_j| scale_j.
- A continuity defect has the scale of its state, or the state's magnitude there if larger.

These scales steer the iteration and stop it. Whether the root is right does not rest on them:
`root_check.py` judges that.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from frpm.correction.bvp import BoundaryValueProblem
from frpm.correction.residual import VectorFunction
from frpm.integration.motion import typical_sizes
from frpm.integration.ode import ODESolution

# The fraction of the span over which the initial rates are measured, before any instability shows.
INITIAL_FRACTION = 1e-3
# The largest credible ratio of a state's magnitude to what the problem suggests.
MAX_CREDIBLE_RATIO = 1e3
# A component this small relative to the rest of its vector holds only rounding error.
NEGLIGIBLE_COMPONENT = 1e-13
# A condition that is missed by this many times its scale takes the miss as its scale.
FAR_TARGET = 100.0


@dataclass(frozen=True, eq=False)
class ResidualScales:
    """A typical magnitude for each quantity of `MultipleShooting`."""

    states: np.ndarray  # y
    inputs: np.ndarray  # z
    nodes: np.ndarray  # the states at the segments' ends, flat; empty for single shooting
    equations: np.ndarray  # the conditions, then the continuity defects

    def largest_ratio(self, other: "ResidualScales") -> float:
        """The largest factor, up or down, between a state's or an equation's two scales."""
        ratios = np.r_[self.states / other.states, self.equations / other.equations]
        return max(ratios.max(), 1 / ratios.min())


def scales_of_propagation(
    bvp: BoundaryValueProblem,
    propagation: ODESolution,
    inputs: np.ndarray,
    nodes: np.ndarray,
    conditions: VectorFunction,
    jacobian_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
    floors: np.ndarray,
) -> ResidualScales:
    """The scales at an iterate, from its `propagation` with dense output.

    `conditions` is ψ, and `jacobian_at(point, scales)` its Jacobian. `floors` has the least scale
    that rounding leaves each state.
    """
    reached = state_scales(bvp, np.abs(propagation.at(propagation.steps)).max(axis=0))
    states = np.minimum(reached, _largest_credible(bvp, propagation))
    input_scales = np.r_[states, bvp.motion.static_sizes(inputs[len(states) :])]
    attainable = _declared_or(bvp.state_scales, np.maximum(states, floors))
    node_scales = np.maximum(np.abs(nodes).reshape(-1, len(states)), attainable)
    node_scales = _declared_or(bvp.state_scales, node_scales).ravel()
    reached = np.r_[np.maximum(reached, attainable), input_scales]
    condition_scales = _condition_scales(
        conditions,
        jacobian_at(np.r_[propagation.final, inputs], reached),
        propagation.final,
        inputs,
        reached=reached,
        credible=np.r_[attainable, input_scales],
    )
    equations = np.r_[_declared_or(bvp.condition_scales, condition_scales), node_scales]
    return ResidualScales(states, input_scales, node_scales, equations)


def state_scales(bvp: BoundaryValueProblem, magnitudes: np.ndarray) -> np.ndarray:
    """Each state's declared scale, or else one from this magnitude and that of its target.

    A component that stays at zero, such as z in a planar guess, takes the scale of its vector.
    """
    magnitudes = np.maximum(magnitudes, bvp.target_magnitudes)
    for vector in bvp.vectors:
        largest = magnitudes[vector].max()
        is_negligible = magnitudes[vector] <= NEGLIGIBLE_COMPONENT * largest
        magnitudes[vector] = np.where(is_negligible, largest, magnitudes[vector])
    return _declared_or(bvp.state_scales, typical_sizes(magnitudes))


def _largest_credible(bvp: BoundaryValueProblem, propagation: ODESolution) -> np.ndarray:
    """The cap on each state's scale."""
    start, early = propagation.at([0.0, INITIAL_FRACTION])
    expected = np.maximum(np.abs(start), np.abs(early - start) / INITIAL_FRACTION)
    return MAX_CREDIBLE_RATIO * state_scales(bvp, np.maximum(expected, bvp.guess_magnitudes))


@np.errstate(all="ignore")
def _condition_scales(
    conditions: VectorFunction,
    jacobian: np.ndarray,
    final: np.ndarray,
    inputs: np.ndarray,
    reached: np.ndarray,
    credible: np.ndarray,
) -> np.ndarray:
    """A scale for each condition, from the scales of (y(tf), z) before and after their cap."""
    point = np.r_[final, inputs]

    def magnitude(values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.abs(values), posinf=0.0)

    capped = magnitude(jacobian * credible).max(axis=1)
    uncapped = magnitude(jacobian * reached).max(axis=1)
    required = magnitude(conditions(np.r_[inputs[: len(final)], inputs]))  # if y did not move
    miss = magnitude(conditions(point))
    scales = np.clip(required, capped, uncapped)  # great growth is credible if it is required
    # A propagation that hardly moves toward a far target says nothing of that target's scale.
    distance = np.minimum(required, miss)
    scales = np.where(distance > FAR_TARGET * scales, distance, scales)
    return np.where(scales == 0, 1.0, scales)


def _declared_or(declared: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(declared), chosen, declared)
