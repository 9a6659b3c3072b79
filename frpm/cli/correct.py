"""`frpm correct` and `frpm follow`, for boundary value problems."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import frpm
from frpm.arguments import as_floats
from frpm.cli import flags, outputs, sources, streams, summaries
from frpm.cli.errors import NOT_CONVERGED, CommandError, running_users_code
from frpm.cli.outputs import OutputFiles
from frpm.cli.sources import ProblemSource
from frpm.model.parameters import ParameterValues

if TYPE_CHECKING:
    from frpm.api.solution import Correction

METHODS = "newton, halley, tors, fors, super-halley, super-halley-4, reversion-2, -3 or -4."
Unknowns = Annotated[
    str | None,
    Option(
        "--guess", metavar="A,B,...|FILE", help="The unknowns in order, a saved result or a CSV."
    ),
]
Tol = Annotated[float | None, Option(help="The limit on the scaled residual.  [default: 1e-10]")]
MaxIterations = Annotated[
    int | None, Option(metavar="N", help="A limit on the corrector's iterations.  [default: 50]")
]


def correct(
    target: flags.ProblemName,
    method: Annotated[str, Option(metavar="NAME", help=f"auto, {METHODS}")] = "auto",
    guess: Unknowns = None,
    assignments: flags.Assignments = None,
    segments: flags.Segments = None,
    tol: Tol = None,
    max_iterations: MaxIterations = None,
    no_safeguards: Annotated[
        bool, Option("--no-safeguards", help="Take the method's own step, whatever comes of it.")
    ] = False,
    out: Annotated[str | None, Option(metavar="FILE", help="Save the result, as HDF5.")] = None,
    plot: flags.PlotFile = None,
    report: flags.ReportFile = None,
    json: flags.Json = False,
    quiet: flags.Quiet = False,
) -> None:
    """Solve a boundary value problem by differential correction.

    The exit status is 0 if it converged, 1 if it did not, and 2 for bad input.
    """
    breaks, start = flags.read_segments(segments), _read_guess(guess)
    files = OutputFiles.named(out, plot, report)
    with running_users_code() as warnings_shown:
        source, parameters, inputs = _read_inputs(target, assignments, start, files)
        _show_progress("Correcting...", quiet)
        with files.refusing_reads(*inputs):
            correction = frpm.correct(
                source.problem, method=method, guess=start, parameters=parameters, segments=breaks,
                tol=tol, max_iterations=max_iterations, safeguards=not no_safeguards,
            )  # fmt: skip
        warnings_shown.add(correction.message)  # the summary gives it
        _add_measures(correction, source)
    try:
        with running_users_code():
            for path, write in files.writers(source.name):
                if correction.has_trajectory:
                    write(correction.trajectory, path)
                else:
                    streams.note(f"Warning: there is no trajectory to write to {path.name}")
    finally:  # a full disk must not cost the summary too
        show = summaries.print_correction_json if json else summaries.print_correction
        show(source.name, correction)
    raise typer.Exit(0 if correction.converged else NOT_CONVERGED)


def follow(
    target: flags.ProblemName,
    constant: Annotated[str, Argument(metavar="CONSTANT", help="The constant to vary.")],
    until: Annotated[float | None, Option(metavar="VALUE", help="Where to stop.")] = None,
    step: Annotated[
        float | None, Option(metavar="CHANGE", help="The first step; its sign sets the direction.")
    ] = None,
    max_step: Annotated[float | None, Option(metavar="CHANGE", help="The largest step.")] = None,
    max_steps: Annotated[int, Option(metavar="N", help="A limit on the number of steps.")] = 100,
    natural: Annotated[
        bool, Option("--natural", help="Step in the constant, not in arclength. Stops at a fold.")
    ] = False,
    method: Annotated[str, Option(metavar="NAME", help=METHODS)] = "newton",
    guess: Unknowns = None,
    assignments: flags.Assignments = None,
    segments: flags.Segments = None,
    tol: Tol = None,
    max_iterations: MaxIterations = None,
    out: Annotated[str | None, Option(metavar="FILE", help="Save the family, as HDF5.")] = None,
    plot: flags.PlotFile = None,
    axes: Annotated[
        str | None,
        Option(metavar="X,Y", help="What to plot: t, states, outputs, the constant, measures."),
    ] = None,
    json: flags.Json = False,
    quiet: flags.Quiet = False,
) -> None:
    """Follow a family of solutions of a boundary value problem as a constant changes.

    The exit status is 0 if it went as far as was asked, 1 if it did not, and 2 for bad input.
    """
    breaks, plot_axes, start = flags.read_segments(segments), _read_axes(axes), _read_guess(guess)
    files = OutputFiles.named(out, plot)
    must_check_axes = bool(plot_axes)

    def on_member(member: "Correction") -> None:
        nonlocal must_check_axes
        _add_measures(member, source)
        if must_check_axes:  # the names that can be plotted are known once there is a member
            from frpm.plots.family import curves_of

            curves_of(constant, [member], **plot_axes)
            must_check_axes = False
        _show_progress(f"{constant} = {member.parameter[constant]:.8g}", quiet)

    with running_users_code() as warnings_shown:
        source, parameters, inputs = _read_inputs(target, assignments, start, files)
        with files.refusing_reads(*inputs):
            family = frpm.follow(
                source.problem, constant, until=until, step=step, max_step=max_step,
                max_steps=max_steps, arclength=not natural, method=method, guess=start,
                parameters=parameters, segments=breaks, tol=tol, max_iterations=max_iterations,
                callback=on_member,
            )  # fmt: skip
        warnings_shown.add(family.message)  # the summary gives it
    family.plot_options = plot_axes or source.plot_options
    try:
        with running_users_code():
            if files.out is not None and not family:
                streams.note(f"Warning: there is no member to write to {files.out.name}")
            elif files.out is not None:
                outputs.save_result(family, files.out)
            if files.plot is not None and family:
                outputs.save_figure(family.plot(**family.plot_options, show=False), files.plot)
    finally:  # a full disk must not cost the summary too
        show = summaries.print_family_json if json else summaries.print_family
        show(source.name, family)
    raise typer.Exit(0 if family.complete else NOT_CONVERGED)


def _read_guess(text: str | None) -> list[float] | Path | None:
    """`--guess`: the unknowns, or the path of the file that holds a guess."""
    if text is None:
        return None
    try:
        return [float(item) for item in text.strip("[]() ").split(",")]
    except ValueError:
        path = sources.absolute(text)
        if os.path.isfile(path) or path.suffix[1:2].isalpha():
            return path
        raise CommandError(
            f"--guess is {text!r}; give numbers with commas, as 0.6,-1.8,6, or a file"
        ) from None


def _read_axes(text: str | None) -> dict[str, str]:
    """`--axes`, as the arguments `x` and `y` of `Family.plot`."""
    if text is None:
        return {}
    if text.count(",") != 1:
        raise CommandError(f"--axes is {text!r}; give two names, as x,y")
    x, y = text.split(",")
    return {"x": x.strip(), "y": y.strip()}


def _read_inputs(
    target: str, assignments: list[str] | None, guess: list[float] | Path | None, files: OutputFiles
) -> tuple[ProblemSource, ParameterValues, list[Path | None]]:
    """The problem, the values of `--set` and the input files' paths, with the outputs checked."""
    guess_file = guess if isinstance(guess, Path) else None
    inputs = [guess_file, sources.absolute(target)]
    with files.refusing_reads(*inputs):
        source = sources.read_boundary_value_problem(target)
    parameters = flags.read_parameters(assignments or [], source.problem)
    files.check(source.file, guess_file)
    return source, parameters, inputs


def _add_measures(correction: "Correction", source: ProblemSource) -> None:
    """Give a converged correction the figures that the problem's `measure` returns for it."""
    if source.measure is None or not correction.converged:
        return
    measures = source.measure(correction)
    if not isinstance(measures, Mapping):
        raise CommandError(f"measure must return a dict by name, not {type(measures).__name__}")
    for name, value in measures.items():
        correction.measures[str(name)] = as_floats(value, f"measure {name!r}")


def _show_progress(text: str, quiet: bool) -> None:
    if sys.stderr.isatty() and not quiet:
        streams.status(text)
