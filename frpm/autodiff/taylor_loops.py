"""Run a Taylor schedule in loops over arrays: one compiled function that serves every model.

The function has the signature of a compiled kernel (`emit.py`), so the integrator can call either.
The schedule reaches it in its `constants`, which `packed` lays out in one array:

    32-bit integers
        header    Where the terms, results, starts, first, pairs, reals and constants begin,
                  and the size of a series
        steps     Four for each step: its code, and three operands
        terms     Five for each `TaylorTerm`
        results   The step of each result
        starts    `Monomials.starts`
        first     `ChainTerms.first`
        pairs     `ChainTerms.of_partial` and `of_operand`, interleaved
    floats
        reals     `ChainTerms.weight`, then the literals, the tables and the roots' calls
        constants The model's own, which the caller appends

The work array holds one series for each step, and a step is referred to by its offset there.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numba
import numpy as np
from numpy.typing import ArrayLike

from frpm.autodiff.differentiate import CACHED_MODELS
from frpm.autodiff.emit import call_kernel
from frpm.autodiff.monomials import Monomials
from frpm.autodiff.taylor import CHAIN, LINEAR, STEEP, WHEN, TaylorSchedule
from frpm.jit.loops import kernel_loop

# For each variable: where its value stands in a point, where its derivatives start, and how many.
Places = tuple[tuple[int, int, int], ...]

_HEADER = 8  # the integers in the header

# A step's code is its position in `_NAMES`. The first four read something; `_operate` has the rest.
_ROOT = 37  # but for this last one, which `_root` solves
_VARIABLE, _CONSTANT, _LITERAL, _PICK = range(4)
_NAMES = (
    "variable", "constant", "literal", "pick", "add", "subtract", "multiply", "divide", "negative",
    "select", "less", "less_equal", "equal", "sqrt", "power", "sin", "cos", "exp", "log", "tan",
    "expm1", "log1p", "arcsin", "arccos", "arctan", "arctan2", "sinh", "cosh", "tanh", "arcsinh",
    "arccosh", "arctanh", "erf", "erfc", "floor", "rint", "fine_rint", "root",
)  # fmt: skip


@numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _operate(code: int, a: float, b: float, c: float) -> float:
    """The value of the primitive `_NAMES[code]`. It ignores the operands that it does not have."""
    if code == 4:
        return a + b
    if code == 5:
        return a - b
    if code == 6:
        return a * b
    if code == 7:
        return a / b
    if code == 8:
        return -a
    if code == 9:
        return b if a != 0 else c
    if code == 10:
        return 1.0 if a < b else 0.0
    if code == 11:
        return 1.0 if a <= b else 0.0
    if code == 12:
        return 1.0 if a == b else 0.0
    if code == 13:
        return math.sqrt(a)
    if code == 14:
        return math.pow(a, b)
    if code == 15:
        return math.sin(a)
    if code == 16:
        return math.cos(a)
    if code == 17:
        return math.exp(a)
    if code == 18:
        return math.log(a)
    if code == 19:
        return math.tan(a)
    if code == 20:
        return math.expm1(a)
    if code == 21:
        return math.log1p(a)
    if code == 22:
        return math.asin(a)
    if code == 23:
        return math.acos(a)
    if code == 24:
        return math.atan(a)
    if code == 25:
        return math.atan2(a, b)
    if code == 26:
        return math.sinh(a)
    if code == 27:
        return math.cosh(a)
    if code == 28:
        return math.tanh(a)
    if code == 29:
        return math.asinh(a)
    if code == 30:
        return math.acosh(a)
    if code == 31:
        return math.atanh(a)
    if code == 32:
        return math.erf(a)
    if code == 33:
        return math.erfc(a)
    if code == 34:
        return np.floor(a)
    return np.rint(a)


@numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _root(call: np.ndarray, count: int, position: int, work: np.ndarray) -> float:
    """One unknown of a root. `call` holds what `newton.py` needs.

    That is its address, its four settings, and the offset of each of the `count` operands.
    """
    point, found = np.empty((1, count)), np.empty((1, 2 * int(call[2]) + 2))
    for k in range(count):
        point[0, k] = work[int(call[5 + k])]
    call_kernel(int(call[0]), (point, call[1:5], point, found, 0))
    return found[0, position]


def _run(
    points: np.ndarray, packed: np.ndarray, weights: np.ndarray, out: np.ndarray, level: int
) -> None:
    """Fill each row of `out` with the results' series. `weights` and `level` are not used."""
    # Unsigned indices spare every access the test for a negative one.
    table, index = packed.view(np.uint32), np.uint64
    terms, results, starts, first = table[0], table[1], table[2], table[3]
    pairs, reals, constants, size = table[4], table[5], table[6], index(table[7])
    count = (terms - _HEADER) // 4
    for run in range(len(points)):
        # The value of each step, and the derivatives of the variables.
        work = np.zeros(count * np.int64(size))
        for k in range(count):
            at, row = _HEADER + 4 * k, index(k) * size
            code, a, b, c = table[at], table[at + 1], table[at + 2], table[at + 3]
            if code == _ROOT:
                work[row] = _root(packed[reals + a :], np.int64(b), np.int64(c), work)
            elif code > _PICK:
                work[row] = _operate(code, work[a], work[b], work[c])
            elif code == _VARIABLE:  # a, b and c are its entry in `Places`
                work[row] = points[run, a]
                for j in range(index(c)):
                    work[row + j + index(1)] = points[run, b + j]
            elif code == _PICK:  # the index is step a; the table has c entries, from b
                place = min(work[a], c - 1.0) if work[a] > 0 else 0.0
                work[row] = packed[reals + b + np.uint32(place)]
            else:
                work[row] = packed[(constants if code == _CONSTANT else reals) + a]

        # The derivatives, order by order. Each term adds g·dx to the series y.
        for degree in range(1, first - starts - 1):
            low, high = index(table[starts + degree]), index(table[starts + degree + 1])
            for at in range(np.int64(terms), np.int64(results), 5):
                if table[at + 4] < degree:
                    continue
                kind, y, g, x = table[at], table[at + 1], table[at + 2], table[at + 3]
                factor = work[g]
                if kind == STEEP and not math.isfinite(factor):
                    flat = True
                    for j in range(index(1), index(table[starts + 2])):
                        flat = flat and work[x + j] == 0
                    if flat:
                        continue
                if kind != CHAIN and kind != STEEP and kind != LINEAR:  # WHEN or UNLESS
                    if (factor != 0) != (kind == WHEN):
                        continue
                    kind, factor = np.uint32(LINEAR), 1.0
                if kind == LINEAR or degree == 1:
                    for j in range(low, high):
                        work[y + j] += factor * work[x + j]
                    continue
                for j in range(low, high):  # Leibniz's rule
                    total = 0.0
                    for n in range(index(table[first + j]), index(table[first + j + index(1)])):
                        pair = pairs + n + n
                        product = work[g + table[pair]] * work[x + table[pair + index(1)]]
                        total += packed[reals + n] * product
                    work[y + j] += total

        for k in range(index(starts - results)):
            for j in range(size):
                out[run, k * size + j] = work[table[results + k] + j]


def loop() -> numba.core.dispatcher.Dispatcher:
    """The compiled function. It is built on first use, or loaded from the cache on disk."""
    return kernel_loop(_run)


@lru_cache(maxsize=CACHED_MODELS)
def packed(plan: TaylorSchedule, basis: Monomials, places: Places) -> np.ndarray:
    """The schedule as the loop's `constants`. The model's own constants must be appended.

    It holds the addresses of the roots' kernels, so it is valid only while `plan` lives.
    """
    size, chain = basis.size, basis.chain
    reals, tables = chain.weight.tolist(), {}
    steps: list[int] = []
    for name, operands, data in plan.program.steps:
        fields: Sequence[int] = [size * k for k in operands]
        if name == "variable":
            fields = places[data]
        elif name == "constant":
            fields = [data]
        elif name == "literal":
            fields = [len(reals)]
            reals.append(float.fromhex(data))
        elif name == "pick":
            if data not in tables:
                tables[data] = len(reals)
                reals += data
            fields = [fields[0], tables[data], len(data)]
        elif name == "root":
            newton = data.equations.compiled
            call = [newton.address, *newton.settings, *fields]
            fields = [len(reals), len(operands), data.position]
            reals += call
        steps += [_NAMES.index(name), *fields, 0, 0][:4]
    sections = [
        steps,
        [(t.kind, size * t.target, size * t.factor, size * t.operand, t.order) for t in plan.terms],
        [size * result for result in plan.results],
        basis.starts,
        chain.first,
        np.column_stack([chain.of_partial, chain.of_operand]),
    ]
    flat = [np.asarray(section, dtype=np.uint32).ravel() for section in sections]
    *ends, last = (_HEADER + np.cumsum([len(section) for section in flat])).tolist()
    first_real = (last + 1) // 2  # two integers take the room of one float
    header = np.array([*ends, first_real, first_real + len(reals), size], dtype=np.uint32)
    integers = np.concatenate([header, *flat, np.zeros(last % 2, dtype=np.uint32)])
    return np.concatenate([integers.view(np.float64), reals])


def series_function(
    plan: TaylorSchedule, basis: Monomials, count: int, constants: ArrayLike = ()
) -> Callable[[np.ndarray], np.ndarray]:
    """A function from the series of `count` variables, a row for each, to those of the results."""
    size = basis.size
    places = tuple((k * size, k * size + 1, size - 1) for k in range(count))
    data, run = np.concatenate([packed(plan, basis, places), constants]), loop()

    def evaluate(variables: np.ndarray) -> np.ndarray:
        point = np.array(variables, dtype=float, order="C").reshape(1, count * size)
        out = np.empty((1, len(plan.results) * size))
        run(point, data, point, out, 0)
        return out.reshape(-1, size)

    return evaluate
