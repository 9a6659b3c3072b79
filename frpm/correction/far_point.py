"""Tell what an unknown that the conditions leave uncertain means: step 5 of `root_check.py`.

The symbols are those of `root_error.py`. From the root x, move along the uncertain step d until
that unknown is zero, correct the others, and evaluate the conditions at this *far point*:

    They are within              Then
    their own noise              the solutions form a line, and x is one of them
    only the noise at x          x is a root by its size alone: there is no solution
    neither                      x is converged, but not verified
"""

from typing import Literal, get_args

import numpy as np

from frpm.correction.root_error import MAX_NOISE_FACTOR, MeasuredPoint
from frpm.integration.ode import IntegrationFailure

Outcome = Literal["no solution", "unverified", "line"]  # from the worst to the best


def worst_outcome(
    point: MeasuredPoint, noise: np.ndarray, step: np.ndarray, limit: float
) -> tuple[int, Outcome]:
    """The index of the unknown whose far point has the worst outcome, and that outcome.

    An unknown is tried if `step` changes it by more than `limit` of itself.
    """
    x = point.x
    relative_step = np.nan_to_num(np.abs(step / x), nan=0.0)[: point.shooting.unknown_count]
    relative_step = np.where(point.shooting.bvp.is_continued, 0.0, relative_step)
    undetermined = np.flatnonzero(relative_step > limit).tolist()
    if not undetermined:
        return int(relative_step.argmax()), "unverified"
    outcomes: dict[Outcome, int] = {}  # the first unknown that has each
    for index in undetermined:
        far = x - step * x[index] / step[index]
        far[index] = 0.0
        outcomes.setdefault(_outcome_at(far, [index], point, noise), index)
    if len(undetermined) > 1:  # J may be singular in several directions
        far = x.copy()
        far[undetermined] = 0.0
        if _outcome_at(far, undetermined, point, noise) == "no solution":
            outcomes.setdefault("no solution", undetermined[0])
    worst = min(outcomes, key=get_args(Outcome).index)
    return outcomes[worst], worst


def _outcome_at(
    far: np.ndarray, zeroed: list[int], point: MeasuredPoint, noise: np.ndarray
) -> Outcome:
    """The row of the table that holds at the far point. `noise` is ν at `point`.

    The far point inherits the error of x, which may be far above its own noise. So a miss counts
    only if it remains after a Gauss-Newton step in the variables that were not `zeroed`.
    """
    shooting, integrator = point.shooting, point.shooting.integrator
    restore = integrator.checkpoint()
    allowed = MAX_NOISE_FACTOR * _noise_of_conditions(point, noise)
    try:
        far = shooting.continuous(far)
        misses = np.abs(shooting.values(far) * shooting.row_scales)[: len(allowed)]
        if not (misses <= allowed).all():
            return "unverified"
        integrator.fit_control(far)
        far_point = MeasuredPoint(shooting, far)
        if _is_root_to_noise(far_point):
            return "line"
        far = shooting.continuous(far + far_point.newton_step(far_point.value, fixed=zeroed))
        integrator.fit_control(far)
        return "line" if _is_root_to_noise(MeasuredPoint(shooting, far)) else "no solution"
    except IntegrationFailure:
        return "unverified"
    finally:
        restore()


def _is_root_to_noise(point: MeasuredPoint) -> bool:
    """Whether noise alone explains each miss of ψ."""
    allowed = MAX_NOISE_FACTOR * _noise_of_conditions(point, point.noise().equations)
    return bool((np.abs(point.value[: len(allowed)]) <= allowed).all())


def _noise_of_conditions(point: MeasuredPoint, noise: np.ndarray) -> np.ndarray:
    """The noise of ψ, plus what the defects' noise adds through the last node: |∂ψ/∂s_M| Σ ν_k."""
    shooting = point.shooting
    rows, n = len(shooting.bvp.condition_scales), shooting.state_count
    defects = noise[rows : rows + len(point.x) - shooting.unknown_count].reshape(-1, n)
    if not len(defects):
        return noise[:rows]
    return noise[:rows] + np.abs(point.jacobian[:rows, -n:]) @ defects.sum(axis=0)
