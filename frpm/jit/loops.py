"""Compile plain loops with Numba, for the types that their annotations give.

Decorate a function with `loop` if Python calls it, and with `inner` if only other loops do.
Annotate its arrays with the aliases below. All are in C order, and a `Table` has two axes. Within
a loop they are views, which `views.py` describes: a loop cannot allocate, or index from the end.

A loop is compiled when its module is imported, or loaded from the cache on disk, so that no
solve's time includes it.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Annotated, TypeVar, cast, get_type_hints

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin
from numpy.typing import ArrayLike

from frpm.jit import first_run
from frpm.jit.cache import CheckedCache
from frpm.jit.pipeline import LoopCompiler, lowered
from frpm.jit.views import numba_type, view_of

Floats = Annotated[np.ndarray, view_of(types.float64)]
FloatTable = Annotated[np.ndarray, view_of(types.float64, 2)]
Integers = Annotated[np.ndarray, view_of(types.int64)]
IntegerTable = Annotated[np.ndarray, view_of(types.int64, 2)]
Flags = Annotated[np.ndarray, view_of(types.boolean)]
FlagTable = Annotated[np.ndarray, view_of(types.boolean, 2)]
# Of half the size, for the long lists of a sparse matrix.
Indices = Annotated[np.ndarray, view_of(types.uint32)]
IndexTable = Annotated[np.ndarray, view_of(types.uint32, 2)]

_Function = TypeVar("_Function", bound=Callable[..., object])


def _signature(function: Callable[..., object]) -> Signature:
    *arguments, result = map(numba_type, get_type_hints(function, include_extras=True).values())
    return result(*arguments)


def cached(
    signature: object = None, **options: object
) -> Callable[[Callable[..., object]], Dispatcher]:
    """`numba.njit` with a cache on disk, or without one where there is nowhere to keep it.

    With a `signature` the function is compiled now, and for those types alone. Division by zero
    gives infinity or NaN, as in NumPy.
    """
    options = {"nogil": True, "error_model": "numpy"} | options

    def decorate(function: Callable[..., object]) -> Dispatcher:
        dispatcher = numba.njit(**options)(function)
        with suppress(RuntimeError, OSError):
            dispatcher._cache = CheckedCache(function, allocates=options.get("_nrt", True) is True)
        if signature is not None:
            dispatcher.compile(signature)
            dispatcher.disable_compile()
        return dispatcher

    return decorate


def loop(function: _Function) -> _Function:
    """Compile a function that Python calls. Its arguments are arrays, numbers and `Struct`s."""
    dispatcher = cached(no_cfunc_wrapper=True, _nrt=False, pipeline_class=LoopCompiler)(function)

    def compile_loop() -> bool:
        dispatcher.compile(_signature(function))
        dispatcher.disable_compile()
        return not dispatcher.stats.cache_hits

    if first_run.postponed is None:
        compile_loop()
    else:
        first_run.postponed.append(compile_loop)
    return cast(_Function, dispatcher)


def inner(function: _Function) -> _Function:
    """Let loops call a function, which is compiled with the first of them."""
    signature = cache(lambda: _signature(function))
    code = cache(lambda: lowered(function, signature()))

    class Typing(AbstractTemplate):
        key = function

        def generic(self, args: object, kws: object) -> Signature:
            return signature()

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        context.active_code_library.add_linking_library(code().library)
        return context.call_internal(builder, code().fndesc, signature(), values)

    return function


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
