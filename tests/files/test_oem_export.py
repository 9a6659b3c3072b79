"""An OEM, as the independent reader `oem` takes it, holds the closed form."""

from datetime import datetime, timedelta, timezone

import numpy as np
import pytest
from astropy.time import Time, TimeDelta
from astropy.utils import iers
from numpy.testing import assert_allclose
from oem import OrbitEphemerisMessage
from orbit_cases import PERIOD, branches, drift, flown, kepler, line, orbit

import frpm
from frpm.cli.app import run

START = "2020-03-01T12:00:00"
PLACE = {"epoch": START, "center": "Earth", "frame": "EME2000"}
VECTORS = {"position": "r", "velocity": "v", **PLACE}
SCALARS = {"position": ["x", "y"], "velocity": ["vx", "vy"], **PLACE}


@pytest.fixture(autouse=True)
def offline():
    """Astropy would fetch a new table of leap seconds, or warn, once its own has expired."""
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        yield


@pytest.fixture
def file(tmp_path):
    return tmp_path / "out.oem"


@pytest.fixture
def written(file):
    def read(solution, **options):
        solution.export(file, **options)
        return OrbitEphemerisMessage.open(file)

    return read


def table(segment, start=START, scale="utc"):
    """The seconds from the start, the positions and the velocities."""
    states = list(segment.states)
    times = (Time([state.epoch for state in states]) - Time(start, scale=scale)).sec
    return times, np.array([s.position for s in states]), np.array([s.velocity for s in states])


def spans(message):
    return np.array([table(segment)[0][[0, -1]] for segment in message])


def test_a_reader_interpolates_an_eccentric_orbit(written, file):
    message = written(orbit(), **VECTORS)
    assert message.version == "2.0" and len(file.read_text().splitlines()) < 400
    assert_allclose(spans(message) / PERIOD, [[0, 0.4], [0.4, 1]], atol=1e-10)
    for segment in message:
        names = [segment.metadata[key] for key in ("OBJECT_NAME", "CENTER_NAME", "REF_FRAME")]
        assert names == ["Kepler", "EARTH", "EME2000"]
    for t in PERIOD * (1 - np.cos(np.linspace(0.02, 3.12, 60))) / 2:
        state, (r, v) = message(Time(START) + TimeDelta(t, format="sec")), kepler(t)
        assert_allclose(state.position, r, rtol=0, atol=2e-4)
        assert_allclose(state.velocity, v, rtol=0, atol=1e-6)


def test_a_grid_spans_the_phases_and_each_adds_its_ends(written, file):
    out, back = written(orbit(), step=3000, **VECTORS)
    assert_allclose(table(out)[0], [0, 3000, 6000, 9000, 12000, 0.4 * PERIOD], atol=1e-6)
    assert_allclose(table(back)[0], [0.4 * PERIOD, *range(15000, 37000, 3000), PERIOD], atol=1e-6)
    assert [s.metadata["INTERPOLATION_DEGREE"] for s in (out, back)] == [5, 7]
    times = np.linspace(1, 0.4 * PERIOD - 1, 40)
    found = [out(Time(START) + TimeDelta(t, format="sec")).position for t in times]
    told = float(file.read_text().split("by about ")[1].split()[0])
    assert told == pytest.approx(np.linalg.norm(found - kepler(times)[0], axis=1).max(), rel=0.1)
    (only,) = written(line(), samples=3, **SCALARS)
    assert_allclose(table(only)[1], [[1, 2, 0], [16, 22, 0], [31, 42, 0]])


def test_units_are_converted_and_an_end_is_the_state_at_its_rounded_date(written):
    solution = flown({"only": drift(1 / 7, True, "ft", "min")}, "min")
    (segment,) = written(solution, **SCALARS)
    t, r, v = table(segment)
    assert t[-1] == pytest.approx(8.571429, abs=1e-9)
    assert_allclose(r / 0.3048e-3, np.array([1, 2, 0]) + np.outer(t / 60, [3, 4, 0]), rtol=1e-11)
    assert_allclose(v[-1], np.array([3, 4, 0]) * 0.3048e-3 / 60)


@pytest.mark.parametrize(
    ("epoch", "start", "scale"),
    [
        ("2020-03-01T14:00:00+02:00", START, "utc"),
        (datetime(2020, 3, 1, 7, tzinfo=timezone(timedelta(hours=-5))), START, "utc"),
        (datetime(2020, 3, 1, 12, 0, 0, 250), START + ".000250", "utc"),
        ("2016-12-31 23:59:55.5 tdb", "2016-12-31T23:59:55.5", "tdb"),
        ("2016-12-31T23:59:55.5Z", "2016-12-31T23:59:55.5", "utc"),  # with a leap second
    ],
)
def test_dates_are_elapsed_time_from_the_epoch(written, epoch, start, scale):
    (segment,) = written(line(), **SCALARS | {"epoch": epoch}, step=1)
    assert segment.metadata["TIME_SYSTEM"] == scale.upper()
    assert_allclose(table(segment, start, scale)[0], range(11), atol=1e-9)


def test_every_leap_second_is_counted(written):
    solution = flown({"only": drift(17000, True, per="day")}, "day")
    (segment,) = written(solution, **SCALARS | {"epoch": "1972-01-01"}, step=170)
    assert_allclose(
        table(segment, "1972-01-01")[0], np.arange(101) * 170 * 86400, rtol=0, atol=1e-5
    )


def test_time_that_runs_backward_is_written_forward(written, file):
    message = written(flown({"a": drift(-4, True), "b": drift(-3)}), step=3, **SCALARS)
    assert [table(segment)[0].round(6).tolist() for segment in message] == [
        [-7, -6, -4],
        [-4, -3, 0],
    ]
    assert_allclose(table(message.segments[0])[1][0], [-20, -26, 0])
    message = written(flown({"wait": drift(-4, True), "go": drift(9)}), **SCALARS)
    assert_allclose(spans(message), [[-4, 5]])
    assert "'wait' is left out" in file.read_text()


def test_jumps_and_phases_that_have_no_segment(written, file):
    kick = {"jump": lambda end, p: {"vy": 1}}
    links = {"one": frpm.Link("a", "none", **kick), "two": frpm.Link("b", None, **kick)}
    a, b = written(
        flown({"a": drift(2, True), "none": drift(0), "b": drift(3)}, links=links), **SCALARS
    )
    assert_allclose([table(a)[2][-1], table(b)[2][0]], [[3, 4, 0], [3, 5, 0]])
    assert "'none' is left out: it has no duration" in file.read_text()
    after = file.read_text().split("to this state:\nCOMMENT")[1].split()[:6]
    assert_allclose(np.array(after, dtype=float), [16, 25, 0, 3, 6, 0])
    rest = frpm.Phase(states={"m": frpm.State(initial=1)}, dynamics=lambda *_: [0], duration=1)
    assert len(written(flown({"a": drift(2, True), "rest": rest}), **SCALARS).segments) == 1
    assert "it lacks x, y, vx, vy" in file.read_text()


def test_branches_are_written_one_at_a_time(written):
    with pytest.raises(frpm.ProblemError, match=r"'left' and 'right' overlap.*phase"):
        written(branches(), **SCALARS)
    message = written(branches(), phase=["up", "left"], **SCALARS)
    assert_allclose(spans(message), [[0, 10], [10, 15]], atol=1e-9)
    assert_allclose(table(message.segments[1])[1][-1], [46, 67, 0])


def test_no_name_breaks_the_format_and_the_verdict_is_told(written, file):
    name = "Été = [1]\nMETA_STOP\r\u2028θ" + "x" * 400
    message = written(flown({"META_START " + "é" * 400: drift(1, True)}, name=name), **SCALARS)
    assert message.segments[0].metadata["OBJECT_NAME"].startswith("Ete 1 META_STOP ?x")
    assert max(map(len, file.read_text("ascii").splitlines())) <= 254
    slide, options = frpm.problems.get("lunar-ascent"), SCALARS | {"velocity": ["u", "v"]}
    written(frpm.solve(slide), **options)
    assert "NOT VERIFIED" not in file.read_text()
    with pytest.warns(frpm.SolveWarning):
        written(frpm.solve(slide, max_iterations=1), **options)
    assert "NOT VERIFIED" in file.read_text()


def test_a_correction_writes_its_outputs_and_a_family_is_refused(file):
    throw = frpm.Problem(
        states={"s": frpm.State(size=2, initial=[0, frpm.Free(guess=1)], final=[0, None])},
        parameters={"g": 2.0},
        final_time=3,
        time_unit="s",
        dynamics=lambda t, x, u, p: {"s": [x.s[1], -p.g]},
        outputs={
            "r": frpm.Output(lambda t, x, u, p: np.array([t, 0, x.s[0]]), unit="km"),
            "v": frpm.Output(lambda t, x, u, p: np.array([1, 0, x.s[1]]), unit="km/s"),
        },
    )
    frpm.correct(throw).export(file, **VECTORS | {"position": ["r[0]", "r[1]", "r[2]"]})
    t, r, _ = table(OrbitEphemerisMessage.open(file).segments[0])
    assert_allclose(r[:, 2], t * (3 - t), atol=1e-8)
    with pytest.raises(frpm.ProblemError, match="one member"):
        frpm.follow(throw, "g", max_steps=1).export(file)
    with pytest.raises(frpm.ProblemError, match="feedback law"):
        frpm.solve(frpm.problems.get("scalar-analytic-b")).feedback({"y": 1}, [[1]]).export(file)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"epoch": None, "frame": None}, "needs: epoch, frame"),
        ({"epoch": "2020-02-30"}, "epoch is '2020-02-30'"),
        ({"epoch": 2459000.5}, "epoch is 2459000.5"),
        ({"epoch": "2020-03-01T12:00Z TT"}, "no time zone"),
        ({"epoch": "9999-12-31T23:59:55"}, "years 1 to 9999"),
        ({"center": "EARTH\nMETA_STOP"}, "center is"),
        ({"frame": " "}, "frame is"),
        ({"position": "x"}, "3 components.*has 1"),
        ({"position": ["x", "x"]}, "twice"),
        ({"position": ["x", "Y"]}, "did you mean 'y'"),
        ({"position": 3}, "position is 3"),
        ({"velocity": ["x", "y"]}, "velocity: 'x' has the unit 'km'"),
        ({"phase": "other"}, "no phase named 'other'"),
        ({"degrees": True}, "degrees"),
    ],
)
def test_a_bad_argument_is_named_and_the_old_file_stays(file, changes, words):
    file.write_text("old")
    with pytest.raises(frpm.ProblemError, match=words):
        line().export(file, **SCALARS | changes)
    assert [path.read_text() for path in file.parent.iterdir()] == ["old"]


def test_missing_units_and_an_oems_arguments_for_a_table_are_refused(file):
    with pytest.raises(frpm.ProblemError, match="'x' has no unit"):
        flown({"a": drift(1, True, unit="")}).export(file, **SCALARS)
    with pytest.raises(frpm.ProblemError, match="time_unit is not declared"):
        flown({"a": drift(1, True)}, "").export(file, **SCALARS)
    with pytest.raises(frpm.ProblemError, match=r"only an \.oem file takes epoch"):
        line().export(file.with_suffix(".csv"), epoch=START)
    assert not list(file.parent.iterdir())


def test_the_command_exports_a_saved_solution(file, monkeypatch, capsys):
    monkeypatch.chdir(file.parent)
    branches().save("in.h5")
    flags = f"--position x,y --velocity vx,vy --epoch {START} --center EARTH --frame ICRF"
    assert run(f"export in.h5 --out out.oem {flags} --phase up,right --step 6".split()) == 0
    t, r, _ = table(OrbitEphemerisMessage.open(file).segments[1])
    assert_allclose(np.c_[t, r[:, 0]], [[10, 31], [12, 37], [18, 55]])
    assert run(f"export in.h5 --out out.csv {flags}".split()) == 2
    assert "only an .oem file" in capsys.readouterr().err
