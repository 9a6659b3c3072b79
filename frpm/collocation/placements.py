"""Where the differentiation matrix and the model's functions enter the NLP of `transcription.py`.

Every row is a constant linear map of the variables, plus the model's results times factors. With
the phase's duration T, and a node's weight q as a share of the phase, so that q·T = w·k:

    row                    linear part    result   factor
    defect                 w·(D X)        f        −q·T
    objective                             L, Φ     q·T, 1
    integral constraint                   g        q·T
    any other constraint                  c, b     1

The linear part is the Jacobian's D block. `frpm.jacobian` differentiates the rest into the dynamics
block and, since T and each node's time depend on t0 and tf, the time columns.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from frpm.autodiff.functions import PointFunction
from frpm.collocation.nlp_layout import NO_ROW, NLPLayout, PhaseIndices
from frpm.collocation.stretching import StretchedFunction
from frpm.jacobian.hybrid import (
    NO_VARIABLE,
    Placement,
    SparseEntries,
    TimeMap,
    pseudospectral_block,
)
from frpm.model.ends_model import EndsLayout
from frpm.solution.grid import Grid
from frpm.solution.radau import radau_rule

OBJECTIVE = -2  # stands for the objective where a row's number is expected


class _Contribution(NamedTuple):
    """One result of a function, times a factor, added to a row at each point, in physical units."""

    result: int
    rows: np.ndarray | int
    factors: np.ndarray | float
    timed: bool = False  # whether the factor is multiplied by the duration T


def linear_block(layout: NLPLayout, below_degree: float = np.inf) -> SparseEntries:
    """The constant entries: w·D for each state, and the extrapolations of controls.

    The D block of a segment is left out unless its degree is below the one given.
    """
    blocks = []
    for phase, rows in zip(layout.phases, layout.extrapolation_rows):
        grid, states = phase.grid, phase.columns[:, phase.model.integrated]
        differentiation = _weighted_differentiation(grid, below_degree)
        blocks.append(pseudospectral_block(differentiation, phase.defects, states))
        for j in np.flatnonzero(rows != NO_ROW):
            # The control at the noncollocated point, less its extrapolation from the nodes, is 0.
            nodes, weights = grid.extrapolation
            columns, shared = np.unique(phase.columns[nodes, j], return_inverse=True)
            columns = np.append(columns, phase.columns[grid.noncollocated, j])
            values = np.append(-np.bincount(shared, weights), 1)
            blocks.append(SparseEntries(np.full(len(columns), rows[j]), columns, values))
    for number, (columns, row) in layout.stretches.items():
        shares = np.diff(layout.mesh[number].breaks)
        blocks.append(SparseEntries(np.full(len(columns), row), columns, shares))
    parts = zip(*((block.rows, block.columns, block.values) for block in blocks))
    return blocks[0] if len(blocks) == 1 else SparseEntries(*map(np.concatenate, parts))


@lru_cache(maxsize=8)
def _weighted_differentiation(grid: Grid, below_degree: float) -> SparseEntries:
    """w·D of every segment, by node and point. In τ it is the same for a segment of any length."""
    rows, columns, values = [np.empty(0, dtype=int)], [np.empty(0, dtype=int)], [np.empty(0)]
    for degree in np.unique(grid.degrees[grid.degrees < below_degree]).tolist():
        rule, firsts = radau_rule(degree, grid.flipped), grid.firsts[:-1][grid.degrees == degree]
        node, point = np.indices((degree, degree + 1)).reshape(2, -1)
        rows.append((firsts[:, None] + node).ravel())
        columns.append((firsts[:, None] + point).ravel())
        values.append(np.tile((rule.weights[:, None] * rule.differentiation).ravel(), len(firsts)))
    return SparseEntries(np.concatenate(rows), np.concatenate(columns), np.concatenate(values))


def placements(layout: NLPLayout) -> list[Placement]:
    """The endpoint function, then each phase's at its nodes and at its noncollocated end."""
    found = [_at_the_ends(layout)]
    for phase in layout.phases:
        model, terms = phase.model, list(_terms_at_nodes(layout, phase))
        while terms:
            # A placement uses each result once, and an integral may have two rows.
            once = list({term.result: term for term in terms}.values())
            terms = [term for term in terms if not any(term is used for used in once)]
            function, count = model.function, len(model.results)
            placed = _along_a_phase(layout, phase, phase.grid.nodes, function, count, once)
            is_moving = model.number in layout.stretches
            found.append(_with_stretches(layout, phase, placed) if is_moving else placed)
        # Only the path constraints that no control enters are imposed at the noncollocated point.
        point = phase.grid.noncollocated % len(phase.grid.fractions)
        rows = [phase.path_rows[point, k] for k in model.state_constraints]
        if terms := [_Contribution(k, row, 1.0) for k, row in enumerate(rows) if row != NO_ROW]:
            function, points = model.state_constraint_function, slice(point, point + 1)
            found.append(_along_a_phase(layout, phase, points, function, len(rows), terms))
    return found


def _terms_at_nodes(layout: NLPLayout, phase: PhaseIndices) -> Iterator[_Contribution]:
    """A phase's results are f, then L, then the integrands g, then the path constraints c."""
    model, q, cost = phase.model, phase.weights, len(phase.model.rates)
    for k in range(len(model.rates)):
        yield _Contribution(k, phase.defects[:, k], -q, timed=True)
    if model.running_cost:
        yield _Contribution(cost, OBJECTIVE, q, timed=True)
    for component, k in layout.model.ends.integral_terms[model.number]:
        if (row := layout.end_rows[k]) != NO_ROW:
            yield _Contribution(cost + 1 + component, row, q, timed=True)
    for k, constraint in enumerate(model.path_constraints):
        if constraint.is_limited:
            rows = phase.path_rows[phase.grid.nodes, k]
            yield _Contribution(model.first_path_result + k, rows, 1.0)


def _scaled(layout: NLPLayout, terms: list[_Contribution], points: int) -> tuple[np.ndarray, ...]:
    """The terms' results, rows and scaled factors. The objective is the row after the last."""
    rows = np.empty((points, len(terms)), dtype=np.int64)
    factors = np.empty(rows.shape)
    for k, term in enumerate(terms):
        rows[:, k], factors[:, k] = term.rows, term.factors
    objective = layout.model.sign / layout.scaling.objective
    factors *= np.append(1 / layout.row_scale, [objective, 0.0])[rows]
    results = np.array([term.result for term in terms], dtype=np.int64)
    return results, np.where(rows < 0, len(layout.row_scale), rows), factors


def _along_a_phase(
    layout: NLPLayout,
    phase: PhaseIndices,
    points: slice,
    function: PointFunction,
    result_count: int,
    terms: list[_Contribution],
) -> Placement:
    """A phase's function at these of its points."""
    model, scaling, number = layout.model, layout.scaling, phase.model.number
    fractions = phase.grid.fractions[points]
    ends = [model.timeline.starts[number], number + 1]  # the instants t0 and tf of this phase
    time_columns, width = layout.instants[ends], phase.model.width
    columns = np.empty((len(fractions), width + 1 + len(layout.parameters)), dtype=np.int64)
    columns[:, :width] = phase.columns[points]
    columns[:, width:] = NO_VARIABLE, *layout.parameters  # t itself is no variable
    start_fixed, end_fixed = time_columns == NO_VARIABLE
    pinned = np.empty(columns.shape, dtype=bool)
    pinned[:, :width] = phase.pinned[points]
    pinned[:, width] = (start_fixed | (fractions == 1)) & (end_fixed | (fractions == 0))
    pinned[:, width + 1 :] = model.parameters.lower == model.parameters.upper
    timed = np.array([term.timed for term in terms])
    times = scaling.instant_offsets[ends], scaling.instants[ends]
    results, rows, factors = _scaled(layout, terms, len(fractions))
    offsets = np.concatenate([scaling.offsets[number], [0.0], scaling.parameter_offsets])
    return Placement(
        function, result_count, columns, offsets, scaling.of_point(model, number), pinned,
        results, rows, factors, TimeMap(width, fractions, timed, time_columns, *times),
    )  # fmt: skip


def _with_stretches(layout: NLPLayout, phase: PhaseIndices, placed: Placement) -> Placement:
    """The placement at a phase's nodes, with the σ of each one's segment as a last input."""
    columns = layout.stretches[phase.model.number].columns[phase.grid.segment_of_node]
    timed = phase.model.first_path_result
    return replace(
        placed,
        function=StretchedFunction(placed.function, len(placed.scale), timed),
        columns=np.column_stack([placed.columns, columns]),
        offsets=np.append(placed.offsets, 1.0),
        scale=np.append(placed.scale, 1.0),
        pinned=np.pad(placed.pinned, ((0, 0), (0, 1))),
    )


def _at_the_ends(layout: NLPLayout) -> Placement:
    """The terminal cost and the endpoint constraints, as a function of one point."""
    model, scaling, phases = layout.model, layout.scaling, layout.phases
    columns = EndsLayout.pack([p.columns for p in phases], layout.instants, layout.parameters)
    offsets = EndsLayout.pack(
        [offset[None] for offset in scaling.offsets],
        scaling.instant_offsets,
        scaling.parameter_offsets,
    )
    fixed = layout.instants == NO_VARIABLE, model.parameters.lower == model.parameters.upper
    pinned = EndsLayout.pack([phase.pinned for phase in phases], *fixed)
    limited = [
        _Contribution(k + 1, row, 1.0) for k, row in enumerate(layout.end_rows) if row != NO_ROW
    ]
    results, rows, factors = _scaled(layout, [_Contribution(0, OBJECTIVE, 1.0), *limited], 1)
    return Placement(
        model.ends.function, len(model.ends.results), columns[None], offsets, scaling.of_ends(),
        pinned[None], results, rows, factors,
    )  # fmt: skip
