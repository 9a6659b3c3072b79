"""Two thin boundary layers at the ends of a long horizon: a test of mesh refinement.

After Rao and Mease. The cost is 3.362056904943.
"""

import frpm

problem = frpm.Problem(
    name="hypersensitive",
    states={"x": frpm.State(initial=1, final=1.5, lower=-50, upper=50)},
    controls={"u": frpm.Control(lower=-50, upper=50, guess=0)},
    parameters={"horizon": 10000},
    final_time="horizon",
    dynamics=lambda t, x, u, p: {"x": -(x.x**3) + u.u},
    running_cost=lambda t, x, u, p: (x.x**2 + u.u**2) / 2,
)
