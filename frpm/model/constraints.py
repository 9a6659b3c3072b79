"""Named quantities, and the scalar constraints that their limits give a solver."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from frpm.model.fields import Shape
from frpm.model.limits import Condition, Limits
from frpm.model.traced_functions import Expression
from frpm.model.units import component_name, instant


@dataclass(frozen=True)
class Quantity:
    """A variable, an output or a constraint: a named vector of expressions, perhaps with limits."""

    name: str
    kind: str  # for messages: "state", "constraint", "final value of"...
    shape: Shape
    unit: str
    expressions: tuple[Expression, ...]  # one for each component
    limits: Limits | None = None
    declared_scale: np.ndarray | None = None
    phase: int | None = None  # None for one of the whole problem
    place: str = ""  # " in phase 'name'" if the problem has phases, for messages
    times: tuple[float, ...] = ()  # of a point constraint, along its first axis

    def time_of(self, component: int) -> float:
        return self.times[component // math.prod(self.shape[1:])]

    def label(self, component: int = 0) -> str:
        """How a message names one component, as in "state 'r[2]' in phase 'coast'"."""
        name = self.name.removesuffix(".initial").removesuffix(".final").removesuffix(".link")
        if self.times:
            index = ", ".join(map(str, np.unravel_index(component, self.shape)))
            when = instant(self.time_of(component))
            return f"{self.kind} '{name}[{index}]' (t = {when}){self.place}"
        return f"{self.kind} {component_name(name, self.shape, component)!r}{self.place}"


@dataclass(frozen=True)
class ScalarConstraint:
    """lower ≤ expression ≤ upper, for one component of a quantity."""

    quantity: Quantity
    component: int
    expression: Expression
    lower: float
    upper: float

    @property
    def label(self) -> str:
        return self.quantity.label(self.component)

    @property
    def parameter_terms(self) -> Expression:
        """The terms of the expression that subtract a free parameter used as the limit."""
        return self.expression[len(self.quantity.expressions[self.component]) :]

    @property
    def is_limited(self) -> bool:
        return math.isfinite(self.lower) or math.isfinite(self.upper)

    @property
    def declared_scale(self) -> float:
        scale = self.quantity.declared_scale
        return np.nan if scale is None else scale[self.component]


def slot_expressions(slots: Iterable[int]) -> tuple[Expression, ...]:
    """An expression for each slot, which is that slot alone."""
    return tuple(((slot, 1.0),) for slot in slots)


def constraints_on(
    quantity: Quantity, conditions: Iterable[Condition], first_parameter: int
) -> list[ScalarConstraint]:
    """A constraint for each condition. `first_parameter` is the first free parameter's slot."""
    constraints = []
    for component, tie, lower, upper in conditions:
        expression = quantity.expressions[component]
        if tie is not None:
            expression += ((first_parameter + tie.parameter, -tie.sign),)
        constraints.append(ScalarConstraint(quantity, component, expression, lower, upper))
    return constraints
