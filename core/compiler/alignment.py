"""Arrays that start on a cache line, so that no vector of theirs straddles two."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_CACHE_LINE = 64


def aligned_zeros(count: int, dtype: DTypeLike) -> NDArray[Any]:
    size = count * np.dtype(dtype).itemsize
    padded = np.zeros(size + _CACHE_LINE, np.uint8)
    skip = -padded.ctypes.data % _CACHE_LINE
    return padded[skip : skip + size].view(dtype)
