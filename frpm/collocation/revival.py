"""Give a phase that has shrunk to nothing a second chance, before the mesh is refined.

From a crude guess a short phase, such as an insertion burn, is easily squeezed out while the solver
looks for a feasible trajectory. The rest then adapts to its absence, and the result is a poor local
optimum. A rocket that is to end at rest may likewise never leave its pad. So such a phase is given
back a part of its guessed duration for one run, and is then free again. The better of the two
solutions goes on.
"""

from dataclasses import replace

import numpy as np

from frpm.collocation.run import (
    MAX_COLD_ITERATIONS,
    ROUGH_TOL,
    CollocationAttempt,
    SolveTrial,
    run,
    warm_trial,
)
from frpm.model.guesses import Guess
from frpm.scaling.rules import choose_scaling
from frpm.solution.assessment import Finding
from frpm.solution.trajectory_checks import COLLAPSED_TIME
from frpm.strategy.budget import Budget
from frpm.strategy.optimality import is_better

KEPT = 0.5  # of its guessed duration: the least that a revived phase lasts, for one run
BARRIER = 1e-3  # of both runs, in which the other phases have far to move
KEEPING = "with a vanished phase kept"
REVIVED = "with a phase that had vanished given its time back"
NEVER_MOVES = (
    "The duration has shrunk to nothing, and a solve that kept it longer failed, so this may not "
    "be the optimum. Give the duration a lower bound."
)


def with_vanished_phases_revived(
    first: CollocationAttempt, solve: SolveTrial, budget: Budget
) -> CollocationAttempt:
    """`first` is the attempt on the first mesh. This is tried only in a solve from a guess."""
    trial, timeline = first.trial, first.trial.model.timeline
    may_retry = trial.options.coarse_first and trial.is_interior_point
    is_new = (
        all(step.note != KEEPING for step in budget.history)
        and REVIVED not in budget.retries.values()
    )
    if not (first.converged and may_retry and isinstance(trial.guess, Guess)):
        return first
    guessed = np.array([np.diff(timeline.span(k))[0] for k in range(len(trial.mesh))])
    found = np.array([arc.duration for arc in first.trajectory.phases])
    vanished = np.flatnonzero(np.abs(found) < COLLAPSED_TIME * np.abs(guessed)).tolist()
    is_noise = trial.model.has_cost and first.solved.sizes.stake < first.solved.gap
    all_vanished = len(vanished) == len(found)
    # If the phases are merely short, the guess may have been far too long.
    never_moves = all_vanished and (is_noise or bool(trial.scaling.least_stake))
    if not (never_moves or (is_new and vanished)):
        return first
    first_run, least = len(budget.history), tuple((k, KEPT * float(guessed[k])) for k in vanished)
    warm = warm_trial(trial, first, trial.mesh, ROUGH_TOL, BARRIER)
    keeping = replace(warm, least_durations=least, max_iterations=MAX_COLD_ITERATIONS, note=KEEPING)
    if all_vanished:  # then nothing is left to start from, or to take scales from
        scaling = choose_scaling(trial.model, trial.guess)
        other = solve(replace(keeping, start=trial.guess, scaling=scaling, barrier=None))
    else:
        other = run(keeping, budget)
    if other.converged and not budget.interrupted:
        free = replace(other.trial, least_durations=())
        other = run(warm_trial(free, other, free.mesh, trial.rough_tol), budget)
        if is_better(other, first):
            budget.mark_as_retry(first_run, REVIVED)
            return other
    if never_moves and not other.converged:
        return first.with_finding(Finding("not_optimal", NEVER_MOVES))
    return first
