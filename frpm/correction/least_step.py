"""Choose the least step, where there are more unknowns than conditions.

Newton's equations J δ = -F then leave δ open by any combination of the columns of N, which span the
null space of J. With a size s_j for each of the user's unknowns, the *least step* minimizes

    ‖W δ‖² = Σ (δ_j / s_j)²,    where W = diag(1/s).

The states at the starts of later segments and phases follow from those unknowns, so they have no
weight. The least step is the one that also meets

    C δ = 0,    C = (W N)ᵀ W.

The residual appends C to its Jacobian, and zeros to F. Every corrector then keeps to that subspace.
The roots form a surface that crosses it in one point, so `root_check.py` judges an isolated root.

A condition that the others imply, as in a periodic orbit, lowers the rank of J. But so does
one on which the unknowns have all but no effect, as on an asymptote. `unresolved` tells them apart.

The sizes are fixed at the guess. They change with the units as the unknowns do, so that the step
does not depend on the units. The components of a vector share one, unless they are declared.

    A declared scale       is the size
    A state                the greatest length of its vector along the trajectory
    A parameter            the length of its guess
    A time or a duration   the whole span

Where that gives zero, the size is the change that would move some equation by the size of its own
terms. So an impulse with no guess is measured against the speed.
"""

from dataclasses import dataclass

import numpy as np

from frpm.correction.bvp import BoundaryValueProblem, Unknowns
from frpm.correction.correctors import independent_blocks, linear_step
from frpm.correction.phases import PhaseLayout
from frpm.model.model import Model

# A singular value of the scaled J under this fraction of its largest entry is the error of the
# integration, and so is a scaled entry or an equation's size under this.
NEGLIGIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class Linearization:
    """What the sizes are measured from. The symbols are those of `multiple_shooting.py`."""

    inputs: np.ndarray  # z
    states: np.ndarray  # y, along the trajectory
    misses: np.ndarray  # ψ
    condition_jacobian: np.ndarray  # ∂ψ/∂(y(tf), z)
    jacobian: np.ndarray  # J, with its rows scaled
    row_scales: np.ndarray
    variable_scales: np.ndarray


class LeastStep:
    """The rows C for one problem.

    Args:
        model, bvp, unknowns: The model, its boundary value problem, and the unknowns θ.
        varied: The entry of θ that a continuation moves, if any. C takes it as fixed.

    Attributes:
        sizes: s for each entry of θ, or None until `measure` is called.
    """

    def __init__(
        self, model: Model, bvp: BoundaryValueProblem, unknowns: Unknowns, varied: int | None
    ) -> None:
        self._bvp, self._unknowns, self._varied = bvp, unknowns, varied
        self._places = PhaseLayout(model).inputs
        self._labels = {  # of the user's own conditions, by their row of F
            row: model.ends.scalar_constraints[number].label
            for row, number in enumerate(unknowns.conditions)
            if number not in model.ends.continuity_constraints
        }
        self.sizes: np.ndarray | None = None

    @np.errstate(all="ignore")
    def measure(self, at: Linearization) -> None:
        """Set the sizes, as in the module's table."""
        unknowns, places, count = self._unknowns, self._places, at.states.shape[1]
        static = at.inputs[count:]
        of_inputs = np.r_[np.abs(at.states).max(axis=0), self._bvp.motion.static_sizes(static)]
        for vector in (places[part] for part in unknowns.vectors):
            values = at.states[:, vector] if vector[0] < count else at.inputs[None, vector]
            of_inputs[vector] = np.linalg.norm(values, axis=1).max()
        is_declared = ~np.isnan(unknowns.declared_scales)
        of_inputs[places[is_declared]] = unknowns.declared_scales[is_declared]
        sizes = of_inputs[places[unknowns.indices]]

        # The size of each equation's terms, and each unknown's effect as a fraction of that.
        of_states = of_inputs[:count]
        terms = (
            np.nan_to_num(np.abs(at.condition_jacobian), posinf=0.0) * np.r_[of_states, of_inputs]
        )
        of_rows = np.maximum(terms.max(axis=1), np.abs(at.misses))
        of_rows = np.r_[of_rows, np.resize(of_states, len(at.jacobian) - len(of_rows))]
        of_rows, entries = of_rows / at.row_scales, np.abs(at.jacobian)
        counts = (of_rows > NEGLIGIBLE)[:, None] & (entries * at.variable_scales > NEGLIGIBLE)
        effects = np.where(counts, entries / of_rows[:, None], 0.0).max(axis=0)[: len(sizes)]
        for part in unknowns.vectors:
            unsized = (
                (part.start <= unknowns.indices) & (unknowns.indices < part.stop) & (sizes == 0)
            )
            sizes[unsized] = 1 / effects[unsized].max(initial=0.0)
        is_sized = (sizes > 0) & np.isfinite(sizes) & ~unknowns.is_continued
        self.sizes = np.where(is_sized, sizes, at.variable_scales[: len(sizes)])

    def rows(
        self, jacobian: np.ndarray, scales: np.ndarray, x: np.ndarray, value: np.ndarray | None
    ) -> np.ndarray:
        """C, with rows of zeros to make one for each entry of θ. `scales` are those of x.

        If F is given as `value`, an unknown that the step would carry past a bound is held still,
        as long as the others can do its part.
        """
        assert self.sizes is not None
        count, unknowns = len(self.sizes), self._unknowns
        if not np.isfinite(jacobian).all():
            return np.full((count, len(x)), np.nan)
        scales = np.r_[self.sizes, scales[count:]]
        scaled, is_held = jacobian * scales, np.zeros(len(x), dtype=bool)
        first, rank = self._scaled_rows(scaled, is_held)
        rows = first
        while value is not None and self._varied is None:
            step = scales * linear_step(np.vstack([scaled, rows]), np.r_[value, np.zeros(count)])
            ahead = (x + step)[:count]
            leaves = ((ahead < unknowns.lower) | (ahead > unknowns.upper)) & ~is_held[:count]
            if not leaves.any():
                break
            is_held[:count] |= leaves
            rows, remaining = self._scaled_rows(scaled, is_held)
            if remaining < rank:
                return first / scales
        return rows / scales

    @np.errstate(all="ignore")
    def unresolved(self, jacobian: np.ndarray, noise: np.ndarray, limit: float) -> str:
        """A condition whose noise alone calls for a step of over `limit` of the sizes, or "".

        J and the noise ν are those of the conditions and defects, not scaled. With the later
        states h eliminated by their own equations, a condition c has the gradient and the noise

            J_cθ - G J_hθ    and    ν_c + |G| ν_h,    where G = J_ch J_hh⁻¹.
        """
        if self.sizes is None or not np.isfinite(jacobian).all():
            return ""
        own, weighted = list(self._labels), np.flatnonzero(~self._unknowns.is_continued)
        others = np.setdiff1d(np.arange(len(jacobian)), own)
        later = np.delete(jacobian, weighted, axis=1)
        gains = np.linalg.solve(later[others].T, later[own].T).T
        gradients = jacobian[own][:, weighted] - gains @ jacobian[others][:, weighted]
        effects = np.linalg.norm(gradients * self.sizes[weighted], axis=1)
        is_lost = (effects > 0) & (noise[own] + np.abs(gains) @ noise[others] > limit * effects)
        return self._labels[own[is_lost.argmax()]] if is_lost.any() else ""

    def _scaled_rows(self, jacobian: np.ndarray, is_held: np.ndarray) -> tuple[np.ndarray, int]:
        """C for variables that are divided by their sizes, and the rank of J without the held."""
        count, width = len(self._unknowns.names), len(is_held)
        is_free = ~is_held & (np.arange(width) != self._varied)
        has_weight = np.pad(~self._unknowns.is_continued, (0, width - count))
        of_rows, of_columns = independent_blocks(jacobian * is_free)
        largest, rank, found = np.abs(jacobian).max() or 1.0, 0, [np.eye(width)[is_held]]
        for label in np.unique(of_columns[is_free]):  # so that C does not join the blocks of J
            columns = of_columns == label
            _, singular, directions = np.linalg.svd(jacobian[np.ix_(of_rows == label, columns)])
            null = directions[np.count_nonzero(singular > NEGLIGIBLE * largest) :]
            rank += len(directions) - len(null)
            found.append(np.zeros((len(null), width)))
            # (W N)ᵀ W, made orthonormal.
            found[-1][:, columns] = np.linalg.qr((null * has_weight[columns]).T)[0].T
        return largest * np.vstack([*found, np.zeros((count, width))])[:count], rank
