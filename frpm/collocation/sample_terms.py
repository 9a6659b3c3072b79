"""The NLP's terms at given times (`model/given_times.py`), on the polynomials of the mesh.

At a sample s in a segment with the Lagrange basis l_i, an input of the function F is

    y_a(s) = Σ_i l_i(τ_s) Y_ai,

where Y_ai are the NLP's variables at that segment's points. A free parameter has one variable, and
the basis 1. The map is linear and constant, so

    ∂F/∂Y_ai = F_a l_i,        ∂²F/∂Y_ai ∂Y_bj = F_ab l_i l_j.

The samples add no variable, and they couple only the variables of one segment. So the KKT system
keeps its size and its stages, and the work is linear in the number of samples.
"""

from typing import NamedTuple

import numpy as np

from frpm.collocation.nlp_layout import NO_ROW, NLPLayout, PhaseIndices
from frpm.jacobian.hybrid import NO_VARIABLE
from frpm.model.given_times import COST, SampleTerms
from frpm.solution.grid import lagrange_basis


class _Blocks(NamedTuple):
    """The Hessian's blocks Σ_s l_i F_ab l_j that have one shape, by pair (a, b) and chunk."""

    entries: np.ndarray  # of each F_ab, in the pattern of F's Hessian
    left: np.ndarray  # l_i, with the samples on the last axis
    right: np.ndarray  # l_j, with the samples on the one before
    is_kept: np.ndarray  # which elements of the blocks are entries of the NLP's Hessian


class PlacedSamples:
    """One `SampleTerms` in the NLP, scaled. The objective is the row after the last.

    The samples are gathered into *chunks* of equal length, each within one segment, so that the
    sums over them are products of matrices. Padding has a basis of zero.

    Attributes:
        jacobian_pattern: The entries that it adds to the constraints' Jacobian.
        hessian_pattern: Those that it adds to the Hessian's lower triangle. They may repeat.
    """

    def __init__(self, layout: NLPLayout, phase: PhaseIndices, terms: SampleTerms) -> None:
        self.terms, self._function, self._count = terms, terms.function, len(layout.lower)
        self.phase, self._is_cost = phase.model, terms.sampled.is_measurement
        self._last: tuple[np.ndarray, np.ndarray] | None = None  # z, and the points there
        model, scaling, number = layout.model, layout.scaling, phase.model.number
        self._scale, width = scaling.of_point(model, number), phase.model.width

        # The points at z = 0, to which the inputs that F reads add their scaled variables.
        start, end = model.timeline.span(number)
        offsets = np.r_[scaling.offsets[number], 0.0, scaling.parameter_offsets]
        self._origins = np.tile(offsets, (len(terms.fractions), 1))
        self._origins[:, width] = start + terms.fractions * (end - start)
        traced = terms.sampled.traced
        read = {j for each in terms.sampled.quantity.expressions for j in traced.reads(each)}
        self._inputs = np.array(sorted(read - {width}), dtype=int)
        self._set_chunks(phase.grid.segment_at(terms.fractions))
        self._set_bases(layout, phase)

        # The row of each of the ends' results, and the factor that scales it.
        rows = np.append(len(layout.row_scale), layout.end_rows)
        factors = np.r_[1 / layout.row_scale, model.sign / scaling.objective, 0.0][rows]
        self._rows, self._factors = np.where(rows == NO_ROW, rows[COST], rows), factors
        self._set_jacobian_pattern(layout)
        self._set_hessian_pattern()

    def _set_chunks(self, segments: np.ndarray) -> None:
        """Set each sample's chunk and its place in that, and each chunk's segment."""
        used, counts = np.unique(segments, return_counts=True)
        self._length = -(-len(segments) // len(used))
        rank = np.empty(len(segments), dtype=int)  # within its segment
        rank[segments.argsort(kind="stable")] = np.arange(len(segments)) - np.repeat(
            counts.cumsum() - counts, counts
        )
        chunks = -(-counts // self._length)
        firsts = (chunks.cumsum() - chunks)[used.searchsorted(segments)]
        self._chunk, self._place = firsts + rank // self._length, rank % self._length
        self._segments = used.repeat(chunks)

    def _in_chunks(self, by_sample: np.ndarray) -> np.ndarray:
        """From (samples, columns) to (chunks, length, columns)."""
        found = np.zeros((len(self._segments), self._length, by_sample.shape[1]))
        found[self._chunk, self._place] = by_sample
        return found

    def _set_bases(self, layout: NLPLayout, phase: PhaseIndices) -> None:
        """By input and chunk: its variables' columns, and their scaled basis at each place."""
        grid, model, tau = phase.grid, phase.model, self.terms.fractions
        shape = len(self._inputs), len(self._segments), grid.degrees.max() + 1
        self._columns = np.full(shape, NO_VARIABLE)
        self._bases = np.zeros((*shape[:2], self._length, shape[2]))
        for a, j in enumerate(self._inputs.tolist()):
            if j > model.width:
                columns = layout.parameters[[j - model.width - 1]]
                basis = np.ones((len(tau), 1))
            else:
                support = grid.point_support if j in model.integrated else grid.node_support
                points, weights = (table[self._segments] for table in support)
                columns = np.where(weights != 0, phase.columns[points, j], NO_VARIABLE)
                gaps = tau[:, None] - grid.fractions[points[self._chunk]]
                basis = lagrange_basis(gaps, weights[self._chunk])
            self._columns[a, :, : basis.shape[1]] = columns
            self._bases[a, :, :, : basis.shape[1]] = self._in_chunks(basis * self._scale[j])

    def _set_jacobian_pattern(self, layout: NLPLayout) -> None:
        terms, (term, entry) = self.terms, self.terms.entries
        inputs = self._function.jacobian_pattern[1][entry]
        is_kept = np.isin(inputs, self._inputs) & (self._factors[terms.targets[term]] != 0)
        is_kept &= not self._is_cost
        term, entry, a = term[is_kept], entry[is_kept], self._inputs.searchsorted(inputs[is_kept])
        samples, targets = terms.samples[term], terms.targets[term]
        columns = self._columns[a, self._chunk[samples]]
        basis = self._bases[a, self._chunk[samples], self._place[samples]]
        k, i = np.nonzero(columns != NO_VARIABLE)
        keys = self._rows[targets[k]] * self._count + columns[k, i]
        keys, self._jacobian_places = np.unique(keys, return_inverse=True)
        self.jacobian_pattern = np.divmod(keys, self._count)
        self._jacobian_sources = samples[k], entry[k]
        self._jacobian_factors = self._factors[targets[k]] * basis[k, i]

    def _set_hessian_pattern(self) -> None:
        """A pair of inputs has a block in each chunk. A parameter's side of it is one wide."""
        widths = np.where(self._inputs > self.phase.width, 1, self._bases.shape[-1]).tolist()
        place = {j: a for a, j in enumerate(self._inputs.tolist())}
        self._blocks: list[_Blocks] = []
        patterns = [np.empty((2, 0), dtype=int)]
        by_shape: dict[tuple[int, int], list[tuple[int, int, int]]] = {}
        for entry, (i, j) in enumerate(np.transpose(self._function.hessian_pattern).tolist()):
            if i in place and j in place:
                a, b = place[i], place[j]
                by_shape.setdefault((widths[a], widths[b]), []).append((entry, a, b))
        for (height, width), pairs in by_shape.items():
            entries, firsts, seconds = np.transpose(pairs)
            down, across = np.broadcast_arrays(
                self._columns[firsts, :, :height, None], self._columns[seconds, :, None, :width]
            )
            # A block of one input with itself is symmetric, and only its lower triangle counts.
            is_kept = (down >= across) | (firsts != seconds)[:, None, None, None]
            is_kept &= (down != NO_VARIABLE) & (across != NO_VARIABLE)
            bases = self._bases[firsts, ..., :height].mT, self._bases[seconds, ..., :width]
            self._blocks.append(_Blocks(entries, *bases, is_kept))
            patterns.append(
                np.array([np.maximum(down, across)[is_kept], np.minimum(down, across)[is_kept]])
            )
        self.hessian_pattern = tuple(np.hstack(patterns))

    def points(self, z: np.ndarray) -> np.ndarray:
        """The phase's point at each sample, in the user's units."""
        if self._last is None or not np.array_equal(z, self._last[0]):
            moves = (self._bases @ z[self._columns][..., None])[:, self._chunk, self._place, 0]
            self._last = z.copy(), self._origins.copy()
            self._last[1][:, self._inputs] += moves.T
        return self._last[1]

    def not_finite(self, z: np.ndarray) -> tuple[np.ndarray, int, int | None] | None:
        """A point and a result that is not finite; and an input, if only its derivative is not."""
        points, terms = self.points(z), self.terms
        values = self._function.values(points)[terms.samples, terms.components]
        for term in np.flatnonzero(~np.isfinite(values)):
            return points[terms.samples[term]], terms.components[term], None
        results, inputs = self._function.jacobian_pattern
        for sample, k in np.argwhere(~np.isfinite(self._function.jacobian(points, self._scale))):
            return points[sample], results[k], inputs[k]
        return None

    def add_values(self, z: np.ndarray, rows: np.ndarray) -> None:
        results = np.zeros(len(self._factors))
        self.terms.add_to(results, self._function.values(self.points(z)))
        rows += np.bincount(self._rows, self._factors * results, len(rows))

    def first_derivatives(self, z: np.ndarray) -> tuple[np.ndarray | float, np.ndarray]:
        """Its part of the objective's gradient, and its entries of the Jacobian."""
        jacobian = self._function.jacobian(self.points(z), self._scale)
        if not self._is_cost:
            entries = jacobian[self._jacobian_sources] * self._jacobian_factors
            return 0.0, np.bincount(self._jacobian_places, entries, len(self.jacobian_pattern[0]))
        by_input = jacobian @ (self._function.jacobian_pattern[1][:, None] == self._inputs)
        sums = self._in_chunks(by_input).transpose(2, 0, 1)[:, :, None, :] @ self._bases
        # The index -1, of no variable, goes to a spare first entry.
        gradient = np.bincount(self._columns.ravel() + 1, sums.ravel(), self._count + 1)[1:]
        return self._factors[COST] * gradient, np.empty(0)

    def hessian(self, z: np.ndarray, weights: np.ndarray, gauss_newton: bool) -> np.ndarray:
        """Its entries of the Hessian, for these weights of the rows and the objective."""
        if not self._blocks:
            return np.empty(0)
        weights = self.terms.weights(weights[self._rows] * self._factors)
        function = self.terms.gauss_newton if gauss_newton else self._function
        at_samples = function.hessian(self.points(z), self._scale, weights)
        chunks = self._in_chunks(at_samples).transpose(2, 0, 1)[:, :, None, :]
        return np.concatenate(
            [
                ((left * chunks[entries]) @ right)[kept]
                for entries, left, right, kept in self._blocks
            ]
        )


def placed_samples(layout: NLPLayout) -> list[PlacedSamples]:
    """Those of all phases."""
    return [
        PlacedSamples(layout, phase, terms)
        for phase, own in zip(layout.phases, layout.model.ends.sample_terms)
        for terms in own
    ]
