import math

import numpy as np
import pytest
from correction_cases import ZERMELO_GUESS, zermelo
from scipy import special
from scipy.linalg import expm

import frpm
from frpm.problems.zermelo import dynamics as ship


def riccati(t, x, u, p):
    return {"y": p.k * t * x.y**2}


def riccati_flow(z):
    y, k, start, end = z
    return y / (1 - k * y * (end**2 - start**2) / 2)


def spring(t, x, u, p):
    return [x[1], -4 * x[0]]


@pytest.mark.parametrize("end", [1.5, -0.4])
def test_tensors_in_the_state_a_parameter_and_both_times(end):
    wrt = ["y", "k", "initial_time", "final_time"]
    result = frpm.propagate(
        riccati, {"y": 0.5}, end, initial_time=0.2, parameters={"k": 0.7}, order=5, wrt=wrt
    )
    assert result.variables == tuple(wrt)
    for order in range(1, 6):
        expected = frpm.derivative(riccati_flow, [0.5, 0.7, 0.2, end], order)
        assert result.tensor(order)[0] == pytest.approx(expected, rel=1e-9, abs=1e-10)
    change = np.array([0.002, -0.001, 0.003, 0.001])
    moved = riccati_flow(np.array([0.5, 0.7, 0.2, end]) + change)
    assert result.predict(change)[0] == pytest.approx(moved, abs=1e-11)


def test_zermelos_tensors_match_the_closed_form():
    start = {"x": 3.66, "y": -1.86, "lx": 0.59, "ly": -1.77}
    result = frpm.propagate(ship, start, 6.46, order=4, wrt=["lx", "ly", "final_time"])
    along_lx = [result.tensor(order).flat[0] for order in range(1, 5)]
    assert along_lx == pytest.approx([33.5918716, -65.4188953, 62.8496668, 1434.94516], rel=1e-8)
    for order in range(1, 5):
        expected = frpm.derivative(zermelo, ZERMELO_GUESS, order)[:2]
        assert np.abs(result.tensor(order)[:2] - expected).max() < 1e-10 * np.abs(expected).max()


def test_the_matrix_along_the_way_even_at_rest():
    result, matrix = frpm.propagate(spring, [0, 0], 5.0), np.array([[0, 1], [-4, 0]])
    assert result.variables == ("x[0]", "x[1]")
    assert result.transition == pytest.approx(expm(5 * matrix), abs=1e-10)
    assert result.tensor(1, [1.0, 2.3])[1] == pytest.approx(expm(2.3 * matrix), abs=1e-10)
    assert frpm.propagate(spring, [1, 0], 0.0).transition.tolist() == [[1, 0], [0, 1]]


def test_again_runs_compiled_code_from_other_values():
    first = frpm.propagate(riccati, {"y": 0.5}, 1.0, parameters={"k": 0.7}, order=3, wrt=["y", "k"])
    second = first.again({"y": 0.3}, k=1.1, final_time=2.0)
    expected = frpm.derivative(lambda z: riccati_flow([*z, 0.0, 2.0]), [0.3, 1.1], 3)
    assert second.tensor(3)[0] == pytest.approx(expected, rel=1e-9)
    assert second.state["y"] == pytest.approx(riccati_flow([0.3, 1.1, 0.0, second.time]))
    assert first.final_state["y"] == pytest.approx(riccati_flow([0.5, 0.7, 0.0, 1.0]))


def test_an_orbit_in_metres_keeps_its_symplectic_form():
    def kepler(t, x, u, p):
        return {"r": x.v, "v": -p.mu * x.r / np.linalg.norm(x.r) ** 3}

    start, mu = {"r": [7e6, 0, 0], "v": [0, 7e3, 3e3]}, 3.986e14
    period = 2 * math.pi * math.sqrt((2 / 7e6 - 58e6 / mu) ** -3 / mu)
    result = frpm.propagate(kepler, start, period, parameters={"mu": mu}, order=3)
    assert result.final_state["r"] == pytest.approx(start["r"], abs=1e-3)
    form = np.kron([[0, 1], [-1, 0]], np.eye(3))
    assert result.transition.T @ form @ result.transition == pytest.approx(form, abs=1e-6)
    assert len(result.time) < 500


def test_a_corner_or_a_fixed_time_leaves_the_transition_matrix_continuous():
    kinked = frpm.propagate(lambda t, x, u, p: [1 + abs(x[0])], [-1], 2.0)
    assert kinked.transition[0, 0] == pytest.approx(math.e**2 / 4)
    timed = frpm.propagate(lambda t, x, u, p: x * (1.0 if t < 1 else 2.0), [1], 2.0, order=2)
    assert timed.transition[0, 0] == pytest.approx(math.e**3)


def test_a_root_at_zero_that_spoils_the_tensors_is_reported():
    def turning(t, x, u, p):
        return {"w": 0 * x.w, "c": np.cos(p.k * np.linalg.norm(x.w))}

    def propagated(w, order):
        return frpm.propagate(turning, {"w": w, "c": 0}, 1.0, parameters={"k": 2}, order=order)

    with pytest.warns(RuntimeWarning, match="at t = 0 the rate of state 'c' takes a root"):
        propagated([0, 0], 2)
    assert propagated([0, 0], 1).transition.tolist() == np.eye(3).tolist()
    assert propagated([1, 0], 2).tensor(2)[2, 0, 0] == pytest.approx(-4 * math.cos(2))


def test_a_root_that_no_perturbation_moves_is_harmless():
    result = frpm.propagate(lambda t, x, u, p: np.sqrt(t) * x**2, [0.5], 1.0, order=2)
    assert result.tensor(2).item() == pytest.approx(4 / 3 / (1 - 1 / 3) ** 3)


def test_a_black_box_is_propagated_but_has_no_tensors():
    def bessel(t, x, u, p):
        return [special.j1(t)]

    result = frpm.propagate(bessel, [0], 3, order=0)
    assert result.final_state["x"][0] == pytest.approx(1 - special.j0(3))
    with pytest.raises(frpm.ProblemError, match="cannot be traced"):
        frpm.propagate(bessel, [0], 3)


def test_a_propagation_that_blows_up_gives_the_time():
    with pytest.raises(ArithmeticError, match=r"at t = 2.*state 'y'"):
        frpm.propagate(riccati, {"y": 0.5}, 3.0, parameters={"k": 1.0})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dynamics": lambda t, x: x}, "called with"),
        ({"initial": [1, np.nan]}, "finite"),
        ({"final_time": np.inf}, "finite"),
        ({"wrt": "finaltime"}, "did you mean 'final_time'"),
        ({"wrt": ["x", "x"]}, "only once"),
        ({"order": -1}, "whole number"),
        ({"order": 50}, "limit"),
        ({"tol": 0}, "tol"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(frpm.ProblemError, match=message):
        frpm.propagate(**{"dynamics": spring, "initial": [1, 0], "final_time": 1, **change})


def test_what_a_propagation_does_not_hold_is_refused():
    result = frpm.propagate(spring, [1, 0], 1.0, wrt="final_time")
    for ask in (
        lambda: result.tensor(2),
        lambda: result.tensor(1, 0.5),
        lambda: result.at(1.1),
        lambda: result.again(mass=1),
    ):
        with pytest.raises(frpm.ProblemError):
            ask()
