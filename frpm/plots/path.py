"""Plot a solution's path in two or three dimensions, to equal scales, with a colour by phase."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from frpm.arguments import number_within
from frpm.errors import ProblemError
from frpm.plots import figures
from frpm.plots.curves import SAMPLES, Curves, Plottable, phase_curves, read_quantity
from frpm.plots.solution import title_of
from frpm.solution.data import SolutionData
from frpm.solution.positions import SAMPLES_PER_NODE, plain_positions

INCHES = 7.2, 5.6
MAX_LABELLED_PHASES = 10  # beyond this the colours repeat
BODY_COLOUR = "0.6"
# A planar path that spans less than this fraction of the radius shows only the surface near it.
LOCAL = 0.5


def plot_path(
    solution: SolutionData,
    names: Sequence[str],
    body: float | None,
    path: figures.Destination,
    show: bool | None,
) -> Figure:
    """The figure of `Solution.plot_path`."""
    radius = 0.0 if body is None else number_within(body, "body", 0, sys.float_info.max)
    curves = {
        name: phase_curves(phase, max(SAMPLES, SAMPLES_PER_NODE * len(phase.time)))
        for name, phase in solution.phase.items()
    }
    coordinates = _coordinates(names, solution, list(curves.values()))
    arcs = {
        name: np.hstack([coordinate.of(phase) for coordinate in coordinates])
        for name, phase in curves.items()
        if all(coordinate.name in phase for coordinate in coordinates)
    }
    arcs = {name: arc[np.isfinite(arc).all(axis=1)] for name, arc in arcs.items()}
    if not (arcs := {name: arc for name, arc in arcs.items() if len(arc)}):
        labels = ", ".join(coordinate.label for coordinate in coordinates)
        raise ProblemError(f"cannot plot a path: no phase has finite values of all of {labels}")

    figure = figures.open_figure(INCHES, path, show)
    points, radius = np.vstack(list(arcs.values())), coordinates[0].factor * radius
    if len(coordinates) == 2:
        axes = _plane(figure, points, radius)
    else:
        axes = _space(figure, points, radius)
        axes.set_zlabel(coordinates[2].label, parse_math=False, labelpad=12)
    figures.label_axes(axes, coordinates[0].label, coordinates[1].label)
    _draw_arcs(axes, arcs, len(solution.phase) > 1 and len(arcs) <= MAX_LABELLED_PHASES)
    return figures.finish(figure, title_of(solution), path, show)


def _coordinates(
    names: Sequence[str], solution: SolutionData, curves: Sequence[Curves]
) -> list[Plottable]:
    """The quantity on each axis, with a vector split into its components."""
    if not (names := names or next(iter(plain_positions(solution)), [])):
        raise ProblemError("no state is plainly a position; name one, as 'r' or as 'x', 'y'")
    found = []
    for name in names:
        quantity = read_quantity(name, solution, curves)
        size = max(quantity.of(phase).shape[1] for phase in curves if quantity.name in phase)
        parts = [name] if size == 1 else [f"{name}[{k}]" for k in range(size)]
        found += [read_quantity(part, solution, curves) for part in parts]
    if len(found) not in (2, 3):
        raise ProblemError(
            f"a path has 2 or 3 coordinates, and there are {len(found)} in {', '.join(names)}"
        )
    if len({quantity.unit for quantity in found} - {""}) > 1:
        labels = ", ".join(quantity.label for quantity in found)
        raise ProblemError(f"a path is drawn to equal scales, but the units differ: {labels}")
    return found


def _plane(figure: Figure, points: np.ndarray, radius: float) -> Axes:
    """Axes in two dimensions, with the body as a disc."""
    axes = figure.add_subplot()
    axes.set_aspect("equal", adjustable="datalim")
    if radius:
        axes.add_artist(Circle((0, 0), radius, color=BODY_COLOUR, alpha=0.4, linewidth=0))
        if np.ptp(points, axis=0).max() >= LOCAL * radius:
            axes.update_datalim([(-radius, -radius), (radius, radius)])
        elif distance := np.linalg.norm(points[0]):
            axes.update_datalim([radius * points[0] / distance])
    return axes


def _space(figure: Figure, points: np.ndarray, radius: float) -> Any:
    """Axes in three dimensions that span a cube, with the body as a translucent sphere."""
    axes: Any = figure.add_subplot(projection="3d", proj_type="ortho")  # Axes3D has no types
    if radius:
        east, north = np.meshgrid(np.linspace(0, 2 * np.pi, 49), np.linspace(-1, 1, 25) * np.pi / 2)
        sphere = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
        axes.plot_surface(*(radius * np.array(sphere)), color=BODY_COLOUR, alpha=0.25, linewidth=0)
        points = np.vstack([points, np.full(3, radius), np.full(3, -radius)])
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    half = max(0.52 * np.ptp(points, axis=0).max(), figures.CONSTANT * np.abs(centre).max()) or 1.0
    for name, middle in zip("xyz", centre):
        axes.set(**{f"{name}lim": (middle - half, middle + half)})
        getattr(axes, f"{name}axis").set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.set_box_aspect((1, 1, 1), zoom=0.9)
    return axes


def _draw_arcs(axes: Axes, arcs: dict[str, np.ndarray], names_phases: bool) -> None:
    """A line for each phase, the start and the end, and their legend."""
    lines = [axes.plot(*arc.T, color=f"C{k % 10}")[0] for k, arc in enumerate(arcs.values())]
    keys = list(zip(lines, arcs)) if names_phases else []
    in_order = list(arcs.values())
    # The start is a ring, so that both marks show where a path closes.
    (start,) = axes.plot(*in_order[0][:1].T, "ko", markersize=9, fillstyle="none", label="start")
    (end,) = axes.plot(*in_order[-1][-1:].T, "ks", markersize=4, label="end")
    handles, labels = zip(*keys, (start, "start"), (end, "end"))
    # The texts are set afterwards, as a legend would drop a name that starts with an underscore.
    legend = axes.legend(handles, ["-"] * len(labels), fontsize=8)
    if axes.name == "3d":  # beside the cube, in the margin that its square leaves
        legend.set(loc="upper left", bbox_to_anchor=(-0.18, 1), in_layout=False)
    for text, label in zip(legend.texts, labels):
        text.set(text=label, parse_math=False)
