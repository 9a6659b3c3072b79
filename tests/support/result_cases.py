"""Problems with closed forms that the tests of solutions share, each solved once."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from numpy.testing import assert_array_equal

import frpm
from frpm import Control, Free, Output, Phase, State
from frpm.solution.assessment import Check, Finding, assess

# Written by earlier releases. Never write one again: they stand for the files that users keep.
FILES = Path(__file__).parents[1] / "files" / "stored"

# The least ∫u²/2 that moves a double integrator from rest at 0 to rest at 1 in a time of 1:
# u = 6 - 12t, x = 3t² - 2t³, with the costates -12 and -u, and H = -18.
MOVE = frpm.Problem(
    name="move",
    states={"x": State(initial=0, final=1, unit="m"), "v": State(initial=0, final=0, unit="m/s")},
    controls={"u": Control(unit="m/s²")},
    final_time=1,
    dynamics=lambda t, x, u, p: [x.v, u.u],
    running_cost=lambda t, x, u, p: u.u**2 / 2,
    outputs={"power": Output(lambda t, x, u, p: u.u * x.v, unit="W/kg")},
    time_unit="s",
)

# r' = w to (1, 2) by t = 1, so w = (1, 2); m' = -1 from 5, then drops by the free `drop` = 1.5.
# In "turn", a' = b from 0, and a + b is made greatest with |b'| ≤ 1: b = t - 1.
# "fall" branches off after "push".
STAGED = frpm.Problem(
    name="staged",
    time_unit="s",
    parameters={"drop": Free(guess=1, unit="kg"), "g": 2.0},
    phases={
        "push": Phase(
            states={
                "r": State(size=2, initial=0, final=[1, 2], unit="m"),
                "m": State(initial=5, unit="kg"),
            },
            controls={"w": Control(size=2, guess=1, lower=-9, upper=9, unit="m/s")},
            duration=1,
            dynamics=lambda t, x, u, p: {"r": u.w, "m": -1},
            running_cost=lambda t, x, u, p: u.w @ u.w / 2,
            outputs={"speed": Output(lambda t, x, u, p: np.linalg.norm(u.w), unit="m/s")},
            constraints={"slow": frpm.PathConstraint("speed", upper=3)},
        ),
        "fall": Phase(
            states={"r": State(size=2, unit="m")},
            duration=3,
            dynamics=lambda t, x, u, p: [0, -p.g],
        ),
        "turn": Phase(
            after="push",
            states={"m": State(final=2.5, unit="kg"), "a": State(initial=0, unit="rad")},
            controls={"b": Control(initial=0, rate_lower=-1, rate_upper=1, unit="rad/s")},
            duration=1,
            dynamics=lambda t, x, u, p: {"m": 0, "a": u.b},
            terminal_cost=lambda start, end, p: -end.a - end.b,
        ),
    },
    links={"staging": frpm.Link("push", "turn", jump=lambda end, p: {"m": -p.drop})},
)

DECAY_BACKWARD = frpm.Problem(
    states={"x": State(initial=1)},
    initial_time=1,
    final_time=0,
    dynamics=lambda t, x, u, p: -x.x,
)

ODD_NAMES = ["a/b", "%2F", ".", "θ", "thrust (N)", "$x^$", "lambda", "r[0]"]
ODD = frpm.Problem(
    name="$odd^$ / 100%",
    phases={
        "up/down": Phase(
            states={name: State(initial=k, unit="$/%") for k, name in enumerate(ODD_NAMES)},
            duration=1,
            dynamics=lambda t, x, u, p: [1.0] * len(ODD_NAMES),
        )
    },
)


@cache
def solved(problem, nodes=6):
    return frpm.solve(problem, nodes=list(nodes) if isinstance(nodes, tuple) else nodes)


FINDINGS = (
    Finding("not_optimal", "A restart gains 0.25 <b>θ</b> [red].", "u", "main", 0.0),
    Finding("table_range", "It leaves the table of drag at Mach 7.", "drag", "main", 0.5),
    Finding("table_range", "It leaves the table of lift at Mach 6.", "<i>lift", "main", 0.75),
    Finding("retried", "It was retried twice."),
)
CHECKS_MADE = (
    Check("dynamics", 2e-9, 1e-6),
    Check("gap", 0.04, 1e-6),
    Check("hamiltonian", 3e-4, np.inf),
)


def judged(solution, findings=FINDINGS, objective_error=1.2e-4, checks=CHECKS_MADE):
    """A copy without its model or its propagation, and with this verdict in place of its own."""
    record = replace(
        solution.record,
        assessment=assess("optimum", True, "Converged.", findings),
        objective_error=objective_error,
        checks=checks,
    )
    return frpm.Solution(solution.trajectory, solution.derived, record)


TABLES = ("state", "control", "costate", "output", "constraint", "multiplier", "parameter")
PLAIN = (
    *("name", "status", "message", "converged", "verified", "mesh_error", "objective", "nodes"),
    *("iterations", "solver", "deriv", "solve_seconds", "history", "settings", "unit"),
)


def assert_same(ours, theirs):
    assert [getattr(ours, name) for name in PLAIN] == [getattr(theirs, name) for name in PLAIN]
    assert ours.record.assessment == theirs.record.assessment and ours.findings == theirs.findings
    assert_array_equal(ours.objective_error, theirs.objective_error)
    np.testing.assert_equal(*([vars(check) for check in s.record.checks] for s in (ours, theirs)))
    assert list(ours.phase) == list(theirs.phase)
    for a, b in zip([ours, *ours.phase.values()], [theirs, *theirs.phase.values()]):
        for name in ("time", "hamiltonian", "initial_time", "final_time"):
            assert_array_equal(getattr(a, name), getattr(b, name), strict=True)
        for kind in TABLES:
            assert list(getattr(a, kind)) == list(getattr(b, kind))
            for name, values in getattr(a, kind).items():
                assert_array_equal(values, getattr(b, kind)[name], strict=True)
        t = np.linspace(a.initial_time, a.final_time, 9)
        np.testing.assert_equal(dict(a.at(t).control), dict(b.at(t).control))
    np.testing.assert_equal(dict(ours.final_state), dict(theirs.final_state))
    np.testing.assert_equal(ours.record.iterates, theirs.record.iterates)
    assert ours.verification == theirs.verification and ours.distance == theirs.distance


# Thrown up from the ground and back on it at t = 3, so that v starts at 1.5 g.
THROW = frpm.Problem(
    name="throw",
    states={"h": State(initial=0, final=0, unit="m"), "v": State(unit="m/s")},
    parameters={"g": frpm.Constant(2.0, unit="m/s²")},
    final_time=3,
    dynamics=lambda t, x, u, p: [x.v, -p.g],
)
