"""Measurements of frpm, each made in a fresh process: probes.py NAME JSON-ARGUMENTS."""

import json
import resource
import sqlite3
import statistics
import sys
import time
import tracemalloc
from contextlib import closing
from itertools import pairwise
from random import random
from unittest import mock

import numpy as np

import frpm
import frpm.problems

BETWEEN_VERDICTS = 10  # prepared re-solves, after which their verdicts are read


def peak_megabytes(who=resource.RUSAGE_SELF):
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(who).ru_maxrss * unit / 1e6


def timed(function, *arguments, **options):
    start = time.perf_counter()
    value = function(*arguments, **options)
    return time.perf_counter() - start, value


def converged(problem, **options):
    solution = frpm.solve(problem, **options)
    if not solution.converged:
        sys.exit(solution.message)
    return solution


def compiled(name):
    problem = frpm.problems.get(name)
    frpm.solve(problem, nodes=4, segments=4, max_iterations=1)
    return problem


def solve(problem, repeats, **options):
    model = compiled(problem)
    seconds = []
    for _ in range(repeats):
        elapsed, solution = timed(frpm.solve, model, **options)
        seconds.append(elapsed)
    return {
        "seconds": min(seconds),
        "answer": np.degrees(solution.objective) if problem == "shuttle" else solution.objective,
        "converged": solution.converged and solution.verified,
        "status": solution.message,
        "solver": solution.solver,
        "iterations": solution.iterations,
        "nodes": solution.nodes,
        "peak_mb": peak_megabytes(),
    }


def _iteration_seconds(problem, **mesh):
    """The median time from one iterate to the next, on the last mesh."""
    iterates = []
    nodes = converged(problem, callback=iterates.append, **mesh).nodes
    gaps = [b.seconds - a.seconds for a, b in pairwise(iterates) if a.nodes == b.nodes == nodes]
    if not gaps:
        sys.exit("the last mesh took too few iterations to time one")
    return statistics.median(gaps)


def growth(repeats, **mesh):
    problem = compiled("shuttle")
    seconds = min(_iteration_seconds(problem, **mesh) for _ in range(repeats))
    # Resident memory would understate a small mesh, which reuses what the compiler freed.
    tracemalloc.start()
    converged(problem, **mesh)
    return {"iteration_s": seconds, "allocated_mb": tracemalloc.get_traced_memory()[1] / 1e6}


def edits(repeats):
    """What a first solve costs beyond a second, after each kind of change."""
    from frpm.autodiff import emit
    from frpm.problems.shuttle import dynamics

    def surcharge(problem, **options):
        with mock.patch.object(emit, "compile_loop", wraps=emit.compile_loop) as compiler:
            first, _ = timed(converged, problem, nodes=6, segments=10, **options)
        second, _ = timed(converged, problem, nodes=6, segments=10, **options)
        return max(first - second, 0.0), compiler.call_count

    def with_more_drag(extra):
        def changed(t, x, u, p):
            rates = dynamics(t, x, u, p)
            return {**rates, "v": rates["v"] - extra * x.v}

        return shuttle.replace(dynamics=changed)

    shuttle = compiled("shuttle")
    # A model that an earlier run has compiled would be found on disk.
    models = [surcharge(with_more_drag(1e-7 * random())) for _ in range(repeats)]
    constants = [surcharge(shuttle, parameters={"q_max": 71 + k}) for k in range(repeats)]
    if not all(count for _, count in models):
        sys.exit("a changed model was not seen to compile, so compilations cannot be counted")
    return {
        "model_s": min(seconds for seconds, _ in models),
        "parameter_s": min(seconds for seconds, _ in constants),
        "parameter_compilations": sum(count for _, count in constants),
    }


def sweep(cases, workers, out):
    """The whole call, with its cold start and its file. Memory is the largest process's."""
    shuttle = compiled("shuttle")
    columns = dict(zip(shuttle.parameters, np.loadtxt(cases).T))
    mesh = {"nodes": 10, "segments": 20}
    first = {name: values[:2] for name, values in columns.items()}
    frpm.sweep(shuttle, cases=first, out=f"{out}.first", workers=1, **mesh)  # compiles
    seconds, database = timed(frpm.sweep, shuttle, cases=columns, out=out, workers=workers, **mesh)
    peak = max(peak_megabytes(), peak_megabytes(resource.RUSAGE_CHILDREN))
    with closing(sqlite3.connect(database.path)) as connection:
        rows = connection.execute("SELECT objective, verified FROM cases ORDER BY rowid").fetchall()
    objectives, verified = zip(*rows)
    return {
        "seconds": seconds,
        "objectives": objectives,
        "verified": sum(verified),
        "peak_mb": peak,
    }


def _entries(cases):
    return [dict(zip(("h0", "v0", "gamma0"), row)) for row in np.loadtxt(cases).tolist()]


def prepared(cases, **mesh):
    """Each time ends once the controls are read. Only a verified solution counts as solved."""
    solver = frpm.prepare(frpm.problems.get("shuttle"), **mesh)
    solver.solve()
    times, objectives, verdicts, entries = [], [], [], _entries(cases)
    for first in range(0, len(entries), BETWEEN_VERDICTS):
        solutions = []
        for values in entries[first : first + BETWEEN_VERDICTS]:
            start = time.perf_counter()
            solutions.append(solver.solve(parameters=values))
            _ = solutions[-1].control
            times.append(time.perf_counter() - start)
        for solution in solutions:
            seconds, verified = timed(getattr, solution, "verified")
            verdicts.append(seconds)
            objectives.append(solution.objective if verified else None)
    return {"times": times, "objectives": objectives, "verdict_s": statistics.median(verdicts)}


def guessed(cases, count, **mesh):
    """The same loop by `frpm.solve`, from the last solution."""
    shuttle, times, objectives = frpm.problems.get("shuttle"), [], []
    solution = converged(shuttle, **mesh)
    for values in _entries(cases)[:count]:
        seconds, solution = timed(converged, shuttle, guess=solution, parameters=values, **mesh)
        times.append(seconds)
        objectives.append(solution.objective)
    return {"times": times, "objectives": objectives}


if __name__ == "__main__":
    probes = solve, growth, edits, sweep, prepared, guessed
    measure = {probe.__name__: probe for probe in probes}[sys.argv[1]]
    print(json.dumps(measure(**json.loads(sys.argv[2]))))
