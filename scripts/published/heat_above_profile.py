"""A rod kept above a moving temperature profile by heating its ends: 19 states, and a state limit
of very high index.

Problem: Betts, Campbell and Engelsone; Betts's test problem 10.57, with the opty gallery's guess.
EXPECTED: Betts's 0.468159793.
"""

import numpy as np

from frpm import Control, PathConstraint, Problem, State

CELLS = 20
DX = np.pi / CELLS
SHAPE = np.sin(DX * np.arange(1, CELLS))


def dynamics(t, x, u, p):
    row = np.concatenate([u.ends[:1], x.y, u.ends[1:]])
    return (row[2:] - 2 * x.y + row[:-2]) / DX**2


problem = Problem(
    states={"y": State(size=CELLS - 1, initial=0, guess=0)},
    controls={"ends": Control(size=2, guess=0)},
    final_time=5,
    dynamics=dynamics,
    running_cost=lambda t, x, u, p: DX * (x.y @ x.y) + (DX / 2 + 1e-3) * (u.ends @ u.ends),
    constraints={
        "profile": PathConstraint(
            lambda t, x, u, p: x.y - SHAPE * np.sin(np.pi * t / 5) + 0.7, lower=0
        )
    },
)
EXPECTED, TOLERANCE = 0.468159793, 1e-5
