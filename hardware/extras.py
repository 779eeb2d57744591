"""Libraries that only some formats and systems need."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..core.errors import PhotonlockError


def import_extra(module: str, extra: str, user: str = "this format") -> Any:
    """Import `module`, or say how to install the `extra` that holds it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise PhotonlockError(
            f"{user} needs {module.partition('.')[0]} ({error}): "
            f'run pip install ".[{extra}]" in a clone of photonlock'
        ) from None


@contextmanager
def library_errors(path: Path, format_name: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into a message."""
    try:
        yield
    except (PhotonlockError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    # A Rust panic is not an Exception.
    except BaseException as error:
        cause = str(error).partition("\n")[0][:200] or type(error).__name__
        raise PhotonlockError(
            f"{path} cannot be read as {format_name}, and may be damaged or cut short: {cause}"
        ) from None
