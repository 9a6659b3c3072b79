"""One run of collocation: transcribe the model on a mesh, start the solver, and read its result."""

from dataclasses import dataclass, replace

import numpy as np

from frpm.collocation.dependence import Dependence, find_dependence
from frpm.collocation.extraction import extract
from frpm.collocation.not_finite import not_finite
from frpm.collocation.stretching import stretched_grid
from frpm.collocation.transcription import Transcription
from frpm.collocation.warm_start import starting_multipliers, starting_point
from frpm.errors import ProblemError
from frpm.forks import cached_property
from frpm.jacobian.hybrid import NO_VARIABLE
from frpm.model.angles import FULL_TURNS
from frpm.model.guesses import Guess
from frpm.scaling.rules import choose_scaling
from frpm.scaling.scales import TOLERATED_MISFIT, Scaling
from frpm.solution.grid import Mesh, node_count
from frpm.solution.trajectory import Trajectory
from frpm.solvers.nlp import COLD_PUSH, CONVERGED, Multipliers, SolverResult, pushed_inside
from frpm.strategy.budget import Budget
from frpm.strategy.guesses import as_guess
from frpm.strategy.pipeline import Solve
from frpm.strategy.settling import settled
from frpm.strategy.trial import Attempt, NLPSolution, Trial

ROUGH_TOL = 1e-4  # a mesh that only leads to a finer one is solved this far
WARM_BARRIER = 1e-6  # the next mesh then starts with this barrier parameter
# A Newton run that takes more iterations than these is given up for a recovery.
MAX_COLD_ITERATIONS = 300
MAX_WARM_ITERATIONS = 150
UNCHANGED = 1e-9  # a scaled change in the constraints and the objective that is only rounding


@dataclass(frozen=True, eq=False)
class CollocationSolution(NLPSolution):
    nlp: Transcription
    origin: "CollocationSolution | None" = None  # where it stopped, if it was moved to this mesh

    @cached_property
    @np.errstate(all="ignore")
    def trajectory(self) -> Trajectory:
        return extract(self.model, self.nlp.layout, self.result.z, self.result.multipliers)

    @cached_property
    def objective(self) -> float:
        return self.nlp.objective(self.result.z)

    def penalized(self, phase: int) -> frozenset[int]:
        return frozenset(variable for number, variable in self.nlp.damped if number == phase)

    def by_constraint(self, amounts: Scaling) -> np.ndarray:
        return self.nlp.layout.by_row(amounts)

    @cached_property
    def dependence(self) -> Dependence | None:
        """The constraints that the dynamics tie together. The search for them is slow."""
        return find_dependence(self.model, self.scaling, self.trajectory)


CollocationTrial = Trial[Mesh]
CollocationAttempt = Attempt[Mesh, CollocationSolution]
SolveTrial = Solve[Mesh, CollocationSolution]


@np.errstate(all="ignore")
def run(trial: CollocationTrial, budget: Budget) -> CollocationAttempt:
    """Solve one NLP, or two if the trial holds its times at first, and record each run."""
    penalties = trial.damped, trial.calmed, trial.mesh_stiffness
    nlp = Transcription(
        trial.model, trial.scaling, trial.mesh, *penalties, trial.solver == "native"
    )
    z, multipliers = _starting_point(nlp, trial, is_first_run=not budget.history)
    if trial.release_barrier is not None:
        times = nlp.layout.instants[nlp.layout.instants != NO_VARIABLE]
        nlp.lower[times] = nlp.upper[times] = z[times]
    for number, least in trial.least_durations:
        _keep_a_phase(nlp, number, least)
    result = budget.call_solver(
        trial, nlp, z, multipliers, nodes=node_count(trial.mesh), objective_unit=nlp.unscaled(1.0)
    )
    if nlp.layout.stretches:
        nlp, result = _on_the_moved_mesh(trial, nlp, result)
        trial = replace(trial, mesh=nlp.mesh)
    if result.status in CONVERGED:
        result = replace(result, z=_unwrapped(nlp, result.z))
    attempt = Attempt(trial, CollocationSolution(trial.model, trial.scaling, result, nlp))
    record(attempt, budget)
    if trial.release_barrier is not None and attempt.converged:
        # The times may have far to go, so this run has no limit but the solver's own.
        freed = replace(trial, start=attempt.solved, release_barrier=None, max_iterations=None)
        return run(replace(freed, barrier=trial.release_barrier), budget)
    return attempt


def _keep_a_phase(nlp: Transcription, number: int, least: float) -> None:
    """Tighten the limit on a phase's duration, which is a constraint or a bound on its end."""
    layout, ends, timeline = nlp.layout, nlp.model.ends, nlp.model.timeline
    rows = [
        row
        for c, row in zip(ends.scalar_constraints, layout.end_rows)
        if (c.quantity.name, c.quantity.phase) == ("duration", number) and not c.parameter_terms
    ]
    start, column = timeline.starts[number], layout.instants[number + 1]
    if rows:
        (nlp.row_lower if least > 0 else nlp.row_upper)[rows] = least / layout.row_scale[rows]
    elif layout.instants[start] == NO_VARIABLE:
        end = (timeline.guess[start] + least - layout.offset[column]) / layout.scale[column]
        (nlp.lower if least > 0 else nlp.upper)[column] = end


def _on_the_moved_mesh(
    trial: CollocationTrial, moving: Transcription, result: SolverResult
) -> tuple[Transcription, SolverResult]:
    """The plain NLP on the mesh that a run has moved, and the run's result as one of that."""
    mesh = list(moving.mesh)
    for number, stretches in moving.layout.stretches.items():
        mesh[number] = stretched_grid(mesh[number], 1 + result.z[stretches.columns])
    nlp = Transcription(
        trial.model, trial.scaling, tuple(mesh), trial.damped, trial.calmed, matrix_free=True
    )
    columns, rows, found = len(nlp.lower), len(nlp.row_lower), result.multipliers
    multipliers = Multipliers(found.constraints[:rows], found.bounds[:columns], found.barrier)
    return nlp, replace(result, z=result.z[:columns], multipliers=multipliers)


def record(attempt: CollocationAttempt, budget: Budget) -> None:
    mesh, error = attempt.trial.mesh, attempt.errors.largest if attempt.converged else np.nan
    budget.record(attempt, node_count(mesh), sum(len(grid.degrees) for grid in mesh), error)


def _starting_point(
    nlp: Transcription, trial: CollocationTrial, is_first_run: bool
) -> tuple[np.ndarray, Multipliers | None]:
    start = trial.start_in_user_units
    z = starting_point(nlp.layout, as_guess(trial.model.numeric, start))
    multipliers = None if isinstance(start, Guess) else starting_multipliers(nlp.layout, start)
    if multipliers is not None and trial.barrier is not None:
        multipliers = replace(multipliers, barrier=trial.barrier)
    if multipliers is None or not_finite(nlp, z):
        # A solver starts a little inside the bounds, so a singularity on one does no harm.
        inside = pushed_inside(z, nlp.lower, nlp.upper, COLD_PUSH)
        if is_first_run and (fault := not_finite(nlp, inside, raising=True)):
            raise ProblemError(f"at the guess, {fault}. Change the guess, or add a bound")
        z = inside if not_finite(nlp, z) else z
    return z, multipliers


def with_iteration_limit(trial: CollocationTrial) -> CollocationTrial:
    """The trial with the limit after which recoveries take over, if its solver has any."""
    limit = MAX_COLD_ITERATIONS if isinstance(trial.start, Guess) else MAX_WARM_ITERATIONS
    return replace(trial, max_iterations=limit) if trial.is_interior_point else trial


def warm_trial(
    last: CollocationTrial,
    start: CollocationAttempt,
    mesh: Mesh,
    rough_tol: float = 0.0,
    barrier: float | None = WARM_BARRIER,
) -> CollocationTrial:
    """The trial after `last`, on this mesh, from the variables and multipliers of `start`."""
    return with_iteration_limit(
        last.next(mesh=mesh, start=start.solved, rough_tol=rough_tol, barrier=barrier)
    )


def run_from_the_guess(
    last: CollocationTrial,
    coarse: CollocationAttempt,
    mesh: Mesh,
    rough_tol: float,
    budget: Budget,
) -> CollocationAttempt:
    """Start a finer mesh from the guess, since a wrong solution on `coarse` would lead it astray.

    An error of many times a state's size shows that the scales missed a brief event, as the coarse
    mesh did. They are then chosen again, at the nodes of the finer one.
    """
    note = f"from the guess: the coarse mesh {'was not trusted' if coarse.converged else 'failed'}"
    if coarse.converged and TOLERATED_MISFIT < coarse.errors.motion < np.inf:
        guess = as_guess(last.model.numeric, last.guess)
        last = replace(last, scaling=choose_scaling(last.model, guess, [g.fractions for g in mesh]))
    cold = last.next(mesh=mesh, start=last.guess, rough_tol=rough_tol, note=note)
    return settled(run(with_iteration_limit(cold), budget), run, budget, leads_on=True)


def moved_to(trial: CollocationTrial, attempt: CollocationAttempt) -> CollocationAttempt:
    """The attempt's last iterate, interpolated into the trial's NLP with no further solve."""
    nlp = Transcription(trial.model, trial.scaling, trial.mesh, matrix_free=True)
    z = starting_point(nlp.layout, as_guess(trial.model.numeric, attempt.trajectory))
    multipliers = starting_multipliers(nlp.layout, attempt.trajectory)
    assert multipliers is not None
    result = replace(attempt.solved.result, z=z, multipliers=multipliers)
    solved = CollocationSolution(trial.model, trial.scaling, result, nlp, attempt.solved)
    return replace(attempt, trial=trial, solved=solved)


def _unwrapped(nlp: Transcription, z: np.ndarray) -> np.ndarray:
    """z with whole turns taken out of each control that is an angle.

    At the nodes a turn more or less changes nothing, so a solver may leave any number of them,
    and the polynomial through such values is nonsense. A control counts as an angle if the turns
    make no difference to any constraint or cost.
    """
    layout = nlp.layout
    for phase in layout.phases:
        for columns in phase.columns[phase.grid.nodes, phase.model.algebraic].T:
            values, scale = z[columns], layout.scale[columns[0]]
            reach = max(values.max() - values.min(), abs(values.sum()) / len(values)) * scale
            for period in (turn / scale for turn in FULL_TURNS if reach > turn / 2):
                smooth = np.unwrap(values, period=period)
                # The turn nearest the guess, which is at zero, or else any within the bounds.
                nearest = smooth - period * np.round(smooth.mean() / period)
                for candidate in (nearest, nearest - period, nearest + period):
                    turned = z.copy()
                    turned[columns] = candidate
                    if (nlp.lower <= turned).all() and (turned <= nlp.upper).all():
                        if np.abs(turned - z).max() > period / 2 and _is_as_good(nlp, z, turned):
                            z = turned
                        break
    return z


def _is_as_good(nlp: Transcription, z: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.abs(nlp.rows(other) - nlp.rows(z)).max() <= UNCHANGED)
