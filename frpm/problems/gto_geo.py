"""The quickest low-thrust spiral from a transfer orbit to the geostationary one.

It takes about 45 revolutions, so frpm lays the mesh along the true longitude L. Each number of
revolutions has a local optimum, and the guess of L chooses among them.
"""

from typing import Any

import numpy as np

import frpm

MU, DAY = 398600.47, 86400.0  # km³/s², s


def dynamics(t: float, x: frpm.Fields, u: frpm.Fields, p: frpm.Fields) -> dict[str, Any]:
    acceleration = p.thrust / x.m / 1000 * u.d  # radial, transverse and normal
    return {**frpm.equinoctial_rates(x, acceleration, MU), "m": -p.thrust / (9.80665 * p.isp)}


problem = frpm.Problem(
    name="gto-geo",
    states={
        "p": frpm.State(initial=11625, final=42165, lower=6600, unit="km"),
        "f": frpm.State(initial=0.75, final=0, lower=-0.9, upper=0.9),
        "g": frpm.State(initial=0, final=0, lower=-0.9, upper=0.9),
        "h": frpm.State(initial=0.0612, final=0),  # an inclination of 7 degrees
        "k": frpm.State(initial=0, final=0),
        "L": frpm.State(initial=np.pi, guess=(np.pi, 45 * 2 * np.pi), unit="rad"),
        "m": frpm.State(initial=1500, lower=500, unit="kg"),
    },
    controls={"d": frpm.Control(size=3, guess=[0, 1, 0])},
    parameters={"thrust": frpm.Constant(1.0, unit="N"), "isp": frpm.Constant(2000, unit="s")},
    final_time=frpm.Free(guess=35 * DAY),
    time_unit="s",
    dynamics=dynamics,
    constraints={"unit": frpm.PathConstraint(lambda t, x, u, p: u.d @ u.d, equals=1)},
    terminal_cost=lambda start, end, p: end.t / DAY,
)
