"""The state transition tensors of an L1 halo orbit, beside SciPy's solve_ivp and heyoka."""

import json
import math
import sys
import time
from bisect import bisect_left
from dataclasses import replace
from functools import cache
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np

from benchmarks import processes
from benchmarks.processes import Failure, note
from benchmarks.rows import Row

SCRIPT = Path(__file__).resolve()
MU = 0.012151  # the Earth-Moon mass ratio
PERIOD = 2.758527683179  # of the halo orbit through START
START = {"x": 0.823842482712, "y": 0, "z": 0.05, "vx": 0, "vy": 0.1597051652, "vz": 0}
# Each tool takes the loosest tolerance that makes each tensor this accurate, relative to its
# largest entry.
ACCURACY = 1e-10
ORDERS = 1, 2, 3, 4
RUNS_PER_REPEAT = 4  # a run is so short that the best of a few would be noise
TOLERANCES = [10 ** (-quarters / 4) for quarters in range(24, 54)]  # tried, from the loosest
REFERENCE_TOLERANCE = 1e-16  # of heyoka, whose result stands for the exact one


def with_frpm(order, tol):
    """Like each `with_` function: the first result, and a function that computes it again."""
    import frpm
    from frpm.problems.earth_moon import dynamics

    def distinct(result):
        """The final states, and each distinct entry of the tensors, in heyoka's order."""
        entries = (combinations_with_replacement(range(6), k) for k in range(1, order + 1))
        tensors = (result.tensor(k)[:, *np.transpose(list(e))] for k, e in enumerate(entries, 1))
        return np.concatenate([result.tensor(0), *(tensor.ravel() for tensor in tensors)])

    first = frpm.propagate(
        dynamics, START, PERIOD, parameters={"mu": MU}, order=order, integration_tol=tol
    )
    return distinct(first), first.again


def with_scipy(order, tol):
    from scipy.integrate import solve_ivp

    def rates(t, z):
        x, y, height, vx, vy, vz = z[:6].tolist()
        earth, moon, across = x + MU, x - 1 + MU, y * y + height * height
        far, near = earth * earth + across, moon * moon + across
        a, b = (1 - MU) * far**-1.5, MU * near**-1.5
        c, d = 3 * a / far, 3 * b / near
        pull, mixed, both = a + b, c * earth + d * moon, c + d
        matrix[3:, :3] = [
            [1 - pull + c * earth * earth + d * moon * moon, mixed * y, mixed * height],
            [mixed * y, 1 - pull + both * y * y, both * y * height],
            [mixed * height, both * y * height, both * height * height - pull],
        ]
        own = vx, vy, vz, x + 2 * vy - a * earth - b * moon, y - 2 * vx - pull * y, -pull * height
        return np.concatenate([own, (matrix @ z[6:].reshape(6, 6)).ravel()])

    def run():
        return solve_ivp(rates, (0, PERIOD), start, "DOP853", rtol=tol, atol=tol).y[:, -1]

    matrix, start = np.eye(6, k=3), np.r_[list(START.values()), np.eye(6).ravel()]
    matrix[3, 4], matrix[4, 3] = 2, -2
    return run(), run


def with_heyoka(order, tol, compact=True):
    import heyoka

    variables = x, y, z, vx, vy, vz = heyoka.make_vars(*START)
    across = y * y + z * z
    a, b = (1 - MU) * ((x + MU) ** 2 + across) ** -1.5, MU * ((x - 1 + MU) ** 2 + across) ** -1.5
    accelerations = (
        x + 2 * vy - a * (x + MU) - b * (x - 1 + MU),
        y - 2 * vx - (a + b) * y,
        -(a + b) * z,
    )
    system = list(zip(variables, (vx, vy, vz, *accelerations)))
    system = heyoka.var_ode_sys(system, heyoka.var_args.vars, order=order)
    start = np.array(list(START.values()))
    integrator = heyoka.taylor_adaptive(system, start, tol=tol, compact_mode=compact)
    start = integrator.state.copy()

    def run():
        integrator.time, integrator.state[:] = 0.0, start
        integrator.propagate_until(PERIOD)
        return integrator.state.copy()

    return run(), run


TOOLS = {
    "frpm": with_frpm,
    "solve_ivp": with_scipy,
    "heyoka": with_heyoka,
    "heyoka, unrolled": lambda order, tol: with_heyoka(order, tol, compact=False),
}


def work(tool, order, tol, repeats):
    """In the tool's own process. The first result's time includes the imports."""
    marks = [time.perf_counter()]
    values, again = TOOLS[tool](order, tol)
    for _ in range(repeats and repeats + 1):
        marks.append(time.perf_counter())
        again()
    spans = np.diff([*marks, time.perf_counter()]).tolist()
    print(json.dumps({"values": values.tolist(), "spans": spans}))


def run(tool, order, tol, repeats=0):
    arguments = SCRIPT, json.dumps([tool, order, tol, repeats])
    if tool.startswith("heyoka"):
        return processes.run_peer("heyoka", *arguments)
    return processes.run_python(*arguments)


@cache
def reference(order):
    return np.array(run("heyoka", order, REFERENCE_TOLERANCE)["values"])


def error_of(values, order):
    ends = [6 * math.comb(6 + k, k) for k in range(order)]
    pairs = zip(np.split(np.array(values), ends), np.split(reference(order), ends))
    return max(np.abs(found - true).max() / np.abs(true).max() for found, true in pairs)


@cache
def tolerance_of(tool, order):
    def suffices(tol):
        return bool(error_of(run(tool, order, tol)["values"], order) <= ACCURACY)

    if (place := bisect_left(TOLERANCES, True, key=suffices)) == len(TOLERANCES):
        raise Failure(f"no tolerance gives {ACCURACY:g}")
    return TOLERANCES[place]


def measure(tool, order, repeats):
    """Seconds to the first result, for the second, and for the best after that; and the error."""
    note(f"order {order}: {tool}")
    tol = tolerance_of(tool.partition(",")[0], order)
    found = run(tool, order, tol, repeats)
    first, second, *later = found["spans"]
    return first, second, min(later), error_of(found["values"], order), f"tol = {tol:.1e}"


def rows_of(order, repeats):
    first, second, best, error, tol = measure("frpm", order, repeats)
    yield Row("frpm, first result", first, note="with imports and tracing")
    yield Row("frpm, second result", second, note="with any compilation")
    yield Row("frpm, run", 1e3 * best, "ms", error, note=tol)
    for tool in list(TOOLS)[1:] if order == 1 else ["heyoka"]:
        try:
            their_first, _, their_best, error, tol = measure(tool, order, repeats)
        except Failure as failure:
            yield Row(tool, failure=str(failure))
            continue
        target = (">=", 50) if tool == "solve_ivp" else (">=", 1 / 3)
        if tool != "solve_ivp":
            ratio, remark = their_first / first, "with imports"
            yield Row(f"{tool}, first result", their_first, "s", None, ratio, (">=", 1), remark)
        yield Row(f"{tool}, run", 1e3 * their_best, "ms", error, their_best / best, target, tol)


def halo_tensors(options):
    """A halo orbit's state transition tensors (each tool may find its code on disk)"""
    for order in ORDERS:
        for row in rows_of(order, RUNS_PER_REPEAT * options.repeats):
            yield replace(row, label=f"order {order}: {row.label}")


if __name__ == "__main__":
    work(*json.loads(sys.argv[1]))
