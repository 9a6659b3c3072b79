"""The arguments and flags that several commands share, and the reading of their values.

Only the syntax is checked here. The call that receives a value checks its range.
"""

import inspect
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from frpm.cli.errors import CommandError
from frpm.errors import unknown_name
from frpm.model.declarations import Parameter
from frpm.model.parameters import Parameters, ParameterValues, split_component
from frpm.model.problem import Problem
from frpm.strategy.options import SolveOptions
from frpm.textio.headings import conversion

ProblemName = Annotated[
    str,
    Argument(metavar="NAME|FILE.py", help="A built-in problem, or a file that defines `problem`."),
]
GuessFile = Annotated[
    str | None, Option("--guess", metavar="FILE", help="Start from a saved solution or a CSV.")
]
Assignments = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="Set a constant or pin a free parameter: 70, inf, -1deg or 1,0,0. Repeatable.",
    ),
]
Segments = Annotated[
    str | None,
    Option(metavar="K|F,F...", help="A count of equal segments, or breaks between 0 and 1."),
]
Json = Annotated[bool, Option("--json", help="Print the summary as a JSON object.")]
Workers = Annotated[
    int | None, Option(metavar="N", help="Processes.  [default: one for each core]")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Solve on the workers of this Dask scheduler.")
]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress.")]
PlotFile = Annotated[
    str | None, Option(metavar="FILE", help="Save a plot: .png, .pdf, .svg and others.")
]
ReportFile = Annotated[
    str | None, Option(metavar="FILE.html", help="Write a report, as one HTML page.")
]

_IN_DEGREES = re.compile(r"(.*?)\s*(?:deg|°)")


@dataclass(frozen=True)
class SolveFlags:
    """The flags for the options of `frpm.solve`, which `frpm solve` and `frpm sweep` share."""

    method: Annotated[
        str | None,
        Option(metavar="NAME", help="collocation or shooting. By default, the problem's own."),
    ] = None
    nodes: Annotated[
        str | None,
        Option(
            metavar="N[,N...]",
            help="Nodes in each segment: a fixed mesh, or with --accuracy the first.",
        ),
    ] = None
    segments: Segments = None
    accuracy: Annotated[
        float | None, Option(help="The relative error to refine the mesh to.  [default: 1e-6]")
    ] = None
    deriv: Annotated[
        str,
        Option(metavar="SCHEME", help="dual, complex, cd3 (or fd), cd5, cd7, forward, backward."),
    ] = "dual"
    solver: Annotated[str, Option(metavar="NAME", help="auto, native, ipopt or slsqp.")] = "auto"
    guess: GuessFile = None
    assignments: Assignments = None
    tol: Annotated[float | None, Option(help="The solver's tolerance.  [default: 1e-8]")] = None
    max_iterations: Annotated[int | None, Option(help="A limit, over all meshes.")] = None
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="A limit, over all meshes.")
    ] = None
    points: Annotated[
        str | None, Option(metavar="KIND", help="flipped (the default) or standard Radau points.")
    ] = None
    independent: Annotated[
        str | None,
        Option(metavar="STATE", help="Lay the mesh along this monotone state, in place of time."),
    ] = None
    no_coarse_first: Annotated[
        bool, Option("--no-coarse-first", help="Start on the mesh that was asked for.")
    ] = False
    solver_option: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="For IPOPT or SLSQP. Repeatable.")
    ] = None
    interpolation: Annotated[
        str | None,
        Option(
            metavar="KIND", help="Shooting: constant, linear, quadratic or cubic (the default)."
        ),
    ] = None
    knots: Annotated[
        str | None,
        Option(metavar="N|F,F...", help="Shooting: the controls' knots. Without it, refined."),
    ] = None
    limit_points: Annotated[
        str | None, Option(metavar="N|F,F...", help="Shooting: where path limits are imposed.")
    ] = None
    integrator: Annotated[
        str | None, Option(metavar="NAME", help="Shooting: dop853 (the default), dopri5 or rk4.")
    ] = None
    integration_tol: Annotated[
        float | None, Option(help="Shooting: the integrator's tolerance.  [default: 1e-11]")
    ] = None
    steps: Annotated[int | None, Option(help="Shooting: rk4's steps in each phase.")] = None
    max_steps: Annotated[
        int | None, Option(help="Shooting: a limit on adaptive steps in each phase.")
    ] = None

    def options(self) -> SolveOptions:
        """The options for `frpm.solve`, less the guess and parameters, which need the problem."""
        return SolveOptions(
            method=self.method,
            nodes=_read_nodes(self.nodes),
            segments=read_segments(self.segments),
            accuracy=self.accuracy,
            deriv=self.deriv,
            solver=self.solver,
            tol=self.tol,
            max_iterations=self.max_iterations,
            time_limit=self.time_limit,
            points=self.points,
            independent=self.independent,
            coarse_first=not self.no_coarse_first,
            interpolation=self.interpolation,
            knots=_read_fractions("--knots", self.knots),
            limit_points=_read_fractions("--limit-points", self.limit_points),
            integrator=self.integrator,
            integration_tol=self.integration_tol,
            steps=self.steps,
            max_steps=self.max_steps,
            solver_options=_read_solver_options(self.solver_option or []),
        )


def with_solve_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command a flag for each field of `SolveFlags`, which it gets as `solve_flags`.

    A flag that the command declares itself keeps its own place in the help.
    """
    own = inspect.signature(command).parameters
    shared = inspect.signature(SolveFlags).parameters
    added = [flag for name, flag in shared.items() if name not in own]
    all_flags: list[inspect.Parameter] = []
    for name, flag in own.items():
        all_flags += added if name == "solve_flags" else [flag]

    def wrapped(**given: Any) -> None:
        given["solve_flags"] = SolveFlags(**{name: given[name] for name in shared})
        command(**{name: given[name] for name in own})

    wrapped.__doc__ = command.__doc__
    wrapped.__annotations__ = {flag.name: flag.annotation for flag in all_flags}
    wrapped.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [flag.replace(kind=flag.KEYWORD_ONLY) for flag in all_flags]
    )
    return wrapped


def _read_nodes(text: str | None) -> int | list[int] | None:
    if text is None:
        return None
    try:
        return [int(item) for item in text.split(",")] if "," in text else int(text)
    except ValueError:
        raise CommandError(
            f"--nodes is {text!r}; give a whole number, or one for each segment, as 3,7,4"
        ) from None


def read_segments(text: str | None) -> int | list[float] | None:
    if text is None:
        return None
    with suppress(ValueError):
        return int(text)
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        raise CommandError(
            f"--segments is {text!r}; give a count, or the breaks as fractions, as 0.2,0.5"
        ) from None


def _read_fractions(flag: str, text: str | None) -> int | list[float] | None:
    """A count, or fractions of the phase, written as for `--segments`."""
    try:
        return read_segments(text)
    except CommandError:
        raise CommandError(
            f"{flag} is {text!r}; give a count, or fractions of the phase, as 0,0.2,0.5,1"
        ) from None


def _split_assignments(flag: str, texts: Sequence[str]) -> Iterator[tuple[str, str]]:
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name or not value:
            raise CommandError(f"{flag} needs NAME=VALUE, and was given {text!r}")
        yield name, value


def _read_solver_options(texts: Sequence[str]) -> dict[str, str | float]:
    return {
        name: _number_or_word(value) for name, value in _split_assignments("--solver-option", texts)
    }


def _number_or_word(text: str) -> int | float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def read_parameters(texts: Sequence[str], problem: Problem) -> ParameterValues:
    """Each `--set NAME=VALUE`, as the argument `parameters` of a solve."""
    return read_values(texts, problem.parameters)


def read_values(texts: Sequence[str], declarations: Mapping[str, Parameter]) -> ParameterValues:
    """The same for any declarations, such as those of the initial states too."""
    declared, values = Parameters(declarations, {}, {}), {}
    for name, text in _split_assignments("--set", texts):
        component = split_component(name, declarations)
        parameter = component[0] if component else name
        if parameter not in declarations:
            raise CommandError(f"--set: {unknown_name(name, 'parameter', declarations)}")
        items = re.sub(r"[][()]", "", text).split(",")
        try:
            numbers = [read_number(item, name, declared.units[parameter]) for item in items]
        except CommandError as error:
            raise CommandError(f"--set: {error}") from None
        shape = () if component else declared.layout.shapes[name]
        if len(numbers) not in (1, size := math.prod(shape)):
            expected = f"{size} values, or one for them all" if size > 1 else "one value"
            raise CommandError(f"--set: {name!r} takes {expected}, and was given {len(numbers)}")
        values[name] = numbers[0] if len(numbers) == 1 else np.reshape(numbers, shape).tolist()
    return values


def read_number(text: str, name: str, unit: str) -> float:
    """A value for the parameter `name`, in its `unit`. An angle may be written as -1deg."""
    angle = _IN_DEGREES.fullmatch(text := text.strip())
    try:
        number = float(angle[1] if angle else text)
    except ValueError:
        raise CommandError(
            f"{text!r} is no value for {name!r}; write a number such as 2.5, inf or -1deg"
        ) from None
    # For a rate, "deg" stands for the unit's numerator.
    if (factor := conversion("deg" if angle else "", unit.partition("/")[0])) is None:
        raise CommandError(f"{name!r} is in {unit}, so it cannot be given in degrees")
    return number * factor
