"""Plots of how cases spread: a scatter with its ellipse, and the envelope of the trajectories."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from frpm.api.solution import Solution
from frpm.errors import ProblemError
from frpm.plots import figures
from frpm.plots.curves import Curves, Plottable, flat_names
from frpm.plots.figures import Destination
from frpm.sweeps.ellipse import ellipse_of
from frpm.sweeps.plots import PlottedCases, panel_quantities, read_column

ENVELOPE_POINTS = 400  # over the range of the first case
MAX_ENVELOPE_POINTS = 100_000  # of any other case, which may run far beyond the first
RASTERIZED_FROM = 2000  # cases: so many points would make a vector image slow to open


def plot_ellipses(
    runs: Sequence[tuple[str, PlottedCases]],
    x: str,
    y: str,
    sigmas: float,
    title: str,
    path: Destination,
    show: bool | None,
) -> Figure:
    """Draw `Database.plot_ellipse`, which describes the arguments, for each run with its name."""
    columns = [(read_column(cases, x), read_column(cases, y)) for _, cases in runs]
    ellipses = [ellipse_of(across.values, up.values, sigmas) for across, up in columns]
    figure, (axes,) = figures.open_panels(1, path, show)
    for k, ((name, _), (across, up), ellipse) in enumerate(zip(runs, columns, ellipses)):
        count, color, order = len(across.values), f"C{k}", 2 - k / len(runs)  # the first on top
        size, is_many = 12 if count < RASTERIZED_FROM else 3, count >= RASTERIZED_FROM
        axes.scatter(
            across.values,
            up.values,
            size,
            color,
            alpha=0.5,
            linewidths=0,
            rasterized=is_many,
            zorder=order,
        )
        label = f"{sigmas:g}σ of {name}: {ellipse.inside:.1%} inside"
        if failed := np.count_nonzero(np.isnan(across.values + up.values)):
            label += f", and {failed} with no result"
        lengths, angle = (
            (2 * ellipse.semi_major, 2 * ellipse.semi_minor),
            math.degrees(ellipse.angle),
        )
        axes.add_patch(
            Ellipse(
                ellipse.center,
                *lengths,
                angle=angle,
                fill=False,
                color=color,
                label=label,
                zorder=3,
            )
        )
    if (unit := runs[0][1].unit)[x] == unit[y] != "":
        axes.set_aspect("equal", adjustable="datalim")
    axes.autoscale_view()
    for text in axes.legend(fontsize=8, loc="upper right").get_texts():
        text.set_parse_math(False)
    figures.label_axes(axes, columns[0][0].label, columns[0][1].label)
    return figures.finish(figure, title, path, show)


class _Envelope:
    """The least, the greatest and the mean of many curves, at the multiples of a spacing.

    It holds no curve, so its memory does not grow with their number.
    """

    def __init__(self, spacing: float) -> None:
        self._spacing, self._first = spacing, 0  # the multiple at which the rows start
        self._rows = np.empty((4, 0))  # the least, the greatest, the sum and the count

    def add(self, x: np.ndarray, y: np.ndarray) -> None:
        """Add a curve. Where x turns back, each pass counts."""
        is_finite = np.isfinite(x) & np.isfinite(y)
        for across, up in _rising_runs(x[is_finite] / self._spacing, y[is_finite]):
            first, end = math.ceil(across[0]), math.floor(across[-1]) + 1
            if end - first > MAX_ENVELOPE_POINTS:
                raise ProblemError(
                    "the cases' ranges differ too widely for one envelope; select some with where()"
                )
            if end > first:
                values, (least, greatest, total, count) = (
                    np.interp(np.arange(first, end), across, up),
                    self._between(first, end),
                )
                np.minimum(least, values, out=least)
                np.maximum(greatest, values, out=greatest)
                total += values
                count += 1

    def _between(self, first: int, end: int) -> np.ndarray:
        """A view of these multiples, for which the rows grow if they must."""
        if not self._rows.size:
            self._first = first
        before, after = max(self._first - first, 0), max(end - self._first - self._rows.shape[1], 0)
        if before or after:
            empty = np.array([[np.inf], [-np.inf], [0.0], [0.0]])
            self._rows = np.hstack([empty.repeat(before, 1), self._rows, empty.repeat(after, 1)])
            self._first -= before
        return self._rows[:, first - self._first : end - self._first]

    def curves(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """x, and the least, the greatest and the mean there. They are NaN where no curve passes."""
        least, greatest, total, count = np.where(self._rows[3] > 0, self._rows, np.nan)
        return (self._first + np.arange(len(count))) * self._spacing, least, greatest, total / count


def _rising_runs(x: np.ndarray, y: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The parts of a curve between the turns of x, each in the order of rising x."""
    falls = np.diff(x) < 0
    turns = np.flatnonzero(falls[1:] != falls[:-1]) + 1
    for start, end in pairwise([0, *turns, len(falls)]) if len(falls) else ():
        order = slice(None, None, -1 if falls[start] else 1)
        yield x[start : end + 1][order], y[start : end + 1][order]


def plot_envelope(
    converged: PlottedCases,
    title: str,
    names: Sequence[str | Sequence[str]],
    x: str,
    path: Destination,
    show: bool | None,
) -> Figure:
    """Draw `Database.plot_envelope`, which describes the arguments, for converged cases."""
    if not len(converged):
        raise ProblemError("there is no case with a trajectory to plot")
    abscissa, quantities = panel_quantities(flat_names(names), x, first := converged[0])
    along = np.concatenate(
        [abscissa.of(c)[:, 0] for c in _stored_curves(first) if abscissa.name in c]
    )
    envelopes = [
        _Envelope(np.ptp(along[np.isfinite(along)]) / ENVELOPE_POINTS or 1.0) for _ in quantities
    ]
    for solution in converged:
        for curves in _stored_curves(solution):
            for envelope, quantity in zip(envelopes, quantities):
                if quantity.name in curves and abscissa.name in curves:
                    envelope.add(abscissa.of(curves)[:, 0], quantity.of(curves)[:, 0])

    figure, panels = figures.open_panels(len(quantities), path, show)
    for axes, envelope, quantity in zip(panels, envelopes, quantities):
        across, least, greatest, mean = envelope.curves()
        axes.fill_between(
            across, least, greatest, color="C0", alpha=0.3, linewidth=0, label="all cases"
        )
        axes.plot(across, mean, color="C0", linewidth=1, label="their mean")
        for limit in _limits(quantity, first):
            axes.axhline(limit, color="C3", linestyle="dashed", linewidth=0.8)
        figures.flatten_rounding(axes)
        figures.label_axes(axes, abscissa.label, quantity.label)
    panels[0].legend(fontsize=8)
    return figures.finish(figure, f"{title}: the envelope of {len(converged)} cases", path, show)


def _stored_curves(solution: Solution) -> Iterator[Curves]:
    """Those of each phase at its own points, which are far quicker to read than dense ones."""
    for phase, derived in zip(solution.trajectory.phases, solution.derived.phases):
        costates: Mapping[str, np.ndarray] = {f"{n}.costate": v for n, v in phase.costate.items()}
        others = {"t": phase.point_times(), "hamiltonian": derived.hamiltonian, **costates}
        yield {**others, **derived.path_constraint, **phase.variables, **derived.output}


def _limits(quantity: Plottable, solution: Solution) -> list[float]:
    """The finite limits of a quantity in one case, if they are the same in all its phases."""
    pairs = [
        p.limits[quantity.name] for p in solution.trajectory.phases if quantity.name in p.limits
    ]
    found = {tuple(quantity.columns(np.array(pair))[:, 0]) for pair in pairs}
    return [limit for limit in found.pop() if math.isfinite(limit)] if len(found) == 1 else []
