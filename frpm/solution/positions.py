"""Tell which states are plainly a position, so that their path can be drawn without being named.

- A vector of 2 or 3 named r, pos or position, whose unit is a length or is not declared. With a
  length, the name may have a suffix, as in r1 or pos_target.
- The scalar x, with y and with z or h, or with just one of those, all in the same unit of length.
  Without units they count only if their velocities are states too, as vx and vy.
"""

import re

from frpm.model.units import KILOMETRES
from frpm.solution.data import SolutionData

SAMPLES_PER_NODE = 4  # of a path, so that a spiral of many turns is drawn round
_VECTOR_NAME = re.compile(r"(?:r|pos|position)(\d+|[_ ].+)?", re.IGNORECASE)


def plain_positions(solution: SolutionData) -> list[list[str]]:
    """For each position, the name of its vector or the names of its scalars."""
    shapes = {name: values.shape[1:] for name, values in solution.state.items()}
    units = {name: solution.unit.get(name, "") for name in shapes}
    found = [
        [name]
        for name, shape in shapes.items()
        if shape in ((2,), (3,))
        and (match := _VECTOR_NAME.fullmatch(name))
        and (units[name] in KILOMETRES or not (units[name] or match[1]))
    ]
    scalars = [
        name
        for name in "xyzh"
        if shapes.get(name) == ()
        and units[name] == units.get("x")
        and (units[name] in KILOMETRES or (not units[name] and f"v{name}" in shapes))
    ]
    if "z" in scalars and "h" in scalars:
        scalars.remove("h")
    if "x" in scalars and len(scalars) > 1:
        found.append(scalars)
    return found
