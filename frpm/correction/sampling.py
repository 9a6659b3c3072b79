"""A flown trajectory as the arrays of a solution, and a check of the limits along it."""

import numpy as np

from frpm.collocation.radau import radau_grid
from frpm.integration.propagate import Path
from frpm.model.ends_model import EndsLayout
from frpm.model.model import Model, as_points
from frpm.results.grid import Grid

NODES_PER_STEP = 7  # the degree of the integrator's own polynomials, so nothing is lost
SLIVER = 1e-9  # as a share of the span: a shorter step is joined to its neighbour
OVERSTEP = 1e-8  # as a share of a quantity's size: a limit that is passed by less is only touched


def grid_of(path: Path) -> Grid:
    inner = path.steps[1:-1]
    inner = inner[(np.diff(path.steps)[:-1] > SLIVER) & (inner < 1 - SLIVER)]
    return radau_grid(np.r_[0.0, inner, 1.0], np.full(len(inner) + 1, NODES_PER_STEP), True)


def broken_limit(
    model: Model, grid: Grid, values: np.ndarray, held: np.ndarray, integrals: np.ndarray
) -> str:
    """The first limit that the variables break, in words, apart from the equalities at the ends."""
    phase, ends, parameters, span = model.phases[0], model.ends, held[:-2], held[-2:]
    points = as_points(values, grid.fractions, (span[0], span[1]), parameters)
    rows = phase.bundle.evaluator([row.total for row in phase.path_rows])(points)
    along = [
        (phase.variables[variable.name].label(k), values[:, j], phase.lower[j], phase.upper[j])
        for j, (variable, k) in enumerate(phase.outline.each_component())
    ]
    along += [
        (row.label, rows[:, j], row.lower, row.upper) for j, row in enumerate(phase.path_rows)
    ]
    for label, found, lower, upper in along:
        worst = int(np.maximum(lower - found, found - upper).argmax())
        size = np.abs(found).max() if lower < upper else max(1.0, np.abs(found).max())
        if excess := _excess(found[worst], lower, upper, size):
            return f"{label} {excess}, at t = {points[worst, phase.width]:.6g}"

    point = EndsLayout.pack([values], span, parameters)[None]
    totals = ends.bundle.evaluator([row.total for row in ends.rows])(point)[0]
    for component, number in ends.integral_rows[0]:
        totals[number] += integrals[component]
    single = [
        (r.label, v, r.lower, r.upper) for r, v in zip(ends.rows, totals) if r.lower < r.upper
    ]
    times = model.timeline
    single += zip(("initial_time", "final_time"), span, times.lower, times.upper)
    for (variable, k), start in zip(phase.outline.each_component(), values[0]):
        lower, upper = (bound[k] for bound in variable.ends[0].limits.numbers())
        single.append((f"the initial value of {variable.name!r}", start, lower, upper))
    for label, value, lower, upper in single:
        if excess := _excess(value, lower, upper, max(1.0, abs(value))):
            return f"{label} {excess}"
    return ""


def _excess(value: float, lower: float, upper: float, size: float) -> str:
    if max(lower - value, value - upper) > OVERSTEP * size:
        limit = f"below its limit {lower:g}" if value < lower else f"above its limit {upper:g}"
        return f"is {value:.6g}, {limit}"
    return ""
