"""The covariance of a fit's estimates θ: its free parameters and free initial states.

Each sigma is taken as known. With S = dz/dθ, the move of the NLP's variables that keeps the active
constraints and costs least, the information and the covariance are

    F = Sᵀ W S,        cov θ = F⁻¹.

W is the Gauss-Newton Hessian of the objective: Σ ∇r ∇rᵀ, plus the Hessian of any other cost, which
so acts as a prior. The solver's own Hessian also has the curvature of the residuals and of the
dynamics, which the noise sets. So the KKT system is factored once more, with W, the Jacobian A of
the active constraints, and a stiff spring on θ that keeps it regular whatever the data say:

    ⎡ W + K E Eᵀ   Aᵀ ⎤ ⎡ Z ⎤   ⎡ K E ⎤
    ⎣ A            0  ⎦ ⎣ · ⎦ = ⎣ 0   ⎦,        S = Z (Eᵀ Z)⁻¹,

where E selects θ from z. A direction in which Eᵀ Z vanishes is one that the constraints settle. A
direction in which F vanishes is one that the data cannot see.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from frpm.model.ends_model import START
from frpm.model.units import component_name
from frpm.solution.assessment import Finding
from frpm.solution.fit import Estimates
from frpm.strategy.trial import NLPSolution

if TYPE_CHECKING:
    from scipy.sparse import csr_array

DOMINANCE = 100.0  # a limit is active if its scaled multiplier is this many times its slack ...
MIN_MULTIPLIER = 1e-9  # ... and more than this
SPRING = 1e3  # K, over the largest entry of W
REGULARIZATION = 1e-14  # relative; for a control with no effect, and for redundant constraints
SETTLED = 1e-9  # a smaller eigenvalue of Eᵀ Z belongs to a direction that the constraints settle
UNSEEN = 1e-11  # a smaller one of F, against the size of its terms, to one that the data miss
INVOLVED = 1e-3  # an estimate with this much of such a direction is not determined
# The rows of θ are dense. They are scaled down by this, since as early pivots they would fill in.
LAST_PIVOT = 1e-8


class FitInNLP(NamedTuple):
    """What a method knows of its NLP, and the covariance needs."""

    gauss_newton_model: Callable[[np.ndarray], tuple[np.ndarray, "csr_array", "csr_array"]]
    scale: np.ndarray  # of each variable
    parameters: np.ndarray  # the columns of the free parameters
    starts: Sequence[np.ndarray]  # by phase, those of its initial states


@np.errstate(all="ignore")
def estimates_of(solved: NLPSolution, fit: FitInNLP) -> tuple[Estimates, list[Finding]]:
    """Those of a converged fit, with the doubts about them."""
    values, columns = _estimated(solved, fit)
    is_held, rows = _active(solved)
    on_a_bound = (is_held & (solved.nlp.lower < solved.nlp.upper))[columns]

    matrix, is_unseen = np.zeros((len(columns),) * 2), np.zeros(len(columns), dtype=bool)
    if len(free := np.flatnonzero(~is_held[columns])):
        _, W, A = fit.gauss_newton_model(solved.result.z)
        theta, scale = (~is_held).cumsum()[columns[free]] - 1, fit.scale[columns[free]]
        found, is_unseen[free] = _scaled_covariance(
            W[~is_held][:, ~is_held], A[rows][:, ~is_held], theta
        )
        matrix[np.ix_(free, free)] = found * np.outer(scale, scale) / solved.scaling.objective
    matrix[is_unseen | on_a_bound] = matrix[:, is_unseen | on_a_bound] = np.nan
    matrix[is_unseen, is_unseen] = np.inf
    labels = [component_name(n, v.shape, k) for n, v in values.items() for k in range(v.size)]
    unseen, bounded = (np.array(labels)[mask].tolist() for mask in (is_unseen, on_a_bound))
    return Estimates(values, matrix), _findings(unseen, bounded)


def _estimated(solved: NLPSolution, fit: FitInNLP) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The estimates by name, and the NLP's columns of their components."""
    model, trajectory = solved.model, solved.trajectory
    values, columns = {}, [np.empty(0, dtype=int)]
    for name, part in model.parameters.free.slices.items():
        if (model.parameters.lower < model.parameters.upper)[part].any():
            values[name] = np.asarray(trajectory.parameter[name])
            columns.append(fit.parameters[part])
    for phase, arc, facts, starts in zip(
        model.phases, trajectory.phases, model.end_facts, fit.starts
    ):
        prefix = f"{arc.name}." if phase.number else ""
        for name, part in phase.states.slices.items():
            continued = phase.numeric.variables[name].continued
            if not (continued | facts.fixed[START][part]).all():
                values[f"{prefix}{name}.initial"] = np.asarray(arc.state[name][0])
                columns.append(starts[part])
    return values, np.concatenate(columns)


def _active(solved: NLPSolution) -> list[np.ndarray]:
    """Whether each variable is held at a bound, and each constraint at a limit."""
    nlp, z, multipliers, found = solved.nlp, solved.result.z, solved.result.multipliers, []
    for values, lower, upper, own in (
        (z, nlp.lower, nlp.upper, multipliers.bounds),
        (nlp.values(z)[1], nlp.row_lower, nlp.row_upper, multipliers.constraints),
    ):
        slacks = np.abs(np.where(own > 0, upper - values, values - lower))
        found.append((lower == upper) | (np.abs(own) > DOMINANCE * slacks + MIN_MULTIPLIER))
    return found


def _scaled_covariance(
    W: "csr_array", A: "csr_array", theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """F⁻¹ for the variables `theta`, and whether the data leave each undetermined."""
    largest = abs(W).max() or 1.0
    Z = _moves(W / largest, A, theta)
    if not np.isfinite(Z).all():
        return np.zeros((len(theta),) * 2), np.ones(len(theta), dtype=bool)

    # V spans the directions that the constraints leave free, and S is for a unit move along each.
    compliances, V = np.linalg.eigh((Z[theta] + Z[theta].T) / 2)
    is_open = compliances > SETTLED
    V = np.eye(len(theta)) if is_open.all() else V[:, is_open]
    S = Z @ V @ np.linalg.inv(V.T @ Z[theta] @ V)
    terms = (np.abs(S) * (abs(W) @ np.abs(S) + REGULARIZATION * largest * np.abs(S))).sum(axis=0)
    S, V = S / np.sqrt(terms), V / np.sqrt(terms)
    information, directions = np.linalg.eigh(S.T @ (W @ S))
    is_seen, moves = information > UNSEEN, V @ directions
    shares = np.linalg.norm(moves[:, ~is_seen], axis=1) / np.linalg.norm(moves, axis=1)
    return moves[:, is_seen] / information[is_seen] @ moves[:, is_seen].T, shares > INVOLVED


def _moves(W: "csr_array", A: "csr_array", theta: np.ndarray) -> np.ndarray:
    """Z, for a W whose largest entry is 1. It is NaN if the system is singular."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    rows, count = A.shape
    diagonal = np.r_[np.full(count, REGULARIZATION), np.full(rows, -(REGULARIZATION**2))]
    diagonal[theta] = SPRING
    kkt = sparse.block_array([[W, A.T], [A, None]]) + sparse.diags_array(diagonal)
    forces, factors = np.zeros((count + rows, len(theta))), np.ones(count + rows)
    forces[theta, np.arange(len(theta))], factors[theta] = SPRING * LAST_PIVOT, LAST_PIVOT
    try:
        return splu((sparse.diags_array(factors) @ kkt).tocsc()).solve(forces)[:count]
    except RuntimeError:
        return np.full((count, len(theta)), np.nan)


def _findings(unseen: list[str], bounded: list[str]) -> list[Finding]:
    found = []
    if len(unseen) > 1:
        message = (
            f"The data cannot determine {', '.join(map(repr, unseen))}, or cannot tell them apart: "
            "other values fit as well. Fix some of them, or add a measurement or an experiment."
        )
        found.append(Finding("undetermined", message, unseen[0]))
    elif unseen:
        message = f"The data cannot determine {unseen[0]!r}: other values fit as well."
        found.append(Finding("undetermined", message, unseen[0]))
    for name in bounded:
        message = f"The estimate of {name!r} is on its bound, so it has no standard error."
        found.append(Finding("on_a_bound", message, name))
    return found
