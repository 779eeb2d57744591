"""Names for the arrays and pairs that are passed about."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Bits = NDArray[np.uint8]
Point = tuple[float, float]
Flags = NDArray[np.bool_]
