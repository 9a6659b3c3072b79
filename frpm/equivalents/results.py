"""The solution of an equivalent model, as one of the user's."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from frpm.collocation.constant_pieces import pieces_as_settings
from frpm.model.model import Model
from frpm.scaling.scales import Scaling
from frpm.solution.assessment import Finding, assess
from frpm.solution.data import SolutionData
from frpm.solution.derived_outputs import derived_outputs
from frpm.solution.record import Record, Settings
from frpm.solution.trajectory import Trajectory
from frpm.solution.trajectory_checks import table_overruns


def as_the_users(
    model: Model,
    scaling: Scaling,
    trajectory: Trajectory,
    hamiltonians: Sequence[np.ndarray],
    record: Record,
    settings: Settings,
) -> SolutionData:
    """The result for `model`, from the restored trajectory and the equivalent's record.

    The Hamiltonians are the equivalent's, by phase. On a surface, the model itself may give the
    value of neither branch, as sign(0) does.
    """
    derived = derived_outputs(model, trajectory)
    phases = tuple(replace(p, hamiltonian=h) for p, h in zip(derived.phases, hamiltonians))
    mesh = tuple(arc.grid for arc in trajectory.phases)
    kept = {name: value for name, value in record.settings.items() if name != "constant_pieces"}
    record = replace(
        with_findings(record, table_overruns(model, trajectory)),
        unit=model.units,
        objective_unit=model.objective_unit,
        settings={**kept, **pieces_as_settings(model, mesh), **settings},
        free=None,
    )
    return SolutionData(trajectory, replace(derived, phases=phases), record, model, scaling)


def revised(solution: SolutionData, findings: Iterable[Finding], **changes: Any) -> SolutionData:
    """The solution with these findings too, and these changes to its record."""
    record = with_findings(replace(solution.record, **changes), findings)
    parts = solution.trajectory, solution.derived, record, solution.model, solution.scaling
    return SolutionData(*parts)


def with_findings(record: Record, findings: Iterable[Finding]) -> Record:
    """The record with these findings too, and the verdict that follows."""
    old = record.assessment
    all_found = tuple(dict.fromkeys([*old.findings, *findings]))
    summary = old.summary
    if old.verified and any(found.is_fault for found in all_found):
        summary = "Converged."
    return replace(record, assessment=assess(old.kind, old.converged, summary, all_found))


def in_phases(record: Record, names: Mapping[str, str], known: Collection[str]) -> Record:
    """The record with the user's name for each phase, and only the limits of `known` quantities."""
    findings = tuple(
        replace(found, phase=names.get(found.phase, found.phase))
        for found in record.assessment.findings
        if found.kind != "vanished_phase" or names.get(found.phase) == found.phase
    )
    damped = {(names[phase], name) for phase, name in record.settings.get("damped", ())}
    return replace(
        record,
        assessment=replace(record.assessment, findings=findings),
        excursions=tuple(
            replace(found, phase=names.get(found.phase, found.phase))
            for found in record.excursions
            if found.name.partition("[")[0] in known
        ),
        settings={**record.settings, **({"damped": sorted(map(list, damped))} if damped else {})},
    )
