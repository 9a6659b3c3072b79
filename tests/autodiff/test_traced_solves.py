import math
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import interpolate, special

import frpm
from frpm.autodiff import kernels
from frpm.collocation.transcription import Transcription
from frpm.problems import shuttle

GAIN = 1.0
IPOPT = pytest.param("ipopt", marks=pytest.mark.ipopt)
SOLVERS = ["native", "slsqp", IPOPT]
IDENTITY = interpolate.interp1d([-50.0, 50.0], [-50.0, 50.0])


def transfer(rate, guess=1.0, **changes):
    """Minimize ∫u²/2 with x' = rate(x, u, p), from x = 0 to 1 in unit time."""
    arguments = {
        "states": {"x": frpm.State(initial=0, final=1)},
        "controls": {"u": frpm.Control(guess=guess)},
        "final_time": 1,
        "dynamics": lambda t, x, u, p: [rate(x.x, u.u, p)],
        "running_cost": lambda t, x, u, p: u.u**2 / 2,
    }
    return frpm.Problem(**arguments | changes)


def optimum(problem, **options):
    solution = frpm.solve(problem, nodes=5, **options)
    assert solution.converged
    return solution.objective


@pytest.mark.parametrize("deriv", ["dual", "complex", "cd3", "cd5", "cd7", "forward", "backward"])
def test_the_optimum_takes_a_branch_that_the_guess_does_not(deriv):
    problem = transfer(lambda x, u, p: u / 2 if u < 1 else u - 0.5, guess=0.2)
    assert optimum(problem, deriv=deriv) == pytest.approx(1.5**2 / 2, 1e-6)


def test_a_changed_global_gives_a_new_kernel(monkeypatch):
    problem = transfer(lambda x, u, p: GAIN * u)
    assert optimum(problem) == pytest.approx(1 / 2)
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    assert optimum(problem) == pytest.approx(1 / 8)


def test_a_changed_constant_compiles_nothing():
    problem = transfer(lambda x, u, p: p.k * u if p.k < 3 else u / p.k, parameters={"k": 2})
    assert optimum(problem) == pytest.approx(1 / 8)
    compilations = kernels._compile.cache_info().misses
    assert optimum(problem, parameters={"k": 4}) == pytest.approx(8)
    assert optimum(problem, parameters={"k": 1}) == pytest.approx(1 / 2)
    assert kernels._compile.cache_info().misses == compilations


def test_a_constant_that_counts_a_loop_may_change():
    problem = transfer(lambda x, u, p: sum(u for _ in range(p.n)), parameters={"n": 1})
    assert optimum(problem) == pytest.approx(1 / 2)
    assert optimum(problem, parameters={"n": 2}) == pytest.approx(1 / 8)


def test_threads_solve_at_once_and_numpy_is_never_patched():
    zeros, sin, seen = np.zeros, math.sin, set()

    def problem(gain):
        def rate(x, u, p):
            seen_by_others()
            out = np.zeros(1)
            out[0] = gain * u if u < 9 else math.sin(u)
            return out[0]

        return transfer(rate)

    # A library's function is not copied, so this one sees the modules as other threads do.
    namespace = {"__name__": "sys", "modules": sys.modules, "note": seen.add}
    seen_by_others = eval("lambda: note((modules['numpy'].zeros, modules['math'].sin))", namespace)
    gains = [1.0, 2.0, 4.0, 1.0]
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(optimum, map(problem, gains)))
    assert found == pytest.approx([0.5 / gain**2 for gain in gains])
    assert seen == {(zeros, sin)}


def test_a_speed_may_be_guessed_as_zero():
    def dynamics(t, x, u, p):
        speed = np.sqrt(x.vx**2 + x.vy**2)
        return [u.ax - 0.1 * speed * x.vx, u.ay - 0.1 * speed * x.vy]

    def problem(guess):
        return frpm.Problem(
            states={name: frpm.State(initial=0, guess=guess) for name in ("vx", "vy")},
            controls={name: frpm.Control(lower=-1, upper=1, guess=guess) for name in ("ax", "ay")},
            final_time=1,
            dynamics=dynamics,
            terminal_cost=lambda start, end, p: end.vx + end.vy,
            maximize=True,
        )

    # Full thrust along the diagonal: speed' = √2 - speed²/10.
    speed = math.sqrt(10 * 2**0.5) * math.tanh(math.sqrt(0.1 * 2**0.5))
    assert optimum(problem(0.0)) == pytest.approx(2**0.5 * speed, 1e-5)


def test_a_division_by_a_guess_of_zero_is_explained():
    problem = frpm.Problem(
        states={"v": frpm.State(guess=0), "angle": frpm.State(initial=0)},
        controls={"u": frpm.Control(guess=1)},
        final_time=1,
        dynamics=lambda t, x, u, p: [u.u, 1 / x.v],
        running_cost=lambda t, x, u, p: u.u**2,
    )
    with pytest.raises(frpm.ProblemError) as caught:
        frpm.solve(problem, nodes=5)
    for part in ("angle", "'v' = 0", "t = ", "guess"):
        assert part in str(caught.value)


class Stall(Exception):
    pass


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_traced_model_raises_its_own_error_and_the_next_solve_works(solver):
    def rate(x, u, p):
        if u > p.limit:
            raise Stall(f"u is {u:.2f}")
        return u

    problem = transfer(rate, guess=0.1, parameters={"limit": 0.5})
    with pytest.raises(Stall, match=r"u is \d"):
        frpm.solve(problem, nodes=5, solver=solver)
    assert optimum(problem, solver=solver, parameters={"limit": 1e6}) == pytest.approx(0.5)


@pytest.mark.filterwarnings("ignore::frpm.TracingWarning")
@pytest.mark.parametrize("once", [False, True])
@pytest.mark.parametrize("callback", ["values", "first_derivatives", "hessian"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_an_untraced_model_raises_in_any_callback(solver, callback, once, monkeypatch):
    state = {"inside": False, "calls": 0}
    original = getattr(Transcription, callback)

    def watched(*args, **kwargs):
        state["inside"] = True
        try:
            return original(*args, **kwargs)
        finally:
            state["inside"] = False

    def rate(x, u, p):
        value = IDENTITY(u)
        state["calls"] += state["inside"]
        if state["inside"] and (state["calls"] == 7 if once else state["calls"] >= 7):
            raise Stall
        return value + 0.3 * x * x

    with monkeypatch.context() as patch:
        patch.setattr(Transcription, callback, watched)
        if (solver, callback) != ("slsqp", "hessian"):  # it asks for none
            with pytest.raises(Stall):
                frpm.solve(transfer(rate, 5.0), nodes=5, solver=solver)
    traced = optimum(transfer(lambda x, u, p: u + 0.3 * x * x))
    assert optimum(transfer(rate), solver=solver) == pytest.approx(traced, 1e-6)


@pytest.mark.parametrize("solver", ["native", IPOPT])
def test_a_state_may_end_on_the_edge_of_an_interpolator(solver):
    table = interpolate.interp1d([0.0, 1.0], [1.0, 1.0])  # raises beyond x = 1, the final state
    states = {"x": frpm.State(initial=0, final=1, lower=0, upper=1)}
    with pytest.warns(frpm.TracingWarning):
        found = optimum(transfer(lambda x, u, p: table(x) * u, states=states), solver=solver)
    assert found == pytest.approx(0.5)


@pytest.mark.parametrize("i", [1j, np.complex128(1j), np.array([1j])])
def test_complex_arithmetic_is_named_as_the_cause_and_still_solves(i):
    with pytest.warns(frpm.TracingWarning, match="complex numbers"):
        found = optimum(transfer(lambda x, u, p: np.sum(-i * (i * u)).real))
    assert found == pytest.approx(0.5)


def test_a_state_may_end_where_a_traced_model_starts_to_raise():
    def rate(x, u, p):
        if x > 1:
            raise Stall
        return u

    states = {"x": frpm.State(initial=0, final=1, lower=0, upper=1)}
    assert optimum(transfer(rate, states=states), solver="native") == pytest.approx(0.5)


def test_traced_functions_stay_exact_beside_an_untraced_one():
    def problem(limit):
        constraints = {"limit": frpm.PathConstraint(limit, upper=9)}
        return transfer(lambda x, u, p: np.exp(x * u), constraints=constraints)

    exact = frpm.transcribe(problem(lambda t, x, u, p: x.x * u.u), nodes=5)
    with pytest.warns(frpm.TracingWarning, match="constraint 'limit'"):
        mixed = frpm.transcribe(problem(lambda t, x, u, p: IDENTITY(x.x) * u.u), nodes=5)
    difference = abs(mixed.jacobian() - exact.jacobian()).toarray()
    assert np.count_nonzero(difference.max(axis=1)) <= 5
    assert difference.max() < 1e-8
    assert mixed.hessian().toarray() == pytest.approx(exact.hessian().toarray(), abs=1e-5)


def test_tracing_leaves_nothing_in_the_users_state():
    log = []

    class Vehicle:
        last = 0.0

        def rate(self, x, u, p):
            log.append(u)
            self.last = u
            return u + 0 * special.j0(x)

    vehicle = Vehicle()
    with pytest.warns(frpm.TracingWarning):
        frpm.transcribe(transfer(vehicle.rate), nodes=5)
    assert all(isinstance(item, float) for item in [*log, vehicle.last])


@pytest.mark.parametrize("source", [np.random.default_rng(0).random, iter(range(10**6)).__next__])
def test_a_random_or_stateful_model_is_named(source):
    def dynamics(t, x, u, p):
        return [u.u + 1e-3 * source()]

    with pytest.warns(frpm.TracingWarning, match="`def dynamics.*random or remembers") as caught:
        frpm.transcribe(transfer(None, dynamics=dynamics), nodes=5)
    assert len(caught) == 1


def test_a_constraint_that_reads_what_the_dynamics_stored_is_refused():
    shared = {}

    def rate(x, u, p):
        shared["load"] = x * u
        return u

    constraints = {"load": frpm.PathConstraint(lambda t, x, u, p: shared["load"], upper=0.9)}
    with pytest.raises(frpm.ProblemError, match="'load' reads a value that dynamics stored"):
        frpm.solve(transfer(rate, constraints=constraints), nodes=5)


def layered_density(h):
    if h < 36000:
        base = 0.0
    elif h < 66000:
        base = 36000.0
    elif h < 105000:
        base = 66000.0
    elif h < 154000:
        base = 105000.0
    elif h < 167000:
        base = 154000.0
    elif h < 233000:
        base = 167000.0
    else:
        base = 233000.0
    return 0.002378 * math.exp(-base / 23800) * math.exp((base - h) / 23800)


@pytest.fixture(scope="module")
def reentry():
    return frpm.solve(shuttle.problem, nodes=30)


def test_a_shuttle_with_layers_stays_compiled(reentry, monkeypatch):
    monkeypatch.setattr(shuttle, "density", layered_density)
    assert frpm.solve(shuttle.problem, nodes=30).objective == pytest.approx(reentry.objective, 1e-7)


def test_a_shuttle_with_an_interpolator_solves_with_one_warning(reentry, monkeypatch):
    heights = np.linspace(0, 3e5, 31)
    spline = interpolate.CubicSpline(heights, np.log(shuttle.density(heights)))
    monkeypatch.setattr(shuttle, "density", lambda h: np.exp(spline(h)))
    with pytest.warns(frpm.TracingWarning, match=r"spline\(h\)") as caught:
        solution = frpm.solve(shuttle.problem, nodes=30)
    assert len(caught) == 1
    assert solution.converged
    assert solution.objective == pytest.approx(reentry.objective, 1e-7)
