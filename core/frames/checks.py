"""What can be a frame."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import PhotonlockError
from ..events import MAX_TIME, SECOND, to_nanoseconds

_COLOURS = 3, 4


def require_frame(frame: Any, size: tuple[int, int] | None = None) -> None:
    """`size` is the detector's width and height, if it is known."""
    if frame.ndim == 3 and (frame.shape[-1] in _COLOURS or frame.shape[0] in _COLOURS):
        raise colour_error(frame.shape)
    if frame.ndim != 2 or frame.dtype.kind not in "buif" or not frame.size:
        raise PhotonlockError(
            f"a frame is numbers indexed [y, x], not {frame.dtype} of shape {frame.shape}"
        )
    if size and frame.shape != size[::-1]:
        raise PhotonlockError(
            f"a frame of {frame.shape[1]}×{frame.shape[0]} pixels has come, but the detector is "
            f"{size[0]}×{size[1]}: a change of size needs a new start"
        )


def timed_frames(
    t: ArrayLike, frames: ArrayLike, size: tuple[int, int]
) -> Iterable[tuple[int, Any]]:
    """One frame or a stack, all checked, with times in nanoseconds for those in seconds."""
    stack = np.asarray(frames)
    if isinstance(t, float) and stack.ndim == 2 and abs(t) * SECOND < MAX_TIME:
        # As below, but a lone frame's whole update takes less time than NumPy would.
        require_frame(stack, size)
        fraction, whole = math.modf(t)
        return [(int(whole) * SECOND + round(fraction * SECOND), stack)]
    times = to_nanoseconds(t)
    if times.ndim == 0 and not (stack.ndim == 3 and len(stack) == 1):
        stack = stack[None]
    if times.ndim > 1 or stack.ndim < 3 or len(stack) != times.size:
        raise PhotonlockError(
            f"feed_frames takes a time for each frame, not {times.size} for an array of shape "
            f"{np.shape(frames)}"
        )
    for frame in stack[:1]:
        require_frame(frame, size)
    return zip(times.ravel().tolist(), stack, strict=True)


def colour_error(shape: Sequence[int]) -> PhotonlockError:
    return PhotonlockError(
        f"an image of shape {tuple(shape)} is in colour, and a frame has one count for each pixel: "
        "set the camera to mono, or sum the colours"
    )
