"""Compile a module of LLVM code, keep the result on disk, and load it.

Numba keeps all that it compiles until the process ends, about 0.7 MB for a small model. So each
module is compiled in an LLVM context that is discarded, and loaded into an engine of its own,
which is freed with its `MachineCode`.

The object code holds no address and no table: it names them as symbols, which are given their
values when it is loaded. So it is valid in any process on this kind of processor.
"""

from collections.abc import Callable, Mapping
from functools import cache

from llvmlite import binding, ir
from numba.core import config
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler_lock import global_compiler_lock

from frpm.jit.cache import KernelFiles

OPTIMIZATION_LEVEL = 3  # Numba's default


class MachineCode:
    """One function, compiled. `address` is valid for as long as this object lives.

    Args:
        name: The function's name.
        write: Makes the module that defines it. It is not called if the code is on disk.
        identity: All that decides what `write` makes.
        symbols: The address for each symbol that the module declares.
    """

    @global_compiler_lock
    def __init__(
        self, name: str, write: Callable[[], ir.Module], identity: str, symbols: Mapping[str, int]
    ) -> None:
        key = f"{binding.llvm_version_info} {_processor()} {identity}"
        if (code := _files().load(key)) is None:
            _files().save(key, code := _object_code(write()))
        for symbol, address in symbols.items():
            binding.add_symbol(symbol, address)
        # An engine takes over its target machine, which stays small if it compiles nothing.
        empty = binding.parse_assembly("")
        self._engine = binding.create_mcjit_compiler(empty, _new_target_machine())
        self._engine.add_object_file(binding.ObjectFileRef.from_data(code))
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


@cache
def _processor() -> tuple[str, str, str]:
    """The system, the name and the features of this processor, as Numba compiles for it."""
    name = binding.get_host_cpu_name() if config.CPU_NAME is None else config.CPU_NAME
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return binding.get_process_triple(), name, features


def _new_target_machine() -> binding.TargetMachine:
    system, name, features = _processor()
    target = binding.Target.from_triple(system)
    return target.create_target_machine(
        cpu=name,
        features=features,
        opt=OPTIMIZATION_LEVEL,
        reloc={"x86": "static", "ppc": "pic"}.get(target.name[:3], "default"),
        codemodel="jitdefault",
        jit=True,
    )


_shared_target_machine = cache(_new_target_machine)
_files = cache(KernelFiles)
