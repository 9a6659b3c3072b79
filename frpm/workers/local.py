"""A pool of workers that are processes of this machine.

Each worker has its own pipe and one task at a time, so a crash is traced to the task that caused
it. A forked worker has the job already, with its model compiled. A spawned one first sends None to
ask for the pickled job. Either sends an empty list once it is ready, then a reply to each task.
"""

import gc
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from types import ModuleType
from typing import cast

from frpm.errors import ProblemError
from frpm.solvers.threads import single_threaded_blas
from frpm.workers.pool import Job, Reply, WorkerFault, WorkerLost, reason_for

MAX_FAILED_STARTS = 5  # in a row, for each worker, before the pool gives up
# On Windows, Python 3.11 and 3.12 wait for at most 63 handles in one call.
MAX_CONNECTIONS_PER_WAIT = 60
SECONDS_BETWEEN_POLLS = 0.002  # 1% of the time that a sweep's task is meant to take


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _serve(connection: Connection, job: Job | None) -> None:
    """A worker's main loop, which performs tasks until its pipe closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the main process
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    gc.freeze()  # collecting would copy every page that is shared with the parent
    with suppress(EOFError, OSError), single_threaded_blas():
        try:
            if job is None:
                connection.send(None)  # asks for the job
                job = cast(Job, pickle.loads(connection.recv_bytes()))
            perform = job.performer()
        except Exception as error:
            connection.send(WorkerFault(f"a worker cannot load the problem: {reason_for(error)}"))
            return
        connection.send([])
        while True:
            connection.send(perform(connection.recv()))


def _exit_with_parent() -> None:
    """End this worker once the main process has ended, even if that was killed."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


@contextmanager
def _starting(method: str) -> Iterator[None]:
    """While a worker starts, hide the user's script, which a spawned one would run again."""
    script = sys.modules["__main__"]
    if method == "spawn":
        sys.modules["__main__"] = ModuleType("__main__")
    try:
        with warnings.catch_warnings():
            # Python counts the threads of BLAS too, which makes itself safe to fork.
            warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
            yield
    finally:
        sys.modules["__main__"] = script


def _pickled_job(job: Job) -> bytes | None:
    """The job for spawned workers, or None if they are to be forked.

    Forking is safe on Linux with one thread. With more, it is the last resort there, for a job
    that cannot be pickled.
    """
    if sys.platform == "linux" and threading.active_count() == 1:
        return None
    from frpm.workers.shipping import ship

    try:
        return ship(job)
    except ProblemError:
        if sys.platform == "linux":
            return None
        raise


def _readable(connections: Sequence[Connection], seconds: float) -> list[object]:
    """The connections that have a message or have closed, after waiting at most this long for one.

    If there are more than one call can wait for, they are polled in groups.
    """
    size = MAX_CONNECTIONS_PER_WAIT
    if len(connections) <= size:
        return [*wait(connections, seconds)]
    groups = [connections[start : start + size] for start in range(0, len(connections), size)]
    deadline = time.monotonic() + seconds
    while True:
        ready: list[object] = [connection for group in groups for connection in wait(group, 0)]
        if ready or time.monotonic() >= deadline:
            return ready
        time.sleep(SECONDS_BETWEEN_POLLS)


@dataclass(eq=False)
class _Worker:
    process: BaseProcess
    connection: Connection
    is_ready: bool = False
    is_busy: bool = False

    def end(self) -> str:
        """Kill the process if it still runs, and say how it ended."""
        self.process.kill()
        self.process.join()
        code = self.process.exitcode
        self.process.close()
        self.connection.close()
        assert code is not None
        if code >= 0:
            return f"it left with exit status {code}"
        return f"it was ended by signal {-code} ({signal.strsignal(-code)})"


class LocalPool:
    """A `Pool` of `count` processes. One that dies is replaced."""

    def __init__(self, job: Job, count: int) -> None:
        self._job, self._pickled_job, self._count = job, _pickled_job(job), count
        self._workers: list[_Worker] = []
        self._failed_starts = 0

    def _start_worker(self) -> None:
        ours, theirs = multiprocessing.Pipe()
        process: BaseProcess
        if self._pickled_job is None:
            method = "fork"
            fork = multiprocessing.get_context("fork")
            process = fork.Process(target=_serve, args=(theirs, self._job))
        else:
            method = "spawn"
            spawn = multiprocessing.get_context("spawn")
            process = spawn.Process(target=_serve, args=(theirs, None))
        with theirs, _starting(method):
            process.start()
            self._workers.append(_Worker(process, ours))

    def idle(self) -> list[Hashable]:
        while len(self._workers) < self._count:
            self._start_worker()
        return [worker for worker in self._workers if worker.is_ready and not worker.is_busy]

    def send(self, worker: Hashable, task: object) -> None:
        assert isinstance(worker, _Worker)
        worker.is_busy = True
        with suppress(OSError):  # its death shows in `receive`
            worker.connection.send(task)

    def receive(self, seconds: float) -> list[tuple[Hashable, Reply]]:
        by_connection: dict[object, _Worker] = {w.connection: w for w in self._workers}
        replies: list[tuple[Hashable, Reply]] = []
        for connection in _readable([w.connection for w in self._workers], seconds):
            worker = by_connection[connection]
            try:
                reply = worker.connection.recv()
                if not worker.is_ready:
                    self._handle_startup(worker, reply)
            except (EOFError, OSError):
                reply = self._remove_dead(worker)
            if worker.is_busy:
                worker.is_busy = False
                replies.append((worker, reply))
        return replies

    def _handle_startup(self, worker: _Worker, reply: Reply | None) -> None:
        """Answer a message from a worker that is not ready yet."""
        if reply is None:
            assert self._pickled_job is not None
            worker.connection.send_bytes(self._pickled_job)
        elif isinstance(reply, WorkerFault):
            raise ProblemError(reply.reason)
        else:
            worker.is_ready, self._failed_starts = True, 0

    def _remove_dead(self, worker: _Worker) -> WorkerLost:
        self._workers.remove(worker)
        cause = worker.end()
        self._failed_starts += not worker.is_ready
        if self._failed_starts >= MAX_FAILED_STARTS * self._count:
            raise ProblemError(f"no worker could be started. Of the last, {cause}")
        return WorkerLost(cause)

    def close(self) -> None:
        while self._workers:
            self._workers.pop().end()
