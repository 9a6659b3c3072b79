"""The least and the greatest value of each output and limited quantity, between the samples too.

Around the sample at which a quantity is most extreme, it is sampled again more finely. Each such
*zoom* divides the error in a smooth peak's height by about 240.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from frpm.model.constraints import Quantity
from frpm.model.fields import Layout
from frpm.solution.data import SolutionData
from frpm.solution.features import Along

PARTS = 31  # into which a zoom cuts the two gaps beside a sample. It is odd, to miss that sample

# Figures of one case, by their kind and the quantity's name. Each has an entry for each component.
Measures: TypeAlias = dict[tuple[str, str], np.ndarray]
_ACROSS_PHASES = {"min": np.fmin, "max": np.fmax, "excess": np.fmax}


class Extremes(NamedTuple):
    """Each array has two rows, the least and the greatest, and a column for each quantity."""

    values: np.ndarray
    places: np.ndarray


def extremes(values_at: Along, places: np.ndarray, values: np.ndarray, zooms: int) -> Extremes:
    """Those of a function, from its `values` at increasing `places`. A NaN is passed over."""
    for zoom in range(zooms + 1):
        is_nan = np.isnan(values)
        rows = np.array(
            [np.where(is_nan, np.inf, sign * values).argmin(axis=0) for sign in (1, -1)]
        )
        if zoom == zooms or not rows.size:
            break
        best = np.unique(rows)
        before, after = (
            places[np.maximum(best - 1, 0)],
            places[np.minimum(best + 1, len(places) - 1)],
        )
        added = (before[:, None] + np.outer(after - before, np.arange(PARTS + 1) / PARTS)).ravel()
        places, order = np.unique(np.concatenate([places[best], added]), return_index=True)
        values = np.concatenate([values[best], values_at(added)])[order]
    return Extremes(values[rows, np.arange(values.shape[1])], places[rows])


def layout_of(quantities: Mapping[str, Quantity]) -> Layout:
    return Layout({name: quantity.shape for name, quantity in quantities.items()}, "quantity")


def add_measures(measures: Measures, kind: str, layout: Layout, values: np.ndarray) -> None:
    """Join one phase's "min", "max" or "excess" to those of the phases before it."""
    for name, part in layout.slices.items():
        own, known = values[part], measures.get((kind, name), np.empty(0))
        shorter, longer = sorted([own, known], key=len)  # a vector's size may differ by phase
        joined = _ACROSS_PHASES[kind](shorter, longer[: len(shorter)])
        measures[kind, name] = np.concatenate([joined, longer[len(shorter) :]])


def measures_of(solution: SolutionData) -> Measures:
    """The "min" and the "max" of each output and path constraint of a solution with its model."""
    measures: Measures = {}
    assert solution.model is not None
    for phase, solved in zip(solution.model.phases, solution.phase.values()):
        if stored := {**solved.derived.output, **solved.derived.path_constraint}:
            quantities = phase.outputs | phase.constraints
            values = np.column_stack([stored[name] for name in quantities])
            found = extremes(
                _along(solution, phase.number), solved.trajectory.grid.fractions, values, 1
            )
            for kind, row in zip(("min", "max"), found.values):
                add_measures(measures, kind, layout_of(quantities), row)
    return measures


def _along(solution: SolutionData, number: int) -> Along:
    """A phase's outputs and then its path constraints, as a function of tau."""
    model, trajectory = solution.model, solution.trajectory
    assert model is not None
    phase, solved = model.phases[number], trajectory.phases[number]
    quantities = (phase.outputs | phase.constraints).values()
    evaluate = phase.traced.evaluator([e for q in quantities for e in q.expressions], nearby=True)
    return lambda tau: evaluate(trajectory.points(model, number, solved.at(tau), tau))
