"""The findings, the checks and the objective's error, in every kind of file."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from result_cases import CHECKS_MADE, FILES, FINDINGS, MOVE, assert_same, judged, solved
from scipy.io import loadmat

import frpm
from frpm.files.description import describe, solution_of
from frpm.files.packing import pack, unpack


@pytest.fixture(params=["hdf5", "packed", "pickle"])
def stored(request, tmp_path):
    """A solution as it comes back from storage."""

    def through_hdf5(solution):
        frpm.Solution.of(solution).save(tmp_path / "saved.h5")
        return frpm.load(tmp_path / "saved.h5")

    return {
        "hdf5": through_hdf5,
        "packed": lambda solution: unpack(pack(solution)),
        "pickle": lambda solution: pickle.loads(pickle.dumps(solution)),
    }[request.param]


def test_they_come_back_exactly(stored):
    solution = judged(solved(MOVE))
    loaded = stored(solution)
    assert (loaded.findings, loaded.record.checks) == (FINDINGS, CHECKS_MADE)
    assert loaded.objective_error == 1.2e-4 and not loaded.verified
    assert_same(solution, loaded)


@pytest.mark.parametrize("path", sorted(FILES.iterdir()), ids=lambda path: path.name)
def test_a_file_without_them_keeps_its_message_when_saved_again(path, stored):
    old = unpack(path.read_bytes()) if path.suffix == ".packed" else frpm.load(path)
    old = old[0].trajectory if isinstance(old, frpm.Family) else old
    assert old.findings == old.record.checks == () and np.isnan(old.objective_error)
    assert old.message
    assert_same(old, stored(old))


def test_what_a_later_release_adds_does_no_harm(stored, tmp_path):
    description = describe(judged(solved(MOVE)))
    facts = description.facts
    facts["findings"] = [vars(FINDINGS[0]) | {"kind": "new_fault", "size": 3}]
    facts["checks"] = [{"name": "new_check", "value": 1.0, "limit": 0.5, "phase": "main"}]
    loaded = stored(solution_of(description))
    assert loaded.findings == (replace(FINDINGS[0], kind="new_fault"),)
    assert FINDINGS[0].message in loaded.message and not loaded.verified
    frpm.Solution.of(loaded).report(tmp_path / "page.html")
    assert "New check" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("findings", [FINDINGS, ()])
def test_a_mat_file_has_them(findings, tmp_path):
    solution = judged(solved(MOVE), findings)
    record = replace(solution.record, objective_unit="rad")
    frpm.Solution(solution.trajectory, solution.derived, record).export(
        tmp_path / "move.mat", degrees=True
    )
    found = loadmat(tmp_path / "move.mat", simplify_cells=True)
    assert found["objective_error"] == pytest.approx(np.degrees(1.2e-4))
    assert [each["kind"] for each in found["findings"]] == [each.kind for each in findings]
    if findings:
        assert found["findings"][0] == vars(findings[0])
        assert np.isnan(found["findings"][-1]["time"])
