"""Compile a program with Numba, as one loop over points.

The steps go to LLVM from an intrinsic. Generated Python source would spend seconds in Numba's
type inference, which a graph of floats does not need.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from frpm.jacobian.graph import INPUTS, Program, Step

_DOUBLE = ir.DoubleType()
_MATRIX, _VECTOR = types.float64[:, ::1], types.float64[::1]
_SIGNATURE = types.void(_MATRIX, _VECTOR, _MATRIX, _MATRIX, types.intp)
_ARITHMETIC = {
    "add": "fadd",
    "subtract": "fsub",
    "multiply": "fmul",
    "divide": "fdiv",
    "negative": "fneg",
}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}
_LLVM_INTRINSICS = {"floor": "llvm.floor", "rint": "llvm.rint", "power": "llvm.pow"}


def compile_loop(program: Program) -> Callable[..., None]:
    # The code reads each table where it lies: as text for LLVM, a large one would take minutes.
    picked = {step.data for step in program.steps if step.name == "pick"}
    tables = {table: np.ascontiguousarray(table, dtype=float) for table in picked}

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _Emitter(context, builder, program, tables).emit(signature, arguments)
        return context.get_dummy_value()

    @intrinsic
    def body(typing: Any, points: Any, constants: Any, weights: Any, out: Any, level: Any) -> Any:
        return _SIGNATURE, generate

    def loop(points: Any, constants: Any, weights: Any, out: Any, level: Any) -> None:
        body(points, constants, weights, out, level)

    compiled: Any = numba.njit(_SIGNATURE, nogil=True, no_cfunc_wrapper=True)(loop)
    compiled.tables = tables  # they must live as long as the code that holds their addresses
    return compiled


class _Emitter:
    def __init__(
        self, context: Any, builder: Any, program: Program, tables: dict[Any, np.ndarray]
    ) -> None:
        self.context, self.builder, self.program = context, builder, program
        self.values: list[Any] = []
        self.tables = tables

    def emit(self, signature: Any, arguments: Any) -> None:
        """Each level goes on from the one before, and only the level asked for is stored."""
        context, builder = self.context, self.builder
        points, constants, weights, out = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:4], arguments)
        )
        level = arguments[4]
        with cgutils.for_range(builder, builder.extract_value(points.shape, 0)) as loop:
            rows = (self._row(points, loop.index), constants.data, self._row(weights, loop.index))
            inputs, target = dict(zip(INPUTS, rows)), self._row(out, loop.index)
            done = builder.append_basic_block("done")
            for number, end in enumerate(self.program.ends):
                for step in self.program.steps[len(self.values) : end]:
                    self.values.append(self._step(step, inputs))
                store, onward = builder.append_basic_block(), builder.append_basic_block()
                builder.cbranch(builder.icmp_signed("==", level, level.type(number)), store, onward)
                builder.position_at_end(store)
                for column, result in enumerate(self.program.levels[number]):
                    builder.store(self.values[result], self._entry(target, column))
                builder.branch(done)
                builder.position_at_end(onward)
            builder.branch(done)
            builder.position_at_end(done)

    def _row(self, matrix: Any, index: Any) -> Any:
        width = self.builder.extract_value(matrix.shape, 1)
        return self.builder.gep(matrix.data, [self.builder.mul(index, width)])

    def _entry(self, row: Any, position: int) -> Any:
        return self.builder.gep(row, [cgutils.intp_t(position)])

    def _step(self, step: Step, inputs: dict[str, Any]) -> Any:
        builder, name = self.builder, step.name
        operands = [self.values[k] for k in step.operands]
        if name in inputs:
            return builder.load(self._entry(inputs[name], step.data))
        if name == "literal":
            return _DOUBLE(float.fromhex(step.data))
        if name in _ARITHMETIC:
            return getattr(builder, _ARITHMETIC[name])(*operands)
        if name in _COMPARISONS:
            return builder.uitofp(builder.fcmp_ordered(_COMPARISONS[name], *operands), _DOUBLE)
        if name == "select":
            condition = builder.fcmp_unordered("!=", operands[0], _DOUBLE(0))
            return builder.select(condition, *operands[1:])
        if name == "pick":
            return self._pick(self.tables[step.data], operands[0])
        if name in _LLVM_INTRINSICS:
            kind = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(operands))
            function = builder.module.declare_intrinsic(_LLVM_INTRINSICS[name], [_DOUBLE], kind)
            return builder.call(function, operands)
        signature = types.float64(*[types.float64] * len(operands))
        library_function = getattr(math, name.replace("arc", "a"))
        return self.context.get_function(library_function, signature)(builder, operands)

    def _pick(self, table: np.ndarray, index: Any) -> Any:
        builder = self.builder
        # Whatever the index, even NaN, the read stays within the table.
        first, last = _DOUBLE(0), _DOUBLE(len(table) - 1)
        index = builder.select(builder.fcmp_ordered(">=", index, first), index, first)
        index = builder.select(builder.fcmp_ordered("<=", index, last), index, last)
        start = builder.inttoptr(cgutils.intp_t(table.ctypes.data), _DOUBLE.as_pointer())
        return builder.load(builder.gep(start, [builder.fptosi(index, cgutils.intp_t)]))
