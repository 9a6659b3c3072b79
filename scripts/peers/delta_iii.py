"""The Delta III launch, in SI units. States: r (3), v (3), mass. Control: thrust direction (3)."""

import numpy as np
from description import Description, Phase

MU, RADIUS, SPIN, DRAG_AREA = 3.986012e14, 6378145.0, 7.29211585e-5, 2 * np.pi
SPEED_SCALE, MASS_SCALE = 7900.0, 1e5
# Thrust and mass flow.
BOOSTER = np.array([628500, 17010 / 75.2])
FIRST_STAGE, SECOND_STAGE = np.array([1083100, 95550 / 261]), np.array([110094, 16820 / 700])

AXIS, ECCENTRICITY = 24361140.0, 0.7308
TILT, NODE, ARGUMENT = np.radians([28.5, 269.8, 130.5])
NORMAL = np.array([np.sin(NODE) * np.sin(TILT), -np.cos(NODE) * np.sin(TILT), np.cos(TILT)])
TO_NODE = np.array([np.cos(NODE), np.sin(NODE), 0])
TO_PERIGEE = np.cos(ARGUMENT) * TO_NODE + np.sin(ARGUMENT) * np.cross(NORMAL, TO_NODE)
ALONG = np.cross(NORMAL, TO_PERIGEE)
MOMENTUM, PERIGEE = np.sqrt(MU * AXIS * (1 - ECCENTRICITY**2)), AXIS * (1 - ECCENTRICITY)

PAD = RADIUS * np.array([np.cos(np.radians(28.5)), 0, np.sin(np.radians(28.5))])
ON_THE_PAD = np.r_[PAD, np.cross([0, 0, SPIN], PAD)]
AT_PERIGEE = np.r_[PERIGEE * TO_PERIGEE, MOMENTUM / PERIGEE * ALONG]


def dot(a, b):
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(a, b):
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


def burn(engines, start, end, mass, dropped, place, end_bounds=None):
    thrust, flow = engines.tolist()

    def rates(x, u, m):
        r, v = x[:3], x[3:6]
        distance = m.sqrt(dot(r, r))
        wind = [v[0] + SPIN * r[1], v[1] - SPIN * r[0], v[2]]
        density = 1.225 * m.exp((RADIUS - distance) / 7200)
        drag = DRAG_AREA / 2 * density * m.sqrt(dot(wind, wind) + 1e-12) / x[6]
        push, pull = thrust / x[6], MU / distance**3
        return [*v, *(push * u[i] - drag * wind[i] - pull * r[i] for i in range(3)), -flow]

    def guess(s):
        states = np.vstack([np.outer(place, np.ones(len(s))), mass - flow * (end - start) * s])
        return states, np.outer([0.0, 1.0, 0.0], np.ones(len(s)))

    jump = np.r_[np.zeros(6), -dropped]
    return Phase(start=start, end=end, end_bounds=end_bounds, rates=rates, guess=guess, jump=jump)


def arrival(x, m):
    r, v = x[:3], x[3:6]
    h, distance = cross(r, v), m.sqrt(dot(r, r))
    e = [a / MU - b / distance for a, b in zip(cross(v, h), r)]
    shape = dot(e, TO_PERIGEE.tolist()) - ECCENTRICITY, dot(e, ALONG.tolist())
    return [*(a / MOMENTUM - b for a, b in zip(h, NORMAL.tolist())), *shape]


LIMITS = np.repeat([2 * RADIUS, 12000], 3)
problem = Description(
    phases=[
        burn(6 * BOOSTER + FIRST_STAGE, 0.0, 75.2, 301454, 0, ON_THE_PAD),
        burn(3 * BOOSTER + FIRST_STAGE, 75.2, 150.4, 158184, 13680, ON_THE_PAD),
        burn(FIRST_STAGE, 150.4, 261.0, 72784, 6840, AT_PERIGEE),
        burn(SECOND_STAGE, 261.0, 961.0, 23464, 8830, AT_PERIGEE, end_bounds=(262.0, 961.0)),
    ],
    initial=np.r_[ON_THE_PAD, 301454],
    state_bounds=(np.r_[-LIMITS, 4164], np.r_[LIMITS, 310000]),
    control_bounds=(np.full(3, -1.1), np.full(3, 1.1)),
    state_scale=np.repeat([RADIUS, SPEED_SCALE, MASS_SCALE], [3, 3, 1]),
    time_scale=RADIUS / SPEED_SCALE,
    cost=lambda x: -x[6] / 1e4,
    answer=lambda x: x[6],
    path=lambda x, u, m: [dot(u, u), m.sqrt(dot(x, x)) / RADIUS],
    path_bounds=([1.0, 1 - 1e-9], [1.0, np.inf]),  # the pad lies on the limit, to rounding
    arrival=arrival,
    options={
        "ipopt": {"mu_strategy": "monotone", "mu_init": 1e-4},
        "yapss": {"mu_strategy": "monotone", "mu_init": 1e-4},
        "fatrop": {"state_bounds": False, "weighted": False},
    },
)
