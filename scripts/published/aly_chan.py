"""A wholly singular problem with a conjugate point at the final time.

Problem: Aly and Chan (1973), with ICLOCS's bounds and guess. EXPECTED: closed form, zero, with a =
-sin(t).
"""

import numpy as np

from frpm import Control, Problem, State

problem = Problem(
    states={"y": State(size=3, initial=[0, 1, 0], lower=-2, upper=2, guess=([0, 1, 0], [1, 0, 0]))},
    controls={"a": Control(lower=-1, upper=1, guess=0)},
    final_time=np.pi / 2,
    dynamics=lambda t, x, u, p: [x.y[1], u.a, (x.y[1] ** 2 - x.y[0] ** 2) / 2],
    terminal_cost=lambda start, end, p: end.y[2],
)
EXPECTED, TOLERANCE = 0.0, 1e-6
