"""The U.S. Standard Atmosphere 1976: its layers' formulas to 86 km, and its table above.

The geometric altitude Z gives the geopotential height H = r Z / (r + Z), with r the Earth's radius.
In a layer with the base values Hb, Tb and Pb and the lapse rate L,

    T = Tb + L (H - Hb),    P = Pb exp(-g/R ∫ dH / T),    ρ = P / (R T),    a = √(γ R T).

The integral runs from Hb, and is ln(T / Tb) / L, or (H - Hb) / Tb if L = 0.

Newton's method converges badly at a kink, so the temperature is smoothed within a distance w of
each layer's base. With s = |H - Hb| / w < 1 and the change ΔL in the lapse rate there, adding
ΔL w (1 - s)³ (3 + s) / 16 gives it two continuous derivatives. The pressure is left as it is.

T in these formulas is the molecular-scale temperature T_M. From 85.9 km up, `upper_atmosphere`
gives P, T_M and the kinetic temperature, and ρ and a follow from P and T_M as before.
"""

from functools import partial
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from frpm.arguments import ModelValue, Numbers
from frpm.autodiff.rules import Scalar
from frpm.errors import ProblemError
from frpm.tables.lookup import Extent, Lookup, TableEntries, choose
from frpm.tables.seams import Seams
from frpm.tables.upper_atmosphere import JOIN_ALTITUDE, UpperAtmosphere

GRAVITY = 9.80665  # m/s²
EARTH_RADIUS = 6356766.0  # m
GAS_CONSTANT = 8314.32 / 28.9644  # J/(kg K): the universal one over the molar mass of air
HEAT_CAPACITY_RATIO = 1.4
SEA_LEVEL_TEMPERATURE = 288.15  # K
SEA_LEVEL_PRESSURE = 101325.0  # Pa
MIN_ALTITUDE = -5000.0  # m
MAX_ALTITUDE = 1000e3  # m
# Each layer's base in geopotential metres, and its lapse rate in K/m. The last layer is not the
# standard's: it keeps the formulas finite at heights where the upper atmosphere replaces them.
BASES = TableEntries([0.0, 11000.0, 20000.0, 32000.0, 47000.0, 51000.0, 71000.0, 84852.0])
LAPSE_RATES = Seams([-6.5e-3, 0.0, 1e-3, 2.8e-3, 0.0, -2.8e-3, -2e-3, 0.0])
# The distance w, in metres. It changes the temperature by less than 0.02 K.
SMOOTHING_WIDTH = 15.0

FOOT = 0.3048  # m
POUND_FORCE = 4.4482216152605  # N


class Air(NamedTuple):
    """The properties of the air, each a number or an array like the altitude that was given."""

    density: ModelValue
    pressure: ModelValue
    temperature: ModelValue
    speed_of_sound: ModelValue


def _geopotential(altitude: ModelValue) -> ModelValue:
    return EARTH_RADIUS * altitude / (EARTH_RADIUS + altitude)


def _within_layer(
    temperature: ModelValue, pressure: ModelValue, lapse_rate: ModelValue, rise: ModelValue
) -> tuple[ModelValue, ModelValue]:
    """The temperature and pressure at a height `rise` above the given ones, in the same layer."""
    isothermal = lapse_rate == 0
    logarithm = np.log1p(lapse_rate * rise / temperature) / choose(isothermal, 1.0, lapse_rate)
    integral = choose(isothermal, rise / temperature, logarithm)  # of 1/T over the rise
    return temperature + lapse_rate * rise, pressure * np.exp(-GRAVITY / GAS_CONSTANT * integral)


def _at_bases() -> tuple[TableEntries, TableEntries]:
    """The temperature and the pressure at the base of each layer."""
    found = [(SEA_LEVEL_TEMPERATURE, SEA_LEVEL_PRESSURE)]
    for (base, top), lapse_rate in zip(pairwise(BASES.array), LAPSE_RATES.array):
        found.append(_within_layer(*found[-1], lapse_rate, top - base))
    temperatures, pressures = zip(*found)
    return TableEntries(temperatures), TableEntries(pressures)


_TEMPERATURES, _PRESSURES = _at_bases()
_KINKS = Seams(BASES.array[1:])  # the heights of the kinks, which the smoothing removes
_LAPSE_CHANGES = TableEntries(np.diff(LAPSE_RATES.array))
_MIDPOINTS = Seams((_KINKS.array[:-1] + _KINKS.array[1:]) / 2)
_ZERO_AND_ONE = Seams([0.0, 1.0])  # the middle and the edge of the smoothing, in its widths


def _smoothing(height: ModelValue) -> ModelValue:
    """The term that smooths the temperature at the nearest kink."""
    kink = _MIDPOINTS.count_up_to(height)
    offset = (height - _KINKS[kink]) / SMOOTHING_WIDTH
    distance = choose(offset < _ZERO_AND_ONE.beside(offset, 0), -offset, offset)
    s = choose(distance < _ZERO_AND_ONE.beside(offset, 1), distance, 1.0)
    return _LAPSE_CHANGES[kink] * SMOOTHING_WIDTH * (1 - s) ** 3 * (3 + s) / 16


def _layers(height: ModelValue) -> tuple[ModelValue, ModelValue, ModelValue]:
    """The pressure, the smoothed temperature and the lapse rate at a geopotential height."""
    layer = _KINKS.count_up_to(height)
    lapse_rate = LAPSE_RATES[layer]
    temperature, pressure = _within_layer(
        _TEMPERATURES[layer], _PRESSURES[layer], lapse_rate, height - BASES[layer]
    )
    return pressure, temperature + _smoothing(height), lapse_rate


_UPPER = UpperAtmosphere(
    _geopotential, GRAVITY / GAS_CONSTANT, _layers(_geopotential(JOIN_ALTITUDE))
)


def _pressure_and_temperatures(altitude: ModelValue) -> tuple[ModelValue, ...]:
    """The pressure, the molecular-scale temperature and the one to report, in SI units."""
    height, is_upper = _geopotential(altitude), _UPPER.covers(altitude)
    is_float = isinstance(altitude, float)  # then only one of the two parts need be evaluated
    if is_float and is_upper:
        return _UPPER(altitude, height)
    pressure, temperature, _ = _layers(height)
    lower = pressure, temperature, temperature
    if is_float:
        return lower
    return tuple(choose(is_upper, *pair) for pair in zip(_UPPER(altitude, height), lower))


def _air(length: float, units: Air, altitude: ModelValue) -> tuple[ModelValue, ...]:
    """The fields of `Air`. `length` and `units` give the SI size of each of the user's units."""
    pressure, molecular, temperature = _pressure_and_temperatures(altitude * np.float64(length))
    density = pressure / (GAS_CONSTANT * molecular)
    sound = np.sqrt(HEAT_CAPACITY_RATIO * GAS_CONSTANT * molecular)
    return tuple(si / unit for si, unit in zip((density, pressure, temperature, sound), units))


def _lookup(length: float, units: Air) -> Lookup:
    extent = Extent(
        "the standard atmosphere", "altitude", MIN_ALTITUDE / length, MAX_ALTITUDE / length
    )
    return Lookup(partial(_air, length, units), "standard atmosphere", (extent,), len(units))


_LOOKUPS = {
    "SI": _lookup(1.0, Air(1.0, 1.0, 1.0, 1.0)),
    "US": _lookup(FOOT, Air(POUND_FORCE / FOOT**4, POUND_FORCE / FOOT**2, 5 / 9, FOOT)),
}


def standard_atmosphere(altitude: Scalar | Numbers, units: Literal["SI", "US"] = "SI") -> Air:
    """Evaluate the U.S. Standard Atmosphere 1976, on numbers or inside a model.

    Its range is -5 km to 1,000 km. Below that the lowest layer continues, and above it the air
    thins isothermally. A solution that leaves the range says so in its message.

    The temperature is the molecular-scale one below 85.9 km, and the kinetic one from 86 km up.
    The standard gives no speed of sound above 86 km, where it is continued as √(γ P / ρ), with
    γ = 1.4. All four results have a continuous derivative.

    Args:
        altitude: The geometric altitude, in m or ft: a number or an array.
        units: "SI" for m, kg/m³, Pa, K and m/s; "US" for ft, slug/ft³, lbf/ft², °R and ft/s.

    Returns:
        A named tuple of `density`, `pressure`, `temperature` and `speed_of_sound`, each with the
        shape of `altitude`.

    Example:
        >>> import frpm
        >>> air = frpm.standard_atmosphere(10000)
        >>> print(air.density.round(4), air.speed_of_sound.round(1))
        0.4135 299.5
    """
    if (lookup := _LOOKUPS.get(str(units).upper())) is None:
        raise ProblemError(f'units is {units!r}; choose "SI" (m, kg) or "US" (ft, slug)')
    return Air(*lookup((altitude,)))
