"""A pool of workers on a Dask cluster.

Each task is pinned to one worker. Dask would pass the task of a dead worker on, and a task that
kills its worker would then kill one after another, with nothing to show which one is to blame.
"""

import pickle
import secrets
import sys
import time
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from importlib import import_module
from queue import Empty, SimpleQueue
from types import ModuleType
from typing import TYPE_CHECKING

import frpm
from frpm.errors import ProblemError
from frpm.solvers.threads import single_threaded_blas
from frpm.workers.pool import (
    Job,
    Perform,
    Reply,
    SchedulerLost,
    WorkerFault,
    WorkerLost,
    reason_for,
)

if TYPE_CHECKING:
    from distributed import Future

SECONDS_TO_CONNECT = 5.0  # to the scheduler
SECONDS_TO_FETCH = 10.0  # a finished task's results; after that, its worker counts as lost
SECONDS_BETWEEN_WORKER_POLLS = 0.5  # how often the scheduler is asked which workers it has
SECONDS_BEFORE_A_NOTICE = 3.0  # a cluster that has no worker for this long gets a warning
SECONDS_WITHOUT_WORKERS = 60.0  # and after this long, an error
JOBS_KEPT_BY_A_WORKER = 4  # compiled; several jobs may share a cluster


def require_dask() -> ModuleType:
    """The module `distributed`, or an error that says how to install it."""
    try:
        import distributed
    except ImportError:
        raise ProblemError(
            "a cluster needs Dask. In frpm's folder, run: pip install '.[cluster]'"
        ) from None
    return distributed


def _versions() -> str:
    """Those of frpm and Python. Code that is sent by value runs only on the same Python."""
    return f"frpm {frpm.__version__} on Python {sys.version_info[0]}.{sys.version_info[1]}"


@lru_cache(maxsize=JOBS_KEPT_BY_A_WORKER)
def _performer_slot(token: str) -> list[Perform]:
    """On a worker, the list that holds a job's performer once the job has arrived."""
    return []


def serve(versions: str, token: str, job: bytes | None, task: bytes) -> bytes:
    """Perform a pickled task on a worker, and return the pickled reply.

    `token` identifies the job. The job comes with the first task, and a reply of None asks for
    it again.
    """
    slot = _performer_slot(token)
    if versions != _versions():
        return pickle.dumps(WorkerFault(f"a worker has {_versions()}, and this is {versions}"))
    if job is not None:
        try:
            slot[:] = [pickle.loads(job).performer()]
        except Exception as error:
            return pickle.dumps(
                WorkerFault(f"a worker cannot load the problem: {reason_for(error)}")
            )
    with single_threaded_blas():
        return pickle.dumps(slot[0](pickle.loads(task)) if slot else None)


def _entry_point() -> Callable[..., bytes]:
    """The function that Dask runs, which calls `serve`.

    A nested function is pickled by value, and this one imports frpm only when it is called. So the
    scheduler, which unpickles it, needs no frpm.
    """
    module = __name__

    def frpm_task(*arguments: object) -> bytes:
        return import_module(module).serve(*arguments)

    return frpm_task


class ClusterPool:
    """A `Pool` with one task at a time in each worker process: threads would only take turns."""

    def __init__(self, job: Job, address: str, max_workers: int | None) -> None:
        self._dask = require_dask()
        from frpm.workers.shipping import ship

        self._job, self._address, self._max_workers = ship(job), address, max_workers
        self._token, self._entry = secrets.token_hex(16), _entry_point()
        self._workers: list[str] = []
        self._have_the_job: set[Hashable] = set()
        self._running: dict[Hashable, tuple[Future, object]] = {}
        self._finished: SimpleQueue[Future] = SimpleQueue()
        self._dummy_task: Future | None = None
        self._polled_at, self._had_workers_at = 0.0, time.monotonic()
        self._has_warned = False
        try:
            # Check the protocol first: a client that fails on it stalls when it is collected.
            self._dask.comm.registry.get_backend(self._dask.comm.parse_address(address)[0])
            self._client = self._dask.Client(
                address, timeout=SECONDS_TO_CONNECT, set_as_default=False
            )
        except (OSError, ValueError, RuntimeError) as error:
            raise ProblemError(f"cannot reach a Dask scheduler at {address}: {error}") from None

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """Turn the loss of the scheduler, before or within the block, into a `ProblemError`."""
        try:
            if self._client.status != "running":
                raise ConnectionError
            yield
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, OSError):
                raise
            raise SchedulerLost(f"the Dask scheduler at {self._address} has gone") from None

    def idle(self) -> list[Hashable]:
        free = [worker for worker in self._workers if worker not in self._running]
        free.sort(key=lambda worker: worker not in self._have_the_job)
        room = None if self._max_workers is None else self._max_workers - len(self._running)
        return [*free[:room]]

    def send(self, worker: Hashable, task: object) -> None:
        job = None if worker in self._have_the_job else self._job
        with self._connected(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            arguments = _versions(), self._token, job, pickle.dumps(task)
            future = self._client.submit(self._entry, *arguments, workers=[worker], pure=False)
            future.add_done_callback(self._finished.put)
        self._have_the_job.add(worker)
        self._running[worker] = future, task

    def receive(self, seconds: float) -> list[tuple[Hashable, Reply]]:
        replies: list[tuple[Hashable, Reply]] = []
        if time.monotonic() - self._polled_at >= SECONDS_BETWEEN_WORKER_POLLS:
            return self._poll_workers()
        with suppress(Empty):
            self._finished.get(timeout=seconds)
        must_poll = False
        for worker, (future, task) in list(self._running.items()):
            if future.done():
                del self._running[worker]
                with self._connected():
                    reply = self._fetch(future)
                if not isinstance(reply, list):
                    self._have_the_job.discard(worker)
                    must_poll = True
                if reply is None:
                    self.send(worker, task)
                else:
                    replies.append((worker, reply))
        if must_poll:
            replies += self._poll_workers()
        return replies

    def _fetch(self, future: "Future") -> Reply | None:
        """A finished task's reply, or None if its worker asks for the job."""
        if future.status == "error":
            error = future.exception(SECONDS_TO_FETCH)
            if not isinstance(error, self._dask.KilledWorker):
                return WorkerFault(f"a worker cannot run frpm: {type(error).__name__}: {error}")
        elif future.status == "finished":
            with suppress(TimeoutError):  # the worker died with the answer
                return pickle.loads(future.result(SECONDS_TO_FETCH))
        future.cancel()
        return WorkerLost("it left the cluster")

    def _poll_workers(self) -> list[tuple[Hashable, Reply]]:
        """Update the list of workers, and return a reply for each that left with a task."""
        with self._connected():
            self._workers = list(self._client.nthreads())
            gone = [worker for worker in self._running if worker not in self._workers]
            for worker in gone:
                self._running.pop(worker)[0].cancel()
            if not self._workers and (self._dummy_task is None or self._dummy_task.done()):
                # A cluster that scales itself starts no worker until it sees a task.
                self._dummy_task = self._client.submit(int, pure=False)
        self._have_the_job &= set(self._workers)
        self._polled_at = time.monotonic()
        if self._workers:
            self._had_workers_at = self._polled_at
        self._check_wait(self._polled_at - self._had_workers_at)
        return [(worker, WorkerLost("it left the cluster")) for worker in gone]

    def _check_wait(self, seconds_without: float) -> None:
        """Warn, and later raise, if the cluster has had no worker for too long."""
        cluster, limit = f"the Dask cluster at {self._address}", f"{SECONDS_WITHOUT_WORKERS:g} s"
        if seconds_without > SECONDS_WITHOUT_WORKERS:
            raise ProblemError(f"{cluster} has had no worker for {limit}. Start one, and try again")
        if seconds_without > SECONDS_BEFORE_A_NOTICE and not self._has_warned:
            self._has_warned = True
            notice = f"{cluster} has no worker; waiting up to {limit} for one"
            warnings.warn(notice, RuntimeWarning, stacklevel=1)

    def close(self) -> None:
        with suppress(OSError):
            self._client.close(timeout=SECONDS_TO_CONNECT)
