"""A rendezvous with Mars on the least propellant, with the thrust as a plain vector.

The propellant is the integral of the thrust's norm, which has a corner wherever the engine is off.
The benchmark is that of Taheri and others, who give a final mass of 603.935 kg.
"""

from typing import Any

import numpy as np

import frpm

MU, DAY = 132712440018.0, 86400.0  # km³/s², s
EARTH = [-140699693.0, -51614428.0, 980.0], [9.774596, -28.07828, 4.337725e-4]
MARS = [-172682023.0, 176959469.0, 7948912.0], [-16.427384, -14.860506, 9.21486e-2]


def dynamics(t: float, x: frpm.Fields, u: frpm.Fields, p: frpm.Fields) -> dict[str, Any]:
    gravity = -MU * x.r / np.linalg.norm(x.r) ** 3
    flow = np.linalg.norm(u.T) / (9.80665 * p.isp)
    return {"r": x.v, "v": gravity + u.T / x.m / 1000, "m": -flow}


problem = frpm.Problem(
    name="earth-mars",
    states={
        "r": frpm.State(size=3, initial=EARTH[0], final=MARS[0], unit="km"),
        "v": frpm.State(size=3, initial=EARTH[1], final=MARS[1], unit="km/s"),
        "m": frpm.State(initial=1000, lower=100, unit="kg"),
    },
    controls={"T": frpm.Control(size=3, unit="N")},
    parameters={"thrust": frpm.Constant(0.5, unit="N"), "isp": frpm.Constant(2000, unit="s")},
    final_time=348.795 * DAY,
    time_unit="s",
    dynamics=dynamics,
    constraints={
        "engine": frpm.PathConstraint(
            lambda t, x, u, p: np.linalg.norm(u.T), upper="thrust", unit="N"
        )
    },
    terminal_cost=lambda start, end, p: end.m,
    maximize=True,
)
