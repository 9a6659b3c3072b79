"""The iteration x ← x + δ of a corrector, with its safeguards.

A trial point is accepted if it lies within the bounds and lowers the residual enough:

    ‖F(x + s δ)‖ < (1 - c s) ‖F(x)‖,    c = SUFFICIENT_DECREASE.

The trials, in order, are:

1. The corrector's own step, and then each of lower order down to Newton's, all with s = 1.
2. Newton's step with s = 1/2, 1/4, ... (backtracking).
3. Those Newton steps that leave the bounds, projected onto them.

With a `max_step`, each step is first shortened so that no entry exceeds that entry's limit. Where
the residual has scales for x, `trust_region.py` also shortens Newton's step and vets the others.

The tensors may be approximate, but acceptance and convergence are judged on the true F. Without
safeguards, the corrector's own step is always taken.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np

from frpm.arguments import whole_number
from frpm.correction.correctors import Corrector
from frpm.correction.residual import Residual, Tensor, Tensors, jacobian_of, norm
from frpm.correction.trust_region import TaylorModel
from frpm.errors import ProblemError
from frpm.model.units import counted
from frpm.solvers.nlp import Status

TOLERANCE = 1e-10  # the default limit on ‖F‖
MAX_ITERATIONS = 50  # the default limit on accepted steps
SUFFICIENT_DECREASE = 1e-4  # the fraction of ‖F‖ that a full step must remove
MAX_HALVINGS = 20  # of Newton's step, in backtracking
NEGLIGIBLE_STEP = 1e-12  # relative to ‖x‖: such a step changes only the last digits of x
MIN_REMOVED = 1e-3  # of ‖F‖: if Newton's step removes less, x is a least-squares minimum
ON_BOUND = 1e-6  # x is on a bound within this fraction of the farthest that it has been from it

UnknownBounds = tuple[np.ndarray, np.ndarray]  # the lower and the upper bounds on x


@dataclass(frozen=True)
class CorrectorSettings:
    """How to iterate, and the bounds on the unknowns."""

    corrector: Corrector
    tol: float = TOLERANCE
    max_iterations: int = MAX_ITERATIONS
    safeguards: bool = True
    lower: np.ndarray | float = -math.inf
    upper: np.ndarray | float = math.inf
    max_step: np.ndarray | None = None  # the most by which each entry of x may change at once
    trust_region: bool = True  # whether the safeguards include `trust_region.py`
    names: tuple[str, ...] = ()  # of the first entries of x, for messages

    def within_bounds(self, x: np.ndarray) -> bool:
        """Whether x is finite and within the bounds."""
        return bool(((x >= self.lower) & (x <= self.upper)).all()) and math.isfinite(x.sum())


def read_settings(
    corrector: Corrector,
    tol: float | None,
    max_iterations: int | None,
    safeguards: bool,
    bounds: UnknownBounds,
) -> CorrectorSettings:
    """Check a user's options. None stands for the default, as it does in `solve`."""
    tol = TOLERANCE if tol is None else tol
    if not isinstance(tol, Real) or not 0 <= float(tol) < math.inf:
        raise ProblemError(f"tol is {tol!r}; it must be a finite number, 0 or more")
    if not isinstance(safeguards, bool | np.bool_):
        raise ProblemError(f"safeguards is {safeguards!r}; it must be True or False")
    max_iterations = MAX_ITERATIONS if max_iterations is None else max_iterations
    max_iterations = whole_number(max_iterations, "max_iterations", 0)
    return CorrectorSettings(corrector, float(tol), max_iterations, bool(safeguards), *bounds)


@dataclass(frozen=True, eq=False)
class CorrectorRun:
    """The iterates from the guess on, with ‖F‖ at each, and how the iteration ended."""

    iterates: list[np.ndarray]
    norms: list[float]
    value: np.ndarray  # F at the last iterate
    status: Status
    message: str

    @property
    def converged(self) -> bool:
        return self.status == "optimal"

    @property
    def x(self) -> np.ndarray:
        return self.iterates[-1]

    @property
    def iterations(self) -> int:
        return len(self.iterates) - 1


def iterate(residual: Residual, guess: np.ndarray, settings: CorrectorSettings) -> CorrectorRun:
    """Step from `guess` until ‖F‖ is within the tolerance, or no more progress can be made."""
    return _iterate_from(residual, [guess], [], settings)


def resume(residual: Residual, run: CorrectorRun, settings: CorrectorSettings) -> CorrectorRun:
    """Continue a run, whose iterations count toward the limit.

    F is evaluated again at its last iterate, since the residual may have been rescaled.
    """
    return _iterate_from(residual, list(run.iterates), run.norms[:-1], settings)


def _iterate_from(
    residual: Residual, iterates: list[np.ndarray], norms: list[float], settings: CorrectorSettings
) -> CorrectorRun:
    """Extend both lists. On entry `norms` lacks the last iterate's."""
    x = iterates[-1]
    value = residual.values(x)
    norms.append(norm(value))
    failure = ""
    status: Status = "stalled"
    while not failure and not norms[-1] <= settings.tol:
        if not math.isfinite(norms[-1]):
            where = "an iterate" if len(norms) > 1 else "the guess"
            failure = f"the residual is not finite at {where}"
        elif len(iterates) > settings.max_iterations:
            failure = f"the limit of {counted(settings.max_iterations, 'iteration')} is reached"
            status = "iteration_limit"
        else:
            with np.errstate(all="ignore"):
                tensors = residual.tensors(x, value, settings.corrector.order)
            steps = _candidate_steps(residual, x, value, tensors, settings.corrector)
            steps = [_resting_on_bounds(x, step, settings) for step in steps]
            model = TaylorModel(residual, x, value, tensors)
            trials = _trial_points(model, steps, settings)
            if accepted := _next_iterate(residual, x, norms[-1], trials, settings):
                x, value = accepted
                iterates.append(x)
                norms.append(norm(value))
            elif not (settings.safeguards and residual.improve(x)):
                failure = _why_stalled(model, iterates, steps[0], settings)
    if not failure and not settings.within_bounds(x):
        failure, status = "the root that it reached lies outside the bounds", "infeasible"
    verdict = f"Not converged: {failure}." if failure else "Converged."
    message = f"{verdict} The residual is {norms[-1]:.2g}."
    return CorrectorRun(iterates, norms, value, status if failure else "optimal", message)


def _candidate_steps(
    residual: Residual, x: np.ndarray, value: np.ndarray, tensors: Tensors, corrector: Corrector
) -> list[np.ndarray]:
    """The corrector's steps at x, from Newton's up to its own."""

    def hessian_at(shift: np.ndarray) -> Tensor:
        ahead = residual.tensors(x + shift, None, 2) if math.isfinite(shift.sum()) else []
        return ahead[1] if len(ahead) > 1 else np.zeros((len(value), len(x), len(x)))

    with np.errstate(all="ignore"):
        return list(corrector.steps(value, tensors, hessian_at))


def _resting_on_bounds(x: np.ndarray, step: np.ndarray, settings: CorrectorSettings) -> np.ndarray:
    """The step, without the rounding that would carry an entry off the bound on which it stays."""
    if not (is_on_bound := (x == settings.lower) | (x == settings.upper)).any():
        return step
    return np.where(is_on_bound & (np.abs(step) <= NEGLIGIBLE_STEP * norm(step)), 0.0, step)


def _next_iterate(
    residual: Residual,
    x: np.ndarray,
    current_norm: float,
    trials: Iterator[tuple[np.ndarray, float]],
    settings: CorrectorSettings,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The first trial point that is accepted, with F there; or None if none is."""
    with np.errstate(all="ignore"):
        if not settings.safeguards:
            trial, _ = next(trials)
            has_moved = math.isfinite(trial.sum()) and (trial != x).any()
            return (trial, residual.values(trial)) if has_moved else None
        for trial, fraction in trials:
            if settings.within_bounds(trial) and (trial != x).any():
                value = residual.values(trial)
                if norm(value) < (1 - SUFFICIENT_DECREASE * fraction) * current_norm:
                    return trial, value
    return None


def _trial_points(
    model: TaylorModel, steps: list[np.ndarray], settings: CorrectorSettings
) -> Iterator[tuple[np.ndarray, float]]:
    """Each trial point with its step fraction s, in the order of the module's docstring."""
    x, newton, shares = model.x, steps[0], [1.0] * len(steps)
    if settings.max_step is not None:
        shares = [1 / max(1.0, np.abs(step / settings.max_step).max()) for step in steps]
    has_scales = model.residual.variable_scales is not None
    is_limited = settings.safeguards and settings.trust_region and has_scales
    if is_limited:
        shares[0] *= model.linear_fraction(shares[0] * newton, settings.within_bounds)
    for step, share in zip(steps[:0:-1], shares[:0:-1]):
        if not is_limited or model.supports(share * step, shares[0]):
            yield x + share * step, share
    fractions = [shares[0] * 0.5**k for k in range(MAX_HALVINGS + 1)]
    for fraction in fractions:
        yield x + fraction * newton, fraction
    for fraction in fractions:
        if not settings.within_bounds(trial := x + fraction * newton):
            yield np.clip(trial, settings.lower, settings.upper), fraction


def _why_stalled(
    model: TaylorModel, iterates: list[np.ndarray], newton: np.ndarray, settings: CorrectorSettings
) -> str:
    """The likeliest reason that no trial point was accepted, judged from Newton's step."""
    x = iterates[-1]
    if not np.isfinite(newton).all():
        return "the derivatives are not finite"
    jacobian = jacobian_of(model.tensors)
    is_unexplained = norm(jacobian @ newton) < MIN_REMOVED * norm(model.value)
    is_above_rounding = norm(model.value) > NEGLIGIBLE_STEP * norm(np.abs(jacobian) @ np.abs(x))
    if len(model.value) > len(x) and jacobian.any() and is_unexplained and is_above_rounding:
        return "no unknown can lower the residual further, so the conditions may conflict"
    if not newton.any():
        return "the Jacobian is singular, so try another guess"
    if norm(newton) <= NEGLIGIBLE_STEP * norm(x):
        return f"the steps are down to rounding, so tol = {settings.tol:g} may be too small"
    if not settings.safeguards:
        return "the step is not finite"
    ahead = np.where(newton < 0, settings.lower, settings.upper)  # the bounds that it heads for
    distances = np.abs(np.array(iterates) - ahead)
    is_on_bound = distances[-1] <= ON_BOUND * distances.max(axis=0)
    if (is_blocked := is_on_bound & (distances[-1] < np.abs(newton))).any():
        k = is_blocked.argmax()
        name = settings.names[k] if settings.names else "an unknown"
        where = f"{name} is on its bound of {ahead[k]:g}"
        return f"{where}, and no step within the bounds lowers the residual"
    return "no step lowers the residual, so there may be no root near this guess"
