"""Where shooting starts from, and what it tries when that fails. `RECOVERIES` lists it in order."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from frpm.errors import ProblemError
from frpm.integration.ode import IntegrationFailure
from frpm.model.guesses import Curve, Guess
from frpm.model.phase_model import PhaseModel
from frpm.shooting.assessment import segments_may_help
from frpm.shooting.extraction import guess_from
from frpm.shooting.nlp import ShootingNLP
from frpm.shooting.run import ShootingAttempt, ShootingTrial, shooter_for
from frpm.shooting.shots import Shooter
from frpm.solution.assessment import Finding
from frpm.solution.trajectory import Trajectory
from frpm.strategy.guesses import as_guess
from frpm.strategy.pipeline import Recovery
from frpm.strategy.rescaling import rescaled_for

FINER = ((16, 8), (32, 32))  # intervals between knots, and segments, for the retries
SAMPLES = np.linspace(0.0, 1.0, 97)  # of each phase; a prime count, so that few fall on knots
# How far a propagation may stray from the guess, in each state's size:
ASTRAY = 5.0  # from a crude guess, before it is a poor start for the segments
CLOSE = 0.5  # from an earlier solution, before more segments are needed to hold it
NEAR_A_BOUND = 0.1  # of a control's range, in a start that is to break away from a switch
OUTGROWN = 1e6  # times a variable's scale: no solver converges on scales that far off


def _propagated(shooter: Shooter, guess: Guess) -> tuple[Guess | None, float]:
    """The propagation of a guess's controls, and how far it strays, in each state's size."""
    try:
        shot = shooter.shoot(shooter.starting_values(guess), dense=True)
    except IntegrationFailure:
        return None, np.inf
    propagated, distance = guess_from(shooter, shot), 0.0
    for propagator, *curves in zip(shooter.phases, guess.curves, propagated.curves):
        guessed, found = (curve(SAMPLES)[:, propagator.phase.integrated] for curve in curves)
        sizes = np.maximum(np.ptp(guessed, axis=0), propagator.sizes[: propagator.state_count])
        distance = max(distance, float((np.abs(found - guessed) / sizes).max(initial=0.0)))
    return propagated, distance


def best_start(trial: ShootingTrial, shooter: Shooter) -> Guess | Trajectory:
    """What the segments start from: the guess, or the propagation of its controls.

    The guess of a fit follows its data, and so it stays.
    """
    guess = trial.guess
    if shooter.is_single or trial.model.has_measurements or not isinstance(guess, Guess):
        return trial.guess
    propagated, distance = _propagated(shooter_for(trial, single=True), guess)
    nlp = ShootingNLP(shooter)

    def violation(start: Guess) -> float:
        slacks = nlp.slacks(nlp.scaled(shooter.starting_values(start)))
        return float(np.nan_to_num(-np.minimum(slacks, 0).sum(), nan=np.inf))

    if propagated is None or distance > ASTRAY or violation(guess) <= violation(propagated):
        return guess
    return propagated


def held_close(trial: ShootingTrial, shooter: Shooter) -> ShootingTrial:
    """Add segments while the propagation of a solution's or a fit's guess leaves its states."""
    guess = as_guess(trial.model.numeric, trial.guess)
    for _, segments in FINER if trial.mesh.options.is_open("breaks") else ():
        if segments <= trial.mesh.segments:
            continue
        if _propagated(shooter, guess)[1] <= CLOSE:
            break
        finer = replace(trial, mesh=replace(trial.mesh, segments=segments))
        try:
            shooter, trial = shooter_for(finer), finer
        except ProblemError:  # too large for a dense method
            break
    return trial


def _has_outgrown_its_scales(failed: ShootingAttempt) -> bool:
    """A state that the guess hardly moves gets a tiny scale."""
    if failed.solved.start_fault or failed.status == "unbounded":
        return False
    pairs = zip(failed.trajectory.phases, failed.trial.scaling.variables)
    return any((np.ptp(phase.values, axis=0) > OUTGROWN * scale).any() for phase, scale in pairs)


def _rescaled(failed: ShootingAttempt) -> Iterator[ShootingTrial]:
    """The trajectory has the costates, without which the objective's scale would stay."""
    yield rescaled_for(failed.trial, failed.trajectory).next(start=failed.solved.guess)


def _may_be_finer(failed: ShootingAttempt) -> bool:
    return any(map(failed.trial.mesh.options.is_open, ("knots", "breaks")))


def _finer(failed: ShootingAttempt) -> Iterator[ShootingTrial]:
    first = failed.trial.mesh
    for intervals, segments in FINER:
        intervals, segments = max(intervals, first.intervals), max(segments, first.segments)
        if (intervals, segments) == (first.intervals, first.segments):
            continue
        changes = {"knots": "more knots", "breaks": f"{segments} segments"}
        how = " and ".join(text for name, text in changes.items() if first.options.is_open(name))
        mesh = replace(first, intervals=intervals, segments=segments)
        trial = failed.trial.next(mesh=mesh, recovery=f"with {how}")
        try:
            shooter = shooter_for(trial)
        except ProblemError:  # too large for a dense method
            return
        yield replace(trial, start=best_start(trial, shooter))


def _slid(failed: ShootingAttempt) -> bool:
    return failed.solved.nlp.slid


def _with_strong_controls(failed: ShootingAttempt) -> Iterator[ShootingTrial]:
    """A motion that sticks to a switch under mild controls may cross it under strong ones."""
    phases = failed.trial.model.phases
    if not any(np.isfinite((phase.upper - phase.lower)[phase.algebraic]).any() for phase in phases):
        return
    guess = as_guess(failed.trial.model.numeric, failed.trial.guess)
    for side, share in (("lower", NEAR_A_BOUND), ("upper", 1 - NEAR_A_BOUND)):
        curves = tuple(partial(_held, *pair, share) for pair in zip(phases, guess.curves))
        pushed, how = replace(guess, curves=curves), f"with the controls near their {side} bounds"
        trial = replace(failed.trial, guess=pushed).next(recovery=how)
        yield replace(trial, start=best_start(trial, shooter_for(trial)))
        yield from _finer(replace(failed, trial=trial))


def _held(phase: PhaseModel, curve: Curve, share: float, tau: np.ndarray) -> np.ndarray:
    """A guess's variables, with each bounded control at this share of its range."""
    values, ranges = curve(tau).copy(), phase.upper - phase.lower
    bounded = phase.algebraic[np.isfinite(ranges[phase.algebraic])]
    values[:, bounded] = phase.lower[bounded] + share * ranges[bounded]
    return values


RECOVERIES = (
    Recovery("with the scales of its last iterate", _has_outgrown_its_scales, _rescaled),
    Recovery("with more knots and segments", _may_be_finer, _finer),
    Recovery("with the controls near their bounds", _slid, _with_strong_controls),
)


def failure_to_report(attempts: Sequence[ShootingAttempt]) -> ShootingAttempt:
    """The first run that could start. If none could, the guess is at fault."""
    first = attempts[0]
    if not (fault := first.solved.start_fault):
        return first
    for attempt in (attempt for attempt in attempts if not attempt.solved.start_fault):
        return attempt.with_finding(Finding("advice", f"In one segment, at the guess, {fault}."))
    is_divergence = fault == first.solved.nlp.last_failure and segments_may_help(first)
    advice = "Use more segments, change" if is_divergence else "Change"
    raise ProblemError(
        f"at the guess, {fault}. {advice} the guess, add a bound, or use collocation"
    )
