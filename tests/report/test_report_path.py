import numpy as np
import pytest
from numpy.testing import assert_allclose
from orbit_cases import AXIS, ECCENTRICITY, TILT, orbit
from report_cases import drawn, figure, parsed, points, section, text

import frpm
from frpm.report.page import report_bytes


def path_of(solution):
    return section(parsed(report_bytes(solution, propagate=False).decode()), "path")


def test_an_orbit_is_projected_on_three_planes_to_equal_scales():
    charts = list(path_of(orbit()).iter("figure"))
    assert len(charts) == 3
    for chart in charts:
        in_metres = np.ptp(drawn(chart, "arc")[0], axis=1)
        on_the_page = np.ptp(list(points(chart.find(".//path[@data-arc]"))), axis=0)
        across, up = in_metres / on_the_page
        assert across == pytest.approx(up, rel=0.01)
        assert all(word in text(chart) for word in ("out", "back", "start", "end"))
    for x, y in drawn(figure(path_of(orbit()), "r[1] against r[0]"), "arc"):
        radius = np.hypot(x, y / np.cos(TILT))
        assert_allclose(radius + ECCENTRICITY * x, 1e3 * AXIS * (1 - ECCENTRICITY**2), rtol=0.01)


@pytest.mark.parametrize(
    ("states", "titles"),
    [
        ({"pos_a": (2, "km")}, ["pos_a[1] against pos_a[0]"]),
        ({"r": (3, "")}, ["r[2] against r[1]"]),  # at rest, so any plane serves
        ({"x": (None, "ft"), "h": (None, "ft")}, ["h against x"]),
        (dict.fromkeys(["x", "y", "vx", "vy"], (None, "")), ["y against x"]),
        ({"x": (None, ""), "y": (None, ""), "r": (4, "m")}, []),
        ({"x": (None, "km"), "y": (None, "m"), "r": (3, "rad/s"), "rods": (3, "m")}, []),
    ],
)
def test_only_a_plain_position_has_a_path(states, titles):
    problem = frpm.Problem(
        states={
            n: frpm.State(size=size, unit=unit, initial=0) for n, (size, unit) in states.items()
        },
        dynamics=lambda t, x, u, p: {name: 0 * getattr(x, name) for name in states},
        final_time=1,
    )
    found = path_of(frpm.simulate(problem))
    assert ([] if found is None else [b.text for b in found.iter("b")]) == titles
