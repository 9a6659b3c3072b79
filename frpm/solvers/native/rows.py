"""Operations on the short rows of small matrices, in whole SIMD vectors, for compiled code.

A row of a segment's matrices has some tens of entries. At that length BLAS spends longer on its
call, and Numba's own vectorized loops on their checks and remainders, than on the arithmetic.

The first vector of a row may begin before the row, and leaves those entries as they were. So an
array that `combine` works on needs MARGIN entries of its own before its first row.
"""

from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from frpm.jit.loops import Floats, inner
from frpm.jit.views import Intrinsic, ViewType, parts_of

NARROW = 4  # the entries in a vector that fills one register
WIDE = 32  # those in one that keeps the processor's multipliers busy throughout a long sum
MARGIN = WIDE  # the furthest that a vector can begin before its row

_FUSED = ["contract"]  # allows a fused multiply-add


def _broadcast(builder: ir.IRBuilder, value: ir.Value, lanes: int) -> ir.Value:
    empty = ir.VectorType(value.type, lanes)(ir.Undefined)
    single = builder.insert_element(empty, value, cgutils.int32_t(0))
    return builder.shuffle_vector(single, empty, ir.VectorType(cgutils.int32_t, lanes)(None))


def _vector_at(builder: ir.IRBuilder, view: ir.Value, position: ir.Value, lanes: int) -> ir.Value:
    pointer = builder.gep(parts_of(builder, view)[0], [position])
    return builder.bitcast(pointer, ir.VectorType(ir.DoubleType(), lanes).as_pointer())


@intrinsic
def _add_vector(
    typing: Context, to: ViewType, of: ViewType, factor: types.Float, k: types.Integer
) -> Intrinsic:
    """to[k:] += factor * of[k:], for NARROW entries."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        target, source = (_vector_at(builder, view, values[3], NARROW) for view in values[:2])
        factors = _broadcast(builder, values[2], NARROW)
        term = builder.fmul(factors, builder.load(source, align=8), flags=_FUSED)
        total = builder.fadd(builder.load(target, align=8), term, flags=_FUSED)
        builder.store(total, target, align=8)
        return context.get_dummy_value()

    return types.void(to, of, types.float64, types.intp), generate


@inner
def add_multiple(to: Floats, of: Floats, factor: float, first: int, end: int) -> None:
    """to[first:end] += factor * of[first:end]."""
    while end - NARROW >= first:
        end -= NARROW
        _add_vector(to, of, factor, end)
    if end > first:
        to[first] += factor * of[first]
        if end > first + 1:
            to[first + 1] += factor * of[first + 1]
            if end > first + 2:
                to[first + 2] += factor * of[first + 2]


@intrinsic
def dot(typing: Context, a: ViewType, b: ViewType, first: types.Type, end: types.Type) -> Intrinsic:
    """a[first:end] @ b[first:end], summed in whatever order is quickest."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        def add_products(first: ir.Value, end: ir.Value, lanes: int) -> list[ir.Value]:
            total = cgutils.alloca_once_value(builder, ir.VectorType(ir.DoubleType(), lanes)(None))
            with cgutils.for_range_slice(builder, first, end, first.type(lanes)) as (k, _):
                a, b = (builder.load(_vector_at(builder, v, k, lanes), align=8) for v in values[:2])
                term = builder.fmul(a, b, flags=_FUSED)
                builder.store(builder.fadd(builder.load(total), term, flags=_FUSED), total)
            return [builder.extract_element(builder.load(total), k.type(n)) for n in range(lanes)]

        first, end = values[2:]
        middle = builder.add(first, builder.and_(builder.sub(end, first), end.type(NARROW - 1)))
        (odd,), (a, b, c, d) = add_products(first, middle, 1), add_products(middle, end, NARROW)
        return builder.fadd(builder.fadd(builder.fadd(a, c), builder.fadd(b, d)), odd)

    return types.float64(a, b, types.intp, types.intp), generate


@intrinsic
def _combine_vector(
    typing: Context,
    to: ViewType,
    rows: ViewType,
    factors: ViewType,
    places: types.Type,
    scale: types.Type,
) -> Intrinsic:
    """`combine` for the WIDE entries from `start`. `places` is (start, first, stride, count)."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        start, first, stride, count = cgutils.unpack_tuple(builder, values[3])
        target = _vector_at(builder, values[0], start, WIDE)
        old = builder.load(target, align=8)
        total = cgutils.alloca_once_value(builder, old)
        with cgutils.for_range(builder, count) as loop:
            factor = builder.load(builder.gep(parts_of(builder, values[2])[0], [loop.index]))
            position = builder.add(start, builder.mul(loop.index, stride))
            row = builder.load(_vector_at(builder, values[1], position, WIDE), align=8)
            term = builder.fmul(_broadcast(builder, factor, WIDE), row, flags=_FUSED)
            builder.store(builder.fsub(builder.load(total), term, flags=_FUSED), total)
        new = builder.fmul(builder.load(total), _broadcast(builder, values[4], WIDE))
        lanes = ir.VectorType(start.type, WIDE)(list(range(WIDE)))
        is_kept = builder.icmp_signed(
            "<", lanes, _broadcast(builder, builder.sub(first, start), WIDE)
        )
        builder.store(builder.select(is_kept, old, new), target, align=8)
        return context.get_dummy_value()

    return types.void(to, rows, factors, types.UniTuple(types.intp, 4), types.float64), generate


@inner
def combine(
    to: Floats, rows: Floats, width: int, factors: Floats, count: int, first: int, scale: float
) -> None:
    """to = scale * (to - ∑ factors[k] * row k), for k below `count`, in the entries from `first`.

    `to` and each of the `rows` have `width` entries.
    """
    end = width
    if width - first <= 2 * NARROW:
        for k in range(count):
            add_multiple(to, rows[k * width :], -factors[k], first, width)
        if scale != 1:
            for k in range(first, width):
                to[k] *= scale
        return
    while end > first:
        end -= WIDE
        _combine_vector(to, rows, factors, (end, first, width, count), scale)


@inner
def swap(a: Floats, b: Floats, count: int) -> None:
    for k in range(count):
        a[k], b[k] = b[k], a[k]
