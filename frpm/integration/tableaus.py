"""The coefficients of the Runge-Kutta methods, in one form that one stepper serves."""

from dataclasses import dataclass
from functools import cache

import numpy as np

METHODS = ("dop853", "dopri5", "rk4")


@dataclass(frozen=True)
class Tableau:
    """Stage number `stages` is the rate at the end of the step. Later ones serve dense output.

    `errors` weights the stages into two estimates, of which the second, of a lower order, tempers
    the first. `dense` weights them into the coefficients of `dense_basis`.
    """

    coupling: np.ndarray
    nodes: np.ndarray
    stages: int
    errors: np.ndarray
    error_order: int  # the estimate goes as this power of the step; 0 if there is none
    dense: np.ndarray


def dense_basis(shares: np.ndarray, count: int) -> np.ndarray:
    """θ, θ(1 - θ), θ²(1 - θ), θ²(1 - θ)²..., at these shares θ of a step, on the last axis."""
    factors = [1 - shares if k % 2 else shares for k in range(count)]
    return np.cumprod(np.stack(factors, axis=-1), axis=-1)


def _coupling(inner: np.ndarray, weights: np.ndarray, total: int) -> np.ndarray:
    coupling = np.zeros((total, total))
    coupling[: len(inner), : inner.shape[1]] = inner
    coupling[len(inner), : len(weights)] = weights
    return coupling


def _hermite(coupling: np.ndarray, stages: int) -> np.ndarray:
    """The cubic through the values and the rates at both ends of a step."""
    change, (first, last) = coupling[stages], np.eye(len(coupling))[[0, stages]]
    return np.array([change, first - change, 2 * change - first - last])


@cache
def tableau(method: str) -> Tableau:
    if method == "rk4":
        coupling = _coupling(np.diag([0.5, 0.5, 1.0], -1), np.array([1, 2, 2, 1]) / 6, 5)
        nodes = np.array([0.0, 0.5, 0.5, 1.0, 1.0])
        return Tableau(coupling, nodes, 4, np.zeros((2, 5)), 0, _hermite(coupling, 4))

    from scipy.integrate import DOP853, RK45

    if method == "dopri5":
        coupling, errors = _coupling(RK45.A, RK45.B, 7), np.array([RK45.E, 0 * RK45.E])
        # The fourth function of the basis is the only one with a term in θ⁴.
        dense = np.vstack([_hermite(coupling, 6), RK45.P[:, 3]])
        return Tableau(coupling, np.append(RK45.C, 1.0), 6, errors, 5, dense)
    if method == "dop853":
        coupling = _coupling(DOP853.A, DOP853.B, 16)
        coupling[13:] = DOP853.A_EXTRA
        nodes, errors = np.r_[DOP853.C, 1.0, DOP853.C_EXTRA], np.array([DOP853.E5, DOP853.E3])
        dense = np.vstack([_hermite(coupling, 12), DOP853.D])
        return Tableau(coupling, nodes, 12, errors, 8, dense)
    raise ValueError(f"the method is {method!r}; choose one of {', '.join(METHODS)}")
