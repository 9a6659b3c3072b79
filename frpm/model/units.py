"""Write quantities for people to read. Units are only labels, but radians are shown as degrees."""

import math
import re

_RADIANS = re.compile(r"^rad(?=$|/)")
MIN_EPOCH = 1e5  # from here on, six digits of a time no longer show tenths of its unit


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
