"""Hard cases, in which the verdict and its message must still be true."""

import numpy as np
import pytest

import frpm
from frpm import Free, State
from frpm.api.correct import build_solver
from frpm.integration.variational import VariationalEquations

BRATU = frpm.Problem(
    states={"y": State(initial=0, final=0), "s": State(initial=Free(guess=0.5))},
    parameters={"lam": 1.0},
    final_time=1,
    dynamics=lambda t, x, u, p: [x.s, -p.lam * np.exp(x.y)],
)


def layer(k, end=1, load=0):
    return frpm.Problem(
        states={"y": State(initial=end, final=end), "s": State(initial=Free(guess=0))},
        parameters={"k": k, "load": load},
        final_time=1,
        dynamics=lambda t, x, u, p: [x.s, p.k**2 * (x.y - p.load)],
    )


def van_der_pol(mu, period):
    return frpm.Problem(
        states={"x": State(initial="a", final="a"), "v": State(initial=0, final=0)},
        parameters={"mu": mu, "a": Free(guess=2)},
        final_time=period,
        dynamics=lambda t, x, u, p: [x.v, p.mu * (1 - x.x**2) * x.v - x.x],
    )


@pytest.mark.parametrize("k", [40, 70, 200])
@pytest.mark.parametrize(("end", "load"), [(1, 0), (0, -1)])
def test_a_diverging_propagation_does_not_set_its_own_scale(k, end, load):
    single = frpm.correct(layer(k, end, load))
    assert not single.converged
    assert "try segments=" in single.message
    found = frpm.correct(layer(k, end, load), segments=32, guess={"y": load, "s": 0})
    assert found.converged
    assert found.unknowns[0] == pytest.approx(-k * np.tanh(k / 2), rel=1e-9)
    assert found.final_state["y"] == pytest.approx(end, abs=1e-9)


@pytest.mark.parametrize("segments", [1, 4])
def test_growth_that_a_condition_asks_for_sets_the_scale(segments):
    problem = frpm.Problem(
        states={"y": State(initial=Free(guess=3))},
        final_time=30,
        dynamics=lambda t, x, u, p: [x.y],
        constraints={"big": frpm.BoundaryConstraint(lambda s, e, p: e.y - 1e13, equals=0)},
    )
    found = frpm.correct(problem, segments=segments)
    assert found.converged
    assert found.unknowns[0] == pytest.approx(1e13 * np.exp(-30), rel=1e-9)


@pytest.mark.parametrize("lift", [0, 1])
@pytest.mark.parametrize("by_constraint", [False, True])
def test_lambert_from_a_planar_guess(lift, by_constraint):
    target = [-1.8e11, 1.4e11, 5e9]
    arrival = frpm.BoundaryConstraint(lambda s, e, p: e.r - np.array(target), equals=0)
    problem = frpm.Problem(
        states={
            "r": State(size=3, initial=[1.496e11, 0, 0], final=None if by_constraint else target),
            "v": State(size=3, initial=Free(guess=[0, 3e4, lift])),
        },
        final_time=200 * 86400,
        dynamics=lambda t, x, u, p: {"r": x.v, "v": -1.327e20 * x.r / np.linalg.norm(x.r) ** 3},
        constraints={"arrival": arrival} if by_constraint else {},
    )
    found = frpm.correct(problem)
    assert found.converged
    assert found.final_state["r"] == pytest.approx(target, rel=1e-9)


def test_an_equilibrium_is_named():
    with pytest.warns(frpm.SolveWarning, match="equilibrium"):
        still = frpm.correct(van_der_pol(-3, Free(guess=8.8, lower=1)))
    assert still.converged
    assert "does not move" in still.message
    assert "does not move" not in frpm.correct(van_der_pol(1, Free(guess=6.5))).message


def test_a_checkpoint_undoes_new_scales_and_error_control():
    integrator = build_solver(van_der_pol(1, 6.5)).shooting.integrator

    def settings():
        budget = vars(integrator.budget).copy()
        return integrator.scales, id(integrator.control), integrator.tensor_tolerance, budget

    integrator.tensor_tolerance = 1e-6
    before, restore = settings(), integrator.checkpoint()
    integrator.rescale(np.array([3.0]))
    integrator.fit_control(np.array([3.0]))
    restore()
    assert settings() == before


def test_stray_iterates_do_not_grow_ever_more_costly(monkeypatch):
    steps, integrate = [], VariationalEquations.integrate

    def counting(*arguments, **options):
        path = integrate(*arguments, **options)
        steps.append(len(path.legs))
        return path

    monkeypatch.setattr(VariationalEquations, "integrate", counting)
    frpm.correct(van_der_pol(1, Free(guess=2)), max_iterations=15)
    assert max(steps) < 5000


@pytest.mark.parametrize("until", [3.48, 3.5, 3.51, 3.5138])
def test_a_target_just_before_a_fold_is_met(until):
    family = frpm.follow(BRATU, "lam", until=until)
    assert family.complete
    assert not family.folds
    assert family.values[-1] == pytest.approx(until, abs=1e-9)


def test_a_target_beyond_a_fold_names_the_turn():
    family = frpm.follow(BRATU, "lam", until=3.6, max_steps=25)
    assert not family.complete
    assert "turned back near lam = 3.514," in family.message  # the fold is at 3.513830719


def test_one_step_and_the_constant_as_an_axis():
    family = frpm.follow(BRATU, "lam", max_steps=1)
    assert family.message.endswith("in 1 step.")
    lines = family.plot("y", x="lam", show=False).axes[0].lines
    assert [line.get_xdata()[0] for line in lines] == pytest.approx(family.values)


def test_a_scalar_box_serves_every_unknown():
    root = frpm.find_root(lambda x: x**2 - [2, 3], [1.5, 1.5], box=(1, 2))
    assert root.x == pytest.approx(np.sqrt([2, 3]))


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("f", [lambda w: np.cos(np.linalg.norm(w)), lambda w: np.sqrt(w[0] ** 4)])
def test_a_higher_derivative_through_a_root_at_zero_warns(f, order):
    with pytest.warns(RuntimeWarning, match="may be wrong"):
        frpm.derivative(f, [0.0, 0.0], order)


def test_roots_that_do_no_harm_give_no_warning():
    squared = frpm.derivative(lambda w: np.linalg.norm(w) ** 2, [0.0, 0.0], 2)
    assert squared.tolist() == [[2, 0], [0, 2]]
    assert frpm.derivative(lambda x: np.sqrt(np.maximum(x, 0)), -1.0, 2) == 0
    assert frpm.derivative(lambda x: np.where(x > 1, np.sqrt(x), x**2), 0.0, 2) == 2


@pytest.mark.filterwarnings("ignore:Converged, but")
def test_polishing_names_a_singular_hessian():
    problem = frpm.Problem(
        states={"x": State(initial=0, final=1), "v": State(initial=0, final=0)},
        controls={"u": frpm.Control(guess=1)},
        final_time=1,
        dynamics=lambda t, x, u, p: [x.v, u.u],
        running_cost=lambda t, x, u, p: u.u**4,
    )
    with pytest.raises(frpm.ProblemError, match=r"H_uu.* singular"):
        frpm.solve(problem, nodes=20).polish()


def test_stiffness_that_only_the_jacobian_meets_is_named():
    # The guess rests on the lag's equilibrium, so its own propagation is easy.
    lag = frpm.Problem(
        states={"x": State(initial=0, final=1), "a": State(initial=1)},
        parameters={"command": Free(guess=1)},
        final_time=1000,
        dynamics=lambda t, x, u, p: [x.a, 1e4 * (p.command - x.a)],
    )
    found = frpm.correct(lag, method="newton")
    assert not found.converged
    assert "stiff" in found.message
