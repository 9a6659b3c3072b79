"""Decide whether a root of the shooting residual is a solution of the boundary value problem.

A small scaled residual does not show that. A step may have passed over a pulse, a scale may be far
larger than what its condition measures, or the integration's own error may be what meets a
condition. So the root x is judged by its error, which depends on no scale. `root_error.py` defines
the accurate residual F̂, the step δ = -J⁻¹ F̂, the noise ν, and the trajectory's change Δ.

1. Search the propagation for missed features. If there is one, correct again.

2. Accept x if its error is negligible. F̂ is rounded too, and may be zero by chance. So x may be
   in error by δ, or by the steps -J⁻¹ ρ, where ρ is the rounding of F. With d for each of these
   and η = max(NEGLIGIBLE_ERROR, tol), the error is negligible if

       ‖F̂ + J δ‖ ≤ UNEXPLAINED ‖F̂‖      a change of x accounts for F̂,
       Δ(d) ≤ η · range of y            for each state, and η |tf - t0| for each time,
       |d| ≤ η |θ|                      for each unknown.

3. Otherwise *refine* x: integrate at the finest tolerance, and correct until |F| ≤ ν.

4. Judge the refined root, with η = max(VERIFIED_ERROR, tol). Reject it unless each condition has

       |ψ| ≤ (its change when the ends move by η of their sizes) + MAX_NOISE_FACTOR · ν.

   Noise moves the root by about J⁻¹ ν. Accept x if it is an equilibrium, or if both δ and such
   steps d have

       Δ(d) ≤ η max|y| + (the noise of y),   and η max(|p|, its scale) for each parameter.

   Failing that, reject it unless |F| ≤ NOISE_FACTOR · ν, since it is still converging.

5. Otherwise some unknown is uncertain. `far_point.py` tells whether x is one of a line of
   solutions, is no solution at all, or is converged but not verified.

With more unknowns than conditions, δ and d are least steps (`least_step.py`). Those leave out a
direction in which J is negligible. So steps 2 and 4 also ask that δ cancel each equation's miss,
unless that is noise, and that the unknowns' effect on each condition stand above its noise.
"""

import dataclasses
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from frpm.autodiff.schemes import EPSILON
from frpm.correction.equilibrium import is_at_rest
from frpm.correction.far_point import worst_outcome
from frpm.correction.iteration import CorrectorRun, CorrectorSettings, resume
from frpm.correction.multiple_shooting import MultipleShooting
from frpm.correction.residual import Residual, norm
from frpm.correction.root_error import MAX_NOISE_FACTOR, MeasuredPoint, Noise, comparison_times
from frpm.correction.shooting_solver import ShootingSolver
from frpm.correction.state_sizes import LARGE_OFFSET, ROUNDING, probe_signs
from frpm.integration.ode import IntegrationFailure, ODESolution
from frpm.simulation.stops import missed_event
from frpm.solution.assessment import Finding

NEGLIGIBLE_ERROR = 1e-8  # a root with a smaller relative error, or one under `tol`, is not refined
VERIFIED_ERROR = 1e-5  # the largest relative error of a verified root, unless `tol` is larger
UNEXPLAINED = 1e-9  # the largest fraction of F̂ that J δ may leave uncancelled in step 2
MAX_REFINEMENTS = 6  # rounds of step 3; each measures ν anew, as it shrinks with a decaying state
VANISHING = 1e-6  # a variable that Newton's step shrinks to this fraction is converging to zero
SHORT_STEP = 0.1  # the limit on a step, in each variable's scale, where full steps make no progress
NOISE_FACTOR = 4.0  # an equation is met within this many times ν, since ν is only an estimate


@dataclass(frozen=True, eq=False)
class CheckedRoot:
    """The run after its check. The other fields describe its last iterate."""

    run: CorrectorRun
    propagation: ODESolution | None  # with dense output; None if it fails
    # Estimated, of the states and then of (p, t0, tf). A row for each of the `comparison_times`.
    errors: np.ndarray
    is_stationary: bool = False  # an equilibrium, or a trajectory that takes no time
    findings: tuple[Finding, ...] = ()

    def errors_at(self, tau: np.ndarray) -> np.ndarray:
        """The states' errors at these τ: the larger of the two nearest estimates."""
        assert self.propagation is not None
        before = np.searchsorted(comparison_times(self.propagation)[1:-1], tau)
        errors = np.maximum(self.errors[before], self.errors[before + 1])
        return errors[:, : len(self.propagation.final)]


@np.errstate(all="ignore")
def check_root(
    shooting: ShootingSolver,
    run: CorrectorRun,
    settings: CorrectorSettings,
    surrogate: Residual | None = None,
) -> CheckedRoot:
    """Check the run's last iterate by the module's steps 1 to 5, which may continue the run."""
    no_errors = np.empty((0, 0))  # only a root has an error estimate
    try:
        run = shooting.with_features(run, settings, surrogate)
        if not run.converged:
            propagation = shooting.integrator.propagate(run.x, dense=True)
            return CheckedRoot(_diagnose_resonance(shooting, run), propagation, no_errors)
        point = MeasuredPoint(shooting, run.x)
        accepted = _accept_if_accurate(point, run, max(NEGLIGIBLE_ERROR, settings.tol))
        return accepted or refined(shooting, run, settings)
    except IntegrationFailure as failure:
        if run.converged:
            run = _rejected(run, f"the root cannot be propagated accurately ({failure})")
        return CheckedRoot(run, None, no_errors)


@np.errstate(all="ignore")
def refined(
    shooting: ShootingSolver, run: CorrectorRun, settings: CorrectorSettings
) -> CheckedRoot:
    """Refine and judge the last iterate (steps 3 to 5). It may raise `IntegrationFailure`."""
    try:
        run = _correct_to_noise(shooting, run, settings)
        return _judge_refined(MeasuredPoint(shooting, run.x), run, settings)
    finally:
        shooting.integrator.fitted_control = None


# Step 2: accept a root whose error is negligible.


def _accept_if_accurate(
    point: MeasuredPoint, run: CorrectorRun, limit: float
) -> CheckedRoot | None:
    """The checked root, or None if its relative error exceeds `limit`."""
    steps = point.uncertain_steps(point.rounding())
    if not _step_cancels_residual(point, steps[0]):
        return None
    if not _cancels_each_miss(point, steps[0]) or _unresolved(point, point.rounding(), limit):
        return None
    errors = np.max([point.change_by(step) for step in steps], axis=0)
    if not _is_negligible(point, np.abs(steps).max(axis=0), errors, limit):
        return None
    is_stationary = is_at_rest(point, errors, 0.0)
    return CheckedRoot(run, point.propagation, errors, is_stationary, _missed_features(point))


def _step_cancels_residual(point: MeasuredPoint, step: np.ndarray) -> bool:
    """Whether ‖F̂ + J δ‖ ≤ UNEXPLAINED ‖F̂‖, in the scaled equations."""
    remainder = point.accurate_value + point.jacobian @ step
    scales = point.shooting.row_scales
    return norm(remainder / scales) <= UNEXPLAINED * norm(point.accurate_value / scales)


def _cancels_each_miss(point: MeasuredPoint, step: np.ndarray) -> bool:
    """Whether a least step has |F̂ + J δ| ≤ UNEXPLAINED (|F̂| + |J| |δ|) in every equation."""
    if point.shooting.least_step is None:
        return True
    count = len(point.shooting.integrator.scales.equations)
    value, jacobian = point.accurate_value[:count], point.jacobian[:count]
    terms = np.abs(value) + np.abs(jacobian) @ np.abs(step)
    return bool((np.abs(value + jacobian @ step) <= UNEXPLAINED * terms).all())


def _unresolved(point: MeasuredPoint, noise: np.ndarray, limit: float) -> str:
    """With a least step, a condition on which the unknowns' effect is lost in noise; or ""."""
    least, count = point.shooting.least_step, len(point.shooting.integrator.scales.equations)
    return least.unresolved(point.jacobian[:count], noise[:count], limit) if least else ""


def _is_negligible(
    point: MeasuredPoint, step: np.ndarray, errors: np.ndarray, limit: float
) -> bool:
    """Whether d and its `errors` Δ(d) are within `limit` of the sizes that they affect.

    A state is measured by its range, and at the final time by its local size if that is smaller.
    """
    bvp, count = point.shooting.bvp, point.shooting.unknown_count
    # Rounding error in a declared scale counts as zero, as for the costate of a cyclic coordinate.
    floor = ROUNDING * np.nan_to_num(bvp.state_scales)
    along = _allowed_change(point, limit * point.ranges + floor, limit)
    allowed = np.tile(along, (len(errors), 1))
    allowed[-1] = _allowed_change(point, limit * point.final_sizes() + floor, limit)
    allowed_step = limit * np.abs(point.x[:count]) + floor @ np.abs(bvp.matrix[: len(floor)])
    allowed_step = np.where(bvp.is_continued, np.inf, allowed_step)
    return not ((errors > allowed).any() or (np.abs(step[:count]) > allowed_step).any())


def _allowed_change(point: MeasuredPoint, of_states: np.ndarray, limit: float) -> np.ndarray:
    """The bound on a row of Δ: on each state, each parameter and both times.

    The states' bounds do not cover a parameter, since far along an asymptote it moves no state.
    """
    scales = point.shooting.integrator.scales.inputs[len(of_states) : -2]
    of_static = np.r_[np.maximum(np.abs(point.static[:-2]), scales), point.duration, point.duration]
    return np.r_[of_states, limit * of_static]


# Step 3: refine.


def _correct_to_noise(
    shooting: ShootingSolver, run: CorrectorRun, settings: CorrectorSettings
) -> CorrectorRun:
    """Continue the run until |F| ≤ ν. Its norms and status are those of the ordinary scales."""
    first = run.iterations
    for _ in range(MAX_REFINEMENTS):
        shooting.integrator.fit_control(run.x)
        point = MeasuredPoint(shooting, run.x)
        noise = point.noise().equations
        if point.is_within(noise):
            break
        if (zeroed := _zero_vanishing_variables(point, settings)) is not None:
            run = dataclasses.replace(run, iterates=[*run.iterates[:-1], zeroed])
            continue
        before = run.iterations
        run = _resume_scaled_by_noise(point, noise, run, settings)
        if run.iterations == before:
            break
    else:
        shooting.integrator.fit_control(run.x)
    shooting.rescale(run.x)
    norms = run.norms[:first] + [norm(shooting.values(x)) for x in run.iterates[first:]]
    return resume(shooting, dataclasses.replace(run, norms=norms), settings)


def _zero_vanishing_variables(
    point: MeasuredPoint, settings: CorrectorSettings
) -> np.ndarray | None:
    """x with zero for each variable that converges to it, or None if that gives no new valid x.

    Where the root is zero, the noise shrinks with each step, and so would never be reached.
    """
    x, step = point.x, point.newton_step(point.value)
    zeroed = np.where(np.abs(x + step) <= VANISHING * np.abs(x), 0.0, x)
    is_new = (zeroed != x).any() and settings.within_bounds(zeroed)
    return zeroed if is_new and np.isfinite(point.shooting.values(zeroed)).all() else None


def _resume_scaled_by_noise(
    point: MeasuredPoint, noise: np.ndarray, run: CorrectorRun, settings: CorrectorSettings
) -> CorrectorRun:
    """Correct until ‖F / ν‖ ≤ 1, and then return to the ordinary scales."""
    shooting, before = point.shooting, run.iterations
    shooting.integrator.scale_rows(np.where(noise > 0, noise, EPSILON * shooting.row_scales))
    to_noise = dataclasses.replace(settings, tol=1.0, safeguards=True)
    run = resume(shooting, run, to_noise)
    if run.iterations == before and not point.is_within(MAX_NOISE_FACTOR * noise):
        # Far out on the tail of a decay, Newton's step is too long for backtracking to mend.
        max_step = SHORT_STEP * shooting.variable_scales
        run = resume(shooting, run, dataclasses.replace(to_noise, max_step=max_step))
    shooting.rescale(run.x)
    return run


# Step 4: judge the refined root.


def _judge_refined(
    point: MeasuredPoint, run: CorrectorRun, settings: CorrectorSettings
) -> CheckedRoot:
    """The verdict on a point that has been corrected as far as it can be."""
    noise, limit = point.noise(), max(VERIFIED_ERROR, settings.tol)
    steps = point.uncertain_steps(noise.equations) + point.null_steps()
    changes = np.array([point.change_by(step) for step in steps])
    errors = changes.max(axis=0)
    is_stationary = is_at_rest(point, errors, noise.states)
    checked = CheckedRoot(run, point.propagation, errors, is_stationary, _missed_features(point))

    if not run.converged:
        return dataclasses.replace(checked, run=_diagnose_resonance(point.shooting, run))
    if not _conditions_hold(point, noise.equations, limit):
        return dataclasses.replace(checked, run=_rejected_as_missed(run))
    ratios = _ratios_to_allowed(point, changes, noise, limit)
    if is_stationary:
        return checked
    is_met = point.is_within(MAX_NOISE_FACTOR * noise.equations)
    if ratios.max() <= 1 and (is_met or _cancels_each_miss(point, steps[0])):
        if label := _unresolved(point, noise.equations, limit):
            return dataclasses.replace(
                checked, findings=(*checked.findings, _without_effect(label))
            )
        return checked
    if not point.is_within(NOISE_FACTOR * noise.equations):
        return dataclasses.replace(checked, run=_rejected_as_still_moving(run, settings))
    return _judge_undetermined(checked, point, noise, steps[ratios.argmax()], limit)


def _conditions_hold(point: MeasuredPoint, noise: np.ndarray, limit: float) -> bool:
    """Whether noise, or a change of the ends by `limit` of their sizes, explains each miss of ψ.

    A parameter has no size that is free of its unit and its origin, so it is not changed.
    """
    shooting = point.shooting
    spread = np.ptp(point.states, axis=0)  # the magnitude of a constant state may be an offset
    of_static = np.r_[np.zeros(len(point.static) - 2), point.duration, point.duration]
    sizes = np.r_[np.minimum(point.final_sizes(), spread), spread, of_static]
    ends = point.ends
    misses = shooting.conditions(ends)
    moved = [shooting.conditions(ends + limit * sizes * signs) for signs in probe_signs(len(ends))]
    by_ends = np.nan_to_num(np.abs(moved - misses)).max(axis=0)
    allowed = by_ends + MAX_NOISE_FACTOR * noise[: len(misses)]
    return bool((np.abs(point.value[: len(misses)]) <= allowed).all())


def _ratios_to_allowed(
    point: MeasuredPoint, changes: np.ndarray, noise: Noise, limit: float
) -> np.ndarray:
    """For each step's Δ in `changes`, its largest ratio to the bound of step 4.

    The bound uses the states' magnitudes and not their ranges: under a large offset, the least
    attainable error may be all of a small range.
    """
    of_states = limit * np.abs(point.states).max(axis=0) + noise.states
    ratios = changes / _allowed_change(point, of_states, limit)
    return np.nan_to_num(ratios, nan=0.0).max(axis=(1, 2))


# Step 5: a root that the conditions do not determine.


def _judge_undetermined(
    checked: CheckedRoot, point: MeasuredPoint, noise: Noise, step: np.ndarray, limit: float
) -> CheckedRoot:
    """The verdict on a root that the noise moves by `step`, which is too far."""
    index, outcome = worst_outcome(point, noise.equations, step, limit)
    name, change = point.shooting.bvp.names[index], abs(step[index])
    if outcome == "no solution":
        return dataclasses.replace(checked, run=_rejected_as_resonant(checked.run, name))
    if outcome == "unverified" and _offset_explains(point, checked.errors, noise, limit):
        return dataclasses.replace(checked, findings=(*checked.findings, _rounded(name, change)))
    # With no single root to compare with, the error is that of the integration alone.
    checked = dataclasses.replace(checked, errors=point.change_by(0 * step))
    if outcome == "line":
        return checked
    return dataclasses.replace(checked, findings=(*checked.findings, _undetermined(name, change)))


def _offset_explains(point: MeasuredPoint, errors: np.ndarray, noise: Noise, limit: float) -> bool:
    """Whether the `errors` would be within `limit`, were each variable measured from near its path.

    An offset multiplies the rounding by its ratio to the range. An error that exceeds the motion
    itself has another cause.
    """
    of_states = errors[:, : len(point.ranges)].max(axis=0)
    magnitudes = np.r_[np.abs(point.states).max(axis=0), abs(point.static[-1])]
    ranges = np.r_[np.ptp(point.states, axis=0), point.duration]
    offset = (magnitudes[ranges > 0] / ranges[ranges > 0]).max(initial=1.0)
    explained = min(1.0, limit * offset) * point.ranges + noise.states
    return bool(offset > LARGE_OFFSET and (of_states <= explained).all())


def _diagnose_resonance(shooting: MultipleShooting, run: CorrectorRun) -> CorrectorRun:
    """A run that failed, with a new message if step 5 shows that there is no solution."""
    with suppress(IntegrationFailure):
        # A cheap test first: if the miss is the integrator's error, a rough propagation changes it.
        propagation = shooting.integrator.rough(run.x).propagation
        rough_value = shooting.unscaled(run.x, propagation) / shooting.row_scales
        if norm(rough_value - shooting.values(run.x)) > run.norms[-1]:
            point = MeasuredPoint(shooting, run.x)
            noise = point.noise().equations
            index, outcome = worst_outcome(
                point, noise, point.newton_step(point.value), VERIFIED_ERROR
            )
            if outcome == "no solution":
                return _rejected_as_resonant(run, shooting.bvp.names[index])
    return run


# What the user is told.


def _missed_features(point: MeasuredPoint) -> tuple[Finding, ...]:
    """A finding if the search of step 1 could not resolve every feature."""
    return () if point.searched.unresolved is None else (missed_event(point.searched.unresolved),)


def _undetermined(name: str, change: float) -> Finding:
    message = (
        f"But the conditions do not determine {name}: the error of the integration alone could "
        f"change it by {change:.1e}. There may be many solutions, or none. Fix an "
        "unknown, or add a condition."
    )
    return Finding("accuracy", message, name)


def _without_effect(label: str) -> Finding:
    message = (
        f"But the unknowns change {label} by no more than the error of the integration. It may "
        "hold whatever they are, or only be approached, as an asymptote is."
    )
    return Finding("accuracy", message)


def _rounded(name: str, change: float) -> Finding:
    message = (
        f"But rounding could change {name} by {change:.1e}, because a state or the time is far "
        "larger than its change along the trajectory. Measure it from a nearer origin."
    )
    return Finding("accuracy", message, name)


def _rejected_as_missed(run: CorrectorRun) -> CorrectorRun:
    return _rejected(
        run,
        "the residual is within tol, but a condition is still missed by more than "
        "integration error explains. The conditions may contradict each other, or ask for a "
        "value that is only approached, as zero is by a decay",
    )


def _rejected_as_still_moving(run: CorrectorRun, settings: CorrectorSettings) -> CorrectorRun:
    run = _rejected(run, "the residual is small, but each step still moves the unknowns")
    if run.iterations >= settings.max_iterations:
        return dataclasses.replace(run, status="iteration_limit")
    return run


def _rejected_as_resonant(run: CorrectorRun, name: str) -> CorrectorRun:
    return _rejected(
        run,
        "there is no solution. To the precision of the integration, the conditions do not depend "
        f"on {name}, as at a resonance",
    )


def _rejected(run: CorrectorRun, reason: str) -> CorrectorRun:
    return dataclasses.replace(run, status="stalled", message=f"Not converged: {reason}.")
