"""Bringing a pendulum to rest with the least torque, as an index-3 DAE: only the rod's length is
imposed.

Problem: Betts's test problem 10.103 before its index is reduced, with the opty gallery's guess of
zero. EXPECTED: Betts's 12.8738850.
"""

import numpy as np

from frpm import Control, PathConstraint, Problem, State

problem = Problem(
    states={
        "r": State(size=2, initial=[1, 0], final=[0, None], lower=-5, upper=5, guess=0),
        "v": State(size=2, initial=0, final=[0, None], lower=-5, upper=5, guess=0),
    },
    controls={"torque": Control(guess=0), "pull": Control(lower=-1, upper=15, guess=0)},
    final_time=3,
    dynamics=lambda t, x, u, p: {
        "r": x.v,
        "v": np.array([u.torque * x.r[1], -9.81 - u.torque * x.r[0]]) - 2 * u.pull * x.r,
    },
    running_cost=lambda t, x, u, p: u.torque**2,
    constraints={"rod": PathConstraint(lambda t, x, u, p: x.r @ x.r, equals=1)},
)
EXPECTED, TOLERANCE = 12.873885, 2e-5
