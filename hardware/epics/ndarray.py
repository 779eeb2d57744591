"""What an NTNDArray holds, as areaDetector fills it in."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.errors import PhotonlockError
from ...core.events import MAX_TIME, SECOND
from ...core.frames.checks import colour_error
from ..wire.frames import MAX_FRAME_BYTES
from .codecs import decompressed, require_known

STAMPS = "dataTimeStamp", "timeStamp"
"""The camera's own, and the server's."""
# A driver that sets no time leaves the start of 1990, which is zero to EPICS.
_UNSET = 0, 631_152_000 * SECOND
# areaDetector's two converters number a compressed image's type differently: the first as pvData
# does, the second as NDArray does. The size of a pixel tells which is meant.
_TYPES = (
    ("?", "u1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"),
    ("i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"),
)


def shape_of(image: Any) -> tuple[int, ...]:
    """It is empty if the camera has yet to take one."""
    if "dimension" not in image or "uniqueId" not in image:
        raise PhotonlockError(f"it is no NTNDArray, but {image.getID()}")
    shape = tuple(axis["size"] for axis in reversed(image["dimension"] or []))
    is_bayer = any(a["name"] == "ColorMode" and a["value"] == 1 for a in image["attribute"] or [])
    if len(shape) == 3 and shape[0] == 1:
        shape = shape[1:]
    if len(shape) > 2 or is_bayer:
        raise colour_error(shape)
    return () if not shape or min(shape) < 1 else (1, *shape)[-2:]


def stamp_of(image: Any, field: str) -> int | None:
    t = image.get(f"{field}.secondsPastEpoch", 0) * SECOND + image.get(f"{field}.nanoseconds", 0)
    return t if t not in _UNSET and abs(t) <= MAX_TIME else None


def time_of(image: Any, fields: Sequence[str] = STAMPS) -> int | None:
    """The first of these stamps that it has."""
    return next((t for field in fields if (t := stamp_of(image, field)) is not None), None)


def pixels_of(image: Any, shape: tuple[int, ...]) -> Any:
    values, codec = image["value"], image["codec.name"]
    if codec and values is not None:
        packed = values.view(np.uint8)[: image["compressedSize"] or None]
        require_known(codec)
        values = decompressed(codec, packed, _type_of(image, math.prod(shape)), math.prod(shape))
    if values is None or len(values) != math.prod(shape):
        raise PhotonlockError(f"an image of {shape[1]}×{shape[0]} has another number of values")
    return values.reshape(shape)


def _type_of(image: Any, count: int) -> np.dtype[Any]:
    size, number = image["uncompressedSize"], image["codec.parameters"]
    named = [np.dtype(names[number]) for names in _TYPES if number in range(len(names))]
    for dtype in named:
        if dtype.itemsize * count == size <= MAX_FRAME_BYTES:
            return dtype
    raise PhotonlockError(f"a compressed image has the type {number}, which does not fit its size")
