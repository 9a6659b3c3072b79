"""Find the equality constraints that the dynamics make dependent on one another.

If the dynamics conserve a quantity, such as a quaternion's norm, constraints that fix it again are
redundant. A mesh conserves it only nearly, so a solver does not see them as dependent: it distorts
the trajectory until the mesh's error vanishes.

The test takes a trajectory that obeys the dynamics on a fine mesh. With the defects' Jacobian A,
each constraint's unit gradient g is projected on the directions that keep the dynamics:

    P g = g − Aᵀ (A Aᵀ)⁻¹ A g.

A singular value near zero of the projected gradients shows a dependence, and its singular vector
says which constraints take part. What is conserved is so along every trajectory, while constraints
may lose their independence by chance on one, as when a burn has shrunk to nothing. So a dependence
must also show on a propagation of the problem's own guess.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from frpm.collocation.nlp_layout import NO_ROW
from frpm.collocation.transcription import Transcription
from frpm.collocation.warm_start import starting_point
from frpm.model.model import ConstraintPlace, Model
from frpm.scaling.scales import Scaling
from frpm.solution.radau import uniform_grid
from frpm.solution.trajectory import Trajectory
from frpm.solvers.nlp import constraint_violation
from frpm.strategy.changed_guesses import perturbed, propagated
from frpm.strategy.guesses import as_guess

if TYPE_CHECKING:
    from scipy.sparse import csr_array

DEGREE = 6  # of the test's mesh, whose own error must be well under ZERO_GRADIENT
SEGMENTS = 48  # in each phase of it ...
SHARED_SEGMENTS = 144  # ... unless many phases share this number, with at least a quarter of that
MAX_VARIABLES = 30_000  # a larger test would take longer than the solve
PERTURBATION = 0.05  # of each scale; unperturbed, a vehicle at rest would seem unable to steer
MAX_STEPS = 30  # Newton steps onto the dynamics
LONGEST_STEP = 1.0  # in any scaled variable
ON_THE_DYNAMICS = 1e-9  # the largest scaled defect that counts as none
REGULARIZATION = 1e-12  # makes the system quasi-definite, so that it needs no pivoting
ZERO_GRADIENT = 1e-5  # a singular value, of gradients of unit length, that counts as zero
TAKES_PART = 0.05  # a constraint with this share of the largest coefficient is in the dependence


@dataclass(frozen=True)
class Dependence:
    tied: list[ConstraintPlace]
    implied: list[ConstraintPlace]  # without these, the others are independent


@np.errstate(all="ignore")
def find_dependence(model: Model, scaling: Scaling, trajectory: Trajectory) -> Dependence | None:
    """None if there is none near this trajectory, or if that cannot be told."""
    segments = min(SEGMENTS, max(SHARED_SEGMENTS // len(model.phases), SEGMENTS // 4))
    if sum(phase.width for phase in model.phases) * DEGREE * segments > MAX_VARIABLES:
        return None
    mesh = tuple(uniform_grid(DEGREE, segments, arc.grid.flipped) for arc in trajectory.phases)
    nlp = Transcription(model, scaling, mesh)
    if not (constraints := _equality_constraints(nlp)):
        return None
    here = starting_point(nlp.layout, as_guess(model.numeric, trajectory))
    null_vectors = _null_vectors(nlp, _perturbed(nlp, here), list(constraints))
    if null_vectors is None or not null_vectors.size:
        return None
    try:
        flown = propagated(model, perturbed(model, model.numeric.guess))
        elsewhere = _null_vectors(nlp, starting_point(nlp.layout, flown), list(constraints))
    except Exception:  # as in `_null_vectors`
        elsewhere = None
    if elsewhere is not None and not elsewhere.size:
        return None
    return _chosen(null_vectors, list(constraints.values()))


def _null_vectors(nlp: Transcription, z: np.ndarray, constraints: list[int]) -> np.ndarray | None:
    """As columns, the combinations of the constraints that no motion changes. None if unknown."""
    try:
        gradients = _projected_gradients(nlp, z, constraints)
    except Exception:  # the user's model may refuse a point that no solver asked for
        return None
    if gradients is None:
        return None
    combinations, sizes, _ = np.linalg.svd(gradients, full_matrices=False)
    return combinations[:, sizes < ZERO_GRADIENT]


def _equality_constraints(nlp: Transcription) -> dict[int, ConstraintPlace]:
    """The equality constraints to test, by row. One along the path is sampled at two breaks."""
    found: dict[int, ConstraintPlace] = {}
    for phase in nlp.layout.phases:
        points = phase.grid.firsts[np.array([1, 2]) * len(phase.grid.degrees) // 3]
        for k in phase.model.state_constraints:
            found |= dict.fromkeys(phase.path_rows[points, k].tolist(), (phase.model.number, k))
    for k, row in enumerate(nlp.layout.end_rows.tolist()):
        if k not in nlp.model.ends.continuity_constraints:
            found[row] = None, k
    is_equality = nlp.row_lower == nlp.row_upper
    return {row: place for row, place in found.items() if row != NO_ROW and is_equality[row]}


def _perturbed(nlp: Transcription, z: np.ndarray) -> np.ndarray:
    """z with a sine wave added to every variable."""
    random, z = np.random.default_rng(0), z.copy()
    for phase in nlp.layout.phases:
        nodes = phase.grid.nodes
        waves = random.uniform(1, 3, phase.model.width)
        z[phase.columns[nodes]] += PERTURBATION * np.sin(
            np.pi * np.outer(phase.grid.fractions[nodes], waves)
        )
    return np.clip(z, nlp.lower, nlp.upper)


def _projected_gradients(
    nlp: Transcription, z: np.ndarray, constraints: list[int]
) -> np.ndarray | None:
    """Move z onto the dynamics by least-norm Newton steps, and give P g for each constraint."""
    from scipy.sparse import block_array, eye_array
    from scipy.sparse.linalg import splu

    layout, free = nlp.layout, np.flatnonzero(nlp.lower < nlp.upper)
    parts = [phase.defects.ravel() for phase in layout.phases] + layout.extrapolation_rows
    dynamics = np.concatenate([*parts, layout.end_rows[nlp.model.ends.continuity_constraints]])
    dynamics = dynamics[dynamics != NO_ROW]
    for _ in range(MAX_STEPS):
        defects = constraint_violation(nlp, nlp.values(z)[1])[dynamics]
        jacobian = _jacobian(nlp, z)[:, free]
        if not (np.isfinite(defects).all() and np.isfinite(jacobian.data).all()):
            return None
        kept = jacobian[dynamics]
        diagonal = -REGULARIZATION * eye_array(len(dynamics))
        system = block_array([[eye_array(len(free)), kept.T], [kept, diagonal]], format="csc")
        factors = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        if np.abs(defects).max() < ON_THE_DYNAMICS:
            gradients = jacobian[constraints].toarray()
            gradients /= np.linalg.norm(gradients, axis=1, keepdims=True)
            padded = np.vstack([gradients.T, np.zeros((len(dynamics), len(constraints)))])
            return factors.solve(padded)[: len(free)].T if np.isfinite(gradients).all() else None
        step = factors.solve(np.r_[np.zeros(len(free)), -defects])[: len(free)]
        z[free] += step / max(1.0, np.abs(step).max() / LONGEST_STEP)
    return None


def _jacobian(nlp: Transcription, z: np.ndarray) -> "csr_array":
    from scipy.sparse import csr_array

    return csr_array(
        (nlp.first_derivatives(z)[1], nlp.jacobian_pattern), (len(nlp.row_lower), len(z))
    )


def _chosen(null_vectors: np.ndarray, places: list[ConstraintPlace]) -> Dependence:
    """For each dependence, pick one to drop: a path constraint, else the best determined."""
    shares = np.linalg.norm(null_vectors, axis=1)
    tied = [place for place, share in zip(places, shares) if share > TAKES_PART * shares.max()]
    on_a_path = np.array([phase is not None for phase, _ in places])
    implied = []
    for _ in range(null_vectors.shape[1]):
        shares = np.linalg.norm(null_vectors, axis=1)
        k = int((shares + on_a_path * (shares > TAKES_PART)).argmax())
        implied.append(places[k])
        null_vectors = (
            null_vectors
            - np.outer(null_vectors @ null_vectors[k], null_vectors[k]) / shares[k] ** 2
        )
    return Dependence(list(dict.fromkeys(tied)), list(dict.fromkeys(implied)))
