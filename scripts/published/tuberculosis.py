"""Treatment of two-strain tuberculosis in a population of 30,000.

Problem: Jung, Lenhart and Feng (2002); Betts's test problem 10.133, with the opty gallery's guess
of all ones. EXPECTED: Betts's 5152.07310.
"""

import numpy as np

from frpm import Control, Problem, State

PEOPLE, TURNOVER = 30000, 0.0143


def dynamics(t, x, u, p):
    well, treated, latent, latent2, sick, sick2 = x.y
    usual, resistant = 13 * sick / PEOPLE, 0.029 * sick2 / PEOPLE
    found, lapsed = 2 * u.find * latent, (1 - u.hold) * sick
    return (
        np.array(
            [
                TURNOVER * PEOPLE - (usual + resistant) * well,
                found + sick - 0.5 * lapsed - (usual + resistant) * treated,
                usual * (well + treated) - (0.5 + resistant) * latent - found + 0.4 * lapsed,
                0.1 * lapsed - latent2 + resistant * (well + latent + treated),
                0.5 * latent - sick,
                latent2,
            ]
        )
        - TURNOVER * x.y
    )


problem = Problem(
    states={"y": State(size=6, initial=np.array([76, 1, 36, 2, 4, 1]) * PEOPLE / 120, guess=1)},
    controls={name: Control(lower=0.05, upper=0.95, guess=1) for name in ("find", "hold")},
    final_time=5,
    dynamics=dynamics,
    running_cost=lambda t, x, u, p: x.y[3] + x.y[5] + 25 * u.find**2 + 250 * u.hold**2,
)
EXPECTED, TOLERANCE = 5152.0731, 0.005
