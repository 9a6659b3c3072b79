"""What a sweep varies: whole parameters, or single components of them.

Each varied number is a target. A case's point is an array with a value for each target.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from frpm.errors import ProblemError, unknown_name
from frpm.model.parameters import Parameters, ParameterValues, split_component
from frpm.simulation.initial_states import INITIAL


@dataclass(frozen=True)
class Target:
    """One varied number. A database stores these fields by name."""

    name: str  # of its column: "mass", or "r0[2]"
    parameter: str
    component: int | None  # counted along the flattened parameter; None sets all of them
    unit: str


def parameter_in(name: str, declared: Parameters) -> str | None:
    """The parameter that a name stands for, whole or in part; None if there is none."""
    if name in declared.units:
        return name
    found = split_component(name, declared.units)
    return found[0] if found else None


def read_target(name: str, declared: Parameters) -> Target:
    """The target with this name, such as "mass", "r0[2]" or "inertia[0,1]"."""
    if (parameter := parameter_in(name, declared)) is None:
        state = re.fullmatch(r"(.+?)(\[\d+\])?(?:\.initial)?", str(name))
        if state and parameter_in(start := state[1] + INITIAL + (state[2] or ""), declared):
            raise ProblemError(f"cannot vary {name!r}; the start of that state is named {start!r}")
        raise ProblemError(
            f"cannot vary {name!r}: {unknown_name(name, 'parameter', declared.units)}"
        )
    if parameter == name:
        return Target(name, name, None, declared.units[name])
    shape = declared.layout.shapes[parameter]
    indices = [int(index) for index in name[name.rindex("[") + 1 : -1].split(",")]
    if not shape:
        raise ProblemError(f"cannot vary {name!r}: {parameter!r} is one number, not a vector")
    if len(indices) != len(shape) or any(index >= size for index, size in zip(indices, shape)):
        last = components(parameter, declared)[-1].name
        raise ProblemError(f"cannot vary {name!r}: the last component is {last!r}")
    return components(parameter, declared)[np.ravel_multi_index(indices, shape)]


def components(parameter: str, declared: Parameters) -> list[Target]:
    """A target for each component of a vector or matrix, row by row."""
    unit = declared.units[parameter]
    return [
        Target(f"{parameter}[{','.join(map(str, indices))}]", parameter, k, unit)
        for k, indices in enumerate(np.ndindex(*declared.layout.shapes[parameter]))
    ]


@dataclass(frozen=True)
class Assignment:
    """Turns a case's point into the `parameters` of a solve."""

    targets: tuple[Target, ...]
    fixed: ParameterValues  # the same in every case
    vectors: Mapping[str, np.ndarray]  # the whole value of each parameter whose components vary

    def __call__(self, point: np.ndarray) -> ParameterValues:
        vectors = {name: vector.copy() for name, vector in self.vectors.items()}
        scalars = {}
        for target, value in zip(self.targets, point):
            if target.component is None:
                scalars[target.parameter] = float(value)
            else:
                vectors[target.parameter].flat[target.component] = value
        return {**self.fixed, **vectors, **scalars}


def check_not_set(
    targets: Sequence[Target], set_names: Iterable[str], declared: Parameters
) -> None:
    """Refuse to vary a component that is also set by its own name, as "r0[2]"."""
    for name in set_names:
        if name not in declared.units and read_target(name, declared) in targets:
            raise ProblemError(f"{name!r} is both set and varied; do one or the other")


def assignment_of(
    targets: Sequence[Target], fixed: ParameterValues, declared: Parameters
) -> Assignment:
    """Check that the targets agree with each other and with `fixed`, which `declared` includes."""
    vectors, values = {}, declared.by_name(declared.guess)
    for parameter in dict.fromkeys(target.parameter for target in targets):
        varied = [target.component for target in targets if target.parameter == parameter]
        if len(set(varied)) < len(varied) or (None in varied and len(varied) > 1):
            raise ProblemError(f"parameter {parameter!r} is varied twice")
        is_whole = None in varied or len(varied) == math.prod(declared.layout.shapes[parameter])
        if is_whole and parameter in fixed:
            raise ProblemError(
                f"parameter {parameter!r} is both set and varied; do one or the other"
            )
        if not is_whole and parameter in declared.free.shapes and parameter not in fixed:
            raise ProblemError(
                f"the free parameter {parameter!r} can only be pinned whole: vary all of its "
                "components, or set it too, which gives the others their values"
            )
        if None not in varied:
            vectors[parameter] = np.array(values[parameter], dtype=float)
    return Assignment(tuple(targets), dict(fixed), vectors)


def nominal_point(targets: Sequence[Target], declared: Parameters) -> np.ndarray:
    """The targets' values when nothing is varied, shape (targets,)."""
    values = declared.by_name(declared.guess)
    return np.array([np.ravel(values[t.parameter])[t.component or 0] for t in targets])
