import shutil
from pathlib import Path

import h5py
import pytest
from matplotlib import pyplot
from scipy.io import loadmat

import frpm

FILES = Path(__file__).parents[1] / "files" / "stored"
FIRST_LINES = {
    "version": "staged: converged and verified",
    "shooting": "move: converged and verified",
    "polished": "move: converged, not propagated",
    "simulation": "move: simulated, not optimized",
    "correction": "throw: 1 iteration of",
    "family": "throw: Followed to g = 2.1",
}


@pytest.fixture(autouse=True)
def kept(cli):
    for kind in FIRST_LINES:
        shutil.copy(FILES / f"{kind}-1.h5", f"{kind}.h5")


@pytest.mark.parametrize("kind", FIRST_LINES)
def test_every_kind_of_file_is_shown_plotted_and_exported(cli, kind):
    assert cli(f"show {kind}.h5").rows[0].startswith(FIRST_LINES[kind])
    assert cli(f"show {kind}.h5 --json").json["problem"] == FIRST_LINES[kind].split(":")[0]
    for line in ("plot {} --out a.svg", "export {} --out a.csv", "export {} --out a.mat --step 1"):
        done = cli(line.format(f"{kind}.h5"))
        assert (done.status, done.err) == (0, "")
    assert "<svg" in Path("a.svg").read_text() and "time" in Path("a.csv").read_text("utf-8")
    assert loadmat("a.mat").keys() & {"time", "members"}


def test_show_repeats_what_the_solve_printed(cli, model):
    solved = cli("solve model.py --nodes 4 --polish --out a.h5 --json").json
    assert cli("show a.h5 --json").json == solved | {"problem": "a"}
    assert "goal 1 (constant)" in cli("show a.h5").rows
    assert "drop 1.5 kg (free)" in cli("show version.h5").rows


@pytest.mark.parametrize("line", ["correct lyapunov", "follow lyapunov x0 --max-steps 1"])
def test_show_repeats_a_correction_with_its_measures(cli, line):
    printed = cli(f"{line} --out a.h5").out
    assert "jacobi" in printed
    assert cli("show a.h5").out.partition(":")[2] == printed.partition(":")[2]


def test_a_correction_starts_from_a_file(cli):
    cold = cli("correct lyapunov --out a.h5 --json").json
    cli("export a.h5 --out a.csv")
    for name in ("a.h5", "a.csv"):
        warm = cli(f"correct lyapunov --guess {name} --json").json
        assert warm["iterations"] == 0 < cold["iterations"]
        assert warm["unknowns"] == pytest.approx(cold["unknowns"])
    assert "cannot read the guess" in cli("correct lyapunov --guess b.csv").refusal


def test_a_csv_guess_for_solve_and_check(cli, model):
    Path("guess.csv").write_text("Time;x (m);u (m/s)\n0;0;1\n0,5;0,5;1\n1;1;1\n")
    assert "The guess violates nothing." in cli("check model.py --guess guess.csv").rows
    assert cli("solve model.py --guess guess.csv --json").json["objective"] == pytest.approx(0.5)
    assert "overwrite the guess" in cli("solve model.py --guess guess.csv --out guess.csv").refusal


def test_names_and_axes_of_a_plot(cli):
    with pyplot.rc_context({"svg.fonttype": "none"}):
        cli("plot version.h5 r[1] --x r[0] --out a.svg")
        cli("plot family.h5 v --x h --out b.svg")
    assert ">r[0] (m)<" in Path("a.svg").read_text() and ">v (m/s)<" in Path("b.svg").read_text()


def test_an_export_warns_of_a_failed_solve(cli):
    cli("solve brachistochrone --nodes 8 --max-iterations 1 --out a.h5")
    assert "NOT CONVERGED" in cli("export a.h5 --out a.csv").err
    shown = cli("show a.h5")
    assert shown.status == 0 and "NOT CONVERGED" in shown.rows[0]


def test_a_report_from_the_solve_and_from_python(cli, model):
    assert cli("solve model.py --nodes 4 --out a.h5 --report a.html").status == 0
    frpm.load("a.h5").report("b.html")
    pages = [Path(name).read_text("utf-8") for name in ("a.html", "b.html")]
    for page in (*pages, frpm.load("a.h5")._repr_html_()):
        assert "converged and verified" in page.lower()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("show missing.h5", "cannot read missing.h5"),
        ("show .", "cannot read ."),
        ("plot version.h5", "no screen"),
        ("plot version.h5 sped --out a.png", "did you mean 'speed'"),
        ("plot version.h5 --out a.doc", "as .doc"),
        ("plot version.h5 --out ./version.h5", "would overwrite"),
        ("plot family.h5 h v --out a.png", "one quantity"),
        ("export version.h5 --out link.csv", "would overwrite"),
        ("export version.h5 --out a.txt", ".csv or .mat"),
        ("export version.h5 --out no/a.csv", "folder does not exist"),
        ("export version.h5 --out a.csv --samples 1", "from 2"),
        ("solve halo", "frpm correct halo"),
        ("solve shuttle --report no/a.html", "folder does not exist"),
        ("solve shuttle --out a --report a", "would overwrite --out"),
    ],
)
def test_bad_requests_change_nothing(cli, line, cause):
    Path("link.csv").symlink_to("version.h5")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in cli(line).refusal
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize(
    "line",
    [
        *("show {}", "plot {} --out a.png", "export {} --out a.csv", "report {}"),
        *(f"{start} --guess {{}}" for start in ("solve shuttle", "check shuttle", "correct halo")),
    ],
)
def test_damaged_and_newer_files(cli, line):
    Path("cut.h5").write_bytes(Path("polished.h5").read_bytes()[:9000])
    assert "cut.h5 is damaged" in cli(line.format("cut.h5")).refusal
    with h5py.File("polished.h5", "r+") as file:
        file.attrs["format_version"] = 9
    assert "format version 9" in cli(line.format("polished.h5")).refusal
