"""The labels and units by which messages name a model's variables, times and parameters."""

from frpm.model.model import Model
from frpm.model.phase_model import PhaseModel
from frpm.model.units import component_name

Name = tuple[str, str]  # a label and a unit


def variable_names(phase: PhaseModel) -> list[Name]:
    """The label and the unit of each component of a phase's variables."""
    components = phase.numeric.components
    return [(phase.variables[v.name].label(k), v.unit) for v, k in components]


def other_names(model: Model) -> tuple[list[Name], list[Name]]:
    """The labels and units of the phases' times, and of the free parameters."""
    unit, free = model.problem.time_unit, model.parameters.free
    instants = [
        ("initial_time", unit),
        *((f"final_time{p.numeric.place}", unit) for p in model.phases),
    ]
    parameters = [
        (f"parameter {component_name(name, free.shapes[name], k)!r}", model.parameters.units[name])
        for name, part in free.slices.items()
        for k in range(part.stop - part.start)
    ]
    return instants, parameters
