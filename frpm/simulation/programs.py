"""The graphs that a simulation is searched with: the rates, the control laws and the event.

The simulation itself calls the user's own functions. They are traced only to show where a pulse
lies, so one that cannot be traced is no error.
"""

from collections.abc import Callable, Mapping

import numpy as np

from frpm.arguments import ModelValue
from frpm.autodiff.graph import Program
from frpm.model import returns
from frpm.model.constraints import slot_expressions
from frpm.model.fields import Fields
from frpm.model.phase_model import PhaseModel
from frpm.model.traced_functions import TracedFunctions
from frpm.model.user_function import Callables, UserFunction
from frpm.simulation.controls import ControlLaw
from frpm.simulation.endings import Event


def programs_to_search(
    phase: PhaseModel, law: ControlLaw, event: Event | None
) -> tuple[list[Program], bool]:
    """Programs of the phase's point, and whether a law or the event could not be traced."""
    rates = [r for r in phase.results[: phase.first_path_result] if phase.traced.is_traced([r])]
    programs = [phase.traced.program(rates)]
    programs += [_program(phase, function, "txp"[:count]) for function, count in law.functions]
    programs += [_program(phase, event, "txup")] if event else []
    return [program for program in programs if program], None in programs


def _program(phase: PhaseModel, function: Callable[..., object], letters: str) -> Program | None:
    """That of a function which takes the arguments with these letters, if it can be traced."""

    def call(functions: Callables, point: np.ndarray, p: Fields) -> object:
        arguments = dict(zip("txup", phase.arguments(point, p)))
        return functions[0](*(arguments[letter] for letter in letters))

    traced = TracedFunctions(phase.traced.parameters, phase.traced.samples)
    inputs = range(traced.width)
    try:
        slots = traced.add(
            UserFunction("a law", ", ".join(letters), (function,), call, _read, inputs)
        )
    except Exception:  # it is checked at points off the trajectory, where it need have no value
        return None
    return traced.program(slot_expressions(slots.indices))


def _read(result: object, label: str) -> list[ModelValue]:
    parts = result.values() if isinstance(result, Mapping) else [result]
    return [value for part in parts for value in returns.flatten(part, label)]
