"""Shooting as collocation's last resort, if that has found no trajectory that holds between nodes.

Every iterate of shooting obeys the dynamics, so it gets past a stiff corner or a bound on a state
that no coarse mesh can follow. A few knots are enough, since collocation goes on from there.
"""

from dataclasses import replace

from frpm.collocation.first_mesh import sized_mesh
from frpm.collocation.run import (
    ROUGH_TOL,
    CollocationAttempt,
    CollocationTrial,
    SolveTrial,
    with_iteration_limit,
)
from frpm.collocation.timed_breaks import with_timed_breaks
from frpm.errors import ProblemError
from frpm.shooting.method import Shooting
from frpm.shooting.options import read_shooting_options
from frpm.solvers.nlp import SolverError
from frpm.strategy.budget import Budget
from frpm.strategy.guesses import with_its_resolution
from frpm.strategy.rescaling import MISSED, rescaled_for

KNOTS = 9  # of linear controls, in each phase
INTEGRATION_TOL = 1e-8
MAX_STEPS = 2000  # in each phase; a propagation that needs more is too stiff to be quick
BARRIER = 1e-4  # of collocation's run from there, which starts feasible and should stay so


def by_way_of_shooting(
    solve: SolveTrial, first: CollocationTrial, failed: CollocationAttempt, budget: Budget
) -> CollocationAttempt:
    """A reformulation: collocation from a rough solution by shooting, or else `failed`."""
    model = first.model
    options = replace(first.options, method="shooting", tol=ROUGH_TOL)
    own = read_shooting_options(
        model.numeric,
        {
            "interpolation": "linear",
            "knots": KNOTS,
            "integration_tol": INTEGRATION_TOL,
            "max_steps": MAX_STEPS,
        },
    )
    shooting = Shooting(options, {}, own, model)
    try:
        trial = shooting.first_trial(first.scaling, first.guess, budget)
        shot = shooting.run(replace(trial, recovery="by way of shooting"), budget)
    except (ProblemError, SolverError):  # it is too large for a dense method
        return failed
    if budget.interrupted or shot.solved.start_fault or not shot.solved.violation < MISSED:
        return failed
    guess = with_its_resolution(model.numeric, shot.trajectory)
    mesh = sized_mesh(model, guess, first.mesh[0].flipped)
    start = rescaled_for(first, shot.trajectory).next(
        guess=shot.trajectory,
        start=guess,
        mesh=with_timed_breaks(model, mesh),
        barrier=BARRIER,
        rough_tol=ROUGH_TOL,
    )
    found = solve(with_iteration_limit(start))
    is_better = not failed.has_solution or found.errors.largest < failed.errors.largest
    return found if found.has_solution and is_better else failed
