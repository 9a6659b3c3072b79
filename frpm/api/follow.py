"""`frpm.follow`: continuation of a boundary value problem's solutions in one constant."""

import math
from collections.abc import Callable

from numpy.typing import ArrayLike

from frpm.api.correct import build_solver, check_boundary_problem
from frpm.api.family import Family
from frpm.api.inputs import GuessInput, opened_guess
from frpm.api.solution import Correction
from frpm.arguments import check_function, mapping, whole_number
from frpm.correction.bvp import with_free_parameters
from frpm.correction.continuation import ContinuationOptions, follow_family
from frpm.correction.result import CorrectionData
from frpm.errors import ProblemError, unknown_name, warn_of_doubt
from frpm.model.declarations import Free
from frpm.model.limits import read_numbers
from frpm.model.parameters import ParameterValues
from frpm.model.problem import Problem
from frpm.solvers.threads import single_threaded_blas
from frpm.strategy.options import Fractions


def follow(
    problem: Problem,
    parameter: str,
    *,
    until: float | None = None,
    step: float | None = None,
    max_step: float | None = None,
    max_steps: int = 100,
    arclength: bool = True,
    method: str | None = None,
    guess: GuessInput | ArrayLike = None,
    parameters: ParameterValues | None = None,
    segments: Fractions | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    callback: Callable[[Correction], object] | None = None,
) -> Family:
    """Follow the solutions of a boundary value problem as one of its constants changes.

    This is pseudo-arclength continuation. Each step predicts along the family's tangent and
    curvature, and corrects on the hyperplane normal to the tangent.

    Args:
        problem: A boundary value problem, as `frpm.correct` takes it.
        parameter: The name of the constant to vary. It must be a single number.
        until: The value at which to stop. Without it, `max_steps` steps are taken.
        step: The constant's first change. Its sign sets the direction, which is by default toward
            `until`, or else upward.
        max_step: The most by which the constant may change in a step.
        max_steps: The limit on the number of steps.
        arclength: Pseudo-arclength steps pass folds. If False, each step fixes the constant, and
            the family ends at a fold.
        method: The corrector; see `frpm.find_root`. The default is "newton".
        guess: The guess of the first member, in any form that `frpm.correct` takes.
        parameters: New values for constants. One for `parameter` is where the family starts.
        segments: For multiple shooting: a number of equal segments, or their breaks as fractions.
        tol: The limit on the norm of the conditions, each divided by its scale (1e-10).
        max_iterations: The limit for the first member (50). A later step that needs more than 8
            is shortened.
        callback: Called with each member, a `Correction`. It returns True to stop.

    Returns:
        A `Family`. One that ends short of what was asked is not `complete`, and says why.

    Example:
        The speed at which a ball must be thrown up to land after 3 seconds, as gravity grows:

        >>> import frpm
        >>> throw = frpm.Problem(
        ...     states={"h": frpm.State(initial=0, final=0), "v": frpm.State(guess=1)},
        ...     parameters={"g": 1.6},
        ...     final_time=3,
        ...     dynamics=lambda t, x, u, p: {"h": x.v, "v": -p.g},
        ... )
        >>> family = frpm.follow(throw, "g", until=9.8)
        >>> family.complete, family.unknowns[[0, -1], 0].round(6).tolist()
        (True, [2.4, 14.7])
    """
    check_boundary_problem(problem)
    values = mapping(parameters, "parameters")
    if not isinstance(parameter, str) or parameter not in problem.parameters:
        raise ProblemError(unknown_name(parameter, "parameter", problem.parameters))
    options = _read_options(until, step, max_step, max_steps, arclength)
    if callback is not None:
        check_function(callback, "callback")
    varied = with_free_parameters(problem, [parameter], values)
    declared = varied.parameters[parameter]
    if isinstance(declared, Free) and declared.size is not None:
        raise ProblemError(f"parameter {parameter!r} is a vector; a family needs a single number")
    opened = opened_guess(guess, problem, values)
    others = {name: value for name, value in values.items() if name != parameter}
    solver = build_solver(varied, opened, others, segments, varied=parameter)
    settings = solver.settings("newton" if method is None else method, tol, max_iterations, True)

    members: list[Correction] = []

    def take_member(member: CorrectionData) -> bool:
        members.append(Correction.of(member))
        return callback is not None and bool(callback(members[-1]))

    with single_threaded_blas():
        outcome = follow_family(solver, opened, settings, options, take_member)
    if outcome.needs_warning:
        warn_of_doubt(outcome.message)
    return Family(parameter, members, outcome.folds, outcome.complete, outcome.message)


def _read_options(
    until: float | None, step: float | None, max_step: float | None, max_steps: int, arclength: bool
) -> ContinuationOptions:
    def number(given: float | None, name: str) -> float | None:
        return None if given is None else float(read_numbers(given, 1, name)[0])

    until, step = number(until, "until"), number(step, "step")
    max_step = number(max_step, "max_step")
    if step == 0:
        raise ProblemError("step is 0; it must not be zero, for its sign sets the direction")
    if max_step is not None and max_step <= 0:
        raise ProblemError(f"max_step is {max_step:g}; it must be positive")
    max_steps = whole_number(max_steps, "max_steps", 1)
    return ContinuationOptions(until, step, max_step or math.inf, max_steps, arclength)
