"""The sizes against which a flight is judged. One that diverges must not set its own standard."""

import numpy as np

from frpm.correction.flows import typical
from frpm.correction.statement import Statement
from frpm.integration.propagate import Path

OUTSET = 1e-3  # the share of a flight that gives its first rates, before any instability tells
MOST_SWELL = 1e3  # of a state over what its ends, its guess and its first rate lead one to expect
IDLE = 1e-13  # a component this small beside the rest of its vector holds only rounding


def sizes_from(statement: Statement, magnitudes: np.ndarray) -> np.ndarray:
    """A size for each state: its declared one, or else its magnitude or that of its target."""
    found = np.maximum(magnitudes, statement.targets)
    for vector in statement.vectors:
        largest = found[vector].max()
        found[vector] = np.where(found[vector] <= IDLE * largest, largest, found[vector])
    return declared_or(statement.state_sizes, typical(found))


def credible_sizes(statement: Statement, path: Path, reach: np.ndarray) -> np.ndarray:
    """The flight's `reach`, cut back where it is out of all proportion to the problem."""
    start, early = path.at([0.0, OUTSET])
    expected = np.maximum(np.abs(start), np.abs(early - start) / OUTSET)
    limit = MOST_SWELL * sizes_from(statement, np.maximum(expected, statement.guess_sizes))
    return np.minimum(reach, limit)


def declared_or(declared: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(declared), chosen, declared)
