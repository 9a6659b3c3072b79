"""What a pool of workers is given, and what it replies."""

import traceback
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Protocol

from frpm.autodiff.tracing.rebinding import is_users
from frpm.errors import ProblemError


@dataclass(frozen=True)
class WorkerFault:
    """A worker lacks something, such as a package. No task is to blame, so the job must stop."""

    reason: str


@dataclass(frozen=True)
class WorkerLost:
    """A worker died, or left the cluster, before it had finished its task."""

    cause: str


Reply = list[Any] | WorkerFault | WorkerLost  # the list holds a task's results
Perform = Callable[[Any], list[Any] | WorkerFault]


class Job(Protocol):
    """All that is the same for every task."""

    def performer(self) -> Perform:
        """On a worker, the function that performs the tasks. It may keep what it has built."""


class Pool(Protocol):
    """Workers, on this machine or on a cluster. Each has one task at a time."""

    def idle(self) -> list[Hashable]:
        """The workers that can take a task."""

    def send(self, worker: Hashable, task: object) -> None:
        """Give a task to a worker that `idle` listed."""

    def receive(self, seconds: float) -> list[tuple[Hashable, Reply]]:
        """Wait at most this long for replies, and return each with its worker."""

    def close(self) -> None:
        """End the workers, or leave the cluster."""


class SchedulerLost(ProblemError):
    """The connection to a cluster has ended."""


def reason_for(error: BaseException) -> str:
    """An exception as one line, with its place in the user's code."""
    text = str(error) if isinstance(error, ProblemError) else f"{type(error).__name__}: {error}"
    text = text.removesuffix(": ")
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if is_users(frame.f_globals.get("__name__")):
            file = frame.f_code.co_filename
            if file == "<dynamic-code>":  # it was sent to this worker by value
                file = frame.f_globals.get("__file__", frame.f_code.co_name)
            return f"{text} ({file}, line {line})"
    return text
