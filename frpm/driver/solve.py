"""`frpm.solve`."""

import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from frpm.collocation.meshes import Mesh, read_mesh
from frpm.collocation.radau import radau_grid
from frpm.collocation.transfer import matching_arcs
from frpm.driver.adaptation import solve_adaptively
from frpm.driver.first_solution import first_mesh
from frpm.driver.options import Progress, read_options
from frpm.driver.outcome import SolveWarning, control_names, solution_of
from frpm.driver.preparation import build_model, read_problem
from frpm.driver.runner import Runner
from frpm.driver.sequencing import solve_on
from frpm.model.errors import ProblemError
from frpm.model.guesses import Guess
from frpm.model.outline import Outline
from frpm.model.problem import Problem
from frpm.results.solution import Solution
from frpm.results.trajectory import Trajectory
from frpm.solvers import load_solver
from frpm.solvers.nlp import SolverError
from frpm.solvers.threads import single_threaded_blas


def solve(
    problem: Problem,
    *,
    nodes: Any = None,
    segments: Any = None,
    accuracy: float | None = None,
    deriv: str = "dual",
    solver: str = "auto",
    guess: Solution | Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
    points: str | None = None,
    coarse_first: bool = True,
    solver_options: Mapping[str, Any] | None = None,
) -> Solution:
    """Solve an optimal control problem by Radau collocation.

    Args:
        nodes: Nodes in each segment: a number, a list by segment, or a dict of those by phase.
            Without it, the mesh is refined until the relative error is under `accuracy` (1e-6).
        segments: The number of equal segments, or their breaks as fractions of the phase.
        deriv: "dual", "complex", "cd3" (or "fd"), "cd5", "cd7", "forward" or "backward".
        solver: "auto", "native", "ipopt" or "slsqp".
        guess: An earlier solution on any mesh, or a dict of guesses by name.
        parameters: New values for constants. A value for a free parameter pins it.
        tol: The solver's tolerance on the scaled optimality conditions (1e-8).
        max_iterations, time_limit: Limits over all meshes; the time is in seconds.
        callback: Called with a `Progress` at each iterate. It returns True to stop the solve.
        points: "flipped" (the default) or "standard" Radau points.
        coarse_first: Whether a fine mesh is reached by way of coarse ones.
        solver_options: Passed on to IPOPT or SLSQP.

    A faulty problem raises `ProblemError`. A solve that does not converge, or whose trajectory
    does not hold between its nodes, returns what it has and gives a `SolveWarning`.
    """
    started = time.perf_counter()
    options = read_options(
        nodes, segments, accuracy=accuracy, deriv=deriv, solver=solver, tol=tol,
        max_iterations=max_iterations, time_limit=time_limit, callback=callback, points=points,
        coarse_first=coarse_first, solver_options=solver_options,
    )  # fmt: skip
    read, start = read_problem(problem, parameters, guess)
    earlier = guess.settings if isinstance(guess, Solution) else {}
    flipped = (options.points or earlier.get("points")) != "standard"
    mesh = None if nodes is None else read_mesh(read, nodes, segments, flipped)
    try:
        if mesh and options.solver == "slsqp":
            _check_slsqp_size(read, mesh)
        model = build_model(read, options.deriv, start)
        compiling = time.perf_counter()
        load_solver("native" if options.solver == "auto" else options.solver)
        model.compile()
        with single_threaded_blas():
            runner = Runner(model, options, started + time.perf_counter() - compiling)
            if isinstance(start, Trajectory):
                runner.rescale_for(start)
            if mesh is not None:
                attempt, shortfall = solve_on(runner, mesh, start), ""
            else:
                assert options.accuracy is not None
                names = control_names(model).items()
                runner.damped = frozenset(k for k, n in names if n in earlier.get("damped", []))
                mesh = _mesh_of(read, start, flipped) or first_mesh(runner, flipped)
                attempt, shortfall = solve_adaptively(runner, mesh, start, options.accuracy)
            solution = solution_of(runner, attempt, shortfall)
    except SolverError as error:
        raise ProblemError(str(error)) from None
    if not solution.verified:
        warnings.warn(solution.message, SolveWarning, stacklevel=2)
    return solution


def _check_slsqp_size(read: Outline, mesh: Mesh) -> None:
    from frpm.solvers.slsqp import check_size

    sizes = (phase.layout.size * grid.node_count for phase, grid in zip(read.phases, mesh))
    check_size(sum(sizes))


def _mesh_of(read: Outline, start: Guess | Trajectory, flipped: bool) -> Mesh | None:
    """Refinement goes on from an earlier solution's mesh."""
    arcs = matching_arcs(read, start) if isinstance(start, Trajectory) and start.barrier else None
    if arcs is None:
        return None
    return tuple(radau_grid(arc.grid.breaks, arc.grid.degrees, flipped) for arc in arcs)
