"""A solution as the variables of a MAT file, under names that MATLAB accepts."""

import io
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from frpm.files.tabulation import Sampling, tabulate
from frpm.solution.assessment import Finding
from frpm.solution.data import SolutionData
from frpm.solution.fit import SAMPLE_FIELDS, unit_of_estimate
from frpm.solution.trajectory import FloatOrArray
from frpm.solution.verdict import CheckedSolution

MAX_NAME_LENGTH = 63  # of an identifier in MATLAB
_KEYWORDS = {
    "break", "case", "catch", "classdef", "continue", "else", "elseif", "end", "for", "function",
    "global", "if", "otherwise", "parfor", "persistent", "return", "spmd", "switch", "try", "while",
}  # fmt: skip
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")


def _spelled(character: str) -> str:
    """A Greek letter as its name, nothing for an accent, and any other character as it is."""
    if unicodedata.combining(character):
        return ""
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        word = greek[2].lower().replace("lamda", "lambda")  # as Unicode spells it
        return word if greek[1] == "SMALL" else word.title()
    return character


def _identifier(name: str) -> str:
    """The nearest name that MATLAB accepts: "thrust (N)" becomes "thrust_N"."""
    plain = "".join(map(_spelled, unicodedata.normalize("NFKD", name)))
    plain = "_".join(re.findall(r"\w+", plain, re.ASCII))
    if not plain[:1].isalpha() or plain in _KEYWORDS:
        plain = f"x{plain}"
    return plain[:MAX_NAME_LENGTH]


def identifiers(names: Iterable[str]) -> dict[str, str]:
    """A distinct identifier for each name. A name that MATLAB accepts is never changed."""
    wanted = {name: _identifier(name) for name in names}
    taken = {name for name, identifier in wanted.items() if name == identifier}
    for name, stem in wanted.items():
        if name != stem:
            count = 1
            while wanted[name] in taken:
                count += 1
                wanted[name] = f"{stem[: MAX_NAME_LENGTH - len(str(count)) - 1]}_{count}"
            taken.add(wanted[name])
    return wanted


def solution_mat(solution: SolutionData, sampling: Sampling) -> bytes:
    return mat_bytes(_variables(solution, sampling))


def family_mat(members: Sequence[SolutionData], parameter: str, sampling: Sampling) -> bytes:
    values = np.array([member.parameter[parameter] for member in members])
    variables = {
        "varied": parameter,
        "values": sampling.converted(values, members[0].unit[parameter])[0],
        "members": cell_array([_variables(member, sampling) for member in members]),
    }
    return mat_bytes(variables)


def _variables(solution: SolutionData, sampling: Sampling) -> dict[str, object]:
    """The variables that docs/files.md lists. `savemat` writes a dict as a struct."""
    table, record = tabulate(solution, sampling), solution.record
    groups = {**table.quantities, "parameter": solution.parameter}
    groups["final_state"] = solution.final_state
    field = identifiers(name for group in groups.values() for name in group)

    def struct(kind: str, group: Mapping[str, FloatOrArray]) -> dict[str, FloatOrArray]:
        units = {} if kind == "costate" else record.unit  # costates are never converted
        return {field[n]: sampling.converted(v, units.get(n, ""))[0] for n, v in group.items()}

    objective, objective_unit = sampling.converted(solution.objective, record.objective_unit)
    result = CheckedSolution(solution.name, solution, solution.verification)
    return _fit_variables(solution, sampling) | {
        "time": table.time,
        "phase": table.phase + 1.0,
        **{kind: struct(kind, group) for kind, group in groups.items()},
        "hamiltonian": np.empty(0) if table.hamiltonian is None else table.hamiltonian,
        "phase_names": cell_array(list(solution.phase)),
        "unit": {f: sampling.converted(0, record.unit.get(n, ""))[1] for n, f in field.items()},
        "original_name": {identifier: name for name, identifier in field.items()},
        "time_unit": record.time_unit,
        "objective": objective,
        "objective_error": sampling.converted(record.objective_error, record.objective_unit)[0],
        "objective_unit": objective_unit,
        "name": solution.name,
        "status": solution.status,
        "message": solution.message,
        "findings": cell_array([_finding_struct(found) for found in solution.findings]),
        "converged": result.converged,
        "verified": result.verified,
    }


def _fit_variables(solution: SolutionData, sampling: Sampling) -> dict[str, object]:
    """The measurements and the standard errors, if it has any."""
    measurements, errors = solution.derived.measurement, solution.standard_error
    variables: dict[str, object] = {}
    if measurements:
        variables["measurement"] = {
            field: {"times": measurements[name].times}
            | {
                part: sampling.converted(getattr(measurements[name], part), solution.unit[name])[0]
                for part in SAMPLE_FIELDS[1:]
            }
            for name, field in identifiers(measurements).items()
        }
    if errors:
        variables["standard_error"] = {
            field: sampling.converted(errors[name], unit_of_estimate(name, solution.unit))[0]
            for name, field in identifiers(errors).items()
        }
    return variables


def _finding_struct(finding: Finding) -> dict[str, object]:
    return vars(finding) | {"time": np.nan if finding.time is None else finding.time}


def cell_array(items: Sequence[object]) -> np.ndarray:
    cells = np.empty(len(items), dtype=object)
    cells[:] = items
    return cells


def mat_bytes(variables: Mapping[str, object]) -> bytes:
    from scipy.io import savemat  # slow to import, and a CSV does not need it

    content = io.BytesIO()
    savemat(content, variables, long_field_names=True, do_compression=True, oned_as="column")
    return content.getvalue()
