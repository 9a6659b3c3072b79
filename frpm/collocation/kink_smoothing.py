"""The last resort for kinks that `frpm/equivalents` cannot lift: smooth the model's derivatives.

Those are the kinks of a very fine table, or one across which the model rewards chatter. Newton's
method cannot settle on a kink, since the Jacobian jumps there. So the Jacobian is averaged over a
width w, which shrinks from run to run. The values stay exact, so the trajectory is a true one; only
its optimality is approximate. The objective J is about linear in w, and its remaining error is
estimated as |dJ/dw|·w from the last two widths.
"""

from dataclasses import replace

import numpy as np

from frpm.collocation.extraction import extract
from frpm.collocation.nonsmooth import kinks_met
from frpm.collocation.run import CollocationAttempt, CollocationTrial, SolveTrial, run
from frpm.strategy.budget import Budget

WIDTHS = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7)  # in variables' scales
FIRST_STEP = 5 / 6  # the second width is near the first, to measure the nodes' drift
WIDENING = 3.0  # the next mesh starts with this many times the last width, or with its error
NEGLIGIBLE_ERROR = 1e-6  # relative, in the objective, on a fixed mesh, which has no accuracy
SAFETY = 2.0  # the factor on the estimated error
MAX_ITERATIONS = 150  # at each width, as for any warm start
SMOOTHED = "with the corners of the model smoothed"
RECENT_RUNS = 4  # a warm start and its recoveries: smoothing is tried if one of these got stuck


def with_smoothed_kinks(
    solve: SolveTrial, first: CollocationTrial, attempt: CollocationAttempt, budget: Budget
) -> CollocationAttempt:
    if not _may_help(attempt, budget):
        return attempt
    first_run, last = len(budget.history), attempt.trial
    model = first.model.with_smoothed_kinks(WIDTHS[0])
    # Start as the first run did, but keep the scales and the damping that have been found since.
    as_at_first = {
        name: getattr(first, name) for name in ("mesh", "start", "rough_tol", "max_iterations")
    }
    smoothed = solve(last.next(model=model, reformulated=True, **as_at_first))
    if not smoothed.converged:
        return attempt
    error = np.fmax(smoothed.errors.largest, smoothed.objective_change)
    if attempt.converged and attempt.errors.largest < error:
        return attempt
    budget.mark_as_retry(first_run, SMOOTHED)
    return smoothed


def _may_help(attempt: CollocationAttempt, budget: Budget) -> bool:
    recent = budget.history[-RECENT_RUNS:]
    is_stuck = any(step.status in ("stalled", "iteration_limit") for step in recent)
    return is_stuck and is_near_a_kink(attempt)


def is_near_a_kink(attempt: CollocationAttempt, in_controls: bool = False) -> bool:
    """Whether smoothing can be used, and would change the Jacobian at a node."""
    trial, model = attempt.trial, attempt.trial.model
    if not trial.is_interior_point or model.smoothing_width or model.untraced:
        return False
    return bool(kinks_met(model, trial.scaling, attempt.trajectory, 1, WIDTHS[0], in_controls))


def sharpened(attempt: CollocationAttempt, budget: Budget) -> CollocationAttempt:
    """The attempt at the least width that converges on its mesh. An exact model needs none."""
    trial = attempt.trial
    if not (trial.model.smoothing_width and attempt.converged):
        return attempt
    width = error = widest = trial.model.smoothing_width
    drift = np.zeros(len(attempt.solved.result.z))  # dz/dw: a node on a kink closes in on it
    for narrower in (FIRST_STEP * width, *(w for w in WIDTHS if w < FIRST_STEP**2 * width)):
        nlp, result = attempt.solved.nlp, attempt.solved.result
        z = np.clip(result.z + drift * (narrower - width), nlp.lower, nlp.upper)
        model = trial.model.with_smoothed_kinks(narrower)
        start = extract(model, nlp.layout, z, result.multipliers)
        narrowed = trial.next(model=model, start=start, max_iterations=MAX_ITERATIONS)
        if not (sharper := run(narrowed, budget)).converged:
            break
        drift = (sharper.solved.result.z - result.z) / (narrower - width)
        rate = abs(sharper.objective - attempt.objective) / (width - narrower)
        error = SAFETY * rate * narrower / sharper.errors.objective_size
        attempt, width = sharper, narrower
        widest = min(widest, max(WIDENING * width, sharper.errors.largest))
        if error <= (trial.options.accuracy or NEGLIGIBLE_ERROR) / 2:
            break
    following = replace(attempt.trial, model=trial.model.with_smoothed_kinks(widest))
    return replace(attempt, trial=following, objective_change=error)
