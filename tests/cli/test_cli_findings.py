"""The findings and the objective's error, in the summary and in the JSON."""

import math

from result_cases import FINDINGS, MOVE, THROW, judged, solved

import frpm

FAULT, DRAG, LIFT, REMARK = FINDINGS


def test_the_summary_leads_with_the_first_finding_and_lists_the_others(cli):
    judged(solved(MOVE)).save("move.h5")
    rows = cli("show move.h5").rows
    assert "NOT VERIFIED" in rows[0] and rows[1].endswith(FAULT.message)
    assert (rows[2], rows[4]) == (f"- {DRAG.message}", f"- {REMARK.message}")
    assert LIFT.name in rows[3] and "Mach 6" not in rows[3]
    assert "Objective 6.0000 ± 0.0002 (minimized)" in rows


def test_the_json_has_them_as_data(cli):
    judged(solved(MOVE)).save("move.h5")
    report = cli("show move.h5 --json").json
    assert report["objective_error"] == 1.2e-4
    assert report["findings"] == [vars(found) for found in FINDINGS]
    assert set(report["findings"][0]) == {"kind", "name", "phase", "time", "message"}


def test_an_unknown_error_is_left_out_or_null(cli):
    judged(solved(MOVE), (), math.nan).save("move.h5")
    assert "Objective 6 (minimized)" in cli("show move.h5").rows
    report = cli("show move.h5 --json").json
    assert (report["objective_error"], report["findings"]) == (None, [])


def test_a_correction_shows_its_findings(cli, recwarn):
    gravity = frpm.Table([0, 1], [1, 1], name="gravity")
    problem = THROW.replace(dynamics=lambda t, x, u, p: [x.v, -p.g * gravity(x.h)])
    frpm.correct(problem).save("throw.h5")
    finding = cli("show throw.h5 --json").json["findings"][0]
    assert (finding["kind"], finding["name"]) == ("table_range", "gravity")
    assert finding["message"] in cli("show throw.h5").out
