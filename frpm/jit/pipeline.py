"""Numba's compiler, without the steps that frpm's loops do not need.

The first run after an installation waits for these loops. Each saving here only leaves something
out, so a Numba that named its steps otherwise would just be slower.
"""

from collections.abc import Callable

from llvmlite.binding import ModuleRef, parse_assembly
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult, Flags, compile_extra
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.core.typing import Signature

# These rewrite closures, comprehensions, array expressions and the like, which a loop has none of.
_IDLE_PASSES = {
    "inline_closure_likes", "inline_inlinables", "inline_overloads", "nopython_rewrites",
    "with_lifting", "dead_branch_prune", "make_function_op_code_to_jit_function",
    "literal_unroll", "literal_propagation_subpipeline_pass", "find_literally",
}  # fmt: skip


class _LoopLibrary(JITCodeLibrary):
    """The LLVM code of a loop, optimized once. Numba would first optimize each function alone."""

    def _optimize_functions(self, module: ModuleRef) -> None:
        module.data_layout = str(self.codegen.target_data)

    def serialize_using_object_code(self) -> tuple[str, str, tuple[bytes, bytes]]:
        """Nothing links with a loop, so the cache gets only the name of its entry from Python.

        Numba would store all of its LLVM code too, and parse that at every import.
        """
        name, kind, (machine_code, _) = super().serialize_using_object_code()
        entries = [f.name for f in self.get_defined_functions() if "cpython" in f.name]
        names = parse_assembly("".join(f'define void @"{n}"() {{ ret void }}\n' for n in entries))
        return name, kind, (machine_code, names.as_bitcode())


class _InnerLibrary(_LoopLibrary):
    """The LLVM code of an inner function. It is optimized and compiled only within its callers."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class LoopCompiler(Compiler):
    """Compiles a function that Python calls."""

    library_class = _LoopLibrary

    def define_pipelines(self) -> list[PassManager]:
        state = self.state
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        pipelines = super().define_pipelines()
        for each in pipelines:
            each.passes = [step for step in each.passes if step[0].name() not in _IDLE_PASSES]
        return pipelines


class _InnerCompiler(LoopCompiler):
    library_class = _InnerLibrary


def lowered(function: Callable[..., object], signature: Signature) -> CompileResult:
    """A function as LLVM code, for other loops to link with."""
    flags = Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.error_model, flags.nrt = "numpy", False
    contexts = cpu_target.typing_context, cpu_target.target_context
    types = signature.args, signature.return_type
    return compile_extra(*contexts, function, *types, flags, {}, pipeline_class=_InnerCompiler)
