import numpy as np
import pytest

import frpm
from frpm.problems import scalar_analytic

pytestmark = pytest.mark.filterwarnings("ignore:Converged, but:frpm.SolveWarning")


def with_end_cost(t):
    growth = 1 + 3 * np.exp(2.5 * t)
    costate = -(growth**2) * np.exp(-2.5 * t) / (np.exp(-5) + 6 + 9 * np.exp(5))
    return 4 / growth, 2 / growth, costate


def with_running_cost(t):
    k = np.sqrt(2)
    root = (k * np.sinh(k * (5 - t)) + np.sinh(k * t)) / np.sinh(5 * k)
    control = k * (np.cosh(k * t) - k * np.cosh(k * (5 - t))) / np.sinh(5 * k) - root
    return root**2, control, -control / (2 * root)


@pytest.mark.parametrize("points", ["flipped", "standard"])
@pytest.mark.parametrize(
    ("problem", "exact", "counts", "last"),
    [
        (scalar_analytic.problem, with_end_cost, [5, 9, 13, 17], 1e-8),
        (scalar_analytic.running, with_running_cost, [20, 30, 40, 50], 1e-7),
    ],
)
def test_errors_fall_geometrically_with_the_degree(problem, exact, counts, last, points):
    errors, nodes = [], slice(1, None) if points == "flipped" else slice(-1)
    for count in counts:
        solution = frpm.solve(problem, nodes=count, points=points, tol=1e-13)
        found = solution.state["y"], solution.control["u"], solution.costate["y"]
        errors.append(np.abs(np.subtract(found, exact(solution.time)))[:, nodes].max(axis=1))
    assert (np.divide(errors[:-1], errors[1:]) > 20).all(), errors
    assert errors[-1].max() < last
