"""The findings on collocation's final attempt: why it failed, or why it is not to be trusted."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from frpm.collocation.chatter import chattering, cost_of_calming
from frpm.collocation.constant_pieces import pieces_as_settings
from frpm.collocation.damping import variable_keys
from frpm.collocation.dependence import find_dependence
from frpm.collocation.diagnosis import failure_finding
from frpm.collocation.first_mesh import needs_standard_points
from frpm.collocation.nonsmooth import Jump, jumps_crossed, kinks_met
from frpm.collocation.run import CollocationAttempt, CollocationSolution
from frpm.model.model import ConstraintPlace, Model
from frpm.model.units import instant
from frpm.solution.accuracy import (
    FALSE_OPTIMUM,
    STATE_LIMIT_ALLOWANCE,
    WRONG_MOTION,
    WRONG_OBJECTIVE,
    holds,
    limit_shortfall,
)
from frpm.solution.assessment import Check, Finding
from frpm.solution.fit import Estimates
from frpm.solution.grid import node_count
from frpm.solution.staircases import roundings
from frpm.solution.verification import WRONG_LIMIT
from frpm.solvers.nlp import CONVERGED, Status
from frpm.strategy.budget import Budget
from frpm.strategy.covariance import FitInNLP, estimates_of
from frpm.strategy.pipeline import MethodReport
from frpm.strategy.trial import Damped

# On a fixed mesh, a jump is a fault above this share of the Hamiltonian's terms. On a refined mesh
# the share is the root of the accuracy, since the objective loses about its square.
NOTABLE_JUMP = 0.03
SLIGHT_JUMP = 1e-4  # a smaller share leaves the standard errors of a fit as they are
CALMING_ALLOWANCE = 10.0  # times the accuracy: what calming a control may cost the objective

CALMED = (
    "The model rewards chatter in {!r} near t = {}, so its rate was given a slight cost, which "
    "leaves a relative error of {:.0e} in the objective. To avoid that, give it a rate limit."
)
SMOOTHED = "Smoothing the corners of the model leaves a relative error of {:.0e} in the objective."
JUMPS = (
    "It may not be optimal, for {}, and a solver cannot see what meeting a jump sooner or later "
    "would gain. Smooth the jump, or end a phase on it."
)
CORNERS = (
    "A solver cannot settle on a corner such as that of abs, max or a norm at zero, and {}. No "
    "smooth equivalent of it served here, so round it off, or use a smooth table."
)
SINGULAR_END = (
    "The model or its derivative is not finite at the final values: points='standard' puts no "
    "node there."
)
DEPENDENT = (
    "The dynamics conserve a quantity, such as a norm or a total, that already settles {}. Leave "
    "{} out, and make sure that the other conditions agree with what is conserved."
)
BETTER_GUESS = "Try a better guess, and bounds that keep the model where it is valid."
MAY_BE_FEASIBLE = "If the conditions can be met, try a better guess, such as a simulation."
_FAILURES = {"unbounded": "the objective ran away"}
_INTERRUPTIONS = {
    "time_limit": "The time limit was reached",
    "iteration_limit": "The limit on iterations was reached",
    "stopped": "The callback stopped the solve",
}
NO_COST = "There is no cost, so any other controls that are feasible would do too."


def report(model: Model, attempt: CollocationAttempt, budget: Budget) -> MethodReport:
    """The findings, the one that matters most first, and the figures for the solution's record."""
    last = attempt.solved.origin or attempt.solved
    findings = list(attempt.findings or _main_fault(attempt, last))
    has_opening = bool(findings)
    findings += _smoothing_error(attempt)
    calming = sum(cost_of_calming(stretch, attempt.trajectory) for stretch in attempt.trial.calmed)
    findings += _calmed(attempt, calming)
    jumps: list[Jump] = []
    if any(found.is_fault for found in findings):
        findings += _likely_causes(model, attempt, last, budget)
    if not budget.interrupted:
        jumps = jumps_crossed(model, last.scaling, last.trajectory, last.features)
        findings += _notable(jumps, attempt.trial.options.accuracy)
        if len(findings) == 1 and attempt.status in ("stalled", "iteration_limit"):
            findings.append(Finding("advice", BETTER_GUESS))
        elif attempt.status == "infeasible" and all(f.kind == "not_converged" for f in findings):
            findings.append(Finding("advice", MAY_BE_FEASIBLE))
    if attempt.converged and not model.has_cost and any(p.controls.size for p in model.phases):
        findings.append(Finding("no_cost", NO_COST))
    trial = attempt.trial
    settings = {
        "method": "collocation",
        "coarse_first": trial.options.coarse_first,
        "points": "flipped" if trial.mesh[0].flipped else "standard",
        "damped": [variable_keys(model)[key] for key in sorted(trial.damped)],
        **pieces_as_settings(model, trial.mesh),
    }
    errors = attempt.errors if last is attempt.solved else last.errors
    figures = errors.largest, model.scheme_in_use, attempt.solved.nlp.sparsity
    checks, loss = _checks(attempt), calming + sum(jump.loss for jump in jumps)
    estimates, doubts = _estimates(attempt, jumps) if model.has_measurements else (None, [])
    return MethodReport(findings + doubts, has_opening, checks, settings, *figures, loss, estimates)


def _estimates(
    attempt: CollocationAttempt, jumps: list[Jump]
) -> tuple[Estimates | None, list[Finding]]:
    """Those of a fit. The NLP does not see how a jump moves, and so would give wrong errors."""
    for jump in jumps:
        if jump.share > SLIGHT_JUMP:
            message = (
                f"The model jumps at t = {instant(jump.time)}, and in a fit collocation cannot "
                'locate that, so there are no standard errors. Use method="shooting".'
            )
            return None, [Finding("no_covariance", message, time=jump.time)]
    if not attempt.converged:
        return None, []
    nlp, layout = attempt.solved.nlp, attempt.solved.nlp.layout
    starts = [phase.columns[0] for phase in layout.phases]
    fit = FitInNLP(nlp.gauss_newton_model, layout.scale, layout.parameters, starts)
    return estimates_of(attempt.solved, fit)


def _checks(attempt: CollocationAttempt) -> list[Check]:
    """Those of the error between the nodes. On a refined mesh, a limit's allowance varies."""
    errors, accuracy, allowed = attempt.errors, attempt.trial.options.accuracy, WRONG_LIMIT
    if accuracy:
        pairs = zip(attempt.trial.mesh, errors.phases)
        miss = max(float(limit_shortfall(*pair, accuracy).max()) for pair in pairs)
        allowed = errors.limits / miss if 0 < miss < math.inf else STATE_LIMIT_ALLOWANCE * accuracy
    return [
        Check("dynamics", errors.motion, accuracy or WRONG_MOTION),
        Check("limits", errors.limits, allowed),
    ]


def _notable(jumps: list[Jump], accuracy: float | None) -> Iterator[Finding]:
    for phase, result, time, share, _ in jumps:
        if share > min(math.sqrt(accuracy or 1.0), NOTABLE_JUMP):
            clause = f"{phase.result_labels[result]} jumps at t = {instant(time)}"
            yield Finding("jump", JUMPS.format(clause), phase.result_name(result), phase.name, time)


def _main_fault(attempt: CollocationAttempt, last: CollocationSolution) -> Iterator[Finding]:
    """Refinement has judged its own result, so what is left is a failure, or a fixed mesh."""
    if not attempt.converged:
        yield failure_finding(last.nlp, last.result)
    elif not attempt.trial.options.accuracy and not holds_on_a_fixed_mesh(attempt):
        advice = "Leave out nodes, so that the mesh is refined, or use more nodes"
        if _chattering(attempt):
            advice = (
                "Leave out nodes, so that refinement damps the chatter; on a fixed mesh, "
                f"{_other_points(attempt)} may help"
            )
        opening = "Converged, but the trajectory does not hold between its nodes"
        yield _at_the_worst(attempt, f"{opening}: {_errors_in_words(attempt)}. {advice}.")


def accuracy_missed(attempt: CollocationAttempt, reason: str) -> Finding:
    """The finding for a refinement that ended short of its accuracy for this reason."""
    options = attempt.trial.options
    advice = f" Try {_other_points(attempt)}." if options.points and _chattering(attempt) else ""
    return _at_the_worst(
        attempt,
        f"Converged, but not to the accuracy {options.accuracy:g}, for {reason}. Between the nodes "
        f"{_errors_in_words(attempt)}.{advice}",
    )


def _at_the_worst(attempt: CollocationAttempt, message: str) -> Finding:
    """A fault of accuracy, at the state or the limit whose error is furthest over its allowance."""
    errors, (motion, limits) = attempt.errors, _checks(attempt)
    worst = max(errors.excursions, key=lambda found: found.relative, default=None)
    if worst and not limits.passed and limits.value / limits.limit > motion.value / motion.limit:
        return Finding("limit_exceeded", message, worst.name, worst.phase, worst.time)
    return Finding("accuracy", message, *errors.worst[1:])


def failure_on(
    failed: CollocationAttempt, best: CollocationAttempt
) -> tuple[str] | tuple[str, Finding]:
    """Why a finer mesh than that of `best` failed, as a clause.

    If `best` is too inexact to show that the problem has a solution, the diagnosis follows.
    """
    clause = f"{_FAILURES.get(failed.status, 'the solver did not converge')} on a mesh of "
    clause += f"{node_count(failed.trial.mesh)} nodes"
    if holds(best.errors) and failed.status != "unbounded":
        return (clause,)
    diagnosis = failure_finding(failed.solved.nlp, failed.solved.result)
    opening = f"On that mesh, {diagnosis.message[0].lower()}"
    return clause, replace(diagnosis, message=opening + diagnosis.message[1:])


def mesh_missed(coarse: CollocationAttempt, failed: CollocationAttempt) -> CollocationAttempt:
    """The solution on a coarser mesh, since the one that the user fixed has failed."""
    reason, *diagnosis = failure_on(failed, coarse)
    message = (
        f"Converged, but on {node_count(coarse.trial.mesh)} nodes and not on the mesh that was "
        f"asked for, since {reason}. Between the nodes {_errors_in_words(coarse)}."
    )
    return replace(coarse, findings=(Finding("accuracy", message), *diagnosis))


def cut_short(attempt: CollocationAttempt, budget: Budget, where: str) -> CollocationAttempt:
    """A solved mesh is worth more than a half-solved one, but the status tells what stopped it."""
    assert budget.interrupted is not None
    message = (
        f"{_INTERRUPTIONS[budget.interrupted]} {where}. This is the solution of an earlier run, "
        f"on {node_count(attempt.trial.mesh)} nodes, which converged. Between the nodes "
        f"{_errors_in_words(attempt)}."
    )
    stopped = replace(attempt.with_status(budget.interrupted), is_cut_short=True)
    return stopped.with_finding(Finding("not_converged", message))


def only_feasible(held: CollocationAttempt, freed: CollocationAttempt) -> CollocationAttempt:
    """The solution whose times were held, since the run that freed them has failed."""
    message = (
        "The solver did not converge. This trajectory is feasible, but its times were held at a "
        "multiple of their guesses, and are not optimal. Guess times nearer to the optimum."
    )
    status: Status = "iteration_limit" if freed.status == "iteration_limit" else "stalled"
    stopped = replace(held.with_status(status), is_cut_short=True)
    return stopped.with_finding(Finding("not_converged", message))


def _smoothing_error(attempt: CollocationAttempt) -> Iterator[Finding]:
    if math.isnan(error := attempt.objective_change):
        return
    if error > (attempt.trial.options.accuracy or WRONG_OBJECTIVE):
        yield Finding(
            "accuracy", f"{SMOOTHED.format(error)} That is not good enough to be verified."
        )
    else:
        yield Finding("kink", SMOOTHED.format(error))


def _calmed(attempt: CollocationAttempt, cost: float) -> Iterator[Finding]:
    trial = attempt.trial
    if not (trial.calmed and attempt.converged and trial.options.accuracy):
        return
    first, error = trial.calmed[0], cost / attempt.errors.objective_size
    phase, name = variable_keys(trial.model)[first.phase, first.variable]
    time = float(attempt.trajectory.phases[first.phase].times(np.r_[first.start, first.end]).mean())
    message = CALMED.format(name, instant(time), error)
    is_too_much = error > CALMING_ALLOWANCE * trial.options.accuracy
    yield Finding("accuracy" if is_too_much else "advice", message, name, phase, time)


def _likely_causes(
    model: Model, attempt: CollocationAttempt, last: CollocationSolution, budget: Budget
) -> Iterator[Finding]:
    """What in the model may be behind a fault."""
    if _may_be_dependent(attempt, budget):
        is_whole = last.model is model
        found = (
            last.dependence if is_whole else find_dependence(model, last.scaling, last.trajectory)
        )
        if found:
            settled = listed_constraints(model, found.implied)
            if others := [place for place in found.tied if place not in found.implied]:
                settled += f", given {listed_constraints(model, others)}"
            them = "those" if len(found.implied) > 1 else "that condition"
            yield Finding("dependent_constraints", DEPENDENT.format(settled, them))
    if not attempt.converged:
        yield from roundings(model)
    if last.nlp.mesh[0].flipped and needs_standard_points(model):
        yield Finding("advice", SINGULAR_END)
    if not budget.interrupted and (corners := kinks_met(model, last.scaling, last.trajectory)):
        yield Finding("kink", CORNERS.format("; ".join(corners)))


def _may_be_dependent(attempt: CollocationAttempt, budget: Budget) -> bool:
    """Whether to spend time on a search for dependent constraints."""
    if attempt.trial.options.max_iterations == 0:  # nothing was tried, so nothing has failed
        return False
    if budget.interrupted in ("time_limit", "stopped"):
        has_failed = any(step.status not in CONVERGED for step in budget.history[:-1])
        return has_failed and budget.interrupted == "time_limit"
    if attempt.converged and not attempt.trial.options.accuracy:
        return bool(_chattering(attempt))
    return True


def listed_constraints(model: Model, places: list[ConstraintPlace]) -> str:
    return " and ".join(dict.fromkeys(model.constraint_at(place).label for place in places))


def _chattering(attempt: CollocationAttempt) -> Damped:
    return chattering(attempt.trial.model, attempt.trial.scaling, attempt.trajectory, rates=False)


def holds_on_a_fixed_mesh(attempt: CollocationAttempt) -> bool:
    errors = attempt.errors
    return holds(errors) and not (errors.objective > FALSE_OPTIMUM and _chattering(attempt))


def _other_points(attempt: CollocationAttempt) -> str:
    return f"points={'standard' if attempt.trial.mesh[0].flipped else 'flipped'!r}"


def _errors_in_words(attempt: CollocationAttempt) -> str:
    """What is wrong between the nodes, as clauses."""
    errors, accuracy, clauses = attempt.errors, attempt.trial.options.accuracy, []
    motion_limit, objective_limit = accuracy or WRONG_MOTION, accuracy or WRONG_OBJECTIVE
    if errors.motion > motion_limit or errors.objective > objective_limit:
        amount = "dynamics that are not finite"
        if 1 < errors.largest < np.inf:
            amount = "an error of more than 100%"
        elif np.isfinite(errors.largest):
            amount = f"a relative error of {errors.largest:.1e}"
        clauses.append(f"it has {amount}, most of all in {errors.worst.words}")
    if chatter := _chattering(attempt):
        keys = variable_keys(attempt.trial.model)
        names = ", ".join(dict.fromkeys(repr(keys[key][1]) for key in sorted(chatter)))
        clauses.append(f"{names} chatters, so the optimum may be false")
    worst = max(errors.excursions, key=lambda found: found.relative, default=None)
    if worst and (worst.relative > WRONG_LIMIT or not clauses):
        clauses.append(str(worst))
    return (
        "; ".join(clauses) or f"the objective has a relative error of about {errors.objective:.1e}"
    )
