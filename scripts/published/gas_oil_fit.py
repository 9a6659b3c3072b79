"""Three rate constants of gas-oil cracking from 21 samples; each sample ends a phase.

Problem: COPS 3 and PSOPT's `cracking`, whose data and guess are used.
EXPECTED: COPS 3; PSOPT lists 5.228971e-3, on 80 nodes.
"""

import numpy as np

from frpm import Free, Phase, Problem, State

TIMES = [*np.arange(11) * 0.025, 0.3, 0.35, 0.4, 0.45, 0.5, 0.55, 0.65, 0.75, 0.85, 0.95]
OIL = [
    1,
    0.8105,
    0.6208,
    0.5258,
    0.4345,
    0.3903,
    0.3342,
    0.3034,
    0.2735,
    0.2405,
    0.2283,
    0.2071,
    0.1669,
    0.153,
    0.1339,
    0.1265,
    0.12,
    0.099,
    0.087,
    0.077,
    0.069,
]
GAS = [
    0,
    0.2,
    0.2886,
    0.301,
    0.3215,
    0.3123,
    0.2716,
    0.2551,
    0.2258,
    0.1959,
    0.1789,
    0.1457,
    0.1198,
    0.0909,
    0.0719,
    0.0561,
    0.046,
    0.028,
    0.019,
    0.014,
    0.01,
]


def dynamics(t, x, u, p):
    return [-(p.k[0] + p.k[2]) * x.y[0] ** 2, p.k[0] * x.y[0] ** 2 - p.k[1] * x.y[1]]


def leg(i):
    def guess(t):
        return [1 - 0.931 * t / 0.95, 0.3 - 0.29 * t / 0.95]

    return Phase(
        states={
            "y": State(size=2, initial=[1, 0] if i == 1 else None, lower=0, upper=2, guess=guess)
        },
        dynamics=dynamics,
        final_time=TIMES[i],
        terminal_cost=lambda start, end, p: (end.y[0] - OIL[i]) ** 2 + (end.y[1] - GAS[i]) ** 2,
    )


problem = Problem(
    phases={f"s{i}": leg(i) for i in range(1, 21)},
    parameters={"k": Free(size=3, guess=0, lower=0, upper=20)},
)
EXPECTED, TOLERANCE = 5.2366e-3, 1e-7
