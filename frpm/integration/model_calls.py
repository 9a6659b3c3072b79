"""How a compiled loop calls a model: by the address of its machine code, or back into Python."""

from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

# The address, whether it is a Python callback, the constants, the points and the results:
ModelCall = tuple[int, bool, np.ndarray, np.ndarray, np.ndarray]

Intrinsic = tuple[Signature, Callable[..., ir.Value]]


@intrinsic
def call_kernel(
    typing: object, address: types.Type, points: types.Type, constants: types.Type, out: types.Type
) -> Intrinsic:
    """Call a compiled kernel (`autodiff/emit.py`) for its values, which are its level 0."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        # A kernel also takes the Hessian's weights. Level 0 does not read them, so the points
        # stand in.
        kinds = points, constants, points, out, types.intp
        kind = context.call_conv.get_function_type(types.void, kinds)
        level = context.get_constant(types.intp, 0)
        passed = arguments[1], arguments[2], arguments[1], arguments[3], level
        function = builder.inttoptr(arguments[0], kind.as_pointer())
        context.call_conv.call_function(builder, function, types.void, kinds, passed)
        return context.get_dummy_value()

    return types.void(address, points, constants, out), generate


@intrinsic
def call_python(typing: object, address: types.Type) -> Intrinsic:
    """Call a C function `int f(void)`, which knows where the points and the rates are."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        kind = ir.FunctionType(ir.IntType(32), [])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [])

    return types.int32(address), generate
