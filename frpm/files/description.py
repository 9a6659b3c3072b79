"""A solution as a tree of arrays and some JSON facts, and back.

The HDF5 file (`storage.py`) and the packed form (`packing.py`) store whatever tree they are given.
So a new part of a solution needs one entry in `describe`, and one in `solution_of`, which must also
accept older files that lack it. Every string key here is part of the file format.
"""

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from frpm.errors import Named
from frpm.solution.assessment import Assessment, Check, Finding, ResultKind
from frpm.solution.data import SolutionData
from frpm.solution.derived_outputs import DerivedOutputs, PhaseOutputs
from frpm.solution.excursions import Excursion
from frpm.solution.fit import SAMPLE_FIELDS, Estimates, Measured
from frpm.solution.grid import Grid
from frpm.solution.record import (
    INTERPOLATED,
    SIMULATED,
    Distance,
    Iterate,
    JsonObject,
    Record,
    Sparsity,
    Step,
)
from frpm.solution.sensitivity import NAMED_FIELDS, PLAIN_FIELDS, Sensitivity, sensitivity_of
from frpm.solution.trajectory import PhaseTrajectory, Trajectory
from frpm.solution.verification import StateError, Verification
from frpm.solvers.nlp import CONVERGED

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

# An entry of a tree is an array or a further tree, as its key dictates.
TreeEntry: TypeAlias = Any
Tree = Mapping[str, TreeEntry]
_Stored = TypeVar("_Stored", bound="DataclassInstance")

# The single values of a `Record`, with their types.
SCALARS = {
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
# The fields of a `PhaseTrajectory` and of `PhaseOutputs` that hold arrays by name.
TRAJECTORY_GROUPS = ("state", "control", "rate", "costate", "density", "multiplier")
OUTPUT_GROUPS = ("output", "path_constraint", "constraint")
# What `solution_of` may raise for a damaged description.
MALFORMED = (LookupError, TypeError, ValueError, AttributeError, OverflowError, RuntimeError)

_PROPAGATION_ERRORS = "flight_error"  # the key of `Verification.error_history`
# A sensitivity's `time` is stored as "point_time", since "time" is the name of a dimension.
_SENSITIVITY_KEYS = {field: field for field in PLAIN_FIELDS} | {"time": "point_time"}
# What each mapping of a `Distance` calls a name that it lacks.
_DISTANCE_KINDS = {
    "state": "state",
    "control": "control",
    "costate": "costate",
    "parameter": "free parameter",
}


class Description(NamedTuple):
    arrays: Tree
    facts: JsonObject


def as_json(facts: JsonObject) -> str:
    """Compact JSON, with arrays as lists and any other strange object as its text."""
    return json.dumps(facts, default=_serializable, separators=(",", ":"))


def _serializable(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return dict(value) if isinstance(value, Mapping) else str(value)


def describe(solution: SolutionData, with_sparsity: bool = True) -> Description:
    """All that is stored of a solution. It shares the solution's arrays, so do not change it."""
    trajectory, derived, record = solution.trajectory, solution.derived, solution.record
    phases = trajectory.phases
    arrays: dict[str, Tree] = {
        "parameter": trajectory.parameter,
        "multiplier": trajectory.multiplier,
        "constraint": derived.constraint,
        "final_state": derived.final_state,
        "phases": {p.name: _phase_tree(p, outputs) for p, outputs in zip(phases, derived.phases)},
    }
    facts = {name: getattr(record, name) for name in SCALARS} | {
        "barrier": np.nan if trajectory.barrier is None else trajectory.barrier,
        "points": {p.name: "flipped" if p.grid.flipped else "standard" for p in phases},
        "unit": record.unit,
        "settings": record.settings,
        "history": [vars(step) for step in record.history],
        "excursions": [vars(excursion) for excursion in record.excursions],
        "free": record.free,
        "objective_error": record.objective_error,
        "checks": [vars(check) for check in record.checks],
        "converged": record.assessment.converged,
        "summary": record.assessment.summary,
        "findings": [vars(finding) for finding in record.assessment.findings],
    }
    if derived.measurement:
        arrays["measurement"] = {
            name: {field: getattr(each, field) for field in SAMPLE_FIELDS}
            for name, each in derived.measurement.items()
        }
        facts["measured"] = {name: each.quantity for name, each in derived.measurement.items()}
    if (estimates := derived.estimates) is not None and estimates.value:
        arrays["estimate"] = {"value": estimates.value, "covariance": estimates.covariance}
    if record.correction is not None:
        facts["correction"] = record.correction
    if record.iterates:
        arrays["iterates"] = dict(zip(Iterate._fields, map(np.array, zip(*record.iterates))))
    if with_sparsity and (sparsity := record.sparsity) is not None:
        arrays["sparsity"] = {"cells": sparsity.cells}
        facts["sparsity"] = {"shape": sparsity.shape, "entries": sparsity.entries}
    if (verification := solution.verification) is not None:
        if verification.error_history:
            arrays[_PROPAGATION_ERRORS] = verification.error_history
        facts["verification"] = _verification_facts(verification)
    if sensitivities := solution.sensitivities:
        arrays["sensitivity"] = {name: _sensitivity_tree(s) for name, s in sensitivities.items()}
    if solution.distance is not None:
        facts["distance"] = vars(solution.distance)
    return Description(arrays, facts)


def _phase_tree(phase: PhaseTrajectory, outputs: PhaseOutputs) -> Tree:
    grid = phase.grid
    return {
        "time": phase.point_times(),
        "hamiltonian": outputs.hamiltonian,
        "mesh": {"breaks": grid.breaks, "degrees": grid.degrees, "fractions": grid.fractions},
        "limits": {name: np.array(pair) for name, pair in phase.limits.items()},
        **{kind: getattr(phase, kind) for kind in TRAJECTORY_GROUPS},
        **{kind: getattr(outputs, kind) for kind in OUTPUT_GROUPS},
    }


def _verification_facts(verification: Verification) -> JsonObject:
    return {
        "passed": verification.passed,
        "message": verification.message,
        "propagation_error": {name: vars(e) for name, e in verification.propagation_error.items()},
        "limits": {name: vars(worst) for name, worst in verification.limits.items()},
        "restarted": verification.restarted,
    }


def _sensitivity_tree(sensitivity: Sensitivity) -> Tree:
    tree: dict[str, TreeEntry] = {}
    for field, key in _SENSITIVITY_KEYS.items():
        tree[key] = np.asarray(getattr(sensitivity, field))
    for field in NAMED_FIELDS:
        tree[field] = {name: np.asarray(v) for name, v in getattr(sensitivity, field).items()}
    return tree


def solution_of(description: Description) -> SolutionData:
    """The inverse of `describe`. It raises one of `MALFORMED` if parts are missing or disagree."""
    arrays, facts = description
    phases, outputs = zip(
        *(_phase(name, tree, facts["points"][name]) for name, tree in arrays["phases"].items())
    )
    barrier = float(facts["barrier"])
    trajectory = Trajectory(
        phases,
        dict(arrays["parameter"]),
        dict(arrays["multiplier"]),
        None if np.isnan(barrier) else barrier,
    )
    solution = SolutionData(
        trajectory,
        _derived(description, outputs),
        _record(description),
        verification=_verification(description) if "verification" in facts else None,
    )
    for name, tree in arrays.get("sensitivity", {}).items():
        plain = {field: tree[key] for field, key in _SENSITIVITY_KEYS.items()}
        solution.sensitivities[name] = sensitivity_of(plain | {f: tree[f] for f in NAMED_FIELDS})
    if (distance := facts.get("distance")) is not None:
        named: JsonObject = {f: Named(distance[f], kind) for f, kind in _DISTANCE_KINDS.items()}
        solution.distance = _from_facts(Distance, {**distance, **named})
    return solution


def _derived(description: Description, phases: tuple[PhaseOutputs, ...]) -> DerivedOutputs:
    arrays, facts = description
    measurements = {
        name: Measured(**{f: tree[f] for f in SAMPLE_FIELDS}, quantity=facts["measured"][name])
        for name, tree in arrays.get("measurement", {}).items()
    }
    stored = arrays.get("estimate")
    estimates = Estimates(dict(stored["value"]), stored["covariance"]) if stored else None
    singles = dict(arrays["constraint"]), dict(arrays["final_state"])
    return DerivedOutputs(phases, *singles, measurements, estimates)


def _phase(name: str, tree: Tree, points: str) -> tuple[PhaseTrajectory, PhaseOutputs]:
    mesh, time = tree["mesh"], tree["time"]
    phase = PhaseTrajectory(
        name,
        Grid(mesh["breaks"], mesh["degrees"].astype(int), mesh["fractions"], points == "flipped"),
        (float(time[0]), float(time[-1])),
        limits={key: (pair[0], pair[1]) for key, pair in tree["limits"].items()},
        **{kind: dict(tree[kind]) for kind in TRAJECTORY_GROUPS},
    )
    groups = {kind: dict(tree[kind]) for kind in OUTPUT_GROUPS}
    outputs = PhaseOutputs(hamiltonian=tree["hamiltonian"], **groups)
    _check_lengths(phase, outputs)
    return phase, outputs


def _check_lengths(phase: PhaseTrajectory, outputs: PhaseOutputs) -> None:
    """Every array needs a row for each point of the mesh, and every variable its limits."""
    grid = phase.grid
    groups = phase.variables, phase.costate, phase.density, outputs.output, outputs.path_constraint
    lengths = {len(values) for group in groups for values in group.values()}
    lengths.update([len(grid.fractions), len(outputs.hamiltonian), sum(grid.degrees.tolist()) + 1])
    if len(lengths) > 1 or len(grid.breaks) != len(grid.degrees) + 1:
        raise ValueError("the arrays do not fit the mesh")
    if not phase.variables or phase.variables.keys() - phase.limits.keys():
        raise ValueError("variables or their limits are missing")


def _record(description: Description) -> Record:
    arrays, facts = description
    iterates: tuple[Iterate, ...] = ()
    if (columns := arrays.get("iterates")) is not None:
        runs, *figures = (columns[name].tolist() for name in Iterate._fields)
        iterates = tuple(map(Iterate._make, zip(map(int, runs), *figures)))
    sparsity = None
    if (stored := facts.get("sparsity")) is not None:
        rows, columns = stored["shape"]
        sparsity = Sparsity((rows, columns), stored["entries"], arrays["sparsity"]["cells"])
    scalars = {name: kind(facts[name]) for name, kind in SCALARS.items()}
    verified, message = scalars.pop("verified"), scalars.pop("message")
    return Record(
        **scalars,
        assessment=_assessment(facts, verified, message),
        objective_error=float(facts.get("objective_error", np.nan)),
        checks=tuple(_from_facts(Check, check) for check in facts.get("checks", ())),
        unit=facts["unit"],
        settings=facts["settings"],
        history=tuple(_from_facts(Step, step) for step in facts["history"]),
        excursions=tuple(_from_facts(Excursion, found) for found in facts["excursions"]),
        iterates=iterates,
        sparsity=sparsity,
        free=None if facts.get("free") is None else tuple(facts["free"]),
        correction=facts.get("correction"),
    )


def _assessment(facts: JsonObject, verified: bool, message: str) -> Assessment:
    """The verdict as it was saved. It is not made again, since a finding's kind may be unknown."""
    kinds: dict[str, ResultKind] = {SIMULATED: "simulation", INTERPOLATED: "interpolation"}
    kind, converged = kinds.get(facts["status"], "optimum"), facts["status"] in CONVERGED
    if kind == "simulation" and facts["solver"]:  # a plain simulation has no solver
        kind, converged = "correction", verified
    if "findings" not in facts:
        return Assessment(kind, converged, verified, message)
    findings = tuple(_from_facts(Finding, found) for found in facts["findings"])
    return Assessment(kind, facts["converged"], verified, facts["summary"], findings)


def _verification(description: Description) -> Verification:
    stored = description.facts["verification"]
    errors = {name: _from_facts(StateError, e) for name, e in stored["propagation_error"].items()}
    limits = {name: _from_facts(Excursion, worst) for name, worst in stored["limits"].items()}
    return Verification(
        stored["passed"],
        stored["message"],
        Named(errors, "state"),
        Named(limits, "limit"),
        stored["restarted"],
        dict(description.arrays.get(_PROPAGATION_ERRORS, {})),
    )


def _from_facts(kind: type[_Stored], facts: JsonObject) -> _Stored:
    """A dataclass from its stored fields. Keys that a later release has added are ignored."""
    return kind(**{field.name: facts[field.name] for field in fields(kind) if field.name in facts})
