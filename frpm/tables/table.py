"""`frpm.Table`: interpolation on a grid, for use on numbers or inside a model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, Self, TypeAlias

import numpy as np

from frpm.arguments import ModelValue, Numbers
from frpm.autodiff.rules import Scalar
from frpm.errors import ProblemError, unknown_name
from frpm.tables.checks import checked_grid, split_axes
from frpm.tables.csv_layouts import read_entries
from frpm.tables.gridding import Repeats, check_repeats, gridded
from frpm.tables.lookup import Extent, Limits, Lookup
from frpm.tables.ragged import envelope, filled
from frpm.tables.splines import METHODS, OUTSIDE_RULES, Spline
from frpm.textio.sheets import Source, read_sheet, reading

Interpolation: TypeAlias = Literal["linear", "cubic", "monotone"]
OutsideRule: TypeAlias = Literal["extend", "linear", "hold", "periodic"]


class Table:
    """Interpolates values on a grid of one to four axes.

    Call it with a number or an array for each axis. Inside a model it is compiled with the rest,
    and its derivatives are exact.

    Args:
        axes: The points of one axis, or a tuple with the points of each. They must ascend or
            descend strictly, at any spacing.
        values: `values[i][j]` belongs to point i of the first axis and point j of the second.
            With one more axis, the last, for its components, the table returns a vector.
        method: "cubic" for a not-a-knot spline, "monotone" for PCHIP, which does not overshoot,
            or "linear".
        outside: Beyond an axis, "extend" continues the last polynomial, "linear" follows the
            tangent at the end, "hold" keeps the end value, and "periodic" wraps round smoothly,
            for which the first and last values must agree. Give one rule, or one for each axis.
            With "extend", a solution that leaves the range says so and warns. The others declare
            that it may.
        name, axis_names: What messages call the table and its axes.

    Example:
        >>> import frpm
        >>> thrust = frpm.Table(([0, 1], [0, 10000]), [[100, 40], [140, 60]], method="linear")
        >>> print(thrust(0.5, 5000), thrust([0, 1], 0))
        85.0 [100. 140.]
        >>> corners = [[1, 0], [0, 1], [-1, 0], [0, -1], [1, 0]]
        >>> loop = frpm.Table([0, 90, 180, 270, 360], corners, outside="periodic")
        >>> print(loop(405))
        [0.6875 0.6875]
    """

    def __init__(
        self,
        axes: Numbers,
        values: Numbers | Sequence[Numbers | Sequence[Numbers]],
        *,
        method: Interpolation = "cubic",
        outside: OutsideRule | Sequence[OutsideRule] = "extend",
        name: str | None = None,
        axis_names: str | Sequence[str] | None = None,
    ) -> None:
        label = f"table {name!r}" if name else "the table"
        if method not in METHODS:
            raise ProblemError(f"{label}: {unknown_name(method, 'method', METHODS)}")
        given = split_axes(axes, label)
        names = _names(axis_names, "axis_names") or [f"axis {k + 1}" for k in range(len(given))]
        if len(names) != len(given):
            raise ProblemError(f"{label} has {len(given)} axes, but {len(names)} axis names")
        rules = _outside_rules(outside, len(given), label)
        self._axes, self._values = checked_grid(given, values, label, names, rules)
        if not name:
            name = f"unnamed table of {' x '.join(map(str, self._values.shape))} values"
            label = f"the {name}"
        extents = tuple(
            Extent(label, axis, float(points[0]), float(points[-1]), is_watched=rule == "extend")
            for axis, points, rule in zip(names, self._axes, rules)
        )
        self._is_vector = self._values.ndim > len(self._axes)
        by_component = self._values if self._is_vector else self._values[..., None]
        spline = Spline(self._axes, by_component, method, rules)
        self._lookup = Lookup(spline, str(name), extents, by_component.shape[-1])
        self._rules = f"{method}, outside={'/'.join(rules) if len(set(rules)) > 1 else rules[0]}"

    @classmethod
    def from_csv(
        cls,
        file: Source,
        column: str | Sequence[str] | None = None,
        *,
        axes: str | Sequence[str] | None = None,
        method: Interpolation = "cubic",
        outside: OutsideRule | Sequence[OutsideRule] = "extend",
        name: str | None = None,
        decimal: Literal[".", ","] | None = None,
        ragged: bool = False,
        repeats: Repeats | None = None,
        sheet: str | int | None = None,
    ) -> Self:
        """Read a table from a CSV file or an .xlsx workbook, as people save those.

        The file holds named columns, or a matrix with its first axis down the side and its second
        along the top. Columns for several axes need a row for each point of the grid. The points
        may come in any order, and an exact repeat is dropped.

        Args:
            file: A path, or an open text or binary file.
            column: The name of the column of values, if there is a choice. A list of names makes
                a table of vectors.
            axes: The name of the column of each axis. By default the first column is the only
                axis. For a matrix, the names to give its two axes.
            method, outside: As for `Table`.
            name: What messages call the table. By default, the name of the column or the file.
            decimal: "." or ",", for a file whose numbers can be read both ways.
            ragged: Whether the data may cover only an envelope, in which each value of one axis
                has its own points on the next. A solution that leaves it says so.
            repeats: What to take where a point has different values: "mean", "first" or "last".
                By default that is an error.
            sheet: A workbook's sheet, by name or by position from 0. By default, the only one that
                holds numbers.

        Returns:
            The table.

        Example:
            >>> import io
            >>> import frpm
            >>> file = io.StringIO("mach,CL,CD\\n0,3.4,0.01\\n1,4.4,0.03\\n")
            >>> print(frpm.Table.from_csv(file, "CD")(0.5).round(4))
            0.02
        """
        names = _names(axes, "axes")
        with reading(file, decimal) as source:
            check_repeats(repeats)
            stem, cells = Path(source).stem, read_sheet(file, sheet)
            entries = read_entries(cells, stem, column, names, decimal, bool(ragged))
            points, values = gridded(entries, repeats, bool(ragged))
            limits: Limits = {}
            if not (is_given := ~np.isnan(values[..., 0])).all():
                limits = envelope(points, is_given, entries.axis_names)
                values = filled(points, values, method)
        table = cls(
            points,
            values[..., 0] if isinstance(column, str | None) else values,
            method=method,
            outside=outside,
            name=name or entries.name,
            axis_names=entries.axis_names,
        )
        table._lookup = replace(table._lookup, envelope=limits)
        return table

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        """The points of each axis, ascending."""
        return tuple(points.view() for points in self._axes)

    @property
    def values(self) -> np.ndarray:
        """The values at the points of `axes`. Those that a ragged file lacks are filled in."""
        return self._values.view()

    def __call__(self, *point: Scalar | Numbers) -> ModelValue:
        """The value at a point, given a number or an array for each axis. Arrays broadcast.

        The components of a vector lie along one more axis, the last.
        """
        if len(point) != len(self._axes):
            extents = self._lookup.extents
            raise ProblemError(
                f"{extents[0].table} takes one argument for each axis "
                f"({', '.join(extent.axis for extent in extents)}), and was given {len(point)}"
            )
        return self._lookup.vector(point) if self._is_vector else self._lookup(point)

    def __repr__(self) -> str:
        extents = self._lookup.extents
        ranges = ", ".join(f"{e.axis} from {e.lower:g} to {e.upper:g}" for e in extents)
        return f"<{extents[0].table}: {ranges}; {self._rules}>"


def _outside_rules(outside: object, count: int, table: str) -> list[str]:
    """A rule for each of `count` axes, from one for all or one for each."""
    rules = list(outside) if isinstance(outside, list | tuple) else [outside] * count
    if len(rules) != count:
        raise ProblemError(f"{table} has {count} axes, but outside= has {len(rules)} rules")
    for rule in rules:
        if not isinstance(rule, str) or rule not in OUTSIDE_RULES:
            raise ProblemError(f"{table}: {unknown_name(rule, 'outside rule', OUTSIDE_RULES)}")
    return list(map(str, rules))


def _names(names: str | Sequence[str] | None, option: str) -> list[str]:
    """A list of names, from none, one or several."""
    if names is None or isinstance(names, str):
        return [names] if names else []
    if not np.iterable(names) or not all(isinstance(name, str) for name in names):
        raise ProblemError(f"{option} must be a name or a list of names, not {names!r}")
    return list(names)
