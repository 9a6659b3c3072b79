"""Kernels, which evaluate a program at many points: in machine code, or step by step in NumPy."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from frpm.autodiff.differentiate import CACHED_MODELS
from frpm.autodiff.graph import Program

if TYPE_CHECKING:
    from frpm.autodiff.emit import CompiledLoop

# Compilation time grows faster than a program does; beyond this many steps it does not pay.
MAX_COMPILED_STEPS = 30_000
MAX_COMPILED_STEPS_AT_A_POINT = 1_000  # the same, for a program that runs at one point alone
_NO_WEIGHTS = np.empty((0, 0))

# Arguments: points, constants, weights, the array to fill, and the level that fills it.
Loop = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int], None]


class Kernel:
    """A program, the loop that evaluates it, and the values of its constants."""

    def __init__(
        self, program: Program, loop: Loop, constants: np.ndarray, code: object = None
    ) -> None:
        self.program, self.loop, self.constants = program, loop, constants
        self._code = code  # the loop's machine code lives as long as this

    def __call__(
        self, points: np.ndarray, level: int = 0, weights: np.ndarray = _NO_WEIGHTS
    ) -> np.ndarray:
        """One level's results, with a row for each row of `points`."""
        out = np.empty((len(points), len(self.program.levels[level])))
        if out.size:
            points, weights = (
                np.ascontiguousarray(points, float),
                np.ascontiguousarray(weights, float),
            )
            self.loop(points, self.constants, weights, out, level)
        return out


def compiled(program: Program, constants: np.ndarray) -> Kernel:
    """A kernel in machine code, which is cached by program. A very long program is interpreted."""
    if len(program.steps) > MAX_COMPILED_STEPS:
        return interpreted(program, constants)
    code = _compile(program)
    return Kernel(program, code.run, np.array(constants, dtype=float), code)


def compiled_for_a_point(program: Program, constants: np.ndarray) -> Kernel:
    """Likewise for a function of the phases' ends, which is long where there are many phases."""
    is_short = len(program.steps) <= MAX_COMPILED_STEPS_AT_A_POINT
    return (compiled if is_short else interpreted)(program, constants)


def interpreted(program: Program, constants: np.ndarray) -> Kernel:
    """A kernel that runs in NumPy, for a program that runs too few times to repay compilation."""
    return Kernel(program, partial(_interpret, program), constants)


@lru_cache(maxsize=CACHED_MODELS)
def _compile(program: Program) -> "CompiledLoop":
    from frpm.autodiff.emit import compile_loop

    return compile_loop(program)


def _interpret(
    program: Program,
    points: np.ndarray,
    constants: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
    level: int,
) -> None:
    inputs = {"variable": points.T, "constant": constants, "weight": weights.T}
    values: list[Any] = []
    append, value = values.append, values.__getitem__
    with np.errstate(all="ignore"):
        for (name, operands, data), evaluate in zip(
            program.steps[: program.ends[level]], program.evaluators
        ):
            append(evaluate(*map(value, operands)) if evaluate else inputs[name][data])
    for column, result in enumerate(program.levels[level]):
        out[:, column] = values[result]
