"""Periodic orbits: trajectories that end in the state in which they start, and so repeat."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from frpm.arguments import ModelValue
from frpm.solution.trajectory import Arrays, PhaseTrajectory
from frpm.tables.lookup import TableEntries

# A state closes if its ends differ by at most this fraction of its range: the default accuracy.
CLOSURE = 1e-6
# A state below this, and below this fraction of the others' range, is a solver's noise about zero.
NOISE = 1e-9
ROUNDING = 1e-12  # relative: of a state that stays constant, and of a time at an end of the span


class Period(NamedTuple):
    """The span over which a periodic orbit is known."""

    start: float
    length: float

    def wrapped(self, t: ModelValue, kind: type[TableEntries] = TableEntries) -> ModelValue:
        """t less whole periods. Both ends of the span stay as they are, since a control may jump.

        With `Seams` for `kind`, a graph shows that there is no corner where it wraps round.
        """
        margin = ROUNDING * self.length + 4 * float(np.spacing(abs(self.start) + self.length))
        divisor = kind([self.length + 2 * margin]).beside(t, 0)
        return t - self.length * np.floor((t - (self.start - margin)) / divisor)


def _along(phases: Sequence[PhaseTrajectory], name: str) -> np.ndarray:
    """A state's values in every phase that has it in the shape that the first does."""
    found = [phase.state[name] for phase in phases if name in phase.state]
    return np.concatenate([values for values in found if values.shape[1:] == found[0].shape[1:]])


def period_of(phases: Sequence[PhaseTrajectory], after_jump: Arrays | None) -> Period | None:
    """The period of these phases, if they follow one another and every state closes.

    `after_jump` has the final states after any jump that follows the last phase.
    """
    first, last = phases[0], phases[-1]
    start, end = sorted((first.span[0], last.span[1]))
    is_within = all(start <= time <= end for phase in phases for time in phase.span)
    if not (start < end and is_within and first.state.keys() == last.state.keys()):
        return None
    along = {name: _along(phases, name) for name in first.state}
    ranges = {name: np.ptp(values, axis=0).max() for name, values in along.items()}
    sizes = {name: np.abs(values).max() for name, values in along.items()}
    if not any(ranges[name] > NOISE * sizes[name] for name in along):
        return None  # it rests, and is no orbit
    noise = NOISE * min(1.0, max(ranges.values()))

    def closes(name: str, final: np.ndarray) -> bool:
        initial, allowed = first.state[name][0], CLOSURE * ranges[name] + ROUNDING * sizes[name]
        if np.shape(final) != initial.shape:
            return False
        return bool(np.abs(final - initial).max() <= allowed or sizes[name] <= noise)

    for finals in ({name: values[-1] for name, values in last.state.items()}, after_jump):
        if finals is not None and all(closes(name, finals[name]) for name in along):
            return Period(start, end - start)
    return None
