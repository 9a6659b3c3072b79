"""`at(t)` of one solution inside the model of another, and periodic orbits."""

import pickle

import numpy as np
import pytest

import frpm
from frpm.autodiff.at_point import program_at
from frpm.autodiff.kernels import interpreted
from frpm.autodiff.rules import SWITCHING
from frpm.tables.seams import is_seam


def traced(solution, kind, name, times):
    """A quantity's values at these times, from its graph."""
    program = program_at(lambda t: getattr(solution.at(t), kind)[name], np.array(times[0]))
    return interpreted(program, np.empty(0))(np.array(times, dtype=float)[:, None])


def corners(solution, name):
    steps = program_at(lambda t: solution.at(t).state[name], np.array(0.5)).steps
    return [k for k, step in enumerate(steps) if step.name in SWITCHING and not is_seam(steps, k)]


@pytest.fixture(scope="module")
def circle():
    """r = (cos t, sin t), as a correction."""
    return frpm.correct(
        frpm.Problem(
            states={
                "r": frpm.State(size=2, initial=[1, 0], final=[None, 0]),
                "z": frpm.State(initial=0),
            },
            final_time=frpm.Free(guess=6.2),
            dynamics=lambda t, x, u, p: {"r": [-x.r[1], x.r[0]], "z": 0.0},
            outputs={"ripple": frpm.Output(lambda t, x, u, p: np.sin(40 * x.r[0]))},
        )
    )


@pytest.fixture(scope="module")
def target():
    """x = t²/2 under the control a = 1 up to t = 1, and then a coast up to t = 3."""
    burn = frpm.Phase(
        states={"x": frpm.State(initial=0), "v": frpm.State(initial=0, final=1)},
        controls={"a": frpm.Control(lower=0, upper=2)},
        final_time=1,
        dynamics=lambda t, x, u, p: [x.v, u.a],
        running_cost=lambda t, x, u, p: u.a**2,
        outputs={"power": frpm.Output(lambda t, x, u, p: p.mass * u.a * x.v)},
    )
    coast = frpm.Phase(
        states={"x": frpm.State(), "v": frpm.State()},
        final_time=3,
        dynamics=lambda t, x, u, p: [x.v, 0.0],
        outputs={"power": frpm.Output(lambda t, x, u, p: 0.0)},
    )
    phases = {"burn": burn, "coast": coast}
    return frpm.solve(frpm.Problem(phases=phases, parameters={"mass": 3.0}, name="target"))


def rendezvous(target, final_time=2.0):
    """Reach the target from x = start, at the cost of the squared speed."""
    return frpm.Problem(
        states={"x": frpm.State(initial="start")},
        controls={"v": frpm.Control()},
        parameters={"start": -2.5},
        final_time=final_time,
        dynamics=lambda t, x, u, p: [u.v],
        running_cost=lambda t, x, u, p: u.v**2,
        constraints={
            "meet": frpm.BoundaryConstraint(
                lambda a, b, p: b.x - target.at(b.t).state["x"], equals=0
            )
        },
    )


@pytest.mark.parametrize(
    "options", [{}, {"nodes": 60}, {"points": "standard"}, {"method": "shooting"}], ids=str
)
def test_the_graph_matches_the_numbers(options):
    solution = frpm.solve(frpm.problems.get("brachistochrone"), **options)
    times = np.r_[solution.time, np.linspace(0, solution.final_time, 200)]
    sample = solution.at(times)
    assert traced(solution, "state", "y", times)[:, 0] == pytest.approx(
        sample.state["y"], abs=1e-11
    )
    assert traced(solution, "control", "u", times)[:, 0] == pytest.approx(
        sample.control["u"], abs=2e-5
    )
    assert not corners(solution, "y")


def test_a_control_keeps_its_jump_and_its_bounds():
    solution = frpm.solve(frpm.problems.get("moon-lander"))
    times = np.r_[solution.time, np.linspace(0, solution.final_time, 200)]
    found = traced(solution, "control", "u", times)[:, 0]
    assert found == pytest.approx(solution.at(times).control["u"], abs=1e-5)
    assert corners(solution, "v") and not corners(solution, "h")


@pytest.mark.parametrize("is_loaded", [False, True])
def test_phases_and_outputs(target, is_loaded, tmp_path):
    target.save(tmp_path / "target.h5")
    solution = frpm.load(tmp_path / "target.h5") if is_loaded else target
    times = np.array([0, 0.4, 1, 2, 3])
    assert traced(solution, "state", "x", times)[:, 0] == pytest.approx([0, 0.08, 0.5, 1.5, 2.5])
    assert traced(solution, "output", "power", times)[:, 0] == pytest.approx([0, 1.2, 0, 0, 0])
    expected = [1, 1, np.nan, np.nan, np.nan]
    assert traced(solution, "control", "a", times)[:, 0] == pytest.approx(expected, nan_ok=True)
    burn = solution.phase["burn"]
    assert burn.at(frpm.Dual(1, 1)).output["power"].dual == pytest.approx(3)
    assert burn.at(frpm.HyperDual(0.3, 1, 1)).state["x"].eps12 == pytest.approx(1)
    slopes = frpm.derivative(lambda t: solution.at(t).output["power"], [0.5, 2], deriv="cd3")
    assert slopes == pytest.approx(np.diag([3, 0]), abs=1e-6)


def test_time_may_run_backward():
    decay = frpm.Problem(
        states={"x": frpm.State(initial=1)}, final_time=-2, dynamics=lambda t, x, u, p: [x.x]
    )
    times = np.linspace(-2, 0, 30)
    assert traced(frpm.simulate(decay), "state", "x", times)[:, 0] == pytest.approx(np.exp(times))


def test_a_periodic_orbit_wraps_round(circle):
    times = np.linspace(-20, 20, 41)
    expected = np.column_stack([np.cos(times), np.sin(times)])
    assert circle.at(times).state["r"] == pytest.approx(expected, abs=1e-8)
    assert circle.at(9.0).time == 9
    assert traced(circle, "state", "r", times) == pytest.approx(expected, abs=1e-8)
    ripple = traced(circle, "output", "ripple", times)[:, 0]
    assert ripple == pytest.approx(np.sin(40 * np.cos(times)), abs=1e-6)
    jacobian = frpm.derivative(lambda t: circle.at(t).state["r"], [7.0, -1.0])
    assert jacobian[1, :, 1] == pytest.approx([np.sin(1), np.cos(1)])
    assert not corners(circle, "r")


def test_other_solutions_do_not_wrap(target):
    for time in (4.0, frpm.Dual(4, 1)):
        with pytest.raises(frpm.ProblemError, match="outside the span"):
            target.at(time)
    passage = frpm.find_root(lambda t: target.at(t).state["x"] - 2, 0.2)
    assert passage.converged and passage.x == pytest.approx(2.5)


@pytest.mark.parametrize("method", ["collocation", "shooting"])
def test_the_phases_own_time_in_the_dynamics(circle, method):
    problem = frpm.Problem(
        states={"y": frpm.State(initial=0)},
        final_time=15,
        dynamics=lambda t, x, u, p: [circle.at(t).state["r"][0]],
    )
    solution = frpm.solve(problem, method=method)
    assert solution.verified and solution.deriv == "dual" and not solution.findings
    assert solution.final_state["y"] == pytest.approx(np.sin(15), abs=1e-6)
    assert solution.verify().passed
    assert frpm.simulate(problem).final_state["y"] == pytest.approx(np.sin(15), abs=1e-6)


def test_joining_an_orbit_anywhere(circle):
    def miss(start, end, p):
        return end.r - circle.at(p.join).state["r"]

    problem = frpm.Problem(
        states={"r": frpm.State(size=2, initial=[3, -4])},
        controls={"v": frpm.Control(size=2)},
        parameters={"join": frpm.Free(guess=0.3)},
        final_time=1,
        dynamics=lambda t, x, u, p: {"r": u.v},
        running_cost=lambda t, x, u, p: u.v @ u.v,
        constraints={"on": frpm.BoundaryConstraint(miss, equals=0)},
    )
    solution = frpm.solve(problem)
    assert solution.verified and not solution.findings
    assert solution.objective == pytest.approx(16)
    assert np.tan(solution.parameter["join"]) == pytest.approx(-4 / 3)


def test_a_rendezvous_with_a_saved_solution(target, tmp_path):
    """The cost is (2 + T)²/T, which is least at T = 2."""
    target.save(tmp_path / "target.h5")
    problem = rendezvous(frpm.load(tmp_path / "target.h5"), frpm.Free(guess=8, lower=0.1))
    solution = frpm.solve(problem)
    assert solution.verified and solution.deriv == "dual" and not solution.findings
    assert (solution.final_time, solution.objective) == pytest.approx((2, 8))


def test_an_answer_outside_the_span_is_reported(target):
    with pytest.warns(frpm.SolveWarning, match="solution 'target'.*reaches 5, 2 above"):
        solution = frpm.solve(rendezvous(target, 5))
    assert [(found.kind, found.name) for found in solution.findings] == [("table_range", "target")]
    assert solution.final_state["x"] == pytest.approx(4.5)  # along the tangent
    fixed = frpm.Problem(
        states={"y": frpm.State(initial=0)},
        final_time=1,
        dynamics=lambda t, x, u, p: [target.at(7).state["x"]],
    )
    with pytest.warns(frpm.SolveWarning, match="reaches 7"):
        frpm.solve(fixed)


def test_sweeps_and_searches_take_the_solution_along(circle, target, tmp_path):
    """The output is far too rough to interpolate, so a worker needs its graph."""

    def problem_for(orbit):
        def cost(start, end, p):
            angle = frpm.find_root(lambda a: a**3 - p.cube, 1.0).x
            return end.x**2 + orbit.at(angle).output["ripple"] + target.at(angle).state["x"]

        return frpm.Problem(
            states={"x": frpm.State(initial=0)},
            controls={"u": frpm.Control()},
            parameters={"cube": 8.0},
            final_time=1,
            dynamics=lambda t, x, u, p: [u.u],
            running_cost=lambda t, x, u, p: u.u**2,
            terminal_cost=cost,
        )

    def expected(angle):
        return np.sin(40 * np.cos(angle)) + angle - 0.5

    cases, path = {"cube": [3.375, 8.0]}, tmp_path / "cases.db"
    found = frpm.sweep(problem_for(circle), cases, out=path, workers=2)
    assert found["objective"] == pytest.approx([expected(1.5), expected(2)], abs=1e-7)
    copy = pickle.loads(pickle.dumps(circle))
    assert len(frpm.sweep(problem_for(copy), cases, out=path, workers=1)) == 2  # the same problem
    best = frpm.search(problem_for(circle), starts=2, workers=2)[0]
    assert best.objective == pytest.approx(expected(2), abs=1e-7)
