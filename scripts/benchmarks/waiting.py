"""The waits that a user feels beyond the solve."""

import math
import tempfile

from benchmarks.comparisons import checked_error, tuned_shuttle
from benchmarks.processes import Failure, note, probe, run_python
from benchmarks.rows import Row

MAIN_JOB = "-m", "frpm", "solve", "shuttle", "--nodes", "200", "--deriv", "dual", "--json"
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


def waiting(options):
    """Waiting (ratio: frpm's whole process over CasADi's, on the 200-node Shuttle)"""
    repeats = range(options.repeats)
    main_job()  # fills the caches
    yield Row("import frpm", min(run_python("-c", IMPORT)["seconds"] for _ in repeats))

    edits = probe("edits", repeats=options.repeats)
    yield Row("a changed model, compiling", edits["model_s"], target=("<", 1))
    yield Row("a changed parameter, extra time", edits["parameter_s"])
    count = edits["parameter_compilations"]
    yield Row("a changed parameter, compilations", count, "", target=("<=", 0))

    note("  CasADi, IPOPT")
    try:
        result = tuned_shuttle("casadi", "global:200")
        peer, error = result["process_s"], checked_error("shuttle", result)
        yield Row("CasADi's whole process", peer, error=error)
    except Failure as failure:
        peer = None
        yield Row("CasADi's whole process", failure=str(failure))

    def against_peer(label, seconds, error, target):
        if peer is None:
            return Row(label, seconds, error=error, target=target, failure="no time for CasADi")
        return Row(label, seconds, error=error, ratio=seconds / peer, target=target)

    yield against_peer(
        "the main job's whole process", *min(main_job() for _ in repeats), ("<", 0.25)
    )
    with tempfile.TemporaryDirectory() as empty:
        yield against_peer("the very first run", *main_job(NUMBA_CACHE_DIR=empty), ("<=", 2))
