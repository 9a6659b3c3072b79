"""A coast of 10,000 km, then a docking move of 1 m; one state serves both. Closed form."""

from frpm import Control, Free, Phase, Problem, State

problem = Problem(
    phases={
        "cruise": Phase(
            states={"x": State(initial=-1e7, final=-1)},
            duration=1e6,
            dynamics=lambda t, x, u, p: [(1e7 - 1) / 1e6],
        ),
        "dock": Phase(
            states={"x": State(final=0), "v": State(initial=0, final=0)},
            controls={"u": Control(lower=-1, upper=1)},
            duration=Free(guess=5),
            dynamics=lambda t, x, u, p: [x.v, u.u],
            terminal_cost=lambda s, e, p: e.t - s.t,
        ),
    }
)
EXPECTED = 2
TOLERANCE = 1e-3
