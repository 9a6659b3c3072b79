import numpy as np
import pytest
from numpy.testing import assert_allclose
from orbit_cases import AXIS, ECCENTRICITY, PERIOD, branches, kepler, line, orbit

import frpm
from frpm.cli.app import run


def test_a_path_in_space_is_the_ellipse_in_a_cube():
    (axes,) = orbit().plot_path("r", body=12e6).axes
    out, back, start, end = (np.array(each.get_data_3d()).T / 1e3 for each in axes.lines)
    x, y, z = np.vstack([out, back]).T
    assert_allclose(np.sqrt(x**2 + y**2 + z**2) + ECCENTRICITY * x, AXIS * (1 - ECCENTRICITY**2))
    assert_allclose([start[0], back[0], end[0]], kepler([0, 0.4 * PERIOD, PERIOD])[0], atol=1e-3)
    limits = np.array([axes.get_xlim(), axes.get_ylim(), axes.get_zlim()])
    scales = np.ptp(limits, axis=1) / axes.get_box_aspect()
    assert_allclose(scales, scales[0])
    assert limits[0, 1] >= 12e6 and axes.get_zlabel() == "r[2] (m)"
    assert [text.get_text() for text in axes.get_legend().texts] == ["out", "back", "start", "end"]
    assert axes.lines[0].get_color() != axes.lines[1].get_color()


def test_a_path_in_a_plane_has_equal_scales_and_its_body(tmp_path):
    (axes,) = line().plot_path("x", "y", body=20, path=tmp_path / "path.png").axes
    x, y = axes.lines[0].get_data()
    assert_allclose(y, 2 + (x - 1) * 4 / 3)
    across, up = np.diff(axes.transData.transform([(0, 0), (1, 1)]), axis=0)[0]
    assert across == pytest.approx(up, rel=1e-2)
    assert axes.patches[0].radius == 20 and axes.get_ylim()[0] <= -20
    assert line().plot_path().axes[0].get_ylabel() == "y (km)"
    assert orbit().plot_path("r[2]", "r[0]").axes[0].get_xlabel() == "r[2] (m)"


@pytest.mark.parametrize(
    ("names", "body", "words"),
    [
        (["r", "v"], None, "there are 6"),
        (["r[0]"], None, "there are 1"),
        (["r[0]", "v[0]"], None, "units differ"),
        (["R"], None, "did you mean 'r'"),
        (["r"], -1, "body is -1"),
        (["r"], "Earth", "body is 'Earth'"),
    ],
)
def test_a_bad_path_is_refused(names, body, words):
    with pytest.raises(frpm.ProblemError, match=words):
        orbit().plot_path(*names, body=body)


def test_one_phase_is_plotted_alone():
    (axes,) = branches().plot("y", phase="left").axes
    ((t, y),) = (each.get_data() for each in axes.lines)
    assert axes.get_xlim() == (10, 15)
    assert_allclose(y, 42 + 5 * (t - 10))
    with pytest.raises(frpm.ProblemError, match="did you mean 'left'"):
        branches().plot(phase="Left")


def test_a_phase_shows_its_own_data():
    def leg(name, rate, times, values, **options):
        return frpm.Phase(
            states={"h": frpm.State(initial=0 if name == "up" else None)},
            dynamics=lambda t, x, u, p: [rate * p.speed],
            duration=2,
            measurements={f"{name} data": frpm.Measurement("h", times=times, values=values)},
            **options,
        )

    phases = {
        "up": leg("up", 1, [0.5, 1.5], [0.5, 1.5]),
        "on": leg("on", 2, [3, 4], [4, 6]),
        "down": leg("down", -1, [2.5, 3], [1.5, 1], after="up"),
    }
    fit = frpm.solve(frpm.Problem(phases=phases, parameters={"speed": frpm.Free(guess=2)}))
    height, residual = fit.plot(phase="down").axes
    dots = [each.get_xydata().tolist() for each in height.lines if each.get_marker() == "."]
    assert dots == [[[2.5, 1.5], [3, 1]]] and residual.get_ylabel() == "down data.residual"
    with pytest.raises(frpm.ProblemError, match="in phase 'up'"):
        fit.plot("on data", phase="up")


def test_the_command_draws_a_phase_or_the_path(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    branches().save("in.h5")
    assert run(["plot", "in.h5", "y", "--phase", "left", "--out", "a.svg"]) == 0
    assert "phase 'left'" in (tmp_path / "a.svg").read_text()
    assert run(["plot", "in.h5", "x", "y", "--path", "--body", "5", "--out", "a.svg"]) == 0
    assert "<!-- start -->" in (tmp_path / "a.svg").read_text()
    assert run(["plot", "in.h5", "--body", "5", "--out", "a.svg"]) == 2
    assert "--body needs --path" in capsys.readouterr().err
