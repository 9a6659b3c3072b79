"""The derivatives of the terms at given times, against differences of their values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import coo_array

from frpm import Control, Free, Measurement, Phase, PointConstraint, Problem, State
from frpm.collocation.transcription import Transcription
from frpm.model.model import Model
from frpm.model.numeric_problem import numeric_problem
from frpm.scaling.rules import choose_scaling
from frpm.shooting.nlp import ShootingNLP
from frpm.shooting.options import IntegratorOptions, ShootingPlan, even
from frpm.shooting.shots import Shooter
from frpm.solution.radau import radau_grid

STEP = 1e-5


def curved(t, x, u, p):
    return [np.sin(x.x * u.u) + p.a * x.v**2, t * x.v * p.a**2 + u.u**2]


def model_of(scheme="dual"):
    def leg(end):
        return Phase(
            states={"x": State(guess=(1, 2)), "v": State(guess=(0.5, -1))},
            controls={"u": Control(guess=(0.3, 1))},
            dynamics=lambda t, x, u, p: [x.v, u.u - p.a * np.sin(x.x)],
            final_time=end,
        )

    values = [[1, 2], [np.nan, 1], [0, 3], [2, 2], [1, np.nan], [0.5, 1]]
    problem = Problem(
        phases={"a": leg(1), "b": leg(2)},
        parameters={"a": Free(guess=0.7)},
        measurements={"m": Measurement(curved, times=[0, 0.5, 0.31, 1, 1.7, 1.7], values=values)},
        constraints={"c": PointConstraint(curved, times=[2, 0.2, 1.5], upper=["a", 4])},
    )
    return Model.of(numeric_problem(problem), scheme)


def collocated(flipped=True, scheme="dual"):
    model, grid = model_of(scheme), radau_grid(np.array([0, 0.4, 0.5, 1]), [3, 2, 4], flipped)
    return Transcription(model, choose_scaling(model), (grid, grid))


def shot(segments):
    model, plan = model_of(), ShootingPlan("linear", even(3), even(segments), even(3))
    integration = IntegratorOptions(tolerance=1e-12)
    return ShootingNLP(Shooter(model, choose_scaling(model), [plan] * 2, integration), None)


@pytest.mark.parametrize(
    "make",
    [
        collocated,
        lambda: collocated(False),
        lambda: collocated(scheme="complex"),
        lambda: shot(1),
        lambda: shot(2),
    ],
    ids=["flipped", "standard", "complex", "single shooting", "multiple shooting"],
)
def test_the_jacobian_and_the_hessian(make):
    nlp, random = make(), np.random.default_rng(0)
    count, rows = len(nlp.lower), len(nlp.row_lower)
    z = np.clip(random.uniform(-0.3, 0.3, count), nlp.lower, nlp.upper)
    weights, free = np.r_[0.8, random.normal(size=rows)], nlp.lower < nlp.upper

    def jacobian(z):
        gradient, entries = nlp.first_derivatives(z)
        return np.vstack(
            [gradient, coo_array((entries, nlp.jacobian_pattern), (rows, count)).toarray()]
        )

    def differenced(function):
        steps = STEP * np.eye(count)[free]
        return np.transpose([(function(z + h) - function(z - h)) / (2 * STEP) for h in steps])

    assert_allclose(
        jacobian(z)[:, free], differenced(lambda z: np.append(*nlp.values(z))), atol=1e-6
    )
    entries = nlp.hessian(z, weights[1:], weights[0])
    lower = coo_array((entries, nlp.hessian_pattern), (count, count)).toarray()
    assert not np.triu(lower, 1).any()
    expected = differenced(lambda z: weights @ jacobian(z))[free]
    assert_allclose(
        (lower + np.tril(lower, -1).T)[np.ix_(free, free)], expected, rtol=1e-4, atol=1e-4
    )
