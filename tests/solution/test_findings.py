"""The order of findings, what leads a summary, and how the objective's error is written."""

import math
import re
from pathlib import Path
from typing import get_args

import pytest
from result_cases import FINDINGS, MOVE, judged, solved

from frpm import Finding, Verification
from frpm.solution.assessment import Caution, Fault, Remark, assess
from frpm.solution.verdict import STILL_IN_DOUBT, CheckedSolution
from frpm.solution.wording import with_error

FAULT, DRAG, LIFT, REMARK = FINDINGS


def test_the_manual_lists_every_kind_with_its_class():
    page = (Path(__file__).parents[2] / "docs" / "solutions.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `(\w+)` \| (Fault|Caution|Remark) \| \w", page, re.MULTILINE)
    classes = {"Fault": Fault, "Caution": Caution, "Remark": Remark}
    kinds = [(kind, name) for name, members in classes.items() for kind in get_args(members)]
    assert sorted(listed) == sorted(kinds)


def test_faults_come_first_and_each_class_keeps_its_order():
    given = ["retried", "table_range", "jump", "advice", "runaway_time", "accuracy"]
    ordered = ["jump", "accuracy", "table_range", "runaway_time", "retried", "advice"]
    assessment = assess("optimum", True, "", (Finding(kind, kind) for kind in given))
    assert [found.kind for found in assessment.findings] == assessment.message.split() == ordered


@pytest.mark.parametrize(
    ("findings", "passed", "leading"),
    [
        ((REMARK, FAULT), True, FAULT.message),
        ((REMARK, FAULT), False, FAULT.message),
        ((REMARK, DRAG), True, DRAG.message),
        ((REMARK, DRAG), False, "Propagated."),
        ((), True, "Propagated."),
    ],
)
def test_one_reason_leads_and_none_is_lost(findings, passed, leading):
    verification = Verification(passed, "Propagated.", {}, {}, False, {})
    result = CheckedSolution("move", judged(solved(MOVE), findings), verification)
    lead, others = result.reasons
    assert lead == f"Converged. {leading}"
    propagation = STILL_IN_DOUBT if passed and FAULT in findings else "Propagated."
    assert {leading, *others} == {propagation, *(found.message for found in findings)}
    assert len(others) == len(findings)


@pytest.mark.parametrize(
    ("value", "error", "unit", "text"),
    [
        (30.62547, 1.2e-4, "", "30.6255 ± 0.0002"),
        (math.pi, 1e-6, "rad", "180.00000 ± 6e-05 deg"),
        (22021.73, 0.3, "kg", "22021.7 ± 0.3 kg"),
        (22021.73, 250, "kg", "22022 ± 300 kg"),
        (1234567890, 2e6, "", "1.235e+09 ± 2e+06"),
        (0.99999999, 2e-4, "", "1.0000 ± 0.0002"),
        (-999.96, 9.5, "", "-1000 ± 10"),
        (1 / 3, 1e-17, "", "0.333333333333 ± 1e-17"),
        (1 / 3, 50, "", "0.333 ± 50"),
        (-0.0, 1e-9, "", "0 ± 1e-09"),
        (3, 0, "", "3 ± 0"),
        (3, math.inf, "m", "3 ± inf m"),
        (3, 1.7e308, "", "3.00 ± inf"),
        (1 / 3, math.nan, "m", "0.333333 m"),
        (math.nan, 1, "", "nan"),
    ],
)
def test_a_value_ends_at_the_digit_of_its_error(value, error, unit, text):
    assert with_error(value, error, unit) == text
