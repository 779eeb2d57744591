"""A kernel and its steps are linked once, and optimised once, as a whole.

numba would optimise each step, link it into each of its callers in turn, and optimise those twice.
"""

import functools
from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary

_ENVIRONMENT = "_ZN08NumbaEnv"


class KernelLibrary(JITCodeLibrary):
    def add_ir_module(self, ir_module: Any) -> None:
        """It is verified later, with the rest."""
        module = llvm.parse_assembly(str(ir_module))
        module.data_layout = self._codegen._data_layout
        self._final_module.link_in(module)

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class StepLibrary(KernelLibrary):
    """Its own machine code is never run."""

    def finalize(self) -> None:
        """Keep the code for callers to link, and build only the variables that numba will set."""
        self.code = self._final_module
        names = [each.name for each in self.code.global_variables]
        self._final_module = llvm.parse_assembly(
            "".join(
                f'@"{n}" = common global ptr null\n' for n in names if n.startswith(_ENVIRONMENT)
            )
        )
        for function in self.code.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"
        self._finalize_final_module()

    def _get_module_for_linking(self) -> Any:
        return self._linked

    @functools.cached_property
    def _linked(self) -> Any:
        """Callers come first, since the linker leaves out a step that nothing has yet called."""
        module = self.code.clone()
        for library in reversed(self._called({})):
            is_step = isinstance(library, StepLibrary)
            part = library.code if is_step else library._get_module_for_linking()
            module.link_in(part, preserve=True)
        return module

    def _called(self, found: dict[Any, None]) -> dict[Any, None]:
        """All the libraries that it reaches, each after those that it calls."""
        for library in self._linking_libraries:
            if library not in found:
                if isinstance(library, StepLibrary):
                    library._called(found)
                found[library] = None
        return found
