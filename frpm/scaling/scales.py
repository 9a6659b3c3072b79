"""The offsets and scales of an NLP, as data. `rules.py` chooses them.

The solver sees a variable v as z = (v − offset) / scale, and a constraint or the objective divided
by its scale. Its tolerance applies to these scaled quantities. So a scale that is far too large
lets a poor answer pass, and one that is far too small asks for more digits than there are.
"""

from dataclasses import dataclass

import numpy as np

from frpm.model.ends_model import EndsLayout
from frpm.model.model import Model

# Estimates of a size are rough, so one corrects a scale only if that is off by this factor.
TOLERATED_MISFIT = 30.0
# A state is stiff if its phase lasts this many of its time constants.
STIFF = 1e3
# A derivative or a size below this is taken for a rounding error, as in cos(π/2).
ROUNDING_LEVEL = 1e-12


@dataclass(frozen=True)
class Scaling:
    """Offsets and scales, in the user's units. Each list has an array for each phase."""

    offsets: list[np.ndarray]
    variables: list[np.ndarray]  # the scales of the states and controls
    instant_offsets: np.ndarray
    instants: np.ndarray  # of the initial time, and of each phase's final time
    parameter_offsets: np.ndarray
    parameters: np.ndarray
    path_constraints: list[np.ndarray]
    end_constraints: np.ndarray  # of the boundary, link and integral constraints
    objective: float
    # Above zero only where the optimum was found to be at rest, and to have no size of its own.
    least_stake: float = 0.0

    def of_point(self, model: Model, phase: int) -> np.ndarray:
        """The scales of a phase function's inputs: the variables, t, then the parameters."""
        time = max(self.instants[model.timeline.starts[phase]], self.instants[phase + 1])
        return np.concatenate([self.variables[phase], [time], self.parameters])

    def of_ends(self) -> np.ndarray:
        """The scales of the endpoint function's inputs, in the order of `EndsLayout`."""
        return EndsLayout.pack([v[None] for v in self.variables], self.instants, self.parameters)

    def joined(self) -> np.ndarray:
        """One vector of scales: each phase's variables, then the parameters."""
        return np.concatenate([*self.variables, self.parameters])


def split_joined(model: Model, joined: np.ndarray) -> list[np.ndarray]:
    """Cut a vector like `Scaling.joined()` into a part for each phase, then the parameters'."""
    return np.split(joined, np.cumsum([phase.width for phase in model.phases]))


def has_automatic_scale(model: Model, phase: int) -> np.ndarray:
    """Which variables of a phase have no `scale=` in their declaration."""
    return np.isnan(model.phases[phase].numeric.joined(lambda v: v.declared_scale))
