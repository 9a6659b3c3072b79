"""Guesses from which a solver alone would squeeze the flight out, or fly through the Earth."""

import numpy as np
import pytest

import frpm
from frpm import Control, Free, Phase, State
from frpm.collocation.dependence import find_dependence
from frpm.model.model import Model
from frpm.model.numeric_problem import numeric_problem
from frpm.scaling.rules import choose_scaling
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


def test_a_rocket_that_first_sinks_on_its_pad_is_not_passed_in_silence():
    # Its thrust builds up from zero, so it is at rest again a moment after ignition.
    thrust = frpm.Table([0, 0.2, 30, 33], [0, 50, 50, 0], method="linear", outside="hold")
    rocket = frpm.Problem(
        states={"h": State(initial=0), "v": State(initial=0, final=0)},
        dynamics=lambda t, x, u, p: {"h": x.v, "v": thrust(t) - 10},
        final_time=Free(guess=100),
        terminal_cost=lambda start, end, p: end.h,
        maximize=True,
    )
    with pytest.warns(frpm.SolveWarning, match="shrank from a guess of 100 to 0.08"):
        frpm.solve(rocket, solver="native", coarse_first=False, guess={"v": 0})
    solution = frpm.solve(rocket, solver="native")
    assert solution.verified and solution.final_time == pytest.approx(50 * 31.4 / 10, rel=1e-5)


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


MU, EARTH = 3.986004418e14, 6378137.0
PARKED = frpm.state_from_elements(frpm.Elements(a=EARTH + 400e3, inclination=0.9), MU)


def deorbit(angle, direction, constraints=None, **controls):
    """A burn and a coast to 120 km, at this flight path angle. No state has a guess."""
    norm = np.linalg.norm

    def coast(t, x, u, p):
        density = frpm.standard_atmosphere(norm(x.r) - EARTH).density
        drag = 5.5 * density / x.m * norm(x.v) * x.v
        return {"r": x.v, "v": -MU * x.r / norm(x.r) ** 3 - drag, "m": 0}

    def burn(t, x, u, p):
        free = coast(t, x, u, p)
        return free | {"v": free["v"] + 500 / x.m * direction(x, u), "m": -500 / 2942}

    def states(r=None, v=None, m=None):
        return {"r": State(size=3, initial=r), "v": State(size=3, initial=v), "m": State(initial=m)}

    def slope(start, end, p):
        return np.arcsin(end.r @ end.v / norm(end.r) / norm(end.v))

    first = Phase(
        states=states(*PARKED, 2000),
        controls=controls,
        constraints=constraints or {},
        dynamics=burn,
        duration=Free(guess=300),
    )
    entry = {
        "height": frpm.BoundaryConstraint(lambda start, end, p: norm(end.r) - EARTH, equals=120e3),
        "angle": frpm.BoundaryConstraint(slope, equals=np.radians(angle)),
    }
    second = Phase(states=states(), dynamics=coast, duration=Free(guess=1800))
    return frpm.Problem(
        phases={"burn": first, "coast": second},
        constraints=entry,
        terminal_cost=lambda start, end, p: start.m - end.m,
    )


def by_a_unit_vector(angle):
    unit = {"unit": frpm.PathConstraint(lambda t, x, u, p: u.d @ u.d, equals=1)}
    back = Control(size=3, guess=-PARKED[1] / np.linalg.norm(PARKED[1]))
    return deorbit(angle, lambda x, u: u.d, unit, d=back)


def impulsive_propellant(angle):
    """For one impulse against the velocity, with no drag, by energy and angular momentum."""
    high, low = EARTH + 400e3, EARTH + 120e3
    ratio = high / (low * np.cos(np.radians(angle)))
    speed = np.sqrt(2 * MU * (1 / low - 1 / high) / (ratio**2 - 1))
    return 2000 * (1 - np.exp((speed - np.sqrt(MU / high)) / 2942))


def test_a_deorbit_with_no_guess_of_its_states_starts_from_a_propagation():
    solution = frpm.solve(by_a_unit_vector(-0.5), solver="native")
    assert solution.verified and solution.iterations < 100
    assert solution.objective == pytest.approx(impulsive_propellant(-0.5), rel=0.01)


def test_conditions_that_seem_dependent_on_one_trajectory_are_no_conflict():
    model = Model.of(numeric_problem(by_a_unit_vector(-0.5)), "dual")
    with pytest.warns(frpm.SolveWarning):
        no_burn = {"burn": {"duration": 0}, "coast": {"duration": 1e-3}}
        stuck = frpm.solve(model.problem, guess=no_burn, max_iterations=0)
    assert find_dependence(model, choose_scaling(model), stuck.trajectory) is None


def test_an_angle_that_its_bounds_hold_back_comes_round():
    def pitched(x, u):
        along, up = x.v / np.linalg.norm(x.v), x.r / np.linalg.norm(x.r)
        across = up - (up @ along) * along
        return np.cos(u.pitch) * along + np.sin(u.pitch) * across / np.linalg.norm(across)

    wrapped, free = (
        frpm.solve(deorbit(-1.5, pitched, pitch=Control(guess=np.pi, lower=low, upper=high)))
        for low, high in ((-np.pi, np.pi), (0, 2 * np.pi))
    )
    assert wrapped.verified and wrapped.objective == pytest.approx(free.objective, rel=1e-5)


def test_a_dependence_stands_if_the_model_refuses_the_propagation(monkeypatch):
    def refuse(model, guess):
        raise ValueError("out of range")

    # x + y is conserved, so one final value settles the other.
    problem = frpm.Problem(
        states={"x": State(initial=0, final=1), "y": State(initial=1, final=0)},
        controls={"u": Control()},
        dynamics=lambda t, x, u, p: [u.u, -u.u],
        running_cost=lambda t, x, u, p: u.u**2,
        final_time=1,
    )
    solution, model = frpm.solve(problem), Model.of(numeric_problem(problem), "dual")
    monkeypatch.setattr("frpm.collocation.dependence.propagated", refuse)
    assert len(find_dependence(model, choose_scaling(model), solution.trajectory).tied) == 2
