"""`frpm.Phase`, and the arguments that a problem of one phase shares with it."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self, get_args

from frpm.arguments import check_function
from frpm.errors import Named, ProblemError, unknown_name
from frpm.forks import cached_property
from frpm.model.declarations import (
    Constraint,
    Control,
    Declared,
    Output,
    PointConstraint,
    State,
    Time,
    snapshot,
)
from frpm.model.measurement import Measurement, read_data, read_times
from frpm.model.returns import Dynamics, RunningCost, TerminalCost

_TIME_NAMES = ("t", "initial_time", "final_time", "duration")


@dataclass(frozen=True, eq=False, kw_only=True)
class PhaseArguments(Declared):
    """The arguments that `Phase` and `Problem` both take, with the checks of their types."""

    states: Mapping[str, State] = field(default_factory=dict)
    controls: Mapping[str, Control] = field(default_factory=dict)
    dynamics: Dynamics | None = None
    initial_time: Time = None
    final_time: Time = None
    duration: Time = None
    running_cost: RunningCost | None = None
    terminal_cost: TerminalCost | None = None
    constraints: Mapping[str, Constraint] = field(default_factory=dict)
    outputs: Mapping[str, Output] = field(default_factory=dict)
    measurements: Mapping[str, Measurement] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._check_and_freeze("states", "state", State)
        self._check_and_freeze("controls", "control", Control)
        self._check_and_freeze("constraints", "constraint", *get_args(Constraint))
        self._check_and_freeze("outputs", "output", Output)
        self._check_and_freeze("measurements", "measurement", Measurement)
        for name in ("dynamics", "running_cost", "terminal_cost"):
            if getattr(self, name) is not None:
                check_function(getattr(self, name), name)
        for name, output in self.outputs.items():
            check_function(output.function, f"output {name!r}")
        for name, constraint in self.constraints.items():
            if not isinstance(constraint.function, str):
                check_function(constraint.function, f"constraint {name!r}")
            if isinstance(constraint, PointConstraint):
                read_times(constraint.times, f"constraint {name!r}")
        for name, measurement in self.measurements.items():
            if not isinstance(measurement.function, str):
                check_function(measurement.function, f"measurement {name!r}")
            read_data(measurement, f"measurement {name!r}")

    def _check_and_freeze(self, argument: str, kind: str, *types: type) -> None:
        """Check the names and types in a dict of declarations, and keep a read-only copy of it."""
        given = {} if getattr(self, argument) is None else getattr(self, argument)
        if not isinstance(given, Mapping):
            raise ProblemError(f"{argument} must be a dict by name, not {type(given).__name__}")
        for name, value in given.items():
            _check_name(name, kind)
            if isinstance(value, Measurement) and kind != "measurement":
                raise ProblemError(f"{kind} {name!r} is a Measurement; give it in measurements=")
            if types and not isinstance(value, types):
                expected = " or ".join(f"frpm.{option.__name__}(...)" for option in types)
                raise ProblemError(f"{kind} {name!r} is {value!r}; it must be {expected}")
            if not isinstance(getattr(value, "unit", ""), str):
                raise ProblemError(f"the unit of {kind} {name!r} must be text")
            check_storable(getattr(value, "unit", ""), f"the unit of {kind} {name!r}")
        copies = {name: snapshot(value) for name, value in given.items()}
        object.__setattr__(self, argument, Named(copies, kind))

    def replace(self, **changes: Any) -> Self:
        """Make a copy with some arguments changed. The original stays as it is.

        Args:
            **changes: Any arguments of the constructor. A dict replaces the old one whole. A new
                `final_time` removes the old `duration`, and the other way round.

        Returns:
            The new problem or phase, checked as the constructor checks it.

        Example:
            >>> import frpm
            >>> lander = frpm.problems.get("moon-lander")
            >>> lander.replace(parameters={"g": 1.62}).parameters["g"], lander.parameters["g"]
            (1.62, 1.5)
        """
        arguments = [field.name for field in dataclasses.fields(self)]
        for name in changes.keys() - set(arguments):
            raise ProblemError(unknown_name(name, "argument", arguments))
        if changes.get("final_time") is not None or changes.get("duration") is not None:
            changes = {"final_time": None, "duration": None} | changes
        return dataclasses.replace(self, **changes)


@dataclass(frozen=True, eq=False, kw_only=True)
class Phase(PhaseArguments):
    """A stretch of time with its own variables and dynamics, for `Problem(phases=...)`.

    A phase starts when the one before it ends, and each state continues the state of the same name
    there, unless it has an `initial` value of its own.

    Args:
        states: The `State`s, by name.
        controls: The `Control`s, by name.
        dynamics: `f(t, x, u, p)`, which returns the rates of the states, by name or in order.
        initial_time: The time at which the phase starts: a number, a parameter's name or a `Free`.
            By default it is the end of the phase before, or 0 for the first.
        final_time: The time at which it ends, in the same forms.
        duration: Its length, in place of `final_time`. A negative one runs time backward.
        running_cost: `f(t, x, u, p)`, whose integral over this phase adds to the objective.
        terminal_cost: `f(start, end, p)` of this phase's two ends, which adds to the objective.
        constraints: This phase's path, integral, boundary and point constraints, by name.
        outputs: This phase's `Output`s, by name.
        measurements: This phase's `Measurement`s, by name.
        after: The name of the earlier phase that it follows. By default, the one declared just
            before it. Two phases that follow the same one make a branch.

    Example:
        >>> import frpm
        >>> burn = frpm.Phase(
        ...     states={"v": frpm.State(initial=0)},
        ...     dynamics=lambda t, x, u, p: {"v": 30},
        ...     duration=2,
        ... )
        >>> coast = frpm.Phase(
        ...     states={"v": frpm.State(final=0)},
        ...     dynamics=lambda t, x, u, p: {"v": -10},
        ...     duration=frpm.Free(guess=1),
        ... )
        >>> ascent = frpm.Problem(phases={"burn": burn, "coast": coast})
        >>> round(frpm.solve(ascent, nodes=3).final_time, 4)
        8.0
    """

    after: str | None = None


@dataclass(frozen=True)
class PhaseSequence:
    """A problem's phases in their declared order, with the times given for the whole problem."""

    phases: Mapping[str, Phase]
    is_declared: bool  # False for the single phase of a problem that has no `phases=`
    initial_time: Time
    final_time: Time
    measurements: Mapping[str, Measurement] = field(default_factory=dict)  # the whole problem's

    @cached_property
    def predecessors(self) -> list[int | None]:
        """For each phase, the number of the one that it follows. None for the first."""
        names = list(self.phases)
        return [
            None if k == 0 else names.index(phase.after or names[k - 1])
            for k, phase in enumerate(self.phases.values())
        ]


def _check_name(name: object, kind: str) -> None:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise ProblemError(f"{name!r} cannot name a {kind}: a name is printable text")
    if kind in ("phase", "link"):
        return
    if name in _TIME_NAMES and (kind != "parameter" or name == "t"):
        raise ProblemError(f"{name!r} cannot name a {kind}: it stands for time. Choose another")
    if name[0] in "_-" or name.endswith((".initial", ".final", ".link", ".rate")):
        raise ProblemError(
            f"{name!r} cannot name a {kind}: names that start with _ or -, or end in .initial, "
            ".final, .link or .rate, have a meaning of their own"
        )


def check_storable(text: str, label: str) -> None:
    """Refuse text that a saved file cannot hold: a zero byte or a lone surrogate."""
    if found := re.search(r"[\0\ud800-\udfff]", text):
        raise ProblemError(f"{label} is {text!r}; a saved file cannot hold {found[0]!r}")
