"""Read a CSV file or a workbook into rows of cells, whatever the separator, and write CSV."""

import csv
import io
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Protocol, TypeAlias

import numpy as np

from frpm.errors import ProblemError
from frpm.textio.cells import Cell, is_number
from frpm.textio.files import is_database
from frpm.textio.headings import BRACKETED
from frpm.textio.workbooks import XLS, XLSX, NumberedRows, SheetChoice, workbook_rows

SEPARATORS = "\t;|, "  # the earlier wins a tie, since the later also occur within numbers
ROWS_SAMPLED = 200  # how many lines, from the end, are examined to find the separator
ENCODINGS = "ascii", "utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\0\x1a"), "")
_FULL_WIDTH = {ord(character) + 0xFEE0: character for character in "0123456789.+-"}
_FORMULA = re.compile(r"['\s]*[-=+@]")
# Brackets with words in them, as in `Altitude (ft, input)`, keep their separators.
_IN_BRACKETS = re.compile(r'\((?=[^()"]*[^\W\d_])[^()"]*\)|\[(?=[^][\"]*[^\W\d_])[^]["]*\]')
_HIDDEN = "\0"  # stands for such a separator while a line is split
# A spreadsheet's error, such as #N/A, is a faulty cell, not a comment.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|[A-Z/0]+[!?]|##+[,;\t])|%|!|//|```)+")


class Readable(Protocol):
    """An open text or binary file."""

    def read(self) -> str | bytes: ...


Source: TypeAlias = str | os.PathLike[str] | Readable
Column: TypeAlias = tuple[str, np.ndarray]  # a heading, and numbers or text


@dataclass(frozen=True)
class SheetRow:
    """The cells of one row, with the number of the line on which it starts."""

    line: int
    texts: list[str]

    @property
    def width(self) -> int:
        """The count of cells, less the empty ones at the end."""
        return next((k for k in range(len(self.texts), 0, -1) if self.texts[k - 1]), 0)

    @property
    def is_total(self) -> bool:
        return self.texts[0].lower().rstrip(":") in ("total", "totals", "sum")

    def has_numbers(self, count: int) -> bool:
        """Whether at least `count` cells are numbers."""
        return len(list(islice(filter(is_number, self.texts), count))) == count

    def cell(self, column: int) -> Cell:
        return Cell(self.texts[column], self.line, column + 1)


@dataclass(frozen=True)
class Sheet:
    """A file's rows that are not empty. Its comments are split into cells too."""

    rows: list[SheetRow]
    comments: list[SheetRow]
    separator: str
    blank_lines: list[int]


def as_text_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def from_text_cell(text: str) -> str:
    """Undo `as_text_cell`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _content_of(file: Source) -> str | bytes:
    try:
        if hasattr(file, "read"):
            return file.read()
        # Opening and closing a database would release the locks that a running sweep holds on it.
        if not is_database(file):
            return Path(file).expanduser().read_bytes()
    except (OSError, TypeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ProblemError(f"it cannot be read ({reason})") from None
    raise ProblemError("this is a database; export its table as CSV, and give that")


def _decoded(content: bytes) -> str:
    import chardet

    found = chardet.detect(content, include_encodings=ENCODINGS, max_bytes=len(content) + 1)
    return content.decode(found["encoding"] or "utf-8", "replace")


def _rows(lines: list[tuple[int, str]], separator: str) -> Iterator[SheetRow]:
    """Split numbered lines into cells, and skip the rows that are empty."""
    texts = (text.replace("\t", " ").strip() if separator == " " else text for _, text in lines)
    hide = partial(_IN_BRACKETS.sub, lambda match: match[0].replace(separator, _HIDDEN))
    reader = csv.reader(
        (f"{hide(text)}\n" for text in texts), delimiter=separator, skipinitialspace=True
    )
    start = 0
    try:
        for cells in reader:
            row = SheetRow(
                lines[start][0], [cell.strip().replace(_HIDDEN, separator) for cell in cells]
            )
            # A quoted name may span lines, but numbers inside the quotes mean that one is open.
            for _, text in lines[start + 1 : reader.line_num]:
                if is_number(text.split(separator)[0].strip()):
                    raise ProblemError(f"line {row.line} opens a quote and does not close it")
            start = reader.line_num
            if any(row.texts):
                yield row
    except csv.Error as error:
        raise ProblemError(f"line {lines[start][0]} is not CSV ({error})") from None


def _sampled_rows(lines: list[tuple[int, str]], separator: str) -> Iterator[SheetRow]:
    """Those of the last lines that hold this separator, each split on its own."""
    for number, text in lines[-ROWS_SAMPLED:]:
        if separator in text or (separator == " " and "\t" in text):
            yield from _rows([(number, text)], separator)


def _separator(lines: list[tuple[int, str]]) -> str:
    """The first of `SEPARATORS` that gives at least half as many rows of numbers as the best."""

    def rows_of_numbers(separator: str) -> int:
        return sum(row.has_numbers(2) for row in _sampled_rows(lines, separator))

    sample = "".join(text for _, text in lines[-ROWS_SAMPLED:])
    if len(present := [s for s in SEPARATORS if s in sample]) == 1 and present != [" "]:
        return present[0]
    counts = {separator: rows_of_numbers(separator) for separator in SEPARATORS}
    if not any(counts.values()):  # no row has two numbers, so only the text can tell
        counts = {s: sum(s in text for _, text in lines) for s in SEPARATORS.strip(" ")} | {" ": 0}
    chosen = next(s for s in SEPARATORS if 2 * counts[s] >= max(counts.values()))
    return " " if chosen == "," and _commas_are_within_numbers(lines) else chosen


def _commas_are_within_numbers(lines: list[tuple[int, str]]) -> bool:
    """Whether spaces split the lines into complete numbers, and no row of names has a comma."""
    if not any(_sampled_rows(lines, " ")):
        return False
    rows = [row for line in lines[-ROWS_SAMPLED:] for row in _rows([line], " ")]
    full = [row for row in rows if row.width > 1 and row.has_numbers(row.width - 1)]
    return bool(full) and not any("," in "".join(row.texts) for row in rows if row not in full)


def read_sheet(file: Source, sheet: SheetChoice = None) -> Sheet:
    """Read a path or an open file. Call it within `reading`, so that errors name the file."""
    content = _content_of(file)
    if isinstance(content, bytes) and content.startswith((XLSX, XLS)):
        return _of_a_workbook(workbook_rows(content, sheet))
    if sheet is not None:
        raise ProblemError("sheet= is for a workbook, and this is text")
    text = content if isinstance(content, str) else _decoded(content)
    return _of_text(text.translate(_INVISIBLE | _FULL_WIDTH))


def _of_a_workbook(numbered: NumberedRows) -> Sheet:
    rows, comments = [], []
    for row in _without_margin([SheetRow(*each) for each in numbered]):
        if mark := _COMMENT.match(first := row.texts[0]):
            comments.append(SheetRow(row.line, [first[mark.end() :].strip(), *row.texts[1:]]))
        else:
            rows.append(row)
    used = {number for number, _ in numbered}
    return Sheet(rows, comments, ",", [k for k in range(1, max(used, default=0)) if k not in used])


def _of_text(text: str) -> Sheet:
    lines, comments = [], []
    for number, line in enumerate(re.split(r"\r*\n|\r", text), 1):
        if mark := _COMMENT.match(line):
            comments.append((number, line[mark.end() :]))
        elif not line.lower().startswith("sep="):
            lines.append((number, line))
    separator = _separator([line for line in lines if line[1].strip()])
    comment_rows = [row for comment in comments for row in _rows([comment], separator)]
    blanks = [number for number, line in lines if not line.strip(f'"{SEPARATORS}')]
    return Sheet(_without_margin(list(_rows(lines, separator))), comment_rows, separator, blanks)


def _without_margin(rows: list[SheetRow]) -> list[SheetRow]:
    """The rows without the columns to the left of the data. A title there moves up to the data."""
    filled = [[k for k, text in enumerate(row.texts) if text] for row in rows]
    data = [own for own in filled if len(own) > 1] or filled
    if not (margin := min((own[0] for own in data), default=0)):
        return rows
    return [SheetRow(r.line, r.texts[min(margin, own[0]) :]) for r, own in zip(rows, filled)]


def with_units_rejoined(row: SheetRow, separator: str) -> SheetRow:
    """Where spaces separate the cells, "h (ft)" has become two cells. Make it one again."""
    texts: list[str] = []
    for text in row.texts:
        if separator == " " and texts and BRACKETED.fullmatch(text):
            texts[-1] += f" {text}"
        else:
            texts.append(text)
    return SheetRow(row.line, texts)


def check_widths(rows: Sequence[SheetRow], header: SheetRow) -> None:
    """Refuse a row with fewer cells than the header, or with text beyond its last column."""
    width = header.width
    for row in rows:
        if len(row.texts) < width or any(row.texts[width:]):
            raise ProblemError(
                f"line {row.line} has {row.width} cells, but line {header.line} has {width}"
            )


@contextmanager
def reading(file: Source, decimal: object) -> Iterator[str]:
    """Check `decimal`, yield the file's name, and put that name before any `ProblemError`."""
    path = file if isinstance(file, str | os.PathLike) else getattr(file, "name", None)
    source = os.fspath(path) if isinstance(path, str | os.PathLike) else "CSV data"
    try:
        if decimal not in (None, ".", ","):
            raise ProblemError(f'decimal must be "." or ",", not {decimal!r}')
        yield source
    except ProblemError as error:
        raise ProblemError(f"{source}: {error}") from None


def _cells(values: np.ndarray) -> Iterator[str]:
    """A column as text. NaN is an empty cell, and adding 0 turns -0.0 into 0.0."""
    if values.dtype == object:
        return map(as_text_cell, values)
    return ("" if number != number else repr(number + 0) for number in values.tolist())


def csv_bytes(tables: Sequence[Sequence[Column]]) -> bytes:
    """CSV of tables with the same headings, one under another. Numbers keep every digit."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(as_text_cell(heading) for heading, _ in tables[0])
    for columns in tables:
        writer.writerows(zip(*(_cells(values) for _, values in columns)))
    content = text.getvalue()
    # Without a byte order mark, Excel reads UTF-8 in the local code page.
    return content.encode("ascii" if content.isascii() else "utf-8-sig")
