"""Tell which variables a model reads as angles: those in which it repeats after a full turn."""

import numpy as np

from frpm.autodiff.functions import DualFunction
from frpm.model.ends_model import EndsModel
from frpm.model.phase_model import PhaseModel

FULL_TURNS = (2 * np.pi, 360.0)  # in radians and in degrees
ROUNDING = 1e-6  # of the change in a part of a turn: what a whole one may leave


def response(part: PhaseModel | EndsModel, index: int, turn: float) -> tuple[np.ndarray, ...]:
    """By result: whether it changes with this input, and whether it repeats after a full turn."""
    points = part.traced.samples[:1].repeat(3, axis=0)
    points[:, index] += 0, turn / 7, turn
    is_compiled = isinstance(vars(part).get("function"), DualFunction)
    evaluate = (
        part.function.values if is_compiled else part.traced.evaluator(part.results, nearby=True)
    )
    here, partly, fully = evaluate(points)
    return partly != here, np.abs(fully - here) <= ROUNDING * np.abs(partly - here)


def full_turn(phase: PhaseModel, index: int) -> float | None:
    """2π or 360, if the phase's functions read this variable, and repeat with it after that."""
    for turn in FULL_TURNS:
        is_read, repeats = response(phase, index, turn)
        if is_read.any() and repeats.all():
            return turn
    return None
