"""However a problem is disguised, no wrong answer is verified, and its error is not understated.

Run with -s to see how many of the answers were verified.
"""

import warnings
from collections import Counter

import numpy as np
import pytest
from disguises import OBSTACLES, PLAIN, THRUST, Disguise, detour
from property_runs import SEARCH

import frpm
from frpm.model.limits import NO_LIMIT

EXAMPLES = 12 * max(SEARCH, 1)  # of each plain problem, and of each form of obstacle
WRONG = 1e-4  # relative to the plain optimum: 100 times the accuracy that is asked for
UNDERSTATED = 10.0
# The exponents of ten between which each amount is drawn.
EXPONENTS = {
    "offset": (3, 9),
    "length": (-9, 12),
    "time": (-4, 6),
    "cost": (-9, 12),
    "idle": (3, 15),
    "wait": (3, 8),
    "constant": (3, 9),
    "lag": (-9, -7),
}


def drawn(seed):
    """One to three disguises at once, which keep the positions under what counts as infinite."""
    random = np.random.default_rng(seed)
    while True:
        names = random.choice(list(EXPONENTS), random.integers(1, 4), replace=False)
        found = Disguise(**{str(name): 10 ** random.uniform(*EXPONENTS[name]) for name in names})
        if (1 + found.offset + found.wait) * found.length < NO_LIMIT:
            return found


def solved(problem, **options):
    with warnings.catch_warnings(action="ignore", category=frpm.SolveWarning):
        return frpm.solve(problem, solver="native", max_iterations=400, **options)


def outcome(plain, disguise):
    solution = solved(disguise.problem(plain))
    if not solution.verified:
        assert solution.findings[0].is_fault
        return "unverified"
    error, size = abs(solution.objective - disguise.optimum(plain)), abs(plain.optimum)
    # The optimum itself moves with the lag, and with the rounding of the problem's numbers.
    moved = 1e2 * disguise.lag + 1e-15 * (disguise.offset + disguise.constant + disguise.wait)
    error -= moved * size * disguise.cost
    if error > WRONG * size * disguise.cost:
        return "wrong"
    return "understated" if error > UNDERSTATED * solution.objective_error else "right"


def judge(outcomes, hard=()):
    """None is wrong, and most are right. The `hard` cases need only not be wrong."""
    counts = Counter(outcomes.values())
    print(dict(counts))
    assert [case for case, found in outcomes.items() if found in ("wrong", "understated")] == []
    usual = [found for case, found in outcomes.items() if case not in hard]
    assert usual.count("right") >= 0.75 * len(usual)


@pytest.mark.parametrize("name", PLAIN)
def test_a_disguise_leads_to_no_wrong_answer(name):
    first = list(PLAIN).index(name) * 10**6
    plain, disguises = PLAIN[name], list(map(drawn, range(first, first + EXAMPLES)))
    # Refinement seldom resolves the layer that a fast lag leaves after a switch.
    hard = [disguise for disguise in disguises if disguise.lag and plain.u == THRUST]
    judge({disguise: outcome(plain, disguise) for disguise in disguises}, hard)


def test_a_condition_that_is_dropped_as_redundant_must_hold_in_the_solutions_sizes():
    # On the first scales the target looks implied, and a move of no duration seems to meet it.
    disguise = Disguise(offset=1862558.5, length=1.33e-7, lag=2.08e-8)
    assert outcome(PLAIN["least time"], disguise) in ("right", "unverified")


def test_a_brief_phase_that_makes_its_move_has_not_vanished():
    disguise = Disguise(cost=6.83e7, idle=3.88e8, wait=5.74e7)
    assert outcome(PLAIN["least time"], disguise) == "right"


def around(form, radius, place, length):
    problem, times = detour(form, radius, place, length)
    solution = solved(problem)
    if not solution.verified:
        return "unverified"
    nearest = np.linspace(-2, 2, 401) * radius + place
    path = solution.at(np.interp(nearest * length, solution.state["x"], solution.time)).state
    distances = np.hypot(path["x"] / length - place, path["y"] / length - radius / 3)
    error = min(abs(solution.objective - time) for time in times)
    if distances.min() < 0.99 * radius or error > WRONG:
        return "wrong"
    return "understated" if error > UNDERSTATED * solution.objective_error else "right"


@pytest.mark.parametrize(("radius", "place"), [(1.5e-3, 0.62), (1e-4, 0.53)])
def test_the_solvers_tolerance_does_not_let_a_path_into_a_shallow_obstacle(radius, place):
    assert around("squared", radius, place, 1.0) == "right"


@pytest.mark.parametrize("form", OBSTACLES)
def test_no_obstacle_is_too_narrow(form):
    random = np.random.default_rng(list(OBSTACLES).index(form))
    cases = (
        (10 ** random.uniform(-5, -2), random.uniform(0.1, 0.9), 10 ** random.uniform(-9, 12))
        for _ in range(EXAMPLES // 3)
    )
    judge({case: around(form, *case) for case in cases})
