"""Warm-started loops over cases in CasADi.

The solver is built once. Each case starts from the variables and multipliers of a solved one, with
a small barrier. Nothing is checked between the nodes, and nothing is stored.
"""

import time

import numpy as np

# The fastest of those tried: either strategy, barriers of 1e-11 to 1e-4, pushes of 1e-12 to 1e-3.
IPOPT = {
    "print_level": 0,
    "print_timing_statistics": "no",
    "mu_strategy": "monotone",
    "mu_init": 1e-9,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
}


def in_turn(cases):
    """Each case, with the one that it starts from: the one before."""
    return [(k, k - 1 if k else None) for k in range(len(cases))]


def by_nearest(cases):
    """The same along a minimum spanning tree from the middle."""
    places = (cases - cases.mean(axis=0)) / np.ptp(cases, axis=0)
    distance, origin = np.linalg.norm(places, axis=1), np.full(len(cases), None)
    waiting, pairs = np.ones(len(cases), dtype=bool), []
    while waiting.any():
        k = np.argmin(np.where(waiting, distance, np.inf))
        waiting[k], reach = False, np.linalg.norm(places - places[k], axis=1)
        pairs.append((k, origin[k]))
        origin[reach < distance], distance = k, np.minimum(reach, distance)
    return pairs


ORDERS = {"turn": in_turn, "nearest": by_nearest}


def run(solver, limits, nominal, cases, order):
    solved, objectives, iterations, seconds = {}, [None] * len(cases), 0, 0.0
    for k, origin in ORDERS[order](cases):
        began, start = time.perf_counter(), solved.get(origin, nominal)
        warm = {f"{name}0": start[name] for name in ("x", "lam_x", "lam_g")}
        result = solver(**warm, **limits(*cases[k]))
        seconds += time.perf_counter() - began
        iterations += solver.stats()["iter_count"]
        if solver.stats()["success"]:
            solved[k], objectives[k] = result, -float(result["f"])
    return {"seconds": seconds, "iterations": iterations, "objectives": objectives}


def from_new_starts(solver, numbers, last, columns, cases):
    """Solve with these variables fixed at each row of `cases`, from the last solution."""
    limits, times, objectives = {k: v.copy() for k, v in numbers.items() if k != "x0"}, [], []
    for case in cases:
        began = time.perf_counter()
        limits["lbx"][columns] = limits["ubx"][columns] = case
        result = solver(**{f"{name}0": last[name] for name in ("x", "lam_x", "lam_g")}, **limits)
        times.append(time.perf_counter() - began)
        is_solved = solver.stats()["success"]
        last = result if is_solved else last
        objectives.append(-float(result["f"]) if is_solved else None)
    return {"times": times, "objectives": objectives}
