"""The parts from which a problem is declared, and the types of their arguments.

A declaration only keeps a copy of what it is given. `Problem` checks the values.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Literal, Self, TypeAlias

import numpy as np

from frpm.arguments import HasArray, Numbers
from frpm.errors import ProblemError, unknown_name
from frpm.model.returns import BoundaryFunction, JumpFunction, PathFunction

# A number, a parameter's name, "-name" for its negative, or None for no limit. A vector takes one
# for all components, or a list with one for each.
Bound: TypeAlias = float | str | HasArray | Sequence[float | str | HasArray | None] | None
# The typical size of a change, for all components or for each. None leaves it to be chosen.
Scale: TypeAlias = Numbers | None
# A constant, (first, last), (times, values), or a function of time.
VariableGuess: TypeAlias = Numbers | tuple[Numbers, Numbers] | Callable[[float], Numbers] | None


def snapshot(value: object) -> object:
    """A copy of a list or an array, so that the caller's later changes do not affect a problem."""
    if isinstance(value, np.ndarray):
        array = value.copy()
        array.flags.writeable = False
        return array
    if isinstance(value, list | tuple):
        return (tuple if isinstance(value, tuple) else list)(map(snapshot, value))
    if hasattr(value, "__array__") and not isinstance(value, np.generic) and not callable(value):
        return snapshot(np.asarray(value))
    return value


class WrongArgument(ProblemError, TypeError):
    """An unknown or misplaced argument. It is also a TypeError, as Python's own would be."""


class Declared:
    """The base of all declarations: it explains a wrong argument, and prints only those given."""

    def __new__(cls, *values: object, **options: object) -> Self:
        if "__dataclass_fields__" not in vars(cls):  # a subclass may take other arguments
            return super().__new__(cls)
        known = fields(cls)  # type: ignore[arg-type]
        names, title = [field.name for field in known], f"frpm.{cls.__name__}"
        for name in options.keys() - set(names):
            raise WrongArgument(f"{title}: {unknown_name(name, 'argument', names)}")
        if len(values) > sum(not field.kw_only for field in known):
            keywords = ", ".join(f"{field.name}=" for field in known if field.kw_only)
            raise WrongArgument(f"{title} takes these options by keyword only: {keywords}")
        return super().__new__(cls)

    def __repr__(self) -> str:
        given = {name: v for name, v in vars(self).items() if v is not None}
        shown = (f"{name}={v!r}" for name, v in given.items() if not (isinstance(v, str) and not v))
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Declaration(Declared):
    """A declaration of a quantity, which has a unit and a scale."""

    unit: str = ""
    scale: Scale = None

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, snapshot(getattr(self, field.name)))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Free(_Declaration):
    """A number for the optimizer to choose: a time, an end value or a parameter.

    Each use of a `Free` is an independent number. To use one number in two places, declare it in
    `parameters` and give its name in both.

    Args:
        guess: Its starting value. By default, one is taken from its bounds.
        lower, upper: Its bounds: each a number, a parameter's name, or None for no bound.
        size: The number of components of a vector parameter.
        unit: The unit of a parameter, as a label.
        scale: The typical size of a change in a time or a parameter. By default it is automatic.

    Example:
        >>> import frpm
        >>> dash = frpm.Problem(
        ...     states={"x": frpm.State(initial=0, final=10)},
        ...     controls={"u": frpm.Control(upper=4)},
        ...     final_time=frpm.Free(guess=1, upper=60),
        ...     dynamics=lambda t, x, u, p: {"x": u.u},
        ...     terminal_cost=lambda start, end, p: end.t,
        ... )
        >>> round(frpm.solve(dash, nodes=3).final_time, 4)
        2.5
    """

    guess: Numbers | None = None
    lower: Bound = None
    upper: Bound = None
    size: int | None = None


# An initial or final value: a number or a parameter's name fixes it, None leaves it free, and a
# `Free` limits it. A vector takes one for all components, or a list with one for each.
EndValue: TypeAlias = Bound | Free | Sequence[float | str | HasArray | Free | None]
# An initial time, a final time or a duration: a number, a parameter's name or a `Free`.
Time: TypeAlias = float | str | HasArray | Free | None


@dataclass(frozen=True, eq=False, repr=False)
class Constant(_Declaration):
    """A parameter with a given value and a unit. `solve(parameters=...)` may give it another value.

    Args:
        value: A number, or an array of any shape.
        unit: Its unit, as a label.
        scale: The typical size of a change in it, for when `correct` or `follow` varies it.

    Example:
        >>> import frpm
        >>> slide = frpm.problems.get("brachistochrone")
        >>> on_the_moon = slide.replace(parameters={"g": frpm.Constant(1.62, unit="m/s²")})
        >>> round(frpm.solve(on_the_moon, nodes=10).final_time, 3)
        2.029
    """

    value: Numbers | Sequence[Numbers]


Parameter: TypeAlias = Numbers | Sequence[Numbers] | Constant | Free


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class State(_Declaration):
    """A variable whose rate the dynamics give.

    In an end value or a bound, a parameter's name stands for its value, and "-name" for the
    negative. A vector takes one value for all components, or a list with one for each.

    Args:
        initial, final: A number fixes that end, None leaves it free, and a `Free` limits it. In a
            later phase, `initial=None` continues the state from the phase before.
        lower, upper: Its bounds along the whole phase. None means no bound.
        guess: A constant; `(first, last)` for a straight line; `(times, values)`; or a function
            of time. By default it is a line between the end values.
        size: The number of components, to make it a vector.
        unit: Its unit, as a label. Nothing is converted, but plots show "rad" in degrees.
        scale: The typical size of its changes. By default it is automatic.

    Example:
        >>> import frpm
        >>> walk = frpm.Problem(
        ...     states={"r": frpm.State(size=2, initial=0, final=[3, frpm.Free(lower=4)])},
        ...     controls={"u": frpm.Control(size=2)},
        ...     final_time=1,
        ...     dynamics=lambda t, x, u, p: {"r": u.u},
        ...     running_cost=lambda t, x, u, p: u.u @ u.u,
        ... )
        >>> frpm.solve(walk, nodes=3).final_state["r"].round(4)
        array([3., 4.])
    """

    initial: EndValue = None
    final: EndValue = None
    lower: Bound = None
    upper: Bound = None
    guess: VariableGuess = None
    size: int | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Control(_Declaration):
    """A variable that the optimizer chooses at each instant.

    Bounds, end values and guesses take the same forms as those of a `State`.

    Args:
        lower, upper: Its bounds along the whole phase. None means no bound.
        guess: A constant; `(first, last)` for a straight line; `(times, values)`; or a function
            of time. By default it comes from the end values, or else from the bounds.
        size: The number of components, to make it a vector.
        initial, final: Its end values. They have little effect without a rate limit, since the
            control may then jump.
        rate_lower, rate_upper: Bounds on its rate of change. Either one makes it continuous.
        unit: Its unit, as a label. Nothing is converted, but plots show "rad" in degrees.
        scale: The typical size of its changes. By default it is automatic.

    Example:
        >>> import frpm
        >>> ramp = frpm.Problem(
        ...     states={"x": frpm.State(initial=0)},
        ...     controls={"u": frpm.Control(initial=0, rate_upper=3)},
        ...     final_time=1,
        ...     dynamics=lambda t, x, u, p: {"x": u.u},
        ...     terminal_cost=lambda start, end, p: end.x,
        ...     maximize=True,
        ... )
        >>> round(frpm.solve(ramp, nodes=3).objective, 4)
        1.5
    """

    lower: Bound = None
    upper: Bound = None
    guess: VariableGuess = None
    size: int | None = None
    initial: EndValue = None
    final: EndValue = None
    rate_lower: Bound = None
    rate_upper: Bound = None


@dataclass(frozen=True, eq=False, repr=False)
class Output(_Declaration):
    """A derived quantity that is reported, plotted and saved. A constraint may name it.

    Args:
        function: `f(t, x, u, p)`, which returns a number or a vector.
        unit: Its unit, as a label.
        scale: Its typical size, for a path or boundary constraint that names it.

    Example:
        >>> import frpm
        >>> energy = frpm.Output(lambda t, x, u, p: x.v**2 / 2, unit="J/kg")
        >>> slide = frpm.problems.get("brachistochrone").replace(outputs={"energy": energy})
        >>> print(frpm.solve(slide, nodes=10).output["energy"][-1].round(2))
        19.62
    """

    function: PathFunction


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Limited(_Declaration):
    """The limits that every kind of constraint takes."""

    lower: Bound = None
    upper: Bound = None
    equals: Bound = None


@dataclass(frozen=True, eq=False, repr=False)
class PathConstraint(Limited):
    """Limits on a function at every instant: lower ≤ f(t, x, u, p) ≤ upper.

    Args:
        function: `f(t, x, u, p)`, which returns a number or a vector; or the name of an `Output`.
        lower, upper: Each a number, a parameter's name or None; or a list of them, by component.
        equals: The value of an equality, in place of `lower` and `upper`.
        unit: The function's unit, as a label.
        scale: The function's typical size. By default it is automatic.

    Example:
        >>> import frpm
        >>> limit = frpm.PathConstraint(lambda t, x, u, p: u.u - t, upper=1)
        >>> farthest = frpm.Problem(
        ...     states={"x": frpm.State(initial=0)},
        ...     controls={"u": frpm.Control()},
        ...     final_time=2,
        ...     dynamics=lambda t, x, u, p: {"x": u.u},
        ...     constraints={"speed": limit},
        ...     terminal_cost=lambda start, end, p: -end.x,
        ... )
        >>> round(frpm.solve(farthest, nodes=3).final_state["x"], 4)
        4.0
    """

    function: PathFunction | str


@dataclass(frozen=True, eq=False, repr=False)
class IntegralConstraint(Limited):
    """Limits on an integral over time: lower ≤ ∫ f(t, x, u, p) dt ≤ upper.

    Args:
        function: `f(t, x, u, p)`, which returns a number or a vector; or the name of an `Output`.
        lower, upper: Each a number, a parameter's name or None; or a list of them, by component.
        equals: The value of an equality, in place of `lower` and `upper`.
        unit: The integral's unit, as a label.
        scale: The integral's typical size. By default it is automatic.

    Example:
        >>> import frpm
        >>> budget = frpm.IntegralConstraint(lambda t, x, u, p: u.u**2, upper=9)
        >>> farthest = frpm.Problem(
        ...     states={"x": frpm.State(initial=0)},
        ...     controls={"u": frpm.Control(guess=1)},
        ...     final_time=1,
        ...     dynamics=lambda t, x, u, p: {"x": u.u},
        ...     constraints={"energy": budget},
        ...     terminal_cost=lambda start, end, p: -end.x,
        ... )
        >>> round(frpm.solve(farthest, nodes=3).final_state["x"], 4)
        3.0
    """

    function: PathFunction | str


@dataclass(frozen=True, eq=False, repr=False)
class PointConstraint(Limited):
    """Limits on a function at given times: lower ≤ f(t, x, u, p) ≤ upper at each of them.

    Args:
        function: `f(t, x, u, p)`, which returns a number or a vector; or the name of a state, a
            control or an `Output`.
        times: The times, in any order. Their phase must have a fixed start and end.
        lower, upper: Each a number, a parameter's name or None; or a list of them, by time. A
            vector takes a list by component, or a row for each time.
        equals: The values of an equality, in place of `lower` and `upper`.
        unit: The function's unit, as a label.
        scale: The function's typical size. By default it is automatic.

    Example:
        >>> import frpm
        >>> gates = frpm.PointConstraint("x", times=[1, 2], equals=[3, 1])
        >>> slalom = frpm.Problem(
        ...     states={"x": frpm.State(initial=0)},
        ...     controls={"u": frpm.Control()},
        ...     final_time=3,
        ...     dynamics=lambda t, x, u, p: {"x": u.u},
        ...     running_cost=lambda t, x, u, p: u.u**2,
        ...     constraints={"gates": gates},
        ... )
        >>> frpm.solve(slalom).at([0.5, 1.5]).control["u"].round(4)
        array([ 3., -2.])
    """

    function: PathFunction | str
    _: KW_ONLY
    times: Numbers


@dataclass(frozen=True, eq=False, repr=False)
class BoundaryConstraint(Limited):
    """Limits on a function of the two ends: lower ≤ f(start, end, p) ≤ upper.

    Args:
        function: `f(start, end, p)`, which returns a number or a vector; or the name of an
            `Output`, to limit its final value. `start` and `end` hold states, controls and `t`.
        lower, upper: Each a number, a parameter's name or None; or a list of them, by component.
        equals: The value of an equality, in place of `lower` and `upper`.
        unit: The function's unit, as a label.
        scale: The function's typical size. By default it is automatic.

    Example:
        >>> import frpm
        >>> doubles = frpm.BoundaryConstraint(lambda start, end, p: end.x - 2 * start.x, equals=0)
        >>> drift = frpm.Problem(
        ...     states={"x": frpm.State()},
        ...     final_time=1,
        ...     dynamics=lambda t, x, u, p: {"x": 3},
        ...     constraints={"doubles": doubles},
        ... )
        >>> round(frpm.solve(drift, nodes=3).final_state["x"], 4)
        6.0
    """

    function: BoundaryFunction | str


@dataclass(frozen=True, eq=False, repr=False)
class LinkConstraint(Limited):
    """Limits on a function of an end of one phase and an end of another, for `links`.

    It holds in addition to continuity, so give `initial=Free()` to the states that it should set.

    Args:
        a, b: The names of the two phases.
        function: `f(end, start, p)`, which returns a number or a vector. It receives the end of
            `a` and the start of `b`.
        ends: Other ends of `a` and `b` for it to receive: a pair of "initial" or "final".
        lower, upper: Each a number, a parameter's name or None; or a list of them, by component.
        equals: The value of an equality. With no limit at all, the function must equal zero.
        unit: The function's unit, as a label.
        scale: The function's typical size. By default it is automatic.

    Example:
        >>> import frpm
        >>> fall = frpm.Phase(
        ...     states={"v": frpm.State(initial=0)}, dynamics=lambda t, x, u, p: -10, duration=1
        ... )
        >>> rise = fall.replace(states={"v": frpm.State(initial=frpm.Free())})
        >>> def rebound(end, start, p):
        ...     return start.v + 0.8 * end.v
        >>> bounce = frpm.LinkConstraint("fall", "rise", rebound)
        >>> ball = frpm.Problem(phases={"fall": fall, "rise": rise}, links={"bounce": bounce})
        >>> round(frpm.solve(ball, nodes=3).final_state["v"], 4)
        -2.0
    """

    a: str
    b: str
    function: BoundaryFunction
    _: KW_ONLY
    ends: tuple[Literal["initial", "final"], Literal["initial", "final"]] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Link(Declared):
    """A jump in the states between two successive phases, such as a staging or an impulse.

    Args:
        a: The name of the phase that ends.
        b: The name of the phase that follows it, or None for a jump after the last phase.
        jump: `f(end, p)`, which returns the increments by state name. A state left out does not
            jump.

    Example:
        >>> import frpm
        >>> first = frpm.Phase(
        ...     states={"m": frpm.State(initial=100)}, dynamics=lambda t, x, u, p: -10, duration=1
        ... )
        >>> second = first.replace(states={"m": frpm.State()})
        >>> staging = frpm.Link("first", "second", jump=lambda end, p: {"m": -30})
        >>> rocket = frpm.Problem(phases={"first": first, "second": second}, links={"s": staging})
        >>> round(frpm.solve(rocket, nodes=3).final_state["m"], 4)
        50.0
    """

    a: str
    b: str | None
    _: KW_ONLY
    jump: JumpFunction | None = None


Constraint: TypeAlias = PathConstraint | IntegralConstraint | BoundaryConstraint | PointConstraint
