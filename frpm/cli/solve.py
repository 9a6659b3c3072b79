"""`frpm solve`, and the progress that it shows."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, cast

import typer
from typer import Option

import frpm
from frpm.api.solution import Solution
from frpm.cli import flags, sources, streams, summaries
from frpm.cli.errors import NOT_CONVERGED, CommandError, describe, running_users_code
from frpm.cli.flags import SolveFlags, with_solve_flags
from frpm.cli.outputs import OutputFiles
from frpm.cli.summaries import JsonObject
from frpm.errors import ProblemError
from frpm.model.parameters import whole_values
from frpm.model.problem import Problem
from frpm.solution.verdict import CheckedSolution
from frpm.solution.wording import with_error
from frpm.strategy.options import Progress

if TYPE_CHECKING:
    from frpm.multistart.search import SearchOptions


@with_solve_flags
def solve(
    target: flags.ProblemName,
    solve_flags: SolveFlags,
    starts: Annotated[
        int | None, Option(metavar="N", help="Search for the best optimum, from so many guesses.")
    ] = None,
    seed: Annotated[int | None, Option(metavar="N", help="For the starts.  [default: 0]")] = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    polish: Annotated[
        bool, Option("--polish", help="Refine the solution to Pontryagin's extremal.")
    ] = False,
    sensitivities: Annotated[
        bool, Option("--sensitivities", help="Differentiate the optimum by every constant.")
    ] = False,
    no_verify: Annotated[
        bool, Option("--no-verify", help="Skip the independent propagation.")
    ] = False,
    out: Annotated[str | None, Option(metavar="FILE", help="Save the solution, as HDF5.")] = None,
    plot: flags.PlotFile = None,
    report: flags.ReportFile = None,
    json: flags.Json = False,
    quiet: flags.Quiet = False,
) -> None:
    """Solve a problem, and verify the solution by propagating its controls.

    The exit status is 0 if it converged, 1 if it did not, and 2 for bad input.
    """
    options = solve_flags.options()
    if sensitivities and polish:
        raise CommandError(
            "a polished solution has no sensitivities; give --sensitivities or --polish"
        )
    for flag, value in (("--seed", seed), ("--workers", workers), ("--scheduler", scheduler)):
        if value is not None and starts is None:
            raise CommandError(f"{flag} belongs to a search; give --starts too")
    files, guess_path = OutputFiles.named(out, plot, report), sources.absolute(solve_flags.guess)
    inputs = guess_path, sources.absolute(target)
    display, polish_report = SolveDisplay(quiet), None
    with running_users_code() as warnings_shown:
        with files.refusing_reads(*inputs):
            source = sources.read_problem(target)
        parameters = flags.read_parameters(solve_flags.assignments or [], source.problem)
        files.check(source.file, guess_path)
        guess = sources.read_guess(guess_path)
        with files.refusing_reads(*inputs):
            given = cast("SearchOptions", {**options, "guess": guess, "parameters": parameters})
            if starts is None:
                solution, optima = _solved(source.problem, given, display), None
            else:
                from frpm.multistart.search import search_with_progress

                with streams.without_dask_logging():
                    how = starts, seed or 0, workers, scheduler, given, display.show_search
                    solution, *_ = optima = search_with_progress(source.problem, *how)
        warnings_shown.add(solution.message)  # the summary gives it
        if sensitivities:
            display.say("Differentiating...")
            _add_sensitivities(solution)
        if polish:
            display.say("Polishing...")
            solution, polish_report = polished(solution)
        verification = None
        if solution.converged and not no_verify:
            display.show_answer(solution)
            display.say("Propagating the solution to verify it...")
            verification = solution.verify()
    result = CheckedSolution(source.name, solution, verification)
    try:
        with running_users_code():
            for path, write in files.writers(source.name):
                display.say(f"Writing {path.name}...")
                write(solution, path)
    finally:  # a full disk must not cost the summary too
        if json:
            if not result.verified:
                streams.note(f"Warning: {result.message}")
            summaries.print_solution_json(result, polish_report, optima)
        else:
            set_names = list(whole_values(source.problem.parameters, parameters))
            summaries.print_solution(result, set_names, optima=optima or ())
    raise typer.Exit(0 if solution.converged else NOT_CONVERGED)


def _solved(problem: Problem, options: "SearchOptions", display: "SolveDisplay") -> Solution:
    with display.solving() as callback:
        options["callback"] = callback
        return frpm.solve(problem, **options)


def _add_sensitivities(solution: Solution) -> None:
    """Differentiate by each constant. A failure is only a warning, so the solution is kept."""
    from frpm.collocation.sensitivity import given_parameters

    names = given_parameters(solution)
    failures = [] if names else ["there is no constant to differentiate by"]
    for name in names:
        try:
            solution.sensitivity(name)
        except ProblemError as error:
            failures.append(str(error))
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            failures.append(f"differentiating by {name!r} failed: {describe(error)}")
    for failure in dict.fromkeys(failures):
        streams.note(f"Warning: {failure}")


def polished(solution: Solution) -> tuple[Solution, JsonObject]:
    """The extremal, or with a warning the solution as it was; and the JSON's entry "polish"."""
    try:
        extremal = solution.polish()
    except ProblemError as reason:
        streams.note(f"Warning: {reason}")
        return solution, {"applied": False, "message": str(reason), "distance": None}
    return extremal, summaries.polish_report(extremal)


class SolveDisplay:
    """Shows a solve's progress: one updating line on a terminal, and sparse lines elsewhere."""

    def __init__(self, quiet: bool) -> None:
        self._quiet, self._is_terminal = quiet, sys.stderr.isatty()
        self._shown_at = -math.inf

    def say(self, text: str) -> None:
        if not self._quiet:
            (streams.status if self._is_terminal else streams.note)(text)

    @contextmanager
    def solving(self) -> Iterator[Callable[[Progress], None]]:
        """Yield the solve's callback. Until its first call, the time goes into compiling."""
        # A log mentions compiling only if that is slow, so bad input leaves one line there.
        delay = 0 if self._is_terminal else streams.SECONDS_BETWEEN_LOG_LINES
        notice = threading.Timer(delay, self.say, [streams.COMPILING])

        def cancel_notice() -> None:
            notice.cancel()
            notice.join()

        def callback(progress: Progress) -> None:
            cancel_notice()
            self._show_iterate(progress)

        notice.start()
        try:
            yield callback
        finally:
            cancel_notice()

    def show_answer(self, solution: Solution) -> None:
        """Show the objective at once, since the summary must wait for the propagation."""
        if not self._quiet:
            record = solution.record
            objective = with_error(record.objective, record.objective_error, record.objective_unit)
            streams.note(f"Objective {objective}, with the independent check still to come.")

    def show_search(self, doing: str, done: int, total: int) -> None:
        self._now_and_then(f"{doing}: {done} of {total}")

    def _show_iterate(self, progress: Progress) -> None:
        self._now_and_then(
            f"Iteration {progress.iteration}, {progress.nodes} nodes: "
            f"objective {progress.objective + 0.0:.6g}, "
            f"infeasibility {progress.infeasibility:.0e}, "
            f"optimality {progress.optimality:.0e}"
        )

    def _now_and_then(self, text: str) -> None:
        pause = streams.SECONDS_BETWEEN_LOG_LINES
        if self._is_terminal:
            pause = streams.SECONDS_BETWEEN_UPDATES
        if time.monotonic() - self._shown_at >= pause:
            self._shown_at = time.monotonic()
            self.say(text)
