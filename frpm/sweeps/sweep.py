"""`frpm.sweep`: its arguments, and what it asks of the machinery in `run.py`."""

import math
import os
import sqlite3
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from frpm.api.inputs import GuessOptions, read_problem
from frpm.api.prepared import PreparedProblem
from frpm.api.solve import check_option_names
from frpm.arguments import mapping, number_within, whole_number
from frpm.errors import ProblemError
from frpm.files.guess_file import read_guess_file
from frpm.files.packing import unpack
from frpm.model.model import Model
from frpm.model.parameters import ParameterValues
from frpm.model.problem import Problem, check_problem
from frpm.strategy.guesses import as_guess
from frpm.sweeps import format, identity
from frpm.sweeps.coordinator import ProgressCallback
from frpm.sweeps.database import Database
from frpm.sweeps.format import ResultColumn
from frpm.sweeps.plans import CaseColumns, Variation, positions_of
from frpm.sweeps.preparation import Request, read_cases
from frpm.sweeps.run import run_cases
from frpm.sweeps.schedule import Schedule
from frpm.sweeps.worker import SweepJob
from frpm.textio.sheets import Source
from frpm.workers.pool import Job

_SWEEP_ARGUMENTS = ("vary", "out", "samples", "seed", "cases", "workers", "scheduler", "progress")
_LIMIT_OF_STATUS = {"time_limit": "time_limit", "iteration_limit": "max_iterations"}


def sweep(
    problem: Problem,
    vary: Mapping[str, Variation] | None = None,
    *,
    out: str | os.PathLike[str],
    samples: int | None = None,
    seed: int | None = None,
    cases: Source | CaseColumns | None = None,
    decimal: str | None = None,
    parameters: ParameterValues | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: ProgressCallback | None = None,
    **options: Unpack[GuessOptions],
) -> Database:
    """Solve a problem for many values of its parameters, into one SQLite file.

    The cases are every combination of the lists in `vary`, the samples of its dispersions, and the
    rows of `cases`. Each is warm-started from its nearest solved neighbour. However a sweep ends,
    the same call again resumes it from the cases that the file has.

    Args:
        problem: The problem to solve.
        vary: A list of values, a `Uniform` or a `Normal`, by name. A name is that of a constant,
            of a free parameter (each case pins it), or of a component, such as "r0[2]".
        out: The database to make, or to resume.
        samples: The number of cases in the Latin hypercube that the dispersions share.
        seed: The seed of those samples; 0 by default.
        cases: A CSV file, a workbook, a dict or a DataFrame, with a column for each parameter and
            a row for each case.
        decimal: The CSV file's decimal mark, "." or ",", if that is in doubt.
        parameters: Values that are the same in every case, as for `solve`.
        workers: The number of processes; by default, one for each core. On a cluster, the most
            that are used at once.
        scheduler: The address of a Dask scheduler, whose workers then solve the cases.
        progress: Called several times a second with one argument, which has the counts `done`,
            `failed` and `planned`, and the `seconds` so far. It returns True to stop the sweep.
        **options: Those of `solve`, but for `callback`. Limits on time and iterations hold for
            each solve, and a `guess` serves the cases that start cold.

    Returns:
        The `Database`. A case that fails is kept in it with its reason, and one `SolveWarning`
        counts the cases that failed or are not verified.

    Raises:
        ProblemError: If the problem or the plan is faulty, or `out` holds something else.

    Example:
        >>> import frpm
        >>> problem = frpm.problems.get("bryson-denham")
        >>> db = frpm.sweep(problem, {"wall": [0.1, 0.125]}, out="walls.db", workers=1)
        >>> db["objective"].round(3).tolist()  # 4 / (9 wall)
        [4.444, 3.556]
    """
    check_problem(problem)
    _check_options(options)
    given = mapping(parameters, "parameters")
    plan, assignment, nominal = read_cases(
        problem.parameters, given, vary, samples, seed, cases, decimal
    )
    if isinstance(guess := options.get("guess"), str | os.PathLike):
        # A worker may not have the file.
        options["guess"] = read_guess_file(guess, problem, assignment.fixed)
    request = SweepRequest(problem, plan, assignment, nominal, options)
    return run_cases(request, out, workers, scheduler, progress)


def _check_options(options: GuessOptions) -> None:
    """Check the options' names, and the limits. A first solve checks the other values."""
    if options.get("callback") is not None:
        raise ProblemError("a callback cannot follow the iterates in a sweep; use progress=")
    check_option_names("sweep", _SWEEP_ARGUMENTS, options)
    if (iterations := options.get("max_iterations")) is not None:
        whole_number(iterations, "max_iterations", 0)
    if (seconds := options.get("time_limit")) is not None:
        number_within(seconds, "time_limit", 0, math.inf)


@dataclass(frozen=True)
class SweepRequest(Request):
    """What a call of `frpm.sweep` asks to have solved."""

    options: GuessOptions
    flown = False

    def identity_at(self, point: np.ndarray) -> identity.Identity:
        values = self.assignment(point)
        numeric, start = read_problem(self.problem, values, self.options.get("guess"))
        model = Model.of(numeric, "dual", as_guess(numeric, start))
        return identity.of_solves(model, values, self.options)

    def job(self, point: np.ndarray, results: tuple[ResultColumn, ...]) -> Job:
        """A solve that takes no step checks the options and compiles the model."""
        options = {**self.options, "max_iterations": 0}
        PreparedProblem.of(self.problem, options, self.assignment(point)).solve()
        return SweepJob(self.problem, self.options, self.assignment, results)

    def schedule(self, points: np.ndarray, resumed: Path | None) -> Schedule:
        nominal = positions_of(self.nominal_point, points)
        return self.restored(Schedule(positions_of(points), nominal), resumed)

    def is_to_be_repeated(self, connection: sqlite3.Connection, case: int, status: str) -> bool:
        """It is if a limit stopped it that is higher in this run."""
        if (option := _LIMIT_OF_STATUS.get(status)) is None:
            return False
        limit: Any = self.options.get(option)
        try:
            solution = unpack(format.read_packed(connection, case) or b"")
        except ProblemError:  # nothing is lost by solving it again
            return True
        if (before := solution.settings.get(option)) is None:  # the solver's own limit stopped it
            return option == "max_iterations" and limit is not None and limit > solution.iterations
        return bool((math.inf if limit is None else limit) > before)
