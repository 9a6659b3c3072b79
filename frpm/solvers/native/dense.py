"""Dense linear algebra for compiled code: calls to LAPACK, and an LU for small blocks.

`fortran` calls the BLAS and LAPACK that SciPy carries. It links to a routine by name and not by
address, so that the compiled code can be cached on disk.

On a small block, LAPACK's overhead exceeds its arithmetic. `factor_small` and `divide_small` take
its place there, and work on whole SIMD vectors of a fixed length. The first vector of a row may
begin before the row, and leaves those entries as they were. So an array that they work on needs
MARGIN entries of its own before its first row.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import get_cython_function_address, intrinsic

from frpm.jit import Floats, Indices, inner

# Blocks of more states than this go to LAPACK.
MAX_SMALL_BLOCK = 72
# The length of a vector in `factor_small`, whose columns are short.
FACTOR_LANES = 8
# The length of a vector in `divide_small`.
DIVIDE_LANES = 32
# The furthest that a vector can begin before its row.
MARGIN = max(FACTOR_LANES, DIVIDE_LANES)

# What a Numba intrinsic returns: its signature, and the function that generates its LLVM code.
# None declines the argument types, so that Numba tries again with literal ones.
_Intrinsic = tuple[Signature, Callable[..., ir.Value]] | None

# A routine that takes 64-bit integers would read and write past the 32-bit ones passed here.
# SciPy releases that lack this entry always take 32 bits.
if scipy.show_config(mode="dicts")["Build Dependencies"]["blas"].get("cython blas ilp64"):
    raise ImportError(
        "frpm needs a SciPy whose BLAS and LAPACK take 32-bit integers, and this one is built for "
        "64-bit integers (ILP64). Install SciPy from PyPI or conda-forge."
    )

_ROUTINES = {
    "scipy.linalg.cython_blas": ("dgemm", "dgemv", "dtrsm"),
    "scipy.linalg.cython_lapack": ("dgbtrf", "dgbtrs", "dgetrf", "dgetrs", "dsytrf", "dsytrs"),
}
for _module, _names in _ROUTINES.items():
    for _name in _names:
        binding.add_symbol(f"frpm_{_name}", get_cython_function_address(_module, _name))

# LAPACK's one-letter options, as their character codes. NO means no transpose, or no unit diagonal.
NO, TRANSPOSE, LOWER, UPPER, RIGHT, UNIT = (ord(letter) for letter in "NTLURU")


@intrinsic(prefer_literal=True)
def fortran(typing: Context, name: types.Type, arguments: types.BaseTuple) -> _Intrinsic:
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
            if isinstance(kind, types.Array):
                pointers.append(context.make_array(kind)(context, builder, value).data)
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


@intrinsic(prefer_literal=True)
def _combine(
    typing: Context,
    lanes: types.Type,
    rows: types.Array,
    factors: types.Array,
    places: types.BaseTuple,
    scale: types.Float,
) -> _Intrinsic:
    """Subtract multiples of other vectors from the vector of `lanes` entries at `rows[target]`.

    With `places` = (target, source, stride, first, count, skipped), and k below `count`, it sets

        rows[target] = scale * (rows[target] - ∑_k factors[first + k] * rows[source + k * stride])

    in all lanes but the first `skipped`. Numba's own vectorized loops spend longer on their checks
    and remainders than a short row takes.
    """
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    length = lanes.literal_value

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        row_data, factor_data = (
            context.make_array(signature.args[k])(context, builder, values[k]).data for k in (1, 2)
        )
        target, source, stride, first, count, skipped = cgutils.unpack_tuple(builder, values[3])

        def broadcast(value: ir.Value) -> ir.Value:
            empty = ir.VectorType(value.type, length)(ir.Undefined)
            single = builder.insert_element(empty, value, cgutils.int32_t(0))
            return builder.shuffle_vector(
                single, empty, ir.VectorType(cgutils.int32_t, length)(None)
            )

        def vector_at(position: ir.Value) -> ir.Value:
            kind = ir.VectorType(ir.DoubleType(), length).as_pointer()
            return builder.bitcast(builder.gep(row_data, [position]), kind)

        old = builder.load(vector_at(target), align=8)
        total = cgutils.alloca_once_value(builder, old)
        fused = ["contract"]  # allows a fused multiply-add
        with cgutils.for_range(builder, count) as loop:
            factor_address = builder.gep(factor_data, [builder.add(first, loop.index)])
            factor = broadcast(builder.load(factor_address))
            row_start = builder.add(source, builder.mul(loop.index, stride))
            row = builder.load(vector_at(row_start), align=8)
            term = builder.fmul(factor, row, flags=fused)
            builder.store(builder.fsub(builder.load(total), term, flags=fused), total)
        lane = ir.VectorType(skipped.type, length)(list(range(length)))
        new = builder.fmul(builder.load(total), broadcast(values[4]))
        kept = builder.icmp_signed("<", lane, broadcast(skipped))
        builder.store(builder.select(kept, old, new), vector_at(target), align=8)
        return context.get_dummy_value()

    return types.void(lanes, rows, factors, types.UniTuple(types.int64, 6), types.float64), generate


@inner
def factor_small(lu: Floats, size: int, pivots: Indices) -> bool:
    """LU with partial pivoting, in place, in the format of LAPACK's dgetrf. False if singular."""
    for k in range(size):
        column, best, largest = k * size, k, 0.0
        for i in range(k, size):
            if abs(lu[np.uint64(column + i)]) > largest:
                best, largest = i, abs(lu[np.uint64(column + i)])
        if largest == 0:
            return False
        pivots[k] = best + 1
        for j in range(size if best != k else 0):
            here, there = np.uint64(j * size + k), np.uint64(j * size + best)
            lu[here], lu[there] = lu[there], lu[here]
        inverse = 1 / lu[np.uint64(column + k)]
        for i in range(k + 1, size):
            lu[np.uint64(column + i)] *= inverse
        # Subtract a multiple of the pivot column from each later column, below row k.
        for j in range(k + 1, size):
            if lu[np.uint64(j * size + k)] != 0:
                for i in range(size - FACTOR_LANES, k + 1 - FACTOR_LANES, -FACTOR_LANES):
                    places = j * size + i, column + i, 0, j * size + k, 1, k + 1 - i
                    _combine(FACTOR_LANES, lu, lu, places, 1.0)
    return True


@inner
def divide_small(lu: Floats, size: int, rows: Floats, width: int) -> None:
    """Multiply a matrix by U⁻¹L⁻¹ from the right, in place, as two calls of dtrsm would.

    `rows` holds the matrix, of shape (width, size), in column-major order.
    """
    for i in range(width - DIVIDE_LANES, -DIVIDE_LANES, -DIVIDE_LANES):
        for j in range(size):
            places = j * width + i, i, width, j * size, j, -i
            _combine(DIVIDE_LANES, rows, lu, places, 1 / lu[np.uint64(j * size + j)])
        for j in range(size - 1, -1, -1):
            places = j * width + i, (j + 1) * width + i, width, j * size + j + 1, size - 1 - j, -i
            _combine(DIVIDE_LANES, rows, lu, places, 1.0)


@inner
def swap_rows(rows: Floats, first: int, second: int, width: int) -> None:
    here, there = np.uint64(first * width), np.uint64(second * width)
    for k in range(np.uint64(width if first != second else 0)):
        rows[here + k], rows[there + k] = rows[there + k], rows[here + k]


@inner
def band_rows(band: int) -> int:
    """The entries of a column in LAPACK's band storage, which leaves room for pivoting's fill."""
    return 3 * band + 1


@inner
def divide_banded(
    lu: Floats, size: int, band: int, pivots: Indices, rows: Floats, width: int
) -> None:
    """Multiply a matrix from the right by the inverse of one that dgbtrf has factored, in place.

    `rows` is as in `divide_small`. LAPACK's dgbtrs would take its rows one by one.
    """
    for j in range(size):
        diagonal, above = j * band_rows(band) + 2 * band, min(j, 2 * band)
        for i in range(width - DIVIDE_LANES, -DIVIDE_LANES, -DIVIDE_LANES):
            places = j * width + i, (j - above) * width + i, width, diagonal - above, above, -i
            _combine(DIVIDE_LANES, rows, lu, places, 1 / lu[np.uint64(diagonal)])
    for j in range(size - 1, -1, -1):
        diagonal, below = j * band_rows(band) + 2 * band, min(size - 1 - j, band)
        for i in range(width - DIVIDE_LANES, -DIVIDE_LANES, -DIVIDE_LANES):
            places = j * width + i, (j + 1) * width + i, width, diagonal + 1, below, -i
            _combine(DIVIDE_LANES, rows, lu, places, 1.0)
        swap_rows(rows, j, np.int64(pivots[j]) - 1, width)
