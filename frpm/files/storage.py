"""Write and read the HDF5 files of a solution, a family and a law. docs/files.md specifies them.

The tree of a solution's `Description` becomes groups and datasets. Of its facts, the single values
become attributes, and the rest becomes one JSON text, the dataset "report".
"""

import io
import json
import os
import zlib
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import BinaryIO, NamedTuple
from urllib.parse import unquote

import h5py
import numpy as np

from frpm.errors import ProblemError
from frpm.files import netcdf
from frpm.files.description import (
    MALFORMED,
    OUTPUT_GROUPS,
    SCALARS,
    Description,
    Tree,
    as_json,
    describe,
    solution_of,
)
from frpm.files.hdf5 import StoredTree, add_array, check_heaps, deferring_signals, key_of
from frpm.guidance.law import FeedbackData, PhaseLaw
from frpm.solution.data import SolutionData
from frpm.solution.piecewise import ChebyshevSeries
from frpm.solution.record import JsonObject
from frpm.textio.files import is_database, is_text, spare_database, write_whole

SOLUTION, FAMILY, FEEDBACK = "frpm solution", "frpm family", "frpm feedback"
VERSIONS = {SOLUTION: 1, FAMILY: 1, FEEDBACK: 1}  # the newest version of each format
_HDF5_VERSIONS = "v108", "v108"  # HDF5 1.8 is the first to checksum its own structure
_ATTRIBUTES = (*SCALARS, "barrier")
_TEXTS = [name for name, kind in SCALARS.items() if kind is str]
# The groups whose datasets have a "unit" attribute, and those that are not converted to doubles.
_WITH_UNITS = ("state", "control", "rate", "parameter", "final_state", *OUTPUT_GROUPS)
_WITH_INTEGERS = ("mesh", "iterates", "sparsity")


class StoredFamily(NamedTuple):
    """What a family's file holds: its own facts, and each member's trajectory."""

    facts: JsonObject
    members: Sequence[SolutionData]


Stored = SolutionData | StoredFamily | FeedbackData


def _release() -> str:
    try:
        return version("frpm")
    except PackageNotFoundError:
        return "unknown"


def _file_content(kind: str, fill: Callable[[h5py.File], object]) -> memoryview:
    """The bytes of a new file of this kind, whose entries `fill` adds.

    It is built in memory, so that a full disk is a plain OSError and leaves HDF5 in good order.
    """
    content = io.BytesIO()
    with h5py.File(content, "w", libver=_HDF5_VERSIONS, track_order=True) as file:
        file.attrs.update(format=kind, format_version=VERSIONS[kind], frpm_version=_release())
        fill(file)
    return content.getbuffer()


def write(path: str | os.PathLike[str], solution: SolutionData) -> None:
    """Save a solution. The file appears whole or not at all."""
    spare_database(path)
    with deferring_signals():
        content = _file_content(SOLUTION, lambda file: _put_solution(file, solution))
    write_whole(path, content)


def write_family(
    path: str | os.PathLike[str], family: StoredFamily, overview: Sequence[netcdf.OverviewColumn]
) -> None:
    """Save a family. `overview` has the values by member that xarray shows at the root."""
    spare_database(path)
    with deferring_signals() as deliver_signals:
        content = _file_content(
            FAMILY, lambda file: _put_family(file, family, overview, deliver_signals)
        )
    write_whole(path, content)


def write_feedback(path: str | os.PathLike[str], law: FeedbackData) -> None:
    """Save a feedback law with its trajectory."""
    spare_database(path)
    with deferring_signals():
        content = _file_content(FEEDBACK, lambda file: _put_feedback(file, law))
    write_whole(path, content)


def _put_feedback(file: h5py.File, law: FeedbackData) -> None:
    file.attrs.update(message=law.message, text_checksum=_checksum([law.message]))
    _put_solution(file.create_group("nominal", track_order=True), law.nominal)
    gains = {name: own.gains._asdict() for name, own in law.phase_laws.items() if own.gains}
    _put_tree(file.create_group("gains", track_order=True), "phases", gains, {})


def _put_family(
    file: h5py.File,
    family: StoredFamily,
    overview: Sequence[netcdf.OverviewColumn],
    deliver_signals: Callable[[], None],
) -> None:
    file["report"] = report = as_json(family.facts)
    file.attrs["text_checksum"] = _checksum([report])
    members, trees = file.create_group("members", track_order=True), []
    for number, member in enumerate(family.members):
        deliver_signals()
        trees.append(_put_solution(members.create_group(str(number), track_order=True), member))
    netcdf.add_overview(file, overview, trees)


def _put_solution(group: h5py.Group, solution: SolutionData) -> Tree:
    """Fill a group with a solution, and return the tree of its arrays."""
    arrays, facts = describe(solution)
    points = facts["points"]
    report = as_json({k: v for k, v in facts.items() if k not in (*_ATTRIBUTES, "points")})
    group.attrs.update({name: facts[name] for name in _ATTRIBUTES})
    group.attrs["text_checksum"] = _checksum([report, *_texts(facts)])
    group["report"] = report
    _put_tree(group, "", arrays, facts["unit"])
    for phase, kind in points.items():
        group["phases"][key_of(phase)]["mesh"].attrs["points"] = kind
    netcdf.annotate(group, arrays, solution)
    return arrays


def _put_tree(group: h5py.Group, kind: str, tree: Tree, units: Mapping[str, str]) -> None:
    """Fill a group with a tree. `kind` says what its arrays are, such as "state"."""
    for name, entry in tree.items():
        if isinstance(entry, Mapping):
            # A group's name is its kind, unless the user chose it. Below "sensitivity" all
            # arrays are derivatives, which lack the units of the quantities in their names.
            inner = {"phases": "", "measurement": "", "sensitivity": "sensitivity"}.get(kind, name)
            _put_tree(group.create_group(key_of(name), track_order=True), inner, entry, units)
            continue
        values = np.asarray(entry, None if kind in _WITH_INTEGERS else float)
        dataset = add_array(group, key_of(name), values, compressed=kind == "sparsity")
        if kind in _WITH_UNITS:
            dataset.attrs["unit"] = units.get(name, "")


def _texts(facts: JsonObject) -> list[str]:
    return [*(facts[name] for name in _TEXTS), *facts["points"].values()]


def _checksum(texts: Sequence[str]) -> int:
    """The CRC-32 of texts. HDF5 keeps text in a heap that none of its own checksums covers."""
    return zlib.crc32("\0".join(texts).encode())


def _check_texts(group: h5py.Group, texts: Sequence[str]) -> None:
    if "text_checksum" in group.attrs and group.attrs["text_checksum"] != _checksum(texts):
        raise ValueError("the text fails its checksum")


def read(path: str | os.PathLike[str]) -> Stored:
    """What a file holds. A damaged or foreign file raises a `ProblemError`."""
    if is_database(path):
        raise ProblemError(f"{path} is a database; it is not a solution that frpm saved")
    # Python opens the file, so that a missing one is a plain OSError and HDF5 takes no lock.
    with Path(path).expanduser().open("rb") as opened, deferring_signals() as deliver_signals:
        return _read(opened, path, deliver_signals)


def _read(
    opened: BinaryIO, path: str | os.PathLike[str], deliver_signals: Callable[[], None]
) -> Stored:
    try:
        with h5py.File(opened, "r") as file:
            if "format_version" not in file.attrs:
                raise _foreign_file(path)
            opened.seek(0)
            check_heaps(opened.read())
            if (kind := _checked_format(file, path)) == FAMILY:
                return _read_family(file, deliver_signals)
            return _read_solution(file) if kind == SOLUTION else _read_feedback(file)
    except ProblemError:
        raise
    except (OSError, *MALFORMED) as error:
        message = f"{path} is damaged, or is not a solution that frpm saved"
        if is_text(path):
            message = f"{path} is a text file; it is not a solution or a database"
        raise ProblemError(message) from error


def _foreign_file(path: str | os.PathLike[str]) -> ProblemError:
    return ProblemError(f"{path} is an HDF5 file, but not a solution that frpm saved")


def _checked_format(file: h5py.File, path: str | os.PathLike[str]) -> str:
    """One of `VERSIONS`, if this release can read the file."""
    kind = str(file.attrs["format"]) if "format" in file.attrs else ""
    if kind not in VERSIONS:
        if "frpm_version" not in file.attrs:
            raise _foreign_file(path)
        raise ProblemError(
            f"{path} has the format {kind!r}, which this release of frpm does not know: it is "
            "damaged, or you need to upgrade frpm"
        )
    if (found := int(file.attrs["format_version"])) > VERSIONS[kind]:
        raise ProblemError(
            f"{path} has format version {found}, and this release of frpm reads up to "
            f"{VERSIONS[kind]}; upgrade frpm"
        )
    return kind


def _read_solution(group: h5py.Group) -> SolutionData:
    report, phases = group["report"].asstr()[()], group["phases"]
    facts = json.loads(report) | {name: group.attrs[name] for name in _ATTRIBUTES}
    facts["points"] = {unquote(key): phases[key]["mesh"].attrs["points"] for key in phases}
    _check_texts(group, [report, *_texts(facts)])
    return solution_of(Description(StoredTree(group), facts))


def _read_feedback(file: h5py.File) -> FeedbackData:
    _check_texts(file, [message := file.attrs["message"]])
    nominal, stored, gains = _read_solution(file["nominal"]), StoredTree(file["gains"]), []
    for phase in nominal.trajectory.phases:
        series = None
        if phase.control:
            series = ChebyshevSeries(*(stored[phase.name][key] for key in ChebyshevSeries._fields))
            own, (pieces, _, entries) = PhaseLaw(phase), series.coefficients.shape
            if (pieces + 1, entries) != (len(series.edges), own.states.size * own.controls.size):
                raise ValueError("the gains do not fit the phase")
        gains.append(series)
    return FeedbackData(nominal, gains, message)


def _read_family(file: h5py.File, deliver_signals: Callable[[], None]) -> StoredFamily:
    report, members = file["report"].asstr()[()], file["members"]
    _check_texts(file, [report])
    solutions = []
    for number in range(len(members)):
        deliver_signals()
        solutions.append(_read_solution(members[str(number)]))
    return StoredFamily(json.loads(report), solutions)
