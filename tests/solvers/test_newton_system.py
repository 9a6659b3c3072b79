"""The structured factorization against a dense one, in solution and in inertia."""

import numpy as np
import pytest

from frpm import problems
from frpm.collocation.radau import radau_grid
from frpm.collocation.transcription import Transcription
from frpm.collocation.transfer import starting_point
from frpm.model.model import Model
from frpm.model.outline import outline
from frpm.model.scaling import choose_scaling
from frpm.solvers.native.newton import NewtonSystem, _SparseLU
from frpm.solvers.native.slack_form import SlackForm
from frpm.solvers.nlp import NO_BLOCK

CASES = [
    ("shuttle", [3, 7, 4], True),
    ("shuttle", [30], True),  # large enough for LAPACK
    ("shuttle", [2, 5], False),
    ("dynamic-soaring", [4, 1, 3], True),
    ("goddard-three-phase", [3, 2], True),
    ("goddard-three-phase", [3, 2], False),
    ("orbit-raising-bryson", [5, 5], True),
]


def random_system(name, degrees, flipped, shift, defect_softness):
    model, random = Model(outline(problems.get(name)), "dual"), np.random.default_rng(1)
    grid = radau_grid(np.linspace(0, 1, len(degrees) + 1), degrees, flipped)
    nlp = Transcription(model, choose_scaling(model), (grid,) * len(model.phases))
    z = starting_point(nlp.numbering, model.outline.guess)
    z = z + 0.01 * random.normal(size=len(z))
    form = SlackForm(nlp, 1e-8)
    n, size, m = len(z), len(form.free), form.row_count
    hessian, jacobian = nlp.curvature(z, random.normal(size=m), 1.0), nlp.slopes(z)[1]
    diagonal = shift * random.uniform(0.5, 2, size)
    softness = np.where(nlp.structure.row_block == NO_BLOCK, 1e-3, defect_softness)

    dense = np.zeros((size + m, size + m))
    np.add.at(dense, nlp.hessian_pattern, hessian)
    np.add.at(dense[size:], nlp.jacobian_pattern, jacobian)
    dense[size:][form.inequalities, np.arange(n, size)] = -1
    dense += np.tril(dense, -1).T + np.diag(np.r_[diagonal, -softness])
    kept = np.r_[form.free, np.ones(m, dtype=bool)]
    return form, (hessian, jacobian, diagonal, softness), dense[kept][:, kept], kept


@pytest.mark.parametrize("defect_softness", [0.0, 0.1], ids=["condensed", "pivoted"])
@pytest.mark.parametrize("shift", [1e-2, 1e3])
@pytest.mark.parametrize(("name", "degrees", "flipped"), CASES)
def test_solution_and_inertia(name, degrees, flipped, shift, defect_softness):
    form, matrix, dense, kept = random_system(name, degrees, flipped, shift, defect_softness)
    system, size = NewtonSystem(form), len(form.free)
    surplus = system.factor(*matrix)
    assert surplus == (np.linalg.eigvalsh(dense) < 0).sum() - form.row_count
    right = np.random.default_rng(2).normal(size=len(kept))
    solution, expected = (
        system.solve(right[:size], right[size:]),
        np.linalg.solve(dense, right[kept]),
    )
    assert np.abs(solution[kept] - expected).max() < 1e-7 * np.abs(expected).max()
    assert not solution[~kept].any()
    assert system._method is (system._pivoted if defect_softness else system._condensed)


def test_factors_that_fail_give_way_to_the_next_method():
    form, matrix, dense, kept = random_system("shuttle", [3, 7, 4], True, 1e3, 0.0)
    system, size = NewtonSystem(form), len(form.free)
    right = np.random.default_rng(2).normal(size=len(kept))
    expected = np.linalg.solve(dense, right[kept])
    assert system.factor(*matrix) == 0
    for _ in range(2):
        system._method.factors.store[:] = np.nan
        solution = system.solve(right[:size], right[size:])
        assert np.abs(solution[kept] - expected).max() < 1e-7 * np.abs(expected).max()
    assert isinstance(system._method, _SparseLU)
