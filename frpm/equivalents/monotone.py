"""The states that can take the place of time: those that only rise, or only fall."""

from typing import NamedTuple

import numpy as np

from frpm.errors import ProblemError, unknown_name
from frpm.model.angles import full_turn
from frpm.model.constraints import slot_expressions
from frpm.model.fields import component_names
from frpm.model.guesses import Guess
from frpm.model.model import Model
from frpm.model.numeric_problem import NumericProblem
from frpm.model.phase_model import PhaseModel

SAMPLES = np.linspace(0, 1, 2049)  # of a phase, at which the guess is read
SCREENING_STRIDE = 64  # one in so many of those shows most states to be unsteady
MIN_TURNS = 3.0  # of an angle, for a mesh along it to be worth a try


def check_independent(numeric: NumericProblem, name: str) -> None:
    """Refuse a name that is not that of one state, continuous through all the phases."""
    for phase in numeric.phases:
        states = phase.layout_of("state")
        if name not in (known := component_names(states)):
            reason = unknown_name(name, "state", known)
            if name in states.shapes:
                reason = f"{name!r} is a vector; name one component, as in '{name}[0]'"
            raise ProblemError(f"independent{phase.place}: {reason}")
        if (
            phase.previous is not None
            and not phase.joined(lambda v: v.continued)[known.index(name)]
        ):
            raise ProblemError(
                f"independent={name!r} must continue from phase to phase, but it has an initial "
                f"value of its own{phase.place}"
            )


class Course(NamedTuple):
    """L along the guess of one phase, at `SAMPLES`, and its rate there."""

    values: np.ndarray
    rates: np.ndarray

    @property
    def is_monotone(self) -> bool:
        return bool((self.rates[1:-1] * (self.values[-1] - self.values[0]) > 0).all())


def courses_of(model: Model, guess: Guess, name: str) -> list[Course]:
    """By phase. Where the guess of L does not move steadily, its guessed rate is integrated.

    Either way it is stretched to meet the limits on its ends.
    """
    found: list[Course] = []
    for phase in model.phases:
        j, previous = position_of(phase, name), phase.numeric.previous
        values = np.clip(guess.curves[phase.number](SAMPLES), phase.lower, phase.upper)
        points = model.points(phase.number, values, SAMPLES, guess)
        with np.errstate(all="ignore"):
            rates = phase.function.values(points)[:, j] * (points[-1] - points[0])[phase.width]
        steps = np.diff(values[:, j])
        if not ((steps > 0).all() or (steps < 0).all()):
            steps = np.nan_to_num(rates[:-1] + rates[1:]) / 2 * np.diff(SAMPLES)
        first = values[0, j] if previous is None else found[previous].values[-1]
        ends = first, first + steps.sum()
        (first, last) = (
            np.clip(end, *(limit[j] for limit in phase.numeric.end_limits(side)))
            for side, end in enumerate(ends)
        )
        shares = np.append(0.0, np.cumsum(steps)) / (steps.sum() or np.inf)
        found.append(Course(first + shares * (last - first), rates))
    return found


def position_of(phase: PhaseModel, name: str) -> int:
    return component_names(phase.states).index(name)


def is_changed_by_a_link(model: Model, name: str) -> bool:
    """Whether a link changes the state."""
    for target, jumps in model.ends.jumps.items():
        if target is not None and (before := model.phases[target].numeric.previous) is not None:
            slots = (jump.indices[position_of(model.phases[before], name)] for jump in jumps)
            if model.ends.traced.evaluator(slot_expressions(slots))(
                model.ends.traced.samples
            ).any():
                return True
    return False


def winding_state(model: Model, guess: Guess) -> tuple[str, float] | None:
    """A state that the model reads as an angle and that turns steadily, with its guessed turns."""
    first = model.phases[0]
    if not first.traced.may_use(first.results, ("sin", "cos")):
        return None
    some, count = SAMPLES[::SCREENING_STRIDE], first.states.size
    values = guess.curves[0](some)
    values[1:-1] = values[1:-1].clip(first.lower, first.upper)
    with np.errstate(all="ignore"):
        rates = first.function.values(model.points(0, values, some, guess))[:, :count]
    travels = np.fmax(
        np.fmax(np.abs(rates[0]), np.abs(rates[-1])) * np.ptp(guess.instants),
        np.abs(values[-1] - values[0])[:count],
    )
    may_be_steady = np.abs(np.sign(rates[1:-1]).sum(axis=0)) == len(some) - 2
    for j in np.flatnonzero(may_be_steady & (travels > 2 * np.pi)).tolist():
        name = component_names(first.states)[j]
        if not (turn := full_turn(first, j)):
            continue
        try:
            check_independent(model.numeric, name)
        except ProblemError:
            continue
        courses = courses_of(model, guess, name)
        turns = sum(np.ptp(course.values) for course in courses) / turn
        is_steady = all(course.is_monotone for course in courses)
        if turns >= MIN_TURNS and is_steady and not is_changed_by_a_link(model, name):
            return name, turns
    return None
