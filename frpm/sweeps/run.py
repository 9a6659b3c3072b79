"""`frpm.sweep`: check its arguments, open or make the file, and run the workers."""

import os
import warnings
from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Unpack

import numpy as np

from frpm.api.inputs import GuessOptions
from frpm.arguments import check_function, mapping
from frpm.errors import ProblemError, SolveWarning
from frpm.files.export import FORMATS
from frpm.files.guess_file import read_guess_file
from frpm.model.parameters import Parameters, ParameterValues, whole_values
from frpm.model.problem import Problem, check_problem
from frpm.sweeps import format, preparation
from frpm.sweeps.coordinator import Coordinator, ProgressCallback
from frpm.sweeps.database import Database
from frpm.sweeps.plans import CaseColumns, Variation, positions_of, read_plan
from frpm.sweeps.preparation import SweepRequest
from frpm.sweeps.schedule import Schedule
from frpm.sweeps.store import Store, exclusive
from frpm.sweeps.targets import assignment_of, check_not_set, nominal_point
from frpm.sweeps.worker import SweepJob
from frpm.textio.files import check_writable
from frpm.textio.sheets import Source
from frpm.workers import check_workers, open_pool
from frpm.workers.pool import SchedulerLost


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
        cases: A CSV file, a dict or a DataFrame, with a column for each parameter and a row for
            each case.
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
    preparation.check_options(options)
    check_workers(workers, scheduler)
    if progress is not None:
        check_function(progress, "progress")
    given = mapping(parameters, "parameters")
    fixed = whole_values(problem.parameters, given)
    declared = Parameters(problem.parameters, fixed, {})
    plan = read_plan(declared, vary, samples, seed, cases, decimal)
    check_not_set(plan.targets, given, declared)
    assignment = assignment_of(plan.targets, fixed, declared)
    format.check_column_names(plan.targets)
    if isinstance(guess := options.get("guess"), str | os.PathLike):
        options["guess"] = read_guess_file(guess, problem, fixed)  # a worker may not have the file
    nominal = nominal_point(plan.targets, declared)
    request = SweepRequest(problem, options, plan, assignment, nominal)
    path = _checked_path(out)

    _run(request, path, workers, scheduler, progress)
    database = Database(path)
    if warning := database.counts().warning:
        warnings.warn(warning, SolveWarning, stacklevel=2)
    return database


def _checked_path(out: object) -> Path:
    """The path of `out`, if a database can be made there or is there already."""
    if not isinstance(out, str | os.PathLike):
        raise ProblemError(f"out is {out!r}; give the path of the database")
    try:
        path = check_writable(out)
    except OSError as error:
        raise ProblemError(f"cannot write {out}: {error.strerror}") from None
    if _has_content(path):
        try:
            format.connect(path).close()
        except ProblemError as error:
            raise ProblemError(f"{error}, and is left as it is; choose another name") from None
    elif Path(out).suffix[1:].lower() in FORMATS:
        name = Path(out).stem
        raise ProblemError(
            f"a sweep writes an SQLite database, so name it {name}.db. Then db.export or "
            f"`frpm export {name}.db --out {name}.csv` writes its table"
        )
    return path


def _has_content(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def _run(
    request: SweepRequest,
    path: Path,
    workers: int | None,
    scheduler: str | None,
    progress: ProgressCallback | None,
) -> None:
    """Solve the cases that the file does not have yet."""
    # A new sweep compiles before it takes the lock, so that Ctrl-C then leaves nothing behind.
    compiled = None if _has_content(path) else preparation.new_header(request)
    with exclusive(path):
        is_new = not _has_content(path)
        if is_new:
            header, behaviour = compiled or preparation.new_header(request)
            points = request.plan.points
        else:
            header, points = preparation.stored_header(request, path)
        schedule = Schedule(positions_of(points), positions_of(request.nominal_point, points))
        if not is_new:
            preparation.restore_schedule(schedule, path, request.options)
            if schedule.is_finished():
                return
            preparation.precompile(request, np.array(header.reference, dtype=float))
        job = SweepJob(request.problem, request.options, request.assignment, header.results)
        with closing(open_pool(job, len(points) - schedule.solved, workers, scheduler)) as pool:
            if is_new:
                format.create(path, header, points, behaviour)
            try:
                with closing(Store(path, header, points)) as store:
                    Coordinator(schedule, points, store).run(pool, progress)
            except KeyboardInterrupt as interrupt:
                interrupt.add_note(f"{path} keeps the cases done. Run the sweep again to go on.")
                raise
            except SchedulerLost as error:
                raise ProblemError(
                    f"{error}. The cases done so far are kept: run the same sweep again to go on "
                    "from them"
                ) from None
            except ProblemError:
                # A file with no case would only refuse the problem once that is corrected.
                with suppress(ProblemError, OSError):
                    if is_new and not len(Database(path)):
                        path.unlink()
                raise
