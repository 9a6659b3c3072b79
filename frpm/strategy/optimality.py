"""Judge whether a converged attempt is optimal, whichever method found it, and improve it if not.

The objective's error is estimated as the sum of

    the gap            what the NLP's objective could still gain (`solvers/nlp.py`)
    the mesh's share   the dual-weighted residual, and the timing of switches (`error_estimate.py`)
    the gain           that of the controls which minimize H (`minimum_principle.py`)
    the last change    how far sharper kinks or more knots would still move it
    its rounding
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from frpm.model.model import Model
from frpm.model.units import component_name, instant
from frpm.solution.accuracy import holds
from frpm.solution.assessment import Check, Finding
from frpm.solution.error_estimate import gain_by_excursions
from frpm.solution.minimum_principle import hamiltonian_variation, restart_from
from frpm.solution.staircases import staircases
from frpm.strategy.budget import Budget
from frpm.strategy.rescaling import NOISE
from frpm.strategy.settling import ALLOWANCE
from frpm.strategy.trial import Attempt, MeshT, SolvedT, Trial

# Relative: a gain above this is tried. Less can come from a node on the wrong side of a switch.
WORTH_TRYING = 1e-5
WRONG_GAIN = 1e-3  # relative: a gain above this, which no restart could collect, is a fault
WRONG_HAMILTONIAN = 0.2  # relative; a switch or a junction on a coarse mesh leaves a tenth of it
MAX_RESTARTS = 3
RESTART_BARRIER = 1e-4  # a larger one would push the new controls back from their bounds
BETTER_CONTROLS = "from the controls that minimize the Hamiltonian"
BETTER_PARAMETERS = "from a finite step in a parameter whose derivative showed no gain"


class Optimality(NamedTuple):
    """What the tests of optimality found. The defaults are those of a run that failed."""

    objective_error: float = math.nan  # in its own unit
    checks: tuple[Check, ...] = ()
    findings: tuple[Finding, ...] = ()


def is_worth_a_restart(attempt: Attempt[MeshT, SolvedT]) -> bool:
    solved, sizes = attempt.solved, attempt.solved.sizes
    prospect = sum(found.prospect for found in solved.better_controls)
    prospect += solved.better_parameters.prospect
    explained = solved.restriction * min(sizes.stake, sizes.size.objective)
    return sizes.of_objective(prospect) > WORTH_TRYING and prospect > explained


def is_better(found: Attempt[MeshT, SolvedT], than: Attempt[MeshT, SolvedT]) -> bool:
    """Whether `found` has converged, and gains more than the two objectives' errors."""
    gain = than.solved.model.sign * (than.objective - found.objective)
    return found.converged and gain > _objective_error(than, 0.0) + _objective_error(found, 0.0)


def improved(
    attempt: Attempt[MeshT, SolvedT],
    solve: Callable[[Trial[MeshT]], Attempt[MeshT, SolvedT]],
    budget: Budget,
) -> Attempt[MeshT, SolvedT]:
    """Restart from better controls or parameters, for as long as that gains."""
    for _ in range(MAX_RESTARTS):
        if attempt.falls_short or budget.interrupted or not is_worth_a_restart(attempt):
            break
        if not holds(attempt.errors):  # on so coarse a mesh, the costates and H are wrong too
            break
        first_run = len(budget.history)
        found = solve(restart := _restart(attempt))
        if found.status == "unbounded":
            return found
        if not is_better(found, attempt):
            break
        budget.mark_as_retry(first_run, restart.note)
        attempt = found
    return attempt


def _restart(attempt: Attempt[MeshT, SolvedT]) -> Trial[MeshT]:
    """The trial from the better controls and parameters, with scales that cover their moves."""
    solved, (free, by_parameters) = attempt.solved, attempt.solved.better_parameters
    model, trajectory, old = solved.model, solved.trajectory, solved.scaling
    start = restart_from(model, solved.sizes, trajectory, solved.better_controls, by_parameters > 0)
    start = replace(start, parameter=model.parameters.by_name(free))
    pairs = zip(trajectory.phases, solved.better_controls)
    moves = [np.abs(better.values - arc.values).max(axis=0) for arc, better in pairs]
    scaling = replace(
        old,
        variables=list(map(np.maximum, old.variables, moves)),
        parameters=np.maximum(old.parameters, np.abs(free - trajectory.free_parameters(model))),
    )
    note = BETTER_PARAMETERS if by_parameters else BETTER_CONTROLS
    return attempt.trial.next(scaling=scaling, start=start, barrier=RESTART_BARRIER, note=note)


def _objective_error(attempt: Attempt[MeshT, SolvedT], gain: float) -> float:
    errors, sizes = attempt.errors, attempt.solved.sizes
    of_the_mesh = abs(sum(phase.cost.sum() for phase in errors.phases))
    of_the_mesh += sum(phase.timing.sum() for phase in errors.phases)
    of_the_mesh += sum(map(gain_by_excursions, attempt.trajectory.phases, errors.phases))
    change = np.fmax(attempt.objective_change, 0.0) * sizes.size.objective  # it may be NaN
    return float(attempt.solved.gap + of_the_mesh + gain + change + sizes.rounding.objective)


def optimality_of(attempt: Attempt[MeshT, SolvedT], hidden_error: float) -> Optimality:
    """The objective's error, the checks of the NLP and of Pontryagin, and the faults they show.

    `hidden_error` is what the objective may lose in ways that only the method knows, as at a jump.
    """
    solved, options = attempt.solved, attempt.trial.options
    model, sizes = solved.model, solved.sizes
    limit = max(ALLOWANCE * NOISE * options.tol, options.accuracy or 0.0)
    gain = sum(found.gain for found in solved.better_controls)
    nodes = Check("nodes", solved.violation, limit)
    gap = Check("gap", solved.relative_gap, limit)
    # A spline need not minimize H at each time, nor keep it constant, so those are only reported.
    most_gain, most_variation = (
        (math.inf,) * 2 if solved.restriction else (WRONG_GAIN, WRONG_HAMILTONIAN)
    )
    principle = Check("minimum_principle", sizes.of_objective(gain), most_gain)
    smooth = [k for k, found in enumerate(solved.features) if not len(found.switches)]
    hamiltonian = Check(
        "hamiltonian",
        hamiltonian_variation(model, sizes, solved.trajectory, smooth),
        most_variation,
    )
    checks, findings = [nodes], list(_vanished_phases(attempt))
    if model.has_cost:
        checks += [gap, principle]
    if not math.isnan(hamiltonian.value):
        checks.append(hamiltonian)
    advice = (
        "The scales may be far off: give the variables a guess or a scale of their true size, and "
        "write a small departure from a large motion in relative coordinates"
    )
    if steps := list(staircases(model, sizes, solved.trajectory, located=solved.located)):
        findings += steps
    elif not nodes.passed:
        message = (
            f"The solver stopped, but the constraints are still violated by "
            f"{nodes.value:.1e} of the solution's own size. {advice}."
        )
        findings.append(Finding("accuracy", message))
    elif not gap.passed:
        message = (
            f"The solver stopped, but the objective may still be {solved.gap:.1e} from its "
            f"optimum. {advice}."
        )
        findings.append(Finding("not_optimal", message))
    elif not principle.passed:
        findings.append(_not_minimal(model, attempt, gain))
    elif hamiltonian.value > hamiltonian.limit:
        message = (
            f"It may not be optimal, for the Hamiltonian should be constant, and varies by "
            f"{hamiltonian.value:.2g} times what is at stake. Use a finer mesh."
        )
        findings.append(Finding("not_optimal", message))
    # The estimate is made from derivatives, so there is none if they mislead.
    tied_loss = sum(found.tied_loss for found in solved.better_controls)
    error = math.nan if steps else _objective_error(attempt, gain + tied_loss + hidden_error)
    return Optimality(error, tuple(checks), tuple(findings))


def _not_minimal(model: Model, attempt: Attempt[MeshT, SolvedT], gain: float) -> Finding:
    phase, found = max(zip(model.phases, attempt.solved.better_controls), key=lambda p: p[1].gain)
    variable, component = phase.numeric.components[found.control]
    name = component_name(variable.name, variable.shape, component)
    advice = "Try another guess of that control, or bound it to where the model is valid"
    if found.is_concave:
        advice = (
            "The Hamiltonian is concave in that control, so the model rewards chatter between its "
            "bounds. Make the model linear in it, or give it a rate limit"
        )
    message = (
        f"It is not optimal, for other values of {name!r} near t = {instant(found.time)}"
        f"{phase.numeric.place} lower the Hamiltonian, and to first order would gain {gain:.1e} in "
        f"the objective. {advice}."
    )
    return Finding("not_optimal", message, name, phase.name, found.time)


def _vanished_phases(attempt: Attempt[MeshT, SolvedT]) -> Iterator[Finding]:
    model, trajectory = attempt.solved.model, attempt.trajectory
    for phase, arc in zip(model.phases, trajectory.phases):
        if attempt.solved.sizes.vanished[phase.number]:
            message = f"Phase {phase.name!r} has shrunk to nothing, so its controls mean nothing."
            yield Finding("vanished_phase", message, "duration", phase.name, arc.span[0])
