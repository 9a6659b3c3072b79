"""Filtering, tables, plots and interpolation."""

import csv
import shutil

import numpy as np
import pytest
from result_cases import judged
from sweep_cases import mover, rows, with_constants

import frpm
from frpm.sweeps.interpolation import weighted_mean


def sweep(folder, problem, vary, **options):
    return frpm.sweep(problem, vary, out=folder / "cases.db", workers=1, **options)


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    """A goal of 20 is outside the bounds, so those cases fail."""
    vary = {"goal": [0.1, 0.1 + 0.2, 2, 20], "gain": [1, 2, 4]}
    with pytest.warns(frpm.SolveWarning):
        return sweep(tmp_path_factory.mktemp("grid"), mover(name="<i>$a_$"), vary, nodes=3)


def test_load_tells_the_kind_of_a_file_by_its_content(grid, tmp_path):
    shutil.copyfile(grid.path, tmp_path / "odd name?#%.h5")
    grid[0].save(tmp_path / "solution.db")
    assert isinstance(frpm.load(tmp_path / "odd name?#%.h5"), frpm.Database)
    assert isinstance(frpm.load(tmp_path / "solution.db"), frpm.Solution)


def test_cases_are_selected_by_value_range_and_mask(grid):
    assert grid.where(goal=0.3)["case_id"].tolist() == [3, 4, 5]
    assert grid.where({"goal": (0.3, None)}, gain=(1, 2), verified=True)["case_id"].tolist() == [
        3,
        4,
        6,
        7,
    ]
    assert grid.where(solve_status="error")["goal"].tolist() == [20] * 3
    costly = grid[grid["objective"] > 0.4]
    assert [solution.objective for solution in costly] == pytest.approx([2, 0.5])
    assert costly[-1].parameter["gain"] == 2
    assert len(grid.where(goal=7).table()["objective"]) == 0
    assert grid.nearest(goal=19, gain=3.5).objective == pytest.approx(0.125)
    with pytest.raises(frpm.ProblemError, match="did you mean 'objective'"):
        grid.where(objectiv=1)


def test_an_exported_table_has_units_and_no_formula_and_serves_as_cases(grid, tmp_path):
    shutil.copyfile(grid.path, copy := tmp_path / "copy.db")
    rows(copy, "UPDATE cases SET solve_message = '=1+1, \"θ\"' WHERE case_id = 9")
    frpm.load(copy).export(tmp_path / "all.csv")
    with open(tmp_path / "all.csv", encoding="utf-8-sig", newline="") as file:
        table = list(csv.DictReader(file))
    assert [float(row["goal (m)"]) for row in table] == grid["goal"].tolist()
    assert (table[9]["solve_message"], table[9]["objective"]) == ('\'=1+1, "θ"', "")
    grid[6:9].export(tmp_path / "some.csv")
    again = sweep(tmp_path, mover(), None, cases=tmp_path / "some.csv", nodes=3)
    assert again["objective"] == pytest.approx(grid["objective"][6:9])


def test_displays_keep_names_as_text(grid):
    assert repr(grid) == "<Database 'cases.db' over goal, gain: 12 cases, 9 converged, 9 verified>"
    assert "&lt;i&gt;$a_$" in grid._repr_html_()


def test_plots_draw_the_results_and_mark_the_failures(grid, tmp_path):
    against_goal, _ = grid.plot(path=tmp_path / "each.png").axes
    expected = np.column_stack([grid["goal"], grid["objective"]])[:9]
    np.testing.assert_allclose(against_goal.collections[0].get_offsets(), expected)
    assert against_goal.lines[0].get_xdata().tolist() == [20] * 3
    colours = grid.plot(x="goal", y="gain", path=tmp_path / "map.png").axes[0].collections[0]
    np.testing.assert_allclose(colours.get_array(), grid["objective"][:9])
    traced = grid.plot_trajectories("x", path=tmp_path / "trajectories.png").axes[0].collections[0]
    assert [line[-1, 1] for line in traced.get_segments()] == pytest.approx(grid["goal"][:9])
    assert len(list(tmp_path.glob("*.png"))) == 3


def test_a_map_says_when_cases_hide_each_other(grid):
    assert "hidden" not in grid.plot(x="goal", y="gain", show=False).get_suptitle()
    assert "8 hidden" in grid.plot(x="goal", y="goal", show=False).get_suptitle()


def test_a_table_is_exported_in_degrees(tmp_path):
    tilted = with_constants(tilt=frpm.Constant(0.0, unit="rad"))
    sweep(tmp_path, tilted, {"tilt": [np.pi / 2]}, nodes=3).export(tmp_path / "a.csv", degrees=True)
    with open(tmp_path / "a.csv", encoding="utf-8-sig", newline="") as file:
        assert float(next(csv.DictReader(file))["tilt (deg)"]) == pytest.approx(90)


def test_plots_take_a_list_of_names_as_a_solution_does(grid, tmp_path):
    columns = grid.plot(["objective", "gain"], x="goal", path=tmp_path / "a.svg").axes
    trajectories = grid.plot_trajectories(["x", "u"], path=tmp_path / "a.svg").axes[:2]
    labels = [axes.get_ylabel().split()[0] for axes in (*columns, *trajectories)]
    assert labels == ["objective", "gain", "x", "u"]


@pytest.mark.parametrize("value", [("goal", "gain"), ["goal"], (), 3, np.arange(2)], ids=repr)
def test_an_axis_or_a_colour_takes_the_name_of_one_column(grid, value):
    with pytest.raises(frpm.ProblemError, match="x takes the name of one column"):
        grid.plot(x=value, show=False)
    with pytest.raises(frpm.ProblemError, match="y takes the name of one column"):
        grid.plot(x="goal", y=value, show=False)
    with pytest.raises(frpm.ProblemError, match="color takes the name of one column"):
        grid.plot_trajectories(color=value, show=False)


def test_an_estimate_is_not_shown_as_a_failed_solve(grid, tmp_path):
    estimate = grid.interpolate(goal=1, gain=3)
    assert estimate.plot("x", path=tmp_path / "a.svg").get_suptitle().endswith("interpolated")
    estimate.report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "Interpolated, NOT SOLVED" in page and "last iterate" not in page


def test_interpolation_on_a_grid_is_multilinear_and_never_passes_for_a_solve(grid):
    between = grid.interpolate(goal=1, gain=3)
    sample = between.at(np.array([0.25, 1]))
    np.testing.assert_allclose(sample.state["x"], [0.25, 1], rtol=1e-6)
    np.testing.assert_allclose(sample.control["u"], (1 / 2 + 1 / 4) / 2, rtol=1e-6)
    assert dict(between.parameter) == pytest.approx({"goal": 1, "gain": 3})
    for estimate in (between, grid.where(gain=2).interpolate(goal=2)):
        assert (estimate.status, estimate.converged, estimate.verified) == (
            "interpolated",
            False,
            False,
        )


def test_an_interpolation_inherits_no_verdict_from_its_cases(grid):
    estimate = weighted_mean({case: (judged(grid[case]), 0.5) for case in (0, 1)})
    assert estimate.findings == estimate.record.checks == ()
    assert np.isnan(estimate.objective_error)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"goal": 0, "gain": 1}, "cannot extrapolate: 'goal' is 0 m, and the cases run from 0.1 m"),
        ({"goal": 3, "gain": 1}, "needs case 9, which failed"),
        ({"goal": np.inf, "gain": 1}, "no case is infinite"),
        ({"goal": 1}, "give a value for 'gain'"),
        ({"goal": 1, "gain": [1, 2]}, "give one number"),
        ({"goal": 1, "gian": 1}, "did you mean 'gain'"),
    ],
)
def test_interpolation_is_refused_where_the_cases_do_not_reach(grid, values, message):
    with pytest.raises(frpm.ProblemError, match=message):
        grid.interpolate(values)


def test_interpolation_does_not_bridge_a_case_that_was_left_out(grid):
    with pytest.raises(frpm.ProblemError, match="case 3, which is not among those selected"):
        grid[grid["case_id"] != 3].interpolate(goal=1, gain=1)


def test_scattered_cases_give_what_is_linear_exactly(tmp_path):
    problem = with_constants(wind=0.0).replace(dynamics=lambda t, x, u, p: {"x": u.u + p.wind})
    vary = {"goal": frpm.Uniform(1, 2), "wind": frpm.Normal(0, 0.1)}
    db = sweep(tmp_path, problem, vary, samples=20, nodes=3)
    np.testing.assert_allclose(db.interpolate(goal=1.5, wind=0.02).control["u"], 1.48, rtol=1e-6)
    with pytest.raises(frpm.ProblemError, match="do not surround"):
        db.interpolate(goal=db["goal"].max(), wind=db["wind"].max())


def test_phases_of_other_lengths_and_meshes_are_interpolated_to_second_order(tmp_path):
    """A push at full thrust, and then braking at half: the times are known in closed form."""

    def phase(thrust, **ends):
        return frpm.Phase(
            states={name: frpm.State(**end) for name, end in zip("xv", ends.values())},
            dynamics=lambda t, x, u, p: [x.v, thrust],
            duration=frpm.Free(guess=1, lower=0.1),
        )

    problem = frpm.Problem(
        phases={
            "push": phase(1.0, x={"initial": 0}, v={"initial": 0}),
            "brake": phase(-0.5, x={"final": "goal"}, v={"final": 0}),
        },
        parameters={"goal": 3.0},
        outputs={"energy": frpm.Output(lambda t, x, u, p: x.v**2 / 2)},
        terminal_cost=lambda start, end, p: end.t,
    )
    db = sweep(tmp_path, problem, {"goal": [2.9, 3.1]})
    other = frpm.solve(problem, parameters={"goal": 3.1}, nodes=4, segments=3)

    for estimate in (db.interpolate(goal=3), weighted_mean({0: (db[0], 0.5), 1: (other, 0.5)})):
        switch = estimate.phase["push"].final_time
        # The error of linear interpolation is h^2 f''/8, here 1.4e-4 of the value.
        assert (switch, estimate.final_time) == pytest.approx((2**0.5, 3 * 2**0.5), rel=1.5e-4)
        assert estimate.at(switch).output["energy"] == pytest.approx(1, rel=1e-6)
        assert frpm.solve(problem, guess=estimate).objective == pytest.approx(3 * 2**0.5)
        estimate.save(tmp_path / "estimate.h5")
        assert frpm.load(tmp_path / "estimate.h5").status == "interpolated"
