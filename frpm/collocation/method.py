"""Collocation's part in each step of the pipeline (`strategy/pipeline.py`)."""

from dataclasses import replace

from frpm.collocation.adaptation import Adaptation
from frpm.collocation.assessment import report
from frpm.collocation.damping import damped_in
from frpm.collocation.first_mesh import first_mesh, needs_standard_points
from frpm.collocation.kink_smoothing import sharpened, with_smoothed_kinks
from frpm.collocation.meshes import read_mesh
from frpm.collocation.recoveries import RECOVERIES, RESTART_BARRIER, failure_to_report
from frpm.collocation.redundancy import DependenceWatch, without_redundant_constraints
from frpm.collocation.revival import with_vanished_phases_revived
from frpm.collocation.run import (
    ROUGH_TOL,
    CollocationAttempt,
    CollocationTrial,
    SolveTrial,
    run,
    with_iteration_limit,
)
from frpm.collocation.sequencing import by_way_of_a_refined_mesh, mesh_sequence, reach_mesh
from frpm.collocation.timed_breaks import with_timed_breaks
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.model.numeric_problem import NumericProblem
from frpm.scaling.scales import Scaling
from frpm.solution.grid import Mesh
from frpm.solution.record import Settings
from frpm.solution.trajectory import Trajectory
from frpm.strategy.budget import Budget
from frpm.strategy.guesses import as_guess
from frpm.strategy.options import Options
from frpm.strategy.pipeline import MethodReport
from frpm.strategy.rescaling import rescaled_for
from frpm.strategy.trial import Trial


def _is_flipped(options: Options, earlier: Settings) -> bool:
    return (options.points or earlier.get("points")) != "standard"


def read_given_mesh(numeric: NumericProblem, options: Options, earlier: Settings) -> Mesh | None:
    """The mesh of `nodes` and `segments`, if they are given and a solver can take it."""
    if (nodes := options.given.get("nodes")) is None:
        return None
    mesh = read_mesh(numeric, nodes, options.given.get("segments"), _is_flipped(options, earlier))
    if options.solver == "slsqp":
        from frpm.solvers.slsqp import check_size

        check_size(sum(p.layout.size * grid.node_count for p, grid in zip(numeric.phases, mesh)))
    return mesh


class Collocation:
    """The Radau pseudospectral method: on the mesh that the user fixed, or with refinement.

    `earlier` holds the settings of the solution that is the guess, if one is.
    """

    recoveries = RECOVERIES
    reformulations = (without_redundant_constraints, with_smoothed_kinks)
    run = staticmethod(run)
    choose = staticmethod(failure_to_report)

    def __init__(
        self, options: Options, earlier: Settings, given_mesh: Mesh | None, model: Model
    ) -> None:
        self._model, self._options, self._earlier = model, options, earlier
        is_refined = options.accuracy is not None
        given = given_mesh and with_timed_breaks(model, given_mesh, may_add=is_refined)
        self._starting_mesh = given if is_refined else None
        self._fixed_mesh = None if is_refined else given
        self._sequences: dict[tuple[Model, Guess | Trajectory], list[Mesh]] = {}

    def _sequence(self, model: Model, guess: Guess | Trajectory) -> list[Mesh]:
        """The meshes on the way to the fixed one. They are asked for twice in a solve."""
        assert self._fixed_mesh is not None
        if (key := (model, guess)) not in self._sequences:
            self._sequences[key] = mesh_sequence(
                model, as_guess(model.numeric, guess), self._fixed_mesh
            )
        return self._sequences[key]

    def first_trial(
        self, scaling: Scaling, guess: Guess | Trajectory, budget: Budget
    ) -> CollocationTrial:
        model, options, is_cold = self._model, self._options, isinstance(guess, Guess)
        trial: CollocationTrial = Trial.first(model, options, scaling, guess, mesh=())
        if not is_cold:
            trial = rescaled_for(trial, guess)
        if (target := self._fixed_mesh) is None:
            is_singular = options.points is None and needs_standard_points(model)
            mesh = self._starting_mesh or first_mesh(
                model, guess, _is_flipped(options, self._earlier) and not is_singular, self._earlier
            )
            trial = replace(trial, damped=damped_in(model, self._earlier))
        elif is_cold and not options.coarse_first:
            return replace(trial, mesh=target)
        else:
            mesh = self._sequence(model, guess)[0] if isinstance(guess, Guess) else target
        # A misfit falls far below its first scale, so a rough solve would only be repeated.
        is_rough = is_cold and mesh is not target and not model.has_measurements
        rough_tol = ROUGH_TOL if is_rough else 0.0
        trial = replace(trial, mesh=mesh, rough_tol=rough_tol)
        if is_cold and model.winds and model.timeline.is_free(0) and trial.is_interior_point:
            # A free end would drift from one revolution's optimum to the next, so it is held first.
            return replace(trial, release_barrier=RESTART_BARRIER)
        return with_iteration_limit(trial)

    def refine(
        self, attempt: CollocationAttempt, solve: SolveTrial, budget: Budget
    ) -> CollocationAttempt:
        attempt = with_vanished_phases_revived(attempt, solve, budget)
        if self._fixed_mesh is not None:
            attempt = reach_mesh(self._fixed_mesh, self._sequence, attempt, solve, budget)
            return sharpened(by_way_of_a_refined_mesh(attempt, solve, budget), budget)
        watch = DependenceWatch(attempt.trial, budget)

        def finish(on_a_mesh: CollocationAttempt) -> CollocationAttempt:
            return watch.checked(sharpened(on_a_mesh, budget))

        return Adaptation(attempt, solve, finish, budget).refined()

    def report(self, attempt: CollocationAttempt, budget: Budget) -> MethodReport:
        return report(self._model, attempt, budget)
