"""The commands that `frpm` has, and how a command line is run."""

from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from importlib import import_module
from typing import Annotated

import typer
from typer import Option

import frpm
from frpm.cli import streams
from frpm.cli.errors import BAD_INPUT, describe

# The module of this package and the function behind each command.
COMMANDS = {
    "solve": "solve.solve",
    "list": "list_and_new.list_problems",
    "check": "check.check",
    "new": "list_and_new.new",
    "correct": "correct.correct",
    "follow": "correct.follow",
    "show": "saved.show",
    "plot": "saved.plot",
    "export": "saved.export",
    "report": "saved.report",
    "sweep": "sweep.sweep",
    "monte-carlo": "monte_carlo.monte_carlo",
}


def _report(error: Exception) -> int:
    """Print the error as one line, and return the exit status for it."""
    streams.note(f"Error: {describe(error)}")
    return BAD_INPUT


def _reporting_errors(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that it reports its own errors, before Typer sees them.

    Typer takes any EOFError for Ctrl-D and any BrokenPipeError for a closed stdout, and hides
    both, even if the user's model raised them.
    """

    @wraps(command)
    def wrapped(**arguments: object) -> None:
        try:
            command(**arguments)
        except typer.Exit:
            raise
        except Exception as error:
            raise typer.Exit(_report(error)) from error

    return wrapped


def _app(names: Iterable[str]) -> typer.Typer:
    """The program, with these of its commands."""
    app = typer.Typer(
        help="Trajectory optimization by the flipped Radau pseudospectral method.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_global_flags)
    for name in names:
        module, function = COMMANDS[name].split(".")
        app.command(name)(_reporting_errors(getattr(import_module(f"frpm.cli.{module}"), function)))
    return app


def run(arguments: Sequence[str]) -> int:
    """Run a command line, and return its exit status."""
    app = _app([name for name in arguments[:1] if name in COMMANDS] or COMMANDS)
    try:
        app(list(arguments), prog_name="frpm")
    except SystemExit as finished:
        return int(finished.code or 0)
    except Exception as error:
        # Typer writes the help itself, and recognizes a closed pipe only on POSIX systems.
        return 0 if streams.is_closed_pipe(error) else _report(error)
    return 0


def _show_version(wanted: bool) -> None:
    if wanted:
        streams.result(f"frpm {frpm.__version__}")
        raise typer.Exit


def _global_flags(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass  # Typer acts on --version through its callback
