"""A feedback law in files: saved whole, and exported as a table."""

import csv
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import frpm
from frpm import Control, Phase, State

KEPT = Path(__file__).parent / "stored" / "feedback-1.h5"
PUSH = Phase(
    states={"x": State(initial=1, unit="m")},
    controls={"u": Control(guess=2, unit="m/s")},
    dynamics=lambda t, x, u, p: u.u,
    duration=1,
)
COAST = Phase(states={"x": State(unit="m")}, dynamics=lambda t, x, u, p: 0, duration=1)
PROBLEM = frpm.Problem(phases={"push": PUSH, "coast/idle": COAST}, time_unit="s")


def make_law():
    """K = 1 / (2 − t) about x = 1 + 2 t, and then a coast."""
    return frpm.simulate(PROBLEM).feedback(R=1, Qf=1)


def test_a_saved_law_is_the_same_and_needs_no_model(tmp_path):
    (law := make_law()).save(tmp_path / "law.h5")
    for copy in (frpm.load(tmp_path / "law.h5"), pickle.loads(pickle.dumps(law))):
        assert isinstance(copy, frpm.Feedback) and isinstance(copy.nominal, frpm.Solution)
        assert_array_equal(copy.gain([0, 0.3]), law.gain([0, 0.3]))
        assert copy(0.3, [2.0]).u == law(0.3, [2.0]).u and copy.message == law.message


def test_the_kept_file_of_version_1_opens_and_flies():
    law = frpm.load(KEPT)
    assert law.gain(0.5) == pytest.approx(1 / 1.5) and law(0.5, [2.3]).u == pytest.approx(1.8)
    phases = {**PROBLEM.phases, "push": PUSH.replace(states={"x": State(initial=2)})}
    flight = frpm.simulate(PROBLEM.replace(phases=phases), controls=law)
    assert flight.final_state["x"] == pytest.approx(3.5)


def test_a_damaged_law_is_refused(tmp_path):
    content, path = KEPT.read_bytes(), tmp_path / "law.h5"
    start = content.index(frpm.load(KEPT).gains[0].coefficients.tobytes()[:8])
    path.write_bytes(content[:start] + b"\xff" + content[start + 1 :])
    with pytest.raises(frpm.ProblemError, match="damaged"):
        frpm.load(path)


def test_a_loaded_solution_needs_its_problem():
    nominal = frpm.load(KEPT).nominal
    with pytest.raises(frpm.ProblemError, match=r"feedback\(problem=problem\)"):
        nominal.feedback(R=1, Qf=3)
    assert nominal.feedback(R=1, Qf=3, problem=PROBLEM).gain(0) == pytest.approx(0.75)
    assert nominal.linearize(0, problem=PROBLEM)[1] == 1


def test_the_table_of_gains(tmp_path):
    make_law().export(tmp_path / "gains.csv", step=0.25)
    header, *rows = csv.reader((tmp_path / "gains.csv").read_text("utf-8-sig").splitlines())
    assert header == ["time (s)", "phase", "x (m)", "u (m/s)", "K[u][x] (m/s per m)"]
    t = np.arange(4) / 4
    numbers = np.array([[row[0], *row[2:]] for row in rows[:4]], dtype=float)
    assert_allclose(numbers, np.c_[t, 1 + 2 * t, [2] * 4, 1 / (2 - t)], rtol=1e-8)
    assert rows[4][1] == "coast/idle" and rows[4][3:] == ["", ""]

    make_law().export(tmp_path / "gains.mat", samples=9)
    stored = loadmat(tmp_path / "gains.mat", simplify_cells=True)
    assert_allclose(stored["gain"], [*1 / (2 - t), *[np.nan] * 5], rtol=1e-8)
    assert stored["state_names"] == "x"
    with pytest.raises(frpm.ProblemError, match=r"\.csv or \.mat"):
        make_law().export(tmp_path / "gains.txt")
