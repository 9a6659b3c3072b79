"""A Delta III launch in four phases, with the most mass into a geostationary transfer orbit.

After Benson's thesis (MIT, 2004), in SI units and an Earth-centred inertial frame. The final mass
is 7529.71230 kg, at t = 924.139203 s.
"""

from typing import Any

import numpy as np

import frpm
from frpm import Fields

MU, RADIUS, SPIN = 3.986012e14, 6378145.0, np.array([0, 0, 7.29211585e-5])
DRAG_AREA = 0.5 * 4 * np.pi
# Thrust, and the rate at which propellant burns.
BOOSTER = np.array([628500, 17010 / 75.2])
FIRST_STAGE, SECOND_STAGE = np.array([1083100, 95550 / 261]), np.array([110094, 16820 / 700])

PAD = RADIUS * np.array([np.cos(np.radians(28.5)), 0, np.sin(np.radians(28.5))])
ON_THE_PAD = PAD, np.cross(SPIN, PAD)

# The target orbit, by its normal and the direction of its perigee.
AXIS, ECCENTRICITY = 24361140.0, 0.7308
tilt, node, argument = np.radians([28.5, 269.8, 130.5])
NORMAL = np.array([np.sin(node) * np.sin(tilt), -np.cos(node) * np.sin(tilt), np.cos(tilt)])
TO_NODE = np.array([np.cos(node), np.sin(node), 0])
TO_PERIGEE = np.cos(argument) * TO_NODE + np.sin(argument) * np.cross(NORMAL, TO_NODE)
ALONG = np.cross(NORMAL, TO_PERIGEE)
MOMENTUM, PERIGEE = np.sqrt(MU * AXIS * (1 - ECCENTRICITY**2)), AXIS * (1 - ECCENTRICITY)
AT_PERIGEE = PERIGEE * TO_PERIGEE, MOMENTUM / PERIGEE * ALONG


def altitude(t: float, x: Fields, u: Fields, p: Fields) -> Any:
    return np.linalg.norm(x.r) - RADIUS


def orbit_error(start: Fields, end: Fields, p: Fields) -> list[float]:
    momentum = np.cross(end.r, end.v)
    eccentricity = np.cross(end.v, momentum) / MU - end.r / np.linalg.norm(end.r)
    shape = eccentricity @ TO_PERIGEE - ECCENTRICITY, eccentricity @ ALONG
    return [*(momentum / MOMENTUM - NORMAL), *shape]


def burn(engines: np.ndarray, mass: float, span: tuple[float, Any], guess: Any) -> frpm.Phase:
    """A phase, with a guess of the mass at its start and of its position and velocity."""
    (thrust, flow), (start, end) = engines, span
    r, v, m = (*ON_THE_PAD, mass) if start == 0 else (None, None, None)
    burnt = flow * (getattr(end, "guess", end) - start)

    def dynamics(t: float, x: Fields, u: Fields, p: Fields) -> dict[str, Any]:
        distance, wind = np.linalg.norm(x.r), x.v - np.cross(SPIN, x.r)
        density = 1.225 * np.exp(-(distance - RADIUS) / 7200)
        # The airspeed is zero on the pad, where its plain norm has no derivative.
        drag = -density * DRAG_AREA * np.sqrt(wind @ wind + 1e-12) * wind / 2
        return {"r": x.v, "v": (thrust * u.u + drag) / x.m - MU * x.r / distance**3, "m": -flow}

    return frpm.Phase(
        states={
            "r": frpm.State(size=3, initial=r, guess=guess[0], **within(2 * RADIUS), unit="m"),
            "v": frpm.State(size=3, initial=v, guess=guess[1], **within(12000), unit="m/s"),
            "m": frpm.State(
                initial=m, guess=(mass, mass - burnt), lower=4164, upper=310000, unit="kg"
            ),
        },
        controls={"u": frpm.Control(size=3, guess=[0, 1, 0], **within(1.1))},
        final_time=end,
        dynamics=dynamics,
    )


def within(limit: float) -> dict[str, Any]:
    return {"lower": -limit, "upper": limit}


def drop(mass: float, a: str, b: str) -> frpm.Link:
    return frpm.Link(a, b, jump=lambda end, p: {"m": -mass})


cutoff = frpm.Free(guess=961, lower=262, upper=961)
problem = frpm.Problem(
    name="delta-iii",
    phases={
        "six boosters": burn(6 * BOOSTER + FIRST_STAGE, 301454, (0, 75.2), ON_THE_PAD),
        "three boosters": burn(3 * BOOSTER + FIRST_STAGE, 158184, (75.2, 150.4), ON_THE_PAD),
        "first stage": burn(FIRST_STAGE, 72784, (150.4, 261), AT_PERIGEE),
        "second stage": burn(SECOND_STAGE, 23464, (261, cutoff), AT_PERIGEE),
    },
    links={
        "first casings": drop(13680, "six boosters", "three boosters"),
        "last casings": drop(6840, "three boosters", "first stage"),
        "staging": drop(8830, "first stage", "second stage"),
    },
    outputs={"altitude": frpm.Output(altitude, unit="m")},
    constraints={
        "direction": frpm.PathConstraint(lambda t, x, u, p: u.u @ u.u, equals=1),
        "above ground": frpm.PathConstraint("altitude", lower=0),
        "orbit": frpm.BoundaryConstraint(orbit_error, equals=0),
    },
    time_unit="s",
    terminal_cost=lambda start, end, p: end.m,
    maximize=True,
)
