"""PGM and PPM images. They are read here, since Pillow would rescale a 12-bit camera's values."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from ....core.errors import PhotonlockError
from ..byte_stream import ByteStream
from .stack import Stack

_MOST_HEADER_BYTES, _MOST_BYTES_OF_A_WORD = 65_536, 12
_HEADER = re.compile(rb"P([2356])" + rb"(?:\s|#[^\r\n]*+)++(\d{1,9})" * 3 + rb"(?:#[^\r\n]*+)?\s")


def stacks(path: Path, _files: ExitStack, _width: int | None) -> list[Stack]:
    with closing(ByteStream(path)) as stream:
        header = _HEADER.match(stream.read(_MOST_HEADER_BYTES))
    if header is None or not 0 < int(header[4]) < 2**16:
        raise PhotonlockError(f"{path} has no valid PGM header")
    kind, width, height, largest = map(int, header.groups())
    channels, dtype = 3 if kind % 3 == 0 else 1, np.dtype("u1" if largest < 256 else ">u2")
    size = width * height * channels

    def values(stream: ByteStream) -> Any:
        if kind > 3:
            data = stream.read(size * dtype.itemsize)
            return np.frombuffer(data, dtype, len(data) // dtype.itemsize)
        words = re.sub(rb"#[^\r\n]*", b"", stream.read(size * _MOST_BYTES_OF_A_WORD)).split()
        if not all(word.isdigit() and len(word) < 10 and int(word) <= largest for word in words):
            raise PhotonlockError(f"{path} has a pixel that is no number from 0 to {largest}")
        return np.array(list(map(int, words[:size])), dtype)

    def frames() -> Iterator[Any]:
        with closing(ByteStream(path)) as stream:
            stream.skip(header.end())
            pixels = values(stream)
            if stream.read(_MOST_HEADER_BYTES).strip():
                raise PhotonlockError(
                    f"{path} holds more than its header says: save one image in it"
                )
        if len(pixels) == size:
            yield np.moveaxis(pixels.reshape(height, width, channels), -1, 0)

    return [Stack("1", 1, (channels, height, width), dtype, frames, 3 * (channels == 3))]
