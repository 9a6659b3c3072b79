"""How frpm's cost grows with the mesh."""

from dataclasses import replace

from benchmarks.comparisons import frpm_row
from benchmarks.processes import note, probe
from benchmarks.rows import Row

SIZES, DEGREE, LINEAR = (1_000, 10_000, 100_000), 10, ("<=", 1.5)
GROWING = {
    "iteration_s": ("an iteration", "s"),
    "allocated_mb": ("peak allocation", "MB"),
}
POLYNOMIALS, MAX_POLYNOMIAL_RATIO = (200, 1000), 25


def growth(options):
    """Shuttle, segments of 10 nodes (ratio: cost per node, over that on the mesh before)"""
    results = []
    for nodes in SIZES:
        note(f"  {nodes:,} nodes")
        repeats = 1 if nodes == SIZES[-1] else options.repeats
        results.append(probe("growth", repeats=repeats, nodes=DEGREE, segments=nodes // DEGREE))
    for key, (label, unit) in GROWING.items():
        before = None
        for nodes, result in zip(SIZES, results):
            each, title = result[key] / nodes, f"{label}, {nodes:,} nodes"
            if before:
                yield Row(title, result[key], unit, ratio=each / before, target=LINEAR)
            else:
                yield Row(title, result[key], unit)
            before = each


def polynomial(options):
    """Shuttle, one polynomial (error in degrees; ratio: the time over that of the smaller)"""
    small, large = (
        probe("solve", problem="shuttle", repeats=options.repeats, nodes=n) for n in POLYNOMIALS
    )
    yield frpm_row(f"{POLYNOMIALS[0]} nodes", "shuttle", small)
    row, ratio = (
        frpm_row(f"{POLYNOMIALS[1]} nodes", "shuttle", large),
        large["seconds"] / small["seconds"],
    )
    yield replace(row, ratio=ratio, target=("<=", MAX_POLYNOMIAL_RATIO))
    yield Row("peak memory", large["peak_mb"], "MB")
