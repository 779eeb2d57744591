"""What a kernel is compiled for, and where that puts things in the bank's memory."""

from dataclasses import dataclass, replace

from ..compiler.statics import Static

# The `linear` model's propagator is tabulated for each byte of a gap in nanoseconds.
TABLE_LEVELS = 8
TABLE_DIGITS = 256


@dataclass(frozen=True)
class Design(Static):
    """The bank's memory is one float64 array in parts.

    - children: the 2^depth hypotheses after the newest event. The front half of each vector calls
      that event noise. The top bit of an index is its verdict on the oldest (1 for signal).
    - survivors: the half that is left after pruning, ready for the next event. Bit 0 is the verdict
      on the newest. Sorting the lanes only now takes half as many shuffles.
    - propagator, table: for the `linear` model, (A, Q) over the present gap and over fixed gaps.
    - recent: for `reinit`, the last events, each as the estimate before it, its gap, x and y, and
      what the modes added over that gap.

    Hypotheses are columns. The rows are the weight, the mean, and the covariance's upper triangle.
    The first `dims` states are the spot's position.
    """

    dims: int
    states: int
    motion: str
    depth: int
    weights: str = "exact"
    estimator: str = "best-half"
    watched: bool = False
    """Whether the loop also follows the lock, the rates and the detector's edges."""
    fades: bool = False
    may_merge: bool = False
    """Whether a tight estimate is kept as one hypothesis, which `merged` is the design of."""
    is_merged: bool = False

    @property
    def merged(self) -> "Design":
        return replace(self, depth=1, may_merge=False, is_merged=True)

    @property
    def is_general(self) -> bool:
        """Whether it allows for other light and the spot's picture."""
        return self.watched and not self.is_merged

    @property
    def reruns(self) -> bool:
        return self.estimator == "reinit"

    @property
    def keeps_noise_half(self) -> bool:
        return self.estimator == "window"

    @property
    def is_linear(self) -> bool:
        return self.motion == "linear"

    @property
    def is_velocity(self) -> bool:
        return self.motion == "velocity"

    @property
    def half(self) -> int:
        return 2 ** (self.depth - 1)

    @property
    def lanes(self) -> int:
        return min(self.half, 8)

    @property
    def rows(self) -> int:
        return 1 + self.states + self.states * (self.states + 1) // 2

    @property
    def survivors_at(self) -> int:
        return self.rows * 2 * self.half

    @property
    def propagator_at(self) -> int:
        return self.rows * 3 * self.half

    @property
    def propagator_size(self) -> int:
        return 2 * self.states**2

    @property
    def table_at(self) -> int:
        return self.propagator_at + self.propagator_size

    @property
    def recent_at(self) -> int:
        return self.table_at + self.is_linear * TABLE_LEVELS * TABLE_DIGITS * self.propagator_size

    @property
    def recent_size(self) -> int:
        return self.rows + 7

    @property
    def size(self) -> int:
        return self.recent_at + (self.depth + 1) * self.recent_size
