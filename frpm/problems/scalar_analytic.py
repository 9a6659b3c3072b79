"""Two smooth problems of one state, whose states, controls and costates have closed forms.

`problem` has the solution y = 4 / (1 + 3 exp(2.5 t)), u = y / 2, and the cost -0.00896379680286.
`running` has the cost 2.617926098739.
"""

import numpy as np

import frpm

problem = frpm.Problem(
    name="scalar-analytic",
    states={"y": frpm.State(initial=1, guess=(1, 0))},
    controls={"u": frpm.Control(guess=(0.5, 0))},
    final_time=2,
    dynamics=lambda t, x, u, p: {"y": 2.5 * (-x.y + x.y * u.u - u.u**2)},
    terminal_cost=lambda start, end, p: -end.y,
)

running = frpm.Problem(
    name="scalar-analytic-b",
    states={"y": frpm.State(initial=2, final=1, lower=1e-4, upper=10)},
    controls={"u": frpm.Control(guess=0)},
    final_time=5,
    dynamics=lambda t, x, u, p: {"y": 2 * x.y + 2 * u.u * np.sqrt(x.y)},
    running_cost=lambda t, x, u, p: (x.y + u.u**2) / 2,
)
