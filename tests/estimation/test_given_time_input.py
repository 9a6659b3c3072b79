"""Bad input names its measurement or constraint, and files are read as users save them."""

import io

import numpy as np
import pytest
from fit_cases import TIMES, noisy, oscillator
from numpy.testing import assert_array_equal

import frpm
from frpm import Free, Measurement, PointConstraint, ProblemError

ONES = np.ones(len(TIMES))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"final_time": 5}, r"has the time 5\.09.*outside the span from 0 to 5"),
        ({"final_time": Free(guess=7)}, "no phase with a fixed start and end"),
        ({"values": ONES[1:]}, r"has 40 times, and values of shape \(39,\)"),
        ({"values": np.array([ONES, ONES])}, "transpose them"),
        ({"values": np.array([ONES, ONES]).T}, "its function gives 1 for each time"),
        ({"values": np.nan * ONES}, "has no finite sample"),
        ({"values": np.inf * ONES}, "has an infinite value"),
        ({"values": ["a"] * 40}, "values="),
        ({"values": [], "times": []}, "needs a list of times"),
        ({"values": [1], "times": [np.nan]}, "a time that is NaN"),
        ({"values": np.zeros(1_000_001), "times": np.zeros(1_000_001)}, "the limit is 1,000,000"),
        ({"sigma": 0}, "has a sigma of 0"),
        ({"sigma": -ONES}, "has a sigma of -1"),
        ({"sigma": [1, 2, 3]}, "one for each of 40 times"),
        ({"function": "z"}, "no state, control or output"),
        ({"function": 3}, "function"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_measurement_is_named(changes, words):
    with pytest.raises(ProblemError, match=words) as error:
        frpm.solve(oscillator(**changes))
    assert "measurement 'gauge'" in str(error.value)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"times": [1, 9], "equals": 0}, "has the time 9, outside"),
        ({"times": [1, 2], "equals": [1, 2, 3]}, "one for each of 2 times"),
        ({"times": [1, 2]}, "has no limit"),
        ({"times": [1, 2], "lower": 1, "upper": [2, 0]}, "lower"),
        ({"times": np.linspace(0, 6, 10_001), "lower": 0}, "may limit 10,000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_point_constraint_is_named(options, words):
    with pytest.raises(ProblemError, match=words) as error:
        frpm.solve(oscillator(constraints={"gate": PointConstraint("x", **options)}))
    assert "constraint 'gate" in str(error.value)


def test_the_ends_of_a_link_are_checked():
    phase = frpm.Phase(states={"x": frpm.State()}, dynamics=lambda t, x, u, p: 1, duration=1)
    link = frpm.LinkConstraint("a", "b", lambda a, b, p: a.x - b.x, ends=("end", "end"))
    with pytest.raises(ProblemError, match=r"link 'tie' has ends=.*'initial' or 'final'"):
        frpm.Problem(phases={"a": phase, "b": phase}, links={"tie": link})


def test_a_measurement_that_is_not_finite_at_the_guess_is_named():
    problem = oscillator(function=lambda t, x, u, p: np.sqrt(x.x - 5))
    with pytest.raises(
        ProblemError, match=r"measurement 'gauge' is NaN at t = 0\.1, where state 'x'"
    ):
        frpm.solve(problem)


def test_a_table_that_only_a_measurement_reads_is_watched():
    calibration = frpm.Table([-0.5, 0.5], [-0.5, 0.5], method="linear", name="calibration")
    problem = oscillator(function=lambda t, x, u, p: calibration(x.x))
    with pytest.warns(frpm.SolveWarning, match="calibration"):
        frpm.solve(problem, guess=frpm.solve(oscillator()))


def test_only_a_fit_has_a_covariance():
    with pytest.raises(ProblemError, match=r"no estimate.*'kk'"):
        frpm.solve(oscillator()).covariance("kk")
    solution = frpm.solve(frpm.problems.get("brachistochrone"))
    assert not solution.residual
    assert not solution.standard_error
    with pytest.raises(ProblemError, match="with measurements"):
        solution.covariance()


def test_a_masked_value_is_missing():
    masked = Measurement("x", times=[0, 1], values=np.ma.masked_greater([1, 99], 5))
    assert_array_equal(masked.values, [1, np.nan])


def test_a_measurement_among_the_constraints_is_pointed_to_its_place():
    with pytest.raises(ProblemError, match="'gauge' is a Measurement; give it in measurements="):
        oscillator(constraints=oscillator().measurements)


def test_the_data_are_copied():
    values = noisy()
    problem = oscillator(values)
    values[:] = 0
    assert_array_equal(problem.measurements["gauge"].values, noisy())


@pytest.mark.parametrize(
    "content",
    [
        b"t,h,v\n2,1.5,3\n0,,4\n2,9.25,5\n",
        b"Flight 12\n\nT;H;V\n2;1,5;3\n;;\n0;#N/A;4\n2;9,25;5\n",
        "t\th\tv\r\n2\t1.5\t3\r\n0\tNaN\t4\r\n2\t9.25\t5\r\n".encode("utf-16"),
        b"# t h v\n2 1.5 3\n0 nan 4\n2 9.25 5\n",
        b"sample,t,h,v\n1,2,1.5,3\n2,0,-nan,4\n3,2,9.25,5\n",
        b",t,h,v\n0,2,1.5,3\n1,0,,4\n2,2,9.25,5\n",
    ],
    ids=["plain", "spreadsheet", "UTF-16", "savetxt", "counter", "pandas"],
)
def test_a_file_as_it_is_saved(content):
    for time in (None, "t"):
        read = Measurement.from_csv("h", io.BytesIO(content), "h", time=time, sigma="v")
        assert_array_equal(
            [read.times, read.values, read.sigma], [[2, 0, 2], [1.5, np.nan, 9.25], [3, 4, 5]]
        )


@pytest.mark.parametrize(
    "rows", ["0,\n1,5\n2,6\n3,\n", "0,NaN\n1,5\n2,6\n3,NaN\n"], ids=["empty", "NaN"]
)
def test_the_first_and_last_samples_may_be_missing(rows):
    read = Measurement.from_csv("h", io.StringIO(f"t,h\n{rows}"), "h")
    assert_array_equal([read.times, read.values], [[0, 1, 2, 3], [np.nan, 5, 6, np.nan]])


def test_a_list_of_columns_is_a_vector():
    read = Measurement.from_csv("r", io.StringIO("x,y,t\n1,2,0\n3,4,1\n"), ["y", "x"], time="t")
    assert_array_equal(read.values, [[2, 1], [4, 3]])
    file = io.StringIO("x,y,Time (s),sx,sy\n1,2,0,5,6\n3,4,1,7,8\n")
    read = Measurement.from_csv("r", file, ["x", "y"], sigma=["sx", "sy"])
    assert_array_equal(np.column_stack([read.times, read.sigma]), [[0, 5, 6], [1, 7, 8]])


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        ("t,h\n0,1\n1,2\n", "q", "no column.*'q'"),
        ("t,h\n0,1\n1,oops\n2,3\n", "h", "'oops' at line 3, column 2"),
        ("t,h,v\n0,1,1\n,2,2\n2,3,3\n", "h", "line 3, column 1 is empty"),
        ("h,clock\n0,1\n1,2\n", "h", "name that column with time="),
        ("t,h\n12:00:01,1\n12:00:02,2\n", "h", "'12:00:02', '2'. Dates and times of day"),
        ("t,h,v\n12:00,1,1\n12:01,2,2\n", "h", "'12:00'; each row needs its time as a plain"),
    ],
)
def test_a_faulty_file_names_the_cause(text, column, words):
    with pytest.raises(ProblemError, match=words):
        Measurement.from_csv("h", io.StringIO(text), column)
