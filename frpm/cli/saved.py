"""`frpm show`, `plot`, `export` and `report`, which read a saved file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import frpm
from frpm.api.solution import Solution
from frpm.cli import flags, outputs, streams, summaries
from frpm.cli.errors import CommandError, running_users_code
from frpm.errors import ProblemError, unknown_name
from frpm.solution.verdict import CheckedSolution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from frpm.api.family import Family
    from frpm.api.feedback import Feedback
    from frpm.sweeps.database import Database

File = Annotated[str, Argument(metavar="FILE", help="A file that --out or save() wrote.")]
Case = Annotated[
    int | None, Option(metavar="N", help="Of a database, the solution with this case_id.")
]


def _open(file: str, case: int | None) -> "Solution | Family | Feedback | Database":
    """What the file holds; with `case`, that solution of a database."""
    try:
        saved = frpm.load(file)
    except OSError as error:
        raise CommandError(f"cannot read {file}: {error.strerror or error}") from None
    if case is None:
        return saved
    if not isinstance(saved, frpm.Database):
        raise CommandError(f"--case picks from a sweep's database, and {file} is not one")
    if not 0 <= case < saved.planned:
        raise CommandError(f"{file} has no case {case}: they run from 0 to {saved.planned - 1}")
    if not len(chosen := saved[saved["case_id"] == case]):
        raise CommandError(f"case {case} of {file} has not been done yet")
    return chosen[0]


def _name(solution: Solution | None, file: str) -> str:
    """The problem's name, or else the file's."""
    return (solution.name if solution else "") or Path(file).stem


def _checked(solution: Solution, file: str) -> CheckedSolution:
    return CheckedSolution(_name(solution, file), solution, solution.verification)


def _output_path(out: str, file: str) -> Path:
    path = Path(out).expanduser()
    outputs.check_output("--out", path, {"the file that is read": Path(file).expanduser()})
    return path


def show(file: File, case: Case = None, json: flags.Json = False) -> None:
    """Print the summary of a saved result.

    The exit status is 0 if the file could be read, whatever its verdict, and 2 if not.
    """
    saved = _open(file, case)
    if isinstance(saved, frpm.Database):
        (summaries.print_database_json if json else summaries.print_database)(saved)
    elif isinstance(saved, frpm.Feedback):
        summaries.print_feedback(_name(Solution.of(saved.nominal), file), saved, json)
    elif not isinstance(saved, Solution):
        name = _name(saved[0].trajectory if saved else None, file)
        (summaries.print_family_json if json else summaries.print_family)(name, saved)
    elif (correction := saved.correction) is not None:
        name = _name(saved, file)
        (summaries.print_correction_json if json else summaries.print_correction)(name, correction)
    elif json:
        polish = None if saved.distance is None else summaries.polish_report(saved)
        summaries.print_solution_json(_checked(saved, file), polish)
    else:
        summaries.print_solution(_checked(saved, file), with_constants=True)


def plot(
    file: File,
    names: Annotated[
        list[str] | None,
        Argument(
            metavar="[NAME]...", help="What to plot, as h, r[0] or v.costate. By default, all."
        ),
    ] = None,
    x: Annotated[
        str | None, Option("--x", metavar="NAME", help="What to plot against.  [default: t]")
    ] = None,
    y: Annotated[
        str | None,
        Option("--y", metavar="NAME", help="Of a database, draw contours over --x and this."),
    ] = None,
    ellipse: Annotated[
        bool, Option("--ellipse", help="Of a database, two columns' scatter and its 3σ ellipse.")
    ] = False,
    envelope: Annotated[
        bool, Option("--envelope", help="Of a database, the band that holds every trajectory.")
    ] = False,
    phase: Annotated[
        str | None, Option(metavar="NAME", help="Of a solution, this phase alone.")
    ] = None,
    as_path: Annotated[
        bool, Option("--path", help="Of a solution, the path of a position, as r or x y.")
    ] = False,
    body: Annotated[
        float | None, Option(metavar="RADIUS", help="With --path, draw a body at the origin.")
    ] = None,
    out: Annotated[
        str | None,
        Option(metavar="FILE", help="Save as .png, .pdf, .svg or the like, and open no window."),
    ] = None,
    case: Case = None,
) -> None:
    """Plot a saved result, in a window or to a file.

    A database shows its columns, or for names of states and the like its trajectories.
    """
    from frpm.plots import figures

    saved, names = _open(file, case), names or []
    if isinstance(saved, frpm.Feedback):
        saved = Solution.of(saved.nominal)
    if (kinds := (y is not None) + ellipse + envelope) > isinstance(saved, frpm.Database):
        raise CommandError(
            "give one of --y, --ellipse and --envelope"
            if kinds > 1
            else "--y, --ellipse and --envelope are for a whole database"
        )
    if ellipse and (len(names) != 2 or x):
        raise CommandError(
            "--ellipse needs the names of two columns, as lon.final lat.final, and no --x"
        )
    if (as_path or phase is not None) and not isinstance(saved, Solution):
        advice = "; pick it with --case N" if isinstance(saved, frpm.Database) else ""
        raise CommandError(f"--path and --phase are for one solution{advice}")
    if as_path and (x or phase is not None):
        raise CommandError("--path draws every phase, and takes neither --x nor --phase")
    if body is not None and not as_path:
        raise CommandError("--body needs --path")
    if out is None and not figures.has_screen():
        raise CommandError("there is no screen to show the plot on; save it with --out FILE.png")
    path = None if out is None else _output_path(out, file)
    if path is not None:
        figures.image_format(path)
    with running_users_code():  # which shows a warning, as of a letter missing from a font, once
        if isinstance(saved, Solution) and as_path:
            figure = saved.plot_path(*names, body=body, show=path is None)
        elif isinstance(saved, Solution):
            figure = saved.plot(*names, x=x or "t", phase=phase, show=path is None)
        elif not isinstance(saved, frpm.Database):
            figure = _plot_family(saved, names, x, show=path is None)
        elif ellipse:
            figure = saved.plot_ellipse(*names, show=path is None)
        elif envelope:
            figure = saved.plot_envelope(*names, x=x or "t", show=path is None)
        elif y is not None:
            figure = saved.plot(*names, x=x, y=y, contours=True, show=path is None)
        else:
            figure = _plot_database(saved, names, x, show=path is None)
        if path is not None:
            outputs.save_figure(figure, path)
    if path is not None:
        streams.result(f"Wrote {out}")


def _plot_family(family: "Family", names: list[str], x: str | None, show: bool) -> "Figure":
    """Plot the quantity that is named, or else what `frpm follow` plotted."""
    if len(names) > 1:
        raise CommandError(f"a family's plot shows one quantity, and was given {len(names)}")
    if names or x:
        return family.plot(names[0] if names else None, x=x or "t", show=show)
    return family.plot(**family.plot_options, show=show)


def _plot_database(database: "Database", names: list[str], x: str | None, show: bool) -> "Figure":
    """Plot columns if the names are all columns, and trajectories if none is."""
    asked = [*names, x] if x else names
    columns = [name for name in asked if name in database.columns]
    if columns == asked:
        return database.plot(*names, x=x, show=show)
    if columns:
        other = next(name for name in asked if name not in columns)
        raise CommandError(
            f"a plot shows columns or trajectories, and {columns[0]!r} is a column, but "
            + unknown_name(other, "column", database.columns)
        )
    try:
        return database.plot_trajectories(*names, x=x or "t", show=show)
    except ProblemError as error:  # a column may have been meant
        raise CommandError(
            f"{error}. The database's columns are: {', '.join(database.columns)}"
        ) from None


def export(
    file: File,
    out: Annotated[str, Option(metavar="FILE", help="A .csv, a .mat or an .oem file.")],
    samples: Annotated[
        int | None, Option(metavar="N", help="N evenly spaced times. By default, the nodes.")
    ] = None,
    step: Annotated[float | None, Option(metavar="TIME", help="The time between two rows.")] = None,
    degrees: Annotated[bool, Option("--degrees", help="Convert radians to degrees.")] = False,
    position: Annotated[
        str | None, Option(metavar="NAMES", help="For an OEM, the position, as r or x,y,z.")
    ] = None,
    velocity: Annotated[
        str | None, Option(metavar="NAMES", help="For an OEM, the velocity, as v or vx,vy,vz.")
    ] = None,
    epoch: Annotated[
        str | None,
        Option(metavar="DATE", help="For an OEM, the date at t = 0, as 2030-01-31T12:00:00."),
    ] = None,
    center: Annotated[
        str | None, Option(metavar="NAME", help="For an OEM, the origin, as EARTH.")
    ] = None,
    frame: Annotated[
        str | None, Option(metavar="NAME", help="For an OEM, the axes, as EME2000.")
    ] = None,
    phase: Annotated[
        str | None, Option(metavar="NAMES", help="For an OEM, only these phases, as burn,coast.")
    ] = None,
    case: Case = None,
) -> None:
    """Export a saved result as CSV, MAT or a CCSDS OEM, or a database's table as CSV."""
    from frpm.files import export as formats
    from frpm.files.oem import OemOptions
    from frpm.files.tabulation import Sampling

    saved, path = _open(file, case), _output_path(out, file)
    kind, sampling = formats.export_format(path), Sampling(samples, step, degrees)
    position_names, velocity_names, phases = (
        _split(text, saved) for text in (position, velocity, phase)
    )
    options = OemOptions(position_names, velocity_names, epoch, center, frame, phases)
    formats.refuse_oem_options(kind, options)
    if isinstance(saved, Solution):
        content = formats.solution_bytes(saved, kind, sampling, options)
        verdict, grade = _checked(saved, file).verdict
        warning = verdict if grade in ("doubtful", "bad") else ""
    elif isinstance(saved, frpm.Feedback):
        if degrees:
            raise CommandError("a table of gains stays in the model's units; leave out --degrees")
        content, warning = formats.feedback_bytes(saved, kind, sampling), ""
    elif isinstance(saved, frpm.Database):
        from frpm.sweeps.database import table_bytes

        if kind == formats.OEM:
            raise CommandError("an OEM holds one trajectory; pick it with --case N")
        if samples is not None or step is not None:
            raise CommandError(
                "--samples and --step apply to one trajectory; pick it with --case N"
            )
        content, warning = table_bytes(saved, path, degrees), ""  # its rows hold the verdicts
    else:
        content = formats.family_bytes(saved.trajectories(), saved.parameter, kind, sampling)
        warning = "" if saved.complete else saved.message
    outputs.save_bytes(content, path)
    if warning:  # a CSV has no place for it, and an OEM's comment may go unread
        streams.note(f"Warning: {file}: {warning}")
    streams.result(f"Wrote {out}")


def _split(text: str | None, saved: object) -> list[str] | None:
    """The names in a list with commas, unless the whole text is one of a solution's names."""
    if text is None:
        return None
    is_one = isinstance(saved, Solution) and (text in saved.phase or text in saved.unit)
    return [text] if is_one else [name.strip() for name in text.split(",")]


def report(
    file: Annotated[str, Argument(metavar="FILE", help="A saved solution, or a database.")],
    out: Annotated[
        str | None, Option(metavar="FILE.html", help="The page. By default, beside the file.")
    ] = None,
    case: Case = None,
) -> None:
    """Write a saved solution's report, as one HTML page.

    The exit status is 0 if it was written, whatever its verdict, and 2 for bad input.
    """
    source = Path(file).expanduser()
    solution = _open(file, case)
    if isinstance(solution, frpm.Feedback):
        solution = Solution.of(solution.nominal)
    if not isinstance(solution, Solution):
        advice = "; pick it with --case N" if isinstance(solution, frpm.Database) else ""
        raise CommandError(f"{file} holds many cases, and a report is of one solution{advice}")
    name = source.stem if case is None else f"{source.stem}-{case}"
    page = source.with_name(f"{name}.html") if out is None else Path(out).expanduser()
    outputs.check_output("the report" if out is None else "--out", page, {"the solution": source})
    from frpm.report.page import check_ending

    check_ending(page)
    outputs.save_report(solution, page, name)
    streams.result(f"Wrote {page}")
