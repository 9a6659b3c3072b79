"""What comes before the first case: check and compile the problem, and check a file to resume."""

import math
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

import numpy as np

import frpm
from frpm.api.inputs import GuessOptions, read_problem
from frpm.api.prepared import PreparedProblem
from frpm.api.solve import check_option_names
from frpm.arguments import number_within, whole_number
from frpm.errors import ProblemError
from frpm.files.packing import unpack
from frpm.model.model import Model
from frpm.model.problem import Problem
from frpm.strategy.guesses import as_guess
from frpm.sweeps import format, identity
from frpm.sweeps.format import CRASHED, KEY, Header, result_columns
from frpm.sweeps.plans import CasePlan
from frpm.sweeps.schedule import Schedule, coarse_to_fine
from frpm.sweeps.targets import Assignment

MAX_REFERENCE_CANDIDATES = 40  # cases tried, if the problem is faulty at its nominal values
MAX_DIFFERENCES_SHOWN = 4  # when a file holds another sweep

# The options that may differ when a sweep resumes, since neither changes a converged result.
_LIMITS = ("time_limit", "max_iterations")
_SWEEP_ARGUMENTS = ("vary", "out", "samples", "seed", "cases", "workers", "scheduler", "progress")


@dataclass(frozen=True)
class SweepRequest:
    """What a call of `frpm.sweep` asks to have solved."""

    problem: Problem
    options: GuessOptions
    plan: CasePlan
    assignment: Assignment
    nominal_point: np.ndarray  # the declared values of what is varied


def check_options(options: GuessOptions) -> None:
    """Check the options' names, and the limits. `precompile` checks the other values."""
    if options.get("callback") is not None:
        raise ProblemError("a callback cannot follow the iterates in a sweep; use progress=")
    check_option_names("sweep", _SWEEP_ARGUMENTS, options)
    if (iterations := options.get("max_iterations")) is not None:
        whole_number(iterations, "max_iterations", 0)
    if (seconds := options.get("time_limit")) is not None:
        number_within(seconds, "time_limit", 0, math.inf)


def precompile(request: SweepRequest, point: np.ndarray) -> None:
    """Check the options and compile the model, by a solve that takes no step.

    Workers that are forked afterwards then compile nothing.
    """
    options = {**request.options, "max_iterations": 0}
    values = request.assignment(point)
    PreparedProblem.of(request.problem, options, values).solve()


def _model_at(request: SweepRequest, point: np.ndarray) -> Model:
    values, guess = request.assignment(point), request.options.get("guess")
    numeric, start = read_problem(request.problem, values, guess)
    return Model.of(numeric, "dual", as_guess(numeric, start))


def new_header(request: SweepRequest) -> tuple[Header, identity.Behaviour]:
    """Compile the problem, and describe it and its functions for a new file."""
    point, model = _reference(request)
    header = Header(
        name=request.problem.name,
        created=datetime.now(UTC).isoformat(),
        frpm_version=frpm.__version__,
        planned=len(request.plan.points),
        objective_unit=model.objective_unit,
        maximize=bool(request.problem.maximize),
        varied=request.plan.targets,
        results=result_columns(model, request.plan.targets),
        reference=[repr(value) for value in point.tolist()],
        plan=request.plan.facts,
        problem=identity.facts_of(model, request.assignment(point), request.options),
    )
    return header, identity.behaviour_of(model)


def _reference(request: SweepRequest) -> tuple[np.ndarray, Model]:
    """The first point at which the problem compiles, and its model there.

    The nominal values may be mere placeholders, so some cases are tried too. If the problem is
    faulty at them all, the first error is raised.
    """
    errors = []
    for point in _reference_candidates(request):
        try:
            model = _model_at(request, point)
            precompile(request, point)
            return point, model
        except Exception as error:
            errors.append(error)
    raise errors[0]


def _reference_candidates(request: SweepRequest) -> Iterator[np.ndarray]:
    yield request.nominal_point
    for case in islice(coarse_to_fine(len(request.plan.points)), MAX_REFERENCE_CANDIDATES):
        yield request.plan.points[case]


def stored_header(request: SweepRequest, path: Path) -> tuple[Header, np.ndarray]:
    """A file's header and its plan's points. Raises unless it is intact and holds this sweep."""
    with format.reading(path) as connection:
        header = format.read_header(connection)
        points = format.read_points(connection, header)
        behaviour = format.read_entry(connection, "behaviour")
        reference = np.array(header.reference, dtype=float)
    changed = identity.changed_facts(header.plan, request.plan.facts)
    _refuse_if_different(path, "a different plan", changed.values())

    model = _model_at(request, reference)
    facts = identity.facts_of(model, request.assignment(reference), request.options)
    changed = identity.changed_facts(header.problem, facts)
    for name in _LIMITS:
        changed.pop(identity.OPTION_PREFIX + name, None)
    only_options = all(key.startswith(identity.OPTION_PREFIX) for key in changed)
    what = "different options" if only_options else "a different problem"
    _refuse_if_different(path, what, changed.values())

    functions = identity.changed_functions(model, behaviour)
    _refuse_if_different(path, "a different problem", (f"{name} changed" for name in functions))
    with format.reading(path) as connection:
        if (damage := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise format.unreadable(path, damage.splitlines()[-1])
    return header, points


def _refuse_if_different(path: Path, what: str, differences: Iterable[str]) -> None:
    if not (lines := list(differences)):
        return
    listed = "; ".join(lines[:MAX_DIFFERENCES_SHOWN])
    if len(lines) > MAX_DIFFERENCES_SHOWN:
        listed += f"; and {len(lines) - MAX_DIFFERENCES_SHOWN} more"
    raise ProblemError(
        f"{path} holds a sweep with {what} ({listed}). Choose another file, or delete this one"
    )


def restore_schedule(schedule: Schedule, path: Path, options: GuessOptions) -> None:
    """Mark the file's cases as done, but for those stopped by a limit that has since been raised.

    Their rows stay in the file until new results replace them.
    """
    limits = {  # by the status that each gives
        "time_limit": ("time_limit", options.get("time_limit")),
        "iteration_limit": ("max_iterations", options.get("max_iterations")),
    }
    query = f"SELECT {KEY}, converged, verified, started_from, solve_status FROM cases"
    with format.reading(path) as connection:
        for case, converged, verified, started_from, status in connection.execute(query):
            if status in limits and _is_limit_raised(*limits[status], connection, case):
                continue
            schedule.record(case, converged, verified, started_from, may_retry=status != CRASHED)


def _is_limit_raised(
    option: str, limit: float | None, connection: sqlite3.Connection, case: int
) -> bool:
    """Whether `limit`, the option's value in this run, is above the one that stopped the case."""
    try:
        solution = unpack(format.read_packed(connection, case) or b"")
    except ProblemError:  # nothing is lost by solving it again
        return True
    if (before := solution.settings.get(option)) is None:  # the solver's own limit stopped it
        return option == "max_iterations" and limit is not None and limit > solution.iterations
    return bool((math.inf if limit is None else limit) > before)
