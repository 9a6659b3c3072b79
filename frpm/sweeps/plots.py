"""Plots of a database: its columns against each other, and its trajectories over each other."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from numpy.typing import ArrayLike

from frpm.api.solution import Solution
from frpm.errors import ProblemError
from frpm.plots import figures
from frpm.plots.curves import Plottable, choose, flat_names, phase_curves, read_quantity
from frpm.plots.figures import Destination
from frpm.sweeps.format import Header
from frpm.sweeps.plans import positions_of

MAX_TRAJECTORIES = 200  # in one plot
MAX_CASES_WITH_LARGE_MARKERS = 60
MAX_CASES_TO_PLACE_LEGEND = 1000  # with more, the search for its best place is slow
CONTOUR_LEVELS = 10
PANEL_ZOOM = 1.1  # the panels leave room for a colour bar


class PlottedCases(Protocol):
    """What a plot reads of a `Database`."""

    @property
    def varied(self) -> tuple[str, ...]: ...

    @property
    def unit(self) -> Mapping[str, str]: ...

    @property
    def header(self) -> Header: ...

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[Solution]: ...

    def __getitem__(self, position: int, /) -> Solution: ...

    def table(self, *names: str) -> dict[str, np.ndarray]: ...


class _LabelledColumn(NamedTuple):
    values: np.ndarray  # shape (cases,), in the unit shown; NaN where they are not finite
    label: str


class _TrajectoryLine(NamedTuple):
    points: np.ndarray  # shape (samples, 2)
    color_value: float
    style: str


def plot_columns(
    cases: PlottedCases,
    title: str,
    names: Sequence[str | Sequence[str]],
    x: str | None,
    y: str | None,
    contours: bool,
    path: Destination,
    show: bool | None,
) -> Figure:
    """Draw `Database.plot`, which describes the arguments."""
    _check_column_name("x", x, "for the horizontal axis")
    _check_column_name("y", y, "for the vertical axis")
    if contours and x is None and y is None and len(cases.varied) == 2:
        x, y = cases.varied
    if (x is None or y is None) and (contours or y is not None):
        raise ProblemError("a plot over two parameters needs both x and y")
    x_names = [x] if x else cases.varied
    pairs = [(name, x_name) for name in flat_names(names) or ["objective"] for x_name in x_names]
    pairs = pairs[: figures.MAX_PANELS]
    needed = {name for pair in pairs for name in pair} | ({y} if y is not None else set())
    columns = {name: read_column(cases, name) for name in needed}
    converged, verified = cases.table("converged", "verified").values()
    mesh = _triangles(columns[x], columns[y]) if contours and x and y else None

    figure, panels = figures.open_panels(len(pairs), path, show, PANEL_ZOOM)
    for axes, (name, x_name) in zip(panels, pairs):
        if y is None:
            other = _other_grid_parameter(cases, x_name)
            _draw_points(axes, columns[x_name], columns[name], other, converged, verified)
        else:
            _draw_map(axes, columns[x_name], columns[y], columns[name], mesh, converged, verified)
    if not verified.all():
        is_crowded = len(cases) > MAX_CASES_TO_PLACE_LEGEND
        legend = panels[0].legend(fontsize=8, loc="upper right" if is_crowded else "best")
        for text in legend.get_texts():
            text.set_text(text.get_text().replace("not verified", _doubt(cases)))
    if x and y and (hidden := len(cases) - len(set(zip(columns[x].values, columns[y].values)))):
        title += f"\n{hidden} hidden behind others: select some with where()"
    return figures.finish(figure, title, path, show)


def _doubt(cases: PlottedCases) -> str:
    """What it means that a case converged and is not verified."""
    return "beyond a limit" if cases.header.flown else "not verified"


def _check_column_name(argument: str, name: object, purpose: str) -> None:
    if name is not None and not isinstance(name, str):
        raise ProblemError(f"{argument} takes the name of one column, {purpose}, not {name!r}")


def read_column(cases: PlottedCases, name: str) -> _LabelledColumn:
    values = cases.table(name)[name]
    if values.dtype == object:
        raise ProblemError(f"cannot plot {name!r}, which holds text")
    factor, label = figures.axis_of(name, cases.unit[name])
    return _LabelledColumn(np.where(np.isfinite(values), factor * values, np.nan), label)


def _other_grid_parameter(cases: PlottedCases, x_name: str) -> _LabelledColumn | None:
    """The second parameter, if the cases form a grid over `x_name` and just one other."""
    levels = {name: len(np.unique(v)) for name, v in cases.table(*cases.varied).items()}
    others = [name for name, count in levels.items() if count > 1 and name != x_name]
    is_grid = x_name in levels and len(others) == 1 and 2 * levels[others[0]] <= len(cases)
    return read_column(cases, others[0]) if is_grid else None


def _marker_size(count: int) -> int:
    return 25 if count <= MAX_CASES_WITH_LARGE_MARKERS else 8


def _draw_points(
    axes: Axes,
    x: _LabelledColumn,
    y: _LabelledColumn,
    other: _LabelledColumn | None,
    converged: np.ndarray,
    verified: np.ndarray,
) -> None:
    """Draw y against x, with a line for each value of the grid's `other` parameter, if any."""
    size = _marker_size(len(converged))
    dots = axes.scatter(x.values[verified], y.values[verified], size, "C0")
    if other is not None:
        lines = _draw_grid_lines(axes, x, y, other)
        dots.set_color(list(lines.to_rgba(other.values)[verified]))
    _ring_unverified(axes, x, y, converged & ~verified, size)
    if not converged.all():
        # A failed case has no result, so it is marked along the foot of the panel.
        foot, transform = np.full((~converged).sum(), 0.02), axes.get_xaxis_transform()
        axes.plot(x.values[~converged], foot, "x", color="C3", label="failed", transform=transform)
    _label(axes, x.label, y.label)


def _draw_map(
    axes: Axes,
    x: _LabelledColumn,
    y: _LabelledColumn,
    color: _LabelledColumn,
    mesh: Triangulation | None,
    converged: np.ndarray,
    verified: np.ndarray,
) -> None:
    """Draw a column as colours over x and y: at each case, or on a mesh of them as contours."""
    size = _marker_size(len(converged))
    if mesh is None:
        colors = axes.scatter(
            x.values[converged], y.values[converged], 3 * size, color.values[converged]
        )
        axes.figure.colorbar(colors, ax=axes).set_label(color.label, parse_math=False)
    else:
        _draw_contours(axes, mesh, color)
    _ring_unverified(axes, x, y, converged & ~verified, 4 * size)
    if not converged.all():
        axes.plot(x.values[~converged], y.values[~converged], "x", color="C3", label="failed")
    _label(axes, x.label, y.label)


def _triangles(x: _LabelledColumn, y: _LabelledColumn) -> Triangulation:
    """The Delaunay triangles between the cases, with each parameter relative to its range."""
    points = np.column_stack([x.values, y.values])
    if np.isnan(points).any():
        raise ProblemError("contours need a finite x and y in every case; select some with where()")
    if len(np.unique(points, axis=0)) < len(points):
        raise ProblemError("several cases have the same x and y; select one of each with where()")
    try:
        return Triangulation(x.values, y.values, Triangulation(*positions_of(points).T).triangles)
    except (ValueError, RuntimeError):
        raise ProblemError(
            "contours need cases that cover an area, and these lie on a line"
        ) from None


def _draw_contours(axes: Axes, mesh: Triangulation, column: _LabelledColumn) -> None:
    """The triangles that touch a failed case stay blank."""
    mesh.set_mask(np.isnan(column.values)[mesh.triangles].any(axis=1))
    if not len(mesh.get_masked_triangles()):
        raise ProblemError(f"too few cases have a value of {column.label} for contours")
    filled = axes.tricontourf(mesh, column.values, CONTOUR_LEVELS)
    lines = axes.tricontour(
        mesh, column.values, list(filled.levels), colors="k", linewidths=0.5, linestyles="solid"
    )
    axes.clabel(lines, fontsize=7)
    axes.figure.colorbar(filled, ax=axes).set_label(column.label, parse_math=False)


def _draw_grid_lines(
    axes: Axes, x: _LabelledColumn, y: _LabelledColumn, other: _LabelledColumn
) -> LineCollection:
    order = np.lexsort((x.values, other.values))
    levels, starts = np.unique(other.values[order], return_index=True)
    paths = np.split(np.column_stack([x.values, y.values])[order], starts[1:])
    lines = _colored_lines(paths, levels, _color_scale(levels))
    lines.set(linewidth=1.0, zorder=0.9)  # behind the points
    axes.add_collection(lines, autolim=False)
    bar = axes.figure.colorbar(lines, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_label(other.label, parse_math=False)
    return lines


def _ring_unverified(
    axes: Axes, x: _LabelledColumn, y: _LabelledColumn, is_unverified: np.ndarray, size: int
) -> None:
    if is_unverified.any():
        centres = x.values[is_unverified], y.values[is_unverified]
        axes.scatter(*centres, size, facecolors="none", edgecolors="C1", label="not verified")


def _label(axes: Axes, x: str, y: str) -> None:
    figures.label_axes(axes, x, y)
    axes.locator_params(axis="x", nbins=5)


def _color_scale(values: np.ndarray) -> Normalize:
    finite = values[np.isfinite(values)]
    return Normalize(finite.min(), finite.max()) if len(finite) else Normalize(0, 1)


def _colored_lines(
    paths: Sequence[np.ndarray], values: ArrayLike, scale: Normalize
) -> LineCollection:
    """Lines coloured by their values, and grey where that is NaN."""
    lines = LineCollection(paths, array=values, norm=scale)
    lines.set_cmap(lines.get_cmap().with_extremes(bad="0.5"))
    return lines


def plot_trajectories(
    converged: PlottedCases,
    title: str,
    names: Sequence[str | Sequence[str]],
    x: str,
    color: str | None,
    path: Destination,
    show: bool | None,
) -> Figure:
    """Draw `Database.plot_trajectories`, which describes the arguments, for converged cases."""
    _check_column_name("color", color, "whose values colour the cases")
    if not len(converged):
        raise ProblemError("there is no converged case to plot")
    color_values, color_label = read_column(converged, color or converged.varied[0])
    # The cases that are drawn are spread evenly over the order of their colours.
    ranks = np.linspace(0, len(converged) - 1, min(len(converged), MAX_TRAJECTORIES)).round()
    chosen = np.argsort(color_values, kind="stable")[ranks.astype(int)].tolist()
    abscissa, quantities = panel_quantities(flat_names(names), x, converged[chosen[0]])
    lines_by_panel: list[list[_TrajectoryLine]] = [[] for _ in quantities]
    verified = converged.table("verified")["verified"]
    for k in chosen:
        style = "solid" if verified[k] else "dashed"
        _add_lines(lines_by_panel, converged[k], color_values[k], style, abscissa, quantities)

    figure, panels = figures.open_panels(len(quantities), path, show, PANEL_ZOOM)
    scale = _color_scale(color_values)
    for axes, lines, quantity in zip(panels, lines_by_panel, quantities):
        paths, values, styles = zip(*lines)
        collection = _colored_lines(paths, values, scale)
        collection.set(linewidth=0.8, linestyle=list(styles))
        axes.add_collection(collection)
        axes.autoscale_view()
        figures.flatten_rounding(axes)
        _label(axes, abscissa.label, quantity.label)
    figure.colorbar(collection, ax=panels, aspect=40).set_label(color_label, parse_math=False)
    kind = "flown" if converged.header.flown else "converged"
    title += f": {len(chosen)} of {len(converged)} {kind} cases"
    if not verified[chosen].all():
        title += f", dashed if {_doubt(converged)}"
    return figures.finish(figure, title, path, show)


def panel_quantities(
    names: list[str], x: str, solution: Solution
) -> tuple[Plottable, list[Plottable]]:
    """The quantity on the horizontal axis, and that of each panel.

    Colour tells the cases apart, so each component of a vector needs a panel of its own.
    """
    curves = list(map(phase_curves, solution.phase.values()))
    abscissa, chosen = choose(names, x, solution, curves)
    quantities = []
    for whole in chosen:
        count = max(whole.of(phase).shape[1] for phase in curves if whole.name in phase)
        if count > 1:
            parts = (f"{whole.name}[{k}]" for k in range(count))
            quantities += [read_quantity(part, solution, curves) for part in parts]
        else:
            quantities.append(whole)
    return abscissa, quantities[: max(figures.MAX_PANELS, len(chosen))]


def _add_lines(
    lines_by_panel: list[list[_TrajectoryLine]],
    solution: Solution,
    color_value: float,
    style: str,
    abscissa: Plottable,
    quantities: list[Plottable],
) -> None:
    """Add one case to each panel, as a line for each phase that has the panel's quantity."""
    for curves in map(phase_curves, solution.phase.values()):
        for lines, quantity in zip(lines_by_panel, quantities):
            if quantity.name in curves and abscissa.name in curves:
                x = abscissa.of(curves)[:, 0]
                for y in quantity.of(curves).T:
                    lines.append(_TrajectoryLine(np.column_stack([x, y]), color_value, style))
