"""Put a file's entries on a grid: in order, once each, and with NaN wherever one is missing."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from frpm.errors import ProblemError, unknown_name

Repeats = Literal["mean", "first", "last"]
REPEATS = "mean", "first", "last"
SAME_POINT = 1e-12  # of an axis's length: coordinates this close differ only by rounding
MAX_RAGGED_GRID = 5_000_000  # entries, with those that are filled in


class Entries(NamedTuple):
    """The entries of a table in the order of its file, whatever the layout."""

    name: str
    axis_names: list[str]
    points: np.ndarray  # by entry and axis
    values: np.ndarray  # by entry and component
    places: Callable[[int, int], str]  # where two of them are, such as "lines 2 and 4"
    advice: str = ""  # another remedy for a repeated point

    def described(self, point: Sequence[float] | np.ndarray) -> str:
        return ", ".join(f"{name} = {x:.12g}" for name, x in zip(self.axis_names, point))


def check_repeats(repeats: object) -> None:
    if repeats is not None and repeats not in REPEATS:
        raise ProblemError(f"repeats=: {unknown_name(repeats, 'rule', REPEATS)}")


def gridded(
    entries: Entries, repeats: Repeats | None, ragged: bool
) -> tuple[list[np.ndarray], np.ndarray]:
    """The ascending axes, and the values with their components on a last axis.

    Unless the table is `ragged`, every point of the grid must have an entry.
    """
    axes, indices = zip(*map(_distinct, entries.points.T))
    shape = tuple(map(len, axes))
    if math.prod(shape) > max(MAX_RAGGED_GRID, len(entries.points)):
        raise ProblemError(
            f"its axes have {' x '.join(map(str, shape))} distinct points; even with ragged=True "
            f"a grid has at most {MAX_RAGGED_GRID:,}. Check axes=, or round the points to fewer"
        )
    cells, values = _once_each(entries, np.asarray(np.ravel_multi_index(indices, shape)), repeats)
    for name, axis in zip(entries.axis_names, axes):
        if len(axis) < 2:
            raise ProblemError(f"{name} needs at least 2 points, and has {len(axis)}")
    grid = np.full((math.prod(shape), values.shape[1]), np.nan)
    grid[cells] = values
    if len(cells) < len(grid) and not ragged:
        first = np.unravel_index(np.isnan(grid[:, 0]).argmax(), shape)
        raise ProblemError(
            f"no line is for {entries.described([axis[k] for axis, k in zip(axes, first)])}, and "
            f"only {len(cells)} of the grid's {len(grid)} points are here. If the data cover only "
            "an envelope, pass ragged=True"
        )
    return list(axes), grid.reshape(*shape, -1)


def _distinct(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An axis's points, and the index among them of each coordinate."""
    points, indices = np.unique(coordinates, return_inverse=True)
    is_new = np.diff(points, prepend=-np.inf) > SAME_POINT * np.ptp(points)
    return points[is_new], (is_new.cumsum() - 1)[indices]


def _once_each(
    entries: Entries, cells: np.ndarray, repeats: Repeats | None
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct cells of the grid, and a value for each. An exact repeat counts once."""
    values = entries.values
    distinct, firsts, groups = np.unique(cells, return_index=True, return_inverse=True)
    differs = (values != values[firsts[groups]]).any(axis=1)
    if repeats == "first" or not differs.any():
        return distinct, values[firsts]
    if repeats == "last":
        return distinct, values[::-1][np.unique(cells[::-1], return_index=True)[1]]
    if repeats == "mean":
        rows = np.unique(np.column_stack([groups, values]), axis=0)
        starts = rows[:, 0].searchsorted(np.arange(len(distinct)))
        counts = np.diff(starts, append=len(rows))
        return distinct, np.add.reduceat(rows[:, 1:], starts) / counts[:, None]
    later = int(differs.argmax())
    earlier = int(firsts[groups[later]])
    component = (values[earlier] != values[later]).argmax()
    point = entries.described(entries.points[later])
    raise ProblemError(
        f"{entries.places(earlier, later)} are both for {point}, "
        f"with the values {values[earlier, component]:.12g} and {values[later, component]:.12g}. "
        f'{entries.advice}Remove one, or pass repeats="mean", "first" or "last"'
    )
