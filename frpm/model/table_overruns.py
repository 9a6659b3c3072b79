"""Find where a model's functions, along a trajectory, read a table outside its range."""

from collections.abc import Iterator, Sequence

import numpy as np

from frpm.autodiff.functions import Batch
from frpm.autodiff.kernels import compiled, interpreted
from frpm.model.traced_functions import Expression, TracedFunctions
from frpm.tables.lookup import RANGE_TOLERANCE, Extent, Overrun, Watch, watching

# A table is told by its name and its axes, since a model may build it anew at each call.
TableKey = tuple[Extent, ...]


def may_read_tables(traced: TracedFunctions) -> bool:
    """Whether a table was read during tracing, or may be read by an untraced function."""
    return bool(traced.untraced) or traced.reads_tables


def _results(evaluate: Batch, points: np.ndarray, watch: Watch) -> np.ndarray | None:
    with watching(watch):
        try:
            return evaluate(points)
        except Exception:  # a perturbed read or a failed iterate must not end the solve
            return None


def _overruns_that_matter(evaluate: Batch, point: np.ndarray) -> list[Overrun]:
    """The read that lies farthest outside each table, at one point.

    `np.where` also evaluates the side that it discards, so a read counts only if perturbing its
    value changes a result.
    """
    results = _results(evaluate, point[None], watch := Watch())

    def matters(overrun: Overrun) -> bool:
        for direction in (1.0, -1.0):
            perturbed = _results(evaluate, point[None], Watch(overrun.read, direction))
            if results is None or perturbed is None or not np.array_equal(perturbed, results, True):
                return True
        return False

    found: dict[TableKey, Overrun] = {}
    for overrun in sorted(watch.overruns, key=lambda each: -each.relative):
        if overrun.table.extents not in found and matters(overrun):
            found[overrun.table.extents] = overrun
    return list(found.values())


def suspects(traced: TracedFunctions, points: np.ndarray, few: bool) -> np.ndarray:
    """The numbers of the points at which a coordinate may be outside its axis, by the graph.

    With `few`, they are only the first, the worst and the last for each coordinate. That is for a
    model that is checked many times, and so repays compiling.
    """
    if (coordinates := traced.table_coordinates()) is None:
        return np.arange(len(points))
    extents, program = coordinates
    if not extents:
        return np.empty(0, dtype=int)
    lower, upper = np.array([(extent.lower, extent.upper) for extent in extents]).T
    values = (compiled if few else interpreted)(program, traced.parameters.constant_values)(points)
    excess = np.fmax(
        np.maximum(lower - values, values - upper) - RANGE_TOLERANCE * (upper - lower), 0.0
    )
    outside = (excess := excess[:, excess.any(axis=0)]) > 0
    if not few:
        return np.flatnonzero(outside.any(axis=1))
    last = len(points) - 1 - outside[::-1].argmax(axis=0)
    return np.unique([outside.argmax(axis=0), excess.argmax(axis=0), last])


def find_overruns(
    traced: TracedFunctions, expressions: Sequence[Expression], points: np.ndarray
) -> Iterator[tuple[int, Overrun]]:
    """For each point and each table that is left there: the point's index, and the worst read."""
    evaluate, watch = traced.evaluator(expressions, own=True), Watch()
    if _results(evaluate, points, watch) is not None and not watch.overruns:
        return
    for k, point in enumerate(points):
        for overrun in _overruns_that_matter(evaluate, point):
            yield k, overrun
