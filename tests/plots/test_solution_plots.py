import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from result_cases import MOVE, ODD, ODD_NAMES, STAGED, solved

import frpm
from frpm import Control


def test_the_default_plot_has_a_panel_for_each_quantity():
    figure = solved(MOVE).plot()
    labels = [axes.get_ylabel() for axes in figure.axes]
    assert labels == ["x (m)", "v (m/s)", "u (m/s²)", "power (W/kg)"]
    t, x = figure.axes[0].lines[0].get_data()
    assert len(t) > 300 and figure.axes[0].get_xlabel() == "t (s)"
    assert_allclose(x, 3 * t**2 - 2 * t**3, atol=1e-7)


def test_pyplot_has_the_figure_unless_it_goes_to_a_file(tmp_path):
    solved(MOVE).plot("x", path=tmp_path / "x.svg")
    assert not pyplot.get_fignums() and "<svg" in (tmp_path / "x.svg").read_text()
    assert solved(MOVE).plot("x") is pyplot.gcf()


def test_a_window_opens_where_there_is_a_screen(monkeypatch):
    shown = []
    canvas = "matplotlib.backends.backend_agg.FigureCanvasAgg"
    manager = pyplot.figure().canvas.manager
    monkeypatch.setattr(pyplot, "new_figure_manager", lambda *args, **options: manager)
    monkeypatch.setattr(f"{canvas}.required_interactive_framework", "tk")
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(True))
    solved(MOVE).plot("x", show=False)
    assert not shown
    solved(MOVE).plot("x")
    assert shown


def test_radians_are_shown_as_degrees():
    (axes,) = solved(STAGED).plot("a", x="b").axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("b (deg/s)", "a (deg)")
    assert_allclose(axes.lines[0].get_xydata()[-1], np.degrees([1, 0.5]), rtol=1e-5)


def test_one_component_against_another():
    (axes,) = solved(STAGED).plot("r[1]", x="r[0]").axes
    assert axes.get_aspect() == 1
    assert_allclose([line.get_xydata()[-1] for line in axes.lines], [[1, 2], [1, -4]], atol=1e-6)


def test_only_near_limits_are_drawn():
    problem = MOVE.replace(controls={"u": Control(lower=-100, upper=5)})
    (axes,) = frpm.solve(problem).plot("u").axes
    assert [lines.get_segments()[0][0, 1] for lines in axes.collections] == [5]


def test_costates_and_the_hamiltonian():
    costate, hamiltonian = solved(MOVE).plot(["v.costate", "hamiltonian"]).axes
    t, values = costate.lines[0].get_data()
    assert_allclose(values, 12 * t - 6, atol=1e-6)
    assert np.ptp(hamiltonian.get_ylim()) > 1


def test_odd_names_stay_text(tmp_path):
    figure = solved(ODD).plot(*ODD_NAMES, path=tmp_path / "odd.png")
    assert [axes.get_ylabel() for axes in figure.axes] == [f"{n} ($/%)" for n in ODD_NAMES]
    assert (tmp_path / "odd.png").read_bytes().startswith(b"\x89PNG")


def test_the_title_warns_of_a_failure():
    with pytest.warns(frpm.SolveWarning):
        solution = frpm.solve(STAGED, nodes=6, max_iterations=1)
    assert solution.plot("m").get_suptitle() == "staged: NOT CONVERGED"


@pytest.mark.parametrize(
    ("names", "options", "cause"),
    [
        (["sped"], {}, "did you mean 'speed'"),
        (["r[2]"], {}, r"last component is \[1\]"),
        (["m"], {"x": "r"}, "pick a component"),
        (["a"], {"x": "speed"}, "no phase has both"),
        (["m"], {"x": ("r[0]", "r[1]")}, r"x takes one name.*\('r\[0\]', 'r\[1\]'\)"),
        (["m"], {"x": ["speed"]}, "x takes one name"),
        (["m"], {"x": None}, "x takes one name"),
        ([3], {}, "cannot plot 3"),
        ([["m", None]], {}, "cannot plot None"),
        (["m"], {"path": 3}, "path takes a file"),
        (["m"], {"path": "plot.doc"}, r"as \.doc"),
    ],
)
def test_bad_requests(names, options, cause):
    with pytest.raises(frpm.ProblemError, match=cause):
        solved(STAGED).plot(*names, **options)
    assert not pyplot.get_fignums()


def test_a_phase_is_marked_where_it_starts_on_a_curve():
    (axes,) = solved(STAGED).plot("r[1]", x="r[0]").axes
    assert_allclose([mark.get_offsets() for mark in axes.collections], [[[1, 2]]], atol=1e-6)


def test_a_final_jump_is_drawn():
    problem = frpm.Problem(
        phases={
            "coast": frpm.Phase(
                states={"x": frpm.State(initial=0), "v": frpm.State(initial=2)},
                duration=1,
                dynamics=lambda t, x, u, p: [x.v, 0.0],
            )
        },
        links={"stop": frpm.Link("coast", None, jump=lambda end, p: {"v": -end.v})},
    )
    propagated = frpm.simulate(problem)
    position, speed = propagated.plot("x", "v").axes
    assert len(position.lines) == 1
    assert_allclose(speed.lines[1].get_xydata(), [[1, 2], [1, 0]], atol=1e-9)
    assert_allclose(propagated.plot("v", x="x").axes[0].lines[1].get_xydata(), [[2, 2], [2, 0]])
