"""A route of 10 km past a keep-out circle of radius 20 m. Closed form, to second order."""

import numpy as np

from frpm import Control, Free, PathConstraint, Problem, State

R = 20.0
problem = Problem(
    states={"x": State(initial=0, final=10000), "y": State(initial=0, final=0)},
    controls={"a": Control()},
    final_time=Free(guess=500),
    dynamics=lambda t, x, u, p: [20 * np.cos(u.a), 20 * np.sin(u.a)],
    constraints={
        "clear": PathConstraint(lambda t, x, u, p: np.hypot(x.x - 4321, x.y - 2), lower=R)
    },
    terminal_cost=lambda s, e, p: e.t,
)
EXPECTED = (10000 + 18**2 / 2 * (1 / 4321 + 1 / 5679)) / 20
TOLERANCE = 1e-3
