"""A problem that is ready to solve, and that keeps what it has built from one solve to the next."""

import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary

from frpm.api.inputs import GuessInput, build_model, opened_guess, read_problem
from frpm.arguments import mapping
from frpm.collocation.kept_nlp import AT_REST, KeptNLP, Origin, assessed, is_final
from frpm.collocation.method import Collocation, read_given_mesh
from frpm.collocation.run import CollocationAttempt, CollocationTrial, SolveTrial
from frpm.equivalents.monotone import check_independent
from frpm.equivalents.solve import solved
from frpm.errors import ProblemError
from frpm.forks import cached_property
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.model.new_values import ValueChanger
from frpm.model.numeric_problem import NumericProblem
from frpm.model.parameters import ParameterValues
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
from frpm.solvers.nlp import SolverError
from frpm.solvers.threads import single_threaded_blas
from frpm.strategy import pipeline
from frpm.strategy.budget import Budget
from frpm.strategy.changed_guesses import flown_if_absurd
from frpm.strategy.options import Options, SolveOptions, read_options

MAX_DEPARTURE = 1e-2  # of the objective, summed over a chain of warm starts


class PreparedProblem:
    """A problem with its options, parameter values and guess: checked, traced, compiled, scaled.

    `solve` runs the pipeline. `moved` solves for other values by Newton steps alone, in an NLP that
    it keeps. `frpm.prepare` builds on those two, and so does `solve_for`, for the cases of a sweep.
    None of them warns: a result's assessment says whether the user is to be warned.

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
        self._problem, self.options = problem, options
        self.guess = guess = opened_guess(guess, problem, parameters)
        numeric, self.start = read_problem(problem, parameters, guess)
        self.parameters = mapping(parameters, "parameters")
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
        self._kept: KeptNLP | None = None
        self._origins: WeakKeyDictionary[SolutionData, Origin] = WeakKeyDictionary()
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
        budget, self._uncounted_seconds = Budget(self.options, self._uncounted_seconds), 0.0
        return _solved(self._method, self.model, self.scaling, self.start, budget)

    def solve_from(self, guess: Guess, options: Options) -> SolutionData:
        """The optimum from another guess, with other options but the same kind of derivatives."""
        budget, method = Budget(options), _read_method(self.model.numeric, options, {})
        return _solved(method, self.model, choose_scaling(self.model, guess), guess, budget)

    def refined(self, rough: SolutionData, values: ParameterValues | None = None) -> SolutionData:
        """The optimum from a screened solution. Its record covers both solves."""
        found = self.prepared_for(values or {}, rough, self.options.for_refining(rough)).solve()
        record = found.record.following(rough.record)
        record = replace(record, settings={**record.settings, **self.options.settings()})
        return SolutionData(found.trajectory, found.derived, record, found.model, found.scaling)

    def model_for(
        self, model: Model, problem: Problem, values: ParameterValues, names: Collection[str]
    ) -> Model:
        """`model` with a new start in `problem`, and with new values for the parameters `names`."""
        changed = self._changer.changed(model, problem, values, names)
        if changed is None:  # a value is built into a graph
            numeric, start = read_problem(problem, values, self.guess)
            return build_model(numeric, model.scheme, start)
        return changed

    @cached_property
    def _changer(self) -> ValueChanger:
        return ValueChanger(self.model.numeric)

    def moved(
        self, model: Model, origin: Origin, options: Options, budget: Budget
    ) -> tuple[CollocationAttempt, Origin] | None:
        """The optimum of `model` by Newton steps from `origin`, or where the budget ended them.

        It comes with itself as the next start. Returns None if the steps fail.
        """
        if not origin.is_in_reach or options.method != "collocation":
            return None
        try:
            kept = self._kept
            if kept is None or not (kept.suits(origin) and kept.change_to(model)):
                kept = self._kept = KeptNLP(model, self.options, origin)
            kept.start_at(origin)
            attempt = kept.corrected(options, budget)
        except ProblemError:
            raise
        except Exception:  # the model may refuse a step; a solve says so if it has to
            return None
        return None if attempt is None else (attempt, kept.origin_of(attempt, origin.settings))

    def has_scales_for(self, origin: Origin) -> bool:
        """Whether the NLP in which `moved` has just found this solution is scaled to suit it."""
        kept = self._kept
        assert kept is not None
        return abs(origin.objective) > AT_REST * kept.nlp.scaling.objective and kept.suits(origin)

    def keep_ready(self, model: Model, origin: Origin) -> None:
        """Build the NLP for the steps from this solution now, so that they need not wait for it."""
        options = replace(self.options, callback=None, max_iterations=0)
        self.moved(model, origin, options, Budget(options))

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
            warm, predicted = self._warm(values, neighbour)
            if not warm.converged or warm.verified < neighbour.verified:
                cold = self._cold(values)
                return cold if not warm.converged or is_better_solution(cold, warm) else warm
            departure = self._departures.get(neighbour, 0.0)
            departure += _departure(warm, predicted)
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
            rough = self.prepared_for(values, self.guess, self.options.for_screening()).solve()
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
        parameters = {**self.parameters, **values}
        return PreparedProblem(self._problem, options or self.options, parameters, guess)

    def _cold(self, values: ParameterValues) -> SolutionData:
        return self.prepared_for(values, self.guess).solve()

    def _warm(self, values: ParameterValues, neighbour: SolutionData) -> tuple[SolutionData, float]:
        """The optimum from a neighbour, and what its objective was predicted to be."""
        budget, origin = Budget(self.options), self._origins.get(neighbour) or Origin.of(neighbour)
        whole, predicted = {**self.parameters, **values}, neighbour.objective
        try:
            model = self.model_for(self.model, self._problem, whole, values.keys())
        except ProblemError:  # a solve of its own says so, if the values are at fault
            return self.prepared_for(values, neighbour).solve(), predicted
        if moved := self.moved(model, origin, self.options, budget):
            assert self._kept is not None
            (attempt, origin), predicted = moved, self._kept.predicted_objective
            if not attempt.converged or is_final(attempt):
                solution = assessed(attempt, budget)
                self._origins[solution] = origin
                return solution, predicted
        return solved_from(
            model, origin.trajectory, origin.settings, self.options, Budget(self.options)
        ), predicted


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


def solved_from(
    model: Model, start: Guess | Trajectory, earlier: Settings, options: Options, budget: Budget
) -> SolutionData:
    """Run the pipeline. If the start is a solution, `earlier` holds its settings."""
    with _solver_errors_as_problem_errors():
        method = _read_method(model.numeric, options, earlier)
    return _solved(method, model, choose_scaling(model), start, budget)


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
