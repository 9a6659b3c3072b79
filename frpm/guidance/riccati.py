"""The Riccati equation, which turns a linear-quadratic problem into gains.

Once the controls are chosen at each instant, the perturbations of the states and the costates obey

    δx' = A δx − G δλ,      −δλ' = Q δx + Aᵀ δλ,      δu = −Kₓ δx − K_λ δλ,

where ' is d/dτ, for the fraction τ of the phase. The cost to go is ½ δxᵀ P δx, so δλ = P δx and

    −P' = AᵀP + P A − P G P + Q,      K = Kₓ + K_λ P.

P may have further rows for quantities that stay constant, such as a free final time or a terminal
constraint's multiplier. A, G and Q are zero in those rows. All is in scaled units.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from frpm.errors import ProblemError
from frpm.integration.scipy_integrator import IntegratorStep, ScipyIntegrator
from frpm.model.model import Model
from frpm.solution.piecewise import MAX_DEGREE, ChebyshevSeries, chebyshev_series

MAX_STATES = 100  # in a phase. The equation has half as many unknowns as their square
TOLERANCE = 1e-11  # of the integrator
SMALL_ENTRY = 1e-3  # an entry of the scaled P is accurate in relative terms down to this size
# A, G and Q, and then K, are fitted by polynomials. A piece is halved until its last two Chebyshev
# coefficients are under this fraction of the matrix, which leaves an error ten times smaller.
FIT_TOLERANCE = 1e-8
MAX_COEFFICIENT_HALVINGS = 12  # these pin down a kink in the model well enough
MAX_GAIN_HALVINGS = 30  # a large Qf makes the gains change within a billionth of the phase
NEGLIGIBLE_GAIN = 1e-3  # of the usual one: smaller gains are fitted to no finer a tolerance


class Coefficients(NamedTuple):
    """The matrices of the equations above. The first axis of each runs over values of τ."""

    A: np.ndarray
    G: np.ndarray
    Q: np.ndarray
    K_x: np.ndarray
    K_lambda: np.ndarray


class RiccatiSolution:
    """P(τ) between the first and the last of `edges`, integrated back from its final value.

    The coefficients are smooth between the edges. Raises `IntegrationFailure` if P blows up.

    Attributes:
        steps: The values of τ that bound the integrator's steps, from the end backward.
    """

    def __init__(
        self,
        coefficients_at: Callable[[np.ndarray], Coefficients],
        edges: np.ndarray,
        final: np.ndarray,
    ) -> None:
        self._size, self._upper = len(final), np.triu_indices(len(final))
        self._place = np.zeros(final.shape, dtype=int)  # of each entry among the unknowns
        self._place[self._upper] = self._place.T[self._upper] = np.arange(len(self._upper[0]))
        fit, unknowns = _fitted_coefficients(coefficients_at, edges), final[self._upper]
        integrator = ScipyIntegrator(
            ["the cost to go"] * len(unknowns),
            np.full(len(unknowns), SMALL_ENTRY),
            TOLERANCE,
            length=1.0,
            max_step=lambda tau: np.inf,
            origin=np.zeros(len(unknowns)),
        )
        self._steps: list[IntegratorStep] = []
        for start, end, series in reversed([*zip(fit.edges, fit.edges[1:], fit.coefficients)]):
            rates = partial(self._rates, start, end, series)
            self._steps += integrator.steps(rates, [end, start], unknowns)
            unknowns = self._steps[-1].move
        self.steps = np.array([edges[-1], *(step.t for step in self._steps)])

    def _rates(
        self, start: float, end: float, series: np.ndarray, tau: float, unknowns: np.ndarray
    ) -> np.ndarray:
        """P' on one piece, whose Chebyshev series holds A, G and Q."""
        angle = np.arccos(min(max((2 * tau - start - end) / (end - start), -1.0), 1.0))
        entries = np.cos(angle * np.arange(MAX_DEGREE + 1)) @ series
        n = round((len(entries) / 3) ** 0.5)
        A, G, Q = entries.reshape(3, n, n)
        rows = unknowns[self._place[:n]]  # those of P that belong to δx
        rates, product = rows.T @ G @ rows, A.T @ rows
        rates[:n] -= product
        rates[:, :n] -= product.T
        rates[:n, :n] -= Q
        return rates[self._upper]

    def at(self, tau: np.ndarray) -> np.ndarray:
        """P at these values of τ, of shape (len(tau), size, size)."""
        owner = np.searchsorted(-self.steps[1:-1], -tau)
        unknowns = np.empty((len(tau), len(self._upper[0])))
        for k in np.unique(owner):
            unknowns[owner == k] = self._steps[k](tau[owner == k])
        return unknowns[:, self._place]


def _roughness(series: np.ndarray, least_size: float) -> np.ndarray:
    """The tail of each piece's series over what is allowed, for the size of its matrix."""
    sizes = np.abs(series).max(axis=(1, 2), initial=least_size)
    return np.abs(series[:, -2:]).max(axis=(1, 2)) / (FIT_TOLERANCE * sizes)


def _fitted_coefficients(
    coefficients_at: Callable[[np.ndarray], Coefficients], edges: np.ndarray
) -> ChebyshevSeries:
    """A, G and Q as polynomials, which the integrator reads far more quickly than the model."""

    def entries_at(tau: np.ndarray) -> np.ndarray:
        return np.stack(coefficients_at(tau)[:3], axis=1).reshape(len(tau), -1)

    def roughness(middles: np.ndarray, series: np.ndarray) -> np.ndarray:
        return np.max([_roughness(each, SMALL_ENTRY) for each in np.split(series, 3, axis=2)], 0)

    return chebyshev_series(entries_at, edges, roughness, max_halvings=MAX_COEFFICIENT_HALVINGS)


def fitted_gains(
    gains_at: Callable[[np.ndarray], np.ndarray],
    edges: np.ndarray,
    sizes: np.ndarray,
    usual: float = 0.0,
) -> ChebyshevSeries:
    """The gains in the model's units, from a function that gives the scaled ones.

    `sizes` are those of the states and then of the controls, by which they are scaled. `usual` is
    the least size that counts as usual for them: gains that cancel to zero have none of their own.
    """
    between = gains_at((edges[1:] + edges[:-1]) / 2)
    (_, m, n), usual = between.shape, max(usual, np.median(np.abs(between).max(axis=(1, 2))))
    series = chebyshev_series(
        lambda tau: gains_at(tau).reshape(len(tau), -1),
        edges,
        lambda middles, series: _roughness(series, NEGLIGIBLE_GAIN * (usual or 1.0)),
        max_halvings=MAX_GAIN_HALVINGS,
    )
    units = sizes[n : n + m, None] / sizes[:n]
    return ChebyshevSeries(series.edges, series.coefficients * units.ravel())


def check_size(model: Model) -> None:
    """Refuse a problem that has nothing to feed back to, or too many states."""
    if not any(phase.controls.size for phase in model.phases):
        raise ProblemError("the problem has no controls, so there is no feedback law")
    for phase in model.phases:
        if phase.states.size > MAX_STATES:
            raise ProblemError(
                f"there are {phase.states.size} states{phase.numeric.place}; the limit for a "
                f"feedback law is {MAX_STATES}"
            )
