"""What comes before the first case: make the plan, compile, and check a file to resume."""

import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import ClassVar, TypeVar

import numpy as np

import frpm
from frpm.errors import ProblemError
from frpm.model.declarations import Parameter
from frpm.model.parameters import Parameters, ParameterValues, whole_values
from frpm.model.problem import Problem
from frpm.sweeps import format, identity
from frpm.sweeps.columns import result_columns
from frpm.sweeps.format import CRASHED, KEY, Header, ResultColumn
from frpm.sweeps.plans import CaseColumns, CasePlan, Variation, read_plan
from frpm.sweeps.schedule import CaseQueue, coarse_to_fine
from frpm.sweeps.targets import Assignment, assignment_of, check_not_set, nominal_point
from frpm.textio.sheets import Source
from frpm.workers.pool import Job

MAX_REFERENCE_CANDIDATES = 40  # cases tried, if the problem is faulty at its nominal values
MAX_DIFFERENCES_SHOWN = 4  # when a file holds another sweep

# The options that may differ when a sweep resumes, since neither changes a converged result.
_LIMITS = ("time_limit", "max_iterations")
_Queue = TypeVar("_Queue", bound=CaseQueue)


@dataclass(frozen=True)
class Request(ABC):
    """The cases that a call asks for. `sweep` and `monte_carlo` each say what is done with one."""

    problem: Problem
    plan: CasePlan
    assignment: Assignment
    nominal_point: np.ndarray  # the declared values of what is varied
    flown: ClassVar[bool]  # whether the cases are simulated, and not optimized

    @abstractmethod
    def identity_at(self, point: np.ndarray) -> identity.Identity:
        """Trace the problem at a point. Raises if it is faulty there."""

    @abstractmethod
    def job(self, point: np.ndarray, results: tuple[ResultColumn, ...]) -> Job:
        """What the workers get. It compiles at the point, so that forked workers need not."""

    @abstractmethod
    def schedule(self, points: np.ndarray, resumed: Path | None) -> CaseQueue:
        """The order of the cases. Those in the `resumed` file count as done."""

    def is_to_be_repeated(self, connection: sqlite3.Connection, case: int, status: str) -> bool:
        """Whether a case that is in the file must be done again."""
        return False

    def restored(self, queue: _Queue, path: Path | None) -> _Queue:
        """The queue, with a file's cases marked as done. A repeated one keeps its row meanwhile."""
        if path is None:
            return queue
        query = f"SELECT {KEY}, converged, verified, started_from, solve_status FROM cases"
        with format.reading(path) as connection:
            for case, converged, verified, started_from, status in connection.execute(query):
                if not self.is_to_be_repeated(connection, case, status):
                    queue.record(case, converged, verified, started_from, status != CRASHED)
        return queue


def read_cases(
    declarations: Mapping[str, Parameter],
    given: ParameterValues,
    vary: Mapping[str, Variation] | None,
    samples: int | None,
    seed: int | None,
    cases: Source | CaseColumns | None,
    decimal: str | None,
) -> tuple[CasePlan, Assignment, np.ndarray]:
    """The fields of a `Request` after the problem, from the user's arguments of these names."""
    fixed = whole_values(declarations, given)
    declared = Parameters(declarations, fixed, {})
    plan = read_plan(declared, vary, samples, seed, cases, decimal)
    check_not_set(plan.targets, given, declared)
    assignment = assignment_of(plan.targets, fixed, declared)
    format.check_column_names(plan.targets)
    return plan, assignment, nominal_point(plan.targets, declared)


def new_header(request: Request) -> tuple[Header, identity.Behaviour, Job]:
    """Compile the problem, and describe it and its functions for a new file.

    The nominal values may be mere placeholders, so some cases are tried too. If the problem is
    faulty at them all, the first error is raised.
    """
    errors = []
    for point in _reference_candidates(request):
        try:
            found = request.identity_at(point)
            results = result_columns(found.model, request.plan.targets, request.flown)
            job = request.job(point, results)
            break
        except Exception as error:
            errors.append(error)
    else:
        raise errors[0]
    header = Header(
        name=request.problem.name,
        created=datetime.now(UTC).isoformat(),
        frpm_version=frpm.__version__,
        planned=len(request.plan.points),
        objective_unit=found.model.objective_unit,
        maximize=bool(request.problem.maximize),
        varied=request.plan.targets,
        results=results,
        reference=[repr(value) for value in point.tolist()],
        plan=request.plan.facts,
        problem=found.facts,
        flown=request.flown,
    )
    return header, identity.behaviour_of(found), job


def _reference_candidates(request: Request) -> Iterator[np.ndarray]:
    yield request.nominal_point
    for case in islice(coarse_to_fine(len(request.plan.points)), MAX_REFERENCE_CANDIDATES):
        yield request.plan.points[case]


def stored_header(request: Request, path: Path) -> tuple[Header, np.ndarray]:
    """A file's header and its plan's points. Raises unless it is intact and holds these cases."""
    with format.reading(path) as connection:
        header = format.read_header(connection)
        points = format.read_points(connection, header)
        behaviour = format.read_entry(connection, "behaviour")
        reference = np.array(header.reference, dtype=float)

    def refuse(what: str, differences: Iterable[str]) -> None:
        if lines := list(differences):
            listed = "; ".join(lines[:MAX_DIFFERENCES_SHOWN])
            if len(lines) > MAX_DIFFERENCES_SHOWN:
                listed += f"; and {len(lines) - MAX_DIFFERENCES_SHOWN} more"
            raise ProblemError(
                f"{path} holds {header.kind} with {what} ({listed}). Choose another file, or "
                "delete this one"
            )

    if header.flown != request.flown:
        raise ProblemError(f"{path} holds {header.kind}. Choose another file, or delete this one")
    refuse("a different plan", identity.changed_facts(header.plan, request.plan.facts).values())

    found = request.identity_at(reference)
    changed = identity.changed_facts(header.problem, found.facts)
    for name in _LIMITS:
        changed.pop(identity.OPTION_PREFIX + name, None)
    only_options = all(key.startswith(identity.OPTION_PREFIX) for key in changed)
    refuse("different options" if only_options else "a different problem", changed.values())

    functions = identity.changed_functions(found, behaviour)
    refuse("a different problem", (f"{name} changed" for name in functions))
    with format.reading(path) as connection:
        if (damage := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise format.unreadable(path, damage.splitlines()[-1])
    return header, points
