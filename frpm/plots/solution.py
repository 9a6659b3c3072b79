"""Plot a solution: a panel for each quantity, with its limits, its data and its phases' starts."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from frpm.errors import ProblemError, unknown_name
from frpm.plots import figures
from frpm.plots.curves import (
    RESIDUAL,
    Curves,
    Plottable,
    choose,
    measurement_curves,
    measurements_in,
    phase_curves,
)
from frpm.solution.data import PhaseSolution, SolutionData
from frpm.solution.fit import Measured
from frpm.solution.record import INTERPOLATED, SIMULATED

MAX_LABELLED_COMPONENTS = 8  # a longer vector gets no legend
NEAR = 0.1  # a limit further from the curves than this fraction of their range is not drawn


def plot_solution(
    solution: SolutionData,
    names: Sequence[str],
    x: str,
    phase: str | None,
    path: figures.Destination,
    show: bool | None,
) -> Figure:
    """The figure of `Solution.plot`."""
    phases, measurements = list(solution.phase.values()), solution.derived.measurement
    last, where = phases[-1], ""
    if phase is not None:
        if not isinstance(phase, str) or phase not in solution.phase:
            raise ProblemError(f"cannot plot: {unknown_name(phase, 'phase', solution.phase)}")
        phases, where = [solution.phase[phase]], f"phase {phase!r}"
        measurements = measurements_in(solution, phases[0])
    curves = [phase_curves(each) for each in phases]
    try:
        horizontal, quantities = choose(
            names, x, solution, curves + measurement_curves(measurements)
        )
    except ProblemError as error:
        raise (ProblemError(f"in {where}, {error}") if where else error) from None
    jump = _final_jump(solution, curves[-1]) if phases[-1] is last else {}
    span = np.concatenate([each.time for each in phases])
    figure, panels = figures.open_panels(len(quantities), path, show)
    for axes, quantity in zip(panels, quantities):
        _draw_panel(axes, horizontal, quantity, phases, curves, jump)
        if horizontal.name == "t":
            _draw_measurements(axes, horizontal, quantity, measurements, curves)
        figures.flatten_rounding(axes)
        figures.label_axes(axes, horizontal.label, quantity.label)
        if horizontal.name == "t":
            if np.ptp(span):
                times = horizontal.factor * span
                axes.set_xlim(times.min(), times.max())
        elif quantity.unit and quantity.unit == horizontal.unit:
            axes.set_aspect("equal", adjustable="datalim")
    return figures.finish(figure, title_of(solution, where), path, show)


def title_of(solution: SolutionData, part: str = "") -> str:
    """The problem's name and the part shown, with a warning unless this is a verified optimum."""
    if solution.status in (SIMULATED, INTERPOLATED):
        warning = solution.status
    elif solution.verified:
        warning = ""
    else:
        warning = "NOT VERIFIED" if solution.converged else "NOT CONVERGED"
    return ": ".join(filter(None, [solution.name, part, warning]))


def _draw_panel(
    axes: Axes,
    horizontal: Plottable,
    quantity: Plottable,
    phases: Sequence[PhaseSolution],
    curves: Sequence[Curves],
    jump: Curves,
) -> None:
    """One quantity in each phase that has it, then any final jump, and then the limits."""
    drawn = []
    for phase, curve in zip(phases, curves):
        if quantity.name in curve and horizontal.name in curve:
            x, values = horizontal.of(curve)[:, 0], quantity.of(curve)
            _draw_curves(axes, x, values, quantity.name)
            drawn.append((x, phase))
            if phase is not phases[0]:
                _mark_start(axes, x[0], None if horizontal.name == "t" else values[0])
    if quantity.name in jump and horizontal.name in jump:
        _draw_jump(axes, horizontal.of(jump)[:, 0], quantity.of(jump))
    for x, phase in drawn:
        _draw_limits(axes, x, phase, quantity)


def _draw_measurements(
    axes: Axes,
    time: Plottable,
    quantity: Plottable,
    measurements: Mapping[str, Measured],
    curves: Sequence[Curves],
) -> None:
    """The data or the residuals that belong in a panel, as dots, and the fit if it lacks that."""
    for name, measured in measurements.items():
        each = measured.in_order()
        if quantity.name not in (name, each.quantity, name + RESIDUAL):
            continue
        times, is_residual = time.factor * each.times, quantity.name == name + RESIDUAL
        for k, dots in enumerate(quantity.columns(each.residual if is_residual else each.values).T):
            axes.plot(times, dots, ".", color=f"C{k % 10}", markersize=4, alpha=0.6)
        if is_residual:
            axes.axhline(0, color="0.4", linewidth=0.8)
        elif quantity.name != each.quantity:
            dense = [(c["t"], c[each.quantity]) for c in curves if each.quantity in c]
            # It may have the name of a state that it does not equal, such as one with a bias.
            style = "--" if any(name in curve for curve in curves) else "-"
            for t, values in dense or [each.curve()]:
                _draw_curves(axes, time.factor * t, quantity.columns(values), name, style)


def _final_jump(solution: SolutionData, last: Curves) -> Curves:
    """Two-point curves across the jump that follows the last phase. Empty if there is none."""
    ends, after = solution.trajectory.phases[-1].state, solution.final_state
    jumps = {name: value - ends[name][-1] for name, value in after.items()}
    if not any(np.any(np.abs(jump) > 0) for jump in jumps.values()):
        return {}
    return {n: np.array([last[n][-1], last[n][-1] + jump]) for n, jump in {"t": 0, **jumps}.items()}


def _draw_curves(
    axes: Axes, x: np.ndarray, values: np.ndarray, name: str, style: str = "-"
) -> None:
    count = values.shape[1]
    lines = [axes.plot(x, values[:, k], style, color=f"C{k % 10}")[0] for k in range(count)]
    if 1 < count <= MAX_LABELLED_COMPONENTS:
        for text in axes.legend(lines, [f"{name}[{k}]" for k in range(count)], fontsize=8).texts:
            text.set_parse_math(False)


def _mark_start(axes: Axes, x: float, values: np.ndarray | None) -> None:
    """Mark a phase's start with a ring at each of `values`, or without them a vertical line."""
    if values is None:
        axes.axvline(x, color="0.7", linewidth=0.8)
    else:
        axes.scatter(np.full(len(values), x), values, 24, "white", edgecolors="0.4", zorder=3)


def _draw_jump(axes: Axes, x: np.ndarray, values: np.ndarray) -> None:
    for k, pair in enumerate(values.T):
        if np.ptp(x) or np.ptp(pair):
            # Against time it lies on the panel's edge, which would hide half of it.
            colour = f"C{k % 10}"
            axes.plot(
                x, pair, ":o", color=colour, markevery=[1], markersize=4, clip_on=False, zorder=3
            )


def _draw_limits(axes: Axes, x: np.ndarray, phase: PhaseSolution, quantity: Plottable) -> None:
    """Draw the limits that the curves come near. A distant one would flatten them."""
    if quantity.name not in phase.trajectory.limits:
        return
    lowest, highest = axes.dataLim.intervaly
    margin = NEAR * (highest - lowest) + figures.CONSTANT * abs(highest)
    for limit in np.unique(quantity.columns(np.array(phase.trajectory.limits[quantity.name]))):
        if lowest - margin <= limit <= highest + margin:
            # It is drawn under the curve, which coincides with it on a constrained arc.
            axes.hlines(limit, x.min(), x.max(), "C3", "dashed", linewidth=0.9, zorder=1.8)
