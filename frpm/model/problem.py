"""`frpm.Problem`, with the checks that its phases, names and links fit together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np

from frpm.arguments import check_function
from frpm.errors import ProblemError, unknown_name
from frpm.model.declarations import (
    BoundaryConstraint,
    Free,
    Link,
    LinkConstraint,
    Parameter,
    PointConstraint,
)
from frpm.model.numeric_phase import SIDES, NumericPhase, read_declarations
from frpm.model.parameters import Parameters
from frpm.model.phase import Phase, PhaseArguments, PhaseSequence, check_storable
from frpm.model.timeline import Timeline

ONLY_PHASE = "main"  # the name of the phase of a problem that declares none
METHODS = ("collocation", "shooting")
_PHASE_ONLY_ARGUMENTS = ("states", "controls", "dynamics", "duration")


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(PhaseArguments):
    """An optimal control problem, in your own units.

    Find the states x(t), the controls u(t), and any free parameters and times that minimize

        terminal_cost(start, end, p) + ∫ running_cost(t, x, u, p) dt

    subject to dx/dt = dynamics(t, x, u, p), the bounds and the constraints. Each function is plain
    Python and NumPy for one instant, and reads its arguments by name (see `Fields`). A problem
    never changes; `replace` makes a changed copy.

    Args:
        states: The `State`s, by name.
        controls: The `Control`s, by name. There may be none.
        dynamics: `f(t, x, u, p)`, which returns the rates of the states, by name or in order.
        initial_time: A number, a parameter's name or a `Free`. By default 0.
        final_time: The final time, in the same forms.
        duration: The length of time, in place of `final_time`. A negative one runs time backward.
        running_cost: `f(t, x, u, p)`, whose integral over time adds to the objective.
        terminal_cost: `f(start, end, p)`, which adds to the objective. `start` and `end` hold the
            states, the controls and `t`.
        constraints: `PathConstraint`s, `IntegralConstraint`s, `BoundaryConstraint`s and
            `PointConstraint`s, by name.
        outputs: The `Output`s to report beside the variables, by name.
        measurements: The `Measurement`s to fit, by name.
        parameters: The fields of `p`, by name. A number, an array or a `Constant` is a constant,
            and a `Free` is chosen by the optimizer.
        maximize: Whether to maximize the objective.
        phases: The `Phase`s, by name and in order. Each then has its own `states`, `controls`,
            `dynamics` and `duration`. The times, costs, constraints, outputs and measurements given
            here apply to all phases together.
        links: The `Link`s and `LinkConstraint`s between phases, by name.
        name: A title for summaries, plots and files.
        time_unit: The unit of time, as a label.
        method: The method that `solve` uses by default: "collocation" or "shooting".

    Raises:
        ProblemError: If a declaration is faulty. A function is checked when it is first used.

    Example:
        >>> import frpm
        >>> cart = frpm.Problem(
        ...     states={"x": frpm.State(initial=0, final=1), "v": frpm.State(initial=0, final=0)},
        ...     controls={"a": frpm.Control()},
        ...     final_time=1,
        ...     dynamics=lambda t, x, u, p: {"x": x.v, "v": u.a},
        ...     running_cost=lambda t, x, u, p: u.a**2 / 2,
        ... )
        >>> round(frpm.solve(cart, nodes=4).objective, 4)
        6.0
    """

    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    maximize: bool = False
    phases: Mapping[str, Phase] = field(default_factory=dict)
    links: Mapping[str, Link | LinkConstraint] = field(default_factory=dict)
    name: str = ""
    time_unit: str = ""
    method: Literal["collocation", "shooting"] = "collocation"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_and_freeze("parameters", "parameter")
        self._check_and_freeze("phases", "phase", Phase)
        self._check_and_freeze("links", "link", Link, LinkConstraint)
        if not isinstance(self.maximize, int | np.bool_) or self.maximize not in (0, 1):
            raise ProblemError("maximize is True or False; the objective goes in a cost")
        if not isinstance(self.name, str) or not isinstance(self.time_unit, str):
            raise ProblemError("name and time_unit must be text")
        check_storable(self.name, "the problem's name")
        check_storable(self.time_unit, "time_unit")
        if not isinstance(self.method, str) or self.method not in METHODS:
            raise ProblemError(f"method is {self.method!r}; choose one of {', '.join(METHODS)}")
        for name in _PHASE_ONLY_ARGUMENTS if self.phases else ():
            value = getattr(self, name)
            if len(value) if isinstance(value, Mapping) else value is not None:
                raise ProblemError(f"with phases, {name}= goes in each Phase, not in the Problem")
        for name, phase in phases_of(self).items():
            _check_phase(self, phase, f" in phase {name!r}" if self.phases else "")
        _check_links(self)
        as_declared(self)  # to check the numbers


_READ: WeakKeyDictionary[Problem, tuple[Parameters, Timeline, tuple[NumericPhase, ...]]] = (
    WeakKeyDictionary()
)


def as_declared(problem: Problem) -> tuple[Parameters, Timeline, tuple[NumericPhase, ...]]:
    """The problem's own declarations in numbers. They are read once, since it never changes."""
    if problem not in _READ:
        _READ[problem] = read_declarations(phase_sequence(problem), problem.parameters, {}, {})
    return _READ[problem]


def phases_of(problem: Problem) -> Mapping[str, Phase]:
    """The phases by name. A problem that declares none has one, made from its own arguments.

    Costs, constraints and outputs are not copied into that phase: they stay with the problem.
    """
    if problem.phases:
        return problem.phases
    return {ONLY_PHASE: Phase(**{name: getattr(problem, name) for name in _PHASE_ONLY_ARGUMENTS})}


def phase_sequence(problem: Problem) -> PhaseSequence:
    times = problem.initial_time, problem.final_time
    return PhaseSequence(phases_of(problem), bool(problem.phases), *times, problem.measurements)


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(f"the problem must be a frpm.Problem, not {type(problem).__name__}")


def _check_phase(problem: Problem, phase: Phase, where: str) -> None:
    if not phase.states:
        raise ProblemError(f"there are no states{where}; give states={{name: frpm.State(...)}}")
    if phase.dynamics is None:
        raise ProblemError(f"there are no dynamics{where}; give dynamics=f, with f(t, x, u, p)")
    _check_names_differ(problem, phase, where)
    _check_constraints(problem, phase, where)
    for name in problem.measurements.keys() & phase.measurements.keys():
        raise ProblemError(f"measurement {name!r} is declared both in the problem and{where}")


def _check_names_differ(problem: Problem, phase: Phase, where: str) -> None:
    free = [name for name, value in problem.parameters.items() if isinstance(value, Free)]
    groups = {
        "state": phase.states,
        "control": phase.controls,
        "free parameter": free,
        "output": [*problem.outputs, *phase.outputs],
        "constraint": [*problem.constraints, *phase.constraints],
        "link": [name for name, link in problem.links.items() if isinstance(link, LinkConstraint)],
        "constant": [name for name in problem.parameters if name not in free],
    }
    seen: dict[str, str] = {}
    for kind, names in groups.items():
        for name in names:
            # A limit is often named after the constant that sets it.
            if name in seen and (seen[name], kind) != ("constraint", "constant"):
                raise ProblemError(
                    f"{name!r} names both a {seen[name]} and a {kind}{where}; they share one "
                    "namespace, so rename one".replace("a output", "an output")
                )
            seen[name] = kind


def _check_constraints(problem: Problem, phase: Phase, where: str) -> None:
    """Each constraint needs a limit, and an output that it names must exist where it applies."""
    outputs = [*problem.outputs, *phase.outputs]
    is_last = not problem.phases or phase is [*problem.phases.values()][-1]
    for name, constraint in [*problem.constraints.items(), *phase.constraints.items()]:
        if constraint.lower is None and constraint.upper is None and constraint.equals is None:
            raise ProblemError(f"constraint {name!r} has no limit; give lower=, upper= or equals=")
        if isinstance(constraint, PointConstraint):
            continue  # what it names need only exist in the phases of its times
        target = constraint.function
        at_the_end = isinstance(constraint, BoundaryConstraint) and name in problem.constraints
        if isinstance(target, str) and (is_last or not at_the_end) and target not in outputs:
            reason = unknown_name(target, "output", outputs)
            if target in phase.states or target in phase.controls:
                kind = "state" if target in phase.states else "control"
                reason = f"{target!r} is no output; give that {kind} its own bounds or ends"
            raise ProblemError(f"constraint {name!r}{where}: {reason}")


def _check_links(problem: Problem) -> None:
    """Check the phases that `after=` and the links name."""
    names = list(phases_of(problem))
    for position, (name, phase) in enumerate(problem.phases.items()):
        if phase.after is not None and phase.after not in names[:position]:
            reason = unknown_name(phase.after, "earlier phase", names[:position])
            raise ProblemError(f"phase {name!r} cannot come after {phase.after!r}: {reason}")
    predecessors = phase_sequence(problem).predecessors
    # The phase from which a jump leads to each phase, and under None to the problem's end.
    sources: dict[str | None, str] = {None: names[-1]}
    sources |= {name: names[k] for name, k in zip(names, predecessors) if k is not None}
    for name, link in problem.links.items():
        is_jump = isinstance(link, Link)
        for end in (link.a,) if is_jump and link.b is None else (link.a, link.b):
            if end not in names:
                raise ProblemError(f"link {name!r}: {unknown_name(end, 'phase', names)}")
        if isinstance(link, LinkConstraint) and link.ends is not None:
            ends = link.ends if isinstance(link.ends, tuple | list) else ()
            if len(ends) != 2 or any(end not in SIDES for end in ends):
                raise ProblemError(
                    f"link {name!r} has ends={link.ends!r}; give a pair of 'initial' or 'final'"
                )
        function = link.jump if isinstance(link, Link) else link.function
        if function is not None or not is_jump:
            check_function(function, f"link {name!r}")
        if is_jump and link.a != sources.get(link.b):
            follower = "the end of the problem" if link.b is None else f"phase {link.b!r}"
            raise ProblemError(
                f"link {name!r}: {follower} does not follow phase {link.a!r}. Set after= on the "
                "phase, or use a LinkConstraint"
            )
