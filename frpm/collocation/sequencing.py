"""Mesh sequencing: reach a mesh that the user fixed by way of coarser ones.

Most iterations are spent far from the optimum, where a coarse mesh serves as well and costs far
less. Each finer mesh is then warm-started, and needs only a few.

A mesh that only just follows the optimum also has false ones, which profit from its errors. If the
answer fails the check between the nodes, the mesh is reached again, from a refined one.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from frpm.collocation.adaptation import Adaptation
from frpm.collocation.assessment import cut_short, holds_on_a_fixed_mesh, mesh_missed
from frpm.collocation.first_mesh import FIRST_DEGREE, FIRST_SEGMENTS, first_mesh, sized_mesh
from frpm.collocation.run import (
    ROUGH_TOL,
    CollocationAttempt,
    SolveTrial,
    moved_to,
    run,
    run_from_the_guess,
    warm_trial,
    with_iteration_limit,
)
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.solution.accuracy import is_fit_to_build_on
from frpm.solution.assessment import Finding
from frpm.solution.grid import Grid, Mesh, node_count
from frpm.solution.radau import uniform_grid
from frpm.solution.trajectory import Trajectory
from frpm.strategy.budget import Budget
from frpm.strategy.rescaling import rescaled

MIN_SEGMENTS = 3  # in a phase, where many phases share the segments that two would have
WORTHWHILE = 1.5  # a coarser mesh pays if the one after it has this many times its nodes
COSTLY_DEGREE = 250  # nodes: from here on an iteration is so costly that a lower degree first pays
DEGREE_RATIO = 2.5  # between such a segment and the step before it
SEGMENT_RATIO = 8  # between the counts of segments in two steps
INTERPOLATED = "It is given at the nodes of the mesh that was asked for."
DETOUR_ACCURACY = 2e-3  # a tenth of the error that a fixed mesh may have


def mesh_sequence(model: Model, guess: Guess, target: Mesh) -> list[Mesh]:
    """The meshes to solve on, from the coarsest that follows the guess, to `target`."""
    segments = max(math.ceil(2 * FIRST_SEGMENTS / max(len(target), 2)), MIN_SEGMENTS)
    plain, meshes = uniform_grid(FIRST_DEGREE, segments, target[0].flipped), [target]
    sized = sized_mesh(model, guess, target[0].flipped)
    coarsest = [grid if len(grid.degrees) > FIRST_SEGMENTS else plain for grid in sized]
    while True:
        coarser = tuple(map(_coarser, meshes[0], coarsest))
        if node_count(meshes[0]) < WORTHWHILE * node_count(coarser):
            return meshes
        meshes.insert(0, coarser)


def _coarser(grid: Grid, coarsest: Grid) -> Grid:
    """The step before this grid, on the way from the coarsest."""
    degree, count = int(grid.degrees.max()), len(grid.degrees)
    if degree >= COSTLY_DEGREE and grid.node_count > DEGREE_RATIO * coarsest.node_count:
        return uniform_grid(round(degree / DEGREE_RATIO), count, grid.flipped)
    if grid.node_count >= 2 * SEGMENT_RATIO * coarsest.node_count and count >= SEGMENT_RATIO:
        return uniform_grid(degree, math.ceil(count / SEGMENT_RATIO), grid.flipped)
    return coarsest if grid.node_count > coarsest.node_count else grid


def reach_mesh(
    target: Mesh,
    sequence: Callable[[Model, Guess | Trajectory], list[Mesh]],
    attempt: CollocationAttempt,
    solve: SolveTrial,
    budget: Budget,
) -> CollocationAttempt:
    """From the first attempt to one on `target`. If that mesh fails, a coarser one's solution."""
    trial, coarse = attempt.trial, None
    if trial.mesh is not target and trial.options.coarse_first:
        meshes = sequence(trial.model, trial.guess)
        for mesh in meshes[1:] or meshes:  # a recovery may have left even the first for another
            if budget.interrupted:
                break
            coarse = attempt if attempt.converged else coarse
            finer = _on(mesh, 0.0 if mesh is target else ROUGH_TOL, attempt, solve, budget)
            if finer.status == attempt.status in ("infeasible", "unbounded"):
                break  # a finer mesh would only say so more slowly
            attempt = finer
    if coarse and not attempt.converged:
        if not budget.interrupted:
            return mesh_missed(coarse, attempt)
        attempt = cut_short(coarse, budget, f"in a run on {node_count(attempt.trial.mesh)} nodes")
        attempt = attempt.with_finding(Finding("advice", INTERPOLATED))
    if attempt.trial.mesh is target:
        return attempt
    return moved_to(attempt.trial.next(mesh=target, solver=attempt.trial.solver), attempt)


def _on(
    mesh: Mesh, rough_tol: float, coarse: CollocationAttempt, solve: SolveTrial, budget: Budget
) -> CollocationAttempt:
    """Solve on the next mesh. A wrong solution on the last one is only a last resort."""
    if coarse.converged and is_fit_to_build_on(coarse.errors):
        warm = warm_trial(rescaled(coarse.trial, coarse), coarse, mesh, rough_tol)
        return solve(replace(warm, is_near=True))
    attempt = run_from_the_guess(coarse.trial, coarse, mesh, rough_tol, budget)
    if coarse.converged and not attempt.converged and not budget.interrupted:
        return solve(warm_trial(coarse.trial, coarse, mesh, rough_tol))
    return attempt


def by_way_of_a_refined_mesh(
    attempt: CollocationAttempt, solve: SolveTrial, budget: Budget
) -> CollocationAttempt:
    """The attempt, unless it fails the check and the optimum near a true one does better."""
    trial, options = attempt.trial, attempt.trial.options
    may_retry = isinstance(trial.guess, Guess) and options.coarse_first and trial.is_interior_point
    if attempt.falls_short or not may_retry or holds_on_a_fixed_mesh(attempt):
        return attempt
    first_run = len(budget.history)
    cold = trial.next(
        options=replace(options, accuracy=DETOUR_ACCURACY),
        mesh=first_mesh(trial.model, trial.guess, trial.mesh[0].flipped, {}),
        start=trial.guess,
        final_tol=ROUGH_TOL,
    )
    refined = Adaptation(solve(with_iteration_limit(cold)), solve, lambda a: a, budget).refined()
    if not refined.converged or budget.interrupted:
        return attempt
    found = run(warm_trial(rescaled(trial, refined), refined, trial.mesh), budget)
    if not found.converged or not (
        holds_on_a_fixed_mesh(found) or 2 * found.errors.largest < attempt.errors.largest
    ):
        return attempt
    budget.mark_as_retry(first_run, "by way of a refined mesh")
    return found
