"""Hints to the processor and the optimiser. None changes a result."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

_SECOND_LEVEL_CACHE = 2


def _prefetch(_context: Any, array: Any, _index: Any) -> Any:
    """Start to fetch `array[index]`. It is only a hint, so the index may be out of bounds."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        word, address = ir.IntType(32), ir.IntType(8).as_pointer()
        data = context.make_array(array)(context, builder, values[0]).data
        kind = ir.FunctionType(ir.VoidType(), [address, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        place = builder.bitcast(builder.gep(data, [values[1]]), address)
        for_reading, level, of_data = (ir.Constant(word, n) for n in (0, _SECOND_LEVEL_CACHE, 1))
        builder.call(hint, [place, for_reading, level, of_data])
        return context.get_dummy_value()

    return types.void(array, types.intp), emit


def _rarely(_context: Any, _condition: Any) -> Any:
    """The condition itself. What it guards is kept out of the way of the usual path's registers."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        bit = ir.IntType(1)
        kind = ir.FunctionType(bit, [bit, bit])
        expect = cgutils.get_or_insert_function(builder.module, kind, "llvm.expect.i1")
        return builder.call(expect, [values[0], ir.Constant(bit, False)])

    return types.boolean(types.boolean), emit


prefetch: Any = intrinsic(_prefetch)
rarely: Any = intrinsic(_rarely)
