"""What the KKT system of an NLP is like, whatever its values: its reduction and its stages.

It follows from the sparsity patterns and the `Structure` alone. So an NLP like one that was seen
before, such as the same problem with other numbers, is not analysed again.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from frpm.forks import cached_property
from frpm.jit.loops import Indices, indices
from frpm.solvers.native.barrier import SlackForm
from frpm.solvers.native.kkt_symbolic import DEFECT, OTHER, STATE, EliminationPlan, make_plan
from frpm.solvers.native.slack_elimination import Reduction
from frpm.solvers.nlp import NO_BLOCK, Structure, pairs_within

KEPT_ANALYSES = 8  # the latest: enough for the meshes of one solve
MAX_KEPT_ENTRIES = 200_000  # of a Jacobian whose analysis is kept, which then takes about 8 MB

_kept: deque[tuple[tuple[bytes, ...], "KKTAnalysis"]] = deque(maxlen=KEPT_ANALYSES)


class Ordering(NamedTuple):
    """An order of elimination: unknown u is entry `order[u]` of a reduced vector."""

    order: Indices
    plan: EliminationPlan


def analysis_of(form: SlackForm, pattern: np.ndarray, structure: Structure) -> "KKTAnalysis":
    """That of an NLP whose Jacobian has this pattern."""
    nlp = form.nlp
    given = pattern, indices(nlp.hessian_pattern), form.free, nlp.row_lower < nlp.row_upper
    if pattern.shape[1] > MAX_KEPT_ENTRIES:
        return KKTAnalysis(*given, structure)
    stages = structure.variable_stage, structure.closing_stage, structure.band_order
    blocks = (
        structure.variable_block,
        structure.row_block,
        structure.border_rows,
        structure.end_rows,
    )
    key = tuple(b"" if part is None else part.tobytes() for part in (*given, *stages, *blocks))
    found = next((analysis for known, analysis in list(_kept) if known == key), None)
    if found is None:
        _kept.append((key, found := KKTAnalysis(*given, structure)))
    return found


class KKTAnalysis:
    """The tables of one pattern of KKT system. `free` marks the variables and slacks that can move.

    Attributes:
        kept: For each variable and then each constraint, whether the reduced system has it.
        reduction: The tables that lead from the full system to the reduced one.
        is_defect: For each constraint.
        expected_negative: The reduced matrix's number of negative eigenvalues at a minimum.
    """

    def __init__(
        self,
        jacobian_pattern: np.ndarray,
        hessian_pattern: np.ndarray,
        free: np.ndarray,
        is_inequality: np.ndarray,
        structure: Structure,
    ) -> None:
        self._variable_count = n = len(structure.variable_stage)
        eliminated = is_inequality & ~structure.border_rows
        penalized = ~is_inequality & structure.end_rows
        self.kept = np.concatenate([free[:n], ~eliminated])
        self.expected_negative = int(np.count_nonzero(~eliminated))
        self.is_defect = (structure.row_block != NO_BLOCK).astype(float)
        self._block = np.concatenate([structure.variable_block, structure.row_block])
        self._band_order = structure.band_order

        # A constraint joins the first stage in which it has a free variable.
        border = structure.variable_stage.max()
        variable_stage = np.where(free[:n], structure.variable_stage, border)
        constraint_stage = np.full(len(is_inequality), border)
        rows, columns = jacobian_pattern
        np.minimum.at(constraint_stage, rows, variable_stage.take(columns))
        constraint_stage[structure.border_rows] = _stages_of_border_rows(
            structure, jacobian_pattern, variable_stage
        )
        self._stage = np.concatenate([structure.variable_stage, constraint_stage])

        squared = indices((eliminated | penalized).take(rows).nonzero()[0])
        squared = squared[rows[squared].argsort(kind="stable")]
        pairs = squared[np.array(pairs_within(np.bincount(rows[squared])))]
        parts = (
            hessian_pattern,
            [rows + n, columns],
            columns[pairs],
            [indices(np.arange(len(self.kept)))] * 2,
        )
        self.reduction = Reduction(
            pattern=np.hstack(parts),
            hessian_count=hessian_pattern.shape[1],
            jacobian_count=len(rows),
            variable_count=n,
            squared=squared,
            pairs=pairs,
            inequalities=indices(is_inequality.nonzero()[0]),
            free=free,
            eliminated=eliminated,
            penalized=penalized,
        )

    @cached_property
    def condensed(self) -> Ordering:
        """The order in which the defects eliminate the states of each stage."""
        return self._ordering(self._block)

    @cached_property
    def pivoted(self) -> Ordering:
        """That in which no unknown counts as a state or a defect, so a stage is factored whole."""
        return self._ordering(np.full_like(self._block, NO_BLOCK))

    def _ordering(self, block: np.ndarray) -> Ordering:
        (kept,) = self.kept.nonzero()
        block, stage = block[kept], self._stage[kept]
        kind = np.where(kept < self._variable_count, STATE, DEFECT)
        kind[block == NO_BLOCK] = OTHER
        stage = (np.bincount(stage) > 0).cumsum()[stage] - 1  # renumbered without the empty ones
        # One key sorts by stage, then by the three kinds, then by block.
        key = (3 * stage + kind) * (block.max(initial=0) + 2) + block
        keys = (key,) if self._band_order is None else (self._band_order[kept], key)
        order = np.lexsort(keys)
        position = np.full(len(self.kept), -1)
        position[kept[order]] = np.arange(len(kept))
        plan = make_plan(stage[order], kind[order], block[order], position, self.reduction.pattern)
        return Ordering(indices(kept[order]), plan)


def _stages_of_border_rows(
    structure: Structure, pattern: np.ndarray, variable_stage: np.ndarray
) -> np.ndarray | int:
    """The closing stage after all of each one's variables that are not in the border."""
    (rows, columns), border = pattern, int(structure.variable_stage.max())
    if structure.closing_stage is None:
        return border
    counts = structure.border_rows[rows] & (variable_stage[columns] < border)
    last = np.full(len(structure.border_rows), -1)  # which finds the border's own closing stage
    np.maximum.at(last, rows[counts], variable_stage[columns[counts]])
    return structure.closing_stage[last[structure.border_rows]]
