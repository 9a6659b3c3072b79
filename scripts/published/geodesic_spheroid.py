"""The shortest route from New York to London on a spheroid, held to the surface by a state equality
(index 2).

Problem and EXPECTED: PSOPT's `geodesic` and its CI reference.
"""

import numpy as np

from frpm import Control, Free, PathConstraint, Problem, State

SPEED = 900
AXES = np.array([6384.0, 6384.0, 6353.0])
polar = np.radians(90 - np.linspace(40.6413, 51.47, 30))
around = np.radians(360 - np.linspace(73.7781, 0.4543, 30))


def direction(a, b):
    return np.array([np.sin(a) * np.cos(b), np.sin(a) * np.sin(b), np.cos(a)])


route = direction(polar, around).T * AXES
hops = np.diff(route, axis=0)
lengths = np.linalg.norm(hops, axis=1)
times = np.linspace(0, lengths.sum() / SPEED, 30)
problem = Problem(
    states={
        "r": State(
            size=3, initial=route[0], final=route[-1], lower=-AXES, upper=AXES, guess=(times, route)
        )
    },
    controls={
        "a": Control(lower=0, upper=np.pi, guess=(times[:-1], np.arccos(hops[:, 2] / lengths))),
        "b": Control(
            lower=0,
            upper=2 * np.pi,
            guess=(times[:-1], np.arctan2(hops[:, 1], hops[:, 0]) % (2 * np.pi)),
        ),
    },
    final_time=Free(guess=times[-1], lower=3, upper=10),
    dynamics=lambda t, x, u, p: SPEED * direction(u.a, u.b),
    running_cost=lambda t, x, u, p: SPEED,
    constraints={"surface": PathConstraint(lambda t, x, u, p: np.sum((x.r / AXES) ** 2), equals=1)},
)
EXPECTED, TOLERANCE = 5549.682, 0.01
