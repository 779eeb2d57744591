"""PNG images of any depth, and animated ones."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ...extras import import_extra, library_errors
from .stack import Stack

# Where the first chunk gives the bits of a sample, and then the type of colour.
_DEPTH_AT = 24
_CHANNELS = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}


def stacks(path: Path, files: ExitStack, _width: int | None) -> list[Stack]:
    plugin = import_extra("PIL.PngImagePlugin", "png")
    with library_errors(path, "PNG"):
        file = files.enter_context(path.open("rb"))
        head = file.read(_DEPTH_AT + 2)
        file.seek(0)
        image, (depth, colour) = plugin.PngImageFile(file), head[_DEPTH_AT:]
        channels = _CHANNELS[colour]
        count, (width, height) = image.n_frames, image.size

    def decoded(number: int) -> Any:
        if depth == 16 and channels > 1 and count == 1:
            # Pillow would keep only the upper eight bits.
            return import_extra("imagecodecs", "png").png_decode(path.read_bytes())
        image.seek(number)
        return np.asarray(image.convert("RGB") if image.mode == "P" else image)

    def frames() -> Iterator[Any]:
        for number in range(count):
            with library_errors(path, "PNG"):
                frame = np.moveaxis(decoded(number).reshape(height, width, -1), -1, 0)
            yield frame[:channels]

    dtype, colours = np.dtype("u2" if depth == 16 else "u1"), 3 if channels > 2 else channels - 1
    return [Stack("1", count, (channels, height, width), dtype, frames, colours)]
