"""Where an integrator must end a step, so that it passes over no pulse of a traced model.

Step control sees only the rates at the stages, so a pulse between two stages leaves no trace in
it. The graph does show it (`solution/features.py`), but only along a trajectory. So a propagation
is searched after it is made, and is repeated with *stops* if a step has missed something.

Places are fractions τ of the span.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from frpm.autodiff.differentiate import CACHED_MODELS
from frpm.autodiff.graph import Program
from frpm.autodiff.kernels import interpreted
from frpm.integration.events import branch_changes
from frpm.model.model import Model
from frpm.model.switching_functions import SwitchingFunctions
from frpm.solution.assessment import Finding
from frpm.solution.features import Along, program_features

GAPS_AT_ONCE = 1000  # that are searched together, so that a long propagation's are not too many
# A pulse that a state sets off moves all later ones, so each may take a repeat of its own.
MAX_REPEATS = 40

NO_STOPS = np.empty(0)


def feature_places(
    program: Program,
    constants: np.ndarray,
    points_at: Along,
    edges: np.ndarray,
    branches: bool = True,
) -> np.ndarray:
    """The places between these edges that bound the program's narrow features.

    With `branches`, each change of branch is among them to the last bit, and so is a place between
    each two.
    """
    batches = (edges[k : k + GAPS_AT_ONCE + 1] for k in range(0, len(edges) - 1, GAPS_AT_ONCE))
    found = [
        program_features(program, constants, points_at, batch, branches=branches)
        for batch in batches
    ]
    places = np.concatenate([features.edges for features in found])
    if branches and any(len(features.switches) for features in found):
        branch = interpreted(_conditions(program), constants)
        changes = branch_changes(lambda tau: np.nan_to_num(branch(points_at(tau))), places)
        places = np.concatenate([places, changes, (changes[1:] + changes[:-1]) / 2])
    return np.setdiff1d(places, edges) if len(places) else NO_STOPS


@lru_cache(maxsize=CACHED_MODELS)
def _conditions(program: Program) -> Program:
    return SwitchingFunctions(program).reading_any_of(-1)


def missed_event(time: float, phase: str = "") -> Finding:
    """The fault of a propagation whose steps still miss something after `MAX_REPEATS`."""
    message = (
        f"From t = {time:.6g} on, the rates have more brief pulses than could be followed, so a "
        "step may have passed over one. Widen them, or shorten the span."
    )
    return Finding("missed_event", message, phase=phase, time=time)


def sampled(model: Model, other_functions: bool = False) -> Iterator[Finding]:
    """A remark if the rates, the path constraints or any `other_functions` cannot be searched."""
    if other_functions or not all(phase.traced.is_traced(phase.results) for phase in model.phases):
        yield Finding(
            "sampled",
            "A function could not be traced, so it was only sampled: a pulse or a violation of a "
            "limit that is shorter than a step of the integrator may have been missed.",
        )
