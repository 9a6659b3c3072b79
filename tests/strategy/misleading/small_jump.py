"""Refraction where the speed drops by 2.5%. EXPECTED is by Fermat's principle."""

import numpy as np

from frpm import Control, Free, Problem, State

k = 0.975
problem = Problem(
    states={"x": State(initial=0, final=2), "y": State(initial=0, final=4)},
    controls={"a": Control(guess=1)},
    final_time=Free(guess=5),
    dynamics=lambda t, x, u, p: (1.0 if x.x < 1 else k) * np.array([np.cos(u.a), np.sin(u.a)]),
    terminal_cost=lambda s, e, p: e.t,
)
y = np.linspace(0, 4, 400001)
EXPECTED = (np.hypot(1, y) + np.hypot(1, 4 - y) / k).min()
TOLERANCE = 1e-4
