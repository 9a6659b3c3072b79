"""Trajectory optimization by the flipped Radau pseudospectral method.

Declare a `Problem` from `State`s, `Control`s and plain NumPy functions, and `solve` it. `simulate`
propagates given controls, `correct` solves boundary value problems, `sweep` solves many cases, and
`monte_carlo` flies many.

Example:
    >>> import frpm
    >>> solution = frpm.solve(frpm.problems.get("brachistochrone"))
    >>> solution.verified, round(solution.final_time, 6)
    (True, 0.824339)
"""

import lazy_loader

__version__ = "0.1.0"

# Each name in __init__.pyi is imported when it is first used. NumPy, SciPy and the compiled loops
# take a while to load, and the command must be able to catch Ctrl-C before that.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
