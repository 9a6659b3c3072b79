"""Turn the last attempt into a solution, with a verdict on how far it can be trusted."""

import time
import warnings
from typing import Any

import numpy as np

from frpm.collocation.accuracy import (
    FALSE_OPTIMUM,
    WRONG_LIMIT,
    WRONG_MOTION,
    WRONG_OBJECTIVE,
    holds,
)
from frpm.collocation.damping import Damped, chattering
from frpm.collocation.radau import quadrature
from frpm.driver.diagnosis import explain
from frpm.driver.runner import Attempt, Runner
from frpm.driver.table_ranges import tables_left
from frpm.model.model import Model
from frpm.model.units import component_name
from frpm.results.readings import take_readings
from frpm.results.record import Record
from frpm.results.solution import Solution

RETRIED = "retried "


class SolveWarning(UserWarning):
    """A solve did not converge, or its trajectory fails between the nodes or leaves a table."""


def units_of(model: Model) -> dict[str, str]:
    units = dict(model.parameters.units)
    units |= {quantity.name: quantity.unit for quantity in model.ends.constraints}
    for phase in model.phases:
        quantities = phase.variables | phase.outputs | phase.constraints
        units |= {name: q.unit or units.get(name, "") for name, q in quantities.items()}
    return units


def control_names(model: Model) -> dict[tuple[int, int], list[str]]:
    """The phase and name of each control and state."""
    return {
        (phase.number, j): [phase.name, component_name(variable.name, variable.shape, k)]
        for phase in model.phases
        for j, (variable, k) in enumerate(phase.outline.each_component())
    }


def _listed(model: Model, damped: Damped) -> str:
    names = control_names(model)
    return ", ".join(dict.fromkeys(repr(names[key][1]) for key in sorted(damped)))


def solution_of(runner: Runner, attempt: Attempt, shortfall: str) -> Solution:
    model, options, errors = runner.model, runner.options, attempt.errors
    accuracy = options.accuracy
    verified = attempt.converged and (not shortfall if accuracy else _holds(attempt))
    if not attempt.converged:
        failure = attempt.origin or attempt
        message = explain(failure.nlp, failure.result)
    elif verified:
        message = "Converged, and the trajectory holds between its nodes."
    else:
        message = _doubt(runner, attempt, shortfall)
    if attempt.result.status == "acceptable":
        message += f" The solver could not reach tol = {options.tol:g}, and stopped near it."
    notes = [step.note for step in runner.history]
    if retries := [note.removeprefix(RETRIED) for note in notes if note.startswith(RETRIED)]:
        message += f" The solve was retried {'; '.join(dict.fromkeys(retries))}."
    if overruns := list(tables_left(model, attempt.trajectory)):
        message = " ".join([message, *overruns])
        if verified:  # else `solve` gives the warning
            warnings.warn(message, SolveWarning, stacklevel=3)
    weights = [quadrature(grid) for grid in attempt.nlp.mesh]
    readings = take_readings(model, attempt.trajectory, weights)
    record = Record(
        name=model.problem.name,
        status=attempt.result.status,
        message=message,
        objective=attempt.objective + 0.0,
        maximize=bool(model.problem.maximize),
        verified=bool(verified),
        mesh_error=errors.largest,
        solver=attempt.solver,
        deriv=model.scheme_in_use,
        solve_seconds=time.perf_counter() - runner.started,
        time_unit=model.problem.time_unit,
        objective_unit=model.objective_unit,
        unit=units_of(model),
        settings=_settings(runner, attempt),
        history=tuple(runner.history),
        excursions=tuple(errors.excursions),
    )
    return Solution(attempt.trajectory, readings, record, model, attempt.nlp.scaling)


def _holds(attempt: Attempt) -> bool:
    errors, nlp = attempt.errors, attempt.nlp
    return holds(errors) and not (
        errors.objective > FALSE_OPTIMUM
        and chattering(nlp.model, nlp.scaling, attempt.trajectory, rates=False)
    )


def _settings(runner: Runner, attempt: Attempt) -> dict[str, Any]:
    options, names = runner.options, control_names(runner.model)
    plain = ("accuracy", "deriv", "solver", "tol", "max_iterations", "time_limit", "coarse_first")
    return {name: getattr(options, name) for name in plain} | {
        "points": "flipped" if attempt.nlp.mesh[0].flipped else "standard",
        "solver_options": {k: np.asarray(v).tolist() for k, v in options.solver_options.items()},
        "damped": [names[key] for key in sorted(attempt.damped)],
    }


def _doubt(runner: Runner, attempt: Attempt, shortfall: str) -> str:
    errors, accuracy = attempt.errors, runner.options.accuracy
    worst = max(errors.excursions, key=lambda found: found.relative, default=None)
    faults = []
    if errors.motion > (accuracy or WRONG_MOTION) or errors.objective > (
        accuracy or WRONG_OBJECTIVE
    ):
        size = errors.largest
        amount = (
            f"a relative error of {size:.1e}"
            if np.isfinite(size)
            else "dynamics that are not finite"
        )
        faults.append(f"it has {amount}, most of all in {errors.worst}")
    chatter = chattering(runner.model, attempt.nlp.scaling, attempt.trajectory, rates=False)
    if chatter:
        faults.append(f"{_listed(runner.model, chatter)} chatters, so the optimum may be false")
    if worst and (worst.relative > WRONG_LIMIT or not faults):
        faults.append(str(worst))
    if not faults:
        faults.append(f"the objective has a relative error of about {errors.objective:.1e}")
    if accuracy:
        return (
            f"Converged, but not to the accuracy {accuracy:g}, for {shortfall}. Between the nodes "
            f"{'; '.join(faults)}."
        )
    other = "standard" if attempt.nlp.mesh[0].flipped else "flipped"
    advice = f"try points={other!r}" if chatter else "use more nodes"
    return (
        f"Converged, but the trajectory does not hold between its nodes: {'; '.join(faults)}. "
        f"Leave out nodes, so that the mesh is refined, or {advice}."
    )
