"""What `frpm sweep` and `frpm monte-carlo` share: a plan's flags, progress and the summary."""

import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer
from typer import Option

import frpm
from frpm.cli import flags, outputs, sources, streams, summaries
from frpm.cli.errors import NOT_CONVERGED, CommandError, running_users_code
from frpm.cli.interrupts import SIGNAL_STATUS_BASE
from frpm.errors import ProblemError
from frpm.model.declarations import Parameter
from frpm.model.parameters import Parameters
from frpm.model.units import counted

if TYPE_CHECKING:
    from frpm.sweeps.coordinator import SweepProgress
    from frpm.sweeps.database import Database
    from frpm.sweeps.plans import Variation
    from frpm.sweeps.targets import Target

VARY_FORMS = "START:STOP:COUNT, A,B,C, uniform:LOW:HIGH or normal:MEAN:SIGMA"
BAR_WIDTH = 24  # characters
LOG_PAUSE_FRACTION = 0.1  # of the time so far, so that a log's lines come ever more rarely

_SignalHandler = Callable[[int, FrameType | None], object] | int | None

Out = Annotated[str, Option(metavar="FILE.db", help="The database, to make or to resume.")]
Vary = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=VALUES",
        help="START:STOP:COUNT, a list A,B,C, uniform:LOW:HIGH or normal:MEAN:SIGMA. "
        "Repeatable: ranges and lists make a grid.",
    ),
]
Samples = Annotated[
    int | None, Option(metavar="N", help="The size of the dispersions' Latin hypercube.")
]
Seed = Annotated[int | None, Option(metavar="N", help="For the samples.  [default: 0]")]
CaseFile = Annotated[
    str | None,
    Option("--cases", metavar="FILE.csv", help="A column for each parameter, a row for each case."),
]
Decimal = Annotated[
    str | None, Option(metavar=".|,", help="The decimal mark of --cases, if it is in doubt.")
]


def run_cases(
    run: Callable[..., "Database"],
    target: str,
    out: str,
    vary: list[str] | None,
    cases: str | None,
    json: bool,
    quiet: bool,
) -> None:
    """Read the problem, run its cases, print the summary and exit.

    `run` takes the problem's source, the problem, and `out`, `cases` and `progress`.
    """
    from frpm.sweeps.store import DiskError

    if not vary and cases is None:
        raise CommandError(
            "there is nothing to sweep; give --vary NAME=START:STOP:COUNT, or --cases"
        )
    out_path, cases_path = sources.absolute(out), sources.absolute(cases)
    display, started = SweepDisplay(quiet), time.perf_counter()
    with running_users_code() as warnings_shown, display.running(), streams.without_dask_logging():
        source = sources.read_problem(target)
        outputs.check_destination("--out", out_path, {"the problem's file": source.file})
        problem = source.problem
        if not problem.name:
            problem = problem.replace(name=source.name)
        try:
            database = run(
                source,
                problem,
                out=out_path,
                cases=cases_path,
                progress=display,
            )
        except DiskError as error:
            raise CommandError(str(error)) from None
        if not json or display.signal is not None:
            warnings_shown.add(database.counts().warning)  # the summary gives these counts
    added = 0 if display.done_before is None else len(database) - display.done_before
    seconds = time.perf_counter() - started
    if display.signal is not None:
        streams.note(
            f"Interrupted. {out} has {len(database)} of {counted(database.planned, 'case')}; "
            "run the same command again to resume."
        )
        raise typer.Exit(SIGNAL_STATUS_BASE + display.signal)
    if json:
        summaries.print_database_json(database, new_cases=added, seconds=seconds)
    elif display.done_before is None:
        summaries.print_database(database, f"{out} was complete already.")
    else:
        remark = f"Added {counted(added, 'case')} to {out} in {seconds:.1f} s."
        summaries.print_database(database, remark)
    raise typer.Exit(0 if database["converged"].all() else NOT_CONVERGED)


def read_vary(
    texts: Sequence[str], declarations: Mapping[str, Parameter]
) -> dict[str, "Variation"]:
    """Each `--vary NAME=VALUES`, as the argument `vary` of `frpm.sweep`."""
    from frpm.sweeps.targets import components, read_target

    declared, vary = Parameters(declarations, {}, {}), {}
    for text in texts:
        name, _, form = (part.strip() for part in text.rpartition("="))
        if not name or not form:
            raise CommandError(f"--vary needs NAME= and then {VARY_FORMS}, and was given {text!r}")
        target = read_target(name, declared)
        if target.name in vary:
            raise CommandError(f"--vary: {name!r} is given twice")
        try:
            vary[target.name] = _read_variation(form, target)
        except (CommandError, ProblemError) as error:
            raise CommandError(f"--vary {text}: {error}") from None
        size = math.prod(declared.layout.shapes[target.parameter])
        is_list_for_a_vector = target.component is None and size > 1 and ":" not in form
        if is_list_for_a_vector and len(form.split(",")) == size:  # one vector may be meant
            first = components(target.parameter, declared)[0].name
            streams.note(
                f"Warning: --vary {text} makes {size} cases, each with one number in every "
                f"component of {name!r}. For one vector use --set; to vary a component, "
                f"name it, as {first!r}"
            )
    return vary


def _read_variation(form: str, target: "Target") -> "Variation":
    """The list of values, or the dispersion, in one of the `VARY_FORMS`."""

    def number(text: str) -> float:
        return flags.read_number(text, target.name, target.unit)

    if ":" not in form:
        return [number(item) for item in form.split(",")]
    if form.count(":") != 2:
        raise CommandError(f"write {VARY_FORMS}")
    first, second, third = (part.strip() for part in form.split(":"))
    if first.lower() == "uniform":
        return frpm.Uniform(number(second), number(third))
    if first.lower() == "normal":
        return frpm.Normal(number(second), number(third))
    if first.isalpha() and first.lower() not in ("inf", "nan"):
        raise CommandError(f"{first!r} is neither a number nor a dispersion; write {VARY_FORMS}")
    return _even_steps(number(first), number(second), third)


def _even_steps(start: float, stop: float, count_text: str) -> np.ndarray:
    from frpm.sweeps.plans import check_count

    if not math.isfinite(stop - start):
        raise CommandError("START and STOP must be finite; a list, as 70,80,inf, may hold inf")
    try:
        count = float(count_text)
    except ValueError:
        count = math.nan
    if not count.is_integer() or count < 1:
        raise CommandError(
            f"COUNT is {count_text!r}; it is the number of values, a whole number from 1"
        )
    check_count(int(count))
    if count > 1 and start == stop:
        raise CommandError("START and STOP are equal, so the cases would all be the same")
    return np.linspace(start, stop, int(count))


class SweepDisplay:
    """A sweep's `progress` function. It shows a bar, and lets Ctrl-C stop the sweep cleanly.

    Attributes:
        done_before: The cases that earlier runs had done; None until the sweep begins to solve.
        signal: The number of the signal that stopped the sweep, if one did.
    """

    def __init__(self, quiet: bool) -> None:
        self.done_before: int | None = None
        self.signal: int | None = None
        self._quiet, self._is_terminal = quiet, sys.stderr.isatty()
        self._shown_at = -math.inf
        self._earlier_handlers: dict[int, _SignalHandler] = {}

    @contextmanager
    def running(self) -> Iterator[None]:
        """Enclose the sweep, so that the signals' handlers are restored after it."""
        if self._is_terminal and not self._quiet:
            streams.status(streams.COMPILING)
        try:
            yield
        finally:
            self._release_signals()

    def __call__(self, progress: "SweepProgress") -> bool:
        if self.done_before is None:
            self.done_before = progress.done
            self._catch_signals()
            if progress.done and not self._quiet:
                streams.note(f"Resuming: {progress.done} of {progress.planned} cases are done.")
        if not self._quiet:
            self._show(progress, progress.done - self.done_before)
        return self.signal is not None

    def _show(self, progress: "SweepProgress", added: int) -> None:
        waited = progress.seconds - self._shown_at
        log_pause = max(streams.SECONDS_BETWEEN_LOG_LINES, LOG_PAUSE_FRACTION * progress.seconds)
        if self._is_terminal and waited >= streams.SECONDS_BETWEEN_UPDATES:
            self._shown_at = progress.seconds
            bar = "#" * (BAR_WIDTH * progress.done // progress.planned)
            streams.status(f"[{bar:.<{BAR_WIDTH}}] {_progress_line(progress, added)}")
        # A log gets nothing before the first result, so bad input leaves one line there.
        elif not self._is_terminal and added and waited >= log_pause:
            self._shown_at = progress.seconds
            streams.note(_progress_line(progress, added))

    def _catch_signals(self) -> None:
        """From here on there are results to commit, so a signal only asks the sweep to stop."""
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) != signal.SIG_IGN:
                    self._earlier_handlers[number] = signal.signal(number, self._on_signal)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        self.signal = number
        self._release_signals()  # a second signal ends the process at once

    def _release_signals(self) -> None:
        while self._earlier_handlers:
            signal.signal(*self._earlier_handlers.popitem())


def _progress_line(progress: "SweepProgress", added: int) -> str:
    """The counts, and the time left at the pace of the cases that this run has `added`."""
    parts = [f"{progress.done}/{progress.planned} cases"]
    if progress.failed:
        parts.append(f"{progress.failed} failed")
    if added > 1:
        seconds_left = (progress.planned - progress.done) * progress.seconds / added
        minutes, seconds = divmod(round(seconds_left), 60)
        parts.append(f"{minutes // 60}:{minutes % 60:02}:{seconds:02} left".removeprefix("0:"))
    return ", ".join(parts)
