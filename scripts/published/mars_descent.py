"""3-DOF Mars powered descent, least fuel, with rho1 <= |T| <= rho2 and a 4 degree glide slope.

Data of Acikmese and Ploen (JGCD 30(5), 2007).
EXPECTED: a planar CasADi and IPOPT form (thrust size and angle, 800 RK4 steps) gives 398.0741.
"""

import numpy as np

import frpm

G = np.array([-3.7114, 0.0, 0.0])  # x is up
CANT = np.cos(np.radians(27))
RHO1, RHO2 = 0.3 * 6 * 3100 * CANT, 0.8 * 6 * 3100 * CANT
ALPHA = 1 / (225 * 9.807 * CANT)


def dynamics(t, x, u, p):
    return {"r": x.v, "v": G + u.T / x.m, "m": -ALPHA * np.linalg.norm(u.T)}


problem = frpm.Problem(
    states={
        "r": frpm.State(size=3, initial=[1500, 0, 2000], final=0, unit="m"),
        "v": frpm.State(size=3, initial=[-75, 0, 100], final=0, unit="m/s"),
        "m": frpm.State(initial=1905, lower=1505, guess=(1905, 1505), unit="kg"),
    },
    controls={"T": frpm.Control(size=3, guess=[7000, 0, 0], unit="N")},
    final_time=frpm.Free(guess=70),
    dynamics=dynamics,
    constraints={
        "thrust": frpm.PathConstraint(
            lambda t, x, u, p: np.linalg.norm(u.T), lower=RHO1, upper=RHO2, unit="N"
        ),
        "glide slope": frpm.PathConstraint(
            lambda t, x, u, p: x.r[0] - np.tan(np.radians(4)) * np.linalg.norm(x.r[1:]),
            lower=0,
            unit="m",
        ),
    },
    terminal_cost=lambda start, end, p: start.m - end.m,
)
EXPECTED = 398.0738
TOLERANCE = 0.002
