"""Burn, coast and burn from a circular orbit of radius 1 to one of radius 3, for the least delta-v.

Problem: Enright and Conway (1991), with dymos's bounds and guess. EXPECTED: dymos's tests, which
hold 0.3995 to 0.2%.
"""

import numpy as np

from frpm import Control, Free, Phase, Problem, State


def motion(y, push, angle):
    r, _, vr, vt = y
    return [
        vr,
        vt / r,
        vt**2 / r - 1 / r**2 + push * np.sin(angle),
        push * np.cos(angle) - vr * vt / r,
    ]


def burn(t, x, u, p):
    return {"y": motion(x.y, x.push, u.angle), "push": x.push**2 / 1.5, "dv": x.push}


SPEED = 3**-0.5
problem = Problem(
    phases={
        "first": Phase(
            states={
                "y": State(size=4, initial=[1, 0, 0, 1], guess=([1, 0, 0, 1], [1.5, 1.7, 0, 1])),
                "push": State(initial=0.1, guess=(0.1, 0)),
                "dv": State(initial=0, guess=(0, 0.1)),
            },
            controls={
                "angle": Control(
                    lower=-np.pi / 6, upper=np.pi / 6, guess=(np.radians(-3.5), np.radians(13))
                )
            },
            dynamics=burn,
            duration=Free(guess=2.25, lower=0.5, upper=10),
        ),
        "coast": Phase(
            states={
                "y": State(size=4, guess=([1.3, 2.18, 0.3285, 0.97], [1.5, 1.7, 0, 1])),
                "push": State(guess=0),
                "dv": State(guess=0),
            },
            dynamics=lambda t, x, u, p: {"y": motion(x.y, 0, 0), "push": 0, "dv": 0},
            duration=Free(guess=3, lower=0.5, upper=50),
        ),
        "second": Phase(
            states={
                "y": State(
                    size=4, final=[3, None, 0, SPEED], guess=([1, 0, 0, 1], [3, 4, 0, SPEED])
                ),
                "push": State(guess=(0.1, 0)),
                "dv": State(lower=0, guess=(0.1, 0.2)),
            },
            controls={"angle": Control(lower=-np.pi / 2, upper=np.pi / 2, guess=0)},
            dynamics=burn,
            duration=Free(guess=1.75, lower=0.5, upper=10),
        ),
    },
    terminal_cost=lambda start, end, p: end.dv,
)
EXPECTED, TOLERANCE = 0.3995, 8e-4
