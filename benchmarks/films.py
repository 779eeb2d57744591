"""Reading a film ten times as long, in each layout: 300 and 3,000 frames of 128×128 pixels.

The time is that of opening and reading. The memory is the peak of `photonlock track`.
"""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np

from photonlock.hardware.opening import open_source
from photonlock.hardware.settings import SourceSettings
from tests.oracles.films import LAYOUTS
from tests.oracles.frames import Camera

from .measuring import Row, at_most, fastest, peak_megabytes

_COUNTS = 300, 3000


def _read(path: Path) -> None:
    with closing(open_source(str(path), SourceSettings())) as source:
        for _ in source.batches():
            pass


def _memory(path: Path, folder: str) -> float:
    words = ["track", str(path), "-o", f"{folder}/rows.csv", "--set", "input.frame_time=0.001"]
    return peak_megabytes(
        f"import sys, contextlib, os; sys.argv[1:] = {words}; sys.stderr = open(os.devnull, 'w')\n"
        "from photonlock.service.cli import main\n"
        "with contextlib.suppress(SystemExit): main()"
    )


def measure() -> Iterator[Row]:
    logging.disable(logging.WARNING)
    film = Camera(300, 0.1, 0.1, side=128).run(150)[1]
    film = np.tile(np.concatenate([film, film[::-1]]), (10, 1, 1))
    for layout, (write, types) in LAYOUTS.items():
        with tempfile.TemporaryDirectory() as folder:
            paths = []
            for count in _COUNTS:
                (own := Path(folder, str(count))).mkdir()
                paths.append(write(own, film[:count].astype(types[min(1, len(types) - 1)])))
            short, long = fastest(*(partial(_read, path) for path in paths), repeats=2)
            few, many = (_memory(path, folder) for path in paths)
        yield at_most(f"time, {layout}", long / short, 11, "a tenth's", f"{long:.2f} s")
        yield at_most(f"memory, {layout}", many / few, 1.1, "a tenth's", f"{many:.0f} MB")
