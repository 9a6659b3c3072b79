"""Least time for an F-8 to recover from a high angle of attack; the two tail settings are blended
(outer convexification).

Problem: Kaya and Noakes (2003), mintOC; guess from PSOPT's `f8`. EXPECTED: mintOC's best, 3.78086
(PSOPT: 3.780858).
"""

import numpy as np
from scipy.integrate import solve_ivp

from frpm import Control, Free, Problem, State

TAIL = 0.05236


def rates(y, w):
    a, pitch, q = y
    return np.array(
        [
            -0.877 * a
            + q
            - 0.088 * a * q
            + 0.47 * a**2
            - 0.019 * pitch**2
            - a**2 * q
            + 3.846 * a**3
            - 0.215 * w
            + 0.28 * a**2 * w
            + 0.47 * a * w**2
            + 0.63 * w**3,
            q,
            -4.208 * a
            - 0.396 * q
            - 0.47 * a**2
            - 3.564 * a**3
            - 20.967 * w
            + 6.265 * a**2 * w
            + 46 * a * w**2
            + 61.4 * w**3,
        ]
    )


def blend(y, share):
    return share * rates(y, TAIL) + (1 - share) * rates(y, -TAIL)


def schedule(t):
    return float(t < 1.135 or 1.482 <= t < 3.089)


flight = solve_ivp(
    lambda t, y: blend(y, schedule(t)),
    (0, 3.781),
    [0.4655, 0, 0],
    t_eval=np.linspace(0, 3.781, 60),
    max_step=0.01,
)
problem = Problem(
    states={
        "y": State(
            size=3, initial=[0.4655, 0, 0], final=0, lower=-2, upper=2, guess=(flight.t, flight.y.T)
        )
    },
    controls={"share": Control(lower=0, upper=1, guess=schedule)},
    final_time=Free(guess=3.781, lower=1, upper=8),
    dynamics=lambda t, x, u, p: blend(x.y, u.share),
    terminal_cost=lambda start, end, p: end.t,
)
EXPECTED, TOLERANCE = 3.78086, 5e-5
