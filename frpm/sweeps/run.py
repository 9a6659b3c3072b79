"""Run the cases of a sweep or a Monte Carlo run: open or make the file, and start the workers."""

import os
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from frpm.arguments import check_function
from frpm.errors import ProblemError, warn_of_doubt
from frpm.files.export import FORMATS
from frpm.sweeps import format, preparation
from frpm.sweeps.coordinator import Coordinator, ProgressCallback
from frpm.sweeps.database import Database
from frpm.sweeps.preparation import Request
from frpm.sweeps.store import Store, exclusive
from frpm.textio.files import check_writable
from frpm.workers import check_workers, open_pool
from frpm.workers.pool import SchedulerLost


def run_cases(
    request: Request,
    out: object,
    workers: int | None,
    scheduler: str | None,
    progress: ProgressCallback | None,
) -> Database:
    """Do the cases that `out` lacks, and warn of those that failed. The rest is as in `sweep`."""
    check_workers(workers, scheduler)
    if progress is not None:
        check_function(progress, "progress")
    _run(request, path := _checked_path(out), workers, scheduler, progress)
    database = Database(path)
    if warning := database.counts().warning:
        warn_of_doubt(warning)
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
    request: Request,
    path: Path,
    workers: int | None,
    scheduler: str | None,
    progress: ProgressCallback | None,
) -> None:
    """Do the cases that the file does not have yet."""
    # A new sweep compiles before it takes the lock, so that Ctrl-C then leaves nothing behind.
    compiled = None if _has_content(path) else preparation.new_header(request)
    with exclusive(path):
        is_new = not _has_content(path)
        if is_new:
            header, behaviour, job = compiled or preparation.new_header(request)
            points = request.plan.points
        else:
            header, points = preparation.stored_header(request, path)
        schedule = request.schedule(points, None if is_new else path)
        if not is_new:
            if schedule.is_finished():
                return
            job = request.job(np.array(header.reference, dtype=float), header.results)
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
