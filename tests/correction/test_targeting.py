"""`frpm.correct` across switches and phases, and with more unknowns than conditions."""

import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import ellipk, j0

import frpm
from frpm import BoundaryConstraint, Free, Link, Phase, Problem, State


def solved(problem, **options):
    found = frpm.correct(problem, **options)
    assert found.verified, found.message
    return found


# Switches on a state.


@pytest.mark.parametrize(
    "options", [{"method": "newton"}, {}, {"segments": 3}, {"method": "reversion-4"}]
)
def test_a_ray_is_aimed_through_a_change_of_medium(options):
    def ray(t, x, u, p):  # Snell's law: the horizontal slowness p.s is the same in both media
        speed = np.where(x.y < 1, 1.0, 2.0)
        return [speed**2 * p.s, speed * np.sqrt(1 - (speed * p.s) ** 2)]

    problem = Problem(
        states={"x": State(initial=0, final=2), "y": State(initial=0, final=2)},
        parameters={"s": Free(guess=0.4)},
        final_time=Free(guess=1.5),
        dynamics=ray,
    )
    s = brentq(lambda s: np.tan(np.arcsin([s, 2 * s])).sum() - 2, 0, 0.499, xtol=1e-15)
    time = 1 / np.sqrt(1 - s**2) + 0.5 / np.sqrt(1 - 4 * s**2)
    assert solved(problem, **options).unknowns == pytest.approx([s, time], abs=1e-9)


def block(**changes):
    declared = {
        "states": {"x": State(initial=0, final=-1), "v": State(initial=Free(guess=2))},
        "parameters": {"push": 3.0},
        "final_time": 2,
        "dynamics": lambda t, x, u, p: [x.v, -p.push - np.sign(x.v)],
    }
    return Problem(**declared | changes)


def test_higher_orders_converge_faster_across_a_reversal_and_a_family_follows_it():
    def speed(push):
        return brentq(
            lambda v: v**2 / 2 / (push + 1) - (push - 1) * (2 - v / (push + 1)) ** 2 / 2 + 1, 0, 9
        )

    newton, fors = (solved(block(), method=method) for method in ("newton", "fors"))
    assert fors.unknowns == pytest.approx([speed(3)], abs=1e-10)
    assert fors.iterations <= 2 < newton.iterations <= 4
    family = frpm.follow(block(), "push", until=4)
    assert family.complete
    assert family.unknowns[:, 0] == pytest.approx([speed(push) for push in family.values], abs=1e-9)


def test_a_root_may_end_where_friction_sticks_but_not_pass_it():
    states = {"x": State(initial=0), "v": State(initial=3, final=0)}
    braking = block(states=states, final_time=Free(guess=1), parameters={"push": 0.5})
    assert solved(braking).final_time == pytest.approx(2, abs=1e-9)
    stuck = frpm.correct(braking, guess=[5])
    assert not stuck.converged
    assert "at t = 2, the motion slides along a switch on state 'v'" in stuck.message


@pytest.mark.parametrize("segments", [1, 4])
def test_a_stage_runs_dry_on_the_way_to_its_target(segments):
    problem = Problem(
        states={
            "h": State(initial=0, final=10),
            "v": State(initial=0),
            "m": State(initial=np.e),
        },
        final_time=Free(guess=1.2),  # at which it still burns
        dynamics=lambda t, x, u, p: [x.v, 3 / x.m, -1] if x.m > 1 else [x.v, 0, 0],
    )
    time = np.e - 1 + (10 - 3 * (np.e - 2)) / 3
    assert solved(problem, segments=segments).unknowns == pytest.approx([time], abs=1e-9)


# More unknowns than conditions.


def throw(unit=1.0, second=1.0, v=None, **changes):
    """A ball that must land at x = 10 in any time, with a speed of its choice."""
    declared = {
        "states": {
            "r": State(size=2, initial=[0, 0], final=[10 * unit, 0]),
            "v": v or State(size=2, initial=Free(guess=np.array([4, 6]) * unit / second)),
        },
        "parameters": {"g": 9.8 * unit / second**2},
        "final_time": Free(guess=1.5 * second, lower=0.1 * second),
        "dynamics": lambda t, x, u, p: {"r": x.v, "v": [0, -p.g]},
    }
    return Problem(**declared | changes)


def assert_lands(found, g=9.8):
    vx, vy, time = found.unknowns
    assert [vx * time, vy] == pytest.approx([10, g * time / 2], abs=1e-8)


@pytest.mark.parametrize("segments", [1, 3])
@pytest.mark.parametrize("method", ["newton", "fors"])
def test_linear_conditions_give_the_nearest_root_in_the_declared_scales(segments, method):
    problem = Problem(
        states={"x": State(initial=0, final=6)},
        parameters={"a": Free(guess=1, scale=1), "b": Free(guess=0, size=2, scale=2)},
        final_time=1,
        dynamics=lambda t, x, u, p: [p.a + 2 * t * p.b[0] + 2 * p.b[1]],
    )
    found = solved(problem, segments=segments, method=method)
    assert found.unknowns == pytest.approx([1, 0, 0] + np.array([1, 4, 8]) * 5 / 21, abs=1e-9)
    assert "1 condition on 3 unknowns" in found.message and found.iterations == 1


def test_the_least_step_does_not_depend_on_units():
    first = solved(throw(), method="newton")
    assert_lands(first)
    for unit, second in [(1e-4, 1), (1e5, 1e-3)]:
        other = solved(throw(unit, second), method="newton").unknowns
        assert other / [unit / second, unit / second, second] == pytest.approx(first.unknowns, 1e-7)
    assert_lands(solved(throw(), segments=4))
    assert solved(throw(), guess=first).iterations == 0


@pytest.mark.parametrize("upper", [4, 4.2])
def test_other_unknowns_take_over_from_one_at_its_bound(upper):
    found = solved(throw(v=State(size=2, initial=Free(guess=[4, 6], upper=[upper, 99]))))
    assert_lands(found)
    assert found.unknowns[0] <= upper and found.iterations <= 6


def test_a_family_with_a_spare_unknown():
    family = frpm.follow(throw(), "g", until=3)
    assert family.complete
    for member, g in zip(family, family.values):
        assert_lands(member, g)


@pytest.mark.parametrize("segments", [1, 2])
def test_spare_unknowns_do_not_make_an_impossible_problem_good(segments):
    resonant = Problem(
        states={"x": State(initial=0, final=1), "v": State(guess=1), "w": State(guess=1)},
        final_time=np.pi,
        dynamics=lambda t, x, u, p: [x.v, -x.x, -x.w],
    )
    assert not frpm.correct(resonant, segments=segments, max_iterations=9).converged
    decay = Problem(
        states={"x": State(initial=1, final=0)},
        parameters={"k": Free(guess=1)},
        final_time=Free(guess=5),
        dynamics=lambda t, x, u, p: [-p.k * x.x],
    )
    assert not frpm.correct(decay, segments=segments, guess=[10, 6], max_iterations=5).converged
    states = {"x": State(initial=2, final=1), "y": State(initial=Free(guess=0), final=1)}
    asymptote = decay.replace(states=states, dynamics=lambda t, x, u, p: [p.k * (1 - x.x), 0])
    with pytest.warns(frpm.SolveWarning, match="final value of 'x' by no more than the error"):
        assert not frpm.correct(asymptote, segments=segments, guess=[0, 10, 6]).verified


@pytest.mark.parametrize("segments", [1, 3])
def test_a_periodic_orbit_with_every_state_free_and_a_redundant_condition(segments):
    pendulum = Problem(
        states={"a": State(initial=Free(guess=1)), "w": State(initial=Free(guess=0.2))},
        final_time=Free(guess=6.5),
        dynamics=lambda t, x, u, p: [x.w, -np.sin(x.a)],
        constraints={
            "closed": BoundaryConstraint(lambda s, e, p: [e.a - s.a, e.w - s.w], equals=0)
        },
    )
    a, w, period = solved(pendulum, segments=segments).unknowns
    assert period == pytest.approx(4 * ellipk(np.sin(a / 2) ** 2 + w**2 / 4), abs=1e-8)
    assert abs(a - 1) < 0.3


# Phases.


def gravity(t, x, u, p):
    return {"r": x.v, "v": -x.r / np.linalg.norm(x.r) ** 3}


def along_track(name):
    return lambda end, p: {"v": getattr(p, name) * end.v / np.linalg.norm(end.v)}


def at_an_apse(radius):
    return BoundaryConstraint(
        lambda start, end, p: [np.linalg.norm(end.r) - getattr(p, radius), end.r @ end.v], equals=0
    )


BIELLIPTIC = Problem(
    phases={
        "out": Phase(
            states={
                "r": State(size=2, initial=[1, 0]),
                "v": State(size=2, initial=[0, None], guess=[0, 1.25]),
            },
            dynamics=gravity,
            duration=Free(guess=11),
            constraints={"apoapsis": at_an_apse("far")},
        ),
        "back": Phase(
            states={"r": State(size=2), "v": State(size=2)},
            dynamics=gravity,
            duration=Free(guess=15),
            constraints={"periapsis": at_an_apse("target")},
        ),
    },
    parameters={"far": 4.0, "target": 2.0, "raise_": Free(guess=0.1), "brake": Free(guess=0)},
    links={
        "second": Link("out", "back", jump=along_track("raise_")),
        "third": Link("back", None, jump=along_track("brake")),
    },
    constraints={
        "circular": BoundaryConstraint(lambda start, end, p: end.v @ end.v * p.target, equals=1)
    },
)


def bielliptic(far=4.0, target=2.0):
    def speed(r, other):
        return np.sqrt(2 / r - 2 / (r + other))

    return [
        speed(1, far),
        speed(far, target) - speed(far, 1),
        speed(target, target) - speed(target, far),
        np.pi * ((1 + far) / 2) ** 1.5,
        np.pi * ((target + far) / 2) ** 1.5,
    ]


@pytest.mark.parametrize("options", [{}, {"method": "newton"}, {"segments": 3}])
def test_a_bielliptic_transfer(options):
    found = solved(BIELLIPTIC, **options)
    assert found.names == ("out.v.initial[1]", "raise_", "brake", "out.duration", "back.duration")
    assert found.unknowns == pytest.approx(bielliptic(), abs=1e-8)
    assert found.final_time == pytest.approx(sum(bielliptic()[3:]))
    assert found.initial_state["r"].tolist() == [1, 0]
    assert found.final_state["v"] == pytest.approx([0, np.sqrt(0.5)], abs=1e-8)
    assert found.trajectory.phase["back"].state["r"][0] == pytest.approx([-4, 0], abs=1e-8)


def test_phases_are_saved_guessed_from_and_followed(tmp_path):
    found = solved(BIELLIPTIC)
    found.save(tmp_path / "transfer.h5")
    found.export(tmp_path / "transfer.csv")
    found.report(tmp_path / "transfer.html")
    for copy in (frpm.load(tmp_path / "transfer.h5").correction, pickle.loads(pickle.dumps(found))):
        assert copy.names == found.names and (copy.unknowns == found.unknowns).all()
        assert (copy.final_state["v"] == found.final_state["v"]).all()
        assert copy.at(20).state["r"] == pytest.approx(found.at(20).state["r"])
    assert solved(BIELLIPTIC, guess=bielliptic()).iterations == 0
    for guess in (found, tmp_path / "transfer.h5"):
        assert solved(BIELLIPTIC, guess=guess, segments=2, tol=1e-8).iterations == 0
    for guess in (tmp_path / "transfer.csv", {"back": {"duration": 17}, "brake": -0.1}):
        assert solved(BIELLIPTIC, guess=guess).unknowns == pytest.approx(bielliptic(), abs=1e-8)

    family = frpm.follow(BIELLIPTIC, "far", until=5)
    assert family.complete
    assert family.unknowns == pytest.approx(np.array([bielliptic(far) for far in family.values]))
    family.plot("r[1]", x="r[0]", path=tmp_path / "family.png")
    family.export(tmp_path / "family.csv")
    family.save(tmp_path / "family.h5")
    assert (frpm.load(tmp_path / "family.h5").unknowns == family.unknowns).all()


@pytest.mark.parametrize("segments", [1, 2])
def test_the_least_midcourse_correction_to_a_b_plane(segments):
    mu, start = 398600.0, np.array([-9e5, 1e4, 2e3, 3.0, 0.0, 0.0])

    def b_plane(r, v):
        h, speed = np.cross(r, v), np.sqrt(v @ v - 2 * mu / np.linalg.norm(r))
        e = np.cross(v, h) / mu - r / np.linalg.norm(r)
        s = (e + speed / mu * np.cross(h, e)) / (e @ e)
        t = np.cross(s, [0, 0, 1.0]) / np.hypot(s[0], s[1])
        b = np.cross(s, h) / speed
        return np.array([b @ t, b @ np.cross(s, t)])

    def coast(duration, **initial):
        return Phase(
            states={name: State(size=3, initial=initial.get(name)) for name in "rv"},
            dynamics=lambda t, x, u, p: {"r": x.v, "v": -mu * x.r / np.linalg.norm(x.r) ** 3},
            duration=duration,
        )

    target = [-15000.0, 4000.0]
    problem = Problem(
        phases={"cruise": coast(5e4, r=start[:3], v=start[3:]), "approach": coast(1e5)},
        parameters={"dv": Free(size=3, guess=0)},
        links={"burn": Link("cruise", "approach", jump=lambda end, p: {"v": p.dv})},
        constraints={"aim": BoundaryConstraint(lambda s, e, p: b_plane(e.r, e.v), equals=target)},
    )
    dv = solved(problem, segments=segments).parameter["dv"]
    r, v = np.split(
        solve_ivp(
            lambda t, y: np.r_[y[3:], -mu * y[:3] / np.linalg.norm(y[:3]) ** 3],
            (0, 5e4), start, method="DOP853", rtol=1e-13,
        ).y[:, -1], 2,
    )  # fmt: skip
    assert b_plane(r, v + dv) == pytest.approx(target, abs=1e-4)  # a conic keeps its B-plane
    jacobian = frpm.derivative(lambda change: b_plane(r, v + change), np.zeros(3))
    least = np.linalg.pinv(jacobian) @ (target - b_plane(r, v))
    first = frpm.correct(problem, segments=segments, method="newton", max_iterations=1)
    assert first.parameter["dv"] == pytest.approx(least, abs=1e-8)


@pytest.mark.parametrize(("inclination", "segments"), [(0, 1), (0.1, 4)])
def test_two_impulses_and_two_durations_reach_an_orbit(inclination, segments):
    def coast(guess, **initial):
        states = {name: State(size=3, initial=initial.get(name)) for name in "rv"}
        return Phase(states=states, dynamics=gravity, duration=Free(guess=guess))

    high = frpm.Elements(a=2, inclination=inclination)
    problem = Problem(
        phases={"wait": coast(0.3, r=[1, 0, 0], v=[0, 1, 0]), "go": coast(5.4)},
        parameters={"a": Free(size=3, guess=[0, 0.13, 0]), "b": Free(size=3, guess=[0, -0.13, 0])},
        links={
            "leave": Link("wait", "go", jump=lambda end, p: {"v": p.a}),
            "arrive": Link("go", None, jump=lambda end, p: {"v": p.b}),
        },
        constraints={
            "orbit": BoundaryConstraint(
                lambda start, end, p: frpm.orbit_mismatch(end.r, end.v, high, 1), equals=0
            )
        },
    )
    found = solved(problem, segments=segments)
    reached = frpm.elements_from_state(*found.final_state.values(), 1)
    assert reached[:3] == pytest.approx([2, 0, inclination], abs=1e-8)


def legs(second=None, rate=lambda t: t, **changes):
    """x' = p.a up to t = 1. Then y starts from 2x, and y' = rate(t) until it is 10."""
    declared = {
        "phases": {
            "one": Phase(
                states={"x": State(initial=0)}, dynamics=lambda t, x, u, p: [p.a], duration=1
            ),
            "two": Phase(
                states={"y": second or State(initial=Free(guess=1), final=10)},
                dynamics=lambda t, x, u, p: [rate(t)],
                final_time=Free(guess=3),
            ),
        },
        "parameters": {"a": Free(guess=1)},
        "links": {"gear": frpm.LinkConstraint("one", "two", lambda e, s, p: s.y - 2 * e.x)},
        "constraints": {"area": frpm.IntegralConstraint(lambda t, x, u, p: t, equals=4.5)},
    }
    return Problem(**declared | changes)


def test_link_and_integral_constraints_and_limits_in_a_later_phase():
    found = solved(legs(), guess=[1, 1, 2])
    assert dict(zip(found.names, found.unknowns)) == pytest.approx(
        {"two.y.initial": 6, "a": 3, "two.final_time": 3}
    )
    with pytest.warns(frpm.TracingWarning):
        untraced = solved(legs(rate=lambda t: t + 0 * j0(t)))
    assert untraced.unknowns == pytest.approx(found.unknowns)

    limit = frpm.PathConstraint(lambda t, x, u, p: t, upper=2.5)
    late = frpm.correct(legs(constraints={**legs().constraints, "late": limit}))
    assert late.status == "infeasible" and "phase 'two' is 3, above" in late.message
    undefined = frpm.correct(legs(rate=lambda t: np.sqrt(2.2 - t)))
    assert not undefined.converged and "t = 2.2, the rate of state 'y' in" in undefined.message
    with pytest.raises(frpm.ProblemError, match="box is for one phase"):
        frpm.correct(legs(), box=(0, 9))
