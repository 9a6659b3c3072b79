"""Many phases and many states: the answers, and that the factors grow only as the problem does."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

import frpm
from frpm import Control, Free, Link, Phase, State
from frpm.solvers.native import kkt_numeric


@pytest.fixture
def storage(monkeypatch):
    """The number of floats in the factors of each KKT system that is planned."""
    sizes, allocate = [], kkt_numeric.Factors.allocate

    def recorded(*arguments):
        sizes.append(len((factors := allocate(*arguments)).store))
        return factors

    monkeypatch.setattr(kkt_numeric.Factors, "allocate", recorded)
    return sizes


def hops(count):
    """Each hop of length 1 from rest to rest costs T + 12 / T³, which is least at T = √6."""
    rules = {
        "controls": {"a": Control()},
        "dynamics": lambda t, x, u, p: [x.v, u.a],
        "running_cost": lambda t, x, u, p: 1 + u.a**2,
        "duration": Free(guess=1, lower=0.1),
    }
    first = [0, *[None] * (count - 1)]
    return frpm.Problem(
        phases={
            f"hop{k}": Phase(
                states={"x": State(initial=at, final=k + 1), "v": State(initial=at, final=0)},
                **rules,
            )
            for k, at in enumerate(first)
        }
    )


def test_the_factors_grow_linearly_with_phases_of_free_duration(storage):
    largest = []
    for count in (20, 60):
        solution = frpm.solve(hops(count), nodes=4, solver="native", tol=1e-10)
        assert solution.verified
        assert solution.objective == pytest.approx(count * 4 / 3 * np.sqrt(6), rel=1e-7)
        largest.append(max(storage))
    assert largest[1] < 3 * largest[0]


def test_a_last_condition_that_only_the_first_phase_can_meet():
    count, kept = 25, 0.95  # each bounce keeps this share of the speed

    def flight(k):
        states = {
            "x": State(initial=None if k else 0, final=40 if k == count - 1 else None),
            "w": State(initial=None if k else Free(guess=1), guess=1),
            "h": State(initial=None if k else 0, final=0, guess=1),
            "v": State(initial=None if k else 5, guess=(5, -5)),
        }
        return Phase(states=states, dynamics=fall, duration=Free(guess=1, lower=0.1))

    def fall(t, x, u, p):
        return [x.w, 0, x.v, -10]

    def bounce(end, p):
        return {"v": -(1 + kept) * end.v}

    ball = frpm.Problem(
        phases={str(k): flight(k) for k in range(count)},
        links={f"b{k}": Link(str(k), str(k + 1), jump=bounce) for k in range(count - 1)},
    )
    solution = frpm.solve(ball, solver="native")
    duration = (1 - kept**count) / (1 - kept)
    assert solution.verified and solution.final_time == pytest.approx(duration, rel=1e-7)
    assert solution.state["w"] == pytest.approx(40 / duration, rel=1e-7)


@pytest.mark.parametrize("points", ["flipped", "standard"])
def test_a_rod_whose_cells_are_in_any_order_is_factored_as_a_band(storage, points):
    cells = 40
    order = np.random.default_rng(0).permutation(cells)
    a = (np.eye(cells, k=1) + np.eye(cells, k=-1) - 2.5 * np.eye(cells))[order][:, order]
    b = (order == 0).astype(float)
    rod = frpm.Problem(
        states={"y": State(size=cells, initial=1)},
        controls={"q": Control()},
        dynamics=lambda t, x, u, p: a @ x.y + b * u.q,
        running_cost=lambda t, x, u, p: x.y @ x.y + u.q**2,
        final_time=30,  # long enough to be infinite
    )
    solution = frpm.solve(rod, nodes=12, segments=[0.1, 0.3], solver="native", points=points)
    riccati = solve_continuous_are(a, b[:, None], np.eye(cells), 1)
    assert solution.verified and solution.objective == pytest.approx(riccati.sum(), rel=1e-7)
    assert max(storage) < (12 * cells) ** 2  # the dense blocks alone would be three times that
