"""A free phase shrinks to nothing before its control has turned the right way. Closed form."""

import numpy as np

from frpm import Control, Free, PathConstraint, Phase, Problem, State

first = Phase(
    states={"x": State(initial=0, guess=(0, 1))}, dynamics=lambda t, x, u, p: [1.0], duration=1
)
second = Phase(
    states={"x": State()},
    controls={"d": Control(size=2, guess=[np.cos(1.5), np.sin(1.5)])},
    dynamics=lambda t, x, u, p: [u.d[0] - 0.5],
    constraints={"unit": PathConstraint(lambda t, x, u, p: np.linalg.norm(u.d), equals=1)},
    duration=Free(guess=0.5, upper=1),
)
problem = Problem(
    phases={"a": first, "b": second}, terminal_cost=lambda start, end, p: end.x, maximize=True
)
EXPECTED, TOLERANCE = 1.5, 1e-5
