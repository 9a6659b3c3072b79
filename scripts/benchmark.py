#!/usr/bin/env python3
"""Time frpm beside its peers, each in its own process, on one thread.

The exit status is 1 if a target is missed or something could not be measured.
"""

import argparse
import json
import sys
from importlib.util import find_spec

from benchmarks import (
    comparisons,
    correction,
    dispersions,
    efficiency,
    estimation,
    resolving,
    shooting,
    sweeps,
    waiting,
)
from benchmarks.processes import Failure, note
from benchmarks.rows import Row, print_table

CASES = {
    "shuttle-global": comparisons.shuttle_global,
    "shuttle-segmented": comparisons.shuttle_segmented,
    "shuttle-adaptive": comparisons.shuttle_adaptive,
    "delta-iii": comparisons.delta_iii,
    "orbit-raising": comparisons.orbit_raising,
    "re-solve": resolving.nearby_entries,
    "sweep": sweeps.dispersed_shuttle,
    "monte-carlo": dispersions.mars_entries,
    "fit": estimation.short_period,
    "growth": efficiency.growth,
    "polynomial": efficiency.polynomial,
    "waiting": waiting.waiting,
    "shooting": shooting.five_segments,
    "correction": correction.halo_tensors,
}


def read_options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--repeats", type=int, default=5, help="take the best of so many runs (5)")
    parser.add_argument("--slow", action="store_true", help="add the slowest peers")
    parser.add_argument("--json", action="store_true", help="print one JSON object, not tables")
    options = parser.parse_args()
    for name in options.cases:
        if name not in CASES:
            parser.error(f"there is no case {name!r}; choose from {', '.join(CASES)}")
    if options.repeats < 1:
        parser.error("--repeats must be 1 or more")
    if not all(map(find_spec, ("numba", "rich"))):
        parser.error("frpm's dependencies are missing: run scripts/run, then use .venv/bin/python")
    return options


def measure(case, options):
    rows = []
    try:
        for row in case(options):
            rows.append(row)
    except Failure as failure:  # a peer's failure has a row of its own
        rows.append(Row("frpm", failure=str(failure)))
    return rows


def main():
    options, results = read_options(), {}
    for name in options.cases or CASES:
        note(name)
        results[name] = measure(CASES[name], options)
        if not options.json:
            print_table(CASES[name].__doc__, results[name])
    if options.json:
        report = {name: [row.as_json() for row in rows] for name, rows in results.items()}
        print(json.dumps(report, indent=2, allow_nan=False))
    return int(any(row.verdict not in ("", "met") for rows in results.values() for row in rows))


if __name__ == "__main__":
    sys.exit(main())
