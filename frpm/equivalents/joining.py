"""Cut a phase's trajectory into stretches, and join stretches into one phase."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from frpm.collocation.meshes import SHORTEST_SEGMENT
from frpm.collocation.timed_breaks import NEAR_A_BREAK, degrees_of_parts
from frpm.solution.grid import Grid
from frpm.solution.radau import radau_grid
from frpm.solution.trajectory import Arrays, PhaseTrajectory

AT_THE_START = (".initial", ".link", "initial_time")  # how the names of those multipliers end


def cut_grid(grid: Grid, first: float, last: float) -> Grid:
    """The part of a grid between two fractions, as a grid of its own. It keeps no sliver."""
    if (first, last) == (0, 1):
        return replace(grid, constant=None)
    widths = np.diff(grid.breaks)
    inner, room = grid.breaks[1:-1], NEAR_A_BREAK * np.minimum(widths[:-1], widths[1:])
    breaks = np.r_[first, inner[(inner - room > first) & (inner + room < last)], last]
    parents = grid.segment_at((breaks[:-1] + breaks[1:]) / 2)
    degrees = degrees_of_parts(grid.degrees[parents], np.diff(breaks) / widths[parents])
    return radau_grid((breaks - first) / (last - first), degrees, grid.flipped)


def cut(arc: PhaseTrajectory, first: float, last: float) -> tuple[Grid, dict[str, Any]]:
    """The grid of the stretch between two fractions, and its multipliers, by their fields."""
    grid = cut_grid(arc.grid, first, last)
    tau, nodes = first + grid.fractions * (last - first), arc.grid.fractions[arc.grid.nodes]
    interpolation = arc.grid.interpolation(tau, nodes_only=True)
    nearest = np.minimum(nodes.searchsorted(tau - SHORTEST_SEGMENT), len(nodes) - 1)
    multiplier = {
        name: value
        for name, value in arc.multiplier.items()
        if (first == 0 if name.endswith(AT_THE_START) else last == 1)
    }
    costate = {name: interpolation @ values for name, values in arc.costate.items()}
    density = {name: values[arc.grid.nodes][nearest] for name, values in arc.density.items()}
    return grid, {"costate": costate, "density": density, "multiplier": multiplier}


def lasting(arcs: Sequence[PhaseTrajectory]) -> list[int]:
    """Which of a phase's stretches are long enough to have nodes of their own; at least one."""
    lengths = np.nan_to_num([abs(arc.duration) for arc in arcs], posinf=0.0)
    shortest = [np.diff(arc.grid.breaks).min() for arc in arcs] * lengths
    return np.flatnonzero(shortest > SHORTEST_SEGMENT * lengths.sum()).tolist() or [0]


def end_to_end(parts: Sequence[np.ndarray], flipped: bool) -> np.ndarray:
    """Arrays by point of each stretch, as one. Where two meet, the one with a node there counts."""
    if flipped:
        return np.concatenate([parts[0][:1], *(part[1:] for part in parts)])
    return np.concatenate([*(part[:-1] for part in parts), parts[-1][-1:]])


def joined(arcs: Sequence[PhaseTrajectory]) -> PhaseTrajectory:
    """The stretches of a phase as one trajectory, with a break at each crossing."""
    if len(arcs) == 1:
        return arcs[0]
    kept, flipped = [arcs[k] for k in lasting(arcs)], arcs[0].grid.flipped
    lengths = np.array([abs(arc.duration) for arc in kept]) if len(kept) > 1 else np.ones(1)
    edges = np.append(0.0, np.cumsum(lengths)) / math.fsum(lengths)
    breaks = [a + arc.grid.breaks[:-1] * (b - a) for arc, a, b in zip(kept, edges, edges[1:])]
    width = kept[0].layout.size
    constant = [
        np.zeros((len(grid.degrees), width), dtype=bool) if grid.constant is None else grid.constant
        for grid in (arc.grid for arc in kept)
    ]
    degrees = np.concatenate([arc.grid.degrees for arc in kept])

    def along(field: str) -> Arrays:
        by_stretch = [getattr(arc, field) for arc in kept]
        return {n: end_to_end([own[n] for own in by_stretch], flipped) for n in by_stretch[0]}

    at_the_start = {n: v for n, v in arcs[0].multiplier.items() if n.endswith(AT_THE_START)}
    at_the_end = {n: v for n, v in arcs[-1].multiplier.items() if not n.endswith(AT_THE_START)}
    return replace(
        arcs[0],
        grid=radau_grid(np.r_[*breaks, 1.0], degrees, flipped, np.vstack(constant)),
        span=(arcs[0].span[0], arcs[-1].span[1]),
        multiplier=at_the_start | at_the_end,
        **{field: along(field) for field in ("state", "control", "rate", "costate", "density")},  # type: ignore[arg-type]
    )
