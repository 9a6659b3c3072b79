"""The symbolic factorization: where each entry of the reduced KKT matrix goes, stage by stage.

It depends only on the sparsity pattern, so it is made once for each NLP. `kkt_numeric` does the
arithmetic.

A stage is usually one segment of the mesh. Its unknowns are, in this order:

    X   its states, sorted by block
    L   the multipliers of their defects, in the same order
    V   its other unknowns: controls, and the multipliers of other constraints

Its neighbours A are the unknowns of later stages that it or an earlier stage is coupled to, such as
the states at the start of the segment, and the times. R = (V, A) is called the rest. The stage's
part of the matrix, in (X, L, R), is

    [ W     Gᵀ   W_xr ]
    [ G     0    B    ]
    [ W_rx  Bᵀ   M    ]

G is the Jacobian of the defects in the states. It is square, and block lower triangular, since the
blocks follow the coupling of the dynamics. Eliminating X, L and V leaves a dense Schur complement
on A, which joins the next stage as further entries.

A stage's dense storage holds the diagonal blocks of G, then B, then M. A large block whose entries
all lie near its diagonal, as those of a discretized rod do, is stored as a band. The rest of G,
W and W_xr stay sparse, and are read from the list of values. A source is a position in that list.
"""

from dataclasses import dataclass

import numpy as np

from frpm.jit.loops import IndexTable, Indices, Integers, IntegerTable, inner, loop
from frpm.jit.views import Struct
from frpm.solvers.native.dense import band_rows

# The kinds of unknown: those in X, in L and in V.
STATE, DEFECT, OTHER = range(3)

# The columns of `EliminationPlan.stages`.
FIRST = 0  # the number of the stage's first unknown
STATES = 1  # the size of X, and of L
OWN = 2  # the size of V
WIDTH = 3  # the size of R
REST = 4  # where its unknowns R start in `rest`
BLOCKS = 5  # where its blocks start in `blocks`
STORE = 6  # where its dense storage starts
Z = 7  # where B starts in the storage; Z = −G⁻¹B overwrites it
M = 8  # where M starts in the storage
SCHUR = 9  # where its Schur complement starts in the list of values
SCATTER = 10  # where its entries start in `scatter`
HESSIAN = 11  # where its entries start in `hessian`

# The columns of `EliminationPlan.blocks`.
HEAD = 0  # the block's first state, counted within its stage
SIZE = 1  # its number of states
LU = 2  # where its diagonal block of G starts in the storage; the LU factors overwrite it
BAND = 3  # the furthest that an entry lies from the diagonal, or DENSE
COUPLING = 4  # where its entries start in `coupling`

DENSE = -1
# A block is stored as a band if it has so many states, and this many times the band's half width.
MIN_BANDED_SIZE = 72
SIZE_PER_BAND = 4

# The columns of the table of unknowns, which only this module uses.
_STAGE = 0
_KIND = 1
_BLOCK = 2
_FIRST_COUPLED = 3  # the first stage that the unknown is coupled to
_SLOT = 4  # its place in the R of stage s is `places[slot + s]`

NOT_IN_R = 2**32 - 1  # the place in R of an unknown of X or L


@dataclass(frozen=True, eq=False)
class EliminationPlan(Struct):
    """The tables that `kkt_numeric` follows. Unknowns are numbered in the order of elimination.

    `stages` and `blocks` have an extra last row, so that each range ends where the next starts.
    States and defects in `coupling` and `hessian` are counted within their stage.
    """

    stages: IntegerTable
    blocks: IntegerTable
    rest: Indices  # the unknowns R of each stage
    scatter: IndexTable  # the dense entries: (place in the stage's storage, source)
    coupling: IndexTable  # G below its diagonal blocks: (defect, state, source)
    hessian: IndexTable  # W and W_xr: (state, number of the other unknown, its place in R, source)


def make_plan(
    stage: np.ndarray,
    kind: np.ndarray,
    block: np.ndarray,
    position: np.ndarray,
    pattern: np.ndarray,
) -> EliminationPlan:
    """Plan the elimination of unknowns that are already sorted by `stage`, `kind` and `block`.

    `pattern` holds the two indices of each value of the matrix, once for each symmetric pair.
    `position` gives the unknown of each index, or −1 for an index that is left out. In the list of
    values, the Schur complements follow those of the pattern.
    """
    unknowns = np.zeros((len(stage), _SLOT + 1), dtype=np.int64)
    unknowns[:, _STAGE], unknowns[:, _KIND], unknowns[:, _BLOCK] = stage, kind, block
    stages = np.zeros((stage[-1] + 2, HESSIAN + 1), dtype=np.int64)
    blocks = np.zeros((np.count_nonzero(kind == STATE) + 1, COUPLING + 1), dtype=np.int64)
    block_count = _lay_out(unknowns, position, pattern, stages, blocks)
    blocks = blocks[: block_count + 1].copy()
    rest, places = np.empty((2, stages[-1, REST]), dtype=np.uint32)
    _list_rests(unknowns, stages, np.zeros(len(stages), dtype=np.int64), rest, places)

    def empty_plan(scatter: int, coupling: int, hessian: int) -> EliminationPlan:
        shapes = (scatter, 2), (coupling, 3), (hessian, 4)
        tables = (np.empty(shape, dtype=np.uint32) for shape in shapes)
        return EliminationPlan(stages, blocks, rest, *tables)

    # A counting sort. The first pass counts the entries of each stage or block, and running sums
    # turn the counts into ends. The second fills each range backwards, which leaves its start.
    _sort_entries(empty_plan(0, 0, 0), unknowns, places, position, pattern, False)
    counters = stages[:, SCATTER], blocks[:, COUPLING], stages[:, HESSIAN]
    totals = [np.cumsum(counts, out=counts)[-1] for counts in counters]
    plan = empty_plan(*totals)
    _sort_entries(plan, unknowns, places, position, pattern, True)
    return plan


@loop
def _lay_out(
    unknowns: IntegerTable,
    position: Integers,
    pattern: IndexTable,
    stages: IntegerTable,
    blocks: IntegerTable,
) -> int:
    """Fill in the three tables but for SCATTER, HESSIAN and COUPLING. Returns the block count."""
    # The first stage that each unknown is coupled to.
    for u in range(len(unknowns)):
        unknowns[u, _FIRST_COUPLED] = unknowns[u, _STAGE]
    for e in range(pattern.shape[1]):
        a, b = position[pattern[0, e]], position[pattern[1, e]]
        low, high = (a, b) if a < b else (b, a)
        if low >= 0 and unknowns[low, _STAGE] < unknowns[high, _FIRST_COUPLED]:
            unknowns[high, _FIRST_COUPLED] = unknowns[low, _STAGE]

    # The sizes of the stages and the blocks. Blocks are renumbered through all stages.
    block_count, slots, given_block = 0, 0, -1
    for u in range(len(unknowns)):
        s, kind = unknowns[u, _STAGE], unknowns[u, _KIND]
        stages[s + 1, FIRST] = u + 1
        stages[s, OWN] += kind == OTHER
        if kind == STATE:
            if stages[s, STATES] == 0 or unknowns[u, _BLOCK] != given_block:
                given_block = unknowns[u, _BLOCK]
                blocks[block_count, HEAD] = stages[s, STATES]
                block_count += 1
            unknowns[u, _BLOCK] = block_count - 1
            blocks[block_count - 1, SIZE] += 1
            stages[s, STATES] += 1
        elif kind == DEFECT:
            unknowns[u, _BLOCK] = unknowns[u - stages[s, STATES], _BLOCK]
        stages[s + 1, BLOCKS] = block_count
        # An unknown is in A from the first stage that it is coupled to, until its own stage.
        unknowns[u, _SLOT] = slots - unknowns[u, _FIRST_COUPLED]
        for holder in range(unknowns[u, _FIRST_COUPLED], s + (kind == OTHER)):
            stages[holder, WIDTH] += 1
            slots += 1

    # The half width of each block's band. A defect comes STATES places after its own state.
    for e in range(pattern.shape[1]):
        a, b = position[pattern[0, e]], position[pattern[1, e]]
        low, high = (a, b) if a < b else (b, a)
        if low >= 0 and unknowns[low, _KIND] == STATE and unknowns[high, _KIND] == DEFECT:
            b, states = unknowns[low, _BLOCK], stages[unknowns[low, _STAGE], STATES]
            if b == unknowns[high, _BLOCK]:
                blocks[b, BAND] = max(blocks[b, BAND], abs(high - states - low))

    # Where the dense matrices and the Schur complements start.
    stages[0, SCHUR] = pattern.shape[1]
    for s in range(len(stages) - 1):
        stage, end = stages[s], stages[s, STORE]
        for b in range(stage[BLOCKS], stages[s + 1, BLOCKS]):
            size = blocks[b, SIZE]
            if size < max(MIN_BANDED_SIZE, SIZE_PER_BAND * blocks[b, BAND]):
                blocks[b, BAND] = DENSE
            blocks[b, LU] = end
            end += size * (size if blocks[b, BAND] == DENSE else band_rows(blocks[b, BAND]))
        width, neighbours = stage[WIDTH], stage[WIDTH] - stage[OWN]
        stage[Z], stage[M] = end, end + stage[STATES] * width
        stages[s + 1, STORE] = stage[M] + width * width
        stages[s + 1, REST] = stage[REST] + width
        stages[s + 1, SCHUR] = stage[SCHUR] + neighbours * (neighbours + 1) // 2
    return block_count


@loop
def _list_rests(
    unknowns: IntegerTable, stages: IntegerTable, filled: Integers, rest: Indices, places: Indices
) -> None:
    """List each stage's R in `rest`, and the inverse in `places`. `filled` starts as zeros."""
    for u in range(len(unknowns)):
        end = unknowns[u, _STAGE] + (unknowns[u, _KIND] == OTHER)
        for s in range(unknowns[u, _FIRST_COUPLED], end):
            rest[stages[s, REST] + filled[s]] = u
            places[unknowns[u, _SLOT] + s] = filled[s]
            filled[s] += 1


@inner
def _sort_entry(
    plan: EliminationPlan,
    unknowns: IntegerTable,
    places: Indices,
    entry: tuple[int, int, int, int],
    filling: bool,
) -> None:
    """Count one entry towards its table, or write it there if `filling`.

    `entry` is its stage, the lower and the higher number of its two unknowns, and its source.
    """
    s, low, high, source = entry
    stages, blocks = plan.stages, plan.blocks
    first, states, width = stages[s, FIRST], stages[s, STATES], stages[s, WIDTH]
    i, j = low - first, high - first  # X lies below `states`, and L below twice that
    increment = -1 if filling else 1
    place = places[unknowns[high, _SLOT] + s] if j >= 2 * states else NOT_IN_R
    if i >= 2 * states:  # M
        target = stages[s, M] + places[unknowns[low, _SLOT] + s] * width + place
    elif i >= states:  # B, or the zero block
        if j < 2 * states:
            return
        target = stages[s, Z] + (i - states) * width + place
    elif j < states or j >= 2 * states:  # W or W_xr
        stages[s, HESSIAN] += increment
        if filling:
            row = plan.hessian[stages[s, HESSIAN]]
            row[0], row[1], row[2], row[3] = i, high, place, source
        return
    else:  # G
        b = unknowns[high, _BLOCK]
        if b != unknowns[low, _BLOCK]:
            blocks[b, COUPLING] += increment
            if filling:
                row = plan.coupling[blocks[b, COUPLING]]
                row[0], row[1], row[2] = j - states, i, source
            return
        state, defect, band = i - blocks[b, HEAD], j - states - blocks[b, HEAD], blocks[b, BAND]
        if band == DENSE:
            target = blocks[b, LU] + defect * blocks[b, SIZE] + state
        else:
            target = blocks[b, LU] + defect * band_rows(band) + 2 * band + state - defect
    stages[s, SCATTER] += increment
    if filling:
        row = plan.scatter[stages[s, SCATTER]]
        row[0], row[1] = target - stages[s, STORE], source


@loop
def _sort_entries(
    plan: EliminationPlan,
    unknowns: IntegerTable,
    places: Indices,
    position: Integers,
    pattern: IndexTable,
    filling: bool,
) -> None:
    """One pass of the counting sort: over the Schur complements, then the matrix's own entries."""
    for s in range(len(plan.stages) - 1):
        stage = plan.stages[s]
        rest, source = plan.rest[stage[REST] :], stage[SCHUR]
        for a in range(stage[OWN], stage[WIDTH]):
            for b in range(stage[OWN], a + 1):
                entry = s + 1, rest[b], rest[a], source
                _sort_entry(plan, unknowns, places, entry, filling)
                source += 1
    for e in range(pattern.shape[1] - 1, -1, -1):
        a, b = position[pattern[0, e]], position[pattern[1, e]]
        low, high = (a, b) if a < b else (b, a)
        if low >= 0:
            _sort_entry(plan, unknowns, places, (unknowns[low, _STAGE], low, high, e), filling)
