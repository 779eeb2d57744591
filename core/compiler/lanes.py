"""Explicit SIMD vectors, built by running ordinary Python arithmetic at compile time.

A `Lanes` stands for a vector, or scalar, that will exist when the kernel runs. Arithmetic on it
emits LLVM instructions. Python loops and small NumPy object arrays therefore unroll, and the
constants 0 and 1 drop out, so `A @ P @ A.T + Q` costs only its non-zero terms. LLVM splits or
widens the vectors to suit the CPU. Lanes hold float64 unless they were loaded as, or converted
to, another kind.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

from llvmlite import ir
from numba.core import cgutils

Operand: TypeAlias = "Lanes | float"

DOUBLE: Any = ir.DoubleType()
SINGLE: Any = ir.FloatType()
INT32: Any = ir.IntType(32)
INT64: Any = ir.IntType(64)
BYTES = {DOUBLE: 8, SINGLE: 4, INT64: 8, INT32: 4}


class Format(NamedTuple):
    """A kind of float: the integers of its size, its fraction's bits, and its exponent's bias."""

    whole: Any
    bits: int
    bias: int


FORMATS = {DOUBLE: Format(INT64, 52, 1023), SINGLE: Format(INT32, 23, 127)}
# Allows fused multiply-adds and nothing else, so NaN and infinity keep their meaning.
_FLAGS = ("contract",)


class Lanes:
    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value
        self.width: int = getattr(value.type, "count", 1)
        self.kind: Any = getattr(value.type, "element", value.type)

    @staticmethod
    def of(scalars: Sequence["Lanes"]) -> "Lanes":
        builder = scalars[0].builder
        vector = ir.Constant(ir.VectorType(scalars[0].kind, len(scalars)), None)
        for lane, scalar in enumerate(scalars):
            vector = builder.insert_element(vector, scalar.value, INT32(lane))
        return Lanes(builder, vector)

    @staticmethod
    def counting(builder: Any, width: int, kind: Any) -> "Lanes":
        """0, 1, 2 and so on."""
        lanes = [as_lanes(builder, lane, kind) for lane in range(width)]
        return Lanes.of(lanes) if width > 1 else lanes[0]

    @staticmethod
    def sums(vectors: Sequence["Lanes"]) -> list["Lanes"]:
        """Each one's `sum`. Two or four of four lanes are added side by side, in fewer steps."""
        if len(vectors) not in (2, 4) or any(vector.width != 4 for vector in vectors):
            return [vector.sum() for vector in vectors]
        front, *others = (
            one.picked([0, 4, 2, 6], other) + one.picked([1, 5, 3, 7], other)
            for one, other in zip(vectors[::2], vectors[1::2], strict=True)
        )
        near, far = [0, 1, 4, 5][: len(vectors)], [2, 3, 6, 7][: len(vectors)]
        totals = front.picked(near, *others) + front.picked(far, *others)
        return [totals.picked([lane]) for lane in range(len(vectors))]

    def __add__(self, other: Operand) -> "Lanes":
        return self if other == 0 else self._arithmetic("add", self, other)

    def __sub__(self, other: Operand) -> "Lanes":
        return self if other == 0 else self._arithmetic("sub", self, other)

    def __rsub__(self, other: float) -> "Lanes":
        return self._arithmetic("sub", other, self)

    def __mul__(self, other: Operand) -> Any:
        if other == 0:
            return 0.0
        return self if other == 1 else self._arithmetic("mul", self, other)

    def __truediv__(self, other: Operand) -> "Lanes":
        return self._arithmetic("div", self, other)

    def __rtruediv__(self, other: float) -> "Lanes":
        return self._arithmetic("div", other, self)

    def __neg__(self) -> "Lanes":
        return Lanes(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> "Lanes":
        return self._call("fabs")

    def __or__(self, other: Operand) -> "Lanes":
        return self._arithmetic("or_", self, other)

    def __and__(self, other: Operand) -> "Lanes":
        return self._arithmetic("and_", self, other)

    def __lshift__(self, other: Operand) -> "Lanes":
        return self._arithmetic("shl", self, other)

    def __rshift__(self, other: Operand) -> "Lanes":
        return self._arithmetic("lshr", self, other)

    def __lt__(self, other: Operand) -> "Mask":
        return self._compared("<", other)

    def __le__(self, other: Operand) -> "Mask":
        return self._compared("<=", other)

    def __gt__(self, other: Operand) -> "Mask":
        return self._compared(">", other)

    def __ge__(self, other: Operand) -> "Mask":
        return self._compared(">=", other)

    __radd__ = __add__
    __rmul__ = __mul__

    def sqrt(self) -> "Lanes":
        return self._call("sqrt")

    def floor(self) -> "Lanes":
        return self._call("floor")

    def at_least(self, bound: Operand) -> "Lanes":
        """The larger of the two in each lane, and `bound` where this is NaN."""
        mine, other = (Lanes(self.builder, value) for value in self._alike(self, bound))
        return (mine > other).select(mine, other)

    def at_most(self, bound: Operand) -> "Lanes":
        """The smaller of the two in each lane, and `bound` where this is NaN."""
        mine, other = (Lanes(self.builder, value) for value in self._alike(self, bound))
        return (mine < other).select(mine, other)

    def sum(self) -> "Lanes":
        return self._reduce(Lanes.__add__)

    def max(self) -> "Lanes":
        return self._reduce(Lanes.at_least)

    def min(self) -> "Lanes":
        return self._reduce(Lanes.at_most)

    def converted(self, kind: Any) -> "Lanes":
        """The same numbers in another kind. A fraction is rounded towards zero."""
        if kind == self.kind:
            return self
        grows, to_whole = BYTES[kind] > BYTES[self.kind], isinstance(kind, ir.IntType)
        if self._is_whole:
            instruction = ("sext" if grows else "trunc") if to_whole else "sitofp"
        else:
            instruction = "fptosi" if to_whole else "fpext" if grows else "fptrunc"
        convert = getattr(self.builder, instruction)
        return Lanes(self.builder, convert(self.value, vector_of(kind, self.width)))

    def viewed(self, kind: Any) -> "Lanes":
        """The same bits as another kind."""
        width = self.width * BYTES[self.kind] // BYTES[kind]
        return Lanes(self.builder, self.builder.bitcast(self.value, vector_of(kind, width)))

    def exchanged(self, other: "Lanes") -> tuple["Lanes", "Lanes"]:
        """The front halves of the two side by side, and then their back halves."""
        width = max(self.width, other.width)
        if width == 1:
            return self, other
        first, second = self.widened(width), other.widened(width)
        front = [lane + side for side in (0, width) for lane in range(width // 2)]
        back = [lane + width // 2 for lane in front]
        return first.picked(front, second), first.picked(back, second)

    def riffled(self) -> "Lanes":
        """Its front half interleaved with its back half."""
        half = self.width // 2
        order = [lane + side for lane in range(half) for side in (0, half)]
        return self.picked(order) if order else self

    def widened(self, width: int) -> "Lanes":
        return self if self.width == width else Lanes.of([self]).picked([0] * width)

    def picked(self, order: Sequence[int], other: "Lanes | None" = None) -> "Lanes":
        """These lanes, where `other`'s are numbered after its own."""
        if len(order) == 1:
            return Lanes(self.builder, self.builder.extract_element(self.value, INT32(order[0])))
        indices, second = ir.Constant(ir.VectorType(INT32, len(order)), list(order)), other or self
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, second.value, indices))

    @property
    def _is_whole(self) -> bool:
        return isinstance(self.kind, ir.IntType)

    def _reduce(self, combine: Callable[["Lanes", "Lanes"], "Lanes"]) -> "Lanes":
        if self.width == 1:
            return self
        half = self.width // 2
        low, high = self.picked(range(half)), self.picked(range(half, self.width))
        return combine(low, high)._reduce(combine)

    def _alike(self, *operands: Operand) -> list[Any]:
        width = max(getattr(operand, "width", 1) for operand in operands)
        return [as_lanes(self.builder, each, self.kind, width).value for each in operands]

    def _arithmetic(self, instruction: str, left: Operand, right: Operand) -> "Lanes":
        operands = self._alike(left, right)
        if self._is_whole:
            return Lanes(self.builder, getattr(self.builder, instruction)(*operands))
        emit = getattr(self.builder, f"f{instruction}")
        return Lanes(self.builder, emit(*operands, flags=_FLAGS))

    def _compared(self, relation: str, other: Operand) -> "Mask":
        compare = self.builder.icmp_signed if self._is_whole else self.builder.fcmp_ordered
        return Mask(self.builder, compare(relation, *self._alike(self, other)))

    def _call(self, intrinsic: str) -> "Lanes":
        suffix = f"v{self.width}" * (self.width > 1) + f"f{8 * BYTES[self.kind]}"
        signature = ir.FunctionType(self.value.type, [self.value.type])
        function = cgutils.get_or_insert_function(
            self.builder.module, signature, f"llvm.{intrinsic}.{suffix}"
        )
        return Lanes(self.builder, self.builder.call(function, [self.value]))


class Mask:
    """The result of a comparison, lane by lane."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value
        self.width: int = getattr(value.type, "count", 1)

    def select(self, if_true: Lanes, if_false: Operand) -> Lanes:
        choices = (as_lanes(self.builder, c, if_true.kind, self.width) for c in (if_true, if_false))
        return Lanes(self.builder, self.builder.select(self.value, *(c.value for c in choices)))

    def any(self) -> "Mask":
        return Mask(self.builder, self.builder.icmp_unsigned("!=", self.packed().value, INT64(0)))

    def packed(self) -> Lanes:
        """A 64-bit word with a bit for each lane."""
        bits = self.builder.bitcast(self.value, ir.IntType(self.width))
        return Lanes(self.builder, self.builder.zext(bits, INT64))

    def __or__(self, other: "Mask") -> "Mask":
        return Mask(self.builder, self.builder.or_(self.value, other.value))

    def __and__(self, other: "Mask") -> "Mask":
        return Mask(self.builder, self.builder.and_(self.value, other.value))

    def __invert__(self) -> "Mask":
        return Mask(self.builder, self.builder.not_(self.value))


def vector_of(kind: Any, width: int) -> Any:
    return kind if width == 1 else ir.VectorType(kind, width)


def as_lanes(builder: Any, operand: Operand, kind: Any = DOUBLE, width: int = 1) -> Lanes:
    """At least that wide. A plain number becomes a constant of that kind."""
    if isinstance(operand, Lanes):
        return operand.widened(max(width, operand.width))
    number = kind(int(operand) if isinstance(kind, ir.IntType) else float(operand))
    return Lanes(builder, number if width == 1 else vector_of(kind, width)([number] * width))
