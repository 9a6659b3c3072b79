"""The quadratic penalties that collocation adds to the objective. None is part of the reported one.

**Damping.** On a singular arc the Hamiltonian is flat in the control, and what curvature the NLP
has there comes from the one product that Radau quadrature gets wrong: the highest Legendre mode of
the control times that of the state. Its sign depends on the problem and on the kind of points;
where it is negative, the solver profits from chatter. A penalty on that one mode outweighs it, and
is of the same order in the segment's length, so it vanishes as the mesh is refined.

The others are on the rate of a calmed control (`chatter.py`), and on the stretch of a moving mesh
(`stretching.py`).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from frpm.collocation.chatter import calmed_gaps
from frpm.collocation.nlp_layout import NLPLayout
from frpm.model.model import Model
from frpm.model.units import component_name
from frpm.solution.radau import legendre_mode
from frpm.solution.record import Settings
from frpm.solvers.nlp import pairs_within
from frpm.strategy.trial import Calmed, Damped

STRENGTH = 10.0  # of the damping, in scaled terms: well above a curvature of order 1
# A control's rate at a segment's last node may affect nothing. A trace of damping settles it.
RATE_STRENGTH = 1e-4

# Some linear forms in z: for each entry its form, counted from 0, its column and its coefficient.
_Forms = tuple[np.ndarray, np.ndarray, np.ndarray]


def variable_keys(model: Model) -> dict[tuple[int, int], list[str]]:
    """Each variable's phase and name, as a solution's settings list the damped ones."""
    return {
        (phase.number, j): [phase.name, component_name(variable.name, variable.shape, k)]
        for phase in model.phases
        for j, (variable, k) in enumerate(phase.numeric.components)
    }


def damped_in(model: Model, settings: Settings) -> Damped:
    """The controls that an earlier solve with these settings had to damp."""
    names = settings.get("damped")
    return frozenset(k for k, name in variable_keys(model).items() if names and name in names)


@dataclass(frozen=True)
class Damping:
    """A penalty on the objective: half the sum of the squares of some linear forms in z."""

    forms: np.ndarray  # the form to which each entry belongs, in order
    columns: np.ndarray
    coefficients: np.ndarray

    def _modes(self, z: np.ndarray) -> np.ndarray:
        return np.bincount(self.forms, self.coefficients * z[self.columns])

    def value(self, z: np.ndarray) -> float:
        return 0.5 * float((self._modes(z) ** 2).sum())

    def gradient(self, z: np.ndarray) -> np.ndarray:
        return np.bincount(self.columns, self.coefficients * self._modes(z)[self.forms], len(z))

    def hessian(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows, columns and values of the lower triangle."""
        i, j = pairs_within(np.bincount(self.forms))
        return self.columns[i], self.columns[j], self.coefficients[i] * self.coefficients[j]


def damping_of(
    layout: NLPLayout, damped: Damped, calmed: Sequence[Calmed], mesh_stiffness: float
) -> Damping | None:
    """All the penalties, if there are any. Each rate of a control is slightly damped too."""
    parts, count = [], 0
    for forms, columns, coefficients in (
        *_highest_modes(layout, damped),
        *(_rates(layout, stretch) for stretch in calmed),
        *_stretches(layout, mesh_stiffness),
    ):
        if len(forms):
            parts.append((count + forms, columns, coefficients))
            count += forms[-1] + 1
    return Damping(*map(np.concatenate, zip(*parts))) if parts else None


def _highest_modes(layout: NLPLayout, damped: Damped) -> Iterator[_Forms]:
    """For each segment: √strength times its length times the control's highest mode."""
    strengths = {
        (phase.model.number, j): RATE_STRENGTH
        for phase in layout.phases
        for j in range(phase.model.states.size + phase.model.controls.size, phase.model.width)
    } | dict.fromkeys(damped, STRENGTH)
    for (number, variable), strength in sorted(strengths.items()):
        phase = layout.phases[number]
        grid, segment = phase.grid, phase.grid.segment_of_node
        weights = np.diff(grid.breaks)[segment] * legendre_mode(grid, grid.degrees - 1)
        kept = grid.degrees[segment] > 1
        if grid.constant is not None:
            kept &= ~grid.constant[segment, variable]
        columns = phase.columns[grid.nodes, variable]
        yield segment[kept], columns[kept], np.sqrt(strength) * weights[kept]


def _rates(layout: NLPLayout, stretch: Calmed) -> _Forms:
    """For each gap between nodes: √(ε/Δτ)·Δu."""
    phase = layout.phases[stretch.phase]
    own = phase.columns[phase.grid.nodes, stretch.variable]
    gaps, lengths = calmed_gaps(stretch, phase.grid)
    scaled = stretch.strength * layout.scale[own[0]] ** 2 / layout.scaling.objective
    coefficients = np.outer(np.sqrt(scaled / lengths), [-1.0, 1.0])
    return np.arange(len(gaps)).repeat(2), own[gaps[:, None] + [0, 1]].ravel(), coefficients.ravel()


def _stretches(layout: NLPLayout, stiffness: float) -> Iterator[_Forms]:
    """For each segment: √(ρ s)·(σ − 1)."""
    for number, (columns, _) in layout.stretches.items():
        shares = np.diff(layout.mesh[number].breaks)
        yield np.arange(len(columns)), columns, np.sqrt(stiffness * shares)
