"""`independent=`: the same optimum, costates and multipliers as along time."""

import numpy as np
import pytest

import frpm
from frpm import Control, Free, Problem, State
from frpm.solution.radau import quadrature

SPIRAL = frpm.problems.get("gto-geo")
SIX_TURNS = {"parameters": {"thrust": 8}, "guess": {"L": (np.pi, 12 * np.pi), "final_time": 3.78e5}}


def sled(sign=1, **changes):
    """A sled whose position only rises, or only falls, with every kind of condition."""
    arguments = {
        "states": {
            "x": State(initial=0, final=10 * sign),
            "v": State(initial=sign, lower=-3, upper=3, guess=2 * sign),
        },
        "controls": {"a": Control(lower=-2, upper=2)},
        "parameters": {"drag": 0.1},
        "dynamics": lambda t, x, u, p: [x.v, u.a * (1 + 0.1 * np.sin(t)) - p.drag * x.v],
        "running_cost": lambda t, x, u, p: u.a**2,
        "terminal_cost": lambda start, end, p: end.t + (end.v - sign) ** 2,
        "constraints": {
            "power": frpm.PathConstraint(lambda t, x, u, p: u.a * x.v, upper=0.9),
            "work": frpm.IntegralConstraint(lambda t, x, u, p: u.a * x.v, upper=2),
        },
        "final_time": Free(guess=5),
    }
    return Problem(**arguments | changes)


def integral(solution, constraint):
    (arc,) = solution.trajectory.phases
    return arc.duration * quadrature(arc.grid) @ arc.density[constraint][arc.grid.nodes]


def assert_alike(along, plain, tolerance=1e-4):
    assert along.verified and along.objective == pytest.approx(plain.objective, rel=2e-6)
    assert along.final_time == pytest.approx(plain.final_time, rel=tolerance)
    assert along.multiplier.keys() == plain.multiplier.keys() and along.verify().passed
    times = plain.initial_time + np.linspace(0.01, 0.99, 9) * (
        plain.final_time - plain.initial_time
    )
    for name in plain.state:
        assert along.at(times).state[name] == pytest.approx(
            plain.at(times).state[name], abs=tolerance
        )
    for name, value in plain.costate.items():
        assert along.costate[name][[0, -1]] == pytest.approx(value[[0, -1]], abs=tolerance)
    for name, value in plain.multiplier.items():
        if np.size(value) < 3:
            assert along.multiplier[name] == pytest.approx(value, abs=tolerance), name
    assert along.hamiltonian[[0, -1]] == pytest.approx(plain.hamiltonian[[0, -1]], abs=tolerance)


@pytest.mark.parametrize(
    "problem",
    [
        sled(),
        sled(-1),
        sled(final_time=6),
        sled(final_time=None, duration=Free(guess=5, upper=5.5), initial_time=2),
        sled(controls={"a": Control(initial=0, rate_lower=-1, rate_upper=1)}),
    ],
    ids=["free time", "falling", "fixed time", "duration", "rate limit"],
)
def test_the_results_are_those_along_time(problem):
    along, plain = (frpm.solve(problem, independent=name, accuracy=1e-8) for name in ("x", "t"))
    assert along.settings["independent"] == "x" and "independent" not in plain.settings
    assert_alike(along, plain)
    # The density jumps where the limit is met, so it is summed by the nodes' own quadrature.
    density = [integral(s, "power") for s in (along, plain)]
    assert density[0] == pytest.approx(density[1], abs=1e-3)


def test_a_component_of_a_vector_through_two_phases_with_a_jump():
    def leg(duration, **ends):
        return frpm.Phase(
            states={"s": State(size=2, **ends)},
            controls={"a": Control()},
            dynamics=lambda t, x, u, p: [u.a - 0.1 * x.s[0] ** 2, x.s[0]],
            running_cost=lambda t, x, u, p: u.a**2,
            duration=duration,
        )

    problem = Problem(
        phases={"one": leg(2, initial=[1, 0]), "two": leg(Free(guess=3), final=[None, 8])},
        links={"kick": frpm.Link("one", "two", jump=lambda end, p: {"s": [0.5, 0]})},
        terminal_cost=lambda start, end, p: end.t,
    )
    along, plain = frpm.solve(problem, independent="s[1]"), frpm.solve(problem)
    assert along.verified and along.objective == pytest.approx(plain.objective, rel=1e-6)
    assert along.verify().passed
    assert along.phase["one"].final_time == pytest.approx(2, abs=1e-9)
    assert along.costate["s"][0] == pytest.approx(plain.costate["s"][0], abs=1e-5)


def test_a_model_that_cannot_be_traced():
    from scipy.special import j0

    problem = sled(dynamics=lambda t, x, u, p: [x.v, u.a - 0.1 * j0(x.v)], constraints={})
    with pytest.warns(frpm.TracingWarning):
        along, plain = (frpm.solve(problem, independent=name, nodes=12) for name in ("x", "t"))
    assert along.objective == pytest.approx(plain.objective, rel=1e-5)


def test_a_solution_along_a_state_is_saved_is_a_guess_and_has_sensitivities(tmp_path):
    problem = sled(constraints={})
    along, plain = frpm.solve(problem, independent="x"), frpm.solve(problem)
    expected = plain.sensitivity("drag").objective
    assert along.sensitivity("drag").objective == pytest.approx(expected, rel=1e-5)
    along.save(tmp_path / "sled.h5")
    again = frpm.solve(problem, independent="x", guess=frpm.load(tmp_path / "sled.h5"))
    assert again.objective == pytest.approx(plain.objective, rel=1e-6) and again.iterations < 8


def test_a_spiral_that_fails_in_time_is_solved_along_its_longitude():
    solution = frpm.solve(SPIRAL, solver="native", **SIX_TURNS)
    assert solution.verified and solution.settings["independent"] == "L"
    assert solution.history[0].status != "optimal" and "along L" in solution.history[1].note
    assert solution.verify().passed and solution.final_state["p"] == pytest.approx(42165)
    # The thrust is steady, so the mass tells the time.
    burnt = 8 / (9.80665 * 2000) * solution.time
    assert solution.state["m"] == pytest.approx(1500 - burnt, rel=1e-8)


def test_a_failure_on_a_given_mesh_names_the_state():
    with pytest.warns(frpm.SolveWarning, match="44 revolutions: try independent='L'"):
        frpm.solve(SPIRAL, nodes=4, segments=20, max_iterations=5)


def test_an_eclipse_stops_the_engine_along_the_longitude():
    def dynamics(t, x, u, p):
        r = frpm.state_from_elements(x, 398600.47)[0]
        thrust = 0.0 if r[0] > 0 and np.hypot(r[1], r[2]) < 6378.137 else 10.0
        rates = frpm.equinoctial_rates(x, thrust / x.m / 1000 * u.d, 398600.47)
        return {**rates, "m": -thrust / (9.80665 * 2000)}

    guess = {"L": (np.pi, 10 * np.pi), "final_time": 3.1e5}
    solution = frpm.solve(SPIRAL.replace(dynamics=dynamics), guess=guess, independent="L")
    check = solution.verify()
    assert solution.verified and check.propagation_error["m"].relative < 1e-5 and check.passed
    # The same transfer with the shadow's edge blended, solved along time, gave 3.6387 days.
    assert 3.6 < solution.objective < 3.6387 + 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"independent": "X"}, "no state .*'X'"),
        ({"independent": 3}, "independent"),
        ({"independent": "v", "guess": {"v": (1, 2)}}, "must only rise or only fall"),
        ({"independent": "x", "method": "shooting"}, "option of collocation"),
    ],
)
def test_a_state_that_cannot_serve_is_refused(options, message):
    with pytest.raises(frpm.ProblemError, match=message):
        frpm.solve(sled(), **options)


def test_a_state_that_would_have_to_turn_back_is_named():
    with pytest.raises(frpm.ProblemError, match="'v' must only rise or only fall"):
        frpm.solve(sled(), independent="v")


def test_a_state_that_does_better_to_turn_back_is_let():
    """The fastest slide dips below its end. Its time is that of the solve along time."""
    bead = frpm.Problem(
        states={
            "x": State(initial=0, final=10),
            "y": State(initial=10, final=5),
            "v": State(initial=1),
        },
        controls={"a": Control(lower=0, upper=np.pi, guess=1)},
        dynamics=lambda t, x, u, p: [x.v * np.sin(u.a), -x.v * np.cos(u.a), 9.81 * np.cos(u.a)],
        final_time=Free(guess=2),
        terminal_cost=lambda start, end, p: end.t,
    )
    solution = frpm.solve(bead, independent="y", solver="native")
    assert solution.verified and solution.state["y"].min() < 4.99
    assert solution.objective == pytest.approx(frpm.solve(bead).objective, rel=1e-7)


def test_time_never_runs_backward():
    """Past the pole of dt/dx = 1/cos(a), the time would fall without limit."""
    walk = frpm.Problem(
        states={"x": State(initial=0, final=10), "y": State(initial=0, final=2)},
        controls={"a": Control(guess=0.3)},
        dynamics=lambda t, x, u, p: [np.cos(u.a), np.sin(u.a)],
        final_time=Free(guess=5),
        terminal_cost=lambda start, end, p: end.t,
    )
    solution = frpm.solve(walk, independent="x")
    assert solution.verified and solution.objective == pytest.approx(np.hypot(10, 2), rel=1e-7)


@pytest.mark.parametrize(
    "limit",
    [
        frpm.IntegralConstraint(lambda t, x, u, p: np.linalg.norm(u.a), upper=10),
        frpm.BoundaryConstraint(lambda start, end, p: end.v, upper=20),
    ],
    ids=["integral", "boundary"],
)
def test_a_constraint_holds_in_a_smooth_form_along_a_state(limit):
    """Both allow 10 m/s more, which takes 5 s and 75 m. The cost has a corner at the coast."""
    car = frpm.Problem(
        states={"s": State(initial=0, final=1000), "v": State(initial=10)},
        controls={"a": Control(size=2, lower=[0, -2], upper=2)},
        dynamics=lambda t, x, u, p: [x.v, u.a[0]],
        running_cost=lambda t, x, u, p: 1 + 0.1 * np.linalg.norm(u.a),
        constraints={"limit": limit},
        final_time=Free(guess=50),
    )
    solution = frpm.solve(car, independent="s", solver="native")
    assert solution.verified and solution.settings["smooth_form"] == "corners"
    assert solution.objective == pytest.approx(5 + 925 / 20 + 1, rel=1e-6)
