"""`frpm.solve`."""

import inspect
from collections.abc import Callable, Iterable, Mapping

from frpm.api.inputs import GuessInput
from frpm.api.prepared import PreparedProblem
from frpm.api.solution import Solution
from frpm.errors import ProblemError, unknown_name, warn_of_doubt
from frpm.model.parameters import ParameterValues
from frpm.model.problem import Problem
from frpm.strategy.options import ByPhase, Fractions, Nodes, Progress, SolveOptions, read_options


def solve(
    problem: Problem,
    *,
    method: str | None = None,
    nodes: ByPhase[Nodes] | None = None,
    segments: ByPhase[Fractions] | None = None,
    accuracy: float | None = None,
    deriv: str = "dual",
    solver: str = "auto",
    guess: GuessInput = None,
    parameters: ParameterValues | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Progress], object] | None = None,
    points: str | None = None,
    coarse_first: bool = True,
    independent: str | None = None,
    solver_options: Mapping[str, str | float] | None = None,
    interpolation: ByPhase[str] | None = None,
    knots: ByPhase[Fractions] | None = None,
    limit_points: ByPhase[Fractions] | None = None,
    integrator: str | None = None,
    integration_tol: float | None = None,
    steps: int | None = None,
    max_steps: int | None = None,
) -> Solution:
    """Solve an optimal control problem by Radau collocation, or by direct shooting.

    It finds the controls, free times and free parameters that minimize the problem's costs, subject
    to its dynamics, bounds and constraints. With no options it uses collocation, and refines the
    mesh until the relative error is under 1e-6. For a loop of nearby solves, see `frpm.prepare`.

    Args:
        problem: The optimal control problem.
        method: "collocation" or "shooting". By default, the problem's own.
        nodes: Collocation only. Fixes the mesh by the nodes in each segment: a number, a list by
            segment, or a dict of those by phase. With `accuracy`, refinement starts from it.
        segments: The number of equal segments, or their breaks as fractions of the phase, or a dict
            of those by phase. In shooting, this makes it multiple shooting.
        accuracy: The relative error to which the mesh, or the knots, are refined (1e-6).
        deriv: How to differentiate: "dual" (exact), "complex", or the differences "cd3" (or "fd"),
            "cd5", "cd7", "forward" and "backward".
        solver: "native", "ipopt", "slsqp", or "auto": native, and IPOPT if that fails.
        guess: In place of the declared guess: an earlier solution on any mesh, a correction, a dict
            by name, or the path of a saved result, a CSV file or a workbook.
        parameters: New values for constants. A value for a free parameter pins it.
        tol: The solver's tolerance on the scaled optimality conditions (1e-8).
        max_iterations: A limit on the iterations, over all meshes.
        time_limit: A limit in seconds, over all meshes.
        callback: Called with a `Progress` at each iterate. It returns True to stop the solve.
        points: Collocation only. "flipped" (the default) or "standard" Radau points.
        coarse_first: Collocation only. Whether a fixed mesh is reached by way of coarser ones,
            and a start that fails is retried, on other meshes or with IPOPT.
        independent: Collocation only. A state that only rises or only falls, such as the true
            longitude, along which the mesh is laid in place of time. The model and the results
            stay in time. By default an angle that makes many turns is taken where it is needed,
            unless a mesh is given; "t" keeps the time.
        solver_options: Options by name, passed on to IPOPT or SLSQP.
        interpolation: Shooting only. The controls' splines: "constant", "linear", "quadratic" or
            "cubic" (the default), or a dict of those by phase.
        knots: Shooting only. Fixes the splines' knots: a count of even ones, fractions of the
            phase, or a dict of those by phase.
        limit_points: Shooting only. Where path constraints and bounds are imposed: a count,
            or fractions, as for `knots`.
        integrator: Shooting only. "dop853" (the default), "dopri5" or "rk4".
        integration_tol: The tolerance of "dop853" and "dopri5" (1e-11).
        steps: The number of steps of "rk4" in each phase.
        max_steps: A limit on the steps of "dop853" and "dopri5" in each phase.

    Returns:
        A `Solution`, with arrays in the user's units and time first. If the solve did not converge,
        or the solution is not verified, it is returned with a `SolveWarning`.

    Raises:
        ProblemError: The problem or an option is faulty.

    Example:
        Move a mass by 1 in a time of 1, from rest to rest, with the least effort.

        >>> import frpm
        >>> problem = frpm.Problem(
        ...     states={"x": frpm.State(initial=0, final=1), "v": frpm.State(initial=0, final=0)},
        ...     controls={"a": frpm.Control()},
        ...     dynamics=lambda t, x, u, p: {"x": x.v, "v": u.a},
        ...     running_cost=lambda t, x, u, p: u.a**2,
        ...     final_time=1,
        ... )
        >>> solution = frpm.solve(problem)
        >>> solution.verified, round(solution.objective, 6)
        (True, 12.0)
    """
    given = SolveOptions(
        method=method, nodes=nodes, segments=segments, accuracy=accuracy, deriv=deriv,
        solver=solver, tol=tol, max_iterations=max_iterations, time_limit=time_limit,
        callback=callback, points=points, coarse_first=coarse_first, solver_options=solver_options,
        interpolation=interpolation, knots=knots, limit_points=limit_points, integrator=integrator,
        integration_tol=integration_tol, steps=steps, max_steps=max_steps, independent=independent,
    )  # fmt: skip
    found = PreparedProblem(problem, read_options(problem, given), parameters, guess).solve()
    if found.record.assessment.needs_warning:
        warn_of_doubt(found.message)
    return Solution.of(found)


def check_option_names(call: str, own: Iterable[str], options: Iterable[str]) -> None:
    """For a call that passes `options` on to `solve`. `own` are its other keywords."""
    known = list(inspect.signature(solve).parameters)[1:]
    for name in options:
        if name not in known:
            raise ProblemError(f"{call}: {unknown_name(name, 'option', [*own, *known])}")
