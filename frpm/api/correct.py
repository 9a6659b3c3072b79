"""`frpm.correct`: a problem with no controls and no cost, solved by shooting."""

import time
from collections.abc import Mapping

from numpy.typing import ArrayLike

from frpm.api.inputs import GuessInput, build_model, opened_guess
from frpm.api.solution import Correction
from frpm.arguments import mapping
from frpm.correction.bvp_solver import BVPSolver
from frpm.correction.surrogate import Box
from frpm.errors import ProblemError, warn_of_doubt
from frpm.model.declarations import PointConstraint
from frpm.model.numeric_problem import numeric_problem
from frpm.model.parameters import ParameterValues
from frpm.model.problem import Problem, check_problem, phases_of
from frpm.solvers.threads import single_threaded_blas
from frpm.strategy.options import Fractions


def correct(
    problem: Problem,
    *,
    method: str | None = None,
    guess: GuessInput | ArrayLike = None,
    parameters: ParameterValues | None = None,
    segments: Fractions | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    safeguards: bool = True,
    box: Box | None = None,
) -> Correction:
    """Solve a boundary value problem by differential correction.

    The states are propagated with their state transition tensors, which give the correctors of
    `frpm.find_root` their derivatives, as in Sharan, Eapen, Singla and Melton, "A Higher-Order
    Differential Correction Scheme for the Two-Point Boundary Value Problem".

    Args:
        problem: A `Problem` with no controls and no cost, of one phase or several. The unknowns
            are its free initial values, free parameters and free times, in that order. The
            conditions are its final values, and its boundary, link and integral constraints that
            are equalities. With more unknowns than conditions, each step is the least that meets
            them, relative to each unknown's `scale=` or else its size in the guess.
        method: The corrector, such as "newton", "halley" or "fors"; see `frpm.find_root`. The
            default, "auto", takes the highest order that is cheap for so many unknowns.
        guess: A `Correction`, a `Solution`, a file's path, a dict of guesses by name, or a list
            of the unknowns. The default is the problem's own guess.
        parameters: New values for constants. A value for a free parameter pins it.
        segments: For multiple shooting: a number of equal segments in each phase, or their breaks
            as fractions.
        tol: The limit on the norm of the conditions, each divided by its scale (1e-10).
        max_iterations: The limit on the number of steps (50).
        safeguards: Whether each step must lower the residual and keep within the unknowns' bounds.
        box: Two corners for the unknowns, `(lower, upper)`. Derivatives then come from a
            `Surrogate` that starts on this box. For single shooting of one phase, with no more
            unknowns than conditions.

    Returns:
        A `Correction`. If the iteration did not converge, it holds the last iterate and says why.

    Raises:
        ProblemError: The problem or an option is faulty.

    Example:
        The speed at which a ball must be thrown up to land after 3 seconds:

        >>> import frpm
        >>> throw = frpm.Problem(
        ...     states={"h": frpm.State(initial=0, final=0), "v": frpm.State(guess=1)},
        ...     final_time=3,
        ...     dynamics=lambda t, x, u, p: {"h": x.v, "v": -9.8},
        ... )
        >>> round(frpm.correct(throw).initial_state["v"], 6)
        14.7
    """
    check_boundary_problem(problem)
    values = mapping(parameters, "parameters")
    opened = opened_guess(guess, problem, values)
    solver = build_solver(problem, opened, values, segments)
    if box is not None and method in (None, "auto"):
        method = "fors"  # a surrogate has every order, even of a model that cannot be traced
    settings = solver.settings(method, tol, max_iterations, safeguards)
    with single_threaded_blas():
        correction = Correction.of(solver.solve(opened, settings, box))
    if correction.converged and correction.assessment.needs_warning:
        warn_of_doubt(correction.message)
    return correction


def check_boundary_problem(problem: Problem) -> None:
    """Refuse a problem with controls, a cost or given times."""
    check_problem(problem)
    phases = phases_of(problem).values()
    has_controls = any(phase.controls for phase in phases)
    parts = problem, *phases
    if has_controls or any(part.running_cost or part.terminal_cost for part in parts):
        raise ProblemError(
            f"this problem has {'controls' if has_controls else 'a cost'}, and a boundary value "
            "problem has none. Solve it, and then polish the solution"
        )
    for part in parts:
        points = [n for n, c in part.constraints.items() if isinstance(c, PointConstraint)]
        if given := [*part.measurements, *points]:
            raise ProblemError(
                f"{given[0]!r} has given times, and a correction takes conditions only at the ends "
                "of phases. Use frpm.solve"
            )


def build_solver(
    problem: Problem,
    guess: object = None,
    parameters: ParameterValues | None = None,
    segments: Fractions | None = None,
    varied: str = "",
) -> BVPSolver:
    """Trace the problem, with a warning of what cannot be traced, and set it up for shooting."""
    started = time.perf_counter()
    numeric = numeric_problem(problem, parameters, guess if isinstance(guess, Mapping) else {})
    return BVPSolver(build_model(numeric, "dual", numeric.guess), segments, varied, started)
