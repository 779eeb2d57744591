"""Calling `Lanes` arithmetic from numba, with sizes known at compile time."""

import functools
import inspect
import operator
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from .lanes import BYTES, DOUBLE, INT64, SINGLE, Lanes, Mask, Operand, as_lanes, vector_of
from .statics import StaticType

# A whole number as traced code has it: a constant, or a value that only the compiled code knows.
Index = int | ir.Value


class Memory:
    """A place in an array. Offsets count numbers of its `kind`."""

    def __init__(self, builder: Any, pointer: Any, kind: Any = DOUBLE) -> None:
        self.builder, self.kind = builder, kind
        self._pointer = builder.bitcast(pointer, kind.as_pointer())

    def viewed(self, kind: Any) -> "Memory":
        return Memory(self.builder, self._pointer, kind)

    def shifted(self, offset: Index, times: int = 1) -> "Memory":
        if isinstance(offset, int):
            distance = INT64(offset * times)
        else:
            distance = self.builder.mul(offset, INT64(times))
        pointer = self.builder.gep(self._pointer, [distance], inbounds=True)
        return Memory(self.builder, pointer, self.kind)

    def load(self, offset: int, width: int = 1) -> Lanes:
        return Lanes(self.builder, self.builder.load(self._address(offset, width), align=1))

    def store(self, offset: int, value: Operand, width: int = 1) -> None:
        lanes = as_lanes(self.builder, value, self.kind, width)
        self.builder.store(lanes.value, self._address(offset, width), align=1)

    def columns(self, count: int, width: int) -> list[Lanes]:
        """Read `width` records of `count` numbers each."""
        records = self.load(0, count * width)
        return [records.picked(range(first, count * width, count)) for first in range(count)]

    def gathered(self, offsets: Lanes) -> Lanes:
        """The number at each lane's own offset."""
        offsets = offsets.converted(INT64)
        if offsets.width == 1:
            return self.shifted(offsets.value)[0]
        return Lanes.of([self.gathered(offsets.picked([lane])) for lane in range(offsets.width)])

    def __getitem__(self, offset: int) -> Lanes:
        return self.load(offset)

    def repeat(self, count: Index) -> Iterator[Any]:
        """Make the body of a Python `for` into a loop in the compiled code."""
        if count == 1:
            yield 0
        else:
            stop = INT64(count) if isinstance(count, int) else count
            with cgutils.for_range(self.builder, stop) as loop:
                yield loop.index

    def in_lanes(self, count: Index, width: int) -> Iterator[tuple[Lanes, int]]:
        """Like `repeat`, `width` at a time and then the rest singly. Gives the offset and width."""
        total = (
            as_lanes(self.builder, count, INT64)
            if isinstance(count, int)
            else Lanes(self.builder, count)
        )
        whole = total & -width
        for start, stop, step in ((INT64(0), whole.value, width), (whole.value, total.value, 1)):
            with cgutils.for_range_slice(self.builder, start, stop, INT64(step)) as (index, _):
                yield Lanes(self.builder, index), step

    def flagged(
        self, count: Index, width: int, test: Callable[[Lanes, int], list[Mask]], tests: int = 1
    ) -> list[Lanes]:
        """For each mask that `test` gives as `in_lanes` goes, a word of `count` bits, up to 64."""
        words = [self.viewed(INT64).running(0, operator.or_) for _ in range(tests)]
        for offset, lanes in self.in_lanes(count, width):
            for word, found in zip(words, test(offset, lanes), strict=True):
                word.include(found.packed() << offset)
        return [word.value for word in words]

    def running(self, start: Any, combine: Callable[[Any, Any], Any], width: int = 1) -> "Running":
        if isinstance(start, bool):
            return Running(Mask(self.builder, ir.IntType(1)(start)), combine)
        return Running(as_lanes(self.builder, start, self.kind, width), combine)

    def _address(self, offset: int, width: int) -> Any:
        kind = vector_of(self.kind, width).as_pointer()
        return self.builder.bitcast(self.shifted(offset)._pointer, kind)


class Running:
    """A sum, maximum or "any" that is carried round a compiled loop."""

    def __init__(self, start: Lanes | Mask, combine: Callable[[Any, Any], Any]) -> None:
        self._builder, self._kind, self._combine = start.builder, type(start), combine
        self._slot = cgutils.alloca_once_value(start.builder, start.value)

    def include(self, value: Any) -> None:
        self._builder.store(self._combine(self.value, value).value, self._slot)

    @property
    def value(self) -> Any:
        return self._kind(self._builder, self._builder.load(self._slot))


class Fields:
    """A record's floating-point fields and arrays, by name."""

    def __init__(self, builder: Any, kind: Any, pointer: Any) -> None:
        self._kind, self._memory = kind, Memory(builder, pointer)

    def place_of(self, name: str) -> Memory:
        is_single = getattr(self._kind.typeof(name), "dtype", None) == types.float32
        kind = SINGLE if is_single else DOUBLE
        return self._memory.viewed(kind).shifted(self._kind.offset(name) // BYTES[kind])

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
    floats, or 64-bit words if `words`.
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
            parts = [as_lanes(builder, part, INT64 if words else DOUBLE).value for part in result]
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
    if isinstance(kind, StaticType):
        return kind.value
    if isinstance(kind, types.NoneType):
        return None
    if isinstance(kind, types.Record):
        return Fields(builder, kind, value)
    if isinstance(kind, types.Array):
        if kind.layout != "C":
            raise TypeError("lanes are read only from an array with no gaps")
        return Memory(builder, context.make_array(kind)(context, builder, value).data)
    if isinstance(kind, types.Tuple | types.UniTuple):
        parts = zip(kind.types, cgutils.unpack_tuple(builder, value), strict=True)
        return tuple(_wrap(context, builder, *part) for part in parts)
    if isinstance(kind, types.Boolean):
        return Mask(builder, value)
    if isinstance(kind, types.Integer):
        return context.cast(builder, value, kind, types.int64)
    return Lanes(builder, context.cast(builder, value, kind, types.float64))
