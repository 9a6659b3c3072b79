"""Least time for a cruise missile's terminal bunt, with limits on load, speed and height.

Problem: Subchan and Zbikowski (2009), as in PSOPT's `missile`.
EXPECTED: confirmed by an independent CasADi and IPOPT transcription; PSOPT lists 40.91755, on 80
nodes.
"""

import numpy as np

from frpm import Control, Free, PathConstraint, Problem, State

MASS, G, AREA = 1005, 9.81, 0.3376


def forces(x, u):
    push = AREA * x.v**2 * (3.312e-9 * x.h**2 - 1.142e-4 * x.h + 1.224) / 2
    return push * 21.9 * u.alpha, push * (0.2359 - 0.1499 * u.alpha - 1.9431 * u.alpha**2)


def dynamics(t, x, u, p):
    lift, drag = forces(x, u)
    axial, s, c = u.thrust - drag, np.sin(u.alpha), np.cos(u.alpha)
    return {
        "gamma": ((axial * s + lift * c) / MASS - G * np.cos(x.gamma)) / x.v,
        "v": (axial * c - lift * s) / MASS - G * np.sin(x.gamma),
        "r": x.v * np.cos(x.gamma),
        "h": x.v * np.sin(x.gamma),
    }


problem = Problem(
    states={
        "gamma": State(initial=0, final=-np.pi / 2, lower=-np.pi / 2, upper=np.pi / 2),
        "v": State(initial=272, final=310, lower=200, upper=310),
        "r": State(initial=0, final=10000, lower=0, upper=10000),
        "h": State(initial=30, final=0, lower=0, upper=1900),
    },
    controls={
        "thrust": Control(lower=1000, upper=6000, guess=6000),
        "alpha": Control(lower=-0.3, upper=0.3, guess=0),
    },
    final_time=Free(guess=50, lower=10, upper=100),
    dynamics=dynamics,
    terminal_cost=lambda start, end, p: end.t,
    constraints={
        "load": PathConstraint(lambda t, x, u, p: forces(x, u)[0] / (MASS * G), lower=-4, upper=4),
        "floor": PathConstraint(
            lambda t, x, u, p: x.h - 15 * (1 + np.tanh((7500 - x.r) / 10)), lower=0, upper=1900
        ),
    },
)
EXPECTED, TOLERANCE = 40.91194, 1e-4
