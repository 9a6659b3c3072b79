"""The parts from which a problem is declared. Each keeps its own copy of what it is given."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np

Function = Callable[..., Any]


def snapshot(value: Any) -> Any:
    """A copy that later changes by the caller cannot reach."""
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    elif isinstance(value, list | tuple):
        return (tuple if isinstance(value, tuple) else list)(map(snapshot, value))
    elif hasattr(value, "__array__") and not isinstance(value, np.generic) and not callable(value):
        return snapshot(np.asarray(value))
    return value


@dataclass(frozen=True, eq=False, kw_only=True)
class _Declaration:
    unit: str = ""
    scale: Any = None

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, snapshot(getattr(self, field.name)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Free(_Declaration):
    """A number for the optimizer to choose: a time, an end value or a parameter."""

    guess: Any = None
    lower: Any = None
    upper: Any = None
    size: int | None = None


@dataclass(frozen=True, eq=False)
class Constant(_Declaration):
    """A parameter with a given value, which may change between solves."""

    value: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class State(_Declaration):
    """A variable whose rate the dynamics give. An end is a number, None (free) or a `Free`."""

    initial: Any = None
    final: Any = None
    lower: Any = None
    upper: Any = None
    guess: Any = None
    size: int | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Control(_Declaration):
    """A variable that the optimizer chooses at each instant. A rate limit makes it continuous."""

    lower: Any = None
    upper: Any = None
    guess: Any = None
    size: int | None = None
    initial: Any = None
    final: Any = None
    rate_lower: Any = None
    rate_upper: Any = None


@dataclass(frozen=True, eq=False)
class Output(_Declaration):
    """A derived quantity, `function(t, x, u, p)`, that is plotted and saved."""

    function: Function


@dataclass(frozen=True, eq=False, kw_only=True)
class Limited(_Declaration):
    lower: Any = None
    upper: Any = None
    equals: Any = None


@dataclass(frozen=True, eq=False)
class PathConstraint(Limited):
    """Limits on `function(t, x, u, p)`, or on the output of that name, at every instant."""

    function: Function | str


@dataclass(frozen=True, eq=False)
class IntegralConstraint(Limited):
    """Limits on the integral over time of `function(t, x, u, p)`, or of the output so named."""

    function: Function | str


@dataclass(frozen=True, eq=False)
class BoundaryConstraint(Limited):
    """Limits on `function(start, end, p)`, or on the final value of the output of that name."""

    function: Function | str


@dataclass(frozen=True, eq=False)
class LinkConstraint(Limited):
    """Limits on `function(end, start, p)`, of the end of phase `a` and the start of phase `b`.

    With no limit given, it must equal zero.
    """

    a: str
    b: str
    function: Function


@dataclass(frozen=True, eq=False)
class Link:
    """Adds `jump(end, p)`, increments by state name, between phase `a` and the next phase `b`.

    With `b=None` the jump follows the last phase.
    """

    a: str
    b: str | None
    _: KW_ONLY
    jump: Function | None = None


Constraint = PathConstraint | IntegralConstraint | BoundaryConstraint
