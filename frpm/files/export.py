"""Export solutions for programs that do not read frpm's own files: the formats, and CSV."""

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from frpm.errors import ProblemError
from frpm.files import matlab
from frpm.files.gain_table import gains_csv, gains_mat
from frpm.files.oem import OemOptions, solution_oem
from frpm.files.tabulation import Sampling, tabulate
from frpm.guidance.law import FeedbackData
from frpm.model.units import component_name, labelled
from frpm.solution.data import SolutionData
from frpm.textio.files import check_writable, spare_database, write_whole
from frpm.textio.sheets import Column, csv_bytes


class ExportFormat(NamedTuple):
    """The functions that give a file's content."""

    solution: Callable[[SolutionData, Sampling], bytes]
    # From the members' trajectories, and the name of the constant that varies among them.
    family: Callable[[Sequence[SolutionData], str, Sampling], bytes]
    feedback: Callable[[FeedbackData, Sampling], bytes]


def _solution_csv(solution: SolutionData, sampling: Sampling) -> bytes:
    return csv_bytes([_columns(solution, sampling, solution.record.free or ())])


def _family_csv(members: Sequence[SolutionData], parameter: str, sampling: Sampling) -> bytes:
    """The members' tables one under another, after a column that numbers them."""
    tables = []
    for number, member in enumerate(members):
        parameters = dict.fromkeys([parameter, *(member.record.free or ())])
        columns = _columns(member, sampling, parameters)
        heading = "member number" if "member" in member.unit else "member"
        _, times = columns[0]
        tables.append([(heading, np.full(len(times), number)), *columns])
    return csv_bytes(tables)


# By the file's ending.
FORMATS = {
    "csv": ExportFormat(_solution_csv, _family_csv, gains_csv),
    "mat": ExportFormat(matlab.solution_mat, matlab.family_mat, gains_mat),
}
OEM = "oem"  # the ending of an ephemeris, which is no table and holds only one solution


def export_format(path: str | os.PathLike[str]) -> str:
    """The key of `FORMATS`, or `OEM`, that the ending of `path` asks for."""
    if (kind := Path(path).suffix[1:].lower()) not in (*FORMATS, OEM):
        endings = " or ".join(f".{ending}" for ending in FORMATS)
        raise ProblemError(
            f"cannot export to {Path(path).name}; end the name with {endings}, or with .{OEM} "
            "for one trajectory's ephemeris"
        )
    return kind


def refuse_oem_options(kind: str, options: OemOptions) -> None:
    """Raise if a format that is a table was given the arguments of an OEM."""
    if kind != OEM and options.given:
        raise ProblemError(f"only an .oem file takes {', '.join(options.given)}; this is .{kind}")


def solution_bytes(
    solution: SolutionData, kind: str, sampling: Sampling, options: OemOptions
) -> bytes:
    refuse_oem_options(kind, options)
    if kind == OEM:
        return solution_oem(solution, sampling, options)
    return FORMATS[kind].solution(solution, sampling)


def family_bytes(
    members: Sequence[SolutionData], parameter: str, kind: str, sampling: Sampling
) -> bytes:
    if kind == OEM:
        raise ProblemError(
            "an OEM holds one trajectory, and a family has many; export one member, as family[0]"
        )
    return FORMATS[kind].family(members, parameter, sampling)


def feedback_bytes(law: FeedbackData, kind: str, sampling: Sampling) -> bytes:
    if kind == OEM:
        raise ProblemError(
            "an OEM has no place for a feedback law's gains; export the solution that it follows"
        )
    return FORMATS[kind].feedback(law, sampling)


def export_solution(
    solution: SolutionData, path: str | os.PathLike[str], sampling: Sampling, options: OemOptions
) -> None:
    write_whole(path, solution_bytes(solution, _checked_format(path), sampling, options))


def export_family(
    members: Sequence[SolutionData],
    parameter: str,
    path: str | os.PathLike[str],
    sampling: Sampling,
) -> None:
    write_whole(path, family_bytes(members, parameter, _checked_format(path), sampling))


def export_feedback(law: FeedbackData, path: str | os.PathLike[str], sampling: Sampling) -> None:
    write_whole(path, feedback_bytes(law, _checked_format(path), sampling))


def _checked_format(path: str | os.PathLike[str]) -> str:
    """`export_format`, after refusing a path that cannot or must not be written."""
    check_writable(path)
    spare_database(path)
    return export_format(path)


def _columns(solution: SolutionData, sampling: Sampling, parameters: Iterable[str]) -> list[Column]:
    """The columns of a CSV. Each of `parameters` gets one, with its value in every row."""
    table, units = tabulate(solution, sampling), solution.unit
    time = labelled("t" if "time" in units else "time", solution.record.time_unit)
    columns = {time: table.time}
    if len(solution.phase) > 1:
        names = np.array(list(solution.phase), dtype=object)[table.phase]
        columns["phase name" if "phase" in units else "phase"] = names

    def add(name: str, values: np.ndarray, unit: str) -> None:
        values, unit = sampling.converted(values, unit)
        for k, column in enumerate(values.reshape(len(values), -1).T):
            label = component_name(name, values.shape[1:], k)
            # A name that is a state's in one phase and a control's in the next has one column.
            while not _can_share(columns.get(labelled(label, unit)), column):
                label += "_"
            existing = columns.get(labelled(label, unit), column)
            columns[labelled(label, unit)] = np.where(np.isnan(existing), column, existing)

    for kind, quantities in table.quantities.items():
        for name, values in quantities.items():
            label = f"{name}.costate" if kind == "costate" else name
            add(label, values, units.get(label, ""))
    if table.hamiltonian is not None:
        add("hamiltonian", table.hamiltonian, "")
    for name in parameters:
        add(name, np.array([solution.parameter[name]] * len(table.time)), units.get(name, ""))
    return list(columns.items())


def _can_share(existing: np.ndarray | None, column: np.ndarray) -> bool:
    """Whether one column can hold both, as no row has a value in each."""
    if existing is None:
        return True
    return existing.dtype != object and bool((np.isnan(existing) | np.isnan(column)).all())
