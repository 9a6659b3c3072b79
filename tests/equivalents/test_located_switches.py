"""Models that jump where a state crosses a threshold, against closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import frpm
from frpm import Control, Free, Problem, State


def solved(problem, **options):
    solution = frpm.solve(problem, solver="native", **options)
    assert solution.verified and list(solution.phase) == list(problem.phases or ["main"])
    return solution


def ray(speed, width, **changes):
    arguments = {
        "states": {"x": State(initial=0, final=width), "y": State(initial=0, final=4)},
        "controls": {"a": Control(guess=1)},
        "final_time": Free(guess=5),
        "dynamics": lambda t, x, u, p: speed(x, p) * np.array([np.cos(u.a), np.sin(u.a)]),
        "terminal_cost": lambda start, end, p: end.t,
    }
    return Problem(**arguments | changes)


def snell(speeds):
    """Through layers of unit width: sin(angle) / speed, and the time in each."""
    speeds = np.array(speeds)
    slowness = brentq(lambda q: np.tan(np.arcsin(q * speeds)).sum() - 4, 0, 0.9999, xtol=1e-15)
    return slowness, 1 / speeds / np.sqrt(1 - (slowness * speeds) ** 2)


REFRACTION = ray(lambda x, p: 1.0 if x.x < 1 else p.slow, 2, parameters={"slow": 0.5})


@pytest.mark.parametrize("options", [{}, {"nodes": 12}, {"points": "standard"}])
def test_refraction_with_its_costates(options):
    solution, (slowness, times) = solved(REFRACTION, **options), snell([1, 0.5])
    assert solution.objective == pytest.approx(times.sum(), rel=1e-6)
    assert np.abs(solution.phase["main"].breaks - times[0]).min() < 1e-6
    speed = np.where(solution.state["x"] < 1, 1, 0.5)
    assert solution.costate["y"] == pytest.approx(-slowness, rel=1e-6)
    assert solution.costate["x"] == pytest.approx(-np.sqrt(speed**-2.0 - slowness**2), rel=1e-6)
    assert solution.hamiltonian == pytest.approx(-1, rel=1e-6) and solution.verify().passed


@pytest.mark.parametrize(
    "speed",
    [
        lambda x, p: np.select([x.x < 1, x.x < 2, x.x < 3], [1, 1 / 2, 1 / 3], 1 / 4),
        lambda x, p: 1 / (1 + np.floor(x.x)),
        lambda x, p: [1, 1 / 2, 1 / 3, 1 / 4][np.searchsorted([1, 2, 3], x.x)],
    ],
    ids=["select", "floor", "search"],
)
def test_several_layers(speed):
    times = snell(1 / np.arange(1, 5))[1]
    assert solved(ray(speed, 4)).objective == pytest.approx(times.sum(), rel=1e-6)


def test_friction_that_reverses_with_its_costates():
    """The block brakes at a₂ and stops at x₁. It returns at a₁, and brakes at a₂ again."""
    friction, force, speed = 0.6 * 9.81, 20.0, 4.0
    block = Problem(
        states={"x": State(initial=0, final=0), "v": State(initial=speed, final=0)},
        controls={"F": Control(lower=-force, upper=force)},
        final_time=Free(guess=1),
        dynamics=lambda t, x, u, p: {"x": x.v, "v": u.F - friction * np.sign(x.v)},
        terminal_cost=lambda start, end, p: end.t,
    )
    solution, (a1, a2) = solved(block, accuracy=1e-10), (force - friction, force + friction)
    stop, back = speed / a2, speed * np.sqrt((1 / a1 + 1 / a2) / a2)
    assert solution.objective == pytest.approx(stop + back, rel=1e-9)
    # λ_x = ∂J/∂x₁, and H = −1 gives λ_v = 1/a₂ just before the stop and 1/a₁ just after it.
    by_x, time = back / (speed**2 / a2), solution.time
    by_v = np.where(solution.state["v"] > 0, 1 / a2, 1 / a1) - by_x * (time - stop)
    assert solution.costate["x"] == pytest.approx(by_x, abs=1e-6)
    assert solution.costate["v"][:-1] == pytest.approx(by_v[:-1], abs=1e-6)
    assert solution.hamiltonian[-1] == pytest.approx(-1, abs=1e-4)  # not that of sign(0)


def test_an_oscillator_loses_twice_its_friction_in_each_swing():
    spring = Problem(
        states={"x": State(initial=10), "v": State(initial=0)},
        dynamics=lambda t, x, u, p: [x.v, -x.x - 0.5 * np.sign(x.v)],
        final_time=3 * np.pi,
    )
    assert solved(spring).final_state["x"] == pytest.approx(-7, rel=1e-6)


@pytest.mark.parametrize("mass", [{}, {"lower": 40}])
def test_a_stage_that_runs_dry(mass):
    rocket = Problem(
        states={"h": State(initial=0), "v": State(initial=0), "m": State(initial=100, **mass)},
        dynamics=lambda t, x, u, p: [x.v, 2000 * (x.m > 40) / x.m - 9.81, -2.0 * (x.m > 40)],
        outputs={"thrust": frpm.Output(lambda t, x, u, p: 2000.0 * (x.m > 40))},
        final_time=Free(guess=50),
        terminal_cost=lambda start, end, p: end.h,
        maximize=True,
    )
    speed, height = 1000 * np.log(2.5) - 9.81 * 30, 1000 * (30 + 20 * np.log(0.4)) - 9.81 * 450
    solution = solved(rocket, accuracy=1e-7)
    assert solution.objective == pytest.approx(height + speed**2 / (2 * 9.81), rel=1e-6)
    assert solution.output["thrust"].tolist() == (2000.0 * (solution.time < 30 + 1e-5)).tolist()


def test_a_switch_in_a_later_phase_keeps_that_phases_own_conditions():
    """A toll between 400 and 600 m. The phase's cost, duration and integral span its stretches."""

    def leg(**arguments):
        controls = {"v": Control(lower=0, upper=100, guess=10)}
        return frpm.Phase(controls=controls, dynamics=lambda t, x, u, p: u.v, **arguments)

    first = leg(states={"x": State(initial=-50, final=0)}, duration=Free(guess=3, lower=5))
    second = leg(
        states={"x": State(guess=(0, 1000))},
        duration=100,
        running_cost=lambda t, x, u, p: u.v**2 + (300 if 400 < x.x < 600 else 0),
        terminal_cost=lambda start, end, p: start.t,
        constraints={"way": frpm.IntegralConstraint(lambda t, x, u, p: u.v, equals=1000)},
    )
    solution = solved(Problem(phases={"first": first, "second": second}))
    best = minimize_scalar(lambda s: 200**2 / s + 300 * s + 800**2 / (100 - s), bracket=(5, 10, 30))
    assert solution.objective == pytest.approx(5 + best.fun, rel=1e-6)
    assert solution.final_time == pytest.approx(105) and solution.constraint[
        "way"
    ] == pytest.approx(1000)
    assert solution.multiplier["way"] == pytest.approx(-2 * 800 / (100 - best.x), rel=1e-5)


@pytest.mark.parametrize("now", [lambda t, x: t, lambda t, x: x.clock])
def test_a_cutoff_time_that_is_a_free_parameter(now):
    """With a burn until the time b, the cost is b²/2 − 6b."""
    burn = Problem(
        states={name: State(initial=0) for name in ("x", "v", "clock")},
        parameters={"b": Free(guess=2, lower=0, upper=10)},
        dynamics=lambda t, x, u, p: [x.v, 1.0 if now(t, x) < p.b else 0.0, 1.0],
        terminal_cost=lambda start, end, p: 4 * end.v - end.x,
        final_time=10,
    )
    assert solved(burn).parameter["b"] == pytest.approx(6, rel=1e-6)


def test_a_crossing_that_the_guess_lacks_is_added():
    relay = Problem(
        states={"x": State(initial=0, final=10)},
        controls={"u": Control(lower=0, upper=1)},
        dynamics=lambda t, x, u, p: u.u * (1 if t < 4 else 3),
        terminal_cost=lambda start, end, p: end.t,
        final_time=Free(guess=3),
    )
    assert solved(relay).final_time == pytest.approx(6, rel=1e-6)


def test_a_crossing_that_the_optimum_lacks_is_dropped():
    beyond = ray(lambda x, p: 1.0 if x.x < 3 else 0.1, Free(guess=4), final_time=Free(guess=9))
    assert solved(beyond).objective == pytest.approx(4, rel=1e-6)


def test_a_region_that_the_optimum_skirts():
    detour = Problem(
        states={
            "r": State(
                size=2,
                initial=[-2, 0],
                final=[2, 0],
                guess=([0, 0.5, 1], [[-2, 0], [0, 0.2], [2, 0]]),
            )
        },
        controls={"v": Control(size=2)},
        dynamics=lambda t, x, u, p: u.v,
        running_cost=lambda t, x, u, p: u.v @ u.v + (1000 if np.linalg.norm(x.r) < 1 else 0),
        final_time=1,
    )
    # Two tangents and the arc between them, kept a few times the accuracy clear of the circle.
    assert solved(detour).objective == pytest.approx((2 * np.sqrt(3) + np.pi / 3) ** 2, rel=1e-5)


def test_friction_that_sticks_is_named():
    block = Problem(
        states={"x": State(initial=0), "v": State(initial=4)},
        controls={"F": Control(lower=-1, upper=1)},
        dynamics=lambda t, x, u, p: [x.v, u.F - 5 * np.sign(x.v)],
        running_cost=lambda t, x, u, p: u.F**2,
        terminal_cost=lambda start, end, p: end.x,
        final_time=3,
    )
    with pytest.warns(frpm.SolveWarning, match="slides along the surface .* 'v'"):
        solution = frpm.solve(block, solver="native")
    (slide,) = (found for found in solution.findings if found.kind == "sliding")
    assert not solution.verified and slide.name == "v" and 4 / 6 - 1e-3 <= slide.time <= 4 / 4


def test_a_ray_that_runs_along_the_faster_medium_is_named():
    states = {
        "x": State(initial=0, final=10),
        "y": State(initial=1, final=1, guess=([0, 5, 10], [1, -0.5, 1])),
    }
    grazing = ray(
        lambda x, p: 1.0 if x.y > 0 else 2.0,
        10,
        states=states,
        controls={"a": Control()},
        final_time=Free(guess=10),
    )
    with pytest.warns(frpm.SolveWarning, match="slides along the surface .* 'y', from t = 1.1547"):
        solution = frpm.solve(grazing, solver="native")
    assert solution.objective == pytest.approx(5 + np.sqrt(3), rel=1e-6)


def test_a_sweep_moves_the_crossing(tmp_path):
    speeds = [0.5, 0.6, 0.7]
    cases = frpm.sweep(REFRACTION, {"slow": speeds}, out=tmp_path / "rays.db", workers=1)
    assert [case.objective for case in cases] == pytest.approx(
        [snell([1, s])[1].sum() for s in speeds]
    )
    with pytest.raises(frpm.ProblemError, match=r"no sensitivities.*switches"):
        solved(REFRACTION).sensitivity("slow")


def test_a_solution_that_should_rest_on_the_surface_is_not_verified():
    """Creeping for 20 s costs 80. Moving in √3 s, and then letting friction hold it, costs 9.24."""
    block = frpm.Problem(
        states={"x": frpm.State(initial=0, final=1), "v": frpm.State(initial=0, final=0)},
        controls={"f": frpm.Control(lower=-5, upper=5)},
        dynamics=lambda t, x, u, p: [x.v, u.f - 2 * np.sign(x.v)],
        running_cost=lambda t, x, u, p: u.f**2,
        final_time=20,
    )
    with pytest.warns(frpm.SolveWarning, match="better to slide along the surface .* 'v'"):
        assert not frpm.solve(block, solver="native").verified
    quick = frpm.solve(block.replace(final_time=frpm.Free(guess=2, lower=0.5, upper=20)))
    assert quick.verified and quick.objective == pytest.approx(16 / np.sqrt(3), rel=1e-6)


def test_a_block_that_comes_to_rest_at_a_free_time_needs_no_slide():
    """J = m²·((μg)²·T + 12·D²/T³). At its least the force ends at zero, with every term of H."""
    block = frpm.Problem(
        states={"x": State(initial=0, final=5), "v": State(initial=0, final=0)},
        controls={"f": Control(guess=60)},
        dynamics=lambda t, x, u, p: [x.v, u.f / 20 - 2.943 * np.sign(x.v)],
        running_cost=lambda t, x, u, p: u.f**2,
        final_time=Free(guess=3),
    )
    time = np.sqrt(6 * 5 / 2.943)
    assert solved(block).objective == pytest.approx(400 * (2.943**2 * time + 300 / time**3))


def test_shooting_names_collocation_for_a_limit_that_jumps():
    """3 m/s up to 300 m and then 7 m/s, for 100 s each."""
    climb = frpm.Problem(
        states={"h": State(initial=0, final=1000)},
        controls={"w": Control(guess=5)},
        dynamics=lambda t, x, u, p: [u.w],
        running_cost=lambda t, x, u, p: u.w**2,
        constraints={
            "speed": frpm.PathConstraint(lambda t, x, u, p: u.w - (3 if x.h < 300 else 20), upper=0)
        },
        final_time=200,
    )
    with pytest.warns(frpm.SolveWarning, match="method='collocation' puts a break"):
        assert not frpm.solve(climb, method="shooting", solver="native").verified
    assert solved(climb).objective == pytest.approx(900 + 4900)


def test_a_phase_may_end_on_the_surface():
    """The model's own switch gives what two phases with a branch each do."""

    def course(before, after):
        def phase(drag, x, v, **time):
            return frpm.Phase(
                states={"x": frpm.State(**x), "v": frpm.State(**v)},
                controls={"a": frpm.Control()},
                dynamics=lambda t, x, u, p: [x.v, u.a - drag(x.x)],
                **time,
            )

        road = phase(
            before, {"initial": 0, "final": 30}, {"initial": 0}, duration=frpm.Free(guess=10)
        )
        sand = phase(after, {"final": 100}, {"final": 0}, final_time=20)
        phases = {"road": road, "sand": sand}
        return frpm.solve(frpm.Problem(phases=phases, running_cost=lambda t, x, u, p: u.a**2))

    switched, by_hand = course(*[lambda x: 0.5 * (x > 30)] * 2), course(lambda x: 0, lambda x: 0.5)
    assert switched.verified and switched.objective == pytest.approx(by_hand.objective, rel=1e-6)


@pytest.mark.parametrize("count", [11, 30, 149])
def test_a_linear_table_in_free_time_is_no_switch(count):
    times = np.r_[0, 1e-4, np.linspace(1, 5, count - 2)]
    values = np.r_[0, np.random.default_rng(0).uniform(1, 2, count - 2), 0]
    thrust = frpm.Table(times, values, method="linear", outside="hold")
    sled = Problem(
        states={"x": State(initial=0, final=100), "v": State(initial=0)},
        dynamics=lambda t, x, u, p: [x.v, thrust(t)],
        final_time=Free(guess=20),
    )
    solution = solved(sled, accuracy=1e-5)
    assert solution.final_state["v"] == pytest.approx(np.trapezoid(values, times), rel=1e-4)
    assert all(step.note != "in a smooth form" for step in solution.history)


def test_only_the_jump_beside_a_long_linear_table_gets_a_break():
    places = np.linspace(0, 10, 1001)
    ramp = frpm.Table(places, 1 + places, method="linear")
    sled = Problem(
        states={"x": State(initial=0, final=7)},
        dynamics=lambda t, x, u, p: [ramp(x.x) * (1 if x.x < 3 else 0.5)],
        final_time=Free(guess=5),
    )
    solution = solved(sled)
    assert solution.final_time == pytest.approx(np.log(4) + 2 * np.log(2), rel=1e-6)
    assert max(step.segments for step in solution.history) < 50
