"""The entries of dense blocks along a diagonal."""

import numpy as np


def _counting(lengths: np.ndarray) -> np.ndarray:
    """0, 1, ..., length - 1 for each length, joined."""
    return np.arange(lengths.sum()) - (lengths.cumsum() - lengths).repeat(lengths)


def pairs_within(group_sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For items listed group by group: each pair (i, j) of one group with j ≤ i, row by row."""
    rank = _counting(group_sizes)
    first = np.arange(len(rank)).repeat(rank + 1)
    return first, first - rank[first] + _counting(rank + 1)
