"""The error between the nodes, where collocation imposes nothing.

The slope of the state polynomial equals the dynamics at the nodes. What it differs by between
them, integrated from the start of the segment, is how far the state is from where its own
dynamics would take it. Costs and integrals are treated as states.
"""

from dataclasses import dataclass

import numpy as np

from frpm.collocation.radau import quadrature
from frpm.model.model import Model
from frpm.model.scaling import Scaling
from frpm.results.excursions import Excursion, LimitGauge
from frpm.results.trajectory import Trajectory
from frpm.results.verification import LEAST_SIZE, state_sizes

# Gauss points within each gap between points, and their weights.
OFFSETS = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18


@dataclass(frozen=True)
class PhaseErrors:
    """All are relative to the size of the quantity concerned."""

    motion: np.ndarray  # in each segment, the largest of any state, cost or integral
    limits: np.ndarray  # in each segment, the furthest that any limit is passed
    drift: float  # what the segments' errors add up to
    worst: str  # which quantity has the largest error, and when
    excursions: list[Excursion]


@dataclass(frozen=True)
class Errors:
    phases: tuple[PhaseErrors, ...]

    @property
    def motion(self) -> float:
        return float(max(phase.motion.max() for phase in self.phases))

    @property
    def limits(self) -> float:
        return float(max(phase.limits.max() for phase in self.phases))

    @property
    def drift(self) -> float:
        return max(phase.drift for phase in self.phases)

    @property
    def worst(self) -> str:
        return max(self.phases, key=lambda phase: phase.motion.max()).worst

    @property
    def excursions(self) -> list[Excursion]:
        return [found for phase in self.phases for found in phase.excursions]


def errors_between_nodes(model: Model, scaling: Scaling, trajectory: Trajectory) -> Errors:
    numbers = range(len(model.phases))
    return Errors(tuple(phase_errors(model, scaling, trajectory, k) for k in numbers))


@np.errstate(all="ignore")
def phase_errors(
    model: Model, scaling: Scaling, trajectory: Trajectory, number: int
) -> PhaseErrors:
    phase, arc = model.phases[number], trajectory.arcs[number]
    grid, count, firsts = arc.grid, phase.first_path_result, arc.grid.firsts[:-1]
    fractions = grid.between(OFFSETS)
    values = arc.at(fractions)
    # The model need not be defined beyond the bounds; the gauge reports a state that passes one.
    inside = np.vstack([arc.values, np.clip(values, phase.lower, phase.upper)])
    points = trajectory.points(model, number, inside, np.concatenate([grid.fractions, fractions]))
    points[grid.bare % len(grid.fractions)] = points[-1]  # not used, and perhaps singular
    at_points, between = np.split(phase.function.values(points), [len(grid.fractions)])

    residual = grid.interpolation(fractions, nodes_only=True) @ at_points[:, :count]
    residual = (residual - between[:, :count]).reshape(grid.node_count, len(OFFSETS), count)
    gains = (arc.duration * np.diff(grid.fractions))[:, None] * (WEIGHTS @ residual)
    gains /= _sizes(model, scaling, trajectory, number, at_points[grid.nodes, :count])
    broken = ~np.isfinite(gains)
    running = np.cumsum(np.where(broken, 0.0, gains), axis=0)
    at_breaks = np.vstack([np.zeros(count), running])[grid.firsts]
    local = np.where(broken, np.inf, np.abs(running - at_breaks[grid.segment_of_node]))
    gap, result = np.unravel_index(local.argmax(), local.shape)
    label = phase.result_labels[result].removeprefix("the rate of ")

    gauge = LimitGauge(phase, scaling, trajectory.free_parameters(model))
    readings = gauge.read(values, between[:, count:])
    excess = gauge.excess(readings).max(axis=1, initial=0.0)
    return PhaseErrors(
        np.maximum.reduceat(local.max(axis=1), firsts),
        np.maximum.reduceat(excess, firsts * len(OFFSETS)),
        float(np.abs(at_breaks).max()),
        f"{label} near t = {arc.times(grid.fractions)[gap + 1]:.6g}",
        [found for found in gauge.worst(arc.times(fractions), readings) if found.violation],
    )


def _sizes(
    model: Model, scaling: Scaling, trajectory: Trajectory, number: int, at_nodes: np.ndarray
) -> np.ndarray:
    phase, arc = model.phases[number], trajectory.arcs[number]
    states = state_sizes(arc, scaling.variables[number])[phase.integrated]
    totals = abs(arc.duration) * (quadrature(arc.grid) @ np.abs(at_nodes[:, len(states) :]))
    scales = np.full(len(totals), np.inf)  # an integral with no limit does not count
    scales[0] = scaling.objective
    for component, row in model.ends.integral_rows[number]:
        if model.ends.rows[row].is_limited:
            scales[1 + component] = scaling.end_rows[row]
    return np.concatenate([states, np.maximum(totals, LEAST_SIZE * scales)])
