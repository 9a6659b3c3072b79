"""`frpm monte-carlo`, with its flags `--controls` and `--until`."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import frpm
from frpm.cli import cases, flags, sources
from frpm.cli.errors import CommandError
from frpm.errors import unknown_name
from frpm.model.fields import Fields, component_names
from frpm.model.numeric_problem import numeric_problem
from frpm.model.problem import Problem

if TYPE_CHECKING:
    from frpm.simulation.endings import Until
    from frpm.sweeps.database import Database


def monte_carlo(
    target: flags.ProblemName,
    out: cases.Out,
    controls: Annotated[
        str | None,
        Option(
            metavar="FILE.h5",
            help="A saved solution or feedback law. By default, `controls` in the problem's file.",
        ),
    ] = None,
    until: Annotated[
        str | None,
        Option(
            metavar="TIME|NAME=VALUE",
            help="The final time, or the value of a state or an output that ends each case. By "
            "default, the `until` of the problem's file, or else the nominal final time.",
        ),
    ] = None,
    vary: cases.Vary = None,
    samples: cases.Samples = None,
    seed: cases.Seed = None,
    case_file: cases.CaseFile = None,
    decimal: cases.Decimal = None,
    horizon: Annotated[
        float | None, Option(metavar="TIME", help="How long a case waits for its event.")
    ] = None,
    accuracy: Annotated[
        float, Option(metavar="ERROR", help="The relative error allowed in each case's results.")
    ] = 1e-6,
    rate_limits: Annotated[
        bool, Option("--rate-limits", help="Enforce the controls' rate limits.")
    ] = False,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    assignments: flags.Assignments = None,
    json: flags.Json = False,
    quiet: flags.Quiet = False,
) -> None:
    """Fly dispersed cases under a solution's controls or a feedback law, into one database.

    The same command again resumes. The exit status is 0 if every case reached its end, 1 if some
    did not, and 2 for bad input or a full disk.
    """
    from frpm.simulation.initial_states import with_initial_states

    controls_path = sources.absolute(controls)

    def run(source: sources.ProblemSource, problem: Problem, **shared: Any) -> "Database":
        defined = vars(sys.modules[sources.MODULE_NAME]) if source.file else {}
        given = defined.get("controls") if controls_path is None else _saved(controls_path)
        if controls_path is None and "controls" not in defined and _has_controls(problem):
            raise CommandError(
                "give the controls to fly: --controls with a saved solution or feedback law, or "
                "`controls = ...` in the problem's file"
            )
        end = defined.get("until") if until is None else _read_until(until, problem)
        declared = with_initial_states(problem, {}, None)
        return frpm.monte_carlo(
            problem, cases.read_vary(vary or [], declared),
            controls=given, until=end, samples=samples, seed=seed, decimal=decimal, horizon=horizon,
            accuracy=accuracy, rate_limits=rate_limits, workers=workers, scheduler=scheduler,
            parameters=flags.read_values(assignments or [], declared), **shared,
        )  # fmt: skip

    cases.run_cases(run, target, out, vary, case_file, json, quiet)


def _has_controls(problem: Problem) -> bool:
    return any(owner.controls for owner in (problem, *problem.phases.values()))


def _saved(path: Path) -> "frpm.Solution | frpm.Feedback":
    try:
        saved = frpm.load(path)
    except OSError as error:
        raise CommandError(f"cannot read {path}: {error.strerror or error}") from None
    if not isinstance(saved, frpm.Solution | frpm.Feedback):
        raise CommandError(
            f"--controls needs one solution or a feedback law, and {path} holds many cases"
        )
    return saved


def _read_until(text: str, problem: Problem) -> "Until":
    """A time, or the event at which a state or an output of the last phase has a value."""
    name, _, value = (part.strip() for part in text.rpartition("="))
    if name in ("", "t"):
        return flags.read_number(value, "--until", problem.time_unit)
    last = numeric_problem(problem).phases[-1]
    states, outputs = (
        component_names(last.layout_of("state")),
        {**problem.outputs, **last.declared.outputs},
    )
    if name not in states and name not in outputs:
        raise CommandError(f"--until: {unknown_name(name, 'state or output', [*states, *outputs])}")
    unit = outputs[name].unit if name in outputs else last.components[states.index(name)][0].unit
    level = flags.read_number(value, name, unit)
    if name in outputs:
        return partial(_output_event, outputs[name].function, level)
    return partial(_state_event, states.index(name), level)


def _output_event(
    output: Callable[..., Any], level: float, t: float, x: Fields, u: Fields, p: Fields
) -> float:
    return output(t, x, u, p) - level


def _state_event(component: int, level: float, t: float, x: Fields, u: Fields, p: Fields) -> float:
    return x[component] - level
