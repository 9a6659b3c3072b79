"""The Butcher tableaus of the Runge-Kutta methods, in the one form that `stepper.py` reads.

The Dormand-Prince coefficients are SciPy's. Within a step, at θ = (t - t_n)/h, the dense output is

    y(θ) = y_n + Σ_m φ_m(θ)·h·Σ_j d_mj·k_j,    φ = θ, θ(1 - θ), θ²(1 - θ), θ²(1 - θ)², ...

The first three terms give the cubic Hermite interpolant, which is all that RK4 has.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

METHODS = ("dop853", "dopri5", "rk4")


@dataclass(frozen=True)
class Tableau:
    """An explicit Runge-Kutta method, with its error estimate and its dense output.

    Attributes:
        coupling: The square matrix a. Its row number `stages` holds the weights b, so that stage
            is the rate at the end of the step. Later rows serve only the dense output.
        nodes: The fraction c of the step at which each stage is evaluated.
        stages: The number of stages that the new state needs.
        errors: Two rows of weights on the stages: the error estimate, and one of lower order.
        error_order: The estimate goes as this power of the step size. It is 0 if there is none.
        dense: The weights d, with a row for each function of `dense_basis`.
    """

    coupling: np.ndarray
    nodes: np.ndarray
    stages: int
    errors: np.ndarray
    error_order: int
    dense: np.ndarray


def dense_basis(theta: np.ndarray, count: int) -> np.ndarray:
    """The first `count` functions φ at the fractions θ of a step, along a new last axis."""
    factors = np.empty((*np.shape(theta), count))
    factors[..., 0::2], factors[..., 1::2] = theta[..., None], 1 - theta[..., None]
    return factors.cumprod(axis=-1)


def _coupling(a: np.ndarray, b: np.ndarray, total: int) -> np.ndarray:
    """A square matrix for `total` stages, with the rows of a and then b."""
    coupling = np.zeros((total, total))
    coupling[: len(a), : a.shape[1]] = a
    coupling[len(a), : len(b)] = b
    return coupling


def _hermite(coupling: np.ndarray, stages: int) -> np.ndarray:
    """The dense weights of the cubic through the values and the rates at both ends of a step."""
    change = coupling[stages]
    first, last = np.eye(len(coupling))[[0, stages]]
    return np.array([change, first - change, 2 * change - first - last])


@cache
def tableau(method: str) -> Tableau:
    if method == "rk4":
        coupling = _coupling(np.diag([0.5, 0.5, 1.0], -1), np.array([1, 2, 2, 1]) / 6, 5)
        nodes, dense = np.array([0.0, 0.5, 0.5, 1.0, 1.0]), _hermite(coupling, 4)
        return Tableau(coupling, nodes, 4, errors=np.zeros((2, 5)), error_order=0, dense=dense)

    from scipy.integrate import DOP853, RK45

    if method == "dopri5":
        coupling, nodes = _coupling(RK45.A, RK45.B, 7), np.append(RK45.C, 1.0)
        errors = np.array([RK45.E, 0 * RK45.E])
        # SciPy's P is in powers of θ. Only the fourth basis function has a term in θ⁴.
        dense = np.vstack([_hermite(coupling, 6), RK45.P[:, 3]])
        return Tableau(coupling, nodes, 6, errors, error_order=5, dense=dense)
    if method == "dop853":
        coupling, nodes = _coupling(DOP853.A, DOP853.B, 16), np.r_[DOP853.C, 1.0, DOP853.C_EXTRA]
        coupling[13:] = DOP853.A_EXTRA
        errors = np.array([DOP853.E5, DOP853.E3])
        dense = np.vstack([_hermite(coupling, 12), DOP853.D])
        return Tableau(coupling, nodes, 12, errors, error_order=8, dense=dense)
    raise ValueError(f"the method is {method!r}; choose one of {', '.join(METHODS)}")
