"""A database of dispersed trajectories, beside a warm-started loop in CasADi."""

import math
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.processes import Failure, note, probe, run_peer
from benchmarks.rows import Row

# The mean and standard deviation of q_max, h0, v0, gamma0 and mass.
DISPERSIONS = np.array(
    [(70, 2), (260000, 2000), (25600, 100), np.radians([-1, 0.1]), (203000 / 32.174, 100)]
)
CASES, MANY_CASES, MAX_REPEATS = 1000, 10_000, 3
# The peer has standard Radau points, so the two differ by their meshes' errors.
SAME_DEGREES = 2e-3


def _cases(folder, count):
    path = Path(folder, f"{count}.txt")
    np.savetxt(path, np.random.default_rng(1).normal(*DISPERSIONS.T, (count, len(DISPERSIONS))))
    return path


def _swept(cases, workers):
    note(f"  frpm, {cases.stem} cases, {workers} worker{'s' * (workers > 1)}")
    with tempfile.TemporaryDirectory() as folder:
        return probe("sweep", cases=str(cases), workers=workers, out=f"{folder}/cases.db")


def _peer_row(cases, ours, order, origin):
    label, target = f"CasADi, IPOPT, a case from {origin}", (">=", 8)
    note(f"  {label}")
    try:
        loop = run_peer("casadi", "shuttle_casadi.py", "--cases", cases, "--order", order)["loop"]
    except Failure as failure:
        return Row(label, target=target, failure=str(failure))
    pairs = [pair for pair in zip(ours["objectives"], loop["objectives"]) if None not in pair]
    error = max((math.degrees(abs(a - b)) for a, b in pairs), default=math.inf)
    if error > SAME_DEGREES:
        return Row(label, target=target, failure=f"its optima differ by {error:.1e} degrees")
    solved = CASES - loop["objectives"].count(None)
    details = f"{solved} converged, {loop['iterations'] / CASES:.1f} iterations a case"
    ratio = loop["seconds"] / ours["seconds"]
    return Row(label, loop["seconds"] / CASES, "s", error, ratio, target, details)


def dispersed_shuttle(options):
    """1,000 dispersed Shuttle cases, on 20 segments of 10 nodes"""
    with tempfile.TemporaryDirectory() as folder:
        cases, repeats = _cases(folder, CASES), min(options.repeats, MAX_REPEATS)
        runs = [[_swept(cases, workers) for workers in (1, 2)] for _ in range(repeats)]
        one, two = (min(alike, key=lambda run: run["seconds"]) for alike in zip(*runs))
        share = 100 * (1 - max(run["objectives"].count(None) for run in (one, two)) / CASES)
        yield Row("converged", share, "%", target=(">=", 99.5), note=f"{one['verified']} verified")
        yield Row("frpm, one worker, a case", one["seconds"] / CASES)
        yield _peer_row(cases, one, "turn", "the one before")
        yield _peer_row(cases, one, "nearest", "the nearest")
        gain = one["seconds"] / two["seconds"]
        yield Row("two workers, a case", two["seconds"] / CASES, ratio=gain, target=(">=", 1.7))
        many = _swept(_cases(folder, MANY_CASES), 2)
    yield Row("peak memory", two["peak_mb"], "MB")
    growth = many["peak_mb"] / two["peak_mb"]
    yield Row("the same, 10,000 cases", many["peak_mb"], "MB", ratio=growth, target=("<=", 1.1))
