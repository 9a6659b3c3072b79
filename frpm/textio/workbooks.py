"""Read one sheet of an Excel workbook as rows of text, like the cells of a CSV file."""

import io
import re
import warnings
import zipfile

from frpm.errors import ProblemError, unknown_name
from frpm.textio.cells import is_number
from frpm.textio.headings import matching

SheetChoice = str | int | None  # a name, a position from 0, or the only one that holds numbers
NumberedRows = list[tuple[int, list[str]]]

XLSX, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # how those files start; the second if encrypted too
MAX_UNPACKED = 200_000_000  # bytes, which hold about five million cells
_LIKE_THOUSANDS = re.compile(r"-?\d+\.\d{3}")


def workbook_rows(content: bytes, sheet: SheetChoice) -> NumberedRows:
    """The rows that are not empty, each with its number. A formula gives its saved value."""
    if content.startswith(XLS):
        raise ProblemError("this is an .xls or encrypted workbook; save it as .xlsx or as CSV")
    from openpyxl import load_workbook

    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if unpacked > MAX_UNPACKED:
            raise ProblemError(f"it unpacks to over {MAX_UNPACKED // 10**6} MB; save it as CSV")
        with warnings.catch_warnings(action="ignore"):  # of styles and features that it skips
            book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            names, found = [each.title for each in book.worksheets], {}
            visible = [each.title for each in book.worksheets if each.sheet_state == "visible"]
            for name in visible if sheet is None else [_name_of(sheet, names)]:
                book[name].reset_dimensions()  # some programs write them wrongly
                rows = enumerate(book[name].iter_rows(values_only=True), 1)
                texts = ((number, list(map(_text, row))) for number, row in rows)
                found[name] = [(number, row) for number, row in texts if any(row)]
    except ProblemError:
        raise
    except Exception:  # a damaged file may raise anything
        message = "it is an archive, or a damaged workbook; save the sheet as CSV or as .xlsx"
        raise ProblemError(message) from None
    return _of_one_width(_with_the_numbers(found))


def _name_of(sheet: str | int, names: list[str]) -> str:
    if type(sheet) is int and 0 <= sheet < len(names):
        return names[sheet]
    if isinstance(sheet, str) and (found := matching(sheet, names)):
        return names[found[0]]
    raise ProblemError(unknown_name(sheet, "sheet", names))


def _text(value: object) -> str:
    """A number gets a fourth decimal where its point could be taken to mark thousands."""
    text = "" if value is None else str(value).strip()
    return f"{text}0" if isinstance(value, float) and _LIKE_THOUSANDS.fullmatch(text) else text


def _with_the_numbers(sheets: dict[str, NumberedRows]) -> NumberedRows:
    """The one sheet with several rows of numbers, or else the first with any."""
    counts = {n: sum(any(map(is_number, row)) for _, row in rows) for n, rows in sheets.items()}
    if len(full := [name for name, count in counts.items() if count > 1]) > 1:
        raise ProblemError(
            f"several sheets hold numbers ({', '.join(map(repr, full))}); choose one with sheet=, "
            "or save that one alone"
        )
    return sheets[max(counts, key=counts.__getitem__)] if sheets else []


def _of_one_width(rows: NumberedRows) -> NumberedRows:
    width = max((k + 1 for _, row in rows for k, text in enumerate(row) if text), default=1)
    return [(number, (row + [""] * (width - len(row)))[:width]) for number, row in rows]
