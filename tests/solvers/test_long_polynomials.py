"""Long polynomials are solved iteratively, with the answer of the dense factorization."""

import tracemalloc

import numpy as np
import pytest

import frpm
from frpm import problems
from frpm.collocation.transcription import Transcription
from frpm.model.model import Model
from frpm.model.numeric_problem import numeric_problem
from frpm.scaling.rules import choose_scaling
from frpm.solution.radau import radau_grid
from frpm.solvers.native import iterative
from frpm.solvers.native.barrier import SlackForm
from frpm.solvers.native.gmres import gmres


def both_nlps(name, degrees, flipped):
    """The NLP with its long D blocks as matrices, and with them entry by entry."""
    model = Model.of(numeric_problem(problems.get(name)), "dual")
    mesh = (radau_grid(np.linspace(0, 1, len(degrees) + 1), degrees, flipped),) * len(model.phases)
    return [Transcription(model, choose_scaling(model), mesh, matrix_free=m) for m in (True, False)]


@pytest.mark.parametrize("flipped", [True, False])
@pytest.mark.parametrize(
    ("name", "degrees"), [("orbit-raising", [110]), ("goddard-three-phase", [100, 6, 100])]
)
def test_a_newton_step_equals_that_of_the_dense_factorization(name, degrees, flipped):
    found = []
    for nlp in both_nlps(name, degrees, flipped):
        form, random = SlackForm(nlp, 1e-8), np.random.default_rng(0)
        system, point = iterative.kkt_system(form), form.point(np.zeros(len(form.free)) + 0.01)
        hessian = form.hessian(point, 1e-2 * random.normal(size=form.constraint_count))
        dual = 1e-6 * (nlp.structure.row_block < 0)
        assert (
            system.factor(hessian, form.first_derivatives(point).jacobian, form.weight, dual) == 0
        )
        step = system.solve(form.weight * random.normal(size=len(form.free)), -point.residual)
        found.append((system, point.residual, step, nlp.sparsity))
    (system, residual, step, sparsity), (_, dense_residual, dense_step, dense_sparsity) = found
    assert not system.is_direct
    assert residual == pytest.approx(dense_residual, abs=1e-11)
    assert np.abs(step - dense_step).max() < 1e-6 * np.abs(dense_step).max()
    assert sparsity.entries == dense_sparsity.entries
    assert (sparsity.cells == dense_sparsity.cells).all()


@pytest.mark.parametrize("points", ["flipped", "standard"])
def test_the_closed_form_is_reached_with_no_dense_factorization(points, monkeypatch):
    monkeypatch.setattr(iterative.IterativeKKTSystem, "_factor_directly", None)
    found = frpm.solve(problems.get("scalar-analytic"), nodes=150, points=points, tol=1e-11)
    assert found.verified
    assert found.state["y"] == pytest.approx(4 / (1 + 3 * np.exp(2.5 * found.time)), abs=1e-8)


def test_the_tightest_tolerance_is_met_beside_active_limits():
    found = frpm.solve(problems.get("shuttle"), nodes=100, tol=1e-14)
    assert found.status == "optimal"


def test_the_dense_factorization_takes_over_if_gmres_stalls(monkeypatch):
    monkeypatch.setattr(iterative, "MAX_ITERATIONS", 1)
    found = frpm.solve(problems.get("brachistochrone"), nodes=100, coarse_first=False)
    assert found.verified and found.objective == pytest.approx(0.824338669439, abs=1e-8)


def test_the_d_block_is_not_stored_for_each_state():
    shuttle, nodes = problems.get("shuttle"), 600
    frpm.solve(shuttle, nodes=nodes)  # so that D and the grid's own matrices exist
    tracemalloc.start()
    found = frpm.solve(shuttle, nodes=nodes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.verified and np.degrees(found.objective) == pytest.approx(30.6255, abs=1e-4)
    assert peak < (6 * nodes) ** 2 * 8 / 2  # half of the states' dense block


def test_gmres_solves_a_system_or_gives_up():
    random = np.random.default_rng(0)
    matrix, right_side = np.eye(40) + random.normal(size=(40, 40)) / 20, random.normal(size=40)
    assert gmres(matrix.dot, right_side, 1e-12, 40) == pytest.approx(
        np.linalg.solve(matrix, right_side)
    )
    assert gmres(lambda x: 2 * x, right_side, 1e-12, 1) == pytest.approx(right_side / 2)
    assert gmres(matrix.dot, right_side, 1e-12, 3) is None
    assert gmres(lambda x: x * np.nan, right_side, 1e-12, 3) is None
