"""The last resort for a model with corners, such as `abs` or a linear table: round their slopes.

The values stay exact, so the trajectory is a true one. Only its optimality is approximate.
"""

from collections.abc import Callable

from frpm.driver.first_solution import WARM_BARRIER
from frpm.driver.roughness import JUMPING
from frpm.driver.runner import Attempt, Runner
from frpm.model.guesses import Guess
from frpm.results.trajectory import Trajectory

Solve = Callable[[Guess | Trajectory], tuple[Attempt, str]]

WIDTHS = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6)  # in scales
SETTLED = 1e-6  # on a fixed mesh, the change in the objective that counts as none
MOST_ITERATIONS = 150
NOT_REFINED = "the solver did not converge on the next mesh"


def rounding_if_needed(
    runner: Runner, solve: Solve, start: Guess | Trajectory
) -> tuple[Attempt, str]:
    """`solve` gives its last attempt, and why that falls short of the accuracy, if it does."""
    plain = solve(start)
    if runner.interrupted or not _may_help(runner, *plain):
        return plain
    model, first_step = runner.model, len(runner.history)
    model.round_corners(WIDTHS[0])
    attempt, shortfall = solve(start)
    if attempt.converged:
        attempt, width, change = _sharpened(runner, attempt)
        model.round_corners(width)
        if runner.options.accuracy and width != WIDTHS[0]:
            refined = solve(attempt.trajectory)
            attempt, shortfall = refined if refined[0].converged else (attempt, NOT_REFINED)
        runner.note(first_step, "retried with the corners of the model rounded")
        runner.rounding_error = change
        return attempt, shortfall
    model.round_corners(0.0)
    return plain


def _may_help(runner: Runner, attempt: Attempt, shortfall: str) -> bool:
    stuck = any(step.status in ("stalled", "iteration_limit") for step in runner.history[-4:])
    if not stuck or (attempt.converged and not shortfall) or runner.solver == "slsqp":
        return False
    phases = () if runner.model.untraced else runner.model.phases
    return any(phase.bundle.may_use(phase.results, {*JUMPING, "sqrt"}) for phase in phases)


def _sharpened(runner: Runner, attempt: Attempt) -> tuple[Attempt, float, float]:
    """The sharpest rounding that converges, its width, and the last relative change it made."""
    width, change = WIDTHS[0], WIDTHS[0]
    for narrower in WIDTHS[1:]:
        runner.model.round_corners(narrower)
        sharper = runner.run(
            attempt.nlp.mesh,
            attempt.trajectory,
            barrier=WARM_BARRIER,
            most_iterations=MOST_ITERATIONS,
        )
        if not sharper.converged:
            break
        change = abs(sharper.objective - attempt.objective) / sharper.errors.objective_size
        attempt, width = sharper, narrower
        if change <= (runner.options.accuracy or SETTLED) / 2:
            break
    return attempt, width, change
