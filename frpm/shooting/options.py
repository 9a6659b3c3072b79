"""The options that only shooting has, and the plan of knots and segments that they give a phase.

Knots, breaks and limit points are all values of τ, the fraction of their phase.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from frpm.arguments import by_phase, choice, fractions, number_within, whole_number
from frpm.errors import ProblemError
from frpm.integration.tableaus import METHODS
from frpm.model.numeric_problem import NumericProblem
from frpm.shooting.splines import DEGREES
from frpm.strategy.options import SolveOptions

# The ranges that a user may ask for.
MAX_POINTS = 2000  # knots, breaks or limit points in a phase
MAX_STEPS = 1_000_000  # for `steps` and `max_steps`
FINEST_TOLERANCE = 1e-14  # a tighter one is lost in rounding
COARSEST_TOLERANCE = 0.1

LIMIT_INTERVALS = 40  # the least number between the default limit points of a phase


@dataclass(frozen=True)
class IntegratorOptions:
    """How each phase is integrated. "rk4" takes fixed steps, and the others meet `tolerance`."""

    method: str = "dop853"
    tolerance: float = 1e-11
    steps: int | None = None  # for "rk4": the least number in a phase
    max_steps: int | None = None  # for the others: the limit in a phase, if the user gave one
    follows_pulses: bool = False  # whether each propagation is searched for them (`pulses.py`)


@dataclass(frozen=True, eq=False)
class ShootingPlan:
    """How one phase is discretized. Each array increases; the knots and breaks include 0 and 1."""

    interpolation: str
    knots: np.ndarray  # of the controls' spline
    breaks: np.ndarray  # the ends of the segments of multiple shooting
    limit_points: np.ndarray  # where state bounds and path inequalities are imposed


@dataclass(frozen=True)
class PhaseOptions:
    """The user's options for one phase. None is *open*: the solve chooses it, and may refine it."""

    interpolation: str
    knots: np.ndarray | None
    breaks: np.ndarray | None
    limit_points: np.ndarray | None

    def plan(self, chosen: "Resolution", added: np.ndarray) -> ShootingPlan:
        """These options, with the open ones filled in. `added` are more limit points."""
        knots = even(chosen.intervals) if self.knots is None else self.knots
        breaks = even(chosen.segments) if self.breaks is None else self.breaks
        limit_points = self.limit_points
        if limit_points is None:  # the knots, and at least one point between each two
            parts = np.ceil(LIMIT_INTERVALS * np.diff(knots) - 1e-9)
            limit_points = np.union1d(_subdivided(knots, np.maximum(parts, 2).astype(int)), added)
        return ShootingPlan(self.interpolation, knots, breaks, limit_points)


@dataclass(frozen=True)
class ShootingOptions:
    phases: tuple[PhaseOptions, ...]
    integration: IntegratorOptions

    def is_open(self, name: str) -> bool:
        """Whether the user left this field of `PhaseOptions` to the solve, in any phase."""
        return any(getattr(phase, name) is None for phase in self.phases)

    @property
    def steps_are_open(self) -> bool:
        return self.integration.method == "rk4" and self.integration.steps is None


@dataclass(frozen=True, eq=False)
class Resolution:
    """The mesh of shooting: the user's options, and what the solve chooses where they are open.

    The defaults are those of the first run. Each count is for one phase.
    """

    options: ShootingOptions
    stencil: str | None  # of the differences of whole propagations, if those give the Jacobian
    intervals: int = 4  # between knots
    segments: int = 1
    steps: int = 100  # of rk4
    # By the number of a phase, the limit points that were added where a limit was violated.
    limit_points: Mapping[int, np.ndarray] = field(default_factory=dict)
    follows_pulses: bool = False

    def plans(self, single: bool = False) -> list[ShootingPlan]:
        """The plan of each phase; with `single`, in one segment whatever the options say."""
        plans = [
            phase.plan(self, self.limit_points.get(k, np.empty(0)))
            for k, phase in enumerate(self.options.phases)
        ]
        return [replace(plan, breaks=even(1)) for plan in plans] if single else plans

    @property
    def integration(self) -> IntegratorOptions:
        given = replace(self.options.integration, follows_pulses=self.follows_pulses)
        return replace(given, steps=self.steps) if self.options.steps_are_open else given


def even(intervals: int) -> np.ndarray:
    """The ends of this many equal intervals of a phase."""
    return np.linspace(0.0, 1.0, intervals + 1)


def _subdivided(tau: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """The points, with interval k between them cut into parts[k] equal ones."""
    pieces = (np.linspace(a, b, n + 1)[1:] for a, b, n in zip(tau, tau[1:], parts))
    return np.concatenate([tau[:1], *pieces])


def read_shooting_options(numeric: NumericProblem, given: SolveOptions) -> ShootingOptions:
    """Check the user's options, before anything is traced or compiled."""
    names, phases = [phase.name for phase in numeric.phases], []
    labels = "interpolation", "knots", "segments", "limit_points"
    columns = (by_phase(given.get(label), label, names) for label in labels)
    for phase, interpolation, knots, breaks, points in zip(numeric.phases, *columns):
        place = phase.place
        interpolation = "cubic" if interpolation is None else interpolation
        interpolation = choice(interpolation, f"interpolation{place}", DEGREES)
        knots = _read_fractions(knots, f"knots{place}", 2)
        if interpolation == "quadratic" and knots is not None and len(knots) < 3:
            raise ProblemError(
                f"knots{place} gives {len(knots)}, and a quadratic spline needs at least 3"
            )
        if all(variable.integrated for variable in phase.variables.values()):
            interpolation, knots = "constant", even(1)  # there is no control
        breaks = _read_fractions(breaks, f"segments{place}", 1)
        points = _read_fractions(points, f"limit_points{place}", 2, with_ends=False)
        phases.append(PhaseOptions(interpolation, knots, breaks, points))
    options = ShootingOptions(tuple(phases), _read_integrator(given))
    can_refine = options.is_open("knots") or options.steps_are_open
    if given.get("accuracy") is not None and given.get("knots") is not None and not can_refine:
        raise ProblemError("knots fixes the controls and accuracy refines them; give only one")
    return options


def _read_integrator(given: SolveOptions) -> IntegratorOptions:
    default = IntegratorOptions()
    method, tolerance = given.get("integrator"), given.get("integration_tol")
    method = choice(default.method if method is None else method, "integrator", METHODS)
    if method == "rk4":
        refused, reason = ["integration_tol", "max_steps"], "takes fixed steps"
    else:
        refused, reason = ["steps"], "chooses its own; rk4 takes fixed ones"
    for name in refused:
        if given.get(name) is not None:
            raise ProblemError(f"{name} does not apply to the integrator {method}, which {reason}")
    if tolerance is not None:
        tolerance = number_within(
            tolerance, "integration_tol", FINEST_TOLERANCE, COARSEST_TOLERANCE
        )
    steps, max_steps = (
        None if given.get(name) is None else whole_number(given.get(name), name, 1, MAX_STEPS)
        for name in ("steps", "max_steps")
    )
    return IntegratorOptions(method, tolerance or default.tolerance, steps, max_steps)


def _read_fractions(
    value: object, label: str, min_count: int, with_ends: bool = True
) -> np.ndarray | None:
    return None if value is None else fractions(value, label, min_count, MAX_POINTS, with_ends)
