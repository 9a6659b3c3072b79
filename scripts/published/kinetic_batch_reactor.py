"""A stiff index-1 DAE reactor in three phases: the least time plus catalyst, with equilibrium
constants down to 1e-16.

Problem: Betts (2010), after Leineweber, with the bounds and guess of the GPOPS-II example.
EXPECTED: Betts's 3.16466910.
"""

import numpy as np

from frpm import Control, Free, LinkConstraint, PathConstraint, Phase, Problem, State

EQUILIBRIUM = np.array([4.876e-14, 1.7884e-16, 2.575e-16])


def dynamics(t, x, u, p):
    y = x.y
    forward, back = 1.3708e12 * np.exp(-9298.4 / u.heat), 1.6215e20 * np.exp(-13108 / u.heat)
    a = 5.2282e12 * np.exp(-9599.9 / u.heat) * y[1] * u.ion[0]
    b = forward * y[1] * y[5] - back * u.ion[2]
    c = forward * y[3] * y[5] - back * u.ion[1] / 2
    return [-a, -a - b, a + c, -c, b, -b - c]


def balance(t, x, u, p):
    acid = 10.0**-u.ph
    return np.concatenate(
        [
            [p.catalyst - x.y[5] + acid - np.sum(u.ion)],
            u.ion - EQUILIBRIUM * x.y[0:5:2] / (EQUILIBRIUM + acid),
        ]
    )


def leg(first, last, end, early=True, **ends):
    opening = "initial" in ends
    return Phase(
        states={
            "y": State(
                size=6,
                lower=[0, 5, 0, 0, 0, 0],
                upper=[2, 10, 1, 1.5, 1.5, 0.1],
                guess=(first, last),
                **ends,
            )
        },
        controls={
            "ph": Control(lower=0, upper=15, guess=(7 if opening else 10, 10)),
            "ion": Control(
                size=3,
                lower=0,
                upper=[0.02, 2e-5, 2e-5],
                guess=([0, 0, 0] if opening else [0, 1e-5, 1e-5], [0, 1e-5, 1e-5]),
            ),
            "heat": Control(lower=293.15, upper=393.15, guess=(373 if opening else 393.15, 393.15)),
        },
        dynamics=dynamics,
        final_time=end,
        constraints={
            "slow start": PathConstraint(lambda t, x, u, p: 2 * t**2 - x.y[3], lower=0, upper=100)
        }
        if early
        else {},
    )


MIDDLE = [0.5, 6, 0.6, 0.5, 0.5, 0.013]
problem = Problem(
    phases={
        "transient": leg(
            [1.5776, 8.32, 0, 0, 0, 0.013],
            MIDDLE,
            0.01,
            initial=[1.5776, 8.32, 0, 0, 0, "catalyst"],
        ),
        "early": leg(MIDDLE, MIDDLE, Free(guess=2.5, lower=0.01, upper=10)),
        "late": leg(
            [0.5, 6, 6, 0.5, 0.5, 0.013],
            [0.1, 5, 6, 0.9, 0.9, 0.013],
            Free(guess=10, lower=0.01, upper=10),
            early=False,
            final=[None, None, None, Free(lower=1), None, None],
        ),
    },
    parameters={"catalyst": Free(guess=0.013, lower=0, upper=0.0262)},
    links={"quarter": LinkConstraint("late", "late", lambda end, start, p: start.t - end.t / 4)},
    constraints={"balance": PathConstraint(balance, equals=0)},
    terminal_cost=lambda start, end, p: end.t + 100 * p.catalyst,
)
EXPECTED, TOLERANCE = 3.1646691, 1e-4
