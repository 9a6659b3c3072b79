"""What a sweep stores, and when it goes on with a file."""

import os
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
from sweep_cases import assert_complete, committed, mover, opaque, rows, with_constants

import frpm
from frpm.autodiff import emit
from frpm.sweeps import identity
from frpm.workers import local, shipping

GOALS = np.linspace(1, 2, 5)
KEPT = Path(__file__).parent / "stored" / "version-1.db"


def sweep(out, problem=None, vary=None, **options):
    options = {"nodes": 3, "workers": 1} | options
    return frpm.sweep(problem or mover(), vary or {"goal": GOALS}, out=out, **options)


def test_a_grid_has_the_known_optima_and_one_cold_start(out):
    db = sweep(out, vary={"goal": GOALS, "gain": [0.5, 1, 2]}, workers=2)
    goal, gain, objective = np.array(rows(out, "SELECT goal, gain, objective FROM cases")).T
    np.testing.assert_allclose(objective, (goal / gain) ** 2 / 2, rtol=1e-7)
    assert rows(out, "SELECT goal, gain FROM cases WHERE started_from IS NULL") == [(1, 1)]
    assert (len(db), db.planned, db["verified"].all()) == (15, 15, True)
    assert list(out.parent.iterdir()) == [out]


def test_forked_workers_compile_nothing(out, monkeypatch):
    def noting_the_process(program):
        (out.parent / f"compiled-by-{os.getpid()}").touch()
        return compile_loop(program)

    compile_loop = emit.compile_loop
    monkeypatch.setattr(emit, "compile_loop", noting_the_process)
    monkeypatch.setattr(local, "_pickled_job", lambda job: None)
    db = sweep(out, mover(running_cost=lambda t, x, u, p: 1.75 * p.gain * u.u**2), workers=2)
    np.testing.assert_allclose(db["objective"], 1.75 * GOALS**2, rtol=1e-7)
    assert [path.name for path in out.parent.glob("compiled*")] == [f"compiled-by-{os.getpid()}"]


def test_components_and_free_parameters_can_be_varied(out):
    problem = mover(
        parameters={"goal": 1.0, "wind": [0.1, 0.2], "gain": frpm.Free(lower=0.5, upper=4)},
        dynamics=lambda t, x, u, p: {"x": p.gain * u.u + p.wind[0] - p.wind[1]},
    )
    fixed = {"goal": 2, "wind": [0.5, 9]}
    db = sweep(out, problem, {"wind[1]": [0, 1], "gain": [1, 2]}, parameters=fixed)
    expected = ((2 - 0.5 + db["wind[1]"]) / db["gain"]) ** 2 / 2
    np.testing.assert_allclose(db["objective"], expected, rtol=1e-7)


def test_names_stay_text_and_ordinary_ones_do_not_clash(out):
    names = ['θ "x"; DROP TABLE `cases`', "status", "id", "rowid", "final_time"]
    problem = with_constants(**dict.fromkeys(names, 0.0))
    db = sweep(out, problem, {name: [k + 2] for k, name in enumerate(names)})
    assert [db[name][0] for name in names] == [2, 3, 4, 5, 6]
    assert db["final_time_"][0] == 1
    assert set(names) < {row[1] for row in rows(out, "PRAGMA table_info(cases)")}


def test_failed_cases_are_kept_with_their_reasons(out):
    def checked(t, x, u, p):
        if opaque(x.x) < np.inf and abs(p.goal - 2) < 1e-6:
            raise LookupError("no data for two")
        return x.x

    problem = mover(
        controls={"u": frpm.Control(lower=-5, upper=5)}, outputs={"seen": frpm.Output(checked)}
    )
    with pytest.warns(frpm.SolveWarning, match="Of 5 cases, 3 failed"):  # noqa: SIM117
        with pytest.warns(UserWarning, match="could not be traced"):
            db = sweep(out, problem, {"goal": [1, 2, 3, 8, 20]}, solver="native")
    assert db["converged"].tolist() == [True, False, True, False, False]
    assert np.isnan(db["objective"]).tolist() == [False, True, False, True, True]
    assert f"LookupError: no data for two ({__file__}, line" in db["solve_message"][1]
    assert db["solve_status"][3] == db[3].status == "infeasible"
    with pytest.raises(frpm.ProblemError, match=r"case 4 has no trajectory.*outside its bounds"):
        db[4]


@pytest.mark.filterwarnings("ignore:.*could not be traced")
def test_a_fault_that_every_case_shares_stops_the_sweep(out):
    def checked(t, x, u, p):
        if opaque(x.x) < np.inf and p.goal != 1:
            raise LookupError("no data")
        return x.x

    problem, seen = mover(outputs={"seen": frpm.Output(checked)}), []
    with pytest.raises(frpm.ProblemError, match=r"fails in the same way. LookupError: no data"):
        sweep(out, problem, {"goal": np.linspace(2, 3, 5000)}, progress=seen.append)
    assert seen[-1].done < 20
    assert not list(out.parent.iterdir())


def test_a_declared_value_may_be_a_mere_placeholder(out):
    def dynamics(t, x, u, p):
        if p.goal == 0:
            raise ValueError("set the goal")
        return {"x": u.u}

    sweep(out, with_constants(goal=0.0).replace(dynamics=dynamics))
    assert_complete(out, GOALS)


def test_a_stopped_sweep_goes_on_and_a_complete_one_is_left_alone(out):
    assert len(sweep(out, progress=lambda progress: progress.done >= 1)) < 5
    earlier = committed(out)
    sweep(out, workers=2)
    assert_complete(out, GOALS, earlier)
    before = out.read_bytes()
    sweep(out)
    assert out.read_bytes() == before


def test_a_keyboard_interrupt_keeps_what_is_done(out):
    def interrupt(progress):
        if progress.done >= 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        sweep(out, progress=interrupt)
    assert "Run the sweep again" in caught.value.__notes__[0]
    assert len(committed(out)) >= 2
    assert list(out.parent.iterdir()) == [out]


def test_a_reader_that_holds_the_file_only_delays_the_commits(out):
    readers, counts = [], []

    def read_until_all_are_solved(progress):
        if not readers:
            readers.append(sqlite3.connect(out, isolation_level=None))
            readers[0].execute("BEGIN")
        if not counts or counts[-1][0] < progress.planned:
            seen = readers[0].execute("SELECT count(*) FROM cases").fetchone()[0]
            counts.append((progress.done, seen))
        else:
            readers[0].close()

    sweep(out, progress=read_until_all_are_solved)
    assert counts[-1] == (5, 0)
    assert_complete(out, GOALS)


def test_inherited_meshes_do_not_grow_without_end(out):
    """A narrow pulse moves along the phase, and each case needs nodes where the last had none."""
    problem = with_constants(when=0.1).replace(
        dynamics=lambda t, x, u, p: {"x": u.u + 10 / (1 + (100 * (t - p.when)) ** 2)}
    )
    db = sweep(out, problem, {"when": np.linspace(0.1, 0.9, 25)}, nodes=None)
    pushed = 0.1 * (np.arctan(100 * (1 - db["when"])) + np.arctan(100 * db["when"]))
    np.testing.assert_allclose(db["objective"], (1 - pushed) ** 2 / 2, rtol=1e-5)
    cold = frpm.solve(problem, parameters={"when": 0.5})
    assert max(solution.nodes for solution in db) < 2 * cold.nodes


def tabulated(last=2.0):
    gain = frpm.Table([-1, 2, 50, 60], [1, 1, 1, last], method="linear")
    return mover(dynamics=lambda t, x, u, p: {"x": gain(t) * p.gain * u.u})


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return sweep(tmp_path_factory.mktemp("finished") / "cases.db", tabulated()).path


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vary": {"goal": GOALS[:4]}}, "different plan .*the number of cases: 5 in the file, 4"),
        ({"vary": {"gain": GOALS}}, "the varied parameters: goal in the file, gain now"),
        ({"nodes": 4}, "different options .*nodes: 3 in the file, 4 now"),
        ({"accuracy": 1e-6}, "different options .*accuracy"),  # which makes `nodes` only a start
        ({"parameters": {"gain": 2}}, "parameter 'gain': 1 in the file, 2 now"),
        ({"problem": tabulated().replace(final_time=2)}, "final_time= of the problem: 1 in"),
        ({"problem": tabulated().replace(maximize=True)}, "maximize"),
        ({"problem": tabulated().replace(controls={"u": frpm.Control(upper=9)})}, "control 'u'"),
        ({"problem": tabulated().replace(running_cost=lambda t, x, u, p: u.u**2)}, "running cost"),
        ({"problem": tabulated(last=2.001)}, "different problem .the dynamics changed"),
    ],
)
def test_another_sweep_is_refused_with_what_differs(finished, change, message):
    before = finished.read_bytes()
    with pytest.raises(frpm.ProblemError, match=message):
        sweep(finished, **{"problem": tabulated()} | change)
    assert finished.read_bytes() == before


def test_names_comments_and_spelled_out_defaults_make_no_difference(finished):
    def effort(t, x, u, p):
        square = u.u**2  # the same cost, in other words
        return square / 2

    parameters = {"goal": frpm.Constant(7, unit="m"), "gain": 3}
    problem = tabulated().replace(name="renamed", running_cost=effort, parameters=parameters)
    same = {"parameters": {"gain": 1}, "deriv": "dual", "method": "collocation"}
    assert len(sweep(finished, problem, {"goal": list(GOALS)}, **same)) == 5


@pytest.mark.filterwarnings("ignore:.*could not be traced")
def test_an_untraced_model_is_known_by_its_values(out):
    def untraced(gain):
        return mover(dynamics=lambda t, x, u, p: {"x": gain * opaque(u.u)})

    sweep(out, untraced(1.0), {"goal": [1]})
    assert len(sweep(out, untraced(1.0), {"goal": [1]})) == 1
    with pytest.raises(frpm.ProblemError, match="the dynamics changed"):
        sweep(out, untraced(1.000001), {"goal": [1]})


def test_the_kept_file_of_version_1_opens_and_resumes(out, monkeypatch):
    """It was stopped part of the way, and another release may shape its graphs otherwise."""
    db = frpm.load(KEPT)
    assert (len(db), db.planned, db.varied, db.unit["goal"]) == (3, 5, ("goal",), "m")
    np.testing.assert_allclose(db["objective"], GOALS[:3] ** 2 / 2, rtol=1e-7)
    assert db.interpolate(goal=1.1).at(0.5).state["x"] == pytest.approx(0.55)
    assert db[0].findings == () and np.isnan(db[0].objective_error)
    shutil.copyfile(KEPT, out)
    monkeypatch.setattr(identity, "tracer_stamp", lambda: "another release")
    with pytest.raises(frpm.ProblemError, match="the running cost changed"):
        sweep(out, mover(running_cost=lambda t, x, u, p: u.u**2))
    sweep(out, mover(running_cost=lambda t, x, u, p: 0.5 * u.u * u.u))
    assert_complete(out, GOALS, committed(KEPT))


def someone_elses(path):
    path.unlink()
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("CREATE TABLE cases (mine)")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_text("my notes"), "not a"),
        (someone_elses, "not a database that frpm wrote"),
        (lambda path: path.write_bytes(path.read_bytes()[:40_000]), "is damaged"),
        (lambda path: rows(path, "DROP TABLE sweep"), "is damaged"),
        (lambda path: rows(path, "UPDATE sweep SET value = '[1'"), "is damaged"),
        (lambda path: rows(path, "PRAGMA user_version = 3"), "format version 3.*upgrade frpm"),
    ],
)
def test_a_foreign_damaged_or_newer_file_is_refused_and_left_alone(out, spoil, message):
    shutil.copyfile(KEPT, out)
    spoil(out)
    before = out.read_bytes()
    for attempt in (frpm.load, sweep):
        with pytest.raises(frpm.ProblemError, match=message):
            attempt(out)
    assert out.read_bytes() == before
    assert list(out.parent.iterdir()) == [out]


def test_a_folder_that_only_begins_like_an_installed_one_is_the_users(monkeypatch):
    module = ModuleType("vehicle")
    module.__file__ = f"{Path(frpm.__file__).parent}_studies/vehicle.py"
    monkeypatch.setitem(sys.modules, "vehicle", module)
    sent = shipping._users_modules()
    assert "vehicle" in sent and "frpm.sweeps" not in sent
