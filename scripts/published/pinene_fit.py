"""Five rate constants of alpha-pinene's isomerization, of order 1e-5, from 8 samples; each sample
ends a phase.

Problem and EXPECTED: COPS 3 (Dolan, More and Munson, 2004).
"""

import numpy as np

from frpm import Free, Phase, Problem, State

TIMES = [1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420]
DATA = np.array(
    [
        [88.35, 7.3, 2.3, 0.4, 1.75],
        [76.4, 15.6, 4.5, 0.7, 2.8],
        [65.1, 23.1, 5.3, 1.1, 5.8],
        [50.4, 32.9, 6, 1.5, 9.3],
        [37.5, 42.7, 6, 1.9, 12],
        [25.9, 49.1, 5.9, 2.2, 17],
        [14, 57.4, 5.1, 2.6, 21],
        [4.5, 63.1, 3.8, 2.9, 25.7],
    ]
)


def dynamics(t, x, u, p):
    a, b, c, d, e = p.k * np.array([x.y[0], x.y[0], x.y[2], x.y[2], x.y[4]])
    return [-a - b, a, b - c - d + e, c, d - e]


def leg(i):
    return Phase(
        states={"y": State(size=5, initial=None if i else [100, 0, 0, 0, 0], guess=DATA[i])},
        dynamics=dynamics,
        final_time=TIMES[i],
        terminal_cost=lambda start, end, p: np.sum((end.y - DATA[i]) ** 2),
    )


problem = Problem(
    phases={f"s{i}": leg(i) for i in range(8)}, parameters={"k": Free(size=5, guess=0, lower=0)}
)
EXPECTED, TOLERANCE = 19.8721, 2e-4
