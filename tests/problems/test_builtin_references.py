"""The built-in problems against published values, closed forms and independent solutions."""

from functools import cache

import numpy as np
import pytest

import frpm
from frpm import problems

IPOPT = pytest.param("ipopt", marks=pytest.mark.ipopt)
SCHEMES = ["dual", "complex", "cd3", "cd5", "cd7", "forward", "backward"]
# The objective, and the relative error allowed: 1e-6, or the digits that the reference is good for.
REFERENCES = {
    "brachistochrone": (0.824338669439, 1e-6),
    "bryson-denham": (4.0, 1e-6),
    "delta-iii": (7529.71230, 1e-6),
    "dynamic-soaring": (0.063587, 0.5e-6 / 0.063587),
    "goddard": (18550.871864, 1e-5),
    "goddard-three-phase": (18550.871864, 1e-6),
    "hypersensitive": (3.362056904943, 1e-6),
    "min-time-to-climb": (319.9560, 1e-6),
    "moon-lander": (2 * np.sqrt(17), 1e-6),
    "orbit-raising": (0.095123383019, 1e-6),
    "orbit-raising-bryson": (1.5252777006, 1e-6),
    "powered-descent-6dof": (45.8902, 1e-4),
    "scalar-analytic": (-4 / (1 + 3 * np.exp(5)), 1e-6),
    "scalar-analytic-b": (2.617926098739, 1e-6),
    "shuttle": (np.radians(30.62547), 1e-6),
}


@cache
def solved(name, solver="native"):
    return frpm.solve(problems.get(name), solver=solver)


@pytest.mark.parametrize("solver", ["native", IPOPT])
@pytest.mark.parametrize("name", REFERENCES)
def test_with_no_options_the_reference_is_reached(name, solver):
    solution, (reference, tolerance) = solved(name, solver), REFERENCES[name]
    assert solution.converged and solution.verified and solution.mesh_error <= 1e-6
    assert solution.solver == solver
    assert solution.objective == pytest.approx(reference, rel=tolerance, abs=0)


@pytest.mark.parametrize(("case", "reference"), [("time", 4.7744), ("fuel", 1.84698)])
def test_the_landings_whose_thrust_chatters(case, reference):
    solution = frpm.solve(problems.get(f"powered-descent-6dof-{case}"), solver="native")
    assert solution.verified
    assert solution.objective == pytest.approx(reference, rel=1e-4)


def test_the_transfer_to_mars_needs_the_published_propellant():
    solution = solved("earth-mars")  # Taheri and others give 603.935 kg, with rounded constants
    assert solution.verified and solution.objective == pytest.approx(603.935, rel=2e-5)


def test_the_launcher_from_a_guess_that_coasts_through_the_earth():
    solution = solved("launcher")  # meshes refined to 1e-7 and 1e-8 both give 22022.074 kg
    assert solution.verified and solution.objective == pytest.approx(22022.074, rel=2e-5)
    assert solution.phase["insertion"].final_time > solution.phase["coast"].final_time + 1


def test_the_main_job():
    solution = frpm.solve(problems.get("shuttle"), nodes=200, deriv="dual")
    assert (solution.solver, solution.status, solution.verified) == ("native", "optimal", True)
    assert np.degrees(solution.objective) == pytest.approx(30.6255, abs=5e-5)
    assert solution.final_time == pytest.approx(2198.7, abs=0.05)
    assert solution.at(1000).state["h"] == pytest.approx(201396, abs=20)
    assert solution.verify().limits["heating"].value == pytest.approx(70.14, abs=0.005)


def test_the_main_job_without_the_heating_limit():
    solution = frpm.solve(problems.get("shuttle"), nodes=200, parameters={"q_max": np.inf})
    assert np.degrees(solution.objective) == pytest.approx(34.1411843, abs=5e-7)
    assert solution.final_time == pytest.approx(2008.5881, abs=1e-3)


@pytest.mark.parametrize("solver", ["native", IPOPT])
@pytest.mark.parametrize("deriv", SCHEMES)
def test_every_scheme_on_a_fixed_mesh(deriv, solver):
    options = {"deriv": deriv, "solver": solver, "nodes": 8}
    shuttle = frpm.solve(problems.get("shuttle"), segments=40, **options)
    assert np.degrees(shuttle.objective) == pytest.approx(30.62547, abs=5e-4)
    orbit = frpm.solve(problems.get("orbit-raising"), segments=20, **options)
    assert orbit.objective == pytest.approx(0.095123383019, abs=5e-10)
    assert shuttle.deriv == orbit.deriv == deriv


@pytest.mark.parametrize("deriv", SCHEMES)
def test_every_scheme_with_slsqp(deriv):
    options = {"deriv": deriv, "solver": "slsqp"}
    slide = frpm.solve(problems.get("brachistochrone"), nodes=10, **options)
    assert slide.objective == pytest.approx(0.824338669439, abs=1e-8)
    orbit = frpm.solve(problems.get("orbit-raising"), nodes=44, **options)
    assert orbit.objective == pytest.approx(0.095123383019, abs=1e-8)


def test_the_shuttle_with_slsqp():
    # An independent code gives 30.630 deg on this mesh.
    solution = frpm.solve(problems.get("shuttle"), nodes=30, solver="slsqp")
    assert np.degrees(solution.objective) == pytest.approx(30.630, abs=1e-3)


def test_the_adaptive_shuttle_keeps_its_heating_limit_when_propagated():
    verification = solved("shuttle").verify()
    assert verification and 69.999 < verification.limits["heating"].value < 70.01


def test_the_moon_lander_has_a_break_on_its_switch():
    solution, switch = solved("moon-lander"), (np.sqrt(17) - 2) / 1.5
    assert np.abs(solution.phase["main"].breaks - switch).min() < 1e-5
    thrust = solution.at([switch - 1e-5, switch + 1e-5]).control["u"]
    assert thrust == pytest.approx([0, 3], abs=1e-2)
    assert solution.final_time == pytest.approx(switch + np.sqrt(17) / 1.5, abs=1e-5)


def test_goddard_in_one_phase_finds_the_singular_arc():
    at = solved("goddard").at(np.array([5, 18, 30]))
    h, v, m = (at.state[name][1] for name in "hvm")
    g, c, k = 32.174, 1580.9425279876559, 1580.9425279876559 / v
    drag = 5.4915348492338101e-5 * v**2 * np.exp(-h / 23800)
    singular = drag + m * g * (
        1 + (c**2 * (1 + 1 / k) / (23800 * g) - 1 - 2 * k) / (1 + 4 * k + 2 * k**2)
    )
    assert at.control["T"] == pytest.approx([193.044, singular, 0], abs=0.1)


def test_goddard_in_three_phases_has_the_right_junctions():
    ends = [phase.final_time for phase in solved("goddard-three-phase").phase.values()]
    assert ends == pytest.approx([13.7512702, 21.9873626, 42.8879118], abs=1e-4)


def test_delta_iii_drops_its_stages():
    solution = solved("delta-iii")
    starts = [phase.state["m"][0] for phase in solution.phase.values()]
    assert starts == pytest.approx([301454, 158183.885057, 72783.770115, 23464], abs=1e-3)
    assert solution.at(261).output["altitude"] == pytest.approx(129100.0, abs=1)


def test_the_costates_of_bryson_denham_jump_at_the_wall():
    solution = solved("bryson-denham")
    time, costate = solution.time, solution.costate["x"]
    assert costate[time < 0.3] == pytest.approx(18, abs=1e-2)
    assert costate[time > 0.7] == pytest.approx(-18, abs=1e-2)


def test_an_unknown_name_suggests_the_nearest():
    with pytest.raises(frpm.ProblemError, match="did you mean 'shuttle'"):
        problems.get("shutle")


def test_the_shuttle_keeps_its_entry_conditions_when_its_parameters_are_replaced():
    unlimited = problems.get("shuttle").replace(parameters={"q_max": np.inf})
    assert np.degrees(frpm.solve(unlimited, nodes=40).objective) == pytest.approx(34.1412, abs=1e-3)
