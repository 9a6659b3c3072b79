"""The files that a solve writes: checked before it starts, and written whole or not at all."""

import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from frpm.cli.faults import Refusal
from frpm.cli.interrupts import uninterrupted
from frpm.results.files import check_writable, replacing
from frpm.results.solution import Solution

PLOT_DPI = 150


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise Refusal(f"cannot write {path}: {error.strerror or error}") from None


def check_outputs(
    out: Path | None, plot: Path | None, problem: Path | None, guess: Path | None
) -> None:
    """A solution may take the place of its own guess. Nothing else that was named may be lost."""
    if out is not None:
        _check("--out", out, {"the problem's file": problem})
    if plot is not None:
        from frpm.results.plots import image_format

        _check("--plot", plot, {"the problem's file": problem, "--out": out, "the guess": guess})
        image_format(plot)


def _check(flag: str, path: Path, protected: Mapping[str, Path | None]) -> None:
    with writing(path):
        target = check_writable(path)
    for role, other in protected.items():
        if other is not None and _same_file(target, other):
            raise Refusal(f"{flag} {path} would overwrite {role}; choose another name")
    if target.suffix == ".py":
        raise Refusal(f"{flag} {path} is named as Python source; choose another ending")


def _same_file(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.samefile(other)
    return os.path.realpath(one) == os.path.realpath(other)


def save_solution(solution: Solution, path: Path) -> None:
    import_module("h5py")  # slow, so it comes while Ctrl-C still acts at once
    with writing(path), uninterrupted():
        solution.save(path)


def save_plot(solution: Solution, path: Path) -> None:
    from frpm.results.plots import image_format

    # Drawing is slow too: in memory, it leaves nothing behind if it is interrupted.
    image = io.BytesIO()
    solution.plot().savefig(image, format=image_format(path), dpi=PLOT_DPI)
    with writing(path), uninterrupted(), replacing(path) as temporary:
        temporary.write_bytes(image.getvalue())
