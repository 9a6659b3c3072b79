"""Decide which corners to lift and which branches to hold, as the solve goes on.

A model that is smooth where its optimum lies is solved as written. The *form* of the equivalent
starts with what the graph and the guess show, and each run of the solver is then reviewed:

    if the run                                     the next form
    crosses a surface on which the model jumps     holds a branch on each stretch
    strays from the branches that are held         has the stretches of that run
    lets a stretch vanish                          does without it; the second time, avoids it
    converges with relaxed norms                   has exact ones
    gains by an inexact lifting                    is firmer
    is stuck, with nodes at a corner               lifts that corner

A new form is solved from the beginning, and starts from the last solution. If a lifting does not
help, the solve that was stuck goes on with its recoveries. If the forms go round in a circle, or
the last one fails, the model is solved as written.
"""

import math
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from frpm.autodiff.rules import SWITCHING
from frpm.equivalents.corner_search import corners_expected, corners_met
from frpm.equivalents.corners import Norm
from frpm.equivalents.crossing_watch import CrossingWatch, error_of
from frpm.equivalents.exactness import inexactness
from frpm.equivalents.form import Form, Source
from frpm.equivalents.results import from_the_smooth_form, revised, with_causes
from frpm.equivalents.smooth import SmoothEquivalent
from frpm.errors import ProblemError
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.scaling.rules import choose_scaling
from frpm.scaling.scales import Scaling
from frpm.solution.assessment import Finding
from frpm.solution.data import SolutionData
from frpm.solution.grid import Mesh
from frpm.solution.ranking import is_cheaper
from frpm.solution.trajectory import Trajectory
from frpm.strategy.budget import Budget
from frpm.strategy.guesses import as_guess
from frpm.strategy.options import Options
from frpm.strategy.pipeline import Review
from frpm.strategy.trial import Attempt

MAX_FORMS = 24
MAX_VISITS = 2  # to one form. The second may find that the form between was a detour
MAX_FIRMNESS = 3
# Times the accuracy: the last barrier leaves up to this of a split's two parts, over a long coast.
SPLIT_ALLOWANCE = 10.0
NEARLY_FEASIBLE = 0.1  # relative: a run that fails further off shows nothing of its states
STUCK = ("stalled", "iteration_limit")

INEXACT = "The smooth form of the model's corners is inexact here, by {:.0e}."

AnyAttempt = Attempt[Any, Any]


class SolveModel(Protocol):
    def __call__(
        self,
        model: Model,
        scaling: Scaling,
        start: Guess | Trajectory,
        mesh: Mesh | None,
        review: Review | None,
        guess: Guess | None,
    ) -> SolutionData:
        """Run the pipeline on a model, as `pipeline.solve`. `mesh` replaces the user's own."""


class _Revised(Exception):
    """Ends the solve of one form, for another. With none, this line of forms is given up."""

    def __init__(self, form: Form | None, start: Guess | Trajectory) -> None:
        self.form, self.start = form, start


class _Solved(Exception):
    """Ends the solve of one form, since that of another has given the answer."""

    def __init__(self, solution: SolutionData) -> None:
        self.solution = solution


def solved_smoothly(
    model: Model,
    scaling: Scaling,
    start: Guess | Trajectory,
    mesh: Mesh | None,
    solve: SolveModel,
    options: Options,
    budget: Budget,
) -> SolutionData:
    """The optimum of a model, by way of its smooth equivalent if it needs one."""
    parts = [(phase.traced, phase.results) for phase in model.phases]
    parts.append((model.ends.traced, model.ends.results))
    is_traced = all(traced.is_traced(results) for traced, results in parts)
    nonsmooth = {*SWITCHING, "sqrt", "arccos"}
    if is_traced and any(traced.may_use(results, nonsmooth) for traced, results in parts):
        revisions = _Revisions(Source(model, scaling), start, mesh, solve, options, budget)
        found = revisions.solved()
        watch, is_shot = revisions.crossings, options.method == "shooting"
        findings = watch.advice_for_shooting(found) if is_shot else watch.passed_up(found)
        return revised(found, findings) if findings else found
    return solve(model, scaling, start, mesh, None, None)


class _Revisions:
    """All the forms of one solve.

    Attributes:
        phases: Those that may be restated. Shooting lifts only the corners of the ends, since its
            splines could not meet the others' constraints, and it locates switches by itself.
        may_lift: False once a lifting has been tried in vain.
        candidates: The solutions of forms that were exact, but were not verified.
        causes: Why the held branches were given up.
    """

    def __init__(
        self,
        source: Source,
        start: Guess | Trajectory,
        mesh: Mesh | None,
        solve: SolveModel,
        options: Options,
        budget: Budget,
    ) -> None:
        self.source, self.start, self.mesh = source, start, mesh
        self.solve, self.options, self.budget = solve, options, budget
        self.phases = range(len(source.switches) * (options.method == "collocation"))
        self.crossings = CrossingWatch(source, self.phases, options)
        self.visits: Counter[Form] = Counter()
        self.may_lift = True
        self.candidates: list[SolutionData] = []
        self.causes: list[Finding] = []

    def solved(self) -> SolutionData:
        source, start = self.source, self.start
        corners = [(k, corner) for k in self.phases for corner in corners_expected(source, k)]
        stretches = self.crossings.of_the_start(as_guess(source.model.numeric, start))
        try:
            form, found = self.from_form(_with_corners(Form(stretches), corners, start), start)
        except _Solved as done:
            return done.solution
        # On a given mesh, an exact lifting has already found the model's own solution.
        is_the_same = self.mesh is not None and found in self.candidates and not form.is_held
        if found is None or not (form.is_always_exact or is_the_same or self.budget.interrupted):
            found = self.solve(source.model, source.scaling, start, self.mesh, None, None)
        found = found if found.verified else with_causes(found, self.causes)
        for other in self.candidates:
            if other is not found and (not found.verified or is_cheaper(other, found)):
                runs = {name: getattr(found.record, name) for name in ("history", "iterates")}
                return revised(other, [], solve_seconds=found.solve_seconds, **runs)
        return found

    def from_form(self, form: Form, start: Guess | Trajectory) -> tuple[Form, SolutionData | None]:
        """The last form that this one leads to, and its solution. Raises one that is verified."""
        while True:
            self.visits[form] += 1
            try:
                return form, _FormSolve(self, form, start).solved()
            except _Revised as revision:
                if revision.form is None:
                    return form, None
                form, start = revision.form, revision.start


class _FormSolve:
    """The solve of one form, and the review of each of its runs."""

    def __init__(self, all_forms: _Revisions, form: Form, start: Guess | Trajectory) -> None:
        self._all, self._form, self._start = all_forms, form, start
        self._smooth: SmoothEquivalent | None = None
        self._fault: Finding | None = None  # why its answer is not the model's
        self._has_converged = False

    def solved(self) -> SolutionData:
        all_forms, source = self._all, self._all.source
        if self._form.is_as_written:
            found = all_forms.solve(
                source.model, source.scaling, self._start, all_forms.mesh, self._review, None
            )
        else:
            found = self._solved_smoothly()
        if found.verified:
            raise _Solved(found)
        if self._has_converged and self._smooth and not self._fault:
            all_forms.candidates.append(found)
        return found

    def _solved_smoothly(self) -> SolutionData:
        all_forms, start, budget = self._all, self._start, self._all.budget
        # If it is refused, as for a NaN at the guess, the model as written gives the user's error.
        with suppress(ProblemError), budget.noting("in a smooth form"):
            smooth = SmoothEquivalent(all_forms.source, self._form, start, all_forms.options.tol)
            self._smooth, model = smooth, smooth.model
            with budget.paused():
                model.compile()
            guess = None  # the start, unless that is a solution of an earlier form
            if isinstance(start, Trajectory) and isinstance(all_forms.start, Guess):
                guess = smooth.guess(all_forms.start)
            scaling = choose_scaling(
                model, smooth.start if isinstance(smooth.start, Guess) else guess
            )
            mesh = all_forms.mesh and smooth.mesh(all_forms.mesh)
            found = all_forms.solve(model, scaling, smooth.start, mesh, self._review, guess)
            faults = [self._fault] if self._fault else all_forms.crossings.rides(smooth, found)
            return revised(from_the_smooth_form(smooth, found), faults)
        raise _Revised(None, start)

    def _review(self, attempt: AnyAttempt, is_last: bool) -> None:
        """Raise `_Revised` if the attempt calls for another form."""
        all_forms, form, smooth = self._all, self._form, self._smooth
        is_stuck = attempt.status in STUCK or bool(attempt.trial.model.smoothing_width)
        is_stuck |= is_last and attempt.status == "acceptable"
        self._has_converged |= attempt.converged
        may_change = is_stuck or all_forms.crossings.phases or form.corners
        if not (may_change and attempt.solved.has_started):
            return
        trajectory = smooth.restored(attempt.trajectory) if smooth else attempt.trajectory
        if not all(np.isfinite(arc.values).all() for arc in trajectory.phases):
            return
        new, fault = self._next_form(attempt, trajectory, is_last)
        if new == form and not fault:
            if is_stuck:
                self._try_lifting(attempt, trajectory)
            return
        self._fault = fault if is_last else None
        if all_forms.budget.interrupted:
            return
        visits = all_forms.visits
        if visits.total() < MAX_FORMS and visits[new] < MAX_VISITS and new.firmness <= MAX_FIRMNESS:
            guess = as_guess(all_forms.source.model.numeric, trajectory)
            raise _Revised(new, trajectory if attempt.converged else guess)
        if fault and fault.kind != "accuracy":
            all_forms.causes = [fault]
        if fault and (is_last or fault.kind != "accuracy"):
            raise _Revised(None, trajectory)

    def _next_form(
        self, attempt: AnyAttempt, trajectory: Trajectory, is_last: bool
    ) -> tuple[Form, Finding | None]:
        """The form that an attempt calls for, and the fault if it is no solution of the model."""
        all_forms, form, smooth = self._all, self._form, self._smooth
        new, fault = form, None
        if is_last or not (form.is_held and attempt.status in STUCK):  # else recoveries come first
            new, fault = all_forms.crossings.review(
                form, smooth, attempt, trajectory, all_forms.visits
            )
        if form.is_relaxed and (attempt.converged or is_last):
            new = replace(new, is_relaxed=False)
        # With no penalty, the barrier keeps both parts of a split control above 0 until the end.
        is_early = form.has_a_split and not (form.firmness or is_last)
        if new == form and not fault and smooth and attempt.has_solution and not is_early:
            allowed = all_forms.options.accuracy if is_last else math.sqrt(attempt.trial.tol)
            found = inexactness(smooth, attempt.trajectory, attempt.solved.sizes)
            allowed = (allowed or 0.0) * (SPLIT_ALLOWANCE if form.has_a_split else 1.0)
            if found > max(error_of(attempt), allowed):
                return replace(form, firmness=form.firmness + 1), Finding(
                    "accuracy", INEXACT.format(found)
                )
        return new, fault

    def _try_lifting(self, stuck: AnyAttempt, trajectory: Trajectory) -> None:
        """Solve with the corners lifted that may hold the solver. If that fails, this goes on."""
        all_forms, form, smooth = self._all, self._form, self._smooth
        if not all_forms.may_lift or all_forms.budget.interrupted:
            return
        start = trajectory if stuck.converged else stuck.trial.start_in_user_units
        if isinstance(start, Guess) or start is stuck.trial.guess:
            start = self._start
        elif smooth and not stuck.converged:
            start = smooth.restored(start)
        is_feasible = self._has_converged or stuck.solved.violation < NEARLY_FEASIBLE
        places = [*all_forms.phases, None]
        if met := corners_met(all_forms.source, form, trajectory, places, is_feasible):
            if all_forms.visits.total() < MAX_FORMS:
                all_forms.from_form(
                    replace(_with_corners(form, met, start), is_on_trial=True), start
                )
            all_forms.may_lift = False
        if form.is_on_trial and isinstance(self._start, Trajectory) and not self._has_converged:
            raise _Revised(None, start)


def _with_corners(form: Form, corners: list[Any], start: Guess | Trajectory) -> Form:
    """The form with these corners too. The norms of a phase start relaxed, from a mere guess."""
    has_norm = any(place is not None and isinstance(corner, Norm) for place, corner in corners)
    is_relaxed = form.is_relaxed or (has_norm and isinstance(start, Guess))
    return replace(form, corners=(*form.corners, *corners), is_relaxed=is_relaxed)
