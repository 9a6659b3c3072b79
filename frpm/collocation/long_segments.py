"""The segments whose D block is kept as a matrix, for the native solver's iterative steps.

`solvers/native/iterative.py` explains the method. It needs two matrices beside w·D. With the
Lagrange polynomials L_j of the nodes, and the gap i from point i to point i + 1, of length h_i:

    M_ij = ∫ over gap i of L_j dτ / w_j       integrates a defect's term w_j·f_j over that gap;
    (M w f)_i ≈ h_i·(θ f_own + (1 − θ) f_other)     is its low-order form.

The gap's own node is the one that its defect is imposed at, and the other lies at its other end.
The gap beside the noncollocated point has no other node, and takes θ = 1.
"""

from functools import lru_cache

import numpy as np

from frpm.collocation.nlp_layout import NLPLayout
from frpm.solution.radau import radau_rule
from frpm.solvers.nlp import PolynomialBlock

# Nodes in a segment: from here on, GMRES is quicker than a dense factorization.
LONG_SEGMENT = 100
# The trapezoidal rule, with θ = ½, would be blind to a control that alternates from node to node.
THETA = 0.6


def polynomial_blocks(layout: NLPLayout) -> tuple[PolynomialBlock, ...]:
    """The D blocks of the long segments, one for each degree in each phase."""
    blocks = []
    for phase in layout.phases:
        grid, states = phase.grid, phase.columns[:, phase.model.integrated]
        for degree in sorted({n for n in grid.degrees.tolist() if n >= LONG_SEGMENT}):
            points = np.arange(degree + 1)[:, None] + grid.firsts[:-1][grid.degrees == degree]
            rows = phase.defects[points[:-1]].reshape(degree, -1)
            matrix, integration, low_order = _matrices(degree, grid.flipped)
            columns = states[points].reshape(degree + 1, -1)
            blocks.append(PolynomialBlock(matrix, rows, columns, integration, low_order))
    return tuple(blocks)


@lru_cache(maxsize=8)
def _matrices(degree: int, flipped: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """w·D, M, and the low-order form of M."""
    rule = radau_rule(degree, flipped)
    matrix = rule.weights[:, None] * rule.differentiation
    # The inverse of w·D gives the values at the points, given that the first is zero.
    integration = np.diff(np.linalg.inv(matrix[:, 1:]), axis=0, prepend=0.0)
    others = (1 - THETA) * np.eye(degree, k=-1 if flipped else 1)
    means = others + np.diag(1 - others.sum(axis=1))
    return matrix, integration, np.diff(rule.points)[:, None] * means / rule.weights
