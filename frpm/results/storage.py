"""The HDF5 file of a solution. docs/files.md describes the format."""

import dataclasses
import io
import json
import os
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import h5py
import numpy as np

from frpm.model.errors import Named, ProblemError
from frpm.results.excursions import Excursion
from frpm.results.files import replacing
from frpm.results.grid import Grid
from frpm.results.readings import PhaseReadings, Readings
from frpm.results.record import Record, Step
from frpm.results.trajectory import Arc, Arrays, Trajectory
from frpm.results.verification import StateError, Verification

FORMAT, FORMAT_VERSION = "frpm solution", 1
_SCALARS = {
    "name": str,
    "status": str,
    "message": str,
    "objective": float,
    "maximize": bool,
    "verified": bool,
    "mesh_error": float,
    "solver": str,
    "deriv": str,
    "solve_seconds": float,
    "time_unit": str,
    "objective_unit": str,
}
_HDF5_VERSIONS = "v108", "v108"  # the first that checksums its own structure
_MESH = ("breaks", "degrees", "fractions")
_ARC_GROUPS = ("state", "control", "rate", "costate", "density", "multiplier")
_READING_GROUPS = ("output", "path_constraint", "constraint")
_WITH_UNITS = ("state", "control", "rate", "parameter", "final_state", *_READING_GROUPS)

Contents = tuple[Trajectory, Readings, Record, Verification | None]


def _key(name: str) -> str:
    """HDF5 reads "/" and a lone "." as a path."""
    return "%2E" if name == "." else name.replace("%", "%25").replace("/", "%2F")


def _release() -> str:
    try:
        return version("frpm")
    except PackageNotFoundError:
        return "unknown"


def write(
    path: str | os.PathLike[str],
    trajectory: Trajectory,
    readings: Readings,
    record: Record,
    verification: Verification | None,
) -> None:
    def put(parent: Any, kind: str, arrays: Arrays) -> None:
        group = parent.create_group(kind, track_order=True)
        for name, values in arrays.items():
            dataset = _add(group, _key(name), np.asarray(values, dtype=float))
            if kind in _WITH_UNITS:
                dataset.attrs["unit"] = record.unit.get(name, "")

    # Built in memory, so that a full disk is a plain OSError and leaves HDF5 in good order.
    image = io.BytesIO()
    with h5py.File(image, "w", libver=_HDF5_VERSIONS) as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, frpm_version=_release())
        file.attrs.update({name: getattr(record, name) for name in _SCALARS})
        file.attrs["barrier"] = np.nan if trajectory.barrier is None else trajectory.barrier
        file["report"] = json.dumps(_report(record, verification), default=_plain)
        put(file, "parameter", trajectory.parameter)
        put(file, "multiplier", trajectory.multiplier)
        put(file, "constraint", readings.constraint)
        put(file, "final_state", readings.final_state)
        phases = file.create_group("phases", track_order=True)
        for arc, reading in zip(trajectory.arcs, readings.phases):
            phase, grid = phases.create_group(_key(arc.name)), arc.grid
            _add(phase, "time", arc.times(grid.fractions))
            _add(phase, "hamiltonian", reading.hamiltonian)
            mesh = phase.create_group("mesh")
            for name in _MESH:
                _add(mesh, name, getattr(grid, name))
            mesh.attrs["points"] = "flipped" if grid.flipped else "standard"
            put(phase, "limits", {name: np.array(pair) for name, pair in arc.limits.items()})
            for kind in _ARC_GROUPS:
                put(phase, kind, getattr(arc, kind))
            for kind in _READING_GROUPS:
                put(phase, kind, getattr(reading, kind))
    with replacing(path) as temporary:
        temporary.write_bytes(image.getbuffer())


def _add(group: Any, key: str, values: np.ndarray) -> Any:
    return group.create_dataset(key, data=values, fletcher32=bool(values.ndim and values.size))


def _plain(setting: Any) -> Any:
    return setting.tolist() if isinstance(setting, np.generic | np.ndarray) else str(setting)


def _built(kind: Any, entries: dict[str, Any]) -> Any:
    """A later release may add entries within the same format version."""
    known = {field.name for field in dataclasses.fields(kind)}
    return kind(**{name: value for name, value in entries.items() if name in known})


def _report(record: Record, verification: Verification | None) -> dict[str, Any]:
    as_dict = dataclasses.asdict
    report: dict[str, Any] = {
        "unit": dict(record.unit),
        "settings": dict(record.settings),
        "history": [as_dict(step) for step in record.history],
        "excursions": [as_dict(excursion) for excursion in record.excursions],
    }
    if verification is not None:
        report["verification"] = vars(verification) | {
            "propagation_error": {n: as_dict(e) for n, e in verification.propagation_error.items()},
            "limits": {name: as_dict(found) for name, found in verification.limits.items()},
        }
    return report


def read(path: str | os.PathLike[str]) -> Contents:
    # Opened by Python, a missing file is an OSError in plain words, and HDF5 takes no lock.
    with Path(path).expanduser().open("rb") as opened:
        return _read(opened, path)


def _read(opened: Any, path: str | os.PathLike[str]) -> Contents:
    try:
        with h5py.File(opened, "r") as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise ProblemError(f"{path} is an HDF5 file, but not a solution that frpm saved")
            if (found := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise ProblemError(
                    f"{path} has format version {found}, and this release of frpm reads up to "
                    f"{FORMAT_VERSION}; upgrade frpm"
                )
            return _contents(file)
    except ProblemError:
        raise
    except (
        OSError,
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
        AttributeError,
        OverflowError,
    ) as error:
        raise ProblemError(f"{path} is damaged, or is not a solution that frpm saved") from error


def _arrays(group: Any) -> dict[str, np.ndarray]:
    return {unquote(key): np.asarray(dataset[()]) for key, dataset in group.items()}


def _contents(file: Any) -> Contents:
    arcs, phases = [], []
    for key, phase in file["phases"].items():
        mesh, time = phase["mesh"], phase["time"][()]
        parts = (mesh[name][()] for name in _MESH)
        grid = Grid(next(parts), next(parts), next(parts), mesh.attrs["points"] == "flipped")
        limits = {name: (pair[0], pair[1]) for name, pair in _arrays(phase["limits"]).items()}
        groups = {kind: _arrays(phase[kind]) for kind in _ARC_GROUPS}
        arc = Arc(unquote(key), grid, (float(time[0]), float(time[-1])), limits=limits, **groups)
        if not len(arc.values) == len(grid.fractions) == grid.firsts[-1] + 1:
            raise ValueError("the arrays do not fit the mesh")
        arcs.append(arc)
        groups = {kind: _arrays(phase[kind]) for kind in _READING_GROUPS}
        phases.append(PhaseReadings(hamiltonian=phase["hamiltonian"][()], **groups))

    barrier = float(file.attrs["barrier"])
    trajectory = Trajectory(
        (arcs[0], *arcs[1:]),
        _arrays(file["parameter"]),
        _arrays(file["multiplier"]),
        None if np.isnan(barrier) else barrier,
    )
    readings = Readings(tuple(phases), _arrays(file["constraint"]), _arrays(file["final_state"]))
    report = json.loads(file["report"][()])
    record = Record(
        **{name: kind(file.attrs[name]) for name, kind in _SCALARS.items()},
        unit=report["unit"],
        settings=report["settings"],
        history=tuple(_built(Step, step) for step in report["history"]),
        excursions=tuple(_built(Excursion, found) for found in report["excursions"]),
    )
    if (flight := report.get("verification")) is None:
        return trajectory, readings, record, None
    errors = {
        name: _built(StateError, error) for name, error in flight["propagation_error"].items()
    }
    flight["propagation_error"] = Named(errors, "state")
    worst = {name: _built(Excursion, found) for name, found in flight["limits"].items()}
    flight["limits"] = Named(worst, "limit")
    return trajectory, readings, record, _built(Verification, flight)
