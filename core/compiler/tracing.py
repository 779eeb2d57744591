"""Calling `Lanes` arithmetic from numba, with sizes known at compile time."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

from .lanes import DOUBLE, INT32, Lanes, Mask, Operand, as_lanes

_INDEX: Any = ir.IntType(64)
# A whole number as traced code has it: a constant, or a value that only the compiled code knows.
Index = int | ir.Value


class Static:
    """Base of frozen dataclasses that are constants to the compiler.

    A kernel that takes one is compiled, and cached, once for each distinct value.
    """

    @functools.cached_property
    def _numba_type_(self) -> "_StaticType":
        return _StaticType(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_numba_type_"}


class _StaticType(types.Dummy):
    def __init__(self, value: Static) -> None:
        self.value = value
        super().__init__(repr(value))


register_model(_StaticType)(models.OpaqueModel)


@unbox(_StaticType)
def _unbox_static(_type: Any, _object: Any, unboxer: Any) -> Any:
    return NativeValue(unboxer.context.get_dummy_value())


@infer_getattr
class _StaticAttribute(AttributeTemplate):
    key = _StaticType

    def generic_resolve(self, static: _StaticType, name: str) -> Any:
        return self.context.resolve_value_type(getattr(static.value, name))


@lower_getattr_generic(_StaticType)
def _lower_static_attribute(context: Any, _builder: Any, static: Any, _: Any, name: str) -> Any:
    value = getattr(static.value, name)
    return context.get_constant(context.typing_context.resolve_value_type(value), value)


class Memory:
    """A place in a float64 array."""

    def __init__(self, builder: Any, pointer: Any) -> None:
        self.builder = builder
        self._pointer = builder.bitcast(pointer, DOUBLE.as_pointer())

    def shifted(self, offset: Any, times: int = 1) -> "Memory":
        offset = _INDEX(offset) if isinstance(offset, int) else offset
        offset = self.builder.mul(offset, _INDEX(times))
        return Memory(self.builder, self.builder.gep(self._pointer, [offset], inbounds=True))

    def load(self, offset: int, width: int = 1) -> Lanes:
        return Lanes(self.builder, self.builder.load(self._address(offset, width), align=8))

    def store(self, offset: int, value: Operand, width: int = 1) -> None:
        lanes = as_lanes(self.builder, value).widened(width)
        self.builder.store(lanes.value, self._address(offset, width), align=8)

    def columns(self, count: int, width: int, single: bool = False) -> list[Lanes]:
        """Read `width` records of `count` numbers each, which are float32 if `single`."""
        builder = self.builder
        kind = ir.VectorType(ir.FloatType() if single else DOUBLE, count * width)
        records = builder.load(builder.bitcast(self._pointer, kind.as_pointer()), align=1)
        columns = []
        for first in range(count):
            order = ir.Constant(ir.VectorType(INT32, width), list(range(first, kind.count, count)))
            column = builder.shuffle_vector(records, records, order)
            widened = builder.fpext(column, ir.VectorType(DOUBLE, width)) if single else column
            columns.append(Lanes(builder, widened))
        return columns

    def __getitem__(self, offset: int) -> Lanes:
        return self.load(offset)

    def repeat(self, count: Index) -> Iterator[Any]:
        """Make the body of a Python `for` into a loop in the compiled code."""
        if count == 1:
            yield 0
        else:
            stop = _INDEX(count) if isinstance(count, int) else count
            with cgutils.for_range(self.builder, stop) as loop:
                yield loop.index

    def running(self, start: Any, combine: Callable[[Any, Any], Any], width: int = 1) -> "Running":
        return Running(self.builder, start, combine, width)

    def _address(self, offset: int, width: int) -> Any:
        kind = DOUBLE if width == 1 else ir.VectorType(DOUBLE, width)
        return self.builder.bitcast(self.shifted(offset)._pointer, kind.as_pointer())


class Running:
    """A sum, maximum or "any" that is carried round a compiled loop."""

    def __init__(
        self, builder: Any, start: Any, combine: Callable[[Any, Any], Any], width: int
    ) -> None:
        self._builder, self._combine = builder, combine
        truth = isinstance(start, bool)
        self._kind = Mask if truth else Lanes
        first = ir.IntType(1)(start) if truth else as_lanes(builder, start).widened(width).value
        self._slot = cgutils.alloca_once_value(builder, first)

    def include(self, value: Any) -> None:
        self._builder.store(self._combine(self.value, value).value, self._slot)

    @property
    def value(self) -> Any:
        return self._kind(self._builder, self._builder.load(self._slot))


class Fields:
    """A record's float64 fields and arrays, by name."""

    def __init__(self, builder: Any, kind: Any, pointer: Any) -> None:
        self._kind, self._memory = kind, Memory(builder, pointer)

    def place_of(self, name: str) -> Memory:
        return self._memory.shifted(self._kind.offset(name) // 8)

    def __getattr__(self, name: str) -> Any:
        place, kind = self.place_of(name), self._kind.typeof(name)
        if isinstance(kind, types.Record):
            return Fields(place.builder, kind, place._pointer)
        return place if isinstance(kind, types.Array) else place[0]


def traced(
    returns: int | type[bool] = 0, words: bool = False
) -> Callable[[Callable[..., Any]], Any]:
    """Make a function over `Lanes` callable from numba, which inlines it.

    Floats arrive as `Lanes`, arrays as `Memory`, records as objects with such attributes, and a
    `Static` as itself. `returns` is `bool`, or the length of the tuple returned, which holds
    floats, or packed masks if `words`.
    """
    if returns is bool:
        result_type = types.boolean
    else:
        element = types.uint64 if words else types.float64
        result_type = types.UniTuple(element, returns) if returns else types.none

    def decorate(function: Callable[..., Any]) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(signature.args, values, strict=True)
            result = function(*(_wrap(context, builder, kind, value) for kind, value in pairs))
            if returns is bool:
                return result.value
            if not returns:
                return context.get_dummy_value()
            parts = result if words else [as_lanes(builder, part).value for part in result]
            return context.make_tuple(builder, result_type, parts)

        @functools.wraps(function)
        def declare(_context: Any, *kinds: Any) -> Any:
            return result_type(*kinds), emit

        # numba reads the parameters' names from the signature, after one for its own context.
        names = ["_context", *inspect.signature(function).parameters]
        positional = [inspect.Parameter(n, inspect.Parameter.POSITIONAL_OR_KEYWORD) for n in names]
        declare.__dict__["__signature__"] = inspect.Signature(positional)
        return intrinsic(declare)

    return decorate


def _wrap(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, _StaticType):
        return kind.value
    if isinstance(kind, types.NoneType):
        return None
    if isinstance(kind, types.Record):
        return Fields(builder, kind, value)
    if isinstance(kind, types.Array):
        return Memory(builder, context.make_array(kind)(context, builder, value).data)
    if isinstance(kind, types.Tuple | types.UniTuple):
        parts = zip(kind.types, cgutils.unpack_tuple(builder, value), strict=True)
        return tuple(_wrap(context, builder, *part) for part in parts)
    if isinstance(kind, types.Boolean):
        return Mask(builder, value)
    if isinstance(kind, types.Integer):
        return context.cast(builder, value, kind, types.int64)
    return Lanes(builder, context.cast(builder, value, kind, types.float64))
