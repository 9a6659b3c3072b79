"""Residuals and problems in closed form, for the tests of correction."""

import numpy as np

import frpm
from frpm import State

ALGEBRAIC_ROOT = [0.839661368017681, 0.412401794279761, 1.725240168679919]
ZERMELO_ROOT = [0.500274362306, -1.864563121606, 5.457865263561]
ZERMELO_GUESS = [0.59, -1.77, 6.46]


def algebraic(x):
    return np.array(
        [
            16 * x[0] ** 5 + 16 * x[1] ** 4 + x[2] ** 4 - 16,
            x[0] ** 5 - x[1] ** 2 * np.exp(x[0]) + x[2] ** 2 - 3,
            x[0] ** 5 * np.sin(x[2]) - x[1],
        ]
    )


def zermelo(unknowns):
    """The final position and Hamiltonian, from the initial costates and the final time."""
    a, b, time = unknowns
    c = b + a * time
    first, last = np.sqrt(a * a + b * b), np.sqrt(a * a + c * c)
    turn = np.arcsinh(c / abs(a)) - np.arcsinh(b / abs(a))
    x = 3.66 - (first / a - 1.86) * time - turn / 2 + (c * last - b * first) / (2 * a * a)
    return np.array([x, -1.86 - (last - first) / a, 1 - first + 1.86 * a])


def kinds(result):
    return [finding.kind for finding in result.findings]


def transfer(disturbance=lambda t: 0.0, **more):
    """x' = u + d(t) from 0 to 3 in a time of 1. If d adds up to D, the least ∫u² is (3 - D)²."""
    return frpm.Problem(
        states={"x": State(initial=0, final=3)},
        controls={"u": frpm.Control()},
        final_time=1,
        dynamics=lambda t, x, u, p: [u.u + disturbance(t)],
        running_cost=lambda t, x, u, p: u.u**2,
        **more,
    )
