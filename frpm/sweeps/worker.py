"""What a worker does: solve a batch of cases, each warm-started from the nearest that is solved."""

import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from frpm.api.inputs import GuessOptions
from frpm.api.prepared import PreparedProblem
from frpm.errors import ProblemError
from frpm.files.packing import pack, unpack
from frpm.model.parameters import ParameterValues
from frpm.model.problem import Problem
from frpm.solution.data import SolutionData
from frpm.solution.extremes import measures_of
from frpm.solution.ranking import cost_of
from frpm.sweeps.columns import read_results
from frpm.sweeps.format import ERROR, ResultColumn
from frpm.sweeps.schedule import UNVERIFIED_DISTANCE_FACTOR
from frpm.sweeps.targets import Assignment
from frpm.workers.pool import Perform, WorkerFault, reason_for

# Refinement only adds to the mesh that a case inherits from its neighbour. One that has grown to
# this multiple of its base mesh, the last that was not inherited, is refined anew.
MAX_MESH_GROWTH = 1.6
MIN_BASE_MESH_SIZE = 30  # nodes or knots; a smaller base mesh counts as this large
# A solution in memory is the quickest to start from, so a worker keeps its latest, up to this size
# as packed.
MAX_KEPT_BYTES = 8 * 2**20


@dataclass(frozen=True)
class SweepJob:
    """All that is the same for every case."""

    problem: Problem
    options: GuessOptions
    assignment: Assignment
    results: tuple[ResultColumn, ...]

    def performer(self) -> Perform:
        return CaseSolver(self).solve


@dataclass(frozen=True)
class Neighbour:
    """A solved case, from which another may be warm-started."""

    case: int
    position: np.ndarray  # its scaled point
    verified: bool
    base_mesh_size: int  # 0 if it is not known, as for a case of an earlier run
    packed: bytes  # its solution


@dataclass(frozen=True)
class Batch:
    """The cases that a worker is sent at one time, in the order to solve them."""

    cases: list[int]
    points: np.ndarray  # shape (cases, targets)
    positions: Sequence[np.ndarray] = ()  # the same, scaled, for cases that are warm-started
    neighbours: Sequence[Neighbour] = ()


@dataclass(frozen=True)
class CaseResult:
    """What is stored of one case: its row, and its packed solution if it has one."""

    case: int
    status: str
    message: str
    started_from: int | None = None
    seconds: float = 0.0
    converged: bool = False
    verified: bool = False
    objective: float | None = None
    cost: float | None = None  # if it is verified, the objective in the sign that is minimized
    has_changed_branch: bool = False  # whether a cold start did better than its neighbour
    iterations: int = 0
    results: tuple[float, ...] = ()
    base_mesh_size: int = 0
    packed: bytes | None = None


class CaseSolver:
    """Solves the batches of one job, and keeps the prepared problem from one case to the next."""

    def __init__(self, job: SweepJob) -> None:
        self._job = job
        self._varied = {target.parameter for target in job.assignment.targets}
        self._prepared: PreparedProblem | None = None  # from the first case that can be prepared
        self._kept: dict[bytes, SolutionData] = {}  # by their packed form, the oldest first

    def solve(self, batch: Batch) -> list[CaseResult] | WorkerFault:
        """Solve the cases in order. Each that converges is a neighbour of those after it."""
        neighbours, results = list(batch.neighbours), []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the main process has shown those of the model
            for case, point, position in zip(batch.cases, batch.points, batch.positions):
                try:
                    result = self._result(case, point, _nearest(neighbours, position))
                except ImportError as error:
                    return WorkerFault(f"a worker cannot run the model: {reason_for(error)}")
                results.append(result)
                if result.converged and result.packed:
                    size = result.base_mesh_size
                    neighbours.append(
                        Neighbour(case, position, result.verified, size, result.packed)
                    )
        return results

    def _result(self, case: int, point: np.ndarray, neighbour: Neighbour | None) -> CaseResult:
        """Solve one case. An exception of the model fails that case alone."""
        started, values = time.perf_counter(), self._job.assignment(point)
        started_from = neighbour.case if neighbour else None
        try:
            solution, base_mesh_size = self._solve_case(values, neighbour)
            measures = measures_of(solution) if solution.converged else {}
        except ImportError:
            raise
        except (Exception, SystemExit) as error:
            seconds = time.perf_counter() - started
            return CaseResult(case, ERROR, reason_for(error), started_from, seconds)
        seconds, converged = time.perf_counter() - started, solution.converged
        packed = pack(solution)
        if converged:
            self._keep(solution, packed)
        return CaseResult(
            case=case,
            status=solution.status,
            message=solution.message,
            started_from=started_from,
            seconds=seconds,
            converged=converged,
            verified=bool(solution.verified),
            objective=float(solution.objective) if converged else None,
            cost=cost_of(solution) if solution.verified else None,
            has_changed_branch=bool(self._prepared and self._prepared.has_changed_branch),
            iterations=solution.iterations,
            results=read_results(self._job.results, solution, measures) if converged else (),
            base_mesh_size=base_mesh_size,
            packed=packed,
        )

    def _solve_case(
        self, values: ParameterValues, neighbour: Neighbour | None
    ) -> tuple[SolutionData, int]:
        """The solution, and the size of its base mesh."""
        start = _solution_of(neighbour, self._kept)
        if self._prepared is None:
            self._prepared = PreparedProblem.of(self._job.problem, self._job.options, values)
        solution = self._prepared.solve_for({name: values[name] for name in self._varied}, start)
        size = _mesh_size(solution)
        base_size = (neighbour.base_mesh_size or _mesh_size(start)) if neighbour and start else size
        if solution.converged and size > MAX_MESH_GROWTH * max(base_size, MIN_BASE_MESH_SIZE):
            solution = _refined_anew(self._prepared, solution, values)
            base_size = _mesh_size(solution)
        return solution, base_size

    def _keep(self, solution: SolutionData, packed: bytes) -> None:
        room = MAX_KEPT_BYTES // len(packed)  # for so many solutions of this size
        for oldest in list(self._kept)[: -room or None]:
            del self._kept[oldest]
        self._kept[packed] = solution


def _mesh_size(solution: SolutionData) -> int:
    """The number of nodes, or of knots in shooting."""
    knots = solution.settings.get("knots")
    return sum(map(len, knots.values())) if knots else solution.nodes


def _refined_anew(
    prepared: PreparedProblem, grown: SolutionData, values: ParameterValues
) -> SolutionData:
    """Solve the case again from a coarse mesh, and return that if it is smaller and no worse."""
    # A guess that counts as failed gives its trajectory alone, with no mesh and no multipliers.
    # So the solve starts coarse, and yet stays at the same local optimum.
    record = replace(grown.record, settings={}, status=ERROR)
    guess = SolutionData(grown.trajectory, grown.derived, record)
    fresh = prepared.prepared_for(values, guess).solve()
    is_as_good = fresh.converged and fresh.verified >= grown.verified
    return fresh if is_as_good and _mesh_size(fresh) < _mesh_size(grown) else grown


def _nearest(neighbours: list[Neighbour], position: np.ndarray) -> Neighbour | None:
    if not neighbours:
        return None
    distances = np.linalg.norm(np.array([n.position for n in neighbours]) - position, axis=1)
    factors = [1.0 if n.verified else UNVERIFIED_DISTANCE_FACTOR for n in neighbours]
    return neighbours[np.argmin(distances * factors)]


def _solution_of(
    neighbour: Neighbour | None, kept: Mapping[bytes, SolutionData]
) -> SolutionData | None:
    """The neighbour's solution, from memory if it is there. None calls for a cold start."""
    if neighbour is None:
        return None
    try:
        return kept.get(neighbour.packed) or unpack(neighbour.packed)
    except ProblemError:  # damage to a stored case must not fail this one too
        return None
