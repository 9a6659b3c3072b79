"""What a database says of how its cases spread, and the columns that a sweep has for that."""

import numpy as np
import pytest
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose
from sweep_cases import mover

import frpm
from frpm import Normal, State

ANGLE = 0.5
DRIFT = frpm.Problem(
    states={"x": State(initial=1, unit="km"), "y": State(initial=2, upper=5, unit="km")},
    parameters={"along": 0.0, "across": 0.0},
    final_time=1,
    dynamics=lambda t, x, u, p: [
        p.along * np.cos(ANGLE) - p.across * np.sin(ANGLE),
        p.along * np.sin(ANGLE) + p.across * np.cos(ANGLE),
    ],
)


@pytest.fixture(scope="module")
def db(tmp_path_factory):
    vary, out = (
        {"along": Normal(0, 4), "across": Normal(0, 1)},
        tmp_path_factory.mktemp("db") / "a.db",
    )
    return frpm.monte_carlo(DRIFT, vary, controls=None, samples=500, out=out, workers=2)


def test_percentiles_and_the_share_that_broke_a_limit(db):
    sigma = np.hypot(4 * np.sin(ANGLE), np.cos(ANGLE))
    assert_allclose(db.percentile("y.final", [15.87, 50, 84.13]), 2 + sigma * np.r_[-1:2], atol=0.2)
    assert db.percentile("along", 100) == db["along"].max()
    assert db.violations()["y"] == np.mean(db["y.final"] > 5) > 0


def test_the_ellipse(db):
    ellipse = db.ellipse("x.final", "y.final")
    assert ellipse.center == pytest.approx((1, 2), abs=0.01)
    assert (ellipse.semi_major, ellipse.semi_minor) == pytest.approx((12, 3), rel=0.02)
    assert ellipse.angle == pytest.approx(ANGLE, abs=0.03)
    assert db.ellipse("x.final", "y.final", sigmas=1).inside == pytest.approx(0.393, abs=0.04)
    assert db.ellipse("x.final", "final_time").semi_minor == 0


def test_the_scatter_with_its_ellipse(db, tmp_path):
    (axes,) = db.plot_ellipse("x.final", "y.final", beside=db[:50], path=tmp_path / "a.png").axes
    assert [len(dots.get_offsets()) for dots in axes.collections] == [500, 50]
    drawn, ellipse = axes.patches[0], db.ellipse("x.final", "y.final")
    assert (drawn.width, np.radians(drawn.angle)) == pytest.approx(
        (2 * ellipse.semi_major, ellipse.angle)
    )
    assert axes.get_aspect() == 1 and axes.get_xlabel() == "x.final (km)"


def test_the_envelope_holds_every_case(db, tmp_path):
    (axes,) = db.plot_envelope("y", path=tmp_path / "a.png").axes
    t, y = axes.collections[0].get_paths()[0].vertices.T
    least, greatest = (2 + t * (end - 2) for end in db.percentile("y.final", [0, 100]))
    assert_allclose(np.minimum(abs(y - least), abs(y - greatest)), 0, atol=1e-9)
    assert np.ptp(y) > 0.99 * np.ptp(db["y.final"]) and axes.lines[1].get_ydata() == [5, 5]


def test_an_envelope_against_a_state_that_turns_back(tmp_path):
    circle = DRIFT.replace(
        states={"x": State(initial=1), "y": State(initial=0)},
        final_time=6,
        dynamics=lambda t, x, u, p: [-x.y, x.x],
    )
    db = frpm.monte_carlo(circle, {"x.initial": [1, 2]}, controls=None, out=tmp_path / "a.db")
    (axes,) = db.plot_envelope("y", x="x", path=tmp_path / "a.png").axes
    x, y = axes.collections[0].get_paths()[0].vertices.T
    assert_allclose(np.hypot(x, y)[x < 1.8], 2, rtol=3e-3)
    assert "flown cases" in db.plot_trajectories(path=tmp_path / "b.png").get_suptitle()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda db: db.percentile("x.final", 101), "from 0 to 100"),
        (lambda db: db.percentile("solve_status", 5), "holds text"),
        (lambda db: db.percentile("started_from", 5), "no case has a value"),
        (lambda db: db.ellipse("x.final", "y.fnal"), "did you mean 'y.final'"),
        (lambda db: db[:2].ellipse("x.final", "y.final"), "needs 3 cases"),
        (lambda db: db.plot_ellipse("x.final", "y.final", sigmas=-1), "sigmas is -1"),
        (lambda db: db.plot_ellipse("x.final", "y.final", beside="b.db"), "another database"),
        (lambda db: db[:0].plot_envelope(), "no case"),
        (lambda db: db.plot("x.final", x="along", contours=True), "both x and y"),
        (lambda db: db.plot("x.final", x="along", y="final_time", contours=True), "on a line"),
    ],
)
def test_bad_input(db, call, cause):
    with pytest.raises(frpm.ProblemError, match=cause):
        call(db)


def test_a_sweep_has_columns_for_its_outputs_and_constraints(out):
    problem = mover(
        outputs={"arch": frpm.Output(lambda t, x, u, p: x.x * (0.9 - t), unit="m")},
        constraints={
            "speed": frpm.PathConstraint(lambda t, x, u, p: [u.u, t], upper=50),
            "gain_made": frpm.BoundaryConstraint(lambda start, end, p: 2 * end.x, upper=50),
        },
    )
    goals = np.array([1.0, 2.0])
    db = frpm.sweep(problem, {"goal": goals}, out=out, nodes=8, workers=1)
    assert_allclose(db["arch.max"], 0.45**2 * goals, rtol=1e-4)  # between two nodes
    assert_allclose([db["arch.min"], db["arch.final"]], [-0.1 * goals] * 2, rtol=1e-6)
    assert_allclose([db["speed[0].max"], db["gain_made"] / 2], [goals] * 2, rtol=1e-6)
    assert db[1].verified and db.unit["arch.max"] == "m"
    with pytest.raises(frpm.ProblemError, match="monte_carlo"):
        db.violations()

    db.export(table := out.with_suffix(".csv"))  # its results are no parameters
    again = frpm.sweep(problem, cases=table, out=out.with_name("b.db"), nodes=8, workers=1)
    assert again.varied == ("goal",)


def test_a_constraint_that_is_named_after_a_constant_gives_way(out):
    limit = frpm.BoundaryConstraint(lambda start, end, p: end.x / 4, upper="gain")
    db = frpm.sweep(mover(constraints={"gain": limit}), {"goal": [2]}, out=out, nodes=3, workers=1)
    assert "gain" not in db.columns and db["gain_"] == pytest.approx(0.5)


def test_contours_over_two_parameters_leave_out_what_failed(out):
    vary = {"goal": [1, 2, 3, 4, 11], "gain": [1, 1.5, 2]}
    with pytest.warns(frpm.SolveWarning, match="3 failed"):
        db = frpm.sweep(mover(), vary, out=out, nodes=3, workers=1)
    axes = db.plot("x.final", contours=True, path=out.with_suffix(".png")).axes[0]
    filled, lines = (each for each in axes.collections if isinstance(each, ContourSet))
    assert max(path.vertices[:, 0].max(initial=0) for path in filled.get_paths()) == pytest.approx(
        4
    )
    for level, path in zip(lines.levels, lines.get_paths()):
        assert_allclose(path.vertices[:, 0], level, rtol=1e-6)
    with pytest.raises(frpm.ProblemError, match="same x and y"):
        db.plot(x="gain", y="converged", contours=True)
