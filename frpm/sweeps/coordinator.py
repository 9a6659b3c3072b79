"""The main loop of a sweep, which keeps the workers busy and the file up to date."""

import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from frpm.errors import ProblemError
from frpm.sweeps.format import CRASHED, ERROR
from frpm.sweeps.schedule import MAX_CRASHES, SPREAD_CASES, CaseQueue, Schedule, Ticket
from frpm.sweeps.store import Store
from frpm.sweeps.worker import Batch, CaseResult, Neighbour
from frpm.workers.pool import Pool, Reply, WorkerFault, WorkerLost

SECONDS_PER_BATCH = 0.2  # a batch is sized to take about this long
MAX_BATCH_SIZE = 32  # cases
SECONDS_TO_WAIT_FOR_A_REPLY = 0.1  # and so the longest pause between two calls of `progress`


@dataclass(frozen=True)
class SweepProgress:
    """How far a sweep has come, as its `progress` function is told.

    Attributes:
        done: The cases that have a result, with those that failed and those of earlier runs.
        failed: Those of them that did not converge.
        planned: All the cases.
        seconds: The time since this run began to solve.
    """

    done: int
    failed: int
    planned: int
    seconds: float


ProgressCallback = Callable[[SweepProgress], object]  # it returns True to stop the sweep


class Coordinator:
    """Moves cases from the schedule to the workers, and their results to the store."""

    def __init__(self, schedule: CaseQueue, points: np.ndarray, store: Store) -> None:
        self._schedule, self._points, self._store = schedule, points, store
        self._tickets: dict[Hashable, Ticket] = {}  # by worker
        self._base_mesh_sizes = np.zeros(len(points), dtype=np.int32)
        self._batch_size = 1
        # The first results, while all are the same error. None once they are not held.
        self._held_errors: list[CaseResult] | None = None if schedule.done else []

    def run(self, pool: Pool, progress: ProgressCallback | None) -> None:
        """Solve until every case is done and committed, or until `progress` returns True."""
        schedule, store, started = self._schedule, self._store, time.monotonic()
        try:
            while True:
                self._send_batches(pool)
                if is_finished := schedule.is_finished():
                    store.commit()
                else:
                    store.commit_if_due()
                if progress is not None:
                    counts = schedule.done, schedule.done - schedule.solved, len(self._points)
                    answer = progress(SweepProgress(*counts, time.monotonic() - started))
                    if answer is True or answer is np.True_:
                        return
                if is_finished and store.is_committed:
                    return
                for worker, reply in pool.receive(SECONDS_TO_WAIT_FOR_A_REPLY):
                    self._handle_reply(self._tickets.pop(worker), reply)
        finally:
            store.commit()

    def _send_batches(self, pool: Pool) -> None:
        if self._store.is_backed_up:
            return
        for worker in pool.idle():
            if (ticket := self._schedule.take(self._batch_size)) is None:
                return
            self._tickets[worker] = ticket
            pool.send(worker, self._batch_of(ticket))

    def _batch_of(self, ticket: Ticket) -> Batch:
        schedule, cases = self._schedule, ticket.cases
        if not isinstance(schedule, Schedule):
            return Batch(cases, self._points[cases])
        neighbours = [
            Neighbour(
                case=case,
                position=schedule.positions[case],
                verified=schedule.is_verified(case),
                base_mesh_size=int(self._base_mesh_sizes[case]),
                packed=self._store.packed(case),
            )
            for case in (schedule.neighbours(cases) if ticket.rival is None else [ticket.rival])
        ]
        return Batch(cases, self._points[cases], list(schedule.positions[cases]), neighbours)

    def _handle_reply(self, ticket: Ticket, reply: Reply) -> None:
        if isinstance(reply, WorkerFault):
            raise ProblemError(reply.reason)
        if isinstance(reply, WorkerLost):
            if (case := self._schedule.lose(ticket)) is not None:
                message = f"The worker that had this case died {MAX_CRASHES} times: {reply.cause}."
                self._record(CaseResult(case, CRASHED, message))
            return
        self._schedule.give_back(ticket)
        for result in reply:
            if ticket.rival is None:
                self._record(result)
            else:
                self._keep_if_better(result)
        # A case that raised at once says nothing of how long the next ones will take.
        if seconds := [result.seconds for result in reply if result.packed]:
            fitting = int(SECONDS_PER_BATCH / np.mean(seconds))
            self._batch_size = max(1, min(fitting, MAX_BATCH_SIZE, 2 * self._batch_size))

    def _record(self, result: CaseResult) -> None:
        may_retry = result.status != CRASHED
        self._schedule.record(
            result.case, result.converged, result.verified, result.started_from, may_retry
        )
        if isinstance(self._schedule, Schedule):
            if result.cost is not None:
                self._schedule.record_cost(result.case, result.cost)
            if result.has_changed_branch:
                self._schedule.revisit_the_one_before(result.case)
        self._base_mesh_sizes[result.case] = result.base_mesh_size
        self._store_or_hold(result)

    def _keep_if_better(self, result: CaseResult) -> None:
        """Take the result of a case that was verified already, and was solved again."""
        assert isinstance(self._schedule, Schedule)
        if result.cost is not None and self._schedule.record_cost(result.case, result.cost):
            self._schedule.revisit_the_one_before(result.case)
            self._base_mesh_sizes[result.case] = result.base_mesh_size
            self._store.add(result)

    def _store_or_hold(self, result: CaseResult) -> None:
        """Store a result, unless all so far are one error, which may be the problem's own."""
        if (held := self._held_errors) is None:
            self._store.add(result)
            return
        held.append(result)
        if result.status not in (ERROR, CRASHED) or result.message != held[0].message:
            self._held_errors = None
            for earlier in held:
                self._store.add(earlier)
        elif len(held) == min(SPREAD_CASES, len(self._points)):
            raise ProblemError(f"every case that was tried fails in the same way. {result.message}")
