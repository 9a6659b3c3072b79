"""The Mars entry of docs/dispersions.md, in a fresh process: entry.py NAME JSON-ARGUMENTS."""

import json
import resource
import sys
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from numpy import radians as rad
from scipy.integrate import solve_ivp
from scipy.interpolate import PPoly

import frpm
from benchmarks.probes import converged, peak_megabytes, timed

MU, RADIUS, OMEGA = 4.2828e13, 3396.2e3, 7.0882e-5
MASS, AREA, CD, LD = 2800.0, 15.9, 1.45, 0.24
MAX_BANK, LAST_SPEED = rad(120), 450
VARY = {
    "k_rho": frpm.Normal(1, 0.03),
    "v.initial": frpm.Normal(5800, 5),
    "gamma.initial": frpm.Normal(rad(-15.5), rad(0.05)),
    "psi.initial": frpm.Normal(rad(90), rad(0.05)),
}
COMPARED = 20  # cases, which the peer flies by each method at each tolerance
METHODS, TOLERANCES = ("RK45", "DOP853", "LSODA"), np.logspace(-8, -12, 5).tolist()
REFERENCE = "DOP853", 3e-14


def drag(x, p):
    return 0.5 * p.k_rho * 0.0158 * np.exp(-x.h / 9354.5) * x.v**2 * AREA * CD / MASS


def dynamics(t, x, u, p):
    r, d = RADIUS + x.h, drag(x, p)
    g, lift = MU / r**2, LD * d
    sg, sp, sl = np.sin(x.gamma), np.sin(x.psi), np.sin(x.lat)
    cg, cp, cl = np.cos(x.gamma), np.cos(x.psi), np.cos(x.lat)
    spin = OMEGA**2 * r * cl
    up = (x.v**2 / r - g) * cg + 2 * OMEGA * x.v * cl * sp + spin * (cg * cl + sg * cp * sl)
    side = x.v**2 / r * cg * sp * sl / cl - 2 * OMEGA * x.v * (sg / cg * cp * cl - sl)
    return {
        "h": x.v * sg,
        "lon": x.v * cg * sp / (r * cl),
        "lat": x.v * cg * cp / r,
        "v": -d - g * sg + spin * (sg * cl - cg * sl * cp),
        "gamma": (lift * np.cos(u.bank) + up) / x.v,
        "psi": (lift * np.sin(u.bank) / cg + side + spin * sp * sl / cg) / x.v,
    }


def sensed(t, x, u, p):
    return dynamics(t, x, u, SimpleNamespace(k_rho=x.air)) | {"air": 0}


def guided():
    """The problem with the density's factor as a state, and the law about its optimum."""
    bank = frpm.Control(
        lower=-MAX_BANK, upper=MAX_BANK, guess=rad(45), rate_lower=rad(-20), rate_upper=rad(20)
    )
    load = frpm.PathConstraint(lambda t, x, u, p: drag(x, p) * np.hypot(1, LD) / 9.80665, upper=13)
    problem = frpm.Problem(
        states={
            "h": frpm.State(initial=125e3, lower=0, guess=(125e3, 10e3)),
            "lon": frpm.State(initial=0, final=rad(11.5)),
            "lat": frpm.State(initial=0, final=rad(0.2)),
            "v": frpm.State(initial=5800, final=LAST_SPEED),
            "gamma": frpm.State(initial=rad(-15.5)),
            "psi": frpm.State(initial=rad(90)),
        },
        controls={"bank": bank},
        parameters={"k_rho": 1.0},
        final_time=frpm.Free(guess=250),
        dynamics=dynamics,
        constraints={"load": load},
        terminal_cost=lambda start, end, p: end.h,
        maximize=True,
    )
    states = {**problem.states, "air": frpm.State(initial="k_rho")}
    flown, miss = problem.replace(states=states, dynamics=sensed), (RADIUS / 30e3) ** 2
    nominal = frpm.simulate(flown, controls=converged(problem), accuracy=1e-6)
    return flown, nominal.feedback(R=1 / (250 * rad(30) ** 2), Qf={"lon": miss, "lat": miss})


def flights(count, workers, folder, **options):
    """The whole call, with its tracing and its file. Memory is the largest process's."""
    problem, law = guided()
    options |= {"controls": law, "until": lambda t, x, u, p: x.v - LAST_SPEED, "workers": workers}
    frpm.monte_carlo(problem, VARY, samples=2, out=Path(folder, "first.db"), **options)  # compiles
    seconds, db = timed(
        frpm.monte_carlo, problem, VARY, samples=count, out=Path(folder, "all.db"), **options
    )
    peak, first = max(peak_megabytes(), peak_megabytes(resource.RUSAGE_CHILDREN)), db[:COMPARED]
    return {
        "seconds": seconds,
        "peak_mb": peak,
        "file_mb": db.path.stat().st_size / 1e6,
        "reached": int(db["reached"].sum()),
        "cases": np.column_stack([first[name] for name in VARY]).tolist(),
        "ends": np.column_stack([first[f"{name}.final"] for name in problem.states]).tolist(),
    }


def _as_polynomials(law):
    """x*, u* and K as one of SciPy's piecewise polynomials, with the law's own pieces."""
    knots, shares = law.phase_laws["main"].knots, (1 + np.polynomial.chebyshev.chebpts1(12)) / 2
    knots = knots[np.diff(knots, prepend=-1) > 1e-9]
    widths = np.diff(knots)
    times = knots[:-1] + np.outer(shares, widths)
    nominal = law.nominal.at(times)
    values = np.dstack([*nominal.state.values(), nominal.control["bank"], law.gain(times)[:, :, 0]])
    powers = np.linalg.solve(np.vander(shares), values.reshape(12, -1)).reshape(values.shape)
    return PPoly(powers / widths[:, None] ** np.arange(12)[::-1, None, None], knots)


def loops(cases, ends):
    """Each loop's time for a case, and the errors of the final states over the states' ranges."""
    problem, law = guided()
    names, table, last = list(problem.states), _as_polynomials(law), law.nominal.final_time
    count = len(names)
    ranges = np.array([np.ptp(values) or 1.0 for values in law.nominal.state.values()])

    def rates(t, y):
        row = table(min(t, last))
        bank = min(max(row[count] - row[count + 1 :] @ (y - row[:count]), -MAX_BANK), MAX_BANK)
        x = SimpleNamespace(**dict(zip(names, y.tolist())))
        return list(sensed(t, x, SimpleNamespace(bank=bank), None).values())

    def parachute(t, y):
        return y[3] - LAST_SPEED

    parachute.terminal = True

    def loop(method, rtol):
        options = {"events": parachute, "rtol": rtol, "atol": 1e-3 * rtol * ranges}
        starts = ([125e3, 0, 0, v, gamma, psi, air] for air, v, gamma, psi in cases)
        return np.array(
            [solve_ivp(rates, (0, 1000), y, method, **options).y[:, -1] for y in starts]
        )

    reference, found = loop(*REFERENCE), []
    for method, rtol in product(METHODS, TOLERANCES):
        seconds, theirs = timed(loop, method, rtol)
        error = np.abs((theirs - reference) / ranges).max()
        found.append(
            {"method": method, "rtol": rtol, "seconds": seconds / len(cases), "error": error}
        )
    return {"loops": found, "our_error": np.abs((ends - reference) / ranges).max()}


if __name__ == "__main__":
    print(json.dumps({"flights": flights, "loops": loops}[sys.argv[1]](**json.loads(sys.argv[2]))))
