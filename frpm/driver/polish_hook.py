"""Give `Solution` its polisher, which lives here because results may not import the driver."""

from typing import Any

from frpm.model.model import Model
from frpm.results.solution import Solution


def _polish(direct: Solution, model: Model, segments: Any) -> Solution:
    from frpm.driver.polish import polish  # a solve that is not polished should not pay for it

    return polish(direct, model, segments)


Solution._polisher = _polish
