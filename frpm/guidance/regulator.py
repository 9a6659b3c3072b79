"""Gains from weights: the time-varying linear-quadratic regulator about a trajectory.

For δẋ = A δx + B δu, the law δu = −K δx minimizes ∫ (δxᵀQ δx + δuᵀR δu) dt + δxᵀQf δx, where

    −Ṗ = AᵀP + P A − P B R⁻¹ Bᵀ P + Q,      P(tf) = Qf,      K = R⁻¹ Bᵀ P.

Where the states pass into the next phase with the Jacobian J, the cost to go is P⁻ = Jᵀ P⁺ J. It is
the sum of such terms where phases branch. Times are those of the trajectory, and no limit is seen.
"""

import numpy as np

from frpm.errors import ProblemError
from frpm.guidance.law import FeedbackData
from frpm.guidance.linearization import Nominal
from frpm.guidance.riccati import Coefficients, RiccatiSolution, fitted_gains
from frpm.guidance.weights import Weight, inverse_of_R, read_weight
from frpm.integration.ode import IntegrationFailure
from frpm.model.ends_model import END
from frpm.solution.piecewise import ChebyshevSeries


def regulator(
    nominal: Nominal, Q: Weight | None, R: Weight | None, Qf: Weight | None
) -> FeedbackData:
    """The law for these weights, as the user gave them."""
    model, phases = nominal.model, nominal.model.phases
    if R is None or (Q is None and Qf is None):
        raise ProblemError(
            "a law from weights needs R for the controls, and Q or Qf for the states. For the "
            "neighbouring-optimal gains, give no weight at all"
        )
    on_states = read_weight(Q, "Q", [phase.states for phase in phases])
    on_controls = read_weight(R, "R", [phase.controls for phase in phases])
    (at_the_end,) = read_weight(Qf, "Qf", [phases[-1].states])
    inverses = [inverse_of_R(own, phase.controls) for own, phase in zip(on_controls, phases)]

    final = [np.zeros(own.shape) for own in on_states]  # P at the end of each phase

    def add_to_final(number: int, P: np.ndarray, by_ends: np.ndarray) -> None:
        J = by_ends[:, model.ends.layout.variables(number, END)[: len(final[number])]]
        final[number] += J.T @ P @ J

    add_to_final(len(phases) - 1, at_the_end, nominal.after_jumps(len(phases) - 1, None))
    gains: list[ChebyshevSeries | None] = []
    for k in reversed(range(len(phases))):
        own, initial = _phase_gains(nominal, k, on_states[k], inverses[k], final[k])
        gains.insert(0, own)
        if (previous := phases[k].numeric.previous) is not None:
            add_to_final(previous, initial, nominal.continuation(k).jacobian)
    return FeedbackData(nominal.solution, gains, "Linear-quadratic gains from weights.")


def _phase_gains(
    nominal: Nominal, number: int, Q: np.ndarray, R_inverse: np.ndarray, final: np.ndarray
) -> tuple[ChebyshevSeries | None, np.ndarray]:
    """The gains of one phase, or None if it has no controls; and P at its start."""
    arc, sizes = nominal.trajectory.phases[number], nominal.variable_sizes(number)
    place, n, m = nominal.model.phases[number].numeric.place, len(Q), len(R_inverse)
    states, controls, length = sizes[:n], sizes[n : n + m], abs(arc.duration)
    squares, direction = np.outer(states, states), np.sign(arc.duration) or 1.0

    def coefficients_at(tau: np.ndarray, cost: float) -> Coefficients:
        A, B = nominal.jacobians(number, tau)
        if not (
            is_finite := np.isfinite(A).all(axis=(1, 2)) & np.isfinite(B).all(axis=(1, 2))
        ).all():
            time = arc.times(tau[~is_finite])[0]
            raise ProblemError(f"the dynamics{place} have no derivative at t = {time:.6g}")
        B = direction * B / states[:, None]
        by_costate = cost * R_inverse @ B.swapaxes(1, 2)
        return Coefficients(
            A=arc.duration * A * states / states[:, None],
            G=length * B @ by_costate,
            Q=np.broadcast_to(length * Q * squares / cost, A.shape),
            K_x=np.zeros(by_costate.shape),
            K_lambda=by_costate / controls[:, None],
        )

    # P is about what the weights add up to, unless the controls can remove an error for less.
    unaided = np.abs(squares * (length * Q + final)).max() or 1.0
    authority = np.abs(coefficients_at(arc.grid.between(np.array([0.5])), 1.0).G).max()
    cost = unaided / max(1.0, unaided * authority)
    try:
        P = RiccatiSolution(
            lambda t: coefficients_at(t, cost), arc.grid.breaks, final * squares / cost
        )
    except IntegrationFailure as failure:
        raise ProblemError(
            f"the Riccati equation{place} cannot be integrated back past t = "
            f"{arc.times(np.array(failure.time)):.6g}: {failure.reason}. A state that has a weight "
            "may grow where no control reaches it, or the weights may differ too widely"
        ) from None

    def gains_at(tau: np.ndarray) -> np.ndarray:
        return coefficients_at(tau, cost).K_lambda @ P.at(tau)

    gains = fitted_gains(gains_at, arc.grid.breaks, sizes) if m else None
    return gains, P.at(np.zeros(1))[0] * cost / squares
