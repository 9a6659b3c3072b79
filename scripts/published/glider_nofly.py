"""A CAV-like hypersonic glider from Florida, over two waypoints and round two no-fly zones, to a
target: least time (s).

In the manner of Jorris and Cobb (JGCD 32(2), 2009), with rounded data.
EXPECTED: multiple shooting in CasADi, started from frpm's trajectory, gives 2487.353.
"""

import numpy as np

import frpm

rad = np.radians
MU, RE, MASS, AREA, CL_STAR, E_STAR = 3.986004418e14, 6378137.0, 907.2, 0.4839, 0.45, 3.24
ZONES = [(rad(20.26), rad(-3.46), 1778e3), (rad(55.73), rad(58.56), 2700e3)]
ROUTE = [(28.59, -80.67), (34.05, -27.31), (33.29, 41.69), (31.61, 65.70)]


def density(h):
    return 1.225 * np.exp(-h / 7143)


def dynamics(t, x, u, p):
    r = RE + x.h
    g, a = MU / r**2, 0.5 * density(x.h) * x.v**2 * AREA * CL_STAR / MASS
    lift, drag = a * u.cl, a * (1 + u.cl**2) / (2 * E_STAR)
    ground = x.v * np.cos(x.gamma) / r
    return {
        "h": x.v * np.sin(x.gamma),
        "lon": ground * np.sin(x.psi) / np.cos(x.lat),
        "lat": ground * np.cos(x.psi),
        "v": -drag - g * np.sin(x.gamma),
        "gamma": (lift * np.cos(u.bank) - g * np.cos(x.gamma)) / x.v + ground,
        "psi": lift * np.sin(u.bank) / (x.v * np.cos(x.gamma))
        + ground * np.sin(x.psi) * np.tan(x.lat),
    }


def clearance(t, x, u, p):
    return [
        RE
        * np.arccos(np.sin(lat) * np.sin(x.lat) + np.cos(lat) * np.cos(x.lat) * np.cos(x.lon - lon))
        - radius
        for lat, lon, radius in ZONES
    ]


def leg(i):
    first, last = i == 0, i == 2
    (lat0, lon0), (lat1, lon1) = rad(ROUTE[i]), rad(ROUTE[i + 1])
    return frpm.Phase(
        states={
            "h": frpm.State(
                initial=122e3 if first else None,
                final=24e3 if last else None,
                lower=0,
                guess=50e3,
                unit="m",
            ),
            "lon": frpm.State(initial=lon0 if first else None, final=lon1, unit="rad"),
            "lat": frpm.State(initial=lat0 if first else None, final=lat1, unit="rad"),
            "v": frpm.State(
                initial=7315 if first else None,
                lower=500,
                guess=(7300 - 1800 * i, 5500 - 1800 * i),
                unit="m/s",
            ),
            "gamma": frpm.State(initial=rad(-1.5) if first else None, guess=0, unit="rad"),
            "psi": frpm.State(guess=rad(90), unit="rad"),
        },
        controls={
            "cl": frpm.Control(lower=0, upper=2),
            "bank": frpm.Control(lower=rad(-60), upper=rad(60), unit="rad"),
        },
        dynamics=dynamics,
        duration=frpm.Free(guess=900),
    )


problem = frpm.Problem(
    phases={f"leg {i + 1}": leg(i) for i in range(3)},
    parameters={"q_max": 8e6},
    constraints={
        "no-fly": frpm.PathConstraint(clearance, lower=0, unit="m"),
        "heating": frpm.PathConstraint(
            lambda t, x, u, p: 1.74e-4 * np.sqrt(density(x.h) / 0.1) * x.v**3,
            upper="q_max",
            unit="W/m2",
        ),
    },
    terminal_cost=lambda start, end, p: end.t,
)
EXPECTED = 2487.345
TOLERANCE = 0.02
