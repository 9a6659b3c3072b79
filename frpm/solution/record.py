"""How a result was found: the solver's runs and iterates, the settings, and the assessment.

The fields of `Step`, `Iterate` and `Distance` are stored in files under their names.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from frpm.solution.assessment import Assessment, Check
from frpm.solution.excursions import Excursion
from frpm.solvers.nlp import PolynomialBlock

# Two statuses beside those of the solvers.
SIMULATED = "simulated"  # a propagation: a simulation, or the trajectory of a correction
INTERPOLATED = "interpolated"  # an estimate between the cases of a database

MAX_CELLS = 400  # along either side of the picture of a Jacobian

# A JSON object. Its values are text, numbers, lists and further objects, as each key dictates.
JsonObject: TypeAlias = Mapping[str, Any]
Settings = JsonObject  # the options of a solve


@dataclass(frozen=True)
class Step:
    """One run of a solver on one mesh: an entry of `Solution.history`.

    Attributes:
        nodes: The number of nodes in all phases, or of knots for shooting.
        segments: The number of segments in all phases.
        solver: The solver's name.
        status: How the run ended, as in `Solution.status`.
        iterations: The iterations of this run alone.
        objective: The objective at its last iterate, with the user's sign.
        mesh_error: The estimated relative error between the nodes, or NaN if there is no estimate.
        note: Why the run was made, or "".

    Example:
        >>> import frpm
        >>> run = frpm.solve(frpm.problems.get("brachistochrone"), nodes=20).history[-1]
        >>> run.nodes, run.status, round(run.objective, 4)
        (20, 'optimal', 0.8243)
    """

    nodes: int
    segments: int
    solver: str
    status: str
    iterations: int
    objective: float
    mesh_error: float
    note: str = ""


class Iterate(NamedTuple):
    """The progress of a solver at one iterate. Infeasibility and optimality are scaled."""

    run: int  # the index of its `Step` in the history
    objective: float
    infeasibility: float
    optimality: float  # NaN while feasibility is being restored


@dataclass(frozen=True)
class Distance:
    """How far a direct solution was from the extremal that `Solution.polish` found near it.

    Each field is an absolute difference, in the model's units.

    Attributes:
        objective: That of the objectives.
        initial_time, final_time: Those of the times.
        state, control, costate: By name, the largest at the direct solution's nodes.
        parameter: By name, that of each free parameter.

    Example:
        >>> import frpm
        >>> coarse = frpm.solve(frpm.problems.get("scalar-analytic"), nodes=12)
        >>> 0 < coarse.polish().distance.objective < 1e-4
        True
    """

    objective: float
    initial_time: float
    final_time: float
    state: Mapping[str, float]
    control: Mapping[str, float]
    costate: Mapping[str, float]
    parameter: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Sparsity:
    """A small picture of the constraint Jacobian, in which a cell stands for a block of it."""

    shape: tuple[int, int]  # the NLP's constraints and variables
    entries: Mapping[str, int]  # the number of entries in each part of the Jacobian
    cells: np.ndarray  # bit k of a cell is set if part k has an entry in its block


def sparsity_of(
    pattern: tuple[np.ndarray, np.ndarray],
    shape: tuple[int, int],
    parts: Mapping[str, slice],
    polynomials: Sequence[PolynomialBlock] = (),
) -> Sparsity:
    """`pattern` has the row and the column of each entry, and `parts` divides the entries.

    The `polynomials` belong to the first part.
    """
    rows, columns = pattern
    height, width = (min(size, MAX_CELLS) for size in shape)
    row_offset = np.arange(shape[0]) * height // max(shape[0], 1) * width
    column_offset = np.arange(shape[1]) * width // shape[1]
    cell_of_entry = row_offset.take(rows) + column_offset.take(columns)
    cells = np.zeros(height * width, dtype=np.uint8)
    for bit, part in enumerate(parts.values()):
        cells[cell_of_entry[part]] |= 1 << bit
    entries = {name: len(cell_of_entry[part]) for name, part in parts.items()}
    for block in polynomials:
        entries[next(iter(parts))] += block.matrix.size * block.rows.shape[1]
        for down, across in zip(row_offset[block.rows.T], column_offset[block.columns.T]):
            cells[np.unique(down)[:, None] + np.unique(across)] |= 1
    return Sparsity(shape, entries, cells.reshape(height, width))


@dataclass(frozen=True, kw_only=True)
class Record:
    """All of a result but its trajectory. `frpm.Solution` documents the fields that it shows."""

    name: str
    status: str
    assessment: Assessment
    objective: float
    maximize: bool
    mesh_error: float
    solver: str
    deriv: str
    solve_seconds: float
    time_unit: str
    objective_unit: str
    unit: Mapping[str, str]
    objective_error: float = math.nan  # absolute, in the objective's unit; NaN if not estimated
    checks: tuple[Check, ...] = ()  # the tests that an optimum was put to
    settings: Settings = field(default_factory=dict)
    history: tuple[Step, ...] = ()
    excursions: tuple[Excursion, ...] = ()  # limits exceeded between the nodes
    iterates: tuple[Iterate, ...] = ()
    sparsity: Sparsity | None = None
    free: tuple[str, ...] | None = None  # the free parameters' names; `SolutionData` fills it in
    correction: JsonObject | None = None  # the rest of the correction whose trajectory this is

    def following(self, earlier: "Record") -> "Record":
        """This record, with the runs and the time of the solve that it went on from."""
        runs = len(earlier.history)
        iterates = (iterate._replace(run=iterate.run + runs) for iterate in self.iterates)
        return replace(
            self,
            history=earlier.history + self.history,
            iterates=(*earlier.iterates, *iterates),
            solve_seconds=earlier.solve_seconds + self.solve_seconds,
        )

    @property
    def message(self) -> str:
        return self.assessment.message

    @property
    def verified(self) -> bool:
        return self.assessment.verified
