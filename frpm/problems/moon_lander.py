"""A soft landing on the least fuel: free fall, then full thrust.

After Meditch (1964), with a constant mass. The thrust comes on at t = 1.415403750412, and the
cost is 2 sqrt(17).
"""

import frpm

problem = frpm.Problem(
    name="moon-lander",
    states={
        "h": frpm.State(initial=10, final=0, lower=0, upper=20),
        "v": frpm.State(initial=-2, final=0, lower=-10, upper=10),
    },
    controls={"u": frpm.Control(lower=0, upper=3, guess=1.5)},
    parameters={"g": 1.5},
    final_time=frpm.Free(guess=4, lower=1, upper=20),
    dynamics=lambda t, x, u, p: {"h": x.v, "v": u.u - p.g},
    running_cost=lambda t, x, u, p: u.u,
)
