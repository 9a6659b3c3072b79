"""Decks that cover only an envelope."""

import io
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import frpm
from frpm import ProblemError, Table

# Each Mach number has its own altitudes, in km, and the first has only one.
LINES = {
    0.0: [0],
    0.2: [0, 1.5, 3],
    0.4: [0, 2, 4, 6, 7],
    0.5: [0, 2, 4, 6, 8, 10],
    0.7: [1, 3, 5, 7, 9, 11, 13],
    0.8: [4, 6, 8, 10, 12, 13],
    0.9: [7, 9, 11, 13],
}
POINTS = np.array([(mach, h) for mach, own in LINES.items() for h in own])
THROTTLED = np.array([(m, h, s) for m, h in POINTS for s in np.linspace(0.2 + h / 50, 1, 4)])
METHODS = "cubic", "monotone", "linear"


def thrust(mach, h, throttle=1.0):
    return 100 * (1 - 0.6 * mach + 0.5 * mach**2) * np.exp(-h / 9) * throttle**1.5


def deck(points=POINTS, function=thrust, **options):
    names, file = ["mach", "h", "throttle"][: points.shape[1]], io.StringIO()
    rows = np.random.default_rng(0).permutation(np.column_stack([points, function(*points.T)]))
    np.savetxt(file, rows, delimiter=",", header=",".join([*names, "thrust"]), comments="")
    file.seek(0)
    return Table.from_csv(file, **{"axes": names, "ragged": True} | options)


def inside(count=500):
    random, machs = np.random.default_rng(1), list(LINES)
    mach = random.uniform(0, 0.9, count)
    low, high = (np.interp(mach, machs, list(map(end, LINES.values()))) for end in (min, max))
    return mach, random.uniform(low, high), random.uniform(0.5, 1, count)


@pytest.mark.parametrize("points", [POINTS, THROTTLED], ids=["two axes", "three"])
@pytest.mark.parametrize("method", METHODS)
def test_it_passes_through_every_point_and_is_exact_for_linear_data(points, method):
    def plane(mach, h, throttle=0.0):
        return 3 + 20 * mach - 2 * h + 7 * throttle

    assert_allclose(deck(points, method=method)(*points.T), thrust(*points.T), rtol=1e-11)
    anywhere = np.random.default_rng(0).uniform(points.min(0), points.max(0), (99, points.shape[1]))
    assert_allclose(deck(points, plane, method=method)(*anywhere.T), plane(*anywhere.T), atol=1e-9)


@pytest.mark.parametrize("points", [POINTS, THROTTLED], ids=["two axes", "three"])
def test_smooth_data_are_followed_throughout_the_envelope(points):
    places = inside()[: points.shape[1]]
    assert_allclose(deck(points)(*places), thrust(*places), rtol=0.01)


@pytest.mark.parametrize("method", METHODS[:2])
def test_the_gradient_is_continuous_across_each_point(method):
    table, step = deck(method=method), 1e-7
    for move in step * np.eye(2):
        before, at, after = (table(*(POINTS + k * move).T) for k in (-1, 0, 1))
        assert_allclose((after - at) / step, (at - before) / step, atol=1e-2)


def test_a_linear_table_is_straight_between_the_points_of_a_line():
    table = deck(method="linear")
    assert table(0.4, 3) == pytest.approx((thrust(0.4, 2) + thrust(0.4, 4)) / 2)


def test_a_matrix_or_a_vector_may_have_gaps():
    matrix = Table.from_csv(io.StringIO("m,0,1,2\n0,0,1\n1,10,11,12\n2,,21,22"), ragged=True)
    assert_allclose(matrix.values, [[0, 1, 2], [10, 11, 12], [20, 21, 22]], atol=1e-12)
    rows = "a,b,x,y\n0,0,0,0\n0,1,1,-1\n0,2,NaN,\n1,0,5,-5\n1,2,7,-7"
    vector = Table.from_csv(io.StringIO(rows), ["x", "y"], axes=["a", "b"], ragged=True)
    assert_allclose(pickle.loads(pickle.dumps(vector))(0.5, 2), [4.5, -4.5])


def climb(table, rate):
    """At Mach 0.3 the envelope ends at 5 km, halfway between the ends of the lines beside it."""
    return frpm.Problem(
        states={"h": frpm.State(initial=0), "impulse": frpm.State(initial=0)},
        parameters={"rate": rate},
        dynamics=lambda t, x, u, p: [p.rate, table(0.3, x.h)],
        final_time=10,
    )


def test_a_solution_that_leaves_the_envelope_says_so():
    assert not frpm.solve(climb(deck(), 0.5)).findings
    words = "envelope of table 'thrust', at mach = 0.3: h reaches 6, 1 above its range of 0 to 5"
    with pytest.warns(frpm.SolveWarning, match=words):
        (finding,) = frpm.solve(climb(deck(), 0.6)).findings
    assert (finding.kind, finding.name, finding.time) == ("table_range", "thrust", 10)
    assert not frpm.solve(climb(deck(outside="linear"), 0.6)).findings


def test_so_does_each_dispersed_flight(tmp_path):
    problem, rates = climb(deck(), 0.5), {"rate": [0.4, 0.6]}
    flights = frpm.monte_carlo(problem, rates, controls={}, out=tmp_path / "climbs.db", workers=1)
    assert [[found.kind for found in each.findings] for each in flights] == [[], ["table_range"]]


def test_without_the_option_the_error_names_it():
    with pytest.raises(ProblemError, match=r"mach = 0, h = 1, .* pass ragged=True"):
        deck(ragged=False)


def test_scattered_points_are_refused():
    scattered = np.random.default_rng(0).uniform(size=(3000, 2))
    with pytest.raises(ProblemError, match="most values of mach have only one point on h"):
        deck(scattered[:30])
    with pytest.raises(ProblemError, match=r"3000 x 3000 .* at most 5,000,000"):
        deck(scattered)
