"""Stop at Ctrl-C by leaving the process, since a KeyboardInterrupt may never arrive.

Numba's compiler and h5py run Python in callbacks that print an exception and carry on.
"""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType

_STDERR = 2

_held: list[int] | None = None  # while a file is being written, the signals that must wait


def exit_on_signals() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        # A shell has its background jobs ignore Ctrl-C.
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _on_signal)


def _on_signal(number: int, frame: FrameType | None = None) -> None:
    if _held is not None:
        _held.append(number)
        return
    # The signal may have come in the middle of a write to sys.stderr, which is not reentrant.
    with suppress(OSError):
        os.write(_STDERR, b"\n" * os.isatty(_STDERR) + b"Interrupted.\n")
    os._exit(128 + number)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Let a short job, such as writing a file, finish before any signal takes effect."""
    global _held
    arrived: list[int] = []
    _held = arrived
    try:
        yield
    finally:
        _held = None
        if arrived:
            _on_signal(arrived[0])
