"""The solution of an equivalent model, as one of the user's."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from frpm.collocation.constant_pieces import pieces_as_settings
from frpm.equivalents.joining import end_to_end, lasting
from frpm.equivalents.smooth import SmoothEquivalent
from frpm.model.model import Model
from frpm.scaling.scales import Scaling
from frpm.solution.assessment import Finding, assess
from frpm.solution.data import SolutionData
from frpm.solution.derived_outputs import derived_outputs
from frpm.solution.record import Record, Settings
from frpm.solution.sizes import solution_sizes
from frpm.solution.trajectory import Trajectory
from frpm.solution.trajectory_checks import missing_roots, table_overruns
from frpm.solution.verification import unmet_end_conditions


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
    unseen = list(table_overruns(model, trajectory))  # they need the user's own functions
    unseen += missing_roots(model, trajectory) if record.assessment.converged else []
    if record.assessment.verified:  # the equivalent's verdict says nothing of the way back
        unmet = unmet_end_conditions(model, solution_sizes(model, scaling, trajectory), trajectory)
        unseen += [Finding("accuracy", f"In the model as written, {miss}.") for miss in unmet]
    record = replace(
        with_findings(record, unseen),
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


def with_causes(solution: SolutionData, causes: Sequence[Finding]) -> SolutionData:
    """A solution of the model as written, with why its switches had no equivalent form."""
    old = solution.record.assessment
    kept = tuple(found for found in old.findings if not (causes and found.kind == "jump"))
    return revised(solution, causes, assessment=replace(old, findings=kept))


def with_findings(record: Record, findings: Iterable[Finding]) -> Record:
    """The record with these findings too, and the verdict that follows."""
    old = record.assessment
    all_found = tuple(dict.fromkeys([*old.findings, *findings]))
    summary = old.summary
    if old.verified and any(found.is_fault for found in all_found):
        summary = "Converged."
    return replace(record, assessment=assess(old.kind, old.converged, summary, all_found))


def from_the_smooth_form(smooth: SmoothEquivalent, found: SolutionData) -> SolutionData:
    """The solution of a smooth equivalent, as one of its source."""
    model, arcs, record = smooth.source.model, found.trajectory.phases, found.record
    hamiltonians, names = [], dict[str, str]()
    for phase, parts in zip(model.phases, smooth.parts):
        names |= {arcs[k].name: phase.name for k in parts}
        kept = (parts[k] for k in lasting([arcs[k] for k in parts]))
        own = [found.derived.phases[k].hamiltonian for k in kept]
        hamiltonians.append(end_to_end(own, arcs[0].grid.flipped))
    findings = [
        replace(finding, phase=names.get(finding.phase, finding.phase))
        for finding in record.assessment.findings
        if finding.kind != "vanished_phase" or names[finding.phase] == finding.phase
    ]
    excursions = [e for e in record.excursions if e.name.partition("[")[0] in model.units]
    record = replace(
        record,
        assessment=replace(record.assessment, findings=(*findings, _remark(smooth))),
        excursions=tuple(replace(e, phase=names.get(e.phase, e.phase)) for e in excursions),
        objective_error=record.objective_error + smooth.cost_of_margins(found.trajectory),
    )
    settings: dict[str, Any] = {"smooth_form": "switches" if smooth.form.is_held else "corners"}
    if "damped" in record.settings:
        damped = {(names[phase], name) for phase, name in record.settings["damped"]}
        settings["damped"] = sorted(map(list, damped))
    trajectory, scaling = smooth.restored(found.trajectory), smooth.source.scaling
    return as_the_users(model, scaling, trajectory, hamiltonians, record, settings)


def _remark(smooth: SmoothEquivalent) -> Finding:
    form, graphs, done = smooth.form, smooth.source.graphs, []
    if labels := [graphs[place].label(corner.nodes) for place, corner in form.corners]:
        names = dict.fromkeys(name for label in labels for name in label.split(", "))
        done.append(f"the corners in {', '.join(names)} made smooth")
    if count := sum(len(stretches) - 1 for stretches in form.stretches):
        done.append(
            f"a free break at each of {count} switches"
            if count > 1
            else "a free break at its switch"
        )
    if form.avoided:
        done.append("a constraint that keeps it clear of a switch")
    what = " and ".join(done) or "one branch of its switch"
    return Finding("equivalent", f"The model was solved in an equivalent form, with {what}.")
