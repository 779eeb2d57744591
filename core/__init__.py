"""The mathematics of photonlock: make a `Tracker`, feed it events, get estimates."""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import PhotonlockError
from .estimates import ESTIMATE, State
from .events import EVENT, make_events
from .settings import Settings

if TYPE_CHECKING:
    from .control.bench import Bench
    from .control.controller import Controller
    from .tracker import Tracker

__all__ = [
    "ESTIMATE",
    "EVENT",
    "Bench",
    "Controller",
    "PhotonlockError",
    "Settings",
    "State",
    "Tracker",
    "make_events",
]


def __getattr__(name: str) -> Any:
    # The client and `--help` need this package but not numba, which is slow to import.
    modules = {
        "Tracker": ".tracker",
        "Controller": ".control.controller",
        "Bench": ".control.bench",
    }
    if module := modules.get(name):
        return getattr(importlib.import_module(module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
