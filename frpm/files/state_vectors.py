"""A solution's Cartesian position and velocity in km and km/s, from the names that a user gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from frpm.errors import ProblemError, unknown_name
from frpm.files.epochs import TICKS_PER_SECOND
from frpm.model.units import KILOMETRES, SECONDS
from frpm.solution.data import PhaseSolution, SolutionData

_SPEEDS = {f"{a}/{b}": km / s for a, km in KILOMETRES.items() for b, s in SECONDS.items()}


class VectorEntry(NamedTuple):
    """Where one of the six numbers comes from."""

    name: str
    component: int
    factor: float  # to km or km/s


@dataclass(frozen=True)
class StateVectors:
    """Reads x, y, z, vx, vy and vz from a phase. A planar problem has z = 0."""

    entries: Mapping[int, VectorEntry]  # by its place among the six
    ticks_per_unit: float  # the microseconds in the problem's unit of time

    @classmethod
    def named(cls, solution: SolutionData, position: object, velocity: object) -> Self:
        r = _entries(solution, "position", position, KILOMETRES, "m, km or ft")
        v = _entries(solution, "velocity", velocity, _SPEEDS, "m/s, km/s or ft/s")
        if len(r) != len(v):
            raise ProblemError(f"position has {len(r)} components, and velocity has {len(v)}")
        if (unit := solution.record.time_unit) not in SECONDS:
            raise ProblemError(
                f"the problem's time_unit is {repr(unit) if unit else 'not declared'}; an OEM "
                "needs s, min, h or day"
            )
        return cls(dict([*enumerate(r), *enumerate(v, 3)]), SECONDS[unit] * TICKS_PER_SECOND)

    def missing_from(self, phase: PhaseSolution) -> list[str]:
        """The names that the phase lacks, or has with too few components."""
        sizes = _sizes(phase)
        lacking = (name for name, k, _ in self.entries.values() if sizes.get(name, 0) <= k)
        return list(dict.fromkeys(lacking))

    def at(self, phase: PhaseSolution, ticks: np.ndarray) -> np.ndarray:
        """A row of six for each time, which is in microseconds from t = 0.

        Rounding may put an end just outside the phase. The motion is continued to there, by
        f(end + d) = 2 f(end) − f(end − d), so that every row is the state at its own time.
        """
        times = ticks / self.ticks_per_unit
        inside = np.clip(times, min(phase.trajectory.span), max(phase.trajectory.span))
        rows = self._sampled(phase, inside)
        if (beyond := times != inside).any():
            rows[beyond] = 2 * rows[beyond] - self._sampled(phase, (2 * inside - times)[beyond])
        if not np.isfinite(rows).all():
            raise ProblemError(f"the position or velocity is not finite in phase {phase.name!r}")
        return rows

    def rows(self, values: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """So many rows of six, from the quantities by name."""
        rows = np.zeros((count, 6))
        for place, (name, component, factor) in self.entries.items():
            rows[:, place] = factor * np.reshape(values[name], (count, -1))[:, component]
        return rows

    def _sampled(self, phase: PhaseSolution, times: np.ndarray) -> np.ndarray:
        sample = phase.sample(times)
        return self.rows({**sample.output, **sample.control, **sample.state}, len(times))


def listed_names(given: object, label: str) -> list[str]:
    """One name, or a sequence of them, as a list."""
    names = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if not names or not all(isinstance(name, str) for name in names):
        raise ProblemError(f"{label} is {given!r}; give a name, or a list of names")
    return list(map(str, names))


def _sizes(phase: PhaseSolution) -> dict[str, int]:
    quantities = {**phase.state, **phase.control, **phase.output}
    return {name: values[0].size for name, values in quantities.items()}


def _entries(
    solution: SolutionData, label: str, given: object, factors: Mapping[str, float], examples: str
) -> list[VectorEntry]:
    """The two or three components that `given` names, as "r", ["x", "y"] or ["s[0]", "s[1]"]."""
    sizes: dict[str, int] = {}
    for phase in solution.phase.values():
        sizes |= {name: max(size, sizes.get(name, 0)) for name, size in _sizes(phase).items()}
    known = {f"{name}[{k}]": (name, [k]) for name, size in sizes.items() for k in range(size)}
    known |= {name: (name, list(range(size))) for name, size in sizes.items()}
    entries = []
    for text in listed_names(given, label):
        if text not in known:
            raise ProblemError(f"{label}: {unknown_name(text, 'state or output', sizes)}")
        name, components = known[text]
        if (unit := solution.unit.get(name, "")) not in factors:
            fault = f"has the unit {unit!r}" if unit else "has no unit"
            raise ProblemError(f"{label}: {name!r} {fault}; an OEM needs one such as {examples}")
        entries += [VectorEntry(name, k, factors[unit]) for k in components]
    if len(entries) not in (2, 3):
        raise ProblemError(
            f"{label} needs 3 components, or 2 in a plane, and {given!r} has {len(entries)}"
        )
    if len(set(entries)) < len(entries):
        raise ProblemError(f"{label} is {given!r}, which names a component twice")
    return entries
