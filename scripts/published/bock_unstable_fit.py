"""Bock's unstable estimation problem, with a mode that grows as exp(60 t), and 200 noisy samples;
each sample ends a phase.

Problem: Bock (1983), as in PSOPT's `notorious`, with noise drawn here. EXPECTED: closed form; to
within 1e-20 the frequency is pi, and all that can be fitted is the size of the growing mode.
"""

import numpy as np

from frpm import Free, Phase, Problem, State

random = np.random.default_rng(1)
TIMES = np.sort(random.uniform(size=200))
NOISE = 0.05 * random.standard_normal((200, 2))
DATA = np.column_stack([np.sin(np.pi * TIMES), np.pi * np.cos(np.pi * TIMES)]) + NOISE


def dynamics(t, x, u, p):
    return [x.y[1], 3600 * x.y[0] - (3600 + p.w**2) * np.sin(p.w * t)]


def leg(i):
    return Phase(
        states={
            "y": State(
                size=2,
                initial=None if i else [0, np.pi],
                lower=[-10, -100],
                upper=[10, 100],
                guess=0,
            )
        },
        dynamics=dynamics,
        final_time=TIMES[i],
        terminal_cost=lambda start, end, p: np.sum((end.y - DATA[i]) ** 2),
    )


problem = Problem(
    phases={f"s{i}": leg(i) for i in range(200)},
    parameters={"w": Free(guess=0, lower=-10, upper=10)},
)
MODE = np.outer(np.exp(60 * (TIMES - 1)), [1, 60])
EXPECTED, TOLERANCE = float(np.sum(NOISE**2) - np.sum(NOISE * MODE) ** 2 / np.sum(MODE**2)), 1e-5
