"""Log utility, discounted at 5% over 500 years. Closed form: constant consumption."""

import numpy as np

from frpm import Control, Problem, State

r = 0.05
problem = Problem(
    states={"k": State(initial=1, lower=0)},
    controls={"c": Control(lower=1e-12, guess=r)},
    final_time=500,
    dynamics=lambda t, x, u, p: [r * x.k - u.c],
    running_cost=lambda t, x, u, p: np.exp(-r * t) * np.log(u.c),
    maximize=True,
)
EXPECTED = np.log(r) / r
TOLERANCE = 1e-3 / r
