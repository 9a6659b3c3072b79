"""Point constraints, and constraints between any two ends of phases."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import frpm
from frpm import Control, Free, Phase, PointConstraint, Problem, State

TIMES, PLACES = np.array([0, 0.7, 1.5, 3.1, 4]), np.array([0, 1, -0.5, 2, 1.0])
DENSE = np.linspace(0, 4, 41)
MOTION = {
    "states": {"x": State(unit="m"), "v": State()},
    "controls": {"a": Control()},
    "dynamics": lambda t, x, u, p: {"x": x.v, "v": u.a},
    "running_cost": lambda t, x, u, p: u.a**2,
}


def through(constraint=None, **changes):
    constraint = constraint or PointConstraint("x", times=TIMES, equals=PLACES)
    return Problem(**MOTION | {"final_time": 4, "constraints": {"gates": constraint}} | changes)


def effort(times=TIMES, places=PLACES):
    spline = CubicSpline(times, places, bc_type="natural")
    return quad(lambda t: spline(t, 2) ** 2, times[0], times[-1], points=times[1:-1], limit=500)[0]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nodes": 12},
        {"points": "standard"},
        {"solver": "slsqp"},
        {"method": "shooting", "interpolation": "linear", "knots": TIMES / 4},
        {
            "method": "shooting",
            "interpolation": "linear",
            "knots": TIMES / 4,
            "segments": TIMES / 4,
        },
        pytest.param({"solver": "ipopt"}, marks=pytest.mark.ipopt),
    ],
    ids=str,
)
def test_least_effort_through_waypoints_is_the_natural_cubic_spline(options):
    solution, spline = (
        frpm.solve(through(), **options),
        CubicSpline(TIMES, PLACES, bc_type="natural"),
    )
    assert solution.verified
    assert solution.verify().passed
    assert solution.objective == pytest.approx(effort(), rel=1e-7)
    assert_allclose(solution.at(DENSE).state["x"], spline(DENSE), atol=1e-6)
    assert_allclose(solution.at(DENSE).control["a"], spline(DENSE, 2), atol=1e-4)
    assert_allclose(solution.constraint["gates"], PLACES, atol=1e-7)
    # A multiplier is the fall in the cost for each unit by which its limit is raised.
    falls = [(effort(places=PLACES - d) - effort(places=PLACES + d)) / 2 for d in np.eye(5)]
    assert_allclose(solution.multiplier["gates"], falls, rtol=1e-4)


def test_many_waypoints_in_any_order():
    random = np.random.default_rng(0)
    times, places, order = np.linspace(0, 4, 150), random.normal(size=150), random.permutation(150)
    solution = frpm.solve(through(PointConstraint("x", times=times[order], equals=places[order])))
    assert solution.verified
    assert solution.objective == pytest.approx(effort(times, places), rel=1e-6)


def test_a_limit_that_is_not_reached_has_no_effect():
    times, upper = [*TIMES, 2.3], [*PLACES, 5]
    gates = PointConstraint(lambda t, x, u, p: x.x, times=times, lower=[*PLACES, None], upper=upper)
    solution = frpm.solve(through(gates))
    assert solution.objective == pytest.approx(effort(), rel=1e-7)
    assert solution.multiplier["gates"][-1] == pytest.approx(0, abs=1e-6)


def test_a_vector_has_a_row_for_each_time():
    places = np.column_stack([PLACES, PLACES[::-1]])
    problem = through(
        PointConstraint("x", times=TIMES, equals=places),
        states={"x": State(size=2), "v": State(size=2)},
        controls={"a": Control(size=2)},
        running_cost=lambda t, x, u, p: u.a @ u.a,
    )
    solution = frpm.solve(problem)
    assert solution.objective == pytest.approx(effort() + effort(places=PLACES[::-1]), rel=1e-7)
    assert_allclose(solution.constraint["gates"], places, atol=1e-7)


@pytest.mark.parametrize("solver", ["native", "slsqp"])
def test_a_limit_may_be_a_parameter_that_the_function_reads_too(solver):
    """x + h = h + h at t = 1.5, so the cost is least when h is on the spline of the others."""
    others = np.delete(np.arange(5), 2)
    constraints = {
        "gates": PointConstraint("x", times=TIMES[others], equals=PLACES[others]),
        "middle": PointConstraint(lambda t, x, u, p: x.x / 2 + p.h / 2, times=1.5, equals="h"),
    }
    solution = frpm.solve(through(constraints=constraints, parameters={"h": Free()}), solver=solver)
    spline = CubicSpline(TIMES[others], PLACES[others], bc_type="natural")
    assert solution.parameter["h"] == pytest.approx(spline(1.5), abs=1e-5)


def test_a_constant_limit_has_a_sensitivity_and_can_be_changed():
    problem = through(
        PointConstraint("x", times=TIMES, equals=[*PLACES[:4], "last"]), parameters={"last": 1.0}
    )
    prepared, move = frpm.prepare(problem), np.eye(5)[4]
    slope = (effort(places=PLACES + move) - effort(places=PLACES - move)) / 2
    assert prepared.solve().sensitivity("last").objective == pytest.approx(slope, rel=1e-5)
    moved = prepared.solve(parameters={"last": 2.0})
    assert moved.objective == pytest.approx(effort(places=PLACES + move), rel=1e-7)


@pytest.mark.parametrize("method", ["collocation", "shooting"])
def test_waypoints_span_phases_and_a_free_one_may_follow(method):
    phases = {name: Phase(**MOTION, final_time=end) for name, end in [("a", 1.5), ("b", 4)]}
    phases["coast"] = Phase(**MOTION, duration=Free(guess=1, lower=0.5, upper=2))
    problem = Problem(
        phases=phases,
        constraints=through().constraints,
        terminal_cost=lambda start, end, p: (end.t - 5.25) ** 2,
    )
    options = {
        "interpolation": "linear",
        "knots": {"a": [0, 0.7 / 1.5, 1], "b": [0, 0.64, 1], "coast": 2},
    }
    solution = frpm.solve(problem, method=method, **options if method == "shooting" else {})
    assert solution.objective == pytest.approx(effort(), rel=1e-6)
    assert solution.final_time == pytest.approx(5.25, abs=1e-4)


def test_a_waypoint_that_cannot_be_reached_is_named_with_its_time():
    problem = through(
        PointConstraint("x", times=[1, 3], equals=[0.1, 50]),
        states={"x": State(initial=0), "v": State(initial=0)},
        controls={"a": Control(lower=-1, upper=1)},
    )
    with pytest.warns(frpm.SolveWarning, match=r"'gates\[1\]' \(t = 3\)"):
        assert not frpm.solve(problem).converged


def test_a_dispersion_counts_the_flights_that_miss_a_gate(tmp_path):
    problem = Problem(
        states={"x": State(initial=0)},
        parameters={"speed": 1.0},
        dynamics=lambda t, x, u, p: p.speed,
        final_time=3,
        constraints={"gates": PointConstraint("x", times=[1, 2], upper=[5, 2.5])},
    )
    cases = {"speed": [1.0, 1.5]}
    database = frpm.monte_carlo(
        problem, cases=cases, controls={}, out=tmp_path / "gates.db", workers=1
    )
    assert_allclose(database["gates[1]"], [2, 3], atol=1e-6)
    assert_allclose(database["gates[1].excess"], [0, 0.5], atol=1e-6)


def test_what_needs_smooth_costates_says_so():
    solution = frpm.solve(through())
    for refused in (solution.polish, solution.feedback):
        with pytest.raises(frpm.ProblemError, match="costates jump"):
            refused()
    free = through(controls={}, running_cost=None, dynamics=lambda t, x, u, p: [x.v, 0])
    with pytest.raises(frpm.ProblemError, match="'gates' has given times"):
        frpm.correct(free)


@pytest.mark.parametrize("method", ["collocation", "shooting"])
def test_a_balanced_field_ties_the_final_ends_of_two_branches(method):
    """From v1, going on at 1 m/s² to 8 m/s takes as far as braking at 3 m/s²: v1² = 48."""

    def leg(acceleration, speed, **options):
        return Phase(
            states={"s": State(initial=options.pop("start", None)), "v": speed},
            dynamics=lambda t, x, u, p: {"s": x.v, "v": acceleration},
            duration=Free(guess=2, lower=0.01),
            **options,
        )

    balanced = frpm.LinkConstraint(
        "go", "stop", lambda go, stop, p: go.s - stop.s, ends=("final", "final")
    )
    phases = {
        "roll": leg(2, State(initial=0, guess=(0, 5)), start=0),
        "go": leg(1, State(final=8)),
        "stop": leg(-3, State(final=0), after="roll"),
    }
    solution = frpm.solve(Problem(phases=phases, links={"balanced": balanced}), method=method)
    assert solution.phase["roll"].state["v"][-1] == pytest.approx(np.sqrt(48), rel=1e-6)
