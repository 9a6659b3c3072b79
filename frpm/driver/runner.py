"""Run a solver on one mesh after another, within one budget, and keep the record."""

import dataclasses
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frpm.collocation.angles import unwrapped
from frpm.collocation.between_nodes import Errors, errors_between_nodes
from frpm.collocation.damping import Damped
from frpm.collocation.extraction import extract
from frpm.collocation.meshes import Mesh, node_count
from frpm.collocation.transcription import Transcription
from frpm.collocation.transfer import as_guess, starting_multipliers, starting_point
from frpm.driver.diagnosis import not_finite
from frpm.driver.options import Options, Progress
from frpm.jacobian.hybrid import NO_VARIABLE
from frpm.model.errors import ProblemError
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.model.scaling import Scaling, adapt_scaling, choose_scaling
from frpm.results.record import Step
from frpm.results.trajectory import Trajectory
from frpm.solvers import load_solver
from frpm.solvers.nlp import (
    COLD_PUSH,
    CONVERGED,
    Multipliers,
    Report,
    Result,
    Settings,
    Status,
    pushed_inside,
)

MOST_ITERATIONS = {"native": 500, "ipopt": 1000, "slsqp": 2000}  # on one mesh, by default
# A change in the objective by this factor calls for a new look at the scales.
NEW_SCALES = 3.0


@dataclass(frozen=True)
class Attempt:
    nlp: Transcription
    result: Result
    solver: str
    tol: float
    damped: Damped
    rounding_error: float | None = None  # relative, in the objective, if corners were rounded
    origin: "Attempt | None" = None  # where it failed, if it was then moved to another mesh

    @property
    def converged(self) -> bool:
        return self.result.status in CONVERGED

    @cached_property
    @np.errstate(all="ignore")
    def trajectory(self) -> Trajectory:
        return extract(self.nlp.numbering, self.result.z, self.result.multipliers)

    @cached_property
    def errors(self) -> Errors:
        return errors_between_nodes(
            self.nlp.model, self.nlp.scaling, self.trajectory, self.objective
        )

    @cached_property
    def objective(self) -> float:
        return self.nlp.objective(self.result.z)


Finish = Callable[[Attempt], Attempt]  # what is done to the solution on each mesh


class Runner:
    def __init__(self, model: Model, options: Options, started: float) -> None:
        self.model, self.options, self.started = model, options, started
        self.solver = "native" if options.solver == "auto" else options.solver
        self.scale_by(choose_scaling(model))
        self.damped: Damped = frozenset()
        self.tol = options.tol
        self.history: list[Step] = []
        self.interrupted: Status | None = None  # why no further solver may start
        self._scaled_for = np.nan

    @property
    def iterations(self) -> int:
        return sum(step.iterations for step in self.history)

    @np.errstate(all="ignore")
    def run(
        self,
        mesh: Mesh,
        start: Guess | Trajectory,
        *,
        tol: float = 0.0,
        barrier: float | None = None,
        most_iterations: int | None = None,
        note: str = "",
        hold_times: bool = False,
    ) -> Attempt:
        """Solve to `tol`, or to the user's. A trajectory lends its multipliers, a guess has none.

        `barrier` is the first one; from a trajectory, it is by default that trajectory's last.
        """
        options, done = self.options, self.iterations
        nlp = Transcription(self.model, self.scaling, mesh, self.damped)
        z, warm = self._starting_point(nlp, start, barrier)
        if hold_times:
            times = nlp.numbering.instants[nlp.numbering.instants != NO_VARIABLE]
            nlp.lower[times] = nlp.upper[times] = z[times]

        def watch(report: Report) -> Status | None:
            seconds = time.perf_counter() - self.started
            if options.callback is not None and (report.iteration or not done):
                progress = Progress(
                    done + report.iteration,
                    node_count(mesh),
                    nlp.unscaled(report.objective),
                    float(report.infeasibility),
                    float(report.optimality),
                    seconds,
                )
                if options.callback(progress):
                    return "stopped"
            out_of_time = options.time_limit is not None and seconds >= options.time_limit
            return "time_limit" if out_of_time else None

        budget = MOST_ITERATIONS[self.solver]
        if options.max_iterations is not None:
            budget = options.max_iterations - done
        most = min(budget, most_iterations or budget)
        settings = Settings(max(tol, self.tol), most, watch, options.solver_options)
        if barrier is not None:
            settings = dataclasses.replace(settings, first_barrier=barrier)
        result = load_solver(self.solver)(nlp, z, warm, settings)
        if result.status in CONVERGED:
            result = dataclasses.replace(result, z=unwrapped(nlp, result.z))
        attempt = Attempt(nlp, result, self.solver, settings.tol, self.damped)
        spent = options.max_iterations is not None and result.iterations >= budget
        if result.status in ("stopped", "time_limit"):
            self.interrupted = result.status
        elif spent and not attempt.converged:
            self.interrupted = "iteration_limit"
        error = attempt.errors.largest if attempt.converged else np.nan
        segments = sum(len(grid.degrees) for grid in mesh)
        self.history.append(
            Step(
                node_count(mesh),
                segments,
                self.solver,
                result.status,
                result.iterations,
                attempt.objective,
                error,
                note,
            )
        )
        return attempt

    def note(self, step: int, note: str) -> None:
        self.history[step] = dataclasses.replace(self.history[step], note=note)

    def _starting_point(
        self, nlp: Transcription, start: Guess | Trajectory, barrier: float | None
    ) -> tuple[np.ndarray, Multipliers | None]:
        guess = start if isinstance(start, Guess) else as_guess(self.model.outline, start)
        z = starting_point(nlp.numbering, guess)
        warm = None if isinstance(start, Guess) else starting_multipliers(nlp.numbering, start)
        if warm is not None and barrier is not None:
            warm = dataclasses.replace(warm, barrier=barrier)
        if warm is None or not_finite(nlp, z):
            inside = pushed_inside(z, nlp.lower, nlp.upper, COLD_PUSH)
            if (fault := not_finite(nlp, inside)) and not self.history:
                raise ProblemError(f"at the guess, {fault}. Change the guess, or add a bound")
            z = inside if not_finite(nlp, z) else z
        return z, warm

    def rescale(self, attempt: Attempt) -> bool:
        """Correct the scales that a solution shows to be far off. True if any changed."""
        size = abs(attempt.objective)
        if self._scaled_for / NEW_SCALES <= size <= self._scaled_for * NEW_SCALES:
            return False
        self._scaled_for, before = size, self.scaling
        self.rescale_for(attempt.trajectory)
        return self.scaling is not before

    def scale_by(self, scaling: Scaling) -> None:
        self.declared_scaling = self.scaling = scaling

    def rescale_for(self, trajectory: Trajectory) -> None:
        guess = as_guess(self.model.outline, trajectory)
        adapted = adapt_scaling(self.model, self.declared_scaling, guess)
        ratios = np.append(
            np.concatenate(adapted.variables) / np.concatenate(self.scaling.variables),
            adapted.objective / self.scaling.objective,
        )
        if np.abs(np.log(ratios)).max() > np.log(NEW_SCALES):
            self.scaling = adapted

    def moved_to(self, mesh: Mesh, attempt: Attempt) -> Attempt:
        """The last iterate of a solve that was cut short, on the mesh that was asked for."""
        nlp = Transcription(self.model, self.scaling, mesh)
        z = starting_point(nlp.numbering, as_guess(self.model.outline, attempt.trajectory))
        multipliers = starting_multipliers(nlp.numbering, attempt.trajectory)
        assert multipliers is not None
        result = dataclasses.replace(attempt.result, z=z, multipliers=multipliers)
        return dataclasses.replace(attempt, nlp=nlp, result=result, origin=attempt)
