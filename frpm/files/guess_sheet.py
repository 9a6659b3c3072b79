"""Read the numbers of a guess from a CSV, past its titles, rows of units, gaps and totals."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np

from frpm.errors import ProblemError
from frpm.files.guess_columns import PHASE, TIME, ColumnMatcher, GuessColumn
from frpm.textio.cells import MISSING, Notation, is_number, unit_after
from frpm.textio.headings import is_unit_for
from frpm.textio.sheets import (
    Sheet,
    SheetRow,
    check_widths,
    from_text_cell,
    read_sheet,
    with_units_rejoined,
)

ROWS_SEARCHED = 200  # the row of names must be among the first so many
# The first cell of a row of statistics under the data.
_SUMMARY = re.compile(r"(grand |sub)?totals?|sum|mean|average|min(imum)?|max(imum)?", re.IGNORECASE)
_DECIMAL_ADVICE = "write it with no separator of thousands, or with a fourth decimal"


@dataclass(frozen=True)
class GuessSheet:
    """Arrays have an entry for each row, in the problem's units. A gap is NaN."""

    lines: np.ndarray  # the number of each row's line in the file
    times: np.ndarray | None  # None if there is no such column
    phases: list[str] | None  # likewise
    values: dict[tuple[str, int], np.ndarray]  # by name and component


def read_guess_sheet(file: BinaryIO, source: str, matcher: ColumnMatcher) -> GuessSheet:
    """Read the columns that `matcher` knows. `source` is the file's name, for warnings."""
    sheet = read_sheet(file)
    header, columns = _header(sheet, matcher)
    above, body = _body(sheet, header, columns)
    chosen = matcher.chosen(_with_row_of_units(columns, above, matcher))
    matcher.warn_of_misspelt(source, header.texts, columns)
    cells = (row.cell(k) for row in body for k in range(len(row.texts)))
    notation = Notation(cells, sheet.separator, None, _DECIMAL_ADVICE)
    phase = chosen.pop((PHASE, 0), None)
    values = {key: _numbers(column, body, notation, matcher) for key, column in chosen.items()}
    times, lines = values.pop((TIME, 0), None), np.array([row.line for row in body])
    if times is None:
        _check_has_no_time(header, body, columns, notation)
    elif np.isnan(times).any():
        raise ProblemError(f"line {lines[np.isnan(times)][0]} has no time")
    if all(np.isnan(column).all() for column in values.values()):
        raise ProblemError("the columns that name variables hold no numbers")
    return GuessSheet(lines, times, None if phase is None else _phases(phase, body), values)


def _header(sheet: Sheet, matcher: ColumnMatcher) -> tuple[SheetRow, list[GuessColumn]]:
    """The row with the most known names, and its columns. np.savetxt writes it as a comment."""
    rows = [*sheet.rows[:ROWS_SEARCHED], *sheet.comments[:ROWS_SEARCHED]]
    mostly_text = [row for row in rows if 2 * sum(map(is_number, row.texts)) < row.width]
    candidates = [with_units_rejoined(row, sheet.separator) for row in mostly_text]
    found = [(row, matcher.matches(row.texts)) for row in candidates]
    found = [pair for pair in found if {column.name for column in pair[1]} - {TIME, PHASE}]
    if not found:
        if not sheet.rows:
            raise ProblemError("it is empty")
        raise matcher.no_match(
            max(candidates, key=lambda row: row.width).texts if mostly_text else []
        )
    return max(found, key=lambda pair: len(pair[1]))


def _body(
    sheet: Sheet, header: SheetRow, columns: Sequence[GuessColumn]
) -> tuple[list[SheetRow], list[SheetRow]]:
    """The rows beside the names, which may hold units, and the rows of numbers."""
    indices = [column.index for column in columns if column.name != PHASE]
    time_indices = [column.index for column in columns if column.name == TIME]

    def has_digits(row: SheetRow, among: Sequence[int]) -> bool:
        texts = (row.texts[k] for k in among if k < len(row.texts))
        return any(is_number(text) or re.match(r"\W?\d", text) for text in texts)

    rows = [row for row in sheet.rows if row.line > header.line and row.texts != header.texts]
    start = next((k for k, row in enumerate(rows) if has_digits(row, indices)), None)
    if start is None:
        raise ProblemError(f"there are no numbers under the names on line {header.line}")
    comments = [row for row in sheet.comments if header.line < row.line < rows[start].line]
    over_the_names = [row for row in sheet.rows if row.line < header.line and row.width > 1][-1:]
    above, body = rows[:start] + comments + over_the_names, rows[start:]
    starts_with_phase = any(column.name == PHASE and column.index == 0 for column in columns)
    # Drop what follows the data: rows without numbers, statistics, and one-cell footnotes.
    while len(body) > 1 and (
        not has_digits(body[-1], indices)
        or (not starts_with_phase and _SUMMARY.fullmatch(body[-1].texts[0].rstrip(":")))
        or (time_indices and body[-1].width == 1 and not is_number(body[-1].texts[0]))
    ):
        body.pop()
    check_widths(body, header)
    return above, body


def _with_row_of_units(
    columns: Sequence[GuessColumn], above: Sequence[SheetRow], matcher: ColumnMatcher
) -> list[GuessColumn]:
    """Take the units from a row beside the names, if one holds units and not descriptions."""
    for row in above:
        texts = [row.texts[c.index] if c.index < len(row.texts) else "" for c in columns]
        if any(is_unit_for(text, matcher.wanted[c.name].unit) for c, text in zip(columns, texts)):
            return [replace(c, unit=c.unit or text) for c, text in zip(columns, texts)]
    return list(columns)


def _numbers(
    column: GuessColumn, body: Sequence[SheetRow], notation: Notation, matcher: ColumnMatcher
) -> np.ndarray:
    """A column's values in the problem's unit. A unit in its cells overrides the heading's."""
    cells = [row.cell(column.index) for row in body]
    filled = [k for k, cell in enumerate(cells) if cell.text.casefold() not in MISSING]
    values = np.full(len(cells), np.nan)
    values[filled] = notation.read([cells[k] for k in filled])
    in_cells = unit_after(cells[filled[0]].text) if filled else ""
    return values * matcher.factor(column, in_cells or column.unit)


def _phases(column: GuessColumn, body: Sequence[SheetRow]) -> list[str]:
    """Each row's phase. An empty cell, as under a merged one, repeats the name above it."""
    names: list[str] = []
    for row in body:
        names.append(from_text_cell(row.texts[column.index]) or (names[-1] if names else ""))
    return names


def _check_has_no_time(
    header: SheetRow, body: Sequence[SheetRow], columns: Sequence[GuessColumn], notation: Notation
) -> None:
    """Refuse a file with no time if an unused column rises throughout, as a time would.

    Rows without a time are spread evenly, which is wrong if the time merely has another name.
    """
    used = {column.index for column in columns}
    for index, heading in enumerate(header.texts if len(body) > 2 else ()):
        cells = [row.cell(index) for row in body if index < len(row.texts)]
        if not heading or index in used or not all(is_number(cell.text) for cell in cells):
            continue
        steps = np.diff(notation.read(cells))
        if steps.any() and (steps >= 0).all():
            raise ProblemError(
                f"no column is named 'time' or 't'. If {heading!r} is the time, rename it; if "
                "not, add a time, or remove that column to have the rows spread evenly"
            )
