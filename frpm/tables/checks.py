"""Check a table's axes and values, and copy them with every axis ascending."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from frpm.errors import ProblemError

MAX_AXES = 4  # a cubic read sums 4ⁿ coefficients on n axes
# The two ends of a periodic axis may differ by this fraction of a component's largest value,
PERIODIC_ROUNDING = 1e-10
# and by this fraction of the whole table's, for a component that is itself only rounding.
NOISE = 1e-15


def split_axes(axes: Any, table: str) -> list[object]:
    """A list of axes, from the points of a single one or from a sequence of several."""
    try:
        items = list(axes)
    except TypeError:
        raise ProblemError(f"{table} needs the points of an axis, not {axes!r}") from None
    several = items and all(_is_sequence(item) for item in items)
    if several and len(items) > MAX_AXES:
        raise ProblemError(
            f"{table} is given {len(items)} axes, and may have {MAX_AXES} at most. "
            "Give each axis as a flat list of its points"
        )
    return items if several else [axes]


def _is_sequence(item: Any) -> bool:
    return isinstance(item, list | tuple) or np.ndim(item) > 0


def _subscripts(index: Sequence[int]) -> str:
    return "".join(f"[{k}]" for k in index)


def _first_fault(data: Any, index: tuple[int, ...], lengths: dict[int, int | None]) -> str | None:
    """Describe the first ragged row or non-number in nested lists, or return None.

    `index` locates `data` in the whole, and `lengths` collects the first length at each depth.
    """
    length = len(data) if _is_sequence(data) else None
    expected = lengths.setdefault(len(index), length)
    if length != expected:
        found, usual = ("one number" if n is None else f"{n} entries" for n in (length, expected))
        first = _subscripts([0] * len(index))
        return f"row {_subscripts(index)} has {found}, but row {first} has {usual}"
    if length is not None:
        faults = (_first_fault(item, (*index, k), lengths) for k, item in enumerate(data))
        return next(filter(None, faults), None)
    try:
        float(data)
    except (TypeError, ValueError):
        return f"entry {_subscripts(index)} is {data!r}, which is not a number"
    return None


def _numbers(data: Any, label: str) -> np.ndarray:
    """A float copy of the data, with NaN for masked entries."""
    try:
        if not np.iscomplexobj(data):
            masked = isinstance(data, np.ma.MaskedArray)
            return np.array(data.astype(float).filled(np.nan) if masked else data, dtype=float)
        fault: str | None = "the numbers must be real"
    except (TypeError, ValueError) as error:
        fault = _first_fault(data, (), {}) or str(error)
    raise ProblemError(f"{label}: {fault}")


def _check_order(points: np.ndarray, label: str) -> None:
    """Refuse points that do not ascend or descend strictly."""
    if len(points) < 2:
        raise ProblemError(f"{label} needs at least 2 points, and has {len(points)}")
    steps = np.sign(np.diff(points))
    direction = np.sign(steps.sum()) or 1.0
    for k in np.flatnonzero(steps != direction)[:1]:
        before, after = (f"{points[j]:.12g} at entry [{j}]" for j in (k, k + 1))
        fault = "repeats" if steps[k] == 0 else "follows"
        raise ProblemError(f"{label} must ascend or descend strictly, but {after} {fault} {before}")


def _axis(data: object, label: str) -> np.ndarray:
    points = _numbers(data, label)
    if points.ndim != 1:
        raise ProblemError(f"{label} must be a flat list of points, not of shape {points.shape}")
    for k in np.flatnonzero(~np.isfinite(points))[:1]:
        raise ProblemError(f"{label} must be finite, but entry [{k}] is {points[k]}")
    _check_order(points, label)
    return points


def _close_the_period(values: np.ndarray, axis: int, axis_count: int, label: str) -> None:
    """Make the last values along an axis equal to the first. They may differ only by rounding."""
    first, last = values.take([0], axis), values.take([-1], axis)
    sizes = np.abs(values).max(axis=tuple(range(axis_count)))
    is_apart = np.abs(last - first) > PERIODIC_ROUNDING * sizes + NOISE * sizes.max()
    for index in np.argwhere(is_apart)[:1]:
        opposite = [*index[:axis], values.shape[axis] - 1, *index[axis + 1 :]]
        raise ProblemError(
            f"{label} is periodic, so its first and last values must agree, but entry "
            f"{_subscripts(index)} is {first[tuple(index)]:.12g} and entry {_subscripts(opposite)} "
            f"is {last[tuple(index)]:.12g}. End the axis one whole period after its start, and "
            "repeat the first values there"
        )
    np.moveaxis(values, axis, 0)[-1:] = np.moveaxis(first, axis, 0)


def checked_grid(
    axes: Sequence[object], data: object, table: str, names: Sequence[str], outside: Sequence[str]
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Read-only copies of the axes and the values, flipped so that every axis ascends.

    The values may have one more axis, the last, for the components of a vector.
    """
    points = [_axis(axis, f"{name} of {table}") for axis, name in zip(axes, names)]
    values, shape = _numbers(data, f"the values of {table}"), tuple(map(len, points))
    if shape not in (values.shape, values.shape[:-1]) or not values.size:
        hint = "; they look transposed" if values.shape == shape[::-1] else ""
        if values.shape[1:] == shape:
            hint = "; the components of a vector go along the last axis"
        raise ProblemError(
            f"the values of {table} have the shape {values.shape}, "
            f"but its axes ({', '.join(names)}) call for {shape}{hint}"
        )
    for index in np.argwhere(~np.isfinite(values))[:1]:
        at = ", ".join(f"{name} = {axis[k]:g}" for name, axis, k in zip(names, points, index))
        raise ProblemError(
            f"the values of {table} must be finite, "
            f"but entry {_subscripts(index)} ({at}) is {values[tuple(index)]}"
        )
    for k, axis in enumerate(points):
        if outside[k] == "periodic":
            _close_the_period(values, k, len(shape), f"{names[k]} of {table}")
        if axis[0] > axis[-1]:
            points[k], values = axis[::-1], np.flip(values, k)
    for array in (*points, values):
        array.flags.writeable = False
    return tuple(points), values
