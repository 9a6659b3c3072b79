"""Other guesses, made from the user's, for a retry or for a search."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from frpm.model.ends_model import START
from frpm.model.guesses import Curve, Guess, read_guess
from frpm.model.model import Model
from frpm.model.phase_model import PhaseModel
from frpm.solution.propagation import carried_over

PERTURBATION = 0.02  # of a variable's size: enough to break a symmetry, too little to mislead
STEPS = 200  # of a propagation, in each phase; a guess need not be accurate
MAX_STEP = 0.5  # of a state's size; a longer step shows that the propagation diverges
ABSURD = 100.0  # times its size: no state moves so far in one phase
SAMPLES = (np.arange(31) + 0.5) / 31  # of a phase, to judge its guess


def perturbed(model: Model, guess: Guess, by: float = PERTURBATION) -> Guess:
    """Add a half sine to each variable.

    A straight line may run through the very middle of an obstacle, where every gradient vanishes.
    """
    random = np.random.default_rng(0)

    def bowed(curve: Curve, sizes: np.ndarray) -> Curve:
        amounts = by * np.nan_to_num(sizes, nan=1.0) * random.uniform(0.3, 1, len(sizes))
        return lambda fractions: curve(fractions) + np.outer(np.sin(np.pi * fractions), amounts)

    return replace(guess, curves=tuple(map(bowed, guess.curves, model.sizes.variables)))


def propagated(model: Model, guess: Guess, phases: Collection[int] | None = None) -> Guess:
    """Integrate the guessed controls by the classical Runge-Kutta method, in these phases or all.

    Each phase starts from the end of the one before, after any jump. The states are frozen once
    they diverge, or violate a path constraint on them alone.
    """
    fractions, curves = np.linspace(0, 1, STEPS + 1), list(guess.curves)
    ends = [curve(fractions[[0, -1]]) for curve in curves]
    for phase in (p for p in model.phases if phases is None or p.number in phases):
        number, states = phase.number, phase.integrated
        values = np.clip(curves[number](fractions), phase.lower, phase.upper)
        ends[number] = values[[0, -1]]
        values[0] = carried_over(model, number, ends, guess.instants, guess.parameters)
        points = model.points(number, values, fractions, guess)
        sizes = np.nan_to_num(model.sizes.variables[number][states], nan=np.inf)
        lower = np.array([constraint.lower for constraint in phase.path_constraints])
        upper = np.array([constraint.upper for constraint in phase.path_constraints])
        on_states = [k for k in phase.state_constraints if lower[k] < upper[k]]
        for k in range(STEPS):
            step, results = _runge_kutta_step(phase, points[k : k + 2])
            path = results[phase.first_path_result :]
            is_feasible = ((lower <= path) & (path <= upper))[on_states].all() or k == 0
            goes_on = is_feasible and (abs(step) < MAX_STEP * sizes).all()
            moved = points[k, states] + (step if goes_on else 0)
            points[k + 1, states] = np.clip(moved, phase.lower[states], phase.upper[states])
        curves[number] = curve_through(points[:, : phase.width])
        ends[number] = points[[0, -1], : phase.width]
    return replace(guess, curves=tuple(curves))


@np.errstate(all="ignore")
def flown_if_absurd(model: Model, guess: Guess) -> Guess | None:
    """Of several phases, propagate each that is absurd or follows such a one. None if none is.

    A straight line serves for a short burn, but for a coast it is a chord through the planet. The
    rates along such a guess would move a state by many times its size. A guess that stands still,
    as the default does where no end is given, says nothing at all of a phase that moves.
    """
    absurd: set[int] = set()
    for phase in model.phases if len(model.phases) > 1 else ():
        number, states = phase.number, phase.integrated
        values = np.clip(guess.curves[number](SAMPLES), phase.lower, phase.upper)
        rates = phase.function.values(model.points(number, values, SAMPLES, guess))
        duration = np.ptp(model.timeline.span(number, guess.instants))
        travel = duration * np.abs(rates[:, : len(states)]).mean(axis=0)
        is_absurd = ~(
            travel <= ABSURD * np.nan_to_num(model.sizes.variables[number][states], nan=np.inf)
        )
        continues = phase.numeric.joined(lambda v: v.continued)[states]
        has_a_start = continues if number else np.equal(*phase.numeric.end_limits(START))[states]
        stands_still = has_a_start.all() and not np.ptp(values[:, states], axis=0).any()
        is_absurd |= stands_still & (travel > 0)
        if (is_absurd & has_a_start).any() or phase.numeric.previous in absurd:
            absurd.add(number)
    return propagated(model, guess, absurd) if absurd else None


def curve_through(values: np.ndarray) -> Curve:
    """Straight lines through rows of values that lie evenly over a phase."""
    table = np.linspace(0, 1, len(values)), values
    return read_guess(table, values.shape[1:], (0.0, 1.0), "the guess")


def _runge_kutta_step(phase: PhaseModel, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states' change from the first of two points to the second, and the first's results."""
    states, dt = phase.integrated, ends[1, phase.width] - ends[0, phase.width]
    results = [phase.function.values(ends[:1])[0]]
    for share in (0.5, 0.5, 1.0):
        point = ends[:1] + share * np.diff(ends, axis=0)
        moved = ends[0, states] + share * dt * results[-1][: len(states)]
        point[0, states] = np.clip(moved, phase.lower[states], phase.upper[states])
        results.append(phase.function.values(point)[0])
    return dt * np.dot([1, 2, 2, 1], results)[: len(states)] / 6, results[0]


def with_more_time(model: Model, guess: Guess, factor: float) -> Guess | None:
    """Stretch each phase within its bounds; None if none can be.

    Too short a time is a common trap: the constraint violation has a local minimum there.
    """
    timeline, instants = model.timeline, guess.instants.copy()
    for k, start in enumerate(timeline.starts):
        duration = factor * (guess.instants[k + 1] - guess.instants[start])
        end = instants[start] + np.clip(duration, *timeline.durations[k])
        instants[k + 1] = np.clip(end, timeline.lower[k + 1], timeline.upper[k + 1])
    return None if np.allclose(instants, guess.instants) else replace(guess, instants=instants)
