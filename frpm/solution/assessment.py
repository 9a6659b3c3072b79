"""How far a result can be trusted, as data. Every method reports its doubts as `Finding`s."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, get_args

ResultKind = Literal["optimum", "simulation", "correction", "interpolation"]

# A result with a fault is not verified.
Fault = Literal[
    "not_converged",  # the solver stopped short of its tolerance
    "conflict",  # constraints that the dynamics tie together contradict each other
    "accuracy",  # the error is above what was asked for, or is plainly too large
    "limit_exceeded",  # a bound or a path constraint is violated where it is not imposed
    "not_optimal",  # a better trajectory is known, or a restart still improves this one
    "jump",  # the model jumps with a state, which no derivative shows the solver
    "sliding",  # the motion stays on a surface on which the model switches
    "missed_event",  # the model does something brief between two nodes
    "misleading_derivative",  # the model rounds or steps, so its derivatives miss what it does
    "unbounded",  # the objective keeps improving as a variable grows
]
# The faults of a trajectory that may well obey its dynamics and limits.
OPTIMALITY_FAULTS = {"not_optimal", "jump", "misleading_derivative", "unbounded"}
# These leave a result verified, but the user is warned.
Caution = Literal[
    "table_range",  # a table is read outside its data
    "no_root",  # a `find_root` within the model fails on the trajectory, and leaves a NaN
    "runaway_time",  # a free duration grew as if it had no optimum, or all but vanished
    "equilibrium",  # a correction found a trajectory that does not move
    "undetermined",  # the measurements cannot determine some estimates, or tell them apart
    "no_covariance",  # a fit's model jumps where that was not located
    "poor_fit",  # a measurement's residuals are far larger than its sigma allows
]
# These only explain.
Remark = Literal[
    "advice",  # what the user might try
    "dependent_constraints",  # the dynamics already imply a constraint
    "equivalent",  # it was solved in another form, which has the same optimum
    "kink",  # the solution rests on a corner of the model
    "loose_tolerance",  # the solver stopped near its tolerance
    "no_cost",  # any feasible controls would do
    "on_a_bound",  # an estimate is, so it has no standard error
    "retried",  # a recovery or a reformulation was used
    "sampled",  # the model could only be sampled between the nodes, and not bounded
    "saturated",  # a simulation held a control at its bound
    "vanished_phase",  # a phase of free duration has shrunk to nothing
]


@dataclass(frozen=True)
class Finding:
    """One doubt or remark about a result: an entry of `Solution.findings`.

    A fault keeps the result from being verified. A caution leaves it verified, with a warning, and
    a remark only explains. The manual's page on solutions lists every kind.

    Attributes:
        kind: What was found, such as "accuracy", "limit_exceeded" or "table_range".
        message: The same in words.
        name: The variable, constraint or table that it concerns, or "".
        phase: The name of the phase that it concerns, or "".
        time: The time that it concerns, or None.

    Example:
        >>> import frpm
        >>> cart = frpm.Problem(
        ...     states={"v": frpm.State(initial=0)},
        ...     controls={"a": frpm.Control(upper=2)},
        ...     final_time=1,
        ...     dynamics=lambda t, x, u, p: {"v": u.a},
        ... )
        >>> finding = frpm.simulate(cart, controls={"a": 3}).findings[0]
        >>> finding.kind, finding.name, finding.is_fault
        ('saturated', 'a', False)
    """

    kind: Fault | Caution | Remark
    message: str
    name: str = ""
    phase: str = ""
    time: float | None = None

    @property
    def is_fault(self) -> bool:
        """Whether it keeps the result from being verified."""
        return self.kind in get_args(Fault)


# What each test of an optimum measures.
CHECKS = {
    "dynamics": "The states' error between the nodes",
    "limits": "The violation of bounds and path constraints between the nodes",
    "nodes": "The violation of the dynamics, limits and end conditions at the nodes",
    "gap": "What the objective could still gain on this mesh",
    "minimum_principle": "What the objective would gain by the controls that minimize H",
    "hamiltonian": "The variation of H where it should be constant",
}


@dataclass(frozen=True)
class Check:
    """The outcome of one test in `CHECKS`. Both figures are relative to the solution's sizes."""

    name: str
    value: float
    limit: float  # the most that is verified

    @property
    def passed(self) -> bool:
        return self.value <= self.limit


@dataclass(frozen=True)
class Assessment:
    """The verdict on a result. Its message is made from it, and is never read back.

    A result from a file that has no findings holds its whole message as `summary`.
    """

    kind: ResultKind
    converged: bool
    verified: bool
    summary: str = ""  # the opening sentence, unless the first finding is that
    findings: tuple[Finding, ...] = ()

    @property
    def statements(self) -> list[str]:
        """The findings' messages, except that the tables after the first are only named."""
        tables = [found for found in self.findings if found.kind == "table_range"]
        statements = []
        for found in self.findings:
            if found.kind != "table_range":
                statements.append(found.message)
            elif found is tables[0]:
                statements.append(found.message)
                if names := dict.fromkeys(repr(other.name) for other in tables[1:]):
                    statements.append(f"It also leaves the range of {', '.join(names)}.")
        return statements

    @property
    def message(self) -> str:
        return " ".join(filter(None, [self.summary, *self.statements]))

    @property
    def needs_warning(self) -> bool:
        return not self.verified or any(found.kind in get_args(Caution) for found in self.findings)


def assess(
    kind: ResultKind, converged: bool, summary: str, findings: Iterable[Finding] = ()
) -> Assessment:
    """The one rule for all methods: a result is verified if it converged and has no fault.

    Faults come first, then cautions, then remarks. Each group keeps the order that it was given in.
    """
    findings = tuple(sorted(findings, key=_rank))
    verified = converged and not any(found.is_fault for found in findings)
    return Assessment(kind, converged, verified, summary, findings)


def _rank(finding: Finding) -> int:
    return 0 if finding.is_fault else 1 if finding.kind in get_args(Caution) else 2
