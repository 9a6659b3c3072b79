"""A regulator behind an actuator with a lag of 1e-7. As the lag vanishes, the cost is tanh(1)."""

import numpy as np

from frpm import Control, Problem, State

problem = Problem(
    states={"x": State(initial=1), "y": State(initial=0)},
    controls={"u": Control()},
    final_time=1,
    dynamics=lambda t, x, u, p: [x.y, (u.u - x.y) / 1e-07],
    running_cost=lambda t, x, u, p: x.x**2 + u.u**2,
)
EXPECTED = np.tanh(1)
TOLERANCE = 1e-3
