"""The iterations and the time that a solve may spend, and the history of what it has spent."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from frpm.solution.record import Iterate, Step
from frpm.solvers import SOLVER_TABLE, load_solver
from frpm.solvers.nlp import (
    CONVERGED,
    FIRST_BARRIER,
    IterationReport,
    Multipliers,
    NonlinearProgram,
    SolverResult,
    SolverSettings,
    Status,
)
from frpm.strategy.options import Options, Progress
from frpm.strategy.trial import Attempt, MeshT, SolvedT, Trial


class Budget:
    """The only state of a solve that changes. `spent` is the time that preparing has taken."""

    def __init__(self, options: Options, spent: float = 0.0) -> None:
        self._options, self._started = options, time.perf_counter() - spent
        self.history: list[Step] = []
        self.iterates: list[Iterate] = []
        self.retries: dict[int, str] = {}  # how each run that was a retry differed, by its number
        self._note = ""
        self.interrupted: Status | None = None  # why no further run may start

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Stop the clock: compiling is not counted as solving."""
        paused = time.perf_counter()
        yield
        self._started += time.perf_counter() - paused

    @contextmanager
    def noting(self, note: str) -> Iterator[None]:
        """Give this note in the history to each run that has none of its own."""
        outer = self._note
        self._note = outer if note in outer else f"{outer} {note}".strip()
        try:
            yield
        finally:
            self._note = outer

    def call_solver(
        self,
        trial: Trial[MeshT],
        nlp: NonlinearProgram,
        z: np.ndarray,
        multipliers: Multipliers | None,
        *,
        nodes: int,
        objective_unit: float,
    ) -> SolverResult:
        """Run the trial's solver from z, within what is left. The last two are for `Progress`."""
        options, done = self._options, sum(step.iterations for step in self.history)

        def watch(report: IterationReport) -> Status | None:
            seconds, objective = self.seconds, float(report.objective * objective_unit)
            figures = objective, float(report.infeasibility), float(report.optimality)
            self.iterates.append(Iterate(len(self.history), *figures))
            progress = Progress(done + report.iteration, nodes, *figures, seconds)
            is_new = report.iteration or not done
            if options.callback is not None and is_new and options.callback(progress):
                return "stopped"
            out_of_time = options.time_limit is not None and seconds >= options.time_limit
            return "time_limit" if out_of_time else None

        left = SOLVER_TABLE[trial.solver].max_iterations
        if options.max_iterations is not None:
            left = options.max_iterations - done
        allowed, barrier = min(left, trial.max_iterations or left), trial.barrier or FIRST_BARRIER
        settings = SolverSettings(
            trial.tol, allowed, watch, options.solver_options, barrier, trial.acceptable_steps,
            is_consistent=not trial.model.smoothing_width,
        )  # fmt: skip
        result = load_solver(trial.solver)(nlp, z, multipliers, settings)
        is_spent = options.max_iterations is not None and result.iterations >= left
        if result.status in ("stopped", "time_limit"):
            self.interrupted = result.status
        elif is_spent and result.status not in CONVERGED:
            self.interrupted = "iteration_limit"
        return result

    def record(
        self, attempt: Attempt[MeshT, SolvedT], nodes: int, segments: int, error: float
    ) -> None:
        """Add a run to the history."""
        trial, result = attempt.trial, attempt.solved.result
        figures = result.iterations, attempt.objective, error
        self.history.append(
            Step(nodes, segments, trial.solver, result.status, *figures, trial.note or self._note)
        )
        if trial.recovery:
            self.mark_as_retry(len(self.history) - 1, trial.recovery)

    def mark_as_retry(self, run: int, how: str) -> None:
        self.retries[run] = how
        self.history[run] = replace(self.history[run], note=f"retried {how}")
