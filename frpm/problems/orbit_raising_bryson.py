"""The largest circular orbit that a rocket reaches in a given time, in canonical units.

After Bryson and Ho, Applied Optimal Control. The mass falls, so the dynamics depend on time. The
largest radius is 1.5252777006.
"""

import frpm
from frpm import Fields


def dynamics(t: float, x: Fields, u: Fields, p: Fields) -> dict[str, float]:
    acceleration = 0.1405 / (1 - 0.0749 * t)
    return {
        "r": x.vr,
        "theta": x.vt / x.r,
        "vr": x.vt**2 / x.r - 1 / x.r**2 + acceleration * u.ur,
        "vt": -x.vr * x.vt / x.r + acceleration * u.ut,
    }


problem = frpm.Problem(
    name="orbit-raising-bryson",
    states={
        "r": frpm.State(initial=1, lower=0.5, upper=10, guess=(1, 1.5)),
        "theta": frpm.State(initial=0, lower=0, upper=10, guess=(0, 2.5), unit="rad"),
        "vr": frpm.State(initial=0, final=0, lower=-10, upper=10),
        "vt": frpm.State(initial=1, lower=-10, upper=10, guess=(1, 0.8)),
    },
    # A direction as a vector, unlike an angle, cannot wrap round between two nodes.
    controls={
        "ur": frpm.Control(lower=-1.1, upper=1.1, guess=0),
        "ut": frpm.Control(lower=-1.1, upper=1.1, guess=1),
    },
    final_time=3.32,
    dynamics=dynamics,
    constraints={
        "direction": frpm.PathConstraint(lambda t, x, u, p: u.ur**2 + u.ut**2, equals=1),
        "circular": frpm.BoundaryConstraint(lambda start, end, p: end.vt - end.r**-0.5, equals=0),
    },
    terminal_cost=lambda start, end, p: end.r,
    maximize=True,
)
