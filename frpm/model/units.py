"""Write quantities for people to read. Units are only labels, but radians are shown as degrees."""

import math
import re

_RADIANS = re.compile(r"^rad(?=$|/)")
MIN_EPOCH = 1e5  # from here on, six digits of a time no longer show tenths of its unit

# The units that an ephemeris converts, and by which a position is recognized.
KILOMETRES = {
    **dict.fromkeys(["m", "meter", "meters", "metre", "metres"], 1e-3),
    **dict.fromkeys(["km", "kilometer", "kilometers", "kilometre", "kilometres"], 1.0),
    **dict.fromkeys(["ft", "foot", "feet"], 0.3048e-3),
    **dict.fromkeys(["au", "AU"], 149_597_870.7),
    "nmi": 1.852,
}
SECONDS = {
    **dict.fromkeys(["s", "sec", "second", "seconds"], 1.0),
    **dict.fromkeys(["min", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hour", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], 86400.0),
}


def displayed(unit: str) -> tuple[float, str]:
    """The factor and the unit with which to show a quantity to a person."""
    return (180 / math.pi, _RADIANS.sub("deg", unit)) if _RADIANS.match(unit) else (1.0, unit)


def with_unit(value: float, unit: str, digits: int = 6) -> str:
    factor, shown = displayed(unit)
    return f"{value * factor + 0.0:.{digits}g} {shown}".rstrip()


def instant(t: float) -> str:
    """A time for a message. An epoch, such as a Julian date, keeps the digits after its offset."""
    return f"{t:.6g}" if abs(t) < MIN_EPOCH else f"{t:.13g}"


def labelled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def component_name(name: str, shape: tuple[int, ...], component: int) -> str:
    return f"{name}[{component}]" if shape else name


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
