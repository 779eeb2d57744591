"""numba's compiler, less the work that our kernels do not need. It takes half as long."""

import gc
from typing import Any, ClassVar, cast

from numba.core import ir, typed_passes, types, untyped_passes
from numba.core.analysis import dead_branch_prune, rewrite_semantic_constants
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager
from numba.core.ir_utils import build_definitions
from numba.core.ssa import reconstruct_ssa

from .builtins import LARGEST, SMALLEST
from .libraries import KernelLibrary, StepLibrary
from .lowering import BriefLowering
from .statics import StaticType

_SIGNATURES: dict[Any, Any] = {}


class KernelCompiler(Compiler):
    """For plain loops. It does not inline closures, or fuse operations on whole arrays."""

    library: ClassVar[type[KernelLibrary]] = KernelLibrary

    def compile_extra(self, func: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        # Compiling makes millions of objects, and collecting among them frees next to none.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if was_collecting:
                gc.enable()

    def define_pipelines(self) -> list[PassManager]:
        return [_PlainPasses("plain")]


class StepCompiler(KernelCompiler):
    library = StepLibrary


class UnaliasedCompiler(StepCompiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.flags.noalias = True
        return super().compile_extra(func)


class _PlainPasses(PassManager):
    def run(self, state: Any) -> None:
        untyped_passes.TranslateByteCode().run_pass(state)
        untyped_passes.FixupArgs().run_pass(state)
        _fold_constants(state.func_ir, state.args)
        rewrite_semantic_constants(state.func_ir, state.args)
        dead_branch_prune(state.func_ir, state.args)
        untyped_passes.GenericRewrites().run_pass(state)
        state.func_ir = reconstruct_ssa(state.func_ir)
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        context, state.typingctx = state.typingctx, _Remembering(state.typingctx)
        typed_passes.NopythonTypeInference().run_pass(state)
        state.typingctx = context
        state.func_ir = typed_passes.PreLowerStripPhis()._strip_phi_nodes(state.func_ir)
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        if state.flags.nrt:
            typed_passes.IRLegalization().run_pass(state)
        BriefLowering().run_pass(state)
        typed_passes.NoPythonBackend().run_pass(state)


def _fold_constants(function: Any, kinds: Any) -> None:
    """Put in each attribute of a `Static`, so that a branch that it rules out is not compiled."""
    arguments = zip(function.arg_names, kinds, strict=True)
    statics = {name: kind.value for name, kind in arguments if isinstance(kind, StaticType)}
    for block in function.blocks.values():
        for statement in block.find_insts(ir.Assign):
            value = statement.value
            if isinstance(value, ir.Global) and (value.value is min or value.value is max):
                chooser = SMALLEST if value.value is min else LARGEST
                statement.value = ir.Global(value.name, chooser, value.loc)
            elif getattr(value, "op", None) == "getattr" and value.value.name in statics:
                constant = getattr(statics[value.value.name], cast(Any, value).attr)
                statement.value = ir.Const(constant, value.loc, use_literal_type=False)
    function._definitions = build_definitions(function.blocks)


class _Remembering:
    """A typing context that works out each call only once, and not at every round of inference."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, kinds: Any, named: Any) -> Any:
        if isinstance(function, types.Dispatcher):
            # Or a step would be compiled again for each constant that it is given.
            kinds = tuple(map(types.unliteral, kinds))
        if named:
            return self._context.resolve_function_type(function, kinds, named)
        if (key := (function, *kinds)) not in _SIGNATURES:
            _SIGNATURES[key] = self._context.resolve_function_type(function, kinds, named)
        return _SIGNATURES[key]
