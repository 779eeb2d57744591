"""A lock that compiled code can take too: CPython's own, which needs no GIL."""

import ctypes
from typing import Any

from numba import types

from ...core.compiler.jit import inlined

_LOCK, _INT, _API = ctypes.c_void_p, ctypes.c_int, ctypes.pythonapi
_allocate = ctypes.PYFUNCTYPE(_LOCK)(("PyThread_allocate_lock", _API))
_release = ctypes.PYFUNCTYPE(None, _LOCK)(("PyThread_release_lock", _API))
_acquire = ctypes.PYFUNCTYPE(_INT, _LOCK, _INT)(("PyThread_acquire_lock", _API))
_acquire_without_gil = ctypes.CFUNCTYPE(_INT, _LOCK, _INT)(("PyThread_acquire_lock", _API))
_acquire_compiled: Any = types.ExternalFunction(
    "PyThread_acquire_lock", types.intc(types.intp, types.intc)
)


class Turn:
    """It is never freed, since a daemon thread may be about to try it."""

    def __init__(self) -> None:
        self.address: int = _allocate()

    def take(self) -> None:
        if not self.take_if_free():
            _acquire_without_gil(self.address, 1)

    def take_if_free(self) -> bool:
        return bool(_acquire(self.address, 0))

    def release(self) -> None:
        _release(self.address)


@inlined
def take_if_free(address: int) -> bool:
    return _acquire_compiled(address, 0) != 0
