"""The findings on shooting's final attempt: why it failed, or why it is not to be trusted."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from frpm.collocation.diagnosis import failure_finding
from frpm.collocation.transcription import Transcription
from frpm.collocation.warm_start import starting_point
from frpm.integration.ode import BLOWN_UP
from frpm.model.model import Model
from frpm.scaling.scales import Scaling
from frpm.shooting.checks import misses_a_jump
from frpm.shooting.nlp import ShootingNLP
from frpm.shooting.run import ShootingAttempt
from frpm.shooting.shots import Shooter
from frpm.solution.accuracy import WRONG_MOTION
from frpm.solution.assessment import Check, Finding
from frpm.solution.fit import Estimates
from frpm.solution.record import Settings, sparsity_of
from frpm.solution.sizes import MIN_OBJECTIVE
from frpm.solution.trajectory import Trajectory
from frpm.solution.verification import WRONG_LIMIT
from frpm.solvers.nlp import ACCEPTABLE_ERROR, constraint_violation
from frpm.strategy.budget import Budget
from frpm.strategy.covariance import FitInNLP, estimates_of
from frpm.strategy.guesses import as_guess, matching_phases
from frpm.strategy.pipeline import MethodReport

WRONG_PROPAGATION = 1e-3  # of a quantity's size: this catches a wrong answer, not a small error
SAME_PROBLEM = 1e-4  # the scaled violation up to which a guess meets this problem's constraints
MUCH_WORSE = 0.1  # the share by which an objective may fall short of a feasible guess's
MUCH_WORSE_ON_GIVEN_KNOTS = 0.5  # the user's own knots may rightly cost more


def report(attempt: ShootingAttempt, budget: Budget) -> MethodReport:
    """The findings, the one that matters most first, and the figures for the solution's record."""
    nlp, model, has_opening = attempt.solved.nlp, attempt.trial.model, True
    if not attempt.converged:
        findings = list(_why_it_failed(attempt, budget))
    elif faults := [*(found for found in attempt.findings if found.is_fault), *_faults(attempt)]:
        openings = ["Converged, but", *["Also,"] * (len(faults) - 1)]
        findings = [replace(f, message=f"{o} {f.message}.") for o, f in zip(openings, faults)]
    else:
        has_opening, findings = False, [*_too_few_knots(attempt), *attempt.findings]
    shape = len(nlp.row_lower), len(nlp.lower)
    estimates, doubts = _estimates(attempt)
    return MethodReport(
        findings + doubts,
        has_opening,
        _checks(attempt),
        _settings(nlp.shooter),
        float(np.fmax(attempt.solved.drift.error, attempt.objective_change)),
        nlp.stencil or model.scheme_in_use,
        sparsity_of(nlp.jacobian_pattern, shape, {"shooting": slice(None)}),
        estimates=estimates,
    )


def _estimates(attempt: ShootingAttempt) -> tuple[Estimates | None, list[Finding]]:
    """Those of a fit. They rest on the variational equations, even if the solver's did not."""
    solved, shooter = attempt.solved, attempt.solved.nlp.shooter
    if not (solved.model.has_measurements and attempt.converged):
        return None, []
    if solved.nlp.stencil and misses_a_jump(ShootingNLP(shooter), solved.result.z):
        message = "The model jumps and is not traced, so there are no standard errors."
        return None, [Finding("no_covariance", message)]
    starts = [propagator.layout.starts[0] for propagator in shooter.phases]
    scale, parameters = shooter.variables.scale, shooter.phases[0].parameters
    return estimates_of(solved, FitInNLP(solved.nlp.gauss_newton_model, scale, parameters, starts))


def _checks(attempt: ShootingAttempt) -> list[Check]:
    allowed = min(attempt.trial.options.given.get("accuracy") or np.inf, WRONG_PROPAGATION)
    return [
        Check("dynamics", attempt.solved.drift.error, allowed),
        Check("limits", attempt.errors.limits, WRONG_LIMIT),
    ]


def _faults(attempt: ShootingAttempt) -> Iterator[Finding]:
    """Those of a converged attempt, each as a clause."""
    trial, drift, errors = attempt.trial, attempt.solved.drift, attempt.errors
    propagation, limits = _checks(attempt)
    if not propagation.passed:
        advice = (
            "more steps"
            if trial.mesh.integration.steps
            else "a smaller integration_tol, or segments"
        )
        error = f"a relative error of {drift.error:.1e} in {drift.place}"
        yield Finding("accuracy", f"the propagation has {error}: use {advice}")
    for phase, its_errors, features in zip(
        trial.model.phases, errors.phases, attempt.solved.features
    ):
        if (phase.may_read_time or len(features.edges)) and its_errors.motion.max() > WRONG_MOTION:
            yield _missed_event(attempt, phase.number)
    if not limits.passed:
        worst = max(errors.excursions, key=lambda found: found.relative)
        advice = f"use more limit_points{_or_knots(trial.model)}"
        clause = f"between the points at which it is limited, {worst}: {advice}"
        yield Finding("limit_exceeded", clause, worst.name, worst.phase, worst.time)


def _missed_event(attempt: ShootingAttempt, number: int) -> Finding:
    """Where in a phase the integrator passed over something, and the breaks that would show it."""
    arc, errors = attempt.trajectory.phases[number], attempt.errors.phases[number]
    step = int(errors.motion.argmax())
    if step in errors.narrow:
        breaks = np.array(errors.narrow[step])
    else:
        breaks = np.linspace(arc.grid.breaks[step], arc.grid.breaks[step + 1], 5)
    first, last = arc.times(breaks[[0, -1]])
    # Enough digits to place each end within a hundredth of the stretch.
    in_tau, in_time = (
        3 + max(0, int(np.log10(np.abs(ends).max() / np.ptp(ends))) + 1)
        for ends in (breaks, np.array([first, last]))
    )
    fractions = ", ".join(f"{tau:.{in_tau}g}" for tau in breaks)
    steps = "use more steps, or " if attempt.trial.mesh.integration.steps else ""
    place = attempt.trial.model.phases[number].numeric.place
    clause = (
        f"the integrator stepped over a brief event in {errors.worst.name!r} between t = "
        f"{first:.{in_time}g} and {last:.{in_time}g}{place}: "
        f"{steps}put breaks around it with segments=[{fractions}]"
    )
    # The guess may have seen only a pulse's far tail, and no integrator climbs from that scale.
    if errors.worst.name in arc.state and errors.motion[step] > BLOWN_UP:
        clause += f", and give {errors.worst.name!r} a scale"
    return Finding("missed_event", clause, errors.worst.name, arc.name, float(first + last) / 2)


def _too_few_knots(attempt: ShootingAttempt) -> Iterator[Finding]:
    """Advice, if by the minimum principle the splines' shape costs much of the objective.

    The gain is a first-order figure, which may be far more than the true one. So it is not quoted.
    """
    solved = attempt.solved
    gains = [found.gain for found in solved.better_controls]
    if sum(gains) <= solved.restriction * min(solved.sizes.size.objective, solved.sizes.stake):
        return
    number = int(np.argmax(gains))
    phase, time = solved.model.phases[number], solved.better_controls[number].time
    count = len(solved.nlp.shooter.plans[number].knots)
    advice = "Give more knots, or leave out knots= to have them refined"
    if attempt.trial.mesh.options.phases[number].knots is None:
        advice = "Give knots= as fractions that crowd there"
    message = (
        f"This is only the best spline on {count} knots{phase.numeric.place}: other controls lower "
        f"the Hamiltonian, most near t = {time:.6g}, and may give a much better objective. "
        f"{advice}."
    )
    yield Finding("advice", message, "knots", phase.name, time)


def compared_with_its_guess(attempt: ShootingAttempt, scaling: Scaling) -> ShootingAttempt:
    """With a finding, if the guess is a feasible solution whose objective is much better."""
    trial, model = attempt.trial, attempt.trial.model
    if not isinstance(trial.guess, Trajectory):
        return attempt
    known = _objective_if_feasible(model, scaling, trial.guess)
    allowed = MUCH_WORSE if trial.mesh.options.is_open("knots") else MUCH_WORSE_ON_GIVEN_KNOTS
    size = max(abs(known), MIN_OBJECTIVE * scaling.objective)
    if not model.sign * (attempt.objective - known) > allowed * size:
        return attempt
    clause = (
        f"the objective, {attempt.objective:.6g}, is much worse than the guess's, {known:.6g}: use "
        f"more segments{_or_knots(model)}"
    )
    return replace(attempt, findings=(Finding("not_optimal", clause), *attempt.findings))


@np.errstate(all="ignore")
def _objective_if_feasible(model: Model, scaling: Scaling, trajectory: Trajectory) -> float:
    """An earlier solution's objective in this problem. NaN if it is infeasible in this one."""
    if (phases := matching_phases(model.numeric, trajectory)) is None:
        return np.nan
    nlp = Transcription(model, scaling, tuple(phase.grid for phase in phases))
    z = starting_point(nlp.layout, as_guess(model.numeric, trajectory))
    violation = np.abs(constraint_violation(nlp, nlp.values(z)[1])).max(initial=0.0)
    return nlp.objective(z) if violation <= SAME_PROBLEM else np.nan


def _has_controls(model: Model) -> bool:
    return any(len(phase.algebraic) for phase in model.phases)


def _or_knots(model: Model) -> str:
    return " or knots" if _has_controls(model) else ""


def segments_may_help(attempt: ShootingAttempt) -> bool:
    """Whether a propagation diverged within segments that the user fixed."""
    return attempt.solved.nlp.diverged and not attempt.trial.mesh.options.is_open("breaks")


def _why_it_failed(attempt: ShootingAttempt, budget: Budget) -> Iterator[Finding]:
    nlp, collocation_form, model = (
        attempt.solved.nlp,
        attempt.solved.collocation_form,
        attempt.trial.model,
    )
    as_collocation = Transcription(model, attempt.solved.scaling, collocation_form.layout.mesh)
    yield failure_finding(as_collocation, collocation_form.result)
    # A collocation's states cannot leave their bounds, so its explanation is silent on that.
    states = {name for phase in attempt.trajectory.phases for name in phase.state}
    outside = [e for e in attempt.errors.excursions if e.name.partition("[")[0] in states]
    worst = max(outside, key=lambda found: found.relative, default=None)
    if (
        worst
        and worst.relative > ACCEPTABLE_ERROR
        and attempt.status not in ("time_limit", "stopped")
    ):
        yield Finding("limit_exceeded", f"The state {worst}.", worst.name, worst.phase, worst.time)
    yield from attempt.findings
    if nlp.last_failure and not attempt.findings:
        yield Finding("advice", f"In a trial step, {nlp.last_failure}.")
    if budget.interrupted:
        return
    if segments_may_help(attempt):
        yield Finding("advice", "More segments may keep the propagation from diverging.")
    unknowns = np.count_nonzero(nlp.lower < nlp.upper)
    conditions = np.count_nonzero((nlp.shooter.function_lower == nlp.shooter.function_upper)[1:])
    if unknowns < conditions and _has_controls(model):
        counts = f"{conditions} to {unknowns}"
        yield Finding("advice", f"The conditions outnumber the unknowns, {counts}: use more knots.")


def _settings(shooter: Shooter) -> Settings:
    plans = {propagator.phase.name: propagator.layout.plan for propagator in shooter.phases}
    integration = shooter.integration
    return {
        "method": "shooting",
        "interpolation": {name: plan.interpolation for name, plan in plans.items()},
        "knots": {name: plan.knots.tolist() for name, plan in plans.items()},
        "segments": {name: plan.breaks.tolist() for name, plan in plans.items()},
        "limit_points": {name: plan.limit_points.tolist() for name, plan in plans.items()},
        "integrator": integration.method,
        "integration_tol": None if integration.steps else integration.tolerance,
        "steps": integration.steps,
        "max_steps": integration.max_steps,
    }
