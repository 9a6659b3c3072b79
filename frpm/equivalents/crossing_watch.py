"""Follow the crossings of a model's switches from run to run, and say where the motion slides."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from frpm.collocation.assessment import NOTABLE_JUMP
from frpm.equivalents.form import Form, Source
from frpm.equivalents.resting import better_slide
from frpm.equivalents.smooth import SmoothEquivalent
from frpm.equivalents.switches import BRIEFEST, WHOLE, Along, Stretch, Stretches, without_vanished
from frpm.model.guesses import Guess
from frpm.model.units import instant
from frpm.solution.assessment import Finding
from frpm.solution.data import SolutionData
from frpm.solution.trajectory import Trajectory
from frpm.strategy.guesses import as_guess
from frpm.strategy.options import Options
from frpm.strategy.trial import Attempt

GUESS_EDGES = np.linspace(0, 1, 513)  # between which a guess is searched for crossings
ROUGH = 1e-3  # relative: how far a guess, or a run that failed, is trusted
MIN_ERROR = 10.0  # times its tolerance: how far a run that converged is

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
NOT_FOR_SHOOTING = (
    "The model jumps along this trajectory, and shooting's control splines cannot jump with it: "
    "method='collocation' puts a break on each switch."
)


def error_of(attempt: Attempt[Any, Any]) -> float:
    """How far its states are trusted, relative to their sizes."""
    if not attempt.has_solution:
        return ROUGH
    beyond_limits = max(float(phase.limits.max()) for phase in attempt.errors.phases)
    return max(attempt.errors.motion, beyond_limits, MIN_ERROR * attempt.trial.tol)


class CrossingWatch:
    """`phases` are those of the given ones that have a switch."""

    def __init__(self, source: Source, phases: Iterable[int], options: Options) -> None:
        self._source, self._options = source, options
        self.phases = [k for k in phases if source.switches[k].nodes]
        self._slide: Finding | None = None  # the last one that was seen

    def of_the_start(self, guess: Guess) -> tuple[Stretches, ...]:
        """By phase, the stretches of the guess."""
        found = [WHOLE] * len(self._source.switches)
        for k in self.phases:
            found[k] = self._stretches(k, self._along(guess, k), GUESS_EDGES, WHOLE, ROUGH)
        return tuple(found)

    def review(
        self,
        form: Form,
        smooth: SmoothEquivalent | None,
        attempt: Attempt[Any, Any],
        trajectory: Trajectory,
        visits: Counter[Form],
    ) -> tuple[Form, Finding | None]:
        """The form with the stretches of an attempt, and the fault if that left those held.

        `trajectory` is the attempt's, in the source's variables. `visits` counts the forms so far.
        """
        if not self.phases:
            return form, None
        guess, stretches = as_guess(self._source.model.numeric, trajectory), list(form.stretches)
        kept, avoided, strays = list(stretches), list(form.avoided), False
        error, briefest = error_of(attempt), max(BRIEFEST, attempt.trial.tol)
        for k in self.phases:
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
        if visits[new] and attempt.converged and len(avoided) > len(form.avoided):
            return replace(form, stretches=tuple(kept), avoided=tuple(avoided)), None
        if strays and attempt.has_solution:
            return new, self._slide or Finding("jump", UNSETTLED)
        return form if visits[new] else new, None

    def rides(self, smooth: SmoothEquivalent, found: SolutionData) -> list[Finding]:
        """Where the solution of a smooth form keeps to a surface by its controls."""
        if not (smooth.form.is_held and found.converged):
            return []
        guess, slides = as_guess(self._source.model.numeric, smooth.restored(found.trajectory)), []
        tolerance = max(found.mesh_error, MIN_ERROR * self._options.tol)
        for k in self.phases:
            along, held = self._along(guess, k), smooth.stretches_of(found.trajectory, k)
            if stretch := self._source.switches[k].riding(along, held, tolerance):
                slides.append(self._slide_after(stretch, k, along, RIDES))
        return slides

    def passed_up(self, found: SolutionData) -> list[Finding]:
        """The first slide in each phase that would improve a solution of the source."""
        model, switches = self._source.model, self._source.switches
        numbers = self.phases if found.verified and model.has_cost else []
        slides = (better_slide(model, found.trajectory, k, switches[k]) for k in numbers)
        return [slide for slide in slides if slide]

    def advice_for_shooting(self, found: SolutionData) -> list[Finding]:
        """Advise collocation, if a solution by shooting crosses a jump and falls short."""
        allowed = (self._options.accuracy or math.inf) * abs(found.objective)
        if found.verified and not found.record.objective_error > allowed:
            return []
        guess = as_guess(self._source.model.numeric, found.trajectory)
        jumps = (
            switches.largest_jump(self._along(guess, k), arc.grid.fractions)
            for k, (switches, arc) in enumerate(zip(self._source.switches, found.trajectory.phases))
            if switches.nodes and np.isfinite(arc.values).all()
        )
        return [Finding("advice", NOT_FOR_SHOOTING)] if max(jumps, default=0) > NOTABLE_JUMP else []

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
        name = self._source.switches[number].label(stretch.crossing.node)
        time = float(along(np.array([stretch.end]))[0, phase.width])
        message = SLIDES.format(repr(name), instant(time), phase.numeric.place, why)
        return Finding("sliding", message, name, phase.name, time)
