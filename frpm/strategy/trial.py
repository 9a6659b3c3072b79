"""One run of an NLP solver, as frozen data: a `Trial` goes in, and an `Attempt` comes out.

The next trial is derived from the last one, so whatever a solve has learned, such as better scales
or which controls chatter, travels in the trial and is changed nowhere else.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from frpm.forks import cached_property
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.scaling.scales import Scaling
from frpm.solution.assessment import Finding
from frpm.solution.error_estimate import ErrorEstimate, estimate_errors, phase_errors, scan
from frpm.solution.features import Features
from frpm.solution.finite_steps import BetterParameters, better_parameters
from frpm.solution.minimum_principle import BetterControls, better_controls
from frpm.solution.sizes import SolutionSizes, relative, solution_sizes
from frpm.solution.trajectory import Trajectory
from frpm.solvers import SOLVER_TABLE
from frpm.solvers.nlp import (
    ACCEPTABLE_STEPS,
    CONVERGED,
    NonlinearProgram,
    SolverResult,
    Status,
    constraint_violation,
    optimality_gap,
)
from frpm.strategy.options import Options


@dataclass(frozen=True, eq=False)
class NLPSolution(ABC):
    """A solver's last iterate in the NLP of one method, which says what it means."""

    model: Model
    scaling: Scaling
    result: SolverResult
    nlp: NonlinearProgram

    @property
    @abstractmethod
    def trajectory(self) -> Trajectory:
        """The states, controls and multipliers by name, in the user's units."""

    @property
    @abstractmethod
    def objective(self) -> float:
        """In the user's units and sign."""

    @abstractmethod
    def by_constraint(self, amounts: Scaling) -> np.ndarray:
        """The entry of `amounts` that belongs to each of the NLP's constraints."""

    @cached_property
    def sizes(self) -> SolutionSizes:
        return solution_sizes(self.model, self.scaling, self.trajectory, self.objective, self.gap)

    @cached_property
    @np.errstate(all="ignore")
    def violations(self) -> np.ndarray:
        """By how much each of the NLP's constraints is violated, in the user's units."""
        scaled = constraint_violation(self.nlp, self.nlp.values(self.result.z)[1])
        return np.abs(scaled) * self.by_constraint(self.scaling)

    @cached_property
    @np.errstate(all="ignore")
    def relative_violations(self) -> np.ndarray:
        """The same, over their sizes. An obstacle's is the one that it has between the nodes."""
        pairs = zip(self.sizes.size.path_constraints, self.errors.phases)
        along = [np.minimum(own, errors.obstacle_sizes) for own, errors in pairs]
        size = self.by_constraint(replace(self.sizes.size, path_constraints=along))
        rounding = self.by_constraint(self.sizes.rounding)
        return relative(self.violations, size, rounding)

    @property
    def violation(self) -> float:
        """The largest of those."""
        return float(self.relative_violations.max(initial=0.0))

    @cached_property
    @np.errstate(all="ignore")
    def gap(self) -> float:
        """What the objective could still gain in this NLP, in its own unit."""
        if not self.model.has_cost:
            return 0.0
        return self.scaling.objective * optimality_gap(self.nlp, self.result, self.is_curved)

    @property
    def is_curved(self) -> bool:
        """Whether only the NLP's Hessian can show how little a small gradient is worth."""
        return False

    @property
    @np.errstate(over="ignore")
    def relative_gap(self) -> float:
        """The gap does not use the objective's value, so only the variables' rounding counts."""
        return float(
            relative(self.gap, self.sizes.size.objective, self.sizes.rounding_in_variables)
        )

    @cached_property
    def errors(self) -> ErrorEstimate:
        """The estimate from the usual samples, which is enough to see that a mesh falls short."""
        return estimate_errors(self.model, self.sizes, self.trajectory)

    @cached_property
    def better_controls(self) -> list[BetterControls]:
        """By phase, what the minimum principle finds."""
        return [
            better_controls(self.model, self.sizes, self.trajectory, k, self.penalized(k))
            for k in range(len(self.model.phases))
        ]

    @cached_property
    def better_parameters(self) -> BetterParameters:
        return better_parameters(self.model, self.sizes, self.trajectory)

    @property
    def restriction(self) -> float:
        """The share of the stake that the shape of the controls may rightly cost."""
        return 0.0

    @property
    def has_started(self) -> bool:
        """Whether a solver could start. If not, there may be no trajectory to read."""
        return True

    def located(self, phase: int) -> frozenset[int]:
        """The entries of a phase's point whose switches the method locates and differentiates."""
        return frozenset()

    def penalized(self, phase: int) -> frozenset[int]:
        """The variables of a phase on which the NLP has a cost that the problem does not."""
        return frozenset()

    @cached_property
    def features(self) -> list[Features]:
        return [
            scan(self.model, self.trajectory, *usual) for usual in enumerate(self.errors.phases)
        ]

    @cached_property
    def scanned_errors(self) -> ErrorEstimate:
        """The estimate with samples at every narrow feature too. A verdict rests on this one."""
        phases = list(self.errors.phases)
        for k, found in enumerate(self.features):
            if len(found.edges):
                phases[k] = phase_errors(self.model, self.sizes, self.trajectory, k, found)
        return ErrorEstimate(tuple(phases), self.sizes)


Damped = frozenset[tuple[int, int]]  # the controls that chatter: a phase's number and a variable's


class Calmed(NamedTuple):
    """A stretch of a phase over which a control's rate has a cost (`collocation/chatter.py`)."""

    phase: int
    variable: int
    start: float
    end: float
    strength: float  # ε, in the user's units

    def covers(self, tau: np.ndarray) -> np.ndarray:
        return (self.start < tau) & (tau < self.end)


MeshT = TypeVar("MeshT")  # Radau grids in collocation; knots and segments in shooting
SolvedT = TypeVar("SolvedT", bound=NLPSolution)


@dataclass(frozen=True, kw_only=True, eq=False)
class Trial(Generic[MeshT]):
    """All that decides one run of a solver."""

    # These pass from each trial to the next.
    model: Model
    options: Options
    guess: Guess | Trajectory  # what the user gave
    mesh: MeshT
    scaling: Scaling
    final_tol: float  # what the answer must meet
    damped: Damped = frozenset()
    calmed: tuple[Calmed, ...] = ()
    acceptable_steps: int = ACCEPTABLE_STEPS  # as in `SolverSettings`
    least_durations: tuple[tuple[int, float], ...] = ()  # of some phases (`collocation/revival.py`)
    reformulated: bool = False  # whether a reformulation began this solve
    start: Guess | Trajectory | NLPSolution  # all but a guess warm-start the multipliers too

    # These hold for one run, and `next` resets them.
    solver: str
    rough_tol: float = 0.0  # enough for a run that only leads to another
    barrier: float | None = None  # the first barrier parameter; None is the start's own
    max_iterations: int | None = None
    is_near: bool = False  # as in `SolverSettings`
    # If this is given, the times are held until the trajectory is feasible, since a cost on time
    # would take the time away. A second run then frees them, and starts with this barrier.
    release_barrier: float | None = None
    mesh_stiffness: float | None = None  # if given, the mesh moves (`collocation/stretching.py`)
    recovery: str = ""  # the name of the recovery that made this trial, if one did
    note: str = ""  # for the history

    @classmethod
    def first(
        cls,
        model: Model,
        options: Options,
        scaling: Scaling,
        guess: Guess | Trajectory,
        mesh: MeshT,
    ) -> "Trial[MeshT]":
        return cls(
            model=model, options=options, guess=guess, mesh=mesh, scaling=scaling,
            final_tol=options.tol, start=guess, solver=options.first_solver,
        )  # fmt: skip

    @property
    def tol(self) -> float:
        return max(self.rough_tol, self.final_tol)

    @property
    def start_in_user_units(self) -> Guess | Trajectory:
        """`start`, with an earlier NLP's solution replaced by its trajectory."""
        return self.start.trajectory if isinstance(self.start, NLPSolution) else self.start

    @property
    def is_interior_point(self) -> bool:
        return SOLVER_TABLE[self.solver].is_interior_point

    def next(self, **changes: Any) -> Self:
        """The trial after this one: what holds for one run is reset, and then `changes` apply."""
        usual: dict[str, Any] = {
            "solver": self.options.first_solver, "rough_tol": 0.0, "barrier": None,
            "max_iterations": None, "release_barrier": None, "mesh_stiffness": None,
            "is_near": False, "recovery": "", "note": "",
        }  # fmt: skip
        return replace(self, **(usual | changes))


@dataclass(frozen=True, eq=False)
class Attempt(Generic[MeshT, SolvedT]):
    """A trial with what the solver made of it, converged or not."""

    trial: Trial[MeshT]
    solved: SolvedT
    findings: tuple[Finding, ...] = ()  # what was learned on the way that bears on trusting it
    # Relative: how far the objective would still move with sharper kinks, or with more knots.
    objective_change: float = math.nan
    is_scanned: bool = False  # whether `errors` has looked for narrow features, which takes longer
    is_cut_short: bool = False  # whether it converged, but has the status of a later run's limit

    @property
    def status(self) -> str:
        return self.solved.result.status

    @property
    def converged(self) -> bool:
        return self.status in CONVERGED

    @property
    def has_solution(self) -> bool:
        return self.converged or self.is_cut_short

    @property
    def falls_short(self) -> bool:
        return not self.converged or any(found.is_fault for found in self.findings)

    @property
    def trajectory(self) -> Trajectory:
        return self.solved.trajectory

    @property
    def objective(self) -> float:
        return self.solved.objective

    @property
    def errors(self) -> ErrorEstimate:
        return self.solved.scanned_errors if self.is_scanned else self.solved.errors

    @property
    def scanned(self) -> Self:
        return replace(self, is_scanned=self.converged)

    def next_trial(self, **changes: Any) -> Trial[MeshT]:
        """A trial that is warm-started from this attempt."""
        return self.trial.next(**{"start": self.solved, **changes})

    def with_status(self, status: Status) -> Self:
        result = replace(self.solved.result, status=status)
        return replace(self, solved=replace(self.solved, result=result))

    def with_finding(self, finding: Finding) -> Self:
        return replace(self, findings=(*self.findings, finding))
