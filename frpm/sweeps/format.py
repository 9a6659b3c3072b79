"""The SQLite file of a sweep: its tables and columns, how one is made, and how it is read.

The table `sweep` holds the `Header`, `cases` a row for each case that is done, and `solutions` each
case's packed trajectory. docs/databases.md specifies the format.
"""

import json
import sqlite3
import string
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from frpm.errors import ProblemError
from frpm.sweeps.targets import Target
from frpm.textio.files import application_id, replacing, sqlite_uri

FORMAT_VERSION = 2  # version 1 has no flown cases, and fewer kinds of result column
APPLICATION_ID = int.from_bytes(b"frpm")
PAGE_BYTES = 16384  # SQLite's page size
SECONDS_TO_WAIT_FOR_A_WRITER = 30.0  # before a reader reports that the file is locked

# The columns that every table `cases` has, with their types in SQL.
KEY = "case_id"
VERDICT_COLUMNS = {
    "converged": "INTEGER NOT NULL",
    "verified": "INTEGER NOT NULL",
    "objective": "REAL",
}
SOLVE_COLUMNS = {
    "solve_status": "TEXT NOT NULL",
    "solve_message": "TEXT NOT NULL",
    "solve_iterations": "INTEGER NOT NULL",
    "solve_seconds": "REAL NOT NULL",
    "started_from": "INTEGER",
}
FIXED_COLUMNS = (KEY, *VERDICT_COLUMNS, *SOLVE_COLUMNS)
REACHED = "reached"  # another name for `converged`, where the cases are flown
# Statuses of a case, beside those of a solution.
ERROR, CRASHED, NO_EVENT = "error", "crashed", "no_event"

_ASCII_LOWERCASE = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)

# Python does not pass on the system's own error number, so a failed write has several causes.
_WRITE_FAILED = "a write failed; check the free space, your quota and any limit on a file's size"
_LOCK_FAILED = "the file cannot be locked; use a disk whose file system supports locks"
_IO_FAILURES = {
    "SQLITE_IOERR_WRITE": _WRITE_FAILED,
    "SQLITE_IOERR_FSYNC": _WRITE_FAILED,
    "SQLITE_IOERR_LOCK": _LOCK_FAILED,
    "SQLITE_IOERR_RDLOCK": _LOCK_FAILED,
    "SQLITE_IOERR_DELETE_NOENT": "another program removed its journal during a commit",
}


@dataclass(frozen=True)
class ResultColumn:
    """A number that is taken from each case into a column (`columns.py`)."""

    name: str
    column: str  # the name, unless SQL would take that for another column's
    unit: str
    field: str  # its kind, such as "final_state", "constraint" or "max"
    key: str  # the name of the quantity; empty for the final time
    component: int


@dataclass(frozen=True)
class Header:
    """The table `sweep`, less the two large entries that only some readers need."""

    name: str  # the problem's
    created: str  # a time stamp, which also tells this file from a later one at its path
    frpm_version: str
    planned: int  # the number of cases
    objective_unit: str
    maximize: bool
    varied: tuple[Target, ...]
    results: tuple[ResultColumn, ...]
    reference: list[str]  # the point at which the problem was examined; text, as JSON has no inf
    plan: dict[str, str]  # the facts of the plan, which a resumed sweep must share
    problem: dict[str, str]  # and those of the problem and its options
    flown: bool = False  # whether the cases are simulated, and not optimized

    @property
    def kind(self) -> str:
        return "a Monte Carlo run" if self.flown else "a sweep"


def quoted(name: str) -> str:
    """A column's name for a query. In double quotes, a missing column would pass for a string."""
    return "`" + name.replace("`", "``") + "`"


def folded(name: str) -> str:
    """A column's name as SQL compares it, which ignores the case of ASCII letters."""
    return name.translate(_ASCII_LOWERCASE)


def check_column_names(targets: Sequence[Target]) -> None:
    """Refuse a target whose column would clash with a fixed one, or with another target's."""
    taken = {name: f"the database's own column {name!r}" for name in FIXED_COLUMNS}
    for target in targets:
        if (name := folded(target.name)) in taken:
            raise ProblemError(
                f"cannot vary {target.name!r}: its column would clash with {taken[name]}, as "
                "column names ignore case. Rename the parameter"
            )
        taken[name] = f"that of {target.name!r}"


def create(path: Path, header: Header, points: np.ndarray, behaviour: Mapping[str, object]) -> None:
    """Write a database that has no case yet. The file appears whole, or not at all."""
    columns = {KEY: "INTEGER PRIMARY KEY"}
    columns |= {target.name: "REAL NOT NULL" for target in header.varied}
    columns |= VERDICT_COLUMNS
    columns |= {result.column: "REAL" for result in header.results}
    columns |= SOLVE_COLUMNS
    entries = asdict(header) | {"behaviour": behaviour}
    rows: list[tuple[str, str | bytes]] = [(key, json.dumps(v)) for key, v in entries.items()]
    rows.append(("points", points.astype("<f8").tobytes()))
    # SQLite would take the journal of a deleted database for this one's.
    Path(f"{path}-journal").unlink(missing_ok=True)
    with replacing(path) as temporary, closing(sqlite3.connect(temporary)) as connection:
        connection.executescript(f"""
            PRAGMA page_size = {PAGE_BYTES};
            PRAGMA journal_mode = OFF;
            PRAGMA synchronous = OFF;
            PRAGMA application_id = {APPLICATION_ID};
            PRAGMA user_version = {FORMAT_VERSION};
            CREATE TABLE sweep (key TEXT PRIMARY KEY, value NOT NULL);
            CREATE TABLE cases ({", ".join(f"{quoted(n)} {kind}" for n, kind in columns.items())});
            CREATE TABLE solutions ({KEY} INTEGER PRIMARY KEY, packed BLOB NOT NULL);
        """)
        with connection:
            connection.executemany("INSERT INTO sweep VALUES (?, ?)", rows)


def connect(path: Path, timeout: float = SECONDS_TO_WAIT_FOR_A_WRITER) -> sqlite3.Connection:
    """Open a database. Another program's is refused unopened, since opening one may change it."""
    if application_id(path) != APPLICATION_ID:
        raise ProblemError(f"{path} is not a database that frpm wrote")
    # Even a reader writes, if it may: it rolls back the half of a commit that a crash has left.
    uri = sqlite_uri(path.absolute(), "mode=rw")
    return sqlite3.connect(uri, uri=True, timeout=timeout, isolation_level=None)


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """A read transaction, in which any sign of damage becomes a `ProblemError`.

    Keep it short: while it lasts, a running sweep cannot commit.
    """
    try:
        with closing(connect(path)) as connection:
            connection.execute("BEGIN")
            version = connection.execute("PRAGMA user_version").fetchone()[0]
            if version > FORMAT_VERSION:
                raise ProblemError(
                    f"{path} has format version {version}, and this release of frpm reads up to "
                    f"{FORMAT_VERSION}; upgrade frpm"
                )
            yield connection
    except ProblemError:
        raise
    except (sqlite3.Error, LookupError, TypeError, ValueError) as error:
        raise unreadable(path, error) from error


def unreadable(path: Path, cause: Exception | str) -> ProblemError:
    """The error for a read that failed. Unless SQLite names another cause, it is damage."""
    code = getattr(cause, "sqlite_errorname", "")
    if code.startswith("SQLITE_BUSY"):
        return ProblemError(f"another program keeps {path} locked; close it there")
    if code.startswith(("SQLITE_READONLY", "SQLITE_CANTOPEN")):
        return ProblemError(
            f"{path} was left in the middle of a write, and cannot be repaired here. Copy it, with "
            "the files whose names begin like its own, to a folder that can be written"
        )
    if code.startswith("SQLITE_IOERR"):
        return ProblemError(f"cannot read {path}: {io_failure(code)}")
    return ProblemError(f"{path} is damaged ({cause})")


def io_failure(code: str) -> str:
    """What one of SQLite's SQLITE_IOERR codes means, in words and with the code."""
    return f"{_IO_FAILURES.get(code, 'the file system reported an error')} ({code})"


def read_entry(connection: sqlite3.Connection, key: str) -> Any:
    """One entry of the table `sweep`: decoded from JSON, or the bytes of a blob."""
    row = connection.execute("SELECT value FROM sweep WHERE key = ?", (key,)).fetchone()
    if row is None:
        raise LookupError(f"the entry {key!r} is missing")
    return row[0] if isinstance(row[0], bytes) else json.loads(row[0])


def read_header(connection: sqlite3.Connection) -> Header:
    is_first_version = connection.execute("PRAGMA user_version").fetchone()[0] == 1
    keys = [field.name for field in fields(Header) if field.name != "flown" or not is_first_version]
    entries = {key: read_entry(connection, key) for key in keys}
    for key, kind in (("varied", Target), ("results", ResultColumn)):
        # Only the known fields, since a later release may add some within one format version.
        entries[key] = tuple(kind(*(item[f.name] for f in fields(kind))) for item in entries[key])
    return Header(**entries)


def read_points(connection: sqlite3.Connection, header: Header) -> np.ndarray:
    """The point of every case in the plan, done or not, shape (planned, targets)."""
    numbers = np.frombuffer(read_entry(connection, "points"), "<f8")
    return numbers.reshape(header.planned, len(header.varied))


def read_packed(connection: sqlite3.Connection, case: int) -> bytes | None:
    """A case's packed solution, or None if it has none."""
    row = connection.execute(f"SELECT packed FROM solutions WHERE {KEY} = ?", (case,)).fetchone()
    return row[0] if row else None
