"""What the error estimate must be under: on a refined mesh, and on a fixed one."""

import numpy as np

from frpm.solution.error_estimate import ErrorEstimate, PhaseErrors
from frpm.solution.grid import Grid, Mesh
from frpm.solution.verification import WRONG_LIMIT

# On a mesh that the user fixed, these relative errors mark a wrong answer, not an inexact one.
WRONG_MOTION = 2e-2  # in a state
WRONG_OBJECTIVE = 5e-3  # in the objective
FALSE_OPTIMUM = 2e-5  # in the objective, if a control chatters
ROUGH = 5.0  # a coarse solution may start a finer mesh with this many times those errors

# On a refined mesh, as multiples of the accuracy:
OBJECTIVE_ALLOWANCE = 0.5  # the objective's error, which is only an estimate
STATE_LIMIT_ALLOWANCE = 2.0  # the violation of a limit on states alone
LIMIT_ALLOWANCE = 10.0  # that of a limit that a control enters
# A control rings beside a switch however short the segment. So in a segment under this share of
# its phase the allowance rises, up to the second figure.
BRIEF = 0.05
BRIEF_ALLOWANCE = 100.0


def holds(errors: ErrorEstimate) -> bool:
    """Whether a solution on a fixed mesh is verified."""
    return (
        errors.motion <= WRONG_MOTION
        and errors.objective <= WRONG_OBJECTIVE
        and errors.limits <= WRONG_LIMIT
    )


def is_fit_to_build_on(errors: ErrorEstimate) -> bool:
    """Whether a coarse solution is near enough to a true one to start a finer mesh from."""
    return errors.motion <= ROUGH * WRONG_MOTION and errors.objective <= ROUGH * WRONG_OBJECTIVE


def limit_shortfall(grid: Grid, errors: PhaseErrors, accuracy: float) -> np.ndarray:
    """By segment: the violation of its limits, over what the accuracy allows."""
    allowance = LIMIT_ALLOWANCE * BRIEF / np.diff(grid.breaks)
    allowance = np.clip(allowance, LIMIT_ALLOWANCE, BRIEF_ALLOWANCE)
    return (
        np.maximum(errors.limits / STATE_LIMIT_ALLOWANCE, errors.control_limits / allowance)
        / accuracy
    )


def motion_shortfalls(errors: ErrorEstimate, accuracy: float) -> list[np.ndarray]:
    """By phase and segment: the error in the states, or its part of the objective's, over that."""
    overall = errors.objective / (OBJECTIVE_ALLOWANCE * accuracy)
    most = max(np.abs(phase.cost).max() for phase in errors.phases) or 1.0
    return [
        np.maximum(phase.motion / accuracy, overall * (np.abs(phase.cost) / most))
        for phase in errors.phases
    ]


def timing_shortfalls(errors: ErrorEstimate, accuracy: float) -> list[np.ndarray]:
    """By phase and segment: its part of the losses from the timing of switches, over that."""
    most = max(phase.timing.max() for phase in errors.phases) or 1.0
    return [phase.timing / most * (errors.timing / accuracy) for phase in errors.phases]


def shortfall(mesh: Mesh, errors: ErrorEstimate, accuracy: float) -> float:
    """The largest of all those ratios. The accuracy is met if it is at most 1."""
    limits = [limit_shortfall(grid, phase, accuracy) for grid, phase in zip(mesh, errors.phases)]
    others = motion_shortfalls(errors, accuracy) + timing_shortfalls(errors, accuracy)
    return float(np.concatenate(limits + others).max())
