"""One run of shooting: cut the problem at a resolution, start the solver, and read its result."""

from dataclasses import dataclass, replace

import numpy as np

from frpm.autodiff.schemes import FALLBACK_SCHEME
from frpm.forks import cached_property
from frpm.model.guesses import Guess
from frpm.scaling.scales import Scaling
from frpm.shooting.checks import Drift, drift_of, misses_a_jump, steps_over_a_pulse
from frpm.shooting.extraction import CollocationForm, collocation_form, guess_from
from frpm.shooting.nlp import ShootingNLP
from frpm.shooting.options import Resolution
from frpm.shooting.shots import Shooter, Shot
from frpm.solution.trajectory import Trajectory
from frpm.solvers.nlp import ACCEPTABLE_ERROR, COLD_PUSH, Multipliers, SolverResult, pushed_inside
from frpm.solvers.quasi_newton import ConvexifiedHessian, QuasiNewton
from frpm.strategy.budget import Budget
from frpm.strategy.guesses import as_guess
from frpm.strategy.pipeline import Solve
from frpm.strategy.trial import Attempt, NLPSolution, Trial

# A propagation is sensitive, so the usual first barrier would push it far from its guess.
COLD_BARRIER = 1e-4
WARM_BARRIER = 1e-6
NEAR_A_LIMIT = 0.1  # scaled: from a warm start, the solver sees only the limits that come this near
MAX_PARTIAL_ITERATIONS = 60  # without the other limits; a run that takes more has met one of them
MAX_NEWTON_ITERATIONS = 200  # then a run is given up for a recovery. Quasi-Newton needs more
SPLINE_LOSS = 0.1  # of the objective: a spline on few knots may lose this much to the best control
BY_DIFFERENCES = f"with {FALLBACK_SCHEME} differences, which alone see a rate that jumps"


@dataclass(frozen=True, eq=False)
class ShootingSolution(NLPSolution):
    nlp: ShootingNLP
    start_fault: str = ""  # why no solver could start; there is then nothing else to read

    @cached_property
    def shot(self) -> Shot:
        return self.nlp.shooter.shoot(self.nlp.physical(self.result.z), dense=True)

    @property
    def objective(self) -> float:
        return float(self.shot.functions[0])

    @property
    def guess(self) -> Guess:
        return guess_from(self.nlp.shooter, self.shot)

    @cached_property
    def collocation_form(self) -> CollocationForm:
        return collocation_form(self.nlp, self.result, self.shot)

    @property
    def trajectory(self) -> Trajectory:
        return self.collocation_form.trajectory

    @property
    def restriction(self) -> float:
        return SPLINE_LOSS

    @property
    def is_curved(self) -> bool:
        return self.model.has_measurements and not self.nlp.stencil

    @property
    def has_started(self) -> bool:
        return not self.start_fault

    def located(self, phase: int) -> frozenset[int]:
        return self.nlp.shooter.phases[phase].dynamics.located

    def by_constraint(self, amounts: Scaling) -> np.ndarray:
        return self.nlp.shooter.by_function(amounts)[self.nlp.imposed]

    @cached_property
    def drift(self) -> Drift:
        return drift_of(self.nlp.shooter, self.shot, self.sizes)


ShootingTrial = Trial[Resolution]
ShootingAttempt = Attempt[Resolution, ShootingSolution]
SolveTrial = Solve[Resolution, ShootingSolution]


def shooter_for(trial: ShootingTrial, single: bool = False) -> Shooter:
    """The problem cut up at the trial's resolution; with `single`, in one segment a phase."""
    return Shooter(trial.model, trial.scaling, trial.mesh.plans(single), trial.mesh.integration)


def compiled(shooter: Shooter, budget: Budget) -> Shooter:
    with budget.paused():
        for propagator in shooter.phases:
            propagator.compile()
    return shooter


def run(trial: ShootingTrial, budget: Budget) -> ShootingAttempt:
    """Solve the trial's NLP, and record each run that this takes.

    It is solved again if a limit that was left out turns out to matter, if the integrator steps
    over a pulse, or if an untraced rate jumps, which only differences of whole propagations see.
    """
    shooter, start = compiled(shooter_for(trial), budget), trial.start
    nlp, is_warm = ShootingNLP(shooter, trial.mesh.stencil), not isinstance(start, Guess)
    z, fault = _starting_point(nlp, trial, is_warm)
    if fault:
        unsolved = SolverResult("stalled", z, Multipliers(np.empty(0), np.empty(0), 0.0), 0)
        return Attempt(trial, ShootingSolution(trial.model, trial.scaling, unsolved, nlp, fault))
    imposed = nlp.slacks(z) < (NEAR_A_LIMIT if is_warm else np.inf)
    imposed[: shooter.first_limit] = True
    trial = replace(trial, barrier=WARM_BARRIER if is_warm else COLD_BARRIER)
    misses, limits_were_added = misses_a_jump(nlp, z), False
    while True:
        if misses:
            by_differences = replace(trial.mesh, stencil=FALLBACK_SCHEME)
            trial = replace(trial, mesh=by_differences, recovery=BY_DIFFERENCES)
            nlp = ShootingNLP(shooter, FALLBACK_SCHEME)
        nlp.impose(imposed)
        is_partial = not imposed[:-1].all()
        attempt = _solved(trial, nlp, z, is_partial, budget)
        slacks = nlp.slacks(attempt.solved.result.z)
        strayed = is_partial and (not attempt.converged or (slacks[~imposed] < 0).any())
        if budget.interrupted:
            return attempt
        if steps_over_a_pulse(shooter, attempt.solved.shot):
            following = replace(trial.mesh, follows_pulses=True)
            return run(replace(trial, mesh=following, note="with stops at pulses"), budget)
        misses = not strayed and misses_a_jump(nlp, attempt.solved.result.z)
        if not (strayed or misses):
            return attempt
        if strayed:  # add the limits that are near now, and next time all
            imposed = imposed | limits_were_added | (slacks < NEAR_A_LIMIT)
            imposed |= not attempt.converged
            trial, limits_were_added = replace(trial, recovery="", note="with more limits"), True


def _starting_point(
    nlp: ShootingNLP, trial: ShootingTrial, is_warm: bool
) -> tuple[np.ndarray, str]:
    """The scaled variables to start from, and why a solver cannot start there, if it cannot."""
    start = trial.start
    if isinstance(start, NLPSolution):
        assert isinstance(start, ShootingSolution)
        start = start.guess
    z = nlp.scaled(nlp.shooter.starting_values(as_guess(trial.model.numeric, start)))
    inside = pushed_inside(z, nlp.lower, nlp.upper, COLD_PUSH)
    if trial.is_interior_point and not is_warm:
        z = inside
    if fault := nlp.start_fault(z):
        return inside, fault if nlp.start_fault(inside) else ""
    return z, ""


def _solved(
    trial: ShootingTrial, nlp: ShootingNLP, z: np.ndarray, is_partial: bool, budget: Budget
) -> ShootingAttempt:
    shooter = nlp.shooter
    if trial.is_interior_point and not nlp.stencil:
        limit = MAX_PARTIAL_ITERATIONS if is_partial else MAX_NEWTON_ITERATIONS
        trial = replace(trial, max_iterations=limit)
    knots = sum(len(plan.knots) for plan in shooter.plans)
    if (nlp.lower == nlp.upper).all():
        result = _with_nothing_to_choose(nlp, z)
    else:
        earlier = trial.start
        warm = _multipliers_from(earlier, nlp) if isinstance(earlier, ShootingSolution) else None
        with_hessian = QuasiNewton(nlp) if nlp.stencil else ConvexifiedHessian(nlp)
        unit = shooter.function_scale[0]
        result = budget.call_solver(trial, with_hessian, z, warm, nodes=knots, objective_unit=unit)
    if nlp.shot(result.z) is None:  # a solver's last step may be one that cannot be propagated
        result = replace(result, z=z)
    attempt = Attempt(trial, ShootingSolution(trial.model, trial.scaling, result, nlp))
    segments = sum(len(plan.breaks) - 1 for plan in shooter.plans)
    budget.record(
        attempt, knots, segments, attempt.solved.drift.error if attempt.converged else np.nan
    )
    return attempt


def _with_nothing_to_choose(nlp: ShootingNLP, z: np.ndarray) -> SolverResult:
    """The one propagation meets its constraints, or it does not."""
    holds = nlp.slacks(z).min() >= -ACCEPTABLE_ERROR
    gradient = nlp.first_derivatives(z)[0]
    multipliers = Multipliers(np.zeros(len(nlp.imposed)), -gradient, WARM_BARRIER)
    return SolverResult("optimal" if holds else "infeasible", z, multipliers, 0)


def _multipliers_from(earlier: ShootingSolution, nlp: ShootingNLP) -> Multipliers:
    """Warm-start those of the end conditions and the defects, which the knots do not change."""
    shooter, found = nlp.shooter, earlier.result.multipliers
    kept = shooter.first_limit
    constraints, bounds = np.zeros(len(nlp.imposed)), np.zeros(shooter.variable_count)
    weights = earlier.nlp.weights(found.constraints)
    constraints[: kept - 1] = weights[1:kept] * shooter.function_scale[1:kept]
    constraints *= earlier.nlp.shooter.function_scale[0] / shooter.function_scale[0]
    return Multipliers(constraints, bounds, WARM_BARRIER)
