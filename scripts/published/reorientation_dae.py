"""Least time to turn an asymmetric rigid body by 150 degrees; the fourth quaternion component is
algebraic.

Problem: Fleming, Sekhavat and Ross; Betts (2010), as in PSOPT's `reorientation`. EXPECTED: PSOPT's
benchmark table (Betts: 28.6304).
"""

import numpy as np

from frpm import Control, Free, PathConstraint, Problem, State

INERTIA = np.array([5621.0, 4547.0, 2364.0])
HALF = np.radians(75)


def dynamics(t, x, u, p):
    return {
        "q": (u.q4 * x.w + np.cross(x.q, x.w)) / 2,
        "w": (u.torque - np.cross(x.w, INERTIA * x.w)) / INERTIA,
    }


problem = Problem(
    states={
        "q": State(size=3, initial=0, final=[np.sin(HALF), 0, 0], lower=-1, upper=1),
        "w": State(size=3, initial=0, final=0, lower=-0.5, upper=0.5),
    },
    controls={
        "torque": Control(size=3, lower=-50, upper=50, guess=50),
        "q4": Control(lower=-1, upper=1, guess=(1, np.cos(HALF))),
    },
    final_time=Free(guess=35, lower=25, upper=35),
    dynamics=dynamics,
    terminal_cost=lambda start, end, p: end.t,
    constraints={"unit": PathConstraint(lambda t, x, u, p: x.q @ x.q + u.q4**2, equals=1)},
)
EXPECTED, TOLERANCE = 28.63041, 1e-4
