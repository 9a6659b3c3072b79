"""A linear-quadratic problem with a state delay of 0.25, folded by hand into 20 stacked intervals
(method of steps).

Problem: Luus, Iterative Dynamic Programming, as in PSOPT's `delay1`; the history is the initial
state.
EXPECTED: PSOPT's CI reference (60 nodes).
"""

import numpy as np

from frpm import BoundaryConstraint, Control, Problem, State

STEPS, DELAY = 20, 0.25


def dynamics(t, x, u, p):
    late_y = np.concatenate([[1.0], x.y[:-1]])
    late_v = np.concatenate([[1.0], x.v[:-1]])
    return {"y": x.v, "v": u.f - 10 * x.y - 5 * x.v - 2 * late_y - late_v}


first = [1] + [None] * (STEPS - 1)
problem = Problem(
    states={
        name: State(size=STEPS, initial=first, lower=-100, upper=100, guess=1) for name in "yv"
    },
    controls={"f": Control(size=STEPS, lower=-100, upper=100, guess=0)},
    final_time=DELAY,
    dynamics=dynamics,
    running_cost=lambda t, x, u, p: (10 * x.y @ x.y + x.v @ x.v + u.f @ u.f) / 2,
    constraints={
        "joins": BoundaryConstraint(
            lambda a, b, p: np.concatenate([a.y[1:] - b.y[:-1], a.v[1:] - b.v[:-1]]), equals=0
        )
    },
)
EXPECTED, TOLERANCE = 2.525737, 2e-3
