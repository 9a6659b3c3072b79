"""Whether a root of the shooting residual is a solution of the boundary value problem.

A small scaled residual does not show that. A step may have passed over a pulse, a scale may be far
larger than what its condition measures, or the integration's own error may be what meets a
condition. So the root x is judged by its error, which depends on no scale:

1. Search the propagation for missed features (`propagator.py`). If there is one, correct again.
2. Evaluate F̂, which is F with every step halved, and take δ = -J⁻¹ F̂. The propagation from x + δ
   is far more accurate, so its difference from that of x is the error of each state.
3. If that error is not negligible beside the state's range, *refine*: integrate at the finest
   tolerance, and correct until each equation is within its *noise*. That is |F̂ - F|, plus the
   change in F when the inputs are rounded.
4. The noise too then moves the root, by J⁻¹ times it. If that changes the trajectory by much, the
   conditions do not determine an unknown. Move along δ until that unknown is zero:

       F there is within            Then
       its own noise                the solutions form a line, and x is one of them
       only the noise at x          x is a root by its size alone: there is no solution
       neither                      x is converged, but not verified
"""

import dataclasses
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np

from frpm.autodiff.schemes import EPSILON
from frpm.correction.correctors import linear_step
from frpm.correction.iteration import CorrectorRun, CorrectorSettings, resume
from frpm.correction.propagator import step_limit
from frpm.correction.residual import Residual, jacobian_of, norm
from frpm.correction.shooting_solver import ShootingSolver
from frpm.correction.state_sizes import ROUNDING, probe_signs, samples_of, state_sizes
from frpm.forks import cached_property
from frpm.integration.ode import IntegrationFailure, ODESolution
from frpm.integration.variational import parameter_and_time_sizes
from frpm.simulation.stops import missed_event
from frpm.solution.assessment import Finding

NEGLIGIBLE_ERROR = 1e-8  # a root with a smaller relative error, or one under `tol`, is not refined
MAX_ERROR = 1e-5  # the most that is verified, unless `tol` is larger
MAX_REFINEMENTS = 6  # each measures the noise anew, which shrinks with a state that decays
WITHIN_NOISE = 4.0  # an equation is met within this many times its noise, which is an estimate
FLAT = 100.0  # the same factor for the far point of step 4
VANISHING = 1e-6  # a variable that Newton's step shrinks to this fraction is converging to zero
AT_REST = 0.03  # of the effect of ROUNDING: a state that moves less does so by its last digits
EXPLAINED = 1e-9  # Newton's step explains F̂ if J δ cancels all but this fraction of it
SHORT_STEP = 0.1  # of each variable's scale: the limit on a step, where full ones make no progress

Outcome = Literal["no solution", "neither", "line"]  # of step 4, from the worst to the best


@dataclass(frozen=True, eq=False)
class CheckedRoot:
    """The run after its check. The rest describes its last iterate."""

    run: CorrectorRun
    propagation: ODESolution | None  # with dense output; None if it fails
    # Estimated, of the states and then of (p, t0, tf). A row for each of `places_of`.
    errors: np.ndarray
    is_stationary: bool = False
    findings: tuple[Finding, ...] = ()

    def errors_at(self, tau: np.ndarray) -> np.ndarray:
        """The states' errors at these τ: the larger of the two nearest estimates."""
        assert self.propagation is not None
        before = np.searchsorted(places_of(self.propagation)[1:-1], tau)
        errors = np.maximum(self.errors[before], self.errors[before + 1])
        return errors[:, : len(self.propagation.final)]


def places_of(propagation: ODESolution) -> np.ndarray:
    """Where propagations are compared: at both ends, and in the middle of each step."""
    return np.r_[0.0, (propagation.steps[1:] + propagation.steps[:-1]) / 2, 1.0]


class _Noise(NamedTuple):
    """What integration error and rounding do at a point."""

    equations: np.ndarray  # the noise of each
    states: np.ndarray  # how far each moves when the inputs change by ROUNDING


class _Point:
    """The point x, with F and F̂ there. Every F here is unscaled."""

    def __init__(self, shooting: ShootingSolver, x: np.ndarray) -> None:
        self.shooting, self.x, self.searched = shooting, x, shooting.integrator.searched(x)
        self.propagation = self.searched.propagation
        self.starts, self.static = shooting.integrator.starts_and_static(x)
        self._places = places_of(self.propagation)
        self._halved = np.concatenate([self.propagation.steps, self._places])
        self.states = self.propagation.at(self._places)
        self.motion = state_sizes(self.propagation).motion
        self.value = shooting.unscaled(x, self.propagation)
        self._accurate = self._propagate(self.starts, self.static)
        self.accurate_value = shooting.unscaled(x, self._accurate)

    def _propagate(self, starts: np.ndarray, static: np.ndarray) -> ODESolution:
        propagator = self.shooting.integrator.propagator
        stops = np.concatenate([self._halved, propagator.time_events(static)])
        limit = step_limit(self.propagation)
        return propagator.integrate(
            starts, static, self.shooting.integrator.control, stops, max_steps=limit
        )

    @cached_property
    def jacobian(self) -> np.ndarray:
        scaled = jacobian_of(self.shooting.tensors(self.x, None, 1))
        return scaled * self.shooting.row_scales[:, None]

    def step(self, value: np.ndarray) -> np.ndarray:
        """-J⁻¹ value. Where J is not finite, nothing can be said but what F̂ itself shows."""
        scales = self.shooting.row_scales
        return np.nan_to_num(linear_step(self.jacobian / scales[:, None], value / scales))

    def blind_steps(self) -> list[np.ndarray]:
        """A long step that J does not see, if rounding has made a square J exactly singular.

        `step` then leaves that direction out, though the noise moves x along it without limit.
        """
        scales = self.shooting.variable_scales
        matrix = self.jacobian / self.shooting.row_scales[:, None]
        if len(matrix) != len(scales) or np.linalg.slogdet(matrix).sign != 0:
            return []
        return [np.linalg.svd(matrix * scales)[2][-1] * scales]

    def change_by(self, step: np.ndarray) -> np.ndarray:
        """From x to x + step, that of each state and static value, with a row for each place."""
        starts, static = self.shooting.integrator.starts_and_static(self.x + step)
        try:
            moved = self._propagate(starts, static).at(self._places) - self.states
        except IntegrationFailure:
            moved = np.full(self.states.shape, np.inf)
        return np.abs(np.hstack([moved, np.tile(static - self.static, (len(moved), 1))]))

    def noise(self) -> _Noise:
        """By two probes, in which each input changes by about ROUNDING of itself."""
        inputs = np.r_[self.starts.ravel(), self.static]
        magnitudes, duration = np.abs(inputs), abs(self.static[-1] - self.static[-2])
        is_unknown = self.shooting.bvp.matrix[-2:].any(axis=1)
        magnitudes[-2:] = np.where(is_unknown, magnitudes[-2:], duration)  # a fixed time is exact
        unmoved, values, states = self._accurate.at(self._places), [], []
        for signs in ROUNDING * probe_signs(len(inputs) + len(self.x)):
            starts, static = np.split(
                inputs + signs[: len(inputs)] * magnitudes, [self.starts.size]
            )
            probe = self._propagate(starts.reshape(self.starts.shape), static)
            values.append(self.shooting.unscaled(self.x * (1 - signs[len(inputs) :]), probe))
            states.append(np.abs(probe.at(self._places) - unmoved).max(axis=0))
        rounding = np.abs(values - self.accurate_value).max(axis=0) * EPSILON / ROUNDING
        rounding += EPSILON * np.abs(self.value)
        return _Noise(np.abs(self.accurate_value - self.value) + rounding, np.max(states, axis=0))

    def is_within(self, noise: np.ndarray) -> bool:
        return bool((np.abs(self.value) <= noise).all())

    def is_stationary(self, noise: np.ndarray | float) -> bool:
        """Whether no declared state moves by more than rounding, and this `noise`, can explain."""
        moves = np.ptp(self.states, axis=0) > AT_REST * (ROUNDING * np.abs(self.states[0]) + noise)
        return not any(moves[vector].any() for vector in self.shooting.bvp.vectors or [slice(None)])

    def final_sizes(self) -> np.ndarray:
        """By state, the smaller of its range and its local size at the end."""
        y, steps = samples_of(self.propagation), self.propagation.steps
        local = np.maximum(np.abs(y[-1]), np.abs(y[-1] - y[-2]) / (steps[-1] - steps[-2]))
        return np.minimum(local, self.motion)

    def allowed(self, of_states: np.ndarray, limit: float) -> np.ndarray:
        """The most that `change_by` may give. A parameter counts only by what it moves."""
        of_times = limit * abs(self.static[-1] - self.static[-2])
        return np.r_[of_states, np.full(len(self.static) - 2, np.inf), of_times, of_times]


@np.errstate(all="ignore")
def check_root(
    shooting: ShootingSolver,
    run: CorrectorRun,
    settings: CorrectorSettings,
    surrogate: Residual | None = None,
) -> CheckedRoot:
    """Take the steps of the module's docstring, which may continue the run."""
    unknown = np.empty((0, 0))  # the errors of what is no root
    try:
        run = shooting.with_features(run, settings, surrogate)
        if not run.converged:
            propagation = shooting.integrator.propagate(run.x, dense=True)
            return CheckedRoot(_with_any_resonance(shooting, run), propagation, unknown)
        point = _Point(shooting, run.x)
        checked = _if_accurate(point, run, max(NEGLIGIBLE_ERROR, settings.tol))
        checked = checked or refined(shooting, run, settings)
    except IntegrationFailure as failure:
        if run.converged:
            run = _rejected(run, f"the root cannot be propagated accurately ({failure})")
        return CheckedRoot(run, None, unknown)
    return checked


def _with_any_resonance(shooting: ShootingSolver, run: CorrectorRun) -> CorrectorRun:
    """A run that failed, with a message that says so if step 4 shows that there is no solution."""
    with suppress(IntegrationFailure):
        # A cheap test first: if the miss is the integrator's error, a rough propagation changes it.
        rough = (
            shooting.unscaled(run.x, shooting.integrator.rough(run.x).propagation)
            / shooting.row_scales
        )
        if norm(rough - shooting.values(run.x)) > run.norms[-1]:
            point = _Point(shooting, run.x)
            noise = point.noise().equations
            index, outcome = _along_the_step(point, noise, point.step(point.value), MAX_ERROR)
            if outcome == "no solution":
                return _rejected(run, _no_solution(point, index))
    return run


def _missed(point: _Point) -> tuple[Finding, ...]:
    return () if point.searched.unresolved is None else (missed_event(point.searched.unresolved),)


def _if_accurate(point: _Point, run: CorrectorRun, limit: float) -> CheckedRoot | None:
    """Step 2. The final states and the unknowns must also be accurate beside their own sizes."""
    step, count = point.step(point.accurate_value), point.shooting.unknown_count
    unexplained = point.accurate_value + point.jacobian @ step  # by any change of x
    scales = point.shooting.row_scales
    if not norm(unexplained / scales) <= EXPLAINED * norm(point.accurate_value / scales):
        return None
    # What is rounding beside a declared scale is zero, as the costate of a cyclic coordinate is.
    bvp, errors = point.shooting.bvp, point.change_by(step)
    zero = ROUNDING * np.nan_to_num(bvp.state_scales)
    allowed = np.tile(point.allowed(limit * point.motion + zero, limit), (len(errors), 1))
    allowed[-1] = point.allowed(limit * point.final_sizes() + zero, limit)
    of_unknowns = limit * np.abs(point.x[:count]) + zero @ np.abs(bvp.matrix[: len(zero)])
    if (errors > allowed).any() or (np.abs(step[:count]) > of_unknowns).any():
        return None
    return CheckedRoot(run, point.propagation, errors, point.is_stationary(0.0), _missed(point))


@np.errstate(all="ignore")
def refined(
    shooting: ShootingSolver, run: CorrectorRun, settings: CorrectorSettings
) -> CheckedRoot:
    """Steps 3 and 4, from the run's last iterate. It may raise `IntegrationFailure`."""
    try:
        run = _correct_to_noise(shooting, run, settings)
        return _judged(_Point(shooting, run.x), run, settings)
    finally:
        shooting.integrator.fitted_control = None


def _judged(point: _Point, run: CorrectorRun, settings: CorrectorSettings) -> CheckedRoot:
    """The verdict on a point that has been corrected as far as it can be."""
    noise, limit = point.noise(), max(MAX_ERROR, settings.tol)
    shifts = [point.accurate_value, *(noise.equations * probe_signs(len(point.value)))]
    steps = [point.step(shift) for shift in shifts] + point.blind_steps()
    changes = np.array([point.change_by(step) for step in steps])
    is_stationary = point.is_stationary(noise.states)
    checked = CheckedRoot(run, point.propagation, changes.max(0), is_stationary, _missed(point))
    if not run.converged:
        return dataclasses.replace(checked, run=_with_any_resonance(point.shooting, run))
    if not _conditions_hold(point, noise.equations, limit):
        reason = "no change of the unknowns meets every condition, each beside its own size"
        return dataclasses.replace(checked, run=_rejected(run, reason))
    # The error that the root has been brought down to may be all of a small range, as under a
    # large offset. So it is now compared with the magnitudes.
    allowed = point.allowed(limit * np.abs(point.states).max(axis=0) + noise.states, limit)
    relative = np.nan_to_num(changes / allowed, nan=0.0).max(axis=(1, 2))
    if is_stationary or relative.max() <= 1:
        return checked
    if not point.is_within(WITHIN_NOISE * noise.equations):
        run = _rejected(run, "the residual is small, but each step still moves the unknowns")
        if run.iterations >= settings.max_iterations:
            run = dataclasses.replace(run, status="iteration_limit")
        return dataclasses.replace(checked, run=run)
    step = steps[relative.argmax()]
    checked = dataclasses.replace(checked, errors=point.change_by(0 * step))
    index, outcome = _along_the_step(point, noise.equations, step, limit)
    if outcome == "line":
        return checked
    if outcome == "no solution":
        return dataclasses.replace(checked, run=_rejected(run, _no_solution(point, index)))
    name = point.shooting.bvp.names[index]
    message = (
        f"But the conditions do not determine {name}: the error of the integration alone could "
        f"change it by {abs(step[index]):.1e}. There may be many solutions, or none. Fix an "
        "unknown, or add a condition."
    )
    findings = (*checked.findings, Finding("accuracy", message, name))
    return dataclasses.replace(checked, findings=findings)


def _correct_to_noise(
    shooting: ShootingSolver, run: CorrectorRun, settings: CorrectorSettings
) -> CorrectorRun:
    """Step 3. The result has the norms and the status that the ordinary scales give."""
    first = run.iterations
    for _ in range(MAX_REFINEMENTS):
        shooting.integrator.fit_control(run.x)
        point = _Point(shooting, run.x)
        noise = point.noise().equations
        if point.is_within(noise):
            break
        # Where the root is zero, the noise shrinks with each step, and would never be reached.
        x, step = run.x, point.step(point.value)
        zeroed = np.where(np.abs(x + step) <= VANISHING * np.abs(x), 0.0, x)
        is_new = (zeroed != x).any() and settings.within_bounds(zeroed)
        if is_new and np.isfinite(shooting.values(zeroed)).all():
            run = dataclasses.replace(run, iterates=[*run.iterates[:-1], zeroed])
            continue
        before = run.iterations
        shooting.integrator.scale_rows(np.where(noise > 0, noise, EPSILON * shooting.row_scales))
        to_noise = dataclasses.replace(settings, tol=1.0, safeguards=True)
        run = resume(shooting, run, to_noise)
        if run.iterations == before and not point.is_within(FLAT * noise):
            # Far out on the tail of a decay, Newton's step is too long for backtracking to mend.
            max_step = SHORT_STEP * shooting.variable_scales
            run = resume(shooting, run, dataclasses.replace(to_noise, max_step=max_step))
        shooting.rescale(run.x)
        if run.iterations == before:
            break
    else:
        shooting.integrator.fit_control(run.x)
    shooting.rescale(run.x)
    norms = run.norms[:first] + [norm(shooting.values(x)) for x in run.iterates[first:]]
    return resume(shooting, dataclasses.replace(run, norms=norms), settings)


def _conditions_hold(point: _Point, noise: np.ndarray, limit: float) -> bool:
    """Whether a change of the ends by `limit` of their local sizes could explain each miss."""
    shooting = point.shooting
    spread = np.ptp(point.states, axis=0)  # the magnitude of a constant state may be an offset
    sizes = np.r_[
        np.minimum(point.final_sizes(), spread), spread, parameter_and_time_sizes(point.static)
    ]
    ends = np.r_[point.propagation.final, shooting.bvp.inputs(point.x)]
    misses = shooting.conditions(ends)
    moved = [shooting.conditions(ends + limit * sizes * signs) for signs in probe_signs(len(ends))]
    allowed = np.nan_to_num(np.abs(moved - misses)).max(axis=0) + FLAT * noise[: len(misses)]
    return bool((np.abs(point.value[: len(misses)]) <= allowed).all())


def _along_the_step(
    point: _Point, noise: np.ndarray, step: np.ndarray, limit: float
) -> tuple[int, Outcome]:
    """Step 4, for a point that the noise moves by `step`: the worst outcome, and its unknown."""
    x = point.x
    shares = np.nan_to_num(np.abs(step / x), nan=0.0)[: point.shooting.unknown_count]
    loose = np.flatnonzero(shares > limit).tolist()
    outcomes: dict[Outcome, int] = {} if loose else {"neither": int(shares.argmax())}
    for index in loose:
        far = x - step * x[index] / step[index]
        far[index] = 0.0
        outcomes.setdefault(_outcome_at(far, point, noise), index)
    if len(loose) > 1:  # the conditions may be blind in several directions
        far = x.copy()
        far[loose] = 0.0
        if _outcome_at(far, point, noise) == "no solution":
            outcomes.setdefault("no solution", loose[0])
    worst = min(outcomes, key=get_args(Outcome).index)
    return outcomes[worst], worst


def _outcome_at(far: np.ndarray, point: _Point, noise: np.ndarray) -> Outcome:
    """The table of step 4. `noise` is that at `point`."""
    shooting, control = point.shooting, point.shooting.integrator.fitted_control
    # In multiple shooting, the noise of the defects reaches the conditions through the last node.
    rows, n = len(shooting.bvp.condition_scales), shooting.state_count
    defects = noise[rows : rows + len(far) - shooting.unknown_count].reshape(-1, n)
    reach = noise[:rows].copy()
    if len(defects):
        reach += np.abs(point.jacobian[:rows, -n:]) @ defects.sum(axis=0)
    try:
        far = shooting.continuous(far)
        if not (np.abs(shooting.values(far) * shooting.row_scales)[:rows] <= FLAT * reach).all():
            return "neither"
        shooting.integrator.fit_control(far)
        there = _Point(shooting, far)
        is_root = _conditions_hold(there, there.noise().equations, NEGLIGIBLE_ERROR)
        return "line" if is_root else "no solution"
    except IntegrationFailure:
        return "neither"
    finally:
        shooting.integrator.fitted_control = control


def _no_solution(point: _Point, index: int) -> str:
    return (
        "there is no solution. To the precision of the integration, the conditions do not depend "
        f"on {point.shooting.bvp.names[index]}, as at a resonance"
    )


def _rejected(run: CorrectorRun, reason: str) -> CorrectorRun:
    return dataclasses.replace(run, status="stalled", message=f"Not converged: {reason}.")
