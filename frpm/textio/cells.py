"""Read numbers as people write them: with either decimal mark, grouped digits, or a unit."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from frpm.errors import ProblemError
from frpm.forks import cached_property

# What spreadsheets and other programs write for a missing value, in lower case.
MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "\u2013", "\u2014"}
# The spaces and apostrophes that may separate groups of digits.
_SPACES = " '\u00a0\u2009\u202f\u2019"
_ADVICE = 'pass decimal="." for the first or decimal="," for the second'
# Typographic minus signs and Fortran's exponent letter become what `float` reads.
_PLAIN = str.maketrans("\u2212\u2013dD", "--ee", _SPACES)


class Cell(NamedTuple):
    """The text of a cell, with its line and column in the file, counted from 1."""

    text: str
    line: int
    column: int

    @property
    def place(self) -> str:
        return f"line {self.line}, column {self.column}"


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    """The pattern of a number with these two marks. Its groups are the number and any unit."""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping}{_SPACES}]\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?<!,)"
    number = rf"[-+\u2212\u2013]?{digits}(?:[eEdD][-+\u2212]?\d+)?"
    unit = r"°[CFK]?|\s+(?![eExX]\s*[-+]?\d)(?:°|[^\W\d_])[^\s,;]*"
    return re.compile(rf"({number})({unit})?")


_GROUPING = {".": ",", ",": "."}
_PATTERNS = {decimal: _pattern(decimal, grouping) for decimal, grouping in _GROUPING.items()}


def _match(text: str) -> re.Match[str] | None:
    return _PATTERNS["."].fullmatch(text) or _PATTERNS[","].fullmatch(text)


def is_number(text: str) -> bool:
    return _match(text) is not None


def unit_after(text: str) -> str:
    """The unit that follows a number in its cell, if any does."""
    match = _match(text)
    return (match[2] or "").strip() if match else ""


def _value(text: str, decimal: str) -> float | None:
    """The number that a text means with this decimal mark, or None if it is not one."""
    match = _PATTERNS[decimal].fullmatch(text)
    return None if match is None else _as_float(match[1], decimal)


def _as_float(number: str, decimal: str) -> float:
    return float(number.replace(_GROUPING[decimal], "").replace(",", ".").translate(_PLAIN))


def _evidence(cells: Iterable[Cell]) -> dict[str, Cell]:
    """The first cell that proves each decimal mark, and under "?" the first that suits both."""
    found: dict[str, Cell] = {}
    for cell in cells:
        # A single point may be a decimal one, so it can add nothing once that mark is proved.
        if "," in cell.text or cell.text.count(".") > ("." in found):
            with_point, with_comma = _value(cell.text, "."), _value(cell.text, ",")
            if with_point != with_comma:
                mark = "," if with_point is None else "." if with_comma is None else "?"
                found.setdefault(mark, cell)
    return found


class Notation:
    """Reads a file's numbers, and finds their decimal mark unless `decimal` gives it.

    `cells` are all of the file's numeric cells. They are consulted only if one quantity's own
    cells leave the mark in doubt.
    """

    def __init__(
        self, cells: Iterable[Cell], separator: str, decimal: str | None, advice: str = _ADVICE
    ) -> None:
        self._advice = advice  # ends the message about a number that suits either mark
        self._cells, self._separator, self._decimal = cells, separator, decimal

    def read(self, cells: Sequence[Cell]) -> list[float]:
        """The numbers in one quantity's cells, which must share a decimal mark and a unit."""
        return _numbers(cells, self._decimal or self._mark(cells))

    @cached_property
    def _marks_in_file(self) -> set[str]:
        return set(_evidence(self._cells)) - {"?"}

    def _mark(self, cells: Sequence[Cell]) -> str:
        """The decimal mark of these cells. Raises `ProblemError` if it is mixed or ambiguous."""
        found = _evidence(cells)
        doubtful = found.pop("?", None)
        if len(found) == 2:
            point, comma = found["."], found[","]
            raise ProblemError(
                f"{point.text!r} at {point.place} has a decimal point, but {comma.text!r} at "
                f"{comma.place} has a decimal comma; use one mark throughout"
            )
        if found or doubtful is None:
            return next(iter(found), ".")
        text, marks = doubtful.text, self._marks_in_file
        # Where a comma is the decimal mark, spreadsheets separate cells with semicolons or tabs.
        if self._separator not in ";\t" and "," not in marks and "." in text:
            return "."
        # Beside a plain 100, 24.200 looks like thousands, whatever mark other columns use.
        beside_whole = any(cell.text.lstrip("+-").isdigit() for cell in cells)
        for mark in marks:
            if len(marks) == 1 and not (beside_whole and mark in text):
                return mark
        raise ProblemError(
            f"{text!r} at {doubtful.place} may be {_value(text, '.'):g} or {_value(text, ','):g}; "
            + self._advice
        )


def _numbers(cells: Sequence[Cell], decimal: str) -> list[float]:
    """The finite number in each cell. A unit is dropped, and must be the same in all of them."""
    numbers, units = [], {}
    for cell in cells:
        match = _PATTERNS[decimal].fullmatch(cell.text)
        if not cell.text:
            raise ProblemError(f"{cell.place} is empty; a table needs a number in every cell")
        if match is None or not math.isfinite(number := _as_float(match[1], decimal)):
            has_other_mark = match is None and is_number(cell.text)
            kind = (
                f"number with the decimal mark {decimal!r}" if has_other_mark else "finite number"
            )
            raise ProblemError(f"{cell.text!r} at {cell.place} is not a {kind}")
        numbers.append(number)
        units[(match[2] or "").strip()] = cell
    if len(units) > 1:
        one, other, *_ = units.values()
        raise ProblemError(
            f"{one.text!r} at {one.place} and {other.text!r} at {other.place} differ in their "
            "units; write bare numbers in one unit"
        )
    return numbers
