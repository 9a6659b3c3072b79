"""No test opens a window, and no test that needs IPOPT is passed over in silence."""

import os
import sys
from functools import cache

import pytest

# Set in the environment, so that the processes that tests start have it too.
os.environ["MPLBACKEND"] = "Agg"

NO_IPOPT = "IPOPT is not available"


@cache
def ipopt_fault():
    try:
        import cyipopt  # noqa: F401
    except (ImportError, OSError) as error:
        return f"{NO_IPOPT}: {error}"
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("ipopt") and (fault := ipopt_fault()):
        if os.environ.get("CI", "") not in ("", "false", "0"):
            pytest.fail(f"{fault}. In CI every test must run.", pytrace=False)
        pytest.skip(fault)


def pytest_terminal_summary(terminalreporter):
    skipped = terminalreporter.stats.get("skipped", [])
    missed = sorted(report.nodeid for report in skipped if NO_IPOPT in str(report.longrepr))
    if missed:
        terminalreporter.section(f"tests that did not run, for want of IPOPT: {len(missed)}")
        for line in [*missed, "", ipopt_fault(), "docs/development.md says how to get it."]:
            terminalreporter.line(line)


@pytest.fixture(autouse=True)
def close_figures():
    """pyplot keeps every figure, and warns in whichever test happens to open the twenty-first."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def as_written(monkeypatch):
    """Solve with no equivalent form, as for a model that has none or cannot be traced."""

    def solved(model, scaling, start, mesh, solve, options, budget):
        return solve(model, scaling, start, mesh, None, None)

    monkeypatch.setattr("frpm.api.prepared.solved", solved)
