"""The plot of a family: a curve for each member, and the unknowns against the parameter."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure

from frpm.correction.result import CorrectionData
from frpm.errors import ProblemError
from frpm.plots import figures
from frpm.plots.curves import phase_curves, read_quantity
from frpm.solution.data import join_along_time

FIGURE_INCHES = 11.0, 4.8  # width and height
MAX_PANELS = 4  # the unknowns that are drawn; more would be too small to read


class AxisCurves(NamedTuple):
    """What one axis shows: its label, and each member's values along time, (points, 1)."""

    label: str
    values: list[np.ndarray]


def plot_family(
    parameter: str,
    members: Sequence[CorrectionData],
    x: str,
    y: str | None,
    mirror: str,
    path: str | os.PathLike[str] | None,
    show: bool,
) -> Figure:
    """The figure of `Family.plot`, for members that differ in `parameter`."""
    if mirror not in ("", "x", "y"):
        raise ProblemError(f"mirror is {mirror!r}; it must be 'x' or 'y'")
    x_axis, y_axis = curves_of(parameter, members, x, y)
    first = members[0].propagation()
    factor, label = _factor_and_label(parameter, first.unit[parameter])
    values = factor * np.array([member.parameter[parameter] for member in members])
    figure = figures.open_figure(FIGURE_INCHES, path, show)
    left, right = figure.subfigures(1, 2, width_ratios=(3, 2), squeeze=False)[0]
    _draw_members(left, x_axis, y_axis, mirror, values, label)
    _draw_unknowns(right, members, values, label)
    return figures.finish(figure, first.name, path, show)


def curves_of(
    parameter: str, members: Sequence[CorrectionData], x: str, y: str | None
) -> list[AxisCurves]:
    """The curves of `x` and of `y`, which is by default the first state.

    The parameter and a member's measures can be drawn too, as constants along time.
    """
    curves = [_along_all_phases(member) for member in members]
    for member, curve in zip(members, curves):
        constants = {parameter: member.parameter[parameter], **member.measures}
        for name, value in constants.items():
            curve.setdefault(name, np.full((len(curve["t"]), *np.shape(value)), value))
    if not y:
        state = next(iter(members[0].initial_state))
        y = f"{state}[0]" if curves[0][state].ndim > 1 else state
    axes = []
    for name in (x, y):
        quantity = read_quantity(name, members[0].propagation(), curves[:1])
        values = [quantity.columns(c.get(quantity.name, np.nan * c["t"])) for c in curves]
        if values[0].shape[1] > 1:
            raise ProblemError(f"{name!r} is a vector; pick a component, as '{name}[0]'")
        axes.append(AxisCurves(_factor_and_label(name, quantity.unit)[1], values))
    return axes


def _along_all_phases(member: CorrectionData) -> dict[str, np.ndarray]:
    """A member's curves, phase after phase. A quantity is NaN in a phase that lacks it."""
    parts = [phase_curves(phase) for phase in member.propagation().phase.values()]
    edges = np.cumsum([0, *(len(part["t"]) for part in parts)])
    return join_along_time(parts, list(map(slice, edges, edges[1:])), edges[-1])


def _draw_members(
    figure: SubFigure,
    x_axis: AxisCurves,
    y_axis: AxisCurves,
    mirror: str,
    parameter_values: np.ndarray,
    parameter_label: str,
) -> None:
    """Draw a curve for each member, coloured by its value of the parameter."""
    axes = figure.subplots()
    colours = ScalarMappable(Normalize(parameter_values.min(), parameter_values.max()))
    for x, y, colour in zip(x_axis.values, y_axis.values, colours.to_rgba(parameter_values)):
        is_point = not (np.ptp(x) or np.ptp(y))
        axes.plot(x, y, color=colour, linewidth=1, marker="o" if is_point else "")
        if mirror:
            image = (-x, y) if mirror == "x" else (x, -y)
            axes.plot(*image, color=colour, linewidth=1)
    axes.set(xlabel=x_axis.label, ylabel=y_axis.label)
    figure.colorbar(colours, ax=axes, label=parameter_label)


def _draw_unknowns(
    figure: SubFigure,
    members: Sequence[CorrectionData],
    parameter_values: np.ndarray,
    parameter_label: str,
) -> None:
    """Draw a panel for each of the first unknowns, against the parameter."""
    unknowns = np.array([member.unknowns for member in members])
    shown = list(zip(members[0].names, members[0].unknown_units, unknowns.T))[:MAX_PANELS]
    panels = figure.subplots(max(len(shown), 1), sharex=True, squeeze=False)[:, 0]
    for panel, (name, unit, values) in zip(panels, shown):
        factor, label = _factor_and_label(name, unit)
        panel.plot(parameter_values, factor * values, ".-")
        panel.set_ylabel(label)
    panels[-1].set_xlabel(parameter_label)


def _factor_and_label(name: str, unit: str) -> tuple[float, str]:
    """The factor to the displayed unit, and the axis label with its dollar signs escaped."""
    factor, label = figures.axis_of(name, unit)
    return factor, label.replace("$", r"\$")
