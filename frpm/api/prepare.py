"""`frpm.prepare`, for a loop that solves one problem again and again."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from frpm.api.inputs import GuessInput, GuessOptions, opened_guess, read_problem
from frpm.api.prepared import PreparedProblem, solved_from
from frpm.api.solution import Solution
from frpm.api.solve import check_option_names
from frpm.arguments import Numbers, mapping, number_within, whole_number
from frpm.collocation.kept_nlp import Origin, assessed, is_final
from frpm.collocation.run import CollocationAttempt, record
from frpm.errors import ProblemError, warn_of_doubt
from frpm.forks import cached_property
from frpm.model.declarations import Constant, Control, State
from frpm.model.limits import read_numbers
from frpm.model.model import Model
from frpm.model.new_values import (
    names_in,
    read_initial_state,
    with_initial_state,
    with_initial_time,
)
from frpm.model.parameters import ParameterValues, whole_values
from frpm.model.problem import Problem, check_problem
from frpm.solution.data import SolutionData, named_copies
from frpm.solution.derived_outputs import DerivedOutputs, derived_outputs
from frpm.solvers.threads import single_threaded_blas
from frpm.strategy.budget import Budget
from frpm.strategy.guesses import as_guess, remainder_from
from frpm.strategy.options import Options


def prepare(
    problem: Problem, *, parameters: ParameterValues | None = None, **options: Unpack[GuessOptions]
) -> "PreparedSolver":
    """Check, trace and compile a problem once, for a guidance or a model-predictive loop.

    The model is a snapshot: a global that changes later is not seen, so make what varies a
    parameter.

    Args:
        problem: The problem to solve.
        parameters: First values for its parameters, by name.
        **options: Those of `frpm.solve`. A re-solve is quickest on a mesh that `nodes` fixes.

    Returns:
        A `PreparedSolver`, whose `solve` takes new values.

    Raises:
        ProblemError: If the problem or an option is faulty.

    Example:
        >>> import frpm
        >>> solver = frpm.prepare(frpm.problems.get("brachistochrone"), nodes=5, segments=4)
        >>> first = solver.solve()
        >>> later = solver.solve(initial_state=first.at(0.2).state, initial_time=0.2)
        >>> round(first.final_time, 4), round(later.final_time, 4)
        (0.8243, 0.8243)
    """
    check_problem(problem)
    check_option_names("prepare", (), options)
    return PreparedSolver(PreparedProblem.of(problem, options, mapping(parameters, "parameters")))


class PreparedSolver:
    """A problem that is ready to solve, from `frpm.prepare`. Use each from one thread at a time.

    Attributes:
        problem: The problem, with all the values that were given last.

    Example:
        >>> import frpm
        >>> solver = frpm.prepare(frpm.problems.get("brachistochrone"), nodes=12)
        >>> [round(solver.solve(parameters={"g": g}).final_time, 3) for g in (9.81, 3.71)]
        [0.824, 1.34]
    """

    def __init__(self, prepared: PreparedProblem) -> None:
        """Users get one from `frpm.prepare`."""
        self._prepared, self._model = prepared, prepared.model
        self._declared = prepared.model.numeric
        self._values = _copied(self._declared.problem, prepared.parameters)
        self._guess = prepared.guess
        self._last: Origin | None = None

    @property
    def problem(self) -> Problem:
        """The problem, with all the values that were given last."""
        problem, read = self._model.problem, self._model.parameters
        given = {
            name: Constant(np.full(read.layout.shapes[name], value).tolist(), unit=read.units[name])
            for name, value in self._values.items()
        }
        return problem.replace(parameters={**problem.parameters, **given}) if given else problem

    def solve(
        self,
        *,
        parameters: ParameterValues | None = None,
        initial_state: Mapping[str, Numbers] | None = None,
        initial_time: float | None = None,
        guess: GuessInput = None,
        max_iterations: int | None = None,
        time_limit: float | None = None,
    ) -> Solution:
        """Solve the problem for new values, starting from the last solution that converged.

        A value holds until it is given again, while the two limits hold for this call alone. On a
        fixed mesh, `verified` and the findings are worked out when they are first read.

        Args:
            parameters: New values by name, as for `frpm.solve`.
            initial_state: New initial values by name, for states of the first phase or for its
                controls. Each takes the place of the declared `initial`.
            initial_time: A new initial time. A declared `final_time` stays, so the horizon shrinks,
                and a declared `duration` stays, so it recedes.
            guess: A start in place of the last solution, in any form that `frpm.solve` takes.
            max_iterations: The most iterations, in place of the limit given to `frpm.prepare`.
            time_limit: The most seconds, likewise.

        Returns:
            The solution. If it did not converge, there is a `SolveWarning` too.

        Raises:
            ProblemError: If a value is faulty. The call then changes nothing.
        """
        options = self._prepared.options
        if max_iterations is not None:
            options = replace(
                options, max_iterations=whole_number(max_iterations, "max_iterations", 0)
            )
        if time_limit is not None:
            options = replace(
                options, time_limit=number_within(time_limit, "time_limit", 0, math.inf)
            )
        budget = Budget(options)
        with single_threaded_blas():
            model, values = self._changed(parameters, initial_state, initial_time)
            if guess is None and self._last is not None:
                solution = self._from_the_last(model, values, self._last, options, budget)
            else:
                guess = opened_guess(guess, model.problem, values)
                given = self._guess if guess is None else guess
                solution = self._kept(
                    self._from_a_guess(model, values, given, options, budget), model
                )
        self._model, self._values = model, values
        if not isinstance(solution, _Unjudged) and solution.record.assessment.needs_warning:
            warn_of_doubt(solution.message)
        return solution

    def _changed(
        self, parameters: object, state: object, time: object
    ) -> tuple[Model, ParameterValues]:
        """The model with the new values, and the values of all the parameters that were set."""
        model, problem = self._model, self._model.problem
        given = mapping(parameters, "parameters")
        values = _copied(problem, {**self._values, **given}) if given else self._values
        names = {name.partition("[")[0].strip() for name in given}

        # A parameter that is declared as a start takes that place back when it is given again.
        first = self._declared.phases[0].declared
        declared: dict[str, State | Control] = {**first.states, **first.controls}
        was_moved = bool(names) and problem is not self._declared.problem
        starts: dict[str, Any] = {
            name: variable.initial
            for name, variable in declared.items()
            if was_moved and names.intersection(names_in(variable.initial))
        }
        starts |= read_initial_state(model.numeric, mapping(state, "initial_state"))
        if starts:
            problem = with_initial_state(problem, starts)
        declared_time = first.initial_time or self._declared.problem.initial_time
        if time is not None:
            start = float(read_numbers(time, 1, "initial_time")[0])
            problem = with_initial_time(problem, self._declared, start)
        elif was_moved and isinstance(declared_time, str) and declared_time.lstrip("-") in names:
            problem = with_initial_time(problem, self._declared, declared_time)
        if problem is model.problem and not names:
            return model, values
        return self._prepared.model_for(model, problem, values, names), values

    def _from_the_last(
        self, model: Model, values: ParameterValues, last: Origin, options: Options, budget: Budget
    ) -> Solution:
        """By Newton steps; if those fail, by a warm solve; and if that fails, from the guess."""
        timeline, arc = model.timeline, last.trajectory.phases[0]
        is_shrinking = model.numeric.phases[0].declared.duration is None
        if is_shrinking and timeline.lower[0] == timeline.upper[0] != arc.span[0]:
            last = last._replace(
                trajectory=remainder_from(last.trajectory, timeline.lower[0]), iterate=None
            )
        if moved := self._prepared.moved(model, last, options, budget):
            attempt, origin = moved
            if not attempt.converged:
                return Solution.of(assessed(attempt, budget))
            # The tolerance is a scaled one, so it says little of a solution that left its scales.
            may_wait = options.accuracy is None and self._prepared.has_scales_for(origin)
            if options.first_solver == "native" and (may_wait or is_final(attempt)):
                self._last = origin
                return _Unjudged(attempt, budget)
            record(attempt, budget)
            last = origin
        found = solved_from(model, last.trajectory, last.settings, options, budget)
        if not found.converged and not budget.interrupted:
            try:
                cold = self._from_a_guess(model, values, self._guess, options, budget)
                found = cold if cold.converged else found
            except ProblemError:  # the first guess may no longer fit the times
                pass
        return self._kept(found, model)

    def _from_a_guess(
        self,
        model: Model,
        values: ParameterValues,
        guess: GuessInput,
        options: Options,
        budget: Budget,
    ) -> SolutionData:
        """What `frpm.solve` gives, but with the graphs that were traced at first."""
        numeric, start = read_problem(model.problem, values, guess)
        model = Model.of(numeric, model.scheme, as_guess(numeric, start), traced_as=model)
        earlier = guess.settings if isinstance(guess, SolutionData) else {}
        return solved_from(model, start, earlier, options, budget)

    def _kept(self, found: SolutionData, model: Model) -> Solution:
        """Keep a solution as the next start, with its NLP and its factors ready for the steps."""
        if found.converged:
            self._last = Origin.of(found)
            self._prepared.keep_ready(model, self._last)
        return Solution.of(found)


def _copied(problem: Problem, values: ParameterValues) -> ParameterValues:
    """Whole values by name, which a loop's later changes to its own arrays cannot reach."""
    whole = whole_values(problem.parameters, values)
    return {n: v.copy() if isinstance(v, np.ndarray | list) else v for n, v in whole.items()}


class _Unjudged(Solution):
    """A converged solution without its verdict. It becomes a `Solution` when that is needed."""

    def __init__(self, attempt: CollocationAttempt, budget: Budget) -> None:
        budget.stop_the_clock()
        self.take_trajectory(attempt.trajectory, attempt.trial.model, attempt.solved.scaling)
        self.status, self.converged, self.objective = attempt.status, True, attempt.objective + 0.0
        self.iterations = attempt.solved.result.iterations + sum(
            s.iterations for s in budget.history
        )
        self.solve_seconds = budget.seconds
        self._judge: Callable[[], SolutionData] = partial(assessed, attempt, budget)

    @cached_property
    def derived(self) -> DerivedOutputs:  # type: ignore[override]
        assert self.model is not None
        return derived_outputs(self.model, self.trajectory)

    @cached_property
    def final_state(self) -> Mapping[str, Any]:  # type: ignore[override]
        return named_copies(self.derived.final_state, "state")

    def __copy__(self) -> Solution:  # type: ignore[override]
        return Solution.of(self)

    def __deepcopy__(self, memo: object) -> Solution:  # type: ignore[override]
        return Solution.of(self)

    def __getattr__(self, name: str) -> Any:
        if name != "record" and name not in SolutionData.__annotations__:
            raise AttributeError(
                f"'Solution' object has no attribute {name!r}", name=name, obj=self
            )
        with single_threaded_blas():
            judged = self._judge()
        self.take_record(judged.derived, judged.record)
        del self._judge
        self.__class__ = Solution  # type: ignore[assignment]
        if judged.record.assessment.needs_warning:
            warn_of_doubt(judged.message)
        return getattr(self, name)
