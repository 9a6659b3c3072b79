"""Read a guess from a file: a saved solution, or a CSV.

A CSV becomes guesses by name, as a user could write them, with a (times, values) table for each
variable. Its rows are divided among the phases by the first of these that applies:

1. by its column "phase";
2. where a time repeats, if that gives one part for each phase;
3. in proportion to the phases' guessed durations.
"""

import io
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from frpm.errors import ProblemError, unknown_name
from frpm.files.guess_columns import ColumnMatcher
from frpm.files.guess_sheet import GuessSheet, read_guess_sheet
from frpm.guidance.law import FeedbackData
from frpm.model.guesses import Span
from frpm.model.numeric_phase import NumericPhase
from frpm.model.numeric_problem import NumericProblem, numeric_problem
from frpm.model.problem import Problem
from frpm.solution.data import SolutionData
from frpm.textio.files import is_database, is_hdf5
from frpm.textio.headings import matching

# Guesses as `frpm.solve` takes them: by name, a number, a table, or the guesses of a phase.
NamedGuesses = dict[str, Any]

# How files start that are given as a guess by mistake.
_OTHER_STARTS = {b"MATLAB ": "a MAT file", b"SQLite format": "a database"}


class _PhaseRows(NamedTuple):
    """The indices of one phase's rows, in order, and its span in the file's own times."""

    rows: np.ndarray
    span: Span


@contextmanager
def _reporting_os_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ProblemError(f"cannot read the guess {path}: {error.strerror or error}") from None


def read_saved_guess(path: str | os.PathLike[str]) -> SolutionData:
    """The one solution in an HDF5 file."""
    from frpm.files.storage import read  # HDF5 takes a while to load

    with _reporting_os_errors(path):
        saved = read(path)
    if isinstance(saved, FeedbackData):
        return saved.nominal
    if not isinstance(saved, SolutionData):
        raise ProblemError(f"the guess {path} holds many solutions, and a guess is one")
    return saved


def read_guess_file(
    path: str | os.PathLike[str], problem: Problem, values: Mapping[str, ArrayLike]
) -> SolutionData | NamedGuesses:
    """A saved solution, or a CSV's guesses by name. `values` are those of the parameters."""
    if is_hdf5(path):
        return read_saved_guess(path)
    if is_database(path):  # to open and close it would release the locks of a running sweep
        raise _wrong_kind(path, "a database")
    with _reporting_os_errors(path):
        content = Path(path).expanduser().read_bytes()
    for start, kind in _OTHER_STARTS.items():
        if content.startswith(start):
            raise _wrong_kind(path, kind)
    declared = numeric_problem(problem, values)
    try:
        sheet = read_guess_sheet(io.BytesIO(content), str(path), ColumnMatcher(declared))
        return _guesses(sheet, declared, values)
    except ProblemError as error:
        raise ProblemError(f"the guess {path}: {error}") from None


def _wrong_kind(path: str | os.PathLike[str], kind: str) -> ProblemError:
    return ProblemError(f"the guess {path}: it is {kind}; give a CSV or a saved solution")


def _guesses(
    sheet: GuessSheet, declared: NumericProblem, values: Mapping[str, ArrayLike]
) -> NamedGuesses:
    """The phases' times, the free parameters and the variables' tables that a sheet gives."""
    parts, times = _divide_among_phases(sheet, declared)
    by_phase: dict[str, NamedGuesses] = {phase.name: {} for phase in declared.phases}
    for number, part in parts.items():
        start, end = part.span
        if sheet.times is not None and end != start:
            own = by_phase[declared.phases[number].name]
            if number == 0:
                own["initial_time"] = start
            own["duration"] = end - start
    free = _free_parameters(sheet, declared)

    def nested() -> NamedGuesses:
        return free | (by_phase if declared.problem.phases else next(iter(by_phase.values())))

    # The problem's own limits on its times come first, and the rows are stretched to fit.
    timed = numeric_problem(declared.problem, values, nested())
    for number, part in parts.items():
        phase = timed.phases[number]
        by_phase[phase.name] |= _guess_tables(sheet, times, part, phase)
    return nested()


def _free_parameters(sheet: GuessSheet, declared: NumericProblem) -> NamedGuesses:
    """A guess for each free parameter that has a column: the first number in it."""
    layout = declared.parameters.free
    found: dict[str, np.ndarray] = {}
    for (name, component), column in sheet.values.items():
        if name in layout.shapes and len(known := column[~np.isnan(column)]):
            own = declared.parameters.guess[layout.slices[name]]
            found.setdefault(name, own.copy())[component] = known[0]
    return {name: value.reshape(layout.shapes[name]) for name, value in found.items()}


def _guess_tables(
    sheet: GuessSheet, times: np.ndarray, part: _PhaseRows, phase: NumericPhase
) -> NamedGuesses:
    """A (times, values) table for each variable that has numbers in the phase's rows.

    Gaps are bridged linearly, and a component without a column keeps its declared guess.
    """
    (first, last), tables = part.span, {}
    tau = (times[part.rows] - first) / ((last - first) or math.inf)
    # With the phase's ends added, the table covers it whatever the rows do.
    table_tau = np.sort(np.r_[0.0, 1.0, tau])
    table_times = phase.span[0] + table_tau * (phase.span[1] - phase.span[0])
    for name, variable in phase.variables.items():
        table, given = variable.guess(table_times), False
        for component in range(table.shape[1]):
            column = sheet.values.get((name, component), np.full(len(times), np.nan))[part.rows]
            if (known := ~np.isnan(column)).any():
                given = True
                table[:, component] = np.interp(table_tau, tau[known], column[known])
                # Two rows at one time are a jump, of which interpolation sees one side.
                table[_indices_with_ends(tau)[known], component] = column[known]
        if given:
            tables[name] = table_times, table.reshape(len(table_times), *variable.shape)
    return tables


def _indices_with_ends(tau: np.ndarray) -> np.ndarray:
    """The index of each of the sorted `tau`, after a 0 and a 1 are sorted in among them."""
    return np.arange(len(tau)) + (tau >= 0) + (tau > 1)


def _divide_among_phases(
    sheet: GuessSheet, declared: NumericProblem
) -> tuple[dict[int, _PhaseRows], np.ndarray]:
    """Each phase's rows by its number, and each row's time, which is its index if it has none."""
    phases, count = declared.phases, len(sheet.lines)
    directions = [math.copysign(1, phase.span[1] - phase.span[0]) for phase in phases]
    times, groups = sheet.times, _rows_by_label(sheet, declared)
    if times is None:
        times = np.arange(count, dtype=float)
        directions = [1.0] * len(phases)
    if groups is None:
        rows = _in_time_order(np.arange(count), times, directions[0], sheet.lines)
        junctions = np.flatnonzero(np.diff(times[rows]) == 0) + 1
        is_one_chain = [phase.previous for phase in phases[1:]] == list(range(len(phases) - 1))
        if len(junctions) != len(phases) - 1 or not is_one_chain:
            return _stretched_over_phases(rows, times, declared), times
        groups = dict(enumerate(np.split(rows, junctions)))
    groups = {
        k: _in_time_order(rows, times, directions[k], sheet.lines) for k, rows in groups.items()
    }
    starts = {k: times[rows[0]] for k, rows in groups.items()}
    ends = {k: times[rows[-1]] for k, rows in groups.items()}
    # On an even grid a junction lies between two rows, which leaves a gap between two phases. The
    # earlier is extended to the first that follows it, and any other branch starts there too.
    for k in sorted(groups, key=lambda k: directions[k] * starts[k]):
        before = phases[k].previous
        if sheet.times is None or before is None or before not in groups:
            continue
        if directions[k] * (starts[k] - ends[before]) > 0:
            if ends[before] == times[groups[before][-1]]:
                ends[before] = starts[k]
            starts[k] = ends[before]
    return {k: _PhaseRows(rows, (starts[k], ends[k])) for k, rows in groups.items()}, times


def _stretched_over_phases(
    rows: np.ndarray, times: np.ndarray, declared: NumericProblem
) -> dict[int, _PhaseRows]:
    """Give every phase all the rows, and a part of their span in proportion to its guessed one."""
    timeline, (first, last) = declared.timeline, times[rows[[0, -1]]]
    guessed = timeline.guess
    instants = first + (guessed - guessed[0]) * (last - first) / ((guessed[-1] - guessed[0]) or 1.0)
    instants[-1] = last
    # If the problem allows the file's first and last time, the two share a clock, and a junction
    # at a fixed time stays there.
    allowed = np.clip(instants, timeline.lower, timeline.upper)
    if np.allclose(allowed[[0, -1]], [first, last], rtol=1e-6, atol=0):
        instants = allowed
    return {k: _PhaseRows(rows, timeline.span(k, instants)) for k in range(len(declared.phases))}


def _rows_by_label(sheet: GuessSheet, declared: NumericProblem) -> dict[int, np.ndarray] | None:
    """Each phase's rows by the column "phase", or None if that does not tell.

    Its labels are matched to the phases by name, or else in order if they are as many.
    """
    names = [phase.name for phase in declared.phases]
    if sheet.phases is None:
        return None
    labels, distinct = np.array(sheet.phases), list(dict.fromkeys(sheet.phases))
    numbers = {label: found[0] for label in distinct if (found := matching(label, names))}
    if not numbers:
        if len(distinct) != len(names) and 1 in (len(distinct), len(names)):
            return None
        numbers = dict(zip(distinct, range(len(names)))) if len(distinct) == len(names) else {}
    if unknown := [label for label in distinct if label not in numbers]:
        line = sheet.lines[labels == unknown[0]][0]
        raise ProblemError(f"line {line}: {unknown_name(unknown[0], 'phase', names)}")
    owners = np.array([numbers[label] for label in sheet.phases])
    return {k: np.flatnonzero(owners == k) for k in sorted(set(numbers.values()))}


def _in_time_order(
    rows: np.ndarray, times: np.ndarray, direction: float, lines: Sequence[int] | np.ndarray
) -> np.ndarray:
    """The rows sorted along the phase, whose `direction` is 1 forward in time and -1 backward."""
    steps = direction * np.diff(times[rows])
    if (steps <= 0).all() and steps.any():
        return rows[::-1]
    if (steps < 0).any() and len(np.unique(times[rows])) < len(rows):
        before, after = rows[np.argmax(steps < 0) :][:2]
        raise ProblemError(
            f"the time turns back on line {lines[after]}, from {times[before]:g} to "
            f"{times[after]:g}, and some times repeat. Keep one trajectory, or add a column 'phase'"
        )
    return rows[np.argsort(direction * times[rows], kind="stable")]
