"""Solve and refine, until the error between the nodes is under the accuracy."""

import numpy as np

from frpm.collocation.accuracy import shortfall
from frpm.collocation.damping import chattering
from frpm.collocation.meshes import MOST_BLOCK_ENTRIES, Mesh, block_entries, node_count
from frpm.collocation.refinement import Refiner
from frpm.driver.first_solution import ROUGH_TOL, WARM_BARRIER, first_solution
from frpm.driver.options import FINEST_TOL
from frpm.driver.runner import Attempt, Finish, Runner
from frpm.driver.sequencing import continued
from frpm.model.guesses import Guess
from frpm.results.trajectory import Trajectory
from frpm.solvers.nlp import SolverError

MOST_ROUNDS = 30
MOST_NODES = 20_000
SMALL_OBJECTIVE, SMALL = 0.1, 1e-2
# An error this large leaves the solver a long way to go on the next mesh.
FAR_OFF, FAR_BARRIER = 2e-2, 1e-4
# Chatter that moves the objective this much is cured before the mesh is judged by it.
MISLEADING = 1e-3


def solve_adaptively(
    runner: Runner, mesh: Mesh, start: Guess | Trajectory, accuracy: float, finish: Finish
) -> tuple[Attempt, str]:
    """The last solution, and why refinement ended short of the accuracy, if it did."""
    if isinstance(start, Trajectory):
        attempt = continued(runner, mesh, start, barrier=None)
    else:
        attempt = first_solution(runner, start, mesh, ROUGH_TOL)
    attempt, refiner = finish(attempt), Refiner(runner.model, accuracy)
    last_exact = None  # the last that was solved to the full tolerance
    while attempt.converged:
        last_exact = attempt if attempt.tol <= runner.tol else last_exact
        rescaled = runner.rescale(attempt)
        trajectory, errors = attempt.trajectory, attempt.errors
        if not runner.options.tol_is_given and refiner.rounds == 0:
            # `tol` is relative to the objective's scale, and the accuracy to its value.
            share = errors.objective_size / runner.scaling.objective
            runner.tol = max(
                runner.options.tol * (SMALL if share < SMALL_OBJECTIVE else 1), FINEST_TOL
            )
        mesh, barrier, reason = attempt.nlp.mesh, WARM_BARRIER, ""
        if shortfall(mesh, errors, accuracy) <= 1:
            if attempt.tol <= runner.tol and not rescaled:
                break
            barrier = WARM_BARRIER if rescaled else attempt.result.multipliers.barrier
        elif refiner.rounds >= MOST_ROUNDS:
            reason = f"{MOST_ROUNDS} meshes were tried"
        elif _damp_chatter(runner, attempt) and errors.objective > MISLEADING:
            barrier = FAR_BARRIER
        else:
            mesh = refiner.refine(runner.scaling, trajectory, errors)
            barrier = FAR_BARRIER if errors.motion > FAR_OFF else WARM_BARRIER
            reason = _too_large(runner, mesh) or _unchanged(mesh, attempt.nlp.mesh)
        if not reason:
            try:
                tol = ROUGH_TOL if errors.motion > FAR_OFF else 0.0
                finer = finish(continued(runner, mesh, trajectory, tol, barrier))
            except SolverError as error:  # the mesh has outgrown the solver
                reason = str(error)
            else:
                verdict = finer.result.status
                if finer.converged or runner.interrupted or verdict in ("infeasible", "unbounded"):
                    attempt = finer
                    continue
                reason = (
                    f"the solver did not converge on the next mesh, of {node_count(mesh)} nodes"
                )
        if attempt.tol > runner.tol:
            attempt = finish(continued(runner, attempt.nlp.mesh, trajectory))
            if not attempt.converged and not runner.interrupted:
                attempt = last_exact or attempt
        return attempt, reason
    return attempt, ""


def _damp_chatter(runner: Runner, attempt: Attempt) -> bool:
    """True if a control that was not yet damped chatters."""
    before = runner.damped
    runner.damped |= chattering(runner.model, runner.scaling, attempt.trajectory, rates=True)
    return runner.damped != before


def _too_large(runner: Runner, mesh: Mesh) -> str:
    phases = runner.model.outline.phases
    entries = sum(block_entries(phase, grid.degrees) for phase, grid in zip(phases, mesh))
    if node_count(mesh) > MOST_NODES or entries > MOST_BLOCK_ENTRIES:
        return f"the next mesh, of {node_count(mesh)} nodes, would be too large"
    return ""


def _unchanged(mesh: Mesh, before: Mesh) -> str:
    same = all(np.array_equal(new.fractions, old.fractions) for new, old in zip(mesh, before))
    return "its segments cannot be made shorter" if same else ""
