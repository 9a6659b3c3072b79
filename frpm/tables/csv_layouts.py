"""Find a table's axes and values among the rows of a CSV file.

There are three layouts. *Columns* have one column for the axis and one for each quantity. A
*matrix* has its first axis down the side and its second along the top. The *long form* has a column
for each axis, and a row for each point of the grid.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from frpm.errors import ProblemError, unknown_name
from frpm.tables.checks import MAX_AXES, check_order
from frpm.textio.cells import Cell, Notation, is_number
from frpm.textio.headings import is_common_unit, matching, splits
from frpm.textio.sheets import Sheet, SheetRow, Source, check_widths, read_sheet, reading

MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "-"}  # how programs write a gap
TIME_ADVICE = "each row needs its time as a plain number, such as the seconds from the start"


@dataclass(frozen=True)
class TableGrid:
    """The arguments of a `Table`, as a file gives them."""

    axes: list[np.ndarray]
    values: np.ndarray
    name: str
    axis_names: list[str]


def read_grid(
    file: Source, column: str | Sequence[str] | None, axes: list[str], decimal: str | None
) -> TableGrid:
    """Read a file, with the options of `Table.from_csv`."""
    with reading(file, decimal) as source:
        is_vector = isinstance(column, list | tuple) and {*map(type, column)} == {str}
        if not (is_vector or isinstance(column, str | None)):
            raise ProblemError(f"column must be a column's name or a list of them, not {column!r}")
        if len(axes) > MAX_AXES:
            raise ProblemError(f"a table has {MAX_AXES} axes at most, not {len(axes)}")
        reader = _GridReader(read_sheet(file), Path(source).stem, decimal)
        if isinstance(column, str | None):
            return reader.grid(column, axes)
        grids = [reader.grid(name, axes) for name in column]
        values = np.stack([grid.values for grid in grids], axis=-1)
        return replace(grids[0], values=values, name=reader.stem)


def read_record(
    file: Source, time: str | None, columns: Sequence[object], decimal: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The times in a file of samples, and its named columns as an array, with NaN in any gap."""
    with reading(file, decimal) as source:
        names = [name for name in columns if isinstance(name, str)]
        if len(names) < max(len(columns), 1) or not isinstance(time, str | None):
            raise ProblemError("column and time must be the names of columns")
        return _GridReader(read_sheet(file), Path(source).stem, decimal).record(time, names)


def _column_named(name: str, names: Sequence[str]) -> int:
    found = matching(name, names)
    if not found:
        raise ProblemError(unknown_name(name, "column", filter(None, names)))
    if len(found) > 1:
        raise ProblemError(f"columns {found[0] + 1} and {found[1] + 1} are both named {name!r}")
    return found[0]


def _is_footer(row: SheetRow) -> bool:
    return not row.has_numbers(1) or row.is_total


class _GridReader:
    """Finds the table in a sheet.

    `above` holds the rows before the numbers begin, and `body` the rest. `commented_header` holds
    the last comment before them, if it has their width. `stem` is the file's name, without suffix.
    """

    def __init__(self, sheet: Sheet, stem: str, decimal: str | None) -> None:
        rows = list(sheet.rows)
        while rows and _is_footer(rows[-1]):
            rows.pop()
        start = next((k for k, row in enumerate(rows) if row.has_numbers(2)), None)
        if start is None:
            last = ", ".join(map(repr, sheet.rows[-1].texts[:4])) if sheet.rows else ""
            found = f"; its last has {last}. Dates and times of day are not read" * bool(last)
            raise ProblemError(f"it holds no row with two or more numbers{found}")
        self.above, self.body, self.stem = rows[:start], rows[start:], stem
        first = self.body[0]
        comments = [row for row in sheet.comments if row.line < first.line]
        # np.savetxt writes the header as a comment.
        self.commented_header = [row for row in comments[-1:] if row.width == first.width]
        cells = (row.cell(k) for row in self.body for k in range(len(row.texts)))
        self.notation = Notation(cells, sheet.separator, decimal)

    def grid(self, column: str | None, axes: list[str]) -> TableGrid:
        """Tell a matrix from columns, and read it."""
        first = self.body[0]
        has_corner = not is_number(first.texts[0]) and is_number(self.body[-1].texts[0])
        # Text in the top left cell marks a matrix. Under a full row of names it is a faulty cell.
        named = any(len(set(row.texts) - {""}) >= first.width for row in self.above[-1:])
        if has_corner and not named:
            if column is not None and not self.above:
                raise ProblemError(f"it holds a matrix, which has no column named {column!r}")
            if column is None:
                return self._matrix(first, self.body[1:], axes)
        for header in self.commented_header if column is None and not self.above else ():
            if not is_number(header.texts[0]) and header.has_numbers(max(2, header.width - 1)):
                return self._matrix(header, self.body, axes)
        return self._columns(column, axes)

    def record(self, time: str | None, columns: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Read samples, whose rows may be in any order and have gaps."""
        header = self._header([*columns, time] if time else columns)
        check_widths(self.body, header)
        names = header.texts[: header.width]
        first = _column_named(time, names) if time else self._time_column(names, columns)
        for row in self.body:
            if not is_number((cell := row.cell(first)).text):
                found = repr(cell.text) if cell.text else "empty"
                raise ProblemError(f"{cell.place} is {found}; {TIME_ADVICE}")
        table = np.full((len(self.body), len(columns)), np.nan)
        for values, name in zip(table.T, columns):
            if (k := _column_named(name, names)) == first:
                raise ProblemError(f"{name!r} is read as the time too; name that column with time=")
            cells = [row.cell(k) for row in self.body]
            known = [j for j, cell in enumerate(cells) if cell.text.lower() not in MISSING]
            values[known] = self.notation.read([cells[j] for j in known])
        return np.array(self.notation.read([row.cell(first) for row in self.body])), table

    def _time_column(self, names: Sequence[str], columns: list[str]) -> int:
        """The first that is headed as a time, with any unit, and else the first of all."""
        wanted = {k for name in columns for k in matching(name, names)}
        for k, heading in enumerate(names):
            stems = {
                name for name, unit, is_sure in splits(heading) if is_sure or is_common_unit(unit)
            }
            if k not in wanted and ("t" in stems or "time" in map(str.lower, stems)):
                return k
        return self._usable(names)[0]

    def _usable(self, names: Sequence[str]) -> range:
        """The columns. pandas and R write the rows' numbers in a first one with no name."""
        is_numbered = [row.texts[0] for row in self.body[:2]] in (["0", "1"], ["1", "2"])
        return range(int(is_numbered and not names[0] and len(names) > 2), len(names))

    def _axis(self, cells: Sequence[Cell], name: str) -> np.ndarray:
        points = np.array(self.notation.read(cells))
        check_order(points, name, lambda k: cells[k].place)
        return points

    def _matrix(self, header: SheetRow, rows: list[SheetRow], names: list[str]) -> TableGrid:
        if len(names) not in (0, 2):
            raise ProblemError(f"it holds a matrix, which has 2 axes, not {len(names)}")
        check_widths(rows, header)
        side, _, top = (" ".join(part.split()) for part in header.texts[0].partition("\\"))
        names = names or [side or "the row axis", top or "the column axis"]
        columns = range(1, header.width)
        axes = [
            self._axis([row.cell(0) for row in rows], names[0]),
            self._axis([header.cell(k) for k in columns], names[1]),
        ]
        values = self.notation.read([row.cell(k) for row in rows for k in columns])
        return TableGrid(axes, np.reshape(values, (len(rows), -1)), self.stem, names)

    def _header(self, wanted: list[str]) -> SheetRow:
        """Pick the row of column names from among any titles, group names and units.

        The best has the most of the `wanted` names, then the data's width, then the most names.
        """
        # A row with a single number is faulty data, not a header: keep it, to report its fault.
        while self.above and self.above[-1].has_numbers(1):
            self.body.insert(0, self.above.pop())
        width = self.body[0].width
        wide = [row for row in self.above if row.width >= width and not row.has_numbers(1)]
        last = [row for row in self.above[-1:] if row.width > 1]
        if candidates := wide + self.commented_header or last:
            return max(
                candidates,
                key=lambda row: (
                    sum(bool(matching(name, row.texts)) for name in wanted),
                    row.width == width,
                    len(set(row.texts) - {""}),
                ),
            )
        return SheetRow(self.body[0].line, [f"column {k + 1}" for k in range(width)])

    def _columns(self, column: str | None, axes: list[str]) -> TableGrid:
        """Read named columns: one axis, or several in long form."""
        header = self._header([*axes, column] if column else axes)
        check_widths(self.body, header)
        names = header.texts[: header.width]
        usable = self._usable(names)
        axis_columns = [_column_named(name, names) for name in axes] or [usable[0]]
        others = [k for k in usable if k not in axis_columns]
        if column is None and len(others) != 1:
            raise ProblemError(
                f"say which column holds the values, with column=. The names are: "
                f"{', '.join(names)}. (A matrix needs text, or nothing, in its top left cell.)"
            )
        chosen = others[0] if column is None else _column_named(column, names)
        if len({*axis_columns, chosen}) <= len(axis_columns):
            raise ProblemError(
                "the values and each axis need a column of their own; name the axes with axes="
            )
        name = names[chosen] if column or names[chosen] != f"column {chosen + 1}" else self.stem
        axis_names = [names[k] or f"column {k + 1}" for k in axis_columns]
        *cells, value_cells = ([row.cell(k) for row in self.body] for k in (*axis_columns, chosen))
        values = np.array(self.notation.read(value_cells))
        if len(axis_columns) > 1:
            return self._long_form(cells, values, name, axis_names)
        try:
            return TableGrid([self._axis(cells[0], axis_names[0])], values, name, axis_names)
        except ProblemError as error:
            if len(others) == 1 or len({cell.text for cell in cells[0]}) > len(values) / 2:
                raise
            raise ProblemError(f"{error}. If there are more axes, name all with axes=") from None

    def _long_form(
        self, cells: list[list[Cell]], values: np.ndarray, name: str, names: list[str]
    ) -> TableGrid:
        """Read a row for each point of the grid, in any order. `cells` holds the axes' columns."""
        columns = [self.notation.read(column) for column in cells]
        axes = [np.unique(column) for column in columns]

        def described(point: Sequence[float]) -> str:
            return ", ".join(f"{axis} = {x:.12g}" for axis, x in zip(names, point))

        lines: dict[tuple[float, ...], int] = {}
        for row, point in zip(self.body, zip(*columns)):
            if lines.setdefault(point, row.line) != row.line:
                raise ProblemError(
                    f"lines {lines[point]} and {row.line} are both for {described(point)}"
                )
        shape = tuple(map(len, axes))
        if len(lines) < math.prod(shape):
            missing = next(point for point in product(*axes) if point not in lines)
            raise ProblemError(
                f"no line is for {described(missing)}; a table needs every combination of its "
                f"axes' points, and {len(lines)} of {math.prod(shape)} are here"
            )
        return TableGrid(axes, values[np.lexsort(columns[::-1])].reshape(shape), name, names)
