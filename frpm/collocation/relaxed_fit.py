"""A start for a fit, from a problem in which the dynamics need only nearly hold.

With parameters that are far off, a trajectory that obeys the dynamics leaves the data at once, and
the solver ends in a poor optimum. So the defects d = dx/dτ − T·f first carry a penalty instead:

    minimize  J + κ h²/2 ∫ |d|² dτ,

in scaled variables, where κ is the misfit's curvature for a shift of the whole trajectory. The
states then follow the data, smoothed over the fraction h of the phase, and the parameters and the
unmeasured states move to explain their slopes. h is one segment of the first mesh. Other
constraints have a like penalty, and the controls and times keep their guesses.

A few Levenberg-Marquardt steps are enough, since the true problem is solved next.
"""

import numpy as np

from frpm.collocation.extraction import extract
from frpm.collocation.first_mesh import sized_mesh
from frpm.collocation.timed_breaks import with_timed_breaks
from frpm.collocation.transcription import Transcription
from frpm.collocation.warm_start import starting_point
from frpm.jacobian.hybrid import NO_VARIABLE
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.scaling.scales import Scaling
from frpm.solvers.nlp import Multipliers, constraint_violation
from frpm.strategy.guesses import as_guess

MAX_STEPS = 15  # with those that are rejected
SETTLED = 0.05  # the last step lowers the penalized cost by less than this share of it
FIRST_DAMPING, DAMPING_FACTOR = 1e-6, 30.0  # of the diagonal; its change after each step
MIN_CURVATURE = 1e-6  # of the mean, for a variable that has no effect yet


@np.errstate(all="ignore")
def relaxed_fit(model: Model, scaling: Scaling, guess: Guess, max_steps: int | None) -> Guess:
    """The guess, moved toward that optimum. It is the same one if no step gains."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    sized = sized_mesh(model, guess, flipped=True)
    nlp = Transcription(model, scaling, with_timed_breaks(model, sized))
    z = start = starting_point(nlp.layout, guess).clip(nlp.lower, nlp.upper)
    weights, may_move = np.ones(len(nlp.row_lower)), nlp.lower < nlp.upper
    for phase, grid in zip(nlp.layout.phases, sized):
        # Each defect carries its node's quadrature weight already.
        weights[phase.defects] = 1 / (phase.weights[:, None] * len(grid.degrees) ** 2)
        held = np.append(phase.columns[:, phase.model.algebraic], nlp.layout.instants)
        may_move[held[held != NO_VARIABLE]] = False
    gradient, W, A = nlp.gauss_newton_model(z)
    weights *= (curvature := abs(W.sum()))

    def penalized(z: np.ndarray) -> tuple[float, np.ndarray]:
        cost, rows = nlp.values(z)
        violations = constraint_violation(nlp, rows)
        return cost + weights @ violations**2 / 2, violations

    (cost, violations), damping = penalized(z), FIRST_DAMPING
    if not (np.isfinite(cost + A.sum()) and curvature):
        return guess
    for _ in range(MAX_STEPS)[:max_steps]:
        in_force = weights * ((nlp.row_lower == nlp.row_upper) | (violations != 0))
        slope = gradient + A.T @ (weights * violations)
        free = may_move & np.where(slope > 0, z > nlp.lower, z < nlp.upper)
        B = (W + A.T @ diags_array(in_force) @ A)[free][:, free]
        B += diags_array(damping * (np.abs(B.diagonal()) + MIN_CURVATURE * curvature / len(z)))
        moved = z.copy()
        try:
            moved[free] -= splu(B.tocsc()).solve(slope[free])
        except RuntimeError:  # a derivative is not finite
            break
        found = penalized(moved := moved.clip(nlp.lower, nlp.upper))
        if not found[0] < cost:
            damping *= DAMPING_FACTOR**2
            continue
        gain, z, (cost, violations) = cost - found[0], moved, found
        if gain < SETTLED * abs(cost):
            break
        (gradient, W, A), damping = nlp.gauss_newton_model(z), damping / DAMPING_FACTOR
    if z is start:
        return guess
    no_multipliers = Multipliers(np.zeros(len(weights)), np.zeros(len(z)), 0.0)
    return as_guess(model.numeric, extract(model, nlp.layout, z, no_multipliers))
