"""The flipped Radau NLP: a model on a mesh, as a solver sees it.

A segment of a phase is mapped to τ in [-1, 1]. It has N nodes τ_i with quadrature weights w_i, and
one noncollocated point τ_0 (`solution/radau.py`). With the states X, the controls U, the free
parameters p, and k = half the segment's duration, the NLP is

    minimize    Φ(ends, p) + Σ_segments k Σ_i w_i L(t_i, X_i, U_i, p)

    subject to  ζ_i = w_i (Σ_j D_ij X_j − k f(t_i, X_i, U_i, p)) = 0         the defects
                c_lower ≤ c(t_i, X_i, U_i, p) ≤ c_upper                      path constraints
                b_lower ≤ b(ends, p) + Σ_segments k Σ_i w_i g_i ≤ b_upper    endpoint constraints
                bounds on X, U, p and the phases' start and end times.

"ends" are the variables and the time at the start and end of every phase, and g is the integrand
of an integral constraint. Neighbouring segments share the state at their break. The factor w_i
gives the defects one size on any mesh, and makes their multipliers the costates (`extraction.py`).

The solver works in scaled variables z, where a variable is offset + scale·z. Each constraint and
the objective are divided by scales of their own. `nlp_layout.py` numbers the variables and
constraints, `placements.py` says where f, L, c and b enter, and `frpm.jacobian` evaluates them.
`sample_terms.py` adds measurements to the objective, and point constraints to b.

Source: D'Onofrio, Sagliano and Arslantas, "Exact Hybrid Jacobian Computation for Optimal Trajectory
Generation via Dual Number Theory", AIAA 2016-0867.
"""

import math
from collections.abc import Sequence
from copy import copy
from typing import TYPE_CHECKING

import numpy as np

from frpm.autodiff.functions import PointFunction
from frpm.collocation.damping import damping_of
from frpm.collocation.long_segments import LONG_SEGMENT, polynomial_blocks
from frpm.collocation.nlp_layout import NLPLayout
from frpm.collocation.placements import linear_block, placements
from frpm.collocation.sample_terms import placed_samples
from frpm.collocation.stages import structure_of
from frpm.model.model import Model
from frpm.scaling.scales import Scaling
from frpm.solution.grid import Mesh
from frpm.solution.record import Sparsity, sparsity_of
from frpm.strategy.trial import Calmed, Damped

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Transcription:
    """A `NonlinearProgram`. `damped`, `calmed` and `mesh_stiffness` add the costs of `damping.py`.

    With `matrix_free`, the Jacobian's entries leave out the D block of each long segment, which is
    among the `polynomials` of the structure. Only the native solver takes such an NLP.
    """

    def __init__(
        self,
        model: Model,
        scaling: Scaling,
        mesh: Mesh,
        damped: Damped = frozenset(),
        calmed: Sequence[Calmed] = (),
        mesh_stiffness: float | None = None,
        matrix_free: bool = False,
    ) -> None:
        from frpm.jacobian.assembler import HybridAssembler

        self.model, self.scaling, self.mesh, self.damped = model, scaling, mesh, damped
        self.layout = layout = NLPLayout(model, scaling, mesh, mesh_stiffness is not None)
        self.lower, self.upper = layout.lower, layout.upper
        self.row_lower, self.row_upper = layout.row_lower, layout.row_upper
        self.samples = placed_samples(layout)
        matrix_free &= not self.samples  # they tie all the nodes of a segment together
        self.structure = structure_of(layout, polynomial_blocks(layout) if matrix_free else ())
        shape = len(self.row_lower), len(self.lower)
        linear = linear_block(layout, LONG_SEGMENT if matrix_free else np.inf)
        self.assembler = HybridAssembler(linear, placements(layout), shape)
        rows, columns = self.assembler.jacobian_pattern
        first, second = self.assembler.hessian_pattern
        for placed in self.samples:
            rows, columns = map(np.append, (rows, columns), placed.jacobian_pattern)
            first, second = map(np.append, (first, second), placed.hessian_pattern)
        self.jacobian_pattern = rows, columns
        self._damping = damping_of(layout, damped, calmed, mesh_stiffness or 0.0)
        if self._damping:
            *pairs, self._damping_hessian = self._damping.hessian()
            first, second = np.append(first, pairs[0]), np.append(second, pairs[1])
        self.hessian_pattern = first, second
        self.last_not_finite: np.ndarray | None = None  # kept to explain a failure
        self._sparsity: list[
            Sparsity
        ] = []  # once it is known; the copies with other numbers share it

    @property
    def sparsity(self) -> Sparsity:
        if not self._sparsity:
            self._sparsity.append(self._find_sparsity())
        return self._sparsity[0]

    def with_numbers_of(self, model: Model) -> "Transcription | None":
        """The NLP of a model with other numbers. None if it would differ in more than those."""
        if model is self.model:
            return self
        if self.samples:
            return None
        if not all(a.has_the_graph_of(b) for a, b in zip(model.graphs, self.model.graphs)):
            return None
        if (layout := self.layout.with_numbers_of(model)) is None:
            return None
        changed = copy(self)
        changed.model, changed.scaling, changed.layout = model, layout.scaling, layout
        changed.lower, changed.upper = layout.lower, layout.upper
        changed.row_lower, changed.row_upper = layout.row_lower, layout.row_upper
        if layout.scaling is self.scaling:
            changed.assembler = self.assembler.with_functions(_functions(self.model, model))
        else:
            changed.assembler = self.assembler.with_placements(placements(layout))
        return changed

    def _find_sparsity(self) -> Sparsity:
        shape = len(self.row_lower), len(self.lower)
        return sparsity_of(
            self.jacobian_pattern, shape, self.assembler.parts, self.structure.polynomials
        )

    @np.errstate(all="ignore")
    def rows(self, z: np.ndarray) -> np.ndarray:
        """The constraints and then the objective, without penalties or long segments' D blocks."""
        rows = self.assembler.rows(z)
        for placed in self.samples:
            placed.add_values(z, rows)
        return rows

    @np.errstate(all="ignore")
    def values(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The scaled objective and constraints."""
        rows = self.rows(z)
        for block in self.structure.polynomials:
            block.add_product(z, rows)
        if not math.isfinite(rows.dot(rows)):
            self.last_not_finite = z.copy()
        return float(rows[-1]) + (self._damping.value(z) if self._damping else 0.0), rows[:-1]

    @np.errstate(all="ignore")
    def first_derivatives(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective's gradient, and the Jacobian's entries in the order of its pattern."""
        gradient, entries = self.assembler.first_derivatives(z)
        for placed in self.samples:
            of_the_cost, more = placed.first_derivatives(z)
            gradient, entries = gradient + of_the_cost, np.append(entries, more)
        varying = entries[self.assembler.parts["pseudospectral"].stop :]
        if not math.isfinite(varying.dot(varying) + gradient.dot(gradient)):
            self.last_not_finite = z.copy()
        return gradient + self._damping.gradient(z) if self._damping else gradient, entries

    def hessian(self, z: np.ndarray, multipliers: np.ndarray, sigma: float) -> np.ndarray:
        """The entries of the Hessian of sigma·objective + multipliers·constraints."""
        entries = self._unpenalized_hessian(z, np.concatenate([multipliers, (sigma,)]))
        return np.append(entries, sigma * self._damping_hessian) if self._damping else entries

    def _unpenalized_hessian(
        self, z: np.ndarray, weights: np.ndarray, gauss_newton: bool = False
    ) -> np.ndarray:
        entries = self.assembler.hessian(z, weights)
        for placed in self.samples:
            entries = np.append(entries, placed.hessian(z, weights, gauss_newton))
        return entries

    def gauss_newton_model(self, z: np.ndarray) -> tuple[np.ndarray, "csr_array", "csr_array"]:
        """The objective's gradient and Hessian, and the constraints' Jacobian, as whole matrices.

        The Hessian lacks the curvature of the measurements' residuals, and that of any penalty.
        """
        from scipy.sparse import csr_array, tril

        (gradient, entries), rows = self.first_derivatives(z), len(self.row_lower)
        own = self._unpenalized_hessian(z, np.append(np.zeros(rows), 1.0), gauss_newton=True)
        places = tuple(indices[: len(own)] for indices in self.hessian_pattern)
        lower = csr_array((own, places), shape=(len(z), len(z)))
        jacobian = csr_array((entries, self.jacobian_pattern), shape=(rows, len(z)))
        return gradient, lower + tril(lower, -1).T, jacobian

    def objective(self, z: np.ndarray) -> float:
        """The objective at z in the user's units and sign, without the penalties."""
        return self.unscaled(float(self.rows(z)[-1]))

    def unscaled(self, scaled: float) -> float:
        """A scaled objective in the user's units and sign."""
        return scaled * self.scaling.objective * self.model.sign


def _functions(old: Model, new: Model) -> dict[PointFunction, PointFunction]:
    """For each function that the NLP of one model may place, that of the other."""
    found = {old.ends.function: new.ends.function}
    for before, phase in zip(old.phases, new.phases):
        found[before.function] = phase.function
        if "state_constraint_function" in vars(before):  # else no row has needed it compiled
            found[before.state_constraint_function] = phase.state_constraint_function
    return found
