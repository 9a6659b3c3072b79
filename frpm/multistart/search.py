"""`frpm.search`: check its arguments, keep the workers busy, and collect the optima."""

import os
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any, Unpack, cast

from frpm.api.inputs import GuessOptions, opened_guess
from frpm.api.solution import Solution
from frpm.api.solve import check_option_names
from frpm.arguments import whole_number
from frpm.errors import ProblemError, warn_of_doubt
from frpm.model.parameters import ParameterValues
from frpm.model.problem import Problem, check_problem
from frpm.model.units import counted, with_unit
from frpm.multistart.optima import distinct, is_same_optimum, rank, without_flat_repeats
from frpm.multistart.worker import Outcome, SearchJob, Start
from frpm.scaling.scales import Scaling
from frpm.solution.assessment import Finding
from frpm.solution.data import SolutionData
from frpm.solution.ranking import is_better_solution
from frpm.strategy.options import SolveOptions
from frpm.workers import check_workers, open_pool
from frpm.workers.pool import Pool, WorkerFault, WorkerLost

MAX_STARTS = 10_000
SHARE_AROUND_THE_BEST = 1 / 3  # of the starts: these last ones vary the best solution so far
MIN_REFINED = 4  # the most optima that are refined is half of the starts, but at least this
SECONDS_TO_WAIT_FOR_A_REPLY = 0.1

SearchProgress = Callable[[str, int, int], None]  # what is being done, its count so far, its total


class SearchOptions(GuessOptions, total=False):
    parameters: ParameterValues | None


def search(
    problem: Problem,
    *,
    starts: int = 16,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Unpack[SearchOptions],
) -> list[Solution]:
    """Solve a problem from many guesses, and return the local optima that they lead to.

    The first start is the guess that `solve` would take. The others vary its durations, its free
    parameters, the levels and signs of its controls, and the path and revolutions of its states;
    the last third vary the best solution so far. They are screened on coarse meshes, and the best
    of the distinct ones are refined. No search can prove that its best optimum is the global one.

    Args:
        problem: The optimal control problem.
        starts: The number of guesses, at most 10,000.
        seed: The seed of the varied guesses.
        workers: The number of processes; by default, one for each core. On a cluster, the most
            that are used at once.
        scheduler: The address of a Dask scheduler, whose workers then solve from the starts.
        **options: Those of `solve`, but for `callback`. Limits on time and iterations hold for
            each start.

    Returns:
        The distinct verified optima, the best first. If none is verified, the list holds the best
        attempt alone, and there is a `SolveWarning`.

    Raises:
        ProblemError: The problem or an option is faulty, or the model raises from every start.

    Example:
        Walk past a pond that lies a little to the left. The way round its right is the shorter.

        >>> import frpm
        >>> walk = frpm.Problem(
        ...     states={"r": frpm.State(size=2, initial=[0, 0], final=[10, 0])},
        ...     controls={"v": frpm.Control(size=2)},
        ...     dynamics=lambda t, x, u, p: u.v,
        ...     running_cost=lambda t, x, u, p: u.v @ u.v,
        ...     constraints={"dry": frpm.PathConstraint(
        ...         lambda t, x, u, p: (x.r[0] - 5) ** 2 + (x.r[1] - 1) ** 2, lower=4
        ...     )},
        ...     final_time=10,
        ... )
        >>> optima = frpm.search(walk, starts=8, workers=1)
        >>> [round(float(found.at(5).state["r"][1]), 2) for found in optima]
        [-1.0, 3.0]
    """
    optima = search_with_progress(problem, starts, seed, workers, scheduler, options)
    if not (best := optima[0]).verified:
        opening = f"None of {counted(starts, 'start')} led to a verified solution"
        warn_of_doubt(f"{opening}, and this is the best attempt. {best.message}")
    elif best.record.assessment.needs_warning:
        warn_of_doubt(best.message)
    return optima


def search_with_progress(
    problem: Problem,
    starts: int,
    seed: int,
    workers: int | None,
    scheduler: str | None,
    options: SearchOptions,
    progress: SearchProgress = lambda doing, done, total: None,
) -> list[Solution]:
    """`search`, but it calls `progress`, and does not warn."""
    check_problem(problem)
    starts, seed = whole_number(starts, "starts", 1, MAX_STARTS), whole_number(seed, "seed", 0)
    check_workers(workers, scheduler)
    job = _job_of(problem, options, seed)
    prepared = job.prepared()  # this checks the rest, and compiles for the workers that are forked
    with closing(open_pool(job, starts, workers, scheduler)) as pool:
        outcomes: list[Outcome] = []
        for outcome in _screened(pool, starts):
            outcomes.append(outcome)
            progress("Starts", len(outcomes), starts)
        outcomes.sort(key=lambda outcome: outcome.start)
        most = max(starts // 2, MIN_REFINED)
        promising = _promising(outcomes, prepared.scaling)[:most]
        for count, outcome in enumerate(_performed(pool, promising), 1):
            outcomes.append(outcome)
            progress("Optima refined", count, len(promising))
    outcomes.sort(key=lambda outcome: outcome.start)  # whichever worker was the quicker

    final = [
        SolutionData(s.trajectory, s.derived, s.record, prepared.model, outcome.scaling)
        for outcome in outcomes
        if outcome.is_final and (s := outcome.solution)
    ]
    if not final:
        raise ProblemError(f"no start could be solved. From the first, {outcomes[0].error}")
    final.sort(key=rank)
    optima = distinct((found for found in final if found.verified), prepared.scaling)
    if not (optima := without_flat_repeats(optima)):
        return [Solution.of(final[0])]
    optima[0] = _with_any_rival(optima[0], promising, prepared.scaling)
    return list(map(Solution.of, optima))


def _job_of(problem: Problem, options: SearchOptions, seed: int) -> SearchJob:
    given: dict[str, Any] = dict(options)
    if given.pop("callback", None) is not None:
        raise ProblemError("a callback cannot follow the iterates of a search, which workers solve")
    check_option_names("search", ("starts", "seed", "workers", "scheduler"), given)
    parameters, guess = given.pop("parameters", None), given.pop("guess", None)
    if isinstance(guess, str | os.PathLike):  # a worker may not have the file
        guess = opened_guess(guess, problem, parameters)
    return SearchJob(problem, cast(SolveOptions, given), parameters, guess, seed)


def _screened(pool: Pool, starts: int) -> Iterator[Outcome]:
    """The outcome of each start: of those around the guess, and then around the best of them."""
    exploring, verified = starts - int(SHARE_AROUND_THE_BEST * starts), {}
    for outcome in _performed(pool, map(Start, range(exploring))):
        if outcome.solution and outcome.solution.verified:
            verified[outcome.start] = outcome.solution
        yield outcome
    best = min((verified[start] for start in sorted(verified)), key=rank, default=None)
    yield from _performed(pool, (Start(number, best) for number in range(exploring, starts)))


def _performed(pool: Pool, tasks: Iterable[Start | Outcome]) -> Iterator[Outcome]:
    """The outcome of each task, as it arrives. A crash fails its start alone."""
    waiting, running = deque(tasks), dict[Hashable, int]()
    while waiting or running:
        for worker in pool.idle()[: len(waiting)]:
            pool.send(worker, task := waiting.popleft())
            running[worker] = task.start
        for worker, reply in pool.receive(SECONDS_TO_WAIT_FOR_A_REPLY):
            if isinstance(reply, WorkerFault):
                raise ProblemError(reply.reason)
            start = running.pop(worker)
            if isinstance(reply, WorkerLost):
                reply = [Outcome(start, None, error=f"the worker died: {reply.cause}")]
            yield from reply


def _promising(outcomes: list[Outcome], scaling: Scaling) -> list[Outcome]:
    """The screened optima that no start has verified in full yet, the best first."""
    converged = {o.solution: o for o in outcomes if o.solution and o.solution.converged}
    known = [found for found, o in converged.items() if o.is_final and found.verified]
    screened = sorted((found for found, o in converged.items() if not o.is_final), key=rank)
    return [converged[s] for s in distinct(known + screened, scaling) if not converged[s].is_final]


def _with_any_rival(best: SolutionData, screened: list[Outcome], scaling: Scaling) -> SolutionData:
    """The best optimum, with a remark if a better one held on a coarse mesh and then failed."""
    rival = screened[0].solution if screened else None
    if not rival or not is_better_solution(rival, best) or is_same_optimum(rival, best, scaling):
        return best
    objective = with_unit(rival.objective, rival.record.objective_unit, 6)
    remark = Finding(
        "advice",
        f"Another start reached an objective of {objective} on a coarse mesh, which could not be "
        "verified on a finer one. Higher limits, or a lower accuracy, may show it to be better.",
    )
    assessment = replace(best.record.assessment, findings=(*best.findings, remark))
    record = replace(best.record, assessment=assessment)
    return SolutionData(best.trajectory, best.derived, record, best.model, best.scaling)
