"""A condition that many ends share is compiled once, and gives what one long program would."""

import numpy as np
import pytest

import frpm
from frpm.autodiff.repeated import RepeatedFunction
from frpm.model.model import Model
from frpm.model.numeric_problem import numeric_problem


def long_condition(start, end, p):
    return sum(np.sin(k * end.y + start.y) * p.gain for k in range(1, 9))


def dense(entries, pattern, shape):
    matrix = np.zeros(shape)
    np.add.at(matrix, pattern, entries[0])
    return matrix


def test_values_and_derivatives_match_finite_differences_of_the_whole(monkeypatch):
    made = []
    monkeypatch.setattr(
        "frpm.model.ends_model.RepeatedFunction",
        lambda *arguments: made.append(RepeatedFunction(*arguments)) or made[-1],
    )
    leg = frpm.Phase(
        states={"y": frpm.State(guess=1)},
        dynamics=lambda t, x, u, p: [p.gain],
        constraints={"long": frpm.BoundaryConstraint(long_condition, upper=9)},
        duration=1,
    )
    problem = frpm.Problem(
        phases=dict.fromkeys("abcd", leg), parameters={"gain": frpm.Free(guess=1)}
    )
    ends = Model.of(numeric_problem(problem), "dual").ends
    function, whole = ends.function, ends.traced.evaluator(ends.results)
    assert len(made) == 1

    random, count, width = np.random.default_rng(0), len(ends.results), ends.traced.width
    point, weights = random.normal(size=(1, width)), random.normal(size=(1, count))
    scale, steps = np.ones(width), 1e-6 * np.eye(width)

    def jacobian(at):
        return dense(function.jacobian(at, scale), function.jacobian_pattern, (count, width))

    assert function.values(point) == pytest.approx(whole(point))
    slopes = (whole(point + steps) - whole(point - steps)).T / 2e-6
    assert jacobian(point) == pytest.approx(slopes, abs=1e-6)
    half = dense(function.hessian(point, scale, weights), function.hessian_pattern, (width, width))
    bends = np.vstack([weights @ (jacobian(point + h) - jacobian(point - h)) / 2e-6 for h in steps])
    assert half + half.T - np.diag(np.diag(half)) == pytest.approx(bends, abs=1e-5)
