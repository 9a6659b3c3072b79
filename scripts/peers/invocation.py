"""The command line and the result line of the drivers that take any problem."""

import argparse
import json
import math
from importlib import import_module
from importlib.metadata import version

# As in shuttle_common: MUMPS's default permutation is slow on these systems.
IPOPT = {
    "tol": 1e-8,
    "max_iter": 1000,
    "print_level": 0,
    "sb": "yes",
    "linear_solver": "mumps",
    "mu_strategy": "adaptive",
    "mumps_permuting_scaling": 0,
    "mumps_pivot_order": 0,
}


def read_arguments(*solvers):
    parser = argparse.ArgumentParser()
    parser.add_argument("problem", choices=["shuttle", "delta-iii", "orbit-raising"])
    parser.add_argument("--segments", type=int, required=True, help="in each phase")
    parser.add_argument("--nodes", type=int, required=True, help="in each segment")
    parser.add_argument("--solver", choices=solvers, default=solvers[0])
    parser.add_argument("--options", type=json.loads, default={}, help="settings to try, as JSON")
    parser.add_argument("--cases", help="then re-solve the Shuttle for rows of h0, v0 and gamma0")
    arguments = parser.parse_args()
    return import_module(arguments.problem.replace("-", "_")).problem, arguments


def report(tool, answer, converged, **figures):
    answer = float(answer) if math.isfinite(answer) else None
    line = {"version": version(tool), "answer": answer, "converged": bool(converged), **figures}
    print("\n" + json.dumps(line), flush=True)
