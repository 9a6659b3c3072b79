"""`Form`: what decides a smooth equivalent. And the model as `revision.py` studies it."""

from dataclasses import dataclass

from frpm.equivalents.corners import Corner, Fold, Norm
from frpm.equivalents.graphs import ModelGraph
from frpm.equivalents.switches import WHOLE, Avoided, Stretches, Switches
from frpm.model.model import Model
from frpm.scaling.scales import Scaling

Place = int | None  # the number of a phase, or None for the ends


class Source:
    """A model to restate, with its scales, its graphs by place, and its switches by phase."""

    def __init__(self, model: Model, scaling: Scaling) -> None:
        self.model, self.scaling = model, scaling
        places = (*range(len(model.phases)), None)
        self.graphs: dict[Place, ModelGraph] = {k: ModelGraph(model, k) for k in places}
        self.switches = [
            Switches(phase, self.graphs[k], model.timeline.is_free(k))
            for k, phase in enumerate(model.phases)
        ]


@dataclass(frozen=True)
class Form:
    """With no corner and no held branch, it is the model as written.

    Attributes:
        stretches: By phase.
        avoided: The surfaces that the optimum touches and does not cross, each with its phase.
        corners: Those to lift, each with its place.
        firmness: How often the lifting was found inexact.
        is_relaxed: Whether a norm's direction may be shorter than 1. A rough guess needs that
            room, since a unit vector that points the wrong way is hard to turn round.
        is_on_trial: Whether the solve of another form waits, to go on if this one fails.
    """

    stretches: tuple[Stretches, ...]
    avoided: tuple[tuple[int, Avoided], ...] = ()
    corners: tuple[tuple[Place, Corner], ...] = ()
    firmness: int = 0
    is_relaxed: bool = False
    is_on_trial: bool = False

    @property
    def is_held(self) -> bool:
        return any(stretches != WHOLE for stretches in self.stretches)

    @property
    def is_as_written(self) -> bool:
        return not (self.corners or self.is_held)

    @property
    def is_always_exact(self) -> bool:
        """Whether it has every solution of the model and no other, so that it need not be tried."""
        return not self.is_held and all(isinstance(c, Norm) for _, c in self.corners)

    @property
    def has_a_split(self) -> bool:
        """Whether a control is replaced by its parts above and below zero."""
        return any(isinstance(c, Fold) and c.controls for _, c in self.corners)

    def corners_in(self, place: Place) -> list[Corner]:
        return [corner for own, corner in self.corners if own == place]
