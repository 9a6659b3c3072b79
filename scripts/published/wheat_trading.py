"""Buying and selling wheat under a seasonal price: a linear problem with state limits.

Problem: Ijiri and Thompson (1970), as in PSOPT's `wheat`.
EXPECTED: confirmed by an independent CasADi and IPOPT transcription; PSOPT lists 1.738501, on a
coarse mesh.
"""

import numpy as np

from frpm import Control, Problem, State


def price(t):
    return 1 - 0.5 * np.cos(np.pi * t / 3)


def dynamics(t, x, u, p):
    trade = u.buy + u.sell
    return [
        0.01 * x.cash - 0.2 * x.wheat - price(t) * trade - 0.01 * u.buy + 0.05 * u.sell,
        trade - 0.05 * x.wheat,
    ]


problem = Problem(
    states={"cash": State(initial=1, lower=0), "wheat": State(initial=0, lower=0)},
    controls={
        "buy": Control(lower=0, upper=1, guess=0),
        "sell": Control(lower=-1, upper=0, guess=0),
    },
    final_time=12,
    dynamics=dynamics,
    terminal_cost=lambda start, end, p: end.cash + price(12) * end.wheat,
    maximize=True,
)
EXPECTED, TOLERANCE = 1.75037, 2e-5
