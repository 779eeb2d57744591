"""Atomic access to an element of a contiguous integer array, from compiled code."""

from typing import Any

from numba import types
from numba.extending import intrinsic


def _is_integer_vector(array: Any) -> bool:
    return (
        isinstance(array, types.Array)
        and isinstance(array.dtype, types.Integer)
        and (array.ndim, array.layout, array.aligned) == (1, "C", True)
    )


def _element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _load_acquire(_typing_context: Any, array: Any, index: Any) -> Any:
    """`array[index]`. What was written before its `store_release` is visible afterwards."""
    if not _is_integer_vector(array):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _element(context, builder, signature, arguments)
        return builder.load_atomic(pointer, "acquire", align=array.dtype.bitwidth // 8)

    return array.dtype(array, types.intp), generate


def _store_release(_typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] = value`, after every read and write that comes before it."""
    if not _is_integer_vector(array):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _element(context, builder, signature, arguments)
        builder.store_atomic(arguments[2], pointer, "release", align=array.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.void(array, types.intp, array.dtype), generate


load_acquire: Any = intrinsic(_load_acquire)
store_release: Any = intrinsic(_store_release)
