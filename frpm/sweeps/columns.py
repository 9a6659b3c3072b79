"""The result columns of a database: which a problem has, and their values in one case."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from frpm.model.constraints import Quantity
from frpm.model.model import Model
from frpm.model.units import component_name
from frpm.simulation.digest import end_limits, watched
from frpm.simulation.initial_states import INITIAL
from frpm.solution.data import SolutionData
from frpm.solution.extremes import Measures
from frpm.sweeps.format import FIXED_COLUMNS, REACHED, Header, ResultColumn, folded
from frpm.sweeps.targets import Target

MAX_RESULTS = 1800  # beside the objective. SQLite allows 2,000 columns in all
PINNED_VALUE_TOL = 1e-9  # a varied value comes back from the solver rounded by its scaling
MEASURED = "min", "max", "excess"  # the fields that a stored solution does not hold

_Source = tuple[str, str, str, str, int]  # a result's name, unit, field, key and component


def result_columns(
    model: Model, targets: Sequence[Target], flown: bool
) -> tuple[ResultColumn, ...]:
    """Those of a sweep, or of cases that are `flown`. One whose name clashes gets a "_"."""
    names = {*FIXED_COLUMNS, *(target.name for target in targets), *[REACHED] * flown}
    columns, results = set(map(folded, names)), []
    names |= model.parameters.constants.keys()  # after which a constraint is often named
    sources = {source[2:]: source for source in _sources(model, targets, flown)}
    for name, unit, field, key, component in list(sources.values())[:MAX_RESULTS]:
        while name in names:
            name += "_"
        column = name
        while folded(column) in columns:
            column += "_"
        names.add(name)
        columns.add(folded(column))
        results.append(ResultColumn(name, column, unit, field, key, component))
    return tuple(results)


def _sources(model: Model, targets: Sequence[Target], flown: bool) -> Iterator[_Source]:
    """One comes again for each phase that has it."""
    parameters, last = model.parameters, model.phases[-1]
    pinned = {target.parameter for target in targets}
    yield "final_time", model.problem.time_unit, "final_time", "", 0
    for key, shape in parameters.free.shapes.items():
        for k in range(math.prod(shape)) if key not in pinned else ():
            yield component_name(key, shape, k), parameters.units[key], "parameter", key, k
    for name in last.states.shapes:
        yield from _components(last.variables[name], "final_state", ".final")
    for output in last.outputs.values():
        yield from _components(output, "final_output", ".final")
    for constraint in model.ends.constraints:
        yield from _components(constraint, "constraint", "")
    along = [
        watched(phase) if flown else phase.outputs | phase.constraints for phase in model.phases
    ]
    quantities = [quantity for by_name in along for quantity in by_name.values()]
    if flown:  # a control saturates, so it never exceeds its bounds
        limited = [q for q in quantities if q.limits and q.kind != "control"]
        for quantity in [*limited, *(row.quantity for row in end_limits(model))]:
            yield from _components(quantity, "excess", ".excess")
    for quantity in quantities:
        for least, greatest in zip(*(_components(quantity, f, f".{f}") for f in ("min", "max"))):
            yield from (least, greatest)


def _components(quantity: Quantity, field: str, suffix: str) -> Iterator[_Source]:
    for k in range(len(quantity.expressions)):
        name = component_name(quantity.name, quantity.shape, k) + suffix
        yield name, quantity.unit, field, quantity.name, k


def read_results(
    results: Sequence[ResultColumn], solution: SolutionData, measures: Measures
) -> tuple[float, ...]:
    """A case's value for each of these columns."""
    values = []
    for result in results:
        if result.field in MEASURED:
            value = measures[result.field, result.key]
        elif result.field == "final_output":
            value = solution.derived.phases[-1].output[result.key][-1]
        else:
            value = getattr(solution, result.field)
            value = value[result.key] if result.key else value
        values.append(
            float(value if isinstance(value, float) else np.ravel(value)[result.component])
        )
    return tuple(values)


def verdict_of(solution: SolutionData, flown: bool) -> tuple[bool, bool]:
    """A case's `converged` and `verified`. A flight has a solution only if it reached its end."""
    if flown:
        return True, not any(found.is_fault for found in solution.findings)
    return solution.converged, bool(solution.verified)


def differing_columns(
    row: Mapping[str, object], solution: SolutionData, header: Header
) -> list[str]:
    """Where a case's row, which has no checksum, disagrees with its solution, which has one."""
    converged, verified = verdict_of(solution, header.flown)
    expected: dict[str, object] = {
        "converged": converged,
        "verified": verified,
        "solve_status": solution.status,
    }
    stored = [result for result in header.results if result.field not in MEASURED]
    names = "objective", *(result.name for result in stored)
    for name, number in zip(names, (solution.objective, *read_results(stored, solution, {}))):
        expected[name] = number if converged and not math.isnan(number) else None
    differing = [name for name, value in expected.items() if row[name] != value]
    initial = {
        name + INITIAL: values[0] for name, values in solution.trajectory.phases[0].state.items()
    }
    for target in header.varied if converged else ():
        value = np.ravel({**solution.parameter, **initial}[target.parameter])[target.component or 0]
        in_row, tol = row[target.name], PINNED_VALUE_TOL
        if not isinstance(in_row, float) or not np.isclose(in_row, value, rtol=tol, atol=tol):
            differing.append(target.name)
    return differing
