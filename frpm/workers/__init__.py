"""Worker processes for sweeps and searches, on this machine or on a Dask cluster.

A *job* is all that its tasks share, such as the problem. Each worker gets it once, and then one
task at a time, so a crash is traced to the task that caused it. `pool` defines these terms, `local`
and `cluster` are the two kinds of pool, and `shipping` pickles a job for them.
"""

from frpm.arguments import whole_number
from frpm.errors import ProblemError
from frpm.workers.cluster import ClusterPool, require_dask
from frpm.workers.local import LocalPool, usable_cores
from frpm.workers.pool import Job, Pool

MAX_WORKERS = 512  # the largest `workers` that is accepted


def check_workers(workers: object, scheduler: object) -> None:
    """Check the user's arguments of these names."""
    if workers is not None:
        whole_number(workers, "workers", 1, MAX_WORKERS)
    if scheduler is not None:
        if not isinstance(scheduler, str) or not scheduler.strip():
            raise ProblemError(f"scheduler is {scheduler!r}; give an address, as tcp://HOST:8786")
        require_dask()


def open_pool(job: Job, tasks: int, workers: int | None, scheduler: str | None) -> Pool:
    """The scheduler's cluster, or else processes here: by default, one for each core."""
    if scheduler is not None:
        return ClusterPool(job, scheduler, workers)
    return LocalPool(job, min(workers or usable_cores(), max(tasks, 1)))
