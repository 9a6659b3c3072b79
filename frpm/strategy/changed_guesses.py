"""Other guesses, made from the user's, for a retry or for a search."""

from dataclasses import replace

import numpy as np

from frpm.model.guesses import Curve, Guess, read_guess
from frpm.model.model import Model
from frpm.model.phase_model import PhaseModel

PERTURBATION = 0.02  # of a variable's size: enough to break a symmetry, too little to mislead
STEPS = 200  # of a propagation, in each phase; a guess need not be accurate
MAX_STEP = 0.5  # of a state's size; a longer step shows that the propagation diverges


def perturbed(model: Model, guess: Guess, by: float = PERTURBATION) -> Guess:
    """Add a half sine to each variable.

    A straight line may run through the very middle of an obstacle, where every gradient vanishes.
    """
    random = np.random.default_rng(0)

    def bowed(curve: Curve, sizes: np.ndarray) -> Curve:
        amounts = by * np.nan_to_num(sizes, nan=1.0) * random.uniform(0.3, 1, len(sizes))
        return lambda fractions: curve(fractions) + np.outer(np.sin(np.pi * fractions), amounts)

    return replace(guess, curves=tuple(map(bowed, guess.curves, model.sizes.variables)))


def propagated(model: Model, guess: Guess) -> Guess:
    """Integrate the guessed controls by the classical Runge-Kutta method.

    The states are frozen once they diverge, or violate a path constraint on them alone.
    """
    fractions = np.linspace(0, 1, STEPS + 1)
    histories: list[np.ndarray] = []
    for phase, curve in zip(model.phases, guess.curves):
        values, states = np.clip(curve(fractions), phase.lower, phase.upper), phase.integrated
        if (previous := phase.numeric.previous) is not None:
            before = model.phases[previous].numeric.layout.split(histories[previous][-1])
            for name, part in phase.numeric.layout.slices.items():
                if phase.numeric.variables[name].continued.all():
                    values[0, part] = before[name]
        points = model.points(phase.number, values, fractions, guess)
        sizes = np.nan_to_num(model.sizes.variables[phase.number][states], nan=np.inf)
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
        histories.append(points[:, : phase.width])
    return replace(guess, curves=tuple(map(curve_through, histories)))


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
