"""The most payload that a two-stage launcher takes from its pad to a circular orbit.

It flies a gravity turn within limits on q and q·alpha, stages, drops its fairing, and coasts to
500 km at an inclination of 51.6 degrees. The drag is a linear table, the angle of attack an arccos,
and the guess straight lines between a few rough points. The vehicle is invented.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import norm

import frpm
from frpm import BoundaryConstraint, Fields, Free, PathConstraint, Phase, State


class Stage(NamedTuple):
    dry: float
    fuel: float
    vacuum_thrust: float
    isp: float
    exit_area: float


FIRST, SECOND = Stage(25600, 395700, 8227e3, 311, 6.1), Stage(3900, 92670, 981e3, 348, 0)
AREA, FAIRING = 21.2, 1900.0
STACK = FIRST.dry + FIRST.fuel + SECOND.dry + SECOND.fuel + FAIRING
MACH = [0, 0.6, 0.8, 1.0, 1.2, 1.5, 2, 3, 5, 10]
DRAG = [0.30, 0.30, 0.36, 0.58, 0.66, 0.60, 0.50, 0.36, 0.26, 0.22]

MU, RADIUS, SPIN = 3.986004418e14, 6378137.0, np.array([0, 0, 7.2921159e-5])
LATITUDE = np.radians(28.5)
UP, EAST = np.array([np.cos(LATITUDE), 0, np.sin(LATITUDE)]), np.array([0.0, 1, 0])
NORTH, PAD_VELOCITY = np.cross(UP, EAST), np.cross(SPIN, RADIUS * UP)


def air(x: Fields) -> tuple[Any, Any, Any, Any]:
    """The airspeed vector, q, the Mach number and the pressure."""
    ambient, velocity = frpm.standard_atmosphere(norm(x.r) - RADIUS), x.v - np.cross(SPIN, x.r)
    q = 0.5 * ambient.density * velocity @ velocity
    return velocity, q, norm(velocity) / ambient.speed_of_sound, ambient.pressure


def rates(x: Fields, stage: Stage, throttle: Any, direction: Any) -> dict[str, Any]:
    velocity, q, mach, pressure = air(x)
    drag = q * AREA * np.interp(mach, MACH, DRAG) * velocity / (norm(velocity) + 1e-9)
    thrust = (throttle * stage.vacuum_thrust - pressure * stage.exit_area) * direction
    flow = throttle * stage.vacuum_thrust / (9.80665 * stage.isp)
    return {"r": x.v, "v": (thrust - drag) / x.m - MU * x.r / norm(x.r) ** 3, "m": -flow}


def pitch_over(t: float, x: Fields, u: Fields, p: Fields) -> dict[str, Any]:
    tilt, heading = p.pitch_rate * (t - 8), np.cos(p.azimuth) * NORTH + np.sin(p.azimuth) * EAST
    return rates(x, FIRST, 1, np.cos(tilt) * UP + np.sin(tilt) * heading)


def q_alpha(t: float, x: Fields, u: Fields, p: Fields) -> Any:
    velocity, q, *_ = air(x)
    return q * np.arccos(velocity @ u.d / norm(velocity))


def orbit(start: Fields, end: Fields, p: Fields) -> list[Any]:
    radius, momentum = RADIUS + p.altitude_wanted, np.cross(end.r, end.v)
    tilt = np.arccos(momentum[2] / norm(momentum)) - p.inclination
    return [norm(end.r) - radius, norm(end.v) - np.sqrt(MU / radius), end.r @ end.v, tilt]


def rough(h: float, downrange: float, speed: float, climb: float, mass: float) -> list[Any]:
    """A state on a track to the north-east, from km, m/s, degrees and tonnes."""
    along, arc, climb = (NORTH + EAST) / np.sqrt(2), 1e3 * downrange / RADIUS, np.radians(climb)
    up, ahead = np.cos(arc) * UP + np.sin(arc) * along, np.cos(arc) * along - np.sin(arc) * UP
    velocity = PAD_VELOCITY + speed * (np.cos(climb) * ahead + np.sin(climb) * up)
    return [(RADIUS + 1e3 * h) * up, velocity, 1e3 * mass]


def states(first: list[Any], last: list[Any]) -> dict[str, State]:
    r, v, m = zip(first, last)
    return {
        "r": State(size=3, guess=r, unit="m"),
        "v": State(size=3, guess=v, unit="m/s"),
        "m": State(guess=m, unit="kg"),
    }


cleared, pitched = rough(0.15, 0, 40, 90, 515), rough(0.8, 0.05, 90, 85, 490)
turned, staged = rough(30, 15, 900, 45, 280), rough(70, 80, 2500, 25, 140)
lit, bare = rough(75, 90, 2500, 25, 115), rough(120, 200, 2800, 15, 100)
parked, apogee = rough(200, 1500, 7500, 0, 21), rough(500, 15000, 7200, 0, 21)

steer = {"d": frpm.Control(size=3, guess=(UP + NORTH + EAST) / np.sqrt(3))}
throttle = {"throttle": frpm.Control(lower=0.6, upper=1, guess=1)}
unit = {"unit": PathConstraint(lambda t, x, u, p: norm(u.d), equals=1)}
max_q = {"max q": PathConstraint("q", upper=30e3)}
coast = Phase(dynamics=lambda t, x, u, p: rates(x, SECOND, 0, UP))
burn = Phase(controls=steer, dynamics=lambda t, x, u, p: rates(x, SECOND, 1, u.d), constraints=unit)

phases = {
    "rise": Phase(
        states={
            "r": State(size=3, initial=RADIUS * UP, unit="m"),
            "v": State(size=3, initial=PAD_VELOCITY, unit="m/s"),
            "m": State(guess=(535e3, 515e3), unit="kg"),
        },
        dynamics=lambda t, x, u, p: rates(x, FIRST, 1, x.r / norm(x.r)),
        duration=8,
        constraints={"stack": BoundaryConstraint(lambda a, b, p: a.m - p.payload, equals=STACK)},
    ),
    "pitch-over": Phase(states=states(cleared, pitched), dynamics=pitch_over, duration=10),
    "gravity turn": Phase(
        states=states(pitched, turned),
        controls=throttle,
        dynamics=lambda t, x, u, p: rates(x, FIRST, u.throttle, air(x)[0] / norm(air(x)[0])),
        duration=70,
        constraints=max_q,
    ),
    "guided": Phase(
        states=states(turned, staged),
        controls=steer | throttle,
        dynamics=lambda t, x, u, p: rates(x, FIRST, u.throttle, u.d),
        duration=Free(guess=60),
        constraints={
            **unit,
            **max_q,
            "q alpha": PathConstraint(q_alpha, upper=1000, unit="Pa rad"),
            "empty": BoundaryConstraint(lambda a, b, p: b.m - p.payload, equals=STACK - FIRST.fuel),
        },
    ),
    "separation": coast.replace(states=states([*staged[:2], lit[2]], lit), duration=8),
    "fairing on": burn.replace(
        states=states(lit, bare),
        duration=Free(guess=50),
        constraints={**unit, "jettison": BoundaryConstraint("heat flux", upper=1135)},
    ),
    "first burn": burn.replace(
        states=states(bare, parked),
        duration=Free(guess=270),
        constraints={**unit, "heating": PathConstraint("heat flux", upper=1135)},
    ),
    "coast": coast.replace(
        states=states(parked, apogee),
        duration=Free(guess=2000, upper=3500),
        constraints={"floor": PathConstraint("altitude", lower=160e3)},
    ),
    "insertion": burn.replace(
        states=states(apogee, rough(500, 15100, 7300, 0, 20)), duration=Free(guess=5)
    ),
}

problem = frpm.Problem(
    name="launcher",
    phases=phases,
    links={
        "staging": frpm.Link("guided", "separation", jump=lambda end, p: {"m": -FIRST.dry}),
        "fairing": frpm.Link("fairing on", "first burn", jump=lambda end, p: {"m": -FAIRING}),
    },
    parameters={
        "payload": Free(guess=15000, lower=0, unit="kg"),
        "pitch_rate": Free(guess=np.radians(0.5), lower=0, upper=np.radians(2), unit="rad/s"),
        "azimuth": Free(guess=np.radians(45), unit="rad"),
        "altitude_wanted": frpm.Constant(500e3, unit="m"),
        "inclination": frpm.Constant(np.radians(51.6), unit="rad"),
    },
    outputs={
        "altitude": frpm.Output(lambda t, x, u, p: norm(x.r) - RADIUS, unit="m"),
        "q": frpm.Output(lambda t, x, u, p: air(x)[1], unit="Pa"),
        "heat flux": frpm.Output(lambda t, x, u, p: air(x)[1] * norm(air(x)[0]), unit="W/m2"),
    },
    constraints={
        "orbit": BoundaryConstraint(orbit, equals=0),
        "dry": BoundaryConstraint(lambda a, b, p: b.m - p.payload, lower=SECOND.dry),
    },
    time_unit="s",
    terminal_cost=lambda start, end, p: p.payload,
    maximize=True,
)
