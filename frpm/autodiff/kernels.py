"""Kernels, which evaluate a program at many points: in machine code, or step by step in NumPy."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from frpm.autodiff.differentiate import CACHED_MODELS
from frpm.autodiff.graph import Program, evaluate_step

# Compilation time grows faster than a program does; beyond this many steps it does not pay.
MAX_COMPILED_STEPS = 30_000
MAX_COMPILED_STEPS_AT_A_POINT = 1_000  # the same, for a program that runs at one point alone
_NO_WEIGHTS = np.empty((0, 0))

# Arguments: points, constants, weights, the array to fill, and the level that fills it.
Loop = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int], None]


@dataclass(frozen=True)
class Kernel:
    """A program, the loop that evaluates it, and the values of its constants."""

    program: Program
    loop: Loop
    constants: np.ndarray

    def __call__(
        self, points: np.ndarray, level: int = 0, weights: np.ndarray = _NO_WEIGHTS
    ) -> np.ndarray:
        """One level's results, with a row for each row of `points`."""
        out = np.empty((len(points), len(self.program.levels[level])))
        if out.size:
            self.loop(_contiguous(points), self.constants, _contiguous(weights), out, level)
        return out


def _contiguous(array: np.ndarray) -> np.ndarray:
    """The array as a compiled loop needs it: of floats, writable, and in C order."""
    if array.flags.carray and array.dtype == float:
        return array
    return np.array(array, float, order="C")


def compiled(program: Program, constants: np.ndarray) -> Kernel:
    """A kernel in machine code, which is cached by program. A very long program is interpreted."""
    if len(program.steps) > MAX_COMPILED_STEPS:
        return interpreted(program, constants)
    return Kernel(program, _compile(program), np.array(constants, dtype=float))


def compiled_for_a_point(program: Program, constants: np.ndarray) -> Kernel:
    """Likewise for a function of the phases' ends, which is long where there are many phases."""
    is_short = len(program.steps) <= MAX_COMPILED_STEPS_AT_A_POINT
    return (compiled if is_short else interpreted)(program, constants)


def interpreted(program: Program, constants: np.ndarray) -> Kernel:
    """A kernel that runs in NumPy, for a program that runs too few times to repay compilation."""
    return Kernel(program, partial(_interpret, program), constants)


@lru_cache(maxsize=CACHED_MODELS)
def _compile(program: Program) -> Loop:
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
    values: list[float | np.ndarray] = []
    with np.errstate(all="ignore"):
        for step in program.steps[: program.ends[level]]:
            if step.name in inputs:
                values.append(inputs[step.name][step.data])
            else:
                values.append(evaluate_step(step, [values[k] for k in step.operands]))
    for column, result in enumerate(program.levels[level]):
        out[:, column] = values[result]
