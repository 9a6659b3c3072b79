"""Compile a program to machine code, as one loop over points.

The steps are written directly as LLVM instructions. Generated Python source would spend seconds in
Numba's type inference, which a graph of floats does not need. The compiled function is

    kernel(points, constants, weights, out, level)

and follows Numba's calling convention, so that a loop compiled by Numba can call it by its address.

Numba keeps all that it compiles until the process ends, about 0.7 MB for a small model. So each
function is compiled in an LLVM context that is discarded, and loaded into an engine of its own,
which is freed with its `CompiledLoop`.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cache

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, config, types
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing import Signature
from numba.extending import intrinsic

from frpm.autodiff.graph import INPUTS, Operation, Program
from frpm.jit.loops import cached

OPTIMIZATION_LEVEL = 3  # Numba's default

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
_LLVM_INTRINSICS = {
    "floor": "llvm.floor",
    "rint": "llvm.rint",
    "fine_rint": "llvm.rint",
    "power": "llvm.pow",
}


class CompiledLoop:
    """A program's machine code, which is freed with this object."""

    def __init__(self, code: "_MachineCode", used: list[object]) -> None:
        self.address = code.address
        self._code, self._used = code, used  # the code holds the addresses of tables and solvers

    def __call__(
        self,
        points: np.ndarray,
        constants: np.ndarray,
        weights: np.ndarray,
        out: np.ndarray,
        level: int,
    ) -> None:
        _run(self.address, points, constants, weights, out, level)


@global_compiler_lock
def compile_loop(program: Program) -> CompiledLoop:
    """Compile the function that fills `out` with one level's results, a row for each point."""
    # The code reads each table where it lies: as text for LLVM, a large one would take minutes.
    picked = {step.data for step in program.steps if step.name == "pick"}
    tables = {table: np.ascontiguousarray(table, dtype=float) for table in picked}

    solvers = [step.data.equations.compiled for step in program.steps if step.name == "root"]

    context = cpu_target.target_context
    context.refresh()  # loads Numba's versions of the functions in `math`
    module, convention = context.create_module(_NAME), context.call_conv
    function = ir.Function(module, convention.get_function_type(types.void, _ARGUMENTS), _NAME)
    builder = ir.IRBuilder(function.append_basic_block())
    arguments = convention.decode_arguments(builder, _ARGUMENTS, function)
    # Numba writes a call to `math` only while a library is open. This one stays empty.
    with context.push_code_library(context.codegen().create_library(_NAME)):
        _Emitter(context, builder, program, tables).emit(arguments)
    convention.return_native_none(builder)
    return CompiledLoop(_MachineCode(module, _NAME), [*tables.values(), *solvers])


@intrinsic
def call_kernel(
    typing: object, address: types.Type, arguments: types.Type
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
        passed = cgutils.unpack_tuple(builder, values[1])
        context.call_conv.call_function(builder, function, types.void, _ARGUMENTS, passed)
        return context.get_dummy_value()

    return types.void(address, arguments), generate


@cached(types.void(types.intp, *_ARGUMENTS), no_cfunc_wrapper=True, _nrt=False)
def _run(
    address: int,
    points: np.ndarray,
    constants: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
    level: int,
) -> None:
    """Call a kernel from Python. Numba unpacks arrays several times faster than ctypes does."""
    call_kernel(address, (points, constants, weights, out, level))


class _Emitter:
    """Writes a program's loop as LLVM instructions. `values` holds each step's result."""

    def __init__(
        self,
        context: BaseContext,
        builder: ir.IRBuilder,
        program: Program,
        tables: dict[Hashable, np.ndarray],
    ) -> None:
        self.context, self.builder, self.program = context, builder, program
        self.values: list[ir.Value] = []
        self.tables = tables
        self._roots: dict[Hashable, ir.Value] = {}  # the results of each call of Newton's method

    def emit(self, arguments: Sequence[ir.Value]) -> None:
        """Write the loop: at each point, run the levels in turn and store the one asked for."""
        context, builder = self.context, self.builder
        points, constants, weights, out = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(_ARGUMENTS[:4], arguments)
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

    def _row(self, matrix: cgutils.Structure, index: ir.Value) -> ir.Value:
        """A pointer to the start of a row."""
        width = self.builder.extract_value(matrix.shape, 1)
        return self.builder.gep(matrix.data, [self.builder.mul(index, width)])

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
            return self._pick(self.tables[step.data], operands[0])
        if name == "root":
            if (key := (step.data.equations, step.operands)) not in self._roots:
                self._roots[key] = self._solve(step, operands)
            return builder.load(self._entry(self._roots[key], step.data.position))
        if name in _LLVM_INTRINSICS:
            kind = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(operands))
            function = builder.module.declare_intrinsic(_LLVM_INTRINSICS[name], [_DOUBLE], kind)
            return builder.call(function, operands)
        signature = types.float64(*[types.float64] * len(operands))
        library_function = getattr(math, name.replace("arc", "a"))  # arcsin is math.asin
        return self.context.get_function(library_function, signature)(builder, operands)

    def _solve(self, step: Operation, operands: Sequence[ir.Value]) -> ir.Value:
        """Call Newton's method (`newton.py`), and return a pointer to the unknowns."""
        builder, convention, equations = self.builder, self.context.call_conv, step.data.equations
        address, settings, _ = equations.compiled
        width = 2 * equations.count + 2
        given, found = (cgutils.alloca_once(builder, _DOUBLE, n) for n in (len(operands), width))
        for position, operand in enumerate(operands):
            builder.store(operand, self._entry(given, position))
        constants = builder.inttoptr(cgutils.intp_t(settings.ctypes.data), _DOUBLE.as_pointer())
        point = self._array(given, 1, len(operands))
        arrays = point, self._array(constants, len(settings)), point, self._array(found, 1, width)
        kind = convention.get_function_type(types.void, _ARGUMENTS)
        function = builder.inttoptr(cgutils.intp_t(address), kind.as_pointer())
        passed = [*arrays, cgutils.intp_t(0)]
        convention.call_function(builder, function, types.void, _ARGUMENTS, passed)
        return found

    def _array(self, start: ir.Value, *shape: int) -> ir.Value:
        """Numba's description of a vector or a matrix of floats that it does not own."""
        kind, size = _MATRIX if len(shape) == 2 else _VECTOR, np.dtype(float).itemsize
        array = self.context.make_array(kind)(self.context, self.builder)
        strides = [size * math.prod(shape[k + 1 :]) for k in range(len(shape))]
        lengths, strides = ([cgutils.intp_t(n) for n in each] for each in (shape, strides))
        self.context.populate_array(
            array, data=start, shape=lengths, strides=strides, itemsize=size, meminfo=None
        )
        return array._getvalue()

    def _pick(self, table: np.ndarray, index: ir.Value) -> ir.Value:
        builder = self.builder
        # Whatever the index, even NaN, the read stays within the table.
        first, last = _DOUBLE(0), _DOUBLE(len(table) - 1)
        index = builder.select(builder.fcmp_ordered(">=", index, first), index, first)
        index = builder.select(builder.fcmp_ordered("<=", index, last), index, last)
        start = builder.inttoptr(cgutils.intp_t(table.ctypes.data), _DOUBLE.as_pointer())
        return builder.load(builder.gep(start, [builder.fptosi(index, cgutils.intp_t)]))


class _MachineCode:
    """One function of a module, compiled. `address` is valid for as long as this object lives."""

    def __init__(self, module: ir.Module, name: str) -> None:
        with global_compiler_lock:
            object_file = binding.ObjectFileRef.from_data(_object_code(module))
            # An engine takes over its target machine, which stays small if it compiles nothing.
            self._engine = binding.create_mcjit_compiler(
                binding.parse_assembly(""), _new_target_machine()
            )
            self._engine.add_object_file(object_file)
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address(name)


def _object_code(module: ir.Module) -> bytes:
    """Optimize a module and compile it, in a context that is then discarded."""
    machine = _shared_target_machine()
    tuning = binding.create_pipeline_tuning_options(speed_level=OPTIMIZATION_LEVEL)
    tuning.loop_vectorization, tuning.slp_vectorization = True, False
    with (
        binding.create_context() as context,
        binding.parse_assembly(str(module), context) as parsed,
        binding.create_pass_builder(machine, tuning) as builder,
    ):
        parsed.verify()
        passes = builder.getModulePassManager()
        passes.run(parsed, builder)
        _free(passes)
        return machine.emit_object(parsed)


def _free(passes: binding.ModulePassManager) -> None:
    """Free a pass manager. In llvmlite 0.50 `close` does not: one base class hides the other's."""
    if hidden := getattr(super(binding.ffi.ObjectRef, passes), "_dispose", None):
        hidden()
        passes.detach()
    passes.close()


def _new_target_machine() -> binding.TargetMachine:
    """This processor, with the settings that Numba compiles for."""
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(
        cpu=binding.get_host_cpu_name() if config.CPU_NAME is None else config.CPU_NAME,
        features=get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES,
        opt=OPTIMIZATION_LEVEL,
        reloc={"x86": "static", "ppc": "pic"}.get(target.name[:3], "default"),
        codemodel="jitdefault",
        jit=True,
    )


_shared_target_machine = cache(_new_target_machine)
