"""A deck that covers only an envelope: each value of one axis has its own points on the next.

The missing points of the whole grid are filled in, and the table is then an ordinary one. So it
passes through every given point, and is as smooth as its method.

A *line* is the values along one axis, at given points of the axes before it. The lines along the
last axis are filled first, then those along the axis before, and so on. Between its own points, a
line is interpolated by the table's method. Beyond them it keeps the shape of the nearest line that
is filled already, and its offset from that line continues straight. The first line of all follows
the plane that best fits the data, so linear data are reproduced exactly.
"""

import math
from collections.abc import Sequence

import numpy as np

from frpm.errors import ProblemError
from frpm.tables.lookup import Limits
from frpm.tables.splines import Spline


def filled(axes: Sequence[np.ndarray], values: np.ndarray, method: str) -> np.ndarray:
    """The values, whose last axis holds components, with a number in place of each NaN."""
    places = np.stack(np.meshgrid(*((a - a[0]) / np.ptp(a) for a in axes), indexing="ij"), axis=-1)
    is_given = ~np.isnan(values[..., 0])
    terms = np.append(places - places[is_given].mean(axis=0), np.ones_like(places[..., :1]), -1)
    plane = terms @ np.linalg.lstsq(terms[is_given], values[is_given])[0]
    found = values.copy()
    for k in range(len(axes) - 1, 0, -1):
        by_line = (math.prod(values.shape[:k]), len(axes[k]), -1)
        positions = places.reshape(*by_line, len(axes))[:, 0, 0, :k]
        _fill_lines(axes[k], found.reshape(by_line), plane.reshape(by_line), positions, method)
    return found


def _fill_lines(
    axis: np.ndarray, lines: np.ndarray, plane: np.ndarray, positions: np.ndarray, method: str
) -> None:
    """Fill each line that has any value, in place: the fullest, and then always the nearest one."""
    counts = np.count_nonzero(~np.isnan(lines[:, :, 0]), axis=1)
    waiting, k = counts > 0, counts.argmax()
    distances, nearest = np.full(len(lines), np.inf), np.zeros(len(lines), dtype=int)
    shape = plane[k]
    while (counts[waiting] < len(axis)).any():
        _fill_line(axis, lines[k], shape, method)
        waiting[k], from_here = False, np.linalg.norm(positions - positions[k], axis=1)
        nearest[from_here < distances], distances = k, np.minimum(from_here, distances)
        k = np.where(waiting, distances, np.inf).argmin()
        shape = lines[nearest[k]] - plane[nearest[k]] + plane[k]


def _fill_line(axis: np.ndarray, line: np.ndarray, shape: np.ndarray, method: str) -> None:
    from scipy.interpolate import PchipInterpolator, make_interp_spline

    is_missing = np.isnan(line[:, 0])
    points, values = axis[~is_missing], line[~is_missing]
    offsets = values - shape[~is_missing]
    if len(points) == 1:
        line[is_missing] = shape[is_missing] + offsets
        return
    is_inside = is_missing & (axis > points[0]) & (axis < points[-1])
    if (is_beyond := is_missing & ~is_inside).any():
        line[is_beyond] = shape[is_beyond] + make_interp_spline(points, offsets, 1)(axis[is_beyond])
    if is_inside.any() and method == "monotone":
        line[is_inside] = PchipInterpolator(points, values)(axis[is_inside])
    elif is_inside.any():
        degree = 1 if method == "linear" else min(3, len(points) - 1)
        line[is_inside] = make_interp_spline(points, values, degree)(axis[is_inside])


def envelope(axes: Sequence[np.ndarray], is_given: np.ndarray, names: Sequence[str]) -> Limits:
    """For each axis with lines that stop short: its least and greatest point, by the axes before.

    They are linear between the lines.
    """
    limits = {}
    for k in range(len(axes) - 1, 0, -1):
        counts = is_given.sum(axis=-1)
        if 2 * np.count_nonzero(counts == 1) > np.count_nonzero(counts):
            raise ProblemError(
                f"most values of {', '.join(names[:k])} have only one point on {names[k]}. In a "
                "ragged table, list in axes= first the axis that is held while the next varies"
            )
        least, greatest = is_given.argmax(axis=-1), -1 - is_given[..., ::-1].argmax(axis=-1)
        ends = np.where(counts[..., None] > 0, axes[k][np.stack([least, greatest], -1)], np.nan)
        if (ends[counts > 0] != axes[k][[0, -1]]).any():
            limits[k] = Spline(axes[:k], filled(axes[:k], ends, "linear"), "linear", ["hold"] * k)
        is_given = counts > 0
    return limits
