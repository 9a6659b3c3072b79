"""A fit of six aerodynamic coefficients, beside `least_squares` on `solve_ivp`."""

import json

from benchmarks.processes import note, run_python
from benchmarks.rows import Row

SAMPLES, MORE_SAMPLES = 200, (2000, 20_000)
ELEVATOR_NOISE = 3e-4  # rad
GOOD = 0.01  # standard errors: a peer's estimates must be this near the exact optimum
# Each is a method, its tolerance, and whether its steps are made to end on the samples.
PEERS = [(method, rtol, False) for method in ("RK45", "LSODA") for rtol in (1e-8, 1e-9, 1e-10)]
PEERS += [(method, 1e-3, True) for method in ("RK23", "RK45")]


def _measured(**arguments):
    return run_python("-m", "benchmarks.short_period", json.dumps(arguments))


def short_period(options):
    """Six aerodynamic coefficients from a short-period manoeuvre"""
    first = _measured(count=SAMPLES, repeats=options.repeats, peers=PEERS)
    ours = first["ours"]
    yield Row(f"frpm, {SAMPLES} samples", ours["seconds"], error=ours["error"])
    for label, in_step in (("with its own steps", False), ("a step for each sample", True)):
        label, target = f"solve_ivp, {label}", (">=", 10)
        tried = [(found, peer) for found, peer in zip(first["peers"], PEERS) if peer[2] == in_step]
        if good := [pair for pair in tried if pair[0]["error"] <= GOOD]:
            best, (method, rtol, _) = min(good, key=lambda pair: pair[0]["seconds"])
            ratio, details = best["seconds"] / ours["seconds"], f"{method}, rtol {rtol:g}"
            yield Row(label, best["seconds"], "s", best["error"], ratio, target, details)
        else:
            yield Row(label, target=target, failure="no fit is accurate")
    for noise, remark in ((0.0, ""), (ELEVATOR_NOISE, ", noisy elevator")):
        for count in MORE_SAMPLES:
            note(f"  {count} samples{remark}")
            found = _measured(count=count, repeats=1, elevator_noise=noise)["ours"]
            ratio, target = found["seconds"] / ours["seconds"], ("<=", count / SAMPLES)
            label = f"frpm, {count:,} samples{remark}"
            yield Row(label, found["seconds"], "s", found["error"], ratio, target)
