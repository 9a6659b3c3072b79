"""`frpm.search` finds the optima that its starts should lead to, and lists each once."""

import os
import struct

import numpy as np
import pytest

import frpm
from frpm import BoundaryConstraint, Control, Free, PathConstraint, State


def wells(tilt=1.0, **changes):
    """Move to x for a cost of x²/10 + (x² − 4)² − tilt·x. The guess is of the poorer well."""
    given = {
        "states": {"x": State(initial=0, guess=(0, -1))},
        "controls": {"u": Control()},
        "parameters": {"tilt": tilt},
        "dynamics": lambda t, x, u, p: u.u,
        "running_cost": lambda t, x, u, p: u.u**2 / 10,
        "terminal_cost": lambda start, end, p: (end.x**2 - 4) ** 2 - p.tilt * end.x,
        "final_time": 1,
    }
    return frpm.Problem(**given | changes)


def well_bottoms(tilt=1.0):
    """The ends and costs of the two optima, the better first."""
    cost = np.polynomial.Polynomial([16, -tilt, -7.9, 0, 1])
    ends = np.sort(cost.deriv().roots())[[2, 0]]
    return ends, cost(ends)


def objectives(optima):
    return [found.objective for found in optima]


@pytest.mark.parametrize(
    "options",
    [{}, {"nodes": 5}, {"nodes": 3, "accuracy": 1e-7}, {"method": "shooting", "knots": 3}],
    ids=str,
)
def test_both_wells_are_found_and_the_better_comes_first(options):
    optima = frpm.search(wells(), workers=1, **options)
    assert objectives(optima) == pytest.approx(well_bottoms()[1])
    assert all(found.verified for found in optima)


def test_when_maximizing_the_highest_comes_first():
    low = wells()
    high = low.replace(
        maximize=True,
        running_cost=lambda *at: -low.running_cost(*at),
        terminal_cost=lambda *at: -low.terminal_cost(*at),
    )
    assert objectives(frpm.search(high, workers=1)) == pytest.approx(-well_bottoms()[1])


def test_the_first_start_is_the_guess_and_parameters_are_passed_on():
    assert objectives(frpm.search(wells(), starts=1)) == pytest.approx(well_bottoms()[1][1:])
    (only,) = frpm.search(wells(), starts=1, guess={"x": (0, 3)}, parameters={"tilt": 2})
    assert only.objective == pytest.approx(well_bottoms(2)[1][0])


def test_an_optimum_is_an_ordinary_solution(tmp_path):
    best = frpm.search(wells(), time_limit=50)[0]
    assert best.verify().passed and best.settings["time_limit"] == 50
    assert best.sensitivity("tilt").objective == pytest.approx(-well_bottoms()[0][0])
    best.save(tmp_path / "best.h5")
    best.report(tmp_path / "best.html")
    assert frpm.load(tmp_path / "best.h5").objective == best.objective


def test_a_seed_gives_the_same_optima_with_any_number_of_workers():
    one, two = (objectives(frpm.search(wells(), seed=5, workers=count)) for count in (1, 2))
    assert one == two


def test_mirror_images_are_distinct():
    walk = frpm.Problem(
        states={"r": State(size=2, initial=[-5, 0], final=[5, 0])},
        controls={"v": Control(size=2)},
        dynamics=lambda t, x, u, p: u.v,
        running_cost=lambda t, x, u, p: u.v @ u.v,
        constraints={"dry": PathConstraint(lambda t, x, u, p: x.r @ x.r, lower=9)},
        final_time=1,
    )
    optima = frpm.search(walk, workers=1)
    length = 2 * 4 + 3 * (np.pi - 2 * np.arccos(3 / 5))  # tangent, arc, tangent
    assert objectives(optima) == pytest.approx([length**2] * 2, rel=1e-5)
    assert sorted(found.at(0.5).state["r"][1] for found in optima) == pytest.approx([-3, 3], 1e-3)


def test_a_flat_optimum_is_listed_once():
    adrift = wells(
        states={"x": State(initial=Free(guess=0))},
        terminal_cost=lambda a, b, p: (b.x - a.x - 1) ** 2,
    )
    assert objectives(frpm.search(adrift, workers=1)) == pytest.approx([1 / 11])


def test_the_number_of_revolutions_is_varied():
    """A wheel that spins at 20 must point at 1 after a time of 1. It is best to make 3 turns."""
    wheel = frpm.Problem(
        states={"angle": State(initial=0, guess=(0, 7)), "spin": State(initial=20)},
        controls={"torque": Control()},
        dynamics=lambda t, x, u, p: [x.spin, u.torque],
        running_cost=lambda t, x, u, p: u.torque**2,
        constraints={
            "aim": BoundaryConstraint(lambda a, b, p: np.sin((b.angle - 1) / 2), equals=0)
        },
        final_time=1,
    )
    best, second, *_ = frpm.search(wheel, workers=1)
    costs = 3 * (1 + 2 * np.pi * np.array([3, 4]) - 20) ** 2
    assert [best.objective, second.objective] == pytest.approx(costs, rel=1e-5)


def test_a_free_parameter_is_varied():
    fit = frpm.Problem(
        states={"x": State(initial=0), "v": State(initial=7.3)},
        parameters={"w": Free(guess=1, lower=0.1, upper=12)},
        dynamics=lambda t, x, u, p: [x.v, -(p.w**2) * x.x],
        running_cost=lambda t, x, u, p: (x.x - np.sin(7.3 * t)) ** 2,
        final_time=5,
    )
    assert frpm.solve(fit).objective > 1
    assert frpm.search(fit, workers=1)[0].parameter["w"] == pytest.approx(7.3)


def test_a_duration_is_varied():
    def toll(start, end, p):
        return (end.t - 2) ** 2 * (end.t - 5) ** 2 / 10 + (end.t - 5) ** 2 / 100

    wait = wells(terminal_cost=toll, final_time=Free(guess=2, lower=1, upper=8))
    assert frpm.solve(wait).final_time < 3
    assert frpm.search(wait, workers=1)[0].final_time == pytest.approx(5)


def test_with_none_verified_it_gives_the_best_attempt_and_warns():
    with pytest.warns(frpm.SolveWarning, match="None of 3 starts.*limit on iterations"):
        (attempt,) = frpm.search(frpm.problems.get("shuttle"), starts=3, max_iterations=2)
    assert not attempt.verified and attempt.iterations == 2


@pytest.mark.filterwarnings("ignore::frpm.TracingWarning")
@pytest.mark.parametrize("fail", [lambda: 1 / 0, lambda: os._exit(3)], ids=["raises", "crashes"])
def test_a_start_that_fails_the_model_costs_only_itself(fail, tmp_path):
    main, fuse = os.getpid(), tmp_path / "fuse"

    def rate(t, x, u, p):
        if os.getpid() != main and fuse.exists():
            fuse.unlink()
            fail()
        return struct.unpack("d", struct.pack("d", u.u))[0]  # which cannot be traced

    fuse.touch()
    optima = frpm.search(wells(dynamics=rate), nodes=3, workers=1)
    assert not fuse.exists() and objectives(optima) == pytest.approx(well_bottoms()[1])
    fuse.touch()
    with pytest.raises(frpm.ProblemError, match=r"no start could be solved.*(Zero|status 3)"):
        frpm.search(wells(dynamics=rate), starts=1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"starts": 0}, "starts"),
        ({"starts": 10_001}, "starts"),
        ({"seed": -1}, "seed"),
        ({"workers": 0}, "workers"),
        ({"scheduler": 8786}, "scheduler"),
        ({"start": 4}, "did you mean 'starts'"),
        ({"callback": print}, "callback"),
        ({"accuracy": 0}, "accuracy"),
        ({"parameters": {"tlit": 1}}, "did you mean 'tilt'"),
    ],
)
def test_bad_arguments_are_refused(options, words):
    with pytest.raises(frpm.ProblemError, match=words):
        frpm.search(wells(), **options)
