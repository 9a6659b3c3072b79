import io
import pickle

import numpy as np
import pytest
from scipy.interpolate import CubicSpline, PchipInterpolator

import frpm
from frpm.autodiff.at_point import program_at
from frpm.autodiff.rules import SWITCHING
from frpm.tables.seams import is_seam

METHODS = ["linear", "cubic", "monotone"]


def closed_loop(count, *shape):
    """Uneven points, and random values whose last repeat the first."""
    random = np.random.default_rng(count)
    values = random.normal(size=(count, *shape))
    values[-1] = values[0]
    return np.cumsum(random.uniform(0.3, 1, count)), values


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("method", METHODS)
def test_a_vector_table_is_a_table_for_each_component(method, size):
    axes, values = ([3, 2, 1, 0.5, 0], [0, 1, 3]), closed_loop(5, 3, size)[1]
    table = frpm.Table(axes, values, method=method)
    parts = [frpm.Table(axes, values[..., k], method=method) for k in range(size)]
    for point in [(0.7, 2.0), ([[0.2], [3.5]], [0.1, 1.0, 2.0])]:
        assert table(*point) == pytest.approx(np.stack([part(*point) for part in parts], -1))
    expected = [frpm.derivative(lambda z, f=part: f(*z), [0.7, 2.0]) for part in parts]
    assert frpm.derivative(lambda z: table(*z), [0.7, 2.0]) == pytest.approx(np.array(expected))
    assert table(frpm.Dual(0.7, 1), 2.0)[-1].dual == pytest.approx(expected[-1][0])
    assert frpm.derivative(lambda z: table(z, 2.0), [0.7, 1.5]).shape == (2, size, 2)


@pytest.mark.parametrize("count", [2, 3, 4, 9])
@pytest.mark.parametrize("method", METHODS)
def test_a_periodic_table_matches_scipy(method, count):
    points, values = closed_loop(count)
    period = np.ptp(points)
    table = pickle.loads(
        pickle.dumps(frpm.Table(points[::-1], values[::-1], method=method, outside="periodic"))
    )
    thrice = np.concatenate([points[:-1] + k * period for k in (-1, 0, 1, 2)])
    reference = {
        "linear": lambda x: np.interp(x, points, values),
        "cubic": CubicSpline(points, values, bc_type="periodic"),
        "monotone": PchipInterpolator(thrice, np.tile(values[:-1], 4)),
    }[method]
    x = np.linspace(points[0], points[-1], 41)
    for turns in (-7, 0, 1):
        assert table(x + turns * period) == pytest.approx(reference(x), abs=1e-12)
    if method != "linear":
        slope = frpm.derivative(table, points[0] + 3 * period)
        assert slope == pytest.approx(reference(points[0], 1), abs=1e-11)


@pytest.mark.parametrize("method", ["cubic", "monotone"])
def test_one_axis_of_two_wraps_round_smoothly(method):
    angles, values = closed_loop(6, 4, 2)
    axes, rules = ([0, 1, 2, 4], angles), ("extend", "periodic")
    table = frpm.Table(axes, values.transpose(1, 0, 2), method=method, outside=rules)
    assert table(2, angles[3] - np.ptp(angles)) == pytest.approx(values[3, 2])
    below, above = (
        frpm.derivative(lambda z: table(*z), [1.4, angles[0] + side]) for side in (-1e-9, 1e-9)
    )
    assert below == pytest.approx(above, abs=1e-6)


def test_only_the_axis_that_is_not_periodic_is_reported():
    angles = np.linspace(0, 2 * np.pi, 60)
    values = np.stack([np.cos(angles), np.sin(angles)], -1)[:, None] * [[0], [2]]
    rules, names = ("periodic", "extend"), ("angle", "radius")
    table = frpm.Table((angles, [0, 2]), values, outside=rules, axis_names=names)

    def drift(radius):
        return frpm.solve(
            frpm.Problem(
                states={"r": frpm.State(size=2, initial=0)},
                final_time=9,
                dynamics=lambda t, x, u, p: {"r": table(t, radius)},
            )
        )

    solution = drift(1)
    assert solution.verified and solution.deriv == "dual" and not solution.findings
    assert solution.final_state["r"] == pytest.approx([np.sin(9), 1 - np.cos(9)], abs=1e-5)
    with pytest.warns(frpm.SolveWarning, match="radius reaches 3"):
        drift(3)


@pytest.mark.parametrize(
    ("method", "outside", "corners"),
    [
        ("cubic", "periodic", False),
        ("monotone", "linear", False),
        ("cubic", "hold", True),
        ("linear", "extend", True),
    ],
)
def test_the_joins_of_a_smooth_table_are_told_from_corners(method, outside, corners):
    table = frpm.Table(*closed_loop(9), method=method, outside=outside)
    steps = program_at(table, np.array(2.0)).steps
    seams = [is_seam(steps, k) for k, step in enumerate(steps) if step.name in SWITCHING]
    assert any(seams) == (method != "linear") and all(seams) != corners


def test_the_atmosphere_has_no_corner():
    steps = program_at(frpm.standard_atmosphere, np.array(2.0)).steps
    assert all(is_seam(steps, k) for k, step in enumerate(steps) if step.name in SWITCHING)


def test_columns_of_a_file_make_a_vector():
    text = "day,x,y,note\n0,1,0,7\n1,0,1,7\n2,-1,0,7\n3,1,0,7\n"
    table = frpm.Table.from_csv(io.StringIO(text), ["y", "x"], outside="periodic")
    assert table(5) == pytest.approx([0, -1])


@pytest.mark.parametrize(
    ("values", "outside", "cause"),
    [
        ([0, 1, 1e-6], "periodic", r"periodic.*\[0\] is 0 .*\[2\] is 1e-06"),
        ([[1e9, 0], [0, 1], [1e9, 1e-3]], "periodic", r"\[0\]\[1\].*\[2\]\[1\]"),
        ([0, 1, 0], ("periodic", "hold"), "2 rules"),
        (np.zeros((2, 3)), "extend", "last axis"),
        (np.zeros((3, 0)), "extend", "shape"),
        (np.zeros((3, 2, 2)), "extend", "shape"),
    ],
)
def test_faulty_values_and_rules_are_refused(values, outside, cause):
    with pytest.raises(frpm.ProblemError, match=cause):
        frpm.Table([0, 1, 2], values, outside=outside)
