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

Source: D'Onofrio, Sagliano and Arslantas, "Exact Hybrid Jacobian Computation for Optimal Trajectory
Generation via Dual Number Theory", AIAA 2016-0867.
"""

import math
from collections.abc import Sequence

import numpy as np

from frpm.collocation.damping import damping_of
from frpm.collocation.nlp_layout import NO_ROW, NLPLayout
from frpm.collocation.placements import linear_block, placements
from frpm.forks import cached_property
from frpm.model.model import Model
from frpm.model.phase_model import PhaseModel
from frpm.scaling.scales import Scaling
from frpm.solution.grid import Mesh
from frpm.solution.record import Sparsity, sparsity_of
from frpm.solvers.nlp import NO_BLOCK, Structure
from frpm.strategy.trial import Calmed, Damped

COARSE_NODES = 30  # on a phase of this many nodes, the barrier's weight on a node is about 1


class Transcription:
    """A `NonlinearProgram`. The last three arguments add the penalties of `damping.py`."""

    def __init__(
        self,
        model: Model,
        scaling: Scaling,
        mesh: Mesh,
        damped: Damped = frozenset(),
        calmed: Sequence[Calmed] = (),
        mesh_stiffness: float | None = None,
    ) -> None:
        from frpm.jacobian.assembler import HybridAssembler

        self.model, self.scaling, self.mesh, self.damped = model, scaling, mesh, damped
        self.layout = layout = NLPLayout(model, scaling, mesh, mesh_stiffness is not None)
        self.lower, self.upper = layout.lower, layout.upper
        self.row_lower, self.row_upper = layout.row_lower, layout.row_upper
        self.structure = _structure_of(layout)
        shape = len(self.row_lower), len(self.lower)
        self.assembler = HybridAssembler(linear_block(layout), placements(layout), shape)
        rows, columns = self.assembler.jacobian_pattern
        self.jacobian_pattern = rows, columns
        first, second = self.assembler.hessian_pattern
        self._damping = damping_of(layout, damped, calmed, mesh_stiffness or 0.0)
        if self._damping:
            *pairs, self._damping_hessian = self._damping.hessian()
            first, second = np.append(first, pairs[0]), np.append(second, pairs[1])
        self.hessian_pattern = first, second
        self.last_not_finite: np.ndarray | None = None  # kept to explain a failure

    @cached_property
    def sparsity(self) -> Sparsity:
        shape = len(self.row_lower), len(self.lower)
        return sparsity_of(self.jacobian_pattern, shape, self.assembler.parts)

    @np.errstate(all="ignore")
    def values(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The scaled objective and constraints."""
        rows = self.assembler.rows(z)
        if not math.isfinite(rows @ rows):
            self.last_not_finite = z.copy()
        return float(rows[-1]) + (self._damping.value(z) if self._damping else 0.0), rows[:-1]

    @np.errstate(all="ignore")
    def first_derivatives(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective's gradient, and the Jacobian's entries in the order of its pattern."""
        gradient, entries = self.assembler.first_derivatives(z)
        varying = entries[self.assembler.parts["pseudospectral"].stop :]
        if not math.isfinite(varying @ varying + gradient @ gradient):
            self.last_not_finite = z.copy()
        return gradient + self._damping.gradient(z) if self._damping else gradient, entries

    def hessian(self, z: np.ndarray, multipliers: np.ndarray, sigma: float) -> np.ndarray:
        """The entries of the Hessian of sigma·objective + multipliers·constraints."""
        entries = self.assembler.hessian(z, np.concatenate([multipliers, (sigma,)]))
        return np.append(entries, sigma * self._damping_hessian) if self._damping else entries

    def objective(self, z: np.ndarray) -> float:
        """The objective at z in the user's units and sign, without the penalties."""
        return self.unscaled(float(self.assembler.rows(z)[-1]))

    def unscaled(self, scaled: float) -> float:
        """A scaled objective in the user's units and sign."""
        return scaled * self.scaling.objective * self.model.sign


def _coupling_blocks(phase: PhaseModel) -> np.ndarray:
    """For each integrated variable, its block in the block-triangular order of ∂f/∂x.

    A rate reads only its own block and lower ones. The blocks are the strongly connected components
    of the coupling, found by squaring its adjacency matrix, and sorted by their reach.
    """
    count = len(phase.integrated)
    position = np.full(phase.traced.width, -1)
    position[phase.integrated] = np.arange(count)
    results, inputs = phase.function.jacobian_pattern
    coupled = (results < count) & (position[inputs] >= 0)
    reach = np.eye(count)
    reach[results[coupled], position[inputs[coupled]]] = 1.0
    for _ in range(count.bit_length()):
        reach = np.minimum(reach @ reach, 1.0)
    leader = (reach * reach.T).argmax(axis=1)
    return np.unique(reach.sum(axis=1) * count + leader, return_inverse=True)[1]


def _structure_of(layout: NLPLayout) -> Structure:
    """The structure that lets the native solver eliminate the NLP in stages.

    A stage is a segment: its defects determine its states from its first state and its controls.
    Stages are numbered from the last segment to the first, the order of a Riccati recursion. What
    ties distant stages together (times, parameters, endpoint constraints) is a dense border, and
    comes last. Each variable and constraint also gets its weight in the barrier function.
    """
    variables, rows = len(layout.lower), len(layout.row_lower)
    stage, variable_block = np.full((2, variables), NO_BLOCK)
    row_block, border = np.full(rows, NO_BLOCK), np.ones(rows, dtype=bool)
    variable_weight, row_weight = np.ones(variables), np.ones(rows)
    next_stage = 0
    for phase in reversed(layout.phases):
        model, grid = phase.model, phase.grid
        stages = (next_stage + len(grid.degrees) - 1 - grid.segment_of_node)[:, None]
        next_stage += len(grid.degrees)
        states = phase.columns[1:, model.integrated]
        stage[states] = stage[phase.columns[grid.nodes, model.algebraic]] = stages
        variable_block[states] = row_block[phase.defects] = _coupling_blocks(model)
        # A start that the phase before gives is eliminated with the rows that say so.
        if (continued := model.numeric.joined(lambda v: v.continued)).any():
            stage[phase.columns[0, continued]] = next_stage
            next_stage += 1
        weights = COARSE_NODES * phase.weights[:, None]
        variable_weight[phase.columns[grid.nodes]] = 0.0
        np.add.at(variable_weight, phase.columns[grid.nodes], weights)  # nodes may share a column
        if stretches := layout.stretches.get(model.number):
            stage[stretches.columns] = stages[grid.firsts[:-1], 0]
            variable_weight[stretches.columns] = COARSE_NODES * np.diff(grid.breaks)
        own_rows = np.hstack([phase.defects, phase.path_rows[grid.nodes]])
        imposed = own_rows != NO_ROW
        row_weight[own_rows[imposed]] = np.broadcast_to(weights, own_rows.shape)[imposed]
        border[own_rows[imposed]] = False
        # No control of the phase can move a row at its start.
        border[
            [row for k in model.state_constraints if (row := phase.path_rows[0, k]) != NO_ROW]
        ] = True
    stage[stage == NO_BLOCK] = next_stage
    ends = layout.model.ends
    border[layout.end_rows[ends.continuity_constraints]] = False
    end_rows = border.copy()
    integrals = layout.end_rows[[row for rows in ends.integral_terms for _, row in rows]]
    end_rows[integrals[integrals != NO_ROW]] = False
    end_rows[[stretches.row for stretches in layout.stretches.values()]] = False
    return Structure(
        stage, variable_block, row_block, border, end_rows, variable_weight, row_weight
    )
