"""Mesh sequencing: reach a mesh that the user fixed by way of coarser ones.

Most iterations are spent far from the optimum, where a coarse mesh serves as well and costs far
less. Each finer mesh is then warm-started, and needs only a few.
"""

import math

from frpm.collocation.run import (
    ROUGH_TOL,
    CollocationAttempt,
    SolveTrial,
    moved_to,
    run,
    warm_trial,
)
from frpm.model.guesses import Guess
from frpm.solution.accuracy import is_fit_to_build_on
from frpm.solution.grid import Grid, Mesh, node_count
from frpm.solution.radau import uniform_grid
from frpm.strategy.budget import Budget
from frpm.strategy.rescaling import rescaled
from frpm.strategy.settling import settled

FIRST_DEGREE = 4  # of the first mesh, which must be cheap and yet follow a smooth trajectory
FIRST_SEGMENTS = 6  # in each phase of it
MIN_SEGMENTS = 3  # in a phase, where many phases share the segments that two would have
WORTHWHILE = 1.5  # a coarser mesh pays if the one after it has this many times its nodes
LONG_SEGMENT = 120  # nodes: from here on a dense block is so costly that a lower degree pays
DEGREE_RATIO = 2.5  # between such a segment and the step before it
SEGMENT_RATIO = 8  # between the counts of segments in two steps


def mesh_sequence(target: Mesh) -> list[Mesh]:
    """The meshes to solve on, from the coarsest to `target`."""
    segments = max(math.ceil(2 * FIRST_SEGMENTS / max(len(target), 2)), MIN_SEGMENTS)
    coarsest, meshes = uniform_grid(FIRST_DEGREE, segments, target[0].flipped), [target]
    while True:
        coarser = tuple(_coarser(grid, coarsest) for grid in meshes[0])
        if node_count(meshes[0]) < WORTHWHILE * node_count(coarser):
            return meshes
        meshes.insert(0, coarser)


def _coarser(grid: Grid, coarsest: Grid) -> Grid:
    """The step before this grid, on the way from the coarsest."""
    degree, count = int(grid.degrees.max()), len(grid.degrees)
    if degree >= LONG_SEGMENT:
        return uniform_grid(round(degree / DEGREE_RATIO), count, grid.flipped)
    if grid.node_count >= 2 * SEGMENT_RATIO * coarsest.node_count and count >= SEGMENT_RATIO:
        return uniform_grid(degree, math.ceil(count / SEGMENT_RATIO), grid.flipped)
    return coarsest if grid.node_count > coarsest.node_count else grid


def reach_mesh(
    target: Mesh, attempt: CollocationAttempt, solve: SolveTrial, budget: Budget
) -> CollocationAttempt:
    """From the first attempt to one on `target`, even if the solve fails on the way."""
    if isinstance(attempt.trial.guess, Guess) and attempt.trial.options.coarse_first:
        attempt = _through(mesh_sequence(target), attempt, solve, budget)
    if attempt.trial.mesh is target:
        return attempt
    return moved_to(attempt.trial.next(mesh=target, solver=attempt.trial.solver), attempt)


def _through(
    meshes: list[Mesh], attempt: CollocationAttempt, solve: SolveTrial, budget: Budget
) -> CollocationAttempt:
    """Solve on each mesh after the first. A recovery may have left even that one for another."""
    target = meshes[-1]
    for mesh in meshes[1:] or meshes:
        if budget.interrupted or attempt.trial.mesh is target:
            break
        coarse, tol = attempt, 0.0 if mesh is target else ROUGH_TOL
        if coarse.converged and is_fit_to_build_on(coarse.errors):
            attempt = solve(warm_trial(rescaled(coarse.trial, coarse), coarse, mesh, tol))
            continue
        # A wrong solution would lead a finer mesh astray, so it is only a last resort.
        note = (
            f"from the guess: the coarse mesh {'was not trusted' if coarse.converged else 'failed'}"
        )
        cold = coarse.trial.next(mesh=mesh, start=coarse.trial.guess, rough_tol=tol, note=note)
        attempt = settled(run(cold, budget), run, budget, leads_on=True)
        if coarse.converged and not attempt.converged and not budget.interrupted:
            attempt = solve(warm_trial(coarse.trial, coarse, mesh, tol))
        if attempt.status == coarse.status in ("infeasible", "unbounded"):
            return coarse  # a finer mesh would only say so more slowly
    return attempt
