"""What collocation tries when a run fails, as an expert would. `RECOVERIES` lists it in order.

A cold start has failed from the user's guess, so the guess, the mesh or the barrier is changed. A
warm start has failed from the solution on another mesh, so less of that solution is trusted. A
guess that is another problem's solution counts as both. Far from its new optimum, its fine mesh
only makes each of many steps costly, so it first goes back to a coarse one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from frpm.collocation.assessment import only_feasible
from frpm.collocation.first_mesh import sized_mesh
from frpm.collocation.kink_smoothing import SMOOTHED, WIDTHS, is_near_a_kink
from frpm.collocation.run import (
    MAX_COLD_ITERATIONS,
    ROUGH_TOL,
    CollocationAttempt,
    CollocationSolution,
    CollocationTrial,
    with_iteration_limit,
)
from frpm.collocation.timed_breaks import with_timed_breaks
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.scaling.quadratic_model import TrajectorySamples
from frpm.scaling.rules import choose_scaling, scale_functions
from frpm.scaling.scales import has_automatic_scale
from frpm.solution.accuracy import holds
from frpm.solution.radau import uniform_grid
from frpm.solvers import load_solver
from frpm.solvers.nlp import SolverError
from frpm.strategy.changed_guesses import perturbed, propagated, with_more_time
from frpm.strategy.guesses import as_guess
from frpm.strategy.pipeline import Recovery
from frpm.strategy.trial import Attempt

NUDGE = 1e-3  # of a variable's size: enough to move a solution off a saddle point
OUTGROWN = 10.0  # times its scale: a variable that has moved so far makes the solver creep
RELEASE_BARRIER = 1e-2  # on freeing the times after a cold run, which may then move far
RESTART_BARRIER = 1e-3  # on going on from a solution without its multipliers

ChangeGuess = Callable[[Model, Guess], Guess | None]


def _is_cold(failed: CollocationAttempt) -> bool:
    """A cold recovery changes the mesh, which `coarse_first=False` forbids."""
    trial = failed.trial
    is_first = isinstance(trial.start, Guess) or trial.start is trial.guess
    return is_first and trial.options.coarse_first and trial.is_interior_point


def _is_cold_in_time(failed: CollocationAttempt) -> bool:
    """Along an angle, what a guess lacks is nearly always more turns."""
    return _is_cold(failed) and not failed.trial.model.winds


def _is_warm(failed: CollocationAttempt) -> bool:
    return not isinstance(failed.trial.start, Guess) and failed.trial.is_interior_point


def _may_use_ipopt(failed: CollocationAttempt) -> bool:
    """Only `solver="auto"` may, if IPOPT is installed. Asking loads it, so ask last."""
    if failed.trial.options.solver != "auto":
        return False
    try:
        load_solver("ipopt")
    except SolverError:
        return False
    return True


def _cold_trials(
    failed: CollocationAttempt,
    degree: int,
    segments: int,
    change: ChangeGuess | None = None,
    **settings: float | str,
) -> Iterator[CollocationTrial]:
    """Start again from the user's guess or a changed one, on at least so many segments.

    A starting mesh that the user gave is kept.
    """
    trial, model = failed.trial, failed.trial.model
    guess = as_guess(model.numeric, trial.guess)
    if change:
        with np.errstate(all="ignore"):
            if (changed := change(model, guess)) is None:
                return
        guess, trial = changed, replace(trial, scaling=choose_scaling(model, changed))
    uniform = uniform_grid(degree, segments, trial.mesh[0].flipped)
    sized = sized_mesh(model, guess, uniform.flipped)
    mesh = tuple(grid if len(grid.degrees) > segments else uniform for grid in sized)
    is_users_own = trial.options.accuracy and trial.options.given.get("nodes") is not None
    mesh = trial.mesh if is_users_own else with_timed_breaks(model, mesh)
    most = None if model.winds else MAX_COLD_ITERATIONS
    yield trial.next(mesh=mesh, start=guess, rough_tol=ROUGH_TOL, max_iterations=most, **settings)


def _warm_trials(
    failed: CollocationAttempt, change: ChangeGuess | None = None, **settings: float | str
) -> Iterator[CollocationTrial]:
    """Start again on the same mesh, from the earlier solution's variables alone."""
    trial, model = failed.trial, failed.trial.model
    guess = as_guess(model.numeric, trial.start_in_user_units)
    if changed := change(model, guess) if change else guess:
        yield trial.next(
            start=changed,
            rough_tol=trial.rough_tol,
            barrier=RESTART_BARRIER,
            max_iterations=MAX_COLD_ITERATIONS,
            **settings,
        )


def _on_the_scales_reached(failed: CollocationAttempt) -> Iterator[CollocationTrial]:
    """Start again with each scale raised to how far its variable went, if that is much further."""
    trial, model = failed.trial, failed.trial.model
    reached = [np.nan_to_num(np.ptp(arc.values, axis=0)) for arc in failed.trajectory.phases]
    raised = [
        np.where(has_automatic_scale(model, k) & (found > OUTGROWN * scale), found, scale)
        for k, (found, scale) in enumerate(zip(reached, trial.scaling.variables))
    ]
    if not all(map(np.array_equal, raised, trial.scaling.variables)):
        samples = TrajectorySamples(model, as_guess(model.numeric, failed.trajectory))
        with np.errstate(all="ignore"):
            scaling = scale_functions(samples, replace(trial.scaling, variables=raised))
        scaling = replace(scaling, objective=scaling.objective or trial.scaling.objective)
        yield with_iteration_limit(trial.next(scaling=scaling, rough_tol=trial.rough_tol))


def _smoothed(failed: CollocationAttempt) -> Iterator[CollocationTrial]:
    smoothed = failed.trial.model.with_smoothed_kinks(WIDTHS[0])
    yield replace(failed.trial, model=smoothed, max_iterations=MAX_COLD_ITERATIONS)


def _cold_with_more_time(failed: CollocationAttempt) -> Iterator[CollocationTrial]:
    """Along an angle the steps are small, since each turn too many stays in the optimum."""
    winds = failed.trial.model.winds
    for factor, segments in ((1.2, 6), (1.5, 6), (2.2, 6)) if winds else ((3, 10), (10, 16)):
        longer = partial(with_more_time, factor=factor)
        yield from _cold_trials(failed, 4, segments, longer, release_barrier=RELEASE_BARRIER)


RECOVERIES = (
    Recovery(
        "from a perturbed guess with a small barrier",
        _is_cold_in_time,
        partial(_cold_trials, degree=3, segments=8, change=perturbed, barrier=1e-3),
    ),
    Recovery(
        "from a propagation of the guessed controls",
        _is_cold_in_time,
        partial(_cold_trials, degree=4, segments=6, change=propagated),
    ),
    Recovery("on the scales that it had reached", _is_cold, _on_the_scales_reached),
    Recovery("with more time", _is_cold, _cold_with_more_time),
    Recovery(
        "with IPOPT",
        lambda failed: _is_cold(failed) and _may_use_ipopt(failed),
        partial(_cold_trials, degree=4, segments=10, solver="ipopt"),
    ),
    Recovery(
        SMOOTHED,
        lambda failed: _is_warm(failed) and is_near_a_kink(failed, in_controls=True),
        _smoothed,
    ),
    Recovery(
        "without multipliers", _is_warm, partial(_warm_trials, change=partial(perturbed, by=NUDGE))
    ),
    # A coarse mesh may have reached the target sooner than is possible.
    Recovery(
        "with more time",
        _is_warm,
        partial(
            _warm_trials,
            change=partial(with_more_time, factor=1.2),
            release_barrier=RESTART_BARRIER,
        ),
    ),
    Recovery(
        "with IPOPT",
        lambda failed: _is_warm(failed) and _may_use_ipopt(failed),
        partial(_warm_trials, solver="ipopt"),
    ),
)


def failure_to_report(attempts: Sequence[CollocationAttempt]) -> CollocationAttempt:
    """After a cold start, the run from the user's own guess; else the first that says most.

    Running out of iterations is the failure that explains least. But a trajectory that was feasible
    while its times were held is worth more than any failure.
    """
    first, *retries = attempts
    for freed in retries if first.trial.start is first.trial.guess else ():
        held = freed.trial.start
        if isinstance(held, CollocationSolution) and holds(held.errors):
            return only_feasible(Attempt(freed.trial, held), freed)
    if isinstance(first.trial.start, Guess):
        return first
    return next((a for a in attempts if a.status != "iteration_limit"), attempts[-1])
