"""The result goes to stdout and all else to stderr, whatever state those streams are in."""

import codecs
import errno
import io
import logging
import os
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import TextIO

SECONDS_BETWEEN_UPDATES = 0.08  # of the line of progress on a terminal
SECONDS_BETWEEN_LOG_LINES = 2.0  # of progress, when stderr is a file or a pipe
COMPILING = "Compiling (the first run after installing takes some seconds)..."

_STDOUT, _STDERR = 1, 2
_SPELLED_OUT = "frpm.spelled_out"  # the name of an encoding error handler

_status_width = 0  # of the updating line that stands on the terminal


def _spell_out(error: UnicodeError) -> tuple[str | bytes, int]:
    """Spell what the encoding lacks: ft² as ft2, ± as +/-, and θ as \\u03b8."""
    assert isinstance(error, UnicodeEncodeError)
    missing = error.object[error.start : error.end]
    plainer = unicodedata.normalize("NFKC", missing).replace("±", "+/-")
    return plainer.encode("ascii", "backslashreplace").decode(), error.end


@contextmanager
def reserved_stdout() -> Iterator[None]:
    """Within this, only `sys.stdout` reaches the real stdout; after it, nothing does.

    What a C library, a child process or an exit hook prints goes to stderr.
    """
    codecs.register_error(_SPELLED_OUT, _spell_out)
    for name, number in (("stdout", _STDOUT), ("stderr", _STDERR)):
        if getattr(sys, name) is None:  # closed from the start
            _discard(number)
            setattr(sys, name, os.fdopen(number, "w", closefd=False))
    if isinstance(sys.stderr, io.TextIOWrapper):
        sys.stderr.reconfigure(errors=_SPELLED_OUT)
    real = os.fdopen(os.dup(_STDOUT), "w", encoding=sys.stdout.encoding, errors=_SPELLED_OUT)
    os.dup2(_STDERR, _STDOUT)
    try:
        with redirect_stdout(real):
            yield
    finally:
        with suppress(OSError):
            real.close()


def _discard(descriptor: int) -> None:
    """Point a file descriptor at the null device."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


def is_closed_pipe(error: BaseException) -> bool:
    """Whether a write failed because the pipe's reader has left. Windows reports that as EINVAL."""
    is_invalid = isinstance(error, OSError) and error.errno == errno.EINVAL
    return isinstance(error, BrokenPipeError) or (is_invalid and sys.platform == "win32")


def _write(stream: TextIO, text: str) -> None:
    try:
        stream.write(text)
        stream.flush()
    except OSError as error:
        if not is_closed_pipe(error):
            raise
        # The reader has seen enough, and the work should still be finished.
        _discard(stream.fileno())


def result(text: str) -> None:
    """Print a line of the result on stdout."""
    _write(sys.stdout, text + "\n")


def note(text: str) -> None:
    """Print a line on stderr, in the place of any updating line."""
    status("")
    with suppress(OSError):
        _write(sys.stderr, text + "\n")


def status(text: str) -> None:
    """Rewrite the updating line on the terminal, or clear it if `text` is empty.

    The cursor is never hidden, so a sudden exit leaves the terminal as it was.
    """
    global _status_width
    if not text and not _status_width:
        return
    with suppress(OSError):
        text = text[: (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1]
    with suppress(OSError):
        _write(sys.stderr, f"\r{text:<{_status_width}}\r")
    _status_width = len(text)


@contextmanager
def without_dask_logging() -> Iterator[None]:
    """Dask would log tracebacks for what a command reports in one line."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(before)
