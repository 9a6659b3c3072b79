"""What of a solution can be plotted, and the quantities that a user's names pick from that."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from frpm.errors import ProblemError, unknown_name
from frpm.plots.figures import CONSTANT, MAX_PANELS, axis_of
from frpm.solution.data import PhaseSolution, SolutionData
from frpm.solution.fit import SAMPLE_FIELDS, Measured
from frpm.solution.trajectory import rounding_margin

SAMPLES = 600  # the least number of points on a curve, in each phase
Curves = dict[str, np.ndarray]  # the dense values of one phase by name, with the time as "t"
RESIDUAL = ".residual"  # follows the name of a measurement
_COMPONENT = re.compile(r"(.+)\[(\d+)\]")


def phase_curves(phase: PhaseSolution, samples: int = SAMPLES) -> Curves:
    """All that can be plotted of a phase, on dense points that include its nodes."""
    trajectory = phase.trajectory
    tau = trajectory.dense_tau(samples)
    sample = phase.sample(trajectory.times(tau))
    curves = {"t": sample.time, **sample.state, **sample.control, **sample.output}
    from_nodes = trajectory.grid.interpolation(tau, nodes_only=True)
    stored = {f"{name}.costate": values for name, values in trajectory.costate.items()}
    stored |= {"hamiltonian": phase.hamiltonian, **phase.derived.path_constraint}
    return {name: from_nodes @ values for name, values in stored.items()} | curves


def measurements_in(solution: SolutionData, phase: PhaseSolution) -> dict[str, Measured]:
    """The measurements that have samples in a phase, with those samples alone."""
    found = {}
    for name, each in solution.derived.measurement.items():
        misses = {other: _misses(each, other) for other in solution.phase.values()}
        # A time may lie in two branches. The sample is of the one whose value it was fitted to.
        is_own = np.isfinite(misses[phase]) & (misses[phase] <= np.min([*misses.values()], axis=0))
        if is_own.any():
            found[name] = replace(each, **{f: getattr(each, f)[is_own] for f in SAMPLE_FIELDS})
    return found


def _misses(measured: Measured, phase: PhaseSolution) -> np.ndarray:
    """How far each modelled value is from the phase's own: 0 if unknown, infinite outside it."""
    margin = rounding_margin(phase.time)
    misses = np.where(phase.trajectory.contains(measured.times, margin), 0.0, np.inf)
    if not measured.quantity:
        return misses
    sample = phase.sample(measured.times)
    own = {**sample.state, **sample.control, **sample.output}.get(measured.quantity)
    if own is None or own.size != measured.modelled.size:
        return misses + np.inf
    gaps = np.abs(own.reshape(measured.modelled.shape) - measured.modelled)
    gaps[gaps <= CONSTANT * np.abs(measured.modelled).max()] = 0  # a junction is in both phases
    return misses + gaps.reshape(len(misses), -1).max(axis=1)


def measurement_curves(measurements: Mapping[str, Measured]) -> list[Curves]:
    """For each measurement, the model at its samples and their residuals, as if it were a phase."""
    ordered = {name: each.in_order() for name, each in measurements.items()}
    return [
        {"t": each.times, name: each.modelled, name + RESIDUAL: each.residual}
        for name, each in ordered.items()
    ]


@dataclass(frozen=True)
class Plottable:
    """A quantity on an axis."""

    name: str
    component: int | None  # None stands for all
    unit: str
    factor: float  # from `unit` to the unit that is shown
    label: str  # of the axis

    def columns(self, values: np.ndarray) -> np.ndarray:
        """The values in the unit that is shown, with a column for each chosen component."""
        table = self.factor * values.reshape(len(values), -1)
        if self.component is None:
            return table
        if self.component >= table.shape[1]:  # a vector may be shorter in one phase
            return np.full((len(table), 1), np.nan)
        return table[:, [self.component]]

    def of(self, curves: Curves) -> np.ndarray:
        """`columns` of this quantity in one phase."""
        return self.columns(curves[self.name])


def flat_names(names: Sequence[str | Sequence[str]]) -> list[str]:
    """The names to plot as one list, whether they are given one by one or in sequences."""
    flat: list[str] = []
    for item in names:
        flat += item if isinstance(item, Iterable) and not isinstance(item, str) else [item]
    return [_checked_name(name) for name in flat]


def _checked_name(name: object) -> str:
    if not isinstance(name, str):
        raise ProblemError(f"cannot plot {name!r}: an axis takes one name, such as 't' or 'r[0]'")
    return name


def read_quantity(text: str, solution: SolutionData, curves: Sequence[Curves]) -> Plottable:
    """The quantity that a text such as "h" or "r[0]" names, among the phases' `curves`."""
    name, component = _resolve(_checked_name(text), curves)
    units = {**solution.unit, "t": solution.record.time_unit}
    unit = units.get(name, units.get(name.removesuffix(RESIDUAL), ""))
    return Plottable(name, component, unit, *axis_of(text, unit))


def _resolve(name: str, curves: Sequence[Curves]) -> tuple[str, int | None]:
    """A quantity's name, and the component that is asked for, if one is."""
    known = dict.fromkeys(key for phase in curves for key in phase)
    if name in known:
        return name, None
    match = _COMPONENT.fullmatch(name)
    if match and match[1] in known:
        size = max(phase[match[1]][0].size for phase in curves if match[1] in phase)
        if int(match[2]) >= size:
            raise ProblemError(f"cannot plot {name!r}: the last component is [{size - 1}]")
        return match[1], int(match[2])
    raise ProblemError(f"cannot plot: {unknown_name(name, 'quantity', known)}")


def choose(
    names: Sequence[str], x: str, solution: SolutionData, curves: Sequence[Curves]
) -> tuple[Plottable, list[Plottable]]:
    """The quantity on the horizontal axis, and one for each panel.

    Without names, the panels show the variables, outputs and constraints that share a phase with x,
    and then the measurements that those do not show, and all the residuals.
    """
    if not isinstance(x, str):
        raise ProblemError(
            f"x takes one name, that of the quantity on the horizontal axis, not {x!r}; "
            "to plot b against a, give 'b', x='a'"
        )
    horizontal = read_quantity(x, solution, curves)
    usable = [phase for phase in curves if horizontal.name in phase]
    available = {name for phase in usable for name in phase}
    if not names:
        paths = [name for phase in solution.derived.phases for name in phase.path_constraint]
        measured = solution.derived.measurement
        fits = [name for name, each in measured.items() if not each.quantity]
        fits += [name + RESIDUAL for name in measured]
        every = dict.fromkeys([*solution.state, *solution.control, *solution.output, *paths, *fits])
        names = [name for name in every if name in available and name != x][:MAX_PANELS] or ["t"]
    quantities = [read_quantity(name, solution, curves) for name in names]
    if any(horizontal.of(phase).shape[1] > 1 for phase in usable):
        raise ProblemError(f"cannot plot against the vector {x!r}; pick a component, as '{x}[0]'")
    for text, quantity in zip(names, quantities):
        if quantity.name not in available:
            raise ProblemError(f"cannot plot {text!r} against {x!r}: no phase has both")
    return horizontal, quantities
