"""`find_root` inside a function that frpm differentiates, against closed forms."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import frpm
from frpm.autodiff.at_point import program_at
from frpm.autodiff.intervals import AbruptSteps, Interval
from frpm.autodiff.kernels import compiled
from frpm.autodiff.rules import SWITCHING

NO_CONSTANTS = np.empty(0)


def anomaly(mean, e=0.9, guess=0.0):
    return frpm.find_root(lambda E: E - e * math.sin(E) - mean, guess).x


def exact_anomaly(mean, e=0.9):
    return brentq(lambda E: E - e * np.sin(E) - mean, mean - 1, mean + 1, xtol=1e-15)


def polar(point):
    """The length and the angle of a vector, as a trim finds a thrust and its direction."""

    def miss(z):
        return [z[0] * np.cos(z[1]) - point[0], z[0] * np.sin(z[1]) - point[1]]

    return frpm.find_root(miss, [0, 0]).x


def exact_polar(point):
    return [np.hypot(*point), np.arctan2(point[1], point[0])]


def drift(rate, initial=0.0, final_time=1.0, **more):
    return frpm.Problem(
        states={"x": frpm.State(initial=initial)},
        final_time=final_time,
        dynamics=lambda t, x, u, p: [rate(t, x.x)],
        **more,
    )


def square_root(a, **options):
    return frpm.find_root(lambda y: y * y - a, 1.0, **options).x


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_derivatives_of_each_order_with_two_unknowns(order):
    found, expected = (frpm.derivative(f, [3.0, 2.0], order) for f in (polar, exact_polar))
    assert found == pytest.approx(expected, rel=1e-11, abs=1e-13)


@pytest.mark.parametrize(("deriv", "tolerance"), [("complex", 1e-13), ("cd3", 1e-8), ("cd7", 1e-8)])
def test_the_other_schemes(deriv, tolerance):
    expected = 1 / (1 - 0.9 * np.cos(exact_anomaly(0.3)))
    assert frpm.derivative(anomaly, 0.3, deriv=deriv) == pytest.approx(expected, rel=tolerance)


def test_dual_and_hyper_dual_numbers():
    assert polar([frpm.Dual(3e5, 1), 4e5])[0].dual == pytest.approx(0.6, rel=1e-14)
    angle = polar([frpm.HyperDual(3, eps1=1), frpm.HyperDual(4, eps2=1)])[1]
    found = [angle.real, angle.eps1, angle.eps2, angle.eps12]
    assert found == pytest.approx([np.arctan2(4, 3), -4 / 25, 3 / 25, 7 / 625], rel=1e-13)
    assert np.isnan(square_root(frpm.Dual(-1, 1)).real)


@pytest.mark.parametrize("e", [0.3, 0.99, 0.999999])
def test_keplers_equation_is_solved_from_crude_guesses(e):
    kernel = compiled(program_at(lambda z: anomaly(z[0], e, z[1]), np.ones(2)), NO_CONSTANTS)
    means = np.r_[0, 1e-4, np.pi, np.linspace(-20, 20, 31)]
    expected = [exact_anomaly(mean, e) for mean in means]
    for guesses in (0 * means, means, 50 + 0 * means):
        assert kernel(np.column_stack([means, guesses]))[:, 0] == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda a: frpm.find_root(lambda y: y * y - a, -a, upper=0).x, lambda a: -np.sqrt(a)),
        (lambda a: frpm.find_root(lambda y: y * y - a, -9, lower=a / 4).x, np.sqrt),
        (lambda a: frpm.find_root(lambda y: np.sqrt(y) - a, 0, lower=0).x, np.square),
        (lambda a: frpm.find_root(lambda y: 1e-20 * (np.exp(y) - a), 0).x, np.log),
        (lambda a: frpm.find_root(lambda y: 1e20 * (np.exp(y) - a), 0).x, np.log),
        (lambda a: frpm.find_root(lambda y: (y * y if y > 0 else y) - a, -1).x, np.sqrt),
        (lambda a: frpm.find_root(lambda y: y - (a * a if a > 1 else a), 0).x, np.square),
        (lambda a: frpm.find_root(lambda y: square_root(y * a) - a * a, 1).x, lambda a: a**3),
        (  # Newton's method ends at a local minimum, and the bounds bracket the root
            lambda a: frpm.find_root(lambda y: y**3 - 2 * y + a**3 - 2 * a, 0, lower=-3, upper=3).x,
            lambda a: -a,
        ),
    ],
)
def test_bounds_scales_branches_and_nesting(f, expected):
    for order in (1, 2, 3):
        found = frpm.derivative(f, 1.8, order)
        assert found == pytest.approx(frpm.derivative(expected, 1.8, order), abs=1e-12)
    assert f(frpm.Dual(1.8, 1)).dual == pytest.approx(frpm.derivative(expected, 1.8))


@pytest.mark.parametrize(
    ("f", "guess", "bounds"),
    [
        (lambda y: 1e-14 * (y * y + 1), 1.0, {}),
        (lambda y: np.cos(y) + 2, 2 * np.pi, {}),
        (np.exp, 0.0, {}),
        (lambda y: 1 / (y - 0.3), 1.0, {"lower": -1, "upper": 2}),
        (lambda y: np.where(y < 0.3, -1, 1) + y / 100, 1.0, {"lower": -1, "upper": 2}),
        (lambda y: y + 1, 1.0, {"lower": 0}),
        (np.log, -1.0, {}),
    ],
)
def test_what_is_no_root_gives_nan(f, guess, bounds):
    root = frpm.find_root(f, frpm.Dual(guess), **bounds)
    assert np.isnan(root.x) and root.converged is False and "Not converged" in root.message


@pytest.mark.parametrize("options", [{}, {"deriv": "complex"}, {"method": "shooting"}], ids=str)
def test_a_solve_through_keplers_equation(options):
    def dynamics(t, x, u, p):
        return {"M": 1.0, "E": 1 / (1 - p.e * np.cos(anomaly(x.M, p.e))) + u.u}

    problem = frpm.Problem(
        states={"M": frpm.State(initial=-1), "E": frpm.State(initial=0, final=9)},
        controls={"u": frpm.Control()},
        parameters={"e": 0.9},
        final_time=7,
        dynamics=dynamics,
        running_cost=lambda t, x, u, p: u.u**2,
    )
    solution = frpm.solve(problem, **options)
    assert solution.verified and solution.deriv == options.get("deriv", "dual")
    assert not solution.findings
    expected = (9 - exact_anomaly(6) + exact_anomaly(-1)) ** 2 / 7
    assert solution.objective == pytest.approx(expected, rel=1e-6)


def test_roots_in_costs_constraints_and_outputs():
    problem = frpm.Problem(
        states={"r": frpm.State(size=2, initial=[1, 0], guess=[1, 1])},
        controls={"v": frpm.Control(size=2)},
        final_time=1,
        dynamics=lambda t, x, u, p: {"r": u.v},
        running_cost=lambda t, x, u, p: u.v @ u.v,
        terminal_cost=lambda start, end, p: (polar(end.r)[0] - 3) ** 2,
        outputs={"polar": frpm.Output(lambda t, x, u, p: polar(x.r))},
        constraints={"aim": frpm.BoundaryConstraint(lambda a, b, p: polar(b.r)[1], equals=1)},
    )
    solution = frpm.solve(problem)
    assert solution.verified and solution.deriv == "dual" and solution.verify().passed
    assert solution.output["polar"][-1] == pytest.approx([(3 + np.cos(1)) / 2, 1])
    assert solution.polish().objective == pytest.approx(solution.objective)


def test_propagation_simulation_and_correction():
    """dx/dt = √x, so x = (√x0 + t/2)²."""
    problem = drift(lambda t, x: square_root(x), initial=4.0, final_time=2)
    assert frpm.simulate(problem).final_state["x"] == pytest.approx(9)
    flow = frpm.propagate(problem.dynamics, {"x": 4.0}, 2, order=4)
    expected = [frpm.derivative(lambda x: (np.sqrt(x) + 1) ** 2, 4.0, k) for k in (1, 2, 3, 4)]
    assert [flow.tensor(k).item() for k in (1, 2, 3, 4)] == pytest.approx(expected)
    aimed = frpm.Problem(
        states={"x": frpm.State(initial=frpm.Free(guess=3), final=9)},
        final_time=2,
        dynamics=problem.dynamics,
    )
    correction = frpm.correct(aimed)
    assert correction.verified and correction.unknowns == pytest.approx([4])


def test_a_failure_is_named():
    problem = drift(lambda t, x: square_root(0.5 - t))
    with pytest.raises(frpm.ProblemError, match=r"find_root finds no root .*y \* y - a.*residual"):
        frpm.solve(problem)
    with pytest.raises(frpm.ProblemError, match="find_root"):
        frpm.propagate(problem.dynamics, {"x": 0}, 1)
    with pytest.raises(frpm.ProblemError, match="find_root finds no root"):
        frpm.simulate(problem)


def test_an_output_without_a_root_is_nan_and_is_reported():
    outputs = {"y": frpm.Output(lambda t, x, u, p: square_root(0.51 - x.x))}
    with pytest.warns(frpm.SolveWarning, match="find_root finds no root"):
        solution = frpm.solve(drift(lambda t, x: 1.0, outputs=outputs))
    assert (np.isnan(solution.output["y"]) == (solution.time > 0.51)).all()
    assert [found.kind for found in solution.findings] == ["no_root"]


def test_a_comparison_does_not_hide_a_missing_root():
    with pytest.warns(frpm.SolveWarning, match="find_root finds no root"):
        frpm.solve(drift(lambda t, x: max(0.0, square_root(-1 - t))))
    with pytest.warns(frpm.SolveWarning, match="terminal cost.*find_root finds no root"):
        frpm.solve(drift(lambda t, x: 1, terminal_cost=lambda a, b, p: max(0, square_root(-b.x))))
    assert not frpm.solve(drift(lambda t, x: np.where(t > 2, square_root(t - 2), 1.0))).findings


def test_a_model_may_ask_whether_it_converged():
    def rate(t, x):
        root = frpm.find_root(lambda y: y * y + 1 + t, 1.0)
        return root.x if root.converged else 2.0

    solution = frpm.solve(drift(rate))
    assert solution.deriv == "dual" and solution.final_state["x"] == pytest.approx(2)


def test_a_table_counts_as_read_only_at_the_root():
    line = frpm.Table([0, 1], [0, 2], name="line")

    def inverse(slope):
        return drift(lambda t, x: frpm.find_root(lambda y: line(y) - slope * t, 5.0).x)

    assert not frpm.solve(inverse(2)).findings
    with pytest.warns(frpm.SolveWarning, match="leaves table 'line': axis 1 reaches 1.5"):
        frpm.solve(inverse(3))


def test_a_function_that_cannot_be_traced_is_differenced():
    from scipy.special import gammaln

    def rate(t, x):
        return frpm.find_root(lambda y: gammaln(y) - gammaln(3 + t), 3.0).x

    with pytest.warns(frpm.TracingWarning):
        assert frpm.solve(drift(rate)).final_state["x"] == pytest.approx(3.5)


def test_faulty_calls_are_refused():
    with pytest.raises(frpm.ProblemError, match="1 value for 2 unknowns"):
        frpm.solve(drift(lambda t, x: frpm.find_root(lambda z: z[0] - x, [0, 0]).x[0]))
    with pytest.raises(frpm.ProblemError, match="must be below"):
        frpm.solve(drift(lambda t, x: square_root(x, lower=2, upper=1)))


def test_the_iteration_adds_no_branch_and_no_false_feature():
    program = program_at(lambda mean: np.cos(anomaly(mean)), np.array(1.0))
    assert program.names.isdisjoint({*SWITCHING, "select"})
    box = Interval(np.array([[-0.1, 2.0, -3.0]]), np.array([[0.1, 2.5, 3.0]]))
    assert AbruptSteps(program).within(NO_CONSTANTS, box).any(axis=0).tolist() == [0, 0, 1]
