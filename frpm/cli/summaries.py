"""Print a solution, a correction, a family or a database: for a person, or as JSON.

The command that makes a result and `frpm show` both print it from here.
"""

import json
import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np

from frpm.cli import streams
from frpm.cli.page import Page
from frpm.model.units import counted
from frpm.solution import wording
from frpm.solution.record import INTERPOLATED
from frpm.solution.verdict import CORRECTION, SIMULATION, CheckedSolution, reasons_of
from frpm.solution.wording import Row, quantity

if TYPE_CHECKING:
    from frpm.api.family import Family
    from frpm.api.feedback import Feedback
    from frpm.api.solution import Correction, Solution
    from frpm.sweeps.database import Database

CORRECTION_DIGITS = 12  # of a correction's unknowns and measures
FAMILY_DIGITS = 9  # of the same in a family's table
RANGE_DIGITS = 7  # of the range of a database's column
FLOWN_DIGITS = 5  # of the same in a Monte Carlo run, whose table is wider
PERCENTILES = 1, 50, 99  # of each column of a Monte Carlo run
MAX_RESULTS_SHOWN = 12  # of a database's result columns
MAX_STATUSES_SHOWN = 5  # of a database's cases that are not verified
_GRADE_COLORS = {"good": "green", "open": "green", "doubtful": "yellow", "bad": "red"}

JsonObject = dict[str, object]  # its values may be NumPy arrays, and need not be finite


def _print_json(report: JsonObject) -> None:
    streams.result(json.dumps(_strict(report), allow_nan=False))


def _strict(value: object) -> object:
    """The same in plain lists and numbers. JSON has no NaN or infinity, so those become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_solution(
    result: CheckedSolution,
    set_names: Collection[str] = (),
    with_constants: bool = False,
    optima: Sequence["Solution"] = (),
) -> None:
    """Print the summary, after the `optima` of a search.

    Without `with_constants`, it lists only those that `--set` named.
    """
    page, solution = Page(), result.solution
    if optima and optima[0].verified:
        found = "1 optimum" if len(optima) == 1 else f"{len(optima)} optima"
        page.text(f"The search found {found}.", "bold")
        free = optima[0].record.free or ()
        rows = (_optimum_row(number, optimum) for number, optimum in enumerate(optima, 1))
        page.table(rows, "", "Objective", "Initial time", "Final time", *free, numeric=range(4))
    elif optima:
        page.text("The search found no verified optimum. This is its best attempt.", "bold")
    verdict, grade = result.verdict
    if grade == "bad":
        verdict += "; the last iterate follows"
    lead, others = result.reasons
    page.text(f"{result.name}: {verdict}", f"bold {_GRADE_COLORS[grade]}", f"\n{lead}", others)
    page.table(_headline_rows(result, set_names, with_constants))
    page.table(wording.estimate_rows(result), *wording.ESTIMATE_HEADINGS, numeric=range(2, 4))
    page.table(wording.measurement_rows(result), *wording.MEASUREMENT_HEADINGS, numeric=range(1, 4))
    if len(solution.phase) > 1:
        page.table(wording.phase_rows(result), *wording.phase_headings(result), numeric=range(1, 5))
    headings = ["State", "Unit", "Initial", "Final"]
    if result.verification is not None and result.verification.propagation_error:
        headings += ["Propagation error, mean", "largest"]
    page.table(wording.state_rows(result), *headings, numeric=range(2, 6))
    page.table(wording.sensitivity_rows(result), *wording.SENSITIVITY_HEADINGS, numeric=range(2, 4))
    if excursions := result.limits_exceeded:
        title, lines = wording.limits_exceeded(result, excursions)
        page.text(title, "bold", "".join(f"\n  {line}" for line in lines))
    if result.method not in (SIMULATION, CORRECTION) and solution.status != INTERPOLATED:
        page.table(wording.effort_rows(result))
    page.show()


def _optimum_row(number: int, optimum: "Solution") -> Row:
    record = optimum.record
    return (
        str(number),
        wording.with_error(record.objective, record.objective_error, record.objective_unit),
        *(quantity(time, record.time_unit) for time in (optimum.initial_time, optimum.final_time)),
        *(quantity(optimum.parameter[name], optimum.unit[name]) for name in record.free or ()),
    )


def _headline_rows(
    result: CheckedSolution, set_names: Collection[str], with_constants: bool
) -> Iterator[Row]:
    """The objective, the times, and the parameters that are not a fit's estimates."""
    solution, record = result.solution, result.solution.record
    if result.method != CORRECTION:
        objective = wording.with_error(
            record.objective, record.objective_error, record.objective_unit
        )
        if result.method != SIMULATION:
            objective += " (maximized)" if record.maximize else " (minimized)"
        yield "Objective", objective
    yield from wording.time_rows(result)
    for name, value in solution.parameter.items():
        role = "set" if name in set_names else "free" if name in (record.free or ()) else "constant"
        if (with_constants or role != "constant") and name not in solution.standard_error:
            yield name, f"{quantity(value, solution.unit[name])} ({role})"


def print_solution_json(
    result: CheckedSolution, polish: JsonObject | None, optima: Sequence["Solution"] | None = None
) -> None:
    """`polish` and `optima` make the entries of those names, unless they are None."""
    solution = result.solution
    errors = {} if result.verification is None else result.verification.propagation_error
    report: JsonObject = {
        "problem": result.name,
        "converged": result.converged,
        "verified": result.verified,
        "status": solution.status,
        "message": result.message,
        "findings": [asdict(finding) for finding in solution.findings],
        "method": result.method,
        "solver": solution.solver,
        "deriv": solution.deriv,
        "nodes": solution.nodes,
        "iterations": solution.iterations,
        "solve_seconds": solution.solve_seconds,
        "objective": solution.objective,
        "objective_error": solution.objective_error,
        "initial_time": solution.initial_time,
        "final_time": solution.final_time,
        "final_state": solution.final_state,
        "parameters": solution.parameter,
        "phases": {
            name: {"initial_time": phase.initial_time, "final_time": phase.final_time}
            for name, phase in solution.phase.items()
        },
        "mesh_error": solution.mesh_error,
        "propagation_error": {name: {"mean": e.mean, "max": e.max} for name, e in errors.items()},
        "limits_passed": [asdict(excursion) for excursion in result.limits_exceeded],
    }
    if (estimates := solution.derived.estimates) is not None:
        report["estimates"] = estimates.value
        report["standard_error"] = solution.standard_error
        report["covariance"] = estimates.covariance
    if solution.sensitivities:
        report["sensitivities"] = {
            name: {
                "objective": sensitivity.objective,
                "initial_time": sensitivity.initial_time,
                "final_time": sensitivity.final_time,
                "final_state": sensitivity.final_state,
                "parameters": sensitivity.parameter,
            }
            for name, sensitivity in solution.sensitivities.items()
        }
    if polish is not None:
        report["polish"] = polish
    if optima is not None:
        names = "objective", "objective_error", "initial_time", "final_time", "final_state"
        report["optima"] = [
            {name: getattr(found, name) for name in names} | {"parameters": found.parameter}
            for found in optima
            if found.verified
        ]
    _print_json(report)


def polish_report(extremal: "Solution") -> JsonObject:
    """The JSON's entry "polish", for a solution that has been polished."""
    return {"applied": True, "message": extremal.message, "distance": dict(vars(extremal.distance))}


def print_correction(name: str, correction: "Correction") -> None:
    page, iterations = Page(), counted(correction.iterations, "iteration")
    page.text(name, "bold", f": {iterations} of {correction.method}")
    lead, others = reasons_of(correction.assessment)
    page.text(lead, "" if correction.converged else "red", notes=others)
    unknowns = zip(correction.names, correction.unknowns, correction.unknown_units)
    rows = [(label, quantity(value, unit, CORRECTION_DIGITS)) for label, value, unit in unknowns]
    page.table(rows, "Unknown", "Value")
    measures = correction.measures.items()
    rows = [(label, quantity(value, "", CORRECTION_DIGITS)) for label, value in measures]
    page.table(rows, "Measure", "Value")
    page.show()


def print_correction_json(name: str, correction: "Correction") -> None:
    if not correction.converged:
        streams.note(f"Warning: {correction.message}")
    report: JsonObject = {
        "problem": name,
        "converged": correction.converged,
        "verified": correction.verified,
        "status": correction.status,
        "message": correction.message,
        "method": correction.method,
        "names": list(correction.names),
    }
    _print_json(report | _correction_figures(correction))


def _correction_figures(correction: "Correction") -> JsonObject:
    """The entries that a family has for each of its members too."""
    return {
        "iterations": correction.iterations,
        "solve_seconds": correction.solve_seconds,
        "unknowns": correction.unknowns,
        "residual": correction.residual,
        "initial_time": correction.initial_time,
        "final_time": correction.final_time,
        "initial_state": correction.initial_state,
        "final_state": correction.final_state,
        "parameters": correction.parameter,
        "measures": correction.measures,
        "findings": [asdict(finding) for finding in correction.assessment.findings],
    }


def print_family(name: str, family: "Family") -> None:
    """Print a row for each member: the constant, the unknowns and the measures."""
    measure_names = list(dict.fromkeys(label for member in family for label in member.measures))
    rows = []
    for k, (value, member) in enumerate(zip(family.values, family)):
        values = value, *member.unknowns
        units = member.trajectory.unit[family.parameter], *member.unknown_units
        cells = [quantity(number, unit, FAMILY_DIGITS) for number, unit in zip(values, units)]
        for label in measure_names:
            measure = member.measures.get(label)
            cells.append("" if measure is None else quantity(measure, "", FAMILY_DIGITS))
        rows.append([*cells, "past a fold" if k in family.folds else ""])
    page, headings = Page(), [family.parameter, *_unknown_names(family), *measure_names]
    page.text(name, "bold", f": {family.message}")
    page.table(rows, *headings, "", numeric=range(len(headings)))
    page.show()


def print_family_json(name: str, family: "Family") -> None:
    if not family.complete:
        streams.note(f"Warning: {family.message}")
    report: JsonObject = {
        "problem": name,
        "complete": family.complete,
        "message": family.message,
        "parameter": family.parameter,
        "values": family.values,
        "names": _unknown_names(family),
        "folds": list(family.folds),
        "members": [_correction_figures(member) for member in family],
    }
    _print_json(report)


def _unknown_names(family: "Family") -> list[str]:
    return list(family[0].names) if family else []


def print_feedback(name: str, law: "Feedback", as_json: bool) -> None:
    nominal = law.nominal
    states, controls = list(nominal.state), list(nominal.control)
    if as_json:
        report: JsonObject = {"problem": name, "message": law.message}
        report |= {"initial_time": nominal.initial_time, "final_time": nominal.final_time}
        _print_json(report | {"states": states, "controls": controls})
        return
    page = Page()
    page.text(
        f"{name}: a feedback law from t = {nominal.initial_time:g} to {nominal.final_time:g}",
        "bold",
    )
    page.text(f"It sets {', '.join(controls)} from {', '.join(states)}. {law.message}")
    page.show()


def print_database(database: "Database", remark: str = "") -> None:
    """Print the counts, the ranges of the columns, any broken limits, and why cases failed."""
    page, counts, flown = Page(), database.counts(), database.header.flown
    style = "bold green" if counts.verified == database.planned else "bold yellow"
    page.text(f"{database.name or database.path.name}: {counts}", style)
    rows = []
    for name, (least, greatest) in _column_ranges(database).items():
        between = database.percentile(name, PERCENTILES) if flown else ()
        rows.append(
            (
                name,
                *(
                    quantity(v, database.unit[name], FLOWN_DIGITS if flown else RANGE_DIGITS)
                    for v in (least, *between, greatest)
                ),
            )
        )
    headings = ["Least", *(f"{q:g}%" for q in PERCENTILES if flown), "Greatest"]
    page.table(rows, "Column", *headings, numeric=range(1, len(headings) + 1))
    if flown:
        page.table(
            _limit_rows(database), "Limit", "Broken by", "Largest excess", numeric=range(1, 3)
        )
    doubtful = database[~database["converged" if flown else "verified"]]
    page.table(
        _status_rows(doubtful), "Failed" if flown else "Not verified", "Cases", "The first of them"
    )
    if remark:
        page.text(remark)
    page.show()


def print_database_json(database: "Database", **extra_entries: object) -> None:
    counts, ranges = database.counts(), _column_ranges(database)
    report: JsonObject = {
        "problem": database.name,
        "file": str(database.path),
        "planned": database.planned,
        "cases": counts.cases,
        "complete": counts.cases == database.planned,
        "converged": counts.converged,
        "verified": counts.verified,
        "failed": counts.cases - counts.converged,
        "statuses": dict(Counter(database["solve_status"].tolist())),
        "varied": list(database.varied),
        "ranges": {name: {"min": low, "max": high} for name, (low, high) in ranges.items()},
    }
    if database.header.flown:
        report["violations"] = dict(database.violations())
        report["percentiles"] = {
            name: dict(zip(map(str, PERCENTILES), database.percentile(name, PERCENTILES)))
            for name in ranges
        }
    _print_json(report | extra_entries)


def _limit_rows(database: "Database") -> Iterator[Row]:
    """The limits that were broken, the most often first."""
    broken = [(share, name) for name, share in database.violations().items() if share > 0]
    for share, name in sorted(broken, reverse=True)[:MAX_RESULTS_SHOWN]:
        worst = database.percentile(column := f"{name}.excess", 100)
        yield name, f"{100 * share:.3g}%", quantity(worst, database.unit[column], 3)


def _column_ranges(database: "Database") -> dict[str, tuple[float, float]]:
    """The least and greatest value of each varied parameter, and of the first few results."""
    results = [result.name for result in database.header.results if result.field != "excess"]
    table = database.table(*database.varied, "objective", *results[:MAX_RESULTS_SHOWN])
    known = {name: values[~np.isnan(values)] for name, values in table.items()}
    return {name: (float(v.min()), float(v.max())) for name, v in known.items() if len(v)}


def _status_rows(cases: "Database") -> Iterator[Row]:
    """The commonest statuses, each with its count, and its first case's values and message."""
    table = cases.table("solve_status", "converged", "solve_message", *cases.varied)
    statuses = np.where(table["converged"], "converged", table["solve_status"])
    for status, count in Counter(statuses.tolist()).most_common(MAX_STATUSES_SHOWN):
        first = int(np.argmax(statuses == status))
        values = (f"{n} = {quantity(table[n][first], cases.unit[n])}" for n in cases.varied)
        yield status, str(count), f"{', '.join(values)}: {table['solve_message'][first]}"
