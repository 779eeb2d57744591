"""The codecs of areaDetector's NDPluginCodec. Each is given only room for one image."""

from typing import Any

import numpy as np

from ...core.errors import PhotonlockError
from ..extras import import_extra
from ..rawbytes import Bytes

# The bitshuffle library's default, which the plug-in uses and does not record.
_SHUFFLED_BYTES, _SHUFFLED_TOGETHER = 8192, 8


def require_known(codec: str) -> None:
    if codec not in _DECODERS:
        raise PhotonlockError(
            f"its images are compressed with {codec[:20]!r}: use {', '.join(_DECODERS)} or no "
            "codec, or put an NDPluginCodec that decompresses before the pvAccess plug-in"
        )


def decompressed(codec: str, packed: Bytes, dtype: np.dtype[Any], count: int) -> Any:
    try:
        return np.frombuffer(_DECODERS[codec](packed, dtype, count), dtype)
    except PhotonlockError:
        raise
    except (OSError, ValueError, RuntimeError):
        raise PhotonlockError(f"an image that is compressed with {codec} is damaged") from None


def _library() -> Any:
    return import_extra("imagecodecs", "epics", "this codec")


def _lz4(packed: Bytes, dtype: np.dtype[Any], count: int) -> Any:
    import pyarrow

    return pyarrow.decompress(packed, count * dtype.itemsize, "lz4_raw")


def _blosc(packed: Bytes, dtype: np.dtype[Any], count: int) -> Any:
    # The library trusts the length in the header, and would read past the end.
    if int.from_bytes(packed[12:16].tobytes(), "little") > len(packed) or len(packed) < 16:
        raise ValueError("cut short")
    return _library().blosc_decode(packed, out=bytearray(count * dtype.itemsize))


def _zlib(packed: Bytes, dtype: np.dtype[Any], count: int) -> Any:
    return _library().zlib_decode(packed, out=count * dtype.itemsize)


def _jpeg(packed: Bytes, dtype: np.dtype[Any], count: int) -> Any:
    return _library().jpeg8_decode(packed, out=bytearray(count * dtype.itemsize))


def _bitshuffled_lz4(packed: Bytes, dtype: np.dtype[Any], count: int) -> Any:
    """Blocks, each after its length. The last few pixels, which fill no group, are left plain."""
    parts, at = [], 0
    per_block, grouped = _SHUFFLED_BYTES // dtype.itemsize, count - count % _SHUFFLED_TOGETHER
    for first in range(0, grouped, per_block):
        length = int.from_bytes(packed[at : at + 4].tobytes(), "big")
        block = _lz4(packed[at + 4 : at + 4 + length], dtype, min(per_block, grouped - first))
        parts.append(_library().bitshuffle_decode(bytes(block), itemsize=dtype.itemsize))
        at += 4 + length
    return b"".join([*parts, packed[at:].tobytes()])


_DECODERS = {"lz4": _lz4, "bslz4": _bitshuffled_lz4, "blosc": _blosc, "zlib": _zlib, "jpeg": _jpeg}
