"""Explicit SIMD vectors, built by running ordinary Python arithmetic at compile time.

A `Lanes` stands for a float64 vector, or scalar, that will exist when the kernel runs. Arithmetic
on it emits LLVM instructions. Python loops and small NumPy object arrays therefore unroll, and
the constants 0 and 1 drop out, so `A @ P @ A.T + Q` costs only its non-zero terms. LLVM splits or
widens the vectors to suit the CPU.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils

Operand: TypeAlias = "Lanes | float"

DOUBLE = ir.DoubleType()
INT32 = ir.IntType(32)
# Allows fused multiply-adds and nothing else, so NaN and infinity keep their meaning.
_FLAGS = ("contract",)


class Lanes:
    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value
        self.width: int = getattr(value.type, "count", 1)

    @staticmethod
    def of(scalars: Sequence["Lanes"]) -> "Lanes":
        builder, vector = scalars[0].builder, ir.Constant(ir.VectorType(DOUBLE, len(scalars)), None)
        for lane, scalar in enumerate(scalars):
            vector = builder.insert_element(vector, scalar.value, INT32(lane))
        return Lanes(builder, vector)

    @staticmethod
    def sums(vectors: Sequence["Lanes"]) -> list["Lanes"]:
        """Each one's `sum`. Four of four lanes are added side by side, in half the instructions."""
        if [vector.width for vector in vectors] != [4] * 4:
            return [vector.sum() for vector in vectors]
        front, back = (
            one._shuffle(other, [0, 4, 2, 6]) + one._shuffle(other, [1, 5, 3, 7])
            for one, other in (vectors[:2], vectors[2:])
        )
        totals = front._shuffle(back, [0, 1, 4, 5]) + front._shuffle(back, [2, 3, 6, 7])
        return [totals._shuffle(totals, [lane]) for lane in range(4)]

    def __add__(self, other: Operand) -> "Lanes":
        return self if other == 0 else self._arithmetic("fadd", self, other)

    def __sub__(self, other: Operand) -> "Lanes":
        return self if other == 0 else self._arithmetic("fsub", self, other)

    def __rsub__(self, other: float) -> "Lanes":
        return self._arithmetic("fsub", other, self)

    def __mul__(self, other: Operand) -> Any:
        if other == 0:
            return 0.0
        return self if other == 1 else self._arithmetic("fmul", self, other)

    def __truediv__(self, other: Operand) -> "Lanes":
        return self._arithmetic("fdiv", self, other)

    def __rtruediv__(self, other: float) -> "Lanes":
        return self._arithmetic("fdiv", other, self)

    def __neg__(self) -> "Lanes":
        return Lanes(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> "Lanes":
        return self._call("fabs")

    def __lt__(self, other: Operand) -> "Mask":
        return Mask(self.builder, self.builder.fcmp_ordered("<", *self._alike(self, other)))

    def __le__(self, other: Operand) -> "Mask":
        return Mask(self.builder, self.builder.fcmp_ordered("<=", *self._alike(self, other)))

    __radd__ = __add__
    __rmul__ = __mul__

    def sqrt(self) -> "Lanes":
        return self._call("sqrt")

    def at_least(self, bound: Operand) -> "Lanes":
        """The larger of the two in each lane, and `bound` where this is NaN."""
        mine, other = self._alike(self, bound)
        larger = self.builder.fcmp_ordered(">", mine, other)
        return Lanes(self.builder, self.builder.select(larger, mine, other))

    def at_most(self, bound: Operand) -> "Lanes":
        """The smaller of the two in each lane, and `bound` where this is NaN."""
        mine, other = self._alike(self, bound)
        smaller = self.builder.fcmp_ordered("<", mine, other)
        return Lanes(self.builder, self.builder.select(smaller, mine, other))

    def sum(self) -> "Lanes":
        return self._reduce(Lanes.__add__)

    def max(self) -> "Lanes":
        return self._reduce(Lanes.at_least)

    def exchanged(self, other: "Lanes") -> tuple["Lanes", "Lanes"]:
        """The front halves of the two side by side, and then their back halves."""
        width = max(self.width, other.width)
        if width == 1:
            return self, other
        first, second = self.widened(width), other.widened(width)
        front = [lane + side for side in (0, width) for lane in range(width // 2)]
        back = [lane + width // 2 for lane in front]
        return first._shuffle(second, front), first._shuffle(second, back)

    def riffled(self) -> "Lanes":
        """Its front half interleaved with its back half."""
        half = self.width // 2
        order = [lane + side for lane in range(half) for side in (0, half)]
        return self._shuffle(self, order) if order else self

    def widened(self, width: int) -> "Lanes":
        if self.width == width:
            return self
        single = ir.Constant(ir.VectorType(DOUBLE, 1), None)
        single = Lanes(self.builder, self.builder.insert_element(single, self.value, INT32(0)))
        return single._shuffle(single, [0] * width)

    def _shuffle(self, other: "Lanes", order: Sequence[int]) -> "Lanes":
        if len(order) == 1:
            return Lanes(self.builder, self.builder.extract_element(self.value, INT32(order[0])))
        indices = ir.Constant(ir.VectorType(INT32, len(order)), list(order))
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, other.value, indices))

    def _reduce(self, combine: Callable[["Lanes", "Lanes"], "Lanes"]) -> "Lanes":
        if self.width == 1:
            return self
        half = self.width // 2
        low, high = self._shuffle(self, range(half)), self._shuffle(self, range(half, self.width))
        return combine(low, high)._reduce(combine)

    def _alike(self, *operands: Operand) -> list[Any]:
        lanes = [as_lanes(self.builder, operand) for operand in operands]
        width = max(operand.width for operand in lanes)
        return [operand.widened(width).value for operand in lanes]

    def _arithmetic(self, instruction: str, left: Operand, right: Operand) -> "Lanes":
        emit = getattr(self.builder, instruction)
        return Lanes(self.builder, emit(*self._alike(left, right), flags=_FLAGS))

    def _call(self, intrinsic: str) -> "Lanes":
        suffix = "f64" if self.width == 1 else f"v{self.width}f64"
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

    def select(self, if_true: Lanes, if_false: Lanes) -> Lanes:
        return Lanes(self.builder, self.builder.select(self.value, if_true.value, if_false.value))

    def any(self) -> "Mask":
        bits: Any = ir.IntType(getattr(self.value.type, "count", 1))
        packed = self.builder.bitcast(self.value, bits)
        return Mask(self.builder, self.builder.icmp_unsigned("!=", packed, bits(0)))

    def packed_with(self, others: Sequence["Mask"]) -> Any:
        """A 64-bit word with a bit for each lane, these in the lowest places."""
        builder, word, width = self.builder, ir.IntType(64), self.value.type.count
        packed = ir.Constant(word, 0)
        for number, mask in enumerate([self, *others]):
            bits = builder.zext(builder.bitcast(mask.value, ir.IntType(width)), word)
            packed = builder.or_(packed, builder.shl(bits, ir.Constant(word, number * width)))
        return packed

    def __or__(self, other: "Mask") -> "Mask":
        return Mask(self.builder, self.builder.or_(self.value, other.value))


def as_lanes(builder: Any, operand: Operand) -> Lanes:
    return operand if isinstance(operand, Lanes) else Lanes(builder, DOUBLE(float(operand)))
