"""Motions with closed forms, for the tests of ephemerides and paths. Each is computed once."""

from functools import cache

import numpy as np

import frpm
from frpm import Phase, State

MU, AXIS, ECCENTRICITY, TILT = 398600.4418, 24000.0, 0.7, 0.5  # in km, s and rad
PERIOD = 2 * np.pi * np.sqrt(AXIS**3 / MU)


def kepler(t):
    """The position and velocity so long after periapsis."""
    mean, e = 2 * np.pi * np.asarray(t, dtype=float) / PERIOD, ECCENTRICITY
    anomaly = mean
    for _ in range(120):
        anomaly = mean + e * np.sin(anomaly)
    cos, sin = np.cos(anomaly)[..., None], np.sin(anomaly)[..., None]
    p, q = np.array([1, 0, 0]), np.sqrt(1 - e**2) * np.array([0, np.cos(TILT), np.sin(TILT)])
    velocity = np.sqrt(MU / AXIS) * (cos * q - sin * p) / (1 - e * cos)
    return AXIS * ((cos - e) * p + sin * q), velocity


@cache
def orbit():
    """One revolution in metres, in two phases."""

    def coast(r, v, duration):
        return Phase(
            states={
                "r": State(size=3, initial=r, unit="m"),
                "v": State(size=3, initial=v, unit="m/s"),
            },
            dynamics=lambda t, x, u, p: [x.v, -1e9 * MU * x.r / np.linalg.norm(x.r) ** 3],
            duration=duration,
        )

    r, v = kepler(0)
    phases = {"out": coast(1e3 * r, 1e3 * v, 0.4 * PERIOD), "back": coast(None, None, 0.6 * PERIOD)}
    return frpm.simulate(frpm.Problem(name="Kepler", phases=phases, time_unit="s"))


def drift(duration, first=False, unit="km", per="s", **options):
    """A phase of motion in a plane at constant velocity, which starts as (3, 4) from (1, 2)."""
    values = {"x": 1, "y": 2, "vx": 3, "vy": 4}
    states = {
        name: State(initial=value if first else None, unit=f"{unit}/{per}" if "v" in name else unit)
        for name, value in values.items()
    }
    return Phase(
        states=states, dynamics=lambda t, x, u, p: [x.vx, x.vy, 0, 0], duration=duration, **options
    )


def flown(phases, time_unit="s", **options):
    return frpm.simulate(frpm.Problem(phases=phases, time_unit=time_unit, **options))


@cache
def line():
    return flown({"only": drift(10, first=True)})


@cache
def branches():
    """Two branches from t = 10, of which "left" gains 1 km/s in y."""
    phases = {"up": drift(10, True), "left": drift(5), "right": drift(8, after="up")}
    return flown(phases, links={"kick": frpm.Link("up", "left", jump=lambda end, p: {"vy": 1})})
