"""Pseudo-arclength continuation: the solutions of a boundary value problem as a constant changes.

The constant is added to the unknowns, so the shooting residual F(x) = 0 has one more unknown than
it has independent equations, and its roots form a curve: the *family*. Lengths along it are
measured in the scaled unknowns u = D⁻¹x, where the diagonal D holds their scales. A step of
length h from the member u, with unit tangent v and curvature vector κ = dv/ds, has these parts:

    Predictor    û = u + h v + h² κ / 2
    Corrector    Solve F(D u') = 0 and n · (u' - û) = 0 for the next member u'
    Tangent      J D v' = 0, with ‖v'‖ = 1 and v' · v > 0; then κ' = (v' - v) / ‖u' - u‖
    Next length  h' = h min(MAX_LENGTH_RATIO, √(TARGET_CORRECTION / e)),    e = ‖u' - û‖ / h

A pseudo-arclength step has the normal n = v. Its system stays regular at a *fold*, where the
constant turns back and its component of v changes sign. A natural step, and the last step onto a
target value, hold the constant fixed: n is that axis.

A step is halved if its corrector fails, if the predictor's relative error e is too large, or if
the tangent turns too far. The last two guard against a jump onto another family.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, get_args

import numpy as np

from frpm.correction.bvp_solver import BVPSolver
from frpm.correction.iteration import CorrectorSettings, iterate
from frpm.correction.multiple_shooting import Hyperplane
from frpm.correction.residual import jacobian_of
from frpm.correction.result import CorrectionData
from frpm.correction.root_check import CheckedRoot, check_root
from frpm.correction.shooting_solver import ShootingSolver
from frpm.model.units import counted
from frpm.solution.assessment import Remark

FIRST_LENGTH = 0.02  # h of the first step, unless the user gives the constant's first change
MIN_LENGTH = 1e-6  # the family ends if a step must be shorter
MAX_LENGTH = 0.25  # of any step
MAX_LENGTH_RATIO = 2.0  # of h, from one step to the next
SHORTENING = 0.9  # the factor on h, repeated until a step keeps within the user's largest change
TARGET_CORRECTION = 0.05  # the e at which the control of h aims
MAX_CORRECTION = 0.25  # the largest e of a step that is accepted
MIN_ALIGNMENT = 0.9  # the least v' · v of a step that is accepted: a turn of about 25°
STEP_ITERATIONS = 8  # a step whose corrector needs more was too long
# The floor on an unknown's scale, relative to the largest that it has had. Steps that shrank with
# the unknown could never carry it through zero.
MIN_RELATIVE_SCALE = 0.1
# A corrector that stalls within this factor of `tol` has met rounding error, which no shorter
# step cures.
ROUNDING_FACTOR = 1e3
MAX_STALLS = 3  # of that kind, after which a failed step ends the family
AT_A_FOLD = 1e-3  # natural steps stop where the constant's component of v is smaller
# A step across a fold is halved if the target lies within this factor of the estimated distance
# to the fold, since the step may have passed the target and come back.
FOLD_MARGIN = 1.25
FOLD_SAMPLES = 201  # of the cubic whose extreme value estimates a fold


@dataclass(frozen=True)
class ContinuationOptions:
    """The options of `frpm.follow` that steer the steps. Changes are in the constant's unit."""

    until: float | None
    first_change: float | None
    max_change: float
    max_steps: int
    arclength: bool


class ContinuationOutcome(NamedTuple):
    """The fields of a `frpm.Family`, other than its members."""

    folds: list[int]
    complete: bool
    message: str
    needs_warning: bool = False


class _Candidate(NamedTuple):
    """A corrected point that passed the tests of a step."""

    root: CheckedRoot
    tangent: np.ndarray  # v'
    error: float  # e


class PseudoArclength:
    """The current member x of a family, with its tangent and curvature, and the step from it."""

    def __init__(
        self,
        shooting: ShootingSolver,
        settings: CorrectorSettings,
        options: ContinuationOptions,
        index: int,
        x: np.ndarray,
    ) -> None:
        """Start from the root x, in which the constant is entry `index`."""
        self._shooting, self._options, self._index = shooting, options, index
        self._settings = dataclasses.replace(settings, max_iterations=STEP_ITERATIONS)
        self.x = x
        self.arrived = False  # at the target value
        self.failure = ""  # why the latest attempt at a step was rejected
        self.fold_values: list[float] = []  # the constant's estimated value at each fold passed
        self._stalls = 0

        # The constant's scale is at least the distance that it is expected to go.
        until, first_change = options.until, options.first_change
        if until is None:
            self._distance, direction = abs(first_change or 0.0) / FIRST_LENGTH, 1.0
        else:
            self._distance, direction = abs(until - self.value), until - self.value
            self.arrived = math.isclose(until, self.value, rel_tol=1e-14)
        self._largest_scales = np.zeros(len(x))
        self._update_scales()

        self._axis = np.eye(len(x))[index]
        self._tangent, self._curvature = self._tangent_at(x, self._axis), np.zeros(len(x))
        if (first_change or direction) < 0:
            self._tangent = -self._tangent
        self._length = FIRST_LENGTH
        if first_change is not None:
            self._length = min(self._length_for(first_change), MAX_LENGTH)

    @property
    def value(self) -> float:
        """The constant's, at the current member."""
        return self.x[self._index]

    @property
    def heading(self) -> float:
        """The constant's component of v, which changes sign at a fold."""
        return self._tangent[self._index]

    def step(self) -> CheckedRoot | None:
        """Move to the next member, and return it; or None, with the reason in `failure`."""
        until, arclength = self._options.until, self._options.arclength
        remaining = math.inf if until is None else until - self.value
        length = self._limited_length()
        while np.isfinite(self._tangent).all():
            if not arclength and abs(self.heading) < AT_A_FOLD:
                self.failure = "the parameter turns back"
                break
            candidate, change = None, self._predicted_change(length)
            if not change / remaining >= 1:
                candidate = self._attempt(length, None if arclength else self.value + change)
                if candidate:
                    change = candidate.root.run.x[self._index] - self.value
            arrives = change / remaining >= 1
            if arrives:  # shorten the step, to land on the target
                length *= remaining / change
                candidate = self._attempt(length, until)
            if candidate and (to_fold := self._change_to_fold(candidate)) is not None:
                if FOLD_MARGIN * to_fold / remaining >= 1 and length >= 2 * MIN_LENGTH:
                    candidate = None
                else:
                    self.fold_values.append(self.value + to_fold)
            if candidate:
                self._accept(candidate, length)
                self.arrived = arrives
                return candidate.root
            length /= 2
            if length < MIN_LENGTH or self._stalls >= MAX_STALLS:
                break
        return None

    def _update_scales(self) -> None:
        """Set D from the shooting residual's current scales."""
        scales = self._shooting.variable_scales
        self._largest_scales = np.maximum(self._largest_scales, scales)
        self._scales = np.maximum(scales, MIN_RELATIVE_SCALE * self._largest_scales)
        self._scales[self._index] = max(self._scales[self._index], self._distance)

    def _tangent_at(self, x: np.ndarray, side: np.ndarray) -> np.ndarray:
        """The unit null vector of J D at x that makes an acute angle with `side`, or NaN."""
        self._shooting.hyperplane = None
        jacobian = jacobian_of(self._shooting.tensors(x, None, 1)) * self._scales
        if not np.isfinite(jacobian).all():
            return np.full(len(x), np.nan)
        tangent = np.linalg.svd(jacobian)[2][-1]
        return tangent if tangent @ side >= 0 else -tangent

    def _predict(self, length: float) -> np.ndarray:
        """D û."""
        return self.x + self._scales * length * (self._tangent + length / 2 * self._curvature)

    def _predicted_change(self, length: float) -> float:
        return float((self._predict(length) - self.x)[self._index])

    def _length_for(self, change: float) -> float:
        """The length of a straight step that changes the constant by so much."""
        rate = abs(float(self.heading * self._scales[self._index]))
        return abs(change) / max(rate, 1e-300)

    def _limited_length(self) -> float:
        """h, shortened until the predicted change is within the user's largest."""
        max_change = self._options.max_change
        length = min(self._length, self._length_for(max_change))
        while abs(self._predicted_change(length)) > max_change * (1 + 1e-12):
            length *= SHORTENING
        return length

    def _attempt(self, length: float, fixed_value: float | None) -> _Candidate | None:
        """Predict, correct and test a step. The constant is held at `fixed_value`, if given."""
        guess, settings = self._predict(length), self._settings
        if fixed_value is not None:
            guess[self._index] = fixed_value
        if not settings.within_bounds(guess):
            self.failure = "an unknown reaches its bound"
            return None
        normal = self._tangent if fixed_value is None else self._axis
        self._shooting.hyperplane = Hyperplane(normal / self._scales, guess)
        run = iterate(self._shooting, guess, settings)
        if not run.converged:
            residual = run.norms[-1]
            self.failure = self._shooting.failure or "the corrector does not converge"
            if run.iterations < STEP_ITERATIONS and residual < ROUNDING_FACTOR * settings.tol:
                self._stalls += 1
                self.failure = f"rounding holds the residual at {residual:.1e}, which is above tol"
            return None
        budget = run.iterations + settings.max_iterations  # the check may go on correcting
        root = check_root(self._shooting, run, dataclasses.replace(settings, max_iterations=budget))
        if not (run := root.run).converged:
            self.failure = "the next root fails its check"
            return None
        tangent = self._tangent_at(run.x, self._tangent)
        error = float(np.linalg.norm((run.x - guess) / self._scales)) / length
        self.failure = "the family turns too sharply"
        is_past_a_fold = fixed_value is not None and tangent[self._index] * self.heading < 0
        if (
            error <= MAX_CORRECTION
            and tangent @ self._tangent >= MIN_ALIGNMENT
            and not is_past_a_fold
        ):
            return _Candidate(root, tangent, error)
        return None

    def _change_to_fold(self, candidate: _Candidate) -> float | None:
        """The constant's change from x up to the fold that this step passes, or None if none.

        It is the extreme value of the cubic that has the constant's values and derivatives at
        both ends of the step.
        """
        index, step = self._index, candidate.root.run.x - self.x
        if candidate.tangent[index] * self.heading >= 0:
            return None
        span = np.linalg.norm(step / self._scales) * self._scales[index]
        first, last, change = span * self.heading, span * candidate.tangent[index], step[index]
        cubic = [first + last - 2 * change, 3 * change - 2 * first - last, first, 0.0]
        changes = np.polyval(cubic, np.linspace(0.0, 1.0, FOLD_SAMPLES))
        return float(changes.max() if first > 0 else changes.min())

    def _accept(self, candidate: _Candidate, length: float) -> None:
        """Make the candidate the current member, with new scales, v, κ and h."""
        x, tangent = candidate.root.run.x, candidate.tangent
        distance = float(np.linalg.norm((x - self.x) / self._scales))
        curvature = (tangent - self._tangent) / max(distance, MIN_LENGTH)
        # D follows the members as they grow, so v and κ are converted to the new scaled unknowns.
        old_scales, self.x = self._scales, x
        self._shooting.rescale(x)
        self._update_scales()
        ratios = old_scales / self._scales
        stretch = np.linalg.norm(tangent * ratios)
        self._tangent = tangent * ratios / stretch
        curvature = curvature * ratios / stretch**2
        self._curvature = curvature - (curvature @ self._tangent) * self._tangent

        growth = min(MAX_LENGTH_RATIO, math.sqrt(TARGET_CORRECTION / max(candidate.error, 1e-9)))
        self._length = float(np.clip(length * growth, MIN_LENGTH, MAX_LENGTH))


def follow_family(
    solver: BVPSolver,
    guess: object,
    settings: CorrectorSettings,
    options: ContinuationOptions,
    take_member: Callable[[CorrectionData], bool],
) -> ContinuationOutcome:
    """Correct the guess, and step along the family of the constant `solver.varied`.

    `take_member` is called once with each converged member, and returns True to stop.
    """
    name, shooting = solver.varied, solver.shooting
    index, x = solver.unknowns.names.index(name), solver.first_iterate(guess)
    shooting.hyperplane = Hyperplane(np.eye(len(x))[index] / (abs(x[index]) or 1.0), x)
    first_root = solver.root_from(x, settings)
    first_run, first = first_root.run, solver.result(first_root, settings)
    if not first.converged:
        return ContinuationOutcome([], False, f"There is no first member. {first.message}")

    shooting.rescale(first_run.x)
    path = PseudoArclength(shooting, settings, options, index, first_run.x)
    members, folds, failure = [first], [], ""
    remarks: list[str] = []
    while not take_member(members[-1]) and not path.arrived:
        if len(members) > options.max_steps:
            if options.until is not None:
                failure = f"the limit of {counted(options.max_steps, 'step')} is reached"
            break
        heading = path.heading
        if (root := path.step()) is None:
            failure = path.failure or "its tangent is not finite"
            if not options.arclength:
                failure += "; at a fold, arclength steps would go on"
            break
        member = solver.result(root, settings)
        if not member.converged:
            failure = "the next member is rejected"
            remarks += [finding.message for finding in member.assessment.findings]
            break
        if heading * path.heading < 0:
            folds.append(len(members))
        members.append(member)

    where = f"{name} = {members[-1].parameter[name]:.10g} in {counted(len(members) - 1, 'step')}"
    summary = f"Stopped at {where}: {failure}." if failure else f"Followed to {where}."
    if failure and (until := options.until) is not None:
        reached = [*path.fold_values, first_run.x[index], path.value]
        if (nearest := min(reached, key=lambda value: abs(value - until))) in path.fold_values:
            remarks.append(
                f"The family turned back near {name} = {nearest:.4g}, short of {until:g}."
            )
    doubts = _first_doubts(name, members)
    message = " ".join([summary, *remarks, *doubts])
    return ContinuationOutcome(folds, not failure, message, bool(doubts))


def _first_doubts(name: str, members: list[CorrectionData]) -> list[str]:
    """For each kind of finding that the user is warned of, a sentence on its first member.

    A single equilibrium is no doubt: many a family starts from rest, or passes through it.
    """
    first: dict[str, str] = {}
    at_rest = sum(found.kind == "equilibrium" for member in members for found in member.findings)
    harmless = (*get_args(Remark), *["equilibrium"] * (at_rest == 1))
    for member in members:
        for finding in member.findings:
            if finding.kind not in harmless:
                where = f"First at {name} = {member.parameter[name]:.10g}"
                first.setdefault(finding.kind, f"{where}: {finding.message}")
    return list(first.values())
