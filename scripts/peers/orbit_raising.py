"""The low-thrust spiral, in canonical units. States: r, phi, vr, vt. Control: delta."""

import numpy as np
from description import Description, Phase

ACCELERATION = 0.01
START, GUESSED_END = np.array([1.1, 0, 0, 1.1**-0.5]), np.array([4, 20, 0, 0.5])


def rates(x, u, m):
    r, _, vr, vt = x
    turning = vt / r
    return [
        vr,
        turning,
        vt * turning - 1 / r**2 + ACCELERATION * m.sin(u[0]),
        ACCELERATION * m.cos(u[0]) - vr * turning,
    ]


def guess(s):
    return START[:, None] + np.outer(GUESSED_END - START, s), np.zeros((1, len(s)))


def cost(x):
    return 1 / x[0] - (x[2] ** 2 + x[3] ** 2) / 2


problem = Description(
    phases=[Phase(start=0.0, end=50.0, rates=rates, guess=guess)],
    initial=START,
    state_bounds=(np.array([0.5, 0, -2, 0]), np.array([10.0, 40, 2, 2])),
    control_bounds=(np.array([-np.pi]), np.array([np.pi])),
    state_scale=np.array([1.0, 10, 1, 1]),
    time_scale=10.0,
    cost=cost,
    answer=cost,
    options={
        "ipopt": {"state_bounds": False},
        "yapss": {"mu_strategy": "monotone", "mu_init": 1e-4},
        "fatrop": {"state_bounds": False},
    },
)
