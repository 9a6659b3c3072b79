"""The waits that a user feels beyond the solve."""

import math
import sys
import tempfile

from benchmarks.comparisons import checked_error
from benchmarks.processes import RELEASE, Failure, execute, note, probe, run_python
from benchmarks.rows import Row

MAIN_JOB = "-m", "frpm", "solve", "shuttle", "--nodes", "200", "--deriv", "dual", "--json"
LIBRARIES = "import numpy, scipy.linalg, numba"
IMPORT = """
import json, time
start = time.perf_counter()
import frpm
print(json.dumps({"seconds": time.perf_counter() - start}))
"""


def main_job(**variables):
    result = run_python(*MAIN_JOB, **variables)
    answer = math.degrees(result["final_state"]["theta"])
    return result["process_s"], checked_error("shuttle", {**result, "answer": answer})


def first_run(**variables):
    with tempfile.TemporaryDirectory() as empty:
        return main_job(NUMBA_CACHE_DIR=empty, **variables)


def waiting(options):
    """Waiting (error in degrees; a ratio is over the row before)"""
    repeats = range(options.repeats)
    main_job()  # fills the caches
    yield Row("import frpm", min(run_python("-c", IMPORT)["seconds"] for _ in repeats))

    edits = probe("edits", repeats=options.repeats)
    yield Row("a changed model, compiling", edits["model_s"], target=("<", 1))
    yield Row("a changed parameter, extra time", edits["parameter_s"])
    count = edits["parameter_compilations"]
    yield Row("a changed parameter, compilations", count, "", target=("<=", 0))

    # In turn, since the machine's speed drifts.
    pairs = [(execute([sys.executable, "-c", LIBRARIES])[1], main_job()) for _ in repeats]
    libraries, (seconds, error) = map(min, zip(*pairs))
    yield Row(LIBRARIES, libraries)
    yield Row("the main job's process", seconds, "s", error, seconds / libraries, ("<=", 2.5))

    note("  the first runs")
    seconds, error = first_run()
    try:
        earlier, _ = first_run(release=True)
    except Failure as failure:
        yield Row(f"the first run of {RELEASE}", failure=str(failure))
        yield Row("the first run", seconds, error=error)
    else:
        yield Row(f"the first run of {RELEASE}", earlier)
        yield Row("the first run", seconds, "s", error, seconds / earlier, ("<=", 0.5))
