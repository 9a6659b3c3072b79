"""The guesses of a search: the user's, changed in the ways that lead to other local optima.

    durations        each free one is stretched or shrunk; a free initial time moves
    free parameters  anywhere within their bounds; with none, larger, smaller or of the other sign
    controls         likewise, as one level, a ramp, or a few steps
    revolutions      an angle with a free end keeps its rate, and gains or loses whole turns
    states           either bowed to one side, as round an obstacle, or propagated. A propagation
                     may be over another duration, which gives it more swings or orbits, or fewer

Each start has a *reach* between 0 and 1, so that some stay near the guess and others go far.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from frpm.model.angles import FULL_TURNS, response
from frpm.model.ends_model import END
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.model.phase_model import PhaseModel
from frpm.model.sizes import IDLE_BOUNDS_RATIO
from frpm.scaling.scales import Scaling
from frpm.solution.trajectory import Trajectory
from frpm.strategy.changed_guesses import STEPS, curve_through, propagated
from frpm.strategy.guesses import as_guess

TAU = np.linspace(0, 1, STEPS + 1)
MAX_FACTOR = 4.0  # at full reach, on a duration or a magnitude, and its inverse
MAX_LEVELS = 4  # of a control in one phase
MAX_BOW = 1.5  # at full reach, of a state's scale
BOW_SHAPES = np.sin(np.pi * np.outer(TAU, [1, 2, 3])) / [1, 2, 3]
MAX_TURNS = 2  # that an angle gains or loses at full reach, or half of those it has if that is more
# The multiples of these roots spread evenly modulo 1, however many are taken (a Weyl sequence).
EVEN_STEPS = np.sqrt([2, 3, 7, 11, 13, 19, 23, 29])
REACH_STEP = (5**0.5 - 1) / 2


@np.errstate(all="ignore")
def varied_guess(
    model: Model, scaling: Scaling, around: Guess | Trajectory, seed: int, number: int
) -> Guess:
    """Start `number` of a search, around the user's guess or around a solution."""
    return _Variation(model, scaling, around, seed, number).start()


class _Variation:
    """The random draws of one start.

    Its number decides its kind. Odd starts bow the guessed states, and even ones propagate them.
    Three in eight keep the guessed controls; those that propagate them are *warped* to another
    duration, but for the first. Around a solution, whose path is worth keeping, fewer propagate.
    """

    def __init__(
        self, model: Model, scaling: Scaling, around: Guess | Trajectory, seed: int, number: int
    ) -> None:
        guess, is_solution = as_guess(model.numeric, around), isinstance(around, Trajectory)
        self._model, self._scaling, self._guess = model, scaling, guess
        self._random = np.random.default_rng([seed, number])
        self._reach = np.sqrt(number * REACH_STEP % 1)
        offsets = np.random.default_rng(seed).uniform(size=len(EVEN_STEPS))
        self._even = iter((offsets + number * EVEN_STEPS) % 1)
        self._is_propagated = number % 2 == 0 and not (is_solution and number % 4 == 0)
        self._keeps_controls = number % 8 in (1, 2, 6)
        self._is_warped = self._keeps_controls and (number > 2 or is_solution)

    def start(self) -> Guess:
        model, parameters = self._model, self._model.parameters
        free = self._values(
            self._guess.parameters, self._scaling.parameters, parameters.lower, parameters.upper
        )
        instants = self._instants()
        values = [
            np.clip(curve(TAU), phase.lower, phase.upper)
            for phase, curve in zip(model.phases, self._guess.curves)
        ]
        if not self._is_propagated:
            self._bend(values, instants)
        for phase in () if self._keeps_controls else model.phases:
            self._change_controls(phase, values[phase.number])
        start = Guess(instants, free, tuple(map(curve_through, values)))
        return self._propagated(start) if self._is_propagated else start

    def _share(self) -> float:
        """A number in (0, 1). The first few of each start are spread evenly over all starts."""
        return next(self._even, self._random.uniform())

    def _factor(self) -> float:
        return MAX_FACTOR ** (self._reach * (2 * self._share() - 1))

    def _values(
        self, guessed: np.ndarray, scale: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        """New values for quantities that are not integrated."""
        random, count, reach = self._random, len(guessed), self._reach
        shares = np.array([self._share() for _ in guessed])
        signs = np.where(random.uniform(size=count) < reach / 2, -1, 1)
        unbounded = signs * guessed * MAX_FACTOR ** (reach * (2 * shares - 1))
        unbounded += reach * scale * random.normal(size=count)
        anywhere = lower + (upper - lower) * (1.2 * shares - 0.1)  # some lie on the bounds
        is_bounded = upper - lower < IDLE_BOUNDS_RATIO * np.maximum(np.abs(guessed), scale)
        is_far = is_bounded & (random.uniform(size=count) < 2 * reach)
        return np.clip(np.where(is_far, anywhere, unbounded), lower, upper)

    def _instants(self) -> np.ndarray:
        timeline, guessed = self._model.timeline, self._guess.instants
        instants, lower, upper = guessed.copy(), timeline.lower, timeline.upper
        if (lower == upper).all():
            return instants
        common = self._factor()
        instants[0] = self._time_within(guessed[0], np.ptp(guessed), lower[0], upper[0])
        for k, start in enumerate(timeline.starts):
            duration = (guessed[k + 1] - guessed[start]) * common
            if len(timeline.starts) > 1:
                duration *= np.sqrt(self._factor())
            shortest, longest = timeline.durations[k]
            low = max(instants[start] + shortest, lower[k + 1])
            high = min(instants[start] + longest, upper[k + 1])
            end = instants[start] + duration
            if not low <= end <= high:
                end = self._time_within(np.clip(end, low, high), abs(duration), low, high)
            instants[k + 1] = np.clip(end, lower[k + 1], upper[k + 1])
        return instants

    def _time_within(self, near: float, span: float, earliest: float, latest: float) -> float:
        """Any time in a window, or if that is open, one within about `span` of `near`."""
        if latest - earliest < IDLE_BOUNDS_RATIO * span:
            return earliest + (latest - earliest) * self._share()
        moved = near + self._reach * span * self._random.normal()
        return float(np.clip(moved, earliest, latest))

    def _change_controls(self, phase: PhaseModel, values: np.ndarray) -> None:
        """In a phase's variables at TAU, put in one level, a ramp, or steps at random times."""
        part = slice(phase.states.size, phase.states.size + phase.controls.size)
        about = values.mean(axis=0), self._scaling.variables[phase.number], phase.lower, phase.upper
        count = self._random.integers(1, MAX_LEVELS + 1)
        levels = np.array([self._values(*(v[part] for v in about)) for _ in range(count)])
        if count == 2:
            values[:, part] = levels[0] + np.outer(TAU, levels[1] - levels[0])
        else:
            switches = np.sort(self._random.uniform(size=count - 1))
            values[:, part] = levels[switches.searchsorted(TAU)]

    def _bend(self, by_phase: list[np.ndarray], instants: np.ndarray) -> None:
        """Add turns to the angles, and bow the other states."""
        model, random, added = self._model, self._random, list[dict[str, Any]]()
        for phase, values in zip(model.phases, by_phase):
            count, numeric = phase.states.size, phase.numeric
            change = np.zeros(values.shape)
            bows = BOW_SHAPES @ random.uniform(-1, 1, (len(BOW_SHAPES.T), count))
            change[:, :count] = MAX_BOW * self._reach**2 * bows
            change *= self._scaling.variables[phase.number]
            new, old = (
                np.ptp(model.timeline.span(phase.number, t))
                for t in (instants, self._guess.instants)
            )
            for state, turn in _angles(model, phase).items():
                turns = (values[-1, state] - values[0, state]) / turn
                change[:, state] = TAU * turn * self._extra_turns(turns, new / old if old else 1.0)
            for name, part in numeric.layout.slices.items():
                if numeric.previous is not None and numeric.variables[name].continued.all():
                    change[:, part] += np.ravel(added[numeric.previous][name])
            added.append(numeric.layout.split(change[-1]))
            values[:] = np.clip(values + change, phase.lower, phase.upper)

    def _extra_turns(self, turns: float, stretch: float) -> int:
        """Those that an angle gains, in a phase whose duration is stretched by this factor."""
        drawn = self._reach * (2 * self._share() - 1)
        if stretch != 1:
            return round(turns * (stretch - 1) + MAX_TURNS * drawn)
        return round(np.sign(drawn) / 2 + max(MAX_TURNS, abs(turns) / 2) * drawn)

    def _propagated(self, start: Guess) -> Guess:
        """The start with the states that its controls lead to, over its own time or another."""
        warp = np.sqrt(self._factor()) if self._is_warped else 1.0
        instants = start.instants[0] + warp * (start.instants - start.instants[0])
        flown = propagated(self._model, replace(start, instants=instants))
        return replace(start, curves=flown.curves)


def _angles(model: Model, phase: PhaseModel) -> dict[int, float]:
    """The full turn of each state whose end is free, and that the model reads as an angle.

    An angle that no rate reads, as in polar coordinates, shows in the end conditions alone.
    """
    found, is_free = {}, np.less(*phase.numeric.end_limits(END))
    at_the_end = model.ends.layout.variables(phase.number, END)
    for state in np.flatnonzero(is_free[: phase.states.size]).tolist():
        for turn in reversed(FULL_TURNS):
            is_read, repeats = response(phase, state, turn)
            read_at_the_end, repeats_at_the_end = response(model.ends, at_the_end[state], turn)
            if repeats.all() and (is_read.any() or (read_at_the_end & repeats_at_the_end).any()):
                found[state] = turn
    return found
