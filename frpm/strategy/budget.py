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
        self._note, self._stopped = "", 0.0
        self.interrupted: Status | None = None  # why no further run may start

    @property
    def seconds(self) -> float:
        return (self._stopped or time.perf_counter()) - self._started

    def stop_the_clock(self) -> None:
        """For good: what follows is not counted as solving."""
        self._stopped = time.perf_counter()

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
        settings = self.settings_for(trial, nodes, objective_unit)
        result = load_solver(trial.solver)(nlp, z, multipliers, settings)
        self.note_the_end(result)
        return result

    def settings_for(
        self, trial: Trial[MeshT], nodes: int, objective_unit: float
    ) -> SolverSettings:
        """Those of the next run, which report its progress and hold it to what is left."""
        options, done = self._options, sum(step.iterations for step in self.history)

        def watch(report: IterationReport) -> Status | None:
            seconds, objective = self.seconds, float(report.objective * objective_unit)
            figures = objective, float(report.infeasibility), float(report.optimality)
            self.iterates.append(Iterate(len(self.history), *figures))
            if options.callback is not None and (report.iteration or not done):
                progress = Progress(done + report.iteration, nodes, *figures, seconds)
                if options.callback(progress):
                    return "stopped"
            out_of_time = options.time_limit is not None and seconds >= options.time_limit
            return "time_limit" if out_of_time else None

        left = SOLVER_TABLE[trial.solver].max_iterations
        if options.max_iterations is not None:
            left = options.max_iterations - done
        allowed, barrier = min(left, trial.max_iterations or left), trial.barrier or FIRST_BARRIER
        return SolverSettings(
            trial.tol, allowed, watch, options.solver_options, barrier, trial.acceptable_steps,
            is_consistent=not trial.model.smoothing_width, is_near=trial.is_near,
        )  # fmt: skip

    def note_the_end(self, result: SolverResult) -> None:
        """Note whether a run, which is not yet recorded, has used up the budget."""
        most, done = self._options.max_iterations, sum(step.iterations for step in self.history)
        is_spent = most is not None and done + result.iterations >= most
        if result.status in ("stopped", "time_limit"):
            self.interrupted = result.status
        elif is_spent and result.status not in CONVERGED:
            self.interrupted = "iteration_limit"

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

    def give_up(self, run: Step) -> None:
        """Record a run that has left no attempt. One that took no step leaves no trace either."""
        if run.iterations:
            self.history.append(run)
        else:
            self.iterates = [each for each in self.iterates if each.run < len(self.history)]

    def mark_as_retry(self, run: int, how: str) -> None:
        self.retries[run] = how
        self.history[run] = replace(self.history[run], note=f"retried {how}")
