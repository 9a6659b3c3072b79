import math
import pickle

import numpy as np
import pytest
from correction_cases import ZERMELO_GUESS, ZERMELO_ROOT, zermelo
from scipy import special

import frpm
from frpm import Free, State, problems
from frpm.api.correct import build_solver
from frpm.correction.correctors import CORRECTORS
from frpm.problems import boundary_value, earth_moon

SHIP = boundary_value.get("zermelo")


def ballistic(gravity=lambda t, x: 2.0, **changes):
    """Thrown up from the ground, and back there at t = 3: with gravity 2, at a speed of 3."""
    return frpm.Problem(
        states={"h": State(initial=0, final=0), "v": State(initial=Free(guess=1))},
        final_time=3,
        dynamics=lambda t, x, u, p: [x.v, -gravity(t, x)],
    ).replace(**changes)


@pytest.mark.parametrize("segments", [1, 3])
@pytest.mark.parametrize("method", CORRECTORS)
def test_zermelo(method, segments):
    found = frpm.correct(SHIP, method=method, segments=segments)
    assert found.converged
    assert found.names == ("lx.initial", "ly.initial", "final_time")
    assert found.unknowns == pytest.approx(ZERMELO_ROOT, abs=1e-9)
    heading = np.degrees(found.trajectory.output["heading"][[0, -1]])
    assert heading == pytest.approx([105.019098, 239.981847], abs=1e-6)


@pytest.mark.parametrize("method", ["halley", "tors", "fors", "super-halley-4", "reversion-4"])
def test_shooting_takes_the_same_step_as_the_closed_form(method):
    options = {"method": method, "max_iterations": 1, "safeguards": False}
    expected = frpm.find_root(zermelo, ZERMELO_GUESS, **options).x
    found = frpm.correct(SHIP, **options)
    assert not found.converged
    assert found.unknowns == pytest.approx(expected, rel=1e-7)


def test_multiple_shooting_tensors_sum_to_the_residual():
    solver = build_solver(SHIP, segments=3)
    shooting, x = solver.shooting, solver.first_iterate(None)
    shooting.rescale(x)
    step, total = 2e-3 * np.random.default_rng(0).normal(size=len(x)), shooting.values(x)
    for order, tensor in enumerate(shooting.tensors(x, None, 4), 1):
        for _ in range(order):
            tensor = tensor @ step
        total = total + tensor / math.factorial(order)
    assert total == pytest.approx(shooting.values(x + step), abs=1e-10)


@pytest.mark.parametrize(
    ("name", "fixed", "guess", "start", "period", "jacobi", "multiplier"),
    [
        ("lyapunov", {}, None, [0.007696778807], 2.691751066476, 3.188295083191, 2674.26),
        ("lyapunov", {"x0": 0.836 - 19200 / 384400}, [0.427, 1.9], [0.427115742068],
         3.805450750284, 3.031060195668, 461.75),
        ("lyapunov", {"x0": 0.836 - 30000 / 384400}, [0.509, 2.31], [0.509037537016],
         4.628853521323, 2.986572786922, 231.44),
        ("halo", {}, None, [0.823842482712, 0.159705165200], 2.758527683179, 3.154025278359,
         1646.54),
    ],
)  # fmt: skip
def test_periodic_orbits(name, fixed, guess, start, period, jacobi, multiplier):
    orbit = frpm.correct(boundary_value.get(name), parameters=fixed, guess=guess, tol=1e-12)
    measures = earth_moon.measure(orbit)
    assert orbit.converged
    assert orbit.unknowns[:-1] == pytest.approx(start, abs=2e-11)
    assert [measures["period"], measures["jacobi"]] == pytest.approx([period, jacobi], abs=1e-10)
    assert measures["multiplier"] == pytest.approx(multiplier, abs=0.005)


def test_an_eigenvalue_with_an_integral_condition():
    problem = frpm.Problem(
        states={"y": State(initial=0, final=0), "slope": State(initial=Free(guess=3))},
        parameters={"k": Free(guess=8)},
        final_time=1,
        dynamics=lambda t, x, u, p: [x.slope, -p.k * x.y],
        constraints={"norm": frpm.IntegralConstraint(lambda t, x, u, p: x.y**2, equals=1)},
    )
    for segments in (1, 2):
        found = frpm.correct(problem, segments=segments)
        assert found.unknowns == pytest.approx([math.sqrt(2) * math.pi, math.pi**2], abs=1e-8)


def test_van_der_pols_cycle_with_ends_tied_to_parameters():
    problem = frpm.Problem(
        states={"x": State(initial="peak", final="peak"), "v": State(initial=0, final=0)},
        parameters={"peak": Free(guess=2.2), "period": Free(guess=6.4, lower=1)},
        duration="period",
        dynamics=lambda t, x, u, p: [x.v, (1 - x.x**2) * x.v - x.x],
    )
    found = frpm.correct(problem)
    assert found.names == ("peak", "period")
    assert found.unknowns == pytest.approx([2.00861986087, 6.66328685932], abs=1e-9)


def test_segments_solve_an_unstable_problem():
    problem = frpm.Problem(
        states={"y": State(initial=1, final=1, guess=0), "v": State(guess=0)},
        final_time=60,
        dynamics=lambda t, x, u, p: [x.v, x.y],
    )
    assert not frpm.correct(problem).converged
    found = frpm.correct(problem, segments=12)
    assert found.converged
    assert found.trajectory.at(59.0).state["y"] == pytest.approx(math.exp(-1), abs=1e-9)


@pytest.mark.parametrize("size", [1e-12, 1e9])
def test_the_tolerance_follows_the_units(size):
    found = frpm.correct(ballistic(lambda t, x: 2 * size), guess=[size])
    assert found.converged
    assert found.unknowns[0] / size == pytest.approx(3, rel=1e-9)


def test_every_form_of_guess_and_the_surrogate():
    first = frpm.correct(SHIP, box=([0.2, -2.2, 4.5], [0.8, -1.5, 6.5]))
    assert first.unknowns == pytest.approx(ZERMELO_ROOT, abs=1e-8)
    named = dict(zip(["lx", "ly", "final_time"], ZERMELO_ROOT))
    assert frpm.correct(SHIP, guess=named).iterations == 0
    for guess in (ZERMELO_ROOT, first, first.trajectory, pickle.loads(pickle.dumps(first))):
        assert frpm.correct(SHIP, guess=guess, segments=2, tol=1e-8).iterations == 0


def test_rates_that_jump_or_cannot_be_traced():
    # Rising for v/2 under gravity 2, it falls for v/4 under gravity 8.
    found = frpm.correct(ballistic(lambda t, x: 2.0 if x.v > 0 else 8.0))
    assert found.unknowns[0] == pytest.approx(4, abs=1e-8)
    with pytest.warns(frpm.TracingWarning):
        found = frpm.correct(
            ballistic(lambda t, x: special.gamma(t + 3) / special.gamma(t + 2) - t)
        )
    assert found.unknowns[0] == pytest.approx(3, abs=1e-8)


def test_a_root_that_violates_a_limit_is_not_converged():
    low = {"low": frpm.PathConstraint(lambda t, x, u, p: x.h, upper=2)}
    found = frpm.correct(ballistic(constraints=low))
    assert not found.converged
    assert "constraint 'low' is 2.2" in found.message
    assert [finding.kind for finding in found.assessment.findings] == ["limit_exceeded"]


@pytest.mark.parametrize(
    "limit",
    [
        frpm.PathConstraint(lambda t, x, u, p: np.sqrt(2 - x.h), upper=9),  # the apex is at 2.25
        frpm.BoundaryConstraint(lambda start, end, p: np.sqrt(end.v), upper=9),
    ],
)
def test_a_limit_that_has_no_value_is_not_met(limit):
    found = frpm.correct(ballistic(constraints={"root": limit}))
    assert found.status == "infeasible"
    assert "constraint 'root' is NaN" in found.message


def test_a_guess_that_cannot_be_propagated_says_where():
    found = frpm.correct(ballistic(lambda t, x: -(x.v**2)))
    assert not found.converged
    assert "the guess" in found.message
    assert "at t = 1" in found.message
    with pytest.raises(frpm.ProblemError, match="no trajectory"):
        _ = found.trajectory


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (problems.get("brachistochrone"), {}, "has controls"),
        (ballistic(terminal_cost=lambda start, end, p: end.v), {}, "a cost"),
        (ballistic(states={"h": State(initial=0), "v": State()}), {}, r"\(v.initial\) but no cond"),
        (ballistic(states={"h": State(initial=0), "v": State(initial=1)}), {}, "nothing is unk"),
        (SHIP, {"guess": [1, 2]}, "2 values for the unknowns lx.initial"),
        (SHIP, {"guess": [1, 2, -3]}, "guess of final_time is -3"),
        (SHIP, {"segments": 0}, "segments"),
        (SHIP, {"segments": 10**6}, "segments"),
        (SHIP, {"parameters": {"xo": 1}}, "did you mean 'x0'"),
        ("zermelo", {}, "frpm.Problem"),
    ],
)
def test_bad_input_is_refused(problem, options, message):
    with pytest.raises(frpm.ProblemError, match=message):
        frpm.correct(problem, **options)
