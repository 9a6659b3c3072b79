"""The noise that rounding puts in a function of the time and the states.

At a late epoch, or far from the origin, t and y are resolved only to the spacings δt and δy of
their floating-point numbers. A function of them then scatters by about

    δf = ∂f/∂t·δt + ∂f/∂y·δy,

and no integrator or fit can follow it more closely than that, however short its steps are.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

PROBE = 64.0  # spacings, over which the differences are taken so that they are not noise themselves


def rounding_noise(
    f: Callable[[float, np.ndarray], np.ndarray], t: float, y: np.ndarray, origin: ArrayLike = 0.0
) -> np.ndarray:
    """δf, for one generic choice of the signs and the sizes of δt and δy.

    `origin` is what f adds to (t, y) before it uses them, if they are measured from there.
    """
    spacings = np.spacing(np.abs(np.append(t, y)) + np.abs(origin))
    shift = PROBE * _direction(len(spacings)) * spacings
    here = f(t, y)
    ahead, behind = f(t + shift[0], y + shift[1:]) - here, here - f(t - shift[0], y - shift[1:])
    # The smaller side, since the other may lie across a jump or outside the domain.
    change = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
    return np.where(np.isfinite(change), change, 0.0) / PROBE


@lru_cache
def _direction(size: int) -> np.ndarray:
    """Unequal entries of alternating sign, so that the terms of δf are unlikely to cancel."""
    return np.random.default_rng(0).uniform(0.5, 1.5, size) * (-1.0) ** np.arange(size)
