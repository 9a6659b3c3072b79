"""Tables inside a solve, and what a solution says when it leaves one."""

import dataclasses
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import frpm
from frpm import Table
from frpm.autodiff import emit
from frpm.problems import min_time_to_climb as climb
from frpm.problems import shuttle

RAMP = Table([0, 1, 2], [0, 1, 2], name="ramp", axis_names="distance")


def glide(read, end=3.0, **more):
    """x goes evenly from 0 to `end` in 3 s, and y is the integral of read(x)."""
    return frpm.Problem(
        states={"x": frpm.State(initial=0, final=end), "y": frpm.State(initial=0)},
        controls={"u": frpm.Control(guess=1)},
        final_time=3,
        time_unit="s",
        dynamics=lambda t, x, u, p: [u.u, read(x.x)],
        running_cost=lambda t, x, u, p: u.u**2,
        **more,
    )


def solve_with_warnings(problem, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = frpm.solve(problem, nodes=6, **options)
    return solution, [warning for warning in caught if warning.category is frpm.SolveWarning]


def overruns(solution):
    return [found for found in solution.findings if found.kind == "table_range"]


def test_the_climb_tables_give_their_check_values():
    assert climb.thrust(1.1, 35000) == pytest.approx(15202.29783, abs=1e-5)
    tables = climb.lift_slope, climb.zero_lift_drag, climb.induced_drag
    found = [climb.density(37000), climb.speed_of_sound(37000), *(f(0.95) for f in tables)]
    expected = [6.767597e-4, 969.35439, 4.0280767, 0.02174832, 0.78912197]
    assert found == pytest.approx(expected, rel=3e-7)


@pytest.mark.parametrize(
    "options",
    [{}, {"deriv": "complex"}, {"deriv": "cd3"},
     pytest.param({"solver": "ipopt"}, marks=pytest.mark.ipopt)],
)  # fmt: skip
def test_min_time_to_climb(options):
    solution = frpm.solve(frpm.problems.get("min-time-to-climb"), nodes=6, segments=30, **options)
    assert solution.verified and solution.deriv == options.get("deriv", "dual")
    assert solution.objective == pytest.approx(319.9560, abs=0.005)
    assert solution.state["w"][-1] == pytest.approx(37379.8, abs=0.1)


def test_the_climb_through_the_standard_atmosphere(monkeypatch):
    """It agrees with a fine table of the same air, across two of the layers' corners."""
    h, objectives = np.linspace(0, 70000, 701), []
    air = frpm.standard_atmosphere(h, "US")
    for density, sound in (
        (Table(h, air.density), Table(h, air.speed_of_sound)),
        [lambda h, k=k: frpm.standard_atmosphere(h, "US")[k] for k in (0, 3)],
    ):
        monkeypatch.setattr(climb, "density", density)
        monkeypatch.setattr(climb, "speed_of_sound", sound)
        objectives.append(frpm.solve(climb.problem, nodes=6, segments=30).objective)
    assert objectives[0] == pytest.approx(objectives[1], abs=1e-3)


def test_a_shuttle_with_a_tabulated_atmosphere(monkeypatch):
    h = np.linspace(0, 3e5, 151)
    monkeypatch.setattr(shuttle, "density", Table(h, shuttle.density(h)))
    solution = frpm.solve(shuttle.problem)
    assert solution.verified and solution.deriv == "dual"
    assert np.degrees(solution.objective) == pytest.approx(30.62547, abs=3e-5)


def test_a_large_table_is_compiled_once_for_equal_data(monkeypatch):
    def solve(factor):
        axis = np.linspace(0, 3, 20)
        table = Table([axis] * 4, factor * np.einsum("i,j,k,l", axis, axis, axis, axis))
        return frpm.solve(glide(lambda x: table(x, x, 2.0, x)), nodes=6).state["y"][-1]

    assert solve(1) == pytest.approx(81 / 2)
    assert solve(2) == pytest.approx(81)
    monkeypatch.setattr(emit, "compile_loop", None)
    assert solve(1) == pytest.approx(81 / 2)


@pytest.mark.parametrize("scheme", ["dual", "complex", "cd3", "cd5", "cd7", "forward", "backward"])
def test_leaving_a_table_of_zeros_is_reported(scheme):
    zeros = Table([0, 1, 2], [0, 0, 0], method="monotone")
    solution, caught = solve_with_warnings(glide(zeros), deriv=scheme)
    assert solution.objective == pytest.approx(3) and len(caught) == 1
    assert "the unnamed table of 3 values: axis 1 reaches 3" in solution.message


@pytest.mark.parametrize(
    "read",
    [
        RAMP,
        lambda x: RAMP(np.array([0.5, x]))[1],
        lambda x: RAMP(x) if x > 2.95 else x,
        lambda x: RAMP(CubicSpline([0, 1], [0, 1])(x)),
    ],
    ids=["plain", "array", "in a branch", "untraced"],
)
def test_leaving_a_table_is_reported_once_with_its_place(read):
    solution, (warning,) = solve_with_warnings(glide(read))
    assert solution.converged and solution.verified
    said = "leaves table 'ramp': distance reaches 3, 1 above its range of 0 to 2, at t = 3 s"
    assert said in solution.message
    assert str(warning.message) == solution.message and warning.filename == __file__


@pytest.mark.parametrize(
    "read",
    [
        lambda x: RAMP(x) if x < 2 else x,
        lambda x: np.where(x < 2, RAMP(x), x),
        lambda x: RAMP(x * (2 / 3 + 1e-9)) * 1.5,
    ],
    ids=["if", "where", "rounding"],
)
def test_reads_that_do_not_count_are_not_reported(read):
    solution = frpm.solve(glide(read), nodes=6)
    assert solution.state["y"][-1] == pytest.approx(4.5) and "leaves" not in solution.message


def test_outputs_end_functions_and_the_atmosphere_are_watched():
    air = frpm.Output(lambda t, x, u, p: frpm.standard_atmosphere(2000 * x.x).density)
    problem = glide(lambda x: x, -3, outputs={"air": air}, terminal_cost=lambda a, b, p: RAMP(b.x))
    solution, (_,) = solve_with_warnings(problem)
    ramp, atmosphere = overruns(solution)
    assert (ramp.name, ramp.phase, ramp.time) == ("ramp", "", None)
    assert "reaches -3, 3 below its range of 0 to 2, in a terminal cost" in ramp.message
    assert (atmosphere.name, atmosphere.time) == ("standard atmosphere", 3)
    assert "altitude reaches -6000, 1e+03 below" in atmosphere.message


@pytest.mark.parametrize(("outside", "area"), [("hold", 4), ("linear", 4.5)])
@pytest.mark.parametrize("traced", [True, False])
def test_a_table_with_a_rule_for_outside_may_be_left(outside, area, traced):
    table = Table([0, 1, 2], [0, 1, 2], outside=outside)
    read = table if traced else lambda x: table(CubicSpline([0, 1], [0, 1])(x))
    solution, caught = solve_with_warnings(glide(read), segments=3)
    assert solution.state["y"][-1] == pytest.approx(area)
    assert not caught and not overruns(solution)


def test_each_table_has_one_finding_over_all_phases_and_the_worst_leads():
    """x goes from -1.05 to 4.95 in three phases, and so leaves each table on both sides."""
    ranges = {"wide": [-0.5, 4], "narrow": [1.9, 2.1], "high": [3, 4.5]}
    tables = [Table(axis, [1, 1], name=name) for name, axis in ranges.items()]
    tables.append(Table([2, 2.01], [1, 1], name="held", outside="hold"))

    def leg(**start):
        return frpm.Phase(
            states={"x": frpm.State(**start)},
            duration=2,
            dynamics=lambda t, x, u, p: [sum(table(x.x) for table in tables) / 4],
        )

    problem = frpm.Problem(phases={"a": leg(initial=-1.05), "b": leg(), "c": leg()})
    solution, (_,) = solve_with_warnings(problem)
    places = [(found.name, found.phase, found.time) for found in overruns(solution)]
    assert places == [("narrow", "a", 0), ("high", "a", 0), ("wide", "c", 6)]
    assert "reaches 4.95" in overruns(solution)[2].message
    assert solution.message.count("reaches") == 1 and "reaches -1.05" in solution.message
    assert all(name in solution.message for name in ranges) and "held" not in solution.message


def test_a_table_that_is_built_at_each_call_has_one_finding():
    flight = frpm.simulate(glide(lambda x: Table([0, 1], [0, 1])(x)), controls={"u": 1})
    assert len(overruns(flight)) == 1


def test_a_failed_solve_still_warns_once():
    problem = dataclasses.replace(glide(RAMP), running_cost=lambda t, x, u, p: u.u**4 + x.y**2)
    solution, (_,) = solve_with_warnings(problem, max_iterations=1)
    assert not solution.converged and "leaves table 'ramp'" in solution.message


@pytest.mark.filterwarnings("ignore::frpm.SolveWarning")
def test_threads_do_not_see_each_others_reads():
    problems = [glide(RAMP, end) for end in (3, 1, 3, 1)]
    with ThreadPoolExecutor(2) as pool:
        solutions = list(pool.map(lambda problem: frpm.solve(problem, nodes=6), problems))
    assert ["leaves" in solution.message for solution in solutions] == [True, False, True, False]


def test_a_model_without_tables_is_not_watched(monkeypatch):
    monkeypatch.setattr("frpm.solution.trajectory_checks.find_overruns", None)
    assert frpm.solve(glide(lambda x: x), nodes=6).verified
