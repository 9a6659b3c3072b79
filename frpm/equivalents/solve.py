"""Choose the independent variable of a solve; `revision.py` then chooses the rest of its form.

the user names a state             along that state; if it nearly stops, along time from there
an angle turns ten times or more   along it, and if that fails, along time
an angle turns three times         along time, until a run fails; then along the angle
otherwise, or on a given mesh      along time

A model with given times is solved as it is written: an equivalent would move them within a phase.
A fit starts from `relaxed_fit`, unless it starts from a solution.
"""

from contextlib import suppress
from functools import partial
from typing import Any

from frpm.collocation.relaxed_fit import relaxed_fit
from frpm.equivalents.independent import AlongAState, nearly_stops
from frpm.equivalents.monotone import winding_state
from frpm.equivalents.results import revised
from frpm.equivalents.revision import SolveModel, solved_smoothly
from frpm.errors import ProblemError
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.scaling.rules import choose_scaling
from frpm.scaling.scales import Scaling
from frpm.solution.assessment import Finding
from frpm.solution.data import SolutionData
from frpm.solution.grid import Mesh
from frpm.solution.ranking import is_better_solution
from frpm.solution.trajectory import Trajectory
from frpm.strategy.budget import Budget
from frpm.strategy.guesses import as_guess
from frpm.strategy.options import Options
from frpm.strategy.pipeline import Review
from frpm.strategy.trial import Attempt

MANY_TURNS = 10.0  # with so many, a mesh in time is not worth a first run
MANY_REVOLUTIONS = "The trajectory makes {:.0f} revolutions: try independent={!r}."


class _FailedInTime(Exception):
    """Ends a solve along time, for one along an angle."""


def solved(
    model: Model,
    scaling: Scaling,
    start: Guess | Trajectory,
    mesh: Mesh | None,
    solve: SolveModel,
    options: Options,
    budget: Budget,
) -> SolutionData:
    """The optimum of the user's model. `solve` runs the pipeline on it, or on an equivalent."""
    if model.has_given_times:
        if options.given.get("independent") not in (None, "t"):
            raise ProblemError("with measurements or point constraints, independent= must be 't'")
        if not (model.has_measurements and isinstance(start, Guess)):
            return solve(model, scaling, start, mesh, None, None)
        nearer = relaxed_fit(model, scaling, start, options.given.get("max_iterations"))
        return solve(model, choose_scaling(model, nearer), nearer, mesh, None, start)
    smoothly = partial(solved_smoothly, mesh=mesh, options=options, budget=budget)
    impatiently = partial(_until_a_run_fails, solve)

    def along(name: str) -> SolutionData:
        other = AlongAState(model, name, start)
        with budget.paused():
            other.model.compile()
        own = choose_scaling(other.model, other.start if isinstance(other.start, Guess) else None)
        with budget.noting(f"along {name}"):
            return other.restored(smoothly(other.model, own, other.start, solve=solve), scaling)

    if (given := options.given.get("independent")) not in (None, "t"):
        found = along(str(given))
        if found.converged and nearly_stops(model, found.trajectory, str(given)):
            with (
                suppress(_FailedInTime),
                budget.noting("along time, where the state may turn back"),
            ):
                free = smoothly(model, scaling, found.trajectory, solve=impatiently)
                if free.verified and is_better_solution(free, found):
                    return free
        return found
    in_time = partial(smoothly, model, scaling, start)
    winding = None if given else winding_state(model, as_guess(model.numeric, start))
    if winding is None or options.method != "collocation":
        return in_time(solve=solve)
    name, turns = winding
    if mesh is not None or not options.coarse_first:
        found, advice = in_time(solve=solve), MANY_REVOLUTIONS.format(turns, name)
        return found if found.verified else revised(found, [Finding("advice", advice, name)])
    if turns < MANY_TURNS:
        with suppress(_FailedInTime):
            found = in_time(solve=impatiently)
            if found.verified or budget.interrupted:
                return found
    found = along(name)
    return found if found.converged or budget.interrupted else in_time(solve=solve)


def _until_a_run_fails(
    solve: SolveModel,
    model: Model,
    scaling: Scaling,
    start: Guess | Trajectory,
    mesh: Mesh | None,
    review: Review | None,
    guess: Guess | None,
) -> SolutionData:
    def impatient(attempt: Attempt[Any, Any], is_last: bool) -> None:
        if review:
            review(attempt, is_last)
        if not (attempt.converged or is_last):
            raise _FailedInTime

    return solve(model, scaling, start, mesh, impatient, guess)
