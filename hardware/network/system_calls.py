"""Linux's clock, `poll` and `send`, for compiled code. None of them needs the GIL."""

import math
from typing import Any

import numpy as np
from numba import types

from ...core.arrays import Ints
from ...core.compiler.jit import inlined

_CLOCK_MONOTONIC, _POLLIN = 1, 1

_clock_gettime: Any = types.ExternalFunction("clock_gettime", types.intc(types.intc, types.voidptr))
_poll: Any = types.ExternalFunction("poll", types.intc(types.voidptr, types.ulong, types.intc))
_send: Any = types.ExternalFunction(
    "send", types.intp(types.intc, types.voidptr, types.uintp, types.intc)
)
_errno: Any = types.ExternalFunction("__errno_location", types.CPointer(types.intc)())


def new_scratch() -> Ints:
    """Room for a struct timespec or a struct pollfd."""
    return np.zeros(2, np.int64)


@inlined
def monotonic(scratch: Ints) -> float:
    """The same as `time.monotonic()`."""
    _clock_gettime(_CLOCK_MONOTONIC, scratch.ctypes.data)
    return (scratch[0] * 1_000_000_000 + scratch[1]) / 1e9


@inlined
def wait_to_read(scratch: Ints, fd: int, seconds: float, spins: bool) -> bool:
    """False if nothing comes in time."""
    deadline, left = monotonic(scratch) + seconds, seconds
    while left > 0:
        scratch[0] = _POLLIN << 32 | fd & 0xFFFF_FFFF
        if _poll(scratch.ctypes.data, 1, 0 if spins else math.ceil(left * 1000)) > 0:
            return True
        left = deadline - monotonic(scratch)
    return False


@inlined
def send(fd: int, data: Any) -> int:
    """Returns the error's number, or 0."""
    return _errno()[0] if _send(fd, data.ctypes.data, data.size * data.itemsize, 0) < 0 else 0
