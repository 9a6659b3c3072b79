"""Turn exceptions and warnings into plain lines that point at the user's own code."""

import os
import site
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from frpm.cli import streams
from frpm.driver.outcome import SolveWarning
from frpm.model.errors import ProblemError

_PACKAGE = Path(__file__).resolve().parents[1]


class Refusal(Exception):
    """Bad input, with a message that is ready to be shown."""


@contextmanager
def running_users_code() -> Iterator[None]:
    """What it prints goes to stderr, each warning is shown once, and it cannot end the command."""
    seen = set()

    def show(message: Warning | str, category: type, filename: str, line: int, *_: Any) -> None:
        # The solve's own warning repeats its message, which the command shows with the result.
        if str(message) not in seen and not issubclass(category, SolveWarning):
            seen.add(str(message))
            place = f"{_shortened(filename)}, line {line}: " if _is_users(filename) else ""
            streams.note(f"Warning: {place}{message}")

    with warnings.catch_warnings(), redirect_stdout(sys.stderr):
        warnings.showwarning = show  # type: ignore[assignment]
        # Under PYTHONWARNINGS=error, a solve that does not converge is still no bad input.
        warnings.filterwarnings("always", category=UserWarning)
        try:
            yield
        except SystemExit as error:
            raise Refusal(describe(error)) from None
        finally:
            streams.status("")


def _is_users(filename: str) -> bool:
    libraries = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    libraries.append(str(_PACKAGE))
    path = Path(filename).resolve()
    return path.is_file() and not any(
        path.is_relative_to(Path(folder).resolve()) for folder in libraries
    )


def _shortened(filename: str) -> str:
    return filename.removeprefix(os.getcwd() + os.sep)


def describe(error: BaseException) -> str:
    if isinstance(error, Refusal):
        return str(error)
    kind = next(k.__name__ for k in type(error).__mro__ if not k.__name__.startswith("_"))
    if isinstance(error, SyntaxError) and error.filename and _is_users(error.filename):
        return f"{_shortened(error.filename)}, line {error.lineno or 1}: {kind}: {error.msg}"
    text = str(error) if isinstance(error, ProblemError) else f"{kind}: {error}".removesuffix(": ")
    frames = traceback.extract_tb(error.__traceback__)
    if users := [frame for frame in frames if _is_users(frame.filename)]:
        places = [f"{_shortened(frame.filename)}, line {frame.lineno}" for frame in users]
        # A fault in a sibling module is of little use without the line that led there.
        elsewhere = users[0].filename != users[-1].filename
        return f"{places[-1]}: {text}" + f" (reached from {places[0]})" * elsewhere
    if isinstance(error, ProblemError | OSError | MemoryError) or not frames:
        return text
    return f"unexpected {text} ({frames[-1].filename}, line {frames[-1].lineno})"
