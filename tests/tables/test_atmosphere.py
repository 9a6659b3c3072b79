"""The 1976 standard atmosphere against its published tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import frpm
from frpm import HyperDual, standard_atmosphere
from frpm.problems import min_time_to_climb
from frpm.tables.upper_atmosphere import ISOTHERMAL_ALTITUDE, JOIN_ALTITUDE, TABLE

RADIUS = 6356766.0
# By geometric altitude: density, pressure, temperature and the speed of sound.
PUBLISHED = {
    -5000: (1.9311, 1.7776e5, 320.676, 358.99),
    0: (1.2250, 101325, 288.150, 340.29),
    5000: (0.73643, 54048, 255.676, 320.55),
    11000: (0.36480, 22700, 216.774, 295.15),
    20000: (0.088910, 5529.3, 216.650, 295.07),
    30000: (0.018410, 1197.0, 226.509, 301.71),
    40000: (3.9957e-3, 287.14, 250.350, 317.19),
    50000: (1.0269e-3, 79.779, 270.650, 329.80),
    60000: (3.0968e-4, 21.958, 247.021, 315.07),
    70000: (8.2829e-5, 5.2209, 219.585, 297.06),
    80000: (1.8458e-5, 1.0524, 198.639, 282.54),
}
# Table I, by km: density, pressure and kinetic temperature. Most are not knots of the spline.
PUBLISHED_UPPER = {
    86: (6.958e-6, 3.7338e-1, 186.87),
    86.5: (6.366e-6, 3.4163e-1, 186.87),
    90: (3.416e-6, 1.8359e-1, 186.87),
    93: (2.000e-6, 1.0801e-1, 187.25),
    97: (9.685e-7, 5.3571e-2, 190.40),
    100: (5.604e-7, 3.2011e-2, 195.08),
    102: (3.935e-7, 2.3144e-2, 199.53),
    105: (2.325e-7, 1.4477e-2, 208.84),
    108: (1.381e-7, 9.3188e-3, 223.29),
    110: (9.708e-8, 7.1042e-3, 240.00),
    112: (6.838e-8, 5.5547e-3, 264.00),
    114: (4.975e-8, 4.4473e-3, 288.00),
    118: (2.847e-8, 3.0144e-3, 336.00),
    120: (2.222e-8, 2.5382e-3, 360.00),
    122: (1.767e-8, 2.1635e-3, 383.55),
    130: (8.152e-9, 1.2505e-3, 469.27),
    140: (3.831e-9, 7.2028e-4, 559.63),
    150: (2.076e-9, 4.5422e-4, 634.39),
    160: (1.233e-9, 3.0395e-4, 696.29),
    180: (5.194e-10, 1.5271e-4, 790.07),
    200: (2.541e-10, 8.4736e-5, 854.56),
    230: (1.029e-10, 3.9276e-5, 915.78),
    280: (2.971e-11, 1.3076e-5, 965.75),
    330: (1.035e-11, 4.9630e-6, 985.88),
    400: (2.803e-12, 1.4518e-6, 995.83),
    470: (8.492e-13, 4.7292e-7, 998.73),
    550: (2.384e-13, 1.5137e-7, 999.67),
    600: (1.137e-13, 8.2130e-8, 999.85),
    625: (7.998e-14, 6.2601e-8, 999.90),
    800: (1.136e-14, 1.7036e-8, 999.99),
    845: (8.094e-15, 1.3719e-8, 1000.00),
    1000: (3.561e-15, 7.5138e-9, 1000.00),
}


def test_published_values():
    expected = list(PUBLISHED.values())
    assert_allclose([standard_atmosphere(z) for z in PUBLISHED], expected, rtol=1e-4)
    assert_allclose(np.transpose(standard_atmosphere(list(PUBLISHED))), expected, rtol=1e-4)


def test_us_units():
    assert_allclose(standard_atmosphere(0, "US"), (2.3769e-3, 2116.22, 518.67, 1116.45), rtol=1e-5)
    air = standard_atmosphere(min_time_to_climb.density.axes[0], units="US")
    assert_allclose(air.density, min_time_to_climb.density.values, rtol=1e-5)
    assert_allclose(air.speed_of_sound, min_time_to_climb.speed_of_sound.values, rtol=1e-5)
    with pytest.raises(frpm.ProblemError, match="choose"):
        standard_atmosphere(0, "ft")


@pytest.mark.parametrize("scheme", ["dual", "complex"])
def test_pressure_is_hydrostatic_in_the_layers_and_beyond_the_range(scheme):
    z = np.array([*np.arange(-8500.0, 86e3, 6000), 1300e3, 5000e3])
    jacobian = frpm.derivative(lambda z: standard_atmosphere(z).pressure, z, deriv=scheme)
    weight = standard_atmosphere(z).density * 9.80665 * (RADIUS / (RADIUS + z)) ** 2
    assert_allclose(np.diag(jacobian), -weight, rtol=1e-12)


@pytest.mark.parametrize(
    ("base", "temperature"), [(11e3, 216.65), (32e3, 228.65), (47e3, 270.65), (71e3, 214.65)]
)
def test_kinks_are_smoothed_with_little_change(base, temperature):
    def at(height):
        found = standard_atmosphere(HyperDual(RADIUS * height / (RADIUS - height), 1, 1))
        return found.temperature.real, found.temperature.eps1, found.temperature.eps12

    assert at(base)[0] == pytest.approx(temperature, abs=0.02)
    for joint in (base - 15, base, base + 15):
        assert_allclose(at(joint - 1e-6), at(joint + 1e-6), atol=1e-9)


@pytest.mark.parametrize(
    ("units", "length", "sizes"), [("SI", 1, 1), ("US", 0.3048, (515.3788, 47.88026, 5 / 9))]
)
def test_published_values_above_86_km(units, length, sizes):
    z = 1e3 * np.array(list(PUBLISHED_UPPER)) / length
    expected = np.array(list(PUBLISHED_UPPER.values())) / sizes
    air = standard_atmosphere(z, units)
    assert_allclose(np.transpose(air[:3]), expected, rtol=2e-3)
    assert_allclose(air.speed_of_sound, np.sqrt(1.4 * expected[:, 1] / expected[:, 0]), rtol=2e-3)
    assert_allclose([standard_atmosphere(one, units) for one in z], np.transpose(air), rtol=1e-13)


def test_the_kinetic_temperature_follows_the_standards_formulas_between_rows():
    z, r = np.arange(86, 1000, 0.05), RADIUS / 1e3
    formulas = [
        186.8673,
        lambda z: 263.1905 - 76.3232 * np.sqrt(1 - ((z - 91) / 19.9429) ** 2),
        lambda z: 240 + 12 * (z - 110),
        lambda z: 1000 - 640 * np.exp(-0.01875 * (z - 120) * (r + 120) / (r + z)),
    ]
    segment = np.searchsorted([91, 110, 120], z)
    expected = np.piecewise(z, [segment == k for k in range(4)], formulas)
    assert_allclose(standard_atmosphere(1e3 * z).temperature, expected, rtol=2e-3)


def test_values_and_slopes_are_continuous_at_every_knot():
    def at(z):
        return [(field.real, field.eps1) for field in standard_atmosphere(HyperDual(z, 1, 1))]

    for knot in (JOIN_ALTITUDE, *(1e3 * row[0] for row in TABLE), ISOTHERMAL_ALTITUDE):
        below, above = np.array(at(knot - 1e-7)), np.array(at(knot + 1e-7))
        assert_allclose(below / below[:, :1], above / below[:, :1], rtol=1e-9, atol=1e-12)


def test_the_air_thins_all_the_way_to_the_moon():
    air = standard_atmosphere(np.geomspace(85e3, 4e8, 100_000))
    assert (np.diff(air.density) < 0).all() and (np.diff(air.pressure) < 0).all()
    assert air.temperature[-1] == pytest.approx(1000, abs=0.05)


@pytest.mark.parametrize("z", [-6e6, 2e6, 4e8, 1e15, 1e100])
def test_wild_altitudes_give_positive_values_and_finite_derivatives(z):
    for field in standard_atmosphere(HyperDual(z, 1, 1)):
        assert field.real > 0 and np.isfinite([field.real, field.eps1, field.eps12]).all()


def ascent(top):
    """A steady climb from 80 km to `top` in 1 s, with the integral of ln ρ on the way."""
    return frpm.Problem(
        states={"h": frpm.State(initial=80e3, final=top), "y": frpm.State(initial=0)},
        controls={"u": frpm.Control(guess=1)},
        final_time=1,
        dynamics=lambda t, x, u, p: [1e5 * u.u, np.log(standard_atmosphere(x.h).density)],
        running_cost=lambda t, x, u, p: u.u**2,
    )


@pytest.mark.parametrize("scheme", ["dual", "complex", "cd3"])
def test_a_model_climbs_through_the_whole_range(scheme):
    solution = frpm.solve(ascent(1000e3), deriv=scheme)
    mean = np.log(standard_atmosphere(np.arange(80.05e3, 1000e3, 100)).density).mean()
    assert solution.verified and solution.state["y"][-1] == pytest.approx(mean, rel=1e-5)
    assert not [found for found in solution.findings if found.kind == "table_range"]


def test_a_solution_above_the_range_says_so():
    with pytest.warns(frpm.SolveWarning, match="standard atmosphere"):
        solution = frpm.solve(ascent(1500e3))
    assert [found for found in solution.findings if found.kind == "table_range"]
