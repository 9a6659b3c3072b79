"""Compile a program to machine code, as one loop over points.

The steps are written directly as LLVM instructions. Generated Python source would spend seconds in
Numba's type inference, which a graph of floats does not need. The compiled function is

    kernel(points, constants, weights, out, level)

and follows Numba's calling convention, so that a loop compiled by Numba can call it by its address.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.registry import cpu_target
from numba.core.typing import Signature
from numba.extending import intrinsic

from frpm.autodiff.graph import INPUTS, Operation, Program
from frpm.jit.cache import source_digest
from frpm.jit.loops import Floats, FloatTable, loop
from frpm.jit.machine_code import MachineCode
from frpm.jit.views import ViewType, parts_of

_DOUBLE = ir.DoubleType()
_MATRIX, _VECTOR = types.float64[:, ::1], types.float64[::1]
_ARGUMENTS = _MATRIX, _VECTOR, _MATRIX, _MATRIX, types.intp
_NAME = "frpm_kernel"
_ARITHMETIC = {
    "add": "fadd",
    "subtract": "fsub",
    "multiply": "fmul",
    "divide": "fdiv",
    "negative": "fneg",
}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}
# The other primitives are the C library's functions of the same names, with asin for arcsin.
_LLVM_INTRINSICS = {
    **{name: f"llvm.{name}" for name in ("sqrt", "exp", "log", "sin", "cos", "floor", "rint")},
    "fine_rint": "llvm.rint",
    "power": "llvm.pow",
}
_DATA, _SHAPE = 4, 5  # among the fields of Numba's description of an array


class CompiledLoop:
    """A program's machine code, which is freed with this object. `run` calls it."""

    def __init__(self, code: MachineCode, used: list[object]) -> None:
        self.address, self.run = code.address, partial(_run, code.address)
        self._code, self._used = code, used  # the code holds the addresses of tables and solvers


def compile_loop(program: Program) -> CompiledLoop:
    """Compile the function that fills `out` with one level's results, a row for each point."""
    # The code reads each table where it lies: as text for LLVM, a large one would take minutes.
    names: dict[Hashable, str] = {}
    symbols, steps = {}, []
    used: list[object] = []
    for name, operands, data in program.steps:
        if name == "pick" and data not in names:
            names[data] = symbol = f"frpm_table_{len(names)}_of_{len(data)}"
            used.append(table := np.ascontiguousarray(data, dtype=float))
            symbols[symbol] = table.ctypes.data
        elif name == "root" and data.equations not in names:
            names[data.equations] = symbol = f"frpm_root_{len(names)}_of_{data.equations.count}"
            used.append(newton := data.equations.compiled)
            symbols |= {symbol: newton.address, f"{symbol}_settings": newton.settings.ctypes.data}
        if name in ("pick", "root"):
            data = names[data] if name == "pick" else (names[data.equations], data.position)
        steps.append((name, operands, data))
    identity = repr((source_digest(Path(__file__)), steps, program.levels, program.ends))
    return CompiledLoop(
        MachineCode(_NAME, partial(_module, program, names), identity, symbols), used
    )


def _module(program: Program, names: dict[Hashable, str]) -> ir.Module:
    context = cpu_target.target_context
    module, convention = context.create_module(_NAME), context.call_conv
    function = ir.Function(module, convention.get_function_type(types.void, _ARGUMENTS), _NAME)
    builder = ir.IRBuilder(function.append_basic_block())
    _Emitter(context, builder, program, names).emit(
        convention.decode_arguments(builder, _ARGUMENTS, function)
    )
    convention.return_native_none(builder)
    return module


def _array(
    context: BaseContext, builder: ir.IRBuilder, start: ir.Value, shape: Sequence[ir.Value]
) -> ir.Value:
    """Numba's description of a vector or a matrix of floats that it does not own."""
    kind, size = _MATRIX if len(shape) == 2 else _VECTOR, cgutils.intp_t(np.dtype(float).itemsize)
    array = cgutils.create_struct_proxy(kind)(context, builder)
    array.data, array.itemsize, array.shape = start, size, cgutils.pack_array(builder, shape)
    array.nitems = builder.mul(*shape) if len(shape) == 2 else shape[0]
    array.strides = cgutils.pack_array(builder, [*(builder.mul(size, n) for n in shape[1:]), size])
    return array._getvalue()


@intrinsic
def call_kernel(
    typing: object, address: types.Type, arguments: Sequence[types.Type]
) -> tuple[Signature, Callable[..., ir.Value]]:
    """Call the function at an address with a tuple of arguments."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        kind = context.call_conv.get_function_type(types.void, _ARGUMENTS)
        function = builder.inttoptr(values[0], kind.as_pointer())
        passed = [
            _array(context, builder, *parts_of(builder, value))
            if isinstance(of, ViewType)
            else value
            for of, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]))
        ]
        context.call_conv.call_function(builder, function, types.void, _ARGUMENTS, passed)
        return context.get_dummy_value()

    return types.void(address, arguments), generate


@loop
def _run(
    address: int,
    points: FloatTable,
    constants: Floats,
    weights: FloatTable,
    out: FloatTable,
    level: int,
) -> None:
    """Call a kernel from Python. Numba unpacks arrays several times faster than ctypes does."""
    call_kernel(address, (points, constants, weights, out, level))


class _Emitter:
    """Writes a program's loop as LLVM instructions. `values` holds each step's result.

    `names` has the symbol for each table, and for the equations of each root.
    """

    def __init__(
        self,
        context: BaseContext,
        builder: ir.IRBuilder,
        program: Program,
        names: dict[Hashable, str],
    ) -> None:
        self.context, self.builder, self.program = context, builder, program
        self.values: list[ir.Value] = []
        self.names = names
        self._roots: dict[Hashable, ir.Value] = {}  # the results of each call of Newton's method

    def emit(self, arguments: Sequence[ir.Value]) -> None:
        """Write the loop: at each point, run the levels in turn and store the one asked for."""
        builder, (points, constants, weights, out, level) = self.builder, arguments
        with cgutils.for_range(builder, builder.extract_value(points, [_SHAPE, 0])) as loop:
            shared = builder.extract_value(constants, _DATA)
            rows = self._row(points, loop.index), shared, self._row(weights, loop.index)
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

    def _row(self, matrix: ir.Value, index: ir.Value) -> ir.Value:
        """A pointer to the start of a row."""
        data, width = (self.builder.extract_value(matrix, k) for k in (_DATA, [_SHAPE, 1]))
        return self.builder.gep(data, [self.builder.mul(index, width)])

    def _symbol(self, name: str) -> ir.Value:
        """A pointer to floats, whose address is given when the code is loaded."""
        module = self.builder.module
        found = module.globals.get(name) or ir.GlobalVariable(
            module, ir.ArrayType(_DOUBLE, 0), name
        )
        return self.builder.bitcast(found, _DOUBLE.as_pointer())

    def _entry(self, row: ir.Value, position: int) -> ir.Value:
        return self.builder.gep(row, [cgutils.intp_t(position)])

    def _step(self, step: Operation, inputs: dict[str, ir.Value]) -> ir.Value:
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
            return self._pick(step, operands[0])
        if name == "root":
            if (key := (step.data.equations, step.operands)) not in self._roots:
                self._roots[key] = self._solve(step, operands)
            return builder.load(self._entry(self._roots[key], step.data.position))
        kind = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(operands))
        if name in _LLVM_INTRINSICS:
            function = builder.module.declare_intrinsic(_LLVM_INTRINSICS[name], [_DOUBLE], kind)
        else:
            function = cgutils.insert_pure_function(builder.module, kind, name.replace("arc", "a"))
        return builder.call(function, operands)

    def _solve(self, step: Operation, operands: Sequence[ir.Value]) -> ir.Value:
        """Call Newton's method (`newton.py`), and return a pointer to the unknowns."""
        builder, convention, equations = self.builder, self.context.call_conv, step.data.equations
        symbol, settings = self.names[equations], equations.compiled.settings
        width = 2 * equations.count + 2
        given, found = (cgutils.alloca_once(builder, _DOUBLE, n) for n in (len(operands), width))
        for position, operand in enumerate(operands):
            builder.store(operand, self._entry(given, position))
        constants = self._array(self._symbol(f"{symbol}_settings"), len(settings))
        point = self._array(given, 1, len(operands))
        arrays = point, constants, point, self._array(found, 1, width)
        kind = convention.get_function_type(types.void, _ARGUMENTS)
        function = cgutils.get_or_insert_function(builder.module, kind, symbol)
        passed = [*arrays, cgutils.intp_t(0)]
        convention.call_function(builder, function, types.void, _ARGUMENTS, passed)
        return found

    def _array(self, start: ir.Value, *shape: int) -> ir.Value:
        return _array(self.context, self.builder, start, [cgutils.intp_t(n) for n in shape])

    def _pick(self, step: Operation, index: ir.Value) -> ir.Value:
        builder, table = self.builder, step.data
        # Whatever the index, even NaN, the read stays within the table.
        first, last = _DOUBLE(0), _DOUBLE(len(table) - 1)
        index = builder.select(builder.fcmp_ordered(">=", index, first), index, first)
        index = builder.select(builder.fcmp_ordered("<=", index, last), index, last)
        start = self._symbol(self.names[table])
        return builder.load(builder.gep(start, [builder.fptosi(index, cgutils.intp_t)]))
