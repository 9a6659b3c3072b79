"""A database that several threads and processes use at once, and the errors of its disk."""

import errno
import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
from sweep_cases import PATIENCE, assert_complete, mover

import frpm
from frpm.files import storage
from frpm.sweeps import format, store
from frpm.textio import files
from frpm.workers import local

KEPT = Path(__file__).parent / "stored" / "version-1.db"
READER = """\
import sqlite3, sys
try:
    print(sqlite3.connect(sys.argv[1], timeout=0).execute("SELECT count(*) FROM cases").fetchall())
except sqlite3.Error as error:
    print(error.sqlite_errorname)
"""


def read_from_another_process(path):
    command = [sys.executable, "-S", "-c", READER, path]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


@pytest.mark.parametrize(
    "look",
    [
        lambda path: format.connect(path).close(),
        files.is_hdf5,
        files.is_text,
        files.spare_database,
        storage.read,
        lambda path: frpm.sweep(mover(), cases=path, out=path.with_name("other.db")),
        lambda path: frpm.solve(mover(), guess=path),
    ],
    ids=[
        "connect",
        "is_hdf5",
        "is_text",
        "as an output",
        "as a solution",
        "as cases",
        "as a guess",
    ],
)
def test_a_look_at_a_database_keeps_the_locks_of_this_process(out, look):
    shutil.copyfile(KEPT, out)
    with closing(format.connect(out)) as writer:
        writer.execute("BEGIN EXCLUSIVE")
        with suppress(frpm.ProblemError):
            look(out)
        assert read_from_another_process(out) == "SQLITE_BUSY"


def test_a_sweep_watched_from_its_own_process_and_read_by_another_runs_to_its_end(out, monkeypatch):
    """In the middle of every commit, this process loads the file and another one reads it."""
    connect, seen = format.connect, []

    def watch(statement):
        if statement == "COMMIT":
            with suppress(frpm.ProblemError):  # it finds the file locked
                frpm.load(out)
            seen.append(read_from_another_process(out))

    def connect_and_watch(path, timeout=0):
        connection = connect(path, timeout)
        connection.set_trace_callback(watch)
        return connection

    monkeypatch.setattr(format, "connect", connect_and_watch)
    monkeypatch.setattr(local, "_pickled_job", lambda job: None)  # forked workers start sooner
    goals = np.linspace(1, 2, 5)
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(frpm.sweep, mover(), {"goal": goals}, out=out, nodes=3, workers=1)
        running.result(PATIENCE)
    assert set(seen) == {"SQLITE_BUSY"}
    assert_complete(out, goals)


def test_a_file_that_a_commit_has_yet_to_lengthen_is_told_without_opening_it(out, monkeypatch):
    out.write_bytes(KEPT.read_bytes()[: format.PAGE_BYTES])
    monkeypatch.delattr(Path, "open")
    assert files.application_id(out) == format.APPLICATION_ID


def test_a_database_with_a_damaged_header_is_still_a_database(out):
    content = bytearray(KEPT.read_bytes())
    content[16:24] = b"\xff" * 8
    out.write_bytes(content)
    with pytest.raises(frpm.ProblemError, match="is a database"):
        files.spare_database(out)
    with pytest.raises(frpm.ProblemError, match=r"is damaged \("):
        frpm.load(out)


def sqlite_error(code):
    error = sqlite3.OperationalError("disk I/O error")
    error.sqlite_errorname = code
    return error


@pytest.mark.parametrize(
    ("code", "cause", "number"),
    [
        ("SQLITE_FULL", "the disk is full", errno.ENOSPC),
        ("SQLITE_IOERR_WRITE", "quota", errno.EIO),
        ("SQLITE_IOERR_DELETE_NOENT", "removed its journal", errno.EIO),
        ("SQLITE_IOERR_LOCK", "cannot be locked", errno.EIO),
        ("SQLITE_IOERR_FSTAT", "SQLITE_IOERR_FSTAT", errno.EIO),
    ],
)
def test_a_failed_write_names_its_cause(out, code, cause, number):
    with pytest.raises(OSError, match=cause) as caught, store.writing(out):
        raise sqlite_error(code)
    assert caught.value.errno == number
    assert ("is full" in str(caught.value)) == (code == "SQLITE_FULL")


def test_a_failed_read_is_not_called_damage(out):
    message = str(format.unreadable(out, sqlite_error("SQLITE_IOERR_RDLOCK")))
    assert "cannot be locked" in message and "is damaged" not in message


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (r"\\server\share\my cases.db", "file:////server/share/my%20cases.db?mode=rw"),
        (r"C:\runs\cases.db", "file:///C:/runs/cases.db?mode=rw"),
    ],
)
def test_a_windows_path_has_no_host_in_its_uri(path, uri):
    assert files.sqlite_uri(PureWindowsPath(path), "mode=rw") == uri


def test_a_name_with_the_marks_of_a_uri_opens(tmp_path):
    shutil.copyfile(KEPT, path := tmp_path / "θ 5%20?#.db")
    assert len(frpm.load(path)) == len(frpm.load(f"/{path}")) == 3
