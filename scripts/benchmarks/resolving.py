"""A prepared re-solve of the Shuttle from a nearby entry state, as in a guidance loop."""

import json
import math
import statistics
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.processes import RELEASE, Failure, note, probe, run_peer
from benchmarks.rows import Row

# The mean and the standard deviation of h0, v0 and gamma0. Each case starts from the one before.
ENTRY = np.array([(260000, 500), (25600, 25), np.radians([-1, 0.025])])
CASES, RELEASE_CASES = 1000, 100
SAME_DEGREES = 2e-3  # so coarse a mesh has several local optima, which lie this close
# The fastest of those tried. At frpm's tolerance of 1e-8, Fatrop does not converge on this mesh.
FATROP = {
    "tol": 1e-5,
    "mu_init": 1e-6,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    "state_bounds": False,
}
FACTORS = {(20, 10): 6, (10, 5): 10}  # the targets, by the segments and the nodes in each


def _peer_row(label, ours, theirs, target):
    pairs = [pair for pair in zip(ours["objectives"], theirs["objectives"]) if None not in pair]
    error = max((math.degrees(abs(a - b)) for a, b in pairs), default=math.inf)
    if error > SAME_DEGREES:
        raise Failure(f"its optima differ by {error:.1e} degrees")
    median = statistics.median(theirs["times"])
    ratio = median / statistics.median(ours["times"][: len(theirs["times"])])
    return Row(label, 1e3 * median, "ms", error, ratio, target, _details(theirs))


def _details(loop):
    count, worst = len(loop["times"]), 1e3 * max(loop["times"])
    return f"worst {worst:.3g} ms; {count - loop['objectives'].count(None)} of {count} solved"


def _rows(cases, segments, nodes):
    mesh, size = {"segments": segments, "nodes": nodes}, f"{segments} x {nodes}"
    note(f"  frpm, {size}")
    ours = probe("prepared", cases=cases, **mesh)
    yield Row(f"frpm, {size}", 1e3 * statistics.median(ours["times"]), "ms", note=_details(ours))
    yield Row("its verdict, once it is read", 1e3 * ours["verdict_s"], "ms")
    peers = {
        f"{RELEASE}, solve(guess=)": (
            lambda: probe("guessed", release=True, cases=cases, count=RELEASE_CASES, **mesh),
            (">=", FACTORS[segments, nodes]),
        )
    }
    if (segments, nodes) == min(FACTORS):
        arguments = "--segments", segments, "--nodes", nodes, "--solver", "fatrop", "--cases", cases
        peers["CasADi, Fatrop, warm-started"] = (
            lambda: run_peer(
                "casadi", "any_casadi.py", "shuttle", *arguments, "--options", json.dumps(FATROP)
            )["loop"],
            (">=", 1),
        )
    for label, (run, target) in peers.items():
        note(f"  {label}")
        try:
            yield _peer_row(label, ours, run(), target)
        except Failure as failure:
            yield Row(label, target=target, failure=str(failure))


def nearby_entries(options):
    """1,000 re-solves of the Shuttle (medians; error: the largest difference, in degrees)"""
    with tempfile.TemporaryDirectory() as folder:
        cases = Path(folder, "entries.txt")
        np.savetxt(cases, np.random.default_rng(2).normal(*ENTRY.T, (CASES, len(ENTRY))))
        for segments, nodes in FACTORS:
            yield from _rows(str(cases), segments, nodes)
