"""A regulator whose control has 'no limit' written as 1e7, and no guess. Closed form."""

import numpy as np

from frpm import Control, Problem, State

problem = Problem(
    states={"x": State(initial=1)},
    controls={"u": Control(lower=0, upper=1e7)},
    final_time=1,
    dynamics=lambda t, x, u, p: [-u.u],
    running_cost=lambda t, x, u, p: x.x**2 + u.u**2,
)
EXPECTED = np.tanh(1)
TOLERANCE = 1e-4
