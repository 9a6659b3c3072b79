"""Seams: the places where a smooth curve passes from one polynomial to the next.

To find the piece that holds x, a graph compares x with the knots, and rounds x / period down to
count whole turns. Those steps look like the comparison in `abs` or `max`, but the curve has no
corner there: its value and its slope are continuous. So that the two can be told apart, the knots
and the period of a smooth curve are held in `Seams`, and `is_seam` finds the steps that read them.
"""

from collections.abc import Sequence

import numpy as np

from frpm.arguments import ModelValue
from frpm.autodiff.graph import Operation
from frpm.autodiff.rules import SWITCHING
from frpm.autodiff.tracing.tracer import Tracer
from frpm.tables.lookup import TableEntries


class Marks(TableEntries):
    """Entries that mark whatever is compared with them, or divided by them and rounded."""

    __slots__ = ()

    def beside(self, x: ModelValue, index: ModelValue) -> ModelValue:
        # Even a fixed entry is picked, since as a literal it would lose its mark.
        if isinstance(x, Tracer):
            index = Tracer(x.tape, x.tape.node_of(index))
        return self[index]


class Seams(Marks):
    """Those of a smooth curve."""

    __slots__ = ()


def is_wrap(steps: Sequence[Operation], node: int) -> bool:
    """Whether a rounding only counts a curve's periods. Its value is continuous there."""
    divided = steps[steps[node].operands[0]]
    return divided.name == "divide" and isinstance(steps[divided.operands[1]].data, Marks)


def is_seam(steps: Sequence[Operation], node: int) -> bool:
    """Whether a comparison or a rounding only finds the piece of a smooth curve.

    `steps` are those of a graph or of a program. A select on such a comparison is no corner either.
    """
    name, operands, _ = steps[node]
    if name == "floor" and steps[operands[0]].name == "divide":
        operands = steps[operands[0]].operands[1:]
    return name in SWITCHING and any(isinstance(steps[k].data, Seams) for k in operands)


def wrapped(x: ModelValue, start: float, period: TableEntries) -> ModelValue:
    """x less whole periods, so that it lies from `start` on. `period` has one entry."""
    return x - period[0] * np.floor((x - start) / period.beside(x, 0))
