"""The NLP of a solution, kept so that a nearby problem needs only a few Newton steps.

Other parameter values, another initial state or another initial time change only the NLP's numbers.
Its patterns, its order of elimination and its last factorization stay, and
`solvers/native/corrector.py` takes the steps. Sweeps, `frpm.prepare` and sensitivities use this.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from frpm.collocation.assessment import report
from frpm.collocation.constant_pieces import with_pieces_of
from frpm.collocation.damping import damped_in
from frpm.collocation.run import CollocationAttempt, CollocationSolution, CollocationTrial, record
from frpm.collocation.transcription import Transcription
from frpm.collocation.warm_start import starting_multipliers, starting_point
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.scaling.rules import choose_scaling
from frpm.solution.accuracy import shortfall
from frpm.solution.data import SolutionData
from frpm.solution.grid import node_count
from frpm.solution.record import Settings, Step
from frpm.solution.trajectory import Trajectory
from frpm.solvers import SOLVERS
from frpm.solvers.native.barrier import SlackForm
from frpm.solvers.native.corrector import NewtonCorrector, WarmStart
from frpm.strategy import pipeline
from frpm.strategy.budget import Budget
from frpm.strategy.guesses import as_guess
from frpm.strategy.optimality import is_worth_a_restart
from frpm.strategy.options import Options
from frpm.strategy.rescaling import rescaled_for
from frpm.strategy.settling import is_settled
from frpm.strategy.trial import Attempt, Trial

AT_REST = 1e-3  # of its scale: changes in a smaller size than this do not count
MAX_MISFIT = 10.0  # between the sizes of a solution and of the one that the scales were made for
MOVED = "moved from a neighbour"


def is_collocated(solution: SolutionData) -> bool:
    """Whether it is the optimum of a collocation NLP, with its multipliers."""
    return (
        solution.converged
        and solution.settings.get("method", "collocation") == "collocation"
        and solution.solver in SOLVERS
        and solution.trajectory.barrier is not None
    )


class Origin(NamedTuple):
    """A converged solution as a start: as much of it as needs no verdict.

    Attributes:
        settings: Those that it records, or else those of the solution that it was moved from.
        is_in_reach: Whether it solves the NLP of the model as written, so that Newton steps can.
        iterate: If a `KeptNLP` found it: that one's token, and its last iterate.
    """

    trajectory: Trajectory
    objective: float
    settings: Settings
    is_in_reach: bool
    iterate: tuple[object, WarmStart] | None = None

    @classmethod
    def of(cls, solution: SolutionData) -> "Origin":
        is_in_reach = is_collocated(solution) and "smooth_form" not in solution.settings
        return cls(solution.trajectory, solution.objective, solution.settings, is_in_reach)


def _restrictions_of(origin: Origin) -> list[object]:
    """What its NLP did to the controls, besides the mesh."""
    return [origin.settings.get(name) for name in ("damped", "constant_pieces")]


class KeptNLP:
    """That of `model` on the mesh of `origin`, with scales that suit that solution."""

    def __init__(self, model: Model, options: Options, origin: Origin) -> None:
        guess = as_guess(model.numeric, origin.trajectory)
        mesh = with_pieces_of(
            model, tuple(arc.grid for arc in origin.trajectory.phases), origin.settings
        )
        trial = Trial.first(model, options, choose_scaling(model), guess, mesh)
        trial = rescaled_for(trial, origin.trajectory)
        damped = damped_in(model, origin.settings)
        self._trial: CollocationTrial = trial.next(damped=damped, solver="native", note=MOVED)
        self.nlp = Transcription(model, trial.scaling, mesh, damped, matrix_free=True)
        self.corrector = NewtonCorrector(SlackForm(self.nlp, options.tol))
        self._at_rest = AT_REST * np.hstack([*trial.scaling.variables, trial.scaling.objective])
        self._sizes, self._restrictions = self._sizes_of(origin), _restrictions_of(origin)
        self._token, self._last_suited = object(), origin

    def suits(self, origin: Origin) -> bool:
        """Whether this solution has the same mesh, and about the same scales."""
        if origin is self._last_suited:  # a loop asks of each result, and again as the next start
            return True
        grids = zip((arc.grid for arc in origin.trajectory.phases), self.nlp.mesh)
        suits = bool(
            self._restrictions == _restrictions_of(origin)
            and all(a is b or np.array_equal(a.fractions, b.fractions) for a, b in grids)
            and np.abs(np.log(self._sizes_of(origin) / self._sizes)).max() < np.log(MAX_MISFIT)
        )
        if suits:
            self._last_suited = origin
        return suits

    def _sizes_of(self, origin: Origin) -> np.ndarray:
        rows = (arc.values.T.copy() for arc in origin.trajectory.phases)  # long rows reduce quickly
        ranges = [own.max(axis=1) - own.min(axis=1) for own in rows]
        return np.concatenate([*ranges, [abs(origin.objective)]]) + self._at_rest

    def change_to(self, model: Model) -> bool:
        """Take the numbers of another model. False if its NLP differs in more than those."""
        if (nlp := self.nlp.with_numbers_of(model)) is not None:
            self.nlp = nlp
            self.corrector.change_to(nlp)
        return nlp is not None

    def start_at(self, origin: Origin) -> None:
        """Start from a solution on this mesh, which may be that for other numbers."""
        if origin.iterate and origin.iterate[0] is self._token:
            return self.corrector.resume(origin.iterate[1])
        # This NLP's own grids have their interpolation matrices at hand.
        trajectory, layout = origin.trajectory, self.nlp.layout
        arcs = tuple(replace(arc, grid=grid) for arc, grid in zip(trajectory.phases, self.nlp.mesh))
        trajectory = replace(trajectory, phases=arcs)
        curves = tuple(lambda _, arc=arc: arc.values for arc in arcs)
        free = trajectory.free_parameters(layout.model)
        multipliers = starting_multipliers(layout, trajectory)
        assert multipliers is not None
        z = starting_point(layout, Guess(trajectory.instants, free, curves))
        self.corrector.start_at(z, multipliers)

    def corrected(self, options: Options, budget: Budget) -> CollocationAttempt | None:
        """The optimum by Newton steps from the start, or as far as the budget allowed.

        Returns None if the steps fail. Only then does it record the run.
        """
        nlp, nodes = self.nlp, node_count(self.nlp.mesh)
        trial = replace(
            self._trial,
            model=nlp.model,
            scaling=nlp.scaling,
            options=options,
            final_tol=options.tol,
        )
        result = self.corrector.follow(budget.settings_for(trial, nodes, nlp.unscaled(1.0)))
        if result is None:
            segments = sum(len(grid.degrees) for grid in nlp.mesh)
            budget.give_up(
                Step(
                    nodes,
                    segments,
                    "native",
                    "stalled",
                    self.corrector.steps,
                    np.nan,
                    np.nan,
                    MOVED,
                )
            )
            return None
        budget.note_the_end(result)
        return Attempt(trial, CollocationSolution(nlp.model, nlp.scaling, result, nlp))

    def origin_of(self, attempt: CollocationAttempt, settings: Settings) -> Origin:
        """The attempt that `corrected` has just returned, as the start of another."""
        iterate = self._token, self.corrector.warm_start()
        return Origin(attempt.trajectory, attempt.objective, settings, True, iterate)

    @property
    def predicted_objective(self) -> float:
        """The optimum that the start of the last `corrected` promised, to first order."""
        return self.nlp.unscaled(self.corrector.first_lagrangian)


def is_final(attempt: CollocationAttempt) -> bool:
    """Whether a corrected attempt is what a solve with the same options would accept."""
    options, mesh = attempt.trial.options, attempt.trial.mesh
    return (
        options.first_solver == "native"
        and is_settled(attempt)
        and not is_worth_a_restart(attempt)
        and not (options.accuracy and shortfall(mesh, attempt.scanned.errors, options.accuracy) > 1)
    )


def assessed(attempt: CollocationAttempt, budget: Budget) -> SolutionData:
    """A corrected attempt as a solution, with its verdict."""
    model = attempt.trial.model
    record(attempt := attempt.scanned, budget)
    return pipeline.solution_of(model, attempt, report(model, attempt, budget), budget)
