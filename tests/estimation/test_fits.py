"""Fits reach known optima, and their standard errors mean what they say."""

import numpy as np
import pytest
from fit_cases import (
    SIGMA,
    TIMES,
    TRUTH,
    bock,
    gas_oil,
    marine,
    noisy,
    oscillation,
    oscillator,
    pinene,
    spring,
)
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import frpm
from frpm import Control, Free, Measurement, Phase, Problem, State

WAYS = [{}, {"method": "shooting"}, {"method": "shooting", "segments": 3}]
WAYS += [{"solver": "slsqp", "nodes": 40}, {"points": "standard"}, {"deriv": "cd5"}]
WAYS += [pytest.param({"solver": "ipopt"}, marks=pytest.mark.ipopt)]


def estimates(fit):
    return [fit.parameter["c"], fit.parameter["k"], fit.state["x"][0], fit.state["v"][0]]


def by_least_squares(residuals, guess):
    found = least_squares(residuals, guess, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    return found.x, np.linalg.inv(found.jac.T @ found.jac), found.cost


def kinds(solution):
    return [finding.kind for finding in solution.findings]


@pytest.mark.filterwarnings("ignore:.*times its sigma")
@pytest.mark.parametrize("case", [pinene, gas_oil, marine, bock])
def test_published_fits_in_one_phase(case):
    problem, expected, tolerance = case()
    fit = frpm.solve(problem)
    assert fit.verified
    assert 2 * fit.objective == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("options", WAYS, ids=str)
def test_estimates_and_covariance_are_those_of_least_squares_on_the_closed_form(options):
    fit = frpm.solve(oscillator(), **options)
    x, covariance, cost = by_least_squares(
        lambda theta: (oscillation(TIMES, *theta) - noisy()) / SIGMA, [*TRUTH.values()]
    )
    assert fit.verified
    assert fit.objective == pytest.approx(cost, rel=1e-6)
    assert_allclose(estimates(fit), x, rtol=1e-5)
    assert list(fit.standard_error) == list(TRUTH)
    assert_allclose([*fit.standard_error.values()], np.sqrt(np.diag(covariance)), rtol=1e-5)
    assert_allclose(fit.covariance(), covariance, rtol=1e-4)
    assert_allclose(fit.covariance("x.initial", "c"), covariance[np.ix_([2, 0], [2, 0])], rtol=1e-4)
    assert_allclose(fit.residual["gauge"], oscillation(TIMES, *x) - noisy(), atol=1e-6)


def test_the_errors_match_the_scatter_over_200_draws_of_the_noise():
    times = TIMES[::2]
    fits = [frpm.solve(oscillator(noisy(seed, times), times), nodes=24) for seed in range(200)]
    found = np.array([estimates(fit) for fit in fits])
    predicted = np.mean([fit.covariance() for fit in fits], axis=0)
    errors = np.sqrt(np.diag(predicted))
    # The standard deviation of 200 draws is itself uncertain by 5%, and a correlation by 0.07.
    assert_allclose(found.std(axis=0, ddof=1), errors, rtol=0.15)
    assert_allclose(np.corrcoef(found.T), predicted / np.outer(errors, errors), atol=0.2)
    assert (np.abs(found.mean(axis=0) - [*TRUTH.values()]) < 0.25 * errors).all()


def test_samples_may_be_unsorted_repeated_and_missing_each_with_its_own_sigma():
    random = np.random.default_rng(1)
    times = random.permutation(np.r_[0, TIMES, TIMES[:9]])
    values, sigma = noisy(2, times), SIGMA * random.uniform(1, 3, len(times))
    values[::7] = sigma[::7] = np.nan
    fit, known = frpm.solve(oscillator(values, times, sigma)), ~np.isnan(values)
    x, covariance, _ = by_least_squares(
        lambda theta: ((oscillation(times, *theta) - values) / sigma)[known], [*TRUTH.values()]
    )
    assert_allclose(estimates(fit), x, rtol=1e-5)
    assert_allclose(fit.covariance(), covariance, rtol=1e-4)
    assert_allclose(fit.residual["gauge"], oscillation(times, *x) - values, atol=1e-6)


@pytest.mark.parametrize("method", ["collocation", "shooting"])
def test_a_curved_function_of_time_state_and_a_bias(method):
    def sensor(x, t, bias):
        return np.hypot(x + 2, 1 + t) + bias

    values = sensor(noisy(), TIMES, 0.1)
    problem = oscillator(
        values,
        function=lambda t, x, u, p: sensor(x.x, t, p.bias),
        parameters={"c": Free(guess=1), "k": Free(guess=3.5), "bias": Free()},
        states={"x": State(guess=1), "v": State(initial=0.5)},
    )
    x, covariance, _ = by_least_squares(
        lambda v: (sensor(oscillation(TIMES, v[0], v[1], v[3], 0.5), TIMES, v[2]) - values) / SIGMA,
        [0.4, 4, 0, 1],
    )
    fit = frpm.solve(problem, method=method)
    assert_allclose([*fit.parameter.values(), fit.state["x"][0]], x, rtol=1e-4)
    assert_allclose(fit.covariance(), covariance, rtol=1e-3)


@pytest.mark.parametrize("method", ["collocation", "shooting"])
@pytest.mark.parametrize("in_each_phase", [False, True])
def test_a_measurement_may_span_phases(in_each_phase, method):
    def measurements(chosen):
        return {"gauge": Measurement("x", times=TIMES[chosen], values=noisy()[chosen], sigma=SIGMA)}

    phases = {
        name: Phase(
            states={"x": State(), "v": State()},
            dynamics=spring,
            final_time=end,
            measurements=measurements(chosen) if in_each_phase else {},
        )
        for name, end, chosen in [("a", TIMES[15], slice(16)), ("b", 6, slice(16, None))]
    }
    whole = {} if in_each_phase else measurements(slice(None))
    problem = Problem(phases=phases, parameters=oscillator().parameters, measurements=whole)
    fit, single = frpm.solve(problem, method=method), frpm.solve(oscillator())
    assert_allclose(fit.residual["gauge"], single.residual["gauge"], atol=1e-6)
    assert_allclose(fit.covariance(), single.covariance(), rtol=1e-4)


def test_experiments_share_parameters():
    starts = {"first": (1.0, 0.5), "second": (-0.5, 2.0)}
    noise = noisy() - oscillation(TIMES, *TRUTH.values())
    data = {
        n: oscillation(TIMES, 0.4, 4, *x0) + noise[::s]
        for (n, x0), s in zip(starts.items(), (1, -1))
    }
    phases = {
        name: Phase(
            states={"x": State(initial=Free()), "v": State(initial=Free())},
            dynamics=spring,
            duration=6,
            measurements={
                name: Measurement("x", times=TIMES + 6 * k, values=data[name], sigma=SIGMA)
            },
        )
        for k, name in enumerate(starts)
    }
    fit = frpm.solve(Problem(phases=phases, parameters=oscillator().parameters))

    def residuals(v):
        parts = zip(data.values(), v[2:].reshape(2, 2))
        return np.concatenate([oscillation(TIMES, *v[:2], *x0) - y for y, x0 in parts]) / SIGMA

    x, covariance, _ = by_least_squares(residuals, [0.4, 4, 1, 0.5, -0.5, 2])
    assert_allclose([*fit.parameter.values()], x[:2], rtol=1e-5)
    assert list(fit.standard_error)[2:] == [
        "x.initial", "v.initial", "second.x.initial", "second.v.initial",
    ]  # fmt: skip
    assert_allclose(fit.covariance(), covariance, rtol=1e-3, atol=1e-10)


@pytest.mark.parametrize("count", [30, 3000])
def test_a_recorded_input_is_a_table_of_time(count):
    """x' = b u(t) is linear in b, and the trapezoidal rule integrates a linear table exactly."""
    random, times = np.random.default_rng(0), np.linspace(0, 3, count)
    recorded = 1 + np.sin(3 * times) + random.normal(0, 0.01, count)
    integral = np.r_[0, np.cumsum(np.diff(times) * (recorded[1:] + recorded[:-1]) / 2)]
    values, table = (
        2 * integral + random.normal(0, 0.1, count),
        frpm.Table(times, recorded, method="linear"),
    )
    fit = frpm.solve(
        Problem(
            states={"x": State(initial=0)},
            parameters={"b": Free()},
            dynamics=lambda t, x, u, p: p.b * table(t),
            final_time=3,
            measurements={"x": Measurement("x", times=times, values=values, sigma=0.1)},
        )
    )
    assert fit.verified
    assert not fit.findings
    assert fit.parameter["b"] == pytest.approx(integral @ values / (integral @ integral), rel=1e-6)
    assert fit.standard_error["b"] == pytest.approx(0.1 / np.linalg.norm(integral), rel=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"method": "shooting", "interpolation": "constant", "knots": 7}], ids=str
)
@pytest.mark.parametrize("maximize", [False, True])
def test_process_noise_as_a_control_gives_the_kalman_smoother(maximize, options):
    """x is a random walk of unit intensity, so each step has a variance of its length."""
    times, values, sign = (
        np.array([0, 1, 1.5, 3.0]),
        np.array([0.3, 1.2, 0.4, 2.0]),
        1 - 2 * maximize,
    )
    fit = frpm.solve(
        Problem(
            states={"x": State()},
            controls={"w": Control()},
            dynamics=lambda t, x, u, p: u.w,
            running_cost=lambda t, x, u, p: sign * u.w**2 / 2,
            maximize=maximize,
            final_time=3,
            measurements={"x": Measurement("x", times=times, values=values, sigma=0.5)},
        ),
        **options,
    )
    steps = np.diff(np.eye(4), axis=0) / np.sqrt(np.diff(times))[:, None]
    covariance = np.linalg.inv(steps.T @ steps + np.eye(4) / 0.25)
    assert fit.verified
    assert_allclose(fit.at(times).state["x"], covariance @ values / 0.25, atol=1e-6)
    assert fit.standard_error["x.initial"] == pytest.approx(np.sqrt(covariance[0, 0]), rel=1e-6)


def test_parameters_that_the_data_cannot_tell_apart_are_named():
    problem = oscillator(
        parameters={"c": Free(guess=1), "k": Free(guess=2), "gain": Free(guess=1.5)},
        dynamics=lambda t, x, u, p: {"x": x.v, "v": -p.c * x.v - p.gain * p.k * x.x},
    )
    with pytest.warns(frpm.SolveWarning, match="cannot determine 'k', 'gain', or cannot tell them"):
        fit = frpm.solve(problem)
    assert fit.standard_error["k"] == fit.standard_error["gain"] == np.inf
    expected = frpm.solve(oscillator()).standard_error["c"]
    assert fit.standard_error["c"] == pytest.approx(expected, rel=1e-4)


def test_an_initial_state_that_no_measurement_sees_is_named():
    problem = oscillator(
        states={"x": State(), "v": State(), "range": State()},
        dynamics=lambda t, x, u, p: {**spring(t, x, u, p), "range": x.v},
    )
    with pytest.warns(frpm.SolveWarning, match="cannot determine 'range.initial':"):
        assert "undetermined" in kinds(frpm.solve(problem))


def test_an_estimate_on_its_bound_has_no_error_and_the_others_take_it_as_fixed():
    fit = frpm.solve(oscillator(parameters={"c": Free(guess=1, lower=0.42), "k": Free(guess=3)}))
    fixed = frpm.solve(oscillator(parameters={"c": 0.42, "k": Free(guess=3)}))
    assert kinds(fit) == ["on_a_bound"]
    assert np.isnan(fit.standard_error["c"])
    assert fit.standard_error["k"] == pytest.approx(fixed.standard_error["k"], rel=1e-5)


def test_a_constraint_between_estimates_is_kept_by_their_covariance():
    tied = frpm.BoundaryConstraint(lambda start, end, p: p.k - 10 * p.c, equals=0)
    fit = frpm.solve(oscillator(constraints={"tied": tied}))
    _, covariance, _ = by_least_squares(
        lambda v: (oscillation(TIMES, v[0], 10 * v[0], *v[1:]) - noisy()) / SIGMA, [0.4, 1, 0.5]
    )
    assert_allclose(
        fit.covariance("c", "k"), covariance[0, 0] * np.outer([1, 10], [1, 10]), rtol=1e-4
    )


def test_residuals_far_larger_than_sigma_are_reported():
    ratio = np.sqrt(np.mean(frpm.solve(oscillator()).residual["gauge"] ** 2)) / (SIGMA / 5)
    with pytest.warns(frpm.SolveWarning, match=f"'gauge' are {ratio:.3g} times its sigma"):
        fit = frpm.solve(oscillator(sigma=SIGMA / 5))
    assert kinds(fit) == ["poor_fit"]


def test_a_state_with_no_guess_starts_from_its_measurements():
    times = np.array([1.0, 1.0, 5.0, 3.0])
    problem = oscillator([1.0, 3.0, 6.0, np.nan], times)
    with pytest.warns(frpm.SolveWarning, match="iteration"):
        start = frpm.solve(problem, max_iterations=0, nodes=10)
    assert_allclose(start.state["x"], np.interp(start.time, [1, 5], [2, 6]), atol=1e-9)


def lorenz(t, y, k):
    return [k[0] * (y[1] - y[0]), y[0] * (k[1] - y[2]) - y[1], y[0] * y[1] - k[2] * y[2]]


def predators(t, y, k):
    return [k[0] * y[0] - k[1] * y[0] * y[1], k[3] * y[0] * y[1] - k[2] * y[1]]


@pytest.mark.parametrize("method", ["collocation", "shooting"])
@pytest.mark.parametrize(
    ("rates", "truth", "start", "end"),
    [(lorenz, [10, 28, 8 / 3], [1, 1, 20], 6), (predators, [1.5, 1, 3, 1], [1, 1], 15)],
)
def test_a_crude_guess_of_a_chaotic_or_cyclic_model_finds_the_truth(
    rates, truth, start, end, method
):
    times = np.linspace(0, end, 120)
    values = solve_ivp(
        rates, (0, end), start, t_eval=times, args=[truth], rtol=1e-10, atol=1e-10
    ).y.T
    values += np.random.default_rng(0).normal(0, 0.2, values.shape)
    problem = Problem(
        states={"y": State(size=len(start))},
        parameters={"k": Free(size=len(truth), guess=0.5)},
        dynamics=lambda t, x, u, p: rates(t, x.y, p.k),
        final_time=end,
        measurements={"y": Measurement("y", times=times, values=values, sigma=0.2)},
    )
    fit = frpm.solve(problem, method=method)
    assert fit.verified
    assert (np.abs(fit.parameter["k"] - truth) < 4 * fit.standard_error["k"]).all()


@pytest.mark.parametrize("method", ["collocation", "shooting"])
def test_precise_data_get_a_mesh_as_precise(method):
    values = oscillation(TIMES, *TRUTH.values()) + np.random.default_rng(0).normal(0, 1e-7, 40)
    fit = frpm.solve(oscillator(values, sigma=1e-7), method=method)
    cost = by_least_squares(lambda v: (oscillation(TIMES, *v) - values) / 1e-7, [*TRUTH.values()])[
        2
    ]
    assert fit.verified
    assert fit.objective == pytest.approx(cost, rel=1e-4)


def descent(t, high, low, opening):
    """The height of a drop from 1,500 m, whose drag factor changes at the height `opening`."""
    heights, y, start = np.empty(len(t)), [1500.0, 0.0], 0.0

    def opens(t, y, k):
        return y[0] - opening

    opens.terminal = True
    for k, event in ((high, opens), (low, None)):
        leg = solve_ivp(
            lambda t, y, k: [y[1], k * y[1] ** 2 - 9.81], (start, t[-1]), y, "DOP853",
            dense_output=True, events=event, args=[k], rtol=1e-12, atol=1e-12,
        )  # fmt: skip
        heights[t >= start] = leg.sol(t[t >= start])[0]
        start, y = leg.t[-1], leg.y[:, -1]
    return heights


def test_the_errors_allow_for_a_switch_that_moves_or_else_are_withheld():
    times = np.linspace(0, 40, 41)
    values = descent(times, 0.004, 0.05, 800) + np.random.default_rng(0).normal(size=41)
    problem = Problem(
        states={"h": State(initial=1500), "v": State(initial=0, guess=-30)},
        parameters={"high": Free(guess=0.003), "low": Free(guess=0.03), "opening": Free(guess=850)},
        dynamics=lambda t, x, u, p: [x.v, (p.low if x.h < p.opening else p.high) * x.v**2 - 9.81],
        final_time=40,
        measurements={"h": Measurement("h", times=times, values=values)},
    )
    scale = np.array([0.004, 0.05, 800])
    x, covariance, _ = by_least_squares(lambda v: descent(times, *v * scale) - values, np.ones(3))
    fit = frpm.solve(problem, method="shooting")
    assert fit.verified
    assert_allclose([*fit.parameter.values()], x * scale, rtol=1e-5)
    assert_allclose([*fit.standard_error.values()], np.sqrt(np.diag(covariance)) * scale, rtol=1e-3)
    with pytest.warns(frpm.SolveWarning, match='no standard errors. Use method="shooting"'):
        assert not frpm.solve(problem, guess=fit, nodes=6, segments=20).standard_error


def test_exact_data_are_fitted_exactly():
    fit = frpm.solve(oscillator(oscillation(TIMES, *TRUTH.values())))
    assert fit.verified
    assert_allclose(estimates(fit), [*TRUTH.values()], rtol=1e-6)
