"""Quickest rest-to-rest 180 degree slew of a symmetric body with three bounded torques.

EXPECTED is the published 3.2431 s (Bilimoria and Wie, 1993); the eigenaxis slew takes 3.5449 s.
"""

import numpy as np

import frpm


def dynamics(t, x, u, p):
    vec, scalar = x.q[:3], x.q[3]
    return {"q": 0.5 * np.append(scalar * x.w + np.cross(vec, x.w), -vec @ x.w), "w": u.torque}


problem = frpm.Problem(
    states={
        "q": frpm.State(size=4, initial=[0, 0, 0, 1], final=[0, 0, 1, 0]),
        "w": frpm.State(size=3, initial=0, final=0, unit="rad/s"),
    },
    controls={"torque": frpm.Control(size=3, lower=-1, upper=1)},
    final_time=frpm.Free(guess=4),
    dynamics=dynamics,
    terminal_cost=lambda start, end, p: end.t,
)
EXPECTED, TOLERANCE = 3.2431, 1e-4
