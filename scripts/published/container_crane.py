"""Least swing of a container crane, with bounds on both speeds.

Problem: Sakawa and Shindo (1982); Teo, Goh and Wong (1991), as in PSOPT's `crane`.
EXPECTED: confirmed by an independent CasADi and IPOPT transcription; PSOPT lists 5.1513e-3, on 80
nodes.
"""

import numpy as np

from frpm import Control, Problem, State


def dynamics(t, x, u, p):
    _, rope, swing, speed, hoist, spin = x.y
    return 9 * np.array(
        [
            speed,
            hoist,
            spin,
            u.a[0] + 17.2656 * swing,
            u.a[1],
            -(u.a[0] + 27.0756 * swing + 2 * hoist * spin) / rope,
        ]
    )


problem = Problem(
    states={
        "y": State(
            size=6,
            initial=[0, 22, 0, 0, -1, 0],
            final=[10, 14, 0, 2.5, 0, 0],
            lower=[-5, -5, -5, -2.5, -1, -5],
            upper=[15, 25, 15, 2.5, 1, 15],
        )
    },
    controls={"a": Control(size=2, lower=[-2.83374, -0.80865], upper=[2.83374, 0.71265], guess=0)},
    final_time=1,
    dynamics=dynamics,
    running_cost=lambda t, x, u, p: 4.5 * (x.y[2] ** 2 + x.y[5] ** 2),
)
EXPECTED, TOLERANCE = 5.15039e-3, 3e-8
