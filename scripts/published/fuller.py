"""Fuller's problem, whose control switches infinitely often.

Problem: Fuller (1960), as in CTDirect.jl's tests, whose default guess is 0.1 throughout. EXPECTED:
those tests (Bocop's grid).
"""

from frpm import Control, Problem, State

problem = Problem(
    states={"y": State(initial=0, final=0, guess=0.1), "v": State(initial=1, final=0, guess=0.1)},
    controls={"a": Control(lower=-1, upper=1, guess=0.1)},
    final_time=3.5,
    dynamics=lambda t, x, u, p: [x.v, u.a],
    running_cost=lambda t, x, u, p: x.y**2,
)
EXPECTED, TOLERANCE = 0.2683944, 1e-5
