"""What a worker does in a search: solve from one start, or refine what that has found."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

from frpm.api.inputs import GuessInput
from frpm.api.prepared import PreparedProblem
from frpm.forks import cached_property
from frpm.model.parameters import ParameterValues
from frpm.model.problem import Problem
from frpm.multistart.starts import varied_guess
from frpm.scaling.scales import Scaling
from frpm.solution.data import SolutionData
from frpm.strategy.options import SolveOptions, read_options
from frpm.workers.pool import Perform, WorkerFault, reason_for


class Start(NamedTuple):
    """The task to solve from one guess."""

    start: int  # its number; 0 is the user's guess, unchanged
    around: SolutionData | None = None  # what to vary, in place of that guess


class Outcome(NamedTuple):
    """What one start has led to."""

    start: int
    solution: SolutionData | None
    scaling: Scaling | None = None  # the solution's, which its pickle leaves behind
    is_final: bool = True  # whether it was solved with the user's own options
    error: str = ""  # why there is no solution


@dataclass(frozen=True)
class SearchJob:
    """All that is the same for every start. A task is a `Start`, or a screened `Outcome`."""

    problem: Problem
    options: SolveOptions
    parameters: ParameterValues | None
    guess: GuessInput
    seed: int

    def performer(self) -> Perform:
        return _StartSolver(self).perform

    def prepared(self) -> PreparedProblem:
        options = read_options(self.problem, self.options)
        return PreparedProblem(self.problem, options, self.parameters, self.guess)


class _StartSolver:
    def __init__(self, job: SearchJob) -> None:
        self._job, self._options = job, read_options(job.problem, job.options)

    @cached_property
    def _prepared(self) -> PreparedProblem:
        return self._job.prepared()

    def perform(self, task: Start | Outcome) -> list[Outcome] | WorkerFault:
        """An exception of the model fails that start alone."""
        try:
            with warnings.catch_warnings(action="ignore"):  # the main process has shown them
                found, is_final = self._solved(task)
        except ImportError as error:
            return WorkerFault(f"a worker cannot run the model: {reason_for(error)}")
        except (Exception, SystemExit) as error:
            return [Outcome(task.start, None, error=reason_for(error))]
        return [Outcome(task.start, found, found.scaling, is_final)]

    def _solved(self, task: Start | Outcome) -> tuple[SolutionData, bool]:
        """The task's solution, and whether it was solved with the user's own options."""
        prepared, own = self._prepared, self._options
        if isinstance(task, Outcome):
            assert task.solution is not None
            return prepared.refined(task.solution), True
        if not task.start:
            return prepared.solve(), True
        around = task.around.trajectory if task.around else prepared.start
        guess = varied_guess(prepared.model, prepared.scaling, around, self._job.seed, task.start)
        if (screening := own.for_screening()).accuracy == own.accuracy:
            return prepared.solve_from(guess, own), True
        return prepared.solve_from(guess, screening), False
