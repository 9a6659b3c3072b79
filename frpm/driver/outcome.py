"""Turn the last attempt into a solution."""

import time
import warnings
from typing import Any

import numpy as np

from frpm.collocation.radau import quadrature
from frpm.driver.runner import Attempt, Runner
from frpm.driver.table_ranges import tables_left
from frpm.driver.verdict import control_names, runaway_times, verdict
from frpm.model.model import Model
from frpm.results.readings import take_readings
from frpm.results.record import Record
from frpm.results.solution import Solution


class SolveWarning(UserWarning):
    """A solve did not converge, or there is a reason to doubt what it found."""


def units_of(model: Model) -> dict[str, str]:
    units = dict(model.parameters.units)
    units |= {quantity.name: quantity.unit for quantity in model.ends.constraints}
    for phase in model.phases:
        quantities = phase.variables | phase.outputs | phase.constraints
        units |= {name: q.unit or units.get(name, "") for name, q in quantities.items()}
    return units


def solution_of(runner: Runner, attempt: Attempt, shortfall: str) -> Solution:
    model, errors = runner.model, attempt.errors
    verified, message = verdict(runner, attempt, shortfall)
    if remarks := [*tables_left(model, attempt.trajectory), *runaway_times(model, attempt)]:
        message = " ".join([message, *remarks])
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
        verified=verified,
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


def _settings(runner: Runner, attempt: Attempt) -> dict[str, Any]:
    options, names = runner.options, control_names(runner.model)
    plain = ("accuracy", "deriv", "solver", "tol", "max_iterations", "time_limit", "coarse_first")
    return {name: getattr(options, name) for name in plain} | {
        "method": "collocation",
        "points": "flipped" if attempt.nlp.mesh[0].flipped else "standard",
        "solver_options": {k: np.asarray(v).tolist() for k, v in options.solver_options.items()},
        "damped": [names[key] for key in sorted(attempt.damped)],
    }
