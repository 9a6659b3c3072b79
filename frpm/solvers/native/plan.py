"""Where each entry of a symmetric matrix goes when its stages are eliminated in turn.

A stage holds states X and their defects' multipliers L, both in block order, and other unknowns
V. Its neighbours A belong to later stages. With R = (V, A), its part of the matrix is

    [ W    Gᵀ   W_xr ]
    [ G    0    B    ]
    [ W_rx Bᵀ   M    ]

What is left on A after the elimination joins the next stage as further entries.
"""

from typing import NamedTuple

import numpy as np

STATE, DEFECT, OTHER = 0, 1, 2


class Plan(NamedTuple):
    """Tables for the compiled sweeps. Unknowns are numbered in the order of elimination.

    `stages` and `blocks` have a last row that closes the ranges.
    """

    stages: np.ndarray  # first unknown, states, size of V, size of R, then a start in each table
    blocks: np.ndarray  # first state within its stage, size, start of its LU, start in `coupling`
    rest: np.ndarray  # the unknowns R of each stage
    diagonal: np.ndarray  # place in the LU storage, source
    inputs: np.ndarray  # place in the storage of Z, source
    coupling: np.ndarray  # defect and state within the stage, source: G below its diagonal blocks
    curvature: np.ndarray  # state within the stage, other unknown, its place in R or -1, source
    remainder: np.ndarray  # place in the storage of M, source


# Columns of `Plan.stages`.
FIRST, STATES, OWN, REST_SIZE, REST, BLOCKS, CURVATURE, REMAINDER, Z, M, PASSED = range(11)


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)])


def _counting(lengths: np.ndarray) -> np.ndarray:
    """0, 1, ..., length - 1 for each length, joined."""
    return np.arange(lengths.sum()) - np.repeat(_starts(lengths)[:-1], lengths)


def pairs_within(group_sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For items listed group by group: each pair (i, j) of one group with j ≤ i, row by row."""
    rank = _counting(group_sizes)
    first = np.repeat(np.arange(len(rank)), rank + 1)
    return first, first - rank[first] + _counting(rank + 1)


def _table(groups: np.ndarray, count: int, *columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns sorted by group, and where each group starts."""
    table = np.column_stack(columns)[np.argsort(groups, kind="stable")]
    return table, _starts(np.bincount(groups, minlength=count))


def make_plan(
    stage: np.ndarray,
    kind: np.ndarray,
    block: np.ndarray,
    entries: tuple[np.ndarray, np.ndarray, np.ndarray],
    value_count: int,
) -> Plan:
    """Plan for unknowns already sorted by stage, kind and block.

    `entries` holds two unknowns and the position of a value, once for each symmetric pair. The
    values that stages pass on are stored after the first `value_count`.
    """
    size, stage_count = len(stage), int(stage[-1]) + 1
    low, high = np.minimum(*entries[:2]), np.maximum(*entries[:2])
    first = _starts(np.bincount(stage, minlength=stage_count))
    states = np.bincount(stage[kind == STATE], minlength=stage_count)
    own = np.diff(first) - 2 * states

    # An unknown is in R from the first stage that touches it until its own.
    touched = stage.copy()
    np.minimum.at(touched, high, stage[low])
    lengths = stage - touched + (kind == OTHER)
    keys = np.sort((np.repeat(touched, lengths) + _counting(lengths)) * size
                   + np.repeat(np.arange(size), lengths))  # fmt: skip
    rest_stage, rest = np.divmod(keys, size)
    rest_size = np.bincount(rest_stage, minlength=stage_count)
    rest_start = _starts(rest_size)

    def place(owner: np.ndarray, unknown: np.ndarray) -> np.ndarray:
        return np.searchsorted(keys, owner * size + unknown) - rest_start[owner]

    neighbour = stage[rest] > rest_stage
    later, earlier = pairs_within(rest_size - own)
    passed_start = value_count + _starts((rest_size - own) * (rest_size - own + 1) // 2)
    owner = np.concatenate([stage[low], rest_stage[neighbour][later] + 1])
    low = np.concatenate([low, rest[neighbour][earlier]])
    high = np.concatenate([high, rest[neighbour][later]])
    source = np.concatenate([entries[2], value_count + np.arange(len(later))])

    is_state = kind == STATE
    _, heads, block_size = np.unique(
        stage[is_state] * (block.max() + 1) + block[is_state], return_index=True, return_counts=True
    )
    heads = np.flatnonzero(is_state)[heads]
    number = np.zeros(size, dtype=np.int64)
    number[is_state] = number[kind == DEFECT] = np.repeat(np.arange(len(heads)), block_size)
    local = np.arange(size) - first[stage] - np.where(kind == DEFECT, states[stage], 0)
    lu_start = _starts(block_size**2)
    z_start, m_start = _starts(states * rest_size), _starts(rest_size**2)

    # An unknown of a later stage is part of R, whatever its kind there.
    low_kind, high_kind = (np.where(stage[k] == owner, kind[k], OTHER) for k in (low, high))

    def chosen(mask: np.ndarray) -> tuple[np.ndarray, ...]:
        return low[mask], high[mask], owner[mask], source[mask]

    in_g = high_kind == DEFECT
    same_block = number[low] == number[high]
    i, j, s, k = chosen(in_g & same_block)
    within = np.zeros(size, dtype=np.int64)
    within[is_state] = within[kind == DEFECT] = _counting(block_size)
    diagonal = np.column_stack([(lu_start[:-1][number[j]] + within[j] * block_size[number[j]])
                                + within[i], k])  # fmt: skip

    i, j, s, k = chosen(in_g & ~same_block)
    coupling, coupling_start = _table(number[j], len(heads), local[j], local[i], k)

    i, j, s, k = chosen(low_kind == DEFECT)
    inputs = np.column_stack([z_start[s] + local[i] * rest_size[s] + place(s, j), k])

    mask = (low_kind == STATE) & ~in_g
    i, j, s, k = chosen(mask)
    other_place = np.where(high_kind[mask] == STATE, -1, place(s, j))
    curvature, curvature_start = _table(s, stage_count, local[i], j, other_place, k)

    i, j, s, k = chosen(low_kind == OTHER)
    target = m_start[s] + place(s, i) * rest_size[s] + place(s, j)
    remainder, remainder_start = _table(s, stage_count, target, k)

    block_start = _starts(np.bincount(stage[heads], minlength=stage_count))
    stages = np.column_stack(
        [first, *(np.append(sizes, 0) for sizes in (states, own, rest_size)), rest_start,
         block_start, curvature_start, remainder_start, z_start, m_start, passed_start]
    )  # fmt: skip
    blocks = np.column_stack(
        [np.append(local[heads], 0), np.append(block_size, 0), lu_start, coupling_start]
    )
    return Plan(stages, blocks, rest, diagonal, inputs, coupling, curvature, remainder)
