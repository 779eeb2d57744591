"""What the newest frame adds to a row, when frames are fitted and not read as photons."""

from typing import Annotated

from ..arrays import Floats
from ..compiler.records import Record


class Shot(Record):
    is_in_use: bool
    t: int
    offset: Annotated[Floats, 2]
    """Where this frame's light landed, from the lasting place that the bank follows."""
    covariance: Annotated[Floats, 3]
    jitter: float
    """The variance of such offsets, per axis."""
    signal_rate: float
    background_rate: float
