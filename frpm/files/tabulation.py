"""A solution as one table along time, at its points or at even times, for every export format."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from frpm.arguments import whole_number
from frpm.errors import ProblemError
from frpm.model.units import displayed
from frpm.solution.data import PhaseSolution, SolutionData, join_along_time
from frpm.solution.trajectory import SPAN_ROUNDING, Arrays, FloatOrArray, rounding_margin

MAX_ROWS = 1_000_000  # of an even grid; a spreadsheet holds about so many
# Interpolation at a point turns its exact zero into about 1e-200. Values under this are zeroed.
_ZERO = 1e-150
KINDS = ("state", "control", "output", "constraint", "costate")


@dataclass(frozen=True)
class Sampling:
    """The options of an export, as `Solution.export` documents them."""

    samples: int | None = None
    step: float | None = None
    degrees: bool = False

    def __post_init__(self) -> None:
        samples, step = self.samples, self.step
        if samples is not None and step is not None:
            raise ProblemError("samples and step are both given; give one")
        if samples is not None:
            whole_number(samples, "samples", 2, MAX_ROWS)
        if step is not None and not (isinstance(step, Real) and 0 < float(step) < math.inf):
            raise ProblemError(f"step is {step!r}; it must be a positive time")

    def converted(self, values: FloatOrArray, unit: str) -> tuple[FloatOrArray, str]:
        """The values and their unit as they are to be written."""
        factor, shown = displayed(unit) if self.degrees else (1.0, unit)
        return factor * values, shown


class Tabulation(NamedTuple):
    """A row for each time, in the model's units. A quantity is NaN in a phase that lacks it."""

    time: np.ndarray
    phase: np.ndarray  # the number of each row's phase
    quantities: Mapping[str, Arrays]  # by one of `KINDS`, and then by name
    hamiltonian: np.ndarray | None  # None where there are no costates


class _PhaseTable(NamedTuple):
    time: np.ndarray
    quantities: Mapping[str, Arrays]
    hamiltonian: np.ndarray


def tabulate(solution: SolutionData, sampling: Sampling) -> Tabulation:
    """The rows of each phase, one phase after another."""
    phases = list(solution.phase.values())
    is_resampled = sampling.samples is not None or sampling.step is not None
    if is_resampled:
        times = _times_by_phase(even_times(solution.trajectory.instants, sampling), phases)
        parts = list(map(_at_times, phases, times))
    else:
        parts = list(map(_at_points, phases))
    counts = [len(part.time) for part in parts]
    edges = np.cumsum([0, *counts])
    rows = list(map(slice, edges, edges[1:]))
    quantities = {
        kind: join_along_time([part.quantities[kind] for part in parts], rows, edges[-1])
        for kind in KINDS
    }
    if is_resampled:
        for group in quantities.values():
            for values in group.values():
                values[np.abs(values) < _ZERO] = 0.0
    hamiltonian = np.concatenate([part.hamiltonian for part in parts])
    return Tabulation(
        np.concatenate([part.time for part in parts]),
        np.repeat(np.arange(len(phases)), counts),
        quantities,
        hamiltonian if quantities["costate"] else None,
    )


def _at_points(phase: PhaseSolution) -> _PhaseTable:
    quantities = {kind: getattr(phase, kind) for kind in KINDS}
    quantities["constraint"] = phase.derived.path_constraint
    return _PhaseTable(phase.time, quantities, phase.hamiltonian)


def _at_times(phase: PhaseSolution, times: np.ndarray) -> _PhaseTable:
    trajectory, sample = phase.trajectory, phase.sample(times)
    tau = trajectory.tau_at(times)
    from_nodes = trajectory.grid.interpolation(tau, nodes_only=True)
    constraints = phase.derived.path_constraint.items()
    quantities = {
        "state": sample.state,
        "control": sample.control,
        "output": sample.output,
        "constraint": {name: trajectory.interpolate_output(v, tau) for name, v in constraints},
        "costate": {name: from_nodes @ values for name, values in trajectory.costate.items()},
    }
    return _PhaseTable(times, quantities, from_nodes @ phase.hamiltonian)


def even_times(instants: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Evenly spaced times over these ends of phases, of which the start comes first."""
    if not np.isfinite(instants).all():
        raise ProblemError("this solution's times are not finite, so it has no even grid")
    first, last = instants.min(), instants.max()
    if last - instants[0] < instants[0] - first:  # time runs mostly backward
        first, last = last, first
    if sampling.step is None:
        return np.linspace(first, last, sampling.samples or 0)
    count = abs(float(last - first)) / float(sampling.step)
    if count >= MAX_ROWS:
        raise ProblemError(
            f"step is {sampling.step:g}, which gives {count:.3g} rows; the limit is {MAX_ROWS}"
        )
    steps = np.arange(max(1, math.ceil(count * (1 - SPAN_ROUNDING))))
    times = first + math.copysign(sampling.step, last - first) * steps
    # Three steps of 0.1 should read 0.3.
    return np.array([*(float(f"{time:.15g}") for time in times), last])


def _times_by_phase(times: np.ndarray, phases: list[PhaseSolution]) -> list[np.ndarray]:
    """The times in each phase, from its start to its end. A junction goes to the later phase."""
    margin, by_phase = rounding_margin(times), []
    for number, phase in enumerate(phases):
        own = np.sort(times[phase.trajectory.contains(times, margin)])
        if any(later.initial_time == phase.final_time for later in phases[number + 1 :]):
            own = own[np.abs(own - phase.final_time) > margin]
        by_phase.append(own if phase.final_time >= phase.initial_time else own[::-1])
    return by_phase
