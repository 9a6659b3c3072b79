"""Dispersed Mars entries under a feedback law, beside a loop of `solve_ivp`."""

import json
import tempfile

from benchmarks.processes import note, run_python
from benchmarks.rows import Row

CASES, FEW_CASES = 10_000, 1000


def _measured(name, **arguments):
    return run_python("-m", "benchmarks.entry", name, json.dumps(arguments))


def _flown(count, workers, **options):
    note(f"  frpm, {count} cases, {workers} worker{'s' * (workers > 1)}")
    with tempfile.TemporaryDirectory() as folder:
        return _measured("flights", count=count, workers=workers, folder=folder, **options)


def mars_entries(options):
    """10,000 dispersed Mars entries under a feedback law"""
    few, ours = _flown(FEW_CASES, 1), _flown(CASES, 1)
    each = ours["seconds"] / CASES
    yield Row("reached the event", 100 * ours["reached"] / CASES, "%", target=(">=", 100))
    note("  solve_ivp")
    peer = _measured("loops", cases=ours["cases"], ends=ours["ends"])
    yield Row(
        "frpm, one worker, a case",
        each,
        error=peer["our_error"],
        note=f"{ours['file_mb']:.0f} MB written",
    )
    for label, error, target in (
        ("of equal accuracy", peer["our_error"], (">=", 20)),
        ("good to 1e-6", 1e-6, None),
    ):
        good = [loop for loop in peer["loops"] if loop["error"] <= error]
        if not good:
            yield Row(f"solve_ivp, {label}", target=target, failure="no loop is so accurate")
            continue
        best = min(good, key=lambda loop: loop["seconds"])
        ratio, details = best["seconds"] / each, f"{best['method']}, rtol {best['rtol']:g}"
        yield Row(
            f"solve_ivp, {label}", best["seconds"], "s", best["error"], ratio, target, details
        )
    two = _flown(CASES, 2)
    yield Row("two workers, a case", two["seconds"] / CASES, ratio=ours["seconds"] / two["seconds"])
    yield Row(
        "with rate limits, a case", _flown(FEW_CASES, 1, rate_limits=True)["seconds"] / FEW_CASES
    )
    yield Row("peak memory, 1,000 cases", few["peak_mb"], "MB")
    growth = ours["peak_mb"] / few["peak_mb"]
    yield Row("the same, 10,000 cases", ours["peak_mb"], "MB", ratio=growth, target=("<=", 1.1))
