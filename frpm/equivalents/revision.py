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

A new form is solved from the beginning, and starts from the last solution. If the forms go round in
a circle, or the last one fails, the model is solved as written.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from frpm.autodiff.rules import JUMPING
from frpm.collocation.assessment import NOTABLE_JUMP
from frpm.equivalents.corner_search import corners_expected, corners_met
from frpm.equivalents.corners import Norm
from frpm.equivalents.exactness import inexactness
from frpm.equivalents.form import Form, Source
from frpm.equivalents.results import from_the_smooth_form, revised, with_causes
from frpm.equivalents.smooth import SmoothEquivalent
from frpm.equivalents.switches import BRIEFEST, WHOLE, Along, Stretch, Stretches, without_vanished
from frpm.errors import ProblemError
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.model.units import instant
from frpm.scaling.rules import choose_scaling
from frpm.scaling.scales import Scaling
from frpm.solution.assessment import Finding
from frpm.solution.data import SolutionData
from frpm.solution.grid import Mesh
from frpm.solution.ranking import cost_of, error_margin
from frpm.solution.trajectory import Trajectory
from frpm.strategy.budget import Budget
from frpm.strategy.guesses import as_guess
from frpm.strategy.options import Options
from frpm.strategy.pipeline import Review
from frpm.strategy.trial import Attempt

MAX_FORMS = 24
MAX_VISITS = 2  # to one form. The second may find that the form between was a detour
MAX_FIRMNESS = 3
GUESS_EDGES = np.linspace(0, 1, 513)  # between which a guess is searched for crossings
ROUGH = 1e-3  # relative: how far a guess, or a run that failed, is trusted
LEAST_ERROR = 10.0  # times its tolerance: how far a run that converged is
NEARLY_FEASIBLE = 0.1  # relative: a run that fails further off shows nothing of its states
STUCK = ("stalled", "iteration_limit")

SLIDES = (
    "The motion slides along the surface on which the model switches with {}, from t = {}{}: {}. "
    "Give the slide a phase of its own, or blend the two sides with np.tanh."
)
STICKS = "the branches on both sides lead back to it"
RIDES = "the optimum keeps just beyond it, where the least error puts it on the other branch"
UNSETTLED = (
    "The crossings of the surface on which the model switches did not settle, so the optimum may "
    "run along it. Make it a path constraint, or blend the two sides with np.tanh."
)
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
    ) -> SolutionData:
        """Run the pipeline on a model. `mesh` takes the place of the one that the user gave."""


class _Revised(Exception):
    """Ends the solve of one form, for another. With none, the model is to be solved as written."""

    def __init__(self, form: Form | None, start: Guess | Trajectory) -> None:
        self.form, self.start = form, start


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
    parts = [(part.traced, part.results) for part in (*model.phases, model.ends)]
    is_traced = all(traced.is_traced(results) for traced, results in parts)
    if is_traced and any(t.may_use(results, {*JUMPING, "sqrt", "arccos"}) for t, results in parts):
        return _Revision(Source(model, scaling), solve, options, budget).solved(start, mesh)
    return solve(model, scaling, start, mesh, None)


class _Revision:
    """One solve. Shooting integrates across switches by itself, and lifts only the ends' corners."""

    def __init__(self, source: Source, solve: SolveModel, options: Options, budget: Budget) -> None:
        self._source, self._solve, self._options, self._budget = source, solve, options, budget
        self._phases = range(len(source.switches) * (options.method == "collocation"))
        self._switching = [k for k in self._phases if source.switches[k].nodes]
        self._visits: Counter[Form] = Counter()
        self._slide: Finding | None = None  # the last one that was seen
        self._faults: list[Finding] = []  # why the last form's answer is not the model's

    def solved(self, start: Guess | Trajectory, mesh: Mesh | None) -> SolutionData:
        found, revision = None, _Revised(self._first_form(start), start)
        while found is None and revision.form is not None:
            try:
                found = self._solved_in(revision.form, revision.start, mesh)
            except _Revised as raised:
                revision = raised
        if found and (found.verified or self._form.is_always_exact or self._budget.interrupted):
            return found
        plain = self._solve(self._source.model, self._source.scaling, start, mesh, None)
        if found and found.converged and not self._faults:
            gain = cost_of(plain) - cost_of(found)
            if not plain.verified or gain > error_margin(found) + error_margin(plain):
                runs = {name: getattr(plain.record, name) for name in ("history", "iterates")}
                return revised(found, [], solve_seconds=plain.solve_seconds, **runs)
        causes = [fault for fault in self._faults if fault.kind != "accuracy"]
        return plain if plain.verified else with_causes(plain, causes)

    def _solved_in(self, form: Form, start: Guess | Trajectory, mesh: Mesh | None) -> SolutionData:
        source, budget = self._source, self._budget
        self._form, self._start, self._smooth, self._faults = form, start, None, []
        self._visits[form] += 1
        if form.is_as_written:
            return self._solve(source.model, source.scaling, start, mesh, self._review)
        # If it is refused, as for a NaN at the guess, the model as written gives the user's error.
        with suppress(ProblemError), budget.noting("in a smooth form"):
            self._smooth = smooth = SmoothEquivalent(source, form, start, self._options.tol)
            with budget.paused():
                smooth.model.compile()
            guess = smooth.start if isinstance(smooth.start, Guess) else None
            scaling, mesh = choose_scaling(smooth.model, guess), mesh and smooth.mesh(mesh)
            found = self._solve(smooth.model, scaling, smooth.start, mesh, self._review)
            faults = [*self._faults, *(self._rides(smooth, found) if form.is_held else ())]
            return revised(from_the_smooth_form(smooth, found), faults)
        raise _Revised(None, start)

    def _first_form(self, start: Guess | Trajectory) -> Form:
        source, guess = self._source, as_guess(self._source.model.numeric, start)
        stretches = [WHOLE] * len(source.switches)
        for k in self._switching:
            stretches[k] = self._stretches(k, self._along(guess, k), GUESS_EDGES, WHOLE, ROUGH)
        corners = [(k, corner) for k in self._phases for corner in corners_expected(source, k)]
        return _with_corners(Form(tuple(stretches)), corners, start)

    def _review(self, attempt: AnyAttempt, is_last: bool) -> None:
        """Raise `_Revised` if the attempt calls for another form."""
        form, smooth = self._form, self._smooth
        is_stuck = attempt.status in STUCK or bool(attempt.trial.model.smoothing_width)
        if not (attempt.solved.has_started and (is_stuck or self._switching or form.corners)):
            return
        trajectory = smooth.restored(attempt.trajectory) if smooth else attempt.trajectory
        if not all(np.isfinite(arc.values).all() for arc in trajectory.phases):
            return
        start = trajectory if attempt.converged else self._start_of(attempt)
        new, fault = form, None
        if self._switching and (is_last or not (form.is_held and attempt.status in STUCK)):
            new, fault = self._with_its_crossings(attempt, trajectory)
            if new != form and not attempt.converged:
                start = as_guess(self._source.model.numeric, trajectory)
        if form.is_relaxed and (attempt.converged or is_last):
            new = replace(new, is_relaxed=False)
        if new == form and not fault and smooth and attempt.has_solution:
            allowed = self._options.accuracy if is_last else math.sqrt(attempt.trial.tol)
            found = inexactness(smooth, attempt.trajectory, attempt.solved.sizes)
            if found > max(_error_of(attempt), allowed or 0.0):
                new = replace(form, firmness=form.firmness + 1)
                fault = Finding("accuracy", INEXACT.format(found))
        if new == form and not fault and is_stuck:
            is_feasible = attempt.solved.violation < NEARLY_FEASIBLE
            met = corners_met(self._source, form, trajectory, [*self._phases, None], is_feasible)
            new = _with_corners(form, met, start)

        if fault and is_last:
            self._faults = [fault]
        if self._budget.interrupted or (new == form and not fault):
            return
        may_go_on = self._visits.total() < MAX_FORMS and self._visits[new] < MAX_VISITS
        if may_go_on and new.firmness <= MAX_FIRMNESS:
            raise _Revised(new, start)
        if fault and (is_last or fault.kind != "accuracy"):
            self._faults = [fault]
            raise _Revised(None, start)

    def _start_of(self, failed: AnyAttempt) -> Guess | Trajectory:
        """The last solution before a failed run, or else the start of this form."""
        start, smooth = failed.trial.start_in_user_units, self._smooth
        if isinstance(start, Guess) or start is failed.trial.guess:
            return self._start
        return smooth.restored(start) if smooth else start

    def _with_its_crossings(
        self, attempt: AnyAttempt, trajectory: Trajectory
    ) -> tuple[Form, Finding | None]:
        """The form with the stretches of this trajectory, and the fault if it left those held."""
        form, smooth, error = self._form, self._smooth, _error_of(attempt)
        guess, stretches = as_guess(self._source.model.numeric, trajectory), list(form.stretches)
        kept, avoided, strays = list(stretches), list(form.avoided), False
        briefest = max(BRIEFEST, attempt.trial.tol)
        for k in self._switching:
            switches, edges = self._source.switches[k], trajectory.phases[k].grid.fractions
            held = smooth.stretches_of(attempt.trajectory, k) if smooth else WHOLE
            along, shortest = self._along(guess, k), np.diff([0.0, *(s.end for s in held)]).min()
            is_astray = held != WHOLE and switches.strays(along, edges, held, error)
            stretches[k], strays = held, strays or is_astray
            if held == WHOLE or is_astray or shortest <= briefest:
                stretches[k] = self._stretches(k, along, edges, held, error)
                if sticks := switches.sticking(along, stretches[k]):
                    self._slide = self._slide_after(sticks, k, along, STICKS)
            kept[k], vanished = without_vanished(held, briefest)
            avoided += [(k, visit) for visit in vanished]
        new = replace(form, stretches=tuple(stretches))
        if self._visits[new] and attempt.converged and len(avoided) > len(form.avoided):
            return replace(form, stretches=tuple(kept), avoided=tuple(avoided)), None
        if strays and attempt.has_solution:
            return new, self._slide or Finding("jump", UNSETTLED)
        return form if self._visits[new] else new, None

    def _along(self, guess: Guess, number: int) -> Along:
        return lambda tau: self._source.model.points(number, guess.curves[number](tau), tau, guess)

    def _stretches(
        self, number: int, along: Along, edges: np.ndarray, held: Stretches, error: float
    ) -> Stretches:
        """Those of a trajectory in one phase; `held`, if it has no notable jump or too many."""
        switches = self._source.switches[number]
        if held == WHOLE and not switches.implied_bounds:
            notable = min(math.sqrt(self._options.accuracy or 1.0), NOTABLE_JUMP)
            if switches.largest_jump(along, edges) <= notable:
                return held
        return switches.stretches(along, edges, held, error) or held

    def _slide_after(self, stretch: Stretch, number: int, along: Along, why: str) -> Finding:
        assert stretch.crossing is not None
        phase = self._source.model.phases[number]
        name = self._source.graphs[number].label([stretch.crossing.node])
        time = float(along(np.array([stretch.end]))[0, phase.width])
        message = SLIDES.format(repr(name), instant(time), phase.numeric.place, why)
        return Finding("sliding", message, name, phase.name, time)

    def _rides(self, smooth: SmoothEquivalent, found: SolutionData) -> Iterator[Finding]:
        """Where the solution of a smooth form keeps to a surface by its controls."""
        guess = as_guess(self._source.model.numeric, smooth.restored(found.trajectory))
        tolerance = max(found.mesh_error, LEAST_ERROR * self._options.tol)
        for k in self._switching if found.converged else ():
            along, held = self._along(guess, k), smooth.stretches_of(found.trajectory, k)
            if stretch := self._source.switches[k].riding(along, held, tolerance):
                yield self._slide_after(stretch, k, along, RIDES)


def _with_corners(form: Form, corners: list[Any], start: Guess | Trajectory) -> Form:
    """The form with these corners too. The norms of a phase start relaxed, from a mere guess."""
    has_norm = any(place is not None and isinstance(corner, Norm) for place, corner in corners)
    is_relaxed = form.is_relaxed or (has_norm and isinstance(start, Guess))
    return replace(form, corners=(*form.corners, *corners), is_relaxed=is_relaxed)


def _error_of(attempt: AnyAttempt) -> float:
    """How far its states are trusted, relative to their sizes."""
    if not attempt.has_solution:
        return ROUGH
    beyond_limits = max(float(phase.limits.max()) for phase in attempt.errors.phases)
    return max(attempt.errors.motion, beyond_limits, LEAST_ERROR * attempt.trial.tol)
