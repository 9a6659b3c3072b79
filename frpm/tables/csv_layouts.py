"""Find a table's axes and values among the rows of a CSV file or a workbook.

There are three layouts. *Columns* have one column for the axis and one for each quantity. A
*matrix* has its first axis down the side and its second along the top. The *long form* has a column
for each axis, and a row for each point of the grid.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from frpm.errors import ProblemError, unknown_name
from frpm.tables.checks import MAX_AXES
from frpm.tables.gridding import Entries
from frpm.textio.cells import MISSING, Cell, Notation, is_number
from frpm.textio.headings import BRACKETED, is_common_unit, matching, splits
from frpm.textio.sheets import (
    Sheet,
    SheetRow,
    Source,
    check_widths,
    read_sheet,
    reading,
    with_units_rejoined,
)
from frpm.textio.workbooks import SheetChoice

TIME_ADVICE = "each row needs its time as a plain number, such as the seconds from the start"


def read_entries(
    sheet: Sheet,
    stem: str,
    column: str | Sequence[str] | None,
    axes: list[str],
    decimal: str | None,
    ragged: bool,
) -> Entries:
    """Find them, with the options of `Table.from_csv`. `stem` is the file's name."""
    is_vector = isinstance(column, list | tuple) and {*map(type, column)} == {str}
    if not (is_vector or isinstance(column, str | None)):
        raise ProblemError(f"column must be a column's name or a list of them, not {column!r}")
    if len(axes) > MAX_AXES:
        raise ProblemError(f"a table has {MAX_AXES} axes at most, not {len(axes)}")
    columns = [column] if isinstance(column, str) else list(column or ())
    found = _GridReader(sheet, stem, decimal, ragged).entries(columns, axes)
    return found._replace(name=stem) if is_vector else found


def read_record(
    file: Source,
    time: str | None,
    columns: Sequence[object],
    sheet: SheetChoice,
    decimal: str | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The times in a file of samples, and its named columns as an array, with NaN in any gap."""
    with reading(file, decimal) as source:
        names = [name for name in columns if isinstance(name, str)]
        if len(names) < max(len(columns), 1) or not isinstance(time, str | None):
            raise ProblemError("column and time must be the names of columns")
        return _GridReader(read_sheet(file, sheet), Path(source).stem, decimal).record(time, names)


def _column_named(name: str, names: Sequence[str]) -> int:
    found = matching(name, names)
    if not found:
        raise ProblemError(unknown_name(name, "column", filter(None, names)))
    if len(found) > 1:
        raise ProblemError(f"columns {found[0] + 1} and {found[1] + 1} are both named {name!r}")
    return found[0]


def _may_be_a_unit(text: str) -> bool:
    has_a_word = any(map(str.isalpha, text))
    return bool(BRACKETED.fullmatch(text)) or is_common_unit(text) or "/" in text or not has_a_word


def _is_a_row_of_units(rows: list[SheetRow]) -> bool:
    """Whether the first has 1 for each pure number, and a unit above some column of numbers."""
    first, *others = rows
    if not others or not is_number(first.texts[0]):
        return False
    pairs = [pair for pair in zip(first.texts, others[0].texts) if pair[0] not in ("1", "")]
    return bool(pairs) and all(
        is_number(below)
        and not is_number(text)
        and (is_common_unit(text) or "/" in text)
        and text.lower() not in MISSING
        for text, below in pairs
    )


def _without_a_note(row: SheetRow, width: int) -> SheetRow:
    """A row above data of this width, without what stands to their right, past an empty cell."""
    has_a_note = row.width > width and not row.texts[width] and any(row.texts[:width])
    return SheetRow(row.line, row.texts[:width]) if has_a_note else row


def _is_footer(row: SheetRow) -> bool:
    return not row.has_numbers(1) or row.is_total


class _GridReader:
    """Finds the table in a sheet.

    `above` holds the rows before the numbers begin, and `body` the rest. `commented_header` holds
    the last comment before them, if it has their width. `stem` is the file's name, without suffix.
    If the table is `ragged`, an entry whose value is missing is left out.
    """

    def __init__(self, sheet: Sheet, stem: str, decimal: str | None, ragged: bool = False) -> None:
        self.separator, self.ragged = sheet.separator, ragged
        rows = list(sheet.rows)
        while rows and _is_footer(rows[-1]):
            rows.pop()
        start = next((k for k, row in enumerate(rows) if row.has_numbers(2)), None)
        if start is None:
            last = ", ".join(map(repr, sheet.rows[-1].texts[:4])) if sheet.rows else ""
            found = f"; its last has {last}. Dates and times of day are not read" * bool(last)
            raise ProblemError(f"it holds no row with two or more numbers{found}")
        if start and _is_a_row_of_units(rows[start:]):
            del rows[start]
        self.body, self.stem = rows[start:], stem
        width = max(row.width for row in self.body)
        self.above = [_without_a_note(row, width) for row in rows[:start]]
        first = self.body[0]
        comments = [row for row in sheet.comments if row.line < first.line]
        # np.savetxt writes the header as a comment.
        headers = [with_units_rejoined(row, self.separator) for row in comments[-1:]]
        self.commented_header = [row for row in headers if row.width == first.width]
        cells = (row.cell(k) for row in self.body for k in range(len(row.texts)))
        self.notation = Notation(cells, sheet.separator, decimal)

    def entries(self, columns: list[str], axes: list[str]) -> Entries:
        """Tell a matrix from columns, and read it."""
        first = self.body[0]
        has_corner = not is_number(first.texts[0]) and is_number(self.body[-1].texts[0])
        # Text in the top left cell marks a matrix. Under a full row of names it is a faulty cell.
        named = any(len(set(row.texts) - {""}) >= first.width for row in self.above[-1:])
        if has_corner and not named:
            if columns and not self.above:
                raise ProblemError(f"it holds a matrix, which has no column named {columns[0]!r}")
            if not columns:
                return self._matrix(first, self.body[1:], axes)
        for header in self.commented_header if not (columns or self.above) else ():
            if not is_number(header.texts[0]) and header.has_numbers(max(2, header.width - 1)):
                return self._matrix(header, self.body, axes)
        return self._columns(columns, axes)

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

    def _values(self, cells: list[list[Cell]], has_a_grid: bool) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the entries that are kept, and their values. `cells` are by component."""
        is_missing = np.all([[cell.text.lower() in MISSING for cell in own] for own in cells], 0)
        if is_missing.any() and has_a_grid and not self.ragged:
            cell = cells[0][is_missing.argmax()]
            raise ProblemError(
                f"{cell.place} is {repr(cell.text) if cell.text else 'empty'}. If the data cover "
                "only an envelope, pass ragged=True"
            )
        if not len(kept := np.flatnonzero(~(is_missing & self.ragged))):
            raise ProblemError("every value is missing")
        return kept, np.transpose([self.notation.read([own[k] for k in kept]) for own in cells])

    def _matrix(self, header: SheetRow, rows: list[SheetRow], names: list[str]) -> Entries:
        if len(names) not in (0, 2):
            raise ProblemError(f"it holds a matrix, which has 2 axes, not {len(names)}")
        if rows and not rows[0].has_numbers(1) and any(map(_may_be_a_unit, rows[0].texts[1:2])):
            rows = rows[1:]  # it holds the units
        if self.ragged and self.separator != " ":  # a row may simply stop
            rows = [SheetRow(r.line, r.texts + [""] * (header.width - len(r.texts))) for r in rows]
        check_widths(rows, header)
        side, _, top = (" ".join(part.split()) for part in header.texts[0].partition("\\"))
        names = names or [side or "the row axis", top or "the column axis"]
        columns = range(1, header.width)
        down = self.notation.read([row.cell(0) for row in rows])
        across = self.notation.read([header.cell(k) for k in columns])
        points = np.column_stack([np.repeat(down, len(across)), np.tile(across, len(down))])
        cells = [row.cell(k) for row in rows for k in columns]
        kept, values = self._values([cells], has_a_grid=True)

        def places(one: int, other: int) -> str:
            return f"{cells[kept[one]].place} and {cells[kept[other]].place}"

        return Entries(self.stem, names, points[kept], values, places)

    def _header(self, wanted: list[str]) -> SheetRow:
        """Pick the row of column names from among any titles, group names and units.

        The best has the most of the `wanted` names, then the data's width, then the most names.
        Among equals it is the last that is plainly no row of units, and else the first.
        """
        # A row with a single number is faulty data, not a header: keep it, to report its fault.
        while self.above and self.above[-1].has_numbers(1):
            self.body.insert(0, self.above.pop())
        width = self.body[0].width
        rejoined = [with_units_rejoined(row, self.separator) for row in self.above]
        above = [new if new.width >= width else old for old, new in zip(self.above, rejoined)]
        wide = [row for row in above if row.width >= width and not row.has_numbers(1)]
        last = [row for row in above[-1:] if row.width > 1]
        if candidates := wide + self.commented_header or last:
            return max(
                candidates,
                key=lambda row: (
                    sum(bool(matching(name, row.texts)) for name in wanted),
                    row.width == width,
                    len(set(row.texts) - {""}),
                    0 if any(map(_may_be_a_unit, row.texts[: row.width])) else row.line,
                ),
            )
        return SheetRow(self.body[0].line, [f"column {k + 1}" for k in range(width)])

    def _columns(self, columns: list[str], axes: list[str]) -> Entries:
        """Read named columns: one axis, or several in long form."""
        header = self._header([*axes, *columns])
        check_widths(self.body, header)
        names = header.texts[: header.width]
        usable = self._usable(names)
        axis_columns = [_column_named(name, names) for name in axes] or [usable[0]]
        others = [k for k in usable if k not in axis_columns]
        if not columns and len(others) != 1:
            raise ProblemError(
                f"say which column holds the values, with column=. The names are: "
                f"{', '.join(names)}. (A matrix needs text, or nothing, in its top left cell.)"
            )
        chosen = [_column_named(name, names) for name in columns] or others
        if len(set(axis_columns) - set(chosen)) < len(axis_columns):
            raise ProblemError(
                "the values and each axis need a column of their own; name the axes with axes="
            )
        is_unnamed = not columns and names[chosen[0]] == f"column {chosen[0] + 1}"
        cells = [[row.cell(k) for row in self.body] for k in chosen]
        kept, values = self._values(cells, has_a_grid=len(axis_columns) > 1)
        rows = [self.body[k] for k in kept]
        return Entries(
            self.stem if is_unnamed else names[chosen[0]],
            [names[k] or f"column {k + 1}" for k in axis_columns],
            np.transpose([self.notation.read([row.cell(k) for row in rows]) for k in axis_columns]),
            values,
            lambda one, other: f"lines {rows[one].line} and {rows[other].line}",
            "If there are more axes, name all with axes=. " * (len(others) > len(chosen)),
        )
