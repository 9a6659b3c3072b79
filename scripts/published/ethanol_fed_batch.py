"""The most ethanol from a fed-batch fermentor in 63 hours: bang, singular, bang, bang.

Problem: Hong (1986), Chen and Hwang (1990). EXPECTED: Luus's 20841.1. Neither was checked against
its source.
"""

from frpm import Control, Problem, State


def dynamics(t, x, u, p):
    cells, sugar, ethanol, volume = x.y
    growth = 0.408 / (1 + ethanol / 16) * sugar / (0.22 + sugar)
    making = sugar / (0.44 + sugar) / (1 + ethanol / 71.5)
    thinning = u.feed / volume
    return [
        (growth - thinning) * cells,
        thinning * (150 - sugar) - 10 * growth * cells,
        making * cells - thinning * ethanol,
        u.feed,
    ]


problem = Problem(
    states={"y": State(size=4, initial=[1, 150, 0, 10], lower=0, upper=[None, None, None, 200])},
    controls={"feed": Control(lower=0, upper=12)},
    final_time=63,
    dynamics=dynamics,
    terminal_cost=lambda start, end, p: end.y[2] * end.y[3],
    maximize=True,
)
EXPECTED, TOLERANCE = 20841.1, 2
OR_BETTER = True
SEARCH = True  # the guess need not lead to the best optimum
