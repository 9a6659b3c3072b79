"""Differentiate a solution of the NLP by its parameters.

The parameters p are fixed variables of the NLP, so its Hessian and Jacobian hold the exact
derivatives by them. Differentiating the optimality conditions gives the tangent of the solution,

    [ W + Σ   Jᵀ ] [ Δv ]     [ W_vp ]
    [ J       0  ] [ Δy ] = − [ J_p  ] Δp.

`barrier` defines the other symbols.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from frpm.solvers.native.corrector import NewtonCorrector
from frpm.solvers.nlp import QuadraticPenalty

# ν/d is multiplied by this on active bounds and divided by it on the others.
SHARPENING = 1e6
# Neither that nor a penalty raises an entry of Σ above this.
MAX_SIGMA = 1e8
# The entry of Σ that stands for no bound. Not zero, since a slack's elimination divides by it.
MIN_SIGMA = 1e-30
# Sharpening is not used for a parameter whose sensitivities it changes by more than this fraction.
MAX_SHARPENING_CHANGE = 0.1


@np.errstate(all="ignore")
def tangents(
    corrector: NewtonCorrector, columns: np.ndarray, penalties: Sequence[QuadraticPenalty]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The derivatives of f, z and y by the parameters z[columns], where `corrector` has converged.

    Their shapes are (parameters,), (parameters, variables) and (parameters, constraints). The
    last two are NaN if the minimum is too flat to have derivatives. At an optimum, that of f is the
    Lagrangian's partial derivative.

    The barrier leaves a bound that is nearly or barely active in between the two cases, so Σ
    is sharpened to treat each as strictly active or inactive. That is undone where it changes
    the result much: beside a switch, whether one node is on its bound is an accident of the mesh.
    """
    form, state, n = corrector.form, corrector.bound_state, corrector.form.variable_count
    sigma = state.multipliers / state.slacks
    raised = np.maximum(sigma, np.minimum(SHARPENING * sigma, MAX_SIGMA))
    sharp_sigma = np.where(state.active, raised, sigma / SHARPENING)
    smooth, sharp = (_tangents(corrector, columns, s, penalties) for s in (sigma, sharp_sigma))
    squared_change = (sharp - smooth)[:, :n] ** 2 @ form.weight[:n]
    squared_size = smooth[:, :n] ** 2 @ form.weight[:n]
    use_sharp = squared_change <= MAX_SHARPENING_CHANGE**2 * squared_size
    found = np.where(use_sharp[:, None], sharp, smooth)
    return corrector.lagrangian_gradient[columns], found[:, :n], found[:, len(form.free) :]


def _tangents(
    corrector: NewtonCorrector,
    columns: np.ndarray,
    sigma: np.ndarray,
    penalties: Sequence[QuadraticPenalty],
) -> np.ndarray:
    """(Δv, Δy) for a unit change of each parameter, as rows, given each bound's ν/d."""
    form = corrector.form
    diagonal = form.summed_by_variable(sigma)
    weights = defaultdict[int, float](float)  # the nodes of a constant piece share one variable
    for penalty in penalties:
        slacks = form.variable_count + form.inequalities.searchsorted(penalty.constraints)
        penalized = slacks[0] if penalty.variable is None else penalty.variable
        diagonal[slacks] = MIN_SIGMA
        weights[penalized] += penalty.weight
    diagonal[list(weights)] = np.clip(list(weights.values()), MIN_SIGMA, MAX_SIGMA)
    found = np.full((len(columns), len(form.free) + form.constraint_count), np.nan)
    if not corrector.factor(diagonal):
        return found
    first, second = form.nlp.hessian_pattern
    for row, column in zip(found, columns.tolist()):
        change = np.zeros(len(form.free))
        change[column] = 1.0
        mixed = (first == column) != (second == column)  # W_vp
        others = np.where(first == column, second, first)[mixed]
        gradient_change = np.bincount(others, corrector.hessian[mixed], len(change))
        residual_change = form.jacobian_times(corrector.derivatives.jacobian, change)
        if (step := corrector.system.solve(-gradient_change, -residual_change)) is not None:
            row[:] = step
            row[columns] = change[columns]
    return found
