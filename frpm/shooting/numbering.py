"""Numbers for the variables and the constraints of shooting's NLP, with their scales and limits."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class ScalesAndLimits(NamedTuple):
    """By number. A quantity is offset + scale·z, and `lower` and `upper` are in its own unit."""

    offset: np.ndarray
    scale: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def scaled_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The limits on z."""
        return (self.lower - self.offset) / self.scale, (self.upper - self.offset) / self.scale


class Numbering:
    """Numbers an NLP's variables, or its constraints, and keeps the scale and limits of each."""

    def __init__(self) -> None:
        self.count = 0
        self._parts: list[np.ndarray] = []

    def take(
        self,
        wanted: np.ndarray,
        offset: ArrayLike,
        scale: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
    ) -> np.ndarray:
        """Numbers for the true entries of `wanted`, and -1 for the rest, in its shape."""
        numbers = np.full(wanted.shape, -1)
        taken = int(np.count_nonzero(wanted))
        numbers[wanted] = self.count + np.arange(taken)
        self.count += taken
        table = np.empty((4, *wanted.shape))
        table[0], table[1], table[2], table[3] = offset, scale, lower, upper
        self._parts.append(table[:, wanted])
        return numbers

    def table(self) -> ScalesAndLimits:
        """Those of every number taken so far."""
        return ScalesAndLimits(*np.hstack(self._parts))
