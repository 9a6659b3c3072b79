"""The 5-segment transfer by shooting, beside the same problem on SciPy's solve_ivp and SLSQP."""

import json
import sys
import time
from itertools import pairwise

import numpy as np

from benchmarks.processes import Failure, note, run_python
from benchmarks.rows import Row

MASS = 761.331403  # the optimal final mass, in kg
ALLOWED = 1e-3  # the error in it, in kg, up to which a time counts
FACTOR = 30  # the target: how many times faster than SciPy frpm must be
MU, EXHAUST_SPEED, MOMENTUM = 398600.8, 9.806, np.array([0, -87482.200247, 87482.200247])
START = [11313.708499, 11313.708499, 0, -3.866203564, 3.866203564, 0, 1000]
TIMES = [-7421.6, -3684.0, 54.6, 17957.5, 25334.0, 32710.5]
ANGLES = [1.24, 0.4108] * 2 + [0, 0] + [0.9407, -1.3777] * 2
# Of the variables: the times, the thrust angles and the thrusts.
SCALE = np.repeat([1e4, 1, 0.1], [6, 10, 5])
# The integrator, its tolerance, and how SLSQP gets the Jacobian.
PEERS = {
    "SciPy: DOP853 at 1e-11, forward differences": ("DOP853", 1e-11, False),
    "SciPy: RK45 at 1e-12, complex step": ("RK45", 1e-12, True),
}


def with_frpm(repeats):
    import frpm
    from frpm import problems

    # The integrator and the solver load from their cache once, whatever the model.
    frpm.solve(problems.get("lunar-ascent"))
    problem, seconds = problems.get("transfer-5-segment"), []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        solution = frpm.solve(problem)
        seconds.append(time.perf_counter() - start)
    found = {"mass": solution.objective, "iterations": solution.iterations}
    return found | {
        "converged": solution.verified,
        "first": seconds[0],
        "seconds": min(seconds[1:]),
    }


def rates(s, state, duration, thrust, direction):
    r, v, m = state[:3], state[3:6], state[6]
    acceleration = -MU * r / (r @ r) ** 1.5 + thrust / m * direction
    return duration * np.concatenate([v, acceleration, [-thrust / EXHAUST_SPEED]])


def with_scipy(method, tolerance, by_complex_step):
    from scipy.integrate import solve_ivp
    from scipy.optimize import minimize

    def mismatch(z):
        times, angles, thrusts = np.split(z * SCALE, [6, 16])
        state = np.array(START, dtype=z.dtype)
        arcs = zip(pairwise([0, *times]), [0, *thrusts], [(0, 0), *angles.reshape(5, 2)])
        for (first, last), thrust, (alpha, beta) in arcs:
            level = np.cos(beta)
            direction = np.array([np.cos(alpha) * level, np.sin(alpha) * level, np.sin(beta)])
            state = solve_ivp(
                rates, (0, 1), state, method, args=(last - first, thrust, direction),
                rtol=tolerance, atol=tolerance,
            ).y[:, -1]  # fmt: skip
        r, v = state[:3], state[3:6]
        h = np.cross(r, v)
        e = np.cross(v, h) / MU - r / np.sqrt(r @ r)
        return np.r_[(h - MOMENTUM) / np.linalg.norm(MOMENTUM), e[0] - 0.2, e[1]]

    def mass(z):
        return START[6] - (z * SCALE)[16:] @ np.diff((z * SCALE)[:6]) / EXHAUST_SPEED

    def jacobian(z):
        return np.array([mismatch(z + 1e-30j * axis).imag for axis in np.eye(len(z))]).T / 1e-30

    start = time.perf_counter()
    result = minimize(
        lambda z: -mass(z) / 100,
        np.r_[TIMES, ANGLES, 0.1, 0.1, 0, 0.1, 0.1] / SCALE,
        method="SLSQP",
        bounds=[(None, None)] * 16 + [(0, 1)] * 5,
        constraints=[
            {"type": "eq", "fun": mismatch} | ({"jac": jacobian} if by_complex_step else {}),
            {"type": "ineq", "fun": lambda z: np.diff(z[:6])},
        ],
        options={"ftol": 1e-10, "maxiter": 400},
    )
    found = {"mass": mass(result.x), "iterations": result.nit, "converged": bool(result.success)}
    return found | {"seconds": time.perf_counter() - start}


def measured(*arguments):
    """A time counts only with the right answer."""
    result = run_python("-m", __name__, json.dumps(arguments))
    if not result["converged"] or not abs(result["mass"] - MASS) <= ALLOWED:
        raise Failure(f"ended at {result['mass']:.10g} kg, and not converged to {MASS}")
    return result


def five_segments(options):
    """The 5-segment transfer, by shooting (error in kg)"""

    def row(label, result, **more):
        error, count = abs(result["mass"] - MASS), result["iterations"]
        return Row(label, result["seconds"], error=error, note=f"{count} iterations", **more)

    try:
        ours = measured("frpm", options.repeats)
    except Failure as failure:
        return [Row("frpm", failure=str(failure))]
    rows = [row("frpm", ours), Row("frpm, with the model's compilation", ours["first"])]
    for label, arguments in list(PEERS.items())[: 1 + options.slow]:
        note(label)
        try:
            theirs = measured("scipy", *arguments)
            ratio = theirs["seconds"] / ours["seconds"]
            rows.append(row(label, theirs, ratio=ratio, target=(">=", FACTOR)))
        except Failure as failure:
            rows.append(Row(label, target=(">=", FACTOR), failure=str(failure)))
    return rows


if __name__ == "__main__":
    name, *values = json.loads(sys.argv[1])
    print(json.dumps({"frpm": with_frpm, "scipy": with_scipy}[name](*values)))
