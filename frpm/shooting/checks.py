"""Checks that a solver cannot make: is the propagation accurate, and is its Jacobian right?"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from frpm.integration.ode import IntegrationFailure
from frpm.shooting.nlp import ShootingNLP
from frpm.shooting.options import IntegratorOptions
from frpm.shooting.propagation import MAX_STEPS
from frpm.shooting.pulses import misses_a_pulse
from frpm.shooting.shots import Shooter, Shot
from frpm.solution.sizes import SolutionSizes, relative

# The reference propagation, against which the error is measured.
TIGHTER = 1e-2  # its tolerance over that of the solve
TIGHTEST = 3e-15  # a tighter tolerance is lost in rounding
LOOSEST = 1e-10  # it is also the tolerance after fixed steps
MORE_STEPS = 3  # its limit on the steps over that of the solve, if the model is compiled

# The finite difference that tests the Jacobian, in scaled variables.
MIN_PROBE_STEP = 1e-6
MAX_PROBE_STEP = 1e-3  # a variable nearer than this to a bound is not moved
PROBE_OVER_NOISE = 1e5  # between those, the step is this many times the integrator's tolerance
WRONG_DERIVATIVE = 1e-3  # the relative disagreement that shows a missed jump


class Drift(NamedTuple):
    """The largest relative error of a propagation."""

    error: float
    place: str  # the quantity and the time, for a message


def drift_of(shooter: Shooter, shot: Shot, sizes: SolutionSizes) -> Drift:
    """The error of a dense shot: its distance from a tighter one, plus its defects."""
    try:
        reference = shooter.shoot(shot.variables, _tighter(shooter), dense=True)
    except IntegrationFailure as failure:
        return Drift(np.inf, f"a tighter propagation, which fails: {failure}")
    change = sizes.of_objective(reference.functions[0] - shot.functions[0])
    drifts = [Drift(float(change), "the objective")]
    for k, propagator in enumerate(shooter.phases):
        n, tau = propagator.state_count, shot.phases[k].solution.steps
        states = shot.phases[k].solution.at(tau)[:, :n]
        errors = np.abs(reference.phases[k].solution.at(tau)[:, :n] - states)
        errors += np.abs(shot.functions[shooter.defects[k]]).reshape(-1, n).sum(axis=0)
        own = propagator.phase.integrated
        errors = relative(errors, sizes.size.variables[k][own], sizes.rounding.variables[k][own])
        step, state = np.unravel_index(errors.argmax(), errors.shape)
        label, time = (
            propagator.dynamics.labels[state],
            propagator.time_at(shot.variables, tau[step]),
        )
        drifts.append(Drift(float(errors.max()), f"{label} near t = {time:.6g}"))
    return max(drifts)


def _tighter(shooter: Shooter) -> IntegratorOptions:
    used = shooter.integration
    tolerance = float(np.clip(TIGHTER * used.tolerance, TIGHTEST, LOOSEST))
    options = IntegratorOptions(
        "dop853", LOOSEST if used.steps else tolerance, follows_pulses=used.follows_pulses
    )
    if all(propagator.dynamics.is_traced for propagator in shooter.phases):
        return replace(options, max_steps=MORE_STEPS * max(MAX_STEPS, used.max_steps or 0))
    return options


@np.errstate(all="ignore")
def steps_over_a_pulse(shooter: Shooter, shot: Shot) -> bool:
    """Whether a dense shot misses a pulse that it would see if it searched for them."""
    return not shooter.integration.follows_pulses and any(
        misses_a_pulse(propagator, shot.variables, propagated)
        for propagator, propagated in zip(shooter.phases, shot.phases)
    )


def misses_a_jump(nlp: ShootingNLP, z: np.ndarray) -> bool:
    """Whether a finite difference along a generic direction contradicts the Jacobian at z.

    Where a rate jumps, moving the time of the jump moves the later states. Only in a traced model
    is that event located. Elsewhere the variational equations follow the branch that was taken,
    and do not see it. With fixed steps they are the exact derivative of the discrete map, so there
    is nothing to test.
    """
    shooter = nlp.shooter
    if nlp.stencil or shooter.integration.steps:
        return False
    if all(propagator.dynamics.is_traced for propagator in shooter.phases):
        return False
    can_move = np.minimum(z - nlp.lower, nlp.upper - z) > MAX_PROBE_STEP
    direction = can_move * np.random.default_rng(0).uniform(0.5, 1.0, len(z))
    tested = slice(shooter.first_limit)
    derivative, here = (nlp.jacobian(z) @ direction)[tested], nlp.functions(z)[tested]
    step = PROBE_OVER_NOISE * shooter.integration.tolerance
    step = min(MAX_PROBE_STEP, max(MIN_PROBE_STEP, step))
    after, before = (nlp.functions(z + side * step * direction)[tested] for side in (1, -1))
    with np.errstate(invalid="ignore"):
        forward, backward = (after - here) / step, (here - before) / step
        # At a kink the two one-sided differences disagree, and either is right.
        allowed = WRONG_DERIVATIVE * np.maximum(np.abs(derivative), 1.0) + np.abs(
            forward - backward
        )
        return bool((np.abs((forward + backward) / 2 - derivative) > allowed).any())
