"""A model on a mesh, as the NLP that a solver sees."""

import numpy as np

from frpm.collocation.damping import Damped, Damping
from frpm.collocation.meshes import Mesh
from frpm.collocation.numbering import Numbering
from frpm.collocation.placements import linear_block, placements
from frpm.collocation.stages import structure_of
from frpm.jacobian.hybrid import HybridAssembler
from frpm.model.model import Model
from frpm.model.scaling import Scaling


class Transcription:
    def __init__(
        self, model: Model, scaling: Scaling, mesh: Mesh, damped: Damped = frozenset()
    ) -> None:
        self.model, self.scaling, self.mesh = model, scaling, mesh
        self.numbering = numbering = Numbering(model, scaling, mesh)
        self.lower, self.upper = numbering.lower, numbering.upper
        self.row_lower, self.row_upper = numbering.row_lower, numbering.row_upper
        self.structure = structure_of(numbering)
        objective = len(self.row_lower)
        linear = linear_block(numbering)
        self.assembler = assembler = HybridAssembler(linear, placements(numbering), objective + 1)
        rows, columns = map(np.concatenate, zip(assembler.dynamics_pattern, assembler.time_pattern))
        self._in_objective, self._in_rows = map(
            np.flatnonzero, (rows == objective, rows < objective)
        )
        self._gradient_columns = columns[self._in_objective]
        self.jacobian_pattern = (
            np.concatenate([linear.rows, rows[self._in_rows]]),
            np.concatenate([linear.columns, columns[self._in_rows]]),
        )
        self.hessian_pattern = assembler.hessian_pattern
        self._damping = Damping.of(numbering, damped) if damped else None
        if self._damping:
            first, second, self._damping_hessian = self._damping.hessian()
            ours = self.hessian_pattern
            self.hessian_pattern = np.append(ours[0], first), np.append(ours[1], second)
        self.last_not_finite: np.ndarray | None = None  # kept to explain a failure

    def values(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        rows = self.assembler.rows(z)
        if not np.isfinite(rows).all():
            self.last_not_finite = z.copy()
        return float(rows[-1]) + (self._damping.value(z) if self._damping else 0.0), rows[:-1]

    def slopes(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assembler = self.assembler
        varying = np.concatenate([assembler.dynamics_block(z), assembler.time_columns(z)])
        if not np.isfinite(varying).all():
            self.last_not_finite = z.copy()
        gradient = np.bincount(self._gradient_columns, varying[self._in_objective], len(z))
        entries = np.concatenate([assembler.linear.values, varying[self._in_rows]])
        return gradient + (self._damping.gradient(z) if self._damping else 0.0), entries

    def curvature(self, z: np.ndarray, multipliers: np.ndarray, sigma: float) -> np.ndarray:
        entries = self.assembler.hessian(z, np.append(multipliers, sigma))
        return np.append(entries, sigma * self._damping_hessian) if self._damping else entries

    def objective(self, z: np.ndarray) -> float:
        """In the user's units and sign, and without the damping."""
        return self.unscaled(float(self.assembler.rows(z)[-1]))

    def unscaled(self, scaled: float) -> float:
        return scaled * self.scaling.objective * self.model.sign
