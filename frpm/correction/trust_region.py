"""Keep a corrector's step within the region that the derivatives at x describe.

A lower residual does not show that a step was sound. From near a stationary point, a step can pass
many roots and land near another by chance. The symbols are those of `residual.py`.

*Newton's step* δ is shortened to the fraction s at which the remainder of its linear model,

    r(s) = ‖F(x + s δ) - F - s J δ‖,

reaches ‖F‖. As r grows with s², a probe at a small fraction t gives s = t √(‖F‖ / r(t)). So a
linear problem keeps its full step, however long, and so does an iterate near a root.

*A step d of higher order* may follow a curved valley beyond that limit. But where its series
diverges it is too long, or leads uphill, or hardly moves. So it is tried only if

    ‖F + J d + F_2[d, d]/2 + ...‖ < ‖F‖       its Taylor polynomial predicts a decrease, and
    -F · J d > MIN_PROGRESS · s ‖F‖²          to first order, it does a fair part of what s δ does.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from frpm.correction.residual import Residual, Tensors, contract, jacobian_of, norm

SHORTEST_PROBE = 1e-3  # of the scales of x; no feature of F is taken to be narrower
PROBE_RATIO = 10.0  # a probe vouches for a step of up to this many times its length
MIN_PROGRESS = 0.25  # with none, FORS creeps, and takes up to twice the steps on Lambert's problem


@dataclass(frozen=True, eq=False)
class TaylorModel:
    """F and its tensors at the iterate x."""

    residual: Residual
    x: np.ndarray
    value: np.ndarray
    tensors: Tensors

    def linear_fraction(self, step: np.ndarray, is_allowed: Callable[[np.ndarray], bool]) -> float:
        """The largest s ≤ 1 with r(s) ≤ ‖F‖. F is probed only at points that are allowed.

        The probes go outward, since one that is itself too long says nothing of r.
        """
        length = float(np.abs(step / self.residual.variable_scales).max())
        if not SHORTEST_PROBE < length < math.inf:
            return 1.0
        size, change = norm(self.value), jacobian_of(self.tensors) @ step
        for k in range(int(math.log(length / SHORTEST_PROBE, PROBE_RATIO)), 0, -1):
            t = PROBE_RATIO**-k
            if not is_allowed(probe := self.x + t * step):
                return t
            remainder = norm(self.residual.values(probe) - self.value - t * change)
            if not remainder <= size:  # too long already, or F is not defined there
                return t
            if PROBE_RATIO**2 * remainder > size:
                return t * math.sqrt(size / remainder)
        return 1.0

    def supports(self, step: np.ndarray, newton_fraction: float) -> bool:
        """Whether a step of higher order is worth a trial, beside this fraction of Newton's."""
        terms = [
            contract(tensor, step) @ step / math.factorial(k)
            for k, tensor in enumerate(self.tensors, 1)
        ]
        size = norm(self.value)
        progress = -(self.value / size) @ (terms[0] / size)
        predicted = norm(sum(terms, self.value))
        return bool(predicted < size and progress > MIN_PROGRESS * newton_fraction)
