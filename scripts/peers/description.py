"""A problem as plain data, scaled by hand, for the drivers that take any problem.

Functions take sequences of scalars, and a namespace `m` with the tool's sin, cos, exp and sqrt.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Phase:
    start: float
    end: float  # the guess, if the end is free
    end_bounds: tuple[float, float] | None = None  # only the last phase's end may be free
    rates: Callable  # (x, u, m)
    guess: Callable  # fractions of the phase -> states and controls, a row for each
    jump: np.ndarray | float = 0.0  # added to the state on entering the phase


@dataclass(frozen=True, kw_only=True)
class Description:
    phases: list[Phase]
    initial: np.ndarray
    state_bounds: tuple[np.ndarray, np.ndarray]
    control_bounds: tuple[np.ndarray, np.ndarray]
    state_scale: np.ndarray
    time_scale: float
    cost: Callable  # (final x), of order one
    answer: Callable  # (final x): the figure that is compared with the reference
    path: Callable = lambda x, u, m: []  # of order one
    path_bounds: tuple[list, list] = ([], [])
    arrival: Callable = lambda x, m: []  # of order one, and zero at the final state
    # The fastest settings found for "ipopt", "fatrop" and "yapss". Beside the solver's own,
    # `state_bounds` may drop bounds that are inactive, and `weighted` the defects' weights.
    options: dict = field(default_factory=dict)
