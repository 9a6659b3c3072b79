"""Count how often a solve reaches the known optimum, in two studies.

published   Each problem in the folder `published`, from the crude guess in its file, at the default
            accuracy. Those that have other local optima are given to `frpm.search`.
perturbed   The built-ins below, by their own method, from seeded guesses, at an accuracy of 1e-4.
            Each control is shifted by a constant and each state is bowed, by up to half of its
            scale, and each free duration and parameter is multiplied by 0.6 to 1.6. A start
            succeeds if it is verified and its objective is within 0.1% of the reference.
"""

import argparse
import runpy
import time
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import frpm
from frpm import problems
from frpm.model.model import Model
from frpm.model.numeric_problem import numeric_problem
from frpm.scaling.rules import choose_scaling

REFERENCES = {
    "brachistochrone": 0.824338669439,
    "bryson-denham": 4.0,
    "delta-iii": 7529.71230,
    "dynamic-soaring": 0.063587,
    "goddard": 18550.871864,
    "goddard-three-phase": 18550.871864,
    "hypersensitive": 3.362056904943,
    "lunar-ascent": 272.7060497,
    "min-time-to-climb": 319.9560,
    "moon-lander": 8.246211251235,
    "orbit-raising": 0.095123383019,
    "orbit-raising-bryson": 1.5252777006,
    "powered-descent-6dof": 45.8902,
    "powered-descent-6dof-fuel": 1.84698,
    "powered-descent-6dof-time": 4.7744,
    "scalar-analytic": -0.00896379680286,
    "scalar-analytic-b": 2.617926098739,
    "shuttle": np.radians(30.625474),
    "transfer-3-segment": 754.613448,
    "transfer-5-segment": 761.331403,
    "transfer-impulsive": 2.52692213,
}
ACCURACY, REACHED, SECONDS = 1e-4, 1e-3, 20
SHIFT, STRETCH = 0.5, (0.6, 1.6)
FRACTIONS = np.linspace(0, 1, 21)
PUBLISHED, PUBLISHED_SECONDS = Path(__file__).parent / "published", 60

Cell = Callable[[str, str, int], tuple[int, str]]  # the successes of a problem, and its cell's text


def perturbed_guess(name: str, seed: int) -> dict[str, Any]:
    random = np.random.default_rng([zlib.crc32(name.encode()), seed])
    numeric = numeric_problem(problems.get(name))
    scales, times = choose_scaling(Model.of(numeric, "dual")).variables, numeric.timeline
    instants = times.guess.copy()
    guess: dict[str, Any] = numeric.parameters.free.split(
        numeric.parameters.guess * random.uniform(*STRETCH, numeric.parameters.free.size)
    )
    for k, (phase, scale) in enumerate(zip(numeric.phases, scales)):
        start, duration = instants[times.starts[k]], np.diff(times.span(k))[0]
        end = start + duration * random.uniform(*STRETCH)
        instants[k + 1] = end = np.clip(end, times.lower[k + 1], times.upper[k + 1])
        bend = np.where(phase.joined(lambda v: v.integrated), np.sin(np.pi * FRACTIONS)[:, None], 1)
        values = phase.guess(FRACTIONS) + bend * scale * random.uniform(-SHIFT, SHIFT, len(scale))
        along = start + FRACTIONS * (end - start)
        curves = {key: (along, curve) for key, curve in phase.layout.split(values).items()}
        guess[phase.name] = curves | {"final_time": end}
    return guess


def reaches_reference(name: str, seed: int, solver: str) -> bool:
    guess = perturbed_guess(name, seed)
    try:
        solution = frpm.solve(
            problems.get(name), guess=guess, solver=solver, accuracy=ACCURACY, time_limit=SECONDS
        )
    except frpm.ProblemError:  # the model is not finite at this guess
        return False
    return solution.verified and abs(solution.objective / REFERENCES[name] - 1) < REACHED


def published_verdict(name: str, solver: str) -> tuple[str, float]:
    """Right, unverified (with the right objective), failed, or verified with another."""
    case = runpy.run_path(str(PUBLISHED / f"{name}.py"))
    problem, started = case["problem"], time.perf_counter()
    if case.get("SEARCH"):
        solution = frpm.search(problem, solver=solver, time_limit=SECONDS)[0]
    else:
        solution = frpm.solve(problem, solver=solver, time_limit=PUBLISHED_SECONDS)
    seconds = time.perf_counter() - started
    loss = (solution.objective - case["EXPECTED"]) * (-1 if problem.maximize else 1)
    is_close = abs(loss) <= case["TOLERANCE"]
    if not solution.verified:
        return "unverified" if is_close else "failed", seconds
    is_better = loss < 0 and case.get("OR_BETTER") and solution.verify().passed
    return "right" if is_close or is_better else "another optimum", seconds


def published_cell(name: str, solver: str, starts: int) -> tuple[int, str]:
    verdict, seconds = published_verdict(name, solver)
    return verdict == "right", f"{verdict} ({seconds:.1f} s)"


def perturbed_cell(name: str, solver: str, starts: int) -> tuple[int, str]:
    started = time.perf_counter()
    count = sum(reaches_reference(name, seed, solver) for seed in range(starts))
    return count, f"{count} ({time.perf_counter() - started:.0f} s)"


def print_table(title: str, cell: Cell, names: list[str], solvers: list[str], starts: int) -> None:
    totals = np.zeros(len(solvers), dtype=int)
    print(f"| {title} | {' | '.join(solvers)} |\n{'|---' * (len(solvers) + 1)}|")
    for name in names:
        counts, texts = zip(*(cell(name, solver, starts) for solver in solvers))
        totals += counts
        print(f"| {name} | {' | '.join(texts)} |", flush=True)
    print(f"| All, of {starts * len(names)} | {' | '.join(map(str, totals))} |\n")


def main() -> None:
    published = sorted(path.stem for path in PUBLISHED.glob("*.py"))
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="STUDY_OR_PROBLEM")
    parser.add_argument("--starts", type=int, default=50, help="of each built-in problem")
    parser.add_argument("--solvers", nargs="+", default=["native", "ipopt"])
    arguments = parser.parse_args()
    asked = set(arguments.names or ["published", "perturbed"])
    if unknown := asked - {"published", "perturbed", *published, *REFERENCES}:
        parser.error(f"there is no study or problem named {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", frpm.SolveWarning)
    if names := [name for name in published if asked & {name, "published"}]:
        print_table("Published problem", published_cell, names, arguments.solvers, 1)
    if names := [name for name in REFERENCES if asked & {name, "perturbed"}]:
        title = f"Successes of {arguments.starts}"
        print_table(title, perturbed_cell, names, arguments.solvers, arguments.starts)


if __name__ == "__main__":
    main()
