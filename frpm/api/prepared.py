"""A problem that is ready to solve, and that keeps what it has built from one solve to the next."""

import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np

from frpm.api.inputs import GuessInput, build_model, opened_guess, read_problem
from frpm.arguments import mapping
from frpm.collocation.method import Collocation, read_given_mesh
from frpm.collocation.parametric import ParametricNLP, is_collocated
from frpm.collocation.run import CollocationAttempt, CollocationTrial, SolveTrial
from frpm.equivalents.monotone import check_independent
from frpm.equivalents.solve import solved
from frpm.errors import ProblemError
from frpm.model.declarations import Free
from frpm.model.guesses import Guess
from frpm.model.limits import NO_LIMIT
from frpm.model.model import Model
from frpm.model.numeric_problem import NumericProblem
from frpm.model.parameters import Parameters, ParameterValues
from frpm.model.problem import Problem
from frpm.scaling.rules import choose_scaling
from frpm.scaling.scales import Scaling
from frpm.solution.accuracy import holds
from frpm.solution.data import SolutionData
from frpm.solution.grid import Mesh
from frpm.solution.ranking import cost_of, error_margin, is_better_solution
from frpm.solution.record import Settings
from frpm.solution.trajectory import Trajectory
from frpm.solvers import load_solver
from frpm.solvers.native.predictor_corrector import WarmStart
from frpm.solvers.nlp import SolverError
from frpm.solvers.threads import single_threaded_blas
from frpm.strategy import pipeline
from frpm.strategy.budget import Budget
from frpm.strategy.changed_guesses import flown_if_absurd
from frpm.strategy.options import Options, SolveOptions, read_options

MAX_DEPARTURE = 1e-2  # of the objective, summed over a chain of warm starts


class PreparedProblem:
    """A problem with its options, parameter values and guess: checked, traced, compiled, scaled.

    `solve` runs the pipeline. `solve_for` solves for other values of some parameters; from a
    neighbouring solution it reuses one NLP and its KKT ordering, and takes only Newton steps.
    Neither warns: a result's assessment says whether the user is to be warned.

    Attributes:
        has_changed_branch: Whether the last `solve_for` found a better optimum than the one to
            which its neighbour led.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        parameters: ParameterValues | None = None,
        guess: GuessInput = None,
    ) -> None:
        started = time.perf_counter()
        self._problem, self._options = problem, options
        self._guess = guess = opened_guess(guess, problem, parameters)
        numeric, self.start = read_problem(problem, parameters, guess)
        self._parameters = mapping(parameters, "parameters")
        earlier = guess.settings if isinstance(guess, SolutionData) else {}
        with _solver_errors_as_problem_errors():
            self._method = _read_method(numeric, options, earlier)
            self.model = build_model(numeric, options.deriv, self.start)
            compiling = time.perf_counter()
            load_solver(options.first_solver)
        self.model.compile()
        started += time.perf_counter() - compiling  # compiling is not counted as solving
        with single_threaded_blas():
            self.scaling = choose_scaling(self.model)
        self._uncounted_seconds = time.perf_counter() - started

        self.has_changed_branch = False
        self._parametric: ParametricNLP | None = None
        self._can_step = options.callback is None
        self._warm_starts: WeakKeyDictionary[SolutionData, WarmStart] = WeakKeyDictionary()
        self._departures: WeakKeyDictionary[SolutionData, float] = WeakKeyDictionary()

    @classmethod
    def of(
        cls, problem: Problem, arguments: Mapping[str, Any], parameters: ParameterValues
    ) -> "PreparedProblem":
        """From the other keyword arguments of `frpm.solve`, as a sweep passes them on."""
        given = cast(SolveOptions, {name: v for name, v in arguments.items() if name != "guess"})
        return cls(problem, read_options(problem, given), parameters, arguments.get("guess"))

    def solve(self) -> SolutionData:
        """The optimum, from the guess that was given."""
        budget, self._uncounted_seconds = Budget(self._options, self._uncounted_seconds), 0.0
        return _solved(self._method, self.model, self.scaling, self.start, budget)

    def solve_from(self, guess: Guess, options: Options) -> SolutionData:
        """The optimum from another guess, with other options but the same kind of derivatives."""
        budget, method = Budget(options), _read_method(self.model.numeric, options, {})
        return _solved(method, self.model, choose_scaling(self.model, guess), guess, budget)

    def refined(self, rough: SolutionData, values: ParameterValues | None = None) -> SolutionData:
        """The optimum from a screened solution. Its record covers both solves."""
        found = self.prepared_for(values or {}, rough, self._options.for_refining(rough)).solve()
        record = found.record.following(rough.record)
        record = replace(record, settings={**record.settings, **self._options.settings()})
        return SolutionData(found.trajectory, found.derived, record, found.model, found.scaling)

    def solve_for(
        self, values: ParameterValues, neighbour: SolutionData | None = None
    ) -> SolutionData:
        """The optimum for these parameter values, from `neighbour`.

        If that does worse than the neighbour, the case is solved cold too. And a chain of warm
        starts stays on one branch of local optima, even where another has become better. So once
        its objectives have departed from what was predicted, a cold start looks for such a one.
        """
        self.has_changed_branch = False
        with single_threaded_blas():
            if neighbour is None or not neighbour.converged:
                return self._cold(values)
            start, is_final, predicted = self._stepped(values, neighbour) or (neighbour, False, 0.0)
            warm = start if is_final else self.prepared_for(values, start).solve()
            if not warm.converged or warm.verified < neighbour.verified:
                cold = self._cold(values)
                return cold if not warm.converged or is_better_solution(cold, warm) else warm
            departure = self._departures.get(neighbour, 0.0)
            departure += _departure(warm, neighbour.objective + predicted)
            if departure <= MAX_DEPARTURE:
                self._departures[warm] = departure
                return warm
            better = self._on_a_better_branch(values, warm)
            self.has_changed_branch = better is not None
            return better or warm

    def _on_a_better_branch(
        self, values: ParameterValues, than: SolutionData
    ) -> SolutionData | None:
        """The optimum from a cold start, which is refined only if it promises to be better."""
        try:
            rough = self.prepared_for(values, self._guess, self._options.for_screening()).solve()
            if not (rough.verified and cost_of(rough) + rough.objective_error < cost_of(than)):
                return None
            found = self.refined(rough, values)
        except Exception:  # the model may refuse the guess, and this case has its solution
            return None
        return found if is_better_solution(found, than) else None

    def prepared_for(
        self, values: ParameterValues, guess: GuessInput, options: Options | None = None
    ) -> "PreparedProblem":
        """The same problem, with these parameter values, this guess, and perhaps other options."""
        parameters = {**self._parameters, **values}
        return PreparedProblem(self._problem, options or self._options, parameters, guess)

    def _cold(self, values: ParameterValues) -> SolutionData:
        solution = self.prepared_for(values, self._guess).solve()
        if self._parametric is None and self._can_step_from(solution, values):
            self._build(values, solution)  # now, so that a forked worker need not compile
        return solution

    def _can_step_from(self, solution: SolutionData, varied: Iterable[str]) -> bool:
        is_as_written = "smooth_form" not in solution.settings  # else no Newton step would hold
        may_step = self._can_step and is_as_written and is_collocated(solution)
        return may_step and _finite(solution.parameter, varied)

    def _build(self, varied: Collection[str], solution: SolutionData) -> None:
        values = {**self._parameters, **{name: solution.parameter[name] for name in varied}}
        self._warm_starts.clear()
        try:
            self._parametric = built = ParametricNLP(self._problem, values, varied, solution)
            self._can_step = built.model.scheme_in_use == solution.deriv
        except Exception:  # a constant may count a loop, or go to code that takes no variable
            self._parametric, self._can_step = None, False

    def _stepped(self, values: ParameterValues, neighbour: SolutionData) -> "_Stepped | None":
        """The neighbour moved to these values by Newton steps, or None if they fail."""
        budget, declared = Budget(self._options), self._problem.parameters
        if any(name not in declared or isinstance(declared[name], Free) for name in values):
            Parameters(declared, {**self._parameters, **values}, {})  # refuses one out of bounds
        if not (self._can_step_from(neighbour, values) and _finite(values, values)):
            return None
        if self._parametric is None or not self._parametric.suits(neighbour, values):
            self._build(values, neighbour)
        if (parametric := self._parametric) is None or not self._can_step:
            return None
        try:
            if (warm_start := self._warm_starts.get(neighbour)) is None:
                parametric.start_at(neighbour.trajectory)
            else:
                parametric.predictor_corrector.resume(warm_start)
            if (attempt := parametric.moved_to(values)) is None:
                # That was with the last case's sensitivities; the neighbour's own may do better.
                parametric.start_at(neighbour.trajectory)
                if (attempt := parametric.moved_to(values)) is None:
                    return None
            solution = parametric.solution_of(attempt, budget)
            self._warm_starts[solution] = parametric.predictor_corrector.warm_start()
        except Exception:  # the model may refuse a step; a solve says so if it has to
            return None
        predicted = parametric.predicted_change(neighbour.parameter, values)
        return _Stepped(solution, parametric.meets_its_options(attempt), predicted)


class _MethodChoice(NamedTuple):
    """The method with its options, ready for a model: the user's, or an equivalent of it."""

    options: Options
    mesh: Mesh | None  # for collocation, if the user gave one
    made_for: Callable[[Mesh | None, Model], pipeline.Method[Any, Any]]


def _solved(
    method: _MethodChoice, model: Model, scaling: Scaling, start: Guess | Trajectory, budget: Budget
) -> SolutionData:
    is_collocation = method.options.method == "collocation"
    resorts = [_by_way_of_shooting] if is_collocation else []

    def solve(
        model: Model,
        scaling: Scaling,
        start: Guess | Trajectory,
        mesh: Mesh | None,
        review: pipeline.Review | None,
        guess: Guess | None,
    ) -> SolutionData:
        made = method.made_for(mesh, model)
        return pipeline.solve(made, scaling, start, budget, resorts, review, guess)

    with single_threaded_blas(), _solver_errors_as_problem_errors():
        if is_collocation and isinstance(start, Guess) and (flown := flown_if_absurd(model, start)):
            start, scaling = flown, choose_scaling(model, flown)
        return solved(model, scaling, start, method.mesh, solve, method.options, budget)


class _Stepped(NamedTuple):
    solution: SolutionData
    is_final: bool  # whether a solve would accept it
    predicted: float  # the change in the objective, to first order


def _departure(solution: SolutionData, predicted: float) -> float:
    """How far the objective is from its prediction, beyond its own error, as a share of it."""
    miss = abs(solution.objective - predicted) - error_margin(solution)
    return miss / max(abs(solution.objective), abs(predicted)) if miss > 0 else 0.0


def _by_way_of_shooting(
    solve: SolveTrial, first: CollocationTrial, attempt: CollocationAttempt, budget: Budget
) -> CollocationAttempt:
    """Collocation's last resort, if it found nothing feasible. Untraced code would be too slow."""
    may_retry = first.options.coarse_first and first.is_interior_point and not first.model.untraced
    if attempt.has_solution:  # but it may be a false one, which the next mesh could not follow
        may_retry &= attempt.trial.options.accuracy is not None and not holds(attempt.errors)
    elif attempt.status == "unbounded" or attempt.findings:  # the cause is known
        may_retry = False
    if not may_retry:
        return attempt
    with budget.paused():  # its compiled loops take a while to load
        from frpm.shooting.as_a_start import by_way_of_shooting
    return by_way_of_shooting(solve, first, attempt, budget)


def _read_method(numeric: NumericProblem, options: Options, earlier: Settings) -> _MethodChoice:
    """Check the method's own options, so that a bad one is refused before anything is traced."""
    if options.method == "collocation":
        if (name := options.given.get("independent")) not in (None, "t"):
            check_independent(numeric, name)
        mesh = read_given_mesh(numeric, options, earlier)
        return _MethodChoice(options, mesh, partial(Collocation, options, earlier))
    # Its compiled loops take a while to load.
    from frpm.shooting.method import Shooting
    from frpm.shooting.options import read_shooting_options

    own = read_shooting_options(numeric, options.given)
    return _MethodChoice(options, None, lambda _, model: Shooting(options, earlier, own, model))


@contextmanager
def _solver_errors_as_problem_errors() -> Iterator[None]:
    try:
        yield
    except SolverError as error:
        raise ProblemError(str(error)) from None


def _finite(parameters: ParameterValues, names: Iterable[str]) -> bool:
    return all((np.abs(parameters[name]) < NO_LIMIT).all() for name in names)
