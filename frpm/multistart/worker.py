"""What a worker does in a search: solve from one start, or refine what that has found."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

from frpm.api.inputs import GuessInput
from frpm.api.prepared import PreparedProblem
from frpm.forks import cached_property
from frpm.model.parameters import ParameterValues
from frpm.model.problem import Problem
from frpm.multistart.starts import varied_guess
from frpm.scaling.scales import Scaling
from frpm.solution.data import SolutionData
from frpm.strategy.options import Options, SolveOptions, read_options
from frpm.workers.pool import Perform, WorkerFault, reason_for

SCREENING_ACCURACY = 1e-3  # enough to tell optima apart, and to rank them
# A start that needs more is no quicker a way to an optimum than the next few starts.
MAX_SCREENING_ITERATIONS = 1000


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

    def options_with(self, **changes: float | None) -> Options:
        return read_options(self.problem, cast(SolveOptions, {**self.options, **changes}))

    def prepared(self) -> PreparedProblem:
        return PreparedProblem(self.problem, self.options_with(), self.parameters, self.guess)


class _StartSolver:
    def __init__(self, job: SearchJob) -> None:
        self._job, self._options = job, job.options_with()

    @cached_property
    def _prepared(self) -> PreparedProblem:
        return self._job.prepared()

    def perform(self, task: Start | Outcome) -> list[Outcome] | WorkerFault:
        """An exception of the model fails that start alone."""
        try:
            with warnings.catch_warnings(action="ignore"):  # the main process has shown them
                return [self._refined(task) if isinstance(task, Outcome) else self._started(*task)]
        except ImportError as error:
            return WorkerFault(f"a worker cannot run the model: {reason_for(error)}")
        except (Exception, SystemExit) as error:
            return [Outcome(task.start, None, error=reason_for(error))]

    def _started(self, start: int, around: SolutionData | None) -> Outcome:
        prepared, own = self._prepared, self._options
        if not start:
            return Outcome(start, found := prepared.solve(), found.scaling)
        centre = around.trajectory if around else prepared.start
        guess = varied_guess(prepared.model, prepared.scaling, centre, self._job.seed, start)
        if own.accuracy is None or own.accuracy >= SCREENING_ACCURACY:
            return Outcome(start, found := prepared.solve_from(guess, own), found.scaling)
        most = min(n for n in (own.max_iterations, MAX_SCREENING_ITERATIONS) if n is not None)
        options = self._job.options_with(accuracy=SCREENING_ACCURACY, max_iterations=most)
        return Outcome(start, found := prepared.solve_from(guess, options), found.scaling, False)

    def _refined(self, screened: Outcome) -> Outcome:
        """It has what the screening left of the user's limits."""
        job, own, rough = self._job, self._options, screened.solution
        assert rough is not None
        options = job.options_with(
            time_limit=own.time_limit and max(own.time_limit - rough.solve_seconds, 0.0),
            max_iterations=own.max_iterations and own.max_iterations - rough.iterations,
        )
        if options.method == "collocation":  # it goes on from its own mesh, not the starting one
            options = replace(options, given={**options.given, "nodes": None, "segments": None})
        found = PreparedProblem(job.problem, options, job.parameters, rough).solve()
        return Outcome(screened.start, _as_one_solve(rough, found, own), found.scaling)


def _as_one_solve(first: SolutionData, second: SolutionData, options: Options) -> SolutionData:
    """`second`, with the effort of both, and with the limits that held for both."""
    runs, record = len(first.history), second.record
    iterates = (iterate._replace(run=iterate.run + runs) for iterate in record.iterates)
    record = replace(
        record,
        history=first.history + record.history,
        iterates=(*first.record.iterates, *iterates),
        solve_seconds=first.solve_seconds + record.solve_seconds,
        settings={**record.settings, **options.settings()},
    )
    return SolutionData(second.trajectory, second.derived, record)
