"""Two savings in numba's compiler, which together took a quarter of a first start."""

import gc
from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_ENVIRONMENT = "_ZN08NumbaEnv"


class _ForLinking(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Keep the code for callers to link, and build only the variables that numba will set."""
        self._finalized = True
        names = [each.name for each in self._get_module_for_linking().global_variables]
        self._final_module = llvm.parse_assembly(
            "".join(
                f'@"{n}" = common global ptr null\n' for n in names if n.startswith(_ENVIRONMENT)
            )
        )
        super()._finalize_final_module()


class KernelCompiler(Compiler):
    """Compiling makes millions of objects, and collecting among them frees next to none."""

    def compile_extra(self, func: Any) -> Any:
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if was_collecting:
                gc.enable()


class StepCompiler(Compiler):
    """An inlined step is optimised inside each kernel, and its own machine code is never run."""

    def compile_extra(self, func: Any) -> Any:
        self.state.library = _ForLinking(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)
