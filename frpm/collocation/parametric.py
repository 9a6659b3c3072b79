"""The NLP of a solved problem as a function of some of its parameters.

Those become variables that are pinned to their values. The traced graph then has exact derivatives
by them, and a bound, an end value or a time that one stands for is a constraint. So a new value
changes nothing but that variable, and the NLP and its KKT ordering are built once.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from frpm.collocation.assessment import report
from frpm.collocation.constant_pieces import with_pieces_of
from frpm.collocation.damping import damped_in
from frpm.collocation.run import CollocationAttempt, CollocationSolution, CollocationTrial, record
from frpm.collocation.transcription import Transcription
from frpm.collocation.warm_start import starting_multipliers, starting_point
from frpm.model.declarations import Free
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.model.numeric_problem import numeric_problem
from frpm.model.parameters import ParameterValues
from frpm.model.problem import Problem
from frpm.scaling.rules import choose_scaling
from frpm.solution.accuracy import shortfall
from frpm.solution.data import SolutionData
from frpm.solution.trajectory import Trajectory
from frpm.solvers import SOLVERS
from frpm.solvers.native.predictor_corrector import PredictorCorrector
from frpm.strategy import pipeline
from frpm.strategy.budget import Budget
from frpm.strategy.guesses import as_guess
from frpm.strategy.optimality import is_worth_a_restart
from frpm.strategy.options import options_of
from frpm.strategy.rescaling import rescaled_for
from frpm.strategy.settling import is_settled
from frpm.strategy.trial import Attempt, Trial

AT_REST = 1e-3  # of its scale: changes in a smaller size than this do not count
MAX_MISFIT = 10.0  # between the sizes of a solution and of the one that the scales were made for


def is_collocated(solution: SolutionData) -> bool:
    """Whether it is the optimum of a collocation NLP, with its multipliers."""
    return (
        solution.converged
        and solution.settings.get("method", "collocation") == "collocation"
        and solution.solver in SOLVERS
        and solution.trajectory.barrier is not None
    )


def _restrictions_of(solution: SolutionData) -> list[object]:
    """What its NLP did to the controls, besides the mesh."""
    return [solution.settings.get(name) for name in ("damped", "constant_pieces")]


class ParametricNLP:
    """On the mesh of `solution`, which was solved with the parameter values `values`."""

    def __init__(
        self,
        problem: Problem,
        values: ParameterValues,
        varied: Collection[str],
        solution: SolutionData,
    ) -> None:
        numeric = numeric_problem(problem, values, varied=varied)
        options, guess = options_of(solution.settings), as_guess(numeric, solution.trajectory)
        self.model = model = Model.of(numeric, options.deriv, guess)
        mesh = tuple(arc.grid for arc in solution.trajectory.phases)
        mesh = with_pieces_of(model, mesh, solution.settings)
        trial = Trial.first(model, options, choose_scaling(model), guess, mesh)
        trial = rescaled_for(trial, solution.trajectory)
        damped = damped_in(model, solution.settings)
        self._trial: CollocationTrial = trial.next(
            damped=damped, solver="native", note="moved from a neighbour"
        )
        self.nlp = Transcription(model, trial.scaling, mesh, damped, matrix_free=True)
        self.columns = self.nlp.layout.parameters[model.parameters.varied]
        self.predictor_corrector = PredictorCorrector(self.nlp, self.columns, options.tol)
        self._varied, self._sizes = set(varied), self._sizes_of(solution)
        self._restrictions = _restrictions_of(solution)

    def suits(self, solution: SolutionData, varied: Collection[str]) -> bool:
        """Whether this solution has the same mesh, and about the same scales."""
        grids = zip((arc.grid for arc in solution.trajectory.phases), self.nlp.mesh)
        return (
            self._varied == set(varied)
            and self._restrictions == _restrictions_of(solution)
            and all(np.array_equal(theirs.fractions, ours.fractions) for theirs, ours in grids)
            and np.abs(np.log(self._sizes_of(solution) / self._sizes)).max() < np.log(MAX_MISFIT)
        )

    def _sizes_of(self, solution: SolutionData) -> np.ndarray:
        scaling, arcs = self.nlp.scaling, solution.trajectory.phases
        sizes = np.hstack([*(np.ptp(arc.values, axis=0) for arc in arcs), abs(solution.objective)])
        return sizes + AT_REST * np.hstack([*scaling.variables, scaling.objective])

    def start_at(self, trajectory: Trajectory) -> None:
        """Start from a solution on this mesh, for any values of the varied parameters."""
        # This NLP's own grids have their interpolation matrices at hand.
        arcs = tuple(replace(arc, grid=grid) for arc, grid in zip(trajectory.phases, self.nlp.mesh))
        trajectory, layout = replace(trajectory, phases=arcs), self.nlp.layout
        curves = tuple(lambda _, arc=arc: arc.values for arc in arcs)
        free = trajectory.free_parameters(self.model)
        z = starting_point(layout, Guess(trajectory.instants, free, curves))
        z[self.columns] = self._scaled(free[self.model.parameters.varied])
        multipliers = starting_multipliers(layout, trajectory)
        assert multipliers is not None
        self.predictor_corrector.start_at(z, multipliers)

    def moved_to(self, values: ParameterValues, tol: float = 0.0) -> CollocationAttempt | None:
        """The optimum for these values, by Newton steps from the start. None if they fail."""
        model = self.model.with_values(values)
        pinned = model.parameters.lower[model.parameters.varied]
        if (result := self.predictor_corrector.follow(self._scaled(pinned), tol)) is None:
            return None
        solved = CollocationSolution(model, self.nlp.scaling, result, self.nlp)
        return Attempt(replace(self._trial, model=model), solved)

    def predicted_change(self, before: ParameterValues, after: ParameterValues) -> float:
        """That of the objective between these values, by its gradient where `moved_to` ended."""
        parameters = self.model.parameters
        change = np.zeros(parameters.free.size)
        for name in self._varied:
            change[parameters.free.slices[name]] = np.ravel(np.subtract(after[name], before[name]))
        scaled = change[parameters.varied] / self.nlp.layout.scale[self.columns]
        return self.nlp.unscaled(float(self.predictor_corrector.objective_gradient() @ scaled))

    def meets_its_options(self, attempt: CollocationAttempt) -> bool:
        """Whether a moved attempt is what a solve with the same options would accept."""
        options = self._trial.options
        return (
            options.first_solver == "native"
            and attempt.solved.result.iterations <= (options.max_iterations or np.inf)
            and is_settled(attempt)
            and not is_worth_a_restart(attempt)
            and not (
                options.accuracy
                and shortfall(self.nlp.mesh, attempt.scanned.errors, options.accuracy) > 1
            )
        )

    def solution_of(self, attempt: CollocationAttempt, budget: Budget) -> SolutionData:
        """The assessed solution, in which the varied constants are constants again."""
        model = attempt.trial.model
        record(attempt := attempt.scanned, budget)
        found = pipeline.solution_of(model, attempt, report(model, attempt, budget), budget)
        free = tuple(n for n, value in model.problem.parameters.items() if isinstance(value, Free))
        constants = self._varied.difference(free)
        multipliers = {n: v for n, v in found.trajectory.multiplier.items() if n not in constants}
        trajectory = replace(found.trajectory, multiplier=multipliers)
        return SolutionData(trajectory, found.derived, replace(found.record, free=free))

    def _scaled(self, pinned: np.ndarray) -> np.ndarray:
        layout = self.nlp.layout
        return (pinned - layout.offset[self.columns]) / layout.scale[self.columns]
