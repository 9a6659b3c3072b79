"""Campbell's problems, against values from SciPy's SLSQP and from closed forms."""

import numpy as np
import pytest

import frpm
from frpm import problems
from frpm.problems.transfers import SECOND_GUESS

SOLVERS = ["native", "slsqp", pytest.param("ipopt", marks=pytest.mark.ipopt)]
ASCENT = problems.get("lunar-ascent")
ANGLES = {
    "linear": (272.7060560, [26.03987, 20.79419, 15.15522, 9.19722, 3.03572]),
    "quadratic": (272.7060498, [26.00665, 20.76146, 15.12899, 9.17956, 3.02075]),
    "cubic": (272.7060505, [26.02507, 20.76461, 15.12571, 9.18248, 3.02835]),
}


@pytest.mark.parametrize("interpolation", ANGLES)
@pytest.mark.parametrize(
    "integration",
    [{"integrator": "rk4", "steps": 20}, {"integrator": "dopri5", "integration_tol": 1e-10}],
    ids=["rk4", "dopri5"],
)
def test_lunar_ascent_with_each_spline(interpolation, integration):
    solution = frpm.solve(ASCENT, interpolation=interpolation, knots=5, **integration)
    time, angles = ANGLES[interpolation]
    assert solution.verified
    assert solution.final_time == pytest.approx(time, abs=3e-7)
    theta = solution.at(np.linspace(0, solution.final_time, 5)).control["theta"]
    assert np.degrees(theta) == pytest.approx(angles, abs=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("deriv", ["dual", "complex", "cd3", "cd5", "cd7", "forward", "backward"])
def test_every_scheme_with_every_solver(solver, deriv):
    solution = frpm.solve(ASCENT, knots=5, deriv=deriv, solver=solver)
    assert (solution.verified, solution.deriv, solution.solver) == (True, deriv, solver)
    assert solution.final_time == pytest.approx(272.7060505, abs=1e-5)


def test_the_costates_obey_the_linear_tangent_law():
    solution = frpm.solve(ASCENT)
    tangent = np.interp(solution.time, [0, 272.7060497], [0.4878261326, 0.0528802870])
    assert solution.costate["v"] / solution.costate["u"] == pytest.approx(tangent, abs=1e-5)
    assert solution.hamiltonian == pytest.approx(-1, abs=1e-5)
    assert solution.final_state["x"] == pytest.approx(729134.91, abs=2)


def test_each_method_solves_the_same_declaration_and_starts_the_other():
    shot, collocated = frpm.solve(ASCENT), frpm.solve(ASCENT, method="collocation")
    assert collocated.final_time == pytest.approx(272.7060497, abs=1e-5)
    for method, guess in (("collocation", shot), ("shooting", collocated), ("shooting", shot)):
        again = frpm.solve(ASCENT, method=method, guess=guess)
        assert again.verified and again.iterations <= 5
        assert again.final_time == pytest.approx(272.7060497, abs=1e-5)
    on_a_mesh = frpm.solve(ASCENT, method="collocation", nodes=20, guess=shot)
    assert on_a_mesh.final_time == pytest.approx(272.7060497, abs=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_both_optima_of_the_impulsive_transfer(solver):
    problem = problems.get("transfer-impulsive")
    best = frpm.solve(problem, solver=solver)
    assert best.objective == pytest.approx(2.52692213, abs=1e-7)
    assert best.parameter["dv1"] == pytest.approx([0.233203, 0.678698, 0.312568], abs=1e-5)
    assert best.parameter["dv2"] == pytest.approx([0.197189, 0.270410, -1.711753], abs=1e-5)
    times = [phase.final_time for phase in best.phase.values()]
    assert times == pytest.approx([-3693.819, 25324.141], abs=0.05)
    assert best.verified and best.verify()
    other = frpm.solve(problem, solver=solver, guess=SECOND_GUESS)
    assert other.objective == pytest.approx(3.21896853, abs=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("name", "mass", "times"),
    [
        ("transfer-3-segment", 754.613448, [-8418.749, 219.374, 17470.814, 32895.296]),
        (
            "transfer-5-segment",
            761.331403,
            [-7909.086, -3844.814, 30.964, 17594.672, 25391.905, 33058.465],
        ),
    ],
)
def test_finite_burns(solver, name, mass, times):
    solution = frpm.solve(problems.get(name), solver=solver)
    assert solution.verified
    assert solution.objective == pytest.approx(mass, abs=1e-5)
    assert [phase.final_time for phase in solution.phase.values()] == pytest.approx(times, abs=0.5)


@pytest.mark.parametrize("segments", [None, 5])
def test_orbit_raising(segments):
    solution = frpm.solve(problems.get("orbit-raising"), method="shooting", segments=segments)
    assert solution.verified and solution.verify()
    assert solution.objective == pytest.approx(0.095123383019, rel=1e-6)
    assert solution.mesh_error < 1e-6
