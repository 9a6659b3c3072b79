import numpy as np
import pytest

import frpm

MU = 398600.8
ORBITS = [
    frpm.Elements(20000, 0.2, 0.7, 4.0, 5.5, 3.9),
    frpm.Elements(7000, 0.0, 0.0, 0.0, 0.0, 2.0),  # circular and equatorial
    frpm.Elements(9000, 0.3, 2.9, 1.0, 1.0, 0.0),  # retrograde
    frpm.Elements(-9000, 1.8, 2.0, 0.5, 0.0, 1.0),  # a hyperbola
]


def by_definition(orbit):
    a, e, inclination, node, periapsis, anomaly = orbit
    tangent, longitude = np.tan(inclination / 2), node + periapsis
    return frpm.Equinoctial(
        a * (1 - e * e),
        e * np.cos(longitude),
        e * np.sin(longitude),
        tangent * np.cos(node),
        tangent * np.sin(node),
        (longitude + anomaly) % (2 * np.pi),
    )


@pytest.mark.parametrize("orbit", ORBITS)
def test_conversions_agree_with_the_definition(orbit):
    r, v = frpm.state_from_elements(orbit, MU)
    elements = by_definition(orbit)
    assert frpm.equinoctial_from_state(r, v, MU) == pytest.approx(elements, rel=1e-11, abs=1e-12)
    for given in (elements, elements._asdict()):
        found = np.concatenate(frpm.state_from_elements(given, MU))
        assert found == pytest.approx([*r, *v], rel=1e-12, abs=1e-9)
    assert frpm.orbit_mismatch(r, v, elements._replace(L=0), MU) == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize("orbit", ORBITS)
def test_the_rates_are_those_of_newtons_law(orbit):
    r, v = frpm.state_from_elements(orbit, MU)
    radial, normal = (u / np.linalg.norm(u) for u in (r, np.cross(r, v)))
    acceleration = np.array([2e-4, -3e-4, 5e-4])
    inertial = acceleration @ [radial, np.cross(normal, radial), normal]
    jacobian = frpm.derivative(lambda x: frpm.equinoctial_from_state(x[:3], x[3:], MU), [*r, *v])
    expected = jacobian @ [*v, *(inertial - MU * radial / (r @ r))]
    rates = frpm.equinoctial_rates(by_definition(orbit), acceleration, MU)
    assert list(rates) == list("pfghkL")
    assert list(rates.values()) == pytest.approx(expected, rel=1e-9)


def test_a_model_passes_its_states_by_name():
    start = frpm.Equinoctial(1.0, 0.1, 0.0, 0.2, 0.1, 0.0)
    states = {name: frpm.State(initial=value) for name, value in start._asdict().items()}
    problem = frpm.Problem(
        states={"m": frpm.State(initial=1), **states},
        final_time=2 * np.pi * (1 - 0.1**2) ** -1.5,  # one period
        dynamics=lambda t, x, u, p: {**frpm.equinoctial_rates(x, [0, 0, 0], 1.0), "m": 0.0},
        outputs={"r": frpm.Output(lambda t, x, u, p: frpm.state_from_elements(x, 1.0)[0])},
    )
    solution = frpm.solve(problem)
    assert solution.deriv == "dual"
    assert solution.final_state["L"] == pytest.approx(2 * np.pi)
    assert solution.output["r"][-1] == pytest.approx(frpm.state_from_elements(start, 1)[0], 1e-5)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: frpm.equinoctial_rates(ORBITS[0], [0, 0, 0], MU), "classical"),
        (lambda: frpm.equinoctial_rates([1, 0, 0], [0, 0, 0], MU), "all six"),
        (lambda: frpm.equinoctial_rates(dict.fromkeys("pfghk", 1), [0, 0, 0], MU), "named L"),
        (lambda: frpm.equinoctial_rates(frpm.Equinoctial(1), 0.1, MU), "three components"),
        (lambda: frpm.equinoctial_from_state([1, 0, 0], [0, -1, 0], 1), "retrograde"),
    ],
)
def test_faulty_input_is_refused(call, cause):
    with pytest.raises(frpm.ProblemError, match=cause):
        call()
