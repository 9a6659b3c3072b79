"""Compile plain loops with Numba, for the types that their annotations give.

Decorate a function with `loop` if Python calls it, and with `inner` if only other loops do.
Annotate its arrays with the aliases below. All are in C order, and a `Table` has two axes.

A loop is compiled when its module is imported, or loaded from the cache on disk, so that no
solve's time includes it. It may not allocate: without reference counts it compiles and runs faster.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Annotated, Any, get_origin, get_type_hints

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher
from numpy.typing import ArrayLike

from frpm.jit_cache import CheckedCache

Floats = Annotated[np.ndarray, numba.float64[::1]]
FloatTable = Annotated[np.ndarray, numba.float64[:, ::1]]
Integers = Annotated[np.ndarray, numba.int64[::1]]
IntegerTable = Annotated[np.ndarray, numba.int64[:, ::1]]
Flags = Annotated[np.ndarray, numba.boolean[::1]]
FlagTable = Annotated[np.ndarray, numba.boolean[:, ::1]]
# Unsigned, so that Numba need not test each index for a negative value.
Indices = Annotated[np.ndarray, numba.uint32[::1]]
IndexTable = Annotated[np.ndarray, numba.uint32[:, ::1]]

_SCALARS = {float: numba.float64, int: numba.int64, bool: numba.boolean}
# Division by zero gives inf or NaN, as in NumPy. `_nrt` turns the reference counts off.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def _types(annotated: object) -> list[numba.types.Type]:
    """The Numba types of a function's arguments, or of a named tuple's fields."""
    hints = get_type_hints(annotated, include_extras=True)
    return [_type(hint) for name, hint in hints.items() if name != "return"]


def _type(hint: Any) -> numba.types.Type:
    if get_origin(hint) is Annotated:
        return hint.__metadata__[0]
    return _SCALARS.get(hint) or numba.types.BaseTuple.from_types(_types(hint), hint)


def cached(
    signature: object = None, **options: object
) -> Callable[[Callable[..., object]], Dispatcher]:
    """`numba.njit` with a cache on disk, or without one where there is nowhere to keep it.

    With a `signature` the function is compiled now, and for those types alone.
    """
    options = {"nogil": True, "error_model": "numpy"} | options

    def decorate(function: Callable[..., object]) -> Dispatcher:
        dispatcher = numba.njit(**options)(function)
        with suppress(RuntimeError, OSError):
            dispatcher._cache = CheckedCache(function)
        if signature is not None:
            dispatcher.compile(signature)
            dispatcher.disable_compile()
        return dispatcher

    return decorate


def loop(function: Callable[..., object]) -> Callable[..., Any]:
    """Compile a function that Python calls. Its arguments are arrays, numbers and named tuples."""
    return cached(tuple(_types(function)), **_OPTIONS)(function)


def inner(function: Callable[..., object]) -> Callable[..., Any]:
    """Compile a function that only other loops call, for the types that they pass."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


@cache
def kernel_loop(function: Callable[..., object]) -> Dispatcher:
    """Compile, on first use, a loop with the arguments of a model's kernel (`autodiff/emit.py`)."""
    matrix, vector = numba.float64[:, ::1], numba.float64[::1]
    signature = numba.void(matrix, vector, matrix, matrix, numba.intp)
    return cached(signature, no_cfunc_wrapper=True)(function)


def address_of(compiled: Dispatcher) -> int:
    """The address by which another compiled loop calls this one, which has a single signature."""
    (result,) = compiled.overloads.values()
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


def indices(values: ArrayLike) -> np.ndarray:
    """The values as `Indices`, or as an `IndexTable`."""
    return np.ascontiguousarray(values, dtype=np.uint32)


@loop
def add_product(pattern: IndexTable, entries: Floats, x: Floats, out: Floats, by: int) -> None:
    """out += A·x if `by` is 1, and out += Aᵀ·x if it is 0.

    The sparse matrix A has `entries` at the rows `pattern[0]` and the columns `pattern[1]`.
    """
    targets, sources = pattern[1 - by], pattern[by]
    for e in range(len(entries)):
        out[targets[e]] += entries[e] * x[sources[e]]
