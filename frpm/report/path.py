"""The section that draws a position's path to equal scales, projected on the coordinate planes."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from frpm.model.units import labelled
from frpm.report.chart import COLOURS, CONSTANT, Chart, Curve, gallery
from frpm.report.markup import Html
from frpm.report.time_histories import SAMPLES, with_gaps
from frpm.solution.data import SolutionData
from frpm.solution.positions import SAMPLES_PER_NODE, plain_positions
from frpm.solution.verdict import CheckedSolution

MAX_POINTS = 6000  # of a path, which bounds the size of the page
PHASE_COLOURS = len(COLOURS) - 2  # the start and the end take one each


def paths(result: CheckedSolution) -> Iterator[Html]:
    solution = result.solution
    positions = plain_positions(solution)
    yield gallery([chart for names in positions for chart in _projections(solution, names)])


def _projections(solution: SolutionData, names: Sequence[str]) -> Iterator[Chart]:
    """A chart for each pair of coordinates. Of three, one that is constant is left out."""
    labels = list(names)
    if len(names) == 1:
        labels = [f"{names[0]}[{k}]" for k in range(solution.state[names[0]].shape[1])]
    if not (arcs := _arcs(solution, names, len(labels))):
        return
    extents = np.ptp(np.vstack(list(arcs.values())), axis=0)
    shown, remarks = list(range(len(labels))), ["Equal scales."]
    if len(shown) == 3 and extents.min() <= CONSTANT * extents.max():
        remarks.append(f"{labels[shown.pop(extents.argmin())]} is constant.")
    if len(arcs) > PHASE_COLOURS:
        remarks.append("The colour changes with the phase.")
    unit = solution.unit.get(names[0], "")
    for across, up in combinations(shown, 2):
        curves = _curves({name: arc[:, [across, up]] for name, arc in arcs.items()})
        title, x_label = f"{labels[up]} against {labels[across]}", labelled(labels[across], unit)
        yield Chart(title, unit, x_label, curves, remark=" ".join(remarks), equal=True)


def _arcs(solution: SolutionData, names: Sequence[str], size: int) -> dict[str, np.ndarray]:
    """By phase, dense points of the path, where it has every coordinate and they are finite."""
    phases, arcs = solution.trajectory.phases, {}
    for phase in phases:
        if all(name in phase.state for name in names):
            tau = phase.dense_tau(max(SAMPLES, SAMPLES_PER_NODE * phase.grid.node_count))
            count = min(len(tau), max(2, MAX_POINTS // len(phases)))
            tau = tau[np.linspace(0, len(tau) - 1, count).round().astype(int)]
            values = phase.layout.split(phase.at(tau))
            arc = np.column_stack([values[name] for name in names])
            if arc.shape[1] == size and np.isfinite(arc).all():
                arcs[phase.name] = arc
    return arcs


def _curves(arcs: dict[str, np.ndarray]) -> list[Curve]:
    """The phases, which share the colours in turn if they are many, and then the two ends."""
    points, curves = list(arcs.values()), []
    for k, name in enumerate(list(arcs)[:PHASE_COLOURS]):
        x, y = (with_gaps(arc[:, axis] for arc in points[k::PHASE_COLOURS]) for axis in (0, 1))
        curves.append(Curve(x, y, name if 1 < len(arcs) <= PHASE_COLOURS else ""))
    start, end = points[0][0], points[-1][-1]
    # The start is the larger dot, so that both show where a path closes.
    curves.append(Curve(start[:1], start[1:], "start", "mark"))
    return [*curves, Curve(end[:1], end[1:], "end", "dots")]
