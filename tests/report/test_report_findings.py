"""The findings, the checks and the objective's error, in the report and in a notebook."""

import pytest
from report_cases import parsed, section, text
from result_cases import FINDINGS, MOVE, judged, solved

from frpm import Finding
from frpm.report.notebook import notebook_html
from frpm.report.page import report_bytes

FAULT, DRAG, LIFT, REMARK = FINDINGS


def page_of(*findings, **figures):
    return parsed(report_bytes(judged(solved(MOVE), findings, **figures)).decode())


def test_the_first_finding_leads_and_the_others_are_listed():
    verdict = section(page_of(*FINDINGS), "verdict")
    assert text(verdict.find("p")).endswith(FAULT.message)
    drag, lift, remark = map(text, verdict.find("ul"))
    assert (drag, remark) == (DRAG.message, REMARK.message) and LIFT.name in lift
    assert "6.0000 ± 0.0002" in text(verdict.find("dl"))


def test_a_notebook_shows_them_as_text():
    solution = judged(solved(MOVE))
    shown = text(parsed(notebook_html(solution)))
    assert solution.message in shown and "6.0000 ± 0.0002" in shown


def test_each_check_has_its_figure_its_limit_and_its_outcome():
    rows = section(page_of(), "checks").findall(".//tbody/tr")
    assert [[text(row[k]) for k in (0, 2, 3, 4)] for row in rows] == [
        ["Dynamics", "2.0e-09", "1.0e-06", "passed"],
        ["Gap", "4.0e-02", "1.0e-06", "failed"],
        ["Hamiltonian", "3.0e-04", "none", "for information"],
    ]
    assert section(page_of(checks=()), "checks") is None


@pytest.mark.parametrize(("kind", "word"), [("not_optimal", "Optimal"), ("accuracy", "nodes")])
def test_the_banner_marks_the_check_that_failed(kind, word):
    marks = map(text, section(page_of(Finding(kind, "A fault.")), "verdict").find("div/ul"))
    (failed,) = (mark for mark in marks if "\N{BALLOT X}" in mark)
    assert word in failed
