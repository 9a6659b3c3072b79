"""`frpm solve --starts`."""

from pathlib import Path

import pytest

import frpm

# The end is free in time, and the toll has its minima near t = 2, and at t = 5 where it is 1.
TOLL = """\
import frpm

problem = frpm.Problem(
    states={"x": frpm.State(initial=0)},
    controls={"u": frpm.Control()},
    dynamics=lambda t, x, u, p: u.u,
    running_cost=lambda t, x, u, p: u.u**2,
    terminal_cost=lambda a, b, p: 1 + (b.t - 5) ** 2 * ((b.t - 2) ** 2 + 0.1),
    final_time=frpm.Free(guess=2, lower=1, upper=8),
)
"""


@pytest.fixture
def search(cli):
    Path("toll.py").write_text(TOLL)
    return lambda flags: cli(f"solve toll.py --starts 12 {flags}")


def test_it_lists_the_optima_and_goes_on_with_the_best(search):
    run = search("--out best.h5")
    assert run.status == 0 and run.rows[0] == "The search found 2 optima."
    assert run.rows[3].startswith("1 1") and run.rows[4].startswith("2 1.8")
    assert "toll: converged and verified" in run.rows
    assert frpm.load("best.h5").final_time == pytest.approx(5)


def test_the_json_has_the_optima(search):
    report = search("--json --seed 3 --workers 1").json
    assert report["verified"] and report["objective"] == pytest.approx(1)
    assert [round(found["final_time"]) for found in report["optima"]] == [5, 2]


def test_with_no_optimum_it_shows_the_best_attempt(search):
    run = search("--max-iterations 1")
    assert run.status == 1 and "found no verified optimum" in run.rows[0]
    assert "Warning" not in run.err
