"""Calling a compiled kernel by its address, so that its caller does not compile it again."""

import hashlib
from typing import Any, NamedTuple

from numba import types
from numba.core.cgutils import unpack_tuple
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

from .statics import Static


class _AddressType(types.Type):
    def __init__(self, signature: Any) -> None:
        self.signature = signature
        # The name goes into symbols, and a record's spells out every field.
        super().__init__(f"address_{hashlib.sha256(str(signature).encode()).hexdigest()}")


class _Address:
    def __init__(self, value: int, signature: Any) -> None:
        self.value, self._numba_type_ = value, _AddressType(signature)


class Linked(NamedTuple):
    """A kernel and its first arguments. Compiled code runs it with `call(linked, (rest...))`."""

    address: _Address
    leading: tuple[Any, ...]


def linked(kernel: Any, leading: tuple[Any, ...], rest: tuple[Any, ...]) -> Linked:
    """`rest` are examples of the other arguments. A `call` with other types does not compile."""
    kinds = tuple(map(kernel.typeof_pyval, leading + rest))
    kernel.compile(kinds)
    result = kernel.overloads[kinds]
    address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
    # A `Static` is passed as None is. Without it, one caller serves every design.
    leading = tuple(None if isinstance(each, Static) else each for each in leading)
    kinds = *map(kernel.typeof_pyval, leading), *kinds[len(leading) :]
    return Linked(_Address(address, result.signature.return_type(*kinds)), leading)


register_model(_AddressType)(models.OpaqueModel)


@unbox(_AddressType)
def _unbox_address(_type: Any, address: Any, unboxer: Any) -> Any:
    value = unboxer.pyapi.object_getattr_string(address, "value")
    pointer = unboxer.pyapi.long_as_voidptr(value)
    unboxer.pyapi.decref(value)
    return NativeValue(pointer)


def _call(_typing_context: Any, kernel: Any, rest: Any) -> Any:
    result, kinds = kernel[0].signature.return_type, kernel[0].signature.args

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        convention, (address, leading) = context.call_conv, unpack_tuple(builder, values[0])
        pointer = builder.bitcast(address, convention.get_function_type(result, kinds).as_pointer())
        arguments = unpack_tuple(builder, leading) + unpack_tuple(builder, values[1])
        status, value = convention.call_function(builder, pointer, result, kinds, arguments)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return value

    is_right = tuple(map(types.unliteral, (*kernel[1], *rest))) == kinds
    return (result(kernel, rest), generate) if is_right else None


call: Any = intrinsic(_call)
