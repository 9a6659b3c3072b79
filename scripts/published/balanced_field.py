"""The balanced field length of an airliner: five phases, with a branch for the rejected takeoff.

Problem and EXPECTED: dymos's balanced-field example, whose tests hold 2197.7 m to 1%. Its guesses
are used, in SI units.
"""

import numpy as np

from frpm import (
    BoundaryConstraint,
    Control,
    Free,
    LinkConstraint,
    Phase,
    Problem,
    State,
)

G, MASS, ENGINE, WING = 9.80665, 174200 * 0.45359237, 27000 * 4.4482216152605, 124.7
STALL = np.sqrt(MASS * G / (1.225 * WING))
FOOT, KNOT, DEGREE = 0.3048, 1852 / 3600, np.pi / 180


def air(v, h, alpha):
    lift = 0.5 + 1.5 * alpha / (10 * DEGREE)
    ground = 33 * ((h + 1) / 17.85) ** 1.5
    push = 1.225 * v**2 * WING / 2
    return push * lift, push * (0.03 + lift**2 * ground / (1 + ground) / (np.pi * 9.45 * 0.801))


def wheels(v, alpha, thrust):
    return MASS * G - air(v, 0, alpha)[0] * np.cos(alpha) - thrust * np.sin(alpha)


def roll(v, alpha, thrust, friction):
    return {
        "r": v,
        "v": (thrust * np.cos(alpha) - air(v, 0, alpha)[1] - friction * wheels(v, alpha, thrust))
        / MASS,
    }


def climb(t, x, u, p):
    lift, drag = air(x.v, x.h, u.alpha)
    return {
        "r": x.v * np.cos(x.gamma),
        "v": (ENGINE * np.cos(u.alpha) - drag) / MASS - G * np.sin(x.gamma),
        "h": x.v * np.sin(x.gamma),
        "gamma": ((ENGINE * np.sin(u.alpha) + lift) / MASS - G * np.cos(x.gamma)) / x.v,
    }


def track(r, v, initial=None, final=None):
    return {
        "r": State(initial=initial, lower=0, guess=r),
        "v": State(initial=initial, final=final, lower=0, guess=v),
    }


problem = Problem(
    phases={
        "both": Phase(
            states=track((0, 2500), (0, 100), initial=0),
            dynamics=lambda t, x, u, p: roll(x.v, 0, 2 * ENGINE, 0.03),
            duration=Free(guess=35, lower=1, upper=1000),
        ),
        "one": Phase(
            states=track((2500, 300), (100, 110), final=Free(lower=1.2 * STALL)),
            dynamics=lambda t, x, u, p: roll(x.v, 0, ENGINE, 0.03),
            duration=Free(guess=35, lower=1, upper=1000),
        ),
        "rotate": Phase(
            states={
                **track((1750, 1800), (80, 85)),
                "pitch": State(initial=0, lower=0, upper=10 * DEGREE, guess=0),
            },
            dynamics=lambda t, x, u, p: {**roll(x.v, x.pitch, ENGINE, 0.03), "pitch": p.pull},
            duration=Free(guess=5, lower=1, upper=5),
            constraints={
                "liftoff": BoundaryConstraint(
                    lambda a, b, p: wheels(b.v, b.pitch, ENGINE), equals=0
                )
            },
        ),
        "climb": Phase(
            states={
                **track(
                    (5000 * FOOT, 5500 * FOOT),
                    (160 * KNOT, 170 * KNOT),
                    final=Free(lower=1.25 * STALL),
                ),
                "h": State(initial=0, final=35 * FOOT, lower=0),
                "gamma": State(initial=0, final=5 * DEGREE, lower=0, upper=5 * DEGREE),
            },
            controls={"alpha": Control(lower=-10 * DEGREE, upper=15 * DEGREE, guess=5 * DEGREE)},
            dynamics=climb,
            duration=Free(guess=20, lower=1, upper=100),
        ),
        "abort": Phase(
            states=track((2500, 5000), (110, 0), final=0),
            dynamics=lambda t, x, u, p: roll(x.v, 0, 0, 0.3),
            duration=Free(guess=1, lower=1, upper=1000),
            after="both",
        ),
    },
    parameters={"pull": Free(guess=0), "field": Free(guess=5000)},
    links={
        "attitude": LinkConstraint(
            "rotate", "climb", lambda end, start, p: start.alpha - end.pitch
        ),
        "balance": LinkConstraint("climb", "abort", lambda end, start, p: end.r - p.field),
    },
    constraints={"stop": BoundaryConstraint(lambda start, end, p: end.r - p.field, equals=0)},
    terminal_cost=lambda start, end, p: end.r,
)
EXPECTED, TOLERANCE = 2197.7, 22
