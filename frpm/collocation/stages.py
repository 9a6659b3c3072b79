"""The order in which the native solver eliminates the NLP, so that its cost follows its size.

A stage is a segment: its defects determine its states from its first state and its controls. Stages
are numbered from the last segment to the first, the order of a Riccati recursion. What ties distant
stages together (times, parameters, endpoint constraints) is a dense border, and comes last.

The border's cost goes as the cube of its size. So beyond the first few phases, each has a *closing
stage* after its segments, which takes its final time and its own endpoint constraints.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from frpm.collocation.long_segments import LONG_SEGMENT
from frpm.collocation.nlp_layout import NO_ROW, NLPLayout
from frpm.jacobian.hybrid import NO_VARIABLE
from frpm.model.phase_model import PhaseModel
from frpm.solvers.nlp import NO_BLOCK, PolynomialBlock, Structure

COARSE_NODES = 30  # on a phase of this many nodes, the barrier's weight on a node is about 1
BORDER_PHASES = 8  # so many phases cost the border little, and it can pivot among them all
MANY_STATES = 16  # a model with more is ordered to make a band of its Jacobian


def structure_of(layout: NLPLayout, polynomials: tuple[PolynomialBlock, ...] = ()) -> Structure:
    """The stages and blocks, and the weight of each variable and constraint in the barrier.

    `polynomials` are the D blocks of the long segments, if the Jacobian's entries leave them out.
    """
    stage, closing_stage = _stages(layout)
    variable_block = np.full(len(layout.lower), NO_BLOCK)
    row_block = np.full(len(layout.row_lower), NO_BLOCK)
    for phase in layout.phases:
        states = phase.columns[1:, phase.model.integrated]
        variable_block[states] = row_block[phase.defects] = _coupling_blocks(phase.model)
    structure = Structure(
        stage, variable_block, row_block, *_border_rows(layout), *_barrier_weights(layout),
        closing_stage, _band_order(layout, row_block),
    )  # fmt: skip
    if not polynomials:
        return structure
    stage, closing_stage = _stages(layout, by_node=True)
    low_order = replace(structure, variable_stage=stage, closing_stage=closing_stage)
    return replace(structure, polynomials=polynomials, low_order=low_order)


def _stages(layout: NLPLayout, by_node: bool = False) -> tuple[np.ndarray, np.ndarray | None]:
    """The stage of each variable, and the closing stage of each stage.

    With `by_node`, each gap of a long segment is a stage, with the variables at the point after it.
    """
    stage, next_stage, closing_stages = np.full(len(layout.lower), NO_BLOCK), 0, []
    for phase in reversed(layout.phases):
        model, grid = phase.model, phase.grid
        is_first = np.zeros(grid.node_count, dtype=bool)  # by gap: whether a stage starts with it
        is_first[grid.firsts[:-1]] = True
        within_long = by_node & ~is_first & (grid.degrees >= LONG_SEGMENT)[grid.segment_of_node]
        counted = (is_first | within_long).cumsum()
        next_stage += int(counted[-1])
        stages = (next_stage - counted)[:, None]
        stage[phase.columns[1:, model.integrated]] = stages
        # On standard points a node starts its gap, and the gap before reads its controls too.
        of_controls = stages + (within_long[:, None] & (not grid.flipped))
        controls = phase.columns[grid.nodes, model.algebraic]
        stage[controls[::-1]] = of_controls[::-1]  # a column that nodes share goes with the first
        if stretches := layout.stretches.get(model.number):
            stage[stretches.columns] = stages[grid.firsts[:-1], 0]
        # A start that the phase before gives is eliminated with the rows that say so.
        after_segments = phase.columns[0, model.numeric.joined(lambda v: v.continued)]
        if model.number >= BORDER_PHASES:
            own = np.append(phase.columns[[0, -1]], layout.instants[model.number + 1])
            after_segments = own[(own != NO_VARIABLE) & (stage[own] == NO_BLOCK)]
            closing_stages.append(next_stage)
        if len(after_segments) or model.number >= BORDER_PHASES:
            stage[after_segments] = next_stage
            next_stage += 1
    stage[stage == NO_BLOCK] = next_stage
    if not closing_stages:
        return stage, None
    closing = np.array([*closing_stages, next_stage])
    return stage, closing[closing.searchsorted(np.arange(next_stage + 1))]


def _border_rows(layout: NLPLayout) -> tuple[np.ndarray, np.ndarray]:
    """Marks for the constraints that no segment can meet alone, and those of them at the ends."""
    border, ends = np.ones(len(layout.row_lower), dtype=bool), layout.model.ends
    for phase in layout.phases:
        own_rows = np.hstack([phase.defects, phase.path_rows[phase.grid.nodes]])
        border[own_rows[own_rows != NO_ROW]] = False
        # No control of the phase can move a row at its start.
        at_the_start = phase.path_rows[0, list(phase.model.state_constraints)]
        border[at_the_start[at_the_start != NO_ROW]] = True
    border[layout.end_rows[ends.continuity_constraints]] = False
    for phase, terms in zip(layout.phases, ends.sample_terms):
        for each in terms:  # the controls of its segment can meet a point constraint
            if len(phase.model.algebraic) and not each.sampled.is_measurement:
                rows = layout.end_rows[each.targets[each.fractions[each.samples] > 0] - 1]
                border[rows[rows != NO_ROW]] = False
    end_rows = border.copy()
    integrals = layout.end_rows[[row for rows in ends.integral_terms for _, row in rows]]
    end_rows[integrals[integrals != NO_ROW]] = False
    end_rows[[stretches.row for stretches in layout.stretches.values()]] = False
    return border, end_rows


def _barrier_weights(layout: NLPLayout) -> tuple[np.ndarray, np.ndarray]:
    """The time that each variable stands for, and each constraint."""
    # The last of the rows takes what is written to no row.
    variable_weight, row_weight = np.ones(len(layout.lower)), np.ones(len(layout.row_lower) + 1)
    for phase in layout.phases:
        grid, weights = phase.grid, COARSE_NODES * phase.weights[:, None]
        variable_weight[phase.columns[grid.nodes]] = weights if grid.constant is None else 0.0
        if grid.constant is not None:  # nodes share a column
            np.add.at(variable_weight, phase.columns[grid.nodes], weights)
        if stretches := layout.stretches.get(phase.model.number):
            variable_weight[stretches.columns] = COARSE_NODES * np.diff(grid.breaks)
        row_weight[phase.defects] = row_weight[phase.path_rows[grid.nodes]] = weights
    return variable_weight, row_weight[:-1]


def _coupling(phase: PhaseModel) -> np.ndarray:
    """Among the integrated variables, 1 where a rate reads a variable, and on the diagonal."""
    count = len(phase.integrated)
    position = np.full(phase.traced.width, -1)
    position[phase.integrated] = np.arange(count)
    results, inputs = phase.function.jacobian_pattern
    coupled = (results < count) & (position[inputs] >= 0)
    coupling = np.eye(count)
    coupling[results[coupled], position[inputs[coupled]]] = 1.0
    return coupling


def _coupling_blocks(phase: PhaseModel) -> np.ndarray:
    """For each integrated variable, its block in the block-triangular order of ∂f/∂x.

    A rate reads only its own block and lower ones. The blocks are the strongly connected components
    of the coupling, found by squaring its adjacency matrix, and sorted by their reach.
    """
    return _blocks_of(_coupling(phase).astype(bool).tobytes(), len(phase.integrated))


@lru_cache(maxsize=16)
def _blocks_of(coupling: bytes, count: int) -> np.ndarray:
    reach = np.frombuffer(coupling, dtype=bool).reshape(count, count).astype(float)
    for _ in range(count.bit_length()):
        reach = np.minimum(reach @ reach, 1.0)
    leader = (reach * reach.T).argmax(axis=1)
    return np.unique(reach.sum(axis=1) * count + leader, return_inverse=True)[1]


def _band_order(layout: NLPLayout, row_block: np.ndarray) -> np.ndarray | None:
    """Keys that put each state's nodes together, and the states in reverse Cuthill-McKee order.

    D joins only the nodes of one state, and ∂f/∂x only the states at one node. So a block's half
    width is then the segment's degree times that of ∂f/∂x.
    """
    large = [phase for phase in layout.phases if len(phase.model.integrated) > MANY_STATES]
    if not large:
        return None
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    keys = np.zeros(len(layout.lower) + len(layout.row_lower), dtype=np.int64)
    for phase in large:
        blocks, states = row_block[phase.defects[0]], phase.columns[1:, phase.model.integrated]
        within_blocks = _coupling(phase.model) * (blocks == blocks[:, None])
        rank = reverse_cuthill_mckee(csr_array(within_blocks)).argsort()
        keys[states] = keys[len(layout.lower) + phase.defects] = rank
    return keys
