"""The weights Q, R and Qf of a regulator, from every form in which a user may give them."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from frpm.arguments import as_floats
from frpm.errors import ProblemError, unknown_name
from frpm.model.fields import Layout, component_names

# A matrix, its diagonal, one number for all of that, or diagonal entries by name.
Weight: TypeAlias = ArrayLike | Mapping[str, ArrayLike]

ROUNDING = 1e-10  # of a matrix with a unit diagonal: its asymmetry, or an eigenvalue that is zero


def read_weight(weight: Weight | None, label: str, layouts: Sequence[Layout]) -> list[np.ndarray]:
    """The symmetric, positive semidefinite matrix for each of these layouts. None gives zeros."""
    if isinstance(weight, Mapping):
        known = dict.fromkeys(name for layout in layouts for name in layout.shapes)
        components = {name for layout in layouts for name in component_names(layout)}
        for name in weight:
            if name not in known and name not in components:
                raise ProblemError(f"{label}: {unknown_name(name, layouts[0].kind, known)}")
        matrices = [np.diag(_diagonal(weight, label, layout)) for layout in layouts]
    else:
        given = as_floats(0.0 if weight is None else weight, label)
        matrices = [_matrix(given, label, layout) for layout in layouts]
    return [_checked(matrix, label, layout) for matrix, layout in zip(matrices, layouts)]


def inverse_of_R(R: np.ndarray, controls: Layout) -> np.ndarray:
    """R⁻¹. Raises unless R is positive definite."""
    for name, entry in zip(component_names(controls), np.diag(R)):
        if not entry:
            raise ProblemError(
                f"R has no weight for the control {name!r}, so its gains would be infinite. Give "
                "each control a positive one, such as 1 / (its largest correction)²"
            )
    if _least_eigenvalue(R) < ROUNDING:
        raise ProblemError("R is singular; it must be positive definite")
    return np.linalg.inv(R)


def _diagonal(entries: Mapping[str, ArrayLike], label: str, layout: Layout) -> np.ndarray:
    """A whole vector's weights come first, so that one of its components can differ."""
    diagonal = np.zeros(layout.size)
    components = {name: slice(k, k + 1) for k, name in enumerate(component_names(layout))}
    for name, part in (layout.slices | components).items():
        if name in entries:
            values = as_floats(entries[name], f"{label}[{name!r}]")
            if values.shape not in ((), diagonal[part].shape):
                raise ProblemError(
                    f"{label}[{name!r}] has shape {values.shape}; give one number, or one for "
                    f"each of its {len(diagonal[part])} components"
                )
            diagonal[part] = values
    return diagonal


def _matrix(given: np.ndarray, label: str, layout: Layout) -> np.ndarray:
    size = layout.size
    if not size:
        return np.zeros((0, 0))
    if given.shape in ((), (size,)):
        return np.diag(np.broadcast_to(given, size))
    if given.shape != (size, size):
        raise ProblemError(
            f"{label} has shape {given.shape}, and needs ({size}, {size}) for the {layout.kind}s "
            f"{', '.join(component_names(layout))}. A dict of diagonal entries by name also serves"
        )
    return given


def _checked(matrix: np.ndarray, label: str, layout: Layout) -> np.ndarray:
    if not np.isfinite(matrix).all():
        raise ProblemError(f"{label} holds a NaN or an infinity")
    for name, entry in zip(component_names(layout), np.diag(matrix)):
        if entry < 0:
            raise ProblemError(f"{label} has the negative weight {entry:g} for {name!r}")
    roots = np.sqrt(np.diag(matrix))
    if (np.abs(matrix - matrix.T) > ROUNDING * np.outer(roots, roots)).any():
        raise ProblemError(f"{label} is not symmetric")
    if _least_eigenvalue(matrix) < -ROUNDING:
        raise ProblemError(f"{label} has a negative eigenvalue; it must be positive semidefinite")
    return (matrix + matrix.T) / 2


def _least_eigenvalue(matrix: np.ndarray) -> float:
    """That of the matrix scaled to a unit diagonal, so that units do not matter."""
    roots = np.sqrt(np.diag(matrix))
    roots[roots == 0] = 1.0
    return float(np.linalg.eigvalsh(matrix / np.outer(roots, roots)).min(initial=np.inf))
