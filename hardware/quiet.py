"""Keeps a warning from being given twice."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def quietly() -> Iterator[None]:
    """For an extra pass over a file, whose warnings the main pass will give."""
    log = logging.getLogger("photonlock")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)
