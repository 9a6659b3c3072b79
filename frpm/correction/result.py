"""The data of a correction, and its trajectory as a solution.

Every solve imports this module, so it must not import the integrators or any compiled loop.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np

from frpm.errors import ProblemError
from frpm.model.model import Model
from frpm.model.units import counted
from frpm.solution.assessment import Assessment, Finding
from frpm.solution.data import SolutionData, named_copies
from frpm.solution.derived_outputs import derived_outputs
from frpm.solution.grid import Grid
from frpm.solution.radau import radau_grid
from frpm.solution.record import SIMULATED, Iterate, Record, Step
from frpm.solution.trajectory import FloatOrArray, Trajectory

NODES_PER_STEP = 7  # the degree of the integrator's dense output, so that nothing is lost
MIN_STEP = 1e-9  # as a fraction of the span; a shorter step is joined to its neighbour


def grid_of_steps(steps: np.ndarray) -> Grid:
    """A Radau segment for each step of the integrator. `steps` are their edges, from 0 to 1."""
    inner = steps[1:-1]
    inner = inner[(np.diff(steps)[:-1] > MIN_STEP) & (inner < 1 - MIN_STEP)]
    return radau_grid(np.r_[0.0, inner, 1.0], np.full(len(inner) + 1, NODES_PER_STEP), True)


@dataclass(frozen=True, eq=False)
class PendingSolution:
    """What a correction's solution is built from when it is first read.

    Building it evaluates every output, and most members of a family are never read.
    """

    model: Model
    trajectory: Trajectory
    norms: list[float]  # of the residual, at each iterate


@dataclass(eq=False, repr=False, kw_only=True)
class CorrectionData:
    """The last iterate of a boundary value problem. `frpm.Correction` describes the fields."""

    status: str
    assessment: Assessment
    method: str
    iterations: int
    residual: float
    solve_seconds: float
    names: tuple[str, ...]
    unknowns: np.ndarray
    unknown_units: tuple[str, ...]
    initial_time: float
    final_time: float
    parameter: Mapping[str, FloatOrArray]
    initial_state: Mapping[str, FloatOrArray]
    final_state: Mapping[str, FloatOrArray]
    # Figures such as a period, which the command adds from a problem file's `measure` function.
    measures: dict[str, float | np.ndarray] = field(default_factory=dict)
    _solution: SolutionData | PendingSolution | None = None  # None if it cannot be propagated

    @classmethod
    def of(cls, data: "CorrectionData") -> Self:
        """A copy of `data` as this class."""
        return cls(**{each.name: getattr(data, each.name) for each in fields(data)})

    @property
    def message(self) -> str:
        """The outcome in words, with the reason for a failure and any doubts."""
        return self.assessment.message

    @property
    def converged(self) -> bool:
        """Whether the conditions hold to `tol`, and no limit is violated."""
        return self.status == "optimal"

    @property
    def verified(self) -> bool:
        """Whether it converged, and the check of the root found no fault."""
        return self.converged and self.assessment.verified

    @property
    def findings(self) -> tuple[Finding, ...]:
        """Each doubt or remark. The message is made from them."""
        return self.assessment.findings

    @property
    def has_trajectory(self) -> bool:
        """Whether the last iterate could be propagated to its final time."""
        return self._solution is not None

    def propagation(self) -> SolutionData:
        """The trajectory of the last iterate, as a solution with the status "simulated"."""
        if self._solution is None:
            raise ProblemError(f"there is no trajectory. {self.message}")
        if isinstance(self._solution, PendingSolution):
            self._solution = self._build_solution(self._solution)
        return self._solution

    def _build_solution(self, pending: PendingSolution) -> SolutionData:
        model, trajectory = pending.model, pending.trajectory
        grids = [phase.grid for phase in trajectory.phases]
        # What `restored` needs besides the solution itself. A file stores these keys.
        facts = {
            "names": self.names,
            "unknowns": self.unknowns.tolist(),
            "units": self.unknown_units,
            "initial_state": named_copies(self.initial_state, "state"),
            "final_state": named_copies(self.final_state, "state"),
            "measures": self.measures,  # not a copy, since they may be added later
        }
        step = Step(
            nodes=sum(grid.node_count for grid in grids),
            segments=sum(len(grid.degrees) for grid in grids),
            solver=self.method,
            status=self.status,
            iterations=self.iterations,
            objective=0.0,
            mesh_error=self.residual,
        )
        record = Record(
            name=model.problem.name,
            status=SIMULATED,
            assessment=self.assessment,
            objective=0.0,
            maximize=False,
            mesh_error=self.residual,
            solver=self.method,
            deriv=model.scheme_in_use,
            solve_seconds=self.solve_seconds,
            time_unit=model.problem.time_unit,
            objective_unit="",
            unit=model.units,
            correction=facts,
            history=(step,),
            iterates=tuple(Iterate(0, 0.0, float(norm), np.nan) for norm in pending.norms),
        )
        return SolutionData(trajectory, derived_outputs(model, trajectory), record, model)

    def __getstate__(self) -> dict[str, object]:
        # A pickle leaves the model behind, as a solution's does, so the solution is built first.
        return {**vars(self), "_solution": self.propagation() if self.has_trajectory else None}

    def __repr__(self) -> str:
        values = ", ".join(f"{n} = {v:.10g}" for n, v in zip(self.names, self.unknowns))
        verdict = "converged" if self.converged else "not converged"
        return f"<Correction: {verdict}, {counted(self.iterations, 'iteration')}, {values}>"


def restored(solution: SolutionData) -> CorrectionData:
    """The correction whose trajectory this is, as when it is loaded from a file."""
    facts = solution.record.correction or {}
    return CorrectionData(
        status=solution.history[-1].status,
        assessment=solution.record.assessment,
        method=solution.solver,
        iterations=solution.iterations,
        residual=solution.mesh_error,
        solve_seconds=solution.solve_seconds,
        names=tuple(facts["names"]),
        unknowns=np.array(facts["unknowns"], float),
        unknown_units=tuple(facts["units"]),
        initial_time=solution.initial_time,
        final_time=solution.final_time,
        parameter=named_copies(solution.parameter, "parameter"),
        initial_state=named_copies(facts["initial_state"], "state"),
        final_state=named_copies(facts["final_state"], "state"),
        measures=dict(facts["measures"]),
        _solution=solution,
    )
