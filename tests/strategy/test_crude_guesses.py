"""Guesses from which a solver alone would squeeze the flight out, or fly through the Earth."""

import numpy as np
import pytest

import frpm
from frpm import Control, Free, Phase, State
from frpm.model.model import Model
from frpm.model.numeric_problem import numeric_problem
from frpm.strategy.changed_guesses import flown_if_absurd


def climb(t, x, u, p):
    drag = 0.01225 * np.exp(-x.h / 8500) * x.v * abs(x.v)
    thrust = 5000 * u.throttle
    return {"h": x.v, "v": (thrust - drag) / x.m - 9.81, "m": -thrust / 2200}


ROCKET = frpm.Problem(
    states={
        "h": State(initial=0),
        "v": State(initial=0, final=0),
        "m": State(initial=100, lower=50),
    },
    controls={"throttle": Control(lower=0, upper=1, guess=1)},
    dynamics=climb,
    final_time=Free(guess=100),
    terminal_cost=lambda start, end, p: end.h,
    maximize=True,
)


@pytest.mark.parametrize("guess", [None, {"h": (0, 20e3), "v": 300, "m": (100, 50)}])
def test_a_rocket_that_must_end_at_rest_leaves_its_pad(guess):
    kept_aloft = frpm.solve(ROCKET.replace(final_time=Free(guess=100, lower=10)), solver="native")
    solution = frpm.solve(ROCKET, guess=guess, solver="native")
    assert solution.verified and solution.objective > 30e3
    assert solution.objective == pytest.approx(kept_aloft.objective, rel=1e-6)


def fall(t, x, u, p):
    return {"r": x.v, "v": -x.r / np.linalg.norm(x.r) ** 3}


def hop_and_coast(angle):
    """A circular orbit in two phases. The second is guessed as a chord over this angle."""

    def phase(first, last, **initial):
        states = {
            name: State(
                size=2,
                guess=tuple(np.array([np.cos(a + lead), np.sin(a + lead)]) for a in (first, last)),
                initial=initial.get(name),
            )
            for name, lead in (("r", 0), ("v", np.pi / 2))
        }
        return Phase(states=states, dynamics=fall, duration=last - first)

    phases = {"hop": phase(0, 0.1, r=[1, 0], v=[0, 1]), "coast": phase(0.1, 0.1 + angle)}
    numeric = numeric_problem(frpm.Problem(phases=phases))
    return flown_if_absurd(Model.of(numeric, "dual"), numeric.guess)


def test_a_coast_is_flown_only_if_its_guess_runs_through_the_planet():
    assert hop_and_coast(0.3) is None
    radii = np.linalg.norm(hop_and_coast(3.1).curves[1](np.linspace(0, 1, 9))[:, :2], axis=1)
    assert radii == pytest.approx(1, abs=0.02)


def test_a_launch_guessed_through_the_earth_needs_no_retry():
    rocket = frpm.problems.get("delta-iii")
    pad = np.array(next(iter(rocket.phases.values())).states["r"].initial)
    found = frpm.solve(rocket, guess={"r": (pad, pad[[1, 0, 2]])}, solver="native", accuracy=1e-3)
    assert found.verified and found.objective == pytest.approx(7529.712, rel=1e-4)  # Benson
    assert found.history[0].status == "optimal"
