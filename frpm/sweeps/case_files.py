"""Cases from a CSV file: a column for each parameter, and a row for each case.

`textio` reads the cells, numbers and units. This module decides which rows and columns are cases.
"""

import math
import os
import re
from itertools import pairwise
from typing import TypeGuard

import numpy as np

from frpm.errors import ProblemError, unknown_name
from frpm.model.parameters import Parameters
from frpm.sweeps.format import FIXED_COLUMNS, REACHED
from frpm.sweeps.targets import Target, parameter_in, read_target
from frpm.textio.cells import Notation, is_number, unit_after
from frpm.textio.headings import (
    conversion,
    is_common_unit,
    is_unit_for,
    name_key,
    plain_unit,
    splits,
)
from frpm.textio.sheets import (
    Sheet,
    SheetRow,
    Source,
    check_widths,
    from_text_cell,
    read_sheet,
    reading,
)

_INFINITY = re.compile(r"([-+\u2212]?)(?:inf|infinity|∞)", re.IGNORECASE)
# Columns of numbers that only count or label the rows. Any other may be a misspelt parameter.
_LABELS = re.compile(
    r"(?:case|run|sample|row)?(?:id|no\.?|number|index|#)?|name|label|notes?|comments?"
)
_RESULT_ENDINGS = ".final", ".min", ".max", ".excess"
_DECIMAL_ADVICE = (
    'name the decimal mark, "." for the first or "," for the second, with --decimal or decimal='
)
_TWO_WORDS = re.compile(r"[^\W\d]+:? +[^\W\d]")


def is_case_file(cases: object) -> TypeGuard[Source]:
    return isinstance(cases, str | os.PathLike) or hasattr(cases, "read")


def read_cases(file: Source, declared: Parameters, decimal: str | None) -> dict[str, np.ndarray]:
    """The values of each target in the file, by its name and in its declared unit."""
    with reading(file, decimal):
        return _read_columns(read_sheet(file), declared, decimal)


def _read_columns(sheet: Sheet, declared: Parameters, decimal: str | None) -> dict[str, np.ndarray]:
    header = _find_header(sheet, declared)
    unit_cells, rows = _rows_below(header, sheet, declared)
    cells = (row.cell(k) for row in rows for k in range(header.width))
    separator = "," if len(header.texts) == 1 else sheet.separator
    notation = Notation(cells, separator, decimal, _DECIMAL_ADVICE)
    columns = {}
    for k, text in enumerate(headings := header.texts[: header.width]):
        if (heading := _read_heading(text, declared)) is None:
            is_ignored = _is_ignored(text) or (
                "verified" in headings[:k] and "solve_status" in headings[k:]
            )
            if not is_ignored and any(_is_value(row.texts[k]) for row in rows):
                raise ProblemError(
                    f"column {k + 1}: {unknown_name(text, 'parameter', declared.units)}"
                )
            continue
        name, unit_in_heading = heading
        target = read_target(name, declared)
        if target.name in columns:
            raise ProblemError(f"two columns are for {target.name!r}")
        values, unit_in_cells = _numbers(rows, k, notation)
        unit_below = unit_cells[k] if k < len(unit_cells) else ""
        stated_units = [unit_in_heading, unit_below, unit_in_cells]
        columns[target.name] = values * _unit_factor(stated_units, target, k)
    return columns


def _find_header(sheet: Sheet, declared: Parameters) -> SheetRow:
    """Of the rows and comments above the numbers, the one that names the most parameters."""

    def count_names(row: SheetRow) -> int:
        return sum(_read_heading(text, declared) is not None for text in row.texts)

    numeric_lines = (r.line for r in sheet.rows if 2 * sum(map(_is_value, r.texts)) > r.width)
    first_numeric = next(numeric_lines, math.inf)
    above = [row for row in (*sheet.rows, *sheet.comments) if row.line < first_numeric]
    header = max(above, key=count_names, default=None)
    if header is None or not count_names(header):
        names = ", ".join(declared.units) or "the problem has none"
        raise ProblemError(f"no line above the numbers names a parameter ({names})")
    return header


def _read_heading(text: str, declared: Parameters) -> tuple[str, str] | None:
    """The target's name and the unit in a column's heading. Upper and lower case match."""
    for name, unit, is_marked in splits(from_text_cell(text)):
        if not is_marked and not is_common_unit(unit):
            continue
        if parameter_in(name, declared):
            return name, unit
        stem, bracket, index = name.partition("[")
        alike = [known for known in declared.units if name_key(known) == name_key(stem)]
        if len(alike) == 1 and parameter_in(alike[0] + bracket + index, declared):
            return alike[0] + bracket + index, unit
    return None


def _rows_below(
    header: SheetRow, sheet: Sheet, declared: Parameters
) -> tuple[list[str], list[SheetRow]]:
    """The cells of the row of units, if any, and the cases' rows, padded to the header's width."""
    rows = [row for row in sheet.rows if row.line > header.line]
    if len(header.texts) == 1 and sheet.separator == ",":  # then a comma is part of a number
        rows = [SheetRow(row.line, [",".join(row.texts)]) for row in rows]
    while rows and _is_footer(rows[-1], header):
        rows.pop()
    if header.width == 1:
        _check_blank_lines([header, *rows], sheet.blank_lines)
    rows = [row for row in rows if row.texts != header.texts]  # a header may be repeated
    unit_cells = rows.pop(0).texts if rows and _holds_units(rows[0], header, declared) else []
    above = [row for row in sheet.rows if row.line < header.line]
    if not unit_cells and above and _holds_units(above[-1], header, declared):
        unit_cells = above[-1].texts
    if not rows:
        raise ProblemError(f"there is no case below the names in line {header.line}")
    rows = [SheetRow(row.line, row.texts + [""] * (header.width - len(row.texts))) for row in rows]
    check_widths(rows, header)
    return unit_cells, rows


def _is_value(text: str) -> bool:
    return is_number(text) or _INFINITY.fullmatch(text) is not None


def _is_footer(row: SheetRow, header: SheetRow) -> bool:
    """Whether a last row is a total or a remark. In one column, one word is a faulty number."""
    if row.is_total:
        return True
    is_remark = row.width < header.width or _TWO_WORDS.match(row.texts[0]) is not None
    return is_remark and not any(map(_is_value, row.texts))


def _check_blank_lines(rows: list[SheetRow], blank_lines: list[int]) -> None:
    """Refuse a blank line above a case of a one-column file, unless the file is double-spaced.

    It is an empty cell, and to skip it would renumber the cases.
    """
    blanks = set(blank_lines)
    pairs = [(above, below) for above, below in pairwise(rows) if _is_value(below.texts[0])]
    gaps = [sorted(blanks.intersection(range(above.line, below.line))) for above, below in pairs]
    is_double_spaced = len(gaps) > 1 and all(len(gap) == 1 for gap in gaps)
    if any(gaps) and not is_double_spaced:
        line = next(gap[0] for gap in gaps if gap)
        raise ProblemError(f"line {line} is empty; give that case its value, or remove the line")


def _holds_units(row: SheetRow, header: SheetRow, declared: Parameters) -> bool:
    """Whether this is a row of units. A word that looks like no unit is a faulty number."""
    for text, below in zip(header.texts, row.texts):
        if (heading := _read_heading(text, declared)) is not None:
            declared_unit = read_target(heading[0], declared).unit
            if plain_unit(below) and not is_unit_for(below, declared_unit):
                return False
    return not any(map(_is_value, row.texts))


def _is_ignored(heading: str) -> bool:
    """Whether a column holds labels, or results in a table that a database exported."""
    names = (name for name, _, is_marked in splits(heading) if is_marked)
    results = (*FIXED_COLUMNS, REACHED, "final_time")
    is_result = any(name in results or name.endswith(_RESULT_ENDINGS) for name in names)
    return is_result or _LABELS.fullmatch(name_key(heading)) is not None


def _numbers(rows: list[SheetRow], column: int, notation: Notation) -> tuple[np.ndarray, str]:
    """A column's numbers, which may be infinite, and the unit that is written after each."""
    cells = [row.cell(column) for row in rows]
    infinities = [_INFINITY.fullmatch(cell.text) for cell in cells]
    values = np.array([-np.inf if m and m[1].strip("+") else np.inf for m in infinities])
    finite = [cell for cell, match in zip(cells, infinities) if not match]
    values[[not match for match in infinities]] = notation.read(finite)
    return values, unit_after(finite[0].text) if finite else ""


def _unit_factor(stated_units: list[str], target: Target, column: int) -> float:
    """The factor from the one unit that a column states, if any, to the target's."""
    units = set(map(plain_unit, stated_units)) - {""}
    if len(units) > 1:
        raise ProblemError(f"column {column + 1} has two units: {' and '.join(sorted(units))}")
    unit = next(iter(units), "")
    if (factor := conversion(unit, target.unit)) is None:
        raise ProblemError(
            f"{target.name!r} is given in {unit}, and the problem has it in {target.unit}. "
            "Only degrees and radians are converted"
        )
    return factor
