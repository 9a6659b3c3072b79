"""Assemble the values of a collocation NLP, its hybrid Jacobian and the Hessian of its Lagrangian.

The package's docstring gives the three parts of the Jacobian, and `hybrid` the form of the NLP.
"""

from collections.abc import Mapping, Sequence
from copy import copy

import numpy as np

from frpm.autodiff.functions import PointFunction
from frpm.jacobian import hybrid_loops as loops
from frpm.jacobian.hybrid import NO_VARIABLE, Placement, SparseEntries
from frpm.jit.loops import add_product

_NO_PATTERN = np.empty((2, 0), dtype=np.uint32)  # asks a loop for the values alone


class Term:
    """A placed function, with its inputs and its results where it was last evaluated.

    Attributes:
        points: Its inputs, of shape (points, inputs).
        duration: tf − t0.
        values: Its results, of shape (points, results).
        jacobian: Their derivatives, of shape (points, entries of the function's pattern).
        weights: The weight of each result in the Lagrangian, of shape (points, results).
        free_times: How many of t0 and tf are variables of the NLP.
    """

    def __init__(self, placement: Placement) -> None:
        self.placement, self.function = placement, placement.function
        self.arrays = arrays = _arrays_of(placement)
        count = len(placement.columns)
        self.points, self.duration = np.zeros(placement.columns.shape), 0.0
        self.values = np.zeros((count, placement.result_count))
        self.jacobian = np.zeros((count, len(arrays.jacobian_entries)))
        self.weights = np.zeros_like(self.values)
        self.work = np.empty((2, len(placement.scale)))
        self.free_times = int((arrays.time_columns != NO_VARIABLE).sum())

    def with_function(self, function: PointFunction) -> "Term":
        changed = copy(self)
        changed.function = function
        changed.points, changed.weights, changed.work = (
            self.points.copy(),
            self.weights.copy(),
            self.work.copy(),
        )
        return changed


class HybridAssembler:
    """Evaluates a constant linear map plus placed functions, and the derivatives of that sum.

    `shape` is (constraints, variables). Sparse entries that share a place are to be added.

    Attributes:
        jacobian_pattern: The rows and the columns of the constraints' Jacobian, shape (2, entries).
        parts: The slice of those entries that each of the three parts takes.
        hessian_pattern: The rows and the columns of the Hessian's lower triangle, likewise.
    """

    def __init__(
        self, linear: SparseEntries, placements: Sequence[Placement], shape: tuple[int, int]
    ) -> None:
        self.terms = [Term(placement) for placement in placements]
        self._objective_row, self._variable_count = shape
        self._linear_values = linear.values
        self._linear_pattern = np.array([linear.rows, linear.columns], dtype=np.uint32)
        self.jacobian_pattern, self.parts = self._find_jacobian_pattern()
        self.hessian_pattern = self._find_hessian_pattern()
        # The bytes of the z at which the terms hold their values, and their Jacobians. A solver
        # asks for the values, the Jacobian and the Hessian at one z in turn.
        self._values_at = self._jacobians_at = b""

    def with_placements(self, placements: Sequence[Placement]) -> "HybridAssembler":
        """The assembler of placements that differ from these in their numbers alone."""
        return self._with_terms([Term(placement) for placement in placements])

    def with_functions(self, new: Mapping[PointFunction, PointFunction]) -> "HybridAssembler":
        """Likewise, where each function gives way to one with other constants."""
        if all(new[term.function] is term.function for term in self.terms):
            return self
        return self._with_terms([term.with_function(new[term.function]) for term in self.terms])

    def _with_terms(self, terms: list[Term]) -> "HybridAssembler":
        changed = copy(self)
        changed.terms, changed._values_at, changed._jacobians_at = terms, b"", b""
        return changed

    def rows(self, z: np.ndarray) -> np.ndarray:
        """The values of the constraints, followed by that of the objective."""
        self._evaluate_terms(z)
        rows = np.zeros(self._objective_row + 1)
        add_product(self._linear_pattern, self._linear_values, z, rows, 1)
        for term in self.terms:
            loops.add_contributions(term.arrays, term.values, term.duration, rows)
        return rows

    def first_derivatives(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective's gradient, and the entries of the constraints' Jacobian."""
        self._evaluate_terms(z)
        if self._jacobians_at is not self._values_at:
            for term in self.terms:
                jacobian = term.function.jacobian(term.points, term.arrays.scale)
                term.jacobian = np.ascontiguousarray(jacobian)
        gradient, entries = np.zeros(self._variable_count), np.empty(self.jacobian_pattern.shape[1])
        self._fill_jacobian(gradient, entries, _NO_PATTERN)
        self._jacobians_at = self._values_at
        return gradient, entries

    def hessian(self, z: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """The entries of the Hessian of `multipliers @ rows(z)`, whose last is the objective's."""
        if z.tobytes() != self._jacobians_at:
            self.first_derivatives(z)
        out, end = np.empty(self.hessian_pattern.shape[1]), 0
        for term in self.terms:
            arrays = term.arrays
            if len(arrays.hessian_entries) or term.free_times:
                loops.weigh_results(arrays, multipliers, term.duration, term.weights)
                hessian = term.function.hessian(term.points, arrays.scale, term.weights)
                hessian = np.ascontiguousarray(hessian)
                end = loops.lagrangian_hessian(
                    arrays, term.jacobian, hessian, multipliers, term.work, out, _NO_PATTERN, end
                )
        return out

    def _evaluate_terms(self, z: np.ndarray) -> None:
        if (key := z.tobytes()) != self._values_at:
            self._values_at = self._jacobians_at = b""  # in case a function raises an error
            for term in self.terms:
                term.duration = loops.gather_inputs(term.arrays, z, term.points)
                term.values = np.ascontiguousarray(term.function.values(term.points))
            self._values_at = key

    def _fill_jacobian(
        self, gradient: np.ndarray, out: np.ndarray, pattern: np.ndarray
    ) -> tuple[int, int, int]:
        """Write the three parts of the Jacobian into `out`, and return where each one ends."""
        outputs = self._objective_row, gradient, out, pattern

        # 1. The D block, with any other linear constraints.
        end = linear_end = len(self._linear_values)
        out[:linear_end] = self._linear_values

        # 2. The dynamics block.
        for term in self.terms:
            end = loops.dynamics_block(term.arrays, term.jacobian, term.duration, *outputs, end)
        dynamics_end = end

        # 3. The columns of t0 and tf.
        for term in self.terms:
            if term.free_times:
                end = loops.time_columns(
                    term.arrays, term.values, term.jacobian, term.duration, *outputs, end
                )
        return linear_end, dynamics_end, end

    def _find_jacobian_pattern(self) -> tuple[np.ndarray, dict[str, slice]]:
        """Run the Jacobian's loops on zeros, to record where their entries go."""
        capacity = len(self._linear_values) + sum(
            term.jacobian.size + term.free_times * term.arrays.rows.size for term in self.terms
        )
        pattern = np.empty((2, capacity), dtype=np.uint32)
        gradient, out = np.zeros(self._variable_count), np.empty(capacity)
        linear_end, dynamics_end, end = self._fill_jacobian(gradient, out, pattern)
        pattern[:, :linear_end] = self._linear_pattern
        parts = {
            "pseudospectral": slice(linear_end),
            "dynamics": slice(linear_end, dynamics_end),
            "time": slice(dynamics_end, end),
        }
        return np.ascontiguousarray(pattern[:, :end]), parts

    def _find_hessian_pattern(self) -> np.ndarray:
        """Run the Hessian's loop on zeros, to record where its entries go."""
        hessians = [np.zeros((len(t.points), len(t.arrays.hessian_entries))) for t in self.terms]
        # Each free time may pair with every input, and t0 and tf have three entries of their own.
        capacity = sum(
            hessian.size + term.free_times * term.points.size + 3
            for term, hessian in zip(self.terms, hessians)
        )
        pattern, out, end = np.empty((2, capacity), dtype=np.uint32), np.empty(capacity), 0
        multipliers = np.zeros(self._objective_row + 1)
        for term, hessian in zip(self.terms, hessians):
            end = loops.lagrangian_hessian(
                term.arrays, term.jacobian, hessian, multipliers, term.work, out, pattern, end
            )
        return np.ascontiguousarray(pattern[:, :end])


def _arrays_of(placement: Placement) -> loops.PlacementArrays:
    """Convert a placement, and the sparsity of its function, to the tables that the loops take."""
    function, time_map, count = placement.function, placement.time_map, len(placement.results)
    contribution_of_result = np.full(placement.result_count, -1)
    contribution_of_result[placement.results] = np.arange(count)
    entry_results, entry_inputs = function.jacobian_pattern
    entry_contributions = contribution_of_result[entry_results]
    jacobian_entries = np.empty((len(entry_results), 2), dtype=np.int64)
    jacobian_entries[:, 0], jacobian_entries[:, 1] = entry_contributions, entry_inputs
    hessian_entries = np.empty((len(function.hessian_pattern[0]), 2), dtype=np.int64)
    hessian_entries[:, 0], hessian_entries[:, 1] = function.hessian_pattern

    # A result that does not contribute has the index −1, which selects the spare last row.
    contributions = np.full((count + 1, 3), -1)
    contributions[:count, loops.RESULT] = placement.results
    contributions[:, loops.TIMED] = 0
    coupled_to_time = np.zeros(len(placement.scale), dtype=bool)
    if time_map is None:
        time_input, tau = NO_VARIABLE, np.empty(0)
        time_columns, time_offsets, time_scale = np.full(2, NO_VARIABLE), np.zeros(2), np.zeros(2)
    else:
        time_input, tau = time_map.input, time_map.tau
        time_columns, time_offsets, time_scale = time_map.columns, time_map.offsets, time_map.scale
        contributions[:count, loops.TIMED] = time_map.timed
        (time_entries,) = (entry_inputs == time_input).nonzero()
        contributions[entry_contributions[time_entries], loops.DG_DT] = time_entries
        # An input is coupled to t0 and tf through the factor T, or through t.
        coupled_to_time[entry_inputs[contributions[entry_contributions, loops.TIMED] > 0]] = True
        coupled_to_time[hessian_entries[(hessian_entries == time_input).any(axis=1)]] = True

    return loops.PlacementArrays(
        columns=placement.columns,
        offsets=placement.offsets,
        scale=placement.scale,
        pinned=placement.pinned,
        rows=placement.rows,
        factors=placement.factors,
        contributions=contributions[:count],
        jacobian_entries=jacobian_entries,
        hessian_entries=hessian_entries,
        coupled_to_time=coupled_to_time,
        time_input=time_input,
        tau=tau,
        time_columns=time_columns,
        time_offsets=np.array(time_offsets, dtype=float),
        time_scale=np.array(time_scale, dtype=float),
    )
