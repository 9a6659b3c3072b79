"""GMRES without restarts (Saad and Schultz, 1986).

SciPy's takes longer to import than the main job takes to solve, and at these sizes spends more on
each iteration than the matrix does.
"""

import math
from collections.abc import Callable

import numpy as np


def gmres(
    times: Callable[[np.ndarray], np.ndarray], right_side: np.ndarray, tol: float, iterations: int
) -> np.ndarray | None:
    """An x with ‖b − A x‖ ≤ tol·‖b‖, given the product with A. None if none is found in time.

    Arnoldi's process builds an orthonormal basis V of b, A b, A² b, ..., with A V_k = V_(k+1) H.
    The residual of the best x = V_k y is ‖b‖ / ‖n‖, where nᵀH = 0 and n starts with 1.
    """
    size = math.sqrt(right_side @ right_side)
    if not 0 < size < math.inf:
        return right_side if size == 0 else None
    basis = np.empty((iterations + 1, len(right_side)))
    hessenberg, null = np.zeros((iterations + 1, iterations)), np.ones(iterations + 1)
    basis[0] = right_side / size
    for k in range(1, iterations + 1):
        vector, known, column = times(basis[k - 1]), basis[:k], hessenberg[:k, k - 1]
        for _ in range(2):  # the second pass of Gram-Schmidt removes the rounding of the first
            parts = known @ vector
            vector -= parts @ known
            column += parts
        hessenberg[k, k - 1] = length = math.sqrt(vector @ vector)
        if not math.isfinite(length):
            return None
        null[k] = -(null[:k] @ column) / length if length else math.inf
        if np.linalg.norm(null[: k + 1]) * tol >= 1:
            y = np.linalg.lstsq(hessenberg[: k + 1, :k], np.eye(k + 1)[0] * size, rcond=0.0)[0]
            return y @ known
        basis[k] = vector / length
    return None
