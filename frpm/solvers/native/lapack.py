"""Call the BLAS and LAPACK that SciPy carries from compiled code.

`fortran` links to a routine by name and not by address, so that the code can be cached on disk.
"""

from collections.abc import Sequence

import scipy
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import get_cython_function_address, intrinsic

from frpm.jit.views import Intrinsic, ViewType, parts_of

# A routine that takes 64-bit integers would read and write past the 32-bit ones passed here.
# SciPy releases that lack this entry always take 32 bits.
if scipy.show_config(mode="dicts")["Build Dependencies"]["blas"].get("cython blas ilp64"):
    raise ImportError(
        "frpm needs a SciPy whose BLAS and LAPACK take 32-bit integers, and this one is built for "
        "64-bit integers (ILP64). Install SciPy from PyPI or conda-forge."
    )

_ROUTINES = {
    "scipy.linalg.cython_blas": ("dgemm", "dtrsm"),
    "scipy.linalg.cython_lapack": ("dgbtrf", "dgbtrs", "dgetrf", "dsytrf", "dsytrs"),
}
for _module, _names in _ROUTINES.items():
    for _name in _names:
        binding.add_symbol(f"frpm_{_name}", get_cython_function_address(_module, _name))

# LAPACK's one-letter options, as their character codes. NO means no transpose, or no unit diagonal.
NO, TRANSPOSE, LOWER, UPPER, RIGHT, UNIT = (ord(letter) for letter in "NTLURU")


@intrinsic(prefer_literal=True)
def fortran(typing: Context, name: types.Type, arguments: types.BaseTuple) -> Intrinsic:
    """Call a routine with every argument by reference, and return the last: LAPACK's `info`.

    Integers are passed as 32 bits. On a little-endian machine that serves for a letter as well.
    """
    if not isinstance(name, types.StringLiteral):
        return None

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1])):
            if isinstance(kind, ViewType):
                pointers.append(parts_of(builder, value)[0])
            else:
                passed = types.int32 if isinstance(kind, types.Integer) else types.float64
                value = context.cast(builder, value, kind, passed)
                pointers.append(cgutils.alloca_once_value(builder, value))
        pointers = [builder.bitcast(pointer, cgutils.voidptr_t) for pointer in pointers]
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        routine = cgutils.get_or_insert_function(builder.module, kind, f"frpm_{name.literal_value}")
        builder.call(routine, pointers)
        return builder.load(builder.bitcast(pointers[-1], cgutils.int32_t.as_pointer()))

    return types.int32(name, arguments), generate
