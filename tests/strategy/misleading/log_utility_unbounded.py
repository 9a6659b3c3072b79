"""Log utility with the final condition on capital forgotten: there is no optimum."""

import numpy as np

import frpm

problem = frpm.Problem(
    states={"k": frpm.State(initial=12)},
    controls={"c": frpm.Control(lower=0.01, guess=4)},
    final_time=10,
    dynamics=lambda t, x, u, p: {"k": 0.45 * x.k - u.c},
    running_cost=lambda t, x, u, p: np.exp(-0.3 * t) * np.log(u.c),
    maximize=True,
)
EXPECTED, TOLERANCE = None, None
