"""Give a phase that has shrunk to nothing a second chance, before the mesh is refined.

From a crude guess a short phase, such as an insertion burn, is easily squeezed out while the solver
looks for a feasible trajectory. The rest then adapts to its absence, and the result is a poor local
optimum. So such a phase is given back a part of its guessed duration for one run, and is then free
again. The better of the two solutions goes on.
"""

from dataclasses import replace

import numpy as np

from frpm.collocation.run import MAX_COLD_ITERATIONS, ROUGH_TOL, CollocationAttempt, run, warm_trial
from frpm.model.guesses import Guess
from frpm.strategy.budget import Budget
from frpm.strategy.optimality import is_better

VANISHED = 1e-2  # of its guessed duration, in a solution that may be only a rough one
KEPT = 0.5  # of its guessed duration: the least that a revived phase lasts, for one run
BARRIER = 1e-3  # of both runs, in which the other phases have far to move
KEEPING = "with a vanished phase kept"
REVIVED = "with a phase that had vanished given its time back"


def with_vanished_phases_revived(first: CollocationAttempt, budget: Budget) -> CollocationAttempt:
    """`first` is the attempt on the first mesh. This is tried once, in a solve from a guess."""
    trial, timeline = first.trial, first.trial.model.timeline
    may_retry = (
        isinstance(trial.guess, Guess) and trial.options.coarse_first and trial.is_interior_point
    )
    is_new = (
        all(step.note != KEEPING for step in budget.history)
        and REVIVED not in budget.retries.values()
    )
    if not (first.converged and len(trial.mesh) > 1 and may_retry and is_new):
        return first
    guessed = np.array([np.diff(timeline.span(k))[0] for k in range(len(trial.mesh))])
    found = np.array([arc.duration for arc in first.trajectory.phases])
    vanished = np.flatnonzero(np.abs(found) < VANISHED * np.abs(guessed)).tolist()
    least = tuple((k, KEPT * float(guessed[k])) for k in vanished)
    if not least:
        return first
    first_run, warm = len(budget.history), warm_trial(trial, first, trial.mesh, ROUGH_TOL, BARRIER)
    held = run(
        replace(warm, least_durations=least, max_iterations=MAX_COLD_ITERATIONS, note=KEEPING),
        budget,
    )
    if not held.converged or budget.interrupted:
        return first
    freed = run(warm_trial(trial, held, trial.mesh, trial.rough_tol), budget)
    if not is_better(freed, first):
        return first
    budget.mark_as_retry(first_run, REVIVED)
    return freed
